"""Where on the sky a sample lies, judged from a seeded subset of its rows."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import ARCMIN, Array
from catweights.base.errors import InputError
from catweights.base.streams import stream

_MOST_POINTS = 200_000
_MOST_CELLS = 1_000_000
_NEIGHBOURS = 16


def unit_vectors(ra: Array, dec: Array) -> Array:
    """Return positions in degrees as points on the unit sphere: (n, 3)."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


class Footprint:
    """A random subset of a stream of positions, the same however the stream is cut."""

    def __init__(self) -> None:
        self.rows = 0
        self._generator = stream("footprint subset")
        self._kept = [np.zeros((0, 3))]
        self._held, self._threshold = 0, 1.0

    def add(self, rows: dict[str, Array]) -> None:
        """Take in a block with ra and dec in degrees."""
        self.rows += len(rows["ra"])
        lots = self._generator.random(len(rows["ra"]))
        drawn = lots < self._threshold
        self._kept.append(np.column_stack([lots[drawn], rows["ra"][drawn], rows["dec"][drawn]]))
        self._held += len(self._kept[-1])
        if self._held > 2 * _MOST_POINTS:
            self._kept = [self._lowest()]
            self._held, self._threshold = _MOST_POINTS, self._kept[0][-1, 0]

    def _lowest(self) -> Array:
        kept = np.vstack(self._kept)
        return kept[np.argsort(kept[:, 0])[:_MOST_POINTS]]

    @cached_property
    def positions(self) -> Array:
        """The subset as (ra, dec) in degrees, in random order: (n, 2)."""
        return self._lowest()[:, 1:]

    @cached_property
    def _tree(self) -> KDTree:
        distinct = np.unique(self.positions @ [1, 1j])
        return KDTree(unit_vectors(distinct.real, distinct.imag), balanced_tree=False)

    def area(self) -> float:
        """Return the area in steradians, for unclustered points.

        The disc out to a point's k-th neighbour holds k points' worth of sky, whatever the local
        depth. Edges add an error that grows as √k, which two values of k cancel.
        """
        if self._tree.n < 10 * _NEIGHBOURS:
            raise InputError(f"{self._tree.n} randoms cannot trace a footprint. Give more.")
        neighbours = np.array([_NEIGHBOURS // 4, _NEIGHBOURS])
        chords, _ = self._tree.query(self._tree.data, k=neighbours + 1, workers=-1)
        # The few points of a stray island would otherwise claim all the sky around them.
        chords = np.minimum(chords, 5 * np.quantile(chords, 0.95, axis=0))
        near, far = np.pi * (chords**2).sum(axis=0) / neighbours
        return float(min(2 * near - far, 4 * np.pi))

    def share_covered_by(self, other: "Footprint") -> float:
        """Return the share of these points that lie among the other's."""
        gaps, nearest = other._tree.query(unit_vectors(*self.positions[:20_000].T), workers=-1)
        rank = min(_NEIGHBOURS, other._tree.n)
        spacing, _ = other._tree.query(other._tree.data[nearest], k=[rank], workers=-1)
        return float(np.mean(gaps <= spacing[:, 0]))


class Pairing:
    """How many of a footprint's points lie near a position, and so how much it pairs with them."""

    def __init__(self, footprint: Footprint, radius_arcmin: float) -> None:
        self._tree = footprint._tree
        gaps, _ = self._tree.query(self._tree.data[:: self._tree.n // 1000 + 1], k=[2])
        # The disc must hold enough points for their number to say more than noise.
        self._radius = max(radius_arcmin * ARCMIN, min(8 * float(np.median(gaps)), 0.05))
        self._forget()

    def _forget(self) -> None:
        # The cells in order, and their numbers. The last key is above every real one.
        self._keys, self._counts = np.array([np.iinfo(np.int64).max]), np.zeros(1)

    def __call__(self, ra: Array, dec: Array) -> Array:
        """Return the number for positions in degrees. It is found once for each small cell."""
        step = max(self._radius / 2, 4e-6)
        cells = np.round(unit_vectors(ra, dec) / step).astype(np.int64)
        keys, first, index = np.unique(cells @ [1 << 40, 1 << 20, 1], True, True)
        if len(self._keys) > _MOST_CELLS:
            self._forget()
        places = np.searchsorted(self._keys, keys)
        counts, new = self._counts[places], self._keys[places] != keys
        if new.any():
            centres = cells[first[new]] / np.linalg.norm(cells[first[new]], axis=1, keepdims=True)
            counts[new] = self._tree.query_ball_point(
                centres, self._radius, return_length=True, workers=-1
            )
            self._keys = np.insert(self._keys, places[new], keys[new])
            self._counts = np.insert(self._counts, places[new], counts[new])
        return np.asarray(counts[index])

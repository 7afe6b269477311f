"""Where on the sky a sample lies, judged from a seeded subset of its rows."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.streams import stream

_MOST_POINTS = 200_000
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
        self._kept = np.zeros((0, 3))
        self._threshold = 1.0

    def add(self, rows: dict[str, Array]) -> None:
        """Take in a block with ra and dec in degrees."""
        self.rows += len(rows["ra"])
        lots = self._generator.random(len(rows["ra"]))
        block = np.column_stack([lots, rows["ra"], rows["dec"]])
        self._kept = np.vstack([self._kept, block[lots < self._threshold]])
        if len(self._kept) > 2 * _MOST_POINTS:
            self._kept = self._lowest()
            self._threshold = self._kept[-1, 0]

    def _lowest(self) -> Array:
        return self._kept[np.argsort(self._kept[:, 0])[:_MOST_POINTS]]

    @cached_property
    def positions(self) -> Array:
        """The subset as (ra, dec) in degrees, in random order: (n, 2)."""
        return self._lowest()[:, 1:]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.unique(unit_vectors(*self.positions.T), axis=0))

    def area(self) -> float:
        """Return the area in steradians, for unclustered points.

        The disc out to a point's k-th neighbour holds k points' worth of sky, whatever the local
        depth. Edges add an error that grows as √k, which two values of k cancel.
        """
        if self._tree.n < 10 * _NEIGHBOURS:
            raise InputError(f"{self._tree.n} randoms cannot trace a footprint. Give more.")
        neighbours = np.array([_NEIGHBOURS // 4, _NEIGHBOURS])
        chords, _ = self._tree.query(self._tree.data, k=neighbours + 1)
        # The few points of a stray island would otherwise claim all the sky around them.
        chords = np.minimum(chords, 5 * np.quantile(chords, 0.95, axis=0))
        near, far = np.pi * (chords**2).sum(axis=0) / neighbours
        return float(min(2 * near - far, 4 * np.pi))

    def share_covered_by(self, other: "Footprint") -> float:
        """Return the share of these points that lie among the other's."""
        gaps, nearest = other._tree.query(unit_vectors(*self.positions[:20_000].T))
        rank = min(_NEIGHBOURS, other._tree.n)
        spacing, _ = other._tree.query(other._tree.data[nearest], k=[rank])
        return float(np.mean(gaps <= spacing[:, 0]))

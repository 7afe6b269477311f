"""Where on the sky a sample lies, how evenly, and how much of it the sources cover."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import ARCMIN, Array, ratio, stream
from catweights.base.messages import InputError
from catweights.theory.survey import Sky

_MOST_POINTS, _MOST_SOURCES = 200_000, 50_000
_MOST_CELLS = 1_000_000
_NEIGHBOURS = 16
# The area from the near neighbours over that from the far ones. It is 1 for random points and was
# at least 0.9 for a dozen catalogues of galaxies. At 0.5 the estimate from both is 0.
_MOST_CLUMPED = 0.7
# The quartiles' distance over the median, for the discs to the near neighbours. It is 0.7 for
# random points, 0.35 for one point in each cell of a grid, and under 0.2 for a grid.
_EVENLY_SPREAD = 0.5
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class Clumped(InputError):
    """Points that crowd too tightly for their spacing to give an area."""


def unit_vectors(ra: Array, dec: Array) -> Array:
    """Return positions in degrees as points on the unit sphere: (n, 3)."""
    ra, dec = np.radians(ra), np.radians(dec)
    radius = np.cos(dec)
    return np.column_stack([radius * np.cos(ra), radius * np.sin(ra), np.sin(dec)])


def _lots_of(ra: Array, dec: Array) -> Array:
    """Return a number in [0, 1) for each position, by multiplicative hashing of its bits."""
    mixed = np.zeros(len(ra), np.uint64)
    for bits in (ra.view(np.uint64), dec.view(np.uint64), 0):
        mixed = (mixed ^ mixed >> np.uint64(32) ^ bits) * _GOLDEN_RATIO
    return np.asarray((mixed >> np.uint64(11)) * 2.0**-53)


class Footprint:
    """A random subset of a stream of positions, the same however the stream is cut.

    With `by_position`, the positions alone decide which are kept, so that parts of a catalogue can
    be read in any order and merged. `also` names other values to keep with them, and `threads`
    search among its points. `label` is how messages name them.
    """

    def __init__(
        self,
        by_position: bool = False,
        also: Sequence[str] = (),
        threads: int = 1,
        label: str = "the shapes",
    ) -> None:
        self.rows, self._threads, self.label = 0, threads, label
        self._generator = None if by_position else stream("footprint subset")
        self._most = _MOST_SOURCES if by_position else _MOST_POINTS
        self._names = ["ra", "dec", *also]
        self._kept = [np.zeros((0, 1 + len(self._names)))]
        self._held, self._threshold = 0, 1.0

    def add(self, rows: dict[str, Array]) -> None:
        """Take in a block with ra and dec in degrees."""
        ra, dec = rows["ra"], rows["dec"]
        lots = self._generator.random(len(ra)) if self._generator else _lots_of(ra, dec)
        self._take(len(ra), np.array([lots, *(rows[name] for name in self._names)]).T)

    def merge(self, other: "Footprint") -> None:
        """Take in the positions of another."""
        self._take(other.rows, np.vstack(other._kept))

    def _take(self, rows: int, points: Array) -> None:
        self.rows += rows
        if self._threshold < 1:
            points = points[points[:, 0] < self._threshold]
        self._kept.append(points)
        self._held += len(points)
        if self._held > 2 * self._most:
            self._kept = [self._lowest()]
            self._held, self._threshold = self._most, self._kept[0][-1, 0]

    def _lowest(self) -> Array:
        kept = np.vstack(self._kept)
        return kept[np.argsort(kept[:, 0])[: self._most]]

    @cached_property
    def subset(self) -> dict[str, Array]:
        """The rows that are kept, in random order."""
        return dict(zip(self._names, self._lowest()[:, 1:].T, strict=True))

    @cached_property
    def positions(self) -> Array:
        """The subset as (ra, dec) in degrees, in random order: (n, 2)."""
        return np.column_stack([self.subset["ra"], self.subset["dec"]])

    @cached_property
    def _tree(self) -> KDTree:
        distinct = np.unique(self.positions @ [1, 1j])
        return KDTree(unit_vectors(distinct.real, distinct.imag), balanced_tree=False)

    def _nearest(self, points: Array, ranks: int | Sequence[int] | Array) -> tuple[Array, Array]:
        chords, rows = self._tree.query(points, ranks, workers=self._threads)
        return chords, rows

    def area(self) -> float:
        """Return the area in steradians, for unclustered points."""
        return float(min(self._cell_areas.sum(), 4 * np.pi))

    def areas_by(self, labels: Callable[[Array], Array], count: int) -> Array:
        """Return the area of each of some parts, given the part that unit vectors lie in."""
        return np.bincount(labels(self._tree.data), self._cell_areas, count)

    @cached_property
    def _cell_areas(self) -> Array:
        """The area that each distinct point of the subset stands for.

        The disc out to a point's k-th neighbour holds k points' worth of sky, whatever the local
        depth. Edges add an error that grows as √k, which two values of k cancel.
        """
        if self._tree.n < 10 * _NEIGHBOURS:
            raise InputError(f"{self._tree.n} randoms cannot trace a footprint. Give more.")
        neighbours = np.array([_NEIGHBOURS // 4, _NEIGHBOURS])
        # In the tree's own order, each search finds the last one's points still in the cache.
        order, chords = self._tree.indices, np.empty((self._tree.n, 2))
        chords[order] = self._nearest(self._tree.data[order], neighbours + 1)[0]
        # The few points of a stray island would otherwise claim all the sky around them.
        chords = np.minimum(chords, 5 * np.quantile(chords, 0.95, axis=0))
        near, far = (np.pi * chords**2 / neighbours).T
        if near.sum() < _MOST_CLUMPED * far.sum():
            raise Clumped(
                f"The positions in {self.label} lie in tight clumps or thin lines, so they give "
                "no area. Give more of them, drawn independently, and no row twice."
            )
        low, median, high = np.quantile(near, [0.25, 0.5, 0.75])
        # The near neighbours on a grid, even if spread within its cells, are up to 60% off.
        return np.asarray(far if high - low < _EVENLY_SPREAD * median else 2 * near - far)

    def distances_from(self, other: "Footprint") -> Array:
        """Return how far a sample of these points lie from the other's, over the local spacing.

        A point lies among the other's if that is at most 1.
        """
        gaps, nearest = other._nearest(unit_vectors(*self.positions[:20_000].T), 1)
        rank = min(_NEIGHBOURS, other._tree.n)
        spacing, _ = other._nearest(other._tree.data[nearest], [rank])
        return np.asarray(gaps / np.maximum(spacing[:, 0], 1e-300))

    def share_covered_by(self, other: "Footprint") -> float:
        """Return the share of these points that lie among the other's."""
        return float(np.mean(self.distances_from(other) <= 1))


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
        # They are replaced together, so that another thread never sees one without the other.
        self._known = np.array([np.iinfo(np.int64).max]), np.zeros(1)

    def __call__(self, ra: Array, dec: Array) -> Array:
        """Return the number for positions in degrees. It is found once for each small cell."""
        step = max(self._radius / 2, 4e-6)
        cells = np.round(unit_vectors(ra, dec) / step).astype(np.int64)
        keys, index = np.unique(cells @ [1 << 40, 1 << 20, 1], return_inverse=True)
        if len(self._known[0]) > _MOST_CELLS:
            self._forget()
        known_keys, known_counts = self._known
        places = np.searchsorted(known_keys, keys)
        counts, new = known_counts[places], known_keys[places] != keys
        if new.any():
            example = np.empty(len(keys), int)
            example[index] = np.arange(len(index))
            fresh = cells[example[new]]
            centres = fresh / np.linalg.norm(fresh, axis=1, keepdims=True)
            counts[new] = self._tree.query_ball_point(centres, self._radius, return_length=True)
            self._known = (
                np.insert(known_keys, places[new], keys[new]),
                np.insert(known_counts, places[new], counts[new]),
            )
        return np.asarray(counts[index])


_CENTRES, _DENSITY_NEIGHBOURS = 2000, 60
# The variance of the density around a random, over its mean squared. Edges and holes give up to the
# first value, and the pair counts allow for those already. From the second on, it all counts.
_OF_EDGES, _BEYOND_DOUBT = 0.03, 0.045


def uneven_sky(positions: Array, weights: Array, area: float, separation: float) -> Sky | None:
    """Return the parts of the sky, or None if it is nearly even.

    Args:
        positions, weights: of randoms in random order, as (ra, dec) in degrees.
        area: in steradians.
        separation: a typical one of the measured pairs, in radians. Finer patterns average out.
    """
    radius = min(separation / 2, np.sqrt(area) / 25)
    # Any more would only cost time.
    enough = int(2 * _DENSITY_NEIGHBOURS * area / (np.pi * radius**2))
    points, weights = unit_vectors(*positions[:enough].T), weights[:enough]
    radius = max(radius, np.sqrt(_DENSITY_NEIGHBOURS * area / (np.pi * len(points))))
    near = KDTree(points[:_CENTRES]).sparse_distance_matrix(
        KDTree(points, balanced_tree=False, compact_nodes=False), radius, output_type="ndarray"
    )
    near, own = near[near["i"] != near["j"]], weights[:_CENTRES]
    sums, noise = (np.bincount(near["i"], weights[near["j"]] ** n, len(own)) for n in (1, 2))
    if not (mean := np.average(sums, weights=own)):
        return None
    scatter = np.average((sums - mean) ** 2, weights=own)
    variance = (scatter - np.average(noise, weights=own)) / mean**2
    if not (share := np.interp(variance, [_OF_EDGES, _BEYOND_DOUBT], [0, 1])):
        return None
    # The sums keep their shape, and lose the part of their scatter that is noise.
    densities = mean + (sums - mean) * mean * np.sqrt(ratio(share * variance, scatter))
    return Sky.of(densities, own / np.maximum(densities, 0.05 * mean))


# Two samples of one footprint fall short of each other by less than this.
_WHOLE = 0.97
_FEWEST_FOR_AREA = 1000


def covered_points(lenses: Footprint, area: float, sources: Footprint) -> Array:
    """Return which of a sample of the lenses' points have sources, for an area in steradians."""
    distances = lenses.distances_from(sources)
    share = float(np.mean(distances <= 1))
    if share > _WHOLE:
        return np.ones(len(distances), bool)
    if share and sources.rows >= _FEWEST_FOR_AREA:
        # Nearness counts a margin around sparse sources as covered, which their area does not.
        share = min(share, sources.area() * sources.share_covered_by(lenses) / area)
    return np.asarray(distances <= min(np.quantile(distances, share), 1))


def measured_overlaps(covered: Array) -> Array:
    """Return the overlaps (bins, bins) of bins that cover some points, (bins, points)."""
    return np.asarray(covered.astype(float) @ covered.T / covered.shape[1])


def stated_overlaps(surveys: Sequence[Array]) -> Array:
    """Return the overlaps (bins, bins), given each survey's bins' own shares.

    The bins of a survey lie within each other. The surveys follow each other around a circle, so
    that they are apart if there is room.
    """
    starts = np.cumsum([0, *(each.max() for each in surveys[:-1])]) % 1
    lows = np.repeat(starts, [len(each) for each in surveys])
    highs = lows + np.concatenate(surveys)
    turns = (
        np.minimum.outer(highs, highs + turn) - np.maximum.outer(lows, lows + turn)
        for turn in (-1, 0, 1)
    )
    return np.asarray(sum(np.maximum(each, 0) for each in turns))

"""Where on the sky a sample lies, how evenly, and how much of it the sources cover.

No map is made. A `Footprint` keeps a random subset of the positions, and areas, densities and
overlaps all come from the distances between neighbours in it. Distances are chords of the unit
sphere, which for neighbours are angles in radians.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import ARCMIN, Array, ratio, stream
from catweights.base.cache import Arrays, on_disk
from catweights.base.messages import InputError
from catweights.theory.survey import Sky

# The size of the subset of lenses or randoms, and that of each source bin.
_MOST_POINTS, _MOST_SOURCES = 200_000, 50_000
# Neighbours' discs overlap, so this many give the area to 0.3%, where all would give 0.2%.
_MOST_DISCS = 50_000
_NEAR_NEIGHBOUR, _FAR_NEIGHBOUR = _NEIGHBOURS = 4, 16
# The area from the near neighbours over that from the far ones. It is 1 for random points and was
# at least 0.9 for a dozen catalogues of galaxies. At 0.5 the estimate from both is 0.
_MOST_CLUMPED = 0.7
# The quartiles' distance over the median, for the discs to the near neighbours. It is 0.7 for
# random points, 0.35 for one point in each cell of a grid, and under 0.2 for a grid.
_EVENLY_SPREAD = 0.5
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_MOST_CACHED_CELLS = 1_000_000
WHOLLY_COVERED = 0.97
"""Two samples of one footprint each cover more than this share of the other."""


class Clumped(InputError):
    """Points that crowd too tightly for their spacing to give an area."""


def unit_vectors(ra: Array, dec: Array) -> Array:
    """Return positions in degrees as points on the unit sphere: (n, 3)."""
    (cos_ra, sin_ra), (cos_dec, sin_dec) = _cosine_and_sine(ra), _cosine_and_sine(dec)
    return np.column_stack([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec])


def _cosine_and_sine(degrees: Array) -> tuple[Array, Array]:
    # One tangent takes less time than both, and NumPy can vectorise it.
    tangent = np.tan(np.multiply(degrees, np.pi / 360))
    scale = 2 / (1 + tangent * tangent)
    return scale - 1, scale * tangent


def mean_position(vectors: Array) -> str:
    """Return the middle of some unit vectors (n, 3) in words, as "RA 150.1°, Dec +2.2°"."""
    x, y, z = vectors.mean(axis=0)
    ra, dec = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    return f"RA {ra:.1f}°, Dec {dec:+.1f}°"


def distinct_points(positions: Array) -> Array:
    """Return each (ra, dec) in degrees once, as unit vectors (n, 3)."""
    # NumPy sorts complex numbers much faster than rows. Without the counts, it would hash them.
    distinct, _ = np.unique(positions @ [1, 1j], return_counts=True)
    return unit_vectors(distinct.real, distinct.imag)


class Footprint:
    """A random subset of a stream of positions, the same however the stream is cut.

    Each row draws a lot in [0, 1), and the rows with the lowest lots are kept.

    Args:
        by_position: whether the lot is a hash of the position, so that the parts of a catalogue
            can be read in any order and merged.
        also: other columns to keep with the positions.
        threads: for the searches among its points.
        label: how messages name the sample.

    Attributes:
        rows: how many it has seen.
    """

    def __init__(
        self,
        by_position: bool = False,
        also: Sequence[str] = (),
        threads: int = 1,
        label: str = "the shapes",
    ) -> None:
        self.rows, self.threads, self.label = 0, threads, label
        self._generator = None if by_position else stream("footprint subset")
        self._size = _MOST_SOURCES if by_position else _MOST_POINTS
        self._names = ["ra", "dec", *also]
        # Blocks of candidates for the subset. The first column is the lot.
        self._kept = [np.zeros((0, 1 + len(self._names)))]
        self._kept_rows, self._highest_lot = 0, 1.0

    def add(self, rows: dict[str, Array]) -> None:
        """Take in a block with ra and dec in degrees."""
        ra, dec = rows["ra"], rows["dec"]
        lots = self._generator.random(len(ra)) if self._generator else _hashed(ra, dec)
        self._take(len(ra), np.array([lots, *(rows[name] for name in self._names)]).T)

    def merge(self, other: "Footprint") -> None:
        """Take in the positions of another."""
        self._take(other.rows, np.vstack(other._kept))

    def _take(self, rows: int, candidates: Array) -> None:
        self.rows += rows
        if self._highest_lot < 1:
            candidates = candidates[candidates[:, 0] < self._highest_lot]
        self._kept.append(candidates)
        self._kept_rows += len(candidates)
        if self._kept_rows > 2 * self._size:
            lowest = self._lowest()
            self._kept, self._kept_rows, self._highest_lot = [lowest], len(lowest), lowest[-1, 0]

    def _lowest(self) -> Array:
        kept = np.vstack(self._kept)
        return kept[np.argsort(kept[:, 0])[: self._size]]

    @cached_property
    def subset(self) -> dict[str, Array]:
        """The rows that are kept, in random order."""
        return dict(zip(self._names, self._lowest()[:, 1:].T, strict=True))

    @cached_property
    def positions(self) -> Array:
        """The subset as (ra, dec) in degrees, in random order: (n, 2)."""
        return np.column_stack([self.subset["ra"], self.subset["dec"]])

    @cached_property
    def points(self) -> Array:
        """The subset's distinct points, as unit vectors: (n, 3)."""
        return distinct_points(self.positions)

    @cached_property
    def tree(self) -> KDTree:
        """A tree of `points`."""
        return KDTree(self.points, balanced_tree=False)

    def area(self) -> float:
        """Return the area in steradians, for unclustered points."""
        return self._area

    @cached_property
    def _area(self) -> float:
        _, areas = self._point_areas(math.ceil(len(self.points) / _MOST_DISCS))
        return float(min(areas.sum(), 4 * np.pi))

    def areas_by(self, part_of: Callable[[Array], Array], count: int) -> Array:
        """Return the steradians of `count` parts, given the part that unit vectors lie in."""
        points, areas = self._point_areas(1)
        return np.bincount(part_of(points), areas, count)

    def _point_areas(self, stride: int) -> tuple[Array, Array]:
        """Return every stride-th of `points`, and the steradians that each of those stands for.

        The disc out to a point's k-th neighbour, at a distance r, holds k points' worth of sky.
        So A_k = π r² / k, whatever the local depth. Edges add an error that grows as √k, which
        cancels in 2 A_4 - A_16.
        """
        if (count := len(self.points)) < 10 * _FAR_NEIGHBOUR:
            raise InputError(f"{count} randoms cannot trace a footprint. Give more.")
        found = _neighbour_radii(self.points, stride, footprint=self)
        points, radii = self.points[found["rows"]], found["radii"]
        # The few points of a stray island would otherwise claim all the sky around them.
        radii = np.minimum(radii, 5 * np.quantile(radii, 0.95, axis=0))
        near, far = (np.pi * radii**2 / _NEIGHBOURS).T * count / len(points)
        if near.sum() < _MOST_CLUMPED * far.sum():
            raise Clumped(
                f"The positions in {self.label} lie in tight clumps or thin lines, so they give "
                "no area. Give more of them, drawn independently, and no row twice."
            )
        low, median, high = np.quantile(near, [0.25, 0.5, 0.75])
        # The near neighbours on a grid, even if spread within its cells, are up to 60% off.
        return points, np.asarray(far if high - low < _EVENLY_SPREAD * median else 2 * near - far)

    def distances_from(self, other: "Footprint") -> Array:
        """Return how far some of these points lie from the other's, in the other's local spacing.

        That spacing is the distance to the 16th neighbour. Up to 1, a point lies among the others.
        """
        return _relative_gaps(self.positions[:20_000], other.points, footprint=other)["gaps"]

    def share_covered_by(self, other: "Footprint") -> float:
        """Return the share of these points that lie among the other's."""
        return float(np.mean(self.distances_from(other) <= 1))


# These searches are kept on disk, since a survey's mocks and its reruns share their randoms.


@on_disk("scipy")
def _neighbour_radii(points: Array, stride: int, *, footprint: Footprint) -> Arrays:
    """Return some rows of a footprint's points, and the chords to their two neighbours: (n, 2)."""
    # In the tree's order, each search finds the last one's points still in the processor's cache.
    tree, rows = footprint.tree, footprint.tree.indices[::stride]
    radii, _ = tree.query(points[rows], np.add(_NEIGHBOURS, 1), workers=footprint.threads)
    return {"rows": rows, "radii": radii}


@on_disk("scipy")
def _relative_gaps(positions: Array, points: Array, *, footprint: Footprint) -> Arrays:
    """Return `Footprint.distances_from` for (ra, dec) rows in degrees and a footprint's points."""
    tree, threads = footprint.tree, footprint.threads
    gaps, nearest = tree.query(unit_vectors(*positions.T), workers=threads)
    spacing, _ = tree.query(points[nearest], [min(_FAR_NEIGHBOUR, len(points))], workers=threads)
    return {"gaps": gaps / np.maximum(spacing[:, 0], 1e-300)}


def _hashed(ra: Array, dec: Array) -> Array:
    """Return a number in [0, 1) for each position, by multiplicative hashing of its bits."""
    mixed = np.zeros(len(ra), np.uint64)
    for bits in (ra.view(np.uint64), dec.view(np.uint64), 0):
        mixed = (mixed ^ (mixed >> np.uint64(32)) ^ bits) * _HASH_MULTIPLIER
    return np.asarray((mixed >> np.uint64(11)) * 2.0**-53)


class Pairing:
    """How many of a footprint's points lie near a position, and so how much it pairs with them.

    There may be 10⁸ positions, so the count is made once for each small cell, and then cached.
    """

    def __init__(self, footprint: Footprint, radius_arcmin: float) -> None:
        self._tree = footprint.tree
        gaps, _ = self._tree.query(self._tree.data[:: self._tree.n // 1000 + 1], k=[2])
        # The disc must hold enough points for their number to say more than noise.
        self._radius = max(radius_arcmin * ARCMIN, min(8 * float(np.median(gaps)), 0.05))
        # The cells' keys in order, and their counts. The last key is above every real one.
        # They are replaced together, so that another thread never sees one without the other.
        self._cache = self._empty_cache = np.array([np.iinfo(np.int64).max]), np.zeros(1)

    def __call__(self, ra: Array, dec: Array) -> Array:
        """Return the count at each position in degrees."""
        cell_size = max(self._radius / 2, 4e-6)
        cells = np.round(unit_vectors(ra, dec) / cell_size).astype(np.int64)
        keys, index = np.unique(cells @ [1 << 40, 1 << 20, 1], return_inverse=True)
        if len(self._cache[0]) > _MOST_CACHED_CELLS:
            self._cache = self._empty_cache
        cached_keys, cached_counts = self._cache
        places = np.searchsorted(cached_keys, keys)
        counts, is_new = cached_counts[places], cached_keys[places] != keys
        if is_new.any():
            row_of_key = np.empty(len(keys), int)
            row_of_key[index] = np.arange(len(index))
            new_cells = cells[row_of_key[is_new]]
            centres = new_cells / np.linalg.norm(new_cells, axis=1, keepdims=True)
            counts[is_new] = self._tree.query_ball_point(centres, self._radius, return_length=True)
            self._cache = (
                np.insert(cached_keys, places[is_new], keys[is_new]),
                np.insert(cached_counts, places[is_new], counts[is_new]),
            )
        return np.asarray(counts[index])


_DISCS, _POINTS_PER_DISC = 2000, 60
# The variance of the density around a random, over its mean squared. Edges and holes give up to the
# first value, and the pair counts allow for those already. From the second on, it all counts.
_OF_EDGES, _BEYOND_DOUBT = 0.03, 0.045


def uneven_sky(positions: Array, weights: Array, area: float, separation: float) -> Sky | None:
    """Return how the randoms' density varies over the sky, or None if it is nearly even.

    The density is the sum of the weights w in a disc around a random. Its relative variance is
    (Var Σw - ⟨Σw²⟩) / ⟨Σw⟩², in which the second term takes off the shot noise.

    Args:
        positions, weights: of randoms in random order, as (ra, dec) in degrees.
        area: in steradians.
        separation: a typical one of the measured pairs, in radians. Finer patterns average out.
    """
    radius = min(separation / 2, np.sqrt(area) / 25)
    # Any more would only cost time.
    enough = int(2 * _POINTS_PER_DISC * area / (np.pi * radius**2))
    points, weights = unit_vectors(*positions[:enough].T), weights[:enough]
    radius = max(radius, np.sqrt(_POINTS_PER_DISC * area / (np.pi * len(points))))
    pairs = KDTree(points[:_DISCS]).sparse_distance_matrix(
        KDTree(points, balanced_tree=False, compact_nodes=False), radius, output_type="ndarray"
    )
    pairs, disc_weights = pairs[pairs["i"] != pairs["j"]], weights[:_DISCS]
    sums = np.bincount(pairs["i"], weights[pairs["j"]], len(disc_weights))
    shot_noise = np.bincount(pairs["i"], weights[pairs["j"]] ** 2, len(disc_weights))
    if not (mean := np.average(sums, weights=disc_weights)):
        return None
    scatter = np.average((sums - mean) ** 2, weights=disc_weights)
    variance = (scatter - np.average(shot_noise, weights=disc_weights)) / mean**2
    if not (share := np.interp(variance, [_OF_EDGES, _BEYOND_DOUBT], [0, 1])):
        return None
    # The sums keep their shape, and lose the part of their scatter that is noise.
    densities = mean + (sums - mean) * mean * np.sqrt(ratio(share * variance, scatter))
    return Sky.of(densities, disc_weights / np.maximum(densities, 0.05 * mean))


def covered_points(lenses: Footprint, area: float, sources: Footprint) -> Array:
    """Return which of some of the lenses' points have sources. The lenses' area is in sr."""
    distances = lenses.distances_from(sources)
    share = float(np.mean(distances <= 1))
    if share > WHOLLY_COVERED:
        return np.ones(len(distances), bool)
    if share and sources.rows >= 1000:
        # Nearness counts a margin around sparse sources as covered, which their area does not.
        share = min(share, sources.area() * sources.share_covered_by(lenses) / area)
    return np.asarray(distances <= min(np.quantile(distances, share), 1))


def measured_overlaps(covered: Array) -> Array:
    """Return the share of the lenses that each two source bins both cover, (bins, bins).

    `covered` says which of some points among the lenses each bin covers, (bins, points).
    """
    return np.asarray(covered.astype(float) @ covered.T / covered.shape[1])


def stated_overlaps(surveys: Sequence[Array]) -> Array:
    """Return the same overlaps from the share that each bin of each survey covers.

    The footprint is taken as a circle of length 1, and each bin as an arc. A survey's bins start
    together, and the surveys follow each other, so that they are apart if there is room.
    """
    starts = np.cumsum([0, *(shares.max() for shares in surveys[:-1])]) % 1
    lows = np.repeat(starts, [len(shares) for shares in surveys])
    highs = lows + np.concatenate(surveys)
    overlaps = np.zeros((len(lows), len(lows)))
    for turn in (-1, 0, 1):
        common = np.minimum.outer(highs, highs + turn) - np.maximum.outer(lows, lows + turn)
        overlaps += np.maximum(common, 0)
    return overlaps

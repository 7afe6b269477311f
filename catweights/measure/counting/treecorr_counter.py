"""Pair sums by TreeCorr's public calls, in angle or in comoving separation, and their trees.

A `Counter` also defines the bins, distances and weights for the compiled counter, so that the two
count the same pairs.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from importlib.metadata import version
from itertools import pairwise
from types import MappingProxyType
from typing import Any

import numpy as np
import treecorr

from catweights.base.arrays import ARCMIN, Array, ratio, stream
from catweights.base.cache import Arrays, on_disk
from catweights.config.values import MeasureChoices
from catweights.measure.counting.trial import Slop
from catweights.measure.measurement import Metadata
from catweights.probes import RADIUS, Statistic
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows
from catweights.survey.shapes import Calibration
from catweights.theory.cosmology import universe
from catweights.theory.projected import fiducial_inverse_critical
from catweights.theory.survey import known

# Given no logger, TreeCorr would set the level of its own, which the caller may be using.
_SILENT = logging.Logger("catweights.treecorr", logging.CRITICAL)
_CENTRE_POINTS = 50_000
# No row lies further than this from the centre of its cell of the sky, in radians.
_CELL_REACH = np.radians(7.5)


@contextmanager
def restored_threads() -> Iterator[None]:
    """Give this thread its OpenMP thread count back, which TreeCorr sets at every call."""
    threads = treecorr.get_omp_threads()
    try:
        yield
    finally:
        treecorr.set_omp_threads(threads)


def _catalog_arguments(columns: Rows) -> dict[str, object]:
    """Return TreeCorr's arguments for a catalogue of columns, with ra and dec in degrees.

    They include x, y and z. To work those out itself, TreeCorr would take every core, whatever its
    `num_threads`. That is slow for small catalogues.
    """
    x, y, z = unit_vectors(columns["ra"], columns["dec"]).T * columns.get("r", 1)
    units = {"ra_units": "deg", "dec_units": "deg"}
    return {**columns, **units, "x": x, "y": y, "z": z, "allow_xyz": True, "logger": _SILENT}


def patch_centres(positions: Array, count: int, seed: int) -> Array:
    """Return k-means centres (count, 3) for (ra, dec) rows in degrees."""
    return _k_means(positions[:_CENTRE_POINTS], count, seed)["centres"]


@on_disk("treecorr")
@restored_threads()
def _k_means(positions: Array, count: int, seed: int) -> Arrays:
    ra, dec = positions.T
    arguments = _catalog_arguments({"ra": ra, "dec": dec})
    # On several threads, k-means would give other patches on other machines.
    treecorr.set_omp_threads(1)
    catalog = treecorr.Catalog(npatch=count, rng=stream("patch centres", seed), **arguments)
    return {"centres": catalog.patch_centers}


class _OneTreeCatalog(treecorr.Catalog):  # type: ignore[misc]
    """A catalogue with one tree for every slop, where TreeCorr would build one for each.

    Its rows are halved `levels` times into the tree's top cells, unless a count asks for others.
    """

    def __init__(self, columns: Rows, levels: int) -> None:
        super().__init__(**_catalog_arguments(columns))
        self.levels = levels
        self.built: dict[str, treecorr.Field] = {}

    def getNField(self, **options: Any) -> Any:
        return self._field_for("getNField", options)

    def getKField(self, **options: Any) -> Any:
        return self._field_for("getKField", options)

    def getZField(self, **options: Any) -> Any:
        return self._field_for("getZField", options)

    def getGField(self, **options: Any) -> Any:
        return self._field_for("getGField", options)

    def _field_for(self, getter: str, options: dict[str, object]) -> treecorr.Field:
        if getter not in self.built:
            top = options.get("min_top") or self.levels
            options |= {"min_size": 0, "max_size": 0, "min_top": top, "max_top": top}
            self.built[getter] = getattr(super(), getter)(**options)
        return self.built[getter]


class Tree:
    """Owns a TreeCorr catalogue of some columns, and frees its memory as soon as it is dropped.

    Attributes:
        depths: the least and the greatest distance of its rows in Mpc/h, if they have distances.
    """

    def __init__(self, columns: Rows, levels: int) -> None:
        self.catalog: Any = _OneTreeCatalog(columns, levels)
        self.depths = (columns["r"].min(), columns["r"].max()) if "r" in columns else (0.0, 0.0)

    @cached_property
    def cap(self) -> tuple[Array, float]:
        """A unit vector, and the angle in radians from it to the furthest row."""
        directions = self._directions()
        centre = directions.sum(axis=0)
        centre /= np.linalg.norm(centre)
        return centre, float(np.arccos(np.clip((directions @ centre).min(), -1, 1)))

    @cached_property
    def cells(self) -> tuple[Array, list["Tree"]]:
        """The centres (cells, 3) of fixed cells of the sky, and a tree of the rows in each."""
        catalog, side = self.catalog, 2 * np.sin(_CELL_REACH) / np.sqrt(3)
        cubes = np.round(self._directions() / side)
        _, firsts, index = np.unique(cubes @ [1e4, 1e2, 1], return_index=True, return_inverse=True)
        names = "r", "w", "wpos", "k", "z1", "z2", "g1", "g2"
        columns = {name: values for name in names if (values := getattr(catalog, name)) is not None}
        columns |= {"ra": np.degrees(catalog.ra), "dec": np.degrees(catalog.dec)}
        trees = []
        for cell in range(len(firsts)):
            keep = index == cell
            # A part keeps top cells of the whole's size, which its slop was chosen for.
            levels = max(catalog.levels + int(np.log2(keep.mean())), 1)
            trees.append(Tree({name: values[keep] for name, values in columns.items()}, levels))
        return cubes[firsts] / np.linalg.norm(cubes[firsts], axis=1, keepdims=True), trees

    def _directions(self) -> Array:
        catalog = self.catalog
        positions = np.array([catalog.x, catalog.y, catalog.z])
        return np.asarray(positions if catalog.r is None else positions / catalog.r).T

    def __del__(self) -> None:
        # The catalogue and its cache of fields are each a reference cycle. Left to the garbage
        # collector, which cannot see their size, gigabytes of dead trees would pile up.
        if hasattr(self, "catalog"):
            self.catalog.clear_cache()
            vars(self.catalog).clear()


def make_tree(
    rows: Rows, weight: Array, levels: int | None = None, /, **values: Array
) -> Tree | None:
    """Return a tree of the rows with weight > 0, or None if there are none.

    The rows may have a distance r, and a factor k on their shear sums.
    Weights must not be signed: TreeCorr skips a cell whose weights cancel. With a tolerance, the
    rows are halved `levels` times into the largest cells, and by default as their number suits.
    """
    return _tree(rows, weight > 0, levels, w=weight, **values)


def signed_tree(rows: Rows, weight: Array) -> Tree | None:
    """Return a tree for rough sums over weights of either sign, each changed by under 10⁻⁴.

    That change, towards the positive, keeps equal and opposite weights from cancelling, which would
    make TreeCorr skip their cell. The cells are centred by the weights' sizes.
    """
    tilt = np.pi * 1e-5
    return _tree(rows, weight != 0, None, w=weight + tilt * abs(weight), wpos=abs(weight))


def _tree(rows: Rows, keep: Array, levels: int | None, **values: Array) -> Tree | None:
    if not (count := int(keep.sum())):
        return None
    if levels is None:
        # Threads share out the first tree's top cells, and test each against all of the second's.
        # Rough sums depend on these cells, so the number of threads has no say in them.
        levels = 3 if count < 256 else int(np.clip(count.bit_length() // 2 - 1, 5, 8))
    columns = {name: rows[name] for name in ("ra", "dec", "r", "k") if name in rows} | values
    return Tree({name: column[keep] for name, column in columns.items()}, levels)


# Raised when the same catalogues and slop come to give other sums, so that caches are not reused.
_COUNT_VERSION = 8
# With exact bins TreeCorr cuts each catalogue into 1024 top cells, and tests every pair of them.
# A patch needs only enough to keep the threads busy. With a tolerance, each tree sets its own.
_FEWEST_TOP_LEVELS = 4
# The share of the tolerance that subsets of the randoms may take in w(θ).
_SPLIT_SHARE = 0.75
# By the number of columns that the pairs carry.
_CORRELATIONS = treecorr.NNCorrelation, treecorr.KKCorrelation, treecorr.ZZCorrelation
_FIELDS = (), ("k",), ("z1", "z2")


class Counter:
    """Counts pairs in angle: galaxies in exact bins, and shears with any slop.

    It is TreeCorr's `PairEngine`.

    Attributes:
        bins, pair_bins: how many sums there are of shears, and of galaxy pairs.
        smallest, reach: the range of the separations, as chords on the unit sphere.
        identity: what the sums depend on beside the catalogues and the slop, for a cache key.
        tightest: the slop of a count with no tolerance.
        pair_edges: the edges in R or as chords, and the upper edges in π.
        patches_at_once: one, since TreeCorr shares each count among the threads itself.
        loosest: slops to try for a column's remainder, before the usual ones.
        is_default: whether [measure] counter = "auto" keeps to TreeCorr for a survey of any size.
    """

    is_default = True
    most_splits = 10
    patches_at_once = 1
    loosest: Sequence[Slop] = ()
    _shear_correlation = treecorr.NGCorrelation
    _pair_metric: Mapping[str, str] = MappingProxyType({"sep_units": "arcmin"})
    _shear_metric = _pair_metric

    def __init__(self, settings: MeasureChoices, threads: int) -> None:
        self.bins = self.pair_bins = settings.bins
        self.threads = threads
        low, high = getattr(settings, settings.kind.range_key)
        self.smallest: float = low * ARCMIN
        self.reach: float = high * ARCMIN
        self.pair_edges = settings.edges * ARCMIN, np.ones(1)
        self.tightest = Slop(0, settings.angle_slop)
        # Cells cut at their middle are the most compact, and so err the least for their size.
        split = "middle" if settings.tolerance else "mean"
        self.identity = [_COUNT_VERSION, version("treecorr"), (low, high), settings.bins, split]
        self._bin_size = np.log(high / low) / settings.bins
        levels = 0 if settings.tolerance else _FEWEST_TOP_LEVELS + (threads - 1).bit_length()
        self._binning = {
            "min_sep": low,
            "max_sep": high,
            "nbins": settings.bins,
            "bin_slop": 0,
            "min_top": levels,
            "split_method": split,
        }
        # TreeCorr's correlation objects, which take longer to make than a small count.
        self._correlations: dict[object, Any] = {}

    def lenses(self, rows: Rows) -> Rows:
        """Return lenses or randoms as they are counted with each other."""
        return rows

    def around(self, rows: Rows, source: int) -> Rows:
        """Return them as they are counted with one source bin."""
        return rows

    def source_tree(self, rows: Rows, calibration: Calibration, levels: int) -> Tree | None:
        """Return a tree of some sources' calibrated shears, or None if there are none."""
        g1, g2 = calibration.shears(rows)
        return make_tree(rows, rows["weight"], levels, g1=g1, g2=g2)

    def chords(self, rows: Rows) -> Array:
        """Return the edges of each lens's bins as chords on the unit sphere: (rows, bins + 1)."""
        return np.tile(self.pair_edges[0], (len(rows["ra"]), 1))

    def lensing_identity(self, source: int) -> list[object]:
        """Return what the sums with one source bin depend on."""
        return self.identity

    def splits(self, tolerance: float, randoms_per_lens: float) -> tuple[int, int]:
        """Return in how many subsets to count the random pairs within a slice, and between two.

        With η randoms for each lens, k subsets add (k - 1) / η² of the Poisson variance of DD.
        """
        return 1, 1 + int((_SPLIT_SHARE * tolerance * randoms_per_lens) ** 2)

    def can_pair(self, z_edges: Array) -> Array:
        """Return which two slices may have pairs: (slices, slices)."""
        return np.ones((len(z_edges) - 1,) * 2, bool)

    def share_within_reach(self, area: float) -> float:
        """Return roughly what share of an area in steradians lies within a lens's widest bin."""
        return min(np.pi * self.reach**2 / area, 1)

    def tree(self, rows: Rows, weight: Array, carried: Sequence[Array]) -> Tree | None:
        """Return a tree whose pair sums also come weighted by each of up to two carried columns.

        Two ride as one complex field z, since z z* ± z z separates their products again.
        """
        return make_tree(rows, weight, **dict(zip(_FIELDS[len(carried)], carried, strict=True)))

    def pairs(self, first: Tree, second: Tree, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins).

        A tree paired with itself counts each pair once.
        """
        return self._pairs(first, None if second is first else second, carried)

    def _pairs(self, first: Tree, second: Tree | None, carried: int, **pi_range: float) -> Array:
        key = carried, *pi_range.values()
        if key not in self._correlations:
            self._correlations[key] = _CORRELATIONS[carried](
                self._binning, angle_slop=1, logger=_SILENT, **self._pair_metric, **pi_range
            )
        sums = self._process(self._correlations[key], first, second)
        if carried == 2:
            return np.array([sums.weight, (sums.xip + sums.xim) / 2, (sums.xip - sums.xim) / 2])
        return np.array([sums.weight, sums.xi] if carried else [sums.weight])

    def shears(self, lenses: Tree, sources: Tree, slop: Slop | None = None) -> Array:
        """Return Σww'γ_t, Σww'γ_× and Σww': (3, bins)."""
        slop = slop or self.tightest
        if slop not in self._correlations:
            # With slop, TreeCorr lets more pairs in across its lowest edge than out. Spare bins
            # below the first take that excess.
            spare = math.ceil(2 * slop.distance / self._bin_size)
            self._correlations[slop] = self._shear_correlation(
                self._binning,
                min_sep=self._binning["min_sep"] * np.exp(-spare * self._bin_size),
                nbins=self.bins + spare,
                bin_slop=slop.distance / self._bin_size,
                angle_slop=slop.angle,
                logger=_SILENT,
                **self._shear_metric,
            )
        sums = self._process(self._correlations[slop], lenses, sources)
        return np.array([sums.xi, sums.xi_im, sums.weight])[:, -self.bins :]

    def _process(self, correlation: Any, first: Tree, second: Tree | None) -> Any:
        """Return a correlation with the raw sums between two trees, or else within the first."""
        correlation.clear()
        options = {"num_threads": self.threads, "corr_only": True}
        if second:
            correlation.process_cross(first.catalog, second.catalog, **options)
        else:
            correlation.process_auto(first.catalog, **options)
        return correlation


# ⟨1/Σ_c⟩ is interpolated between this many redshifts.
_TABLE_POINTS = 1000
# In Mpc/h. It stands for the distance of a lens at z ≤ 0.
_NEAREST = 1e-3


class ProjectedCounter(Counter):
    """Counts galaxies in bins of π and R, with R varying fastest, and shears in bins of R.

    Both are comoving, in Mpc/h.
    """

    is_default = False
    # Lenses at their distances fill three dimensions, and merge into cells only at a larger slop.
    loosest = (Slop(0.8, 0.6),)
    _shear_correlation = treecorr.KGCorrelation
    _pair_metric = MappingProxyType({"metric": "Rperp"})
    _shear_metric = MappingProxyType({"metric": "Rlens"})

    def __init__(self, metadata: Metadata, threads: int) -> None:
        super().__init__(metadata.settings, threads)
        survey, (low, high) = metadata.survey, metadata.settings.r_mpc_h
        geometry = known(survey.geometry)
        self._universe = universe(geometry.cosmology)
        self._pi = [] if metadata.pi_edges is None else metadata.pi_edges.tolist()
        self.pair_bins = self.bins * max(len(self._pi) - 1, 1)
        self.pair_edges = metadata.settings.edges, np.array(self._pi[1:])
        nearest, furthest = self._universe.distance(survey.z_edges[[0, -1]])
        self.smallest = low / furthest
        self.reach = float(_chord(high, max(nearest, _NEAREST)))
        self._typical_reach, self._largest = high / geometry.distance, high
        self.identity += [geometry.cosmology.model_dump(), self._pi]
        self._z = np.linspace(survey.z_edges[0], survey.z_edges[-1], _TABLE_POINTS)
        self._inverse_critical = [
            fiducial_inverse_critical(geometry, source.nz, self._z) for source in survey.sources
        ]

    def lenses(self, rows: Rows) -> Rows:
        distances = self._universe.distance(np.maximum(rows["z"], 0))
        return rows | {"r": np.maximum(distances, _NEAREST)}

    def around(self, rows: Rows, source: int) -> Rows:
        """Each pair gets the weight ⟨1/Σ_c⟩², and its shear the factor k = 1 / ⟨1/Σ_c⟩."""
        inverse = np.interp(rows["z"], self._z, self._inverse_critical[source])
        return self.lenses(rows) | {"weight": rows["weight"] * inverse**2, "k": ratio(1, inverse)}

    def source_tree(self, rows: Rows, calibration: Calibration, levels: int) -> Tree | None:
        """Rlens takes only a source's direction."""
        return super().source_tree(rows | {"r": np.ones(len(rows["ra"]))}, calibration, levels)

    def chords(self, rows: Rows) -> Array:
        return _chord(self.pair_edges[0], rows["r"][:, None])

    def lensing_identity(self, source: int) -> list[object]:
        return [*self.identity, [f"{value:.9e}" for value in self._inverse_critical[source][::50]]]

    def splits(self, tolerance: float, randoms_per_lens: float) -> tuple[int, int]:
        """The pairs across an edge are part of w_p's signal, and so are counted like the others.

        Nothing else in w_p is rough, so the subsets may take the whole tolerance. They add
        (k - 1) / (η² + 2η) of the Poisson variance of DD and DR, which the error is never below.
        """
        count = 1 + int((tolerance * randoms_per_lens) ** 2 * (1 + 2 / randoms_per_lens))
        return count, count

    def can_pair(self, z_edges: Array) -> Array:
        """π is never smaller in size than the difference of two distances."""
        edges = self._universe.distance(z_edges)
        gaps = edges[:-1] - edges[1:, None]
        return np.asarray(np.maximum(gaps, gaps.T) <= self._pi[-1])

    def share_within_reach(self, area: float) -> float:
        return min(np.pi * self._typical_reach**2 / area, 1)

    def shears(self, lenses: Tree, sources: Tree, slop: Slop | None = None) -> Array:
        sums = np.zeros((3, self.bins))
        for parts in _near_side(lenses, sources, self._largest / lenses.depths[0]):
            sums += super().shears(*parts, slop)
        return sums

    def pairs(self, first: Tree, second: Tree, carried: int) -> Array:
        sums = np.zeros((1 + carried, self.pair_bins))
        nearest = min(first.depths[0], second.depths[0])
        for parts in _near_side(first, second, self._largest / nearest):
            sums += self._pairs_by_pi(*parts, carried)
        return sums

    def _pairs_by_pi(self, first: Tree, second: Tree, carried: int) -> Array:
        sums = np.zeros((1 + carried, len(self._pi) - 1, self.bins))
        # TreeCorr's π is signed. It is never smaller in size than the difference of the distances,
        # nor larger by more than the separation across.
        least, most = second.depths[0] - first.depths[1], second.depths[1] - first.depths[0]
        least -= self._largest * (least < 0)
        most += self._largest * (most > 0)
        for index, (low, high) in enumerate(pairwise(self._pi)):
            other: Tree | None = second
            if index == 0:
                ranges, other = [(-high, high)], None if second is first else second
            elif second is first:
                # Crossed with itself, a tree has each pair once with either sign.
                ranges = [(low, high)]
            else:
                ranges = [(low, high), (-high, -low)]
            for start, stop in ranges:
                if start <= most and stop >= least:
                    sums[:, index] += self._pairs(
                        first, other, carried, min_rpar=start, max_rpar=stop
                    )
        return sums.reshape(1 + carried, -1)


def counter_for(statistic: Statistic, metadata: Metadata, threads: int) -> Counter:
    """Return the counter of one of a measurement's statistics."""
    if statistic.axis == RADIUS:
        return ProjectedCounter(metadata, threads)
    return Counter(metadata.settings, threads)


def _chord(radius: Array | float, distance: Array | float) -> Array:
    """Return the chord 2 sin(θ/2) at which R = χ sin θ, up to a right angle."""
    sine = np.minimum(radius / distance, 1)
    return np.asarray(sine * np.sqrt(2 / (1 + np.sqrt(1 - sine**2))))


_ALWAYS, _NEVER = math.radians(60), math.radians(90)


def _near_side(first: Tree, second: Tree, sine: float) -> Iterator[tuple[Tree, Tree]]:
    """Yield the parts of two trees to pair, if no pair in the bins has a larger sin θ than this.

    R goes as sin θ, so it is small again near 180°. Patches do not keep such pairs apart: one may
    hold sources from far outside the lenses' field, and a very near lens reaches 90°.

    Every pair within 60° is counted, and none beyond 90°. In between, the pair's two cells of the
    sky decide, so that the choice is the same for every slice and weight, and for lenses and
    randoms. Given one tree twice, each two parts come once.
    """
    widest = math.asin(min(sine, 1))
    (centre, radius), (other_centre, other_radius) = first.cap, second.cap
    apart = math.acos(np.clip(centre @ other_centre, -1, 1))
    # The far side starts at π - widest, and the rest is room for slop.
    safe = math.pi - 1.5 * widest if widest < _ALWAYS else _ALWAYS
    if apart + radius + other_radius < safe:
        yield first, second
    elif apart - radius - other_radius < 1.5 * widest:
        (centres, cells), (other_centres, other_cells) = first.cells, second.cells
        limit = min(1.5 * widest + 2 * _CELL_REACH, _NEVER - 2 * _CELL_REACH)
        is_near = centres @ other_centres.T > math.cos(limit)
        for row, column in np.argwhere(np.triu(is_near) if first is second else is_near):
            yield cells[row], other_cells[column]

"""Pair sums by TreeCorr, in angle or in comoving separation, and the trees that they need.

Keeping pairs across the sky out of the counts in comoving separation.

R goes as sin θ, so it is small again near 180°. Patches do not keep such pairs apart: one may hold
sources from far outside the lenses' field, and a very near lens reaches 90°.

Every pair within 60° is counted, and none beyond 90°. In between, the pair's two cells of the sky
decide, so that the choice is the same for every slice and weight, and for lenses and randoms.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version
from itertools import pairwise
from types import MappingProxyType
from typing import Any, cast

import numpy as np
import treecorr

from catweights.base.arrays import ARCMIN, Array, ratio, stream
from catweights.config.values import MeasureChoices
from catweights.measure.measurement import Metadata
from catweights.survey.samples import Rows
from catweights.theory.cosmology import universe
from catweights.theory.projected import fiducial_inverse_critical
from catweights.theory.survey import known

_CENTRE_POINTS = 50_000
_TILT = np.pi * 1e-5
CELL_REACH = np.radians(7.5)
"""No row lies further than this from the centre of its cell of the sky."""


SILENT = logging.Logger("catweights.treecorr", logging.CRITICAL)
"""Given no logger, TreeCorr would set the level of its own, which the caller may be using."""
_OPTIONS = {"ra_units": "deg", "dec_units": "deg", "logger": SILENT}


@contextmanager
def restored_threads() -> Iterator[None]:
    """Give this thread its OpenMP thread count back, which TreeCorr sets at every call."""
    threads = treecorr.get_omp_threads()
    try:
        yield
    finally:
        treecorr.set_omp_threads(threads)


class _SerialCatalog(treecorr.Catalog):  # type: ignore[misc]
    """A catalogue that loads on one thread.

    TreeCorr's own drops `num_threads` from its config, and takes every core. That is slow for
    small catalogues, and makes k-means give other patches on other machines.
    """

    def _generate_xyz(self) -> None:
        self.config["num_threads"] = 1
        super()._generate_xyz()


class _Catalog(_SerialCatalog):
    """A catalogue with one tree for every slop, where TreeCorr would build one for each."""

    levels: int
    built: dict[str, Any]

    def getNField(self, **options: Any) -> Any:
        return self._field_for("getNField", options)

    def getKField(self, **options: Any) -> Any:
        return self._field_for("getKField", options)

    def getZField(self, **options: Any) -> Any:
        return self._field_for("getZField", options)

    def getGField(self, **options: Any) -> Any:
        return self._field_for("getGField", options)

    def _field_for(self, getter: str, options: dict[str, Any]) -> Any:
        """Return a tree down to single rows, with this catalogue's top levels if none are set."""
        if getter not in self.built:
            top = options.get("min_top") or self.levels
            options |= {"min_size": 0, "max_size": 0, "min_top": top, "max_top": top}
            self.built[getter] = getattr(super(), getter)(**options)
        return self.built[getter]


class Tree:
    """Owns a TreeCorr catalogue, and frees its memory as soon as it is dropped.

    Attributes:
        depths: the least and the greatest distance of its rows, if they have distances.
    """

    def __init__(self, catalog: Any) -> None:
        self.catalog = catalog
        self.depths = (0.0, 0.0) if catalog.r is None else (catalog.r.min(), catalog.r.max())

    def rows(self) -> tuple[Array, Array]:
        """Return the positions (rows, 3), and the weight alone and times each carried column."""
        catalog = self.catalog
        carried = [each for each in (catalog.k, catalog.z1, catalog.z2) if each is not None]
        weights = np.column_stack([np.ones(catalog.ntot), *carried]) * catalog.w[:, None]
        return np.column_stack([catalog.x, catalog.y, catalog.z]), weights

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
        catalog, side = self.catalog, 2 * np.sin(CELL_REACH) / np.sqrt(3)
        cubes = np.round(self._directions() / side)
        _, firsts, index = np.unique(cubes @ [1e4, 1e2, 1], return_index=True, return_inverse=True)
        names = "r", "w", "wpos", "k", "z1", "z2", "g1", "g2"
        columns = {name: each for name in names if (each := getattr(catalog, name)) is not None}
        columns |= {"ra": np.degrees(catalog.ra), "dec": np.degrees(catalog.dec)}
        trees = []
        for keep in (index == number for number in range(len(firsts))):
            # A part keeps top cells of the whole's size, which its slop was chosen for.
            levels = max(catalog.levels + int(np.log2(keep.mean())), 1)
            trees.append(cast(Tree, _tree({}, keep, levels, **columns)))
        return cubes[firsts] / np.linalg.norm(cubes[firsts], axis=1, keepdims=True), trees

    def _directions(self) -> Array:
        catalog = self.catalog
        positions = np.array([catalog.x, catalog.y, catalog.z])
        return np.asarray(positions if catalog.r is None else positions / catalog.r).T

    def __del__(self) -> None:
        # The catalogue and its cache of fields are each a reference cycle. Left to the garbage
        # collector, which cannot see their size, gigabytes of dead trees would pile up.
        self.catalog.clear_cache()
        vars(self.catalog).clear()


@restored_threads()
def patch_centres(positions: Array, count: int, seed: int) -> Array:
    """Return k-means centres (count, 3) for (ra, dec) rows in degrees."""
    ra, dec = positions[:_CENTRE_POINTS].T
    generator = stream("patch centres", seed)
    catalog = _SerialCatalog(ra=ra, dec=dec, npatch=count, rng=generator, **_OPTIONS)
    return np.asarray(catalog.patch_centers)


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
    return _tree(rows, weight != 0, None, w=weight + _TILT * abs(weight), wpos=abs(weight))


def _tree(rows: Rows, keep: Array, levels: int | None, **values: Array) -> Tree | None:
    if not keep.any():
        return None
    columns = {name: rows[name] for name in ("ra", "dec", "r", "k") if name in rows} | values
    catalog = _Catalog(**{name: column[keep] for name, column in columns.items()}, **_OPTIONS)
    catalog.levels = _top_levels(int(keep.sum())) if levels is None else levels
    catalog.built = {}
    return Tree(catalog)


def _top_levels(rows: int) -> int:
    """Return how often to halve some rows into top cells.

    Threads share out the first tree's top cells, and test each against all those of the second.
    Rough sums depend on these cells, so the threads have no say in them.
    """
    return 3 if rows < 256 else int(np.clip(rows.bit_length() // 2 - 1, 5, 8))


def count_by_binding(correlation: Any, first: Tree, second: Tree, threads: int) -> bool:
    """Count by TreeCorr's private binding, or return False until public calls have set that up.

    Most trees are small, and the checks of `process_cross` would take as long as their count.
    """
    one = first.catalog.built.get(f"get{correlation._letter1}Field")
    two = second.catalog.built.get(f"get{correlation._letter2}Field")
    if not (one and two and correlation.coords):
        return False
    treecorr._treecorr.SetOMPThreads(threads)
    correlation.corr.processCross(one.data, two.data, False, True, correlation._metric)
    return True


@cache
def binding_works() -> bool:
    """Return whether this TreeCorr's private binding repeats a small count of its public call."""
    line = np.linspace(1, 2, 8)
    tree = make_tree({"ra": line, "dec": line**2}, line, g1=line, g2=line**2)
    assert tree
    sums = treecorr.NGCorrelation(min_sep=0.1, max_sep=9, nbins=2, sep_units="deg", logger=SILENT)
    sums.process_cross(tree.catalog, tree.catalog, num_threads=1, corr_only=True)
    public = np.array([sums.xi, sums.xi_im, sums.weight])
    sums.clear()
    try:
        count_by_binding(sums, tree, tree, 1)
    except Exception:
        return False
    return np.array_equal([sums.xi, sums.xi_im, sums.weight], public)


# Raised when the same catalogues and slop come to give other sums, so that caches are not reused.
_COUNT_VERSION = 6
# With exact bins TreeCorr cuts each catalogue into 1024 top cells, and tests every pair of them.
# A patch needs only enough to keep the threads busy. With a tolerance, each tree sets its own.
_FEWEST_TOP_LEVELS = 4
# A share of w(θ)'s Poisson error.
_SPLIT_SHARE = 0.75
_CARRYING = treecorr.NNCorrelation, treecorr.KKCorrelation, treecorr.ZZCorrelation


@dataclass(frozen=True)
class Slop:
    """How far TreeCorr may err in a pair's distance and direction, as shares of the distance."""

    distance: float
    angle: float


class Counter:
    """Counts pairs: galaxies in exact bins, and shears with any slop.

    Attributes:
        bins, pair_bins: how many sums there are of shears, and of galaxy pairs.
        smallest, reach: the range of the separations, as chords.
        identity: what the sums depend on beside the catalogues and the slop, for a cache key.
        tightest: the slop of a count with no tolerance.
        pair_edges: the edges in R or as chords, and the upper edges in π.
        most_splits: with more subsets of the randoms, the trees are too small to gain from them.
        patches_at_once: one, since TreeCorr shares each count among the threads itself.
        loosest: slops to try for a column's remainder, before the usual ones.
        is_default: whether [measure] counter = "auto" keeps to TreeCorr for a survey of any size.
    """

    is_default, most_splits, patches_at_once = True, 10, 1
    loosest: Sequence[Slop] = ()
    _shear_kind = "NGCorrelation"
    _pair_metric: Mapping[str, str] = MappingProxyType({"sep_units": "arcmin"})
    _shear_metric = _pair_metric

    def __init__(self, settings: MeasureChoices, threads: int) -> None:
        self.bins = self.pair_bins = settings.bins
        self.threads = threads
        low, high = getattr(settings, settings.kind.range_key)
        self.smallest, self.reach = low * ARCMIN, high * ARCMIN
        self.pair_edges = settings.edges * ARCMIN, np.ones(1)
        self.tightest = Slop(0, settings.angle_slop)
        # Cells cut at their middle are the most compact, and so err the least for their size.
        split = "middle" if settings.tolerance else "mean"
        binning = (low, high), settings.bins
        self.identity = [_COUNT_VERSION, version("treecorr"), *binning, split]
        self._options = {"num_threads": threads, "corr_only": True}
        self._bin_size = np.log(high / low) / settings.bins
        levels = 0 if settings.tolerance else _FEWEST_TOP_LEVELS + (threads - 1).bit_length()
        self._binning: dict[str, Any] = {
            "min_sep": low,
            "max_sep": high,
            "nbins": settings.bins,
            "bin_slop": 0,
            "min_top": levels,
            "split_method": split,
        }
        self._galaxies: dict[tuple[int, tuple[float, ...]], Any] = {}
        self._shear: dict[Slop, Any] = {}

    def lenses(self, rows: Rows) -> Rows:
        """Return lenses or randoms as they are counted with each other."""
        return rows

    def around(self, rows: Rows, source: int) -> Rows:
        """Return them as they are counted with one source bin."""
        return rows

    def sources(self, rows: Rows) -> Rows:
        """Return sources as they are counted."""
        return rows

    def chords(self, rows: Rows) -> Array:
        """Return the edges of each lens's bins as chords on the unit sphere: (rows, bins + 1)."""
        return np.tile(self.pair_edges[0], (len(rows["ra"]), 1))

    def lensing_identity(self, source: int) -> list[Any]:
        """Return what the sums with one source bin depend on."""
        return self.identity

    def splits(self, tolerance: float, randoms_per_lens: float) -> tuple[int, int]:
        """Return in how many subsets to count the random pairs within a slice, and between two.

        With α randoms a lens, k subsets add (k - 1) / α² of the lens pairs' Poisson variance.
        """
        return 1, 1 + int((_SPLIT_SHARE * tolerance * randoms_per_lens) ** 2)

    def share_within_reach(self, area: float) -> float:
        """Return roughly what share of an area in steradians lies within a lens's widest bin."""
        return float(min(np.pi * self.reach**2 / area, 1))

    def tree(self, rows: Rows, weight: Array, carried: Sequence[Array]) -> Tree | None:
        """Return a tree whose pair sums also come weighted by each of up to two carried columns.

        Two ride as one complex field z, since z z* ± z z separates their products again.
        """
        names = {0: (), 1: ("k",), 2: ("z1", "z2")}[len(carried)]
        return make_tree(rows, weight, **dict(zip(names, carried, strict=True)))

    def pairs(self, first: Tree, second: Tree, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins).

        A tree paired with itself counts each pair once.
        """
        return self._pairs(first, second, carried, ())

    def _pairs(
        self, first: Tree, second: Tree, carried: int, pi: tuple[float, ...], is_auto: bool = True
    ) -> Array:
        """`pi` is any range of the signed separation along the line of sight."""
        if (carried, pi) not in self._galaxies:
            limits = dict(zip(("min_rpar", "max_rpar"), pi, strict=False))
            self._galaxies[carried, pi] = _CARRYING[carried](
                self._binning, angle_slop=1, logger=SILENT, **self._pair_metric, **limits
            )
        correlation = self._galaxies[carried, pi]
        sums = self._process(correlation, first, second, is_auto and first is second)
        if carried == 2:
            return np.array([sums.weight, (sums.xip + sums.xim) / 2, (sums.xip - sums.xim) / 2])
        return np.array([sums.weight, sums.xi] if carried else [sums.weight])

    def shears(self, lenses: Tree, sources: Tree, slop: Slop | None = None) -> Array:
        """Return Σww'γ_t, Σww'γ_× and Σww': (3, bins)."""
        slop = slop or self.tightest
        if slop not in self._shear:
            self._shear[slop] = self._shear_correlation(slop)
        sums = self._process(self._shear[slop], lenses, sources, False)
        return np.array([sums.xi, sums.xi_im, sums.weight])[:, -self.bins :]

    def _shear_correlation(self, slop: Slop) -> Any:
        # With slop, TreeCorr lets more pairs in across its lowest edge than out. Spare bins below
        # the first take that excess.
        spare = math.ceil(2 * slop.distance / self._bin_size)
        return getattr(treecorr, self._shear_kind)(
            self._binning,
            min_sep=self._binning["min_sep"] * np.exp(-spare * self._bin_size),
            nbins=self.bins + spare,
            bin_slop=slop.distance / self._bin_size,
            angle_slop=slop.angle,
            logger=SILENT,
            **self._shear_metric,
        )

    def _process(self, correlation: Any, first: Tree, second: Tree, is_auto: bool) -> Any:
        correlation.clear()
        if is_auto:
            correlation.process_auto(first.catalog, **self._options)
        elif not (binding_works() and count_by_binding(correlation, first, second, self.threads)):
            correlation.process_cross(first.catalog, second.catalog, **self._options)
        return correlation


_ALWAYS, _NEVER = math.radians(60), math.radians(90)


def near_side(first: Tree, second: Tree, sine: float) -> Iterator[tuple[Tree, Tree]]:
    """Yield the parts of two trees to pair, if no pair in the bins has a larger sin θ than this.

    Given one tree twice, each two parts come once.
    """
    widest = math.asin(min(sine, 1))
    (one, radius), (two, other_radius) = first.cap, second.cap
    apart = math.acos(np.clip(one @ two, -1, 1))
    # The far side starts at π - widest, and the rest is room for slop.
    safe = math.pi - 1.5 * widest if widest < _ALWAYS else _ALWAYS
    if apart + radius + other_radius < safe:
        yield first, second
    elif apart - radius - other_radius < 1.5 * widest:
        (centres, cells), (other_centres, other_cells) = first.cells, second.cells
        limit = min(1.5 * widest + 2 * CELL_REACH, _NEVER - 2 * CELL_REACH)
        is_near = centres @ other_centres.T > math.cos(limit)
        for row, column in np.argwhere(np.triu(is_near) if first is second else is_near):
            yield cells[row], other_cells[column]


_TABLE_POINTS = 1000
_NEAREST = 1e-3


class ProjectedCounter(Counter):
    """Counts galaxies in bins of π and R, with R varying fastest, and shears in bins of R."""

    is_default = False
    # Lenses at their distances fill three dimensions, and merge into cells only at a larger slop.
    loosest = (Slop(0.8, 0.6),)
    _shear_kind = "KGCorrelation"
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
        self.reach = float(2 * np.sin(np.arcsin(min(high / max(nearest, _NEAREST), 1)) / 2))
        self._typical_reach, self._largest = high / geometry.distance, high
        self.identity += [geometry.cosmology.model_dump(), self._pi]
        self._z = np.linspace(survey.z_edges[0], survey.z_edges[-1], _TABLE_POINTS)
        self._inverse_critical = [
            fiducial_inverse_critical(geometry, each.nz, self._z) for each in survey.sources
        ]

    def lenses(self, rows: Rows) -> Rows:
        distances = self._universe.distance(np.maximum(rows["z"], 0))
        return rows | {"r": np.maximum(distances, _NEAREST)}

    def around(self, rows: Rows, source: int) -> Rows:
        """Each pair gets the weight ⟨1/Σ_c⟩², and its shear the factor 1 / ⟨1/Σ_c⟩."""
        inverse = np.interp(rows["z"], self._z, self._inverse_critical[source])
        return self.lenses(rows) | {"weight": rows["weight"] * inverse**2, "k": ratio(1, inverse)}

    def sources(self, rows: Rows) -> Rows:
        """Rlens takes only a source's direction."""
        return rows | {"r": np.ones(len(rows["ra"]))}

    def chords(self, rows: Rows) -> Array:
        """R is χ sin θ, up to a right angle."""
        return 2 * np.sin(np.arcsin(np.minimum(self.pair_edges[0] / rows["r"][:, None], 1)) / 2)

    def lensing_identity(self, source: int) -> list[Any]:
        return [*self.identity, [f"{each:.9e}" for each in self._inverse_critical[source][::50]]]

    def splits(self, tolerance: float, randoms_per_lens: float) -> tuple[int, int]:
        """The pairs across an edge are part of w_p's signal, and so are counted like the others.

        Nothing else in w_p is rough, so the subsets may take the whole tolerance. They are set
        against the Poisson variance of DD and DR, which the statistical error is never below.
        """
        count = 1 + int((tolerance * randoms_per_lens) ** 2 * (1 + 2 / randoms_per_lens))
        return count, count

    def share_within_reach(self, area: float) -> float:
        return float(min(np.pi * self._typical_reach**2 / area, 1))

    def shears(self, lenses: Tree, sources: Tree, slop: Slop | None = None) -> Array:
        sums = np.zeros((3, self.bins))
        for parts in near_side(lenses, sources, self._largest / lenses.depths[0]):
            sums += super().shears(*parts, slop)
        return sums

    def pairs(self, first: Tree, second: Tree, carried: int) -> Array:
        sums = np.zeros((1 + carried, self.pair_bins))
        nearest = min(first.depths[0], second.depths[0])
        for parts in near_side(first, second, self._largest / nearest):
            sums += self._near_pairs(*parts, carried)
        return sums

    def _near_pairs(self, first: Tree, second: Tree, carried: int) -> Array:
        sums = np.zeros((1 + carried, len(self._pi) - 1, self.bins))
        # TreeCorr's π is signed. It is never smaller in size than the difference of the distances,
        # nor larger by more than the separation across.
        least, most = second.depths[0] - first.depths[1], second.depths[1] - first.depths[0]
        least -= self._largest * (least < 0)
        most += self._largest * (most > 0)
        for index, (low, high) in enumerate(pairwise(self._pi)):
            sides = [(low, high), (-high, -low)] if index else [(-high, high)]
            # A tree's pairs with itself come in both orders, and so once on each side.
            for side in sides[: 1 if first is second else 2]:
                if side[0] <= most and side[1] >= least:
                    sums[:, index] += self._pairs(first, second, carried, side, not index)
        return sums.reshape(1 + carried, -1)

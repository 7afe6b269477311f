"""Pair sums between two patches. The only module that knows TreeCorr."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import treecorr

from catweights.base.arrays import ARCMIN, Array
from catweights.base.streams import stream
from catweights.config.analysis import MeasureSettings
from catweights.survey.samples import Rows

# Raised when the same catalogues and slop come to give other sums, so that caches are not reused.
_COUNT_VERSION = 3
# With exact bins TreeCorr cuts each catalogue into 1024 top cells, and tests every pair of them.
# A patch needs only enough to keep the threads busy.
_FEWEST_TOP_LEVELS = 4
_CENTRE_POINTS = 50_000
# A catalogue would otherwise start a thread on every core, however small it is, and the order of
# a parallel sum would change the patch centres' last digits from run to run.
_ONE_THREAD = {"num_threads": 1, "verbose": 0}


class Tree:
    """Owns a TreeCorr catalogue, and frees its memory as soon as it is dropped."""

    def __init__(self, catalog: Any) -> None:
        self.catalog = catalog

    def __del__(self) -> None:
        # The catalogue and its cache of fields are each a reference cycle. Left to the garbage
        # collector, which cannot see their size, gigabytes of dead trees would pile up.
        self.catalog.clear_cache()
        vars(self.catalog).clear()


def default_threads(ranks: int) -> int:
    """Return $OMP_NUM_THREADS, or else every available core unless MPI ranks share them."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked):
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 if ranks > 1 else cores or 1


def patch_centres(positions: Array, count: int, seed: int) -> Array:
    """Return k-means centres (count, 3) for (ra, dec) rows in degrees."""
    ra, dec = positions[:_CENTRE_POINTS].T
    catalog = treecorr.Catalog(
        ra=ra,
        dec=dec,
        ra_units="deg",
        dec_units="deg",
        npatch=count,
        rng=stream("patch centres", seed),
        config=_ONE_THREAD,
    )
    return np.asarray(catalog.patch_centers)


def make_tree(rows: Rows, weight: Array, **values: Array) -> Tree | None:
    """Return a tree of the rows with weight > 0, or None if there are none.

    Weights must not be signed: TreeCorr skips a cell whose weights cancel.
    """
    keep = weight > 0
    if not keep.any():
        return None
    catalog = treecorr.Catalog(
        ra=rows["ra"][keep],
        dec=rows["dec"][keep],
        ra_units="deg",
        dec_units="deg",
        w=weight[keep],
        config=_ONE_THREAD,
        **{name: column[keep] for name, column in values.items()},
    )
    return Tree(catalog)


def carrying_tree(rows: Rows, weight: Array, carried: Sequence[Array]) -> Tree | None:
    """Return a tree whose pair sums also come weighted by each of up to two carried columns.

    They ride as one complex field z, since z z* ± z z separates their products again.
    """
    if not carried:
        return make_tree(rows, weight)
    return make_tree(rows, weight, z1=carried[0], z2=carried[-1] * (len(carried) - 1))


@dataclass(frozen=True)
class Slop:
    """How far TreeCorr may err in a pair's distance and direction, as shares of the distance."""

    distance: float
    angle: float


class Counter:
    """Counts pairs: galaxies in exact bins, and shears with any slop.

    Attributes:
        reach: the largest separation, as a chord.
        identity: what the sums depend on beside the catalogues and the slop, for a cache key.
        tightest: the slop of a count with no tolerance.
    """

    def __init__(self, settings: MeasureSettings, threads: int) -> None:
        self.bins = settings.bins
        self.reach = settings.theta_arcmin[1] * ARCMIN
        self.tightest = Slop(0, settings.angle_slop)
        # Cells cut at their middle are the most compact, and so err the least for their size.
        split = "middle" if settings.tolerance else "mean"
        self.identity = [
            _COUNT_VERSION,
            version("treecorr"),
            settings.theta_arcmin,
            settings.bins,
            split,
        ]
        self._options = {"num_threads": threads, "corr_only": True}
        self._bin_size = np.log(settings.theta_arcmin[1] / settings.theta_arcmin[0]) / settings.bins
        levels = _FEWEST_TOP_LEVELS + (threads - 1).bit_length()
        self._binning: dict[str, Any] = {
            "min_sep": settings.theta_arcmin[0],
            "max_sep": settings.theta_arcmin[1],
            "nbins": settings.bins,
            "sep_units": "arcmin",
            "bin_slop": 0,
            "min_top": levels,
            "max_top": levels,
            "split_method": split,
            "verbose": 0,
        }
        self._plain = treecorr.NNCorrelation(self._binning, angle_slop=1)
        self._carrying = treecorr.ZZCorrelation(self._binning, angle_slop=1)
        self._shear: dict[Slop, Any] = {}

    def pairs(self, first: Tree, second: Tree, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins).

        A tree paired with itself counts each pair once.
        """
        sums = self._process(self._carrying if carried else self._plain, first, second)
        if not carried:
            return np.array([sums.weight])
        products = [(sums.xip + sums.xim) / 2, (sums.xip - sums.xim) / 2]
        return np.array([sums.weight, *products[:carried]])

    def shears(self, lenses: Tree, sources: Tree, slop: Slop | None = None) -> Array:
        """Return Σww'γ_t, Σww'γ_× and Σww': (3, bins)."""
        slop = slop or self.tightest
        if slop not in self._shear:
            self._shear[slop] = self._shear_correlation(slop)
        sums = self._process(self._shear[slop], lenses, sources)
        return np.array([sums.raw_xi, sums.raw_xi_im, sums.weight])[:, -self.bins :]

    def _shear_correlation(self, slop: Slop) -> Any:
        # With slop, TreeCorr lets more pairs in across its lowest edge than out. Spare bins below
        # the first take that excess.
        spare = math.ceil(2 * slop.distance / self._bin_size)
        return treecorr.NGCorrelation(
            self._binning,
            min_sep=self._binning["min_sep"] * np.exp(-spare * self._bin_size),
            nbins=self.bins + spare,
            bin_slop=slop.distance / self._bin_size,
            angle_slop=slop.angle,
        )

    def _process(self, correlation: Any, first: Tree, second: Tree) -> Any:
        correlation.clear()
        if first is second:
            correlation.process_auto(first.catalog, **self._options)
        else:
            correlation.process_cross(first.catalog, second.catalog, **self._options)
        return correlation


class Forest:
    """Each patch's trees, built when first needed and kept until released."""

    def __init__(self, build: Callable[[int], Any]) -> None:
        self._build = build
        self._trees: dict[int, Any] = {}
        self._used: set[int] = set()

    def __getitem__(self, patch: int) -> Any:
        if patch not in self._trees:
            self._trees[patch] = self._build(patch)
        self._used.add(patch)
        return self._trees[patch]

    def release_idle(self) -> None:
        """Drop the trees that were not used since the last call."""
        self._trees = {patch: self._trees[patch] for patch in self._used}
        self._used = set()

    def release_all(self) -> None:
        """Drop every tree."""
        self._trees, self._used = {}, set()

"""Pair sums between two trees, by TreeCorr."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from types import MappingProxyType
from typing import Any

import numpy as np
import treecorr

from catweights.base.arrays import ARCMIN, Array
from catweights.config.values import MeasureChoices
from catweights.measure.counting.trees import (
    SILENT,
    Tree,
    binding_works,
    count_by_binding,
    make_tree,
)
from catweights.survey.samples import Rows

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

"""Pair sums between two trees, by TreeCorr."""

import math
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import treecorr

from catweights.base.arrays import ARCMIN, Array
from catweights.config.analysis import MeasureSettings
from catweights.measure.counting.trees import SILENT, Tree

# Raised when the same catalogues and slop come to give other sums, so that caches are not reused.
_COUNT_VERSION = 5
# With exact bins TreeCorr cuts each catalogue into 1024 top cells, and tests every pair of them.
# A patch needs only enough to keep the threads busy. With a tolerance, each tree sets its own.
_FEWEST_TOP_LEVELS = 4


@dataclass(frozen=True)
class Slop:
    """How far TreeCorr may err in a pair's distance and direction, as shares of the distance."""

    distance: float
    angle: float


class Counter:
    """Counts pairs: galaxies in exact bins, and shears with any slop.

    Attributes:
        smallest, reach: the range of the separations, as chords.
        identity: what the sums depend on beside the catalogues and the slop, for a cache key.
        tightest: the slop of a count with no tolerance.
    """

    def __init__(self, settings: MeasureSettings, threads: int) -> None:
        self.bins = settings.bins
        self.smallest, self.reach = (each * ARCMIN for each in settings.theta_arcmin)
        self.tightest = Slop(0, settings.angle_slop)
        # Cells cut at their middle are the most compact, and so err the least for their size.
        split = "middle" if settings.tolerance else "mean"
        binning = settings.theta_arcmin, settings.bins
        self.identity = [_COUNT_VERSION, version("treecorr"), *binning, split]
        self._options = {"num_threads": threads, "corr_only": True}
        self._bin_size = np.log(settings.theta_arcmin[1] / settings.theta_arcmin[0]) / settings.bins
        levels = 0 if settings.tolerance else _FEWEST_TOP_LEVELS + (threads - 1).bit_length()
        self._binning: dict[str, Any] = {
            "min_sep": settings.theta_arcmin[0],
            "max_sep": settings.theta_arcmin[1],
            "nbins": settings.bins,
            "sep_units": "arcmin",
            "bin_slop": 0,
            "min_top": levels,
            "split_method": split,
        }
        self._carrying = [
            kind(self._binning, angle_slop=1, logger=SILENT)
            for kind in (treecorr.NNCorrelation, treecorr.KKCorrelation, treecorr.ZZCorrelation)
        ]
        self._shear: dict[Slop, Any] = {}

    def pairs(self, first: Tree, second: Tree, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins).

        A tree paired with itself counts each pair once.
        """
        sums = self._process(self._carrying[carried], first, second)
        if carried == 2:
            return np.array([sums.weight, (sums.xip + sums.xim) / 2, (sums.xip - sums.xim) / 2])
        return np.array([sums.weight, sums.xi] if carried else [sums.weight])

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
            logger=SILENT,
        )

    def _process(self, correlation: Any, first: Tree, second: Tree) -> Any:
        correlation.clear()
        letters = correlation._letter1, correlation._letter2
        fields = [
            tree.catalog.built.get(f"get{each}Field")
            for tree, each in zip((first, second), letters, strict=True)
        ]
        if first is second:
            correlation.process_auto(first.catalog, **self._options)
        elif all(fields) and correlation.coords:
            # Most trees are small, and TreeCorr's checks would take as long as their count.
            treecorr._treecorr.SetOMPThreads(self._options["num_threads"])
            correlation.corr.processCross(
                fields[0].data, fields[1].data, False, True, correlation._metric
            )
        else:
            correlation.process_cross(first.catalog, second.catalog, **self._options)
        return correlation

"""The bins and patches that suit a survey and the default scale cuts."""

import math
from collections.abc import Sequence

import numpy as np

from catweights.base import limits
from catweights.base.arrays import ARCMIN, midpoints
from catweights.config.draft import Draft
from catweights.config.model import CosmologySettings, ScaleSettings
from catweights.survey.guessing.lenses import Lenses
from catweights.theory.correlations import NARROWEST_PATCH
from catweights.theory.cosmology import universe

_CUTS = ScaleSettings()
_FEWEST_BINS, _LARGEST_SEPARATION = 6, 40
# A wide bin starts at the cut of its nearest slice, and gains little beyond this many times that.
_WIDE_RANGE, _LARGEST_ARCMIN = 8, 300
# The largest angle over a cut. This leaves a slice more bins than its point mass takes.
_LEAST_RANGE = 2.5
# The cuts fall between the edges of bins, so wider ones lose more.
_BIN_FACTOR = 1.4
_FEWEST_PATCHES = 40


def guess_analysis(draft: Draft, lenses: Lenses, source_bins: int) -> None:
    """Add [measure]. DESI's pipelines measure w_p and ΔΣ, so its files get those.

    `source_bins` is how many have shapes.
    """
    draft.start("measure")
    bins, most = _FEWEST_BINS, limits.PATCHES
    if lenses.of_desi:
        draft.set("statistics", "projected", note="w_p and Delta Sigma")
        draft.set(
            "r_mpc_h", [round(_CUTS.lensing), _LARGEST_SEPARATION], "the range that you will fit"
        )
        draft.set("pi_max", 100, "as in your own pipeline, in Mpc/h")
    else:
        angles = _angles(lenses.z_edges, lenses.area)
        bins = max(round(math.log(angles[1] / angles[0], _BIN_FACTOR)), bins)
        if lenses.area:
            most = int(lenses.area / (NARROWEST_PATCH * angles[1] * ARCMIN) ** 2)
        draft.set("theta_arcmin", angles, note="from the cuts to what one wide bin needs")
    if lenses.is_spectroscopic and not lenses.of_desi:
        draft.comment("With spectroscopic redshifts, one weighted wide bin of w_p and Delta Sigma")
        draft.comment("keeps all the information. To measure those, and not w(theta) and gamma_t:")
        draft.offer("statistics", "projected", "w_p and Delta Sigma")
        draft.offer(
            "r_mpc_h", [round(_CUTS.lensing), _LARGEST_SEPARATION], "theta_arcmin is then unused"
        )
        draft.offer("pi_max", 100, "in Mpc/h along the line of sight")
    draft.set("bins", bins)
    patches = max(min(4 + 3 * bins * (1 + source_bins), most), _FEWEST_PATCHES)
    draft.set("patches", patches, note="for the jackknife of one wide bin")


def _angles(z_edges: Sequence[float], area: float | None) -> list[int]:
    """Return the range in arcminutes, from the farthest slice's cut to beyond the nearest's."""
    per_mpc = 1 / universe(CosmologySettings()).distance(midpoints(np.array(z_edges))) / ARCMIN
    low = math.ceil(_CUTS.lensing * per_mpc[-1])
    cut, side = _CUTS.clustering * per_mpc[0], math.sqrt(area) / ARCMIN if area else math.inf
    # For the wide bin it goes as far as a jackknife can follow.
    wide = min(_WIDE_RANGE * cut, side / math.sqrt(_FEWEST_PATCHES) / NARROWEST_PATCH)
    high = max(_LARGEST_SEPARATION * np.median(per_mpc), _LEAST_RANGE * cut, wide)
    # Beyond a third of the field's width, few pairs are left and the integral constraint rules.
    high = min(high, _LARGEST_ARCMIN, side / 3)
    return [low, max(math.floor(high), round(_LEAST_RANGE * low))]

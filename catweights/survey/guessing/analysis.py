"""The bins and patches that suit a survey and the default scale cuts."""

import math
from collections.abc import Sequence

import numpy as np

from catweights.base.arrays import ARCMIN, midpoints
from catweights.config.draft import Draft
from catweights.config.model import CosmologySettings, ScaleSettings
from catweights.survey.guessing.lenses import Lenses
from catweights.theory.cosmology import universe

_CUTS = ScaleSettings()
_BINS, _LARGEST_SEPARATION = 6, 40
_LARGEST_ARCMIN = 300
# The largest angle over a cut. This leaves a slice more bins than its point mass takes.
_LEAST_RANGE = 2.5


def guess_analysis(draft: Draft, lenses: Lenses, source_bins: int) -> None:
    """Add [measure]. DESI's pipelines measure w_p and ΔΣ, so its files get those.

    `source_bins` is how many have shapes.
    """
    draft.start("measure")
    if lenses.of_desi:
        draft.set("statistics", "projected", note="w_p and Delta Sigma")
        draft.set(
            "r_mpc_h", [round(_CUTS.lensing), _LARGEST_SEPARATION], "the range that you will fit"
        )
        draft.set("pi_max", 100, "as in your own pipeline, in Mpc/h")
    else:
        angles = _angles(lenses.z_edges, lenses.area)
        draft.set("theta_arcmin", angles, note="spans the cuts at these redshifts")
    if lenses.is_spectroscopic and not lenses.of_desi:
        draft.comment("With spectroscopic redshifts, one weighted wide bin of w_p and Delta Sigma")
        draft.comment("keeps all the information. To measure those, and not w(theta) and gamma_t:")
        draft.offer("statistics", "projected", "w_p and Delta Sigma")
        draft.offer(
            "r_mpc_h", [round(_CUTS.lensing), _LARGEST_SEPARATION], "theta_arcmin is then unused"
        )
        draft.offer("pi_max", 100, "in Mpc/h along the line of sight")
    draft.set("bins", _BINS)
    # The sums over slices, and one number for each slice's bias, for b2 and for omega_m.
    numbers = _BINS * max(1 + source_bins, 2) + len(lenses.z_edges) + 1
    draft.set("patches", 4 + 3 * numbers, note="three for each number of the compressed fit")


def _angles(z_edges: Sequence[float], area: float | None) -> list[int]:
    """Return the range in arcminutes, from the farthest slice's cut to beyond the nearest's."""
    per_mpc = 1 / universe(CosmologySettings()).distance(midpoints(np.array(z_edges))) / ARCMIN
    low = math.ceil(_CUTS.lensing * per_mpc[-1])
    high = max(
        _LARGEST_SEPARATION * np.median(per_mpc), _LEAST_RANGE * _CUTS.clustering * per_mpc[0]
    )
    # Beyond a third of the field's width, few pairs are left and the integral constraint rules.
    high = min(high, _LARGEST_ARCMIN, math.sqrt(area) / ARCMIN / 3 if area else math.inf)
    return [low, round(max(high, _LEAST_RANGE * low))]

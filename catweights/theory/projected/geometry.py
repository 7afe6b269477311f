"""The distances and critical densities that define the estimators."""

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio
from catweights.theory.cosmology import HUBBLE_DISTANCE, universe
from catweights.theory.description import Geometry, Survey, known
from catweights.theory.distributions import Distribution

CRITICAL_DENSITY = 0.27754
"""Today's, as a surface density in h M☉/pc² for each Mpc/h of depth."""

_DEPTH_STEP = 1.0
_ANY_PI = np.arange(0.0, 5000, 5)


def inverse_critical_density(geometry: Geometry, sources: Distribution, z: Array) -> Array:
    """Return the comoving ⟨1 / Σ_c⟩ in pc² / (h M☉) of lenses at z, averaged over the sources.

    1 / Σ_c = (4πG / c²) (1 + z) χ (1 - χ / χ_s), and 4πG / c² = 3 H₀² / (2 c² ρ_crit).
    """
    background, fine = universe(geometry.cosmology), sources.fine
    behind, distance = background.distance(midpoints(fine.edges)), background.distance(z)
    efficiency = np.maximum(1 - distance[:, None] / behind, 0) @ fine.counts / fine.total
    constant = 1.5 / (HUBBLE_DISTANCE**2 * CRITICAL_DENSITY)
    return np.asarray(constant * (1 + z) * distance * np.maximum(efficiency, 0))


def pair_falloff(survey: Survey, pi: Array) -> Array:
    """Return the random pairs at some separations along the line of sight, over those at none."""
    edges = universe(known(survey.geometry).cosmology).distance(survey.lenses.edges)
    grid = np.arange(edges[0], edges[-1] + _DEPTH_STEP, _DEPTH_STEP)
    per_area = Distribution(edges, survey.lenses.counts).rebinned(grid).counts / midpoints(grid)
    overlap = np.correlate(per_area, per_area, "full")[len(per_area) - 1 :]
    return np.asarray(
        np.interp(pi, _DEPTH_STEP * np.arange(len(overlap)), ratio(overlap, overlap[0]), right=0)
    )


def effective_depth(survey: Survey) -> float:
    """Return the depth in Mpc/h of an even slab that has the same share of close pairs."""
    return float(2 * np.trapezoid(pair_falloff(survey, _ANY_PI), _ANY_PI))

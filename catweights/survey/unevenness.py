"""How uneven the weighted density is over the sky, as the randoms show it."""

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import Array, ratio
from catweights.survey.footprint import unit_vectors
from catweights.theory.sky import Sky

_CENTRES, _NEIGHBOURS = 2000, 60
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
    enough = int(2 * _NEIGHBOURS * area / (np.pi * radius**2))
    points, weights = unit_vectors(*positions[:enough].T), weights[:enough]
    radius = max(radius, np.sqrt(_NEIGHBOURS * area / (np.pi * len(points))))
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

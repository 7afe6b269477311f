"""Randoms that are not like unclustered lenses: on a grid, from a coarse mask, or with another
local density."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import ARCMIN, Array
from catweights.health.findings import Finding
from catweights.survey.footprint import unit_vectors
from catweights.survey.mask import Mask
from catweights.survey.samples import Rows

# Among n pairs of random points, the closest is over this share of the furthest with the chance
# (1 - 0.6²)ⁿ, which is 10⁻¹⁹. If a grid's points are spread over their cells, it is 10⁻¹¹.
_CLOSEST_PAIRS, _LIKE_A_GRID = 100, 0.6
_SMALLEST_SHIFT, _SIGNIFICANCE = 0.5, 3
_FEWEST_LENSES = 100
# In the logarithm of the factor on the columns. A pattern of 2% adds 4 × 10⁻⁴ to w(θ).
_SMALLEST_MISMATCH = 0.02
# In w(θ) at zero separation. It falls to nothing at about a pixel's width.
_SMALLEST_HIDDEN = 0.01


def grid_spacing(patches: Sequence[Rows]) -> float | None:
    """Return in radians how far apart the points of the rows' grid are, if they lie on one."""
    gaps = [np.zeros(0)]
    for rows in patches:
        points = np.unique(unit_vectors(rows["ra"], rows["dec"]), axis=0)
        gaps.append(KDTree(points).query(points, [2])[0][:, 0])
    # Both ends of a close pair find it.
    closest = np.sort(np.concatenate(gaps))[: 2 * _CLOSEST_PAIRS]
    is_grid = len(closest) == 2 * _CLOSEST_PAIRS and closest[0] > _LIKE_A_GRID * closest[-1]
    return float(closest[-1]) if is_grid else None


def grid_findings(spacing: float, shifts: Array, noise: Array, symbol: str) -> list[Finding]:
    """Return a finding if a grid of this spacing in radians moves the clustering.

    A grid has only some separations, which gives RR steps that DR lacks. `shifts` is 1 - DR / RR
    in each bin, and `noise` is its error. Both are in units of the clustering's error.
    """
    sizes = abs(shifts)[abs(shifts) > np.maximum(_SMALLEST_SHIFT, _SIGNIFICANCE * noise)]
    if not sizes.size:
        return []
    message = (
        f"The randoms lie on a grid, about {spacing / ARCMIN:.2g}′ apart, as the centres of a "
        f"mask's pixels do. Their pairs then have only some separations, which moves {symbol} by "
        f"up to {sizes.max():.1f}σ. Draw each random at a random place within its pixel."
    )
    return [Finding("random_grid", message)]


def coarse_mask_findings(mask: Mask, smallest: float) -> list[Finding]:
    """Return a finding if partly covered pixels are wider than the smallest angle in use (rad)."""
    if mask.pixel_size <= smallest or mask.hidden_variance < _SMALLEST_HIDDEN:
        return []
    message = (
        f"The pixels of {mask.path.name} are {mask.pixel_size / ARCMIN:.3g}′ wide, and the "
        f"clustering is used from {smallest / ARCMIN:.3g}′. The randoms fill a partly covered "
        f"pixel evenly, so any holes and edges within it add up to {mask.hidden_variance:.2g} to "
        "w(θ). Give a finer mask or the survey's randoms, or raise [scales] clustering."
    )
    return [Finding("coarse_mask", message)]


def local_density_findings(
    lenses: Sequence[Rows], randoms: Sequence[Rows], formula: str
) -> list[Finding]:
    """Return a finding if the randoms' local density is not that of the lenses beside them.

    The rows are those of the same patches, with the density's factor on the columns as "local".
    A lens should be as much like the nearest random as it is like a lens that is as near.
    """
    differences = [np.zeros((2, 0))]
    for pair in zip(lenses, randoms, strict=True):
        if (count := min(len(rows["ra"]) for rows in pair)) < 3:
            continue
        # The lenses must be no denser than the randoms, or they would have the nearer neighbours.
        kept = np.argsort(pair[0]["lot"])[:count]
        places, random_places = (unit_vectors(rows["ra"], rows["dec"]) for rows in pair)
        factors, random_factors = (np.log(rows["local"]) for rows in pair)
        places, factors = places[kept], factors[kept]
        nearest_random = KDTree(random_places).query(places)[1]
        # The first is the lens itself, and the second often its companion at the same redshift.
        near_lens = KDTree(places).query(places, [3])[1][:, 0]
        differences.append(factors - [random_factors[nearest_random], factors[near_lens]])
    to_randoms, to_lenses = abs(np.hstack(differences))
    excess = to_randoms - 2 * to_lenses
    if len(excess) < _FEWEST_LENSES:
        return []
    if excess.mean() < _SMALLEST_MISMATCH + _SIGNIFICANCE * excess.std() / np.sqrt(len(excess)):
        return []
    message = (
        f"[lenses] local_nbar = {formula!r} is not the same for the randoms as for the lenses "
        f"beside them. The factor that it puts on the columns differs by {to_randoms.mean():.0%} "
        f"between the two, and by {to_lenses.mean():.0%} between lenses. The weighted randoms then "
        "do not follow the weighted lenses, which adds false clustering. Give both the same "
        "function of position and redshift, or remove the key."
    )
    return [Finding("local_nbar", message)]

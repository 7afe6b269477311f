"""Jackknife samples and their statistics.

A resampled array has the whole survey first on its leading axis, then each patch left out.
"""

import numpy as np
from scipy.special import fdtrc

from catweights.base.arrays import Array, ratio
from catweights.measure.sums import ByPatch


def border_weight(patches: int) -> float:
    """Return the share of a pair across a left-out patch's border that is left out with it.

    It is TreeCorr's "match" weight, for which TreeCorr cites eq. 27 of Mohammad & Percival (2022).
    """
    return float(patches / (2 + np.sqrt(2) * (patches - 1)))


def effective_patches(sizes: Array) -> float:
    """Return how many equal patches would give as steady an error as patches of these sizes."""
    # Leaving out a share f of the survey moves an estimate with a variance ∝ f / (1 - f).
    variances = ratio(sizes, sizes.sum() - sizes)
    return float(variances.sum() ** 2 / (variances**2).sum()) if variances.any() else 1.0


def resample(sums: ByPatch) -> Array:
    """Return the sums of the survey, and without each patch: (1 + patches, ...).

    Pairs across a left-out patch's border keep TreeCorr's "match" weight.
    """
    patches, total = len(sums.within), sums.total
    if patches == 1:
        return np.array([total, total])
    kept = total - (sums.within + sums.across * border_weight(patches))
    # What only rounding leaves of a sample that lay wholly in one patch is nothing.
    return np.concatenate([total[None], np.where(abs(kept) > 1e-12 * abs(total), kept, 0)])


def resample_products(first: Array, second: Array) -> Array:
    """Return the resampled weight of all pairs between totals (patches, n): (..., n, n)."""
    first, second = first[:, :, None], second[:, None, :]
    within = first * second
    across = first * second.sum(axis=0) + first.sum(axis=0) * second - 2 * within
    return resample(ByPatch(within, across))


def has_pairs(*estimates: Array) -> Array:
    """Return where all of some resampled estimates are defined."""
    return np.asarray(np.isfinite(estimates).all(axis=(0, 1)))


def covariance(samples: Array) -> Array:
    """Return the covariance (n, n) of resampled values (1 + patches, ...), flattened to n."""
    deviations = samples[1:].reshape(len(samples) - 1, -1)
    deviations = deviations - deviations.mean(axis=0)
    return np.asarray(deviations.T @ deviations * (1 - 1 / len(deviations)))


def errors(samples: Array) -> Array:
    """Return the standard errors of resampled values."""
    return np.asarray(np.sqrt(len(samples) - 2) * samples[1:].std(axis=0))


def null_test(samples: Array, patches: int, floor: Array | float = 0.0) -> tuple[float, float]:
    """Return χ² against zero and its p-value, for resampled values (1 + patches, bins).

    Hotelling's distribution allows for the noise of a covariance from that many patches.
    `floor` is an error on each bin that the jackknife cannot see.
    """
    bins = samples.shape[1]
    matrix = covariance(samples) + np.diag(np.broadcast_to(floor, bins) ** 2)
    scale = np.sqrt(np.diag(matrix))
    used = scale > 0
    if not used.any():
        return 0.0, 1.0
    values, scale = samples[0, used] / scale[used], scale[used]
    chi2 = values @ np.linalg.pinv(matrix[np.ix_(used, used)] / np.outer(scale, scale)) @ values
    bins = len(values)
    spare = max(patches - bins, 1)
    statistic = chi2 * spare / (bins * max(patches - 1, 1))
    return float(chi2), float(fdtrc(bins, spare, max(statistic, 0)))

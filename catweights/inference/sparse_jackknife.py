"""A jackknife in which some source bins fill only a few of the patches.

Those few cannot give a covariance, and correcting the whole matrix for their number would inflate
every error. So their numbers S are modelled given the others, L. With the analytic covariance A,

    S = B L + ε,    B = A_SL A_LL⁻¹,    Cov(ε) = A_SS - B A_LS

and L keeps its jackknife. The likelihood of L is then what it would be alone, so that adding S can
only add information.
"""

import numpy as np
from scipy.special import chdtri

from catweights.base.arrays import Array

# How much the fewer patches of one probe may raise Hartlap's factor on all the variances.
_TOLERATED = 1.15
_CHANCE = 0.01


def well_sampled(patches: Array, everywhere: int, numbers: int) -> Array:
    """Return which points the jackknife serves, given the patches that hold each one's pairs.

    `numbers` is how many are fitted, after any compression.
    """

    def hartlap(samples: int, size: int) -> float:
        return (samples - 1) / (samples - size - 2) if samples > size + 4 else np.inf

    fewest, *others = np.unique(patches)[::-1]
    for count in others:
        size = min(int(np.count_nonzero(patches >= count)), numbers)
        is_tolerated = hartlap(count, size) < _TOLERATED * hartlap(everywhere, size)
        # A survey that only misses a corner counts as whole, even with too few patches for a fit.
        if count < 0.9 * everywhere and not is_tolerated:
            break
        fewest = count
    return np.asarray(patches >= fewest)


def completed(
    sampled: Array, analytic: Array, is_sampled: Array, patches: Array
) -> tuple[Array, Array]:
    """Return the whole covariance, and the part of it that is Cov(ε)."""
    large, small = np.flatnonzero(is_sampled), np.flatnonzero(~is_sampled)
    scale = np.sqrt(np.diag(analytic))
    correlation = analytic / np.outer(scale, scale)
    slopes = np.linalg.lstsq(correlation[np.ix_(large, large)], correlation[large])[0].T
    slopes *= scale[:, None] / scale[large]
    modelled = np.zeros_like(analytic)
    modelled[np.ix_(small, small)] = (analytic - slopes @ analytic[large])[np.ix_(small, small)]
    # A Gaussian model misses variance on small scales. Few patches can still show a gross lack.
    factors = np.ones(len(analytic))
    for count in np.unique(patches[small]):
        own = small[patches[small] == count]
        # The bins are correlated, and so are counted as half as many.
        freedom = max(len(own) / 2, 1) * max(count - 1, 1)
        excess = np.mean(np.diag(sampled)[own] / scale[own] ** 2) * (1 - 1 / max(count, 1))
        factors[own] = np.sqrt(excess) if excess > chdtri(freedom, _CHANCE) / freedom else 1
    modelled *= np.outer(factors, factors)
    return slopes @ sampled[np.ix_(large, large)] @ slopes.T + modelled, modelled

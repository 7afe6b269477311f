"""The pivot of `sigma8_slope`: the redshift at which a survey measures the growth best."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.theory.description import Survey

PIVOT_ROUNDS = 2
"""The non-linear spectrum is not proportional to σ8², so each leaves a tenth of the correlation."""


def with_uncorrelated_slope(survey: Survey, covariance: Array, sigma8: float = 0.0) -> Survey:
    """Return the survey with its pivot moved, given the covariance of σ8 and the slope s.

    Raising ln(1 + pivot) by x adds s x to ln σ8, so x = -Cov(ln σ8, s) / Var(s) parts the two.
    `sigma8` is the value that the covariance is for, by default the fiducial one.
    """
    step = -covariance[0, 1] / (sigma8 or survey.cosmology.sigma8) / (covariance[1, 1] or np.inf)
    pivot = max((1 + survey.growth_pivot) * np.exp(np.clip(step, -1, 1)) - 1, 0)
    return replace(survey, slope_pivot=round(float(pivot), 3))

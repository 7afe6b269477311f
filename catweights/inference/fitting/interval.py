"""The interval of σ8 from the profile of χ², for a fit too weak for its error to describe it.

σ8 goes as the lensing over the root of the clustering, so χ² is far from a parabola. Cosmic shear
is also part of the noise: a covariance made at a low best fit is too small for the true σ8, and
would rule that out. So each value is tested with the covariance that it implies.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from catweights.base.arrays import Array
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import Fit

Intervals = dict[str, Array]
"""The ends of the intervals that hold the truth with a chance of "68" and of "95" per cent."""

# The error over the best fit. Below this the ends are within a fifth of an error of best ± error.
_WEAK = 0.12
_LEVELS = {"68": 1.0, "95": 1.96}
# In errors from the best fit, outwards until the wider interval is closed.
_TRIED = np.array([-1, -1.8, -2.6, -4]), np.array([1, 2, 3.5, 6])
_ANCHORS = np.array([0.4, 0.8, 1.5])


def sigma8_intervals(
    posterior: Posterior, fit: Fit, covariance_at: Callable[[Array], Array] | None
) -> Intervals | None:
    """Return those of a weak fit. `covariance_at` takes parameters, if it depends on them."""
    model = posterior.model
    if "sigma8" not in model.parameters:
        return None
    index = model.parameters.index("sigma8")
    if (error := fit.error[index]) < _WEAK * (best := fit.best[index]):
        return None
    is_bias = np.array([name.startswith("bias") for name in model.parameters])

    def moved(sigma8: float) -> Array:
        """The clustering fixes the product of σ8 and the bias."""
        theta = fit.best * np.where(is_bias, best / sigma8, 1)
        theta[index] = sigma8
        return np.asarray(theta)

    anchored = covariance_at and BarycentricInterpolator(
        _ANCHORS, [covariance_at(moved(each)) for each in _ANCHORS]
    )

    def sigmas_at(sigma8: float) -> float:
        own, peak = posterior, fit.best
        if anchored:
            covariance = anchored(np.clip(sigma8, _ANCHORS[0], _ANCHORS[-1]))
            own = Posterior(model, replace(posterior.dataset, covariance=covariance))
            peak = own.peak(peak, is_rough=True)
        excess = own.chi2(own.peak(moved(sigma8), fixed=index, is_rough=True)) - own.chi2(peak)
        return float(np.sign(sigma8 - peak[index]) * np.sqrt(max(excess, 0)))

    found: dict[float, float] = {}
    for steps in _TRIED:
        for sigma8 in np.clip(best + error * steps, posterior.lows[index], posterior.highs[index]):
            found[sigma8] = sigmas_at(sigma8)
            if abs(found[sigma8]) > _LEVELS["95"]:
                break
    tried = sorted(found)
    sigmas = np.maximum.accumulate([found[sigma8] for sigma8 in tried])
    # A side that the tried values do not close reaches the end of the range.
    ends = {"left": posterior.lows[index], "right": posterior.highs[index]}
    return {key: np.interp([-each, each], sigmas, tried, **ends) for key, each in _LEVELS.items()}

"""The intervals of a weak fit, for two amplitudes whose noise grows with σ8."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import binom

from catweights.inference.model import Dataset
from catweights.inference.posterior import Posterior, sigma8_intervals
from tests.chance import CHANCE, amplitudes

TRUTH, TRIALS = np.array([0.8, 2.0]), 300
MODEL = SimpleNamespace(
    parameters=["sigma8", "bias"],
    cosmological=[],
    fiducial=TRUTH,
    lows=np.array([0.5, 0.02]),
    highs=np.array([1.3, 100]),
    survey=SimpleNamespace(precision_of=lambda _: np.zeros(2), slice_biases=lambda _: []),
    predict=lambda _, theta: amplitudes(*theta),
    jacobian=lambda _, theta: np.outer(amplitudes(*theta), 1 / theta) * [[2, 2], [2, 1]],
)


def covariance(theta, size=1.0):
    """The lensing's noise is mostly cosmic shear."""
    return np.diag(np.square([0.25, np.hypot(0.08, 0.3 * theta[0])]) * size**2)


def fitted(data, size=1.0):
    best = np.array([data[1] / np.sqrt(data[0]), data[0] / data[1]])
    slopes = np.linalg.inv(MODEL.jacobian(None, best))
    fit = SimpleNamespace(
        best=best, error=np.sqrt(np.diag(slopes @ covariance(best, size) @ slopes.T))
    )
    posterior = Posterior(MODEL, Dataset(None, None, None, data, covariance(best, size)))
    return fit, sigma8_intervals(posterior, fit, covariance)


def test_they_hold_the_truth_as_often_as_they_say_where_the_error_does_not():
    draws = np.random.default_rng(0).multivariate_normal(
        amplitudes(*TRUTH), covariance(TRUTH), TRIALS
    )
    fits = [fitted(each) for each in draws]
    for key, chance in (("68", 0.683), ("95", 0.95)):
        low, high = binom.interval(1 - CHANCE, TRIALS, (1 - chance) / 2)
        assert low <= sum(ends[key][1] < 0.8 for _, ends in fits) <= high
        assert low <= sum(ends[key][0] > 0.8 for _, ends in fits) <= high
    assert sum(fit.best[0] + 1.96 * fit.error[0] < 0.8 for fit, _ in fits) > high


def test_a_precise_fit_has_none():
    fit, ends = fitted(amplitudes(*TRUTH), 0.3)
    assert ends is None and fit.error[0] == pytest.approx(0.049, 0.02)

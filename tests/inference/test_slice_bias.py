"""The curve through the slices, on numbers whose truth is known."""

import numpy as np
import pytest
from scipy.stats import binom

from catweights.inference.results import P_THRESHOLD, SliceSignals
from tests.chance import CHANCE, SIGMAS

EDGES = np.linspace(0.1, 0.45, 5)
Z = (EDGES[1:] + EDGES[:-1]) / 2
GAMA = np.array([0.47, 0.53, 0.59, 0.81])


def signals(values, error):
    """Slices whose signal is the square of the factor on their bias."""
    values, model = np.array(values, float), np.outer([1, 0, 0], np.ones(4))
    ends, covariance = np.c_[EDGES[:-1], EDGES[1:]], np.diag(np.broadcast_to(error, 4) ** 2)
    return SliceSignals(np.arange(4), Z, ends, values, values, covariance, model)


@pytest.mark.parametrize(("share", "order"), [(0.06, 2), (0.15, 1), (0.5, 0)])
def test_a_drift_is_followed_as_far_as_the_errors_justify(share, order):
    found = signals(GAMA**2, share * GAMA**2)
    smooth, (factors, errors) = found.smoothed(), found.factors()
    assert smooth.polynomial.degree() == order
    np.testing.assert_allclose([factors, errors], [GAMA, share * GAMA / 2])
    assert np.all(abs(np.exp(smooth(Z)) - GAMA) < 2 * errors)
    assert smooth(np.array(2.0)) == smooth(EDGES[-1])


def test_noise_is_seldom_traced_and_seldom_called_a_drift():
    count, error = 400, 0.1
    draws = np.random.default_rng(0).normal(1, error, (count, 4))
    curves = [signals(each, error).smoothed() for each in draws]
    assert sum(each.p_value < P_THRESHOLD for each in curves) <= binom.isf(CHANCE, count, 0.01)
    assert sum(each.polynomial.degree() > 0 for each in curves) <= binom.isf(CHANCE, count, 0.06)
    amplitudes = [np.exp(2 * each(Z)).mean() for each in curves]
    assert abs(np.mean(amplitudes) - 1) < SIGMAS * error / np.sqrt(4 * count)


@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize("value", [0.01, 0, -0.5])
def test_a_slice_without_signal_leaves_the_others_their_bias(index, value):
    found = signals(np.where(np.arange(4) == index, value, 1.44), 0.02)
    np.testing.assert_allclose(np.exp(found.smoothed()(EDGES)), 1.2, 1e-6)
    assert np.isnan(found.factors()[0][index]) == (value <= 0)


def test_no_signal_at_all_gives_no_curve():
    assert signals([0.1, -0.1, 0.2, 0], 0.1).smoothed() is None


def test_slices_in_a_void_do_not_hide_the_clustering_of_the_others():
    found = signals([0.02, -0.1, 0.5, 0.6], [0.05, 0.05, 0.12, 0.12])
    assert np.average(found.values, weights=1 / np.diag(found.covariance)) < 0.05
    np.testing.assert_allclose(np.exp(2 * found.smoothed()(Z[2:])), [0.5, 0.6], atol=2 * 0.12)


def test_noise_alone_seldom_gives_a_curve():
    count = 2000
    draws = np.random.default_rng(0).normal(0, 0.1, (count, 4))
    curves = sum(signals(each, 0.1).smoothed() is not None for each in draws)
    assert curves <= binom.isf(CHANCE, count, 0.002)

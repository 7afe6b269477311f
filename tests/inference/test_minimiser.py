"""The one minimiser against SciPy's, and a fit of a data vector that no measurement made."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from catweights.inference.fitter import RESULT, Fitter
from catweights.inference.model import Dataset, Emulator, Model
from catweights.inference.posterior import minimise
from catweights.theory.bins import AngularBins
from catweights.theory.observables import slice_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of
from tests.helpers import paper_config, survey_of

X = np.linspace(0, 2, 12)
START = np.array([1.0, 0.2, 0.0])
BINS = AngularBins(np.array([20.0, 40.0]), np.array([40.0, 80.0]))


def curve(theta):
    return theta[..., :1] * np.exp(-theta[..., 1:2] * X) + theta[..., 2:]


def jacobian(theta):
    decay = np.exp(-theta[..., 1:2] * X)
    return np.stack([decay, -theta[..., :1] * X * decay, np.ones_like(decay)], axis=-1) / 0.1


@pytest.fixture(scope="module")
def data():
    return curve(np.array([3, 1.5, 0.5])) + np.random.default_rng(0).normal(0, 0.1, (30, len(X)))


def fitted(data, **options):
    def residuals(theta, rows):
        return (curve(theta) - data[rows]) / 0.1

    return minimise(residuals, jacobian, np.tile(START, (len(data), 1)), **options)


@pytest.mark.parametrize("highs", [[np.inf] * 3, [np.inf, 1.5, np.inf], [2.9, 1.4, 0.45]])
def test_every_vector_gets_scipys_minimum_within_the_limits(data, highs):
    best, converged = fitted(data, limits=(-np.inf, np.array(highs)))
    assert converged.all()
    for found, values in zip(best, data, strict=True):
        expected = least_squares(
            lambda theta, values=values: curve(theta) - values,
            START,
            bounds=(-np.inf, highs),
            ftol=1e-13,
            gtol=1e-13,
        )
        np.testing.assert_allclose(found, expected.x, atol=1e-4)


def test_a_parameter_with_equal_limits_stays_and_a_fit_cut_short_says_so(data):
    best, converged = fitted(data, limits=(np.array([-9, 0.2, -9]), np.array([9, 0.2, 9])))
    assert converged.all() and np.all(best[:, 1] == 0.2)
    assert not fitted(data, most_steps=1)[1].any()


def test_a_data_vector_is_fitted_without_a_measurement(survey):
    model = Model(survey, BINS, ["sigma8", "bias"], "scaling")
    observables, truth = slice_observables(model.projection), np.array([0.7, 2.3])
    empty = Dataset(observables, np.arange(2 * len(observables.mixing)), None, None, None)
    values = model.predict(empty, truth)
    whole = replace(empty, data=values, covariance=np.diag((0.05 * values) ** 2))
    compressed = model.compressed(whole, model.parameters, model.fiducial)
    fit = Fitter(model, {RESULT: lambda _: compressed}, lambda: whole, "analytic").fit(RESULT)
    np.testing.assert_allclose(fit.best, truth, 1e-6)


@pytest.mark.parametrize("statistics", ["angular", "projected"])
@pytest.mark.parametrize("response", ["scaling", "camb"])
def test_the_forecasts_components_add_up_to_the_fits_power(response, statistics):
    survey = survey_of(paper_config(measure={"statistics": statistics}))
    survey = survey.with_effects(bias_expansion="one-loop", b2=[0.5])
    projection, bins = projection_of(survey), bins_of(np.array([10.0, 20, 40]), survey)
    observables = slice_observables(projection)
    emulator = Emulator(projection, bins.power, ["sigma8"], response)
    parts = [observables.of(projection, power) for power in emulator.components()]
    sigma8 = np.array([0.3, 0.73, 1.6])
    for value, found in zip(sigma8, np.tensordot(emulator.factors(sigma8), parts, 1), strict=True):
        _, power = emulator(survey.with_value("sigma8", value).cosmology)
        np.testing.assert_allclose(found, observables.of(projection, power), 1e-9)

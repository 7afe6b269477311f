"""The quick derivatives are those of the whole model, and so is the interpolated spectrum."""

import numpy as np
import pytest

from catweights.config.model import Parameter
from catweights.inference.model import Dataset, Model
from catweights.theory.derivatives import Response
from catweights.theory.observables import slice_observables, wide_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of
from tests.helpers import PAPER_MODEL, changed, paper_config, survey_of

BARE = {name: keys for name, keys in paper_config().items() if name not in PAPER_MODEL}
NAMES = ["bias", "bias_1", "bias_bin2", "b2", "b2_bin4", "magnification1", "magnification5"]
NAMES += ["ia_amplitude", "ia_slope", "lens_shift3", "m1_b", "source_shift1_a"]
EDGES = {"angular": np.geomspace(20, 150, 4), "projected": np.geomspace(6, 40, 4)}


@pytest.mark.parametrize("statistics", EDGES)
def test_each_derivative_is_a_difference_of_the_whole_model(statistics):
    sources = [BARE["sources"] | {"name": "a"}, BARE["sources"] | {"name": "b", "z0": 0.25}]
    config = changed(BARE, model={"b2": 0.4}, measure={"statistics": statistics})
    survey = survey_of(config | {"sources": sources}).with_nodes_for(NAMES)
    projection, bins = projection_of(survey), bins_of(EDGES[statistics], survey)
    columns = [(projection.z - 0.3, probe) for probe in survey.probes]
    vectors = slice_observables(projection), wide_observables(projection, columns)
    power = bins.power(projection)
    derivatives = [observables.derivatives(projection, power, NAMES) for observables in vectors]
    for name in NAMES:
        # A slice's sharp edges give the spectrum a kink at a shift of 0, so that step is small.
        step = Parameter.named(name).step / (50 if name == "lens_shift3" else 1)
        sides = [projection_of(survey.moved([name], by)) for by in (-step, step)]
        models = [(side, bins.power(side)) for side in sides]
        for observables, found in zip(vectors, derivatives, strict=True):
            below, above = (observables.of(*model) for model in models)
            expected = (above - below) / (2 * step)
            assert expected.any()
            tolerance = 2e-3 * abs(expected).max()
            np.testing.assert_allclose(found[name], expected, 0, tolerance, err_msg=name)


def test_few_runs_of_camb_serve_as_far_as_the_default_prior_reaches():
    survey = survey_of(BARE)
    # The default cut of the lensing is 30′ in the nearest slice.
    model = Model(survey, bins_of(np.geomspace(30, 150, 4), survey), ["sigma8", "omega_m"])
    observables = slice_observables(model.projection)
    every = Dataset(observables, np.arange(30), None, np.zeros(30), np.eye(30))
    theta = np.array([0.95, 0.28])
    error = model.interpolation_error(every, theta).reshape(10, 3)
    assert np.all(abs(error) < 0.01 * abs(model.predict(every, theta).reshape(10, 3)[:, :1]))


@pytest.mark.parametrize("statistics", EDGES)
def test_a_cosmological_derivative_is_the_difference_of_full_runs_of_camb(statistics):
    survey = survey_of(changed(BARE, measure={"statistics": statistics}))
    assert "omega_m" in survey.default_priors
    response, bins = Response(survey, ["sigma8"], "camb"), bins_of(EDGES[statistics], survey)
    observables = slice_observables(response.fiducial)
    for name, tolerance in {"sigma8": 2e-3, "omega_m": 5e-3}.items():
        step, around = Parameter.named(name).step, response.fiducial.survey
        sides = [projection_of(around.moved([name], by)) for by in (-step, step)]
        below, above = (observables.of(side, bins.power(side)) for side in sides)
        (found,) = response.derivatives(observables, bins.power, [name])
        expected = (above - below) / (2 * step)
        assert np.all(abs(found - expected) < tolerance * abs(expected).max(axis=1, keepdims=True))

import json
from dataclasses import replace

import numpy as np
import pytest

import catweights
from catweights.config.sections import WeightSettings
from catweights.inference.forecast import (
    GaussianForecast,
    iterate_taylor,
    narrow_slices,
    summarise_fits,
)
from catweights.inference.omissions import EFFECTS
from catweights.theory.derivatives import Response
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from catweights.theory.survey import Bias
from catweights.weights.selection import moments_of
from tests.helpers import paper_config, survey_of

FISHER = {
    "slices": {
        "gg": [0.008658],
        "gk": [0.011326],
        "joint": [0.007408],
        "both": [0.022586, 0.06407],
    },
    "wide": {"gg": [0.017871], "gk": [0.011972]},
}
CURVED = {"bias_model": "polynomial", "bias": 1.7, "bias_coefficients": [1.5, 4.0]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forecast")
    catweights.forecast(paper_config(), folder)
    return folder


@pytest.fixture(scope="module")
def record(folder):
    return json.loads((folder / "forecast.json").read_text())


def test_the_fits_are_unbiased_and_scatter_as_fisher_says(record):
    assert len(record["fits"]) == 12
    for fit in record["fits"]:
        fisher, truth = np.array(fit["fisher"]), [0.8, 2][: len(fit["mean"])]
        assert np.all(abs(fit["std"] / fisher - 1) < 3 / np.sqrt(2000))
        if fit is not record["fits"][-1]:
            assert np.all(abs(np.subtract(fit["mean"], truth)) < 3 * fisher / np.sqrt(1000))
        group = FISHER["wide" if fit["analysis"] == "wide" else "slices"]
        if expected := group.get("both" if len(truth) == 2 else fit["probes"]):
            np.testing.assert_allclose(fisher, expected, 0.002)


def test_a_wide_bin_shifts_sigma8_as_its_two_biases_imply(record):
    fit = record["fits"][-1]
    assert (fit["analysis"], fit["parameters"]) == ("wide", ["sigma8", "bias"])
    np.testing.assert_allclose(fit["noiseless"], [0.730, 2.35], 0.002)
    one_band = catweights.forecast(paper_config(weights={"ell_range": [300, 310]}), realisations=2)
    (implied,) = one_band["systematics"]["effective_bias"]["sigma8_implied"]
    assert one_band["fits"][-1]["noiseless"][0] == pytest.approx(implied, 1e-5)


def test_the_page_holds_every_figure(folder):
    assert (folder / "forecast.html").read_text().count("data:image/png") == 7
    assert len(list(folder.glob("*.png"))) == 7


def test_the_forecast_is_seeded_and_guards_its_folder(record, folder):
    assert catweights.forecast(paper_config())["fits"] == record["fits"]
    assert catweights.forecast(paper_config(), seed=1)["fits"] != record["fits"]
    with pytest.raises(catweights.InputError, match="--overwrite"):
        catweights.forecast(paper_config(), folder, seed=1)


def test_weights_from_a_wrong_bias_cost_precision_but_add_no_bias(survey):
    gaussian = GaussianForecast(survey, WeightSettings(), 2000, seed=0)
    wrong = replace(survey, bias=Bias("polynomial", 0.45, (1.2, -4.0)))
    right_fit, wrong_fit = (
        summarise_fits(
            gaussian.slices.compressed(
                moments_of(Response(each, ["sigma8"]), gaussian.bands).weights(["sigma8"])
            ),
            gaussian.truth,
            ["sigma8"],
        )
        for each in (survey, wrong)
    )
    assert wrong_fit.std[0] > 1.1 * right_fit.std[0]
    assert wrong_fit.noiseless[0] == pytest.approx(0.8, abs=1e-6)
    assert wrong_fit.mean[0] == pytest.approx(0.8, abs=3 * wrong_fit.std[0] / np.sqrt(2000))


def test_both_remedies_recover_a_bias_unlike_the_fiducial_one():
    gaussian = GaussianForecast(
        survey_of(paper_config(lenses=CURVED)), WeightSettings(), 20, seed=0
    )
    exact, noisy = (iterate_taylor(gaussian, realisation=index) for index in (0, 1))
    assert exact.converged and noisy.converged and not exact.history[0, 2:].any()
    np.testing.assert_allclose(exact.history[-1], [0.8, 1.7, 1.5, 4.0], 1e-4)
    pulls = np.subtract(noisy.history[-1], [0.8, 1.7, 1.5, 4.0]) / noisy.fit.fisher
    assert 0.01 < abs(pulls).max() < 3.5
    slices = narrow_slices(gaussian)
    offsets = np.array(slices.z) - 0.45
    np.testing.assert_allclose(slices.bias, 1.7 + 1.5 * offsets + 4 * offsets**2, 0.01)
    assert slices.fit.noiseless[0] == pytest.approx(0.8, abs=0.002)


def test_the_true_response_to_sigma8_carries_through():
    config = paper_config(weights={"sigma8_response": "camb", "route": "moped"})
    record = catweights.forecast(config, realisations=200)
    fit = record["fits"][6]
    expected = record["weights"]["errors"]["sigma8"]["joint"]["tomographic"]
    assert fit["fisher"][0] == pytest.approx(expected, rel=0.01) and expected < 0.0065
    assert fit["noiseless"][0] == pytest.approx(0.8, abs=1e-5)


def test_an_omitted_effect_gives_the_shift_of_a_fit_that_leaves_it_out(record, survey):
    gaussian = GaussianForecast(survey, WeightSettings(), 2, seed=0)
    for key in ("magnification", "ia_amplitude", "projection"):
        projection = Projection(survey.with_effects(**EFFECTS[key].keys))
        sky = slice_observables(projection).mean(projection, gaussian.bands.ell)
        fit = replace(gaussian.slices, data=sky[None]).fit(gaussian.truth, 2)
        shift = (fit.best[0, 0] - 0.8) / np.sqrt(np.linalg.inv(fit.fisher)[0, 0])
        assert record["omitted"][key] == pytest.approx(shift, 0.1)
        assert (EFFECTS[key].words in str(record["warnings"])) == (abs(shift) > 0.3)
    model = {"projection": "exact", "magnification": 2, "ia_amplitude": 1}
    omitted = catweights.forecast(paper_config(model=model), realisations=2)["omitted"]
    assert list(omitted) == ["rsd", "point_mass", "bias_expansion", "baryons", "bias_evolution"]


def test_realisations_with_a_bias_in_each_slice_scatter_as_fisher_says():
    config = paper_config(
        survey={"area_deg2": 300},
        weights={"marginalise": ["bias_evolution"]},
        measure={"statistics": "projected", "r_mpc_h": [8, 40]},
    )
    found = catweights.forecast(config, realisations=2000)
    fits = {(f["probes"], f["analysis"], len(f["mean"])): f for f in found["measurement_fits"]}
    both = fits["joint", "weighted", 2]
    assert both["fisher"][0] == pytest.approx(found["errors"]["sigma8"]["weighted"], 0.01)
    np.testing.assert_allclose(both["std"], both["fisher"], 0.15)
    assert fits["gk", "wide", 1]["fisher"][0] > 0.99 * fits["gk", "uncompressed", 1]["fisher"][0]
    assert not any("no minimum" in each for each in found["warnings"])


def test_a_realisation_that_runs_away_is_left_out_with_a_warning():
    found = catweights.forecast(paper_config(survey={"area_deg2": 12}))
    assert any("no minimum" in warning for warning in found["warnings"])
    assert all(fit["std"][0] < 2 * fit["fisher"][0] for fit in found["fits"])

"""Fits with a bias in each slice, and runs whose columns are made for them."""

import shutil

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.theory.survey import Survey
from tests.helpers import COMPILED, ROOT

pytestmark = pytest.mark.usefixtures("without_figures")
EACH = ["sigma8", "bias_evolution"]
NAMES = ["sigma8", *(f"bias_bin{n}" for n in range(1, 6))]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The demo's survey, with the columns that 0.3.0 made for it."""
    config = catweights.load_config(ROOT / "data_samples/survey.toml").model_dump()
    config["weights"]["marginalise"] = ["bias"]
    config["measure"] |= COMPILED
    catweights.run(config, folder := tmp_path_factory.mktemp("run"))
    return folder


@pytest.fixture(scope="module")
def fits(run):
    return [catweights.fit(run, parameters=each, covariance="analytic") for each in (None, EACH)]


def test_a_bias_in_each_slice_costs_the_compressed_data_as_little_as_the_whole(fits):
    one, each = fits
    assert each["parameters"] == NAMES and each["result"] == "compressed"
    whole = each["analyses"]["uncompressed"]
    assert each["error"][0] < min(whole["error"][0], 1.1 * one["error"][0])
    assert each["numbers"]["compressed"] == one["numbers"]["compressed"] + 4 == 6
    assert (
        abs(each["omitted"]["bias_evolution"]) < 0.1 < 0.3 < abs(one["omitted"]["bias_evolution"])
    )


def test_the_warning_of_a_drift_goes_with_a_bias_in_each_slice(fits):
    one, each = (" ".join(fit["warnings"]) for fit in fits)
    assert 'marginalise = ["bias_evolution"]' in one and "bias_evolution" not in each


def test_a_wide_bin_is_fitted_with_one_bias(fits):
    one, each = (fit["analyses"]["weighted_wide"] for fit in fits)
    assert each["best"][0] == pytest.approx(one["best"][0], abs=0.02 * one["error"][0])
    assert each["best"][3] == pytest.approx(one["best"][1], 0.01), (
        "the pivot is that slice's middle"
    )
    assert (each["dof"], each["error"][0]) == (one["dof"], pytest.approx(one["error"][0], 0.01))


def test_a_parameter_that_the_slices_include_is_not_freed(run):
    asked = ["sigma8", "bias", "bias_1", *NAMES[1:]]
    assert catweights.fit(run, parameters=asked)["parameters"] == NAMES


def test_a_refused_compression_does_not_withhold_the_whole(run, tmp_path, monkeypatch, fits):
    folder = shutil.copytree(run, tmp_path / "run")
    monkeypatch.setattr(Survey, "with_numbers", lambda *_: ["sigma8"])
    fit = catweights.fit(folder, parameters=EACH, covariance="analytic")
    assert "do not constrain" in fit["analyses"]["compressed"]["refused"]
    assert fit["result"] == "uncompressed" and "that of the tomographic" in str(fit["warnings"])
    assert fit["error"][0] == pytest.approx(fits[1]["analyses"]["uncompressed"]["error"][0], 0.01)
    assert "analysis: uncompressed" in (folder / "cobaya.yaml").read_text()


@pytest.mark.parametrize("name", ["release_0.1.0", "release_0.2.0", "release_0.3.0_projected"])
def test_it_comes_out_on_a_stored_run(tmp_path, name):
    folder = shutil.copytree(ROOT / "tests/stored" / name, tmp_path / name) / "run"
    fit = catweights.fit(folder, parameters=EACH, covariance="analytic")
    whole = fit["analyses"]["uncompressed"]
    assert fit["result"] == "compressed"
    assert fit["error"][0] < 1.25 * whole["error"][0]


@pytest.mark.parametrize("statistics", ["angular", "projected"])
def test_one_lensing_column_serves_every_source_bin_through_a_run(tmp_path, statistics):
    config = catweights.make_mock(
        tmp_path / "mock",
        area_deg2=60,
        sources=9000,
        source_bins=2,
        nside=256,
        projected=statistics == "projected",
    )
    config = catweights.load_config(config).model_dump()
    config["weights"] |= {"marginalise": ["bias_evolution"], "lensing_columns": "one"}
    config["sources"]["slices"] = [[1, 2, 3], [1, 2, 3, 4, 5]]
    config["measure"] |= {"patches": 12, "bins": 3, "false_alarm": 1e-6} | COMPILED
    results = catweights.run(config, tmp_path / "run")
    lenses = Table.read(tmp_path / "run/lenses.fits")
    clustering, lensing = (name for name in lenses.colnames if name.startswith("WEIGHT_"))
    assert lensing.endswith("_SIGMA8") and np.all(lenses[lensing][lenses["Z"] > 0.5] > 0)
    checks = results["checks"]["sigma8"].values()
    assert [each["column"] for each in checks] == [clustering, lensing, lensing]
    assert all(each["weights_applied"] for each in checks) and results["verdict"]["passed"]
    assert results["errors"]["sigma8"]["weighted_each"] > 0
    assert catweights.fit(tmp_path / "run", covariance="analytic")["parameters"][:6] == NAMES
    assert catweights.export(tmp_path / "run", sacc=False)

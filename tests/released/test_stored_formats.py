"""Files in each format version open, and mean what they meant when written.

tests/stored holds simulated runs. They are never regenerated: a new format adds a folder.
"""

import json
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from scipy.interpolate import CubicSpline

import catweights
from catweights.base.records import from_record
from catweights.inference.chains import read_numbers
from catweights.inference.forecast import Forecast
from catweights.steps.folder import RunFolder
from catweights.theory import cosmology
from catweights.theory.survey import Survey
from tests.helpers import ROOT, assert_same_fits, in_paper_model

STORED = ROOT / "tests/stored"


@pytest.fixture(params=sorted(STORED.glob("format_*")), ids=lambda path: path.name)
def run(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "run")


def test_the_table_still_gives_the_stored_columns(run):
    table, rows = catweights.read_weights(run / "weights.fits"), Table.read(run / "lenses.fits")
    assert table.fingerprint == rows.meta["CATWID"]
    for name, values in table.evaluate(rows["Z"], rows["NX"] if table.local else None).items():
        np.testing.assert_allclose(values, rows[name], 1e-12)


def test_stored_columns_are_recognised_as_ours(run):
    names = Table.read(run / "lenses.fits").colnames
    catweights.annotate(run / "weights.fits", run / "lenses.fits", in_place=True, overwrite=True)
    assert Table.read(run / "lenses.fits").colnames == names


def test_the_stored_sums_give_the_stored_results(run):
    record = json.loads((run / "results.json").read_text())
    stored = record["checks"]
    found = catweights.check_run(run)["checks"]
    for parameter, group in stored.items():
        for statistic, entry in group.items():
            for key in ("wide", "wide_error", "tomographic", "p_value"):
                # A difference that the model expects comes from CAMB, and varies with its build.
                is_modelled = key == "p_value" and np.any(entry.get("expected_difference", 0))
                tolerance = 1e-4 if is_modelled else 1e-8
                # So does a hidden shift.
                if record.get("blinded") and key in ("wide", "tomographic"):
                    tolerance = 1e-4
                np.testing.assert_allclose(found[parameter][statistic][key], entry[key], tolerance)
    assert RunFolder(run).read_config().weights.parameters == tuple(stored)


def test_stored_compressed_numbers_give_the_stored_chi2():
    folder = STORED / "format_2"
    numbers = read_numbers(json.loads((folder / "compressed.json").read_text()))
    fit = json.loads((folder / "fit.json").read_text())["analyses"]["compressed"]
    residuals = numbers.posterior("compressed").residuals(np.array(fit["best"]))
    assert residuals @ residuals == pytest.approx(fit["chi2"], abs=0.01)


def forget_spectra():
    for name, module in list(sys.modules.items()):
        for kept in vars(module).values() if name.startswith("catweights.theory.") else ():
            if hasattr(kept, "cache_clear"):
                kept.cache_clear()


@pytest.fixture
def camb_as_stored(path, monkeypatch, tmp_path, request):
    """The first stored χ² holds an error of CAMB 2.0, whose spectra ripple by 0.06%."""
    old_power = CubicSpline(*np.loadtxt(Path(__file__).with_name("camb_2_0.txt")).T)
    run_camb = cosmology._run_camb

    def with_ripples(values):
        tables = run_camb(values)
        change = old_power(tables["log_k"]) + 2 * np.log(values.sigma8) - tables["log_linear"]
        assert abs(change[tables["log_k"] > np.log(1e-4)]).max() < 2e-3
        return tables | {name: tables[name] + change for name in ("log_linear", "log_power")}

    if path.parent.name == "compress_format_1":
        monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path))
        monkeypatch.setattr(cosmology, "_run_camb", with_ripples)
        forget_spectra()
        request.addfinalizer(forget_spectra)


@pytest.mark.usefixtures("camb_as_stored")
@pytest.mark.parametrize(
    "path", sorted(STORED.rglob("cobaya.yaml")), ids=lambda p: str(p.relative_to(STORED).parent)
)
@pytest.mark.parametrize("analysis", ["compressed", "uncompressed"])
def test_a_stored_cobaya_input_gives_the_stored_chi2(path, analysis, monkeypatch):
    monkeypatch.chdir(path.parent)
    info, record = yaml_load_file(str(path)), json.loads(Path("fit.json").read_text())
    info["likelihood"]["catweights.likelihood.Compressed"]["analysis"] = analysis
    model = get_model({key: info[key] for key in ("likelihood", "params")})
    fit = record["analyses"][analysis]
    best = dict(zip(record["parameters"], fit["best"], strict=True))
    priors = sum(
        ((best[key] - mean) / width) ** 2 for key, (mean, width) in record["priors"].items()
    )
    log_likelihood, (s8,) = model.loglike(best)
    if best["sigma8"] > info["params"]["sigma8"]["prior"]["max"]:
        # So weak a fit has its peak beyond the chain's range.
        assert log_likelihood == -np.inf
        posterior = read_numbers(json.loads(Path("compressed.json").read_text())).posterior(
            analysis
        )
        log_likelihood = -np.sum(posterior.residuals(np.array(fit["best"])) ** 2) / 2
    assert priors - 2 * log_likelihood == pytest.approx(fit["chi2"], abs=0.01)
    assert s8 == pytest.approx(fit["derived"]["S8"][0])


def test_a_stored_vector_compresses_as_it_did_in_the_same_model(monkeypatch):
    monkeypatch.chdir(STORED / "compress_format_1")
    config = in_paper_model(tomllib.loads(Path("published.toml").read_text()))
    stored = json.loads(Path("fit.json").read_text())
    assert_same_fits(catweights.compress_published(config), stored)


def test_a_stored_alias_is_known_as_ours_and_its_original_as_the_users(table, tmp_path):
    stored = STORED / "annotated_format_2/lenses.fits"
    catweights.annotate(table, stored, tmp_path / "out.fits", overwrite=True)
    original = Table.read(stored)["WEIGHT_FKP_ORIGINAL"]
    np.testing.assert_array_equal(Table.read(tmp_path / "out.fits")["WEIGHT_FKP"], original)


@pytest.mark.parametrize("name", ["format_3", "format_3_projected"])
def test_a_stored_export_has_the_columns_and_values_of_a_new_one(name, tmp_path):
    catweights.export(shutil.copytree(STORED / name, tmp_path / "run"), sacc=False)
    old, new = (
        Table.read(each / "wide_sigma8.ecsv") for each in (STORED / name, tmp_path / "run/export")
    )
    assert set(old.colnames) <= set(new.colnames) and old.meta.keys() <= new.meta.keys()
    np.testing.assert_allclose(new["value"], old["value"], 1e-8)


def test_stored_projected_predictions_and_forecasts_keep_their_keys():
    folder = STORED / "format_3_projected"
    model = json.loads((folder / "model.json").read_text())
    forecast = from_record(Forecast, json.loads((folder / "forecast.json").read_text()))
    assert (model["format"], np.shape(model["delta_sigma"])) == (2, (1, 2, 2))
    assert (forecast.format, forecast.systematics, len(forecast.fits)) == (2, None, 12)


def test_a_stored_forecast_of_the_planned_measurement_opens():
    record = json.loads((STORED / "format_4_projected/forecast.json").read_text())
    forecast = from_record(Forecast, record)
    assert forecast.format == 3 and len(forecast.measurement_fits) == 12


def test_usual_values_in_a_stored_run_still_mean_not_given():
    folder = RunFolder(STORED / "format_3_projected")
    stored = json.loads(folder.manifest.read_text())["config"]
    assert (stored["weights"]["ell_range"], stored["measure"]["angle_slop"]) == ([0, 1000], 0.025)
    config, measurement = folder.read_config(), folder.stored_measurement()
    assert config.weights.ell_range is None is measurement.table.provenance["settings"]["ell_range"]
    assert config.measure.tolerance == measurement.settings.tolerance == 0.1


def test_a_stored_survey_is_not_held_to_the_configs_defaults_or_ranges():
    record = json.loads((STORED / "format_4/compressed.json").read_text())
    record["survey"]["cosmology"]["h"] = 2.0
    assert read_numbers(record).survey.cosmology.h == 2
    with pytest.raises(ValueError, match="omega_m"):
        from_record(Survey, record["survey"] | {"cosmology": {"h": 0.7}})

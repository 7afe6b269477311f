"""The fit of every pair of slices, on the demo's survey: when it is used, and what follows it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.health.findings import HealthFinding
from catweights.inference.runs import RunFit, sigma8_by_slice
from catweights.inference.vectors import Analyses
from catweights.steps.folder import RunFolder
from catweights.weights.provenance import provenance_of
from tests.helpers import COMPILED, ROOT, changed, in_process
from tests.inference.skies import export_to, fit_of, noiseless, with_survey

pytestmark = pytest.mark.usefixtures("without_figures")
WITH_SLOPE = ["sigma8", "sigma8_slope"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with the default model and priors."""
    config = catweights.load_config(ROOT / "data_samples/survey.toml").model_dump()
    config = {name: config[name] for name in ("survey", "lenses", "sources", "measure")}
    config = changed(
        config, measure={"theta_arcmin": [15, 150], "bins": 6, "patches": 14} | COMPILED
    )
    catweights.run(config, path := tmp_path_factory.mktemp("run"))
    return path


@pytest.fixture(scope="module")
def counted(folder):
    return RunFolder(folder).read_measurement()


@pytest.fixture(scope="module")
def clean(counted):
    return fit_of(noiseless(counted))


def test_it_beats_tomography_by_what_was_forecast(folder, clean):
    forecast = json.loads((folder / "results.json").read_text())["errors"]["sigma8"]
    names = {"weighted": "compressed", "tomographic": "uncompressed", "wide": "weighted_wide"}
    errors = {kind: clean["analyses"][name]["error"][0] for kind, name in names.items()}
    assert errors == pytest.approx({kind: forecast[kind] for kind in names}, 0.1)
    assert errors["weighted"] < 0.98 * errors["tomographic"] and clean["slice_pairs"]
    assert errors["weighted"] == pytest.approx(clean["whole_vector"]["error"][0], 1e-3)
    assert clean["best"][0] == pytest.approx(0.8, abs=1e-3)


def test_priors_cost_no_patches(counted):
    fit = catweights.fit(counted, covariance="jackknife", accept="narrow_patches")
    assert fit["result"] == "compressed" and len(fit["parameters"]) > counted.patches
    assert fit["numbers"]["compressed"] == 1 + counted.survey.slices
    assert fit["dof"] == fit["numbers"]["whole_vector"] - fit["numbers"]["compressed"] > 40


def test_the_pairs_are_those_of_the_two_slices(counted):
    vector, sums = Analyses(counted).all_pairs(), counted.sums
    pairs, (lenses, randoms) = (
        sums.clustering.slices[None],
        (sums.totals[role].by_table[None].sum(axis=0) for role in ("lenses", "randoms")),
    )
    i, j = 1, 3
    dd, rr = (
        pairs.dd.total[i, j] / lenses[i] / lenses[j],
        pairs.rr.total[i, j] / randoms[i] / randoms[j],
    )
    dr = sum(pairs.dr.total[a, b] / lenses[a] / randoms[b] for a, b in ((i, j), (j, i)))
    row = vector.observables.pairs.tolist().index([i, j])
    np.testing.assert_allclose(vector.samples[0, row], (dd - dr + rr) / rr, 1e-6)


@pytest.mark.parametrize("b2", [-1, 1])
def test_a_prior_without_a_number_is_still_allowed_for(counted, b2):
    truth = counted.survey.with_values({"b2": b2, "magnification4": 3.5, "ia_amplitude": 0})
    fit = fit_of(noiseless(counted, truth))
    assert abs(fit["best"][0] - fit["whole_vector"]["best"][0]) < 0.1 * fit["error"][0]


def test_a_fault_of_the_lenses_keeps_the_pairs_out(counted, tmp_path):
    doubt = replace(counted.metadata, health=(HealthFinding("fields", "They vary."),))
    doubted = replace(counted, metadata=doubt)
    fit = fit_of(
        noiseless(doubted, added=lambda observables: observables.is_between_slices[:, None]),
        accept="fields",
    )
    assert not fit["slice_pairs"] and "not used, since the lenses per random" in fit["notes"][0]
    assert fit["best"][0] == pytest.approx(0.8, abs=1e-3)
    assert fit["error"][0] == pytest.approx(fit["analyses"]["uncompressed"]["error"][0], 1e-3)
    written = catweights.export(doubted, tmp_path, sacc=False, accept="fields")
    assert not any("all_pairs" in path.name for path in written)


def one_wrong_pair(observables):
    return 0.1 * (observables.pairs == [2, 3]).all(axis=1)[:, None]


def test_pairs_that_the_model_cannot_fit_stop_the_fit_and_are_then_left_out(counted):
    analyses = noiseless(counted, added=one_wrong_pair)
    with pytest.raises(catweights.InDoubt, match="fits poorly"):
        fit_of(analyses)
    fit = fit_of(analyses, accept="poor_fit")
    assert not fit["slice_pairs"] and fit["accepted"] == ["poor_fit"]
    assert fit["best"][0] == pytest.approx(0.8, abs=1e-3)


def test_photometric_lenses_say_what_was_used(counted):
    config = catweights.load_config(ROOT / "data_samples/survey.toml").model_dump()
    table = catweights.compute_weights(changed(config, lenses={"z_error": 0.002}))
    photo_z = provenance_of(table).survey.photo_z
    blurred = with_survey(counted, replace(counted.survey, photo_z=photo_z))
    fit = fit_of(noiseless(blurred))
    assert fit["slice_pairs"] and "5% of any slice may lie in any other" in fit["notes"][0]


def test_compress_finds_the_same_in_the_export(counted, clean, tmp_path):
    export_to(tmp_path, noiseless(counted))
    table = Table.read(tmp_path / "all_pairs.ecsv")
    assert len(table) == len(Table.read(tmp_path / "slices.ecsv")) + 6 * 10
    lenses = {"bias": 2.0, "bias_z_pivot": 0.45}
    fit = catweights.compress_published(
        {"data": {"file": tmp_path / "all_pairs.sacc.fits"}, "lenses": lenses}
    )
    assert fit["slice_pairs"] and "photometric" not in fit["notes"][0]
    assert fit["best"][0] == pytest.approx(0.8, abs=0.1 * clean["error"][0])
    assert fit["error"][0] == pytest.approx(clean["error"][0], 0.03)


def test_a_slope_is_recovered_and_each_slice_shows_it(counted):
    truth = replace(counted.survey, slope_pivot=0.45).with_value("sigma8_slope", -1.5)
    asked = RunFit(noiseless(counted, truth), WITH_SLOPE, "analytic", {}, "scaling", {})
    run, fit = asked.solve(())
    assert run.model.survey.growth_pivot == fit.slope_pivot != asked.model.survey.growth_pivot
    by_slice, _ = sigma8_by_slice(run, run.model.values(fit.whole_vector.best))
    assert "bias_bin5" in fit.parameters
    at_pivot = 0.8 * ((1 + fit.slope_pivot) / 1.45) ** -1.5
    np.testing.assert_allclose(fit.best[:2], [at_pivot, -1.5], 0.01)
    assert fit.error[1] == pytest.approx(fit.whole_vector.error[1], 0.1)
    assert fit.error[1] < 1.1 * fit.fitted["uncompressed"].error[1]
    assert abs(fit.covariance[0, 1]) < 0.05 * fit.error[0] * fit.error[1]
    z = counted.survey.slice_redshifts
    np.testing.assert_allclose(by_slice, 0.8 * ((1 + z) / 1.45) ** -1.5, 0.02)


def test_one_slice_with_more_lensing_stands_out_alone(counted):
    analyses = Analyses(counted)

    def added(observables):
        is_own = (observables.pairs[:, 0] == 2) & observables.has_source
        return 0.2 * is_own[:, None] * analyses.prediction(observables)

    known = with_survey(counted, replace(counted.survey, priors={}, default_priors=()))
    run = RunFit(noiseless(known, added=added), None, "analytic", {}, "scaling", {})
    by_slice, _ = sigma8_by_slice(run, run.model.values(run.model.fiducial))
    np.testing.assert_allclose(by_slice, [0.8, 0.8, 0.96, 0.8, 0.8], 0.04)


def test_the_terminal_shows_the_result_tomography_and_the_wide_bin(folder, tmp_path):
    done = in_process("fit", shutil.copytree(folder, tmp_path / "run"))
    header = " ".join(done.stdout.splitlines()[1].split())
    assert header == "compressed tomographic (analytic) wide bin (analytic)"
    assert "The growth of structure" in (tmp_path / "run/fit.html").read_text()


def test_a_stored_run_gains_the_pairs_without_a_new_count():
    stored = RunFolder(ROOT / "tests/stored/release_0.4.0_angular/run").stored_measurement()
    fit = fit_of(noiseless(stored))
    assert fit["slice_pairs"] and fit["error"][0] < fit["analyses"]["uncompressed"]["error"][0]


def test_compress_also_leaves_out_the_pairs_of_a_poor_fit(counted, tmp_path):
    export_to(tmp_path, noiseless(counted, added=one_wrong_pair))
    config = {"data": {"file": tmp_path / "all_pairs.sacc.fits"}, "lenses": {"bias": 2.0}}
    with pytest.raises(catweights.InDoubt, match="fits poorly"):
        catweights.compress_published(config)
    fit = catweights.compress_published(config, accept="poor_fit")
    assert not fit["slice_pairs"] and "not used, since the model fits poorly" in fit["notes"][0]
    assert fit["accepted"] == ["poor_fit"]
    assert fit["best"][0] == pytest.approx(0.8, abs=0.1 * fit["error"][0])


def test_no_step_of_a_fit_runs_camb(counted, tmp_path, monkeypatch):
    run = RunFit(Analyses(counted), WITH_SLOPE, "analytic", {}, "camb", {})
    model, dataset = run.model.in_wide_bin(), run.fitter.analyses["weighted_wide"]({})
    # Any run of CAMB would leave its spectrum in this empty cache.
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path))
    slopes = model.jacobian(dataset, 1.0123 * model.fiducial)
    assert slopes[:, model.parameters.index("bias_1")].all()
    assert not any(tmp_path.iterdir())


def test_alignments_within_their_prior_are_no_wrong_sign(tmp_path):
    keys = {"area_deg2": 150, "nside": 256, "nbar": 3e-4, "sources": 15_000, "sigma_e": 0.002}
    path = catweights.make_mock(tmp_path, **keys, source_bins=3, ia_amplitude=2, randoms_per_lens=1)
    config = changed(catweights.load_config(path).model_dump(), measure=COMPILED)
    free = catweights.run(config, tmp_path / "run")
    # The same counts, judged by a config which states that there are no alignments.
    stated = provenance_of(catweights.compute_weights(changed(config, model={"ia_amplitude": 0})))
    measurement = RunFolder(tmp_path / "run").read_measurement()
    fixed = catweights.check_measurement(with_survey(measurement, stated.survey))
    assert "shear_sign" not in [each["kind"] for each in free["health"]]
    assert "shear_sign" in [each["kind"] for each in fixed["health"]]

"""The whole chain on a few simulated fields: fits and exports."""

import json
from dataclasses import replace

import numpy as np
import pyccl
import pytest
import sacc
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.config.sections import DataSettings
from catweights.inference.covariances import Covariance
from catweights.inference.export_files import tables_of
from catweights.inference.exporter import Exporter
from catweights.inference.vectors import Analyses
from catweights.mock.settings import MockSettings
from catweights.steps.folder import RunFolder
from catweights.survey.published_files import read_published
from scripts.validation import ensemble
from tests.chance import assert_consistent, assert_recovers
from tests.helpers import COMPILED, ROOT, SEED, in_process
from tests.inference.skies import fit_of, noiseless, with_survey
from tests.oracles import ccl_correlation, ccl_cosmology


@pytest.mark.statistical
def test_the_command_recovers_the_truth(run):
    done = in_process("fit", run)
    record = json.loads((run / "fit.json").read_text())
    assert done.returncode == 0
    assert_recovers([record], 0.9, 1.7)
    assert "too few for the tomographic" in record["notes"][-1]
    assert record["analytic_comparisons"] == ["uncompressed"]
    assert "tomographic (analytic)" in done.stdout and "wide bin (analytic)" not in done.stdout
    assert "data:image/png" in (run / "fit.html").read_text()


@pytest.mark.statistical
def test_compression_keeps_the_error_of_the_slices(measurement):
    fits = catweights.fit(measurement, covariance="analytic")["analyses"]
    exact = fit_of(noiseless(measurement))
    assert np.all(np.less(exact["error"], exact["analyses"]["uncompressed"]["error"]))
    assert fits["unweighted_wide"]["error"][1] > 1.2 * fits["compressed"]["error"][1]


def fit_noiseless(measurement, truth, priors=None, **options):
    """Fit the statistics of another survey, with the measurement's covariance."""
    assumed = with_survey(measurement, replace(measurement.survey, priors=priors or {}))
    return fit_of(noiseless(assumed, truth), **{"covariance": "auto"} | options)


def test_noiseless_data_from_another_sigma8_are_fitted_exactly(measurement):
    truth = measurement.survey.with_values({"sigma8": 0.9, "bias": 1.7})
    np.testing.assert_allclose(fit_noiseless(measurement, truth)["best"], [0.9, 1.7], 1e-3)


@pytest.mark.statistical
def test_omitted_is_the_shift_that_the_effect_causes(measurement):
    for key, size in (("magnification", [2.5]), ("ia_amplitude", 0.5)):
        fit = fit_noiseless(measurement, measurement.survey.with_effects(**{key: size}))
        assert fit["omitted"][key] == pytest.approx((fit["best"][0] - 0.8) / fit["error"][0], 0.1)


@pytest.mark.statistical
def test_a_prior_on_m_adds_its_error_in_quadrature(measurement):
    options = {"sigma8_response": "scaling", "covariance": "analytic"}
    fixed = fit_noiseless(measurement, measurement.survey, **options)
    priors = {"m1": (0, 1e-4), "m2": (0, 1e-4)}
    tight = fit_noiseless(measurement, measurement.survey, priors, **options)
    assert tight["parameters"] == ["sigma8", "bias", "m1", "m2"] and tight["dof"] == fixed["dof"]
    np.testing.assert_allclose(tight["error"][:2], fixed["error"], 1e-3)
    assert tight["omitted"] == pytest.approx(fixed["omitted"], abs=0.01)
    loose = fit_noiseless(
        measurement, measurement.survey, dict.fromkeys(priors, (0, 0.1)), **options
    )
    assert (
        0.8 * 0.1 / np.sqrt(2)
        < np.sqrt(loose["error"][0] ** 2 - fixed["error"][0] ** 2)
        < 0.8 * 0.1
    )


@pytest.mark.statistical
def test_omega_m_is_fitted_and_gives_s8(measurement):
    truth = measurement.survey.with_values({"omega_m": 0.26})
    options = {"parameters": ["omega_m", "sigma8", "bias"], "sigma8_response": "scaling"}
    fit = fit_noiseless(measurement, truth, **options)
    np.testing.assert_allclose(fit["best"], [0.26, 0.8, 2], 5e-3)
    assert fit["derived"]["S8"][0] == pytest.approx(0.8 * np.sqrt(0.26 / 0.3), 5e-3)
    with pytest.raises(InputError, match=r"omega_m = 0\.188 is at the edge"):
        fit_noiseless(measurement, truth.with_value("omega_m", 0.15), **options)


def test_an_unconstrained_parameter_is_named(measurement):
    with pytest.raises(InputError, match="do not constrain ia_slope"):
        catweights.fit(measurement, parameters=["sigma8", "ia_slope"], sigma8_response="scaling")


def test_a_fit_near_the_edge_of_its_range_says_so_once():
    weak = RunFolder(ROOT / "tests/stored/format_2").stored_measurement()
    warnings = catweights.fit(weak, covariance="analytic")["warnings"]
    assert sum(each.startswith("In the compressed fit, bias") for each in warnings) == 1


@pytest.mark.statistical
def test_the_boost_multiplies_gamma_t_on_request(run, measurement, tmp_path):
    entry = json.loads((run / "results.json").read_text())["checks"]["sigma8"]["gamma_t_s1"]
    assert np.all(abs(np.subtract(entry["boost"], 1)) < 4 * np.array(entry["boost_error"]))
    values = []
    for boost in (False, True):
        catweights.export(measurement, tmp_path / str(boost), sacc=False, boost=boost)
        values.append(Table.read(tmp_path / f"{boost}/slices.ecsv")["value"])
    # The boost is the source weight around a lens over that around a random.
    sums, totals = measurement.sums.lensing[0], measurement.sums.totals
    lenses, randoms = (
        sums[role].slices.weight.total / totals[role].by_table[None].sum(axis=0)[:, None]
        for role in ("lenses", "randoms")
    )
    signal = sums["lenses"].slices.tangential.total / sums["lenses"].slices.weight.total
    gained = np.reshape(values[1] - values[0], (3, 5, 3))
    assert not gained[0].any()
    np.testing.assert_allclose(gained[1], (lenses / randoms - 1) * signal, 1e-6)
    assert catweights.fit(measurement, boost=True, covariance="analytic")["boost"]


@pytest.mark.statistical
def test_analytic_and_jackknife_errors_agree(measurement):
    analyses = Analyses(measurement)
    vector = analyses.uncompressed()
    analytic = np.diag(
        analyses.gaussian_covariance(vector.observables, {"sigma8": 0.9, "bias": 1.7})
    )
    measured = 39 * vector.samples[1:].var(axis=0).ravel()
    for probe in (slice(0, 15), slice(15, None)):
        assert np.sqrt(np.mean((measured / analytic)[probe])) == pytest.approx(1, abs=0.2)


def test_scale_cuts_and_one_probe(run, measurement, caplog):
    whole = catweights.fit(measurement, parameters=["sigma8"])
    cut = catweights.fit(run, parameters=["sigma8"], w_theta=(40, 200))
    # Five slices have fifteen pairs.
    assert cut["dof"] == whole["dof"] - 15 and cut["bins_kept"]["w_theta"] == [False, True, True]
    alone = catweights.fit(measurement, gamma_t=(0, 1))
    assert alone["parameters"] == ["sigma8"] and "known bias" in caplog.text
    with pytest.raises(InputError, match="degenerate"):
        catweights.fit(measurement, parameters=["sigma8", "bias"], gamma_t=(0, 1))
    with pytest.raises(InputError, match="leave no bins"):
        catweights.fit(measurement, w_theta=(0, 1), gamma_t=(0, 1))


def test_too_few_patches_are_refused(measurement, monkeypatch):
    monkeypatch.setattr("catweights.inference.covariances.SPARE_SAMPLES", 39)
    with pytest.raises(InputError, match="40 patches are too few"):
        catweights.fit(measurement, covariance="jackknife")


@pytest.fixture(scope="module")
def exported(run):
    catweights.export(run)
    return run / "export"


@pytest.mark.parametrize("name", ["slices", "wide_sigma8", "wide_bias"])
def test_pyccl_predicts_a_sacc_file_from_its_tracers(measurement, exported, name):
    data = sacc.Sacc.load_fits(str(exported / f"{name}.sacc.fits"))
    plain = Table.read(exported / f"{name}.ecsv")
    np.testing.assert_array_equal(data.mean, plain["value"])
    np.testing.assert_array_equal(data.covariance.dense, plain["covariance"])
    signed = [w for w in measurement.weights if f"wide_{w.parameter}" == name and min(w.values) < 0]
    assert sum("negative" in tracer for tracer in data.tracers) == len(signed)
    assert signed or name != "wide_bias"
    cosmo = ccl_cosmology(Analyses(measurement).survey.cosmology)
    tracers = {
        key: pyccl.WeakLensingTracer(cosmo, dndz=(each.z, each.nz))
        if each.quantity == "galaxy_shear"
        else pyccl.NumberCountsTracer(
            cosmo, has_rsd=False, dndz=(each.z, each.nz), bias=(each.z, each.extra_columns["bias"])
        )
        for key, each in data.tracers.items()
    }
    for kind, code in (("galaxy_density_xi", "NN"), ("galaxy_shearDensity_xi_t", "NG")):
        for pair in data.get_tracer_combinations(kind)[::2]:
            rows = data.indices(kind, pair)
            edges = [
                *data.get_tag("theta_min", kind, pair),
                data.get_tag("theta_max", kind, pair)[-1],
            ]
            predicted = ccl_correlation(cosmo, *(tracers[each] for each in pair), code, edges)
            np.testing.assert_allclose(plain["model"][rows], predicted, 0.01)


@pytest.mark.parametrize("name", ["slices", "wide_bias"])
def test_the_cosmosis_files_count_from_zero_on_one_grid(exported, name):
    ours, theirs = (
        sacc.Sacc.load_fits(str(exported / f"{name}{end}.sacc.fits")) for end in ("", "_cosmosis")
    )
    names = json.loads(theirs.metadata["tracers"])
    np.testing.assert_array_equal(theirs.mean, ours.mean)
    assert [tuple(map(names.get, each.tracers)) for each in theirs.data] == [
        each.tracers for each in ours.data
    ]
    for prefix in ("lens", "source"):
        count = sum(key.startswith(prefix) for key in theirs.tracers)
        for key in (f"{prefix}_{index}" for index in range(count)):
            new, old = theirs.tracers[key], ours.tracers[names[key]]
            np.testing.assert_array_equal(new.z, theirs.tracers[f"{prefix}_0"].z)
            means = [np.trapezoid(each.z * each.nz, each.z) for each in (new, old)]
            assert means[0] == pytest.approx(means[1], abs=2e-4)


def test_the_export_holds_the_checked_numbers_and_is_not_replaced(run, exported):
    checks = json.loads((run / "results.json").read_text())["checks"]["sigma8"]
    plain = Table.read(exported / "wide_sigma8.ecsv")
    assert plain["value"][:3].tolist() == pytest.approx(checks["w_theta"]["wide"])
    errors = np.sqrt(np.diag(np.cov(plain["jackknife"])) * 39**2 / 40)
    assert errors[:3] == pytest.approx(checks["w_theta"]["wide_error"])
    assert in_process("export", run).returncode == 2


@pytest.mark.statistical
def test_a_few_validation_mocks():
    keys = {"nside": 256, "randoms_per_lens": 1, "sources": 5000, "sigma_e": 0.003}
    settings = MockSettings(
        **keys, seed=SEED + 1, magnification=3, ia_amplitude=1, mask=0.1, depth=0.3
    )
    outcomes = [
        each for (each,) in ensemble.analyse_sky(settings, {"measure": COMPILED}, False, 0, 2)
    ]
    assert_recovers([each.fits["analytic"] for each in outcomes], 0.8, 2.0)
    for outcome in outcomes:
        assert_consistent(outcome.results)
    alarms = sum(not each.results["verdict"]["passed"] for each in outcomes)
    assert f"False alarms: {alarms} of 2" in str(ensemble.summary(settings, outcomes))


@pytest.mark.statistical
def test_sigma8_beyond_the_computed_spectra_is_found_with_or_without_a_prior(measurement):
    truth = measurement.survey.with_values({"sigma8": 1.4, "bias": 1.2})
    plain, with_prior = (
        fit_noiseless(measurement, truth, priors, accept="interpolation")
        for priors in ({}, {"m1": (0, 1e-4)})
    )
    assert plain["accepted"] == with_prior["accepted"] == ["interpolation"]
    assert abs(plain["best"][0] - 1.4) < plain["error"][0]
    assert with_prior["best"][:2] == pytest.approx(plain["best"], 1e-4)


def test_the_noise_of_the_jackknife_reaches_the_quoted_errors(measurement, monkeypatch):
    inflated = catweights.fit(measurement)
    factors, corrected = [], Covariance.corrected

    def without_inflation(self, free):
        matrix, factor = corrected(self, free)
        factors.append(factor)
        return matrix, 1.0

    monkeypatch.setattr(Covariance, "corrected", without_inflation)
    plain = catweights.fit(measurement)
    inflated, plain = (each["analyses"]["weighted_wide"] for each in (inflated, plain))
    assert factors[2] > 1.2 and inflated["chi2"] == pytest.approx(plain["chi2"])
    np.testing.assert_allclose(
        inflated["error"], np.sqrt(factors[2]) * np.array(plain["error"]), 1e-4
    )


@pytest.mark.parametrize("name", ["slices", "compressed_sigma8"])
def test_the_default_covariance_can_be_inverted_as_it_is(exported, name):
    table = Table.read(exported / f"{name}.ecsv")
    assert table.meta["covariance"] == "analytic Gaussian" and "error_factor" not in table.meta


def test_a_sampled_covariance_says_what_its_plain_inverse_misses(measurement, caplog):
    # Forty patches are too few for the slices, which this does not look at.
    (content,) = (
        Exporter(Analyses(measurement), "jackknife", {}).contents(["compressed_sigma8"]).values()
    )
    table = tables_of(content)[""]
    spread, size = table["jackknife"] - table["jackknife"].mean(axis=1)[:, None], len(table)
    hartlap = 39 / (40 - size - 2)
    np.testing.assert_allclose(table["covariance"], hartlap * 39 / 40 * spread @ spread.T, 1e-6)
    # A reader fits one amplitude to unit noise, with covariances from 40 samples.
    draws = np.random.default_rng(0).normal(size=(20_000, 40, size))
    draws -= draws.mean(axis=1, keepdims=True)
    weights = np.linalg.inv(hartlap * draws.swapaxes(1, 2) @ draws / 39).sum(axis=1)
    true, quoted = (weights**2).sum(axis=1) / weights.sum(axis=1) ** 2, 1 / weights.sum(axis=1)
    assert table.meta["error_factor"] == pytest.approx(np.sqrt(true.mean() / quoted.mean()), 0.01)
    assert "multiply the errors of any fit to it by" in caplog.text


def test_the_sacc_and_the_two_point_file_read_back_as_the_same_vector(exported):
    ours, theirs = (
        read_published(DataSettings(file=exported / name))
        for name in ("slices.sacc.fits", "slices_two_point.fits")
    )
    table = Table.read(exported / "slices.ecsv")
    assert ours.points == theirs.points and not theirs.blinded
    np.testing.assert_array_equal(ours.covariance, theirs.covariance)
    values = [each.value for each in ours.points]
    np.testing.assert_allclose(values, table["value"] + table["integral_constraint"])
    window = sacc.Sacc.load_fits(str(exported / "slices.sacc.fits")).data[0].tags["window"]
    assert (window.min, window.max) == (table["theta_min"][0], table["theta_max"][0])


@pytest.mark.parametrize(
    ("nonlinear", "file", "section"),
    [
        ("linear", "cosmosis.ini", "linear_power"),
        ("mead2016", "cosmosis_values.ini", "halo_model_parameters"),
    ],
)
def test_the_pipeline_has_what_cosmosis_needs_for_each_spectrum(
    measurement, tmp_path, nonlinear, file, section
):
    cosmology = measurement.survey.cosmology.model_copy(update={"nonlinear": nonlinear})
    survey = replace(measurement.survey.with_effects(projection="limber"), cosmology=cosmology)
    metadata = replace(measurement.metadata, survey=survey)
    catweights.export(replace(measurement, metadata=metadata), tmp_path, sacc=False)
    assert f"\n[{section}]\n" in (tmp_path / file).read_text()

"""The exported pipeline holds the fit's cuts, model and priors. scripts/try_exports.py runs it."""

import configparser
import runpy
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.config.model import ModelSettings, ScaleSettings
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.theory.cosmology import universe
from tests.helpers import clustered_survey, small_config, with_columns

MODEL = {"projection": "exact", "rsd": True, "point_mass": True, "bias_expansion": "one-loop"}
PRIORS = {
    "omega_m": (0.3, 0.015),
    "b2": (0.0, 1.0),
    "magnification2": (2.5, 1.0),
    "ia_amplitude": (0.5, 1.0),
    "m1": (0.01, 0.02),
    "source_shift1": (0.03, 0.02),
}


@pytest.fixture(scope="module")
def counted():
    config = small_config(measure={"theta_arcmin": [5, 40], "patches": 40})
    table = catweights.compute_weights(config)
    return catweights.measure_catalogs(config, table, **with_columns(clustered_survey(), table))


def with_model(measurement, cuts=(0, 0), priors=None, marginalised=(), **model):
    """Everything that the tests rely on is stated here."""
    off = dict.fromkeys(("rsd", "point_mass"), False) | {"magnification": 1.0, "ia_amplitude": 0.0}
    survey = replace(
        measurement.survey,
        model=ModelSettings(**off | {"projection": "limber", "bias_expansion": "linear"} | model),
        scales=ScaleSettings(clustering=cuts[0], lensing=cuts[1]),
        priors=priors or {},
        marginalised=marginalised,
        by_bin={},
    ).with_values({name: mean for name, (mean, _) in (priors or {}).items() if name != "omega_m"})
    return replace(measurement, metadata=replace(measurement.metadata, survey=survey))


def pipeline_of(measurement, folder, **options):
    catweights.export(measurement, folder, sacc=False, **options)
    files = [configparser.ConfigParser() for _ in range(3)]
    for file, ending in zip(files, ("", "_values", "_priors"), strict=True):
        file.read(folder / f"cosmosis{ending}.ini", "utf-8")
    assert {*files[0]["pipeline"]["modules"].split()} < {*files[0].sections()}
    return files


def inputs_at(folder, values, **changes):
    """Run the exported module on a stand-in for CosmoSIS's block."""
    block = {("catweights", name): float(text.split()[1]) for name, text in values.items()}
    block |= {("catweights", name): value for name, value in changes.items()}
    assert runpy.run_path(str(folder / "cosmosis_names.py"))["execute"](block, {}) == 0
    return block


def test_the_cuts_keep_the_bins_that_lie_wholly_above_them(counted, tmp_path):
    pipeline, _, _ = pipeline_of(with_model(counted, (6, 3)), tmp_path)
    distances = universe(counted.survey.cosmology).distance(np.array([0.275, 0.425, 0.6]))
    likelihood, lows = pipeline["2pt_like"], np.array([5, 10, 20])
    for number, distance in enumerate(distances, 1):
        for key, cut in ((f"wtheta_{number}_{number}", 6), (f"gammat_{number}_1", 3)):
            kept = lows[np.radians(lows / 60) * distance >= cut]
            found = np.array(likelihood.get(f"angle_range_{key}", "").split(), float)
            np.testing.assert_allclose(found, [kept[0], 40] if kept.size else [])
    assert likelihood["cut_wtheta"] == "1,1" and "cut_gammat" not in likelihood


def test_every_effect_and_prior_is_carried_over(counted, tmp_path):
    biases = ("bias_bin1", "bias_bin2", "bias_bin3")
    measurement = with_model(counted, (0, 0), PRIORS, biases, **MODEL)
    pipeline, values, priors = pipeline_of(measurement, tmp_path)
    clustering = pipeline["pk_to_cl_clustering"]
    assert clustering["do_exact"] == "nlgal-nlgal" and clustering["do_rsd"] == "T"
    assert {"nlgal-shear", "lingal-intrinsic", "magnification-shear"} < {*pipeline["pk_to_cl"]}
    modules = pipeline["pipeline"]["modules"].split()
    assert {"add_magnification", "add_intrinsic", "source_shift", "point_mass"} < {*modules}
    assert pipeline["2pt_like"]["do_pm_marg"] == "T"
    stated = {**priors["cosmological_parameters"], **priors["catweights"]}
    assert {name: tuple(map(float, text.split()[1:])) for name, text in stated.items()} == PRIORS
    free = {name for each in values.values() for name, text in each.items() if " " in text}
    assert free == {"sigma_8", *biases, *PRIORS}

    block = inputs_at(tmp_path, values["catweights"], b2=0.7, m1=0.05, source_shift1=0.04)
    assert [block["bias_lens", f"b2E_bin{n}"] for n in (1, 2, 3)] == pytest.approx([0.7] * 3)
    assert [block["mag_alpha_lens", f"alpha_{n}"] for n in (1, 2, 3)] == [1, 2.5, 1]
    assert block["shear_calibration_parameters", "m1"] == pytest.approx(0.05)
    # The exported n(z) already has the prior's mean shift.
    assert block["wl_photoz_errors", "bias_1"] == pytest.approx(0.01)


def test_one_bias_scales_the_mean_bias_of_every_bin(counted, tmp_path):
    pipeline, values, _ = pipeline_of(with_model(counted), tmp_path)
    assert [*values["catweights"]] == ["bias"] and "do_exact" not in pipeline["pk_to_cl_clustering"]
    block, survey = inputs_at(tmp_path, values["catweights"], bias=3.0), counted.survey
    for number, rows in enumerate(
        Table.read(tmp_path / "slices_nz.ecsv").group_by("tracer").groups
    ):
        if number < 3:
            bias = survey.bias.at(np.array(rows["z"]), universe(survey.cosmology)) * 3 / 2
            expected = np.average(bias, weights=rows["nz"])
            assert block["bias_lens", f"b{number + 1}"] == pytest.approx(expected, 1e-3)


def test_a_noisy_covariance_gets_the_factors_that_the_fit_gives_it(counted, tmp_path):
    measurement = with_model(counted, (3, 3))
    pipeline, _, _ = pipeline_of(measurement, tmp_path, covariance="jackknife")
    fit = RunFit(Analyses(measurement), None, "jackknife", {}, "scaling", {})
    dataset, table = fit.fitter.analyses["uncompressed"]({}), Table.read(tmp_path / "slices.ecsv")
    kept = np.array(table["covariance"])[np.ix_(dataset.points, dataset.points)]
    assert len(kept) < len(table) == 18
    found = kept / float(pipeline["2pt_like"]["rescale_area"])
    np.testing.assert_allclose(found, dataset.covariance * dataset.inflation, 1e-6)


@pytest.mark.parametrize(("cuts", "is_measured"), [((100, 100), False), ((0, 100), True)])
def test_no_pipeline_is_written_without_a_sigma8_to_fit(counted, tmp_path, cuts, is_measured):
    cut = with_model(counted, cuts)
    measurement = replace(cut, metadata=replace(cut.metadata, measured_bias=is_measured))
    names = {path.name for path in catweights.export(measurement, tmp_path, sacc=False)}
    assert "slices_two_point.fits" in names and "cosmosis.ini" not in names


def test_no_pipeline_is_written_for_a_slope_that_it_would_ignore(counted, tmp_path):
    survey = replace(counted.survey, marginalised=("sigma8_slope",))
    measurement = replace(counted, metadata=replace(counted.metadata, survey=survey))
    names = {path.name for path in catweights.export(measurement, tmp_path, sacc=False)}
    assert "slices_two_point.fits" in names and "cosmosis.ini" not in names

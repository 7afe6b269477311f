"""Columns that need no b(z)."""

from dataclasses import replace

import numpy as np
import pyccl
import pytest

import catweights
from catweights.base.arrays import midpoints
from catweights.config.model import Parameter
from catweights.mock.settings import MockSettings
from catweights.survey.describe import describe_survey, planned_measurement, with_overlaps
from catweights.survey.inputs import Inputs
from catweights.theory.bins import AngularBins
from catweights.theory.projected import projection_of
from catweights.weights.forecast import FitForecast, bins_for
from catweights.weights.gains import columns_of
from catweights.weights.provenance import provenance_of
from scripts.validation import pipeline
from tests.helpers import changed, paper_config, survey_of, with_values
from tests.oracles import ccl_cosmology
from tests.weights.surveys import (
    BASELINES,
    EVOLUTION,
    FOR_THE_FIT,
    MATCHED,
    baseline_config,
    evolution_config,
    flux_limited,
    referee,
    two_surveys,
)

ANGULAR = {"statistics": "angular", "r_mpc_h": None, "theta_arcmin": [8, 200]}


def forecast_of(table):
    forecast = table.provenance["forecast"]
    return forecast["fit_errors"]["sigma8"], forecast["fit"]


def shifts_with_one_bias(config, table):
    """The first-order shifts of σ8 from ln b of several shapes, by differences of the wide bin."""
    inputs = Inputs(catweights.load_config(config))
    survey = with_overlaps(describe_survey(inputs), inputs)
    others = [name for name in survey.marginalised if Parameter.named(name).role != "bias"]
    survey, planned = (
        replace(survey, marginalised=tuple(others)),
        planned_measurement(inputs, survey),
    )
    bins = bins_for(survey, inputs.config.weights, planned and planned.angles)
    forecast = FitForecast(survey, bins, ["sigma8"], survey.probes)
    columns = columns_of(table, forecast.projection)
    wide = forecast.wide(columns)
    z = np.linspace(0, 2, 800)
    x = np.clip((z - survey.z_edges[0]) / np.ptp(survey.z_edges), -0.2, 1.2)
    assumed, found = survey.bias.basis(z, forecast.projection.universe)[0], []
    for shape in (x, (2 * x - 1) ** 2):
        sides = []
        for sign in (1, -1):
            rows = tuple(zip(z, assumed * np.exp(sign * 0.003 * shape), strict=True))
            varied = replace(survey, bias=replace(survey.bias, model="table", table=rows))
            sides.append(bins.mean(projection_of(varied), wide.moments.observables))
        found.append(wide.problem.shift(50 * np.subtract(*sides))[0] / wide.problem.error("sigma8"))
    return np.array(found)


@pytest.mark.parametrize("name", EVOLUTION)
@pytest.mark.parametrize(
    ("columns", "key"), [("each", "matched"), ("one", "matched_in_one_column")]
)
def test_the_projected_columns_match_the_reference(tmp_path, name, columns, key):
    config = evolution_config(name, tmp_path, weights={"lensing_columns": columns})
    table, expected = catweights.compute_weights(config), EVOLUTION[name]
    errors, fit = forecast_of(table)
    # The reference's shells have no edges, so both are taken over the same baseline.
    relative = errors["wide"] / errors["standard_on_both"] * expected["standard_on_both"]["error"]
    assert relative == pytest.approx(expected[key]["error"], 0.03)
    assert abs(shifts_with_one_bias(config, table)).max() < 0.1
    for kind in ("standard", "standard_on_both", "unweighted"):
        assert fit["bias_evolution"][kind] == pytest.approx(expected[kind]["whole_shift"], abs=0.12)
    assert len(table.columns) == (2 if columns == "one" else 4)
    assert ("weighted_each" in errors) == (columns == "one")


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("interpolation", ["smooth", "step"])
def test_the_angular_columns_reach_the_limit_and_feel_no_drift(tmp_path, name, interpolation):
    config = baseline_config(name, tmp_path, weights=MATCHED | {"interpolation": interpolation})
    table = catweights.compute_weights(config)
    errors, _ = forecast_of(table)
    assert errors["wide"] < 1.03 * BASELINES[name]["errors"]["tomographic"]
    assert abs(shifts_with_one_bias(config, table)).max() < 0.15
    assert table.columns == ["WEIGHT_GG_SIGMA8", "WEIGHT_GK_SIGMA8"]
    assert not table.provenance["inputs"]["warnings"]
    unmatched = catweights.compute_weights(changed(config, weights=FOR_THE_FIT))
    shift = shifts_with_one_bias(config, unmatched)[0]
    assert abs(shift) > 0.15
    assert forecast_of(unmatched)[1]["bias_evolution"]["weighted"] == pytest.approx(shift, 0.02)


def test_each_redshift_has_the_same_share_of_both_signals_by_pyccl():
    config = paper_config(weights=MATCHED)
    table, survey = catweights.compute_weights(config), survey_of(config)
    cosmo, z = ccl_cosmology(survey.cosmology), np.arange(0.2025, 0.7, 0.005)
    scale, sources = 1 / (1 + z), survey.sources[0].nz
    distance, slope = (
        pyccl.comoving_radial_distance(cosmo, scale),
        1 / pyccl.h_over_h0(cosmo, scale),
    )
    tracer = pyccl.WeakLensingTracer(cosmo, dndz=(sources.edges[1:] - 0.0025, sources.density))
    galaxies, bias = distance**2 * slope, 1 / pyccl.growth_factor(cosmo, scale)
    spreads = []
    for each in (table, catweights.compute_weights(paper_config())):
        clustering, lensing = (galaxies * column * bias for column in each.evaluate(z).values())
        # The matter's power and 1 / χ² are common to both.
        ratio = clustering**2 / slope / (lensing * tracer.get_kernel(distance)[0])
        spreads.append(np.ptp(ratio) / ratio.mean())
    assert spreads[0] < 0.05 and spreads[1] > 0.25


@pytest.mark.parametrize("measure", [{"r_mpc_h": [4, 60]}, ANGULAR], ids=["projected", "angular"])
@pytest.mark.parametrize("name", ["flux_limited", "peaked"])
def test_a_referees_fit_with_two_surveys_loses_nothing_and_stays_matched(tmp_path, name, measure):
    sections = referee(5, ["1_wide", "2_wide", "3_deep"])
    sections["weights"]["ell_range"] = None
    config = two_surveys(evolution_config(name, tmp_path, measure=measure, **sections))
    table = catweights.compute_weights(config)
    errors, fit = forecast_of(table)
    assert errors["weighted"] < 1.001 * errors["tomographic"]
    assert errors["wide"] < 1.03 * min(errors["standard"], errors["unweighted"])
    assert fit["numbers"]["wide"] < fit["numbers"]["tomographic"] / 2
    assert abs(shifts_with_one_bias(config, table)).max() < 0.1


def test_photometric_lenses_are_matched_too():
    config = paper_config(weights=MATCHED, lenses={"z_error": 0.02})
    assert abs(shifts_with_one_bias(config, catweights.compute_weights(config))).max() < 0.15


def test_naming_the_slices_biases_gives_the_same_columns(tmp_path):
    names = [f"bias_bin{n}" for n in range(1, 6)]
    first, second = (
        catweights.compute_weights(paper_config(weights={"marginalise": each}))
        for each in (["bias_evolution"], names)
    )
    assert first.fingerprint == second.fingerprint
    catweights.write_weights(first, tmp_path / "weights.fits")
    stored, z = (
        catweights.read_weights(tmp_path / "weights.fits"),
        [np.nan, 0.1, 0.2, 0.3, 0.65, 0.7],
    )
    found = stored.evaluate(z)["WEIGHT_GG_SIGMA8"]
    assert (found > 0).tolist() == [False, False, True, True, True, False]
    np.testing.assert_array_equal(found, first.evaluate(z)["WEIGHT_GG_SIGMA8"])


def test_a_prior_on_a_bias_that_is_free_is_refused():
    config = paper_config(weights=MATCHED, priors={"bias_bin2": [2, 0.1]})
    with pytest.raises(catweights.InputError, match=r"bias_bin2 is in \[priors\]"):
        catweights.load_config(config)


def test_a_prior_on_a_bias_that_every_slice_frees_changes_no_column(caplog):
    free, narrow = (
        catweights.compute_weights(paper_config(weights=MATCHED | {"ell": 200}, priors=priors))
        for priors in ({}, {"bias": [2, 0.2]})
    )
    for own, other in zip(narrow.weights, free.weights, strict=True):
        np.testing.assert_allclose(own.values, other.values, 0.01)
    assert caplog.text.count("[priors] bias does not narrow") == 1


def test_a_pyccl_fit_with_one_bias_needs_our_columns_to_survive_a_steeper_bias():
    settings = MockSettings(
        area_deg2=1500, bias_rise=0.4, nbar=2e-4, magnification=1, ia_amplitude=0
    )
    table, shifts = pipeline.table_of(settings), []
    z = table.lens_redshifts(np.linspace(0, 1, 100_000))
    survey = provenance_of(table).survey
    forecast = FitForecast(
        survey, AngularBins(pipeline.EDGES[:-1], pipeline.EDGES[1:]), ["sigma8"], survey.probes
    )
    for own in (table, with_values(replace(table, interpolation="step"), [1] * 5, [1] * 5)):
        (covariance,) = forecast.wide(columns_of(own, forecast.projection)).problem.covariance
        rows = own.evaluate(z) | {"Z": z}
        true, assumed = (pipeline.model_of(settings, rows, known) for known in (True, False))
        sigma8, error = pipeline.fitted(true, covariance, assumed)
        shifts.append(abs(sigma8 - 0.8) / error)
    assert shifts[0] < 0.3 < shifts[1]


@pytest.mark.parametrize(
    "changes",
    [
        # The best clustering weights are negative in the last slice alone.
        {
            "lenses": {"bias": [1.3, 1.5, 1.6, 1.9, 2.2]},
            "model": {"magnification": [1.5, 2, 2.5, 3, 3]},
        },
        # They change sign twice, and give a negative w(θ).
        {
            "lenses": {"bias": 2.36},
            "model": {"magnification": 0.7},
            "sources": {"density_arcmin2": 3.5, "z0": 0.3},
            "measure": {"theta_arcmin": [14, 165], "bins": 7},
        },
    ],
)
def test_the_match_does_not_depend_on_the_signs_that_it_starts_from(tmp_path, changes):
    table = catweights.compute_weights(changed(flux_limited(tmp_path, 0.03)[1], **changes))
    clustering, lensing = table.evaluate(midpoints(table.z_edges)).values()
    assert np.array_equal(clustering > 0, lensing > 0)
    assert abs(forecast_of(table)[1]["bias_evolution"]["weighted"]) < 0.05
    # Either would have a warning that its wide bin loses over 25%, if it kept those signs.
    assert not table.provenance["inputs"]["warnings"]

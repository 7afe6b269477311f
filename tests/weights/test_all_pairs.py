"""The pairs between slices in the forecast: their gain, their guards, and the wide bin."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyccl
import pytest
from scipy.special import j0

import catweights
from catweights.base.arrays import ARCMIN
from catweights.report.tables import weight_summary
from catweights.survey.describe import describe_survey, planned_measurement
from catweights.survey.inputs import Inputs
from catweights.theory.distributions import Distribution
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from catweights.weights.forecast import FitForecast
from tests.helpers import changed, paper_config, survey_of
from tests.oracles import ccl_cosmology
from tests.weights.surveys import ALL_PAIRS, all_pairs_config, evolution_config


@pytest.fixture(scope="module")
def config_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surveys")
    return cache(lambda name: all_pairs_config(name, folder))


def forecast_for(config):
    inputs = Inputs(catweights.load_config(config))
    survey = describe_survey(inputs)
    return FitForecast(
        survey, planned_measurement(inputs, survey).angles, ["sigma8"], survey.probes
    )


def extra_shift(forecast, change):
    """How much further a change of the data moves `fit` than tomography, each in its own errors."""
    ours, usual = (
        abs(each.problem.shift(change)[0]) / each.problem.error("sigma8")
        for each in (forecast.all_pairs, forecast.tomographic)
    )
    return ours - usual


@pytest.mark.parametrize("name", ALL_PAIRS)
def test_the_fit_and_the_wide_bin_have_the_references_errors(config_of, name):
    table = catweights.compute_weights(config_of(name))
    errors = table.provenance["forecast"]["fit_errors"]["sigma8"]
    usual, best = ALL_PAIRS[name]["errors"]["0"]
    # The reference's field has no edges, so each error is taken over the tomographic one.
    assert errors["tomographic"] == pytest.approx(usual, 0.06)
    assert errors["weighted"] / errors["tomographic"] == pytest.approx(best / usual, abs=0.07)
    wide = errors["wide"] / errors["tomographic"]
    assert wide == pytest.approx(ALL_PAIRS[name]["wide_bin"] / usual, 0.04)
    assert errors["wide"] < min(errors[each] for each in ("standard", "unweighted"))
    assert abs(table.provenance["forecast"]["fit"]["bias_evolution"]["weighted"]) < 0.05
    assert not table.provenance["inputs"]["warnings"]
    text = " ".join(weight_summary(table).split())
    assert f"one wide bin with these columns gives {wide:.2f} times" in text


@pytest.mark.parametrize("name", ALL_PAIRS)
@pytest.mark.parametrize("width", ["0", "1", "100"])
def test_without_the_guard_the_gain_is_the_references(config_of, name, width):
    prior = [ALL_PAIRS[name]["alpha"], float(width)]
    forecast = forecast_for(changed(config_of(name), priors={"magnification": prior}))
    bare = forecast.all_pairs.problem.fixing(forecast.all_pairs.moments.faults)
    usual, best = ALL_PAIRS[name]["errors"][width]
    gain = bare.error("sigma8") / forecast.tomographic.problem.error("sigma8")
    assert gain == pytest.approx(best / usual, abs=0.03)


@pytest.mark.parametrize("name", ALL_PAIRS)
def test_no_pattern_of_one_per_cent_moves_the_fit(config_of, name):
    forecast = forecast_for(config_of(name))
    degrees = np.sqrt(forecast.bins.lows * forecast.bins.highs) / 60
    shapes = [np.exp(-degrees / each) for each in (0.3, 1, 2, 4, 20)]
    shapes += [np.exp(-((degrees / each) ** 2)) for each in (0.5, 1, 2, 4)]
    # The worst are stripes, as a scanning survey has, with all their power at one period.
    stripes = [j0(2 * np.pi * degrees / period) for period in (1, 2, 3, 4, 8, 16)]
    is_clustering = ~forecast.all_pairs.moments.observables.has_source
    for kind, limit in ((shapes, 0.3), (stripes, 0.35)):
        assert max(extra_shift(forecast, np.outer(is_clustering, 1e-4 * w)) for w in kind) < limit


def with_outliers(forecast, hosts):
    """The change of the data if 5% of each slice has the n(z) of a row of `hosts`."""
    projection, observables = forecast.projection, forecast.all_pairs.moments.observables
    own = projection.shares(projection.top_hats) @ projection.scattering
    sides = []
    for counts in (0.95 * own + 0.05 * hosts @ own, own):
        true_nz = tuple(Distribution(projection.nodes.edges, each) for each in counts)
        survey = replace(projection.survey, photo_z=None, true_nz=true_nz)
        sides.append(forecast.bins.mean(Projection(survey), observables))
    return np.subtract(*sides)


@pytest.mark.parametrize("name", ALL_PAIRS)
def test_unknown_photometric_outliers_move_it_no_more_than_tomography(config_of, name):
    forecast = forecast_for(changed(config_of(name), lenses={"z_error": 0.02}))
    same = np.eye(count := forecast.projection.survey.slices)
    kinds = [np.full((count, count), 1 / count), same[::-1], same[[0] * count], same[[-1] * count]]
    assert max(extra_shift(forecast, with_outliers(forecast, each)) for each in kinds) < 0.3
    assert forecast.errors(forecast.all_pairs) <= forecast.errors(forecast.tomographic)


def test_a_narrow_range_of_angles_shows_its_cost_and_its_mend(config_of):
    config = changed(config_of("sparse"), measure={"theta_arcmin": [13, 45], "bins": 6})
    table = catweights.compute_weights(config)
    errors = table.provenance["forecast"]["fit_errors"]["sigma8"]
    assert errors["wide"] > 1.25 * errors["tomographic"] > errors["weighted"]
    assert "raise the end of [measure] theta_arcmin" in str(table.provenance["inputs"]["warnings"])


def test_lenses_whose_cut_costs_too_much_get_no_weight(config_of):
    table = catweights.compute_weights(config_of("sparse"))
    columns = np.array([*table.evaluate([0.21, 0.2999, 0.3]).values()])
    assert not columns[:, :2].any() and columns[:, 2].all()
    assert "Lenses below z = 0.3 have no weight" in weight_summary(table)


def test_too_many_slices_are_forecast_without_their_pairs():
    edges = np.linspace(0.2, 0.7, 18).tolist()
    config = changed(paper_config(lenses={"z_edges": edges}), weights={"ell_range": None})
    forecast = forecast_for(config)
    assert forecast.errors(forecast.all_pairs) == forecast.errors(forecast.tomographic)


def test_a_projected_forecast_says_when_the_angular_statistics_are_better(tmp_path):
    config = evolution_config("peaked", tmp_path, sources={"sigma_e": 0.1})
    noisy = changed(config, sources={"sigma_e": 1}, survey={"area_deg2": 20_000})
    tables = [catweights.compute_weights(each) for each in (config, noisy)]
    texts = [" ".join(weight_summary(each).split()) for each in tables]
    assert ['statistics = "angular"' in each for each in texts] == [True, False]
    largest = 60 / tables[0].provenance["survey"]["geometry"]["distance"] / ARCMIN
    angular = changed(
        config,
        measure={"statistics": None, "r_mpc_h": None, "theta_arcmin": [10, largest], "bins": 12},
        scales={"clustering": 6, "lensing": 6},
        weights={"ell_range": None},
        model={"projection": "exact"},
    )
    forecast, errors = forecast_for(angular), tables[0].provenance["forecast"]["fit_errors"]
    assert errors["sigma8"]["angular"] == pytest.approx(
        forecast.errors(forecast.all_pairs)[0], 0.07
    )


def test_the_slope_gets_columns_that_measure_it_whatever_the_bias_does(config_of):
    keys = {"parameters": ["sigma8", "sigma8_slope"]}
    table = catweights.compute_weights(changed(config_of("red_and_deep"), weights=keys))
    forecast = table.provenance["forecast"]
    assert "WEIGHT_GK_SIGMA8_SLOPE_S3" in table.columns and 0.4 < forecast["fit"]["slope_pivot"] < 1
    slope, sigma8 = (forecast["fit_errors"][name] for name in keys["parameters"][::-1])
    assert slope["weighted"] < slope["tomographic"] and slope["wide"] < 1.5 * slope["tomographic"]
    assert slope["standard"] is None and sigma8["standard"] < 1.5 * sigma8["tomographic"]
    fixed = forecast_for(config_of("red_and_deep"))
    assert sigma8["weighted"] == pytest.approx(fixed.errors(fixed.all_pairs)[0], 0.005)


def test_the_slope_is_that_of_a_bias_and_a_lensing_kernel_in_pyccl():
    survey = replace(survey_of(paper_config()), slope_pivot=0.4).with_value("sigma8_slope", 1.5)
    projection, ell = Projection(survey), np.array([100.0, 500.0])
    found = slice_observables(projection).mean(projection, ell)
    cosmo, z = ccl_cosmology(survey.cosmology), np.linspace(0.6, 0.7, 200)
    scale, sources = 1 / (1 + z), survey.sources[0].nz
    nz = pyccl.comoving_radial_distance(cosmo, scale) ** 2 / pyccl.h_over_h0(cosmo, scale)
    bias = 2 * pyccl.growth_factor(cosmo, 1 / 1.45) / pyccl.growth_factor(cosmo, scale)
    # The growth enters twice, and each lens bias can carry one or both.
    once, twice = (
        pyccl.NumberCountsTracer(
            cosmo, has_rsd=False, dndz=(z, nz), bias=(z, bias * ((1 + z) / 1.4) ** (1.5 * power))
        )
        for power in (1, 2)
    )
    shear = pyccl.WeakLensingTracer(cosmo, dndz=(sources.edges[1:] - 0.0025, sources.density))
    expected = [pyccl.angular_cl(cosmo, *pair, ell) for pair in ((once, once), (twice, shear))]
    np.testing.assert_allclose(found[:, [4, 9]].T, expected, 0.01)

"""One-loop bias against pyccl's perturbation theory, and in every model that is built on it."""

import fastpt
import numpy as np
import pyccl
import pytest
from pyccl import nl_pt
from scipy.special import jv

import catweights
from catweights.inference.model import Dataset, Model
from catweights.theory.bins import AngularBins, Bands
from catweights.theory.cosmology import universe
from catweights.theory.derivatives import Response
from catweights.theory.observables import slice_observables
from catweights.theory.one_loop import loop_spectra
from catweights.theory.spectra import Projection
from tests.helpers import paper_config, survey_of
from tests.oracles import ccl_cosmology

ONE_LOOP = {"bias_expansion": "one-loop", "b2": 0.5}


def annulus_means(ell, spectrum, order, edges_arcmin):
    """Sum the flat-sky transform directly, damped far below the smallest angle."""
    k = np.arange(0.5, ell[-1], 0.5)
    terms = k * np.interp(np.log(k), np.log(ell + 0.5), spectrum) * np.exp(-((3 * k / k[-1]) ** 4))
    x = np.outer(np.radians(np.asarray(edges_arcmin) / 60), k)
    integral = x * jv(1, x) if order == 0 else -x * jv(1, x) - 2 * jv(0, x)
    return np.diff(integral, axis=0) / np.diff(x**2 / 2, axis=0) @ terms * 0.5 / (2 * np.pi)


@pytest.mark.parametrize(
    "keys", [{}, {"omega_m": 0.18, "n_s": 1.15, "sigma8": 1.2}, {"omega_m": 0.5, "n_s": 0.8}]
)
def test_each_loop_is_that_of_fast_pt(keys):
    cosmology, k = survey_of(paper_config(cosmology=keys)).cosmology, np.geomspace(1e-4, 1e2, 1200)
    linear = universe(cosmology).linear_power(k)
    calculator = fastpt.FASTPT(k, low_extrap=-5, high_extrap=3, n_pad=len(k))
    *_, d1d2, d2d2, d1s2, d2s2, s2s2, sigma4, sig3nl = calculator.one_loop_dd_bias_b3nl(
        linear, C_window=0.75
    )
    tidal = -4 / 7
    expected = np.array(
        [
            d1d2 / 2,
            (tidal * d1s2 + sig3nl) / 2,
            (d2d2 - 2 * sigma4) / 4,
            tidal * (d2s2 - 4 / 3 * sigma4) / 4,
            tidal**2 * (s2s2 - 8 / 9 * sigma4) / 4,
        ]
    )
    found = loop_spectra(cosmology, k[:, None], np.zeros(1))[..., 0]
    # Where a loop passes through 0, it is judged against the linear power.
    assert np.all((abs(found - expected) < 1e-3 * abs(expected) + 1e-5 * linear)[:, k < 3])


@pytest.mark.parametrize(("bias", "b2"), [(2.0, 0.5), (1.3, -0.8), (2.5, 2.0)])
def test_w_theta_and_gamma_t_match_pyccl_above_four_megaparsecs(bias, b2):
    config = paper_config(
        lenses={"z_edges": [0.4, 0.5], "bias": bias, "bias_model": "constant"},
        model=ONE_LOOP | {"b2": b2},
        measure={"theta_arcmin": [11.3, 113], "bins": 6},
    )
    survey, found = survey_of(config), catweights.predict(config)
    cosmo = ccl_cosmology(survey.cosmology)
    calculator = nl_pt.EulerianPTCalculator(
        with_NC=True, cosmo=cosmo, sub_lowk=True, log10k_max=2, nk_per_decade=60
    )
    galaxies = nl_pt.PTNumberCountsTracer(bias, b2, bs=-4 / 7 * (bias - 1), b3nl=bias - 1)
    z, nz = np.linspace(0.4, 0.5, 200), survey.sources[0].nz
    volume = cosmo.comoving_radial_distance(1 / (1 + z)) ** 2 / cosmo.h_over_h0(1 / (1 + z))
    lenses = pyccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=(z, volume), bias=(z, 1 + 0 * z))
    sources = pyccl.WeakLensingTracer(cosmo, dndz=((nz.edges[1:] + nz.edges[:-1]) / 2, nz.density))
    ell, linear = np.geomspace(2, 40_000, 1500), catweights.predict(config | {"model": {}})
    for name, order, partner, tracer in (
        ("w_theta", 0, lenses, galaxies),
        ("gamma_t", 2, sources, nl_pt.PTMatterTracer()),
    ):
        power = calculator.get_biased_pk2d(galaxies, tracer2=tracer)
        spectrum = pyccl.angular_cl(cosmo, lenses, partner, ell, p_of_k_a=power)
        expected = annulus_means(ell, spectrum, order, found["theta_edges_arcmin"])
        np.testing.assert_allclose(np.ravel(found[name]), expected, 0.01)
        assert abs(np.ravel(linear[name]) / expected - 1).max() > 0.03


def test_each_slice_has_its_own_b2_and_b2_moves_them_all():
    survey = survey_of(paper_config(model=ONE_LOOP | {"b2": [0, 0, 1, 0, 0]}))
    assert survey.value("b2") == pytest.approx(0.2)
    moved = survey.with_value("b2_bin1", 3).with_value("b2", 0.7)
    np.testing.assert_allclose(moved.of_slices("b2_bin"), [3.5, 0.5, 1.5, 0.5, 0.5])
    response = Response(survey, ["b2_bin2"])
    slopes = response.derivatives(
        slice_observables(response.fiducial), Bands.at(np.array([300.0])).power
    ).T
    assert np.flatnonzero(abs(slopes) > 1e-9 * abs(slopes).max()).tolist() == [1, 6]


@pytest.mark.parametrize("response", ["camb", "scaling"])
def test_the_fits_model_and_the_weights_follow_sigma8_to_the_fourth(response):
    cosmology = {"nonlinear": "linear"}
    survey = survey_of(paper_config(model=ONE_LOOP | {"b2": 2.0}, cosmology=cosmology))
    angles = AngularBins(np.array([10.0, 20]), np.array([20.0, 60]))
    model = Model(survey, angles, ["sigma8", "bias", "b2"], response)
    observables = slice_observables(model.projection)
    dataset = Dataset(observables, np.arange(20), None, np.zeros(20), np.eye(20))
    other = survey.with_values({"sigma8": 0.95, "bias": 1.7, "b2": 1.0})
    direct = angles.mean(Projection(other), observables).ravel()
    np.testing.assert_allclose(model.predict(dataset, np.array([0.95, 1.7, 1.0])), direct, 1e-3)
    slopes = Response(survey, ["sigma8"], response).derivatives(observables, angles.power)
    np.testing.assert_allclose(slopes.ravel(), model.jacobian(dataset, model.fiducial)[:, 0], 2e-3)


def test_the_papers_experiment_recovers_the_truth_with_loops():
    config = paper_config(model=ONE_LOOP, weights={"ell_range": [0, 400]})
    for fit in catweights.forecast(config, realisations=20)["fits"][:-1]:
        np.testing.assert_allclose(fit["noiseless"], fit["truth"], 1e-4)


@pytest.mark.parametrize(
    "keys",
    [{"model": {"b2": 0.5}}, {"priors": {"b2": [0, 1]}}, {"weights": {"parameters": ["b2_bin1"]}}],
)
def test_b2_needs_the_expansion(keys):
    with pytest.raises(catweights.InputError, match='bias_expansion = "one-loop"'):
        catweights.load_config(paper_config(**keys))

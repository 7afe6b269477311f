import numpy as np
import pyccl
import pytest
from scipy.special import j0, j1

import catweights
from catweights.theory.bins import (
    MULTIPOLES,
    AngularBins,
    footprint_window,
    hankel_matrices,
)
from catweights.theory.observables import slice_observables, wide_observables
from catweights.theory.spectra import Projection
from tests import helpers
from tests.helpers import paper_config, survey_of
from tests.oracles import ccl_correlation, ccl_cosmology

OTHER = {"omega_m": 0.27, "omega_b": 0.05, "h": 0.67, "sigma8": 0.86, "n_s": 0.97, "w0": -0.9}


@pytest.fixture(scope="module")
def other():
    """Another cosmology's survey, with pyccl tracers built from the formulae and not our n(z)."""
    survey = survey_of(paper_config(cosmology=OTHER))
    cosmo = ccl_cosmology(survey.cosmology)

    def lenses(low, high, weight=lambda z: 1):
        z = np.linspace(low, high, 400)
        a = 1 / (1 + z)
        volume = cosmo.comoving_radial_distance(a) ** 2 / cosmo.h_over_h0(a)
        bias = 2 * cosmo.growth_factor(1 / 1.45) / cosmo.growth_factor(a)
        return pyccl.NumberCountsTracer(
            cosmo, has_rsd=False, dndz=(z, volume * weight(z)), bias=(z, bias)
        )

    z = np.linspace(0.1, 3.5, 1000)
    sources = pyccl.WeakLensingTracer(cosmo, dndz=(z, z**2 * np.exp(-3 * z)))
    return Projection(survey), cosmo, lenses, sources


def test_spectra_and_weights_match_the_reference():
    reference = helpers.reference("paper_survey")
    config = catweights.load_config(helpers.ROOT / "docs/paper.toml").model_dump()
    projection = Projection(survey_of(config))
    ell = np.array(reference["ell"])
    fields = projection.signal(ell, slice_observables(projection).profiles)
    np.testing.assert_allclose(
        1 / projection.survey.shot_noise, reference["lenses_per_steradian"], 1e-3
    )
    np.testing.assert_allclose(np.einsum("lii->li", fields)[:, :5], reference["c_gg"], 5e-3)
    np.testing.assert_allclose(fields[:, :5, 5], reference["c_gk"], 5e-3)
    np.testing.assert_allclose(fields[:, 5, 5], reference["c_kk"], 5e-3)
    for probes, parameters in (("separate", ["sigma8"]), ("joint", ["sigma8", "bias"])):
        config["weights"] |= {"probes": probes, "parameters": parameters}
        for weight in catweights.compute_weights(config).weights:
            key = f"{probes}_{weight.parameter}_{'gg' if weight.source is None else 'gk'}"
            expected = reference["slice_weights_at_ell_200"][key]
            np.testing.assert_allclose(weight.slice_weights, expected, 5e-3)


def test_spectra_match_pyccl_at_another_cosmology(other):
    projection, cosmo, lenses, sources = other
    ell = np.array([50.0, 200, 1000])
    fields = projection.signal(ell, slice_observables(projection).profiles)
    for index in (0, 2, 4):
        tracer = lenses(*projection.survey.z_edges[index : index + 2])
        np.testing.assert_allclose(
            fields[:, index, index], cosmo.angular_cl(tracer, tracer, ell), 5e-3
        )
        np.testing.assert_allclose(
            fields[:, index, 5], cosmo.angular_cl(tracer, sources, ell), 5e-3
        )
    np.testing.assert_allclose(fields[:, 5, 5], cosmo.angular_cl(sources, sources, ell), 5e-3)


def test_correlation_functions_match_pyccl(other):
    projection, cosmo, lenses, sources = other
    edges = np.geomspace(3, 100, 6)
    bins = AngularBins(edges[:-1], edges[1:])
    top_hat, sloped = projection.slice_of == 2, 1 / projection.z
    for profile, tracer in (
        (top_hat * 1.0, lenses(0.4, 0.5)),
        (sloped, lenses(0.2, 0.7, lambda z: 1 / z)),
    ):
        observables = wide_observables(
            projection, [(profile, each) for each in projection.survey.probes]
        )
        w, gamma = bins.mean(projection, observables)
        np.testing.assert_allclose(w, ccl_correlation(cosmo, tracer, tracer, "NN", edges), 0.01)
        np.testing.assert_allclose(
            gamma, ccl_correlation(cosmo, tracer, sources, "NG", edges), 0.01
        )


def test_a_gaussian_spectrum_transforms_to_its_closed_form():
    edges, width = np.array([5.0, 10, 30]), np.radians(0.2)
    spectrum = np.exp(-(((MULTIPOLES + 0.5) * width) ** 2) / 2)[:, None]
    enclosed = 1 - np.exp(-((np.radians(edges / 60) / width) ** 2) / 2)
    bins = AngularBins(edges[:-1], edges[1:])
    np.testing.assert_allclose(
        spectrum[:, 0] @ hankel_matrices(edges[:-1], edges[1:])[0],
        np.diff(enclosed) / bins.solid_angles,
        1e-4,
    )
    np.testing.assert_allclose(footprint_window(0.3).sum(), 1 / 0.3, 0.02)


def test_the_covariance_of_spectra_is_that_of_gaussian_modes(survey):
    projection = Projection(survey)
    observables, ell = slice_observables(projection), np.array([100.0])
    fields = projection.signal(ell, observables.profiles)[0] + projection.noise(
        observables.profiles
    )
    modes = np.random.default_rng(0).standard_normal((400_000, 6)) @ np.linalg.cholesky(fields).T
    products = modes[:, observables.pairs[:, 0]] * modes[:, observables.pairs[:, 1]]
    expected = observables.covariance(projection, ell)[0]
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    assert abs(expected / scale)[0, 5] > 0.3 and abs(expected / scale)[5, 6] > 0.03
    np.testing.assert_allclose(np.cov(products.T) / scale, expected / scale, atol=0.02)


def test_the_angular_covariance_is_a_sum_over_multipoles(survey):
    projection, edges = Projection(survey), np.array([20.0, 40, 80])
    observables = wide_observables(
        projection, [(np.ones_like(projection.z), s) for s in projection.survey.probes]
    )
    ell = np.arange(1, 40_000, 2.0)
    coarse = np.geomspace(1, ell[-1], 200)
    per_mode = np.apply_along_axis(
        lambda values: np.interp(ell, coarse, values), 0, observables.covariance(projection, coarse)
    )
    theta = np.radians([np.linspace(a, b, 200) for a, b in ((20, 40), (40, 80))]) / 60
    x = ell[:, None, None] * theta
    bessels = j0(x), 2 * j1(x) / x - j0(x)
    kernels = np.array([np.trapezoid(each * theta) / np.trapezoid(theta) for each in bessels])
    expected = (
        np.einsum("l,pla,qlb,lpq->paqb", ell / np.pi, kernels, kernels, per_mode) / survey.area
    )
    found = AngularBins(edges[:-1], edges[1:]).covariance(projection, observables)
    errors = np.sqrt(np.einsum("papa->pa", expected))
    assert np.abs((found - expected) / np.multiply.outer(errors, errors)).max() < 0.02


def test_sources_in_front_are_not_lensed():
    projection = Projection(survey_of(paper_config(sources={"z_range": [0.1, 0.4]})))
    lensing = slice_observables(projection).mean(projection, np.array([200.0]))[0, 5:]
    assert np.all(lensing[:2] > 0) and np.all(lensing[2:] == 0)

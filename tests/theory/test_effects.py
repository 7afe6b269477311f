"""The exact projection against brute force, and the other kernels against pyccl."""

import json

import numpy as np
import pyccl
import pytest
from scipy.integrate import simpson
from scipy.special import eval_legendre, ndtr, spherical_jn

import catweights
from catweights import InputError
from catweights.theory.cosmology import universe
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from tests import helpers
from tests.helpers import command, paper_config, survey_of, write_toml
from tests.oracles import ccl_cosmology

ELL = np.array([50.0, 200, 1000])
RSD = {"real_space": False, "redshift_space": True}


def assert_within_tolerance(found, expected):
    own = abs(np.einsum("iib->ib", expected))
    assert np.all(abs(np.array(found) - expected) < 0.02 * np.sqrt(own[:, None] * own) + 3e-5)


@pytest.mark.parametrize("space", RSD)
def test_predict_matches_the_reference(tmp_path, space):
    reference = helpers.reference("paper_survey_exact")
    model = {"projection": "exact", "rsd": RSD[space]}
    config = paper_config(model=model, measure={"theta_arcmin": [5, 300], "bins": 8})
    assert (
        command(
            "predict", write_toml(tmp_path / "a.toml", config), "-o", tmp_path / "a.json"
        ).returncode
        == 0
    )
    found = json.loads((tmp_path / "a.json").read_text())
    assert found["format"] == 2 and np.shape(found["gamma_t"]) == (1, 5, 8)
    assert_within_tolerance(found["w_theta"], np.array(reference[space]))


def brute_force(survey, theta_edges, rsd):
    """Sum the 3-D correlation function over both galaxies' distances, for a constant bias."""
    cosmos, bias = universe(survey.cosmology), survey.value("bias")
    k, r = (
        np.r_[np.geomspace(1e-4, 0.02, 200), np.arange(0.0205, 8, 0.0005)],
        np.geomspace(0.5, 900, 300),
    )
    # The damping lies below the smallest separation that is used.
    bessels = {
        n: spherical_jn(n, np.outer(r, k)) * k**2 * np.exp(-((k / 4) ** 4)) / (2 * np.pi**2)
        for n in (0, 2, 4)
    }
    linear = {n: simpson(each * cosmos.linear_power(k), x=k) for n, each in bessels.items()}
    edges, slices = survey.z_edges, survey.slices
    result = np.zeros((slices, slices, len(theta_edges) - 1))
    for i, j in zip(*np.triu_indices(slices), strict=True):
        z1, z2 = (np.linspace(*edges[n : n + 2], 161)[1::2] for n in (i, j))
        middle = np.array([(z1.mean() + z2.mean()) / 2])
        power = cosmos.power(k[:, None], middle)[:, 0] / cosmos.growth(middle) ** 2
        nonlinear = simpson(bessels[0] * power, x=k)
        (d1, n1), (d2, n2) = (
            (cosmos.distance(z), cosmos.distance(z) ** 2 * cosmos.distance_slope(z))
            for z in (z1, z2)
        )
        pairs = np.outer(n1 * cosmos.growth(z1), n2 * cosmos.growth(z2)) / n1.sum() / n2.sum()
        f1, f2 = rsd * cosmos.growth_rate(z1)[:, None], rsd * cosmos.growth_rate(z2)
        mixed, both = bias * (f1 + f2), f1 * f2
        multipoles = {0: mixed / 3 + both / 5, 2: -(2 * mixed / 3 + 4 * both / 7), 4: 8 * both / 35}
        for index in range(len(theta_edges) - 1):
            angles = np.radians(np.linspace(*theta_edges[index : index + 2], 17)[1::2] / 60)
            along = d1[:, None] - d2
            apart = np.sqrt(along**2 + np.outer(d1, d2) * angles[:, None, None] ** 2)
            xi = bias**2 * np.interp(apart, r, nonlinear)
            for n, factor in multipoles.items():
                xi += factor * np.interp(apart, r, linear[n]) * eval_legendre(n, along / apart)
            result[i, j, index] = result[j, i, index] = np.average(
                (xi * pairs).sum(axis=(1, 2)), weights=angles
            )
    return result


@pytest.mark.parametrize("rsd", RSD.values(), ids=RSD)
def test_thin_unequal_slices_match_brute_force(rsd):
    config = paper_config(
        lenses={"z_edges": [0.8, 0.83, 0.9, 1.0], "bias": 1.3, "bias_model": "constant"},
        model={"projection": "exact", "rsd": rsd},
        measure={"theta_arcmin": [8, 200], "bins": 4},
    )
    found = catweights.predict(config)
    assert_within_tolerance(
        found["w_theta"], brute_force(survey_of(config), found["theta_edges_arcmin"], rsd)
    )


def spectra(**changes):
    projection = Projection(survey_of(paper_config(**changes)))
    return projection.signal(ELL, slice_observables(projection).profiles)


@pytest.fixture(scope="module")
def ccl(survey):
    cosmo = ccl_cosmology(survey.cosmology)

    def lenses(low, high, z_error=0.0, shift=0.0, slope=None, has_density=True):
        z = np.linspace(max(low - 8 * z_error, 0.01), high + 8 * z_error, 600)
        nz = cosmo.comoving_radial_distance(1 / (1 + z)) ** 2 / cosmo.h_over_h0(1 / (1 + z))
        if z_error:
            nz *= ndtr((high - z) / z_error / (1 + z)) - ndtr((low - z) / z_error / (1 + z))
        z = z + shift
        bias = (z, 2 * cosmo.growth_factor(1 / 1.45) / cosmo.growth_factor(1 / (1 + z)))
        keys = {"bias": bias if has_density else None, "mag_bias": slope and (z, slope + 0 * z)}
        return pyccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=(z, nz), **keys)

    def sources(shift=0.0, **keys):
        z = np.linspace(0.1, 3.5, 1000)
        return pyccl.WeakLensingTracer(cosmo, dndz=(z + shift, z**2 * np.exp(-3 * z)), **keys)

    return lambda a, b: cosmo.angular_cl(a, b, ELL), lenses, sources


def test_magnification_matches_pyccl(ccl):
    between, lenses, sources = ccl
    gained = spectra(model={"magnification": [1, 1, 1, 1, 3.0]}) - spectra()
    magnified = lenses(0.6, 0.7, slope=3 / 2.5, has_density=False)
    np.testing.assert_allclose(gained[:, 4, 5], between(magnified, sources()), 0.01)
    np.testing.assert_allclose(gained[:, 4, 1], between(magnified, lenses(0.3, 0.4)), 0.01)
    assert not gained[:, 1, 5].round(15).any()


def test_alignments_match_pyccl(ccl):
    between, lenses, sources = ccl
    gained, z = (
        spectra(model={"ia_amplitude": 2, "ia_slope": 1.5}) - spectra(),
        np.linspace(0.1, 3.5, 1000),
    )
    # pyccl's C1 ρ_crit is 0.013877, where the usual rounded value is 0.0134.
    amplitude = (
        2 * 0.0134 / (5e-14 * pyccl.physical_constants.RHO_CRITICAL) * ((1 + z) / 1.62) ** 1.5
    )
    aligned = sources(has_shear=False, ia_bias=(z, amplitude))
    for index, edges in ((0, (0.2, 0.3)), (4, (0.6, 0.7))):
        np.testing.assert_allclose(gained[:, index, 5], between(lenses(*edges), aligned), 0.01)
    total = sources(ia_bias=(z, amplitude))
    np.testing.assert_allclose(gained[:, 5, 5] + spectra()[:, 5, 5], between(total, total), 0.01)


def test_shifts_and_m_match_pyccl(ccl):
    between, lenses, sources = ccl
    found = spectra(priors={"lens_shift3": [0.031, 1], "source_shift1": [-0.06, 1], "m1": [0.1, 1]})
    shifted = lenses(0.4, 0.5, shift=0.031)
    np.testing.assert_allclose(found[:, 2, 2], between(shifted, shifted), 0.01)
    np.testing.assert_allclose(found[:, 2, 5], 1.1 * between(shifted, sources(-0.06)), 0.01)


def test_scattered_slices_match_pyccl(ccl):
    between, lenses, sources = ccl
    found = spectra(lenses={"z_error": 0.03})
    middle, last = lenses(0.5, 0.6, 0.03), lenses(0.6, 0.7, 0.03)
    for (a, b), tracers in {
        (4, 4): (last, last),
        (3, 4): (middle, last),
        (4, 5): (last, sources()),
    }.items():
        np.testing.assert_allclose(found[:, a, b], between(*tracers), 0.02)


def test_a_bias_for_each_slice_scales_that_slice():
    plain = spectra(lenses={"bias_model": "constant"})
    own = spectra(lenses={"bias_model": "constant", "bias": [1, 2, 3, 2, 2]})
    factors = np.array([0.5, 1, 1.5, 1, 1, 1])
    np.testing.assert_allclose(own, plain * np.outer(factors, factors), atol=1e-20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {"rsd": True}}, 'Set projection = "exact"'),
        ({"model": {"magnification": [1, 2]}}, "one for each of the 5"),
        ({"lenses": {"bias": [1, 2]}}, "one for each of the 5"),
        ({"priors": {"m2": [0, 0.1]}}, "'m2' names a bin that is not in use"),
        ({"priors": {"m1": [0.1, -1]}}, r"\[priors\] m1 must be \[mean, sigma\]"),
        ({"priors": {"m1": [1.2, 2.3]}}, "with a mean from -0.9"),
        ({"lenses": {"z_error": 0.03, "true_nz": "a.txt"}}, "Keep one"),
    ],
)
def test_bad_keys(changes, message):
    with pytest.raises(InputError, match=message):
        catweights.load_config(paper_config(**changes))

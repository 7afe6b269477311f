import camb
import numpy as np
import pytest

import catweights
from catweights.base import cache
from catweights.config.model import COSMOLOGICAL_PARAMETERS, Parameter
from catweights.theory import cosmology
from catweights.theory.derivatives import Response
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from tests.helpers import paper_config, paper_cosmology, survey_of

ELL = np.array([20.0, 200, 1000])


def derivatives(response, ell=ELL):
    """Those of the slices, as (ℓ, spectra, parameters)."""
    return response.derivatives(
        slice_observables(response.fiducial), lambda each: each.power(ell)
    ).T


@pytest.mark.parametrize("name", ["sigma8", *COSMOLOGICAL_PARAMETERS])
def test_derivatives_converge_when_the_step_is_halved(survey, name):
    if name == "log_t_agn":
        survey = survey_of(paper_config(cosmology={"nonlinear": "mead2020_feedback"}))
    full, step = derivatives(Response(survey, [name], "camb"))[..., 0], Parameter.named(name).step
    sides = [Projection(survey.moved([name], sign * step / 2)) for sign in (1, -1)]
    half = np.subtract(*(slice_observables(side).mean(side, ELL) for side in sides)) / step
    for probe in (slice(0, 5), slice(5, 10)):
        assert np.abs(full - half)[:, probe].max() < 0.005 * np.abs(half)[:, probe].max()


def test_amplitude_derivatives_have_their_closed_forms(survey):
    response = Response(survey, ["sigma8", "bias"])
    mean = slice_observables(response.fiducial).mean(response.fiducial, ELL)
    np.testing.assert_allclose(derivatives(response)[..., 0], 2 * mean / 0.8)
    np.testing.assert_allclose(derivatives(response)[..., 1], mean * np.repeat([2, 1], 5) / 2)


def test_a_taylor_coefficient_changes_sign_at_the_pivot(survey):
    slope = derivatives(Response(survey, ["bias_1"]))[1, :5, 0]
    assert np.all(slope[:2] < 0) and np.all(slope[3:] > 0)


def test_the_true_response_to_sigma8_exceeds_the_scaling_on_small_scales(survey):
    true, scaled = (
        derivatives(Response(survey, ["sigma8"], kind), np.array([10.0, 1000]))[:, 2, 0]
        for kind in ("camb", "scaling")
    )
    assert true[0] / scaled[0] == pytest.approx(1, abs=0.02)
    assert true[1] / scaled[1] > 1.3


def test_the_observed_nz_stays_fixed_when_the_cosmology_moves(survey):
    moved = Projection(survey.with_value("omega_m", 0.305))
    np.testing.assert_array_equal(moved.lenses, Projection(survey).lenses)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"bias_model": "constant"}, [2, 2]),
        ({"bias_model": "polynomial", "bias_coefficients": [1, 10]}, [2.2, 2.6]),
        ({"bias_model": "table", "bias": None, "bias_table": [[0.2, 1], [0.7, 2]]}, [1.1, 1.9]),
    ],
)
def test_bias_models(keys, expected):
    survey = survey_of(paper_config(lenses=keys))
    universe = cosmology.universe(survey.cosmology)
    np.testing.assert_allclose(survey.bias.at(np.array([0.25, 0.65]), universe), expected)


def test_the_spectrum_has_the_sigma8_and_tilt_asked_for_with_neutrinos():
    universe = cosmology.universe(
        paper_cosmology(nonlinear="linear", sigma8=0.9, n_s=0.9, m_nu=0.1)
    )
    k = np.geomspace(1e-5, 50, 4000)
    power, x = universe.power(k, np.zeros(1)), 8 * k
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    assert np.sqrt(np.trapezoid(k**2 * power * window**2, k) / 2 / np.pi**2) == pytest.approx(
        0.9, 2e-3
    )
    assert np.log(power[100] / power[0]) / np.log(k[100] / k[0]) == pytest.approx(0.9, abs=0.02)
    # Neutrinos are part of omega_m, so the distances are those without them.
    far = np.array([2.0])
    assert universe.distance(far) == pytest.approx(
        cosmology.universe(paper_cosmology()).distance(far), 2e-4
    )


def test_camb_results_are_cached_and_a_damaged_entry_is_recomputed(tmp_path, monkeypatch):
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path))

    def power():
        return cosmology.universe.__wrapped__(paper_cosmology()).power(np.ones(1), np.zeros(1))

    first = power()
    (entry,) = (tmp_path / "camb").iterdir()
    # Every run of CAMB writes its entry.
    written = entry.stat().st_mtime_ns
    assert (power(), entry.stat().st_mtime_ns) == (first, written)
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert power() == pytest.approx(first) and entry.read_bytes() != content
    monkeypatch.setattr(cosmology, "camb_version", lambda: "another")
    assert power() == pytest.approx(first) and len([*(tmp_path / "camb").iterdir()]) == 2


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "file"))
    cache.store("a/b", {"x": np.ones(1)})
    assert cache.load("a/b") is None


def test_feedback_has_the_strength_that_camb_gives_it_alone():
    import camb

    settings = camb.set_params(
        H0=70, ombh2=0.044 * 0.49, omch2=0.256 * 0.49, mnu=0, num_massive_neutrinos=0, ns=0.95,
        As=2e-9, halofit_version="mead2020_feedback", HMCode_logT_AGN=8.2,
        redshifts=[0], kmax=20, NonLinear="NonLinear_pk", WantCls=False,
    )  # fmt: skip
    results, k = camb.get_results(settings), np.array([0.1, 1, 5])
    own = paper_cosmology(
        sigma8=results.get_sigma8_0(), nonlinear="mead2020_feedback", log_t_agn=8.2
    )
    strong, usual = (
        cosmology.universe(each).power(k[:, None], np.zeros(1))[:, 0]
        for each in (own, own.model_copy(update={"log_t_agn": 7.8}))
    )
    np.testing.assert_allclose(strong, results.get_matter_power_interpolator().P(0, k), 3e-3)
    assert strong[-1] < 0.95 * usual[-1]


@pytest.mark.parametrize(
    "keys", [{"cosmology": {"log_t_agn": 8.0}}, {"priors": {"log_t_agn": [7.8, 0.2]}}]
)
def test_feedback_needs_the_spectrum_that_has_it(keys):
    with pytest.raises(catweights.InputError, match='nonlinear = "mead2020_feedback"'):
        catweights.load_config(paper_config(**keys))


def test_the_spectrum_is_the_same_after_pyccl_has_lowered_cambs_accuracy(tmp_path, monkeypatch):
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path))
    spectra, k = [], np.geomspace(1e-3, 10, 50)[:, None]
    # So small a wa changes no number, but keeps the two runs apart in every cache.
    for accuracy, wa in ((1, 1e-300), (0, 2e-300)):
        monkeypatch.setattr(camb.config, "AccuracyTarget", accuracy)
        spectra.append(cosmology.universe(paper_cosmology(wa=wa)).power(k, np.array([0.0, 1, 3])))
    np.testing.assert_allclose(*spectra, 1e-8)
    assert camb.config.AccuracyTarget == 0


@pytest.mark.parametrize(
    ("name", "stem", "role", "number", "label"),
    [
        ("sigma8_slope", "sigma8_slope", "matter", 0, ""),
        ("m4_kids", "m", "sources", 4, "4_kids"),
        ("magnification12", "magnification", "lenses", 12, "12"),
        ("bias_1", "bias_1", "bias", 0, ""),
        ("bias_1_lrg", "bias_1", "bias", 0, ""),
        ("b2_lrg", "b2", "b2", 0, ""),
        ("b2_bin3_lrg", "b2_bin", "b2", 3, "3_lrg"),
        ("point_mass2", "point_mass2", "data", 0, ""),
    ],
)
def test_a_name_gives_its_parameter(name, stem, role, number, label):
    found = Parameter.named(name)
    assert (found.stem, found.role, found.number, found.label) == (stem, role, number, label)

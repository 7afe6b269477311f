"""What a config states stays fixed, and what it does not state gets a prior."""

import numpy as np
import pytest

import catweights
from catweights import InputError
from tests.helpers import PAPER_MODEL, changed, paper_config, survey_of

BARE = {name: keys for name, keys in paper_config().items() if name not in PAPER_MODEL}
SLICES = range(1, 6)
USUAL = {
    "omega_m": (0.31, 0.015),
    "ia_amplitude": (0.5, 1),
    "b2": (0, 1),
    "m1": (0, 0.02),
    "source_shift1": (0, 0.02),
} | {f"magnification{n}": (2.5, 1) for n in SLICES}


def survey(**sections):
    return survey_of(changed(BARE, **sections))


def test_a_config_with_no_model_has_every_effect_and_a_prior_on_each():
    found = survey()
    assert found.priors == USUAL and {*found.default_priors} == {*USUAL}
    assert found.marginalised == tuple(f"bias_bin{n}" for n in SLICES)
    model = found.model
    assert (model.projection, model.rsd, model.point_mass, model.has_loops) == ("exact", 1, 1, 1)
    assert dict(found.scales) == {"clustering": 8, "lensing": 6} and found.cosmology.has_baryons


@pytest.mark.parametrize(
    ("sections", "stem", "value"),
    [
        ({"cosmology": {"omega_m": 0.31}}, "omega_m", 0.31),
        ({"model": {"magnification": 2.5}}, "magnification", 2.5),
        ({"model": {"ia_amplitude": 0}}, "ia_amplitude", 0),
        ({"model": {"b2": 0.3}}, "b2", 0.3),
        ({"model": {"bias_expansion": "linear"}}, "b2", 0),
        ({"priors": {"source_shift": [0.01, 0]}}, "source_shift", 0.01),
        ({"priors": {"omega_m": [0.3, 0]}}, "omega_m", 0.3),
    ],
)
def test_what_is_stated_is_fixed_and_nothing_else_changes(sections, stem, value):
    found, names = survey(**sections), [name for name in USUAL if name.startswith(stem)]
    assert found.priors == {name: prior for name, prior in USUAL.items() if name not in names}
    assert all(found.value(name) == value for name in names)
    dumped = catweights.load_config(changed(BARE, **sections)).model_dump()
    assert survey_of(dumped).priors == found.priors


def test_a_name_without_a_number_serves_the_bins_without_their_own():
    found = survey(priors={"magnification": [2, 0.2], "magnification3": [3, 0.1]})
    assert found.of_slices("magnification").tolist() == [2, 2, 3, 2, 2]
    assert (found.priors["magnification2"], found.priors["magnification3"]) == ((2, 0.2), (3, 0.1))
    assert not any(name.startswith("magnification") for name in found.default_priors)


def test_only_photometric_lenses_have_uncertain_redshifts():
    priors = survey(lenses={"z_error": 0.03}).priors
    assert {priors[f"lens_shift{n}"] for n in SLICES} == {(0, 0.02)}


def test_a_preset_brings_its_published_priors_and_the_config_overrides_them(tmp_path):
    z = np.arange(0.005, 3, 0.01)
    np.savetxt(tmp_path / "nz.txt", np.c_[z, *(z**2 * np.exp(-z / z0) for z0 in (0.2, 0.25, 0.3))])
    sources = {"z0": None, "z_range": None, "nz": tmp_path / "nz.txt", "nz_z": "centre"}
    sources |= {"nz_bin": [2, 3], "density_arcmin2": [1, 1], "preset": "kids-1000", "name": "kids"}
    found = survey(sources=sources, priors={"m2_kids": [0, 0.05]})
    assert found.priors["source_shift3_kids"] == (-0.013, 0.0118)
    assert (found.priors["m2_kids"], found.priors["m3_kids"]) == ((0, 0.05), (0, 0.017))
    assert found.value("source_shift3_kids") == -0.013


@pytest.mark.parametrize("key", ["parameters", "marginalise"])
def test_a_parameter_that_is_to_be_measured_has_no_default_prior(key):
    found = survey(weights={key: ["omega_m"]})
    assert "omega_m" not in found.priors and "omega_m" in found.usual_parameters(2)


def test_a_prior_on_the_bias_is_not_undone_by_the_default():
    assert survey(priors={"bias": [2, 0.1]}).marginalised == ()
    assert len(survey(priors={"bias_bin2": [2, 0.1]}).marginalised) == 4


def test_limber_alone_switches_the_distortions_of_w_theta_off():
    assert not survey(model={"projection": "limber"}).model.rsd
    assert survey(model={"projection": "limber"}, measure={"statistics": "projected"}).model.rsd
    with pytest.raises(InputError, match="rsd has no effect"):
        survey(model={"projection": "limber", "rsd": True})

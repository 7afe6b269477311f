"""The likelihood beside other likelihoods and a theory code."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
from cobaya.yaml import yaml_load_file

import catweights
from catweights import InputError
from catweights.inference.chains import followed_cosmology, from_theory
from catweights.theory.survey import value_at
from tests.helpers import PAPER_MODEL, paper_cosmology
from tests.inference.published_vector import CONFIG, write_sacc

pytestmark = pytest.mark.usefixtures("without_figures")

BIASES = {"bias_bin1": 1.5, "bias_bin2": 2.0}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, vector):
    folder = tmp_path_factory.mktemp("joint")
    data = {
        "data": {"file": write_sacc(folder / "v.fits", *vector)},
        "priors": PAPER_MODEL["priors"],
    }
    catweights.compress_published(CONFIG | data, folder / "out")
    return folder / "out"


def evaluate(folder, theory=None, **values):
    info = {"likelihood": yaml_load_file(str(folder / "cobaya.yaml"))["likelihood"]}
    info |= {"theory": theory or {}, "params": values | BIASES | {"S8": None}}
    log_likelihood, (s8,) = get_model(info).loglike({})
    return log_likelihood, s8


@pytest.mark.parametrize(
    "values",
    [
        {"omegam": 0.34, "sigma8": 0.7, "H0": 69, "ns": 0.97, "w": -1, "omk": 0},
        {"Omega_m": 0.34, "sigma_8": 0.7},
        {"omch2": 0.292 * 0.69**2, "ombh2": 0.048 * 0.69**2, "H0": 69, "sigma8": 0.7},
        {"omega_cdm": 0.292 * 0.69**2, "omega_b": 0.048 * 0.69**2, "h": 0.69, "sigma8": 0.7},
    ],
)
def test_the_usual_names_give_the_same_likelihood_and_s8(folder, values):
    expected, _ = evaluate(folder, omega_m=0.34, sigma8=0.7)
    assert evaluate(folder, **values) == pytest.approx((expected, 0.7 * np.sqrt(0.34 / 0.3)))


def test_sigma8_comes_from_camb_when_the_chain_has_the_primordial_amplitude(folder):
    values = {"omch2": 0.292 * 0.69**2, "ombh2": 0.048 * 0.69**2, "H0": 69, "ns": 0.97, "mnu": 0}
    _, low = evaluate(folder, {"camb": None}, As=1.2e-9, **values)
    _, high = evaluate(folder, {"camb": None}, As=1.2e-9 * 1.1**2, **values)
    assert high / low == pytest.approx(1.1, 1e-3)


def test_a_parameter_that_it_was_not_built_for_stops_the_chain(folder):
    with pytest.raises(LoggedError, match=r"h = 0.75 by H0.*add h to \[weights\] parameters"):
        evaluate(folder, omega_m=0.3, sigma8=0.7, H0=75)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"omega_m": 0.3, "omegam": 0.32}, "twice, by omegam and by omega_m"),
        ({"mnu": 0.06}, r"set \[cosmology\] m_nu"),
        ({"omk": 0.01}, "only for omk = 0"),
        ({"ombh2": 0.025}, "omega_b = 0.051"),
    ],
)
def test_what_the_model_cannot_follow_is_named(values, message):
    with pytest.raises(InputError, match=message):
        followed_cosmology(values, ["omega_m"], paper_cosmology())


def test_two_amplitudes_are_refused():
    with pytest.raises(InputError, match="by sigma8 and by As"):
        from_theory(["sigma8", "As"], ["sigma8"])


@pytest.mark.parametrize(
    ("w0", "wa"), [(-1, 0), (-0.9, 0), (-0.75, -0.86), (-0.6, 0.5), (-1.1, 0.6)]
)
def test_dark_energy_never_rules_the_early_universe_within_the_ranges(w0, wa):
    ends = [value_at(paper_cosmology(w0=w0, wa=wa), name, 1) for name in ("w0", "wa")]
    assert w0 + wa < sum(ends) < 0


def test_a_moved_input_takes_more_parameters_and_refuses_changed_data(folder, tmp_path):
    moved = shutil.copytree(folder, tmp_path / "moved")
    text = (moved / "cobaya.yaml").read_text()
    assert 'folder: "/' not in text
    text = re.sub("folder: .*", "folder: gone", text)
    text = text.replace("likelihood:\n", 'likelihood:\n  other: "lambda x: -x**2"\n')
    text = text.replace("\nparams:\n", "\nparams:\n  x: {prior: {min: -1, max: 1}}\n")
    (moved / "cobaya.yaml").write_text(text.replace("  mcmc:\n", "  mcmc:\n    max_samples: 5\n"))

    def cobaya(*arguments):
        line = [Path(sys.executable).with_name("cobaya-run"), *arguments]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=200)

    assert cobaya("moved/cobaya.yaml").returncode == 0 and not (tmp_path / "gone").exists()
    with (moved / "compressed.json").open("a") as file:
        file.write(" ")
    assert "has changed since" in cobaya("moved/cobaya.yaml", "--resume").stdout


@pytest.mark.parametrize(
    ("values", "has_class"),
    [
        ({"omega_b": 0.0245, "omega_m": 0.147}, True),
        ({"omega_b": 0.0245, "Omega_m": 0.3, "100*theta_s": 1.04}, False),
        ({"omega_b": 0.0245, "Omega_cdm": 0.25, "A_s": 2e-9}, False),
        ({"omega_b": 0.05, "omega_m": 0.3}, False),
    ],
)
def test_lower_case_densities_are_physical_only_for_class(values, has_class):
    found = followed_cosmology(
        values | {"h": 0.7}, ["omega_b", "omega_m"], paper_cosmology(), has_class
    )
    assert found == pytest.approx({"omega_b": 0.05, "omega_m": 0.3})


def test_either_name_of_the_sound_horizon_leaves_h_to_the_theory_code():
    assert from_theory(["100*theta_s"], []) == from_theory(["theta_s_100"], []) == ["H0"]


def test_the_likelihood_sees_that_its_theory_code_is_class(folder):
    class classy(Theory):
        def get_can_support_params(self):
            return ["omega_m"]

    ours = evaluate(folder, omega_m=0.34, sigma8=0.7)
    theirs = evaluate(folder, {"stand-in": classy}, omega_m=0.34 * 0.69**2, sigma8=0.7)
    assert theirs == pytest.approx(ours)


OF_CLASS = {"H0": 69, "n_s": 0.97, "omega_b": 0.048 * 0.69**2, "omega_cdm": 0.292 * 0.69**2}


def beside(folder, theory, likelihood=None):
    """Return a chain that samples A_s, and leaves σ8 to its theory code."""
    ours = yaml_load_file(str(folder / "cobaya.yaml"))["likelihood"]
    params = OF_CLASS | BIASES | {"A_s": {"prior": {"min": 1e-9, "max": 3e-9}}, "sigma8": None}
    return get_model({"theory": theory, "likelihood": ours | (likelihood or {}), "params": params})


def test_a_theory_code_that_claims_no_parameters_still_gets_them(folder):
    class classy(Theory):
        """Like CLASS, it takes what nothing else claims, and has a default for everything."""

        def get_allow_agnostic(self):
            return True

        def get_can_support_params(self):
            return ["H0"]

        def get_can_provide_params(self):
            return ["sigma8"]

        def calculate(self, state, want_derived=True, **values):
            state["derived"] = {"sigma8": 0.8 * np.sqrt(values.get("A_s", 2e-9) / 2e-9)}

    other = {"external": lambda _self: -_self.provider.get_param("sigma8"), "requires": ["sigma8"]}
    model = beside(folder, {"stand-in": classy}, {"other": other})
    assert {*model.theory["stand-in"].input_params} == {*OF_CLASS, "A_s"}
    # The other likelihood has no parameter of its own, and must not be served from a cache.
    for sigma8 in (0.7, 0.9):
        (_, found), _ = model.loglikes({"A_s": 2e-9 * (sigma8 / 0.8) ** 2})
        assert found == pytest.approx(-sigma8)


def test_class_gives_the_same_sigma8_beside_the_likelihood_as_alone(folder):
    alone = pytest.importorskip("classy").Class()
    alone.set(OF_CLASS | {"A_s": 1.3e-9, "output": "mPk"})
    alone.compute()
    found, (sigma8,) = beside(folder, {"classy": {"path": "global"}}).loglike({"A_s": 1.3e-9})
    assert sigma8 == pytest.approx(alone.sigma8(), 1e-3)
    assert found == pytest.approx(evaluate(folder, omega_m=0.34, sigma8=float(sigma8))[0], 1e-3)


def test_a_default_prior_that_the_chain_leaves_out_is_integrated_over(tmp_path, vector):
    priors = {key: [0, 0] for key in ("m1", "source_shift", "lens_shift")}
    data = {"data": {"file": write_sacc(tmp_path / "v.fits", *vector)}, "priors": priors}
    catweights.compress_published(CONFIG | data, tmp_path)
    likelihood = yaml_load_file(str(tmp_path / "cobaya.yaml"))["likelihood"]
    values = BIASES | {"omega_m": 0.34, "sigma8": 0.67}
    left_out = get_model({"likelihood": likelihood, "params": values}).loglike({})[0]
    free = values | {"m2": {"prior": {"min": -1, "max": 1}}}
    chain, m = get_model({"likelihood": likelihood, "params": free}), np.linspace(-0.12, 0.12, 61)
    on_grid = np.array([chain.loglike({"m2": each})[0] for each in m])
    integral = np.log(np.average(np.exp(on_grid), weights=np.exp(-((m / 0.02) ** 2) / 2)))
    assert left_out == pytest.approx(integral, abs=1e-3) and abs(left_out - on_grid[30]) > 0.1

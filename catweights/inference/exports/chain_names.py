"""The cosmology that a chain's parameters describe, under the names that other codes give them."""

import math
from collections.abc import Collection, Mapping

from catweights.base.errors import InputError
from catweights.config.model import NEUTRINO_EV
from catweights.config.values import Cosmology

NAMES = {
    "sigma8": ("sigma8", "sigma_8"),
    "omega_m": ("omegam", "omega_m", "Omega_m"),
    "omega_b": ("omegab", "omega_b", "Omega_b"),
    "h": ("H0", "h"),
    "n_s": ("ns", "n_s"),
    "w0": ("w", "w0", "w0_fld"),
    "wa": ("wa", "wa_fld"),
    "log_t_agn": ("HMCode_logT_AGN", "log_t_agn"),
    "m_nu": ("mnu", "m_nu", "m_ncdm"),
}
"""The usual names of each of our parameters. The first is CAMB's."""

_AMPLITUDES = ("As", "logA", "A_s", "ln_A_s_1e10", "ln10^{10}A_s")
_SOUND_HORIZONS = ("cosmomc_theta", "thetastar", "theta_s_100", "100*theta_s")
# CLASS writes Ωh² in lower case. A chain with any of these is CLASS's.
_PHYSICAL = {"omega_cdm": "omch2", "omega_b": "ombh2", "omega_m": "ommh2"}
_OF_CLASS = {"omega_cdm", *_AMPLITUDES[2:], *_SOUND_HORIZONS[2:]}
_NOT_MODELLED = {"omk": 0.0, "Omega_k": 0.0, "nnu": 3.044, "nrun": 0.0, "alpha_s": 0.0}
KNOWN = (
    *(name for names in NAMES.values() for name in names),
    *("ombh2", "omch2", "omega_cdm", "Omega_cdm", *_AMPLITUDES, *_SOUND_HORIZONS, *_NOT_MODELLED),
)
SHARED = {*KNOWN} - {"sigma_8", *NAMES["log_t_agn"]}
"""Those that are meant for CLASS too. A chain hides σ8 from its theory code as `sigma_8`."""
# Codes count the neutrinos' density a little differently.
_AGREEMENT = 2e-3


def _differ(first: float, second: float) -> bool:
    return not math.isclose(first, second, rel_tol=_AGREEMENT, abs_tol=1e-5)


def in_camb_words(names: Collection[str], has_class: bool) -> dict[str, str]:
    """Return what each of a chain's names means, given whether its theory code is CLASS."""
    is_class = has_class or bool(_OF_CLASS & {*names})
    return {name: _PHYSICAL.get(name, name) if is_class else name for name in names}


def _cosmology_in(values: Mapping[str, float], fiducial: Cosmology) -> dict[str, tuple[float, str]]:
    """Return each of our parameters that a chain sets, and by what, or refuse two that disagree."""
    found: dict[str, tuple[float, str]] = {}

    def add(ours: str, value: float, name: str) -> None:
        first_value, first_name = found.setdefault(ours, (value, name))
        if _differ(first_value, value):
            raise InputError(
                f"The chain sets {ours} twice, by {first_name} and by {name}. Remove one "
                "from its params, or define it from the other."
            )

    for ours, names in NAMES.items():
        for name in (each for each in names if each in values):
            add(ours, values[name] / (100 if name == "H0" else 1), name)
    now = dict(fiducial) | {ours: value for ours, (value, _) in found.items()}
    if "ombh2" in values:
        now["omega_b"] = values["ombh2"] / now["h"] ** 2
        add("omega_b", now["omega_b"], "ombh2 and H0")
    others = now["omega_b"] + now["m_nu"] / NEUTRINO_EV / now["h"] ** 2
    for name, power, rest in (("omch2", 2, others), ("Omega_cdm", 0, others), ("ommh2", 2, 0)):
        if name in values:
            add("omega_m", values[name] / now["h"] ** power + rest, name)
    return found


def from_theory(inputs: Collection[str], free: Collection[str]) -> list[str]:
    """Return the names that a theory code must derive, since the chain's inputs do not set them."""
    inputs = in_camb_words(inputs, False).values()
    is_set = {ours for ours, names in NAMES.items() if any(each in inputs for each in names)}
    is_set |= {"omega_m"} if {"omch2", "Omega_cdm", "ommh2"} & {*inputs} else set()
    is_set |= {"omega_b"} if "ombh2" in inputs else set()
    wanted = {name for name in free if name in NAMES}
    if amplitudes := [name for name in _AMPLITUDES if name in inputs]:
        if "sigma8" in is_set:
            raise InputError(
                f"The chain sets the amplitude twice, by sigma8 and by {amplitudes[0]}. Remove one."
            )
        wanted.add("sigma8")
    if any(name in inputs for name in _SOUND_HORIZONS):
        wanted.add("h")
    return sorted(NAMES[name][0] for name in wanted - is_set)


def followed(
    values: Mapping[str, float], free: Collection[str], fiducial: Cosmology, has_class: bool = False
) -> dict[str, float]:
    """Return the free cosmological parameters, or refuse a chain that changes any other."""
    words = in_camb_words(values, has_class)
    values = {words[name]: value for name, value in values.items()}
    for name, usual in _NOT_MODELLED.items():
        if _differ(values.get(name, usual), usual):
            raise InputError(f"The model holds only for {name} = {usual:g}. Fix it at that.")
    found = _cosmology_in(values, fiducial)
    for ours, (value, name) in found.items():
        if ours not in free and _differ(value, built := getattr(fiducial, ours)):
            mend = f"If it is fixed, set [cosmology] {ours} to the chain's value"
            if ours != "m_nu":
                mend += f". If it varies, add {ours} to [weights] parameters, or to [priors]"
            raise InputError(
                f"The chain gives {ours} = {value:.4g} by {name}, but this likelihood "
                f"was built for {built:g} alone. {mend}. Then run `catweights run` and `fit`, or "
                "`compress`, again."
            )
    return {ours: value for ours, (value, _) in found.items() if ours in free}

"""The values that a fit lets each parameter take."""

import numpy as np

from catweights.config.model import COSMOLOGICAL_PARAMETERS, RANGES, split_parameter
from catweights.config.values import Cosmology
from catweights.theory.description import Survey

FACTORS = {"sigma8": 1.6, "omega_m": 1.65}
_HALF_WIDTHS = {"h": 0.12, "n_s": 0.15, "w0": 0.4, "wa": 0.55, "log_t_agn": 0.6, "omega_b": 0.02}
# How far below 0 the ranges keep w0 + wa, beyond which dark energy would rule the early universe.
_LEAST_NEGATIVE = 0.03


def range_of(survey: Survey, parameter: str) -> tuple[float, float]:
    """Return the values that a parameter can take in a model of the survey."""
    if parameter in ("sigma8", *COSMOLOGICAL_PARAMETERS):
        return emulated_range(survey.cosmology, parameter)
    return RANGES[split_parameter(parameter)[0]]


def emulated_range(cosmology: Cosmology, name: str) -> tuple[float, float]:
    """Return the values of a cosmological parameter that can be interpolated around a model."""
    return value_at(cosmology, name, -1), value_at(cosmology, name, 1)


def value_at(cosmology: Cosmology, name: str, place: float) -> float:
    """Return a cosmological parameter at a place from -1 to 1 in its range."""
    middle = getattr(cosmology, name)
    if name not in FACTORS:
        return float(middle + place * _half_width(cosmology, name))
    # CAMB needs some dark matter, and some dark energy.
    room = min(0.8 * middle / cosmology.omega_b, 0.99 / middle) if name == "omega_m" else np.inf
    return float(middle * max(min(FACTORS[name], room), 1.01) ** place)


def _half_width(cosmology: Cosmology, name: str) -> float:
    if name in ("w0", "wa"):
        early = -(cosmology.w0 + cosmology.wa)
        room = max(early - _LEAST_NEGATIVE, early / 2)
        return _HALF_WIDTHS[name] * min(room / (_HALF_WIDTHS["w0"] + _HALF_WIDTHS["wa"]), 1)
    if name == "omega_b":
        return min(_HALF_WIDTHS[name], cosmology.omega_b / 2)
    return _HALF_WIDTHS[name]

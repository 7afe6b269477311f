"""The steps by which parameters are moved to find derivatives."""

from collections.abc import Iterable

from catweights.config.model import TAYLOR_PARAMETERS, split_parameter
from catweights.theory.description import Survey

# The kernels are linear in the other parameters, or in ia_slope nearly so, and any step will do.
# Halving one of these changes its derivative by under 0.5%, which the tests check.
_OTHER_STEP = 0.1
_STEPS = {
    "sigma8": 0.02,
    "sigma8_slope": 0.05,
    "omega_m": 0.015,
    "omega_b": 0.002,
    "w0": 0.04,
    "wa": 0.1,
    "n_s": 0.02,
    "h": 0.008,
    "log_t_agn": 0.05,
    "lens_shift": 0.0025,
    "source_shift": 0.005,
}
NONLINEAR = ("lens_shift", "source_shift", "ia_slope", *TAYLOR_PARAMETERS)
"""The parameters beside the cosmology's that the kernels need not be linear in."""


def step_of(parameter: str) -> float:
    """Return the step of a parameter's difference, in the weights and in every fit."""
    return _STEPS.get(split_parameter(parameter)[0], _OTHER_STEP)


def by_stem(parameters: Iterable[str]) -> dict[str, list[str]]:
    """Group parameters that differ only in their bin. Each acts on its own galaxies alone."""
    groups: dict[str, list[str]] = {}
    for name in parameters:
        groups.setdefault(split_parameter(name)[0], []).append(name)
    return groups


def moved(survey: Survey, parameters: Iterable[str], step: float) -> Survey:
    """Return the survey with the same step added to some parameters."""
    return survey.with_values({name: survey.value(name) + step for name in parameters})

"""How a data vector responds to each parameter."""

from collections.abc import Sequence

import numpy as np

from catweights.base.arrays import Array
from catweights.theory.description import Survey
from catweights.theory.spectra import Projection
from catweights.theory.statistics import Statistics

# The spectra are quadratic in the bias coefficients, so any step is exact for those.
_BIAS_STEP = 0.1
_STEPS = {"sigma8": 0.02, "omega_m": 0.005, "w0": 0.04, "wa": 0.1, "n_s": 0.02, "h": 0.008}


class Response:
    """Central differences around a survey's fiducial model, at fixed σ8, Ω_b and observed n(z).

    With sigma8_response "scaling" the spectra go as σ8²; with "camb" they are computed anew.
    """

    def __init__(
        self,
        survey: Survey,
        parameters: Sequence[str],
        sigma8_response: str = "scaling",
        step_factor: float = 1.0,
    ) -> None:
        self.fiducial = Projection(survey)
        self.parameters = tuple(parameters)
        self._shifted = {}
        for name in parameters:
            if name != "sigma8" or sigma8_response == "camb":
                step = step_factor * _STEPS.get(name, _BIAS_STEP)
                below, above = (
                    Projection(survey.with_value(name, survey.value(name) + shift))
                    for shift in (-step, step)
                )
                self._shifted[name] = below, above, step

    def derivatives(self, statistics: Statistics, ell: Array) -> Array:
        """Return ∂μ/∂θ: (ℓ, statistics, parameters)."""
        columns = []
        for name in self.parameters:
            if name in self._shifted:
                below, above, step = self._shifted[name]
                difference = statistics.mean(above, ell) - statistics.mean(below, ell)
                columns.append(difference / (2 * step))
            else:
                sigma8 = self.fiducial.survey.cosmology.sigma8
                columns.append(2 * statistics.mean(self.fiducial, ell) / sigma8)
        return np.stack(columns, axis=-1)

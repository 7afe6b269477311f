"""How a data vector responds to each parameter."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.config.model import SPECTRUM_PARAMETERS
from catweights.theory.description import Survey
from catweights.theory.observables import Observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.spectra import Power, Projection
from catweights.theory.steps import moved, step_of


class Response:
    """Derivatives around a survey's fiducial model, at fixed σ8, Ω_b and observed n(z).

    With sigma8_response "scaling" the spectra go as σ8²; with "camb" they are computed anew.

    Attributes:
        nuisances: the other parameters that are marginalised over, with or without a prior.
    """

    def __init__(
        self,
        survey: Survey,
        parameters: Sequence[str],
        sigma8_response: str = "scaling",
        step_factor: float = 1.0,
    ) -> None:
        self.parameters, self._step_factor = tuple(parameters), step_factor
        self.nuisances = tuple(
            name for name in (*survey.priors, *survey.marginalised) if name not in parameters
        )
        names = [*parameters, *self.nuisances]
        self.fiducial = projection_of(survey.with_nodes_for(names))
        of_spectrum = {*SPECTRUM_PARAMETERS} - {"sigma8" if sigma8_response == "scaling" else ""}
        self._sides = {
            name: [
                projection_of(moved(self.fiducial.survey, [name], sign * self._step(name)))
                for sign in (-1, 1)
            ]
            for name in names
            if name in of_spectrum
        }

    def _step(self, name: str) -> float:
        return self._step_factor * step_of(name)

    def slopes(
        self,
        observables: Observables,
        power_of: Callable[[Projection], Power],
        names: Sequence[str] | None = None,
    ) -> Array:
        """Return ∂μ/∂θ, by default of parameters and nuisances: (names, observables, points)."""
        names = [*self.parameters, *self.nuisances] if names is None else names
        power = power_of(self.fiducial)
        of_kernels = [name for name in names if name not in SPECTRUM_PARAMETERS]
        slopes = observables.slopes(self.fiducial, power, of_kernels, self._step_factor)
        for name in names:
            if name in self._sides:
                below, above = (observables.of(side, power_of(side)) for side in self._sides[name])
                slopes[name] = (above - below) / (2 * self._step(name))
            elif name == "sigma8":
                # The loop terms go as σ8⁴, and so respond twice as much as the rest.
                doubled = observables.of(self.fiducial, replace(power, loops=2 * power.loops))
                slopes[name] = 2 * doubled / self.fiducial.survey.cosmology.sigma8
        return np.array([slopes[name] for name in names])

"""Fitting any parameters, with their priors, to a Gaussian data vector."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import least_squares

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.model import COSMOLOGICAL_PARAMETERS, RANGES, split_parameter
from catweights.inference.fitting.emulator import Emulator, emulated_range
from catweights.inference.fitting.result import Fit, summarised
from catweights.theory.correlations import Angles
from catweights.theory.cosmology import universe
from catweights.theory.description import Survey
from catweights.theory.observables import Observables
from catweights.theory.spectra import Projection
from catweights.weights.compression import cholesky, degenerate_parameters, marginal_errors

_STEPS = {"lens_shift": 0.00125, "source_shift": 0.0025}
_STEP = 1e-3
_EDGE_SIGMAS = 2.0


@dataclass(frozen=True)
class Dataset:
    """Numbers that are linear in w(θ) and γ_t(θ).

    Attributes:
        points: the entries in use of the flattened (statistics, angles), (m,).
        weights: each number's coefficients on those, (m, n), or None if they are the numbers.
        data, covariance: (n,) and (n, n).
        inflation: the factor on the parameters' variances from the noise of the covariance.
    """

    observables: Observables = field(metadata={"alias": "statistics"})
    points: Array
    weights: Array | None
    data: Array
    covariance: Array
    inflation: float = 1.0

    def take(self, values: Array) -> Array:
        """Return the numbers that values (statistics, angles) give."""
        points = values.ravel()[self.points]
        return np.asarray(points if self.weights is None else points @ self.weights)

    def compressed(self, weights: Array) -> "Dataset":
        """Return the numbers after compression by weights (n, fewer)."""
        covariance = weights.T @ self.covariance @ weights
        return replace(
            self,
            weights=weights if self.weights is None else self.weights @ weights,
            data=self.data @ weights,
            covariance=covariance,
        )


def range_of(survey: Survey, parameter: str) -> tuple[float, float]:
    """Return the values that a parameter can take in a model of the survey."""
    if parameter in ("sigma8", *COSMOLOGICAL_PARAMETERS):
        return emulated_range(survey.cosmology, parameter)
    return RANGES[split_parameter(parameter)[0]]


class Model:
    """w(θ) and γ_t(θ) of a survey as a function of some of its parameters.

    Attributes:
        fiducial: their values in the survey.
        lows, highs: the values that they can take here.
    """

    def __init__(
        self,
        survey: Survey,
        angles: Angles,
        parameters: Sequence[str],
        sigma8_response: str = "camb",
    ) -> None:
        self.parameters, self.angles, self.sigma8_response = (
            list(parameters),
            angles,
            sigma8_response,
        )
        self.fiducial = np.array([survey.value(name) for name in parameters])
        # Setting a parameter, if only to its own value, gives the projection the nodes
        # that it needs.
        self.survey = survey.with_values(self.values(self.fiducial))
        self.projection = Projection(self.survey)
        self.lows, self.highs = np.transpose([range_of(survey, name) for name in parameters])
        self._emulator = Emulator(self.projection, angles, parameters, sigma8_response)

    def values(self, theta: Array) -> dict[str, float]:
        """Return parameter values by name."""
        return dict(zip(self.parameters, theta.tolist(), strict=True))

    def predict(self, dataset: Dataset, theta: Array) -> Array:
        """Return the expected numbers, from interpolated spectra."""
        survey = self.survey.with_values(self.values(theta))
        background, power = self._emulator(survey.cosmology)
        return dataset.take(
            dataset.observables.of(self.projection.varied(survey, background), power)
        )

    def jacobian(self, dataset: Dataset, theta: Array) -> Array:
        """Return the derivatives (n, parameters)."""
        steps = np.diag([_STEPS.get(split_parameter(name)[0], _STEP) for name in self.parameters])
        changes = [
            self.predict(dataset, theta + step) - self.predict(dataset, theta - step)
            for step in steps
        ]
        return np.asarray(np.transpose(changes) / (2 * np.diag(steps)))

    def interpolation_error(self, dataset: Dataset, theta: Array) -> float:
        """Return √χ² between the interpolated model and one from a CAMB run of its own."""
        theta = theta.round(3)
        survey = self.survey.with_values(self.values(theta))
        scale = 1.0
        if self.sigma8_response == "scaling":
            scale = (survey.cosmology.sigma8 / self.survey.cosmology.sigma8) ** 2
            survey = survey.with_value("sigma8", self.survey.cosmology.sigma8)
        projection = self.projection.varied(survey, universe(survey.cosmology))
        direct = scale * dataset.take(
            dataset.observables.of(projection, self.angles.power(projection))
        )
        error = np.linalg.solve(cholesky(dataset.covariance), direct - self.predict(dataset, theta))
        return float(np.linalg.norm(error))


class Posterior:
    """χ² of a dataset and of the priors."""

    def __init__(self, model: Model, dataset: Dataset) -> None:
        self.model, self.dataset = model, dataset
        self._whitening = np.linalg.inv(cholesky(dataset.covariance * dataset.inflation))
        self._prior = np.diag(np.sqrt(model.survey.precision_of(model.parameters)))

    def residuals(self, theta: Array, taken_off: Array | float = 0.0) -> Array:
        """Return the model less the data, in units in which its square is χ²."""
        model = self.model.predict(self.dataset, theta)
        return np.asarray(self._whitening @ (model + taken_off - self.dataset.data))

    def _with_priors(self, theta: Array, taken_off: Array | float) -> Array:
        return np.append(
            self.residuals(theta, taken_off), self._prior @ (theta - self.model.fiducial)
        )

    def _jacobian(self, theta: Array, _: object = None) -> Array:
        return np.vstack([self._whitening @ self.model.jacobian(self.dataset, theta), self._prior])

    def fisher(self, theta: Array) -> Array:
        """Return the curvature of χ² / 2."""
        jacobian = self._jacobian(theta)
        return np.asarray(jacobian.T @ jacobian)

    def peak(self, start: Array, taken_off: Array | float = 0.0) -> Array:
        """Return the best parameters within their ranges, for the data less `taken_off`."""
        bounds = self.model.lows, self.model.highs
        found = least_squares(
            self._with_priors,
            np.clip(start, *bounds),
            self._jacobian,
            bounds,
            x_scale="jac",
            ftol=1e-7,
            args=(taken_off,),
        )
        return np.asarray(found.x)

    def fit(self, name: str, start: Array | None = None, warn: bool = True) -> Fit:
        """Return the best fit, or refuse by name the parameters that the data do not constrain."""
        model, dataset = self.model, self.dataset
        self.require_constrained(name, model.fiducial)
        theta = self.peak(model.fiducial if start is None else start)
        self._require_inside(name, theta, 1e-3 * (model.highs - model.lows), refuse=True)
        errors = self.require_constrained(name, theta)
        if warn:
            self._require_inside(name, theta, _EDGE_SIGMAS * errors, refuse=False)
        residuals = self._with_priors(theta, 0.0)
        residuals[: len(dataset.data)] *= np.sqrt(dataset.inflation)
        dof = len(dataset.data) - np.count_nonzero(np.diag(self._prior) == 0)
        return summarised(
            model.survey,
            model.parameters,
            theta,
            self.fisher(theta),
            float(residuals @ residuals),
            int(dof),
        )

    def require_constrained(self, name: str, theta: Array) -> Array:
        """Return the errors, unless any is as large as the range of its parameter."""
        model, fisher = self.model, self.fisher(theta)
        loose = degenerate_parameters(fisher, model.parameters)
        if not loose:
            errors = marginal_errors(fisher, model.parameters)
            is_loose = errors > (model.highs - model.lows) / 2
            loose = [each for each, flag in zip(model.parameters, is_loose, strict=True) if flag]
        if loose:
            raise InputError(
                f"The {name} data do not constrain {', '.join(loose)}. Fit fewer parameters, give "
                "these a prior in [priors], or add them to [weights] parameters and run again."
            )
        return errors

    def _require_inside(self, name: str, theta: Array, margins: Array, refuse: bool) -> None:
        model = self.model
        room = np.minimum(theta - model.lows, model.highs - theta)
        for index in np.flatnonzero(room < margins):
            message = (
                f"In the {name} fit, {model.parameters[index]} = {theta[index]:.3g} is "
                f"{'at' if refuse else 'within 2σ of'} the edge of its range, "
                f"{model.lows[index]:.3g} to {model.highs[index]:.3g}. Give it a "
                "prior, or if it is "
                "cosmological, move [cosmology] towards it and run again."
            )
            if refuse:
                raise InputError(message)
            log.warning("%s", message)

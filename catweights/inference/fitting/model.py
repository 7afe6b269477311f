"""A data vector, and its model as a function of any parameters."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from catweights.base.arrays import Array, ratio
from catweights.config.model import COSMOLOGICAL_PARAMETERS, RANGES, SPECTRUM_PARAMETERS
from catweights.inference.fitting.emulator import Emulator
from catweights.inference.omissions import Effect, change_by, omitted_effects
from catweights.theory.bins import Bins
from catweights.theory.cosmology import universe
from catweights.theory.description import Survey
from catweights.theory.observables import Observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.ranges import range_of
from catweights.theory.spectra import Power, Projection
from catweights.theory.steps import step_of
from catweights.weights.compression import cholesky
from catweights.weights.linear import LinearProblem
from catweights.weights.selection import independent_columns

# Of a number's scatter. If the others leave less of it than this, its covariance is rounding.
_LEAST_NEW = 1e-5

Change = Callable[[Array], Array]
"""Gives what is added to some numbers, at some values of the parameters."""


@dataclass(frozen=True)
class Dataset:
    """Numbers that are linear in the clustering and the lensing.

    Attributes:
        points: the entries in use of the flattened (observables, points), (m,).
        weights: each number's coefficients on those, (m, n), or None if they are the numbers.
        data, covariance: (n,) and (n, n).
        inflation: the factor on the parameters' variances from the noise of the covariance.
        samples: the number of patches or mocks that the whole covariance is from, or 0.
    """

    observables: Observables = field(metadata={"alias": "statistics"})
    points: Array
    weights: Array | None
    data: Array
    covariance: Array
    inflation: float = 1.0
    samples: int = 0

    def p_value(self, chi2: float, dof: int) -> float:
        """Return the chance of a larger χ². With a sampled covariance, that is Hotelling's T²."""
        if dof <= 0:
            return 1.0
        if not (count := self.samples):
            return float(chdtrc(dof, chi2))
        without_hartlap = chi2 * (count - 1) / (count - len(self.data) - 2)
        return float(fdtrc(dof, count - dof, without_hartlap * (count - dof) / dof / (count - 1)))

    def take(self, values: Array) -> Array:
        """Return the numbers that values (observables, points) give."""
        points = values.ravel()[self.points]
        return np.asarray(points if self.weights is None else points @ self.weights)

    def with_faults(self, faults: Array) -> "Dataset":
        """Return it marginalised over templates (n, observables, points) with priors of 0 ± 1."""
        changes = np.reshape([self.take(each) for each in faults], (len(faults), len(self.data)))
        return replace(self, covariance=self.covariance + changes.T @ changes / self.inflation)

    def compressed(self, weights: Array) -> "Dataset":
        """Return the numbers after compression by weights (n, fewer)."""
        covariance = weights.T @ self.covariance @ weights
        return replace(
            self,
            weights=weights if self.weights is None else self.weights @ weights,
            data=self.data @ weights,
            covariance=covariance,
            samples=0,
        )


class Model:
    """The clustering and the lensing of a survey as a function of some of its parameters.

    Attributes:
        fiducial: their values in the survey.
        lows, highs: the values within which the model is interpolated.
    """

    def __init__(
        self,
        survey: Survey,
        bins: Bins,
        parameters: Sequence[str],
        sigma8_response: str = "camb",
    ) -> None:
        self.bins, self.sigma8_response = bins, sigma8_response
        # Setting a parameter, if only to its own value, gives the projection its nodes.
        self.survey = survey.with_values({name: survey.value(name) for name in parameters})
        self.projection = projection_of(self.survey)
        self._emulator = Emulator(self.projection, bins, parameters, sigma8_response)
        self._free(parameters)

    def _free(self, parameters: Sequence[str]) -> None:
        self.parameters = list(parameters)
        self.fiducial = np.array([self.survey.value(name) for name in parameters])
        self.lows, self.highs = np.transpose([range_of(self.survey, name) for name in parameters])

    @property
    def cosmological(self) -> list[str]:
        """The parameters beside σ8 that change the matter spectrum."""
        return [name for name in self.parameters if name in COSMOLOGICAL_PARAMETERS]

    @property
    def measures_cosmology(self) -> bool:
        """Whether any of those is free to move further than its default prior lets it."""
        return bool({*self.cosmological} - {*self.survey.default_priors})

    def in_wide_bin(self) -> "Model":
        """Return the model with one bias and one b2 in place of the slices' own."""
        other = copy.copy(self)
        other._free(self.survey.in_wide_bin(self.parameters))
        return other

    def move_pivot(self, z: float) -> None:
        """Set the redshift at which `sigma8_slope` has no effect."""
        self.survey = replace(self.survey, slope_pivot=z)

    def values(self, theta: Array) -> dict[str, float]:
        """Return parameter values by name."""
        return dict(zip(self.parameters, theta.tolist(), strict=True))

    def values_of(self, run: str, values: Mapping[str, float]) -> dict[str, float]:
        """Return the values that one run has, under its own names for them."""
        return dict(values)

    def theta(self, values: Mapping[str, float]) -> Array:
        """Return the parameters that follow from some values, by default the fiducial ones."""
        survey = self.survey.with_values(values)
        return np.array([survey.value(name) for name in self.parameters])

    def parts(self, dataset: Dataset) -> list[tuple["Model", Dataset]]:
        """Return the model and the numbers of each run that is fitted."""
        return [(self, dataset)]

    def omissions(self, dataset: Dataset) -> dict[str, Change]:
        """Return what each effect that is left out would add to the numbers."""
        effects = omitted_effects(self.projection, self.parameters)
        return {key: self.change_by(effect, dataset) for key, effect in effects.items()}

    def change_by(self, effect: Effect, dataset: Dataset) -> Change:
        """Return what an effect adds to the numbers."""
        change = change_by(effect, self.survey, dataset.observables, self.bins)
        return lambda theta: dataset.take(change(self.values(theta)))

    def _at_values(self, theta: Array) -> tuple[Projection, Power]:
        survey = self.survey.with_values(self.values(theta))
        background, power = self._emulator(survey.cosmology)
        return self.projection.varied(survey, background), power

    def predict(self, dataset: Dataset, theta: Array) -> Array:
        """Return the expected numbers, from interpolated spectra."""
        return dataset.take(dataset.observables.of(*self._at_values(theta)))

    def jacobian(self, dataset: Dataset, theta: Array) -> Array:
        """Return the derivatives (n, parameters)."""
        of_kernels = [name for name in self.parameters if name not in SPECTRUM_PARAMETERS]
        slopes = dataset.observables.slopes(*self._at_values(theta), of_kernels)
        columns = []
        for name, unit in zip(self.parameters, np.eye(len(theta)), strict=True):
            if name in slopes:
                columns.append(dataset.take(slopes[name]))
            else:
                step = step_of(name)
                below, above = (self.predict(dataset, theta + by * unit) for by in (-step, step))
                columns.append((above - below) / (2 * step))
        return np.transpose(columns)

    def linearised(self, dataset: Dataset, theta: Array) -> LinearProblem:
        """Return the fit of a dataset as a linear problem around some parameter values."""
        return LinearProblem(
            tuple(self.parameters),
            self.jacobian(dataset, theta).T[:, None],
            dataset.covariance[None] * dataset.inflation,
            self.survey.precision_of(self.parameters),
            np.atleast_2d,
        )

    def compressed(self, whole: Dataset, names: Sequence[str], theta: Array) -> Dataset:
        """Return one number for each of some parameters, which loses nothing near `theta`.

        The weights are C⁻¹ ∂μ/∂θ, eq. 9 of Ruggeri & Blake, scaled for unit variances. The other
        parameters' priors are part of C. A number that the others already give is left out.
        """
        (weights,) = self.for_compression(whole, names, theta).weights(names)
        whitened = cholesky(whole.covariance).T @ weights
        sizes = np.linalg.norm(whitened, axis=0)
        kept = independent_columns(ratio(whitened, sizes), _LEAST_NEW)
        return whole.compressed(ratio(weights, sizes)[:, kept])

    def for_compression(self, whole: Dataset, names: Sequence[str], theta: Array) -> LinearProblem:
        """Return the linear problem in which no prior stands in for those parameters' numbers."""
        problem = self.linearised(replace(whole, inflation=1), theta)
        return replace(problem, precision=problem.precision * ~np.isin(problem.parameters, names))

    def interpolation_error(self, dataset: Dataset, theta: Array) -> Array:
        """Return what CAMB's own spectrum would add to the interpolated numbers near `theta`."""
        # Rounded, so that nearby fits share one CAMB run.
        values = self.values(theta)
        for name in {"sigma8", "omega_m"} & {*values}:
            values[name] = round(float(np.clip(values[name], *RANGES[name])), 2)
        theta, survey = np.array([*values.values()]), self.survey.with_values(values)
        scale = 1.0
        if self.sigma8_response == "scaling":
            scale = (survey.cosmology.sigma8 / self.survey.cosmology.sigma8) ** 2
            survey = survey.with_value("sigma8", self.survey.cosmology.sigma8)
        projection = self.projection.varied(survey, universe(survey.cosmology))
        power = self.bins.power(projection).scaled(scale)
        direct = dataset.take(dataset.observables.of(projection, power))
        return np.asarray(direct - self.predict(dataset, theta))

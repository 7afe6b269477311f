"""Data vectors of one or several runs, and their model as a function of any parameters."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, cast

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc, fdtrc

from catweights.base.arrays import Array, ratio
from catweights.base.messages import progress
from catweights.config.model import COSMOLOGICAL_PARAMETERS, Parameter, Priors
from catweights.config.values import Cosmology
from catweights.inference.omissions import Effect, change_by, omitted_effects
from catweights.theory.bins import Bins
from catweights.theory.cosmology import Background, universe
from catweights.theory.derivatives import pair_faults
from catweights.theory.observables import Observables
from catweights.theory.projected import projection_of
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import FACTORS, Survey, range_of, value_at
from catweights.weights.compression import LinearProblem, cholesky
from catweights.weights.selection import independent_columns

# Nested, so that each degree adds one run to those of the degrees below.
_NODES = np.array([0, 1, -1, 0.65, -0.65])
_MAIN_DEGREE, _OTHER_DEGREE = 5, 3
# A default prior keeps its parameter so near that a parabola serves, with no cross terms.
_NEAR_DEGREE = 2


class Emulator:
    """The matter's power and the background, as polynomials in the cosmological parameters.

    It is exact at the projection's own cosmology. The power is interpolated at σ8 = 1 and then
    scaled, so with the response "scaling" σ8 needs no nodes. `power_of` computes it at a node.
    """

    def __init__(
        self,
        projection: Projection,
        power_of: Callable[[Projection], Power],
        parameters: Sequence[str],
        sigma8_response: str,
    ) -> None:
        cosmology = projection.survey.cosmology
        varied = list(COSMOLOGICAL_PARAMETERS)
        if sigma8_response == "camb":
            varied.append("sigma8")
        self._names = [name for name in varied if name in parameters]
        self._ranges = [range_of(projection.survey, name) for name in self._names]
        self._is_near = [name in projection.survey.default_priors for name in self._names]
        exponents = itertools.product(range(len(_NODES)), repeat=len(self._names))
        self._exponents = np.array([*filter(self._is_kept, exponents)], int)
        terms, powers, backgrounds = [], [], []
        with progress("Computing spectra to interpolate", len(self._exponents)) as advance:
            for nodes in _NODES[self._exponents].tolist():
                survey = projection.survey
                for name, node, is_near in zip(self._names, nodes, self._is_near, strict=True):
                    if is_near:
                        value = getattr(cosmology, name) + node * Parameter.named(name).step
                    else:
                        value = value_at(cosmology, name, node)
                    survey = survey.with_value(name, value)
                terms.append(self._monomials(dict(survey.cosmology)))
                backgrounds.append(universe(survey.cosmology))
                power = power_of(projection.varied(survey, backgrounds[-1]))
                powers.append(power.scaled(survey.cosmology.sigma8**-2))
                advance(1)
        self._inverse = np.linalg.inv(terms)
        self._background, self._powers = Background.blender(backgrounds), powers
        self._tables = {
            name: np.stack([getattr(power, name) for power in powers]) for name in powers[0].tables
        }
        self._latest: tuple[Cosmology, Background, Power] | None = None

    def _is_kept(self, exponents: Sequence[int]) -> bool:
        if near := np.dot(exponents, self._is_near):
            return bool(near == sum(exponents) <= _NEAR_DEGREE)
        others = np.dot(exponents, [name not in FACTORS for name in self._names])
        return sum(exponents) <= (_OTHER_DEGREE if others else _MAIN_DEGREE)

    def _monomials(self, values: Mapping[str, Array | float]) -> Array:
        """Return the polynomial's terms, (..., terms). Each parameter's range becomes -1 to 1."""
        terms = np.ones(len(self._exponents))
        for name, ends, exponents in zip(self._names, self._ranges, self._exponents.T, strict=True):
            value = np.asarray(np.clip(values[name], *ends) if name == "sigma8" else values[name])
            low, high = ends
            if name in FACTORS:
                low, high, value = np.log(low), np.log(high), np.log(value)
            place = (2 * value - low - high) / (high - low)
            raised = np.vander(np.ravel(place), len(_NODES), increasing=True)[:, exponents]
            terms = terms * raised.reshape(*np.shape(place), -1)
        return terms

    def __call__(self, cosmology: Cosmology) -> tuple[Background, Power]:
        """Return the background and the power of a cosmology.

        Beyond its range, σ8 scales the spectrum at the end of that range as σ8².
        """
        if self._latest is None or self._latest[0] != cosmology:
            shares = self._monomials(dict(cosmology)) @ self._inverse
            tables = {name: np.tensordot(shares, table, 1) for name, table in self._tables.items()}
            power = replace(self._powers[0], **tables).scaled(cosmology.sigma8**2)
            self._latest = cosmology, self._background(shares), power
        return self._latest[1:]

    def components(self) -> list[Power]:
        """Return fixed powers whose sum, with `factors`, is the power at any σ8.

        They are each node's part that goes as σ8², and then any loops, which go as σ8⁴.
        """
        linear = [replace(power, loops=0 * power.loops) for power in self._powers]
        with_loops = [power for power in self._powers if power.loops.size]
        loops = [replace(power.scaled(0), loops=power.loops) for power in with_loops]
        return [*linear, *loops]

    def factors(self, sigma8: Array) -> Array:
        """Return the factors on the components, (..., components), if σ8 alone is varied."""
        variance = sigma8[..., None] ** 2
        linear = self._monomials({"sigma8": abs(sigma8)}) @ self._inverse * variance
        has_loops = self._powers[0].loops.size
        return np.asarray(np.concatenate([linear, linear * variance], -1) if has_loops else linear)


def hartlap_factor(samples: int, size: int) -> float:
    """Return (N - 1) / (N - n - 2), for a covariance of n numbers from N samples.

    It is the factor on that covariance which makes its inverse unbiased (Hartlap et al. 2007).
    """
    return (samples - 1) / (samples - size - 2)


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
        without_hartlap = chi2 * hartlap_factor(count, len(self.data))
        return float(fdtrc(dof, count - dof, without_hartlap * (count - dof) / dof / (count - 1)))

    def take(self, values: Array) -> Array:
        """Return the numbers that values (observables, points) give."""
        points = values.ravel()[self.points]
        return np.asarray(points if self.weights is None else points @ self.weights)

    def with_faults(self, faults: Array) -> "Dataset":
        """Return it marginalised over templates (n, observables, points) with priors of 0 ± 1."""
        changes = np.reshape([self.take(fault) for fault in faults], (len(faults), len(self.data)))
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

    def compressed_for(self, names: Sequence[str], problem: LinearProblem) -> "Dataset":
        """Return one number for each of some parameters, given the fit as a linear problem.

        The weights are C⁻¹ ∂μ/∂θ, eq. 9 of Ruggeri & Blake, scaled for unit variances. The other
        parameters' priors are part of C. A number that the others already give is left out.
        """
        uninflated = replace(problem, covariance=self.covariance[None])
        (weights,) = uninflated.without_priors(names).weights(names)
        whitened = cholesky(self.covariance).T @ weights
        sizes = np.linalg.norm(whitened, axis=0)
        kept = independent_columns(ratio(whitened, sizes), _LEAST_NEW)
        return self.compressed(ratio(weights, sizes)[:, kept])


def _values_and_ranges(survey: Survey, parameters: Sequence[str]) -> Array:
    """Return each parameter's fiducial, lowest and highest value: (3, parameters)."""
    return np.transpose([(survey.value(name), *range_of(survey, name)) for name in parameters])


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
        self.survey = survey.moved(parameters, 0)
        self.projection = projection_of(self.survey)
        self._emulator = Emulator(self.projection, bins.power, parameters, sigma8_response)
        self.parameters = list(parameters)
        self.fiducial, self.lows, self.highs = _values_and_ranges(self.survey, parameters)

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
        wide = copy.copy(self)
        wide.parameters = self.survey.in_wide_bin(self.parameters)
        wide.fiducial, wide.lows, wide.highs = _values_and_ranges(self.survey, wide.parameters)
        return wide

    def with_pivot(self, z: float) -> "Model":
        """Return the model in which `sigma8_slope` has no effect at this redshift."""
        moved = copy.copy(self)
        moved.survey = replace(self.survey, slope_pivot=z)
        return moved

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

    def _at_values(self, values: Mapping[str, float]) -> tuple[Projection, Power]:
        survey = self.survey.with_values(values)
        background, power = self._emulator(survey.cosmology)
        return self.projection.varied(survey, background), power

    def predict(self, dataset: Dataset, theta: Array) -> Array:
        """Return the expected numbers, from interpolated spectra."""
        return dataset.take(dataset.observables.of(*self._at_values(self.values(theta))))

    def jacobian(self, dataset: Dataset, theta: Array) -> Array:
        """Return the derivatives (n, parameters)."""
        of_kernels = [name for name in self.parameters if Parameter.named(name).role != "matter"]
        derivatives = dataset.observables.derivatives(
            *self._at_values(self.values(theta)), of_kernels
        )
        columns = []
        for name, unit in zip(self.parameters, np.eye(len(theta)), strict=True):
            if name in derivatives:
                columns.append(dataset.take(derivatives[name]))
            else:
                step = Parameter.named(name).step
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
        """Return one number for each of some parameters, which loses nothing near `theta`."""
        return whole.compressed_for(names, self.linearised(whole, theta))

    def faults(self, observables: Observables, biases: Mapping[str, float]) -> Array:
        """Return the `pair_faults` that a fit allows for, at some or the fiducial biases."""
        projection, power = self._at_values(biases)
        return pair_faults(projection, observables, self.bins, power)

    def interpolation_error(self, dataset: Dataset, theta: Array) -> Array:
        """Return what CAMB's own spectrum would add to the interpolated numbers near `theta`."""
        # Rounded, so that nearby fits share one CAMB run.
        values = self.values(theta)
        for name in {"sigma8", "omega_m"} & {*values}:
            values[name] = round(float(np.clip(values[name], *Parameter.named(name).limits)), 2)
        theta, survey = np.array([*values.values()]), self.survey.with_values(values)
        scale = 1.0
        if self.sigma8_response == "scaling":
            scale = (survey.cosmology.sigma8 / self.survey.cosmology.sigma8) ** 2
            survey = survey.with_value("sigma8", self.survey.cosmology.sigma8)
        projection = self.projection.varied(survey, universe(survey.cosmology))
        power = self.bins.power(projection).scaled(scale)
        direct = dataset.take(dataset.observables.of(projection, power))
        return np.asarray(direct - self.predict(dataset, theta))


def is_common(name: str) -> bool:
    """Return whether a parameter is one of the cosmology or of the sources."""
    return Parameter.named(name).role in ("matter", "sources")


def _named(name: str, run: str) -> str:
    return name if is_common(name) else f"{name}_{run}"


def parameters_of_run(names: Sequence[str], run: str) -> list[str]:
    """Return those of a joint fit's parameters that one run has. A stored fit has only names."""
    return [name for name in names if _named(name.removesuffix(f"_{run}"), run) == name]


@dataclass(frozen=True)
class JointDataset(Dataset):
    """Several runs' independent numbers, one after another. Only `parts` can take values."""

    parts: tuple[Dataset, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Dataset]) -> Self:
        """Join some. Each keeps its own factor for the noise of its covariance."""
        sizes = [len(part.data) for part in parts]
        inflation = float(np.average([part.inflation for part in parts], weights=sizes))
        covariance = block_diag(*(part.covariance * part.inflation / inflation for part in parts))
        data = np.concatenate([part.data for part in parts])
        return cls(
            parts[0].observables, np.zeros(0), None, data, covariance, inflation, parts=(*parts,)
        )


class JointModel(Model):
    """The runs' models by name. A run's own parameters end in that name, as in bias_bin1_lrg.

    Its `survey` is the first run's, with the priors of all.
    """

    def __init__(self, runs: Mapping[str, Model]) -> None:
        self.runs, first = runs, next(iter(runs.values()))
        by_run = [[_named(name, run) for name in model.parameters] for run, model in runs.items()]
        names = dict.fromkeys(itertools.chain(*by_run))
        self.parameters = sorted(names, key=lambda name: (name != "sigma8", not is_common(name)))
        self._indices = [[*map(self.parameters.index, of_run)] for of_run in by_run]
        self.fiducial = self._gathered([model.fiducial for model in runs.values()])
        self.lows = self._gathered([model.lows for model in runs.values()])
        self.highs = self._gathered([model.highs for model in runs.values()])
        priors: Priors = {}
        defaults = []
        for run, model in runs.items():
            priors |= {_named(name, run): prior for name, prior in model.survey.priors.items()}
            defaults += [_named(name, run) for name in model.survey.default_priors]
        self.survey = replace(
            first.survey, priors=priors, default_priors=(*dict.fromkeys(defaults),)
        )
        self.sigma8_response = first.sigma8_response

    def _gathered(self, by_run: Sequence[Array]) -> Array:
        """Return one value for each parameter, from the values of each run's parameters."""
        whole = np.zeros(len(self.parameters))
        for indices, values in zip(self._indices, by_run, strict=True):
            whole[indices] = values
        return whole

    def values_of(self, run: str, values: Mapping[str, float]) -> dict[str, float]:
        names = self.runs[run].survey.parameters
        return {name: values[_named(name, run)] for name in names if _named(name, run) in values}

    def theta(self, values: Mapping[str, float]) -> Array:
        return self._gathered(
            [model.theta(self.values_of(run, values)) for run, model in self.runs.items()]
        )

    def with_pivot(self, z: float) -> Model:
        return JointModel({run: model.with_pivot(z) for run, model in self.runs.items()})

    def in_wide_bin(self) -> Model:
        return JointModel({run: model.in_wide_bin() for run, model in self.runs.items()})

    def parts(self, dataset: Dataset) -> list[tuple[Model, Dataset]]:
        return list(zip(self.runs.values(), cast(JointDataset, dataset).parts, strict=True))

    def _split(self, dataset: Dataset, theta: Array) -> list[tuple[Model, Dataset, Array]]:
        """Return each run's model, numbers and parameter values."""
        parts = zip(self.parts(dataset), self._indices, strict=True)
        return [(model, part, theta[indices]) for (model, part), indices in parts]

    def predict(self, dataset: Dataset, theta: Array) -> Array:
        runs = self._split(dataset, theta)
        return np.hstack([model.predict(part, values) for model, part, values in runs])

    def jacobian(self, dataset: Dataset, theta: Array) -> Array:
        runs = zip(self._split(dataset, theta), self._indices, strict=True)
        columns = np.eye(len(theta))
        return np.vstack(
            [
                model.jacobian(part, values) @ columns[indices]
                for (model, part, values), indices in runs
            ]
        )

    def interpolation_error(self, dataset: Dataset, theta: Array) -> Array:
        runs = self._split(dataset, theta)
        return np.hstack([model.interpolation_error(part, values) for model, part, values in runs])

    def omissions(self, dataset: Dataset) -> dict[str, Change]:
        by_run = [model.omissions(part) for model, part in self.parts(dataset)]

        def change(key: str, theta: Array) -> Array:
            runs = zip(by_run, self._split(dataset, theta), strict=True)
            return np.hstack(
                [
                    changes[key](values) if key in changes else np.zeros_like(part.data)
                    for changes, (_, part, values) in runs
                ]
            )

        return {key: partial(change, key) for changes in by_run for key in changes}

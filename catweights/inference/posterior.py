"""Fitting any parameters, with their priors, to a Gaussian data vector, and the result.

The interval of σ8 from the profile of χ², for a fit too weak for its error to describe it.

σ8 goes as the lensing over the root of the clustering, so χ² is far from a parabola. Cosmic shear
is also part of the noise: a covariance made at a low best fit is too small for the true σ8, and
would rule that out. So each value is tested with the covariance that it implies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import least_squares

from catweights.base.arrays import Array
from catweights.base.messages import InputError
from catweights.config.model import (
    AMPLITUDES,
    COSMOLOGICAL_PARAMETERS,
    Parameter,
    Priors,
)
from catweights.config.values import Effects
from catweights.health.findings import HealthFinding
from catweights.inference.model import Dataset, Model
from catweights.probes import Statistic
from catweights.theory.survey import Survey
from catweights.weights.compression import cholesky, degenerate_parameters, marginal_errors

FORMAT = 2


@dataclass(frozen=True)
class Fit:
    """One analysis's best parameters, their errors and covariance, and the goodness of fit."""

    best: Array
    error: Array
    covariance: Array
    chi2: float
    dof: int
    p_value: float
    derived: dict[str, Array]

    @property
    def is_poor(self) -> bool:
        """Whether a sound model gives so large a χ² less than once in 1,000."""
        return self.p_value < 0.001


def s8_of(sigma8: float, omega_m: float) -> float:
    """Return S8 = σ8 √(Ω_m / 0.3)."""
    return float(sigma8 * (omega_m / 0.3) ** 0.5)


def summarised(
    survey: Survey,
    parameters: Sequence[str],
    best: Array,
    fisher: Array,
    chi2: float,
    dof: int,
    p_value: float,
) -> Fit:
    """Return a fit with its errors, and with S8 if σ8 is free."""
    errors, covariance = marginal_errors(fisher, parameters), np.linalg.inv(fisher)
    derived = {}
    if "sigma8" in parameters:
        cosmology = survey.with_values(dict(zip(parameters, best, strict=True))).cosmology
        s8 = s8_of(cosmology.sigma8, cosmology.omega_m)
        slopes = {"sigma8": s8 / cosmology.sigma8, "omega_m": s8 / cosmology.omega_m / 2}
        gradient = np.array([slopes.get(name, 0) for name in parameters])
        derived["S8"] = np.array([s8, np.sqrt(gradient @ covariance @ gradient)])
    return Fit(best, errors, covariance, chi2, dof, p_value, derived)


def with_products(fit: Fit, parameters: Sequence[str], sigma8: float, statistic: Statistic) -> Fit:
    """Add what one statistic measures: bσ8 from clustering, or bσ8² from lensing.

    The fit is of the biases, at the fiducial σ8.
    """
    factor, ending = (sigma8, "sigma8") if statistic.lenses == 2 else (sigma8**2, "sigma8_squared")
    products = {
        f"{name}_{ending}": factor * np.array([best, error])
        for name, best, error in zip(parameters, fit.best, fit.error, strict=True)
        if Parameter.named(name).is_bias_amplitude
    }
    return replace(fit, derived=fit.derived | products)


def headline(parameters: Sequence[str]) -> int:
    """Return the place of the parameter that a fit is for: σ8, or else the first."""
    return parameters.index("sigma8") if "sigma8" in parameters else 0


def errors_from_priors(fit: Fit, parameters: Sequence[str], priors: Priors) -> dict[str, float]:
    """Return the part of the headline parameter's error that each prior's width causes.

    With the priors' precision P, the covariance is C = C (F_data + P) C. So a prior of width s on
    parameter k adds (C₀ₖ / s)² to the variance, and the rest is the noise of the data.
    """
    return {
        name: float(abs(covariance) / priors[name][1])
        for name, covariance in zip(parameters, fit.covariance[headline(parameters)], strict=True)
        if name in priors
    }


@dataclass(frozen=True)
class Refusal:
    """Why an analysis could not be fitted."""

    refused: str


@dataclass(frozen=True)
class FitRecord(Fit):
    """What fit.json holds: the compressed fit, beside the other analyses and the options.

    With one number for each parameter, the compressed χ² says nothing. So the goodness of fit at
    the top is that of `whole_vector`, the fit of all that was compressed.
    """

    format: int
    parameters: list[str]
    data_covariance: str
    sigma8_response: str
    bias_z_pivot: float
    analyses: dict[str, Fit | Refusal]
    omitted: dict[str, float]
    model: Effects
    priors: Priors
    default_priors: list[str]
    error_from_priors: dict[str, float]
    fixed_omega_m: float | None
    whole_vector: Fit
    numbers: dict[str, int]
    slope_pivot: float | None
    slice_pairs: bool = False
    notes: list[str] = field(default_factory=list)
    accepted: list[str] = field(default_factory=list)
    bins_kept: dict[str, Array] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    partly_analytic: bool = False
    boost: bool = False
    blinded: bool = False
    bin_names: dict[str, list[str]] = field(default_factory=dict)
    health: list[HealthFinding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    statistics: str = "angular"
    result: str = "compressed"
    sigma8_interval: dict[str, Array] | None = None
    runs: dict[str, Effects] = field(default_factory=dict)

    @property
    def bin_key(self) -> list[str]:
        """A sentence each on which of a published file's lens and source bins has which number."""
        return [
            f"The bins of the {kind} are "
            + ", ".join(f"{number} = {name}" for number, name in enumerate(names, 1))
            + "."
            for kind, names in self.bin_names.items()
            if names
        ]

    @property
    def fitted(self) -> dict[str, Fit]:
        """The analyses that were not refused."""
        return {name: each for name, each in self.analyses.items() if isinstance(each, Fit)}


_EDGE_SIGMAS = 2.0
WIDEST_SIGMA8 = (0.02, 10.0)
_WEAK_SIGNAL = (
    "the signal is too weak or has the wrong sign: look at report.html, and check [sources] "
    "flip_e1 and flip_e2"
)


class Posterior:
    """χ² of a dataset and of the priors.

    Attributes:
        lows, highs: the values that a fit may reach.
    """

    def __init__(self, model: Model, dataset: Dataset) -> None:
        self.model, self.dataset = model, dataset
        self._whitening = np.linalg.inv(cholesky(dataset.covariance * dataset.inflation))
        self._prior = np.diag(np.sqrt(model.survey.precision_of(model.parameters)))
        self.lows, self.highs = model.lows.copy(), model.highs.copy()
        # The spectrum can be continued to any σ8.
        if "sigma8" in model.parameters:
            index = model.parameters.index("sigma8")
            self.lows[index], self.highs[index] = WIDEST_SIGMA8
        # One slice with too few galaxies to show their clustering must not cost the fit.
        is_vital = ~np.isin(model.parameters, model.survey.slice_biases(model.parameters))
        self._margins = np.where(is_vital, 1e-3 * (self.highs - self.lows), -1)

    def is_at_edge(self, theta: Array) -> bool:
        """Return whether some parameters have reached the end of their ranges."""
        return bool(self._near_edges("", theta, self._margins, "at"))

    def residuals(self, theta: Array, taken_off: Array | float = 0.0) -> Array:
        """Return the model less the data, in units in which its square is χ²."""
        model = self.model.predict(self.dataset, theta)
        return np.asarray(self._whitening @ (model + taken_off - self.dataset.data))

    def _with_priors(self, theta: Array, taken_off: Array | float) -> Array:
        return np.append(
            self.residuals(theta, taken_off), self._prior @ (theta - self.model.fiducial)
        )

    def _jacobian(self, theta: Array) -> Array:
        return np.vstack([self._whitening @ self.model.jacobian(self.dataset, theta), self._prior])

    def chi2(self, theta: Array) -> float:
        """Return χ² with the priors, in the units of the errors."""
        return float(np.sum(self._with_priors(theta, 0.0) ** 2))

    def marginal_chi2(self, theta: Array, is_open: Array) -> float:
        """Return -2 ln L of the data alone, integrated over the priors of some parameters.

        Those are at their means in `theta`. The model is taken as linear in them, so with their
        whitened slopes J in units of the priors, the residuals have the covariance 1 + J Jᵀ.
        """
        residuals = self.residuals(theta)
        if not is_open.any():
            return float(residuals @ residuals)
        slopes = self._jacobian(theta)[: len(residuals), is_open] / np.diag(self._prior)[is_open]
        precision, pull = np.eye(is_open.sum()) + slopes.T @ slopes, residuals @ slopes
        explained = pull @ np.linalg.solve(precision, pull)
        return float(residuals @ residuals - explained + np.linalg.slogdet(precision)[1])

    def peak(
        self,
        start: Array,
        taken_off: Array | float = 0.0,
        fixed: int | None = None,
        is_rough: bool = False,
    ) -> Array:
        """Return the best parameters within their ranges, for the data less `taken_off`.

        One parameter, given by its index, may stay at its start. A rough peak serves where only
        its χ² is wanted, to about 0.01.
        """
        start, is_free = np.clip(start, self.lows, self.highs), np.arange(len(start)) != fixed

        def whole(free: Array) -> Array:
            theta = start.copy()
            theta[is_free] = free
            return theta

        if not is_free.any():
            return start
        found = least_squares(
            lambda free: self._with_priors(whole(free), taken_off),
            start[is_free],
            lambda free: self._jacobian(whole(free))[:, is_free],
            (self.lows[is_free], self.highs[is_free]),
            x_scale="jac",
            ftol=1e-3 if is_rough else 1e-7,
            xtol=1e-4,
        )
        return whole(found.x)

    def fit(self, name: str, start: Array | None = None) -> Fit:
        """Return the best fit, or refuse by name the parameters that the data do not constrain."""
        model = self.model
        self.require_constrained(name, model.fiducial)
        theta = self.peak(model.fiducial if start is None else start)
        if problems := self._near_edges(name, theta, self._margins, "at"):
            raise InputError(problems[0])
        return self.summary(theta, self.require_constrained(name, theta))

    def summary(self, theta: Array, fisher: Array) -> Fit:
        """Return the fit at a peak, with its goodness."""
        model, dataset = self.model, self.dataset
        residuals = self._with_priors(theta, 0.0)
        residuals[: len(dataset.data)] *= np.sqrt(dataset.inflation)
        dof = len(dataset.data) - np.count_nonzero(np.diag(self._prior) == 0)
        chi2 = float(residuals @ residuals)
        p_value = dataset.p_value(chi2, int(dof))
        return summarised(model.survey, model.parameters, theta, fisher, chi2, int(dof), p_value)

    def require_constrained(self, name: str, theta: Array) -> Array:
        """Return the Fisher matrix, unless an error is as large as its parameter's range."""
        model, fisher = self.model, self.model.linearised(self.dataset, theta).fisher
        loose = degenerate_parameters(fisher, model.parameters)
        if not loose:
            errors = marginal_errors(fisher, model.parameters)
            is_loose = errors > (self.highs - self.lows) / 2
            loose = [each for each, flag in zip(model.parameters, is_loose, strict=True) if flag]
        if loose:
            columns = ", or add them to [weights] parameters" * name.startswith("weighted")
            raise InputError(
                f"The {name} data do not constrain {', '.join(loose)}. Fit fewer parameters, or "
                f"give these a prior in [priors]{columns}."
            )
        return fisher

    def edge_warnings(self, name: str, fit: Fit) -> list[str]:
        """Return a warning for each parameter but a slice's own whose errors leave its range."""
        margins = np.where(self._margins > 0, _EDGE_SIGMAS * fit.error, -1)
        return self._near_edges(name, fit.best, margins, "within 2σ of")

    def _near_edges(self, name: str, theta: Array, margins: Array, how_near: str) -> list[str]:
        problems = []
        for index in np.flatnonzero(np.minimum(theta - self.lows, self.highs - theta) < margins):
            parameter = self.model.parameters[index]
            mend = "Give it a prior"
            if parameter in COSMOLOGICAL_PARAMETERS:
                mend += ", or move [cosmology] towards it"
            if parameter in AMPLITUDES:
                mend += f". Otherwise {_WEAK_SIGNAL}"
            problems.append(
                f"In the {name} fit, {parameter} = {theta[index]:.3g} is {how_near} the edge of "
                f"its range, {self.lows[index]:.3g} to {self.highs[index]:.3g}. {mend}."
            )
        return problems


Intervals = dict[str, Array]
"""The ends of the intervals that hold the truth with a chance of "68" and of "95" per cent."""

# The error over the best fit. Below this the ends are within a fifth of an error of best ± error.
_WEAK = 0.12
_LEVELS = {"68": 1.0, "95": 1.96}
# In errors from the best fit, outwards until the wider interval is closed.
_TRIED = np.array([-1, -1.8, -2.6, -4]), np.array([1, 2, 3.5, 6])
_ANCHORS = np.array([0.4, 0.8, 1.5])


def sigma8_intervals(
    posterior: Posterior, fit: Fit, covariance_at: Callable[[Array], Array] | None
) -> Intervals | None:
    """Return those of a weak fit. `covariance_at` takes parameters, if it depends on them."""
    model = posterior.model
    if "sigma8" not in model.parameters:
        return None
    index = model.parameters.index("sigma8")
    if (error := fit.error[index]) < _WEAK * (best := fit.best[index]):
        return None
    is_bias = np.array([Parameter.named(name).role == "bias" for name in model.parameters])

    def moved(sigma8: float) -> Array:
        """The clustering fixes the product of σ8 and the bias."""
        theta = fit.best * np.where(is_bias, best / sigma8, 1)
        theta[index] = sigma8
        return np.asarray(theta)

    anchored = covariance_at and BarycentricInterpolator(
        _ANCHORS, [covariance_at(moved(each)) for each in _ANCHORS]
    )

    def sigmas_at(sigma8: float) -> float:
        own, peak = posterior, fit.best
        if anchored:
            covariance = anchored(np.clip(sigma8, _ANCHORS[0], _ANCHORS[-1]))
            own = Posterior(model, replace(posterior.dataset, covariance=covariance))
            peak = own.peak(peak, is_rough=True)
        excess = own.chi2(own.peak(moved(sigma8), fixed=index, is_rough=True)) - own.chi2(peak)
        return float(np.sign(sigma8 - peak[index]) * np.sqrt(max(excess, 0)))

    found: dict[float, float] = {}
    for steps in _TRIED:
        for sigma8 in np.clip(best + error * steps, posterior.lows[index], posterior.highs[index]):
            found[sigma8] = sigmas_at(sigma8)
            if abs(found[sigma8]) > _LEVELS["95"]:
                break
    tried = sorted(found)
    sigmas = np.maximum.accumulate([found[sigma8] for sigma8 in tried])
    # A side that the tried values do not close reaches the end of the range.
    ends = {"left": posterior.lows[index], "right": posterior.highs[index]}
    return {key: np.interp([-each, each], sigmas, tried, **ends) for key, each in _LEVELS.items()}

"""From χ² to a result: the minimiser, the posterior, the intervals of a weak fit, and fit.json."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from catweights.base.arrays import Array, ratio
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
from catweights.weights.compression import cholesky, degenerate_parameters, marginal_errors

FORMAT = 2
ANALYSIS_NAMES = {
    "compressed": "compressed",
    "uncompressed": "tomographic",
    "weighted_wide": "wide bin",
    "unweighted_wide": "unweighted wide bin",
}
"""How all text calls each analysis, by its key in fit.json."""


def analysis_names(covariance: str) -> dict[str, str]:
    """Return those for a kind of covariance. A published vector is fitted with any pairs it has."""
    return ANALYSIS_NAMES | ({"uncompressed": "whole vector"} if covariance == "published" else {})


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
    analytic_comparisons: list[str] = field(default_factory=list)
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
        return {name: fit for name, fit in self.analyses.items() if isinstance(fit, Fit)}


SETTLED_CHI2 = 1e-6
"""A fit ends when a step would lower χ² by less than this, which is a move of 0.001σ."""
ROUGH_CHI2 = 1e-3
"""The same, where only the least χ² is wanted, to about 0.01."""
# Eigenvalues of a Fisher matrix that is scaled to a unit diagonal.
_DEGENERATE, _LEAST_DAMPING = 1e-12, 1e-6


def minimise(
    residuals: Callable[[Array, Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    limits: tuple[Array | float, Array | float] = (-np.inf, np.inf),
    settled: float = SETTLED_CHI2,
    most_steps: int = 200,
) -> tuple[Array, Array]:
    """Minimise χ² = r·r for many data vectors at once, by the method of Levenberg and Marquardt.

    Each step solves (JᵀJ + λ D²) δθ = -Jᵀr, where D holds the largest norms that the columns of J
    have had. The damping λ starts at 0, and grows where χ² falls by less than was expected. SciPy's
    solvers take one vector at a time, which is too slow for a forecast's realisations.

    Args:
        residuals: gives r, (k, n), for parameters (k, p) and the indices of k of the vectors.
        jacobian: gives J = ∂r/∂θ, (k, n, p), for parameters (k, p).
        start: the first parameters of each vector, (vectors, p).
        limits: the lowest and the highest parameters. One whose limits are equal is fixed.
        settled: the gain in χ² below which a fit ends.
        most_steps: after so many, a fit ends wherever it is.

    Returns:
        The best parameters, (vectors, p), and whether each is a minimum, (vectors,).
    """
    theta, rows = np.clip(start, *limits).astype(float), np.arange(len(start))
    offsets, derivatives = residuals(theta, rows), jacobian(theta)
    norms, damping, remaining = np.zeros_like(theta), np.zeros(len(theta)), np.zeros(len(theta))
    for _ in range(most_steps):
        norms[rows] = np.maximum(norms[rows], np.linalg.norm(derivatives[rows], axis=1))
        scaled = ratio(derivatives[rows], norms[rows, None])
        is_low, is_high = theta[rows] <= limits[0], theta[rows] >= limits[1]
        # A parameter stays at a limit if the gradient, or else the step, points beyond it.
        step = -np.einsum("knp,kn->kp", scaled, offsets[rows])
        is_free = np.ones(step.shape, bool)
        for _ in range(2 if np.any(is_low | is_high) else 1):
            is_free &= ~((is_low & (step <= 0)) | (is_high & (step >= 0)))
            step, expected, remaining[rows], weakest = _damped_step(
                scaled * is_free[:, None], offsets[rows], damping[rows]
            )
        trial = np.clip(theta[rows] + ratio(step * is_free, norms[rows]), *limits)
        trial_offsets = residuals(trial, rows)
        gain = np.sum(offsets[rows] ** 2 - trial_offsets**2, axis=1)

        is_better, goes_on = gain > 0, expected >= settled
        theta[rows[is_better]] = trial[is_better]
        offsets[rows[is_better]] = trial_offsets[is_better]
        damping[rows] = np.select(
            [gain > expected / 2, gain > expected / 4],
            [damping[rows] / 3, damping[rows]],
            np.maximum(4 * damping[rows], weakest),
        )
        if len(moved := rows[is_better & goes_on]):
            derivatives[moved] = jacobian(theta[moved])
        if not len(rows := rows[goes_on]):
            break
    # A fit that runs away along a valley also ends, but an undamped step would still gain much.
    return theta, remaining < 100 * settled


def _damped_step(
    derivatives: Array, offsets: Array, damping: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the step, its gain in χ², the gain without damping, and the least eigenvalue of JᵀJ.

    Nothing moves along a degeneracy.
    """
    curvatures, axes = np.linalg.eigh(derivatives.swapaxes(1, 2) @ derivatives)
    curvatures[curvatures < _DEGENERATE] = np.inf
    downhill = -(offsets[:, None] @ derivatives @ axes)[:, 0]
    along_axes = downhill / (curvatures + damping[:, None])
    step = np.einsum("kpa,ka->kp", axes, along_axes)
    gain, undamped = np.sum(downhill * along_axes, axis=1), np.sum(downhill**2 / curvatures, axis=1)
    return step, gain, undamped, np.clip(curvatures.min(axis=1), _LEAST_DAMPING, 1)


_MOST_STEPS = 500
# A refit that settles takes a few steps. One that needs more is crawling along a valley.
_REFIT_CHI2, _REFIT_STEPS = 1e-4, 30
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
        # The Jacobian is most of a fit's cost, and many refits start from one best fit.
        self._remembered = lru_cache(maxsize=32)(self._whitened_jacobian)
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

    def _whitened_jacobian(self, *theta: float) -> Array:
        of_data = self._whitening @ self.model.jacobian(self.dataset, np.array(theta))
        return np.vstack([of_data, self._prior])

    def _jacobian(self, theta: Array) -> Array:
        return self._remembered(*theta.tolist())

    def fisher(self, theta: Array) -> Array:
        """Return the Fisher matrix of the data and the priors: (parameters, parameters)."""
        jacobian = self._jacobian(theta)
        return np.asarray(jacobian.T @ jacobian)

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

    def peak(self, start: Array, fixed: int | None = None, settled: float = SETTLED_CHI2) -> Array:
        """Return the best parameters within their ranges. One, by its index, may stay fixed."""
        is_fixed = np.arange(len(start)) == fixed
        start = np.clip(start, self.lows, self.highs)
        limits = np.where(is_fixed, start, self.lows), np.where(is_fixed, start, self.highs)
        return self._minimise(start, 0.0, limits, settled, _MOST_STEPS)[0]

    def refit(self, start: Array, taken_off: Array) -> Array | None:
        """Return the peak for the data less some change, to 0.01σ, or None if it runs away."""
        limits = self.lows, self.highs
        theta, is_found = self._minimise(start, taken_off, limits, _REFIT_CHI2, _REFIT_STEPS)
        return theta if is_found else None

    def _minimise(
        self,
        start: Array,
        taken_off: Array | float,
        limits: tuple[Array, Array],
        settled: float,
        most_steps: int,
    ) -> tuple[Array, bool]:
        (theta,), (is_found,) = minimise(
            lambda theta, _: self._with_priors(theta[0], taken_off)[None],
            lambda theta: np.array([self._jacobian(theta[0])]),
            start[None],
            limits,
            settled,
            most_steps,
        )
        return theta, is_found

    def fit(self, name: str, start: Array | None = None, other_mend: str = "") -> Fit:
        """Return the best fit, or refuse by name the parameters that the data do not constrain."""
        fiducial = self.model.fiducial
        self.require_constrained(name, self.fisher(fiducial), other_mend)
        theta = self.peak(fiducial if start is None else start)
        if problems := self._near_edges(name, theta, self._margins, "at"):
            raise InputError(problems[0])
        self.require_constrained(name, self.fisher(theta), other_mend)
        return self.summary(theta)

    def summary(self, theta: Array) -> Fit:
        """Return the fit at a peak, with its errors and its goodness."""
        model, dataset, fisher = self.model, self.dataset, self.fisher(theta)
        errors, covariance = marginal_errors(fisher, model.parameters), np.linalg.inv(fisher)
        residuals = self._with_priors(theta, 0.0)
        # The inflation widens the parameters' errors, and is no part of the goodness of fit.
        residuals[: len(dataset.data)] *= np.sqrt(dataset.inflation)
        chi2 = float(residuals @ residuals)
        dof = len(dataset.data) - int(np.count_nonzero(np.diag(self._prior) == 0))
        derived = {"S8": self._s8(theta, covariance)} if "sigma8" in model.parameters else {}
        return Fit(theta, errors, covariance, chi2, dof, dataset.p_value(chi2, dof), derived)

    def _s8(self, theta: Array, covariance: Array) -> Array:
        """Return S8 and its error, to first order."""
        cosmology = self.model.survey.with_values(self.model.values(theta)).cosmology
        s8 = s8_of(cosmology.sigma8, cosmology.omega_m)
        derivatives = {"sigma8": s8 / cosmology.sigma8, "omega_m": s8 / cosmology.omega_m / 2}
        gradient = np.array([derivatives.get(name, 0) for name in self.model.parameters])
        return np.array([s8, np.sqrt(gradient @ covariance @ gradient)])

    def require_constrained(self, name: str, fisher: Array, other_mend: str = "") -> None:
        """Refuse a Fisher matrix that is singular, or gives an error as large as a range."""
        parameters = self.model.parameters
        loose = degenerate_parameters(fisher, parameters)
        if not loose:
            is_loose = marginal_errors(fisher, parameters) > (self.highs - self.lows) / 2
            loose = [parameters[index] for index in np.flatnonzero(is_loose)]
        if loose:
            raise InputError(
                f"The {name} data do not constrain {', '.join(loose)}. Fit fewer parameters, or "
                f"give these a prior in [priors]{other_mend}."
            )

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
    """Return the intervals of σ8 from the profile of χ², if the fit is too weak for its error.

    σ8 goes as the lensing over the root of the clustering, so χ² is far from a parabola. Cosmic
    shear is also part of the noise: a covariance made at a low best fit is too small for the true
    σ8, and would rule that out. So each value is tested with the covariance that it implies.
    `covariance_at` gives that for some parameters, or is None if it does not depend on them.
    """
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
        _ANCHORS, [covariance_at(moved(anchor)) for anchor in _ANCHORS]
    )

    def sigmas_at(sigma8: float) -> float:
        tested, peak = posterior, fit.best
        if anchored:
            covariance = anchored(np.clip(sigma8, _ANCHORS[0], _ANCHORS[-1]))
            tested = Posterior(model, replace(posterior.dataset, covariance=covariance))
            peak = tested.peak(peak, settled=ROUGH_CHI2)
        profiled = tested.peak(moved(sigma8), fixed=index, settled=ROUGH_CHI2)
        excess = tested.chi2(profiled) - tested.chi2(peak)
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
    return {
        key: np.interp([-level, level], sigmas, tried, **ends) for key, level in _LEVELS.items()
    }

"""Fitting any parameters, with their priors, to a Gaussian data vector."""

import numpy as np
from scipy.optimize import least_squares

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.config.model import AMPLITUDES, COSMOLOGICAL_PARAMETERS
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.result import Fit, summarised
from catweights.weights.compression import cholesky, degenerate_parameters, marginal_errors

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
        is_vital = ~np.isin(model.parameters, model.survey.of_each_slice(model.parameters))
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

"""The one way from data vectors to fits."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import log, warn_each
from catweights.config.model import SLOPE
from catweights.health.acceptance import Accept, require_accepted
from catweights.health.findings import Finding
from catweights.inference.fitting import doubts
from catweights.inference.fitting.interval import Intervals, sigma8_intervals
from catweights.inference.fitting.model import Change, Dataset, Model
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import (
    FORMAT,
    Fit,
    FitResults,
    Refusal,
    errors_from_priors,
    with_products,
)
from catweights.inference.omissions import warn_of
from catweights.probes import Statistic
from catweights.theory.slope import PIVOT_ROUNDS, with_uncorrelated_slope

RESULT = "compressed"
# An analytic covariance, and an omitted effect, depend on the parameters, and so follow the fit.
_ROUNDS = 3
# Each round moves the fit by a tenth or less of the last, so one of 0.05σ can be the last.
_SETTLED = 0.05

DatasetAt = Callable[[Mapping[str, float]], Dataset]
"""Gives an analysis's numbers, with their covariance at some parameter values."""


class Fitter:
    """Fits one model to several analyses of the same data.

    The first that can be fitted gives the others their starting point. One that is refused does
    not stop the rest. Those named "..._wide" have one bias.

    Attributes:
        whole: gives the vector that was compressed, which the goodness of fit is from.
        posteriors: of each analysis that has been fitted.
    """

    def __init__(
        self,
        model: Model,
        analyses: Mapping[str, DatasetAt],
        whole: Callable[[], Dataset],
        covariance: str,
        is_modelled: bool = False,
    ) -> None:
        """`is_modelled` says that some of the covariance depends on the parameters."""
        self.is_modelled, self.whole = is_modelled, whole
        self.model, self.analyses, self._covariance = model, analyses, covariance
        self.posteriors: dict[str, Posterior] = {}
        self._own: dict[str, Fit] = {}

    def fit_all(self, alone: Statistic | None = None) -> FitResults:
        """Fit every analysis, with any findings about the fit. `alone` is a sole statistic."""
        if {"sigma8", SLOPE} <= {*self.model.parameters}:
            self._choose_pivot()
        survey, refusals = self.model.survey, {}
        fits: dict[str, Fit] = {}
        for name in self.analyses:
            try:
                fits[name] = self.fit(name, next(iter(fits.values()), None))
            except InputError as error:
                refusals[name] = Refusal(str(error))
        if not fits:
            raise InputError(next(iter(refusals.values())).refused)
        parameters = self.model.parameters
        if alone and "sigma8" not in parameters:
            sigma8 = survey.cosmology.sigma8
            fits = {
                name: with_products(fit, parameters, sigma8, alone) for name, fit in fits.items()
            }
        first, leading = next(iter(fits.items()))
        whole = Posterior(self.model, self.whole())
        peak = whole.peak(leading.best)
        overall = whole.summary(peak, self.model.linearised(whole.dataset, peak).fisher)
        chosen = RESULT if RESULT in fits else first
        words = chosen.replace("_", " ")
        if chosen != RESULT:
            log.warning("The result is that of the %s data. %s", words, refusals[RESULT].refused)
        result = fits[chosen]
        omitted = self.omitted(chosen)
        posterior, own = self.posteriors[chosen], self._own[chosen]
        warn_each(posterior.edge_warnings(words, own))
        parts = self.model.parts(whole.dataset)
        findings = [
            *(finding for part in parts for finding in doubts.scale_findings(*part)),
            *doubts.poor_fit_findings(overall, fits),
            *doubts.rival_findings(whole, overall),
            *doubts.interpolation_findings(posterior, own),
        ]
        warn_of(omitted, survey)
        return FitResults(
            **vars(replace(result, chi2=overall.chi2, dof=overall.dof, p_value=overall.p_value)),
            format=FORMAT,
            parameters=parameters,
            data_covariance=self._covariance,
            sigma8_response=self.model.sigma8_response,
            bias_z_pivot=survey.bias.pivot,
            analyses={name: fits.get(name) or refusals[name] for name in (RESULT, *self.analyses)},
            result=chosen,
            omitted=omitted,
            model=survey.model,
            priors=survey.priors,
            default_priors=[*survey.default_priors],
            error_from_priors=errors_from_priors(result, parameters, survey.priors),
            fixed_omega_m=None if "omega_m" in parameters else survey.cosmology.omega_m,
            whole_vector=overall,
            numbers={name: len(self.posteriors[name].dataset.data) for name in fits}
            | {"whole_vector": len(whole.dataset.data)},
            slope_pivot=survey.growth_pivot if SLOPE in parameters else None,
            health=findings,
            statistics=survey.statistics.name,
        )

    def _choose_pivot(self) -> None:
        """Move the slope's pivot to where the result has it uncorrelated with σ8."""
        model = self.model
        pair = [model.parameters.index(name) for name in ("sigma8", SLOPE)]
        # Several runs must start from one pivot.
        model.move_pivot(model.survey.growth_pivot)
        # A refusal comes again with the fit itself.
        with suppress(InputError):
            for _ in range(PIVOT_ROUNDS):
                fit = self.fit(RESULT)
                covariance = fit.covariance[np.ix_(pair, pair)]
                moved = with_uncorrelated_slope(model.survey, covariance, fit.best[pair[0]])
                model.move_pivot(moved.growth_pivot)

    def intervals(self, name: str) -> Intervals | None:
        """Return those of σ8 in an analysis that has been fitted, if it is weak."""
        posterior = self.posteriors[name]

        def covariance_at(theta: Array) -> Array:
            return self.analyses[name](posterior.model.values(theta)).covariance

        # Each covariance in another cosmology would cost a CAMB run.
        is_followed = self.is_modelled and not self.model.measures_cosmology
        return sigma8_intervals(posterior, self._own[name], covariance_at if is_followed else None)

    def omitted(self, name: str = RESULT) -> dict[str, float]:
        """Return the shift of σ8 from each effect that the model leaves out."""
        if "sigma8" not in self.model.parameters:
            return {}
        posterior = self.posteriors[name]
        changes = posterior.model.omissions(posterior.dataset)
        return {key: self.parameter_shift(change, name) for key, change in changes.items()}

    def parameter_shift(self, change: Change, name: str = RESULT) -> float:
        """Return how far the fitted σ8 is too high, in its errors, if the data hold a change."""
        posterior, result = self.posteriors[name], self._own[name]
        model = posterior.model
        theta, index = result.best, model.parameters.index("sigma8")
        last = np.inf
        for _ in range(_ROUNDS):
            before = theta
            theta = posterior.peak(theta, change(theta))
            if (step := np.max(abs(theta - before) / result.error)) < _SETTLED:
                break
            if step > last or posterior.is_at_edge(theta):
                # The effect is as large as the signal, and refitting runs away.
                linear = model.linearised(posterior.dataset, result.best)
                theta = result.best - linear.shift(change(result.best))
                break
            last = step
        return float((result.best[index] - theta[index]) / result.error[index])

    def fit(self, name: str, leading: Fit | None = None) -> Fit:
        """Fit one analysis, starting from the first one's fit if that is known."""
        # Where each round costs a CAMB run, the later analyses keep the first one's covariance.
        is_followed = self.is_modelled and not (leading and self.model.measures_cosmology)
        model = self.model.in_wide_bin() if name.endswith("_wide") else self.model
        values = {} if is_followed or not leading else self.model.values(leading.best)
        for _ in range(_ROUNDS if is_followed else 1):
            posterior = Posterior(model, self.analyses[name](values))
            fit = posterior.fit(name.replace("_", " "), model.theta(values))
            values = model.values(fit.best)
        self.posteriors[name], self._own[name] = posterior, fit
        return fit if model.parameters == self.model.parameters else self._in_slices(model, fit)

    def _in_slices(self, model: Model, fit: Fit) -> Fit:
        """Return a wide bin's fit with each slice's bias and b2, which follow from its own."""

        def of_slices(theta: Array) -> Array:
            return self.model.theta(model.values(theta))

        best = of_slices(fit.best)
        slopes = np.array([of_slices(fit.best + step) - best for step in np.eye(len(fit.best))])
        covariance = slopes.T @ fit.covariance @ slopes
        return replace(fit, best=best, error=np.sqrt(np.diag(covariance)), covariance=covariance)


def released(
    fits: FitResults, earlier: Sequence[Finding], accept: Accept, warnings: Sequence[str]
) -> FitResults:
    """Return fits with all their findings and warnings, unless a finding is not accepted."""
    health = [*dict.fromkeys([*earlier, *fits.health])]
    accepted = require_accepted(health, accept)
    messages = [finding.message for finding in health]
    warn_each(messages)
    return replace(
        fits, health=health, accepted=accepted, warnings=[*dict.fromkeys([*messages, *warnings])]
    )

"""Fitting σ8 and the bias to measured w(θ) and γ_t(θ)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, log
from catweights.config.model import require_parameters
from catweights.health.placeholders import placeholder_findings
from catweights.inference.covariances import SPARE_SAMPLES, Covariances, Make, require_kind
from catweights.inference.fitting.fit_warnings import (
    warn_of_interpolation,
    warn_of_poor_fit,
    warn_of_small_scales,
)
from catweights.inference.fitting.posterior import Dataset, Model, Posterior
from catweights.inference.fitting.result import FORMAT, Fit, FitResults, Refusal, summarised
from catweights.inference.forecast.gaussian import AMPLITUDES
from catweights.inference.forecast.template_fit import CAMB_SIGMA8_FACTORS, TemplateFit
from catweights.inference.omissions import (
    Effect,
    change_by,
    omitted_effects,
    parameter_shift,
    warn_of,
)
from catweights.inference.results import results_of
from catweights.inference.vectors import Analyses
from catweights.measure.check.comparison import Verdict
from catweights.measure.measurement import Measurement
from catweights.probes import STATISTICS
from catweights.weights.compression import cholesky, explain_degeneracy
from catweights.weights.design import warn_of_thin_slices

_COVARIANCE_ROUNDS = 3
_COMPARISONS: dict[str, Make] = {
    "uncompressed": Analyses.uncompressed,
    "weighted_wide": Analyses.weighted_wide,
    "unweighted_wide": Analyses.unweighted_wide,
}

Range = tuple[float, float] | None


@dataclass(frozen=True)
class FitSettings:
    """What to fit and how. The ranges are in arcminutes, and keep the bins wholly inside."""

    parameters: Sequence[str] | None = None
    covariance: str = "jackknife"
    ranges: Mapping[str, Range] = field(default_factory=dict)
    sigma8_response: str = "camb"


class Fitter:
    """The fits of one measurement.

    Attributes:
        parameters: those asked for, then any others that have priors.
        datasets: the numbers of each analysis that was fitted.
        likelihoods: of each, with the factor on its Δχ², if only σ8 and the bias are free.
    """

    def __init__(
        self,
        analyses: Analyses,
        settings: FitSettings,
        mocks: Mapping[str, Measurement] | None = None,
    ) -> None:
        require_kind(settings.covariance, ("jackknife", "analytic", "mocks"), bool(mocks))
        self._covariances = Covariances(analyses, mocks or {})
        if settings.sigma8_response not in ("camb", "scaling"):
            raise InputError(
                f"The σ8 response is camb or scaling, not {settings.sigma8_response!r}."
            )
        self.analyses, self._settings = analyses, settings
        self.fiducial = analyses.fiducial
        compressed = analyses.compressed()
        self._kept = {
            each: self._within(settings.ranges.get(each.name))
            & compressed.has_pairs[compressed.observables.rows_of(each)].any(axis=0)
            for each in STATISTICS
        }
        self.parameters = list(dict.fromkeys([*self._choose_parameters(), *analyses.survey.priors]))
        self.datasets: dict[str, Dataset] = {}
        self.likelihoods: dict[str, tuple[TemplateFit, float]] = {}
        self._refits: dict[str, Callable[[Array], Array]] = {}
        self._leading: Fit | None = None

    def fit_all(self) -> FitResults:
        """Fit every analysis. The compressed one is the result."""
        analyses, survey = self.analyses, self.analyses.survey
        results = results_of(analyses)
        is_bias_free = any(
            name == "bias" or name.startswith("bias_bin") for name in self.parameters
        )
        fixed = placeholder_findings(analyses.measurement.metadata.placeholders, not is_bias_free)
        health = list(dict.fromkeys([*fixed, *results.health]))
        with collected_warnings() as warnings:
            earlier = [*results.warnings, *self._covariances.warnings]
            for message in [*(each.message for each in health), *earlier]:
                log.warning("%s", message)
            self._leading = result = self._fit("compressed", Analyses.compressed)
            fits: dict[str, Fit | Refusal] = {"compressed": result}
            for name, make in _COMPARISONS.items():
                try:
                    fits[name] = self._fit(name, make)
                except InputError as error:
                    fits[name] = Refusal(str(error))
            effects = (
                omitted_effects(survey, self.parameters) if "sigma8" in self.parameters else {}
            )
            omitted = {key: self.parameter_shift(effect, result) for key, effect in effects.items()}
            self._warn(result, results.verdict)
            warn_of(omitted)
        return FitResults(
            **vars(result),
            format=FORMAT,
            parameters=self.parameters,
            data_covariance=self._settings.covariance,
            sigma8_response=self._settings.sigma8_response,
            bias_z_pivot=survey.bias.pivot,
            bins_kept={each.name: kept for each, kept in self._kept.items()},
            analyses=fits,
            omitted=omitted,
            boost=analyses.boost,
            model=survey.model,
            priors=survey.priors,
            health=health,
            warnings=warnings,
        )

    def parameter_shift(self, effect: Effect, result: Fit) -> float:
        """Return the shift of the compressed fit's σ8, in its errors, that an effect causes."""
        dataset, refit = self.datasets["compressed"], self._refits["compressed"]
        change = change_by(
            effect, self.analyses.survey, dataset.observables, self.analyses.angles.power
        )
        return parameter_shift(
            self.parameters, result, change, lambda values: refit(dataset.take(values))
        )

    @property
    def _is_amplitudes(self) -> bool:
        return (
            self.parameters == list(AMPLITUDES[: len(self.parameters)])
            and not self.analyses.survey.priors
        )

    @cached_property
    def _model(self) -> Model:
        return Model(
            self.analyses.survey,
            self.analyses.angles,
            self.parameters,
            self._settings.sigma8_response,
        )

    def _within(self, limits: Range) -> Array:
        edges = self.analyses.measurement.theta_edges
        low, high = limits or (0, np.inf)
        return np.asarray((edges[:-1] >= low * (1 - 1e-6)) & (edges[1:] <= high * (1 + 1e-6)))

    def _choose_parameters(self) -> list[str]:
        probes, survey = sum(bool(kept.any()) for kept in self._kept.values()), self.analyses.survey
        if not probes:
            edges = np.round(self.analyses.measurement.theta_edges, 2).tolist()
            raise InputError(
                f"The scale cuts leave no bins with pairs. Widen them; the edges are {edges}′."
            )
        asked = self._settings.parameters
        if asked is None:
            if probes == 1:
                log.info(
                    "%s Fitting σ8 alone, at the fiducial bias.", explain_degeneracy(AMPLITUDES)
                )
            return list(AMPLITUDES[:probes])
        asked = [asked] if isinstance(asked, str) else list(asked)
        try:
            require_parameters(asked or [""], survey.parameters, "The fit's parameters")
        except ValueError as error:
            raise InputError(str(error)) from None
        if set(asked) != set(AMPLITUDES):
            return asked
        if probes == 1 and not survey.priors:
            raise InputError(
                f"{explain_degeneracy(AMPLITUDES)} Fit sigma8 alone, or use both probes."
            )
        return list(AMPLITUDES)

    def _fit(self, name: str, make: Make) -> Fit:
        vector = make(self.analyses)
        rows = vector.observables
        keep = np.array([self._kept[each] for each in rows.statistics]) & vector.has_pairs
        if any(
            kept.any() and not keep[rows.rows_of(each)].any() for each, kept in self._kept.items()
        ):
            raise InputError(
                f"Too few bins have pairs in every slice for the {name} fit. Use larger angles, "
                "wider bins or thicker slices."
            )
        # An analytic covariance depends on the parameters, so it follows the fit. Where each step
        # costs a CAMB run, the comparisons keep that of the result.
        fit = None if self._is_amplitudes else self._leading
        is_followed = self._settings.covariance == "analytic" and fit is None
        for rounds_left in reversed(range(_COVARIANCE_ROUNDS if is_followed else 1)):
            values = dict(zip(self.parameters, fit.best, strict=True)) if fit else {}
            dataset = self._dataset(name, make, keep, values)
            if self._is_amplitudes:
                fit = self._fit_amplitudes(name, dataset, fit)
            else:
                posterior = Posterior(self._model, dataset)
                fit = posterior.fit(name, fit.best if fit else None, warn=not rounds_left)
                self._refits[name] = partial(posterior.peak, fit.best)
        assert fit is not None
        self.datasets[name] = dataset
        return fit

    def _dataset(self, name: str, make: Make, keep: Array, values: Mapping[str, float]) -> Dataset:
        analyses, vector, points = self.analyses, make(self.analyses), np.flatnonzero(keep)
        observables, kind = vector.observables, self._settings.covariance
        data = (vector.samples[0] - analyses.self_pair_offset(observables))[keep]
        if kind == "analytic":
            covariance = self._covariances.analytic(make, keep, values)
            return Dataset(observables, points, None, data, covariance)
        sampled = (self._covariances.mocks if kind == "mocks" else self._covariances.jackknife)(
            make, keep
        )
        if not sampled.is_enough:
            unit, mend = (
                ("mocks", "Give more")
                if kind == "mocks"
                else ("patches", "Raise [measure] patches")
            )
            raise InputError(
                f"{sampled.samples} {unit} are too few for the covariance of the "
                f"{len(data)} numbers "
                f"in the {name} fit, which needs {len(data) + SPARE_SAMPLES}. {mend}, "
                "cut scales, or use --covariance analytic."
            )
        free = len(set(self.parameters) - set(analyses.survey.priors))
        return Dataset(observables, points, None, data, *sampled.corrected(free))

    def _fit_amplitudes(self, name: str, dataset: Dataset, earlier: Fit | None) -> Fit:
        """σ8 and the bias scale fixed templates, which is quick, and needs no range."""
        whitening, free = np.linalg.inv(cholesky(dataset.covariance)).T, range(len(self.parameters))
        model = self.analyses.model(dataset.observables, self._settings.sigma8_response)
        white = model.mapped(
            lambda values: values.reshape(*values.shape[:-2], -1)[..., dataset.points] @ whitening
        )
        start = self.fiducial.copy()
        start[free] = earlier.best if earlier else start[free]
        likelihood = TemplateFit(white, dataset.data[None] @ whitening)
        solution = likelihood.minimise(start, free)
        theta = solution.best[0]
        if not solution.converged[0] or not 0.02 < theta[0] < 10 or theta[1] <= 0:
            raise InputError(
                f"The {name} fit finds no minimum at positive σ8 and bias: the signal is "
                "too weak or has the wrong sign. Look at report.html, and check "
                "[sources] flip_e1 and flip_e2."
            )
        self.likelihoods[name] = likelihood, 1 / dataset.inflation
        self._refits[name] = lambda change: (
            TemplateFit(white, (dataset.data - change)[None] @ whitening)
            .minimise(theta, free)
            .best[0, free]
        )
        fisher, dof = solution.fisher[0] / dataset.inflation, len(dataset.data) - len(free)
        return summarised(
            self.analyses.survey, self.parameters, theta[free], fisher, float(solution.chi2[0]), dof
        )

    def _warn(self, result: Fit, verdict: Verdict) -> None:
        analyses = self.analyses
        edges = analyses.measurement.theta_edges[:-1][np.any([*self._kept.values()], axis=0)]
        if not verdict.passed:
            log.warning(
                "The check did not pass, so the wide-bin fits are unreliable. %s", verdict.headline
            )
        warn_of_small_scales(analyses.projection, edges.min(), "--w-theta and --gamma-t")
        warn_of_poor_fit(result)
        warn_of_thin_slices(analyses.projection)
        low, high = analyses.fiducial[0] * np.array(CAMB_SIGMA8_FACTORS)[[0, -1]]
        if not self._is_amplitudes:
            warn_of_interpolation(self._model, self.datasets["compressed"], result)
        elif not low <= result.best[0] <= high:
            log.warning(
                "σ8 is outside %.2f-%.2f, the range in which the spectrum was computed. "
                "Make the weights again with [cosmology] sigma8 nearer the fit.",
                low,
                high,
            )

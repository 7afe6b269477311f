"""The one way from data vectors to fits, with the findings that a fit can raise."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import InputError, collected_warnings, listed, log, warn_each
from catweights.config.model import AMPLITUDES, SLOPE, Parameter
from catweights.config.sections import PublishedConfig
from catweights.config.values import Cuts
from catweights.health.findings import Accept, HealthFinding, Kind, in_brief, require_accepted
from catweights.inference.covariances import SPARE_SAMPLES, Covariance
from catweights.inference.model import Change, Dataset, Model
from catweights.inference.omissions import warn_of
from catweights.inference.posterior import (
    FORMAT,
    ROUGH_CHI2,
    Fit,
    FitRecord,
    Intervals,
    Posterior,
    Refusal,
    analysis_names,
    errors_from_priors,
    sigma8_intervals,
    with_products,
)
from catweights.probes import DELTA_SIGMA, Statistic
from catweights.survey.published import Published, require_usable
from catweights.survey.published_files import read_published
from catweights.theory.bins import AngularBins
from catweights.theory.derivatives import LEAK, point_masses
from catweights.theory.observables import Observables, has_slice_pairs
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import RadialBins, wide_angle_message
from catweights.theory.survey import Survey, uncorrelated_pivot
from catweights.weights.compression import degenerate_parameters, explain_degeneracy
from catweights.weights.selection import above_cuts, best_point_masses, blind_to

RESULT = "compressed"
_WIDE_BINS = ("weighted_wide", "unweighted_wide")
# An analytic covariance, and an omitted effect, depend on the parameters, and so follow the fit.
_ROUNDS = 3
# Each round moves the fit by a tenth or less of the last, so one of 0.05σ can be the last.
_SETTLED = 0.05

DatasetAt = Callable[[Mapping[str, float]], Dataset]
"""Gives an analysis's numbers, with their covariance at some parameter values."""


class Fitter:
    """Fits one model to several analyses of the same data.

    The first that can be fitted gives the others their starting point. One that is refused does
    not stop the rest. A wide bin has one bias.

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
        self._names = analysis_names(covariance)
        self.posteriors: dict[str, Posterior] = {}
        self._fits: dict[str, Fit] = {}

    def fit_all(self, alone: Statistic | None = None) -> FitRecord:
        """Fit every analysis, with any findings about the fit. `alone` is a sole statistic."""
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
        overall = whole.summary(whole.peak(leading.best))
        chosen = RESULT if RESULT in fits else first
        words = self._names[chosen]
        if chosen != RESULT:
            log.warning("The result is that of the %s data. %s", words, refusals[RESULT].refused)
        result = fits[chosen]
        omitted = self.omitted(chosen)
        posterior, as_fitted = self.posteriors[chosen], self._fits[chosen]
        warn_each(posterior.edge_warnings(words, as_fitted))
        parts = self.model.parts(whole.dataset)
        findings = [
            *(finding for part in parts for finding in scale_findings(*part)),
            *poor_fit_findings(overall, {self._names[name]: fits[name] for name in fits}),
            *rival_findings(whole, overall),
            *interpolation_findings(posterior, as_fitted),
        ]
        warn_of(omitted, survey)
        return FitRecord(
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

    def best_pivot(self) -> float | None:
        """Return the redshift at which the result has σ8 uncorrelated with any free slope."""
        model = self.model
        if not {"sigma8", SLOPE} <= {*model.parameters}:
            return None
        pair = [model.parameters.index(name) for name in ("sigma8", SLOPE)]

        def fit_at(pivot: float) -> tuple[float, Array]:
            _, fit = self._settled_fit(model.with_pivot(pivot), RESULT, {}, self.is_modelled)
            return fit.best[pair[0]], fit.covariance[np.ix_(pair, pair)]

        # A refusal comes again with the fit itself.
        with suppress(InputError):
            return uncorrelated_pivot(model.survey.growth_pivot, fit_at)
        return None

    def intervals(self, name: str) -> Intervals | None:
        """Return those of σ8 in an analysis that has been fitted, if it is weak."""
        posterior = self.posteriors[name]

        def covariance_at(theta: Array) -> Array:
            return self.analyses[name](posterior.model.values(theta)).covariance

        # Each covariance in another cosmology would cost a CAMB run.
        is_followed = self.is_modelled and not self.model.measures_cosmology
        return sigma8_intervals(posterior, self._fits[name], covariance_at if is_followed else None)

    def omitted(self, name: str = RESULT) -> dict[str, float]:
        """Return the shift of σ8 from each effect that the model leaves out."""
        if "sigma8" not in self.model.parameters:
            return {}
        posterior = self.posteriors[name]
        changes = posterior.model.omissions(posterior.dataset)
        return {key: self.parameter_shift(change, name) for key, change in changes.items()}

    def parameter_shift(self, change: Change, name: str = RESULT) -> float:
        """Return how far the fitted σ8 is too high, in its errors, if the data hold a change."""
        posterior, fit = self.posteriors[name], self._fits[name]
        if (theta := _refit_without(change, posterior, fit)) is None:
            # The effect is as large as the signal, so only its first-order shift has a meaning.
            # No fit could move beyond the range, though.
            linear = posterior.model.linearised(posterior.dataset, fit.best)
            theta = fit.best - linear.shift(change(fit.best))
            theta = np.clip(theta, posterior.lows, posterior.highs)
        index = posterior.model.parameters.index("sigma8")
        return float((fit.best[index] - theta[index]) / fit.error[index])

    def fit(self, name: str, leading: Fit | None = None) -> Fit:
        """Fit one analysis, starting from the first one's fit if that is known."""
        # Where each round costs a CAMB run, the later analyses keep the first one's covariance.
        is_followed = self.is_modelled and not (leading and self.model.measures_cosmology)
        model = self.model.in_wide_bin() if name in _WIDE_BINS else self.model
        values = {} if is_followed or not leading else self.model.values(leading.best)
        self.posteriors[name], fit = self._settled_fit(model, name, values, is_followed)
        self._fits[name] = fit
        return fit if model.parameters == self.model.parameters else self._in_slices(model, fit)

    def _settled_fit(
        self, model: Model, name: str, values: Mapping[str, float], is_followed: bool
    ) -> tuple[Posterior, Fit]:
        """Fit from some values. A covariance that follows the fit is remade in each round."""
        other_mend = ", or add them to [weights] parameters" if name == "weighted_wide" else ""
        for _ in range(_ROUNDS if is_followed else 1):
            posterior, start = Posterior(model, self.analyses[name](values)), model.theta(values)
            fit = posterior.fit(self._names[name], start, other_mend)
            values = model.values(fit.best)
        return posterior, fit

    def _in_slices(self, model: Model, fit: Fit) -> Fit:
        """Return a wide bin's fit with each slice's bias and b2, which follow from its own."""

        def of_slices(theta: Array) -> Array:
            return self.model.theta(model.values(theta))

        best = of_slices(fit.best)
        slopes = np.array([of_slices(fit.best + step) - best for step in np.eye(len(fit.best))])
        covariance = slopes.T @ fit.covariance @ slopes
        return replace(fit, best=best, error=np.sqrt(np.diag(covariance)), covariance=covariance)


def _refit_without(change: Change, posterior: Posterior, fit: Fit) -> Array | None:
    """Return the best fit to the data less a change that follows that fit, unless it runs away."""
    theta, last_step = fit.best, np.inf
    for _ in range(_ROUNDS):
        if (moved := posterior.refit(theta, change(theta))) is None:
            return None
        theta, step = moved, np.max(abs(moved - theta) / fit.error)
        if step < _SETTLED:
            break
        if step > last_step or posterior.is_at_edge(theta):
            return None
        last_step = step
    return theta


class FitProblem(ABC):
    """Data and their model, ready to be fitted: a run, several runs or a published vector.

    Attributes:
        has_pairs: whether the result uses the pairs between slices.
        alone: the statistic, if there is only one.
    """

    model: Model
    has_pairs: bool
    alone: Statistic | None = None

    @property
    @abstractmethod
    def fitter(self) -> Fitter:
        """The fitter of its analyses. A subclass caches it."""

    @abstractmethod
    def examine(self, accept: Accept) -> list[HealthFinding]:
        """Log any warnings about the data, and return its findings if all are accepted."""

    @abstractmethod
    def without_pairs(self, doubts: Sequence[HealthFinding]) -> Self:
        """Return the problem without the pairs between slices, because of some findings."""

    @abstractmethod
    def described(self, fits: FitRecord) -> FitRecord:
        """Add to the fits what is known of the data that were used."""

    def with_pivot(self, z: float) -> Self:
        """Return the problem in which `sigma8_slope` has no effect at this redshift."""
        return self._replaced(model=self.model.with_pivot(z))

    def _replaced(self, **attributes: object) -> Self:
        """Return a copy with some other attributes, which will make a fitter of its own."""
        other = copy.copy(self)
        vars(other).update(attributes)
        vars(other).pop("fitter", None)
        return other

    def solve(self, accept: Accept) -> tuple[Self, FitRecord]:
        """Fit every analysis, unless the data or the fit are in doubt.

        Returns:
            The problem as it was finally fitted, and the fits. That problem has the best pivot for
            any slope. After a poor fit that is accepted it has no pairs between slices, since they
            may be the cause.
        """
        with collected_warnings() as warnings:
            health = self.examine(accept)
        problem, fits = self._fit_at_best_pivot()
        if fits.is_poor and problem.has_pairs:
            poor = [finding for finding in fits.health if finding.kind == "poor_fit"]
            require_accepted(poor, accept)
            problem, fits = problem.without_pairs(poor)._fit_at_best_pivot()
            others = [finding for finding in fits.health if finding.kind != "poor_fit"]
            fits = replace(fits, health=[*poor, *others])
        health = [*dict.fromkeys([*health, *fits.health])]
        accepted = require_accepted(health, accept)
        messages = [finding.message for finding in health]
        warn_each(messages)
        warnings = [*dict.fromkeys([*messages, *warnings, *fits.warnings])]
        fits = replace(
            fits, health=health, accepted=accepted, warnings=warnings, slice_pairs=problem.has_pairs
        )
        return problem, problem.described(fits)

    def fit_all(self, accept: Accept) -> FitRecord:
        """Return the fits of `solve`."""
        return self.solve(accept)[1]

    def _fit_at_best_pivot(self) -> tuple[Self, FitRecord]:
        with collected_warnings() as warnings:
            pivot = self.fitter.best_pivot()
            problem = self if pivot is None else self.with_pivot(pivot)
            fits = problem.fitter.fit_all(self.alone)
        return problem, replace(fits, warnings=warnings)


_ONE_LOOP_SCALE = 4.0
# In errors of a parameter.
_LARGEST_INTERPOLATION_SHIFT = 0.2
_B2_STARTS = (-3.0, 3.0)
_RIVAL_CHI2 = 4.0


def scale_findings(model: Model, dataset: Dataset) -> list[HealthFinding]:
    """Return a finding for each end of the fitted scales at which the model fails."""
    survey, findings = model.survey, []
    if survey.model.has_loops:
        cuts = Cuts(clustering=_ONE_LOOP_SCALE, lensing=_ONE_LOOP_SCALE)
        projection = projection_of(replace(survey, scales=cuts))
        is_large = above_cuts(projection, dataset.observables, model.bins)
        if not is_large.ravel()[dataset.points].all():
            message = (
                f"The fit reaches below {_ONE_LOOP_SCALE:g} Mpc/h, where one-loop bias fails. Set "
                "[scales] clustering and lensing to that or more."
            )
            findings.append(HealthFinding("small_scales", message))
    rows, points = np.divmod(dataset.points, len(model.bins.point_mass))
    if isinstance(model.bins, RadialBins):
        observables, highs = dataset.observables, model.bins.highs[points]
        # A published vector may have its own cut in each slice, and its slices in any order.
        is_lensing = observables.rows_of(survey, DELTA_SIGMA)[rows]
        slices = np.where(is_lensing, observables.pairs[rows, 0], -1)
        for lens in np.unique(slices[slices >= 0]).tolist():
            if message := wide_angle_message(survey, float(highs[slices == lens].max()), lens):
                return [*findings, HealthFinding("wide_angles", message)]
    return findings


def poor_fit_findings(whole: Fit, fits: Mapping[str, Fit]) -> list[HealthFinding]:
    """Return a finding if the model does not describe the whole vector, or warn of other fits."""
    if whole.is_poor:
        message = (
            f"The model fits poorly (χ² = {whole.chi2:.0f} for {whole.dof} degrees of freedom, "
            f"p = {whole.p_value:.1g}), so its errors are too small. Raise the cuts in [scales], "
            "or free what [model] and [cosmology] hold fixed."
        )
        return [HealthFinding("poor_fit", message)]
    poor = [
        f"the {name} analysis (p = {fit.p_value:.1g})" for name, fit in fits.items() if fit.is_poor
    ]
    if poor:
        log.warning("The model fits poorly in %s, so do not quote that.", listed(poor))
    return []


def _of_cosmology(model: Model) -> Array:
    """Return which parameters are the result, and not nuisances."""
    return np.isin(model.parameters, ["sigma8", *model.cosmological])


def interpolation_findings(posterior: Posterior, fit: Fit) -> list[HealthFinding]:
    """Return a finding if the spectrum that CAMB computes at the best fit would move that fit."""
    model, dataset = posterior.model, posterior.dataset
    if not model.cosmological and np.all((model.lows <= fit.best) & (fit.best <= model.highs)):
        return []
    change = model.interpolation_error(dataset, fit.best)
    shifts = abs(model.linearised(dataset, fit.best).shift(change)) / fit.error
    if (shift := shifts[_of_cosmology(model)].max()) <= _LARGEST_INTERPOLATION_SHIFT:
        return []
    message = (
        f"The best fit is so far from the fiducial cosmology that interpolating the spectrum moves "
        f"it by {shift:.2g}σ. Move [cosmology] towards it, and run again."
    )
    return [HealthFinding("interpolation", message)]


def rival_findings(posterior: Posterior, fit: Fit) -> list[HealthFinding]:
    """Return a finding if χ² has a second minimum. The model is quadratic in b2, so it can."""
    model, least = posterior.model, posterior.chi2(fit.best)
    is_quadratic = np.array([Parameter.named(name).role == "b2" for name in model.parameters])
    for start in _B2_STARTS if is_quadratic.any() else ():
        other = posterior.peak(np.where(is_quadratic, start, fit.best), settled=ROUGH_CHI2)
        gap, distances = posterior.chi2(other) - least, abs(other - fit.best) / fit.error
        if gap < _RIVAL_CHI2 and np.any(distances[_of_cosmology(model)] > 1):
            message = (
                f"The fit has a second solution in b2, with Δχ² = {gap:+.1f} and a cosmology that "
                f"differs by {distances[_of_cosmology(model)].max():.1f}σ, so its errors are too "
                "small. Narrow [priors] b2, or raise the cuts in [scales]."
            )
            return [HealthFinding("two_solutions", message)]
    return []


def without_sigma8(survey: Survey, parameters: Sequence[str], alone: Statistic) -> list[str]:
    """Return the parameters of a fit of bσ8 or bσ8², which holds σ8 at its fiducial value."""
    is_clustering = alone.lenses == 2
    log.info(
        "%s alone measures %s, and not σ8. For σ8, fit clustering and lensing together.",
        alone.symbol,
        "b σ8" if is_clustering else "b σ8²",
    )
    # A slice with few sources behind it has too little lensing for a bias of its own.
    names = parameters if is_clustering else survey.in_wide_bin(parameters)
    return [name for name in names if name != "sigma8"]


def require_sigma8_measurable(
    survey: Survey, parameters: Sequence[str], statistics: Collection[Statistic]
) -> None:
    """Refuse to free both σ8 and the bias with one statistic, which only non-linear terms part."""
    is_free = "sigma8" in {*parameters} - {*survey.priors}
    if len({*statistics}) == 1 and is_free and survey.has_unknown_bias(parameters):
        raise InputError(
            f"{explain_degeneracy(AMPLITUDES)} Use both probes, or leave out sigma8 to fit that "
            "product."
        )


# Each of these may correlate the slices, which a fit would take for noise in the lensing.
_DOUBTS: tuple[Kind, ...] = (
    "check",
    "poor_fit",
    "duplicates",
    "shared_draws",
    "fields",
    "nz_varies",
    "matched_randoms",
    "random_redshifts",
    "random_grid",
    "coarse_mask",
    "local_nbar",
    "redshift_scatter",
)


def obstacle_to_pairs(survey: Survey, bins: int, findings: Iterable[HealthFinding]) -> str | None:
    """Return why the pairs between slices are not used, "" if there are none, or else None."""
    if survey.geometry or survey.slices < 2:
        return ""
    if not has_slice_pairs(survey, bins):
        reason = f"{survey.slices} slices in {bins} bins make too many of them"
    elif not (reason := in_brief(finding for finding in findings if finding.kind in _DOUBTS)):
        return None
    return _pairs_left_out(reason)


def _pairs_left_out(reason: str) -> str:
    return f"The pairs between slices are not used, since {reason}."


def pairs_in_words(survey: Survey) -> str:
    """Return how a fit uses the pairs between slices."""
    words = "The result uses the pairs between slices, and allows for a pattern on the sky."
    if survey.has_uncertain_tails:
        words += (
            " The lenses are photometric, so it uses only what is left of those pairs if about "
            f"{LEAK:.0%} of any slice may lie in any other."
        )
    return words


class Compressor(FitProblem):
    """A published vector beside its model.

    Args:
        published: the file's content.
        config: the cuts, the model and the parameters.
        warnings: those from reading the file, which the result repeats.
        doubts: the findings because of which its pairs between bins were not read.

    Attributes:
        weighted: the parameters that have a number each. The model's others have priors.
        datasets: the "compressed" numbers, and the whole vector as "uncompressed". Both are
            blind to any point mass.
        points: the vector as it is, within the scale cuts.
        point_masses: what each lens bin's typical mass adds to it, (points, lens bins or none).
    """

    def __init__(
        self,
        published: Published,
        config: PublishedConfig,
        warnings: Sequence[str] = (),
        doubts: Sequence[HealthFinding] = (),
    ) -> None:
        self._config, self._warnings, self._doubts = config, warnings, doubts
        survey = published.survey(config)
        # The compressed numbers could not constrain a free parameter that had none of its own.
        self.weighted = survey.without_redundant([*config.weights.parameters, *survey.marginalised])
        self.published = published = published.above_scales(survey)
        require_usable(published)
        statistics = {point.statistic for point in published.points}
        self.alone = next(iter(statistics)) if len(statistics) == 1 else None
        is_usual = not config.states("weights", "parameters")
        if self.alone and is_usual and survey.has_unknown_bias(self.weighted):
            self.weighted = without_sigma8(survey, self.weighted, self.alone)
        require_sigma8_measurable(survey, self.weighted, statistics)

        free = list(dict.fromkeys([*self.weighted, *survey.priors]))
        model, whole = _model_and_data(published, survey, free)
        self.model, self.points, observables = model, whole, whole.observables
        self.has_pairs = bool(observables.is_between_slices.any())
        self.point_masses = np.zeros((len(whole.data), 0))
        if survey.model.point_mass:
            masses = point_masses(model.projection, observables, model.bins)
            self.point_masses = np.transpose([whole.take(mass) for mass in masses])
            whole = whole.compressed(blind_to(self.point_masses))
        if samples := published.samples:
            whole = self._corrected(whole, samples)
        whole = whole.with_faults(model.faults(observables, {}))
        self.datasets = {RESULT: self._compress(whole), "uncompressed": whole}

    def _compress(self, whole: Dataset) -> Dataset:
        """Return one number for each weighted parameter, or refuse those that cannot have one."""
        names, problem = self.weighted, self.model.linearised(whole, self.model.fiducial)
        Posterior(self.model, whole).require_constrained("published", problem.fisher)
        if unseen := degenerate_parameters(
            problem.without_priors(names).marginalised(names), names
        ):
            raise InputError(f"{explain_degeneracy(unseen)} Remove one from [weights] parameters.")
        return whole.compressed_for(names, problem)

    def _corrected(self, whole: Dataset, samples: int) -> Dataset:
        """Return the numbers with the corrections that a sampled covariance needs."""
        if samples < len(whole.data) + SPARE_SAMPLES:
            raise InputError(
                f"The covariance in {self.published.path} is from {samples} samples, too few for "
                f"{len(whole.data)} numbers. Cut the vector, or give another covariance."
            )
        log.info("The covariance is from %d samples, and is corrected for that.", samples)
        sampled = Covariance("mocks", whole.covariance, samples)
        covariance, inflation = sampled.corrected(len(self.weighted))
        return replace(whole, covariance=covariance, inflation=inflation, samples=samples)

    @cached_property
    def fitter(self) -> Fitter:
        """It fits the whole vector, then the compressed numbers, which are the result."""
        whole, compressed = self.datasets["uncompressed"], self.datasets[RESULT]
        analyses = {"uncompressed": lambda _: whole, RESULT: lambda _: compressed}
        return Fitter(self.model, analyses, lambda: whole, "published")

    def examine(self, accept: Accept) -> list[HealthFinding]:
        """A published vector comes with no findings."""
        return []

    def without_pairs(self, doubts: Sequence[HealthFinding]) -> Self:
        data = self._config.data.model_copy(update={"cross_correlations": False})
        return type(self)(read_published(data), self._config, self._warnings, doubts)

    def described(self, fits: FitRecord) -> FitRecord:
        survey, published, notes = self.model.survey, self.published, []
        if self.has_pairs:
            notes.append(pairs_in_words(survey))
        if self._doubts:
            notes.append(_pairs_left_out(in_brief(self._doubts)))
        if geometry := survey.geometry:
            reach = "" if self.alone == DELTA_SIGMA else f", and π_max = {geometry.pi_max:g} Mpc/h"
            notes.append(
                "The data are taken as comoving, with distances for "
                f"Ω_m = {geometry.cosmology.omega_m:g}{reach}."
            )
        messages = [finding.message for finding in fits.health]
        return replace(
            fits,
            warnings=[*dict.fromkeys([*messages, *self._warnings, *fits.warnings])],
            numbers={RESULT: len(self.weighted), "uncompressed": len(published.points)},
            notes=notes,
            left_out=published.left_out,
            blinded=published.blinded,
            bin_names=published.names,
        )

    def best_model(self, theta: Array) -> Array:
        """Return the model of each point, with the point masses that then fit best."""
        model, masses = self.model.predict(self.points, theta), self.point_masses.T
        if not len(masses):
            return model
        best = best_point_masses(masses, self.points.data - model, self.points.covariance)
        return np.asarray(model + best @ masses)


def _model_and_data(
    published: Published, survey: Survey, free: Sequence[str]
) -> tuple[Model, Dataset]:
    """Return a model of every pair of tracers in every annulus, and the points' places in it."""
    points, covariance = published.points, published.own_covariance()
    edges = [(point.low, point.high) for point in points]
    annuli, column = np.unique(edges, axis=0, return_inverse=True)
    tracers = [(point.lens, published.partners(point.statistic)[point.other]) for point in points]
    pairs, row = np.unique(tracers, axis=0, return_inverse=True)
    bins = AngularBins(*annuli.T)
    if survey.geometry:
        bins = RadialBins(*annuli.T, distance=survey.geometry.distance, radial=0.0)
    model = Model(survey, bins, free)
    observables = Observables(model.projection.top_hats, pairs, np.eye(len(pairs)))
    places = row.ravel() * len(annuli) + column.ravel()
    data = np.array([point.value for point in points])
    return model, Dataset(observables, places, None, data, covariance)

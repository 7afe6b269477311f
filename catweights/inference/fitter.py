"""The one way from data vectors to fits, with the findings that a fit can raise."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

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
    Fit,
    FitRecord,
    Intervals,
    Posterior,
    Refusal,
    errors_from_priors,
    sigma8_intervals,
    with_products,
)
from catweights.probes import DELTA_SIGMA, Statistic
from catweights.survey.published import Published, require_usable
from catweights.theory.bins import AngularBins
from catweights.theory.derivatives import (
    LEAK,
    pair_faults,
    point_masses,
)
from catweights.theory.observables import Observables, has_slice_pairs
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import RadialBins, wide_angle_message
from catweights.theory.survey import Survey, uncorrelated_pivot
from catweights.weights.compression import degenerate_parameters, explain_degeneracy
from catweights.weights.selection import above_cuts, best_point_masses, blind_to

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

    def fit_all(self, alone: Statistic | None = None) -> FitRecord:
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
            *(finding for part in parts for finding in scale_findings(*part)),
            *poor_fit_findings(overall, fits),
            *rival_findings(whole, overall),
            *interpolation_findings(posterior, own),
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

    def _choose_pivot(self) -> None:
        """Move the slope's pivot to where the result has it uncorrelated with σ8."""
        model = self.model
        pair = [model.parameters.index(name) for name in ("sigma8", SLOPE)]

        def fit_at(pivot: float) -> tuple[float, Array]:
            model.move_pivot(pivot)
            fit = self.fit(RESULT)
            return fit.best[pair[0]], fit.covariance[np.ix_(pair, pair)]

        # A refusal comes again with the fit itself.
        with suppress(InputError):
            model.move_pivot(uncorrelated_pivot(model.survey.growth_pivot, fit_at))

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
    fits: FitRecord, earlier: Sequence[HealthFinding], accept: Accept, warnings: Sequence[str]
) -> FitRecord:
    """Return fits with all their findings and warnings, unless a finding is not accepted."""
    health = [*dict.fromkeys([*earlier, *fits.health])]
    accepted = require_accepted(health, accept)
    messages = [finding.message for finding in health]
    warn_each(messages)
    return replace(
        fits, health=health, accepted=accepted, warnings=[*dict.fromkeys([*messages, *warnings])]
    )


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
        f"the {name.replace('_', ' ')} analysis (p = {fit.p_value:.1g})"
        for name, fit in fits.items()
        if fit.is_poor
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
        other = posterior.peak(np.where(is_quadratic, start, fit.best), is_rough=True)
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
    "local_nbar",
    "redshift_scatter",
)


def obstacle_to_pairs(survey: Survey, bins: int, findings: Iterable[HealthFinding]) -> str | None:
    """Return None if they may be used. Else return why not, which is "" if there are none."""
    if survey.geometry or survey.slices < 2:
        return ""
    if not has_slice_pairs(survey, bins):
        reason = f"{survey.slices} slices in {bins} bins make too many of them"
    elif not (reason := in_brief(each for each in findings if each.kind in _DOUBTS)):
        return None
    return pairs_left_out(reason)


def pairs_left_out(reason: str) -> str:
    """Return the sentence that they are not used."""
    return f"The pairs between slices are not used, since {reason}."


def pairs_in_words(survey: Survey) -> str:
    """Return how a fit uses them."""
    words = "The result uses the pairs between slices, and allows for a pattern on the sky."
    if survey.has_uncertain_tails:
        words += (
            " The lenses are photometric, so it uses only what is left of those pairs if about "
            f"{LEAK:.0%} of any slice may lie in any other."
        )
    return words


class Compressor:
    """A published vector beside its model.

    Attributes:
        weighted: the parameters that have a number each. The model's others have priors.
        datasets: the "compressed" numbers, and the whole vector as "uncompressed". Both are
            blind to any point mass.
        points: the vector as it is, within the scale cuts.
        point_masses: what each lens bin's typical mass adds to it, (points, lens bins or none).
    """

    def __init__(self, published: Published, config: PublishedConfig) -> None:
        survey = published.survey(config)
        # The compressed numbers could not constrain a free parameter that had none of its own.
        self.weighted = survey.without_redundant([*config.weights.parameters, *survey.marginalised])
        self.published = published = published.above_scales(survey)
        require_usable(published)
        points = published.points
        statistics = {point.statistic for point in points}
        self._alone = next(iter(statistics)) if len(statistics) == 1 else None
        is_usual = not config.states("weights", "parameters")
        if self._alone and is_usual and survey.has_unknown_bias(self.weighted):
            self.weighted = without_sigma8(survey, self.weighted, self._alone)
        require_sigma8_measurable(survey, self.weighted, statistics)
        covariance = published.own_covariance()
        edges = [(each.low, each.high) for each in points]
        annuli, column = np.unique(edges, axis=0, return_inverse=True)
        fields = [(each.lens, published.partners(each.statistic)[each.other]) for each in points]
        pairs, row = np.unique(fields, axis=0, return_inverse=True)
        free = list(dict.fromkeys([*self.weighted, *survey.priors]))
        bins = AngularBins(*annuli.T)
        if survey.geometry:
            bins = RadialBins(*annuli.T, distance=survey.geometry.distance, radial=0.0)
        self.model = Model(survey, bins, free)
        observables = Observables(self.model.projection.top_hats, pairs, np.eye(len(pairs)))
        data = np.array([each.value for each in points])
        places = row.ravel() * len(annuli) + column.ravel()
        whole = self.points = Dataset(observables, places, None, data, covariance)
        self.point_masses = np.zeros((len(points), 0))
        if survey.model.point_mass:
            masses = point_masses(self.model.projection, observables, self.model.bins)
            self.point_masses = np.transpose([whole.take(each) for each in masses])
            whole = whole.compressed(blind_to(self.point_masses))
        if samples := published.samples:
            whole = self._corrected(whole, samples)
        model = self.model
        power = model.bins.power(model.projection)
        whole = whole.with_faults(pair_faults(model.projection, observables, model.bins, power))
        Posterior(model, whole).require_constrained("uncompressed", model.fiducial)
        problem = model.for_compression(whole, self.weighted, model.fiducial)
        if unseen := degenerate_parameters(problem.marginalised(self.weighted), self.weighted):
            raise InputError(f"{explain_degeneracy(unseen)} Remove one from [weights] parameters.")
        self.datasets = {
            "compressed": model.compressed(whole, self.weighted, model.fiducial),
            "uncompressed": whole,
        }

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

    def fit_both(
        self, earlier_warnings: Sequence[str], accept: Accept, doubts: Sequence[HealthFinding] = ()
    ) -> FitRecord:
        """Fit the whole vector, then the compressed numbers, which are the result."""
        model, points = self.model, self.published.points
        analyses = {
            "uncompressed": lambda _: self.datasets["uncompressed"],
            "compressed": lambda _: self.datasets["compressed"],
        }
        fitter = Fitter(model, analyses, lambda: self.datasets["uncompressed"], "published")
        with collected_warnings() as warnings:
            fits = fitter.fit_all(self._alone)
        has_pairs = bool(self.points.observables.is_between_slices.any())
        notes = [pairs_in_words(model.survey)] * has_pairs
        if geometry := model.survey.geometry:
            reach = f", and π_max = {geometry.pi_max:g} Mpc/h" * (self._alone != DELTA_SIGMA)
            notes.append(
                "The data are taken as comoving, with distances for "
                f"Ω_m = {geometry.cosmology.omega_m:g}{reach}."
            )
        return replace(
            released(fits, doubts, accept, [*earlier_warnings, *warnings]),
            numbers={"compressed": len(self.weighted), "uncompressed": len(points)},
            slice_pairs=has_pairs,
            notes=notes,
            left_out=self.published.left_out,
            blinded=self.published.blinded,
            bin_names=self.published.names,
        )

    def best_model(self, theta: Array) -> Array:
        """Return the model of each point, with the point masses that then fit best."""
        model, masses = self.model.predict(self.points, theta), self.point_masses.T
        if not len(masses):
            return model
        best = best_point_masses(masses, self.points.data - model, self.points.covariance)
        return np.asarray(model + best @ masses)

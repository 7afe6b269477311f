"""Fitting a run's analyses, or those of several independent runs together."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio
from catweights.base.messages import InputError, collected_warnings, listed, log, warn_each
from catweights.config.model import (
    ANY_BIAS,
    SLOPE,
    Parameter,
    require_parameters,
    with_slice_biases,
)
from catweights.health.findings import Accept, HealthFinding, placeholder_findings, require_accepted
from catweights.inference.covariances import (
    SPARE_SAMPLES,
    Covariance,
    Covariances,
    Make,
    require_kind,
)
from catweights.inference.fitter import (
    RESULT,
    Fitter,
    obstacle_to_pairs,
    pairs_in_words,
    released,
    require_sigma8_measurable,
    without_sigma8,
)
from catweights.inference.model import Dataset, JointDataset, JointModel, Model, is_common
from catweights.inference.posterior import FitRecord
from catweights.inference.results import Results, biases_of_the_data, results_of
from catweights.inference.vectors import Analyses, Vector
from catweights.measure.estimators.angular import errors
from catweights.measure.measurement import Measurement
from catweights.probes import Statistic
from catweights.theory.bins import NOT_FLAT, WIDEST_FLAT_ANGLE
from catweights.theory.derivatives import point_masses
from catweights.theory.distributions import Distribution
from catweights.theory.survey import Survey
from catweights.weights.compression import LinearProblem, cholesky
from catweights.weights.design import warn_of_thin_slices
from catweights.weights.selection import (
    Selection,
    above_cuts,
    best_point_masses,
    count_cut,
    select_points,
)

_COMPARISONS: dict[str, Make] = {
    "uncompressed": Analyses.uncompressed,
    "weighted_wide": Analyses.weighted_wide,
    "unweighted_wide": Analyses.unweighted_wide,
}
# With fewer for each number, a comparison's errors would mostly show the jackknife's own noise.
_PATCHES_PER_NUMBER = 2

Range = tuple[float, float] | None


class RunFit:
    """The fits of one measurement. `ranges` keep the bins wholly inside, in their own unit.

    Attributes:
        covariance: the kind that the result has.
        has_pairs: whether the result uses the pairs between slices.
        statistics: those that the cuts leave something of.
    """

    def __init__(
        self,
        analyses: Analyses,
        parameters: Sequence[str] | None,
        covariance: str,
        ranges: Mapping[str, Range],
        sigma8_response: str,
        mocks: Mapping[str, Measurement],
    ) -> None:
        require_kind(covariance, ("auto", "jackknife", "analytic", "mocks"), bool(mocks))
        self._covariances = Covariances(analyses, mocks)
        if sigma8_response not in ("camb", "scaling"):
            raise InputError(f"The σ8 response is camb or scaling, not {sigma8_response!r}.")
        self.analyses = analyses
        survey = analyses.survey
        for name in ranges.keys() - {each.name for each in survey.statistics}:
            if ranges[name]:
                own = listed([each.name for each in survey.statistics])
                raise InputError(f"This run measured {own}, so a cut on {name} has no effect.")
        self._in_range = {each: self._within(ranges.get(each.name)) for each in survey.statistics}
        vector, selection = self.points(Analyses.uncompressed)
        self._kept: dict[Statistic, Any] = {
            each: selection.keep[vector.observables.rows_of(survey, each)].any(axis=0)
            for each in survey.statistics
        }
        for statistic, kept in self._kept.items():
            if np.any(analyses.angles.highs[kept] > analyses.angles.widest):
                flag = statistic.name.replace("_", "-")
                raise InputError(f"{NOT_FLAT} Fit with --{flag} 0 {WIDEST_FLAT_ANGLE:g}.")
        self.statistics = [statistic for statistic, kept in self._kept.items() if kept.any()]
        self._largest = analyses.angles.highs[self._kept[survey.statistics.clustering]].max(
            initial=0
        )
        asked = [*self._choose_parameters(parameters), *survey.priors]
        parameters = survey.without_redundant(asked)
        if redundant := [name for name in asked if name not in parameters]:
            log.info(
                "The slices' own parameters include %s, so that is not freed.", listed(redundant)
            )
        self._require_not_circular(parameters)
        self.model = Model(survey, analyses.angles, parameters, sigma8_response)
        self._biases, self._asked_covariance = biases_of_the_data(analyses), covariance
        self._made_analytic: set[str] = set()
        self.compress(self._results.doubts)
        self.covariance, self.is_completed = covariance, False
        if covariance in ("auto", "jackknife"):
            jackknife = self._covariances.jackknife(self._make_whole, self._compression)
            self.covariance = self._automatic(jackknife) if covariance == "auto" else covariance
            self.is_completed = self.covariance == "jackknife" and jackknife.modelled is not None
        is_modelled = self.covariance == "analytic" or self.is_completed
        datasets = {name: partial(self._dataset, name) for name in (RESULT, *_COMPARISONS)}
        self.fitter = Fitter(self.model, datasets, self.whole, self.covariance, is_modelled)

    def compress(self, doubts: Sequence[HealthFinding]) -> None:
        """Find the result's weights, on the pairs between slices too unless those are in doubt."""
        analyses, survey = self.analyses, self.analyses.survey
        self._obstacle = obstacle_to_pairs(survey, len(analyses.angles.lows), doubts)
        self._make_whole = Analyses.all_pairs if self._obstacle is None else Analyses.uncompressed
        vector, selection = self.points(self._make_whole)
        between = vector.observables.is_between_slices[: len(selection.keep)]
        self.has_pairs = bool(selection.keep[between].any())
        self._faults = analyses.faults(vector.observables, self._biases) * self.has_pairs
        # Neither the fit nor the patches enter this covariance, so the weights follow no noise.
        gaussian = self._covariances.analytic(self._make_whole, selection, self._biases)
        self._gaussian = self._with_covariance(vector, selection, gaussian)
        wanted = [each.parameter for each in analyses.table.weights]
        names = survey.with_numbers(self.model.parameters, wanted)
        whole = self._gaussian.with_faults(self._faults)
        numbers = self.model.compressed(whole, names, self.model.theta(self._biases))
        self._compression = Selection(selection.keep, numbers.weights)

    def whole(self) -> Dataset:
        """Return all that is compressed, with a covariance that suits a test of the model.

        No jackknife can cover so many numbers. But it gives their mean variance over the Gaussian
        one, tr(C⁻¹J) / n, and the Gaussian covariance is raised by any excess.
        """
        gaussian, (vector, selection) = self._gaussian, self.points(self._make_whole)
        whitened = np.linalg.solve(cholesky(gaussian.covariance), selection.of(vector.samples).T)
        excess = max(float(np.mean(errors(whitened.T) ** 2)), 1)
        return replace(gaussian, covariance=excess * gaussian.covariance).with_faults(self._faults)

    def _automatic(self, jackknife: Covariance) -> str:
        """Return the jackknife if its errors can be trusted, and else the analytic covariance."""
        if jackknife.samples < jackknife.sampled_size + SPARE_SAMPLES:
            fault = "few"
        elif self._covariances.findings("jackknife", self._largest):
            fault = "narrow"
        else:
            return "jackknife"
        log.info("The patches are too %s for a jackknife, so the covariance is analytic.", fault)
        return "analytic"

    def _require_not_circular(self, parameters: Sequence[str]) -> None:
        is_measured = self.analyses.measurement.metadata.measured_bias
        is_fixed = not self.analyses.survey.has_unknown_bias(parameters)
        if is_measured and is_fixed and "sigma8" in parameters:
            raise InputError(
                "This fit would be circular: it holds fixed a bias that was measured from the same "
                "clustering, and so would return the fiducial σ8. Free the bias, or give [lenses] "
                "bias a value from other data."
            )

    def fit_all(self, accept: Accept) -> FitRecord:
        """Fit every analysis, unless the run or the fit is in doubt."""
        model = self.model
        require_sigma8_measurable(model.survey, model.parameters, self.statistics)
        with collected_warnings() as warnings:
            health = self.findings()
            require_accepted(health, accept)
            self.warn()
            alone = self.statistics[0] if len(self.statistics) == 1 else None
            fits = fit_with_sound_pairs(self.fitter, [self], accept, alone)
        return replace(
            released(fits, health, accept, warnings),
            sigma8_interval=self.fitter.intervals(fits.result),
            slice_pairs=self.has_pairs,
            notes=self.notes,
            bins_kept=self.bins_kept,
            left_out=self.left_out,
            partly_analytic=self.is_completed,
            boost=self.analyses.boost,
            blinded=bool(self.analyses.measurement.metadata.blinding),
        )

    @cached_property
    def _results(self) -> Results:
        return results_of(self.analyses)

    def findings(self, prefix: str = "") -> list[HealthFinding]:
        """Return the doubts about the run and its covariance."""
        is_bias_free = any(
            Parameter.named(name).is_bias_amplitude for name in self.model.parameters
        )
        placeholders = self.analyses.measurement.metadata.placeholders
        found = [
            *self._results.doubts,
            *placeholder_findings(placeholders, not is_bias_free),
            *self._covariances.findings(self.covariance, self._largest),
        ]
        return [replace(each, message=prefix + each.message) for each in dict.fromkeys(found)]

    def warn(self, prefix: str = "") -> None:
        """Log what else should be known of the run before it is fitted."""
        left_out = [
            f"No whole bin of {statistic.symbol} lies within its cut, so it is left out."
            for statistic, in_range in self._in_range.items()
            if not in_range.any()
        ]
        warn_each(prefix + message for message in [*self._results.warnings, *left_out])
        warn_of_thin_slices(self.analyses.projection)

    @property
    def notes(self) -> list[str]:
        """What a reader should know of the data that were used, and of their covariances."""
        notes = [pairs_in_words(self.analyses.survey) if self.has_pairs else self._obstacle]
        if not any(Parameter.named(name).is_bias_amplitude for name in self.model.parameters):
            notes.append(
                "The bias is held at the config's value, so the result is only as good as that."
            )
        if names := sorted(self._made_analytic):
            notes.append(
                f"The patches are too few for the {listed(names)} data, whose covariance is "
                "therefore analytic."
            )
        return [each for each in notes if each]

    @property
    def bins_kept(self) -> dict[str, Array]:
        """Which bins of each statistic the fit uses in any slice."""
        return {each.name: bins for each, bins in self._kept.items()}

    @property
    def left_out(self) -> dict[str, int]:
        """How many of the slices' points each key of [scales] removes."""
        analyses, slices = self.analyses, self.analyses.uncompressed().observables
        return count_cut(analyses.projection, slices, analyses.angles)

    def _within(self, limits: Range) -> Array:
        edges = self.analyses.measurement.edges
        low, high = limits or (0, np.inf)
        if low > high:
            raise InputError(f"The scale cut {low:g} {high:g} is reversed. Give the smaller first.")
        return np.asarray((edges[:-1] >= low * (1 - 1e-6)) & (edges[1:] <= high * (1 + 1e-6)))

    def _choose_parameters(self, asked: Sequence[str] | None) -> list[str]:
        probes, survey = len(self.statistics), self.analyses.survey
        if not probes:
            edges = np.round(self.analyses.measurement.edges, 2).tolist()
            raise InputError(
                f"The scale cuts leave no bins with pairs. Widen them, or lower [scales]; "
                f"the edges are {edges}{survey.statistics.axis.suffix}."
            )
        if asked is None:
            is_measured = self.analyses.measurement.metadata.measured_bias
            if probes == 1 and (is_measured or survey.has_unknown_bias(survey.marginalised)):
                return without_sigma8(survey, survey.usual_parameters(2), self.statistics[0])
            if probes == 1:
                log.info("There is one statistic, so σ8 is fitted at the config's known bias.")
            return survey.usual_parameters(probes)
        asked = list(with_slice_biases([asked] if isinstance(asked, str) else asked, survey.slices))
        try:
            require_parameters(asked or [""], survey.parameters, "The fit's parameters")
        except ValueError as error:
            raise InputError(str(error)) from None
        if SLOPE in asked:
            # An evolution of the bias would be taken for one of the growth.
            asked += survey.slice_biases(survey.marginalised)
        return asked

    def points(self, make: Make) -> tuple[Vector, Selection]:
        """Return a vector, and its numbers that are within the cuts and blind to a point mass."""
        analyses, vector = self.analyses, make(self.analyses)
        observables = vector.observables
        keep = observables.by_statistic(analyses.survey, self._in_range.__getitem__)
        keep &= vector.has_pairs & above_cuts(analyses.projection, observables, analyses.angles)
        return vector, select_points(analyses.projection, observables, analyses.angles, keep)

    def _with_covariance(self, vector: Vector, selection: Selection, covariance: Array) -> Dataset:
        observables, points = vector.observables, np.flatnonzero(selection.keep)
        data = selection.of(vector.samples[0] - self.analyses.self_pair_offset(observables))
        return Dataset(observables, points, selection.weights, data, covariance)

    def _dataset(self, name: str, values: Mapping[str, float]) -> Dataset:
        make, words = _COMPARISONS.get(name, self._make_whole), name.replace("_", " ")
        vector, selection = self.points(make)
        selection = self._compression if name == RESULT else selection
        for statistic, kept in self._kept.items():
            rows = vector.observables.rows_of(self.analyses.survey, statistic)
            if kept.any() and not selection.keep[rows].any():
                raise InputError(
                    f"Too few bins have pairs and pass [scales] in every slice for the {words} "
                    "fit. Use larger separations, wider bins or thicker slices."
                )
        kind = self.covariance
        if name != RESULT and (self._asked_covariance, kind) == ("auto", "jackknife"):
            size = selection.of(vector.samples[0]).size
            if self.analyses.measurement.patches < max(
                _PATCHES_PER_NUMBER * size, size + SPARE_SAMPLES
            ):
                kind = "analytic"
                self._made_analytic.add("tomographic" if name == "uncompressed" else words)
        chosen = self._covariances.choose(kind, make, selection, f"the {words} fit", values)
        free = {*self.model.parameters} - {*self.analyses.survey.priors}
        covariance, inflation = chosen.corrected(len(free))
        dataset = replace(
            self._with_covariance(vector, selection, covariance),
            inflation=inflation,
            samples=chosen.samples if chosen.modelled is None else 0,
        )
        return dataset.with_faults(self._faults) if name == RESULT else dataset


def fit_with_sound_pairs(
    fitter: Fitter, runs: Collection[RunFit], accept: Accept, alone: Statistic | None = None
) -> FitRecord:
    """Fit every analysis. If a poor fit is accepted, the pairs between slices may be its cause."""
    fits = fitter.fit_all(alone)
    if not (fits.is_poor and any(run.has_pairs for run in runs)):
        return fits
    poor = [each for each in fits.health if each.kind == "poor_fit"]
    require_accepted(poor, accept)
    for run in runs:
        run.compress([*run.findings(), *poor])
    fits = fitter.fit_all(alone)
    return replace(fits, health=[*poor, *(each for each in fits.health if each.kind != "poor_fit")])


@dataclass(frozen=True)
class Compared:
    """Data, their errors, the model, and which of them were fitted. All have one shape."""

    data: Array
    error: Array
    model: Array
    is_kept: Array

    @property
    def pulls(self) -> Array:
        """The data less the model, in errors."""
        return ratio(self.data - self.model, self.error)


def slices_of(run: RunFit, values: Mapping[str, float], is_analytic: bool) -> Compared:
    """Return every slice as (probes, slices, bins), with NaN for a bin that has no pairs.

    A point mass that the fit is blind to is added to the model, at its best value.
    """
    analyses, model = run.analyses, run.model
    vector, selection = run.points(Analyses.uncompressed)
    observables, keep = vector.observables, selection.keep
    data = vector.samples[0] - analyses.self_pair_offset(observables)
    error = errors(vector.samples)
    if is_analytic:
        error = np.sqrt(np.diag(analyses.gaussian_covariance(observables, values)))
    every = Dataset(observables, np.arange(data.size), None, data.ravel(), np.zeros(0))
    best = model.predict(every, model.theta(values)).reshape(data.shape)
    error = error.reshape(data.shape)
    if analyses.survey.model.point_mass:
        templates = point_masses(analyses.projection, observables, analyses.angles)
        variances = np.diag(error[keep] ** 2)
        masses = best_point_masses(templates[:, keep], (data - best)[keep], variances)
        best = best + np.tensordot(masses, templates, 1)
    shape = -1, analyses.survey.slices, data.shape[1]
    return Compared(*(each.reshape(shape) for each in (data, error, best, keep)))


def sigma8_by_slice(run: RunFit, values: Mapping[str, float]) -> Array | None:
    """Return the σ8 that each slice's own clustering and lensing give, and its error: (2, slices).

    It is to first order around a fit, which is enough: σ8 is linear in the lensing. A slice that
    cannot tell σ8 from its bias has NaN. There are none without σ8, or from one statistic.
    """
    model, survey = run.model, run.model.survey
    if "sigma8" not in model.parameters or len(run.statistics) < 2:
        return None
    whole, theta = run.whole(), model.theta(values)
    # The slopes are needed point by point, before any point mass is taken off.
    singly = replace(whole, weights=None)
    slopes = dict(zip(model.parameters, model.jacobian(singly, theta).T, strict=True))
    slices = whole.observables.pairs[whole.points // len(run.analyses.angles.lows), 0]
    is_own = slices == np.arange(survey.slices)[:, None]
    own = {f"sigma8_{index}": slopes["sigma8"] * each for index, each in enumerate(is_own)}
    others = {name: each for name, each in slopes.items() if name not in ("sigma8", SLOPE)}
    if "bias" in others and "bias" not in survey.priors:
        bias = others.pop("bias")
        others |= {f"bias_bin{index + 1}": bias * each for index, each in enumerate(is_own)}
    columns = np.array([*own.values(), *others.values()])
    problem = LinearProblem(
        (*own, *others),
        (columns if whole.weights is None else columns @ whole.weights)[:, None],
        whole.covariance[None],
        survey.precision_of([*own, *others]),
    )
    # The linear problem measures each parameter from the mean of its prior.
    moved = {
        name: values.get(name, 0) - survey.priors[name][0] for name in others.keys() & survey.priors
    }
    offsets = np.array([moved.get(name, 0) for name in problem.parameters])
    residuals = whole.data - model.predict(whole, theta) + offsets @ problem.derivatives[:, 0]
    shifts = problem.shift(residuals[None])[: survey.slices]
    growth = survey.with_values(values).extra_growth(survey.slice_redshifts)
    error = np.array([problem.error(name) or np.nan for name in own])
    return np.asarray(growth * [values["sigma8"] + shifts + 0 * error, error])


# Of either run's lenses. Runs that share less are independent to within that share.
_MOST_SHARED = 0.02


class JointFit:
    """The fits of some runs by name. `fit_of` makes one run's, for some parameters."""

    def __init__(
        self,
        runs: Mapping[str, Analyses],
        parameters: Sequence[str] | None,
        fit_of: Callable[[Analyses, Sequence[str]], RunFit],
    ) -> None:
        for (first, one), (second, other) in combinations(runs.items(), 2):
            if reason := _obstacle(one, other):
                raise InputError(f"{first} and {second} cannot be fitted together: {reason}")
        surveys = {name: each.survey for name, each in runs.items()}
        self.runs = {
            name: fit_of(runs[name], own) for name, own in _free(surveys, parameters).items()
        }
        fitters = {name: each.fitter for name, each in self.runs.items()}
        model = JointModel({name: each.model for name, each in fitters.items()})
        _require_same_sources(surveys, model.parameters)

        def dataset(analysis: str, values: Mapping[str, float]) -> JointDataset:
            return JointDataset.of(
                [each.analyses[analysis](model.values_of(n, values)) for n, each in fitters.items()]
            )

        analyses = {name: partial(dataset, name) for name in next(iter(fitters.values())).analyses}
        covariance = " and ".join(dict.fromkeys(run.covariance for run in self.runs.values()))
        self.fitter = Fitter(
            model,
            analyses,
            lambda: JointDataset.of([each.whole() for each in fitters.values()]),
            covariance,
            any(each.is_modelled for each in fitters.values()),
        )

    def fit_all(self, accept: Accept) -> FitRecord:
        """Fit every analysis, unless a run or the fit is in doubt."""
        statistics = [statistic for run in self.runs.values() for statistic in run.statistics]
        for run in self.runs.values():
            own = run.fitter.model
            require_sigma8_measurable(own.survey, own.parameters, statistics)
        with collected_warnings() as warnings:
            health = [each for name, run in self.runs.items() for each in run.findings(f"{name}: ")]
            require_accepted(health, accept)
            for name, run in self.runs.items():
                run.warn(f"{name}: ")
            fits = fit_with_sound_pairs(self.fitter, self.runs.values(), accept)
        first = next(iter(self.runs.values())).analyses
        return replace(
            released(fits, health, accept, warnings),
            sigma8_interval=self.fitter.intervals(fits.result),
            runs={name: each.analyses.survey.model for name, each in self.runs.items()},
            slice_pairs=any(each.has_pairs for each in self.runs.values()),
            notes=[f"{name}: {note}" for name, run in self.runs.items() for note in run.notes],
            bins_kept={
                f"{statistic}_{name}": kept
                for name, run in self.runs.items()
                for statistic, kept in run.bins_kept.items()
            },
            left_out=dict(sum((Counter(each.left_out) for each in self.runs.values()), Counter())),
            partly_analytic=any(each.is_completed for each in self.runs.values()),
            boost=first.boost,
            blinded=bool(first.measurement.metadata.blinding),
        )


def _free(surveys: Mapping[str, Survey], asked: Sequence[str] | None) -> dict[str, list[str]]:
    """Return each run's free parameters. A run with one statistic frees its bias like the rest."""
    if asked is not None:
        asked = [asked] if isinstance(asked, str) else asked
        known = {ANY_BIAS, *(name for each in surveys.values() for name in each.parameters)}
        # A name that no run has goes to all of them, and is refused there.
        return {
            run: [
                name for name in asked if name in (ANY_BIAS, *each.parameters) or name not in known
            ]
            for run, each in surveys.items()
        }
    common = [name for each in surveys.values() for name in each.marginalised if is_common(name)]
    return {
        run: [*each.usual_parameters(2), *(name for name in common if name in each.parameters)]
        for run, each in surveys.items()
    }


def _obstacle(one: Analyses, other: Analyses) -> str:
    first, second = one.survey, other.survey
    tags = {(each := own.measurement.metadata.blinding) and each.tag for own in (one, other)}
    if len(tags) > 1:
        return "their [blinding] differs. Run both with one key and the same ranges, or both open."
    if keys := [key for key, value in first.cosmology if value != getattr(second.cosmology, key)]:
        return f"their [cosmology] {keys[0]} differs. Run both with the same."
    if first.statistics != second.statistics:
        return "their [measure] statistics differ. Run both with the same."
    for name in filter(is_common, sorted({*first.parameters} & {*second.parameters})):
        if (first.priors.get(name), first.value(name)) != (
            second.priors.get(name),
            second.value(name),
        ):
            return f"they share {name}, but differ in its value or its prior. Give both the same."
    if (shared := _shared_redshifts(one, other) * _shared_sky(one, other)) > _MOST_SHARED:
        return (
            f"they share about {shared:.0%} of their volume, and the covariance between them is "
            "not known. Give them [lenses] z_edges that do not overlap, or make one run of both."
        )
    return ""


def _shared_redshifts(one: Analyses, other: Analyses) -> float:
    """Return the larger share of either's lenses at true redshifts where the other has some."""
    lenses = [
        Distribution(each.nodes.edges, each.lenses @ each.scattering)
        for each in (one.projection, other.projection)
    ]
    edges = np.union1d(*(each.edges for each in lenses))
    first, second = (each.rebinned(edges).scaled_to(1) for each in lenses)

    def among(own: Distribution, theirs: Distribution) -> float:
        return float(own.counts @ (theirs.density > _MOST_SHARED * theirs.density.max()))

    return max(among(first, second), among(second, first))


def _shared_sky(one: Analyses, other: Analyses) -> float:
    """Return the same for the footprints. A measurement of format 1 has no map."""
    first, second = (each.measurement.metadata.maps for each in (one, other))
    if not (first and second):
        return 1.0
    shares = []
    for own, theirs in ((first, second), (second, first)):
        ra, dec = np.meshgrid(midpoints(own.ra_edges), midpoints(own.dec_edges))
        weight: Array = own.weights["randoms"]
        inside = theirs.weight_of({"ra": ra.ravel(), "dec": dec.ravel(), "weight": weight.ravel()})
        shares.append(inside[theirs.weights["randoms"] > 0].sum() / weight.sum())
    return float(max(shares))


def _require_same_sources(surveys: Mapping[str, Survey], free: Sequence[str]) -> None:
    """Refuse a nuisance in common between source bins that only have the same label."""
    means: dict[str, float] = {}
    for run, survey in surveys.items():
        for source in survey.sources:
            is_tied = {f"m{source.label}", f"source_shift{source.label}"} & {*free}
            if (
                is_tied
                and abs(means.setdefault(source.label, source.nz.mean) - source.nz.mean) > 1e-3
            ):
                raise InputError(
                    f"In {run}, source {source.title} has another n(z) than in an earlier run, but "
                    f"would share {min(is_tied)} with it. Give each survey its own [sources] name."
                )

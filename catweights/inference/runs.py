"""Fitting a run's analyses, or those of several independent runs together."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Self

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio
from catweights.base.messages import InputError, listed, log, warn_each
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
    FitProblem,
    Fitter,
    obstacle_to_pairs,
    pairs_in_words,
    require_sigma8_measurable,
    without_sigma8,
)
from catweights.inference.model import Dataset, JointDataset, JointModel, Model, is_common
from catweights.inference.posterior import ANALYSIS_NAMES, FitRecord
from catweights.inference.results import biases_of_the_data, results_of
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


@dataclass(frozen=True)
class _Compression:
    """The vector that a run's result is made from, and how it is compressed.

    Attributes:
        make: takes that vector from a measurement.
        obstacle: why it has no pairs between slices, as `obstacle_to_pairs` gives that.
        has_pairs: whether any of those pairs pass the cuts.
        gaussian: its numbers within the cuts, with their analytic covariance.
        faults: the systematics that the fit allows for, (faults, observables, bins).
        selection: gives the compressed numbers.
    """

    make: Make
    obstacle: str | None
    has_pairs: bool
    gaussian: Dataset
    faults: Array
    selection: Selection


def _bins_in_ranges(
    measurement: Measurement, ranges: Mapping[str, Range]
) -> dict[Statistic, Array]:
    """Return which bins of each statistic lie wholly inside its range, if it has one."""
    statistics, edges, inside = measurement.survey.statistics, measurement.edges, {}
    names = [statistic.name for statistic in statistics]
    for name, limits in ranges.items():
        if limits and name not in names:
            raise InputError(
                f"This run measured {listed(names)}, so a cut on {name} has no effect."
            )
    for statistic in statistics:
        low, high = ranges.get(statistic.name) or (0, np.inf)
        if low > high:
            raise InputError(f"The scale cut {low:g} {high:g} is reversed. Give the smaller first.")
        inside[statistic] = (edges[:-1] >= low * (1 - 1e-6)) & (edges[1:] <= high * (1 + 1e-6))
    return inside


class RunFit(FitProblem):
    """The fits of one measurement. `ranges` keep the bins wholly inside, in their own unit.

    Attributes:
        covariance: the kind that the result has.
        is_completed: whether that is a jackknife with an analytic part.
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
        require_kind(covariance, bool(mocks))
        self.analyses, self._covariances = analyses, Covariances(analyses, mocks)
        if sigma8_response not in ("camb", "scaling"):
            raise InputError(f"The σ8 response is camb or scaling, not {sigma8_response!r}.")
        self._in_range = _bins_in_ranges(analyses.measurement, ranges)
        self._selected: dict[Make, tuple[Vector, Selection]] = {}
        self._kept = self._kept_bins()
        self.statistics = [statistic for statistic, kept in self._kept.items() if kept.any()]
        self.alone = self.statistics[0] if len(self.statistics) == 1 else None
        free = self._free_parameters(parameters)
        self.model = Model(analyses.survey, analyses.angles, free, sigma8_response)

        self._results, self._biases = results_of(analyses), biases_of_the_data(analyses)
        self._compression = compression = self._compress(self._results.doubts)
        self.has_pairs = compression.has_pairs
        self._asked_covariance, self.covariance, self.is_completed = covariance, covariance, False
        if covariance in ("auto", "jackknife"):
            jackknife = self._covariances.jackknife(compression.make, compression.selection)
            self.covariance = self._automatic(jackknife) if covariance == "auto" else covariance
            self.is_completed = self.covariance == "jackknife" and jackknife.modelled is not None

    def _kept_bins(self) -> dict[Statistic, Array]:
        """Return which bins of each statistic pass the cuts in any slice."""
        survey, bins = self.analyses.survey, self.analyses.angles
        vector, selection = self.points(Analyses.uncompressed)
        kept = {}
        for statistic in survey.statistics:
            rows = vector.observables.rows_of(survey, statistic)
            kept[statistic] = np.asarray(selection.keep[rows].any(axis=0))
            if np.any(bins.highs[kept[statistic]] > bins.widest):
                flag = statistic.name.replace("_", "-")
                raise InputError(f"{NOT_FLAT} Fit with --{flag} 0 {WIDEST_FLAT_ANGLE:g}.")
        return kept

    @property
    def _largest(self) -> float:
        """The largest separation of the clustering that is fitted."""
        kept = self._kept[self.analyses.survey.statistics.clustering]
        return float(self.analyses.angles.highs[kept].max(initial=0))

    def _free_parameters(self, asked: Sequence[str] | None) -> list[str]:
        """Return those that were asked for or are usual, and all that have priors."""
        survey = self.analyses.survey
        wanted = [*self._choose_parameters(asked), *survey.priors]
        free = survey.without_redundant(wanted)
        if redundant := [name for name in wanted if name not in free]:
            log.info(
                "The slices' own parameters include %s, so that is not freed.", listed(redundant)
            )
        self._require_not_circular(free)
        return free

    def _compress(self, doubts: Sequence[HealthFinding]) -> _Compression:
        """Find the result's weights, on the pairs between slices too unless those are in doubt."""
        analyses, model = self.analyses, self.model
        obstacle = obstacle_to_pairs(analyses.survey, len(analyses.angles.lows), doubts)
        make = Analyses.all_pairs if obstacle is None else Analyses.uncompressed
        vector, selection = self.points(make)
        between = vector.observables.is_between_slices[: len(selection.keep)]
        has_pairs = bool(selection.keep[between].any())
        faults = model.faults(vector.observables, self._biases) * has_pairs
        # Neither the fit nor the patches enter this covariance, so the weights follow no noise.
        covariance = self._covariances.analytic(make, selection, self._biases)
        gaussian = self._with_covariance(vector, selection, covariance)
        wanted = [weight.parameter for weight in analyses.table.weights]
        names = analyses.survey.with_numbers(model.parameters, wanted)
        numbers = model.compressed(gaussian.with_faults(faults), names, model.theta(self._biases))
        compressing = Selection(selection.keep, numbers.weights)
        return _Compression(make, obstacle, has_pairs, gaussian, faults, compressing)

    def without_pairs(self, doubts: Sequence[HealthFinding]) -> Self:
        compression = self._compress([*self.findings(), *doubts])
        return self._replaced(_compression=compression, has_pairs=compression.has_pairs)

    @cached_property
    def fitter(self) -> Fitter:
        datasets = {name: partial(self._dataset, name) for name in (RESULT, *_COMPARISONS)}
        is_modelled = self.covariance == "analytic" or self.is_completed
        return Fitter(self.model, datasets, self.whole, self.covariance, is_modelled)

    def whole(self) -> Dataset:
        """Return all that is compressed, with a covariance that suits a test of the model.

        No jackknife can cover so many numbers. But it gives their mean variance over the Gaussian
        one, tr(C⁻¹J) / n, and the Gaussian covariance is raised by any excess.
        """
        gaussian = self._compression.gaussian
        vector, selection = self.points(self._compression.make)
        whitened = np.linalg.solve(cholesky(gaussian.covariance), selection.of(vector.samples).T)
        excess = max(float(np.mean(errors(whitened.T) ** 2)), 1)
        raised = replace(gaussian, covariance=excess * gaussian.covariance)
        return raised.with_faults(self._compression.faults)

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

    def examine(self, accept: Accept) -> list[HealthFinding]:
        require_sigma8_measurable(self.model.survey, self.model.parameters, self.statistics)
        health = self.findings()
        require_accepted(health, accept)
        self.warn()
        return health

    def described(self, fits: FitRecord) -> FitRecord:
        return replace(
            fits,
            sigma8_interval=self.fitter.intervals(fits.result),
            notes=self.notes,
            bins_kept=self.bins_kept,
            left_out=self.left_out,
            partly_analytic=self.is_completed,
            analytic_comparisons=self.analytic_comparisons,
            boost=self.analyses.boost,
            blinded=bool(self.analyses.measurement.metadata.blinding),
        )

    @property
    def _is_bias_free(self) -> bool:
        return any(Parameter.named(name).is_bias_amplitude for name in self.model.parameters)

    def findings(self, prefix: str = "") -> list[HealthFinding]:
        """Return the doubts about the run and its covariance."""
        placeholders = self.analyses.measurement.metadata.placeholders
        found = [
            *self._results.doubts,
            *placeholder_findings(placeholders, not self._is_bias_free),
            *self._covariances.findings(self.covariance, self._largest),
        ]
        return [
            replace(finding, message=prefix + finding.message) for finding in dict.fromkeys(found)
        ]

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
        obstacle = self._compression.obstacle
        notes = [pairs_in_words(self.analyses.survey) if self.has_pairs else obstacle]
        if not self._is_bias_free:
            notes.append(
                "The bias is held at the config's value, so the result is only as good as that."
            )
        if names := sorted(ANALYSIS_NAMES[name] for name in self.analytic_comparisons):
            notes.append(
                f"The patches are too few for the {listed(names)} data, whose covariance is "
                "therefore analytic."
            )
        return [note for note in notes if note]

    @property
    def analytic_comparisons(self) -> list[str]:
        """The analyses that have too few patches for the result's jackknife."""
        return [
            name
            for name, make in _COMPARISONS.items()
            if self._has_every_statistic(make) and self._has_too_few_patches(make)
        ]

    @property
    def bins_kept(self) -> dict[str, Array]:
        """Which bins of each statistic the fit uses in any slice."""
        return {statistic.name: bins for statistic, bins in self._kept.items()}

    @property
    def left_out(self) -> dict[str, int]:
        """How many of the slices' points each key of [scales] removes."""
        analyses, slices = self.analyses, self.analyses.uncompressed().observables
        return count_cut(analyses.projection, slices, analyses.angles)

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
                log.info("There is one statistic, so σ8 rests on the known bias, or on its prior.")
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
        if make not in self._selected:
            analyses, vector = self.analyses, make(self.analyses)
            measured = analyses.projection, vector.observables, analyses.angles
            in_range = vector.observables.by_statistic(analyses.survey, self._in_range.__getitem__)
            keep = in_range & vector.has_pairs & above_cuts(*measured)
            self._selected[make] = vector, select_points(*measured, keep)
        return self._selected[make]

    def _has_every_statistic(self, make: Make) -> bool:
        """Return whether the cuts leave a vector some of each statistic that the slices keep."""
        vector, selection = self.points(make)
        return all(
            selection.keep[vector.observables.rows_of(self.analyses.survey, statistic)].any()
            for statistic in self.statistics
        )

    def _has_too_few_patches(self, make: Make) -> bool:
        """Return whether "auto" must give a comparison the analytic covariance after all."""
        if (self._asked_covariance, self.covariance) != ("auto", "jackknife"):
            return False
        vector, selection = self.points(make)
        size = selection.of(vector.samples[0]).size
        needed = max(_PATCHES_PER_NUMBER * size, size + SPARE_SAMPLES)
        return self.analyses.measurement.patches < needed

    def _with_covariance(self, vector: Vector, selection: Selection, covariance: Array) -> Dataset:
        observables, points = vector.observables, np.flatnonzero(selection.keep)
        data = selection.of(vector.samples[0] - self.analyses.self_pair_offset(observables))
        return Dataset(observables, points, selection.weights, data, covariance)

    def _dataset(self, name: str, values: Mapping[str, float]) -> Dataset:
        """Return an analysis's numbers, with their covariance at some parameter values."""
        make, words = _COMPARISONS.get(name, self._compression.make), ANALYSIS_NAMES[name]
        if not self._has_every_statistic(make):
            raise InputError(
                f"Too few bins have pairs and pass [scales] in every slice for the {words} "
                "fit. Use larger separations, wider bins or thicker slices."
            )
        (vector, selection), kind = self.points(make), self.covariance
        if name == RESULT:
            selection = self._compression.selection
        elif self._has_too_few_patches(make):
            kind = "analytic"
        chosen = self._covariances.choose(kind, make, selection, f"the {words} fit", values)
        free = {*self.model.parameters} - {*self.analyses.survey.priors}
        covariance, inflation = chosen.corrected(len(free))
        dataset = replace(
            self._with_covariance(vector, selection, covariance),
            inflation=inflation,
            samples=chosen.samples if chosen.modelled is None else 0,
        )
        return dataset.with_faults(self._compression.faults) if name == RESULT else dataset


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
    return Compared(*(array.reshape(shape) for array in (data, error, best, keep)))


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
    of_sigma8 = {f"sigma8_{index}": slopes["sigma8"] * rows for index, rows in enumerate(is_own)}
    others = {name: column for name, column in slopes.items() if name not in ("sigma8", SLOPE)}
    if "bias" in others and "bias" not in survey.priors:
        bias = others.pop("bias")
        others |= {f"bias_bin{index + 1}": bias * rows for index, rows in enumerate(is_own)}
    columns = np.array([*of_sigma8.values(), *others.values()])
    problem = LinearProblem(
        (*of_sigma8, *others),
        (columns if whole.weights is None else columns @ whole.weights)[:, None],
        whole.covariance[None],
        survey.precision_of([*of_sigma8, *others]),
    )
    # The linear problem measures each parameter from the mean of its prior.
    moved = {
        name: values.get(name, 0) - survey.priors[name][0] for name in others.keys() & survey.priors
    }
    offsets = np.array([moved.get(name, 0) for name in problem.parameters])
    residuals = whole.data - model.predict(whole, theta) + offsets @ problem.derivatives[:, 0]
    shifts = problem.shift(residuals[None])[: survey.slices]
    growth = survey.with_values(values).extra_growth(survey.slice_redshifts)
    error = np.array([problem.error(name) or np.nan for name in of_sigma8])
    return np.asarray(growth * [values["sigma8"] + shifts + 0 * error, error])


# Of either run's lenses. Runs that share less are independent to within that share.
_MOST_SHARED = 0.02


class JointFit(FitProblem):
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
        surveys = {name: analyses.survey for name, analyses in runs.items()}
        self.runs = {
            name: fit_of(runs[name], free) for name, free in _free(surveys, parameters).items()
        }
        self.model = JointModel({name: run.model for name, run in self.runs.items()})
        self.has_pairs = any(run.has_pairs for run in self.runs.values())
        _require_same_sources(surveys, self.model.parameters)

    @cached_property
    def fitter(self) -> Fitter:
        fitters = {name: run.fitter for name, run in self.runs.items()}

        def dataset(analysis: str, values: Mapping[str, float]) -> JointDataset:
            return JointDataset.of(
                [
                    fitter.analyses[analysis](self.model.values_of(name, values))
                    for name, fitter in fitters.items()
                ]
            )

        return Fitter(
            self.model,
            {name: partial(dataset, name) for name in (RESULT, *_COMPARISONS)},
            lambda: JointDataset.of([run.whole() for run in self.runs.values()]),
            " and ".join(dict.fromkeys(run.covariance for run in self.runs.values())),
            any(fitter.is_modelled for fitter in fitters.values()),
        )

    def with_pivot(self, z: float) -> Self:
        runs = {name: run.with_pivot(z) for name, run in self.runs.items()}
        return self._replaced(runs=runs, model=self.model.with_pivot(z))

    def without_pairs(self, doubts: Sequence[HealthFinding]) -> Self:
        runs = {name: run.without_pairs(doubts) for name, run in self.runs.items()}
        return self._replaced(runs=runs, has_pairs=False)

    def examine(self, accept: Accept) -> list[HealthFinding]:
        statistics = [statistic for run in self.runs.values() for statistic in run.statistics]
        health = []
        for name, run in self.runs.items():
            require_sigma8_measurable(run.model.survey, run.model.parameters, statistics)
            health += run.findings(f"{name}: ")
        require_accepted(health, accept)
        for name, run in self.runs.items():
            run.warn(f"{name}: ")
        return health

    def described(self, fits: FitRecord) -> FitRecord:
        first = next(iter(self.runs.values())).analyses
        return replace(
            fits,
            sigma8_interval=self.fitter.intervals(fits.result),
            runs={name: run.analyses.survey.model for name, run in self.runs.items()},
            notes=[f"{name}: {note}" for name, run in self.runs.items() for note in run.notes],
            bins_kept={
                f"{statistic}_{name}": kept
                for name, run in self.runs.items()
                for statistic, kept in run.bins_kept.items()
            },
            left_out=dict(sum((Counter(run.left_out) for run in self.runs.values()), Counter())),
            partly_analytic=any(run.is_completed for run in self.runs.values()),
            analytic_comparisons=sorted(
                {name for run in self.runs.values() for name in run.analytic_comparisons}
            ),
            boost=first.boost,
            blinded=bool(first.measurement.metadata.blinding),
        )


def _free(surveys: Mapping[str, Survey], asked: Sequence[str] | None) -> dict[str, list[str]]:
    """Return each run's free parameters. A run with one statistic frees its bias like the rest."""
    if asked is not None:
        asked = [asked] if isinstance(asked, str) else asked
        known = {ANY_BIAS, *(name for survey in surveys.values() for name in survey.parameters)}
        # A name that no run has goes to all of them, and is refused there.
        return {
            run: [
                name
                for name in asked
                if name in (ANY_BIAS, *survey.parameters) or name not in known
            ]
            for run, survey in surveys.items()
        }
    common = [
        name for survey in surveys.values() for name in survey.marginalised if is_common(name)
    ]
    return {
        run: [*survey.usual_parameters(2), *(name for name in common if name in survey.parameters)]
        for run, survey in surveys.items()
    }


def _obstacle(one: Analyses, other: Analyses) -> str:
    first, second = one.survey, other.survey
    blindings = one.measurement.metadata.blinding, other.measurement.metadata.blinding
    if len({blinding and blinding.tag for blinding in blindings}) > 1:
        return "their [blinding] differs. Run both with one key and the same ranges, or both open."
    if keys := [key for key, value in first.cosmology if value != getattr(second.cosmology, key)]:
        return f"their [cosmology] {keys[0]} differs. Run both with the same."
    if first.statistics.name != second.statistics.name:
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
        Distribution(projection.nodes.edges, projection.lenses @ projection.scattering)
        for projection in (one.projection, other.projection)
    ]
    edges = np.union1d(*(nz.edges for nz in lenses))
    first, second = (nz.rebinned(edges).scaled_to(1) for nz in lenses)

    def among(ours: Distribution, theirs: Distribution) -> float:
        return float(ours.counts @ (theirs.density > _MOST_SHARED * theirs.density.max()))

    return max(among(first, second), among(second, first))


def _shared_sky(one: Analyses, other: Analyses) -> float:
    """Return the same for the footprints. A measurement of format 1 has no map."""
    first, second = (run.measurement.metadata.maps for run in (one, other))
    if not (first and second):
        return 1.0
    shares = []
    for ours, theirs in ((first, second), (second, first)):
        ra, dec = np.meshgrid(midpoints(ours.ra_edges), midpoints(ours.dec_edges))
        weight: Array = ours.weights["randoms"]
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

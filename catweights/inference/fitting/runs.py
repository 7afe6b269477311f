"""The analyses of a measurement, as the fitter takes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, listed, log, warn_each
from catweights.config.model import (
    is_amplitude_of_bias,
    require_parameters,
    with_slice_biases,
)
from catweights.health.acceptance import Accept, require_accepted
from catweights.health.findings import Finding
from catweights.health.placeholders import placeholder_findings
from catweights.inference.covariances import (
    SPARE_SAMPLES,
    Covariance,
    Covariances,
    Make,
    require_kind,
)
from catweights.inference.fitting.driver import Fitter, released
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.one_statistic import require_sigma8_measurable, without_sigma8
from catweights.inference.fitting.result import FitResults
from catweights.inference.results import Results, results_of
from catweights.inference.vectors import Analyses, Vector
from catweights.measure.measurement import Measurement
from catweights.probes import Statistic
from catweights.theory.correlations import NOT_FLAT, WIDEST_FLAT_ANGLE
from catweights.theory.derivatives import Response
from catweights.weights.design import warn_of_thin_slices
from catweights.weights.selection import Selection, above_cuts, count_cut, each_point, summed
from catweights.weights.tomography import moments_of

_ANALYSES: dict[str, Make] = {
    "compressed": Analyses.compressed,
    "uncompressed": Analyses.uncompressed,
    "weighted_wide": Analyses.weighted_wide,
    "unweighted_wide": Analyses.unweighted_wide,
}

Range = tuple[float, float] | None


class RunFit:
    """The fits of one measurement. `ranges` keep the bins wholly inside, in their own unit.

    Attributes:
        summed_numbers: how many of the compressed numbers, from the first, sum the slices.
        covariance: the kind that is used.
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
        self._amplitudes = np.zeros(0)
        _, vector, selection = self.numbers("compressed")
        self._kept: dict[Statistic, Any] = {
            each: selection.keep[vector.observables.rows_of(each)].any(axis=0)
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
        self.summed_numbers = len(selection.dense())
        if in_need := survey.with_own_numbers(parameters):
            self._amplitudes = self._slice_amplitudes(in_need)
        make, _, selection = self.numbers("compressed")
        self._require_not_circular(parameters)
        model = Model(survey, analyses.angles, parameters, sigma8_response)
        datasets = {name: partial(self._dataset, name) for name in _ANALYSES}
        self.covariance, self.is_completed = covariance, False
        if covariance in ("auto", "jackknife"):
            jackknife = self._covariances.jackknife(make, selection)
            self.covariance = self._automatic(jackknife) if covariance == "auto" else covariance
            self.is_completed = self.covariance == "jackknife" and jackknife.modelled is not None
        is_modelled = self.covariance == "analytic" or self.is_completed
        self.fitter = Fitter(model, datasets, self.covariance, is_modelled)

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

    def fit_all(self, accept: Accept) -> FitResults:
        """Fit every analysis, unless the run or the fit is in doubt."""
        model = self.fitter.model
        require_sigma8_measurable(model.survey, model.parameters, self.statistics)
        with collected_warnings() as warnings:
            health = self.findings()
            require_accepted(health, accept)
            self.warn()
            fits = self.fitter.fit_all(self.statistics[0] if len(self.statistics) == 1 else None)
        return replace(
            released(fits, health, accept, warnings),
            sigma8_interval=self.fitter.intervals(fits.result),
            bins_kept=self.bins_kept,
            left_out=self.left_out,
            partly_analytic=self.is_completed,
            boost=self.analyses.boost,
            blinded=bool(self.analyses.measurement.metadata.blinding),
        )

    @cached_property
    def _results(self) -> Results:
        return results_of(self.analyses)

    def findings(self, prefix: str = "") -> list[Finding]:
        """Return the doubts about the run and its covariance."""
        is_bias_free = any(map(is_amplitude_of_bias, self.fitter.model.parameters))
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
    def bins_kept(self) -> dict[str, Array]:
        """Which bins of each statistic the compressed fit uses."""
        return {each.name: bins for each, bins in self._kept.items()}

    @property
    def left_out(self) -> dict[str, int]:
        """How many of the slices' points each key of [scales] removes."""
        analyses, slices = self.analyses, self.analyses.uncompressed().observables
        is_cut = ~above_cuts(analyses.projection, slices, analyses.angles)
        return count_cut(analyses.projection, slices, is_cut)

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
        return asked

    def numbers(self, name: str) -> tuple[Make, Vector, Selection]:
        """Return an analysis's vector, and the numbers that are fitted from it."""
        analyses, survey = self.analyses, self.analyses.survey
        # Slices with their own cuts or point masses can be summed only after those are applied.
        is_summed_late = name == "compressed" and (survey.is_restricted or self._amplitudes.size)
        make = Analyses.uncompressed if is_summed_late else _ANALYSES[name]
        vector = make(analyses)
        observables = vector.observables
        keep = np.where(observables.sources[:, None] < 0, *self._in_range.values())
        keep &= vector.has_pairs & above_cuts(analyses.projection, observables, analyses.angles)
        arguments = analyses.projection, observables, analyses.angles, keep
        if is_summed_late:
            return make, vector, summed(*arguments, analyses.sums()).and_also(self._amplitudes)
        return make, vector, each_point(*arguments)

    def _slice_amplitudes(self, names: Sequence[str]) -> Array:
        """Return the numbers that the slices' own parameters need beside the sums over slices."""
        analyses, (_, vector, selection) = self.analyses, self.numbers("uncompressed")
        response = Response(replace(analyses.survey, priors={}, marginalised=()), names)
        moments = moments_of(response, analyses.angles, vector.observables)
        return replace(moments, keep=selection.keep).slice_amplitudes

    def _dataset(self, name: str, values: Mapping[str, float]) -> Dataset:
        analyses, (make, vector, selection) = self.analyses, self.numbers(name)
        observables, keep, words = vector.observables, selection.keep, name.replace("_", " ")
        for statistic, kept in self._kept.items():
            if kept.any() and not keep[observables.rows_of(statistic)].any():
                raise InputError(
                    f"Too few bins have pairs and pass [scales] in every slice for the {words} "
                    "fit. Use larger separations, wider bins or thicker slices."
                )
        data = selection.of(vector.samples[0] - analyses.self_pair_offset(observables))
        free = {*self.fitter.model.parameters} - {*analyses.survey.priors}
        chosen = self._covariances.choose(
            self.covariance, make, selection, f"the {words} fit", values
        )
        covariance, inflation = chosen.corrected(len(free))
        samples = chosen.samples if chosen.modelled is None else 0
        points = np.flatnonzero(keep)
        return Dataset(observables, points, selection.weights, data, covariance, inflation, samples)

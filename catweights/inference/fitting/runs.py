"""The analyses of a measurement, as the fitter takes them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, listed, log, warn_each
from catweights.config.model import (
    AMPLITUDES,
    require_parameters,
    split_parameter,
    with_slice_biases,
)
from catweights.health.findings import Finding
from catweights.health.placeholders import placeholder_findings
from catweights.inference.covariances import Covariances, Make, require_kind
from catweights.inference.fitting.driver import Fitter
from catweights.inference.fitting.fit_warnings import warn_of_circular_bias, warn_of_narrow_patches
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.result import FitResults
from catweights.inference.results import results_of
from catweights.inference.vectors import Analyses, Vector
from catweights.measure.measurement import Measurement
from catweights.probes import W_P, Statistic
from catweights.theory.correlations import NOT_FLAT, WIDEST_FLAT_ANGLE
from catweights.theory.derivatives import Response
from catweights.weights.compression import explain_degeneracy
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
        require_kind(covariance, ("jackknife", "analytic", "mocks"), bool(mocks))
        self._covariances = Covariances(analyses, mocks)
        if sigma8_response not in ("camb", "scaling"):
            raise InputError(f"The σ8 response is camb or scaling, not {sigma8_response!r}.")
        self.analyses, self._covariance = analyses, covariance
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
        model = Model(survey, analyses.angles, parameters, sigma8_response)
        datasets = {name: partial(self._dataset, name) for name in _ANALYSES}
        self.is_completed = (
            covariance == "jackknife"
            and self._covariances.jackknife(make, selection).modelled is not None
        )
        self.fitter = Fitter(
            model, datasets, covariance, covariance == "analytic" or self.is_completed
        )

    def fit_all(self) -> FitResults:
        """Fit every analysis, and pass on what the run has found."""
        with collected_warnings() as warnings:
            health = self.warn()
            fits = self.fitter.fit_all()
        return replace(
            fits,
            sigma8_interval=self.fitter.intervals(fits.result),
            bins_kept=self.bins_kept,
            left_out=self.left_out,
            partly_analytic=self.is_completed,
            boost=self.analyses.boost,
            blinded=bool(self.analyses.measurement.metadata.blinding),
            health=health,
            warnings=warnings,
        )

    def warn(self, prefix: str = "") -> list[Finding]:
        """Log what should be known of the run before it is fitted, and return its findings."""
        metadata, results = self.analyses.measurement.metadata, results_of(self.analyses)
        stems = {split_parameter(name)[0] for name in self.fitter.model.parameters}
        is_bias_free = bool(stems & {"bias", "bias_bin"})
        fixed = placeholder_findings(metadata.placeholders, not is_bias_free)
        health = dict.fromkeys([*fixed, *results.health])
        said = [*(each.message for each in health), *results.warnings, *self._covariances.warnings]
        fixed_bias = "" if is_bias_free else ", and the bias is held fixed"
        said += [
            f"No whole bin of {each.symbol} lies within its cut, so it is left out{fixed_bias}."
            for each, in_range in self._in_range.items()
            if not in_range.any()
        ]
        if not results.verdict.passed:
            said.append(
                "The check did not pass, so the wide-bin fits are unreliable. "
                + results.verdict.headline
            )
        warn_each(prefix + each for each in dict.fromkeys(said))
        if metadata.measured_bias:
            warn_of_circular_bias(self.fitter.model)
        if self._covariance == "jackknife" and np.any(kept := self._kept.get(W_P, False)):
            largest = self.analyses.angles.highs[kept].max()
            warn_of_narrow_patches(self.analyses.measurement, largest, prefix)
        warn_of_thin_slices(self.analyses.projection)
        return [replace(each, message=prefix + each.message) for each in health]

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
        probes, survey = sum(bool(kept.any()) for kept in self._kept.values()), self.analyses.survey
        if not probes:
            edges = np.round(self.analyses.measurement.edges, 2).tolist()
            raise InputError(
                f"The scale cuts leave no bins with pairs. Widen them, or lower [scales]; "
                f"the edges are {edges}{survey.statistics.axis.suffix}."
            )
        if asked is None:
            if probes == 1:
                log.info(
                    "%s Fitting σ8 alone, at the fiducial bias.", explain_degeneracy(AMPLITUDES)
                )
            return survey.usual_parameters(probes)
        asked = list(with_slice_biases([asked] if isinstance(asked, str) else asked, survey.slices))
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
            self._covariance, make, selection, f"the {words} fit", values
        )
        return Dataset(
            observables, np.flatnonzero(keep), selection.weights, data, *chosen.corrected(len(free))
        )

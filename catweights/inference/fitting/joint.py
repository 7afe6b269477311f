"""Fitting several runs together, as independent data."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from catweights.base.arrays import Array, midpoints
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings
from catweights.config.model import ANY_BIAS
from catweights.health.acceptance import Accept, require_accepted
from catweights.inference.fitting.driver import Fitter, released
from catweights.inference.fitting.joint_model import JointDataset, JointModel, is_common
from catweights.inference.fitting.one_statistic import require_sigma8_measurable
from catweights.inference.fitting.result import FitResults
from catweights.inference.fitting.runs import RunFit, fit_with_sound_pairs
from catweights.inference.vectors import Analyses
from catweights.theory.description import Survey
from catweights.theory.distributions import Distribution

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

    def fit_all(self, accept: Accept) -> FitResults:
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

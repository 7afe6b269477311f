"""The error that the default fit will have, with any weights on the galaxies."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.config.values import WeightChoices
from catweights.probes import Probe
from catweights.theory.bins import Bands, Bins
from catweights.theory.correlations import Angles
from catweights.theory.derivatives import Response
from catweights.theory.description import Survey
from catweights.theory.observables import Observables, slice_observables, wide_observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.ranges import range_of
from catweights.theory.sky import Sky
from catweights.weights.linear import LinearProblem
from catweights.weights.selection import Selection, above_cuts, count_cut, summed
from catweights.weights.tomography import Moments, moments_of

Columns = Sequence[tuple[Array, Probe]]
"""Signed galaxy weights at the nodes in the catalogue's redshift, each with its probe."""

# With more slices than this in all columns, they are so thin that each is taken at its mean.
_MOST_SAMPLES = 100
_MOST_POINTS, _MOST_ANNULI = 4000, 1500


@dataclass(frozen=True)
class Planned:
    """A measurement that is still to be made. Its randoms add to the lenses' shot noise."""

    angles: Angles
    lenses_per_random: float
    sky: Sky | None = None

    @property
    def ell_range(self) -> tuple[float, float]:
        """The multipoles that its bins respond to."""
        return 0.0, float(np.clip(np.pi / (self.angles.lows[0] * self.angles.unit_angle), 10, 1e5))

    def with_randoms(self, survey: Survey) -> Survey:
        """Return the survey with the shot noise that its measurement will have."""
        return replace(survey, shot_noise_sr=survey.shot_noise * (1 + self.lenses_per_random))


def bands_for(survey: Survey, settings: WeightChoices, most: int = 200) -> Bands:
    """Return at most so many bands of multipoles over [weights] ell_range."""
    most = int(np.clip(_MOST_POINTS // (survey.slices * len(survey.probes)), min(most, 20), most))
    bands = Bands.linear(settings.multipoles, survey.area, most)
    if survey.has_cuts:
        # Slices are then lined up by separation, which takes logarithmic bands.
        bands = Bands.logarithmic(settings.multipoles, survey.area, min(most, 60))
    return replace(bands, sigma8_response=settings.sigma8_response)


def bins_for(survey: Survey, settings: WeightChoices, angles: Angles | None) -> Bins:
    """Return a measurement's annuli if there are any and not too many, or else bands of ℓ."""
    if angles is None or survey.slices * len(survey.probes) * len(angles.lows) > _MOST_ANNULI:
        return bands_for(survey, settings)
    return angles


@dataclass(frozen=True)
class Numbers:
    """What one analysis fits: a selection of some observables, and its linear problem."""

    observables: Observables
    selection: Selection
    problem: LinearProblem

    @property
    def count(self) -> int:
        """How many there are, less those that only measure a point mass."""
        problem = self.problem
        is_mass = [name.startswith("point_mass") for name in problem.parameters]
        spent = problem.slopes[is_mass].any(axis=(1, 2)).sum()
        return int(np.count_nonzero(np.diagonal(problem.covariance, axis1=1, axis2=2)) - spent)


class FitForecast:
    """Fisher errors on some parameters, each fitted with those that `fit` frees by default.

    An error is None where the data do not constrain the parameter.

    Attributes:
        all_probes, probes: those that are measured, and those that the cuts leave something of.
        free: the default fit's parameters.
        left_out: how many of the slices' points each cut removes.
    """

    def __init__(
        self, survey: Survey, bins: Bins, parameters: Sequence[str], probes: Sequence[Probe]
    ) -> None:
        self.bins, self.parameters, self._power = bins, parameters, cache(bins.power)
        survey = survey.with_nodes_for([*parameters, *survey.marginalised])
        self.projection, self.all_probes = projection_of(survey), probes
        self._offsets = {probe: index * survey.slices for index, probe in enumerate(probes)}
        self._slices = slice_observables(self.projection).first(len(probes) * survey.slices)
        keep = above_cuts(self.projection, self._slices, bins)
        self.left_out = count_cut(self.projection, self._slices, ~keep)
        spent = survey.model.point_mass & (self._slices.sources >= 0)
        is_left = (keep.sum(axis=1) > spent).reshape(len(probes), -1).any(axis=1)
        self.probes = [probe for probe, flag in zip(probes, is_left, strict=True) if flag]
        self.free = survey.usual_parameters(len({each.statistic for each in self.probes}))
        self._names = list(dict.fromkeys([*self.free, *parameters]))
        names = list(dict.fromkeys([*self._names, *survey.in_wide_bin(self.free)]))
        self._response = Response(survey, names, bins.sigma8_response)

    def on(self, sky: Sky | None) -> "FitForecast":
        """Return the forecast for another unevenness, or for other weights over the sky."""
        if sky is self.projection.survey.sky:
            return self
        other, survey = copy.copy(self), replace(self.projection.survey, sky=sky)
        vars(other).pop("_slice_moments", None)
        other.projection = self.projection.varied(survey, self.projection.universe)
        other._response = copy.copy(self._response)
        other._response.fiducial = other.projection
        return other

    def errors(self, numbers: Numbers | None) -> list[float | None]:
        """Return each parameter's error from some numbers."""
        fixed = {*self.parameters} - {*self.free}
        return [
            numbers.problem.fixing(fixed - {name}).error(name) if numbers else None
            for name in self.parameters
        ]

    def loose(self, numbers: Numbers | None) -> list[str]:
        """Return the free parameters whose errors from some numbers span their whole ranges."""
        if numbers is None:
            return []
        problem, survey = (
            numbers.problem.fixing({*self.parameters} - {*self.free}),
            self.projection.survey,
        )
        widths = {name: np.ptp(range_of(survey, name)) for name in self.free}
        return [
            name for name, width in widths.items() if (problem.error(name) or np.inf) > width / 2
        ]

    def tomographic(self, probe: str = "joint") -> Numbers:
        """Return every slice of one of `PROBE_SETS`, uncompressed."""
        moments = self._slice_moments
        keep = moments.keep & moments.rows(probe)[:, None]
        return Numbers(moments.observables, Selection(keep), moments.problem(probe))

    def weighted(self, columns: Columns) -> Numbers | None:
        """Return one number for each column and point, from its pairs within slices, if any."""
        columns = [each for each in columns if each[1] in self.probes and each[0].any()]
        if not columns:
            return None
        moments, sums = self._in_slices(columns)
        selection = summed(self.projection, moments.observables, self.bins, moments.keep, sums)
        if any(probe.source is None for _, probe in columns):
            selection = selection.and_also(moments.slice_amplitudes)
        return Numbers(moments.observables, selection, moments.whole.summed(selection.dense()))

    def wide(self, columns: Columns) -> Moments:
        """Return one wide bin for each column, with one bias, as a team's own code would fit it."""
        names, observables = (
            self.projection.survey.in_wide_bin(self.free),
            wide_observables(self.projection, columns),
        )
        moments = moments_of(self._response, self.bins, observables, self._power, names)
        if not self.projection.survey.has_free_evolution:
            return moments
        # A prior on the bias would let the clustering measure σ8, and then nothing cancels b(z).
        is_kept = [not name.startswith("bias") for name in moments.whole.parameters]
        whole = replace(moments.whole, precision=moments.whole.precision * is_kept)
        return replace(moments, whole=whole)

    @cached_property
    def bias_signals(self) -> Array:
        """What a unit of ln b at each node adds to each probe's pairs: (probes, nodes, points)."""
        projection, count = self.projection, len(self.projection.z)
        survey, power = projection.survey, self._power(self._response.fiducial)
        profiles = np.vstack([np.eye(count), np.ones(count)])
        pairs = [
            (node, each.partner(count, count + 1))
            for each in survey.probes
            for node in range(count)
        ]
        # The model is quadratic in the bias, so any step is exact.
        below, above = (
            projection.varied(
                survey.with_value("bias", factor * survey.value("bias")), projection.universe
            ).values(profiles, np.array(pairs), power)
            for factor in (0.5, 1.5)
        )
        totals = np.array([projection.node_totals(each) for each in survey.probes])
        return np.asarray((above - below).reshape(*totals.shape, -1) * totals[..., None])

    @cached_property
    def _slice_moments(self) -> Moments:
        return self._moments(self._slices)

    def _moments(self, observables: Observables) -> Moments:
        return moments_of(self._response, self.bins, observables, self._power, self._names)

    def _in_slices(self, columns: Columns) -> tuple[Moments, Array]:
        """Return the weighted slices, and the sums (columns, observables) that make the columns."""
        projection, count = self.projection, self.projection.survey.slices
        top_hats, lenses = self._slices.profiles, projection.lenses / projection.lenses.sum()
        means = [(top_hats * weight) @ lenses / (top_hats @ lenses) for weight, _ in columns]
        is_step = all(
            np.allclose(weight, mean[projection.slice_of], 1e-9, 0)
            for (weight, _), mean in zip(columns, means, strict=True)
        )
        if is_step or len(columns) * count > _MOST_SAMPLES:
            sums = np.zeros((len(columns), len(self._slices.mixing)))
            for own, (_, probe), mean in zip(sums, columns, means, strict=True):
                start = self._offsets[probe]
                own[start : start + count] = probe.statistic.pair_weights(
                    mean * projection.slice_shares(probe)
                )
            return self._slice_moments, sums
        # Galaxies of each sign are a sample of their own, as in the measurement.
        samples = [
            (index, probe, sign, profile)
            for index, (weight, probe) in enumerate(columns)
            for sign in (1, -1)
            for profile in top_hats * np.maximum(sign * weight, 0)
            if profile @ lenses > 0
        ]
        sums, pairs = np.zeros((len(columns), len(samples))), []
        for row, (index, probe, sign, profile) in enumerate(samples):
            sums[index, row] = sign * projection.pair_totals(profile, probe)
            pairs.append((row, probe.partner(row, len(samples))))
        profiles = np.array([profile for *_, profile in samples])
        observables = Observables(profiles, np.array(pairs), np.eye(len(samples)))
        return self._moments(observables), ratio(sums, abs(sums).sum(axis=1, keepdims=True))

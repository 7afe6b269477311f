"""The errors of the default fit, of tomography, and of a wide bin with any weights."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from catweights.base.arrays import Array
from catweights.config.model import SLOPE
from catweights.config.values import WeightChoices
from catweights.probes import Probe
from catweights.theory.bins import AngularBins, Bands, Bins
from catweights.theory.derivatives import Response, has_slice_pairs, with_slice_pairs
from catweights.theory.observables import Observables, slice_observables, wide_observables
from catweights.theory.projected import projection_of
from catweights.theory.survey import PIVOT_ROUNDS, Sky, Survey, range_of, with_uncorrelated_slope
from catweights.weights.compression import LinearProblem
from catweights.weights.selection import FAULT, Moments, above_cuts, count_cut, moments_of

Columns = Sequence[tuple[Array, Probe]]
"""Signed galaxy weights at the nodes in the catalogue's redshift, each with its probe."""

_MOST_POINTS, _MOST_ANNULI = 4000, 1500


@dataclass(frozen=True)
class Planned:
    """A measurement that is still to be made. Its randoms add to the lenses' shot noise."""

    angles: AngularBins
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
        # The cuts may fall anywhere in a range that spans decades.
        bands = Bands.logarithmic(settings.multipoles, survey.area, min(most, 60))
    return replace(bands, sigma8_response=settings.sigma8_response)


def bins_for(survey: Survey, settings: WeightChoices, angles: AngularBins | None) -> Bins:
    """Return a measurement's annuli if there are any and not too many, or else bands of ℓ."""
    if angles is None or survey.slices * len(survey.probes) * len(angles.lows) > _MOST_ANNULI:
        return bands_for(survey, settings)
    return angles


@dataclass(frozen=True)
class ForecastVector:
    """What one analysis fits.

    Attributes:
        moments: its observables, with the points that it keeps.
        free: the parameters of its fit. The problem also has those that only get columns.
        columns: the weights of a wide bin's observables.
    """

    moments: Moments
    free: list[str]
    columns: Columns = ()

    @cached_property
    def problem(self) -> LinearProblem:
        """The linear problem of the points that it keeps."""
        return self.moments.problem()

    @property
    def count(self) -> int:
        """How many numbers there are, less those that only measure a point mass."""
        problem = self.problem
        is_mass = [name.startswith("point_mass") for name in problem.parameters]
        spent = problem.slopes[is_mass].any(axis=(1, 2)).sum()
        return int(np.count_nonzero(np.diagonal(problem.covariance, axis1=1, axis2=2)) - spent)

    def of_rows(self, rows: Array) -> "ForecastVector":
        """Return those of some observables alone."""
        return replace(self, moments=replace(self.moments, keep=self.moments.keep & rows[:, None]))


class FitForecast:
    """Fisher errors on some parameters, each fitted with those that `fit` frees by default.

    An error is None where the data do not constrain the parameter.

    Attributes:
        all_probes, probes: those that are measured, and those that the cuts leave something of.
        free: the default fit's parameters.
        left_out: how many of the slices' points each cut removes.
        has_pairs: whether the default fit uses the pairs between slices.
    """

    def __init__(
        self,
        survey: Survey,
        bins: Bins,
        parameters: Sequence[str],
        probes: Sequence[Probe],
        trusts_pairs: bool = True,
    ) -> None:
        self.bins, self.parameters, self._power = bins, parameters, cache(bins.power)
        survey = survey.with_nodes_for([*parameters, *survey.marginalised])
        self.projection, self.all_probes = projection_of(survey), probes
        self._slices = slice_observables(self.projection).first(len(probes) * survey.slices)
        keep = above_cuts(self.projection, self._slices, bins)
        self.left_out = count_cut(self.projection, self._slices, ~keep)
        spent = survey.model.point_mass & (self._slices.sources >= 0)
        is_left = (keep.sum(axis=1) > spent).reshape(len(probes), -1).any(axis=1)
        self.probes = [probe for probe, flag in zip(probes, is_left, strict=True) if flag]
        self.free = survey.usual_parameters(len({each.statistic for each in self.probes}))
        points = len(bins.lows) if isinstance(bins, AngularBins) else 1
        self.has_pairs = trusts_pairs and has_slice_pairs(survey, points)
        self._respond(survey)
        for _ in range(PIVOT_ROUNDS if {"sigma8", SLOPE} <= {*self.free} else 0):
            covariance = self.as_fitted(self.all_pairs).covariance_of(["sigma8", SLOPE])
            self._respond(with_uncorrelated_slope(self.projection.survey, covariance))

    def _respond(self, survey: Survey) -> None:
        names = [*self.free, *self.parameters, *survey.in_wide_bin(self.free)]
        self.projection = self.projection.varied(survey, self.projection.universe)
        self._response = Response(survey, [*dict.fromkeys(names)], self.bins.sigma8_response)
        vars(self).pop("all_pairs", None)

    def on(self, sky: Sky | None) -> "FitForecast":
        """Return the forecast for another unevenness, or for other weights over the sky."""
        if sky is self.projection.survey.sky:
            return self
        other, survey = copy.copy(self), replace(self.projection.survey, sky=sky)
        vars(other).pop("all_pairs", None)
        other.projection = self.projection.varied(survey, self.projection.universe)
        other._response = copy.copy(self._response)
        other._response.fiducial = other.projection
        return other

    def as_fitted(self, numbers: ForecastVector, name: str = "") -> LinearProblem:
        """Return the problem of some numbers' fit, in which one more parameter may be free."""
        return numbers.problem.fixing({*self.parameters} - {*numbers.free, name})

    def errors(self, numbers: ForecastVector | None) -> list[float | None]:
        """Return each parameter's error from some numbers."""
        lost = {SLOPE} & {*self.free} - {*(numbers.free if numbers else ())}
        return [
            self.as_fitted(numbers, name).error(name) if numbers and name not in lost else None
            for name in self.parameters
        ]

    @property
    def loose(self) -> list[str]:
        """The default fit's parameters whose errors span their whole ranges."""
        problem, survey = self.as_fitted(self.all_pairs), self.projection.survey
        widths = {name: np.ptp(range_of(survey, name)) for name in self.free}
        return [
            name for name, width in widths.items() if (problem.error(name) or np.inf) > width / 2
        ]

    @cached_property
    def all_pairs(self) -> ForecastVector:
        """All that the default fit compresses, which loses nothing."""
        observables = with_slice_pairs(self._slices) if self.has_pairs else self._slices
        return ForecastVector(self._moments(observables, self.free), self.free)

    @property
    def tomographic(self) -> ForecastVector:
        """Every slice kept apart, with the clustering within each."""
        moments = self.all_pairs.moments
        whole = moments.whole.fixing([n for n in moments.whole.parameters if n.startswith(FAULT)])
        rows = np.arange(len(moments.keep)) < len(self._slices.mixing)
        return ForecastVector(replace(moments, whole=whole), self.free).of_rows(rows)

    def wide(self, columns: Columns) -> ForecastVector | None:
        """Return one wide bin of all pairs for each column, as a team's own code would fit it.

        It has one bias, and the cut of its nearest slice.
        """
        projection, survey = self.projection, self.projection.survey
        paired = survey.is_paired[:, projection.slice_of]
        columns = [(weight * paired[survey.probes.index(of)], of) for weight, of in columns]
        columns = [each for each in columns if each[1] in self.probes and each[0].any()]
        if not columns:
            return None
        # One column for each probe says nothing of a change with redshift.
        has_tilt = len(columns) > len({probe for _, probe in columns})
        free = survey.in_wide_bin([name for name in self.free if has_tilt or name != SLOPE])
        moments = self._moments(wide_observables(projection, columns), free)
        if survey.has_free_evolution:
            # A prior on the bias would let the clustering measure σ8, and nothing cancel b(z).
            is_kept = [not name.startswith("bias") for name in moments.whole.parameters]
            whole = replace(moments.whole, precision=moments.whole.precision * is_kept)
            moments = replace(moments, whole=whole)
        return ForecastVector(moments, free, columns)

    def _moments(self, observables: Observables, free: Sequence[str]) -> Moments:
        names = [*dict.fromkeys([*free, *self.parameters])]
        return moments_of(self._response, self.bins, observables, self._power, names)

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

"""The errors of the default fit, of tomography, and of a wide bin with any weights."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.config.model import SLOPE, Parameter
from catweights.config.values import WeightChoices
from catweights.probes import Probe
from catweights.theory.bins import AngularBins, Bands, Bins
from catweights.theory.derivatives import Response
from catweights.theory.observables import (
    Columns,
    Observables,
    has_slice_pairs,
    slice_observables,
    wide_observables,
    with_slice_pairs,
)
from catweights.theory.projected import projection_of
from catweights.theory.survey import Sky, Survey, range_of, uncorrelated_pivot
from catweights.weights.compression import LinearProblem
from catweights.weights.selection import Moments, above_cuts, count_cut, moments_of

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
        return 0.0, float(np.clip(np.pi / self.angles.smallest_angles[0], 10, 1e5))

    def with_randoms(self, survey: Survey) -> Survey:
        """Return the survey with the shot noise that its measurement will have."""
        return replace(survey, shot_noise_sr=survey.shot_noise * (1 + self.lenses_per_random))


def bands_for(survey: Survey, settings: WeightChoices, most: int = 200) -> Bands:
    """Return at most so many bands of multipoles over [weights] ell_range."""
    most = int(np.clip(_MOST_POINTS // (survey.slices * len(survey.probes)), min(most, 20), most))
    if survey.has_cuts:
        # The cuts may fall anywhere in a range that spans decades.
        bands = Bands.logarithmic(settings.multipoles, survey.area, min(most, 60))
    else:
        bands = Bands.linear(settings.multipoles, survey.area, most)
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
        is_mass = np.isin(self.problem.parameters, self.moments.point_masses)
        masses = self.problem.derivatives[is_mass][:, self.problem.is_used]
        # In a wide bin, the slices' masses have one shape for each source bin.
        shapes = ratio(masses, np.linalg.norm(masses, axis=1, keepdims=True))
        spent = np.linalg.matrix_rank(shapes, 1e-6) if shapes.size else 0
        return int(self.problem.is_used.sum() - spent)

    def of_rows(self, rows: Array) -> "ForecastVector":
        """Return the vector with only some of its rows."""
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
        self.left_out = count_cut(self.projection, self._slices, bins)
        points_left = above_cuts(self.projection, self._slices, bins).sum(axis=1)
        self.probes = []
        for probe in probes:
            # A free point mass spends one point of each slice's lensing.
            spent = survey.model.point_mass and probe.statistic == survey.statistics.lensing
            if np.any(points_left[self._slices.probes == probe.index] > spent):
                self.probes.append(probe)
        self.free = survey.usual_parameters(len({probe.statistic for probe in self.probes}))
        points = len(bins.lows) if isinstance(bins, AngularBins) else 1
        self.has_pairs = trusts_pairs and has_slice_pairs(survey, points)

        def fit_at(pivot: float) -> tuple[float, Array]:
            self._use(replace(survey, slope_pivot=pivot))
            covariance = self.as_fitted(self.all_pairs).covariance_of(["sigma8", SLOPE])
            return survey.cosmology.sigma8, covariance

        if SLOPE in self.free:
            survey = replace(survey, slope_pivot=uncorrelated_pivot(survey.growth_pivot, fit_at))
        self._use(survey)

    def _use(self, survey: Survey) -> None:
        """Take the derivatives around a survey, and forget those of any other."""
        names = [*self.free, *self.parameters, *survey.in_wide_bin(self.free)]
        self.projection = self.projection.varied(survey, self.projection.universe)
        self._response = Response(survey, names, self.bins.sigma8_response)
        vars(self).pop("all_pairs", None)

    def on(self, sky: Sky | None) -> "FitForecast":
        """Return the forecast for another sky. That changes the covariance alone."""
        if sky is self.projection.survey.sky:
            return self
        other, survey = copy.copy(self), replace(self.projection.survey, sky=sky)
        vars(other).pop("all_pairs", None)
        other.projection = self.projection.varied(survey, self.projection.universe)
        other._response = copy.copy(self._response)
        other._response.fiducial = other.projection
        return other

    # The analyses.

    @cached_property
    def all_pairs(self) -> ForecastVector:
        """All that the default fit compresses, which loses nothing."""
        observables = with_slice_pairs(self._slices) if self.has_pairs else self._slices
        return ForecastVector(self._moments(observables, self.free), self.free)

    @property
    def tomographic(self) -> ForecastVector:
        """Every slice kept apart, with the clustering within each."""
        moments = self.all_pairs.moments
        moments = replace(moments, whole=moments.whole.fixing(moments.faults), faults=[])
        rows = np.arange(len(moments.keep)) < len(self._slices.mixing)
        return ForecastVector(moments, self.free).of_rows(rows)

    def wide(self, columns: Columns) -> ForecastVector | None:
        """Return one wide bin of all pairs for each column, as a team's own code would fit it.

        It has one bias, and the cut of its nearest slice. It is None if no column is left.
        """
        projection, survey = self.projection, self.projection.survey
        is_paired = survey.is_paired[:, projection.slice_of]
        columns = [(weight * is_paired[probe.index], probe) for weight, probe in columns]
        columns = [
            (weight, probe) for weight, probe in columns if probe in self.probes and weight.any()
        ]
        if not columns:
            return None
        # One column for each probe says nothing of a change with redshift.
        has_tilt = len(columns) > len({probe for _, probe in columns})
        free = survey.in_wide_bin([name for name in self.free if has_tilt or name != SLOPE])
        moments = self._moments(wide_observables(projection, columns), free)
        if survey.has_free_evolution:
            # A prior on the bias would let the clustering measure σ8, and nothing cancel b(z).
            biases = [name for name in survey.priors if Parameter.named(name).role == "bias"]
            moments = replace(moments, whole=moments.whole.without_priors(biases))
        return ForecastVector(moments, free, columns)

    def _moments(self, observables: Observables, free: Sequence[str]) -> Moments:
        names = [*dict.fromkeys([*free, *self.parameters])]
        return moments_of(self._response, self.bins, observables, self._power, names)

    # Their errors.

    def as_fitted(self, vector: ForecastVector, name: str = "") -> LinearProblem:
        """Return the problem of a vector's fit, in which one more parameter may be free."""
        return vector.problem.fixing({*self.parameters} - {*vector.free, name})

    def errors(self, vector: ForecastVector | None) -> list[float | None]:
        """Return the error of each of `parameters` from a vector."""
        if vector is None:
            return [None] * len(self.parameters)
        has_lost_slope = SLOPE in self.free and SLOPE not in vector.free
        return [
            None if name == SLOPE and has_lost_slope else self.as_fitted(vector, name).error(name)
            for name in self.parameters
        ]

    @property
    def loose(self) -> list[str]:
        """The default fit's parameters whose errors are over half of their ranges."""
        problem, survey = self.as_fitted(self.all_pairs), self.projection.survey
        return [
            name
            for name in self.free
            if (problem.error(name) or np.inf) > np.ptp(range_of(survey, name)) / 2
        ]

    @cached_property
    def bias_signals(self) -> Array:
        """What a unit of ln b at each node adds to each probe's pairs: (probes, nodes, points)."""
        projection, count = self.projection, len(self.projection.z)
        survey, power = projection.survey, self._power(self._response.fiducial)
        # Each node is a sample of its own. Its clustering is with the last, of all the lenses.
        profiles = np.vstack([np.eye(count), np.ones(count)])
        partners = [probe.partner(count, len(profiles)) for probe in survey.probes]
        pairs = np.array([(node, partner) for partner in partners for node in range(count)])

        def values(factor: float) -> Array:
            scaled = survey.with_value("bias", factor * survey.value("bias"))
            return projection.varied(scaled, projection.universe).values(profiles, pairs, power)

        # The model is quadratic in the bias, so a central difference of any step is exact.
        change = values(1.5) - values(0.5)
        totals = np.array([projection.node_totals(probe) for probe in survey.probes])
        return np.asarray(change.reshape(*totals.shape, -1) * totals[..., None])

"""The content of results.json: the check, beside the fiducial model and the slices' own bias."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.polynomial import Legendre
from scipy.linalg import block_diag
from scipy.optimize import least_squares, nnls
from scipy.special import chdtrc, ndtr

from catweights.base.arrays import SQUARE_DEGREE, Array, ratio, subdivide
from catweights.base.records import IF_GIVEN
from catweights.health.findings import HealthFinding
from catweights.inference.fitter import obstacle_to_pairs
from catweights.inference.vectors import Analyses, Vector, amplitude_over, amplitudes_of, blinded
from catweights.measure.check import Checks, CheckVerdict, judge
from catweights.measure.estimators.angular import errors
from catweights.measure.estimators.projected import estimators_of
from catweights.probes import RADIUS, THETA
from catweights.results import Counting, PairCounting
from catweights.survey.lenses import Region
from catweights.theory.observables import Observables
from catweights.theory.spectra import Projection
from catweights.theory.survey import Bias
from catweights.theory.tracers import CELL
from catweights.version import __version__
from catweights.weights.forecast import FitForecast, bins_for
from catweights.weights.gains import columns_of, gains_of, has_poor_errors
from catweights.weights.matching import bias_response
from catweights.weights.provenance import Errors, PlannedFit, provenance_of
from catweights.weights.selection import above_cuts

Curve = Callable[[Array], Array]
"""The logarithm of a factor on the bias, against true redshift."""

# A cubic through four or five slices would swing beyond the outer ones.
_HIGHEST_ORDER = 2
# Each further power of z must lower χ² by this much, which is 2σ.
_PRICE_OF_A_TERM = 4.0
# In errors. Less clustering than this, in all the slices together, gives no bias.
_DETECTION = 3.0
# Of the slices' common signal. One with less would drag a curve in ln b down without limit.
_LEAST_SIGNAL = 0.05
# The prior on each coefficient of ln b only keeps a curve through noise finite.
_PRIOR_WIDTH = 2.0
_STEP = 0.01


def with_factor(projection: Projection, curve: Curve) -> Projection:
    """Return the model with its bias multiplied by exp(curve), as a table."""
    survey = projection.survey
    z = subdivide(projection.nodes.edges[[0, -1]], CELL)
    values = survey.bias.at(z, projection.universe) * np.exp(curve(z))
    bias = Bias.tabulated(tuple(zip(z.tolist(), values.tolist(), strict=True)), survey.bias.pivot)
    survey = survey.with_bias(bias, np.exp(curve(survey.slice_redshifts)))
    return projection.varied(survey, projection.universe)


@dataclass(frozen=True)
class Smooth:
    """A curve through the slices, which is flat beyond them.

    Attributes:
        common: the best factor that is the same at every redshift.
        p_value: the chance of so large a change with redshift, if the true factor had none.
    """

    polynomial: Legendre
    common: float
    p_value: float

    def __call__(self, z: Array) -> Array:
        return np.asarray(self.polynomial(np.clip(z, *self.polynomial.domain)))


@dataclass(frozen=True)
class SliceSignals:
    """One number for the clustering of each slice that has a bin within [scales].

    Attributes:
        slices, z: their indices, and the mean true redshift of their signal.
        ends: the redshifts that each spans, (slices, 2).
        values, shown: the numbers, without and with any hidden shift of blinding.
        model: what they should be, as a quadratic in a factor on the bias, (3, slices).
    """

    slices: Array
    z: Array
    ends: Array
    values: Array
    shown: Array
    covariance: Array
    model: Array

    @classmethod
    def of(cls, analyses: Analyses, within_cuts: bool = True) -> Self | None:
        """Return those of a measurement, or None if it has no clustering to use."""
        projection, survey, vector = analyses.projection, analyses.survey, analyses.uncompressed()
        count = survey.slices
        clustering = Observables(
            projection.top_hats, vector.observables.pairs[:count], np.eye(count)
        )
        keep = vector.has_pairs[:count] & (
            above_cuts(projection, clustering, analyses.angles) | (not within_cuts)
        )
        if not len(slices := np.flatnonzero(keep.any(axis=1))):
            return None
        shown = vector.samples[:, :count][:, keep]
        samples = shown - analyses.hidden_shift(clustering)[keep]

        def model(curve: Curve) -> Array:
            return analyses.prediction(clustering, with_factor(projection, curve))[keep]

        factors = np.array([0.5, 1, 1.5])
        scaled = [model(Legendre([np.log(factor)])) for factor in factors]
        quadratic = np.polyfit(factors, scaled, 2)
        slope = 2 * quadratic[0] + quadratic[1]
        tilt = (model(Legendre([0, _STEP])) - model(Legendre([0, -_STEP]))) / (2 * _STEP)

        # The errors are those of the signal that is there, which the model's may be far from.
        weights = ratio(scaled[1], errors(samples) ** 2)
        rough = np.sqrt(np.clip(ratio(weights @ samples[0], weights @ scaled[1]), 0.01, 100))
        matrix = analyses.gaussian_covariance(
            clustering, {"bias": float(rough) * survey.value("bias")}
        )
        matrix = matrix[np.ix_(keep.ravel(), keep.ravel())]
        parts = [np.nonzero(keep)[0] == index for index in slices]
        sums = block_diag(*(np.linalg.solve(matrix[np.ix_(at, at)], slope[at]) for at in parts))
        covariance = sums @ matrix @ sums.T
        # Real galaxies scatter more than a Gaussian field does, and the jackknife sees that.
        excess = np.maximum(errors(samples @ sums.T) / np.sqrt(np.diag(covariance)), 1)
        z, edges = (sums @ tilt) / (sums @ slope), survey.z_edges
        return cls(
            slices,
            z,
            np.c_[np.minimum(edges[slices], z), np.maximum(edges[slices + 1], z)],
            sums @ samples[0],
            sums @ shown[0],
            covariance * np.outer(excess, excess),
            quadratic @ sums.T,
        )

    def factors(self) -> tuple[Array, Array]:
        """Return each slice's own factor on the bias and its error, or NaN if it has no signal."""
        a, b, c = self.model
        with np.errstate(invalid="ignore"):
            slope = np.sqrt(b**2 + 4 * a * (self.values - c))
        slope[~(slope > np.maximum(b, 0))] = np.nan
        return (slope - b) / (2 * a), np.sqrt(np.diag(self.covariance)) / slope

    def smoothed(self, start: Array | float = 0.0) -> Smooth | None:
        """Return the lowest polynomial that the errors allow, or None if there is no signal.

        It is for a bias whose logarithm, at these slices, is `start` below the model's.
        """
        signal = np.polyval(self.model, np.exp(-start))
        weights = np.linalg.solve(self.covariance, signal)
        common = float(amplitude_over(self.values, signal, weights))
        chance = min(ndtr(-common * np.sqrt(weights @ signal)), self._chance_of_noise())
        if common <= 0 or chance > ndtr(-_DETECTION):
            return None
        used = self.values > _LEAST_SIGNAL * common * signal
        white = np.linalg.inv(np.linalg.cholesky(self.covariance[np.ix_(used, used)]))
        domain = self.ends[used].min(), self.ends[used].max()

        def residuals(terms: Array) -> Array:
            expected = np.polyval(self.model, np.exp(Legendre(terms, domain)(self.z) - start))
            return np.append(white @ (self.values - expected)[used], terms[1:] / _PRIOR_WIDTH)

        orders = np.arange(min(_HIGHEST_ORDER + 1, used.sum()))
        fits = [least_squares(residuals, np.r_[np.log(common) / 2, np.zeros(n)]) for n in orders]
        gains = np.array([max(2 * (fits[0].cost - fit.cost), 0) for fit in fits])
        # Each order is one more chance for noise to look like a change.
        chance = min([1.0, *(orders[-1] * chdtrc(orders[1:], gains[1:]))])
        best = fits[np.argmax(gains - _PRICE_OF_A_TERM * orders)]
        return Smooth(Legendre(best.x, domain), float(np.exp(fits[0].x[0])), float(chance))

    def _chance_of_noise(self) -> float:
        """Return at most the chance that noise gives these signals, if each slice has its own bias.

        Near slices that lie in a void can hide the far ones' clustering from one common amplitude.
        """
        white = np.linalg.inv(np.linalg.cholesky(self.covariance))
        signals, _ = nnls(white, white @ self.values)
        return float(chdtrc(len(signals), np.sum((white @ signals) ** 2)))

    def blinding_factor(self) -> float:
        """Return what takes the open amplitude of b to that of the slices as they are shown."""
        weights = np.linalg.solve(self.covariance, self.model.sum(axis=0))
        return float(np.sqrt(amplitude_over(self.shown, self.values, weights).clip(0.01)))


P_THRESHOLD = 0.01
# In errors of σ8.
_LARGEST_SHIFT = 0.3
_SIGMAS = 2.0


@dataclass(frozen=True)
class MeasuredBias:
    """b in each slice that has clustering to use. results.py explains each key."""

    z: Array
    assumed: Array
    measured: list[float | None]
    error: list[float | None]
    p_value: float | None = None
    sigma8_shift: float | None = None


def lens_bias(analyses: Analyses) -> MeasuredBias | None:
    """Return the comparison, or None if no clustering is measured within [scales]."""
    if not (signals := SliceSignals.of(analyses)):
        return None
    projection, smooth = analyses.projection, signals.smoothed()
    factors = projection.bias_factors[np.searchsorted(projection.slice_of, signals.slices)]
    assumed = factors * analyses.survey.bias.at(signals.z, projection.universe)
    if not smooth:
        return MeasuredBias(signals.z, assumed, [None] * len(factors), [None] * len(factors))
    measured, error = (
        [None if np.isnan(value) else float(value) for value in row]
        for row in np.multiply(signals.factors(), assumed * signals.blinding_factor())
    )
    shift = None
    if smooth.p_value < P_THRESHOLD:
        shift = wide_shift(analyses, lambda z: smooth(z) - np.log(smooth.common))
    return MeasuredBias(signals.z, assumed, measured, error, smooth.p_value, shift)


def wide_shift(analyses: Analyses, drift: Curve) -> float | None:
    """Return how far a wide bin's σ8 is too high, in errors, if ln b is off by a curve.

    It is to first order, for both probes with one free bias, whether or not there are shapes.
    """
    survey = analyses.survey
    forecast = FitForecast(survey, analyses.angles, ["sigma8"], survey.probes, trusts_pairs=False)
    wide = forecast.wide(columns_of(analyses.table, forecast.projection))
    response = bias_response(forecast, wide)
    return response.shift(drift) if response else None


def drift_warnings(found: MeasuredBias | None) -> list[str]:
    """Return a warning if the assumed b(z) has the wrong shape, and σ8 feels it."""
    if not found or abs(found.sigma8_shift or 0) <= _LARGEST_SHIFT:
        return []
    ratios = [
        measured / b for measured, b in zip(found.measured, found.assumed, strict=True) if measured
    ]
    return [
        "The bias does not evolve as the config assumes: from slice to slice, the clustering gives "
        f"{', '.join(f'{value / np.mean(ratios):.2f}' for value in ratios)} times that shape. This "
        f"moves σ8 from a wide bin by about {found.sigma8_shift:+.1f}σ. Set [lenses] bias = "
        '"measure", and [weights] marginalise = ["bias_evolution"].'
    ]


def biases_of_the_data(analyses: Analyses) -> dict[str, float]:
    """Return each slice's bias from all its clustering as shown, unless the config's is as good."""
    signals, survey = SliceSignals.of(analyses, within_cuts=False), analyses.survey
    if not (signals and (smooth := signals.smoothed())):
        return {}
    shown, error = signals.blinding_factor(), np.nansum(signals.factors()[1] ** -2) ** -0.5
    if smooth.p_value >= P_THRESHOLD and abs(smooth.common * shown - 1) <= _SIGMAS * error:
        return {}
    biases = survey.of_slices("bias_bin") * shown * np.exp(smooth(survey.slice_redshifts))
    return {f"bias_bin{number}": float(bias) for number, bias in enumerate(biases, 1)}


_FEWEST_FOR_ERROR = 10


@dataclass(frozen=True)
class RegionSignal:
    """A region, with each statistic that it has over the fiducial model, as [value, error].

    The error is None if the region has too few patches for one.
    """

    name: str
    area_deg2: float
    share: float
    patches: int
    signal: dict[str, tuple[float, float | None]]


def region_summaries(analyses: Analyses) -> list[RegionSignal]:
    """Return the summary of each region."""
    summaries = []
    for region in analyses.measurement.metadata.regions:
        area, signal = region.area_sr / SQUARE_DEGREE, _signal(analyses, region)
        summaries.append(RegionSignal(region.name, area, region.share, len(region.patches), signal))
    return summaries


def _signal(analyses: Analyses, region: Region) -> dict[str, tuple[float, float | None]]:
    if not region.patches:
        return {}
    whole = analyses.uncompressed()
    sums = analyses.measurement.sums.of_patches(region.patches)
    estimators = estimators_of(replace(analyses.measurement, sums=sums))
    samples = np.concatenate([estimator.slices() for estimator in estimators.values()], 1)
    samples += analyses.hidden_shift(whole.observables)
    angles = replace(analyses.angles, area=region.area_sr, regions=None)
    model = angles.mean(analyses.projection, whole.observables)
    model += analyses.self_pair_offset(whole.observables, 1 / region.share)
    # The whole survey's errors weigh the points, since a region's own are noisy.
    vector = Vector(whole.observables, samples)
    found = amplitudes_of(analyses.survey, vector, model, errors(whole.samples))
    signal = {}
    for statistic, amplitudes in found.items():
        count = max(
            estimator.patches
            for probe, estimator in estimators.items()
            if probe.statistic == statistic
        )
        error = float(errors(amplitudes)) if count >= _FEWEST_FOR_ERROR else None
        signal[statistic.name] = float(amplitudes[0]), error
    return signal


FORMAT = 3


@dataclass(frozen=True)
class Results:
    """What results.json holds. results.py explains each key."""

    format: int
    catweights: str
    weight_table: str
    verdict: CheckVerdict
    health: list[HealthFinding]
    warnings: list[str]
    patches: int
    checks: Checks
    tolerance: float
    counting: tuple[Counting, ...]
    theta_edges_arcmin: Array | None = field(default=None, metadata=IF_GIVEN)
    r_edges_mpc_h: Array | None = field(default=None, metadata=IF_GIVEN)
    pi_edges_mpc_h: Array | None = field(default=None, metadata=IF_GIVEN)
    errors: Errors = field(default_factory=dict)
    errors_for: PlannedFit | None = None
    regions: list[RegionSignal] = field(default_factory=list)
    blinded: bool = False
    lens_bias: MeasuredBias | None = None
    pair_counting: PairCounting | None = None
    accepted: list[str] = field(default_factory=list)

    @property
    def doubts(self) -> list[HealthFinding]:
        """The findings, and a failed check as one more."""
        verdict = self.verdict
        message = " ".join([verdict.headline, *verdict.findings[:1]])
        return self.health if verdict.passed else [HealthFinding("check", message), *self.health]


def results_of(analyses: Analyses) -> Results:
    """Compare the weighted wide bin with the slices."""
    measurement = analyses.measurement
    models = [analyses.expectation(weight) for weight in measurement.weights]
    judgement = judge(measurement, models)
    if measurement.metadata.blinding:
        for weight, model in zip(measurement.weights, models, strict=True):
            group, patches = (
                judgement.checks[weight.parameter],
                analyses.estimators[weight.probe].patches,
            )
            shift = analyses.hidden_shift(analyses.parts_of(weight))
            group[weight.name] = blinded(group[weight.name], shift, model, patches)
    messages = [finding.message for finding in judgement.health]
    edges = {measurement.survey.statistics.axis: measurement.edges}
    return Results(
        FORMAT,
        __version__,
        measurement.table.fingerprint,
        judgement.verdict,
        judgement.health,
        list(dict.fromkeys([*measurement.metadata.warnings, *judgement.warnings, *messages])),
        measurement.settings.patches,
        judgement.checks,
        measurement.settings.tolerance,
        measurement.metadata.counting,
        edges.get(THETA),
        edges.get(RADIUS),
        measurement.metadata.pi_edges,
        blinded=bool(measurement.metadata.blinding),
        pair_counting=measurement.metadata.pair_counting,
    )


def with_forecast(results: Results, analyses: Analyses) -> Results:
    """Add the errors that a fit will have, from the noise and the edges that were measured."""
    survey, metadata = analyses.survey, analyses.measurement.metadata
    provenance = provenance_of(analyses.table)
    settings = provenance.settings
    bins = bins_for(survey, settings, analyses.angles)
    trusts_pairs = obstacle_to_pairs(survey, len(analyses.angles.lows), results.doubts) is None
    probes = analyses.measurement.probes
    forecast = FitForecast(survey, bins, settings.parameters, probes, trusts_pairs)
    gains = gains_of(
        forecast, analyses.table, settings, metadata.area * metadata.lenses.inverse_counts
    )
    for name, made in provenance.forecast.fit_errors.items():
        # These were found with the table, and are kept as ratios.
        by_kind = gains.errors[name]
        for kind, base in (("weighted_each", "wide"), ("angular", "weighted")):
            if (other := made.get(kind)) and (then := made.get(base)) and (now := by_kind[base]):
                by_kind[kind] = now * other / then
    # The table's own warning is among the results', and would only be repeated with other figures.
    is_said = gains.is_of_errors and has_poor_errors(provenance.forecast, provenance.survey)
    warnings = list(dict.fromkeys([*results.warnings, *([] if is_said else gains.warnings)]))
    fit = replace(gains.fit, bins=f"{gains.fit.bins}, with the measured noise and edges")
    return replace(results, errors=gains.errors, errors_for=fit, warnings=warnings)


def with_lens_bias(results: Results, analyses: Analyses) -> Results:
    """Add b(z) as it is assumed and as the slices show it."""
    found = lens_bias(analyses)
    return replace(results, lens_bias=found, warnings=[*results.warnings, *drift_warnings(found)])

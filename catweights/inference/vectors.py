"""The data vectors that a measurement offers, with their model and any hidden shift.

`MeasuredModel` is the theory of the catalogues that were measured. `Analyses` adds the vectors:
the slices, all their pairs, their weighted sums and the wide bins. A blinded run adds a
`HiddenShift` to every one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from catweights.base import cache
from catweights.base.arrays import ARCMIN, Array, midpoints, ratio
from catweights.config.blinding import Blinding
from catweights.config.model import COSMOLOGICAL_PARAMETERS, Parameter
from catweights.measure.check import Entry, Expectation, LensingComparison, amplitude_of
from catweights.measure.estimators.angular import Lensing, errors, has_pairs
from catweights.measure.estimators.projected import Estimator, clustering_of, estimators_of
from catweights.measure.measurement import Measurement
from catweights.probes import Probe, Statistic
from catweights.survey.lenses import Region
from catweights.theory.bins import AngularBins
from catweights.theory.cosmology import universe
from catweights.theory.observables import (
    Observables,
    between_slices,
    slice_observables,
    unweighted_observables,
    wide_observables,
    with_slice_pairs,
)
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of, in_shells, with_smooth_density
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import Sky, Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.recipes import distinct_weights, weighted_sky
from catweights.weights.table import Weight


@dataclass(frozen=True)
class Vector:
    """Some observables and their resampled measurement: (1 + patches, observables, bins)."""

    observables: Observables
    samples: Array

    @property
    def has_pairs(self) -> Array:
        """Where there is a measurement, (observables, bins). The samples are NaN elsewhere."""
        return has_pairs(self.samples)

    def mixed(self, coefficients: Array) -> "Vector":
        """Return combinations of the observables, one for each row of the coefficients."""
        incomplete = (coefficients != 0) @ ~self.has_pairs
        samples = np.where(incomplete, np.nan, coefficients @ np.nan_to_num(self.samples))
        return Vector(self.observables.mixed(coefficients), samples)


def amplitude_over(data: Array, model: Array, weights: Array) -> Array:
    """Return A = w·d / w·m for data d, (..., n), and a model m. The best weights are w = C⁻¹m."""
    return np.asarray(data @ weights / (model @ weights))


def amplitudes_of(
    survey: Survey, vector: Vector, model: Array, error: Array
) -> dict[Statistic, Array]:
    """Return each statistic over its model, resampled: (1 + patches,).

    The model and the errors are (observables, bins). A point with no error is not used.
    """
    weights = model * ratio(vector.has_pairs, np.nan_to_num(error) ** 2)
    samples, amplitudes = np.nan_to_num(vector.samples), {}
    for statistic in survey.statistics:
        is_used = vector.observables.rows_of(survey, statistic)[:, None] & (weights != 0)
        if is_used.any():
            amplitudes[statistic] = amplitude_over(
                samples[:, is_used], model[is_used], weights[is_used]
            )
    return amplitudes


class MeasuredModel:
    """The theory of the catalogues that were measured.

    It takes its cosmology, bias and source n(z) from the config. It takes the lens n(z), the area,
    the edges and the noise from the catalogues themselves.
    """

    def __init__(self, measurement: Measurement) -> None:
        self.measurement, self.table = measurement, measurement.table
        sky = _sky_of(measurement)
        self.angles = _measured_bins(measurement, sky)
        self.survey = _measured_survey(measurement, self.angles, sky)
        self.projection = projection_of(self.survey)

    @cached_property
    def _power(self) -> Power:
        return self.angles.power(self.projection)

    def prediction(self, observables: Observables, varied: Projection | None = None) -> Array:
        """Return what the measurement should be: (observables, bins). `varied` has another bias."""
        model = observables.of(varied or self.projection, self._power)
        return np.asarray(model + self.self_pair_offset(observables))

    def self_pair_offset(self, observables: Observables, times: float | None = None) -> Array:
        """Return what normalising by (Σw)², self-pairs included, adds to w(θ): (observables, 1).

        `times` is how much more they weigh than in one whole survey. By default that is the mean
        over the regions' pairs of 1 / (the region's share of the lenses).
        """
        if times is None and (regions := self.measurement.metadata.regions):
            times = float(_pair_shares(regions) @ [1 / region.share for region in regions])
        lowered = self.projection.self_pairs(observables.profiles, observables.pairs)
        factor = (times or 1.0) * self.angles.constrained_share
        return np.asarray(-factor * (observables.mixing @ lowered)[:, None])

    def prior_shifts(self, observables: Observables) -> list[Array]:
        """Return the change from 1σ of each nuisance's prior, each as (observables, bins)."""
        priors = self.survey.priors
        nuisances = [name for name in priors if Parameter.named(name).role != "matter"]
        derivatives = observables.derivatives(self.projection, self._power, nuisances)
        return [priors[name][1] * derivative for name, derivative in derivatives.items()]

    def gaussian_covariance(
        self, observables: Observables, values: Mapping[str, float] | None = None
    ) -> Array:
        """Return the analytic covariance (n, n), at some parameter values or the fiducial ones."""
        # A default prior keeps Ω_m too near to matter here, and each value would cost a CAMB run.
        near = {*self.survey.default_priors} & {*COSMOLOGICAL_PARAMETERS}
        values = {name: value for name, value in (values or {}).items() if name not in near}
        # Rounded, so that nearby fits share one CAMB run.
        values |= {name: round(values[name], 2) for name in values.keys() & COSMOLOGICAL_PARAMETERS}
        if "sigma8" in values:
            values["sigma8"] = round(float(np.clip(values["sigma8"], 0.4, 1.5)), 2)
        projection = projection_of(_as_randoms(self.survey.with_values(values), self.measurement))
        return np.asarray(self.angles.block_covariance(projection, observables)[0])


def _sky_of(measurement: Measurement) -> Sky | None:
    """Return how the weighted density varies over the sky, if it does."""
    sky, table = measurement.metadata.sky, measurement.table
    if table.local and not sky:
        # Randoms that look even leave the pattern that the table's local density has.
        sky = provenance_of(table).survey.sky
    return weighted_sky(sky, table.local)


def _pair_shares(regions: Sequence[Region]) -> Array:
    """Return each region's share of the close pairs, which go as its lenses² over its area."""
    pairs = np.array([region.share**2 / region.area_sr for region in regions])
    return np.asarray(pairs / pairs.sum())


def _measured_bins(measurement: Measurement, sky: Sky | None) -> AngularBins:
    """Return the bins, with the footprint's edges and regions and the kind of its randoms."""
    survey, metadata = measurement.survey, measurement.metadata
    bins = bins_of(measurement.edges, survey, metadata.area, radial=1.0)
    if not metadata.copied_redshifts:
        bins = bins.for_independent_randoms(survey, by_slice=bool(metadata.regions))
    completeness = _completeness(measurement, bins, sky)
    bins = replace(bins, completeness=np.where(completeness > 0, completeness, 1))
    if metadata.regions:
        areas = [region.area_sr for region in metadata.regions]
        bins = replace(bins, regions=np.c_[areas, _pair_shares(metadata.regions)])
    return bins


def _measured_survey(measurement: Measurement, bins: AngularBins, sky: Sky | None) -> Survey:
    """Return the config's survey, with the catalogues' own area, n(z), densities and noise."""
    survey, metadata = measurement.survey, measurement.metadata
    area, nz, sources = metadata.area, metadata.lens_nz, list(survey.sources)
    overlaps = np.ones((len(sources), len(sources)))
    if measurement.source_bins:
        overlaps = metadata.source_overlaps
    for index in range(measurement.source_bins):
        covered = bins.solid_angles * np.asarray(bins.completeness) * overlaps[index, index]
        covered *= bins.source_weight(survey, nz, sources[index])
        densities = Lensing(measurement, index).sources_per_random() / covered * ARCMIN**2
        density = np.median(densities[densities > 0])
        sigma_e = np.sqrt(metadata.sources[index].variance)
        sources[index] = replace(sources[index], density_arcmin2=density, sigma_e=sigma_e)
    survey = replace(
        survey,
        area_sr=area,
        lenses=nz.scaled_to(nz.total / area),
        shot_noise_sr=area * (metadata.lenses.inverse_counts + metadata.randoms.inverse_counts),
        sources=tuple(sources),
        overlaps=overlaps,
        sky=sky,
    )
    return in_shells(survey)


def _completeness(measurement: Measurement, angles: AngularBins, sky: Sky | None) -> Array:
    """Return the share of each annulus's pairs that edges and holes leave."""
    survey, metadata = measurement.survey, measurement.metadata
    if not survey.has_clustering:
        return angles.completeness_in_square(metadata.area)
    found = clustering_of(measurement).pair_fraction() * metadata.area / angles.solid_angles
    if sky:
        # An uneven density adds pairs, which the parts' covariances allow for.
        nz = metadata.lens_nz
        found /= np.average(sky.pair_excess(midpoints(nz.edges))[0], weights=nz.counts)
    randoms = _as_randoms(replace(survey, lenses=metadata.lens_nz), measurement)
    return found / angles.pairs_per_area(survey, randoms.lenses)


def _as_randoms(survey: Survey, measurement: Measurement) -> Survey:
    """Return the survey with the n(z) of w_p's random pairs, which may lack its structures."""
    if measurement.metadata.copied_redshifts or not survey.has_pi:
        return survey
    return replace(survey, lenses=with_smooth_density(survey).lenses.scaled_to(survey.lenses.total))


# With fewer, some bin's jackknife error is far too small by chance, and that bin then rules a fit.
_FEW_PATCHES = 25


class Analyses(MeasuredModel):
    """A measurement's data vectors, beside their model.

    Args:
        measurement: the counts.
        boost: whether the lensing is multiplied by the boost factor.
        shares: each probe's share of pairs in each slice, if the sums are to use another run's.
        weights: the columns that are fitted. By default they are all that differ.
        signal: gives the values of any observables, (observables, bins), in place of the measured
            ones. The jackknife keeps its scatter. With it, a known sky can be fitted or exported.
    """

    def __init__(
        self,
        measurement: Measurement,
        boost: bool = False,
        shares: Mapping[Probe, Array] | None = None,
        *,
        weights: Sequence[Weight] | None = None,
        signal: Callable[[Observables], Array] | None = None,
    ) -> None:
        super().__init__(measurement)
        self.boost, self._signal = boost, signal
        self.estimators = estimators_of(measurement, boost)
        self.shares = shares or {
            probe: self.projection.slice_shares(probe) for probe in self.estimators
        }
        self._weights = weights or distinct_weights(measurement.weights, self.survey.shares)
        columns = [weight.column for weight in self.table.weights]
        self._profiles = dict(zip(columns, self.table.signed(self.projection.z), strict=True))
        self._slices = self._open_slices(self.estimators)
        self._hidden = None
        if blinding := measurement.metadata.blinding:
            # The shift must be the same with and without the boost.
            unboosted = self._open_slices(estimators_of(measurement)) if boost else self._slices
            self._hidden = HiddenShift(blinding, self, unboosted)

    def _open_slices(self, estimators: Mapping[Probe, Estimator]) -> Vector:
        """Return the slices as they were measured, without any hidden shift."""
        samples = np.concatenate([estimator.slices() for estimator in estimators.values()], 1)
        rows = samples.shape[1]
        samples[:, ~self.survey.is_paired.ravel()[:rows]] = np.nan
        return Vector(slice_observables(self.projection).first(rows), samples)

    def _shown(self, observables: Observables, samples: Array) -> Vector:
        """Every public vector is made here, so that none lacks the hidden shift."""
        measured = observables.first(samples.shape[1])
        if self._signal:
            samples = samples - samples[0] + self._signal(measured)
        return Vector(measured, samples + self.hidden_shift(measured))

    def hidden_shift(self, observables: Observables) -> Array:
        """Return what blinding adds, or zeros: (observables, bins)."""
        if self._hidden is None:
            return np.zeros((len(observables.mixing), len(self.angles.lows)))
        return self._hidden.of(observables)

    def uncompressed(self) -> Vector:
        """Return the clustering of each slice, then its lensing by each source bin."""
        return self._shown(self._slices.observables, self._slices.samples)

    def all_pairs(self) -> Vector:
        """Return the slices, then w(θ) between each two of them."""
        observables = with_slice_pairs(self._slices.observables)
        first, second = observables.pairs[observables.is_between_slices].T
        between = clustering_of(self.measurement).between_slices()[:, first, second]
        return self._shown(observables, np.concatenate([self._slices.samples, between], 1))

    def compressed(self, weights: Sequence[Weight] | None = None) -> Vector:
        """Return the slices summed with each weight, and divided by the absolute weight."""
        rows = []
        for weight in weights or self._weights:
            of_slices = weight.statistic.pair_weights(weight.values * self.shares[weight.probe])
            is_probe = [probe == weight.probe for probe in self.estimators]
            rows.append(np.outer(is_probe, of_slices).ravel() / abs(of_slices).sum())
        return self.uncompressed().mixed(np.array(rows))

    def weighted_wide(self, weights: Sequence[Weight] | None = None) -> Vector:
        """Return the wide bin with each weight."""
        return self.wide_samples([(weight, None) for weight in weights or self._weights])

    def wide_samples(self, parts: Sequence[tuple[Weight, int | None]]) -> Vector:
        """Return the wide bin for each (weight, sign), where a sign keeps those galaxies alone."""
        profiles, samples = [], []
        for weight, sign in parts:
            signed = self._profiles[weight.column]
            profile = signed if sign is None else np.maximum(sign * signed, 0)
            profiles.append((profile, weight.probe))
            samples.append(self.estimators[weight.probe].wide(weight, sign))
        return self._shown(wide_observables(self.projection, profiles), np.stack(samples, 1))

    def unweighted_wide(self) -> Vector:
        """Return the wide bin without redshift weights."""
        samples = np.stack([estimator.unweighted() for estimator in self.estimators.values()], 1)
        return self._shown(unweighted_observables(self.projection), samples)

    def parts_of(self, weight: Weight) -> Observables:
        """Return a weighted wide bin's parts from pairs within slices, and from all others."""
        return between_slices(self.projection, self._profiles[weight.column], weight.probe)

    def expectation(self, weight: Weight) -> Expectation:
        """Return the fiducial model of a weighted wide bin, and of its parts, for the check."""
        parts = self.parts_of(weight)
        within, between = self.prediction(parts)
        # Slices that do not overlap leave only rounding.
        between[abs(between) <= 1e-10 * abs(within).max()] = 0
        covariance = None
        if self.estimators[weight.probe].patches < min(_FEW_PATCHES, self.measurement.patches / 2):
            covariance = self.gaussian_covariance(parts.mixed(np.ones((1, 2))))
        uncertainties = tuple(shift.sum(axis=0) for shift in self.prior_shifts(parts))
        return Expectation(within + between, within, between, covariance, uncertainties)


class HiddenShift:
    """What a blinded run adds to each estimate: μ(θ + Δθ) - μ(θ).

    The key gives Δθ. The model is not linear in σ8, so a fit moves by Δθ only if θ is near that
    fit. So θ is the fiducial cosmology with the σ8 and the bias of a rough fit to the open slices,
    which is as secret as Δθ. Neither spectrum ever reaches the cache.
    """

    def __init__(self, blinding: Blinding, model: MeasuredModel, slices: Vector) -> None:
        survey, probes = model.survey, slices.observables.probes
        expected, error = model.prediction(slices.observables), errors(slices.samples)

        def amplitudes(rows: Array) -> list[Array]:
            return [*amplitudes_of(survey, slices, expected, error * rows[:, None]).values()]

        self._scales = np.ones(len(survey.probes))
        for probe in np.unique(probes):
            if found := amplitudes(probes == probe):
                self._scales[probe] = _shift_scale(found[0])
        sound = amplitudes(self._scales[probes] == 1)
        rough = survey.with_values(_rough_fit(survey, [samples[0] for samples in sound]))
        shifts = blinding.shifts(rough.cosmology)
        moved = rough.with_values({name: rough.value(name) + by for name, by in shifts.items()})
        self._sides = []
        with cache.unstored():
            for side in (moved, rough):
                projection = model.projection.varied(side, universe(side.cosmology))
                self._sides.append((projection, model.angles.power(projection)))

    def of(self, observables: Observables) -> Array:
        """Return the shift of some observables: (observables, bins)."""
        with cache.unstored():
            moved, rough = (observables.of(projection, power) for projection, power in self._sides)
        return np.asarray((moved - rough) * self._scales[observables.probes, None])


# The rough σ8 and bias stay within this factor of the fiducial ones, whatever the data are.
_FURTHEST = 1.35
_NULL_SIGMAS, _CLEARLY_LOW = 3.0, 0.6


def _rough_fit(survey: Survey, amplitudes: Sequence[float]) -> dict[str, float]:
    """Return σ8 and the bias from the statistics' amplitudes, which go as b²σ8² and bσ8².

    One statistic alone is put down to σ8.
    """
    clustering, lensing = np.maximum(amplitudes or [1.0], _FURTHEST**-4)[[0, -1]]
    factors = {"sigma8": lensing / np.sqrt(clustering), "bias": clustering / lensing}
    return {
        name: survey.value(name) * float(np.clip(factor, 1 / _FURTHEST, _FURTHEST))
        for name, factor in factors.items()
    }


def _shift_scale(amplitudes: Array) -> float:
    """Return the factor on a probe's shift, from its resampled signal over the model.

    A null test would show the shift itself, and reversed shears would show it by comparison. Such
    a signal is shifted in proportion to its own size.
    """
    amplitude, margin = float(amplitudes[0]), _NULL_SIGMAS * float(errors(amplitudes))
    return amplitude if amplitude < min(margin, _CLEARLY_LOW - margin) else 1.0


def blinded(entry: Entry, shift: Array, model: Expectation, patches: int) -> Entry:
    """Return a comparison with the shifts of its pairs within and between slices, (2, bins).

    It was judged without them, and they cancel in its test.
    """
    within, between = shift * entry.has_pairs
    entry = replace(
        entry,
        wide=entry.wide + within + between,
        tomographic=entry.tomographic + within,
        expected_difference=entry.expected_difference + between,
        between_slices=entry.between_slices + between * entry.between_slices.any(),
    )
    if isinstance(entry, LensingComparison):
        entry = replace(entry, amplitude=amplitude_of(entry, patches, model.covariance)[0])
    return entry

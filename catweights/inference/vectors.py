"""The data vectors that a measurement offers, each with its model and its covariance.

The hidden shift of a blinded run: μ(θ + Δθ) - μ(θ), added to each estimate.

The key gives Δθ. The model is not linear in σ8, so a fit moves by Δθ only if θ is near that fit. So
θ is the fiducial cosmology with the σ8 and the bias of a rough fit, which is as secret as Δθ.
"""

from collections.abc import Mapping, Sequence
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
from catweights.theory.bins import AngularBins
from catweights.theory.cosmology import universe
from catweights.theory.derivatives import pair_faults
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

# The rough σ8 and bias stay within this factor of the fiducial ones, whatever the data are.
_FURTHEST = 1.35
_NULL_SIGMAS, _CLEARLY_LOW = 3.0, 0.6


def rough_fit(survey: Survey, amplitudes: Sequence[float]) -> dict[str, float]:
    """Return σ8 and the bias from the statistics' amplitudes, which go as b²σ8² and bσ8².

    One statistic alone is put down to σ8.
    """
    clustering, lensing = np.maximum(amplitudes or [1.0], _FURTHEST**-4)[[0, -1]]
    factors = {"sigma8": lensing / np.sqrt(clustering), "bias": clustering / lensing}
    return {
        name: survey.value(name) * float(np.clip(each, 1 / _FURTHEST, _FURTHEST))
        for name, each in factors.items()
    }


def shift_scale(amplitudes: Array | None) -> float:
    """Return the factor on a probe's shift, from its resampled signal over the model.

    A null test would show the shift itself, and reversed shears would show it by comparison. Such
    a signal is shifted in proportion to its own size.
    """
    if amplitudes is None:
        return 1.0
    amplitude, margin = float(amplitudes[0]), _NULL_SIGMAS * float(errors(amplitudes))
    return amplitude if amplitude < min(margin, _CLEARLY_LOW - margin) else 1.0


class HiddenShift:
    """The difference of two models of a survey, whose spectra never reach the cache."""

    def __init__(
        self,
        blinding: Blinding,
        fiducial: Projection,
        angles: AngularBins,
        rough: Mapping[str, float],
        scales: Array,
    ) -> None:
        """`scales` is the factor on the shift of each probe that was measured."""
        self._scales = np.append(scales, np.ones(len(fiducial.survey.sources)))
        survey = fiducial.survey.with_values(rough)
        shifts = blinding.shifts(survey.cosmology)
        moved = survey.with_values({name: survey.value(name) + by for name, by in shifts.items()})
        with cache.unstored():
            sides = [fiducial.varied(each, universe(each.cosmology)) for each in (moved, survey)]
            self._sides = [(each, angles.power(each)) for each in sides]

    def of(self, observables: Observables) -> Array:
        """Return the shift of some observables: (observables, bins)."""
        with cache.unstored():
            shift = np.subtract(*(observables.of(*each) for each in self._sides))
        return np.asarray(shift * self._scales[observables.probes, None])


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


# With fewer, some bin's jackknife error is far too small by chance, and that bin then rules a fit.
_FEW_PATCHES = 25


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


class Analyses:
    """A measurement beside the theory of the catalogues that were measured.

    The theory takes its cosmology, bias and source n(z) from the config, and the lens n(z),
    the area and the noise from the catalogues themselves.
    """

    def __init__(
        self,
        measurement: Measurement,
        boost: bool = False,
        shares: Mapping[Probe, Array] | None = None,
    ) -> None:
        """`boost` applies the boost factor. `shares` replaces the slices' own in compressing."""
        self.measurement, self.boost = measurement, boost
        self.table = measurement.table
        self.estimators = estimators_of(measurement, boost)
        survey, metadata = measurement.survey, measurement.metadata
        angles = bins_of(measurement.edges, survey, metadata.area, radial=1.0)
        if not metadata.copied_redshifts:
            angles = angles.for_independent_randoms(survey, by_slice=bool(metadata.regions))
        sky, local = metadata.sky, self.table.local
        # Randoms that look even leave the pattern that the table's local density has.
        sky = provenance_of(self.table).survey.sky if local and not sky else sky
        self._sky = weighted_sky(sky, local)
        completeness = _completeness(measurement, angles, self._sky)
        self._completeness = np.where(completeness > 0, completeness, 1)
        self.angles = replace(angles, completeness=self._completeness)
        # How many times the self-pairs of the whole survey those of its regions weigh.
        self._self_pairs = 1.0
        if regions := measurement.metadata.regions:
            areas, lenses = np.transpose([(each.area_sr, each.share) for each in regions])
            pairs = lenses**2 / areas / np.sum(lenses**2 / areas)
            self.angles = replace(self.angles, regions=np.c_[areas, pairs])
            self._self_pairs = float(np.sum(pairs / lenses))
        self.survey = self._measured_survey()
        self.projection = projection_of(self.survey)
        self.shares = shares or {
            each: self.projection.slice_shares(each) for each in self.estimators
        }
        columns = [each.column for each in self.table.weights]
        self._signed = dict(zip(columns, self.table.signed(self.projection.z), strict=True))
        self._hidden = self._hidden_shift()

    def _hidden_shift(self) -> HiddenShift | None:
        if not (blinding := self.measurement.metadata.blinding):
            return None
        # The shift must be the same with and without the boost.
        unboosted = estimators_of(self.measurement) if self.boost else self.estimators
        samples = self._slice_samples(unboosted)
        slices = slice_observables(self.projection).first(samples.shape[1])
        vector, model, error = Vector(slices, samples), self.prediction(slices), errors(samples)
        rows = slices.probes == np.arange(len(self.estimators))[:, None]
        by_probe = (self.amplitudes(vector, model, error * own[:, None]) for own in rows)
        scales = np.array([shift_scale(next(iter(each.values()), None)) for each in by_probe])
        found = self.amplitudes(vector, model, error * ((scales == 1) @ rows)[:, None])
        rough = rough_fit(self.survey, [each[0] for each in found.values()])
        return HiddenShift(blinding, self.projection, self.angles, rough, scales)

    def _slice_samples(self, estimators: Mapping[Probe, Estimator]) -> Array:
        samples = np.concatenate([each.slices() for each in estimators.values()], 1)
        samples[:, ~self.survey.is_paired.ravel()[: samples.shape[1]]] = np.nan
        return samples

    @cached_property
    def _power(self) -> Power:
        return self.angles.power(self.projection)

    def uncompressed(self) -> Vector:
        """w(θ) of each slice, then γ_t of each by source bin."""
        samples = self._slice_samples(self.estimators)
        return self._shown(slice_observables(self.projection), samples)

    def all_pairs(self) -> Vector:
        """Those, then w(θ) between each two slices."""
        slices = slice_observables(self.projection).first(len(self.estimators) * self.survey.slices)
        observables = with_slice_pairs(slices)
        first, second = observables.pairs[observables.is_between_slices].T
        between = clustering_of(self.measurement).between_slices()[:, first, second]
        samples = np.concatenate([self._slice_samples(self.estimators), between], 1)
        return self._shown(observables, samples)

    def faults(self, observables: Observables, values: Mapping[str, float]) -> Array:
        """Return the `pair_faults` of some observables, at some values of the biases."""
        varied = self.projection.varied(self.survey.with_values(values), self.projection.universe)
        return pair_faults(varied, observables, self.angles, self._power)

    def compressed(self, weights: Sequence[Weight] | None = None) -> Vector:
        """The slices summed with the weights, each sum normalised by its absolute weight."""
        return self.uncompressed().mixed(self.sums(weights))

    def sums(self, weights: Sequence[Weight] | None = None) -> Array:
        """The coefficients of those sums: (weights, rows of the uncompressed vector)."""
        rows = []
        for weight in weights or self._distinct_weights():
            effective = weight.statistic.pair_weights(weight.values * self.shares[weight.probe])
            block = [probe == weight.probe for probe in self.estimators]
            rows.append(np.outer(block, effective).ravel() / abs(effective).sum())
        return np.array(rows)

    def weighted_wide(self, weights: Sequence[Weight] | None = None) -> Vector:
        """The wide bin with each of the weights."""
        return self.wide_samples([(each, None) for each in weights or self._distinct_weights()])

    def wide_samples(self, parts: Sequence[tuple[Weight, int | None]]) -> Vector:
        """The wide bin for each (weight, sign), where a sign keeps those galaxies alone."""
        profiles, samples = [], []
        for weight, sign in parts:
            signed = self._signed[weight.column]
            profile = signed if sign is None else np.maximum(sign * signed, 0)
            profiles.append((profile, weight.probe))
            samples.append(self.estimators[weight.probe].wide(weight, sign))
        return self._shown(wide_observables(self.projection, profiles), np.stack(samples, 1))

    def unweighted_wide(self) -> Vector:
        """The wide bin without redshift weights."""
        samples = np.stack([each.unweighted() for each in self.estimators.values()], 1)
        return self._shown(unweighted_observables(self.projection), samples)

    def hidden_shift(self, observables: Observables) -> Array:
        """Return what blinding adds, or zeros: (observables, bins)."""
        if self._hidden is None:
            return np.zeros((len(observables.mixing), len(self.angles.lows)))
        return self._hidden.of(observables)

    def amplitudes(self, vector: Vector, model: Array, error: Array) -> dict[Statistic, Array]:
        """Return each statistic over a model, resampled, with the points weighed by some errors."""
        precision, found = ratio(vector.has_pairs, np.nan_to_num(error) ** 2), {}
        for statistic in self.survey.statistics:
            rows = vector.observables.rows_of(self.survey, statistic)
            template = precision * model * rows[:, None]
            if template.any():
                template /= np.sum(template * model)
                found[statistic] = np.tensordot(np.nan_to_num(vector.samples), template)
        return found

    def parts_of(self, weight: Weight) -> Observables:
        """Return a weighted wide bin's parts from pairs within slices, and from all others."""
        return between_slices(self.projection, self._signed[weight.column], weight.probe)

    def expectation(self, weight: Weight) -> Expectation:
        """Return the fiducial model of a weighted wide bin, and of its parts."""
        parts = self.parts_of(weight)
        within, between = self.prediction(parts)
        # Slices that do not overlap leave only rounding.
        between[abs(between) <= 1e-10 * abs(within).max()] = 0
        covariance = None
        if self.estimators[weight.probe].patches < min(_FEW_PATCHES, self.measurement.patches / 2):
            covariance = self.gaussian_covariance(parts.mixed(np.ones((1, 2))))
        priors = {
            n: own for n, own in self.survey.priors.items() if Parameter.named(n).role != "matter"
        }
        slopes = parts.derivatives(self.projection, self._power, [*priors])
        uncertainties = tuple(priors[name][1] * each.sum(axis=0) for name, each in slopes.items())
        return Expectation(within + between, within, between, covariance, uncertainties)

    def self_pair_offset(self, observables: Observables, times: float | None = None) -> Array:
        """Return what normalising by (Σw)², self-pairs included, adds to w(θ): (observables, 1).

        `times` is how much more they weigh than in one whole survey, by default as the regions say.
        """
        lowered = self.projection.self_pairs(observables.profiles, observables.pairs)
        factor = (times or self._self_pairs) * self.angles.constrained_share
        return np.asarray(-factor * (observables.mixing @ lowered)[:, None])

    def prediction(self, observables: Observables, varied: Projection | None = None) -> Array:
        """Return what the measurement should be: (observables, bins). `varied` has another bias."""
        model = observables.of(varied or self.projection, self._power)
        return np.asarray(model + self.self_pair_offset(observables))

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

    def _shown(self, observables: Observables, samples: Array) -> Vector:
        """Every vector is made here, so that none lacks the hidden shift."""
        measured = observables.first(samples.shape[1])
        return Vector(measured, samples + self.hidden_shift(measured))

    def _distinct_weights(self) -> list[Weight]:
        return distinct_weights(self.measurement.weights, self.survey.shares)

    def _measured_survey(self) -> Survey:
        metadata = self.measurement.metadata
        survey, area, nz = self.measurement.survey, metadata.area, metadata.lens_nz
        inverse_counts = metadata.lenses.inverse_counts + metadata.randoms.inverse_counts
        sources = list(survey.sources)
        overlaps = np.ones((len(sources), len(sources)))
        if self.measurement.source_bins:
            overlaps = metadata.source_overlaps
        for index in range(self.measurement.source_bins):
            covered = self.angles.solid_angles * self._completeness * overlaps[index, index]
            covered *= self.angles.source_weight(survey, nz, sources[index])
            densities = Lensing(self.measurement, index).sources_per_random() / covered * ARCMIN**2
            density = np.median(densities[densities > 0])
            sigma_e = np.sqrt(metadata.sources[index].variance)
            sources[index] = replace(sources[index], density_arcmin2=density, sigma_e=sigma_e)
        survey = replace(
            survey,
            area_sr=area,
            lenses=nz.scaled_to(nz.total / area),
            shot_noise_sr=area * inverse_counts,
            sources=tuple(sources),
            overlaps=overlaps,
            sky=self._sky,
        )
        return in_shells(survey)


def _completeness(measurement: Measurement, angles: AngularBins, sky: Sky | None) -> Array:
    """Return the share of each annulus's pairs that edges and holes leave."""
    survey, metadata = measurement.survey, measurement.metadata
    if not survey.is_paired[0].any():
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

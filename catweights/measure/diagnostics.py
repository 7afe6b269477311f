"""Findings that need the patches or the pair sums: on the sky, the redshifts and the shears.

This module gathers the evidence from a measurement. The tests themselves are mostly in `health/`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array, bin_index, midpoints, ratio
from catweights.health.findings import HealthFinding
from catweights.health.positions import (
    Occupation,
    grid_findings,
    grid_spacing,
    local_density_findings,
    matching_findings,
    uniformity_findings,
)
from catweights.health.redshifts import (
    Profiles,
    radial_findings,
    rounding_findings,
    scatter_findings,
)
from catweights.health.shapes import part_findings
from catweights.measure.estimators.angular import (
    Clustering,
    Lensing,
    amplitude_weights,
    errors,
    has_pairs,
    resample,
    resample_products,
)
from catweights.measure.estimators.projected import clustering_of
from catweights.measure.measurement import LENSES_AND_RANDOMS, Measurement, Shears
from catweights.measure.patches import Patches, Sources
from catweights.survey.lenses import Fields
from catweights.survey.samples import Rows, rows_where
from catweights.theory.observables import slice_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey

# The least amplitude of the clustering, over the model's, that the tests allow for.
_LEAST_AMPLITUDE = 0.3
# How many patches, and rows of each. A fine grid shows only among many rows that lie together.
_GRID_SAMPLE, _LOCAL_SAMPLE, _REDSHIFT_SAMPLE = (6, 10_000), (24, 2000), (60, 1000)


def slice_models(edges: Array, survey: Survey) -> Array:
    """Return the fiducial signal of each slice: (1 + source bins, slices, bins)."""
    projection = projection_of(survey)
    models = bins_of(edges, survey).mean(projection, slice_observables(projection))
    return models.reshape(-1, survey.slices, models.shape[-1])


def lens_shares(measurement: Measurement) -> Array:
    """Return the share of the lenses that is in each slice."""
    return measurement.metadata.lens_nz.rebinned(measurement.survey.z_edges).scaled_to(1).counts


def examine_sky(
    measurement: Measurement, lenses: Patches, randoms: Patches, fields: Fields
) -> list[HealthFinding]:
    """Return the findings on the lenses and the randoms that need the pair counts.

    Real clustering also makes the lenses uneven. So a test allows for the model's, scaled by the
    amplitude that is measured: a high or a low estimate, whichever raises fewer false alarms.
    """
    metadata, totals = measurement.metadata, measurement.sums.totals
    seen = Occupation(
        totals["lenses"].by_table[None],
        totals["randoms"].by_table[None],
        randoms.centres,
        randoms.fields(),
        metadata.lenses.inverse_counts + metadata.randoms.inverse_counts,
    )
    survey = replace(measurement.survey, area_sr=metadata.area)
    on_sky = Projection(replace(survey, geometry=None))
    model, shares = slice_models(measurement.edges, survey)[0], lens_shares(measurement)
    clustering = clustering_of(measurement)
    mean_slice = shares @ clustering.slices()
    amplitude, error = wide, wide_error = _amplitude(mean_slice, shares @ model)
    if survey.geometry:
        # A slice's w(θ) is about its w_p over its depth.
        mean_slice /= np.diff(on_sky.universe.distance(survey.z_edges)).mean()
    else:
        wide, wide_error = _amplitude(clustering.unweighted(), shares**2 @ model)
    high = max(amplitude + error / 2, _LEAST_AMPLITUDE)
    high_wide = max(wide + wide_error / 2, _LEAST_AMPLITUDE)
    findings = uniformity_findings(seen, on_sky, (high, high_wide))
    if has_pairs(mean_slice).sum() > 1:
        by_field = [_by_field(catalog, fields, survey.z_edges) for catalog in (lenses, randoms)]
        low, smallest = max(amplitude - 2 * error, 0), float(np.nanmin(errors(mean_slice)))
        regions, blinded = len(metadata.regions), bool(metadata.blinding)
        findings += matching_findings(by_field, seen, on_sky, low, smallest, regions, blinded)
    findings += _examine_grid(measurement, randoms)
    if local := measurement.table.local:
        samples = _sample(lenses, *_LOCAL_SAMPLE), _sample(randoms, *_LOCAL_SAMPLE)
        findings += local_density_findings(*samples, local.formula)
    return findings + _examine_redshifts(measurement, (lenses, randoms), survey, high)


def _amplitude(samples: Array, model: Array) -> tuple[float, float]:
    """Return w(θ) over the model with its error, whatever constant a fault has added."""
    usable = has_pairs(samples) & (errors(np.nan_to_num(samples)) > 0)
    if usable.sum() < 2:
        return 1.0, 0.0
    samples, model = samples[:, usable], model[usable]
    precision = errors(samples) ** -2
    shape = model - np.average(model, weights=precision)
    amplitudes = samples @ amplitude_weights(shape, precision)
    return float(amplitudes[0]), float(errors(amplitudes))


def _sample(catalog: Patches, patches: int, most: int) -> list[Rows]:
    """Return about the `most` rows from each of so many patches, all over the footprint."""
    loaded = catalog.in_turn(patches)
    return [rows_where(rows, rows["lot"] * len(rows["lot"]) < most) for rows in loaded]


def _by_field(catalog: Patches, fields: Fields, z_edges: Array) -> Array:
    """Return the weight in each field and slice. A lone field has nothing to be compared with."""
    if fields.count <= 1:
        return np.ones((1, len(z_edges) - 1))
    # The last column takes the rows outside the slices.
    sums = np.zeros((fields.count, len(z_edges)))
    for rows in catalog.in_turn():
        np.add.at(sums, (fields.of(rows), bin_index(z_edges, rows["z"])), rows["weight"])
    return sums[:, :-1]


def _examine_grid(measurement: Measurement, randoms: Patches) -> list[HealthFinding]:
    """Return a finding if the randoms lie on a grid, and the clustering feels that."""
    survey, totals = measurement.survey, measurement.sums.totals
    spacing = survey.has_clustering and grid_spacing(_sample(randoms, *_GRID_SAMPLE))
    if not spacing:
        return []
    lens_weight, random_weight = (
        totals[role].by_table[None].sum(axis=1, keepdims=True) for role in LENSES_AND_RANDOMS
    )
    pairs = measurement.sums.clustering.slices[None].merged()
    # Any bins along the line of sight are added up.
    pairs = pairs.map(lambda sums: sums.reshape(len(sums), -1, measurement.settings.bins).sum(1))
    dr = ratio(resample(pairs.dr), resample_products(lens_weight, random_weight)[:, 0])
    rr = ratio(resample(pairs.rr), resample_products(random_weight, random_weight)[:, 0])
    clustering = clustering_of(measurement)
    error = np.nan_to_num(errors(clustering.unweighted())) / clustering.depth
    shifts = ratio(rr - dr, rr * error)
    return grid_findings(spacing, shifts[0], errors(shifts), survey.statistics.clustering.symbol)


def _examine_redshifts(
    measurement: Measurement, catalogs: Sequence[Patches], survey: Survey, amplitude: float
) -> list[HealthFinding]:
    """Return the findings along the line of sight, given a high estimate of the clustering."""
    if (pi_edges := measurement.metadata.pi_edges) is None:
        return []

    def in_slices(catalog: Patches) -> list[Rows]:
        sample = _sample(catalog, *_REDSHIFT_SAMPLE)
        parts = (rows_where(rows, bin_index(survey.z_edges, rows["z"]) >= 0) for rows in sample)
        return [rows for rows in parts if len(rows["z"])]

    samples = [in_slices(catalog) for catalog in catalogs]
    findings, table = scatter_findings(samples[0], survey), measurement.table
    for role, sample in zip(LENSES_AND_RANDOMS, samples, strict=True):
        z = np.hstack([rows["z"] for rows in sample])
        # Photometric redshifts are often rounded as well. A grid would upset the test of n(z).
        if found := rounding_findings(role, z, survey, pi_edges[1]):
            return findings + found
    weight = next((weight for weight in measurement.weights if weight.source is None), None)
    if weight and has_pairs(wide := clustering_of(measurement).wide(weight)).any():
        seen = Profiles.of(survey, (catalog.in_turn() for catalog in catalogs))
        column = abs(table.signed(midpoints(seen.z))[table.weights.index(weight)])
        findings += radial_findings(seen, survey, amplitude, column, np.nanmin(errors(wide)))
    return findings


_SIGNIFICANCE = 4.0
_BEYOND_DOUBT = 6.0
# Exact redshifts give about 2% across the edge of slices 0.1 deep, and more in thinner ones.
_EDGE_CORRELATION = 0.002


def slice_correlations(measurement: Measurement) -> tuple[Array, Array, Array]:
    """Return how strongly a slice correlates with itself, its neighbours and the others.

    Each is an amplitude of the shape of the slices' own w(θ), resampled: (1 + patches,).
    """
    samples = np.nan_to_num(Clustering(measurement).between_slices())
    precision = ratio(1, errors(samples) ** 2)
    apart = abs(np.subtract.outer(*[np.arange(measurement.survey.slices)] * 2))[..., None]
    shape = np.maximum(np.einsum("ssb->b", samples[0]), 0)

    def amplitude(chosen: Array) -> Array:
        return np.tensordot(samples, amplitude_weights(shape * chosen, precision), 3)

    return amplitude(apart == 0), amplitude(apart == 1), amplitude(apart > 1)


def slice_correlation_findings(measurement: Measurement) -> list[HealthFinding]:
    """Return a finding if the model has exact redshifts, but the data do not seem to.

    Scatter correlates a slice with its neighbours. Angular systematics correlate all slices.
    """
    survey = measurement.survey
    if survey.is_photometric or survey.has_pi or survey.slices < 2:
        return []
    within, neighbours, distant = slice_correlations(measurement)
    excess, width = neighbours - np.maximum(distant, 0), np.diff(survey.z_edges).mean()
    expected = _EDGE_CORRELATION / width * within
    excess, neighbours = excess - expected, neighbours - expected
    # With few slices the distant pairs are noisy, and must not hide a plain signal.
    needed = _SIGNIFICANCE / (2 if neighbours[0] > _BEYOND_DOUBT * errors(neighbours) else 1)
    if within[0] <= 0 or excess[0] < max(needed * errors(excess), expected[0], distant[0]):
        return []
    # Two galaxies with an error σ each straddle an edge with a chance of σ / (√π width).
    crossing = excess[0] / (within[0] + 2 * excess[0])
    z_error = crossing * np.sqrt(np.pi) * width / (1 + survey.lenses.mean)
    share = (excess[0] + expected[0]) / within[0]
    message = (
        f"Neighbouring slices correlate {share:.0%} as strongly as each does with "
        f"itself, as a redshift scatter of roughly {z_error:.1g} (1 + z) would make "
        "them. The model has exact redshifts, so σ8 would come out too high. Set [lenses] z_error "
        "or true_nz."
    )
    return [HealthFinding("redshift_scatter", message)]


# A patch stands for the file that has this share of its sources.
_MOST = 0.7


def examine_shear_parts(
    measurement: Measurement, randoms: Patches, sources: Sequence[Sources]
) -> list[HealthFinding]:
    """Return a finding for each source survey in which one part lacks the others' signal."""
    findings, fields = [], randoms.fields()
    names = [source.survey for source in measurement.survey.sources]
    for name in dict.fromkeys(names[source.index] for source in sources):
        bins = [source for source in sources if names[source.index] == name]
        by_file = {file: sum(source.by_file[file] for source in bins) for file in bins[0].by_file}
        total = sum(by_file.values())
        parts = {f"in {file}": np.asarray(rows > _MOST * total) for file, rows in by_file.items()}
        for field in np.unique(fields[randoms.radii >= 0]):
            x, y, z = randoms.centres[fields == field].sum(axis=0)
            ra, dec = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
            parts[f"in the field at RA {ra:.0f}°, Dec {dec:.0f}°"] = fields == field
        if len(parts) > 1:
            findings += part_findings(parts, *_lensing_by_patch(measurement, bins))
    return findings


def _lensing_by_patch(measurement: Measurement, bins: Sequence[Sources]) -> Array:
    """Return each patch's part in the lensing, and its part in the model: (2, patches).

    Both are summed over the points with the weight model / error².
    """
    survey = measurement.survey
    models = slice_models(measurement.edges, survey) * survey.is_paired[..., None]

    def by_patch(shears: Shears) -> list[Array]:
        return [sums.within + sums.across / 2 for sums in (shears.tangential, shears.weight)]

    totals = []
    for source in bins:
        around, model = measurement.sums.lensing[source.index], models[1 + source.index]
        tangential, pairs = by_patch(around["lenses"].slices)
        shear = tangential - pairs * ratio(*by_patch(around["randoms"].slices))
        error = np.nan_to_num(errors(Lensing(measurement, source.index).slices()))
        template = ratio(model, error**2 * pairs.sum(axis=0))
        totals.append(np.tensordot([shear, pairs * model], template))
    return np.asarray(np.sum(totals, axis=0))

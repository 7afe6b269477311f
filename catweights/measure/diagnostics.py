"""Findings that need the patches or the pair sums: on the sky, the redshifts and the shears."""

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
    errors,
    has_pairs,
    resample,
    resample_products,
)
from catweights.measure.estimators.projected import clustering_of
from catweights.measure.measurement import LENSES_AND_RANDOMS, ByPatch, Measurement
from catweights.measure.patches import Patches, Sources
from catweights.survey.lenses import Fields
from catweights.survey.samples import Rows, rows_where
from catweights.theory.observables import slice_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey

_MOST_PATCHES, _MOST_ROWS = 60, 1000


def examine_redshifts(
    measurement: Measurement, catalogs: Sequence[Patches], survey: Survey, amplitude: float
) -> list[HealthFinding]:
    """Return the findings along the line of sight, given a high estimate of the clustering."""
    if (pi_edges := measurement.metadata.pi_edges) is None:
        return []
    samples = [_sample(each, survey) for each in catalogs]
    findings, table = scatter_findings(samples[0], survey), measurement.table
    for name, own in zip(("lenses", "randoms"), samples, strict=True):
        z = np.hstack([rows["z"] for rows in own])
        # Photometric redshifts are often rounded as well. A grid would upset the test of n(z).
        if found := rounding_findings(name, z, survey, pi_edges[1]):
            return findings + found
    weight = next((each for each in measurement.weights if each.source is None), None)
    if weight and has_pairs(wide := clustering_of(measurement).wide(weight)).any():
        seen = Profiles.of(survey, (map(each.load, range(len(each.centres))) for each in catalogs))
        column = abs(table.signed(midpoints(seen.z))[table.weights.index(weight)])
        findings += radial_findings(seen, survey, amplitude, column, np.nanmin(errors(wide)))
    return findings


def _sample(catalog: Patches, survey: Survey) -> list[Rows]:
    """Return some of the rows within the slices, from patches all over the footprint."""
    count, parts = len(catalog.centres), []
    for rows in map(catalog.load, range(0, count, -(-count // _MOST_PATCHES))):
        is_kept = rows["lot"] * len(rows["lot"]) < _MOST_ROWS
        if (is_kept := is_kept & (bin_index(survey.z_edges, rows["z"]) >= 0)).any():
            parts.append(rows_where(rows, is_kept))
    return parts


_LEAST_AMPLITUDE = 0.3
# How many patches, and rows of each. A fine grid shows only among many rows that lie together.
_GRID_SAMPLE, _LOCAL_SAMPLE = (6, 10_000), (24, 2000)


def examine_sky(
    measurement: Measurement, catalogs: Sequence[Patches], fields: Fields
) -> list[HealthFinding]:
    """Return the findings on the lenses and the randoms that need the pair counts.

    `catalogs` are the lenses and the randoms.
    """
    randoms = catalogs[1]
    metadata, totals = measurement.metadata, measurement.sums.totals
    seen = Occupation(
        totals["lenses"].by_table[None],
        totals["randoms"].by_table[None],
        randoms.centres,
        randoms.fields(),
        metadata.lenses.inverse_counts + metadata.randoms.inverse_counts,
    )
    survey = replace(measurement.survey, area_sr=metadata.area)
    own, projection = projection_of(survey), Projection(replace(survey, geometry=None))
    model = bins_of(measurement.edges, survey).mean(own, slice_observables(own))
    shares = metadata.lens_nz.rebinned(survey.z_edges).scaled_to(1).counts
    clustering, model = clustering_of(measurement), model[: len(shares)]
    slices = shares @ clustering.slices()
    within, error = wide = _amplitude(slices, shares @ model)
    if survey.geometry:
        # A slice's w(θ) is about its w_p over its depth.
        slices /= np.diff(own.universe.distance(survey.z_edges)).mean()
    else:
        wide = _amplitude(clustering.unweighted(), shares**2 @ model)
    high = max(within + error / 2, _LEAST_AMPLITUDE), max(wide[0] + wide[1] / 2, _LEAST_AMPLITUDE)
    findings = uniformity_findings(seen, projection, high)
    if has_pairs(slices).sum() > 1:
        by_field = [_by_field(each, fields, projection.survey.z_edges) for each in catalogs]
        low, smallest = max(within - 2 * error, 0), float(np.nanmin(errors(slices)))
        regions, blinded = len(metadata.regions), bool(metadata.blinding)
        findings += matching_findings(by_field, seen, projection, low, smallest, regions, blinded)
    findings += _examine_grid(measurement, randoms)
    if local := measurement.table.local:
        lens_rows, random_rows = (_sky_sample(each, *_LOCAL_SAMPLE) for each in catalogs)
        findings += local_density_findings(lens_rows, random_rows, local.formula)
    return findings + examine_redshifts(measurement, catalogs, survey, high[0])


def _sky_sample(catalog: Patches, patches: int, rows: int) -> list[Rows]:
    """Return at most about so many rows from each of so many patches, all over the footprint."""
    count = len(catalog.centres)
    loaded = map(catalog.load, range(0, count, -(-count // patches)))
    return [rows_where(patch, patch["lot"] * len(patch["lot"]) < rows) for patch in loaded]


def _examine_grid(measurement: Measurement, randoms: Patches) -> list[HealthFinding]:
    """Return a finding if the randoms lie on a grid, and the clustering feels that."""
    survey = measurement.survey
    if not (
        survey.is_paired[0].any() and (spacing := grid_spacing(_sky_sample(randoms, *_GRID_SAMPLE)))
    ):
        return []
    pairs, clustering = (
        measurement.sums.clustering.slices[None].merged(),
        clustering_of(measurement),
    )
    lens_totals, random_totals = (
        measurement.sums.totals[role].by_table[None].sum(axis=1, keepdims=True)
        for role in LENSES_AND_RANDOMS
    )
    # Any bins along the line of sight are added up.
    shape = 1 + len(lens_totals), -1, measurement.settings.bins
    dr, rr = (
        ratio(
            resample(sums).reshape(shape).sum(axis=1),
            resample_products(totals, random_totals)[:, 0],
        )
        for sums, totals in ((pairs.dr, lens_totals), (pairs.rr, random_totals))
    )
    error = np.nan_to_num(errors(clustering.unweighted())) / clustering.depth
    shifts = ratio(rr - dr, rr * error)
    return grid_findings(spacing, shifts[0], errors(shifts), next(iter(survey.statistics)).symbol)


def _by_field(catalog: Patches, fields: Fields, z_edges: Array) -> Array:
    """Return the weight in each field and slice. A lone field has nothing to be compared with."""
    sums = np.zeros((fields.count, len(z_edges)))
    for rows in map(catalog.load, range(len(catalog.centres) if fields.count > 1 else 0)):
        np.add.at(sums, (fields.of(rows), bin_index(z_edges, rows["z"])), rows["weight"])
    return sums[:, :-1] if fields.count > 1 else np.ones((1, len(z_edges) - 1))


def _amplitude(samples: Array, model: Array) -> tuple[float, float]:
    """Return w(θ) over the model with its error, whatever constant a fault has added."""
    usable = has_pairs(samples) & (errors(np.nan_to_num(samples)) > 0)
    if usable.sum() < 2:
        return 1.0, 0.0
    samples, model = samples[:, usable], model[usable]
    precision = errors(samples) ** -2
    slope = precision * (model - np.average(model, weights=precision))
    amplitudes = samples @ slope / (model @ slope)
    return float(amplitudes[0]), float(errors(amplitudes))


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
        template = precision * shape * chosen
        return np.tensordot(samples, ratio(template, np.sum(template * shape)), 3)

    return amplitude(apart == 0), amplitude(apart == 1), amplitude(apart > 1)


def slice_correlation_findings(measurement: Measurement) -> list[HealthFinding]:
    """Return a finding if the model has exact redshifts, but the data do not seem to.

    Scatter correlates a slice with its neighbours. Angular systematics correlate all slices.
    """
    survey = measurement.survey
    if survey.is_photometric or survey.has_pi or survey.slices < 2:
        return []
    own, neighbours, distant = slice_correlations(measurement)
    excess, width = neighbours - np.maximum(distant, 0), np.diff(survey.z_edges).mean()
    expected = _EDGE_CORRELATION / width * own
    excess, neighbours = excess - expected, neighbours - expected
    # With few slices the distant pairs are noisy, and must not hide a plain signal.
    needed = _SIGNIFICANCE / (2 if neighbours[0] > _BEYOND_DOUBT * errors(neighbours) else 1)
    if own[0] <= 0 or excess[0] < max(needed * errors(excess), expected[0], distant[0]):
        return []
    # Two galaxies with an error σ each straddle an edge with a chance of σ / (√π width).
    crossing = excess[0] / (own[0] + 2 * excess[0])
    z_error = crossing * np.sqrt(np.pi) * width / (1 + survey.lenses.mean)
    share = (excess[0] + expected[0]) / own[0]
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
            findings += part_findings(parts, *_by_patch(measurement, bins))
    return findings


def _by_patch(measurement: Measurement, bins: Sequence[Sources]) -> Array:
    """Return each patch's part in the lensing, and its part in the model: (2, patches).

    Both are summed over the points with the weight model / error².
    """
    survey, projection = measurement.survey, projection_of(measurement.survey)
    models = bins_of(measurement.edges, survey).mean(projection, slice_observables(projection))
    models = models.reshape(-1, survey.slices, models.shape[-1]) * survey.is_paired[..., None]

    def shared(sums: ByPatch) -> Array:
        return sums.within + sums.across / 2

    totals = []
    for source in bins:
        around = (
            measurement.sums.lensing[source.index][role].slices for role in LENSES_AND_RANDOMS
        )
        lenses, randoms = around
        pairs, model = shared(lenses.weight), models[1 + source.index]
        around_randoms = ratio(shared(randoms.tangential), shared(randoms.weight))
        shear = shared(lenses.tangential) - pairs * around_randoms
        error = np.nan_to_num(errors(Lensing(measurement, source.index).slices()))
        template = ratio(model, error**2 * pairs.sum(axis=0))
        totals.append(np.tensordot([shear, pairs * model], template))
    return np.asarray(np.sum(totals, axis=0))

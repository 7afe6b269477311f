"""Examining how the randoms follow the lenses over the sky."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array, bin_index, ratio
from catweights.health.findings import Finding
from catweights.health.matching import matching_findings
from catweights.health.randoms import grid_findings, grid_spacing, local_density_findings
from catweights.health.uniformity import Occupation, uniformity_findings
from catweights.measure.check.redshifts import examine_redshifts
from catweights.measure.estimators.jackknife import errors, has_pairs, resample, resample_products
from catweights.measure.estimators.registry import clustering_of
from catweights.measure.measurement import Measurement
from catweights.measure.patches import Patches
from catweights.measure.sums import LENSES_AND_RANDOMS
from catweights.survey.regions import Fields
from catweights.survey.samples import Rows, rows_where
from catweights.theory.observables import slice_observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.projected.rings import bins_of
from catweights.theory.spectra import Projection

_LEAST_AMPLITUDE = 0.3
# How many patches, and rows of each. A fine grid shows only among many rows that lie together.
_GRID_SAMPLE, _LOCAL_SAMPLE = (6, 10_000), (24, 2000)


def examine_sky(
    measurement: Measurement, catalogs: Sequence[Patches], fields: Fields
) -> list[Finding]:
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
        lens_rows, random_rows = (_sample(each, *_LOCAL_SAMPLE) for each in catalogs)
        findings += local_density_findings(lens_rows, random_rows, local.formula)
    return findings + examine_redshifts(measurement, catalogs, survey, high[0])


def _sample(catalog: Patches, patches: int, rows: int) -> list[Rows]:
    """Return at most about so many rows from each of so many patches, all over the footprint."""
    count = len(catalog.centres)
    loaded = map(catalog.load, range(0, count, -(-count // patches)))
    return [rows_where(patch, patch["lot"] * len(patch["lot"]) < rows) for patch in loaded]


def _examine_grid(measurement: Measurement, randoms: Patches) -> list[Finding]:
    """Return a finding if the randoms lie on a grid, and the clustering feels that."""
    survey = measurement.survey
    if not (
        survey.is_paired[0].any() and (spacing := grid_spacing(_sample(randoms, *_GRID_SAMPLE)))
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

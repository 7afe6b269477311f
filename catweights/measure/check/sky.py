"""Examining how the randoms follow the lenses over the sky."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.health.findings import Finding
from catweights.health.uniformity import Occupation, uniformity_findings
from catweights.measure.estimators.clustering import Clustering
from catweights.measure.estimators.jackknife import errors, has_pairs
from catweights.measure.measurement import Measurement
from catweights.measure.patches import Patches
from catweights.theory.correlations import Angles
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection


def examine_sky(measurement: Measurement, randoms: Patches) -> list[Finding]:
    """Return the findings on how the randoms follow the lenses, which need the pair counts."""
    metadata, totals = measurement.metadata, measurement.sums.totals
    seen = Occupation(
        totals["lenses"].by_table[None],
        totals["randoms"].by_table[None],
        randoms.centres,
        randoms.fields(),
        metadata.lenses.inverse_counts + metadata.randoms.inverse_counts,
    )
    projection = Projection(replace(measurement.survey, area_sr=metadata.area))
    model = Angles.between(measurement.theta_edges).correlate(
        projection, slice_observables(projection)
    )
    shares = metadata.lens_nz.rebinned(projection.survey.z_edges).scaled_to(1).counts
    clustering = Clustering(measurement)
    model = model[: len(shares)]
    amplitudes = (
        _amplitude(shares @ clustering.slices(), shares @ model),
        _amplitude(clustering.unweighted(), shares**2 @ model),
    )
    return uniformity_findings(seen, projection, amplitudes)


def _amplitude(samples: Array, model: Array) -> float:
    """Return a high estimate of w(θ) over the model, whatever constant a fault has added."""
    usable = has_pairs(samples) & (errors(np.nan_to_num(samples)) > 0)
    if usable.sum() < 2:
        return 1.0
    samples, model = samples[:, usable], model[usable]
    precision = errors(samples) ** -2
    slope = precision * (model - np.average(model, weights=precision))
    amplitudes = samples @ slope / (model @ slope)
    return max(float(amplitudes[0] + errors(amplitudes) / 2), 0.3)

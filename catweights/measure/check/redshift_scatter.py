"""Recognising redshift scatter in the correlation of neighbouring slices."""

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.health.findings import Finding
from catweights.measure.estimators.clustering import Clustering
from catweights.measure.estimators.jackknife import errors
from catweights.measure.measurement import Measurement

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


def scatter_findings(measurement: Measurement) -> list[Finding]:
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
    return [Finding("redshift_scatter", message)]

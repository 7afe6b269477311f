"""w_p and ΔΣ from pair sums, and each statistic's estimator.

w_p(R) = 2 Σ Δπ ξ(R, π) in Mpc/h, with Landy and Szalay's ξ in bins of R and of π from 0 to π_max.
"""

from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.measure.estimators.angular import (
    Clustering,
    LandySzalay,
    Lensing,
    combine,
    per_pair,
    signs_of,
)
from catweights.measure.measurement import LENSES_AND_RANDOMS, Measurement, Subsample
from catweights.probes import Probe
from catweights.weights.table import Weight


class ProjectedClustering(Clustering):
    """The estimates of w_p in Mpc/h.

    A pair across a slice's edge counts half for each slice, and all slices share the whole sample's
    normalisation. So their pairs add up to those of the wide bin.
    """

    def __init__(self, measurement: Measurement) -> None:
        super().__init__(measurement)
        edges, pairs = measurement.metadata.pi_edges, measurement.sums.clustering.slices[None]
        self._widths = np.ones(1) if edges is None else 2 * np.diff(edges)
        self.depth = 2 * measurement.settings.pi_max
        lenses, randoms = (measurement.sums.totals[role].by_table for role in LENSES_AND_RANDOMS)
        whole = lenses[None].sum(axis=1, keepdims=True), randoms[None].sum(axis=1, keepdims=True)
        shared = pairs.map(lambda sums: (sums.sum(axis=1) + sums.sum(axis=2)) / 2)

        def estimator(index: int) -> LandySzalay:
            return LandySzalay(shared.map(lambda sums: sums[:, index, None, None]), *whole)

        self._by_slice = [estimator(index) for index in range(lenses[None].shape[1])]
        self._means = {
            subsample: ratio(randoms[subsample].sum(axis=0), randoms[None].sum(axis=0))
            for subsample in measurement.sums.clustering.wide
        }

    def _along_sight(self, xi: Array) -> Array:
        return np.asarray(self._widths @ xi.reshape(*xi.shape[:-1], len(self._widths), -1))

    def wide(self, weight: Weight, sign: int | None = None) -> Array:
        return self._along_sight(super().wide(weight, sign))

    def parts(self, weight: Weight) -> Array:
        return self._along_sight(super().parts(weight))

    def tomographic(self, weight: Weight) -> Array:
        """The unweighted slices, combined by the table's mean weights and their random pairs."""

        def weighted(subsample: Subsample) -> tuple[Array, Array]:
            sums = [[terms.excess, terms.randoms] for terms in self._by_slice]
            excess, randoms = np.tensordot(self._means[subsample] ** 2, sums, 1)
            return excess, randoms

        return self._along_sight(combine(signs_of(self._wide, weight, None), weighted))

    def slices(self) -> Array:
        xi = [per_pair(terms.excess, terms.randoms)[:, 0, 0] for terms in self._by_slice]
        return self._along_sight(np.stack(xi, 1))

    def unweighted(self) -> Array:
        return self._along_sight(super().unweighted())

    def pair_fraction(self) -> Array:
        """The fraction of all random pairs in each bin of R, for each Mpc/h of the smallest π."""
        by_pi = super().pair_fraction().reshape(len(self._widths), -1)
        return np.asarray(by_pi[0] / self._widths[0])


class DeltaSigma(Lensing):
    """The estimates of ΔΣ in h M☉/pc². Its sums already hold the factors of Σ_c."""

    # It hardly changes with redshift, and the model supplies what it does.
    _with_slope = False


class Estimator(Protocol):
    """One probe's resampled estimates, and the number of patches that hold its pairs."""

    patches: int

    def wide(self, weight: Weight, sign: int | None = None) -> Array:
        """The wide bin, weighted by the files' columns. With a sign, those galaxies alone."""

    def slices(self) -> Array:
        """Each slice, without redshift weights: (1 + patches, slices, bins)."""

    def unweighted(self) -> Array:
        """The wide bin without redshift weights."""


ESTIMATORS: dict[str, Callable[[Measurement, Any, bool], Estimator]] = {
    "Landy-Szalay": lambda measurement, _source, _boost: Clustering(measurement),
    "projected Landy-Szalay": lambda measurement, _source, _boost: ProjectedClustering(measurement),
    "tangential shear": Lensing,
    "ΔΣ": DeltaSigma,
}


def estimators_of(measurement: Measurement, boost: bool = False) -> dict[Probe, Estimator]:
    """Return the estimator of each probe that was measured."""
    return {
        probe: ESTIMATORS[probe.statistic.estimator](measurement, probe.source, boost)
        for probe in measurement.probes
    }


def clustering_of(measurement: Measurement) -> Clustering:
    """Return the estimator of w(θ) or of w_p, whichever was measured."""
    name = measurement.survey.statistics.clustering.estimator
    return cast(Clustering, ESTIMATORS[name](measurement, None, False))

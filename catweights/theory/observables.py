"""Data vectors made of spectra: their mean and their Gaussian covariance."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from catweights.base.arrays import Array, ratio
from catweights.probes import Probe, Statistic
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import Sky


@dataclass(frozen=True)
class Observables:
    """Linear combinations of spectra.

    Attributes:
        profiles: the lens samples, as galaxy weights at the nodes, (samples, nodes).
        pairs: of each spectrum, a lens sample's index, then another's or samples + a source
            bin's index, (spectra, 2).
        mixing: each observable's coefficients, (observables, spectra). No row mixes statistics.
    """

    profiles: Array
    pairs: Array
    mixing: Array

    @cached_property
    def sources(self) -> Array:
        """The index of each observable's source bin, or -1 for clustering."""
        second = self.pairs[abs(self.mixing).argmax(axis=1), 1]
        return np.asarray(np.maximum(second - len(self.profiles), -1))

    def rows_of(self, statistic: Statistic) -> Array:
        """Return which observables are of one statistic."""
        return np.asarray((self.sources < 0) == (statistic.lenses == 2))

    def first(self, count: int) -> "Observables":
        """Return so many of them. Without shapes, only the first rows are measured."""
        return replace(self, mixing=self.mixing[:count])

    def mixed(self, coefficients: Array) -> "Observables":
        """Return combinations of these, one for each row of the coefficients."""
        return replace(self, mixing=coefficients @ self.mixing)

    def of(self, projection: Projection, power: Power) -> Array:
        """Return the expected values at a power's points: (observables, points)."""
        return np.asarray(self.mixing @ projection.values(self.profiles, self.pairs, power))

    def slopes(
        self, projection: Projection, power: Power, names: Sequence[str], step_factor: float = 1.0
    ) -> dict[str, Array]:
        """Return those values' derivatives by parameters that leave the power as it is."""
        slopes = projection.slopes(self.profiles, self.pairs, power, names, step_factor)
        return {name: self.mixing @ values for name, values in slopes.items()}

    def mean(self, projection: Projection, ell: Array) -> Array:
        """Return the expected spectra: (ℓ, observables)."""
        return self.of(projection, projection.power(ell)).T

    def covariance(self, projection: Projection, ell: Array | None) -> Array:
        """Return the covariance for a single mode: (ℓ, observables, observables).

        Without multipoles, it is that of the noise alone, which is the same for all.
        """
        if projection.survey.sky:
            between_pairs = self._on_uneven_sky(projection, projection.survey.sky, ell)
        else:
            between_pairs = projection.pair_covariance(self.profiles, self.pairs, ell)
        return np.asarray(self.mixing @ between_pairs @ self.mixing.T * self.dilution(projection))

    def _on_uneven_sky(self, projection: Projection, sky: Sky, ell: Array | None) -> Array:
        """Add up the parts' covariances. An estimator weighs each part by its pairs."""
        survey, count = projection.survey, len(self.profiles)
        probes = np.maximum(self.pairs[:, 1] - count + 1, 0)
        # Clustering and lensing may weigh one sample differently, and then each needs a copy.
        copies = 1 if np.array_equal(*sky.crowding) else 2
        pairs = self.pairs + (copies - 1) * count * (probes[:, None] > 0)
        weighted = sky.weighted(projection.z)
        if copies > 1:
            weighted[0] /= np.sqrt(sky.pair_excess(projection.z)[0])
        matrices, totals = [], []
        for density, own in zip(sky.density, weighted.swapaxes(0, 1), strict=True):
            profiles = np.vstack([self.profiles * each for each in own[:copies]])
            by_probe = [projection.pair_totals(abs(profiles), each) for each in survey.probes]
            # The pairs of two samples go as the geometric mean of each one's own.
            lenses = np.where(probes[:, None] > 0, pairs[:, :1], pairs)
            totals.append(np.sqrt(np.array(by_probe)[probes[:, None], lenses].prod(axis=1)))
            part = copy.copy(projection)
            part.survey = replace(survey, shot_noise_sr=survey.shot_noise / density)
            matrices.append(part.pair_covariance(profiles, pairs, ell))
        shares = ratio(np.array(totals), sky.shares @ totals)
        parts = zip(sky.shares, shares, matrices, strict=True)
        return np.asarray(sum(area * np.outer(own, own) * matrix for area, own, matrix in parts))

    def dilution(self, projection: Projection) -> Array:
        """Return the factor on their covariance from the areas that they cover.

        Two means over shares f₁ and f₂ of the area, which have f₁₂ in common, covary by
        f₁₂ / (f₁f₂) times as much as those over the whole.
        """
        shared = projection.survey.coverage[np.ix_(self.sources + 1, self.sources + 1)]
        return np.asarray(shared / np.outer(np.diag(shared), np.diag(shared)))


def slice_observables(projection: Projection) -> Observables:
    """Return the tomographic vector: C_gg of each slice, then C_gκ of each, by source bin."""
    count = projection.survey.slices
    probes = projection.survey.probes
    pairs = [(lens, probe.partner(lens, count)) for probe in probes for lens in range(count)]
    return Observables(projection.top_hats, np.array(pairs), np.eye(len(pairs)))


def wide_observables(projection: Projection, weights: Sequence[tuple[Array, Probe]]) -> Observables:
    """Return one wide bin for each probe, with a signed galaxy weight at the nodes.

    The galaxies of negative weight form a sample whose pairs are subtracted.
    """
    profiles: list[Array] = []
    pairs, rows = [], []
    for weight, probe in weights:
        parts = np.maximum([weight, -weight], 0)
        pair_counts = projection.pair_totals(parts, probe)
        rows.append(ratio(pair_counts * [1, -1], pair_counts.sum()))
        for part in parts:
            pairs.append((len(profiles), probe.partner(len(profiles), 2 * len(weights))))
            profiles.append(part)
    return Observables(np.array(profiles), np.array(pairs), block_diag(*rows))


def between_slices(projection: Projection, weight: Array, probe: Probe) -> Observables:
    """Return the parts of a weighted wide bin from pairs within slices, and from all others."""
    wide = wide_observables(projection, [(weight, probe)])
    parts, within = projection.in_slices(wide.profiles, wide.mixing[0], probe)
    profiles = np.vstack([wide.profiles, *parts])
    pairs = [(lens, probe.partner(lens, len(profiles))) for lens in range(len(profiles))]
    mixing = np.array([np.r_[0 * wide.mixing[0], within], np.r_[wide.mixing[0], -within]])
    return Observables(profiles, np.array(pairs), mixing)


def unweighted_observables(projection: Projection) -> Observables:
    """Return each probe of one wide bin without redshift weights."""
    survey = projection.survey
    profiles = survey.is_paired[:, projection.slice_of].astype(float)
    return wide_observables(projection, list(zip(profiles, survey.probes, strict=True)))

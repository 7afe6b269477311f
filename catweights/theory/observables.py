"""Data vectors made of spectra: their mean and their Gaussian covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from catweights.base.arrays import Array, ratio
from catweights.theory.spectra import Power, Projection


@dataclass(frozen=True)
class Observables:
    """Linear combinations of spectra.

    Attributes:
        profiles: the lens samples, as galaxy weights at the nodes, (samples, nodes).
        pairs: of each spectrum, a lens sample's index, then another's or samples + a source
            bin's index, (spectra, 2).
        mixing: each statistic's coefficients, (statistics, spectra). No row mixes probes.
    """

    profiles: Array
    pairs: Array
    mixing: Array

    @property
    def is_lensing(self) -> Array:
        """Whether each statistic is C_gκ rather than C_gg."""
        return np.asarray(np.any(self.mixing[:, self.pairs[:, 1] >= len(self.profiles)], axis=1))

    def mixed(self, coefficients: Array) -> "Observables":
        """Return combinations of these statistics, one for each row of the coefficients."""
        return replace(self, mixing=coefficients @ self.mixing)

    def of(self, projection: Projection, power: Power) -> Array:
        """Return the expected values at a power's points: (statistics, points)."""
        fields = projection.fields(self.profiles)
        return np.asarray(self.mixing @ projection.between(fields, fields, self.pairs, power))

    def mean(self, projection: Projection, ell: Array) -> Array:
        """Return the expected spectra: (ℓ, statistics)."""
        return self.of(projection, projection.power(ell)).T

    def covariance(self, projection: Projection, ell: Array) -> Array:
        """Return the covariance for a single mode: (ℓ, statistics, statistics)."""
        fields = projection.signal(ell, self.profiles) + projection.noise(self.profiles)
        return self.covariance_of(fields)

    def covariance_of(self, fields: Array) -> Array:
        """Apply Wick's theorem to the spectra between fields, (..., fields, fields)."""
        a, b = self.pairs.T
        direct = fields[..., a[:, None], a] * fields[..., b[:, None], b]
        crossed = fields[..., a[:, None], b] * fields[..., b[:, None], a]
        return np.asarray(self.mixing @ (direct + crossed) @ self.mixing.T)


def slice_observables(projection: Projection) -> Observables:
    """Return the tomographic vector: C_gg of each slice, then C_gκ of each, by source bin."""
    count = projection.survey.slices
    slices = range(count)
    pairs = [(index, index) for index in slices]
    for source in range(len(projection.survey.sources)):
        pairs += [(index, count + source) for index in slices]
    profiles = (projection.slice_of == np.arange(count)[:, None]).astype(float)
    return Observables(profiles, np.array(pairs), np.eye(len(pairs)))


def wide_observables(
    projection: Projection, weights: Sequence[tuple[Array, int | None]]
) -> Observables:
    """Return one wide-bin statistic for each (galaxy weight at the nodes, source bin's index).

    A source index of None means clustering, with the weight ±√|w_gg|. A product of two roots
    cannot be negative, so the galaxies of negative w_gg form a sample that is subtracted.
    """
    profiles, sources, rows = [], [], []
    for weight, source in weights:
        if source is None:
            parts = [np.maximum(weight, 0), np.maximum(-weight, 0)]
            pair_counts = (np.array(parts) @ projection.lenses) ** 2
            rows.append(ratio(pair_counts * [1, -1], pair_counts.sum()))
        else:
            parts = [weight]
            rows.append(np.ones(1))
        profiles += parts
        sources += [source] * len(parts)
    pairs = [
        (index, index if source is None else len(profiles) + source)
        for index, source in enumerate(sources)
    ]
    return Observables(np.array(profiles), np.array(pairs), block_diag(*rows))


def between_slices(projection: Projection, weight: Array) -> Observables:
    """Return the parts of a wide bin's C_gg from pairs within slices, and from all other pairs.

    `weight` is ±√|w_gg| at the nodes.
    """
    wide = wide_observables(projection, [(weight, None)])
    in_slice = projection.slice_of == np.arange(projection.survey.slices)[:, None]
    parts = wide.profiles[:, None] * in_slice
    shares = ratio(parts @ projection.lenses, (wide.profiles @ projection.lenses)[:, None])
    within = (wide.mixing.T * shares**2).ravel()
    profiles = np.vstack([wide.profiles, *parts])
    mixing = np.array([np.r_[0 * wide.mixing[0], within], np.r_[wide.mixing[0], -within]])
    return Observables(profiles, np.c_[(np.arange(len(profiles)),) * 2], mixing)


def unweighted_observables(projection: Projection) -> Observables:
    """Return C_gg, then C_gκ for each source bin, of one wide bin without redshift weights."""
    sources = [None, *range(len(projection.survey.sources))]
    return wide_observables(projection, [(np.ones_like(projection.z), each) for each in sources])


def multipole_bands(ell_range: tuple[float, float], area: float) -> tuple[Array, Array]:
    """Return band centres and the modes in each, for an area in steradians.

    Bands are 10 wide, or wider where that would make more than 200.
    """
    count = int(np.clip(round((ell_range[1] - ell_range[0]) / 10), 1, 200))
    edges, width = np.linspace(*ell_range, count + 1, retstep=True)
    ell = edges[:-1] + width / 2
    return ell, (2 * ell + 1) * width * area / (4 * np.pi)

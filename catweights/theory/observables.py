"""Data vectors as lists of two-point functions: their mean and their Gaussian covariance."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from catweights.base.arrays import Array, ratio
from catweights.probes import Probe, Statistic, probe_indices
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import Sky, Survey

Columns = Sequence[tuple[Array, Probe]]
"""Signed galaxy weights at the nodes in the catalogue's redshift, each with its probe."""
PairCovariance = Callable[[Projection, Array, Array, Array | None], Array]
"""A function like `Projection.pair_covariance`."""


@dataclass(frozen=True)
class Observables:
    """The rows of a data vector. Each is a two-point function, or a sum of several of one probe.

    Attributes:
        profiles: the lens samples, as galaxy weights at the nodes, (samples, nodes).
        pairs: the two tracers of each function, (functions, 2). The first is a lens sample. The
            second is a lens sample too, or a source bin as `Probe.partner` counts it.
        mixing: each row's coefficients, (rows, functions).
    """

    profiles: Array
    pairs: Array
    mixing: Array

    @classmethod
    def listing(
        cls, profiles: Array, functions: Sequence[tuple[int, Probe]], mixing: Array | None = None
    ) -> "Observables":
        """Return those of some (lens sample, probe), by default with one row for each."""
        pairs = [(lens, probe.partner(lens, len(profiles))) for lens, probe in functions]
        return cls(profiles, np.array(pairs), np.eye(len(pairs)) if mixing is None else mixing)

    @cached_property
    def probes(self) -> Array:
        """The `Probe.index` of each row."""
        of_functions = probe_indices(self.pairs, len(self.profiles))
        return np.asarray(of_functions[abs(self.mixing).argmax(axis=1)])

    @property
    def has_source(self) -> Array:
        """Which functions are of a lens sample with a source bin: (functions,)."""
        return np.asarray(self.pairs[:, 1] >= len(self.profiles))

    @property
    def is_between_slices(self) -> Array:
        """Which functions are of two different lens samples: (functions,)."""
        return np.asarray((self.pairs[:, 0] != self.pairs[:, 1]) & ~self.has_source)

    def rows_of(self, survey: Survey, statistic: Statistic) -> Array:
        """Return which rows are of one statistic."""
        return np.asarray(survey.probes_of(statistic)[self.probes])

    def by_statistic(self, survey: Survey, value_of: Callable[[Statistic], object]) -> Array:
        """Return for each row a value that depends on its statistic: (rows, ...)."""
        return np.asarray(np.array([value_of(p.statistic) for p in survey.probes])[self.probes])

    def first(self, count: int) -> "Observables":
        """Return so many rows. Without shapes, only the first are measured."""
        return replace(self, mixing=self.mixing[:count])

    def mixed(self, coefficients: Array) -> "Observables":
        """Return sums of the rows, with coefficients (sums, rows)."""
        return replace(self, mixing=coefficients @ self.mixing)

    def of(self, projection: Projection, power: Power) -> Array:
        """Return the expected values at a power's points: (rows, points)."""
        return np.asarray(self.mixing @ projection.values(self.profiles, self.pairs, power))

    def mean(self, projection: Projection, ell: Array) -> Array:
        """Return the expected spectra: (ℓ, rows)."""
        return self.of(projection, projection.power(ell)).T

    def derivatives(
        self, projection: Projection, power: Power, names: Sequence[str]
    ) -> dict[str, Array]:
        """Return the derivatives of `of`, by parameters that leave the power as it is."""
        of_pairs = projection.derivatives(self.profiles, self.pairs, power, names)
        return {name: self.mixing @ values for name, values in of_pairs.items()}

    def covariance(
        self, projection: Projection, ell: Array | None, of_pairs: PairCovariance | None = None
    ) -> Array:
        """Return the covariance for a single mode: (ℓ, rows, rows).

        Without multipoles it is that of the noise alone, (1, rows, rows). `of_pairs` replaces the
        projection's covariance between the functions.
        """
        of_pairs = of_pairs or type(projection).pair_covariance
        if sky := projection.survey.sky:
            matrix = self._on_uneven_sky(projection, sky, ell, of_pairs)
        else:
            matrix = of_pairs(projection, self.profiles, self.pairs, ell)
        return np.asarray(self.mixing @ matrix @ self.mixing.T * self.dilution(projection.survey))

    def dilution(self, survey: Survey) -> Array:
        """Return the factor on the covariance from the areas that the rows cover: (rows, rows).

        Two means over shares f₁ and f₂ of the area, which have f₁₂ in common, covary by
        f₁₂ / (f₁f₂) times as much as those over the whole.
        """
        shared = survey.coverage[np.ix_(self.probes, self.probes)]
        return np.asarray(shared / np.outer(np.diag(shared), np.diag(shared)))

    def _on_uneven_sky(
        self, projection: Projection, sky: Sky, ell: Array | None, of_pairs: PairCovariance
    ) -> Array:
        """Return the covariance between the functions, Σ f pₐ p_b Cov over the parts of the sky.

        A part has the share f of the area. An estimator weighs it by p, its density of pairs over
        the mean.
        """
        survey, samples = projection.survey, len(self.profiles)
        probes, has_source = probe_indices(self.pairs, samples), self.has_source[:, None]
        weighted, pairs = sky.weighted(projection.z), self.pairs
        if np.array_equal(*sky.nbar_p):
            weighted = weighted[:1]
        else:
            # The two columns weigh a sample differently, so the lensing gets a copy of each.
            weighted[0] /= np.sqrt(sky.pair_excess(projection.z)[0])
            pairs = pairs + samples * has_source
        lenses = np.where(has_source, pairs[:, :1], pairs)

        matrices, pair_counts = [], []
        for density, by_column in zip(sky.density, weighted.swapaxes(0, 1), strict=True):
            profiles = np.vstack([self.profiles * factor for factor in by_column])
            totals = np.array([projection.pair_totals(abs(profiles), p) for p in survey.probes])
            # The pairs between two samples go as the geometric mean of those within each.
            pair_counts.append(np.sqrt(totals[probes[:, None], lenses].prod(axis=1)))
            part = copy.copy(projection)
            part.survey = replace(survey, shot_noise_sr=survey.shot_noise / density)
            matrices.append(of_pairs(part, profiles, pairs, ell))
        pair_densities = ratio(np.array(pair_counts), sky.shares @ pair_counts)
        parts = zip(sky.shares, pair_densities, matrices, strict=True)
        return np.asarray(sum(share * np.outer(p, p) * matrix for share, p, matrix in parts))


def slice_observables(projection: Projection) -> Observables:
    """Return the tomographic vector: each probe in turn, with a row for every slice."""
    survey = projection.survey
    functions = [(lens, probe) for probe in survey.probes for lens in range(survey.slices)]
    return Observables.listing(projection.top_hats, functions)


# The covariance of the pairs between slices takes memory as the fourth power of the slices.
_MOST_SLICES, _MOST_POINTS = 16, 4000


def has_slice_pairs(survey: Survey, points: int = 1) -> bool:
    """Return whether there are pairs between slices, and few enough to fit at so many points."""
    slices = survey.slices
    size = slices * ((slices + 1) / 2 + len(survey.sources)) * points
    return not survey.geometry and 1 < slices <= _MOST_SLICES and size <= _MOST_POINTS


def with_slice_pairs(slices: Observables) -> Observables:
    """Return a tomographic vector, followed by the clustering between each two slices.

    Much of the noise in one slice's γ_t is the shear of other slices' structures that happen to lie
    along the same lines of sight. The pairs between two slices have almost no signal, but measure
    that chance alignment: by eq. 4 of Ruggeri & Blake, C(g_i, g_j) covaries with C(g_i, κ) by
    (C(g_i, g_i) + noise) C(g_j, κ). So fitting them takes that noise out of the lensing.
    """
    between = [*combinations(range(len(slices.profiles)), 2)]
    pairs = np.vstack([slices.pairs[: len(slices.mixing)], between])
    return Observables(slices.profiles, pairs, np.eye(len(pairs)))


def wide_observables(projection: Projection, columns: Columns) -> Observables:
    """Return one row for each column: the wide bin of all the lenses, with that weight.

    The galaxies of negative weight form a second sample, whose pairs are subtracted.
    """
    profiles, probes, coefficients = [], [], []
    for weight, probe in columns:
        by_sign = np.maximum([weight, -weight], 0)
        pair_counts = projection.pair_totals(by_sign, probe)
        coefficients.append(ratio(pair_counts * [1, -1], pair_counts.sum()))
        profiles.append(by_sign)
        probes += [probe, probe]
    return Observables.listing(np.vstack(profiles), [*enumerate(probes)], block_diag(*coefficients))


def unweighted_observables(projection: Projection) -> Observables:
    """Return each probe of one wide bin without redshift weights."""
    survey = projection.survey
    profiles = survey.is_paired[:, projection.slice_of].astype(float)
    return wide_observables(projection, list(zip(profiles, survey.probes, strict=True)))


def between_slices(projection: Projection, weight: Array, probe: Probe) -> Observables:
    """Return two rows that add up to a weighted wide bin: its pairs within slices, and the rest."""
    wide = wide_observables(projection, [(weight, probe)])
    (signs,) = wide.mixing
    slices, within = projection.in_slices(wide.profiles, signs, probe)
    profiles = np.vstack([wide.profiles, *slices])
    mixing = np.array([np.r_[0 * signs, within], np.r_[signs, -within]])
    return Observables.listing(profiles, [(lens, probe) for lens in range(len(profiles))], mixing)

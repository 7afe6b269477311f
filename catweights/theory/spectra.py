"""Spectra between lens samples and source bins."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import ClassVar, Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from catweights.base.arrays import Array, ratio, subdivide
from catweights.config.model import (
    ALIGNMENT_PARAMETERS,
    RANGES,
    SLOPE,
    SOURCE_PARAMETERS,
    TAYLOR_PARAMETERS,
    split_parameter,
)
from catweights.config.values import Cosmology
from catweights.probes import Probe
from catweights.theory import non_limber, one_loop
from catweights.theory.cosmology import universe
from catweights.theory.distributions import Nodes, overlaps
from catweights.theory.survey import Survey
from catweights.theory.tracers import (
    CELL,
    SOURCE_KERNELS,
    UNBIASED_LENS_KERNELS,
    Kernel,
    LineOfSight,
    density,
    inverse_critical_density,
    source_shares,
)

# The kernels are linear in the other parameters, or in ia_slope nearly so, and any step will do.
# Halving one of these changes its derivative by under 0.5%, which the tests check.
_OTHER_STEP = 0.1
_STEPS = {
    "sigma8": 0.02,
    "sigma8_slope": 0.05,
    "omega_m": 0.015,
    "omega_b": 0.002,
    "w0": 0.04,
    "wa": 0.1,
    "n_s": 0.02,
    "h": 0.008,
    "log_t_agn": 0.05,
    "lens_shift": 0.0025,
    "source_shift": 0.005,
}
NONLINEAR = ("lens_shift", "source_shift", "ia_slope", *TAYLOR_PARAMETERS)
"""The parameters beside the cosmology's that the kernels need not be linear in."""


def step_of(parameter: str) -> float:
    """Return the step of a parameter's difference, in the weights and in every fit."""
    return _STEPS.get(split_parameter(parameter)[0], _OTHER_STEP)


def by_stem(parameters: Iterable[str]) -> dict[str, list[str]]:
    """Group parameters that differ only in their bin. Each acts on its own galaxies alone."""
    groups: dict[str, list[str]] = {}
    for name in parameters:
        groups.setdefault(split_parameter(name)[0], []).append(name)
    return groups


def moved(survey: Survey, parameters: Iterable[str], step: float) -> Survey:
    """Return the survey with the same step added to some parameters."""
    return survey.with_values({name: survey.value(name) + step for name in parameters})


_CONVERGENCE_CELLS = 80
_EXACT_CELLS = 60


@dataclass(frozen=True)
class Power:
    """The matter's part of the spectra, or of any linear function of them, at n points.

    Attributes:
        limber: of each node in the Limber approximation, (2 statistics, nodes, n).
        corrections: to that between each two cells, (terms, cells, cells, m), with no terms unless
            the projection is exact.
        mixing: takes those m points to the n, (m, n).
        loops: as `limber` for each term of one-loop bias in turn, (2, terms × nodes, n), with no
            terms if the bias is linear.
    """

    limber: Array
    corrections: Array
    mixing: Array
    loops: Array

    tables: ClassVar[tuple[str, ...]] = ("limber", "corrections", "loops")
    """The attributes that depend on the cosmology."""

    def transformed(self, matrices: Array) -> "Power":
        """Return the power after a linear map for each statistic, (2, n, new n)."""
        # Only clustering, which comes first, has corrections.
        mixing = self.mixing @ matrices[0]
        corrections = self.corrections @ mixing
        return Power(
            self.limber @ matrices, corrections, np.eye(mixing.shape[1]), self.loops @ matrices
        )

    def scaled(self, factor: float) -> Self:
        """Return the power if the matter's is multiplied by a factor. Loops go as its square."""
        scaled = {name: factor * getattr(self, name) for name in self.tables}
        return replace(self, **scaled | {"loops": factor**2 * self.loops})


class Projection(LineOfSight):
    """A survey's spectra, as sums along its line of sight."""

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        self._cells = self._exact_cells()
        self._into_cells = overlaps(self.nodes.edges, self._cells)

    @property
    def has_corrections(self) -> bool:
        """Whether the spectra are corrected to the exact projection."""
        return self.survey.model.projection == "exact"

    @property
    def is_limber(self) -> bool:
        """Whether the model takes the Limber approximation across each slice."""
        return not self.has_corrections

    @property
    def feels_distortions(self) -> bool:
        """Whether redshift-space distortions would change the model."""
        return self.has_corrections

    @property
    def slice_distances(self) -> Array:
        """Where each slice's multipoles are seen from, in Mpc/h: (slices,)."""
        return self.universe.distance(self.survey.slice_redshifts)

    def scale_words(self, ell: float) -> str:
        """Return a multipole as text."""
        return f"ℓ = {ell:g}"

    def _unbiased_lenses(self, shares: Array) -> Kernel:
        parts = filter(None, (kernel(self, shares) for kernel in UNBIASED_LENS_KERNELS))
        return sum(parts, Kernel.zeros(len(shares), len(self.nodes.z)))

    def _lens_fields(self, shares: Array) -> Kernel:
        return self._unbiased_lenses(shares) + density(self, shares)

    def _source_fields(self) -> Kernel:
        return Kernel.of(broad=self.sources_at(self.nodes))

    def unbiased_fields(self, profiles: Array) -> Kernel:
        """Return the kernels of the lens samples, less their density, then of the source bins."""
        return self._unbiased_lenses(self.shares(profiles)).above(self._source_fields())

    def without_sources(self, lenses: Kernel) -> Kernel:
        """Return a part of the lens samples' kernels, followed by source bins that have none."""
        return lenses.above(Kernel.zeros(len(self.survey.sources), len(self.nodes.z)))

    def fields(self, profiles: Array) -> Kernel:
        """Return the kernels of the lens samples, then of the source bins."""
        return self._lens_fields(self.shares(profiles)).above(self._source_fields())

    def sources_at(self, nodes: Nodes) -> Array:
        """Return the source bins' kernels: (source bins, nodes)."""
        rows = []
        for source in self.survey.sources:
            parts = (kernel(self, source, nodes) for kernel in SOURCE_KERNELS)
            calibration = 1 + self.survey.value(f"m{source.label}")
            rows.append(calibration * np.sum([part for part in parts if part is not None], axis=0))
        return np.reshape(rows, (-1, len(nodes.z)))

    def power(self, ell: Array, frozen_z: float | None = None) -> Power:
        """Return the power at some multipoles. With `frozen_z`, P is that redshift's throughout."""
        power = self._linear_bias_power(ell, frozen_z)
        if not self.survey.model.has_loops:
            return power
        spectra = partial(one_loop.loop_spectra, self.survey.cosmology)
        loops = self._limber(ell, self.nodes, frozen_z, spectra).reshape(-1, len(ell))
        return replace(power, loops=np.array([loops] * 2))

    def _linear_bias_power(self, ell: Array, frozen_z: float | None = None) -> Power:
        limber = np.array([self._limber(ell, self.nodes, frozen_z)] * 2)
        if not self.has_corrections:
            return Power(limber, np.zeros((0, 0, 0, 0)), np.zeros((0, len(ell))), limber[:, :0])
        grid = np.log(non_limber.WAVENUMBERS)
        wanted = np.log(np.maximum(ell + 0.5, non_limber.WAVENUMBERS[0]))
        mixing = CubicSpline(grid, np.eye(len(grid)), axis=1)(wanted) * (wanted <= grid[-1])
        corrections = _corrections(self.survey.cosmology, tuple(self._cells), self.survey.model.rsd)
        return Power(limber, corrections, mixing, limber[:, :0])

    def values(self, profiles: Array, pairs: Array, power: Power) -> Array:
        """Return the expected value of each pair of fields at a power's points: (pairs, points)."""
        fields = self.fields(profiles)
        return self.between(fields, fields, pairs, power)

    def slopes(
        self, profiles: Array, pairs: Array, power: Power, names: Sequence[str], step_factor: float
    ) -> dict[str, Array]:
        """Return those values' derivatives by parameters of the kernels, each (pairs, points).

        A spectrum is bilinear in two kernels, so ∂C(a, b) = C(a, ∂b) + C(b, ∂a).
        """
        if not names:
            return {}
        fields, changes = self.fields(profiles), self._field_slopes(profiles, names, step_factor)
        first, *others = changes.values()
        starts = len(fields.broad) * np.arange(len(changes))[:, None, None, None] * [0, 1]
        both = (np.array([pairs, pairs[:, ::-1]]) + starts).reshape(-1, 2)
        is_clustering = np.resize(pairs[:, 1] < len(profiles), len(both))
        spectra = self._spectra(fields, first.above(*others), both, is_clustering, power)
        slopes = spectra.reshape(len(changes), 2, len(pairs), -1).sum(axis=1)
        return dict(zip(changes, slopes, strict=True))

    def _field_slopes(
        self, profiles: Array, names: Sequence[str], step_factor: float
    ) -> dict[str, Kernel]:
        """Return the derivatives of `fields`, which are exact where they are linear in a parameter.

        All the bins' values of one parameter move at once, with each sample split into its slices.
        """
        survey, samples, sources = self.survey, len(profiles), len(self.survey.sources)
        shares = self.shares(profiles)
        # The samples' parts in each slice, and then the whole samples.
        split = np.vstack([*(shares * self.top_hats[:, None]), shares])
        no_field = Kernel.zeros(1, len(self.nodes.z))

        def fields_of(projection: Projection, of_sources: bool) -> Kernel:
            return projection._source_fields() if of_sources else projection._lens_fields(split)

        fiducial, slopes = cache(partial(fields_of, self)), {}
        for stem, group in by_stem(names).items():
            step = step_factor * step_of(stem)
            of_sources = stem in (*SOURCE_PARAMETERS, *ALIGNMENT_PARAMETERS)
            after = fields_of(self.varied(moved(survey, group, step), self.universe), of_sources)
            if stem in NONLINEAR:
                before = self.varied(moved(survey, group, -step), self.universe)
                change = fields_of(before, of_sources).slope_to(after, 2 * step)
            else:
                change = fiducial(of_sources).slope_to(after, step)
            change = change.above(no_field)
            for name in group:
                rows, number = np.full(samples + sources, -1), split_parameter(name)[1]
                if of_sources:
                    is_moved = [name in (stem, stem + each.label) for each in survey.sources]
                    rows[samples:] = np.where(is_moved, np.arange(sources), -1)
                else:
                    rows[:samples] = np.arange(samples) + samples * (
                        number - 1 if number else survey.slices
                    )
                slopes[name] = change.rows(rows)
        return slopes

    def pair_covariance(self, profiles: Array, pairs: Array, ell: Array | None) -> Array:
        """Return their covariance for one mode, eq. 4 of Ruggeri & Blake: (ℓ, pairs, pairs).

        Without multipoles, it is that of the noise alone: (pairs, pairs).
        """
        fields, (a, b) = self.noise(profiles), pairs.T
        if ell is not None:
            fields = fields + self.signal(ell, profiles)
        direct = fields[..., a[:, None], a] * fields[..., b[:, None], b]
        return np.asarray(direct + fields[..., a[:, None], b] * fields[..., b[:, None], a])

    def pair_totals(self, profiles: Array, probe: Probe) -> Array:
        """Return the weight that a probe's estimator gives each sample's pairs, up to a factor."""
        return probe.statistic.pair_weights(profiles @ self.lenses)

    def node_totals(self, probe: Probe) -> Array:
        """Return each node's part of that for the whole sample: (nodes,)."""
        return np.asarray(self.lenses * self.lenses.sum() ** (probe.statistic.lenses - 1))

    def in_slices(self, parts: Array, shares: Array, probe: Probe) -> tuple[Array, Array]:
        """Return the slices that a check compares a wide bin with, and each one's coefficient.

        The wide bin has a profile and a share for each sign, (2, nodes) and (2,). The slices are
        (2, slices, nodes), and their coefficients (2 × slices,).
        """
        slices = parts[:, None] * self.top_hats
        own = ratio(slices @ self.lenses, (parts @ self.lenses)[:, None])
        return slices, (shares[:, None] * probe.statistic.pair_weights(own)).ravel()

    def slice_shares(self, probe: Probe) -> Array:
        """Return the galaxy weight by which a wide bin already counts each slice."""
        return self.survey.shares

    def self_pairs(self, profiles: Array, pairs: Array) -> Array:
        """Return by how much measuring against the lenses' own mean lowers each pair's value."""
        return np.asarray(self.noise(profiles)[tuple(pairs.T)] / self.survey.area)

    def mass_weights(self, profiles: Array, source: Array) -> Array:
        """Return the spectrum that 10¹² M☉/h at each lens of a node adds to some samples' lensing.

        `source` is each sample's source bin. That mass is 1 h M☉/pc² over 1 (Mpc/h)².
        """
        per_lens = self._inverse_critical() / self.universe.distance(self.nodes.z) ** 2
        return np.asarray(self.shares(profiles) * (per_lens @ self.scattering.T)[source])

    def usual_lensing_weights(self) -> Array:
        """Return the weight that teams give a lens today, ⟨1 / Σ_c⟩: (source bins, nodes)."""
        return np.asarray(self._inverse_critical() @ self.scattering.T)

    def _inverse_critical(self) -> Array:
        shares = (source_shares(self.survey, each) for each in self.survey.sources)
        return np.array(
            [inverse_critical_density(self.universe, self.nodes.z, *own) for own in shares]
        )

    def between(self, first: Kernel, second: Kernel, pairs: Array, power: Power) -> Array:
        """Return the spectra of pairs (n, 2) of a field of `first` and one of `second`."""
        is_clustering = pairs[:, 1] < len(second.broad) - len(self.survey.sources)
        return self._spectra(first, second, pairs, is_clustering, power)

    def _spectra(
        self, first: Kernel, second: Kernel, pairs: Array, is_clustering: Array, power: Power
    ) -> Array:
        a, b = pairs.T
        products = (first.density + first.broad)[a] * (second.density + second.broad)[b]
        spectra = np.zeros((len(pairs), power.limber.shape[-1]))
        growth = self.survey.extra_growth(self.nodes.z) if self.survey.value(SLOPE) else 1.0
        by_statistic = zip((is_clustering, ~is_clustering), power.limber, power.loops, strict=True)
        for rows, limber, loops in by_statistic:
            spectra[rows] = products[rows] * growth**2 @ limber
            if len(loops):
                spectra[rows] += _loop_products(first, second, pairs[rows], growth) @ loops
        # Only lenses have the sharp kernels that need a correction.
        if len(power.corrections) and is_clustering.any():
            rows, row_of = np.unique(a[is_clustering], return_inverse=True)
            columns, column_of = np.unique(b[is_clustering], return_inverse=True)
            left, right = (
                np.array([kernel.density[used], kernel.velocity[used]]) * growth @ self._into_cells
                for kernel, used in ((first, rows), (second, columns))
            )
            kinds = range(1 + (len(power.corrections) > 1))
            both = sum(
                right[other]
                @ sum(np.tensordot(left[one], power.corrections[one + other], 1) for one in kinds)
                for other in kinds
            )
            spectra[is_clustering] += np.asarray(both)[row_of, column_of] @ power.mixing
        return spectra

    def signal(self, ell: Array, profiles: Array) -> Array:
        """Return the spectra between all fields, lens samples first: (ℓ, fields, fields).

        They serve the covariance, and have linear bias: on small scales, the loop terms can make a
        spectrum negative.
        """
        fields, count = self.fields(profiles), len(profiles) + len(self.survey.sources)
        a, b = np.triu_indices(count)
        spectra = np.empty((len(ell), count, count))
        spectra[:, a, b] = spectra[:, b, a] = self.between(
            fields, fields, np.c_[a, b], self._linear_bias_power(ell)
        ).T
        spectra[:, len(profiles) :, len(profiles) :] = self.source_spectra(ell)
        return spectra

    def source_spectra(self, ell: Array) -> Array:
        """Return the spectra between the source bins: (ℓ, bins, bins)."""
        furthest = max(source.nz.edges[-1] for source in self.survey.sources)
        nodes = Nodes(furthest * np.linspace(0, 1, _CONVERGENCE_CELLS + 1) ** 2)
        sources = self.sources_at(nodes)
        return np.asarray((sources * self._limber(ell, nodes).T[:, None, :]) @ sources.T)

    def noise(self, profiles: Array) -> Array:
        """Return the noise between all fields, eq. 5 of Ruggeri & Blake: (fields, fields)."""
        per_slice = self.survey.shot_noise * np.bincount(self.slice_of, self.lenses)
        shares = self.shares(profiles)
        shot = (shares * ratio(per_slice[self.slice_of], self.lenses)) @ shares.T
        return np.asarray(block_diag(shot, *[source.noise for source in self.survey.sources]))

    def _limber(
        self,
        ell: Array,
        nodes: Nodes,
        frozen_z: float | None = None,
        spectra: Callable[[Array, Array], Array] | None = None,
    ) -> Array:
        """Return P((ℓ + ½) / χ, z) / (χ² dχ): (nodes, ℓ).

        Times two kernels q dχ, this is Limber's integrand, eq. 1 of Ruggeri & Blake. `spectra`
        gives several others in place of P, along a first axis.
        """
        matter = universe(self.survey.cosmology)
        z = nodes.z if frozen_z is None else np.array([frozen_z])
        power = (spectra or matter.power)((ell[:, None] + 0.5) / matter.distance(z), z)
        depth = np.diff(nodes.edges) * matter.distance_slope(nodes.z)
        return np.asarray(power / (matter.distance(nodes.z) ** 2 * depth)).swapaxes(-1, -2)

    def _exact_cells(self) -> Array:
        """Return edges over the lenses' true range that keep any sharp edge of a slice."""
        survey, edges = self.survey, self.survey.z_edges
        if survey.photo_z or survey.true_nz or survey.sets("lens_shift"):
            margin = RANGES["lens_shift"][1] * survey.sets("lens_shift")
            below = np.cumsum(self.lenses @ self.scattering) / self.lenses.sum()
            first, last = np.searchsorted(below, [1e-4, 1 - 1e-3])
            ends = self.nodes.edges[[first, last + 1]] + [-margin, margin]
            is_sharp = not survey.true_nz and (not survey.photo_z or survey.photo_z.z_error < CELL)
            sharp = edges.round(6) if is_sharp else survey.sharp_edges
            edges = np.union1d(np.maximum(ends, 0).round(6), sharp)
        return subdivide(edges, max(CELL, np.ptp(edges) / _EXACT_CELLS))


def _loop_products(first: Kernel, second: Kernel, pairs: Array, growth: Array | float) -> Array:
    """Return what multiplies the terms A to E of `one_loop.py`: (pairs, terms × nodes)."""
    (matter, b2, tidal), (other_matter, other_b2, other_tidal) = (
        np.array([each.density + each.broad, each.quadratic, each.density - each.galaxies])[:, rows]
        * growth**2
        for each, rows in zip((first, second), pairs.T, strict=True)
    )
    return np.hstack(
        [
            matter * other_b2 + b2 * other_matter,
            matter * other_tidal + tidal * other_matter,
            b2 * other_b2,
            b2 * other_tidal + tidal * other_b2,
            tidal * other_tidal,
        ]
    )


@lru_cache(maxsize=10)
def _corrections(cosmology: Cosmology, cells: tuple[float, ...], rsd: bool) -> Array:
    return non_limber.beyond_limber(universe(cosmology), np.array(cells), rsd)

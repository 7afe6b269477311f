"""Angular spectra between tracers, their derivatives and their Gaussian covariance.

The tracers are some lens samples, followed by the survey's source bins. A two-point function is a
pair of indices into that list. Its spectrum is a product of two kernels, which hold the galaxies,
with a `Power`, which holds the matter. So a fit can vary the galaxies without a new power.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import ClassVar, Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from catweights.base.arrays import Array, ratio, remembered, subdivide
from catweights.config.model import SLOPE, Parameter
from catweights.config.values import Cosmology
from catweights.probes import CLUSTERING, Probe, probe_indices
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
    shift_margin,
    source_shares,
)

_CONVERGENCE_CELLS = 80
_EXACT_CELLS = 60


@dataclass(frozen=True, eq=False)
class Power:
    """The matter's part of the spectra, or of any linear function of them, at n points.

    Attributes:
        limber: of each node in the Limber approximation, (statistics, nodes, n).
        corrections: what the exact projection adds to the clustering between each two cells,
            (terms, cells, cells, m). It has no terms in the Limber approximation.
        mixing: takes those m points to the n, (m, n).
        loops: as `limber` for each term of one-loop bias in turn, (statistics, terms × nodes, n).
            It has no terms if the bias is linear.
    """

    limber: Array
    corrections: Array
    mixing: Array
    loops: Array

    tables: ClassVar[tuple[str, ...]] = ("limber", "corrections", "loops")
    """The attributes that depend on the cosmology."""

    def transformed(self, matrices: Array) -> "Power":
        """Return the power after a linear map for each statistic, (statistics, n, new n)."""
        corrections = self.corrections @ (self.mixing @ matrices[CLUSTERING])
        identity = np.eye(matrices.shape[-1])
        return Power(self.limber @ matrices, corrections, identity, self.loops @ matrices)

    def scaled(self, factor: float) -> Self:
        """Return the power if the matter's is multiplied by a factor. Loops go as its square."""
        scaled = {name: factor * getattr(self, name) for name in self.tables}
        return replace(self, **scaled | {"loops": factor**2 * self.loops})


class Projection(LineOfSight):
    """A survey's spectra, as sums along its line of sight.

    In its methods, `profiles` (samples, nodes) are the lens samples, and `pairs` (n, 2) are the
    two-point functions. The first tracer of a pair is always a lens sample. What does not depend
    on the samples is `remembered`, since a design tries dozens of them on one projection.
    """

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        self._cells = self._exact_cells()
        self._into_cells = overlaps(self.nodes.edges, self._cells)

    def _exact_cells(self) -> Array:
        """Return the edges of the exact projection's cells, with any sharp edge of a slice."""
        survey, edges, margin = self.survey, self.survey.z_edges, shift_margin(self.survey)
        if survey.photo_z or survey.true_nz or margin:
            below = np.cumsum(self.lenses @ self.scattering) / self.lenses.sum()
            first, last = np.searchsorted(below, [1e-4, 1 - 1e-3])
            ends = self.nodes.edges[[first, last + 1]] + [-margin, margin]
            is_sharp = not survey.true_nz and (not survey.photo_z or survey.photo_z.z_error < CELL)
            sharp = edges.round(6) if is_sharp else survey.sharp_edges
            edges = np.union1d(np.maximum(ends, 0).round(6), sharp)
        return subdivide(edges, max(CELL, np.ptp(edges) / _EXACT_CELLS))

    @property
    def is_limber(self) -> bool:
        """Whether the model takes the Limber approximation across each slice."""
        return not self.survey.geometry and self.survey.model.projection == "limber"

    @property
    def feels_distortions(self) -> bool:
        """Whether redshift-space distortions would change the model."""
        return self.survey.model.projection == "exact" or self.survey.has_pi

    @property
    def slice_distances(self) -> Array:
        """The distance in Mpc/h that turns each slice's angles into separations: (slices,)."""
        return self.universe.distance(self.survey.slice_redshifts)

    def scale_words(self, ell: float) -> str:
        """Return a multipole as text."""
        return f"ℓ = {ell:g}"

    # The tracers' kernels.

    def fields(self, profiles: Array) -> Kernel:
        """Return the kernels of all tracers: the lens samples, then the source bins."""
        return self._lens_kernels(self.shares(profiles)).above(self._source_kernels())

    def unbiased_fields(self, profiles: Array) -> Kernel:
        """Return `fields` without the term that is proportional to the linear bias."""
        return self._unbiased_kernels(self.shares(profiles)).above(self._source_kernels())

    def without_sources(self, lenses: Kernel) -> Kernel:
        """Return a part of the lens samples' kernels, followed by source bins that have none."""
        return lenses.above(Kernel.zeros(len(self.survey.sources), len(self.nodes.z)))

    def _unbiased_kernels(self, shares: Array) -> Kernel:
        terms = filter(None, (term(self, shares) for term in UNBIASED_LENS_KERNELS))
        return sum(terms, Kernel.zeros(len(shares), len(self.nodes.z)))

    def _lens_kernels(self, shares: Array) -> Kernel:
        return self._unbiased_kernels(shares) + density(self, shares)

    @remembered
    def _source_kernels(self) -> Kernel:
        return self._source_kernels_at(self.nodes)

    def _source_kernels_at(self, nodes: Nodes) -> Kernel:
        kernels = np.zeros((len(self.survey.sources), len(nodes.z)))
        for kernel, source in zip(kernels, self.survey.sources, strict=True):
            terms = [term(self, source, nodes) for term in SOURCE_KERNELS[source.tracer]]
            calibration = 1 + self.survey.value(f"m{source.label}")
            kernel += calibration * sum(term for term in terms if term is not None)
        return Kernel.of(broad=kernels)

    # The matter's power.

    def power(self, ell: Array, frozen_z: float | None = None) -> Power:
        """Return the power at some multipoles. With `frozen_z`, P is that redshift's throughout."""
        power = self._linear_bias_power(ell, frozen_z)
        if not self.survey.model.has_loops:
            return power
        loops = _limber(self.survey.cosmology, ell, self.nodes.cells, frozen_z, True)
        loops = loops.reshape(-1, len(ell))
        return replace(power, loops=np.broadcast_to(loops, (len(power.limber), *loops.shape)))

    @remembered
    def _linear_bias_power(self, ell: Array, frozen_z: float | None = None) -> Power:
        survey = self.survey
        table = _limber(survey.cosmology, ell, self.nodes.cells, frozen_z)
        limber = np.broadcast_to(table, (len(survey.statistics.members), *table.shape))
        no_loops = limber[:, :0]
        # w_p has the correction for a finite π_max in place of the exact projection.
        if self.is_limber or survey.geometry:
            return Power(limber, np.zeros((0, 0, 0, 0)), np.zeros((0, len(ell))), no_loops)
        grid = np.log(non_limber.WAVENUMBERS)
        wanted = np.log(np.maximum(ell + 0.5, non_limber.WAVENUMBERS[0]))
        mixing = CubicSpline(grid, np.eye(len(grid)), axis=1)(wanted) * (wanted <= grid[-1])
        corrections = _corrections(survey.cosmology, tuple(self._cells), survey.model.rsd)
        return Power(limber, corrections, mixing, no_loops)

    # The two-point functions.

    def values(self, profiles: Array, pairs: Array, power: Power) -> Array:
        """Return the expected value of each pair at a power's points: (pairs, points)."""
        fields = self.fields(profiles)
        return self.between(fields, fields, pairs, power)

    def between(
        self, first: Kernel, second: Kernel, pairs: Array, power: Power, probes: Array | None = None
    ) -> Array:
        """Return the spectra of pairs of a tracer of `first` and one of `second`: (pairs, points).

        `probes` gives each pair's `Probe.index`. It is needed unless `second` is laid out like
        `fields`.
        """
        survey, (left, right) = self.survey, pairs.T
        if probes is None:
            probes = probe_indices(pairs, len(second.broad) - len(survey.sources))
        growth = survey.extra_growth(self.nodes.z) if survey.value(SLOPE) else 1.0
        products = (first.density + first.broad)[left] * (second.density + second.broad)[right]
        spectra = np.zeros((len(pairs), power.limber.shape[-1]))
        for statistic, limber, loops in zip(
            survey.statistics, power.limber, power.loops, strict=True
        ):
            rows = survey.probes_of(statistic)[probes]
            spectra[rows] = products[rows] * growth**2 @ limber
            if len(loops):
                spectra[rows] += _loop_products(first, second, pairs[rows], growth) @ loops
            # Only lenses have the sharp kernels that need a correction.
            if statistic.tracer == "lenses" and len(power.corrections) and rows.any():
                spectra[rows] += self._beyond_limber(first, second, pairs[rows], power, growth)
        return spectra

    def _beyond_limber(
        self, first: Kernel, second: Kernel, pairs: Array, power: Power, growth: Array | float
    ) -> Array:
        """Return what the exact projection adds to pairs of lens samples: (pairs, points)."""
        rows, row_of = np.unique(pairs[:, 0], return_inverse=True)
        columns, column_of = np.unique(pairs[:, 1], return_inverse=True)
        left = np.array([first.density[rows], first.velocity[rows]]) * growth @ self._into_cells
        right = np.array([second.density[columns], second.velocity[columns]])
        right = right * growth @ self._into_cells
        # Index 0 is the density and 1 the velocity, so term i + j of the corrections links the two.
        parts = range(2 if len(power.corrections) > 1 else 1)
        between_all = sum(
            right[j] @ sum(np.tensordot(left[i], power.corrections[i + j], 1) for i in parts)
            for j in parts
        )
        return np.asarray(np.asarray(between_all)[row_of, column_of] @ power.mixing)

    def derivatives(
        self, profiles: Array, pairs: Array, power: Power, names: Sequence[str]
    ) -> dict[str, Array]:
        """Return the derivatives of `values` by parameters of the kernels, each (pairs, points).

        A spectrum is bilinear in two kernels, so ∂C(a, b) = C(a, ∂b) + C(b, ∂a).
        """
        if not names:
            return {}
        fields, changes = self.fields(profiles), self._kernel_derivatives(profiles, names)
        # One call serves all parameters, with their ∂ kernels stacked and the second index offset.
        both_ways, tracers = np.vstack([pairs, pairs[:, ::-1]]), len(fields.broad)
        stacked = np.vstack([both_ways + np.array([0, n * tracers]) for n in range(len(changes))])
        probes = np.tile(probe_indices(pairs, len(profiles)), 2 * len(changes))
        spectra = self.between(fields, Kernel.above(*changes.values()), stacked, power, probes)
        summed = spectra.reshape(len(changes), 2, len(pairs), -1).sum(axis=1)
        return dict(zip(changes, summed, strict=True))

    def _kernel_derivatives(self, profiles: Array, names: Sequence[str]) -> dict[str, Kernel]:
        """Return the derivative of `fields` by each parameter.

        A bin's parameter acts on that bin's galaxies alone. So those of all bins are moved at once,
        and each then picks its rows from the change.
        """
        survey, samples, shares = self.survey, len(profiles), self.shares(profiles)
        # The samples' parts in the first slice, in the second and so on, then the whole samples.
        split = np.vstack([*(shares * self.top_hats[:, None]), shares])

        @cache
        def kernels(of_sources: bool, group: tuple[str, ...] = (), step: float = 0) -> Kernel:
            varied = self.moved(group, step) if group else self
            return varied._source_kernels() if of_sources else varied._lens_kernels(split)

        derivatives = {}
        for kind, group in by_kind(names).items():
            of_sources = kind.role == "sources"
            after = kernels(of_sources, group, kind.step)
            if kind.is_linear:
                change = kernels(of_sources).derivative_to(after, kind.step)
            else:
                change = kernels(of_sources, group, -kind.step).derivative_to(after, 2 * kind.step)
            # Row -1 is for the tracers that a parameter leaves as they are.
            change = change.above(Kernel.zeros(1, len(self.nodes.z)))
            for name in group:
                parameter, rows = Parameter.named(name), np.full(samples + len(survey.sources), -1)
                if of_sources:
                    is_moved = [parameter.label in ("", source.label) for source in survey.sources]
                    rows[samples:] = np.where(is_moved, np.arange(len(is_moved)), -1)
                else:
                    # The rows of `split` that hold its slice, or else the whole samples.
                    part = parameter.number - 1 if parameter.number else survey.slices
                    rows[:samples] = part * samples + np.arange(samples)
                derivatives[name] = change.rows(rows)
        return derivatives

    # Their covariance.

    def pair_covariance(self, profiles: Array, pairs: Array, ell: Array | None) -> Array:
        """Return the covariance for one mode: (ℓ, pairs, pairs).

        It is Cov(C_ab, C_cd) = C_ac C_bd + C_ad C_bc, with noise in the spectra: eq. 4 of Ruggeri &
        Blake. Without multipoles it is that of the noise alone, (1, pairs, pairs).
        """
        spectra, (a, b) = self.noise(profiles)[None], pairs.T
        if ell is not None:
            spectra = spectra + self.signal(ell, profiles)
        direct = spectra[:, a[:, None], a] * spectra[:, b[:, None], b]
        return np.asarray(direct + spectra[:, a[:, None], b] * spectra[:, b[:, None], a])

    def signal(self, ell: Array, profiles: Array) -> Array:
        """Return the spectra between all tracers, in steradians: (ℓ, tracers, tracers).

        They serve the covariance, and have linear bias: on small scales, the loop terms can make a
        spectrum negative.
        """
        fields, tracers = self.fields(profiles), len(profiles) + len(self.survey.sources)
        a, b = np.triu_indices(tracers)
        upper = self.between(fields, fields, np.c_[a, b], self._linear_bias_power(ell))
        spectra = np.empty((len(ell), tracers, tracers))
        spectra[:, a, b] = spectra[:, b, a] = upper.T
        # The sources are also lensed by the matter that lies beyond the lenses' nodes.
        spectra[:, len(profiles) :, len(profiles) :] = self.source_spectra(ell)
        return spectra

    @remembered
    def source_spectra(self, ell: Array) -> Array:
        """Return the spectra between the source bins: (ℓ, bins, bins)."""
        furthest = max(source.nz.edges[-1] for source in self.survey.sources)
        nodes = Nodes(furthest * np.linspace(0, 1, _CONVERGENCE_CELLS + 1) ** 2)
        sources = self._source_kernels_at(nodes).broad
        limber = _limber(self.survey.cosmology, ell, nodes.cells)
        return np.asarray((sources * limber.T[:, None, :]) @ sources.T)

    def noise(self, profiles: Array) -> Array:
        """Return the noise between all tracers, eq. 5 of Ruggeri & Blake: (tracers, tracers)."""
        shares = self.shares(profiles)
        shot = (shares * ratio(self.noise_per_lens, self.lenses)) @ shares.T
        return np.asarray(block_diag(shot, *[source.noise for source in self.survey.sources]))

    # How the estimators weigh the lenses.

    def pair_totals(self, profiles: Array, probe: Probe) -> Array:
        """Return the weight that a probe's estimator gives each sample's pairs, up to a factor."""
        return probe.statistic.pair_weights(profiles @ self.lenses)

    def node_totals(self, probe: Probe) -> Array:
        """Return each node's part of `pair_totals` for all the lenses, unweighted: (nodes,)."""
        return np.asarray(self.lenses * self.lenses.sum() ** (probe.statistic.lenses - 1))

    def slice_shares(self, probe: Probe) -> Array:
        """Return the galaxy weight by which a wide bin already counts each slice: (slices,)."""
        return self.survey.shares

    def in_slices(self, parts: Array, shares: Array, probe: Probe) -> tuple[Array, Array]:
        """Return the slices that a check compares a wide bin with, and each one's coefficient.

        The wide bin has a profile and a share for each sign, (2, nodes) and (2,). The slices are
        (2, slices, nodes), and their coefficients (2 × slices,).
        """
        slices = parts[:, None] * self.top_hats
        fractions = ratio(slices @ self.lenses, (parts @ self.lenses)[:, None])
        return slices, (shares[:, None] * probe.statistic.pair_weights(fractions)).ravel()

    def self_pairs(self, profiles: Array, pairs: Array) -> Array:
        """Return by how much measuring against the lenses' own mean lowers each pair's value."""
        return np.asarray(self.noise(profiles)[tuple(pairs.T)] / self.survey.area)

    def point_mass_spectra(self, profiles: Array, pairs: Array) -> Array:
        """Return what 10¹² M☉/h at each lens of a node adds to pairs with sources: (pairs, nodes).

        A mass M adds the constant spectrum M / (χ² Σ_c). That M is 1 h M☉/pc² over 1 (Mpc/h)².
        """
        per_lens = self._inverse_critical() / self.universe.distance(self.nodes.z) ** 2
        shares, sources = self.shares(profiles[pairs[:, 0]]), pairs[:, 1] - len(profiles)
        return np.asarray(shares * (per_lens @ self.scattering.T)[sources])

    def usual_lensing_weights(self) -> Array:
        """Return the weight that teams give a lens today, ⟨1 / Σ_c⟩: (source bins, nodes)."""
        return np.asarray(self._inverse_critical() @ self.scattering.T)

    @remembered
    def _inverse_critical(self) -> Array:
        sources = [source_shares(self.survey, source) for source in self.survey.sources]
        return np.array(
            [inverse_critical_density(self.universe, self.nodes.z, *nz) for nz in sources]
        )


def by_kind(names: Iterable[str]) -> dict[Parameter, tuple[str, ...]]:
    """Group the names of parameters that differ only in their bin."""
    groups: dict[Parameter, tuple[str, ...]] = {}
    for name in names:
        kind = Parameter.named(Parameter.named(name).stem)
        groups[kind] = (*groups.get(kind, ()), name)
    return groups


def _loop_products(first: Kernel, second: Kernel, pairs: Array, growth: Array | float) -> Array:
    """Return what multiplies the terms A to E of `one_loop.py`: (pairs, terms × nodes)."""

    def coefficients(kernel: Kernel, rows: Array) -> Array:
        parts = kernel.density + kernel.broad, kernel.quadratic, kernel.density - kernel.galaxies
        return np.asarray(np.array(parts)[:, rows] * growth**2)

    matter, b2, tidal = coefficients(first, pairs[:, 0])
    other_matter, other_b2, other_tidal = coefficients(second, pairs[:, 1])
    return np.hstack(
        [
            matter * other_b2 + b2 * other_matter,
            matter * other_tidal + tidal * other_matter,
            b2 * other_b2,
            b2 * other_tidal + tidal * other_b2,
            tidal * other_tidal,
        ]
    )


@remembered
def _limber(
    cosmology: Cosmology,
    ell: Array,
    cells: Array,
    frozen_z: float | None = None,
    of_loops: bool = False,
) -> Array:
    """Return P((ℓ + ½) / χ, z) / (χ² dχ) at the nodes in some cells: (nodes, ℓ).

    Times two kernels q dχ, this is Limber's integrand, eq. 1 of Ruggeri & Blake. With `of_loops`,
    the terms of one-loop bias take the place of P, along a first axis.
    """
    matter, nodes = universe(cosmology), Nodes(cells)
    z = nodes.z if frozen_z is None else np.array([frozen_z])
    k = (ell[:, None] + 0.5) / matter.distance(z)
    power = one_loop.loop_spectra(cosmology, k, z) if of_loops else matter.power(k, z)
    depth = np.diff(nodes.edges) * matter.distance_slope(nodes.z)
    return np.ascontiguousarray((power / (matter.distance(nodes.z) ** 2 * depth)).swapaxes(-1, -2))


@lru_cache(maxsize=10)
def _corrections(cosmology: Cosmology, cells: tuple[float, ...], rsd: bool) -> Array:
    return non_limber.beyond_limber(universe(cosmology), np.array(cells), rsd)

"""w_p and ΔΣ as sums over thin shells of lenses.

A separation R in the fiducial cosmology is the angle R / χ_fid(z) in each shell. So each shell has
the angular model at that angle, with every effect that it includes, and a fit in another cosmology
changes the true distances by itself. w_p also gains a term from stopping at π_max.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import ClassVar

import numpy as np
from scipy.fft import fht
from scipy.interpolate import CubicSpline
from scipy.special import eval_legendre, roots_legendre, sici

from catweights.base.arrays import Array, midpoints, ratio, remembered
from catweights.config.model import Parameter
from catweights.config.values import Cosmology
from catweights.probes import CLUSTERING, PROJECTED, Probe, probe_indices
from catweights.theory.cosmology import Universe, universe
from catweights.theory.distributions import Distribution
from catweights.theory.spectra import Power, Projection, by_kind
from catweights.theory.survey import Geometry, Survey, known
from catweights.theory.tracers import CRITICAL_DENSITY, Kernel, inverse_critical_density

# A cubic through steps of this size in ln θ or ln ℓ is good to 0.1%, but at the acoustic peak.
_LOG_STEP = 0.12
_LEAST_FALLOFF = 0.2
_NEGLECTED_SHARE = 1e-4
_DEPTH_STEP = 1.0
_ANY_PI = np.arange(0.0, 5000, 5)


def projection_of(survey: Survey) -> Projection:
    """Return the projection for a survey's statistics."""
    return ShellProjection(survey) if survey.geometry else Projection(survey)


@dataclass(frozen=True, eq=False)
class ShellPower(Power):
    """A power on a grid of angles or multipoles, with what takes each shell from there to n points.

    Attributes:
        to_points: (shells, grid, n).
        beyond: what w_p gains from a finite π_max, in terms of b², b and 1, (3, shells, n).
    """

    to_points: Array
    beyond: Array

    tables: ClassVar[tuple[str, ...]] = (*Power.tables, "beyond")


@dataclass(frozen=True)
class ShellSpectra:
    """What the covariance needs of each shell at n wavenumbers, with P = P_gg + 1 / n̄ in (Mpc/h)³.

    Attributes:
        galaxies: P, (n, shells).
        cross: ρ̄ P_gm, in h M☉/pc² × (Mpc/h)².
        galaxies_squared, galaxies_cross: P² and P ρ̄ P_gm, of the modes that w_p sees.
        sources: C_κκ + σ_e² / n in steradians, at ℓ = kχ: (n, shells, source bins, source bins).
    """

    galaxies: Array
    cross: Array
    galaxies_squared: Array
    galaxies_cross: Array
    sources: Array


class ShellProjection(Projection):
    """The projection of a survey with a geometry. Its shells are the nodes in catalogue redshift.

    A multipole stands for the wavenumber (ℓ + ½) / χ̄ in every shell, with the geometry's χ̄.

    Attributes:
        distance, slope, volume: χ, dχ/dz and the volume per steradian of each shell, all fiducial.
        inverse_critical: the fiducial ⟨1 / Σ_c⟩, (source bins, shells).
    """

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        self.geometry = known(survey.geometry)
        fiducial, widths = universe(self.geometry.cosmology), np.diff(self._observed.edges)
        if survey.has_published_shells:
            widths = self._use_published_shells()
        self.distance, self.slope = fiducial.distance(self.z), fiducial.distance_slope(self.z)
        self.volume = self.distance**2 * self.slope * widths
        self.inverse_critical = np.array(
            [fiducial_inverse_critical(self.geometry, s.nz, self.z) for s in survey.sources]
        )
        # By probe, the weight of the pairs at a given R. Two lenses pair as 1 / volume. A lens has
        # sources as 1 / χ², and the estimator weighs those by 1 / Σ_c².
        self._pairing = np.vstack([1 / self.volume, (self.inverse_critical / self.distance) ** 2])

    def _use_published_shells(self) -> Array:
        """Give each bin its own shells, since bins may overlap. Return their widths in z."""
        nodes, bins = self.nodes, self.survey.true_nz
        counts = np.repeat([nz.rebinned(nodes.cells).counts / 2 for nz in bins], 2, axis=1)
        # The nodes in front of the lenses come and go with magnification, and the shells must not.
        is_reached = np.max([nz.share_below(nodes.z) for nz in bins], axis=0) > _NEGLECTED_SHARE
        self.slice_of, node = np.nonzero((counts > 0) & is_reached & (nodes.z > PROJECTED.nearest))
        self.z, self.lenses = nodes.z[node], counts[self.slice_of, node]
        self.scattering = np.eye(len(nodes.z))[node]
        return np.asarray(np.diff(nodes.edges)[node])

    @property
    def slice_distances(self) -> Array:
        return np.full(self.survey.slices, self.geometry.distance)

    def scale_words(self, ell: float) -> str:
        return f"k = {(ell + 0.5) / self.geometry.distance:.2g} h/Mpc, or ℓ = {ell:g}"

    # How the estimators weigh the shells.

    def shell_weights(self, profiles: Array, pairs: Array) -> Array:
        """Return each shell's share in each pair's value: (pairs, shells)."""
        galaxies = profiles[pairs[:, 0]] * self.lenses
        partners = np.where(pairs[:, 1:] < len(profiles), abs(galaxies), 1)
        weights = galaxies * partners * self._pairing[probe_indices(pairs, len(profiles))]
        return ratio(weights, abs(weights).sum(axis=1, keepdims=True))

    def pair_totals(self, profiles: Array, probe: Probe) -> Array:
        weighted = probe.statistic.pair_weights(profiles * self.lenses)
        return np.asarray(weighted @ self._pairing[probe.index])

    def node_totals(self, probe: Probe) -> Array:
        return self.pair_totals(np.eye(len(self.z)), probe)

    def slice_shares(self, probe: Probe) -> Array:
        totals = self.pair_totals(self.top_hats, probe)
        return probe.statistic.galaxy_weights(ratio(totals, totals.sum()))

    def in_slices(self, parts: Array, shares: Array, probe: Probe) -> tuple[Array, Array]:
        """Each slice is measured without the weights, and then takes its mean weight."""
        slices = self.top_hats
        means = ratio(parts * self.lenses @ slices.T, slices @ self.lenses)
        counts = probe.statistic.pair_weights(means) * self.pair_totals(slices, probe)
        return np.array([slices] * 2), ratio(counts * [[1], [-1]], counts.sum()).ravel()

    def self_pairs(self, profiles: Array, pairs: Array) -> Array:
        lowered = self.shell_weights(profiles, pairs) @ (self.shot_noise / self.distance**2)
        return np.where(pairs[:, 1] < len(profiles), lowered / self.survey.area, 0)

    def point_mass_spectra(self, profiles: Array, pairs: Array) -> Array:
        return np.asarray(self.shell_weights(profiles, pairs) / self.geometry.distance**2)

    def usual_lensing_weights(self) -> Array:
        """ΔΣ's estimator already weighs each pair by 1 / Σ_c²."""
        return np.ones_like(self.inverse_critical)

    # The mean.

    def power(self, ell: Array, frozen_z: float | None = None) -> ShellPower:
        """Return the power at the wavenumbers that some multipoles stand for."""
        stretch = self.distance / self.geometry.distance
        grid, spline = log_grid(np.outer(stretch, ell + 0.5))
        return ShellPower(
            **vars(self.angular_power(grid - 0.5, frozen_z)),
            to_points=spline.swapaxes(1, 2) * stretch[:, None, None] ** 2,
            beyond=np.zeros((3, len(self.z), len(ell))),
        )

    def angular_power(self, ell: Array, frozen_z: float | None = None) -> Power:
        """Return the power at some true multipoles."""
        return super().power(ell, frozen_z)

    def values(self, profiles: Array, pairs: Array, power: Power) -> Array:
        probes, rows = np.unique(probe_indices(pairs, len(profiles)), return_inverse=True)
        of_shells = self._of_shells(probes, power)[rows]
        return np.asarray(np.einsum("qs,qsp->qp", self.shell_weights(profiles, pairs), of_shells))

    def derivatives(
        self, profiles: Array, pairs: Array, power: Power, names: Sequence[str]
    ) -> dict[str, Array]:
        """A shell feels only its own slice's parameters, so those of all bins are moved at once.

        Central differences are exact for those that the model is quadratic in.
        """
        weights, probes = self.shell_weights(profiles, pairs), probe_indices(pairs, len(profiles))
        labels = np.array(["", *(source.label for source in self.survey.sources)])[probes]
        derivatives, (_, rows) = {}, np.unique(probes, return_inverse=True)
        for kind, group in by_kind(names).items():
            change = self._shell_derivative(np.unique(probes), power, group, kind.step)[rows]
            for name in group:
                parameter, moved = Parameter.named(name), weights
                if kind.per == "slice":
                    moved = weights * (self.slice_of == parameter.number - 1)
                elif kind.per == "source":
                    moved = weights * (labels == parameter.label)[:, None]
                derivatives[name] = np.einsum("qs,qsp->qp", moved, change)
        return derivatives

    @remembered
    def _shell_derivative(
        self, indices: Array, power: Power, names: tuple[str, ...], step: float
    ) -> Array:
        below, above = (self.moved(names, by)._of_shells(indices, power) for by in (-step, step))
        return np.asarray((above - below) / (2 * step))

    @remembered
    def _of_shells(self, indices: Array, power: Power) -> Array:
        """Return each shell's value of the probes with some indices: (indices, shells, points)."""
        assert isinstance(power, ShellPower)
        shells, values = self.fields(np.eye(len(self.z))), {}
        for probe in self.survey.probes:
            if probe.index not in indices:
                continue
            if probe.source is None:
                values[probe.index] = self._w_p(shells, power)
            else:
                values[probe.index] = self._delta_sigma(shells, probe.source, power)
        return np.array([values[index] for index in indices])

    def _w_p(self, shells: Kernel, power: ShellPower) -> Array:
        """Return each shell's w_p in Mpc/h: its angular correlation times its fiducial depth."""
        count, local = len(self.z), replace(shells, broad=0 * shells.broad)
        # A shell's lenses pair with all their neighbours, and not with each other alone.
        per_redshift = np.zeros_like(shells.density)
        per_redshift[:count] = ratio(np.diff(self.nodes.edges), self.scattering)
        neighbours = Kernel(*(part * per_redshift for part in vars(local).values()))
        on_grid = self.between(local, neighbours, np.c_[:count, :count], power)
        on_grid *= self.slope[:, None]
        # Magnification is the same along all of the line of sight that is counted.
        on_grid += 2 * self.geometry.pi_max * shells.broad[:count] ** 2 @ power.limber[CLUSTERING]
        beyond = np.einsum("ts,tsp->sp", np.vander(self.bias, 3).T, power.beyond)
        beyond *= self.survey.extra_growth(self.z)[:, None] ** 2
        return np.asarray((on_grid[:, None] @ power.to_points)[:, 0] + beyond)

    def _delta_sigma(self, shells: Kernel, source: int, power: ShellPower) -> Array:
        """Return each shell's ΔΣ in h M☉/pc²: its γ_t times the fiducial Σ_c."""
        count = len(self.z)
        on_grid = self.between(shells, shells, np.c_[:count, np.full(count, count + source)], power)
        shear = (on_grid[:, None] @ power.to_points)[:, 0]
        return ratio(shear, self.inverse_critical[source, :, None])

    # The covariance. Each shell is an independent volume V, but for the term in P_gm².

    @property
    def shot_noise(self) -> Array:
        """1 / n̄ in (Mpc/h)³ of each shell."""
        return ratio(self.noise_per_lens * self.volume, self.lenses)

    def cross_power(self, k: Array) -> Array:
        """Return ρ̄ P_gm at k (n, shells) in h/Mpc, in h M☉/pc² × (Mpc/h)²."""
        cosmology = self.survey.cosmology
        mean_density = CRITICAL_DENSITY * cosmology.omega_m
        return np.asarray(mean_density * self.bias * universe(cosmology).power(k, self.z))

    def _wavenumbers(self, ell: Array) -> Array:
        return np.outer(ell + 0.5, np.ones(len(self.z))) / self.geometry.distance

    @remembered
    def shell_spectra(self, ell: Array | None) -> ShellSpectra:
        """Return those of the modes across the line of sight. Without ℓ, they are the noise."""
        noise = np.diag([source.noise for source in self.survey.sources])
        galaxies, cross = self.shot_noise[None], np.zeros((1, len(self.z)))
        sources = noise[None, None]
        if ell is not None:
            k, cosmology = self._wavenumbers(ell), self.survey.cosmology
            cross = self.cross_power(k)
            galaxies = galaxies + cross * self.bias / (CRITICAL_DENSITY * cosmology.omega_m)
            _, lensing = log_grid(k * self.distance, lambda grid: self.source_spectra(grid - 0.5))
            sources = sources + lensing
        return ShellSpectra(galaxies, cross, galaxies**2, galaxies * cross, sources)

    @remembered
    def ring_spectra(self, ell: Array, kept: Callable[[Array], Array]) -> ShellSpectra:
        """Return those for bins in R, whose w_p also sees modes along the line of sight.

        `kept` gives the share of a mode at kχ that the integral constraint leaves in w_p.
        """
        spectra, k = self.shell_spectra(ell), self._wavenumbers(ell)
        share, white = kept(k * self.distance), self.shot_noise**2
        squared = white + share**2 * (self._squared_power(k) - white)
        return replace(
            spectra, galaxies_squared=squared, galaxies_cross=share * spectra.galaxies_cross
        )

    def _squared_power(self, k: Array) -> Array:
        """Return (P_gg + 1 / n̄)² at k (n, shells), averaged over the k∥ that π_max lets in."""
        matter, pi_max = universe(self.survey.cosmology), self.geometry.pi_max
        power, squared = _power_within(matter, pi_max, k, self.z, self.bias)
        return np.asarray(squared + (2 * power + self.shot_noise) * self.shot_noise)

    def cov_wp_wp(self, spectra: ShellSpectra) -> Array:
        """Return 4 π_max P² / V of each shell, raised for the pairs lost at large π."""
        pi_max = self.geometry.pi_max
        falloff = pair_falloff(self.survey, np.linspace(0, pi_max, 20))
        lost_pairs = np.mean(1 / np.maximum(falloff, _LEAST_FALLOFF))
        return np.asarray(4 * pi_max * lost_pairs * spectra.galaxies_squared / self.volume)

    def cov_wp_ds(self, spectra: ShellSpectra) -> Array:
        """Return 4 π_max P ρ̄ P_gm / V of each shell, which is the same for every source bin."""
        return np.asarray(4 * self.geometry.pi_max * spectra.galaxies_cross / self.volume)

    def cov_ds_ds(self, spectra: ShellSpectra, first: int, second: int) -> Array:
        """Return P Σ_c Σ_c′ χ² (C_κκ′ + σ_e² / n) / V of each shell, for two source bins."""
        critical = ratio(1, self.inverse_critical[first] * self.inverse_critical[second])
        lensing = spectra.sources[..., first, second] * self.distance**2 * critical
        return np.asarray(spectra.galaxies * lensing / self.volume)

    def covariance_within_shells(
        self, profiles: Array, pairs: Array, spectra: ShellSpectra
    ) -> Array:
        """Return the sum of those terms over the shells, for one mode: (n, pairs, pairs)."""
        weights = self.shell_weights(profiles, pairs)
        matrix = np.zeros((len(spectra.galaxies), len(pairs), len(pairs)))
        for first, rows, second, columns in self._blocks(profiles, pairs):
            if first.source is None and second.source is None:
                of_shells = self.cov_wp_wp(spectra)
            elif first.source is None or second.source is None:
                of_shells = self.cov_wp_ds(spectra)
            else:
                of_shells = self.cov_ds_ds(spectra, first.source, second.source)
            block = (weights[rows] * of_shells[:, None]) @ weights[columns].T
            matrix[:, rows[:, None], columns] = block
        return matrix / self.geometry.distance**2

    def pair_covariance(self, profiles: Array, pairs: Array, ell: Array | None) -> Array:
        """Return `covariance_within_shells`, plus ΔΣ's term in P_gm² within each slice.

        That term is C(g, κ′) C(g′, κ), and links shells at one ℓ. At one wavenumber, as here, it
        holds only between shells at nearly the same distance.
        """
        spectra = self.shell_spectra(ell)
        matrix = self.covariance_within_shells(profiles, pairs, spectra)
        crossed = self.crossed_weights(profiles, pairs)
        by_slice = (spectra.cross / self.distance)[..., None] * self.top_hats.T
        for first, rows, second, columns in self._blocks(profiles, pairs):
            if first.source is not None and second.source is not None:
                left = crossed[second.index, rows] @ by_slice
                right = crossed[first.index, columns] @ by_slice
                term = left @ right.swapaxes(1, 2) / self.geometry.distance**2
                matrix[:, rows[:, None], columns] += term
        return matrix

    def crossed_weights(self, profiles: Array, pairs: Array) -> Array:
        """Return each ΔΣ's `shell_weights` times Σ_c / Σ_c′: (probes, pairs, shells).

        Σ_c is that of its own sources, and Σ_c′ that of each probe's. Those of w_p are 0.
        """
        inverse = np.vstack([np.zeros(len(self.z)), self.inverse_critical])
        critical = ratio(1, inverse[probe_indices(pairs, len(profiles))])
        return np.asarray(self.shell_weights(profiles, pairs) * critical * inverse[:, None])

    def _blocks(self, profiles: Array, pairs: Array) -> Iterator[tuple[Probe, Array, Probe, Array]]:
        """Yield each two of the pairs' probes, each followed by the indices of its pairs."""
        indices, probes = probe_indices(pairs, len(profiles)), self.survey.probes
        groups = [(probes[index], np.flatnonzero(indices == index)) for index in np.unique(indices)]
        for first, second in product(groups, repeat=2):
            yield *first, *second


def log_grid(points: Array, values: Callable[[Array], Array] | None = None) -> tuple[Array, Array]:
    """Return a grid that spans some positive points, and a function of it interpolated to them.

    Without a function, that is the matrix which interpolates any: (..., grid).
    """
    logs = np.log(points)
    grid = np.linspace(logs.min() - 0.01, logs.max() + 0.01, 4 + int(np.ptp(logs) / _LOG_STEP))
    on_grid = values(np.exp(grid)) if values else np.eye(len(grid))
    return np.exp(grid), CubicSpline(grid, on_grid)(logs)


def fiducial_inverse_critical(geometry: Geometry, sources: Distribution, z: Array) -> Array:
    """Return the ⟨1 / Σ_c⟩ in pc² / (h M☉) that ΔΣ's estimator gives lenses at z."""
    fine = sources.fine.scaled_to(1)
    behind = midpoints(fine.edges), fine.counts
    return np.maximum(inverse_critical_density(universe(geometry.cosmology), z, *behind), 0)


def pair_falloff(survey: Survey, pi: Array) -> Array:
    """Return the random pairs at some separations along the line of sight, over those at none."""
    edges = universe(known(survey.geometry).cosmology).distance(survey.lenses.edges)
    grid = np.arange(edges[0], edges[-1] + _DEPTH_STEP, _DEPTH_STEP)
    per_area = Distribution(edges, survey.lenses.counts).rebinned(grid).counts / midpoints(grid)
    overlap = np.correlate(per_area, per_area, "full")[len(per_area) - 1 :]
    return np.asarray(
        np.interp(pi, _DEPTH_STEP * np.arange(len(overlap)), ratio(overlap, overlap[0]), right=0)
    )


def effective_depth(survey: Survey) -> float:
    """Return the depth in Mpc/h of an even slab that has the same share of close pairs."""
    return float(2 * np.trapezoid(pair_falloff(survey, _ANY_PI), _ANY_PI))


@remembered
def _power_within(matter: Universe, pi_max: float, k: Array, z: Array, bias: Array) -> Array:
    """Return P_gg and P_gg² at k⊥ (n, nodes), averaged over k∥ with the window sinc²(k∥ π_max).

    These modes have Kaiser's boost in any catalogue, whether or not the model has it.
    """
    # Edges in k∥ π_max. Beyond them, the power is gone and the window has 0.3% left.
    x = np.geomspace(0.1, 100, 17)
    # ∫ sin²x / x² dx = Si(2x) - sin²x / x, which tends to π / 2.
    shares = 2 / np.pi * np.diff(sici(2 * x)[0] - np.sin(x) ** 2 / x, prepend=0)
    along = np.r_[x[0] / 2, np.sqrt(x[1:] * x[:-1])][:, None, None] / pi_max
    whole = np.hypot(k, along)
    power = (bias + matter.growth_rate(z) * (along / whole) ** 2) ** 2 * matter.power(whole, z)
    return np.array([np.tensordot(shares, power, 1), np.tensordot(shares, power**2, 1)])


_K = np.geomspace(1e-6, 1e3, 4096)
_K_STEP = float(np.log(_K[1] / _K[0]))
# In Mpc/h. It keeps the transform from ringing, and is far below any π_max.
_SMOOTHING = 0.3
_POINTS = 64
# 2μ² and μ⁴ as sums of the Legendre polynomials of order 0, 2 and 4.
_KAISER = np.array([[2 / 3, 4 / 3, 0], [1 / 5, 4 / 7, 8 / 35]])


@remembered
def beyond_pi_max(cosmology: Cosmology, z: Array, radii: Array, pi_max: Array, rsd: bool) -> Array:
    """Return the terms of Δw_p in Mpc/h that go as b², b and 1: (3, nodes, radii).

    Over an endless line of sight, distortions only move pairs along it, and w_p is the Hankel
    transform of the real-space power. So the whole correction is minus the part beyond π_max:

        Δw_p(R) = -2 ∫_{π_max}^∞ ξ(R, π) dπ

    Here ξ is the transform of Kaiser's b² P + (2 b f μ² + f² μ⁴) P_linear, by multipoles. `radii`
    is (nodes, radii) and `pi_max` is (nodes,), both in Mpc/h.
    """
    # The quadrature is in π_max / π, which runs from 0 to 1.
    nodes, weights = roots_legendre(_POINTS)
    inverse = (nodes + 1) / 2
    pi = pi_max[:, None, None] / inverse
    measure = -pi * weights / inverse
    distance = np.hypot(radii[..., None], pi)
    place = np.clip(np.log(distance * _K[-1]) / _K_STEP, 0, len(_K) - 2)
    index, fraction = place.astype(int), place % 1

    def integral(table: Array, order: int) -> Array:
        values = table[index] + fraction * np.diff(table)[index]
        angular = (-1) ** (order // 2) * eval_legendre(order, pi / distance) if order else 1
        return np.asarray((values * angular * measure).sum(axis=-1))

    matter = universe(cosmology)
    nonlinear, *linear = _multipoles(cosmology, round(float(z.mean()), 2))
    terms = np.zeros((3, *radii.shape))
    terms[0] = integral(nonlinear, 0)
    if rsd:
        by_order = [integral(table, order) for table, order in zip(linear, (0, 2, 4), strict=True)]
        rate = matter.growth_rate(z)[:, None]
        terms[1:] = np.tensordot(_KAISER, by_order, 1) * [rate, rate**2]
    return np.asarray(terms * matter.growth(z)[:, None] ** 2)


@lru_cache(maxsize=8)
def _multipoles(cosmology: Cosmology, z: float) -> list[Array]:
    """Return ∫ k²dk / 2π² P jₙ(kr) for unit growth, at r = 1 / _K reversed, by FFTLog.

    The first has the non-linear power at z, with n = 0. The others are linear, with n = 0, 2, 4.
    """
    matter, r = universe(cosmology), 1 / _K[::-1]
    nonlinear = matter.power(_K[:, None], np.array([z]))[:, 0] / matter.growth(z) ** 2
    linear = matter.linear_power(_K)
    return [
        fht(power * _K**1.5 * np.exp(-((_K * _SMOOTHING) ** 2)), _K_STEP, order + 0.5)
        / (2 * np.pi * r) ** 1.5
        for power, order in ((nonlinear, 0), (linear, 0), (linear, 2), (linear, 4))
    ]

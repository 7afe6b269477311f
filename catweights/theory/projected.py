"""w_p and ΔΣ as sums over thin shells of lenses.

What w_p gains from stopping at π_max, with and without redshift-space distortions.

Over an endless line of sight, distortions only move pairs along it, and w_p is the Hankel transform
of the real-space power. So the whole correction is minus the part that lies beyond π_max:

    Δw_p(R) = -2 ∫_{π_max}^∞ ξ(R, π) dπ

Here ξ is the transform of Kaiser's b² P + (2 b f μ² + f² μ⁴) P_linear, by multipoles.

A separation R in the fiducial cosmology is the angle R / χ_fid(z) in each shell. So each shell has
the angular model at that angle, with every effect that it includes, and a fit in another cosmology
changes the true distances by itself.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
from scipy.fft import fht
from scipy.interpolate import CubicSpline
from scipy.special import eval_legendre, roots_legendre, sici

from catweights.base.arrays import Array, midpoints, ratio, remembered
from catweights.config.model import SLICE_PARAMETERS, SOURCE_PARAMETERS, split_parameter
from catweights.config.values import Cosmology
from catweights.probes import ANGULAR, PROJECTED, Probe
from catweights.theory.cosmology import Universe, universe
from catweights.theory.distributions import Distribution
from catweights.theory.spectra import Power, Projection, by_stem, moved, step_of
from catweights.theory.survey import Geometry, Survey, known
from catweights.theory.tracers import CRITICAL_DENSITY, Kernel, inverse_critical_density

_K = np.geomspace(1e-6, 1e3, 4096)
_K_STEP = float(np.log(_K[1] / _K[0]))
# In Mpc/h. It keeps the transform from ringing, and is far below any π_max.
_SMOOTHING = 0.3
_POINTS = 64
# 2μ² and μ⁴ as sums of the Legendre polynomials of order 0, 2 and 4.
_KAISER = np.array([[2 / 3, 4 / 3, 0], [1 / 5, 4 / 7, 8 / 35]])


def beyond_pi_max(cosmology: Cosmology, z: Array, radii: Array, pi_max: Array, rsd: bool) -> Array:
    """Return the terms of Δw_p in Mpc/h that go as b², b and 1: (3, nodes, radii).

    `radii` is (nodes, radii) and `pi_max` is (nodes,), both in Mpc/h.
    """
    nodes, weights = roots_legendre(_POINTS)
    inverse = (nodes + 1) / 2
    pi, measure = pi_max[:, None, None] / inverse, -pi_max[:, None, None] * weights / inverse**2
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
        rates = matter.growth_rate(z)[:, None] ** np.c_[[1, 2]][..., None]
        terms[1:] = np.tensordot(_KAISER, by_order, 1) * rates
    return np.asarray(terms * matter.growth(z)[:, None] ** 2)


@remembered
def power_within(matter: Universe, pi_max: float, k: Array, z: Array, bias: Array) -> Array:
    """Return P_gg and P_gg² at k⊥ (n, nodes), averaged over k∥ with the window sinc²(k∥ π_max).

    These modes have Kaiser's boost in any catalogue, whether or not the model has it.
    """
    # Beyond these, the power is gone and the window has 0.3% left.
    x = np.geomspace(0.1, 100, 17)
    shares = 2 / np.pi * np.diff(sici(2 * x)[0] - np.sin(x) ** 2 / x, prepend=0)
    along = np.r_[x[0] / 2, np.sqrt(x[1:] * x[:-1])][:, None, None] / pi_max
    whole = np.hypot(k, along)
    power = (bias + matter.growth_rate(z) * (along / whole) ** 2) ** 2 * matter.power(whole, z)
    return np.array([np.tensordot(shares, each, 1) for each in (power, power**2)])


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


_DEPTH_STEP = 1.0
_ANY_PI = np.arange(0.0, 5000, 5)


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


# A cubic through steps of this size in ln θ or ln ℓ is good to 0.1%, but at the acoustic peak.
_LOG_STEP = 0.12
_LEAST_FALLOFF = 0.2
_NEGLECTED_SHARE = 1e-4


@dataclass(frozen=True)
class ShellPower(Power):
    """A power on a grid of angles or multipoles, with what takes each shell from there to n points.

    Attributes:
        to_points: (shells, grid, n).
        beyond: what w_p gains from a finite π_max, in terms of b², b and 1, (3, shells, n).
    """

    to_points: Array
    beyond: Array

    tables: ClassVar[tuple[str, ...]] = (*Power.tables, "beyond")


def log_grid(points: Array, values: Callable[[Array], Array] | None = None) -> tuple[Array, Array]:
    """Return a grid that spans some positive points, and a function of it interpolated to them.

    Without a function, that is the matrix which interpolates any: (..., grid).
    """
    logs = np.log(points)
    grid = np.linspace(logs.min() - 0.01, logs.max() + 0.01, 4 + int(np.ptp(logs) / _LOG_STEP))
    known = values(np.exp(grid)) if values else np.eye(len(grid))
    return np.exp(grid), CubicSpline(grid, known)(logs)


class ShellProjection(Projection):
    """A survey with a geometry. Its shells are the nodes in the catalogue's redshift.

    Attributes:
        distance, slope, volume: χ, dχ/dz and the volume per steradian of each shell, all fiducial.
        inverse_critical: the fiducial ⟨1 / Σ_c⟩, (source bins, shells).
        kept: if `pair_covariance` is for bins in R, and not for designing the columns at one
            wavenumber, the share of a mode at kχ that the integral constraint leaves in w_p. It
            then leaves out the term in P_gm², and has w_p's modes along the line of sight.
    """

    kept: Callable[[Array], Array] | None = None

    def __init__(self, survey: Survey) -> None:
        super().__init__(survey)
        self.geometry = known(survey.geometry)
        fiducial, widths = universe(self.geometry.cosmology), np.diff(self._observed.edges)
        if survey.has_published_shells:
            widths = self._use_published_shells()
        self.distance, self.slope = fiducial.distance(self.z), fiducial.distance_slope(self.z)
        self.volume = self.distance**2 * self.slope * widths
        self.inverse_critical = np.array(
            [fiducial_inverse_critical(self.geometry, each.nz, self.z) for each in survey.sources]
        )
        # Pairs at a given R: of two lenses as 1 / volume, and with the sources as 1 / χ².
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
    def has_corrections(self) -> bool:
        """The correction for a finite π_max takes their place."""
        return False

    @property
    def is_limber(self) -> bool:
        return False

    @property
    def feels_distortions(self) -> bool:
        return self.survey.model.projection == "exact" or not self.survey.is_photometric

    @property
    def slice_distances(self) -> Array:
        return np.full(self.survey.slices, self.geometry.distance)

    def scale_words(self, ell: float) -> str:
        return f"k = {(ell + 0.5) / self.geometry.distance:.2g} h/Mpc, or ℓ = {ell:g}"

    def for_rings(self, kept: Callable[[Array], Array]) -> Self:
        """Return the same, for a caller who adds the term in P_gm² between all the shells."""
        other = copy.copy(self)
        other.kept = kept
        return other

    def pair_totals(self, profiles: Array, probe: Probe) -> Array:
        pairing = self._pairing[probe.partner(0, 1)]
        return np.asarray(probe.statistic.pair_weights(profiles * self.lenses) @ pairing)

    def node_totals(self, probe: Probe) -> Array:
        return self.pair_totals(np.eye(len(self.z)), probe)

    def in_slices(self, parts: Array, shares: Array, probe: Probe) -> tuple[Array, Array]:
        """Each slice is measured without the weights, and then takes its mean weight."""
        slices = self.top_hats
        means = ratio(parts * self.lenses @ slices.T, slices @ self.lenses)
        counts = probe.statistic.pair_weights(means) * self.pair_totals(slices, probe)
        return np.array([slices] * 2), ratio(counts * [[1], [-1]], counts.sum()).ravel()

    def slice_shares(self, probe: Probe) -> Array:
        totals = self.pair_totals(self.top_hats, probe)
        return probe.statistic.galaxy_weights(ratio(totals, totals.sum()))

    def shell_weights(self, profiles: Array, pairs: Array) -> tuple[Array, Array]:
        """Return each shell's share in each pair's value, (pairs, shells), and each one's probe."""
        probes, galaxies = (
            np.maximum(pairs[:, 1] - len(profiles) + 1, 0),
            profiles[pairs[:, 0]] * self.lenses,
        )
        weights = galaxies * np.where(probes[:, None], 1, abs(galaxies)) * self._pairing[probes]
        return ratio(weights, abs(weights).sum(axis=1, keepdims=True)), probes

    def power(self, ell: Array, frozen_z: float | None = None) -> ShellPower:
        """Return the power at the wavenumbers that some multipoles stand for."""
        stretch = self.distance / self.geometry.distance
        grid, spline = log_grid(np.outer(stretch, ell + 0.5))
        to_points = spline.swapaxes(1, 2) * stretch[:, None, None] ** 2
        angular = self.angular_power(grid - 0.5, frozen_z)
        return ShellPower(
            **vars(angular), to_points=to_points, beyond=np.zeros((3, len(self.z), len(ell)))
        )

    def angular_power(self, ell: Array, frozen_z: float | None = None) -> Power:
        """Return the power at some true multipoles."""
        return super().power(ell, frozen_z)

    def values(self, profiles: Array, pairs: Array, power: Power) -> Array:
        weights, probes = self.shell_weights(profiles, pairs)
        return np.asarray(np.einsum("qs,qsp->qp", weights, self._of_shells(probes, power)))

    def slopes(
        self, profiles: Array, pairs: Array, power: Power, names: Sequence[str], step_factor: float
    ) -> dict[str, Array]:
        """A shell feels only its own slice's parameters, so all the bins' can move at once.

        Central differences are exact for those that the model is quadratic in.
        """
        weights, probes = self.shell_weights(profiles, pairs)
        labels, slopes = np.array(["", *(each.label for each in self.survey.sources)]), {}
        for stem, group in by_stem(names).items():
            step = step_factor * step_of(stem)
            below, above = (
                self.varied(moved(self.survey, group, by), self.universe)._of_shells(probes, power)
                for by in (-step, step)
            )
            for name in group:
                moves: Array = weights
                if stem in SLICE_PARAMETERS:
                    moves = weights * (self.slice_of == split_parameter(name)[1] - 1)
                elif stem in SOURCE_PARAMETERS:
                    moves = weights * (labels[probes, None] == name.removeprefix(stem))
                slopes[name] = np.einsum("qs,qsp->qp", moves, (above - below) / (2 * step))
        return slopes

    def _of_shells(self, probes: Array, power: Power) -> Array:
        """Return each shell's value of some probes, given by index: (probes, shells, points)."""
        assert isinstance(power, ShellPower)
        shells = self.fields(np.eye(len(self.z)))
        distinct, place = np.unique(probes, return_inverse=True)
        values = [
            self._lensing(shells, probe - 1, power) if probe else self._clustering(shells, power)
            for probe in distinct
        ]
        return np.asarray(np.array(values)[place])

    def _clustering(self, shells: Kernel, power: ShellPower) -> Array:
        """Return each shell's w_p: its angular correlation times its fiducial depth."""
        count, local = len(self.z), replace(shells, broad=0 * shells.broad)
        # A shell's lenses pair with all their neighbours, and not with each other alone.
        per_redshift = np.zeros_like(shells.density)
        per_redshift[:count] = ratio(np.diff(self.nodes.edges), self.scattering)
        neighbours = Kernel(*(each * per_redshift for each in vars(local).values()))
        angular = (
            self.between(local, neighbours, np.c_[:count, :count], power) * self.slope[:, None]
        )
        # Magnification is the same along all of the line of sight that is counted.
        angular += 2 * self.geometry.pi_max * shells.broad[:count] ** 2 @ power.limber[0]
        beyond = np.einsum("ts,tsp->sp", self.bias ** np.c_[[2, 1, 0]], power.beyond)
        beyond *= self.survey.extra_growth(self.z)[:, None] ** 2
        return np.asarray((angular[:, None] @ power.to_points)[:, 0] + beyond)

    def _lensing(self, shells: Kernel, source: int, power: ShellPower) -> Array:
        """Return each shell's ΔΣ: its γ_t times the fiducial Σ_c."""
        count = len(self.z)
        shear = self.between(shells, shells, np.c_[:count, np.full(count, count + source)], power)
        return ratio(
            (shear[:, None] @ power.to_points)[:, 0], self.inverse_critical[source, :, None]
        )

    @property
    def shot_noise(self) -> Array:
        """1 / n̄ in (Mpc/h)³ of each shell."""
        per_slice = self.survey.shot_noise * np.bincount(self.slice_of, self.lenses)
        return ratio(per_slice[self.slice_of] * self.volume, self.lenses)

    def cross_power(self, k: Array) -> Array:
        """Return ρ̄ P_gm at k (n, shells), in h M☉/pc² × (Mpc/h)²."""
        cosmology = self.survey.cosmology
        return np.asarray(
            CRITICAL_DENSITY * cosmology.omega_m * self.bias * universe(cosmology).power(k, self.z)
        )

    def _squared_power(self, k: Array) -> Array:
        """Return (P_gg + 1 / n̄)² at k (n, shells), averaged over the k∥ that π_max lets in."""
        matter, pi_max = universe(self.survey.cosmology), self.geometry.pi_max
        power, squared = power_within(matter, pi_max, k, self.z, self.bias)
        return np.asarray(squared + (2 * power + self.shot_noise) * self.shot_noise)

    def pair_covariance(self, profiles: Array, pairs: Array, ell: Array | None) -> Array:
        """Return the sum over shells of volume V of these, with P = P_gg + 1 / n̄:

        w_p with w_p    4 π_max P² / V
        w_p with ΔΣ     4 π_max P ρ̄ P_gm / V
        ΔΣ with ΔΣ      P Σ_c² χ² (C_κκ + σ_e² / n) / V, and a term in P_gm² within each slice
        """
        weights, probes = self.shell_weights(profiles, pairs)
        survey, window = self.survey, 4 * self.geometry.pi_max
        k = (np.zeros(1) if ell is None else ell)[:, None] + np.full(len(self.z), 0.5)
        k /= self.geometry.distance
        total, cross = self.shot_noise + 0 * k, 0 * k
        shapes = np.diag([each.noise for each in survey.sources]) + 0 * k[..., None, None]
        if ell is not None:
            cross = self.cross_power(k)
            total = total + cross * self.bias / (CRITICAL_DENSITY * survey.cosmology.omega_m)
            shapes += log_grid(k * self.distance, lambda grid: self.source_spectra(grid - 0.5))[1]
        squared, mixed = total**2, total * cross
        if self.kept and ell is not None:
            kept = self.kept(k * self.distance)
            squared = self.shot_noise**2 + kept**2 * (self._squared_power(k) - self.shot_noise**2)
            mixed *= kept
        # Fewer pairs at large π make those separations noisier.
        falloff = pair_falloff(survey, np.linspace(0, self.geometry.pi_max, 20))
        radial = np.mean(1 / np.maximum(falloff, _LEAST_FALLOFF))
        critical = ratio(1, self.inverse_critical)
        matrix = np.zeros((len(k), len(pairs), len(pairs)))
        for first in np.unique(probes):
            for second in np.unique(probes):
                rows, columns = np.flatnonzero(probes == first), np.flatnonzero(probes == second)
                if first and second:
                    lensed = shapes[..., first - 1, second - 1] * self.distance**2
                    local = total * lensed * critical[first - 1] * critical[second - 1]
                else:
                    local = window * (mixed if first or second else radial * squared)
                block = (weights[rows] * (local / self.volume)[:, None]) @ weights[columns].T
                if first and second and not self.kept:
                    in_slices = (cross / self.distance)[..., None] * np.eye(survey.slices)[
                        self.slice_of
                    ]
                    left, right = (
                        weights[own] * critical[a - 1] * self.inverse_critical[b - 1] @ in_slices
                        for own, a, b in ((rows, first, second), (columns, second, first))
                    )
                    block += left @ right.swapaxes(1, 2)
                matrix[:, rows[:, None], columns] = block / self.geometry.distance**2
        return matrix[0] if ell is None else matrix

    def self_pairs(self, profiles: Array, pairs: Array) -> Array:
        weights, probes = self.shell_weights(profiles, pairs)
        return np.asarray(
            (probes == 0) * (weights @ (self.shot_noise / self.distance**2)) / self.survey.area
        )

    def mass_weights(self, profiles: Array, source: Array) -> Array:
        pairs = np.c_[np.arange(len(profiles)), len(profiles) + source]
        return np.asarray(self.shell_weights(profiles, pairs)[0] / self.geometry.distance**2)

    def usual_lensing_weights(self) -> Array:
        """ΔΣ's estimator already weighs each pair by 1 / Σ_c²."""
        return np.ones_like(self.inverse_critical)


def projection_of(survey: Survey) -> Projection:
    """Return the projection for a survey's statistics."""
    return {ANGULAR: Projection, PROJECTED: ShellProjection}[survey.statistics](survey)

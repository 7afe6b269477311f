"""Tracers as sums of radial kernels. A new effect is a new function in one of the two lists."""

from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array, midpoints
from catweights.theory.cosmology import HUBBLE_DISTANCE, Background
from catweights.theory.description import SourceBin, Survey
from catweights.theory.nodes import Nodes
from catweights.theory.redshifts import LineOfSight

# C₁ρ_crit as it is usually rounded, with C₁ = 5 × 10⁻¹⁴ h⁻² Mpc³/M☉. pyccl takes that C₁ from
# arXiv:0705.0166, and the form of the kernel from eq. 6 of Joachimi et al., arXiv:1008.3491.
_ALIGNMENT_NORMALISATION = 0.0134
CRITICAL_DENSITY = 0.27754
"""Today's, as a surface density in h M☉/pc² for each Mpc/h of depth."""


@dataclass(frozen=True)
class Kernel:
    """What some fields take from the matter at each node, each (fields, nodes).

    Attributes:
        density: the overdensity there, in a window that may be sharp.
        velocity: μ² times the linear overdensity.
        broad: the overdensity, in a window so wide that the Limber approximation holds.
        quadratic: half the square of the overdensity, whose coefficient is b₂.
        galaxies: their share there, with one-loop bias. `density` less this holds b - 1.
    """

    density: Array
    velocity: Array
    broad: Array
    quadratic: Array
    galaxies: Array

    @classmethod
    def zeros(cls, *shape: int) -> "Kernel":
        """Return fields that take nothing."""
        return cls(*np.zeros((len(cls.__annotations__), *shape)))

    @classmethod
    def of(cls, **parts: Array) -> "Kernel":
        """Return a kernel with the given parts, and none of the others."""
        nothing = np.zeros(next(iter(parts.values())).shape)
        return cls(*(parts.get(name, nothing) for name in cls.__annotations__))

    def __add__(self, other: "Kernel") -> "Kernel":
        return Kernel(*map(np.add, vars(self).values(), vars(other).values()))

    def above(self, *others: "Kernel") -> "Kernel":
        """Return these fields followed by the others'."""
        parts = zip(*(vars(kernel).values() for kernel in (self, *others)), strict=True)
        return Kernel(*map(np.concatenate, parts))

    def slope_to(self, other: "Kernel", step: float) -> "Kernel":
        """Return the change from these fields to the other's, over a step."""
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Kernel(*((after - before) / step for before, after in parts))

    def rows(self, index: Array) -> "Kernel":
        """Return some of the fields."""
        return Kernel(*(part[index] for part in vars(self).values()))


def inverse_critical_density(universe: Background, lenses: Array, z: Array, counts: Array) -> Array:
    """Return the comoving ⟨1 / Σ_c⟩ in pc² / (h M☉) at some lens redshifts: (..., lenses).

    The sources have the shares (..., n) at rising z (n,). For each of them,
    1 / Σ_c = (4πG / c²) (1 + z) χ (1 - χ / χ_s), and 4πG / c² = 3 H₀² / (2 c² ρ_crit).
    """
    distance, first = universe.distance(lenses), np.searchsorted(z, lenses, side="right")

    def behind(values: Array) -> Array:
        totals = np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
        return np.concatenate([totals, np.zeros((*totals.shape[:-1], 1))], axis=-1)[..., first]

    efficiency = behind(counts) - distance * behind(counts / universe.distance(z))
    constant = 1.5 / (HUBBLE_DISTANCE**2 * CRITICAL_DENSITY)
    return np.asarray(constant * (1 + lenses) * distance * efficiency)


def convergence(sight: LineOfSight, nodes: Nodes, z: Array, counts: Array) -> Array:
    """Return the lensing kernel of galaxies with counts (..., n) at rising z (n,): (..., nodes).

    It is q_κ dχ = ρ̄ dχ ⟨1 / Σ_c⟩, with q_κ from eq. 3 of Ruggeri & Blake.
    """
    depth = np.diff(nodes.edges) * sight.universe.distance_slope(nodes.z)
    matter = CRITICAL_DENSITY * sight.survey.cosmology.omega_m * depth
    return np.asarray(matter * inverse_critical_density(sight.universe, nodes.z, z, counts))


def density(sight: LineOfSight, shares: Array) -> Kernel:
    """Linearly biased galaxies, for samples with shares (samples, observed nodes).

    It is b q_g dχ, with q_g from eq. 2 of Ruggeri & Blake.
    """
    bias = sight.survey.bias.at(sight.nodes.z, sight.universe)
    return Kernel.of(density=(shares * sight.bias_factors) @ sight.scattering * bias)


def one_loop_bias(sight: LineOfSight, shares: Array) -> Kernel | None:
    """What galaxies take from the loop terms of `one_loop.py`."""
    if not sight.survey.model.has_loops:
        return None
    b2 = sight.survey.of_slices("b2_bin")[sight.slice_of]
    return Kernel.of(quadratic=(shares * b2) @ sight.scattering, galaxies=shares @ sight.scattering)


def redshift_space(sight: LineOfSight, shares: Array) -> Kernel | None:
    """Linear redshift-space distortions: Kaiser's term f μ² δ."""
    if not sight.survey.model.rsd:
        return None
    rate = sight.universe.growth_rate(sight.nodes.z)
    return Kernel.of(velocity=shares @ sight.scattering * rate)


def magnification(sight: LineOfSight, shares: Array) -> Kernel | None:
    """Counts gain 2 (α - 1) κ."""
    survey, nodes = sight.survey, sight.nodes
    gain = 2 * (survey.of_slices("magnification") - 1)[sight.slice_of]
    if not gain.any():
        return None
    counts = (shares * gain) @ sight.scattering
    return Kernel.of(broad=convergence(sight, nodes, nodes.z, counts))


def source_shares(survey: Survey, source: SourceBin) -> tuple[Array, Array]:
    """Return a source bin's redshifts after any shift, and its share at each."""
    fine = source.nz.fine
    z = midpoints(fine.edges) + survey.value(f"source_shift{source.label}")
    return z[z > 0], fine.counts[z > 0] / fine.counts[z > 0].sum()


def shear(sight: LineOfSight, source: SourceBin, nodes: Nodes) -> Array:
    """Lensing by the matter in front: (nodes,)."""
    return convergence(sight, nodes, *source_shares(sight.survey, source))


def alignments(sight: LineOfSight, source: SourceBin, nodes: Nodes) -> Array | None:
    """Shapes that follow the tidal field linearly, -A C₁ρ_crit Ω_m / D(z): (nodes,)."""
    survey, model = sight.survey, sight.survey.model
    if not model.ia_amplitude:
        return None
    shift = survey.value(f"source_shift{source.label}")
    below = source.nz.share_below(np.r_[0, nodes.edges] - shift)
    strength = model.ia_amplitude * _ALIGNMENT_NORMALISATION * survey.cosmology.omega_m
    evolution = ((1 + nodes.z) / (1 + model.ia_z_pivot)) ** model.ia_slope
    shares = np.diff(below[1:]) / (1 - below[0])
    return np.asarray(-strength * evolution / sight.universe.growth(nodes.z) * shares)


UNBIASED_LENS_KERNELS = (one_loop_bias, redshift_space, magnification)
"""What lenses have beside `density`. Each gives None when it is switched off."""
SOURCE_KERNELS = (shear, alignments)

"""Lenses and sources along the line of sight: their true redshifts and their radial kernels.

Integrals over redshift are sums over nodes. The lenses have nodes in the catalogue's redshift, on
which the weights are defined, and nodes in true redshift, on which the kernels are. A matrix
scatters them from the first to the second. Each physical effect is a function that gives a kernel.
"""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from catweights.base import limits
from catweights.base.arrays import Array, bin_index, midpoints, ratio, remembered, subdivide
from catweights.config.model import PARAMETERS, per_slice
from catweights.theory.cosmology import HUBBLE_DISTANCE, Background, universe
from catweights.theory.distributions import Distribution, Nodes
from catweights.theory.survey import SourceBin, Survey

CELL = 0.01
"""The depth in redshift of a cell of two nodes."""
_SHIFTED_CELL = 0.0025
_NEGLECTED_SHARE = 1e-5
_TAIL_SHARE = 0.002
_DECONVOLUTION_ROUNDS = 120
SCATTER_REACH = 4.0
"""How many errors away a galaxy can still scatter into a slice."""


def observed_nodes(survey: Survey) -> Nodes:
    """Return nodes over the slices, in cells within which the lens n(z) is flat."""
    edges, nz_edges = survey.z_edges, survey.lenses.edges
    apart = np.abs(nz_edges[:, None] - edges).min(axis=1) > 1e-9
    inside = nz_edges[apart & (nz_edges > edges[0]) & (nz_edges < edges[-1])]
    return Nodes(subdivide(np.union1d(edges, inside), CELL))


def shift_margin(survey: Survey) -> float:
    """Return how far in redshift `lens_shift` may move the lenses, or 0 if it is not in use."""
    return PARAMETERS["lens_shift"].limits[1] if survey.sets("lens_shift") else 0.0


def true_nodes(survey: Survey, observed: Nodes) -> Nodes:
    """Return nodes wherever the lenses can be, and in front of them if they are magnified."""
    margin, cells = shift_margin(survey), observed.cells
    if survey.true_nz:
        lows, bulks, highs = np.transpose([_extent(nz) for nz in survey.true_nz])
        low, bulk, high = lows.min(), bulks.max(), highs.max()
        # A cell across the edge of two spectroscopic bins would make them overlap.
        span = np.round([max(low - margin, 0), bulk + margin], 6)
        cells = subdivide(np.union1d(span, survey.sharp_edges), CELL)
        if (end := round(high + margin, 6)) > cells[-1]:
            cells = np.union1d(cells, subdivide(np.array([cells[-1], end]), 5 * CELL))
    elif survey.photo_z:
        low, high = survey.photo_z.parent.edges[[0, -1]]
        width = min(CELL, max(survey.photo_z.z_error, _SHIFTED_CELL))
        cells = subdivide(np.array([max(low - margin, 0), high + margin]), width)
    elif margin:
        # A sharp edge that a shift has moved into a cell is blurred over that cell.
        ends = [max(cells[0] - margin, 0), cells[-1] + margin]
        cells = subdivide(np.union1d(cells, ends), _SHIFTED_CELL)
    if survey.sets("magnification") or set(survey.model.magnification) != {1}:
        cells = np.union1d(subdivide(np.array([0, cells[0]]), 2 * CELL), cells)
    return Nodes(cells)


def _extent(nz: Distribution) -> Array:
    """Return the redshifts at which an n(z) starts, at which its thin tail starts, and its end."""
    below = np.cumsum(abs(nz.counts)) / abs(nz.counts).sum()
    first, bulk, last = np.searchsorted(
        below, [_NEGLECTED_SHARE, 1 - _TAIL_SHARE, 1 - _NEGLECTED_SHARE]
    )
    return np.asarray(nz.edges[[first, bulk + 1, last + 1]])


def scattering(survey: Survey, observed: Nodes, slice_of: Array, true: Nodes) -> Array:
    """Return the share of each observed node's lenses at each true node: (observed, true)."""
    shifts = survey.of_slices("lens_shift")
    lows, highs = observed.edges[:-1, None], observed.edges[1:, None]
    if survey.true_nz:
        below = [
            nz.share_below(true.edges - shift)
            for nz, shift in zip(survey.true_nz, shifts, strict=True)
        ]
        shares = np.diff(below)[slice_of]
    elif photo_z := survey.photo_z:
        unshifted = true.edges - shifts[slice_of, None]
        z = (unshifted[:, 1:] + unshifted[:, :-1]) / 2
        width = photo_z.z_error * (1 + z)
        chance = ndtr((highs - z) / width) - ndtr((lows - z) / width)
        parents = np.diff(photo_z.parent.share_below(true.edges - shifts[:, None]))[slice_of]
        shares = chance * parents
    else:
        below = (true.edges - (lows + shifts[slice_of, None])) / (highs - lows)
        shares = np.diff(np.clip(below, 0, 1))
    return ratio(shares, shares.sum(axis=1, keepdims=True))


def deconvolved(seen: Distribution, z_error: float) -> Distribution:
    """Return the true n(z) behind the catalogue's, by Richardson and Lucy's iteration.

    `seen` spans the redshifts that the catalogue was not cut at. Beyond them, nothing is assumed.
    """
    low, high = seen.edges[[0, -1]] + SCATTER_REACH * z_error * (1 + seen.edges[[0, -1]]) * [-1, 1]
    width = min(CELL, max(z_error, _SHIFTED_CELL))
    edges = subdivide(np.array([max(low, 0), min(high, limits.REDSHIFT)]), width)
    z = midpoints(edges)
    blur = np.diff(ndtr((seen.edges[:, None] - z) / (z_error * (1 + z))), axis=0)
    counts = np.ones(len(z))
    for _ in range(_DECONVOLUTION_ROUNDS):
        seen_over_model = ratio(seen.counts, blur @ counts)
        counts = counts * ratio(seen_over_model @ blur, blur.sum(axis=0))
    return Distribution(edges, counts).scaled_to(1)


class LineOfSight:
    """A survey's lenses on redshift nodes, from which its kernels are built.

    A lens sample is a profile: a galaxy weight at each node in the catalogue's redshift. A slice
    is a top hat, and a weighted wide bin is the weight column itself. Samples are normalised by
    their absolute weight.

    Attributes:
        z: the nodes in the catalogue's redshift.
        lenses: survey-weighted lenses per steradian at each of them.
        slice_of: the slice that each lies in.
        nodes: those in true redshift.
        scattering: the share of the lenses at each of `z` that lies at each of `nodes`.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._observed = observed_nodes(survey)
        self.z, self.nodes = self._observed.z, true_nodes(survey, self._observed)
        self.lenses = np.repeat(survey.lenses.rebinned(self._observed.cells).counts / 2, 2)
        self.slice_of = bin_index(survey.z_edges, self.z)
        self.scattering = scattering(survey, self._observed, self.slice_of, self.nodes)
        self.universe: Background = universe(survey.cosmology)

    def varied(self, survey: Survey, background: Background) -> Self:
        """Return a copy for other values of the parameters, on the same nodes."""
        other = copy.copy(self)
        other.survey, other.universe = survey, background
        if not np.array_equal(survey.of_slices("lens_shift"), self.survey.of_slices("lens_shift")):
            other.scattering = scattering(survey, self._observed, self.slice_of, self.nodes)
        return other

    @remembered
    def moved(self, names: tuple[str, ...], step: float) -> Self:
        """Return a copy with the same step added to some parameters of the kernels."""
        return self.varied(self.survey.moved(names, step), self.universe)

    @property
    def top_hats(self) -> Array:
        """The profile of each slice: (slices, nodes)."""
        return np.asarray(self.slice_of == np.arange(self.survey.slices)[:, None], float)

    @property
    def bias_factors(self) -> Array:
        """What a slice's own bias multiplies b(z) by, at each node in the catalogue's redshift."""
        survey = self.survey
        if not survey.sets("bias_bin"):
            return np.ones(len(self.z))
        usual = survey.bias.at(survey.slice_redshifts, self.universe)
        biases = list(map(survey.by_bin.get, per_slice("bias_bin", survey.slices), usual))
        return np.asarray((biases / usual)[self.slice_of])

    @property
    def bias(self) -> Array:
        """The bias at each node in the catalogue's redshift."""
        return np.asarray(self.bias_factors * self.survey.bias.at(self.z, self.universe))

    @property
    def noise_per_lens(self) -> Array:
        """The shot noise times the weighted lenses per steradian, Σw² / Σw, at each node."""
        by_slice = self.survey.shot_noise * np.bincount(self.slice_of, self.lenses)
        return np.asarray(by_slice[self.slice_of])

    def shares(self, profiles: Array) -> Array:
        """Return each node's share of each sample: (samples, nodes)."""
        return ratio(profiles * self.lenses, (np.abs(profiles) @ self.lenses)[:, None])


# C₁ρ_crit as it is usually rounded, with C₁ = 5 × 10⁻¹⁴ h⁻² Mpc³/M☉. pyccl takes that C₁ from
# arXiv:0705.0166, and the form of the kernel from eq. 6 of Joachimi et al., arXiv:1008.3491.
_ALIGNMENT_NORMALISATION = 0.0134
CRITICAL_DENSITY = 0.27754
"""Today's, as a surface density in h M☉/pc² for each Mpc/h of depth."""


@dataclass(frozen=True)
class Kernel:
    """The radial kernels q dχ of some tracers. Each array is (tracers, true nodes).

    A tracer is a sum over the nodes of these coefficients times a function of the matter there.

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
        """Return the kernels of tracers that do not respond to the matter."""
        return cls(*np.zeros((len(cls.__annotations__), *shape)))

    @classmethod
    def of(cls, **parts: Array) -> "Kernel":
        """Return a kernel with the given parts, and none of the others."""
        nothing = np.zeros(next(iter(parts.values())).shape)
        return cls(*(parts.get(name, nothing) for name in cls.__annotations__))

    def __add__(self, other: "Kernel") -> "Kernel":
        return Kernel(*map(np.add, vars(self).values(), vars(other).values()))

    def above(self, *others: "Kernel") -> "Kernel":
        """Return these tracers followed by the others'."""
        parts = zip(*(vars(kernel).values() for kernel in (self, *others)), strict=True)
        return Kernel(*map(np.concatenate, parts))

    def derivative_to(self, other: "Kernel", step: float) -> "Kernel":
        """Return (other - self) / step."""
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Kernel(*((after - before) / step for before, after in parts))

    def rows(self, index: Array) -> "Kernel":
        """Return some of the tracers."""
        return Kernel(*(part[index] for part in vars(self).values()))


def inverse_critical_density(universe: Background, lenses: Array, z: Array, counts: Array) -> Array:
    """Return the comoving ⟨1 / Σ_c⟩ in pc² / (h M☉) at some lens redshifts: (..., lenses).

    The sources have the shares (..., n) at rising z (n,). For each of them,
    1 / Σ_c = (4πG / c²) (1 + z) χ (1 - χ / χ_s), and 4πG / c² = 3 H₀² / (2 c² ρ_crit).
    """
    distance, first = universe.distance(lenses), np.searchsorted(z, lenses, side="right")

    def behind(values: Array) -> Array:
        """Return the sum over the sources that lie behind each lens."""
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
SOURCE_KERNELS = {"shear": (shear, alignments)}
"""The terms of each kind of `SourceBin.tracer`."""

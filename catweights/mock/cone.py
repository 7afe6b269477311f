"""A field's light cone through a box of matter: lenses in redshift space, and the shear on rays.

Lensing is in the Born approximation. With the tidal field T and the lensing kernel W(χ),

    κ = ∫ dχ W (T₁₁ + T₂₂),    γ₁ = ∫ dχ W (T₁₁ - T₂₂),    γ₂ = ∫ dχ W 2 T₁₂

where the axes 1 and 2 point west and north at each ray.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from catweights.base.arrays import Array, bin_index, midpoints
from catweights.config.values import Cosmology
from catweights.mock.settings import Field
from catweights.mock.sky import MOST_MAGNIFICATION, alignment, magnified
from catweights.survey.footprint import unit_vectors
from catweights.theory.cosmology import HUBBLE_DISTANCE, universe
from catweights.theory.survey import Survey

CELL = 4.0
"""The side of a cell in Mpc/h."""

TIDAL_AXES = np.triu_indices(3)
"""The two axes of each component of the tidal field."""


@dataclass(frozen=True)
class Box:
    """Fields on a grid, for a growth factor of 1.

    Attributes:
        overdensity: δ of the matter, (nx, ny, nz).
        displacement: Ψ in Mpc/h, with ∇·Ψ = -δ, (nx, ny, nz, 3).
        tide: ∂ᵢ∂ⱼ∇⁻²δ, (nx, ny, nz, 6).
    """

    overdensity: Array
    displacement: Array
    tide: Array


def simulate_box(
    cosmology: Cosmology, z: float, floor: float, sides: Array, generator: np.random.Generator
) -> Box:
    """Return lognormal matter that never falls below δ = -floor, in a box of at least these sides.

    Its power is the non-linear one at z, over the growth factor squared.
    """
    shape = tuple(fft.next_fast_len(int(side / CELL) + 1, real=True) for side in sides)
    k = _wavevectors(shape)
    squares = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    modes = fft.rfftn(generator.standard_normal(shape, np.float32))
    modes *= np.sqrt(_gaussian_power(cosmology, z, floor, squares, shape))
    gaussian = fft.irfftn(modes, shape)
    overdensity = np.float32(floor) * np.expm1(gaussian - gaussian.var() / 2)
    squares[0, 0, 0] = np.inf
    potential = fft.rfftn(overdensity) / squares
    displacement, tide = np.empty((*shape, 3), np.float32), np.empty((*shape, 6), np.float32)
    for axis in range(3):
        displacement[..., axis] = fft.irfftn(1j * k[axis] * potential, shape)
    for index, (first, second) in enumerate(zip(*TIDAL_AXES, strict=True)):
        tide[..., index] = fft.irfftn(k[first] * k[second] * potential, shape)
    return Box(overdensity, displacement, tide)


def _wavevectors(shape: tuple[int, ...]) -> list[Array]:
    axes = [fft.fftfreq(shape[0], CELL), fft.fftfreq(shape[1], CELL), fft.rfftfreq(shape[2], CELL)]
    return [(2 * np.pi * axis).astype(np.float32) for axis in np.ix_(*axes)]


def _gaussian_power(
    cosmology: Cosmology, z: float, floor: float, squares: Array, shape: tuple[int, ...]
) -> Array:
    """Return the variance of each mode of the field g whose e^g has the wanted correlation.

    That is the transform of ln(1 + ξ), as for any lognormal field.
    """
    matter, k = universe(cosmology), np.linspace(1e-4, 2 * np.pi / CELL, 8000)
    table = matter.power(k[:, None], np.array([z]))[:, 0] / (matter.growth(z) * floor) ** 2
    # Galaxies and rays take each cell as uniform, which smooths both ends of a pair. Undo that.
    table *= 1 + (k * CELL) ** 2 / 12
    power = (table / CELL**3).astype(np.float32)[(np.sqrt(squares) / (k[1] - k[0])).astype(int)]
    correlation = fft.irfftn(power, shape)
    return np.asarray(np.maximum(fft.rfftn(np.log1p(correlation)).real, 0))


# In Mpc/h around the lenses, so that none is correlated with a periodic image of the field.
_MARGIN = 80.0
# In Mpc/h. It is ten times the usual displacement along the line of sight.
_FURTHEST_SHIFT = 50.0
_OUTLINE_POINTS, _TABLE_POINTS, _RAYS_AT_ONCE = 2000, 4000, 20_000


@dataclass(frozen=True)
class Cones:
    """A simulated universe that gives each field a box of its own."""

    survey: Survey
    generator: np.random.Generator

    def view(self, field: Field) -> "Cone":
        """Simulate what lies behind a field."""
        return Cone(self.survey, field, self.generator)


def _frame(ra: Array, dec: Array) -> Array:
    """Return the unit vectors outwards, west and north at some positions: (3, positions, 3)."""
    outwards, west = unit_vectors(ra, dec), unit_vectors(ra - 90, 0 * dec)
    return np.array([outwards, west, np.cross(west, outwards)])


class Cone:
    """One field's matter. The box's first axis points at the field's centre."""

    def __init__(self, survey: Survey, field: Field, generator: np.random.Generator) -> None:
        self.survey, self._universe = survey, universe(survey.cosmology)
        self._z = np.linspace(
            0, max(source.nz.edges[-1] for source in survey.sources), _TABLE_POINTS
        )
        self._edges = self._universe.distance(survey.lenses.edges)
        self._rotation = _frame(np.array([field.ra]), np.array([field.dec]))[:, 0].T
        outline = unit_vectors(*field.uniform(_OUTLINE_POINTS, generator)) @ self._rotation
        corners = np.vstack([outline * distance for distance in self._edges[[0, -1]]])
        self._origin = corners.min(axis=0) - _MARGIN
        self._depths = np.arange(0, self._edges[-1] + 2 * _FURTHEST_SHIFT)
        z = self._redshift(self._depths).clip(*survey.lenses.edges[[0, -1]])
        mean = survey.lenses.mean
        if survey.bias.model == "growth":
            # This bias falls as the matter grows, so their product holds at every redshift.
            z[:] = mean
        # Against the box, whose growth factor is 1.
        self._bias = survey.bias.at(z, self._universe) * self._universe.growth(z)
        floor = 1 / float(self._bias.max())
        sides = np.ptp(corners, axis=0) + 2 * _MARGIN
        self._box = simulate_box(survey.cosmology, mean, floor, sides, generator)
        self._shape = np.array(self._box.overdensity.shape)

    def _redshift(self, distance: Array) -> Array:
        return np.interp(distance, self._universe.distance(self._z), self._z)

    def candidates(self, field: Field, generator: np.random.Generator) -> Array:
        """Return more lenses than are kept: ra, dec, z, the chance to keep each, and two lots."""
        nbar = np.append(self.survey.lenses.counts / np.diff(self._edges**3 / 3), 0)
        # Lenses are selected by their observed redshift, so each cell draws for its neighbours too.
        most = maximum_filter1d(
            nbar[bin_index(self._edges, self._depths)], 2 * int(_FURTHEST_SHIFT)
        )
        cells, lots = self._draw_cells(MOST_MAGNIFICATION * most, generator)
        positions = self._origin + CELL * (cells + lots[:3]).T
        distance = np.linalg.norm(positions, axis=1)
        directions, z = positions / distance[:, None], self._redshift(distance)
        speed = self._universe.growth_rate(z) * self._universe.growth(z)
        observed = distance + speed * np.sum(self._box.displacement[*cells] * directions, axis=1)
        chance = nbar[bin_index(self._edges, observed)] / most[self._depth_of(cells, len(most))]
        x, y, height = self._rotation @ directions.T
        ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(height))
        rows = np.array([ra, dec, self._redshift(observed), chance / MOST_MAGNIFICATION, *lots[3:]])
        is_seen = field.contains(ra, dec) & (chance > 0)
        if any(alpha != 1 for alpha in self.survey.model.magnification):
            kappa = self._convergence(ra[is_seen], dec[is_seen], distance[is_seen])
            rows[3, is_seen] *= magnified(self.survey, rows[2, is_seen], kappa)
        return generator.permutation(rows[:, is_seen], axis=1)

    def _depth_of(self, cells: Iterable[Array], limit: int) -> Array:
        """Return the distance of some cells' centres in whole Mpc/h, below a limit."""
        x, y, z = (
            (start + CELL * (index + 0.5)).astype(np.float32)
            for start, index in zip(self._origin, cells, strict=True)
        )
        return np.asarray(np.minimum(np.sqrt(x**2 + y**2 + z**2).astype(np.int32), limit - 1))

    def _draw_cells(self, nbar: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return Poisson draws for n̄ at each whole Mpc/h: cells (3, galaxies), and five lots each.

        The box's last digits vary between processors, and may add or remove a galaxy. Each plane
        has its own generator, or every later galaxy would then get other numbers.
        """
        cells = np.indices(self._shape.tolist(), sparse=True)
        depths = self._depth_of(cells, len(nbar))
        rates = nbar[depths] * CELL**3
        rates *= np.maximum(1 + self._bias.astype(np.float32)[depths] * self._box.overdensity, 0)
        hosts, lots = [], []
        for index, of_plane in enumerate(generator.spawn(len(rates))):
            counts = of_plane.poisson(rates[index].ravel())
            hosts.append(index * counts.size + np.repeat(np.arange(counts.size), counts))
            lots.append(of_plane.random((counts.sum(), 5)))
        return np.array(np.unravel_index(np.hstack(hosts), rates.shape)), np.vstack(lots).T

    def _lensing_kernel(self, distance: Array) -> Array:
        """Return W(χ) for a source at infinity, times the growth factor."""
        z, constant = self._redshift(distance), 1.5 * self.survey.cosmology.omega_m
        return np.asarray(
            constant * (1 + z) * distance * self._universe.growth(z) / HUBBLE_DISTANCE**2
        )

    def _convergence(self, ra: Array, dec: Array, distance: Array) -> Array:
        steps = np.arange(CELL / 2, distance.max(), CELL)
        kernel = self._lensing_kernel(steps)
        tide = self._along_rays(
            ra, dec, steps, lambda n: kernel[n] * np.maximum(1 - steps[n] / distance, 0)[:, None]
        )
        return np.asarray(tide[:, 0, 0] + tide[:, 1, 1])

    def shear_at(self, source: int, ra: Array, dec: Array) -> Array:
        """Return a source bin's mean shear with its alignments: (2, positions)."""
        nz = self.survey.sources[source].nz.fine
        edges = np.arange(0, float(self._universe.distance(nz.edges[-1])), CELL)
        steps, behind = midpoints(edges), self._universe.distance(midpoints(nz.edges))
        efficiency = np.maximum(1 - steps[:, None] / behind, 0) @ nz.counts
        z, here = self._redshift(steps), nz.rebinned(self._redshift(edges)).counts / CELL
        aligned = [
            alignment(self.survey, redshift) * self._universe.growth(redshift) for redshift in z
        ]
        here *= self.survey.model.ia_amplitude
        kernel = (self._lensing_kernel(steps) * efficiency + here * aligned) / nz.total
        parts = np.array_split(np.array([ra, dec]), len(ra) // _RAYS_AT_ONCE + 1, axis=1)
        tide = np.vstack([self._along_rays(ra, dec, steps, kernel.item) for ra, dec in parts])
        return np.array([tide[:, 0, 0] - tide[:, 1, 1], 2 * tide[:, 0, 1]])

    def _along_rays(
        self, ra: Array, dec: Array, steps: Array, kernel: Callable[[int], Array | float]
    ) -> Array:
        """Return ∫ dχ kernel × T across some rays: (rays, 2, 2). `kernel` takes a step's index."""
        frame = _frame(ra, dec) @ self._rotation
        directions, start = np.ascontiguousarray(frame[0].T) / CELL, self._origin[:, None] / CELL
        tide, total = self._box.tide.reshape(-1, 6), np.zeros((len(ra), 6), np.float32)
        nx, ny, nz = self._shape.tolist()
        for index, distance in enumerate(steps):
            i, j, k = np.floor(distance * directions - start).astype(np.int32)
            # Before and behind the lenses the box repeats, moved sideways so that a ray does not
            # meet the same structures again.
            lap = i // nx
            i, j, k = i - lap * nx, j + lap * int(0.38 * ny), k + lap * int(0.45 * nz)
            cells = (i * ny + j - j // ny * ny) * nz + k - k // nz * nz
            total += np.asarray(CELL * kernel(index), np.float32) * tide.take(cells, axis=0)
        matrix = np.empty((len(ra), 3, 3))
        matrix[:, *TIDAL_AXES] = matrix[:, *TIDAL_AXES[::-1]] = total
        return np.asarray(np.einsum("ari,rij,brj->rab", frame[1:], matrix, frame[1:]))

"""Matter in a periodic box, with the linear displacements and the tidal field that it causes."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from catweights.base.arrays import Array
from catweights.config.values import Cosmology
from catweights.theory.cosmology import universe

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
    shape = tuple(fft.next_fast_len(int(each / CELL) + 1, real=True) for each in sides)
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
    return [(2 * np.pi * each).astype(np.float32) for each in np.ix_(*axes)]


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

"""Shells of matter on the whole sky, correlated with each other, on GLASS."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import fht

from catweights.base.arrays import Array, bin_index, midpoints, subdivide
from catweights.base.errors import import_extra
from catweights.theory.bias import Bias
from catweights.theory.cosmology import universe
from catweights.theory.description import Survey
from catweights.theory.distributions import Distribution, from_volume_density
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from catweights.weights.compression import transposed

_BUFFER = 0.1
_FAR_SHELLS = 4
_SOLVER_ROUNDS = 25
_GRID = np.geomspace(1e-3, 1e8, 8192)


@dataclass(frozen=True)
class Shell:
    """The matter overdensity between two redshifts, as a HEALPix map in ring order.

    Attributes:
        z: its mean redshift, by volume.
        width: the depth in redshift of a uniform slab with the same variance.
    """

    low: float
    high: float
    z: float
    width: float
    overdensity: Array


def taper(ell: Array, band: int, start: float = 0.3) -> Array:
    """Fall smoothly from 1 to 0, since a sharp band limit rings out to large angles."""
    return np.asarray(np.cos(np.pi / 2 * np.clip((ell / band - start) / (1 - start), 0, 1)) ** 2)


def matter_shells(
    survey: Survey, lens_edges: Array, nside: int, generator: np.random.Generator
) -> Iterator[Shell]:
    """Yield shells from the observer to the last source.

    Those between `lens_edges` are lognormal, with a floor at which the galaxy density is zero.
    """
    glass = import_extra("glass", "mock", "Making a mock")
    cosmos, band = universe(survey.cosmology), 3 * nside
    near = np.r_[
        subdivide(np.array([0, lens_edges[0]]), _BUFFER)[:-1], lens_edges, lens_edges[-1] + _BUFFER
    ]
    far = np.geomspace(near[-1], max(each.nz.edges[-1] for each in survey.sources), _FAR_SHELLS + 1)
    for edges, projection in ((near, "exact"), (far, "limber")):
        volumes = from_volume_density(edges, np.ones(len(edges) - 1), cosmos)
        index = bin_index(edges, midpoints(volumes.edges))
        total, moment, squares = (
            np.bincount(index, volumes.counts * each)
            for each in (1, midpoints(volumes.edges), volumes.density)
        )
        z, widths = moment / total, total**2 / squares
        has_lenses = (z > lens_edges[0]) & (z < lens_edges[-1])
        floors = np.where(has_lenses, 1 / survey.bias.at(z, cosmos), 0)
        fields = [glass.grf.Lognormal(each) if each else glass.grf.Normal() for each in floors]
        spectra = _shell_spectra(survey, edges, volumes, projection, nside)
        gaussian = _gaussian_spectra(spectra, floors, band)
        ordered = [gaussian[:, i, j] for i, j in glass.spectra_indices(len(z))]
        maps = glass.generate(
            fields, ordered, nside, ncorr=None if projection == "exact" else 0, rng=generator
        )
        yield from map(Shell, edges[:-1], edges[1:], z, widths, maps)


def _shell_spectra(
    survey: Survey, edges: Array, volumes: Distribution, projection: str, nside: int
) -> Array:
    """Return the matter spectra between shells: (3 nside, shells, shells)."""
    bias = Bias("constant", 0, (1.0,))
    unbiased = Survey(survey.cosmology, None, edges, volumes, None, bias, survey.sources)
    shells = Projection(unbiased.with_effects(projection=projection))
    ell, coarse = np.arange(3.0 * nside), np.geomspace(0.5, 3 * nside, 400)
    tabulated = shells.signal(coarse, slice_observables(shells).profiles)[
        :, : unbiased.slices, : unbiased.slices
    ]
    spectra = np.apply_along_axis(lambda values: np.interp(ell, coarse, values), 0, tabulated)
    # Galaxies fill their pixels evenly, which smooths both ends of a pair. Undo that beforehand.
    sharpening = np.exp(ell**2 * np.pi / (3 * nside**2) / 12)
    return np.asarray(spectra * (sharpening * (ell > 0))[:, None, None])


def _gaussian_spectra(spectra: Array, floors: Array, band: int) -> Array:
    """Return the spectra of the Gaussian fields whose transforms have these, up to the taper."""
    ell = np.arange(band)
    window, scales = taper(ell, band) * (ell > 0), np.where(floors, floors, 1)
    gaussian = spectra / np.outer(scales, scales) * window[:, None, None]
    for index in np.flatnonzero(floors):
        target, own = spectra[:, index, index] / floors[index] ** 2, gaussian[:, index, index] / 2
        # The exponential adds power of its own, also on large scales, which γ_t would feel.
        for _ in range(_SOLVER_ROUNDS):
            added = _added_by_exponential(own)
            own = own + 0.3 * (window * np.maximum(target - added, 0) - own)
        gaussian[:, index, index] = own
    values, vectors = np.linalg.eigh(gaussian)
    values = np.maximum(values, 1e-6 * values.max(axis=1, keepdims=True))
    return np.asarray(vectors * values[:, None, :] @ transposed(vectors))


def _added_by_exponential(spectrum: Array) -> Array:
    """Return the spectrum of exp(ξ) - 1 - ξ, which lies on scales where the sky is flat."""
    wavenumber, step = np.arange(len(spectrum)) + 0.5, float(np.log(_GRID[1] / _GRID[0]))
    theta = 1 / _GRID[::-1]
    correlation = fht(_GRID * np.interp(_GRID, wavenumber, spectrum, 0, 0), step, 0) / (
        2 * np.pi * theta
    )
    correlation = np.where(
        theta > 0.01 / len(spectrum), correlation, spectrum @ wavenumber / (2 * np.pi)
    )
    added = 2 * np.pi * fht(theta * (np.expm1(correlation) - correlation), step, 0) / _GRID
    return np.asarray(np.interp(wavenumber, _GRID, added))

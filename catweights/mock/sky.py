"""Full-sky lognormal lens fields, and the shear that they cause, on GLASS."""

from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.base.errors import import_extra
from catweights.base.messages import progress
from catweights.theory.description import Survey
from catweights.theory.spectra import Projection
from catweights.theory.statistics import slice_statistics


@dataclass(frozen=True)
class Sky:
    """HEALPix maps in ring order.

    Attributes:
        overdensity: of the lenses in each slice, (slices, pixels).
        shear: of each source bin in TreeCorr's convention, (source bins, 2, pixels).
    """

    survey: Survey
    nside: int
    overdensity: Array
    shear: Array


def smallest_reliable_arcmin(nside: int) -> float:
    """Return the angle above which the maps' correlations follow the model."""
    return 15 * 1024 / nside


def _taper(ell: Array, start: float, stop: float) -> Array:
    """Fall smoothly from 1 to 0, since a sharp band limit rings out to large angles."""
    return np.asarray(np.cos(np.pi / 2 * np.clip((ell - start) / (stop - start), 0, 1)) ** 2)


def simulate_sky(survey: Survey, nside: int, generator: np.random.Generator) -> Sky:
    """Simulate independent slices, as the Limber approximation has them, and their shear."""
    healpy = import_extra("healpy", "mock", "Making a mock")
    projection, slices, band = Projection(survey), survey.slices, 3 * nside
    ell = np.arange(3.0 * band)
    coarse = np.geomspace(1, ell[-1], 400)
    tabulated = projection.signal(coarse, slice_statistics(projection).profiles)
    fields = np.apply_along_axis(lambda values: np.interp(ell, coarse, values), 0, tabulated)
    # Galaxies fill their pixels evenly, which smooths both ends of a pair. Undo that beforehand.
    sharpening = np.exp(np.minimum(ell, band) ** 2 * healpy.nside2pixarea(nside) / 12)
    fields *= (sharpening * (ell > 0))[:, None, None]

    # The convergence is each slice's field, filtered to have the right C_gκ, plus a Gaussian
    # field for the rest of the matter.
    degree, _ = healpy.Alm.getlm(band - 1)
    convergence = np.zeros((len(survey.sources), len(degree)), complex)
    rest = fields[:band, slices:, slices:].copy()
    overdensity = np.empty((slices, 12 * nside**2), np.float32)
    shear = np.empty((len(survey.sources), 2, 12 * nside**2), np.float32)
    with progress("Simulating the sky", slices + len(shear)) as advance:
        for index in range(slices):
            overdensity[index], power = _lognormal(fields[:, index, index], nside, generator)
            cross = fields[:band, slices:, index]
            response = ratio(cross, power[:, None])
            modes = healpy.map2alm(overdensity[index], band - 1, iter=0)
            convergence += response[degree].T * modes
            rest -= response[:, :, None] * cross[:, None, :]
            advance(1)
        convergence += _gaussian_modes(rest, degree, generator)
        spin = np.sqrt(ratio(np.maximum((ell + 2) * (ell - 1), 0), ell * (ell + 1)))
        convergence *= (spin * _taper(ell, 0.3 * band, band))[degree]
        for index, modes in enumerate(convergence):
            q, u = healpy.alm2map_spin([modes, np.zeros_like(modes)], nside, 2, band - 1)
            # HEALPix's first axis runs north-south, and TreeCorr's east-west.
            shear[index] = -q, u
            advance(1)
    return Sky(survey, nside, overdensity, shear)


def _lognormal(spectrum: Array, nside: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Return a map with the spectrum's correlation function at resolved angles, and its own power.

    The spectrum runs to 9 nside, and the power returned to 3 nside.
    """
    glass = import_extra("glass", "mock", "Making a mock")
    transformcl = import_extra("transformcl", "mock", "Making a mock")
    lognormal, band, ell = glass.grf.Lognormal(), 3 * nside, np.arange(len(spectrum))
    gaussian = glass.grf.compute(spectrum * _taper(ell, band, len(ell)), lognormal)
    gaussian = np.maximum(gaussian, 0) * _taper(ell, 0.5 * band, band) * (ell > 0)
    power = transformcl.corrtocl(np.expm1(transformcl.cltocorr(gaussian)))[:band]
    return next(glass.generate([lognormal], [gaussian[:band]], nside, rng=generator)), power


def _gaussian_modes(spectra: Array, degree: Array, generator: np.random.Generator) -> Array:
    """Return the harmonic modes (fields, modes) of Gaussian fields with spectra (ℓ, n, n)."""
    values, vectors = np.linalg.eigh(spectra)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    white = generator.standard_normal((len(degree), roots.shape[1], 2)) @ [1, 1j] / np.sqrt(2)
    # The modes of order zero come first, and are real.
    white[: len(spectra)] = white[: len(spectra)].real * np.sqrt(2)
    return np.array([(roots[degree, row] * white).sum(axis=1) for row in range(roots.shape[1])])

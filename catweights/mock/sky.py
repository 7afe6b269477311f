"""Full-sky lognormal lens fields, and the shear that they cause, on GLASS."""

from dataclasses import dataclass

import numpy as np

from catweights.arrays import Array
from catweights.errors import import_extra
from catweights.messages import progress
from catweights.theory.spectra import Projection
from catweights.theory.statistics import slice_statistics
from catweights.theory.survey import Survey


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
    """Simulate independent slices, as the Limber approximation has them.

    The convergence is the slices' fields, each in the proportion C_gκ / C_gg, plus a Gaussian
    field for the matter outside them.
    """
    glass = import_extra("glass", "mock", "Making a mock")
    healpy = import_extra("healpy", "mock", "Making a mock")
    projection, slices, band = Projection(survey), survey.slices, 3 * nside
    ell = np.arange(3.0 * band)
    coarse = np.unique(np.geomspace(1, ell[-1], 400))
    tabulated = projection.signal(coarse, slice_statistics(projection).profiles)
    fields = np.apply_along_axis(lambda values: np.interp(ell, coarse, values), 0, tabulated)
    # Galaxies fill their pixels evenly, which smooths both ends of a pair. Undo that beforehand.
    sharpening = np.exp(np.minimum(ell, band) ** 2 * healpy.nside2pixarea(nside) / 12)
    fields *= (sharpening * (ell > 0))[:, None, None]
    band_limit = _taper(ell, 0.3 * band, band)[:band]

    overdensity = np.empty((slices, 12 * nside**2), np.float32)
    with progress("Simulating the sky", slices + len(survey.sources)) as advance:
        lognormal = glass.grf.Lognormal()
        for index in range(slices):
            target = fields[:, index, index] * _taper(ell, band, 3 * band)
            gaussian = np.maximum(glass.grf.compute(target, lognormal)[:band], 0) * band_limit
            gaussian[0] = 0
            overdensity[index] = next(glass.generate([lognormal], [gaussian], nside, rng=generator))
            advance(1)

        pivot = fields[min(300, nside)]
        shares = pivot[slices:, :slices] / np.diag(pivot)[:slices]
        rest = fields[:band, slices:, slices:] - shares @ fields[:band, :slices, :slices] @ shares.T
        values, vectors = np.linalg.eigh(rest)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        degree, order = healpy.Alm.getlm(band - 1)
        white = generator.standard_normal((len(shares), len(degree), 2)) @ [1, 1j] / np.sqrt(2)
        white[:, order == 0] = white[:, order == 0].real * np.sqrt(2)
        to_shear = (
            band_limit
            * np.sqrt(np.maximum((ell + 2) * (ell - 1), 0) / np.maximum(ell * (ell + 1), 1))[:band]
        )
        shear = np.empty((len(shares), 2, 12 * nside**2), np.float32)
        for index, share in enumerate(shares):
            modes = healpy.map2alm(share.astype(np.float32) @ overdensity, band - 1, iter=0)
            modes += np.einsum("ms,sm->m", roots[degree, index], white)
            modes *= to_shear[degree]
            q, u = healpy.alm2map_spin([modes, np.zeros_like(modes)], nside, 2, band - 1)
            # HEALPix measures angles from south towards east, TreeCorr from west towards north.
            shear[index] = -q, u
            advance(1)
    return Sky(survey, nside, overdensity, shear)

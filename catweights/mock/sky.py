"""What an observer sees of the matter: lens densities, their magnification, and the shear."""

from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array, bin_index, midpoints, ratio, subdivide
from catweights.base.errors import import_extra
from catweights.base.messages import progress
from catweights.mock.field import Field
from catweights.mock.matter import Shell, matter_shells, taper
from catweights.mock.settings import LENS_SHELL
from catweights.theory.cosmology import HUBBLE_DISTANCE, Background, universe
from catweights.theory.description import Survey
from catweights.theory.distributions import Distribution

MOST_MAGNIFICATION = 2.0
"""So many times more lenses are drawn than kept, so that magnification only changes which."""

_ALIGNMENT_NORMALISATION = 0.0134


@dataclass(frozen=True)
class Sky:
    """HEALPix maps in ring order.

    Attributes:
        edges: of the shells that hold lenses, in true redshift.
        overdensity, convergence: of the lenses in each of them, (shells, pixels). The
            overdensity is in redshift space.
        shear: of each source bin with its alignments, in TreeCorr's convention, (bins, 2, pixels).
        aligned: the convergence whose shear each bin would gain if A rose by 1, (bins, pixels).
    """

    survey: Survey
    nside: int
    edges: Array
    overdensity: Array
    convergence: Array
    shear: Array
    aligned: Array

    def view(self, field: Field) -> "Sky":
        """Return itself, since the maps hold every field."""
        return self

    def candidates(self, field: Field, generator: np.random.Generator) -> Array:
        """Return more lenses than are kept: ra, dec, z, the chance to keep each, and two lots."""
        healpy = import_extra("healpy", "mock", "Making a mock")
        healpix = import_extra("healpix", "mock", "Making a mock")
        nside, lenses = self.nside, self.survey.lenses
        centre = healpy.ang2vec(field.ra, field.dec, lonlat=True)
        pixels = healpy.query_disc(nside, centre, min(np.sqrt(field.area), np.pi), inclusive=True)
        per_pixel = MOST_MAGNIFICATION * lenses.total * healpy.nside2pixarea(nside)
        shares = lenses.rebinned(self.edges).scaled_to(1).counts
        parts = []
        for share, below, delta, kappa in zip(
            shares, np.cumsum(shares) - shares, self.overdensity, self.convergence, strict=True
        ):
            hosts = np.repeat(
                pixels, generator.poisson(per_pixel * share * np.maximum(1 + delta[pixels], 0))
            )
            ra, dec = healpix.randang(nside, hosts, lonlat=True, rng=generator)
            z = lens_redshifts(self.survey, below + share * generator.random(len(ra)))
            chance = magnified(self.survey, z, kappa[hosts]) / MOST_MAGNIFICATION
            parts.append([ra % 360, dec, z, chance])
        rows = generator.permutation(np.hstack(parts), axis=1)
        return np.vstack([rows, generator.random((2, rows.shape[1]))])

    def shear_at(self, source: int, ra: Array, dec: Array) -> Array:
        """Return a source bin's shear: (2, positions)."""
        healpy = import_extra("healpy", "mock", "Making a mock")
        return np.asarray(self.shear[source][:, healpy.ang2pix(self.nside, ra, dec, lonlat=True)])


def lens_redshifts(survey: Survey, quantiles: Array) -> Array:
    """Return the true redshifts at some quantiles of the lenses' n(z)."""
    nz = survey.lenses
    return np.interp(quantiles * nz.total, np.cumsum([0, *nz.counts]), nz.edges)


def magnified(survey: Survey, z: Array, kappa: Array) -> Array:
    """Return 1 + 2 (α - 1) κ, the factor on the counts. α is that of the slice nearest to z."""
    alpha = survey.of_slices("magnification")[np.searchsorted(survey.z_edges[1:-1], z)]
    return np.asarray(1 + 2 * (alpha - 1) * kappa)


class _Geometry:
    """What GLASS asks of a cosmology."""

    hubble_distance = HUBBLE_DISTANCE

    def __init__(self, survey: Survey) -> None:
        self.Omega_m0, self._universe = survey.cosmology.omega_m, universe(survey.cosmology)

    def transverse_comoving_distance(self, z: Array, behind: Array | None = None) -> Array:
        distance = self._universe.distance(np.asarray(z))
        return distance if behind is None else self._universe.distance(behind) - distance

    def H_over_H0(self, z: Array) -> Array:
        return HUBBLE_DISTANCE / self._universe.distance_slope(z)


def simulate_sky(survey: Survey, nside: int, generator: np.random.Generator) -> Sky:
    """Integrate the lensing along the line of sight through shells of matter."""
    glass = import_extra("glass", "mock", "Making a mock")
    cosmos, lensing = universe(survey.cosmology), glass.MultiPlaneConvergence(_Geometry(survey))
    # Scattered redshifts resolve structure within a slice, and reach beyond the outer ones.
    edges = subdivide(survey.lenses.edges[[0, -1]], LENS_SHELL / (2 if survey.photo_z else 1))
    overdensity, convergence = np.empty((2, len(edges) - 1, 12 * nside**2), np.float32)
    lensed, aligned = np.zeros((2, len(survey.sources), 12 * nside**2))
    before, z_before = np.zeros(12 * nside**2), 1e-3
    with progress("Simulating the sky", len(edges) + 6) as advance:
        for shell in matter_shells(survey, edges, nside, generator):
            lensing.add_plane(shell.overdensity, shell.z, shell.width)
            if shell.distortion is not None:
                index, z = int(bin_index(edges, np.array(shell.z))), np.array([shell.z])
                bias = survey.bias.at(z, cosmos)
                overdensity[index] = bias * shell.overdensity + shell.distortion
                convergence[index] = lensing.kappa
            for index, source in enumerate(survey.sources):
                near, far = _shares_between(source.nz, z_before, shell, cosmos)
                lensed[index] += near * before + far * lensing.kappa
                within = source.nz.rebinned(np.array([shell.low, shell.high])).total
                aligned[index] += alignment(survey, shell.z) * within * shell.overdensity
            before, z_before = lensing.kappa.copy(), shell.z
            advance(1)
    shear = [shear_of(kappa, nside) for kappa in lensed + survey.model.ia_amplitude * aligned]
    return Sky(survey, nside, edges, overdensity, convergence, np.array(shear), aligned)


def _shares_between(
    nz: Distribution, z_before: float, shell: Shell, cosmos: Background
) -> tuple[float, float]:
    """Share the sources between two planes among them. Between planes, κ is linear in 1 / χ."""
    z = midpoints(nz.fine.edges)
    near, far, own = (1 / cosmos.distance(np.asarray(each)) for each in (z_before, shell.z, z))
    is_last = shell.high >= nz.edges[-1] - 1e-9
    counts = nz.fine.counts * (z >= z_before) * ((z < shell.z) | is_last)
    onward = float(counts @ ((near - own) / (near - far)))
    return counts.sum() - onward, onward


def alignment(survey: Survey, z: float) -> float:
    """Return the convergence that acts as the tidal field of a unit overdensity does, for A = 1."""
    strength = _ALIGNMENT_NORMALISATION * survey.cosmology.omega_m
    return float(-strength / universe(survey.cosmology).growth(z))


def shear_of(convergence: Array, nside: int) -> Array:
    """Return the shear of a convergence map: (2, pixels)."""
    healpy, band = import_extra("healpy", "mock", "Making a mock"), 3 * nside
    ell = np.arange(float(band))
    spin = np.sqrt(ratio(np.maximum((ell + 2) * (ell - 1), 0), ell * (ell + 1)))
    modes = healpy.almxfl(
        healpy.map2alm(convergence, band - 1, iter=0), spin * taper(ell, band, 0.8)
    )
    q, u = healpy.alm2map_spin([modes, np.zeros_like(modes)], nside, 2, band - 1)
    # HEALPix's first axis runs north-south, and TreeCorr's east-west.
    return np.array([-q, u], np.float32)

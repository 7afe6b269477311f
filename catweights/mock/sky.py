"""Lognormal shells of matter on the whole sky, and what an observer sees of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import fht

from catweights.base.arrays import Array, bin_index, midpoints, ratio, subdivide
from catweights.base.messages import import_extra, progress
from catweights.mock.settings import LENS_SHELL, Field
from catweights.theory.cosmology import HUBBLE_DISTANCE, Background, universe
from catweights.theory.distributions import Distribution, from_volume_density
from catweights.theory.spectra import Projection
from catweights.theory.survey import Bias, Survey
from catweights.theory.tracers import Kernel
from catweights.weights.compression import transposed

_BUFFER = 0.1
_FAR_SHELLS = 4
# Above this multipole, the distortions add under 1% to a slice's spectrum.
_DISTORTION_BAND = 512
_SOLVER_ROUNDS = 25
_GRID = np.geomspace(1e-3, 1e8, 8192)


@dataclass(frozen=True)
class Shell:
    """The matter overdensity between two redshifts, as a HEALPix map in ring order.

    Attributes:
        z: its mean redshift, by volume.
        width: the depth in redshift of a uniform slab with the same variance.
        distortion: what linear velocities add to the overdensity of any galaxies in it, by moving
            them across its two faces. It is None if the shell has no lenses.
    """

    low: float
    high: float
    z: float
    width: float
    overdensity: Array
    distortion: Array | None


def taper(ell: Array, band: int, start: float) -> Array:
    """Fall smoothly from 1 at `start` × `band` to 0, since a sharp limit rings to large angles."""
    return np.asarray(np.cos(np.pi / 2 * np.clip((ell / band - start) / (1 - start), 0, 1)) ** 2)


def _resolved_share(band: int) -> Array:
    """Return the share of the power that the maps keep at each multipole.

    Of 30 shapes tried on the model's spectra, this one changed w(θ) and γ_t least: by under 2% in
    bins of Δ ln θ = 0.36 from `smallest_reliable_arcmin` upwards.
    """
    ell = np.arange(band)
    return np.asarray(np.exp(-((ell / (0.65 * band)) ** 3)) * taper(ell, band, 0.75) * (ell > 0))


def smallest_reliable_arcmin(nside: int) -> float:
    """Return the angle above which the maps' correlations follow the model."""
    return 13 * 512 / nside


def matter_shells(
    survey: Survey, lens_edges: Array, nside: int, generator: np.random.Generator
) -> Iterator[Shell]:
    """Yield shells from the observer to the last source.

    Those between `lens_edges` are lognormal, with a floor at which the galaxy density is zero.
    """
    cosmos = universe(survey.cosmology)
    near = np.r_[
        subdivide(np.array([0, lens_edges[0]]), _BUFFER)[:-1], lens_edges, lens_edges[-1] + _BUFFER
    ]
    far = np.geomspace(
        near[-1], max(source.nz.edges[-1] for source in survey.sources), _FAR_SHELLS + 1
    )
    for edges, projection in ((near, "exact"), (far, "limber")):
        volumes = from_volume_density(edges, np.ones(len(edges) - 1), cosmos)
        shell = bin_index(edges, midpoints(volumes.edges))
        total, moment, squares = (
            np.bincount(shell, volumes.counts * factor)
            for factor in (1, midpoints(volumes.edges), volumes.density)
        )
        z, widths = moment / total, total**2 / squares
        has_lenses = (z > lens_edges[0]) & (z < lens_edges[-1])
        floors = np.where(has_lenses, 1 / survey.bias.at(z, cosmos), 0)
        spectra = _shell_spectra(survey, edges, volumes, has_lenses, projection, nside)
        modes, distortions = _draw_modes(_gaussian_spectra(spectra, floors), len(z), generator)
        distorted = dict(zip(np.flatnonzero(has_lenses).tolist(), distortions, strict=True))
        for index, floor in enumerate(floors):
            overdensity = _as_map(modes[index], nside)
            if floor:
                overdensity = floor * np.expm1(overdensity - overdensity.var() / 2)
            distortion = _as_map(distorted[index], nside) if floor else None
            yield Shell(
                edges[index], edges[index + 1], z[index], widths[index], overdensity, distortion
            )


def _as_map(modes: Array, nside: int) -> Array:
    healpy = import_extra("healpy", "mock", "Making a mock")
    return np.asarray(healpy.alm2map(modes.astype(complex), nside, pol=False, inplace=True))


def _draw_modes(spectra: Array, shells: int, generator: np.random.Generator) -> list[Array]:
    """Return Gaussian a_ℓm with some spectra (ℓ, fields, fields), in HEALPix's order.

    The first array holds the shells. The second holds the other fields, up to `_DISTORTION_BAND`.
    """
    bands = len(spectra), min(len(spectra), _DISTORTION_BAND)
    modes = [
        np.zeros((count, band * (band + 1) // 2), np.complex64)
        for count, band in zip((shells, spectra.shape[1] - shells), bands, strict=True)
    ]
    for ell, root in enumerate(np.linalg.cholesky(spectra[1:]), 1):
        count, m = len(root) if ell < bands[1] else shells, np.arange(ell + 1)
        normal = generator.standard_normal((count, 2 * len(m)))
        drawn = (root[:count, :count] @ normal).view(complex) / np.sqrt(2)
        drawn[:, 0] = np.sqrt(2) * drawn[:, 0].real
        for rows, band, values in zip(modes, bands, np.split(drawn, [shells]), strict=True):
            if ell < band:
                rows[:, m * (2 * band - 1 - m) // 2 + ell] = values
    return modes


def _shell_spectra(
    survey: Survey,
    edges: Array,
    volumes: Distribution,
    has_lenses: Array,
    projection: str,
    nside: int,
) -> Array:
    """Return the spectra between fields: (3 nside, fields, fields).

    The fields are each shell's matter, and then Kaiser's term f μ² δ in each shell with lenses.
    """
    bias = Bias("constant", 0, (1.0,))
    unbiased = Survey(survey.cosmology, None, edges, volumes, None, bias, survey.sources)
    shells = Projection(unbiased.with_effects(projection=projection, rsd=bool(has_lenses.any())))
    kernels, count = shells.fields(shells.top_hats), len(has_lenses)
    fields = Kernel.of(density=kernels.density[:count])
    fields = fields.above(Kernel.of(velocity=kernels.velocity[:count][has_lenses]))
    a, b = np.triu_indices(len(fields.density))
    ell, coarse = np.arange(3.0 * nside), np.geomspace(0.5, 3 * nside, 400)
    spectra = np.empty((len(ell), len(fields.density), len(fields.density)))
    fields = shells.without_sources(fields)
    tabulated = shells.between(fields, fields, np.c_[a, b], shells.power(coarse))
    spectra[:, a, b] = spectra[:, b, a] = np.transpose(
        [np.interp(ell, coarse, spectrum) for spectrum in tabulated]
    )
    fading = taper(ell, _DISTORTION_BAND, 0.4)[:, None, None]
    spectra[:, count:] *= fading
    spectra[:, :, count:] *= fading
    # Galaxies fill their pixels evenly, which smooths both ends of a pair. Undo that beforehand.
    sharpening = np.exp(ell**2 * np.pi / (3 * nside**2) / 12)
    return np.asarray(spectra * (sharpening * (ell > 0))[:, None, None])


def _gaussian_spectra(spectra: Array, floors: Array) -> Array:
    """Return the spectra of the Gaussian fields whose transforms have these, where resolved.

    The first fields become lognormal if they have a floor. The others stay as they are.
    """
    window, scales = _resolved_share(len(spectra)), np.ones(spectra.shape[1])
    scales[: len(floors)] = np.where(floors, floors, 1)
    gaussian = spectra / np.outer(scales, scales) * window[:, None, None]
    for index in np.flatnonzero(floors):
        target = spectra[:, index, index] / floors[index] ** 2
        spectrum = gaussian[:, index, index] / 2
        # The exponential adds power of its own, also on large scales, which γ_t would feel.
        for _ in range(_SOLVER_ROUNDS):
            added = _added_by_exponential(spectrum)
            spectrum = spectrum + 0.3 * (window * np.maximum(target - added, 0) - spectrum)
        gaussian[:, index, index] = spectrum
    values, vectors = np.linalg.eigh(gaussian)
    values = np.maximum(values, 1e-6 * values.max(axis=1, keepdims=True))
    return np.asarray(vectors * values[:, None, :] @ transposed(vectors))


def _added_by_exponential(spectrum: Array) -> Array:
    """Return the spectrum of exp(ξ) - 1 - ξ, which lies on scales where the sky is flat."""
    wavenumber, step = np.arange(len(spectrum)) + 0.5, float(np.log(_GRID[1] / _GRID[0]))
    theta = 1 / _GRID[::-1]
    on_grid = np.interp(_GRID, wavenumber, spectrum, 0, 0)
    correlation = fht(_GRID * on_grid, step, 0) / (2 * np.pi * theta)
    variance = spectrum @ wavenumber / (2 * np.pi)
    correlation = np.where(theta > 0.01 / len(spectrum), correlation, variance)
    added = 2 * np.pi * fht(theta * (np.expm1(correlation) - correlation), step, 0) / _GRID
    return np.asarray(np.interp(wavenumber, _GRID, added))


MOST_MAGNIFICATION = 2.0
"""So many times more lenses are drawn than kept, so that magnification only changes which."""

_ALIGNMENT_NORMALISATION = 0.0134


@dataclass(frozen=True)
class SimulatedSky:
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

    def view(self, field: Field) -> "SimulatedSky":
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


def simulate_sky(survey: Survey, nside: int, generator: np.random.Generator) -> SimulatedSky:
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
    return SimulatedSky(survey, nside, edges, overdensity, convergence, np.array(shear), aligned)


def _shares_between(
    nz: Distribution, z_before: float, shell: Shell, cosmos: Background
) -> tuple[float, float]:
    """Share the sources between two planes among them. Between planes, κ is linear in 1 / χ."""
    z = midpoints(nz.fine.edges)
    near, far, of_sources = (
        1 / cosmos.distance(np.asarray(redshift)) for redshift in (z_before, shell.z, z)
    )
    is_last = shell.high >= nz.edges[-1] - 1e-9
    counts = nz.fine.counts * (z >= z_before) * ((z < shell.z) | is_last)
    onward = float(counts @ ((near - of_sources) / (near - far)))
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

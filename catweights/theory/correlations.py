"""From spectra to w(θ) and γ_t(θ) averaged over angular bins, on the flat sky."""

import numpy as np
from scipy.fft import fht
from scipy.interpolate import CubicSpline
from scipy.special import j0, j1, roots_legendre

from catweights.base.arrays import ARCMIN, Array
from catweights.theory.spectra import Projection
from catweights.theory.statistics import Statistics

_WAVENUMBERS = np.geomspace(1e-3, 1e8, 1024)
_LOG_STEP = float(np.log(_WAVENUMBERS[1] / _WAVENUMBERS[0]))
MULTIPOLES = _WAVENUMBERS - 0.5
"""Where spectra are sampled for the transform. A flat-sky wavenumber is ℓ + ½."""


class AngularBins:
    """Annuli in which pairs are counted, from edges in arcminutes."""

    def __init__(self, edges_arcmin: Array) -> None:
        self._edges = np.asarray(edges_arcmin) * ARCMIN
        self.areas: Array = np.pi * np.diff(self._edges**2)
        self._transforms = {order: self._transform(order) for order in (0, 2)}

    def correlate(self, spectra: Array, is_lensing: Array) -> Array:
        """Turn spectra (..., MULTIPOLES, statistics) into (..., statistics, bins)."""
        clustering, lensing = (
            np.swapaxes(spectra, -1, -2) @ self._transforms[order] for order in (0, 2)
        )
        return np.where(is_lensing[:, None], lensing, clustering)

    def covariance(self, projection: Projection, statistics: Statistics) -> Array:
        """Return the Gaussian covariance: (statistics, bins, statistics, bins)."""
        cells, samples = 300, 60
        edges = np.geomspace(0.5, 300 / self._edges[0], cells * samples + 1)
        wavenumber = np.sqrt(edges[1:] * edges[:-1]).reshape(cells, samples)
        measure = np.diff(edges**2).reshape(cells, samples) / (4 * np.pi)
        kernels = self._averaged_bessel(wavenumber)

        # The white part decays too slowly to integrate, and has a closed form.
        white = statistics.covariance_of(projection.noise(statistics.profiles))
        ell = np.exp(np.log(wavenumber).mean(axis=1)) - 0.5
        coloured = statistics.covariance(projection, ell) - white
        total: Array = np.einsum("pq,ab->paqb", white, np.diag(1 / self.areas))
        probes = (~statistics.is_lensing, statistics.is_lensing)
        for rows, left in zip(probes, kernels, strict=True):
            for columns, right in zip(probes, kernels, strict=True):
                overlap = np.einsum("cs,csa,csb->cab", measure, left, right)
                block = coloured * np.outer(rows, columns)
                total += np.einsum("cpq,cab->paqb", block, overlap, optimize=True)
        return total / projection.survey.area

    def _transform(self, order: int) -> Array:
        """Return the matrix of FFTLog followed by the average over each annulus."""
        theta = 1 / _WAVENUMBERS[::-1]
        transformed = fht(np.diag(_WAVENUMBERS), _LOG_STEP, mu=order) / (2 * np.pi * theta)
        near = (theta > self._edges[0] / 2) & (theta < self._edges[-1] * 2)
        spline = CubicSpline(np.log(theta[near]), transformed[:, near], axis=1)
        nodes, weights = roots_legendre(16)
        log_edges = np.log(self._edges)
        log_theta = log_edges[:-1, None] + np.outer(np.diff(log_edges), (nodes + 1) / 2)
        pairs = weights * np.exp(2 * log_theta)
        return np.asarray((spline(log_theta) * pairs).sum(axis=-1) / pairs.sum(axis=-1))

    def _averaged_bessel(self, wavenumber: Array) -> tuple[Array, Array]:
        """Return J0 and J2 averaged over each annulus: (..., bins)."""
        x = wavenumber[..., None] * self._edges
        span = np.diff(x**2) / 2
        return np.diff(x * j1(x)) / span, np.diff(-x * j1(x) - 2 * j0(x)) / span


def footprint_mean(spectra: Array, area: float) -> Array:
    """Return w(θ) averaged over all pairs in a disc of `area` steradians: (..., statistics).

    Estimating the mean density from the data lowers the measured w(θ) by this much: the integral
    constraint. The spectra are (..., MULTIPOLES, statistics).
    """
    x = _WAVENUMBERS * np.sqrt(area / np.pi)
    window = (2 * j1(x) / x) ** 2 * _WAVENUMBERS**2 * _LOG_STEP / (2 * np.pi)
    return np.asarray(window @ spectra)

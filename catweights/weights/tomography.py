"""The tomographic data vector of a survey, and its weights, multipole by multipole."""

from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array
from catweights.theory.derivatives import Response
from catweights.theory.statistics import Statistics, slice_statistics
from catweights.weights.compression import fisher_matrix, optimal_weights


@dataclass(frozen=True)
class Spectra:
    """A data vector of n spectra at several multipoles, for p parameters.

    Attributes:
        ell: (ℓ,).
        mean: (ℓ, n).
        covariance: for a single mode, (ℓ, n, n).
        derivatives: ∂μ/∂θ, (ℓ, n, p).
        is_lensing: which entries are C_gκ rather than C_gg, (n,).
    """

    parameters: tuple[str, ...]
    ell: Array
    mean: Array
    covariance: Array
    derivatives: Array
    is_lensing: Array

    def weights(self, probes: str = "joint", route: str = "matrix") -> Array:
        """Return the optimal weights at each multipole: (ℓ, n, p).

        With probes "separate", each probe's weights ignore its covariance with the other.
        """
        weights = np.zeros_like(self.derivatives)
        for probe in ["joint"] if probes == "joint" else ["gg", "gk"]:
            part = self.of_probe(probe)
            weights[:, self.entries(probe)] = optimal_weights(
                part.derivatives, part.covariance, route, self.parameters
            )
        return weights

    def entries(self, probe: str) -> Array:
        """Return the positions in the data vector of "gg", "gk" or, for "joint", both."""
        return np.flatnonzero((self.is_lensing == (probe == "gk")) | (probe == "joint"))

    def of_probe(self, probe: str) -> "Spectra":
        """Return the part of the data vector that belongs to "gg", "gk" or "joint"."""
        keep = self.entries(probe)
        return Spectra(
            self.parameters,
            self.ell,
            self.mean[:, keep],
            self.covariance[:, keep[:, None], keep],
            self.derivatives[:, keep],
            self.is_lensing[keep],
        )

    def fisher(self, modes: Array, weights: Array | None = None) -> Array:
        """Return the Fisher matrix (p, p) summed over multipoles, after any compression."""
        return np.tensordot(modes, fisher_matrix(self.derivatives, self.covariance, weights), 1)


def spectra_of(response: Response, ell: Array, statistics: Statistics | None = None) -> Spectra:
    """Evaluate some statistics, by default the tomographic vector, at these multipoles."""
    statistics = statistics or slice_statistics(response.fiducial)
    return Spectra(
        response.parameters,
        ell,
        statistics.mean(response.fiducial, ell),
        statistics.covariance(response.fiducial, ell),
        response.derivatives(statistics, ell),
        statistics.is_lensing,
    )


def by_statistic(weights: Array, slices: int) -> Array:
    """Split weights (n, p) so that clustering and each source bin stay separate numbers."""
    block = np.arange(len(weights)) // slices
    return np.hstack([weights * (block == index)[:, None] for index in np.unique(block)])

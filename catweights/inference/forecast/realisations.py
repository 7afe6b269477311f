"""Gaussian realisations of spectra, and fits to them with or without compression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array
from catweights.inference.forecast.template_fit import Solution, TemplateFit, TemplateModel
from catweights.weights.compression import cholesky, transposed


def draw_realisations(
    mean: Array, covariance: Array, count: int, generator: np.random.Generator
) -> Array:
    """Return x = L v + μ for independent bands (ℓ, n) and (ℓ, n, n): (count, ℓ, n).

    These are eqs. 31 and 32 of Ruggeri & Blake.
    """
    noise = cholesky(covariance) @ generator.standard_normal((*mean.shape, count))
    return np.asarray(mean + np.moveaxis(noise, -1, 0))


@dataclass(frozen=True)
class Bands:
    """Spectra in independent bands.

    Attributes:
        data: realisations, (r, ℓ, n).
        covariance: (ℓ, n, n).
    """

    model: TemplateModel
    data: Array
    covariance: Array

    def compressed(self, weights: Array) -> "Bands":
        """Return the bands after compression by weights (ℓ, n, m), or (n, m) for all alike."""
        weights = np.broadcast_to(weights, (len(self.covariance), *weights.shape[-2:]))

        def compress(values: Array) -> Array:
            return np.asarray(np.einsum("...ln,lnm->...lm", values, weights, optimize=True))

        covariance = transposed(weights) @ self.covariance @ weights
        return Bands(self.model.mapped(compress), compress(self.data), covariance)

    def entries(self, keep: Array) -> "Bands":
        """Return some entries of the data vector alone."""
        return self.compressed(np.eye(self.data.shape[-1])[:, keep])

    def fit(self, start: Array, free: Sequence[int]) -> Solution:
        """Minimise χ² for each realisation."""
        white = self.compressed(transposed(np.linalg.inv(cholesky(self.covariance))))
        return TemplateFit(white.model, white.data).minimise(start, free)

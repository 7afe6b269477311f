"""Gaussian realisations of spectra, and fits to them with or without compression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from catweights.base.arrays import Array, ratio
from catweights.inference.forecast.template_fit import Solution, TemplateFit, TemplateModel
from catweights.weights.compression import cholesky, transposed, whitening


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
        kept: the entries above the scale cuts, (ℓ, n).
        templates: of any point masses, which every fit marginalises over, (q, ℓ, n).
    """

    model: TemplateModel
    data: Array
    covariance: Array
    kept: Array
    templates: Array

    def compressed(self, weights: Array) -> "Bands":
        """Return the bands after compression by weights (ℓ, n, m), or (n, m) for all alike."""
        weights = weights * self.kept[..., None]

        def compress(values: Array) -> Array:
            return np.asarray(np.einsum("...ln,lnm->...lm", values, weights, optimize=True))

        covariance = transposed(weights) @ self.covariance @ weights
        return Bands(
            self.model.mapped(compress),
            compress(self.data),
            covariance,
            np.asarray(weights.any(axis=1)),
            compress(self.templates),
        )

    def entries(self, keep: Array) -> "Bands":
        """Return some entries of the data vector alone."""
        return self.compressed(np.eye(self.data.shape[-1])[:, keep])

    def fit(self, start: Array, free: Sequence[int]) -> Solution:
        """Minimise χ² for each realisation."""
        kept = self.kept[..., None]
        white = self.compressed(whitening(self.covariance * (kept & transposed(kept))))
        templates = white.templates.reshape(-1, white.data[0].size)
        span = orth(ratio(templates.T, np.linalg.norm(templates, axis=1)))

        def blind(values: Array) -> Array:
            flat = values.reshape(*values.shape[:-2], -1)
            return np.asarray(flat - flat @ span @ span.T)

        return TemplateFit(white.model.mapped(blind), blind(white.data)).minimise(start, free)

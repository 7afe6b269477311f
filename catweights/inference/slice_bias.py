"""The lenses' b(z) as the slices' own clustering gives it, at the fiducial σ8."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import Legendre
from scipy.linalg import block_diag
from scipy.optimize import least_squares, nnls
from scipy.special import chdtrc, ndtr

from catweights.base.arrays import Array, ratio, subdivide
from catweights.inference.vectors import Analyses
from catweights.measure.estimators.jackknife import errors
from catweights.theory.bias import Bias
from catweights.theory.observables import Observables
from catweights.theory.redshifts import CELL
from catweights.theory.spectra import Projection
from catweights.weights.selection import above_cuts

Curve = Callable[[Array], Array]
"""The logarithm of a factor on the bias, against true redshift."""

# A cubic through four or five slices would swing beyond the outer ones.
_HIGHEST_ORDER = 2
# Each further power of z must lower χ² by this much, which is 2σ.
_PRICE_OF_A_TERM = 4.0
# In errors. Less clustering than this, in all the slices together, gives no bias.
_DETECTION = 3.0
# Of the slices' common signal. One with less would drag a curve in ln b down without limit.
_LEAST_SIGNAL = 0.05
# The prior on each coefficient of ln b only keeps a curve through noise finite.
_PRIOR_WIDTH = 2.0
_STEP = 0.01


def with_factor(projection: Projection, curve: Curve) -> Projection:
    """Return the model with its bias multiplied by exp(curve), as a table."""
    survey = projection.survey
    z = subdivide(projection.nodes.edges[[0, -1]], CELL)
    values = survey.bias.at(z, projection.universe) * np.exp(curve(z))
    bias = Bias.tabulated(tuple(zip(z.tolist(), values.tolist(), strict=True)), survey.bias.pivot)
    own = {f"bias_bin{n}": each for n, each in enumerate(np.exp(curve(survey.slice_redshifts)), 1)}
    by_bin = {name: value * own.get(name, 1) for name, value in survey.by_bin.items()}
    return projection.varied(replace(survey, bias=bias, by_bin=by_bin), projection.universe)


@dataclass(frozen=True)
class Smooth:
    """A curve through the slices, which is flat beyond them.

    Attributes:
        common: the best factor that is the same at every redshift.
        p_value: the chance of so large a change with redshift, if the true factor had none.
    """

    polynomial: Legendre
    common: float
    p_value: float

    def __call__(self, z: Array) -> Array:
        return np.asarray(self.polynomial(np.clip(z, *self.polynomial.domain)))


@dataclass(frozen=True)
class SliceSignals:
    """One number for the clustering of each slice that has a bin within [scales].

    Attributes:
        slices, z: their indices, and the mean true redshift of their signal.
        ends: the redshifts that each spans, (slices, 2).
        values, shown: the numbers, without and with any hidden shift of blinding.
        model: what they should be, as a quadratic in a factor on the bias, (3, slices).
    """

    slices: Array
    z: Array
    ends: Array
    values: Array
    shown: Array
    covariance: Array
    model: Array

    @classmethod
    def of(cls, analyses: Analyses, within_cuts: bool = True) -> Self | None:
        """Return those of a measurement, or None if it has no clustering to use."""
        projection, survey, vector = analyses.projection, analyses.survey, analyses.uncompressed()
        count = survey.slices
        own = Observables(projection.top_hats, vector.observables.pairs[:count], np.eye(count))
        keep = vector.has_pairs[:count] & (
            above_cuts(projection, own, analyses.angles) | (not within_cuts)
        )
        if not len(slices := np.flatnonzero(keep.any(axis=1))):
            return None
        shown = vector.samples[:, :count][:, keep]
        samples = shown - analyses.hidden_shift(own)[keep]

        def model(curve: Curve) -> Array:
            return analyses.prediction(own, with_factor(projection, curve))[keep]

        factors = np.array([0.5, 1, 1.5])
        scaled = [model(Legendre([np.log(each)])) for each in factors]
        quadratic = np.polyfit(factors, scaled, 2)
        slope = 2 * quadratic[0] + quadratic[1]
        tilt = (model(Legendre([0, _STEP])) - model(Legendre([0, -_STEP]))) / (2 * _STEP)

        # The errors are those of the signal that is there, which the model's may be far from.
        weights = ratio(scaled[1], errors(samples) ** 2)
        rough = np.sqrt(np.clip(ratio(weights @ samples[0], weights @ scaled[1]), 0.01, 100))
        matrix = analyses.gaussian_covariance(own, {"bias": float(rough) * survey.value("bias")})
        matrix = matrix[np.ix_(keep.ravel(), keep.ravel())]
        parts = [np.nonzero(keep)[0] == index for index in slices]
        sums = block_diag(*(np.linalg.solve(matrix[np.ix_(at, at)], slope[at]) for at in parts))
        covariance = sums @ matrix @ sums.T
        # Real galaxies scatter more than a Gaussian field does, and the jackknife sees that.
        excess = np.maximum(errors(samples @ sums.T) / np.sqrt(np.diag(covariance)), 1)
        z, edges = (sums @ tilt) / (sums @ slope), survey.z_edges
        return cls(
            slices,
            z,
            np.c_[np.minimum(edges[slices], z), np.maximum(edges[slices + 1], z)],
            sums @ samples[0],
            sums @ shown[0],
            covariance * np.outer(excess, excess),
            quadratic @ sums.T,
        )

    def factors(self) -> tuple[Array, Array]:
        """Return each slice's own factor on the bias and its error, or NaN if it has no signal."""
        a, b, c = self.model
        with np.errstate(invalid="ignore"):
            slope = np.sqrt(b**2 + 4 * a * (self.values - c))
        slope[~(slope > np.maximum(b, 0))] = np.nan
        return (slope - b) / (2 * a), np.sqrt(np.diag(self.covariance)) / slope

    def smoothed(self, start: Array | float = 0.0) -> Smooth | None:
        """Return the lowest polynomial that the errors allow, or None if there is no signal.

        It is for a bias whose logarithm, at these slices, is `start` below the model's.
        """
        signal = np.polyval(self.model, np.exp(-start))
        weights = np.linalg.solve(self.covariance, signal)
        common = weights @ self.values / (weights @ signal)
        chance = min(ndtr(-common * np.sqrt(weights @ signal)), self._chance_of_noise())
        if common <= 0 or chance > ndtr(-_DETECTION):
            return None
        used = self.values > _LEAST_SIGNAL * common * signal
        white = np.linalg.inv(np.linalg.cholesky(self.covariance[np.ix_(used, used)]))
        domain = self.ends[used].min(), self.ends[used].max()

        def residuals(terms: Array) -> Array:
            expected = np.polyval(self.model, np.exp(Legendre(terms, domain)(self.z) - start))
            return np.append(white @ (self.values - expected)[used], terms[1:] / _PRIOR_WIDTH)

        orders = np.arange(min(_HIGHEST_ORDER + 1, used.sum()))
        fits = [least_squares(residuals, np.r_[np.log(common) / 2, np.zeros(n)]) for n in orders]
        gains = np.array([max(2 * (fits[0].cost - each.cost), 0) for each in fits])
        # Each order is one more chance for noise to look like a change.
        chance = min([1.0, *(orders[-1] * chdtrc(orders[1:], gains[1:]))])
        best = fits[np.argmax(gains - _PRICE_OF_A_TERM * orders)]
        return Smooth(Legendre(best.x, domain), float(np.exp(fits[0].x[0])), float(chance))

    def _chance_of_noise(self) -> float:
        """Return at most the chance that noise gives these signals, if each slice has its own bias.

        Near slices that lie in a void can hide the far ones' clustering from one common amplitude.
        """
        white = np.linalg.inv(np.linalg.cholesky(self.covariance))
        signals, _ = nnls(white, white @ self.values)
        return float(chdtrc(len(signals), np.sum((white @ signals) ** 2)))

    def blinding_factor(self) -> float:
        """Return what takes the open amplitude of b to that of the slices as they are shown."""
        weights = np.linalg.solve(self.covariance, self.model.sum(axis=0))
        return float(np.sqrt(max(weights @ self.shown / (weights @ self.values), 0.01)))

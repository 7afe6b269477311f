"""Warnings that any fit can earn."""

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.messages import log
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.result import Fit
from catweights.theory.spectra import Projection

_LINEAR_BIAS_SCALE = 4.0
_LARGEST_INTERPOLATION_ERROR = 0.2


def warn_of_small_scales(projection: Projection, smallest_arcmin: float | Array, keys: str) -> None:
    """Warn if the smallest angle, of all slices or of each, is too small for linear bias."""
    distances = projection.universe.distance(projection.survey.slice_redshifts)
    smallest = np.min(smallest_arcmin * ARCMIN * distances)
    if smallest < _LINEAR_BIAS_SCALE:
        log.warning(
            "The fit reaches down to %.2g Mpc/h. Linear bias is unreliable below about %g Mpc/h: "
            "cut scales with %s.",
            smallest,
            _LINEAR_BIAS_SCALE,
            keys,
        )


def warn_of_poor_fit(fit: Fit) -> None:
    """Warn if the model does not describe the data."""
    if fit.p_value < 0.005:
        log.warning("The model fits poorly (p = %.1g), so the errors are too small.", fit.p_value)


def warn_of_interpolation(model: Model, dataset: Dataset, fit: Fit) -> None:
    """Warn if the model at the best fit may be far from one that CAMB computes there."""
    for name, best, low, high in zip(
        model.parameters, fit.best, model.lows, model.highs, strict=True
    ):
        if not low <= best <= high:
            log.warning(
                "%s is outside %.2f-%.2f, the range in which the spectrum was computed. "
                "Run again with [cosmology] nearer the fit.",
                name,
                low,
                high,
            )
    if model.cosmological:
        error = model.interpolation_error(dataset, fit.best)
        log.info("At the best fit, the interpolated model is %.2gσ from CAMB's.", error)
        if error > _LARGEST_INTERPOLATION_ERROR:
            log.warning(
                "Interpolating the spectrum may move the fit by up to %.2gσ. Move [cosmology] "
                "towards the best fit, and run again.",
                error,
            )

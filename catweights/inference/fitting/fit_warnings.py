"""Warnings that any fit can earn."""

from collections.abc import Mapping
from dataclasses import replace

from catweights.base.messages import listed, log
from catweights.config.model import ScaleSettings
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.result import Fit
from catweights.measure.measurement import Measurement
from catweights.theory.description import known
from catweights.theory.projected.projection import projection_of
from catweights.weights.selection import above_cuts

_ONE_LOOP_SCALE = 4.0
# Over w_p's largest separation. In mocks, the errors are 15% too small at 1.05, and 8% at 1.5.
_NARROWEST_PATCH = 1.25
_FEWEST_PATCHES = 20
_LARGEST_INTERPOLATION_ERROR = 0.2


def warn_of_small_scales(model: Model, dataset: Dataset) -> None:
    """Warn if one-loop bias is fitted where it fails, since no omitted effect then shows that."""
    if not model.survey.model.has_loops:
        return
    cuts = ScaleSettings(clustering=_ONE_LOOP_SCALE, lensing=_ONE_LOOP_SCALE)
    projection = projection_of(replace(model.survey, scales=cuts))
    is_large = above_cuts(projection, dataset.observables, model.bins)
    if not is_large.ravel()[dataset.points].all():
        log.warning(
            "The fit reaches below %g Mpc/h, where one-loop bias fails. Set [scales] clustering "
            "and lensing to that or more.",
            _ONE_LOOP_SCALE,
        )


def warn_of_narrow_patches(measurement: Measurement, largest: float, prefix: str) -> None:
    """Warn if a jackknife of w_p up to `largest` Mpc/h has patches that share their structures."""
    angle = (measurement.metadata.area / measurement.patches) ** 0.5
    width = angle * known(measurement.survey.geometry).distance
    most = int(measurement.patches * (width / (_NARROWEST_PATCH * largest)) ** 2)
    if most < measurement.patches:
        log.warning(
            "%sThe %d patches are %.0f Mpc/h wide, and w_p is fitted up to %.3g Mpc/h. Its "
            "jackknife errors can then be too small by a fifth or more. Quote the fit with "
            "--covariance analytic, %s.",
            prefix,
            measurement.patches,
            width,
            largest,
            f"or set [measure] patches to {most}"
            if most >= _FEWEST_PATCHES
            else "since this field has no room for enough patches that are wide enough",
        )


def warn_of_circular_bias(model: Model) -> None:
    """Warn if a bias that was measured at the fiducial σ8 is held fixed in any slice."""
    in_slices = {f"bias_bin{index + 1}" for index in range(model.survey.slices)}
    if "bias" not in model.parameters and not in_slices <= {*model.parameters}:
        log.warning(
            "This fit is circular: it holds fixed a bias that was measured from the same "
            "clustering, so it is drawn to the fiducial σ8. Fit clustering and lensing with the "
            "bias free, or give [lenses] bias a value from other data."
        )


def warn_of_poor_fits(fits: Mapping[str, Fit]) -> None:
    """Warn of each analysis whose data the model does not describe."""
    poor = [
        f"the {name.replace('_', ' ')} analysis (p = {fit.p_value:.1g})"
        for name, fit in fits.items()
        if fit.is_poor
    ]
    if poor:
        log.warning("The model fits poorly in %s, so those errors are too small.", listed(poor))


def warn_of_interpolation(model: Model, dataset: Dataset, fit: Fit) -> None:
    """Warn if the model at the best fit may be far from one that CAMB computes there."""
    ranges = zip(model.parameters, fit.best, model.lows, model.highs, strict=True)
    for name, best, low, high in ranges:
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

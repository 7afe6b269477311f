"""The findings that a fit itself can raise: signs that its model or its errors do not hold."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import listed, log
from catweights.config.values import Cuts
from catweights.health.findings import Finding
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import Fit
from catweights.theory.projected.fiducial import wide_angle_message
from catweights.theory.projected.projection import projection_of
from catweights.theory.projected.rings import Rings
from catweights.weights.selection import above_cuts

_ONE_LOOP_SCALE = 4.0
# In errors of a parameter.
_LARGEST_INTERPOLATION_SHIFT = 0.2
_B2_STARTS = (-3.0, 3.0)
_RIVAL_CHI2 = 4.0


def scale_findings(model: Model, dataset: Dataset) -> list[Finding]:
    """Return a finding for each end of the fitted scales at which the model fails."""
    survey, findings = model.survey, []
    if survey.model.has_loops:
        cuts = Cuts(clustering=_ONE_LOOP_SCALE, lensing=_ONE_LOOP_SCALE)
        projection = projection_of(replace(survey, scales=cuts))
        is_large = above_cuts(projection, dataset.observables, model.bins)
        if not is_large.ravel()[dataset.points].all():
            message = (
                f"The fit reaches below {_ONE_LOOP_SCALE:g} Mpc/h, where one-loop bias fails. Set "
                "[scales] clustering and lensing to that or more."
            )
            findings.append(Finding("small_scales", message))
    rows, points = np.divmod(dataset.points, len(model.bins.point_mass))
    if isinstance(model.bins, Rings):
        observables, highs = dataset.observables, model.bins.highs[points]
        # A published vector may have its own cut in each slice, and its slices in any order.
        slices = np.where(observables.sources[rows] < 0, -1, observables.pairs[rows, 0])
        for lens in np.unique(slices[slices >= 0]).tolist():
            if message := wide_angle_message(survey, float(highs[slices == lens].max()), lens):
                return [*findings, Finding("wide_angles", message)]
    return findings


def poor_fit_findings(whole: Fit, fits: Mapping[str, Fit]) -> list[Finding]:
    """Return a finding if the model does not describe the whole vector, or warn of other fits."""
    if whole.is_poor:
        message = (
            f"The model fits poorly (χ² = {whole.chi2:.0f} for {whole.dof} degrees of freedom, "
            f"p = {whole.p_value:.1g}), so its errors are too small. Raise the cuts in [scales], "
            "or free what [model] and [cosmology] hold fixed."
        )
        return [Finding("poor_fit", message)]
    poor = [
        f"the {name.replace('_', ' ')} analysis (p = {fit.p_value:.1g})"
        for name, fit in fits.items()
        if fit.is_poor
    ]
    if poor:
        log.warning("The model fits poorly in %s, so do not quote that.", listed(poor))
    return []


def _of_cosmology(model: Model) -> Array:
    """Return which parameters are the result, and not nuisances."""
    return np.isin(model.parameters, ["sigma8", *model.cosmological])


def interpolation_findings(posterior: Posterior, fit: Fit) -> list[Finding]:
    """Return a finding if the spectrum that CAMB computes at the best fit would move that fit."""
    model, dataset = posterior.model, posterior.dataset
    if not model.cosmological and np.all((model.lows <= fit.best) & (fit.best <= model.highs)):
        return []
    change = model.interpolation_error(dataset, fit.best)
    shifts = abs(model.linearised(dataset, fit.best).shift(change)) / fit.error
    if (shift := shifts[_of_cosmology(model)].max()) <= _LARGEST_INTERPOLATION_SHIFT:
        return []
    message = (
        f"The best fit is so far from the fiducial cosmology that interpolating the spectrum moves "
        f"it by {shift:.2g}σ. Move [cosmology] towards it, and run again."
    )
    return [Finding("interpolation", message)]


def rival_findings(posterior: Posterior, fit: Fit) -> list[Finding]:
    """Return a finding if χ² has a second minimum. The model is quadratic in b2, so it can."""
    model, least = posterior.model, posterior.chi2(fit.best)
    is_quadratic = np.array([name.startswith("b2") for name in model.parameters])
    for start in _B2_STARTS if is_quadratic.any() else ():
        other = posterior.peak(np.where(is_quadratic, start, fit.best), is_rough=True)
        gap, distances = posterior.chi2(other) - least, abs(other - fit.best) / fit.error
        if gap < _RIVAL_CHI2 and np.any(distances[_of_cosmology(model)] > 1):
            message = (
                f"The fit has a second solution in b2, with Δχ² = {gap:+.1f} and a cosmology that "
                f"differs by {distances[_of_cosmology(model)].max():.1f}σ, so its errors are too "
                "small. Narrow [priors] b2, or raise the cuts in [scales]."
            )
            return [Finding("two_solutions", message)]
    return []

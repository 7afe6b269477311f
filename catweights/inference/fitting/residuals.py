"""A run's data beside the model of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.config.model import SLOPE
from catweights.inference.fitting.model import Dataset
from catweights.inference.fitting.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.measure.estimators.jackknife import errors
from catweights.theory.point_mass import point_masses
from catweights.weights.linear import LinearProblem


@dataclass(frozen=True)
class Compared:
    """Data, their errors, the model, and which of them were fitted. All have one shape."""

    data: Array
    error: Array
    model: Array
    is_kept: Array

    @property
    def pulls(self) -> Array:
        """The data less the model, in errors."""
        return ratio(self.data - self.model, self.error)


def slices_of(run: RunFit, values: Mapping[str, float], is_analytic: bool) -> Compared:
    """Return every slice as (probes, slices, bins), with NaN for a bin that has no pairs.

    A point mass that the fit is blind to is added to the model, at its best value.
    """
    analyses, model = run.analyses, run.model
    vector, selection = run.points(Analyses.uncompressed)
    observables, keep = vector.observables, selection.keep
    data = vector.samples[0] - analyses.self_pair_offset(observables)
    error = errors(vector.samples)
    if is_analytic:
        error = np.sqrt(np.diag(analyses.gaussian_covariance(observables, values)))
    every = Dataset(observables, np.arange(data.size), None, data.ravel(), np.zeros(0))
    best = model.predict(every, model.theta(values)).reshape(data.shape)
    error = error.reshape(data.shape)
    if analyses.survey.model.point_mass:
        templates = point_masses(analyses.projection, observables, analyses.angles)
        whitened = ratio(templates[:, keep], error[keep]).T, ratio(data - best, error)[keep]
        best = best + np.tensordot(np.linalg.lstsq(*whitened)[0], templates, 1)
    shape = -1, analyses.survey.slices, data.shape[1]
    return Compared(*(each.reshape(shape) for each in (data, error, best, keep)))


def sigma8_by_slice(run: RunFit, values: Mapping[str, float]) -> Array | None:
    """Return the σ8 that each slice's own clustering and lensing give, and its error: (2, slices).

    It is to first order around a fit, which is enough: σ8 is linear in the lensing. A slice that
    cannot tell σ8 from its bias has NaN. There are none without σ8, or from one statistic.
    """
    model, survey = run.model, run.model.survey
    if "sigma8" not in model.parameters or len(run.statistics) < 2:
        return None
    whole, theta = run.whole(), model.theta(values)
    # The slopes are needed point by point, before any point mass is taken off.
    singly = replace(whole, weights=None)
    slopes = dict(zip(model.parameters, model.jacobian(singly, theta).T, strict=True))
    slices = whole.observables.pairs[whole.points // len(run.analyses.angles.lows), 0]
    is_own = slices == np.arange(survey.slices)[:, None]
    own = {f"sigma8_{index}": slopes["sigma8"] * each for index, each in enumerate(is_own)}
    others = {name: each for name, each in slopes.items() if name not in ("sigma8", SLOPE)}
    if "bias" in others and "bias" not in survey.priors:
        bias = others.pop("bias")
        others |= {f"bias_bin{index + 1}": bias * each for index, each in enumerate(is_own)}
    columns = np.array([*own.values(), *others.values()])
    problem = LinearProblem(
        (*own, *others),
        (columns if whole.weights is None else columns @ whole.weights)[:, None],
        whole.covariance[None],
        survey.precision_of([*own, *others]),
    )
    # The linear problem measures each parameter from the mean of its prior.
    moved = {
        name: values.get(name, 0) - survey.priors[name][0] for name in others.keys() & survey.priors
    }
    offsets = np.array([moved.get(name, 0) for name in problem.parameters])
    residuals = whole.data - model.predict(whole, theta) + offsets @ problem.slopes[:, 0]
    shifts = problem.shift(residuals[None])[: survey.slices]
    growth = survey.with_values(values).extra_growth(survey.slice_redshifts)
    error = np.array([problem.error(name) or np.nan for name in own])
    return np.asarray(growth * [values["sigma8"] + shifts + 0 * error, error])

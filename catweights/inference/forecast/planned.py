"""The forecast for the measurement that a config plans: its realisations and its omissions."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import ratio
from catweights.base.errors import InputError
from catweights.base.streams import stream
from catweights.config.model import AMPLITUDES, is_amplitude_of_bias
from catweights.inference.fitting.driver import RESULT, Fitter
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.forecast.realisations import TRIALS, Realisations, Trial
from catweights.inference.forecast.template_fit import TemplateModel, powers_by_sigma8
from catweights.inference.omissions import change_by, omitted_effects
from catweights.theory.bins import Bands
from catweights.theory.description import Survey
from catweights.theory.observables import Observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.slice_pairs import pair_faults
from catweights.theory.spectra import Power, Projection
from catweights.weights.fit_forecast import FitForecast
from catweights.weights.gains import columns_of, with_better_range
from catweights.weights.linear import LinearProblem
from catweights.weights.selection import each_point
from catweights.weights.table import WeightTable


def planned_fits(forecast: FitForecast, table: WeightTable, count: int, seed: int) -> list[Trial]:
    """Return fits to realisations of the numbers that the forecast errors are for."""
    projection, bins = forecast.projection, forecast.bins
    powers = powers_by_sigma8(projection, bins.power, bins.sigma8_response)
    truth, trials = np.array([projection.survey.value(name) for name in AMPLITUDES]), []
    ones = [(np.ones_like(projection.z), probe) for probe in forecast.probes]
    plain = with_better_range(forecast, ones, columns_of(table, projection))
    analyses = {"weighted": forecast.all_pairs, "uncompressed": forecast.tomographic, "wide": plain}
    measured = {probe.statistic.spectrum for probe in forecast.probes}
    for probes, names in TRIALS:
        wanted = {"gg", "gk"} if probes == "joint" else {probes}
        if not wanted <= measured:
            continue
        for analysis, numbers in analyses.items():
            if numbers is None:
                continue
            problem = forecast.as_fitted(numbers.of_rows(numbers.moments.rows(probes)))
            if len(names) == 1:
                problem = problem.fixing(
                    [each for each in problem.parameters if is_amplitude_of_bias(each)]
                )
            if problem.error("sigma8"):
                model = _templates(projection, numbers.moments.observables, powers)
                generator = stream(f"{analysis} bins", seed)
                drawn = Realisations.drawn(
                    model,
                    model.predict(truth),
                    _with_one_bias(problem, projection.survey),
                    count,
                    generator,
                )
                trials.append(drawn.trial(truth, names, probes, analysis))
    return trials


def _with_one_bias(problem: LinearProblem, survey: Survey) -> LinearProblem:
    """The templates' own bias stands for the slices' mean, and theirs for departures from it.

    Those enter linearly, so the mean is the best measured one: each slice counts by its precision.
    """
    own = [
        index
        for index, name in enumerate(problem.parameters)
        if is_amplitude_of_bias(name) and not problem.precision[index]
    ]
    if "bias" in problem.parameters or not own:
        return problem
    pulls = np.diag(problem.fisher)[own] * [survey.value(problem.parameters[n]) for n in own]
    best, slopes = own[pulls.argmax()], problem.slopes.copy()
    slopes[own] -= np.multiply.outer(ratio(pulls, pulls.max()), slopes[best])
    return replace(problem, slopes=slopes).fixing([problem.parameters[best]])


def _templates(
    projection: Projection, observables: Observables, powers: dict[float, Power]
) -> TemplateModel:
    """Return the model as terms in b², b and 1, which three values of the bias determine."""
    biases = projection.survey.value("bias") * np.array([0.5, 1, 1.5])
    varied = [
        projection.varied(projection.survey.with_value("bias", each), projection.universe)
        for each in biases
    ]
    values = [
        [observables.of(each, power) / sigma8**2 for each in varied]
        for sigma8, power in powers.items()
    ]
    templates = np.einsum("tb,sb...->st...", np.linalg.inv(np.vander(biases)), values)
    return TemplateModel(np.array(list(powers)), np.array([[0, 0], [0, -1], [-1, -1]]), templates)


def planned_omissions(forecast: FitForecast) -> dict[str, float]:
    """Return what `fit` would give as `omitted` for noiseless data, unless it would refuse them."""
    projection, bins = forecast.projection, forecast.bins
    if isinstance(bins, Bands):
        return _omissions_in_bands(forecast)
    moments = forecast.all_pairs.moments
    if not moments.keep.any():
        return {}
    model = Model(projection.survey, bins, forecast.free, bins.sigma8_response)
    observables, points = moments.observables, np.flatnonzero(moments.keep)
    selection = each_point(projection, observables, bins, moments.keep)
    covariance = selection.covariance(moments.whole.covariance[0][np.ix_(points, points)])
    whole = Dataset(observables, points, selection.weights, np.zeros(0), covariance)
    whole = replace(whole, data=model.predict(whole, model.fiducial))
    whole = whole.with_faults(pair_faults(projection, observables, bins, bins.power(projection)))
    try:
        names = model.survey.with_numbers(forecast.free, forecast.parameters)
        dataset = model.compressed(whole, names, model.fiducial)
        fitter = Fitter(model, {RESULT: lambda _: dataset}, lambda: whole, "analytic")
        fitter.fit(RESULT)
    except InputError:
        return {}
    return fitter.omitted()


def _omissions_in_bands(forecast: FitForecast) -> dict[str, float]:
    """No fit is made in bands of ℓ, so these are the first-order shifts of the slices."""
    numbers, survey = forecast.tomographic, forecast.projection.survey
    problem = forecast.as_fitted(numbers)
    # Setting a parameter, if only to its own value, counts it as modelled.
    survey = survey.with_values({name: survey.value(name) for name in survey.marginalised})
    omitted, values = {}, {"sigma8": survey.cosmology.sigma8}
    if error := problem.error("sigma8"):
        for key, effect in omitted_effects(projection_of(survey), forecast.free).items():
            change = change_by(effect, survey, numbers.moments.observables, forecast.bins)(values)
            omitted[key] = float(problem.shift(change)[0] / error)
    return omitted

"""A table's columns beside the tomographic limit and today's weights, with advice if they lose."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import listed
from catweights.config.model import ANY_BIAS
from catweights.config.values import WeightChoices
from catweights.theory.spectra import Projection
from catweights.weights.baselines import BASELINES, HAS_FKP, usual_fkp_p0, usual_weights
from catweights.weights.fit_forecast import Columns, FitForecast
from catweights.weights.local_design import weighted_sky
from catweights.weights.matching import drift_shift
from catweights.weights.provenance import Errors, ForecastFit
from catweights.weights.recipes import distinct_weights
from catweights.weights.table import WeightTable

OPENING = "With these columns, the forecast error on"
"""How the warning starts."""
_FEW_SLICES = 4
_ABOVE_A_BASELINE, _ABOVE_THE_LIMIT, _WORTH_NAMING = 1.01, 1.05, 1.005


def columns_of(table: WeightTable, projection: Projection) -> Columns:
    """Return the columns that a fit uses, as smooth or stepped as they are."""
    used = replace(table, weights=tuple(distinct_weights(table.weights, projection.survey.shares)))
    return list(zip(used.signed(projection.z), [each.probe for each in used.weights], strict=True))


def errors_with(forecast: FitForecast, table: WeightTable) -> list[float | None]:
    """Return the errors with a table's columns."""
    return forecast.errors(forecast.weighted(columns_of(table, forecast.projection)))


@dataclass(frozen=True)
class Gains:
    """The errors of a fit with each kind of weights, and a warning if the table's are poor."""

    errors: Errors
    fit: ForecastFit
    warnings: list[str]


def gains_of(
    forecast: FitForecast, table: WeightTable, settings: WeightChoices, shot_noise: Array
) -> Gains:
    """Compare a table with the baselines, for lenses with this shot noise in each slice."""
    projection = forecast.projection
    fkp_p0 = settings.fkp_p0 or usual_fkp_p0(projection)
    columns = {"weighted": columns_of(table, projection)} | usual_weights(
        projection, fkp_p0, shot_noise
    )
    forecasts = {"weighted": forecast} | {
        kind: forecast.on(weighted_sky(projection.survey.sky, table.local, fkp_p0 * np.c_[[*has]]))
        for kind, has in HAS_FKP.items()
    }
    numbers = {kind: forecasts[kind].weighted(each) for kind, each in columns.items()}
    numbers = {"tomographic": forecast.tomographic()} | numbers
    kinds = {kind: forecast.errors(each) for kind, each in numbers.items()}
    errors = {
        name: {kind: each[index] for kind, each in kinds.items()}
        for index, name in enumerate(forecast.parameters)
    }
    survey, statistics = projection.survey, {each.statistic for each in forecast.probes}
    # Only non-linear terms would tell σ8 from the bias, and `fit` gives their product.
    is_product = len(statistics) == 1 and survey.has_unknown_bias(forecast.free)
    fit = ForecastFit(
        forecast.free,
        forecast.bins.words,
        fkp_p0,
        forecast.left_out,
        {kind: each.count for kind, each in numbers.items() if each},
        {kind: drift_shift(forecast, each) for kind, each in columns.items()},
        ["sigma8"] if is_product else forecast.loose(numbers["weighted"]),
    )
    losses = [text for name in errors if (text := _loss(name, errors[name], forecast))]
    warnings = []
    used = zip(forecast.all_probes, projection.survey.is_paired, strict=False)
    if lost := {
        each.statistic.symbol
        for each, slices in used
        if slices.any() and each not in forecast.probes
    }:
        warnings.append(
            f"Too little of {listed(sorted(lost))} is left to fit in {forecast.bins.words}. "
            "Lower [scales], or reach larger separations in [measure]."
        )
    elif fit.loose and not is_product:
        warnings.append(
            f"{OPENING} {listed(fit.loose)} is too large for a fit to mean much, so no gain is "
            "given. Lower [scales], or narrow the fit with [priors]."
        )
    elif losses and not is_product:
        advice = _advice(forecast, table, settings, kinds["weighted"])
        warnings.append(f"{OPENING} {'; on '.join(losses)}. {advice}")
    return Gains(errors, fit, warnings)


def _loss(name: str, errors: dict[str, float | None], forecast: FitForecast) -> str:
    if not errors["tomographic"]:
        return ""
    if not (weighted := errors["weighted"]):
        return f"{name} is infinite"
    survey, limits = forecast.projection.survey, []
    # Matched columns may pay a little for their safety, which no baseline has.
    if not survey.has_free_evolution:
        limits = [(kind, f"with {words}", _ABOVE_A_BASELINE) for kind, words in BASELINES.items()]
    if survey.marginalised:
        limits.append(("tomographic", "with every slice kept apart", _ABOVE_THE_LIMIT))
    parts = [
        f"{weighted / other - 1:.0%} larger than {words}"
        for kind, words, limit in limits
        if (other := errors[kind]) and weighted > limit * other
    ]
    return f"{name} is {listed(parts)}" if parts else ""


def _advice(
    forecast: FitForecast,
    table: WeightTable,
    settings: WeightChoices,
    errors: Sequence[float | None],
) -> str:
    """Return the cause of a loss, and the keys to set."""
    causes = {}
    is_alone = len({each.statistic for each in forecast.probes}) == 1
    survey = forecast.projection.survey
    has_own = {*settings.parameters, *survey.marginalised, *survey.priors}
    if fixed := [name for name in forecast.free if name not in has_own]:
        names = [ANY_BIAS if name == "bias" else name for name in fixed]
        key = f"marginalise = {json.dumps([*settings.marginalise, *names])}"
        causes[key] = f"are made for a fixed {listed(fixed)}"
    if (settings.probes == "separate") != is_alone:
        key = f'probes = "{"separate" if is_alone else "joint"}"'
        causes[key] = (
            "are made for both probes where one is fitted"
            if is_alone
            else "ignore the noise that the probes share"
        )
    if settings.recipe == "literal":
        causes['recipe = "equivalent"'] = "count n(z) twice"
    if settings.ell != "auto":
        causes['ell = "auto"'] = f"are optimal only at ℓ = {table.ell:g}"
    if settings.lensing_columns == "one" and len(survey.sources) > 1:
        causes['lensing_columns = "each"'] = "give a lens one weight for all its source bins"
    stepped = errors_with(forecast, replace(table, interpolation="step"))
    if not causes and any(
        own and other and own > _WORTH_NAMING * other
        for own, other in zip(errors, stepped, strict=True)
    ):
        causes['interpolation = "step"'] = "are smooth, where the best weights are not"
    if not causes and survey.has_pi and len(table.z_edges) <= _FEW_SLICES:
        return "They cannot follow n̄(z) within a slice. Give [lenses] z_edges more slices."
    if causes:
        return f"They {listed(list(causes.values()))}. Set [weights] {listed(list(causes))}."
    return (
        "The best weights change with scale here, and a galaxy has only one. To lose nothing, take "
        "the uncompressed slices from `fit --covariance analytic`."
    )

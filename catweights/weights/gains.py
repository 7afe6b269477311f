"""A table's wide bin beside `fit`, tomography and today's weights, with advice if it loses."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.messages import listed
from catweights.config.model import ANY_BIAS, SLOPE
from catweights.config.values import Cuts, WeightChoices
from catweights.theory.bins import WIDEST_FLAT_ANGLE, AngularBins
from catweights.theory.cosmology import universe
from catweights.theory.observables import Columns
from catweights.theory.projected import projection_of
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey
from catweights.theory.tracers import observed_nodes
from catweights.weights.forecast import FitForecast, ForecastVector
from catweights.weights.matching import bias_response
from catweights.weights.provenance import Errors, Gain, PlannedFit
from catweights.weights.recipes import distinct_weights, weighted_sky
from catweights.weights.table import WeightTable

BASELINES = {
    "standard": "FKP weights on clustering",
    "standard_on_both": "FKP weights on both probes",
    "unweighted": "no weights",
}

# Whether each baseline has the FKP weight on the clustering, and on the lensing.
_HAS_FKP = {"standard": (1, 0), "standard_on_both": (1, 1), "unweighted": (0, 0)}
_OPENING = "With these columns, the forecast error on"
_FKP_WAVENUMBER = 0.15
_FEW_SLICES, _ANGULAR_BINS = 4, 10
_ABOVE_A_BASELINE, _WORTH_NAMING = 1.01, 1.01
# Over the tomographic error. A w(θ) of all pairs costs even the best columns up to a fifth.
_PROJECTED_LIMIT, _ANGULAR_LIMIT = 1.05, 1.25


@dataclass(frozen=True)
class Gains:
    """The errors of a fit with each kind of weights, and a warning if the table's are poor.

    Attributes:
        is_of_errors: whether that warning is that the errors are too large.
    """

    errors: Errors
    fit: PlannedFit
    warnings: list[str]
    is_of_errors: bool


def gains_of(
    forecast: FitForecast, table: WeightTable, settings: WeightChoices, shot_noise: Array
) -> Gains:
    """Compare a table with the baselines, for lenses with this shot noise in each slice."""
    projection, survey = forecast.projection, forecast.projection.survey
    fkp_p0, ours = settings.fkp_p0 or usual_fkp_p0(projection), columns_of(table, projection)
    baselines = {}
    for kind, columns in usual_weights(projection, fkp_p0, shot_noise).items():
        sky = weighted_sky(survey.sky, table.local, fkp_p0 * np.array(_HAS_FKP[kind])[:, None])
        baselines[kind] = with_better_range(forecast.on(sky), columns, ours)
    wide = forecast.wide(ours)
    vectors = {"tomographic": forecast.tomographic, "weighted": forecast.all_pairs}
    analyses = {**vectors, **baselines, "wide": wide}
    by_kind = {kind: forecast.errors(vector) for kind, vector in analyses.items()}
    errors = {
        name: {kind: values[index] for kind, values in by_kind.items()}
        for index, name in enumerate(forecast.parameters)
    }

    counts = {kind: vector.count for kind, vector in analyses.items() if vector}
    counts["weighted"] = len(survey.with_numbers(forecast.free, settings.parameters))
    drifts = {}
    for kind, vector in {"weighted": wide, **baselines}.items():
        response = bias_response(forecast, vector)
        drifts[kind] = response.drift_shift if response else None
    fit = PlannedFit(
        parameters=forecast.free,
        bins=forecast.bins.words,
        fkp_p0=fkp_p0,
        left_out=forecast.left_out,
        numbers=counts,
        bias_evolution=drifts,
        loose=forecast.loose,
        slope_pivot=survey.growth_pivot if SLOPE in forecast.free else None,
    )

    warning = _lost_statistics(forecast)
    if is_of_errors := not warning:
        losses = [loss for name in errors if (loss := _loss(name, errors[name], survey))]
        if fit.loose:
            warning = (
                f"{_OPENING} {listed(fit.loose)} is too large for a fit to mean much, so no gain "
                "is given. Lower [scales], or narrow the fit with [priors]."
            )
        elif losses:
            advice = _advice(forecast, table, settings, by_kind["wide"])
            warning = f"{_OPENING} {'; on '.join(losses)}. {advice}"
    return Gains(errors, fit, [warning] if warning else [], is_of_errors)


def has_poor_errors(gain: Gain, survey: Survey) -> bool:
    """Return whether a stored forecast is one that `gains_of` warns of, for its errors."""
    losses = (_loss(name, errors, survey) for name, errors in gain.fit_errors.items())
    # A table from before 0.5.0 has no wide bin in its forecast, and warned of other things.
    has_wide_bin = all("wide" in errors for errors in gain.fit_errors.values())
    return has_wide_bin and (bool(gain.fit and gain.fit.loose) or any(losses))


def usual_fkp_p0(projection: Projection) -> float:
    """Return the galaxy power in (Mpc/h)³ at k = 0.15 h/Mpc and the lenses' mean redshift."""
    z, bias = np.average([projection.z, projection.bias], axis=1, weights=projection.lenses)
    matter = universe(projection.survey.cosmology).power(np.array([_FKP_WAVENUMBER]), np.array([z]))
    return float(bias**2 * matter[0])


def lens_density(projection: Projection, shot_noise: Array) -> Array:
    """Return n̄ in h³/Mpc³ at each node, given the shot noise of each slice's lenses."""
    edges = projection.universe.distance(observed_nodes(projection.survey).edges)
    # Survey weights may have any scale, so the number of galaxies comes from the shot noise.
    per_weight = 1 / (shot_noise * np.bincount(projection.slice_of, projection.lenses))
    return np.asarray(projection.lenses * per_weight[projection.slice_of] / np.diff(edges**3 / 3))


def usual_weights(projection: Projection, fkp_p0: float, shot_noise: Array) -> dict[str, Columns]:
    """Return each of `BASELINES`, from FKP's 1 / (1 + n̄P₀) and each source bin's ⟨1 / Σ_c⟩.

    `shot_noise` is that of each slice's lenses, without the randoms'.
    """
    survey, nbar = projection.survey, lens_density(projection, shot_noise)
    fkp, lensing = 1 / (1 + nbar * fkp_p0), projection.usual_lensing_weights()
    weights = {
        "standard": [fkp, *lensing],
        "standard_on_both": [fkp, *(fkp * lensing)],
        "unweighted": [np.ones_like(fkp)] * len(survey.probes),
    }
    return {kind: list(zip(weights[kind], survey.probes, strict=True)) for kind in weights}


def columns_of(table: WeightTable, projection: Projection) -> Columns:
    """Return the columns that a fit uses, as smooth or stepped as they are."""
    used = distinct_weights(table.weights, projection.survey.shares)
    return replace(table, weights=tuple(used)).at_nodes(projection.z)


def errors_with(forecast: FitForecast, table: WeightTable) -> list[float | None]:
    """Return the errors of one wide bin with a table's columns."""
    return forecast.errors(forecast.wide(columns_of(table, forecast.projection)))


def angular_errors(
    survey: Survey, rings: AngularBins, parameters: Sequence[str]
) -> list[float | None]:
    """Return the errors that `fit` would give a survey of w_p and ΔΣ, from w(θ) and γ_t instead.

    They start at the same separations in each slice, and reach the largest at the mean distance.
    """
    cuts = Cuts(**{key: max(cut, rings.lows[0]) for key, cut in survey.scales})
    angular = replace(survey, geometry=None, scales=cuts).with_effects(projection="exact")
    low = cuts.lensing / projection_of(angular).slice_distances[-1] / ARCMIN
    high = min(rings.highs[-1] * rings.unit_angle / ARCMIN, WIDEST_FLAT_ANGLE)
    if high <= low:
        return [None] * len(parameters)
    edges = np.geomspace(low, high, _ANGULAR_BINS + 1)
    angles = AngularBins(edges[:-1], edges[1:], survey.area).in_square(survey.area)
    forecast = FitForecast(angular, angles, parameters, angular.probes)
    return forecast.errors(forecast.all_pairs)


def with_better_range(
    forecast: FitForecast, columns: Columns, ours: Columns
) -> ForecastVector | None:
    """Return a baseline's wide bin of all the lenses, or of those in ours if that is better."""
    is_used = np.cumsum(np.any([weight for weight, _ in ours], axis=0)) > 0
    options = [forecast.wide(columns)]
    if not is_used.all():
        options.append(forecast.wide([(weight * is_used, probe) for weight, probe in columns]))
    return min(options, key=lambda vector: forecast.errors(vector)[0] or np.inf)


def _lost_statistics(forecast: FitForecast) -> str:
    """Return a warning if the cuts leave nothing of a probe that is measured."""
    is_paired = forecast.projection.survey.is_paired
    lost = [p for p in forecast.all_probes if is_paired[p.index].any() and p not in forecast.probes]
    if not lost:
        return ""
    symbols = listed(sorted({probe.statistic.symbol for probe in lost}))
    return (
        f"Too little of {symbols} is left to fit in {forecast.bins.words}. "
        "Lower [scales], or reach larger separations in [measure]."
    )


def _loss(name: str, errors: dict[str, float | None], survey: Survey) -> str:
    """Return in words how much worse a parameter's error is than it should be, if at all."""
    if not errors["tomographic"]:
        return ""
    if not (weighted := errors["wide"]):
        return f"{name} from one wide bin is infinite"
    limits = []
    # Matched columns may pay a little for their safety, which no baseline has.
    if not survey.has_free_evolution:
        limits = [(kind, f"with {words}", _ABOVE_A_BASELINE) for kind, words in BASELINES.items()]
    if survey.marginalised:
        limit = _PROJECTED_LIMIT if survey.geometry else _ANGULAR_LIMIT
        limits.append(("tomographic", "the tomographic one", limit))
    parts = [
        f"{weighted / other - 1:.0%} larger than {words}"
        for kind, words, limit in limits
        if (other := errors[kind]) and weighted > limit * other
    ]
    return f"{name} from one wide bin is {listed(parts)}" if parts else ""


def _advice(
    forecast: FitForecast,
    table: WeightTable,
    settings: WeightChoices,
    errors: Sequence[float | None],
) -> str:
    """Return the cause of a loss, and the keys to set."""
    survey = forecast.projection.survey
    is_alone = len({probe.statistic for probe in forecast.probes}) == 1
    if SLOPE in forecast.free and survey.slices < _FEW_SLICES:
        return "They can follow a change with redshift only with more slices in [lenses] z_edges."
    # Each setting that would help, with what is wrong with the columns without it.
    causes = {}
    allowed_for = {*settings.parameters, *survey.marginalised, *survey.priors}
    if fixed := [name for name in forecast.free if name not in allowed_for]:
        names = [ANY_BIAS if name == "bias" else name for name in fixed]
        key = f"marginalise = {json.dumps([*settings.marginalise, *names])}"
        causes[key] = f"are made for a fixed {listed(fixed)}"
    if is_alone and settings.probes == "joint" and survey.has_clustering:
        causes['probes = "separate"'] = "are made for both probes where one is fitted"
    if not is_alone and settings.probes == "separate":
        causes['probes = "joint"'] = "ignore the noise that the probes share"
    if settings.recipe == "literal":
        causes['recipe = "equivalent"'] = "count n(z) twice"
    if settings.ell != "auto":
        causes['ell = "auto"'] = f"are optimal only at ℓ = {table.ell:g}"
    if settings.lensing_columns == "one" and len(survey.sources) > 1:
        causes['lensing_columns = "each"'] = "give a lens one weight for all its source bins"
    stepped = errors_with(forecast, replace(table, interpolation="step"))
    if not causes and any(
        smooth and step and smooth > _WORTH_NAMING * step
        for smooth, step in zip(errors, stepped, strict=True)
    ):
        causes['interpolation = "step"'] = "are smooth, where the best weights are not"
    if not causes and survey.has_pi and len(table.z_edges) <= _FEW_SLICES:
        return "They cannot follow n̄(z) within a slice. Give [lenses] z_edges more slices."
    if causes:
        return f"They {listed(list(causes.values()))}. Set [weights] {listed(list(causes))}."
    cause = "The best weights change with scale here, and a galaxy has only one."
    if not survey.geometry and survey.has_cuts:
        cause = (
            "A wide bin takes the cut of its nearest slice, so it needs large angles: raise the "
            "end of [measure] theta_arcmin."
        )
    return f"{cause} The result of `fit` has no such loss."

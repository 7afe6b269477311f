"""Columns whose clustering and lensing weigh every redshift alike, so that b(z) cannot move σ8.

A wide bin measures ⟨b²⟩σ8² with the clustering's kernel, and ⟨b⟩σ8² with the lensing's: section 5
of Ruggeri & Blake. The fitted σ8 responds to ln b at each redshift by the sum of the two, which
have opposite signs. So the clustering column is made whatever cancels the lensing's there.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyvander

from catweights.base.arrays import Array, midpoints, ratio
from catweights.weights.forecast import Columns, FitForecast, ForecastVector
from catweights.weights.table import CURVE_POINTS, Weight, WeightTable

DRIFT = 0.3
"""The change of ln b across the slices that shifts are quoted for."""

# Higher powers within a slice would follow the noise of a catalogue's n(z).
_DEGREE = 2
# The fit's own weights on the two probes change with the columns. Most designs settle at once.
_ROUNDS, _TRIAL_ROUNDS = 4, 2
_SETTLED = 0.01
# A negative part of the kernel below this share is dropped, to keep the column of one sign.
_NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Kernels:
    """The first-order response of a wide bin's σ8 to ln b at each node, in units of its error.

    Attributes:
        per_weight: for a pair weight of 1 at that node, (columns, nodes).
        weighted: with the columns' own weights.
    """

    per_weight: Array
    weighted: Array


def kernels_of(forecast: FitForecast, wide: ForecastVector | None) -> Kernels | None:
    """Return those of a wide bin, or None if it does not give σ8."""
    if wide is None:
        return None
    projection, probes = forecast.projection, forecast.projection.survey.probes
    problem = forecast.as_fitted(wide, "sigma8")
    if not problem.error("sigma8"):
        # A team may have lower cuts than the config's, and its columns should still be matched.
        problem = wide.moments.whole
    if not (error := problem.error("sigma8")):
        return None
    (estimator,) = wide.moments.as_points(problem.weights(["sigma8"])) * error
    per_weight, weighted = [], []
    for (weight, probe), own in zip(wide.columns, estimator, strict=True):
        total = projection.pair_totals(np.maximum([weight, -weight], 0), probe).sum()
        per_weight.append(ratio(forecast.bias_signals[probes.index(probe)] @ own, total))
        weighted.append(per_weight[-1] * probe.statistic.pair_weights(weight))
    return Kernels(np.array(per_weight), np.array(weighted))


def drift_shift(forecast: FitForecast, wide: ForecastVector | None) -> float | None:
    """Return how far a wide bin's σ8 is too high, in errors, if ln b rises by `DRIFT`."""
    if not (kernels := kernels_of(forecast, wide)):
        return None
    return _shift(forecast, kernels)


def _shift(forecast: FitForecast, kernels: Kernels) -> float:
    drift = forecast.projection.survey.drift_at(_true_z(forecast))
    return float(DRIFT * kernels.weighted.sum(axis=0) @ drift)


def _true_z(forecast: FitForecast) -> Array:
    return np.asarray(forecast.projection.scattering @ forecast.projection.nodes.z)


def matched_steps(forecast: FitForecast, columns: Columns) -> tuple[ForecastVector | None, float]:
    """Return the wide bin of σ8's stepped columns after a rough match, and the shift that is left.

    The match costs some designs nothing and others a quarter, so they are compared after it.
    """
    projection, wide, shift = forecast.projection, forecast.wide(columns), 0.0
    for left in range(_TRIAL_ROUNDS, -1, -1):
        kernels = kernels_of(forecast, wide)
        if not (wide and kernels) or (probe := wide.columns[0][1]).source is not None:
            break
        if abs(shift := _shift(forecast, kernels)) < _SETTLED or not left:
            break
        sides = kernels.weighted[1:].sum(axis=0), -kernels.per_weight[0]
        steps = probe.statistic.galaxy_weights(ratio(*(projection.top_hats @ e for e in sides)))
        wide = forecast.wide([(steps[projection.slice_of], probe), *wide.columns[1:]])
    return wide, shift


def matched(table: WeightTable, forecast: FitForecast) -> WeightTable:
    """Return the table with σ8's clustering column matched to its lensing columns."""
    for done in range(_ROUNDS):
        own = [
            each
            for each in table.weights
            if each.parameter == "sigma8" and each.probe in forecast.probes
        ]
        profiles = replace(table, weights=tuple(own)).signed(forecast.projection.z)
        columns = list(zip(profiles, [each.probe for each in own], strict=True))
        if (
            len(own) < 2
            or own[0].source is not None
            or not profiles[0].any()
            or not (kernels := kernels_of(forecast, forecast.wide(columns)))
        ):
            return table
        if done > 1 and abs(_shift(forecast, kernels)) < _SETTLED:
            break
        new = _cancelling(
            own[0],
            -kernels.per_weight[0],
            kernels.weighted[1:].sum(axis=0),
            forecast,
            table.interpolation,
        )
        if not new.values.any():
            return table
        table = replace(
            table, weights=tuple(new if each is own[0] else each for each in table.weights)
        )
    return table


def _cancelling(
    weight: Weight, clustering: Array, lensing: Array, forecast: FitForecast, interpolation: str
) -> Weight:
    """Return the weight whose square, times the clustering's kernel, is the lensing's."""
    projection, edges = forecast.projection, forecast.projection.survey.z_edges
    is_signed = -lensing[lensing < 0].sum() > _NEGLIGIBLE * abs(lensing).sum()

    def column(pair_weights: Array) -> Array:
        return weight.statistic.galaxy_weights(pair_weights if is_signed else pair_weights.clip(0))

    steps, curve = ratio(projection.top_hats @ lensing, projection.top_hats @ clustering), None
    if interpolation == "step":
        # Steps cannot follow the kernel within a slice. A tilt of them all cancels its moments.
        degree = min(_DEGREE, len(steps) - 1)
        at_nodes, at_slices = (
            polyvander(projection.survey.drift_at(z), degree)
            for z in (projection.z, midpoints(edges))
        )
        terms = (steps[:, None] * at_slices)[projection.slice_of] * clustering[:, None]
        steps = steps * (at_slices @ np.linalg.lstsq(at_nodes.T @ terms, at_nodes.T @ lensing)[0])
    else:
        places = (projection.z - edges[projection.slice_of]) / np.diff(edges)[projection.slice_of]
        curve = column(
            np.array(
                [
                    _in_slice(*(each[inside > 0] for each in (places, clustering, lensing)))
                    for inside in projection.top_hats
                ]
            )
        )
    unit = float(projection.survey.shares @ abs(column(steps))) or 1.0
    values = column(steps) / unit
    effective = weight.statistic.pair_weights(values * projection.slice_shares(weight.probe))
    return replace(
        weight,
        values=values,
        slopes=0 * values,
        slice_weights=weight.scale * effective,
        curve=None if curve is None else curve / unit,
    )


def _in_slice(places: Array, clustering: Array, lensing: Array) -> Array:
    """Return the polynomial that gives both kernels the same first moments, at `CURVE_POINTS`."""
    degree = min(_DEGREE, max(int(np.count_nonzero(clustering)) // 2 - 1, 0))
    terms = polyvander(places, degree)
    found = np.linalg.lstsq(terms.T * clustering @ terms, terms.T @ lensing, 1e-9)[0]
    return np.asarray(polyvander(CURVE_POINTS, degree) @ found)

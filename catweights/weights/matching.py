"""Columns whose clustering and lensing weigh every redshift alike, so that b(z) cannot move σ8.

A wide bin measures ⟨b²⟩σ8² with the clustering's kernel, and ⟨b⟩σ8² with the lensing's: section 5
of Ruggeri & Blake. The fitted σ8 responds to ln b at each redshift by the sum of the two, which
have opposite signs. So the clustering column is made whatever cancels the lensing's there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyvander

from catweights.base.arrays import Array, midpoints, ratio
from catweights.probes import CLUSTERING
from catweights.theory.observables import Columns
from catweights.theory.spectra import Projection
from catweights.weights.forecast import FitForecast, ForecastVector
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
class BiasResponse:
    """The first-order response of a wide bin's σ8 to ln b at each node, in units of its error.

    Attributes:
        per_weight: that of each column, for a pair weight of 1 at the node, (columns, nodes).
        weighted: the same with the columns' weights.
    """

    projection: Projection
    per_weight: Array
    weighted: Array

    def shift(self, curve: Callable[[Array], Array]) -> float:
        """Return how far σ8 is too high, in errors, if ln b is above the model by curve(z)."""
        true_z = self.projection.scattering @ self.projection.nodes.z
        return float(self.weighted.sum(axis=0) @ curve(true_z))

    @property
    def drift_shift(self) -> float:
        """That shift if ln b rises linearly by `DRIFT` across the slices."""
        return DRIFT * self.shift(self.projection.survey.drift_at)

    @property
    def kernels(self) -> tuple[Array, Array]:
        """K_gg and K_gκ, if the clustering is the first column. A match has w_gg K_gg = K_gκ."""
        return -self.per_weight[0], self.weighted[1:].sum(axis=0)


def bias_response(forecast: FitForecast, wide: ForecastVector | None) -> BiasResponse | None:
    """Return how a wide bin's σ8 responds to b(z), or None if it does not give σ8.

    With e the linear estimator of σ8 over its error, and S(z) the signal that a unit of ln b at z
    adds to a column's pairs, the response is e · S(z) over the column's total weight of pairs. It
    is positive for lensing, and negative for clustering.
    """
    if wide is None:
        return None
    problem = forecast.as_fitted(wide, "sigma8")
    if not problem.error("sigma8"):
        # A team may have lower cuts than the config's, and its columns should still be matched.
        problem = wide.moments.whole
    if not (error := problem.error("sigma8")):
        return None
    # The estimator takes a change of the data to that of σ8, in errors: (columns, points).
    (estimator,) = wide.moments.as_points(problem.weights(["sigma8"])) * error
    per_weight, weighted = [], []
    for (weight, probe), of_column in zip(wide.columns, estimator, strict=True):
        total = forecast.projection.pair_totals(np.maximum([weight, -weight], 0), probe).sum()
        per_weight.append(ratio(forecast.bias_signals[probe.index] @ of_column, total))
        weighted.append(per_weight[-1] * probe.statistic.pair_weights(weight))
    return BiasResponse(forecast.projection, np.array(per_weight), np.array(weighted))


def matched_steps(forecast: FitForecast, columns: Columns) -> tuple[ForecastVector | None, float]:
    """Return the wide bin of σ8's stepped columns after a rough match, and the shift that is left.

    The match costs some designs nothing and others a quarter, so they are compared after it.
    """
    projection, wide, shift = forecast.projection, forecast.wide(columns), 0.0
    for done in range(_TRIAL_ROUNDS + 1):
        if not (wide and (response := bias_response(forecast, wide))):
            break
        (_, probe), *lensing = wide.columns
        if probe.index != CLUSTERING:
            break
        shift = response.drift_shift
        if abs(shift) < _SETTLED or done == _TRIAL_ROUNDS:
            break
        steps = probe.statistic.galaxy_weights(_cancelling_steps(response))
        wide = forecast.wide([(steps[projection.slice_of], probe), *lensing])
    return wide, shift


def matched(table: WeightTable, forecast: FitForecast) -> WeightTable:
    """Return the table with σ8's clustering column matched to its lensing columns."""
    for done in range(_ROUNDS):
        fitted = [
            w for w in table.weights if w.parameter == "sigma8" and w.probe in forecast.probes
        ]
        if len(fitted) < 2 or fitted[0].probe.index != CLUSTERING:
            break
        columns = replace(table, weights=tuple(fitted)).at_nodes(forecast.projection.z)
        clustering, (profile, _) = fitted[0], columns[0]
        if not (profile.any() and (response := bias_response(forecast, forecast.wide(columns)))):
            break
        if done > 1 and abs(response.drift_shift) < _SETTLED:
            break
        new = _cancelling(clustering, response, table.interpolation)
        if not new.values.any():
            break
        # The column must reach wherever the lensing does, even if it had no weight there before.
        unused = set.intersection(*({*weight.unused_slices} for weight in fitted[1:]))
        new = replace(new, unused_slices=tuple(sorted(unused)))
        table = replace(table, weights=tuple(new if w is clustering else w for w in table.weights))
    return table


def _cancelling_steps(response: BiasResponse) -> Array:
    """Return the pair weight of each slice that makes the two kernels' sums over it equal."""
    (clustering, lensing), top_hats = response.kernels, response.projection.top_hats
    return ratio(top_hats @ lensing, top_hats @ clustering)


def _cancelling(weight: Weight, response: BiasResponse, interpolation: str) -> Weight:
    """Return the clustering weight whose square, times its kernel, is the lensing's kernel."""
    projection, (_, lensing) = response.projection, response.kernels
    is_signed = -lensing[lensing < 0].sum() > _NEGLIGIBLE * abs(lensing).sum()

    def column(pair_weights: Array) -> Array:
        return weight.statistic.galaxy_weights(pair_weights if is_signed else pair_weights.clip(0))

    is_stepped = interpolation == "step"
    steps = column(_tilted_steps(response) if is_stepped else _cancelling_steps(response))
    unit = float(projection.survey.shares @ abs(steps)) or 1.0
    values = steps / unit
    effective = weight.statistic.pair_weights(values * projection.slice_shares(weight.probe))
    return replace(
        weight,
        values=values,
        slopes=np.zeros_like(values),
        slice_weights=weight.scale * effective,
        curve=None if is_stepped else column(_cancelling_curve(response)) / unit,
    )


def _tilted_steps(response: BiasResponse) -> Array:
    """Return pair weights for the slices that cancel any parabola in ln b.

    Steps cannot follow the kernels within a slice. So they are multiplied by the polynomial in
    redshift that gives both kernels the same first moments over the whole range.
    """
    projection, (clustering, lensing) = response.projection, response.kernels
    survey, steps = projection.survey, _cancelling_steps(response)
    degree = min(_DEGREE, survey.slices - 1)
    at_nodes = polyvander(survey.drift_at(projection.z), degree)
    at_slices = polyvander(survey.drift_at(midpoints(survey.z_edges)), degree)
    terms = (steps[:, None] * at_slices)[projection.slice_of] * clustering[:, None]
    tilt = np.linalg.lstsq(at_nodes.T @ terms, at_nodes.T @ lensing)[0]
    return np.asarray(steps * (at_slices @ tilt))


def _cancelling_curve(response: BiasResponse) -> Array:
    """Return pair weights as a parabola in each slice: (slices, CURVE_POINTS).

    Each gives both kernels the same first moments within its slice.
    """
    projection, (clustering, lensing) = response.projection, response.kernels
    edges, curves = projection.survey.z_edges, []
    for index, width in enumerate(np.diff(edges)):
        inside = projection.slice_of == index
        # Each coefficient needs a cell of two nodes that holds lenses.
        degree = int(np.clip(np.count_nonzero(clustering[inside]) // 2 - 1, 0, _DEGREE))
        terms = polyvander((projection.z[inside] - edges[index]) / width, degree)
        moments = terms.T * clustering[inside] @ terms
        coefficients = np.linalg.lstsq(moments, terms.T @ lensing[inside], 1e-9)[0]
        curves.append(polyvander(CURVE_POINTS, degree) @ coefficients)
    return np.array(curves)

"""From weights on slices to weights on galaxies."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from catweights.base.arrays import Array, midpoints, ratio
from catweights.probes import Probe, Statistic
from catweights.theory.description import Survey
from catweights.theory.spectra import Projection
from catweights.weights.table import CURVE_POINTS, Weight, WeightTable, bridged

# A weight that the earlier ones reproduce this closely adds noise to a covariance, and little else.
_NEW_SHAPE_FRACTION = 0.05


def galaxy_weights(slice_weights: Array, shares: Array, recipe: str, statistic: Statistic) -> Array:
    """Return ±√|w_gg| or w_gκ for the galaxies of each slice, unscaled.

    A wide bin already counts each slice by its share of the galaxies. The recipe "equivalent"
    divides that out, "literal" leaves it in, and "unweighted" gives ones.
    """
    if recipe == "unweighted":
        return np.ones_like(shares)
    values = statistic.galaxy_weights(slice_weights)
    return np.asarray(ratio(values, shares) if recipe == "equivalent" else values)


def make_weight(
    projection: Projection, parameter: str, probe: Probe, slice_weights: Array, recipe: str
) -> Weight:
    """Return a table entry."""
    survey = projection.survey
    values = galaxy_weights(slice_weights, projection.slice_shares(probe), recipe, probe.statistic)
    source = None if probe.source is None else survey.sources[probe.source]
    column = f"{probe.statistic.column}_{parameter.upper()}"
    if source and source.survey:
        column += f"_{source.survey.upper()}"
    if source and sum(each.survey == source.survey for each in survey.sources) > 1:
        column += f"_S{source.number}"
    weight = Weight(
        parameter, probe.statistic, probe.source, column, slice_weights, values, values, 1
    )
    # A smooth column must not reach into the nearest slices if they have no weight.
    nearer = range(int(np.argmax(values != 0)) if survey.has_cuts else 0)
    unused = sorted({*nearer, *(source.unused_slices if source else ())})
    return _from_values(survey, weight, values, tuple(unused))


def distinct_weights(weights: Iterable[Weight], shares: Array) -> list[Weight]:
    """Return the weights that a fit uses: those that their probe's earlier ones do not span."""
    kept: list[Weight] = []
    root = np.sqrt(shares)
    for weight in weights:
        earlier = [each.values * root for each in kept if each.probe == weight.probe]
        shape = residual = weight.values * root
        if earlier:
            residual = shape - np.linalg.lstsq(np.transpose(earlier), shape)[0] @ earlier
        if np.linalg.norm(residual) > _NEW_SHAPE_FRACTION * np.linalg.norm(shape):
            kept.append(weight)
    return kept


def in_one_column(projection: Projection, weights: Sequence[Weight], recipe: str) -> list[Weight]:
    """Return one parameter's lensing weights, made to share the column of their mean shape."""
    survey, first = projection.survey, weights[0]
    values = [
        galaxy_weights(
            each.slice_weights, projection.slice_shares(each.probe), recipe, each.statistic
        )
        for each in weights
    ]
    users = survey.is_paired[1:].sum(axis=0)
    unused = tuple(sorted(set.intersection(*({*each.unused_slices} for each in weights))))
    common = _from_values(survey, first, ratio(np.sum(values, axis=0), users), unused)
    z = survey.z_edges[:-1, None] + np.outer(np.diff(survey.z_edges), CURVE_POINTS * (1 - 1e-9))
    (curve,) = WeightTable(survey.z_edges, (common,), "smooth", {}).signed(z)
    name = f"{first.statistic.column}_{first.parameter.upper()}"
    return [
        replace(
            each,
            values=common.values * used,
            slopes=common.slopes,
            scale=common.scale,
            curve=curve,
            shared_column=name,
        )
        for each, used in zip(weights, survey.is_paired[1:], strict=True)
    ]


def _from_values(survey: Survey, weight: Weight, values: Array, unused: tuple[int, ...]) -> Weight:
    """Return it with these values, scaled to a mean size of 1 and a mean that is not negative."""
    unit = float(np.copysign(survey.shares @ np.abs(values), survey.shares @ values)) or 1.0
    values, slopes = values / unit, np.zeros_like(values)
    if len(values) > 1:
        centres = midpoints(survey.z_edges)
        slopes = PchipInterpolator(centres, bridged(values, unused))(centres, 1)
    scale = float(weight.statistic.pair_weights(unit))
    return replace(weight, values=values, slopes=slopes, scale=scale, unused_slices=unused)

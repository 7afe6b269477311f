"""The numbers that are fitted: the points above the scale cuts, less what a point mass can move.

The forecast and every fit make them here, so that they cannot differ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from catweights.base.arrays import Array, ratio
from catweights.probes import Statistic
from catweights.theory.bins import Bins
from catweights.theory.correlations import Angles
from catweights.theory.description import Survey
from catweights.theory.observables import Observables
from catweights.theory.point_mass import point_masses
from catweights.theory.spectra import Projection

_ROUNDING = 1e-9


def above_cuts(projection: Projection, observables: Observables, bins: Bins) -> Array:
    """Return which points [scales] and [sources] slices keep: (observables, points).

    An observable that sums several slices takes the cut of the nearest.
    """
    survey, used = projection.survey, _slices_in(projection, observables)
    smallest = np.where(used[..., None], bins.separations(projection), np.inf).min(axis=1)
    cuts = np.where(observables.sources[:, None] < 0, *map(survey.cut_of, survey.statistics))
    return np.asarray((smallest >= cuts) & are_paired(projection, observables))


def scale_cuts(projection: Projection, observables: Observables, bins: Angles) -> Array:
    """Return each observable's cut in the unit of some bins: arcminutes or Mpc/h."""
    survey, used = projection.survey, _slices_in(projection, observables)
    nearest = np.where(used, projection.slice_distances, np.inf).min(axis=1)
    cuts = [getattr(survey.scales, statistic.scale_cut) for statistic in survey.statistics]
    # Rounded, so that a cut in Mpc/h comes back as it was given.
    angles: Array = np.where(observables.sources < 0, *cuts) / nearest
    return np.round(angles / bins.unit_angle, 12)


def _slices_in(projection: Projection, observables: Observables) -> Array:
    """Return which slices each observable holds: (observables, slices)."""
    survey = projection.survey
    has_slice = abs(observables.profiles) @ np.eye(survey.slices)[projection.slice_of]
    has_slice = np.vstack([has_slice, np.zeros((len(survey.sources), survey.slices))])
    return np.asarray(abs(observables.mixing) @ has_slice[observables.pairs].sum(axis=1) > 0)


def are_paired(projection: Projection, observables: Observables) -> Array:
    """Return which observables hold only slices that their source bin uses: (observables, 1)."""
    is_paired = projection.survey.is_paired[observables.sources + 1]
    return np.asarray((is_paired | ~_slices_in(projection, observables)).all(axis=1, keepdims=True))


def cut_name(survey: Survey, statistic: Statistic) -> str:
    """Return how messages call the points that one key of [scales] removes."""
    return f"{statistic.symbol} below {getattr(survey.scales, statistic.scale_cut):g} Mpc/h"


def count_cut(projection: Projection, observables: Observables, is_cut: Array) -> dict[str, int]:
    """Return how many of some points (observables, points) each key of [scales] removes."""
    survey, is_cut = projection.survey, is_cut & are_paired(projection, observables)
    return {
        cut_name(survey, each): int(is_cut[observables.rows_of(each)].sum())
        for each in survey.statistics
        if getattr(survey.scales, each.scale_cut) and observables.rows_of(each).any()
    }


@dataclass(frozen=True)
class Selection:
    """Numbers that are linear in some observables.

    Attributes:
        keep: the points in use, (observables, points).
        weights: each number's coefficients on those, (kept, numbers), or None to take them singly.
    """

    keep: Array
    weights: Array | None = None

    def of(self, values: Array) -> Array:
        """Return the numbers that values (..., observables, points) give."""
        points = values[..., self.keep]
        return np.asarray(points if self.weights is None else points @ self.weights)

    def covariance(self, of_points: Array) -> Array:
        """Return that of the numbers, from that of the points in use."""
        return of_points if self.weights is None else self.weights.T @ of_points @ self.weights


def each_point(
    projection: Projection, observables: Observables, bins: Bins, keep: Array
) -> Selection:
    """Return the points in `keep`, or those of their combinations that no point mass moves."""
    if not projection.survey.model.point_mass:
        return Selection(keep)
    return Selection(keep, blind_to(point_masses(projection, observables, bins)[:, keep].T))


def blind_to(templates: Array) -> Array:
    """Return all the combinations of n points that some templates (n, q) cancel in: (n, fewer).

    Fitting these is the same as marginalising over each template with an infinitely wide prior,
    and is exact for any amplitude. As many points as there are independent templates are spent.
    """
    templates = ratio(templates, np.linalg.norm(templates, axis=0))
    spent = independent_columns(templates.T)
    weights = np.eye(len(templates))
    weights[spent] -= np.linalg.lstsq(templates[spent].T, templates.T, rcond=0)[0]
    return np.delete(weights, spent, axis=1)


def independent_columns(matrix: Array, least: float = _ROUNDING) -> Array:
    """Return the indices of columns that span them all. Their sizes should be alike."""
    if not matrix.any():
        return np.zeros(0, int)
    triangle, order = qr(matrix, mode="r", pivoting=True)
    sizes = abs(np.diag(triangle))
    return np.sort(order[: np.count_nonzero(sizes > least * sizes[0])])

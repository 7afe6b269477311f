"""The numbers that are fitted, within the scale cuts, and their linear problem.

The forecast and every fit make them here, so that they cannot differ.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import qr

from catweights.base.arrays import Array, ratio
from catweights.probes import ANGULAR, Statistic
from catweights.theory.bins import AngularBins, Bins
from catweights.theory.derivatives import Response, pair_faults, point_masses
from catweights.theory.observables import Observables, slice_observables
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import Survey
from catweights.weights.compression import Couplings, LinearProblem

_ROUNDING = 1e-9


def above_cuts(projection: Projection, observables: Observables, bins: Bins) -> Array:
    """Return which points [scales] and [sources] slices keep: (observables, points).

    An observable that sums several slices takes the cut of the nearest.
    """
    survey, used = projection.survey, _slices_in(projection, observables)
    smallest = np.where(used[..., None], bins.separations(projection), np.inf).min(axis=1)
    cuts = np.where(observables.sources[:, None] < 0, *map(survey.cut_of, survey.statistics))
    return np.asarray((smallest >= cuts) & are_paired(projection, observables))


def scale_cuts(projection: Projection, observables: Observables, bins: AngularBins) -> Array:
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


PROBE_SETS = (*(each.spectrum for each in ANGULAR), "joint")
"""Each probe alone, and both together."""
FAULT = "pair_fault"
"""How the names of `pair_faults` start."""


@dataclass(frozen=True)
class Moments:
    """Some observables, with their slopes and their covariance.

    Attributes:
        keep: the points above the scale cuts, (observables, points).
        whole: the problem without those cuts. Its last parameters are any point masses, and
            then any faults of the pairs between slices.
    """

    survey: Survey
    observables: Observables
    keep: Array
    whole: LinearProblem

    def rows(self, probe: str) -> Array:
        """Return which observables belong to one of `PROBE_SETS`."""
        return np.asarray(((self.observables.sources < 0) == (probe == "gg")) | (probe == "joint"))

    def problem(self, probe: str = "joint") -> LinearProblem:
        """Return the problem of one of `PROBE_SETS`, within the cuts."""
        return self.whole.cut(self.keep & self.rows(probe)[:, None])

    def as_points(self, blocks: Array) -> Array:
        """Invert `Bins.in_blocks` for weights (blocks, n, m): (m, observables, points)."""
        order = self.whole.take(np.arange(self.keep.size).reshape(self.keep.shape))
        points = blocks.reshape(order.size, -1)[np.argsort(order, axis=None)]
        return points.T.reshape(-1, *self.keep.shape)

    def weights(
        self,
        names: Sequence[str],
        probes: str = "joint",
        route: str = "matrix",
        couplings: Mapping[str, Couplings] | None = None,
    ) -> Array:
        """Return the optimal weights, (blocks, n, names), with any couplings of each probe.

        With probes "separate", each probe's weights ignore its covariance with the other.
        """
        parts = [
            self.problem(each).weights(names, route, couplings[each] if couplings else None)
            for each in (["joint"] if probes == "joint" else PROBE_SETS[:2])
        ]
        return np.asarray(np.sum(parts, axis=0))


def moments_of(
    response: Response,
    bins: Bins,
    observables: Observables | None = None,
    power_of: Callable[[Projection], Power] | None = None,
    names: Sequence[str] | None = None,
) -> Moments:
    """Evaluate some observables, by default the slices. `power_of` may be a cached `bins.power`."""
    projection, survey = response.fiducial, response.fiducial.survey
    observables = observables or slice_observables(projection)
    names = [*response.parameters, *response.nuisances] if names is None else [*names]
    power_of = power_of or cache(bins.power)
    slopes, precision = response.slopes(observables, power_of, names), survey.precision_of(names)
    faults = pair_faults(projection, observables, bins, power_of(projection))
    masses = point_masses(projection, observables, bins) if survey.model.point_mass else faults[:0]
    names += [f"point_mass{index + 1}" for index in range(len(masses))]
    names += [f"{FAULT}{index + 1}" for index in range(len(faults))]
    whole = LinearProblem(
        tuple(names),
        bins.in_blocks(np.concatenate([slopes, masses, faults])),
        bins.block_covariance(projection, observables),
        np.r_[precision, np.zeros(len(masses)), np.ones(len(faults))],
        bins.in_blocks,
    )
    return Moments(survey, observables, above_cuts(projection, observables, bins), whole)


def by_probe(weights: Array, slices: int) -> Array:
    """Split weights (n, p) so that clustering and each source bin stay separate numbers."""
    block = np.arange(len(weights)) // slices
    return np.hstack([weights * (block == index)[:, None] for index in np.unique(block)])

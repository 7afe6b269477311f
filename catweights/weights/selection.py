"""The part of a data vector that is fitted, and its linear problem.

The scale cuts, and the marginalisation over point masses, are made here for the weights, the
forecast and every fit, so that they cannot differ.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import qr

from catweights.base.arrays import Array, ratio
from catweights.config.model import per_slice
from catweights.probes import Statistic
from catweights.theory.bins import AngularBins, Bins
from catweights.theory.derivatives import Response, pair_faults, point_masses
from catweights.theory.observables import Observables, slice_observables
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import Survey
from catweights.weights.compression import Couplings, LinearProblem, whitening

JOINT = "joint"
"""In place of one statistic's `spectrum`, it stands for all of them together."""
PROBE_SETS = ("gg", "gk", JOINT)
"""The three analyses of Ruggeri & Blake."""
_ROUNDING = 1e-9


def above_cuts(projection: Projection, observables: Observables, bins: Bins) -> Array:
    """Return which points [scales] and [sources] slices keep: (rows, points)."""
    cuts = observables.by_statistic(projection.survey, projection.survey.cut_of)
    separations = np.outer(_nearest_distances(projection, observables), bins.smallest_angles)
    return np.asarray((separations >= cuts[:, None]) & are_paired(projection, observables))


def scale_cuts(projection: Projection, observables: Observables, bins: AngularBins) -> Array:
    """Return each row's cut in the unit of some bins: arcminutes or Mpc/h."""
    scales = observables.by_statistic(projection.survey, projection.survey.scale_of)
    angles: Array = scales / _nearest_distances(projection, observables)
    # Rounded, so that a cut in Mpc/h comes back as it was given.
    return np.round(angles / bins.unit_angle, 12)


def _nearest_distances(projection: Projection, observables: Observables) -> Array:
    """Return the distance in Mpc/h of each row's nearest slice, which sets the row's cut."""
    distances = np.where(_slices_in(projection, observables), projection.slice_distances, np.inf)
    return np.asarray(distances.min(axis=1))


def are_paired(projection: Projection, observables: Observables) -> Array:
    """Return which rows hold only slices that their probe uses: (rows, 1)."""
    is_paired = projection.survey.is_paired[observables.probes]
    return np.asarray((is_paired | ~_slices_in(projection, observables)).all(axis=1, keepdims=True))


def _slices_in(projection: Projection, observables: Observables) -> Array:
    """Return which slices each row holds lenses of: (rows, slices)."""
    of_samples = abs(observables.profiles) @ projection.top_hats.T
    of_tracers = np.pad(of_samples, [(0, len(projection.survey.sources)), (0, 0)])
    return np.asarray(abs(observables.mixing) @ of_tracers[observables.pairs].sum(axis=1) > 0)


def cut_name(survey: Survey, statistic: Statistic) -> str:
    """Return how messages call the points that one key of [scales] removes."""
    return f"{statistic.symbol} below {survey.scale_of(statistic):g} Mpc/h"


def count_cut(projection: Projection, observables: Observables, bins: Bins) -> dict[str, int]:
    """Return how many points each key of [scales] removes."""
    survey, counts = projection.survey, {}
    is_cut = are_paired(projection, observables) & ~above_cuts(projection, observables, bins)
    for statistic in survey.statistics:
        rows = observables.rows_of(survey, statistic)
        if survey.scale_of(statistic) and rows.any():
            counts[cut_name(survey, statistic)] = int(is_cut[rows].sum())
    return counts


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


def select_points(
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


def best_point_masses(templates: Array, residuals: Array, covariance: Array) -> Array:
    """Return the amplitudes of templates (masses, n) that best fit some residuals (n,).

    They are what `blind_to` marginalises over, and are needed only to draw a model beside its data.
    """
    white = whitening(covariance)
    return np.asarray(np.linalg.lstsq((templates @ white).T, residuals @ white)[0])


def independent_columns(matrix: Array, least: float = _ROUNDING) -> Array:
    """Return the indices of columns that span them all. Their sizes should be alike."""
    if not matrix.any():
        return np.zeros(0, int)
    triangle, order = qr(matrix, mode="r", pivoting=True)
    sizes = abs(np.diag(triangle))
    return np.sort(order[: np.count_nonzero(sizes > least * sizes[0])])


@dataclass(frozen=True)
class Moments:
    """A data vector with its derivatives and its covariance.

    Attributes:
        keep: the points above the scale cuts, (rows, points).
        whole: the problem without those cuts.
        point_masses, faults: the names of its last parameters, which are the amplitudes of any
            `point_masses` and `pair_faults`.
    """

    survey: Survey
    observables: Observables
    keep: Array
    whole: LinearProblem
    point_masses: list[str]
    faults: list[str]

    def rows(self, spectrum: str) -> Array:
        """Return which rows are of the statistic with some `spectrum`, or all rows for `JOINT`."""
        return self.observables.by_statistic(
            self.survey, lambda statistic: spectrum in (statistic.spectrum, JOINT)
        )

    def problem(self, spectrum: str = JOINT) -> LinearProblem:
        """Return the problem of those rows, within the cuts."""
        return self.whole.cut(self.keep & self.rows(spectrum)[:, None])

    def groups(self, probes: str) -> list[str]:
        """Return the sets of rows that are weighted independently, for a [weights] probes."""
        return [JOINT] if probes == JOINT else [kind.spectrum for kind in self.survey.statistics]

    def weights(
        self,
        names: Sequence[str],
        probes: str = JOINT,
        route: str = "matrix",
        couplings: Mapping[str, Couplings] | None = None,
    ) -> Array:
        """Return the optimal weights, (blocks, n, names), with any couplings of each group.

        With probes "separate", each statistic's weights ignore its covariance with the others.
        """
        parts = [
            self.problem(group).weights(names, route, couplings[group] if couplings else None)
            for group in self.groups(probes)
        ]
        return np.asarray(np.sum(parts, axis=0))

    def as_points(self, blocks: Array) -> Array:
        """Invert `Bins.in_blocks` for weights (blocks, n, m): (m, rows, points)."""
        order = self.whole.take(np.arange(self.keep.size).reshape(self.keep.shape))
        points = blocks.reshape(order.size, -1)[np.argsort(order, axis=None)]
        return points.T.reshape(-1, *self.keep.shape)


def moments_of(
    response: Response,
    bins: Bins,
    observables: Observables | None = None,
    power_of: Callable[[Projection], Power] | None = None,
    names: Sequence[str] | None = None,
) -> Moments:
    """Evaluate a data vector, by default the slices. `power_of` may be a cached `bins.power`."""
    projection, survey = response.fiducial, response.fiducial.survey
    observables = observables or slice_observables(projection)
    names, power_of = names or response.names, power_of or cache(bins.power)
    derivatives = response.derivatives(observables, power_of, names)
    faults = pair_faults(projection, observables, bins, power_of(projection))
    masses = point_masses(projection, observables, bins) if survey.model.point_mass else faults[:0]
    mass_names = per_slice("point_mass", len(masses))
    fault_names = [f"pair_fault{index + 1}" for index in range(len(faults))]
    whole = LinearProblem(
        (*names, *mass_names, *fault_names),
        bins.in_blocks(np.concatenate([derivatives, masses, faults])),
        bins.block_covariance(projection, observables),
        # A point mass is free, and a fault is given in units of its prior.
        np.r_[survey.precision_of(names), np.zeros(len(masses)), np.ones(len(faults))],
        bins.in_blocks,
    )
    keep = above_cuts(projection, observables, bins)
    return Moments(survey, observables, keep, whole, mass_names, fault_names)

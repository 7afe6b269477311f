"""A survey's data vector in some bins, as a linear problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from catweights.base.arrays import Array
from catweights.probes import ANGULAR
from catweights.theory.bins import Bins
from catweights.theory.derivatives import Response
from catweights.theory.description import Survey
from catweights.theory.observables import Observables, slice_observables
from catweights.theory.point_mass import point_masses
from catweights.theory.slice_pairs import pair_faults
from catweights.theory.spectra import Power, Projection
from catweights.weights.linear import Couplings, LinearProblem
from catweights.weights.selection import above_cuts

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

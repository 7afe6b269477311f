"""Forecast errors with and without weights, and the choice of the effective multipole."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.base.messages import InputError
from catweights.config.model import ANY_BIAS, with_slice_biases
from catweights.config.values import WeightChoices
from catweights.probes import W_THETA, Probe
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response, has_slice_pairs, with_slice_pairs
from catweights.theory.observables import slice_observables, wide_observables
from catweights.weights.compression import (
    LinearProblem,
    degenerate_parameters,
    marginal_errors,
    transposed,
)
from catweights.weights.provenance import Gain
from catweights.weights.recipes import galaxy_weights
from catweights.weights.selection import FAULT, PROBE_SETS, are_paired, by_probe, moments_of

RECIPES = ("unweighted", "literal", "equivalent")
_AUTO_CANDIDATES = 17
_ONE_COLUMN_ROUNDS = 3


class Information:
    """The Fisher information of a survey over the configured range of multipoles.

    Attributes:
        couplings: for each probe, what the nuisances mimic over that whole range.
        has_one_column: whether its weights are for one lensing column that all source bins share.
    """

    def __init__(
        self, response: Response, settings: WeightChoices, ell_range: tuple[float, float]
    ) -> None:
        self._response, self._settings = response, settings
        self.projection, self._survey = response.fiducial, response.fiducial.survey
        self.has_one_column = settings.lensing_columns == "one" and len(self._survey.sources) > 1
        self._names = names = settings.parameters
        self._bands = Bands.linear(ell_range, self._survey.area)
        self._power = cache(self._bands.power)
        slices = slice_observables(self.projection)
        self._size = len(slices.mixing)
        # Matched columns are for a wide bin of all pairs, where those between slices cancel noise.
        is_wide = self._survey.has_free_evolution and not self.has_one_column
        each = with_slice_pairs(slices) if is_wide and has_slice_pairs(self._survey) else slices
        self._moments_at = cache(lambda *ell: moments_of(response, Bands.at(np.array(ell)), each))
        self._slices = moments_of(response, self._bands, power_of=self._power)
        if not self._slices.keep.any():
            raise InputError("[scales] leaves nothing of [weights] ell_range. Lower either.")
        self._problems = {each: self._slices.problem(each) for each in PROBE_SETS}
        self._free = [name for name in self._survey.marginalised if name not in names]
        # The fit finds the free parameters from both probes, however each is weighted.
        self.couplings = {
            each: self._problems["joint" if self._survey.marginalised else each].couplings(names)
            for each in PROBE_SETS
        }
        self._full = self._problems["joint"].marginalised(names)
        self._require_constrained()
        self._full_errors = marginal_errors(self._full, names)

    def _require_constrained(self) -> None:
        joint = self._problems["joint"]
        for name in self._names if self._free else ():
            if not joint.fixing({*self._names} - {name}).error(name):
                raise InputError(
                    f"{name} cannot be measured with {', '.join(self._survey.marginalised)} free. "
                    "Remove some from [weights] marginalise, give them [priors], or lower [scales]."
                )

    def weights_at(self, ell: float, probes: str | None = None, route: str | None = None) -> Array:
        """Return the slice weights (data, parameters) at one multipole."""
        blocks = self.blocks_at(np.array([ell]), probes, route)[0]
        return np.asarray(blocks.reshape(len(blocks), -1).T)

    def blocks_at(self, ell: Array, probes: str | None = None, route: str | None = None) -> Array:
        """Return the slice weights at each effective multipole: (ℓ, parameters, probes, slices)."""
        moments = self._moments_at(*ell)
        # A slice that is cut at this multipole is still used at others, and so needs its weight.
        paired = np.broadcast_to(
            are_paired(self.projection, moments.observables), moments.keep.shape
        )
        # A fit tells these from σ8 by their shapes in angle, so the weights need not cancel them.
        shaped = [
            name for name in moments.whole.parameters if name.startswith(("point_mass", FAULT))
        ]
        moments = replace(moments, keep=paired, whole=moments.whole.fixing(shaped))
        probes, route = probes or self._settings.probes, route or self._settings.route
        # A bias that is free in every slice is so at each multipole by itself.
        slices = with_slice_biases([ANY_BIAS], self._survey.slices)
        free = [name for name in slices if name in self._free and probes == "joint"]
        parts = []
        for probe in ["joint"] if probes == "joint" else PROBE_SETS[:2]:
            problem = moments.problem(probe)
            reduce = partial(
                LinearProblem.blind_in_each_block,
                names=self._names,
                couplings=self.couplings[probe],
                to=free,
            )
            parts.append(
                self._with_one_column(problem, reduce)
                if self.has_one_column and probe != "gg"
                else reduce(problem).weights(self._names, route)
            )
        weights = np.sum(parts, axis=0)[:, : self._size]
        return transposed(weights).reshape(len(ell), weights.shape[-1], -1, self._survey.slices)

    def _with_one_column(
        self, problem: LinearProblem, reduce: Callable[[LinearProblem], LinearProblem]
    ) -> Array:
        """Return weights (ℓ, n, p) whose source bins all give a lens the same weight.

        The fit scales each bin freely. So the column, and those scales, are found in turn.
        """
        survey, count = self._survey, self._survey.slices
        shares = np.array([self.projection.slice_shares(each) for each in survey.probes[1:]])
        shares = shares * survey.is_paired[1:]

        def best(lensing: Array, index: int) -> Array:
            """Return the weights on each slice's clustering, then on some sums of the lensing."""
            sums = np.zeros((len(lensing), count + shares.size, count + lensing.shape[-1]))
            sums[:, :count, :count] = np.eye(count)
            sums[:, count:, count:] = lensing.reshape(len(lensing), shares.size, -1)
            return reduce(problem.compressed(sums)).weights(self._names)[..., index]

        weights = []
        for index in range(len(self._names)):
            column = np.ones((len(problem.covariance), count))
            for _ in range(_ONE_COLUMN_ROUNDS):
                by_source = np.einsum("si,li,st->lsit", shares, column, np.eye(len(shares)))
                scales = best(by_source, index)[:, count:]
                scales = ratio(scales, (scales @ shares.sum(axis=1))[:, None])
                by_slice = np.einsum("si,ls,ij->lsij", shares, scales, np.eye(count))
                clustering, column = np.split(best(by_slice, index), 2, axis=1)
            weights.append(np.hstack([clustering, *(column * each for each in shares)]))
        return np.stack(weights, axis=-1)

    def share_kept(self, ell: float) -> float:
        """Return the share of the information that one multipole's weights keep.

        For p parameters it is the p-th root of the ratio of the Fisher determinants.
        """
        kept = np.linalg.det(np.linalg.solve(self._full, self._compressed_fisher(ell)))
        return float(max(kept, 0) ** (1 / len(self._full)))

    @property
    def highest_ell(self) -> float:
        """The highest multipole at which the cuts leave something of both probes."""
        slices, ell = self._slices, self._bands.ell
        ends = [ell[slices.keep[slices.rows(each)].any(axis=0)] for each in PROBE_SETS[:2]]
        return min(np.inf if len(own) in (0, len(ell)) else float(own[-1]) for own in ends)

    def candidates(self) -> Array:
        """Return the multipoles that "auto" chooses among."""
        low, high = self._bands.ell_range
        high = min(high, self.highest_ell)
        return np.unique(np.round(np.geomspace(min(max(low, 10), high), high, _AUTO_CANDIDATES)))

    def degenerate_in_one_probe(self) -> list[str]:
        """Return the parameters that clustering alone or lensing alone cannot tell apart."""
        measured = [
            each for each in PROBE_SETS[:2] if self._slices.keep[self._slices.rows(each)].any()
        ]
        fishers = np.array([self._alone(self._problems[each]) for each in measured])
        return degenerate_parameters(fishers, self._names)

    def _alone(self, problem: LinearProblem) -> Array:
        """One probe alone is forecast with the parameters that have no prior held fixed."""
        return problem.fixing(self._free).marginalised(self._names)

    def gain(self, ell: float) -> Gain:
        """Return the forecast that `weights` prints and the weight table stores."""
        names = self._settings.parameters
        compressed = marginal_errors(self._compressed_fisher(ell), names)
        return Gain(
            self.share_kept(ell),
            {"tomographic": self._full_errors, "compressed": compressed},
            # These compare ways to treat the pairs between slices, of which w_p has none.
            {}
            if self._survey.geometry
            else {name: self._errors(index, ell) for index, name in enumerate(names)},
        )

    def _compressed_fisher(self, ell: float) -> Array:
        weights = by_probe(self.weights_at(ell), self._survey.slices)
        return self._problems["joint"].compressed(weights).marginalised(self._names)

    def _errors(self, index: int, ell: float) -> dict[str, dict[str, float | None]]:
        """Return one parameter's errors, the others fixed, by analysis and by recipe."""
        separate = self.weights_at(ell, "separate", "matrix")[:, index]
        configured = self.weights_at(ell, route="matrix")[:, index]
        probes = {"lensing": "gk", "within_slices": "gg", "all_pairs": "gg", "joint": "joint"}
        rows = {}
        for row, probe in probes.items():
            problem = self._problems[probe]
            fishers = {"tomographic": self._alone(problem)}
            for recipe in RECIPES:
                values = self._galaxy_weights(configured if row == "joint" else separate, recipe)
                if row == "all_pairs":
                    fishers[recipe] = self._all_pairs_fisher(values[0])
                else:
                    fishers[recipe] = self._alone(
                        problem.compressed(self._as_slice_weights(values))
                    )
            known = {key: float(each[index, index]) for key, each in fishers.items()}
            rows[row] = {key: each**-0.5 if each > 0 else None for key, each in known.items()}
        return rows

    def _galaxy_weights(self, slice_weights: Array, recipe: str) -> list[Array]:
        survey = self._survey
        blocks = zip(slice_weights.reshape(-1, survey.slices), survey.probes, strict=True)
        return [galaxy_weights(own, survey.shares, recipe, each.statistic) for own, each in blocks]

    def _as_slice_weights(self, values: list[Array]) -> Array:
        survey = self._survey
        blocks = zip(values, survey.probes, strict=True)
        effective = [each.statistic.pair_weights(own * survey.shares) for own, each in blocks]
        return by_probe(np.reshape(effective, (-1, 1)), survey.slices)

    def _all_pairs_fisher(self, roots: Array) -> Array:
        projection = self._response.fiducial
        if not roots.any():
            return np.zeros_like(self._full)
        wide = wide_observables(projection, [(roots[projection.slice_of], Probe(W_THETA))])
        return self._alone(moments_of(self._response, self._bands, wide, self._power).problem())

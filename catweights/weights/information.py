"""The optimal weights of the slices at any multipole, and the information that they keep.

At one multipole the weights are w = C⁻¹ (D_θ - D_ν F_νν⁻¹ F_νθ). The covariance C and the
derivatives D are those of that multipole. The Fisher matrix F is summed over the whole range of ℓ,
since a fit finds the nuisances ν from all its scales.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from catweights.base.arrays import Array, ratio
from catweights.base.messages import InputError
from catweights.config.model import Parameter, per_slice
from catweights.config.values import WeightChoices
from catweights.probes import CLUSTERING
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response
from catweights.theory.observables import (
    has_slice_pairs,
    slice_observables,
    wide_observables,
    with_slice_pairs,
)
from catweights.weights.compression import LinearProblem, degenerate_parameters, marginal_errors
from catweights.weights.provenance import RecipeErrors
from catweights.weights.recipes import galaxy_weights
from catweights.weights.selection import JOINT, Moments, are_paired, moments_of

RECIPES = ("unweighted", "literal", "equivalent")
_AUTO_CANDIDATES = 17
_ONE_COLUMN_ROUNDS = 3


class Information:
    """The Fisher information of a survey's slices, in bands over a range of multipoles.

    Attributes:
        names: the parameters θ that get weights.
        slices: the tomographic data vector in those bands.
        problems: its linear problem for each statistic's `spectrum`, and for `JOINT`.
        couplings: F_νν⁻¹ F_νθ for the weights of each of those.
        fisher: the Fisher matrix of θ from all the data, with the nuisances free.
        has_one_column: whether all the source bins must share one lensing column.
    """

    def __init__(
        self, response: Response, settings: WeightChoices, ell_range: tuple[float, float]
    ) -> None:
        self.response, self.settings, self.names = response, settings, settings.parameters
        self.projection, self.survey = response.fiducial, response.fiducial.survey
        self.has_one_column = settings.lensing_columns == "one" and len(self.survey.sources) > 1
        self.bands = Bands.linear(ell_range, self.survey.area)
        self.power_of = cache(self.bands.power)
        self.slices = moments_of(response, self.bands, power_of=self.power_of)
        if not self.slices.keep.any():
            raise InputError("[scales] leaves nothing of [weights] ell_range. Lower either.")
        self._spectra = self.slices.groups("separate")
        free = [name for name in self.survey.marginalised if name not in self.names]
        # Lensing alone gives b σ8², so weights that cancelled the bias would be rounding noise.
        # Those for a known bias measure that product best.
        biases = [name for name in free if Parameter.named(name).is_bias_amplitude]
        held = [] if self.survey.has_clustering else biases
        self._free = [name for name in free if name not in held]
        self.problems = {
            group: self.slices.problem(group).fixing(held) for group in (*self._spectra, JOINT)
        }
        self._require_constrained()
        # The fit finds free parameters from all the statistics, however each is weighted.
        self.couplings = {
            group: self.problems[JOINT if self.survey.marginalised else group].couplings(self.names)
            for group in self.problems
        }
        self.fisher = self.problems[JOINT].marginalised(self.names)
        self.errors = marginal_errors(self.fisher, self.names)
        self._moments_at = cache(self._uncut_moments)

    def _require_constrained(self) -> None:
        for name in self.names:
            if self._free and not self.problems[JOINT].fixing({*self.names} - {name}).error(name):
                raise InputError(
                    f"{name} cannot be measured with {', '.join(self.survey.marginalised)} free. "
                    "Remove some from [weights] marginalise, give them [priors], or lower [scales]."
                )

    def fisher_alone(self, problem: LinearProblem) -> Array:
        """Return the Fisher matrix of θ, with the nuisances that have no prior held fixed.

        One statistic alone could not measure those.
        """
        return problem.fixing(self._free).marginalised(self.names)

    def _kept_multipoles(self, spectrum: str) -> Array:
        return np.asarray(self.bands.ell[self.slices.keep[self.slices.rows(spectrum)].any(axis=0)])

    def degenerate_in_one_probe(self) -> list[str]:
        """Return the parameters that some statistic by itself cannot tell apart."""
        measured = [spectrum for spectrum in self._spectra if self._kept_multipoles(spectrum).size]
        fishers = [self.fisher_alone(self.problems[spectrum]) for spectrum in measured]
        return degenerate_parameters(np.array(fishers), self.names)

    @property
    def highest_ell(self) -> float:
        """The multipole beyond which [scales] leaves nothing of some statistic, or infinity."""
        kept = map(self._kept_multipoles, self._spectra)
        ends = [float(ell[-1]) for ell in kept if 0 < len(ell) < len(self.bands.ell)]
        return min(ends, default=np.inf)

    def candidates(self) -> Array:
        """Return the multipoles that ell = "auto" chooses among."""
        low, high = self.bands.ell_range
        high = min(high, self.highest_ell)
        return np.unique(np.round(np.geomspace(min(max(low, 10), high), high, _AUTO_CANDIDATES)))

    def slice_weights(self, ell: Array, probes: str = "", route: str = "") -> Array:
        """Return the optimal weights at some multipoles: (ℓ, parameters, probes, slices).

        `probes` and `route` replace those keys of [weights].
        """
        probes, route = probes or self.settings.probes, route or self.settings.route
        moments, survey = self._moments_at(*ell), self.survey
        weights = sum(self._weights_of(moments, group, route) for group in moments.groups(probes))
        # Any pairs between slices come last. They change the others' weights, but get no column.
        of_slices = np.asarray(weights)[:, : len(survey.probes) * survey.slices]
        return of_slices.swapaxes(1, 2).reshape(len(ell), len(self.names), -1, survey.slices)

    def _uncut_moments(self, *ell: float) -> Moments:
        """Return the data vector that the weights are optimal for, at one mode of each ℓ."""
        observables = slice_observables(self.projection)
        # Matched columns are for a wide bin of all pairs, where those between slices cancel noise.
        is_wide = self.survey.has_free_evolution and not self.has_one_column
        if is_wide and has_slice_pairs(self.survey):
            observables = with_slice_pairs(observables)
        moments = moments_of(self.response, Bands.at(np.array(ell)), observables)
        # A slice that is cut at this multipole is still used at others, and so needs its weight.
        keep = np.broadcast_to(are_paired(self.projection, observables), moments.keep.shape)
        # A fit tells these from σ8 by their shapes in angle, so the weights need not cancel them.
        whole = moments.whole.fixing([*moments.point_masses, *moments.faults])
        return replace(moments, keep=keep, whole=whole)

    def _weights_of(self, moments: Moments, group: str, route: str) -> Array:
        """Return the weights on one statistic, or on all jointly: (ℓ, rows, parameters)."""
        survey, problem = self.survey, moments.problem(group)
        # A bias that is free in a slice is so at each multipole by itself.
        biases = [name for name in per_slice("bias_bin", survey.slices) if name in self._free]

        def optimal(problem: LinearProblem, route: str = "matrix") -> Array:
            free_at_each_ell = biases if group == JOINT else []
            reduced = problem.reduced_to(self.names, self.couplings[group], free_at_each_ell)
            return reduced.weights(self.names, route)

        if not self.has_one_column or group == survey.statistics.clustering.spectrum:
            return optimal(problem, route)
        shares = np.array([self.projection.slice_shares(probe) for probe in survey.probes[1:]])
        shares = shares * survey.is_paired[1:]
        columns = [_one_column(problem, optimal, n, shares) for n in range(len(self.names))]
        return np.stack(columns, axis=-1)


def _one_column(
    problem: LinearProblem, optimal: Callable[[LinearProblem], Array], parameter: int, shares: Array
) -> Array:
    """Return one parameter's weights (ℓ, rows), if all source bins give a lens the same weight.

    Source bin s then weighs slice i by shares[s, i] × column[i], and a fit gives the bin any factor
    scale[s]. That is linear in the column and in the scales, so each is found in turn with the
    other held, as the `optimal` weights on the sums that are left.
    """
    (sources, slices), multipoles = shares.shape, len(problem.covariance)

    def solve(lensing_sums: Array) -> list[Array]:
        """Return the weights on each slice's clustering, and on sums (ℓ, sources, slices, m)."""
        lensing = lensing_sums.reshape(multipoles, sources * slices, -1)
        sums = np.array([block_diag(np.eye(slices), at_ell) for at_ell in lensing])
        return np.split(optimal(problem.compressed(sums))[..., parameter], [slices], axis=1)

    column = np.ones((multipoles, slices))
    for _ in range(_ONE_COLUMN_ROUNDS):
        _, scales = solve(np.einsum("si,li,st->lsit", shares, column, np.eye(sources)))
        scales = ratio(scales, (scales @ shares.sum(axis=1))[:, None])
        clustering, column = solve(np.einsum("si,ls,ij->lsij", shares, scales, np.eye(slices)))
    # The scales only served to shape the column. A fit finds them again from the data.
    return np.hstack([clustering, *(column * of_source for of_source in shares)])


def recipe_errors(information: Information, ell: float) -> RecipeErrors:
    """Return the errors that are left if one multipole's weights serve the whole range.

    For p parameters, the share that is kept is the p-th root of the ratio of the Fisher matrices'
    determinants.
    """
    names, (weights,) = information.names, information.slice_weights(np.array([ell]))
    fisher = information.problems[JOINT].compressed(_probe_sums(weights)).marginalised(names)
    marginalised = {"tomographic": information.errors, "compressed": marginal_errors(fisher, names)}
    kept = max(np.linalg.det(np.linalg.solve(information.fisher, fisher)), 0) ** (1 / len(names))
    # The recipes differ in how they treat the pairs between slices, of which w_p has none.
    compared = [] if information.survey.geometry else names
    errors = {name: _errors_by_recipe(information, ell, name) for name in compared}
    return RecipeErrors(float(kept), marginalised, errors)


def _errors_by_recipe(
    information: Information, ell: float, name: str
) -> dict[str, dict[str, float | None]]:
    """Return one parameter's error with the others fixed, by analysis and by recipe."""
    survey, projection = information.survey, information.projection
    index, statistics = information.names.index(name), survey.statistics
    separate = information.slice_weights(np.array([ell]), "separate", "matrix")[0, index]
    configured = information.slice_weights(np.array([ell]), route="matrix")[0, index]

    def error(problem: LinearProblem | None) -> float | None:
        fisher = float(information.fisher_alone(problem)[index, index]) if problem else 0.0
        return fisher**-0.5 if fisher > 0 else None

    def within_slices(problem: LinearProblem, weights: Array, recipe: str) -> LinearProblem:
        """The galaxies carry the weights, and pairs are counted only within each slice."""
        effective = []
        for probe, of_probe in zip(survey.probes, weights, strict=True):
            column = galaxy_weights(of_probe, survey.shares, recipe, probe.statistic)
            effective.append(probe.statistic.pair_weights(column * survey.shares))
        return problem.compressed(_probe_sums(np.array([effective])))

    def all_pairs(_: LinearProblem, weights: Array, recipe: str) -> LinearProblem | None:
        """The galaxies carry the weights, and one w(θ) counts all their pairs."""
        column = galaxy_weights(weights[CLUSTERING], survey.shares, recipe, statistics.clustering)
        if not column.any():
            return None
        probe = survey.probes[CLUSTERING]
        wide = wide_observables(projection, [(column[projection.slice_of], probe)])
        response, bands = information.response, information.bands
        return moments_of(response, bands, wide, information.power_of).problem()

    analyses = {
        "lensing": (statistics.lensing.spectrum, separate, within_slices),
        "within_slices": (statistics.clustering.spectrum, separate, within_slices),
        "all_pairs": (statistics.clustering.spectrum, separate, all_pairs),
        "joint": (JOINT, configured, within_slices),
    }
    errors = {}
    for analysis, (group, weights, measured) in analyses.items():
        problem = information.problems[group]
        by_recipe = {recipe: error(measured(problem, weights, recipe)) for recipe in RECIPES}
        errors[analysis] = {"tomographic": error(problem), **by_recipe}
    return errors


def _probe_sums(weights: Array) -> Array:
    """Return weights (parameters, probes, slices) as one sum for each probe and parameter."""
    return np.asarray(block_diag(*weights.transpose(1, 2, 0)))

"""Choosing the effective multipole, the nearest slice and the signs, by a wide bin's error."""

import numpy as np

from catweights.base.arrays import Array
from catweights.weights.fit_forecast import FitForecast
from catweights.weights.information import Information
from catweights.weights.matching import matched_steps
from catweights.weights.recipes import galaxy_weights

# Most pair counters take no signed weights, so avoiding them is worth 1% in the error.
_COST_OF_ONE_SIGN = 1.01
# Lenses get no weight at all only if that gains more than this.
_WORTH_A_SLICE = 1.01
_MOST_STARTS, _STRIDE = 3, 3


class Chooser:
    """Judges slice weights, given as (parameters, probes, slices), by the forecast."""

    def __init__(self, information: Information, forecast: FitForecast, recipe: str) -> None:
        self._information, self._forecast, self._recipe = information, forecast, recipe

    def choose(self, candidates: Array, prefers_one_sign: bool) -> tuple[float, Array]:
        """Return the best of some multipoles, and its slice weights."""
        at_each = self._information.blocks_at(candidates)
        # The error changes slowly with ℓ, so a few of them find the slices and the neighbourhood.
        tried = [*range(len(candidates))][::-_STRIDE]
        by_range = [
            (is_used, {index: self._error(at_each[index] * is_used) for index in tried})
            for is_used in self._ranges()
        ]
        least = min(min(own.values()) for _, own in by_range)
        is_used, found = next(
            each for each in by_range if min(each[1].values()) <= _WORTH_A_SLICE * least
        )
        middle = min(found, key=found.__getitem__)
        for index in {middle - 1, middle + 1} & {*range(len(candidates))}:
            found[index] = self._error(at_each[index] * is_used)
        options = {float(candidates[index]): at_each[index] * is_used for index in found}
        errors = dict(zip(options, found.values(), strict=True))
        ranked = sorted(errors, key=errors.__getitem__)
        best = ranked[0]
        if not prefers_one_sign:
            return best, options[best]
        limit = _COST_OF_ONE_SIGN * errors[best]
        for ell in ranked:
            if errors[ell] <= limit and not _changes_sign(options[ell]).any():
                return ell, options[ell]
        (separate,) = self._information.blocks_at(np.array([best]), "separate", "matrix")
        return best, self._with_one_sign(options[best], separate * is_used, limit)

    def _ranges(self) -> Array:
        """Return the sets of slices to try, all of them first. A bin has its nearest one's cut."""
        projection = self._forecast.projection
        count = projection.survey.slices
        is_costly = projection.survey.has_cuts and np.ptp(projection.slice_distances)
        starts = np.unique(np.linspace(0, 0.4 * count if is_costly else 0, _MOST_STARTS).round())
        return np.asarray(np.arange(count) >= starts[:, None])

    def _with_one_sign(self, blocks: Array, separate: Array, limit: float) -> Array:
        """Replace each column that changes sign, while the error stays within the limit."""
        # Clustering comes first: its sign needs a column of its own, and two counts of the pairs.
        for probe, parameter in np.argwhere(_changes_sign(blocks).T):
            own, alone = blocks[parameter, probe], separate[parameter, probe]
            trials = []
            for shape in (np.maximum(own, 0), np.minimum(own, 0), abs(own), abs(alone)):
                trials.append(blocks.copy())
                trials[-1][parameter, probe] = shape
            errors = [self._error(each) for each in trials]
            if min(errors) <= limit:
                blocks = trials[np.argmin(errors)]
        return blocks

    def _error(self, blocks: Array) -> float:
        """Return the geometric mean of the errors, with each slice's weight held over the slice."""
        projection = self._forecast.projection
        survey = projection.survey
        shares, slices = self._information.projection.slice_shares, projection.slice_of
        columns = [
            (galaxy_weights(own, shares(probe), self._recipe, probe.statistic)[slices], probe)
            for of_parameter in blocks
            for own, probe in zip(of_parameter, survey.probes, strict=True)
        ]
        forecast = self._forecast
        is_matched = survey.has_free_evolution and [*forecast.parameters] == ["sigma8"]
        wide, shift = (
            matched_steps(forecast, columns) if is_matched else (forecast.wide(columns), 0)
        )
        errors = [each or np.inf for each in forecast.errors(wide)]
        # A match that is slow to settle goes on raising the error, by about the shift that is left.
        return float(np.exp(np.log(errors).mean()) * (1 + abs(shift)))


def _changes_sign(blocks: Array) -> Array:
    return np.asarray((blocks.min(axis=-1) < 0) & (blocks.max(axis=-1) > 0))

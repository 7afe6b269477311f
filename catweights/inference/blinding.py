"""The hidden shift of a blinded run: μ(θ_hidden) - μ(θ_fiducial), added to each estimate."""

from dataclasses import replace
from functools import cached_property

from catweights.base import cache
from catweights.base.arrays import Array
from catweights.config.blinding import Blinding
from catweights.measure.check.comparison import Entry, Expectation, LensingComparison
from catweights.measure.check.judgement import amplitude_of
from catweights.theory.correlations import Angles
from catweights.theory.cosmology import universe
from catweights.theory.observables import Observables
from catweights.theory.spectra import Power, Projection


class HiddenModel:
    """A survey in its key's cosmology, whose spectra never reach the cache."""

    def __init__(self, blinding: Blinding, fiducial: Projection, angles: Angles) -> None:
        self._survey = fiducial.survey.with_values(blinding.hidden(fiducial.survey.cosmology))
        self._fiducial, self._angles = fiducial, angles

    @cached_property
    def _model(self) -> tuple[Projection, Power]:
        projection = self._fiducial.varied(self._survey, universe(self._survey.cosmology))
        return projection, self._angles.power(projection)

    def values(self, observables: Observables) -> Array:
        """Return the model of some observables: (observables, bins)."""
        with cache.unstored():
            return observables.of(*self._model)


def blinded(entry: Entry, shift: Array, model: Expectation, patches: int) -> Entry:
    """Return a comparison with the shifts of its pairs within and between slices, (2, bins).

    It was judged without them, and they cancel in its test.
    """
    within, between = shift * entry.has_pairs
    entry = replace(
        entry,
        wide=entry.wide + within + between,
        tomographic=entry.tomographic + within,
        expected_difference=entry.expected_difference + between,
        between_slices=entry.between_slices + between * entry.between_slices.any(),
    )
    if isinstance(entry, LensingComparison):
        entry = replace(entry, amplitude=amplitude_of(entry, patches, model.covariance)[0])
    return entry

"""Designing the factor that follows each row's expected density, from a sample of the lenses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catweights.base.arrays import Array, bin_index, midpoints, ratio
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.theory.cosmology import universe
from catweights.theory.sky import Sky
from catweights.theory.spectra import Projection
from catweights.weights.local import Local, require_densities

# Survey weights and unlike selections may put the two this far apart.
_FURTHEST = 5.0
# Of ln(survey weight) against ln(density). It is -1 if the weights make up for the completeness.
_STEEPEST = -0.5
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class LocalDensity:
    """Some lenses' redshifts, survey weights and expected densities, with cells in redshift."""

    formula: str
    edges: Array
    z: Array
    weight: Array
    nbar: Array

    def _mean(self, values: Array) -> Array:
        """Return the weighted mean in each cell. An empty one takes its neighbours'."""
        cells, count = bin_index(self.edges, self.z), len(self.edges) - 1
        sums, weights = (np.bincount(cells, self.weight * each, count) for each in (values, 1))
        filled = np.flatnonzero(weights)
        return np.asarray(np.interp(np.arange(count), filled, ratio(sums, weights)[filled]))

    @cached_property
    def mean(self) -> Array:
        """The density's mean over the footprint in each cell. Lenses sample it in proportion."""
        require_densities(self.nbar, self.formula)
        return 1 / self._mean(1 / self.nbar)

    @cached_property
    def _completeness(self) -> Array:
        return np.asarray(self.nbar / self.mean[bin_index(self.edges, self.z)])

    @cached_property
    def sky(self) -> Sky:
        """The parts of the sky that it describes."""
        return Sky.of(self._completeness, self.weight / self._completeness)

    def check(self, nbar: Array, z: Array) -> None:
        """Refuse it unless it is near the catalogue's own density, which is given at some z."""
        factor = np.median(self.mean[bin_index(self.edges, self.z)] / np.interp(self.z, z, nbar))
        if not 1 / _FURTHEST < factor < _FURTHEST:
            raise InputError(
                f"[lenses] local_nbar = {self.formula!r} is {factor:.3g} times the lenses' own "
                "density. It must be in h³/Mpc³, for this selection of them."
            )
        (variance, covariance), _ = np.cov(np.log(self._completeness), np.log(self.weight))
        if variance > _LEAST_VARIANCE and covariance < _STEEPEST * variance:
            log.warning(
                "[lenses] weight already makes up for the completeness that local_nbar follows, "
                "so that key adds noise. If it holds an FKP weight, take that out. Otherwise "
                "remove local_nbar, or divide the weights of the lenses and of the randoms by "
                "their mean at each completeness, as DESI does."
            )

    def local(self, power: Array) -> Local:
        """Return the factor for a galaxy power in each cell."""
        z, crowding = midpoints(self.edges), self.mean * power
        scale = 1 / self._mean(1 / (1 + self.nbar * power[bin_index(self.edges, self.z)]))
        with_it, without = self.sky.following(z, crowding, 0).pair_excess(z)
        return Local(self.formula, self.edges, self.mean, power, scale, np.sqrt(without / with_it))

    def power_at(self, projection: Projection, ell: float) -> Array:
        """Return the galaxy power in each cell, at the wavenumber that a multipole stands for."""
        z, distances = midpoints(self.edges), projection.slice_distances
        k = (ell + 0.5) / np.interp(z, projection.survey.slice_redshifts, distances)
        bias = np.interp(z, projection.z, projection.bias)
        return np.asarray(bias**2 * universe(projection.survey.cosmology).power(k, z))


def weighted_sky(sky: Sky | None, local: Local | None, power: Array | None = None) -> Sky | None:
    """Return a sky as a table's columns weigh it, or as those of other powers (2, 1) would."""
    if not (sky and local):
        return sky
    crowding = local.nbar * (np.array([local.power] * 2) if power is None else power)
    return sky.following(midpoints(local.edges), *crowding)

"""From weights on slices to weights on galaxies, also where they follow a local density."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from catweights.base.arrays import Array, bin_index, midpoints, ratio
from catweights.base.messages import InputError, log
from catweights.probes import Probe, Statistic
from catweights.theory.cosmology import universe
from catweights.theory.spectra import Projection
from catweights.theory.survey import Sky, Survey
from catweights.weights.table import (
    CURVE_POINTS,
    Local,
    Weight,
    WeightTable,
    bridged,
    require_densities,
)

# A weight that the earlier ones reproduce this closely adds noise to a covariance, and little else.
_NEW_SHAPE_FRACTION = 0.05
# Survey weights and unlike selections may put local_nbar and the counted density this far apart.
_FURTHEST = 5.0
# Of ln(survey weight) against ln(density). It is -1 if the weights make up for the completeness.
_STEEPEST = -0.5
_LEAST_VARIANCE = 1e-3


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
    """Return the table's entry for one parameter and probe, from its weights on the slices."""
    survey = projection.survey
    values = galaxy_weights(slice_weights, projection.slice_shares(probe), recipe, probe.statistic)
    source = None if probe.source is None else survey.sources[probe.source]
    column = f"{probe.statistic.column}_{parameter.upper()}"
    if source and source.survey:
        column += f"_{source.survey.upper()}"
    if source and sum(other.survey == source.survey for other in survey.sources) > 1:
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
        earlier = [other.values * root for other in kept if other.probe == weight.probe]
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
        galaxy_weights(w.slice_weights, projection.slice_shares(w.probe), recipe, w.statistic)
        for w in weights
    ]
    is_paired = survey.is_paired[[weight.probe.index for weight in weights]]
    unused = tuple(sorted(set.intersection(*({*weight.unused_slices} for weight in weights))))
    mean = ratio(np.sum(values, axis=0), is_paired.sum(axis=0))
    common = _from_values(survey, first, mean, unused)
    # As a curve, it is the same for every source bin, whichever slices that leaves out.
    z = survey.z_edges[:-1, None] + np.outer(np.diff(survey.z_edges), CURVE_POINTS * (1 - 1e-9))
    (curve,) = WeightTable(survey.z_edges, (common,), "smooth", {}).signed(z)
    name = f"{first.statistic.column}_{first.parameter.upper()}"
    return [
        replace(
            weight,
            values=common.values * used,
            slopes=common.slopes,
            scale=common.scale,
            curve=curve,
            shared_column=name,
        )
        for weight, used in zip(weights, is_paired, strict=True)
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


@dataclass(frozen=True)
class LocalDensity:
    """The density that [lenses] local_nbar expects around some lenses.

    Attributes:
        formula: that key.
        edges: of the cells in redshift, (cells + 1,).
        z, weight, nbar: each lens's redshift, survey weight and density in h³/Mpc³.
    """

    formula: str
    edges: Array
    z: Array
    weight: Array
    nbar: Array

    def _mean(self, values: Array) -> Array:
        """Return the weighted mean in each cell. An empty one takes its neighbours'."""
        cells, count = bin_index(self.edges, self.z), len(self.edges) - 1
        sums = np.bincount(cells, self.weight * values, count)
        weights = np.bincount(cells, self.weight, count)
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
        """Return the factor 1 / (1 + nP) on the columns, for a power P (cells,) in (Mpc/h)³."""
        z, nbar_p = midpoints(self.edges), self.mean * power
        scale = 1 / self._mean(1 / (1 + self.nbar * power[bin_index(self.edges, self.z)]))
        with_it, without = self.sky.following(z, nbar_p, 0).pair_excess(z)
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
    nbar_p = local.nbar * (np.array([local.power] * 2) if power is None else power)
    return sky.following(midpoints(local.edges), *nbar_p)

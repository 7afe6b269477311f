"""w(θ) and γ_t(θ) from pair sums. Every estimate is resampled: (1 + patches, ..., bins).

A bin without pairs is NaN.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.measure.estimators.jackknife import border_weight, resample, resample_products
from catweights.measure.measurement import Measurement
from catweights.measure.sign_split import Subsample
from catweights.measure.sums import LENSES_AND_RANDOMS, ByPatch, Pairs, ShearSums, Totals, Weighting
from catweights.weights.table import Weight


class _LandySzalay:
    """The estimator between groups, each normalised by its totals (patches, groups).

    Attributes:
        excess: DD - DR - RD + RR in units of random pairs, (1 + patches, groups, groups, bins).
        randoms: RR, of the same shape.
        density: the lens pairs for each random pair, with one bin.
        possible: the weight of all random pairs at any separation, with one bin.
    """

    def __init__(self, pairs: Pairs, lenses: Array, randoms: Array) -> None:
        self.randoms = resample(pairs.rr)
        all_dd, all_dr, self.possible = (
            resample_products(*pair)[..., None]
            for pair in ((lenses, lenses), (lenses, randoms), (randoms, randoms))
        )
        mixed = ratio(resample(pairs.dr), all_dr)
        normalised = ratio(resample(pairs.dd), all_dd) - mixed - mixed.swapaxes(-2, -3)
        self.excess = normalised * self.possible + self.randoms
        self.density = ratio(all_dd, self.possible)


def _per_pair(sums: Array, pairs: Array) -> Array:
    """Divide, and mark the bins that have no pairs in the survey or in a jackknife sample."""
    values = ratio(sums, pairs)
    # With nothing but random pairs, w(θ) is 1 in every sample.
    is_stuck = (np.ptp(values, axis=0) < 1e-12) & (abs(abs(values[0]) - 1) < 1e-12)
    return np.where(np.all(pairs > 0, axis=0) & ~is_stuck, values, np.nan)


def _within_groups(values: Array) -> Array:
    """Return the diagonal of (1 + patches, groups, groups, bins): (1 + patches, groups, bins)."""
    return np.asarray(np.einsum("jggb->jgb", values))


def _all_groups(values: Array) -> Array:
    """Sum (1 + patches, ..., bins) over the groups in between."""
    return np.asarray(values.reshape(len(values), -1, values.shape[-1]).sum(axis=1))


def _signs(
    subsamples: Iterable[Subsample], weight: Weight, only: int | None
) -> dict[Subsample, int]:
    """Return a weight's subsamples with their signs, or the only one asked for with 1."""
    own = [subsample for subsample in subsamples if subsample.weight.column == weight.column]
    return {each: 1 if only else each.sign for each in own if only in (None, each.sign)}


def _combine(
    signs: Mapping[Subsample, int], parts: Callable[[Subsample], tuple[Array, Array]]
) -> Array:
    """Return the signed sum of the subsamples' numerators over the sum of their denominators."""
    tops, bottoms = zip(*(map(_all_groups, parts(subsample)) for subsample in signs), strict=True)
    return _per_pair(np.tensordot(list(signs.values()), tops, 1), np.sum(bottoms, axis=0))


class Clustering:
    """The estimates of w(θ)."""

    def __init__(self, measurement: Measurement) -> None:
        sums = measurement.sums.clustering
        totals = [measurement.sums.totals[role] for role in LENSES_AND_RANDOMS]
        self._wide = {
            subsample: _LandySzalay(pairs, *(each.by_column[subsample][:, None] for each in totals))
            for subsample, pairs in sums.wide.items()
        }
        self._slices, self._merged = {}, {}
        for weighting, pairs in sums.slices.items():
            by_slice = [each.by_table[weighting] for each in totals]
            self._slices[weighting] = _LandySzalay(pairs, *by_slice)
            self._merged[weighting] = _LandySzalay(
                pairs.merged(), *(each.sum(axis=1, keepdims=True) for each in by_slice)
            )

    def wide(self, weight: Weight, sign: int | None = None) -> Array:
        """The wide bin, weighted by the files' columns. With a sign, those galaxies alone."""
        signs, wide = _signs(self._wide, weight, sign), self._wide
        return _combine(signs, lambda each: (wide[each].excess, wide[each].randoms))

    def parts(self, weight: Weight) -> Array:
        """The wide bin rebuilt from every pair of slices, weighted by the table."""
        signs, merged = _signs(self._wide, weight, None), self._merged
        return _combine(signs, lambda each: (merged[each].excess, merged[each].randoms))

    def tomographic(self, weight: Weight) -> Array:
        """The slices alone, weighted by the table, in the wide bin's normalisation."""

        def within(subsample: Subsample) -> tuple[Array, Array]:
            slices, merged = self._slices[subsample], self._merged[subsample]
            rescaled = slices.excess * ratio(slices.density, merged.density)
            return _within_groups(rescaled), merged.randoms

        return _combine(_signs(self._wide, weight, None), within)

    def between_slices(self) -> Array:
        """w(θ) between each two slices, without redshift weights: (..., slices, slices, bins)."""
        return _per_pair(self._slices[None].excess, self._slices[None].randoms)

    def slices(self) -> Array:
        """w(θ) of each slice, without redshift weights: (..., slices, bins)."""
        return _within_groups(self.between_slices())

    def unweighted(self) -> Array:
        """The wide bin without redshift weights."""
        return _all_groups(_per_pair(self._merged[None].excess, self._merged[None].randoms))

    def pair_fraction(self) -> Array:
        """The fraction of all random pairs in each angular bin, not resampled."""
        merged = self._merged[None]
        return np.asarray(_all_groups(ratio(merged.randoms, merged.possible))[0])


class _Around:
    """One source bin's mean shear around the lenses, or around the randoms.

    Attributes:
        shear, pairs: Σww'γ_t and Σww' of each slice, (1 + patches, slices, bins).
    """

    def __init__(self, sums: ShearSums, totals: Totals) -> None:
        self._wide, self._slices, self._totals = sums.wide, sums.slices, totals
        self.shear, self.pairs = resample(sums.slices.tangential), resample(sums.slices.weight)
        self.weight = totals.by_table[None].sum(axis=0)

    def wide(self, weight: Weight, sign: int | None, cross: bool) -> Array:
        def parts(subsample: Subsample) -> tuple[Array, Array]:
            sums = self._wide[subsample]
            return resample(sums.cross if cross else sums.tangential), resample(sums.weight)

        return _combine(_signs(self._wide, weight, sign), parts)

    def tomographic(self, weight: Weight) -> Array:
        totals = self._totals
        mean_z = totals.redshifts[None].sum(axis=0) / self.weight
        slope = np.zeros_like(self.shear)
        if len(mean_z) > 1:
            slope = np.gradient(ratio(self.shear, self.pairs), mean_z, axis=1)

        def parts(subsample: Subsample) -> tuple[Array, Array]:
            mean = totals.by_table[subsample].sum(axis=0) / self.weight
            shift = totals.redshifts[subsample].sum(axis=0) / self.weight - mean * mean_z
            return mean @ self.shear + shift @ (slope * self.pairs), mean @ self.pairs

        return _combine(_signs(self._wide, weight, None), parts)

    def sources_per_galaxy(self, subsamples: list[Weighting], merged: bool) -> Array:
        """Return the source weight around a galaxy: (1 + patches, groups, bins)."""
        sums = [
            self._slices.weight if each is None else self._wide[each].weight for each in subsamples
        ]
        totals = [
            self._totals.by_table[None] if each is None else self._totals.by_column[each][:, None]
            for each in subsamples
        ]
        pairs, weight = (
            ByPatch(*np.sum([[each.within, each.across] for each in sums], axis=0)),
            np.sum(totals, axis=0),
        )
        if merged:
            pairs, weight = (
                pairs.map(lambda each: each.sum(axis=1, keepdims=True)),
                weight.sum(axis=1, keepdims=True),
            )
        # A left-out patch's galaxies keep part of the pairs that cross its border.
        inside = ratio(pairs.within.sum(axis=0), pairs.total)
        lost = weight[..., None] * (inside + (1 - inside) * border_weight(len(weight)))
        galaxies = weight.sum(axis=0)[:, None] - np.concatenate([0 * lost[:1], lost])
        return ratio(resample(pairs), galaxies)

    def subsamples(self, weight: Weight, sign: int | None) -> list[Weighting]:
        return list(_signs(self._wide, weight, sign))


class Lensing:
    """The estimates of γ_t(θ) for one source bin, each less the signal around the randoms.

    With `boosted`, each sample's signal around the lenses is multiplied by its own boost factor.

    Attributes:
        patches: how many patches hold lens-source pairs.
    """

    def __init__(self, measurement: Measurement, source: int, boosted: bool = False) -> None:
        sums, totals = measurement.sums.lensing[source], measurement.sums.totals
        self._lenses, self._randoms = (
            _Around(sums[each], totals[each]) for each in LENSES_AND_RANDOMS
        )
        self.patches = int(np.count_nonzero(sums["lenses"].slices.weight.within.sum(axis=(1, 2))))
        self._boosted = boosted

    def wide(self, weight: Weight, sign: int | None = None, cross: bool = False) -> Array:
        """The wide bin, weighted by the files' columns. With a sign, those galaxies alone."""
        return self._less_randoms(
            lambda around: around.wide(weight, sign, cross), lambda: self.boost(weight, sign)
        )

    def tomographic(self, weight: Weight) -> Array:
        """The slices, combined by the table's weights and their measured pair counts.

        A smooth weight shifts a slice's mean redshift, and so its signal. The slope between
        neighbouring slices allows for that.
        """
        return self._less_randoms(
            lambda around: around.tomographic(weight), lambda: self.boost(weight)
        )

    def slices(self) -> Array:
        """γ_t of each slice, without redshift weights: (..., slices, bins)."""
        return self._less_randoms(
            lambda around: _per_pair(around.shear, around.pairs), lambda: self._boost([None], False)
        )

    def unweighted(self) -> Array:
        """The wide bin without redshift weights."""
        return self._less_randoms(
            lambda around: _per_pair(_all_groups(around.shear), _all_groups(around.pairs)),
            lambda: _all_groups(self._boost([None], True)),
        )

    def boost(self, weight: Weight, sign: int | None = None) -> Array:
        """The sources around a lens over those around a random."""
        return _all_groups(self._boost(self._lenses.subsamples(weight, sign), True))

    def sources_per_random(self) -> Array:
        """The source weight in each annulus around a random, not resampled."""
        return np.asarray(_all_groups(self._randoms.pairs)[0] / self._randoms.weight.sum())

    def _boost(self, subsamples: list[Weighting], merged: bool) -> Array:
        return ratio(
            *(each.sources_per_galaxy(subsamples, merged) for each in (self._lenses, self._randoms))
        )

    def _less_randoms(
        self, estimate: Callable[[_Around], Array], boost: Callable[[], Array]
    ) -> Array:
        factor = boost() if self._boosted else 1
        return np.asarray(factor * estimate(self._lenses) - estimate(self._randoms))

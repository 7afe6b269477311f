"""w(θ) and γ_t from pair sums, and the jackknife that all the estimators share.

Every estimate is *resampled*: its shape is (1 + patches, ..., bins), with the whole survey first
and then each patch left out. It is NaN in a bin without pairs.

A weight that changes sign is counted as two subsamples, each with the size of its weights. Their
numerators are subtracted, and their denominators added.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from scipy.special import fdtrc

from catweights.base.arrays import Array, ratio
from catweights.measure.measurement import (
    LENSES_AND_RANDOMS,
    ByPatch,
    Measurement,
    Pairs,
    ShearSums,
    Subsample,
    Totals,
    is_within_slices,
)
from catweights.weights.table import Weight


def _border_weight(patches: int) -> float:
    """Return the share of a pair across a left-out patch's border that is left out with it.

    For n patches it is n / (2 + √2 (n - 1)). That is TreeCorr's "match" weight, for which TreeCorr
    cites eq. 27 of Mohammad & Percival (2022).
    """
    return float(patches / (2 + np.sqrt(2) * (patches - 1)))


def effective_patches(sizes: Array) -> float:
    """Return how many equal patches would give as steady an error as patches of these sizes."""
    # Leaving out a share f of the survey moves an estimate with a variance ∝ f / (1 - f).
    variances = ratio(sizes, sizes.sum() - sizes)
    return float(variances.sum() ** 2 / (variances**2).sum()) if variances.any() else 1.0


def resample(sums: ByPatch) -> Array:
    """Return the sums of the survey, and without each patch: (1 + patches, ...).

    Pairs across a left-out patch's border keep TreeCorr's "match" weight.
    """
    patches, total = len(sums.within), sums.total
    if patches == 1:
        return np.array([total, total])
    kept = total - (sums.within + sums.across * _border_weight(patches))
    # What only rounding leaves of a sample that lay wholly in one patch is nothing.
    return np.concatenate([total[None], np.where(abs(kept) > 1e-12 * abs(total), kept, 0)])


def resample_products(first: Array, second: Array) -> Array:
    """Return the resampled weight of all pairs between totals (patches, n): (..., n, n)."""
    first, second = first[:, :, None], second[:, None, :]
    within = first * second
    across = first * second.sum(axis=0) + first.sum(axis=0) * second - 2 * within
    return resample(ByPatch(within, across))


def has_pairs(*estimates: Array) -> Array:
    """Return where all of some resampled estimates are defined."""
    return np.asarray(np.isfinite(estimates).all(axis=(0, 1)))


def covariance(samples: Array) -> Array:
    """Return the covariance (n, n) of resampled values (1 + patches, ...), flattened to n."""
    deviations = samples[1:].reshape(len(samples) - 1, -1)
    deviations = deviations - deviations.mean(axis=0)
    return np.asarray(deviations.T @ deviations * (1 - 1 / len(deviations)))


def errors(samples: Array) -> Array:
    """Return the standard errors of resampled values."""
    return np.asarray(np.sqrt(len(samples) - 2) * samples[1:].std(axis=0))


def null_test(samples: Array, patches: int, floor: Array | float = 0.0) -> tuple[float, float]:
    """Return χ² against zero and its p-value, for resampled values (1 + patches, bins).

    A covariance from n patches is noisy, so χ² of p bins has Hotelling's distribution, in which
    χ² (n - p) / (p (n - 1)) follows F(p, n - p). `floor` is an error on each bin that the jackknife
    cannot see.
    """
    bins = samples.shape[1]
    matrix = covariance(samples) + np.diag(np.broadcast_to(floor, bins) ** 2)
    scale = np.sqrt(np.diag(matrix))
    used = scale > 0
    if not used.any():
        return 0.0, 1.0
    values, scale = samples[0, used] / scale[used], scale[used]
    chi2 = values @ np.linalg.pinv(matrix[np.ix_(used, used)] / np.outer(scale, scale)) @ values
    bins = len(values)
    spare = max(patches - bins, 1)
    statistic = chi2 * spare / (bins * max(patches - 1, 1))
    return float(chi2), float(fdtrc(bins, spare, max(statistic, 0)))


def amplitude_weights(model: Array, precision: Array) -> Array:
    """Return the weights u for which Σu·data is the least-squares amplitude of a model m.

    For independent points with 1/σ² as their precision, u = (m / σ²) / Σ(m² / σ²).
    """
    return ratio(model * precision, np.sum(model**2 * precision))


def per_pair(sums: Array, pairs: Array) -> Array:
    """Divide, and mark the bins that have no pairs in the survey or in a jackknife sample."""
    values = ratio(sums, pairs)
    # With nothing but random pairs, w(θ) is 1 in every sample.
    is_stuck = (np.ptp(values, axis=0) < 1e-12) & (abs(abs(values[0]) - 1) < 1e-12)
    return np.where(np.all(pairs > 0, axis=0) & ~is_stuck, values, np.nan)


def _all_groups(values: Array) -> Array:
    """Sum (1 + patches, ..., bins) over the groups in between."""
    return np.asarray(values.reshape(len(values), -1, values.shape[-1]).sum(axis=1))


def signs_of(
    subsamples: Iterable[Subsample], weight: Weight, only: int | None
) -> dict[Subsample, int]:
    """Return a weight's subsamples with their signs, or the only one asked for with 1."""
    return {
        subsample: 1 if only else subsample.sign
        for subsample in subsamples
        if subsample.weight.column == weight.column and only in (None, subsample.sign)
    }


def combine(
    signs: Mapping[Subsample, int], parts: Callable[[Subsample], tuple[Array, Array]]
) -> Array:
    """Return the signed sum of the subsamples' numerators over the sum of their denominators."""
    tops, bottoms = zip(*(map(_all_groups, parts(subsample)) for subsample in signs), strict=True)
    return per_pair(np.tensordot(list(signs.values()), tops, 1), np.sum(bottoms, axis=0))


class LandySzalay:
    """ξ = (DD - DR - RD + RR) / RR between groups, as its numerator and its denominator.

    Each term is divided by the weight of all possible pairs, from the totals (patches, groups).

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


def _within_groups(values: Array) -> Array:
    """Return the diagonal of (1 + patches, groups, groups, bins): (1 + patches, groups, bins)."""
    return np.asarray(np.einsum("jggb->jgb", values))


class Clustering:
    """The estimates of w(θ).

    Attributes:
        depth: the estimate where there are twice as many pairs as random ones.
    """

    depth = 1.0

    def __init__(self, measurement: Measurement) -> None:
        self.patches, sums = measurement.patches, measurement.sums.clustering
        lenses, randoms = (measurement.sums.totals[role] for role in LENSES_AND_RANDOMS)
        self._is_diagonal = is_within_slices(measurement.table, measurement.survey)
        self._wide, self._slices, self._merged = {}, {}, {}
        for subsample, pairs in sums.wide.items():
            totals = lenses.by_column[subsample][:, None], randoms.by_column[subsample][:, None]
            self._wide[subsample] = LandySzalay(pairs, *totals)
        for weighting, pairs in sums.slices.items():
            by_slice = np.array([lenses.by_table[weighting], randoms.by_table[weighting]])
            merged = by_slice.sum(axis=2, keepdims=True)
            self._slices[weighting] = LandySzalay(pairs, *by_slice)
            self._merged[weighting] = LandySzalay(pairs.merged(), *merged)

    def wide(self, weight: Weight, sign: int | None = None) -> Array:
        """The wide bin, weighted by the files' columns. With a sign, those galaxies alone."""
        signs, wide = signs_of(self._wide, weight, sign), self._wide
        return combine(signs, lambda part: (wide[part].excess, wide[part].randoms))

    def parts(self, weight: Weight) -> Array:
        """The wide bin rebuilt from every pair of slices, weighted by the table."""
        signs, merged = signs_of(self._wide, weight, None), self._merged
        return combine(signs, lambda part: (merged[part].excess, merged[part].randoms))

    def tomographic(self, weight: Weight) -> Array:
        """The slices alone, weighted by the table, in the wide bin's normalisation."""

        def within(subsample: Subsample) -> tuple[Array, Array]:
            slices, merged = self._slices[subsample], self._merged[subsample]
            rescaled = slices.excess * ratio(slices.density, merged.density)
            return _within_groups(rescaled), merged.randoms

        return combine(signs_of(self._wide, weight, None), within)

    def between_slices(self) -> Array:
        """w(θ) between each two slices, without redshift weights: (..., slices, slices, bins)."""
        return per_pair(self._slices[None].excess, self._slices[None].randoms)

    def slices(self) -> Array:
        """w(θ) of each slice, without redshift weights: (..., slices, bins)."""
        return _within_groups(self.between_slices())

    def unweighted(self) -> Array:
        """The wide bin without redshift weights."""
        return _all_groups(per_pair(self._merged[None].excess, self._merged[None].randoms))

    def pair_fraction(self) -> Array:
        """The fraction of all random pairs in each angular bin, not resampled."""
        slices = self._slices[None]
        possible = np.trace(slices.possible[0]) if self._is_diagonal else slices.possible[0].sum()
        return ratio(slices.randoms[0].sum(axis=(0, 1)), possible)


class _Around:
    """One source bin's mean shear around the lenses, or around the randoms.

    Attributes:
        shear, pairs: Σww'γ_t and Σww' of each slice, (1 + patches, slices, bins).
    """

    def __init__(self, sums: ShearSums, totals: Totals) -> None:
        self._wide, self._slices, self._totals = sums.wide, sums.slices, totals
        self.shear, self.pairs = resample(sums.slices.tangential), resample(sums.slices.weight)
        self.weight = totals.by_slice

    def wide(self, weight: Weight, sign: int | None, cross: bool) -> Array:
        def parts(subsample: Subsample) -> tuple[Array, Array]:
            sums = self._wide[subsample]
            return resample(sums.cross if cross else sums.tangential), resample(sums.weight)

        return combine(signs_of(self._wide, weight, sign), parts)

    def tomographic(self, weight: Weight, with_slope: bool) -> Array:
        totals = self._totals
        mean_z = totals.redshifts[None].sum(axis=0) / self.weight
        slope = np.zeros_like(self.shear)
        if with_slope and len(mean_z) > 1:
            slope = np.gradient(ratio(self.shear, self.pairs), mean_z, axis=1)

        def parts(subsample: Subsample) -> tuple[Array, Array]:
            mean = totals.by_table[subsample].sum(axis=0) / self.weight
            shift = totals.redshifts[subsample].sum(axis=0) / self.weight - mean * mean_z
            return mean @ self.shear + shift @ (slope * self.pairs), mean @ self.pairs

        return combine(signs_of(self._wide, weight, None), parts)

    def sources_in_slices(self, is_merged: bool) -> Array:
        """Return the source weight around a galaxy of each slice, or of them all as one group."""
        pairs, weight = self._slices.weight.stacked(), self._totals.by_table[None]
        if is_merged:
            pairs, weight = pairs.sum(axis=2, keepdims=True), weight.sum(axis=1, keepdims=True)
        return _per_galaxy(ByPatch(*pairs), weight)

    def sources_in_wide_bin(self, weight: Weight, sign: int | None) -> Array:
        """Return the source weight around a galaxy that is weighted by its column's size."""
        subsamples = signs_of(self._wide, weight, sign)
        pairs = np.sum([self._wide[part].weight.stacked() for part in subsamples], axis=0)
        totals = np.sum([self._totals.by_column[part] for part in subsamples], axis=0)
        return _per_galaxy(ByPatch(*pairs), totals[:, None])


def _per_galaxy(pairs: ByPatch, weight: Array) -> Array:
    """Return resampled pairs over the weight (patches, groups) of their lenses or randoms."""
    # A left-out patch's galaxies keep part of the pairs that cross its border.
    inside = ratio(pairs.within.sum(axis=0), pairs.total)
    lost = weight[..., None] * (inside + (1 - inside) * _border_weight(len(weight)))
    galaxies = weight.sum(axis=0)[:, None] - np.concatenate([0 * lost[:1], lost])
    return ratio(resample(pairs), galaxies)


class Lensing:
    """The estimates of γ_t(θ) for one source bin.

    γ_t = B Σww'e_t / Σww' around the lenses, less Σww'e_t / Σww' around the randoms. B is 1, or
    with `boosted` the sample's own boost factor.

    Attributes:
        patches: how many patches hold lens-source pairs.
    """

    _with_slope = True

    def __init__(self, measurement: Measurement, source: int, boosted: bool = False) -> None:
        sums, totals = measurement.sums.lensing[source], measurement.sums.totals
        self._lenses, self._randoms = (
            _Around(sums[role], totals[role]) for role in LENSES_AND_RANDOMS
        )
        self.patches = int(np.count_nonzero(sums["lenses"].slices.weight.within.sum(axis=(1, 2))))
        self._boosted, self._is_paired = boosted, measurement.survey.is_paired[1 + source]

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
            lambda around: around.tomographic(weight, self._with_slope), lambda: self.boost(weight)
        )

    def slices(self) -> Array:
        """γ_t of each slice, without redshift weights: (..., slices, bins)."""
        return self._less_randoms(
            lambda around: per_pair(around.shear, around.pairs), lambda: self._slice_boost(False)
        )

    def unweighted(self) -> Array:
        """The wide bin without redshift weights."""
        used = self._is_paired.astype(float)
        return self._less_randoms(
            lambda around: per_pair(used @ around.shear, used @ around.pairs),
            lambda: _all_groups(self._slice_boost(True)),
        )

    def boost(self, weight: Weight, sign: int | None = None) -> Array:
        """The sources around a lens over those around a random."""
        around_lenses = self._lenses.sources_in_wide_bin(weight, sign)
        return _all_groups(ratio(around_lenses, self._randoms.sources_in_wide_bin(weight, sign)))

    def sources_per_random(self) -> Array:
        """The source weight in each annulus around a random, not resampled."""
        return np.asarray(_all_groups(self._randoms.pairs)[0] / self._randoms.weight.sum())

    def _slice_boost(self, is_merged: bool) -> Array:
        around_lenses = self._lenses.sources_in_slices(is_merged)
        return ratio(around_lenses, self._randoms.sources_in_slices(is_merged))

    def _less_randoms(
        self, estimate: Callable[[_Around], Array], boost: Callable[[], Array]
    ) -> Array:
        factor = boost() if self._boosted else 1
        return np.asarray(factor * estimate(self._lenses) - estimate(self._randoms))

"""w(θ) and γ_t(θ) from pair sums. Every estimate is resampled: (1 + patches, ..., bins)."""

from collections.abc import Sequence

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.measure.channels import Channel, channels_of
from catweights.measure.jackknife import resample, resample_products
from catweights.measure.measurement import Measurement
from catweights.weights.table import Weight


class _LandySzalay:
    """The estimator between groups, each normalised by its own totals.

    Attributes:
        excess: DD - DR - RD + RR in units of random pairs, (1 + patches, channels, n, n, bins).
        randoms: RR, of the same shape.
        density: the lens pairs for each random pair, with one bin.
        possible: the weight of all random pairs at any separation, with one bin.
    """

    def __init__(self, sums: Array, totals: Array) -> None:
        dd, dr, self.randoms = map(resample, sums)
        lenses, randoms = totals
        all_dd, all_dr, self.possible = (
            resample_products(*pair)[..., None]
            for pair in ((lenses, lenses), (lenses, randoms), (randoms, randoms))
        )
        mixed = ratio(dr, all_dr)
        normalised = ratio(dd, all_dd) - mixed - mixed.swapaxes(-2, -3)
        self.excess = normalised * self.possible + self.randoms
        self.density = ratio(all_dd, self.possible)


class Clustering:
    """The estimates of w(θ)."""

    def __init__(self, measurement: Measurement) -> None:
        self._channels = [c for c in channels_of(measurement.table) if c.weight.source is None]
        count = len(self._channels)
        sums = measurement.sums
        totals = sums["SLICE_TOTALS"][:, 0, :, : 1 + count]
        self._wide = _LandySzalay(sums["WIDE_PAIRS"], sums["COLUMN_TOTALS"][..., :count, None])
        self._slices = _LandySzalay(sums["SLICE_PAIRS"], totals)
        self._merged = _LandySzalay(
            sums["SLICE_PAIRS"].sum(axis=(-2, -3), keepdims=True), totals.sum(-1, keepdims=True)
        )

    def wide(self, weight: Weight, sign: int | None = None) -> Array:
        """The wide bin, weighted by the files' columns. With a sign, those galaxies alone."""
        return self._combine(self._wide.excess, self._wide.randoms, weight, sign)

    def parts(self, weight: Weight) -> Array:
        """The wide bin rebuilt from every pair of slices, weighted by the table."""
        return self._combine(self._merged.excess[:, 1:], self._merged.randoms[:, 1:], weight)

    def tomographic(self, weight: Weight) -> Array:
        """The slices alone, weighted by the table, in the wide bin's normalisation."""
        rescaled = self._slices.excess * ratio(self._slices.density, self._merged.density)
        within = np.einsum("jcssb->jcb", rescaled)[:, 1:, None, None]
        return self._combine(within, self._merged.randoms[:, 1:], weight)

    def between_slices(self) -> Array:
        """w(θ) between each two slices, without redshift weights: (..., slices, slices, bins)."""
        return ratio(self._slices.excess[:, 0], self._slices.randoms[:, 0])

    def slices(self) -> Array:
        """w(θ) of each slice, without redshift weights: (..., slices, bins)."""
        return np.asarray(np.einsum("jssb->jsb", self.between_slices()))

    def unweighted(self) -> Array:
        """The wide bin without redshift weights."""
        return ratio(self._merged.excess[:, 0, 0, 0], self._merged.randoms[:, 0, 0, 0])

    def pair_fraction(self) -> Array:
        """The fraction of all random pairs in each angular bin, not resampled."""
        return np.asarray(self._merged.randoms[0, 0, 0, 0] / self._merged.possible[0, 0, 0, 0])

    def _combine(
        self, excess: Array, randoms: Array, weight: Weight, sign: int | None = None
    ) -> Array:
        signs = _signs(self._channels, weight, sign)
        top = np.einsum("c,jcb->jb", signs, excess[:, :, 0, 0])
        return ratio(top, np.einsum("c,jcb->jb", abs(signs), randoms[:, :, 0, 0]))


class Lensing:
    """The estimates of γ_t(θ) for one source bin, each less the signal around the randoms.

    Attributes:
        patches: how many patches hold lens-source pairs.
    """

    def __init__(self, measurement: Measurement, source: int) -> None:
        self._all_channels = channels_of(measurement.table)
        self._channels = [c for c in self._all_channels if c.weight.source == source]
        self._totals = measurement.sums["SLICE_TOTALS"].sum(axis=2)
        self._column_totals = measurement.sums["COLUMN_TOTALS"].sum(axis=1)
        sums = measurement.sums[f"SHEARS{source + 1}"]
        self.patches = int(np.count_nonzero(sums[0, 0, :, :, 2].sum(axis=(1, 2))))
        slices = self._totals.shape[-1]
        resampled = np.array([resample(each) for each in sums])
        self._slices, self._wide = resampled[:, :, :slices], resampled[:, :, slices:]

    def wide(self, weight: Weight, sign: int | None = None, cross: bool = False) -> Array:
        """The wide bin, weighted by the files' columns. With a sign, those galaxies alone."""
        signs = _signs(self._channels, weight, sign)
        top = np.einsum("c,tjcb->tjb", signs, self._wide[..., int(cross), :])
        return _less_randoms(top, np.einsum("c,tjcb->tjb", abs(signs), self._wide[..., 2, :]))

    def tomographic(self, weight: Weight) -> Array:
        """The slices, combined by the table's weights and their measured pair counts.

        A smooth weight shifts a slice's mean redshift, and so its signal. The slope between
        neighbouring slices allows for that.
        """
        signs = _signs(self._all_channels, weight)
        shear, pairs = self._slices[..., 0, :], self._slices[..., 2, :]
        tops, bottoms = [], []
        for tracer, (totals, moments) in enumerate(self._totals):
            mean_z, mean = moments[0] / totals[0], signs @ totals[1:] / totals[0]
            shift = signs @ moments[1:] / totals[0] - mean * mean_z
            top = mean @ shear[tracer]
            if len(mean_z) > 1:
                slope = np.gradient(ratio(shear[tracer], pairs[tracer]), mean_z, axis=1)
                top = top + shift @ (slope * pairs[tracer])
            tops.append(top)
            bottoms.append(abs(signs) @ totals[1:] / totals[0] @ pairs[tracer])
        return _less_randoms(np.array(tops), np.array(bottoms))

    def slices(self) -> Array:
        """γ_t of each slice, without redshift weights: (..., slices, bins)."""
        return _less_randoms(self._slices[..., 0, :], self._slices[..., 2, :])

    def unweighted(self) -> Array:
        """The wide bin without redshift weights."""
        merged = self._slices.sum(axis=2)
        return _less_randoms(merged[..., 0, :], merged[..., 2, :])

    def boost(self, weight: Weight) -> Array:
        """The sources around a lens over those around a random, not resampled."""
        own = abs(_signs(self._channels, weight))
        totals = self._column_totals @ abs(_signs(self._all_channels, weight))
        return ratio(*ratio(own @ self._wide[:, 0, :, 2], totals[:, None]))

    def sources_per_random(self) -> Array:
        """The source weight in each annulus around a random, not resampled."""
        return np.asarray(self._slices[1, 0, :, 2].sum(axis=0) / self._totals[1, 0, 0].sum())


def _signs(channels: Sequence[Channel], weight: Weight, only: int | None = None) -> Array:
    """Return each channel's sign in a weight's sum, or 1 for the only channel asked for."""
    signs = np.array([channel.sign * (channel.weight is weight) for channel in channels])
    return signs if only is None else np.asarray(signs == only, int)


def _less_randoms(shears: Array, pairs: Array) -> Array:
    around_lenses, around_randoms = ratio(shears, pairs)
    return np.asarray(around_lenses - around_randoms)

"""Pair sums by jackknife patch, with every axis beyond slices and angular bins given a name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.measure.sign_split import Channel

Tracer = Literal["lenses", "randoms"]
TRACERS: tuple[Tracer, Tracer] = ("lenses", "randoms")
Weighting = Channel | None
"""A channel's redshift weights, or none."""


@dataclass(frozen=True)
class ByPatch:
    """Sums over the pairs within each patch and across its border, each (patches, ...).

    That is all a jackknife needs. A pair across a border is counted by both its patches.
    """

    within: Array
    across: Array

    @property
    def total(self) -> Array:
        """The sums over the whole survey."""
        return np.asarray(self.within.sum(axis=0) + self.across.sum(axis=0) / 2)

    def map(self, linear: Callable[[Array], Array]) -> "ByPatch":
        """Apply a linear function that keeps the patch axis."""
        return ByPatch(linear(self.within), linear(self.across))

    def times(self, factor: float) -> "ByPatch":
        """Return the sums times a factor."""
        return self.map(lambda sums: factor * sums)

    def split(self) -> list["ByPatch"]:
        """Return one for each entry of the axis that follows the patches."""
        parts = zip(self.within.swapaxes(0, 1), self.across.swapaxes(0, 1), strict=True)
        return [ByPatch(within, across) for within, across in parts]


@dataclass(frozen=True)
class Pairs:
    """The weight of ordered pairs, each (groups, groups, bins). A group is a slice, or all."""

    dd: ByPatch
    dr: ByPatch
    rr: ByPatch

    def map(self, linear: Callable[[Array], Array]) -> "Pairs":
        """Apply a linear function to each."""
        return Pairs(self.dd.map(linear), self.dr.map(linear), self.rr.map(linear))

    def merged(self) -> "Pairs":
        """Return the pairs of one group that holds all of these."""
        return self.map(lambda sums: sums.sum(axis=(-2, -3), keepdims=True))

    def weighted(self, factors: Array) -> "Pairs":
        """Return the pairs if each group's galaxies were weighted by a factor: (groups,)."""
        return self.map(lambda sums: sums * np.outer(factors, factors)[..., None])


@dataclass(frozen=True)
class Shears:
    """Σww'γ_t, Σww'γ_× and Σww' over lens-source pairs, each (groups, bins)."""

    tangential: ByPatch
    cross: ByPatch
    weight: ByPatch


@dataclass(frozen=True)
class ClusteringSums:
    """The wide bin, weighted by the files' columns, and the slices, weighted by the table."""

    wide: dict[Channel, Pairs]
    slices: dict[Weighting, Pairs]


@dataclass(frozen=True)
class ShearSums:
    """One source bin around one tracer: the wide bin by the columns, and the unweighted slices."""

    wide: dict[Channel, Shears]
    slices: Shears


@dataclass(frozen=True)
class Totals:
    """One tracer's sums of the survey weight w times a redshift weight u.

    Attributes:
        by_table, redshifts: Σwu and Σwuz with u from the table, each (patches, slices).
        by_column: Σwu with u from the files' columns, each (patches,).
    """

    by_table: dict[Weighting, Array]
    redshifts: dict[Weighting, Array]
    by_column: dict[Channel, Array]

    def scale_of(self, channel: Channel) -> float:
        """Return the factor between the files' column and the table's weight."""
        return float(ratio(self.by_column[channel].sum(), self.by_table[channel].sum()))


@dataclass(frozen=True)
class Sums:
    """Everything that was counted. `lensing` has one entry for each source bin."""

    clustering: ClusteringSums
    lensing: tuple[dict[Tracer, ShearSums], ...]
    totals: dict[Tracer, Totals]

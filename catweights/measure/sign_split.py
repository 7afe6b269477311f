"""Splitting signed weights into non-negative channels, each of which is an ordinary sample."""

from dataclasses import dataclass, field

import numpy as np

from catweights.base.arrays import Array
from catweights.weights.table import Weight, WeightTable


@dataclass(frozen=True)
class Channel:
    """The galaxies where the table's index-th weight has one sign."""

    index: int
    weight: Weight = field(compare=False)
    sign: int

    def part(self, signed: Array) -> Array:
        """Return this channel's non-negative weights, from the signed ones."""
        return np.asarray(np.maximum(self.sign * signed, 0))


def channels_of(table: WeightTable) -> list[Channel]:
    """Return every channel of a table, those for clustering first."""
    channels = [
        Channel(index, weight, sign)
        for index, weight in enumerate(table.weights)
        for sign in weight.signs
    ]
    return sorted(channels, key=lambda channel: channel.weight.source is not None)

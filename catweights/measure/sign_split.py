"""Splitting signed weights into non-negative subsamples, which any pair counter can take."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from catweights.base.arrays import Array
from catweights.weights.table import Weight, WeightTable


@dataclass(frozen=True)
class Subsample:
    """The galaxies where the table's index-th weight has one sign."""

    index: int
    weight: Weight = field(compare=False)
    sign: int

    def part(self, signed: Array) -> Array:
        """Return this subsample's non-negative weights, from the signed ones."""
        return np.asarray(np.maximum(self.sign * signed, 0))


def subsamples_of(table: WeightTable) -> list[Subsample]:
    """Return every subsample of a table, those for clustering first."""
    subsamples = [
        Subsample(index, weight, sign)
        for index, weight in enumerate(table.weights)
        for sign in weight.signs
    ]
    return sorted(subsamples, key=lambda each: -each.weight.statistic.lenses)


def of_source(subsamples: Iterable[Subsample], source: int | None) -> list[Subsample]:
    """Return the subsamples for one source bin's lensing, or with None those for clustering."""
    return [each for each in subsamples if each.weight.source == source]

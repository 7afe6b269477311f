"""Quadrature over redshift."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catweights.base.arrays import Array, midpoints


@dataclass(frozen=True)
class Nodes:
    """Two Gauss-Legendre nodes in each cell between some edges. Each stands for half its cell."""

    cells: Array

    @cached_property
    def z(self) -> Array:
        """The nodes, (2 cells,)."""
        offsets = np.outer(np.diff(self.cells), [-1, 1]) / np.sqrt(12)
        return np.asarray((midpoints(self.cells)[:, None] + offsets).ravel())

    @cached_property
    def edges(self) -> Array:
        """The edges of the half cells, (2 cells + 1,)."""
        return np.append(np.c_[self.cells[:-1], midpoints(self.cells)], self.cells[-1])


def overlaps(first: Array, second: Array) -> Array:
    """Return the share of each bin between some edges that lies in each of others' bins."""
    below = (second - first[:-1, None]) / np.diff(first)[:, None]
    return np.asarray(np.diff(np.clip(below, 0, 1), axis=1))

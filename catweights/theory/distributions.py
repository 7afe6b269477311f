"""Redshift distributions as histograms, and quadrature over redshift."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import gammaincc

from catweights.base.arrays import Array, midpoints, subdivide
from catweights.theory.cosmology import Universe

_MODEL_BIN_WIDTH = 0.005
# An n(z) that has this share of its peak so near to an end has no photometric tail there.
_EDGE_WIDTH, _EDGE_HEIGHT = 0.01, 0.25


@dataclass(frozen=True)
class Distribution:
    """Galaxies spread evenly within each of n redshift bins: edges (n + 1,), counts (n,)."""

    edges: Array
    counts: Array

    @property
    def total(self) -> float:
        """The sum of the counts."""
        return float(self.counts.sum())

    @property
    def mean(self) -> float:
        """The mean redshift."""
        return float(midpoints(self.edges) @ self.counts / self.total)

    @property
    def density(self) -> Array:
        """Counts per unit redshift in each bin."""
        return np.asarray(self.counts / np.diff(self.edges))

    @cached_property
    def sharp_edges(self) -> Array:
        """Those of its two ends at which it stops abruptly, as only a spectroscopic sample can."""
        filled = np.flatnonzero(self.counts > 0)
        low, high = ends = self.edges[[filled[0], filled[-1] + 1]]
        parts = self.rebinned(np.array([low, low + _EDGE_WIDTH, high - _EDGE_WIDTH, high]))
        return np.asarray(ends[parts.density[[0, -1]] > _EDGE_HEIGHT * self.density.max()])

    def rebinned(self, edges: Array) -> "Distribution":
        """Return the same galaxies in other bins."""
        below = np.concatenate([[0], np.cumsum(self.counts)])
        return Distribution(edges, np.diff(np.interp(edges, self.edges, below)))

    def share_below(self, z: Array) -> Array:
        """Return the share of the galaxies below z, from a curve that is smooth under a shift."""
        return np.asarray(self._cumulative(np.clip(z, self.edges[0], self.edges[-1])))

    @cached_property
    def _cumulative(self) -> PchipInterpolator:
        return PchipInterpolator(self.edges, np.r_[0, np.cumsum(self.counts)] / self.total)

    @cached_property
    def fine(self) -> "Distribution":
        """The same galaxies in bins narrow enough to take each at its midpoint."""
        return self.rebinned(subdivide(self.edges, _MODEL_BIN_WIDTH))

    def scaled_to(self, total: float) -> "Distribution":
        """Return the same shape with another total."""
        return Distribution(self.edges, self.counts * (total / self.total))


def analytic_sources(z0: float, z_range: tuple[float, float]) -> Distribution:
    """Return n(z) ∝ z² exp(-z / z0) within the range, with a total of 1."""
    edges = subdivide(np.array(z_range), _MODEL_BIN_WIDTH)
    return Distribution(edges, -np.diff(gammaincc(3, edges / z0))).scaled_to(1)


def from_volume_density(edges: Array, nbar: Array, universe: Universe) -> Distribution:
    """Return galaxies per steradian for a comoving density nbar (n,) in h³/Mpc³."""
    fine = subdivide(edges, _MODEL_BIN_WIDTH)
    volume = np.diff(universe.distance(fine) ** 3) / 3
    return Distribution(fine, volume * nbar[np.searchsorted(edges, midpoints(fine)) - 1])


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
    """Return the share of each bin of `first` that lies in each of `second`. Both are edges."""
    below = (second - first[:-1, None]) / np.diff(first)[:, None]
    return np.asarray(np.diff(np.clip(below, 0, 1), axis=1))

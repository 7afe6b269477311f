"""Limber spectra between lens samples and source bins."""

import numpy as np
from scipy.linalg import block_diag

from catweights.base.arrays import Array, bin_index, midpoints, ratio, subdivide
from catweights.theory.cosmology import HUBBLE_DISTANCE, universe
from catweights.theory.description import Survey

_LENS_CELL = 0.01
_SOURCE_CELL = 0.005
_CONVERGENCE_CELLS = 80


def _gauss_nodes(edges: Array) -> tuple[Array, Array]:
    """Return two Gauss-Legendre nodes in each cell, and their widths."""
    offsets = np.outer(np.diff(edges), [-1, 1]) / np.sqrt(12)
    return (midpoints(edges)[:, None] + offsets).ravel(), np.repeat(np.diff(edges) / 2, 2)


class Projection:
    """A survey's Limber integrals, as sums over redshift nodes.

    A lens sample is a profile: a galaxy weight at each node. A slice is a top hat, and a weighted
    wide bin is the weight column itself. Samples are normalised by their absolute weight.

    Attributes:
        z: the nodes, (nodes,).
        lenses: survey-weighted lenses per steradian at each node.
        slice_of: the slice that each node lies in.
        bias: b(z) at each node.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.universe = universe(survey.cosmology)
        edges, nz_edges = survey.z_edges, survey.lenses.edges
        apart = np.abs(nz_edges[:, None] - edges).min(axis=1) > 1e-9
        inside = nz_edges[apart & (nz_edges > edges[0]) & (nz_edges < edges[-1])]
        cells = subdivide(np.union1d(edges, inside), _LENS_CELL)
        self.z, width = _gauss_nodes(cells)
        self.lenses = np.repeat(survey.lenses.rebinned(cells).counts / 2, 2)
        self.slice_of = bin_index(edges, self.z)
        self.bias = survey.bias.at(self.z, self.universe)
        self.efficiency = self._efficiency(self.z)
        self._depth = width * self.universe.distance_slope(self.z)

    def shares(self, profiles: Array) -> Array:
        """Return each node's share of each sample: (samples, nodes)."""
        return ratio(profiles * self.lenses, (np.abs(profiles) @ self.lenses)[:, None])

    def kernels(self, profiles: Array, pairs: Array) -> Array:
        """Return q_a q_b dχ without the bias: (pairs, nodes).

        Each pair holds a lens sample's index, then another's or samples + a source bin's index.
        """
        shares = self.shares(profiles)
        partners = np.vstack([shares / self._depth, self.efficiency])
        return np.asarray(shares[pairs[:, 0]] * partners[pairs[:, 1]])

    def matter(self, ell: Array, z: Array | None = None) -> Array:
        """Return P((ℓ + ½) / χ, z) / χ² at the nodes, or at other redshifts: (ℓ, nodes)."""
        z = self.z if z is None else z
        distance = self.universe.distance(z)
        return np.asarray(self.universe.power((ell[:, None] + 0.5) / distance, z) / distance**2)

    def signal(self, ell: Array, profiles: Array) -> Array:
        """Return the spectra between all fields, lens samples first: (ℓ, fields, fields)."""
        fields = np.vstack([self.shares(profiles) * self.bias / self._depth, self.efficiency])
        spectra: Array = (fields * (self.matter(ell) * self._depth)[:, None, :]) @ fields.T
        spectra[:, len(profiles) :, len(profiles) :] = self._convergence(ell)
        return spectra

    def noise(self, profiles: Array) -> Array:
        """Return the shot and shape noise between all fields: (fields, fields)."""
        per_slice = self.survey.shot_noise * np.bincount(self.slice_of, self.lenses)
        shares = self.shares(profiles)
        shot = (shares * ratio(per_slice[self.slice_of], self.lenses)) @ shares.T
        return np.asarray(block_diag(shot, *[source.noise for source in self.survey.sources]))

    def _convergence(self, ell: Array) -> Array:
        furthest = max(source.nz.edges[-1] for source in self.survey.sources)
        z, width = _gauss_nodes(furthest * np.linspace(0, 1, _CONVERGENCE_CELLS + 1) ** 2)
        weight = self.matter(ell, z) * width * self.universe.distance_slope(z)
        efficiency = self._efficiency(z)
        return np.asarray((efficiency * weight[:, None, :]) @ efficiency.T)

    def _efficiency(self, z: Array) -> Array:
        """Return q_κ in h/Mpc: (source bins, len(z)). Sources in front contribute nothing."""
        distance = self.universe.distance(z)
        geometry = []
        for source in self.survey.sources:
            fine = source.nz.rebinned(subdivide(source.nz.edges, _SOURCE_CELL))
            behind = 1 - distance[:, None] / self.universe.distance(midpoints(fine.edges))
            geometry.append(np.maximum(behind, 0) @ fine.counts)
        amplitude = 1.5 * self.survey.cosmology.omega_m / HUBBLE_DISTANCE**2
        return np.asarray(amplitude * distance * (1 + z) * np.array(geometry))

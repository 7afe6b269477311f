"""The points that a data vector is taken at. Bands of multipoles are here, and annuli follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array
from catweights.theory.observables import Observables
from catweights.theory.spectra import Power, Projection


class Bins(ABC):
    """Annuli or bands of multipoles. A data vector in them is (observables, points).

    Attributes:
        sigma8_response: how a fit in these bins takes the spectrum to change with σ8.
    """

    sigma8_response = "camb"

    @property
    @abstractmethod
    def words(self) -> str:
        """Their range, for a message."""

    @property
    @abstractmethod
    def point_mass(self) -> Array:
        """The lensing signal of a constant spectrum of 1: (points,)."""

    @abstractmethod
    def clustering_of(self, spectra: Callable[[Array], Array]) -> Array:
        """Return the clustering (..., points) of spectra that are given as a function of ℓ."""

    @abstractmethod
    def separations(self, projection: Projection) -> Array:
        """Return the smallest separation in Mpc/h that each point reaches: (slices, points)."""

    @abstractmethod
    def power(self, projection: Projection) -> Power:
        """Return the power that gives the statistics at each point."""

    @abstractmethod
    def in_blocks(self, values: Array) -> Array:
        """Arrange values (..., observables, points) in independent blocks: (..., blocks, n)."""

    @abstractmethod
    def block_covariance(self, projection: Projection, observables: Observables) -> Array:
        """Return the Gaussian covariance of each of those blocks: (blocks, n, n)."""

    def mean(self, projection: Projection, observables: Observables) -> Array:
        """Return the expected values: (observables, points)."""
        return observables.of(projection, self.power(projection))


@dataclass(frozen=True)
class Bands(Bins):
    """Bands of multipoles, with the centre and the number of modes of each: (points,)."""

    ell: Array
    modes: Array
    ell_range: tuple[float, float] = (0, np.inf)
    sigma8_response: str = "scaling"

    @classmethod
    def at(cls, ell: Array) -> "Bands":
        """Return one mode at each multipole."""
        return cls(ell, np.ones(len(ell)))

    @classmethod
    def linear(cls, ell_range: tuple[float, float], area: float, most: int = 200) -> "Bands":
        """Return bands that are 10 wide, or wider where that would make more than `most`.

        On Ω steradians a band has (2ℓ + 1) Δℓ Ω / 4π modes, as in eq. 4 of Ruggeri & Blake.
        """
        count = int(np.clip(round((ell_range[1] - ell_range[0]) / 10), 1, most))
        edges, width = np.linspace(*ell_range, count + 1, retstep=True)
        ell = edges[:-1] + width / 2
        return cls(ell, (2 * ell + 1) * width * area / (4 * np.pi), ell_range)

    @classmethod
    def logarithmic(cls, ell_range: tuple[float, float], area: float, count: int) -> "Bands":
        """Return so many bands of one width in ln ℓ."""
        edges = np.geomspace(max(ell_range[0], 2), ell_range[1], count + 1)
        modes = np.diff(edges**2 + edges) * area / (4 * np.pi)
        return cls(np.sqrt(edges[1:] * edges[:-1]), modes, ell_range)

    @property
    def words(self) -> str:
        scaled = " with P ∝ σ8²" if self.sigma8_response == "scaling" else ""
        return "{:g} < ℓ < {:g}".format(*self.ell_range) + scaled

    @property
    def point_mass(self) -> Array:
        return np.ones(len(self.ell))

    def clustering_of(self, spectra: Callable[[Array], Array]) -> Array:
        return spectra(self.ell)

    def separations(self, projection: Projection) -> Array:
        """A multipole stands for the angle π / ℓ."""
        return np.outer(projection.slice_distances, np.pi / self.ell)

    def power(self, projection: Projection) -> Power:
        return projection.power(self.ell)

    def in_blocks(self, values: Array) -> Array:
        return values.swapaxes(-1, -2)

    def block_covariance(self, projection: Projection, observables: Observables) -> Array:
        return np.asarray(observables.covariance(projection, self.ell) / self.modes[:, None, None])

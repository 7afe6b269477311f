"""The points that a data vector is taken at: bands of multipoles, or annuli on the flat sky."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, Self

import numpy as np
from scipy.fft import fht
from scipy.interpolate import CubicSpline
from scipy.special import exprel, j0, j1, roots_legendre

from catweights.base.arrays import ARCMIN, Array
from catweights.probes import ANGULAR, THETA, Axis
from catweights.theory.distributions import Distribution
from catweights.theory.observables import Observables
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import SourceBin, Survey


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


_WAVENUMBERS = np.geomspace(1e-3, 1e8, 1024)
_LOG_STEP = float(np.log(_WAVENUMBERS[1] / _WAVENUMBERS[0]))
MULTIPOLES = _WAVENUMBERS - 0.5
"""Where spectra are sampled for the transform. A flat-sky wavenumber is ℓ + ½."""

WIDEST_FLAT_ANGLE = 600.0
"""In arcminutes. The flat sky's error grows as θ², and reaches about 1% here."""

NARROWEST_PATCH = 1.25
"""A jackknife patch's width over the clustering's largest separation. In mocks of w_p, the errors
are 15% too small at 1.05, and 8% at 1.5."""

NOT_FLAT = f"Beyond {WIDEST_FLAT_ANGLE:g}′ the flat-sky model errs by over 1%."


def hankel_matrices(lows: Array, highs: Array) -> Array:
    """Return the matrices from a spectrum to each statistic: (2, MULTIPOLES, n).

    Each is averaged over an annulus from low to high in arcminutes, which may be equal.
    """
    theta = 1 / _WAVENUMBERS[::-1]
    near = (theta > lows.min() * ARCMIN / 2) & (theta < highs.max() * ARCMIN * 2)
    nodes, weights = roots_legendre(16)
    log_theta = np.log(lows * ARCMIN)[:, None] + np.outer(np.log(highs / lows), (nodes + 1) / 2)
    pairs = weights * np.exp(2 * log_theta)
    spline = CubicSpline(np.log(theta[near]), np.eye(near.sum()), axis=1)
    average = (spline(log_theta) * pairs).sum(axis=-1) / pairs.sum(axis=-1) / theta[near, None]
    return np.array([_fftlog(each.bessel_order)[:, near] @ average for each in ANGULAR])


@lru_cache
def _fftlog(order: int) -> Array:
    """Return θ ∫ k dk / 2π Jₙ(kθ) as a matrix, by scipy's FFTLog (Hamilton, astro-ph/9905191)."""
    return np.asarray(fht(np.diag(_WAVENUMBERS), _LOG_STEP, mu=order) / (2 * np.pi))


def footprint_window(area: float) -> Array:
    """Return what takes a spectrum to w(θ) averaged over a disc of `area` sr: (MULTIPOLES,).

    Estimating the mean density from the data lowers the measured w(θ) by that much: the integral
    constraint.
    """
    return np.asarray(disc_power(_WAVENUMBERS, area) * _WAVENUMBERS**2 * _LOG_STEP / (2 * np.pi))


def disc_power(wavenumber: Array, area: float) -> Array:
    """Return the share of a mode's power that is left in its mean over a disc of `area` sr."""
    x = wavenumber * np.sqrt(area / np.pi)
    return np.asarray((2 * j1(x) / x) ** 2)


@dataclass(frozen=True)
class AngularBins(Bins):
    """Annuli between angles in arcminutes, each (points,).

    Attributes:
        area: in steradians, of any integral constraint.
        regions: if each part of that has its own mean density, its area and its share of the pairs,
            (regions, 2).
        completeness: the share of each annulus's pairs that edges and holes leave.
    """

    lows: Array
    highs: Array
    area: float | None = None
    regions: Array | None = None
    completeness: Array | None = None

    axis: ClassVar[Axis] = THETA
    widest: ClassVar[float] = WIDEST_FLAT_ANGLE
    """The largest separation that the model holds at."""

    @property
    def unit_angle(self) -> float:
        """The angle in radians that a separation of 1 spans."""
        return ARCMIN

    @property
    def point_mass(self) -> Array:
        """It is 1 / (πθ²), averaged over each annulus."""
        spread = exprel(2 * np.log(self.highs / self.lows))
        return np.asarray(1 / (np.pi * (self.lows * self.unit_angle) ** 2 * spread))

    def clustering_of(self, spectra: Callable[[Array], Array]) -> Array:
        return np.asarray(spectra(MULTIPOLES) @ self._matrices[0])

    @property
    def solid_angles(self) -> Array:
        """The area of each annulus in steradians."""
        return np.asarray(np.pi * (self.highs**2 - self.lows**2) * self.unit_angle**2)

    @property
    def words(self) -> str:
        return f"{len(self.lows)} bins over {self.axis.span(self.lows[0], self.highs[-1])}"

    @property
    def constrained_share(self) -> float:
        """How much of the integral constraint of one thin shell the measurement has."""
        return 1.0

    def completeness_in_square(self, area: float) -> Array:
        """Return the share of the pairs in a square of `area` sr. Real footprints lose more."""
        # A side of L loses 4θ / πL of them at small θ.
        angles = np.sqrt(self.lows * self.highs) * self.unit_angle
        return np.asarray(1 / (1 + 4 * angles / (np.pi * np.sqrt(area))))

    def pairs_per_area(self, survey: Survey, lenses: Distribution) -> float:
        """Return the share of the lens pairs in a bin, over its solid angle's share of the area."""
        return 1.0

    def source_weight(self, survey: Survey, lenses: Distribution, source: SourceBin) -> float:
        """Return a lens's mean weight of sources in a bin, over their number in its solid angle."""
        return 1.0

    def for_own_randoms(self, survey: Survey, by_slice: bool) -> Self:
        """Return the bins for randoms that do not copy the lenses' redshifts.

        They are matched to the lenses in total, or in each slice.
        """
        return self

    def metadata(self, survey: Survey) -> dict[str, object]:
        """Return what an export must say of how its separations are defined."""
        return {}

    def window(self) -> Array:
        """Return what takes a spectrum to the integral constraint: (MULTIPOLES,)."""
        total = np.zeros(len(MULTIPOLES))
        for area, share in self.parts:
            total += share * footprint_window(area)
        return total

    @property
    def parts(self) -> Array:
        """The area and the share of the pairs of each part that has its own mean density."""
        if not self.area:
            return np.zeros((0, 2))
        return np.array([[self.area, 1]]) if self.regions is None else self.regions

    def separations(self, projection: Projection) -> Array:
        return np.outer(projection.slice_distances, self.lows * self.unit_angle)

    def in_blocks(self, values: Array) -> Array:
        """All the annuli are correlated, and so make one block."""
        return values.reshape(*values.shape[:-2], 1, values.shape[-2] * values.shape[-1])

    def block_covariance(self, projection: Projection, observables: Observables) -> Array:
        size = len(observables.mixing) * len(self.lows)
        return self.covariance(projection, observables).reshape(1, size, size)

    def power(self, projection: Projection) -> Power:
        """Return the power that gives w(θ) and γ_t(θ) in each annulus."""
        return projection.power(MULTIPOLES).transformed(self._matrices)

    @cached_property
    def _matrices(self) -> Array:
        matrices = hankel_matrices(self.lows, self.highs)
        for matrix, statistic in zip(matrices, ANGULAR, strict=True):
            if statistic.has_integral_constraint:
                matrix -= self.window()[:, None]
        return matrices

    def covariance(self, projection: Projection, observables: Observables) -> Array:
        """Return the Gaussian covariance: (observables, bins, observables, bins).

        It is ∫ k dk / (2πΩ) Jₐ J_b times one mode's covariance, with each J averaged over its bin.
        """
        ell, overlaps = self._bessel_overlaps
        # The white part decays too slowly to integrate, and has a closed form.
        white = observables.covariance(projection, None)
        coloured = observables.covariance(projection, ell) - white
        total: Array = np.einsum("pq,ab->paqb", white, np.diag(1 / self.solid_angles))
        probes = [observables.rows_of(each) for each in projection.survey.statistics]
        for rows, own in zip(probes, overlaps, strict=True):
            for columns, overlap in zip(probes, own, strict=True):
                block = coloured * np.outer(rows, columns)
                total += np.einsum("cpq,cab->paqb", block, overlap, optimize=True)
        return self.with_edges(total / projection.survey.area)

    @cached_property
    def _bessel_overlaps(self) -> tuple[Array, Array]:
        """Some cells' ℓ, and ∫ k dk / 2π Jₐ J_b over each: (2, 2, cells, bins, bins)."""
        cells, samples = 300, 60
        edges = np.geomspace(0.5, 300 / (self.lows.min() * self.unit_angle), cells * samples + 1)
        wavenumber = np.sqrt(edges[1:] * edges[:-1]).reshape(cells, samples)
        measure = np.diff(edges**2).reshape(cells, samples, 1) / (4 * np.pi)
        kernels = np.array(self._averaged_bessel(wavenumber))
        overlaps = (kernels * measure).swapaxes(-1, -2)[:, None] @ kernels
        return np.exp(np.log(wavenumber).mean(axis=1)) - 0.5, overlaps

    def with_edges(self, covariance: Array) -> Array:
        """Allow for the lost pairs in a covariance (observables, bins, observables, bins)."""
        if self.completeness is None:
            return covariance
        kept = np.sqrt(np.outer(self.completeness, self.completeness))
        return np.asarray(covariance / kept[:, None, :])

    def _averaged_bessel(self, wavenumber: Array) -> list[Array]:
        """Return each statistic's Bessel function averaged over each annulus: (..., bins)."""
        x = wavenumber[..., None, None] * (np.c_[self.lows, self.highs] * self.unit_angle)
        # ∫ x Jₙ(x) dx for each order n.
        integrals = {0: x * j1(x), 2: -x * j1(x) - 2 * j0(x)}
        areas = np.diff(x**2 / 2)
        return [(np.diff(integrals[each.bessel_order]) / areas)[..., 0] for each in ANGULAR]

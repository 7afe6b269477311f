"""The points that a data vector is taken at: bands of multipoles, or annuli on the flat sky."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import ClassVar, Self

import numpy as np
from scipy.fft import fht
from scipy.interpolate import CubicSpline
from scipy.special import exprel, j0, j1, roots_legendre

from catweights.base.arrays import ARCMIN, Array, remembered
from catweights.probes import THETA, Axis, Statistic
from catweights.theory.distributions import Distribution
from catweights.theory.observables import Observables
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import SourceBin, Survey

WIDEST_FLAT_ANGLE = 600.0
"""In arcminutes. The flat sky's error grows as θ², and reaches about 1% here."""
NOT_FLAT = f"Beyond {WIDEST_FLAT_ANGLE:g}′ the flat-sky model errs by over 1%."
NARROWEST_PATCH = 1.25
"""A jackknife patch's width over the clustering's largest separation. In mocks of w_p, the errors
are 15% too small at 1.05, and 8% at 1.5."""

_WAVENUMBERS = np.geomspace(1e-3, 1e8, 1024)
_LOG_STEP = float(np.log(_WAVENUMBERS[1] / _WAVENUMBERS[0]))
MULTIPOLES = _WAVENUMBERS - 0.5
"""Where spectra are sampled for the Hankel transform. A flat-sky wavenumber is ℓ + ½."""
# Those of a scalar field and of a shear, each correlated with the lenses.
_BESSEL_ORDERS = (0, 2)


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

    @property
    @abstractmethod
    def smallest_angles(self) -> Array:
        """The smallest angle in radians that each point reaches: (points,)."""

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

    @property
    def smallest_angles(self) -> Array:
        """A multipole stands for the angle π / ℓ."""
        return np.asarray(np.pi / self.ell)

    def power(self, projection: Projection) -> Power:
        return projection.power(self.ell)

    def in_blocks(self, values: Array) -> Array:
        return values.swapaxes(-1, -2)

    def block_covariance(self, projection: Projection, observables: Observables) -> Array:
        return np.asarray(observables.covariance(projection, self.ell) / self.modes[:, None, None])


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
    def words(self) -> str:
        return f"{len(self.lows)} bins over {self.axis.span(self.lows[0], self.highs[-1])}"

    @property
    def unit_angle(self) -> float:
        """The angle in radians that a separation of 1 spans."""
        return ARCMIN

    @property
    def smallest_angles(self) -> Array:
        return np.asarray(self.lows * self.unit_angle)

    @property
    def middle_angles(self) -> Array:
        """The geometric mean of each annulus's edges, in radians."""
        return np.asarray(np.sqrt(self.lows * self.highs) * self.unit_angle)

    @property
    def solid_angles(self) -> Array:
        """The area of each annulus in steradians."""
        return np.asarray(np.pi * (self.highs**2 - self.lows**2) * self.unit_angle**2)

    def in_square(self, area: float) -> Self:
        """Return the same bins, with the pairs that the edges of a square of `area` sr leave."""
        return replace(self, completeness=self.completeness_in_square(area))

    def completeness_in_square(self, area: float) -> Array:
        """Return the share of the pairs in a square of `area` sr. Real footprints lose more."""
        # A side of L loses 4θ / πL of them at small θ.
        return np.asarray(1 / (1 + 4 * self.middle_angles / (np.pi * np.sqrt(area))))

    # What differs for the bins of w_p and ΔΣ.

    @property
    def constrained_share(self) -> float:
        """How much of the integral constraint of one thin shell the measurement has."""
        return 1.0

    def pairs_per_area(self, survey: Survey, lenses: Distribution) -> float:
        """Return the share of the lens pairs in a bin, over its solid angle's share of the area."""
        return 1.0

    def source_weight(self, survey: Survey, lenses: Distribution, source: SourceBin) -> float:
        """Return a lens's mean weight of sources in a bin, over their number in its solid angle."""
        return 1.0

    def for_independent_randoms(self, survey: Survey, by_slice: bool) -> Self:
        """Return the bins for randoms that do not copy the lenses' redshifts.

        Their number is matched to the lenses' in total, or in each slice.
        """
        return self

    def metadata(self, survey: Survey) -> dict[str, object]:
        """Return what an export must say of how its separations are defined."""
        return {}

    # The mean.

    @property
    def point_mass(self) -> Array:
        """It is 1 / (πθ²), averaged over each annulus."""
        spread = exprel(2 * np.log(self.highs / self.lows))
        return np.asarray(1 / (np.pi * self.smallest_angles**2 * spread))

    def clustering_of(self, spectra: Callable[[Array], Array]) -> Array:
        return np.asarray(spectra(MULTIPOLES) @ (self._hankel[0] - self._window))

    def power(self, projection: Projection) -> Power:
        """Return the power that gives each statistic, such as w(θ) and γ_t(θ), in each annulus."""
        matrices = [
            self._hankel[statistic.bessel_order] - self.integral_constraint(statistic)
            for statistic in projection.survey.statistics
        ]
        return projection.power(MULTIPOLES).transformed(np.array(matrices))

    def integral_constraint(self, statistic: Statistic) -> Array:
        """Return what takes a spectrum to the constant that a statistic loses: (MULTIPOLES, 1)."""
        return self._window * statistic.has_integral_constraint

    @property
    def parts(self) -> Array:
        """The area and the share of the pairs of each part that has its own mean density."""
        if not self.area:
            return np.zeros((0, 2))
        return np.array([[self.area, 1]]) if self.regions is None else self.regions

    @cached_property
    def _window(self) -> Array:
        windows = (share * footprint_window(area) for area, share in self.parts)
        return sum(windows, np.zeros(len(MULTIPOLES)))[:, None]

    @cached_property
    def _hankel(self) -> dict[int, Array]:
        return hankel_matrices(self.lows, self.highs)

    # The covariance.

    def in_blocks(self, values: Array) -> Array:
        """All the annuli are correlated, and so make one block."""
        return values.reshape(*values.shape[:-2], 1, values.shape[-2] * values.shape[-1])

    def block_covariance(self, projection: Projection, observables: Observables) -> Array:
        size = len(observables.mixing) * len(self.lows)
        covariance = self.covariance(projection, observables)
        if self.completeness is not None:
            # The variance goes as one over the number of pairs.
            covariance /= np.sqrt(np.outer(self.completeness, self.completeness))[:, None, :]
        return covariance.reshape(1, size, size)

    def covariance(self, projection: Projection, observables: Observables) -> Array:
        """Return the Gaussian covariance of a field without edges: (rows, bins, rows, bins).

        It is ∫ k dk / (2πΩ) Jₐ J_b times one mode's covariance, with each J averaged over its bin.
        """
        ell, overlaps = self._bessel_overlaps
        # The white part decays too slowly to integrate, and has a closed form.
        (white,) = observables.covariance(projection, None, self._pair_covariance)
        coloured = observables.covariance(projection, ell, self._pair_covariance) - white
        total: Array = np.einsum("pq,ab->paqb", white, np.diag(1 / self.solid_angles))
        orders = observables.by_statistic(projection.survey, lambda kind: kind.bessel_order)
        for (first, second), overlap in overlaps.items():
            block = coloured * np.outer(orders == first, orders == second)
            total += np.einsum("cpq,cab->paqb", block, overlap, optimize=True)
        return total / projection.survey.area

    def _pair_covariance(
        self, projection: Projection, profiles: Array, pairs: Array, ell: Array | None
    ) -> Array:
        return projection.pair_covariance(profiles, pairs, ell)

    @cached_property
    def _bessel_overlaps(self) -> tuple[Array, dict[tuple[int, int], Array]]:
        """Some cells' ℓ, and for two orders ∫ k dk / 2π Jₐ J_b over each: (cells, bins, bins).

        The spectra are smooth across a cell, but the Bessel functions need many samples in it.
        """
        cells, samples = 300, 60
        edges = np.geomspace(0.5, 300 / self.smallest_angles.min(), cells * samples + 1)
        wavenumber = np.sqrt(edges[1:] * edges[:-1]).reshape(cells, samples)
        measure = np.diff(edges**2).reshape(cells, samples, 1) / (4 * np.pi)
        bessel = {order: self._averaged_bessel(order, wavenumber) for order in _BESSEL_ORDERS}
        overlaps = {
            (first, second): (bessel[first] * measure).swapaxes(-1, -2) @ bessel[second]
            for first, second in product(bessel, repeat=2)
        }
        return np.exp(np.log(wavenumber).mean(axis=1)) - 0.5, overlaps

    def _averaged_bessel(self, order: int, wavenumber: Array) -> Array:
        """Return Jₙ(kθ) averaged over each annulus: (..., bins)."""
        edges = np.c_[self.lows, self.highs] * self.unit_angle
        return averaged_bessel(order, wavenumber[..., None, None] * edges)[..., 0]


@remembered
def averaged_bessel(order: int, x: Array) -> Array:
    """Return J₀ or J₂ averaged by area over the annuli between edges x (..., n + 1): (..., n).

    It uses ∫ x J₀ dx = x J₁, and ∫ x J₂ dx = -x J₁ - 2 J₀.
    """
    integral = x * j1(x) if order == 0 else -x * j1(x) - 2 * j0(x)
    return np.asarray(np.diff(integral) / np.diff(x**2 / 2))


@remembered
def hankel_matrices(lows: Array, highs: Array) -> dict[int, Array]:
    """Return ∫ k dk / 2π C(k) Jₙ(kθ) as a matrix on C, for each order n: (MULTIPOLES, annuli).

    It is averaged by area over each annulus from low to high in arcminutes, which may be equal.
    """
    theta = 1 / _WAVENUMBERS[::-1]
    near = (theta > lows.min() * ARCMIN / 2) & (theta < highs.max() * ARCMIN * 2)
    nodes, weights = roots_legendre(16)
    log_theta = np.log(lows * ARCMIN)[:, None] + np.outer(np.log(highs / lows), (nodes + 1) / 2)
    pairs = weights * np.exp(2 * log_theta)
    spline = CubicSpline(np.log(theta[near]), np.eye(near.sum()), axis=1)
    average = (spline(log_theta) * pairs).sum(axis=-1) / pairs.sum(axis=-1) / theta[near, None]
    return {order: _fftlog(order, np.flatnonzero(near)) @ average for order in _BESSEL_ORDERS}


def _fftlog(order: int, angles: Array) -> Array:
    """Return θ ∫ k dk / 2π Jₙ(kθ) as a matrix on C, at some indices of θ: (MULTIPOLES, angles).

    FFTLog (Hamilton, astro-ph/9905191) is a periodic convolution in ln k, so its response to the
    first wavenumber gives that to every other.
    """
    count = len(_WAVENUMBERS)
    response = fht(np.eye(1, count)[0], _LOG_STEP, mu=order) / (2 * np.pi)
    return np.asarray(_WAVENUMBERS[:, None] * response[np.add.outer(range(count), angles) % count])


def footprint_window(area: float) -> Array:
    """Return what takes a spectrum to w(θ) averaged over a disc of `area` sr: (MULTIPOLES,).

    Estimating the mean density from the data lowers the measured w(θ) by that much: the integral
    constraint.
    """
    return np.asarray(disc_power(_WAVENUMBERS, area) * _WAVENUMBERS**2 * _LOG_STEP / (2 * np.pi))


def disc_power(wavenumber: Array, area: float) -> Array:
    """Return (2 J₁(x) / x)², the share of a mode's power in its mean over a disc of `area` sr."""
    x = wavenumber * np.sqrt(area / np.pi)
    return np.asarray((2 * j1(x) / x) ** 2)

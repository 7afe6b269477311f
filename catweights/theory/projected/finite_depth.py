"""What w_p gains from stopping at π_max, with and without redshift-space distortions.

Over an endless line of sight, distortions only move pairs along it, and w_p is the Hankel transform
of the real-space power. So the whole correction is minus the part that lies beyond π_max:

    Δw_p(R) = -2 ∫_{π_max}^∞ ξ(R, π) dπ

Here ξ is the transform of Kaiser's b² P + (2 b f μ² + f² μ⁴) P_linear, by multipoles.
"""

from functools import lru_cache

import numpy as np
from scipy.fft import fht
from scipy.special import eval_legendre, roots_legendre, sici

from catweights.base.arrays import Array, remembered
from catweights.config.values import Cosmology
from catweights.theory.cosmology import Universe, universe

_K = np.geomspace(1e-6, 1e3, 4096)
_LOG_STEP = float(np.log(_K[1] / _K[0]))
# In Mpc/h. It keeps the transform from ringing, and is far below any π_max.
_SMOOTHING = 0.3
_POINTS = 64
# 2μ² and μ⁴ as sums of the Legendre polynomials of order 0, 2 and 4.
_KAISER = np.array([[2 / 3, 4 / 3, 0], [1 / 5, 4 / 7, 8 / 35]])


def beyond_pi_max(cosmology: Cosmology, z: Array, radii: Array, pi_max: Array, rsd: bool) -> Array:
    """Return the terms of Δw_p in Mpc/h that go as b², b and 1: (3, nodes, radii).

    `radii` is (nodes, radii) and `pi_max` is (nodes,), both in Mpc/h.
    """
    nodes, weights = roots_legendre(_POINTS)
    inverse = (nodes + 1) / 2
    pi, measure = pi_max[:, None, None] / inverse, -pi_max[:, None, None] * weights / inverse**2
    distance = np.hypot(radii[..., None], pi)
    place = np.clip(np.log(distance * _K[-1]) / _LOG_STEP, 0, len(_K) - 2)
    index, fraction = place.astype(int), place % 1

    def integral(table: Array, order: int) -> Array:
        values = table[index] + fraction * np.diff(table)[index]
        angular = (-1) ** (order // 2) * eval_legendre(order, pi / distance) if order else 1
        return np.asarray((values * angular * measure).sum(axis=-1))

    matter = universe(cosmology)
    nonlinear, *linear = _multipoles(cosmology, round(float(z.mean()), 2))
    terms = np.zeros((3, *radii.shape))
    terms[0] = integral(nonlinear, 0)
    if rsd:
        by_order = [integral(table, order) for table, order in zip(linear, (0, 2, 4), strict=True)]
        rates = matter.growth_rate(z)[:, None] ** np.c_[[1, 2]][..., None]
        terms[1:] = np.tensordot(_KAISER, by_order, 1) * rates
    return np.asarray(terms * matter.growth(z)[:, None] ** 2)


@remembered
def power_within(matter: Universe, pi_max: float, k: Array, z: Array, bias: Array) -> Array:
    """Return P_gg and P_gg² at k⊥ (n, nodes), averaged over k∥ with the window sinc²(k∥ π_max).

    These modes have Kaiser's boost in any catalogue, whether or not the model has it.
    """
    # Beyond these, the power is gone and the window has 0.3% left.
    x = np.geomspace(0.1, 100, 17)
    shares = 2 / np.pi * np.diff(sici(2 * x)[0] - np.sin(x) ** 2 / x, prepend=0)
    along = np.r_[x[0] / 2, np.sqrt(x[1:] * x[:-1])][:, None, None] / pi_max
    whole = np.hypot(k, along)
    power = (bias + matter.growth_rate(z) * (along / whole) ** 2) ** 2 * matter.power(whole, z)
    return np.array([np.tensordot(shares, each, 1) for each in (power, power**2)])


@lru_cache(maxsize=8)
def _multipoles(cosmology: Cosmology, z: float) -> list[Array]:
    """Return ∫ k²dk / 2π² P jₙ(kr) for unit growth, at r = 1 / _K reversed, by FFTLog.

    The first has the non-linear power at z, with n = 0. The others are linear, with n = 0, 2, 4.
    """
    matter, r = universe(cosmology), 1 / _K[::-1]
    nonlinear = matter.power(_K[:, None], np.array([z]))[:, 0] / matter.growth(z) ** 2
    linear = matter.linear_power(_K)
    return [
        fht(power * _K**1.5 * np.exp(-((_K * _SMOOTHING) ** 2)), _LOG_STEP, order + 0.5)
        / (2 * np.pi * r) ** 1.5
        for power, order in ((nonlinear, 0), (linear, 0), (linear, 2), (linear, 4))
    ]

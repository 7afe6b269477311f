"""The spectra of one-loop galaxy bias.

Galaxies are δ_g = b δ + b₂ δ²/2 + b_s s²/2 + b_3nl ψ, with b_s = -(4/7) t and b_3nl = t for
t = b - 1. With FAST-PT's names for the loop integrals, as in pyccl's EulerianPTCalculator,

    P_gm = b P + b₂ A + t B
    P_gg = b² P + 2 b (b₂ A + t B) + b₂² C + 2 b₂ t D + t² E

    A = P_d1d2 / 2                       B = (P_sig3nl - (4/7) P_d1s2) / 2
    C = (P_d2d2 - 2σ⁴) / 4               D = -(P_d2s2 - 4σ⁴/3) / 7
    E = (4/49) (P_s2s2 - 8σ⁴/9)

P is the non-linear matter power. A to E go as the fourth power of the growth.

Each integral but P_sig3nl is 2 ∫ d³q / (2π)³ K P(q) P(p) of the linear power, for p = k - q. With
Legendre's polynomials Lₙ of the cosine between q and p, K is a product of 1, F₂ and S₂:

    F₂ = 17/21 + (q/p + p/q) L₁ / 2 + (4/21) L₂          S₂ = (2/3) L₂
"""

from functools import lru_cache

import numpy as np
from scipy.fft import fht
from scipy.interpolate import CubicSpline
from scipy.special import roots_legendre

from catweights.base.arrays import Array
from catweights.config.values import Cosmology
from catweights.theory.cosmology import universe

# In h/Mpc. The transforms are periodic, so they span far more than is kept.
_K = np.geomspace(1e-9, 1e5, 2048)
_STEP, _KEPT = float(np.log(_K[1] / _K[0])), (1e-4, 1e2)
# Shorter modes than this add nothing to a loop at any wavenumber that is kept.
_SHORTEST = 1e3
# C to E tend to constants, on which the Hankel transforms would ring. Cutting them off at this
# wavenumber in h/Mpc smooths only separations below 0.5 Mpc/h.
_CUTOFF = 20.0


def loop_spectra(cosmology: Cosmology, k: Array, z: Array) -> Array:
    """Return A to E in (Mpc/h)³, at k (..., n) in h/Mpc and z (n,): (5, ..., n)."""
    today = _today(cosmology)(np.log(np.clip(k, *_KEPT)))
    return np.asarray(today * universe(cosmology).growth(z) ** 4)


@lru_cache(maxsize=32)
def _today(cosmology: Cosmology) -> CubicSpline:
    linear = universe(cosmology).linear_power(_K) * np.exp(-((_K / _SHORTEST) ** 4))
    j0, j2, j4 = (_convolution(linear, order, 0) for order in (0, 2, 4))
    k1, k3 = (_convolution(linear, order, 1) for order in (1, 3))
    sigma4 = np.sum(_K**3 * linear**2) * _STEP / (2 * np.pi**2)
    d1d2 = 2 * (17 / 21 * j0 + k1 + 4 / 21 * j2)
    d1s2 = 2 * (8 / 315 * j0 + 4 / 15 * k1 + 254 / 441 * j2 + 2 / 5 * k3 + 16 / 245 * j4)
    d2d2, d2s2, s2s2 = 2 * j0, 4 / 3 * j2, 2 * (4 / 45 * j0 + 8 / 63 * j2 + 8 / 35 * j4)
    a = d1d2 / 2
    b = (_sig3nl(linear) - 4 / 7 * d1s2) / 2
    c = (d2d2 - 2 * sigma4) / 4
    d = -(d2s2 - 4 / 3 * sigma4) / 7
    e = 4 / 49 * (s2s2 - 8 / 9 * sigma4)
    terms = np.array([a, b, c, d, e]) * np.exp(-((_K / _CUTOFF) ** 4))
    return CubicSpline(np.log(_K), terms, axis=1)


def _convolution(linear: Array, order: int, tilt: int) -> Array:
    """Return ∫ d³q / (2π)³ (q/p)^tilt Lₙ P(q) P(p) at each of `_K`.

    It is the Fourier transform of (-1)ⁿ ξ₊ ξ₋, for ξ± = ∫ q²dq / 2π² q^±tilt P jₙ(qr).
    """
    plus, minus = (fht(linear * _K ** (1.5 + t), _STEP, order + 0.5) for t in (tilt, -tilt))
    product = (-1) ** order * plus * minus * _K[::-1] ** 1.5
    # Without the bias, the largest wavenumbers would wrap round to the smallest.
    return np.asarray(fht(product, _STEP, 0.5, bias=-0.75) / (2 * np.pi * _K) ** 1.5)


def _sig3nl(linear: Array) -> Array:
    """Return (4/3) P(k) ∫ d³q / (2π)³ P(q) [(2/7) (μ² - 1) S₂ + 8/63], for μ between q and k."""
    mu, weights = roots_legendre(64)
    r = np.exp(_STEP * np.arange(1 - len(_K), len(_K)))[:, None]
    s2 = (mu - r) ** 2 / (1 + r**2 - 2 * r * mu) - 1 / 3
    by_ratio = (2 / 7 * (mu**2 - 1) * s2 + 8 / 63) @ weights
    integral = np.correlate(by_ratio, _K**3 * linear, "valid")[::-1] * _STEP / (2 * np.pi) ** 2
    return np.asarray(4 / 3 * linear * integral)

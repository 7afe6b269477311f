"""The spectra of one-loop galaxy bias. The only module that knows FAST-PT.

Galaxies are δ_g = b δ + b₂ δ²/2 + b_s s²/2 + b_3nl ψ, with b_s = -(4/7) t and b_3nl = t for
t = b - 1. With FAST-PT's names for the loop integrals, as in pyccl's EulerianPTCalculator,

    P_gm = b P + b₂ A + t B
    P_gg = b² P + 2 b (b₂ A + t B) + b₂² C + 2 b₂ t D + t² E

    A = P_d1d2 / 2                       B = (P_sig3nl - (4/7) P_d1s2) / 2
    C = (P_d2d2 - 2σ⁴) / 4               D = -(P_d2s2 - 4σ⁴/3) / 7
    E = (4/49) (P_s2s2 - 8σ⁴/9)

P is the non-linear matter power. A to E go as the fourth power of the growth.
"""

from functools import lru_cache
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from catweights.base import cache
from catweights.base.arrays import Array
from catweights.config.values import Cosmology
from catweights.theory.cosmology import universe

_K = np.geomspace(1e-4, 1e2, 240)
# C to E tend to constants, on which the Hankel transforms would ring. Cutting them off at this
# wavenumber in h/Mpc smooths only separations below 0.5 Mpc/h.
_CUTOFF = 20.0


def loop_spectra(cosmology: Cosmology, k: Array, z: Array) -> Array:
    """Return A to E in (Mpc/h)³, at k (..., n) in h/Mpc and z (n,): (5, ..., n)."""
    today = _today(cosmology)(np.log(np.clip(k, _K[0], _K[-1])))
    return np.asarray(today * universe(cosmology).growth(z) ** 4)


@lru_cache(maxsize=32)
def _today(cosmology: Cosmology) -> CubicSpline:
    linear = universe(cosmology).linear_power(_K)
    entry = "loops/" + cache.cache_key(linear.tolist(), version("fast-pt"))
    stored = cache.kept(entry, lambda: {"terms": _integrate(linear)})
    return CubicSpline(np.log(_K), stored["terms"] * np.exp(-((_K / _CUTOFF) ** 4)), axis=1)


def _integrate(linear: Array) -> Array:
    integrals = _calculator().one_loop_dd_bias_b3nl(linear, C_window=0.75)
    *_, d1d2, d2d2, d1s2, d2s2, s2s2, sigma4, sig3nl = integrals
    a = d1d2 / 2
    b = (sig3nl - 4 / 7 * d1s2) / 2
    c = (d2d2 - 2 * sigma4) / 4
    d = -(d2s2 - 4 / 3 * sigma4) / 7
    e = 4 / 49 * (s2s2 - 8 / 9 * sigma4)
    return np.array([a, b, c, d, e])


@lru_cache
def _calculator() -> Any:
    """Return FAST-PT, set up for our wavenumbers."""
    import fastpt

    return fastpt.FASTPT(_K, low_extrap=-5, high_extrap=3, n_pad=len(_K))

"""Distances, growth and the matter power spectrum. The only module that knows CAMB."""

from functools import lru_cache
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, RectBivariateSpline

from catweights.base import cache, limits
from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.config.model import Cosmology

HUBBLE_DISTANCE = 2997.92458
"""c / H0 in Mpc/h."""
_TABLE_VERSION = 1
_K_MAX_PER_MPC = 20.0
_TRIAL_AMPLITUDE = 2e-9
_REDSHIFTS = np.expm1(np.linspace(0, np.log1p(limits.REDSHIFT), 48))


def camb_version() -> str:
    """Return the installed CAMB's version, without importing it."""
    return version("camb")


class Universe:
    """One cosmology's tables, interpolated. Lengths are in Mpc/h."""

    def __init__(self, tables: dict[str, Array]) -> None:
        self._log_k = tables["log_k"]
        self._distance = CubicSpline(tables["z_fine"], tables["distance"])
        self._growth = CubicSpline(_REDSHIFTS, tables["growth"])
        self._log_power = RectBivariateSpline(_REDSHIFTS, self._log_k, tables["log_power"])

    def distance(self, z: Array) -> Array:
        """Comoving distance χ(z)."""
        return np.asarray(self._distance(z))

    def distance_slope(self, z: Array) -> Array:
        """dχ/dz."""
        return np.asarray(self._distance(z, 1))

    def growth(self, z: Array | float) -> Array:
        """The linear growth factor, 1 today."""
        return np.asarray(self._growth(z))

    def power(self, k: Array, z: Array) -> Array:
        """Matter power in (Mpc/h)³ at k in h/Mpc, continued as a power law beyond the table."""
        log_k, z = np.broadcast_arrays(np.log(k), z)
        inside = np.clip(log_k, self._log_k[0], self._log_k[-1])
        log_power = self._log_power.ev(z, inside)
        beyond = log_k != inside
        overshoot = (log_k - inside)[beyond]
        one_fold_back = self._log_power.ev(z[beyond], inside[beyond] - np.sign(overshoot))
        log_power[beyond] += (log_power[beyond] - one_fold_back) * np.abs(overshoot)
        return np.asarray(np.exp(log_power))


@lru_cache(maxsize=32)
def universe(cosmology: Cosmology) -> Universe:
    """Return a cosmology's tables, from the disk cache or else from CAMB."""
    entry = "camb/" + cache.cache_key(cosmology.model_dump(), camb_version(), _TABLE_VERSION)
    tables = cache.load(entry)
    if tables is None:
        tables = _run_camb(cosmology)
        cache.store(entry, tables)
    return Universe(tables)


def _run_camb(cosmology: Cosmology) -> dict[str, Array]:
    import camb

    try:
        # σ8 is no input to CAMB, so transfer functions are shared and only As is rescaled.
        results, trial_sigma8 = _transfer_functions(cosmology.model_copy(update={"sigma8": 1.0}))
        amplitude = _TRIAL_AMPLITUDE * (cosmology.sigma8 / trial_sigma8) ** 2
        results.Params.InitPower.set_params(As=amplitude, ns=cosmology.n_s)
        results.calc_power_spectra()
        k, _, power = results.get_linear_matter_power_spectrum(
            hubble_units=True, k_hunit=True, nonlinear=cosmology.nonlinear != "linear"
        )
        if not np.all(power > 0):
            raise camb.CAMBError("the power spectrum is not positive")
    except (camb.CAMBError, camb.CAMBValueError, camb.baseconfig.CAMBFortranError) as error:
        raise InputError(
            f"CAMB cannot compute [cosmology] {cosmology}: {error}. Use less extreme values."
        ) from None
    z_fine = np.expm1(np.linspace(0, np.log1p(limits.REDSHIFT), 400))
    return {
        "z_fine": z_fine,
        "distance": results.comoving_radial_distance(z_fine) * cosmology.h,
        "growth": results.get_sigma8()[::-1] / results.get_sigma8_0(),
        "log_k": np.log(k),
        "log_power": np.log(power),
    }


@lru_cache(maxsize=2)
def _transfer_functions(cosmology: Cosmology) -> tuple[Any, float]:
    import camb

    h_squared = cosmology.h**2
    settings = camb.CAMBparams(WantCls=False, DoLensing=False, Want_CMB=False)
    settings.set_cosmology(
        H0=100 * cosmology.h,
        ombh2=cosmology.omega_b * h_squared,
        omch2=(cosmology.omega_m - cosmology.omega_b) * h_squared,
        mnu=cosmology.m_nu,
        num_massive_neutrinos=int(cosmology.m_nu > 0),
    )
    settings.omch2 -= settings.omnuh2
    # Unlike the default fluid, PPF lets w(a) cross -1, as derivatives in w0 and wa need.
    settings.set_dark_energy(w=cosmology.w0, wa=cosmology.wa, dark_energy_model="ppf")
    settings.InitPower.set_params(As=_TRIAL_AMPLITUDE, ns=cosmology.n_s)
    settings.set_matter_power(redshifts=_REDSHIFTS[::-1], kmax=_K_MAX_PER_MPC, silent=True)
    if cosmology.nonlinear != "linear":
        settings.NonLinear = camb.model.NonLinear_pk
        settings.NonLinearModel.set_params(halofit_version=cosmology.nonlinear)
    results = camb.get_transfer_functions(settings)
    results.calc_power_spectra()
    return results, float(results.get_sigma8_0())

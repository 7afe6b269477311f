"""Distances, growth and the matter power spectrum. The only module that knows CAMB."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from catweights.base import cache, limits
from catweights.base.arrays import Array, remembered
from catweights.base.messages import InputError
from catweights.config.values import Cosmology

HUBBLE_DISTANCE = 2997.92458
"""c / H0 in Mpc/h."""
_TABLE_VERSION = 5
_TRIAL_AMPLITUDE = 2e-9
_K_MAX = 20.0
"""Per Mpc."""
# CAMB keeps its state in globals.
_ONE_AT_A_TIME = threading.RLock()


def _redshifts(count: int) -> Array:
    return np.expm1(np.linspace(0, np.log1p(limits.REDSHIFT), count))


_REDSHIFTS = _redshifts(48)


class NearCosmology(Cosmology):
    """A cosmology near an anchor, whose tables it takes, plus a share of their change on a step.

    Attributes:
        ends: the cosmologies before and after the step.
    """

    anchor: Cosmology
    ends: tuple[Cosmology, Cosmology]
    share: float


def camb_version() -> str:
    """Return the installed CAMB's version, without importing it."""
    return version("camb")


class Background:
    """One cosmology's distances in Mpc/h and its growth, as piecewise polynomials in redshift."""

    def __init__(self, distance: PPoly, growth: PPoly) -> None:
        self._distance, self._growth = distance, growth

    def distance(self, z: Array) -> Array:
        """Comoving distance χ(z)."""
        return np.asarray(self._distance(z))

    def distance_slope(self, z: Array) -> Array:
        """dχ/dz."""
        return np.asarray(self._distance(z, 1))

    def growth(self, z: Array | float) -> Array:
        """The linear growth factor, 1 today."""
        return np.asarray(self._growth(z))

    def growth_rate(self, z: Array) -> Array:
        """f = d ln D / d ln a."""
        return np.asarray(-(1 + z) * self._growth(z, 1) / self._growth(z))

    @staticmethod
    def blender(parts: Sequence["Background"]) -> Callable[[Array], "Background"]:
        """Return the function that gives a linear combination of some backgrounds."""
        distances = np.stack([part._distance.c for part in parts], axis=-1)
        growths = np.stack([part._growth.c for part in parts], axis=-1)
        distance_knots, growth_knots = parts[0]._distance.x, parts[0]._growth.x
        return lambda shares: Background(
            PPoly.construct_fast(distances @ shares, distance_knots),
            PPoly.construct_fast(growths @ shares, growth_knots),
        )


class Universe(Background):
    """A background with its matter power, in (Mpc/h)³ at k in h/Mpc."""

    def __init__(self, tables: dict[str, Array]) -> None:
        super().__init__(
            CubicSpline(tables["z_fine"], tables["distance"]),
            CubicSpline(_REDSHIFTS, tables["growth"]),
        )
        self._log_k, self._log_linear = tables["log_k"], tables["log_linear"]
        self._log_power = CubicSpline(_REDSHIFTS, tables["log_power"])

    def power(self, k: Array, z: Array) -> Array:
        """The non-linear power at k (..., n) and z (n,)."""
        return self._interpolate(_cubics(self, z), k)

    def linear_power(self, k: Array) -> Array:
        """The linear power today."""
        return self._interpolate(self._spline(self._log_linear[None]), k[..., None])[..., 0]

    def _spline(self, log_powers: Array) -> Array:
        """Return the cubics in ln k through some rows: (4, pieces, rows)."""
        return np.asarray(CubicSpline(self._log_k, log_powers.T).c)

    def _interpolate(self, spline: Array, k: Array) -> Array:
        """Return the power of row i of some cubics at k[..., i], as a power law beyond the table.

        scipy would evaluate every row at every k, where Limber's integral needs only the diagonal.
        """
        knots, rows = self._log_k, np.arange(spline.shape[-1])
        cubics = spline.reshape(4, -1)

        def at(log_k: Array) -> Array:
            piece = np.clip(np.searchsorted(knots, log_k) - 1, 0, len(knots) - 2)
            offset, index = log_k - knots[piece], piece * len(rows) + rows
            value: Array = cubics[0].take(index)
            for coefficients in cubics[1:]:
                value = value * offset + coefficients.take(index)
            return value

        # Each power law has the mean slope of the table's outermost e-fold in k.
        low_slope = at(knots[:1] + 1) - at(knots[:1])
        high_slope = at(knots[-1:]) - at(knots[-1:] - 1)
        log_k = np.log(k)
        inside = np.clip(log_k, knots[0], knots[-1])
        slope = np.where(log_k < inside, low_slope, high_slope)
        return np.asarray(np.exp(at(inside) + slope * (log_k - inside)))


@remembered
def _cubics(matter: Universe, z: Array) -> Array:
    """Return the cubics in ln k at some redshifts. One design asks for the same a hundred times."""
    return matter._spline(matter._log_power(z))


@lru_cache(maxsize=32)
def universe(cosmology: Cosmology) -> Universe:
    """Return a cosmology's tables, from the disk cache or else from CAMB."""
    with _ONE_AT_A_TIME:
        if isinstance(cosmology, NearCosmology):
            return Universe(_near_tables(cosmology))
        return Universe(_tables(cosmology))


def _tables(cosmology: Cosmology) -> dict[str, Array]:
    key = cache.cache_key(dict(cosmology), camb_version(), _TABLE_VERSION)
    return cache.kept(f"camb/{key}", lambda: _run_camb(cosmology))


def _near_tables(near: NearCosmology) -> dict[str, Array]:
    """Return the anchor's tables plus their change, which is constant beyond the ends' own k."""
    anchor, (before, after) = _tables(near.anchor), map(_tables, near.ends)
    for tables in (before, after):
        log_k = np.clip(anchor["log_k"], *tables["log_k"][[0, -1]])
        for name in ("log_power", "log_linear"):
            tables[name] = CubicSpline(tables["log_k"], tables[name], axis=-1)(log_k)
    names = "distance", "growth", "log_power", "log_linear"
    return anchor | {
        name: anchor[name] + near.share * (after[name] - before[name]) for name in names
    }


@contextmanager
def _default_accuracy() -> Iterator[None]:
    """CAMB's accuracy is global, and pyccl lowers it, which would move the spectra by 0.1%."""
    import camb

    before, camb.config.AccuracyTarget = camb.config.AccuracyTarget, 1
    try:
        yield
    finally:
        camb.config.AccuracyTarget = before


@_default_accuracy()
def _run_camb(cosmology: Cosmology) -> dict[str, Array]:
    """Return the tables of a `Universe`, in units of Mpc/h."""
    import camb

    try:
        # σ8 is no input to CAMB, so a trial amplitude is rescaled.
        results = camb.get_transfer_functions(_settings(cosmology))
        recipe, results.Params.NonLinear = results.Params.NonLinear, camb.model.NonLinear_none
        results.calc_power_spectra()
        results.Params.NonLinear = recipe
        amplitude = _TRIAL_AMPLITUDE * (cosmology.sigma8 / results.get_sigma8_0()) ** 2
        results.Params.InitPower.set_params(As=amplitude, ns=cosmology.n_s)
        results.calc_power_spectra()
        k, _, power = results.get_linear_matter_power_spectrum(
            hubble_units=True, k_hunit=True, nonlinear=cosmology.nonlinear != "linear"
        )
        _, _, linear = results.get_linear_matter_power_spectrum(hubble_units=True, k_hunit=True)
        if not np.all(power > 0):
            raise camb.CAMBError("the power spectrum is not positive")
    except (camb.CAMBError, camb.CAMBValueError, camb.baseconfig.CAMBFortranError) as error:
        raise InputError(
            f"CAMB cannot compute [cosmology] {cosmology}: {error}. Use less extreme values."
        ) from None
    z_fine = _redshifts(400)
    return {
        "z_fine": z_fine,
        "distance": results.comoving_radial_distance(z_fine) * cosmology.h,
        "growth": results.get_sigma8()[::-1] / results.get_sigma8_0(),
        "log_k": np.log(k),
        "log_power": np.log(power),
        "log_linear": np.log(linear[0]),
    }


def _settings(cosmology: Cosmology) -> Any:
    """Return CAMB's parameters, with the trial amplitude As."""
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
    settings.set_matter_power(redshifts=_REDSHIFTS[::-1], kmax=_K_MAX, silent=True)
    if cosmology.nonlinear != "linear":
        settings.NonLinear = camb.model.NonLinear_pk
        settings.NonLinearModel.set_params(
            halofit_version=cosmology.nonlinear, HMCode_logT_AGN=cosmology.log_t_agn
        )
    return settings

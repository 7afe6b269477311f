"""The exact projection beside pyccl's."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyccl
from scipy.integrate import simpson
from scipy.special import spherical_jn

import catweights
from catweights.base.arrays import Array
from catweights.report.tables import Table
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs
from catweights.theory import spectra
from catweights.theory.cosmology import universe
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey

_ROOT = Path(__file__).parents[2]
_CHECKED = np.array([10, 20, 40, 80])
_ELL = np.union1d(np.geomspace(2, 1000, 50).round(), _CHECKED)


def _bessel_sums(survey: Survey) -> Array:
    """Return each slice's spectrum by brute force: (checked ℓ, slices)."""
    cosmos, k, result = universe(survey.cosmology), np.arange(1e-4, 1, 5e-4), []
    for ell, (low, high) in itertools.product(_CHECKED, pairwise(survey.z_edges)):
        z = np.linspace(low, high, 1001)[1::2]
        counts = cosmos.distance(z) ** 2 * cosmos.distance_slope(z)
        window = spherical_jn(ell, np.outer(k, cosmos.distance(z))) @ (
            counts * cosmos.growth(z) / counts.sum()
        )
        result.append(2 / np.pi * simpson(k**2 * cosmos.linear_power(k) * window**2, x=k))
    return np.reshape(result, (len(_CHECKED), -1))


def exact_spectra() -> Table:
    """Return the time for every pair of the paper's slices, and the error against brute force."""
    config = catweights.load_config(_ROOT / "docs/paper.toml").model_dump()
    config["cosmology"]["nonlinear"], config["model"]["projection"] = "linear", "exact"
    config["lenses"] |= {"bias": 1, "bias_model": "constant"}
    survey = describe_survey(Inputs(catweights.load_config(config)))
    own = survey.cosmology
    cosmo = pyccl.Cosmology(
        Omega_c=own.omega_m - own.omega_b,
        Omega_b=own.omega_b,
        h=own.h,
        n_s=own.n_s,
        sigma8=own.sigma8,
        matter_power_spectrum="linear",
    )

    def ours() -> Array:
        spectra._corrections.cache_clear()
        projection = Projection(survey)
        return np.einsum(
            "lii->li", projection.signal(_ELL, slice_observables(projection).profiles)
        )[:, :-1]

    def fkem(samples: int) -> Array:
        tracers = []
        # FKEM extrapolates a kernel, so each slice needs zeros on both sides.
        z = np.arange(0.00025, 0.8, 0.0005)
        volume = cosmo.comoving_radial_distance(1 / (1 + z)) ** 2 / cosmo.h_over_h0(1 / (1 + z))
        for low, high in pairwise(survey.z_edges):
            nz = volume * (low < z) * (z < high)
            tracers.append(
                pyccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=(z, nz), bias=(z, 1 + 0 * z))
            )
        options = {"l_limber": 1000, "fkem_chi_min": 1e-2, "fkem_Nchi": samples}
        pairs = itertools.combinations_with_replacement(range(len(tracers)), 2)
        found = {
            (a, b): cosmo.angular_cl(tracers[a], tracers[b], _ELL, **options) for a, b in pairs
        }
        return np.transpose([values for (a, b), values in found.items() if a == b])

    truth = _bessel_sums(survey)

    def row(name: str, compute: Callable[[], Array]) -> tuple[str, float, float]:
        error = abs(compute()[np.isin(_ELL, _CHECKED)] / truth - 1).max()
        start = time.perf_counter()
        compute()
        return name, time.perf_counter() - start, error

    rows = [
        row("catweights", ours),
        *(row(f"pyccl FKEM, {n} samples", partial(fkem, n)) for n in (500, 2000, 8000)),
    ]
    cells = [
        [name, f"{seconds:.3f}", f"{seconds / rows[0][1]:.1f}", f"{error:.2%}"]
        for name, seconds, error in rows
    ]
    return Table(
        f"15 spectra at {len(_ELL)} multipoles",
        ["", "seconds", "× catweights", "worst error"],
        cells,
    )

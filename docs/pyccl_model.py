"""A model of the wide bin in pyccl alone, and a fit of σ8 with it. Copy it, and adapt it.

It reads what `catweights export weights.fits -o model` wrote, and pyccl needs fast-pt for it. The
fit holds Ω_m, b₂, α, the alignments and the calibration fixed. For a result to publish, free them
with the priors in `ours.meta["priors"]`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyccl as ccl
from astropy.table import Table
from pyccl import nl_pt
from scipy.fft import fht
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.optimize import least_squares
from scipy.special import sici

Array = np.ndarray
Columns = dict[str, Array]
Model = Callable[[float, float], Array]
"""The data vector for σ8 and a multiple of the fiducial b(z)."""
Theory = nl_pt.EulerianPTCalculator

ours, nz = Table.read("model/wide_sigma8.ecsv"), Table.read("model/wide_sigma8_nz.ecsv")
fiducial, effects = ours.meta["cosmology"], ours.meta["effects"]
lows, highs = (np.unique(ours[name].value) for name in ours.colnames[4:6])
pairs = list(dict.fromkeys(zip(ours["tracer_1"], ours["tracer_2"], strict=True)))
ell, h = np.unique(np.geomspace(2, 1e5, 80).round()), fiducial["h"]


def cosmology(sigma8: float) -> tuple[ccl.Cosmology, Theory]:
    """Return the fiducial cosmology with another σ8, and its perturbation theory."""
    camb = {"halofit_version": fiducial["nonlinear"], "HMCode_logT_AGN": fiducial["log_t_agn"]}
    cosmo = ccl.Cosmology(
        Omega_c=fiducial["omega_m"] - fiducial["omega_b"] - fiducial["m_nu"] / 93.14 / h**2,
        Omega_b=fiducial["omega_b"],
        h=h,
        n_s=fiducial["n_s"],
        sigma8=sigma8,
        m_nu=fiducial["m_nu"],
        mass_split="single",
        w0=fiducial["w0"],
        wa=fiducial["wa"],
        matter_power_spectrum="camb",
        extra_parameters={"camb": camb},
    )
    scale_factors = 1 / (1 + np.linspace(2, 0, 201))
    return cosmo, nl_pt.EulerianPTCalculator(
        with_NC=True, cosmo=cosmo, sub_lowk=True, a_arr=scale_factors
    )


def tracer(name: str) -> Columns:
    return {key: column.value for key, column in nz[nz["tracer"] == name].columns.items()}


def galaxy_power(theory: Theory, lenses: Columns, amplitude: float) -> list[ccl.Pk2D]:
    """Return P_gg and P_gm with one-loop bias, for a multiple of the fiducial b(z)."""
    z, b = lenses["z"], amplitude * lenses["bias"]
    tidal = (b - 1) * (effects["bias_expansion"] == "one-loop")
    galaxies = nl_pt.PTNumberCountsTracer(
        (z, b), (z, lenses["b2"]), (z, -4 / 7 * tidal), (z, tidal)
    )
    return [theory.get_biased_pk2d(galaxies, tracer2=t) for t in (galaxies, nl_pt.PTMatterTracer())]


def shear_tracer(cosmo: ccl.Cosmology, sources: Columns) -> ccl.Tracer:
    z = sources["z"]
    evolution = ((1 + z) / (1 + effects["ia_z_pivot"])) ** effects["ia_slope"]
    # Our C₁ρ_crit is the usual 0.0134, and pyccl's is 0.013877.
    alignments = effects["ia_amplitude"] * evolution * 0.0134 / 0.013877
    return ccl.WeakLensingTracer(cosmo, dndz=(z, sources["nz"]), ia_bias=(z, alignments))


def in_annuli(k: Array, spectrum: Array, order: int, unit: float = 1) -> Array:
    """Return ∫ k dk / 2π spectrum Jₙ(kr), averaged over each bin. k is logarithmic."""
    transform = fht(k * spectrum, np.log(k[1] / k[0]), order) / (2 * np.pi)
    enclosed = CubicSpline(1 / k[::-1], transform).antiderivative()
    return 2 * (enclosed(unit * highs) - enclosed(unit * lows)) / (unit**2 * (highs**2 - lows**2))


def tabulated(model: Callable[[ccl.Cosmology, Theory, float], Array]) -> Model:
    """Return a fast model of σ8 and the bias's amplitude, as a parabola through three of each."""
    sigma8s, amplitudes = fiducial["sigma8"] * np.array([0.8, 1, 1.2]), [0.5, 1, 1.5]
    grid = [[model(*both, b) for b in amplitudes] for both in map(cosmology, sigma8s)]
    return lambda sigma8, b: CubicSpline(amplitudes, CubicSpline(sigma8s, grid)(sigma8))(b)


def fit(model: Model, data: Array, covariance: Array) -> tuple[float, float]:
    """Return σ8 and its error, with a free bias, and a free point mass for each source bin."""
    keep, mass = ours["above_cut"].value, np.log(highs / lows) / (highs**2 - lows**2)
    masses = np.kron(np.eye(len(pairs))[[a != b for a, b in pairs]], mass)[:, keep]
    white = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(keep, keep)]))
    data = (data + ours["integral_constraint"].value)[keep]
    found = least_squares(
        lambda x: white @ (model(*x[:2])[keep] + x[2:] @ masses - data),
        [fiducial["sigma8"], 1, *np.zeros(len(masses))],
    )
    return found.x[0], np.linalg.inv(found.jac.T @ found.jac)[0, 0] ** 0.5


def report(model: Model, data: Array) -> None:
    """Print how near the model is to ours, and the fit with our forecast covariance."""
    difference = abs(model(fiducial["sigma8"], 1) / ours["model"].value - 1).max()
    print(f"The model is within {difference:.2%} of ours.")
    print("σ8 = {:.3f} ± {:.3f}".format(*fit(model, data, ours["covariance"].value)))


def beyond_limber(cosmo: ccl.Cosmology, lenses: Columns, amplitude: float) -> Array:
    """Return what the exact projection and redshift-space distortions add to C_gg."""
    # FKEM loses 2% of the power unless the n(z) goes on, with zeros, far behind the lenses.
    z = np.append(lenses["z"], lenses["z"][-1] + np.geomspace(0.001, 2, 20))
    dndz, bias = (np.pad(lenses[key], (0, 20), "edge") for key in ("nz", "bias"))
    keys = {"dndz": (z, dndz), "bias": (z, amplitude * bias)}
    counts = ccl.NumberCountsTracer(cosmo, has_rsd=effects["rsd"], **keys)
    density = ccl.NumberCountsTracer(cosmo, has_rsd=False, **keys)
    low, fkem = ell[ell < 2000], {"l_limber": 2000, "fkem_chi_min": 1.0, "fkem_Nchi": 8192}
    added = ccl.angular_cl(cosmo, counts, counts, low, **fkem) - ccl.angular_cl(
        cosmo, density, density, low
    )
    return np.pad(added, (0, len(ell) - len(low)))


def angular_model(cosmo: ccl.Cosmology, theory: Theory, amplitude: float) -> Array:
    """Return w(θ) and γ_t, in the order of the export's rows."""
    values, k = [], np.geomspace(1e-2, 1e7, 2048)
    for first, second in pairs:
        lenses = tracer(second)
        z, (p_gg, p_gm) = lenses["z"], galaxy_power(theory, lenses, amplitude)
        keys = {"dndz": (z, lenses["nz"]), "has_rsd": False}
        density = ccl.NumberCountsTracer(cosmo, bias=(z, np.ones_like(z)), **keys)
        magnified = ccl.NumberCountsTracer(
            cosmo, mag_bias=(z, lenses["magnification"] / 2.5), **keys
        )
        if first == second:
            spectrum = ccl.angular_cl(cosmo, density, density, ell, p_of_k_a=p_gg)
            spectrum += 2 * ccl.angular_cl(cosmo, density, magnified, ell, p_of_k_a=p_gm)
            spectrum += ccl.angular_cl(cosmo, magnified, magnified, ell)
            if effects["projection"] == "exact":
                spectrum += beyond_limber(cosmo, lenses, amplitude)
        else:
            shear = shear_tracer(cosmo, tracer(first))
            spectrum = ccl.angular_cl(cosmo, density, shear, ell, p_of_k_a=p_gm)
            spectrum += ccl.angular_cl(cosmo, magnified, shear, ell)
            spectrum *= 1 + tracer(first)["m"][0]
        spectrum = CubicSpline(np.log(ell + 0.5), spectrum)(np.log(k.clip(2.5, 1e5)))
        order = 0 if first == second else 2
        values.append(in_annuli(k, spectrum * np.exp(-((k / 5e4) ** 4)), order, np.radians(1 / 60)))
    return np.concatenate(values)


def lensed_shells(cosmo: ccl.Cosmology, shells: Columns, k: Array, other: Any = None) -> Array:
    """Return the spectrum of each shell's convergence with a tracer or itself: (shells, k)."""
    z = np.linspace(shells["z"].min(), shells["z"].max(), 6)
    planes = [ccl.CMBLensingTracer(cosmo, z_source=each) for each in z]
    spectra = [ccl.angular_cl(cosmo, plane, other or plane, ell) for plane in planes]
    wavenumbers = np.outer(shells["distance"], k)
    found = RectBivariateSpline(z, np.log(ell + 0.5), spectra).ev(
        shells["z"][:, None], np.log(wavenumbers)
    )
    return found * shells["distance"][:, None] ** 2 * np.exp(-((wavenumbers / 5e4) ** 4))


def in_shells(cosmo: ccl.Cosmology, power: ccl.Pk2D, shells: Columns, k: Array) -> Array:
    """Return a spectrum in each shell, where R is an angle R / distance: (shells, k)."""
    a = 1 / (1 + shells["z"])
    # pyccl's lengths are in Mpc.
    stretch = shells["distance"] / cosmo.comoving_radial_distance(a)
    return np.array(
        [s**2 * power(k * s, own, cosmo) * h for s, own in zip(stretch, a, strict=True)]
    )


def projected_model(cosmo: ccl.Cosmology, theory: Theory, amplitude: float) -> Array:
    """Return w_p and ΔΣ as sums over thin shells of lenses, in the order of the export's rows.

    If you free Ω_m, also multiply each shell's π_max by its true dχ/dz over the fiducial one, and
    divide its w_p by that.
    """
    kernels = Table.read("model/wide_sigma8_kernels.ecsv")
    values, k = [], np.geomspace(1e-5, 1e3, 1024)  # in h/Mpc
    for first, second in pairs:
        rows = kernels[(kernels["tracer_1"] == first) & (kernels["tracer_2"] == second)]
        shells, lenses = {key: rows[key].value for key in rows.colnames}, tracer(second)
        z, share, a = shells["z"], shells["share"], 1 / (1 + shells["z"])
        p_gg, p_gm = galaxy_power(theory, lenses, amplitude)
        b, alpha, chi = shells["bias"], shells["magnification"], cosmo.comoving_radial_distance(a)

        if first == second:
            f, linear = (
                effects["rsd"] * cosmo.growth_rate(a),
                in_shells(cosmo, cosmo.get_linear_power(), shells, k),
            )
            terms = [
                share @ in_shells(cosmo, p_gg, shells, k),
                share * 2 * amplitude * b * f @ linear,
                share * f**2 @ linear,
            ]
            # Counting to π_max takes each k∥ with the weight 2 sin(k∥ π_max) / (π k∥).
            along, pi_max = np.append(0, np.geomspace(1e-4, 30, 2000)), ours.meta["pi_max"]
            window = np.diff(sici(along * pi_max)[0]) * 2 / np.pi
            along = (along[1:] + along[:-1])[:, None] / 2
            whole = np.hypot(k, along)
            terms = CubicSpline(np.log(k), terms, axis=1)(np.log(whole))
            spectrum = window @ sum(
                term * (along / whole) ** (2 * n) for n, term in enumerate(terms)
            )
            spectrum += (
                2 * pi_max * share * (2 * (alpha - 1)) ** 2 @ lensed_shells(cosmo, shells, k)
            )
        else:
            shear = shear_tracer(cosmo, tracer(first))
            kernel = (shear.get_kernel(chi) * shear.get_transfer(0.0, a)).sum(axis=0) / h
            # Where photometric slices overlap, a shell's bias is not the mean one that P_gm has.
            kernel *= b / np.interp(z, lenses["z"], lenses["bias"])
            spectra = kernel[:, None] * in_shells(cosmo, p_gm, shells, k)
            spectra += 2 * (alpha[:, None] - 1) * lensed_shells(cosmo, shells, k, shear)
            spectrum = (1 + tracer(first)["m"][0]) * share * shells["sigma_crit"] @ spectra
        values.append(
            in_annuli(k, spectrum * np.exp(-((k / 100) ** 4)), 0 if first == second else 2)
        )
    return np.concatenate(values)

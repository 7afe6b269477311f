"""Independent answers: every pair counted in numpy, plain TreeCorr, and pyccl."""

from itertools import pairwise

import numpy as np
import treecorr


def _vectors(catalog):
    ra, dec = np.radians([catalog["RA"], catalog["DEC"]])
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)


def pair_sums(first, second, edges_arcmin, pair_weights):
    """Sum a (first, second) matrix in bins of chord length."""
    chords = np.sqrt(np.maximum(2 - 2 * _vectors(first) @ _vectors(second).T, 0))
    bins = np.digitize(chords, np.radians(np.asarray(edges_arcmin) / 60))
    return np.bincount(bins.ravel(), pair_weights.ravel(), len(edges_arcmin) + 1)[1:-1]


def landy_szalay(lenses, randoms, edges, lens_weight, random_weight):
    """Return the excess of pairs and the random pairs, both in units of random pairs."""
    scaled = lens_weight * random_weight.sum() / lens_weight.sum()
    dd = pair_sums(lenses, lenses, edges, np.outer(scaled, scaled))
    dr = pair_sums(lenses, randoms, edges, np.outer(scaled, random_weight))
    rr = pair_sums(randoms, randoms, edges, np.outer(random_weight, random_weight))
    return dd - 2 * dr + rr, rr


def away_from(lenses, sources):
    """The angle at each source, from west through north, of the great circle from each lens."""
    ra, dec = np.radians([sources["RA"], sources["DEC"]])
    west = np.stack([np.sin(ra), -np.cos(ra), np.zeros_like(ra)], axis=1)
    north = np.stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)], axis=1)
    return np.arctan2(-_vectors(lenses) @ north.T, -_vectors(lenses) @ west.T)


def mean_shear(lenses, sources, edges, lens_weight):
    """Return γ_t + i γ_×, summed with signed weights and normalised by their sizes."""
    turned = -(sources["E1"] + 1j * sources["E2"]) * np.exp(-2j * away_from(lenses, sources))
    weights = np.outer(lens_weight, sources["W"])
    real, imaginary, total = (
        pair_sums(lenses, sources, edges, each)
        for each in (weights * turned.real, weights * turned.imag, abs(weights))
    )
    return (real + 1j * imaginary) / total


def treecorr_catalog(rows, weight, dec="DEC", **extras):
    return treecorr.Catalog(
        ra=rows["RA"], dec=rows[dec], w=weight, ra_units="deg", dec_units="deg", **extras
    )


def exact_binning(edges, **extras):
    limits = {"min_sep": edges[0], "max_sep": edges[-1], "nbins": len(edges) - 1}
    return {**limits, "sep_units": "arcmin", "bin_slop": 0, "num_threads": 1, **extras}


def treecorr_w(lenses, randoms, binning):
    dd, dr, rr = (treecorr.NNCorrelation(binning) for _ in range(3))
    dd.process(lenses)
    dr.process(lenses, randoms)
    rr.process(randoms)
    dd.calculateXi(rr=rr, dr=dr)
    return dd


def treecorr_gamma(lenses, randoms, sources, binning):
    ng, rg = (treecorr.NGCorrelation(binning, angle_slop=0) for _ in range(2))
    ng.process(lenses, sources)
    rg.process(randoms, sources)
    ng.calculateXi(rg=rg)
    return ng


def ccl_cosmology(cosmology):
    import pyccl

    return pyccl.Cosmology(
        Omega_c=cosmology.omega_m - cosmology.omega_b,
        Omega_b=cosmology.omega_b,
        h=cosmology.h,
        n_s=cosmology.n_s,
        sigma8=cosmology.sigma8,
        w0=cosmology.w0,
        wa=cosmology.wa,
    )


def ccl_correlation(cosmo, first, second, kind, edges_arcmin):
    """pyccl's correlation function, averaged over each annulus."""
    import pyccl

    ell = np.unique(np.geomspace(2, 60_000, 700).round())
    spectrum = pyccl.angular_cl(cosmo, first, second, ell)
    # pyccl's flat-sky w(θ) is itself 1% off at a degree, and its full-sky γ_t takes minutes.
    method = "legendre" if kind == "NN" else "fftlog"
    averages = []
    for low, high in pairwise(edges_arcmin):
        theta = np.linspace(low, high, 60)
        values = pyccl.correlation(
            cosmo, ell=ell, C_ell=spectrum, theta=theta / 60, type=kind, method=method
        )
        averages.append(np.trapezoid(values * theta, theta) / np.trapezoid(theta, theta))
    return np.array(averages)

"""A small published vector from pyccl."""

import numpy as np
import pyccl
import sacc

from tests.helpers import in_paper_model, paper_cosmology
from tests.oracles import ccl_cosmology

Z = np.arange(0.005, 2, 0.01)
NZ = {
    name: np.exp(-(((Z - mean) / width) ** 2) / 2)
    for name, mean, width in [
        ("lens0", 0.3, 0.05),
        ("lens1", 0.55, 0.06),
        ("src0", 0.6, 0.15),
        ("src1", 1.0, 0.2),
    ]
}
THETA = np.geomspace(20, 200, 5)
W, GAMMA = "galaxy_density_xi", "galaxy_shearDensity_xi_t"
PAIRS = [(W, f"lens{i}", f"lens{i}") for i in (0, 1)]
PAIRS += [(GAMMA, f"lens{i}", f"src{j}") for i in (0, 1) for j in (0, 1)]
# The fiducial model is DES Y1's example, so that both share their CAMB runs.
COSMOLOGY = {"omega_b": 0.048, "h": 0.69, "n_s": 0.97}
TRUTH = paper_cosmology(**COSMOLOGY, omega_m=0.34, sigma8=0.7)
S8 = 0.7 * np.sqrt(0.34 / 0.3)
CONFIG = in_paper_model(
    {
        "data": {},
        "cosmology": COSMOLOGY,
        "lenses": {"bias": [1.4, 1.8], "bias_model": "constant"},
        "weights": {"parameters": ["omega_m", "sigma8", "bias_bin1", "bias_bin2"]},
        "priors": {"m1": [0, 0.02], "source_shift2": [0, 0.02], "lens_shift1": [0, 0.005]},
    }
)


def by_pyccl(nz, points, biases, alignment=0.0):
    """The model of TRUTH at (kind, lens, other, θ), for n(z) as (z, values) by name."""
    cosmo, ell = ccl_cosmology(TRUTH), np.unique(np.geomspace(2, 60_000, 700).round())
    tracers = {
        name: pyccl.NumberCountsTracer(
            cosmo, has_rsd=False, dndz=(z, n), bias=(z, biases[name] + 0 * z)
        )
        if name in biases
        else pyccl.WeakLensingTracer(cosmo, dndz=(z, n), ia_bias=(z, alignment + 0 * z))
        for name, (z, n) in nz.items()
    }
    values = np.zeros(len(points))
    for kind, *pair in {point[:3] for point in points}:
        rows = [row for row, point in enumerate(points) if point[:3] == (kind, *pair)]
        spectrum = cosmo.angular_cl(*map(tracers.get, pair), ell)
        options = {"type": "NN", "method": "legendre"} if kind == W else {"type": "NG"}
        theta = np.array([points[row][3] for row in rows]) / 60
        values[rows] = cosmo.correlation(ell=ell, C_ell=spectrum, theta=theta, **options)
    return values


def write_sacc(path, points, values, covariance, reverse=False, factor=1, **metadata):
    content = sacc.Sacc()
    content.metadata.update(metadata)
    for name, each in NZ.items():
        content.add_tracer("NZ", name, Z, each)
    content.add_data_point("galaxy_shear_xi_plus", ("src0", "src0"), 1.0, theta=factor * 10.0)
    for (kind, *pair, theta), value in zip(points, values, strict=True):
        content.add_data_point(
            kind, tuple(pair[:: -1 if reverse else 1]), value, theta=factor * theta
        )
    whole = np.eye(len(covariance) + 1)
    whole[1:, 1:] = covariance
    content.add_covariance(whole)
    getattr(content, f"save_{path.suffix[1:]}")(str(path))
    return path

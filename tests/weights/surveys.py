"""The surveys of tests/reference, and a flux-limited one."""

import fitsio
import numpy as np

from tests.helpers import SEED, Z_EDGES, changed, paper_config, reference, scatter

BASELINES = reference("baselines")
FOR_THE_FIT = {"marginalise": ["bias"], "ell": "auto"}


def baseline_config(name, folder, **changes):
    own = BASELINES[name]
    edges, path = own["z_edges"], folder / f"{name}.txt"
    np.savetxt(path, np.c_[edges[:-1], edges[1:], own["nbar"]], header="z_low z_high nbar")

    def given(*keys):
        return {key: own[key] for key in keys if key in own}

    config = paper_config(
        lenses={"nbar": None, "nz": path, "nz_values": "nbar"}
        | given("z_edges", "bias", "bias_z_pivot"),
        sources=given("z0", "density_arcmin2", "sigma_e"),
        weights=given("fkp_p0"),
    )
    return changed(config, **changes)


EVOLUTION = reference("bias_evolution")
MATCHED = {"marginalise": ["bias_evolution"], "ell": "auto"}


def _with_three_source_bins(name, own, folder):
    """A reference survey of 1,500 deg², with its n̄(z) and its Gaussian source bins in files."""
    lenses, sources = folder / f"{name}.txt", folder / f"{name}_sources.txt"
    edges, z = own["z_edges"], np.arange(0.005, 3, 0.01)
    np.savetxt(lenses, np.c_[edges[:-1], edges[1:], own["nbar"]], header="z_low z_high nbar")
    means, widths, densities = np.transpose(own["sources"])
    np.savetxt(sources, np.c_[z, np.exp(-(((z[:, None] - means) / widths) ** 2) / 2)])
    return paper_config(
        survey={"area_deg2": 1500},
        lenses={"nbar": None, "nz": lenses, "nz_values": "nbar", "bias": own["bias"]},
        sources={"z0": None, "z_range": None, "nz": sources, "nz_z": "centre", "nz_bin": [1, 2, 3]}
        | {"density_arcmin2": densities.tolist(), "sigma_e": 0.27},
        model={"point_mass": True},
    )


def evolution_config(name, folder, slices=5, **changes):
    """One of the three surveys of tests/reference/bias_evolution.json."""
    own = EVOLUTION[name]
    config = changed(
        _with_three_source_bins(name, own, folder),
        lenses={"z_edges": own["z_edges"][:: 30 // slices], "bias_z_pivot": own["bias_z_pivot"]},
        weights=MATCHED | {"fkp_p0": own["fkp_p0"], "ell_range": None},
        measure={"statistics": "projected", "r_mpc_h": [6, 60], "bins": 8},
    )
    return changed(config, **changes)


def referee(slices, sources):
    """The sections of a fit that frees all that a referee would ask for."""
    numbers = range(1, slices + 1)
    priors = {"ia_amplitude": [0.5, 1.0]} | {f"magnification{n}": [2.0, 0.3] for n in numbers}
    priors |= {f"b2_bin{n}": [0.0, 1.0] for n in numbers}
    for label in sources:
        priors |= {f"m{label}": [0.0, 0.015], f"source_shift{label}": [0.0, 0.015]}
    return {
        "model": {"bias_expansion": "one-loop", "point_mass": True},
        "scales": {"clustering": 4, "lensing": 4},
        "priors": priors,
        "weights": MATCHED | {"marginalise": ["bias_evolution", "omega_m"]},
    }


def two_surveys(config):
    """The config with its three source bins as two surveys, each on a part of the lenses."""
    sources, densities = config["sources"], config["sources"]["density_arcmin2"]
    first = {
        "name": "wide",
        "nz_bin": [1, 2],
        "density_arcmin2": densities[:2],
        "overlap_deg2": 900,
    }
    second = {
        "name": "deep",
        "nz_bin": [3],
        "density_arcmin2": 4 * densities[2],
        "overlap_deg2": 300,
    }
    return config | {"sources": [sources | first, sources | second]}


ALL_PAIRS = {name: own for name, own in reference("all_pairs").items() if name != "about"}


def all_pairs_config(name, folder, **changes):
    """One of the four surveys of tests/reference/all_pairs.json, with α known."""
    own = ALL_PAIRS[name]
    config = changed(
        _with_three_source_bins(name, own, folder),
        lenses={"z_edges": own["z_edges"], "bias_z_pivot": own["pivot"]},
        model={"magnification": own["alpha"]},
        scales={"clustering": 8, "lensing": 6},
        measure={"theta_arcmin": [10, 250], "bins": 12},
    )
    return changed(config | {"weights": {}}, **changes)


_TRUE_EDGES = np.arange(0, 1.605, 0.01)
DEFAULTS = {
    "survey": {"area_deg2": 1500},
    "lenses": {"z_edges": Z_EDGES, "bias": 1.8, "weight": "W"},
    "sources": {"z0": 1 / 3, "z_range": [0.1, 3.5], "density_arcmin2": 10, "sigma_e": 0.28},
    "measure": {"theta_arcmin": [15, 150], "bins": 5},
}


def flux_limited(folder, z_error):
    """Return lenses, their true redshifts and their config. With an error, 5% are outliers."""
    generator, count = np.random.default_rng(SEED), 400_000
    true = 0.22 * generator.gamma(2, size=count) ** (2 / 3) + 0.1
    seen = true + z_error * (1 + true) * generator.standard_normal(count)
    config = changed(DEFAULTS, lenses={"catalog": folder / "lenses.fits"})
    rows = scatter(generator, count)
    if z_error:
        seen[: count // 20] = generator.uniform(0.1, 1.0, count // 20)
        counts = np.histogram2d(true, seen, [_TRUE_EDGES, Z_EDGES], weights=rows["W"])[0]
        np.savetxt(folder / "true.txt", np.c_[_TRUE_EDGES[:-1], _TRUE_EDGES[1:], counts])
        config = changed(config, lenses={"true_nz": folder / "true.txt"})
    fitsio.write(folder / "lenses.fits", rows | {"Z": seen})
    return true, config

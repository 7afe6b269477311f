"""One ordinary mistake for each config key and input column, on the simulated sample."""

import logging
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

import catweights

_SAMPLE = Path(__file__).parents[1] / "data_samples"
Catalogs = dict[str, Any]


def _column(name: str, key: str, change: Callable[[Any], Any]) -> Callable[[Catalogs], None]:
    return lambda catalogs: catalogs[name].replace_column(key, change(catalogs[name]))


def _shuffled(key: str) -> Callable[[Any], Any]:
    return lambda rows: np.random.default_rng(1).permutation(rows[key])


def _nz(change: Callable[[Any], Any]) -> Callable[[Catalogs], None]:
    return lambda catalogs: catalogs.update(nz=change(catalogs["nz"]))


MISTAKES: dict[str, Any] = {
    "omega_m without baryons": {"cosmology": {"omega_m": 0.256}},
    "omega_m as Ω_m h²": {"cosmology": {"omega_m": 0.147}},
    "omega_b as Ω_b h²": {"cosmology": {"omega_b": 0.0216}},
    "h as H0": {"cosmology": {"h": 70}},
    "h = 1": {"cosmology": {"h": 1}},
    "n_s = 1": {"cosmology": {"n_s": 1}},
    "sigma8 = 1.1": {"cosmology": {"sigma8": 1.1}},
    "m_nu = 0.6": {"cosmology": {"m_nu": 0.6}},
    "w0 = +1": {"cosmology": {"w0": 1}},
    "wa = -1": {"cosmology": {"wa": -1}},
    "linear spectrum": {"cosmology": {"nonlinear": "linear"}},
    "area in steradians": {"survey": {"area_deg2": 0.122}},
    "bias = 1": {"lenses": {"bias": 1}},
    "constant bias": {"lenses": {"bias_model": "constant"}},
    "pivot at z = 0": {"lenses": {"bias_z_pivot": 0}},
    "nbar ten times too high": {"lenses": {"nbar": 1e-3}},
    "completeness weight left out": {"lenses": {"weight": "1"}},
    "completeness weight inverted": {"lenses": {"weight": "1 / WEIGHT"}},
    "an FKP weight in it": {"lenses": {"weight": "WEIGHT / (1 + 8 * Z)"}},
    "lenses cut on the sky, randoms not": {"lenses": {"select": "DEC < 7", "random_select": "1"}},
    "lenses cut in z, randoms not": {"lenses": {"select": "Z < 0.63", "random_select": "1"}},
    "random_weight with a gradient": {"lenses": {"random_weight": "1 + DEC / 40"}},
    "z_error for exact redshifts": {"lenses": {"z_error": 0.03}},
    "degrees declared as radians": {"lenses": {"units": "radians"}},
    "lens RA in hours": _column("lenses", "RA", lambda rows: rows["RA"] / 15),
    "lens Dec of the wrong sign": _column("lenses", "DEC", lambda rows: -rows["DEC"]),
    "lens z as cz": _column("lenses", "Z", lambda rows: rows["Z"] * 3e5),
    "lens z of other rows": _column("lenses", "Z", _shuffled("Z")),
    "lens z photometric": _column(
        "lenses",
        "Z",
        lambda rows: np.random.default_rng(1).normal(rows["Z"], 0.03 * (1 + rows["Z"])),
    ),
    "randoms uniform in z": _column("randoms", "Z", lambda rows: np.linspace(0.2, 0.7, len(rows))),
    "randoms are the lenses": lambda catalogs: catalogs.update(randoms=catalogs["lenses"].copy()),
    "source n(z) 10% too near": _nz(lambda nz: nz * [0.9, 0.9, 1]),
    "source n(z) of a nearer bin": _nz(lambda nz: nz * [0.6, 0.6, 1]),
    "source n(z) cumulative": _nz(lambda nz: np.c_[nz[:, :2], np.cumsum(nz[:, 2])]),
    "sigma_e of both components": {"sources": {"sigma_e": 0.031}},
    "density per deg²": {"sources": {"density_arcmin2": 125}},
    "flip_e2": {"sources": {"flip_e2": True}},
    "flip_e1 and flip_e2": {"sources": {"flip_e1": True, "flip_e2": True}},
    "e1 and e2 swapped": {"sources": {"e1": "E2", "e2": "E1"}},
    "e1 twice": {"sources": {"e2": "E1"}},
    "distortions as shears": {"sources": {"e1": "2 * E1", "e2": "2 * E2"}},
    "1 + m as m": {"sources": {"m": 0.99}},
    "m off by 0.1": {"sources": {"m": 0.1}},
    "a response applied twice": {"sources": {"response": 0.65}},
    "the whole response as selection_response": {"sources": {"selection_response": 0.7}},
    "c1 a hundred times too large": {"sources": {"c1": 0.02}},
    "source weight inverted": {"sources": {"weight": "1 / WEIGHT"}},
    "bin off by one": {"sources": {"bin": "BIN + 1"}},
    "shapes of other rows": lambda c: [_column("shapes", k, _shuffled(k))(c) for k in ("E1", "E2")],
    "source RA off by 1°": {"sources": {"ra": "RA + 1"}},
    "magnification as s": {"model": {"magnification": 0.4}},
    "ia_amplitude = 5": {"model": {"ia_amplitude": 5}},
    "a prior on m in per cent": {"priors": {"m1": [1.2, 2.3]}},
    "ell = 10": {"weights": {"ell": 10}},
    "the literal recipe": {"weights": {"recipe": "literal"}},
    "theta in degrees": {"measure": {"theta_arcmin": [0.25, 1.67]}},
    "16 patches": {"measure": {"patches": 16}},
}


def outcome(mistake: Any) -> tuple[float, float, set[str]]:
    """Return σ8, its error, and everything that was said."""
    config = catweights.load_config(_SAMPLE / "survey.toml").model_dump()
    catalogs = {
        name: Table.read(_SAMPLE / f"{name}.fits") for name in ("lenses", "randoms", "shapes")
    }
    catalogs["nz"], config["measure"]["patches"] = np.loadtxt(_SAMPLE / "sources_nz.txt"), 32
    # Half the randoms are enough here, and much quicker.
    catalogs["randoms"] = catalogs["randoms"][::2]
    if callable(mistake):
        mistake(catalogs)
    for section, keys in {} if callable(mistake) else mistake.items():
        config[section] |= keys
    with tempfile.TemporaryDirectory() as scratch:
        config["sources"]["nz"] = Path(scratch) / "nz.txt"
        np.savetxt(config["sources"]["nz"], catalogs["nz"], header="z_low z_high bin1")
        tracers = {name: catalogs[name] for name in ("lenses", "randoms")}
        table = catweights.compute_weights(config, **tracers)
        for rows in tracers.values():
            rows.update(table.evaluate(rows["Z"]))
        measurement = catweights.measure_catalogs(
            config, table, sources=catalogs["shapes"], **tracers
        )
    results = catweights.check_measurement(measurement)
    said = {each["kind"] for each in results["health"]}
    said |= set() if results["verdict"]["passed"] else {"failed check"}
    try:
        fit = catweights.fit(measurement)
    except catweights.InputError:
        return np.nan, np.nan, said | {"fit refused"}
    findings = {each["message"] for each in fit["health"]}
    others = {
        each[:38] for each in fit["warnings"] if each not in findings and "would move" not in each
    }
    return fit["best"][0], fit["error"][0], said | others


def main() -> None:
    """Print a line for each mistake, or for those whose names hold one of the arguments."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    right, error, usual = outcome({})
    print(f"Without a mistake: {right:.3f} ± {error:.3f}")
    for name, mistake in MISTAKES.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            try:
                best, _, said = outcome(mistake)
                print(f"{name}: {(best - right) / error:+.1f}σ; {sorted(said - usual)}", flush=True)
            except catweights.InputError as refusal:
                print(f"{name}: refused; {str(refusal)[:90]}", flush=True)


if __name__ == "__main__":
    main()

"""One ordinary mistake for each config key and input column, on a simulated survey."""

import argparse
import logging
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
from astropy.table import Table

import catweights
from catweights.health.findings import Kind

_SAMPLE = Path(__file__).parents[1] / "data_samples"
Catalogs = dict[str, Any]


def _column(name: str, key: str, change: Callable[[Any], Any]) -> Callable[[Catalogs], None]:
    return lambda catalogs: catalogs[name].replace_column(key, change(catalogs[name]))


def _shuffled(key: str) -> Callable[[Any], Any]:
    return lambda rows: np.random.default_rng(1).permutation(rows[key])


def _scattered(error: float) -> Callable[[Any], Any]:
    return lambda rows: np.random.default_rng(1).normal(rows["Z"], error * (1 + rows["Z"]))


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
    "lens z photometric": _column("lenses", "Z", _scattered(0.03)),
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


_ANGULAR_ONLY = ("theta in degrees",)
_PROJECTED_ONLY: dict[str, Any] = {
    "pi_max = 10": {"measure": {"pi_max": 10}},
    "rsd left out": {"model": {"rsd": False}},
    "lens z rounded to 0.01": _column("lenses", "Z", lambda rows: rows["Z"].round(2)),
    "lens z with errors of 0.003": _column("lenses", "Z", _scattered(0.003)),
    "5% failed lens z at 0.5": _column(
        "lenses", "Z", lambda rows: np.where(np.arange(len(rows)) % 20, rows["Z"], 0.5)
    ),
    "5% of lens z of other rows": _column(
        "lenses", "Z", lambda rows: np.where(np.arange(len(rows)) % 20, rows["Z"], rows["Z"][::-1])
    ),
    "random n(z) tilted by 10%": {"lenses": {"random_weight": "1 + 0.4 * (Z - 0.45)"}},
    "random n(z) tilted by 40%": {"lenses": {"random_weight": "1 + 1.6 * (Z - 0.45)"}},
}


@dataclass(frozen=True)
class Outcome:
    """σ8, the wide bin's clustering, their errors, and everything that was said."""

    best: float
    error: float
    clustering: Any
    errors: Any
    said: set[str]


def outcome(sample: Path, mistake: Any) -> Outcome:
    """Analyse the survey in a folder, with a mistake."""
    config = catweights.load_config(sample / "survey.toml").model_dump()
    config["measure"]["counter"] = "compiled"
    catalogs = {
        name: Table.read(sample / f"{name}.fits") for name in ("lenses", "randoms", "shapes")
    }
    catalogs["nz"], config["measure"]["patches"] = np.loadtxt(sample / "sources_nz.txt"), 32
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
    check = next(iter(results["checks"]["sigma8"].values()))
    clustering = (np.array(check[key], float) for key in ("wide", "wide_error"))
    try:
        fit = catweights.fit(measurement, accept=get_args(Kind))
    except catweights.InputError:
        return Outcome(np.nan, np.nan, *clustering, said | {"fit refused"})
    findings = {each["message"] for each in fit["health"]}
    said |= {each["kind"] for each in fit["health"]} - {"check"}
    others = {
        each[:38] for each in fit["warnings"] if each not in findings and "would move" not in each
    }
    return Outcome(fit["best"][0], fit["error"][0], *clustering, said | others)


def report(sample: Path, mistakes: dict[str, Any]) -> None:
    """Print how far each mistake moves σ8, and the clustering's worst bin."""
    right = outcome(sample, {})
    print(f"Without a mistake: {right.best:.3f} ± {right.error:.3f}; {sorted(right.said)}")
    for name, mistake in mistakes.items():
        try:
            own = outcome(sample, mistake)
        except catweights.InputError as refusal:
            print(f"{name}: refused; {str(refusal)[:90]}", flush=True)
            continue
        pulls = (own.clustering - right.clustering) / right.errors
        shifts = (own.best - right.best) / right.error, max(pulls, key=abs)
        said = sorted(own.said - right.said)
        print(f"{name}: σ8 {shifts[0]:+.1f}σ, clustering {shifts[1]:+.1f}σ; {said}", flush=True)


def main() -> None:
    """Try the mistakes on the sample, or on a mock of its size for w_p and ΔΣ."""
    parser = argparse.ArgumentParser(prog="scripts/mistakes", description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="of the mistakes' names")
    parser.add_argument("--projected", action="store_true", help="measure w_p and ΔΣ")
    arguments = parser.parse_args()
    logging.getLogger("catweights").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        sample, mistakes = _SAMPLE, MISTAKES
        if arguments.projected:
            sample = Path(scratch) / "mock"
            catweights.make_mock(sample, projected=True, area_deg2=400, sources=50_000, depth=0.3)
            mistakes = {k: MISTAKES[k] for k in MISTAKES if k not in _ANGULAR_ONLY}
            mistakes |= _PROJECTED_ONLY
        report(sample, {k: mistakes[k] for k in mistakes if any(w in k for w in arguments.words)})


if __name__ == "__main__":
    main()

"""The whole chain on seeded mocks: run, check and fit, against the known truth."""

import argparse
import json
import logging
import multiprocessing
import os
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import catweights
from catweights.mock.field import Field
from catweights.mock.files import write_mock
from catweights.mock.galaxies import observe
from catweights.mock.settings import MockSettings
from catweights.mock.sky import simulate_sky
from catweights.report.tables import ANALYSIS_NAMES, Table
from catweights.steps.folder import RunFolder

FIDUCIALS = {"the truth": (0.8, 2.0), "a wrong model": (0.92, 1.5)}
"""The (σ8, bias) that the weights are made for. Every mock has σ8 = 0.8 and a bias of 2."""
PATCHES = 64
COVARIANCES = ("jackknife", "analytic")
FIELD_CENTRES = [(72.0 * step + 36 * (dec > 0), dec) for dec in (-25.0, 25.0) for step in range(5)]


def validate_sky(settings: MockSettings, sky_number: int, fields: int) -> list[dict[str, Any]]:
    """Simulate one sky, and analyse well-separated fields of it with each fiducial model."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    survey, generator = settings.survey(), np.random.default_rng([settings.seed, sky_number])
    outcomes = []
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["CATWEIGHTS_CACHE"] = f"{scratch}/cache"
        sky = simulate_sky(survey, settings.nside, generator)
        for number, centre in enumerate(FIELD_CENTRES[:fields], 1):
            field = Field(survey.area, *centre)
            catalogs = observe(sky, field, settings.randoms_per_lens, generator)
            config, output = write_mock(Path(scratch), settings, catalogs), Path(scratch) / "run"
            outcomes.append({key: analyse(config, each, output) for key, each in FIDUCIALS.items()})
            fits = [outcomes[-1]["the truth"][kind]["compressed"]["best"] for kind in COVARIANCES]
            print(f"sky {sky_number + 1}, field {number}:", *np.round(fits, 3), flush=True)
    return outcomes


def analyse(config_path: Path, fiducial: tuple[float, float], output: Path) -> dict[str, Any]:
    """Run one mock with weights for a fiducial model, and fit it with each covariance."""
    config = tomllib.loads(config_path.read_text())
    config["cosmology"]["sigma8"], config["lenses"]["bias"] = fiducial
    for section, keys in (("lenses", ("catalog", "randoms")), ("sources", ("catalog", "nz"))):
        config[section] |= {key: config_path.parent / config[section][key] for key in keys}
    # With so little shape noise, a looser projection than the default still moves γ_t by 0.02σ.
    config["measure"] |= {"patches": PATCHES, "angle_slop": 0.04}
    results = catweights.run(config, output, overwrite=True)
    measurement = RunFolder(output).read_measurement()
    checks = results["checks"]["sigma8"]
    return {
        "passed": results["verdict"]["passed"],
        "p_values": {name: entry["p_value"] for name, entry in checks.items()},
        **{kind: catweights.fit(measurement, covariance=kind)["analyses"] for kind in COVARIANCES},
    }


def summary(label: str, outcomes: list[dict[str, Any]]) -> Table:
    """Return the fits' offsets and scatter in units of the quoted error, for σ8 / bias."""
    truth, rows = np.array(FIDUCIALS["the truth"]), []
    for kind in COVARIANCES:
        for name, title in ANALYSIS_NAMES.items():
            fits = [each[kind][name] for each in outcomes if "best" in each[kind][name]]
            if len(fits) < 2:
                continue
            best, error = (np.array([fit[key] for fit in fits]) for key in ("best", "error"))
            quoted = error.mean(axis=0)
            columns = {
                ".3f": [best.mean(axis=0), quoted],
                "+.2f": [(best.mean(axis=0) - truth) / quoted],
                ".2f": [quoted / best.std(axis=0, ddof=1)],
            }
            cells = [
                " / ".join(format(value, form) for value in pair)
                for form, pairs in columns.items()
                for pair in pairs
            ]
            reduced = np.mean([fit["chi2"] / fit["dof"] for fit in fits])
            rows.append([f"{kind}, {title}", str(len(fits)), *cells, f"{reduced:.2f}"])
    alarms = sum(not each["passed"] for each in outcomes)
    below = {
        name: sum(each["p_values"][name] < 0.1 for each in outcomes)
        for name in outcomes[0]["p_values"]
    }
    return Table(
        f"Weights made for {label} (σ8 / bias)",
        ["", "fits", "mean", "quoted error", "offset / error", "error / scatter", "χ² / dof"],
        rows,
        (f"False alarms: {alarms} of {len(outcomes)}. Mocks with p < 0.1: {below}.",),
    )


def main() -> None:
    """Run the mocks, and print the summaries."""
    parser = argparse.ArgumentParser(prog="scripts/validate", description=__doc__)
    parser.add_argument("--mocks", type=int, default=60)
    parser.add_argument("--jobs", type=int, default=2, help="processes, of about 2 GB each")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--json", type=Path, help="also write every mock's fits to this file")
    arguments = parser.parse_args()
    settings = MockSettings(
        seed=arguments.seed, nside=1024, randoms_per_lens=2, sources=20_000, sigma_e=0.01
    )
    per_sky = len(FIELD_CENTRES)
    sizes = [min(per_sky, arguments.mocks - done) for done in range(0, arguments.mocks, per_sky)]
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        skies = pool.map(partial(validate_sky, settings), range(len(sizes)), sizes)
        outcomes = [outcome for sky in skies for outcome in sky]
    if arguments.json:
        arguments.json.write_text(json.dumps(outcomes))
    for label in FIDUCIALS:
        print(f"\n{summary(label, [each[label] for each in outcomes])}")


if __name__ == "__main__":
    main()

"""Configs, small simulated catalogues and ways to run the command, for all the tests."""

import io
import json
import logging
import os
import re
import subprocess
import sys
import tomllib
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
from astropy.table import Table

import catweights
from catweights.cli import execute
from catweights.config.model import CosmologySettings
from catweights.health.findings import Kind
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs

ROOT = Path(__file__).parents[1]
PUBLIC = Path(os.environ.get("CATWEIGHTS_TEST_DATA", ROOT.parent / "shared"))
Z_EDGES = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
# Added to the seed of every simulated survey but the manual's, to show that no test rests on luck.
SEED = int(os.environ.get("CATWEIGHTS_TEST_SEED", 0))


PAPER_MODEL = {
    name: keys
    for name, keys in tomllib.loads((ROOT / "docs/paper.toml").read_text()).items()
    if name not in ("survey", "lenses", "sources")
}
"""The sections that state the paper's model, which is quick to compute and has no free nuisance."""


COMPILED = {"counter": "compiled"}
"""For [measure] in tests of something else than counting. It takes a third of TreeCorr's time."""
POOR_ERRORS = "With these columns, the forecast error on"
"""How the warning of a loss starts."""


ANY_FINDING = get_args(Kind)
"""For `accept`, where a test's catalogues are no real sky and it is about something else."""


WITHOUT_FIGURES = """
from catweights.cli import main
from catweights.report import pages
pages.run_figures = lambda *_: {"weights": b"", "distributions": b"", "check of sigma8": b""}
main()
"""


def with_known_sky(config, **changes):
    """A mock's config that states the rest of its truth, and so has one bias and no prior."""
    truth = {
        "cosmology": {"omega_m": 0.31},
        "model": {"magnification": 2.5, "ia_amplitude": 0.5, "point_mass": False},
        "weights": {"marginalise": [], "ell": 200},
        **{name: PAPER_MODEL[name] for name in ("scales", "priors")},
    }
    stated = catweights.load_config(config).model_dump(exclude_unset=True)
    stated = {
        name: list(keys) if isinstance(keys, tuple) else keys for name, keys in stated.items()
    }
    return changed(changed(truth, **changed(stated)), **changes)


def in_paper_model(config, **changes):
    """A config with the paper's model for whatever it does not state itself."""
    config = changed(config, **changes)
    model = PAPER_MODEL
    if config.get("measure", {}).get("statistics") == "projected":
        model = changed(model, weights={"ell_range": None})
    if "data" in config:
        model = model | {"weights": {"marginalise": []}}
    return changed(model, **config)


def paper_config(**changes):
    """The paper's survey. Each keyword is a section whose keys are replaced, or dropped if None."""
    config = {
        "survey": {"area_deg2": 1000},
        "lenses": {"z_edges": Z_EDGES, "nbar": 1e-4, "bias": 2.0, "bias_z_pivot": 0.45},
        "sources": {"z0": 1 / 3, "z_range": [0.1, 3.5], "density_arcmin2": 17, "sigma_e": 0.28},
    }
    return in_paper_model(config, **changes)


def changed(config, **changes):
    listed = {name: each for name, each in (config | changes).items() if isinstance(each, list)}
    names = [name for name in config | changes if name not in listed]
    merged = {name: config.get(name, {}) | changes.get(name, {}) for name in names}
    return listed | {
        name: {key: value for key, value in keys.items() if value is not None}
        for name, keys in merged.items()
    }


def small_config(**changes):
    """A config for the catalogues of `small_survey`."""
    config = paper_config(
        survey={"area_deg2": 36},
        lenses={"z_edges": [0.2, 0.35, 0.5, 0.7], "weight": "W", "random_weight": "W"},
        sources={"weight": "W"},
        measure={"theta_arcmin": [4, 40], "bins": 3, "patches": 12},
    )
    return changed(config, **changes)


def survey_of(config):
    return describe_survey(Inputs(catweights.load_config(config)))


def scatter(generator, count):
    """Uniform positions in a field of 36 deg² that straddles RA = 0."""
    sines = np.sin(np.radians([-33, -27]))
    return {
        "RA": generator.uniform(-3.46, 3.46, count) % 360,
        "DEC": np.degrees(np.arcsin(generator.uniform(*sines, count))),
        "W": generator.uniform(0.5, 1.5, count),
    }


def small_survey(seed=0, lenses=700, randoms=1500, sources=1200):
    """Unclustered catalogues, some of whose redshifts lie outside the slices."""
    generator = np.random.default_rng(SEED + seed)
    result = {
        name: scatter(generator, count) | {"Z": generator.uniform(0.18, 0.72, count)}
        for name, count in (("lenses", lenses), ("randoms", randoms))
    }
    e1, e2 = generator.normal(0, 0.25, (2, sources))
    return result | {"sources": scatter(generator, sources) | {"E1": e1, "E2": e2}}


def clustered_survey():
    """The small survey with companions for some lenses, so that w(θ) can be fitted."""
    catalogs = small_survey()
    lenses, offsets = catalogs["lenses"], np.random.default_rng(SEED + 1).normal(0, 0.12, (2, 350))
    lenses["RA"][:350] = (lenses["RA"][350:] + offsets[0]) % 360
    lenses["DEC"][:350] = np.clip(lenses["DEC"][350:] + offsets[1], -33, -27)
    lenses["Z"][:350] = lenses["Z"][350:]
    return catalogs


def with_columns(catalogs, table):
    weighted = {name: catalogs[name] for name in ("lenses", "randoms")}
    return catalogs | {name: each | table.evaluate(each["Z"]) for name, each in weighted.items()}


def with_values(table, clustering, lensing):
    """A table of one parameter with chosen galaxy weights."""
    weights = [
        replace(weight, values=np.array(values, float), slopes=np.zeros(len(values)))
        for weight, values in zip(table.weights, (clustering, lensing), strict=True)
    ]
    return replace(table, weights=tuple(weights))


def write_survey(folder, catalogs=None, **changes):
    """Write catalogues and a config that names them, and return the config's path."""
    catalogs = catalogs or small_survey()
    for name, columns in catalogs.items():
        Table(columns).write(folder / f"{name}_in.fits", overwrite=True)
    files = small_config(
        lenses={"catalog": "lenses_in.fits", "randoms": "randoms_in.fits", "nbar": None},
        sources={"catalog": "sources_in.fits" if "sources" in catalogs else None},
    )
    return write_toml(folder / "survey.toml", changed(files, **changes))


def write_toml(path, config):
    lines = []
    for section, own in config.items():
        for keys in own if isinstance(own, list) else [own]:
            lines.append(f"[[{section}]]" if isinstance(own, list) else f"[{section}]")
            lines += [f"{key} = {json.dumps(v, default=str)}" for key, v in keys.items()]
    path.write_text("\n".join(lines) + "\n")
    return path


def command(*arguments, launcher=(), figures=True, **options):
    """Run catweights in a new process. Drawing the figures takes most of a small run."""
    program = ["-m", "catweights"] if figures else ["-c", WITHOUT_FIGURES]
    line = [*launcher, sys.executable, *program, *arguments]
    return subprocess.run(
        list(map(str, line)), capture_output=True, text=True, timeout=300, check=False, **options
    )


def in_process(*arguments, cwd=".", one_stream=False):
    """Do as `command` does, without the seconds that a new process spends on its imports."""
    logger, stdout = logging.getLogger("catweights"), io.StringIO()
    stderr = stdout if one_stream else io.StringIO()
    handlers, level = logger.handlers[:], logger.level
    try:
        with chdir(cwd), redirect_stdout(stdout), redirect_stderr(stderr):
            execute(list(map(str, arguments)))
    except SystemExit as end:
        return subprocess.CompletedProcess(
            arguments, end.code, stdout.getvalue(), stderr.getvalue()
        )
    finally:
        logger.handlers[:] = handlers
        logger.setLevel(level)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def leftovers(folder):
    return [path.name for path in folder.rglob(".*")]


def assert_same_fits(found, expected):
    """Two fit.json records agree within 0.02σ, and their errors within 1%."""
    for name, fit in expected["analyses"].items():
        own, errors = found["analyses"][name], np.array(fit["error"])
        assert np.all(abs(np.subtract(own["best"], fit["best"])) < 0.02 * errors), name
        np.testing.assert_allclose(own["error"], errors, 0.01)
        assert abs(own["chi2"] - fit["chi2"]) < 0.05 and own["dof"] == fit["dof"]
    for key, shift in expected["omitted"].items():
        assert abs(found["omitted"][key] - shift) < 0.02, key


def reference(name):
    """Values from an independent code. tests/reference/README.md says how each was made."""
    return json.loads((ROOT / f"tests/reference/{name}.json").read_text())


def blocks(page, language):
    """The code blocks of a page of the manual."""
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def paper_cosmology(**changes):
    return CosmologySettings(**PAPER_MODEL["cosmology"] | changes)

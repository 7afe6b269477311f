"""`run` beside the scripts that teams use, and its cost with many sources."""

import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import fitsio
import numpy as np

import catweights
from catweights.base.arrays import SQUARE_DEGREE, Array
from catweights.mock.field import Field
from catweights.report.tables import Table
from scripts.benchmarks.timing import CATWEIGHTS, Cost, timed
from scripts.comparing import distances

_CONFIG = """
[survey]
area_deg2 = {area}
[lenses]
catalog = "lenses.fits"
randoms = "randoms.fits"
z_edges = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
bias = 2.0
[sources]
catalog = "shapes.fits"
z0 = 0.33
z_range = [0.1, 3.5]
density_arcmin2 = 17
sigma_e = 0.28
[measure]
low_memory = {low_memory}
{binning}
bins = {bins}
"""
_TWO_RANKS = ("env", "OMP_NUM_THREADS=1", Path(sys.executable).with_name("mpiexec"), "-n", "2")
_WITHOUT_NUMBA = (
    sys.executable,
    "-c",
    "import runpy, sys; sys.modules['numba'] = None; runpy.run_module('catweights')",
)


@dataclass(frozen=True)
class Layout:
    """The area in deg² and the rows of a survey without clustering or shear."""

    area: float
    lenses: float
    randoms: float
    shapes: float
    binning: str = "theta_arcmin = [5, 100]"
    bins: int = 6
    peer: tuple[str, str] = ("plain TreeCorr script", "plain_treecorr.py")

    def write(self, folder: Path, low_memory: bool = False) -> None:
        """Write the catalogues and survey.toml."""
        folder.mkdir()
        field, generator = Field(self.area * SQUARE_DEGREE), np.random.default_rng(0)
        for name in ("lenses", "randoms", "shapes"):
            count = int(getattr(self, name))
            columns = dict(zip(("RA", "DEC"), field.uniform(count, generator), strict=True))
            if name == "shapes":
                columns["E1"], columns["E2"] = generator.normal(0, 0.28, (2, count))
            else:
                columns["Z"] = generator.uniform(0.2**2.6, 0.7**2.6, count) ** (1 / 2.6)
            fitsio.write(folder / f"{name}.fits", columns)
        config = _CONFIG.format(**vars(self), low_memory=json.dumps(low_memory))
        (folder / "survey.toml").write_text(config)

    def __str__(self) -> str:
        rows = f"{self.lenses:,.0f} lenses, {self.randoms:,.0f} randoms, {self.shapes:,.0f} sources"
        return f"{self.area:g} deg², {rows}"


LAYOUTS = {
    "sparse": Layout(900, 45e3, 450e3, 1e6),
    "dense": Layout(49, 5e3, 100e3, 1e6, "theta_arcmin = [6, 110]", 7),
    "projected": Layout(
        900,
        45e3,
        450e3,
        1e6,
        'statistics = "projected"\nr_mpc_h = [2, 45]\npi_max = 100',
        peer=("Corrfunc and dsigma", "corrfunc_dsigma.py"),
    ),
}


def _run(folder: Path, name: str, *command: object) -> Cost:
    """Time the whole of `run`, with empty caches."""
    os.environ["CATWEIGHTS_CACHE"] = str(folder / "cache")
    for old in ("cache", name):
        shutil.rmtree(folder / old, ignore_errors=True)
    return timed(*command, "run", folder / "survey.toml", "-o", folder / name)


def compare(folder: Path, layout: Layout, earlier: Sequence[object]) -> Table:
    """Return the costs of the same measurements, and their distances from exact counts.

    `earlier` is the command of another version, if one is to be timed too.
    """
    layout.write(folder)
    commands = {"on two MPI ranks": (*_TWO_RANKS, *CATWEIGHTS)}
    if "projected" in layout.binning:
        commands["without the 'fast' extra"] = _WITHOUT_NUMBA
    commands |= {"the earlier version": earlier} if earlier else {}
    # A shared machine's speed drifts, so `run` is timed between its peers, and the median is given.
    own, others = [], {}
    for name, command in commands.items():
        own.append(_run(folder, "catweights run", *CATWEIGHTS))
        others[name] = _run(folder, name, *command)
    own.append(_run(folder, "catweights run", *CATWEIGHTS))
    costs = {"catweights run": statistics.median_high(own), **others}
    results = {name: json.loads((folder / name / "results.json").read_text()) for name in costs}
    peer, script = layout.peer[0], Path(__file__).with_name(layout.peer[1])
    plain = timed(sys.executable, script, folder / "catweights run", folder / "shapes.fits")
    exact = json.loads((folder / "catweights run/plain.json").read_text())
    rows = [[peer, *plain.cells(plain), "", ""]]
    for name, cost in costs.items():
        checks = results[name]["checks"]["sigma8"]
        pulls = [
            np.subtract(checks[key]["wide"], exact[key]) / checks[key]["wide_error"]
            for key in exact
        ]
        rows.append([name, *cost.cells(plain), *map(_size, pulls)])
    notes = [
        f"Wide and tomographic lensing against {name}: "
        f"{_size(distances(results['catweights run'], other)[1])}"
        for name, other in list(results.items())[1:]
    ]
    notes.append(f"catweights run took {', '.join(f'{each.seconds:.1f}' for each in own)} s")
    header = ["", "seconds", "× peer", "peak MB", "clustering: rms, worst / σ", "lensing"]
    return Table(str(layout), header, rows, tuple(notes))


def _size(pulls: Array) -> str:
    return f"{np.sqrt(np.mean(pulls**2)):.3f}, {abs(pulls).max():.3f}"


def low_memory(folder: Path, layout: Layout) -> str:
    """Return the cost of ten times the sources in low-memory mode."""
    larger = replace(layout, shapes=10 * layout.shapes)
    larger.write(folder, low_memory=True)
    cost = _run(folder, "run", *CATWEIGHTS)
    return f"{larger}, low_memory: {cost.seconds:.0f} s, {cost.megabytes:.0f} MB"


def reading(folder: Path, layout: Layout) -> Table:
    """Return the time to read, calibrate, sort and examine 10⁷ shapes, as the best of three."""
    replace(layout, shapes=1e7).write(folder, low_memory=True)
    config = catweights.load_config(folder / "survey.toml").model_dump()
    config["sources"]["catalog"] = ()
    catweights.write_weights(table := catweights.compute_weights(config), folder / "weights.fits")
    catweights.annotate(table, [folder / "lenses.fits", folder / "randoms.fits"], folder / "run")
    launchers = {
        "one rank, one thread": ("env", "OMP_NUM_THREADS=1"),
        "one rank, two threads": ("env", "OMP_NUM_THREADS=2"),
        "two ranks": _TWO_RANKS,
    }
    script = (
        "env",
        "OPENBLAS_NUM_THREADS=1",
        sys.executable,
        Path(__file__).with_name("reading.py"),
        folder,
    )
    trials = [
        [float(subprocess.check_output([*each, *script])) for each in launchers.values()]
        for _ in range(3)
    ]
    best = np.min(trials, axis=0)
    rows = [
        [name, f"{own:.1f}", f"{best[0] / own:.2f}"]
        for name, own in zip(launchers, best, strict=True)
    ]
    return Table("Reading 10⁷ shapes", ["", "seconds", "times faster"], rows)

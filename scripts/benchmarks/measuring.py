"""`run` beside the scripts that teams use, and its cost with many sources."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import fitsio
import numpy as np

import catweights
from catweights.base.arrays import SQUARE_DEGREE, Array
from catweights.inference.vectors import Analyses
from catweights.mock.settings import Field
from catweights.report.tables import Table
from catweights.steps.folder import RunFolder
from scripts.benchmarks.timing import CATWEIGHTS, Cost, in_turns, timed, version_in
from scripts.comparing import counting_errors

_CONFIG = """
[survey]
area_deg2 = {area}
[lenses]
catalog = "lenses.fits"
randoms = "randoms.fits"
z_edges = {z_edges}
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
_COMPILED, _TREECORR = 'counter = "compiled"', 'counter = "treecorr"'
_EXACT = f"{_COMPILED}\ntolerance = 0"


@dataclass(frozen=True)
class Layout:
    """The area in deg² and the rows of a survey without clustering or shear.

    Attributes:
        variants: further keys of [measure], with which `run` is timed too.
    """

    area: float
    lenses: float
    randoms: float
    shapes: float
    binning: str = "theta_arcmin = [5, 100]"
    bins: int = 6
    peer: tuple[str, str] | None = ("plain TreeCorr script", "plain_treecorr.py")
    z_edges: tuple[float, ...] = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
    variants: tuple[str, ...] = (_COMPILED,)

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
                low, high = self.z_edges[0] ** 2.6, self.z_edges[-1] ** 2.6
                columns["Z"] = generator.uniform(low, high, count) ** (1 / 2.6)
            fitsio.write(folder / f"{name}.fits", columns)
        keys = vars(self) | {"z_edges": list(self.z_edges), "low_memory": json.dumps(low_memory)}
        config = _CONFIG.format(**keys)
        (folder / "survey.toml").write_text(config)

    def __str__(self) -> str:
        rows = f"{self.lenses:,.0f} lenses, {self.randoms:,.0f} randoms, {self.shapes:,.0f} sources"
        return f"{self.area:g} deg², {rows}"


_PROJECTED, _PEERS = 'statistics = "projected"', ("Corrfunc and dsigma", "corrfunc_dsigma.py")
_BRIGHT = Layout(
    144, 85e3, 850e3, 3e6, f"{_PROJECTED}\nr_mpc_h = [0.5, 40]", 10, None, (0.1, 0.2, 0.3, 0.4), ()
)
LAYOUTS = {
    "sparse": Layout(900, 45e3, 450e3, 1e6),
    # These are the angles that `init` gives that survey.
    "default-angles": Layout(900, 45e3, 450e3, 1e6, "theta_arcmin = [13, 226]", 8, None),
    "dense": Layout(49, 5e3, 100e3, 1e6, "theta_arcmin = [6, 110]", 7),
    "projected": Layout(
        900, 45e3, 450e3, 1e6, f"{_PROJECTED}\nr_mpc_h = [2, 45]", 6, _PEERS, variants=(_TREECORR,)
    ),
    "bright": _BRIGHT,
    "bright-exact": replace(_BRIGHT, variants=(_EXACT,)),
    "bright-tenth": replace(_BRIGHT, lenses=8500, randoms=85e3, shapes=3e5, peer=_PEERS),
    "bright-desi-bins": replace(_BRIGHT, binning=f"{_PROJECTED}\nr_mpc_h = [0.08, 80]", bins=15),
    "bright-tenfold": replace(_BRIGHT, area=1440, lenses=850e3, randoms=8.5e6, shapes=3e7),
}


def _run(folder: Path, name: str, *command: object, keys: str = "") -> Cost:
    """Time the whole of `run`, with empty caches."""
    os.environ["CATWEIGHTS_CACHE"] = str(folder / "cache")
    for old in ("cache", name):
        shutil.rmtree(folder / old, ignore_errors=True)
    (folder / "variant.toml").write_text((folder / "survey.toml").read_text() + keys)
    return timed(*command, "run", folder / "variant.toml", "-o", folder / name)


def compare(folder: Path, layout: Layout, earlier: Sequence[Path], repeats: int) -> Table:
    """Return the costs of the same measurements, and how far their results lie apart.

    `run`, any peer and the `earlier` checkouts take turns, so many times. The variants run once.
    """
    layout.write(folder)
    usual = "catweights run"
    lines = {usual: partial(_run, folder, usual, *CATWEIGHTS)}
    for checkout in earlier:
        lines[checkout.name] = partial(_run, folder, checkout.name, *version_in(checkout))
    if layout.peer:
        peer, script = layout.peer[0], Path(__file__).with_name(layout.peer[1])
        lines[peer] = partial(timed, sys.executable, script, folder / usual, folder / "shapes.fits")
    costs = in_turns(lines, repeats)
    plain = costs.pop(peer) if layout.peer else None
    for keys in layout.variants:
        name = keys.replace("\n", ", ")
        costs[name] = _run(folder, name, *CATWEIGHTS, keys=keys)
    runs = {name: Analyses(RunFolder(folder / name).stored_measurement()) for name in costs}
    notes = []
    for name in list(runs)[1:]:
        # Another version may have other columns.
        if runs[name].table.fingerprint != runs[usual].table.fingerprint:
            continue
        by_probe = counting_errors(runs[usual], runs[name])
        sizes = "; ".join(f"{_size(pulls[:-1])}; {_size(pulls[-1])}" for pulls in by_probe)
        notes.append(
            f"Clustering and lensing, in the slices and then the wide bin, against {name}: {sizes}"
        )
    metadata = runs[usual].measurement.metadata
    notes.append(f"As stated by {usual}: {metadata.counting}, {metadata.pair_counting}")
    header = ["", "seconds", "× first", "peak MB", "clustering: rms, worst / σ", "lensing"]
    if plain is None:
        rows = [[name, *cost.cells(costs[usual]), "", ""] for name, cost in costs.items()]
        return Table(str(layout), header, rows, tuple(notes))
    exact = json.loads((folder / usual / "plain.json").read_text())
    rows = [[peer, *plain.cells(plain), "", ""]]
    for name, cost in costs.items():
        checks = json.loads((folder / name / "results.json").read_text())["checks"]["sigma8"]
        pulls = [
            np.subtract(checks[key]["wide"], exact[key]) / checks[key]["wide_error"]
            for key in exact
        ]
        rows.append([name, *cost.cells(plain), *map(_size, pulls)])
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
        [float(subprocess.check_output([*start, *script])) for start in launchers.values()]
        for _ in range(3)
    ]
    best = np.min(trials, axis=0)
    rows = [
        [name, f"{seconds:.1f}", f"{best[0] / seconds:.2f}"]
        for name, seconds in zip(launchers, best, strict=True)
    ]
    return Table("Reading 10⁷ shapes", ["", "seconds", "times faster"], rows)

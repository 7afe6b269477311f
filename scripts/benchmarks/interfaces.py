"""Each command and function on a small and a large input, beside a library that does such work.

A command is a thin call of a function, so only the functions that have no command are timed apart.
Counting and large catalogues have benchmarks of their own.
"""

import os
import shutil
import sys
import timeit
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path

import numpy as np
from astropy.io import fits

import catweights
from catweights.base.arrays import midpoints
from catweights.report.tables import Table
from scripts.benchmarks.timing import CATWEIGHTS, timed

_ROOT = Path(__file__).parents[2]
_SURVEYS = {
    "small": ("--area-deg2 300 --source-bins 1 --sources 10000", 3),
    "large": ("--area-deg2 1000 --source-bins 4 --sources 60000", 10),
}
_MOCK = "mock -o . --nside 256 --randoms-per-lens 2 --sigma-e 0.003"
_PYCCL = f"import sys; sys.path.append({str(_ROOT / 'docs')!r}); from pyccl_model import *; "
_ASTROPY = "from astropy.table import Table; "
# pyccl models only the wide bin, with two parameters. Ours do every slice, with all the nuisances.
_PEERS = {
    "astropy reads": _ASTROPY
    + "[Table.read(f'{n}.fits') for n in ('lenses', 'randoms', 'shapes')]",
    "astropy adds columns": _ASTROPY
    + "t = Table.read('randoms.fits'); t['A'] = t['B'] = t['Z']; t.write('peer.fits')",
    "astropy reads a header": "from astropy.io import fits; fits.getheader('a.fits', 1)",
    "pyccl's model": _PYCCL + "angular_model(*cosmology(0.8), 1)",
    "pyccl's fit": _PYCCL + "report(tabulated(angular_model), ours['model'].value)",
}
_ACCEPT = "--accept poor_fit --accept interpolation"
# In an order in which each has its inputs.
_COMMANDS = {
    "init": ("init lenses.fits randoms.fits shapes.fits sources_nz.txt", "astropy reads"),
    "weights": ("weights survey.toml -o w.fits", "pyccl's fit"),
    "annotate": ("annotate w.fits randoms.fits -o a.fits", "astropy adds columns"),
    "info": ("info a.fits", "astropy reads a header"),
    "export WEIGHTS": ("export w.fits -o model", "pyccl's model"),
    "predict": ("predict survey.toml -o model.json", "pyccl's model"),
    "forecast": ("forecast survey.toml -o forecast", "pyccl's fit"),
    "run": ("run survey.toml -o run", ""),
    "check": ("check run", "pyccl's model"),
    "fit": (f"fit run {_ACCEPT}", "pyccl's fit"),
    "export DIR": ("export run", "pyccl's model"),
    "compress": (f"compress published.toml -o compressed {_ACCEPT}", "pyccl's fit"),
}


def commands(folder: Path) -> Table:
    """Return each command's time with empty caches, and its ratio to a peer's."""
    cells: dict[str, list[str]] = {name: [] for name in ("mock", *_COMMANDS)}
    for size, (options, slices) in _SURVEYS.items():
        (folder / size).mkdir(parents=True)
        with chdir(folder / size):
            seconds = {"mock": _uncached(f"{_MOCK} {options}")}
            _write_configs(slices)
            seconds |= {name: _uncached(line) for name, (line, _) in _COMMANDS.items()}
            peers = {name: timed(sys.executable, "-c", code) for name, code in _PEERS.items()}
        for name, own in seconds.items():
            peer = peers.get(_COMMANDS.get(name, ("", ""))[1])
            cells[name] += [f"{own:.1f}", f"{own / peer.seconds:.2f}" if peer else ""]
    rows = [[name, *row, _COMMANDS.get(name, ("", ""))[1]] for name, row in cells.items()]
    return Table("Commands", ["", "small, s", "× peer", "large, s", "× peer", "peer"], rows)


def _uncached(line: str) -> float:
    os.environ["CATWEIGHTS_CACHE"] = str(Path("cache").resolve())
    shutil.rmtree("cache", ignore_errors=True)
    return timed(*CATWEIGHTS, *line.split()).seconds


def _write_configs(slices: int) -> None:
    """Give the mock's config so many slices, and write one for its export."""
    config = Path("survey.toml")
    old = catweights.load_config(config).lenses.z_edges
    edges = np.linspace(old[0], old[-1], slices + 1).round(3).tolist()
    text = config.read_text().replace(str(list(old)), str(edges))
    config.write_text(text + 'counter = "compiled"\n')
    published = '[data]\nfile = "run/export/slices.sacc.fits"\n[lenses]\nbias = 2.0\n'
    Path("published.toml").write_text(published)


def functions(folder: Path, repeats: int) -> Table:
    """Return the time of each function that has no command, and its ratio to a peer's."""
    folder.mkdir()
    generator, path = np.random.default_rng(0), folder / "weights.fits"
    table = catweights.compute_weights(_ROOT / "data_samples/survey.toml")
    catweights.write_weights(table, path)

    def row(
        name: str, ours: Callable[[], object], peer: str, theirs: Callable[[], object]
    ) -> list[str]:
        turns = [
            [timeit.timeit(f, number=1) for f in (ours, theirs)] for _ in range(2 * repeats + 1)
        ]
        own, other = np.median(turns, axis=0)
        return [name, f"{1000 * own:.3g}", f"{own / other:.2f}", peer]

    def evaluating(count: int) -> list[str]:
        # The fewest points that could describe the columns make the peer its fastest.
        z, grid = generator.uniform(0.1, 0.8, count), midpoints(table.z_edges)
        columns = table.evaluate(grid).values()
        return row(
            f"evaluate, {count:,} redshifts",
            lambda: table.evaluate(z),
            "np.interp for each column",
            lambda: [np.interp(z, grid, values) for values in columns],
        )

    def compressing(size: int) -> list[str]:
        root, slopes = generator.normal(size=(size, 2 * size)), generator.normal(size=(size, 3))
        covariance = root @ root.T
        return row(
            f"compress, {size:,} numbers",
            lambda: catweights.compress(root[:, 0], covariance, slopes),
            "np.linalg.solve",
            lambda: root[:, 0] @ np.linalg.solve(covariance, slopes),
        )

    def read_by_astropy() -> object:
        with fits.open(path, memmap=False) as hdus:
            return [hdu.data for hdu in hdus]

    rows = [*map(evaluating, (10**4, 10**7)), *map(compressing, (20, 2000))]
    rows.append(
        row("read_weights", lambda: catweights.read_weights(path), "astropy", read_by_astropy)
    )
    return Table("Functions", ["", "milliseconds", "× peer", "peer"], rows)

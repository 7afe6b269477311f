"""What a run costs beyond its pair counts: when those are cached, and for many mocks."""

import os
import shutil
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import fitsio
import numpy as np

from catweights.report.tables import Table
from scripts.benchmarks.timing import CATWEIGHTS, Cost, in_turns, timed, version_in

_ROOT = Path(__file__).parents[2]
_MOCKS = 20
# The command, which writes down how long it spent in counting.
_WITH_STOPWATCH = """
import sys, time
from catweights.cli import main
from catweights.measure.counting.interface import CountingJob

count, log = CountingJob.count, open(sys.argv.pop(), "w", buffering=1)

def timed_count(job):
    start = time.perf_counter()
    sums = count(job)
    print(time.perf_counter() - start, file=log)
    return sums

CountingJob.count = timed_count
main()"""


def cached_run(folder: Path, earlier: Sequence[Path], repeats: int) -> Table:
    """Return the cost of each version's demo into a new folder, once it has counted the pairs."""

    def run(name: str, *command: object) -> Cost:
        os.environ["CATWEIGHTS_CACHE"] = str(folder / name / "cache")
        shutil.rmtree(folder / name / "run", ignore_errors=True)
        return timed(*command, "demo", "-o", folder / name / "run")

    commands = {path.name: version_in(path) for path in earlier} | {"this version": CATWEIGHTS}
    lines = {name: partial(run, name, *command) for name, command in commands.items()}
    cold, cached = in_turns(lines, 1), in_turns(lines, repeats)
    first = next(iter(cached.values()))
    rows = [[name, *cached[name].cells(first), f"{cold[name].seconds:.1f}"] for name in lines]
    return Table("The demo again", ["", "seconds", "× first", "peak MB", "uncached"], rows)


def many_mocks(folder: Path) -> Table:
    """Return the cost of mocks like the demo's survey, beside that of their pair counts alone."""
    os.environ["CATWEIGHTS_CACHE"] = str(folder / "cache")
    shutil.copytree(_ROOT / "data_samples", folder)
    timed(*CATWEIGHTS, "run", folder / "survey.toml", "-o", folder / "run")
    config, generator = (folder / "survey.toml").read_text(), np.random.default_rng(0)
    for name in ("lenses", "shapes"):
        config = config.replace(f"{name}.fits", f"{name}_{{mock}}.fits")
        for mock in range(_MOCKS):
            # Moving every row a little keeps the signal, and leaves only the randoms' pairs alike.
            rows = fitsio.read(folder / f"{name}.fits")
            rows["RA"] += generator.normal(0, 0.01, len(rows))
            fitsio.write(folder / f"{name}_{mock}.fits", rows)
    (folder / "mocks.toml").write_text(config)
    line = "measure-mocks", folder / "run", folder / "mocks.toml", "-o", folder / "mocks"
    whole = timed(sys.executable, "-c", _WITH_STOPWATCH, *line, folder / "counting.txt")
    counting = Cost(float(np.loadtxt(folder / "counting.txt").sum()), whole.megabytes)
    costs = {"the pair counts alone": counting, "measure-mocks": whole}
    costs["the same again"] = timed(*CATWEIGHTS, *line)
    rows = [[name, *cost.cells(counting)] for name, cost in costs.items()]
    return Table(f"{_MOCKS} mocks", ["", "seconds", "× counts", "peak MB"], rows)

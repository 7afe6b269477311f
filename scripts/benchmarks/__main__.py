"""Time catweights beside its peers."""

import argparse
import compileall
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import catweights
from scripts.benchmarks import annotating, interfaces, measuring, repeated, theory
from scripts.benchmarks.timing import version_in

_OTHERS = "annotate", "commands", "functions", "cached", "mocks", "spectra", "low-memory", "reading"

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("names", nargs="+", choices=[*_OTHERS, *measuring.LAYOUTS], help="what to time")
parser.add_argument("--rows", type=float, default=1e7, help="rows to annotate")
parser.add_argument("--repeats", type=int, default=3, help="turns of ours and of each peer")
parser.add_argument("--no-peers", action="store_true", help="leave out the other tools")
parser.add_argument("--gzip", action="store_true", help="also annotate to and from .fits.gz")
parser.add_argument("--projected", action="store_true", help="low-memory with w_p and ΔΣ")
parser.add_argument(
    "--earlier", type=Path, action="append", default=[], help="another checkout, to time too"
)
parser.add_argument("--folder", type=Path, help="where to keep the files, on the disk to test")
arguments = parser.parse_args()
earlier, repeats = [path.resolve() for path in arguments.earlier], arguments.repeats


def annotate(folder: Path) -> str:
    """Return the tables of every format."""
    folder.mkdir()
    rows, peers = int(arguments.rows), not arguments.no_peers
    other = version_in(earlier[0]) if earlier else ()
    tables = [annotating.compare(folder, rows, repeats, peers, arguments.gzip, other)]
    for compare in (annotating.compare_hdf5, annotating.compare_parquet, annotating.compare_csv):
        tables.append(compare(folder, rows, repeats))
    return "\n".join(map(str, tables))


large = measuring.LAYOUTS["projected" if arguments.projected else "sparse"]
benchmarks: dict[str, Callable[[Path], object]] = {
    "annotate": annotate,
    "commands": interfaces.commands,
    "functions": partial(interfaces.functions, repeats=repeats),
    "cached": partial(repeated.cached_run, earlier=earlier, repeats=repeats),
    "mocks": repeated.many_mocks,
    "spectra": lambda _: theory.exact_spectra(),
    "low-memory": partial(measuring.low_memory, layout=large),
    "reading": partial(measuring.reading, layout=large),
}
for name, layout in measuring.LAYOUTS.items():
    own = replace(layout, peer=None) if arguments.no_peers else layout
    benchmarks[name] = partial(measuring.compare, layout=own, earlier=earlier, repeats=repeats)

# pip compiles an installed package, and the peers are installed.
for package in (Path(catweights.__file__).parent, *(path / "catweights" for path in earlier)):
    compileall.compile_dir(package, quiet=1)
for name in arguments.names:
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        print(benchmarks[name](Path(scratch, name)), flush=True)

"""Time catweights beside its peers."""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from scripts.benchmarks import annotating, measuring, theory

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument(
    "what",
    nargs="?",
    choices=["annotate", *measuring.LAYOUTS, "low-memory", "reading", "spectra", "commands"],
)
parser.add_argument("--rows", type=float, default=1e7, help="rows to annotate")
parser.add_argument("--repeats", type=int, default=5, help="runs of the copy and of annotate")
parser.add_argument("--no-peers", action="store_true", help="leave out the other tools")
parser.add_argument("--gzip", action="store_true", help="also annotate to and from .fits.gz")
parser.add_argument("--projected", action="store_true", help="low-memory with w_p and ΔΣ")
parser.add_argument("--earlier", type=Path, help="a checkout of another version, to time too")
parser.add_argument("--published", type=Path, help="a config for `compress`, to time too")
parser.add_argument("--folder", type=Path, help="where to keep the files, on the disk to test")
arguments = parser.parse_args()
earlier = []
if arguments.earlier:
    earlier = ["env", f"PYTHONPATH={arguments.earlier}", sys.executable, "-P", "-m", "catweights"]

with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
    folder = Path(scratch)
    if arguments.what in (None, "annotate"):
        peers, rows = not arguments.no_peers, int(arguments.rows)
        print(annotating.compare(folder, rows, arguments.repeats, peers, arguments.gzip, earlier))
        for compare in (annotating.compare_hdf5, annotating.compare_parquet):
            print(compare(folder, rows, arguments.repeats), flush=True)
        print(annotating.compare_csv(folder, rows // 10, arguments.repeats), flush=True)
    for name, layout in measuring.LAYOUTS.items():
        # The others need Corrfunc, which is installed by hand, or take long.
        if arguments.what == name or (arguments.what is None and name in ("sparse", "dense")):
            own = replace(layout, peer=None) if arguments.no_peers else layout
            print(measuring.compare(folder / name, own, earlier), flush=True)
    if arguments.what in (None, "low-memory"):
        name = "projected" if arguments.projected else "sparse"
        print(measuring.low_memory(folder / "large", measuring.LAYOUTS[name]), flush=True)
    if arguments.what in (None, "reading"):
        print(measuring.reading(folder / "reading", measuring.LAYOUTS["sparse"]), flush=True)
    if arguments.what in (None, "spectra"):
        print(theory.exact_spectra(), flush=True)
    if arguments.what in (None, "commands"):
        print(theory.commands(folder, earlier, arguments.published))

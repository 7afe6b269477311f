"""Time `annotate` and `measure` beside their peers, each as a whole process."""

import argparse
import tempfile
from pathlib import Path

from scripts.benchmarks import annotating, measuring

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("what", nargs="?", choices=["annotate", "measure", "low-memory"])
parser.add_argument("--rows", type=float, default=1e7, help="rows to annotate")
parser.add_argument("--repeats", type=int, default=5, help="runs of the copy and of annotate")
parser.add_argument("--no-peers", action="store_true", help="leave out astropy and fitsio")
parser.add_argument("--gzip", action="store_true", help="also annotate to and from .fits.gz")
parser.add_argument("--scale", type=float, default=1, help="shrink the measured survey's area")
parser.add_argument("--folder", type=Path, help="where to keep the files, on the disk to test")
arguments = parser.parse_args()

with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
    folder = Path(scratch)
    if arguments.what in (None, "annotate"):
        peers, rows = not arguments.no_peers, int(arguments.rows)
        print(
            annotating.compare(folder, rows, arguments.repeats, peers, arguments.gzip), flush=True
        )
    if arguments.what in (None, "measure"):
        print(measuring.compare(folder, arguments.scale), flush=True)
    if arguments.what in (None, "low-memory"):
        print(measuring.low_memory(folder, arguments.scale))

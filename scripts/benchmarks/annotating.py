"""`annotate` beside a plain copy, and beside astropy, fitsio, h5py and pyarrow."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from astropy.io import fits

import catweights
from catweights.report.tables import Table
from scripts.benchmarks.timing import CATWEIGHTS, Cost, in_turns, timed

_ROW = np.dtype([("Z", ">f8"), ("OTHER", ">f8", 12), ("FLAG", ">i4"), ("TILE", ">i2")])
_SYNC = "\nimport os; os.fsync(os.open(sys.argv[2], os.O_RDONLY))"
_PEERS = {
    "astropy Table": """
import sys
from astropy.table import Table
table = Table.read(sys.argv[1])
table["A"], table["B"] = 1 + table["Z"], 1 - table["Z"]
table.write(sys.argv[2])""",
    "fitsio insert_column": """
import shutil, sys, fitsio
shutil.copyfile(sys.argv[1], sys.argv[2])
with fitsio.FITS(sys.argv[2], "rw") as file:
    z = file[1]["Z"][:]
    file[1].insert_column("A", 1 + z)
    file[1].insert_column("B", 1 - z)""",
}
_H5PY = """
import sys, h5py
with h5py.File(sys.argv[1]) as old, h5py.File(sys.argv[2], "w") as new:
    for name, column in old["LSS"].items():
        new[f"LSS/{name}"] = column[:]
    z = old["LSS/Z"][:]
    new["LSS/A"], new["LSS/B"] = 1 + z, 1 - z"""
_PYARROW = """
import sys, pyarrow.compute as pc, pyarrow.parquet as pq
table = pq.read_table(sys.argv[1])
table = table.append_column("A", pc.exp(table["Z"])).append_column("B", pc.sqrt(table["Z"]))
pq.write_table(table, sys.argv[2])"""
_MOST_CSV_ROWS = 10**6


def _write_catalog(path: Path, rows: int) -> None:
    header = fits.BinTableHDU(np.zeros(0, _ROW)).header
    header["NAXIS2"] = rows
    generator, block = np.random.default_rng(0), np.zeros(100_000, _ROW)
    with path.open("wb") as stream:
        stream.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for start in range(0, rows, len(block)):
            for name in ("Z", "OTHER"):
                block[name] = generator.uniform(0.1, 0.8, block[name].shape)
            stream.write(block[: rows - start].tobytes())
        stream.write(b"\0" * (-stream.tell() % 2880))


def compare(
    folder: Path, rows: int, repeats: int, peers: bool, zipped: bool, earlier: Sequence[object]
) -> Table:
    """Return the costs of adding two float64 columns, each through to a synced file."""
    source, target, table = folder / "in.fits", folder / "out.fits", folder / "weights.fits"
    _write_catalog(source, rows)
    config = Path(__file__).parents[2] / "docs/paper.toml"
    catweights.write_weights(catweights.compute_weights(config), table)

    def cost(*line: object) -> Cost:
        target.unlink(missing_ok=True)
        return timed(*line)

    annotate = (*CATWEIGHTS, "annotate", table)
    copy = ("sh", "-c", 'cp "$0" "$1" && sync "$1"', source, target)
    lines = {
        "cp and sync": copy,
        # A copy can be much faster into the page cache that deleting the last copy has just freed.
        "the same, straight after": copy,
        "catweights annotate": (*annotate, source, "-o", target),
    }
    if earlier:
        # An earlier version may not read this one's table.
        timed(*earlier, "weights", config, "-o", folder / "earlier.fits")
        lines["the earlier version"] = (
            *earlier,
            "annotate",
            folder / "earlier.fits",
            source,
            "-o",
            target,
        )
    # Taking turns spreads the disk's slow spells over both.
    turns = [[cost(*line) for line in lines.values()] for _ in range(repeats)]
    runs = dict(zip(lines, map(sorted, zip(*turns, strict=True)), strict=True))
    costs = {name: ranked[repeats // 2] for name, ranked in runs.items()}
    for name, code in _PEERS.items() if peers else ():
        costs[name] = cost(sys.executable, "-c", code + _SYNC, source, target)
    if zipped:
        packed = folder / "out.fits.gz"
        costs["annotate to .gz"] = cost(*annotate, source, "-o", packed)
        costs["annotate from .gz"] = cost(*annotate, packed, "-o", target, "--overwrite")
        packed.unlink()
    for path in (source, target):
        path.unlink()
    seconds = {name: [run.seconds for run in ranked] for name, ranked in runs.items()}
    return Table(
        f"Two columns added to {rows:,} rows of {_ROW.itemsize} bytes",
        ["", "seconds", "× copy", "peak MB"],
        [[name, *run.cells(costs["cp and sync"])] for name, run in costs.items()],
        tuple(
            f"{name}: median of {repeats}, from {times[0]:.2f} to {times[-1]:.2f} s."
            for name, times in seconds.items()
        ),
    )


def compare_hdf5(folder: Path, rows: int, repeats: int) -> Table:
    """Return the costs of adding two columns to a group of HDF5 datasets, in a new file."""
    source, target = folder / "in.h5", folder / "out.h5"
    generator = np.random.default_rng(0)
    with h5py.File(source, "w") as file:
        for name in ("Z", *(f"OTHER{number}" for number in range(12))):
            file[f"LSS/{name}"] = generator.uniform(0.1, 0.8, rows)
    return _beside_peer("The same in HDF5", "h5py", _H5PY, source, target, repeats)


def compare_parquet(folder: Path, rows: int, repeats: int) -> Table:
    """Return the costs of adding two columns to a Parquet file, in a new one."""
    source, target = folder / "in.parquet", folder / "out.parquet"
    pyarrow.parquet.write_table(_galaxies(rows), source)
    return _beside_peer("The same in Parquet", "pyarrow", _PYARROW, source, target, repeats)


def compare_csv(folder: Path, rows: int, repeats: int) -> Table:
    """Return the costs of writing a CSV file as FITS, with two more columns."""
    source, target, rows = folder / "in.csv", folder / "out.fits", min(rows, _MOST_CSV_ROWS)
    pyarrow.csv.write_csv(_galaxies(rows), source, pyarrow.csv.WriteOptions(quoting_style="none"))
    title = f"From {rows:,} rows of CSV"
    return _beside_peer(title, "astropy", _PEERS["astropy Table"], source, target, repeats)


def _galaxies(rows: int) -> pa.Table:
    generator = np.random.default_rng(0)
    columns = {name: generator.uniform(0.1, 0.8, rows) for name in ("RA", "DEC", "Z", "WEIGHT")}
    return pa.table({"ID": np.arange(rows), **columns, "CAP": np.resize(["NGC", "SGC"], rows)})


def _beside_peer(
    title: str, peer: str, program: str, source: Path, target: Path, repeats: int
) -> Table:
    """Time a peer's program and `annotate` in turns, with the table that `compare` has written."""
    annotate = (*CATWEIGHTS, "annotate", source.with_name("weights.fits"), source, "-o", target)
    lines = {
        peer: (sys.executable, "-c", program + _SYNC, source, target),
        "catweights annotate": (
            *annotate,
            *(["--keep-format"] if target.suffix != ".fits" else []),
        ),
    }

    def cost(*line: object) -> Cost:
        target.unlink(missing_ok=True)
        return timed(*line)

    medians = in_turns({name: partial(cost, *line) for name, line in lines.items()}, repeats)
    for path in (source, target):
        path.unlink()
    cells = [[name, *median.cells(medians[peer])] for name, median in medians.items()]
    return Table(title, ["", "seconds", f"× {peer}", "peak MB"], cells)

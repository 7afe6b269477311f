"""Opening a catalogue by what the file holds, whatever its name."""

import itertools
import os
import re
from pathlib import Path
from typing import Any

from catweights.base.errors import InputError
from catweights.base.reading import compression_of, first_bytes, open_text, without_compression
from catweights.tables.astronomy import read_table, recognise
from catweights.tables.catalog import ArrayCatalog, Catalog, Opener
from catweights.tables.fits.catalog import FitsCatalog
from catweights.tables.hdf5 import Hdf5Catalog
from catweights.tables.numpy_files import NumpyCatalog
from catweights.tables.parquet import ParquetCatalog
from catweights.tables.text import TextCatalog
from catweights.tables.text_cells import tidy
from catweights.tables.text_layout import SAMPLE_LINES

_SIGNATURES = {
    b"SIMPLE ": "fits",
    b"PAR1": "parquet",
    b"\x89HDF": "hdf5",
    b"\x93NUMPY": "numpy",
    b"PK\x03\x04": "numpy",
}


def file_format(path: Path) -> str:
    """Return "fits", "parquet", "hdf5", "numpy" or "text"."""
    if path.is_dir():
        if not any(each.is_file() and first_bytes(each, 4) == b"PAR1" for each in path.rglob("*")):
            raise InputError(f"{path} is a folder, and no Parquet dataset. Name the files in it.")
        return "parquet"
    start = first_bytes(path, 8)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    if without_compression(path.name).lower().endswith((".fits", ".fit")):
        raise InputError(f"{path} is not a FITS file: it is empty or damaged. Copy it again.")
    return "text"


def open_catalog(source: Any, hdu: int | str | None = None, wanted: str = "RA") -> Catalog:
    """Open a file or wrap columns in memory.

    `hdu` picks one of a file's tables. Without it, the table is the one with the wanted column.
    """
    if isinstance(source, Opener):
        return source.open()
    if not isinstance(source, str | os.PathLike):
        return ArrayCatalog(source, "the catalogue in memory")
    path = Path(source)
    kind = file_format(path)
    if kind in ("parquet", "hdf5") and path.is_file() and compression_of(path):
        raise InputError(f"{path} is compressed {kind}, which cannot be streamed. Unpack it first.")
    match kind:
        case "fits":
            return FitsCatalog.open(path, hdu, wanted)
        case "parquet":
            return ParquetCatalog(path)
        case "hdf5":
            return Hdf5Catalog(path, hdu, wanted)
        case "numpy":
            return NumpyCatalog(path, hdu)
    with open_text(path) as stream:
        start = [tidy(line) for line in itertools.islice(stream, SAMPLE_LINES)]
    # Whoever names a column by its number has counted the cells of the plain text.
    is_numbered = bool(re.fullmatch(r"col\d+", wanted, re.IGNORECASE))
    declared = recognise(path, start)
    if declared and not (is_numbered and declared == "CDS" and not any(wanted in s for s in start)):
        return read_table(path, declared, hdu, wanted)
    return TextCatalog(path, start, wanted)

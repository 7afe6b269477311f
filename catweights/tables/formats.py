"""Opening a catalogue by what the file holds, and copying one as FITS."""

import itertools
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.files import (
    compression_of,
    first_bytes,
    open_bytes,
    open_text,
    without_compression,
)
from catweights.base.messages import InputError, log
from catweights.tables.catalog import (
    BLOCK_ROWS,
    ArrayCatalog,
    Catalog,
    Opener,
    filled,
    library_errors,
    masked,
)
from catweights.tables.fits_file import padding, printable
from catweights.tables.fits_tables import FitsCatalog
from catweights.tables.hdf5 import Hdf5Catalog, open_hdf5
from catweights.tables.parquet import ParquetCatalog
from catweights.tables.text import SAMPLE_LINES, TextCatalog, read_table, recognise, tidy


class _StoredArray:
    """One array in numpy's format, read from its stream in blocks of rows."""

    def __init__(self, opener: Callable[[], Any], label: str) -> None:
        self._opener = opener
        with opener() as stream:
            self.shape, self._is_fortran, self.dtype = self._read_header(stream)
        if self.dtype.hasobject:
            raise InputError(
                f"{label} holds pickled Python objects, which could run code when loaded. "
                "Save plain numbers and fixed-width text instead."
            )

    @staticmethod
    def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
        if np.lib.format.read_magic(stream) == (1, 0):
            return np.lib.format.read_array_header_1_0(stream, max_header_size=2**20)
        return np.lib.format.read_array_header_2_0(stream, max_header_size=2**20)

    @property
    def names(self) -> list[str]:
        """The columns that it holds if it is a table by itself."""
        if self.dtype.names:
            return list(self.dtype.names)
        width = self.shape[1] if len(self.shape) == 2 else 0
        return [f"col{index + 1}" for index in range(min(width, 1000))]

    def blocks(self) -> Iterator[Array]:
        rows, row_shape = self.shape[0], self.shape[1:]
        # In Fortran's order no row is complete before the last column.
        step = max(rows, 1) if self._is_fortran else BLOCK_ROWS
        with self._opener() as stream:
            self._read_header(stream)
            for start in range(0, max(rows, 1), step):
                shape = (min(step, rows - start), *row_shape)
                raw = stream.read(math.prod(shape) * self.dtype.itemsize)
                block = np.frombuffer(raw, self.dtype)
                block = block.reshape(shape, order="F" if self._is_fortran else "C")
                yield from np.split(block, range(BLOCK_ROWS, len(block), BLOCK_ROWS))


class NumpyCatalog(Catalog):
    """A structured array, a 2-D array of rows, or an .npz file with one array for each column."""

    def __init__(self, path: Path, choice: int | str | None) -> None:
        self.label = str(path)
        self._archive: zipfile.ZipFile | None = None
        with library_errors(self.label, "numpy data"):
            arrays = self._members(path)
        self._columns = {name: each for name, each in arrays.items() if each.shape}
        tables = {name: each for name, each in self._columns.items() if each.names}
        is_whole = len(self._columns) == 1 and tables
        self._table = next(iter(tables.values())) if is_whole else tables.get(str(choice))
        lengths = {name: each.shape[0] for name, each in self._columns.items()}
        is_structured = any(each.dtype.names for each in tables.values())
        if not self._table and (len(set(lengths.values())) != 1 or is_structured):
            raise InputError(
                f"{path} does not hold columns of one length, but {lengths}. If one of them is "
                "the table, name it with --hdu, or the config key hdu."
            )
        self.names = self._table.names if self._table else list(self._columns)
        self.rows = self._table.shape[0] if self._table else max(lengths.values())

    def _members(self, path: Path) -> dict[str, _StoredArray]:
        if first_bytes(path, 2) != b"PK":
            return {"col1": _StoredArray(lambda: open_bytes(path), self.label)}
        self._archive = archive = zipfile.ZipFile(path)
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(
                f"{path} is a zip file or a spreadsheet. Unpack it, or save it as CSV."
            )
        return {name[:-4]: _StoredArray(partial(archive.open, name), self.label) for name in names}

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        with library_errors(self.label, "numpy data"):
            if self._table is None:
                for blocks in zip(*(self._columns[name].blocks() for name in names), strict=True):
                    yield dict(zip(names, blocks, strict=True))
                return
            for rows in self._table.blocks():
                yield {
                    name: rows[name] if rows.dtype.names else rows[:, self.names.index(name)]
                    for name in names
                }

    def close(self) -> None:
        if self._archive:
            self._archive.close()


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


_BLOCK_BYTES = 2**23


def require_row_limit(datasets: Sequence[Any], label: str) -> int:
    """Return the bytes in one row of some HDF5 datasets, or refuse them if they are too many."""
    row_bytes = sum(dataset.dtype.itemsize * math.prod(dataset.shape[1:]) for dataset in datasets)
    if row_bytes > limits.ROW_BYTES:
        raise InputError(
            f"{label}: its rows of {row_bytes:,} bytes are above the limit of "
            f"{limits.ROW_BYTES:,}. Store one galaxy in each row."
        )
    return int(row_bytes)


def whole_chunks(datasets: Sequence[Any], rows: int, label: str) -> list[slice]:
    """Return successive ranges of rows in which to read some HDF5 datasets.

    HDF5 unpacks a whole chunk for any row of it, so no range is shorter than a chunk.
    """
    row_bytes = require_row_limit(datasets, label)
    chunk = max((dataset.chunks[0] for dataset in datasets if dataset.chunks), default=1)
    step = chunk * max(min(_BLOCK_BYTES // max(row_bytes, 1), BLOCK_ROWS) // chunk, 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def raw_pass(catalog: Catalog, names: Sequence[str]) -> Iterator[dict[str, Array]]:
    """Yield successive rows of exactly named columns, masked where undefined."""
    if not isinstance(catalog, Hdf5Catalog) or catalog.is_linked or not catalog.rows:
        return catalog.raw_blocks(names)
    stored = catalog.with_masks(names)
    with open_hdf5(Path(catalog.label)) as file:
        table = file[catalog.place]
        datasets = [table] if hasattr(table, "dtype") else [table[name] for name in stored]
        ranges = whole_chunks(datasets, catalog.rows, catalog.label)
    return (masked(catalog.stored_rows(stored, rows), names) for rows in ranges)


def filled_pass(catalog: Catalog, names: Sequence[str]) -> Iterator[tuple[dict[str, Array], int]]:
    """Yield successive rows with NaN where undefined, and how many they are."""
    names = list(dict.fromkeys(names)) or catalog.names[:1]
    for block in raw_pass(catalog, names):
        yield {name: filled(values) for name, values in block.items()}, len(block[names[0]])


_CODES = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D", "c8": "C", "c16": "M"}
_WIDENED = {"i1": "i2", "f2": "f4", "u2": "i4", "u4": "i8"}
_UNSIGNED_OFFSET = 2**63


class _Field:
    """One column's FITS form, settled by looking at all its blocks."""

    def __init__(self, label: str, name: str, first: Any) -> None:
        self.name = name
        self._label = label
        self._shape = first.shape[1:]
        self._kind = "U" if first.dtype.kind in "SU" else first.dtype.str[1:]
        self._width = 1
        self._has_gaps = self._escaped = False
        self._nulls: list[int] = []
        stored = _WIDENED.get(self._kind, "i8" if self._kind == "u8" else self._kind)
        if stored not in (*_CODES, "U", "b1") or len(printable(name)) > 68:
            raise self._refusal(f"its type {first.dtype} or its name")
        self._stored = stored
        if stored[0] in "iu":
            span = np.iinfo(stored)
            self._nulls = [span.min, span.max, span.min + 1, span.max - 1]

    def observe(self, values: Any) -> None:
        if values.shape[1:] != self._shape:
            raise self._refusal("its varying length")
        gaps = np.ma.getmaskarray(values)
        self._has_gaps |= bool(gaps.any())
        if self._kind == "U":
            self._width = max(self._width, self._text(values).itemsize)
        elif self._nulls:
            taken = self._numbers(values)[~gaps]
            self._nulls = [null for null in self._nulls if not np.any(taken == null)]

    def declaration(self, unit: str) -> Any:
        from astropy.io import fits

        count = math.prod(self._shape)
        axes = self._shape[::-1]
        extras: dict[str, int | str] = {"bzero": _UNSIGNED_OFFSET} if self._kind == "u8" else {}
        if self._has_gaps and self._stored[0] in "iu":
            if not self._nulls:
                raise self._refusal("missing values beside every possible marker")
            extras["null"] = self._nulls[0]
        code = {"U": "A", "b1": "L", **_CODES}[self._stored]
        if code == "A":
            count, axes = count * self._width, (self._width, *axes)
        if len(axes) > 1:
            extras["dim"] = f"({','.join(map(str, axes))})"
        if self._escaped:
            log.warning(
                "%s: FITS text is ASCII, so other characters in %r are written as escapes.",
                self._label,
                self.name,
            )
        return fits.Column(printable(self.name), f"{count}{code}", printable(unit)[:68], **extras)

    def encode(self, values: Any) -> Array:
        """Return the bytes of a block: (rows, width)."""
        gaps = np.ma.getmaskarray(values)
        if self._kind == "U":
            stored = self._text(values).astype(f"S{self._width}")
        elif self._kind == "b1":
            stored = np.where(gaps, b"\0", np.where(np.asarray(values), b"T", b"F"))
        else:
            stored = self._numbers(values).astype(">" + self._stored)
            if gaps.any():
                stored[gaps] = self._nulls[0] if self._nulls else np.nan
        return np.ascontiguousarray(stored).reshape(len(values), -1).view(np.uint8)

    def _numbers(self, values: Any) -> Array:
        plain = np.asarray(values)
        if self._kind == "u8":
            return (plain.astype(np.uint64) ^ np.uint64(_UNSIGNED_OFFSET)).view(np.int64)
        return plain.astype(self._stored)

    def _text(self, values: Any) -> Array:
        plain = np.asarray(values)
        if plain.dtype.kind == "S":
            plain = np.strings.decode(plain, "utf-8", "backslashreplace")
        cells = np.where(np.ma.getmaskarray(values), "", plain).ravel().tolist()
        escaped = [printable(cell) for cell in cells]
        self._escaped |= escaped != cells
        return np.array(escaped, bytes).reshape(plain.shape)

    def _refusal(self, obstacle: str) -> InputError:
        return InputError(
            f"{self._label}: the column {self.name!r} cannot be written to FITS because of "
            f"{obstacle}. Drop, rename or convert it first."
        )


def write_as_fits(catalog: Catalog, stream: BinaryIO) -> None:
    """Write every column of a catalogue as a FITS binary table."""
    from astropy.io import fits

    if repeated := {name for name in catalog.names if catalog.names.count(name) > 1}:
        raise InputError(
            f"{catalog.label} has several columns named {min(repeated)!r}. Rename all but one."
        )
    fields: list[_Field] = []
    rows = 0
    for block in raw_pass(catalog, catalog.names):
        fields = fields or [_Field(catalog.label, name, values) for name, values in block.items()]
        rows += len(block[catalog.names[0]])
        for field in fields:
            field.observe(block[field.name])
    columns = [field.declaration(catalog.unit(field.name)) for field in fields]
    header = fits.BinTableHDU.from_columns(columns).header
    header["NAXIS2"] = rows
    if catalog.title:
        header["EXTNAME"] = printable(catalog.title)[:68]
    header.update({key: printable(str(each))[:68] for key, each in catalog.cards().items()})
    for remark in catalog.remarks():
        header.add_comment(printable(remark))
    stream.write(fits.PrimaryHDU().header.tostring().encode() + header.tostring().encode())
    if rows:
        for block in raw_pass(catalog, catalog.names):
            stream.write(np.hstack([field.encode(block[field.name]) for field in fields]).tobytes())
    stream.write(b"\0" * padding(rows * header["NAXIS1"]))
    stream.flush()

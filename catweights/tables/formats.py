"""Opening a catalogue by what its file holds, and copying any catalogue as a FITS table."""

import math
import os
import pickle
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import compression_of, first_bytes, open_bytes, without_compression
from catweights.base.messages import InputError, log
from catweights.tables.catalog import ArrayCatalog, Catalog, Opener, library_errors
from catweights.tables.fits_file import Header, padding, printable
from catweights.tables.fits_tables import FitsCatalog
from catweights.tables.hdf5 import Hdf5Catalog
from catweights.tables.parquet import ParquetCatalog
from catweights.tables.text import open_text_table

_SIGNATURES = {
    b"SIMPLE ": "fits",
    b"PAR1": "parquet",
    b"\x89HDF": "hdf5",
    b"\x93NUMPY": "numpy",
    b"PK\x03\x04": "numpy",
}
_MOST_ARRAY_COLUMNS = 1000


def file_format(path: Path) -> str:
    """Return "fits", "parquet", "hdf5", "numpy" or "text"."""
    if path.is_dir():
        if not any(file.is_file() and first_bytes(file, 4) == b"PAR1" for file in path.rglob("*")):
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
            return _open_numpy(path, hdu)
    return open_text_table(path, hdu, wanted)


def _open_numpy(path: Path, choice: int | str | None) -> Catalog:
    """Open a structured array, a 2-D array of rows, or an .npz file with an array for each column.

    A plain .npy file is mapped into memory. Any other is read whole.
    """
    arrays = _load_arrays(path)
    tables = {name: array for name, array in arrays.items() if array.dtype.names or array.ndim == 2}
    table = tables.get(next(iter(arrays)) if len(arrays) == 1 else str(choice))
    if table is None:
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) != 1 or any(array.dtype.names for array in tables.values()):
            raise InputError(
                f"{path} does not hold columns of one length, but {lengths}. If one of them is "
                "the table, name it with --hdu, or the config key hdu."
            )
        return ArrayCatalog(arrays, str(path))
    if table.dtype.names:
        return ArrayCatalog(table, str(path))
    columns = enumerate(table.T[:_MOST_ARRAY_COLUMNS], 1)
    return ArrayCatalog({f"col{number}": column for number, column in columns}, str(path))


def _load_arrays(path: Path) -> dict[str, Array]:
    """Return a numpy file's arrays by name, without its scalars."""
    with library_errors(path, "numpy data"), open_bytes(path) as stream:
        can_map = first_bytes(path, 2) != b"PK" and not compression_of(path)
        try:
            loaded = np.load(
                path if can_map else stream, "r" if can_map else None, max_header_size=2**20
            )
            members = {"col1": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except ValueError as error:
            # numpy raises nothing more particular when it declines to unpickle.
            if "object" not in str(error).lower():
                raise
            raise InputError(
                f"{path} holds pickled Python objects, which could run code when loaded. "
                "Save plain numbers and fixed-width text instead."
            ) from None
    if not any(isinstance(member, np.ndarray) for member in members.values()):
        raise InputError(f"{path} is a zip file or a spreadsheet. Unpack it, or save it as CSV.")
    return {name: member for name, member in members.items() if np.ndim(member)}


def write_as_fits(catalog: Catalog, stream: BinaryIO) -> None:
    """Write every column of a catalogue as a FITS binary table, into a file that has a name."""
    if repeated := {name for name in catalog.names if catalog.names.count(name) > 1}:
        raise InputError(
            f"{catalog.label} has several columns named {min(repeated)!r}. Rename all but one."
        )
    fields: list[_FitsField] = []
    lengths = []
    # The width of a row is known only after the last block. Until then the blocks wait on disk,
    # which is faster than parsing or unpacking them again.
    with tempfile.TemporaryFile(dir=Path(stream.name).parent) as spool:
        for block in catalog.raw_blocks(catalog.names):
            fields = fields or [_FitsField(catalog.label, name, block[name]) for name in block]
            pickle.dump([field.prepare(block[field.name]) for field in fields], spool)
            lengths.append(len(block[catalog.names[0]]))
        stream.write(_fits_headers(catalog, fields, sum(lengths)))
        spool.seek(0)
        for _ in lengths:
            columns = zip(fields, pickle.load(spool), strict=True)
            rows = np.hstack([field.encode(*column) for field, column in columns])
            stream.write(rows.ravel().data)
    stream.write(b"\0" * padding(stream.tell()))


def _fits_headers(catalog: Catalog, fields: Sequence["_FitsField"], rows: int) -> bytes:
    """Return an empty primary header, and the table's."""
    primary, header = Header([]), Header([])
    primary.set("SIMPLE", True, "conforms to FITS standard")
    primary.set("BITPIX", 8, "array data type")
    primary.set("NAXIS", 0, "number of array dimensions")
    primary.set("EXTEND", True)
    header.set("XTENSION", "BINTABLE", "binary table extension")
    header.set("BITPIX", 8, "array data type")
    header.set("NAXIS", 2, "number of array dimensions")
    header.set("NAXIS1", sum(field.row_bytes for field in fields), "length of dimension 1")
    header.set("NAXIS2", rows, "length of dimension 2")
    header.set("PCOUNT", 0, "number of group parameters")
    header.set("GCOUNT", 1, "number of groups")
    header.set("TFIELDS", len(fields), "number of table fields")
    for number, field in enumerate(fields, 1):
        for key, value in field.cards(catalog.unit(field.name)).items():
            header.set(f"{key}{number}", value)
    if catalog.title:
        header.set("EXTNAME", catalog.title)
    for key, text in catalog.cards().items():
        # An attribute of the user's may start with CATW too, and be too long for a keyword.
        if len(key) <= 8:
            header.set(key, text)
    for remark in catalog.remarks():
        header.add_comment(remark)
    return primary.to_bytes() + header.to_bytes()


_TFORMS = {
    "U": "A",
    "b1": "L",
    "u1": "B",
    "i2": "I",
    "i4": "J",
    "i8": "K",
    "f4": "E",
    "f8": "D",
    "c8": "C",
    "c16": "M",
}
# The types that FITS lacks, and those that hold them. uint64 is stored less an offset.
_STORED_AS = {"i1": "i2", "f2": "f4", "u2": "i4", "u4": "i8", "u8": "i8"}
_UINT64_OFFSET = 2**63


class _FitsField:
    """One column's form in a FITS table, which is settled once `prepare` has seen every block.

    Text needs its greatest width, and integers a value that no row has, to mark the missing ones.
    """

    def __init__(self, label: str, name: str, first: Array) -> None:
        self.name, self._label, self._shape = name, label, first.shape[1:]
        self._kind = "U" if first.dtype.kind in "SU" else first.dtype.str[1:]
        self._stored = _STORED_AS.get(self._kind, self._kind)
        if self._stored not in _TFORMS or len(printable(name)) + name.count("'") > 68:
            raise self._refusal(f"its type {first.dtype} or its name")
        self._width = 1
        self._needs_null = self._has_escapes = False
        self._nulls: list[int] = []
        if self._stored[0] in "iu":
            span = np.iinfo(self._stored)
            self._nulls = [span.min, span.max, span.min + 1, span.max - 1]

    def prepare(self, values: Array) -> tuple[Array, Array]:
        """Return a block's values in the type that is stored, and which of them are missing."""
        if values.shape[1:] != self._shape:
            raise self._refusal("its varying length")
        stored, is_missing = np.asarray(values), np.ma.getmaskarray(values)
        if self._kind == "U":
            stored = self._ascii(stored, is_missing)
            self._width = max(self._width, stored.itemsize)
        elif self._kind == "b1":
            stored = np.where(stored, b"T", b"F")
        else:
            if self._kind == "u8":
                stored = (stored ^ np.uint64(_UINT64_OFFSET)).view(np.int64)
            stored = stored.astype(self._stored)
        if self._stored[0] in "iu":
            self._needs_null |= bool(is_missing.any())
            present = stored[~is_missing]
            self._nulls = [null for null in self._nulls if null not in present]
        return stored, is_missing

    @property
    def row_bytes(self) -> int:
        """The bytes that it takes in each row."""
        item_bytes = self._width if self._kind == "U" else np.dtype(self._stored).itemsize
        return item_bytes * math.prod(self._shape)

    def cards(self, unit: str) -> dict[str, int | str]:
        """Return its cards, by their keywords without the column's number."""
        axes = (self._width, *self._shape[::-1]) if self._kind == "U" else self._shape[::-1]
        cards: dict[str, int | str] = {"TTYPE": self.name}
        cards["TFORM"] = f"{math.prod(axes)}{_TFORMS[self._stored]}"
        if unit:
            cards["TUNIT"] = unit
        if self._needs_null:
            if not self._nulls:
                raise self._refusal("missing values beside every possible marker")
            cards["TNULL"] = self._nulls[0]
        if self._kind == "u8":
            cards["TZERO"] = _UINT64_OFFSET
        if len(axes) > 1:
            cards["TDIM"] = f"({','.join(map(str, axes))})"
        if self._has_escapes:
            log.warning(
                "%s: FITS text is ASCII, so other characters in %r are written as escapes.",
                self._label,
                self.name,
            )
        return cards

    def encode(self, stored: Array, is_missing: Array) -> Array:
        """Return the bytes of a block that `prepare` gave: (rows, width)."""
        if self._kind == "U":
            stored = stored.astype(f"S{self._width}")
        elif is_missing.any():
            undefined = b"\0" if self._kind == "b1" else np.nan
            stored[is_missing] = self._nulls[0] if self._needs_null else undefined
        big_endian = np.ascontiguousarray(stored, stored.dtype.newbyteorder(">"))
        return big_endian.reshape(len(stored), math.prod(self._shape)).view(np.uint8)

    def _ascii(self, text: Array, is_missing: Array) -> Array:
        """Return text as the narrowest bytes that hold it, with escapes for all but ASCII."""
        if text.dtype.kind == "S":
            text = np.strings.decode(text, "utf-8", "backslashreplace")
        cells = np.where(is_missing, "", text).ravel().tolist()
        letters = "".join(cells)
        if not (letters.isascii() and letters.isprintable()):
            self._has_escapes = True
            cells = [printable(cell) for cell in cells]
        return np.array(cells, bytes).reshape(text.shape)

    def _refusal(self, obstacle: str) -> InputError:
        return InputError(
            f"{self._label}: the column {self.name!r} cannot be written to FITS because of "
            f"{obstacle}. Drop, rename or convert it first."
        )

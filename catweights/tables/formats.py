"""Opening a catalogue by what the file holds, whatever its name."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError, import_extra
from catweights.base.reading import first_bytes, open_text
from catweights.tables.catalog import BLOCK_ROWS, ArrayCatalog, Catalog, matching
from catweights.tables.fits.catalog import FitsCatalog
from catweights.tables.text import TextCatalog
from catweights.tables.text_layout import tidy

_SIGNATURES = {b"SIMPLE ": "fits", b"PAR1": "parquet", b"\x89HDF": "hdf5"}


def file_format(path: Path) -> str:
    """Return "fits", "parquet", "hdf5", "ecsv" or "text"."""
    start = first_bytes(path, 8)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    if path.name.lower().removesuffix(".gz").endswith((".fits", ".fit")):
        raise InputError(f"{path} is not a FITS file: it is empty or damaged. Copy it again.")
    with open_text(path) as stream:
        return "ecsv" if "%ECSV" in stream.read(40) else "text"


def open_catalog(source: Any, hdu: int | str | None = None, wanted: str = "RA") -> Catalog:
    """Open a file or wrap columns in memory.

    `hdu` picks a FITS HDU or an HDF5 path. Without it, the table is the one with the wanted column.
    """
    if not isinstance(source, str | os.PathLike):
        return ArrayCatalog(source, "the catalogue in memory")
    path = Path(source)
    match file_format(path):
        case "fits":
            return FitsCatalog.open(path, hdu, wanted)
        case "parquet":
            return ParquetCatalog(path)
        case "hdf5":
            return Hdf5Catalog(path, hdu, wanted)
        case "ecsv":
            return _read_ecsv(path)
    return TextCatalog(path)


@contextmanager
def _library_errors(label: object, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, NotImplementedError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"{label} is truncated or is not valid {kind} ({reason}). Copy or save it again."
        ) from None


def _read_ecsv(path: Path) -> Catalog:
    from astropy.table import Table

    with open_text(path) as stream, _library_errors(path, "ECSV"):
        lines = [tidy(line) for line in stream if line.strip()]
        return ArrayCatalog(Table.read(lines, format="ascii.ecsv"), str(path))


class ParquetCatalog(Catalog):
    """A Parquet file, read in batches."""

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        self._arrow = import_extra("pyarrow", "parquet", f"Reading {path}")
        parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {path}")
        with _library_errors(path, "Parquet"):
            self._file = parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        self.names = self._file.schema_arrow.names
        self.rows = self._file.metadata.num_rows

    def raw_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        with _library_errors(self.label, "Parquet"):
            batches = self._file.iter_batches(BLOCK_ROWS, columns=list(names))
            for batch in batches if self.rows else [self._file.read(list(names))]:
                yield {name: self._to_numpy(batch.column(name), name) for name in names}

    def _to_numpy(self, column: Any, name: str) -> Any:
        types = self._arrow.types
        if types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if types.is_nested(column.type):
            lengths = set(column.value_lengths().to_pylist()) if "list" in str(column.type) else ()
            if len(lengths) != 1 or None in lengths:
                raise InputError(
                    f"{self.label}: the column {name!r} holds nested or ragged values, which "
                    "have no plain FITS form. Drop or flatten it first."
                )
            values = self._to_numpy(column.flatten(), name)
            return values.reshape(len(column), -1, *values.shape[1:])
        if types.is_integer(column.type) or types.is_floating(column.type):
            values = np.asarray(column.fill_null(0) if column.null_count else column)
        elif types.is_boolean(column.type):
            values = np.asarray(column.fill_null(False))
        else:
            return np.array(column.cast("string").fill_null("").to_pylist(), str)
        return np.ma.masked_array(values, np.asarray(column.is_null()))

    def close(self) -> None:
        self._file.close()


class Hdf5Catalog(Catalog):
    """A compound dataset, or a group of datasets of one length, in an HDF5 file.

    A dataset of that length elsewhere in the file can be named by its full path.
    """

    def __init__(self, path: Path, choice: int | str | None, wanted: str) -> None:
        self.label = str(path)
        self._h5py = import_extra("h5py", "hdf5", f"Reading {path}")
        with _library_errors(path, "HDF5"):
            self._file = self._h5py.File(path, "r")
            self._node = self._choose(choice, wanted)
        self.names = self._columns(self._node)
        lengths = {len(self._dataset(name)) for name in self.names}
        if len(lengths) != 1:
            raise InputError(
                f"{path}: {self._node.name} does not hold columns of one length. "
                "Name the table's group with --hdu, or the config key hdu."
            )
        self.rows = lengths.pop()

    def has(self, name: str) -> bool:
        return super().has(name) or self._is_full_path(name)

    def find(self, name: str, key: str) -> str:
        return name if self._is_full_path(name) else super().find(name, key)

    def raw_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        with _library_errors(self.label, "HDF5"):
            for start in range(0, max(self.rows, 1), BLOCK_ROWS):
                block = {name: self._dataset(name)[start : start + BLOCK_ROWS] for name in names}
                yield {
                    name: values.astype(bytes) if values.dtype == object else values
                    for name, values in block.items()
                }

    def unit(self, name: str) -> str:
        attributes = getattr(self._dataset(name), "attrs", {})
        unit = attributes.get("unit", attributes.get("units", ""))
        return unit.decode() if isinstance(unit, bytes) else str(unit)

    def remarks(self) -> list[str]:
        return [f"{key}: {value}" for key, value in self._node.attrs.items()]

    def close(self) -> None:
        self._file.close()

    def _is_full_path(self, name: str) -> bool:
        return "/" in name and getattr(self._file.get(name), "shape", ())[:1] == (self.rows,)

    def _dataset(self, name: str) -> Any:
        if name not in self.names:
            return self._file[name]
        is_group = isinstance(self._node, self._h5py.Group)
        return self._node[name] if is_group else self._node.fields(name)

    def _columns(self, node: Any) -> list[str]:
        if not isinstance(node, self._h5py.Group):
            return list(node.dtype.names or ())
        return [
            name
            for name, child in node.items()
            if isinstance(child, self._h5py.Dataset) and child.shape and not child.dtype.names
        ]

    def _choose(self, choice: int | str | None, wanted: str) -> Any:
        paths = ["/"]
        self._file.visit(paths.append)
        tables = [path for path in paths if self._columns(self._file[path])]
        if choice is not None and str(choice) in self._file:
            return self._file[str(choice)]
        suitable = [path for path in tables if matching(wanted, self._columns(self._file[path]))]
        # Shear files hold several variants of one table, and the first is rarely the right one.
        if choice is None and len(suitable or tables) == 1:
            return self._file[(suitable or tables)[0]]
        raise InputError(
            f"{self.label}: choose the table with --hdu, or the config key hdu, from: "
            f"{', '.join(suitable or tables) or 'none'}."
        )

""".npy and .npz files as catalogues. Pickled objects are never loaded."""

import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.reading import first_bytes, open_bytes
from catweights.tables.catalog import BLOCK_ROWS, Catalog, library_errors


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

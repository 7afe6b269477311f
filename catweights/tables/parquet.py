"""Parquet files and datasets as catalogues, and pyarrow's columns as numpy arrays."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import first_bytes, open_text
from catweights.base.messages import InputError
from catweights.tables.catalog import BLOCK_ROWS, Catalog, library_errors

if TYPE_CHECKING:
    import pyarrow as pa

_HIDDEN = re.compile(r"[._][^=]*$")
_OTHER_ENDINGS = (".csv", ".fits", ".json", ".md", ".png", ".properties", ".txt", ".yaml")
_HATS_FILES = ("properties", "hats.properties", "partition_info.csv")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = "__index_level_0__"


def from_arrow(column: Any) -> Array:
    """Return a pyarrow array's values, masked where null. Lists become a further axis.

    Raises TypeError if they are ragged or are records.
    """
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if types.is_nested(column.type):
        is_list = hasattr(column, "value_lengths") and not types.is_map(column.type)
        lengths = set(column.value_lengths().to_pylist()) if is_list else ()
        if len(lengths) != 1 or None in lengths:
            raise TypeError("holds nested or ragged values")
        values = from_arrow(column.flatten())
        return values.reshape(len(column), -1, *values.shape[1:])
    is_flag = types.is_boolean(column.type)
    if not (is_flag or types.is_integer(column.type) or types.is_floating(column.type)):
        return np.array([cell or "" for cell in column.cast("string").to_pylist()], str)
    if column.null_count or is_flag:
        values = np.asarray(column.fill_null(False if is_flag else 0))
        return np.ma.masked_array(values, np.asarray(column.is_null()))
    # Unlike `to_numpy`, this does not import pandas, which takes longer than reading a column.
    return np.from_dlpack(column)


@dataclass
class _Part:
    """One file of a dataset, with the columns that it does not store.

    Attributes:
        keys: the values that its key=value folders give.
        index: by its name, an index that pandas has kept as a range in the metadata.
    """

    path: Path
    schema: Any
    keys: Mapping[str, int | str]
    index: dict[str, range]


class ParquetCatalog(Catalog):
    """A Parquet file, or a folder of them with any key=value subfolders, read in batches.

    The columns that the files do not store come last.
    """

    def __init__(self, path: Path) -> None:
        import pyarrow.parquet as pq

        self.label, self.rows = str(path), 0
        self._parts: list[_Part] = []
        with library_errors(path, "Parquet"):
            for file, keys in (_dataset_files(path) if path.is_dir() else {path: {}}).items():
                footer = pq.read_metadata(file)
                schema = footer.schema.to_arrow_schema()
                self._parts.append(_Part(file, schema, keys, _pandas_range(footer)))
                self.rows += footer.num_rows
            self._drop_row_counters()
            self._schema = self._common_schema()
        self.names = self._schema.names

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        import pyarrow as pa

        with library_errors(self.label, "Parquet"):
            if not self.rows:
                yield {name: self._values(pa.nulls(0), name) for name in names}
            for part in self._parts:
                for batch in _batches(part, names):
                    yield {name: self._values(batch[name], name) for name in names}

    def unit(self, name: str) -> str:
        metadata = self._schema.field(name).metadata or {}
        return str(metadata.get(b"unit", b"").decode(errors="replace"))

    def cards(self) -> Mapping[str, str]:
        metadata = self._schema.metadata or {}
        return {key.decode(): metadata[key].decode() for key in metadata if key.startswith(b"CATW")}

    def _values(self, column: Any, name: str) -> Array:
        kind = self._schema.field(name).type
        try:
            return from_arrow(column if column.type == kind else column.cast(kind))
        except TypeError as error:
            raise InputError(
                f"{self.label}: the column {name!r} {error}, which have no plain FITS form. "
                "Drop or flatten it first."
            ) from None

    def _drop_row_counters(self) -> None:
        """Forget pandas' index if, in every file, it only counts the rows."""
        for part in self._parts:
            counts_rows = all(
                name == _UNNAMED_INDEX and rows == range(len(rows))
                for name, rows in part.index.items()
            )
            if not counts_rows or _UNNAMED_INDEX in part.schema.names:
                return
        for part in self._parts:
            part.index = {}

    def _common_schema(self) -> Any:
        import pyarrow as pa

        first = self._parts[0]
        names = {*first.schema.names, *first.index}
        for part in self._parts:
            if odd := {*part.schema.names, *part.index} ^ names:
                raise InputError(
                    f"{part.path} and {first.path} differ in the columns {', '.join(sorted(odd))}. "
                    "Give a folder whose files all have the same columns."
                )
        unstored = {name: pa.int64() for part in self._parts for name in part.index}
        # A key that the files also hold as a column keeps the column's type.
        for part in self._parts:
            unstored |= {
                key: pa.scalar(part.keys[key]).type for key in part.keys if key not in names
            }
        if len(self._parts) == 1 and not unstored:
            return first.schema
        schemas = [*(part.schema for part in self._parts), pa.schema(unstored)]
        return pa.unify_schemas(schemas, promote_options="permissive")


def _batches(part: _Part, names: Sequence[str]) -> Iterator[dict[str, "pa.Array"]]:
    """Yield successive rows of one file's columns, as pyarrow's arrays."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    stored, start = [name for name in names if name in part.schema.names], 0
    with pq.ParquetFile(part.path, buffer_size=2**20, pre_buffer=False) as file:
        for batch in file.iter_batches(BLOCK_ROWS, columns=stored):
            columns = {name: batch.column(name) for name in stored}
            for name in set(names) - set(stored):
                if name in part.index:
                    rows = part.index[name][start : start + len(batch)]
                    columns[name] = pa.array(rows.start + rows.step * np.arange(len(rows)))
                else:
                    columns[name] = pa.repeat(part.keys.get(name), len(batch))
            yield columns
            start += len(batch)


def _pandas_range(footer: Any) -> dict[str, range]:
    """Return a file's index by name, if pandas has kept it in the metadata alone."""
    record = json.loads((footer.metadata or {}).get(b"pandas", "{}"))
    for index in record.get("index_columns", ()):
        if isinstance(index, dict) and index["kind"] == "range":
            rows = range(index["start"], index["stop"], index["step"])
            name = _UNNAMED_INDEX if index["name"] is None else str(index["name"])
            # A part of a table inherits the whole one's range, which pandas then ignores too.
            if len(rows) == footer.num_rows and name not in footer.schema.names:
                return {name: rows}
    return {}


def _dataset_files(folder: Path) -> dict[Path, dict[str, int | str]]:
    """Return each data file, in natural order, with the columns that its folders' names give.

    `pyarrow.dataset` is not used. It passes over a damaged part whenever it passes over a README,
    puts part 10 before part 2, and refuses HATS's keys, which the files hold too.
    """
    folder, files = _data_folder(folder), {}
    for path in sorted(folder.rglob("*"), key=_natural_order):
        steps = path.relative_to(folder).parts
        # Hidden files and HATS's preview repeat rows, or hold none.
        is_extra = path.name == "data_thumbnail.parquet" or any(map(_HIDDEN.match, steps))
        if is_extra or not path.is_file():
            continue
        is_other = path.suffix.lower() in _OTHER_ENDINGS or path.name in ("README", *_HATS_FILES)
        if not is_other or first_bytes(path, 4) == b"PAR1":
            pairs = (unquote(step).partition("=") for step in steps[:-1])
            files[path] = {key: text for key, sign, text in pairs if sign and text != _NO_VALUE}
    if not files:
        raise InputError(f"{folder} holds no Parquet files with rows. Give the dataset's folder.")
    textual = {
        key for keys in files.values() for key in keys if not re.fullmatch(r"-?\d{1,18}", keys[key])
    }
    return {
        path: {key: text if key in textual else int(text) for key, text in keys.items()}
        for path, keys in files.items()
    }


def _data_folder(folder: Path) -> Path:
    """Return where a HATS catalogue keeps its rows. Its margins and indexes repeat some of them."""
    if (collection := folder / "collection.properties").is_file():
        with open_text(collection) as stream:
            primary = re.search(r"^hats_primary_table_url\s*=\s*(\S+)", stream.read(), re.MULTILINE)
        if primary is None or not (folder / primary[1]).is_dir():
            raise InputError(f"{collection} names no catalogue here. Give that catalogue's folder.")
        folder /= primary[1]
    is_hats = any((folder / name).is_file() for name in _HATS_FILES)
    return folder / "dataset" if is_hats and (folder / "dataset").is_dir() else folder


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]

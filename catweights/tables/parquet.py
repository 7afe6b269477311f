"""Parquet files and datasets as catalogues."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import first_bytes, open_text
from catweights.base.messages import InputError, import_extra
from catweights.tables.catalog import BLOCK_ROWS, Catalog, filled, library_errors, masked

_HIDDEN = re.compile(r"[._][^=]*$")
_OTHER_FILES = (".csv", ".fits", ".json", ".md", ".png", ".properties", ".txt", ".yaml")
_HATS_FILES = ("properties", "hats.properties", "partition_info.csv")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = "__index_level_0__"


class ParquetCatalog(Catalog):
    """A Parquet file, or a folder of them with any key=value subfolders, read in batches.

    The columns that the files do not store come last: the folders' keys, and an index that pandas
    has kept as a range in its metadata.
    """

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        self._arrow = import_extra("pyarrow", "parquet", f"Reading {path}")
        self._parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {path}")
        with library_errors(path, "Parquet"):
            self._parts = _find_parts(path) if path.is_dir() else {path: {}}
            footers = [self._parquet.read_metadata(part) for part in self._parts]
            schemas = [footer.schema.to_arrow_schema() for footer in footers]
            ranges = [*map(_pandas_range, footers)]
            # An index that only counts each file's rows says nothing.
            if all(
                rows == range(len(rows)) and name == _UNNAMED_INDEX
                for index in ranges
                for name, rows in index.items()
            ) and not any(_UNNAMED_INDEX in schema.names for schema in schemas):
                ranges = [{} for _ in ranges]
            self._ranges = dict(zip(self._parts, ranges, strict=True))
            for number, index in enumerate(ranges):
                for name in index:
                    schemas[number] = schemas[number].append(self._arrow.field(name, "int64"))
            self._schema = self._unify(schemas)
        self.names = self._schema.names
        self.rows = sum(each.num_rows for each in footers)

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        with library_errors(self.label, "Parquet"):
            for batch in self._batches(names) if self.rows else [self._schema.empty_table()]:
                yield {name: self._to_numpy(batch[name], name) for name in names}

    def block_of(self, batch: Any, names: Sequence[str]) -> dict[str, Array]:
        """Return some columns of one of pyarrow's batches, as `blocks` gives them."""
        block = {name: self._to_numpy(batch.column(name), name) for name in self.with_masks(names)}
        return {name: filled(values) for name, values in masked(block, names).items()}

    def unit(self, name: str) -> str:
        metadata = self._schema.field(name).metadata or {}
        return str(metadata.get(b"unit", b"").decode(errors="replace"))

    def cards(self) -> Mapping[str, object]:
        metadata = self._schema.metadata or {}
        return {key.decode(): metadata[key].decode() for key in metadata if key.startswith(b"CATW")}

    def _unify(self, schemas: Sequence[Any]) -> Any:
        paths, first = list(self._parts), schemas[0]
        for path, schema in zip(paths, schemas, strict=True):
            if odd := set(schema.names) ^ set(first.names):
                raise InputError(
                    f"{path} and {paths[0]} differ in the columns {', '.join(sorted(odd))}. "
                    "Give a folder whose files all have the same columns."
                )
        # A key that the files also hold as a column keeps the column's type.
        names = dict.fromkeys(
            key for own in self._parts.values() for key in own if key not in first.names
        )
        keys = self._arrow.table(
            {key: [own.get(key) for own in self._parts.values()] for key in names}
        ).schema
        if len(schemas) == 1 and not keys.names:
            return first
        return self._arrow.unify_schemas([*schemas, keys], promote_options="permissive")

    def _batches(self, names: Sequence[str]) -> Iterator[Mapping[str, Any]]:
        for path, keys in self._parts.items():
            with self._parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
                stored = [name for name in names if name in file.schema_arrow.names]
                start = 0
                for batch in file.iter_batches(BLOCK_ROWS, columns=stored):
                    columns, stop = (
                        {name: batch.column(name) for name in stored},
                        start + len(batch),
                    )
                    for name, index in self._ranges[path].items():
                        rows = index[start:stop]
                        values = np.arange(len(rows)) * rows.step + rows.start
                        columns[name] = self._arrow.array(values)
                    for name in set(names) - set(columns):
                        columns[name] = self._arrow.repeat(keys.get(name), len(batch))
                    yield {
                        name: columns[name].cast(self._schema.field(name).type) for name in names
                    }
                    start = stop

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


def _find_parts(folder: Path) -> dict[Path, dict[str, object]]:
    """Return each data file, in natural order, with the columns that its folders' names give."""
    folder, parts = _data_folder(folder), {}
    for path in sorted(folder.rglob("*"), key=_natural_order):
        steps = path.relative_to(folder).parts
        # Hidden files and HATS's preview repeat rows, or hold none.
        is_extra = path.name == "data_thumbnail.parquet" or any(map(_HIDDEN.match, steps))
        if is_extra or not path.is_file():
            continue
        # A damaged part must be refused, and not passed over as a README is.
        is_other = path.suffix.lower() in _OTHER_FILES or path.name in ("README", *_HATS_FILES)
        if not is_other or first_bytes(path, 4) == b"PAR1":
            pairs = (unquote(step).partition("=") for step in steps[:-1])
            parts[path] = {key: text for key, sign, text in pairs if sign and text != _NO_VALUE}
    if not parts:
        raise InputError(f"{folder} holds no Parquet files with rows. Give the dataset's folder.")
    texts = {
        key for own in parts.values() for key in own if not re.fullmatch(r"-?\d{1,18}", own[key])
    }
    return {
        path: {key: each if key in texts else int(each) for key, each in own.items()}
        for path, own in parts.items()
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

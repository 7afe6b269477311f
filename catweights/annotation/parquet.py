"""Copying a Parquet file with more columns.

The user's pages are copied as bytes and stay at their offsets. Ours follow them, and then the old
footer with our columns entered. Writing the file again through pyarrow would change its times,
codecs, encodings and indexes, and pyarrow cannot edit a footer.

The footer and the pages' headers are in Thrift's compact encoding. Thrift's libraries drop any
field that their schema lacks. The codec here needs no schema, so it writes back unknown fields as
they were. The numbers of the fields are those of the format's parquet.thrift.
"""

import base64
import io
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from catweights.annotation.cards import OUR_KEYWORD
from catweights.annotation.plan import NewValues, Plan, for_astropy, for_pandas, for_spark
from catweights.base.arrays import Array
from catweights.base.messages import InputError
from catweights.tables.catalog import BLOCK_ROWS, library_errors
from catweights.tables.parquet import ParquetCatalog

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET = range(1, 11)
STRUCT = 12
_FIXED_BYTES = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}

Struct = dict[int, tuple[int, Any]]
"""Each field's type and value, by its number. A list's value is (its items' type, its items)."""


# The fields of FileMetaData, SchemaElement, RowGroup, ColumnChunk and ColumnMetaData in turn.
_SCHEMA, _ROW_GROUPS, _KEY_VALUES, _COLUMN_ORDERS, _ENCRYPTION = 2, 4, 5, 7, 8
_TYPE, _REPETITION, _NAME, _CHILDREN = 1, 3, 4, 5
_CHUNKS, _GROUP_BYTES, _GROUP_ROWS, _SORTING, _GROUP_STORED_BYTES = 1, 2, 3, 4, 6
_FILE_PATH, _FILE_OFFSET, _META, _INDEX_START, _INDEX_BYTES = 1, 2, 3, 4, 5
_ENCODINGS, _PATH, _CODEC, _VALUES, _BYTES, _STORED_BYTES, _FIRST_PAGE = 2, 3, 4, 5, 6, 7, 9
# Values of its enumerations.
_DOUBLE, _OPTIONAL, _PLAIN, _RLE, _DATA_PAGE = 5, 1, 0, 3, 0
_CODECS = {1: "snappy", 2: "gzip", 4: "brotli", 6: "zstd", 7: "lz4_raw"}
_BUFFER_BYTES = 2**22


class ParquetCopy:
    """A plan for one Parquet file. Whatever cannot be kept is refused when it is made."""

    def __init__(self, catalog: ParquetCatalog, plan: Plan, source: Path, target: Path) -> None:
        self._catalog, self._plan, self._source = catalog, plan, source
        _refuse_summarised(Path(os.path.realpath(target)))
        with library_errors(source, "Parquet"), source.open("rb") as stream:
            length_start = stream.seek(-8, os.SEEK_END)
            self._end = stream.seek(length_start - int.from_bytes(stream.read(4), "little"))
            self._footer = stream.read(length_start - self._end)
            footer = _decode(io.BytesIO(self._footer))
            chunks = [
                chunk for group in _items(footer, _ROW_GROUPS) for chunk in _items(group, _CHUNKS)
            ]
            if _ENCRYPTION in footer or any(chunk.get(_FILE_PATH, (0, b""))[1] for chunk in chunks):
                raise InputError(
                    f"{source} is encrypted, or only points to other files, so --keep-format "
                    "cannot keep it. Give plain Parquet files."
                )
            self._leave_out_earlier_pages(chunks)
            self._key_values(footer)

    def write(self, values: NewValues, stream: BinaryIO) -> None:
        """Write the annotated file into an empty one that has a name."""
        footer = _decode(io.BytesIO(self._footer))
        with self._source.open("rb") as original:
            for start in range(0, self._end, _BUFFER_BYTES):
                stream.write(original.read(min(_BUFFER_BYTES, self._end - start)))
        kept = self._extend_schema(footer)
        groups = _items(footer, _ROW_GROUPS)
        pages = self._pages(values, [group[_GROUP_ROWS][1] for group in groups])
        for group in groups:
            self._extend_group(group, kept, pages, stream)
        footer[_KEY_VALUES] = LIST, (STRUCT, self._key_values(footer))
        content = _encode(footer)
        stream.write(content + len(content).to_bytes(4, "little") + b"PAR1")

    def _leave_out_earlier_pages(self, chunks: list[Struct]) -> None:
        """End the copy before any replaced columns that lie last, so that reruns do not add up."""
        starts: dict[int, int] = {}
        for chunk in chunks:
            meta = chunk[_META][1]
            if _items(meta, _PATH)[0].decode() in self._plan.dropped:
                spans = [(meta[_FIRST_PAGE][1], meta[_STORED_BYTES][1])]
                if _INDEX_START in chunk:
                    spans.append((chunk[_INDEX_START][1], chunk[_INDEX_BYTES][1]))
                starts |= {start + size: start for start, size in spans if size}
        while self._end in starts:
            self._end = starts[self._end]

    def _extend_schema(self, footer: Struct) -> list[int]:
        """Return the places of the stored columns that stay. A nested one has several."""
        plan, (root, *elements) = self._plan, _items(footer, _SCHEMA)
        schema, kept, leaf_numbers = [root], [], itertools.count()
        root_children = len(plan.added)
        for column in _top_level_columns(elements):
            name = column[0][_NAME][1].decode()
            leaves = [next(leaf_numbers) for element in column if not _child_count(element)]
            if name not in plan.dropped:
                column[0][_NAME] = BINARY, plan.new_name(name).encode()
                schema += column
                kept += leaves
                root_children += 1
        for name in plan.added:
            label = BINARY, name.encode()
            schema.append({_TYPE: (I32, _DOUBLE), _REPETITION: (I32, _OPTIONAL), _NAME: label})
        root[_CHILDREN] = I32, root_children
        footer[_SCHEMA] = LIST, (STRUCT, schema)
        if orders := _items(footer, _COLUMN_ORDERS):
            by_type: Struct = {1: (STRUCT, {})}
            orders[:] = [orders[place] for place in kept] + [by_type] * len(plan.added)
        return kept

    def _pages(self, values: NewValues, group_rows: list[int]) -> Iterator[list[Array]]:
        """Yield the added columns of successive rows, never from two row groups at once."""
        sizes, left = filter(None, group_rows), 0
        for block, rows in self._catalog.counted_blocks(self._plan.inputs):
            columns, start = values(block, rows), 0
            while start < rows:
                left = left or next(sizes)
                count = min(left, rows - start, BLOCK_ROWS)
                yield [column[start : start + count] for column in columns]
                start, left = start + count, left - count

    def _extend_group(
        self, group: Struct, kept: list[int], pages: Iterator[list[Array]], stream: BinaryIO
    ) -> None:
        old = _items(group, _CHUNKS)
        chunks = [old[place] for place in kept]
        for chunk in chunks:
            path = _items(chunk[_META][1], _PATH)
            path[0] = self._plan.new_name(path[0].decode()).encode()
        sorting = _items(group, _SORTING)
        for rank, order in enumerate(sorting):
            if order[1][1] not in kept:
                del sorting[rank:]
                break
            order[1] = I32, kept.index(order[1][1])
        # A column's pages must follow one another, so each waits in a spool of its own.
        with ExitStack() as stack:
            folder, codec = Path(stream.name).parent, old[0][_META][1][_CODEC][1]
            columns = [
                _ColumnChunk(name, codec, stack.enter_context(_spool(folder)))
                for name in self._plan.added
            ]
            while columns[0].rows < group[_GROUP_ROWS][1]:
                for column, page in zip(columns, next(pages), strict=True):
                    column.add(page)
            chunks += [column.move_to(stream, _INDEX_START in old[0]) for column in columns]
        group[_CHUNKS] = LIST, (STRUCT, chunks)
        for total, part in ((_GROUP_BYTES, _BYTES), (_GROUP_STORED_BYTES, _STORED_BYTES)):
            if total in group:
                group[total] = I64, sum(chunk[_META][1][part][1] for chunk in chunks)

    def _key_values(self, footer: Struct) -> list[Struct]:
        pairs = [(pair[1][1], pair.get(2, (0, None))[1]) for pair in _items(footer, _KEY_VALUES)]
        return [
            {1: (BINARY, key)} | ({} if value is None else {2: (BINARY, value)})
            for key, value in self._metadata(pairs)
        ]

    def _metadata(self, pairs: list[tuple[bytes, Any]]) -> list[tuple[bytes, Any]]:
        """Return the footer's keys and values, or those of the Arrow schema that is among them."""
        plan, new = self._plan, []
        for key, value in pairs:
            if key == b"ARROW:schema":
                value = self._arrow_schema(value)
            elif key == b"table_meta_yaml":
                value = for_astropy(value, plan)
            elif key == b"pandas":
                value = for_pandas(value, plan, self._catalog.label)
            elif key == b"org.apache.spark.sql.parquet.row.metadata":
                value = for_spark(value, plan)
            elif key.startswith(prefix := b"table::len::"):
                key = prefix + plan.new_name(key.removeprefix(prefix).decode()).encode()
            if not OUR_KEYWORD.fullmatch(key.decode("latin-1")):
                new.append((key, value))
        return new + [(key.encode(), str(card[0]).encode()) for key, card in plan.cards.items()]

    def _arrow_schema(self, text: bytes) -> bytes:
        import pyarrow as pa

        plan, old = self._plan, pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))
        kept = (field for field in old if field.name not in plan.dropped)
        fields = [field.with_name(plan.new_name(field.name)) for field in kept]
        fields += [pa.field(name, pa.float64()) for name in plan.added]
        metadata = dict(self._metadata([*(old.metadata or {}).items()]))
        return base64.b64encode(pa.schema(fields, metadata).serialize())


class _ColumnChunk:
    """One new column's pages within one row group."""

    def __init__(self, name: str, codec: int, spool: IO[bytes]) -> None:
        self._name, self._codec, self._spool = name, codec if codec in _CODECS else 0, spool
        self._places: list[tuple[int, int, int]] = []
        self.rows = self._bytes = 0

    def add(self, values: Array) -> None:
        import pyarrow as pa

        # One run of definition levels says that no value is missing.
        levels = _varint(len(values) << 1) + b"\1"
        plain = len(levels).to_bytes(4, "little") + levels + np.asarray(values, "<f8").tobytes()
        stored = pa.compress(plain, _CODECS[self._codec], asbytes=True) if self._codec else plain
        content = _integers(len(values), _PLAIN, _RLE, _RLE)
        header = _integers(_DATA_PAGE, len(plain), len(stored)) | {5: (STRUCT, content)}
        page = _encode(header) + stored
        self._places.append((self._spool.tell(), len(page), self.rows))
        self._spool.write(page)
        self.rows += len(values)
        self._bytes += len(page) - len(stored) + len(plain)

    def move_to(self, stream: BinaryIO, with_index: bool) -> Struct:
        """Append the pages to the file, and return their entry for the footer."""
        start, stored_bytes = stream.tell(), self._spool.tell()
        self._spool.seek(0)
        shutil.copyfileobj(self._spool, stream, _BUFFER_BYTES)
        meta = {
            _TYPE: (I32, _DOUBLE),
            _ENCODINGS: (LIST, (I32, [_PLAIN, _RLE])),
            _PATH: (LIST, (BINARY, [self._name.encode()])),
            _CODEC: (I32, self._codec),
            _VALUES: (I64, self.rows),
            _BYTES: (I64, self._bytes),
            _STORED_BYTES: (I64, stored_bytes),
            _FIRST_PAGE: (I64, start),
        }
        chunk: Struct = {_FILE_OFFSET: (I64, 0), _META: (STRUCT, meta)}
        if with_index:
            locations = [
                {1: (I64, start + offset), 2: (I32, size), 3: (I64, first_row)}
                for offset, size, first_row in self._places
            ]
            chunk[_INDEX_START] = I64, stream.tell()
            chunk[_INDEX_BYTES] = I32, stream.write(_encode({1: (LIST, (STRUCT, locations))}))
        return chunk


def _top_level_columns(elements: list[Struct]) -> Iterator[list[Struct]]:
    """Split a schema's elements, which list its tree depth first, into each column's."""
    column, unseen = [], 1
    for element in elements:
        column.append(element)
        unseen += _child_count(element) - 1
        if not unseen:
            yield column
            column, unseen = [], 1


def _child_count(element: Struct) -> int:
    return int(element[_CHILDREN][1]) if _CHILDREN in element else 0


def _spool(folder: Path) -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(_BUFFER_BYTES, dir=str(folder))


def _integers(*values: int) -> Struct:
    return {number: (I32, value) for number, value in enumerate(values, 1)}


def _items(struct: Struct, field: int) -> list[Any]:
    """Return the items of a list, which are none if that field is left out."""
    items: list[Any] = struct[field][1][1] if field in struct else []
    return items


def _refuse_summarised(target: Path) -> None:
    """Refuse to replace a file whose footer or checksum another file repeats."""
    if not target.exists():
        return
    records = [target.with_name(f".{target.name}.crc")]
    for folder in target.parents:
        summary = folder / "_metadata"
        if summary.is_file() and bytes(target.relative_to(folder)) in summary.read_bytes():
            records.append(summary)
    for record in filter(Path.exists, records):
        raise InputError(
            f"{record} describes {target} as it is now, and would no longer match it. Write the "
            f"copies into another folder, or remove {record.name} and make it again afterwards."
        )


# Thrift's compact encoding


def _decode(stream: BinaryIO, kind: int = STRUCT) -> Any:
    """Read one value. Raises ValueError or IndexError if it is damaged."""
    if kind in _FIXED_BYTES:
        return stream.read(_FIXED_BYTES[kind])
    if kind in (I16, I32, I64):
        zigzag = _read_varint(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == BINARY:
        return stream.read(_read_varint(stream))
    if kind in (LIST, SET):
        count, item = divmod(stream.read(1)[0], 16)
        count = _read_varint(stream) if count == 15 else count
        return item, [_decode(stream, item) for _ in range(count)]
    if kind != STRUCT:
        raise ValueError(f"its footer has a field of the unknown type {kind}")
    fields, number = {}, 0
    while head := stream.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else _decode(stream, I16)
        # A logical field is all in its type.
        fields[number] = kind, None if kind in (TRUE, FALSE) else _decode(stream, kind)
    return fields


def _encode(value: Any, kind: int = STRUCT) -> bytes:
    """Return the bytes of one value."""
    if kind in _FIXED_BYTES:
        return bytes(value or b"")
    if kind in (I16, I32, I64):
        return _varint((value << 1) ^ (value >> 63))
    if kind == BINARY:
        return _varint(len(value)) + bytes(value)
    if kind in (LIST, SET):
        item, items = value
        head = bytes([min(len(items), 15) * 16 + item])
        if len(items) >= 15:
            head += _varint(len(items))
        return head + b"".join(_encode(member, item) for member in items)
    parts, last = [], 0
    for number, (kind, field) in sorted(value.items()):
        step, last = number - last, number
        head = bytes([step * 16 + kind]) if 0 < step < 16 else bytes([kind]) + _encode(number, I16)
        parts.append(head + _encode(field, kind))
    return b"".join(parts) + b"\0"


def _varint(number: int) -> bytes:
    """Return a whole number of 0 or more, in groups of seven bits with the lowest first."""
    groups = bytearray()
    while number > 127:
        groups.append(number & 127 | 128)
        number >>= 7
    return bytes([*groups, number])


def _read_varint(stream: BinaryIO) -> int:
    number = shift = 0
    while (byte := stream.read(1)[0]) > 127:
        number |= (byte & 127) << shift
        shift += 7
    return number | byte << shift

"""Streaming a FITS file to a new one, with one table extended and all else copied."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import reduce
from typing import Any, BinaryIO

import numpy as np

from catweights.annotation.cards import DESCRIBING
from catweights.base.arrays import Array
from catweights.base.messages import InputError, log
from catweights.tables.fits_file import (
    ALL_ONES,
    COLUMN_KEYWORD,
    Checksum,
    Column,
    FitsFile,
    Hdu,
    Header,
    checksum_of,
    fold,
    keyword,
    padding,
    renumbered,
)

MOST_COLUMNS = 999
_ASCII_WIDTH = 25
_BARE_EXPONENT = re.compile(rb"([-+]?(?:\d+\.?\d*|\.\d+))([-+]\d+)")


class Extension:
    """A table without the columns in `dropped`, and with new float64 columns at its end.

    Attributes:
        header: the new header, which the caller may add cards to.
        respelt: the ASCII columns in which an exponent has been given its letter.
    """

    def __init__(self, hdu: Hdu, names: Sequence[str], dropped: Sequence[Column]) -> None:
        self.hdu = hdu
        self.respelt: set[str] = set()
        self._kept = _kept_ranges(hdu.row_bytes, dropped)
        self._kept_bytes = sum(stop - start for start, stop in self._kept)
        self._field_bytes = _ASCII_WIDTH if hdu.is_ascii else 8
        self._row_bytes = self._kept_bytes + len(names) * self._field_bytes
        self.header = self._without(dropped)
        self._declare(names, first_number=len(hdu.columns) - len(dropped) + 1)

    def rebuild(self, rows: Array, values: Sequence[Array]) -> Array:
        """Return raw rows (n, old width) with the values appended: (n, new width)."""
        rebuilt = np.empty((len(rows), self._row_bytes), np.uint8)
        position = 0
        rows = self._with_exponent_letters(rows) if self.hdu.is_ascii else rows
        for start, stop in self._kept:
            # As one opaque item a row, the copy is twice as fast as byte by byte.
            item = f"V{stop - start}"
            field = rebuilt[:, position : position + stop - start]
            field.view(item)[:] = rows[:, start:stop].view(item)
            position += stop - start
        for column in values:
            field = rebuilt[:, position : position + self._field_bytes]
            if self.hdu.is_ascii:
                text = b"".join(b"%25.16E" % value for value in column)
                field[:] = np.frombuffer(text, np.uint8).reshape(field.shape)
            else:
                field.view(">f8")[:, 0] = column
            position += self._field_bytes
        return rebuilt

    def _with_exponent_letters(self, rows: Array) -> Array:
        """Write 2.5-01 as 2.5E-01 where the field has room. Both are FITS; CFITSIO reads one."""
        rows = rows.copy()
        for column in self.hdu.columns:
            if column.code in "FED":
                fields = rows[:, column.offset : column.offset + column.width]
                is_sign = np.isin(fields[:, 1:], list(b"+-"))
                follows_digit = np.isin(fields[:, :-1], list(b".0123456789"))
                null = f"TNULL{column.number}"
                for row in np.flatnonzero((is_sign & follows_digit).any(axis=1)):
                    match = _BARE_EXPONENT.fullmatch(fields[row].tobytes().strip())
                    is_null = match and match[0].decode() == self.hdu.header.text(null)
                    if match and not is_null and len(match[0]) < column.width:
                        fields[row] = list(match.expand(rb"\1E\2").rjust(column.width))
                        self.respelt.add(column.name)
        return rows

    def _without(self, dropped: Sequence[Column]) -> Header:
        kept = [column for column in self.hdu.columns if column not in dropped]
        numbers = {column.number: index + 1 for index, column in enumerate(kept)}
        changes = numbers | dict.fromkeys(column.number for column in dropped)
        cards: list[bytes] = []
        key: str | None = ""
        for card in self.hdu.header.cards:
            # The rest of a long value goes wherever its first card goes.
            if key is not None or keyword(card) != "CONTINUE":
                key = renumbered(keyword(card), changes)
            if key is not None:
                cards.append(card if key == keyword(card) else key.ljust(8).encode() + card[8:])
        header = Header(cards)
        if self.hdu.is_ascii:
            for column in kept:
                if shift := sum(other.width for other in dropped if other.offset < column.offset):
                    header.set_count(f"TBCOL{numbers[column.number]}", column.offset - shift + 1)
        return header

    def _declare(self, names: Sequence[str], first_number: int) -> None:
        last_number = first_number + len(names) - 1
        if last_number > MOST_COLUMNS:
            raise ValueError(f"a FITS table holds at most {MOST_COLUMNS}. Drop some first")
        for card in self.header.cards:
            match = COLUMN_KEYWORD.fullmatch(keyword(card))
            if match and first_number <= int(match[1]) <= last_number:
                raise ValueError(f"its stray card {match[0]} would apply to a new one. Remove it")
        for index, name in enumerate(names):
            number = first_number + index
            self.header.set(f"TTYPE{number}", name)
            self.header.set(f"TFORM{number}", f"D{_ASCII_WIDTH}.16" if self.hdu.is_ascii else "D")
            if self.hdu.is_ascii:
                self.header.set(f"TBCOL{number}", self._kept_bytes + index * _ASCII_WIDTH + 1)
        self.header.set_count("TFIELDS", last_number)
        self.header.set_count("NAXIS1", self._row_bytes)
        if "THEAP" in self.header and self.header.count("THEAP"):
            growth = (self._row_bytes - self.hdu.row_bytes) * self.hdu.rows
            self.header.set_count("THEAP", self.header.count("THEAP") + growth)


def _kept_ranges(row_bytes: int, dropped: Sequence[Column]) -> list[tuple[int, int]]:
    ranges, start = [], 0
    for column in sorted(dropped, key=lambda column: column.offset):
        ranges.append((start, column.offset))
        start = column.offset + column.width
    return [(start, stop) for start, stop in [*ranges, (start, row_bytes)] if stop > start]


NewFields = Callable[[Array], Sequence[Array]]
# These follow from the data, which are compared, or from the version that wrote the file.
_UNCOMPARED = re.compile(f"CHECKSUM|DATASUM|EXTNAME|CATW(VER|FMT|K|D)|{DESCRIBING}")
_GZIP_LEVEL = 3
# Blocks are small to stay in the processor's cache, and waking a thread for each costs too much.
_BATCH_BYTES = 2**23
_BATCHES_IN_FLIGHT = 3
_CACHED_BYTES = 2**26


def write_extended(
    source: FitsFile,
    extension: Extension,
    start_pass: Callable[[], NewFields],
    finish_header: Callable[[], None],
    stream: BinaryIO,
    compression: str | None,
) -> None:
    """Write `source` with the extended table, holding a few blocks in memory.

    `start_pass` returns the function that gives the new columns for successive blocks of raw
    rows, and `finish_header` fills in the cards that depend on a whole pass. Compressed output
    takes two passes, since its header cannot be mended afterwards.
    """
    hdu, total = extension.hdu, Checksum()

    def header() -> bytes:
        extension.header.seal(total.value)
        return extension.header.to_bytes()

    def whole_file(table: Iterable[Any]) -> Iterator[Any]:
        for part in source.hdus:
            if part.index == hdu.index:
                yield header()
                yield from table
            else:
                yield part.raw_header
                yield from source.read_padded(part, part.data_start)
        yield from source.read(source.hdus[-1].end, source.size)

    if compression:
        for block in _table_data(source, extension, start_pass(), verify=False):
            total.add(block)
        finish_header()
        with _packing(stream, compression) as packed:
            table = _table_data(source, extension, start_pass())
            _write_behind(whole_file(table), packed.write, stream)
    else:
        table = total.passing(_table_data(source, extension, start_pass()))
        _write_behind(whole_file(table), stream.write, stream)
        finish_header()
        stream.seek(hdu.data_start - len(hdu.raw_header))
        stream.write(header())
    source.require_unchanged()


def _write_behind(blocks: Iterable[Any], write: Callable[[Any], int], stream: BinaryIO) -> None:
    """Pass each block of bytes to `write`, which ends up in `stream`. No block may be reused.

    A second thread writes, so that building blocks overlaps the disk's work.
    """

    def write_batch(batch: list[Any]) -> None:
        for block in batch:
            write(block)
        # This hint starts the disk now, which leaves little for the final sync to wait for, and
        # frees the pages already written, so that the next blocks reuse them.
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                start = max(stream.tell() - _CACHED_BYTES, 0)
                os.posix_fadvise(stream.fileno(), start, 0, os.POSIX_FADV_DONTNEED)

    # Freeing one large array makes glibc keep freed blocks for reuse. Otherwise it returns each
    # to the system, and faulting the pages back in costs a fifth of the run.
    np.empty(_BATCH_BYTES * _BATCHES_IN_FLIGHT, np.uint8)
    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as writer:
        for batch in _batches(blocks):
            pending.append(writer.submit(write_batch, batch))
            if len(pending) >= _BATCHES_IN_FLIGHT:
                pending.popleft().result()
        for future in pending:
            future.result()


def _batches(blocks: Iterable[Any]) -> Iterator[list[Any]]:
    batch, size = [], 0
    for block in blocks:
        batch.append(block)
        size += len(block)
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch


def _packing(stream: BinaryIO, compression: str) -> io.BufferedIOBase:
    if compression == ".bz2":
        return bz2.BZ2File(stream, "wb")
    if compression == ".xz":
        return lzma.LZMAFile(stream, "wb", preset=1)
    return gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0)


def is_written(
    source: FitsFile, extension: Extension, new_values: NewFields, target: FitsFile
) -> bool:
    """Return whether `target` is what would be written, but for the cards' order."""

    def cards(header: Header) -> set[bytes]:
        compared = (card for card in header.cards if not _UNCOMPARED.match(keyword(card)))
        return {card.split(b" /")[0].strip() if card[:5] == b"TTYPE" else card for card in compared}

    def crc(blocks: Iterable[Any]) -> int:
        return reduce(lambda value, block: zlib.crc32(block, value), blocks, 0)

    if len(source.hdus) != len(target.hdus):
        return False
    for old, new in zip(source.hdus, target.hdus, strict=True):
        header, data = old.header, source.read_padded(old, old.data_start)
        if old.index == extension.hdu.index:
            header, data = extension.header, _table_data(source, extension, new_values)
        if cards(header) != cards(new.header):
            return False
        if crc(data) != crc(target.read_padded(new, new.data_start)):
            return False
    return True


def _table_data(
    source: FitsFile, extension: Extension, new_values: NewFields, verify: bool = True
) -> Iterator[Any]:
    """Yield the new table's rows, heap and padding."""
    hdu = extension.hdu
    rows_end, data_end = hdu.data_start + hdu.rows * hdu.row_bytes, hdu.data_end
    has_checksums = bool(hdu.header.text("DATASUM") or hdu.header.text("CHECKSUM"))
    verify = verify and has_checksums
    total, size = Checksum(), data_end - rows_end
    rows, heap = source.row_blocks(hdu), source.read(rows_end, data_end)
    for block in total.passing(rows) if verify else rows:
        rebuilt = extension.rebuild(block, new_values(block))
        size += rebuilt.size
        yield rebuilt.reshape(-1)
    yield from total.passing(heap)
    yield hdu.fill * padding(size)
    if verify:
        total.add(b"".join(source.read_padded(hdu, data_end)))
        _require_undamaged(source, hdu, total.value)


def _require_undamaged(source: FitsFile, hdu: Hdu, datasum: int) -> None:
    """Refuse a table that fails its own checksum, since a fresh one would hide the damage.

    If the header has changed too since it was summed, a program wrote a new table and carried the
    old cards over, as astropy's `Table` can. They then say nothing about these rows.
    """
    stated, has_checksum = hdu.header.text("DATASUM"), bool(hdu.header.text("CHECKSUM"))

    def is_sealed_with(data: int) -> bool:
        return fold(checksum_of(hdu.raw_header) + data) == ALL_ONES

    if not stated.isdigit():
        is_damaged = has_checksum and not is_sealed_with(datasum)
    elif has_checksum and not is_sealed_with(int(stated)):
        is_damaged = False
        log.warning(
            "%s: HDU %d was rewritten after its own checksum was made, so that cannot vouch for "
            "its rows.",
            source.path,
            hdu.index,
        )
    else:
        is_damaged = int(stated) != datasum
    if is_damaged:
        raise InputError(
            f"{source.path}: HDU {hdu.index} does not match its own checksum, so its rows have "
            "changed since it was written. Copy it again from its source. If the change is yours, "
            "renew the checksum with astropy's `fitscheck --force --write`."
        )

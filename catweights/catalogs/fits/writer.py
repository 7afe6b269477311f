"""Streaming a FITS file to a new one, with one table extended and all else copied."""

import gzip
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import BinaryIO

from catweights.arrays import Array
from catweights.catalogs.fits.append import Extension
from catweights.catalogs.fits.checksum import ALL_ONES, Checksum, checksum_of, encode, fold
from catweights.catalogs.fits.header import padding
from catweights.catalogs.fits.layout import FitsFile, Hdu
from catweights.messages import log

Block = bytes | Array
NewValues = Callable[[Array], Sequence[Array]]
SOURCE_KEY = "CATWSRC"
_BLOCKS_IN_FLIGHT = 3
_WRITEBACK_BYTES = 2**25
_GZIP_LEVEL = 3


def source_digest(source: FitsFile, hdu: Hdu, datasum: int | None = None) -> str:
    """Return what tells this input from another: its headers and the sum of its table."""
    if datasum is None:
        total = Checksum()
        for block in source.read_padded(hdu, hdu.data_start):
            total.add(block)
        datasum = total.value
    return f"{zlib.crc32(b''.join(each.raw_header for each in source.hdus)):08x}{datasum:08x}"


def write_extended(
    source: FitsFile,
    extension: Extension,
    start_pass: Callable[[], NewValues],
    stream: BinaryIO,
    zipped: bool,
) -> None:
    """Write `source` with the extended table, holding only a few blocks in memory.

    `start_pass` returns the function that gives the new columns for successive blocks of raw
    rows. Gzipped output takes two passes, since its header cannot be mended afterwards.
    """
    hdu = extension.hdu
    old, new = Checksum(), Checksum()

    def header() -> bytes:
        extension.header.set(SOURCE_KEY, source_digest(source, hdu, old.value), "input digest")
        extension.header.set("DATASUM", str(new.value), "data unit checksum")
        extension.header.set("CHECKSUM", "0" * 16, "HDU checksum")
        total = fold(checksum_of(extension.header.to_bytes()) + new.value)
        extension.header.set("CHECKSUM", encode(total), "HDU checksum")
        return extension.header.to_bytes()

    def whole_file(table: Iterable[Block]) -> Iterator[Block]:
        for each in source.hdus:
            if each.index == hdu.index:
                yield header()
                yield from table
            else:
                yield from _copy(source, each)
        yield from source.read(source.hdus[-1].end, source.size)

    table = _table_data(source, extension, start_pass(), old, new)
    if zipped:
        deque(table, maxlen=0)
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0) as packed:
            again = _table_data(source, extension, start_pass(), Checksum(), Checksum())
            _write_behind(whole_file(again), packed.write, stream)
    else:
        _write_behind(whole_file(table), stream.write, stream)
        stream.seek(hdu.data_start - len(hdu.raw_header))
        stream.write(header())
    source.require_unchanged()
    _verify(source, hdu, old.value)


def _table_data(
    source: FitsFile, extension: Extension, new_values: NewValues, old: Checksum, new: Checksum
) -> Iterator[Block]:
    hdu = extension.hdu
    for rows in source.row_blocks(hdu):
        rebuilt = extension.rebuild(rows, new_values(rows)).reshape(-1)
        old.add(rows)
        new.add(rebuilt)
        yield rebuilt
    data_end = hdu.data_start + hdu.data_size
    for heap in source.read(hdu.data_start + hdu.rows * hdu.row_bytes, data_end):
        old.add(heap)
        new.add(heap)
        yield heap
    old.add(b"".join(source.read_padded(hdu, data_end)))
    fill = hdu.fill * padding(new.size)
    new.add(fill)
    yield fill


def _copy(source: FitsFile, hdu: Hdu) -> Iterator[Block]:
    yield hdu.raw_header
    total = Checksum()
    for block in source.read_padded(hdu, hdu.data_start):
        total.add(block)
        yield block
    _verify(source, hdu, total.value)


def _verify(source: FitsFile, hdu: Hdu, datasum: int) -> None:
    wrong = []
    stated = hdu.header.text("DATASUM")
    if stated and not (stated.isdigit() and int(stated) == datasum):
        wrong.append("DATASUM")
    if hdu.header.text("CHECKSUM") and fold(checksum_of(hdu.raw_header) + datasum) != ALL_ONES:
        wrong.append("CHECKSUM")
    if wrong:
        log.warning(
            "%s: HDU %d does not match its own checksum (%s), so it was damaged or edited "
            "before now. Compare it with its source: the annotated table gets a fresh checksum.",
            source.path,
            hdu.index,
            ", ".join(wrong),
        )


def _write_behind(blocks: Iterable[Block], write: Callable[..., int], stream: BinaryIO) -> None:
    """Write on a second thread, so that building the next block overlaps the last one's I/O."""
    flushed = 0

    def write_one(block: Block) -> None:
        nonlocal flushed
        write(block)
        # This hint starts the disk now, which leaves little for the final sync to wait for.
        if hasattr(os, "posix_fadvise") and (size := stream.tell() - flushed) > _WRITEBACK_BYTES:
            with suppress(OSError):
                os.posix_fadvise(stream.fileno(), flushed, size, os.POSIX_FADV_DONTNEED)
            flushed += size

    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as writer:
        for block in blocks:
            pending.append(writer.submit(write_one, block))
            if len(pending) > _BLOCKS_IN_FLIGHT:
                pending.popleft().result()
        for future in pending:
            future.result()

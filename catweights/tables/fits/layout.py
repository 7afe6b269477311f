"""Finding the HDUs of a FITS file, plain or compressed, and streaming their bytes."""

import gzip
import io
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.reading import open_bytes, read_errors
from catweights.tables.fits.columns import Column, parse_columns
from catweights.tables.fits.header import BLOCK, CARD, Header, keyword, padding

BLOCK_BYTES = 2**22
_MOST_BLOCK_ROWS = 2**13
_REMEMBERED_BYTES = 2**22


@dataclass(frozen=True)
class Hdu:
    """One HDU: its header, the bytes that held it, and where its data lie."""

    index: int
    header: Header
    raw_header: bytes
    data_start: int
    data_size: int

    @property
    def name(self) -> str:
        """EXTNAME, or an empty string."""
        return self.header.text("EXTNAME")

    @property
    def end(self) -> int:
        """The position after the data's padding."""
        return self.data_start + self.data_size + padding(self.data_size)

    @property
    def is_table(self) -> bool:
        """Whether it is a binary or ASCII table, and not a compressed image stored as one."""
        kind = self.header.text("XTENSION")
        return kind in ("BINTABLE", "A3DTABLE", "TABLE") and self.header.text("ZIMAGE") != "True"

    @property
    def is_ascii(self) -> bool:
        """Whether it is an ASCII table."""
        return self.header.text("XTENSION") == "TABLE"

    @property
    def fill(self) -> bytes:
        """The byte that pads the data."""
        return b" " if self.is_ascii else b"\0"

    @property
    def rows(self) -> int:
        """A table's number of rows."""
        return self.header.count("NAXIS2")

    @property
    def row_bytes(self) -> int:
        """A table's row width."""
        return self.header.count("NAXIS1")

    @property
    def names(self) -> list[str]:
        """A table's column names."""
        count = min(self.header.count("TFIELDS", 0), 999)
        return [self.header.text(f"TTYPE{number + 1}") for number in range(count)]

    @cached_property
    def columns(self) -> list[Column]:
        """A table's columns. Raises ValueError if the header contradicts itself."""
        return parse_columns(self.header)


_layouts: dict[tuple[int, ...], tuple[list[Hdu], int]] = {}


class FitsFile:
    """An open FITS file whose sizes have been checked against its length.

    One descriptor serves every read, so a file replaced meanwhile is never mixed with the old.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stream = open_bytes(path)
        try:
            self._opened_as = self._state()
            with read_errors(path):
                self.hdus, self.size = self._layout()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the file."""
        self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def require_unchanged(self) -> None:
        """Raise if another program wrote to the file since it was opened."""
        if self._state() != self._opened_as:
            raise InputError(f"{self.path} changed while it was being read. Run again.")

    def read(self, start: int, stop: int) -> Iterator[bytes]:
        """Yield the bytes from start to stop in blocks."""
        for block in self._blocks(start, stop, BLOCK_BYTES):
            yield block.tobytes()

    def _blocks(self, start: int, stop: int, size: int) -> Iterator[Array]:
        buffer = np.empty(max(min(size, stop - start), 0), np.uint8)
        for position in range(start, stop, size):
            block = buffer[: stop - position]
            with read_errors(self.path):
                self._stream.seek(position)
                if self._stream.readinto(block.data) < len(block):
                    raise InputError(f"{self.path} shrank while it was being read. Run again.")
            yield block

    def read_padded(self, hdu: Hdu, start: int) -> Iterator[bytes]:
        """Yield an HDU from `start` to its end, restoring padding that a writer left off."""
        yield from self.read(start, min(hdu.end, self.size))
        yield hdu.fill * (hdu.end - self.size)

    def row_blocks(self, hdu: Hdu, chosen: slice = slice(None)) -> Iterator[Array]:
        """Yield a table's rows as bytes, in blocks (n, NAXIS1) that share one buffer."""
        width = max(hdu.row_bytes, 1)
        rows = min(max(BLOCK_BYTES // width, 1), _MOST_BLOCK_ROWS)
        start, stop = (hdu.data_start + row * hdu.row_bytes for row in chosen.indices(hdu.rows)[:2])
        for block in self._blocks(start, stop, rows * width):
            yield block.reshape(-1, width)

    def _state(self) -> tuple[int, int]:
        status = os.fstat(self._stream.fileno())
        return status.st_size, status.st_mtime_ns

    def _layout(self) -> tuple[list[Hdu], int]:
        """Scan the file. That unpacks all of a compressed one, so a large one is scanned once."""
        status = os.fstat(self._stream.fileno())
        key = (status.st_dev, status.st_ino, status.st_ctime_ns, *self._opened_as)
        layout = _layouts.get(key) or (list(self._scan()), self._stream.seek(0, os.SEEK_END))
        if self._is_compressed and status.st_size > _REMEMBERED_BYTES:
            _layouts[key] = layout
        return layout

    @property
    def _is_compressed(self) -> bool:
        return not isinstance(self._stream, io.BufferedReader)

    def _scan(self) -> Iterator[Hdu]:
        position, index = 0, 0
        while True:
            self._stream.seek(position)
            first = self._stream.read(BLOCK)
            if index == 0 and not first.startswith(b"SIMPLE"):
                raise InputError(f"{self.path} is not a FITS file. Check the path.")
            if index and not (first and b"XTENSION".startswith(first[:8])):
                return
            try:
                raw, header = self._read_header(first)
                hdu = Hdu(index, header, raw, position + len(raw), _data_size(header))
            except ValueError as error:
                raise InputError(
                    f"{self.path} is truncated or damaged: in HDU {index}, {error}. "
                    "Copy it again from its source."
                ) from None
            if not self._reaches(hdu.data_start + hdu.data_size):
                rows = f" in {hdu.rows:,} rows" if hdu.is_table else ""
                raise InputError(
                    f"{self.path} is truncated: HDU {index} declares {hdu.data_size:,} bytes"
                    f"{rows}, more than the file holds. Copy it again from its source."
                )
            yield hdu
            position, index = hdu.end, index + 1

    def _reaches(self, position: int) -> bool:
        if not self._is_compressed:
            return position <= self._opened_as[0]
        # Deflate cannot expand by more than about 1032, which refuses absurd sizes at once.
        most = 1040 * self._opened_as[0] if isinstance(self._stream, gzip.GzipFile) else 2**62
        return position <= most and self._stream.seek(position) == position

    def _read_header(self, block: bytes) -> tuple[bytes, Header]:
        blocks: list[bytes] = []
        cards: list[bytes] = []
        while len(cards) < limits.HEADER_CARDS:
            if len(block) < BLOCK:
                raise ValueError("the header has no END")
            blocks.append(block)
            for start in range(0, BLOCK, CARD):
                if keyword(block[start : start + CARD]) == "END":
                    return b"".join(blocks), Header(cards)
                cards.append(block[start : start + CARD])
            block = self._stream.read(BLOCK)
        raise ValueError(f"the header has no END within the limit of {limits.HEADER_CARDS:,} cards")


def _data_size(header: Header) -> int:
    axes = [header.count(f"NAXIS{axis + 1}") for axis in range(header.count("NAXIS"))]
    bits = header.number("BITPIX")
    if bits not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"BITPIX is {bits}")
    if not axes:
        return 0
    if header.text("GROUPS") == "True":
        axes = axes[1:]
    elif "XTENSION" not in header:
        return abs(int(bits)) // 8 * math.prod(axes)
    values = header.count("GCOUNT", 1) * (header.count("PCOUNT", 0) + math.prod(axes))
    return abs(int(bits)) // 8 * values

"""The bytes of a FITS file: its cards, columns, HDUs and checksums.

astropy and fitsio rewrite cards and rows that they are only asked to copy. This module reads them
as they stand, so that an annotated file keeps every byte of the user's.
"""

import gzip
import io
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import fitsio
import numpy as np

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.files import open_bytes, read_errors
from catweights.base.messages import InputError

CARD = 80
BLOCK = 2880
END = b"END".ljust(CARD)


def padding(size: int) -> int:
    """Return the bytes that fill `size` up to a whole FITS block."""
    return -size % BLOCK


def keyword(card: bytes) -> str:
    """Return a card's keyword."""
    return card[:8].decode("latin-1").strip().upper()


def printable(text: str) -> str:
    """Escape whatever FITS text may not hold: everything but printable ASCII."""
    return re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), text)


def _make_card(key: str, value: str | int | float, comment: str = "") -> bytes:
    """Return a fixed-format card. Text is escaped, and cut to fit one card."""
    if isinstance(value, str):
        text = printable(value)
        while len(text.replace("'", "''")) > 68:
            text = text[:-1]
        field = ("'" + text.replace("'", "''").ljust(8) + "'").ljust(20)
    elif isinstance(value, bool):
        field = ("T" if value else "F").rjust(20)
    else:
        field = (f"{value:.16E}" if isinstance(value, float) else str(value)).rjust(20)
    tail = f" / {comment}" if comment else ""
    return f"{key:<8}= {field}{tail}"[:CARD].ljust(CARD).encode("ascii")


class Header:
    """The cards of one HDU, without END."""

    def __init__(self, cards: Iterable[bytes]) -> None:
        self.cards = list(cards)
        self._positions: dict[str, int] = {}
        for position, card in enumerate(self.cards):
            self._positions.setdefault(keyword(card), position)

    def __contains__(self, key: str) -> bool:
        return key in self._positions

    def _value(self, key: str) -> Any:
        if key not in self:
            return None
        card = self.cards[self._positions[key]].decode("latin-1")
        try:
            return fitsio.FITSCard(re.sub(r"[^ -~]", "?", card))["value"]
        except (OSError, ValueError, SyntaxError):
            return None

    def text(self, key: str) -> str:
        """Return a value as text, which is empty if the card is missing."""
        value = self._value(key)
        return "" if value is None else str(value).replace("''", "'").strip()

    def number(self, key: str, default: float | None = None) -> Any:
        """Return a numeric value. Raises ValueError if it is no number, or missing and needed."""
        if key not in self and default is not None:
            return default
        text = self.text(key).upper().replace("D", "E")
        try:
            return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
        except ValueError:
            raise ValueError(f"the card {key} is missing or is not a number") from None

    def count(self, key: str, default: int | None = None) -> int:
        """Return a value that must be a whole number, zero or more."""
        value = self.number(key, default)
        if not isinstance(value, int) or value < 0:
            raise ValueError(f"the card {key} is {value}, which is not a count")
        return value

    def comment(self, key: str) -> str:
        """Return the comment of a card whose value is text."""
        after_value = re.sub(rb"^[^']*'(?:[^']|'')*'", b"", self.cards[self._positions[key]])
        return after_value.partition(b"/")[2].decode("ascii", "ignore").strip()

    def set(self, key: str, value: str | int | float, comment: str = "") -> None:
        """Replace a card where it stands, or append it."""
        position = self._positions.setdefault(key, len(self.cards))
        self.cards[position : position + 1] = [_make_card(key, value, comment)]

    def add_comment(self, text: str) -> None:
        """Append as many COMMENT cards as the text fills."""
        escaped = printable(text).encode()
        for start in range(0, len(escaped), CARD - 8):
            self.cards.append((b"COMMENT " + escaped[start : start + CARD - 8]).ljust(CARD))

    def set_count(self, key: str, value: int) -> None:
        """Change a whole number, keeping the card's comment."""
        position = self._positions[key]
        field, slash, comment = self.cards[position][10:].partition(b"/")
        number = str(value).encode().rjust(20).ljust(len(field))
        self.cards[position] = (f"{key:<8}= ".encode() + number + slash + comment)[:CARD]

    def seal(self, datasum: int) -> None:
        """Set DATASUM and CHECKSUM, given the checksum of the HDU's data."""
        self.set("DATASUM", str(datasum), "data unit checksum")
        self.set("CHECKSUM", "0" * 16, "HDU checksum")
        whole = fold(checksum_of(self.to_bytes()) + datasum)
        self.set("CHECKSUM", checksum_text(whole), "HDU checksum")

    def to_bytes(self) -> bytes:
        """Return the header as it stands in a file."""
        content = b"".join(self.cards) + END
        return content + b" " * padding(len(content))


_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BITS = {"X": 1, "L": 8, "A": 8, "C": 64, "M": 128, "P": 64, "Q": 128} | {
    code: 8 * np.dtype(dtype).itemsize for code, dtype in _NUMBERS.items()
}
# An exponent starts with E or D, or with its sign alone.
_EXPONENT = re.compile(rb"(?<=[\d.])(D|(?=[-+]))")


@dataclass(frozen=True)
class Column:
    """A column: its number from 1, and the bytes [offset, offset + width) of each row."""

    number: int
    name: str
    code: str
    repeat: int
    offset: int
    width: int


def _parse_columns(header: Header) -> list[Column]:
    """Return a table's columns. Raises ValueError if the header contradicts itself."""
    is_ascii = header.text("XTENSION") == "TABLE"
    columns, offset = [], 0
    for number in range(1, header.count("TFIELDS") + 1):
        form = header.text(f"TFORM{number}").upper()
        match = re.match(r"([AIFED])(\d+)" if is_ascii else r"(\d*)([LXBIJKAEDCMPQ])", form)
        if not match:
            raise ValueError(f"TFORM{number} is {form!r}, which is not a column format")
        if is_ascii:
            code, repeat, width = match[1], 1, int(match[2])
            offset = header.count(f"TBCOL{number}") - 1
        else:
            code, repeat = match[2], int(match[1] or 1)
            width = (repeat * _BITS[code] + 7) // 8
        if not 0 <= offset <= header.count("NAXIS1") - width:
            raise ValueError(f"column {number} does not fit in rows of NAXIS1 bytes")
        columns.append(Column(number, header.text(f"TTYPE{number}"), code, repeat, offset, width))
        offset += width
    if not is_ascii and offset != header.count("NAXIS1"):
        raise ValueError(f"the columns take {offset} bytes, but NAXIS1 says otherwise")
    return columns


def _cut_at_nul(field: Array) -> Array:
    """Blank whatever follows a NUL, which ends a string."""
    return np.asarray(field * np.logical_and.accumulate(field != 0, axis=1))


class Decoder:
    """Turns one column of raw rows into native values, with NaN for undefined numbers."""

    def __init__(self, header: Header, column: Column) -> None:
        if column.code in "CMPQ" or column.repeat == 0:
            raise ValueError("it is complex, empty or of variable length")
        number = column.number
        self._column = column
        self._is_ascii = header.text("XTENSION") == "TABLE"
        self._scale = header.number(f"TSCAL{number}", 1)
        self._zero = header.number(f"TZERO{number}", 0)
        self._null = header.text(f"TNULL{number}")
        decimals = re.search(r"\.(\d+)", header.text(f"TFORM{number}"))
        self._implied_decimals = int(decimals[1]) if decimals and column.code != "I" else 0
        # A blank integer is 0, unless TNULL is blank too. A blank real is taken as undefined.
        is_zero = column.code == "I" and (self._null or f"TNULL{number}" not in header)
        self._blank = b"0" if is_zero else b"nan"

    def __call__(self, rows: Array) -> Array:
        """Decode rows of shape (n, NAXIS1) into (n,), or (n, repeat) for a vector column."""
        column = self._column
        field = rows[:, column.offset : column.offset + column.width]
        if column.code == "A":
            return np.strings.strip(np.strings.decode(self._strings(_cut_at_nul(field)), "latin-1"))
        if self._is_ascii:
            return np.asarray(self._parse(self._strings(field)) * self._scale + self._zero)
        if column.code == "L":
            values = field == ord("T")
        elif column.code == "X":
            values = np.unpackbits(field, axis=1)[:, : column.repeat].astype(bool)
        else:
            values = self._physical(field.view(_NUMBERS[column.code]))
        return np.asarray(values[:, 0] if column.repeat == 1 else values)

    @staticmethod
    def _strings(field: Array) -> Array:
        return np.ascontiguousarray(field).view(f"S{field.shape[1]}")[:, 0]

    def _physical(self, stored: Array) -> Array:
        values = stored.astype(stored.dtype.newbyteorder("="))
        if self._scale == 1 and self._zero == 2**63 and self._column.code == "K":
            values = values.view(np.uint64) ^ np.uint64(2**63)
        elif self._scale != 1 or self._zero != 0:
            values = values.astype(float) * self._scale + self._zero
        if stored.dtype.kind != "f" and self._null:
            undefined = stored == int(self._null)
            if undefined.any():
                values = np.where(undefined, np.nan, values)
        return values

    def _parse(self, fields: Array) -> Array:
        text: Array = np.strings.strip(fields)
        null = np.where(text == b"", self._blank, b"nan")
        text = np.where((text == b"") | (text == self._null.encode()), null, text)
        values = np.array([float(_EXPONENT.sub(b"E", field.upper())) for field in text])
        implied = np.strings.find(text, b".") < 0
        return np.where(implied, values / 10.0**self._implied_decimals, values)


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
    def data_end(self) -> int:
        """The position after the data."""
        return self.data_start + self.data_size

    @property
    def end(self) -> int:
        """The position after the data's padding."""
        return self.data_end + padding(self.data_size)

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
        return _parse_columns(self.header)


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
            if not self._reaches(hdu.data_end):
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


COLUMN_KEYWORD = re.compile(
    r"T(?:TYPE|FORM|UNIT|SCAL|ZERO|NULL|DISP|DIM|BCOL|COMM|UCD|UTYP|DESC|[DL]MIN|[DL]MAX"
    r"|CTYP|CUNI|CRVL|CDLT|CRPX|CROT|RPOS)(\d+)"
)
"""The common keywords that describe one column. No other keyword resembles them."""

_NUMBER = r"([1-9]\d{0,2})"
_AXIS = (
    "CTYP|CTY|CUNI|CUN|CRVL|CRV|CDLT|CDE|CRPX|CRP|CROT|CNAM|CNA|CRDE|CRD|CSYE|CSY|CZPH|CZP|CPER|CPR"
)
# The FITS standard 4.0, tables 22 and 35, and conventions in common use. Each group is a column.
_PATTERNS = [
    COLUMN_KEYWORD,
    re.compile(
        rf"(?:[T1-9](?:{_AXIS})|TWCS|TRDIR|TBUCD|TINFO|TXTYP|[1-9]{{2}}(?:PC|CD)){_NUMBER}[A-Z]?"
    ),
    re.compile(rf"T(?:PC?|CD?){_NUMBER}_{_NUMBER}[A-Z]?"),
    re.compile(rf"[T1-9]P?[VS]{_NUMBER}_(?:\d+|X)[A-Z]?"),
    re.compile(
        r"(?:WCAX|WCSN|WCST|WCSX|LONP|LATP|EQUI|RADE|RFRQ|RWAV|SPEC|SOBS|SSRC|VSYS|ZSOU|VANG"
        rf"|MJDOB|MJDA|DOBS|DAVG|OBSG[XYZ]){_NUMBER}[A-Z]?"
    ),
]


def renumbered(key: str, numbers: Mapping[int, int | None]) -> str | None:
    """Return a keyword with its columns' new numbers, or None if it describes a dropped column."""
    match = next((found for pattern in _PATTERNS if (found := pattern.fullmatch(key))), None)
    if match is None:
        return key
    for group in range(len(match.groups()), 0, -1):
        number = numbers.get(int(match[group]), int(match[group]))
        if number is None:
            return None
        if number != int(match[group]):
            key = f"{key[: match.start(group)]}{number}{key[match.end(group) :]}"
    return key


_Bytes = TypeVar("_Bytes", bound=bytes | Array)
ALL_ONES = 0xFFFFFFFF
_PUNCTUATION = frozenset(range(0x3A, 0x41)) | frozenset(range(0x5B, 0x61))


def fold(total: int) -> int:
    """Reduce a sum to 32 bits, with carries wrapped around."""
    return (total - 1) % ALL_ONES + 1 if total else 0


class Checksum:
    """FITS's checksum, the ones' complement sum of 32-bit words, over blocks of any length."""

    def __init__(self) -> None:
        self._total = 0
        self._size = 0

    @property
    def value(self) -> int:
        """The sum so far, as if padded with zeros."""
        return fold(self._total)

    def add(self, block: bytes | Array) -> None:
        """Take in the next bytes."""
        data = np.frombuffer(block, np.uint8)
        whole = len(data) // 4 * 4
        total = int(data[:whole].view(">u4").sum(dtype=np.uint64))
        total += int.from_bytes(data[whole:].tobytes().ljust(4, b"\0"))
        # A block that starts inside a word has its sum rotated, which is a shift in this ring.
        self._total += total << (8 * (-self._size % 4))
        self._size += len(data)

    def passing(self, blocks: Iterable[_Bytes]) -> Iterator[_Bytes]:
        """Yield the blocks, taking each in on its way."""
        for block in blocks:
            self.add(block)
            yield block


def checksum_of(content: bytes) -> int:
    """Return the sum of some bytes."""
    total = Checksum()
    total.add(content)
    return total.value


def checksum_text(total: int) -> str:
    """Return the CHECKSUM text for an HDU that sums to `total` with sixteen zeros in its place."""
    # Each byte of the complement is spread over four letters or digits that add up to it.
    columns = []
    for byte in (ALL_ONES - total).to_bytes(4):
        codes = [byte // 4 + ord("0")] * 4
        codes[0] += byte % 4
        for first in (0, 2):
            while _PUNCTUATION & {codes[first], codes[first + 1]}:
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    text = bytes(code for word in zip(*columns, strict=True) for code in word).decode()
    return text[-1] + text[:-1]

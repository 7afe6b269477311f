"""Where each column lies in a table's rows, and how its bytes become values."""

import re
from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array
from catweights.tables.fits.header import Header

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


def parse_columns(header: Header) -> list[Column]:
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

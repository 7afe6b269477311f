"""Planning a table with more columns: its new header, and how each row is rebuilt."""

import re
from collections.abc import Sequence

import numpy as np

from catweights.base.arrays import Array
from catweights.tables.fits.columns import Column
from catweights.tables.fits.header import Header, keyword
from catweights.tables.fits.keywords import COLUMN_KEYWORD, renumbered
from catweights.tables.fits.layout import Hdu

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

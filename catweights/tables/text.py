"""CSV and plain text tables as catalogues."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.reading import open_text
from catweights.tables.astronomy import sextractor_columns
from catweights.tables.catalog import BLOCK_ROWS, Catalog, matching
from catweights.tables.text_cells import SPREADSHEET_ERRORS, has_open_quote, is_comment, split, tidy
from catweights.tables.text_layout import detect_layout

_MISSING = frozenset({"", "--", "na", "n/a", "null", "none", "nan", *SPREADSHEET_ERRORS})
_PADDED_INTEGER = re.compile(r"0\d+")
_BLOCK_CELLS = 2**20


class TextCatalog(Catalog):
    """A delimited table, read in blocks. Empty cells are undefined."""

    def __init__(self, path: Path, start: Sequence[str], wanted: str) -> None:
        """`start` is the file's first lines, and `wanted` a column that its header has."""
        self.label = str(path)
        self._path = path
        self.layout = layout = detect_layout(start, self.label, wanted)
        self._units: dict[str, str] = {}
        has_own_header = any(not is_comment(line) for line in self._lines_naming(wanted))
        is_numbered = re.fullmatch(r"col\d+", wanted, re.IGNORECASE)
        if layout.first_line < len(start) and not is_numbered:
            numbered = sextractor_columns(path, layout.preamble, start[layout.first_line])
            if numbered and not has_own_header:
                self._units = numbered
                self.layout = replace(layout, separator=" ", names=list(numbered), has_header=True)
        self.names = self.layout.names
        self._types: dict[str, type] = {}

    @cached_property
    def rows(self) -> int:  # type: ignore[override]
        """The number of rows, counted on first use."""
        return sum(1 for _ in self._rows())

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        self._settle_types([name for name in names if name not in self._types])
        for block in self._cell_blocks(names):
            yield {name: self._convert(cells, self._types[name]) for name, cells in block.items()}

    def unit(self, name: str) -> str:
        return self._units.get(name, "")

    def find(self, name: str, key: str) -> str:
        lines = self._lines_naming(name)
        if lines and not self.layout.has_header and not self.has(name):
            raise InputError(
                f"{self.label}: {lines[-1][:60]!r} looks like the header, but the rows split into "
                f"{len(self.names)} cells, which it does not name one by one. If cells hold "
                "spaces, quote them or separate the columns with commas or tabs."
            )
        return super().find(name, key)

    def remarks(self) -> list[str]:
        return self.layout.preamble

    def _lines_naming(self, name: str) -> list[str]:
        lines = self.layout.preamble
        return [line for line in lines if matching(name, re.split(r"[\s,;|#]+", line))]

    def _settle_types(self, names: Sequence[str]) -> None:
        """Find the narrowest type that holds every cell, so that all blocks agree."""
        ladders: dict[str, list[type]] = {
            name: [bool, int, np.uint64, float, str] for name in names
        }
        if names:
            for block in self._cell_blocks(names):
                for name, cells in block.items():
                    ladders[name] = [kind for kind in ladders[name] if self._fits(cells, kind)]
        for name, ladder in ladders.items():
            # A column with no value at all fits every type.
            self._types[name] = float if {bool, int} <= set(ladder) else ladder[0]

    def _fits(self, cells: Sequence[str], kind: type) -> bool:
        if kind is str:
            return True
        try:
            self._convert(cells, kind)
        except (ValueError, OverflowError, KeyError):
            return False
        # Identifiers such as 007, or of twenty digits, would lose something as numbers.
        long_ones = kind is float and any(len(cell) > 18 and cell.isdigit() for cell in cells)
        return not long_ones and not any(map(_PADDED_INTEGER.fullmatch, cells))

    def _convert(self, cells: Sequence[str], kind: type) -> Array:
        if kind is str:
            return np.array(cells, str)
        missing = [cell.lower() in _MISSING for cell in cells]
        present = itertools.compress(cells, [not flag for flag in missing])
        parsers: dict[type, Callable[[str], object]] = {bool: _parse_flag, float: self._parse_float}
        parse = parsers.get(kind, _parse_integer)
        values: Any = np.ma.masked_array(np.zeros(len(cells), kind), missing)
        values.data[~np.array(missing, bool)] = np.fromiter(map(parse, present), kind)
        return np.ma.asarray(values)

    def _parse_float(self, cell: str) -> float:
        if "_" in cell or (self.layout.decimal_comma and "." in cell):
            raise ValueError(cell)
        text = cell.replace(",", ".") if self.layout.decimal_comma else cell
        return float(text.replace("D", "e").replace("d", "e"))

    def _cell_blocks(self, names: Sequence[str]) -> Iterator[dict[str, list[str]]]:
        rows = self._rows()
        size = min(BLOCK_ROWS, _BLOCK_CELLS // len(self.names))
        positions = {name: self.names.index(name) for name in names}
        block = list(itertools.islice(rows, size))
        while True:
            yield {name: [cells[index] for cells in block] for name, index in positions.items()}
            if not (block := list(itertools.islice(rows, size))):
                return

    def _rows(self) -> Iterator[list[str]]:
        width, separator = len(self.names), self.layout.separator
        with open_text(self._path) as stream:
            lines = itertools.islice(enumerate(map(tidy, stream), 1), self.layout.first_line, None)
            for number, line in lines:
                if "#" in line and is_comment(line):
                    continue
                # A quoted cell may run over several lines.
                while (
                    has_open_quote(line, separator)
                    and len(line) < 10_000
                    and (more := next(lines, None))
                ):
                    line += "\n" + more[1]
                cells = split(line, separator)
                if not any(cells) or cells == self.names:
                    continue
                if len(cells) < width or any(cells[width:]) or has_open_quote(line, separator):
                    raise InputError(
                        f"{self.label}, line {number}: {line[:60]!r} is not a row of {width} "
                        "cells. Mend or remove the line; the file may be truncated."
                    )
                yield cells


def _parse_flag(cell: str) -> bool:
    return {"true": True, "false": False}[cell.lower()]


def _parse_integer(cell: str) -> int:
    return int(cell.replace("_", "?"))

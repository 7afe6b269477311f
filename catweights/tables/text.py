"""CSV and plain text tables as catalogues."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.reading import open_text
from catweights.tables.catalog import BLOCK_ROWS, Catalog
from catweights.tables.text_layout import (
    SAMPLE_LINES,
    SPREADSHEET_ERRORS,
    detect_layout,
    is_comment,
    split,
    tidy,
)

_MISSING = frozenset({"", "--", "na", "n/a", "null", "none", "nan", *SPREADSHEET_ERRORS})
_PADDED_INTEGER = re.compile(r"0\d+")
_BLOCK_CELLS = 2**20


class TextCatalog(Catalog):
    """A delimited table, read in blocks. Empty cells are undefined."""

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        self._path = path
        with open_text(path) as stream:
            start = [tidy(line) for line in itertools.islice(stream, SAMPLE_LINES)]
        self.layout = detect_layout(start, self.label)
        self.names = self.layout.names
        self._types: dict[str, type] = {}

    @cached_property
    def rows(self) -> int:  # type: ignore[override]
        """The number of rows, counted on first use."""
        return sum(1 for _ in self._rows())

    def raw_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        self._settle_types([name for name in names if name not in self._types])
        for block in self._cell_blocks(names):
            yield {name: self._convert(cells, self._types[name]) for name, cells in block.items()}

    def remarks(self) -> list[str]:
        return self.layout.preamble

    def _settle_types(self, names: Sequence[str]) -> None:
        """Find the narrowest type that holds every cell, so that all blocks agree."""
        ladders: dict[str, list[type]] = {
            name: [bool, int, np.uint64, float, str] for name in names
        }
        for block in self._cell_blocks(names) if names else ():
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
        width = len(self.names)
        with open_text(self._path) as stream:
            lines = itertools.islice(enumerate(map(tidy, stream), 1), self.layout.first_line, None)
            for number, line in lines:
                if "#" in line and is_comment(line):
                    continue
                # A quoted cell may run over several lines.
                while line.count('"') % 2 and len(line) < 10_000 and (more := next(lines, None)):
                    line += "\n" + more[1]
                cells = split(line, self.layout.separator)
                if not any(cells) or cells == self.names:
                    continue
                if len(cells) < width or any(cells[width:]) or line.count('"') % 2:
                    raise InputError(
                        f"{self.label}, line {number}: {line[:60]!r} is not a row of {width} "
                        "cells. Mend or remove the line; the file may be truncated."
                    )
                yield cells


def _parse_flag(cell: str) -> bool:
    return {"true": True, "false": False}[cell.lower()]


def _parse_integer(cell: str) -> int:
    return int(cell.replace("_", "?"))

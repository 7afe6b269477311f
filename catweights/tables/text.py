"""Text tables as catalogues, and sexagesimal angles.

A file that declares its format, as those of archives and journals do, is read whole by astropy.
For any other, the first lines give a `TextLayout`, and pyarrow then parses the rows in blocks.
"""

import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from csv import Error as CsvError
from csv import reader as csv_reader
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import open_text, without_compression
from catweights.base.messages import InputError
from catweights.tables.catalog import (
    ArrayCatalog,
    Catalog,
    filled,
    library_errors,
    matching,
    spelt_out,
)
from catweights.tables.parquet import from_arrow

if TYPE_CHECKING:
    import pyarrow as pa

BLOCK_CHARACTERS = 2**20
_SAMPLE_LINES = 1000
_LONGEST_QUOTED_CELL = 10_000

_MARKS = ("\t", ";", ",", "|")
_GAP = "  "
"""As a separator: a tab or a run of two or more spaces, so that cells may hold single spaces."""
_SPREADSHEET_ERRORS = r"#n/a|#div/0!|#value!|#ref!|#num!|#name\?|#null!"
_MISSING = f"^(|--|na|n/a|null|none|nan|{_SPREADSHEET_ERRORS})$"
_HASH = f"(?!(?i:{_SPREADSHEET_ERRORS}))#"
# A spreadsheet may have put quotes around a comment.
_COMMENT = re.compile(rf'[ \t"]*{_HASH}.*')
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COLUMN_NUMBER = re.compile(r"col\d+", re.IGNORECASE)
_SEXAGESIMAL = re.compile(
    r"""[-+−]?(?P<whole>\d{1,3}) *(?P<mark>[:hdʰ° ]) *\d\d?([.,:mᵐ'′ ][\d.,sˢ"″ ]*)?"""
)
# What word processors and old editors leave in a text.
_TYPOGRAPHY = {"−": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\x1a": ""}


def open_text_table(path: Path, choice: int | str | None, wanted: str) -> Catalog:
    """Open a text table. `choice` picks one of several, and `wanted` is a column that it has."""
    start = _read_lines(path, _SAMPLE_LINES)
    declared = _declared_format(path, start)
    # Whoever names a column by its number has counted the cells of the plain text.
    is_counted = _COLUMN_NUMBER.fullmatch(wanted) and wanted not in "".join(start)
    if declared is None or (declared == "CDS" and is_counted):
        return TextCatalog(path, _find_layout(start, path, wanted))
    return _read_declared(path, declared, choice, wanted)


def parse_angles(cells: Array) -> tuple[Array, Array]:
    """Return each cell's value, and its unit: "d" for degrees, or "" if it could be hours.

    Empty cells are NaN, and plain numbers are degrees. Raises ValueError with any other cell.
    """
    from astropy.coordinates import Angle

    values, units = np.full(len(cells), np.nan), np.full(len(cells), "d")
    for row, cell in enumerate(cells.tolist()):
        text = spelt_out(cell).strip()
        try:
            if match := _SEXAGESIMAL.fullmatch(text):
                # Journals print 30.6s as 30s.6.
                text = re.sub(r'([sˢ"″])(\.\d+)', r"\2\1", text.replace(",", "."))
                values[row] = Angle(text, "deg").degree
                if match["mark"] in ": " and len(match["whole"]) < 3 and abs(values[row]) < 25:
                    units[row] = ""
            elif text:
                values[row] = float(text)
        except ValueError:
            raise ValueError(cell) from None
    return values, units


def _plain_characters(text: str) -> str:
    for typeset, plain in _TYPOGRAPHY.items():
        text = text.replace(typeset, plain)
    return text


def _read_lines(path: Path, most: int | None = None) -> list[str]:
    with open_text(path) as stream:
        return [_plain_characters(line).rstrip("\n") for line in itertools.islice(stream, most)]


# Delimited text: the rows


@dataclass(frozen=True)
class TextLayout:
    """The form of a delimited table.

    Attributes:
        first_line: the index of the first line of data.
        width: the cells in a row. Any that come after the named ones are empty.
        names: the columns' names. Without a header, they are col1, col2 and so on.
        preamble: the comments, titles and header above the data.
        units: the unit of each column, in SExtractor's output.
    """

    separator: str
    first_line: int
    width: int
    names: Sequence[str]
    has_header: bool = True
    preamble: Sequence[str] = ()
    decimal_comma: bool = False
    units: Sequence[str] = ()


class TextCatalog(Catalog):
    """A delimited table, read in blocks. Empty cells are undefined."""

    def __init__(self, path: Path, layout: TextLayout) -> None:
        self.label, self.names = str(path), list(layout.names)
        self._path, self._layout = path, layout
        self._types: dict[str, str] = {}

    @cached_property
    def rows(self) -> int:  # type: ignore[override]
        """The number of rows, counted on first use."""
        return sum(len(block[self.names[0]]) for block in self._cell_blocks(self.names[:1]))

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        if unsettled := [name for name in names if name not in self._types]:
            self._settle_types(unsettled)
        for block in self._cell_blocks(names):
            yield {name: from_arrow(self._cast(block[name], self._types[name])) for name in names}

    def unit(self, name: str) -> str:
        return self._layout.units[self.names.index(name)] if self._layout.units else ""

    def remarks(self) -> list[str]:
        return list(self._layout.preamble)

    def find(self, name: str, key: str) -> str:
        lines = _lines_naming(name, self._layout.preamble)
        if lines and not self._layout.has_header and not self.has(name):
            raise InputError(
                f"{self.label}: {lines[-1][:60]!r} looks like the header, but the rows split into "
                f"{len(self.names)} cells, which it does not name one by one. If cells hold "
                "spaces, quote them or separate the columns with commas or tabs."
            )
        return super().find(name, key)

    def _settle_types(self, names: Sequence[str]) -> None:
        """Find the narrowest type that holds every cell of a column, so that all blocks agree."""
        possible = {name: ["bool", "int64", "uint64", "float64", "string"] for name in names}
        for block in self._cell_blocks(names):
            for name, cells in block.items():
                possible[name] = [kind for kind in possible[name] if self._fits(cells, kind)]
        for name, kinds in possible.items():
            has_no_value = "bool" in kinds and "int64" in kinds
            self._types[name] = "float64" if has_no_value else kinds[0]

    def _fits(self, cells: Any, kind: str) -> bool:
        import pyarrow.compute as pc

        # pyarrow would read these, and lose something: 007, 0x1F, a flag of 1, or twenty digits.
        lossy = {"bool": r"^[+\d]", "float64": r"^(0\d+|\d{19,})$"}.get(kind, r"^0[\dxX]")
        if kind != "string" and pc.any(pc.match_substring_regex(cells, lossy)).as_py():
            return False
        with suppress(ValueError):
            self._cast(cells, kind)
            return True
        return False

    def _cast(self, cells: Any, kind: str) -> Any:
        """Convert pyarrow's strings. Raises ValueError if one is neither missing nor that kind."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if kind == "string":
            return cells
        if self._layout.decimal_comma:
            # Beside decimal commas a point would mark thousands, so it must not parse.
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
        # Most columns are plain numbers, and need none of the slower steps below.
        with suppress(ValueError):
            return cells.cast(kind)
        cells = pc.utf8_lower(cells)
        cells = pc.if_else(pc.match_substring_regex(cells, _MISSING), pa.nulls(len(cells)), cells)
        # Fortran writes +5 and 2.5D-01.
        return pc.replace_substring(pc.utf8_ltrim(cells, "+"), "d", "e").cast(kind)

    def _cell_blocks(self, names: Sequence[str]) -> Iterator[dict[str, "pa.Array"]]:
        """Yield at least one block of some columns' cells, as pyarrow's strings."""
        line_number = self._layout.first_line
        with open_text(self._path) as stream:
            for _ in range(line_number):
                stream.readline()
            text = stream.read(BLOCK_CHARACTERS)
            while True:
                # A block ends with a whole row, whose quoted cells may run over several lines.
                text = f"\n{text}{stream.readline()}"
                longest = len(text) + _LONGEST_QUOTED_CELL
                while (rows := self._only_rows(text)) is None:
                    if len(text) > longest or not (line := stream.readline()):
                        raise self._unclosed_quote(text, line_number)
                    text += line
                yield self._parse(rows, names, line_number)
                line_number += text.count("\n") - 1
                if not (text := stream.read(BLOCK_CHARACTERS)):
                    return

    def _only_rows(self, text: str) -> str | None:
        """Return some lines as strict CSV, or None if a quoted cell in them does not end.

        Comments, rows of empty cells and repeats of the header become empty lines.
        """
        separator, text = self._layout.separator, _plain_characters(text).rstrip("\n") + "\n"
        quoted = f"({_quoted_cells(separator).pattern})"
        empty = f'(?:[ \t{separator}]|"")+'
        edge = f'[ \t"{separator}]'
        header = f"{edge}*{f'{edge}+'.join(map(re.escape, self.names))}{edge}*"
        unwanted = [rf"\n(?:{_COMMENT.pattern}|{empty}|{header})(?=\n)"]
        if separator in (" ", _GAP):
            unwanted.append(rf" {_HASH}.*")
        if any(re.search(pattern, text) for pattern in unwanted):
            # Matching the quoted cells too protects what they hold.
            pattern = "|".join([quoted, *unwanted])
            text = re.sub(pattern, lambda match: match[1] or "\n" * match[0].count("\n"), text)
        pieces = re.split(quoted, text)
        # Two stray quotes would swallow all the rows between them.
        runs_on = any(len(cell) > _LONGEST_QUOTED_CELL and "\n" in cell for cell in pieces[1::2])
        if runs_on or not pieces[-1]:
            return None
        pieces[::2] = [_single_separators(unquoted, separator) for unquoted in pieces[::2]]
        return "".join(pieces)

    def _parse(self, rows: str, names: Sequence[str], line_number: int) -> dict[str, "pa.Array"]:
        import pyarrow as pa
        import pyarrow.compute as pc
        from pyarrow import csv

        layout, content = self._layout, rows.encode()
        places = [str(index) for index in range(layout.width)]
        chosen = {name: places[self.names.index(name)] for name in names}
        unnamed = places[len(self.names) :]
        bad_rows: list[str] = []

        def note(row: Any) -> str:
            bad_rows.append(row.text)
            return "skip"

        table = csv.read_csv(
            pa.py_buffer(content),
            csv.ReadOptions(use_threads=False, block_size=len(content), column_names=places),
            csv.ParseOptions(
                delimiter="\t" if layout.separator == _GAP else layout.separator,
                newlines_in_values=True,
                invalid_row_handler=note,
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(places, pa.string()),
                include_columns=[*chosen.values(), *unnamed],
            ),
        )
        for row in bad_rows:
            position = rows.find(f"\n{row}\n")
            raise self._bad_row(row, line_number + rows.count("\n", 0, position + 1))
        cells = {place: table[place].combine_chunks() for place in table.column_names}
        if " " in rows or "\t" in rows:
            cells = {place: pc.ascii_trim_whitespace(cells[place]) for place in cells}
        for place in unnamed:
            if stray := set(pc.unique(cells[place]).to_pylist()) - {""}:
                raise InputError(
                    f"{self.label}: the cell {min(stray)[:60]!r} lies beyond the "
                    f"{len(self.names)} columns that the header names. Name its column."
                )
        return {name: cells[place] for name, place in chosen.items()}

    def _unclosed_quote(self, text: str, line_number: int) -> InputError:
        cells = _quoted_cells(self._layout.separator).finditer(text)
        cell = max(cells, key=lambda match: (match.end() == len(text), len(match[0])))
        return self._bad_row(cell[0], line_number + text.count("\n", 0, cell.start()))

    def _bad_row(self, row: str, line_number: int) -> InputError:
        return InputError(
            f"{self.label}, line {line_number}: {row[:60]!r} is not a row of "
            f"{self._layout.width} cells. Mend or remove the line; the file may be truncated."
        )


def _quoted_cells(separator: str) -> re.Pattern[str]:
    """Return the pattern of a quoted cell, which runs to the text's end if it is not closed.

    A quote that does not start a cell is text, such as the mark of arcseconds.
    """
    return re.compile(rf'"(?<![^\s{separator}]")(?:[^"]++|"")*+(?:"|\Z)')


def _single_separators(text: str, separator: str) -> str:
    """Remove the spaces that only align columns, from unquoted text that a quote may follow."""
    if separator in _MARKS:
        trimmed = text.rstrip(" ")
        return trimmed if trimmed.endswith((separator, "\n")) else text
    text = re.sub(r"[ \t]{2,}", "\t", text)
    if separator == " ":
        text = text.replace("\t", " ")
    for space in "\t ":
        text = text.replace(space + "\n", "\n").replace("\n" + space, "\n")
    return text


# Delimited text: the layout


def _find_layout(lines: Sequence[str], path: Path, wanted: str) -> TextLayout:
    """Find the separator, the header, the first row and the decimal mark in a file's first lines.

    No library's sniffer copes with titles, headers in comments and decimal commas.
    """
    content = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    if not content:
        raise InputError(f"{path} holds no rows. Check the path.")
    separator = _choose_separator(lines, content, path)
    lines = _join_quoted_lines(lines, separator)
    rows = {
        index: _split(line, separator)
        for index, line in enumerate(lines)
        if line.strip() and not _COMMENT.match(line)
    }
    numeric = {index: cells for index, cells in rows.items() if _count_numbers(cells)}
    if not numeric:
        names = _split(content[0], separator)
        if len(content) > 1 or len(names) < 2:
            raise InputError(f"{path} holds no table of numbers. Check the path.")
        return TextLayout(separator, len(lines), len(names), names)
    ((width, _),) = Counter(map(len, numeric.values())).most_common(1)
    first = _first_row(rows, width)
    data = [cells for index, cells in numeric.items() if index >= first]
    names = _choose_header(lines[:first], separator, width, data, wanted, path)
    layout = TextLayout(
        separator,
        first,
        width,
        names=[name or f"col{number}" for number, name in enumerate(names, 1)],
        has_header=any(names),
        preamble=[line.strip() for line in lines[:first] if line.strip()],
        decimal_comma=_has_decimal_comma([*itertools.chain(*data)], path),
    )
    has_plain_header = not all(map(_COMMENT.match, _lines_naming(wanted, layout.preamble)))
    if has_plain_header or _COLUMN_NUMBER.fullmatch(wanted):
        return layout
    return _sextractor_layout(layout, len(lines[first].split()), path) or layout


def _split(line: str, separator: str) -> list[str]:
    """Return a line's cells, trimmed and unquoted."""
    if separator in (" ", _GAP):
        line = _single_separators(re.sub(rf" {_HASH}.*", "", line).strip(), separator)
    delimiter = "\t" if separator == _GAP else separator
    try:
        (cells,) = csv_reader([line], delimiter=delimiter, skipinitialspace=True)
    except CsvError:
        cells = [line]
    return [cell.strip() for cell in cells]


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell) or _SEXAGESIMAL.fullmatch(cell)) for cell in cells)


def _header_cells(line: str, separator: str) -> list[str]:
    """Return the names in a line that may be a comment."""
    cells = _split(re.sub(r'^\s*("?)[#\s]*#\s*', r"\1", line), separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _are_names(cells: Sequence[str]) -> bool:
    """Return whether cells are all names, or are a name followed by the numbers of bins."""
    bin_numbers = [[str(start + n) for n in range(len(cells) - 1)] for start in (0, 1)]
    return not _count_numbers(cells[:1] if len(cells) > 2 and cells[1:] in bin_numbers else cells)


def _lines_naming(name: str, lines: Sequence[str]) -> list[str]:
    return [line for line in lines if matching(name, re.split(r"[\s,;|#]+", line))]


def _choose_separator(lines: Sequence[str], content: Sequence[str], path: Path) -> str:
    """Return the separator that gives the rows as many cells as a header has names.

    Without such a header, it is the one that yields the most numbers.
    """
    # Titles and headers are in the first half.
    rows = content[len(content) // 2 :][:50]
    above = lines[: lines.index(rows[0])]
    tables = {mark: [_split(row, mark) for row in rows] for mark in (*_MARKS, _GAP, " ")}
    widths = {mark: _usual_width(table) for mark, table in tables.items()}

    def plausibility(separator: str) -> tuple[int, float, int]:
        cells = [*itertools.chain(*tables[separator])]
        numbers = _count_numbers(cells)
        return numbers, numbers / max(sum(map(bool, cells)), 1), len(cells)

    for separator in sorted([*_MARKS, _GAP], key=plausibility, reverse=True):
        names = _names_above(above, separator, widths[separator])
        if names and not _only_aligns(names, tables[separator], separator):
            return separator
    # Single spaces come last, since cells may hold them. A header may have them above tabs.
    if widths["\t"] != widths[" "] and _names_above(above, " ", widths["\t"]):
        return "\t"
    if _names_above(above, " ", widths[" "]):
        return " "
    best = max([*_MARKS, " "], key=plausibility)
    spaced = [cell for cells in tables["\t"] for cell in cells if _is_name_with_spaces(cell)]
    if best == " " and (tabbed := widths["\t"]) and spaced:
        raise InputError(
            f"{path}: its rows have {tabbed} cells if split at tabs, and more if split at "
            f"spaces too, as in {spaced[0]!r}. Add a header with tabs between the names."
        )
    return best


def _usual_width(table: Sequence[list[str]]) -> int:
    """Return the cells in nearly every row of numbers, or 0 if that varies or is one."""
    widths = Counter(len(cells) for cells in table if _count_numbers(cells))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return width if width > 1 and count >= 0.75 * widths.total() else 0


def _names_above(lines: Sequence[str], separator: str, width: int) -> list[str]:
    """Return the names in the first line that could head rows of this width, if any does."""
    for line in lines if width else ():
        names = _header_cells(line, separator)
        is_padded = len(_split(line, separator)) == width and not _COMMENT.match(line)
        if (len(names) == width or (is_padded and len(names) > 1)) and _are_names(names):
            return names
    return []


def _is_name_with_spaces(cell: str) -> bool:
    """Return whether a cell is like NGC 1: words and whole numbers, but not numbers alone."""
    words = cell.split()
    numbers = [word for word in words if _count_numbers([word])]
    is_whole = all(number.lstrip("+-").isdigit() for number in numbers)
    return len(words) > max(len(numbers), 1) and is_whole


def _only_aligns(names: Sequence[str], table: Sequence[list[str]], separator: str) -> bool:
    """Return whether tabs or gaps merely line up columns that single spaces separate too."""
    words = [len(name.split()) for name in names]
    lined_up = [cells for cells in table if [len(cell.split()) for cell in cells] == words]
    if separator not in ("\t", _GAP) or 2 * len(lined_up) <= len(table):
        return False
    spaced = [cell for cells in lined_up for cell in cells if " " in cell]
    if not spaced:
        return separator == _GAP
    return not all(
        _is_name_with_spaces(cell) or (len(cell.split()) == 3 and _SEXAGESIMAL.fullmatch(cell))
        for cell in spaced
    )


def _join_quoted_lines(lines: Sequence[str], separator: str) -> list[str]:
    """Join each row whose quoted cell runs over several lines, and leave its later lines empty."""
    rows, quoted = list(lines), _quoted_cells(separator)
    for first, line in enumerate(rows):
        for stop in range(first + 1, len(rows) + 1) if not _COMMENT.match(line) else ():
            row = "\n".join(rows[first:stop])
            # A cell that is still open takes in the line's end.
            if quoted.split(row + "\n")[-1]:
                rows[first:stop] = [row] + [""] * (stop - first - 1)
                break
    return rows


def _first_row(rows: dict[int, list[str]], width: int) -> int:
    """Return the line on which the data start. A damaged first row counts, so it is not lost."""
    counts = {index: _count_numbers(cells) for index, cells in rows.items()}
    ((usual, _),) = Counter(filter(None, counts.values())).most_common(1)
    sound = next(index for index, count in counts.items() if count >= usual)
    headers = [i for i in rows if i < sound and len(rows[i]) == width and _are_names(rows[i])]
    if headers:
        return next(index for index in rows if index > headers[-1] and counts[index])
    # A title may hold a number too, but it seldom has a row's width or only numbers.
    return next(
        index
        for index, cells in rows.items()
        if counts[index] and (index == sound or len(cells) in (width, counts[index]))
    )


_UNITS = re.compile(r"[-=\s]*|[\[(].*|deg\w*|rad\w*|[hd]+:?m+:?s+")


def _choose_header(
    above: Sequence[str],
    separator: str,
    width: int,
    data: Sequence[list[str]],
    wanted: str,
    path: Path,
) -> list[str]:
    """Return the names in the nearest line that could name every column, or else empty ones.

    A remark can have as many words as a header. So a line with the wanted column comes first, and
    then one that is no comment.
    """
    used = max(index + 1 for cells in data for index, cell in enumerate(cells) if cell)
    headers: dict[str, list[str]] = {}
    nearest_first = above[::-1]
    for line in sorted(nearest_first, key=lambda line: bool(_COMMENT.match(line))):
        for candidate in (separator, ",", " "):
            names = _header_cells(line, candidate)
            is_units = all(map(_UNITS.fullmatch, names))
            if used <= len(names) <= width and names.count("") <= 1 and not is_units:
                headers.setdefault(line, names)
    suitable = [(line, names) for line, names in headers.items() if matching(wanted, names)]
    if not suitable:
        return next(iter(headers.values()), [""] * width)
    line, names = suitable[0]
    place = names.index(matching(wanted, names)[0])
    for rival, rival_names in suitable if _COMMENT.match(line) else ():
        if not matching(wanted, rival_names[place : place + 1]):
            raise InputError(
                f"{path}: both {line.strip()[:60]!r} and {rival.strip()[:60]!r} could be the "
                f"header, and they put {wanted} in different columns. "
                "Remove the # from the right one."
            )
    return names


def _has_decimal_comma(cells: Sequence[str], path: Path) -> bool:
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    with_comma = [cell for cell in numbers if "," in cell]
    if not with_comma or any("." in cell for cell in numbers):
        return False
    if all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma):
        raise InputError(
            f"{path}: the comma in {with_comma[0]!r} could mark decimals or thousands. "
            "Save the file with decimal points and no thousands separator."
        )
    return True


def _sextractor_layout(layout: TextLayout, width: int, path: Path) -> TextLayout | None:
    """Return the layout of a file whose comments number its columns, one to a line."""
    numbered = [line for line in layout.preamble if re.match(r"#\s*\d+\s+[A-Za-z_]", line)]
    numbers = [int(line[1:].split()[0]) for line in numbered]
    is_rising = numbers[:1] == [1] and numbers == sorted(set(numbers))
    if len(numbers) < 2 or not is_rising or numbers[-1] > width:
        return None
    with _astropy_ascii(path, "SExtractor output") as ascii:
        table = ascii.read([*numbered, "0 " * width], format="sextractor", guess=False)
    units = [str(column.unit or "") for column in table.itercols()]
    return replace(
        layout, separator=" ", width=width, names=table.colnames, has_header=True, units=units
    )


# Formats that a file declares

_BYTE_BY_BYTE = "byte-by-byte description"
_VIZIER_RULE = re.compile(r"-+([\t;|,]-+)+")
_OVERFLOW = re.compile(r"QUERY_STATUS[^<>]{,80}OVERFLOW|OVERFLOW[^<>]{,80}QUERY_STATUS")
_CDS_POSITIONS = {"RA": ("RAh", "RAm", "RAs"), "DEC": ("DEd", "DEm", "DEs")}


def _declared_format(path: Path, lines: Sequence[str]) -> str | None:
    """Return the name of the format that a file's first lines declare, if any."""
    content = [line.strip() for line in lines if line.strip()]
    start = "\n".join(content)
    if "%ECSV" in start[:200] or re.search(r"(?m)^# %ECSV", start):
        return "ECSV"
    if re.search(r"(?m)(^|\?>|-->)\s*<(\w+:)?VOTABLE", start):
        return "VOTable"
    if _BYTE_BY_BYTE in start.lower() or _cds_readme(path):
        return "CDS"
    has_rule = any(map(_VIZIER_RULE.fullmatch, content))
    if has_rule and re.search(r"(?m)^#(RESOURCE=|Column\s)", start):
        return "VizieR"
    # IPAC has up to four header lines between bars, and rows without any.
    barred = [index for index, line in enumerate(content) if re.fullmatch(r"\|.*\|", line)]
    rows = content[barred[-1] + 1 :] if 0 < len(barred) <= 4 else []
    return "IPAC" if rows and not any("|" in row for row in rows[:20]) else None


def _read_declared(path: Path, kind: str, choice: int | str | None, wanted: str) -> Catalog:
    lines = _read_lines(path)
    text = "\n".join(lines)
    if _OVERFLOW.search(text):
        raise InputError(
            f"{path} is incomplete: its QUERY_STATUS is OVERFLOW, so the archive cut it short. "
            "Repeat the query with a higher limit on the rows."
        )
    with _astropy_ascii(path, kind) as ascii:
        if kind == "VOTable":
            table = _choose_table(_votables(text), path, choice, wanted)
        elif kind == "VizieR":
            table = _choose_table([*_vizier_tables(lines, ascii)], path, choice, wanted)
        else:
            if kind != "CDS":
                # Any title goes.
                marks = ("# %ECSV",) if kind == "ECSV" else ("\\", "|")
                starts = (n for n, line in enumerate(lines) if line.lstrip().startswith(marks))
                lines = lines[next(starts, 0) :]
            elif _BYTE_BY_BYTE not in text.lower():
                lines = _cds_readme(path) + lines
            table = ascii.read([*filter(str.strip, lines)], format=kind.lower(), guess=False)
        _join_cds_positions(table)
        return ArrayCatalog(table, str(path))


@contextmanager
def _astropy_ascii(path: Path, kind: str) -> Iterator[Any]:
    from astropy.io import ascii

    # Its warnings are about units and metadata that do not follow a standard to the letter.
    with library_errors(path, kind), warnings.catch_warnings(action="ignore"):
        yield ascii


def _cds_readme(path: Path) -> list[str]:
    """Return the lines of a ReadMe beside the file that describe its bytes, if there are any."""
    readme, name = path.with_name("ReadMe"), without_compression(path.name)
    lines = _read_lines(readme) if readme.is_file() else []
    rules = [index for index, line in enumerate(lines) if line.startswith(("------", "======"))]
    for start, line in enumerate(lines):
        globs = line.partition(":")[2].replace(",", " ").split()
        if line.lower().startswith(_BYTE_BY_BYTE) and any(fnmatch(name, glob) for glob in globs):
            # Two rules enclose the description's heading, and a third ends it.
            later = [index for index in rules if index > start]
            return lines[start : later[2] + 1] if len(later) > 2 else []
    return []


def _votables(text: str) -> list[Any]:
    from astropy.io import votable

    # The text is already decoded, whatever its declaration says.
    content = re.sub(r"(?s)^.*?(?=<(\w+:)?VOTABLE)", "", text, count=1)
    if re.search(r"<(\w+:)?STREAM[^>]*\shref\s*=", content):
        raise ValueError("it links to its data instead of holding them")
    file = votable.parse(io.BytesIO(b'<?xml version="1.0"?>' + content.encode()), verify="ignore")
    return [table.to_table(use_names_over_ids=True) for table in file.iter_tables()]


def _vizier_tables(lines: Sequence[str], ascii: Any) -> Iterator[Any]:
    """Yield the tables. Each is a line of names, one of units, a rule, and rows up to a comment."""
    # The units may all be blank, so only lines without a separator count as empty.
    lines = [line for line in lines if line.strip(" ")]
    for index in range(2, len(lines)):
        names, units, rule = lines[index - 2 : index + 1]
        if (match := _VIZIER_RULE.fullmatch(rule.strip())) and not _COMMENT.match(names):
            separator = match[1][0]
            rows = itertools.takewhile(lambda line: not _COMMENT.match(line), lines[index + 1 :])
            trimmed = ["\t".join(map(str.strip, row.split(separator))) for row in (names, *rows)]
            table = ascii.read(trimmed, format="tab", guess=False, comment=None, fast_reader=False)
            for column, unit in zip(table.itercols(), units.split(separator), strict=False):
                column.unit = unit.strip(' "') or None
            yield table


def _choose_table(tables: Sequence[Any], path: Path, choice: int | str | None, wanted: str) -> Any:
    """Return the table with this number or name, or else the one with the wanted column."""
    labels = [(str(number), table.meta.get("name", "")) for number, table in enumerate(tables, 1)]
    suitable = [
        table
        for table, label in zip(tables, labels, strict=True)
        if (matching(wanted, table.colnames) if choice is None else str(choice) in label)
    ]
    if len(suitable or tables) != 1:
        raise InputError(
            f"{path}: choose the table with --hdu, or the config key hdu, from: "
            f"{', '.join(' '.join(label).strip() for label in labels) or 'none'}."
        )
    return (suitable or tables)[0]


def _join_cds_positions(table: Any) -> None:
    """Add RA and DEC in degrees to a table that has their parts as columns, as RAh, RAm and RAs."""
    for name, parts in _CDS_POSITIONS.items():
        if set(parts) <= set(table.colnames) and not matching(name, table.colnames):
            whole, minutes, seconds = (filled(table[part]) for part in parts)
            is_south = np.signbit(whole)
            if "DE-" in table.colnames:
                is_south |= filled(table["DE-"]) == "-"
            factor = 15 if name == "RA" else np.where(is_south, -1, 1)
            table[name] = factor * (abs(whole) + minutes / 60 + seconds / 3600)
            table[name].unit = "deg"

"""CSV, plain text and the formats of archives and journals, as catalogues."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import open_text, without_compression
from catweights.base.messages import InputError
from catweights.tables.catalog import (
    BLOCK_ROWS,
    ArrayCatalog,
    Catalog,
    filled,
    library_errors,
    matching,
)

# Converting text to FITS writes marks such as ° as escapes, so those are read too.
_ESCAPE = re.compile(r"\\x[0-9a-f]{2}|\\u[0-9a-f]{4}")
_FRACTION = r"(?:[.,]\d*)?"
SEXAGESIMAL = re.compile(
    r"(?P<sign>[-+−–]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hdʰ°º ])\s*"
    rf"(?P<minutes>[0-5]?\d{_FRACTION})\s*"
    rf"(?:[:mᵐ'′’ ]\s*(?:(?P<seconds>(?:[0-5]?\d|60){_FRACTION})"
    r"""\s*(?:[sˢ"″”]|''|′′)?(?P<rest>\.\d+)?)?)?""",
    re.IGNORECASE,
)


def parse_angles(cells: Array) -> tuple[Array, Array]:
    """Return each cell's value, and its unit: "h", "d", or "" where it does not show.

    Empty cells are NaN, and plain numbers are degrees. Raises ValueError with any other cell.
    """
    values, units = np.full(len(cells), np.nan), np.full(len(cells), "d")
    for index, cell in enumerate(cells.tolist()):
        text = _ESCAPE.sub(lambda escape: chr(int(escape[0][2:], 16)), cell).strip()
        if match := SEXAGESIMAL.fullmatch(text):
            minutes, seconds, rest = (
                float((match[part] or "0").replace(",", "."))
                for part in ("minutes", "seconds", "rest")
            )
            size = int(match["whole"]) + minutes / 60 + (seconds + rest) / 3600
            values[index] = size if match["sign"] in "+" else -size
            if match["mark"] in "hHʰ":
                units[index] = "h"
            elif match["mark"] in ": " and len(match["whole"]) < 3 and int(size) <= 24:
                units[index] = ""
        elif text:
            try:
                values[index] = float(text)
            except ValueError:
                raise ValueError(cell) from None
    return values, units


SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
GAP = "  "
"""As a separator: any run of two or more spaces, so that cells may hold single ones."""
NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "\x1a": None}
)


def tidy(line: str) -> str:
    """Undo what word processors and old editors leave in a line."""
    if not line.isascii() or "\x1a" in line:
        line = line.translate(_TYPOGRAPHY)
    return line.rstrip("\n")


def is_comment(line: str) -> bool:
    """Return whether a line is a comment, also one that a spreadsheet has quoted."""
    text = line.lstrip(' \t"')
    return text.startswith("#") and not text.lower().startswith(SPREADSHEET_ERRORS)


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, trimmed and unquoted."""
    if separator == GAP:
        cells = re.split(r"\s{2,}|\t", line.partition(" #")[0].strip())
    elif '"' in line:
        text = line.strip().replace("\t", " ") if separator == " " else line
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    elif separator == " ":
        return line.partition(" #")[0].split()
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def has_open_quote(line: str, separator: str) -> bool:
    """Return whether a quoted cell runs on. A quote inside a cell is text, such as arcseconds."""
    if '"' not in line:
        return False
    edge = r"\s" if separator.isspace() else re.escape(separator)
    closed = re.sub(rf'(^|{edge}) *"(?:[^"]|"")*+"', r"\1x", line)
    return bool(re.search(rf'(^|{edge}) *"', closed))


def count_numbers(cells: Sequence[str]) -> int:
    """Return how many cells are numbers or sexagesimal angles."""
    return sum(bool(NUMBER.fullmatch(cell) or SEXAGESIMAL.fullmatch(cell)) for cell in cells)


def header_cells(line: str, separator: str) -> list[str]:
    """Return the names in a line that may be a comment."""
    cells = split(re.sub(r'^\s*("?)[#\s]*#\s*', r"\1", line), separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def are_names(cells: Sequence[str]) -> bool:
    """Return whether cells are all names, or a name followed by bin numbers."""
    numbered = [[str(start + n) for n in range(len(cells) - 1)] for start in (0, 1)]
    return not count_numbers(cells[:1] if len(cells) > 2 and cells[1:] in numbered else cells)


_BYTE_BY_BYTE = "byte-by-byte description"
_RULE = re.compile(r"-+([\t;|,]-+)+")
_CUT_SHORT = re.compile(r"QUERY_STATUS[^<>]{,80}OVERFLOW|OVERFLOW[^<>]{,80}QUERY_STATUS")
_SEXAGESIMAL_PARTS = {"RA": ("RAh", "RAm", "RAs"), "DEC": ("DEd", "DEm", "DEs")}


def recognise(path: Path, lines: Sequence[str]) -> str | None:
    """Return the name of the format that a file's first lines declare, if any."""
    content = [line.strip() for line in lines if line.strip()]
    start = "\n".join(content)
    if "%ECSV" in start[:200] or re.search(r"(?m)^# %ECSV", start):
        return "ECSV"
    if re.search(r"(?m)(^|\?>|-->)\s*<(\w+:)?VOTABLE", start):
        return "VOTable"
    if _BYTE_BY_BYTE in start.lower() or _readme_of(path):
        return "CDS"
    if re.search(r"(?m)^#(RESOURCE=|Column\s)", start) and any(map(_RULE.fullmatch, content)):
        return "VizieR"
    barred = [index for index, line in enumerate(content) if re.fullmatch(r"\|.*\|", line)]
    rows = content[barred[-1] + 1 :] if 0 < len(barred) <= 4 else []
    return "IPAC" if rows and not any("|" in row for row in rows[:20]) else None


def read_table(path: Path, kind: str, choice: int | str | None, wanted: str) -> Catalog:
    """Read a file that `recognise` has named. `choice` picks one of several tables."""
    with open_text(path) as stream:
        lines = [tidy(line) for line in stream]
    if _CUT_SHORT.search("\n".join(lines)):
        raise InputError(
            f"{path} is incomplete: its QUERY_STATUS is OVERFLOW, so the archive cut it short. "
            "Repeat the query with a higher limit on the rows."
        )
    with _astropy(path, kind) as text:
        if kind == "VOTable":
            table = _choose(_votables(lines), path, choice, wanted)
        elif kind == "VizieR":
            table = _choose(_vizier_tables(lines, text), path, choice, wanted)
        elif kind == "CDS":
            readme = None if _BYTE_BY_BYTE in "".join(lines).lower() else _readme_of(path)
            kept = [line for line in (*(readme or []), *lines) if line.strip()]
            table = text.read(kept, format="cds", guess=False)
        else:
            marks = ("# %ECSV",) if kind == "ECSV" else ("\\", "|")
            first = next((n for n, line in enumerate(lines) if line.lstrip().startswith(marks)), 0)
            kept = [line for line in lines[first:] if line.strip()]
            table = text.read(kept, format=kind.lower(), guess=False)
        return ArrayCatalog(_plain(table), str(path))


def sextractor_columns(path: Path, preamble: Sequence[str], row: str) -> dict[str, str] | None:
    """Return each column's name and unit, if the comments number the columns one to a line."""
    numbered = [line for line in preamble if re.match(r"#\s*\d+\s+[A-Za-z_]\S*", line)]
    numbers = [int(line[1:].split()[0]) for line in numbered]
    is_rising = numbers[:1] == [1] and numbers == sorted(set(numbers))
    if len(numbers) < 2 or not is_rising or numbers[-1] > len(row.split()):
        return None
    with _astropy(path, "SExtractor output") as text:
        cells = " ".join("0" for _ in row.split())
        table = text.read([*numbered, cells], format="sextractor", guess=False)
    return {name: str(table[name].unit or "") for name in table.colnames}


@contextmanager
def _astropy(path: Path, kind: str) -> Iterator[Any]:
    from astropy.io import ascii

    # Its warnings are about units and metadata that do not follow a standard to the letter.
    with library_errors(path, kind), warnings.catch_warnings(action="ignore"):
        yield ascii


def _readme_of(path: Path) -> list[str] | None:
    """Return the part of a ReadMe beside the file that describes its bytes."""
    readme, name = path.with_name("ReadMe"), without_compression(path.name)
    if not readme.is_file():
        return None
    with open_text(readme) as stream:
        lines = [tidy(line) for line in stream]
    for start, line in enumerate(lines):
        patterns = line.partition(":")[2].replace(",", " ").split()
        if line.lower().startswith(_BYTE_BY_BYTE) and any(fnmatch(name, each) for each in patterns):
            rules = [
                n for n in range(start, len(lines)) if lines[n].startswith(("------", "======"))
            ]
            return lines[start : rules[2] + 1] if len(rules) > 2 else None
    return None


def _votables(lines: Sequence[str]) -> list[Any]:
    from astropy.io import votable

    # The text is already decoded, whatever its declaration says.
    content = re.sub(r"(?s)^.*?(?=<(\w+:)?VOTABLE)", "", "\n".join(lines), count=1)
    if re.search(r"<(\w+:)?STREAM[^>]*\shref\s*=", content):
        raise ValueError("it links to its data instead of holding them")
    file = votable.parse(io.BytesIO(b'<?xml version="1.0"?>' + content.encode()), verify="ignore")
    return [each.to_table(use_names_over_ids=True) for each in file.iter_tables()]


def _vizier_tables(lines: Sequence[str], text: Any) -> list[Any]:
    """Each table is a line of names, one of units, a rule, and rows up to the next comment."""
    # The units may all be blank, so only lines without a separator count as empty.
    kept = [line for line in lines if line.strip(" ")]
    tables = []
    for rule, match in enumerate(_RULE.fullmatch(line.strip()) for line in kept):
        if match and rule >= 2 and not is_comment(kept[rule - 2]):
            separator = match[1][0]
            rows = itertools.takewhile(lambda line: not is_comment(line), kept[rule + 1 :])
            cells = [line.split(separator) for line in (kept[rule - 2], *rows)]
            trimmed = ["\t".join(cell.strip() for cell in row) for row in cells]
            table = text.read(trimmed, format="tab", guess=False, comment=None, fast_reader=False)
            for name, unit in zip(table.colnames, kept[rule - 1].split(separator), strict=False):
                table[name].unit = unit.strip(' "') or None
            tables.append(table)
    return tables


def _choose(tables: Sequence[Any], path: Path, choice: int | str | None, wanted: str) -> Any:
    labels = [(str(number), each.meta.get("name", "")) for number, each in enumerate(tables, 1)]
    suitable = [each for each in tables if matching(wanted, each.colnames)]
    if choice is not None:
        suitable = [
            each for each, label in zip(tables, labels, strict=True) if str(choice) in label
        ]
    if len(suitable or tables) != 1:
        raise InputError(
            f"{path}: choose the table with --hdu, or the config key hdu, from: "
            f"{', '.join(' '.join(label).strip() for label in labels) or 'none'}."
        )
    return (suitable or tables)[0]


def _plain(table: Any) -> Any:
    """Give text of any length a fixed width, and join positions that come in several columns."""
    for name in table.colnames:
        column = table[name]
        if getattr(column, "dtype", None) == np.dtype(object) and all(
            isinstance(cell, str) for cell in np.asarray(column)
        ):
            table[name] = column.astype(str)
    for name, parts in _SEXAGESIMAL_PARTS.items():
        if set(parts) <= set(table.colnames) and not matching(name, table.colnames):
            whole, minutes, seconds = (filled(table[part]) for part in parts)
            is_south = np.signbit(whole) | (
                filled(table["DE-"]) == "-" if "DE-" in table.colnames else False
            )
            factor = 15 if name == "RA" else np.where(is_south, -1, 1)
            table[name] = factor * (abs(whole) + minutes / 60 + seconds / 3600)
            table[name].unit = "deg"
    return table


SAMPLE_LINES = 1000
_MARKS = ("\t", ";", ",", "|")
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNITS = re.compile(r"[-=\s]*|[\[(].*|deg\w*|rad\w*|[hd]+:?m+:?s+")


@dataclass(frozen=True)
class TextLayout:
    """A text table's form.

    Attributes:
        first_line: the index of the first line of data.
        names: the columns' names; without a header, col1, col2 and so on.
        preamble: the comments and titles above the data.
    """

    separator: str
    decimal_comma: bool
    first_line: int
    names: list[str]
    has_header: bool
    preamble: list[str]


def detect_layout(lines: Sequence[str], label: str, wanted: str) -> TextLayout:
    """Find the separator, the decimal mark, the header and the first row."""
    content = [index for index, line in enumerate(lines) if line.strip() and not is_comment(line)]
    if not content:
        raise InputError(f"{label} holds no rows. Check the path.")
    separator = _choose_separator(lines, label)
    lines = _whole_rows(lines, separator)
    content = [index for index in content if lines[index]]
    rows = {index: split(lines[index], separator) for index in content}
    numeric = {index: cells for index, cells in rows.items() if count_numbers(cells)}
    if not numeric:
        if len(content) == 1 and len(rows[content[0]]) > 1:
            return TextLayout(separator, False, len(lines), rows[content[0]], True, [])
        raise InputError(f"{label} holds no table of numbers. Check the path.")
    width = Counter(map(len, numeric.values())).most_common(1)[0][0]
    usual = Counter(map(count_numbers, numeric.values())).most_common(1)[0][0]
    first = _first_row(rows, width, usual)
    data = [cells for index, cells in numeric.items() if index >= first]
    names = _choose_names(list(_headers(lines[:first], separator, width, data)), wanted, label)
    return TextLayout(
        separator,
        _has_decimal_comma([cell for cells in data for cell in cells], label),
        first,
        [name or f"col{index + 1}" for index, name in enumerate(names or [""] * width)],
        names is not None,
        [line.strip() for line in lines[:first] if line.strip()],
    )


def _whole_rows(lines: Sequence[str], separator: str) -> list[str]:
    """Join each row whose quoted cell runs over several lines, and leave its later lines empty."""
    rows = list(lines)
    for first, line in enumerate(rows):
        if has_open_quote(line, separator) and not is_comment(line):
            for stop in range(first + 2, len(rows) + 1):
                if not has_open_quote(row := "\n".join(rows[first:stop]), separator):
                    rows[first:stop] = [row] + [""] * (stop - first - 1)
                    break
    return rows


def _first_row(rows: dict[int, list[str]], width: int, usual: int) -> int:
    """Return where the data start. A damaged first row must count, so that it is not lost."""
    counts = {index: count_numbers(cells) for index, cells in rows.items()}
    sound = next(index for index, count in counts.items() if count >= usual)
    headers = [i for i in rows if i < sound and len(rows[i]) == width and are_names(rows[i])]
    return next(
        index
        for index, cells in rows.items()
        if index > max(headers, default=-1)
        and counts[index]
        and (headers or index == sound or len(cells) == width or counts[index] == len(cells))
    )


def _headers(
    above: Sequence[str], separator: str, width: int, data: Sequence[list[str]]
) -> Iterator[tuple[str, list[str]]]:
    """Yield the lines that could name every column, with their names: comments last."""
    used = max(index + 1 for cells in data for index, cell in enumerate(cells) if cell)
    nearest_first = above[::-1]
    for line in sorted(nearest_first, key=is_comment):
        for candidate in (separator, ",", " "):
            cells = header_cells(line, candidate)
            named = [cell for cell in cells if cell]
            is_units = all(map(_UNITS.fullmatch, named))
            if used <= len(cells) <= width and len(named) >= len(cells) - 1 and not is_units:
                yield line, cells
                break


def _choose_names(
    headers: Sequence[tuple[str, list[str]]], wanted: str, label: str
) -> list[str] | None:
    """Return the nearest header with the wanted column. A remark can have as many words."""
    suitable = [(line, cells) for line, cells in headers if matching(wanted, cells)]
    if not suitable:
        return headers[0][1] if headers else None
    line, names = suitable[0]
    place = names.index(matching(wanted, names)[0])
    if is_comment(line):
        for other, cells in suitable:
            if not matching(wanted, cells[place : place + 1]):
                raise InputError(
                    f"{label}: both {line.strip()[:60]!r} and {other.strip()[:60]!r} could be the "
                    f"header, and they put {wanted} in different columns. "
                    "Remove the # from the right one."
                )
    return names


def _has_decimal_comma(cells: Sequence[str], label: str) -> bool:
    with_comma = [cell for cell in cells if _COMMA_NUMBER.fullmatch(cell)]
    if not with_comma or any("." in cell and NUMBER.fullmatch(cell) for cell in cells):
        return False
    if all(_THOUSANDS.fullmatch(cell) for cell in with_comma):
        raise InputError(
            f"{label}: the comma in {with_comma[0]!r} could mark decimals or thousands. "
            "Save the file with decimal points and no thousands separator."
        )
    return True


def _choose_separator(lines: Sequence[str], label: str) -> str:
    """Return the separator of a file's first lines, or refuse a split that is in doubt.

    A separator that gives every row as many cells as a header has names is trusted over one that
    only yields more numbers, since cells may hold spaces.
    """
    content = [line for line in lines if line.strip() and not is_comment(line)]
    rows = content[len(content) // 2 :][:50]
    above = [line for line in lines[: lines.index(rows[0])] if line.strip()]

    def plausibility(separator: str) -> tuple[int, float, int]:
        cells = [cell for line in rows for cell in split(line, separator)]
        numbers = count_numbers(cells)
        return numbers, numbers / max(sum(map(bool, cells)), 1), len(cells)

    widths = {each: _usual_width(rows, each) for each in (*_MARKS, GAP, " ")}
    headers = {each: _header(above, each, width) for each, width in widths.items()}
    for separator in sorted([*_MARKS, GAP], key=plausibility, reverse=True):
        if header := headers[separator]:
            is_space = _only_aligns(header, rows, separator) or _marks_decimals(rows, separator)
            if not (is_space and (headers[" "] or separator == GAP)):
                return separator
    best = max([*_MARKS, " "], key=plausibility)
    if widths["\t"] not in (0, widths[" "]) and _header(above, " ", widths["\t"]):
        return "\t"
    names = [cell for row in rows for cell in split(row, "\t") if _is_name_with_spaces(cell)]
    if best == " " and (tabbed := widths["\t"]) and names:
        raise InputError(
            f"{label}: its rows have {tabbed} cells if split at tabs, and more if split at "
            f"spaces too, as in {names[0]!r}. Add a header with tabs between the names."
        )
    has_doubled_tabs = best == "\t" and not _header(
        above, "\t", _usual_width([row.rstrip() for row in rows], "\t")
    )
    return " " if headers[" "] and (has_doubled_tabs or _marks_decimals(rows, best)) else best


def _usual_width(rows: Sequence[str], separator: str) -> int:
    """Return the cells in nearly every row of numbers, or 0 if that varies or is one."""
    split_rows = [split(row, separator) for row in rows]
    widths = Counter(len(cells) for cells in split_rows if count_numbers(cells))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return width if width > 1 and count >= 0.75 * widths.total() else 0


def _header(above: Sequence[str], separator: str, width: int) -> list[str]:
    if width:
        for line in above:
            cells = header_cells(line, separator)
            is_padded = len(split(line, separator)) == width and len(cells) > 1
            if (len(cells) == width or (is_padded and not is_comment(line))) and are_names(cells):
                return cells
    return []


def _is_name_with_spaces(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and count_numbers(words) < len(words) and not any(map(_is_real, words))


def _is_real(word: str) -> bool:
    return bool(NUMBER.fullmatch(word)) and not word.lstrip("+-").isdigit()


def _only_aligns(header: Sequence[str], rows: Sequence[str], separator: str) -> bool:
    """Return whether tabs or gaps merely line up columns that single spaces separate too."""
    if not separator.isspace():
        return False
    words = [len(name.split()) for name in header]
    table = [split(row, separator) for row in rows]
    lined_up = [cells for cells in table if [len(cell.split()) for cell in cells] == words]
    joined = [cell for cells in lined_up for cell in cells if " " in cell]
    if not joined:
        return separator == GAP and 2 * len(lined_up) > len(table)
    return 2 * len(lined_up) > len(table) and not all(
        _is_name_with_spaces(cell) or (len(cell.split()) == 3 and SEXAGESIMAL.fullmatch(cell))
        for cell in joined
    )


def _marks_decimals(rows: Sequence[str], separator: str) -> bool:
    words = [word for row in rows for word in row.split()]
    is_number = (NUMBER.fullmatch(word) and not word.endswith(",") for word in words)
    return separator == "," and len(words) > len(rows) and all(is_number)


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

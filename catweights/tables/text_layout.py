"""Working out how a text table is laid out, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from catweights.base.errors import InputError

SAMPLE_LINES = 1000
SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "\x1a": None}
)


def tidy(line: str) -> str:
    """Undo what word processors and old editors leave in a line."""
    return (line if line.isascii() and "\x1a" not in line else line.translate(_TYPOGRAPHY)).rstrip(
        "\n"
    )


def is_comment(line: str) -> bool:
    """Return whether a line is a comment, also one that a spreadsheet has quoted."""
    return line.lstrip(' \t"').startswith("#") and not line.lstrip(' \t"').lower().startswith(
        SPREADSHEET_ERRORS
    )


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, trimmed and unquoted."""
    if '"' in line:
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


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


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


def detect_layout(lines: Sequence[str], label: str) -> TextLayout:
    """Find the separator, the decimal mark, the header and the first row."""
    content = [index for index, line in enumerate(lines) if line.strip() and not is_comment(line)]
    if not content:
        raise InputError(f"{label} holds no rows. Check the path.")
    sample = [lines[index] for index in content[len(content) // 2 :][:50]]
    separator = max(_SEPARATORS, key=lambda each: _plausibility(sample, each))
    rows = {index: split(lines[index], separator) for index in content}
    numeric = {index: cells for index, cells in rows.items() if _count_numbers(cells)}
    if not numeric:
        if len(content) == 1 and len(rows[content[0]]) > 1:
            return TextLayout(separator, False, len(lines), rows[content[0]], True, [])
        raise InputError(f"{label} holds no table of numbers. Check the path.")
    width = Counter(map(len, numeric.values())).most_common(1)[0][0]
    usual = Counter(map(_count_numbers, numeric.values())).most_common(1)[0][0]
    first = _first_row(rows, width, usual)
    data = [cells for index, cells in numeric.items() if index >= first]
    names = _find_names(lines[:first], separator, width, data)
    return TextLayout(
        separator,
        _has_decimal_comma([cell for cells in data for cell in cells], label),
        first,
        [name or f"col{index + 1}" for index, name in enumerate(names or [""] * width)],
        names is not None,
        [line.strip() for line in lines[:first] if line.strip()],
    )


def _plausibility(lines: Sequence[str], separator: str) -> tuple[int, float, int]:
    cells = [cell for line in lines for cell in split(line, separator)]
    numbers = _count_numbers(cells)
    return numbers, numbers / max(sum(map(bool, cells)), 1), len(cells)


def _first_row(rows: dict[int, list[str]], width: int, usual: int) -> int:
    """Return where the data start. A damaged first row must count, so that it is not lost."""
    counts = {index: _count_numbers(cells) for index, cells in rows.items()}
    sound = next(index for index, count in counts.items() if count >= usual)
    headers = [i for i in rows if i < sound and len(rows[i]) == width and _is_header(rows[i])]
    return next(
        index
        for index, cells in rows.items()
        if index > max(headers, default=-1)
        and counts[index]
        and (headers or index == sound or len(cells) == width or counts[index] == len(cells))
    )


def _is_header(cells: Sequence[str]) -> bool:
    """Return whether cells are all names, or a name followed by bin numbers."""
    numbered = [[str(start + n) for n in range(len(cells) - 1)] for start in (0, 1)]
    return not _count_numbers(cells[:1] if len(cells) > 2 and cells[1:] in numbered else cells)


def _find_names(
    above: Sequence[str], separator: str, width: int, data: Sequence[list[str]]
) -> list[str] | None:
    """Return the nearest line above the data that names every column, passing over units."""
    used = max(index + 1 for cells in data for index, cell in enumerate(cells) if cell)
    nearest_first = above[::-1]
    for line in sorted(nearest_first, key=is_comment):
        for candidate in (separator, ",", " "):
            cells = split(re.sub(r'^\s*("?)[#\s]*#\s*', r"\1", line), candidate)
            while cells and not cells[-1]:
                cells.pop()
            named = [cell for cell in cells if cell]
            is_units = all(re.fullmatch(r"[-=\s]*|[\[(].*|deg\w*|rad\w*", cell) for cell in named)
            if used <= len(cells) <= width and len(named) >= len(cells) - 1 and not is_units:
                return cells
    return None


def _has_decimal_comma(cells: Sequence[str], label: str) -> bool:
    with_comma = [cell for cell in cells if _COMMA_NUMBER.fullmatch(cell)]
    if not with_comma or any("." in cell and _NUMBER.fullmatch(cell) for cell in cells):
        return False
    if all(_THOUSANDS.fullmatch(cell) for cell in with_comma):
        raise InputError(
            f"{label}: the comma in {with_comma[0]!r} could mark decimals or thousands. "
            "Save the file with decimal points and no thousands separator."
        )
    return True

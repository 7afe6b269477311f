"""Working out how a text table is laid out, from its first lines."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from catweights.base.errors import InputError
from catweights.tables.catalog import matching
from catweights.tables.sexagesimal import SEXAGESIMAL
from catweights.tables.text_cells import (
    GAP,
    NUMBER,
    are_names,
    count_numbers,
    has_open_quote,
    header_cells,
    is_comment,
    split,
)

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

"""Choosing a text table's separator on the evidence of its rows and its header."""

from collections import Counter
from collections.abc import Sequence

from catweights.base.errors import InputError
from catweights.tables.sexagesimal import SEXAGESIMAL
from catweights.tables.text_cells import (
    GAP,
    NUMBER,
    are_names,
    count_numbers,
    header_cells,
    is_comment,
    split,
)

_MARKS = ("\t", ";", ",", "|")


def choose_separator(lines: Sequence[str], label: str) -> str:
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

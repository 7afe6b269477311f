"""Positions written as hours or degrees, minutes and seconds."""

import re

import numpy as np

from catweights.base.arrays import Array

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

"""The header keywords that describe one column, and renumbering them."""

import re
from collections.abc import Mapping

COLUMN_KEYWORD = re.compile(
    r"T(?:TYPE|FORM|UNIT|SCAL|ZERO|NULL|DISP|DIM|BCOL|COMM|UCD|UTYP|DESC|[DL]MIN|[DL]MAX"
    r"|CTYP|CUNI|CRVL|CDLT|CRPX|CROT|RPOS)(\d+)"
)
"""The common ones, which no other keyword resembles."""

_NUMBER = r"([1-9]\d{0,2})"
_AXIS = (
    "CTYP|CTY|CUNI|CUN|CRVL|CRV|CDLT|CDE|CRPX|CRP|CROT|CNAM|CNA|CRDE|CRD|CSYE|CSY|CZPH|CZP|CPER|CPR"
)
# The FITS standard 4.0, tables 22 and 35, and conventions in common use. Each group is a column.
_PATTERNS = [
    COLUMN_KEYWORD,
    re.compile(
        rf"(?:[T1-9](?:{_AXIS})|TWCS|TRDIR|TBUCD|TINFO|TXTYP|[1-9]{{2}}(?:PC|CD)){_NUMBER}[A-Z]?"
    ),
    re.compile(rf"T(?:PC?|CD?){_NUMBER}_{_NUMBER}[A-Z]?"),
    re.compile(rf"[T1-9]P?[VS]{_NUMBER}_(?:\d+|X)[A-Z]?"),
    re.compile(
        r"(?:WCAX|WCSN|WCST|WCSX|LONP|LATP|EQUI|RADE|RFRQ|RWAV|SPEC|SOBS|SSRC|VSYS|ZSOU|VANG"
        rf"|MJDOB|MJDA|DOBS|DAVG|OBSG[XYZ]){_NUMBER}[A-Z]?"
    ),
]


def renumbered(key: str, numbers: Mapping[int, int | None]) -> str | None:
    """Return a keyword with its columns' new numbers, or None if it describes a dropped column."""
    match = next((found for pattern in _PATTERNS if (found := pattern.fullmatch(key))), None)
    if match is None:
        return key
    for group in range(len(match.groups()), 0, -1):
        number = numbers.get(int(match[group]), int(match[group]))
        if number is None:
            return None
        if number != int(match[group]):
            key = f"{key[: match.start(group)]}{number}{key[match.end(group) :]}"
    return key

"""The text formats of archives and journals, which astropy reads whole."""

import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np

from catweights.base.errors import InputError
from catweights.base.reading import open_text, without_compression
from catweights.tables.catalog import ArrayCatalog, Catalog, filled, library_errors, matching
from catweights.tables.text_cells import is_comment, tidy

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

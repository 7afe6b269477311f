"""The header cards that say which columns catweights added, and from what."""

import re
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from catweights.annotation.aliases import Aliases
from catweights.base.arrays import Array
from catweights.base.errors import require_format
from catweights.tables.catalog import Catalog
from catweights.version import __version__
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

FORMAT, WITHOUT_ALIASES = 2, 1
OUR_KEYWORD = re.compile(
    r"CATW(FMT|VER|ID|ZCOL|SEED|ZMIN|ZMAX|ELL|RCP|INT|PRB|GUES|NBAR|KZ|[CSAOK]\d+)"
)
_MARKED_ROWS = 256

Cards = dict[str, tuple[str | int | float, str]]
"""Each keyword's value and comment."""


def stamp(table: WeightTable, z_column: str, seed: int | None, aliases: Aliases) -> Cards:
    """Return the cards of the table, the redshifts, any seed of drawn ones, and the columns."""
    cards: Cards = {
        "FMT": (FORMAT if aliases else WITHOUT_ALIASES, "catweights annotation format"),
        "VER": (__version__, "catweights version (arXiv:2006.11297)"),
        "ID": (table.fingerprint, "fingerprint of the weight table"),
        "ZCOL": (z_column, "redshift column"),
    }
    if seed is not None:
        cards["SEED"] = seed, "seed of the drawn redshifts"
    cards |= {
        "ZMIN": (float(table.z_range[0]), "weights are 0 below this redshift"),
        "ZMAX": (float(table.z_edges[-1]), "and from this one on"),
        "ELL": (table.ell, "effective multipole"),
        "RCP": (table.recipe, "recipe"),
        "INT": (table.interpolation, "interpolation"),
        "PRB": (table.probes, "probes"),
    }
    if table.local:
        cards["NBAR"] = table.local.formula, "local density that the columns follow"
    if table.invented:
        cards["GUES"] = " ".join(table.invented), "keys that were placeholders"
    scales = {weight.catalog_column: weight for weight in table.weights}
    for number, name in enumerate(added_names(table, seed, aliases), 1):
        cards[f"C{number}"] = name, "column added by catweights"
        if weight := scales.get(name):
            cards[f"S{number}"] = float(weight.scale), weight.statistic.scale_rule
    for number, (name, factors) in enumerate(aliases, 1):
        cards[f"A{number}"] = f"{name}={'*'.join(factors)}", "a copy under another name"
    return {f"CATW{key}": each for key, each in cards.items()}


def added_names(table: WeightTable, seed: int | None, aliases: Aliases) -> list[str]:
    """Return the columns that an annotation appends."""
    names = [*table.columns, *(name for name, _ in aliases)]
    return names if seed is None else [DRAWN_REDSHIFT, *names]


def first_rows(catalog: Catalog, names: Sequence[str]) -> dict[str, Array]:
    """Return the rows that the marks are made from."""
    return catalog.head(names or catalog.names[:1], _MARKED_ROWS)


def mark_of(values: Array, fingerprint: str) -> str:
    """Return a checksum of a column's first values, which holds for one weight table alone."""
    with np.errstate(over="ignore"):
        content = np.nan_to_num(values).astype("<f4").tobytes()
    return f"{zlib.crc32(fingerprint.encode() + content):08x}"


def marks(z: Array, columns: Sequence[Array], fingerprint: str) -> Cards:
    """Return the cards by which a later annotation sees whether the added columns were edited."""
    named: Mapping[object, Array] = {"Z": z} | dict(enumerate(columns, 1))
    return {
        f"CATWK{key}": (mark_of(each, fingerprint), "checksum of the first values")
        for key, each in named.items()
    }


class Earlier:
    """What an earlier annotation's cards say. A catalogue without any has no such columns.

    Attributes:
        marks: of each column that it added.
        columns: those that are still there.
        aliases: the factors of each column of --as.
        displaced: the names under which it kept the columns that those displaced.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._cards = catalog.cards()
        if version := self.text("FMT"):
            require_format(int(version) if version.isdigit() else version, FORMAT, catalog.label)
        numbers = range(1, len(self._cards) + 1 if version else 0)
        self.marks = {self.text(f"C{n}"): self.text(f"K{n}") for n in numbers}
        self.columns = [
            name
            for name in catalog.names
            if name and name in self.marks and _is_double(catalog, name)
        ]
        pairs = (self.text(f"A{n}").partition("=") for n in numbers)
        self.aliases = {name: factors.split("*") for name, _, factors in pairs if name}
        self.displaced = catalog.displaced()

    def text(self, key: str) -> str:
        """Return the value of the card CATW + key, or an empty text."""
        return str(self._cards.get(f"CATW{key}", ""))


def _is_double(catalog: Catalog, name: str) -> bool:
    return all(each.dtype.str[1:] == "f8" for each in catalog.head([name], 1).values())

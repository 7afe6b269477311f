"""The redshifts that the columns follow, read or drawn, and the columns' values there."""

import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from catweights.annotation.cards import EDITED, Earlier
from catweights.base.arrays import Array, on_edges, stream
from catweights.base.messages import InputError
from catweights.tables.catalog import Catalog, named_as_redshifts
from catweights.tables.expressions import Block, Expression, first_column, has_columns
from catweights.tables.fits_tables import FitsCatalog
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

_NAMED_AS_RANDOMS = re.compile(r"rand|(^|[\W_])ran([\W_\d]|$)", re.IGNORECASE)
_KEY_ROWS = 1000


class RedshiftChoice:
    """The formulas that may give one file's redshifts.

    They are the one that the user gives, or else the `z` and `random_z` of the table's config.
    A file whose name that config lists as lenses or as randoms is read as `run` would read it.

    Attributes:
        formulas: in the order of preference.
    """

    def __init__(self, table: WeightTable, source: Path, given: str | None) -> None:
        keys = table.lens_keys
        self._lens_z, self._random_z = keys.get("z", "Z"), keys.get("random_z")
        in_lenses = _is_among(source, keys.get("catalog"))
        in_randoms = _is_among(source, keys.get("randoms"))
        self._is_lenses = in_lenses and not in_randoms
        self._is_randoms = in_randoms and not in_lenses
        self._may_be_randoms = in_randoms or bool(_NAMED_AS_RANDOMS.search(source.name))
        self._is_given = given is not None
        if given is not None or self._is_lenses:
            self.formulas = [self._lens_z if given is None else given]
        elif self._is_randoms:
            self.formulas = [self._random_z] if self._random_z else [self._lens_z, "Z"]
        else:
            self.formulas = [self._lens_z, self._random_z or self._lens_z]

    def formula(self, catalog: Catalog, may_draw: bool) -> str | None:
        """Return the formula for the open table's redshifts, or None if they are to be drawn."""
        measured = [formula for formula in self.formulas if formula != DRAWN_REDSHIFT]
        usable = [formula for formula in measured if has_columns(catalog, formula)]
        if len({*usable}) > 1 and self._may_be_randoms and not self._is_randoms:
            raise InputError(
                f"{catalog.label} has both the lenses' redshift {usable[0]!r} and the randoms' "
                f"{usable[1]!r}. Choose one with --z-col."
            )
        if usable:
            return usable[0]
        if may_draw and not self._is_lenses:
            self._require_no_redshift(catalog, measured)
            return None
        if catalog.has(DRAWN_REDSHIFT) and not (self._is_given or self._is_lenses):
            return DRAWN_REDSHIFT
        try:
            Expression(self.formulas[0], catalog, "--z-col")
        except InputError as error:
            origin = f" The weights were made for the redshift {self.formulas[0]!r}."
            draws = " If these are randoms without redshifts, pass --draw-z."
            raise InputError(f"{error}{'' if self._is_given else origin}{draws}") from None
        return str(self.formulas[0])

    def _require_no_redshift(self, catalog: Catalog, measured: list[str]) -> None:
        if self._is_randoms and self._random_z == DRAWN_REDSHIFT:
            return  # The config asks for draws in place of any redshifts that the randoms have.
        formulas = [*measured, self._lens_z, self._random_z or "Z"]
        for name in [*map(first_column, formulas), *named_as_redshifts(catalog.names)]:
            if name != DRAWN_REDSHIFT and catalog.has(name):
                raise InputError(
                    f"{catalog.label} cannot give the redshift {self.formulas[0]!r}, but it has a "
                    f"column {name}, so --draw-z draws none for it. Name its redshift with --z-col."
                )


def _is_among(source: Path, patterns: list[str] | None) -> bool:
    """Compare names alone, since a table is often used on another machine."""
    names = (Path(pattern).name for pattern in patterns or ())
    return any(source.name == name or fnmatchcase(source.name, name) for name in names)


def draws_for(catalog: Catalog, seed: int, is_alone: bool) -> "np.random.Generator":
    """Return a file's generator, which differs from that of any file with other rows.

    Files are often in sky order. With the same draws, neighbours from two of them would get the
    same redshift, and cluster. The file's values pick the stream, and not its name or its place
    in a list, so that separate calls for each file are safe too. A run's only file needs no key.
    """
    name = "drawn redshifts"
    return stream(name if is_alone else f"{name} of {_content_key(catalog)}", seed)


def _content_key(catalog: Catalog) -> list[int]:
    """Return checksums of the first rows' numbers, whatever their order and precision."""
    ours, checksums = Earlier(catalog).columns, []
    for name in _numeric(catalog):
        if name not in ours and EDITED not in name:
            checksum = 0
            with suppress(InputError, KeyError), np.errstate(over="ignore"):
                checksum = zlib.crc32(catalog.head([name], _KEY_ROWS)[name].astype("<f4").tobytes())
            checksums.append(checksum)
    return [catalog.rows, *sorted(checksums)]


def _numeric(catalog: Catalog) -> Iterator[str]:
    if isinstance(catalog, FitsCatalog):
        yield from (column.name for column in catalog.hdu.columns if column.code in "BIJKEDF")
        return
    for name in catalog.names:
        with suppress(InputError, KeyError):
            if catalog.head([name], 1)[name].dtype.kind in "iuf":
                yield name


class ColumnValues:
    """A weight table applied to a catalogue. Without a formula for z, redshifts are drawn.

    Attributes:
        inputs: the exact names of the columns that are read.
        z_name: the redshift's column or formula.
    """

    def __init__(self, table: WeightTable, catalog: Catalog, z: str | None) -> None:
        self._table, self._label = table, catalog.label
        self._z = Expression(z, catalog, "--z-col") if z else None
        key, local = "[lenses] local_nbar", table.local
        self._nbar = Expression(local.formula, catalog, key) if local else None
        if self._nbar and not z:
            raise InputError(
                "These weights follow [lenses] local_nbar, which a drawn redshift does not have. "
                "Use randoms with their own redshifts."
            )
        formulas = filter(None, (self._z, self._nbar))
        self.inputs = [name for formula in formulas for name in formula.columns]
        self.z_name = self.inputs[0] if z and catalog.has(z) else z or DRAWN_REDSHIFT

    def of(
        self, block: Block, rows: int, draws: "np.random.Generator | None" = None
    ) -> tuple[Array, dict[str, Array]]:
        """Return the next block's redshifts, and the table's columns there."""
        if self._z:
            z = self._z.numbers(block, rows)
        else:
            assert draws is not None
            z = self._table.lens_redshifts(draws.random(rows))
        z = on_edges(z, self._table.z_edges[[0, -1]])
        nbar = self._nbar.numbers(block, rows) if self._nbar else None
        try:
            return z, self._table.evaluate(z, nbar)
        except InputError as error:
            raise InputError(f"{self._label}: {error}") from None

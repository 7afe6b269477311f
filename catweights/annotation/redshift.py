"""Which of a catalogue's columns are the redshifts that a weight table was made for."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

from catweights.base.errors import InputError
from catweights.tables.catalog import Catalog
from catweights.tables.expressions import Expression, first_column, has_columns
from catweights.tables.redshift_names import named_as_redshifts
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

_NAMED_AS_RANDOMS = re.compile(r"rand|(^|[\W_])ran([\W_\d]|$)", re.IGNORECASE)


class RedshiftChoice:
    """The formulas that may give one file's redshifts.

    They are the one that the user gives, or else the `z` and `random_z` of the table's config.
    A file whose name that config lists as lenses or as randoms is read as `run` would read it.

    Attributes:
        formulas: in the order of preference.
    """

    def __init__(self, table: WeightTable, source: Path, given: str | None) -> None:
        keys = table.provenance["inputs"].get("config", {}).get("lenses", {})
        self._lens_z, self._random_z = keys.get("z", "Z"), keys.get("random_z")
        in_lenses, in_randoms = (_is_among(source, keys.get(key)) for key in ("catalog", "randoms"))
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
            raise InputError(f"{error}{origin * (not self._is_given)}{draws}") from None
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

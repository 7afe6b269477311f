"""What annotating does to a table's columns, whatever its format."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np

from catweights.annotation import stamp
from catweights.annotation.aliases import ENDING, Aliases, making_room, require_survey_weight
from catweights.annotation.draws import draws_for
from catweights.annotation.ownership import as_expected, is_spare_alias, with_their_checksums
from catweights.annotation.values import Block, Values
from catweights.base.arrays import Array
from catweights.base.errors import InputError, did_you_mean
from catweights.tables.catalog import Catalog, matching
from catweights.tables.expressions import has_columns
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

MASK = ".mask"
"""Ends the name of the column in which astropy keeps another's mask."""
NewValues = Callable[[Block, int], list[Array]]
"""Gives the added columns of successive blocks of so many rows."""


@dataclass
class Tally:
    """The rows so far, and those with weight 0 because of their redshift."""

    rows: int = 0
    outside: int = 0
    invalid: int = 0


class Plan:
    """A weight table applied to one open table.

    Attributes:
        earlier: the names of an earlier annotation's columns.
        dropped: those of them that are replaced.
        renamed: the new names of any columns that stay.
        added, inputs: the new columns, and those that they are made from.
        z_name: the redshift's column or formula.
        tally, checksums: of the latest pass, the second for each added column.
    """

    def __init__(
        self,
        table: WeightTable,
        catalog: Catalog,
        z: str | None,
        seed: int | None,
        aliases: Aliases,
        is_alone: bool,
    ) -> None:
        """With a seed, redshifts are drawn. `is_alone` is as for `draws_for`."""
        self._table, self._catalog, self._aliases = table, catalog, aliases
        self._seeding = None if seed is None else (catalog, seed, is_alone)
        self._values = Values(table, catalog, z if seed is None else None)
        self.z_name, self.inputs = self._values.z_name, self._values.inputs
        self.added = stamp.added_names(table, seed, aliases)
        self.tally, self.checksums = Tally(), [0] * len(self.added)
        self._before = before = stamp.Earlier(catalog)
        # Drawn redshifts that are read again have become the user's own.
        self.dropped = self._provably_ours() - {*self.inputs}
        marked = {*before.columns, *self.dropped} - {*self.inputs}
        self.earlier = [name for name in catalog.names if name in marked]
        names = self._users_names()
        products = self._remaining_aliases(names)
        require_survey_weight(aliases, table, names.values(), catalog.label)
        moved = making_room(names, aliases, self.inputs, catalog.label)
        self._factors = self._users_factors(names)
        self.inputs = list(dict.fromkeys([*self.inputs, *self._factors.values()]))
        self.renamed = {old: new for old, new in (names | moved).items() if old != new}
        self._require_room()
        staying = {(name + ENDING).upper() for name, _ in products}
        displaced = [*moved.values(), *(n for n in before.displaced if n.upper() in staying)]
        self._cards = stamp.stamp(table, self.z_name, seed, aliases)
        self._cards |= stamp.alias_cards((*aliases, *products), displaced)

    @property
    def cards(self) -> stamp.Cards:
        """The output's cards. Their checksums are right only after a whole pass."""
        return self._cards | stamp.checksum_cards(self.checksums)

    def new_name(self, name: str) -> str:
        """Return what a column of the input is called in the output. A mask follows its column."""
        if name.endswith(MASK):
            return self.new_name(name.removesuffix(MASK)) + MASK
        return self.renamed.get(name, name)

    def is_carried_out(self) -> bool:
        """Return whether the input itself already has these very columns."""
        if {*self.earlier} != {*self.added} or self._before.text("ID") != self._table.fingerprint:
            return False
        values = self.start_pass()

        def expected(block: Block, rows: int) -> dict[str, Array]:
            return dict(zip(self.added, values(block, rows), strict=True))

        return as_expected(self._catalog, self.added, self.inputs, expected) == {*self.added}

    def start_pass(self, advance: Callable[[int], None] = lambda _: None) -> NewValues:
        """Begin at the first row."""
        self.tally = tally = Tally()
        self.checksums = checksums = [0] * len(self.added)
        draws, (low, high) = self._draws(), self._table.z_range

        def new_values(block: Block, rows: int) -> list[Array]:
            z, weights = self._values.of(block, rows, draws)
            known = weights | {
                factor: self._catalog.numbers(block[name], name)
                for factor, name in self._factors.items()
            }
            products = (reduce(mul, map(known.__getitem__, each)) for _, each in self._aliases)
            columns = [*([] if draws is None else [z]), *weights.values(), *products]
            checksums[:] = map(stamp.checksum_after, columns, checksums)
            invalid = rows - int(np.count_nonzero(np.isfinite(z)))
            advance(rows)
            tally.rows += rows
            tally.invalid += invalid
            tally.outside += rows - invalid - int(np.count_nonzero((z >= low) & (z < high)))
            return columns

        return new_values

    def _draws(self) -> "np.random.Generator | None":
        return draws_for(*self._seeding) if self._seeding else None

    def _provably_ours(self) -> set[str]:
        catalog, before = self._catalog, self._before
        for name in before.columns:
            if catalog.names.count(name) > 1:
                raise InputError(f"{catalog.label} has two columns named {name}. Rename one.")
        intact = with_their_checksums(catalog, before)
        ours = intact - {*before.aliases}
        ours |= self._made_again(ours, self._values, is_drawn=self._seeding is not None)
        old_z = before.text("ZCOL")
        is_other_z = old_z != self.z_name or self._seeding is not None
        if before.columns and is_other_z and has_columns(catalog, old_z):
            ours |= self._made_again(ours, Values(self._table, catalog, old_z), is_drawn=False)
        return ours | {
            name
            for name in before.aliases
            if name in catalog.names and is_spare_alias(catalog, before, name, name in intact)
        }

    def _made_again(self, proved: set[str], values: Values, is_drawn: bool) -> set[str]:
        """Return the other earlier columns that this table gives at some redshifts."""
        possible = {*self._table.columns, *[DRAWN_REDSHIFT] * is_drawn} - proved
        names = [name for name in self._before.columns if name in possible]
        draws = self._draws() if is_drawn and names else None

        def expected(block: Block, rows: int) -> dict[str, Array]:
            z, weights = values.of(block, rows, draws)
            return weights | {DRAWN_REDSHIFT: z}

        return as_expected(self._catalog, names, values.inputs, expected)

    def _users_names(self) -> dict[str, str]:
        """Return what each column that stays is called, before any new alias displaces it."""
        names, gone = {}, {name.upper() for name in self.dropped}
        for name in self._catalog.names:
            if name in self._before.displaced and name.upper().removesuffix(ENDING) in gone:
                names[name] = name.removesuffix(ENDING)
            elif name not in self.dropped:
                names[name] = name
                if name in self.earlier and name in self.added and name not in dict(self._aliases):
                    endings = itertools.chain([""], itertools.count(2))
                    spare = (f"{name}{stamp.EDITED}{ending}" for ending in endings)
                    names[name] = next(itertools.filterfalse(self._catalog.has, spare))
        return names

    def _remaining_aliases(self, names: dict[str, str]) -> Aliases:
        """Return the earlier columns of --as that stay. They may hold a weight of ours."""
        staying = {name.upper() for name in names}
        remaining = tuple(
            pair for pair in self._before.aliases.items() if pair[0].upper() in staying
        )
        used = {word.upper() for name, factors in self._aliases for word in (name, *factors)}
        for name, factors in remaining:
            if name.upper() in used:
                raise InputError(
                    f"{self._catalog.label}: {name} was written as {'*'.join(factors)}, and that "
                    "can no longer be undone. Give --as the file that this one was made from."
                )
        return remaining

    def _users_factors(self, names: dict[str, str]) -> dict[str, str]:
        """Return the input's column behind each factor of an alias that is not one of ours."""
        by_name, found = {new: old for old, new in names.items()}, {}
        for alias, factors in self._aliases:
            for factor in {*factors} - {*self._table.columns}:
                if len(exact := matching(factor, by_name)) != 1:
                    raise InputError(
                        f"--as {alias}: {self._catalog.label} has no one column {factor!r}. "
                        f"{did_you_mean(factor, [*by_name, *self._table.columns])}"
                    )
                found[factor] = by_name[exact[0]]
        return found

    def _require_room(self) -> None:
        taken = {name.upper() for name in [*self.added, *self.renamed.values()]}
        for name in self._catalog.names:
            if name.upper() in taken and name not in {*self.renamed, *self.dropped}:
                raise InputError(
                    f"{self._catalog.label} already has a column {name!r} that catweights did not "
                    "write, and will not replace. Rename it first."
                )

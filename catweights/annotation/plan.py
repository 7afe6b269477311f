"""What annotating does to a table's columns, whatever its format.

A `Plan` says which columns are added, dropped and renamed, and computes the added ones. A column of
an earlier annotation is dropped only if every row provably holds our value. There are two proofs:
the checksum that was stored with it, or working its values out again, which also serves rows that
were cut or reordered. Any other column is the user's, and is kept.
"""

import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from catweights.annotation.cards import (
    EDITED,
    ENDING,
    Aliases,
    Cards,
    Earlier,
    added_names,
    alias_cards,
    checksum_after,
    checksum_cards,
    checksum_label,
    making_room,
    require_survey_weight,
    stamp,
)
from catweights.annotation.redshifts import ColumnValues, draws_for
from catweights.base.arrays import Array
from catweights.base.messages import InputError, did_you_mean
from catweights.tables.catalog import MASK, Catalog, matching
from catweights.tables.expressions import Block, has_columns
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

Expected = Callable[[Block, int], Mapping[str, Array]]
"""Gives the right values of some columns, for successive blocks of so many rows."""
# Another machine may round the last digits differently.
_ROUNDING = 1e-13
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
        self._values = ColumnValues(table, catalog, z if seed is None else None)
        self.z_name, self.inputs = self._values.z_name, self._values.inputs
        self.added = added_names(table, seed, aliases)
        self.tally, self.checksums = Tally(), [0] * len(self.added)
        self._before = before = Earlier(catalog)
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
        self._cards = stamp(table, self.z_name, seed, aliases)
        self._cards |= alias_cards((*aliases, *products), displaced)

    @property
    def cards(self) -> Cards:
        """The output's cards. Their checksums are right only after a whole pass."""
        return self._cards | checksum_cards(self.checksums)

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

        return _as_expected(self._catalog, self.added, self.inputs, expected) == {*self.added}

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
            columns = [*weights.values()] if draws is None else [z, *weights.values()]
            for _, factors in self._aliases:
                columns.append(reduce(mul, [known[factor] for factor in factors]))
            checksums[:] = map(checksum_after, columns, checksums)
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
        intact = _matching_checksums(catalog, before)
        ours = intact - {*before.aliases}
        ours |= self._made_again(ours, self._values, is_drawn=self._seeding is not None)
        old_z = before.text("ZCOL")
        is_other_z = old_z != self.z_name or self._seeding is not None
        if before.columns and is_other_z and has_columns(catalog, old_z):
            ours |= self._made_again(
                ours, ColumnValues(self._table, catalog, old_z), is_drawn=False
            )
        return ours | {
            name
            for name in before.aliases
            if name in catalog.names and _is_spare_alias(catalog, before, name, name in intact)
        }

    def _made_again(self, proved: set[str], values: ColumnValues, is_drawn: bool) -> set[str]:
        """Return the other earlier columns that this table gives at some redshifts."""
        possible = [*self._table.columns, DRAWN_REDSHIFT] if is_drawn else self._table.columns
        names = [name for name in self._before.columns if name in possible and name not in proved]
        draws = self._draws() if is_drawn and names else None

        def expected(block: Block, rows: int) -> dict[str, Array]:
            z, weights = values.of(block, rows, draws)
            return weights | {DRAWN_REDSHIFT: z}

        return _as_expected(self._catalog, names, values.inputs, expected)

    def _users_names(self) -> dict[str, str]:
        """Return what each column that stays is called, before any new alias displaces it."""
        names, gone = {}, {name.upper() for name in self.dropped}
        for name in self._catalog.names:
            if name in self._before.displaced and name.upper().removesuffix(ENDING) in gone:
                names[name] = name.removesuffix(ENDING)
            elif name not in self.dropped:
                names[name] = name
                if name in self.earlier and name in self.added and name not in dict(self._aliases):
                    numbered = (f"{name}{EDITED}{number}" for number in itertools.count(2))
                    spare = itertools.chain([name + EDITED], numbered)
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


# Proofs that a column is ours


def _matching_checksums(catalog: Catalog, earlier: Earlier) -> set[str]:
    """Return the earlier columns that are bit for bit as they were written."""
    names = _doubles(catalog, [name for name in earlier.columns if earlier.checksums[name]])
    sums = dict.fromkeys(names, 0)
    for block, _ in catalog.counted_blocks(names) if names else ():
        sums = {name: checksum_after(block[name], sums[name]) for name in names}
    return {name for name in names if checksum_label(sums[name]) == earlier.checksums[name]}


def _as_expected(
    catalog: Catalog, names: Sequence[str], inputs: Sequence[str], expected: Expected
) -> set[str]:
    """Return those of some columns that have the expected value in every row."""
    names = _doubles(catalog, names)
    for block, rows in catalog.counted_blocks([*names, *inputs]) if names else ():
        right = expected(block, rows)
        names = [
            name
            for name in names
            if np.allclose(block[name], right[name], _ROUNDING, _ROUNDING, equal_nan=True)
        ]
        if not names:
            break
    return {*names}


def _is_spare_alias(catalog: Catalog, earlier: Earlier, name: str, has_checksum: bool) -> bool:
    """Return whether a column of --as is untouched, and is not all that is left of a user's."""
    displaced = {kept.upper() for kept in earlier.displaced}
    factors = [
        factor + ENDING if (factor + ENDING).upper() in displaced else factor
        for factor in earlier.aliases[name]
    ]
    if has_checksum:
        return all(factor in earlier.checksums or catalog.has(factor) for factor in factors)
    if not all(map(catalog.has, factors)):
        return False
    factors = [catalog.find(factor, "--as") for factor in factors]

    def product(block: Block, _: int) -> dict[str, Array]:
        columns = [catalog.numbers(block[factor], factor) for factor in factors]
        return {name: np.prod(columns, axis=0)}

    return bool(_as_expected(catalog, [name], factors, product))


def _doubles(catalog: Catalog, names: Sequence[str]) -> list[str]:
    """Return the columns that have one float64 in each row, as ours have."""
    first = catalog.head(names, 1) if names else {}
    return [
        name
        for name in names
        if not first or (first[name].dtype.str[1:], first[name].ndim) == ("f8", 1)
    ]


# astropy, pandas and Spark each keep a list of a table's columns beside it. They trust that list,
# and misread or cannot open a file that differs from it.

_YAML = "tag:yaml.org,2002:"


def for_astropy(text: bytes, plan: Plan) -> bytes:
    """Return astropy's YAML. It is edited as nodes, so that no object in it is built or lost."""
    import yaml

    def entry(mapping: Any, key: str) -> Any:
        return next((value for name, value in mapping.value if name.value == key), None)

    def scalar(value: str) -> Any:
        return yaml.ScalarNode(_YAML + "str", value)

    def rename(mapping: Any) -> None:
        # A new node, since YAML may share the old one with another place.
        mapping.value = [
            (key, scalar(plan.new_name(value.value)) if key.value == "name" else value)
            for key, value in mapping.value
        ]

    root = yaml.compose(text.decode(), yaml.SafeLoader)
    columns = entry(root, "datatype")
    columns.value = [
        column for column in columns.value if entry(column, "name").value not in plan.dropped
    ]
    for column in columns.value:
        rename(column)
    for name in plan.added:
        pairs = [(scalar("name"), scalar(name)), (scalar("datatype"), scalar("float64"))]
        columns.value.append(yaml.MappingNode(_YAML + "map", pairs, flow_style=True))
    # Masked columns and quantities are rebuilt from the stored columns that this part names.
    meta = entry(root, "meta")
    for item in meta.value if isinstance(meta, yaml.SequenceNode) else [meta] if meta else []:
        if built := entry(item, "__serialized_columns__"):
            built.value = [
                (scalar(plan.new_name(name.value)), recipe)
                for name, recipe in built.value
                if name.value not in plan.dropped
            ]
            for _, recipe in built.value:
                for _, part in recipe.value:
                    if part.tag == "!astropy.table.SerializedColumn":
                        rename(part)
    return str(yaml.serialize(root, width=130)).rstrip("\n").encode()


def for_pandas(text: bytes, plan: Plan, label: str) -> bytes:
    """Return pandas' JSON. It needs no entry for a plain new column."""
    record = json.loads(text)
    levels = [level.get("pandas_type") for level in record.get("column_indexes", ())]
    if len(levels) > 1 or any(str(kind).startswith(("int", "float", "date")) for kind in levels):
        raise InputError(
            f"{label}: pandas has saved its columns under numbers, dates or several levels of "
            "names, and could not read ours beside them. Give them plain names, or write FITS."
        )
    if not (plan.renamed or plan.dropped):
        return text
    if indexed := {str(index) for index in record["index_columns"]} & plan.dropped:
        raise InputError(f"{label}: {min(indexed)} is pandas' index. Reset that index first.")
    record["columns"] = [
        column for column in record["columns"] if column.get("field_name") not in plan.dropped
    ]
    ranges = [index for index in record["index_columns"] if isinstance(index, dict)]
    for column in [*record["columns"], *ranges]:
        for key in ("name", "field_name"):
            if isinstance(column.get(key), str):
                column[key] = plan.new_name(column[key])
    record["index_columns"] = [
        plan.new_name(index) if isinstance(index, str) else index
        for index in record["index_columns"]
    ]
    return json.dumps(record).encode()


def for_spark(text: bytes, plan: Plan) -> bytes:
    """Return Spark's JSON schema."""
    record = json.loads(text)
    record["fields"] = [
        field | {"name": plan.new_name(field["name"])}
        for field in record["fields"]
        if field["name"] not in plan.dropped
    ] + [{"name": name, "type": "double", "nullable": True, "metadata": {}} for name in plan.added]
    return json.dumps(record).encode()

"""A weight column under a name that another pipeline takes, and the column that had that name."""

import re
from collections.abc import Iterable, Mapping, Sequence

from catweights.base.errors import InputError, did_you_mean
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

Aliases = tuple[tuple[str, tuple[str, ...]], ...]
"""Each new name, with the columns whose product it is."""

ENDING = "_ORIGINAL"
_NAME = re.compile(r"[A-Za-z]\w{0,49}", re.ASCII)


def checked_aliases(write_as: Mapping[str, str], table: WeightTable) -> Aliases:
    """Return the aliases, or refuse one that cannot stand for its columns."""
    weights = {weight.catalog_column: weight for weight in table.weights}
    taken, aliases = {*table.columns, DRAWN_REDSHIFT}, []
    for name, product in write_as.items():
        if not _NAME.fullmatch(name) or name.upper() in taken:
            raise InputError(
                f"--as cannot write {name!r}. Give your pipeline's name first, of letters, digits "
                f"and _, and our column second, as in WEIGHT_FKP={table.columns[0]}."
            )
        given = (each.strip() for each in product.split("*"))
        factors = tuple(each.upper() if each.upper() in weights else each for each in given)
        if not weights.keys() & factors:
            raise InputError(
                f"--as {name}={product}: there is no such column. "
                f"{did_you_mean(factors[-1], weights)}"
            )
        for sign in filter(None, (weights[each].sign_column for each in weights.keys() & factors)):
            raise InputError(
                f"--as {name}={product}: that weight changes sign, which only {sign} holds. Make "
                'weights of one sign, as [weights] marginalise = ["bias_evolution"] mostly does.'
            )
        taken |= {name.upper(), name.upper() + ENDING}
        aliases.append((name, factors))
    return tuple(aliases)


def require_survey_weight(
    aliases: Aliases, table: WeightTable, names: Iterable[str], label: str
) -> None:
    """Refuse an alias that takes the place of a catalogue's completeness weight, and lacks it."""
    lenses = table.provenance["inputs"].get("config", {}).get("lenses", {})
    of_lenses, of_randoms = (
        {*_NAME.findall(str(lenses.get(key, "")).upper())} for key in ("weight", "random_weight")
    )
    present = {name.upper() for name in names}
    for name, factors in aliases:
        kept = {factor.upper() for factor in factors}
        is_weight = name.upper() in {"WEIGHT", *of_lenses, *of_randoms} & present
        if is_weight and name.upper() not in kept and not (of_lenses and of_lenses <= kept):
            raise InputError(
                f"{label}: --as would replace {name}, the survey's completeness weight, and a "
                "measurement without that is biased. Give the product: "
                f"--as '{name}={name}*{'*'.join(factors)}'."
            )


def making_room(
    names: Mapping[str, str], aliases: Aliases, z_columns: Sequence[str], label: str
) -> dict[str, str]:
    """Return the new names of the user's columns that the aliases displace.

    `names` gives what each of the input's columns would be called without these aliases.
    """
    moved: dict[str, str] = {}
    for alias, _ in aliases:
        found = {old: name for old, name in names.items() if name.upper() == alias.upper()}
        for name in {*z_columns} & {*found.values()}:
            raise InputError(
                f"--as would displace the redshifts or densities {name}. Give another name."
            )
        if found and alias.upper() + ENDING in map(str.upper, names.values()):
            raise InputError(
                f"{label} has both {alias} and {alias}{ENDING}, so there is no name to keep the "
                "first under. Rename one."
            )
        moved |= {old: name + ENDING for old, name in found.items()}
    return moved

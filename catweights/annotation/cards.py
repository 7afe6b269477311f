"""The header cards that say which columns catweights added, under which names and what for.

`stamp` writes them and `Earlier` reads them back. In HDF5 they are attributes, and in Parquet
metadata. An alias is a column of `--as`: a product of columns under a pipeline's own name.
"""

import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from catweights.base.arrays import Array, midpoints
from catweights.base.messages import InputError, did_you_mean, require_format
from catweights.tables.catalog import Catalog
from catweights.version import __version__
from catweights.weights.table import DRAWN_REDSHIFT, Weight, WeightTable

Aliases = tuple[tuple[str, tuple[str, ...]], ...]
"""Each new name, with the columns whose product it is."""

ENDING = "_ORIGINAL"
"""Ends the name under which a user's column is kept, if an alias takes its place."""
_NAME = re.compile(r"[A-Za-z]\w{0,49}", re.ASCII)
FORMAT = 2
EDITED = "_EDITED"
"""Ends the name under which an earlier column is kept, if its values may not be ours."""
COSMOLOGY_CARDS = {
    "omega_m": "OMM",
    "omega_b": "OMB",
    "h": "H",
    "sigma8": "SIG8",
    "n_s": "NS",
    "m_nu": "MNU",
    "w0": "W0",
    "wa": "WA",
}
DESCRIBING = rf"CATW(PIMX|UNIT|[UBMEN]\d+|{'|'.join(COSMOLOGY_CARDS.values())})"
"""The keywords that tell a reader what the columns are for. Up to 0.4.0 there were none."""
OUR_KEYWORD = re.compile(
    rf"CATW(FMT|VER|ID|ZCOL|SEED|ZMIN|ZMAX|ELL|RCP|INT|PRB|GUES|NBAR|KZ|[CSAODK]\d+)|{DESCRIBING}"
)

Cards = dict[str, tuple[str | int | float, str]]
"""Each keyword's value and comment."""


def stamp(table: WeightTable, z_column: str, seed: int | None, aliases: Aliases) -> Cards:
    """Return the cards of the table, the redshifts, any seed of drawn ones, and the columns."""
    cards: Cards = {
        "FMT": (FORMAT, "catweights annotation format"),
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
    survey = table.provenance["survey"]
    for name, key in COSMOLOGY_CARDS.items():
        cards[key] = float(survey["cosmology"][name]), f"fiducial {name}"
    if geometry := survey.get("geometry"):
        cards["PIMX"] = float(geometry["pi_max"]), "[Mpc/h] pi_max of w_p"
    for number, edge in enumerate(table.z_edges.tolist()):
        cards[f"E{number}"] = edge, "edge of a slice in redshift"
    cards |= _column_cards(table, added_names(table, seed, aliases), aliases)
    return {f"CATW{key}": card for key, card in cards.items()}


def _column_cards(table: WeightTable, names: Sequence[str], aliases: Aliases) -> Cards:
    """Return the cards that describe each added column, without the CATW of their keywords."""
    cards: Cards = {}
    sources = table.provenance["survey"]["sources"]
    weights = {weight.catalog_column: weight for weight in table.weights}
    cuts, uses = table.provenance.get("scale_cuts", {}), column_uses(table, aliases)
    for number, name in enumerate(names, 1):
        cards[f"C{number}"] = name, "column added by catweights"
        cards[f"U{number}"] = uses[name][0], ""
        if weight := weights.get(name):
            cards[f"S{number}"] = float(weight.scale), weight.statistic.scale_rule
            if weight.source is not None:
                cards[f"B{number}"] = _sources_of(weight, sources), "its sources"
            if weight.levels.min() < 0 and not weight.sign_column:
                cards[f"N{number}"] = "Some values are negative: count each sign apart", ""
            if name in cuts:
                cards["UNIT"] = weight.statistic.axis.unit, "unit of the cuts CATWMn"
                cards[f"M{number}"] = cuts[name], "smallest separation to fit"
    return cards


def _sources_of(weight: Weight, sources: Sequence[Any]) -> str:
    if weight.shared_column and len(sources) > 1:
        return "all bins"
    source = sources[weight.source or 0]
    mean = np.average(midpoints(np.array(source["nz"]["edges"])), weights=source["nz"]["counts"])
    return f"{source.get('survey', '')} bin {source['number']}, at mean z = {mean:.3f}".strip()


def column_uses(table: WeightTable, aliases: Aliases) -> dict[str, tuple[str, str]]:
    """Return what to do with each column, in the room of a card and in that of its comment."""

    def multiplies(statistic: str) -> tuple[str, str]:
        return (
            f"For {statistic}: multiplies the survey weight of lenses and randoms",
            f"{statistic}: multiplies weight, lenses & randoms",
        )

    statistics = {weight.catalog_column: weight.statistic.plain for weight in table.weights}
    uses = {name: multiplies(statistic) for name, statistic in statistics.items()}
    uses[DRAWN_REDSHIFT] = "A redshift drawn from the lenses' n(z)", "drawn from the lenses' n(z)"
    for weight in table.weights:
        if weight.sign_column:
            use = f"{weight.statistic.plain}: count the rows of each sign apart"
            uses[weight.sign_column] = f"For {use}", use
    for name, factors in aliases:
        statistic = next(statistics[factor] for factor in factors if factor in statistics)
        use = f"{statistic}: product of weights, lenses & randoms"
        uses[name] = multiplies(statistic) if len(factors) == 1 else (f"For {use}", use)
    return uses


def added_names(table: WeightTable, seed: int | None, aliases: Aliases) -> list[str]:
    """Return the columns that an annotation appends."""
    names = [*table.columns, *(name for name, _ in aliases)]
    return names if seed is None else [DRAWN_REDSHIFT, *names]


def alias_cards(aliases: Aliases, displaced: Sequence[str]) -> Cards:
    """Return the cards that mark each column of --as, and the user's columns that made room."""
    cards: Cards = {}
    for number, (name, factors) in enumerate(aliases, 1):
        cards[f"CATWA{number}"] = f"{name}={'*'.join(factors)}", "a copy under another name"
    for number, name in enumerate(displaced, 1):
        cards[f"CATWO{number}"] = name, "the input's column, renamed"
    return cards


def checksum_after(values: Array, so_far: int) -> int:
    """Return the CRC-32 of a column as little-endian float64, once a further block is taken in."""
    return zlib.crc32(np.ascontiguousarray(values, "<f8").data, so_far)


def checksum_label(checksum: int) -> str:
    """Return a column's checksum as its card holds it."""
    return f"crc-{checksum:08x}"


def checksum_cards(checksums: Sequence[int]) -> Cards:
    """Return the cards by which a later annotation sees whether the added columns were edited."""
    return {
        f"CATWD{number}": (checksum_label(checksum), "checksum of all that column's values")
        for number, checksum in enumerate(checksums, 1)
    }


class Earlier:
    """What an earlier annotation's cards say. A catalogue without any has no such columns.

    Attributes:
        checksums: of each column that it added, as text. Up to version 0.4.0 it is empty.
        columns: those that are still there.
        aliases: the factors of each column of --as.
        displaced: the names under which it kept the columns that those displaced.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._cards = catalog.cards()
        if version := self.text("FMT"):
            require_format(int(version) if version.isdigit() else version, FORMAT, catalog.label)
        numbers = range(1, len(self._cards) + 1 if version else 0)
        self.checksums = {self.text(f"C{n}"): self.text(f"D{n}") for n in numbers}
        self.columns = [name for name in catalog.names if name and name in self.checksums]
        pairs = (self.text(f"A{n}").partition("=") for n in numbers)
        self.aliases = {name: tuple(factors.split("*")) for name, _, factors in pairs if name}
        self.displaced = catalog.displaced()

    def text(self, key: str) -> str:
        """Return the value of the card CATW + key, or an empty text."""
        return self._cards.get(f"CATW{key}", "")


# Aliases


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
        given = (word.strip() for word in product.split("*"))
        factors = tuple(word.upper() if word.upper() in weights else word for word in given)
        if not weights.keys() & factors:
            raise InputError(
                f"--as {name}={product}: there is no such column. "
                f"{did_you_mean(factors[-1], weights)}"
            )
        signs = [weights[factor].sign_column for factor in factors if factor in weights]
        if sign := next(filter(None, signs), None):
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
    lenses = table.lens_keys
    of_lenses, of_randoms = (
        {*_NAME.findall(str(lenses.get(key, "")).upper())} for key in ("weight", "random_weight")
    )
    present = {name.upper() for name in names}
    for name, factors in aliases:
        kept = {factor.upper() for factor in factors}
        is_weight = name.upper() in {"WEIGHT", *of_lenses, *of_randoms} & present
        keeps_weight = name.upper() in kept or (of_lenses and of_lenses <= kept)
        if is_weight and not keeps_weight:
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

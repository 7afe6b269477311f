"""Telling which columns of an n(z) table are redshifts, and what the others mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array

_REDSHIFT_NAMES = {
    "lower": r"z(low|lo|lower|min|left|start)|bin(start|low|min)",
    "upper": r"z(high|hi|upper|max|right|end)|bin(end|high|max)",
    "centre": r"z(mid|cen|cent|centre|center|c|mean)|bin(centre|center|mid)",
    "unknown": r"z|redshift",
}
_VOLUME = r"shellvol|volbin|vol|volume"
_COUNTS = r"n|nbin|ngal|counts?|number|totalweightedgals"
_DENSITY = r"dndz|density|pz|pofz|pdf|bin\d+"


@dataclass(frozen=True)
class Roles:
    """The columns of an n(z) table.

    Attributes:
        redshifts: column names by role: lower, upper, centre or unknown.
        values: one column for each tomographic bin.
        meaning: as for `NzTable`.
        volume: the column of shell volumes in an nbar table.
    """

    redshifts: dict[str, str]
    values: list[str]
    meaning: str | None
    volume: str | None = None


def assign_roles(names: Sequence[str], leading: Mapping[str, Array] | None = None) -> Roles:
    """Return the roles that the names imply, or failing that the leading columns' values."""
    redshifts = {
        role: found[0]
        for role, pattern in _REDSHIFT_NAMES.items()
        if (found := _named(pattern, names))
    }
    if leading:
        redshifts = _redshifts_by_value(leading)
    values = [name for name in names if name not in redshifts.values()]
    volume = next(iter(_named(_VOLUME, values)), None)
    if nbar := _named(r"nbar\w*" + "|nz" * bool(volume), values):
        return Roles(redshifts, nbar, "nbar", volume)
    for meaning, pattern in (("counts", _COUNTS), ("density", _DENSITY)):
        if found := _named(pattern, values):
            return Roles(redshifts, found, meaning)
    return Roles(redshifts, values, None)


def _named(pattern: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower()))]


def _redshifts_by_value(leading: Mapping[str, Array]) -> dict[str, str]:
    names = list(leading)
    for lower, upper in ((0, 2), (1, 2), (0, 1)):
        if upper >= len(names):
            continue
        low, high = leading[names[lower]], leading[names[upper]]
        if np.all(high > low) and np.allclose(low[1:], high[:-1], rtol=1e-4):
            roles = {"lower": names[lower], "upper": names[upper]}
            return roles | ({"centre": names[1 - lower]} if upper == 2 else {})
    return {"unknown": names[0]}

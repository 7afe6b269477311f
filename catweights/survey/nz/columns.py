"""Telling which columns of an n(z) table are redshifts, and what the others mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, Array

_REDSHIFT_NAMES = {
    "lower": r"z(low|lo|lower|min|left|start)|bin(start|low|min)",
    "upper": r"z(high|hi|upper|max|right|end)|bin(end|high|max)",
    "centre": r"z(mid|cen|cent|centre|center|c|mean)|bin(centre|center|mid)",
    "unknown": r"z|redshift",
}
_VOLUME = r"shellvol|volbin|vol|volume"
_COUNTS = r"n|nbin|ngal|counts?|number|totalweightedgals"
_ERRORS = re.compile(
    r"err|sigma|std|uncert|varian|(^|[\W_])(e|sig|var|unc)([\W_\d]|$)", re.IGNORECASE
)
_DENSITY = r"dndz|density|pz|pofz|pdf|bin\d+"
# What pandas calls its index. A column that the header leaves unnamed is called col1.
_INDEX = r"index|indexlevel\d|level\d|unnamed\d|id|row|col1"
_TOTAL = re.compile(r"(?<![a-z])(all|tot|total|sum|combined|non_?tomo)$|2d$", re.IGNORECASE)
# The sum of all bins may be estimated apart from them, and then has noise of its own.
_SUM_TOLERANCE, _SMALLEST_SHARE = 0.05, 0.01


@dataclass(frozen=True)
class Roles:
    """The columns of an n(z) table.

    Attributes:
        redshifts: column names by role: lower, upper, centre or unknown.
        values: one column for each tomographic bin.
        meaning: as for `NzTable`.
        errors: the columns of uncertainties, which are no bins.
        volume: the column of shell volumes in an nbar table.
    """

    redshifts: dict[str, str]
    values: list[str]
    meaning: str | None
    volume: str | None = None
    errors: tuple[str, ...] = ()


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
    # A name such as dn or dnz beside n or nz is an uncertainty too.
    errors = tuple(
        name
        for name in values[1:]
        if _ERRORS.search(name) or name.lower() == f"d{values[0]}".lower()
    )
    values = [name for name in values if name not in errors]
    volume = next(iter(_named(_VOLUME, values)), None)
    if nbar := _named(r"nbar\w*|nz" if volume else r"nbar\w*", values):
        return Roles(redshifts, nbar, "nbar", volume, errors)
    for meaning, pattern in (("counts", _COUNTS), ("density", _DENSITY)):
        if found := _named(pattern, values):
            return Roles(redshifts, found, meaning, None, errors)
    return Roles(redshifts, values, None, None, errors)


def numbers_rows(name: str, values: Array) -> bool:
    """Return whether a column holds the rows' numbers, which are neither redshifts nor a bin."""
    if values.ndim != 1 or values.dtype.kind not in "iuf" or np.any(values % 1 != 0):
        return False
    steps = set(np.diff(values.astype(float)).tolist())
    return bool(_named(_INDEX, [name])) or (len(values) > 3 and steps in ({1}, {-1}))


def is_named_as_total(name: str) -> bool:
    """Return whether a name is that of all the bins together, as source2d and nz_all are."""
    return bool(_TOTAL.search(name))


def total_among(distributions: Mapping[str, Array]) -> str | None:
    """Return the name of the n(z) that is the sum of all the others, if there is one.

    Each may have its own normalisation. Only the first and the last are judged by their values,
    since a broad bin can look like the sum of its two neighbours.
    """
    names = list(distributions)
    totals = [name for name in names if is_named_as_total(name)]
    bins = [name for name in names if name not in totals]
    if len(totals) == 1 and (len(bins) > 1 or re.search(r"\d", "".join(bins))):
        return totals[0]
    # One that is empty or undefined is refused when it is asked for.
    if len(names) < 3 or not all(0 < values.sum() < np.inf for values in distributions.values()):
        return None
    shapes = {name: values / values.sum() for name, values in distributions.items()}
    for name in (names[-1], names[0]):
        others = np.column_stack([shapes[other] for other in names if other != name])
        shares, _ = nnls(others, shapes[name])
        misfit = abs(others @ shares - shapes[name]).sum()
        if misfit < _SUM_TOLERANCE and shares.min() > _SMALLEST_SHARE:
            return name
    return None


def in_tracer_order(names: Sequence[str]) -> list[str]:
    """Return a sacc file's tracers in the order in which every command counts them.

    They stay as they come, except that those which differ only in a number go by it, and that
    one of all the bins together goes last.
    """
    stems = [re.sub(r"\d+", "#", name) for name in names]
    keys = {
        name: (is_named_as_total(name), stems.index(stem), [*map(int, re.findall(r"\d+", name))])
        for name, stem in zip(names, stems, strict=True)
    }
    return sorted(names, key=keys.__getitem__)


def numbers_in(names: Sequence[str]) -> dict[str, int]:
    """Return each name's number in rising order, if they differ in that alone, as bin1 and bin2."""
    parts = [re.split(r"(\d+)", name.lower()) for name in names]
    if len({tuple(each[::2]) for each in parts}) != 1:
        return {}
    varying = [each for each in zip(*(own[1::2] for own in parts), strict=True) if len({*each}) > 1]
    if len(varying) != 1:
        return {}
    return dict(sorted(zip(names, map(int, varying[0]), strict=True), key=lambda pair: pair[1]))


@dataclass(frozen=True)
class Wording:
    """What a table's comments, units and column name say of its values.

    Attributes:
        per_area: the solid angle in steradians that they are counted in, if not the survey's.
        meaning: as for `NzTable`.
    """

    per_area: float | None = None
    meaning: str | None = None

    @classmethod
    def of(cls, text: str) -> "Wording":
        """Read it from any text."""
        plain = text.lower().replace("_", " ").replace("⁻²", "-2").replace("⁻¹", "-1")
        areas = [
            area
            for unit, area in (
                (r"deg(ree)?s?", SQUARE_DEGREE),
                (r"arc ?min(ute)?s?", ARCMIN**2),
                (r"s(r|teradian)", 1.0),
            )
            if re.search(
                rf"(per|/) ?\(?(sq\.?|square)? ?{unit}(?![a-z])|\b{unit}[\^*{{( ]*-[12]", plain
            )
        ]
        meanings = [
            meaning
            for meaning, pattern in (
                ("counts", r"(in each|per|/) ?(redshift |z[- ]?)?(bin|shell)|per dz ?= ?0?\.\d"),
                ("density", r"per unit (z|redshift)"),
                ("nbar", r"mpc\)?[\^*{( ]*(-3|⁻³)|/ ?mpc"),
            )
            if re.search(pattern, plain)
        ]
        return cls(next(iter(areas), None), meanings[0] if len(meanings) == 1 else None)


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

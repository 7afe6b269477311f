"""Recognising what a column holds, from its name and its first values.

These are guesses. `init` writes them down for the user to check, and the readers and the findings
use them to notice a column that the config passes over. None of them chooses a result's input.
"""

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.messages import InputError
from catweights.tables.catalog import Catalog, matching, named_as_redshifts
from catweights.tables.expressions import Expression
from catweights.tables.text import TextCatalog

HIGHEST_REDSHIFT = 7
"""A larger value in a column of redshifts is a filler or a magnitude."""

_USUAL_NAMES = {
    "ra": "RA ALPHA_J2000 RAJ2000 i_ra RA_DEG RAdeg TARGET_RA _RAJ2000 RA_ICRS X_WORLD",
    "dec": "DEC DELTA_J2000 DECJ2000 DEJ2000 i_dec DEC_DEG DEdeg "
    "TARGET_DEC _DEJ2000 DE_ICRS Y_WORLD",
    "e1": "E1 E_1 G1 GAMMA1 SHEAR1 i_hsmshaperegauss_e1",
    "e2": "E2 E_2 G2 GAMMA2 SHEAR2 i_hsmshaperegauss_e2",
    "weight": "WEIGHT W i_hsmshaperegauss_derived_weight",
}
_PHOTOMETRIC = re.compile(r"phot|z_?ph|zred$|redmagic|z_?b$|dnf|z_?mean|z_?mc", re.IGNORECASE)
_LIKE_CZ = re.compile(r"cz(_?(cmb|hel|helio))?|v_?(cmb|hel|helio)", re.IGNORECASE)
_MOST_FILLERS = 3
# FKP weights and our own go with the redshift, and correct nothing.
_NO_CORRECTION = re.compile(
    r"(?<!no)fkp|_(gg|gk|wp|ds)_|_(original|edited)$|\.mask$", re.IGNORECASE
)
_CORRECTIONS = {
    "weight": r"w|(\w+_)?weights?(_\w+)?|w_?(sys\w*|comp\w*|tot\w*|cp|noz|des|iv)|mcal_w_noshear",
    "response": r"r_?(11|22)",
    "m": r"m|m_?(bias|corr?)|\w*bias_m",
    "c1": r"c_?1|\w*bias_c1",
    "c2": r"c_?2|\w*bias_c2",
}
# The first component of a shape, as what stands before its 1 and what follows it.
_COMPONENT = re.compile(r"((?:.*_)?(?:e|g|gamma|shear|ell|ellip|ellipticity|eps)_?)1(_.*)?", re.I)
# The PSF's, errors, the versions that metacalibration has sheared, and a target's fitted profile.
_NO_SHEAR = re.compile(r"psf|err|sig|var|cov|_[12][pm](_|$)|^shape(exp|dev)?_e", re.IGNORECASE)
# A flag's name, the cut that keeps good redshifts, and whether all surveys mean the same by it.
_QUALITY_FLAGS = (
    (r"zwarn(ing)?(_noqso)?", "== 0", True),
    (r"nq|z_?q|z_?qual(ity)?|quality|q_?z|qop", ">= 3", False),
)
_LIKE_BIN = re.compile(r"bin|tomo|bhat", re.IGNORECASE)
_NOT_A_BIN = re.compile(
    r"flag|mask|field|tile|patch|class|type|exp|ccd|chip|region|band", re.IGNORECASE
)


def named_column(catalog: Catalog, role: str) -> str | None:
    """Return the column with a usual name for "ra", "dec", "e1", "e2" or "weight"."""
    found = (matching(name, catalog.names) for name in _USUAL_NAMES[role].split())
    return next((names[0] for names in found if names), None)


def correction_columns(catalog: Catalog, key: str) -> list[str]:
    """Return the columns named as a survey's "weight", or its "response", "m", "c1" or "c2"."""
    return [
        name
        for name in catalog.names
        if re.fullmatch(_CORRECTIONS[key], name, re.IGNORECASE) and not _NO_CORRECTION.search(name)
    ]


def ellipticity_columns(catalog: Catalog) -> tuple[str, str] | None:
    """Return the two columns that are named as a shape's components, a usual pair if any is."""
    if (first := named_column(catalog, "e1")) and (second := named_column(catalog, "e2")):
        return first, second
    for name in catalog.names:
        match = None if _NO_SHEAR.search(name) else _COMPONENT.fullmatch(name)
        if match and (partner := f"{match[1]}2{match[2] or ''}") in catalog.names:
            return name, partner
    return None


def as_formula(name: str) -> str:
    """Return how an expression refers to a column."""
    return name if name.isidentifier() else f"col({name!r})"


def first_values(catalog: Catalog, name: str) -> Array:
    """Return the finite numbers among a formula's first rows, or none if it holds anything else."""
    with suppress(InputError, StopIteration):
        formula = Expression(name, catalog, "")
        values = formula.numbers(next(catalog.blocks(formula.columns)), 0)
        return np.asarray(values[np.isfinite(values)])
    return np.zeros(0)


def redshift_column(catalog: Catalog) -> str | None:
    """Return the column that is named as a redshift and holds one, unlike a z-band magnitude.

    A velocity cz in km/s is returned as a formula.
    """
    velocities = [f"{name} / 299792.458" for name in catalog.names if _LIKE_CZ.fullmatch(name)]
    for name in [*named_as_redshifts(catalog.names), *velocities]:
        # Negative values stand for no redshift, but a coordinate z has as many below 0.
        values = first_values(catalog, name)
        values = values[(values > -0.9) & (values != 0)]
        is_redshift = (values > 0) & (values < HIGHEST_REDSHIFT)
        # A filler is one of a few values that many rows share, which magnitudes are not.
        others_by_count = np.sort(np.unique(values[~is_redshift], return_counts=True)[1])
        if is_redshift.sum() > 4 * others_by_count[:-_MOST_FILLERS].sum():
            return name
    return None


def is_photometric(name: str) -> bool:
    """Return whether a redshift is named like a photometric one."""
    return bool(_PHOTOMETRIC.search(name))


def quality_selection(catalog: Catalog) -> tuple[str, bool] | None:
    """Return a cut on a flag for bad redshifts, and whether the flag's name settles its meaning."""
    for pattern, cut, is_settled in _QUALITY_FLAGS:
        for name in catalog.names:
            is_flag = re.fullmatch(pattern, name, re.IGNORECASE)
            if is_flag and first_values(catalog, f"{name} {cut}").any():
                return f"{name} {cut}", is_settled
    return None


def bin_candidates(catalog: Catalog) -> list[str]:
    """Return the columns that hold a few small whole numbers, those named as bins first."""
    names = [name for name in catalog.names if not _NOT_A_BIN.search(name)]
    if isinstance(catalog, TextCatalog):
        # Finding a text column's type reads the whole file, so all are found at once.
        next(catalog.blocks(names))
    small = {-99, 99, *range(-1, limits.SOURCE_BINS + 1)}
    distinct = {name: set(np.unique(first_values(catalog, name))) for name in names}
    found = [name for name in names if distinct[name] and distinct[name] <= small]
    return sorted(found, key=lambda name: not is_named_as_bin(name))


def is_named_as_bin(name: str) -> bool:
    """Return whether a column's name says that it numbers tomographic bins."""
    return bool(_LIKE_BIN.search(name))


def bin_numbers_in(values: Array) -> set[float]:
    """Return a column's distinct whole numbers, cut to the range -1 to 100. NaN counts as -1."""
    return set(np.unique(np.clip(np.nan_to_num(values, nan=-1), -1, 100).round()).tolist())


def bins_among(numbers: Iterable[float]) -> range:
    """Return the unbroken run of bin numbers, which starts at 0 if any row has 0."""
    present = set(numbers)
    start = 0 if 0 in present else 1
    return range(start, next(number for number in itertools.count(1) if number not in present))

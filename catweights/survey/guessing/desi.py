"""DESI's clustering catalogues, known by their names and their columns."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from catweights.config.draft import Draft
from catweights.survey.columns import first_values
from catweights.tables.catalog import Catalog
from catweights.tables.formats import open_catalog

_NAME = re.compile(
    r"(?P<tracer>.+?)(_(?P<cap>NGC|SGC|N|S))?(_\d+(?=_clustering\.ran))?"
    r"_(?P<kind>clustering\.dat|clustering\.ran|nz\.txt)(\..+)?"
)
_PARENT = re.compile(r"_full(_\w+)?\.(dat|ran)\.|_frac_tlobs\.")
# A release holds the same rows once for each of these ways to split the sky.
_SPLITS: tuple[set[str | None], ...] = ({"NGC", "SGC"}, {None}, {"N", "S"})
_IN_NGC = "85 < RA < 305"


def tracer_of(path: Path) -> str | None:
    """Return the tracer that a file is named for, such as LRG."""
    return match["tracer"] if (match := _NAME.fullmatch(path.name)) else None


def unneeded(paths: Sequence[Path]) -> dict[Path, str]:
    """Return the files of a release's folder that an analysis leaves out, each with the reason."""
    caps: dict[tuple[str, str], dict[Path, str | None]] = {}
    for path in paths:
        if (match := _NAME.fullmatch(path.name)) and match["kind"] != "nz.txt":
            caps.setdefault((match["tracer"], match["kind"]), {})[path] = match["cap"]
    parents = [path for path in paths if caps and _PARENT.search(path.name)]
    reasons = dict.fromkeys(parents, "a file that the clustering catalogues were made from")
    for files in caps.values():
        if split := next((split for split in _SPLITS if split <= {*files.values()}), None):
            repeats = [path for path, cap in files.items() if cap not in split]
            reasons |= dict.fromkeys(repeats, "a repeat of other files' rows")
    return {path: f"{reason}, which is left out" for path, reason in reasons.items()}


def is_lens_table(path: Path, others: Sequence[Path]) -> bool:
    """Return whether a file is named as the n(z) of a tracer whose catalogues are given too."""
    tracers = {tracer_of(each) for each in others if not each.name.endswith("nz.txt")}
    return path.name.endswith("_nz.txt") and tracer_of(path) in tracers - {None}


def is_desi(catalog: Catalog, path: Path) -> bool:
    """Return whether a table has DESI's weights. One that is trimmed is known by its name."""
    is_marked = catalog.has("WEIGHT_ZFAIL") or (catalog.has("NX") and bool(tracer_of(path)))
    return is_marked and catalog.has("WEIGHT") and catalog.has("WEIGHT_FKP")


def set_desi(draft: Draft, lenses: Sequence[Path], randoms: Sequence[Path]) -> bool:
    """Add the weights and the local density. Return whether the regions are set too."""
    draft.set("preset", "desi", note="WEIGHT of the lenses and of the randoms, without FKP")
    if "mask" in draft.values:
        draft.set("random_weight", "1", note="the mask's randoms have no weights")
        return False
    has_density = has_imaging = caps_agree = True
    for path in (*lenses, *randoms):
        with open_catalog(path) as catalog:
            has_density &= catalog.has("NX") and catalog.has("Z")
            has_imaging &= catalog.has("PHOTSYS")
            if (match := _NAME.fullmatch(path.name)) and match["cap"] in ("NGC", "SGC"):
                caps_agree &= bool(
                    np.all(first_values(catalog, _IN_NGC) == (match["cap"] == "NGC"))
                )
    if has_density:
        draft.set(
            "local_nbar", "NX", note="the columns follow the completeness, as WEIGHT_FKP does"
        )
    if has_imaging and caps_agree:
        draft.set(
            "region",
            f"where({_IN_NGC}, PHOTSYS, 'SGC')",
            "each cap and imaging region has its own randoms. For QSO, add DES's area",
        )
    return has_imaging and caps_agree

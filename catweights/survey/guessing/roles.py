"""Which files are the lenses, the randoms, the shapes and the source n(z)."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.survey.columns import (
    ellipticity_columns,
    first_values,
    is_photometric,
    named_column,
    redshift_column,
)
from catweights.survey.guessing.desi import is_lens_table, tracer_of, unneeded
from catweights.survey.mask import is_mask
from catweights.survey.metacal import roles_of
from catweights.survey.nz.columns import assign_roles
from catweights.survey.nz.ensembles import ensembles_in
from catweights.survey.nz.files import count_nz, names_its_sources, sacc_tracers_in_hdf5
from catweights.tables.formats import file_format, open_catalog

_EITHER = "lenses or shapes"
_LENS_TABLE = "the lenses' n(z), which is not needed beside their catalogue"
_NAMED_AS_RANDOMS = re.compile(r"rand|(^|[\W_])ran([\W_\d]|$)", re.IGNORECASE)
_NAMED_AS_SHAPES = re.compile(r"shape|shear|source|src|metacal", re.IGNORECASE)
_NAMED_AS_SHEARS = re.compile(r"shape|shear|metacal|metadetect", re.IGNORECASE)
_NAMED_AS_LENSES = re.compile(
    r"(?<![a-z])(lens|lenses|bgs|lrg|elg|qso|cmass|lowz|maglim|redmagic)(nz)?(?![a-z])",
    re.IGNORECASE,
)
# Sources lie well behind their lenses, while the fields of one sample have much the same depth.
_DEEPER = 1.25


def sort_files(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Return the files of each kind."""
    known = unneeded(paths) | {path: _LENS_TABLE for path in paths if is_lens_table(path, paths)}
    kinds = {path: known.get(path) or _kind(path) for path in paths}
    either = [path for path in paths if kinds[path] == _EITHER]
    lenses = [] if "lenses" in kinds.values() else _nearest(either)
    kinds |= {path: "lenses" if path in lenses else "shapes" for path in either}
    groups: dict[str, list[Path]] = {
        "lenses": [],
        "randoms": [],
        "shapes": [],
        "n(z)": [],
        "mask": [],
    }
    for path, kind in kinds.items():
        log.info("%s: taken as %s.", path, kind)
        groups.setdefault(kind, []).append(path)
    return groups


def _kind(path: Path) -> str:
    if roles_of(path):
        return "shapes"
    if file_format(path) == "hdf5" and (sacc_tracers_in_hdf5(path) or ensembles_in(path)):
        return "n(z)"
    is_named_as_shapes = _NAMED_AS_SHAPES.search(path.name)
    is_named_as_lenses = _NAMED_AS_LENSES.search(path.name) and not is_named_as_shapes
    with open_catalog(path) as catalog:
        if not (named_column(catalog, "ra") and named_column(catalog, "dec")):
            if is_mask(catalog, has_positions=False):
                return "mask"
            is_nbar = assign_roles(catalog.names).meaning == "nbar"
            if is_nbar or (is_named_as_lenses and not names_its_sources(path)):
                return _LENS_TABLE
            count_nz(path)
            return "n(z)"
        z, has_shapes = redshift_column(catalog), ellipticity_columns(catalog)
        may_be_mask = is_mask(catalog, has_positions=True)
    if has_shapes and is_named_as_shapes:
        return "shapes"
    if _NAMED_AS_RANDOMS.search(path.name):
        return "randoms"
    if has_shapes:
        return _EITHER if z and (is_named_as_lenses or not is_photometric(z)) else "shapes"
    if _NAMED_AS_SHEARS.search(path.name):
        raise InputError(
            f"{path} is named as a shear catalogue, but no two columns are named as ellipticities. "
            "Leave it out here, and then give it as [sources] catalog, with e1 and e2."
        )
    return "lenses" if z else "mask" if may_be_mask else "randoms"


def _nearest(paths: Sequence[Path]) -> list[Path]:
    """Return those of some files with redshifts and ellipticities that can be the lenses."""
    depths = {}
    for path in paths:
        with open_catalog(path) as catalog:
            z = first_values(catalog, redshift_column(catalog) or "")
            depths[path] = np.median(z[(z > 0) & (z < 7)])
    return [path for path in paths if depths[path] < _DEEPER * min(depths.values())]


def by_tracer(groups: dict[str, list[Path]]) -> dict[str, tuple[list[Path], list[Path]]]:
    """Return the lenses and the randoms of each tracer that DESI's names tell apart."""
    tracers = dict.fromkeys(map(tracer_of, groups["lenses"]))
    if len(tracers) == 1 or None in tracers:
        return {"": (groups["lenses"], groups["randoms"])}

    def files(kind: str, tracer: str | None) -> list[Path]:
        return [path for path in groups[kind] if tracer_of(path) == tracer]

    return {str(each): (files("lenses", each), files("randoms", each)) for each in tracers}

"""Patch centres as files in TreeCorr's format, so that other measurements can share them."""

import io
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.output import write_bytes
from catweights.config.analysis import MeasureSettings
from catweights.survey.footprint import unit_vectors
from catweights.tables.formats import open_catalog


def write_centres(centres: Array, path: Path) -> None:
    """Write unit vectors (patches, 3) as a FITS table, with RA in hours as TreeCorr has it."""
    from astropy.table import Table

    x, y, z = centres.T
    ra, dec = np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))
    columns = {"patch": np.arange(len(x)), "x": x, "y": y, "z": z}
    columns |= {"ra": np.degrees(ra) / 15, "dec": np.degrees(dec)}
    content = io.BytesIO()
    Table(columns, meta={"CATWFMT": 1}).write(content, format="fits")
    write_bytes(path, content.getvalue())


def read_centres(settings: MeasureSettings, randoms: Array) -> Array:
    """Return a file's centres as unit vectors, or refuse those that do not suit (ra, dec) rows."""
    key = "[measure] patch_centres"
    with open_catalog(settings.patch_centres, wanted="x") as catalog:
        if not all(map(catalog.has, "xyz")):
            raise InputError(
                f"{catalog.label} has the columns {', '.join(catalog.names[:12])}, but {key} "
                "needs x, y and z, as TreeCorr's write_patch_centers gives them for RA and Dec."
            )
        names = [catalog.find(axis, key) for axis in "xyz"]
        if not 2 <= catalog.rows <= limits.PATCHES:
            raise InputError(
                f"{catalog.label} has {catalog.rows:,} rows. Give {key} from 2 to "
                f"{limits.PATCHES:,}."
            )
        centres = np.column_stack(
            [catalog.numbers(each, name) for name, each in catalog.read(names).items()]
        )
    lengths = np.linalg.norm(centres, axis=1, keepdims=True)
    if len(bad := np.flatnonzero(~(np.isfinite(lengths) & (lengths > 0)))):
        raise InputError(
            f"{catalog.label}: the centre in row {bad[0] + 1} is empty, not finite or zero. "
            f"Mend it, or give another file as {key}."
        )
    centres = np.where(abs(lengths - 1) < 1e-12, centres, centres / lengths)
    if settings.patches not in (len(centres), MeasureSettings().patches):
        raise InputError(
            f"{catalog.label} has {len(centres)} centres, but [measure] patches is "
            f"{settings.patches}. Remove that key."
        )
    used = len(np.unique(KDTree(centres).query(unit_vectors(*randoms.T))[1]))
    if used < settings.bins + 3:
        raise InputError(
            f"Only {used} of the centres in {catalog.label} have randoms, too few for "
            f"{settings.bins} bins. Give {key} of this footprint."
        )
    return centres

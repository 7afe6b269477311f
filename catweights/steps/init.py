"""`init`: a first config from what some files hold."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.output import PathLike, write_text
from catweights.base.reading import expand_paths
from catweights.config.draft import Draft
from catweights.survey.columns import named_column, redshift_column
from catweights.survey.guessing.analysis import guess_analysis
from catweights.survey.guessing.lenses import guess_lenses
from catweights.survey.guessing.sources import guess_sources
from catweights.survey.metacal import roles_of
from catweights.survey.nz_files import count_nz, sacc_tracers_in_hdf5
from catweights.tables.formats import file_format, open_catalog


def suggest_config(
    files: Iterable[PathLike], output: PathLike = "catweights.toml", *, overwrite: bool = False
) -> str:
    """Write and return a commented config for lens, random, shape and n(z) files.

    Every value that the files do not settle is marked GUESS. One that is invented is also listed
    under `placeholders`, and each result that depends on it says so.
    """
    groups: dict[str, list[Path]] = {"lenses": [], "randoms": [], "shapes": [], "n(z)": []}
    paths = expand_paths([files] if isinstance(files, str | os.PathLike) else files)
    for path in paths:
        kind = _kind(path)
        log.info("%s: taken as %s.", path, kind)
        groups[kind].append(path)
    if not groups["lenses"]:
        raise InputError(
            f"None of {', '.join(map(str, paths))} looks like lenses: a table with positions and a "
            "redshift, not named as randoms. Add the lens catalogue."
        )
    draft = Draft(Path(output).resolve().parent)
    z_edges, area = guess_lenses(draft, groups["lenses"], groups["randoms"])
    source_bins = guess_sources(draft, groups["shapes"], groups["n(z)"], z_edges[-1])
    guess_analysis(draft, z_edges, area, source_bins if groups["shapes"] else 0)
    text = draft.text()
    write_text(output, text, overwrite=overwrite)
    return text


def _kind(path: Path) -> str:
    if roles_of(path):
        return "shapes"
    if file_format(path) == "hdf5" and sacc_tracers_in_hdf5(path):
        return "n(z)"
    with open_catalog(path) as catalog:
        if not (named_column(catalog, "ra") and named_column(catalog, "dec")):
            count_nz(path)
            return "n(z)"
        if named_column(catalog, "e1") and named_column(catalog, "e2"):
            return "shapes"
        is_named_so = re.search(r"rand|(^|[\W_])ran([\W_\d]|$)", path.name.lower())
        return "randoms" if is_named_so or not redshift_column(catalog) else "lenses"

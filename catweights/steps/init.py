"""`init`: a first config from what some files hold."""

import os
from collections.abc import Iterable
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.output import PathLike, write_text
from catweights.base.reading import expand_paths
from catweights.config.draft import Draft
from catweights.survey.guessing.analysis import guess_analysis
from catweights.survey.guessing.lenses import guess_lenses
from catweights.survey.guessing.roles import sort_files
from catweights.survey.guessing.sources import guess_sources


def suggest_config(
    files: Iterable[PathLike], output: PathLike = "catweights.toml", *, overwrite: bool = False
) -> str:
    """Write a commented config from what some files hold.

    A value that the files do not settle is marked GUESS. One that had to be invented is also
    listed under `placeholders`, and each result that depends on it says so.

    Args:
        files: The lenses, and any randoms, shapes and source n(z), as paths or globs in any order.
        output: The TOML file to write.
        overwrite: Whether to replace that file.

    Returns:
        The text of the config.

    Example:
        >>> text = catweights.suggest_config(["lenses.fits", "randoms.fits"], "first.toml")
        >>> 'randoms = "randoms.fits"' in text
        True
    """
    paths = expand_paths([files] if isinstance(files, str | os.PathLike) else files)
    groups = sort_files(paths)
    if not groups["lenses"]:
        raise InputError(
            f"None of {', '.join(map(str, paths))} looks like lenses: a table with positions and a "
            "redshift, not named as randoms. Add the lens catalogue."
        )
    draft = Draft(Path(output).resolve().parent)
    z_edges, area, is_spectroscopic = guess_lenses(draft, groups["lenses"], groups["randoms"])
    source_bins = guess_sources(draft, groups["shapes"], groups["n(z)"], z_edges[-1])
    guess_analysis(draft, z_edges, area, source_bins if groups["shapes"] else 0, is_spectroscopic)
    text = draft.text()
    write_text(output, text, overwrite=overwrite)
    return text

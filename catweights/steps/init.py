"""`init`: a first config from what some files hold."""

import os
from collections.abc import Iterable
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.output import PathLike, refuse_existing, write_text
from catweights.base.reading import expand_paths
from catweights.config.draft import Draft
from catweights.survey.guessing.analysis import guess_analysis
from catweights.survey.guessing.lenses import guess_lenses
from catweights.survey.guessing.roles import by_tracer, sort_files
from catweights.survey.guessing.sources import guess_sources


def suggest_config(
    files: Iterable[PathLike], output: PathLike = "catweights.toml", *, overwrite: bool = False
) -> str:
    """Write a commented config from what some files hold.

    A value that the files do not settle is marked GUESS. One that had to be invented is also
    listed under `placeholders`, and each result that depends on it says so.

    Args:
        files: The lenses, and any randoms or mask, shapes and source n(z), as paths or globs in
            any order.
        output: The TOML file to write. Files of several of DESI's tracers get one each, with
            the tracer in its name.
        overwrite: Whether to replace that file.

    Returns:
        The text of the config, or of each in turn.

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
    texts = {}
    for tracer, (lenses, randoms) in by_tracer(groups).items():
        draft = Draft(Path(output).resolve().parent)
        found = guess_lenses(draft, lenses, randoms, groups["mask"])
        labels = guess_sources(draft, groups["shapes"], groups["n(z)"], found.z_edges[-1])
        guess_analysis(draft, found, len(labels) if groups["shapes"] else 0)
        name = f"{Path(output).stem}_{tracer}{Path(output).suffix}"
        texts[Path(output).with_name(name) if tracer else Path(output)] = draft.text()
    for path in () if overwrite else texts:
        refuse_existing(path)
    for path, text in texts.items():
        write_text(path, text, overwrite=overwrite)
        log.info("\n%s\nWrote %s. Check the lines marked GUESS.", text, path)
    if len(texts) > 1:
        log.info("Run each, and then fit the runs together: catweights fit RUN RUN -o joint")
    return "\n".join(texts.values())

"""`annotate` and `info`: appending a weight table's columns, and saying what they are for.

`annotate` must start quickly, so whatever needs pydantic or CAMB is imported where it is used.
"""

import itertools
import os
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from catweights.annotation.batch import (
    annotate_all,
    is_kept,
    is_named_fits,
    own_names,
    refuse_replacing,
    require_fitting_name,
)
from catweights.annotation.cards import COSMOLOGY_CARDS, checked_aliases, stamp
from catweights.annotation.task import Annotated, Task, stored_cards
from catweights.base.files import PathLike, expand_paths
from catweights.base.messages import InputError
from catweights.base.parallel import Communicator
from catweights.weights.table import WeightTable, as_table, read_weights

_HOW_TO_USE = (
    "Multiply a column into the survey weight of the lenses and of the randoms, in place of any "
    "FKP weight, and keep your own selection of rows. Measure all the lenses in one redshift bin. "
    "Give the randoms their columns with `catweights annotate {table}`, and take the weighted "
    "redshifts for a model from `catweights export {table} -o model`."
)


def annotate(
    weights: WeightTable | PathLike,
    catalogs: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    z_col: str | None = None,
    hdu: int | str | None = None,
    overwrite: bool = False,
    in_place: bool = False,
    draw_z_seed: int | None = None,
    jobs: int = 1,
    comm: Any = None,
    write_as: Mapping[str, str] | None = None,
    keep_format: bool = False,
    with_folder: bool = False,
) -> list[Annotated]:
    """Append a weight table's columns to catalogue files. For arrays, use `WeightTable.evaluate`.

    Args:
        weights: The weight table, or its file.
        catalogs: One or more paths or globs. The config's mask gives randoms drawn from it.
        output: A file for one catalogue, or a folder, as a name with no ending is. Finished files
            in a folder are skipped.
        z_col: The redshift's column, or a formula for it such as ``CZ / 299792.458``. By default
            it is the one that the weights were made with: [lenses] z, or random_z for randoms.
        hdu: The table's FITS HDU or HDF5 path. By default it is the one with the redshift column.
        overwrite: Whether to replace existing outputs, and the columns of an earlier annotation.
        in_place: Whether to replace each catalogue, instead of writing to `output`.
        draw_z_seed: For randoms without redshifts, the seed with which to draw them from the
            lenses' n(z). A file that has redshifts keeps them.
        jobs: How many files to work on at once.
        comm: An mpi4py communicator whose ranks share the work. By default there is one process.
        write_as: Further names for some columns, as in ``{"WEIGHT_FKP": "WEIGHT_WP_SIGMA8"}``. A
            column of yours with such a name is kept, here as WEIGHT_FKP_ORIGINAL. A value may be
            a product with columns of yours, as in ``WEIGHT*WEIGHT_DS_SIGMA8``.
        keep_format: Whether to write HDF5 as HDF5 and Parquet as Parquet, in place of FITS.
        with_folder: Whether the names in an output folder start with that of each input's folder,
            as NGC_data.fits does for NGC/data.fits.

    Returns:
        One `~catweights.annotation.task.Annotated` for each catalogue, with its numbers of rows.

    Raises:
        InputError: Once all the good files are done, with the name of each bad one.

    Example:
        >>> (done,) = catweights.annotate("run/weights.fits", "lenses.fits", "weighted.fits")
        >>> done.target.name, done.invalid
        ('weighted.fits', 0)
    """
    table = as_table(weights)
    patterns = [catalogs] if isinstance(catalogs, str | os.PathLike) else list(catalogs)
    sources = expand_paths(patterns)
    if not sources or in_place == (output is not None):
        raise InputError("Give one or more catalogues, and either -o OUT or --in-place.")
    aliases = checked_aliases(write_as or {}, table)
    if aliases and in_place:
        raise InputError("--as changes what a column means, so it never works in place. Use -o.")
    targets, is_one_file = sources, False
    if output is not None:
        is_one_file = not _names_a_folder(output, patterns, sources)
        if is_one_file:
            targets = [Path(output)]
        else:
            targets = own_names(sources, Path(output), keep_format, with_folder)
        protected = sources if isinstance(weights, WeightTable) else [*sources, Path(weights)]
        refuse_replacing(protected, targets)
        for source, target in zip(sources, targets, strict=True):
            require_fitting_name(target, not is_kept(source, keep_format))
    mask_name = table.lens_keys.get("mask")
    tasks = []
    for source, target in zip(sources, targets, strict=True):
        task = Task(
            source,
            target,
            z_column=z_col,
            hdu=hdu,
            draw_seed=draw_z_seed,
            overwrite=overwrite,
            replace_columns=overwrite,
            skip_finished=not (is_one_file or overwrite),
            aliases=aliases,
            keep_format=keep_format,
            is_named=is_one_file,
        )
        tasks.append(_from_mask(task, table) if source.name == mask_name else task)
    return annotate_all(table, tasks, jobs, Communicator(comm))


def _names_a_folder(output: PathLike, patterns: list[PathLike], sources: list[Path]) -> bool:
    """Return whether an output is meant as a folder, and not as the one catalogue's new file."""
    path = Path(output)
    if len(sources) > 1 or path.is_dir() or os.fspath(output).endswith(os.sep):
        return True
    if not path.suffix and not path.exists():
        return True
    # A glob that happens to match one file writes where it would have written several.
    is_glob = sources[0] != Path(patterns[0]).expanduser()
    return is_glob and not is_named_fits(output)


def _from_mask(task: Task, table: WeightTable) -> Task:
    """Return the task for the table's own mask, which writes randoms that are drawn from it."""
    from catweights.config.samples import MaskSettings
    from catweights.survey.mask import randoms_from
    from catweights.weights.provenance import provenance_of

    provenance, path = provenance_of(table), task.source
    if task.in_place or task.keep_format:
        raise InputError(f"{path} is a mask. Its randoms are a new FITS file, so use -o alone.")
    # The lenses were checked against that file, and are not here to be checked again.
    if not path.is_file() or path.stat().st_size != provenance.inputs.file_bytes.get(path.name):
        raise InputError(
            f"{path} is not the mask of these weights. Run `catweights weights` again."
        )
    config, survey = provenance.inputs.config, provenance.survey
    keys = {key: config["lenses"][key] for key in MaskSettings.model_fields} | {"mask": path}
    seed = config["measure"]["seed"] if task.draw_seed is None else task.draw_seed
    settings = MaskSettings().model_copy(update=keys)
    lens_count = round(survey.lenses.total * survey.area)
    return task.drawing(randoms_from(settings, seed, lens_count), seed)


def info(path: PathLike) -> str:
    """Describe the columns, slices, cosmology and cuts of a file or a run, and how to use them.

    Args:
        path: An annotated catalogue, a weight table, or a run's folder.

    Returns:
        The text that `catweights info` prints.

    Example:
        >>> "WEIGHT_GK_SIGMA8  For gamma_t" in catweights.info("run/lenses.fits")
        True
    """
    path = Path(path)
    if (path / "run.json").is_file():
        return _of_table(path / "weights.fits", f"{path} is a run with the weight table")
    cards = {} if path.is_dir() else stored_cards(path)
    if "CATWC1" in cards:
        opening = f"{path} was annotated by catweights {cards['CATWVER']} with the weight table"
        return _described(cards, opening, "TABLE")
    if cards.get("CATWKIND") == "weight table":
        return _of_table(path, f"{path} is the weight table")
    raise InputError(
        f"{path} has no columns of catweights. Give one annotated catalogue, a weight table or a "
        "run's folder."
    )


def _of_table(path: Path, opening: str) -> str:
    """Describe a table by the cards that it would give a catalogue, and add its values."""
    from catweights.report.tables import weights_table
    from catweights.theory.projected import projection_of
    from catweights.weights.design import column_cuts
    from catweights.weights.provenance import provenance_of

    table = read_weights(path)
    survey = provenance_of(table).survey
    cuts = column_cuts(table, projection_of(survey))
    table = replace(table, provenance=table.provenance | {"scale_cuts": cuts})
    cards = {key: value for key, (value, _) in stamp(table, "", None, ()).items()}
    gaps = [
        f"With source {source.title}, leave out the lenses at "
        f"{table.z_edges[index]:g}-{table.z_edges[index + 1]:g}."
        for source in survey.sources
        for index in source.unused_slices
    ]
    paragraphs = _described(cards, opening, str(path)), "\n".join(gaps), str(weights_table(table))
    return "\n\n".join(filter(None, paragraphs))


def _described(header: Mapping[str, object], opening: str, table_name: str) -> str:
    """Put our header cards into words. docs/formats.md says what each card holds."""
    cards = defaultdict(str, {key.removeprefix("CATW"): str(header[key]) for key in header})
    usage = textwrap.fill(_HOW_TO_USE.format(table=table_name), 100, break_on_hyphens=False)
    return "\n\n".join([f"{opening} {cards['ID']}.", _columns(cards), _notes(cards), usage])


def _columns(cards: Mapping[str, str]) -> str:
    """Return a line for each added column: its name, use, sources, signs and scale cut."""
    names, lines = _series(cards, "C", first=1), []
    width = max(map(len, names))
    for number, name in enumerate(names, 1):
        use, sources, signs, cut = (cards[f"{letter}{number}"] for letter in "UBNM")
        phrases = [f"  {name:<{width}}  {use}".rstrip()]
        if sources:
            phrases.append(f"Sources: {sources}")
        if signs:
            phrases.append(signs)
        if float(cut or 0):
            phrases.append(f"Fit above {_rounded(cut)} {cards['UNIT']}")
        lines.append(". ".join(phrases))
    return "\n".join(lines)


def _notes(cards: Mapping[str, str]) -> str:
    """Return a line each for any aliases, the redshifts, the slices and the cosmology."""
    lines = [alias.replace("=", " is ") + "." for alias in _series(cards, "A", first=1)]
    followed = " and ".join(filter(None, [cards["ZCOL"] or "the redshift", cards["NBAR"]]))
    z_range = f"{_rounded(cards['ZMIN'])}-{_rounded(cards['ZMAX'])}"
    lines.append(f"The columns follow {followed}, and are 0 outside {z_range}.")
    if edges := _series(cards, "E", first=0):
        values = [f"{name} = {_rounded(cards[key])}" for name, key in COSMOLOGY_CARDS.items()]
        if cards["PIMX"]:
            values.append(f"pi_max = {_rounded(cards['PIMX'])} Mpc/h")
        lines.append(f"The slices' edges are {', '.join(map(_rounded, edges))}.")
        lines.append(f"Made for {', '.join(values)}.")
    else:
        lines.append(
            "This version's header says no more. Give `catweights info` that weight table."
        )
    if cards["GUES"]:
        lines.append(f"They were made from placeholders for these keys: {cards['GUES']}.")
    return "\n".join(lines)


def _series(cards: Mapping[str, str], letter: str, first: int) -> list[str]:
    """Return the values of numbered cards such as E0, E1 and E2, up to the first that is empty."""
    values = (cards[f"{letter}{number}"] for number in itertools.count(first))
    return list(itertools.takewhile(bool, values))


def _rounded(number: str) -> str:
    return f"{float(number):.4g}"

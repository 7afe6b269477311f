"""`annotate`: appending a weight table's columns to catalogues."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from catweights.annotation.aliases import checked_aliases
from catweights.annotation.batch import (
    annotate_all,
    is_kept,
    is_named_fits,
    own_names,
    refuse_replacing,
    require_fitting_name,
)
from catweights.annotation.task import Annotated, Task
from catweights.base.errors import InputError
from catweights.base.output import PathLike
from catweights.base.parallel import Communicator
from catweights.base.reading import expand_paths
from catweights.weights.table import WeightTable
from catweights.weights.table_file import as_table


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
        catalogs: One or more paths or globs.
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
    targets, one_file = sources, False
    if output is not None:
        is_folder = Path(output).is_dir() or os.fspath(output).endswith(os.sep)
        is_folder |= not (Path(output).suffix or Path(output).exists())
        was_glob = sources[0] != Path(patterns[0]).expanduser()
        is_folder |= was_glob and not is_named_fits(output)
        one_file = len(sources) == 1 and not is_folder
        targets = (
            [Path(output)]
            if one_file
            else own_names(sources, Path(output), keep_format, with_folder)
        )
        protected = sources if isinstance(weights, WeightTable) else [*sources, Path(weights)]
        refuse_replacing(protected, targets)
        for source, target in zip(sources, targets, strict=True):
            require_fitting_name(target, not is_kept(source, keep_format))
    skip = not (one_file or overwrite)
    tasks = [
        Task(
            source,
            target,
            z_col,
            hdu,
            draw_z_seed,
            overwrite,
            overwrite,
            skip,
            aliases=aliases,
            keep_format=keep_format,
            is_named=one_file,
        )
        for source, target in zip(sources, targets, strict=True)
    ]
    return annotate_all(table, tasks, jobs, Communicator(comm))

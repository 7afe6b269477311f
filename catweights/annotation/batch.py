"""Annotating many catalogues on threads or MPI ranks, and naming their outputs."""

import logging
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from catweights.annotation.task import Annotated, Task, annotate_file
from catweights.base.files import PathLike, without_compression
from catweights.base.messages import STEP, InputError, log
from catweights.base.parallel import Communicator, SharedError
from catweights.tables.formats import file_format
from catweights.weights.table import WeightTable

_FITS_ENDINGS = (".fits", ".fit", ".fts")
_OTHER_ENDINGS = (".parquet", ".pqt", ".pq", ".h5", ".hdf5", ".ecsv", ".csv", ".tsv", ".txt")


def annotate_all(
    table: WeightTable, tasks: Sequence[Task], jobs: int, mpi: Communicator
) -> list[Annotated]:
    """Carry out the tasks, and then raise for any that failed. One failure spares the rest."""

    def attempt(index: int) -> tuple[int, Annotated | str]:
        try:
            result = annotate_file(table, tasks[index])
        except InputError as error:
            return index, str(error)
        if mpi.size == 1:
            _report(result)
        return index, result

    def attempt_share() -> list[tuple[int, Annotated | str]]:
        share = mpi.share(range(len(tasks)))
        if jobs <= 1:
            return [attempt(index) for index in share]
        with ThreadPoolExecutor(jobs) as pool:
            return list(pool.map(attempt, share))

    places = [(task.source.resolve(), task.target.resolve()) for task in tasks]
    mpi.require_same(table.fingerprint, places, tasks)
    by_index = dict(outcome for share in mpi.each(attempt_share) for outcome in share)
    outcomes = [by_index[index] for index in range(len(tasks))]
    finished = [outcome for outcome in outcomes if isinstance(outcome, Annotated)]
    if mpi.size > 1 and mpi.rank == 0:
        for result in finished:
            _report(result)
    if failures := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        tally = f"{len(failures)} of {len(tasks)} files failed"
        tally += ", and the others are done:" if finished else ":"
        raise SharedError("\n  ".join([tally, *failures] if len(tasks) > 1 else failures))
    return finished


def _report(result: Annotated) -> None:
    """Rows without a redshift may be a surprise, so even a brief command shows them."""
    log.log(STEP if result.invalid else logging.INFO, "%s", result)


def own_names(
    sources: Sequence[Path], folder: Path, keep_format: bool, with_folder: bool
) -> list[Path]:
    """Return each catalogue's output in a folder, whose name no other catalogue affects."""
    names = []
    for source in sources:
        name = source.name if is_kept(source, keep_format) else _fits_name(source)
        names.append(f"{_folder_of(source).name}_{name}" if with_folder else name)
    mend = "Give each its own output" if with_folder else "Pass --with-folder, or rename one"
    return _distinct(sources, folder, names, mend)


def names_in_run(sources: Sequence[Path], folder: Path) -> list[Path]:
    """Return where a run keeps the files of one sample, each under its own name as FITS.

    Files whose names would clash also get the folders, and then the endings, that tell them apart.
    """
    names = [_fits_name(source) for source in sources]
    for tell_apart in (_differing_folders, _endings):
        groups: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            groups.setdefault(name, []).append(index)
        for group in groups.values():
            prefixes = tell_apart([sources[index] for index in group]) if group[1:] else [()]
            for index, prefix in zip(group, prefixes, strict=True):
                names[index] = "_".join([*prefix, names[index]])
    return _distinct(sources, folder, names, "Rename one, or link it under another name")


def _distinct(sources: Sequence[Path], folder: Path, names: Sequence[str], mend: str) -> list[Path]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but several catalogues need a folder as output.")
    claimed: dict[Path, Path] = {}
    for source, name in zip(sources, names, strict=True):
        if claimed.setdefault(folder / name, source) != source:
            raise InputError(
                f"{claimed[folder / name]} and {source} would both become {folder / name}. {mend}."
            )
    return list(claimed)


def is_kept(source: Path, keep_format: bool) -> bool:
    """Return whether a catalogue's output is in another format than FITS."""
    with suppress(InputError):
        return keep_format and file_format(source) != "fits"
    return False


def _fits_name(source: Path) -> str:
    plain = without_compression(source.name)
    # Writing bz2 or xz takes many times longer than all else, so only gzip is kept.
    name = source.name if source.suffix.lower() == ".gz" else plain
    return name if is_named_fits(source) else Path(plain).stem + ".fits"


def _folder_of(source: Path) -> Path:
    """Return a file's folder as the user named it, without following links."""
    return Path(os.path.abspath(source)).parent  # noqa: PTH100


def _differing_folders(sources: Sequence[Path]) -> list[tuple[str, ...]]:
    folders = [_folder_of(source) for source in sources]
    return [folder.relative_to(os.path.commonpath(folders)).parts for folder in folders]


def _endings(sources: Sequence[Path]) -> list[tuple[str, ...]]:
    return [(source.suffix.lstrip("."),) for source in sources]


def refuse_replacing(inputs: Iterable[Path], targets: Iterable[Path]) -> None:
    """Raise if an output is one of the inputs under any name."""
    identities = {_identity(path) for path in inputs if path.exists()}
    for target in targets:
        if target.exists() and _identity(target) in identities:
            raise InputError(
                f"The output {target} is also an input. Choose another output; to change a "
                "catalogue itself, use `catweights annotate --in-place`."
            )


def require_fitting_name(target: Path, is_fits: bool) -> None:
    """Raise if an output is named as another format than it has."""
    if is_fits and target.name.lower().endswith(_OTHER_ENDINGS):
        raise InputError(
            f"The output is FITS, so {target} is a misleading name. Use .fits, or --keep-format."
        )
    if not is_fits and is_named_fits(target):
        raise InputError(f"With --keep-format the output is not FITS, so {target} is misleading.")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def is_named_fits(path: PathLike) -> bool:
    """Return whether a file's name ends as FITS files' names do."""
    return without_compression(os.fspath(path)).lower().endswith(_FITS_ENDINGS)

"""Annotating one catalogue.

`annotate_file` opens it, settles its redshifts and makes a `Plan`. FITS is then copied row by row,
and so is any other format after a conversion to FITS, unless the format is to be kept.
"""

import filecmp
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from catweights.annotation import hdf5, parquet
from catweights.annotation.cards import (
    EDITED,
    ENDING,
    OUR_KEYWORD,
    Aliases,
    added_names,
    column_uses,
)
from catweights.annotation.fits import (
    MOST_COLUMNS,
    Extension,
    NewFields,
    is_written,
    write_extended,
)
from catweights.annotation.plan import NewValues, Plan
from catweights.annotation.redshifts import RedshiftChoice
from catweights.base.files import (
    COMPRESSIONS,
    FileState,
    ReplacedError,
    atomic_output,
    compression_of,
    make_folder,
    read_errors,
    refuse_existing,
    scratch_file,
    state_of,
)
from catweights.base.messages import InputError, log, progress
from catweights.tables.catalog import MASK, Catalog, Opener
from catweights.tables.expressions import first_column
from catweights.tables.fits_file import FitsFile, Header, keyword
from catweights.tables.fits_tables import FitsCatalog, our_cards
from catweights.tables.formats import file_format, open_catalog, write_as_fits
from catweights.tables.hdf5 import Hdf5Catalog
from catweights.tables.parquet import ParquetCatalog
from catweights.weights.table import WeightTable

# A small tile of a catalogue may have no row within the slices by chance.
_TOO_MANY_FOR_CHANCE = 100
_Writer = Callable[[NewValues, BinaryIO], None]


@dataclass(frozen=True)
class Task:
    """One catalogue to annotate.

    Attributes:
        z_column: the redshift's column or formula, if it is not to be the weight table's own.
        draw_seed: with which redshifts are drawn, if the file has none.
        overwrite: whether an existing target may be replaced.
        replace_columns: whether the columns of an earlier annotation may be.
        is_alone: whether it is known to be the only file of its sample.
        is_from_config: whether a config has settled the redshifts. A seed then always draws them.
        is_named: whether the user named the target itself, and not only its folder.
        rows: the table, if the source does not hold it but gives it, as a mask gives randoms.
    """

    source: Path
    target: Path
    z_column: str | None = None
    hdu: int | str | None = None
    draw_seed: int | None = None
    overwrite: bool = False
    replace_columns: bool = False
    skip_finished: bool = True
    is_alone: bool = False
    aliases: Aliases = ()
    is_from_config: bool = False
    keep_format: bool = False
    is_named: bool = False
    rows: Opener | None = None

    @property
    def in_place(self) -> bool:
        """Whether the output replaces the input."""
        return self.source == self.target

    def drawing(self, rows: Opener, seed: int) -> "Task":
        """Return the task for randoms that are drawn from the source, which is then a mask."""
        task = replace(self, rows=rows, z_column="RA", draw_seed=seed)
        return replace(task, is_alone=True, is_from_config=True)

    def plan(self, table: WeightTable, catalog: Catalog) -> Plan:
        """Return what becomes of its columns."""
        return Plan(table, catalog, self.z_column, self.draw_seed, self.aliases, self.is_alone)


@dataclass
class Annotated:
    """What happened to one catalogue.

    Attributes:
        source: The file that was read.
        target: The file that was written.
        rows: The number of rows.
        outside: The rows with weight 0 because their redshift is outside the table's range.
        invalid: The rows with weight 0 because their redshift is undefined or infinite.
        skipped: Whether the output was already finished. The numbers of rows are then 0.
        redshift: The column or formula that the weights follow.
    """

    source: Path
    target: Path
    rows: int = 0
    outside: int = 0
    invalid: int = 0
    skipped: bool = False
    redshift: str = ""

    def __str__(self) -> str:
        if self.skipped:
            return f"{self.target}: already annotated with this weight table, skipped"
        return (
            f"{self.source} -> {self.target}: {self.rows:,} rows at the redshift {self.redshift}; "
            f"weight 0 for {self.outside:,} outside the redshift range of the columns, and "
            f"{self.invalid:,} with no valid redshift"
        )


def annotate_file(table: WeightTable, task: Task) -> Annotated:
    """Write a copy of a catalogue with the table's columns appended."""
    if not (task.overwrite or task.in_place or task.skip_finished):
        refuse_existing(task.target)
    _refuse_another_catalog(task)
    while True:
        with read_errors(task.source):
            state = state_of(task.source)
        try:
            with _opened(table, task) as (settled, catalog):
                if task.keep_format and not isinstance(catalog, FitsCatalog):
                    return _annotate_in_own_format(table, settled, catalog, state)
                with _as_fits(table, settled, catalog) as as_fits:
                    return _annotate_as_fits(table, settled, as_fits, state)
        except ReplacedError:
            # Another job has finished with this file, so this one starts again from its output.
            if state_of(task.source)[0] == state[0]:
                raise


def rehearse(table: WeightTable, task: Task) -> None:
    """Raise now what the header or an earlier output would make `annotate_file` raise later."""
    _refuse_another_catalog(task)
    with _opened(table, task) as (task, catalog):
        catalog.require_own_meaning(catalog.names)
        if isinstance(catalog, FitsCatalog):
            _FitsAnnotation(table, task, catalog)
        else:
            _require_convertible(table, task, catalog)
        if task.target.exists() and not task.overwrite:
            with _as_fits(table, task, catalog) as as_fits:
                if not _FitsAnnotation(table, task, as_fits).is_finished():
                    raise InputError(
                        f"{task.target} already exists, and has other rows than {task.source} or "
                        "other weights than the run's table. Pass --overwrite to make the run "
                        "again."
                    )


@contextmanager
def _opened(table: WeightTable, task: Task) -> Iterator[tuple[Task, Catalog]]:
    """Yield the task with either its redshift's formula or a seed, and its open table."""
    choice = RedshiftChoice(table, task.source, task.z_column)
    source = task.rows or task.source
    with open_catalog(source, task.hdu, first_column(choice.formulas[0])) as catalog:
        if not task.is_from_config and (z := choice.formula(catalog, task.draw_seed is not None)):
            task = replace(task, z_column=z, draw_seed=None)
        yield task, catalog


def _refuse_another_catalog(task: Task) -> None:
    """Keep --overwrite from replacing a catalogue that only shares its name with an output."""
    if not task.overwrite or task.in_place or task.is_named or not task.target.is_file():
        return
    try:
        is_ours = bool(stored_cards(task.target))
    except InputError:
        return  # A damaged output is what --overwrite is for.
    if not is_ours:
        raise InputError(
            f"{task.target} is a catalogue that catweights did not write, so --overwrite does not "
            "replace it. Choose another folder, or move that file."
        )


def stored_cards(path: Path) -> Mapping[str, str]:
    """Return our cards of a file's first annotated table, which are none if it has no such."""
    kind = file_format(path)
    if kind == "fits":
        with FitsFile(path) as file:
            headers = (hdu.header for hdu in file.hdus if "CATWID" in hdu.header)
            return our_cards(next(headers, Header([])))
    if kind == "hdf5" and (place := hdf5.annotated_table(path)):
        with Hdf5Catalog(path, place, "") as catalog:
            return catalog.cards()
    return ParquetCatalog(path).cards() if kind == "parquet" else {}


def _annotate_as_fits(
    table: WeightTable, task: Task, catalog: FitsCatalog, state: FileState
) -> Annotated:
    annotation = _FitsAnnotation(table, task, catalog)
    plan, extension = annotation.plan, annotation.extension
    if task.skip_finished and annotation.is_finished():
        return _skipped(task, plan)
    _require_permission(task, plan)
    ending = task.target.suffix.lower()
    named = ending if ending in COMPRESSIONS else None
    compression = compression_of(task.source) if task.in_place else named
    passes = 2 if compression else 1
    with (
        _output(table, task, plan, state) as output,
        progress(f"Annotating {task.source}", catalog.rows * passes) as advance,
    ):
        start_pass = partial(annotation.start_pass, advance)
        write_extended(catalog.file, extension, start_pass, annotation.stamp, output, compression)
    if extension.respelt:
        log.warning(
            "%s: numbers such as 2.5-01 in %s are now written 2.5E-01, so that CFITSIO can read "
            "them. Their values are the same.",
            task.target,
            ", ".join(sorted(extension.respelt)),
        )
    return _outcome(task, plan, catalog)


def _annotate_in_own_format(
    table: WeightTable, task: Task, catalog: Catalog, state: FileState
) -> Annotated:
    plan = task.plan(table, catalog)
    if task.in_place and task.skip_finished and plan.is_carried_out():
        return _skipped(task, plan)
    _require_permission(task, plan)
    write: _Writer
    if isinstance(catalog, Hdf5Catalog) and not catalog.is_linked:
        write = hdf5.Hdf5Copy(catalog, plan, task.source, task.target).write
    elif isinstance(catalog, ParquetCatalog) and task.source.is_file():
        write = parquet.ParquetCopy(catalog, plan, task.source, task.target).write
    else:
        raise InputError(
            f"--keep-format needs a FITS, HDF5 or Parquet file that holds its own table, and "
            f"{task.source} is none. Name the files in a folder or behind a link, or write FITS."
        )
    with progress(f"Annotating {task.source}", catalog.rows) as advance:
        if task.target.is_file() and not (task.overwrite or task.in_place):
            # The same input always gives the same bytes.
            with _scratch(task.target, partial(write, plan.start_pass(advance))) as path:
                if filecmp.cmp(path, task.target, shallow=False):
                    return _skipped(task, plan)
        with _output(table, task, plan, state) as output:
            write(plan.start_pass(advance), output)
    return _outcome(task, plan, catalog)


@contextmanager
def _output(table: WeightTable, task: Task, plan: Plan, state: FileState) -> Iterator[BinaryIO]:
    """Yield the target's stream, which is published only if the pass over the input was sound."""
    made_from = state if task.in_place else None
    if task.in_place and task.source.stat().st_nlink > 1:
        log.warning("%s has other hard links, which keep the old content.", task.source)
    may_replace = task.overwrite or task.in_place
    with atomic_output(task.target, overwrite=may_replace, made_from=made_from) as stream:
        yield stream
        if task.source.is_file() and state_of(task.source) != state:
            raise ReplacedError(f"{task.source} changed while it was being read. Run again.")
        rows, (low, high) = plan.tally.rows, table.z_range
        has_no_weight = plan.tally.outside + plan.tally.invalid == rows
        if has_no_weight and rows >= _TOO_MANY_FOR_CHANCE and not task.is_from_config:
            raise InputError(
                f"{task.source}: {plan.z_name} is between {low:g} and {high:g} in none of its "
                f"{rows:,} rows, so every weight would be 0. Name the redshift with --z-col, or "
                "leave this file out."
            )


@contextmanager
def _scratch(beside: Path, write: Callable[[BinaryIO], None]) -> Iterator[Path]:
    """Yield a hidden file that a function has written."""
    make_folder(beside.parent)
    with ExitStack() as stack:
        try:
            path, stream = stack.enter_context(scratch_file(beside))
            write(stream)
            stream.flush()
        except OSError as error:
            raise InputError(
                f"Could not write beside {beside}: {error.strerror}. Check the free space, quota "
                "and permissions there."
            ) from None
        yield path


def _require_permission(task: Task, plan: Plan) -> None:
    if plan.earlier and not task.replace_columns:
        raise InputError(
            f"{task.source} already has catweights columns ({plan.earlier[0]}). "
            "Pass --overwrite to annotate it again. Any that you have edited are kept."
        )


def _skipped(task: Task, plan: Plan) -> Annotated:
    return Annotated(task.source, task.target, skipped=True, redshift=plan.z_name)


def _outcome(task: Task, plan: Plan, catalog: Catalog) -> Annotated:
    """Log what the user should know of a finished file, and return its tally."""
    for old, new in plan.renamed.items():
        if new.startswith(old + EDITED):
            log.warning(
                "%s: %s may hold other values than catweights gave it, so it is kept as %s.",
                task.source,
                old,
                new,
            )
        elif new.endswith(ENDING):
            log.info("%s: the column that --as displaces is kept as %s.", task.target, new)
    for name, _ in task.aliases:
        if not catalog.has(name):
            log.info("%s: it had no column %s, so --as adds a new one.", task.source, name)
    return Annotated(task.source, task.target, **vars(plan.tally), redshift=plan.z_name)


def _require_convertible(table: WeightTable, task: Task, catalog: Catalog) -> None:
    if task.in_place:
        raise InputError(
            f"{task.source} is not FITS, so it cannot be changed in place. Use -o, or for HDF5 "
            "and Parquet --keep-format."
        )
    room = MOST_COLUMNS - len(added_names(table, task.draw_seed, task.aliases))
    if len(catalog.names) > room:
        raise InputError(
            f"{task.source} has {len(catalog.names):,} columns, and a FITS table holds at most "
            f"{MOST_COLUMNS} with ours. Drop the columns that are not needed. Or take the steps "
            "one by one: `weights`, `annotate --in-place --keep-format`, `measure` and `check`."
        )


@contextmanager
def _as_fits(table: WeightTable, task: Task, catalog: Catalog) -> Iterator[FitsCatalog]:
    if isinstance(catalog, FitsCatalog):
        yield catalog
        return
    _require_convertible(table, task, catalog)
    with _scratch(task.target, partial(write_as_fits, catalog)) as path, FitsFile(path) as file:
        yield FitsCatalog(file, file.hdus[1], catalog.label)


class _FitsAnnotation:
    """A plan for one open FITS table."""

    def __init__(self, table: WeightTable, task: Task, catalog: FitsCatalog) -> None:
        self._task, self._catalog = task, catalog
        self.plan = plan = task.plan(table, catalog)
        hdu = catalog.hdu
        header = Header(
            card for card in hdu.header.cards if not OUR_KEYWORD.fullmatch(keyword(card))
        )
        for column in hdu.columns:
            if (name := plan.new_name(column.name)) == column.name:
                continue
            if name.endswith(MASK) and b"ASTROPY-SERIALIZED-COLUMNS" in hdu.raw_header:
                raise InputError(
                    f"{catalog.label}: astropy's comments tie the mask {column.name} to a column "
                    'that must be renamed. Save it without serialize_method="data_mask".'
                )
            header.set(key := f"TTYPE{column.number}", name, header.comment(key))
        dropped = [column for column in hdu.columns if column.name in plan.dropped]
        try:
            self.extension = Extension(replace(hdu, header=header), plan.added, dropped)
        except ValueError as error:
            raise InputError(f"{catalog.label} cannot take more columns: {error}.") from None
        uses = column_uses(table, task.aliases)
        for number, name in enumerate(plan.added, len(hdu.columns) - len(dropped) + 1):
            self.extension.header.set(f"TTYPE{number}", name, uses[name][1])
        self.stamp()

    def stamp(self) -> None:
        """Put the plan's cards, as they now are, into the new header."""
        for key, card in self.plan.cards.items():
            self.extension.header.set(key, *card)

    def start_pass(self, advance: Callable[[int], None] = lambda _: None) -> NewFields:
        """Return the function that gives the new columns of successive blocks of raw rows."""
        values = self.plan.start_pass(advance)
        return lambda rows: values(self._catalog.decode(rows, self.plan.inputs), len(rows))

    def is_finished(self) -> bool:
        """Return whether the target already is this input with these columns."""
        if self._task.in_place:
            return self.plan.is_carried_out()
        with suppress(InputError), FitsFile(self._task.target) as target:
            return is_written(self._catalog.file, self.extension, self.start_pass(), target)
        return False

"""Annotating one catalogue."""

import filecmp
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from catweights.annotation.aliases import ENDING, Aliases
from catweights.annotation.draws import other_draws
from catweights.annotation.extension import Extension
from catweights.annotation.other_formats import write_in_own_format
from catweights.annotation.plan import EDITED, Plan
from catweights.annotation.stamp import OUR_KEYWORD
from catweights.annotation.writer import NewValues, is_written, write_extended
from catweights.base.errors import InputError
from catweights.base.messages import log, progress
from catweights.base.output import atomic_output, make_folder, refuse_existing, scratch_file
from catweights.base.reading import COMPRESSIONS, compression_of
from catweights.tables.catalog import Catalog, filled
from catweights.tables.expressions import Expression, first_column
from catweights.tables.fits.catalog import FitsCatalog
from catweights.tables.fits.header import Header, keyword
from catweights.tables.fits.layout import FitsFile
from catweights.tables.formats import file_format, open_catalog
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable


@dataclass(frozen=True)
class Task:
    """One catalogue to annotate.

    Attributes:
        draw_seed: if given, redshifts are drawn with it instead of read.
        overwrite: whether an existing target may be replaced.
        replace_columns: whether the columns of an earlier annotation may be.
        is_alone: whether it is known to be the only file of its sample.
        may_ignore_z: whether a config has asked for drawn redshifts in place of any others.
    """

    source: Path
    target: Path
    z_column: str = "Z"
    hdu: int | str | None = None
    draw_seed: int | None = None
    overwrite: bool = False
    replace_columns: bool = False
    skip_finished: bool = True
    is_alone: bool = False
    aliases: Aliases = ()
    may_ignore_z: bool = False
    keep_format: bool = False

    @property
    def in_place(self) -> bool:
        """Whether the output replaces the input."""
        return self.source == self.target

    def open(self) -> Catalog:
        """Open the table that is to be annotated."""
        return open_catalog(self.source, self.hdu, first_column(self.z_column))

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
    """

    source: Path
    target: Path
    rows: int = 0
    outside: int = 0
    invalid: int = 0
    skipped: bool = False

    def __str__(self) -> str:
        if self.skipped:
            return f"{self.target}: already annotated with this weight table, skipped"
        return (
            f"{self.source} -> {self.target}: {self.rows:,} rows; weight 0 for {self.outside:,} "
            f"outside the redshift range and {self.invalid:,} with no valid redshift"
        )


def annotate_file(table: WeightTable, task: Task) -> Annotated:
    """Write a copy of a catalogue with the table's columns appended."""
    if not (task.overwrite or task.in_place or task.skip_finished):
        refuse_existing(task.target)
    if task.in_place and task.source.stat().st_nlink > 1:
        log.warning("%s has other hard links, which keep the old content.", task.source)
    if task.keep_format and file_format(task.source) != "fits":
        return _annotate_in_own_format(table, task)
    with _open_as_fits(task) as catalog:
        annotation = _Annotation(table, task, catalog)
        extension = annotation.extension
        if task.skip_finished and annotation.is_finished():
            return Annotated(task.source, task.target, skipped=True)
        is_outdated = task.skip_finished and annotation.has_other_draws()
        _require_permission(task, annotation.plan)
        ending = task.target.suffix.lower()
        named = ending if ending in COMPRESSIONS else None
        compression = compression_of(task.source) if task.in_place else named
        may_replace = task.overwrite or task.in_place or is_outdated
        passes = 2 if compression else 1
        with (
            atomic_output(task.target, overwrite=may_replace) as output,
            progress(f"Annotating {task.source}", catalog.rows * passes) as advance,
        ):
            start_pass = partial(annotation.start_pass, advance)
            write_extended(catalog.file, extension, start_pass, output, compression)
    if extension.respelt:
        log.warning(
            "%s: numbers such as 2.5-01 in %s are now written 2.5E-01, so that CFITSIO can read "
            "them. Their values are the same.",
            task.target,
            ", ".join(sorted(extension.respelt)),
        )
    return _outcome(task, annotation.plan, catalog)


def _annotate_in_own_format(table: WeightTable, task: Task) -> Annotated:
    before = _state(task.source)
    with task.open() as catalog, progress(f"Annotating {task.source}", catalog.rows) as advance:
        plan = task.plan(table, catalog)
        _require_permission(task, plan)

        def write(stream: BinaryIO) -> None:
            write_in_own_format(catalog, task.source, plan, plan.start_pass(advance), stream)
            stream.flush()
            if _state(task.source) != before:
                raise InputError(f"{task.source} changed while it was read. Run again.")

        if task.target.exists() and not (task.overwrite or task.in_place):
            # The same input always gives the same bytes.
            with scratch_file(task.target) as (path, stream):
                write(stream)
                if filecmp.cmp(path, task.target, shallow=False):
                    return Annotated(task.source, task.target, skipped=True)
        with atomic_output(task.target, overwrite=task.overwrite or task.in_place) as output:
            write(output)
        return _outcome(task, plan, catalog)


def _state(path: Path) -> tuple[int, int]:
    return (status := path.stat()).st_size, status.st_mtime_ns


def _require_permission(task: Task, plan: Plan) -> None:
    if plan.earlier and not task.replace_columns:
        raise InputError(
            f"{task.source} already has catweights columns ({plan.earlier[0]}). "
            "Pass --overwrite to replace them."
        )


def _outcome(task: Task, plan: Plan, catalog: Catalog) -> Annotated:
    """Log what the user should know of a finished file, and return its tally."""
    for name in plan.lost_weights:
        log.warning(
            "%s: --as replaces %s, the survey's completeness weight, and a measurement without "
            "that is biased. To keep it, give the product: --as '%s=%s*%s'.",
            task.source,
            *[name] * 3,
            "*".join(dict(task.aliases)[name]),
        )
    for name in plan.renamed.values():
        if name.endswith(EDITED):
            log.warning(
                "%s: %s no longer holds the values that catweights gave it, so it is kept as %s.",
                task.source,
                name.removesuffix(EDITED),
                name,
            )
        elif name.endswith(ENDING):
            log.info("%s: the column that --as displaces is kept as %s.", task.target, name)
    for name, _ in task.aliases:
        if not catalog.has(name):
            log.info("%s: it had no column %s, so --as adds a new one.", task.source, name)
    if task.draw_seed is not None and catalog.has("Z") and not task.may_ignore_z:
        log.warning(
            "%s has a column Z, but its weights follow the redshifts drawn as %s. To use Z, "
            "annotate it again without --draw-z.",
            task.source,
            DRAWN_REDSHIFT,
        )
    result = Annotated(task.source, task.target, **vars(plan.tally))
    if result.rows and result.outside + result.invalid == result.rows:
        log.warning("%s: every row has weight 0. Is %r the redshift?", task.source, task.z_column)
    return result


def rehearse(table: WeightTable, task: Task) -> None:
    """Raise now what the header or an earlier output would make `annotate_file` raise later."""
    with task.open() as catalog:
        catalog.require_own_meaning(catalog.names)
        if isinstance(catalog, FitsCatalog):
            _Annotation(table, task, catalog)
    if task.target.exists() and not task.overwrite:
        with _open_as_fits(task) as catalog:
            annotation = _Annotation(table, task, catalog)
            if not (annotation.is_finished() or annotation.has_other_draws()):
                raise InputError(
                    f"{task.target} already exists, and has other rows than {task.source} or other "
                    "weights than the run's table. Pass --overwrite to make the run again."
                )


@contextmanager
def _open_as_fits(task: Task) -> Iterator[FitsCatalog]:
    with ExitStack() as stack:
        catalog = stack.enter_context(task.open())
        if isinstance(catalog, FitsCatalog):
            yield catalog
            return
        if task.in_place:
            raise InputError(
                f"{task.source} is not FITS, so it cannot be changed in place. Use -o, or "
                "--keep-format."
            )
        from catweights.tables.convert import write_as_fits

        if task.draw_seed is None:
            Expression(task.z_column, catalog, "--z-col")
        make_folder(task.target.parent)
        try:
            path, output = stack.enter_context(scratch_file(task.target))
            write_as_fits(catalog, output)
        except OSError as error:
            raise InputError(f"Could not write beside {task.target}: {error.strerror}.") from None
        file = stack.enter_context(FitsFile(path))
        yield FitsCatalog(file, file.hdus[1], catalog.label)


class _Annotation:
    """A plan for one open FITS table."""

    def __init__(self, table: WeightTable, task: Task, catalog: FitsCatalog) -> None:
        self._task, self._catalog = task, catalog
        self.plan = plan = task.plan(table, catalog)
        hdu = catalog.hdu
        header = Header(
            each for each in hdu.header.cards if not OUR_KEYWORD.fullmatch(keyword(each))
        )
        for place, name in plan.renamed.items():
            header.set(key := f"TTYPE{place + 1}", name, header.comment(key))
        dropped = [hdu.columns[place] for place in plan.dropped]
        try:
            self.extension = Extension(replace(hdu, header=header), plan.added, dropped)
        except ValueError as error:
            raise InputError(
                f"{catalog.label} cannot take more columns: {error}. Mend it first."
            ) from None
        for key, card in plan.cards.items():
            self.extension.header.set(key, *card)

    def start_pass(
        self,
        advance: Callable[[int], None] = lambda _: None,
        generator: "np.random.Generator | None" = None,
    ) -> NewValues:
        """Return the function that gives the new columns of successive blocks of raw rows."""
        values = self.plan.start_pass(advance, generator)
        decoders = {name: self._catalog.decoder(name) for name in self.plan.inputs}
        return lambda rows: values(
            {name: filled(decode(rows)) for name, decode in decoders.items()}, len(rows)
        )

    def is_finished(self, generator: "np.random.Generator | None" = None) -> bool:
        """Return whether the target already is this input with these columns."""
        with suppress(InputError), FitsFile(self._task.target) as target:
            new_values = self.start_pass(generator=generator)
            return is_written(self._catalog.file, self.extension, new_values, target)
        return False

    def has_other_draws(self) -> bool:
        """Return whether the target is finished, but for redshifts drawn in another way."""
        seed = self._task.draw_seed
        return seed is not None and any(map(self.is_finished, other_draws(self._catalog, seed)))

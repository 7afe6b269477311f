"""`measure-mocks`: the pair sums of many mock catalogues with the data's weights, for a covariance.

Their folder holds the weight table, a `MockList`, and one measurement for each mock.
"""

import gc
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from catweights.annotation.task import annotate_file
from catweights.base.files import PathLike, expand_paths, scratch_folder, write_json
from catweights.base.messages import STEP, InputError, collected_warnings, log, quietly
from catweights.base.parallel import Communicator, SharedError, Workers
from catweights.base.records import from_record
from catweights.config.loading import ConfigLike, load_config, with_paths
from catweights.config.sections import Config
from catweights.measure.measurement import Measurement, read_measurement, write_measurement
from catweights.measure.measuring import measure_inputs
from catweights.steps.folder import FORMAT, RunFolder, has_mark, read_record, require_same_request
from catweights.steps.freshness import require_same_bins, survey_for, with_file_checksums
from catweights.steps.measure import annotated_inputs
from catweights.steps.run import annotation_tasks
from catweights.survey.inputs import Inputs
from catweights.weights.table import WeightTable, read_weights, write_weights

NAME = "{mock}"
"""What stands for each mock's name in the paths of a config."""
_MOST_NAMED = 10


@dataclass(frozen=True)
class MockList:
    """What mocks.json holds: the config's keys, the table's fingerprint and the mocks' names.

    It stores a config as run.json does, and so shares that file's format number.
    """

    format: int
    config: dict[str, object]
    weight_table: str
    mocks: list[str]


class MockFolder:
    """Where `measure_mocks` keeps each of its files."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.list = self.path / "mocks.json"
        self.weights = self.path / "weights.fits"

    @property
    def is_ours(self) -> bool:
        """Whether `measure_mocks` has written to it."""
        return has_mark(self.list, rb'"weight_table"')

    def measurement(self, name: str) -> Path:
        """Return the file of one mock's pair sums."""
        return self.path / f"{name}.measurement.fits"

    def names(self) -> Sequence[str]:
        """Return the mocks that were last asked for."""
        with suppress(ValueError):
            return from_record(MockList, read_record(self.list, FORMAT)).mocks
        raise InputError(
            f"{self.list} is damaged, or of a later version. Run `catweights measure-mocks` with "
            "--overwrite."
        )

    def read(self) -> dict[str, Measurement]:
        """Return every mock by its file, or refuse a set that is unfinished."""
        paths = [self.measurement(name) for name in self.names()]
        if missing := sum(not path.exists() for path in paths):
            raise InputError(
                f"{missing} of the {len(paths)} mocks in {self.path} are not measured yet. Run "
                "`catweights measure-mocks` again, which resumes."
            )
        table = read_weights(self.weights)
        return {str(path): read_measurement(path, table) for path in paths}

    def prepare(self, request: MockList, table: WeightTable, overwrite: bool) -> None:
        """Note what is asked for. Measurements of another request go only with `overwrite`."""
        if self.path.is_dir() and any(self.path.glob("[!.]*")) and not self.is_ours:
            raise InputError(f"{self.path} holds other files. Give the mocks a new folder.")
        measured = list(self.path.glob(self.measurement("*").name))
        try:
            values = {"weight_table": request.weight_table}
            require_same_request(measured, self.list, FORMAT, load_config(request.config), values)
        except InputError:
            if not overwrite:
                raise
            for path in measured:
                if has_mark(path, b"CATWKIND"):
                    path.unlink()
        if gone := {*filter(Path.exists, measured)} - {*map(self.measurement, request.mocks)}:
            log.warning("%d earlier mocks are left out, since their lenses are gone.", len(gone))
        write_json(self.list, request)
        write_weights(table, self.weights, overwrite=True)


def measure_mocks(
    run: PathLike,
    config: ConfigLike,
    output: PathLike,
    *,
    overwrite: bool = False,
    comm: Any = None,
) -> Path:
    """Count the pairs of many mock catalogues with a run's weights, for its covariance.

    No weights are designed and no catalogue is kept. Calling it again passes over each mock that is
    done, unless its files have changed.

    Args:
        run: The data's finished run.
        config: A copy of the data's config, with ``{mock}`` for each mock's name in its paths, as
            in "mocks/{mock}/lenses.fits". Every name that has such a file of lenses is measured.
        output: A folder for the mocks' pair sums.
        overwrite: Whether to replace those of another config or weight table.
        comm: An mpi4py communicator whose ranks share the mocks. By default there is one process.

    Returns:
        The folder, which `fit` and `export` take as `mocks`.

    Raises:
        InputError: If the config does not suit the run, or after the others if a mock is unusable.

    Example:
        >>> import shutil
        >>> for name in ("lenses", "shapes"):
        ...     _ = shutil.copy(f"{name}.fits", f"{name}_001.fits")
        >>> config = catweights.load_config("survey.toml").model_dump()
        >>> config["lenses"]["catalog"] = "lenses_{mock}.fits"
        >>> config["sources"]["catalog"] = "shapes_{mock}.fits"
        >>> [path.name for path in catweights.measure_mocks("run", config, "mocks").glob("0*")]
        ['001.measurement.fits']
    """
    folder, mpi = MockFolder(output), Communicator(comm)
    template = mpi.each(lambda: load_config(config))[mpi.rank]
    mpi.require_same(template, Path(run).resolve(), folder.path.resolve(), overwrite)

    def prepare() -> tuple[WeightTable, list[str]]:
        data = RunFolder(run).stored_measurement()
        _require_like_data(template, data)
        # Each mock is compared by its files' content, so their folders may move.
        keys = with_paths(template, lambda path: Path(os.sep, path.name)).essentials()
        request = MockList(FORMAT, keys, data.table.fingerprint, _names(template))
        folder.prepare(request, data.table, overwrite)
        return data.table, request.mocks

    table, names = mpi.first(prepare)
    # Each rank takes whole mocks, and so must not count as if it had the machine to itself.
    threads = Workers.of(mpi, template.measure.threads).threads
    measure = template.measure.model_copy(update={"threads": threads})
    template = template.model_copy(update={"measure": measure})

    def attempt(name: str) -> _Outcome:
        # A count's objects refer to each other, and so hold its catalogues until a collection.
        gc.collect()
        own = with_paths(template, lambda path: Path(str(path).replace(NAME, name)))
        try:
            with quietly():
                measurement, is_new = _measured(own, table, folder.measurement(name))
        except InputError as error:
            folder.measurement(name).unlink(missing_ok=True)
            return _Outcome(name, error=str(error))
        if is_new:
            log.log(STEP, "Measured mock %s, %d of %d.", name, names.index(name) + 1, len(names))
        metadata = measurement.metadata
        return _Outcome(name, {finding.kind: finding.message for finding in metadata.health})

    by_rank = mpi.each(lambda: [attempt(name) for name in mpi.share(names)])
    outcomes = sorted((outcome for share in by_rank for outcome in share), key=lambda o: o.name)
    mpi.first(lambda: _warn_of_findings(outcomes))
    if failed := [f"{outcome.name}: {outcome.error}" for outcome in outcomes if outcome.error]:
        tally = f"{len(failed)} of {len(names)} mocks failed, and any others are done:"
        raise SharedError("\n  ".join([tally, *failed[:_MOST_NAMED]]))
    return folder.path


@dataclass(frozen=True)
class _Outcome:
    """What became of one mock: the message of each kind of finding, or else why it failed."""

    name: str
    findings: dict[str, str] = field(default_factory=dict)
    error: str = ""


def _require_like_data(config: Config, data: Measurement) -> None:
    """Refuse before counting what `fit` would refuse after it, and mocks that share their noise."""
    require_same_bins(config, data.table)
    settings, shapes = config.measure, [survey.catalog for survey in config.source_surveys]
    if settings.edges.tolist() != data.edges.tolist() or settings.pi_max != data.settings.pi_max:
        raise InputError("The mocks' config has other bins than the run. Copy the run's [measure].")
    if any(shapes) != bool(data.source_bins):
        raise InputError(
            f"The run has {'' if data.source_bins else 'no '}shapes, unlike the mocks' config. "
            "Mend its [sources] catalog."
        )
    sources = [("sources", paths) for paths in shapes if paths]
    for section, paths in (("lenses", config.lenses.catalog), *sources):
        if not paths or not all(NAME in str(path) for path in paths):
            raise InputError(
                f"Each mock needs its own {section}. Put {NAME} where its name goes in [{section}] "
                f'catalog, as in "mocks/{NAME}/{section}.fits".'
            )


def _names(config: Config) -> list[str]:
    """Return in order every name that the config's first file of lenses exists for."""
    template = config.lenses.catalog[0].expanduser()
    first, *others = (
        re.escape(part).replace(r"\*", "[^/]*").replace(r"\?", "[^/]")
        for part in str(template).split(NAME)
    )
    pattern = first + "([^/]+)" + r"(?:\1)".join(others)
    paths = filter(Path.exists, expand_paths([str(template).replace(NAME, "*")]))
    if names := {found[1] for path in paths if (found := re.fullmatch(pattern, str(path)))}:
        return sorted(names)
    raise InputError(f"No file is named like {template}. Mend [lenses] catalog.")


def _measured(config: Config, table: WeightTable, path: Path) -> tuple[Measurement, bool]:
    """Return one mock's measurement, and whether it had to be made."""
    inputs = Inputs(config)
    checksums = {kind: found.files for kind, found in with_file_checksums({}, inputs).items()}
    with suppress(InputError):
        stored = read_measurement(path, table)
        if all(stored.metadata.contents[kind].files == checksums[kind] for kind in checksums):
            return stored, False
    # The columns take the same way as the data's, so that every guard on the files holds here too.
    with scratch_folder(path.with_name("annotated")) as scratch, collected_warnings() as warnings:
        copies = RunFolder(scratch)
        for task in annotation_tasks(inputs, copies, overwrite=False):
            annotate_file(table, task)
        annotated = annotated_inputs(inputs, table, copies)
        survey = survey_for(annotated, table, is_chosen=True)
        counted = measure_inputs(annotated, table, survey, scratch, Communicator())
    contents = with_file_checksums(counted.metadata.contents, inputs)
    metadata = replace(counted.metadata, contents=contents, warnings=tuple(warnings))
    measurement = replace(counted, metadata=metadata)
    write_measurement(measurement, path)
    return measurement, True


def _warn_of_findings(outcomes: Sequence[_Outcome]) -> None:
    """Give one warning for each kind of finding. Among many mocks, a few have one by chance."""
    for kind in dict.fromkeys(kind for outcome in outcomes for kind in outcome.findings):
        first, *_ = having = [outcome for outcome in outcomes if kind in outcome.findings]
        log.warning(
            "%d of %d mocks have the finding `%s`, such as %s: %s",
            len(having),
            len(outcomes),
            kind,
            first.name,
            first.findings[kind],
        )


def mock_measurements(
    mocks: Iterable[PathLike | Measurement] | PathLike | None,
) -> dict[str, Measurement]:
    """Return some mocks by name, given as measurements, or as folders of mocks or runs, or globs.

    Mocks are often made one after another in the same files, so those files are not compared.
    """
    if mocks is None:
        return {}
    found = {}
    for number, mock in enumerate([mocks] if isinstance(mocks, str | os.PathLike) else mocks, 1):
        if isinstance(mock, Measurement):
            found[f"number {number}"] = mock
            continue
        for path in expand_paths([mock]):
            if MockFolder(path).is_ours:
                found |= MockFolder(path).read()
            else:
                found[str(path)] = RunFolder(path).stored_measurement()
    if not found:
        raise InputError("The list of mock runs is empty. Check where they were looked for.")
    return found

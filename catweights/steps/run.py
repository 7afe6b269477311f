"""The steps of a run: weights, annotate, measure, check and report."""

import tempfile
from pathlib import Path
from typing import Any

from catweights.annotation.batch import annotate_all, refuse_replacing
from catweights.annotation.task import Task, rehearse
from catweights.base.arrays import Record
from catweights.base.messages import collected_warnings, log
from catweights.base.output import PathLike, write_json, write_text
from catweights.base.parallel import Team
from catweights.base.reading import file_crc
from catweights.config.loading import ConfigLike, load_config
from catweights.inference.results import check_measurement
from catweights.measure.counting import measure_inputs, require_same_survey
from catweights.measure.measurement import Measurement, write_measurement
from catweights.mock.files import is_simulated
from catweights.report.pages import run_page
from catweights.report.tables import weight_summary
from catweights.steps.folder import RunFolder, claim, essentials
from catweights.steps.weights import table_for
from catweights.survey.inputs import Inputs
from catweights.weights.table import WeightTable
from catweights.weights.table_file import as_table, read_weights, write_weights


def run(
    config: ConfigLike,
    output: PathLike,
    *,
    overwrite: bool = False,
    jobs: int = 1,
    comm: Any = None,
) -> Record:
    """Do the whole job into a folder, and return what results.json holds.

    A failed check raises nothing: look at result["verdict"]["passed"]. Running again with the
    same config resumes where an interrupted run stopped.

    Args:
        config: a TOML file, nested dicts with the same keys, or a loaded config.
        output: the run's folder.
        overwrite: replace another run's files there.
        jobs: how many catalogues to annotate at once.
        comm: an mpi4py communicator whose ranks share the work.
    """
    folder, team = RunFolder(Path(output)), Team(comm)
    with collected_warnings() as warnings:
        inputs = Inputs(team.first(lambda: load_config(config)))
        table, tasks = team.first(lambda: _prepare(inputs, folder, overwrite))
        annotate_all(table, tasks, jobs, team)
        _measure(inputs, table, folder, team, warnings)
    return team.first(lambda: check_run(output))


def demo(output: PathLike = "catweights-demo", *, overwrite: bool = False) -> Record:
    """Do `run` on the bundled simulated survey."""
    package = Path(__file__).parents[1]
    # A wheel holds the sample inside the package, and a checkout beside it.
    home = package if (package / "data_samples").is_dir() else package.parent
    return run(home / "data_samples/survey.toml", output, overwrite=overwrite)


def measure_run(
    folder: PathLike, config: ConfigLike | None = None, *, comm: Any = None
) -> Measurement:
    """Count the pairs of a folder's annotated catalogues, and write its measurement.fits.

    The folder holds weights.fits, lenses.fits and randoms.fits. Without the last two, the
    config's own catalogues must have the columns. The config defaults to that of the run.
    """
    place, team = RunFolder(Path(folder)), Team(comm)
    with collected_warnings() as warnings:
        inputs = Inputs(place.read_config() if config is None else load_config(config))
        named = inputs.config.weights.table
        table = read_weights(named if named and not place.weights.exists() else place.weights)
        return _measure(inputs, table, place, team, warnings)


def check_run(folder: PathLike) -> Record:
    """Judge a folder's measurement, write results.json and report.html, and return the former."""
    place = RunFolder(Path(folder))
    measurement = place.read_measurement()
    results = check_measurement(measurement)
    write_json(place.results, results)
    write_text(place.report, run_page(measurement, results))
    return results


def measure_catalogs(
    config: ConfigLike,
    weights: WeightTable | PathLike,
    *,
    lenses: Any = None,
    randoms: Any = None,
    sources: Any = None,
) -> Measurement:
    """Count the pairs of annotated catalogues without a run's folder.

    Each catalogue is a path, a list of paths, or columns in memory such as a dict of arrays.
    One that is not given is read from where the config says.
    """
    inputs = Inputs(load_config(config), lenses, randoms, sources)
    with tempfile.TemporaryDirectory() as scratch:
        return measure_inputs(inputs, as_table(weights), Path(scratch), Team())


def _prepare(inputs: Inputs, folder: RunFolder, overwrite: bool) -> tuple[WeightTable, list[Task]]:
    """Refuse bad input, and only then write the weight table. Returns it with the files to do."""
    config = inputs.config
    tasks = _annotation_tasks(inputs, folder, overwrite)
    outputs = [folder.weights, *(task.target for task in tasks)]
    refuse_replacing([*(task.source for task in tasks), *inputs.source_inputs], outputs)
    outputs += [folder.manifest, folder.measurement, folder.results, folder.report]
    claim(folder.manifest, {"config": essentials(config)}, outputs, overwrite)
    inputs.inspect()
    table = table_for(inputs)
    require_same_survey(inputs, table)
    for task in tasks:
        rehearse(table, task)
    claim(folder.manifest, {"weight_table": table.fingerprint}, outputs, overwrite)
    log.info("\n%s\n", weight_summary(table))
    folder.write_manifest(inputs.config, table.fingerprint)
    if overwrite:
        folder.remove_results()
    write_weights(table, folder.weights, overwrite=True)
    return table, tasks


def _annotation_tasks(inputs: Inputs, folder: RunFolder, overwrite: bool) -> list[Task]:
    tasks = []
    for kind, sample in (("lenses", inputs.lenses), ("randoms", inputs.randoms)):
        seed = None if "z" in sample.values else inputs.config.measure.seed
        if seed is not None:
            log.warning(
                "%s has no redshift column, so redshifts are drawn from the lenses' n(z) with "
                "seed %d and stored as Z_DRAWN. If there is one, name it with [lenses] random_z.",
                sample.label,
                seed,
            )
        tasks += [
            Task(source, target, sample.marker, sample.settings.hdu, seed, overwrite, True)
            for source, target in zip(
                sample.inputs, folder.annotated(kind, sample.inputs), strict=True
            )
        ]
    return tasks


def _measure(
    inputs: Inputs, table: WeightTable, folder: RunFolder, team: Team, warnings: list[str]
) -> Measurement:
    lenses = folder.annotated("lenses", inputs.lens_inputs)
    randoms = folder.annotated("randoms", inputs.random_inputs)
    here = [*lenses, *randoms] if any(path.exists() for path in (*lenses, *randoms)) else []
    annotated = inputs.annotated(lenses, randoms, table.columns[0]) if here else inputs
    measurement = measure_inputs(annotated, table, folder.path, team)

    def save() -> None:
        measurement.record["warnings"] = warnings
        measurement.record["files"] = {
            kind: [str(path) for path in getattr(inputs, f"{kind}_inputs")]
            for kind in ("lens", "random", "source")
        }
        measurement.record["simulated"] = bool(here) and is_simulated(here[0])
        crcs = {str(path.relative_to(folder.path)): file_crc(path) for path in here}
        measurement.record["annotated_crc"] = crcs
        folder.write_manifest(inputs.config, table.fingerprint)
        folder.remove_results()
        if not folder.weights.exists():
            write_weights(table, folder.weights)
        write_measurement(measurement, folder.measurement)

    team.first(save)
    return measurement

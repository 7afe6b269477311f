"""`run`: weights, annotate, measure and check, into one folder."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from catweights.annotation.batch import annotate_all, refuse_replacing
from catweights.annotation.task import Task, rehearse
from catweights.base.files import PathLike
from catweights.base.messages import STEP, collected_warnings, log
from catweights.base.parallel import Communicator, Workers
from catweights.config.loading import ConfigLike, load_config
from catweights.health.findings import Accept, known_kinds
from catweights.inference.covariances import SPARE_SAMPLES
from catweights.measure.counting.interface import require_counter
from catweights.measure.measuring import pi_edges, read_centres
from catweights.report.tables import weight_summary
from catweights.results import RunResults
from catweights.steps.folder import RunFolder, claim
from catweights.steps.freshness import stored_table, survey_for
from catweights.steps.measure import (
    MeasuringPlan,
    annotated_inputs,
    check_run,
    mask_task,
    measure_into,
)
from catweights.steps.weights import table_for, with_measured_bias
from catweights.survey.inputs import Inputs
from catweights.tables.formats import open_catalog
from catweights.theory.survey import Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable, write_weights


def run(
    config: ConfigLike,
    output: PathLike,
    *,
    overwrite: bool = False,
    jobs: int = 1,
    comm: Any = None,
    accept: Accept = (),
) -> RunResults:
    """Compute the weights, add them to the catalogues, measure, and check, all into one folder.

    A failed check or a finding raises nothing here, but `fit` and `export` then refuse the run.
    If a run is interrupted, calling this again with the same config resumes it.

    Args:
        config: A TOML file, nested dicts with the same keys, or the result of `load_config`.
        output: The run's folder.
        overwrite: Whether to replace the files of a different run in that folder.
        jobs: How many catalogues to annotate at once.
        comm: An mpi4py communicator whose ranks share the work. By default there is one process.
        accept: Kinds of finding, or "check", to record as accepted.

    Returns:
        What results.json holds, as `catweights.results.RunResults`. Angles are in arcminutes,
        R and w_p in Mpc/h, and ΔΣ in h M☉/pc².

    Raises:
        InputError: If the config or a file cannot be used.

    Example:
        >>> results = catweights.run("survey.toml", "run")
        >>> results["verdict"]["passed"]
        True
        >>> list(results["checks"]["sigma8"])
        ['w_theta', 'gamma_t']
    """
    accept = known_kinds(accept)
    folder, mpi = RunFolder(Path(output)), Communicator(comm)
    given = mpi.each(lambda: load_config(config))[mpi.rank]
    mpi.require_same(given, folder.path.resolve(), overwrite)
    inputs = Inputs(given if overwrite else mpi.first(lambda: folder.as_stored(given)), mpi=mpi)
    with collected_warnings() as warnings:
        tasks, outputs = mpi.first(lambda: _plan_outputs(inputs, folder, overwrite))
        inputs.shapes(Workers.of(mpi, inputs.config.measure.threads))
        table, survey = _prepare(inputs, folder, tasks, outputs, overwrite, mpi)
    with collected_warnings() as annotating:
        is_asked_for = inputs.config.lenses.random_z or inputs.mask
        if mpi.rank == 0 and tasks[-1].draw_seed is not None and not is_asked_for:
            log.warning(
                "There is no redshift column in %s, so redshifts are drawn from the lenses' "
                "n(z) with seed %d and stored as Z_DRAWN. If there is one, name it with "
                "[lenses] random_z.",
                inputs.randoms.label,
                tasks[-1].draw_seed,
            )
        annotate_all(table, tasks, jobs, mpi)
    of_all_ranks = [each for own in mpi.each(lambda: annotating) for each in own]
    annotated = annotated_inputs(inputs, table, folder)
    annotated.inherit(inputs)
    plan = MeasuringPlan(inputs, annotated, table, survey, of_all_ranks)
    measure_into(folder, plan, mpi, warnings)
    return mpi.first(lambda: check_run(output, accept=accept))


def _plan_outputs(
    inputs: Inputs, folder: RunFolder, overwrite: bool
) -> tuple[list[Task], list[Path]]:
    """Return the files to annotate and all those to write, unless they or the lenses are unfit."""
    tasks = _annotation_tasks(inputs, folder, overwrite)
    outputs = [folder.weights, *(task.target for task in tasks)]
    refuse_replacing([*(task.source for task in tasks), *inputs.source_inputs], outputs)
    outputs += [folder.manifest, folder.measurement, folder.results, folder.report]
    folder.require_same_blinding(inputs.config)
    claim(folder.manifest, inputs.config, outputs, overwrite)
    folder.require_room(inputs.config, folder.results, folder.report)
    inputs.check_randoms()
    return tasks, outputs


def _prepare(
    inputs: Inputs,
    folder: RunFolder,
    tasks: list[Task],
    outputs: list[Path],
    overwrite: bool,
    mpi: Communicator,
) -> tuple[WeightTable, Survey]:
    """Refuse bad input, and only then write the weight table."""
    config, named = inputs.config, inputs.config.weights.table
    mpi.first(inputs.check_overlap)
    # Another version's design could differ from the folder's columns in its last digits.
    is_kept = mpi.first(folder.weights.exists) and not (overwrite or named)
    if is_kept:
        table = mpi.first(lambda: stored_table(folder.weights, inputs))
    else:
        table = table_for(inputs, folder.path, mpi)

    def write() -> Survey:
        survey = survey_for(inputs, table, True) if named else provenance_of(table).survey
        patches = _patches(inputs)
        _require_countable(inputs, survey, patches)
        claim(folder.manifest, config, outputs, overwrite, weight_table=table.fingerprint)
        folder.set_aside_first_draws(task.target for task in tasks if task.draw_seed is not None)
        for task in tasks:
            rehearse(table, task)
        log.info("\n%s\n", weight_summary(table))
        # Another config's forecast, or one with shears that are not measured, has other numbers.
        if inputs.source_inputs and not named:
            _say_if_too_few(patches, table)
        if not is_kept:
            folder.write_manifest(config, table.fingerprint, [])
            if overwrite:
                folder.remove_results()
            write_weights(table, folder.weights, overwrite=True)
        return survey

    return table, with_measured_bias(mpi.first(write), inputs, folder.path, mpi)


def _patches(inputs: Inputs) -> int:
    settings, positions = inputs.config.measure, inputs.random_summary.footprint.positions
    return len(read_centres(settings, positions)) if settings.patch_centres else settings.patches


def _require_countable(inputs: Inputs, survey: Survey, patches: int) -> None:
    """Raise now what the counter, patches and bins would make `measure` raise after annotating."""
    require_counter(inputs.config.measure)
    if survey.has_pi:
        pi_edges(survey, patches, inputs.config.measure.bins)


def _say_if_too_few(patches: int, table: WeightTable) -> None:
    """Name the first fit that the jackknife cannot serve, since more patches mean a new count.

    It is no warning, because the columns and the check do not depend on it.
    """
    fit = provenance_of(table).forecast.fit
    if fit is None or fit.is_in_multipoles:
        return
    for kind, analysis, level in (
        ("weighted", "fit", STEP),
        ("tomographic", "comparison with the uncompressed slices", logging.INFO),
    ):
        if kind in fit.numbers and patches < (needed := fit.numbers[kind] + SPARE_SAMPLES):
            log.log(
                level,
                "A jackknife %s will need about %d patches, and there are %d. Raise [measure] "
                "patches before counting, or `fit` will use the analytic covariance.",
                analysis,
                needed,
                patches,
            )
            return


def _annotation_tasks(inputs: Inputs, folder: RunFolder, overwrite: bool) -> list[Task]:
    tasks = []
    for kind, sample in (("lenses", inputs.lenses), ("randoms", inputs.randoms)):
        if kind == "randoms" and inputs.mask:
            tasks.append(mask_task(inputs, folder, overwrite))
            continue
        seed = None if "z" in sample.values else inputs.config.measure.seed
        hdu, is_alone = sample.settings.hdu, len(sample.inputs) == 1
        for source, target in zip(
            sample.inputs, folder.annotated(kind, sample.inputs), strict=True
        ):
            with open_catalog(source, hdu, sample.marker) as catalog:
                column = sample.redshift_column(catalog) if seed is None else sample.marker
            task = Task(source, target, column, hdu, seed, overwrite, True, is_alone=is_alone)
            tasks.append(replace(task, is_from_config=True))
    return tasks


def demo(output: PathLike = "catweights-demo", *, overwrite: bool = False) -> RunResults:
    """Do `run` on the simulated survey that comes with catweights.

    Args:
        output: The run's folder.
        overwrite: Whether to replace the files of a different run in that folder.

    Returns:
        What results.json holds, as for `run`.

    Example:
        >>> catweights.demo("demo")["verdict"]["headline"]
        'Passed: the weighted wide bin agrees with the tomographic result.'
    """
    package = Path(__file__).parents[1]
    # A wheel holds the sample inside the package, and a checkout beside it.
    home = package if (package / "data_samples").is_dir() else package.parent
    return run(home / "data_samples/survey.toml", output, overwrite=overwrite)

"""`run`: weights, annotate, measure and check, into one folder."""

import logging
from pathlib import Path
from typing import Any

from catweights.annotation.batch import annotate_all, refuse_replacing
from catweights.annotation.task import Task, rehearse
from catweights.base.files import PathLike
from catweights.base.messages import STEP, InputError, collected_warnings, log
from catweights.base.parallel import Communicator, Workers
from catweights.config.loading import ConfigLike, load_config
from catweights.health.findings import Accept, known_kinds
from catweights.inference.covariances import SPARE_SAMPLES
from catweights.measure.counting.interface import require_counter
from catweights.measure.measuring import measure_inputs, pi_edges, read_centres
from catweights.report.tables import unweighted_notes, weight_summary
from catweights.results import RunResults
from catweights.steps.folder import FORMAT, RunFolder, refuse_foreign, require_same_request
from catweights.steps.freshness import survey_for
from catweights.steps.measure import annotated_inputs, check_run, mask_task, store_counts
from catweights.steps.weights import table_for, with_measured_bias
from catweights.survey.inputs import Inputs
from catweights.tables.formats import open_catalog
from catweights.theory.survey import Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable, read_weights, write_weights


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
    folder, mpi = RunFolder(output), Communicator(comm)
    given = mpi.each(lambda: load_config(config))[mpi.rank]
    mpi.require_same(given, folder.path.resolve(), overwrite)
    inputs = Inputs(given if overwrite else mpi.first(lambda: folder.as_stored(given)), mpi=mpi)

    with collected_warnings() as warnings:
        tasks = mpi.first(lambda: annotation_tasks(inputs, folder, overwrite))
        table, survey = _weights_step(inputs, folder, tasks, overwrite, mpi)
    annotation_warnings = _annotate_step(inputs, table, tasks, jobs, mpi)
    annotated = annotated_inputs(inputs, table, folder)
    annotated.inherit(inputs)
    with collected_warnings() as counting_warnings:
        counted = measure_inputs(annotated, table, survey, folder.path, mpi)
    warnings += counting_warnings
    mpi.first(
        lambda: store_counts(folder, counted, inputs, annotated, annotation_warnings, warnings)
    )
    return mpi.first(lambda: check_run(output, accept=accept))


def demo(output: PathLike = "catweights-demo", *, overwrite: bool = False) -> RunResults:
    """Do `run` on the simulated survey that comes with catweights.

    Args:
        output: The run's folder.
        overwrite: Whether to replace the files of a different run in that folder.

    Returns:
        What results.json holds, as for `run`.

    Example:
        >>> catweights.demo("demo")["verdict"]["headline"]
        'Passed: the wide bin agrees with the summed slices.'
    """
    package = Path(__file__).parents[1]
    # A wheel holds the sample inside the package, and a checkout beside it.
    home = package if (package / "data_samples").is_dir() else package.parent
    return run(home / "data_samples/survey.toml", output, overwrite=overwrite)


def annotation_tasks(inputs: Inputs, folder: RunFolder, overwrite: bool) -> list[Task]:
    """Return a task for each file of the lenses, and then of the randoms."""
    tasks: list[Task] = []
    for kind, sample in (("lenses", inputs.lenses), ("randoms", inputs.randoms)):
        if kind == "randoms" and inputs.mask:
            return [*tasks, mask_task(inputs, folder, overwrite)]
        has_redshifts, hdu = "z" in sample.values, sample.settings.hdu
        targets = folder.annotated(kind, sample.inputs)
        for source, target in zip(sample.inputs, targets, strict=True):
            with open_catalog(source, hdu, sample.marker) as catalog:
                column = sample.redshift_column(catalog) if has_redshifts else sample.marker
            task = Task(
                source,
                target,
                z_column=column,
                hdu=hdu,
                draw_seed=None if has_redshifts else inputs.config.measure.seed,
                overwrite=overwrite,
                replace_columns=True,
                is_alone=len(targets) == 1,
                is_from_config=True,
            )
            tasks.append(task)
    return tasks


def _weights_step(
    inputs: Inputs, folder: RunFolder, tasks: list[Task], overwrite: bool, mpi: Communicator
) -> tuple[WeightTable, Survey]:
    """Raise whatever would stop a later step, and only then write the weight table.

    So a run that is refused has changed nothing. Every rank must call this.
    """
    config, is_chosen = inputs.config, inputs.config.weights.table is not None
    tables = [folder.weights, *(task.target for task in tasks)]
    outputs = [*tables, folder.manifest, folder.measurement, folder.results, folder.report]

    def require_room() -> None:
        refuse_replacing([*(task.source for task in tasks), *inputs.source_inputs], tables)
        folder.require_room(config)
        folder.require_same_blinding(config)
        if not overwrite:
            require_same_request(outputs, folder.manifest, FORMAT, config, {})
        refuse_foreign([folder.results, folder.report])

    mpi.first(require_room)
    mpi.first(inputs.check_randoms)
    inputs.shapes(Workers.of(mpi, config.measure.threads))
    mpi.first(inputs.check_overlap)
    # Another version's design could differ from the folder's columns in its last digits.
    is_kept = mpi.first(folder.weights.exists) and not (overwrite or is_chosen)
    if is_kept:
        table = mpi.first(lambda: _kept_table(folder.weights, inputs))
    else:
        table = table_for(inputs, folder.path, mpi)

    def rehearse_and_write() -> Survey:
        survey = survey_for(inputs, table, is_chosen) if is_chosen else provenance_of(table).survey
        patches = config.measure.patches
        if config.measure.patch_centres:
            patches = len(read_centres(config.measure, inputs.random_summary.footprint.positions))
        require_counter(config.measure)
        if survey.has_pi:
            # This raises if there would be too many bins along the line of sight.
            pi_edges(survey, patches, config.measure.bins)
        if not overwrite:
            request = {"weight_table": table.fingerprint}
            require_same_request(outputs, folder.manifest, FORMAT, config, request)
        folder.set_aside_first_draws(task.target for task in tasks if task.draw_seed is not None)
        for task in tasks:
            rehearse(table, task)
        log.info("\n%s\n", weight_summary(table))
        # Whoever is not shown that summary should still learn of lenses that get no weight.
        for note in () if log.isEnabledFor(logging.INFO) else unweighted_notes(table):
            log.log(STEP, "%s", note)
        # Another config's forecast, or one with shears that are not measured, has other numbers.
        if inputs.source_inputs and not is_chosen:
            _say_if_too_few(patches, table)
        if not is_kept:
            folder.write_manifest(config, table.fingerprint, [])
            if overwrite:
                folder.remove_results()
            write_weights(table, folder.weights, overwrite=True)
        return survey

    return table, with_measured_bias(mpi.first(rehearse_and_write), inputs, folder.path, mpi)


def _kept_table(path: Path, inputs: Inputs) -> WeightTable:
    """Return the weight table of a run that resumes, unless it no longer answers the config."""
    table = read_weights(path)
    survey_for(inputs, table, is_chosen=False)
    if settled := set(provenance_of(table).inputs.placeholders) - set(inputs.config.invented):
        raise InputError(f"{path} still notes {min(settled)} as a guess. Pass --overwrite.")
    return table


def _say_if_too_few(patches: int, table: WeightTable) -> None:
    """Name the first fit that the jackknife cannot serve, since more patches mean a new count.

    It is no warning, because the columns and the check do not depend on it.
    """
    forecast = provenance_of(table).forecast
    if (fit := forecast.fit) is None or forecast.is_in_multipoles:
        return
    for kind, analysis, level in (
        ("weighted", "fit", STEP),
        ("tomographic", "comparison with tomography", logging.INFO),
    ):
        if kind in fit.numbers and patches < (needed := fit.numbers[kind] + SPARE_SAMPLES):
            message = (
                f"A jackknife {analysis} will need about {needed} patches, and there are "
                f"{patches}. Raise [measure] patches before counting, or `fit` will use the "
                "analytic covariance."
            )
            log.log(level, "%s", message)
            return


def _annotate_step(
    inputs: Inputs, table: WeightTable, tasks: list[Task], jobs: int, mpi: Communicator
) -> list[str]:
    """Write the annotated catalogues, and return the warnings that any rank gave."""
    seed, is_draw_asked_for = tasks[-1].draw_seed, inputs.config.lenses.random_z or inputs.mask
    with collected_warnings() as warnings:
        if mpi.rank == 0 and seed is not None and not is_draw_asked_for:
            log.warning(
                "There is no redshift column in %s, so redshifts are drawn from the lenses' "
                "n(z) with seed %d and stored as Z_DRAWN. If there is one, name it with "
                "[lenses] random_z.",
                inputs.randoms.label,
                seed,
            )
        annotate_all(table, tasks, jobs, mpi)
    return [warning for of_rank in mpi.each(lambda: warnings) for warning in of_rank]

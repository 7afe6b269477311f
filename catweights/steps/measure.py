"""`measure`, `check` and `unblind`: counting the pairs, judging them, and writing the report."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from catweights.annotation.task import Task, annotate_file
from catweights.base.cache import file_crc
from catweights.base.files import PathLike, write_json, write_text
from catweights.base.messages import InputError, collected_warnings, warn_each
from catweights.base.parallel import Communicator
from catweights.base.records import to_record
from catweights.config.blinding import BlindingSettings
from catweights.config.loading import ConfigLike, load_config
from catweights.health.findings import Accept, kinds_of, known_kinds
from catweights.inference.results import (
    Results,
    region_summaries,
    results_of,
    with_forecast,
    with_lens_bias,
)
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement, Metadata, write_measurement
from catweights.measure.measuring import measure_inputs
from catweights.report.pages import run_page
from catweights.results import RunResults
from catweights.steps.folder import RunFolder, refuse_foreign, require_unmixed
from catweights.steps.freshness import (
    changed_keys,
    require_annotated_from,
    require_same_bins,
    survey_for,
    with_file_checksums,
)
from catweights.steps.weights import with_measured_bias
from catweights.survey.inputs import Inputs
from catweights.tables.fits_file import FitsFile
from catweights.theory.survey import Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable, as_table, read_weights, write_weights


def measure_run(
    folder: PathLike, config: ConfigLike | None = None, *, comm: Any = None
) -> Measurement:
    """Count the pairs of a folder's annotated catalogues, and write its measurement.fits.

    Args:
        folder: It holds weights.fits, lenses.fits and randoms.fits. Without the last two, the
            config's own catalogues must have the weight columns. A mask's randoms are drawn into
            it if they are missing.
        config: A TOML file, nested dicts or a loaded config. By default it is the run's own.
        comm: An mpi4py communicator whose ranks share the work. By default there is one process.

    Returns:
        A measurement, which holds the raw pair sums of each jackknife patch. Pass it to
        `check_measurement`, `fit` or `export` for estimates with units.

    Example:
        >>> measurement = catweights.measure_run("run")
        >>> catweights.fit(measurement)["parameters"][:2]
        ['sigma8', 'bias_bin1']
    """
    run, mpi = RunFolder(folder), Communicator(comm)
    config = run.read_config() if config is None else run.as_stored(load_config(config))
    inputs, chosen = Inputs(config, mpi=mpi), config.weights.table
    mpi.require_same(config, run.path.resolve())
    mpi.first(lambda: run.require_room(config))
    mpi.first(lambda: run.require_same_blinding(config))
    table = read_weights(chosen if chosen and not run.weights.exists() else run.weights)
    if inputs.mask and not mpi.first(run.annotated("randoms")[0].exists):
        mpi.first(lambda: require_same_bins(config, table))
        mpi.first(lambda: annotate_file(table, mask_task(inputs, run)))
    annotated = annotated_inputs(inputs, table, run)

    def current_survey() -> Survey:
        if chosen and chosen.exists() and read_weights(chosen).fingerprint != table.fingerprint:
            raise InputError(
                f"{run.weights} is not the table {chosen} that the config names. "
                "Run `catweights run` with --overwrite."
            )
        require_annotated_from(inputs, annotated)
        return survey_for(annotated, table, is_chosen=chosen is not None)

    annotation_warnings = run.annotation_warnings(table.fingerprint)
    with collected_warnings() as warnings:
        survey = with_measured_bias(mpi.first(current_survey), annotated, run.path, mpi)
        counted = measure_inputs(annotated, table, survey, run.path, mpi)
    metadata = mpi.first(
        lambda: store_counts(run, counted, inputs, annotated, annotation_warnings, warnings)
    )
    return replace(counted, metadata=metadata)


def measure_catalogs(
    config: ConfigLike,
    weights: WeightTable | PathLike,
    *,
    lenses: Any = None,
    randoms: Any = None,
    sources: Any = None,
) -> Measurement:
    """Count the pairs of annotated catalogues, without a run's folder.

    A catalogue that is not given is read from where the config says.

    Args:
        config: A TOML file, nested dicts with the same keys, or the result of `load_config`.
        weights: The weight table that the columns came from, or its file.
        lenses: The lenses, in place of the config's: a path, a list of paths, a dict of arrays,
            a structured array, a Table or a DataFrame. The config names their columns.
        randoms: The randoms, in the same forms.
        sources: The shapes, in the same forms. For several surveys, give a dict by their names.

    Returns:
        A measurement, as for `measure_run`.

    Example:
        >>> from astropy.table import Table
        >>> weights = catweights.read_weights("run/weights.fits")
        >>> catalogs = {name: Table.read(f"{name}.fits") for name in ("lenses", "randoms")}
        >>> for catalog in catalogs.values():
        ...     catalog.update(weights.evaluate(catalog["Z"]))
        >>> measurement = catweights.measure_catalogs("survey.toml", weights, **catalogs)
        >>> catweights.check_measurement(measurement)["verdict"]["passed"]
        True
    """
    inputs, table = Inputs(load_config(config), lenses, randoms, sources), as_table(weights)
    with tempfile.TemporaryDirectory() as scratch, collected_warnings() as warnings:
        if inputs.mask:
            drawn = annotate_file(table, mask_task(inputs, RunFolder(scratch)))
            inputs = Inputs(inputs.config, lenses, drawn.target, sources)
        survey = with_measured_bias(survey_for(inputs, table, is_chosen=True), inputs)
        measurement = measure_inputs(inputs, table, survey, Path(scratch), Communicator())
    all_warnings = tuple(dict.fromkeys([*provenance_of(table).inputs.warnings, *warnings]))
    return replace(measurement, metadata=replace(measurement.metadata, warnings=all_warnings))


def mask_task(inputs: Inputs, run: RunFolder, overwrite: bool = False) -> Task:
    """Return the task that writes a mask's randoms, with drawn redshifts and the weight columns."""
    randoms, (target,) = inputs.mask_randoms, run.annotated("randoms")
    return Task(randoms.mask.path, target, overwrite=overwrite).drawing(randoms, randoms.seed)


def annotated_inputs(inputs: Inputs, table: WeightTable, run: RunFolder) -> Inputs:
    """Return the folder's annotated catalogues if it has any, and else those of the config."""
    lenses = run.annotated("lenses", inputs.lens_inputs)
    randoms = run.annotated("randoms", inputs.random_inputs)
    if inputs.mask and not any(map(Path.exists, lenses)):
        # A mask's randoms are always in the folder, even if the lenses were annotated in place.
        lenses = inputs.lens_inputs
    if any(map(Path.exists, [*lenses, *randoms])):
        return inputs.annotated(lenses, randoms, table.columns[0])
    return inputs


def store_counts(
    run: RunFolder,
    counted: Measurement,
    inputs: Inputs,
    annotated: Inputs,
    annotation_warnings: Sequence[str],
    warnings: Sequence[str],
) -> Metadata:
    """Store a measurement with the checksums of its files and every warning, as its metadata.

    Args:
        run, counted: the folder, and the pair sums.
        inputs, annotated: the config's catalogues, and the same with the weight columns.
        annotation_warnings: these hold for as long as the annotated files do.
        warnings: the others that this command has given.
    """
    copies = [] if annotated is inputs else [*annotated.lens_inputs, *annotated.random_inputs]
    if inputs.mask:
        copies = [path for path in copies if path not in inputs.lens_inputs]
    table_warnings = provenance_of(counted.table).inputs.warnings
    # The folder may hold an older tag of the same key, so the amplitudes are masked anew.
    metadata = replace(
        counted.metadata.masked(False),
        blinding=run.blinding(inputs.config),
        warnings=tuple(dict.fromkeys([*annotation_warnings, *table_warnings, *warnings])),
        files={
            "lens": [path.name for path in inputs.lens_inputs],
            "random": [path.name for path in inputs.random_inputs],
            "source": [path.name for path in inputs.source_inputs],
        },
        simulated=bool(copies) and _is_simulated(copies[0]),
        annotated_crc={str(path.relative_to(run.path)): file_crc(path) for path in copies},
        contents=with_file_checksums(counted.metadata.contents, inputs),
    ).masked(True)
    run.store(replace(counted, metadata=metadata), inputs.config, annotation_warnings)
    return metadata


def _is_simulated(path: Path) -> bool:
    """Return whether a FITS file has the card that `catweights mock` writes."""
    with FitsFile(path) as file:
        return any("SIMULATE" in hdu.header for hdu in file.hdus)


def check_run(
    folder: PathLike, config: ConfigLike | None = None, *, accept: Accept = ()
) -> RunResults:
    """Compare a run's weighted wide bin with its slices, and write results.json and report.html.

    Args:
        folder: A run's folder, which holds measurement.fits.
        config: If given, it must be the config that the folder was measured with.
        accept: Kinds of finding, or "check", to record as accepted.

    Returns:
        What results.json holds, as for `run`.

    Raises:
        InputError: If the folder has no measurement, or its inputs have changed since.

    Example:
        >>> lensing = catweights.check_run("run")["checks"]["sigma8"]["gamma_t"]
        >>> lensing["column"], lensing["weights_applied"]
        ('WEIGHT_GK_SIGMA8', True)
    """
    run = RunFolder(folder)
    measurement = run.read_measurement()
    if config is not None:
        config = run.as_stored(load_config(config))
        run.require_same_blinding(config)
        if changes := changed_keys(run.read_config(), config):
            raise InputError(
                f"{folder} was measured with another {', '.join(changes[:5])} than the config "
                "gives. Run `catweights measure` again."
            )
    refuse_foreign([run.results, run.report])
    accept, results = known_kinds(accept), _judged(measurement)
    accepted = [kind for kind in kinds_of(results.doubts) if kind in accept]
    results = replace(results, accepted=accepted)
    write_json(run.results, results)
    write_text(run.report, run_page(measurement, results))
    return cast(RunResults, to_record(results))


def check_measurement(measurement: Measurement) -> RunResults:
    """Compare a measurement's weighted wide bin with its slices, and write nothing.

    Args:
        measurement: From `measure_catalogs` or `measure_run`.

    Returns:
        What results.json would hold, as for `run`.

    Example:
        >>> measurement = catweights.measure_run("run")
        >>> catweights.check_measurement(measurement)["verdict"]["passed"]
        True
    """
    return cast(RunResults, to_record(_judged(measurement)))


def _judged(measurement: Measurement) -> Results:
    """Return the check, with the forecast, the slices' bias and the regions beside it."""
    analyses = Analyses(measurement)
    results = with_forecast(results_of(analyses), analyses)
    results = replace(with_lens_bias(results, analyses), regions=region_summaries(analyses))
    warn_each(results.warnings)
    return results


def unblind(folder: PathLike, output: PathLike, *, accept: Accept = ()) -> RunResults:
    """Write a blinded run's open results into a new folder.

    No pair is counted again, and the blinded folder stays as it is. The key file must be at hand.

    Args:
        folder: The blinded run's folder.
        output: A new or empty folder for the open results.
        accept: Kinds of finding, or "check", to record as accepted.

    Returns:
        What the new results.json holds, as for `run`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("key.txt").write_text("any secret text")
        >>> config = catweights.load_config("survey.toml").model_dump()
        >>> config["blinding"] = {"key_file": "key.txt"}
        >>> catweights.run(config, "blinded")["blinded"]
        True
        >>> catweights.unblind("blinded", "open")["blinded"]
        False
    """
    accept = known_kinds(accept)
    blinded, opened = RunFolder(folder), RunFolder(output)
    measurement = blinded.read_measurement()
    if not measurement.metadata.blinding:
        raise InputError(f"{folder} is not blinded.")
    # This raises unless the key is the run's own.
    measurement.metadata.blinding.shifts(measurement.survey.cosmology)
    if opened.path.is_dir() and any(opened.path.iterdir()):
        raise InputError(f"{output} is not empty. Give the open results a new folder.")
    require_unmixed(opened.path, is_blinded=False)
    config = blinded.read_config().model_copy(update={"blinding": BlindingSettings()})
    fingerprint = measurement.table.fingerprint
    # The annotated catalogues hold nothing that is blinded, and stay where they are.
    metadata = replace(measurement.metadata.masked(False), blinding=None, annotated_crc={})
    opened.write_manifest(config, fingerprint, blinded.annotation_warnings(fingerprint))
    write_weights(measurement.table, opened.weights)
    write_measurement(replace(measurement, metadata=metadata), opened.measurement)
    return check_run(output, accept=accept)

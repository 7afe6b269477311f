"""`check` and `unblind`: judging a measurement, and writing its report."""

from dataclasses import replace
from pathlib import Path
from typing import cast

from catweights.base.errors import InputError
from catweights.base.messages import warn_each
from catweights.base.output import PathLike, write_json, write_text
from catweights.base.records import to_record
from catweights.config.blinding import BlindingSettings
from catweights.config.loading import ConfigLike, load_config
from catweights.health.acceptance import Accept, kinds_of, known_kinds
from catweights.inference.regions import region_summaries
from catweights.inference.results import Results, results_of, with_forecast, with_lens_bias
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.measure.measurement_file import write_measurement
from catweights.report.pages import run_page
from catweights.results import RunResults
from catweights.steps.folder import RunFolder, require_unmixed
from catweights.steps.freshness import changed_keys
from catweights.steps.outputs import refuse_foreign
from catweights.weights.table_file import write_weights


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
    place = RunFolder(Path(folder))
    measurement = place.read_measurement()
    if config is not None:
        given = place.as_stored(load_config(config))
        place.require_same_blinding(given)
        if changes := changed_keys(place.read_config(), given):
            raise InputError(
                f"{folder} was measured with another {', '.join(changes[:5])} than the config "
                "gives. Run `catweights measure` again."
            )
    refuse_foreign([place.results, place.report])
    names, results = known_kinds(accept), _judged(measurement)
    accepted = [kind for kind in kinds_of(results.doubts) if kind in names]
    results = replace(results, accepted=accepted)
    write_json(place.results, results)
    write_text(place.report, run_page(measurement, results))
    return cast(RunResults, to_record(results))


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
    old, new = RunFolder(Path(folder)), RunFolder(Path(output))
    measurement = old.read_measurement()
    if not measurement.metadata.blinding:
        raise InputError(f"{folder} is not blinded.")
    measurement.metadata.blinding.shifts(measurement.survey.cosmology)
    if new.path.is_dir() and any(new.path.iterdir()):
        raise InputError(f"{output} is not empty. Give the open results a new folder.")
    require_unmixed(new.path, False)
    config = old.read_config().model_copy(update={"blinding": BlindingSettings()})
    fingerprint = measurement.table.fingerprint
    # The annotated catalogues hold nothing that is blinded, and stay where they are.
    metadata = replace(measurement.metadata.masked(False), blinding=None, annotated_crc={})
    new.write_manifest(config, fingerprint, old.earlier_warnings(fingerprint))
    write_weights(measurement.table, new.weights)
    write_measurement(replace(measurement, metadata=metadata), new.measurement)
    return check_run(output, accept=accept)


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
    analyses = Analyses(measurement)
    results = with_forecast(results_of(analyses), analyses)
    results = replace(with_lens_bias(results, analyses), regions=region_summaries(analyses))
    warn_each(results.warnings)
    return results

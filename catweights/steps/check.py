"""`check`: judging a measurement, and writing its report."""

from dataclasses import replace
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.messages import warn_each
from catweights.base.output import PathLike, write_json, write_text
from catweights.base.records import Record, to_record
from catweights.config.loading import ConfigLike, load_config
from catweights.inference.regions import region_summaries
from catweights.inference.results import Results, results_of, with_forecast
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.report.pages import run_page
from catweights.steps.folder import RunFolder
from catweights.steps.freshness import changed_keys


def check_run(folder: PathLike, config: ConfigLike | None = None) -> Record:
    """Judge a folder's measurement, write results.json and report.html, and return the former.

    A config, if one is given, must be the one that the folder was measured with.
    """
    place = RunFolder(Path(folder))
    measurement = place.read_measurement()
    if config is not None and (changes := changed_keys(place.read_config(), load_config(config))):
        raise InputError(
            f"{folder} was measured with another {', '.join(changes[:5])} than the config gives. "
            "Run `catweights measure` again."
        )
    results = _judged(measurement)
    write_json(place.results, results)
    write_text(place.report, run_page(measurement, results))
    return to_record(results)


def check_measurement(measurement: Measurement) -> Record:
    """Compare the weighted wide bin with the slices, and return what results.json holds."""
    return to_record(_judged(measurement))


def _judged(measurement: Measurement) -> Results:
    analyses = Analyses(measurement)
    results = with_forecast(results_of(analyses), analyses)
    results = replace(results, regions=region_summaries(analyses))
    warn_each(results.warnings)
    return results

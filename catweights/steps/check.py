"""`check`: judging a measurement, and writing its report."""

from pathlib import Path

from catweights.base.output import PathLike, write_json, write_text
from catweights.base.records import Record
from catweights.inference.results import check_measurement
from catweights.report.pages import run_page
from catweights.steps.folder import RunFolder


def check_run(folder: PathLike) -> Record:
    """Judge a folder's measurement, write results.json and report.html, and return the former."""
    place = RunFolder(Path(folder))
    measurement = place.read_measurement()
    results = check_measurement(measurement)
    write_json(place.results, results)
    write_text(place.report, run_page(measurement, results))
    return results

"""The content of results.json: the check, with the fiducial model beside each measurement."""

from dataclasses import dataclass

from catweights.base.arrays import Array
from catweights.base.records import Record
from catweights.health.findings import Finding
from catweights.inference.vectors import Analyses
from catweights.measure.check.comparison import Checks, Verdict
from catweights.measure.check.judgement import judge
from catweights.version import __version__

FORMAT = 1


@dataclass(frozen=True)
class Results:
    """What results.json holds. docs/formats.md explains each key."""

    format: int
    catweights: str
    weight_table: str
    verdict: Verdict
    health: list[Finding]
    warnings: list[str]
    theta_edges_arcmin: Array
    patches: int
    checks: Checks
    tolerance: float
    counting: tuple[Record, ...]


def results_of(analyses: Analyses) -> Results:
    """Compare the weighted wide bin with the slices."""
    measurement = analyses.measurement
    judgement = judge(measurement, [analyses.expectation(each) for each in measurement.weights])
    messages = [finding.message for finding in judgement.health]
    return Results(
        FORMAT,
        __version__,
        measurement.table.fingerprint,
        judgement.verdict,
        judgement.health,
        list(dict.fromkeys([*measurement.metadata.warnings, *judgement.warnings, *messages])),
        measurement.theta_edges,
        measurement.settings.patches,
        judgement.checks,
        measurement.settings.tolerance,
        measurement.metadata.counting,
    )

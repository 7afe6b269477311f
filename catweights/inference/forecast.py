"""The content of forecast.json."""

from dataclasses import dataclass

from catweights.base.records import Record
from catweights.health.findings import Finding
from catweights.inference.experiment import Trial
from catweights.inference.systematics import Systematics
from catweights.weights.provenance import Gain

FORMAT = 1


@dataclass(frozen=True)
class Forecast:
    """The paper's experiment for one survey. docs/formats.md explains each key."""

    format: int
    fits: list[Trial]
    systematics: Systematics
    weights: Gain
    health: list[Finding]
    warnings: list[str]
    config: Record
    realisations: int
    seed: int

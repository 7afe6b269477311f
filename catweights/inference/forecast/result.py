"""The content of forecast.json."""

from dataclasses import dataclass, field

from catweights.base.records import Record
from catweights.health.findings import Finding
from catweights.inference.forecast.bias_evolution import BiasEvolution
from catweights.inference.forecast.realisations import Trial
from catweights.weights.provenance import Errors, ForecastFit, RecipeErrors

FORMAT = 4


@dataclass(frozen=True)
class Forecast:
    """The planned measurement, and the paper's experiment. results.py explains each key."""

    format: int
    errors: Errors
    errors_for: ForecastFit | None
    fits: list[Trial]
    systematics: BiasEvolution | None
    weights: RecipeErrors
    omitted: dict[str, float]
    health: list[Finding]
    warnings: list[str]
    config: Record
    realisations: int
    seed: int
    measurement_fits: list[Trial] = field(default_factory=list)

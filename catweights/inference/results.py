"""The content of results.json: the check, with the fiducial model beside each measurement."""

from dataclasses import dataclass, field, replace

from catweights.base.arrays import Array
from catweights.base.records import IF_GIVEN
from catweights.health.findings import Finding
from catweights.inference.bias_check import LensBias, drift_warnings, lens_bias
from catweights.inference.blinding import blinded
from catweights.inference.regions import RegionSummary
from catweights.inference.slice_pairs import obstacle_to_pairs
from catweights.inference.vectors import Analyses
from catweights.measure.check.comparison import Checks, Verdict
from catweights.measure.check.judgement import judge
from catweights.probes import RADIUS, THETA
from catweights.results import Counting, PairCounting
from catweights.version import __version__
from catweights.weights.fit_forecast import FitForecast, bins_for
from catweights.weights.gains import OPENING, gains_of
from catweights.weights.provenance import Errors, ForecastFit, provenance_of

FORMAT = 3


@dataclass(frozen=True)
class Results:
    """What results.json holds. results.py explains each key."""

    format: int
    catweights: str
    weight_table: str
    verdict: Verdict
    health: list[Finding]
    warnings: list[str]
    patches: int
    checks: Checks
    tolerance: float
    counting: tuple[Counting, ...]
    theta_edges_arcmin: Array | None = field(default=None, metadata=IF_GIVEN)
    r_edges_mpc_h: Array | None = field(default=None, metadata=IF_GIVEN)
    pi_edges_mpc_h: Array | None = field(default=None, metadata=IF_GIVEN)
    errors: Errors = field(default_factory=dict)
    errors_for: ForecastFit | None = None
    regions: list[RegionSummary] = field(default_factory=list)
    blinded: bool = False
    lens_bias: LensBias | None = None
    pair_counting: PairCounting | None = None
    accepted: list[str] = field(default_factory=list)

    @property
    def doubts(self) -> list[Finding]:
        """The findings, and a failed check as one more."""
        verdict = self.verdict
        message = " ".join([verdict.headline, *verdict.findings[:1]])
        return self.health if verdict.passed else [Finding("check", message), *self.health]


def results_of(analyses: Analyses) -> Results:
    """Compare the weighted wide bin with the slices."""
    measurement = analyses.measurement
    models = [analyses.expectation(each) for each in measurement.weights]
    judgement = judge(measurement, models)
    if measurement.metadata.blinding:
        for weight, model in zip(measurement.weights, models, strict=True):
            group, patches = (
                judgement.checks[weight.parameter],
                analyses.estimators[weight.probe].patches,
            )
            shift = analyses.hidden_shift(analyses.parts_of(weight))
            group[weight.name] = blinded(group[weight.name], shift, model, patches)
    messages = [finding.message for finding in judgement.health]
    edges = {measurement.survey.statistics.axis: measurement.edges}
    return Results(
        FORMAT,
        __version__,
        measurement.table.fingerprint,
        judgement.verdict,
        judgement.health,
        list(dict.fromkeys([*measurement.metadata.warnings, *judgement.warnings, *messages])),
        measurement.settings.patches,
        judgement.checks,
        measurement.settings.tolerance,
        measurement.metadata.counting,
        edges.get(THETA),
        edges.get(RADIUS),
        measurement.metadata.pi_edges,
        blinded=bool(measurement.metadata.blinding),
        pair_counting=measurement.metadata.pair_counting,
    )


def with_forecast(results: Results, analyses: Analyses) -> Results:
    """Add the errors that a fit will have, from the noise and the edges that were measured."""
    survey, metadata = analyses.survey, analyses.measurement.metadata
    provenance = provenance_of(analyses.table)
    settings = provenance.settings
    bins = bins_for(survey, settings, analyses.angles)
    trusts_pairs = obstacle_to_pairs(survey, len(analyses.angles.lows), results.doubts) is None
    probes = analyses.measurement.probes
    forecast = FitForecast(survey, bins, settings.parameters, probes, trusts_pairs)
    gains = gains_of(
        forecast, analyses.table, settings, metadata.area * metadata.lenses.inverse_counts
    )
    for name, made in provenance.forecast.fit_errors.items():
        # These were found with the table, and are kept as ratios.
        own = gains.errors[name]
        for kind, base in (("weighted_each", "wide"), ("angular", "weighted")):
            if (other := made.get(kind)) and (then := made.get(base)) and (now := own[base]):
                own[kind] = now * other / then
    is_said = any(each.startswith(OPENING) for each in results.warnings)
    news = [each for each in gains.warnings if not (is_said and each.startswith(OPENING))]
    warnings = list(dict.fromkeys([*results.warnings, *news]))
    fit = replace(gains.fit, bins=f"{gains.fit.bins}, with the measured noise and edges")
    return replace(results, errors=gains.errors, errors_for=fit, warnings=warnings)


def with_lens_bias(results: Results, analyses: Analyses) -> Results:
    """Add b(z) as it is assumed and as the slices show it."""
    found = lens_bias(analyses)
    return replace(results, lens_bias=found, warnings=[*results.warnings, *drift_warnings(found)])

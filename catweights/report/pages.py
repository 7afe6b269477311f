"""Self-contained HTML pages. Every value is escaped, so users' names stay text.

matplotlib loads only when a figure must be drawn, since that takes a tenth of a small run.
"""

import base64
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from catweights.base.arrays import SQUARE_DEGREE, Array
from catweights.base.cache import Arrays, on_disk
from catweights.config.blinding import NOTICE
from catweights.health.positions import SkyMaps
from catweights.inference.fitter import Compressor, Fitter
from catweights.inference.forecast import Forecast
from catweights.inference.posterior import FitRecord
from catweights.inference.results import MeasuredBias, Results
from catweights.inference.runs import RunFit, sigma8_by_slice, slices_of
from catweights.measure.check import WideBinComparison
from catweights.measure.measurement import Measurement
from catweights.report import result_tables, tables
from catweights.theory.survey import Survey
from catweights.version import __version__
from catweights.weights.provenance import provenance_of
from catweights.weights.table import Weight, WeightTable


def _with_code(text: str) -> Markup:
    """Return escaped text, with the commands that the terminal puts in backticks set as code."""
    return Markup(re.sub(r"`([a-z -]+)`", r"<code>\1</code>", str(escape(text))))


def _render(name: str, outcome: Results | Forecast | FitRecord, **content: Any) -> str:
    health = outcome.health
    environment = Environment(
        loader=PackageLoader("catweights.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.filters["with_code"] = _with_code
    shown = {finding.message for finding in health}
    if isinstance(outcome, Results):
        shown |= {*outcome.verdict.findings}
    others = [warning for warning in outcome.warnings if warning not in shown]
    page = environment.get_template(name)
    notice = NOTICE if not isinstance(outcome, Forecast) and outcome.blinded else ""
    return page.render(
        version=__version__, notice=notice, health=health, warnings=others, **content
    )


def run_page(measurement: Measurement, results: Results) -> str:
    """Return report.html."""
    table, provenance = measurement.table, provenance_of(measurement.table)
    survey, maps = measurement.survey, measurement.metadata.maps
    figures = run_figures(
        survey,
        table,
        maps,
        results.lens_bias,
        measurement.edges,
        results.checks,
        measurement.weights,
    )
    return _render(
        "run.html",
        results,
        results=results,
        figures=figures,
        gains=tables.gain_table(
            results.errors, results.errors_for, survey.model, survey.statistics
        ),
        check_table=result_tables.check_table(results),
        counting=result_tables.counting_note(results),
        regions=result_tables.region_table(results),
        weights_table=tables.weights_table(table),
        forecasts=tables.forecast_tables(table),
        metadata=measurement.metadata,
        provenance=provenance,
        area=survey.area / SQUARE_DEGREE,
        survey=measurement.survey,
    )


@on_disk("matplotlib")
def run_figures(
    survey: Survey,
    table: WeightTable,
    maps: SkyMaps | None,
    bias: MeasuredBias | None,
    edges: Array,
    checks: Mapping[str, Mapping[str, WideBinComparison]],
    weights: Sequence[Weight],
) -> Arrays:
    """Return the bytes of each of a run's figures."""
    from catweights.report import figures

    drawn = {
        "distributions": figures.distribution_figure(survey),
        "weights": figures.weight_figure(table),
    }
    if maps:
        drawn["maps"] = figures.footprint_figure(maps)
    if bias:
        drawn["bias"] = figures.bias_figure(bias)
    for parameter, of_parameter in checks.items():
        columns = [weight for weight in weights if weight.parameter == parameter]
        drawn[f"check of {parameter}"] = figures.comparison_figure(edges, of_parameter, columns)
    return {name: np.frombuffer(picture, np.uint8) for name, picture in drawn.items()}


def forecast_page(table: WeightTable, forecast: Forecast, figures: dict[str, bytes]) -> str:
    """Return forecast.html."""
    survey = provenance_of(table).survey
    return _render(
        "forecast.html",
        forecast,
        figures=figures,
        gains=tables.gain_table(
            forecast.errors, forecast.errors_for, survey.model, survey.statistics
        ),
        omitted=result_tables.omission_table(forecast.omitted),
        fits=result_tables.measurement_table(forecast),
        experiment=result_tables.experiment_table(forecast),
        remedies=result_tables.remedy_table(forecast),
        weights_table=tables.weights_table(table),
        forecasts=tables.forecast_tables(table),
    )


def fit_page(fits: FitRecord, contours: bytes, fitter: Fitter, runs: Mapping[str, RunFit]) -> str:
    """Return fit.html, for the runs that were fitted together."""
    from catweights.report import figures

    values, pictures, by_slice = fitter.model.values(fits.whole_vector.best), {}, []
    errors = "analytic" if "analytic" in fits.data_covariance else "jackknife"
    for name, run in runs.items():
        of_run, survey = fitter.model.values_of(name, values), run.model.survey
        slices = slices_of(run, of_run, errors == "analytic")
        if (found := sigma8_by_slice(run, of_run)) is not None and np.isfinite(found).any():
            by_slice.append((survey, found))
        edges = run.analyses.measurement.edges
        measured = range(len(slices.data))
        by_statistic = ([n for n in measured if survey.probes_of(s)[n]] for s in survey.statistics)
        drawn = [
            figures.slices_figure(slices, probes, edges, survey, fits.blinded)
            for probes in by_statistic
            if np.isfinite(slices.data[probes]).any()
        ]
        pictures[name] = drawn, survey.model.point_mass
    table, omitted = result_tables.fit_table(fits), result_tables.omission_table(fits.omitted)
    return _render(
        "fit.html",
        fits,
        table=table,
        priors=result_tables.prior_table(fits),
        omitted=omitted,
        contours=contours,
        growth=figures.growth_figure(fits, by_slice) if by_slice else None,
        pictures=pictures,
        errors=errors,
    )


def published_page(compressor: Compressor, fits: FitRecord) -> str:
    """Return the report.html of a published vector."""
    from catweights.report import figures

    return _render(
        "published.html",
        fits,
        fits=fits,
        file=compressor.published.path.name,
        table=result_tables.fit_table(fits),
        priors=result_tables.prior_table(fits),
        omitted=result_tables.omission_table(fits.omitted),
        contours=figures.ellipse_figure(fits),
        data=figures.data_figure(compressor, fits.fitted["uncompressed"].best),
        weights=figures.weights_figure(compressor),
    )

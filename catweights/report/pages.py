"""Self-contained HTML pages. Every value is escaped, so users' names stay text."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from catweights.base.arrays import SQUARE_DEGREE
from catweights.config.blinding import NOTICE
from catweights.inference.fitter import Compressor, Fitter
from catweights.inference.forecast import Forecast
from catweights.inference.posterior import FitRecord
from catweights.inference.results import Results
from catweights.inference.runs import RunFit, sigma8_by_slice, slices_of
from catweights.measure.measurement import Measurement
from catweights.report import result_tables, tables
from catweights.report.figures import (
    bias_figure,
    comparison_figure,
    data_figure,
    distribution_figure,
    ellipse_figure,
    footprint_figure,
    growth_figure,
    slices_figure,
    weight_figure,
    weights_figure,
)
from catweights.version import __version__
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable


def _render(name: str, outcome: Results | Forecast | FitRecord, **content: Any) -> str:
    health = outcome.health
    environment = Environment(
        loader=PackageLoader("catweights.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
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
    survey = measurement.survey
    return _render(
        "run.html",
        results,
        results=results,
        maps=footprint_figure(maps) if (maps := measurement.metadata.maps) else None,
        gains=tables.gain_table(
            results.errors, results.errors_for, survey.model, survey.statistics
        ),
        check_table=result_tables.check_table(results),
        counting=result_tables.counting_note(results),
        regions=result_tables.region_table(results),
        distributions=distribution_figure(measurement.survey),
        bias=bias_figure(results.lens_bias) if results.lens_bias else None,
        weight_figure=weight_figure(table),
        weights_table=tables.weights_table(table),
        comparisons={
            parameter: comparison_figure(
                measurement.edges,
                checks,
                [weight for weight in measurement.weights if weight.parameter == parameter],
            )
            for parameter, checks in results.checks.items()
        },
        forecasts=tables.forecast_tables(table),
        metadata=measurement.metadata,
        provenance=provenance,
        area=survey.area / SQUARE_DEGREE,
        survey=measurement.survey,
    )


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
    values, pictures, by_slice = fitter.model.values(fits.whole_vector.best), {}, []
    errors = "analytic" if "analytic" in fits.data_covariance else "jackknife"
    for name, run in runs.items():
        of_run, survey = fitter.model.values_of(name, values), run.model.survey
        slices = slices_of(run, of_run, errors == "analytic")
        if (found := sigma8_by_slice(run, of_run)) is not None and np.isfinite(found).any():
            by_slice.append((survey, found))
        figures = [
            slices_figure(slices, probes, run.analyses.measurement.edges, survey, fits.blinded)
            for probes in (range(1), range(1, len(slices.data)))
            if np.isfinite(slices.data[probes]).any()
        ]
        pictures[name] = figures, survey.model.point_mass
    table, omitted = result_tables.fit_table(fits), result_tables.omission_table(fits.omitted)
    return _render(
        "fit.html",
        fits,
        table=table,
        priors=result_tables.prior_table(fits),
        omitted=omitted,
        contours=contours,
        growth=growth_figure(fits, by_slice) if by_slice else None,
        pictures=pictures,
        errors=errors,
    )


def published_page(compressor: Compressor, fits: FitRecord) -> str:
    """Return the report.html of a published vector."""
    return _render(
        "published.html",
        fits,
        fits=fits,
        file=compressor.published.path.name,
        table=result_tables.fit_table(fits),
        priors=result_tables.prior_table(fits),
        omitted=result_tables.omission_table(fits.omitted),
        contours=ellipse_figure(fits),
        data=data_figure(compressor, fits.fitted["uncompressed"].best),
        weights=weights_figure(compressor),
    )

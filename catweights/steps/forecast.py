"""`forecast`: the planned measurement and the paper's experiment, with their page."""

from pathlib import Path
from typing import Any, cast

from catweights.base import limits
from catweights.base.files import PathLike, write_bytes, write_json, write_text
from catweights.base.messages import InputError, collected_warnings, warn_each
from catweights.base.records import to_record
from catweights.config.loading import ConfigLike, load_config
from catweights.health.findings import placeholder_findings
from catweights.inference.forecast import (
    FORMAT,
    Forecast,
    GaussianForecast,
    bias_evolution,
    planned_fits,
    planned_omissions,
)
from catweights.inference.omissions import warn_of
from catweights.probes import ANGULAR
from catweights.report import figures
from catweights.report.pages import forecast_page
from catweights.results import ForecastResults
from catweights.steps.folder import require_same_request
from catweights.steps.weights import complete_survey
from catweights.survey.describe import planned_measurement
from catweights.survey.inputs import Inputs
from catweights.weights.design import design_table
from catweights.weights.provenance import RecipeErrors, provenance_of


def forecast(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    realisations: int = 1000,
    seed: int = 0,
    overwrite: bool = False,
    lenses: Any = None,
    randoms: Any = None,
) -> ForecastResults:
    """Forecast the errors of the planned measurement, and repeat Ruggeri & Blake's experiment.

    Args:
        config: A TOML file, nested dicts with the same keys, or the result of `load_config`.
        output: A folder for forecast.json, forecast.html and the figures, if any.
        realisations: How many simulated data vectors to fit.
        seed: The seed of their noise.
        overwrite: Whether to replace a different forecast in that folder.
        lenses: The lenses, in place of the config's: a path, a list of paths, a dict of arrays,
            a structured array, a Table or a DataFrame. The config names their columns.
        randoms: The randoms, in the same forms.

    Returns:
        What forecast.json holds, as `catweights.results.ForecastResults`. Errors are 1σ, in the
        units of their parameter.

    Example:
        >>> errors = catweights.forecast("survey.toml", realisations=100)["errors"]["sigma8"]
        >>> errors["weighted"] < errors["standard"]
        True
    """
    if not 2 <= realisations <= limits.REALISATIONS or seed < 0:
        raise InputError(
            f"Give from 2 to {limits.REALISATIONS:,} realisations, and a seed of 0 or more."
        )
    inputs = Inputs(load_config(config), lenses, randoms)
    config, folder = inputs.config, None if output is None else Path(output)
    if folder and not overwrite:
        outputs = [*folder.glob("forecast.*"), *folder.glob("forecast_*.png")]
        request = {"realisations": realisations, "seed": seed}
        require_same_request(outputs, folder / "forecast.json", FORMAT, config, request)
    with collected_warnings() as warnings:
        health = placeholder_findings(config.invented, with_bias=True)
        warn_each(finding.message for finding in health)
        survey = complete_survey(inputs)
        planned = planned_measurement(inputs, survey)
        table, fit = design_table(survey, config.weights, planned, inputs.density)
        measurement_fits = planned_fits(fit, table, realisations, seed)
        omitted = planned_omissions(fit)
        # The paper's experiment is of angular spectra.
        paper = None
        if survey.statistics == ANGULAR:
            paper = GaussianForecast(survey, config.weights, realisations, seed)
        warn_of(omitted, survey)
        gain = provenance_of(table).forecast
        result = Forecast(
            format=FORMAT,
            errors=gain.fit_errors,
            errors_for=gain.fit,
            fits=paper.fits() if paper else [],
            systematics=bias_evolution(paper) if paper else None,
            weights=RecipeErrors(gain.share_kept, gain.marginalised, gain.errors),
            omitted=omitted,
            health=health,
            warnings=warnings,
            config=config.essentials(),
            realisations=realisations,
            seed=seed,
            measurement_fits=measurement_fits,
        )
    if folder:
        pictures = figures.forecast_figures(paper, table, result)
        write_json(folder / "forecast.json", result)
        write_text(folder / "forecast.html", forecast_page(table, result, pictures))
        for name, picture in pictures.items():
            write_bytes(folder / f"forecast_{name}.png", picture)
    return cast(ForecastResults, to_record(result))

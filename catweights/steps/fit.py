"""Forecasts, fits and exports: the work of `inference`, written out with its pages."""

import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from catweights.base import limits
from catweights.base.arrays import Record
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, log
from catweights.base.output import PathLike, write_bytes, write_json, write_text
from catweights.config.loading import ConfigLike, load_config
from catweights.inference.experiment import Experiment
from catweights.inference.exporting import Exporter
from catweights.inference.fitting import FitSettings, Fitter
from catweights.inference.systematics import systematics
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.report.forecast_figures import forecast_figures
from catweights.report.pages import fit_page, forecast_page
from catweights.report.run_figures import contour_figure
from catweights.steps.folder import RunFolder, claim, essentials
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs
from catweights.weights.design import design_table

FORECAST_FORMAT = 1


def forecast(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    realisations: int = 1000,
    seed: int = 0,
    overwrite: bool = False,
    lenses: Any = None,
    randoms: Any = None,
) -> Record:
    """Do the paper's experiment for a survey, and return what forecast.json holds.

    With an output folder, also write forecast.json, forecast.html and the figures there.
    `lenses` and `randoms` are as for `compute_weights`.
    """
    if not 2 <= realisations <= limits.REALISATIONS or seed < 0:
        raise InputError(
            f"Give from 2 to {limits.REALISATIONS:,} realisations, and a seed of 0 or more."
        )
    inputs = Inputs(load_config(config), lenses, randoms)
    request = {"config": essentials(inputs.config), "realisations": realisations, "seed": seed}
    folder = None if output is None else Path(output)
    if folder:
        claim(folder / "forecast.json", request, folder.glob("forecast.*"), overwrite)
    with collected_warnings() as warnings:
        survey, settings = describe_survey(inputs), inputs.config.weights
        table = design_table(survey, settings, {})
        experiment = Experiment(survey, settings, realisations, seed)
        record = {
            "format": FORECAST_FORMAT,
            "fits": experiment.fits(),
            "systematics": systematics(experiment),
            "weights": table.provenance["forecast"],
            "warnings": warnings,
            **request,
        }
    if folder:
        figures = forecast_figures(experiment, table, record)
        write_json(folder / "forecast.json", record)
        write_text(folder / "forecast.html", forecast_page(table, record, figures))
        for name, picture in figures.items():
            write_bytes(folder / f"forecast_{name}.png", picture)
    return record


def fit(
    run: PathLike | Measurement,
    *,
    parameters: Sequence[str] | None = None,
    covariance: str = "jackknife",
    w_theta: tuple[float, float] | None = None,
    gamma_t: tuple[float, float] | None = None,
    sigma8_response: str = "camb",
) -> Record:
    """Fit the compressed w(θ) and γ_t(θ) together, and return what fit.json holds.

    Args:
        run: a finished run's folder, which gets fit.json, fit.html and fit.png; or a measurement.
        parameters: ["sigma8"] or ["sigma8", "bias"]; by default both if both probes are there.
        covariance: "jackknife" or "analytic".
        w_theta, gamma_t: scale cuts in arcminutes. The bins wholly inside are kept.
        sigma8_response: "camb" recomputes the non-linear spectrum, "scaling" scales it as σ8².
    """
    settings = FitSettings(parameters, covariance, w_theta, gamma_t, sigma8_response)
    fitter = Fitter(Analyses(_measurement(run)), settings)
    record = fitter.fit_all()
    if not isinstance(run, Measurement):
        picture = contour_figure(fitter, record)
        write_json(Path(run) / "fit.json", record)
        write_text(Path(run) / "fit.html", fit_page(record, picture))
        write_bytes(Path(run) / "fit.png", picture)
    return record


def export(
    run: PathLike | Measurement,
    output: PathLike | None = None,
    *,
    covariance: str = "auto",
    sacc: bool | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write data, covariances and effective n(z) as ECSV and sacc, and return the files.

    Args:
        run: a finished run's folder, or a measurement.
        output: the folder to write; by default `export` inside the run's.
        covariance: "jackknife", "analytic", or "auto" for the former where the patches suffice.
        sacc: whether to write sacc files; by default, if sacc is installed.
        overwrite: replace an earlier export.
    """
    if output is None and not isinstance(run, str | os.PathLike):
        raise InputError("Give an output folder to export a measurement to.")
    folder = Path(run) / "export" if output is None else Path(output)  # type: ignore[arg-type]
    if sacc is None and not (sacc := importlib.util.find_spec("sacc") is not None):
        log.warning("Writing ECSV only. For sacc files, install the 'sacc' extra.")
    return Exporter(Analyses(_measurement(run)), covariance).write(folder, bool(sacc), overwrite)


def _measurement(run: PathLike | Measurement) -> Measurement:
    return run if isinstance(run, Measurement) else RunFolder(Path(run)).read_measurement()

"""`fit` and `compress`: parameters from a measurement or from a published vector."""

import importlib.util
import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from catweights.base.cache import cache_key, file_crc
from catweights.base.files import PathLike, refuse_existing, write_bytes, write_json, write_text
from catweights.base.messages import InputError, collected_warnings, log
from catweights.base.records import to_record
from catweights.config.loading import load_as
from catweights.config.sections import PublishedConfig
from catweights.health.findings import Accept, known_kinds
from catweights.inference.chains import COBAYA_FILE, NUMBERS_FILE, write_for_sampler
from catweights.inference.fitter import Compressor
from catweights.inference.posterior import FORMAT, FitRecord
from catweights.inference.runs import JointFit, RunFit
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.report import figures
from catweights.report.pages import fit_page, published_page
from catweights.results import FitResults
from catweights.steps.folder import (
    FIT_FILES,
    JOINT_KEY,
    RunFolder,
    as_measurement,
    earlier_joint_export,
    has_mark,
    read_record,
    refuse_foreign,
    require_unmixed,
)
from catweights.steps.mocks import mock_measurements
from catweights.survey.published_files import read_published


def fit(
    run: PathLike | Measurement | Sequence[PathLike | Measurement],
    *,
    parameters: Sequence[str] | None = None,
    covariance: str = "auto",
    w_theta: tuple[float, float] | None = None,
    gamma_t: tuple[float, float] | None = None,
    w_p: tuple[float, float] | None = None,
    delta_sigma: tuple[float, float] | None = None,
    sigma8_response: str = "camb",
    mocks: Iterable[PathLike | Measurement] | PathLike | None = None,
    boost: bool = False,
    output: PathLike | None = None,
    accept: Accept = (),
) -> FitResults:
    """Fit σ8, the bias or other parameters to a run's clustering and lensing together.

    Args:
        run: A finished run's folder, which gets fit.json, fit.html and cobaya.yaml. Or a
            measurement, for which nothing is written. Or a list of either, to fit them together.
        parameters: The names of the free parameters. By default they are σ8, the bias and those
            in [weights] marginalise. Those with a prior are always free, and one that is named
            here loses its default prior. "bias_evolution" stands for a bias in each slice.
        covariance: "jackknife", "analytic", or "auto", which is the jackknife unless the patches
            are too few or too narrow for it.
        w_theta: A scale cut (min, max) on w(θ), in arcminutes. The bins wholly inside are kept.
        gamma_t: The same for γ_t.
        w_p: The same for w_p, in Mpc/h.
        delta_sigma: The same for ΔΣ, in Mpc/h.
        sigma8_response: "camb" computes the non-linear spectrum for each σ8, and "scaling" scales
            it as σ8².
        mocks: What to take the covariance from: the folder of `measure_mocks`. Or mock runs with
            the data's bins and weight table, as folders, globs or measurements.
        boost: Whether to multiply the lensing signal by the boost factor, whose error then enters
            the covariance.
        output: Another folder for the fit's files. Several runs also get an export there.
        accept: Kinds of finding, or "check", to go on in spite of. The outputs record them.

    Returns:
        What fit.json holds, as `catweights.results.FitResults`. Errors are 1σ, marginalised over
        the other parameters.

    Raises:
        InDoubt: If the check failed or there is a finding, and that is not accepted.
        InputError: If the data cannot constrain the parameters, or there are too few patches or
            mocks for the covariance.

    Example:
        >>> result = catweights.fit("run", covariance="analytic")
        >>> sigma8, error = result["best"][0], result["error"][0]
        >>> abs(sigma8 - 0.8) < 3 * error
        True
    """
    given = [run] if isinstance(run, str | os.PathLike | Measurement) else list(run)
    mock_runs = mock_measurements(mocks)
    if not given or (mock_runs and len(given) > 1):
        raise InputError("Give one or more runs. --mocks gives the covariance of one run alone.")
    if mock_runs and covariance in ("auto", "jackknife"):
        covariance = "mocks"
    if isinstance(parameters, str):
        parameters = [parameters]
    accept = known_kinds(accept)
    runs = {
        name: Analyses(as_measurement(source).measuring(parameters or ()), boost)
        for name, source in zip(_run_names(given), given, strict=True)
    }
    first, *others = runs.values()
    folder = _output_folder(given, output, bool(first.measurement.metadata.blinding))
    ranges = {"w_theta": w_theta, "gamma_t": gamma_t, "w_p": w_p, "delta_sigma": delta_sigma}

    def fit_of(analyses: Analyses, free: Sequence[str] | None) -> RunFit:
        return RunFit(analyses, free, covariance, ranges, sigma8_response, mock_runs)

    asked = JointFit(runs, parameters, fit_of) if others else fit_of(first, parameters)
    problem, fits = asked.solve(accept)
    if folder:
        fitter = problem.fitter
        contours = figures.contour_figure(fitter, fits)
        run_fits = problem.runs if isinstance(problem, JointFit) else {"": problem}
        if others:
            _export_together(runs, folder / "export", accept)
        write_json(folder / "fit.json", fits)
        write_text(folder / "fit.html", fit_page(fits, contours, fitter, run_fits))
        write_bytes(folder / "fit.png", contours)
        datasets = {name: posterior.dataset for name, posterior in fitter.posteriors.items()}
        write_for_sampler(folder, fitter.model, datasets, fits)
    return cast(FitResults, to_record(fits))


def _run_names(runs: Sequence[PathLike | Measurement]) -> list[str]:
    """Name the runs after their folders, or else the folders above those, or else by number."""
    numbered = [f"run{number}" for number in range(1, len(runs) + 1)]
    for levels_up in (0, 1):
        names = list(numbered)
        for index, run in enumerate(runs):
            if not isinstance(run, Measurement):
                folder = Path(run).resolve().parent if levels_up else Path(run).resolve()
                names[index] = re.sub(r"\W", "_", folder.name or "_", flags=re.ASCII)
        if len(set(names)) == len(runs):
            return names
    return numbered


def _output_folder(
    runs: Sequence[PathLike | Measurement], output: PathLike | None, is_blinded: bool
) -> Path | None:
    """Return where a fit's files go, if anywhere. They may replace only those of an earlier fit."""
    folder = Path(runs[0]) if len(runs) == 1 and not isinstance(runs[0], Measurement) else None
    if output is not None and not (folder and folder.resolve() == Path(output).resolve()):
        folder = Path(output)
        if RunFolder(folder).manifest.exists():
            raise InputError(f"{output} holds a run of its own. Give this fit a new folder.")
        require_unmixed(folder, is_blinded)
    if folder:
        refuse_foreign(folder / name for name in FIT_FILES)
        if has_mark(folder / "fit.json", rb'"request"'):
            raise InputError(
                f"{folder} holds the result of `compress`. Give this fit another folder."
            )
    return folder


def _export_together(runs: Mapping[str, Analyses], folder: Path, accept: Accept) -> None:
    """Export each data vector of all the runs as one, in place of an earlier joint fit's."""
    # These load astropy's tables, which a fit of one run need not wait for.
    from catweights.inference.export_files import files_of, joined, write_files
    from catweights.inference.exporter import Exporter

    vectors_by_run = {}
    for run, analyses in runs.items():
        log.info("Exporting %s.", run)
        vectors_by_run[run] = Exporter(analyses, "auto", {}, False, accept).contents()
    with_sacc = importlib.util.find_spec("sacc") is not None
    files: dict[str, bytes] = {}
    for name in dict.fromkeys(name for vectors in vectors_by_run.values() for name in vectors):
        parts = {run: vectors[name] for run, vectors in vectors_by_run.items() if name in vectors}
        vector = joined(parts)
        files |= files_of(name, replace(vector, meta=vector.meta | {JOINT_KEY: name}), with_sacc)
    for stale in earlier_joint_export(folder, files):
        if stale.name not in files:
            stale.unlink()
    write_files(folder, files, overwrite=True)


def compress_published(
    config: Mapping[str, object] | PathLike,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    accept: Accept = (),
) -> FitResults:
    """Compress a published data vector to one number for each parameter, and fit it.

    It holds w(θ) and γ_t(θ), or w_p and ΔΣ. The whole vector is fitted too, for comparison.

    Args:
        config: A TOML file with a [data] section, or nested dicts with the same keys.
        output: A folder for fit.json, report.html, the compressed numbers and cobaya.yaml, if any.
        overwrite: Whether to replace a different result in that folder.
        accept: Kinds of finding to go on in spite of. The outputs record them.

    Returns:
        What fit.json holds, as for `fit`. Its χ² is that of the whole vector.

    Example:
        A run's own export can stand in for a published file:

        >>> _ = catweights.export("run", "published", sacc=False)
        >>> config = {
        ...     "data": {"file": "published/slices_two_point.fits"},
        ...     "lenses": {"bias": 2.0, "bias_z_pivot": 0.45},
        ... }
        >>> catweights.compress_published(config)["numbers"]["compressed"]
        6
    """
    settings, accept = load_as(PublishedConfig, config), known_kinds(accept)
    with collected_warnings() as warnings:
        published = read_published(settings.data)
    keys = settings.model_dump(mode="json", exclude={"data": {"file"}})
    request = cache_key(keys, file_crc(settings.data.file))
    folder = None if output is None else Path(output)
    if folder:
        require_unmixed(folder, published.blinded)
        if not overwrite:
            _require_room_to_compress(folder, request)
    compressor, fits = Compressor(published, settings, warnings).solve(accept)
    result = to_record(fits) | {"request": request}
    if folder:
        write_json(folder / "fit.json", result)
        write_for_sampler(folder, compressor.model, compressor.datasets, fits)
        write_text(folder / "compressed.ecsv", _compressed_ecsv(compressor, fits))
        write_text(folder / "report.html", published_page(compressor, fits))
    return cast(FitResults, result)


def _require_room_to_compress(folder: Path, request: str) -> None:
    """Refuse to replace any file but those of the same request, a hash of the config and data."""
    earlier = folder / "fit.json"
    others = [folder / name for name in ("report.html", NUMBERS_FILE, COBAYA_FILE)]
    if not (earlier.exists() and read_record(earlier, FORMAT).get("request") == request):
        for path in (earlier, *others, folder / "compressed.ecsv"):
            refuse_existing(path)
    refuse_foreign(others)


def _compressed_ecsv(compressor: Compressor, fits: FitRecord) -> str:
    """Return a table with a row for each compressed number, and its weights on the whole vector."""
    from astropy.table import Table

    dataset, model, text = compressor.datasets["compressed"], compressor.model, io.StringIO()
    columns = {
        "parameter": compressor.weighted,
        "value": dataset.data,
        "model": model.predict(dataset, model.fiducial),
        "covariance": dataset.covariance,
        "weights": np.transpose(np.asarray(dataset.weights)),
    }
    meta = {
        "format": 1,
        "rows": [point.row for point in compressor.published.points],
        "blinded": fits.blinded,
        "bin_names": fits.bin_names,
        "warnings": fits.warnings,
    }
    Table(columns, meta=meta).write(text, format="ascii.ecsv")
    return text.getvalue()

"""`export`: a measurement as files for other likelihood codes."""

import importlib.util
import os
from collections.abc import Iterable
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.output import PathLike
from catweights.inference.exports.exporter import Exporter
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.steps.folder import as_measurement, mock_measurements, require_unmixed


def export(
    run: PathLike | Measurement,
    output: PathLike | None = None,
    *,
    covariance: str = "auto",
    sacc: bool | None = None,
    overwrite: bool = False,
    mocks: Iterable[PathLike | Measurement] | PathLike | None = None,
    boost: bool = False,
) -> list[Path]:
    """Write data, covariances and effective n(z) as ECSV and sacc, and return the files.

    Args:
        run: a finished run's folder, or a measurement.
        output: the folder to write; by default `export` inside the run's.
        covariance: "jackknife", "analytic", or "auto" for the former where the patches are ample.
        sacc: whether to write sacc files; by default, if sacc is installed.
        overwrite: replace an earlier export.
        mocks: runs of mock catalogues with the same bins and weights, to take the covariance from.
        boost: multiply γ_t by the boost factor, whose error then enters the covariance.
    """
    if output is None and not isinstance(run, str | os.PathLike):
        raise InputError("Give an output folder to export a measurement to.")
    folder = Path(run) / "export" if output is None else Path(output)  # type: ignore[arg-type]
    if sacc is None and not (sacc := importlib.util.find_spec("sacc") is not None):
        log.warning("Writing ECSV only. For sacc files, install the 'sacc' extra.")
    runs = mock_measurements(mocks)
    covariance = "mocks" if runs and covariance == "auto" else covariance
    measurement = as_measurement(run)
    require_unmixed(folder, bool(measurement.metadata.blinding))
    return Exporter(Analyses(measurement, boost), covariance, runs).write(
        folder, bool(sacc), overwrite
    )

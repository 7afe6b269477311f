"""`export`: a measurement as files for other likelihood codes."""

import importlib.util
import os
from collections.abc import Iterable
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.output import PathLike
from catweights.health.acceptance import Accept
from catweights.inference.exports.exporter import Exporter
from catweights.inference.exports.files import write_files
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
    accept: Accept = (),
) -> list[Path]:
    """Write a run's data vectors, covariances and n(z) as files for other likelihood codes.

    Args:
        run: A finished run's folder, or a measurement.
        output: The folder to write. By default it is export/ inside the run's.
        covariance: "jackknife", "analytic", or "auto", which takes the jackknife where there are
            about eleven patches for each number.
        sacc: Whether to write sacc files beside the ECSV tables. By default they are written if
            sacc is installed.
        overwrite: Whether to replace an earlier export.
        mocks: Runs of mock catalogues to take the covariance from: folders, globs or
            measurements. They must have the data's bins and weight table.
        boost: Whether to multiply the lensing signal by the boost factor, whose error then enters
            the covariance.
        accept: Kinds of finding, or "check", to go on in spite of. The outputs record them.

    Returns:
        The paths of the files. Angles in them are in arcminutes, R and w_p in Mpc/h, and ΔΣ in
        h M☉/pc².

    Raises:
        InDoubt: If the check failed or there is a finding, and that is not accepted.

    Example:
        >>> paths = catweights.export("run", "tables", sacc=False)
        >>> "slices.ecsv" in [path.name for path in paths]
        True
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
    exporter = Exporter(Analyses(measurement, boost), covariance, runs, accept=accept)
    return write_files(folder, exporter.files(bool(sacc)), overwrite)

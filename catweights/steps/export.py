"""`export`: a measurement, or what models a weight table's wide bin, for other codes."""

import importlib.util
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from astropy.table import Table

from catweights.base.files import PathLike, refuse_existing
from catweights.base.messages import InputError, listed, log
from catweights.health.findings import Accept
from catweights.inference.export_files import files_of, tables_of, write_files
from catweights.inference.export_model import planned_contents
from catweights.inference.exporter import Exporter
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.steps.folder import as_measurement, require_unmixed
from catweights.steps.mocks import mock_measurements
from catweights.weights.table import WeightTable, as_table


def export(
    run: PathLike | Measurement | WeightTable,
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

    For a weight table it writes the tables of `wide_bin_model`, and counts nothing.

    Args:
        run: A finished run's folder or a measurement, or else a weight table or its file.
        output: The folder to write. By default it is export/ inside the run's.
        covariance: "jackknife", "analytic", or "auto", which takes the jackknife where there are
            about eleven patches for each number.
        sacc: Whether to write sacc files beside the ECSV tables. By default they are written if
            sacc is installed.
        overwrite: Whether to replace an earlier export.
        mocks: What to take the covariance from, as for `fit`.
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
    if isinstance(run, str | os.PathLike):
        if Path(run).is_file():
            run = as_table(run)
        elif output is None:
            output = Path(run, "export")
    if output is None:
        raise InputError("Give a folder to export to, as in -o model. Only a run has its own.")
    folder = Path(output)
    if isinstance(run, WeightTable):
        if covariance not in ("auto", "analytic") or mocks or boost or sacc:
            raise InputError(
                "A weight table holds no measurement, so it has no jackknife, mocks, boost or sacc "
                "file. Leave that option out, or export a run's folder."
            )
        files: dict[str, bytes] = {}
        for parameter, vector in planned_contents(run, accept).items():
            files |= files_of(f"wide_{parameter}", vector, with_sacc=False)
        return write_files(folder, files, overwrite)

    measurement = as_measurement(run)
    if not overwrite:
        refuse_existing(folder / "slices.ecsv")
    if sacc is None:
        sacc = importlib.util.find_spec("sacc") is not None
        if not sacc:
            log.warning("Writing ECSV only. For sacc files, install the 'sacc' extra.")
    mock_runs = mock_measurements(mocks)
    if mock_runs and covariance == "auto":
        covariance = "mocks"
    require_unmixed(folder, bool(measurement.metadata.blinding))
    exporter = Exporter(Analyses(measurement, boost), covariance, mock_runs, accept=accept)
    return write_files(folder, exporter.files(sacc), overwrite)


@dataclass(frozen=True)
class WideBinModel:
    """What a model of one wide bin needs. Each table's `meta` has the cosmology and the priors.

    Attributes:
        prediction: Our `model` in each bin of [measure], with its `scale_cut`, its
            `integral_constraint` and its forecast `covariance`.
        nz: Each tracer's weighted n(z) in true redshift, with its fiducial parameters.
        kernels: For w_p and ΔΣ, the `share` that comes from the lenses at each `z`, or else None.
    """

    prediction: Table
    nz: Table
    kernels: Table | None = None


def wide_bin_model(
    weights: WeightTable | PathLike, parameter: str | None = None, *, accept: Accept = ()
) -> WideBinModel:
    """Describe the one wide bin that a weight table's columns give, for your own theory code.

    Args:
        weights: The weight table, or its file.
        parameter: The parameter whose columns are used. By default it is the table's first.
        accept: Kinds of finding to go on in spite of.

    Returns:
        A `~catweights.steps.export.WideBinModel` of astropy tables. Angles are in arcminutes, R and
        w_p in Mpc/h, and ΔΣ in h M☉/pc².

    Raises:
        InDoubt: If the table was made from placeholders, and that is not accepted.

    Example:
        >>> nz = catweights.wide_bin_model("run/weights.fits").nz
        >>> sorted(set(nz["tracer"].tolist()))
        ['source_1', 'weight_gg_sigma8', 'weight_gk_sigma8']
    """
    contents = planned_contents(as_table(weights), accept)
    if parameter not in (None, *contents):
        raise InputError(
            f"The weight table has no columns for {parameter!r}, only for {listed([*contents])}."
        )
    return WideBinModel(*tables_of(contents[parameter or next(iter(contents))]).values())

"""An export's content as ECSV tables and sacc files."""

import io
import json
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.table import Table

from catweights.base.arrays import Array
from catweights.base.errors import import_extra
from catweights.base.output import refuse_existing, write_bytes
from catweights.inference.exports.content import Content, Shell
from catweights.probes import THETA
from catweights.tables.fits.header import printable


def files_of(name: str, content: Content, with_sacc: bool) -> dict[str, bytes]:
    """Return a data vector's files by name."""
    files = {f"{name}{ending}.ecsv": _ecsv(table) for ending, table in tables_of(content).items()}
    if content.tracers and with_sacc:
        files[f"{name}.sacc.fits"] = sacc_bytes(content)
    return files


def tables_of(content: Content) -> dict[str, Table]:
    """Return a data vector's tables, by the endings of their files' names."""
    tables = {"": _data_table(content)}
    if content.tracers:
        tables["_nz"] = _nz_table(content)
        if content.kernels:
            tables["_kernels"] = Table(rows=content.kernels, names=Shell._fields)
    for table in tables.values():
        table.meta = content.meta
    return tables


def write_files(folder: Path, files: Mapping[str, bytes], overwrite: bool) -> list[Path]:
    """Write all of some files or none, and return their paths."""
    for name in () if overwrite else files:
        refuse_existing(folder / name)
    for name, content in files.items():
        write_bytes(folder / name, content)
    return [folder / name for name in files]


def _data_table(content: Content) -> Table:
    rows = [
        {"statistic": each.statistic.name, "tracer_1": each.tracers[0], "tracer_2": each.tracers[1]}
        | each.separations
        | {"value": each.value, "error": error}
        | {"model": each.model, "integral_constraint": each.integral_constraint}
        | {"scale_cut": each.scale_cut, "above_cut": each.low >= each.scale_cut * (1 - 1e-12)}
        for each, error in zip(content.points, np.sqrt(np.diag(content.covariance)), strict=True)
    ]
    # Astropy's units have no h, so those of projected statistics stand in the metadata.
    angles = [name for name in rows[0] if name.startswith(THETA.name)]
    angles += ["scale_cut"] * bool(angles)
    table = Table(rows, units=dict.fromkeys(angles, THETA.unit))
    if np.isnan(table["value"]).all():
        del table["value"]
    table["covariance"] = content.covariance
    if content.jackknife is not None:
        table["jackknife"] = content.jackknife
    return table


def _nz_table(content: Content) -> Table:
    parts = [
        {"tracer": np.full(len(tracer.z), name)}
        | {key: np.zeros(len(tracer.z)) + _or_nan(value) for key, value in vars(tracer).items()}
        for name, tracer in content.tracers.items()
    ]
    return Table({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def _or_nan(value: Array | float | None) -> Array | float:
    return np.nan if value is None else value


def _ecsv(table: Table) -> bytes:
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    return text.getvalue().encode()


def sacc_bytes(content: Content, with_windows: bool = True) -> bytes:
    """Return a sacc FITS file. Each point's edges are tags, and can also be a sacc window."""
    sacc = import_extra("sacc", "sacc", "Writing sacc files")
    result = sacc.Sacc()
    # sacc's metadata are single values, so lists go in as JSON.
    metadata = {"tracers": {name: name for name in content.tracers}} | content.meta
    for key, value in metadata.items():
        result.metadata[key] = json.dumps(value) if isinstance(value, list | dict) else value
    result.metadata["verdict"] = printable(content.meta["verdict"])
    for name, tracer in content.tracers.items():
        options: dict[str, object] = {"quantity": "galaxy_shear"}
        if tracer.bias is not None:
            options = {"quantity": "galaxy_density", "extra_columns": {"bias": tracer.bias}}
        result.add_tracer("NZ", name, tracer.z, tracer.nz, **options)
    for point in content.points:
        tags = point.separations | {"integral_constraint": point.integral_constraint}
        if with_windows:
            tags["window"] = sacc.TopHatWindow(point.low, point.high)
        result.add_data_point(point.statistic.sacc_type, point.tracers, point.value, **tags)
    result.add_covariance(content.covariance)
    # sacc writes only to a named file, and not atomically.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "draft.fits"
        result.save_fits(str(draft))
        return draft.read_bytes()

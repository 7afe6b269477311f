"""What an export holds, and its ECSV tables and sacc files."""

import io
import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.linalg import block_diag

from catweights.base.arrays import Array
from catweights.base.files import refuse_existing, write_bytes
from catweights.base.messages import import_extra
from catweights.probes import THETA, Statistic
from catweights.tables.fits_file import printable

FORMAT = 2


@dataclass(frozen=True)
class ExportedPoint:
    """One measurement. Separations are in the unit of the statistic's axis.

    Attributes:
        tracers: the source bin or the lens sample, then the lens sample.
        value: NaN if nothing has been counted.
        model: the fiducial prediction, with no integral constraint.
        integral_constraint: by how much the measurement should lie below that.
        scale_cut: the smallest separation that [scales] keeps for these tracers.
    """

    statistic: Statistic
    tracers: tuple[str, str]
    low: float
    high: float
    value: float
    model: float
    integral_constraint: float
    scale_cut: float

    @property
    def separations(self) -> dict[str, float]:
        """The bin's mean by area and its edges, under their names in the files."""
        name, low, high = self.statistic.axis.name, self.low, self.high
        mean = 2 / 3 * (high**3 - low**3) / (high**2 - low**2)
        return {name: mean, f"{name}_min": low, f"{name}_max": high}

    def renamed(self, names: Mapping[str, str]) -> "ExportedPoint":
        """Return the point with new names for its tracers."""
        return replace(self, tracers=(names[self.tracers[0]], names[self.tracers[1]]))


def points_of(
    names: Sequence[tuple[Statistic, tuple[str, str]]],
    edges: Array,
    columns: Array,
    cuts: Array,
    keep: Array,
) -> list[ExportedPoint]:
    """Return the points in `keep`, (observables, bins).

    Each observable has a name and a scale cut. The columns are the value, the model and the
    integral constraint, (3, observables, bins).
    """
    numbers = np.stack(np.broadcast_arrays(edges[:-1], edges[1:], *columns, cuts[:, None]), axis=-1)
    return [ExportedPoint(*names[row], *numbers[row, index]) for row, index in np.argwhere(keep)]


@dataclass(frozen=True)
class Tracer:
    """A sample's dN/dz with an integral of 1, and its fiducial parameters.

    Attributes:
        bias, b2, magnification: of lenses, at each z. The last is α, which is 1 for none.
        m: of sources, whose shears are 1 + m times too large.
    """

    z: Array
    nz: Array
    bias: Array | None = None
    b2: Array | None = None
    magnification: Array | None = None
    m: float | None = None

    @property
    def is_source(self) -> bool:
        """Whether it is a source bin, and not a lens sample."""
        return self.bias is None


class LensShell(NamedTuple):
    """The share of w_p or ΔΣ that comes from the lenses of one thin shell at one true redshift.

    Attributes:
        distance: the χ in Mpc/h with which the estimator turns their angles into R.
        sigma_crit: the 1 / ⟨1 / Σ_c⟩ in h M☉/pc² with which it turns their γ_t into ΔΣ.
        bias, b2, magnification: theirs. Photometric slices overlap, and the estimator weighs them
            unlike the n(z), so the means that come with that would be wrong here.
    """

    statistic: str
    tracer_1: str
    tracer_2: str
    z: float
    share: float
    distance: float
    sigma_crit: float
    bias: float
    b2: float
    magnification: float


@dataclass(frozen=True)
class ExportedVector:
    """A data vector with its covariance, its tracers by name, and its metadata.

    Attributes:
        jackknife: each point's samples, (points, patches).
    """

    points: list[ExportedPoint]
    covariance: Array
    tracers: dict[str, Tracer]
    meta: dict[str, object]
    jackknife: Array | None = None
    kernels: Sequence[LensShell] = ()


def joined(runs: Mapping[str, ExportedVector]) -> ExportedVector:
    """Return independent runs' vectors as one. Tracers that are not shared gain a run's name."""
    points, tracers, kernels = [], dict[str, Tracer](), []
    for run, content in runs.items():
        used = {name for point in content.points for name in point.tracers}
        sources = {point.tracers[0] for point in content.points if point.statistic.lenses == 1}
        sources |= {name for name, tracer in content.tracers.items() if tracer.is_source}
        names = {
            name: name if name in sources else f"{name}_{run}" for name in {*used, *content.tracers}
        }
        for name, tracer in content.tracers.items():
            first = tracers.get(names[name])
            if first and not np.array_equal([first.z, first.nz], [tracer.z, tracer.nz]):
                names[name] = f"{name}_{run}"
            tracers[names[name]] = tracer
        points += [point.renamed(names) for point in content.points]
        kernels += [
            shell._replace(tracer_1=names[shell.tracer_1], tracer_2=names[shell.tracer_2])
            for shell in content.kernels
            if {shell.tracer_1, shell.tracer_2} <= used
        ]
    metas = [vector.meta for vector in runs.values()]
    common = {
        key: value
        for key, value in metas[0].items()
        if all(other.get(key) == value for other in metas)
    }
    meta = common | {
        key: "; ".join(f"{run}: {vector.meta[key]}" for run, vector in runs.items())
        for key in {"verdict", "covariance", "weight_table"} - {*common}
    }
    meta |= {"runs": dict(zip(runs, metas, strict=True))}
    # One run's sampled covariance does not describe the whole.
    meta = {
        key: meta[key] for key in meta if key not in ("covariance_samples", "covariance_factor")
    }
    covariance = block_diag(*(vector.covariance for vector in runs.values()))
    return ExportedVector(points, covariance, tracers, meta, None, kernels)


def files_of(name: str, content: ExportedVector, with_sacc: bool) -> dict[str, bytes]:
    """Return a data vector's files by name."""
    files = {f"{name}{ending}.ecsv": _ecsv(table) for ending, table in tables_of(content).items()}
    if content.tracers and with_sacc:
        files[f"{name}.sacc.fits"] = sacc_bytes(content)
    return files


def tables_of(content: ExportedVector) -> dict[str, Table]:
    """Return a data vector's tables, by the endings of their files' names."""
    tables = {"": _data_table(content)}
    if content.tracers:
        tables["_nz"] = _nz_table(content)
        if content.kernels:
            tables["_kernels"] = Table(rows=content.kernels, names=LensShell._fields)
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


def _data_table(content: ExportedVector) -> Table:
    rows = [
        {
            "statistic": point.statistic.name,
            "tracer_1": point.tracers[0],
            "tracer_2": point.tracers[1],
            **point.separations,
            "value": point.value,
            "error": error,
            "model": point.model,
            "integral_constraint": point.integral_constraint,
            "scale_cut": point.scale_cut,
            "above_cut": point.low >= point.scale_cut * (1 - 1e-12),
        }
        for point, error in zip(content.points, np.sqrt(np.diag(content.covariance)), strict=True)
    ]
    # Astropy's units have no h, so those of projected statistics stand in the metadata.
    first = content.points[0]
    angles = [*first.separations, "scale_cut"] if first.statistic.axis == THETA else []
    table = Table(rows, units=dict.fromkeys(angles, THETA.unit))
    if np.isnan(table["value"]).all():
        del table["value"]
    table["covariance"] = content.covariance
    if content.jackknife is not None:
        table["jackknife"] = content.jackknife
    return table


def _nz_table(content: ExportedVector) -> Table:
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


def sacc_bytes(content: ExportedVector, with_windows: bool = True) -> bytes:
    """Return a sacc FITS file. Each point's edges are tags, and can also be a sacc window."""
    sacc = import_extra("sacc", "sacc", "Writing sacc files")
    result = sacc.Sacc()
    # sacc's metadata are single values, so lists go in as JSON.
    metadata = {"tracers": {name: name for name in content.tracers}} | content.meta
    for key, value in metadata.items():
        result.metadata[key] = json.dumps(value) if isinstance(value, list | dict) else value
    result.metadata["verdict"] = printable(str(content.meta["verdict"]))
    for name, tracer in content.tracers.items():
        options: dict[str, object] = {"quantity": "galaxy_shear"}
        if not tracer.is_source:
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

"""Writing a measurement as ECSV tables and sacc files, for other likelihood codes."""

import io
import json
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from catweights.base.arrays import Array, midpoints, subdivide
from catweights.base.errors import import_extra
from catweights.base.messages import warn_each
from catweights.base.output import refuse_existing, write_bytes
from catweights.base.records import Record, to_record
from catweights.inference.covariances import Covariances, Make, require_kind
from catweights.inference.results import results_of
from catweights.inference.vectors import Analyses, Vector
from catweights.measure.measurement import Measurement
from catweights.probes import RADIUS, THETA, W_P, Probe, Statistic
from catweights.tables.fits.header import printable
from catweights.theory.distributions import Distribution
from catweights.theory.projected.rings import bins_of
from catweights.version import __version__
from catweights.weights.selection import Selection

FORMAT, PROJECTED_FORMAT = 1, 2
_TRACER_STEP = 0.001
_Tracers = dict[str, tuple[Array, Array]]


@dataclass(frozen=True)
class _DataSet:
    """A data vector to write.

    Attributes:
        samples: for each statistic, the lens sample's name and the probe.
        profiles: each named sample's weight on the tracer grid. Empty where no n(z) predicts it.
    """

    name: str
    make: Make
    vector: Vector
    samples: list[tuple[str, Probe]]
    profiles: dict[str, Array]


@dataclass(frozen=True)
class _Point:
    """One row of a data table. Separations are in the unit of the statistic's axis."""

    statistic: Statistic
    tracers: tuple[str, str]
    low: float
    high: float
    value: float

    @property
    def separations(self) -> dict[str, float]:
        """The bin's mean by area and its edges, under their names in the files."""
        name, low, high = self.statistic.axis.name, self.low, self.high
        mean = 2 / 3 * (high**3 - low**3) / (high**2 - low**2)
        return {name: mean, f"{name}_min": low, f"{name}_max": high}


class Exporter:
    """Writes the slices, the compressed statistics, and each parameter's weighted samples."""

    def __init__(
        self, analyses: Analyses, covariance: str, mocks: Mapping[str, Measurement]
    ) -> None:
        require_kind(covariance, ("auto", "jackknife", "analytic", "mocks"), bool(mocks))
        self._covariances = Covariances(analyses, mocks)
        self._analyses, self._covariance = analyses, covariance
        self._edges = analyses.measurement.edges
        survey = analyses.survey
        self._is_displaced = bool(survey.photo_z or survey.true_nz or survey.sets("lens_shift"))
        self._lenses = _sampled(survey.lenses, survey.z_edges)
        if self._is_displaced:
            self._lenses = analyses.projection.z, analyses.projection.lenses
        self._sources = {
            "_".join(filter(None, ["source", s.survey, str(s.number)])): _sampled(
                _shifted(s.nz, survey.value(f"source_shift{s.label}"))
            )
            for s in survey.sources
        }

    def write(self, folder: Path, with_sacc: bool, overwrite: bool) -> list[Path]:
        """Write every file, and return their paths."""
        sacc = import_extra("sacc", "sacc", "Writing sacc files") if with_sacc else None
        files: dict[Path, bytes] = {}
        results = results_of(self._analyses)
        warnings = [*results.warnings, *self._covariances.warnings]
        warn_each(warnings)
        header = {
            "format": FORMAT,
            "catweights": __version__,
            "weight_table": results.weight_table,
            "measurement": self._analyses.measurement.identity,
            "boost": self._analyses.boost,
            "verdict": results.verdict.headline,
            "health": results.health,
            "warnings": warnings,
        }
        if geometry := self._analyses.survey.geometry:
            header |= {
                "format": PROJECTED_FORMAT,
                "pi_max": geometry.pi_max,
                "distances_from": geometry.cosmology,
                "units": {
                    "r": RADIUS.unit,
                    "w_p": W_P.unit,
                    "delta_sigma": "h Msun/pc^2, comoving",
                },
            }
        for data in self._data_sets():
            if data.vector.has_pairs.any():
                matrix, kind = self._covariance_of(data)
                meta = header | {"covariance": kind}
                tables = {data.name: self._data_table(data, matrix)}
                if data.profiles:
                    tables[f"{data.name}_nz"] = self._nz_table(data)
                for name, table in tables.items():
                    table.meta, text = to_record(meta), io.StringIO()
                    table.write(text, format="ascii.ecsv")
                    files[folder / f"{name}.ecsv"] = text.getvalue().encode()
                if sacc and data.profiles:
                    tracers = self._tracers(data)
                    content = self._to_sacc(
                        sacc, data, matrix, meta, {name: name for name in tracers}, tracers
                    )
                    files[folder / f"{data.name}.sacc.fits"] = _as_bytes(content)
                    if not geometry:
                        content = self._to_sacc(
                            sacc, data, matrix, meta, *self._for_cosmosis(tracers)
                        )
                        files[folder / f"{data.name}_cosmosis.sacc.fits"] = _as_bytes(content)
        if not overwrite:
            for path in files:
                refuse_existing(path)
        for path, content in files.items():
            write_bytes(path, content)
        return list(files)

    def _data_sets(self) -> Iterator[_DataSet]:
        analyses, z = self._analyses, self._lenses[0]
        edges, weights = analyses.survey.z_edges, analyses.measurement.weights
        top_hats = {
            f"lens_{index + 1}": (z >= edges[index]) & (z < edges[index + 1])
            for index in range(len(edges) - 1)
        }
        samples = [(name, probe) for probe in analyses.estimators for name in top_hats]
        yield _DataSet("slices", Analyses.uncompressed, analyses.uncompressed(), samples, top_hats)
        signed = dict(zip(analyses.table.weights, analyses.table.signed(z), strict=True))
        for parameter in dict.fromkeys(weight.parameter for weight in weights):
            own = [weight for weight in weights if weight.parameter == parameter]
            samples = [(weight.column.lower(), weight.probe) for weight in own]
            make = partial(Analyses.compressed, weights=own)
            yield _DataSet(f"compressed_{parameter}", make, make(analyses), samples, {})
            # A tracer's n(z) cannot be negative, so each sign of a weight is a sample of its own.
            parts = {
                weight.column.lower() + ("_negative" if sign < 0 else ""): (weight, sign)
                for weight in own
                for sign in weight.signs
            }
            make = partial(Analyses.wide_samples, parts=list(parts.values()))
            samples = [(name, weight.probe) for name, (weight, _) in parts.items()]
            profiles = {name: np.maximum(sign * signed[w], 0) for name, (w, sign) in parts.items()}
            yield _DataSet(f"wide_{parameter}", make, make(analyses), samples, profiles)

    def _covariance_of(self, data: _DataSet) -> tuple[Array, str]:
        chosen = self._covariances.choose(
            self._covariance,
            data.make,
            Selection(data.vector.has_pairs),
            data.name,
            may_fall_back=self._covariance != "jackknife",
        )
        if chosen.kind == "mocks":
            return chosen.corrected(0)[0], f"{chosen.samples} mocks, with Hartlap's factor"
        if chosen.kind == "jackknife":
            rest = (
                "" if chosen.modelled is None else ", and analytic for source bins in few of them"
            )
            return chosen.matrix, f"jackknife of {chosen.samples} patches{rest}"
        return chosen.matrix, "analytic Gaussian"

    def _points(self, data: _DataSet) -> Iterator[_Point]:
        sources = list(self._sources)
        for (lens, probe), values in zip(data.samples, data.vector.samples[0], strict=True):
            for low, high, value in zip(self._edges[:-1], self._edges[1:], values, strict=True):
                if np.isnan(value):
                    continue
                partner = [lens, *sources][probe.partner(0, 1)]
                yield _Point(probe.statistic, (partner, lens), low, high, value)

    def _data_table(self, data: _DataSet, matrix: Array) -> Table:
        rows = [
            {
                "statistic": each.statistic.name,
                "tracer_1": each.tracers[0],
                "tracer_2": each.tracers[1],
            }
            | each.separations
            | {"value": each.value}
            for each in self._points(data)
        ]
        # Astropy's units have no h, so those of projected statistics stand in the metadata.
        angles = [name for name in rows[0] if name.startswith(THETA.name)]
        table = Table(rows, units=dict.fromkeys(angles, THETA.unit))
        table["error"] = np.sqrt(np.diag(matrix))
        analyses, observables = self._analyses, data.vector.observables
        model = bins_of(self._edges, analyses.survey).correlate(analyses.projection, observables)
        table["model"] = model[data.vector.has_pairs]
        table["integral_constraint"] = (model - analyses.prediction(observables))[
            data.vector.has_pairs
        ]
        table["covariance"] = matrix
        table["jackknife"] = data.vector.samples[1:, data.vector.has_pairs].T
        return table

    def _tracers(self, data: _DataSet) -> _Tracers:
        z, density = self._lenses
        lenses = {name: (z, density * profile) for name, profile in data.profiles.items()}
        if self._is_displaced:
            projection = self._analyses.projection
            true = {name: counts @ projection.scattering for name, (_, counts) in lenses.items()}
            lenses = {
                name: _sampled(Distribution(projection.nodes.edges, each))
                for name, each in true.items()
            }
        tracers = lenses | (self._sources if self._analyses.measurement.source_bins else {})
        return {name: (z, nz / np.trapezoid(nz, z)) for name, (z, nz) in tracers.items()}

    def _bias_factor(self, profile: Array) -> float:
        """Return the mean over a sample of what its slices' own biases multiply b(z) by."""
        (z, density), projection = self._lenses, self._analyses.projection
        factors = np.interp(z, projection.z, projection.bias_factors)
        return float(np.average(factors, weights=density * profile))

    def _nz_table(self, data: _DataSet) -> Table:
        rows = [
            (name, *point)
            for name, columns in self._tracers(data).items()
            for point in zip(*columns, strict=True)
        ]
        return Table(rows=rows, names=("tracer", "z", "nz"))

    def _for_cosmosis(self, tracers: _Tracers) -> tuple[dict[str, str], _Tracers]:
        """Return names that count from 0, and n(z) on one even grid for each kind of tracer."""
        names, regridded = {}, {}
        for prefix, is_source in (("lens", False), ("source", True)):
            own = {
                name: each for name, each in tracers.items() if (name in self._sources) == is_source
            }
            top = max((z[-1] for z, _ in own.values()), default=1)
            step = max(_TRACER_STEP, round(top / 2000, 3))
            edges = np.arange(0, top + 2 * step, step)
            for index, (name, (z, nz)) in enumerate(own.items()):
                cells = np.r_[1.5 * z[0] - z[1] / 2, midpoints(z), 1.5 * z[-1] - z[-2] / 2]
                even = Distribution(cells, nz * np.diff(cells)).rebinned(edges).scaled_to(1)
                names[name], regridded[name] = f"{prefix}_{index}", (midpoints(edges), even.density)
        return names, regridded

    def _to_sacc(
        self,
        sacc: Any,
        data: _DataSet,
        matrix: Array,
        meta: Record,
        names: dict[str, str],
        tracers: _Tracers,
    ) -> Any:
        result = sacc.Sacc()
        # sacc's metadata are single values, so lists go in as JSON.
        described = to_record(meta) | {"tracers": {new: old for old, new in names.items()}}
        for key, value in described.items():
            result.metadata[key] = json.dumps(value) if isinstance(value, list | dict) else value
        result.metadata["verdict"] = printable(meta["verdict"])
        survey, universe = self._analyses.survey, self._analyses.projection.universe
        for name, (z, nz) in tracers.items():
            if name in self._sources:
                result.add_tracer("NZ", names[name], z, nz, quantity="galaxy_shear")
            else:
                bias = {
                    "bias": survey.bias.at(z, universe) * self._bias_factor(data.profiles[name])
                }
                result.add_tracer(
                    "NZ", names[name], z, nz, quantity="galaxy_density", extra_columns=bias
                )
        for point in self._points(data):
            pair = tuple(names[each] for each in point.tracers)
            result.add_data_point(point.statistic.sacc_type, pair, point.value, **point.separations)
        result.add_covariance(matrix)
        return result


def _shifted(nz: Distribution, shift: float) -> Distribution:
    edges = nz.edges + shift
    return Distribution(edges, nz.counts).rebinned(np.unique(edges.clip(0)))


def _sampled(nz: Distribution, breaks: Array | None = None) -> tuple[Array, Array]:
    """Return z and dN/dz on a fine grid that falls to zero at both ends."""
    outer = nz.edges[[0, -1]] if breaks is None else breaks
    step = max(_TRACER_STEP, (outer[-1] - outer[0]) / 2000)
    padded = np.unique(np.r_[max(outer[0] - 2 * step, 0), outer, outer[-1] + 2 * step])
    fine = nz.rebinned(subdivide(padded, step))
    return midpoints(fine.edges), fine.density


def _as_bytes(content: Any) -> bytes:
    # sacc writes only to a named file, and not atomically.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "draft.fits"
        content.save_fits(str(draft))
        return draft.read_bytes()

"""Files for CosmoSIS: its names for the tracers, a two-point FITS file, and the fit as a pipeline.

The pipeline reads the two-point file, since the standard library's sacc likelihood treats angles
differently from one version to the next.
"""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from astropy.io import fits
from astropy.table import Table
from jinja2 import Environment, PackageLoader, StrictUndefined

from catweights.base.arrays import Array, midpoints
from catweights.config.model import PARAMETERS, Parameter
from catweights.inference.export_files import ExportedVector, Tracer
from catweights.inference.vectors import Analyses
from catweights.probes import GAMMA_T, W_THETA
from catweights.survey.published_files import TWO_POINT_CARDS
from catweights.theory.distributions import Distribution
from catweights.theory.radial_bins import bins_of
from catweights.theory.spectra import Projection
from catweights.theory.survey import Bias, Survey, range_of
from catweights.theory.tracers import density
from catweights.weights.compression import cholesky

DATA_FILE = "slices_two_point.fits"
_MODEL_FILE = "cosmosis_model.fits"
_TEMPLATES = ("cosmosis.ini", "cosmosis_values.ini", "cosmosis_priors.ini", "cosmosis_names.py")
_FINEST_STEP, _MOST_STEPS = 0.001, 2000
# Each statistic's HDU, and the quantity and the kind of the tracer that the lenses pair with.
_HDUS = {W_THETA: ("wtheta", "GPR", "lens"), GAMMA_T: ("gammat", "G+R", "source")}
# The Legendre sums reach this multipole times the smallest angle in arcminutes.
_REACH = 300_000
_COSMOLOGY = {
    "sigma8": ("cosmological_parameters", "sigma_8"),
    "omega_m": ("cosmological_parameters", "omega_m"),
    "omega_b": ("cosmological_parameters", "omega_b"),
    "h": ("cosmological_parameters", "h0"),
    "n_s": ("cosmological_parameters", "n_s"),
    "w0": ("cosmological_parameters", "w"),
    "wa": ("cosmological_parameters", "wa"),
    "log_t_agn": ("halo_model_parameters", "logT_AGN"),
}
# Our C₁ρ_crit is rounded, and the standard library's is not.
_ALIGNMENT_RATIO = 0.0134 / 0.013873
_STEP = 0.01
_Value = TypeVar("_Value")


def renamed(content: ExportedVector) -> ExportedVector:
    """Return the content with tracers that count from 0, on one even grid for each kind."""
    names, tracers = {}, {}
    for kind in ("lens", "source"):
        of_kind = _of_kind(content, kind)
        # CosmoSIS drops whatever a shift moves beyond the grid.
        largest_shift = PARAMETERS[f"{kind}_shift"].limits[1]
        top = max((sample.z[-1] for sample in of_kind.values()), default=1) + largest_shift
        step = max(_FINEST_STEP, round(top / _MOST_STEPS, 3))
        edges = np.arange(0, top + 2 * step, step)
        for index, (name, tracer) in enumerate(of_kind.items()):
            names[name] = f"{kind}_{index}"
            tracers[names[name]] = _regridded(tracer, edges)
    points = [point.renamed(names) for point in content.points]
    meta = content.meta | {"tracers": {new: old for old, new in names.items()}}
    return ExportedVector(points, content.covariance, tracers, meta)


def _regridded(tracer: Tracer, edges: Array) -> Tracer:
    z, centres = tracer.z, midpoints(edges)
    cells = np.r_[1.5 * z[0] - z[1] / 2, midpoints(z), 1.5 * z[-1] - z[-2] / 2]
    even = Distribution(cells, tracer.nz * np.diff(cells)).rebinned(edges).scaled_to(1)
    bias = None if tracer.bias is None else np.interp(centres, z, tracer.bias)
    return Tracer(centres, even.density, bias)


def _of_kind(content: ExportedVector, kind: str) -> dict[str, Tracer]:
    """Return the "lens" samples or the "source" bins, by name."""
    is_source = kind == "source"
    return {
        name: tracer for name, tracer in content.tracers.items() if tracer.is_source == is_source
    }


def _bin_numbers(content: ExportedVector) -> dict[str, int]:
    """Return each tracer's number among those of its kind, counted from 1."""
    return {
        name: number
        for kind in ("lens", "source")
        for number, name in enumerate(_of_kind(content, kind), 1)
    }


def two_point_bytes(content: ExportedVector, edges: Array) -> bytes:
    """Return renamed content as a two-point file, with the integral constraint added back."""
    covariance = fits.ImageHDU(content.covariance, name="COVMAT")
    covariance.header["COVDATA"] = True
    hdus, start = [fits.PrimaryHDU(), covariance], 0
    hdus[0].header["CATWMETA"] = json.dumps(content.meta)
    for card, key in TWO_POINT_CARDS.items():
        if content.meta.get(key):
            covariance.header[card] = content.meta[key]
    numbers = _bin_numbers(content)
    for number, statistic in enumerate(dict.fromkeys(point.statistic for point in content.points)):
        name, quantity, kind = _HDUS[statistic]
        rows = [
            {
                "BIN1": numbers[point.tracers[1]],
                "BIN2": numbers[point.tracers[0]],
                "ANGBIN": int(np.searchsorted(edges, point.low)),
                "VALUE": point.value + point.integral_constraint,
                "ANG": point.separations["theta"],
                "ANGLEMIN": point.low,
                "ANGLEMAX": point.high,
            }
            for point in content.points
            if point.statistic == statistic
        ]
        units = dict.fromkeys(("ANG", "ANGLEMIN", "ANGLEMAX"), "arcmin")
        hdus.append(fits.BinTableHDU(Table(rows, units=units), name=name))
        hdus[-1].header.update(
            {"2PTDATA": True, "EXTNAME": name, "WINDOWS": "SAMPLE"},
            QUANT1="GPR",
            QUANT2=quantity,
            KERNEL_1="nz_lens",
            KERNEL_2=f"nz_{kind}",
        )
        covariance.header.update({f"NAME_{number}": name, f"STRT_{number}": start})
        start += len(rows)
    for kind in ("lens", "source"):
        if tracers := [*_of_kind(content, kind).values()]:
            z = tracers[0].z
            columns = {"Z_LOW": z - z[0], "Z_MID": z, "Z_HIGH": z + z[0]}
            columns |= {f"BIN{number}": tracer.nz for number, tracer in enumerate(tracers, 1)}
            hdus.append(fits.BinTableHDU(Table(columns)))
            hdus[-1].header.update(NZDATA=True, EXTNAME=f"nz_{kind}")
    buffer = io.BytesIO()
    fits.HDUList(hdus).writeto(buffer)
    return buffer.getvalue()


def pipeline(
    content: ExportedVector, analyses: Analyses, keep: Array, free: Sequence[str], scale: float
) -> dict[str, bytes]:
    """Return the files of a pipeline that makes the usual fit of the slices, by name.

    Args:
        content: the slices, renamed.
        keep: which points pass the cuts, (observables, bins).
        free: the fit's parameters.
        scale: the fit's factor on the content's covariance.
    """
    environment = Environment(
        loader=PackageLoader("catweights.inference"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    vector, edges = analyses.uncompressed(), analyses.measurement.edges
    survey, is_kept = analyses.survey, keep[vector.has_pairs]
    ranges = _angle_ranges(content, is_kept)
    data_sets = dict.fromkeys(name for (name, _, _), kept in ranges.items() if kept)
    bins = bins_of(edges, survey)
    model, flat = (
        bins.mean(projection, vector.observables)[vector.has_pairs]
        for projection in (analyses.projection, _with_flat_bias(analyses.projection))
    )
    root = cholesky(scale * content.covariance[np.ix_(is_kept, is_kept)])

    def most_shift(change: Array) -> float:
        """No parameter moves by more of its error than the root of a change's χ²."""
        return float(np.linalg.norm(np.linalg.solve(root, change[is_kept])))

    is_free = {Parameter.named(name).stem for name in free}
    values = {
        "data_file": DATA_FILE,
        "model_file": _MODEL_FILE,
        "data_sets": data_sets,
        "ranges": {key: angles for key, angles in ranges.items() if key[0] in data_sets},
        "has_sources": "gammat" in data_sets,
        "has_magnification": "magnification" in is_free
        or any(survey.of_slices("magnification") != 1),
        "has_alignments": "ia_amplitude" in free or survey.value("ia_amplitude") != 0,
        "edges": " ".join(f"{edge:.10e}" for edge in edges),
        "ell_max": round(_REACH / min(angles[0] for angles in ranges.values() if angles)),
        "z_max": round(max(float(tracer.z[-1]) for tracer in content.tracers.values()) + 0.1, 2),
        "cosmology": survey.cosmology,
        "model": survey.model,
        "scale": scale,
        "flat_bias": most_shift(flat - model),
        "constraint": most_shift(
            np.array([0.1 * point.integral_constraint for point in content.points])
        ),
        "meta": content.meta,
        "starts": {name: survey.value(name) for name in free if name not in _COSMOLOGY},
        "values": _values(survey, free),
        "priors": _by_section(
            {name: survey.priors[name] for name in free if name in survey.priors}
        ),
        "formulas": _formulas(survey, [name for name in free if name not in _COSMOLOGY]),
    }
    files = {
        name: environment.get_template(f"{name}.jinja").render(values).encode()
        for name in _TEMPLATES
    }
    points = [
        replace(point, value=value, integral_constraint=0)
        for point, value in zip(content.points, model, strict=True)
    ]
    return files | {_MODEL_FILE: two_point_bytes(replace(content, points=points), edges)}


def _angle_ranges(
    content: ExportedVector, is_kept: Array
) -> dict[tuple[str, int, int], list[float]]:
    """Return the least and the largest angle that each pair of bins keeps, or neither."""
    kept: dict[tuple[str, int, int], list[float]] = {}
    numbers = _bin_numbers(content)
    for point, is_used in zip(content.points, is_kept, strict=True):
        partner, lens = point.tracers
        angles = kept.setdefault((_HDUS[point.statistic][0], numbers[lens], numbers[partner]), [])
        angles += [point.low, point.high] if is_used else []
    return {pair: angles and [min(angles), max(angles)] for pair, angles in kept.items()}


def _by_section(values: Mapping[str, _Value]) -> dict[str, dict[str, _Value]]:
    """Return values by CosmoSIS's section and name. Only the cosmology does not keep our names."""
    sections: dict[str, dict[str, _Value]] = {}
    for parameter, value in values.items():
        section, name = _COSMOLOGY.get(parameter, ("catweights", parameter))
        sections.setdefault(section, {})[name] = value
    return sections


def _values(survey: Survey, free: Sequence[str]) -> dict[str, dict[str, list[float]]]:
    """Return each fixed parameter's value, and each free one's least, start and most."""
    values = {name: [survey.value(name)] for name in _COSMOLOGY if name in survey.parameters}
    for name in free:
        low, high = range_of(survey, name)
        values[name] = [low, survey.value(name), high]
    return _by_section(values)


def _mean_biases(projection: Projection) -> Array:
    """Return b(z) averaged over each slice's lenses: (slices,)."""
    shares = projection.shares(projection.top_hats)
    return np.asarray(density(projection, shares).density.sum(axis=1))


def _with_flat_bias(projection: Projection) -> Projection:
    """Return the model in which each slice has its mean bias throughout, as it has in CosmoSIS."""
    survey = replace(projection.survey, bias=Bias("constant", projection.survey.bias.pivot, (1.0,)))
    biases = {f"bias_bin{n}": bias for n, bias in enumerate(_mean_biases(projection), 1)}
    return projection.varied(survey.with_values(biases), projection.universe)


def _formulas(survey: Survey, free: Sequence[str]) -> dict[tuple[str, str], str]:
    """Return each input of the standard library's modules as a linear formula in our parameters."""
    # Setting a parameter, if only to its own value, gives the projection its nodes.
    projection = Projection(survey.moved(free, 0))

    def inputs_at(values: Mapping[str, float]) -> dict[tuple[str, str], float]:
        varied = projection.varied(projection.survey.with_values(values), projection.universe)
        return _inputs(varied, survey)

    start = inputs_at({})
    formulas = {key: f"{value:.8g}" for key, value in start.items()}
    for name in free:
        for key, value in inputs_at({name: survey.value(name) + _STEP}).items():
            if slope := round((value - start[key]) / _STEP, 8):
                formulas[key] += f' + {slope:.8g} * change["{name}"]'
    return formulas


def _inputs(projection: Projection, exported: Survey) -> dict[tuple[str, str], float]:
    """Return what the modules read, by section and name. Shifts count from the exported n(z)."""
    survey, alignments = projection.survey, "intrinsic_alignment_parameters"

    def shift(name: str) -> float:
        return survey.value(name) - exported.value(name)

    inputs = {
        (alignments, "A"): _ALIGNMENT_RATIO * survey.value("ia_amplitude"),
        (alignments, "alpha"): survey.value("ia_slope"),
        (alignments, "z0"): survey.model.ia_z_pivot,
    }
    for number, bias in enumerate(_mean_biases(projection), 1):
        inputs["bias_lens", f"b{number}"] = bias
        if survey.model.has_loops:
            inputs["bias_lens", f"b1E_bin{number}"] = bias
            inputs["bias_lens", f"b2E_bin{number}"] = survey.value(f"b2_bin{number}")
        inputs["mag_alpha_lens", f"alpha_{number}"] = survey.value(f"magnification{number}")
        inputs["lens_photoz_errors", f"bias_{number}"] = shift(f"lens_shift{number}")
    for number, source in enumerate(survey.sources, 1):
        inputs["shear_calibration_parameters", f"m{number}"] = survey.value(f"m{source.label}")
        inputs["wl_photoz_errors", f"bias_{number}"] = shift(f"source_shift{source.label}")
    return dict(sorted(inputs.items()))

"""The default fit to noiseless N-body galaxies, whose truth does not come from our model.

tests/reference/README.md describes the galaxies and gives their credit.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

import catweights
from catweights.base.arrays import Array
from catweights.config.model import CosmologySettings
from catweights.inference.model import Dataset, Model
from catweights.inference.posterior import Posterior
from catweights.mock.settings import TYPICAL
from catweights.report.tables import Table
from catweights.survey.describe import describe_survey, with_overlaps
from catweights.survey.inputs import Inputs
from catweights.theory.cosmology import universe
from catweights.theory.observables import slice_observables
from catweights.theory.projected import fiducial_inverse_critical, projection_of
from catweights.theory.radial_bins import bins_of
from catweights.theory.survey import Survey, known
from catweights.weights.selection import above_cuts, select_points
from tests.helpers import ROOT, reference

GALAXIES = reference("nbody/galaxies")
SIGMA8 = GALAXIES["cosmology"]["sigma8"]
ANGULAR_SKIES = {"red": 2.0, "massive": 2.5}
"""Each file's name, and a rough bias of its lenses."""

_TRUE_COSMOLOGY = CosmologySettings(**GALAXIES["cosmology"], nonlinear="mead2020")
_ABSENT = {"magnification": 1.0, "ia_amplitude": 0.0}


def fit_angular(name: str) -> tuple[float, float]:
    """Return σ8 and its error from `compress`, given only a file and a rough bias."""
    file = ROOT / f"tests/reference/nbody/{name}.sacc.fits"
    fit = catweights.compress_published(
        {"data": {"file": file}, "lenses": {"bias": ANGULAR_SKIES[name]}}
    )
    return fit["best"][0], fit["error"][0]


def fit_projected(name: str, has_effects: bool = True) -> tuple[float, float]:
    """Return σ8 and its error from one sample's w_p and ΔΣ, in a survey like DESI's first release.

    The galaxies have no magnification or alignments, which the default priors would expect. With
    `has_effects`, our model of typical ones is added to the data, and the config states no model.
    Otherwise the data stay as they are, and the config states that both are absent.
    """
    sample = GALAXIES["samples"][name]
    z, half_depth = sample["z"], 0.05 if sample["z"] < 0.4 else 0.1
    config = {
        "survey": {"area_deg2": 5700},
        "lenses": {
            "z_edges": [z - half_depth, z + half_depth],
            "nbar": sample["nbar"],
            "bias": round(sample["bias"], 1),
            "bias_z_pivot": z,
        },
        # About what DES, KiDS and HSC have together in that footprint.
        "sources": {"z0": 0.3, "z_range": [0.1, 3], "density_arcmin2": 10, "sigma_e": 0.27}
        | {"overlap_deg2": 1600},
        # The bins that `init` writes for DESI's files.
        "measure": {"statistics": "projected", "r_mpc_h": [6, 40], "bins": 6, "pi_max": 100},
        "model": {} if has_effects else _ABSENT,
    }
    inputs = Inputs(catweights.load_config(config))
    survey, edges = with_overlaps(describe_survey(inputs), inputs), inputs.config.measure.edges
    data = _as_measured(name, survey, edges)
    if has_effects:
        truth = replace(survey.with_value("bias", sample["bias"]), cosmology=_TRUE_COSMOLOGY)
        for sign, sizes in ((1, TYPICAL), (-1, _ABSENT)):
            values = {
                "magnification1": sizes["magnification"],
                "ia_amplitude": sizes["ia_amplitude"],
            }
            data += sign * _expected(truth.with_values(values), edges)

    bins, projection = bins_of(edges, survey), projection_of(survey)
    observables = slice_observables(projection)
    numbers = select_points(
        projection, observables, bins, above_cuts(projection, observables, bins)
    )
    points = np.flatnonzero(numbers.keep)
    covariance = bins.covariance(projection, observables).reshape(data.size, data.size)
    covariance = covariance[np.ix_(points, points)]
    dataset = Dataset(observables, points, None, data[numbers.keep], covariance)
    dataset = dataset.compressed(known(numbers.weights))
    model = Model(survey, bins, survey.usual_parameters(2))
    compressed = model.compressed(
        dataset, survey.with_numbers(model.parameters, ()), model.fiducial
    )
    fit = Posterior(model, compressed).fit("compressed")
    return float(fit.best[0]), float(fit.error[0])


def _expected(survey: Survey, edges: Array) -> Array:
    projection = projection_of(survey)
    return slice_observables(projection).of(projection, bins_of(edges, survey).power(projection))


def _as_measured(name: str, survey: Survey, edges: Array) -> Array:
    """Return w_p and ΔΣ in each ring, as measured with the survey's fiducial distances: (2, rings).

    A fiducial R is truly R χ / χ_fid. w_p scales with the fiducial dχ/dz, and ΔΣ with its Σ_c.
    """
    sample, geometry = GALAXIES["samples"][name], known(survey.geometry)
    z, geometries = (
        np.array([sample["z"]]),
        (geometry, replace(geometry, cosmology=_TRUE_COSMOLOGY)),
    )
    fiducial, true = (universe(each.cosmology) for each in geometries)
    assumed, actual = (
        fiducial_inverse_critical(each, survey.sources[0].nz, z) for each in geometries
    )
    factors = np.array([fiducial.distance_slope(z) / true.distance_slope(z), actual / assumed])
    radii, rings = np.array(GALAXIES["R"]), edges * true.distance(z) / fiducial.distance(z)
    signals = np.array([sample["w_p_rsd"], sample["delta_sigma"]])
    inside = CubicSpline(radii, 2 * radii * signals, axis=1).antiderivative()(rings)
    return np.asarray(factors * np.diff(inside) / np.diff(rings**2))


def summary() -> Table:
    """Return every fit beside the truth."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    fits = {f"w(θ) and γ_t of {name}": fit_angular(name) for name in ANGULAR_SKIES}
    for has_effects, how in ((True, "α and A added"), (False, "α and A stated to be absent")):
        for name in GALAXIES["samples"]:
            fits[f"w_p and ΔΣ of {name}, {how}"] = fit_projected(name, has_effects)
    rows = [
        [name, f"{best:.3f} ± {error:.3f}", f"{(best - SIGMA8) / error:+.2f}"]
        for name, (best, error) in fits.items()
    ]
    return Table(f"N-body galaxies with σ8 = {SIGMA8:.4f}", ["", "σ8", "offset / error"], rows)

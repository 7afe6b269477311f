"""The default fit, on mocks whose α, A, m and source redshifts are drawn from the default priors.

A truth for Ω_m would cost each mock a sky of its own, and the sky has no b2. For such a prior the
truth stays, and the prior's mean is drawn in its place. To first order that moves the best σ8 by
cov(σ8, p) / width² times the change of the mean, which needs no second fit.

Each mock is also fitted with its calibration known: the true α, A, m, source redshifts and Ω_m, and
linear bias.
"""

import logging
import tempfile
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import catweights
from catweights.base.arrays import Array, stream
from catweights.config.model import Parameter
from catweights.measure.measurement import Measurement, read_measurement, write_measurement
from catweights.mock.catalogs import observe, simulate, write_mock
from catweights.mock.settings import Field, MockSettings
from catweights.mock.sky import SimulatedSky, shear_of
from catweights.report.tables import Table
from scripts.validation.mocks import FIELD_CENTRES, TOLERANCE, Catalogs, measured
from tests.helpers import ANY_FINDING

_DRAWN = ("magnification", "ia_amplitude", "m", "source_shift")
# What `init` writes for this footprint.
_MEASURE = {"theta_arcmin": (13, 169), "bins": 8, "patches": 40}
_CALIBRATIONS = ("known", "default priors")
_ROWS = {
    ("analytic", "uncompressed"): "tomographic, analytic",
    ("analytic", "compressed"): "`fit`, analytic",
    ("jackknife", "compressed"): "`fit`, jackknife",
    ("analytic", "weighted_wide"): "wide bin, analytic",
}
Outcome = dict[str, Any]


def analyse_sky(
    settings: MockSettings, folder: Path, sky_number: int, fields: int
) -> list[Outcome]:
    """Return the outcomes of some fields of one sky. The folder keeps their pair counts."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    seed = 1000 * settings.seed + sky_number
    paths = [folder / f"mock{100 * seed + number}.fits" for number in range(fields)]
    tables = [path.with_suffix(".weights.fits") for path in paths]
    if missing := [number for number, path in enumerate(paths) if not path.exists()]:
        sky = simulate(settings, seed)
        assert isinstance(sky, SimulatedSky)
        # The shear is linear in A, and the other three act only when the sky is observed.
        aligned = np.array([shear_of(kappa, sky.nside) for kappa in sky.aligned])
    for number in missing:
        drawn = _drawn(settings, 100 * seed + number)
        shear = sky.shear + (drawn.ia_amplitude - settings.ia_amplitude) * aligned
        seen = replace(sky, survey=drawn.survey(), shear=shear)
        field = Field(sky.survey.area, *FIELD_CENTRES[number])
        measurement = _measured(drawn, observe(seen, field, drawn, drawn.seed))
        catweights.write_weights(measurement.table, tables[number], overwrite=True)
        write_measurement(measurement, paths[number])
    return [
        _analyse(
            _drawn(settings, 100 * seed + number),
            read_measurement(path, catweights.read_weights(tables[number])),
        )
        for number, path in enumerate(paths)
    ]


def _drawn(settings: MockSettings, seed: int) -> MockSettings:
    generator = stream("truths from the default priors", seed)
    truths = {
        "seed": seed,
        "magnification": generator.normal(2.5, 1, len(settings.z_edges) - 1).tolist(),
        "ia_amplitude": generator.normal(0.5, 1),
        "shear_bias": generator.normal(0, 0.02, settings.source_bins).tolist(),
        "source_shift": generator.normal(0, 0.02, settings.source_bins).tolist(),
    }
    return MockSettings.model_validate(settings.model_dump() | truths)


def _measured(settings: MockSettings, catalogs: Catalogs) -> Measurement:
    """Measure a mock with its own config, less all that this says about the model."""
    with tempfile.TemporaryDirectory() as scratch:
        path = write_mock(Path(scratch), settings, catalogs)
        config = tomllib.loads(path.read_text())
        del config["model"]
        config["sources"] |= {"nz": path.with_name(config["sources"]["nz"]), "catalog": ()}
        config["lenses"] |= {"catalog": (), "randoms": ()}
        config["measure"] |= _MEASURE | {"counter": "compiled", "tolerance": TOLERANCE}
        tracers = {name: catalogs[name] for name in ("lenses", "randoms")}
        return measured(config, catweights.compute_weights(config, **tracers), catalogs)


def _calibrated(settings: MockSettings, measurement: Measurement) -> Measurement:
    keys = settings.magnification, settings.shear_bias, settings.source_shift
    truth = {
        f"{stem}{number}": value
        for stem, values in zip(("magnification", "m", "source_shift"), keys, strict=True)
        for number, value in enumerate(values, 1)
    }
    survey = measurement.survey.with_values(truth | {"ia_amplitude": settings.ia_amplitude})
    survey = replace(survey.with_effects(bias_expansion="linear"), priors={}, default_priors=())
    return replace(measurement, metadata=replace(measurement.metadata, survey=survey))


def _analyse(settings: MockSettings, measurement: Measurement) -> Outcome:
    """Return each fit's σ8, its error and its forecast, and what would have stopped the run."""
    outcome: Outcome = {"stops": set()}
    versions = _calibrated(settings, measurement), measurement
    for calibration, own in zip(_CALIBRATIONS, versions, strict=True):
        forecast = catweights.check_measurement(own)["errors"]["sigma8"]
        forecasts = {
            "compressed": "weighted",
            "uncompressed": "tomographic",
            "weighted_wide": "wide",
        }
        for covariance in ("analytic", "jackknife"):
            fit = catweights.fit(own, covariance=covariance, accept=ANY_FINDING)
            if own is measurement and covariance == "jackknife":
                outcome |= {"stops": fit["accepted"], "chi2": fit["chi2"] / fit["dof"]}
            for name, key in forecasts.items():
                if "best" in (found := fit["analyses"][name]):
                    sigma8 = found["best"][0] + _moved(fit, found["covariance"][0], settings.seed)
                    outcome[calibration, covariance, name] = (
                        sigma8,
                        found["error"][0],
                        forecast[key],
                    )
    return outcome


def _moved(fit: Any, covariances: Array, seed: int) -> float:
    """Return how far σ8 moves if the means of the priors whose truth was not drawn are."""
    generator = stream("means of the priors", seed)
    return sum(
        covariances[fit["parameters"].index(name)] / width * generator.normal()
        for name, (_, width) in fit["priors"].items()
        if Parameter.named(name).stem not in _DRAWN
    )


def summary(settings: MockSettings, outcomes: Sequence[Outcome]) -> Table:
    """Return σ8's offset and scatter beside its error, and what stopped any runs."""
    rows = []
    for calibration, (key, words) in product(_CALIBRATIONS, _ROWS.items()):
        keys = (calibration, *key), (calibration, *next(iter(_ROWS)))
        fitted = [each for each in outcomes if each.keys() >= {*keys}]
        (best, errors, forecasts), (usual, _, _) = (
            np.array([each[own] for each in fitted], float).T for own in keys
        )
        error, scatter = errors.mean(), best.std(ddof=1)
        # Both fits are of the same mocks, which makes their ratio steadier.
        ratio = scatter / usual.std(ddof=1)
        spread = ratio * np.sqrt(max(1 - np.corrcoef(best, usual)[0, 1] ** 2, 0) / len(best))
        cells = [
            f"{error:.4f}",
            f"{(best.mean() - settings.sigma8) / error:+.2f}",
            f"{error / scatter:.2f}",
            f"{np.nanmean(forecasts) / error:.2f}",
            f"{ratio:.2f} ± {spread:.2f}",
        ]
        rows.append([f"{calibration}: {words}", str(len(best)), *cells])
    kinds = Counter(kind for outcome in outcomes for kind in outcome["stops"])
    stopped = sum(bool(outcome["stops"]) for outcome in outcomes)
    chi2 = [outcome["chi2"] for outcome in outcomes]
    header = ["error", "offset", "error / scatter", "forecast / error", "scatter / tomographic"]
    notes = (
        f"Stopped: {stopped} of {len(outcomes)} runs, {dict(kinds)}.",
        f"χ² per degree of freedom is {np.mean(chi2):.2f}, and scatters by {np.std(chi2):.2f}.",
    )
    return Table("σ8 from each fit", ["", "mocks", *header], rows, notes)

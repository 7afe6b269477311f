"""Dense mocks of uneven completeness: columns with and without `local_nbar`, and DESI's weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import catweights
from catweights.base.arrays import Array
from catweights.inference.vectors import Analyses
from catweights.measure.estimators.angular import covariance
from catweights.mock.settings import MockSettings
from catweights.report.tables import Table
from scripts.validation.mocks import config_of, fields_of, measured

MEASURE = {"r_mpc_h": (6, 30), "bins": 3, "pi_max": 60, "counter": "compiled"}
_FKP = dict.fromkeys(("weight", "random_weight"), "WEIGHT * WEIGHT_FKP")
_WEIGHTINGS = {
    "with local_nbar": "wide",
    "without it": "wide",
    "DESI's: FKP on w_p alone": "standard",
    "DESI's FKP on both": "standard_on_both",
}
Outcome = dict[str, Any]


def analyse_sky(settings: MockSettings, sky_number: int, fields: int) -> list[Outcome]:
    """Return each mock's resampled w_p and ΔΣ for every weighting, with its forecasts."""
    outcomes, tables, forecasts = [], [], []
    with config_of(settings, measure=MEASURE) as local:
        plain = local | {"lenses": local["lenses"] | {"local_nbar": None}}
        with_fkp = local | {"lenses": plain["lenses"] | _FKP}
        for catalogs in fields_of(settings, sky_number, fields):
            tracers = {name: catalogs[name] for name in ("lenses", "randoms")}
            tables = tables or [catweights.compute_weights(c, **tracers) for c in (local, plain)]
            runs = zip((local, plain, with_fkp), (*tables, tables[1]), strict=True)
            ours, without, fkp = (Analyses(measured(*each, catalogs)) for each in runs)
            vectors = [each.weighted_wide() for each in (ours, without)]
            both = fkp.unweighted_wide().samples
            alone = np.stack([both[:, 0], without.unweighted_wide().samples[:, 1]], 1)
            forecasts = forecasts or [
                catweights.check_measurement(each.measurement)["errors"]["sigma8"]
                for each in (ours, without)
            ]
            outcome = {
                "samples": [*(each.samples for each in vectors), alone, both],
                "forecast": [forecasts[n == 1][key] for n, key in enumerate(_WEIGHTINGS.values())],
            }
            print(f"sky {sky_number + 1}, field {len(outcomes) + 1}", flush=True)
            outcomes.append(outcome)
    return outcomes


def _amplitudes(mean: Array, matrix: Array) -> Array:
    """Return the weights on the bins that give ln w_p, ln ΔΣ, and ln σ8 = ln ΔΣ - ½ ln w_p."""
    slopes = (np.eye(2)[:, :, None] * mean).reshape(2, -1)
    whitened = np.linalg.solve(matrix, slopes.T).T
    both = np.linalg.solve(whitened @ slopes.T, whitened)
    return np.vstack([both, [-0.5, 1] @ both])


def summary(settings: MockSettings, outcomes: Sequence[Outcome]) -> Table:
    """Return each weighting's errors from the jackknife, from the scatter and as forecast."""
    rows = []
    for index, name in enumerate(_WEIGHTINGS):
        samples = np.array([each["samples"][index] for each in outcomes])
        jackknife = np.mean([covariance(each) for each in samples], axis=0)
        scatter = np.cov(samples[:, 0].reshape(len(samples), -1), rowvar=False)
        mixes = _amplitudes(samples[:, 0].mean(axis=0), jackknife)
        errors = [np.sqrt(np.diag(mixes @ each @ mixes.T)) for each in (jackknife, scatter)]
        forecast = np.mean([each["forecast"][index] for each in outcomes]) / settings.sigma8
        cells = [f"{one:.2%} / {other:.2%}" for one, other in zip(*errors, strict=True)]
        rows.append([name, *cells, f"{forecast:.2%}"])
    title = f"Errors of the amplitudes over {len(outcomes)} mocks: jackknife / scatter"
    return Table(title, ["", "w_p", "ΔΣ", "σ8", "σ8, forecast"], rows)

"""The content of results.json: the check, with the fiducial model beside each measurement."""

import numpy as np
from scipy.stats import t as student_t

from catweights.base.arrays import Array
from catweights.base.messages import log
from catweights.base.records import Record
from catweights.inference.vectors import Analyses
from catweights.measure.check import judge
from catweights.measure.measurement import Measurement
from catweights.version import __version__

FORMAT = 1
_FALSE_DOUBT_CHANCE = 0.002


def check_measurement(measurement: Measurement) -> Record:
    """Compare the weighted wide bin with the slices, and return what results.json holds."""
    verdict = judge(measurement)
    analyses = Analyses(measurement)
    weights = measurement.weights
    models = analyses.prediction(analyses.weighted_wide(weights).statistics)
    for weight, model in zip(weights, models, strict=True):
        entry = verdict.checks[weight.parameter][weight.statistic]
        entry["model"] = model.tolist()
        if weight.source is not None:
            patches = analyses.lensing[weight.source].patches
            amplitude, error = _amplitude(entry, model, patches)
            entry["amplitude"], entry["amplitude_error"] = amplitude, error
            if weight.parameter == weights[0].parameter:
                verdict.warnings.extend(_sign_doubts(weight.statistic, amplitude, error, patches))
    for warning in verdict.warnings:
        log.warning("%s", warning)
    return {
        "format": FORMAT,
        "catweights": __version__,
        "weight_table": measurement.table.fingerprint,
        "verdict": verdict.to_record(),
        "warnings": list(dict.fromkeys([*measurement.facts.warnings, *verdict.warnings])),
        "theta_edges_arcmin": measurement.theta_edges.tolist(),
        "patches": measurement.settings.patches,
        "checks": verdict.checks,
    }


def _amplitude(entry: Record, model: Array, patches: int) -> tuple[float | None, float | None]:
    """Return γ_t over the model, and its error. Diagonal weights keep it free of jackknife bias."""
    errors = np.array(entry["wide_error"])
    if not np.any(model) or not np.all(errors > 0) or patches < 3:
        return None, None
    template = model / errors**2 / np.sum((model / errors) ** 2)
    variance = template @ np.array(entry["wide_covariance"]) @ template
    return float(template @ entry["wide"]), float(np.sqrt(variance))


def _sign_doubts(
    statistic: str, amplitude: float | None, error: float | None, patches: int
) -> list[str]:
    """One flipped component averages γ_t to zero, and two reverse it."""
    if amplitude is None or error is None:
        return []
    if amplitude > min(0.4, 1 - student_t.isf(_FALSE_DOUBT_CHANCE, patches - 1) * error):
        return []
    mend = (
        "both components may have the wrong sign: reverse [sources] flip_e1 and flip_e2"
        if amplitude < -0.4
        else "one component may have the wrong sign: reverse [sources] flip_e2, or else flip_e1"
    )
    return [
        f"{statistic} is {amplitude:.2f} ± {error:.2f} times the model. Check the sign "
        f"convention; {mend}."
    ]

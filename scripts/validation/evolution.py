"""Mocks whose bias is not the assumed one, and the fit that a referee would ask for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import catweights
from catweights.base.arrays import Array
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses, MeasuredModel
from catweights.measure.measurement import Measurement
from catweights.mock.settings import SURVEY_SHARES, MockSettings
from catweights.report.tables import Table
from catweights.theory.survey import Survey
from catweights.weights.provenance import provenance_of
from scripts.validation.mocks import analyse, config_of, fields_of
from scripts.validation.projected import weights_for, with_standard

_MATCHED = {"marginalise": ["bias_evolution"]}
_ONE_BIAS = ["sigma8", "bias"]
_FITS = {
    "`fit`, with a bias in each slice": ("sigma8", "compressed", None),
    "our columns, one wide bin": ("sigma8", "weighted_wide", None),
    "the standard weights, one wide bin": ("fkp", "weighted_wide", _ONE_BIAS),
}


def _analyses(measurement: Measurement, parameter: str, truth: Survey | None = None) -> Analyses:
    """Return the vectors of one parameter's columns. The model of any true survey replaces them."""
    signal = None
    if truth:
        metadata = replace(measurement.metadata, survey=truth)
        signal = MeasuredModel(replace(measurement, metadata=metadata)).prediction
    return Analyses(measurement, weights=weights_for(measurement, parameter), signal=signal)


def _sigma8(analyses: Analyses, analysis: str, parameters: Sequence[str] | None) -> list[float]:
    fit = RunFit(analyses, parameters, "analytic", {}, "camb", {}).fitter.fit(analysis)
    return [fit.best[0], fit.error[0]]


def analyse_sky(settings: MockSettings, sky_number: int, fields: int) -> list[Array]:
    """Return each field's σ8 and error in each fit, with noise and without: (fits, 4)."""
    outcomes, noiseless = [], []
    with config_of(settings, weights=_MATCHED) as config:
        both = with_standard(catweights.compute_weights(config))
        for catalogs in fields_of(settings, sky_number, fields):
            lenses, randoms = (
                catalogs[n] | both.evaluate(catalogs[n]["Z"]) for n in ("lenses", "randoms")
            )
            measurement = catweights.measure_catalogs(
                config, both, lenses=lenses, randoms=randoms, sources=catalogs["shapes"]
            )
            truth = replace(measurement.survey, bias=settings.true_bias())
            noiseless = noiseless or [
                _sigma8(_analyses(measurement, own, truth), *fit) for own, *fit in _FITS.values()
            ]
            fits = [_sigma8(_analyses(measurement, own), *fit) for own, *fit in _FITS.values()]
            print(f"sky {sky_number + 1}:", np.round(fits, 4).tolist(), flush=True)
            outcomes.append(np.hstack([fits, noiseless]))
    return outcomes


def summary(settings: MockSettings, outcomes: Sequence[Array]) -> Table:
    """Return each fit's offset and scatter beside its quoted error."""
    rows = []
    for name, (best, errors, exact, _) in zip(
        _FITS, np.transpose(outcomes, (1, 2, 0)), strict=True
    ):
        quoted = errors.mean()
        offsets = (f"{(each.mean() - settings.sigma8) / quoted:+.2f}" for each in (best, exact))
        rows.append([name, f"{quoted:.4f}", f"{quoted / best.std(ddof=1):.2f}", *offsets])
    header = ["", "quoted error", "error / scatter", "offset / error", "without noise"]
    return Table(f"σ8 from {len(outcomes)} mocks", header, rows)


def referee(settings: MockSettings) -> Table:
    """Return the errors of a fit that frees nearly everything, to noiseless data of two samples."""
    rows = []
    bright = {"flux_limited": True, "nbar": 1e-5, "bias": 1.3}
    for name, keys in (("red", {}), ("bright", bright)):
        own = settings.model_copy(update=keys)
        numbers = range(1, len(own.z_edges))
        priors = {"ia_amplitude": [0.5, 1.0]} | {f"magnification{n}": [2.0, 0.3] for n in numbers}
        priors |= {f"b2_bin{n}": [0.0, 1.0] for n in numbers}
        for source in ("1_wide", "2_deep"):
            priors |= {f"{stem}{source}": [0.0, 0.015] for stem in ("m", "source_shift")}
        catalogs = next(fields_of(own, 0, 1))
        sections: dict[str, Any] = {
            "weights": {"marginalise": ["bias_evolution", "omega_m"]},
            "model": {"bias_expansion": "one-loop", "point_mass": True},
            "scales": {"clustering": 4, "lensing": 4},
            "measure": {"theta_arcmin": [10, 120], "bins": 6, "patches": 24},
            "priors": priors,
        }
        outcome = analyse(own, catalogs, (), **sections)
        analyses = _analyses(outcome.measurement, "sigma8", outcome.measurement.survey)
        errors = [_sigma8(analyses, each, None)[1] for each in ("compressed", "uncompressed")]
        with config_of(own, **sections) as config:
            # As `init` finds them. These quiet sources scatter more by cosmic shear than by shape.
            for each in config["sources"]:
                each["sigma_e"] = float(catalogs[f"shapes_{each['name']}"]["E1"].std())
                each["overlap_deg2"] = SURVEY_SHARES[each["name"]] * own.area_deg2
            given = {name: catalogs[name] for name in ("lenses", "randoms")}
            config["lenses"] |= {"nbar": None, "nz": None, "nz_values": None}
            designed = provenance_of(
                catweights.compute_weights(config, **given)
            ).forecast.fit_errors
        errors += [each["sigma8"]["weighted"] for each in (outcome.results["errors"], designed)]
        rows.append([name, *(f"{each:.4f}" for each in errors)])
    header = ["", "compressed", "uncompressed", "forecast of `run`", "forecast of `weights`"]
    return Table("The error on σ8", header, rows)

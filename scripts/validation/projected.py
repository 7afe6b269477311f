"""w_p and ΔΣ of flux-limited mocks, from one wide bin with our weights and with FKP's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import catweights
from catweights.base.arrays import Array, midpoints
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.mock.settings import MockSettings
from catweights.report.tables import Table
from catweights.theory.projected import projection_of
from catweights.weights.gains import usual_fkp_p0, usual_weights
from catweights.weights.provenance import provenance_of
from catweights.weights.table import Weight, WeightTable
from scripts.validation.mocks import config_of, fields_of, measured, sigma8_of

_FITS = {
    "weighted wide bin, jackknife": ("sigma8", "weighted_wide", "jackknife"),
    "weighted wide bin, analytic": ("sigma8", "weighted_wide", "analytic"),
    "uncompressed slices, analytic": ("sigma8", "uncompressed", "analytic"),
    "FKP-weighted wide bin, jackknife": ("fkp", "weighted_wide", "jackknife"),
    "FKP-weighted wide bin, analytic": ("fkp", "weighted_wide", "analytic"),
}
Outcome = tuple[Array, bool, list[str]]
"""Each fit's σ8 and error, whether the check passed, and the kinds of any findings."""


def weights_for(measurement: Measurement, parameter: str) -> list[Weight]:
    """Return one parameter's columns, to be fitted alone."""
    return [weight for weight in measurement.weights if weight.parameter == parameter]


def with_standard(table: WeightTable) -> WeightTable:
    """Return the table with the standard weights as further columns."""
    projection = projection_of(provenance_of(table).survey)
    survey, centres = projection.survey, midpoints(table.z_edges)
    curves = usual_weights(projection, usual_fkp_p0(projection), survey.shot_noise)["standard"]
    standard = [
        replace(
            weight,
            parameter="fkp",
            column=weight.column.replace("SIGMA8", "FKP"),
            values=np.interp(centres, projection.z, curve),
            slopes=np.interp(centres, projection.z, np.gradient(curve, projection.z)),
            curve=None,
        )
        for weight, (curve, _) in zip(table.weights, curves, strict=True)
    ]
    return replace(table, weights=(*table.weights, *standard))


def analyse_sky(settings: MockSettings, sky_number: int, fields: int) -> list[Outcome]:
    """Return the outcomes of some mocks, each in a box of its own."""
    outcomes = []
    with config_of(settings) as config:
        table = catweights.compute_weights(config)
        both = with_standard(table)
        for catalogs in fields_of(settings, sky_number, fields):
            measurement = measured(config, both, catalogs)
            results = catweights.check_measurement(replace(measurement, table=table))
            fits = [
                sigma8_of(Analyses(measurement, weights=weights_for(measurement, name)), *way)
                for name, *way in _FITS.values()
            ]
            passed, kinds = results["verdict"]["passed"], [f["kind"] for f in results["health"]]
            print(f"sky {sky_number + 1}:", np.round(fits, 4).tolist(), passed, kinds, flush=True)
            outcomes.append((np.array(fits), passed, kinds))
    return outcomes


def summary(settings: MockSettings, outcomes: Sequence[Outcome]) -> Table:
    """Return each fit's offset and scatter beside its quoted error."""
    fits, passed, kinds = zip(*outcomes, strict=True)
    rows = []
    for name, (best, errors) in zip(_FITS, np.transpose(fits, (1, 2, 0)), strict=True):
        quoted, scatter = errors.mean(), best.std(ddof=1)
        ratios = f"{(best.mean() - settings.sigma8) / quoted:+.2f}", f"{quoted / scatter:.2f}"
        rows.append([name, f"{best.mean():.3f}", f"{quoted:.4f}", f"{scatter:.4f}", *ratios])
    header = ["", "mean", "quoted error", "scatter", "offset / error", "error / scatter"]
    found = [each for own in kinds for each in own]
    note = f"False alarms: {passed.count(False)}. Findings: {found}."
    return Table(f"σ8 from {len(outcomes)} mocks", header, rows, (note,))

"""The compiled counter at the default tolerance, against its exact counts, on clustered mocks."""

from collections.abc import Sequence

import numpy as np

import catweights
from catweights.base.arrays import Array
from catweights.inference.vectors import Analyses
from catweights.mock.settings import MockSettings
from catweights.report.tables import Table
from scripts.comparing import counting_errors
from scripts.validation.mocks import config_of, fields_of, measured, sigma8_of

Outcome = tuple[Array, float, list[str]]
"""In σ, how far each bin (w_p and ΔΣ, slices then wide, bins) and σ8 move; and any findings."""


def analyse_sky(settings: MockSettings, sky_number: int, fields: int) -> list[Outcome]:
    """Return the outcomes of some mocks."""
    outcomes = []
    with config_of(settings, measure={"counter": "compiled", "tolerance": 0.1}) as config:
        table = catweights.compute_weights(config)
        exactly = config | {"measure": config["measure"] | {"tolerance": 0}}
        for catalogs in fields_of(settings, sky_number, fields):
            runs = [Analyses(measured(keys, table, catalogs)) for keys in (config, exactly)]
            (best, _), (right, error) = map(_sigma8, runs)
            metadata = runs[0].measurement.metadata
            print(f"{best:.4f} {right:.4f}", metadata.counting, metadata.pair_counting, flush=True)
            findings = [finding.kind for finding in metadata.health]
            outcomes.append((counting_errors(*runs), (best - right) / error, findings))
    return outcomes


def _sigma8(analyses: Analyses) -> tuple[float, float]:
    """A field this small now and then leaves σ8 unconstrained, and its fit is refused."""
    try:
        return sigma8_of(analyses, "compressed", "analytic")
    except catweights.InputError:
        return np.nan, np.nan


def summary(_: MockSettings, outcomes: Sequence[Outcome]) -> Table:
    """Return the rms and the mean of the counting error."""
    pulls = np.array([moved for moved, _, _ in outcomes])
    shifts = np.array([shift for _, shift, _ in outcomes])
    findings = f"Findings: {[kind for _, _, kinds in outcomes for kind in kinds]}."
    rows = [
        [name, _rms_and_mean(pulls[:, probe, :-1]), _rms_and_mean(pulls[:, probe, -1])]
        for probe, name in enumerate(("w_p", "ΔΣ"))
    ]
    shifts = shifts[np.isfinite(shifts)]
    note = f"In {len(shifts)} fits, σ8 moves by {shifts.mean():+.4f}σ, ± {shifts.std():.3f}σ each."
    title = f"Counting errors over {len(outcomes)} mocks, in σ: rms, mean"
    return Table(title, ["", "slices", "wide bin"], rows, (note, findings))


def _rms_and_mean(pulls: Array) -> str:
    return f"{np.sqrt(np.mean(pulls**2)):.3f}, {pulls.mean():+.3f}"

"""The errors of w_p and ΔΣ against their scatter, on dense mocks of uneven completeness."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import catweights
from catweights.inference.vectors import Analyses
from catweights.measure.estimators.angular import covariance
from catweights.mock.settings import MockSettings
from catweights.report.tables import Table
from scripts.validation.completeness import MEASURE
from scripts.validation.ensemble import COVARIANCES
from scripts.validation.mocks import config_of, fields_of, measured, sigma8_of

Outcome = dict[str, Any]


def analyse_sky(settings: MockSettings, sky: int, fields: int, patches: int) -> list[Outcome]:
    """Return each mock's wide bin, and its variances and its fit under each covariance."""
    outcomes, table = [], None
    with config_of(settings, measure=MEASURE | {"patches": patches}) as config:
        for catalogs in fields_of(settings, sky, fields):
            tracers = {name: catalogs[name] for name in ("lenses", "randoms")}
            table = table or catweights.compute_weights(config, **tracers)
            analyses = Analyses(measured(config, table, catalogs))
            wide = analyses.weighted_wide()
            matrices = covariance(wide.samples), analyses.gaussian_covariance(wide.observables)
            outcome = {
                "values": wide.samples[0],
                "variances": [np.diag(each).reshape(2, -1) for each in matrices],
                "fits": [sigma8_of(analyses, "weighted_wide", each) for each in COVARIANCES],
                "findings": [each.kind for each in analyses.measurement.metadata.health],
            }
            print(f"sky {sky + 1}:", np.round(outcome["fits"], 3).tolist(), flush=True)
            outcomes.append(outcome)
    return outcomes


def summary(settings: MockSettings, outcomes: Sequence[Outcome]) -> Table:
    """Return error / scatter over all the bins and in each, and σ8's offset."""
    values, variances, fits = (
        np.array([each[key] for each in outcomes]) for key in ("values", "variances", "fits")
    )
    ratios, rows = variances.mean(axis=0) / values.var(axis=0, ddof=1), []
    for kind, own, (best, errors) in zip(COVARIANCES, ratios, fits.transpose(1, 2, 0), strict=True):
        cells = [f"{each.mean() ** 0.5:.2f} {np.sqrt(each).round(2)}" for each in own]
        offset, error = best.mean() - settings.sigma8, errors.mean()
        rows.append([kind, *cells, f"{error / best.std(ddof=1):.2f}", f"{offset / error:+.2f}σ"])
    findings = f"Findings: {[kind for each in outcomes for kind in each['findings']]}."
    title = f"Error / scatter over {len(outcomes)} mocks"
    return Table(title, ["", "w_p", "ΔΣ", "σ8", "offset"], rows, (findings,))

"""The slices' measured bias on mocks whose b(z) is the assumed one."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import catweights
from catweights.inference.results import P_THRESHOLD, SliceSignals, drift_warnings, lens_bias
from catweights.inference.vectors import Analyses
from catweights.mock.catalogs import write_mock
from catweights.mock.settings import MockSettings
from scripts.validation.mocks import FIELD_CENTRES, PATCHES, fields_of, true_config

_REALISATIONS = 1000


def false_alarms(settings: MockSettings, mocks: int) -> str:
    """Return how often a drift is found, in mocks and in Gaussian realisations of their slices."""
    found, orders, table = [], [], None
    for done in range(0, mocks, len(FIELD_CENTRES)):
        for catalogs in fields_of(settings, done, min(len(FIELD_CENTRES), mocks - done)):
            with tempfile.TemporaryDirectory() as folder:
                config = true_config(write_mock(Path(folder), settings, catalogs), settings)
                config["sources"]["catalog"] = ()
                config["measure"]["patches"] = PATCHES
                table = table or catweights.compute_weights(config)
                own = {
                    name: catalogs[name] | table.evaluate(catalogs[name]["Z"])
                    for name in ("lenses", "randoms")
                }
                analyses = Analyses(catweights.measure_catalogs(config, table, **own))
            signals = SliceSignals.of(analyses)
            found.append(lens_bias(analyses))
            orders.append(smooth.polynomial.degree() if (smooth := signals.smoothed()) else 0)
    measured, error, assumed = (
        np.array([getattr(each, key) for each in found], float)
        for key in ("measured", "error", "assumed")
    )
    draws = np.random.default_rng(settings.seed).multivariate_normal(
        signals.model.sum(axis=0), signals.covariance, _REALISATIONS
    )
    curves = [*filter(None, (replace(signals, values=each).smoothed() for each in draws))]
    return (
        f"Of {mocks} mocks, {sum((each.p_value or 1) < P_THRESHOLD for each in found)} have p < "
        f"{P_THRESHOLD}, {sum(bool(drift_warnings(each)) for each in found)} get the warning, and "
        f"{np.count_nonzero(orders)} would get another shape.\n"
        f"A slice's bias is {np.nanmean(measured / assumed):.3f} of the truth on average. Its "
        f"error is {np.nanmedian(error / assumed):.1%}, and it scatters by "
        f"{np.nanstd((measured - assumed) / error):.2f} of that.\n"
        f"Of {len(curves)} Gaussian realisations, "
        f"{sum(each.p_value < P_THRESHOLD for each in curves)} have p < {P_THRESHOLD}, and "
        f"{sum(each.polynomial.degree() > 0 for each in curves)} would get another shape."
    )

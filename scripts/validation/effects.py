"""Skies that differ by one effect alone."""

import tempfile
from pathlib import Path

import numpy as np

from catweights.inference.omissions import Effect
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.mock.settings import MockSettings
from catweights.report.tables import Table
from scripts.validation.ensemble import COVARIANCES
from scripts.validation.mocks import Catalogs, analyse, fields_of

_STRONG = {"magnification": 7.0, "ia_amplitude": 3.0}
_OFF = {"magnification": 1, "ia_amplitude": 0}


def strong_effects(settings: MockSettings) -> Table:
    """Return σ8 with each effect modelled and left out, beside the predicted shift."""

    def sky(**keys: float) -> tuple[MockSettings, Catalogs]:
        own = MockSettings.model_validate(settings.model_dump() | keys)
        return own, next(fields_of(own, 0, 1))

    plain, _ = analyse(*sky(), ("jackknife",)).sigma8()
    rows = []
    for key, size in _STRONG.items():
        own, catalogs = sky(**{key: size})
        modelled, _ = analyse(own, catalogs, ("jackknife",)).sigma8()
        measurement = analyse(own, catalogs, (), model=_OFF).measurement
        fitter = RunFit(Analyses(measurement), None, "jackknife", {}, "camb", {}).fitter
        fit = fitter.fit_all()
        change = fitter.model.change_by(
            Effect("", {key: size}), fitter.posteriors["compressed"].dataset
        )
        predicted = fitter.parameter_shift(change) * fit.error[0]
        values = (plain, modelled, fit.best[0], fit.best[0] - plain, predicted)
        rows.append([f"{key} = {size:g}", *(f"{each:.3f}" for each in values)])
    return Table(
        "σ8 on one sky", ["", "without it", "modelled", "left out", "shift", "predicted"], rows
    )


def scattered_redshifts(settings: MockSettings) -> Table:
    """Return σ8 on one sky from exact redshifts, and from scattered ones by each key or none."""
    catalogs = next(fields_of(settings, 0, 1))
    exact = catalogs | {
        n: catalogs[n] | {"Z": catalogs[n]["Z_TRUE"]} for n in ("lenses", "randoms")
    }
    randoms, edges = catalogs["randoms"], np.arange(0.05, 0.955, 0.01)
    slices = np.histogram2d(randoms["Z_TRUE"], randoms["Z"], [edges, settings.survey().z_edges])[0]
    with tempfile.TemporaryDirectory() as scratch:
        np.savetxt(path := Path(scratch) / "true.txt", np.c_[edges[:-1], edges[1:], slices])
        outcomes = {
            "exact redshifts": analyse(settings, exact, COVARIANCES, lenses={"z_error": None}),
            "z_error": analyse(settings, catalogs, COVARIANCES),
            "true_nz": analyse(
                settings, catalogs, COVARIANCES, lenses={"z_error": None, "true_nz": path}
            ),
            "neither key": analyse(settings, catalogs, COVARIANCES, lenses={"z_error": None}),
        }
    rows = [
        [
            name,
            *("{:.3f} ± {:.3f}".format(*each.sigma8(kind)) for kind in COVARIANCES),
            str(each.results["verdict"]["passed"]),
            str("z_error" in str(each.results["warnings"])),
        ]
        for name, each in outcomes.items()
    ]
    return Table("σ8 on one sky", ["", *COVARIANCES, "check passed", "scatter named"], rows)

"""Simulating fields, and analysing one."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import catweights
from catweights.base.arrays import Array
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.mock.catalogs import Columns, observe, observe_caps, simulate, write_mock
from catweights.mock.settings import SURVEY_SHARES, Field, MockSettings
from catweights.weights.table import WeightTable
from tests.helpers import ANY_FINDING

FIELD_CENTRES = [(72.0 * step + 36 * (dec > 0), dec) for dec in (-25.0, 25.0) for step in range(5)]
PATCHES = 40
# Surveys this small spend half their tolerance, so this is what a large one gets by default.
TOLERANCE = 0.2
Catalogs = dict[str, Columns]


@dataclass(frozen=True)
class Outcome:
    """One mock's measurement, its results.json, and its fit.json under each covariance."""

    measurement: Measurement
    results: Any
    fits: dict[str, Any]

    def sigma8(self, covariance: str = "jackknife") -> tuple[float, float]:
        """Return the compressed fit's σ8 and its error."""
        return self.fits[covariance]["best"][0], self.fits[covariance]["error"][0]


def fields_of(settings: MockSettings, sky_number: int, count: int) -> Iterator[Catalogs]:
    """Simulate one sky, and yield well-separated fields of it. Every second one has even depth."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    survey, seed = settings.survey(), 1000 * settings.seed + sky_number
    sky = simulate(settings, seed)
    for number, centre in enumerate(FIELD_CENTRES[:count]):
        if settings.two_caps:
            # The smaller cap lies across the equator, and 36° along it.
            yield observe_caps(
                sky, settings, 100 * seed + number, [centre, FIELD_CENTRES[number + 5]]
            )
            continue
        own = settings.model_copy(update={"depth": settings.depth * (number % 2)})
        yield observe(sky, Field(survey.area, *centre), own, 100 * seed + number)


def true_config(path: Path, settings: MockSettings) -> dict[str, Any]:
    """Return a mock's config with the whole truth stated, and so with no priors and no cuts.

    The suites that test the estimators and the weights use this, since their errors are then least.
    """
    config, survey = catweights.load_config(path).model_dump(), settings.survey()
    config |= {"cosmology": survey.cosmology.model_dump(), "model": survey.model.model_dump()}
    config["scales"] = {"clustering": 0, "lensing": 0}
    config["priors"] = dict.fromkeys(("m", "source_shift", "lens_shift"), (0, 0))
    is_usual = not (settings.flux_limited or settings.two_caps or settings.projected)
    config["weights"] |= (
        {"marginalise": (), "ell": 200.0} if is_usual else {"marginalise": ["bias"]}
    )
    if not settings.projected:
        # Errors this small need maps that are right to better than 1%.
        smallest = 30 * 512 / settings.nside
        config["measure"]["theta_arcmin"] = (smallest, max(100, 3 * smallest))
    return config


@contextmanager
def config_of(settings: MockSettings, **changes: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a mock's own config with its true lens n(z) and model, and with some keys changed."""
    with tempfile.TemporaryDirectory() as scratch:
        config = true_config(write_mock(Path(scratch), settings, {}), settings)
        lenses: dict[str, Any] = {"nbar": settings.nbar}
        if settings.flux_limited:
            lenses = nbar_table(Path(scratch), *settings.densities())
        config["lenses"] |= {"catalog": (), "randoms": (), **lenses}
        for sources in config["sources"] if settings.two_caps else [config["sources"]]:
            sources["catalog"] = ()
        config["measure"] |= {
            "patches": PATCHES * (2 if settings.two_caps else 1),
            "tolerance": TOLERANCE,
        }
        for section, keys in changes.items():
            config[section] |= keys
        yield config


def nbar_table(folder: Path, edges: Array, nbar: Array) -> dict[str, Any]:
    """Write a table of n̄(z), and return the keys of [lenses] that name it."""
    np.savetxt(folder / "nbar.txt", np.c_[edges[:-1], edges[1:], nbar], header="z_low z_high nbar")
    return {"nz": folder / "nbar.txt", "nz_values": "nbar"}


def analyse(
    settings: MockSettings,
    catalogs: Catalogs,
    covariances: tuple[str, ...],
    **changes: dict[str, Any],
) -> Outcome:
    """Measure, check and fit a mock with its own config, in which some keys may be changed.

    Every mock of a kind gets the same weights, made for the true n(z).
    """
    with config_of(settings, **changes) as config:
        shapes = catalogs.get("shapes")
        if settings.two_caps:
            shapes = {name: catalogs[f"shapes_{name}"] for name in SURVEY_SHARES}
            for own in config["sources"]:
                own["overlap_deg2"] = SURVEY_SHARES[own["name"]] * settings.area_deg2
        table = catweights.compute_weights(config)
        lenses, randoms = (
            catalogs[n] | table.evaluate(catalogs[n]["Z"]) for n in ("lenses", "randoms")
        )
        measurement = catweights.measure_catalogs(
            config, table, lenses=lenses, randoms=randoms, sources=shapes
        )
    # The summaries count what would have stopped a run.
    fits = {
        kind: catweights.fit(measurement, covariance=kind, accept=ANY_FINDING)
        for kind in covariances
    }
    return Outcome(measurement, catweights.check_measurement(measurement), fits)


def measured(config: dict[str, Any], table: WeightTable, catalogs: Catalogs) -> Measurement:
    """Return the measurement of a mock with one source survey, given its columns."""
    lenses, randoms = (
        rows | table.evaluate(rows["Z"], rows["NX"] if table.local else None)
        for rows in (catalogs["lenses"], catalogs["randoms"])
    )
    return catweights.measure_catalogs(
        config, table, lenses=lenses, randoms=randoms, sources=catalogs["shapes"]
    )


def sigma8_of(analyses: Analyses, analysis: str, covariance: str) -> tuple[float, float]:
    """Return σ8 and its error from one analysis alone, which is quicker than a whole fit."""
    fit = RunFit(analyses, ["sigma8", "bias"], covariance, {}, "camb", {}).fitter.fit(analysis)
    return fit.best[0], fit.error[0]

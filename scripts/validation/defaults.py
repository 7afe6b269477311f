"""The default fit, on mocks whose α, A, m and source redshifts are drawn from the default priors.

A truth for Ω_m would cost each mock a sky of its own, and the sky has no b2. For such a prior the
truth stays, and the prior's mean is drawn in its place. To first order that moves the best σ8 by
cov(σ8, p) / width² times the change of the mean, which needs no second fit.
"""

import json
import logging
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import catweights
from catweights.base.output import write_json
from catweights.base.streams import stream
from catweights.config.model import split_parameter
from catweights.mock.field import Field
from catweights.mock.files import write_mock
from catweights.mock.galaxies import observe, simulate
from catweights.mock.settings import MockSettings
from catweights.mock.sky import Sky, shear_of
from catweights.report.tables import Table
from scripts.validation.mocks import FIELD_CENTRES, Catalogs, measured
from tests.helpers import ANY_FINDING

_DRAWN = ("magnification", "ia_amplitude", "m", "source_shift")
Outcome = dict[str, Any]


def analyse_sky(
    settings: MockSettings, folder: Path, sky_number: int, fields: int
) -> list[Outcome]:
    """Return the outcomes of some fields of one sky. Those stored in the folder are not rerun."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    seed = 1000 * settings.seed + sky_number
    paths = [folder / f"mock{100 * seed + number}.json" for number in range(fields)]
    if missing := [number for number, path in enumerate(paths) if not path.exists()]:
        sky = simulate(settings, seed)
        assert isinstance(sky, Sky)
        # The shear is linear in A, and the other three act only when the sky is observed.
        aligned = np.array([shear_of(kappa, sky.nside) for kappa in sky.aligned])
    for number in missing:
        start, drawn = time.process_time(), _drawn(settings, 100 * seed + number)
        shear = sky.shear + (drawn.ia_amplitude - settings.ia_amplitude) * aligned
        seen = replace(sky, survey=drawn.survey(), shear=shear)
        field = Field(sky.survey.area, *FIELD_CENTRES[number])
        outcome = _analyse(drawn, observe(seen, field, drawn, drawn.seed))
        write_json(paths[number], outcome | {"truth": drawn.model_dump()})
        print(paths[number].stem, outcome, f"{time.process_time() - start:.0f} s", flush=True)
    return [json.loads(path.read_text()) for path in paths]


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


def _analyse(settings: MockSettings, catalogs: Catalogs) -> Outcome:
    """Measure and fit a mock with its own config, less all that this says about the model."""
    with tempfile.TemporaryDirectory() as scratch:
        path = write_mock(Path(scratch), settings, catalogs)
        config = tomllib.loads(path.read_text())
        del config["model"]
        config["sources"] |= {"nz": path.with_name(config["sources"]["nz"]), "catalog": ()}
        config["lenses"] |= {"catalog": (), "randoms": ()}
        config["measure"]["counter"] = "compiled"
        tracers = {name: catalogs[name] for name in ("lenses", "randoms")}
        measurement = measured(config, catweights.compute_weights(config, **tracers), catalogs)
    results = catweights.check_measurement(measurement)
    stops = sorted({finding["kind"] for finding in results["health"]})
    stops += [] if results["verdict"]["passed"] else ["check"]
    try:
        fit = catweights.fit(measurement, accept=ANY_FINDING)
    except catweights.InputError as error:
        return {"stops": [*stops, "refused"], "refusal": str(error)}
    generator, moved = stream("means of the priors", settings.seed), 0.0
    for name, (_, width) in fit["priors"].items():
        if split_parameter(name)[0] not in _DRAWN:
            moved += (
                fit["covariance"][0][fit["parameters"].index(name)] / width * generator.normal()
            )
    stops = fit["accepted"]
    return {"stops": stops, "sigma8": fit["best"][0], "error": fit["error"][0], "moved": moved}


def summary(settings: MockSettings, outcomes: Sequence[Outcome]) -> Table:
    """Return σ8's offset and scatter beside its error, and what stopped any runs."""
    fits = [outcome for outcome in outcomes if "sigma8" in outcome]
    best, errors, moved = (
        np.array([fit[key] for fit in fits]) for key in ("sigma8", "error", "moved")
    )
    rows = []
    for name, values in (("drawn too", best + moved), ("left at the default", best)):
        offsets, error, scatter = values - settings.sigma8, errors.mean(), values.std(ddof=1)
        offset = f"{offsets.mean() / error:+.2f} ± {scatter / error / len(fits) ** 0.5:.2f}"
        pulls = f"{np.mean(offsets / errors):+.2f}, {np.std(offsets / errors, ddof=1):.2f}"
        rows.append(
            [name, f"{values.mean():.3f}", f"{error:.4f}", offset, f"{error / scatter:.2f}", pulls]
        )
    kinds = Counter(kind for outcome in outcomes for kind in outcome["stops"])
    stopped = sum(bool(outcome["stops"]) for outcome in outcomes)
    header = ["means of the other priors", "mean", "error", "offset / error", "error / scatter"]
    return Table(
        f"σ8 from the default fit of {len(fits)} mocks",
        [*header, "pulls: mean, scatter"],
        rows,
        (f"Stopped: {stopped} of {len(outcomes)} runs, {dict(kinds)}.",),
    )

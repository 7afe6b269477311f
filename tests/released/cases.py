"""The numbers that some configs give on data_samples, through the public functions alone.

`python -m tests.released.cases FOLDER NUMBERS` works out the configs of a file in numbers/ again,
and writes FOLDER/found.json in the same form. Run with a release, it gives that release's file.
"""

import json
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from astropy.table import Table

import catweights
from catweights.inference import vectors
from catweights.inference.covariances import Covariance
from catweights.inference.exports import exporter
from catweights.theory.correlations import Angles
from catweights.theory.cosmology import universe
from catweights.theory.projected.projection import ShellProjection
from catweights.theory.projected.rings import Rings
from tests.helpers import ROOT, write_toml

CHECKED = ("wide", "wide_error", "tomographic", "model")
FITTED = ("best", "error", "chi2", "dof")


@contextmanager
def released_covariance():
    """Put back what made 0.3.0's analytic errors of w_p too large, so that all else is compared."""
    if not hasattr(ShellProjection, "for_rings"):
        yield
        return

    def across_sight(projection, k):
        power = universe(projection.survey.cosmology).power(k, projection.z)
        return (projection.bias**2 * power + projection.shot_noise) ** 2

    with (
        patch.object(ShellProjection, "_squared_power", across_sight),
        patch.object(Rings, "_kept", lambda _, wavenumber: 1 + 0 * wavenumber),
        patch.object(Rings, "_averaged_bessel", Angles._averaged_bessel),
        patch.object(vectors, "with_smooth_density", lambda survey: survey),
    ):
        yield


def _columns(table, z):
    return {name: values.tolist() for name, values in table.evaluate(z).items()}


def _fit(run, options):
    fit = catweights.fit(run, **options)
    analyses = {name: {key: each[key] for key in FITTED} for name, each in fit["analyses"].items()}
    return {"options": options, "analyses": analyses, "omitted": fit["omitted"]}


def _exports(run):
    # Version 0.3.0 took the jackknife with fewer patches than is now the default, and worked out
    # the analytic covariance with the config's bias, where it is now the data's.
    is_ample = property(lambda each: each.samples >= 4 * each.sampled_size)
    with (
        patch.object(Covariance, "is_ample", is_ample, create=True),
        patch.object(exporter, "biases_of_the_data", lambda _: {}, create=True),
    ):
        catweights.export(run, sacc=False)
    tables = {path.name: Table.read(path) for path in sorted(run.glob("export/*.ecsv"))}
    return {
        name: {key: table[key].tolist() for key in ("value", "error")}
        for name, table in tables.items()
        if "value" in table.colnames
    }


def _case(config, run, case, z):
    if "fits" not in case:
        return {"columns": _columns(catweights.compute_weights(config), z)}
    checks = catweights.run(config, run)["checks"]["sigma8"]
    return {
        "columns": _columns(catweights.read_weights(run / "weights.fits"), z),
        "checks": {name: {key: each[key] for key in CHECKED} for name, each in checks.items()},
        "fits": {name: _fit(run, each["options"]) for name, each in case["fits"].items()},
        "exports": _exports(run),
    }


@released_covariance()
def work_out(folder, numbers):
    """A case without "fits" has its weights alone."""
    for path in (ROOT / "data_samples").iterdir():
        (folder / path.name).symlink_to(path)
    (folder / "key.txt").write_text(numbers["key"] + "\n")
    cases = {}
    for name, case in numbers["cases"].items():
        config = write_toml(folder / f"{name}.toml", case["config"])
        cases[name] = case | _case(config, folder / name, case, numbers["z"])
    return numbers | {"cases": cases}


if __name__ == "__main__":
    folder, source = map(Path, sys.argv[1:])
    (folder / "found.json").write_text(json.dumps(work_out(folder, json.loads(source.read_text()))))

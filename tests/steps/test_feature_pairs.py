"""Every two features work together, and give what the plain route does."""

import itertools
import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.base.cache import cache_folder
from tests.helpers import changed, clustered_survey, command, small_config, write_toml

pytestmark = pytest.mark.usefixtures("without_figures")

# These change what is measured. The others must change nothing.
SURVEY = ("projected", "regions", "two_surveys", "photometric")
ROUTE = ("compiled", "stored_table", "blinded", "low_memory", "mpi")
FEATURES = dict.fromkeys((*SURVEY, *ROUTE), (False, True))
FEATURES["format"] = ("fits", "parquet", "h5", "npy", "csv", "ecsv")


def pairs_in(case):
    return set(itertools.combinations(case.items(), 2))


def covering_cases():
    """Take the case that has the most new pairs of values, until none is left."""
    cases = [
        dict(zip(FEATURES, each, strict=True)) for each in itertools.product(*FEATURES.values())
    ]
    cases = [cases[n] for n in np.random.default_rng(0).permutation(len(cases))]
    pairs = [pairs_in(each) for each in cases]
    left = set().union(*pairs)
    while left:
        best = max(range(len(cases)), key=lambda n: len(pairs[n] & left))
        left -= pairs[best]
        yield cases[best]


def write(rows, path):
    if path.suffix == ".npy":
        np.save(path, Table(rows).as_array())
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(rows)
    else:
        Table(rows).write(path)
    return path.name


def checks_of(case, folder, table=None):
    folder.mkdir()
    catalogs = clustered_survey()
    catalogs["north"] = {
        k: v[catalogs["sources"]["DEC"] > -30] for k, v in catalogs["sources"].items()
    }
    files = {
        name: write(rows, folder / f"{name}_in.{case['format']}") for name, rows in catalogs.items()
    }
    (folder / "key.txt").write_text("any text")
    measure = {"angle_slop": 0, "low_memory": case["low_memory"]}
    measure["counter"] = "compiled" if case["compiled"] else "treecorr"
    if case["projected"]:
        measure |= {"statistics": "projected", "r_mpc_h": [1, 15], "pi_max": 60}
    lenses = {"catalog": files["lenses"], "randoms": files["randoms"], "nbar": None}
    lenses |= {"region": "DEC > -30"} if case["regions"] else {}
    lenses |= {"z_error": 0.02} if case["photometric"] else {}
    config = small_config(lenses=lenses, sources={"catalog": files["sources"]}, measure=measure)
    if case["stored_table"]:
        config = changed(config, weights={"table": table})
    if case["blinded"]:
        config["blinding"] = {"key_file": "key.txt"}
    if case["two_surveys"]:
        north = {"name": "north", "catalog": files["north"]}
        config["sources"] = [config["sources"] | each for each in ({"name": "all"}, north)]
    path, run = write_toml(folder / "survey.toml", config), folder / "run"
    if case["mpi"]:
        ranks = Path(sys.executable).with_name("mpiexec"), "-n", 2
        done = command("run", path, "-o", run, launcher=ranks, figures=False)
        assert done.returncode in (0, 3), done.stderr
    else:
        catweights.run(path, run)
    if case["blinded"]:
        return catweights.unblind(run, folder / "open")["checks"]["sigma8"]
    return json.loads((run / "results.json").read_text())["checks"]["sigma8"]


def name_of(case):
    return "-".join([*(key for key, value in case.items() if value is True), case["format"]])


@pytest.mark.parametrize("case", list(covering_cases()), ids=name_of)
def test_the_route_changes_nothing(case, tmp_path):
    plain = checks_of(case | dict.fromkeys(ROUTE, False) | {"format": "fits"}, tmp_path / "plain")
    # The counts must be made again, and not taken from the plain route's.
    shutil.rmtree(cache_folder() / "counts")
    found = checks_of(case, tmp_path / "own", tmp_path / "plain/run/weights.fits")
    assert list(found) == list(plain)
    for name, entry in plain.items():
        for key in ("wide", "tomographic", "wide_error"):
            misses = np.subtract(found[name][key], entry[key])
            # The compiled shears have single precision, which can move a pair to the next bin.
            assert np.all(abs(misses) <= 0.02 * np.array(entry["wide_error"])), (name, key)

"""Every command works on a whole project that a release left behind.

Each tests/stored/release_* holds a simulated survey of 30 deg², its config, and what that release's
`run`, `fit`, `export`, `forecast` and `compress` made of it, less the pictures and most exports.
Version 0.1.0 had no `compress`, so 0.2.0 compressed its export.
"""

import json
import shutil

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from tests.helpers import ROOT, assert_same_fits, command, contents
from tests.released.cases import released_covariance

pytestmark = pytest.mark.usefixtures("without_figures")

STORED = ROOT / "tests/stored"
FIRST, SECOND, BLINDED, PROJECTED = RELEASES = [
    "0.1.0",
    "0.2.0",
    "0.3.0_blinded",
    "0.3.0_projected",
]


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def home(release, tmp_path):
    return shutil.copytree(STORED / f"release_{release}", tmp_path / "project")


def only(*releases):
    return pytest.mark.parametrize("release", releases)


def stored(release, name):
    return json.loads((STORED / f"release_{release}" / name).read_text())


def assert_same_checks(results, release, name="run/results.json"):
    """A hidden shift comes from CAMB, whose last digits vary with its build."""
    tolerance = 1e-4 if release == BLINDED else 1e-6
    for statistic, entry in stored(release, name)["checks"]["sigma8"].items():
        for key in ("wide", "wide_error", "tomographic"):
            found = results["checks"]["sigma8"][statistic][key]
            np.testing.assert_allclose(found, entry[key], tolerance, err_msg=f"{statistic} {key}")


def assert_counted_again(results, release):
    """Version 0.1.0 had other patches and draws, so its numbers return only within their noise."""
    assert results["weight_table"] == stored(release, "run/results.json")["weight_table"]
    assert results["verdict"]["passed"]
    if release != FIRST:
        return assert_same_checks(results, release)
    for statistic, entry in stored(release, "run/results.json")["checks"]["sigma8"].items():
        change = np.subtract(results["checks"]["sigma8"][statistic]["wide"], entry["wide"])
        assert np.all(abs(change) < entry["wide_error"])


def test_weights_gives_the_stored_columns(home):
    done = command("weights", "survey.toml", "-o", "new.fits", cwd=home)
    assert done.returncode == 0, done.stderr
    rows = Table.read(home / "run/lenses.fits")
    columns = catweights.read_weights(home / "new.fits").evaluate(rows["Z"])
    assert list(columns) == rows.colnames[4:]
    for name, values in columns.items():
        # CAMB's last digits vary with its build.
        np.testing.assert_allclose(values, rows[name], 1e-4)


def test_run_keeps_the_table_and_the_catalogues(home, release):
    before = contents(home / "run")
    assert_counted_again(catweights.run(home / "survey.toml", home / "run"), release)
    kept = ["weights.fits", "lenses.fits"]
    if release != FIRST:
        kept += ["randoms.fits", "fit.json", "export/slices.ecsv"]
    for name in kept:
        assert (home / "run" / name).read_bytes() == before[home / "run" / name], name


@only(SECOND)
def test_a_folder_whose_table_0_3_0_replaced_says_what_to_do(home, release):
    """That version's `run` rewrote these two files, and then refused the catalogues."""
    shutil.copytree(STORED / "release_0.2.0_damaged", home / "run", dirs_exist_ok=True)
    before = contents(home)
    with pytest.raises(InputError, match=r"other weights than the run's table\. Pass --overwrite"):
        catweights.run(home / "survey.toml", home / "run")
    assert contents(home) == before
    assert_same_checks(catweights.check_run(home / "run"), release)
    assert catweights.run(home / "survey.toml", home / "run", overwrite=True)["verdict"]["passed"]


def test_measure(home, release):
    catweights.measure_run(home / "run")
    assert_counted_again(catweights.check_run(home / "run", home / "survey.toml"), release)


def test_check(home, release):
    assert_same_checks(catweights.check_run(home / "run", home / "survey.toml"), release)


@released_covariance()
def test_fit(home, release):
    found = catweights.fit(home / "run", covariance="analytic")
    assert_same_fits(found, {"omitted": {}} | stored(release, "run/fit.json"))


@released_covariance()
def test_export(home, release):
    catweights.export(home / "run", covariance="analytic", overwrite=True)
    for name in ("slices.ecsv", "compressed_sigma8.ecsv"):
        old, new = (
            Table.read(each / "run/export" / name) for each in (STORED / f"release_{release}", home)
        )
        assert set(old.colnames) <= set(new.colnames)
        np.testing.assert_allclose(new["value"], old["value"], 1e-3)
        np.testing.assert_allclose(new["error"], old["error"], 0.01)


@only(FIRST, SECOND, BLINDED)
def test_compress_makes_its_folder_again(home, release):
    found = catweights.compress_published(home / "published.toml", home / "compress")
    assert_same_fits(found, stored(release, "compress/fit.json"))


def test_annotate_gives_the_stored_file(home):
    table, old = home / "run/weights.fits", home / "run/lenses.fits"
    catweights.annotate(table, home / "lenses.fits", home / "new.fits")
    assert (
        Table.read(home / "new.fits").as_array().tobytes() == Table.read(old).as_array().tobytes()
    )
    (again,) = catweights.annotate(table, home / "lenses.fits", home / "run")
    assert again.skipped


@only(BLINDED)
def test_unblind_gives_the_stored_open_results(home, release):
    opened = catweights.unblind(home / "run", home / "open")
    assert not opened["blinded"]
    assert_same_checks(opened, release, "unblinded.json")


def test_forecast_makes_its_folder_again(home, release):
    found = catweights.forecast(home / "survey.toml", home / "forecast", realisations=20)
    assert json.loads((home / "forecast/forecast.json").read_text()) == found
    assert stored(release, "forecast/forecast.json").keys() <= found.keys()

"""Every command works on a whole project that a release left behind, and keeps its meaning.

Each tests/stored/release_* holds a simulated survey of 30 deg², its config, and what that release's
`run`, `fit`, `export`, `forecast` and `compress` made of it, less the pictures and most exports.
Version 0.1.0 had no `compress`, so 0.2.0 compressed its export.
"""

import json
import shutil
import tomllib

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.base.records import to_record
from catweights.weights.provenance import provenance_of
from tests.helpers import ROOT, assert_same_fits, blocks, changed, contents, in_process, write_toml

pytestmark = pytest.mark.usefixtures("without_figures")
STORED = ROOT / "tests/stored"
FIRST, SECOND, THIRD, OLD_COVARIANCE, ANGULAR, PROJECTED, BLINDED = RELEASES = [
    "0.1.0",
    "0.2.0",
    "0.3.0_blinded",
    "0.3.0_projected",
    "0.4.0_angular",
    "0.4.0_projected",
    "0.4.0_blinded",
]
SAME_COVARIANCE = [release for release in RELEASES if release != OLD_COVARIANCE]


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def home(release, tmp_path):
    home = shutil.copytree(STORED / f"release_{release}", tmp_path / "project")
    # The changelog's step for the keys that were removed.
    config = home / "survey.toml"
    if config.exists():
        config.write_text(config.read_text().replace("one_sign = false\n", ""))
    return home


def only(*releases):
    return pytest.mark.parametrize("release", releases)


def stored(release, name):
    return json.loads((STORED / f"release_{release}" / name).read_text())


def restored(path):
    """A config with the changelog's lines for the model of 0.4.0, where it has none of its own."""
    config = tomllib.loads(path.read_text())
    lines = tomllib.loads(blocks(ROOT / "CHANGELOG.md", "toml")[0])
    if "data" in config:
        lines["weights"] = {"marginalise": lines["weights"]["marginalise"]}
    elif config["measure"].get("statistics") == "projected":
        del lines["weights"]["ell_range"]
    return write_toml(path.with_name("restored.toml"), changed(lines, **config))


def assert_same_checks(results, release, name="run/results.json"):
    """A hidden shift comes from CAMB, whose last digits vary with its build."""
    tolerance = 1e-4 if "blinded" in release else 1e-6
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


@only(THIRD, OLD_COVARIANCE, PROJECTED)
def test_the_changelogs_lines_give_the_stored_model(home):
    done = in_process("weights", restored(home / "survey.toml"), "-o", "new.fits", cwd=home)
    assert done.returncode == 0, done.stderr
    new, old = (catweights.read_weights(home / name) for name in ("new.fits", "run/weights.fits"))
    assert new.columns == old.columns
    new, old = (provenance_of(each).survey for each in (new, old))
    for key in ("cosmology", "model", "scales", "priors", "marginalised"):
        assert to_record(new)[key] == to_record(old)[key], key


def test_run_keeps_the_table_the_catalogues_and_the_model(home, release, caplog):
    before = contents(home / "run")
    assert_counted_again(catweights.run(home / "survey.toml", home / "run"), release)
    assert "keeps the model that it was made with" in caplog.text
    kept = ["weights.fits", "lenses.fits"]
    if release != FIRST:
        kept += ["randoms.fits", "fit.json", "export/slices.ecsv"]
    for name in kept:
        assert (home / "run" / name).read_bytes() == before[home / "run" / name], name
    config = json.loads((home / "run/run.json").read_text())["config"]
    assert (config["cosmology"]["omega_m"], config["model"]["magnification"]) == (0.3, [1])
    assert config["priors"]["source_shift"] == [0, 0]


@only(BLINDED)
def test_the_same_config_gets_todays_defaults_with_overwrite(home):
    catweights.run(home / "survey.toml", home / "run", overwrite=True)
    config = json.loads((home / "run/run.json").read_text())["config"]
    assert config["cosmology"]["omega_m"] is None and config["scales"]["lensing"] == 6


@only(SECOND)
def test_a_folder_whose_table_0_3_0_replaced_says_what_to_do(home, release):
    """That version's `run` rewrote these two files, and then refused the catalogues."""
    shutil.copytree(STORED / "release_0.2.0_damaged", home / "run", dirs_exist_ok=True)
    before = contents(home)
    with pytest.raises(InputError, match=r"other weights than the run's table\. Pass --overwrite"):
        catweights.run(home / "survey.toml", home / "run")
    assert contents(home) == before
    assert_same_checks(catweights.check_run(home / "run"), release)
    again = catweights.run(restored(home / "survey.toml"), home / "run", overwrite=True)
    assert again["verdict"]["passed"]


def test_measure(home, release):
    catweights.measure_run(home / "run")
    assert_counted_again(catweights.check_run(home / "run", home / "survey.toml"), release)


def test_check(home, release):
    assert_same_checks(catweights.check_run(home / "run", home / "survey.toml"), release)


def assert_as_stored(found, expected):
    """The comparisons keep their numbers. The result is compressed anew, and loses nothing."""
    own = expected["analyses"].pop("compressed")
    assert_same_fits(found, expected | {"omitted": {}})
    assert abs(found["best"][0] - own["best"][0]) < own["error"][0]
    assert found["error"][0] / found["best"][0] < 1.2 * own["error"][0] / own["best"][0]


@only(*SAME_COVARIANCE)
def test_fit(home, release):
    found = catweights.fit(home / "run", covariance="analytic")
    assert_as_stored(found, stored(release, "run/fit.json"))
    assert found["fixed_omega_m"] == 0.3 and not found["default_priors"]


@only("0.4.0_joint")
def test_a_joint_fit(home, release):
    runs = [home / "near", home / "far"]
    found = catweights.fit(runs, covariance="analytic", output=home / "again")
    assert_as_stored(found, stored(release, "joint/fit.json"))


def exported_over_stored_errors(home, release):
    """Export again, require the stored columns and values, and return the ratios of the errors."""
    catweights.export(home / "run", covariance="analytic", overwrite=True)
    ratios = []
    for name in ("slices.ecsv", "compressed_sigma8.ecsv"):
        old = Table.read(STORED / f"release_{release}/run/export" / name)
        new = Table.read(home / "run/export" / name)
        assert set(old.colnames) <= set(new.colnames)
        np.testing.assert_allclose(new["value"], old["value"], 1e-3)
        ratios += list(new["error"] / old["error"])
    return np.array(ratios)


@only(*SAME_COVARIANCE)
def test_export(home, release):
    np.testing.assert_allclose(exported_over_stored_errors(home, release), 1, 0.01)


@only(OLD_COVARIANCE)
def test_only_the_analytic_errors_that_0_3_0_overstated_have_changed(home, release):
    """The changelog says that they shrink by up to a quarter."""
    ratios = exported_over_stored_errors(home, release)
    assert np.all((ratios > 0.75) & (ratios < 1))
    found = catweights.fit(home / "run", covariance="analytic")
    assert found["fixed_omega_m"] == 0.3 and not found["default_priors"]
    for name, old in stored(release, "run/fit.json")["analyses"].items():
        new, errors = found["analyses"][name], np.array(old["error"])
        assert np.all(abs(np.subtract(new["best"], old["best"])) < 0.25 * errors), name
        assert np.all((0.75 * errors < new["error"]) & (new["error"] < errors)), name


@only(FIRST, SECOND, THIRD, ANGULAR)
def test_a_stored_export_compresses_as_it_did(home, release):
    before = contents(home / "compress")
    with pytest.raises(InputError, match="already exists"):
        catweights.compress_published(home / "published.toml", home / "compress")
    assert contents(home / "compress") == before
    found = catweights.compress_published(restored(home / "published.toml"))
    assert_same_fits(found, stored(release, "compress/fit.json"))


def test_annotate_gives_the_stored_file(home):
    table, old = home / "run/weights.fits", home / "run/lenses.fits"
    catweights.annotate(table, home / "lenses.fits", home / "new.fits")
    assert (
        Table.read(home / "new.fits").as_array().tobytes() == Table.read(old).as_array().tobytes()
    )
    (again,) = catweights.annotate(table, home / "lenses.fits", home / "run")
    assert again.skipped


@only(THIRD, BLINDED)
def test_unblind_gives_the_stored_open_results(home, release):
    opened = catweights.unblind(home / "run", home / "open")
    assert not opened["blinded"]
    assert_same_checks(opened, release, "unblinded.json")


def test_a_forecast_is_replaced_only_by_one_of_the_same_model(home):
    with pytest.raises(InputError, match=r"other settings or inputs \(\[cosmology\]"):
        catweights.forecast(home / "survey.toml", home / "forecast", realisations=20)
    found = catweights.forecast(restored(home / "survey.toml"), home / "forecast", realisations=20)
    assert json.loads((home / "forecast/forecast.json").read_text()) == found

"""No command removes or replaces a file that it did not write in that same place."""

import shutil

import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from tests.helpers import clustered_survey, contents, write_survey

pytestmark = pytest.mark.usefixtures("without_figures")
FIT = {"covariance": "analytic", "sigma8_response": "scaling", "parameters": ["sigma8"]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory, without_figures):
    folder = tmp_path_factory.mktemp("finished")
    catweights.run(write_survey(folder, clustered_survey()), folder / "run")
    return folder


@pytest.fixture
def home(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "home")


def assert_refused(folder, name, step):
    before = contents(folder)
    with pytest.raises(InputError, match=name):
        step()
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("cobaya.yaml", lambda run: catweights.fit(run, **FIT)),
        ("fit.png", lambda run: catweights.fit(run, **FIT)),
        ("report.html", catweights.check_run),
        ("patch_centres.fits", catweights.measure_run),
        ("results.json", lambda run: catweights.run(run / "../survey.toml", run, overwrite=True)),
    ],
)
def test_a_users_file_under_one_of_our_names_is_not_replaced(home, name, step):
    (home / "run" / name).write_text("mine")
    assert_refused(home, name, lambda: step(home / "run"))


def test_making_a_run_again_removes_only_its_own_results(home):
    mine = {home / "run" / name: b"mine" for name in ("cobaya.yaml", "fit.json", "fit.png")}
    for path, content in mine.items():
        path.write_bytes(content)
    catweights.run(home / "survey.toml", home / "run", overwrite=True)
    assert mine.items() <= contents(home).items()


def test_overwrite_spares_a_catalogue_that_only_shares_a_name(home, table):
    (data := home / "data").mkdir()
    for name in ("lenses.fits", "lenses_in.fits"):
        Table({"Z": [0.3]}).write(data / name)
    config, lenses = home / "survey.toml", data / "lenses.fits"
    for step in (
        lambda: catweights.run(config, data, overwrite=True),
        lambda: catweights.annotate(table, home / "lenses_in.fits", data, overwrite=True),
        lambda: catweights.make_mock(data, overwrite=True),
        lambda: catweights.write_weights(table, lenses, overwrite=True),
        lambda: catweights.predict(config, lenses, overwrite=True),
    ):
        assert_refused(home, "data/lenses", step)

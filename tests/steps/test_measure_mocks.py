"""`measure-mocks`: many mocks with the data's weights."""

import gc
import re
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.measure.measurement import to_images
from catweights.measure.patches import Patches
from catweights.steps import mocks
from catweights.steps.folder import RunFolder
from catweights.steps.mocks import mock_measurements
from tests.helpers import (
    ANY_FINDING,
    changed,
    clustered_survey,
    command,
    contents,
    in_process,
    leftovers,
    small_survey,
    write_survey,
    write_toml,
)

pytestmark = pytest.mark.usefixtures("without_figures")

NAMES = [f"m{seed}" for seed in range(1, 8)]
PATHS = {
    "lenses": {"catalog": "mocks/{mock}/lenses_{mock}.fits"},
    "sources": {"catalog": "mocks/{mock}/shapes.fits"},
}


def write_mock(folder, name, catalogs):
    (own := folder / "mocks" / name).mkdir(parents=True, exist_ok=True)
    Table(catalogs["lenses"]).write(own / f"lenses_{name}.fits", overwrite=True)
    Table(catalogs["sources"]).write(own / "shapes.fits", overwrite=True)


def mock_config(folder, file="mocks.toml", **changes):
    data = tomllib.loads((folder / "survey.toml").read_text())
    return write_toml(folder / file, changed(changed(data, **PATHS), **changes))


def prepared(folder, catalogs, names=NAMES, **changes):
    """Run the data, and write some mocks that share its randoms."""
    measure = {"bins": 1, "patches": 4} | changes.pop("measure", {})
    catweights.run(write_survey(folder, catalogs, measure=measure, **changes), folder / "run")
    for seed, name in enumerate(names, 1):
        write_mock(folder, name, small_survey(seed))
    return folder / "run", mock_config(folder), folder / "out"


@pytest.fixture(scope="module")
def measured(tmp_path_factory, without_figures):
    folder = tmp_path_factory.mktemp("mocks") / "a [b]"
    folder.mkdir()
    catweights.measure_mocks(*prepared(folder, clustered_survey()))
    return folder


@pytest.fixture
def folder(measured, tmp_path):
    """A copy of the project, which has moved."""
    return shutil.copytree(measured, tmp_path / "copy")


def again(folder, *options):
    return in_process("measure-mocks", "run", "mocks.toml", "-o", "out", *options, cwd=folder)


def assert_same_sums(found, expected):
    for name, image in to_images(expected.sums).items():
        np.testing.assert_allclose(to_images(found.sums)[name], image, 1e-6, 1e-9, err_msg=name)


@pytest.mark.parametrize("kind", ["angular", "projected", "drawn redshifts"])
def test_each_mock_has_the_sums_of_its_own_run(kind, tmp_path):
    catalogs, measure = small_survey(), {}
    if kind == "projected":
        measure = {"statistics": "projected", "r_mpc_h": [1, 8], "pi_max": 60, "theta_arcmin": None}
    if kind == "drawn redshifts":
        del catalogs["randoms"]["Z"]
    output = catweights.measure_mocks(*prepared(tmp_path, catalogs, NAMES[:2], measure=measure))
    one = mock_config(tmp_path, "one.toml", weights={"table": "run/weights.fits"})
    one.write_text(one.read_text().replace("{mock}", "m2"))
    catweights.run(one, tmp_path / "one")
    _, second = mock_measurements(output).values()
    assert_same_sums(second, RunFolder(tmp_path / "one").stored_measurement())
    assert not leftovers(output)


def test_fit_and_export_take_the_folder(folder):
    values = [
        catweights.check_measurement(mock)["checks"]["sigma8"]
        for mock in mock_measurements(folder / "out").values()
    ]
    values = [each["w_theta"]["wide"] + each["gamma_t"]["wide"] for each in values]
    catweights.export(folder / "run", mocks=folder / "out", sacc=False, accept=ANY_FINDING)
    exported = Table.read(folder / "run/export/wide_sigma8.ecsv")["covariance"]
    # Hartlap's factor for two numbers and seven mocks.
    np.testing.assert_allclose(exported, np.cov(values, rowvar=False) * 6 / 3)
    options = "--parameters", "sigma8", "--sigma8-response", "scaling", "--accept", "unlike_mocks"
    done = in_process("fit", "run", "--mocks", "out", *options, cwd=folder)
    assert "Fit with the mocks covariance" in done.stdout, done.stderr


def test_it_resumes_and_measures_only_what_is_missing_or_changed(folder):
    (folder / "out/m2.measurement.fits").unlink()
    with pytest.raises(InputError, match=r"1 of the 7 mocks .* are not measured yet"):
        catweights.fit(folder / "run", mocks=folder / "out")
    damaged = folder / "out/m3.measurement.fits"
    damaged.write_bytes(damaged.read_bytes()[:5000])
    write_mock(folder, "m5", small_survey(5) | {"sources": small_survey(50)["sources"]})
    write_mock(folder, "m8", small_survey(8))
    shutil.rmtree(folder / "mocks/m1")
    done = again(folder)
    assert re.findall(r"Measured mock (\w+)", done.stdout) == ["m2", "m3", "m5", "m8"]
    assert "1 earlier mocks are left out" in done.stderr
    assert len(mock_measurements(folder / "out")) == 7


def test_a_bad_mock_is_named_and_spares_the_others(folder):
    write_mock(folder, "m8", small_survey(8))
    (folder / "mocks/m2/shapes.fits").write_text("not a table")
    done = again(folder)
    assert done.returncode == 2
    assert "1 of 8 mocks failed" in done.stderr and "m2: " in done.stderr
    assert (folder / "out/m8.measurement.fits").exists()
    with pytest.raises(InputError, match="not measured yet"):
        mock_measurements(folder / "out")


def test_findings_about_the_catalogues_are_summed_up(folder):
    catalogs = small_survey(8)
    catalogs["lenses"] = {key: np.tile(values, 2) for key, values in catalogs["lenses"].items()}
    write_mock(folder, "m8", catalogs)
    assert "1 of 8 mocks have the finding `duplicates`, such as m8" in again(folder).stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measure": {"theta_arcmin": [5, 40]}}, "other bins than the run"),
        ({"lenses": {"z_edges": [0.2, 0.4, 0.7]}}, "is for z_edges"),
        ({"lenses": {"catalog": "lenses_in.fits"}}, "Each mock needs its own lenses"),
        ({"sources": {"catalog": "sources_in.fits"}}, "Each mock needs its own sources"),
        ({"sources": {"catalog": None}}, "The run has shapes"),
        ({"lenses": {"catalog": "other/{mock}.fits"}}, "No file is named like"),
        ({"lenses": {"weight": "1"}}, "[lenses] weight"),
    ],
)
def test_a_config_that_does_not_suit_is_refused_and_changes_nothing(folder, changes, message):
    mock_config(folder, **changes)
    before, done = contents(folder), again(folder)
    assert done.returncode == 2 and message in done.stderr
    assert contents(folder) == before


def test_overwrite_measures_every_mock_of_another_config_again(folder):
    mock_config(folder, lenses={"weight": "1"})
    assert again(folder, "--overwrite").stdout.count("Measured mock") == 7


def test_a_folder_of_other_files_is_left_alone(folder):
    before = contents(folder)
    for output in ("run", "mocks"):
        with pytest.raises(InputError, match="holds other files"):
            catweights.measure_mocks(
                folder / "run", folder / "mocks.toml", folder / output, overwrite=True
            )
    assert contents(folder) == before


def test_ranks_share_the_mocks(folder, measured):
    shutil.rmtree(folder / "out")
    launcher = Path(sys.executable).with_name("mpiexec"), "-n", "2"
    done = command("measure-mocks", "run", "mocks.toml", "-o", "out", launcher=launcher, cwd=folder)
    assert done.returncode == 0, done.stderr
    found, expected = (mock_measurements(each / "out").values() for each in (folder, measured))
    for pair in zip(found, expected, strict=True):
        assert_same_sums(*pair)


def test_no_mocks_catalogues_stay_in_memory_beside_the_next(folder, monkeypatch):
    measure, held = mocks._measured, []

    def counting(*arguments):
        held.append(sum(type(each) is Patches for each in gc.get_objects()))
        return measure(*arguments)

    monkeypatch.setattr(mocks, "_measured", counting)
    shutil.rmtree(folder / "out")
    # The command collects so seldom that dozens of mocks can pass without it.
    gc.disable()
    try:
        assert again(folder).returncode == 0
    finally:
        gc.enable()
    assert held == [held[0]] * len(NAMES)

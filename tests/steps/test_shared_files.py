"""Files that are made to be passed on do not say where the user keeps anything."""

import pytest

import catweights
from catweights.base.messages import collected_warnings, log
from tests.helpers import clustered_survey, write_survey

pytestmark = pytest.mark.usefixtures("without_figures")


def test_only_the_manifest_holds_a_folder_and_a_moved_run_finds_its_inputs(tmp_path):
    home = tmp_path / "private name"
    home.mkdir()
    catweights.run(write_survey(home, clustered_survey()), home / "run")
    catweights.export(home / "run", sacc=False)
    files = [path for path in (home / "run").rglob("*") if path.is_file()]
    assert [path.name for path in files if b"private name" in path.read_bytes()] == ["run.json"]
    assert "lenses_in.fits" in (home / "run/report.html").read_text()
    before, moved = (home / "run/results.json").read_text(), home.rename(tmp_path / "moved")
    catweights.measure_run(moved / "run")
    catweights.check_run(moved / "run")
    assert (moved / "run/results.json").read_text() == before


def test_a_stored_warning_names_a_file_without_its_folder(tmp_path):
    (folder := tmp_path / "my data").mkdir()
    with collected_warnings() as warnings:
        log.warning("%s/a.fits and '%s/b' differ by 1 / 2 Mpc/h (/none/c).", folder, folder)
    assert warnings == ["a.fits and 'b' differ by 1 / 2 Mpc/h (/none/c)."]

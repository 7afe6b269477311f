"""A later step redoes what is out of date, or refuses. It never mixes old with new."""

import json
import shutil

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.steps.folder import RunFolder
from tests.helpers import clustered_survey, contents, small_survey, write_survey

pytestmark = pytest.mark.usefixtures("without_figures")

KEYS = {"z0": None, "z_range": None, "nz": "nz.txt", "nz_z": "centre"}


def write_nz(folder, mean=1.0):
    z = np.arange(0.025, 2, 0.05)
    np.savetxt(folder / "nz.txt", np.c_[z, np.exp(-(((z - mean) / 0.2) ** 2))])


def configure(folder, catalogs=None, sources=None, **changes):
    return write_survey(
        folder, catalogs or clustered_survey(), sources=KEYS | (sources or {}), **changes
    )


@pytest.fixture
def home(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    write_nz(folder)
    catweights.run(configure(folder), folder / "run")
    return folder


def assert_later_steps_refuse(run, message):
    for step in (catweights.check_run, catweights.fit, catweights.export):
        with pytest.raises(InputError, match=message):
            step(run)


def test_an_edited_nz_stops_every_later_step(home):
    write_nz(home, 0.8)
    with pytest.raises(InputError, match=r"before a change to the source n\(z\)"):
        catweights.measure_run(home / "run")
    assert_later_steps_refuse(home / "run", r"nz\.txt has changed")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cosmology": {"omega_m": 0.25}}, "cosmology"),
        ({"lenses": {"bias_model": "constant"}}, "bias"),
        ({"lenses": {"select": "Z > 0.25"}}, "lenses"),
        ({"weights": {"ell": 50}}, "weights"),
    ],
)
def test_an_edited_config_is_not_used_with_the_old_weights(home, changes, message):
    config = configure(home, **changes)
    for step in (catweights.measure_run, catweights.check_run):
        with pytest.raises(InputError, match=message):
            step(home / "run", config)


def test_a_chosen_table_gives_the_weights_and_the_config_the_model(home):
    write_nz(home, 0.8)
    catweights.run(configure(home, weights={"table": "run/weights.fits"}), home / "other")
    (source,) = RunFolder(home / "other").read_measurement().survey.sources
    assert source.nz.mean == pytest.approx(0.8)


def test_changed_lenses_are_not_measured_from_their_old_copy(home):
    catalogs = clustered_survey()
    catalogs["lenses"]["DEC"] += 0.01
    configure(home, catalogs)
    with pytest.raises(InputError, match="does not hold the rows"):
        catweights.measure_run(home / "run")
    assert_later_steps_refuse(home / "run", r"lenses_in\.fits has changed")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("nz", r"before a change to the source n\(z\)"),
        ("config", r"other settings or inputs \(\[weights\] ell"),
        ("randoms", r"randoms\.fits already exists, and has other rows"),
    ],
)
def test_a_refused_run_changes_nothing(home, change, message):
    catalogs = clustered_survey()
    catalogs["randoms"]["DEC"] += 0.01 * (change == "randoms")
    write_nz(home, 0.8 if change == "nz" else 1.0)
    config = configure(home, catalogs, weights={"ell": 50 if change == "config" else 200})
    # A run that wrote as it went would restore this file before it came to the randoms.
    (home / "run/lenses.fits").unlink()
    before = contents(home)
    with pytest.raises(InputError, match=message):
        catweights.run(config, home / "run")
    assert contents(home) == before


def test_a_guess_that_is_confirmed_does_not_live_on_in_the_stored_table(tmp_path):
    run = tmp_path / "run"
    catweights.run(write_survey(tmp_path, lenses={"placeholders": ["bias = 2.0"]}), run)
    with pytest.raises(InputError, match=r"notes \[lenses\] bias = 2.0 as a guess. Pass --over"):
        catweights.run(write_survey(tmp_path), run)


def test_changed_shapes_are_measured_again_and_the_old_export_set_aside(home):
    run = home / "run"
    catweights.export(run, sacc=False)
    catweights.measure_run(run)
    assert (run / "export").exists()
    configure(home, clustered_survey() | {"sources": small_survey(7)["sources"]})
    assert_later_steps_refuse(run, r"sources_in\.fits has changed")
    catweights.measure_run(run)
    assert catweights.check_run(run) == catweights.run(home / "survey.toml", home / "fresh")
    assert [path.name for path in run.glob("export*")] == ["export_outdated_1"]


def test_files_that_only_gain_columns_or_are_archived_stop_nothing(home):
    expected = catweights.check_run(home / "run")
    catweights.annotate(home / "run/weights.fits", home / "lenses_in.fits", in_place=True)
    rows = Table.read(home / "sources_in.fits")
    rows["MORE"] = 1.5
    rows.write(home / "sources_in.fits", overwrite=True)
    (home / "randoms_in.fits").unlink()
    assert catweights.check_run(home / "run") == expected


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
@pytest.mark.parametrize("knows_its_folder", [True, False])
def test_a_project_resumes_wherever_it_is_taken(home, tmp_path, caplog, carry, knows_its_folder):
    expected = catweights.check_run(home / "run")["checks"]
    if not knows_its_folder:
        manifest = json.loads((home / "run/run.json").read_text())
        del manifest["folder"]
        (home / "run/run.json").write_text(json.dumps(manifest))
    new = tmp_path / "elsewhere/deeper"
    new.parent.mkdir()
    carry(home, new)
    if knows_its_folder or not home.exists():
        assert RunFolder(new / "run").read_config().sources.nz == new / "nz.txt"
    assert catweights.run(new / "survey.toml", new / "run")["checks"] == expected
    assert caplog.text.count("skipped") == 2


def test_a_table_whose_area_came_from_other_randoms_is_kept(tmp_path, caplog):
    keys, run = {"survey": {"area_deg2": None}}, tmp_path / "run"
    fewer = Table(small_survey()["randoms"])[:1200]
    table = catweights.compute_weights(write_survey(tmp_path, **keys), randoms=fewer)
    catweights.write_weights(table, tmp_path / "w.fits")
    first = catweights.run(write_survey(tmp_path, weights={"table": "w.fits"}, **keys), run)
    # The folder is now as if an old version had designed that table itself.
    config, manifest = write_survey(tmp_path, **keys), json.loads((run / "run.json").read_text())
    manifest["config"]["weights"]["table"] = None
    del manifest["config"]["measure"]["tolerance"], manifest["folder"]
    (run / "run.json").write_text(json.dumps(manifest))
    assert catweights.compute_weights(config).fingerprint != first["weight_table"]
    assert catweights.run(config, run)["weight_table"] == first["weight_table"]
    assert caplog.text.count("skipped") == 2


@pytest.mark.parametrize("text", ['{"format": 5, "con', '{"format": 5}'])
def test_a_damaged_manifest_is_replaced_only_with_overwrite(home, text):
    (home / "run/run.json").write_text(text)
    with pytest.raises(InputError, match=r"run\.json is damaged. Run again with --overwrite"):
        catweights.run(home / "survey.toml", home / "run")
    catweights.run(home / "survey.toml", home / "run", overwrite=True)
    assert RunFolder(home / "run").read_config().sources.nz == home / "nz.txt"


def test_a_damaged_manifest_does_not_open_a_blinded_folder(home):
    (home / "key.txt").write_text("any text")
    catweights.run(configure(home, blinding={"key_file": "key.txt"}), home / "blind")
    (home / "blind/run.json").write_text("")
    with pytest.raises(InputError, match="never mixes"):
        catweights.run(configure(home), home / "blind", overwrite=True)


PROJECTED = {"measure": {"statistics": "projected", "r_mpc_h": [3, 20], "pi_max": 60}}
PHOTOMETRIC = PROJECTED | {"lenses": {"z_error": 0.02}}


def with_table(folder, made_for, now):
    table = catweights.compute_weights(write_survey(folder, clustered_survey(), **made_for))
    catweights.write_weights(table, folder / "w.fits")
    return write_survey(folder, clustered_survey(), weights={"table": "w.fits"}, **now)


@pytest.mark.parametrize(
    ("made_for", "now", "message"),
    [
        ({}, {"sources": {"slices": [1, 2]}}, r"slice 3, which \[sources\] slices leaves out"),
        (PROJECTED, PHOTOMETRIC, "for spectroscopic lenses, unlike .* z_error"),
        (PHOTOMETRIC, PROJECTED, "for photometric lenses, unlike .* z_error"),
    ],
)
def test_a_chosen_table_of_other_pairs_is_refused_at_once(tmp_path, made_for, now, message):
    with pytest.raises(InputError, match=message):
        catweights.run(with_table(tmp_path, made_for, now), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_chosen_table_may_leave_out_slices_that_the_config_has(tmp_path):
    config = with_table(tmp_path, {"sources": {"slices": [1, 2]}}, {})
    catweights.run(config, tmp_path / "run")
    fit = catweights.fit(tmp_path / "run", covariance="analytic")
    assert fit["parameters"] == ["sigma8", "bias"] and fit["analyses"]["weighted_wide"]["dof"] == 4

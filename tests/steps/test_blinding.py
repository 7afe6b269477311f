"""A blinded run of the simulated sample, beside the open one."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.config.blinding import Blinding, BlindingSettings
from catweights.inference.vectors import Analyses
from catweights.steps.folder import RunFolder
from tests.chance import SIGMAS
from tests.helpers import ROOT, command, paper_cosmology

pytestmark = pytest.mark.usefixtures("without_figures")

KEY = "a phrase that nobody may see"
NUMBER = re.compile(r"-?\d+\.\d+(?:e-?\d+)?")


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The commands' output, and a folder with a blinded run, its open twin and its own cache."""
    folder = shutil.copytree(ROOT / "data_samples", tmp_path_factory.mktemp("blinding") / "own")
    for name, step in (("lenses", 2), ("randoms", 6), ("shapes", 10)):
        Table.read(folder / f"{name}.fits")[::step].write(folder / f"{name}.fits", overwrite=True)
    text = (folder / "survey.toml").read_text().replace("patches = 64", "patches = 40")
    text = text.replace("[sources]", 'region = "RA > 150"\n[sources]')
    (folder / "open.toml").write_text(text)
    (folder / "blind.toml").write_text(text + '[blinding]\nkey_file = "key.txt"\n')
    (folder / "key.txt").write_text(KEY + "\n")
    said = ""
    for line in (("run", "blind.toml", "-o", "blind"), ("fit", "blind"), ("export", "blind")):
        done = command(*line, cwd=folder)
        assert done.returncode == 0, done.stderr
        said += done.stdout + done.stderr
    catweights.unblind(folder / "blind", folder / "open")
    catweights.fit(folder / "open")
    return folder, said


def record(project, name):
    return json.loads((project[0] / name).read_text())


def shifts_of(path):
    return Blinding.of(BlindingSettings(key_file=path)).shifts(paper_cosmology())


def test_the_verdict_and_the_tests_do_not_change(project):
    blind, opened = (record(project, f"{name}/results.json") for name in ("blind", "open"))
    assert (blind["blinded"], opened["blinded"]) == (True, False)
    assert (blind["verdict"], blind["health"]) == (opened["verdict"], opened["health"])
    for name, entry in blind["checks"]["sigma8"].items():
        assert entry["p_value"] == opened["checks"]["sigma8"][name]["p_value"]
    assert project[1].count("are blinded") == 2 and record(project, "blind/fit.json")["blinded"]


def test_unblinding_gives_the_numbers_of_an_open_run(project, tmp_path):
    direct = catweights.run(project[0] / "open.toml", tmp_path)
    assert direct["checks"] == record(project, "open/results.json")["checks"]


def test_no_file_or_message_holds_an_open_value_the_key_or_a_hidden_value(project):
    folder, said = project
    results, fit = record(project, "open/results.json"), record(project, "open/fit.json")
    analyses = Analyses(RunFolder(folder / "open").read_measurement())
    entries = results["checks"]["sigma8"].values()
    secrets = np.concatenate(
        [
            *(entry[key] for entry in entries for key in ("wide", "tomographic")),
            [entry["amplitude"] for entry in entries if "amplitude" in entry],
            [value for region in results["regions"] for value, _ in region["signal"].values()],
            *(each["best"] for each in fit["analyses"].values() if "best" in each),
            *(each.samples[0].ravel() for each in (analyses.uncompressed(), analyses.compressed())),
            list(shifts_of(folder / "key.txt").values()),
            np.add(list(shifts_of(folder / "key.txt").values()), [0.8, 0.3]),
        ]
    )

    def leaks(run, texts):
        numbers = []
        for path in (each for each in run.rglob("*") if each.is_file()):
            assert KEY.encode() not in path.read_bytes()
            if path.parent.name == "export" and path.suffix == ".fits":
                with fits.open(path) as hdus:
                    tables = [each.data for each in hdus if isinstance(each, fits.BinTableHDU)]
                    numbers += [
                        rows["value"] for rows in tables if "VALUE" in map(str.upper, rows.names)
                    ]
            elif path.suffix not in (".fits", ".png"):
                texts.append(path.read_text())
        numbers = np.concatenate([*numbers, np.array(NUMBER.findall(" ".join(texts)), float)])
        return [each for each in secrets if np.isclose(numbers, each, 1e-9, 0).any()]

    assert leaks(folder / "blind", [said]) == [] and len(leaks(folder / "open", [])) > 30
    shown = f"{fit['best'][0]:.3f} ± {fit['error'][0]:.3f}"
    assert shown in (folder / "open/fit.html").read_text()
    assert KEY not in said and shown not in said + (folder / "blind/fit.html").read_text()


def with_key(measurement, path, text, **ranges):
    path.write_text(text)
    blinding = Blinding.of(BlindingSettings(key_file=path, **ranges))
    return replace(measurement, metadata=replace(measurement.metadata, blinding=blinding))


def test_the_hidden_spectrum_stays_out_of_the_cache(project, tmp_path, monkeypatch):
    measurement = RunFolder(project[0] / "open").read_measurement()
    opened = Analyses(measurement).compressed().samples
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
    blinded = Analyses(with_key(measurement, tmp_path / "key", "another")).compressed().samples
    assert not np.allclose(blinded, opened, 1e-3, 0) and not (tmp_path / "cache").exists()


@pytest.mark.parametrize("text", ["one", "two", "three"])
def test_a_fit_moves_by_the_hidden_shift(project, tmp_path, text):
    opened = record(project, "open/fit.json")
    measurement = RunFolder(project[0] / "open").read_measurement()
    found = catweights.fit(with_key(measurement, tmp_path / "key", text, omega_m_range=0))
    miss = found["best"][0] - opened["best"][0] - shifts_of(tmp_path / "key")["sigma8"]
    assert abs(miss) < 0.2 * opened["error"][0]


def test_a_folder_never_mixes_blinded_and_open_results(project):
    folder = project[0]
    for config, run in (("open", "blind"), ("blind", "open")):
        with pytest.raises(InputError, match="never mixes"):
            catweights.run(folder / f"{config}.toml", folder / run, overwrite=True)
        with pytest.raises(InputError, match="never mixes"):
            catweights.measure_run(folder / run, folder / f"{config}.toml")
    shutil.copytree(folder / "blind/export", folder / "handed_on")
    with pytest.raises(InputError, match="holds blinded results"):
        catweights.export(folder / "open", folder / "handed_on", overwrite=True)
    with pytest.raises(InputError, match="not empty"):
        catweights.unblind(folder / "blind", folder / "blind")


def test_the_key_moves_with_the_project_and_no_other_serves(project, tmp_path):
    moved = shutil.copytree(project[0], tmp_path / "moved")
    (moved / "key.txt").write_bytes(b"\xef\xbb\xbf" + KEY.encode() + b"\r\n")
    # In a process that has also run pyccl, CAMB's hidden spectrum differs in its fourth digit.
    assert command("check", moved / "blind").returncode == 0
    found = json.loads((moved / "blind/results.json").read_text())["checks"]
    assert found == record(project, "blind/results.json")["checks"]
    (moved / "key.txt").write_text("another")
    with pytest.raises(InputError, match="not the key"):
        catweights.fit(moved / "blind")


def test_a_finding_does_not_give_the_amplitude(project, tmp_path):
    config = catweights.load_config(project[0] / "blind.toml").model_dump()
    config["sources"]["flip_e2"] = True
    (finding, *_) = (
        each for each in catweights.run(config, tmp_path)["health"] if "recount" in each["message"]
    )
    assert "flip_e2 = false" in finding["message"] and not NUMBER.search(finding["message"])


@pytest.mark.parametrize("name", ["slices.sacc.fits", "slices_two_point.fits"])
def test_compressing_a_blinded_export_says_so_and_stays_apart(project, name):
    config = {"data": {"file": project[0] / "blind/export" / name}, "lenses": {"bias": 2.0}}
    assert catweights.compress_published(config)["blinded"]
    with pytest.raises(InputError, match="never mixes"):
        catweights.compress_published(config, project[0] / "open", overwrite=True)


def test_open_results_go_nowhere_inside_a_blinded_folder(project):
    folder = project[0]
    for write in (
        lambda out: catweights.export(folder / "open", out),
        lambda out: catweights.unblind(folder / "blind", out),
        lambda out: catweights.run(folder / "open.toml", out),
    ):
        with pytest.raises(InputError, match="never mixes"):
            write(folder / "blind/inner")
    assert not (folder / "blind/inner").exists()


def test_running_again_unchanged_keeps_the_fit(project, tmp_path):
    moved = shutil.copytree(project[0], tmp_path / "moved")
    catweights.run(moved / "blind.toml", moved / "blind")
    assert (moved / "blind/fit.json").exists()


def test_another_range_gives_an_unrelated_shift(tmp_path):
    shares, path = [], tmp_path / "key.txt"
    for key in range(200):
        path.write_text(str(key))
        ranges = (BlindingSettings(key_file=path, sigma8_range=each) for each in (0.12, 0.06))
        shares.append([Blinding.of(each).shifts(paper_cosmology())["sigma8"] for each in ranges])
    assert abs(np.corrcoef(np.transpose(shares))[0, 1]) < 0.3


def with_shears(project, factor, noise):
    config = catweights.load_config(project[0] / "blind.toml")
    shapes = Table.read(ROOT / "data_samples/shapes.fits")[::2]
    for name, own in zip(
        ("E1", "E2"), np.random.default_rng(0).normal(0, noise, (2, len(shapes))), strict=True
    ):
        shapes[name] = factor * shapes[name] + own
    files = {name: project[0] / f"blind/{name}.fits" for name in ("lenses", "randoms")}
    return catweights.measure_catalogs(
        config, project[0] / "blind/weights.fits", sources=shapes, **files
    )


def test_a_null_test_does_not_show_the_shift(project):
    lensing = catweights.check_measurement(with_shears(project, 0, 1e-3))["checks"]["sigma8"][
        "gamma_t"
    ]
    assert lensing["amplitude_error"] < 0.02
    assert abs(lensing["amplitude"]) < SIGMAS * lensing["amplitude_error"]


def test_the_amplitudes_of_other_conventions_are_stored_hidden(project):
    measurement = with_shears(project, -1, 0)
    (stored,), (found,) = (
        each.conventions for each in (measurement.metadata, measurement.metadata.masked(False))
    )
    offsets = [stored[change][0] - found[change][0] for change in found]
    assert np.std(offsets) > 1 and 0.5 < max(found.values())[0] < 1.5
    assert "flip_e1 = true" in str(catweights.check_measurement(measurement)["health"])

"""The stored survey, split at one redshift into two runs that are fitted together."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import sacc
from astropy.table import Table
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file

import catweights
from catweights import InputError
from catweights.config.blinding import Blinding, BlindingSettings
from catweights.steps.folder import RunFolder, earlier_joint_export
from tests.helpers import (
    COMPILED,
    ROOT,
    changed,
    contents,
    in_process,
    paper_config,
    small_survey,
    write_survey,
)

pytestmark = pytest.mark.usefixtures("without_figures")

EDGES = {"all": [0.2, 0.3, 0.4, 0.55, 0.7], "near": [0.2, 0.3, 0.4], "far": [0.4, 0.55, 0.7]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("joint")
    config = catweights.load_config(ROOT / "data_samples/survey.toml").model_dump()
    Table.read(ROOT / "data_samples/shapes.fits")[::3].write(folder / "shapes.fits")
    config = changed(
        config,
        sources={"catalog": folder / "shapes.fits"},
        priors={"m1": [0, 0.08]},
        measure={"patches": 30, "bins": 4} | COMPILED,
    )
    for name, edges in EDGES.items():
        catweights.run(changed(config, lenses={"z_edges": edges}), folder / name)
    done = in_process("fit", "near", "far", "-o", "joint", "--covariance", "analytic", cwd=folder)
    assert done.returncode == 0 and "of near and far together" in done.stdout, done.stderr
    return folder


@pytest.fixture(scope="module")
def joint(folder):
    return json.loads((folder / "joint/fit.json").read_text())


def test_the_two_give_what_the_single_run_does(folder, joint):
    single = catweights.fit(folder / "all", covariance="analytic")
    own = [f"bias_bin{n}_{run}" for run in ("near", "far") for n in (1, 2)]
    assert joint["parameters"] == ["sigma8", "m1", *own]
    assert abs(joint["best"][0] - single["best"][0]) < 0.3 * single["error"][0]
    np.testing.assert_allclose(joint["error"][:2], np.take(single["error"], [0, -1]), 0.1)
    np.testing.assert_allclose(joint["best"][2:], single["best"][1:-1], 0.1)
    assert joint["omitted"] == pytest.approx(single["omitted"], abs=0.15)
    assert all("refused" not in each for each in joint["analyses"].values())


def test_the_chain_has_the_fits_chi2(folder, joint, monkeypatch):
    monkeypatch.chdir(folder / "joint")
    info = yaml_load_file("cobaya.yaml")
    chain = get_model({key: info[key] for key in ("likelihood", "params")})
    best = dict(zip(joint["parameters"], joint["best"], strict=True))
    chi2 = -2 * chain.loglike(best)[0] + (best["m1"] / 0.08) ** 2
    assert chi2 == pytest.approx(joint["analyses"]["compressed"]["chi2"], abs=0.01)
    moved = best | {"sigma8": best["sigma8"] + 0.01}
    assert chain.loglike(moved)[0] < chain.loglike(best)[0] - 0.01


def test_one_export_holds_both_with_their_common_sources(folder, joint):
    data = sacc.Sacc.load_fits(str(folder / "joint/export/slices.sacc.fits"))
    assert {*data.tracers} == {
        "source_1",
        *(f"lens_{n}_{run}" for n in (1, 2) for run in ("near", "far")),
    }
    catweights.export(folder / "far", sacc=False)
    far = Table.read(folder / "far/export/slices.ecsv")
    np.testing.assert_array_equal(data.mean[-len(far) :], far["value"])
    np.testing.assert_array_equal(
        data.covariance.dense[-len(far) :, -len(far) :], far["covariance"]
    )
    assert not data.covariance.dense[: -len(far), -len(far) :].any()


def test_runs_that_cannot_go_together_are_refused_with_the_reason(folder):
    near, far, whole = (
        RunFolder(folder / name).read_measurement() for name in ("near", "far", "all")
    )
    (folder / "key").write_text("any")
    other_sources = (replace(far.survey.sources[0], nz=near.survey.lenses.scaled_to(1)),)
    changes = {
        r"\[cosmology\] omega_m": {"survey": far.survey.with_value("omega_m", 0.31)},
        r"\[blinding\]": {"blinding": Blinding.of(BlindingSettings(key_file=folder / "key"))},
        "share m1, but differ": {"survey": replace(far.survey, priors={})},
        "another n": {"survey": replace(far.survey, sources=other_sources)},
    }
    for message, keys in changes.items():
        with pytest.raises(InputError, match=message):
            catweights.fit([near, replace(far, metadata=replace(far.metadata, **keys))])
    with pytest.raises(InputError, match="share about 100% of their volume"):
        catweights.fit([near, whole])
    with pytest.raises(InputError, match="holds a run of its own"):
        catweights.fit([near, far], output=folder / "all")
    maps = replace(near.metadata.maps, ra_edges=near.metadata.maps.ra_edges + 90)
    elsewhere = replace(near, metadata=replace(near.metadata, maps=maps))
    alone, twice = (
        catweights.fit(each, covariance="analytic", parameters=["sigma8", "bias"])
        for each in (near, [near, elsewhere])
    )
    assert twice["error"][0] < alone["error"][0]


def test_several_tracers_in_one_config_are_pointed_here(tmp_path, caplog):
    with pytest.raises(InputError, match="catweights fit bgs lrg"):
        catweights.load_config(paper_config() | {"lenses": [paper_config()["lenses"]] * 2})
    lenses = Table(small_survey()["lenses"])
    for names, level in ((("BGS_N", "LRG_N"), "WARNING"), (("near", "far"), "Level 25")):
        for name, rows in zip(names, (lenses["Z"] < 0.4, lenses["Z"] >= 0.4), strict=True):
            lenses[rows].write(tmp_path / f"{name}.fits")
        caplog.clear()
        catweights.compute_weights(
            write_survey(tmp_path, lenses={"catalog": [f"{each}.fits" for each in names]})
        )
        assert [each.levelname for each in caplog.records if "fit bgs" in each.getMessage()] == [
            level
        ]


def test_only_a_joint_fits_own_export_is_replaced_or_removed(folder, joint, tmp_path):
    export = shutil.copytree(folder / "joint/export", tmp_path / "export")
    mine = {shutil.copy(export / "slices.ecsv", export / f"slices_{name}.ecsv") for name in "ab"}
    own = {*export.iterdir()} - mine
    assert {*earlier_joint_export(export, [path.name for path in own])} == own
    catweights.export(folder / "far", export, sacc=False, overwrite=True)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="was not written by this command"):
        catweights.fit([folder / "near", folder / "far"], covariance="analytic", output=tmp_path)
    assert contents(tmp_path) == before

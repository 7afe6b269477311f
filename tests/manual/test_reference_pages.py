"""The manual's examples run, and its tables name every key."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.cli.commands import app
from catweights.config.loading import load_as, section_keys
from catweights.config.published import DataSettings, PublishedConfig
from catweights.config.whole import Config
from tests.helpers import ROOT, blocks, changed, paper_config, write_survey

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def shell(script, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | variables | {"PATH": path}
    subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, check=True, timeout=300)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """The demo's survey, thinned for speed."""
    folder = shutil.copytree(ROOT / "data_samples", tmp_path_factory.mktemp("docs") / "sample")
    for name, step in (("lenses", 2), ("randoms", 6), ("shapes", 10)):
        Table.read(folder / f"{name}.fits")[::step].write(folder / f"{name}.fits", overwrite=True)
    config = folder / "survey.toml"
    config.write_text(config.read_text().replace("patches = 64", "patches = 24"))
    (folder / "docs").symlink_to(ROOT / "docs")
    return folder


@pytest.fixture
def inside(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(sample, tmp_path / "work", symlinks=True))


@pytest.mark.parametrize("name", ["README.md", "docs/commands.md", "docs/paper.md"])
def test_the_commands_run(inside, name):
    lines = [line for block in blocks(ROOT / name, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("catweights")
    ]
    assert commands
    for arguments in commands:
        assert not app.main(arguments, standalone_mode=False)


def test_the_slurm_script_runs(tmp_path):
    (script,) = (each for each in blocks(ROOT / "docs/commands.md", "sh") if "#SBATCH" in each)
    write_survey(tmp_path)
    shell(script, tmp_path, SLURM_NTASKS="2", SLURM_CPUS_PER_TASK="1", SCRATCH=str(tmp_path))
    assert (tmp_path / "run/report.html").exists() and (tmp_path / "catweights/counts").is_dir()


def test_the_published_page_gives_its_s8_and_a_chains_input(public, tmp_path):
    page, name = ROOT / "docs/published.md", "des_y1_3x2pt_sacc_data.fits"
    (config, _), (compress, chain) = blocks(page, "toml"), blocks(page, "sh")
    (tmp_path / "des_y1.toml").write_text(config)
    (tmp_path / name).symlink_to(public / "data/nz" / name)
    shell(f"{compress}{chain.strip()} --test", tmp_path)
    best, error = json.loads((tmp_path / "des/fit.json").read_text())["derived"]["S8"]
    stated = re.search(r"\| compressed \| 8 \| (\S+) ± (\S+)", page.read_text()).groups()
    assert [best, error] == pytest.approx([*map(float, stated)], abs=0.001)


def test_the_python_runs_and_the_own_script_gives_our_numbers(inside):
    ours = catweights.run("survey.toml", "run")["checks"]["sigma8"]["w_theta"]
    names = {}
    for block in blocks(ROOT / "docs/python.md", "python"):
        exec(block, names)
    wide, all_pairs = names["landy_szalay"](0.2, 0.7)
    np.testing.assert_allclose(wide, ours["wide"], atol=1e-6)
    within = names["w_theta"] * names["pairs"].sum(axis=0) / all_pairs
    np.testing.assert_allclose(within, ours["tomographic"], atol=1e-6)


@pytest.mark.parametrize("block", blocks(ROOT / "docs/surveys.md", "toml"))
def test_each_surveys_section_is_valid(block):
    config = catweights.load_config(paper_config() | tomllib.loads(block))
    assert config.lenses.region_by_field or all(each.preset for each in config.source_surveys)


def test_the_placeholder_example_is_reported():
    (block,) = blocks(ROOT / "docs/health.md", "toml")
    assert catweights.load_config(changed(paper_config(), **tomllib.loads(block))).invented


def test_the_published_config_is_valid_and_complete():
    page = ROOT / "docs/published.md"
    block, _ = blocks(page, "toml")
    assert len(load_as(PublishedConfig, tomllib.loads(block)).priors) == 13
    assert all(f"`{key}`" in page.read_text() for key in DataSettings.model_fields)


def test_the_config_page_is_valid_and_complete():
    page = ROOT / "docs/config.md"
    for block in blocks(page, "toml"):
        catweights.load_config(tomllib.loads(block))
    keys = {key for own in section_keys(Config).values() for key in own}
    assert {key for key in keys if f"`{key}`" not in page.read_text()} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []

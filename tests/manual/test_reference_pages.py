"""The manual's examples run, and its tables name every key."""

import re
import shlex
import tomllib

import pytest

import catweights
from catweights.config.loading import load_as, section_keys
from catweights.config.sections import Config, DataSettings, PublishedConfig
from tests.helpers import ROOT, blocks, changed, in_process, paper_config, write_survey
from tests.manual.pages import shell

pytestmark = pytest.mark.usefixtures("without_figures")


@pytest.fixture
def inside(sample_copy, monkeypatch):
    monkeypatch.chdir(sample_copy())


@pytest.mark.parametrize("name", ["README.md", "docs/commands.md", "docs/paper.md"])
def test_the_commands_run(inside, name):
    lines = [line for block in blocks(ROOT / name, "sh") for line in block.splitlines()]
    calls = [line for line in lines if line.startswith("catweights")]
    assert calls
    for line in calls:
        done = in_process(*shlex.split(line, comments=True)[1:])
        assert done.returncode == 0, done.stderr


def test_the_slurm_script_runs(tmp_path):
    (script,) = (each for each in blocks(ROOT / "docs/commands.md", "sh") if "#SBATCH" in each)
    write_survey(tmp_path)
    shell(script, tmp_path, SLURM_NTASKS="2", SLURM_CPUS_PER_TASK="1", SCRATCH=str(tmp_path))
    assert (tmp_path / "run/report.html").exists() and (tmp_path / "catweights/counts").is_dir()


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
    whole, *parts = map(tomllib.loads, blocks(page, "toml"))
    for part in ({}, *parts):
        catweights.load_config(whole | part)
    keys = {key for own in section_keys(Config).values() for key in own}
    assert {key for key in keys if f"`{key}`" not in page.read_text()} == set()


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: catweights\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert set(catweights.__all__) - set(listed) == {"__version__"}

"""The import contract in pyproject.toml can fail."""

import ast
import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("module", "line", "contract"),
    [
        ("tables/catalog.py", "import catweights.theory.survey", "tables/ knows no cosmology"),
        ("weights/design.py", "import camb", "knows CAMB"),
        ("inference/vectors.py", "import treecorr", "knows TreeCorr"),
        ("measure/measuring.py", "import catweights.measure.counting.trial", "counting interface"),
    ],
)
def test_a_forbidden_import_breaks_the_contract(tmp_path, module, line, contract):
    package = shutil.copytree(ROOT / "catweights", tmp_path / "catweights")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (package / module).open("a") as source:
        source.write(line + "\n")
    linter = Path(sys.executable).with_name("lint-imports")
    done = subprocess.run([linter], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and f"{contract} BROKEN" in done.stdout


def test_the_architecture_page_names_files_that_exist():
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(names) > 20
    inside = [name for name in names if not (ROOT / name).exists()]
    assert [name for name in inside if not any((ROOT / "catweights").rglob(name))] == []


def test_the_scripts_import_only_what_exists():
    """Most of them are too slow to run here, and mypy does not read them."""
    trees = (ast.parse(path.read_text()) for path in (ROOT / "scripts").rglob("*.py"))
    lines = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    ours = [line for line in lines if line.module.startswith("catweights")]
    assert ours
    for line in ours:
        names = [alias.name for alias in line.names]
        module = importlib.__import__(line.module, fromlist=names)
        assert [name for name in names if not hasattr(module, name)] == [], line.module

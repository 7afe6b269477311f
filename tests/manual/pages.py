"""Following a page of the manual word for word, and comparing what it prints with what it shows."""

import contextlib
import importlib.util
import io
import os
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import catweights
from catweights.base.records import to_record
from catweights.weights.provenance import provenance_of
from tests.helpers import ROOT, in_process

NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?")


def shell(script, folder, **variables):
    """Run some commands with this environment's catweights, and return all that they print."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": 600}
    environment = os.environ | variables | {"PATH": path}
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def commands(block, folder):
    """Run a block of the manual, and return all that it prints.

    If each line calls catweights, bash only expands its words, and the call is in this process.
    """
    lines = block.splitlines()
    if not all(re.fullmatch(r"catweights [^|&;<>\\]*", line) for line in lines):
        return shell(block, folder)
    printed = ""
    for line in lines:
        _, *arguments = shell(rf"printf '%s\n' {line}", folder).splitlines()
        done = in_process(*arguments, cwd=folder, one_stream=True)
        assert done.returncode == 0, done.stdout
        printed += done.stdout
    return printed


def follow(page, folder, start="", stop="\0", names=None):
    """Do a page's blocks between two headings. Return (shown, printed) pairs, and Python's names.

    A TOML block is saved under the name in its first line, and a text block shows the output of the
    block before it. Corrfunc has no wheel, so its block is passed over, with a warning, unless
    it is installed. `names` are those that earlier blocks left.
    """
    text = (ROOT / "docs" / page).read_text()
    text = text[text.index(start) :].partition(stop)[0]
    outputs, names, printed = [], names or {}, None
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            (folder / block.split()[1]).write_text(block)
        elif language == "sh":
            printed = commands(block, folder)
        elif "from Corrfunc" in block and not importlib.util.find_spec("Corrfunc"):
            warnings.warn(f"Without Corrfunc, a block of {page} is not run.", stacklevel=2)
            printed = None
        elif language == "python":
            if "import pyccl_model" in block:
                pyccl_model(folder)
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(block, names)
            printed = stream.getvalue()
        elif language == "text" and printed is not None:
            outputs.append((block, printed))
    return outputs, names


def pyccl_model(folder):
    """Return the manual's pyccl module, for the export in a folder."""
    sys.modules.pop("pyccl_model", None)
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "docs")
        return importlib.import_module("pyccl_model")


def assert_fits_noiseless_data(page, table):
    """The own pipeline's model is ours, and finds another σ8 and bias beside a point mass."""
    ours = page["pyccl_model"].ours
    np.testing.assert_allclose(page["model"](0.8, 1), ours["model"], 0.005)
    truth = provenance_of(table).survey.with_values({"sigma8": 0.72, "bias": 2.4})
    other = replace(table, provenance=table.provenance | {"survey": to_record(truth)})
    sky = catweights.wide_bin_model(other).prediction
    data, is_lensing = (
        (sky["model"] - sky["integral_constraint"]).value,
        sky["tracer_1"] != sky["tracer_2"],
    )
    mass = is_lensing / sky[sky.colnames[3]].value ** 2
    data += 0.2 * data[is_lensing][0] * mass / mass.max()
    sigma8, error = page["pyccl_model"].fit(page["model"], data, ours["covariance"].value)
    assert abs(sigma8 - 0.72) < 0.2 * error < 0.03


def assert_shown(shown, printed):
    """Each stretch between lines of "..." was printed, with nearly the same numbers."""
    for stretch in filter(str.strip, re.split(r"^\.\.\.$", shown, flags=re.MULTILINE)):
        words = [r"\s*".join(map(re.escape, each.split())) for each in NUMBER.split(stretch)]
        found = re.search(rf"\s*({NUMBER.pattern})\s*".join(words), printed)
        assert found, f"The page shows\n{stretch}\nbut the output was\n{printed}"
        for own, expected in zip(found.groups(), NUMBER.findall(stretch), strict=True):
            last_digit = 10.0 ** -len(expected.partition(".")[2]) if "." in expected else 0
            own, expected = (float(each.replace(",", "")) for each in (own, expected))
            assert own == pytest.approx(expected, rel=0.03, abs=3 * last_digit), found[0]

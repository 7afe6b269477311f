"""Every public function documents its arguments and its result, and its example runs."""

import doctest
import inspect
import json
import re

import pytest

import catweights
from tests.helpers import ROOT, blocks, command

pytestmark = pytest.mark.usefixtures("without_figures")

RESULT_KEYS = {"wide", "wide_error", "tomographic", "tomographic_error", "p_value", "consistent"}
PUBLIC = {name: getattr(catweights, name) for name in catweights.__all__ if name != "__version__"}
PUBLIC["WeightTable"] = catweights.WeightTable.evaluate


@pytest.fixture(scope="module")
def with_a_run(sample_copy):
    folder = sample_copy()
    catweights.run(folder / "survey.toml", folder / "run")
    return folder


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"InputError", "InDoubt"}))
def test_every_argument_and_the_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    arguments = re.search(r"Args:\n(.*?)\n\n", text, re.DOTALL)[1]
    expected = [each for each in inspect.signature(PUBLIC[name]).parameters if each != "self"]
    assert re.findall(r"^    \**(\w+):", arguments, re.MULTILINE) == expected
    assert "\nReturns:\n" in text


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_the_example_runs(name, with_a_run, monkeypatch):
    monkeypatch.chdir(with_a_run)
    text, names, report = inspect.getdoc(PUBLIC[name]), {"catweights": catweights}, []
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    assert attempted and not failed, "".join(report)


# It is beside the example of `demo`, so that one worker counts those pairs once.
def test_the_demo_passes_with_a_clear_lensing_signal(tmp_path):
    done = command("demo", cwd=tmp_path)
    folder = tmp_path / "catweights-demo"
    checks = json.loads((folder / "results.json").read_text())["checks"]["sigma8"]
    assert (done.returncode, done.stderr) == (0, "")
    for entry in (checks["w_theta"], checks["gamma_t"]):
        assert entry.keys() >= RESULT_KEYS | {"between_slices"} and entry["consistent"]
    assert checks["gamma_t"]["amplitude"] > 7 * checks["gamma_t"]["amplitude_error"]
    ending = done.stdout.rpartition("\n\n")[2].splitlines()
    starts = [line.split()[0] for line in ending if not line.startswith(" ")]
    assert starts == ["Passed:", "Gain:", "Wrote", "Wrote", "Next:"] and len(ending) <= 8
    assert ending[-1].endswith("catweights fit catweights-demo") and "χ²" not in done.stdout
    page = (folder / "report.html").read_text()
    assert (
        page.index("Passed") < page.index("<img")
        and "simulated" in page
        and "http" not in page[:9000]
    )


# So is this.
def test_the_python_page_runs(monkeypatch):
    # The whole stored survey, since the thinned one gives σ8 only to a quarter.
    monkeypatch.chdir(ROOT / "data_samples")
    names = {}
    for block in blocks(ROOT / "docs/api.md", "python"):
        exec(block, names)
    fit = catweights.fit(names["measurement"])
    assert [names["sigma8"], *names["biases"]] == fit["best"]
    assert abs(names["sigma8"] - 0.8) < 2 * fit["error"][0] < 0.15
    assert names["measurement"].table is names["weights"]

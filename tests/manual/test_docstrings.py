"""Every public function documents its arguments and its result, and its example runs."""

import doctest
import inspect
import re

import pytest

import catweights

PUBLIC = {name: getattr(catweights, name) for name in catweights.__all__ if name != "__version__"}
PUBLIC["WeightTable"] = catweights.WeightTable.evaluate


@pytest.fixture(scope="module")
def with_a_run(sample_copy):
    folder = sample_copy()
    catweights.run(folder / "survey.toml", folder / "run")
    return folder


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"InputError"}))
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

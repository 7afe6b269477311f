"""Each release's names still exist, and mean the same. Additions pass.

The JSON files here were written from each release by the functions of surface.py. They are never
regenerated: a new release adds a file.
"""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return surface.outputs(tmp_path_factory.mktemp("outputs"))


@pytest.mark.parametrize("part", ["functions", "commands", "config_keys", "published_keys"])
def test_nothing_was_removed_from_the_interface(released, part):
    assert surface.missing(released.get(part, {}), getattr(surface, part)()) == []


def test_no_released_call_needs_a_new_argument(released):
    for name, parameters in surface.functions().items():
        old = released["functions"].get(name, parameters)
        assert not [key for key in parameters.keys() - old if "required" in parameters[key]]
    for name, flags in surface.commands().items():
        old = released["commands"].get(name, flags)
        assert not [key for key in flags.keys() - old if "required" in flags[key]]


def test_every_file_keeps_its_name_and_the_names_inside_it(released, outputs):
    assert surface.missing(released["outputs"], outputs) == []


def test_a_rename_or_a_new_default_is_seen_and_an_addition_is_not():
    released = {"run": {"jobs": "1", "comm": "None"}}
    assert surface.missing(released, {"run": released["run"] | {"more": "0"}, "new": {}}) == []
    assert surface.missing(released, {"run": {"jobs": "2", "communicator": "None"}}) == [
        ("run", "comm"),
        ("run", "jobs", "1 is now 2"),
    ]

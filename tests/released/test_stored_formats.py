"""Files in each format version open, and mean what they meant when written.

tests/stored holds simulated runs. They are never regenerated: a new format adds a folder.
"""

import json
import shutil

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.base.records import from_record
from catweights.inference.sampling import Numbers
from catweights.steps.folder import RunFolder
from tests.helpers import ROOT


@pytest.fixture(params=sorted((ROOT / "tests/stored").iterdir()), ids=lambda path: path.name)
def run(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "run")


def test_the_table_still_gives_the_stored_columns(run):
    table, rows = catweights.read_weights(run / "weights.fits"), Table.read(run / "lenses.fits")
    assert table.fingerprint == rows.meta["CATWID"]
    for name, values in table.evaluate(rows["Z"]).items():
        np.testing.assert_allclose(values, rows[name], 1e-12)


def test_stored_columns_are_recognised_as_ours(run, table):
    own = Table.read(run / "lenses.fits").colnames[:4]
    catweights.annotate(table, run / "lenses.fits", in_place=True, overwrite=True)
    assert Table.read(run / "lenses.fits").colnames == [*own, *table.columns]


def test_the_stored_sums_give_the_stored_results(run):
    stored = json.loads((run / "results.json").read_text())["checks"]
    found = catweights.check_run(run)["checks"]
    for parameter, group in stored.items():
        for statistic, entry in group.items():
            for key in ("wide", "wide_error", "tomographic", "p_value"):
                # A difference that the model expects comes from CAMB, and varies with its build.
                is_modelled = key == "p_value" and np.any(entry.get("expected_difference", 0))
                np.testing.assert_allclose(
                    found[parameter][statistic][key], entry[key], 1e-4 if is_modelled else 1e-8
                )
    assert RunFolder(run).read_config().weights.parameters == tuple(stored)


def test_stored_compressed_numbers_give_the_stored_chi2():
    folder = ROOT / "tests/stored/format_2"
    numbers = from_record(Numbers, json.loads((folder / "compressed.json").read_text()))
    fit = json.loads((folder / "fit.json").read_text())["analyses"]["compressed"]
    residuals = numbers.posterior("compressed").residuals(np.array(fit["best"]))
    assert residuals @ residuals == pytest.approx(fit["chi2"], abs=0.01)

"""The tutorials and the worked example run as they are written, and print what they show."""

import json
import shutil

import fitsio
import numpy as np
import pytest

import catweights
from tests.helpers import ROOT, small_survey
from tests.manual.pages import assert_fits_noiseless_data, assert_shown, follow

SECOND_HALF = "## 3. Projected statistics"
# Other versions of CAMB, GLASS or numpy draw another sky, whose numbers the pages cannot show.
LENSES_ON_THE_PAGES = 41833


def assert_all_shown(outputs, folder):
    if fitsio.read_header(folder / "lenses.fits", 1)["NAXIS2"] != LENSES_ON_THE_PAGES:
        pytest.skip("the steps ran, but these libraries simulate another sky than the page shows")
    assert outputs
    for shown, printed in outputs:
        assert_shown(shown, printed)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, follow("tutorial.md", folder)[0]


def test_the_first_tutorial(tutorial):
    folder, outputs = tutorial
    fit = json.loads((folder / "run/fit.json").read_text())
    assert abs(fit["best"][0] - 0.8) < 3 * fit["error"][0] and fit["sigma8_interval"] is None
    planned = json.loads((folder / "run/results.json").read_text())["errors_for"]["numbers"]
    keys = {"tomographic": "uncompressed", "weighted": "compressed", "wide": "weighted_wide"}
    assert {key: planned[key] for key in keys} == {key: fit["numbers"][keys[key]] for key in keys}
    assert (folder / "run/export/wide_sigma8_nz.ecsv").exists()
    assert "# z_error = " in (folder / "my.toml").read_text()
    (of_run,) = (printed for _, printed in outputs if "Next: read the report" in printed)
    assert of_run.count("have no weight") == 1
    assert_all_shown(outputs, folder)


def test_treecorr_and_pyccl_give_our_numbers(tutorial):
    outputs, names = follow("own_pipeline.md", tutorial[0], stop=SECOND_HALF)
    results = json.loads((tutorial[0] / "run/results.json").read_text())
    clustering, *by_source = results["checks"]["sigma8"].values()
    np.testing.assert_allclose(names["w_theta"], clustering["wide"], atol=1e-6)
    for found, lensing in zip(names["gamma_t"], by_source, strict=True):
        assert np.all(abs(found - lensing["wide"]) < 0.2 * np.array(lensing["wide_error"]))
    assert_fits_noiseless_data(names, catweights.read_weights(tutorial[0] / "weights.fits"))
    assert_all_shown(outputs, tutorial[0])


def test_cosmos(public, tmp_path):
    for path in (public / "data").rglob("cosmos_*"):
        (tmp_path / path.name).symlink_to(path)
    outputs, _ = follow("cosmos.md", tmp_path)
    assert len(outputs) == 2
    for shown, printed in outputs:
        assert_shown(shown, printed)
    assert json.loads((tmp_path / "cosmos/results.json").read_text())["health"] == []
    omitted = json.loads((tmp_path / "cosmos/fit.json").read_text())["omitted"]
    # One-loop terms are as large as the signal here, and their shift must not run away.
    assert abs(omitted["bias_expansion"]) < 10


@pytest.mark.parametrize("printed", ["σ8 is 0.90 here", "σ8 was 0.80 here"])
def test_another_number_or_word_is_seen(printed):
    assert_shown("...\nσ8 is 0.80\n...\nhere\n", "and σ8  is 0.81 over here")
    with pytest.raises(AssertionError):
        assert_shown("σ8 is 0.80 here\n", printed)


def test_the_recipe_for_two_caps_annotates_all_four_files(tmp_path):
    for seed, (cap, sign) in enumerate({"NGC": -1, "SGC": 1}.items()):
        (tmp_path / cap).mkdir()
        lenses, randoms, _ = small_survey(seed, 3000, 9000).values()
        lenses |= dict.fromkeys(("WEIGHT_SYSTOT", "WEIGHT_CP", "WEIGHT_NOZ"), np.ones(3000))
        for name, rows in (("data", lenses), ("randoms", randoms)):
            fitsio.write(tmp_path / cap / f"{name}.fits", rows | {"DEC": sign * rows["DEC"]})
    shutil.copy(ROOT / "data_samples/sources_nz.txt", tmp_path)
    follow("own_pipeline.md", tmp_path, "## A survey like BOSS")
    assert len(list((tmp_path / "weighted").iterdir())) == 4
    assert fitsio.read(tmp_path / "weighted/NGC_data.fits")["WEIGHT_WP_SIGMA8"].max() > 0

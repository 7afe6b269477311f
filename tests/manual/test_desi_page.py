"""The page on DESI runs as it is written, on simulated files of DESI's layout."""

import json

import numpy as np
import pytest
from astropy.table import Table

import catweights
from tests.helpers import SEED
from tests.manual.pages import follow

pytestmark = pytest.mark.usefixtures("without_figures")


def write_like_desi(folder):
    """Cut one simulated survey into a near and a far tracer."""
    mock = folder / "mock"
    options = {"area_deg2": 200, "nbar": 2e-4, "randoms_per_lens": 2, "completeness": (0.5, 0.9)}
    catweights.make_mock(
        mock, seed=1 + SEED, projected=True, sources=5000, sigma_e=0.003, **options
    )
    for name in ("shapes.fits", "sources_nz.txt"):
        (mock / name).rename(folder / name)
    for kind, ending in (("lenses", "clustering.dat"), ("randoms", "0_clustering.ran")):
        rows = Table.read(mock / f"{kind}.fits")
        rows["WEIGHT_ZFAIL"], rows["TARGETID"] = 1.0, np.arange(len(rows))
        rows.meta["EXTNAME"], is_near = "LSS", rows["Z"] < 0.5
        for tracer, own in (("BGS_BRIGHT-21.5", is_near), ("LRG", ~is_near)):
            rows[own].write(folder / f"{tracer}_SGC_{ending}.fits")


@pytest.mark.statistical
def test_the_commands_give_a_joint_fit_and_each_pipelines_column(tmp_path):
    write_like_desi(tmp_path)
    follow("desi.md", tmp_path)
    fit = json.loads((tmp_path / "joint/fit.json").read_text())
    assert list(fit["runs"]) == ["bgs", "lrg"] and abs(fit["best"][0] - 0.8) < 4 * fit["error"][0]
    name = "LRG_SGC_0_clustering.ran.fits"
    before, clustering, lensing = (
        Table.read(tmp_path / each / name) for each in (".", "for_clustering", "for_lensing")
    )
    np.testing.assert_array_equal(clustering["WEIGHT_FKP"], clustering["WEIGHT_WP_SIGMA8"])
    np.testing.assert_allclose(lensing["WEIGHT"], before["WEIGHT"] * lensing["WEIGHT_DS_SIGMA8"])

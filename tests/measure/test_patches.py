"""Jackknife patches that are shared with other measurements."""

import numpy as np
import pytest
import treecorr
from astropy.table import Table

import catweights
from catweights import InputError
from tests import oracles
from tests.helpers import (
    small_survey,
    write_survey,
)


def test_treecorr_reproduces_the_errors_from_the_written_centres(tmp_path):
    catalogs, centres = small_survey(), str(tmp_path / "out/patch_centres.fits")
    found = catweights.run(
        write_survey(tmp_path, catalogs, measure={"tolerance": 0}), tmp_path / "out"
    )
    binning = oracles.exact_binning(
        found["theta_edges_arcmin"], var_method="jackknife", cross_patch_weight="match"
    )
    annotated = [Table.read(tmp_path / f"out/{name}.fits") for name in ("lenses", "randoms")]
    weighted = [
        oracles.treecorr_catalog(rows, rows["W"] * rows["WEIGHT_GG_SIGMA8"], patch_centers=centres)
        for rows in annotated
    ]
    expected = np.sqrt(np.diag(oracles.treecorr_w(*weighted, binning).cov))
    np.testing.assert_allclose(found["checks"]["sigma8"]["w_theta"]["wide_error"], expected, 1e-3)
    theirs = treecorr.Catalog(
        ra=catalogs["lenses"]["RA"],
        dec=catalogs["lenses"]["DEC"],
        ra_units="deg",
        dec_units="deg",
        npatch=9,
        rng=np.random.default_rng(0),
    )
    for name in ("theirs.dat", "theirs.fits"):
        theirs.write_patch_centers(str(tmp_path / name))
        config = write_survey(tmp_path, measure={"patches": None, "patch_centres": name})
        assert catweights.run(config, tmp_path / "other", overwrite=True)["patches"] == 9
        again = theirs.read_patch_centers(str(tmp_path / "other/patch_centres.fits"))
        np.testing.assert_allclose(again, theirs.patch_centers, atol=1e-6)
    with pytest.raises(InputError, match="has 9 centres"):
        catweights.run(write_survey(tmp_path, measure={"patch_centres": name}), tmp_path / "third")

import numpy as np
import pytest
from astropy.table import Table

import catweights
from tests.helpers import clustered_survey, write_survey


def test_bins_without_pairs_are_marked_and_left_out(tmp_path):
    measure = {"theta_arcmin": [0.004, 40], "bins": 4, "patches": 20}
    results = catweights.run(
        write_survey(tmp_path, clustered_survey(), measure=measure), tmp_path / "out"
    )
    for entry in results["checks"]["sigma8"].values():
        assert not entry["has_pairs"][0] and entry["has_pairs"][-1] and entry["weights_applied"]
        assert np.all((np.array(entry["wide_error"]) > 0) == entry["has_pairs"])
    assert any("too few pairs at 0.004-0.04′" in each for each in results["warnings"])
    for covariance in ("jackknife", "analytic"):
        fit = catweights.fit(
            tmp_path / "out", gamma_t=(0, 0), covariance=covariance, sigma8_response="scaling"
        )
        assert not fit["bins_kept"]["w_theta"][0] and fit["analyses"]["weighted_wide"]["dof"] < 3
    for path in catweights.export(tmp_path / "out", sacc=False):
        if path.suffix == ".ecsv" and "_nz" not in path.name:
            rows = Table.read(path)
            assert rows["error"].min() > 0 and rows["theta"].min() > 0.04
            assert rows["covariance"].shape == (len(rows),) * 2


def test_no_pairs_at_all_is_refused(tmp_path):
    with pytest.raises(catweights.InputError, match="no random pairs at"):
        catweights.run(
            write_survey(tmp_path, measure={"theta_arcmin": [1e-5, 1e-4]}), tmp_path / "out"
        )

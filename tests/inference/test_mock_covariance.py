"""Covariances from mock runs."""

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from tests.helpers import (
    changed,
    clustered_survey,
    small_config,
    small_survey,
    with_columns,
)


def test_a_covariance_from_mocks_is_their_scatter_and_needs_like_runs(tmp_path):
    config = small_config(measure={"bins": 1, "patches": 4})
    table = catweights.compute_weights(config)

    def measured(catalogs, weights=table, **changes):
        del catalogs["sources"]
        return catweights.measure_catalogs(
            changed(config, **changes), weights, **with_columns(catalogs, weights)
        )

    data, mocks = (
        measured(clustered_survey()),
        [measured(small_survey(seed)) for seed in range(1, 13)],
    )
    values = [
        catweights.check_measurement(each)["checks"]["sigma8"]["w_theta"]["wide"] for each in mocks
    ]
    catweights.export(data, tmp_path, mocks=mocks, sacc=False)
    (variance,) = Table.read(tmp_path / "wide_sigma8.ecsv")["covariance"]
    assert variance == pytest.approx(np.var(values, ddof=1) * 11 / 9)
    assert (
        catweights.fit(data, mocks=mocks, sigma8_response="scaling")["data_covariance"] == "mocks"
    )
    other = catweights.compute_weights(changed(config, weights={"ell": 50}))
    for odd, message in (
        ([*mocks, measured(small_survey(20), other)], "other weights"),
        (
            [*mocks, measured(small_survey(20), measure={"theta_arcmin": [5, 40]})],
            "other angular bins",
        ),
        ([*mocks, mocks[0]], "number 13 repeats number 1"),
        (mocks[:4], "4 mocks are too few"),
    ):
        with pytest.raises(InputError, match=message):
            catweights.fit(data, mocks=odd)

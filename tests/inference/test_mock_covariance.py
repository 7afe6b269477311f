"""Covariances from mock runs."""

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from tests.helpers import changed, clustered_survey, small_config, small_survey, with_columns

CONFIG = small_config(measure={"bins": 1, "patches": 4})


@pytest.fixture(scope="module")
def table():
    return catweights.compute_weights(CONFIG)


def measured(catalogs, table, **changes):
    tracers = {name: catalogs[name] for name in ("lenses", "randoms")}
    return catweights.measure_catalogs(
        changed(CONFIG, **changes), table, **with_columns(tracers, table)
    )


@pytest.fixture(scope="module")
def data(table):
    return measured(clustered_survey(), table)


@pytest.fixture(scope="module")
def mocks(table):
    return [measured(small_survey(seed), table) for seed in range(1, 13)]


def test_a_covariance_from_mocks_is_their_scatter(data, mocks, tmp_path):
    values = [
        catweights.check_measurement(each)["checks"]["sigma8"]["w_theta"]["wide"] for each in mocks
    ]
    catweights.export(data, tmp_path, mocks=mocks, sacc=False)
    (variance,) = Table.read(tmp_path / "wide_sigma8.ecsv")["covariance"]
    assert variance == pytest.approx(np.var(values, ddof=1) * 11 / 9)
    assert (
        catweights.fit(data, mocks=mocks, sigma8_response="scaling")["data_covariance"] == "mocks"
    )


def test_mocks_that_cannot_give_the_covariance_are_refused(data, mocks, table):
    other = catweights.compute_weights(changed(CONFIG, weights={"ell": 50}))
    for odd, message in (
        ([*mocks, measured(small_survey(20), other)], "other weights"),
        (
            [*mocks, measured(small_survey(20), table, measure={"theta_arcmin": [5, 40]})],
            "other angular bins",
        ),
        ([*mocks, mocks[0]], "number 13 repeats the lenses of number 1"),
        ([*mocks, measured(small_survey(2), table, measure={"seed": 5})], "lenses of number 2"),
        ([*mocks, measured(clustered_survey(), table, measure={"patches": 5})], "the run itself"),
        (mocks[:4], "4 mocks are too few"),
    ):
        with pytest.raises(InputError, match=message):
            catweights.fit(data, mocks=odd)


@pytest.mark.parametrize("step", [catweights.fit, catweights.export])
def test_a_search_that_finds_no_mocks_does_not_fall_back_on_the_jackknife(data, step, tmp_path):
    output = [tmp_path] if step is catweights.export else []
    with pytest.raises(InputError, match="list of mock runs is empty"):
        step(data, *output, mocks=tmp_path.glob("mock_*"))

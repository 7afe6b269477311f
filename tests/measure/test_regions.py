"""Regions, on the simulated sample cut into fields whose randoms are their own."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.inference.results import region_summaries, results_of
from catweights.inference.vectors import Analyses
from catweights.report.pages import run_page
from tests.helpers import COMPILED, ROOT, Z_EDGES, changed, small_config, small_survey, with_columns

pytestmark = pytest.mark.usefixtures("without_figures")

SAMPLE = ROOT / "data_samples"
CONFIG = changed(
    catweights.load_config(SAMPLE / "survey.toml").model_dump(exclude_defaults=True),
    lenses={"random_weight": "W"},
    sources={"catalog": None},
    weights={"marginalise": None, "ell": 200},
    # In single precision, other patches would move a pair or two into the next bin.
    measure={"theta_arcmin": [15, 60], "bins": 3, "tolerance": 0} | COMPILED,
)


def in_fields(side, apart=True, matched=True):
    catalogs = {
        name: dict(Table.read(SAMPLE / f"{name}.fits").columns) for name in ("lenses", "randoms")
    }
    for rows in catalogs.values():
        column, row = (
            np.clip((rows[key] - low) * side // 20, 0, side - 1).astype(int)
            for key, low in (("RA", 140), ("DEC", -10))
        )
        rows["FIELD"] = row * side + column
        rows["NAME"] = np.char.add("<f>", rows["FIELD"].astype(str))
        rows["RA"] = rows["RA"] + apart * (rows["FIELD"] * 350 / side**2 - 140 - column * 20 / side)
    lenses, randoms = catalogs.values()
    randoms["W"], generator = np.ones(len(randoms["Z"])), np.random.default_rng(0)
    for field in range(side**2 * matched):
        own, rows = lenses["FIELD"] == field, randoms["FIELD"] == field
        weights = lenses["WEIGHT"][own]
        randoms["Z"][rows] = generator.choice(
            lenses["Z"][own], rows.sum(), p=weights / weights.sum()
        )
        randoms["W"][rows] = weights.sum() / rows.sum()
    return catalogs


@cache
def sample_table():
    return catweights.compute_weights(CONFIG)


def measured(catalogs, **keys):
    config, table = changed(CONFIG, lenses=keys), sample_table()
    return catweights.measure_catalogs(config, table, **with_columns(catalogs, table))


def bias(measurement):
    fit = catweights.fit(
        measurement, parameters=["bias"], covariance="analytic", accept="matched_randoms"
    )
    return fit["best"][0], fit["error"][0], [each["kind"] for each in fit["health"]]


@pytest.mark.parametrize(
    ("apart", "keys"), [(True, {"region_by_field": True}), (False, {"region": "NAME"})]
)
def test_matched_randoms_are_a_finding_until_their_regions_are_named(apart, keys):
    right, error, findings = bias(measured(in_fields(5, apart, matched=False)))
    assert findings == []
    catalogs = in_fields(5, apart)
    wrong, _, findings = bias(measured(catalogs))
    assert findings == ["matched_randoms"] and right - wrong > 3 * error
    measurement = measured(catalogs, **keys)
    found, _, findings = bias(measurement)
    assert findings == [] and abs(found - right) < 0.25 * (right - wrong)
    analyses = Analyses(measurement)
    results = replace(results_of(analyses), regions=region_summaries(analyses))
    assert len(results.regions) == 25
    np.testing.assert_allclose([each.area_deg2 for each in results.regions], 16, 0.07)
    signals = [each.signal["w_theta"][0] for each in results.regions]
    assert np.mean(signals) == pytest.approx((found / 2) ** 2, abs=0.15) and np.std(signals) > 0.05
    assert ("&lt;f&gt;24" if "region" in keys else "field at RA") in run_page(measurement, results)


def test_regions_mend_randoms_of_another_number_and_nz():
    catalogs = in_fields(2, matched=False)
    right = measured(catalogs, region="FIELD")
    randoms = catalogs["randoms"]
    randoms["W"] = np.where(randoms["FIELD"] == 1, np.where(randoms["Z"] < 0.5, 4, 1.5), 1)
    findings = catweights.check_measurement(measured(catalogs))["health"]
    assert {each["kind"] for each in findings} == {"fields", "nz_varies"}
    assert all("region_by_field = true" in each["message"] for each in findings)
    mended, right = map(catweights.check_measurement, (measured(catalogs, region="FIELD"), right))
    assert mended["health"] == []
    np.testing.assert_allclose(
        *(each["checks"]["sigma8"]["w_theta"]["wide"] for each in (mended, right)), 1e-4
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"region": "RA"}, "over 1,000 regions"),
        ({"region": "RA > 180", "random_region": "0"}, "region '1' has lenses, but"),
        ({"region": "CAP"}, r"no column 'CAP'.*\[lenses\] region"),
        ({"region": "RA > 180", "region_by_field": True}, "Keep one"),
    ],
)
def test_bad_regions_are_refused(keys, message):
    table = catweights.compute_weights(small_config())
    with pytest.raises(InputError, match=message):
        catweights.measure_catalogs(
            small_config(lenses=keys), table, **with_columns(small_survey(), table)
        )


def test_scaling_the_randoms_as_the_manual_says_gives_the_regions_numbers():
    catalogs = in_fields(2, matched=False)
    lenses, randoms = catalogs.values()
    randoms["W"] *= 1 + randoms["FIELD"]
    ours = measured(catalogs, region="FIELD")
    cells = [
        5 * rows["FIELD"] + np.digitize(rows["Z"], Z_EDGES[1:-1]) for rows in (lenses, randoms)
    ]
    factors = np.bincount(cells[0], lenses["WEIGHT"]) / np.bincount(cells[1], randoms["W"])
    randoms["W"] = randoms["W"] * factors[cells[1]]
    found, expected = (
        catweights.check_measurement(each)["checks"]["sigma8"]["w_theta"]["wide"]
        for each in (measured(catalogs), ours)
    )
    np.testing.assert_allclose(found, expected, 1e-4)

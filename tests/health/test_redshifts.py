"""Faults along the line of sight, on one simulated survey with real structure there."""

import numpy as np
import pytest
from astropy.table import Table

import catweights
from tests.helpers import SEED, changed

pytestmark = [pytest.mark.statistical, pytest.mark.usefixtures("without_figures")]


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mock")
    keys = {"area_deg2": 300, "sources": 1000, "randoms_per_lens": 2}
    path = catweights.make_mock(folder, seed=SEED + 1, projected=True, **keys)
    config = changed(
        catweights.load_config(path).model_dump(),
        sources={"catalog": ()},
        measure={"bins": 3, "patches": 24, "counter": "compiled"},
    )
    rows = (dict(Table.read(folder / f"{name}.fits")) for name in ("lenses", "randoms"))
    return config, *({key: np.array(each, float) for key, each in own.items()} for own in rows)


def checked(config, lenses, randoms, **keys):
    config = changed(config, lenses=keys)
    table = catweights.compute_weights(config, lenses=lenses, randoms=randoms)
    lenses, randoms = (each | table.evaluate(each["Z"]) for each in (lenses, randoms))
    measurement = catweights.measure_catalogs(config, table, lenses=lenses, randoms=randoms)
    return catweights.check_measurement(measurement)


def w_p(results):
    return np.array([results["checks"]["sigma8"]["w_p"][key] for key in ("wide", "wide_error")])


@pytest.fixture(scope="module")
def clean(mock):
    return checked(*mock)


def lots(rows):
    return np.random.default_rng(1).random(len(rows["Z"]))


def test_real_structure_is_no_finding(clean):
    assert clean["health"] == []


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"select": "Z < 0.67", "random_select": "1"}, "almost no lenses at 0.67"),
        ({"random_weight": "1 / (1 + exp(-50 * (Z - 0.5) ** 2))"}, "random_weight changes with"),
        ({"random_select": "Z < 0.55 or LOT < 0.55"}, "jump near z = 0.5"),
        ({}, "lie near z = 0.40"),
    ],
)
def test_another_nz_is_named_with_its_cause_and_its_size(mock, clean, keys, cause):
    config, lenses, randoms = mock
    lenses, randoms = (each | {"LOT": lots(each)} for each in (lenses, randoms))
    if not keys:
        lenses["Z"] = np.where(lenses["LOT"] < 0.08, 0.4 + lenses["LOT"] / 100, lenses["Z"])
    results = checked(config, lenses, randoms, **keys)
    (finding,) = (each for each in results["health"] if each["kind"] == "random_redshifts")
    assert cause in finding["message"]
    # The fault can also fail the check, which must then not blame anything else.
    verdicts = "In doubt", "Failed, most likely because the redshifts"
    assert results["verdict"]["headline"].startswith(verdicts)
    said = float(finding["message"].split("adds about ")[1].split()[0])
    (wrong, _), (right, error) = w_p(results), w_p(clean)
    assert abs(wrong[-1] - right[-1] - said) < 0.3 * said + 2 * error[-1]


def test_drawing_the_redshifts_mends_it(mock, clean, tmp_path):
    keys = {"select": "Z < 0.67", "random_select": "1", "random_z": "Z_DRAWN"}
    results = catweights.run(changed(mock[0], lenses=keys), tmp_path)
    (mended, error), (right, _) = w_p(results), w_p(clean)
    assert results["health"] == [] and np.all(abs(mended - right) < 2.5 * error)
    assert not any("Z_DRAWN" in each for each in results["warnings"])


def test_photometric_redshifts_are_recognised(mock):
    config, *catalogs = mock
    noise = np.random.default_rng(2).normal
    blurred = (each | {"Z": noise(each["Z"], 0.015 * (1 + each["Z"]))} for each in catalogs)
    (finding,) = checked(config, *blurred)["health"]
    assert finding["kind"] == "coarse_redshifts" and "z_error" in finding["message"]


def test_rounding_does_not_hide_the_scatter(mock):
    config, *catalogs = mock
    noise = np.random.default_rng(2).normal
    z = [noise(each["Z"], 0.015 * (1 + each["Z"])) // 0.004 * 0.004 for each in catalogs]
    health = checked(config, *(rows | {"Z": own} for rows, own in zip(catalogs, z, strict=True)))
    scatter, grid = (each["message"] for each in health["health"])
    assert "z_error" in scatter and "grid of 0.004" in grid


def test_redshifts_of_other_rows_are_recognised(mock):
    config, lenses, randoms = mock
    shuffled = lenses | {"Z": np.random.default_rng(2).permutation(lenses["Z"])}
    # With no w_p to explain it, the clustering on the sky can be a finding too.
    health = checked(config, shuffled, randoms)["health"]
    (finding,) = (each for each in health if each["kind"] == "coarse_redshifts")
    assert "other rows" in finding["message"]


def test_velocities_within_clusters_are_not(mock):
    config, lenses, randoms = mock
    errors = np.random.default_rng(2).normal(0, 500 / 3e5, len(lenses["Z"]))
    assert checked(config, lenses | {"Z": lenses["Z"] + errors}, randoms)["health"] == []


def test_rounded_redshifts_are_named_and_a_lost_statistic_fails(mock):
    config, *catalogs = mock
    results = checked(config, *(each | {"Z": each["Z"].round(2)} for each in catalogs))
    assert "grid of 0.01" in results["health"][0]["message"]
    assert not results["verdict"]["passed"] and "no bin has" in results["verdict"]["headline"]


def test_a_few_stars_are_named_and_change_nothing(mock):
    config, *catalogs = mock
    keys = {"z_edges": [0.0, 0.3, 0.5, 0.7]}
    stars = [{key: np.r_[each, each[:20]] for key, each in rows.items()} for rows in catalogs]
    for rows in stars:
        rows["Z"][-20:] = np.linspace(1e-4, 8e-3, 20)
    without, found = (checked(config, *each, **keys) for each in (catalogs, stars))
    assert found["weight_table"] == without["weight_table"] and found["health"] == []
    np.testing.assert_allclose(w_p(found), w_p(without), 1e-6)
    assert any(each.startswith("20 lenses at z < 0.01 are stars") for each in found["warnings"])

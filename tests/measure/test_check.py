from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest

import catweights
from catweights.measure.estimators.angular import Lensing, null_test
from catweights.tables.catalog import joined
from tests import oracles
from tests.chance import CHANCE, SIGMAS, assert_consistent
from tests.helpers import (
    COMPILED,
    ROOT,
    SEED,
    changed,
    scatter,
    small_config,
    small_survey,
    with_columns,
)

CONFIG = small_config(measure={"patches": 24})


@pytest.fixture(scope="module")
def table():
    return catweights.compute_weights(CONFIG)


def checked(table, catalogs, config=CONFIG, ignoring=None):
    measurement = catweights.measure_catalogs(config, table, **catalogs)
    health = tuple(found for found in measurement.metadata.health if found.kind != ignoring)
    metadata = replace(measurement.metadata, health=health)
    results = catweights.check_measurement(replace(measurement, metadata=metadata))
    return results, *results["checks"]["sigma8"].values()


def lensed_survey(strength=lambda z: 1.0, lenses=150):
    """Noiseless sources, each stretched at right angles to the direction of each nearby lens."""
    catalogs = small_survey(lenses=lenses, sources=8000)
    rows, sources = catalogs["lenses"], catalogs["sources"]
    east = ((sources["RA"] - rows["RA"][:, None] + 180) % 360 - 180) * np.cos(np.radians(30))
    near = np.hypot(east, sources["DEC"] - rows["DEC"][:, None]) < 0.2
    across = oracles.away_from(rows, sources) + np.pi / 2
    shear = 0.01 * (strength(rows["Z"]) * (near * np.exp(2j * across)).T).sum(axis=1)
    sources["E1"], sources["E2"] = shear.real, shear.imag
    return catalogs


@pytest.mark.statistical
def test_unclustered_catalogues_pass(table):
    # One in a hundred fails by chance.
    found = [checked(table, with_columns(small_survey(seed), table)) for seed in range(3)]
    verdicts = [results["verdict"] for results, *_ in found]
    assert sum(each["passed"] and each["findings"] == [] for each in verdicts) >= 2
    clustering = found[0][1]
    np.testing.assert_allclose(
        np.add(clustering["tomographic"], clustering["between_slices"]),
        clustering["wide"],
        atol=1e-6,
    )
    boosts, errors = ([each[2][key] for each in found] for key in ("boost", "boost_error"))
    assert np.all(abs(np.sum(boosts, axis=0) - 3) < SIGMAS * np.linalg.norm(errors, axis=0))


@pytest.mark.statistical
def test_a_tangential_pattern_gives_positive_gamma_t(table):
    results, _, lensing = checked(table, with_columns(lensed_survey(), table))
    assert lensing["wide"][0] == pytest.approx(0.01, rel=0.15)
    assert abs(lensing["gamma_x"][0]) < 0.001
    assert "shear_sign" not in [each["kind"] for each in results["health"]]


def test_the_shear_convention_is_north_up_and_west_right():
    lens = {"RA": np.array([10.0]), "DEC": np.array([0.0])}
    for ra, dec, e1, e2 in ((10, 0.1, 0.1, 0), (10.07, 0.07, 0, 0.1)):
        source = {"RA": [ra], "DEC": [dec], "E1": np.array([e1]), "E2": np.array([e2]), "W": [1]}
        assert oracles.mean_shear(lens, source, [1, 10], [1]) == pytest.approx(0.1, abs=1e-5)


def sign_advice(**keys):
    config = catweights.load_config(ROOT / "data_samples/survey.toml").model_dump()
    config["sources"] |= keys | {"select": "WEIGHT < 0.9"}
    config["lenses"]["random_select"] = "RA * 1e6 % 4 < 1"
    config["measure"] |= {"patches": 16, "theta_arcmin": (15, 50), "bins": 3}
    config["weights"] |= {"ell": 200, "marginalise": ()}
    table, files = catweights.compute_weights(config), ROOT / "data_samples"
    catalogs = {
        name: dict(Table.read(files / f"{name}.fits").columns) for name in ("lenses", "randoms")
    }
    health = checked(table, with_columns(catalogs, table), config)[0]["health"]
    return " ".join(each["message"] for each in health if each["kind"] == "shear_sign")


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"flip_e2": True}, "set flip_e2 = false."),
        ({"e1": "-E1"}, "set flip_e1 = true."),
        ({"flip_e1": True, "e2": "-E2"}, "set flip_e1 = false and flip_e2 = true."),
        ({"e1": "E2", "e2": "E1"}, "exchange the columns of the keys e1 and e2."),
        (
            {"e1": "-E2", "e2": "E1", "flip_e1": True},
            "keys e1 and e2, and set flip_e1 = false and flip_e2 = true.",
        ),
        (
            {"e1": "E2", "e2": "-E1"},
            "exchange the columns of the keys e1 and e2, and set flip_e1 = true.",
        ),
        ({"ra": "300 - RA"}, "The signal is low"),
    ],
)
def test_the_convention_that_gives_the_signal_is_named(keys, advice):
    assert advice in sign_advice(**keys)


@pytest.mark.statistical
def test_a_signal_that_varies_inside_slices_is_allowed_for(table):
    catalogs = with_columns(lensed_survey(lambda z: 10 * (0.8 - z), lenses=400), table)
    _, _, lensing = checked(table, catalogs)
    assert lensing["weights_applied"] and lensing["p_value"] > CHANCE
    assert lensing["tomographic"][0] == pytest.approx(lensing["wide"][0], rel=0.012)


@pytest.mark.statistical
def test_sources_clustered_with_the_lenses_show_in_the_boost(table):
    catalogs = small_survey()
    for axis, shift in (("RA", 0), ("DEC", 0.1)):
        catalogs["sources"][axis][:700] = catalogs["lenses"][axis] + shift
    boost = checked(table, with_columns(catalogs, table))[2]["boost"]
    assert boost[0] > 1.3 and boost[2] == pytest.approx(1, abs=0.1)


@pytest.mark.statistical
def test_the_boost_undoes_the_dilution_by_unlensed_companions(table):
    clean = with_columns(lensed_survey(), table)
    companions = {name: np.tile(clean["lenses"][name], 4) for name in ("RA", "DEC", "W")}
    companions["DEC"] += np.repeat([-0.1, -0.08, 0.08, 0.1], 150)
    companions["E1"] = companions["E2"] = np.zeros(600)
    sources = {name: np.r_[values, companions[name]] for name, values in clean["sources"].items()}
    config, weight = changed(CONFIG, measure={"tolerance": 0}), table.weights[1]
    before, after = (
        catweights.measure_catalogs(config, table, **each)
        for each in (clean, clean | {"sources": sources})
    )
    plain, boosted = (
        Lensing(after, 0, boost).wide(weight)[0, 0] / Lensing(before, 0, boost).wide(weight)[0, 0]
        for boost in (False, True)
    )
    # What remains is the companions' share of all sources, which no boost factor can see.
    assert plain < 0.8 and boosted == pytest.approx(8000 / 8600, abs=0.015)


def test_columns_from_another_table_fail(table):
    other = catweights.compute_weights(changed(CONFIG, weights={"ell": 300}))
    results, clustering, lensing = checked(table, with_columns(small_survey(), other))
    assert not any(
        entry[key] for entry in (clustering, lensing) for key in ("weights_applied", "consistent")
    )
    assert "not applied correctly" in results["verdict"]["headline"]


@pytest.mark.statistical
def test_unweighted_randoms_fail_where_the_depth_varies(table):
    catalogs = small_survey(lenses=6000, randoms=12_000)
    del catalogs["sources"]
    for name, rows in catalogs.items():
        deep_enough = (rows["DEC"] > -30) | (rows["Z"] < 0.35)
        catalogs[name] = {key: values[deep_enough] for key, values in rows.items()}
    catalogs = with_columns(catalogs, table)
    assert_consistent(checked(table, catalogs)[0])
    column = catalogs["randoms"]["WEIGHT_GG_SIGMA8"]
    column[column > 0] = 1
    results, clustering = checked(table, catalogs)
    assert not clustering["weights_applied"]
    findings = " ".join(results["verdict"]["findings"])
    assert "randoms" in findings and " lenses and 1" not in findings and "do not add up" in findings


@pytest.mark.statistical
def test_signal_between_slices_is_told_apart_and_named(table):
    catalogs = small_survey(lenses=3000, randoms=9000)
    del catalogs["sources"]
    lenses, hosts = catalogs["lenses"], scatter(np.random.default_rng(SEED + 1), 500)
    # Squares of 5′, with two corners in each outer slice. The cause is judged by the shape of the
    # slices' own w(θ), so they need one.
    for corner, (east, north) in enumerate(np.ndindex(2, 2)):
        rows = slice(500 * corner, 500 * (corner + 1))
        lenses["RA"][rows], lenses["DEC"][rows] = (
            hosts["RA"] + 0.1 * east,
            hosts["DEC"] + 0.09 * north,
        )
        lenses["Z"][rows] = (0.25, 0.6)[north]
    catalogs["randoms"]["Z"] = np.resize(lenses["Z"], 9000)
    results, clustering = checked(table, with_columns(catalogs, table))
    assert clustering["weights_applied"] and not clustering["consistent"]
    assert "signal between slices" in results["verdict"]["headline"]
    assert results["verdict"]["headline"].startswith("Failed, most likely because a pattern on")
    assert "z 0.2-0.35 with z 0.5-0.7 (+" in results["verdict"]["findings"][2]
    assert clustering["slice_pairs"][0]["peak_arcmin"][0] == 4


@settings(max_examples=3)
@given(st.floats(1e-3, 1e3))
def test_rescaling_the_columns_changes_no_result(table, scale):
    catalogs = with_columns(small_survey(), table)
    _, *expected = checked(table, catalogs)
    for name in ("lenses", "randoms"):
        catalogs[name] |= {column: scale * catalogs[name][column] for column in table.columns}
    for found, entry in zip(checked(table, catalogs)[1:], expected, strict=True):
        assert found["weights_applied"]
        for key in ("wide", "wide_error", "p_value"):
            np.testing.assert_allclose(found[key], entry[key], rtol=1e-3, atol=1e-6)


@pytest.mark.statistical
def test_each_source_bin_has_its_column_and_its_check(tmp_path, caplog):
    z = np.arange(0.025, 2, 0.05)
    bins = [z < 0.2, (z > 0.3) & (z < 0.6), z > 0.8]
    np.savetxt(tmp_path / "nz.txt", np.column_stack([z, *bins]))
    keys = {"z0": None, "z_range": None, "nz": tmp_path / "nz.txt", "nz_bin": [1, 2, 3], "bin": "B"}
    keys["nz_z"] = "centre"
    config = changed(
        CONFIG, sources=keys | {"density_arcmin2": [5, 5, 5]}, measure={"angle_slop": 0}
    )
    table = catweights.compute_weights(config)
    assert "Source bin 1 lies wholly in front" in caplog.text
    # Sources in front of a slice hold no signal there, only noise that the other bins share.
    assert table.weights[1].slice_weights.max() < 0 < table.weights[3].slice_weights.min()
    catalogs = with_columns(small_survey(sources=3000), table)
    catalogs["sources"]["B"] = np.arange(3000) % 4
    results = checked(table, catalogs, config)[0]
    assert_consistent(results)
    for number in (1, 2, 3):
        sources = {key: values[number::4] for key, values in catalogs["sources"].items()}
        around = [
            oracles.mean_shear(
                rows,
                sources,
                results["theta_edges_arcmin"],
                rows["W"] * rows[f"WEIGHT_GK_SIGMA8_S{number}"],
            ).real
            for rows in (catalogs["lenses"], catalogs["randoms"])
        ]
        found = results["checks"]["sigma8"][f"gamma_t_s{number}"]["wide"]
        np.testing.assert_allclose(found, around[0] - around[1], atol=1e-6)


@pytest.mark.parametrize("randoms", [1500, 3000])
@pytest.mark.statistical
def test_fields_with_unequal_randoms_are_warned_of(table, caplog, randoms):
    north, south = (
        with_columns(each, table) for each in (small_survey(1, randoms=randoms), small_survey())
    )
    for rows in north.values():
        rows["DEC"] *= -1
    catalogs = {name: [north[name], south[name]] for name in ("lenses", "randoms")}
    config = changed(CONFIG, survey={"area_deg2": 72})
    catweights.check_measurement(catweights.measure_catalogs(config, table, **catalogs))
    assert ("2 separate fields" in caplog.text) == (randoms == 3000)


@pytest.mark.statistical
def test_p_values_are_uniform_for_few_patches():
    patches, p_values = 12, []
    for values in np.random.default_rng(SEED + 0).normal(size=(4000, patches, 6)):
        left_out = (values.sum(axis=0) - values) / (patches - 1)
        p_values.append(null_test(np.vstack([values.mean(axis=0), left_out]), patches)[1])
    assert kstest(p_values, "uniform").pvalue > CHANCE


def in_groups(z_error, seed=0):
    """Lenses in groups of six, whose redshifts scatter about their group's."""
    generator = np.random.default_rng([SEED, seed])
    catalogs = small_survey(seed, lenses=15_000, randoms=30_000)
    del catalogs["sources"]
    lenses, hosts = (
        catalogs["lenses"],
        scatter(generator, 2500) | {"Z": generator.uniform(0.05, 0.9, 2500)},
    )
    for name, width in (("RA", 0.05), ("DEC", 0.04)):
        lenses[name] = np.repeat(hosts[name], 6) + generator.normal(0, width, 15_000)
    true = np.repeat(hosts["Z"], 6)
    lenses["Z"] = true + z_error * (1 + true) * generator.standard_normal(15_000)
    inside = (abs(lenses["DEC"] + 30) < 3) & (abs((lenses["RA"] + 180) % 360 - 180) < 3.46)
    catalogs["lenses"] = {name: each[inside] for name, each in lenses.items()}
    return catalogs


# Groups that overlap by chance blur how the slices correlate. One field cannot tell a scatter of
# the redshifts from a pattern on the sky, so these tests take six.
WIDE = changed(
    CONFIG, survey={"area_deg2": 216}, measure={"theta_arcmin": [4, 12], "patches": 48} | COMPILED
)
# The groups lack a real sky's large-scale power, which looks like randoms matched to them.
TOO_EVEN = "matched_randoms"


def six_fields(z_error):
    fields = [in_groups(z_error, seed) for seed in range(6)]
    for index, field in enumerate(fields):
        for rows in field.values():
            rows["RA"] = (rows["RA"] + 6.92 * index) % 360
    return {name: joined([each[name] for each in fields]) for name in fields[0]}


@pytest.mark.statistical
def test_scattered_redshifts_are_named_until_the_model_expects_them():
    catalogs = six_fields(0.05)
    for keys in ({}, {"z_error": 0.05}):
        config = changed(WIDE, lenses=keys)
        table = catweights.compute_weights(config)
        results, entry = checked(table, with_columns(catalogs, table), config, TOO_EVEN)
        assert ("z_error or true_nz" in str(results["warnings"])) != bool(keys)
        assert (entry["p_value"] > CHANCE) == bool(keys)
        assert ("because the lenses' redshifts have larger" in str(results["verdict"])) != bool(
            keys
        )
        assert (entry["expected_difference"][0] > 5 * entry["difference_error"][0]) == bool(keys)


def cause_of_failure(catalogs, config=CONFIG, ignoring=None, **keys):
    config = changed(config, lenses=keys)
    table = catweights.compute_weights(config)
    results, *_ = checked(table, with_columns(catalogs, table), config, ignoring)
    return results["verdict"]["headline"]


@pytest.mark.parametrize(
    ("true", "stated", "word"), [(0.03, 0.1, "smaller"), (0.06, 0.01, "larger")]
)
@pytest.mark.statistical
def test_a_wrong_z_error_is_the_likeliest_cause(true, stated, word):
    headline = cause_of_failure(six_fields(true), WIDE, TOO_EVEN, z_error=stated)
    assert headline.startswith(f"Failed, most likely because the lenses' redshifts have {word}")


@pytest.mark.statistical
def test_randoms_drawn_around_the_lenses_are_the_likeliest_cause():
    catalogs, generator = in_groups(0), np.random.default_rng(SEED + 3)
    for name in ("RA", "DEC"):
        offsets = generator.normal(0, 0.05, 30_000)
        catalogs["randoms"][name] = np.resize(catalogs["lenses"][name], 30_000) + offsets
    headline = cause_of_failure(catalogs, ignoring=TOO_EVEN)
    assert "because the randoms follow the lenses' own density" in headline


@pytest.mark.statistical
def test_a_part_of_the_sky_with_too_few_randoms_is_the_likeliest_cause():
    catalogs = small_survey(lenses=6000, randoms=18_000)
    del catalogs["sources"]
    catalogs["randoms"]["W"][catalogs["randoms"]["DEC"] > -30] *= 0.5
    assert "because the randoms do not match the lenses" in cause_of_failure(catalogs)

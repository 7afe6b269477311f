"""Covariances from mock runs."""

import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.config.blinding import Blinding, BlindingSettings
from catweights.inference.covariances import mock_findings
from catweights.inference.vectors import Analyses
from tests.helpers import (
    ANY_FINDING,
    COMPILED,
    changed,
    clustered_survey,
    in_process,
    small_config,
    small_survey,
    with_columns,
    write_survey,
)

pytestmark = pytest.mark.usefixtures("without_figures")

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


@pytest.mark.statistical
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


@pytest.mark.statistical
def test_a_covariance_of_w_p_and_delta_sigma_is_the_mocks_scatter_too(tmp_path, monkeypatch):
    # The fit below holds the bias at the config's, so the exported model must have that too.
    monkeypatch.setattr("catweights.inference.exporter.biases_of_the_data", lambda _: {})
    keys = {"statistics": "projected", "r_mpc_h": [1, 8], "pi_max": 60, "theta_arcmin": None}
    config = changed(CONFIG, measure=keys)
    table = catweights.compute_weights(config)

    def projected(catalogs, **measure):
        own = changed(config, measure=measure)
        return catweights.measure_catalogs(own, table, **with_columns(catalogs, table))

    data, mocks = projected(clustered_survey()), [projected(small_survey(n)) for n in range(1, 9)]
    checks = [catweights.check_measurement(each)["checks"]["sigma8"] for each in mocks]
    values = [each["w_p"]["wide"] + each["delta_sigma"]["wide"] for each in checks]
    catweights.export(data, tmp_path, mocks=mocks, sacc=False, accept=ANY_FINDING)
    exported = Table.read(tmp_path / "wide_sigma8.ecsv")
    # Hartlap's factor for two numbers and eight mocks.
    np.testing.assert_allclose(exported["covariance"], np.cov(values, rowvar=False) * 7 / 4)
    # But for a slight shot noise in w_p, both go as σ8². So the fit is a weighted mean.
    fit = catweights.fit(
        data, mocks=mocks, parameters=["sigma8"], sigma8_response="scaling", accept=ANY_FINDING
    )
    whitened = np.linalg.solve(
        np.linalg.cholesky(exported["covariance"]),
        np.c_[exported["model"] - exported["integral_constraint"], exported["value"]],
    )
    (amplitude,), (chi2,), *_ = np.linalg.lstsq(whitened[:, :1], whitened[:, 1])
    wide = fit["analyses"]["weighted_wide"]
    assert fit["data_covariance"] == "mocks"
    assert wide["best"] == pytest.approx([0.8 * np.sqrt(amplitude)], 0.01)
    assert np.sqrt(wide["chi2"]) == pytest.approx(np.sqrt(chi2), abs=0.02)
    with pytest.raises(InputError, match="other pi_max"):
        catweights.fit(data, mocks=[*mocks, projected(small_survey(9), pi_max=40)])


def test_mocks_that_cannot_give_the_covariance_are_refused(data, mocks, table):
    other = catweights.compute_weights(changed(CONFIG, weights={"ell": 50}))
    for odd, message in (
        ([*mocks, measured(small_survey(20), other)], "other weights"),
        (
            [*mocks, measured(small_survey(20), table, measure={"theta_arcmin": [5, 40]})],
            "other bins",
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


def doubts(table, data, mocks):
    config = changed(
        CONFIG,
        measure={"patches": 12, "theta_arcmin": [2, 12]} | COMPILED,
        survey={"area_deg2": None},
    )
    runs = [
        Analyses(catweights.measure_catalogs(config, table, **with_columns(each, table)))
        for each in (data, *mocks)
    ]
    return " ".join(each.message for each in mock_findings(runs[0], runs[1:]))


def rows_where(catalogs, names, keep):
    return catalogs | {
        name: {key: values[keep(catalogs[name])] for key, values in catalogs[name].items()}
        for name in names
    }


def with_quiet_shapes(catalogs):
    sources = catalogs["sources"]
    return catalogs | {"sources": sources | {key: sources[key] / 2 for key in ("E1", "E2")}}


def northern(rows):
    return rows["DEC"] > -30


@pytest.mark.parametrize(
    ("make", "name", "factor"),
    [
        (lambda seed: small_survey(seed, lenses=350, randoms=750), "shot noise", 2),
        (lambda seed: small_survey(seed, sources=2400), "shape noise", 0.5),
        (lambda seed: with_quiet_shapes(small_survey(seed)), "shape noise", 0.25),
        (lambda seed: rows_where(small_survey(seed), small_survey(), northern), "area", 0.5),
        (lambda seed: rows_where(small_survey(seed), ["sources"], northern), "share of the", 0.5),
    ],
)
@pytest.mark.statistical
def test_mocks_of_another_survey_are_named_with_the_factor(table, make, name, factor):
    warning = doubts(table, small_survey(), [make(seed) for seed in (1, 2, 3)])
    found = re.search(rf"([\d.]+) times the data's {name}", warning)
    assert float(found[1]) == pytest.approx(factor, rel=0.2)


@pytest.mark.statistical
def test_mocks_of_the_same_survey_raise_no_doubt(table):
    assert not doubts(table, small_survey(), [small_survey(seed) for seed in (1, 2, 3)])


@pytest.mark.statistical
def test_unclustered_mocks_of_clustered_data_are_named(table):
    data, *mocks = (small_survey(seed, lenses=3000, randoms=9000) for seed in range(4))
    # Three companions 3′ to 9′ from each lens give w(θ) ≈ 0.3, with an error near 0.02.
    lenses = data["lenses"]
    lenses["RA"] = np.add.outer(lenses["RA"][:750], 0.06 * np.arange(4)).ravel() % 360
    lenses["DEC"] = np.repeat(lenses["DEC"][:750], 4)
    warning = doubts(table, data, mocks)
    assert re.match(r"The mocks have \S+ times the data's clustering, so", warning)


@pytest.mark.statistical
def test_mocks_with_reversed_shears_are_named(table):
    def lensed(seed, sign):
        """One heavy source lies 6′ north of each lens, where a tangential shear has e1 > 0."""
        catalogs = small_survey(seed, lenses=300)
        lenses, sources = catalogs["lenses"], catalogs["sources"]
        ring = {"RA": lenses["RA"], "DEC": lenses["DEC"] + 0.1, "W": 10, "E1": 0.3 * sign, "E2": 0}
        more = {key: np.r_[sources[key], np.broadcast_to(ring[key], 300)] for key in sources}
        return catalogs | {"sources": more}

    data = lensed(0, 1)
    assert "lensing" not in doubts(table, data, [lensed(seed, 1) for seed in (1, 2, 3)])
    warning = doubts(table, data, [lensed(seed, -1) for seed in (1, 2, 3)])
    found = re.search(r"(\S+) times the data's lensing of source bin 1", warning)
    assert float(found[1]) == pytest.approx(-1, rel=0.3)


@pytest.mark.statistical
def test_doubts_about_the_mocks_reach_the_fit_and_the_export(data, table, tmp_path):
    mocks = [measured(small_survey(seed, lenses=300), table) for seed in range(1, 7)]
    with pytest.raises(catweights.InDoubt, match="unlike_mocks"):
        catweights.export(data, tmp_path, mocks=mocks, sacc=False)
    fit = catweights.fit(data, mocks=mocks, sigma8_response="scaling", accept=ANY_FINDING)
    catweights.export(data, tmp_path, mocks=mocks, sacc=False, accept="unlike_mocks")
    exported = Table.read(tmp_path / "wide_sigma8.ecsv").meta
    for warnings in (fit["warnings"], exported["warnings"]):
        assert "times the data's shot noise" in str(warnings)


def test_the_command_finds_mock_runs_by_a_glob(table, tmp_path):
    catweights.write_weights(table, tmp_path / "weights.fits")
    for seed in range(7):
        catalogs = small_survey(seed)
        del catalogs["sources"]
        config = write_survey(
            tmp_path, catalogs, weights={"table": "weights.fits"}, measure=CONFIG["measure"]
        )
        catweights.run(config, tmp_path / f"run_{seed}")
    done = in_process("export", "run_6", "--mocks", "run_[0-5]", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "6 mocks" in str(Table.read(tmp_path / "run_6/export/wide_sigma8.ecsv").meta)
    refused = in_process("export", "run_6", "--mocks", "run_*", "--overwrite", cwd=tmp_path)
    assert refused.returncode == 2
    assert "the run itself" in refused.stderr


def test_mocks_that_were_run_with_a_key_give_the_same_covariance(data, mocks, tmp_path):
    (tmp_path / "key.txt").write_text("any")
    blinding = Blinding.of(BlindingSettings(key_file=tmp_path / "key.txt"))
    keyed = [replace(each, metadata=replace(each.metadata, blinding=blinding)) for each in mocks]
    plain, hidden = (
        catweights.fit(data, mocks=each, sigma8_response="scaling") for each in (mocks, keyed)
    )
    assert hidden["error"] == plain["error"]

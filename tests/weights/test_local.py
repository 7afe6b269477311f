"""Columns that follow the density expected at each row."""

from dataclasses import replace

import numpy as np
import pyccl
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.base.arrays import SQUARE_DEGREE
from catweights.mock.settings import Field, MockSettings, with_passes
from catweights.mock.sky import lens_redshifts
from catweights.theory.projected import projection_of
from catweights.weights.provenance import provenance_of
from tests.chance import assert_consistent
from tests.helpers import changed, paper_config, write_toml
from tests.oracles import ccl_cosmology

pytestmark = pytest.mark.usefixtures("without_figures")

LEVELS = np.array([0.4, 0.7, 0.9])
SETTINGS = MockSettings(area_deg2=200, flux_limited=True, nbar=2e-5, completeness=tuple(LEVELS))
CONFIG = paper_config(
    survey={"area_deg2": 200},
    lenses={"z_edges": [0.1, 0.2, 0.3, 0.5], "nbar": None, "local_nbar": "NX"}
    | {"weight": "WEIGHT", "random_weight": "WEIGHT"},
    weights={"marginalise": ["bias_evolution"], "ell": 100},
    measure={"statistics": "projected", "r_mpc_h": [4, 12], "bins": 2, "patches": 12, "pi_max": 40},
)


@pytest.fixture(scope="module")
def catalogs():
    survey, generator, rows = SETTINGS.survey(), np.random.default_rng(0), []
    for count in (round(survey.lenses.total * survey.area * n) for n in (1, 2)):
        ra, dec = Field(200 * SQUARE_DEGREE).uniform(count, generator)
        z = lens_redshifts(survey, generator.random(count))
        rows.append({"RA": ra, "DEC": dec, "Z": z, "WEIGHT": np.ones(count)})
    return dict(zip(("lenses", "randoms"), with_passes(*rows, SETTINGS, 0), strict=True))


@pytest.fixture(scope="module")
def table(catalogs):
    return catweights.compute_weights(CONFIG, **catalogs)


def test_both_columns_fall_as_the_density_rises(table):
    z, nbar = np.full(3, 0.155), 2.7e-3 * LEVELS
    projection = projection_of(provenance_of(table).survey)
    cosmo, scale = ccl_cosmology(projection.survey.cosmology), 1 / 1.155
    bias = 2 * pyccl.growth_factor(cosmo, 1 / 1.45) / pyccl.growth_factor(cosmo, scale)
    k = 0.7 * 100.5 / projection.geometry.distance
    power = bias**2 * 0.7**3 * pyccl.nonlin_matter_power(cosmo, k, scale)
    for column in table.evaluate(z, nbar).values():
        np.testing.assert_allclose(
            column / column[0], (1 + nbar[0] * power) / (1 + nbar * power), 0.003
        )


def test_every_redshift_keeps_its_share_of_both_kinds_of_pairs(table, catalogs):
    lenses, shares = catalogs["lenses"], []
    for low in (0.1, 0.2, 0.3):
        z, nbar = (lenses[name][abs(lenses["Z"] - low - 0.05) < 0.05] for name in ("Z", "NX"))
        local, plain = table.evaluate(z, nbar), replace(table, local=None).evaluate(z)
        clustering, lensing = (local[name] / plain[name] for name in local)
        # A lens's pairs with other lenses grow with the density around it.
        shares.append([np.average(clustering**2, weights=nbar), lensing.mean()])
    np.testing.assert_allclose(shares, 1, 0.02)


def test_the_forecast_gains_and_gives_the_baselines_the_density_too(table, catalogs):
    without = catweights.compute_weights(changed(CONFIG, lenses={"local_nbar": None}), **catalogs)
    ours, plain = (each.provenance["forecast"]["fit_errors"]["sigma8"] for each in (table, without))
    assert ours["wide"] < 0.99 * plain["wide"] and ours["wide"] < ours["standard"]
    assert ours["standard_on_both"] < 0.99 * plain["standard_on_both"]
    assert ours["unweighted"] == pytest.approx(plain["unweighted"], 1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize("interpolation", ["smooth", "step"])
def test_a_run_has_the_same_columns_in_its_files_its_table_and_its_check(
    catalogs, tmp_path, interpolation
):
    for name, rows in catalogs.items():
        Table({key: each[::4] for key, each in rows.items()}).write(tmp_path / f"{name}.fits")
    files = {"catalog": "lenses.fits", "randoms": "randoms.fits", "local_nbar": "NX / 4"}
    config = changed(CONFIG, lenses=files, weights={"interpolation": interpolation})
    assert_consistent(catweights.run(write_toml(tmp_path / "my.toml", config), tmp_path / "run"))
    rows, table = (
        Table.read(tmp_path / "run/randoms.fits"),
        catweights.read_weights(tmp_path / "run/weights.fits"),
    )
    for name, values in table.evaluate(rows["Z"], rows["NX"] / 4).items():
        np.testing.assert_array_equal(rows[name], values)
    catweights.annotate(table, tmp_path / "run/randoms.fits", in_place=True, overwrite=True)
    assert Table.read(tmp_path / "run/randoms.fits").colnames == rows.colnames
    with pytest.raises(InputError, match="made with local_nbar = 'NX / 4'"):
        catweights.measure_run(
            tmp_path / "run",
            changed(
                catweights.load_config(tmp_path / "my.toml").model_dump(),
                lenses={"local_nbar": None},
            ),
        )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("NBAR", "no column 'NBAR'.*local_nbar"),
        ("NX - 1e-4", "no density"),
        ("NX * 100", "times the lenses' own"),
    ],
)
def test_a_missing_or_absurd_density_is_refused_by_name(catalogs, formula, message):
    with pytest.raises(InputError, match=message):
        catweights.compute_weights(changed(CONFIG, lenses={"local_nbar": formula}), **catalogs)


def test_it_is_needed_for_every_row_within_the_slices_and_no_other(table, tmp_path):
    with pytest.raises(InputError, match="Give those values"):
        table.evaluate([0.2])
    assert not any(each.any() for each in table.evaluate([0.6, np.nan], [0, np.nan]).values())
    Table({"Z": [0.6, 0.2], "NX": [0, np.nan]}).write(tmp_path / "bad.fits")
    with pytest.raises(InputError, match=r"bad\.fits: \[lenses\] local_nbar = 'NX' is nan"):
        catweights.annotate(table, tmp_path / "bad.fits", tmp_path / "out.fits")
    assert not (tmp_path / "out.fits").exists()


def test_weights_that_make_up_for_the_completeness_are_a_warning(catalogs, caplog):
    lenses = catalogs["lenses"]
    nbar = SETTINGS.densities()[1][((lenses["Z"] - 0.1) / 0.05).astype(int)]
    catweights.compute_weights(CONFIG, lenses=lenses)
    assert "already makes up" not in caplog.text
    catweights.compute_weights(CONFIG, lenses=lenses | {"WEIGHT": nbar / lenses["NX"]})
    assert "already makes up" in caplog.text

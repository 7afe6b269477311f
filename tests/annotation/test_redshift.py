"""Which redshifts `annotate` takes, and when it draws them."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError

COLUMNS = {"RA": [1.0, 2.0], "Z": [0.25, 0.35], "Z_PHOT": [0.45, 0.55], "CZ": [9e4, 18e4]}
FILES = {"catalog": ["/data/gals.fits"], "randoms": ["/data/sky_*.fits"]}
PHOT, BOTH = {"z": "Z_PHOT"}, {"z": "Z_PHOT", "random_z": "Z"}


@pytest.fixture
def annotated(table, tmp_path):
    def do(keys, name, columns, **options):
        inputs = {"config": {"lenses": FILES | keys}}
        made = replace(table, provenance=table.provenance | {"inputs": inputs})
        Table(COLUMNS)[["RA", *columns.split()]].write(tmp_path / name)
        (done,) = catweights.annotate(made, tmp_path / name, tmp_path / "out.fits", **options)
        return done, Table.read(done.target)

    return do


@pytest.mark.parametrize(
    ("keys", "name", "columns", "options", "z"),
    [
        (PHOT, "gals.fits", "Z Z_PHOT", {}, "Z_PHOT"),
        (BOTH, "other.csv", "Z Z_PHOT", {}, "Z_PHOT"),
        (BOTH, "sky_1.fits", "Z Z_PHOT", {}, "Z"),
        (BOTH, "more_randoms.fits", "Z", {}, "Z"),
        (PHOT, "sky_1.fits", "Z", {}, "Z"),
        (PHOT, "gals.fits", "Z Z_PHOT", {"z_col": "Z"}, "Z"),
        ({"z": "CZ / 3e5"}, "gals.fits", "Z CZ", {}, "CZ / 3e5"),
        (PHOT, "other.fits", "Z_PHOT", {"draw_z_seed": 0}, "Z_PHOT"),
        ({}, "other.fits", "Z_PHOT", {"draw_z_seed": 0, "z_col": "Z_PHOT"}, "Z_PHOT"),
        (PHOT, "bare.fits", "", {"draw_z_seed": 0}, "Z_DRAWN"),
        ({"random_z": "Z_DRAWN"}, "sky_1.fits", "Z", {"draw_z_seed": 0}, "Z_DRAWN"),
    ],
)
def test_the_weights_follow_the_right_redshift(annotated, table, keys, name, columns, options, z):
    done, rows = annotated(keys, name, columns, **options)
    assert done.redshift == rows.meta["CATWZCOL"] == z
    assert ("Z_DRAWN" in rows.colnames) == (z == "Z_DRAWN")
    for column, values in table.evaluate(rows[z] if z in rows.colnames else [0.3, 0.6]).items():
        np.testing.assert_array_equal(rows[column], values)


@pytest.mark.parametrize(
    ("keys", "name", "columns", "options"),
    [
        (PHOT, "other.fits", "Z", {}),
        (BOTH, "gals.fits", "Z", {}),
        (BOTH, "more_randoms.fits", "Z Z_PHOT", {}),
        (PHOT, "other.fits", "Z", {"draw_z_seed": 0}),
        (PHOT, "gals.fits", "", {"draw_z_seed": 0}),
        (PHOT, "other.fits", "Z_PHOT", {"draw_z_seed": 0, "z_col": "Z_PHTO"}),
    ],
)
def test_a_doubtful_redshift_is_refused(annotated, tmp_path, keys, name, columns, options):
    with pytest.raises(InputError, match="--z-col"):
        annotated(keys, name, columns, **options)
    assert not (tmp_path / "out.fits").exists()


def test_a_file_in_which_every_weight_would_be_zero_is_refused(table, tmp_path):
    Table({"Z": np.linspace(6e4, 2e5, 200)}).write(tmp_path / "a.fits")
    with pytest.raises(InputError, match="every weight would be 0"):
        catweights.annotate(table, tmp_path / "a.fits", tmp_path / "b.fits")
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


def test_a_redshift_of_any_usual_name_stops_the_draws(annotated):
    with pytest.raises(InputError, match="has a column Z_PHOT, so --draw-z draws none"):
        annotated({}, "other.fits", "Z_PHOT", draw_z_seed=0)

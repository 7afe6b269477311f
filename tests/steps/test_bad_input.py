"""Each kind of bad input is refused by name, before any pair is counted or any file written."""

import numpy as np
import pytest

import catweights
from catweights import InputError
from tests.helpers import paper_config, small_survey, write_survey, write_toml


def assert_refused(config, message):
    output = config.parent / "out"
    with pytest.raises(InputError, match=message):
        catweights.run(config, output)
    assert not output.exists()


@pytest.mark.parametrize(
    ("section", "keys", "message"),
    [
        ("lenses", {"catalog": "nowhere.fits"}, "nowhere.fits: no such file"),
        ("lenses", {"randoms": None}, r"\[lenses\] randoms"),
        ("lenses", {"random_weight": "WW"}, r"no column 'WW'.*'W'.*random_weight"),
        ("lenses", {"z_edge": [0.2]}, "unknown key 'z_edge'.*Did you mean 'z_edges'"),
        ("lenses", {"z_edges": None, "z_bins": [0.2, 0.7]}, "The key 'z_edges' is missing"),
        ("lenses", {"area_deg2": 1}, r"Move it under \[survey\]"),
        ("lenses", {"z_edges": [0.2, 0.5, 0.4]}, "z_edges: must increase"),
        ("lenses", {"z_edges": [0.2, 0.8, 0.9]}, "slice 0.8 ≤ z < 0.9 is empty"),
        ("lenses", {"z_edges": list(np.linspace(0.2, 0.7, 102))}, "limit of 101"),
        ("lenses", {"bias": None}, "bias is missing"),
        ("lenses", {"bias": True}, "bias cannot be"),
        ("lenses", {"bias_model": "polynomial", "bias_coefficients": [-20]}, "not positive"),
        ("lenses", {"weight": "W - 1"}, "cannot be negative"),
        ("lenses", {"weight": "log(W - 1)"}, "not a finite number"),
        ("lenses", {"weight": "W+" * 600}, "limit of 1000"),
        ("lenses", {"preset": "bos"}, "Did you mean 'boss'"),
        ("lenses", {"weight": "NZ"}, "no column 'NZ'. Available: RA, DEC, W, Z"),
        ("lenses", {"ra": "DEC", "dec": "RA"}, "not a declination"),
        ("lenses", {"random_select": "DEC > -30"}, "outside the footprint"),
        ("lense", {"bias": 2}, "unknown section 'lense'.*'lenses'"),
        ("cosmology", {"omega_m": -0.3}, "omega_m cannot be"),
        ("cosmology", {"omega_m": 0.1, "omega_b": 0.15}, "no room for dark matter"),
        ("cosmology", {"h": 70}, "h cannot be '70'"),
        ("cosmology", {"wa": 1.5}, r"w0 \+ wa"),
        ("sources", {"z_range": [0.01, 0.15]}, "No sources lie behind"),
        ("sources", {"sigma_e": None}, "sigma_e is missing"),
        ("sources", {"dec": "-DEC"}, "do not overlap the lenses"),
        ("sources", {"e1": "where(W > 1.4, -99, E1)"}, "rms ellipticity"),
        ("sources", {"select": "W > 9"}, "no usable shapes"),
        ("weights", {"parameters": ["sigma_8"]}, "Did you mean 'sigma8'"),
        ("weights", {"recipe": "best"}, "'equivalent' or 'literal'"),
        ("measure", {"patches": 5}, "5 patches cannot give a covariance"),
        ("measure", {"patches": 500}, "too few for 500 patches"),
        ("measure", {"patches": 10**6}, "patches cannot be"),
        ("measure", {"bins": 10**6}, "bins cannot be"),
        ("measure", {"theta_arcmin": [40, 4]}, "must increase"),
    ],
)
def test_a_bad_key(tmp_path, section, keys, message):
    assert_refused(write_survey(tmp_path, **{section: keys}), message)


@pytest.mark.parametrize("name", ["lenses", "randoms", "sources"])
def test_a_truncated_catalogue(tmp_path, name):
    config, path = write_survey(tmp_path), tmp_path / f"{name}_in.fits"
    path.write_bytes(path.read_bytes()[:20_000])
    assert_refused(config, f"{name}_in.fits is truncated")


@pytest.mark.parametrize("name", ["lenses", "randoms", "sources"])
def test_positions_in_radians(tmp_path, name):
    catalogs = small_survey()
    catalogs[name] |= {axis: np.radians(catalogs[name][axis]) for axis in ("RA", "DEC")}
    assert_refused(write_survey(tmp_path, catalogs), f"{name}_in.fits.*look like radians")


def test_right_ascension_in_hours(tmp_path):
    catalogs = small_survey(randoms=6000)
    for rows in catalogs.values():
        rows["RA"] = (rows["RA"] + 100) % 360 / 15
    assert_refused(write_survey(tmp_path, catalogs), "looks like hours")


def test_a_column_of_the_users_own(tmp_path):
    catalogs = small_survey()
    catalogs["randoms"]["WEIGHT_GK_SIGMA8"] = catalogs["randoms"]["W"]
    assert_refused(write_survey(tmp_path, catalogs), "did not write")


def test_a_config_that_is_not_toml(tmp_path):
    (tmp_path / "a.toml").write_text("[lenses]\nz = “Z”\n")
    assert_refused(tmp_path / "a.toml", "not valid TOML.*straight quotes")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_is_the_same_config(tmp_path, encoding):
    path = write_toml(tmp_path / "a.toml", paper_config())
    expected = catweights.load_config(path)
    text = "# 1000 deg²\n" + path.read_text()
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert catweights.load_config(path) == expected


def test_a_config_without_sources_is_told_why_it_needs_them():
    config = {name: keys for name, keys in paper_config().items() if name != "sources"}
    with pytest.raises(InputError, match="even without a catalog"):
        catweights.load_config(config)


def test_a_published_config_without_lenses_is_told_to_give_the_bias():
    with pytest.raises(InputError, match=r"\[lenses\]: bias is missing. Give .* bias = 2.0\.$"):
        catweights.compress_published({"data": {"file": "any.fits"}})


@pytest.mark.parametrize(
    ("pi_max", "message"),
    [(60, r"12 patches x 2² slices x 3 bins in R x \d+ bins in π"), (200, "too shallow")],
)
def test_bins_along_the_line_of_sight(tmp_path, monkeypatch, pi_max, message):
    monkeypatch.setattr("catweights.base.limits.JACKKNIFE_CELLS", 12 * 2**2 * 3)
    measure = {"statistics": "projected", "r_mpc_h": [3, 20], "pi_max": pi_max}
    config = write_survey(tmp_path, lenses={"z_edges": [0.3, 0.34, 0.38]}, measure=measure)
    assert_refused(config, message)

"""Reading a HEALPix mask, against healpy, which that code does not use."""

import sys
import tomllib
import tracemalloc

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.stats import chisquare

import catweights
from catweights import InputError
from catweights.base.arrays import SQUARE_DEGREE
from catweights.survey.inputs import Inputs
from tests.chance import CHANCE
from tests.helpers import SEED, paper_config, survey_of

NSIDE = 32
HEADER = {"NSIDE": NSIDE, "ORDERING": "RING", "COORDSYS": "C"}
KEYS = {"mask_nside": NSIDE, "mask_ordering": "ring", "mask_frame": "equatorial"}


def pixels_of(ra, dec, nside=NSIDE, nest=False, coord="C"):
    lon, lat = healpy.Rotator(coord=["C", coord])(ra, dec, lonlat=True)
    return healpy.ang2pix(nside, lon, lat, nest=nest, lonlat=True)


def coverage_map(nest=False, coord="C", outside=0.0):
    """A disc across RA = 0, whose pixels are covered by a quarter to the whole."""
    centre = healpy.Rotator(coord=["C", coord])(healpy.ang2vec(2, -30, lonlat=True))
    pixels = healpy.query_disc(NSIDE, np.array(centre), 0.2, nest=nest)
    coverage = np.full(12 * NSIDE**2, outside)
    coverage[pixels] = np.random.default_rng(0).integers(1, 5, len(pixels)) / 4
    return coverage


def write_lenses(folder, coverage, tries=300_000, **scheme):
    generator = np.random.default_rng(SEED)
    ra = generator.uniform(0, 360, tries)
    dec = np.degrees(np.arcsin(generator.uniform(-1, 1, tries)))
    is_seen = generator.random(tries) < coverage[pixels_of(ra, dec, **scheme)]
    lenses = Table({"RA": ra, "DEC": dec, "Z": generator.uniform(0.2, 0.7, tries)})[is_seen]
    lenses.write(folder / "lenses.fits", overwrite=True)


def write_pixels(
    folder, coverage, names=("HPIX", "FRACGOOD"), meta=HEADER, name="mask.fits", **more
):
    pixels = np.random.default_rng(0).permutation(np.flatnonzero(coverage))
    table = Table(dict(zip(names, (pixels, coverage[pixels]), strict=False)), meta=meta)
    table.update({column: np.full(len(pixels), value) for column, value in more.items()})
    table.write(folder / name, overwrite=True)
    return folder / name


def config_of(folder, mask="mask.fits", **keys):
    lenses = {"catalog": folder / "lenses.fits", "mask": folder / mask, "nbar": None}
    return paper_config(survey={"area_deg2": None}, lenses=lenses | keys)


def drawn(config):
    blocks = list(Inputs(catweights.load_config(config)).randoms.blocks())
    return [np.concatenate([rows[name] for rows in blocks]) for name in ("ra", "dec")]


def assert_follows(config, coverage, nest=False, coord="C"):
    """Each sixteenth of a pixel has its share of the randoms."""
    fine = pixels_of(*drawn(config), 4 * NSIDE, True, coord)
    expected = np.repeat(coverage if nest else healpy.reorder(coverage, r2n=True), 16)
    counts, inside = np.bincount(fine, minlength=len(expected)), expected > 0
    # healpy's and astropy's Galactic poles differ by a few hundredths of an arcsecond.
    assert counts[~inside].sum() <= (2 if coord == "G" else 0)
    expected = expected[inside] * counts[inside].sum() / expected.sum()
    assert chisquare(counts[inside], expected).pvalue > CHANCE


@pytest.fixture
def coverage(tmp_path):
    write_lenses(tmp_path, coverage := coverage_map())
    write_pixels(tmp_path, coverage)
    return coverage


@pytest.mark.statistical
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("coord", ["C", "G"])
@pytest.mark.parametrize("nest", [False, True])
def test_randoms_follow_healpys_maps(tmp_path, nest, coord, partial):
    coverage, unseen = coverage_map(nest, coord), coverage_map(nest, coord, healpy.UNSEEN)
    write_lenses(tmp_path, coverage, nest=nest, coord=coord)
    healpy.write_map(tmp_path / "mask.fits", unseen, nest, "f4", coord=coord, partial=partial)
    assert_follows(config_of(tmp_path), coverage, nest, coord)


@pytest.mark.statistical
def test_randoms_follow_other_layouts(tmp_path, coverage):
    write_pixels(tmp_path, coverage, ZMAX=0.9)
    assert_follows(config_of(tmp_path), coverage)
    write_pixels(tmp_path, coverage, ("PIXEL", "FRACDET"), {}, "mask.csv")
    assert_follows(config_of(tmp_path, "mask.csv", **KEYS), coverage)
    write_pixels(tmp_path, 100 * coverage, ("CELL", "PERCENT"))
    assert_follows(config_of(tmp_path, mask_pixel="cell", mask_coverage="PERCENT / 100"), coverage)
    np.save(tmp_path / "mask.npy", coverage_map(outside=np.nan))
    assert_follows(config_of(tmp_path, "mask.npy", **KEYS | {"mask_nside": None}), coverage)

    write_lenses(tmp_path, footprint := np.ceil(coverage))
    Table({"MASK": coverage > 0}, meta=HEADER).write(tmp_path / "logical.fits.gz")
    assert_follows(config_of(tmp_path, "logical.fits.gz"), footprint)
    write_pixels(tmp_path, coverage, ["HPIX"])
    assert_follows(config_of(tmp_path), footprint)


def test_the_number_of_randoms_and_their_seed(tmp_path, coverage):
    write_lenses(tmp_path, coverage, 1_000_000)
    config = config_of(tmp_path)
    assert len(drawn(config)[0]) == 10 * len(Table.read(tmp_path / "lenses.fits")) > 50_000
    config = config_of(tmp_path, random_count=70_000)
    assert len({*drawn(config)[0]}) == 70_000
    np.testing.assert_array_equal(drawn(config), drawn(config))
    assert not {*drawn(config)[0]} & {*drawn(config | {"measure": {"seed": 7}})[0]}


def test_a_mask_gives_the_area_even_without_lenses(tmp_path):
    write_pixels(tmp_path, footprint := np.ceil(coverage_map()))
    area = footprint.sum() * healpy.nside2pixarea(NSIDE, degrees=True)
    survey = survey_of(config_of(tmp_path, catalog=None, nbar=1e-4))
    assert survey.area / SQUARE_DEGREE == pytest.approx(area, rel=0.02)


def test_a_cut_on_position_reaches_the_randoms(tmp_path, coverage):
    assert drawn(config_of(tmp_path, select="DEC > -30"))[1].min() > -30


def test_memory_does_not_grow_with_the_map(tmp_path):
    peaks, sizes = [], []
    for nside in (512, 1024):
        path = tmp_path / f"{nside}.fits"
        healpy.write_map(path, np.ones(12 * nside**2), coord="C", dtype="f8")
        tracemalloc.start()
        drawn(config_of(tmp_path, path, catalog=None))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(path.stat().st_size)
    assert np.diff(peaks) < 0.1 * np.diff(sizes)


@pytest.mark.parametrize(
    ("card", "key"), [("NSIDE", "nside"), ("ORDERING", "ordering"), ("COORDSYS", "frame")]
)
def test_what_the_header_leaves_unsaid_is_asked_for(tmp_path, coverage, card, key):
    fits.delval(tmp_path / "mask.fits", card, ext=1)
    with pytest.raises(InputError, match=f"no {card} .* mask_{key} "):
        survey_of(config_of(tmp_path))
    survey_of(config_of(tmp_path, **{f"mask_{key}": KEYS[f"mask_{key}"]}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mask_ordering": "nested"}, 'mask_ordering = "ring". Set'),
        ({"mask_frame": "galactic"}, 'mask_frame = "equatorial". Set'),
        ({"mask_nside": 64}, "100.0% of the lenses .* no coverage"),
        ({"mask_nside": 16}, "cannot have NSIDE 16"),
        ({"mask_nside": 48, "mask_ordering": "nested"}, "cannot have NSIDE 48 in nested"),
        ({"mask_coverage": "1 - FRACGOOD"}, "of the lenses .* no coverage"),
        ({"mask_coverage": "FRACGOOD * 100"}, "not a share from 0 to 1"),
        ({"mask_coverage": "FRACGOOD - 1"}, "not a share from 0 to 1"),
        ({"mask_coverage": "0"}, "covers no pixel"),
        ({"mask_pixel": "FRACGOOD", "mask_coverage": "1"}, "not a pixel's number"),
        ({"randoms": "randoms.fits"}, "mask and randoms both"),
        ({"random_z": "Z"}, "random_z needs a file of randoms"),
        ({"local_nbar": "NX"}, "local_nbar needs a file of randoms"),
        ({"select": "Z > 0.25"}, "random_select"),
        ({"select": "DEC > -0.5", "units": "radians"}, "select needs random_select"),
    ],
)
def test_wrong_keys_are_refused(tmp_path, coverage, keys, message):
    # With the area given, the weights could have done without the mask.
    with pytest.raises(InputError, match=message):
        survey_of(config_of(tmp_path, **keys) | {"survey": {"area_deg2": 400}})


def test_wrong_files_are_refused(tmp_path, coverage):
    def refused(message):
        with pytest.raises(InputError, match=message):
            survey_of(config_of(tmp_path))

    path, table = tmp_path / "mask.fits", Table.read(tmp_path / "mask.fits")
    table[[*range(len(table)), 3]].write(path, overwrite=True)
    refused(f"pixel {table['HPIX'][3]} twice")
    table[3:].write(path, overwrite=True)
    refused("no coverage")
    table.write(path, append=True)
    refused("several tables.* mask_hdu")
    survey_of(config_of(tmp_path, mask_hdu=2))
    write_pixels(tmp_path, coverage, ("HPIX", "EBV"))
    refused("holds EBV.* mask_coverage")
    write_pixels(tmp_path, coverage, FRACDET=1)
    refused("holds FRACGOOD, FRACDET.* mask_coverage")
    write_pixels(tmp_path, coverage, ("CELL", "FRACGOOD"))
    refused("a whole map has.* mask_pixel")
    write_pixels(tmp_path, coverage, meta=HEADER | {"COORDSYS": "E"})
    refused("mask_frame")
    write_pixels(tmp_path, coverage, meta=HEADER | {"ORDERING": "NUNIQ"})
    refused("MOC")


def test_a_key_of_a_mask_needs_one():
    with pytest.raises(InputError, match="mask_nside needs mask"):
        catweights.load_config(paper_config(lenses={"mask_nside": 32}))


def test_a_wrong_ordering_is_caught_though_the_mask_covers_all_the_sky(tmp_path):
    coverage = np.random.default_rng(SEED).uniform(0.3, 1, 12 * NSIDE**2)
    write_lenses(tmp_path, coverage, 30_000, nest=True)
    healpy.write_map(tmp_path / "mask.fits", coverage, coord="C", dtype="f4")
    with pytest.raises(InputError, match='mask_ordering = "nested"'):
        drawn(config_of(tmp_path))
    drawn(config_of(tmp_path, mask_ordering="nested"))


def test_the_missing_extra_is_named(tmp_path, coverage, monkeypatch):
    monkeypatch.setitem(sys.modules, "healpix", None)
    with pytest.raises(InputError, match="'mask' extra"):
        survey_of(config_of(tmp_path))


def suggested(folder, *names):
    files = [folder / name for name in ("lenses.fits", *names)]
    text = catweights.suggest_config(files, folder / "my.toml", overwrite=True)
    return {key: value for key, value in tomllib.loads(text)["lenses"].items() if "mask" in key}


def test_init_knows_a_mask(tmp_path, coverage):
    healpy.write_map(tmp_path / "map.fits", coverage, coord="C", dtype="f4")
    assert suggested(tmp_path, "map.fits") == {"mask": "map.fits"}
    # The pixels' centres are no randoms.
    write_pixels(tmp_path, coverage, RA=1.0, DEC=-30.0)
    assert suggested(tmp_path, "mask.fits") == {"mask": "mask.fits"}
    assert survey_of(tmp_path / "my.toml").area > 0
    with pytest.raises(InputError, match="could both be the mask"):
        suggested(tmp_path, "mask.fits", "map.fits")
    Table.read(tmp_path / "lenses.fits").write(tmp_path / "randoms.fits")
    assert suggested(tmp_path, "mask.fits", "randoms.fits") == {}


def test_init_learns_from_the_lenses_what_the_header_lacks(tmp_path):
    write_lenses(tmp_path, coverage := coverage_map(True, "G"), nest=True, coord="G")
    write_pixels(tmp_path, coverage, meta={})
    found = {"mask_nside": NSIDE, "mask_ordering": "nested", "mask_frame": "galactic"}
    assert suggested(tmp_path, "mask.fits") == {"mask": "mask.fits"} | found
    np.save(tmp_path / "sky.npy", np.ones(48))
    assert suggested(tmp_path, "sky.npy") == {"mask": "sky.npy"}
    assert '# mask_frame = "equatorial"  # REQUIRED' in (tmp_path / "my.toml").read_text()

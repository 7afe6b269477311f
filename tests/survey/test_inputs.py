"""n(z) files, survey weights, shear calibrations and areas."""

import h5py
import numpy as np
import pandas as pd
import pytest
import sacc
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.base.arrays import SQUARE_DEGREE
from catweights.survey.describe import describe_survey
from catweights.survey.footprint import Footprint, Pairing, unit_vectors
from catweights.survey.init_lenses import sort_files
from catweights.survey.inputs import Inputs
from catweights.survey.nz import count_nz
from catweights.survey.shapes import Shapes
from tests.helpers import changed, paper_config, scatter, small_config, small_survey, survey_of

EDGES = np.linspace(0, 2, 21)
LOW, HIGH, MIDDLE = EDGES[:-1], EDGES[1:], EDGES[:-1] + 0.05
VALUES = np.exp(-(((MIDDLE - 0.95) / 0.2) ** 2))
FROM_FILE = {"z0": None, "z_range": None}


def source_bins(path, **keys):
    return survey_of(paper_config(sources=FROM_FILE | {"nz": path, **keys})).sources


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), header=header)
    return path


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("z_mid n", (MIDDLE, VALUES), {}),
        ("binstart, density", (LOW, VALUES), {}),
        ("z_high dndz", (HIGH, VALUES), {}),
        ("", (LOW, HIGH, VALUES), {}),
        ("", (LOW, MIDDLE, HIGH, MIDDLE, VALUES), {"nz_bin": 2}),
        ("", (LOW, VALUES), {"nz_z": "lower"}),
        ("z nz", (MIDDLE[::-1], VALUES[::-1]), {"nz_z": "centre"}),
    ],
)
def test_edges_and_centres(tmp_path, header, columns, keys):
    path = save(tmp_path / "nz.txt", header, *columns)
    assert source_bins(path, **keys)[0].nz.mean == pytest.approx(0.95, abs=1e-5)
    if "nz_z" in keys:
        with pytest.raises(InputError, match=r"differ by 0.05. Set \[sources\] nz_z"):
            source_bins(path)


def test_unequal_bins_must_say_what_they_hold(tmp_path):
    with pytest.raises(InputError, match="nz_values"):
        source_bins(save(tmp_path / "nz.txt", "zlow zhigh y", [0, 1, 2], [1, 2, 4], [1, 1, 1]))


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("index", [range(20), range(1, 21), np.arange(20) ** 2, MIDDLE])
def test_the_index_of_a_data_frame_is_no_bin(tmp_path, ending, index):
    frame = pd.DataFrame({"z_mid": MIDDLE, "nz": VALUES}, index)
    if index is MIDDLE:
        del frame["z_mid"]
        frame.index.name = "z"
    getattr(frame, f"to_{ending}")(tmp_path / "nz", index=True)
    (source,) = source_bins(tmp_path / "nz", nz_bin=1, nz_z="centre")
    assert source.nz.mean == pytest.approx(0.95, abs=1e-5)


def test_row_numbers_without_a_name_are_no_redshifts(tmp_path):
    (source,) = source_bins(save(tmp_path / "nz.txt", "", np.arange(20), LOW, HIGH, VALUES))
    assert source.nz.mean == pytest.approx(0.95, abs=1e-5)


NEAR = np.roll(VALUES, -3)


@pytest.mark.parametrize("place", [0, 2])
def test_the_sum_of_all_bins_is_no_bin(tmp_path, place):
    columns = [NEAR, VALUES]
    columns.insert(place, 5 * NEAR + 2 * VALUES)
    path = save(tmp_path / "nz.txt", "", LOW, HIGH, *columns)
    means = [source.nz.mean for source in source_bins(path, nz_bin=[1, 2])]
    assert means == pytest.approx([0.65, 0.95], abs=1e-3)
    with pytest.raises(InputError, match="from 1 to 2"):
        source_bins(path, nz_bin=3)


def test_broad_bins_are_not_taken_for_sums(tmp_path):
    columns = [np.exp(-(((MIDDLE - mean) / 0.5) ** 2)) for mean in (0.9, 1, 1.1)]
    path = save(tmp_path / "nz.txt", "", LOW, HIGH, *columns)
    assert len(source_bins(path, nz_bin=[1, 2, 3])) == 3


def write_tracers(path, tracers):
    content = sacc.Sacc()
    for name, values in tracers.items():
        content.add_tracer("NZ", name, MIDDLE, values)
    getattr(content, f"save_{path.suffix[1:]}")(str(path))
    return path


@pytest.mark.parametrize("container", ["fits", "hdf5"])
@pytest.mark.parametrize("total", ["source2d", "source_all", "source_11"])
def test_tracers_go_by_their_numbers_without_their_sum(tmp_path, container, total):
    tracers = {total: NEAR + VALUES, "source_10": VALUES, "source_9": NEAR}
    path = write_tracers(tmp_path / f"a.{container}", tracers)
    means = [source.nz.mean for source in source_bins(path, nz_bin=[1, 2])]
    assert means == pytest.approx([0.65, 0.95], abs=1e-3)
    assert count_nz(path) == (None, 2)
    assert source_bins(path, nz_hdu=total)[0].nz.mean == pytest.approx(0.8, abs=1e-3)


def test_tracers_without_numbers_keep_the_files_order_if_it_has_one(tmp_path):
    tracers = {"src_nearer": NEAR, "src_far": VALUES}
    (source,) = source_bins(write_tracers(tmp_path / "a.fits", tracers), nz_bin=1)
    assert source.nz.mean == pytest.approx(0.65, abs=1e-3)
    with pytest.raises(InputError, match="nz_hdu"):
        source_bins(write_tracers(tmp_path / "a.hdf5", tracers), nz_bin=1)


@pytest.mark.parametrize(("name", "mean"), [("counts", 1.25), ("dndz", 1.5)])
def test_counts_and_density_differ_in_unequal_bins(tmp_path, name, mean):
    path = save(tmp_path / "nz.txt", f"zlow zhigh {name}", [0, 1], [1, 3], [1, 1])
    assert source_bins(path)[0].nz.mean == pytest.approx(mean)


@pytest.mark.parametrize("suffix", ["csv", "fits"])
def test_remarks_are_no_bin_but_a_bin_with_a_bad_cell_is(tmp_path, suffix):
    clean, dirty = tmp_path / f"clean.{suffix}", tmp_path / f"dirty.{suffix}"
    Table({"z_mid": MIDDLE, "note": ["checked", ""] * 10, "n": VALUES}).write(clean)
    assert source_bins(clean)[0].nz.mean == pytest.approx(0.95, abs=1e-5)
    Table({"z_mid": MIDDLE, "a": ["about 1", *["1"] * 19], "b": VALUES}).write(dirty)
    with pytest.raises(InputError, match="nz_bin to a number from 1 to 2"):
        source_bins(dirty)


def test_a_two_point_file_gives_its_own_noise(tmp_path):
    meta = {"EXTNAME": "NZ_SOURCE", "NGAL_2": 1.5, "SIG_E_2": 0.26}
    columns = {"Z_LOW": LOW, "Z_MID": MIDDLE, "Z_HIGH": HIGH, "BIN1": MIDDLE, "BIN2": VALUES}
    Table(columns, meta=meta).write(tmp_path / "nz.fits")
    (source,) = source_bins(tmp_path / "nz.fits", nz_bin=2, density_arcmin2=None, sigma_e=None)
    assert (source.density_arcmin2, source.sigma_e, round(source.nz.mean, 5)) == (1.5, 0.26, 0.95)
    for keys in ({}, {"nz_bin": 3}):
        with pytest.raises(InputError, match="nz_bin to a number from 1 to 2"):
            source_bins(tmp_path / "nz.fits", **keys)


@pytest.mark.parametrize("container", ["fits", "hdf5"])
def test_sacc_tracers_in_either_container(tmp_path, container):
    content = sacc.Sacc()
    for name, values in (("lens_0", MIDDLE), ("source_0", MIDDLE), ("source_1", VALUES)):
        content.add_tracer("NZ", name, MIDDLE, values)
    getattr(content, f"save_{container}")(str(tmp_path / f"a.{container}"))
    (source,) = source_bins(tmp_path / f"a.{container}", nz_bin=2)
    assert source.nz.mean == pytest.approx(0.95, abs=1e-5)


def test_a_desi_nbar_table_keeps_its_own_volumes_and_area(tmp_path):
    header = "area is 600square degrees\neffective area is 500square degrees\n"
    header += "zmid zlow zhigh n(z) Nbin Vol_bin"
    volume = 1e7 * (1 + MIDDLE)
    path = save(
        tmp_path / "nz.txt", header, MIDDLE, LOW, HIGH, 1000 / volume, 0 * LOW + 1000, volume
    )
    survey = survey_of(paper_config(lenses={"nbar": None, "nz": path}, survey={"area_deg2": None}))
    assert survey.area == pytest.approx(500 * SQUARE_DEGREE)
    np.testing.assert_allclose(survey.area / survey.shot_noise, 1000)


def test_a_lens_table_must_say_what_its_values_are(tmp_path, survey):
    def noise(values, **keys):
        path = save(tmp_path / "nz.txt", "", LOW, HIGH, values + 0 * MIDDLE)
        return survey_of(paper_config(lenses={"nbar": None, "nz": path, **keys})).shot_noise

    np.testing.assert_allclose(noise(1e-4, nz_values="nbar"), survey.shot_noise)
    np.testing.assert_allclose(noise(500, nz_values="counts"), survey.area / 500)
    np.testing.assert_allclose(noise(5000, nz_values="density"), survey.area / 500)
    np.testing.assert_allclose(noise(0.5, density_deg2=10), survey.area / 500)
    for values, keys in ((1e-4, {}), (1e-4, {"density_deg2": 10}), (0.5, {}), (500, {})):
        with pytest.raises(InputError, match="nz_values"):
            noise(values, **keys)


@pytest.mark.parametrize(
    ("header", "value", "keys", "per_deg2"),
    [
        ("z counts", 2500, {}, 50),
        ("z dndz", 25_000.5, {}, 50),
        ("z n", 2.5, {"density_deg2": 50}, 50),
        ("z dndz", 25, {"density_deg2": 50}, 50),
        ("galaxies per square degree in each bin\nz n", 2.5, {}, None),
        ("area of a cell: 2\nz n", 40.5, {}, None),
        ("z N_per_deg2", 2.5, {}, None),
        ("z n", 40.5, {"nz_values": "counts"}, None),
        ("z dndz", 25, {}, None),
        ("z n", 40.5, {}, None),
        ("z n", 100, {}, None),
        ("z nz", 1, {}, None),
    ],
)
def test_a_lens_table_is_understood_or_refused(tmp_path, header, value, keys, per_deg2):
    lenses = {"nbar": None, "nz": save(tmp_path / "nz.txt", header, MIDDLE, value + 0 * MIDDLE)}
    lenses |= {"nz_z": "centre", **keys}
    if per_deg2:
        total = survey_of(paper_config(lenses=lenses)).lenses.total * SQUARE_DEGREE
        assert total == pytest.approx(per_deg2 / 4, 1e-4)
        return
    with pytest.raises(InputError, match="density_deg2"):
        survey_of(paper_config(lenses=lenses))
    rows = {"RA": np.arange(400.0) / 2, "DEC": np.zeros(400), "Z": np.linspace(0.21, 0.69, 400)}
    survey = describe_survey(Inputs(catweights.load_config(paper_config(lenses=lenses)), rows))
    assert survey.lenses.total * survey.area == pytest.approx(400)


def test_counts_with_a_unit_are_not_taken_for_the_whole_surveys(tmp_path):
    rows = Table({"z_mid": MIDDLE, "counts": 2500 + 0 * MIDDLE}, units={"counts": "deg-2"})
    rows.write(path := tmp_path / "nz.ecsv")
    with pytest.raises(InputError, match=r"a unit.*density_deg2"):
        survey_of(paper_config(lenses={"nbar": None, "nz": path}))


@pytest.mark.parametrize("name", ["n_z_err", "sigma", "e_nz", "dnz", "error"])
def test_a_column_of_errors_is_no_bin(tmp_path, name):
    (source,) = source_bins(save(tmp_path / "nz.txt", f"zmid nz {name}", MIDDLE, VALUES, MIDDLE))
    assert source.nz.mean == pytest.approx(0.95, abs=1e-5)


@pytest.mark.parametrize(
    ("preset", "lens_weight", "random_weight"), [("boss", 8, 1), ("eboss", 12, 12), ("desi", 7, 7)]
)
def test_lens_presets(preset, lens_weight, random_weight):
    values = {"WEIGHT_SYSTOT": 2, "WEIGHT_CP": 2, "WEIGHT_NOZ": 3, "WEIGHT": 7}
    rows = small_survey()["lenses"] | {name: np.full(700, value) for name, value in values.items()}
    inputs = Inputs(catweights.load_config(paper_config(lenses={"preset": preset})), rows, rows)
    assert set(next(inputs.lenses.blocks())["weight"]) == {lens_weight}
    assert set(next(inputs.randoms.blocks())["weight"]) == {random_weight}


def test_shot_noise_and_selection_over_several_catalogues():
    parts = [small_survey(seed)["lenses"] for seed in (1, 2)]
    config = catweights.load_config(small_config(lenses={"nbar": None, "select": "DEC < -29"}))
    survey = describe_survey(Inputs(config, parts))
    z, dec, w = (np.concatenate([part[name] for part in parts]) for name in ("Z", "DEC", "W"))
    total, squares = (
        np.histogram(z, survey.z_edges, weights=w**n * (dec < -29))[0] for n in (1, 2)
    )
    np.testing.assert_allclose(survey.shot_noise, 36 * SQUARE_DEGREE * squares / total**2)
    np.testing.assert_allclose(survey.shares, total / total.sum())
    assert Inputs(config, parts, parts).random_summary.footprint.positions[:, 1].max() < -29


def test_the_area_is_found_despite_holes_and_uneven_depth():
    generator = np.random.default_rng(0)
    rows = scatter(generator, 60_000)
    ra, dec = (rows["RA"] + 180) % 360 - 180, rows["DEC"]
    unmasked = abs(abs(ra) - 1.73) > 0.346
    keep = unmasked & ((dec > -30) | (generator.random(len(ra)) < 0.3))
    footprint = Footprint()
    footprint.add({"ra": rows["RA"][keep], "dec": dec[keep]})
    assert footprint.area() / SQUARE_DEGREE == pytest.approx(0.8 * 35.94, rel=0.03)


def test_a_position_pairs_with_the_points_near_it_however_the_stream_is_cut():
    generator, footprint = np.random.default_rng(0), Footprint()
    randoms, sources = (scatter(generator, count) for count in (20_000, 600))
    footprint.add({"ra": randoms["RA"], "dec": randoms["DEC"]})
    whole, in_blocks = Pairing(footprint, 30)(sources["RA"], sources["DEC"]), Pairing(footprint, 30)
    blocks = np.split(np.array([sources["RA"], sources["DEC"]]), 6, axis=1)
    np.testing.assert_array_equal(np.concatenate([in_blocks(*each) for each in blocks]), whole)
    cosines = unit_vectors(sources["RA"], sources["DEC"]) @ unit_vectors(*footprint.positions.T).T
    near = (cosines > np.cos(np.radians(0.5))).sum(axis=1)
    assert whole.mean() == pytest.approx(near.mean(), rel=0.02)
    assert np.corrcoef(whole, near)[0, 1] > 0.8


HSC = "i_hsmshaperegauss_"
PUBLISHED = {
    "kids-1000": (
        {
            "ALPHA_J2000": 10,
            "DELTA_J2000": 5,
            "e1": [0.3, 0.1, 9],
            "e2": [0.1, -0.1, 9],
            "weight": 1,
        },
        {"Z_B": np.array([0.5, 0.31, 0.3], np.float32)},
        np.array([0.1, 0.1]) / (1 - 0.011),
    ),
    "kids-legacy": (
        {"RAJ2000": 10, "DECJ2000": 5, "e1": 0.3, "e2": 0.1, "weight": 1},
        {"TOMOBIN": [2, 2, 1]},
        np.array([0.3, 0.1]) / (1 - 0.016),
    ),
    "des-y3": (
        {"ra": 10, "dec": 5, "e_1": 0.3, "e_2": 0.1, "weight": [1, 3, 1], "R22": 0.6},
        {"bhat": [1, 1, 2], "R11": [1.0, 0.6, 0]},
        np.array([0.3, 0.1]) / 0.65 / (1 - 0.0198),
    ),
    "hsc-y3": (
        {"i_ra": 10, "i_dec": 5, HSC + "e1": 0.3, HSC + "e2": 0.1, HSC + "derived_weight": 1}
        | {HSC + "derived_rms_e": 0.4, HSC + "derived_shear_bias_m": [0.1, 0.3, 5]},
        {"hsc_y3_zbin": 2, "b_mode_mask": [1, 1, 0]},
        np.array([0.3, -0.1]) / (2 * 0.84 * 1.2),
    ),
}


@pytest.mark.parametrize("preset", PUBLISHED)
def test_shear_presets_select_and_calibrate(preset):
    columns, bins, first_shear = PUBLISHED[preset]
    rows = {name: np.broadcast_to(values, 3) for name, values in (columns | bins).items()}
    keys = {"preset": preset, "nz_bin": 2}
    lacking = {"des-y3": ["selection_response"], "hsc-y3": ["c1", "c2", "selection_bias"]}
    if preset in lacking:
        with pytest.raises(InputError, match=", ".join(lacking[preset])):
            Shapes(catweights.load_config(paper_config(sources=keys)).sources, [rows])
        keys |= dict.fromkeys(lacking[preset], 0)
    config = catweights.load_config(paper_config(sources=keys))
    shapes = Shapes(config.sources, [rows])
    (block,) = shapes.sample.blocks()
    ((_, kept),) = shapes.by_bin(block)
    (calibration,) = shapes.calibrations()
    assert len(kept["ra"]) == 2
    shear = ([kept["e1"][0], kept["e2"][0]] - calibration.offsets) * calibration.factors
    np.testing.assert_allclose(shear, first_shear)


def test_additive_bias_and_selection_response():
    keys = {"c1": 0.02, "c2": "W / 100", "m": 0.25, "response": 0.7, "selection_response": 0.1}
    rows = small_survey()["sources"]
    shapes = Shapes(catweights.load_config(small_config(sources=keys)).sources, [rows])
    (calibration,) = shapes.calibrations()
    squares = (rows["E1"] - 0.02) ** 2 + (rows["E2"] - rows["W"] / 100) ** 2
    np.testing.assert_allclose(calibration.factors, 1)
    assert calibration.variance == pytest.approx(rows["W"] ** 2 @ squares / 2 / rows["W"].sum())


def test_radians_can_be_declared():
    rows = small_survey()["lenses"]
    radians = rows | {name: np.radians(rows[name]) for name in ("RA", "DEC")}
    config = changed(small_config(), lenses={"units": "radians"})
    found = next(Inputs(catweights.load_config(config), radians).lenses.blocks())
    np.testing.assert_allclose(found["dec"], rows["DEC"][(rows["Z"] >= 0.2) & (rows["Z"] < 0.7)])


def write_ensemble(path, kind, group=""):
    with h5py.File(path, "w") as file:
        grid, values = ("bins", "pdfs") if kind == "hist" else ("xvals", "yvals")
        file[f"{group}/meta/pdf_name"] = np.array([kind.encode()])
        file[f"{group}/meta/{grid}"] = (EDGES if kind == "hist" else MIDDLE)[None]
        file[f"{group}/data/{values}"] = [np.roll(VALUES, -3), VALUES]
    return path


@pytest.mark.parametrize(("kind", "group"), [("hist", ""), ("interp", ""), ("hist", "qp")])
def test_a_qp_ensemble(tmp_path, kind, group):
    path = write_ensemble(tmp_path / "nz.hdf5", kind, group)
    means = [each.nz.mean for each in source_bins(path, nz_bin=[1, 2], density_arcmin2=[1, 1])]
    assert means == pytest.approx([0.65, 0.95], abs=1e-3)
    assert sort_files([path])["n(z)"] == [path]


def test_another_kind_of_ensemble_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="'mixmod'"):
        source_bins(write_ensemble(tmp_path / "nz.hdf5", "mixmod"))


@pytest.mark.parametrize("names", ["bin2 bin1", "nz_1_y3 nz_0_y3", "bin10 bin9", "n5 n2"])
def test_columns_are_taken_in_the_order_of_their_numbers(tmp_path, names):
    path = save(tmp_path / "nz.txt", f"z_mid {names}", MIDDLE, np.roll(VALUES, 3), VALUES)
    assert source_bins(path, nz_bin=1)[0].nz.mean == pytest.approx(0.95, abs=1e-3)
    if names == "n5 n2":
        with pytest.raises(InputError, match="2 is not the one of that name"):
            source_bins(path, nz_bin=2)

import re
import tomllib

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack

import catweights
from catweights import InputError
from catweights.base.arrays import ARCMIN
from catweights.config import samples as presets
from catweights.survey.inputs import Inputs
from catweights.theory.spectra import Projection
from tests.helpers import (
    command,
    scatter,
    small_survey,
    survey_of,
    write_survey,
)
from tests.survey.test_releases import write_des, write_hsc

pytestmark = pytest.mark.usefixtures("without_figures")

Z = np.arange(0.025, 2, 0.05)


def suggested(folder, *others, catalogs=None):
    write_survey(folder, catalogs or small_survey(randoms=3000))
    text = catweights.suggest_config(
        [folder / "*_in.fits", *others], folder / "my.toml", overwrite=True
    )
    return tomllib.loads(text)


def write_nz(folder, bins, **meta):
    columns = {f"BIN{n + 1}": np.exp(-(((Z - 0.8 - 0.2 * n) / 0.2) ** 2)) for n in range(bins)}
    Table({"Z_MID": Z, **columns}, meta=meta).write(folder / "nz.fits")
    return folder / "nz.fits"


def invented(folder):
    return [
        each.partition(" = ")[0] for each in catweights.load_config(folder / "my.toml").invented
    ]


def test_init_writes_a_config_that_runs(tmp_path):
    catalogs = small_survey(randoms=3000)
    catalogs["lenses"]["redshift"] = catalogs["lenses"].pop("Z")
    write_survey(tmp_path, catalogs)
    np.savetxt(tmp_path / "nz.txt", [[0.5, 1, 0], [1.0, 2, 1], [1.5, 0, 1]])
    assert command("init", "*_in.fits", "nz.txt", cwd=tmp_path).returncode == 0
    text = (tmp_path / "catweights.toml").read_text()
    assert 'placeholders = ["nz_z = ' in text
    assert 'z = "redshift"  # GUESS' in text and 'bias = "measure"' in text and "nz_bin = 2" in text
    assert (
        "gamma_t"
        in catweights.run(tmp_path / "catweights.toml", tmp_path / "out")["checks"]["sigma8"]
    )
    assert command("init", "*_in.fits", cwd=tmp_path).returncode == 2


def test_an_invented_nz_is_marked_in_every_output_until_it_is_changed(tmp_path):
    suggested(tmp_path)
    config = tmp_path / "my.toml"
    # The forecast's time grows with the slices, and the mark does not depend on them.
    config.write_text(re.sub(r"z_edges = .*", "z_edges = [0.2, 0.45, 0.7]", config.read_text()))
    results = catweights.run(config, tmp_path / "out")
    assert [each["kind"] for each in results["health"]] == ["placeholder"]
    assert fits.getval(tmp_path / "out/lenses.fits", "CATWGUES", 1) == "z0"
    assert len(catweights.forecast(config, realisations=2)["health"]) == 1
    config.write_text(config.read_text().replace("z0 = 0.33 ", "z0 = 0.4 "))
    assert invented(tmp_path) == []
    catweights.suggest_config([tmp_path / "lenses_in.fits"], config, overwrite=True)
    assert "[lenses] bias" in invented(tmp_path)


@pytest.mark.parametrize(
    ("name", "first", "formula"), [("tomo", 1, "tomo"), ("zbin", 0, "zbin + 1"), ("K", 1, "K")]
)
def test_bins_are_found_and_their_noise_measured(tmp_path, name, first, formula):
    catalogs = small_survey(sources=9000)
    catalogs["sources"] |= {"FLAG": np.arange(9000) % 4, name: first + np.arange(9000) // 3000}
    sources = suggested(tmp_path, write_nz(tmp_path, 3), catalogs=catalogs)["sources"]
    assert (sources["bin"], sources["nz_bin"]) == (formula, [1, 2, 3])
    np.testing.assert_allclose(sources["sigma_e"], 0.25, 0.04)
    np.testing.assert_allclose(sources["density_arcmin2"], 3000 / (13 / 12) / 36 / 3600, 0.06)


def test_a_header_is_never_overridden(tmp_path):
    suggested(tmp_path, write_nz(tmp_path, 1, NGAL_1=1.5, SIG_E_1=0.26))
    (source,) = survey_of(tmp_path / "my.toml").sources
    assert (source.density_arcmin2, source.sigma_e) == (1.5, 0.26)


@pytest.mark.parametrize(("write", "preset"), [(write_des, "des-y3"), (write_hsc, "hsc-y3")])
def test_a_release_gets_its_preset_and_no_key_that_would_override_it(tmp_path, write, preset):
    catalogs = small_survey()
    del catalogs["sources"]
    sources = suggested(tmp_path, *write(tmp_path), write_nz(tmp_path, 2), catalogs=catalogs)[
        "sources"
    ]
    assert sources["preset"] == preset and not sources.keys() & presets.SOURCES[preset].keys()


def test_boss_weights_are_asked_for(tmp_path):
    catalogs = small_survey()
    catalogs["lenses"]["WEIGHT_SYSTOT"] = catalogs["lenses"].pop("W")
    suggested(tmp_path, catalogs=catalogs)
    assert "[lenses] weight" in invented(tmp_path)
    config = tmp_path / "my.toml"
    config.write_text(config.read_text().replace('# preset = "boss"', 'preset = "boss"'))
    assert "[lenses] weight" not in invented(tmp_path)


def test_a_photometric_redshift_is_in_doubt_until_its_errors_are_given(tmp_path):
    catalogs, config = small_survey(), tmp_path / "my.toml"
    catalogs["lenses"]["Z_PHOT"] = catalogs["lenses"].pop("Z")
    suggested(tmp_path, catalogs=catalogs)
    assert "[lenses] z" in invented(tmp_path)
    config.write_text(config.read_text().replace("# z_error", "z_error"))
    assert "[lenses] z" not in invented(tmp_path)


def test_a_magnitude_is_not_the_redshift_and_the_area_is_estimated_or_asked_for(tmp_path):
    lenses = small_survey()["lenses"]
    lenses |= {"zbest": lenses["Z"], "Z": 17 + lenses["Z"]}
    config = suggested(tmp_path, catalogs={"lenses": lenses})
    assert config["lenses"]["z"] == "zbest" and config["survey"]["area_deg2"] == pytest.approx(
        36, 0.15
    )
    suggested(tmp_path, catalogs={"lenses": {key: each[:100] for key, each in lenses.items()}})
    with pytest.raises(InputError, match="area is missing"):
        catweights.compute_weights(tmp_path / "my.toml")


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.4), (0.2, 0.7), (0.6, 1.1)])
def test_the_angles_leave_each_slice_bins_above_its_cuts(tmp_path, low, high):
    ra, dec, z = np.random.default_rng(0).uniform([100, -20, low], [140, 20, high], (5000, 3)).T
    config = suggested(tmp_path, catalogs={"lenses": {"RA": ra, "DEC": dec, "Z": z}})
    assert not config.keys() & {"cosmology", "model", "scales", "priors", "weights"}
    survey = survey_of(tmp_path / "my.toml")
    lows = catweights.load_config(tmp_path / "my.toml").measure.edges[:-1, None]
    per_mpc = 1 / Projection(survey).slice_distances / ARCMIN
    for cut in (survey.scales.clustering, survey.scales.lensing):
        assert np.sum(lows >= cut * per_mpc, axis=0).min() >= 2
    assert lows[0] == pytest.approx(survey.scales.lensing * per_mpc[-1], abs=1)


@pytest.mark.parametrize("shapes_have_redshifts", [False, True])
def test_lenses_may_have_shapes_of_their_own(tmp_path, shapes_have_redshifts):
    lenses, randoms, shapes = small_survey().values()
    lenses |= {"e1": np.zeros(700), "e2": np.zeros(700)}
    shapes |= {"Z_B": np.linspace(0.3, 1.5, 1200)} if shapes_have_redshifts else {}
    files = {"a": Table(shapes), "north": Table(lenses)[:300], "south": Table(lenses)[300:]}
    for name, rows in (files | {"randoms": Table(randoms)}).items():
        rows.write(tmp_path / f"{name}.fits")
    config = tomllib.loads(catweights.suggest_config(tmp_path / "*.fits", tmp_path / "my.toml"))
    assert config["lenses"]["catalog"] == ["north.fits", "south.fits"]
    assert config["sources"]["catalog"] == "a.fits"


def test_separate_fields_become_regions(tmp_path):
    assert "region_by_field" not in suggested(tmp_path)["lenses"]
    catalogs = small_survey()
    for rows in catalogs.values():
        rows["DEC"] = rows["DEC"] + 50 * (rows["DEC"] > -29)
    assert suggested(tmp_path, catalogs=catalogs)["lenses"]["region_by_field"]


@pytest.mark.parametrize("fillers", [[999999.0], [9.999, -1], [1e30, 99, 32767]])
def test_any_filler_for_a_missing_redshift_is_passed_over(tmp_path, fillers):
    catalogs = small_survey(randoms=3000)
    catalogs["lenses"]["Z"][:400] = np.resize(fillers, 400)
    lenses = suggested(tmp_path, catalogs=catalogs)["lenses"]
    assert (lenses["catalog"], lenses["z"]) == ("lenses_in.fits", "Z")
    assert 0.17 < lenses["z_edges"][0] < lenses["z_edges"][-1] < 0.73


def test_velocities_become_a_formula(tmp_path):
    catalogs = small_survey(randoms=3000)
    for rows in (catalogs["lenses"], catalogs["randoms"]):
        rows["cz"] = 299792.458 * rows.pop("Z")
    lenses = suggested(tmp_path, catalogs=catalogs)["lenses"]
    assert lenses["z"] == lenses["random_z"] == "cz / 299792.458"
    assert 0.17 < lenses["z_edges"][0] < lenses["z_edges"][-1] < 0.73


def test_failed_redshifts_are_left_out_and_do_not_set_the_slices(tmp_path, caplog):
    catalogs = small_survey(randoms=3000)
    catalogs["lenses"]["ZWARN"] = 4 * (np.arange(700) < 100)
    catalogs["lenses"]["Z"][:100] = 1.6
    lenses = suggested(tmp_path, catalogs=catalogs)["lenses"]
    assert lenses["select"] == "ZWARN == 0" and lenses["z_edges"][-1] < 0.73
    assert Inputs(catweights.load_config(tmp_path / "my.toml")).randoms.settings.select == "1"


def test_a_flag_whose_scale_varies_between_surveys_is_only_offered(tmp_path):
    catalogs = small_survey(randoms=3000)
    catalogs["lenses"]["NQ"] = np.arange(700) % 5
    assert "select" not in suggested(tmp_path, catalogs=catalogs)["lenses"]
    assert '# select = "NQ >= 3"' in (tmp_path / "my.toml").read_text()


def write_desi(folder, tracer, z_range, more=("WEIGHT_ZFAIL",)):
    generator = np.random.default_rng(0)
    for cap, ra in (("NGC", 180), ("SGC", 0)):
        for name, count in (
            ("clustering.dat", 700),
            ("0_clustering.ran", 1500),
            ("1_clustering.ran", 1500),
        ):
            rows = scatter(generator, count)
            rows = {
                "RA": (rows["RA"] + ra) % 360,
                "DEC": rows["DEC"] + 62,
                "Z": generator.uniform(*z_range, count),
            }
            rows |= dict.fromkeys(("WEIGHT", "WEIGHT_FKP", *more), np.ones(count))
            rows |= {
                "NX": np.full(count, 1e-4),
                "PHOTSYS": np.where(rows["DEC"] > 32.375, "N", "S"),
            }
            Table(rows).write(folder / f"{tracer}_{cap}_{name}.fits")
        np.savetxt(folder / f"{tracer}_{cap}_nz.txt", np.c_[Z, 0 * Z + 1e-4], header="zmid n(z)")


def test_desis_files_get_a_config_for_each_tracer(tmp_path):
    write_desi(tmp_path, "BGS_BRIGHT-21.5", (0.1, 0.4))
    # These are trimmed to the columns that an analysis needs.
    write_desi(tmp_path, "LRG", (0.4, 0.8), more=())
    write_nz(tmp_path, 1)
    done = command("init", *tmp_path.iterdir(), "-o", tmp_path / "my.toml")
    assert "my_LRG.toml. Check" in done.stdout and "catweights fit RUN RUN" in done.stdout
    for tracer in ("BGS_BRIGHT-21.5", "LRG"):
        inputs = Inputs(config := catweights.load_config(tmp_path / f"my_{tracer}.toml"))
        names = [path.name for path in (*inputs.lens_inputs, *inputs.random_inputs)]
        assert len(names) == 6 and all(each.startswith(tracer) for each in names)
        assert (config.lenses.preset, config.lenses.local_nbar) == ("desi", "NX")
        assert (config.sources.nz.name, config.measure.statistics) == ("nz.fits", "projected")
        assert {each.name for each in inputs.regions().regions} == {"N", "S", "SGC"}


def test_shapes_of_several_surveys_become_a_section_each(tmp_path):
    catalogs = small_survey(randoms=3000)
    shapes = catalogs.pop("sources")
    Table(shapes).write(tmp_path / "kids_north.fits")
    Table(shapes)[::2].write(tmp_path / "KiDS_south.fits")
    Table({key.replace("E1", "G1").replace("E2", "G2"): shapes[key] for key in shapes}).write(
        tmp_path / "shapes_deep.fits"
    )
    for name in ("K1000_nz.fits", "nz_deep.fits"):
        write_nz(tmp_path, 1).rename(tmp_path / name)
    others = sorted(tmp_path.iterdir())
    sections = suggested(tmp_path, *others, catalogs=catalogs)["sources"]
    assert [(each["name"], each["nz"], each["catalog"]) for each in sections] == [
        ("kids", "K1000_nz.fits", ["KiDS_south.fits", "kids_north.fits"]),
        ("deep", "nz_deep.fits", "shapes_deep.fits"),
    ]
    assert len(catweights.compute_weights(tmp_path / "my.toml").columns) == 3


@pytest.mark.parametrize("caps", [("NGC", "SGC"), ("NGC",)])
def test_a_desi_release_gives_each_galaxy_once(tmp_path, caps):
    write_desi(tmp_path, "LRG", (0.4, 0.8))
    for name in ("clustering.dat", "0_clustering.ran", "1_clustering.ran"):
        rows = vstack([Table.read(tmp_path / f"LRG_{cap}_{name}.fits") for cap in ("NGC", "SGC")])
        rows.write(tmp_path / f"LRG_{name}.fits")
        if "SGC" not in caps:
            (tmp_path / f"LRG_SGC_{name}.fits").unlink()
    for name in ("full_HPmapcut.dat", "0_full_noveto.ran"):
        rows.write(tmp_path / f"LRG_{name}.fits")
    Table({"TILES": ["1-2"], "FRAC_TLOBS_TILES": [1]}).write(tmp_path / "LRG_frac_tlobs.fits")
    catweights.suggest_config(tmp_path / "LRG_*", tmp_path / "my.toml")
    inputs = Inputs(catweights.load_config(tmp_path / "my.toml"))
    assert (inputs.lens_summary.footprint.rows, inputs.random_summary.footprint.rows) == (
        pytest.approx(1400, 0.05),
        pytest.approx(6000, 0.05),
    )


@pytest.mark.parametrize(
    ("numbers", "formula", "is_open"),
    [
        ([-1, 0, 1, 2], "BIN + 1", False),
        ([0, 1, 2, 3], "BIN", False),
        ([-1, 0, 1], "BIN + 1", True),
    ],
)
def test_bins_from_zero_meet_an_nz_that_ends_with_their_sum(tmp_path, numbers, formula, is_open):
    pdfs = np.exp(-(((Z[1:] - np.c_[[0.8, 1, 1.2]]) / 0.2) ** 2))
    with h5py.File(tmp_path / "stack.hdf5", "w") as file:
        file["qp/meta/pdf_name"], file["qp/meta/bins"] = np.array([b"hist"]), Z[None]
        file["qp/data/pdfs"] = np.vstack([pdfs, [0.5, 0.3, 0.2] @ pdfs])
    catalogs = small_survey()
    catalogs["sources"]["BIN"] = np.resize(numbers, 1200)
    sources = suggested(tmp_path, tmp_path / "stack.hdf5", catalogs=catalogs)["sources"]
    assert (sources["bin"], sources["nz_bin"]) == (formula, [1, 2] if is_open else [1, 2, 3])
    assert ("[sources] bin" in invented(tmp_path)) == is_open


def test_the_sources_nz_is_told_from_another_or_asked_for(tmp_path):
    lens_nz = write_nz(tmp_path, 1).rename(tmp_path / "lens_nz.fits")
    assert suggested(tmp_path, write_nz(tmp_path, 1), lens_nz)["sources"]["nz"] == "nz.fits"
    with pytest.raises(InputError, match="could both be the sources' n"):
        suggested(tmp_path, tmp_path / "nz.fits", lens_nz.rename(tmp_path / "other.fits"))


@pytest.mark.parametrize("names", [["WEIGHT_SYS"], ["WEIGHT_SYS", "WEIGHT_COMP"]])
def test_weights_of_other_names_are_used(tmp_path, names):
    catalogs = small_survey()
    catalogs["lenses"] |= dict.fromkeys([*names, "WEIGHT_FKP"], catalogs["lenses"].pop("W"))
    assert suggested(tmp_path, catalogs=catalogs)["lenses"]["weight"] == " * ".join(names)
    assert ("[lenses] weight" in invented(tmp_path)) == (len(names) > 1)


@pytest.mark.parametrize(
    ("pattern", "others", "keys", "open_keys"),
    [
        (
            "MCAL_G_{}_NOSHEAR",
            {"DNF_Z": 0.8, "MCAL_W_NOSHEAR": 2},
            {"weight": "MCAL_W_NOSHEAR"},
            ["response"],
        ),
        ("gauss_g{}", {"metaStep": "ns"}, {"select": "metaStep == 'ns'"}, ["response"]),
        ("she_lensmc_e{}_corrected", {}, {}, ["response"]),
        ("e{}", {"w_des": 2, "w_iv": 3}, {"weight": "w_des"}, ["weight"]),
        ("e{}", {"R11": 0.7, "R22": 0.7}, {"response": "(R11 + R22) / 2"}, ["response"]),
    ],
)
def test_shapes_of_an_unknown_survey_are_shapes_with_open_keys(
    tmp_path, caplog, pattern, others, keys, open_keys
):
    catalogs = small_survey()
    shapes = catalogs.pop("sources")
    columns = {"psf_e1": 0, "psf_e2": 0, "MCAL_G_1_1P": 0, "MCAL_G_2_1P": 0} | others
    columns |= {pattern.format(n): shapes[f"E{n}"] for n in (1, 2)}
    columns |= {name: shapes[name] for name in ("RA", "DEC")}
    path = tmp_path / "release.fits"
    Table({name: np.broadcast_to(values, 1200) for name, values in columns.items()}).write(path)
    sources = suggested(tmp_path, path, write_nz(tmp_path, 1), catalogs=catalogs)["sources"]
    expected = keys | {"catalog": path.name, "e1": pattern.format(1), "e2": pattern.format(2)}
    assert expected.items() <= sources.items()
    assert invented(tmp_path) == [f"[sources] {key}" for key in open_keys]
    assert "set response, selection_response, m, c1 and c2" in caplog.text


def test_a_shear_catalogue_without_known_columns_is_no_file_of_randoms(tmp_path):
    Table(scatter(np.random.default_rng(0), 50)).write(tmp_path / "shear.fits")
    with pytest.raises(InputError, match="named as a shear catalogue"):
        suggested(tmp_path, tmp_path / "shear.fits")

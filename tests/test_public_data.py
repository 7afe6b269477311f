"""Real survey files and the FITS libraries' own test files. All skip if those are absent."""

import json
import re
import shutil
import subprocess
import tomllib
from collections import Counter as Counted

import fitsio
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.stats import chi2

import catweights
from catweights import InputError
from catweights.config.sections import MeasureSettings
from catweights.inference.vectors import Analyses
from catweights.measure.counting.lensing import PATCH_LEVELS
from catweights.measure.counting.treecorr_counter import Counter, make_tree
from catweights.steps.folder import RunFolder
from catweights.survey.shapes import Shapes
from scripts.validation.sdss import fit_sdss
from tests.annotation.raw_fits import assert_only_columns_were_added
from tests.chance import CHANCE
from tests.helpers import ROOT, blocks, changed, command, paper_config, survey_of, write_toml
from tests.oracles import exact_binning, treecorr_catalog, treecorr_w

TABLES = [
    ("lenses/2dflens_data.fits", 1, "redshift"),
    ("lenses/QSO_N_clustering.dat.fits", 1, "Z"),
    ("lenses/gama_gold_dryrun.fits", 1, "ZGAMA"),
    ("lenses/test_dr8_gals_with_zred.fit", 1, "ZRED"),
    ("lenses/zCOSMOS_BRIGHT_v3.5_spec_FLAG34_FLAG134.fits", 1, "Z"),
    ("sources/a611_galaxies.fits", 1, "e1"),
    ("fits_format/astropy_ascii.fits", 1, "a"),
    ("fits_format/astropy_checksum.fits", 1, "ERROR"),
    ("fits_format/astropy_checksum_false.fits", 1, "ERROR"),
    ("fits_format/astropy_memtest.fits", 1, "TIME"),
    ("fits_format/astropy_tb.fits", 1, "c3"),
    ("fits_format/astropy_theap-gap.fits", 1, "i"),
    ("fits_format/astropy_zerowidth.fits", 2, "STAXOF"),
    ("fits_format/cfitsio_testprog.std", 1, "Evalue"),
    ("fits_format/cfitsio_testprog.std", 3, "Evalue"),
    ("fits_format/cfitsio_testprog.std", 7, "Fvalue"),
]


def fails_its_checksum(path, hdu):
    with fits.open(path) as hdus:
        return 0 in (hdus[hdu].verify_datasum(), hdus[hdu].verify_checksum())


def verifier_findings(path):
    done = subprocess.run(["fitsverify", path], capture_output=True, text=True)
    report = re.sub(r"\d+", "", done.stdout + done.stderr)
    return Counted(re.findall(r"\*\*\* (?:Warning|Error):\s+(.{,19})", report))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "hdu", "z"), TABLES)
def test_real_tables_are_annotated_losslessly(public, table, tmp_path, caplog, name, hdu, z):
    source, target = public / "data" / name, tmp_path / "out.fits"
    # This file's only numbers count its rows, and a file with no row in the slices is refused.
    scale = 1000 if (has_gap := "theap-gap" in name) else 1
    catweights.annotate(table, source, target, z_col=f"{z} / {scale}" if has_gap else z, hdu=hdu)
    added = assert_only_columns_were_added(source.read_bytes(), target.read_bytes(), hdu)
    assert ("own checksum" in caplog.text) == fails_its_checksum(source, hdu)
    # CFITSIO counts a gap before the heap twice, and so runs off the end of any such file.
    with fitsio.FITS(target) as file:
        assert file[hdu].get_colnames()[-2:] == table.columns
        if not has_gap:
            file[hdu].verify_checksum()
    with fits.open(source) as hdus:
        expected = table.evaluate(hdus[hdu].data.field(z) / scale)
        is_ascii = isinstance(hdus[hdu], fits.TableHDU)
    found = (
        [fits.getdata(target, hdu)[name] for name in expected] if is_ascii else added.view(">f8").T
    )
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-6)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "hdu", "z"), TABLES)
def test_fitsverify_finds_no_new_fault(public, table, tmp_path, name, hdu, z):
    source, target = public / "data" / name, tmp_path / "out.fits"
    has_gap = "theap-gap" in name
    catweights.annotate(table, source, target, z_col=f"{z} / 1000" if has_gap else z, hdu=hdu)
    new = verifier_findings(target) - verifier_findings(source)
    assert list(new) == ["verifying checksums"] * has_gap


def test_every_file_works_or_is_refused_in_every_role(public, table, tmp_path):
    def works(path, action, *arguments, **options):
        try:
            action(*arguments, **options)
        except InputError as error:
            assert path.name in str(error)
            return False
        return True

    as_nz, config = set(), tmp_path / "c.toml"
    for path in sorted((public / "data").glob("*/*")):
        sources = {"z0": None, "z_range": None, "nz": path, "nz_bin": 1}
        sources |= {"nz_z": "lower"} if path.suffix == ".nz" else {}
        works(path, catweights.annotate, table, path, tmp_path / "out.fits", overwrite=True)
        if works(path, survey_of, paper_config(sources=sources)):
            as_nz.add(path.name[:8])
        started = works(path, catweights.suggest_config, [path], config, overwrite=True)
        assert started == (path.parent.name == "lenses" and "random" not in path.name)
        if started:
            assert len(catweights.compute_weights(config).columns) == 2
    assert as_nz == {"K1000_TO", "bp_KIDS1", "des_y1_3", "des_y3_s", "nbar_DR1"}


@pytest.mark.parametrize(
    ("name", "keys", "means"),
    [
        ("bp_KIDS1000_BlindC_with_m_bias.fits", {}, [0.257, 0.403, 0.564, 0.792, 0.984]),
        ("des_y3_source.nz", {"nz_z": "lower"}, [0.336, 0.521, 0.741, 0.936]),
        ("des_y1_3x2pt_sacc_data.fits", {}, None),
        ("des_sv_ngmix_3z.fits", {"nz_hdu": "NZ_SKYNET"}, None),
    ],
)
def test_published_mean_redshifts(public, name, keys, means):
    path = public / "data/nz" / name
    if "sacc" in name:
        rows = [fits.getdata(path, f"tracer:NZ:src{index}") for index in range(4)]
        means = [np.average(each["z"], weights=each["nz"]) for each in rows]
    elif means is None:
        rows = fits.getdata(path, keys["nz_hdu"])
        means = [np.average(rows["Z_MID"], weights=rows[f"BIN{n}"]) for n in (1, 2, 3)]
    bins = list(range(1, len(means) + 1))
    sources = {"z0": None, "z_range": None, "nz": path, "nz_bin": bins, "density_arcmin2": bins}
    found = survey_of(paper_config(sources=sources | keys)).sources
    np.testing.assert_allclose([source.nz.mean for source in found], means, atol=6e-4)


def test_the_boss_table_gives_its_own_counts(public):
    (path,) = (public / "data/nz").glob("nbar_DR12*")
    lenses = {"nbar": None, "nz": path, "z_edges": [0.45, 0.55, 0.7]}
    survey = survey_of(paper_config(lenses=lenses, survey={"area_deg2": None}))
    z, counts = np.loadtxt(path, usecols=(0, 6)).T
    expected = np.histogram(z, survey.z_edges, weights=counts)[0]
    np.testing.assert_allclose(survey.area / survey.shot_noise, expected, 1e-4)


def two_degree_field(public):
    """2dFLenS, with weights for the fifth bin of KiDS-1000."""
    lenses = {
        "catalog": public / "data/lenses/2dflens_data.fits",
        "randoms": public / "data/lenses/2dflens_randoms.fits",
        "z": "redshift",
        "nbar": None,
    }
    sources = {"nz": public / "data/nz/bp_KIDS1000_BlindC_with_m_bias.fits", "nz_bin": 5}
    sources |= {"density_arcmin2": 1.18, "sigma_e": 0.27, "z0": None, "z_range": None}
    return paper_config(survey={"area_deg2": 550}, lenses=lenses, sources=sources)


def test_text_fits_and_parquet_forms_give_the_same_weights(public):
    config = two_degree_field(public)
    expected = catweights.compute_weights(config).weights
    config["sources"]["nz"] = public / "data/nz/K1000_TOMO5_Nz.asc"
    config["lenses"]["catalog"] = public / "data/lenses/2dflens_kidss_data.pqt"
    for found, weight in zip(catweights.compute_weights(config).weights, expected, strict=True):
        np.testing.assert_allclose(found.slice_weights, weight.slice_weights, 0.005)


def test_2dflens_has_right_weights_and_signal_between_slices(public, tmp_path):
    config = write_toml(tmp_path / "2dflens.toml", two_degree_field(public))
    done = command("run", config, "-o", tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    (entry,) = results["checks"]["sigma8"].values()
    assert (done.returncode, entry["weights_applied"], entry["consistent"]) == (3, True, False)
    assert "because the randoms follow the lenses' own density" in results["verdict"]["headline"]
    assert "signal between slices" in (tmp_path / "report.html").read_text()
    catalogs = [fitsio.read(tmp_path / f"{name}.fits") for name in ("lenses", "randoms")]
    weighted = [treecorr_catalog(rows, rows["WEIGHT_GG_SIGMA8"], "Dec") for rows in catalogs]
    exact = treecorr_w(*weighted, exact_binning(results["theta_edges_arcmin"])).xi
    assert np.all(abs(exact - entry["wide"]) < 0.001 * np.array(entry["wide_error"]))


@pytest.mark.usefixtures("without_figures")
def test_gama_runs_from_init_and_the_model_follows_each_slice(public, tmp_path):
    galaxies = public / "data/gama_g09_galaxies.dat"
    if not galaxies.exists():
        pytest.skip("GAMA's galaxies are not here")
    ra, dec = np.random.default_rng(0).uniform([129, -2], [141, 3], (50_000, 2)).T
    Table({"RA": ra, "DEC": dec}).write(tmp_path / "randoms.fits")
    config = tmp_path / "gama.toml"
    text = catweights.suggest_config([galaxies, tmp_path / "randoms.fits"], config)
    text = re.sub(r"# (statistics|r_mpc_h) =", r"\1 =", text).replace("rsd = false", "rsd = true")
    config.write_text(text)
    results = catweights.run(config, tmp_path / "run")
    assert results["checks"]["sigma8"]["w_p"]["weights_applied"]
    assert results["lens_bias"]["sigma8_shift"] is None
    analyses = Analyses(RunFolder(tmp_path / "run").read_measurement())
    slices, bins = analyses.uncompressed(), 6
    misses = slices.samples[0] - analyses.prediction(slices.observables)
    covariance = analyses.gaussian_covariance(slices.observables).reshape(4, bins, 4, bins)
    # The first bin is below the cut.
    for index, miss in enumerate(misses[:, 1:]):
        own = covariance[index, 1:, index, 1:]
        assert miss @ np.linalg.solve(own, miss) < chi2.isf(CHANCE, bins - 1)
    # Galaxies of this magnitude have a bias near 1, which is half of what red galaxies have.
    assert 0.7 < analyses.survey.value("bias") < 1.4


def test_real_shears_of_the_right_sign_are_never_told_to_flip(public, tmp_path):
    (block,), data = blocks(ROOT / "docs/cosmos.md", "toml"), public / "data"
    lenses = data / "lenses/zCOSMOS_BRIGHT_v3.5_spec_FLAG34_FLAG134.fits"
    randoms, shapes = data / "lenses/cosmos_randoms.fits", data / "sources/cosmos_faint_shears.fits"
    config = changed(
        tomllib.loads(block) | {"weights": {}},
        lenses={"catalog": lenses, "randoms": randoms, "z_error": None, "bias": 2.0}
        | {"random_select": "ra * 1e6 % 4 < 1"},
        sources={"catalog": shapes, "nz": data / "cosmos_zdist_faint_w1.asc"},
    )
    health = {each["kind"]: each["message"] for each in catweights.run(config, tmp_path)["health"]}
    assert "The signal is low" in health["shear_sign"] and "flip_e" not in health["shear_sign"]


@pytest.mark.parametrize(("flip", "expected"), [(False, 0.046), (True, -0.009)])
def test_abell_611_shears_its_background(public, flip, expected):
    keys = {"ra": "X_WORLD", "dec": "Y_WORLD", "select": "e1 ** 2 + e2 ** 2 < 1", "flip_e2": flip}
    settings = catweights.load_config(paper_config(sources=keys)).sources
    shapes = Shapes(settings, [public / "data/sources/a611_galaxies.fits"])
    (block,) = shapes.sample.blocks()
    ((_, rows),) = shapes.by_bin(block)
    cluster = make_tree({"ra": np.array([120.2367]), "dec": np.array([36.0567])}, np.ones(1))
    counter = Counter(MeasureSettings(theta_arcmin=(0.5, 3), bins=1), threads=1)
    sources = counter.source_tree(rows, *shapes.calibrations(), PATCH_LEVELS)
    tangential, _, pairs = counter.shears(cluster, sources)
    assert tangential / pairs == pytest.approx(expected, abs=6e-4)


def test_sdss_gives_the_published_sigma8(public):
    if not (public / "sdss").is_dir():
        pytest.skip("Mandelbaum et al.'s measurements are not here")
    best, error, found, dof = fit_sdss(public / "sdss")
    # Their 0.80 ± 0.05 also allows for Ω_m and for the calibration.
    assert abs(best[0] - 0.80) < 0.05 and 0.02 < error < 0.05
    assert dof == 81 and chi2.sf(found, dof) > 0.01


def test_hsc_is_read_as_it_was_published(public):
    if not (file := public / "published/hsc_y3_2x2pt.fits").exists():
        pytest.skip("HSC's data vector is not here")
    (block,) = blocks(ROOT / "docs/projected.md", "toml")
    config = changed(tomllib.loads(block), data={"file": file})
    with pytest.raises(InputError, match='statistics = "projected"'):
        catweights.compress_published(changed(config, data={"statistics": None}))
    fit = catweights.compress_published(config)
    assert fit["derived"]["S8"] == pytest.approx([0.91, 0.11], abs=0.01)
    assert (round(fit["chi2"]), fit["dof"]) == (146, 152)
    bare = catweights.compress_published(
        config | {"data": {"file": file, "statistics": "projected"}}
    )
    assert bare["derived"]["S8"][0] == pytest.approx(0.91, abs=0.03)
    assert any("pi_max = 100" in warning for warning in bare["warnings"])

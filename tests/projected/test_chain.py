"""A 3-D mock through `run`, `fit`, `export` and the likelihood, and the manual's scripts."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sacc
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from scipy.spatial import KDTree

import catweights
from catweights import InputError
from catweights.config.blinding import Blinding, BlindingSettings
from catweights.config.model import CosmologySettings
from catweights.inference.model import Model
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.steps.folder import RunFolder
from catweights.survey.footprint import unit_vectors
from catweights.theory.cosmology import universe
from tests.chance import CHANCE, assert_consistent, assert_recovers
from tests.helpers import COMPILED, ROOT, SEED, blocks, changed, with_known_sky, write_toml
from tests.manual.pages import assert_fits_noiseless_data, assert_shown, follow

pytestmark = pytest.mark.usefixtures("without_figures")

MOCK = {
    "area_deg2": 300,
    "projected": True,
    "sigma_e": 0.003,
    "sources": 5000,
    "randoms_per_lens": 2,
}
LINEAR = {"model": {"bias_expansion": "linear"}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run of the manual's config with the truth stated, on a mock like the manual's."""
    folder = tmp_path_factory.mktemp("projected")
    catweights.make_mock(folder, seed=SEED + 1, **MOCK)
    (folder / "my.toml").write_text(blocks(ROOT / "docs/own_pipeline.md", "toml")[0])
    known = with_known_sky(folder / "my.toml", **LINEAR, weights={"marginalise": None, "ell": None})
    write_toml(folder / "my.toml", changed(known, measure=COMPILED))
    assert_consistent(catweights.run(folder / "my.toml", folder / "run"))
    return folder


@pytest.mark.statistical
def test_the_wide_bin_recovers_the_truth_with_the_tomographic_error(folder):
    fit = catweights.fit(folder / "run", parameters=["sigma8", "bias"], covariance="analytic")
    fits = fit["analyses"]
    wide, slices = fits["weighted_wide"], fits["uncompressed"]
    assert_recovers([fit | wide], 0.8, 2.0)
    # Each analysis finds its own σ8 and bias. The error times both varies little with them.
    scaled = [each["error"][0] * np.prod(each["best"]) for each in (wide, slices)]
    assert scaled[0] < 1.1 * scaled[1] and slices["p_value"] > CHANCE
    info = yaml_load_file(str(folder / "run/cobaya.yaml"))
    chain = get_model({key: info[key] for key in ("likelihood", "params")})
    best = dict(zip(("sigma8", "bias"), fits["compressed"]["best"], strict=True))
    assert -2 * chain.loglike(best)[0] == pytest.approx(fits["compressed"]["chi2"], abs=0.01)


def test_the_tutorials_scripts_reproduce_the_wide_bin(tmp_path):
    follow("own_pipeline.md", tmp_path, "## 3. Projected", "### w_p with Corrfunc")
    results = catweights.run(tmp_path / "my.toml", tmp_path / "run")
    assert results["verdict"]["passed"] and results["health"] == []
    ours = results["checks"]["sigma8"]
    # Without Corrfunc, the page's fit takes our own w_p.
    names = {"w_p": ours["w_p"]["wide"]}
    outputs, names = follow("own_pipeline.md", tmp_path, "### w_p with", "## A survey like", names)
    for name, entry in ours.items():
        assert abs((np.asarray(names[name]) - entry["wide"]) / entry["wide_error"]).max() < 0.2
    assert_fits_noiseless_data(names, catweights.read_weights(tmp_path / "weights.fits"))
    assert len(outputs) == 1
    for shown, printed in outputs:
        assert_shown(shown, printed)


def test_exports_hold_the_separations_and_their_units(folder):
    catweights.export(folder / "run")
    entry = json.loads((folder / "run/results.json").read_text())["checks"]["sigma8"]["w_p"]
    table = Table.read(folder / "run/export/wide_sigma8.ecsv")
    content = sacc.Sacc.load_fits(str(folder / "run/export/wide_sigma8.sacc.fits"))
    np.testing.assert_allclose(content.get_mean("galaxy_density_wp"), entry["wide"])
    np.testing.assert_allclose(table["r_min"][:3], np.geomspace(8, 40, 4)[:-1])
    model = (table["model"] - table["integral_constraint"])[:3]
    assert np.allclose(model, entry["model"], 1e-6) == (table.meta["model_bias"] == "config")
    assert (table.meta["format"], table.meta["units"]["w_p"]) == (2, "Mpc/h")


def test_the_exported_kernels_are_where_the_pairs_lie(folder, tmp_path):
    catweights.export(folder / "run", tmp_path, sacc=False)
    kernels = Table.read(tmp_path / "wide_sigma8_kernels.ecsv")
    randoms, cosmology = Table.read(folder / "run/randoms.fits"), FlatLambdaCDM(100, 0.31)
    # The kernels follow the lenses' own n(z), with its structures.
    lenses = Table.read(folder / "run/lenses.fits")
    for name in ("Z", "WEIGHT_WP_SIGMA8", "WEIGHT_DS_SIGMA8"):
        randoms[name] = np.resize(lenses[name], len(randoms))
    z, distance = np.array(randoms["Z"]), cosmology.comoving_distance(randoms["Z"]).value
    points = distance[:, None] * unit_vectors(randoms["RA"], randoms["DEC"])
    pairs = KDTree(points).query_pairs(12, output_type="ndarray")
    low, high, dndz = np.loadtxt(folder / "sources_nz.txt").T
    behind = cosmology.comoving_distance((low + high) / 2).value
    inverse = (1 + z) * distance * (np.maximum(1 - distance[:, None] / behind, 0) @ dndz)
    means = {
        "w_p": np.average(
            z[pairs[:, 0]], weights=np.prod(randoms["WEIGHT_WP_SIGMA8"].data[pairs], 1)
        ),
        "delta_sigma": np.average(
            z, weights=randoms["WEIGHT_DS_SIGMA8"] * (inverse / distance) ** 2
        ),
    }
    for name, mean in means.items():
        own = kernels[kernels["statistic"] == name]
        assert own["share"] @ own["z"] == pytest.approx(mean, abs=0.008)
    assert np.average(z, weights=randoms["WEIGHT_DS_SIGMA8"]) > means["delta_sigma"] + 0.02


@pytest.mark.statistical
def test_exported_errors_are_the_datas_whatever_bias_was_guessed(folder, tmp_path):
    measurement = RunFolder(folder / "run").read_measurement()
    metadata = replace(measurement.metadata, survey=measurement.survey.with_value("bias", 4))
    catweights.export(replace(measurement, metadata=metadata), tmp_path, sacc=False)
    table = Table.read(tmp_path / "slices.ecsv")
    rows = table[table["statistic"] == "w_p"]
    assert table.meta["model_bias"] == "measured"
    assert 0.7 < np.median(rows["error"] / np.sqrt(23 * rows["jackknife"].var(axis=1))) < 1.35
    assert np.median(
        rows["value"] / (rows["model"] - rows["integral_constraint"])
    ) == pytest.approx(1, abs=0.3)


def test_the_analytic_errors_do_not_follow_structures_that_the_randoms_lack(folder):
    measurement = RunFolder(folder / "run").read_measurement()
    nz = measurement.metadata.lens_nz
    wiggly = replace(nz, counts=nz.counts * (1 + 0.4 * np.sin(2 * np.pi * nz.edges[1:] / 0.025)))
    errors = []
    for each in (nz, wiggly):
        metadata = replace(measurement.metadata, lens_nz=each)
        analyses = Analyses(replace(measurement, metadata=metadata))
        covariance = analyses.gaussian_covariance(analyses.weighted_wide().observables)
        errors.append(np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(*errors, 0.015)


def test_a_jackknife_of_patches_narrower_than_the_bins_is_a_finding_and_no_default(folder):
    measurement = RunFolder(folder / "run").read_measurement()
    # The patches are about 85 Mpc/h wide, and then half that.
    smaller = replace(measurement.metadata, area=measurement.metadata.area / 4)

    def fit_of(metadata, covariance, **ranges):
        analyses = Analyses(replace(measurement, metadata=metadata))
        return RunFit(analyses, None, covariance, ranges, "scaling", {})

    def doubt(*arguments, **ranges):
        findings = fit_of(*arguments, **ranges).findings()
        return "".join(each.message for each in findings if each.kind == "narrow_patches")

    assert doubt(smaller, "jackknife").endswith("Use --covariance analytic.")
    nearly = replace(measurement.metadata, area=measurement.metadata.area / 3.1)
    assert "patches to 2" in doubt(nearly, "jackknife")
    assert not doubt(measurement.metadata, "jackknife")
    assert not doubt(smaller, "analytic") and not doubt(smaller, "jackknife", w_p=(8, 25))
    chosen = [fit_of(each, "auto").covariance for each in (smaller, measurement.metadata)]
    assert chosen == ["analytic", "jackknife"]


def test_a_cut_is_in_the_runs_own_unit(folder):
    measurement = RunFolder(folder / "run").read_measurement()
    kept = catweights.fit(measurement, w_p=(10, 40), sigma8_response="scaling")["bins_kept"]
    assert kept == {"w_p": [False, True, True], "delta_sigma": [True] * 3}
    empty = catweights.fit(measurement, w_p=(10, 20), sigma8_response="scaling")
    assert "w_p lies within its cut, so it is left out" in str(empty["warnings"])
    assert "sigma8" not in empty["parameters"] and "bias_sigma8_squared" in empty["derived"]
    with pytest.raises(InputError, match="reversed"):
        catweights.fit(measurement, w_p=(40, 10))
    with pytest.raises(InputError, match="measured w_p and delta_sigma"):
        catweights.fit(measurement, w_theta=(10, 40))


def test_another_cosmology_sees_the_bins_at_its_own_distances(folder):
    """In a thin slice, R is scaled by χ, and π_max and w_p by dχ/dz."""
    analyses = Analyses(RunFolder(folder / "run").read_measurement())
    dataset = RunFit(analyses, None, "analytic", {}, "scaling", {})._dataset("uncompressed", {})
    survey, z = analyses.survey.with_value("omega_m", 0.36), np.array(0.45)
    angles = replace(analyses.angles, area=None)
    model = Model(survey, angles, ["sigma8"], "scaling")
    found = model.predict(dataset, model.fiducial).reshape(2, 5, 3)[0, 2]
    true, assumed = universe(survey.cosmology), universe(analyses.survey.cosmology)
    across = float(true.distance(z) / assumed.distance(z))
    along = float(true.distance_slope(z) / assumed.distance_slope(z))
    config = changed(
        catweights.load_config(folder / "my.toml").model_dump(),
        cosmology={"omega_m": 0.36},
        measure={"r_mpc_h": [8 * across, 40 * across], "pi_max": 100 * along, "bins": 3},
    )
    assert across < 0.985
    np.testing.assert_allclose(found, np.divide(catweights.predict(config)["w_p"][2], along), 0.004)


@pytest.mark.statistical
def test_a_blinded_fit_moves_by_the_hidden_shift_until_it_is_unblinded(folder, tmp_path):
    (key := tmp_path / "key.txt").write_text("one")
    keys = {"key_file": key, "omega_m_range": 0, "sigma8_range": 0.25}
    config = catweights.load_config(folder / "my.toml").model_dump() | {"blinding": keys}
    blind = catweights.run(config, tmp_path / "blind")
    opened = json.loads((folder / "run/results.json").read_text())
    assert blind["blinded"] and blind["verdict"] == opened["verdict"]
    shift = Blinding.of(BlindingSettings(**keys)).shifts(CosmologySettings())["sigma8"]
    catweights.export(tmp_path / "blind", sacc=False)
    exported = Table.read(tmp_path / "blind/export/wide_sigma8.ecsv")["value"].reshape(2, 3)
    for name, values in zip(("w_p", "delta_sigma"), exported, strict=True):
        hidden, true = (each["checks"]["sigma8"][name] for each in (blind, opened))
        assert hidden["p_value"] == true["p_value"]
        np.testing.assert_allclose(values, hidden["wide"])
        np.testing.assert_allclose(hidden["wide_error"], true["wide_error"])
        for kind in ("wide", "tomographic"):
            assert np.all(np.subtract(hidden[kind], true[kind]) / true["model"] / shift > 1)
    moved, still = (
        catweights.fit(each, covariance="analytic") for each in (tmp_path / "blind", folder / "run")
    )
    # The shift is made around a rough fit, which is near this one but not the same.
    assert moved["blinded"] and moved["best"][0] - still["best"][0] == pytest.approx(shift, 0.25)
    catweights.unblind(tmp_path / "blind", tmp_path / "open")
    assert json.loads((tmp_path / "open/results.json").read_text())["checks"] == opened["checks"]


@pytest.mark.statistical
def test_regions_and_several_source_surveys(tmp_path):
    """One such sky gives σ8 only to a fifth, so the mean of three is judged."""
    fits = []
    for seed in range(SEED + 1, SEED + 4):
        folder = tmp_path / str(seed)
        path = catweights.make_mock(folder, seed=seed, two_caps=True, nbar=5e-5, **MOCK)
        config = with_known_sky(path, weights={"marginalise": ["bias"], "ell": "auto"})
        config["measure"] |= {"patches": 24, "bins": 3} | COMPILED
        config["lenses"]["z_edges"] = [0.2, 0.45, 0.7]
        results = catweights.run(config, folder / "run")
        assert list(results["checks"]["sigma8"]) == ["w_p", "delta_sigma_wide", "delta_sigma_deep"]
        assert_consistent(results)
        assert len(results["regions"]) == 2
        assert RunFolder(folder / "run").read_measurement().metadata.copied_redshifts
        fits.append(catweights.fit(folder / "run", sigma8_response="scaling"))
    assert_recovers(fits, 0.8, 2.0)

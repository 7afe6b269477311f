import json
import tomllib
from dataclasses import replace

import fitsio
import healpy
import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.base.arrays import SQUARE_DEGREE
from catweights.config.model import CosmologySettings
from catweights.mock.catalogs import observe, simulate
from catweights.mock.settings import Field, MockSettings
from catweights.mock.sky import shear_of
from catweights.steps.folder import RunFolder
from catweights.theory.cosmology import universe
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from tests.helpers import SEED

pytestmark = pytest.mark.usefixtures("without_figures")
TINY = {"projected": True, "area_deg2": 10, "sources": 1000}


@pytest.fixture(scope="module")
def sky():
    return simulate(MockSettings(nside=128), SEED + 1)


@pytest.mark.statistical
def test_the_maps_have_the_spectra_of_the_default_sky_in_redshift_space(sky):
    survey, ell = sky.survey, np.arange(8, 40)
    assert (survey.model.magnification, survey.model.ia_amplitude) == ((2.5,), 0.5)
    lenses = survey.lenses.rebinned(sky.edges).counts.reshape(5, 2, 1)
    shells = (sky.overdensity + 3 * sky.convergence).reshape(5, 2, -1)
    slices = (lenses * shells).sum(axis=1) / lenses.sum(axis=1)
    found = np.array([healpy.anafast(each, lmax=60, iter=0)[ell] for each in slices]).T

    def amplitude(rsd):
        projection = Projection(survey.with_effects(rsd=rsd))
        model = slice_observables(projection).mean(projection, ell + 0.0)[:, :5]
        return np.average(np.mean(found / model, axis=1), weights=2 * ell + 1)

    # Five slices of 1,536 modes each give the amplitude to 1.6%.
    assert amplitude(True) == pytest.approx(1, abs=0.063)
    assert amplitude(False) / amplitude(True) > 1 + 2 * 0.063


def test_the_shear_is_linear_in_the_alignments(sky):
    other = simulate(MockSettings(nside=128, ia_amplitude=2.5), SEED + 1)
    added = 2 * shear_of(sky.aligned[0], 128)
    np.testing.assert_allclose(other.shear[0] - sky.shear[0], added, atol=1e-3 * added.std())


def test_each_slice_is_magnified_by_its_own_slope(sky):
    counts = []
    for slopes in (1, [1, 3, 1, 1, -1]):
        settings = MockSettings(nside=128, magnification=slopes, randoms_per_lens=1, sources=1000)
        even = replace(sky, survey=settings.survey(), convergence=0 * sky.convergence + 0.1)
        z = observe(even, Field(sky.survey.area), settings, 1)["lenses"]["Z"]
        counts.append(np.histogram(z, settings.z_edges)[0])
    np.testing.assert_allclose(counts[1] / counts[0], [1, 1.4, 1, 1, 0.6], 0.05)
    with pytest.raises(catweights.InputError, match="one for each of the 5 bins"):
        catweights.make_mock("unused", magnification=[1, 2])


def test_the_config_states_only_the_survey_and_what_the_defaults_would_miss(tmp_path):
    config = tomllib.loads(catweights.make_mock(tmp_path, **TINY).read_text())
    assert list(config) == ["survey", "lenses", "sources", "model", "measure"]
    assert config["model"] == {"bias_expansion": "linear"}
    defaults = catweights.load_config(tmp_path / "survey.toml")
    truth = MockSettings(**TINY).survey()
    assert defaults.cosmology == truth.cosmology
    for key in ("projection", "rsd", "magnification", "ia_amplitude", "ia_slope"):
        assert getattr(defaults.model, key) == getattr(truth.model, key)
    other = catweights.make_mock(tmp_path / "other", magnification=1, ia_amplitude=0, **TINY)
    model = catweights.load_config(other).model
    assert (model.magnification, model.ia_amplitude) == ((1,), 0)


def test_a_shear_bias_and_a_source_shift_are_in_the_truth_and_not_in_the_config(tmp_path):
    plain, hidden = tmp_path / "plain", tmp_path / "hidden"
    keys = TINY | {"sigma_e": 1e-9, "source_bins": 2}
    config = catweights.make_mock(plain, **keys).read_text()
    changed = catweights.make_mock(hidden, shear_bias=[0.1, 0], source_shift=[0, 0.05], **keys)
    assert changed.read_text() == config
    truth = json.loads((hidden / "truth.json").read_text())
    assert (truth["shear_bias"], truth["source_shift"]) == ([0.1, 0], [0, 0.05])
    before, after = (fitsio.read(folder / "shapes.fits") for folder in (plain, hidden))
    expected = np.where(before["BIN"] == 1, 1.1, 1) * before["E1"]
    np.testing.assert_allclose(after["E1"], expected, atol=1e-8)
    means = []
    for folder in (plain, hidden):
        low, high, *densities = np.loadtxt(folder / "sources_nz.txt").T
        means.append(np.array(densities) @ (high**2 - low**2) / 2)
    np.testing.assert_allclose(means[0] - means[1], [0, 0.05], atol=1e-6)


@pytest.mark.statistical
def test_a_flux_limited_mock_thins_out(tmp_path):
    catweights.make_mock(
        tmp_path,
        seed=SEED + 1,
        flux_limited=True,
        nbar=1e-5,
        nside=128,
        area_deg2=3000,
        sources=1000,
    )
    edges = np.arange(0.1, 0.51, 0.05)
    lenses = Table.read(tmp_path / "lenses.fits")
    volumes = np.diff(universe(CosmologySettings()).distance(edges) ** 3) / 3 * 3000 * SQUARE_DEGREE
    nbar = np.histogram(lenses["Z"], edges, weights=lenses["WEIGHT"])[0] / volumes
    # The nearest shell's mean density scatters by about 5%.
    np.testing.assert_allclose(nbar, 1e-5 * np.exp((0.425 - edges[:-1]) / 0.06), 0.2)


@pytest.mark.statistical
def test_a_mock_of_two_caps_runs_with_its_regions_and_surveys(tmp_path):
    config = catweights.make_mock(
        tmp_path, seed=SEED + 1, two_caps=True, nside=128, area_deg2=900, nbar=2e-5, sources=6000
    )
    config = catweights.load_config(config).model_dump()
    config["measure"]["patches"] = 32
    results = catweights.run(config, tmp_path / "run")
    assert list(results["checks"]["sigma8"]) == ["w_theta", "gamma_t_wide", "gamma_t_deep"]
    areas = {each["name"]: each["area_deg2"] for each in results["regions"]}
    assert areas == pytest.approx({"N": 648, "S": 252}, 0.03)
    overlaps = RunFolder(tmp_path / "run").read_measurement().metadata.source_overlaps
    np.testing.assert_allclose(overlaps, [[0.25, 0], [0, 0.1]], atol=0.01)


@pytest.mark.statistical
def test_a_slight_change_of_the_matter_leaves_a_seeded_mock_nearly_as_it_was(tmp_path):
    """Processors differ in the sixth digit. This larger change surely adds or removes galaxies."""
    keys, found = {"seed": SEED + 1, "projected": True, "area_deg2": 50, "sources": 1000}, []
    for change in (0, 1e-3):
        catweights.make_mock(tmp_path, overwrite=True, sigma8=0.8 * (1 + change), **keys)
        found.append([fitsio.read(tmp_path / f"{name}.fits") for name in ("lenses", "randoms")])
    for before, after in zip(*found, strict=True):
        assert np.isin(after["RA"], before["RA"]).mean() > 0.8


def test_a_rising_bias_is_in_the_truth_and_not_in_the_config(tmp_path):
    lenses = catweights.load_config(catweights.make_mock(tmp_path, bias_rise=0.6, **TINY)).lenses
    assert (lenses.bias, lenses.bias_model) == (2.0, "growth")
    z, bias = np.transpose(json.loads((tmp_path / "truth.json").read_text())["bias_table"])
    growth = universe(CosmologySettings()).growth
    drift = bias * growth(z) / (2 * growth(0.45))
    assert (drift[-1] / drift[0], np.interp(0.45, z, drift)) == pytest.approx((1.6, 1))
    with pytest.raises(catweights.InputError, match=r"span 0\.2 to 0\.7"):
        catweights.make_mock(tmp_path / "short", bias_table=[(0.3, 1), (0.7, 2)])


@pytest.mark.parametrize("projected", [False, True])
def test_the_lenses_follow_the_matter_with_the_true_bias(projected):
    rows = [(0.2, 1.0), (0.45, 1.2), (0.7, 2.5)]
    settings = MockSettings(
        bias_table=rows, nside=128, area_deg2=60, nbar=3e-3, projected=projected
    )
    field, cosmos = Field(60 * SQUARE_DEGREE), universe(CosmologySettings())
    sky = simulate(settings, 1).view(field)
    if not projected:
        # The same seed gives the same matter, so each shell's contrast goes as its bias.
        plain = simulate(MockSettings(nside=128), 1)
        z = (sky.edges[1:] + sky.edges[:-1]) / 2
        found = sky.overdensity.std(axis=1) / plain.overdensity.std(axis=1)
        expected = np.interp(z, *np.transpose(rows)) * cosmos.growth(z) / (2 * cosmos.growth(0.45))
        np.testing.assert_allclose(found, expected, 0.05)
        return
    # The mean overdensity at the galaxies, less that of the volume, is b D times its variance.
    cells, _ = sky._draw_cells(np.full(len(sky._depths), 0.02), np.random.default_rng(0))
    matter = sky._box.overdensity
    depths = sky._depth_of(np.indices(matter.shape, sparse=True), len(sky._depths))
    counts = np.zeros(matter.shape)
    np.add.at(counts, tuple(cells), 1 / (0.02 * 4**3))
    for z in (0.25, 0.45, 0.65):
        shell = abs(depths - cosmos.distance(np.array(z))) < 30
        slope = np.polyfit(matter[shell], counts[shell], 1)[0]
        assert slope == pytest.approx(np.interp(z, *np.transpose(rows)) * cosmos.growth(z), 0.03)

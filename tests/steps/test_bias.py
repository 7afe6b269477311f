"""b(z) in the report and with bias = "measure", on the stored sample with a known drift."""

import re
import shutil

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import chi2

import catweights
from catweights import InputError
from catweights.inference.results import wide_shift, with_factor
from catweights.inference.vectors import Analyses
from catweights.measure.counting.treecorr_counter import Counter
from catweights.steps.folder import RunFolder
from catweights.theory.cosmology import universe
from catweights.weights.provenance import provenance_of
from tests.chance import CHANCE, SIGMAS
from tests.cli.test_mpi import TWO_RANKS
from tests.helpers import (
    ROOT,
    changed,
    command,
    contents,
    leftovers,
    paper_config,
    paper_cosmology,
    write_toml,
)
from tests.inference.skies import fit_of

pytestmark = pytest.mark.usefixtures("without_figures")

Z = np.arange(0.25, 0.7, 0.1)
WARNING = "does not evolve as the config assumes"


def kept(z):
    """The share of the lenses that stay in place. The rest are scattered, which dilutes b."""
    return 0.4 ** ((0.7 - z) / 0.5)


def truth(z):
    growth = universe(paper_cosmology()).growth
    return 2 * growth(0.45) / growth(z) * kept(z)


def assert_is_diluted(bias, error):
    """The slices' bias is the truth, and their errors are small enough to show the dilution."""
    own, undiluted = (
        np.sum(((bias - each) / error) ** 2) for each in (truth(Z), truth(Z) / kept(Z))
    )
    assert own < chi2.isf(CHANCE, len(Z)) < undiluted


def bias_in(table, z=Z):
    return provenance_of(table).survey.bias.at(z, universe(paper_cosmology()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = shutil.copytree(ROOT / "data_samples", tmp_path_factory.mktemp("bias") / "own")
    lenses, randoms, shapes = (
        Table.read(folder / f"{name}.fits") for name in ("lenses", "randoms", "shapes")
    )
    moved = np.flatnonzero(np.random.default_rng(0).random(len(lenses)) > kept(lenses["Z"]))
    for name in ("RA", "DEC"):
        lenses[name][moved] = randoms[name][-len(moved) :]
    lenses["WEIGHT"][moved] = lenses["WEIGHT"].mean()
    randoms = randoms[: -len(moved)]
    files = {"lenses": lenses, "randoms": randoms, "bare": randoms["RA", "DEC"]}
    for name, rows in (files | {"shapes": shapes[::10]}).items():
        rows.write(folder / f"{name}.fits", overwrite=True)
    # Its shift is large enough to tell from the rounding of a blinded amplitude.
    (folder / "key.txt").write_text("six")
    return folder


def config_of(folder, **changes):
    config = catweights.load_config(folder / "survey.toml").model_dump(exclude_unset=True)
    usual = {
        "lenses": {"bias": "measure"},
        "weights": {"marginalise": ["bias"], "interpolation": "step", "ell": 400},
        "measure": {"patches": 24, "theta_arcmin": [15, 70], "bins": 4},
    }
    return changed(changed(config, **usual), **changes)


@pytest.fixture(scope="module")
def assumed(folder):
    return catweights.run(config_of(folder, lenses={"bias": 1.3}), folder / "assumed")


@pytest.fixture(scope="module")
def measured(folder):
    return catweights.run(config_of(folder), folder / "measured")


@pytest.fixture(scope="module")
def table(folder, measured):
    return catweights.read_weights(folder / "measured/weights.fits")


def test_every_run_shows_the_bias_that_its_slices_have(folder, assumed):
    found = {key: np.array(each) for key, each in assumed["lens_bias"].items()}
    np.testing.assert_allclose(found["z"], Z, atol=0.01)
    np.testing.assert_allclose(found["assumed"], 0.65 * truth(found["z"]) / kept(found["z"]))
    assert_is_diluted(found["measured"], found["error"])
    assert "The bias against redshift" in (folder / "assumed/report.html").read_text()


def test_the_warning_goes_once_the_bias_is_measured(assumed, measured, table):
    (warning,) = (each for each in assumed["warnings"] if WARNING in each)
    assert 'bias = "measure"' in warning
    assert not any(WARNING in each for each in measured["warnings"])
    found = measured["lens_bias"]
    np.testing.assert_allclose(found["assumed"], bias_in(table, np.array(found["z"])))
    assert_is_diluted(bias_in(table), found["error"])
    assert bias_in(table)[-1] / bias_in(table)[0] > 2


def test_the_warning_goes_with_columns_that_need_no_bias(folder, assumed):
    (warning,) = (each for each in assumed["warnings"] if WARNING in each)
    assert 'marginalise = ["bias_evolution"]' in warning
    keys = {"lenses": {"bias": 1.3}, "weights": {"marginalise": ["bias_evolution"]}}
    results = catweights.run(config_of(folder, **keys), folder / "matched")
    assert results["lens_bias"]["p_value"] < 0.01
    assert not any(WARNING in each for each in results["warnings"])


def test_the_shift_is_that_of_a_fit_to_a_noiseless_wide_bin(folder, assumed):
    measurement = RunFolder(folder / "assumed").read_measurement()
    analyses = Analyses(measurement)

    def drift(z):
        return 0.2 * (z - 0.45)

    expected, drifted = wide_shift(analyses, drift), with_factor(analyses.projection, drift)

    sky = Analyses(
        measurement, signal=lambda observables: analyses.prediction(observables, drifted)
    )
    # The scattered lenses have less lensing than the config's bias gives.
    fits = fit_of(sky, sigma8_response="scaling", accept="shear_sign")
    fit = fits["analyses"]["weighted_wide"]
    assert (fit["best"][0] - 0.8) / fit["error"][0] == pytest.approx(expected, 0.15)


def test_the_fit_is_refused_as_circular_unless_the_bias_is_free(folder, measured):
    with pytest.raises(catweights.InputError, match="circular"):
        catweights.fit(folder / "measured", parameters=["sigma8"], covariance="analytic")
    fit = catweights.fit(folder / "measured", covariance="analytic")
    assert abs(fit["best"][0] - 0.8) < SIGMAS * fit["error"][0]


def test_every_step_has_the_same_bias_and_none_counts_again(folder, table, monkeypatch, caplog):
    monkeypatch.setattr(Counter, "pairs", None)
    config = config_of(folder)
    rows = {name: Table.read(folder / f"{name}.fits") for name in ("lenses", "randoms")}
    bare = changed(config, lenses={"catalog": None, "randoms": None})
    assert catweights.compute_weights(bare, **rows).fingerprint == table.fingerprint
    rows = provenance_of(table).survey.bias.table
    keys = {"bias": None, "bias_model": "table", "bias_table": [(0, 1), *rows]}
    given = changed(config, lenses=keys)
    assert catweights.predict(config) == catweights.predict(given)
    errors = catweights.forecast(config, realisations=2)["errors"]
    assert errors == provenance_of(table).forecast.fit_errors
    caplog.clear()
    catweights.run(config, folder / "measured")
    for measurement in (
        catweights.measure_run(folder / "measured"),
        catweights.measure_catalogs(
            config,
            table,
            lenses=folder / "measured/lenses.fits",
            randoms=folder / "measured/randoms.fits",
        ),
    ):
        assert measurement.survey.bias.table == rows
    assert catweights.check_run(folder / "measured", config)["lens_bias"]["p_value"] > 0.01
    assert "Measuring b(z)" not in caplog.text
    with pytest.raises(InputError, match="change to the bias"):
        catweights.measure_run(folder / "measured", changed(config, lenses={"bias": 2}))


def test_a_table_made_for_another_bias_supplies_weights_alone(folder, assumed, table, tmp_path):
    config = config_of(folder, weights={"table": folder / "assumed/weights.fits"})
    assert catweights.run(config, tmp_path)["weight_table"] == assumed["weight_table"]
    assert RunFolder(tmp_path).read_measurement().survey.bias == provenance_of(table).survey.bias


def test_ranks_regions_and_drawn_redshifts_share_the_counts(folder, measured, tmp_path):
    config = config_of(
        folder,
        lenses={"randoms": folder / "bare.fits", "region": "RA > 150"},
        sources={"catalog": None},
        measure={"low_memory": True},
    )
    path = write_toml(tmp_path / "my.toml", config)
    done = command("run", path, "-o", tmp_path / "run", launcher=TWO_RANKS, figures=False)
    first, second = re.findall(r"Counting lens and random pairs in the slices(.*)\.", done.stdout)
    assert (first, second) == ("", " (3 of 3 counts are cached)"), done.stderr
    table = catweights.read_weights(tmp_path / "run/weights.fits")
    assert table.fingerprint == catweights.compute_weights(path).fingerprint
    assert_is_diluted(bias_in(table), measured["lens_bias"]["error"])
    assert leftovers(tmp_path / "run") == []


def test_a_blinded_run_keeps_the_shape_and_hides_the_amplitude(folder, measured, table, caplog):
    config = config_of(folder, blinding={"key_file": folder / "key.txt", "sigma8_range": 0.24})
    results = catweights.run(config, folder / "blind")
    blind = catweights.read_weights(folder / "blind/weights.fits")
    factors = bias_in(blind) / bias_in(table)
    np.testing.assert_allclose(factors, factors[0], 1e-4)
    # What is shown is what the blinded clustering gives, so that comparing the two tells nothing.
    analyses = Analyses(RunFolder(folder / "blind").read_measurement())
    slices = analyses.uncompressed()
    shown, shift = slices.samples[0, :5], analyses.hidden_shift(slices.observables)[:5]
    hidden = np.sqrt(shown.sum() / (shown - shift).sum())
    assert abs(np.log(hidden)) > 0.15 and abs(np.log(factors[0] / hidden)) < 0.07
    steps = np.log(bias_in(blind, np.array([0.45]))[0]) / 0.1
    assert steps == pytest.approx(round(steps), abs=1e-3)
    ratios = np.divide(*(each["lens_bias"]["measured"] for each in (results, measured)))
    np.testing.assert_allclose(ratios, hidden, 0.03)
    assert ", ".join(f"{each:.2f}" for each in bias_in(table)) not in caplog.text
    opened = [f"{each:.5f}".encode() for _, each in provenance_of(table).survey.bias.table]
    for name, is_open in (("blind", False), ("measured", True)):
        content = b"".join(contents(folder / name).values())
        assert (sum(each in content for each in opened) > len(opened) / 2) == is_open
    with pytest.raises(InputError, match="measured without blinding"):
        catweights.measure_catalogs(config, table)


def test_lenses_without_clustering_get_a_warning(folder, caplog):
    rows = Table.read(folder / "randoms.fits")
    config = config_of(folder, lenses={"weight": "1"})
    table = catweights.compute_weights(config, lenses=rows[:3000], randoms=rows[3000:9000])
    assert "too little clustering" in provenance_of(table).inputs.warnings[0]
    assert bias_in(table, np.array([0.45])) == pytest.approx(2, 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lenses": {"randoms": None}}, "needs .lenses. catalog and randoms"),
        ({"lenses": {"bias_model": "polynomial", "bias_coefficients": [1]}}, "both give b"),
        ({"lenses": {"bias_table": [[0, 1], [1, 2]]}}, "bias_table"),
        ({"lenses": {"z_error": 0.03}, "measure": {"statistics": "projected"}}, "have no w_p"),
        ({"priors": {"bias": [2, 0.1]}}, "Remove the prior"),
        ({"scales": {"clustering": 200}}, "no bin with pairs passes"),
        ({"lenses": {"bias": "measured"}}, '"measure"'),
    ],
)
def test_what_cannot_be_measured_is_refused(folder, changes, message):
    with pytest.raises(InputError, match=message):
        catweights.compute_weights(config_of(folder, **changes))


def test_a_published_vector_and_a_planned_survey_have_no_pairs_to_count():
    with pytest.raises(InputError, match="needs catalogues"):
        catweights.compress_published({"data": {"file": "any.fits"}, "lenses": {"bias": "measure"}})
    with pytest.raises(InputError, match="catalog and randoms"):
        catweights.predict(paper_config(lenses={"bias": "measure"}))

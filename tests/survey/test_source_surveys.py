"""Several source surveys, each on its own part of the lenses' sky."""

import json

import numpy as np
import pytest
import sacc
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.inference.covariances import Covariance, completed, well_sampled
from catweights.steps.folder import RunFolder
from catweights.survey.footprint import stated_overlaps
from tests.helpers import (
    COMPILED,
    ROOT,
    changed,
    paper_config,
    small_config,
    small_survey,
    write_toml,
)

pytestmark = pytest.mark.usefixtures("without_figures")

FREE_BIAS = {"marginalise": ["bias"], "interpolation": "step"}


def surveys(*own, config=paper_config):
    return [config()["sources"] | each for each in own]


def forecast(config, **catalogs):
    table = catweights.compute_weights(config, **catalogs)
    return table, table.provenance["forecast"]["fit_errors"]["sigma8"]


def test_a_survey_cut_in_two_has_the_errors_of_the_whole():
    halves = surveys({"name": "a", "overlap_deg2": 300}, {"name": "B-2", "overlap_deg2": 700})
    (_, whole), (table, split) = (
        forecast(paper_config(weights=FREE_BIAS, **keys)) for keys in ({}, {"sources": halves})
    )
    assert split["tomographic"] == pytest.approx(whole["tomographic"], 1e-6)
    assert split["wide"] == pytest.approx(whole["wide"], 0.005)
    assert table.columns == ["WEIGHT_GG_SIGMA8", "WEIGHT_GK_SIGMA8_A", "WEIGHT_GK_SIGMA8_B_2"]


def test_a_partial_overlap_is_a_small_survey_beside_clustering_alone():
    def fisher(config):
        theory = catweights.weights_per_ell(
            changed(config, weights={"parameters": ["sigma8", "bias"]}), 200
        )
        return theory.derivatives[0], theory.covariance[0]

    def information(slopes, covariance):
        return slopes.T @ np.linalg.solve(covariance, slopes)

    slopes, covariance = fisher(paper_config())
    # Keeping w(θ) inside and outside the overlap apart adds a little, which one mean cannot.
    expected = 0.25 * information(slopes, covariance) + 0.75 * information(
        slopes[:5], covariance[:5, :5]
    )
    np.testing.assert_allclose(
        information(*fisher(paper_config(sources={"overlap_deg2": 250}))), expected, 0.005
    )


def test_surveys_overlap_each_other_only_where_they_must():
    found = stated_overlaps([np.array([0.7, 0.2]), np.array([0.6])])
    np.testing.assert_allclose(found, [[0.7, 0.2, 0.3], [0.2, 0.2, 0.2], [0.3, 0.2, 0.6]])


def test_each_pairs_overlap_is_measured_from_the_shapes():
    lenses, randoms, shapes = small_survey(randoms=20_000, sources=12_000).values()
    east, shapes = shapes["RA"] < 180, Table(shapes)
    config = small_config(sources=surveys({"name": "east"}, {"name": "north"}, config=small_config))
    table = catweights.compute_weights(
        changed(config, sources=[each | {"overlap_deg2": 18} for each in config["sources"]])
    )
    catalogs = [each | table.evaluate(each["Z"]) for each in (lenses, randoms)]
    by_name = {"east": shapes[east], "north": shapes[np.sin(np.radians(shapes["DEC"])) > -0.4993]}
    measurement = catweights.measure_catalogs(
        config, table, lenses=catalogs[0], randoms=catalogs[1], sources=by_name
    )
    np.testing.assert_allclose(
        measurement.metadata.source_overlaps, [[0.5, 0.25], [0.25, 0.5]], atol=0.02
    )
    with pytest.raises(InputError, match="in a dict by name: east, north"):
        catweights.measure_catalogs(config, table, sources=shapes)


@pytest.mark.parametrize("interpolation", ["smooth", "step"])
def test_a_slice_that_a_bin_does_not_use_has_no_weight(tmp_path, interpolation):
    keys = FREE_BIAS | {"interpolation": interpolation}
    table, errors = forecast(paper_config(sources={"slices": [1, 2, 4]}, weights=keys))
    catweights.write_weights(table, tmp_path / "w.fits")
    z = np.arange(0.205, 0.7, 0.01)
    column = catweights.read_weights(tmp_path / "w.fits").evaluate(z)["WEIGHT_GK_SIGMA8"]
    assert np.array_equal(column == 0, (abs(z - 0.45) < 0.05) | (z > 0.6))
    assert column[column > 0].min() > 0.3 * column.max()
    assert errors["wide"] < 1.05 * errors["tomographic"]
    assert errors["tomographic"] > 1.1 * forecast(paper_config(weights=keys))[1]["tomographic"]


def test_numbers_from_few_patches_can_only_add_information():
    generator = np.random.default_rng(0)
    patches, slopes = np.repeat([64, 60, 6], 5), generator.normal(size=15)
    sampled, analytic = (np.cov(generator.normal(size=(15, 64))) for _ in range(2))
    is_sampled = well_sampled(patches, 64, len(patches))
    assert np.array_equal(is_sampled, patches > 6)
    matrix, modelled = completed(sampled, analytic, is_sampled, patches)
    (alone, first), (both, second) = (
        each.corrected(1)
        for each in (
            Covariance("", sampled[:10, :10], 60),
            Covariance("", matrix, 60, modelled, 10),
        )
    )
    np.testing.assert_allclose(both[:10, :10], alone)
    assert first == second
    assert slopes @ np.linalg.solve(both, slopes) > slopes[:10] @ np.linalg.solve(
        alone, slopes[:10]
    )
    np.testing.assert_allclose(
        completed(analytic, analytic, is_sampled, patches)[0], analytic, atol=1e-12
    )
    assert completed(9 * analytic, analytic, is_sampled, patches)[1][-1, -1] > 5 * modelled[-1, -1]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Runs the simulated sample with its shapes as some surveys, each chosen by an expression."""
    folder = tmp_path_factory.mktemp("surveys")
    config = catweights.load_config(ROOT / "data_samples/survey.toml").model_dump(
        mode="json", exclude_unset=True
    )
    config = changed(changed(config), weights={"ell": 200})
    config["measure"] |= {"theta_arcmin": [15, 50], "bins": 3, "patches": 48} | COMPILED

    def run(name, **selections):
        own = [config["sources"] | {"name": key} | each for key, each in selections.items()]
        catweights.run(
            write_toml(folder / f"{name}.toml", config | {"sources": own}), folder / name
        )
        return folder / name, catweights.fit(folder / name)

    return run


QUARTER = "RA > 150 and DEC > 0"


def test_the_same_shapes_as_one_survey_or_as_two(fitted):
    _, one = fitted("one", all={})
    _, large = fitted("large", a={"select": f"not ({QUARTER})"})
    folder, two = fitted("two", a={"select": f"not ({QUARTER})"}, b={"select": QUARTER})
    assert abs(two["best"][0] - one["best"][0]) < 0.3 * one["error"][0]
    assert two["error"][0] == pytest.approx(one["error"][0], 0.1)
    assert two["error"][0] / two["best"][0] < large["error"][0] / large["best"][0]
    assert two["partly_analytic"] and not one["partly_analytic"] and not two["health"]
    assert RunFolder(folder).read_config().source_labels == ["1_a", "1_b"]
    assert "m1_b" in catweights.fit(folder, parameters=["sigma8", "bias", "m1_b"])["parameters"]


def test_sources_on_a_quarter_have_the_forecast_error_and_export_their_own_slices(fitted):
    folder, fit = fitted("quarter", b={"select": QUARTER, "slices": [1, 2, 3, 4]})
    errors = json.loads((folder / "results.json").read_text())["errors"]
    assert fit["error"][0] == pytest.approx(errors["sigma8"]["wide"], 0.15)
    catweights.export(folder)
    exported = sacc.Sacc.load_fits(str(folder / "export/slices.sacc.fits"))
    pairs = exported.get_tracer_combinations("galaxy_shearDensity_xi_t")
    assert pairs == [("source_b_1", f"lens_{number}") for number in range(1, 5)]


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ([{}, {"name": "b"}], "needs a name of its own"),
        ([{"name": "a"}, {"name": "A"}], "needs a name of its own"),
        ([{"name": "a"}, {"name": "a_s1"}], "reads as a bin"),
        ([{"name": "a"}, {"name": "b c"}], r"number 2, \[sources\] name: must start"),
        ([{"name": "a"}, {"name": "b", "sigmae": 1}], "number 2, unknown key.*'sigma_e'"),
        ([{"name": "a", "slices": []}], "at least 1"),
        ([{"name": name, "catalog": "a.fits"} for name in "ab"], "count twice"),
        ([{"name": "a", "slices": [6]}], "from 1 to 5"),
        ([{"name": "a", "overlap_deg2": 4000}], "above the lenses' 1000"),
    ],
)
def test_bad_surveys_are_refused(own, message):
    with pytest.raises(InputError, match=message):
        catweights.compute_weights(paper_config(sources=surveys(*own)))


def test_a_bin_in_few_patches_has_an_amplitude_with_an_honest_error(fitted):
    folder, fit = fitted("tenth", b={"select": "RA > 153.7 and DEC < -3.7"})
    entry = json.loads((folder / "results.json").read_text())["checks"]["sigma8"]["gamma_t_b"]
    assert entry["amplitude_error"] > 0.8 * fit["error"][0] / fit["best"][0] and not fit["health"]

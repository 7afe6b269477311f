"""A config that leaves a number in doubt is refused, and rows that are left out do not count."""

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.config.samples import SHEAR_BIAS, SOURCES, published_priors
from catweights.survey.describe import describe_survey, with_overlaps
from catweights.survey.inputs import Inputs
from tests.helpers import small_config, small_survey, write_survey


def inputs_of(catalogs, **changes):
    return Inputs(catweights.load_config(small_config(**changes)), *catalogs.values())


def read_all(inputs):
    inputs.check_randoms()
    return inputs.shapes()


@pytest.mark.parametrize(
    ("kind", "section", "key", "column", "neutral"),
    [
        ("lenses", "lenses", "weight", "WEIGHT", 1),
        ("lenses", "lenses", "weight", "WEIGHT_SYS", 1),
        ("randoms", "lenses", "random_weight", "WEIGHT", 1),
        ("sources", "sources", "weight", "lensfit_weight", 1),
        ("sources", "sources", "response", "R11", 1),
        ("sources", "sources", "m", "m", 0),
        ("sources", "sources", "c2", "c2", 0),
    ],
)
def test_a_column_is_not_passed_over_for_want_of_its_key(kind, section, key, column, neutral):
    catalogs = small_survey()
    values = catalogs[kind].pop("W") if "weight" in key else catalogs[kind]["W"]
    catalogs[kind] |= {column: values, "WEIGHT_FKP": values, "WEIGHT_GG_SIGMA8": values}
    with pytest.raises(InputError, match=rf"column {column}, but \[{section}\] {key} is not set"):
        read_all(inputs_of(catalogs, **{section: {key: None}}))
    assert read_all(inputs_of(catalogs, **{section: {key: neutral}}))
    catalogs[kind][column] = np.full(len(values), neutral)
    assert read_all(inputs_of(catalogs, **{section: {key: None}}))


def test_randoms_that_cannot_take_the_selection_need_their_own():
    catalogs = small_survey()
    catalogs["lenses"]["ZWARN"] = np.zeros(700)
    with pytest.raises(InputError, match=r"no column 'ZWARN'.*random_select"):
        read_all(inputs_of(catalogs, lenses={"select": "Z > 0 and ZWARN == 0"}))
    assert read_all(inputs_of(catalogs, lenses={"select": "ZWARN == 0", "random_select": 1}))


@pytest.mark.parametrize("formula", ["BIN", "BIN + 1"])
def test_a_logical_column_numbers_no_bins(formula):
    catalogs = small_survey()
    catalogs["sources"]["BIN"] = np.arange(1200) < 900
    with pytest.raises(InputError, match="BIN is a logical column"):
        read_all(inputs_of(catalogs, sources={"bin": formula, "nz_bin": 1}))
    (shapes,) = read_all(inputs_of(catalogs, sources={"bin": "where(BIN, 2, 1)", "nz_bin": 1}))
    assert shapes.footprints[0].rows == 300


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survey": {"area_deg2": 100}}, "area_deg2 is 100"),
        ({"lenses": {"random_select": "DEC > -32"}}, "outside the footprint"),
    ],
)
def test_randoms_that_contradict_the_config_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        inputs_of(small_survey(), **changes).check_randoms()


def test_randoms_without_lenses_are_a_finding(tmp_path, without_figures):
    path = write_survey(tmp_path, lenses={"select": "DEC > -31", "random_select": "1"})
    health = catweights.run(path, tmp_path / "run")["health"]
    assert "fields" in [finding["kind"] for finding in health]


def test_clumped_randoms_give_no_area():
    catalogs, generator = small_survey(randoms=3000), np.random.default_rng(0)
    for name in ("RA", "DEC"):
        values = catalogs["randoms"][name]
        values[:] = np.tile(values[:500], 6) + generator.normal(0, 3e-4, 3000)
    with pytest.raises(InputError, match="tight clumps"):
        inputs_of(catalogs).check_randoms()


def test_shapes_that_are_not_here_need_their_overlap(tmp_path):
    def overlaps(**keys):
        path = write_survey(tmp_path, sources={"catalog": "elsewhere.fits", **keys})
        inputs = Inputs(catweights.load_config(path))
        return with_overlaps(describe_survey(inputs), inputs).overlaps

    with pytest.raises(InputError, match=r"elsewhere\.fits does not exist.*overlap_deg2"):
        overlaps()
    np.testing.assert_allclose(overlaps(overlap_deg2=18), 0.5)


def test_only_the_rows_in_use_set_the_lenses_per_random():
    catalogs = small_survey()
    lenses, randoms = (
        np.histogram(catalogs[kind]["Z"], [0.2, 0.7])[0] for kind in ("lenses", "randoms")
    )
    catalogs["lenses"] = {name: np.tile(values, 3) for name, values in catalogs["lenses"].items()}
    catalogs["lenses"]["USE"] = np.arange(2100) < 700
    inputs = inputs_of(catalogs, lenses={"select": "USE", "random_select": 1})
    assert inputs.lenses_per_random == lenses / randoms


def test_only_selected_rows_need_a_local_density(tmp_path):
    lenses, nbar = small_survey()["lenses"], np.full(700, 3.8e-5)
    nbar[:3], lenses["Z"][:3] = (0, np.nan, -99), 0.4
    lenses |= {"NX": nbar, "USE": np.arange(700) > 2}
    keys = {"nbar": None, "local_nbar": "NX"}
    with pytest.raises(InputError, match="NX"):
        catweights.compute_weights(small_config(lenses=keys), lenses=lenses)
    table = catweights.compute_weights(small_config(lenses=keys | {"select": "USE"}), lenses=lenses)
    Table(lenses).write(tmp_path / "a.fits")
    catweights.annotate(table, tmp_path / "a.fits", tmp_path / "b.fits")
    weights = Table.read(tmp_path / "b.fits")[table.columns[0]]
    is_inside = (lenses["Z"] >= 0.2) & (lenses["Z"] < 0.7)
    np.testing.assert_array_equal(weights != 0, is_inside & lenses["USE"])


def test_published_priors_cover_each_bin_and_apply_no_mean_twice():
    assert published_priors(None) == published_priors("other") == {}
    for preset in SOURCES:
        priors = published_priors(preset)
        count = len(SHEAR_BIAS.get(preset, range(4)))
        assert all(list(bins) == list(range(1, count + 1)) for bins in priors.values())
        assert all(mean == 0 for mean, _ in priors.get("m", {}).values())
    # KiDS-1000's third bin truly lies nearer than its released n(z).
    assert published_priors("kids-1000")["source_shift"][3][0] == -0.013

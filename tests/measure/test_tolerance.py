"""Counting within a tolerance."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import chi2

import catweights
from catweights.base.parallel import Communicator
from catweights.config.sections import MeasureSettings
from catweights.measure.counting.treecorr_counter import Counter, make_tree, signed_tree
from catweights.measure.counting.trial import Slop, SlopTrial, Term, Thresholds, TrialRules
from catweights.measure.measurement import Subsample, Totals
from scripts.comparing import distances
from tests.chance import CHANCE
from tests.helpers import (
    changed,
    small_config,
    small_survey,
    with_columns,
    with_values,
)
from tests.measure.helpers import AS_IF_LARGE, USUAL, measure_with

CONFIG = small_config()


@pytest.fixture(scope="module")
def table():
    return with_values(catweights.compute_weights(CONFIG), [1.5, 0.5, -1], [-1.5, 0.5, 1])


def results(table, catalogs, thresholds=USUAL, **measure):
    config = changed(CONFIG, measure=measure, survey={"area_deg2": None})
    return catweights.check_measurement(measure_with(thresholds, config, table, catalogs))


@pytest.mark.statistical
def test_the_default_is_within_a_tenth_of_sigma_also_for_signed_weights(table):
    """The tolerance is the rms of a random error, so it takes several surveys to see."""
    misses = []
    for seed in range(4):
        catalogs = with_columns(small_survey(seed, 1000, 8000, 30_000), table)
        rough, exact = (
            results(table, catalogs, AS_IF_LARGE, patches=24, **keys)
            for keys in ({}, {"tolerance": 0})
        )
        pulls = distances(rough, exact)
        assert abs(pulls[::2]).max() < 1e-3
        misses.append(pulls[1::2] / 0.1)
        chosen = rough["counting"][0]["randoms, slices"]
        assert chosen["slop"]["angle"] > 0.025 and 0 < chosen["error"] < 0.1
    # The wide bin shares the slices' errors, so each survey has three degrees of freedom.
    assert 0.05**2 < np.mean(np.square(misses)) < chi2.isf(CHANCE, 12) / 12


def test_a_small_survey_spends_half_the_tolerance(table):
    catalogs = with_columns(small_survey(), table)
    small = results(table, catalogs)
    # 1,400 randoms in the slices, each with 47 sources within 40′.
    for pairs, tolerance in ((1e5, 0.1), (5e4, 0.05)):
        thresholds = Thresholds(many_pairs=pairs)
        (found,) = results(table, catalogs, thresholds, tolerance=tolerance)["counting"]
        # In a large survey, this term also gets what the others leave over.
        assert found.pop("randoms, slices")["error"] < tolerance
        assert found.items() < small["counting"][0].items()
    assert results(table, catalogs, thresholds)["counting"] != small["counting"]
    assert small["tolerance"] == 0.1


def chosen_for(misses):
    """The choice for slices of unit noise, whose sums at a slop are off by (slices, bins)."""

    def count(_term, slop):
        off = misses(slop) * (slop.distance > 0)
        return np.array([[off, off, np.ones_like(off)]])

    ones, column = np.ones((1, len(misses(Slop(0, 0))))), Subsample(0, None, 1)
    totals = Totals({None: ones, column: ones}, {}, {column: ones.sum(axis=1)})
    ladder = [Slop(b, max(6 * b, 0.1)) for b in (0.035, 0.03, 0.025, 0.021, 0.018, 0.012)]
    term = Term("randoms", "slices", misses(Slop(1, 1)).tolist(), ones.size, ladder, share=0.84)
    rules = TrialRules(
        Slop(0, 0.025), {"randoms": "randoms"}, pools_slices=True, narrower_angles=(0.1, 0.07, 0.05)
    )
    pieces = SimpleNamespace(rules=rules, identity=None, shape_variance=1, count=count)
    both = {"lenses": totals, "randoms": totals}
    trial = SlopTrial([term], pieces, both, [column], ones[0], Communicator())
    return trial.choose(0.1, spends_all=False)[term]


def test_an_error_that_all_slices_share_narrows_the_angle():
    apart, alike = (
        chosen_for(lambda slop, signs=signs: 0.75 * slop.angle * np.c_[signs])
        for signs in ([1, -1, 1, -1], [1, 1, 1, 1])
    )
    # Four errors alike add up to twice as many σ, and only the angle lessens them.
    assert apart.error == pytest.approx(0.75 * apart.slop.angle)
    assert alike.error == pytest.approx(2 * 0.75 * alike.slop.angle)
    assert 0.05 < min(apart.error, alike.error) <= max(apart.error, alike.error) < 0.1
    assert alike.slop.distance > apart.slop.distance


def test_an_error_in_one_bin_alone_is_not_averaged_away():
    one, every = (
        chosen_for(lambda slop, bins=bins: 3 * slop.distance * np.array([bins]))
        for bins in ([0, 0, 0, 1], [1, 1, 1, 1])
    )
    assert one == every and 0.05 < 3 * one.slop.distance < 0.1


@pytest.mark.statistical
def test_slop_around_the_randoms_leaves_the_boost_factor_alone(table):
    catalogs = small_survey(lenses=200, randoms=6000, sources=30_000)
    for rows in catalogs.values():
        rows["RA"], rows["DEC"] = (rows["RA"] + 180) % 360 / 5, rows["DEC"] / 5
    catalogs = with_columns(catalogs, table)
    keys = {"theta_arcmin": [4, 9], "bins": 2}
    rough, exact = (
        results(table, catalogs, AS_IF_LARGE, **keys, **own) for own in ({}, {"angle_slop": 0.1})
    )
    assert rough["counting"][0]["randoms, slices"]["slop"]["distance"] >= 0.035
    rough, exact = (each["checks"]["sigma8"]["gamma_t"] for each in (rough, exact))
    moved = abs(np.subtract(rough["boost"], exact["boost"]))
    assert np.all(moved < 1e-3 + 0.1 * np.array(exact["boost_error"]))


def test_rough_counts_are_the_same_on_any_number_of_threads(table, tmp_path, monkeypatch):
    catalogs, found = with_columns(small_survey(), table), []
    for threads in (1, 2):
        monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / str(threads)))
        found.append(results(table, catalogs, tolerance=1, threads=threads))
    assert abs(distances(*found)).max() < 1e-9


def test_a_patchs_tree_is_built_once_for_every_slop():
    rows = {"ra": np.arange(9.0) / 30, "dec": np.zeros(9)}
    lenses, sources = (
        make_tree(rows, np.ones(9)),
        make_tree(rows, np.ones(9), g1=rows["ra"], g2=rows["ra"]),
    )
    counter, fields = Counter(MeasureSettings(), threads=1), []
    for slop in (Slop(0, 0.05), Slop(0.1, 0.3)):
        counter.shears(lenses, sources, slop)
        fields.append(sources.catalog.field)
    assert fields[0] is fields[1]


def test_weights_that_cancel_lose_no_pairs():
    catalogs = small_survey(randoms=4000)
    lenses, sources = (
        {"ra": catalogs[name]["RA"], "dec": catalogs[name]["DEC"]}
        for name in ("randoms", "sources")
    )
    shapes = make_tree(sources, np.ones(1200), g1=catalogs["sources"]["E1"], g2=np.zeros(1200))
    counter, signs = Counter(MeasureSettings(), threads=1), np.resize([1.0, -1.0], 4000)
    positive, negative, both = (
        counter.shears(tree, shapes, Slop(0, 0))
        for tree in (
            make_tree(lenses, signs),
            make_tree(lenses, -signs),
            signed_tree(lenses, signs),
        )
    )
    shape_noise = 0.25 * np.sqrt(positive[2] + negative[2])
    assert np.all(abs(both - (positive - negative))[:2] < 1e-3 * shape_noise)


@pytest.mark.statistical
def test_a_tighter_tolerance_counts_again_and_a_users_slop_is_kept(table, monkeypatch):
    catalogs, slops, shears = with_columns(small_survey(seed=8), table), [], Counter.shears
    monkeypatch.setattr(Counter, "shears", lambda *each: slops.append(each[3]) or shears(*each))
    loose, exact = results(table, catalogs, tolerance=1), results(table, catalogs, angle_slop=0)
    assert exact["tolerance"] == 0 and abs(distances(loose, exact)).max() > 0.05
    assert abs(distances(results(table, catalogs, tolerance=0.01), exact)).max() < 0.03
    slops.clear()
    results(table, catalogs, angle_slop=0.01)
    assert {(each.angle, each.distance) for each in slops} == {(0.01, 0)}


@pytest.mark.statistical
def test_a_wrong_column_is_still_counted_as_it_is(table):
    catalogs = with_columns(small_survey(), table)
    for name in ("WEIGHT_GG_SIGMA8", "WEIGHT_GK_SIGMA8"):
        catalogs["randoms"][name] = catalogs["randoms"][name] * (
            1 + (catalogs["randoms"]["DEC"] > -30)
        )
    assert "do not add up" in str(results(table, catalogs)["verdict"])
    by_parts, exact = (results(table, catalogs, tolerance=each) for each in (0.01, 0))
    assert abs(distances(by_parts, exact)).max() < 0.03


@pytest.mark.statistical
def test_many_randoms_are_split_between_slices_within_the_tolerance(table):
    catalogs = with_columns(small_survey(lenses=500, randoms=15_000), table)
    del catalogs["sources"]
    rough, exact = (
        results(table, catalogs, AS_IF_LARGE, **keys)["checks"]["sigma8"]["w_theta"]
        for keys in ({}, {"tolerance": 0})
    )
    wide = abs(np.subtract(rough["wide"], exact["wide"])) / exact["wide_error"]
    assert 0.002 < wide.max() < 0.2 and rough["weights_applied"]
    # The pairs within slices stay exact. Only the RR that divides them, and 1 - w, has changed.
    rescaled = np.subtract(1, exact["wide"]) / np.subtract(1, rough["wide"]) * rough["tomographic"]
    assert np.all(
        abs(rescaled - exact["tomographic"]) < 0.01 * np.array(exact["tomographic_error"])
    )

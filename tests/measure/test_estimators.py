import gc
import weakref

import numpy as np
import pytest
import treecorr

import catweights
from catweights.measure.counting.lensing import PIECE_LEVELS
from catweights.measure.estimators.angular import Clustering, Lensing
from catweights.measure.measurement import ByPatch, to_images
from tests import oracles
from tests.helpers import changed, small_config, small_survey, with_columns, with_values

EDGES = np.geomspace(4, 40, 4)
EXACT = small_config(measure={"angle_slop": 0})
STEPS = changed(EXACT, weights={"interpolation": "step"})


def measured(config, table=None, catalogs=None):
    table = table or catweights.compute_weights(config)
    catalogs = with_columns(catalogs or small_survey(), table)
    return catweights.measure_catalogs(config, table, **catalogs), catalogs


def brute_force(catalogs, weight):
    lenses, randoms, sources = catalogs.values()
    signed = [
        rows["W"] * rows[weight.column] * rows.get(weight.sign_column, 1)
        for rows in (lenses, randoms)
    ]
    if weight.source is not None:
        around_lenses, around_randoms = (
            oracles.mean_shear(rows, sources, EDGES, each)
            for rows, each in zip((lenses, randoms), signed, strict=True)
        )
        return around_lenses - around_randoms
    parts = {
        sign: oracles.landy_szalay(
            lenses, randoms, EDGES, *(np.maximum(sign * w, 0) for w in signed)
        )
        for sign in weight.signs
    }
    return sum(sign * part[0] for sign, part in parts.items()) / sum(p[1] for p in parts.values())


def assert_matches_brute_force(measurement, catalogs):
    clustering, lensing = Clustering(measurement), Lensing(measurement, 0)
    for weight in measurement.weights:
        if weight.source is None:
            found = clustering.wide(weight)[0]
            np.testing.assert_allclose(clustering.parts(weight)[0], found, atol=1e-6)
        else:
            found = lensing.wide(weight)[0] + 1j * lensing.wide(weight, cross=True)[0]
        np.testing.assert_allclose(found, brute_force(catalogs, weight), atol=1e-6)


def test_several_parameters_match_brute_force():
    config = changed(EXACT, weights={"parameters": ["sigma8", "bias", "bias_1"]})
    measurement, catalogs = measured(config)
    assert any(weight.sign_column for weight in measurement.weights)
    assert_matches_brute_force(measurement, catalogs)


def test_weights_of_plus_and_minus_one_match_brute_force():
    table = with_values(catweights.compute_weights(STEPS), [1, -1, 1], [-1, 1, -1])
    catalogs = small_survey()
    for rows in catalogs.values():
        rows["W"][:] = 1
    assert_matches_brute_force(*measured(STEPS, table, catalogs))


def test_weights_that_sum_to_zero_match_brute_force():
    catalogs, table = small_survey(), catweights.compute_weights(STEPS)
    totals = np.histogram(catalogs["lenses"]["Z"], table.z_edges, weights=catalogs["lenses"]["W"])[
        0
    ]
    values = np.array([1, 1, -(totals[0] + totals[1]) / totals[2]])
    measurement, catalogs = measured(STEPS, with_values(table, values, values), catalogs)
    assert catalogs["lenses"]["W"] @ catalogs["lenses"]["WEIGHT_GK_SIGMA8"] == pytest.approx(
        0, abs=1e-9
    )
    assert_matches_brute_force(measurement, catalogs)


def test_slice_sums_match_brute_force_and_add_up_to_the_wide_bin():
    measurement, catalogs = measured(STEPS)
    lenses, randoms, _ = catalogs.values()
    slices, wide = (
        np.array([ByPatch(*each).total for each in to_images(measurement.sums)[name]])
        for name in ("SLICE_PAIRS", "WIDE_PAIRS")
    )
    for kind, (first, second) in enumerate(
        [(lenses, lenses), (lenses, randoms), (randoms, randoms)]
    ):
        rows, columns = (
            np.digitize(each["Z"], measurement.table.z_edges) - 1 for each in (first, second)
        )
        for i, j in ((0, 0), (0, 2), (2, 1)):
            weights = np.outer(first["W"] * (rows == i), second["W"] * (columns == j))
            expected = oracles.pair_sums(first, second, EDGES, weights)
            np.testing.assert_allclose(slices[kind, 0, i, j], expected, 1e-6)
    clustering, lensing = (weight.values for weight in measurement.table.weights)
    summed = np.einsum("i,j,kijb->kb", clustering, clustering, slices[:, 0])
    np.testing.assert_allclose(wide[:, 0, 0, 0], summed, 1e-6)
    shears = to_images(measurement.sums)["SHEARS1"].sum(axis=(1, 2))
    summed = np.einsum("i,tikb->tkb", lensing, shears[:, :3])
    np.testing.assert_allclose(shears[:, 3], summed, rtol=1e-5, atol=1e-4)


def test_the_tomographic_result_is_the_slices_weighted_by_their_pairs():
    measurement, catalogs = measured(STEPS)
    lenses, randoms, _ = catalogs.values()
    weight, edges = measurement.weights[0], measurement.table.z_edges
    weights = [rows["W"] * rows[weight.column] for rows in (lenses, randoms)]
    total = 0
    for index in (1, 2, 3):
        own = [
            w * (np.digitize(rows["Z"], edges) == index)
            for w, rows in zip(weights, (lenses, randoms), strict=True)
        ]
        lens_share, random_share = (a.sum() / b.sum() for a, b in zip(own, weights, strict=True))
        total += (
            oracles.landy_szalay(lenses, randoms, EDGES, *own)[0] * (lens_share / random_share) ** 2
        )
    expected = total / oracles.landy_szalay(lenses, randoms, EDGES, *weights)[1]
    np.testing.assert_allclose(Clustering(measurement).tomographic(weight)[0], expected, atol=1e-6)


def test_the_jackknife_is_treecorrs():
    measurement, catalogs = measured(EXACT)
    centres = measurement.metadata.centres
    entries = catweights.check_measurement(measurement)["checks"]["sigma8"]
    binning = oracles.exact_binning(EDGES, var_method="jackknife", cross_patch_weight="match")
    lenses, randoms, sources = catalogs.values()

    def weighted(column):
        return [
            oracles.treecorr_catalog(rows, rows["W"] * rows[column], patch_centers=centres)
            for rows in (lenses, randoms)
        ]

    shapes = oracles.treecorr_catalog(
        sources, sources["W"], g1=sources["E1"], g2=sources["E2"], patch_centers=centres
    )
    for name, peer in (
        ("w_theta", oracles.treecorr_w(*weighted("WEIGHT_GG_SIGMA8"), binning)),
        ("gamma_t", oracles.treecorr_gamma(*weighted("WEIGHT_GK_SIGMA8"), shapes, binning)),
    ):
        np.testing.assert_allclose(entries[name]["wide"], peer.xi, atol=1e-6)
        np.testing.assert_allclose(entries[name]["wide_covariance"], peer.cov, rtol=1e-3)


def test_split_randoms_estimate_the_same_random_pairs():
    catalogs = small_survey(randoms=6000)
    del catalogs["sources"]
    whole, split = (
        measured(changed(EXACT, measure={"random_splits": count}), catalogs=catalogs)[0]
        for count in (1, 4)
    )
    pairs = [each.sums.clustering.slices[None].merged().rr.total.ravel() for each in (whole, split)]
    assert np.all(abs(pairs[1] / pairs[0] - 1) < 4 * np.sqrt(6 / pairs[0])) and np.all(
        pairs[0] != pairs[1]
    )
    assert catweights.check_measurement(split)["checks"]["sigma8"]["w_theta"]["weights_applied"]


def test_low_memory_gives_the_same_sums(tmp_path, monkeypatch):
    usual = measured(small_config())[0]
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
    frugal = measured(small_config(measure={"low_memory": True}))[0]
    for name, sums in to_images(usual.sums).items():
        np.testing.assert_allclose(to_images(frugal.sums)[name], sums, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("low_memory", [False, True])
def test_trees_are_freed_without_waiting_for_garbage_collection(low_memory, tmp_path, monkeypatch):
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
    alive, most_source_trees = weakref.WeakValueDictionary(), 0
    process = treecorr.NGCorrelation.process_cross

    def watched(correlation, lenses, sources, **options):
        nonlocal most_source_trees
        process(correlation, lenses, sources, **options)
        alive.update({id(each): each for each in (lenses, sources, lenses.field, sources.field)})
        shapes = [each for each in alive.values() if isinstance(each, treecorr.GField)]
        source_trees = sum(each.min_top != PIECE_LEVELS for each in shapes)
        most_source_trees = max(most_source_trees, source_trees)

    monkeypatch.setattr(treecorr.NGCorrelation, "process_cross", watched)
    gc.disable()
    try:
        measured(small_config(measure={"low_memory": low_memory}))
        left = len(alive)
    finally:
        gc.enable()
    # Beside the recounted pieces, whole patches come at most two at a time.
    assert 0 < most_source_trees <= 2 and left == 0


class TestCache:
    @pytest.fixture(autouse=True)
    def count_calls(self, tmp_path, monkeypatch):
        monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
        self.calls, self.limit = [], None

        def count(kind, method):
            correlation = getattr(treecorr, f"{kind}Correlation")
            process = getattr(correlation, method)

            def counted(*arguments, **options):
                if len(self.calls) == self.limit:
                    raise KeyboardInterrupt
                self.calls.append(kind)
                return process(*arguments, **options)

            monkeypatch.setattr(correlation, method, counted)

        count("NG", "process_cross")
        for kind in ("NN", "KK", "ZZ"):
            count(kind, "process_auto")
            count(kind, "process_cross")

    def work(self, config=EXACT, **options):
        self.calls.clear()
        return measured(config, **options)[0], len(self.calls)

    def test_an_interrupted_run_resumes(self, tmp_path, monkeypatch):
        expected, everything = self.work()
        monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "empty"))
        self.limit = everything // 2
        with pytest.raises(KeyboardInterrupt):
            self.work()
        self.limit = None
        resumed, rest = self.work()
        assert rest < 0.6 * everything and self.work()[1] == 0
        for name, sums in to_images(expected.sums).items():
            np.testing.assert_array_equal(to_images(resumed.sums)[name], sums)

    def test_other_lenses_reuse_the_random_counts_and_nothing_else(self):
        everything = self.work()[1]
        catalogs = small_survey() | {"lenses": small_survey(seed=5)["lenses"]}
        measurement, rest = self.work(catalogs=catalogs)
        assert rest < 0.7 * everything
        assert_matches_brute_force(measurement, with_columns(catalogs, measurement.table))

    @pytest.mark.parametrize(
        ("name", "column"), [("randoms", "W"), ("randoms", "Z"), ("sources", "E2")]
    )
    def test_changed_content_is_counted_again(self, name, column):
        self.work()
        catalogs = small_survey()
        catalogs[name][column] = catalogs[name][column][::-1]
        assert_matches_brute_force(*measured(EXACT, catalogs=catalogs))

    def test_a_second_parameter_shares_the_clustering_pass_and_the_lensing_slices(
        self, tmp_path, monkeypatch
    ):
        self.work()
        alone = {kind: self.calls.count(kind) for kind in ("KK", "NG")}
        monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "empty"))
        self.work(changed(EXACT, weights={"parameters": ["sigma8", "bias"]}))
        assert self.calls.count("ZZ") == alone["KK"] > 0
        assert self.calls.count("NG") <= 1.5 * alone["NG"]

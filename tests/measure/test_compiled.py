"""The compiled counter of the 'fast' extra, against TreeCorr's exact count of the same pairs."""

import json
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numba
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import catweights
from catweights.measure.counting.compiled_counter import CompiledPairs
from catweights.measure.counting.interface import Thresholds
from catweights.measure.counting.kernels import (
    STOP,
    compiled,
    galaxy_tree,
    halve,
    source_tree,
    sum_pairs,
    sum_shears,
)
from catweights.measure.estimators.angular import Lensing, errors
from catweights.measure.estimators.projected import clustering_of
from catweights.survey.footprint import unit_vectors
from tests.helpers import (
    SEED,
    changed,
    clustered_survey,
    command,
    small_config,
    small_survey,
    with_columns,
    with_values,
    write_survey,
)
from tests.measure.helpers import AS_IF_LARGE, USUAL, measure_with

pytestmark = pytest.mark.usefixtures("without_figures")

MEASURE = {"statistics": "projected", "r_mpc_h": [0.3, 20], "pi_max": 60, "theta_arcmin": None}
ANGULAR = {"statistics": "angular", "r_mpc_h": None, "pi_max": None, "theta_arcmin": [2, 60]}
ANY_AREA = {"survey": {"area_deg2": None}}
EXACT = {"counter": "treecorr", "angle_slop": 0}
both_kinds = pytest.mark.parametrize("kind", [{}, ANGULAR], ids=["projected", "angular"])


def patchy():
    """The sources cover a third of the field, so most patches have none."""
    catalogs = clustered_survey()
    kept = catalogs["sources"]["DEC"] > -29
    return catalogs | {"sources": {key: each[kept] for key, each in catalogs["sources"].items()}}


def dense_at_the_pole():
    catalogs, generator = small_survey(2, 1500, 5000, 9000), np.random.default_rng(3)
    for rows in catalogs.values():
        rows["RA"] = generator.uniform(0, 360, len(rows["RA"]))
        rows["DEC"] = 90 - np.sqrt(generator.uniform(0, 1, len(rows["RA"])))
    return catalogs


def measured(catalogs, thresholds=USUAL, **measure):
    config = small_config(
        measure=MEASURE | {"counter": "compiled"} | measure, sources={"flip_e1": True, "m": 0.1}
    )
    table = with_values(catweights.compute_weights(config), [1.5, -0.5, 1], [-1, 0.5, 2])
    config = changed(config, **ANY_AREA)
    return measure_with(thresholds, config, table, with_columns(catalogs, table))


def every_sum(content):
    if isinstance(content, np.ndarray):
        return [content]
    parts = content if isinstance(content, dict | tuple) else vars(content)
    parts = parts.values() if isinstance(parts, dict) else parts
    return [each for part in parts for each in every_sum(part)]


@pytest.mark.parametrize("survey", [patchy, dense_at_the_pole])
@both_kinds
def test_with_no_tolerance_every_patch_has_treecorrs_sums(survey, kind):
    direct, exact = measured(survey(), **kind, tolerance=0), measured(survey(), **kind | EXACT)
    assert list(direct.metadata.counting[0]) == ["lenses, compiled", "randoms, compiled"]
    assert "lenses, slices" in exact.metadata.counting[0]
    for found, expected in zip(every_sum(direct.sums), every_sum(exact.sums), strict=True):
        # Single precision may move a pair that lies within 10⁻⁶ of an edge into the next bin.
        is_close = np.isclose(found, expected, 1e-4, 1e-5 * abs(expected).max())
        assert is_close.mean() > 0.9
        assert abs(found - expected).sum() <= 2e-4 * abs(expected).sum()


@pytest.mark.parametrize("r_edges", [[0.05, 0.1, 0.3], [1, 3, 10, 40]], ids=["close", "wide"])
def test_single_precision_misplaces_few_pairs_however_far_the_galaxies(r_edges):
    generator, r_edges = np.random.default_rng(SEED), np.array(r_edges, float)
    ra, dec = generator.uniform(0, r_edges[-1] / 20, (2, 4000))
    rows = unit_vectors(ra + 200, dec + 40), generator.uniform(2900, 3000, 4000), np.ones((4000, 1))
    trees = [galaxy_tree(*rows, r_edges[-1] / 60, kind) for kind in (np.float32, np.float64)]
    single, double = (sum_pairs(own, own, True, np.array([20.0, 60]), r_edges) for own in trees)
    assert double.min() > 1000 and abs(single - double).sum() < 1e-5 * double.sum()


def test_the_threads_do_not_change_the_sums(tmp_path, monkeypatch):
    one = measured(dense_at_the_pole(), threads=1, patches=6)
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
    three = measured(dense_at_the_pole(), threads=3, patches=6, low_memory=True)
    for found, expected in zip(every_sum(three.sums), every_sum(one.sums), strict=True):
        np.testing.assert_array_equal(found, expected)


def with_e2_reversed():
    """A tangential pattern around each lens, in the convention that has e2 the other way."""
    catalogs = clustered_survey()
    lenses, angles = catalogs["lenses"], np.random.default_rng(4).uniform(0, 2 * np.pi, 700)
    catalogs["sources"] = {
        "RA": (lenses["RA"] - 0.1 * np.cos(angles) / np.cos(np.radians(lenses["DEC"]))) % 360,
        "DEC": lenses["DEC"] + 0.1 * np.sin(angles),
        "W": np.ones(700),
        "E1": 0.1 * np.cos(2 * angles),
        "E2": 0.1 * np.sin(2 * angles),
    }
    catalogs["sources"]["E1"] *= -1
    return catalogs


def test_the_mirrored_count_is_that_of_reversed_shapes():
    direct, exact = (measured(with_e2_reversed(), **each) for each in ({}, EXACT))
    found, expected = (each.metadata.conventions[0] for each in (direct, exact))
    assert max(found, key=found.get) == max(expected, key=expected.get)
    assert found[max(found, key=found.get)][0] == pytest.approx(max(expected.values())[0], rel=0.2)


def test_auto_takes_it_for_large_projected_surveys_with_a_tolerance(caplog):
    def is_used(thresholds=AS_IF_LARGE, **keys):
        caplog.clear()
        counting = measured(
            clustered_survey(), thresholds, counter="auto", **keys
        ).metadata.counting
        is_said = "The compiled counter counts the galaxy pairs and the shears." in caplog.text
        assert is_said == ("randoms, compiled" in counting[0])
        return is_said

    assert not is_used(USUAL)
    assert is_used() and not is_used(tolerance=0) and not is_used(**ANGULAR)


def test_auto_compiles_the_pairs_sooner_and_they_are_the_same(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
    plain, calls, pairs = measured(clustered_survey(), counter="auto"), [], CompiledPairs.pairs
    monkeypatch.setattr(CompiledPairs, "pairs", lambda *given: calls.append(1) or pairs(*given))
    mixed = measured(clustered_survey(), Thresholds(compiled_pairs=0), counter="auto")
    assert len(calls) > 1 and mixed.metadata.counting == plain.metadata.counting
    assert caplog.text.count("counts the galaxy pairs, and TreeCorr the shears") == 1
    for found, expected in zip(every_sum(mixed.sums), every_sum(plain.sums), strict=True):
        np.testing.assert_allclose(found, expected, 1e-5, 1e-6 * abs(expected).max())


def test_without_numba_the_extra_is_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "numba", None)
    (terms,) = measured(with_e2_reversed(), AS_IF_LARGE, counter="auto").metadata.counting
    assert "randoms, slices" in terms
    assert "other sign conventions" in caplog.text and caplog.text.count("'fast' extra") == 1
    config = write_survey(tmp_path, small_survey(), measure={"counter": "compiled"})
    with pytest.raises(catweights.InputError, match=r"counter.*fast"):
        catweights.run(config, tmp_path / "run")
    assert not (tmp_path / "run/lenses.fits").exists()


def test_code_is_compiled_even_where_it_cannot_be_kept():
    scope = {}
    exec("def twice(x): return 2 * x", scope)
    assert compiled(scope["twice"])(2) == 4


def dense_field():
    """Its sources are dense enough for lattices in every bin but the first."""
    catalogs, generator = small_survey(5, 400, 4000, 150_000), np.random.default_rng(6)
    for rows in catalogs.values():
        rows["RA"], rows["DEC"] = generator.uniform(50, 51.5, (2, len(rows["RA"])))
    return catalogs


@cache
def exact_dense_field(is_angular):
    return measured(dense_field(), **ANGULAR if is_angular else {}, bins=8, patches=11, tolerance=0)


@both_kinds
@pytest.mark.parametrize(("tolerance", "is_sparse"), [(0.1, False), (0.3, False), (0.1, True)])
def test_the_trial_gives_the_error_that_the_lattices_make(kind, tolerance, is_sparse):
    thresholds = replace(AS_IF_LARGE, lattice_lenses=np.inf) if is_sparse else AS_IF_LARGE
    keys = kind | {"bins": 8, "patches": 11}
    rough = measured(dense_field(), thresholds, **keys, tolerance=tolerance)
    exact = exact_dense_field(is_angular=bool(kind))
    choices = rough.metadata.counting[0].values()
    stated = np.hypot(*(each["error"] for each in choices))
    assert [each["slop"]["distance"] > 0 for each in choices] == [not is_sparse, True]
    assert stated <= tolerance
    found, expected = (Lensing(each, 0).slices()[0] for each in (rough, exact))
    around = exact.sums.lensing[0]["lenses"].slices.weight.total
    noise = np.sqrt(exact.metadata.sources[0].variance / around)
    # The outer four bins of three slices give an rms to 20%, and the worst bin is stated.
    assert 0.25 * stated < np.sqrt(np.mean(((found - expected) / noise)[:, 4:] ** 2)) < 1.5 * stated


@pytest.mark.parametrize(("slop", "shear_bias"), [((0.04, 0.04), 5e-4), ((0.11, 0.12), 3e-3)])
def test_the_widest_lattices_bias_neither_the_pairs_nor_the_shear(slop, shear_bias):
    generator, centre = np.random.default_rng(7), np.array([1.0, 0, 0])
    x, y = (each.ravel() + generator.uniform(0, 1, 500**2) for each in np.mgrid[-250:250, -250:250])
    offsets = (x + 1j * y) * 1e-4
    sources = unit_vectors(*np.degrees([offsets.real, offsets.imag]))
    # An isothermal lens. TreeCorr's x runs to the west.
    shear = -1e-4 * offsets.conj() ** 2 / abs(offsets) ** 3
    edges, sums = np.geomspace(2e-3, 1.5e-2, 6, dtype=np.float32)[None], 0
    for _ in range(40):
        # Each tree has another origin and other edges, and so other lattices.
        origin = centre + generator.normal(0, 0.1, 3)
        kept = abs(offsets - generator.normal(0, 1e-3, 2) @ [1, 1j]) < 0.02
        shears = np.array([shear.real, shear.imag])[:, kept]
        tree = source_tree(sources[kept], origin / np.linalg.norm(origin), x[kept] * 0 + 1, shears)
        lens = centre[None], edges, np.ones((1, 1), np.float32), np.ones(1, np.float32)
        sums += np.array([sum_shears(tree, *lens, each)[:, 0] for each in (slop, (0.0, 0.0))])
    (tangential, _, pairs), (exact, _, exact_pairs) = sums
    inner, outer = edges[0, :-1], edges[0, 1:]
    np.testing.assert_allclose(exact / exact_pairs, 2e-4 / (inner + outer), 3e-3)
    assert 0 < abs(pairs.sum() / exact_pairs.sum() - 1) < 1e-3
    assert abs(tangential.sum() / pairs.sum() / (exact.sum() / exact_pairs.sum()) - 1) < shear_bias


def test_the_error_of_rr_in_subsets_is_measured():
    catalogs = small_survey(1, 1000, 20_000, 500)
    counting = measured(catalogs, AS_IF_LARGE).metadata.pair_counting
    # With η randoms for each lens, k subsets add (k - 1) / (η² + 2η) of the Poisson variance.
    assert counting["subsets"] > 2
    assert counting["error"] == pytest.approx(np.sqrt((counting["subsets"] - 1) / 440), rel=0.3)


def test_the_report_gives_the_counting_errors_of_the_results(tmp_path):
    config = write_survey(
        tmp_path, dense_field(), **ANY_AREA, measure=MEASURE | {"counter": "compiled"}
    )
    (terms,) = catweights.run(config, tmp_path / "run")["counting"]
    error = np.hypot(*(each["error"] for each in terms.values()))
    assert error > 0.005
    expected = f"0.00σ to the clustering and at most {error:.2f}σ to the lensing"
    assert expected in (tmp_path / "run/report.html").read_text()


def test_two_ranks_give_the_serial_numbers(tmp_path):
    keys = {"patches": 6, "counter": "compiled"}
    config = write_survey(tmp_path, dense_field(), **ANY_AREA, measure=MEASURE | keys)
    serial = catweights.run(config, tmp_path / "serial")
    cache = f"CATWEIGHTS_CACHE={tmp_path / 'cache'}"
    launcher = Path(sys.executable).with_name("mpiexec"), "-n", 2, "env", cache
    arguments = "run", config, "-o", tmp_path / "run", "--accept", "shear_sign"
    assert command(*arguments, launcher=launcher).returncode == 0
    found = json.loads((tmp_path / "run/results.json").read_text())
    assert list(found["counting"][0]) == ["lenses, compiled", "randoms, compiled"]
    for term, chosen in serial["counting"][0].items():
        assert found["counting"][0][term]["slop"] == chosen["slop"]
    for name, entry in serial["checks"]["sigma8"].items():
        np.testing.assert_allclose(found["checks"]["sigma8"][name]["wide"], entry["wide"], 1e-6)


@pytest.mark.statistical
def test_the_stated_error_of_subsets_holds_where_the_clustering_is_strong():
    catalogs = small_survey(1, 2000, 40_000, 500)
    lenses, offsets = catalogs["lenses"], np.random.default_rng(SEED).normal(0, 0.015, 1000)
    for name, offset in (("RA", 0), ("DEC", offsets), ("Z", 0)):
        lenses[name][:1000] = lenses[name][1000:] + offset
    rough, exact = (measured(catalogs, AS_IF_LARGE, bins=6, tolerance=each) for each in (0.3, 0))
    counting = rough.metadata.pair_counting
    found, right = (clustering_of(each).slices() for each in (rough, exact))
    pulls = np.sqrt(np.mean(((found - right)[0] / errors(right)) ** 2, axis=0))
    assert counting["subsets"] > 10 and counting["error"] < 0.4
    # The inner bins are counted whole, and the last one in subsets.
    assert pulls[0] < 1e-3 < pulls[-1] and pulls.max() < 2.5 * counting["error"]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_of_compiled_code_is_made_again(tmp_path, monkeypatch, ending):
    def double(number):
        return 2 * number

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled(double)(1) == 2
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(b"")
    assert compiled(double)(2) == 4
    again = compiled(double)
    assert again(3) == 6 and again.stats.cache_hits


@pytest.mark.parametrize("rows", [1, 2, 8, 9, 1000])
@pytest.mark.parametrize("grid", [1e-9, 0.2, 10], ids=["distinct", "ties", "one point"])
def test_each_node_is_cut_across_its_longest_side(rows, grid):
    points = np.round(np.random.default_rng(SEED).random((rows, 3)) * [1, 3, 2] / grid) * grid
    order, nodes = halve(points, 4)
    assert sorted(order) == list(range(rows))
    for node, (start, stop, after) in enumerate(nodes):
        assert (stop - start <= 4) == (after == node + 1)
        if after > node + 1:
            part, cut = points[order[start:stop]], nodes[node + 1, STOP] - start
            is_longest = np.ptp(part, axis=0) > np.ptp(part, axis=0).max() - 1e-6
            assert np.any(is_longest & (part[:cut].max(axis=0) < part[cut:].min(axis=0) + 1e-6))


def test_directions_are_astropys_at_any_angle():
    ra, dec = np.meshgrid([0, 1e-9, 33.3, 90, 180, 270, 360, -180, 540], [-90, -1e-9, 0, 51.7, 90])
    expected = SkyCoord(ra.ravel(), dec.ravel(), unit="deg").cartesian.xyz.value.T
    np.testing.assert_allclose(unit_vectors(ra.ravel(), dec.ravel()), expected, 0, 1e-15)

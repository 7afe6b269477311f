"""No pair across the sky is counted, and no nearby pair is lost."""

from types import SimpleNamespace

import numpy as np
import pytest

import catweights
from catweights.measure.counting.compiled_counter import CompiledPairs
from catweights.measure.counting.kernels import source_tree, sum_shears
from catweights.measure.counting.treecorr_counter import ProjectedCounter, make_tree
from catweights.survey.footprint import unit_vectors
from tests.helpers import paper_config, survey_of
from tests.oracles import away_from

EDGES, PI_EDGES = np.geomspace(5, 40, 4), np.array([0, 50, 200.0])


@pytest.fixture(scope="module")
def metadata():
    measure = {"statistics": "projected", "r_mpc_h": [5, 40], "bins": 3, "angle_slop": 0}
    config = paper_config(measure=measure)
    settings = catweights.load_config(config).measure
    return SimpleNamespace(settings=settings, survey=survey_of(config), pi_edges=PI_EDGES)


def whole_sky(count, distances, seed):
    generator = np.random.default_rng(seed)
    return {
        "ra": generator.uniform(0, 360, count),
        "dec": np.degrees(np.arcsin(generator.uniform(-1, 1, count))),
        "r": generator.uniform(*distances, count),
        "weight": generator.uniform(0.5, 1.5, count),
        "k": generator.uniform(0.5, 1.5, count),
        "g": generator.normal(0, 0.2, (2, count)),
    }


def directions(rows):
    return unit_vectors(rows["ra"], rows["dec"])


def shear_sums(lenses, sources, degrees):
    """Σww'kγ_t and Σww' of every pair within an angle."""
    cosine = directions(lenses) @ directions(sources).T
    r = lenses["r"][:, None] * np.sqrt(1 - cosine**2)
    angles = away_from(*({"RA": each["ra"], "DEC": each["dec"]} for each in (lenses, sources)))
    shear = -([1, 1j] @ sources["g"] * np.exp(-2j * angles)).real * lenses["k"][:, None]
    weights = np.outer(lenses["weight"], sources["weight"]) * (cosine > np.cos(np.radians(degrees)))
    return np.array([np.histogram(r, EDGES, weights=weights * each)[0] for each in (shear, 1)])


def by_treecorr(metadata, lenses, sources):
    shapes = {key: sources[key] for key in ("ra", "dec", "r")}
    behind = make_tree(shapes, sources["weight"], g1=sources["g"][0], g2=sources["g"][1])
    return ProjectedCounter(metadata, 1).shears(make_tree(lenses, lenses["weight"]), behind)[::2]


def compiled(metadata, lenses, sources):
    tree = source_tree(
        directions(sources), np.array([0, 0.6, 0.8]), sources["weight"], sources["g"]
    )
    edges, weights = ProjectedCounter(metadata, 1).chords(lenses), lenses["weight"][:, None]
    arrays = (each.astype(np.float32) for each in (edges, weights, lenses["k"]))
    return sum_shears(tree, directions(lenses), *arrays, (0.0, 0.0))[::2, 0]


@pytest.mark.parametrize(("count", "number"), [(by_treecorr, 300), (compiled, 1500)])
def test_shears_are_those_of_the_near_side(metadata, count, number):
    lenses, sources = whole_sky(20, (50, 150), 1), whole_sky(number, (1, 1), 2)
    expected = shear_sums(lenses, sources, 60)
    np.testing.assert_allclose(count(metadata, lenses, sources), expected, 1e-4, 1e-4)
    assert shear_sums(lenses, sources, 180)[1].sum() > 1.8 * expected[1].sum()


def test_a_lens_nearer_than_the_largest_separation_reaches_from_60_to_90_degrees(metadata):
    lenses, sources = whole_sky(20, (6, 40), 3), whole_sky(300, (1, 1), 4)
    least, most = (shear_sums(lenses, sources, each)[1] for each in (60, 90))
    found = by_treecorr(metadata, lenses, sources)[1]
    assert np.all((least < found) & (found < most))


@pytest.mark.parametrize("is_compiled", [False, True])
def test_galaxies_on_either_side_of_the_observer_are_no_pair(metadata, is_compiled):
    rows = whole_sky(60, (50, 90), 5)
    carried = rows.pop("k")
    points = directions(rows) * rows["r"][:, None]
    first, second = np.triu_indices(len(points), 1)
    apart, sight = points[first] - points[second], points[first] + points[second]
    pi = abs((apart * sight).sum(axis=1)) / np.linalg.norm(sight, axis=1)
    r = np.sqrt((apart**2).sum(axis=1) - pi**2)
    is_near = (points[first] * points[second]).sum(axis=1) > 0
    assert np.any(~is_near & (r > 5) & (r < 40))
    expected = [
        np.histogram2d(pi, r, [PI_EDGES, EDGES], weights=w[first] * w[second] * is_near)[0].ravel()
        for w in (rows["weight"], rows["weight"] * carried)
    ]
    counter = ProjectedCounter(metadata, 1)
    engine = CompiledPairs(counter) if is_compiled else counter
    tree = engine.tree(rows, rows["weight"], [carried])
    np.testing.assert_allclose(engine.pairs(tree, tree, 1), expected, 1e-5)

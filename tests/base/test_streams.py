"""No draw follows another, or a user's own generator."""

import re

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights.base.arrays import SQUARE_DEGREE, stream
from catweights.survey.footprint import Footprint
from tests.helpers import ROOT, small_survey, write_survey


def test_streams_repeat_and_differ_by_name_and_seed():
    generators = [stream("a"), stream("b"), stream("a", 1), np.random.default_rng(0)]
    draws = [each.random(10_000) for each in generators]
    assert abs(np.corrcoef(draws) - np.eye(4)).max() < 0.04
    assert stream("a").random() == draws[0][0]


def test_no_two_draws_share_a_name():
    sources = "".join(path.read_text() for path in (ROOT / "catweights").rglob("*.py"))
    names = re.findall(r'\bstream(?:\(f?|, )"([^"]+ [^"]+)"', sources)
    assert len(names) == len(set(names)) > 5


def test_the_area_of_randoms_from_seed_0():
    generator, footprint = np.random.default_rng(0), Footprint()
    footprint.add(
        {"ra": generator.uniform(0, 10, 450_000), "dec": generator.uniform(-5, 5, 450_000)}
    )
    assert footprint.area() / SQUARE_DEGREE == pytest.approx(100, rel=0.02)


def test_drawn_redshifts_do_not_follow_positions_from_the_same_seed(table, tmp_path):
    Table({"RA": np.random.default_rng(0).random(4000)}).write(tmp_path / "a.fits")
    catweights.annotate(table, tmp_path / "a.fits", in_place=True, draw_z_seed=0)
    rows = Table.read(tmp_path / "a.fits")
    assert abs(np.corrcoef(rows["RA"], rows["Z_DRAWN"])[0, 1]) < 0.06


@pytest.mark.statistical
def test_split_randoms_are_independent_of_their_drawn_redshifts(tmp_path):
    catalogs = small_survey(randoms=6000)
    del catalogs["sources"], catalogs["randoms"]["Z"]
    whole, split = (
        catweights.run(
            write_survey(tmp_path, catalogs, measure={"random_splits": n}), tmp_path / f"{n}"
        )
        for n in (1, 3)
    )
    whole, split = (each["checks"]["sigma8"]["w_theta"] for each in (whole, split))
    pulls = np.subtract(split["tomographic"], whole["tomographic"]) / whole["tomographic_error"]
    assert abs(pulls).max() < 2

"""Reading in parts gives what reading in one stream does."""

import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, strategies

import catweights
from catweights.base.parallel import Communicator, Workers
from catweights.survey.inputs import Inputs
from catweights.survey.samples import Digest
from catweights.survey.shapes import Shapes
from catweights.tables import catalog
from catweights.tables.formats import open_catalog
from tests.helpers import small_config, small_survey, write_survey


@given(strategies.lists(strategies.integers(0, 300), max_size=6), strategies.randoms())
def test_the_checksum_of_parts_in_any_order_is_that_of_the_whole(cuts, random):
    values, digest = np.arange(300.0) ** 1.5, Digest()
    parts = list(enumerate(np.split(values, sorted(cuts))))
    for number, part in random.sample(parts, len(parts)):
        digest.add({"a": part}, number)
    assert digest.crcs == {"a": zlib.crc32(values.data)}


@pytest.mark.parametrize("form", ["fits", "fits.gz", "csv", "parquet", "hdf5"])
def test_every_format_gives_the_same_parts(tmp_path, monkeypatch, form):
    monkeypatch.setattr(catalog, "BLOCK_ROWS", 7)
    rows = Table({"RA": np.arange(30, dtype="u1")})
    rows.write(tmp_path / f"a.{form}", **{"path": "rows"} if form == "hdf5" else {})
    with open_catalog(tmp_path / f"a.{form}") as opened:
        parts = [
            each["RA"].tolist() for each in opened.parts(["RA"], range(0, opened.part_count, 2))
        ]
    assert parts == [[*range(7)], [*range(14, 21)], [28, 29]]


def test_threads_give_the_same_calibration_to_the_last_bit(monkeypatch):
    monkeypatch.setattr(catalog, "BLOCK_ROWS", 50)
    settings = catweights.load_config(small_config(sources={"subtract_mean": True})).sources
    alone, shared = (Shapes(settings, [small_survey()["sources"]]) for _ in range(2))
    shared.read(Workers(threads=3))
    assert repr(shared.calibrations()) == repr(alone.calibrations()) and shared.crcs == alone.crcs
    np.testing.assert_array_equal(shared.footprints[0].positions, alone.footprints[0].positions)


@pytest.mark.parametrize(("ranks", "asked", "expected"), [(1, None, 6), (2, None, 1), (2, 3, 3)])
def test_ranks_that_share_the_cores_search_the_footprint_on_one_thread(
    tmp_path, monkeypatch, ranks, asked, expected
):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(6))
    config = catweights.load_config(write_survey(tmp_path, measure={"threads": asked}))
    inputs = Inputs(config, mpi=Communicator(SimpleNamespace(rank=0, size=ranks)))
    annotated = inputs.annotated(inputs.lens_inputs, inputs.random_inputs, "Z")
    assert inputs.random_summary.footprint.threads == expected
    assert annotated.lens_summary.footprint.threads == expected

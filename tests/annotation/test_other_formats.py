"""`annotate --keep-format`."""

import os
import resource

import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import catweights
from catweights import InputError
from catweights.annotation.plan import Plan
from catweights.tables.formats import open_catalog
from tests.helpers import command, contents, leftovers

ROWS = 70_000
COLUMNS = {
    "Z": np.linspace(0.1, 0.8, ROWS),
    "WEIGHT": np.linspace(1, 2, ROWS, dtype="f4"),
    "PHOTSYS": np.resize([b"N", b"S"], ROWS),
}
PRODUCT = {"WEIGHT": "WEIGHT*WEIGHT_GK_SIGMA8"}


def as_group(path):
    with h5py.File(path := path / "in.h5", "w") as file:
        for name, values in COLUMNS.items():
            file.create_dataset(f"LSS/{name}", data=values, **hdf5plugin.Blosc("zstd"))
        add_the_rest(file, "LSS")
    return path


def as_records(path):
    with h5py.File(path := path / "in.h5", "w") as file:
        file.create_dataset("LSS", data=Table(COLUMNS).as_array(), **hdf5plugin.Blosc("zstd"))
        add_the_rest(file, "LSS")
    return path


def add_the_rest(file, table):
    file["other/numbers"], file["link"] = np.arange(3), h5py.SoftLink("/other/numbers")
    file.attrs["release"], file[table].attrs["tracer"] = 2, "LRG é"


def by_astropy(suffix):
    def write(path):
        table = Table(COLUMNS, units={"WEIGHT": "m"}, meta={"tracer": "LRG"})
        keys = {"serialize_meta": True, "path": "LSS"} if suffix == "h5" else {}
        table.write(path := path / f"in.{suffix}", **keys)
        return path

    return write


def read(path):
    if path.suffix == ".parquet":
        return Table.read(path)
    with h5py.File(path) as file:
        if isinstance(file["LSS"], h5py.Group):
            return Table({name: each[:] for name, each in file["LSS"].items()})
    return Table.read(path, path="LSS")


WRITERS = [as_group, as_records, by_astropy("h5"), by_astropy("parquet")]


@pytest.mark.parametrize("write", WRITERS)
def test_the_columns_are_those_of_fits_and_can_be_made_again(table, tmp_path, write):
    source, out = write(tmp_path), f"{tmp_path}/out/"
    (done,) = catweights.annotate(table, source, out, write_as=PRODUCT, keep_format=True)
    catweights.annotate(table, source, tmp_path / "plain.fits", write_as=PRODUCT)
    rows, expected = read(done.target), Table.read(tmp_path / "plain.fits")
    assert done.target.name == source.name and sorted(rows.colnames) == sorted(expected.colnames)
    for name in {*rows.colnames} - {"PHOTSYS"}:
        np.testing.assert_array_equal(rows[name], expected[name])
    assert rows["WEIGHT_ORIGINAL"].unit == read(source)["WEIGHT"].unit
    assert catweights.annotate(table, source, out, write_as=PRODUCT, keep_format=True)[0].skipped
    with pytest.raises(InputError, match="already exists"):
        catweights.annotate(table, source, out, keep_format=True)
    catweights.annotate(table, done.target, in_place=True, overwrite=True, keep_format=True)
    assert sorted(read(done.target).colnames) == sorted([*COLUMNS, *table.columns])
    assert np.all(read(done.target)[[*COLUMNS]] == read(source)[[*COLUMNS]])


@pytest.mark.parametrize("write", WRITERS[:2])
def test_all_else_in_an_hdf5_file_is_kept(table_file, table, tmp_path, write):
    done = command(
        "annotate", table_file, write(tmp_path), "-o", tmp_path / "a.h5", "--keep-format"
    )
    assert done.returncode == 0, done.stderr
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.get("link", getlink=True).path == "/other/numbers" and file["link"][2] == 2
        assert (file.attrs["release"], file["LSS"].attrs["tracer"]) == (2, "LRG é")
        assert file["LSS"].attrs["CATWID"] == table.fingerprint
        packed = file["LSS/Z" if write is as_group else "LSS"].id.get_create_plist()
        assert packed.get_filter(0)[0] == hdf5plugin.BLOSC_ID
    catweights.annotate(table, tmp_path / "a.h5", tmp_path / "a.fits", overwrite=True)
    assert fits.getdata(tmp_path / "a.fits", "LSS").names.count("WEIGHT_GG_SIGMA8") == 1


def test_parquet_keeps_what_fits_cannot_hold(table, tmp_path):
    rows = pa.table(
        {"Z": [0.3, None], "ragged": [[1], [2, 3]], "é": ["ü", None]}, metadata={"a": "b"}
    )
    pq.write_table(rows, tmp_path / "in.parquet", compression="zstd")
    (done,) = catweights.annotate(
        table, tmp_path / "in.parquet", tmp_path / "a.pq", keep_format=True
    )
    file = pq.ParquetFile(done.target)
    assert file.read().select(rows.column_names).equals(rows) and done.invalid == 1
    assert file.schema_arrow.metadata[b"a"] == b"b"
    assert file.metadata.row_group(0).column(0).compression == "ZSTD"


@pytest.mark.parametrize("write", WRITERS[::3])
def test_an_interruption_in_place_damages_nothing(table, tmp_path, monkeypatch, write):
    before = (source := write(tmp_path)).read_bytes()

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Plan, "start_pass", lambda *_: interrupted)
    with pytest.raises(KeyboardInterrupt):
        catweights.annotate(table, source, in_place=True, keep_format=True)
    assert source.read_bytes() == before and leftovers(tmp_path) == []


def test_what_cannot_be_kept_is_refused_and_a_linked_file_is_not_touched(table, tmp_path):
    before = (source := as_group(tmp_path)).read_bytes()
    with h5py.File(tmp_path / "index.h5", "w") as file:
        file["LSS"] = h5py.ExternalLink(str(source), "/LSS")
    Table(COLUMNS)[:5].write(tmp_path / "in.csv")
    for name, hdu in (("index.h5", "LSS"), ("in.csv", None)):
        with pytest.raises(InputError, match="holds its own table"):
            catweights.annotate(
                table, tmp_path / name, f"{tmp_path}/out/", hdu=hdu, keep_format=True
            )
    with pytest.raises(InputError, match="misleading"):
        catweights.annotate(table, source, tmp_path / "a.fits", keep_format=True)
    assert source.read_bytes() == before


@pytest.mark.parametrize("write", [as_group, as_records, by_astropy("parquet")])
def test_a_full_disk_gives_one_true_message_and_leaves_nothing(table_file, tmp_path, write):
    before = (source := write(tmp_path)).read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20_000,) * 2)

    done = command("annotate", table_file, source, "--in-place", "--keep-format", preexec_fn=limit)
    assert done.returncode == 2 and done.stderr.count("\n") == 1, done.stderr
    assert "Could not write" in done.stderr and "File too large" in done.stderr
    assert contents(tmp_path) == {source: before}


def test_two_jobs_on_one_file_both_leave_their_columns(table, tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["lenses/Z"], file["randoms/Z"] = [0.3], [0.4, 0.5]
    sync = os.fsync

    def let_another_job_finish_first(descriptor):
        monkeypatch.setattr(os, "fsync", sync)
        catweights.annotate(table, path, in_place=True, keep_format=True, hdu="randoms")

    monkeypatch.setattr(os, "fsync", let_another_job_finish_first)
    catweights.annotate(table, path, in_place=True, keep_format=True, hdu="lenses")
    with h5py.File(path) as file:
        assert {*file["lenses"]} == {*file["randoms"]} == {"Z", *table.columns}
    assert leftovers(tmp_path) == []


@pytest.mark.parametrize("name", ["a.h5", "a.parquet"])
def test_astropys_masks_and_units_follow_a_displaced_column(table, tmp_path, name):
    weight = MaskedColumn([1.0, -99, 3], mask=[0, 1, 0], unit="m", description="name: WEIGHT, é")
    keys = {"path": "T", "serialize_meta": True} if name == "a.h5" else {}
    Table({"Z": [0.3, 0.4, 0.5], "WEIGHT": weight}).write(tmp_path / name, **keys)
    (done,) = catweights.annotate(
        table, tmp_path / name, f"{tmp_path}/out/", write_as=PRODUCT, keep_format=True
    )
    moved = Table.read(done.target)["WEIGHT_ORIGINAL"]
    catweights.annotate(table, done.target, in_place=True, overwrite=True, keep_format=True)
    for column in (moved, Table.read(done.target)["WEIGHT"]):
        assert column.tolist() == [1, None, 3]
        assert (column.unit, column.description) == (weight.unit, weight.description)


def test_pandas_index_follows_a_displaced_column(table, tmp_path):
    frame = pd.DataFrame({"Z": [0.3, 0.4], "WEIGHT": [1.5, 2.5]}).set_index("WEIGHT")
    frame.to_parquet(source := tmp_path / "a.parquet")
    catweights.annotate(table, source, tmp_path / "b.pq", write_as=PRODUCT, keep_format=True)
    found = pd.read_parquet(tmp_path / "b.pq")
    assert (found.index.name, found.index.tolist()) == ("WEIGHT_ORIGINAL", [1.5, 2.5])
    assert found["WEIGHT"].tolist() == (found["WEIGHT_GK_SIGMA8"] * [1.5, 2.5]).tolist()


@pytest.mark.parametrize("rows", [0, 500])
def test_annotating_parquet_again_does_not_make_it_grow(table, tmp_path, rows):
    pq.write_table(pa.table({"Z": np.linspace(0.2, 0.7, rows)}), path := tmp_path / "a.parquet")
    versions = set()
    for _ in range(3):
        catweights.annotate(table, path, in_place=True, overwrite=True, keep_format=True)
        versions.add(path.read_bytes())
    assert len(versions) == 1 and pq.read_table(path).shape == (rows, 3)


def test_a_file_that_a_datasets_summary_lists_is_not_replaced(table, tmp_path):
    (path := tmp_path / "order=1/a.parquet").parent.mkdir()
    rows, footers = pa.table({"Z": [0.3]}), []
    pq.write_table(rows, path, metadata_collector=footers)
    footers[0].set_file_path("order=1/a.parquet")
    pq.write_metadata(rows.schema, tmp_path / "_metadata", metadata_collector=footers)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="_metadata"):
        catweights.annotate(table, path, in_place=True, keep_format=True)
    assert contents(tmp_path) == before


def test_hdf5_is_read_in_whole_chunks_and_its_rows_have_a_limit(table, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("long/Z", (10**6,), "f8", chunks=(400_000,))
        file.create_dataset("T", (2,), [("Z", "f8"), ("S", "f4", (20_000_000,))], chunks=(1,))
    with open_catalog(path, "long") as catalog:
        assert [len(block["Z"]) for block in catalog.blocks(["Z"])] == [400_000, 400_000, 200_000]
    for keep_format in (True, False):
        with pytest.raises(InputError, match="above the limit"):
            catweights.annotate(table, path, f"{tmp_path}/out/", hdu="T", keep_format=keep_format)


def test_too_many_columns_for_fits_are_refused_with_the_way_round(table, tmp_path):
    columns = {"Z": [0.3]} | {f"flux_{number}": [0] for number in range(997)}
    pq.write_table(pa.table(columns), path := tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"998 columns.*--keep-format"):
        catweights.annotate(table, path, tmp_path / "a.fits")
    catweights.annotate(table, path, in_place=True, keep_format=True)
    assert pq.read_table(path).num_columns == 1000

"""Compressed files, numpy files and Parquet datasets."""

import bz2
import gzip
import lzma

import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from catweights import InputError, annotate
from catweights.tables.formats import open_catalog
from tests.helpers import command

ROWS = Table({"ID": np.arange(12), "Z": np.linspace(0.2, 0.69, 12)})
PACKERS = {".gz": gzip, ".bz2": bz2, ".xz": lzma}


@pytest.mark.parametrize("ending", PACKERS)
@pytest.mark.parametrize("form", ["fits", "csv", "npy"])
def test_compressed_files_are_annotated_like_plain_ones(table, tmp_path, form, ending):
    plain = tmp_path / f"a.{form}"
    np.save(plain, ROWS.as_array()) if form == "npy" else ROWS.write(plain)
    packed = tmp_path / f"b.{form}{ending}"
    packed.write_bytes(PACKERS[ending].compress(plain.read_bytes()))
    first, second = annotate(table, [plain, packed], tmp_path / "out")
    assert second.target.name == "b.fits" + ".gz" * (form + ending == "fits.gz")
    assert Table.read(first.target).pformat() == Table.read(second.target).pformat()
    packed.write_bytes(packed.read_bytes()[: packed.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match="truncated"):
        annotate(table, packed, tmp_path / "c.fits")


@pytest.mark.parametrize("ending", PACKERS)
def test_a_file_annotated_in_place_keeps_its_compression(table, tmp_path, ending):
    ROWS.write(tmp_path / "a.fits")
    packed = tmp_path / "b.fits"
    packed.write_bytes(PACKERS[ending].compress((tmp_path / "a.fits").read_bytes()))
    annotate(table, [tmp_path / "a.fits", packed], in_place=True)
    assert PACKERS[ending].decompress(packed.read_bytes()) == (tmp_path / "a.fits").read_bytes()


GRID = np.column_stack([ROWS["ID"], ROWS["Z"]])


@pytest.mark.parametrize(
    ("save", "name"),
    [
        (lambda file: np.save(file, ROWS.as_array()), "Z"),
        (lambda file: np.save(file, GRID), "col2"),
        (lambda file: np.save(file, np.asfortranarray(GRID)), "col2"),
        (lambda file: np.savez(file, ID=GRID, Z=ROWS["Z"], area=3.0), "Z"),
        (lambda file: np.savez_compressed(file, rows=ROWS.as_array()), "Z"),
    ],
)
def test_numpy_files_are_read_in_blocks(tmp_path, monkeypatch, save, name):
    monkeypatch.setattr("catweights.tables.catalog.BLOCK_ROWS", 5)
    with (tmp_path / "a").open("wb") as file:
        save(file)
    with open_catalog(tmp_path / "a") as catalog:
        assert [len(block[name]) for block in catalog.blocks([name])] == [5, 5, 2]
        assert catalog.read([name])[name].tolist() == ROWS["Z"].tolist()


def test_pickles_and_ragged_archives_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", {"Z": [0.3]})
    np.savez(tmp_path / "b.npz", Z=np.array([0.3, None]))
    np.savez(tmp_path / "c.npz", Z=[0.3, 0.4], edges=[1, 2, 3])
    for name, message in (("a.npy", "pickled"), ("b.npz", "pickled"), ("c.npz", "one length")):
        with pytest.raises(InputError, match=message):
            open_catalog(tmp_path / name)


def test_a_parquet_dataset_is_one_table_in_natural_order(table, tmp_path):
    for index, row in enumerate(ROWS):
        folder = tmp_path / f"set/field={index // 6}"
        folder.mkdir(parents=True, exist_ok=True)
        part = {"ID": pa.array([index], "int32" if index else "int8"), "Z": [row["Z"]]}
        pq.write_table(pa.table(part), folder / f"part-{index}.parquet")
    (tmp_path / "set/_SUCCESS").touch()
    annotate(table, tmp_path / "set", tmp_path / "out.fits")
    rows = Table.read(tmp_path / "out.fits")
    assert rows["ID"].tolist() == list(range(12)) and rows["field"].tolist() == [0] * 6 + [1] * 6
    pq.write_table(pa.table({"ID": [1]}), folder / "part-99.parquet")
    with pytest.raises(InputError, match="differ in the columns Z"):
        open_catalog(tmp_path / "set")


@pytest.mark.parametrize("given", ["", "main", "main/dataset"])
def test_a_hats_catalogue_gives_each_row_once(tmp_path, given):
    def write(path, rows):
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"ID": list(rows), "Norder": np.full(len(rows), 3, "u1")}), path)

    for pixel in range(11):
        write(tmp_path / f"main/dataset/Norder=3/Dir=0/Npix={pixel}.parquet", [pixel])
    write(tmp_path / "main/dataset/data_thumbnail.parquet", [0, 1])
    write(tmp_path / "margin/dataset/Norder=3/Dir=0/Npix=0.parquet", [1])
    (tmp_path / "main/dataset/_common_metadata").write_bytes(b"PAR1")
    (tmp_path / "main/partition_info.csv").write_text("Norder,Npix")
    (tmp_path / "collection.properties").write_text("hats_primary_table_url=main\n")
    with open_catalog(tmp_path / given) as catalog:
        rows = catalog.read(catalog.names)
    assert rows["ID"].tolist() == list(range(11)) and list(rows) == ["ID", "Norder", "Dir"]
    (tmp_path / "main/dataset/Norder=3/Dir=0/Npix=4.parquet").write_bytes(b"")
    with pytest.raises(InputError, match="truncated"):
        open_catalog(tmp_path / given)


@pytest.mark.parametrize("packing", [hdf5plugin.Blosc("zstd"), hdf5plugin.Zstd(), hdf5plugin.LZ4()])
@pytest.mark.parametrize("is_compound", [False, True])
def test_hdf5_packed_by_a_plugin_is_read_by_a_fresh_process(
    table_file, tmp_path, packing, is_compound
):
    rows = np.tile(ROWS.as_array(), 100)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset(
            "LSS" if is_compound else "LSS/Z", data=rows if is_compound else rows["Z"], **packing
        )
    assert command("annotate", table_file, "a.h5", "-o", "a.fits", cwd=tmp_path).returncode == 0
    assert np.array_equal(Table.read(tmp_path / "a.fits")["Z"], rows["Z"])


@pytest.mark.parametrize(
    ("cells", "kinds", "expected"),
    [
        (
            ["LRG", None, "QSO"],
            [object, "string", "category", "string[pyarrow]"],
            ["LRG", "", "QSO"],
        ),
        ([1, None, 3], [object, "Int64", "Float32", "category", "int8[pyarrow]"], [1, np.nan, 3]),
        ([True, None, False], [object, "boolean"], [1, np.nan, 0]),
    ],
)
def test_a_data_frames_text_and_nullable_columns(cells, kinds, expected):
    for kind in kinds:
        frame = pd.DataFrame({7: pd.Series(cells, [5, 1, 9], kind)})
        np.testing.assert_array_equal(open_catalog(frame).read(["7"])["7"], expected)

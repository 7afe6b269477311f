"""What a file says beside its plain values: masks, sources, a query's status and an index."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from catweights import InputError, annotate
from catweights.tables import parquet
from catweights.tables.formats import open_catalog

Z = np.array([0.25, 0.35, 0.45, 0.55])
GAPS = np.array([False, True, False, True])


def read(path, name):
    with open_catalog(path, wanted="Z") as catalog:
        return catalog.read([name])[name]


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        ("parquet", {}),
        ("fits", {"serialize_method": "data_mask"}),
        ("ecsv", {"serialize_method": "data_mask"}),
        ("hdf5", {"serialize_meta": True, "path": "rows"}),
    ],
)
def test_a_mask_in_its_own_column_hides_the_values_under_it(table, tmp_path, ending, options):
    path = tmp_path / f"a.{ending}"
    rows = Table({"Z": MaskedColumn(Z, mask=GAPS), "N": MaskedColumn([1, 2, 3, 4], mask=~GAPS)})
    rows.write(path, **options)
    np.testing.assert_array_equal(read(path, "Z"), np.where(GAPS, np.nan, Z))
    with open_catalog(path, wanted="Z") as catalog:
        (part,) = catalog.parts(["N"], range(1))
    np.testing.assert_array_equal(part["N"], [np.nan, 2, np.nan, 4])
    annotate(table, path, tmp_path / "out.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits")[table.columns[0]] == 0, GAPS)
    np.testing.assert_array_equal(read(tmp_path / "out.fits", "N"), part["N"])
    if ending in ("parquet", "hdf5"):
        annotate(table, path, tmp_path / f"out.{ending}", keep_format=True)
        np.testing.assert_array_equal(read(tmp_path / f"out.{ending}", table.columns[0]) == 0, GAPS)


def write_virtual(folder, rows=4):
    layout = h5py.VirtualLayout((rows,), float)
    for number in range(2):
        with h5py.File(folder / f"tile{number}.h5", "w") as file:
            file["Z"] = Z[2 * number : 2 * number + 2]
        layout[2 * number : 2 * number + 2] = h5py.VirtualSource(f"tile{number}.h5", "Z", (2,))
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("cat/Z", layout)
    return folder / "all.h5"


def test_a_virtual_column_is_read_whole_or_refused(tmp_path):
    np.testing.assert_array_equal(read(write_virtual(tmp_path), "Z"), Z)
    with h5py.File(tmp_path / "tile1.h5", "r+") as file:
        file.move("Z", "REDSHIFT")
    with pytest.raises(InputError, match=r"virtual.*tile1\.h5"):
        read(tmp_path / "all.h5", "Z")
    (tmp_path / "tile0.h5").unlink()
    with pytest.raises(InputError, match=r"virtual.*tile0\.h5"):
        read(tmp_path / "all.h5", "Z")
    with pytest.raises(InputError, match="rows without a source"):
        read(write_virtual(tmp_path, rows=5), "Z")


def test_a_column_behind_a_dead_link_is_not_passed_over(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cat/Z"], file["cat/WEIGHT"] = Z, h5py.ExternalLink("gone.h5", "WEIGHT")
    with pytest.raises(InputError, match="WEIGHT in /cat is a link"):
        read(tmp_path / "a.h5", "Z")


@pytest.mark.parametrize(
    "info", ['name="QUERY_STATUS" value="{}"', "value='{}'\nname='QUERY_STATUS'"]
)
def test_a_query_that_overflowed_is_refused(tmp_path, info):
    path = tmp_path / "a.vot"
    Table({"Z": Z}).write(path, format="votable")
    text = path.read_text().replace("</TABLE>", f"</TABLE><INFO {info}/>")
    path.write_text(text.format("OK"))
    np.testing.assert_array_equal(read(path, "Z"), Z)
    path.write_text(text.format("OVERFLOW"))
    with pytest.raises(InputError, match="cut it short"):
        read(path, "Z")


@pytest.mark.parametrize(
    ("index", "name"),
    [
        (pd.RangeIndex(10**17, 10**17 + 12, 3, name="objectId"), "objectId"),
        (pd.RangeIndex(4, name="ID"), "ID"),
        (pd.RangeIndex(9, 5, -1), "__index_level_0__"),
    ],
)
def test_an_index_in_pandas_metadata_is_a_column(table, tmp_path, monkeypatch, index, name):
    monkeypatch.setattr(parquet, "BLOCK_ROWS", 3)
    frame = pd.DataFrame({"Z": Z}, index)
    frame.to_parquet(tmp_path / "a.parquet")
    annotate(table, tmp_path / "a.parquet", tmp_path / "a.fits")
    assert fits.getdata(tmp_path / "a.fits")[name].tolist() == list(index)
    (tmp_path / "set").mkdir()
    frame[:2].to_parquet(tmp_path / "set/0.parquet")
    frame[2:].to_parquet(tmp_path / "set/1.parquet", index=True)
    assert read(tmp_path / "set", name).tolist() == list(index)


def test_an_index_that_only_counts_rows_is_no_column(tmp_path):
    pd.DataFrame({"Z": Z}).to_parquet(tmp_path / "a.parquet")
    assert open_catalog(tmp_path / "a.parquet").names == ["Z"]


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("cell", ["gal a\nsecond", "a\n\n# b\n1,2,3"])
def test_a_quoted_line_break_stays_in_its_cell(tmp_path, row, cell):
    names = [cell if number == row else "b" for number in range(4)]
    pd.DataFrame({"NAME": names, "RA": Z, "Z": Z}).to_csv(tmp_path / "a.csv", index=False)
    assert read(tmp_path / "a.csv", "NAME").tolist() == names

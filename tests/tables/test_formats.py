import gzip

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table

from catweights import InputError, annotate
from catweights.tables import catalog, hdf5, parquet, text
from catweights.tables.catalog import ArrayCatalog
from catweights.tables.expressions import Expression
from catweights.tables.formats import open_catalog

CSV = "RA,DEC,Z\n10.5,-1.25,0.25\n11.5,2.5,0.45\n12,3,0.65\n"
COLUMNS = {"RA": [10.5, 11.5, 12], "DEC": [-1.25, 2.5, 3], "Z": [0.25, 0.45, 0.65]}
SAVED_OTHERWISE = {
    "clean": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "legacy code page": ("# Déclinaison en °\n" + CSV).encode("cp1252"),
    "windows lines": CSV.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac lines": CSV.replace("\n", "\r").encode(),
    "semicolons": CSV.replace(",", ";").replace(".", ",").encode(),
    "tabs": CSV.replace(",", "\t").encode(),
    "spaces": ("# " + CSV.replace(",", "   ")).encode(),
    "padded": CSV.replace(",", " , ").encode(),
    "quoted": ('"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
    "title": ("Survey release 3,,\n\n" + CSV).encode(),
    "title with a number": ("Data release 3\n" + CSV.replace(",", " ")).encode(),
    "separator hint": ("sep=,\n" + CSV).encode(),
    "units": CSV.replace("Z\n", "Z\ndeg,deg,\n").encode(),
    "empty rows": CSV.replace("5\n", "5\n,,\n\n").encode(),
    "trailing commas": CSV.replace("\n", ",,\n").encode(),
    "typeset minus": CSV.replace("-", "−").encode(),
    "fortran": CSV.replace("0.25", "2.5D-01").encode(),
    "joined files": CSV.replace("11.5", '"RA","DEC","Z"\n11.5').encode(),
    "remarks between rows": CSV.replace("11.5", '# one "quote\n11.5').encode(),
    "remarks after rows": CSV.replace(",", "  ").replace("5\n", '5  # a "b"\n').encode(),
    "gzip": gzip.compress(CSV.encode()),
}


@pytest.mark.parametrize("content", SAVED_OTHERWISE.values(), ids=SAVED_OTHERWISE)
@pytest.mark.parametrize("block", [1, 2**20])
def test_text_gives_the_same_table_however_it_was_saved(tmp_path, monkeypatch, content, block):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", block)
    (tmp_path / "a.txt").write_bytes(content)
    catalog = open_catalog(tmp_path / "a.txt")
    assert {name: each.tolist() for name, each in catalog.read(catalog.names).items()} == COLUMNS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "13,4", "line 5"),
        (CSV.replace("10.5,", ""), "line 2"),
        (CSV.replace("0.45", "0.4x"), "text such as '0.4x'"),
        ("Z,N\nabout 0.3,1\n0.4,2\n0.5,3\n", "text such as 'about 0.3'"),
        ("Z;N\n1;1,234\n2;5,678\n", "decimals or thousands"),
        pytest.param("Z,N,\n" + "0.3,1,\n" * 1000 + "0.4,2,x", "'x' lies beyond", id="stray cell"),
        (CSV + '13,4,"0.3\n', "line 5"),
        pytest.param(
            CSV + '13,4,"0.3\n' + "1,2,3\n" * 2000 + '4,5,"6\n', "line 5", id="two quotes"
        ),
        ("", "no rows"),
        ("\0\1\2\0\0\0\3", "neither text nor"),
    ],
)
def test_damaged_or_ambiguous_text_is_refused(table, tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        annotate(table, tmp_path / "a.csv", tmp_path / "a.fits")
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("ending", ["csv", "ecsv", "parquet", "hdf5"])
def test_other_formats_become_fits_with_every_column(table, tmp_path, monkeypatch, ending):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 2)
    for module in (catalog, hdf5, parquet):
        monkeypatch.setattr(module, "BLOCK_ROWS", 2)
    columns = COLUMNS | {
        "NAME": ["a", "b c", "longest, last"],
        "ID": np.array([1, 2, 2**64 - 1], np.uint64),
        "SMALL": np.array([-3, 0, 7], np.int8),
        "FLAG": [True, False, True],
    }
    path = tmp_path / f"catalog.{ending}"
    if ending == "parquet":
        pq.write_table(pa.table(columns), path)
    else:
        Table(columns).write(path, **({"path": "data"} if ending == "hdf5" else {}))
    (tmp_path / "out").mkdir()
    annotate(table, path, tmp_path / "out")
    rows = fits.getdata(tmp_path / "out/catalog.fits")
    for name, values in (columns | table.evaluate(COLUMNS["Z"])).items():
        assert list(rows[name]) == list(values)


def test_missing_values_identifiers_and_vectors_survive(table, tmp_path, caplog):
    columns = {"Z": [0.3, None], "N": [None, 999999], "V": [[1.0, 2], [3, 4]], "S": ["é", None]}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("Z,N,CODE\n0.3,,007\n,999999,12\n")
    annotate(table, [tmp_path / "a.parquet", tmp_path / "b.csv"], tmp_path / "out")
    first, second = (Table.read(tmp_path / f"out/{name}.fits") for name in "ab")
    for rows in (first, second):
        assert rows["N"].tolist() == [None, 999999] and rows[table.columns[0]][1] == 0
    assert first["V"].tolist() == columns["V"] and second["CODE"].tolist() == ["007", "12"]
    assert first["S"][0] == r"\xe9" and "escapes" in caplog.text


@pytest.mark.parametrize("cell", ["#DIV/0!", "n/a", ""])
def test_a_first_row_without_a_value_is_kept(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"Z,N\n{cell},1\n0.4,2\n0.5,3\n")
    np.testing.assert_array_equal(
        open_catalog(tmp_path / "a.csv").read(["Z"])["Z"], [np.nan, 0.4, 0.5]
    )


@pytest.mark.parametrize("cell", ["0x1F", "007", "1" * 21, "1_2", "true", "é", "−坏°", "α″"])
def test_one_late_cell_that_is_no_number_makes_its_column_text(tmp_path, monkeypatch, cell):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 10)
    (tmp_path / "a.csv").write_text("Z,ID\n" + "0.3,1\n" * 9 + f"0.4,{cell}\n", "utf-8")
    found = open_catalog(tmp_path / "a.csv").read(["ID"])["ID"]
    assert found.tolist() == ["1"] * 9 + [cell.replace("−", "-")]


def test_text_that_changes_its_encoding_is_refused(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"Z,NAME\n" + b"0.3,abcdefghijklmno\n" * 2**18 + b"0.4,\xe9\n")
    with pytest.raises(InputError, match="Save it as UTF-8"):
        open_catalog(tmp_path / "a.csv").read(["Z"])


def test_hdf5_variants_must_be_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["metacal/sheared_1p/ra"], file["metacal/unsheared/ra"] = [1.0, 2], [3.0, 4]
        file["sompz/bhat"] = [0, 1]
    with pytest.raises(InputError, match="metacal/sheared_1p, metacal/unsheared"):
        open_catalog(tmp_path / "a.h5")
    with open_catalog(tmp_path / "a.h5", "metacal/unsheared") as catalog:
        total = Expression("RA + col('sompz/bhat')", catalog, "key")
        assert total.numbers(catalog.read(total.columns), 2).tolist() == [3, 5]


ROWS = {
    "A": np.array([0, 200, 5], np.uint8),
    "Z": np.array([0.3, np.nan, 0.5], np.float32),
    "FIELD": np.array([b"G9", b"G15", b"G9"]),
    "MAG": np.arange(6.0).reshape(3, 2),
    "e-1": np.ones(3),
}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("A + a - 1", [-1, 399, 9]),
        ("-A", [0, -200, -5]),
        ("0.1 < Z <= 0.3", [1, 0, 0]),
        ("FIELD == 'G9' and not A", [1, 0, 0]),
        ("(A & 4 != 0) | (Z < 0.4)", [1, 0, 1]),
        ("where(isfinite(Z), MAG[1], 2 ** 3)", [1, 8, 5]),
        ("e-1", [1, 1, 1]),
        ("2 * col('e-1')", [2, 2, 2]),
        ("9 ** 9 ** 9 ** 9 > 1", [1, 1, 1]),
    ],
)
def test_expressions(formula, expected):
    catalog = ArrayCatalog(ROWS, "rows")
    expression = Expression(formula, catalog, "key")
    assert expression.numbers(catalog.read(expression.columns), 3).tolist() == expected


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "A.__class__",
        "[A for A in Z]",
        "lambda: 1",
        "A +",
        "A == 0 & A > 1",
        "FIELD == 1",
        "FIELD * 2",
        "MAG[7]",
        "MISSING",
        "-" * 999 + "A",
        "A+" * 600 + "A",
    ],
    ids=lambda formula: formula[:20],
)
def test_anything_else_is_refused_with_its_key(formula):
    catalog = ArrayCatalog(ROWS, "rows")
    with pytest.raises(InputError, match="the key"):
        expression = Expression(formula, catalog, "the key")
        expression.numbers(catalog.read(expression.columns), 3)

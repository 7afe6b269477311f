"""Separators, headers and the formats of archives: each gives the clean table, or a refusal."""

import io

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from catweights import InputError
from catweights.tables.formats import open_catalog

CLEAN = {"RA": [10.5, 11.5, 12.25], "DEC": [-1.25, 0.5, 0.3], "Z": [0.25, 0.45, 0.65]}
ROWS = list(zip(*CLEAN.values(), strict=True))


def lines(row):
    return "".join(row.format(*each, i=index) + "\n" for index, each in enumerate(ROWS, 1))


def written(form):
    table, stream = (
        Table(CLEAN, units={"RA": "deg"}),
        (io.BytesIO if form == "votable" else io.StringIO)(),
    )
    table["NAME"] = ["NGC 1", "NGC 22", "M 3"]
    table.write(stream, format=form)
    return stream.getvalue().decode() if form == "votable" else stream.getvalue()


def assert_clean(path):
    catalog = open_catalog(path, wanted="Z")
    names = [catalog.find(name, "key") for name in CLEAN]
    assert [each.tolist() for each in catalog.read(names).values()] == list(CLEAN.values())


VIZIER = "#RESOURCE=yCat\n#Column\tRA\t(F9.5)\n\nRA\tDEC\tZ\ndeg\tdeg\t \n----\t---\t---\n"
LAYOUTS = {
    "tabs": "Name\tRA\tDEC\tZ\tFibre mag\n" + lines("NGC {i}\t{}\t{}\t{}\t19.5"),
    "tabs, names alike": "Object name\tRA\tDEC\tZ\n" + lines("NGC {i}\t{}\t{}\t{}"),
    "tabs, a spaced header": "Name RA DEC Z\n" + lines("NGC {i}\t{}\t{}\t{}"),
    "tabs that only align": "RA DEC\tZ\n" + lines("{} {}\t{}"),
    "doubled tabs": "RA\tDEC\tZ\n" + lines("{}\t\t{}\t{}"),
    "padded commas": "Name , RA , DEC , Z\n" + lines("NGC {i} , {} , {} , {}"),
    "dates": "Night;RA;DEC;Z\n" + lines("2020 1 {i} 3 4;{};{};{}"),
    "bars": "|Name|RA|DEC|Z|\n" + lines("| M {i} | {} | {} | {} |"),
    "wide gaps": "Name   RA   DEC   Z   Fibre mag\n" + lines("NGC {i}   {}   {}   {}   19.5"),
    "uneven gaps": "RA DEC   Z\n" + lines("{} {}   {}"),
    "decimal commas": "RA DEC Z\n" + lines("{} {} {}").replace(".", ","),
    "arcseconds": "SEEING,RA,DEC,Z\n" + lines('0.{i}",{},{},{}'),
    "a remark as long as the header": "# RA DEC Z\n# made last night\n" + lines("{} {} {}"),
    "sextractor": "#   1 FLUX  Flux [count]\n#   3 RA  [deg]\n#   4 DEC\n#   5 Z  Our best guess\n"
    + lines("{i} 2 {} {} {}"),
    "vizier": VIZIER + lines("{}\t{}\t{}"),
    "vizier with bars": (VIZIER + lines(" {}\t{}\t{}")).replace("\t", "|"),
    "vizier without units": VIZIER.replace("deg\tdeg\t ", "\t\t") + lines("{}\t{}\t{}"),
    **{form: written(form) for form in ("ascii.ipac", "ascii.mrt", "ascii.ecsv", "votable")},
}
SAVED = {
    "as it is": str.encode,
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "empty rows": lambda text: f"\n{text}\n\n".encode(),
    "a title": lambda text: f"Lenses of the second release\n{text}".encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout_gives_the_clean_table(tmp_path, text, save):
    (tmp_path / "a.dat").write_bytes(save(text))
    assert_clean(tmp_path / "a.dat")


WORDS = st.lists(st.sampled_from(["NGC", "12", "0.4", "b"]), min_size=1, max_size=3).map(" ".join)


@settings(max_examples=150)
@given(st.sampled_from("\t,;|"), WORDS, st.sampled_from(["Name", "Other name"]), st.integers(0, 3))
def test_spaces_in_a_cell_never_shift_a_column(tmp_path_factory, separator, cell, name, place):
    header, row = list(CLEAN), ["{}"] * 3
    header.insert(place, name)
    row.insert(place, cell)
    path = tmp_path_factory.getbasetemp() / "spaces.txt"
    path.write_text(separator.join(header) + "\n" + lines(separator.join(row)))
    assert_clean(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("NGC {i}\t{}\t{}\t{}"), "4 cells if split at tabs.*'NGC 2'"),
        ("Name RA DEC Z\n" + lines("NGC {i} {} {} {}"), "looks like the header.*5 cells"),
        ("# RA DEC Z\n# Z from spectra\n" + lines("{} {} {}"), "could be the header"),
        (VIZIER + lines("{}\t{}\t{}") + VIZIER + lines("{}\t{}\t{}"), "choose the table.*1, 2"),
        (written("votable")[:-200], "truncated or is not valid VOTable"),
        ('<VOTABLE><STREAM href="elsewhere.bin"/></VOTABLE>', "links to its data"),
    ],
)
def test_a_doubtful_split_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "a.dat").write_text(text)
    with pytest.raises(InputError, match=message):
        assert_clean(tmp_path / "a.dat")


def test_columns_can_still_be_named_by_number(tmp_path):
    (tmp_path / "a.cat").write_text(
        "# 1 RA\n# 2 DEC\n# 3 Z\n" + lines("{} {} {}").replace("\n", " 0\n")
    )
    assert (
        open_catalog(tmp_path / "a.cat", wanted="col3").read(["col3"])["col3"].tolist()
        == CLEAN["Z"]
    )


README = """J/X/1/2  A catalogue
Byte-by-byte Description of file: table*.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh       Hours
   4-  5  I2    min     RAm       Minutes
   7- 10  F4.1  s       RAs       Seconds
      12  A1    ---     DE-       Sign
  13- 14  I2    deg     DEd       Degrees
  16- 17  I2    arcmin  DEm       Minutes
  19- 20  I2    arcsec  DEs       Seconds
  21- 24  F4.2  ---     z         ? Redshift
--------------------------------------------------------------------------------

History: none
"""


def test_a_cds_table_is_read_by_the_readme_beside_it(tmp_path):
    (tmp_path / "ReadMe").write_text(README)
    (tmp_path / "table1.dat").write_text("01 30 00.0 -00 30 360.25\n23 00 36.0 +10 15 00\n")
    found = open_catalog(tmp_path / "table1.dat").read(["RA", "DEC", "z"])
    np.testing.assert_allclose(
        list(found.values()), [[22.5, 345.15], [-0.51, 10.25], [0.25, np.nan]]
    )

"""Corners of the FITS standard."""

import fitsio
import numpy as np
import pytest
from astropy.io import fits

from catweights import annotate
from catweights.tables.formats import open_catalog
from tests.annotation.raw_fits import as_rows, primary, table_hdu


def column_of(path, form, cells, kind, **cards):
    rows = as_rows(np.array(cells))
    path.write_bytes(primary() + table_hdu([("A", form)], rows, kind=kind, **cards))
    with open_catalog(path) as catalog:
        return catalog.read(["A"])["A"]


def test_a_nul_ends_a_string(tmp_path):
    found = column_of(tmp_path / "a.fits", "7A", [b"LRG\0old", b"LRG    ", b"\0junk  "], "BINTABLE")
    assert found.tolist() == ["LRG", "LRG", ""]


@pytest.mark.parametrize(
    ("form", "cell", "value"),
    [
        ("E8.2", b"  2.5-01", 0.25),
        ("E8.2", b"-2.5+01 ", -25),
        ("D8.2", b" 2.5D-01", 0.25),
        ("E8.2", b" 250E-01", 0.25),
        ("F8.2", b"     -25", -0.25),
        ("F8.2", b"        ", np.nan),
        ("I8.3", b"     025", 25),
        ("I8", b"        ", 0),
    ],
)
def test_ascii_numbers(tmp_path, form, cell, value):
    np.testing.assert_allclose(
        column_of(tmp_path / "a.fits", form, [cell], "TABLE", TBCOL1=1), value
    )


@pytest.mark.parametrize(
    "key", ["TCNA{}A", "TCTY{}B", "1CTYP{}", "12PC{}", "TP{0}_{0}A", "TV{}_1", "WCSN{}", "TRDIR{}"]
)
def test_a_later_column_keeps_its_keywords_when_ours_are_replaced(table, tmp_path, key):
    path = tmp_path / "a.fits"
    fits.BinTableHDU.from_columns([fits.Column("Z", "D", array=[0.3])]).writeto(path)
    annotate(table, path, in_place=True)
    with fits.open(path) as hdus:
        mine = hdus[1].columns + fits.Column("MINE", "D", array=[1.0])
        hdu = fits.BinTableHDU.from_columns(mine, hdus[1].header)
    hdu.header.update({key.format(4): "mine", "TCOMM2": "ours " * 30, "TILE4": 7})
    hdu.writeto(tmp_path / "b.fits")
    annotate(table, tmp_path / "b.fits", path, overwrite=True)
    header = fits.getheader(path, 1)
    assert (header["TTYPE2"], header[key.format(2)], header["TILE4"]) == ("MINE", "mine", 7)
    assert key.format(4) not in header and b"ours" not in path.read_bytes()


def test_an_exponent_without_a_letter_gets_one_so_that_cfitsio_can_read_it(table, tmp_path):
    column_of(tmp_path / "a.fits", "E8.2", [b"  2.5-01", b" 3.5E-01"], "TABLE", TBCOL1=1)
    annotate(table, tmp_path / "a.fits", tmp_path / "b.fits", z_col="A")
    assert fitsio.read(tmp_path / "b.fits")["A"].tolist() == pytest.approx([0.25, 0.35], 1e-15)

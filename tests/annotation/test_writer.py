import gzip

import fitsio
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import catweights
from catweights import InputError, annotate
from catweights.tables import fits_file as layout
from tests.annotation.raw_fits import (
    WIDTHS,
    as_rows,
    assert_only_columns_were_added,
    padded,
    primary,
    table_hdu,
    width_of,
)
from tests.helpers import paper_config

Z = np.array([0.25, 0.45, 0.65, 0.9])
FORMS = st.builds("{}{}".format, st.integers(0, 11), st.sampled_from([*WIDTHS, "X"]))


@pytest.fixture
def annotated(table, tmp_path):
    """Annotate some bytes, and return the output's path."""

    def run(content, name="out.fits", **options):
        (tmp_path / "in.fits").write_bytes(content)
        annotate(table, tmp_path / "in.fits", tmp_path / name, overwrite=True, **options)
        return tmp_path / name

    return run


def plain(name="Z", **cards):
    return primary() + table_hdu([(name, "D")], as_rows(Z.astype(">f8")), **cards)


def assert_weights(path, table, z, hdu=1):
    for name, values in table.evaluate(z).items():
        np.testing.assert_allclose(fits.getdata(path, hdu)[name], values, rtol=1e-12)


@settings(max_examples=60)
@given(st.data())
def test_removing_the_new_fields_gives_back_the_original(annotated, table, monkeypatch, data):
    draw = data.draw
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    monkeypatch.setattr(layout, "BLOCK_BYTES", draw(st.sampled_from([1, 333, 2**22])))
    count, forms = draw(st.integers(0, 40)), draw(st.lists(FORMS, max_size=6))
    columns = [(f"C{index}", form) for index, form in enumerate(forms)]
    fields = [generator.integers(0, 256, (count, width_of(form)), np.uint8) for form in forms]
    z, place = generator.uniform(0, 1, count), draw(st.integers(0, len(forms)))
    columns.insert(place, ("Z", "D"))
    fields.insert(place, as_rows(z.astype(">f8")))
    heap, cards = generator.bytes(draw(st.sampled_from([0, 1, 50, 3001]))), {}
    if heap:
        columns.append(("VARYING", "1PB"))
        fields.append(as_rows(np.ones(count, ">i4"), np.zeros(count, ">i4")))
        cards["THEAP"] = np.hstack(fields).size + draw(st.integers(0, len(heap) - 1))
    cards |= {f"KEY{index}": index for index in range(draw(st.integers(0, 40)))}
    image = fits.ImageHDU(np.zeros(7, np.uint8)).header.tostring().encode() + padded(
        generator.bytes(7)
    )
    before, after = draw(st.integers(0, 2)), draw(st.integers(0, 2))
    original = primary() + image * before + table_hdu(columns, np.hstack(fields), heap, **cards)
    original += image * after
    packed_in, packed_out = draw(st.booleans()), draw(st.booleans())
    path = annotated(
        gzip.compress(original) if packed_in else original, "o.fits" + ".gz" * packed_out
    )
    output = gzip.decompress(path.read_bytes()) if packed_out else path.read_bytes()
    added = assert_only_columns_were_added(original, output, 1 + before)
    np.testing.assert_array_equal(added.view(">f8").T, list(table.evaluate(z).values()))


def test_awkward_columns_read_back_in_astropy_and_fitsio(annotated, table, tmp_path):
    columns = [
        fits.Column("z", "E", "none", array=Z),
        fits.Column("ragged", "PJ()", array=[np.arange(n) for n in range(1, 5)]),
        fits.Column("unsigned", "K", bzero=2**63, array=np.full(4, 2**64 - 1, np.uint64)),
        fits.Column("bits", "3X", array=np.eye(4, 3, dtype=bool)),
        fits.Column("matrix", "4D", dim="(2,2)", array=np.arange(16.0).reshape(4, 2, 2)),
    ]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "made.fits", checksum=True)
    path = annotated((tmp_path / "made.fits").read_bytes())
    with fits.open(path, checksum=True) as hdus, fitsio.FITS(path) as other:
        assert hdus[1].verify_checksum() == hdus[1].verify_datasum() == 1
        other[1].verify_checksum()
        assert (
            hdus[1].data["ragged"][3].tolist()
            == other[1].read()["ragged"][3].tolist()
            == [0, 1, 2, 3]
        )
        assert hdus[1].data["unsigned"][0] == 2**64 - 1
    assert_weights(path, table, Z.astype(np.float32))


@pytest.mark.parametrize(
    ("form", "stored", "cards", "z"),
    [
        (
            "I",
            np.array([-750, -550, -99], ">i2"),
            {"TSCAL1": 1e-3, "TZERO1": 1},
            [0.25, 0.45, 0.901],
        ),
        ("B", np.array([25, 45, 50], "u1"), {"TSCAL1": 0.01, "TNULL1": 50}, [0.25, 0.45, np.nan]),
        ("K", np.array([25, 45, 0], ">i8"), {"TSCAL1": 0.01}, [0.25, 0.45, 0]),
        ("E", np.array([0.5, 0.25, np.nan], ">f4"), {"TZERO1": 0.125}, [0.625, 0.375, np.nan]),
    ],
)
def test_scaled_and_null_redshifts(annotated, table, form, stored, cards, z):
    path = annotated(primary() + table_hdu([("Z", form)], as_rows(stored), **cards))
    assert_weights(path, table, z)


def test_a_fortran_exponent_in_a_header(annotated, table):
    content = plain(TSCAL1=0.5).replace(b"0.5".rjust(20), b"5.0D-01".rjust(20))
    assert_weights(annotated(content), table, Z / 2)


def test_an_ascii_table(annotated, table):
    rows = np.frombuffer(b"a   0.25b 4.5D-1c    650d      *e       ", np.uint8)
    cards = {"TBCOL1": 1, "TBCOL2": 3, "TNULL2": "*"}
    original = primary() + table_hdu(
        [("N", "A1"), ("Z", "F6.3")], rows.reshape(5, 8), kind="TABLE", **cards
    )
    path = annotated(original)
    assert_only_columns_were_added(original, path.read_bytes(), 1)
    assert_weights(path, table, [0.25, 0.45, 0.65, np.nan, np.nan])
    assert annotated(path.read_bytes(), "again.fits").stat().st_size == path.stat().st_size


def test_names_that_differ_only_in_case(annotated, table):
    rows = as_rows(Z.astype(">f8"), Z[::-1].astype(">f8"))
    content = primary() + table_hdu([("zs", "D"), ("ZS", "D")], rows)
    assert_weights(annotated(content, z_col="zs"), table, Z)
    assert_weights(annotated(content, z_col="ZS"), table, Z[::-1])
    with pytest.raises(InputError, match="several columns"):
        annotated(content, z_col="Zs")


def test_the_table_is_found_or_chosen(annotated, table):
    second = table_hdu([("Z", "D")], as_rows(Z[::-1].astype(">f8")), EXTNAME="LAST")
    assert_weights(annotated(plain("OTHER") + second), table, Z[::-1], 2)
    assert_weights(annotated(plain() + second, hdu="last"), table, Z[::-1], 2)
    with pytest.raises(InputError, match="several tables"):
        annotated(plain() + second)


def test_missing_padding_and_trailing_bytes(annotated):
    clean = annotated(plain()).read_bytes()
    assert annotated(plain()[: 5760 + 32]).read_bytes() == clean
    assert annotated(plain() + b"trailer").read_bytes() == clean + b"trailer"


def test_rows_that_fail_their_checksum_never_get_a_fresh_one(annotated):
    good = annotated(plain()).read_bytes()
    damaged = good[:-2875] + b"\x01" + good[-2874:]
    for name in ("new.fits", "new.fits.gz"):
        with pytest.raises(InputError, match="does not match its own checksum"):
            annotated(damaged, name)
    # A program that wrote a new header has only carried the old cards over.
    assert annotated(damaged.replace(b"bytes in a row", b" " * 14)).exists()


def test_overwrite_replaces_our_columns_and_keeps_later_ones(table, tmp_path):
    path = tmp_path / "catalog.fits"
    path.write_bytes(plain())
    bigger = catweights.compute_weights(paper_config(weights={"parameters": ["bias", "bias_1"]}))
    annotate(bigger, path, in_place=True)
    edited = Table.read(path)
    edited["MINE"] = np.arange(4, dtype=np.uint16)
    edited["MINE"].unit = "m"
    edited.write(path, overwrite=True)
    with pytest.raises(InputError, match="--overwrite"):
        annotate(table, path, in_place=True)
    annotate(table, path, in_place=True, overwrite=True)
    final = Table.read(path)
    assert final.colnames == ["Z", "MINE", *table.columns]
    assert (final["MINE"].tolist(), final["MINE"].unit) == ([0, 1, 2, 3], "m")
    assert (final.meta["CATWID"], final.meta["CATWS1"]) == (
        table.fingerprint,
        table.weights[0].scale,
    )
    assert "CATWC3" not in final.meta
    assert_weights(path, table, Z)


def test_a_name_with_quotes_stays_text_in_the_header(annotated):
    name = "z' / END <b>"
    assert fitsio.read_header(annotated(plain(name), z_col=name), 1)["CATWZCOL"] == name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (plain()[:5770], "truncated"),
        (plain()[:3000], "truncated"),
        (gzip.compress(plain())[:-20], "truncated"),
        (plain() + plain()[2880:4000], "truncated"),
        (plain(NAXIS2=10**15), "1,000,000,000,000,000 rows"),
        (plain(NAXIS2=-1), "not a count"),
        (plain(TFORM1="E"), "NAXIS1"),
        (plain(TFORM1="8A"), "holds text"),
        (plain(TFORM1="2E"), "several values"),
        (plain(TFORM1="1PE"), "variable length"),
        (plain(ZTABLE=True), "funpack"),
        (plain(TSCAL2=2.0), "stray card TSCAL2"),
        (plain("REDSHIFT"), "no column 'Z'.*REDSHIFT.*--z-col"),
        (primary(), "holds no table"),
        (b"", "not a FITS file"),
        (primary() + b"XTENSION".ljust(2880 * 10_001), "limit of 360,000 cards"),
        (
            primary() + table_hdu([("Z", "E"), ("weight_gg_sigma8", "E")], as_rows(Z)),
            "did not write",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_leave_nothing_behind(annotated, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        annotated(content)
    assert [path.name for path in tmp_path.iterdir()] == ["in.fits"]

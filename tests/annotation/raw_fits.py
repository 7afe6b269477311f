"""Building FITS files byte by byte, and taking them apart with astropy."""

import io

import numpy as np
from astropy.io import fits

WIDTHS = {"L": 1, "B": 1, "I": 2, "J": 4, "K": 8, "A": 1, "E": 4, "D": 8, "C": 8, "M": 16}


def padded(content, fill=b"\0"):
    return content + fill * (-len(content) % 2880)


def width_of(form):
    repeat, code = int(form[:-1]), form[-1]
    return (repeat + 7) // 8 if code == "X" else repeat * WIDTHS[code]


def table_hdu(columns, rows, heap=b"", kind="BINTABLE", **cards):
    """A table of (name, TFORM) columns and raw rows of shape (n, width)."""
    header = fits.Header({"XTENSION": kind, "BITPIX": 8, "NAXIS": 2})
    header["NAXIS1"] = (rows.shape[1], "bytes in a row")
    header.update(NAXIS2=len(rows), PCOUNT=len(heap), GCOUNT=1, TFIELDS=len(columns))
    for number, (name, form) in enumerate(columns, 1):
        header[f"TTYPE{number}"] = (name, f"comment on {number}")
        header[f"TFORM{number}"] = form
    header.update(cards)
    return header.tostring().encode() + padded(
        rows.tobytes() + heap, b" " if kind == "TABLE" else b"\0"
    )


def as_rows(*columns):
    return np.hstack([each.reshape(len(each), 1).view(np.uint8) for each in columns])


def primary():
    return fits.PrimaryHDU().header.tostring().encode()


def pieces(content):
    """Return each HDU's header, header bytes and data bytes."""
    with fits.open(io.BytesIO(content), disable_image_compression=True) as hdus:
        places = [(hdu.header.copy(), hdu.fileinfo()) for hdu in hdus]
    return [
        (
            header,
            content[place["hdrLoc"] : place["datLoc"]],
            content[place["datLoc"] : place["datLoc"] + place["datSpan"]],
        )
        for header, place in places
    ]


def assert_only_columns_were_added(before, after, index):
    """Check that the original is there byte for byte, and return the new fields."""
    old, new = pieces(before), pieces(after)
    assert [part[1:] for n, part in enumerate(old) if n != index] == [
        part[1:] for n, part in enumerate(new) if n != index
    ]
    (header, old_cards, old_data), (new_header, new_cards, new_data) = old[index], new[index]
    count, width, wider = header["NAXIS2"], header["NAXIS1"], new_header["NAXIS1"]
    rows = np.frombuffer(new_data, np.uint8, count * wider).reshape(count, wider)
    assert rows[:, :width].tobytes() == old_data[: count * width]
    heap = header["PCOUNT"]
    assert new_data[count * wider :][:heap] == old_data[count * width :][:heap]
    if header.get("THEAP"):
        assert new_header["THEAP"] - count * wider == header["THEAP"] - count * width
    resized = (b"NAXIS1 ", b"TFIELDS", b"THEAP  ", b"CHECKSU", b"DATASUM")
    for start in range(0, old_cards.index(b"END".ljust(80)), 80):
        card = old_cards[start : start + 80]
        assert card[:7] in resized or card == new_cards[start : start + 80]
    assert new_header.comments["NAXIS1"] == header.comments["NAXIS1"]
    words = np.frombuffer(new_cards + new_data, ">u4").astype(object)
    assert words.sum() % 0xFFFFFFFF == 0
    assert (words[len(new_cards) // 4 :].sum() - int(new_header["DATASUM"])) % 0xFFFFFFFF == 0
    return rows[:, width:].copy()

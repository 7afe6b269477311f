"""FITS tables as catalogues, and the FITS archives that hold weights and measurements."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import PathLike, write_bytes
from catweights.base.messages import InputError, require_format
from catweights.base.records import Record
from catweights.tables.catalog import SeekableCatalog, filled, joined, masked, matching
from catweights.tables.fits_file import (
    Decoder,
    FitsFile,
    Hdu,
    Header,
    checksum_of,
    keyword,
    padding,
)

Cards = Mapping[str, str | float | tuple[str | float, str]]
"""Each key's value, or its value and a comment."""


class FitsCatalog(SeekableCatalog):
    """One table of an open FITS file, which it closes when done."""

    def __init__(self, file: FitsFile, hdu: Hdu, label: str | None = None) -> None:
        self.file, self.hdu = file, hdu
        self.label = label or str(file.path)
        self._decoders: dict[str, Decoder] = {}
        if hdu.header.text("ZTABLE") == "True":
            raise InputError(
                f"{self.label}: HDU {hdu.index} is a tile-compressed table, which cannot be "
                "streamed. Unpack it first with funpack."
            )
        try:
            self.names = [column.name for column in hdu.columns]
            self.rows = hdu.rows
        except ValueError as error:
            raise InputError(
                f"{self.label}: the header of HDU {hdu.index} is damaged: {error}. "
                "Copy the file again, or mend the header."
            ) from None
        self.require_row_limit(hdu.row_bytes)

    @classmethod
    def open(cls, path: Path, hdu: int | str | None, wanted: str) -> "FitsCatalog":
        """Open the chosen HDU, or else the table that has the wanted column."""
        file = FitsFile(path)
        try:
            return cls(file, choose_table(file, hdu, wanted))
        except BaseException:
            file.close()
            raise

    def decode(self, rows: Array, names: Sequence[str]) -> dict[str, Array]:
        """Take exactly named columns out of raw rows (n, NAXIS1), with NaN where undefined."""
        block = masked(self._stored_columns(rows, self.with_masks(names)), names)
        return {name: filled(values) for name, values in block.items()}

    def _stored_columns(self, rows: Array, names: Sequence[str]) -> dict[str, Array]:
        block = {}
        for name in names:
            try:
                if name not in self._decoders:
                    column = self.hdu.columns[self.names.index(name)]
                    self._decoders[name] = Decoder(self.hdu.header, column)
                block[name] = self._decoders[name](rows)
            except ValueError as error:
                raise InputError(
                    f"{self.label}: cannot read the column {name!r}: {error}. "
                    "Choose a column with one number in each row."
                ) from None
        return block

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        return (self._stored_columns(rows, names) for rows in self.file.row_blocks(self.hdu))

    def stored_rows(self, names: Sequence[str], rows: slice) -> dict[str, Array]:
        blocks = (self._stored_columns(raw, names) for raw in self.file.row_blocks(self.hdu, rows))
        # The raw blocks share one buffer, which a column of bytes would point into.
        return joined([{name: block[name].copy() for name in names} for block in blocks])

    def unit(self, name: str) -> str:
        return self.hdu.header.text(f"TUNIT{self.names.index(name) + 1}")

    def remarks(self) -> list[str]:
        cards = (
            card for card in self.hdu.header.cards if keyword(card).startswith(("COMMENT", "TCOMM"))
        )
        return [card[8:].decode("latin-1").strip() for card in cards]

    def cards(self) -> Mapping[str, str]:
        return our_cards(self.hdu.header)

    def close(self) -> None:
        self.file.close()


def our_cards(header: Header) -> dict[str, str]:
    """Return the cards of catweights, as text."""
    return {key: header.text(key) for key in map(keyword, header.cards) if key[:4] == "CATW"}


def choose_table(file: FitsFile, choice: int | str | None, wanted: str) -> Hdu:
    """Return the table with this number or name, or else the one with the wanted column."""
    tables = [hdu for hdu in file.hdus if hdu.is_table]
    if not tables:
        raise InputError(f"{file.path} holds no table, only images or groups. Give a catalogue.")
    if choice is not None:
        for hdu in tables:
            if str(choice).lower() in (str(hdu.index), hdu.name.lower()):
                return hdu
        raise InputError(
            f"{file.path} has no table in HDU {choice!r}. Choose one of: {list_hdus(tables)}."
        )
    suitable = [hdu for hdu in tables if matching(wanted, hdu.names)]
    if len(suitable) > 1:
        raise InputError(
            f"{file.path}: several tables have a column {wanted!r}. Choose one with --hdu, or the "
            f"config key hdu, from: {list_hdus(suitable)}."
        )
    return suitable[0] if suitable else max(tables, key=lambda hdu: hdu.data_size)


def list_hdus(hdus: Sequence[Hdu]) -> str:
    """Return the HDUs' numbers and names, for a message."""
    return ", ".join(f"{hdu.index} {hdu.name}".strip() for hdu in hdus)


@dataclass(frozen=True)
class Archive:
    """A file's content.

    Attributes:
        record: plain data, stored as JSON text in the HDU RECORD.
        tables: float64 columns, by HDU name and column name.
        images: float64 arrays, by HDU name.
    """

    record: Record
    tables: dict[str, dict[str, Array]]
    images: dict[str, Array]


def write_archive(
    path: PathLike,
    archive: Archive,
    kind: str,
    version: int,
    cards: Cards,
    *,
    overwrite: bool,
) -> None:
    """Write an archive atomically. `cards` go in the primary header, for people to read."""
    cards = {"CATWKIND": kind, "CATWFMT": (version, "format version"), **cards}
    text = json.dumps(archive.record, allow_nan=False).encode()
    hdus = [
        primary_hdu(cards),
        *(table_hdu(table, {"EXTNAME": name}) for name, table in archive.tables.items()),
        *(_image_hdu(name, np.asarray(image, ">f8")) for name, image in archive.images.items()),
        _image_hdu("RECORD", np.frombuffer(text, np.uint8)),
    ]
    write_bytes(path, b"".join(hdus), overwrite=overwrite)


# These few HDUs are written here, since importing astropy would add a fifth to a small run, and
# fitsio dates its checksums, so that no two files would be the same.


def primary_hdu(cards: Cards) -> bytes:
    """Return a first HDU without data."""
    return _hdu({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, **cards}, b"")


def table_hdu(columns: Mapping[str, Array], cards: Cards) -> bytes:
    """Return a binary table of float64 columns, each (rows,)."""
    rows = np.column_stack([*columns.values()]).astype(">f8")
    header = _extension_cards("BINTABLE", 8, (len(rows), 8 * len(columns)))
    header["TFIELDS"] = len(columns)
    for number, name in enumerate(columns, 1):
        header |= {f"TTYPE{number}": name, f"TFORM{number}": "D"}
    return _hdu({**header, **cards}, rows.tobytes())


def _image_hdu(name: str, image: Array) -> bytes:
    header = _extension_cards("IMAGE", 8 if image.itemsize == 1 else -64, image.shape)
    return _hdu({**header, "EXTNAME": name}, image.tobytes())


def _extension_cards(kind: str, bits: int, shape: Sequence[int]) -> dict[str, str | int]:
    axes = {f"NAXIS{number}": size for number, size in enumerate(reversed(shape), 1)}
    return {"XTENSION": kind, "BITPIX": bits, "NAXIS": len(shape), **axes, "PCOUNT": 0, "GCOUNT": 1}


def _hdu(cards: Cards, data: bytes) -> bytes:
    header = Header([])
    for key, card in cards.items():
        value, comment = card if isinstance(card, tuple) else (card, "")
        header.set(key, value, comment)
    header.seal(checksum_of(data))
    return header.to_bytes() + data + bytes(padding(len(data)))


def read_archive(path: PathLike, kind: str, newest: int, made_by: str) -> Archive:
    """Read an archive, refusing one of another kind, a newer format, or with damaged data."""
    with FitsFile(Path(path)) as file:
        header = file.hdus[0].header
        if header.text("CATWKIND") != kind:
            raise InputError(f"{path} is not a catweights {kind}. `{made_by}` writes one.")
        require_format(header.number("CATWFMT", 0), newest, path)
        if file.hdus[-1].name != "RECORD":
            raise InputError(f"{path} is truncated. Make it again with `{made_by}`.")
        tables, images = {}, {}
        for hdu in file.hdus[1:]:
            data = b"".join(file.read(hdu.data_start, hdu.data_end))
            if hdu.header.text("DATASUM") not in ("", str(checksum_of(data))):
                raise InputError(
                    f"{path} is damaged: HDU {hdu.name} fails its checksum. "
                    f"Make it again with `{made_by}`."
                )
            if hdu.is_table:
                tables[hdu.name] = FitsCatalog(file, hdu).read(hdu.names)
            elif hdu.name != "RECORD":
                images[hdu.name] = read_image(file, hdu)
        return Archive(json.loads(data), tables, images)


def read_image(file: FitsFile, hdu: Hdu) -> Array:
    """Return an image of floating-point numbers."""
    header, bits = hdu.header, hdu.header.number("BITPIX")
    if hdu.is_table or bits > 0:
        raise InputError(f"{file.path}: {hdu.name} is not an image of real numbers. Mend the file.")
    shape = [header.count(f"NAXIS{axis}") for axis in range(header.count("NAXIS"), 0, -1)]
    data = b"".join(file.read(hdu.data_start, hdu.data_end))
    return np.frombuffer(data, f">f{-bits // 8}").reshape(shape or [0]).astype(float)

"""A FITS table as a catalogue."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.tables.catalog import SeekableCatalog, joined, masked, matching
from catweights.tables.fits.columns import Decoder
from catweights.tables.fits.header import Header, keyword
from catweights.tables.fits.layout import FitsFile, Hdu


class FitsCatalog(SeekableCatalog):
    """One table of an open FITS file, which it closes when done."""

    def __init__(self, file: FitsFile, hdu: Hdu, label: str | None = None) -> None:
        self.file, self.hdu = file, hdu
        self.label = label or str(file.path)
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
        if hdu.row_bytes > limits.ROW_BYTES:
            raise InputError(
                f"{self.label}: its rows of {hdu.row_bytes:,} bytes are above the limit of "
                f"{limits.ROW_BYTES:,}. Store one galaxy in each row."
            )

    @classmethod
    def open(cls, path: Path, hdu: int | str | None, wanted: str) -> "FitsCatalog":
        """Open the chosen HDU, or else the table that has the wanted column."""
        file = FitsFile(path)
        try:
            return cls(file, choose_table(file, hdu, wanted))
        except BaseException:
            file.close()
            raise

    def decoder(self, name: str) -> Callable[[Array], Array]:
        """Return the function that takes an exactly named column out of raw rows."""
        decoders = {stored: self._stored_decoder(stored) for stored in self.with_masks([name])}

        def decode(rows: Array) -> Array:
            block = {stored: decoder(rows) for stored, decoder in decoders.items()}
            return masked(block, [name])[name]

        return decode

    def _stored_decoder(self, name: str) -> Callable[[Array], Array]:
        def refusal(error: ValueError) -> InputError:
            return InputError(
                f"{self.label}: cannot read the column {name!r}: {error}. "
                "Choose a column with one number in each row."
            )

        try:
            decoder = Decoder(self.hdu.header, self.hdu.columns[self.names.index(name)])
        except ValueError as error:
            raise refusal(error) from None

        def decode(rows: Array) -> Array:
            try:
                return decoder(rows)
            except ValueError as error:
                raise refusal(error) from None

        return decode

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        decoders = {name: self._stored_decoder(name) for name in names}
        for rows in self.file.row_blocks(self.hdu):
            yield {name: decode(rows) for name, decode in decoders.items()}

    def stored_rows(self, names: Sequence[str], rows: slice) -> dict[str, Array]:
        decoders = {name: self._stored_decoder(name) for name in names}
        # The raw blocks share one buffer, which a column of bytes would point into.
        return joined(
            [
                {name: decode(block).copy() for name, decode in decoders.items()}
                for block in self.file.row_blocks(self.hdu, rows)
            ]
        )

    def unit(self, name: str) -> str:
        return self.hdu.header.text(f"TUNIT{self.names.index(name) + 1}")

    def remarks(self) -> list[str]:
        cards = (
            card for card in self.hdu.header.cards if keyword(card).startswith(("COMMENT", "TCOMM"))
        )
        return [card[8:].decode("latin-1").strip() for card in cards]

    def cards(self) -> Mapping[str, object]:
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

"""A FITS header that keeps every card's bytes, and parses a card only when asked."""

import re
from collections.abc import Iterable
from typing import Any

import fitsio

CARD = 80
BLOCK = 2880
END = b"END".ljust(CARD)


def padding(size: int) -> int:
    """Return the bytes that fill `size` up to a whole FITS block."""
    return -size % BLOCK


def keyword(card: bytes) -> str:
    """Return a card's keyword."""
    return card[:8].decode("latin-1").strip().upper()


def printable(text: str) -> str:
    """Escape whatever FITS text may not hold: everything but printable ASCII."""
    return re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), text)


def make_card(key: str, value: str | int | float, comment: str = "") -> bytes:
    """Return a fixed-format card. Text is escaped, and cut to fit one card."""
    if isinstance(value, str):
        text = printable(value)
        while len(text.replace("'", "''")) > 68:
            text = text[:-1]
        field = ("'" + text.replace("'", "''").ljust(8) + "'").ljust(20)
    else:
        field = (f"{value:.16E}" if isinstance(value, float) else str(value)).rjust(20)
    tail = f" / {comment}" if comment else ""
    return f"{key:<8}= {field}{tail}"[:CARD].ljust(CARD).encode("ascii")


class Header:
    """The cards of one HDU, without END."""

    def __init__(self, cards: Iterable[bytes]) -> None:
        self.cards = list(cards)
        self._positions: dict[str, int] = {}
        for position, card in enumerate(self.cards):
            self._positions.setdefault(keyword(card), position)

    def __contains__(self, key: str) -> bool:
        return key in self._positions

    def _value(self, key: str) -> Any:
        if key not in self:
            return None
        card = self.cards[self._positions[key]].decode("latin-1")
        try:
            return fitsio.FITSCard(re.sub(r"[^ -~]", "?", card))["value"]
        except (OSError, ValueError, SyntaxError):
            return None

    def text(self, key: str) -> str:
        """Return a value as text, which is empty if the card is missing."""
        value = self._value(key)
        return "" if value is None else str(value).replace("''", "'").strip()

    def number(self, key: str, default: float | None = None) -> Any:
        """Return a numeric value. Raises ValueError if it is no number, or missing and needed."""
        if key not in self and default is not None:
            return default
        text = self.text(key).upper().replace("D", "E")
        try:
            return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
        except ValueError:
            raise ValueError(f"the card {key} is missing or is not a number") from None

    def count(self, key: str, default: int | None = None) -> int:
        """Return a value that must be a whole number, zero or more."""
        value = self.number(key, default)
        if not isinstance(value, int) or value < 0:
            raise ValueError(f"the card {key} is {value}, which is not a count")
        return value

    def comment(self, key: str) -> str:
        """Return the comment of a card whose value is text."""
        after_value = re.sub(rb"^[^']*'(?:[^']|'')*'", b"", self.cards[self._positions[key]])
        return after_value.partition(b"/")[2].decode("ascii", "ignore").strip()

    def set(self, key: str, value: str | int | float, comment: str = "") -> None:
        """Replace a card where it stands, or append it."""
        position = self._positions.setdefault(key, len(self.cards))
        self.cards[position : position + 1] = [make_card(key, value, comment)]

    def set_count(self, key: str, value: int) -> None:
        """Change a whole number, keeping the card's comment."""
        position = self._positions[key]
        field, slash, comment = self.cards[position][10:].partition(b"/")
        number = str(value).encode().rjust(20).ljust(len(field))
        self.cards[position] = (f"{key:<8}= ".encode() + number + slash + comment)[:CARD]

    def to_bytes(self) -> bytes:
        """Return the header as it stands in a file."""
        content = b"".join(self.cards) + END
        return content + b" " * padding(len(content))

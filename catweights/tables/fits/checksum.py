"""The FITS checksum: a ones' complement sum of big-endian 32-bit words."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from catweights.base.arrays import Array

Block = TypeVar("Block", bound=bytes | Array)
ALL_ONES = 0xFFFFFFFF
_PUNCTUATION = frozenset(range(0x3A, 0x41)) | frozenset(range(0x5B, 0x61))


def fold(total: int) -> int:
    """Reduce a sum to 32 bits, with carries wrapped around."""
    return (total - 1) % ALL_ONES + 1 if total else 0


class Checksum:
    """A running sum over blocks of any length."""

    def __init__(self) -> None:
        self._total = 0
        self._size = 0

    @property
    def value(self) -> int:
        """The sum so far, as if padded with zeros."""
        return fold(self._total)

    def add(self, block: bytes | Array) -> None:
        """Take in the next bytes."""
        data = np.frombuffer(block, np.uint8)
        whole = len(data) // 4 * 4
        total = int(data[:whole].view(">u4").sum(dtype=np.uint64))
        total += int.from_bytes(data[whole:].tobytes().ljust(4, b"\0"))
        # A block that starts inside a word has its sum rotated, which is a shift in this ring.
        self._total += total << (8 * (-self._size % 4))
        self._size += len(data)

    def passing(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield the blocks, taking each in on its way."""
        for block in blocks:
            self.add(block)
            yield block


def checksum_of(content: bytes) -> int:
    """Return the sum of some bytes."""
    total = Checksum()
    total.add(content)
    return total.value


def encode(total: int) -> str:
    """Return the CHECKSUM text for an HDU that sums to `total` with sixteen zeros in its place."""
    columns = []
    for byte in (ALL_ONES - total).to_bytes(4):
        codes = [byte // 4 + ord("0")] * 4
        codes[0] += byte % 4
        for first in (0, 2):
            while _PUNCTUATION & {codes[first], codes[first + 1]}:
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    text = bytes(code for word in zip(*columns, strict=True) for code in word).decode()
    return text[-1] + text[:-1]

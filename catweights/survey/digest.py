"""Checksums of the values that were read from a catalogue."""

import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Self

import numpy as np

from catweights.base.arrays import Array

# CRC-32's polynomial, with the coefficient of x⁰ in the highest bit.
_POLYNOMIAL = 0xEDB88320
_ONE = 1 << 31


class Digest:
    """The CRC-32 of each value of a stream of rows, however it is cut and in whatever order."""

    def __init__(self) -> None:
        self._parts: dict[int, dict[str, tuple[int, int]]] = {}

    def add(self, rows: Mapping[str, Array], number: int | None = None) -> None:
        """Take in the part with this number, by default the next."""
        self._parts[len(self._parts) if number is None else number] = {
            key: (_crc(values), values.nbytes) for key, values in rows.items()
        }

    def merge(self, other: Self) -> None:
        """Take in other parts."""
        self._parts |= other._parts

    @property
    def crcs(self) -> dict[str, int]:
        """The checksums. That of A then B is crc(A) × x^(bits of B) + crc(B)."""
        crcs: dict[str, int] = {}
        for _, part in sorted(self._parts.items()):
            for key, (crc, length) in part.items():
                crcs[key] = _product(crcs.get(key, 0), _power_of_x(8 * length)) ^ crc
        return crcs


def _crc(values: Array) -> int:
    if len(values) and not values.strides[0]:
        return _crc_of_repeats(values[0].tobytes(), len(values))
    return zlib.crc32(np.ascontiguousarray(values).data)


@lru_cache(maxsize=256)
def _crc_of_repeats(value: bytes, count: int) -> int:
    """Most calibrations are one number for all rows."""
    return zlib.crc32(value * count)


def _product(first: int, second: int) -> int:
    product = 0
    for degree in range(32):
        if first & (_ONE >> degree):
            product ^= second
        second = (second >> 1) ^ (_POLYNOMIAL * (second & 1))
    return product


@lru_cache(maxsize=1024)
def _power_of_x(exponent: int) -> int:
    if exponent < 32:
        return _ONE >> exponent
    half = _power_of_x(exponent // 2)
    return _product(_product(half, half), _ONE >> exponent % 2)

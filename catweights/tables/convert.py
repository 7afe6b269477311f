"""Writing a catalogue of another format as a FITS table, block by block."""

import math
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.tables.blocks import raw_pass
from catweights.tables.catalog import Catalog
from catweights.tables.fits.header import padding, printable

_CODES = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D", "c8": "C", "c16": "M"}
_WIDENED = {"i1": "i2", "f2": "f4", "u2": "i4", "u4": "i8"}
_UNSIGNED_OFFSET = 2**63


class _Field:
    """One column's FITS form, settled by looking at all its blocks."""

    def __init__(self, label: str, name: str, first: Any) -> None:
        self.name = name
        self._label = label
        self._shape = first.shape[1:]
        self._kind = "U" if first.dtype.kind in "SU" else first.dtype.str[1:]
        self._width = 1
        self._has_gaps = self._escaped = False
        self._nulls: list[int] = []
        stored = _WIDENED.get(self._kind, "i8" if self._kind == "u8" else self._kind)
        if stored not in (*_CODES, "U", "b1") or len(printable(name)) > 68:
            raise self._refusal(f"its type {first.dtype} or its name")
        self._stored = stored
        if stored[0] in "iu":
            span = np.iinfo(stored)
            self._nulls = [span.min, span.max, span.min + 1, span.max - 1]

    def observe(self, values: Any) -> None:
        if values.shape[1:] != self._shape:
            raise self._refusal("its varying length")
        gaps = np.ma.getmaskarray(values)
        self._has_gaps |= bool(gaps.any())
        if self._kind == "U":
            self._width = max(self._width, self._text(values).itemsize)
        elif self._nulls:
            taken = self._numbers(values)[~gaps]
            self._nulls = [null for null in self._nulls if not np.any(taken == null)]

    def declaration(self, unit: str) -> Any:
        count = math.prod(self._shape)
        axes = self._shape[::-1]
        extras: dict[str, int | str] = {"bzero": _UNSIGNED_OFFSET} if self._kind == "u8" else {}
        if self._has_gaps and self._stored[0] in "iu":
            if not self._nulls:
                raise self._refusal("missing values beside every possible marker")
            extras["null"] = self._nulls[0]
        code = {"U": "A", "b1": "L", **_CODES}[self._stored]
        if code == "A":
            count, axes = count * self._width, (self._width, *axes)
        if len(axes) > 1:
            extras["dim"] = f"({','.join(map(str, axes))})"
        if self._escaped:
            log.warning(
                "%s: FITS text is ASCII, so other characters in %r are written as escapes.",
                self._label,
                self.name,
            )
        return fits.Column(printable(self.name), f"{count}{code}", printable(unit)[:68], **extras)

    def encode(self, values: Any) -> Array:
        """Return the bytes of a block: (rows, width)."""
        gaps = np.ma.getmaskarray(values)
        if self._kind == "U":
            stored = self._text(values).astype(f"S{self._width}")
        elif self._kind == "b1":
            stored = np.where(gaps, b"\0", np.where(np.asarray(values), b"T", b"F"))
        else:
            stored = self._numbers(values).astype(">" + self._stored)
            if gaps.any():
                stored[gaps] = self._nulls[0] if self._nulls else np.nan
        return np.ascontiguousarray(stored).reshape(len(values), -1).view(np.uint8)

    def _numbers(self, values: Any) -> Array:
        plain = np.asarray(values)
        if self._kind == "u8":
            return (plain.astype(np.uint64) ^ np.uint64(_UNSIGNED_OFFSET)).view(np.int64)
        return plain.astype(self._stored)

    def _text(self, values: Any) -> Array:
        plain = np.asarray(values)
        if plain.dtype.kind == "S":
            plain = np.strings.decode(plain, "utf-8", "backslashreplace")
        cells = np.where(np.ma.getmaskarray(values), "", plain).ravel().tolist()
        escaped = [printable(cell) for cell in cells]
        self._escaped |= escaped != cells
        return np.array(escaped, bytes).reshape(plain.shape)

    def _refusal(self, obstacle: str) -> InputError:
        return InputError(
            f"{self._label}: the column {self.name!r} cannot be written to FITS because of "
            f"{obstacle}. Drop, rename or convert it first."
        )


def write_as_fits(catalog: Catalog, stream: BinaryIO) -> None:
    """Write every column of a catalogue as a FITS binary table."""
    if repeated := {name for name in catalog.names if catalog.names.count(name) > 1}:
        raise InputError(
            f"{catalog.label} has several columns named {min(repeated)!r}. Rename all but one."
        )
    fields: list[_Field] = []
    rows = 0
    for block in raw_pass(catalog, catalog.names):
        fields = fields or [_Field(catalog.label, name, values) for name, values in block.items()]
        rows += len(block[catalog.names[0]])
        for field in fields:
            field.observe(block[field.name])
    columns = [field.declaration(catalog.unit(field.name)) for field in fields]
    header = fits.BinTableHDU.from_columns(columns).header
    header["NAXIS2"] = rows
    if catalog.title:
        header["EXTNAME"] = printable(catalog.title)[:68]
    header.update({key: printable(str(each))[:68] for key, each in catalog.cards().items()})
    for remark in catalog.remarks():
        header.add_comment(printable(remark))
    stream.write(fits.PrimaryHDU().header.tostring().encode() + header.tostring().encode())
    if rows:
        for block in raw_pass(catalog, catalog.names):
            stream.write(np.hstack([field.encode(block[field.name]) for field in fields]).tobytes())
    stream.write(b"\0" * padding(rows * header["NAXIS1"]))
    stream.flush()

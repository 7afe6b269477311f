"""Thrift's compact encoding, in which Parquet stores its footer and the headers of its pages.

It needs no schema, so a field that this code has never heard of is written back as it was.
"""

from typing import Any, BinaryIO

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET = range(1, 11)
STRUCT = 12
_FIXED_BYTES = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}

Struct = dict[int, tuple[int, Any]]
"""Each field's type and value, by its number. A list's value is (its items' type, its items)."""


def decode(stream: BinaryIO, kind: int = STRUCT) -> Any:
    """Read one value. Raises ValueError or IndexError if it is damaged."""
    if kind in _FIXED_BYTES:
        return stream.read(_FIXED_BYTES[kind])
    if kind in (I16, I32, I64):
        zigzag = _read_varint(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == BINARY:
        return stream.read(_read_varint(stream))
    if kind in (LIST, SET):
        count, item = divmod(stream.read(1)[0], 16)
        count = _read_varint(stream) if count == 15 else count
        return item, [decode(stream, item) for _ in range(count)]
    if kind != STRUCT:
        raise ValueError(f"its footer has a field of the unknown type {kind}")
    fields, number = {}, 0
    while head := stream.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else decode(stream, I16)
        # A logical field is all in its type.
        fields[number] = kind, None if kind in (TRUE, FALSE) else decode(stream, kind)
    return fields


def encode(value: Any, kind: int = STRUCT) -> bytes:
    """Return the bytes of one value."""
    if kind in _FIXED_BYTES:
        return bytes(value or b"")
    if kind in (I16, I32, I64):
        return varint((value << 1) ^ (value >> 63))
    if kind == BINARY:
        return varint(len(value)) + bytes(value)
    if kind in (LIST, SET):
        item, items = value
        head = bytes([min(len(items), 15) * 16 + item]) + varint(len(items)) * (len(items) >= 15)
        return head + b"".join(encode(each, item) for each in items)
    parts, last = [], 0
    for number, (kind, field) in sorted(value.items()):
        step, last = number - last, number
        head = bytes([step * 16 + kind]) if 0 < step < 16 else bytes([kind]) + encode(number, I16)
        parts.append(head + encode(field, kind))
    return b"".join(parts) + b"\0"


def varint(number: int) -> bytes:
    """Return a whole number of 0 or more, in groups of seven bits with the lowest first."""
    groups = bytearray()
    while number > 127:
        groups.append(number & 127 | 128)
        number >>= 7
    return bytes([*groups, number])


def _read_varint(stream: BinaryIO) -> int:
    number = shift = 0
    while (byte := stream.read(1)[0]) > 127:
        number |= (byte & 127) << shift
        shift += 7
    return number | byte << shift

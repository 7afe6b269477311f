"""Between the dataclasses used inside and the plain data of files and public results."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import PurePath
from typing import Any, TypeVar, cast

Record = dict[str, Any]
"""Plain data that JSON can hold."""
IF_GIVEN = {"if_given": True}
"""The metadata of a field that a record leaves out when it is None."""
_Kind = TypeVar("_Kind")


def to_record(content: object) -> Record:
    """Return a dataclass or a config as plain data. A field's `alias` is its key."""
    return dict(_plain(content))


def from_record(kind: type[_Kind], record: Mapping[str, object]) -> _Kind:
    """Invert `to_record`. Keys that the dataclass lacks are ignored."""
    return cast(_Kind, _adapter(cast(Any, kind)).validate_python(record))


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(kind)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {
            field.metadata.get("alias", field.name): _plain(getattr(value, field.name))
            for field in fields(value)
            if getattr(value, field.name) is not None or field.metadata != IF_GIVEN
        }
    if hasattr(value, "model_dump"):
        return _plain(value.model_dump())
    # Records are passed on, so they do not say where the user keeps a file.
    if isinstance(value, PurePath):
        return value.name
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    # Asking for `tolist` spares `--help` the import of numpy.
    return value.tolist() if hasattr(value, "tolist") else value

"""The kinds of value that keys take, and the base of every section."""

import itertools
import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from catweights.base import limits
from catweights.config.values import Values


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float | os.PathLike) else value


def _as_lists(value: Any) -> Any:
    if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple):
        return [value]
    return value


def _as_expression(value: Any) -> Any:
    return repr(value) if type(value) in (int, float) else value


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    if any(low >= high for low, high in itertools.pairwise(values)):
        raise ValueError(f"must increase from left to right, but is {list(values)}. Reorder it")
    return values


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(set(values)) < len(values):
        raise ValueError("names an entry twice. Remove the repeat")
    return values


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, Field(strict=True, ge=1)]
Seed = Annotated[int, Field(strict=True, ge=0)]
Redshift = Annotated[Number, Field(ge=0, le=limits.REDSHIFT)]
File = Annotated[Path, AfterValidator(_beside_config)]
Files = Annotated[tuple[File, ...], BeforeValidator(_as_list)]
Formula = Annotated[
    str,
    Field(min_length=1, max_length=limits.EXPRESSION_CHARACTERS),
    BeforeValidator(_as_expression),
]
Listed = BeforeValidator(_as_list)
ListOfLists = BeforeValidator(_as_lists)
Increasing = AfterValidator(_increasing)
Distinct = AfterValidator(_distinct)


class Section(Values):
    """An immutable block of the config that accepts no unknown key."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _none_is_not_stated(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {
            key: value
            for key, value in given.items()
            if value is not None or key not in cls.model_fields
        }

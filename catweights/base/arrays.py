"""Array types, unit conversions, small helpers and seeded random streams."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray


class _StoredAsLists:
    """Tells pydantic to read an array from nested lists."""

    def __get_pydantic_core_schema__(self, *_: object) -> object:
        from pydantic_core import core_schema

        return core_schema.no_info_plain_validator_function(np.asarray)


Array = Annotated[NDArray[Any], _StoredAsLists()]

ARCMIN = math.radians(1 / 60)
"""One arcminute in radians."""
SQUARE_DEGREE = math.radians(1) ** 2
"""One square degree in steradians."""
# Comparing with so many is quicker than a search, whose branches the processor cannot predict.
_FEW_EDGES = 24
_REMEMBERED_RESULTS = 24
_Function = TypeVar("_Function", bound=Callable[..., object])


def ratio(top: Array | float, bottom: Array | float) -> Array:
    """Return top / bottom, with 0 where bottom is 0."""
    quotient = np.zeros(np.broadcast(top, bottom).shape)
    np.divide(top, bottom, out=quotient, where=np.not_equal(bottom, 0))
    return quotient


def midpoints(edges: Array) -> Array:
    """Return the n centres of n + 1 bin edges."""
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def subdivide(edges: Array, widest: float) -> Array:
    """Cut each bin into equal parts no wider than `widest`, keeping every given edge."""
    parts = np.maximum(np.ceil(np.diff(edges) / widest - 1e-6), 1).astype(int)
    bins = np.repeat(np.arange(len(parts)), parts)
    steps = np.arange(len(bins)) - (np.cumsum(parts) - parts)[bins]
    return np.append(edges[bins] + steps * (np.diff(edges) / parts)[bins], edges[-1])


def bin_index(edges: Array, values: Array) -> Array:
    """Return the bin [low, high) of each value, or -1 for one outside the edges or NaN."""
    if len(edges) <= _FEW_EDGES:
        index = np.less_equal.outer(edges, values).sum(axis=0, dtype=np.int8).astype(np.intp) - 1
    else:
        index = np.searchsorted(edges, values, side="right") - 1
    return np.where(index < len(edges) - 1, index, -1)


def on_edges(values: Array, edges: Array) -> Array:
    """Return the values as float64, with each that stands for an edge set to that edge.

    In float32, 0.35 is a little below 0.35, and would fall into the bin before it.
    """
    values = np.array(values, float)
    for edge in edges.tolist():
        for spelling in (float(np.float32(edge)), round(edge, 12)):
            if spelling < edge:
                np.copyto(values, edge, where=values == spelling)
    return values


def in_bins(edges: Array, values: Array) -> Array:
    """Return whether each value lies in each bin, as `bin_index` has it: (bins, values)."""
    return np.asarray(bin_index(edges, values) == np.arange(len(edges) - 1)[:, None])


@dataclass(frozen=True)
class _Call:
    """Some arguments, which are hashed and compared by a key."""

    key: tuple[object, ...]
    arguments: tuple[object, ...] = field(compare=False)


def remembered(function: _Function) -> _Function:
    """Keep a function's last few results, for arguments that are arrays or can be hashed."""
    result_of = lru_cache(_REMEMBERED_RESULTS)(lambda call: function(*call.arguments))

    @wraps(function)
    def remembering(*arguments: object) -> object:
        key = tuple(
            (value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
            for value in arguments
        )
        return result_of(_Call(key, arguments))

    return cast(_Function, remembering)


def stream(name: str, seed: int = 0) -> "np.random.Generator":
    """Return a generator that is independent of every other name's, and of `default_rng(seed)`.

    Users make their own randoms with small seeds. A draw that shared those numbers would follow
    the positions, row by row.
    """
    digest = hashlib.sha256(f"catweights: {name}".encode()).digest()
    key = np.frombuffer(digest, "<u4", 4).tolist()
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

"""The binary tree that both kernels walk, and how their code is compiled."""
# Numba's cache has no annotations.
# mypy: allow-untyped-calls

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

from catweights.base.arrays import Array
from catweights.base.messages import STEP, log

Function = TypeVar("Function", bound=Callable[..., object])
START, STOP, NEXT = range(3)
"""A node's columns: its range of rows, and the first node that is not below it."""


class _Cache(FunctionCache):
    """Numba's cache, less the errors: code that cannot be read or kept is compiled again."""

    def load_overload(self, *arguments: object) -> object:
        try:
            return super().load_overload(*arguments)
        # Unpickling a damaged file can raise almost anything.
        except Exception:
            log.log(STEP, "The compiled code in %s is damaged, and is made again.", self.cache_path)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def compiled(function: Function) -> Function:
    """Compile on the first call, and keep the machine code if there is anywhere to write it."""
    dispatcher = numba.njit(function, nogil=True, fastmath=True, error_model="numpy")
    with suppress(RuntimeError):
        # This is all that `cache=True` does, but for the class.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


@compiled
def halve(points: Array, leaf: int) -> tuple[Array, Array]:
    """Halve some points (rows, axes) along their longest side, until each part fits a leaf.

    The points are reordered in place. Cuts lie at whole leaves, so only the last is partly empty.

    Returns:
        The rows' new order, and the nodes (nodes, 3). Each is followed by those below it.
    """
    order = np.arange(len(points))
    nodes = np.zeros((2 * -(-len(points) // leaf) - 1, 3), np.int64)
    nodes[0, STOP] = len(points)
    for node in range(len(nodes)):
        start, stop = nodes[node, START], nodes[node, STOP]
        leaves = -((start - stop) // leaf)
        nodes[node, NEXT] = node + 2 * leaves - 1
        if leaves > 1:
            cut, second = start + leaves // 2 * leaf, node + leaves // 2 * 2
            _partition(points, order, start, stop, cut, _longest_axis(points[start:stop]))
            nodes[node + 1, START], nodes[node + 1, STOP] = start, cut
            nodes[second, START], nodes[second, STOP] = cut, stop
    return order, nodes


@compiled
def extent(points: Array, axis: int) -> tuple[float, float]:
    """Return the least and the greatest coordinate."""
    low = high = points[0, axis]
    for row in range(len(points)):
        low, high = min(low, points[row, axis]), max(high, points[row, axis])
    return low, high


@compiled
def _longest_axis(points: Array) -> int:
    longest, length = 0, 0.0
    for axis in range(points.shape[1]):
        low, high = extent(points, axis)
        if high - low > length:
            longest, length = axis, high - low
    return longest


@compiled
def _partition(points: Array, order: Array, start: int, stop: int, cut: int, axis: int) -> None:
    """Put the smallest coordinates before the cut, by Hoare's selection."""
    stop -= 1
    while start < stop:
        pivot, left, right = points[cut, axis], start, stop
        while left <= right:
            while points[left, axis] < pivot:
                left += 1
            while points[right, axis] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                for n in range(points.shape[1]):
                    points[left, n], points[right, n] = points[right, n], points[left, n]
                left, right = left + 1, right - 1
        if right < cut:
            start = left
        if cut < left:
            stop = right

"""The same object twice: more rows at one position than chance and rounding explain."""

from typing import Self

import numpy as np

from catweights.base.arrays import Array
from catweights.health.findings import Finding
from catweights.survey.samples import Rows

_CELL_DEGREES = 1 / 3600
_CONTROL_CELLS = 16
_SMALLEST_SHARE = 0.002
_STAKES = {
    "lenses": "Where they lie together, as in overlapping tiles, they add false clustering",
    "randoms": "That adds noise to w(θ), and false structure where they lie together",
    "sources": "They add no information, so the analytic errors come out too small",
}


class DuplicateWatch:
    """Counts rows that share a cell of about 1″, against those that share a much larger one."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._rows = self._repeats = self._pairs = self._chance = 0.0

    def add(self, patch: Rows) -> None:
        """Take in all the rows of one part of the sky."""
        self._rows += len(patch["ra"])
        if len(patch["ra"]) < 2:
            return
        narrowing = max(np.cos(np.radians(abs(patch["dec"]).mean())), 1e-3)
        x, y = _cells(patch["ra"], _CELL_DEGREES / narrowing), _cells(patch["dec"], _CELL_DEGREES)
        fine, coarse = _occupancy(x, y), _occupancy(x // _CONTROL_CELLS, y // _CONTROL_CELLS)
        pairs, wider = (float(each @ (each - 1) / 2) for each in (fine, coarse))
        self._repeats += len(x) - len(fine)
        self._pairs += pairs
        self._chance += (wider - pairs) / (_CONTROL_CELLS**2 - 1)

    def merge(self, other: Self) -> None:
        """Take in what another has seen."""
        self._rows += other._rows
        self._repeats += other._repeats
        self._pairs += other._pairs
        self._chance += other._chance

    def findings(self) -> list[Finding]:
        """Return what was found in all the patches."""
        # Real galaxies cluster, which may double the closest pairs.
        excess = self._pairs - 2 * self._chance - 5 * np.sqrt(self._chance)
        repeats = self._repeats * (1 - self._chance / max(self._pairs, 1))
        if excess < 5 or repeats < _SMALLEST_SHARE * self._rows:
            return []
        stake = _STAKES[self._name.split()[-1]]
        message = (
            f"About {repeats:,.0f} of the {self._rows:,.0f} {self._name} "
            f"({repeats / self._rows:.1%}) repeat another's position, where chance gives "
            f"{self._chance:,.0f}. {stake}. Keep one row for each object, and "
            "check that no file is listed twice."
        )
        return [Finding("duplicates", message)]


def _cells(degrees: Array, size: float) -> Array:
    """Return each value's cell. A cell spans whole steps of any grid that they were rounded to."""
    distinct = np.unique(degrees[:4096])
    steps = np.diff(distinct)
    grid = steps.min() if len(steps) > 10 and np.mean(steps < 1.5 * steps.min()) > 0.02 else 0
    is_rounded = grid > size / 4 and np.all(abs(steps / grid - np.round(steps / grid)) < 0.25)
    if is_rounded:
        size = grid * np.ceil(size / grid)
    return np.asarray((degrees - degrees.min() + grid / 2) // size).astype(np.int64)


def _occupancy(x: Array, y: Array) -> Array:
    return np.unique(x << 32 | y, return_counts=True)[1]

"""The linear galaxy bias against redshift."""

from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array
from catweights.theory.cosmology import Background


@dataclass(frozen=True)
class Bias:
    """b(z) = c₀ s(z) + Σ cₙ (z - pivot)ⁿ, where the shape s(z) is 1 at the pivot.

    c₀ is the parameter `bias` and cₙ is `bias_n`. The shape is D(pivot) / D(z) for the model
    "growth", follows the (z, b) rows for "table", and is flat otherwise. The first is eq. 6 of
    Ruggeri & Blake.
    """

    model: str
    pivot: float
    coefficients: tuple[float, ...]
    table: tuple[tuple[float, float], ...] = ()

    def basis(self, z: Array, universe: Background) -> Array:
        """Return the function that each coefficient multiplies: (coefficients, len(z))."""
        shape = np.ones_like(z)
        if self.model == "growth":
            shape = universe.growth(self.pivot) / universe.growth(z)
        elif self.model == "table":
            nodes, values = np.transpose(self.table)
            shape = np.interp(z, nodes, values) / np.interp(self.pivot, nodes, values)
        powers = [(z - self.pivot) ** order for order in range(1, len(self.coefficients))]
        return np.array([shape, *powers])

    def at(self, z: Array, universe: Background) -> Array:
        """Return b(z)."""
        return np.asarray(np.array(self.coefficients) @ self.basis(z, universe))

    @classmethod
    def tabulated(cls, rows: tuple[tuple[float, float], ...], pivot: float) -> "Bias":
        """Return the bias that passes linearly through the (z, b) rows."""
        nodes, values = np.transpose(rows)
        return cls("table", pivot, (float(np.interp(pivot, nodes, values)),), rows)

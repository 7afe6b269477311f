"""The part of the sky that a simulated survey observes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import ARCMIN, Array
from catweights.survey.footprint import unit_vectors

_HOLE_RADIUS = 12 * ARCMIN
_TILES = 12


@dataclass(frozen=True)
class Field:
    """A box in right ascension and declination around a centre in degrees, of `area` steradians."""

    area: float
    ra: float = 150.0
    dec: float = 0.0

    @property
    def _limits(self) -> tuple[float, Array]:
        """Half the width in degrees of right ascension, and the range of sin(dec)."""
        half_height = np.sqrt(self.area) / 2
        sines = np.sin(np.radians(self.dec) + np.array([-half_height, half_height]))
        return float(np.degrees(self.area / np.diff(sines)[0] / 2)), sines

    def uniform(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return (ra, dec) of points spread evenly over the field."""
        half_width, sines = self._limits
        # Row by row, so that asking for more points keeps the first ones.
        ra, sine = generator.uniform([-half_width, sines[0]], [half_width, sines[1]], (count, 2)).T
        return (self.ra + ra) % 360, np.degrees(np.arcsin(sine))

    def contains(self, ra: Array, dec: Array) -> Array:
        """Return which positions lie in the field."""
        sine, (low, high) = np.sin(np.radians(dec)), self._limits[1]
        return np.asarray((abs(self.across(ra)) < 1) & (sine > low) & (sine < high))

    def across(self, ra: Array) -> Array:
        """Return the position in right ascension, from -1 at one edge to 1 at the other."""
        return np.asarray(((ra - self.ra + 180) % 360 - 180) / self._limits[0])


class Selection:
    """Round holes over a share of a field, and tiles that are shallower by up to `depth`."""

    def __init__(
        self, field: Field, mask: float, depth: float, generator: np.random.Generator
    ) -> None:
        count = round(-np.log1p(-mask) * field.area / (np.pi * _HOLE_RADIUS**2))
        self._holes = KDTree(unit_vectors(*field.uniform(count, generator)))
        self._tiles = KDTree(unit_vectors(*field.uniform(_TILES, generator)))
        self._losses = depth * generator.random(_TILES)

    def chance(self, ra: Array, dec: Array, faintness: Array | float = 1.0) -> Array:
        """Return the chance that galaxies are seen. A shallow tile loses the faint ones most."""
        points = unit_vectors(ra, dec)
        is_clear = self._holes.query(points, distance_upper_bound=_HOLE_RADIUS)[0] > _HOLE_RADIUS
        return np.asarray(is_clear * (1 - faintness * self._losses[self._tiles.query(points)[1]]))

"""The survey to simulate, and the part of the sky that it observes."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field as Range
from pydantic import model_validator
from scipy.spatial import KDTree
from scipy.special import ndtr

from catweights.base.arrays import (
    ARCMIN,
    SQUARE_DEGREE,
    Array,
    bin_index,
    midpoints,
    stream,
    subdivide,
)
from catweights.config.model import CosmologySettings, ModelSettings
from catweights.config.values import Listed, Positive, Redshift, Section
from catweights.survey.footprint import unit_vectors
from catweights.theory.cosmology import universe
from catweights.theory.distributions import Distribution, analytic_sources, from_volume_density
from catweights.theory.survey import Bias, PhotoZ, SourceBin, Survey

LENS_SHELL = 0.05
"""The depth in redshift of the shells that hold lenses."""
SURVEY_SHARES = {"wide": 0.25, "deep": 0.1}
"""With two caps, the share of the lenses' area that each source survey covers."""
TYPICAL = {"sigma8": 0.8, "magnification": 2.5, "ia_amplitude": 0.5}
"""The sky's values unless others are asked for. The default fit starts from the same ones."""

_Z_EDGES, _SCATTERED_RANGE = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7), (0.1, 0.9)
_NEAR_EDGES, _NEAR_SCATTERED_RANGE = (0.1, 0.2, 0.3, 0.4, 0.5), (0.05, 0.7)
_PIVOT = 0.45
# A flux-limited density falls by e over this much redshift: 150 times from z = 0.15 to 0.45.
_FADING = 0.06
_SMOOTH_STEP = 0.01
_LARGEST_CONE = 2500


class MockSettings(Section):
    """The survey to simulate. `make_mock` explains each value."""

    seed: int = Range(default=1, ge=0)
    area_deg2: float = Range(default=600.0, ge=10, le=10_000)
    sigma8: float = Range(default=TYPICAL["sigma8"], ge=0.3, le=1.6)
    bias: float = Range(default=2.0, gt=0, le=5)
    bias_rise: float = Range(default=0.0, ge=-0.75, le=3)
    bias_table: tuple[tuple[Redshift, Positive], ...] = ()
    nbar: float = Range(default=1e-4, ge=1e-6, le=1e-2)
    randoms_per_lens: float = Range(default=4.0, ge=1, le=100)
    sources: int = Range(default=60_000, ge=1000, le=10**8)
    source_bins: int = Range(default=1, ge=1, le=5)
    sigma_e: float = Range(default=0.02, gt=0, le=1)
    nside: int = Range(default=512, ge=128, le=4096, multiple_of=128)
    magnification: Annotated[tuple[Annotated[float, Range(ge=-5, le=10)], ...], Listed] = (
        TYPICAL["magnification"],
    )
    ia_amplitude: float = Range(default=TYPICAL["ia_amplitude"], ge=-10, le=10)
    shear_bias: Annotated[tuple[Annotated[float, Range(ge=-0.5, le=0.5)], ...], Listed] = (0.0,)
    # The written n(z) must stay above z = 0, and the true one starts at 0.1.
    source_shift: Annotated[tuple[Annotated[float, Range(ge=-0.1, le=0.1)], ...], Listed] = (0.0,)
    z_error: float = Range(default=0.0, ge=0, le=0.05)
    mask: float = Range(default=0.0, ge=0, le=0.5)
    depth: float = Range(default=0.0, ge=0, le=0.8)
    completeness: tuple[Annotated[Positive, Range(le=1)], ...] = ()
    flux_limited: bool = False
    two_caps: bool = False
    projected: bool = False

    @model_validator(mode="after")
    def _one_bin_in_each_survey(self) -> Self:
        if self.two_caps and self.source_bins > 1:
            raise ValueError("two_caps has two source surveys of one bin each. Remove source_bins")
        if self.two_caps and self.completeness:
            raise ValueError("two_caps shuffles the randoms' columns. Remove completeness")
        if self.projected and self.area_deg2 > _LARGEST_CONE:
            raise ValueError(f"projected needs too much memory above area_deg2 = {_LARGEST_CONE}")
        return self

    @model_validator(mode="after")
    def _one_evolution(self) -> Self:
        if self.bias_rise and self.bias_table:
            raise ValueError("bias_rise and bias_table both give the true bias. Keep one")
        z, (low, high) = [row[0] for row in self.bias_table], self.z_edges[[0, -1]]
        if z and (z[0] > low or z[-1] < high or any(a >= b for a, b in pairwise(z))):
            raise ValueError(f"bias_table needs (z, b) rows in rising z that span {low} to {high}")
        return self

    @model_validator(mode="after")
    def _lists_suit_the_bins(self) -> Self:
        slices, sources = len(self.z_edges) - 1, 2 if self.two_caps else self.source_bins
        lengths = {"magnification": slices, "shear_bias": sources, "source_shift": sources}
        for key, bins in lengths.items():
            if len(getattr(self, key)) not in (1, bins):
                raise ValueError(f"{key} needs one value, or one for each of the {bins} bins")
        if len(self.magnification) > 1 and self.z_error:
            raise ValueError("z_error mixes the slices, so give magnification one value")
        return self

    @property
    def z_edges(self) -> Array:
        """The edges of the slices."""
        return np.array(_NEAR_EDGES if self.flux_limited else _Z_EDGES)

    def true_bias(self) -> Bias:
        """Return b(z). The config that is written assumes `bias` with the growth model."""
        assumed, rows = Bias("growth", _PIVOT, (self.bias,)), self.bias_table
        if self.bias_rise:
            z = subdivide(self.densities()[0][[0, -1]], _SMOOTH_STEP)
            drift = (1 + self.bias_rise) ** ((z - _PIVOT) / np.ptp(self.z_edges))
            values = drift * assumed.at(z, universe(CosmologySettings(sigma8=self.sigma8)))
            rows = tuple(zip(z.round(6).tolist(), values.tolist(), strict=True))
        return Bias.tabulated(rows, _PIVOT) if rows else assumed

    def densities(self) -> tuple[Array, Array]:
        """Return edges in true redshift, and the lenses in each (Mpc/h)³ between them."""
        if not self.flux_limited:
            edges = np.array(_SCATTERED_RANGE if self.z_error else _Z_EDGES)
            return edges, np.full(len(edges) - 1, self.nbar)
        ends = np.array(_NEAR_SCATTERED_RANGE if self.z_error else _NEAR_EDGES)
        edges = subdivide(ends, _SMOOTH_STEP if self.projected else LENS_SHELL)
        return edges, self.nbar * np.exp((_PIVOT - midpoints(edges)) / _FADING)

    def survey(self) -> Survey:
        """Return the true model, which has the paper's source n(z)."""
        cosmology, area = CosmologySettings(sigma8=self.sigma8), self.area_deg2 * SQUARE_DEGREE
        z_edges = self.z_edges
        lenses = from_volume_density(*self.densities(), universe(cosmology))
        density = self.sources / self.source_bins / area * ARCMIN**2
        sources = tuple(
            SourceBin(number, nz, density, self.sigma_e)
            for number, nz in enumerate(_photometric_bins(self.source_bins), 1)
        )
        if self.two_caps:
            density /= sum(SURVEY_SHARES.values())
            sources = tuple(
                SourceBin(number, _deep_as(z0), density, self.sigma_e, name)
                for number, (name, z0) in enumerate(
                    zip(SURVEY_SHARES, (0.28, 0.36), strict=True), 1
                )
            )
        noise, bias = 1 / lenses.rebinned(z_edges).counts, self.true_bias()
        model = ModelSettings(
            projection="exact",
            rsd=True,
            magnification=self.magnification,
            ia_amplitude=self.ia_amplitude,
            ia_slope=0,
            ia_z_pivot=_PIVOT,
            point_mass=False,
            bias_expansion="linear",
            b2=(0.0,),
        )
        photo_z = PhotoZ(self.z_error, lenses.scaled_to(1)) if self.z_error else None
        return Survey(
            cosmology, area, z_edges, lenses, noise, bias, sources, model, photo_z=photo_z
        )


def _deep_as(z0: float) -> Distribution:
    return analytic_sources(z0, (0.1, 3.5)).rebinned(subdivide(np.array([0.1, 3.5]), 0.02))


def _photometric_bins(count: int) -> list[Distribution]:
    nz = _deep_as(1 / 3)
    z = midpoints(nz.edges)
    cuts = np.interp(np.arange(1, count) / count, np.cumsum(nz.counts), nz.edges[1:])
    below = ndtr((np.r_[-np.inf, cuts, np.inf][:, None] - z) / (0.05 * (1 + z)))
    return [
        Distribution(nz.edges, nz.counts * share).scaled_to(1) for share in np.diff(below, axis=0)
    ]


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


class LensSelection:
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


_TILE_DEG = 2.5
_FKP_P0 = 7000.0


def with_passes(
    lenses: dict[str, Array], randoms: dict[str, Array], settings: MockSettings, seed: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Thin the lenses, and weigh the randoms, by the completeness of square tiles.

    As in DESI's catalogues, WEIGHT does not make up for it, and NX is the expected density.
    """
    generator, (edges, nbar) = stream("mock passes", seed), settings.densities()
    shape = round(360 / _TILE_DEG), round(180 / _TILE_DEG) + 1
    # Each run of tiles has every level once, so that they cover nearly equal areas.
    count = math.ceil(math.prod(shape) / len(settings.completeness))
    runs = np.array([settings.completeness] * count)
    levels = np.resize(generator.permuted(runs, axis=1), shape)

    def completeness(rows: dict[str, Array]) -> Array:
        tiles = (np.array([rows["RA"] % 360, rows["DEC"] + 90]) / _TILE_DEG).astype(int)
        return np.asarray(levels[*tiles])

    def described(rows: dict[str, Array]) -> dict[str, Array]:
        expected = completeness(rows) * np.append(nbar, 0)[bin_index(edges, rows["Z"])]
        return rows | {"NX": expected, "WEIGHT_FKP": 1 / (1 + _FKP_P0 * expected)}

    is_seen = generator.random(len(lenses["Z"])) < completeness(lenses)
    seen = {name: column[is_seen] for name, column in lenses.items()}
    count = round(len(randoms["Z"]) * is_seen.mean())
    fewer = {name: column[:count] for name, column in randoms.items()}
    return described(seen), described(fewer | {"WEIGHT": completeness(fewer)})

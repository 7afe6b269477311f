"""Observing a simulated sky: lenses, randoms and shapes in one field."""

from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.errors import import_extra
from catweights.mock.sky import Sky

Columns = dict[str, Array]
_LOWEST_COMPLETENESS = 0.8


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
        ra = self.ra + generator.uniform(-half_width, half_width, count)
        return ra % 360, np.degrees(np.arcsin(generator.uniform(sines[0], sines[1], count)))

    def contains(self, ra: Array, dec: Array) -> Array:
        """Return which positions lie in the field."""
        sine, (low, high) = np.sin(np.radians(dec)), self._limits[1]
        return np.asarray((abs(self.across(ra)) < 1) & (sine > low) & (sine < high))

    def across(self, ra: Array) -> Array:
        """Return the position in right ascension, from -1 at one edge to 1 at the other."""
        return np.asarray(((ra - self.ra + 180) % 360 - 180) / self._limits[0])


def observe(
    sky: Sky, field: Field, randoms_per_lens: float, generator: np.random.Generator
) -> dict[str, Columns]:
    """Return the "lenses", "randoms" and "shapes" of a field."""
    lenses = _lenses(sky, field, generator)
    count = round(randoms_per_lens * len(lenses["Z"]))
    ra, dec = field.uniform(count, generator)
    randoms = {"RA": ra, "DEC": dec, "Z": _redshifts(sky, generator.random(count))}
    return {"lenses": lenses, "randoms": randoms, "shapes": _shapes(sky, field, generator)}


def _redshifts(sky: Sky, quantiles: Array) -> Array:
    nz = sky.survey.lenses
    return np.interp(quantiles * nz.total, np.cumsum([0, *nz.counts]), nz.edges)


def _lenses(sky: Sky, field: Field, generator: np.random.Generator) -> Columns:
    healpy = import_extra("healpy", "mock", "Making a mock")
    healpix = import_extra("healpix", "mock", "Making a mock")
    centre = healpy.ang2vec(field.ra, field.dec, lonlat=True)
    pixels = healpy.query_disc(sky.nside, centre, min(np.sqrt(field.area), np.pi), inclusive=True)
    per_pixel = sky.survey.lenses.total * healpy.nside2pixarea(sky.nside)
    shares = sky.survey.shares
    parts = []
    for share, below, delta in zip(
        shares, np.cumsum(shares) - shares, sky.overdensity, strict=True
    ):
        hosts = np.repeat(pixels, generator.poisson(per_pixel * share * (1 + delta[pixels])))
        ra, dec = healpix.randang(sky.nside, hosts, lonlat=True, rng=generator)
        parts.append([ra % 360, dec, _redshifts(sky, below + share * generator.random(len(ra)))])
    ra, dec, z = generator.permutation(np.hstack(parts), axis=1)
    # Completeness falls across the field, and WEIGHT makes up for it, as in a real survey.
    completeness = np.interp(field.across(ra), [-1, 1], [1, _LOWEST_COMPLETENESS])
    seen = field.contains(ra, dec) & (generator.random(len(ra)) < completeness)
    return {"RA": ra[seen], "DEC": dec[seen], "Z": z[seen], "WEIGHT": 1 / completeness[seen]}


def _shapes(sky: Sky, field: Field, generator: np.random.Generator) -> Columns:
    healpy = import_extra("healpy", "mock", "Making a mock")
    parts = []
    for source, shear in zip(sky.survey.sources, sky.shear, strict=True):
        count = round(source.density_arcmin2 * field.area / ARCMIN**2)
        ra, dec = field.uniform(count, generator)
        lensed = shear[:, healpy.ang2pix(sky.nside, ra, dec, lonlat=True)]
        e1, e2 = lensed + generator.normal(0, source.sigma_e, (2, count))
        parts.append(
            [ra, dec, e1, e2, generator.uniform(0.8, 1.2, count), np.full(count, source.number)]
        )
    *values, numbers = np.hstack(parts).astype(np.float32)
    columns = dict(zip(("RA", "DEC", "E1", "E2", "WEIGHT"), values, strict=True))
    return columns | {"BIN": numbers.astype(np.int16)}

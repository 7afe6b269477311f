"""A HEALPix map of a survey's coverage, and the randoms that are drawn from it.

The map is a whole sky in one column, or a list of pixels. Its NSIDE, ordering and frame are never
assumed, since a wrong one gives another footprint: they are stated, and then tried on the lenses.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass
from functools import cached_property
from itertools import product
from types import ModuleType

import numpy as np

from catweights.base.arrays import Array, stream
from catweights.base.messages import InputError, import_extra, log
from catweights.config.samples import MaskSettings
from catweights.tables.catalog import BLOCK_ROWS, Catalog, Opener, matching
from catweights.tables.expressions import Expression
from catweights.tables.fits_tables import FitsCatalog
from catweights.tables.formats import open_catalog

_PIXEL_NAMES = ["PIXEL", "HPIX", "HEALPIX", "HPXPIXEL", "IPIX", "PIX", "PIXELS"]
_FRACTION_NAMES = ["FRACGOOD", "FRACDET", "FRAC_DET", "FRACAREA", "COVERAGE"]
# The last are what healpy and NumPy call any map. One that is named for its depth or dust is none.
_MAP_NAMES = ["FRAC", "FRACTION", "MASK", "SIGNAL", "T", "TEMPERATURE", "col1"]
_ORDERINGS = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}
_FRAMES = dict.fromkeys(["C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS"], "equatorial")
_FRAMES |= dict.fromkeys(["G", "GALACTIC"], "galactic")
_NSIDES = [2**order for order in range(21)]
# HEALPix's value for a pixel without data.
_UNSEEN = -1.6375e30
# A sum of sub-pixels in float32 may come out a little above 1.
_FULL = 1.0001
# Lenses that lie in a mask's holes add their share to w(θ), on the scale of the holes.
_MOST_OUTSIDE = 0.001
# Ten for each lens add 5% to the error from shot noise. The fewest give the area to about 1%.
_RANDOMS_PER_LENS, _FEWEST_RANDOMS = 10, 50_000


def _healpix() -> ModuleType:
    return import_extra("healpix", "mask", "Reading a mask")


def _converted(lon: Array, lat: Array, old: str, new: str) -> tuple[Array, Array]:
    """Return positions in degrees in another frame, "equatorial" or "galactic"."""
    if old == new:
        return lon, lat
    from astropy.coordinates import SkyCoord

    frames = {"equatorial": "icrs", "galactic": "galactic"}
    position = SkyCoord(lon, lat, unit="deg", frame=frames[old]).transform_to(frames[new]).spherical
    return position.lon.deg, position.lat.deg


@dataclass(frozen=True)
class Pixelisation:
    """Where on the sky the pixels' numbers point. Each field has a key, such as mask_nside."""

    nside: int
    ordering: str
    frame: str

    def pixels(self, ra: Array, dec: Array) -> Array:
        """Return the pixels of equatorial positions in degrees."""
        lon, lat = _converted(ra, dec, "equatorial", self.frame)
        nest = self.ordering == "nested"
        return np.asarray(_healpix().ang2pix(self.nside, lon % 360, lat, nest=nest, lonlat=True))

    def scatter(self, pixels: Array, generator: "np.random.Generator") -> tuple[Array, Array]:
        """Return RA and Dec in degrees of one uniformly random point within each pixel."""
        nest = self.ordering == "nested"
        lon, lat = _healpix().randang(self.nside, pixels, nest=nest, lonlat=True, rng=generator)
        return _converted(lon, lat, self.frame, "equatorial")


def _card(catalog: Catalog, key: str) -> str:
    """Return a FITS header's value in upper case, or "" if there is none."""
    return catalog.hdu.header.text(key).upper() if isinstance(catalog, FitsCatalog) else ""


def _named(catalog: Catalog, names: Sequence[str]) -> list[str]:
    return [column for name in names for column in matching(name, catalog.names)]


def _values_in(catalog: Catalog, column: str) -> int:
    """Return a column's length. A whole map often has 1024 pixels in each row."""
    return catalog.rows and catalog.rows * catalog.head([column], 1)[column].size


def _nside_of(pixels: int) -> int | None:
    """Return the NSIDE of a whole map of so many pixels, 12 NSIDE², if there is one."""
    nside = math.isqrt(pixels // 12)
    return nside if nside and 12 * nside**2 == pixels else None


def is_mask(catalog: Catalog, has_positions: bool) -> bool:
    """Return whether a table looks like a HEALPix map. Galaxies and randoms have pixels too."""
    has_pixels = bool(_named(catalog, _PIXEL_NAMES))
    if has_positions:
        return has_pixels and bool(_named(catalog, _FRACTION_NAMES))
    is_whole = len(catalog.names) == 1 and _nside_of(_values_in(catalog, catalog.names[0]))
    return bool(has_pixels or is_whole or _card(catalog, "ORDERING") or _card(catalog, "NSIDE"))


class Mask:
    """The covered share of each pixel of the sky. The file is read in blocks, and never held.

    Attributes:
        stated: the fields of its `Pixelisation` that the config or else the file gives.
        coverage: the column or formula that gives the share.
    """

    def __init__(self, settings: MaskSettings) -> None:
        assert settings.mask
        self.path, self._hdu = settings.mask, settings.mask_hdu
        with self._open() as catalog:
            if _card(catalog, "ORDERING") == "NUNIQ" or _card(catalog, "PIXTYPE") == "HEALSPARSE":
                raise InputError(
                    f"{self.path} is a MOC or a HealSparse map. Save it as a HEALPix map of one "
                    "NSIDE for [lenses] mask."
                )
            self._index = self._index_column(catalog, settings.mask_pixel)
            self.coverage = settings.mask_coverage or self._coverage_column(catalog)
            card = _card(catalog, "NSIDE")
            nside = settings.mask_nside or (int(card) if card.isdigit() else None)
            found = {
                "nside": nside if self._index else self._whole_nside(catalog, nside),
                "ordering": settings.mask_ordering or _ORDERINGS.get(_card(catalog, "ORDERING")),
                "frame": settings.mask_frame or _FRAMES.get(_card(catalog, "COORDSYS")),
            }
        self.stated = {key: value for key, value in found.items() if value}

    def _whole_nside(self, catalog: Catalog, stated: int | None) -> int:
        """Return the NSIDE of a map without pixel numbers, which its length gives."""
        size = _values_in(catalog, (self._formula(catalog).columns or catalog.names)[0])
        if not (nside := _nside_of(size)) or stated not in (None, 0, nside):
            raise InputError(
                f"{self.path} has {size:,} values, and a whole map has 12 NSIDE². Name the "
                "pixels' column with [lenses] mask_pixel, or mend mask_nside."
            )
        return nside

    def _open(self) -> Catalog:
        catalog = open_catalog(self.path, self._hdu, _PIXEL_NAMES[0])
        hdus = catalog.file.hdus if isinstance(catalog, FitsCatalog) else []
        if self._hdu is None and sum(hdu.is_table for hdu in hdus) > 1:
            catalog.close()
            raise InputError(f"{self.path} has several tables. Choose one with [lenses] mask_hdu.")
        return catalog

    def _index_column(self, catalog: Catalog, given: str | None) -> str | None:
        if given:
            return catalog.find(given, "[lenses] mask_pixel")
        columns = _named(catalog, _PIXEL_NAMES)
        if not columns and _card(catalog, "INDXSCHM") == "EXPLICIT":
            return catalog.names[0]  # as the HEALPix standard has it
        if len(columns) > 1:
            raise InputError(
                f"{self.path} has the columns {' and '.join(columns)}. Name the pixels' numbers "
                "with [lenses] mask_pixel."
            )
        return columns[0] if columns else None

    def _coverage_column(self, catalog: Catalog) -> str:
        others = [name for name in catalog.names if name != self._index]
        if not others:
            return "1"  # A bare list of pixels is a footprint.
        columns = [name for name in _named(catalog, _FRACTION_NAMES + _MAP_NAMES) if name in others]
        if len(columns) != 1:
            raise InputError(
                f"{self.path} holds {', '.join(others)}. Name the covered share of each "
                "pixel with [lenses] mask_coverage."
            )
        return columns[0]

    def _formula(self, catalog: Catalog) -> Expression:
        return Expression(self.coverage, catalog, "[lenses] mask_coverage")

    @cached_property
    def pixelisation(self) -> Pixelisation:
        """The stated one. One that is incomplete, or cannot hold the pixels, is refused."""
        for key, card, values in (
            ("nside", "NSIDE", "the map's resolution"),
            ("ordering", "ORDERING", '"ring" or "nested"'),
            ("frame", "COORDSYS", '"equatorial" or "galactic"'),
        ):
            if key not in self.stated:
                raise InputError(
                    f"{self.path} has no {card} that catweights knows. Set [lenses] mask_{key} to "
                    f"{values}."
                )
        for candidate in self._candidates():
            if asdict(candidate) == self.stated:
                return candidate
        raise InputError(
            f"{self.path} cannot have NSIDE {self.stated['nside']} in {self.stated['ordering']} "
            f"order, with pixels up to {self._totals.last_pixel:,}. Mend [lenses] mask_nside or "
            "mask_ordering."
        )

    def _candidates(self) -> list[Pixelisation]:
        """Return each ordering and frame that holds the pixels, at the stated NSIDE or any."""
        nsides = [int(self.stated["nside"])] if "nside" in self.stated else _NSIDES
        last_pixel = self._totals.last_pixel
        nsides = [nside for nside in nsides if last_pixel < 12 * nside**2 and nside <= _NSIDES[-1]]
        choices = product(nsides, ("ring", "nested"), ("equatorial", "galactic"))
        # Only the ring order allows an NSIDE that is no power of 2.
        return [
            Pixelisation(nside, ordering, frame)
            for nside, ordering, frame in choices
            if ordering == "ring" or nside in _NSIDES
        ]

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of successive pixels, and their coverage. It is 0 where undefined."""
        with self._open() as catalog:
            formula, start = self._formula(catalog), 0
            names = [*filter(None, [self._index]), *formula.columns] or catalog.names[:1]
            for block in catalog.blocks(names):
                columns = {name: _without_unseen(values.ravel()) for name, values in block.items()}
                count = len(columns[names[0]])
                if any(len(values) != count for values in columns.values()):
                    raise InputError(f"{self.path}: {', '.join(names)} differ in length. Mend it.")
                pixels = np.arange(start, start + count)
                start += count
                if self._index:
                    pixels = catalog.numbers(columns[self._index], self._index)
                    is_whole = (pixels >= 0) & (pixels < 2**53) & (pixels == np.floor(pixels))
                    self._require(is_whole, pixels, self._index, "a pixel's number", "pixel")
                coverage = formula.numbers(columns, count)
                is_share = ~((coverage < 0) | (coverage > _FULL))
                self._require(is_share, coverage, self.coverage, "a share from 0 to 1", "coverage")
                yield pixels.astype(np.int64), np.nan_to_num(coverage)

    def _require(self, is_good: Array, values: Array, name: str, meaning: str, key: str) -> None:
        if not is_good.all():
            raise InputError(
                f"{self.path}: {name} is {values[~is_good][0]:g} in some rows, which is not "
                f"{meaning}. Mend the file, or [lenses] mask_{key}."
            )

    @cached_property
    def _totals(self) -> "_CoverageTotals":
        """One pass over the file, which refuses a map that is empty or repeats a pixel."""
        sums, squares, last_pixel, is_rising = [], 0.0, -1, True
        for pixels, coverage in self._blocks():
            sums.append(coverage.sum())
            squares += np.square(coverage).sum()
            is_rising &= bool(np.all(np.diff(pixels, prepend=last_pixel) > 0))
            last_pixel = int(pixels.max(initial=last_pixel))
        if not any(sums):
            raise InputError(f"{self.path} covers no pixel. Check [lenses] mask and mask_coverage.")
        if not is_rising:
            pixels = np.concatenate([pixels for pixels, _ in self._blocks()])
            pixels.sort()
            if (repeats := pixels[1:][pixels[1:] == pixels[:-1]]).size:
                raise InputError(
                    f"{self.path} lists the pixel {repeats[0]} twice. Give each one row, or mend "
                    "[lenses] mask_pixel."
                )
        return _CoverageTotals(np.array(sums), squares, last_pixel)

    @property
    def pixel_size(self) -> float:
        """The square root of a pixel's area, in radians."""
        return math.sqrt(math.pi / 3) / int(self.stated.get("nside") or self.pixelisation.nside)

    @property
    def hidden_variance(self) -> float:
        """Σf(1 - f) / Σf² of the coverage f: the most that holes within pixels add to w(θ)."""
        return float(self._totals.block_sums.sum() / self._totals.squares - 1)

    def _coverage_at(self, positions: Array, candidates: Sequence[Pixelisation]) -> Array:
        """Return the coverage at (RA, Dec) in degrees (n, 2), in each pixelisation: (m, n)."""
        places = np.concatenate([candidate.pixels(*positions.T) for candidate in candidates])
        wanted, index = np.unique(places, return_inverse=True)
        found = np.zeros(len(wanted))
        for pixels, coverage in self._blocks():
            pixels, coverage = pixels[coverage > 0], coverage[coverage > 0]
            nearest = np.searchsorted(wanted, pixels).clip(max=len(wanted) - 1)
            is_wanted = wanted[nearest] == pixels
            found[nearest[is_wanted]] = coverage[is_wanted]
        return found[index].reshape(len(candidates), -1)

    def best_fit(self, lenses: Array) -> Pixelisation | None:
        """Return the one pixelisation that lenses at (RA, Dec) follow, if they tell."""
        candidates = self._candidates()
        return _best_fit(self._coverage_at(lenses, candidates), candidates) if candidates else None

    def require_lenses_inside(self, lenses: Array, label: str) -> None:
        """Refuse lenses at (RA, Dec) in degrees that lie outside, or fit another pixelisation."""
        stated, candidates = self.pixelisation, self._candidates()
        coverage = self._coverage_at(lenses, candidates)
        outside = np.mean(coverage[candidates.index(stated)] == 0)
        if (best := _best_fit(coverage, candidates)) and best != stated:
            changes = [item for item in asdict(best).items() if item not in self.stated.items()]
            mend = " and ".join(f'mask_{key} = "{value}"' for key, value in changes)
            raise InputError(
                f"The lenses in {label} do not follow {self.path} as a {stated.ordering}, "
                f"{stated.frame} map, but they do with [lenses] {mend}. Set that."
            )
        if outside > _MOST_OUTSIDE:
            raise InputError(
                f"{outside:.1%} of the lenses in {label} lie where {self.path} has no coverage. "
                "Cut the catalogue to the mask, or check [lenses] mask_nside and mask_coverage, "
                "which is 1 where the sky was observed."
            )

    def draw(self, count: int, seed: int) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of RA and Dec in degrees: independent points, as dense as the coverage."""
        generator, sums = stream("mask randoms", seed), self._totals.block_sums
        in_blocks = np.zeros(len(sums), int)
        in_blocks[sums > 0] = generator.multinomial(count, sums[sums > 0] / sums.sum())
        for (pixels, coverage), in_block in zip(self._blocks(), in_blocks, strict=True):
            for start in range(0, in_block, BLOCK_ROWS):
                size = min(BLOCK_ROWS, in_block - start)
                hosts = generator.choice(pixels, size, p=coverage / coverage.sum())
                yield self.pixelisation.scatter(hosts, generator)


@dataclass(frozen=True)
class _CoverageTotals:
    """The coverage summed in each block, the sum of its squares, and the highest pixel."""

    block_sums: Array
    squares: float
    last_pixel: int


def _without_unseen(values: Array) -> Array:
    """Return a map's values with NaN for the pixels without data."""
    if values.dtype.kind != "f" or values.itemsize < 4:
        return values
    return np.where(abs(values / _UNSEEN - 1) < 1e-5, np.nan, values)


def _best_fit(coverage: Array, candidates: Sequence[Pixelisation]) -> Pixelisation | None:
    """Return the candidate that holds the lenses, with clearly more coverage at them than others.

    Lenses that follow a coverage f see a mean of Σf² / Σf, and no rearrangement of f gives more.
    So this also works for a mask that covers nearly all the sky. `coverage` is f at each lens,
    (candidates, lenses). The best must beat every other by 1% and 5σ, and hold 90% of the lenses.
    """
    best = int(coverage.mean(axis=1).argmax())
    gains = np.delete(coverage[best] - coverage, best, axis=0)
    noise = gains.std(axis=1) / np.sqrt(coverage.shape[1])
    is_clear = np.all(gains.mean(axis=1) > 0.01 * coverage[best].mean() + 5 * noise)
    return candidates[best] if is_clear and np.mean(coverage[best] == 0) < 0.1 else None


@dataclass(frozen=True)
class MaskRandoms(Opener):
    """Randoms as a table of RA and DEC in degrees, which is drawn alike each time it is read."""

    mask: Mask
    count: int
    seed: int

    def __repr__(self) -> str:
        return f"the random catalogue drawn from {self.mask.path}"

    def open(self) -> Catalog:
        return _Drawn(self)


def randoms_from(settings: MaskSettings, seed: int, lenses: int) -> MaskRandoms:
    """Return the randoms of a config's mask, for so many lenses."""
    mask = Mask(settings)
    pixels = mask.pixelisation
    count = settings.random_count or max(_RANDOMS_PER_LENS * lenses, _FEWEST_RANDOMS)
    log.info(
        "Drawing %s randoms from the coverage %s in %s (NSIDE %d, %s, %s); [lenses] "
        "random_count sets another number.",
        f"{count:,}",
        mask.coverage,
        mask.path,
        *astuple(pixels),
    )
    return MaskRandoms(mask, count, seed)


class _Drawn(Catalog):
    def __init__(self, randoms: MaskRandoms) -> None:
        self._randoms = randoms
        self.label, self.names, self.rows = str(randoms), ["RA", "DEC"], randoms.count

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        for ra, dec in self._randoms.mask.draw(self.rows, self._randoms.seed):
            yield {name: {"RA": ra, "DEC": dec}[name] for name in names}

    def unit(self, name: str) -> str:
        return "deg"

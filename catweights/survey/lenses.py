"""The lenses and randoms of a config: their samples, their n(z), and their regions on the sky.

A field is a separate piece of the footprint. A region is a part of the sky whose randoms are
normalised to its lenses alone. The config names the regions by a column, or takes the fields.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, permutations
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from catweights.base import limits
from catweights.base.arrays import Array, bin_index, midpoints, ratio, stream, subdivide
from catweights.base.cache import Arrays, on_disk
from catweights.base.messages import STEP, InputError, listed, log
from catweights.config.loading import SEVERAL_TRACERS
from catweights.config.samples import LensSettings
from catweights.survey.footprint import Footprint, distinct_points, mean_position, unit_vectors
from catweights.survey.samples import Digest, Rows, Sample
from catweights.tables.catalog import Catalog
from catweights.tables.expressions import column_names, first_column, has_columns
from catweights.tables.formats import open_catalog
from catweights.theory.distributions import Distribution
from catweights.weights.table import DRAWN_REDSHIFT, WeightTable

_HISTOGRAM_BIN = 0.01


def lens_sample(
    settings: LensSettings, inputs: list[Any], marker: str | None = None, z_min: float = 0.0
) -> Sample:
    """Return the lenses inside the slices. `marker` is a column that only their table has."""

    low, high = max(settings.z_edges[0], z_min), settings.z_edges[-1]

    def wanted(rows: Rows) -> Array:
        return np.asarray((rows["z"] >= low) & (rows["z"] < high))

    values = {"z": settings.z}
    values |= {"region": settings.region} if settings.region else {}
    values |= {"local_nbar": settings.local_nbar} if settings.local_nbar else {}
    marker = marker or first_column(settings.z)
    return Sample("[lenses]", "", inputs, settings, marker, values, wanted, settings.z_edges)


def histogram_of(
    settings: LensSettings, inputs: list[Any], edges: Array, marker: str | None
) -> Distribution:
    """Return the lenses' survey weight between any edges, which may lie beyond the slices."""
    wider = settings.model_copy(update={"z_edges": tuple(edges[[0, -1]])})
    counts = np.zeros(len(edges) - 1)
    for rows in lens_sample(wider, inputs, marker).blocks():
        counts += np.bincount(bin_index(edges, rows["z"]), rows["weight"], len(counts))
    return Distribution(edges, counts)


def random_sample(
    settings: LensSettings, inputs: list[Any], marker: str | None, z_min: float
) -> Sample:
    """Return the randoms inside the slices, or all of them if they have no redshifts."""
    if settings.mask:
        drawn = {"random_ra": "RA", "random_dec": "DEC", "units": "degrees"}
        settings = settings.model_copy(update=drawn)
    ra = settings.random_ra or settings.ra
    z, select = _random_formulas(settings, inputs, marker or ra)
    keys = {
        "hdu": settings.random_hdu,
        "ra": ra,
        "dec": settings.random_dec or settings.dec,
        "weight": settings.random_weight,
        "select": select,
    }
    formulas = {
        "z": z,
        "region": settings.region and (settings.random_region or settings.region),
        "local_nbar": settings.local_nbar,
    }
    sample = replace(
        lens_sample(settings, inputs, None, z_min),
        prefix="random_",
        settings=settings.model_copy(update=keys),
        marker=marker or (first_column(z) if z else ra),
        values={key: formula for key, formula in formulas.items() if formula},
    )
    return sample if z else replace(sample, wanted=lambda rows: np.ones(len(rows["ra"]), bool))


def _random_formulas(
    settings: LensSettings, inputs: list[Any], marker: str
) -> tuple[str | None, str | None]:
    """Return the redshift and the selection that all files of randoms share, or refuse them."""
    file_with: dict[str | None, str] = {}
    selections = set()
    for source in inputs:
        with open_catalog(source, settings.random_hdu, marker) as catalog:
            file_with[_redshift_column(catalog, settings)] = catalog.label
            selections.add(settings.random_select or _inherited_selection(catalog, settings))
    if None in file_with and len(file_with) > 1:
        raise InputError(
            f"{file_with[None]} has no redshifts, but other files in [lenses] randoms have. Draw "
            "its own with `catweights weights` and `catweights annotate --draw-z`, and list the "
            "output in its place."
        )
    # A file with drawn redshifts stands in for any other name.
    redshifts = file_with.keys() - {DRAWN_REDSHIFT} or {DRAWN_REDSHIFT}
    if len(redshifts) > 1 or len(selections) > 1:
        raise InputError(
            "The files in [lenses] randoms do not all have the same redshift and selection "
            "columns. Give files of one form, or name the columns with random_z and random_select."
        )
    if settings.local_nbar and None in file_with:
        raise InputError(
            f"{file_with[None]} has no redshifts, so it has no density for [lenses] local_nbar "
            "to give. Use randoms with both, or remove that key."
        )
    return redshifts.pop(), selections.pop()


@dataclass(frozen=True, kw_only=True)
class DrawnSample(Sample):
    """Randoms that are given redshifts as they are read: those that `run` gives one whole file."""

    table: WeightTable
    seed: int

    def blocks(self) -> Iterator[Rows]:
        generator = stream("drawn redshifts", self.seed)
        for rows in super().blocks():
            yield rows | {"z": self.table.lens_redshifts(generator.random(len(rows["ra"])))}


def _redshift_column(catalog: Catalog, settings: LensSettings) -> str | None:
    """Return the formula for some randoms' redshifts, or None if they are to be drawn."""
    if settings.random_z and settings.random_z != DRAWN_REDSHIFT:
        return settings.random_z
    names = [DRAWN_REDSHIFT] if settings.random_z else [settings.z, "Z", DRAWN_REDSHIFT]
    return next((name for name in names if has_columns(catalog, name)), None)


def _inherited_selection(catalog: Catalog, settings: LensSettings) -> str | None:
    """Return the lenses' selection if it applies: a cut on position must reach the randoms."""
    if settings.select is None:
        return None
    names = [settings.select] if catalog.has(settings.select) else column_names(settings.select)
    if missing := [name for name in names if not catalog.has(name)]:
        raise InputError(
            f"{catalog.label} has no column {missing[0]!r}, which [lenses] select needs. If that "
            "cut changes the footprint, set [lenses] random_select to match. If it does not, set "
            'random_select = "1".'
        )
    log.info("[lenses] select applies to the randoms too; random_select sets another.")
    return settings.select


class CatalogSummary:
    """The footprint, survey-weighted n(z) and checksums of lenses or randoms, from one pass."""

    def __init__(self, sample: Sample, threads: int) -> None:
        """Read a whole sample, and refuse it if a slice is empty."""
        z_edges, kept = np.array(sample.z_edges), ["weight", *sample.values]
        self.footprint = Footprint(also=kept, threads=threads, label=sample.label)
        self.digest = Digest()
        self._edges = subdivide(z_edges, _HISTOGRAM_BIN)
        self._slices = bin_index(z_edges, midpoints(self._edges))
        self._sums = np.zeros((2, len(self._slices)))
        for rows in sample.blocks():
            self.footprint.add(rows)
            self.digest.add(rows)
            if "z" in rows:
                self._sums += _weight_sums(
                    rows, bin_index(self._edges, rows["z"]), len(self._slices)
                )
        if "z" in sample.values:
            for index in np.flatnonzero(np.bincount(self._slices, self._sums[0]) == 0):
                raise InputError(
                    f"{sample.label}: the slice {_slice_name(sample, index)} is empty. Change "
                    f"[lenses] z_edges, or check that {sample.values['z']!r} is the redshift."
                )
        elif not self.footprint.rows:
            raise InputError(f"{sample.label} has no usable rows. Check [lenses] randoms.")

    @property
    def nz(self) -> Distribution:
        """The sum of the survey weights against redshift."""
        return Distribution(self._edges, self._sums[0])

    @property
    def inverse_counts(self) -> Array:
        """Σw² / (Σw)² of each slice, which is 1 / N for equal weights."""
        total, squares = (np.bincount(self._slices, sums) for sums in self._sums)
        return np.asarray(squares / total**2)

    @property
    def effective_number(self) -> float:
        """(Σw)² / Σw² of all the slices."""
        total, squares = self._sums.sum(axis=1)
        return float(total**2 / squares)


def _weight_sums(rows: Rows, cells: Array, count: int) -> Array:
    """Return Σw and Σw² in each of `count` cells, given each row's cell: (2, count)."""
    return np.array([np.bincount(cells, rows["weight"] ** power, count) for power in (1, 2)])


def _slice_name(sample: Sample, index: int | np.integer) -> str:
    return f"{sample.z_edges[index]:g} ≤ z < {sample.z_edges[index + 1]:g}"


_TRACER = re.compile(r"(?<![A-Za-z])(BGS|LRG|ELG|QSO|LOWZ|CMASS)(?![A-Za-z])", re.IGNORECASE)
_MOST_FILES, _FEWEST_ROWS = 12, 100


def warn_of_several_tracers(lenses: Sample) -> None:
    """Say so if the files are named as different tracers, or lie at different redshifts."""
    paths = [source for source in lenses.inputs if isinstance(source, Path)]
    named = {match[1].upper() for path in paths if (match := _TRACER.search(path.name))}
    if len(named) > 1:
        log.warning(
            "[lenses] catalog pools %s as one sample, with one bias at each redshift. %s",
            " and ".join(sorted(named)),
            SEVERAL_TRACERS,
        )
        return
    quartiles = {}
    for path in paths if 1 < len(paths) <= _MOST_FILES else ():
        z = np.hstack([[], *(rows["z"] for rows in replace(lenses, inputs=[path]).blocks())])
        if len(z) >= _FEWEST_ROWS:
            quartiles[path] = np.quantile(z, [0.25, 0.75])
    for one, other in combinations(quartiles, 2):
        # One tracer may also come in a file for each range of redshift, so this is no warning.
        if quartiles[one][1] < quartiles[other][0] or quartiles[other][1] < quartiles[one][0]:
            message = "%s and %s lie at different redshifts, and are pooled. If they are different "
            log.log(STEP, message + "tracers: %s", one.name, other.name, SEVERAL_TRACERS)
            return


_FIELD_POINTS = 50_000
# Even points that are each linked to this many neighbours form one piece, however dense they are.
_LINKS = 12
_SMALLEST_FIELD = 40
_POINTS_FOR_AREA = 20_000


@on_disk("scipy")
def _linked_pieces(points: Array, *, threads: int) -> Arrays:
    """Return the connected part that each unit vector is in, when linked to its neighbours."""
    ranks = np.arange(1, min(_LINKS + 1, len(points)) + 1)
    _, neighbours = KDTree(points, balanced_tree=False).query(points, ranks, workers=threads)
    row_starts = np.arange(0, neighbours.size + 1, len(ranks))
    links = np.ones(neighbours.size), neighbours.ravel(), row_starts
    _, pieces = connected_components(csr_array(links, (len(points),) * 2), directed=False)
    return {"pieces": pieces}


class Fields:
    """The separate pieces of a footprint, as the connected parts of a graph of nearest neighbours.

    So a gap of a few spacings of its points is bridged.
    """

    def __init__(self, footprint: Footprint) -> None:
        points = distinct_points(footprint.positions[:_FIELD_POINTS])
        pieces = _linked_pieces(points, threads=footprint.threads)["pieces"]
        sizes = np.bincount(pieces)
        # A speck is no field, and goes with the nearest.
        is_kept = sizes[pieces] >= min(_SMALLEST_FIELD, sizes.max())
        self._numbers = np.unique(pieces[is_kept], return_inverse=True)[1]
        self._tree = KDTree(points[is_kept], balanced_tree=False)
        self.count = int(self._numbers.max()) + 1

    def of(self, rows: Rows) -> Array:
        """Return the index of each row's field."""
        if self.count == 1:
            return np.zeros(len(rows["ra"]), int)
        return np.asarray(self._numbers[self._tree.query(unit_vectors(rows["ra"], rows["dec"]))[1]])

    def name(self, index: float) -> str:
        """Return where a field lies, in words."""
        return f"field at {mean_position(self._tree.data[self._numbers == index])}"


@dataclass(frozen=True)
class Region:
    """A region's area in steradians, its share of the lenses' weight, and its jackknife patches.

    Attributes:
        random_factor: what its randoms' weights were multiplied by, in each slice.
    """

    name: str
    area_sr: float
    share: float
    random_factor: Array
    patches: tuple[int, ...] = ()


def _tally_regions(
    sample: Sample, code_of: Callable[[Rows], Array], stride: int
) -> tuple[dict[float, Array], Array]:
    """Return Σw and Σw² by region's code, (2, slices), and every stride-th (ra, dec, code)."""
    slices, edges, points = len(sample.z_edges) - 1, np.array(sample.z_edges), []
    sums: dict[float, Array] = defaultdict(lambda: np.zeros((2, slices)))
    for rows in sample.blocks():
        codes, index = np.unique(code_of(rows), return_inverse=True)
        cells = index * slices + bin_index(edges, rows["z"])
        in_block = _weight_sums(rows, cells, len(codes) * slices).reshape(2, -1, slices)
        for place, code in enumerate(codes):
            sums[code] += in_block[:, place]
        if len(sums) > limits.REGIONS:
            raise InputError(
                f"{sample.label} has over {limits.REGIONS:,} regions. Give [lenses] region a "
                "column that names a few parts of the sky."
            )
        points.append(np.c_[rows["ra"], rows["dec"], codes[index]][::stride])
    return sums, np.vstack(points)


class Regions:
    """The regions of some lenses and randoms.

    In each region and slice, the randoms' weights are multiplied by (D / R) (ΣR / ΣD), where D and
    R are the lenses' and the randoms' Σw there, and the sums are over all regions and slices. That
    is what counting each region alone does, and it also mends an n(z) that differs between them.

    Attributes:
        regions: in rising order of the codes that name them.
        positions: (ra, dec) in degrees of a sample of each region's randoms.
        inverse_counts: Σw² / (Σw)² of each slice's randoms, after scaling.
    """

    def __init__(
        self, lenses: Sample, randoms: Sample, footprint: Footprint, fields: Fields | None
    ) -> None:
        """Read both samples. The regions are `fields`, or without them the samples' own."""
        code_of = fields.of if fields else lambda rows: rows["region"]
        stride = footprint.rows // _POINTS_FOR_AREA + 1
        lens_sums, _ = _tally_regions(lenses, code_of, stride)
        random_sums, points = _tally_regions(randoms, code_of, stride)
        labels = lenses.region_names | randoms.region_names
        # A label such as 01 is text in one format, and the number 1 in another.
        for code, label in labels.items():
            if re.fullmatch(r"[-+]?\d+(\.\d*)?", label) and float(label) not in labels:
                for old, new in permutations((code, float(label))):
                    if old in lens_sums and old not in random_sums and new in random_sums:
                        lens_sums[new] += lens_sums.pop(old)
        codes = np.array(sorted(lens_sums | random_sums))
        names = [
            fields.name(code) if fields else labels.get(code, f"{code:.15g}") for code in codes
        ]

        # Each of these is (regions, slices).
        lens_totals = np.array([lens_sums[code][0] for code in codes])
        random_totals, random_squares = np.stack([random_sums[code] for code in codes], axis=1)
        _require_partners(names, lens_totals, random_totals, randoms)
        self._factors = ratio(lens_totals, random_totals) * random_totals.sum() / lens_totals.sum()
        slice_totals = (self._factors * random_totals).sum(axis=0)
        slice_squares = (self._factors**2 * random_squares).sum(axis=0)
        self.inverse_counts: Array = slice_squares / slice_totals**2

        positions, region_of = points[:, :2], np.searchsorted(codes, points[:, 2])
        self.positions = [positions[region_of == index] for index in range(len(codes))]
        tree = KDTree(unit_vectors(*positions.T))
        areas = footprint.areas_by(lambda vectors: region_of[tree.query(vectors)[1]], len(codes))
        shares = lens_totals.sum(axis=1) / lens_totals.sum()
        # A region too small for the sample of points is taken to have the mean density.
        areas = np.where(areas > 0, areas, shares * footprint.area())
        self.regions = tuple(map(Region, names, areas.tolist(), shares.tolist(), self._factors))
        self._codes, self._code_of, self._z_edges = codes, code_of, np.array(lenses.z_edges)
        log.info("There are %d regions, each with its own normalisation.", len(codes))

    def factors(self, rows: Rows) -> Array:
        """Return what multiplies the weights of some randoms. Outside the slices it is 1."""
        slices = bin_index(self._z_edges, rows["z"])
        regions = np.searchsorted(self._codes, self._code_of(rows)).clip(max=len(self._codes) - 1)
        return np.where(slices >= 0, self._factors[regions, slices], 1)


def _require_partners(names: list[str], lenses: Array, randoms: Array, sample: Sample) -> None:
    """Refuse lenses without randoms, given the Σw of both, (regions, slices)."""
    for region, index in np.argwhere((lenses > 0) & (randoms == 0)):
        where = f" at {_slice_name(sample, index)}" if randoms[region].any() else ""
        raise InputError(
            f"The region {names[region]!r} has lenses{where}, but {sample.label} has no randoms "
            "there. Check [lenses] region and random_region, or give more randoms."
        )
    if empty := [
        repr(name) for name, totals in zip(names, lenses, strict=True) if not totals.any()
    ]:
        log.warning(
            "The randoms of %s are left out, since no lens lies there. Check [lenses] catalog "
            "and region.",
            listed(empty[:10]),
        )

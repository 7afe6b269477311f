"""The lens and random samples of a config, with their regions and their tally in redshift."""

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
from catweights.base.messages import STEP, InputError, listed, log
from catweights.config.loading import SEVERAL_TRACERS
from catweights.config.samples import LensSettings
from catweights.survey.footprint import Footprint, unit_vectors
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

    def wanted(rows: Rows) -> Array:
        return np.asarray(
            (rows["z"] >= max(settings.z_edges[0], z_min)) & (rows["z"] < settings.z_edges[-1])
        )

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
    z_names: dict[str | None, str] = {}
    selections = set()
    for source in inputs:
        with open_catalog(source, settings.random_hdu, marker or ra) as catalog:
            z_names[_redshift_column(catalog, settings)] = catalog.label
            selections.add(settings.random_select or _inherited_selection(catalog, settings))
    if None in z_names and len(z_names) > 1:
        raise InputError(
            f"{z_names[None]} has no redshifts, but other files in [lenses] randoms have. Draw its "
            "own with `catweights weights` and `catweights annotate --draw-z`, and list the output "
            "in its place."
        )
    if len(z_names) > 1:
        # A file with drawn redshifts stands in for any other name.
        z_names.pop(DRAWN_REDSHIFT, None)
    if len(z_names) > 1 or len(selections) > 1:
        raise InputError(
            "The files in [lenses] randoms do not all have the same redshift and selection "
            "columns. Give files of one form, or name the columns with random_z and random_select."
        )
    own = {
        "hdu": settings.random_hdu,
        "ra": ra,
        "dec": settings.random_dec or settings.dec,
        "weight": settings.random_weight,
        "select": selections.pop(),
    }
    sample = replace(
        lens_sample(settings, inputs, None, z_min),
        prefix="random_",
        settings=settings.model_copy(update=own),
    )
    values = {"region": settings.random_region or settings.region} if settings.region else {}
    if settings.local_nbar:
        if None in z_names:
            raise InputError(
                f"{z_names[None]} has no redshifts, so it has no density for [lenses] local_nbar "
                "to give. Use randoms with both, or remove that key."
            )
        values["local_nbar"] = settings.local_nbar
    if z := next(iter(z_names)):
        return replace(sample, marker=marker or first_column(z), values={"z": z} | values)
    return replace(
        sample,
        marker=marker or ra,
        values=values,
        wanted=lambda rows: np.ones(len(rows["ra"]), bool),
    )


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
    """The footprint and the survey-weighted n(z) of lenses or randoms, gathered block by block."""

    def __init__(self, sample: Sample, z_edges: tuple[float, ...], threads: int) -> None:
        """Read a whole sample, and refuse it if a slice is empty."""
        self._z_edges = np.array(z_edges)
        self._fine = subdivide(self._z_edges, _HISTOGRAM_BIN)
        self._sums = np.zeros((2, len(self._fine) - 1))
        self.footprint = Footprint(
            also=["weight", *sample.values], threads=threads, label=sample.label
        )
        self.digest = Digest()
        for rows in sample.blocks():
            self.footprint.add(rows)
            self.digest.add(rows)
            if "z" in rows:
                index = bin_index(self._fine, rows["z"])
                for power, sums in enumerate(self._sums, 1):
                    sums += np.bincount(index, rows["weight"] ** power, len(sums))
        self._require_galaxies(sample)

    @property
    def nz(self) -> Distribution:
        """The sum of the survey weights against redshift."""
        return Distribution(self._fine, self._sums[0])

    @property
    def inverse_counts(self) -> Array:
        """Σw² / (Σw)² of each slice, which is 1 / N for equal weights."""
        total, squares = self._by_slice()
        return np.asarray(squares / total**2)

    @property
    def effective_number(self) -> float:
        """(Σw)² / Σw² of all the slices."""
        return float(self._sums[0].sum() ** 2 / self._sums[1].sum())

    def _by_slice(self) -> list[Array]:
        index = bin_index(self._z_edges, midpoints(self._fine))
        return [np.bincount(index, sums) for sums in self._sums]

    def _require_galaxies(self, sample: Sample) -> None:
        if "z" not in sample.values:
            if not self.footprint.rows:
                raise InputError(f"{sample.label} has no usable rows. Check [lenses] randoms.")
            return
        for index in np.flatnonzero(self._by_slice()[0] == 0):
            low, high = self._z_edges[index : index + 2]
            raise InputError(
                f"{sample.label}: the slice {low:g} ≤ z < {high:g} is empty. Change [lenses] "
                f"z_edges, or check that {sample.values['z']!r} is the redshift."
            )


_TRACER = re.compile(r"(?<![A-Za-z])(BGS|LRG|ELG|QSO|LOWZ|CMASS)(?![A-Za-z])", re.IGNORECASE)
_MOST_FILES, _FEWEST_ROWS = 12, 100


def warn_of_several_tracers(lenses: Sample) -> None:
    """Say so if the files are named as different tracers, or lie at different redshifts."""
    paths = [each for each in lenses.inputs if isinstance(each, Path)]
    named = {match[1].upper() for path in paths if (match := _TRACER.search(path.name))}
    if len(named) > 1:
        log.warning(
            "[lenses] catalog pools %s as one sample, with one bias at each redshift. %s",
            " and ".join(sorted(named)),
            SEVERAL_TRACERS,
        )
        return
    ranges = []
    for path in paths if 1 < len(paths) <= _MOST_FILES else ():
        z = np.hstack([[], *(rows["z"] for rows in replace(lenses, inputs=[path]).blocks())])
        ranges += [(path, *np.quantile(z, [0.25, 0.75]))] if len(z) >= _FEWEST_ROWS else []
    for (one, low, high), (other, *theirs) in combinations(ranges, 2):
        # One tracer may also come in a file for each range of redshift, so this is no warning.
        if high < theirs[0] or theirs[1] < low:
            message = "%s and %s lie at different redshifts, and are pooled. If they are different "
            log.log(STEP, message + "tracers: %s", one.name, other.name, SEVERAL_TRACERS)
            return


_FIELD_POINTS = 50_000
# Even points that are each linked to this many neighbours form one piece, however dense they are.
_LINKS = 12
_SMALLEST_FIELD = 40
_POINTS_FOR_AREA = 20_000


class Fields:
    """The separate pieces of a footprint. A gap of a few spacings of its points is bridged."""

    def __init__(self, footprint: Footprint) -> None:
        distinct = np.unique(footprint.positions[:_FIELD_POINTS] @ [1, 1j])
        points = unit_vectors(distinct.real, distinct.imag)
        ranks = np.arange(1, min(_LINKS + 1, len(points)) + 1)
        near = KDTree(points, balanced_tree=False).query(points, ranks)[1]
        links = np.ones(near.size), near.ravel(), np.arange(0, near.size + 1, len(ranks))
        pieces = connected_components(csr_array(links, (len(points),) * 2), directed=False)[1]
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
        x, y, z = self._tree.data[self._numbers == index].mean(axis=0)
        ra, dec = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
        return f"field at RA {ra:.1f}°, Dec {dec:+.1f}°"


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


class _RegionTally:
    """Σw and Σw² in each slice by region's code, with the codes of a sample of the rows."""

    def __init__(self, sample: Sample, code_of: Callable[[Rows], Array], stride: int) -> None:
        slices, edges, points = len(sample.z_edges) - 1, np.array(sample.z_edges), []
        self.sums: dict[float, Array] = defaultdict(lambda: np.zeros((2, slices)))
        for rows in sample.blocks():
            codes, index = np.unique(code_of(rows), return_inverse=True)
            cells = index * slices + bin_index(edges, rows["z"])
            sums = [np.bincount(cells, rows["weight"] ** n, len(codes) * slices) for n in (1, 2)]
            by_code = np.reshape(sums, (2, -1, slices)).swapaxes(0, 1)
            for code, own in zip(codes, by_code, strict=True):
                self.sums[code] += own
            if len(self.sums) > limits.REGIONS:
                raise InputError(
                    f"{sample.label} has over {limits.REGIONS:,} regions. Give [lenses] region a "
                    "column that names a few parts of the sky."
                )
            points.append(np.c_[rows["ra"], rows["dec"], codes[index]][::stride])
        self.points = np.vstack(points)


class Regions:
    """The regions of some lenses and randoms.

    In each region and slice, the randoms' weights are scaled to the lenses' total there. That is
    what counting each region alone does, and it also mends an n(z) that differs between them.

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
        of_lenses, of_randoms = (_RegionTally(each, code_of, stride) for each in (lenses, randoms))
        texts = lenses.region_names | randoms.region_names
        # A label such as 01 is text in one format, and the number 1 in another.
        for code, text in texts.items():
            if re.fullmatch(r"[-+]?\d+(\.\d*)?", text) and float(text) not in texts:
                for old, new in permutations((code, float(text))):
                    if old in of_lenses.sums.keys() - of_randoms.sums and new in of_randoms.sums:
                        of_lenses.sums[new] += of_lenses.sums.pop(old)
        codes = np.array(sorted(of_lenses.sums | of_randoms.sums))
        names = [fields.name(each) if fields else texts.get(each, f"{each:.15g}") for each in codes]
        wanted = np.array([of_lenses.sums[each][0] for each in codes])
        given, squares = np.array([of_randoms.sums[each] for each in codes]).swapaxes(0, 1)
        _require_partners(names, wanted, given, randoms)
        factors = ratio(wanted, given) * given.sum() / wanted.sum()
        positions, own_codes = of_randoms.points[:, :2], of_randoms.points[:, 2]
        tree, index = KDTree(unit_vectors(*positions.T)), np.searchsorted(codes, own_codes)
        areas = footprint.areas_by(lambda at: index[tree.query(at)[1]], len(codes))
        shares = wanted.sum(axis=1) / wanted.sum()
        # A region too small for the sample of points is taken to have the mean density.
        areas = np.where(areas > 0, areas, shares * footprint.area())
        self.regions = tuple(map(Region, names, areas.tolist(), shares.tolist(), factors))
        totals = (factors * given).sum(axis=0)
        self.inverse_counts: Array = (factors**2 * squares).sum(axis=0) / totals**2
        self._codes, self._code_of, self._z_edges = codes, code_of, np.array(lenses.z_edges)
        self.positions = [positions[index == each] for each in range(len(codes))]
        log.info("There are %d regions, each with its own normalisation.", len(codes))

    def factors(self, rows: Rows) -> Array:
        """Return what multiplies the weights of some randoms. Outside the slices it is 1."""
        slices = bin_index(self._z_edges, rows["z"])
        index = np.searchsorted(self._codes, self._code_of(rows)).clip(max=len(self._codes) - 1)
        table = np.array([each.random_factor for each in self.regions])
        return np.where(slices >= 0, table[index, slices], 1)


def _require_partners(names: list[str], lenses: Array, randoms: Array, sample: Sample) -> None:
    for region, index in np.argwhere((lenses > 0) & (randoms == 0)):
        low, high = sample.z_edges[index : index + 2]
        where = f" at {low:g} ≤ z < {high:g}" if randoms[region].any() else ""
        raise InputError(
            f"The region {names[region]!r} has lenses{where}, but {sample.label} has no randoms "
            "there. Check [lenses] region and random_region, or give more randoms."
        )
    if empty := [repr(name) for name, own in zip(names, lenses, strict=True) if not own.any()]:
        log.warning(
            "The randoms of %s are left out, since no lens lies there. Check [lenses] catalog "
            "and region.",
            listed(empty[:10]),
        )

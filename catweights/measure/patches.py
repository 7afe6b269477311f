"""Lenses, randoms and sources sorted into jackknife patches, in memory or on disk."""

import hashlib
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from catweights.base.arrays import Array, bin_index, ratio, stream
from catweights.base.messages import InputError
from catweights.base.parallel import Workers
from catweights.health.findings import HealthFinding
from catweights.health.positions import DuplicateWatch, SkyMaps
from catweights.health.shapes import BinTally, BinWatch, ShapeWatch, scale_findings
from catweights.measure.measurement import Totals, subsamples_of
from catweights.survey.footprint import unit_vectors
from catweights.survey.inputs import SourceSurvey
from catweights.survey.lenses import Regions
from catweights.survey.samples import Rows, Sample, rows_where
from catweights.survey.shapes import Calibration, Shapes
from catweights.theory.survey import SourceBin
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class Piece:
    """One block of a catalogue, as float64 records in the order of their patches.

    Attributes:
        number: its place in the catalogue.
        starts: where each patch begins among its numbers, and where the last ends.
        radii, digests: as for `Patches`.
        content: the records, or the file that holds them from the byte `offset`.
    """

    number: int
    starts: Array
    radii: Array
    digests: dict[str, bytes]
    content: Array | Path
    offset: int = 0


@dataclass(frozen=True)
class Patches:
    """One catalogue, patch by patch.

    Attributes:
        centres: unit vectors, (patches, 3).
        radii: the chord from each centre to its furthest row, or -inf for an empty patch.
        digests: a hash of each field's content.
    """

    centres: Array
    radii: Array
    digests: dict[str, str]
    pieces: Sequence[Piece]
    rows: int

    @classmethod
    def of(cls, centres: Array, pieces: Iterable[Piece]) -> "Patches":
        """Put together the blocks of a catalogue, which may come in any order."""
        pieces = sorted(pieces, key=lambda piece: piece.number)
        digests = {
            name: hashlib.sha256(b"".join(each.digests[name] for each in pieces)).hexdigest()
            for name in pieces[0].digests
        }
        radii = np.max([each.radii for each in pieces], axis=0)
        rows = sum(int(each.starts[-1]) for each in pieces) // len(digests)
        return cls(centres, radii, digests, pieces, rows)

    def load(self, patch: int) -> Rows:
        """Return one patch's rows."""
        chunks = [np.zeros(0)]
        with ExitStack() as stack:
            opened = cache(lambda path: stack.enter_context(path.open("rb", buffering=0)))
            for piece in self.pieces:
                start, stop = piece.starts[patch : patch + 2]
                if not isinstance(piece.content, Path):
                    chunks.append(piece.content[start:stop])
                elif stop > start:
                    stream = opened(piece.content)
                    stream.seek(piece.offset + 8 * start)
                    content = stream.read(8 * (stop - start))
                    chunks.append(np.frombuffer(content, count=stop - start))
        columns = np.ascontiguousarray(np.concatenate(chunks).reshape(-1, len(self.digests)).T)
        return dict(zip(self.digests, columns, strict=True))

    def rows_of(self, blocks: range) -> Array:
        """Return how many rows the blocks with these numbers have in each patch: (patches,)."""
        starts = sum(piece.starts * (piece.number in blocks) for piece in self.pieces)
        return np.asarray(np.diff(starts) // len(self.digests))

    def fields(self) -> Array:
        """Return the number of the separate field, such as a Galactic cap, of each patch."""
        touching = np.zeros((len(self.centres),) * 2, bool)
        for patch, row in enumerate(touching):
            row[self.near(self, patch, 0)] = True
        return np.asarray(connected_components(touching)[1])

    def identity(self, fields: Iterable[str]) -> list[str]:
        """Return what counts made from these fields depend on, for a cache key."""
        centres = hashlib.sha256(self.centres.tobytes()).hexdigest()
        return [centres, *(self.digests[name] for name in ("ra", "dec", "weight", *fields))]

    def near(self, other: "Patches", patch: int, reach: float) -> Array:
        """Return the patches here that may come within a chord `reach` of the other's patch."""
        apart = np.linalg.norm(self.centres - other.centres[patch], axis=1)
        return np.flatnonzero(apart <= self.radii + other.radii[patch] + reach)


class Sorter:
    """Sorts blocks of rows by their nearest centre. Several threads may share one.

    With a file, the rows wait there. Those further than a chord `reach` from every centre are
    dropped.
    """

    def __init__(self, centres: Array, file: Path | None, reach: float = 2.0) -> None:
        self._tree, self._file, self._reach = KDTree(centres), file, reach
        self._lock = threading.Lock()

    def sort(self, number: int, rows: Rows) -> tuple[Piece, Array]:
        """Return a block with ra and dec in degrees as a piece, and which of its rows are kept."""
        chords, patches = self._tree.query(unit_vectors(rows["ra"], rows["dec"]))
        kept, radii = chords <= self._reach, np.full(self._tree.n, -np.inf)
        np.maximum.at(radii, patches[kept], chords[kept])
        order = np.flatnonzero(kept)[np.argsort(patches[kept].astype(np.int16), kind="stable")]
        columns = {name: values[order].astype(float, copy=False) for name, values in rows.items()}
        digests = {name: hashlib.sha256(each.data).digest() for name, each in columns.items()}
        starts = len(rows) * np.cumsum([0, *np.bincount(patches[kept], minlength=len(radii))])
        records = np.column_stack([*columns.values()]).ravel()
        if self._file is None:
            return Piece(number, starts, radii, digests, records), kept
        with self._lock, self._file.open("ab") as stream:
            offset = stream.tell()
            stream.write(records.data)
        return Piece(number, starts, radii, digests, self._file, offset), kept


@dataclass(frozen=True)
class Sources:
    """One source bin: its index, its shapes and their calibration.

    Attributes:
        by_file: if it has several files, each one's rows in each patch, (patches,), by its name.
    """

    index: int
    patches: Patches
    calibration: Calibration
    by_file: dict[str, Array] = field(default_factory=dict)

    def identity(self) -> list[list[str]]:
        """Return what sums of these shears depend on, for a cache key."""
        calibration = [*self.calibration.offsets, *self.calibration.factors]
        return [self.patches.identity(["e1", "e2"]), [f"{value:.12e}" for value in calibration]]


_COLUMN_TOLERANCE = 1e-5


@dataclass(frozen=True)
class LensSample:
    """Lenses or randoms, ready for counting.

    Attributes:
        patches: with the fields z, lot (uniform in [0, 1)), and each weight's signed column. If
            the table follows a local density, its factor on them is the field local.
        wrong_rows: for each weight, the rows whose column is not the table's, up to one scale.
    """

    patches: Patches
    totals: Totals
    wrong_rows: list[int]


def sort_sample(
    sample: Sample,
    table: WeightTable,
    centres: Array,
    file: Path | None,
    regions: Regions | None = None,
) -> LensSample:
    """Read an annotated sample into patches, which wait in the file if there is one.

    With `regions`, the sample is of randoms that are normalised in each.
    """
    for catalog in sample.catalogs():
        for name in table.columns:
            if not catalog.has(name):
                raise InputError(
                    f"{catalog.label} has no column {name}. Annotate it with this weight table."
                )

    def matters(rows: Rows) -> Array:
        # A weight outside the slices is a mistake, but a user's own measurement would count it.
        weighted = [rows[weight.catalog_column] != 0 for weight in table.weights]
        return np.asarray(np.any([sample.wanted(rows), *weighted], axis=0))

    values = {**sample.values, **{name: name for name in table.columns}}
    sorter, lots, pieces = Sorter(centres, file), stream("random splits"), []
    for number, rows in enumerate(replace(sample, values=values, wanted=matters).blocks()):
        fields = {name: rows[name] for name in ("ra", "dec", "weight")}
        if regions:
            fields["weight"] = rows["weight"] * regions.factors(rows)
        fields |= {"z": np.nan_to_num(rows["z"], nan=-1, posinf=-1, neginf=-1)}
        fields |= {"lot": lots.random(len(rows["z"]))}
        # The slices follow the local density too, so that factor goes with the survey weight.
        local = table.local.factor(rows["z"], rows["local_nbar"]) if table.local else 1
        fields["weight"] = fields["weight"] * local
        if table.local:
            fields["local"] = np.asarray(local)
        for weight in table.weights:
            sign = rows[weight.sign_column] if weight.sign_column else 1
            fields[weight.column] = rows[weight.catalog_column] * sign / local
            if weight.shared_column and weight.unused_slices:
                is_unused = np.isin(bin_index(table.z_edges, fields["z"]), weight.unused_slices)
                fields[weight.column][is_unused] = 0
        pieces.append(sorter.sort(number, fields)[0])
    return _tally(Patches.of(centres, pieces), table)


def _tally(patches: Patches, table: WeightTable) -> LensSample:
    subsamples, count = subsamples_of(table), len(patches.centres)
    shape = (count, len(table.z_edges) - 1)
    totals = Totals(
        {each: np.zeros(shape) for each in (None, *subsamples)},
        {each: np.zeros(shape) for each in (None, *subsamples)},
        {each: np.zeros(count) for each in subsamples},
    )
    sizes = np.zeros((2, len(table.weights)))
    for patch in range(count):
        rows = patches.load(patch)
        found, expected = _found_and_expected(rows, table)
        sizes += [abs(found).sum(axis=1), abs(expected).sum(axis=1)]
        bins = bin_index(table.z_edges, rows["z"]) + 1
        for each in (None, *subsamples):
            weight = rows["weight"] * (each.part(expected[each.index]) if each else 1)
            for sums, values in ((totals.by_table, weight), (totals.redshifts, weight * rows["z"])):
                sums[each][patch] = np.bincount(bins, values, len(table.z_edges))[1:]
        for each in subsamples:
            totals.by_column[each][patch] = rows["weight"] @ each.part(found[each.index])

    wrong = np.zeros(len(table.weights), int)
    for patch in range(count):
        found, expected = _found_and_expected(patches.load(patch), table)
        rescaled = found * np.where(sizes[1] > 0, ratio(sizes[1], sizes[0]), 1)[:, None]
        wrong += (abs(rescaled - expected) > _COLUMN_TOLERANCE * (1 + abs(expected))).sum(axis=1)
    return LensSample(patches, totals, wrong.tolist())


def _found_and_expected(rows: Rows, table: WeightTable) -> tuple[Array, Array]:
    found = [rows[weight.column] for weight in table.weights]
    shape = len(found), len(rows["z"])
    return np.reshape(found, shape), np.reshape(table.counted(rows["z"]), shape)


@dataclass
class _Seen:
    weight: Array
    watches: list[Any]

    def merge(self, other: Self) -> None:
        self.weight = self.weight + other.weight
        for own, more in zip(self.watches, other.watches, strict=True):
            own.merge(more)


def examine(
    name: str,
    catalogs: Sequence[Patches],
    maps: SkyMaps,
    watches: Callable[[], list[Any]],
    workers: Workers,
) -> list[HealthFinding]:
    """Add some catalogues to a map, and return what fresh `watches` find in them.

    A worker holds one patch at a time, so that memory follows `low_memory`.
    """

    def look_at(catalog: Patches, patch: int) -> _Seen:
        rows, own = catalog.load(patch), watches()
        for watch in own:
            watch.add(rows)
        return _Seen(maps.weight_of(rows), own)

    tasks = [
        partial(look_at, each, patch) for each in catalogs for patch in range(len(each.centres))
    ]
    seen = workers.total(_Seen(np.zeros(()), watches()), workers.mpi.share(tasks))
    maps.weights[name] = seen.weight
    return [finding for watch in seen.watches for finding in watch.findings()]


_FIELDS = ("ra", "dec", "weight", "e1", "e2")


@dataclass
class _Sorted:
    """Some blocks of the shapes, by source bin."""

    pieces: list[list[Piece]]
    watches: list[ShapeWatch]
    tally: BinTally

    def merge(self, other: Self) -> None:
        for own, more in zip(self.pieces, other.pieces, strict=True):
            own += more
        for watch, another in zip(self.watches, other.watches, strict=True):
            watch.merge(another)
        self.tally.merge(other.tally)


def blocks_by_file(sample: Sample) -> dict[str, range]:
    """Return the numbers of each file's blocks by its name, if there are several files."""
    if len(sample.inputs) < 2:
        return {}
    blocks, first = {}, 0
    for number, catalog in enumerate(sample.catalogs(), 1):
        # Files in different folders can have one name.
        name = f"file {number}, {Path(catalog.label).name},"
        blocks[name] = range(first, first := first + catalog.part_count)
    return blocks


@dataclass(frozen=True)
class SourceLoader:
    """Loads one survey after another.

    Attributes:
        reach: the chord from the nearest centre beyond which a source pairs with no lens.
        folder: where the patches wait, if not in memory.
    """

    centres: Array
    reach: float
    folder: Path | None
    maps: SkyMaps
    workers: Workers

    def load(
        self, survey: SourceSurvey, shapes: Shapes, sources: Sequence[SourceBin]
    ) -> tuple[list[Patches], list[HealthFinding]]:
        """Return the patches of each of a survey's bins, and the findings about its shapes."""
        bins, rank = self.workers.mpi.first(lambda: survey.bins_in_file), self.workers.mpi.rank
        watch = BinWatch(survey.settings, bins, shapes, sources)
        files = [self.folder and self.folder / f"sources {each.label}, {rank}" for each in sources]
        sorters = [Sorter(self.centres, file, self.reach) for file in files]

        def nothing() -> _Sorted:
            watches = [ShapeWatch(each.title) for each in sources]
            return _Sorted([[] for _ in sources], watches, watch.tally())

        def sort(number: int, block: Rows) -> _Sorted:
            done = nothing()
            for index, rows in shapes.by_bin(block):
                piece, kept = sorters[index].sort(number, {key: rows[key] for key in _FIELDS})
                done.pieces[index].append(piece)
                done.watches[index].add(rows_where(rows, kept))
                done.tally.add(index, rows)
            return done

        sample = replace(shapes.sample, values={**shapes.sample.values, **watch.extras})
        done = sample.total(nothing(), sort, self.workers)
        patches = [Patches.of(self.centres, each) for each in done.pieces]
        health = watch.findings(done.tally)
        for index, source in enumerate(sources):
            health += done.watches[index].findings()
            health += scale_findings(source, shapes.scatter(index), shapes.mean_m(index))
        name = f"{survey.settings.name or ''} sources".strip()
        health += examine(name, patches, self.maps, lambda: [DuplicateWatch(name)], self.workers)
        return patches, health

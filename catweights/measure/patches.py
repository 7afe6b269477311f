"""Lenses, randoms and sources sorted into jackknife patches, in memory or on disk.

A catalogue is read block by block, and each block is kept in the order of its patches. One patch
can then be loaded without the others, which is what `low_memory` and MPI rest on.
"""

import hashlib
import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Protocol, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from catweights.base.arrays import Array, bin_index, ratio, stream
from catweights.base.messages import InputError
from catweights.base.parallel import Workers
from catweights.health.findings import HealthFinding
from catweights.health.positions import DuplicateWatch, SkyMaps
from catweights.health.shapes import BinTally, BinWatch, ShapeWatch, WeightWatch, scale_findings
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
    """One block of a catalogue as float64 numbers: patch by patch, and in each field by field.

    Attributes:
        number: its place in the catalogue.
        starts: where each patch begins among its numbers, and where the last ends.
        radii, digests: as for `Patches`.
        content: the numbers, or the file that holds them from the byte `offset`.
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
            name: hashlib.sha256(b"".join(piece.digests[name] for piece in pieces)).hexdigest()
            for name in pieces[0].digests
        }
        radii = np.max([piece.radii for piece in pieces], axis=0)
        rows = sum(int(piece.starts[-1]) for piece in pieces) // len(digests)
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
                    file = opened(piece.content)
                    file.seek(piece.offset + 8 * start)
                    content = file.read(8 * (stop - start))
                    chunks.append(np.frombuffer(content, count=stop - start))
        columns = np.hstack([chunk.reshape(len(self.digests), -1) for chunk in chunks])
        return dict(zip(self.digests, columns, strict=True))

    def in_turn(self, most: int | None = None) -> Iterator[Rows]:
        """Load one patch after another: all, or at `most` so many from all over the footprint."""
        count = len(self.centres)
        return map(self.load, range(0, count, math.ceil(count / (most or count))))

    def within(self, centre: Array, reach: float) -> Rows:
        """Return the rows within a chord `reach` of a unit vector."""
        is_near = np.linalg.norm(self.centres - centre, axis=1) <= self.radii + reach
        parts = [dict.fromkeys(self.digests, np.zeros(0))]
        for rows in map(self.load, np.flatnonzero(is_near).tolist()):
            chords = np.linalg.norm(unit_vectors(rows["ra"], rows["dec"]) - centre, axis=1)
            parts.append(rows_where(rows, chords <= reach))
        return {name: np.concatenate([part[name] for part in parts]) for name in self.digests}

    def rows_by_patch(self, blocks: range | None = None) -> Array:
        """Return each patch's number of rows, or of those from the blocks with some numbers."""
        starts = sum(
            piece.starts * (blocks is None or piece.number in blocks) for piece in self.pieces
        )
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


class _Sorter:
    """Sorts blocks of rows by their nearest centre. Several threads may share one.

    With a file, the rows wait there. Those further than a chord `reach` from every centre are
    dropped.
    """

    def __init__(self, centres: Array, file: Path | None, reach: float = 2.0) -> None:
        self._centres, self._file, self._reach = centres, file, reach
        self._lock = threading.Lock()

    def sort(self, number: int, rows: Rows) -> tuple[Piece, Array]:
        """Return a block with ra and dec in degrees as a piece, and which of its rows are kept."""
        directions, centres = unit_vectors(rows["ra"], rows["dec"]), self._centres
        # Up to 500 centres, this is quicker than a tree. Each part fits the processor's cache.
        parts = np.array_split(directions, len(directions) // 1000 + 1)
        patches = np.concatenate([(part @ centres.T).argmax(axis=1) for part in parts])
        directions -= centres[patches]
        chords = np.sqrt(np.einsum("ij,ij->i", directions, directions))
        kept, radii = chords <= self._reach, np.full(len(centres), -np.inf)
        np.maximum.at(radii, patches[kept], chords[kept])
        order = np.flatnonzero(kept)[np.argsort(patches[kept].astype(np.int16), kind="stable")]
        columns = np.array([values[order] for values in rows.values()], float)
        digests = {name: hashlib.sha256(columns[n].data).digest() for n, name in enumerate(rows)}
        ends = np.cumsum(np.bincount(patches[kept], minlength=len(radii)))
        starts = len(rows) * np.r_[0, ends]
        records = np.concatenate(np.split(columns, ends[:-1], axis=1), axis=None)
        if self._file is None:
            return Piece(number, starts, radii, digests, records), kept
        with self._lock, self._file.open("ab") as file:
            offset = file.tell()
            file.write(records.data)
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
    by_file: dict[str, Array]

    def load(self, patch: int) -> Rows:
        """Return one patch's shapes."""
        return self.patches.load(patch)

    def identity(self) -> list[object]:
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
    workers: Workers,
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
    sorter, lots = _Sorter(centres, file), stream("random splits")

    def fields_of(rows: Rows) -> Rows:
        # The slices follow the local density too, so that factor goes with the survey weight.
        local = table.local.factor(rows["z"], rows["local_nbar"]) if table.local else 1
        fields = {
            "ra": rows["ra"],
            "dec": rows["dec"],
            "weight": rows["weight"] * (regions.factors(rows) if regions else 1) * local,
            "z": np.nan_to_num(rows["z"], nan=-1, posinf=-1, neginf=-1),
            "lot": lots.random(len(rows["z"])),
        }
        if table.local:
            fields["local"] = np.asarray(local)
        for weight in table.weights:
            sign = rows[weight.sign_column] if weight.sign_column else 1
            fields[weight.column] = rows[weight.catalog_column] * sign / local
            if weight.shared_column and weight.unused_slices:
                is_unused = np.isin(bin_index(table.z_edges, fields["z"]), weight.unused_slices)
                fields[weight.column][is_unused] = 0
        return fields

    blocks = enumerate(map(fields_of, replace(sample, values=values, wanted=matters).blocks()))
    done = workers.results(partial(sorter.sort, *block) for block in blocks)
    return _tally(Patches.of(centres, (piece for piece, _ in done)), table)


def _tally(patches: Patches, table: WeightTable) -> LensSample:
    subsamples, count = subsamples_of(table), len(patches.centres)
    weightings, shape = [None, *subsamples], (count, len(table.z_edges) - 1)
    totals = Totals(
        by_table={weighting: np.zeros(shape) for weighting in weightings},
        redshifts={weighting: np.zeros(shape) for weighting in weightings},
        by_column={subsample: np.zeros(count) for subsample in subsamples},
    )
    in_files, in_table = np.zeros((2, len(table.weights)))
    for patch, rows in enumerate(patches.in_turn()):
        found, expected = _found_and_expected(rows, table)
        in_files += abs(found).sum(axis=1)
        in_table += abs(expected).sum(axis=1)
        # Rows outside the slices go into a bin of their own, before the first.
        bins, edges = bin_index(table.z_edges, rows["z"]) + 1, len(table.z_edges)
        for weighting in weightings:
            weight = rows["weight"]
            if weighting:
                totals.by_column[weighting][patch] = weight @ weighting.part(found[weighting.index])
                weight = weight * weighting.part(expected[weighting.index])
            totals.by_table[weighting][patch] = np.bincount(bins, weight, edges)[1:]
            totals.redshifts[weighting][patch] = np.bincount(bins, weight * rows["z"], edges)[1:]
    # The columns may differ from the table by one overall scale.
    scales = np.where(in_table > 0, ratio(in_table, in_files), 1)[:, None]
    wrong = np.zeros(len(table.weights), int)
    for rows in patches.in_turn():
        found, expected = _found_and_expected(rows, table)
        is_wrong = abs(scales * found - expected) > _COLUMN_TOLERANCE * (1 + abs(expected))
        wrong += is_wrong.sum(axis=1)
    return LensSample(patches, totals, wrong.tolist())


def _found_and_expected(rows: Rows, table: WeightTable) -> tuple[Array, Array]:
    """Return the signed weights in the file's columns and from the table, each (weights, rows)."""
    found = [rows[weight.column] for weight in table.weights]
    shape = len(found), len(rows["z"])
    return np.reshape(found, shape), np.reshape(table.counted(rows["z"]), shape)


class _Watch(Protocol):
    """Looks for one kind of fault in a catalogue's rows."""

    def add(self, rows: Rows, /) -> None: ...

    def merge(self, other: Self) -> None: ...

    def findings(self) -> list[HealthFinding]: ...


@dataclass
class _Seen:
    """Some patches' weight in each pixel of the sky, and the watches that have seen their rows."""

    weight: Array
    watches: Sequence[_Watch]

    def merge(self, other: Self) -> None:
        self.weight = self.weight + other.weight
        for watch, another in zip(self.watches, other.watches, strict=True):
            watch.merge(another)


def examine(
    name: str, catalogs: Sequence[Patches], weight_key: str | None, maps: SkyMaps, workers: Workers
) -> list[HealthFinding]:
    """Add some catalogues to the maps under a name, and return any finding of repeated rows.

    Given the config's key for their weights, those are examined too. A worker holds one patch at a
    time, so that memory follows `low_memory`.
    """

    def new_watches() -> list[_Watch]:
        return [DuplicateWatch(name), *([WeightWatch(name, weight_key)] if weight_key else [])]

    def look_at(catalog: Patches, patch: int) -> _Seen:
        rows, watches = catalog.load(patch), new_watches()
        for watch in watches:
            watch.add(rows)
        return _Seen(maps.weight_of(rows), watches)

    patches = range(len(catalogs[0].centres))
    tasks = [partial(look_at, catalog, patch) for catalog in catalogs for patch in patches]
    seen = workers.total(_Seen(np.zeros(()), new_watches()), workers.mpi.share(tasks))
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
        for pieces, more in zip(self.pieces, other.pieces, strict=True):
            pieces += more
        for watch, another in zip(self.watches, other.watches, strict=True):
            watch.merge(another)
        self.tally.merge(other.tally)


def _blocks_by_file(sample: Sample) -> dict[str, range]:
    """Return the numbers of each file's blocks by its name, if there are several files."""
    if len(sample.inputs) < 2:
        return {}
    blocks, first = {}, 0
    for number, catalog in enumerate(sample.catalogs(), 1):
        # Files in different folders can have one name.
        name = f"file {number}, {Path(catalog.label).name},"
        blocks[name] = range(first, first + catalog.part_count)
        first += catalog.part_count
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
        self, survey: SourceSurvey, shapes: Shapes, bins: Sequence[SourceBin], first: int
    ) -> tuple[list[Sources], list[HealthFinding]]:
        """Return a survey's bins, numbered from `first`, and the findings about its shapes."""
        mpi = self.workers.mpi
        watch = BinWatch(survey.settings, mpi.first(lambda: survey.bins_in_file), shapes, bins)
        names = [f"sources {source.label}, {mpi.rank}" for source in bins]
        files = [self.folder and self.folder / name for name in names]
        sorters = [_Sorter(self.centres, file, self.reach) for file in files]

        def nothing() -> _Sorted:
            watches = [ShapeWatch(source.title) for source in bins]
            return _Sorted([[] for _ in bins], watches, watch.tally())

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
        blocks = mpi.first(lambda: _blocks_by_file(shapes.sample))
        loaded, health = [], watch.findings(done.tally)
        for index, calibration in enumerate(shapes.calibrations()):
            patches = Patches.of(self.centres, done.pieces[index])
            by_file = {name: patches.rows_by_patch(numbers) for name, numbers in blocks.items()}
            loaded.append(Sources(first + index, patches, calibration, by_file))
            health += done.watches[index].findings()
            health += scale_findings(bins[index], shapes.scatter(index), shapes.mean_m(index))
        name = f"{survey.settings.name or ''} sources".strip()
        catalogs = [sources.patches for sources in loaded]
        return loaded, health + examine(name, catalogs, None, self.maps, self.workers)

"""Rows sorted into jackknife patches, in memory or on disk."""

import hashlib
import threading
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from catweights.base.arrays import Array
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows
from catweights.survey.shapes import Calibration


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

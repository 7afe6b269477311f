"""Rows sorted into jackknife patches, in memory or on disk."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from catweights.base.arrays import Array
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows
from catweights.survey.shapes import Calibration


@dataclass(frozen=True)
class Patches:
    """One catalogue, patch by patch.

    Attributes:
        centres: unit vectors, (patches, 3).
        radii: the chord from each centre to its furthest row, or -inf for an empty patch.
        digests: a hash of each field's content.
        contents: each patch's float64 records, or the file that holds them.
    """

    centres: Array
    radii: Array
    digests: dict[str, str]
    contents: Sequence[Array | Path]
    rows: int

    def load(self, patch: int) -> Rows:
        """Return one patch's rows."""
        content = self.contents[patch]
        values = np.fromfile(content) if isinstance(content, Path) else content
        columns = np.ascontiguousarray(values.reshape(-1, len(self.digests)).T)
        return dict(zip(self.digests, columns, strict=True))

    def __iter__(self) -> Iterator[Rows]:
        return map(self.load, range(len(self.centres)))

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
    """Sorts a stream of rows by their nearest centre.

    With a folder, rows go to one file for each patch. Rows further than a chord `reach` from
    every centre are dropped.
    """

    def __init__(self, centres: Array, folder: Path | None, reach: float = 2.0) -> None:
        self._centres, self._tree, self._reach = centres, KDTree(centres), reach
        self._radii = np.full(len(centres), -np.inf)
        self._rows = 0
        self._hashes: dict[str, hashlib._Hash] = {}
        self._chunks: list[list[Array]] = [[np.zeros(0)] for _ in centres]
        self._files = [folder / str(patch) for patch in range(len(centres))] if folder else []
        for path in self._files:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(b"")

    def add(self, rows: Rows) -> Array:
        """Take in a block with ra and dec in degrees, and any other fields. Return those kept."""
        chords, patches = self._tree.query(unit_vectors(rows["ra"], rows["dec"]))
        kept = np.flatnonzero(chords <= self._reach)
        self._rows += len(kept)
        for name, values in rows.items():
            self._hashes.setdefault(name, hashlib.sha256()).update(values[kept].astype(float).data)
        np.maximum.at(self._radii, patches[kept], chords[kept])
        order = kept[np.argsort(patches[kept], kind="stable")]
        records = np.column_stack([values[order] for values in rows.values()]).astype(float)
        present, starts = np.unique(patches[order], return_index=True)
        for patch, chunk in zip(present, np.split(records, starts[1:]), strict=False):
            if self._files:
                with self._files[patch].open("ab") as stream:
                    stream.write(chunk.data)
            else:
                self._chunks[patch].append(chunk.ravel())
        return kept

    def finish(self) -> Patches:
        """Return the sorted catalogue."""
        digests = {name: each.hexdigest() for name, each in self._hashes.items()}
        joined = [np.concatenate(self._chunks.pop(0)) for _ in self._centres]
        return Patches(self._centres, self._radii, digests, self._files or joined, self._rows)


@dataclass(frozen=True)
class Sources:
    """One source bin: its index, its shapes and their calibration."""

    index: int
    patches: Patches
    calibration: Calibration

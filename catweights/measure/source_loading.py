"""Sorting the shapes into patches and examining them, shared among ranks and threads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from catweights.base.arrays import Array
from catweights.base.parallel import Workers
from catweights.health.duplicates import DuplicateWatch
from catweights.health.findings import Finding
from catweights.health.maps import SkyMaps
from catweights.health.outliers import ShapeWatch
from catweights.health.shears import scale_findings
from catweights.health.source_bins import BinTally, BinWatch
from catweights.measure.examination import examine
from catweights.measure.patches import Patches, Piece, Sorter
from catweights.survey.samples import Rows, Sample, rows_where
from catweights.survey.shapes import Shapes
from catweights.survey.source_surveys import SourceSurvey
from catweights.theory.description import SourceBin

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
    ) -> tuple[list[Patches], list[Finding]]:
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

"""All that the rest of the package may ask of the counters, and the choice between the two."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from catweights.base.arrays import Array
from catweights.base.messages import STEP, InputError, import_extra, log
from catweights.base.parallel import Communicator, Workers
from catweights.base.records import to_record
from catweights.config.values import MeasureChoices
from catweights.measure.counting.clustering import ClusteringCount, PairEngine, no_clustering
from catweights.measure.counting.lensing import (
    EngineKind,
    ShearTask,
    TreeCorrShears,
    count_mirrored,
    count_shears,
)
from catweights.measure.counting.treecorr_counter import (
    Counter,
    counter_for,
    patch_centres,
    restored_threads,
)
from catweights.measure.counting.trial import Thresholds
from catweights.measure.measurement import Metadata, Role, Shears, Sums, of_source, subsamples_of
from catweights.measure.patches import LensSample, Sources
from catweights.probes import CLUSTERING
from catweights.results import Counting
from catweights.theory.radial_bins import NO_W_P
from catweights.weights.table import WeightTable

__all__ = [
    "CountingJob",
    "Thresholds",
    "patch_centres",
    "require_counter",
    "widest_chord",
]


def require_counter(settings: MeasureChoices) -> None:
    """Refuse a counter that is not installed."""
    if settings.counter == "compiled":
        import_extra("numba", "fast", '[measure] counter = "compiled"')


def widest_chord(metadata: Metadata) -> float:
    """Return the largest separation on the unit sphere that any pair can be counted at."""
    return counter_for(metadata.survey.statistics.clustering, metadata, threads=1).reach


class CountingJob:
    """The counts of one measurement's catalogues. Every rank must make the same calls."""

    def __init__(
        self,
        table: WeightTable,
        catalogs: Mapping[Role, LensSample],
        sources: Sequence[Sources],
        metadata: Metadata,
        thresholds: Thresholds,
        mpi: Communicator,
    ) -> None:
        self._table, self._catalogs, self._metadata, self._mpi = table, catalogs, metadata, mpi
        threads = Workers.of(mpi, metadata.settings.threads).threads
        counters = [counter_for(p.statistic, metadata, threads) for p in metadata.survey.probes]
        self._counter = counter = counters[CLUSTERING]
        self._tasks = [
            ShearTask(
                sources=source_bin,
                catalogs=catalogs,
                z_edges=table.z_edges,
                subsamples=of_source(subsamples_of(table), source_bin.index),
                counter=counters[1 + source_bin.index],
                metadata=metadata,
                thresholds=thresholds,
                mpi=mpi,
            )
            for source_bin in sources
        ]
        random_pairs = counter.share_within_reach(metadata.area) * metadata.randoms.rows**2 / 2
        self._has_many_randoms = random_pairs >= thresholds.many_pairs
        self._compiles_pairs, compiles_shears = self._what_to_compile(random_pairs, thresholds)
        self._shear_engine: EngineKind = TreeCorrShears
        if compiles_shears:
            from catweights.measure.counting.compiled_counter import CompiledShears

            self._shear_engine = CompiledShears
        if self._compiles_pairs:
            rest = " and the shears" if compiles_shears else ", and TreeCorr the shears"
            log.log(
                STEP, "The compiled counter counts the galaxy pairs%s.", rest if sources else ""
            )

    def _what_to_compile(self, random_pairs: float, thresholds: Thresholds) -> tuple[bool, bool]:
        """Return whether the compiled counter counts the galaxy pairs, and the shears."""
        settings = self._metadata.settings
        if settings.counter != "auto":
            return settings.counter == "compiled", settings.counter == "compiled"
        if self._counter.is_default or not settings.tolerance:
            return False, False
        sources_per_lens = sum(task.sources_per_lens for task in self._tasks)
        shear_pairs = sources_per_lens * self._metadata.randoms.rows
        # TreeCorr has counted a small survey before the kernels are first compiled.
        is_large = max(random_pairs, shear_pairs) >= thresholds.many_pairs
        is_worth_it = is_large or random_pairs >= thresholds.compiled_pairs
        if is_worth_it and all(self._mpi.each(_has_numba)):
            return True, is_large
        return False, False

    def _pair_counters(self, bins: int) -> tuple[Counter, PairEngine]:
        """Return the counter and the engine for the galaxy pairs in the first so many bins."""
        counter, settings = self._counter, self._metadata.settings
        if bins < settings.bins:
            span = tuple(settings.edges[[0, bins]].tolist())
            inner = settings.model_copy(update={settings.kind.range_key: span, "bins": bins})
            metadata = replace(self._metadata, settings=inner)
            counter = counter_for(settings.kind.clustering, metadata, counter.threads)
        if not self._compiles_pairs:
            return counter, counter
        from catweights.measure.counting.compiled_counter import CompiledPairs

        return counter, CompiledPairs(counter, is_exact=not settings.tolerance)

    @restored_threads()
    def count(self) -> tuple[Sums, Metadata]:
        """Return every sum, and the metadata with a record of how exactly they were counted."""
        metadata, settings = self._metadata, self._metadata.settings
        if metadata.survey.has_clustering:
            tolerance = settings.tolerance if self._has_many_randoms else 0
            clustering, pair_counting = ClusteringCount(
                self._table, self._catalogs, self._pair_counters, metadata, tolerance, self._mpi
            ).run()
            _require_pairs(clustering.slices[None].rr.total, "random pairs", settings)
        elif self._tasks:
            clustering, pair_counting = no_clustering(self._table, settings), None
        else:
            raise InputError(
                f"There is nothing to measure: {NO_W_P}. Give [sources] catalog for ΔΣ."
            )
        lensing, records = [], []
        for task in self._tasks:
            around, choices = count_shears(task, self._shear_engine)
            for sums in around.values():
                _require_pairs(sums.slices.weight.total, "lens-source pairs", settings)
            lensing.append(around)
            records.append(cast(Counting, to_record(choices)))
        totals = {role: catalog.totals for role, catalog in self._catalogs.items()}
        counted = replace(metadata, counting=tuple(records), pair_counting=pair_counting)
        return Sums(clustering, tuple(lensing), totals), counted

    @restored_threads()
    def mirrored(self, source: int, stride: int) -> Shears:
        """Return rough sums around the lenses, of every stride-th source with e2 reversed."""
        return count_mirrored(self._tasks[source], self._shear_engine, stride)


def _has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        log.log(STEP, "The 'fast' extra would count these pairs several times sooner.")
        return False
    return True


def _require_pairs(sums: Array, kind: str, settings: MeasureChoices) -> None:
    if not sums.any():
        span = settings.kind.axis.span(*settings.edges[[0, -1]])
        raise InputError(
            f"There are no {kind} at {span}. "
            f"Set [measure] {settings.kind.range_key} to scales that the catalogues sample."
        )

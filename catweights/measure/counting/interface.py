"""All that the rest of the package may ask of the pair counter."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from catweights.base.arrays import Array
from catweights.base.messages import STEP, InputError, import_extra, log
from catweights.base.parallel import Communicator, Workers
from catweights.base.records import to_record
from catweights.config.values import MeasureChoices
from catweights.measure.counting.clustering import Engine, count_clustering, no_clustering
from catweights.measure.counting.lensing import MIRRORED, count_lensing, count_mirrored
from catweights.measure.counting.treecorr_counter import (
    Counter,
    ProjectedCounter,
    patch_centres,
    restored_threads,
)
from catweights.measure.counting.trial import are_many, random_pairs, sources_per_lens
from catweights.measure.measurement import Metadata, Role, Shears, Sums
from catweights.measure.patches import LensSample, Patches, Sources
from catweights.probes import ANGULAR, PROJECTED, Statistics
from catweights.results import Counting
from catweights.theory.radial_bins import NO_W_P
from catweights.weights.table import WeightTable

# TreeCorr walks its trees again for each bin in π, so it is slow at this many times fewer pairs.
# Both counters give the same pairs, whereas their shears differ within the tolerance.
_SOONER = 10


def require_counter(settings: MeasureChoices) -> None:
    """Refuse a counter that is not installed."""
    if settings.counter == "compiled":
        import_extra("numba", "fast", '[measure] counter = "compiled"')


def compiled_parts(
    counter: Counter, sources: Sequence[Sources], metadata: Metadata, mpi: Communicator
) -> tuple[bool, bool]:
    """Return whether to compile the galaxy pairs, and the shears. All ranks get the same answer."""
    settings = metadata.settings
    if settings.counter != "auto":
        return settings.counter == "compiled", settings.counter == "compiled"
    if counter.is_default or not settings.tolerance:
        return False, False
    pairs = random_pairs(counter, metadata)
    shears = sum(sources_per_lens(each, counter, metadata) for each in sources)
    # TreeCorr has counted a small survey before the kernels are first compiled.
    is_large = are_many(max(pairs, shears * metadata.randoms.rows))
    is_worth_it = (is_large or are_many(_SOONER * pairs)) and all(mpi.each(_has_numba))
    return is_worth_it, is_worth_it and is_large


def _has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        log.log(STEP, "The 'fast' extra would count these pairs several times sooner.")
        return False
    return True


__all__ = ["count_pairs", "patch_centres", "recount_mirrored", "require_counter", "widest_chord"]

_COUNTERS: dict[Statistics, Callable[[Metadata, int], Counter]] = {
    ANGULAR: lambda metadata, threads: Counter(metadata.settings, threads),
    PROJECTED: ProjectedCounter,
}


def _counter(metadata: Metadata, threads: int) -> Counter:
    return _COUNTERS[metadata.survey.statistics](metadata, threads)


def _pair_counting(
    metadata: Metadata, threads: int, is_compiled: bool, bins: int
) -> tuple[Counter, Engine]:
    """Return the counter and the engine for the galaxy pairs in the first so many bins."""
    settings = metadata.settings
    if bins < settings.bins:
        inner = {settings.kind.range_key: tuple(settings.edges[[0, bins]].tolist()), "bins": bins}
        metadata = replace(metadata, settings=settings.model_copy(update=inner))
    counter = _counter(metadata, threads)
    if not is_compiled:
        return counter, counter
    from catweights.measure.counting.compiled_counter import CompiledPairs

    return counter, CompiledPairs(counter)


def widest_chord(metadata: Metadata) -> float:
    """Return the largest separation on the unit sphere that any pair can be counted at."""
    return float(_counter(metadata, 1).reach)


@restored_threads()
def count_pairs(
    table: WeightTable,
    catalogs: Mapping[Role, LensSample],
    sources: Sequence[Sources],
    metadata: Metadata,
    mpi: Communicator,
) -> tuple[Sums, Metadata]:
    """Return every sum, and the metadata with a record of how exactly they were counted."""
    settings, pair_counting = metadata.settings, None
    counter = _counter(metadata, Workers.of(mpi, settings.threads).threads)
    count_shears = count_lensing
    has_pairs, has_shears = compiled_parts(counter, sources, metadata, mpi)
    if has_pairs:
        others = " and the shears" if has_shears else ", and TreeCorr the shears"
        log.log(STEP, "The compiled counter counts the galaxy pairs%s.", others if sources else "")
    if has_shears:
        from catweights.measure.counting.compiled_counter import count_compiled_lensing

        count_shears = count_compiled_lensing
    if metadata.survey.is_paired[0].any():
        counting = partial(_pair_counting, metadata, counter.threads, has_pairs)
        clustering, pair_counting = count_clustering(table, catalogs, counting, metadata, mpi)
        _require_pairs(clustering.slices[None].rr.total, "random pairs", settings)
    elif sources:
        clustering = no_clustering(table, settings)
    else:
        raise InputError(f"There is nothing to measure: {NO_W_P}. Give [sources] catalog for ΔΣ.")
    shears, records = [], []
    for around, choices in count_shears(table, catalogs, sources, counter, metadata, mpi):
        for sums in around.values():
            _require_pairs(sums.slices.weight.total, "lens-source pairs", settings)
        shears.append(around)
        records.append(cast(Counting, to_record(choices)))
    totals = {role: catalog.totals for role, catalog in catalogs.items()}
    counted = replace(metadata, counting=tuple(records), pair_counting=pair_counting)
    return Sums(clustering, tuple(shears), totals), counted


@restored_threads()
def recount_mirrored(
    lenses: Patches,
    z_edges: Array,
    sources: Sources,
    stride: int,
    metadata: Metadata,
    mpi: Communicator,
) -> Shears:
    """Return sums around the lenses with e2 reversed. They may be rough, and of every stride-th."""
    counter = _counter(metadata, Workers.of(mpi, metadata.settings.threads).threads)
    factors = sources.calibration.factors * [1, -1]
    mirrored = replace(sources, calibration=replace(sources.calibration, factors=factors))
    if "lenses, compiled" in metadata.counting[sources.index]:
        from catweights.measure.counting.compiled_counter import count_roughly

        return count_roughly(MIRRORED, lenses, z_edges, mirrored, counter, mpi)
    return count_mirrored(lenses, z_edges, mirrored, stride, counter, mpi)


def _require_pairs(sums: Array, kind: str, settings: MeasureChoices) -> None:
    if not sums.any():
        span = settings.kind.axis.span(*settings.edges[[0, -1]])
        raise InputError(
            f"There are no {kind} at {span}. "
            f"Set [measure] {settings.kind.range_key} to scales that the catalogues sample."
        )

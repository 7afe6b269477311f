"""All that the rest of the package may ask of the pair counter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import STEP, log
from catweights.base.parallel import Communicator, Workers
from catweights.base.records import to_record
from catweights.config.values import MeasureChoices
from catweights.measure.counting.clustering import Engine, count_clustering, no_clustering
from catweights.measure.counting.compiled.choice import compiled_parts, require_counter
from catweights.measure.counting.counter import Counter
from catweights.measure.counting.lensing import count_lensing
from catweights.measure.counting.mirror import MIRRORED, count_mirrored
from catweights.measure.counting.projected import ProjectedCounter
from catweights.measure.counting.trees import patch_centres, restored_threads
from catweights.measure.lens_samples import LensSample
from catweights.measure.measurement import Metadata
from catweights.measure.patches import Patches, Sources
from catweights.measure.sums import Role, Shears, Sums
from catweights.probes import ANGULAR, PROJECTED, Statistics
from catweights.results import Counting
from catweights.theory.projected.fiducial import NO_W_P
from catweights.weights.table import WeightTable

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
    from catweights.measure.counting.compiled.clustering import CompiledPairs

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
        from catweights.measure.counting.compiled import lensing

        count_shears = lensing.count_lensing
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
        from catweights.measure.counting.compiled.lensing import count_roughly

        return count_roughly(MIRRORED, lenses, z_edges, mirrored, counter, mpi)
    return count_mirrored(lenses, z_edges, mirrored, stride, counter, mpi)


def _require_pairs(sums: Array, kind: str, settings: MeasureChoices) -> None:
    if not sums.any():
        span = settings.kind.axis.span(*settings.edges[[0, -1]])
        raise InputError(
            f"There are no {kind} at {span}. "
            f"Set [measure] {settings.kind.range_key} to scales that the catalogues sample."
        )

"""All that the rest of the package may ask of the pair counter."""

from collections.abc import Mapping, Sequence

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.parallel import Communicator
from catweights.base.records import Record, to_record
from catweights.base.workers import Workers
from catweights.config.analysis import MeasureSettings
from catweights.measure.counting.clustering import count_clustering
from catweights.measure.counting.counter import Counter
from catweights.measure.counting.lensing import count_lensing
from catweights.measure.counting.mirror import count_mirrored
from catweights.measure.counting.trees import patch_centres, restored_threads
from catweights.measure.lens_samples import LensSample
from catweights.measure.measurement import Metadata
from catweights.measure.patches import Patches, Sources
from catweights.measure.sums import Role, Shears, Sums
from catweights.weights.table import WeightTable

__all__ = ["count_pairs", "patch_centres", "recount_mirrored"]


@restored_threads()
def count_pairs(
    table: WeightTable,
    catalogs: Mapping[Role, LensSample],
    sources: Sequence[Sources],
    metadata: Metadata,
    mpi: Communicator,
) -> tuple[Sums, tuple[Record, ...]]:
    """Return every sum, and for each source bin a record of how exactly it was counted."""
    settings = metadata.settings
    counter = Counter(settings, Workers.of(mpi, settings.threads).threads)
    clustering = count_clustering(table, catalogs, counter, metadata, mpi)
    _require_pairs(clustering.slices[None].rr.total, "random pairs", settings)
    lensing, records = [], []
    for source_bin in sources:
        around, choices = count_lensing(table, catalogs, source_bin, counter, metadata, mpi)
        for sums in around.values():
            _require_pairs(sums.slices.weight.total, "lens-source pairs", settings)
        lensing.append(around)
        records.append(to_record(choices))
    totals = {role: catalog.totals for role, catalog in catalogs.items()}
    return Sums(clustering, tuple(lensing), totals), tuple(records)


@restored_threads()
def recount_mirrored(
    lenses: Patches,
    z_edges: Array,
    sources: Sources,
    stride: int,
    settings: MeasureSettings,
    mpi: Communicator,
) -> Shears:
    """Return rough sums around the lenses for every stride-th source, with its e2 reversed."""
    counter = Counter(settings, Workers.of(mpi, settings.threads).threads)
    return count_mirrored(lenses, z_edges, sources, stride, counter, mpi)


def _require_pairs(sums: Array, kind: str, settings: MeasureSettings) -> None:
    if not sums.any():
        low, high = settings.theta_arcmin
        raise InputError(
            f"There are no {kind} at {low:g}-{high:g}′. "
            "Set [measure] theta_arcmin to scales that the catalogues sample."
        )

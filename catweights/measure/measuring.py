"""From annotated catalogues to a measurement."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.output import make_folder, scratch_file
from catweights.base.parallel import Communicator
from catweights.measure.counting.clustering import count_clustering
from catweights.measure.counting.counter import Counter, default_threads
from catweights.measure.counting.lensing import count_lensing
from catweights.measure.loading import examine_sky, load_catalogs
from catweights.measure.measurement import Measurement
from catweights.measure.sums import LENSES_AND_RANDOMS, Sums
from catweights.survey.inputs import Inputs
from catweights.theory.description import Survey
from catweights.weights.table import WeightTable


def measure_inputs(
    inputs: Inputs, table: WeightTable, survey: Survey, scratch: Path, mpi: Communicator
) -> Measurement:
    """Count the pairs of annotated catalogues, which `survey` describes.

    With low_memory or MPI, patches wait in files under `scratch`, which every rank must see.
    """
    settings = inputs.config.measure
    counter = Counter(settings, settings.threads or default_threads(mpi.size))
    on_disk = settings.low_memory or mpi.size > 1
    try:
        with _patch_folder(scratch if on_disk and mpi.rank == 0 else None) as folder:
            ready = mpi.first(lambda: load_catalogs(inputs, table, survey, folder))
            catalogs = dict(zip(LENSES_AND_RANDOMS, (ready.lenses, ready.randoms), strict=True))
            clustering = count_clustering(
                table, ready.lenses, ready.randoms, counter, settings, mpi
            )
            _require_pairs(clustering.slices[None].rr.total, "random pairs", inputs)
            lensing, counting = [], []
            for sources in ready.sources:
                around, choices = count_lensing(
                    table, catalogs, sources, counter, ready.metadata, mpi
                )
                for sums in around.values():
                    _require_pairs(sums.slices.weight.total, "lens-source pairs", inputs)
                lensing.append(around)
                counting.append(choices)
    except OSError as error:
        raise InputError(
            f"Could not keep the patches under {scratch}: {error.strerror}. "
            "Check the free space, quota and permissions there."
        ) from None
    totals = dict(zip(LENSES_AND_RANDOMS, (ready.lenses.totals, ready.randoms.totals), strict=True))
    counted = Measurement(table, Sums(clustering, tuple(lensing), totals), ready.metadata)
    health = (
        *ready.metadata.health,
        *mpi.first(lambda: examine_sky(counted, ready.randoms.patches)),
    )
    return replace(
        counted, metadata=replace(ready.metadata, health=health, counting=tuple(counting))
    )


@contextmanager
def _patch_folder(scratch: Path | None) -> Iterator[Path | None]:
    if scratch is None:
        yield None
        return
    make_folder(scratch)
    # The locked file marks the folder as in use; a folder without one was left by a killed run.
    with scratch_file(scratch / "patches") as (marker, _):
        for stale in scratch.glob(".patches.*.catweights-tmp.d"):
            if not stale.with_suffix("").exists():
                shutil.rmtree(stale, ignore_errors=True)
        folder = marker.with_name(marker.name + ".d")
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _require_pairs(sums: Array, kind: str, inputs: Inputs) -> None:
    if not sums.any():
        low, high = inputs.config.measure.theta_arcmin
        raise InputError(
            f"There are no {kind} at {low:g}-{high:g}′. "
            "Set [measure] theta_arcmin to scales that the catalogues sample."
        )

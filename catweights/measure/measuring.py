"""From annotated catalogues to a measurement."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.output import make_folder, scratch_file
from catweights.base.parallel import Communicator
from catweights.base.workers import Workers
from catweights.measure.check.sky import examine_sky
from catweights.measure.counting.interface import count_pairs
from catweights.measure.loading import load_catalogs
from catweights.measure.measurement import Measurement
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
    on_disk = settings.low_memory or mpi.size > 1
    try:
        with _patch_folder(scratch if on_disk and mpi.rank == 0 else None) as own:
            folder, workers = mpi.first(lambda: own), Workers.of(mpi, settings.threads)
            loaded = load_catalogs(inputs, table, survey, folder, workers)
            metadata = loaded.metadata
            sums, counting = count_pairs(table, loaded.catalogs, loaded.sources, metadata, mpi)
    except OSError as error:
        raise InputError(
            f"Could not keep the patches under {scratch}: {error.strerror}. "
            "Check the free space, quota and permissions there."
        ) from None
    counted, randoms = Measurement(table, sums, metadata), loaded.catalogs["randoms"]
    health = (*metadata.health, *mpi.first(lambda: examine_sky(counted, randoms.patches)))
    return Measurement(table, sums, replace(metadata, health=health, counting=counting))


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

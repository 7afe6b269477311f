"""From annotated catalogues to a measurement."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.output import make_folder, scratch_file
from catweights.base.parallel import Communicator, Workers
from catweights.measure.check.conventions import other_conventions
from catweights.measure.check.shear_parts import examine_shear_parts
from catweights.measure.check.sky import examine_sky
from catweights.measure.counting.interface import count_pairs, require_counter
from catweights.measure.loading import Loaded, load_catalogs
from catweights.measure.measurement import Measurement, Metadata
from catweights.survey.inputs import Inputs
from catweights.theory.description import Survey
from catweights.weights.table import WeightTable


def measure_inputs(
    inputs: Inputs, table: WeightTable, survey: Survey, scratch: Path, mpi: Communicator
) -> Measurement:
    """Count the pairs of annotated catalogues, which `survey` describes.

    With low_memory or MPI, patches wait in files under `scratch`, which every rank must see.
    A table without weights gives the unweighted slices of any catalogues, and no more.
    """
    settings = inputs.config.measure
    mpi.each(lambda: require_counter(settings))
    on_disk = settings.low_memory or mpi.size > 1
    try:
        with _patch_folder(scratch if on_disk and mpi.rank == 0 else None) as own:
            folder, workers = mpi.first(lambda: own), Workers.of(mpi, settings.threads)
            loaded = load_catalogs(inputs, table, survey, folder, workers)
            metadata = loaded.metadata
            sums, metadata = count_pairs(table, loaded.catalogs, loaded.sources, metadata, mpi)
            # These read the patches, which may be in the folder.
            if table.weights:
                metadata = _examined(Measurement(table, sums, metadata), inputs, loaded, mpi)
    except OSError as error:
        raise InputError(
            f"Could not keep the patches under {scratch}: {error.strerror}. "
            "Check the free space, quota and permissions there."
        ) from None
    return Measurement(table, sums, metadata)


def _examined(counted: Measurement, inputs: Inputs, loaded: Loaded, mpi: Communicator) -> Metadata:
    """Return the metadata with what the counts show about the catalogues."""
    catalogs = [each.patches for each in loaded.catalogs.values()]
    findings = mpi.first(lambda: examine_sky(counted, catalogs, inputs.fields))
    findings += mpi.first(lambda: examine_shear_parts(counted, catalogs[1], loaded.sources))
    surveys = inputs.config.source_surveys
    flips = [(each.flip_e1, each.flip_e2) for each in surveys for _ in each.bins]
    conventions = tuple(
        other_conventions(counted, catalogs[0], each, flips[each.index], mpi)
        for each in loaded.sources
    )
    health = (*counted.metadata.health, *findings)
    return replace(counted.metadata, health=health, conventions=conventions).masked(True)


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

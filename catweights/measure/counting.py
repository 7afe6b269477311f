"""From annotated catalogues to a measurement."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.errors import InputError
from catweights.base.output import make_folder, scratch_file
from catweights.base.parallel import Team
from catweights.measure.clustering import count_clustering
from catweights.measure.lensing import count_lensing
from catweights.measure.measurement import Facts, Measurement, Tally
from catweights.measure.patches import Patches, Sorter
from catweights.measure.sums import TRACERS, Sums
from catweights.measure.tracers import Tracers, sort_tracers, warn_of_unequal_fields
from catweights.measure.trees import Counter, default_threads, patch_centres
from catweights.survey.inputs import Inputs
from catweights.survey.shapes import Calibration
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class _Sorted:
    lenses: Tracers
    randoms: Tracers
    sources: list[tuple[int, Patches, Calibration]]
    facts: Facts


def measure_inputs(inputs: Inputs, table: WeightTable, scratch: Path, team: Team) -> Measurement:
    """Count the pairs of annotated catalogues.

    With low_memory or MPI, patches wait in files under `scratch`, which every rank must see.
    """
    settings = inputs.config.measure
    counter = Counter(settings, settings.threads or default_threads(team.size))
    on_disk = settings.low_memory or team.size > 1
    try:
        with _patch_folder(scratch if on_disk and team.rank == 0 else None) as folder:
            ready = team.first(lambda: _sort(inputs, table, folder))
            lenses, randoms = ready.lenses.patches, ready.randoms.patches
            clustering = count_clustering(table, lenses, randoms, counter, settings, team)
            _require_pairs(clustering.slices[None].rr.total, "random pairs", inputs)
            tracers, lensing = dict(zip(TRACERS, (lenses, randoms), strict=True)), []
            for source in ready.sources:
                around = count_lensing(table, tracers, source, counter, settings, team)
                for sums in around.values():
                    _require_pairs(sums.slices.weight.total, "lens-source pairs", inputs)
                lensing.append(around)
    except OSError as error:
        raise InputError(
            f"Could not keep the patches under {scratch}: {error.strerror}. "
            "Check the free space, quota and permissions there."
        ) from None
    totals = dict(zip(TRACERS, (ready.lenses.totals, ready.randoms.totals), strict=True))
    return Measurement(table, Sums(clustering, tuple(lensing), totals), ready.facts)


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


def _sort(inputs: Inputs, table: WeightTable, folder: Path | None) -> _Sorted:
    config = inputs.config
    require_same_survey(inputs, table)
    if "z" not in inputs.randoms.values:
        raise InputError(
            f"{inputs.randoms.label} has no redshifts. Name their column with [lenses] random_z, "
            "or annotate the randoms with --draw-z."
        )
    inputs.check_randoms()
    positions = inputs.random_census.footprint.positions
    # The centres come from the randoms alone, so that their counts serve other lens catalogues.
    centres = patch_centres(positions, config.measure.patches, config.measure.seed)
    lenses = sort_tracers(inputs.lenses, table, centres, folder and folder / "lenses")
    randoms = sort_tracers(inputs.randoms, table, centres, folder and folder / "randoms")
    warn_of_unequal_fields(lenses, randoms)
    facts = Facts(
        config.measure,
        inputs.lens_census.nz,
        Tally(lenses.rows, lenses.wrong_rows, inputs.lens_census.inverse_counts),
        Tally(randoms.rows, randoms.wrong_rows, inputs.random_census.inverse_counts),
        inputs.area,
    )
    if not inputs.source_inputs:
        return _Sorted(lenses, randoms, [], facts)

    widest = np.degrees(max(lenses.patches.radii.max(), randoms.patches.radii.max()))
    reach = np.radians(np.ceil(widest)) + config.measure.theta_arcmin[1] * ARCMIN
    shapes = inputs.shapes()
    sorters = [Sorter(centres, folder and folder / f"s{n}", reach) for n in config.sources.bins]
    for index, rows in shapes.blocks():
        sorters[index].add({key: rows[key] for key in ("ra", "dec", "weight", "e1", "e2")})
    calibrations = shapes.calibrations()
    overlap = inputs.source_overlap(shapes)
    facts = replace(facts, sources=tuple(calibrations), source_overlap=overlap)
    sources = [
        (index, sorter.finish(), calibrations[index]) for index, sorter in enumerate(sorters)
    ]
    return _Sorted(lenses, randoms, sources, facts)


def require_same_survey(inputs: Inputs, table: WeightTable) -> None:
    """Refuse a weight table made for other slices or source bins than the config's."""
    config = inputs.config
    numbers = tuple(source.number for source in provenance_of(table).survey.sources)
    if tuple(table.z_edges) != config.lenses.z_edges or numbers != config.sources.bins:
        raise InputError(
            f"The weight table is for z_edges {table.z_edges.tolist()} and source bins "
            f"{list(numbers)}, unlike the config. Use the config that made it, or remake it."
        )


def _require_pairs(sums: Array, kind: str, inputs: Inputs) -> None:
    if not sums.any():
        low, high = inputs.config.measure.theta_arcmin
        raise InputError(
            f"There are no {kind} at {low:g}-{high:g}′. "
            "Set [measure] theta_arcmin to scales that the catalogues sample."
        )

"""Reading the catalogues into patches, and examining them on the way."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import ARCMIN
from catweights.base.errors import InputError
from catweights.health.duplicates import DuplicateWatch
from catweights.health.findings import Finding
from catweights.health.maps import SkyMaps
from catweights.health.outliers import ShapeWatch, WeightWatch
from catweights.health.shared_draws import shared_draw_findings
from catweights.health.shears import scale_findings
from catweights.health.source_bins import BinWatch
from catweights.measure.centres import read_centres
from catweights.measure.counting.interface import patch_centres
from catweights.measure.lens_samples import LensSample, sort_sample
from catweights.measure.measurement import Content, Metadata, Tally
from catweights.measure.patches import Patches, Sorter, Sources
from catweights.measure.sums import Role
from catweights.survey.inputs import Inputs
from catweights.theory.description import Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class Loaded:
    """The catalogues ready for counting."""

    catalogs: dict[Role, LensSample]
    sources: list[Sources]
    metadata: Metadata


def load_catalogs(
    inputs: Inputs, table: WeightTable, survey: Survey, folder: Path | None
) -> Loaded:
    """Sort annotated catalogues into patches, which wait in the folder if there is one."""
    config = inputs.config
    if "z" not in inputs.randoms.values:
        raise InputError(
            f"{inputs.randoms.label} has no redshifts. Name their column with [lenses] random_z, "
            "or annotate the randoms with --draw-z."
        )
    inputs.check_randoms()
    positions = inputs.random_census.footprint.positions
    # The centres come from the randoms alone, so that their counts serve other lens catalogues.
    settings = config.measure
    if settings.patch_centres:
        centres = read_centres(settings, positions)
        settings = settings.model_copy(update={"patches": len(centres)})
    else:
        centres = patch_centres(positions, settings.patches, settings.seed)
    lenses = sort_sample(inputs.lenses, table, centres, folder and folder / "lenses")
    randoms = sort_sample(inputs.randoms, table, centres, folder and folder / "randoms")
    maps = SkyMaps.around(positions, inputs.area, lenses.patches.rows)
    files, hdu = inputs.random_inputs, inputs.randoms.settings.hdu
    health = shared_draw_findings(files, inputs.randoms.values["z"], hdu) if files[1:] else []
    for name, samples, key in (("lenses", lenses, "weight"), ("randoms", randoms, "random_weight")):
        health += _examine(name, [samples.patches], maps, WeightWatch(name, f"[lenses] {key}"))
    censuses = {"lens": inputs.lens_census, "random": inputs.random_census}
    metadata = Metadata(
        settings,
        inputs.lens_census.nz,
        Tally(lenses.patches.rows, lenses.wrong_rows, inputs.lens_census.inverse_counts),
        Tally(randoms.patches.rows, randoms.wrong_rows, inputs.random_census.inverse_counts),
        inputs.area,
        survey=survey,
        centres=centres,
        placeholders=tuple(
            dict.fromkeys(config.invented + provenance_of(table).inputs.placeholders)
        ),
        health=tuple(health),
        maps=maps,
        contents={name: Content(values=each.digest.crcs) for name, each in censuses.items()},
    )
    loaded = Loaded({"lenses": lenses, "randoms": randoms}, [], metadata)
    return _with_sources(loaded, inputs, survey, maps, folder) if inputs.source_inputs else loaded


def _with_sources(
    loaded: Loaded, inputs: Inputs, survey: Survey, maps: SkyMaps, folder: Path | None
) -> Loaded:
    config, centres = inputs.config, loaded.catalogs["randoms"].patches.centres
    widest = np.degrees(max(each.patches.radii.max() for each in loaded.catalogs.values()))
    reach = np.radians(np.ceil(widest)) + config.measure.theta_arcmin[1] * ARCMIN
    sorters = [Sorter(centres, folder and folder / f"s{n}", reach) for n in config.sources.bins]
    watches, bins = [ShapeWatch(n) for n in config.sources.bins], BinWatch(inputs, survey.sources)
    shapes = inputs.shapes(bins.extras)
    for index, rows in shapes.blocks():
        kept = sorters[index].add({key: rows[key] for key in ("ra", "dec", "weight", "e1", "e2")})
        is_whole = len(kept) == len(rows["ra"])
        watches[index].add(rows if is_whole else {key: each[kept] for key, each in rows.items()})
        bins.add(index, rows)
    calibrations, overlap = shapes.calibrations(), inputs.source_overlap(shapes)
    patches = [sorter.finish() for sorter in sorters]
    health = [*loaded.metadata.health, *bins.findings(shapes)]
    for index, (source, watch) in enumerate(zip(survey.sources, watches, strict=True)):
        health += watch.findings() + scale_findings(source, shapes.scatter(index))
    metadata = replace(
        loaded.metadata,
        sources=tuple(calibrations),
        source_overlap=overlap,
        health=(*health, *_examine("sources", patches, maps)),
        contents=loaded.metadata.contents | {"source": Content(values=shapes.digest.crcs)},
    )
    sources = [Sources(index, each, calibrations[index]) for index, each in enumerate(patches)]
    return replace(loaded, sources=sources, metadata=metadata)


def _examine(
    name: str, catalogs: Sequence[Patches], maps: SkyMaps, *others: WeightWatch
) -> list[Finding]:
    """Go through a catalogue one patch at a time, so that memory follows `low_memory`."""
    watches: list[DuplicateWatch | WeightWatch] = [DuplicateWatch(name), *others]
    for rows in itertools.chain(*catalogs):
        maps.add(name, rows)
        for watch in watches:
            watch.add(rows)
    return [finding for watch in watches for finding in watch.findings()]

"""Reading the catalogues into patches, and examining them on the way."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.parallel import Workers
from catweights.config.blinding import Blinding
from catweights.config.samples import SourceSettings
from catweights.config.whole import Config
from catweights.health.duplicates import DuplicateWatch
from catweights.health.maps import SkyMaps
from catweights.health.outliers import WeightWatch
from catweights.health.randoms import coarse_mask_findings
from catweights.health.shared_draws import shared_draw_findings
from catweights.measure.centres import centres_by_region, read_centres, with_patches
from catweights.measure.counting.interface import patch_centres, widest_chord
from catweights.measure.examination import examine
from catweights.measure.lens_samples import LensSample, sort_sample
from catweights.measure.line_of_sight import pi_edges, randoms_copy_redshifts
from catweights.measure.measurement import Content, Metadata, Tally
from catweights.measure.patches import Sources
from catweights.measure.source_loading import SourceLoader, blocks_by_file
from catweights.measure.sums import Role
from catweights.probes import RADIUS
from catweights.survey.inputs import Inputs
from catweights.survey.mask import Mask
from catweights.survey.overlaps import measured_overlaps
from catweights.survey.shapes import source_crcs
from catweights.theory.cosmology import universe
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
    inputs: Inputs, table: WeightTable, survey: Survey, folder: Path | None, workers: Workers
) -> Loaded:
    """Sort annotated catalogues into patches, which wait in the folder if there is one."""
    alone = Workers(threads=workers.threads)
    loaded = workers.mpi.first(lambda: _load_lenses(inputs, table, survey, folder, alone))
    if inputs.source_inputs:
        loaded = _with_sources(loaded, inputs, survey, folder, workers)
    return loaded


def _load_lenses(
    inputs: Inputs, table: WeightTable, survey: Survey, folder: Path | None, workers: Workers
) -> Loaded:
    config = inputs.config
    if table.weights and "z" not in inputs.randoms.values:
        raise InputError(
            f"{inputs.randoms.label} has no redshifts. Name their column with [lenses] random_z, "
            "or annotate the randoms with --draw-z."
        )
    inputs.check_randoms()
    positions = inputs.random_census.footprint.positions
    # The centres come from the randoms alone, so that their counts serve other lens catalogues.
    settings, regions = config.measure, inputs.regions()
    if settings.patch_centres:
        centres = read_centres(settings, positions)
        settings = settings.model_copy(update={"patches": len(centres)})
    elif regions and (own := centres_by_region(regions, settings)) is not None:
        centres = own
    else:
        centres = patch_centres(positions, settings.patches, settings.seed)
    along_sight = pi_edges(survey, len(centres), settings.bins) if survey.has_pi else None
    lenses = sort_sample(inputs.lenses, table, centres, folder and folder / "lenses")
    randoms = sort_sample(inputs.randoms, table, centres, folder and folder / "randoms", regions)
    maps = SkyMaps.around(positions, inputs.area, lenses.patches.rows)
    files, z = inputs.random_inputs, inputs.randoms.values.get("z")
    health = shared_draw_findings(files, z, inputs.randoms.settings.hdu) if z and files[1:] else []
    for name, samples, key in (("lenses", lenses, "weight"), ("randoms", randoms, "random_weight")):
        health += examine(name, [samples.patches], maps, partial(_watches, name, key), workers)
    if config.lenses.mask:
        health += coarse_mask_findings(Mask(config.lenses), _smallest_angle(config))
    censuses = {"lens": inputs.lens_census, "random": inputs.random_census}
    random_noise = (regions or inputs.random_census).inverse_counts
    placeholders = config.invented + provenance_of(table).inputs.placeholders
    metadata = Metadata(
        settings,
        inputs.lens_census.nz,
        Tally(lenses.patches.rows, lenses.wrong_rows, inputs.lens_census.inverse_counts),
        Tally(randoms.patches.rows, randoms.wrong_rows, random_noise),
        inputs.area,
        survey=survey,
        centres=centres,
        placeholders=tuple(dict.fromkeys(placeholders)),
        health=tuple(health),
        maps=maps,
        regions=with_patches(regions, centres) if regions else (),
        contents={name: Content(values=each.digest.crcs) for name, each in censuses.items()},
        blinding=Blinding.of(config.blinding),
        measured_bias=config.lenses.is_measured,
        pi_edges=along_sight,
        sky=inputs.sky,
        copied_redshifts=along_sight is not None
        and randoms_copy_redshifts([lenses.patches, randoms.patches], table.z_edges),
    )
    return Loaded({"lenses": lenses, "randoms": randoms}, [], metadata)


def _smallest_angle(config: Config) -> float:
    """Return in radians where the clustering that is fitted starts, for the farthest lenses."""
    distance = float(universe(config.cosmology).distance(np.array(config.lenses.z_edges[-1])))
    unit = 1 / distance if config.measure.kind.axis == RADIUS else ARCMIN
    return max(float(config.measure.edges[0]) * unit, config.scales.clustering / distance)


def _watches(name: str, key: str) -> list[DuplicateWatch | WeightWatch]:
    return [DuplicateWatch(name), WeightWatch(name, f"[lenses] {key}")]


def _with_sources(
    loaded: Loaded, inputs: Inputs, survey: Survey, folder: Path | None, workers: Workers
) -> Loaded:
    metadata, shapes = loaded.metadata, inputs.shapes(workers)
    workers.mpi.first(inputs.check_overlap)
    covered = workers.mpi.first(lambda: inputs.covered)
    widest = np.degrees(max(each.patches.radii.max() for each in loaded.catalogs.values()))
    reach = np.radians(np.ceil(widest)) + widest_chord(metadata)
    assert metadata.maps is not None and metadata.centres is not None
    loader = SourceLoader(metadata.centres, reach, folder, metadata.maps, workers)
    sources: list[Sources] = []
    health = list(metadata.health)
    for own, own_shapes in zip(inputs.source_surveys, shapes, strict=True):
        bins = survey.sources[len(sources) :][: len(own.settings.bins)]
        patches, findings = loader.load(own, own_shapes, bins)
        health += findings
        if workers.mpi.rank == 0:
            _compare_overlaps(own.settings, covered[len(sources) :][: len(bins)], metadata.area)
        files = workers.mpi.first(partial(blocks_by_file, own_shapes.sample))
        for in_bin, calibration in zip(patches, own_shapes.calibrations(), strict=True):
            by_file = {name: in_bin.rows_of(blocks) for name, blocks in files.items()}
            sources.append(Sources(len(sources), in_bin, calibration, by_file))
    metadata = replace(
        metadata,
        sources=tuple(each.calibration for each in sources),
        source_overlaps=measured_overlaps(covered),
        health=tuple(health),
        contents=metadata.contents | {"source": Content(values=source_crcs(shapes))},
    )
    return replace(loaded, sources=sources, metadata=metadata)


def _compare_overlaps(settings: SourceSettings, covered: Array, area: float) -> None:
    measured = covered.mean(axis=1) * area / SQUARE_DEGREE
    stated = settings.overlap_deg2
    if stated and np.any(abs(np.log(stated / measured)) > np.log(1.5)):
        log.warning(
            "%s overlap_deg2 is %s, but its shapes cover about %s deg² of the lenses. The weights "
            "follow the key, so remove it to use the measured area.",
            settings.heading,
            ", ".join(f"{each:g}" for each in stated),
            ", ".join(f"{each:.3g}" for each in measured),
        )

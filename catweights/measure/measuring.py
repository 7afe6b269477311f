"""From annotated catalogues to a measurement: `measure_inputs`, and the steps that it takes.

It chooses the jackknife patches and w_p's bins in π, sorts the catalogues into the patches, has
`counting/` count their pairs, and examines the counts for faults in the data.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from catweights.base import limits
from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, Array, bin_index, ratio, subdivide
from catweights.base.files import scratch_folder, write_bytes
from catweights.base.messages import InputError, log
from catweights.base.parallel import Communicator, Workers
from catweights.config.blinding import Blinding
from catweights.config.samples import SourceSettings
from catweights.config.sections import Config, MeasureSettings
from catweights.health.positions import SkyMaps, coarse_mask_findings
from catweights.health.redshifts import shared_draw_findings
from catweights.measure.check import other_conventions
from catweights.measure.counting.interface import (
    CountingJob,
    Thresholds,
    patch_centres,
    require_counter,
    widest_chord,
)
from catweights.measure.diagnostics import examine_shear_parts, examine_sky
from catweights.measure.measurement import FileContent, Measurement, Metadata, Role, SampleTotals
from catweights.measure.patches import (
    LensSample,
    Patches,
    SourceLoader,
    Sources,
    examine,
    sort_sample,
)
from catweights.probes import RADIUS
from catweights.survey.footprint import measured_overlaps, unit_vectors
from catweights.survey.inputs import Inputs
from catweights.survey.lenses import Region, Regions
from catweights.survey.mask import Mask
from catweights.survey.shapes import source_crcs
from catweights.tables.fits_tables import primary_hdu, table_hdu
from catweights.tables.formats import open_catalog
from catweights.theory.cosmology import universe
from catweights.theory.projected import pair_falloff
from catweights.theory.survey import Survey, known
from catweights.theory.tracers import CELL
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable


def measure_inputs(
    inputs: Inputs,
    table: WeightTable,
    survey: Survey,
    scratch: Path,
    mpi: Communicator,
    thresholds: Thresholds | None = None,
) -> Measurement:
    """Count the pairs of annotated catalogues, which `survey` describes.

    With low_memory or MPI, patches wait in files under `scratch`, which every rank must see.
    A table without weights gives the unweighted slices of any catalogues, and no more.
    Lower `thresholds` have a small survey counted as a large one would be.
    """
    settings = inputs.config.measure
    mpi.each(lambda: require_counter(settings))
    makes_folder = (settings.low_memory or mpi.size > 1) and mpi.rank == 0
    try:
        with scratch_folder(scratch / "patches") if makes_folder else nullcontext() as made:
            folder, workers = mpi.first(lambda: made), Workers.of(mpi, settings.threads)
            catalogs, sources, metadata = load_catalogs(inputs, table, survey, folder, workers)
            job = CountingJob(table, catalogs, sources, metadata, thresholds or Thresholds(), mpi)
            counted = Measurement(table, *job.count())
            # The examination reads the patches again, and so needs the folder.
            if table.weights:
                return _examined(counted, inputs, catalogs, sources, job, mpi)
            return counted
    except OSError as error:
        raise InputError(
            f"Could not keep the patches under {scratch}: {error.strerror}. "
            "Check the free space, quota and permissions there."
        ) from None


def _examined(
    counted: Measurement,
    inputs: Inputs,
    catalogs: Mapping[Role, LensSample],
    sources: Sequence[Sources],
    job: CountingJob,
    mpi: Communicator,
) -> Measurement:
    """Return the measurement with what its counts show about the catalogues."""
    lenses, randoms = catalogs["lenses"].patches, catalogs["randoms"].patches
    findings = mpi.first(lambda: examine_sky(counted, lenses, randoms, inputs.fields))
    findings += mpi.first(lambda: examine_shear_parts(counted, randoms, sources))
    surveys = inputs.config.source_surveys
    flips = [(survey.flip_e1, survey.flip_e2) for survey in surveys for _ in survey.bins]
    conventions = tuple(
        other_conventions(counted, index, flips[index], job.mirrored, mpi)
        for index in range(len(sources))
    )
    health = (*counted.metadata.health, *findings)
    metadata = replace(counted.metadata, health=health, conventions=conventions)
    return replace(counted, metadata=metadata.masked(True))


def load_catalogs(
    inputs: Inputs, table: WeightTable, survey: Survey, folder: Path | None, workers: Workers
) -> tuple[dict[Role, LensSample], list[Sources], Metadata]:
    """Sort annotated catalogues into patches, which wait in the folder if there is one."""
    alone = Workers(threads=workers.threads)
    catalogs, metadata = workers.mpi.first(
        lambda: _load_lenses(inputs, table, survey, folder, alone)
    )
    if not inputs.source_inputs:
        return catalogs, [], metadata
    return catalogs, *_load_sources(inputs, catalogs, metadata, folder, workers)


def _load_lenses(
    inputs: Inputs, table: WeightTable, survey: Survey, folder: Path | None, workers: Workers
) -> tuple[dict[Role, LensSample], Metadata]:
    config = inputs.config
    if table.weights and "z" not in inputs.randoms.values:
        raise InputError(
            f"{inputs.randoms.label} has no redshifts. Name their column with [lenses] random_z, "
            "or annotate the randoms with --draw-z."
        )
    inputs.check_randoms()
    positions, regions = inputs.random_summary.footprint.positions, inputs.regions()
    centres = _choose_centres(config.measure, positions, regions)
    settings = config.measure.model_copy(update={"patches": len(centres)})
    along_sight = pi_edges(survey, len(centres), settings.bins) if survey.has_pi else None
    lenses = sort_sample(inputs.lenses, table, centres, folder and folder / "lenses", workers)
    randoms = sort_sample(
        inputs.randoms, table, centres, folder and folder / "randoms", workers, regions
    )

    maps = SkyMaps.around(positions, inputs.area, lenses.patches.rows)
    files, z = inputs.random_inputs, inputs.randoms.values.get("z")
    health = shared_draw_findings(files, z, inputs.randoms.settings.hdu) if z and files[1:] else []
    health += examine("lenses", [lenses.patches], "[lenses] weight", maps, workers)
    health += examine("randoms", [randoms.patches], "[lenses] random_weight", maps, workers)
    if config.lenses.mask:
        health += coarse_mask_findings(Mask(config.lenses), _smallest_angle(config))

    random_noise = (regions or inputs.random_summary).inverse_counts
    placeholders = config.invented + provenance_of(table).inputs.placeholders
    is_copy = survey.has_pi and _copy_redshifts(lenses.patches, randoms.patches, table.z_edges)
    metadata = Metadata(
        settings,
        inputs.lens_summary.nz,
        SampleTotals(lenses.patches.rows, lenses.wrong_rows, inputs.lens_summary.inverse_counts),
        SampleTotals(randoms.patches.rows, randoms.wrong_rows, random_noise),
        inputs.area,
        survey=survey,
        centres=centres,
        placeholders=tuple(dict.fromkeys(placeholders)),
        health=tuple(health),
        maps=maps,
        regions=_with_patches(regions, centres) if regions else (),
        contents={
            "lens": FileContent(values=inputs.lens_summary.digest.crcs),
            "random": FileContent(values=inputs.random_summary.digest.crcs),
        },
        blinding=Blinding.of(config.blinding),
        measured_bias=config.lenses.is_measured,
        pi_edges=along_sight,
        sky=inputs.sky,
        copied_redshifts=bool(is_copy),
    )
    return {"lenses": lenses, "randoms": randoms}, metadata


def _smallest_angle(config: Config) -> float:
    """Return in radians where the clustering that is fitted starts, for the farthest lenses."""
    distance = float(universe(config.cosmology).distance(np.array(config.lenses.z_edges[-1])))
    unit = 1 / distance if config.measure.kind.axis == RADIUS else ARCMIN
    return max(float(config.measure.edges[0]) * unit, config.scales.clustering / distance)


# Randoms with redshifts of their own give χ² / dof ≥ 1. Those that copy the lenses' give
# 1 / (1 + randoms per lens).
_TOO_ALIKE = 0.6


def _copy_redshifts(lenses: Patches, randoms: Patches, z_edges: Array) -> bool:
    """Return whether the randoms' n(z) follows even the noise in that of the lenses.

    Such randoms take away the lenses' mean density at each redshift, which lowers w_p.
    """
    edges = subdivide(z_edges, CELL)

    def histogram(catalog: Patches) -> tuple[Array, Array]:
        """Return the share of the weight in each narrow bin, and its Poisson variance."""
        weight, squares = np.zeros((2, len(edges) - 1))
        for rows in catalog.in_turn():
            cells = bin_index(edges, rows["z"]) + 1
            weight += np.bincount(cells, rows["weight"], len(edges))[1:]
            squares += np.bincount(cells, rows["weight"] ** 2, len(edges))[1:]
        return weight / weight.sum(), squares / weight.sum() ** 2

    (lens_nz, lens_variance), (random_nz, random_variance) = histogram(lenses), histogram(randoms)
    variance = lens_variance + random_variance
    chi2 = ratio((lens_nz - random_nz) ** 2, variance).sum()
    is_copy = bool(chi2 < _TOO_ALIKE * (np.count_nonzero(variance) - 1))
    if is_copy:
        log.info("The randoms take the lenses' own redshifts. The model of w_p allows for that.")
    return is_copy


def _load_sources(
    inputs: Inputs,
    catalogs: Mapping[Role, LensSample],
    metadata: Metadata,
    folder: Path | None,
    workers: Workers,
) -> tuple[list[Sources], Metadata]:
    all_shapes = inputs.shapes(workers)
    workers.mpi.first(inputs.check_overlap)
    covered = workers.mpi.first(lambda: inputs.covered)
    # In whole degrees, so that other lenses keep the same sources, and so the randoms' counts.
    widest = np.ceil(np.degrees(max(sample.patches.radii.max() for sample in catalogs.values())))
    reach = np.radians(widest) + widest_chord(metadata)
    loader = SourceLoader(known(metadata.centres), reach, folder, known(metadata.maps), workers)
    sources: list[Sources] = []
    health = list(metadata.health)
    for survey, shapes in zip(inputs.source_surveys, all_shapes, strict=True):
        bins = slice(len(sources), len(sources) + len(survey.settings.bins))
        loaded, findings = loader.load(survey, shapes, metadata.survey.sources[bins], bins.start)
        sources += loaded
        health += findings
        if workers.mpi.rank == 0:
            _compare_overlaps(survey.settings, covered[bins], metadata.area)
    return sources, replace(
        metadata,
        sources=tuple(source.calibration for source in sources),
        source_overlaps=measured_overlaps(covered),
        health=tuple(health),
        contents=metadata.contents | {"source": FileContent(values=source_crcs(all_shapes))},
    )


def _compare_overlaps(settings: SourceSettings, covered: Array, area: float) -> None:
    measured = covered.mean(axis=1) * area / SQUARE_DEGREE
    stated = settings.overlap_deg2
    if stated and np.any(abs(np.log(stated / measured)) > np.log(1.5)):
        log.warning(
            "%s overlap_deg2 is %s, but its shapes cover about %s deg² of the lenses. The weights "
            "follow the key, so remove it to use the measured area.",
            settings.heading,
            ", ".join(f"{value:g}" for value in stated),
            ", ".join(f"{value:.3g}" for value in measured),
        )


def _choose_centres(settings: MeasureSettings, randoms: Array, regions: Regions | None) -> Array:
    """Return the patches' centres as unit vectors, given some randoms' (ra, dec) in degrees.

    They come from the randoms and not the lenses, so that the randoms' counts serve other lenses.
    """
    if settings.patch_centres:
        return read_centres(settings, randoms)
    if regions and (centres := _centres_by_region(regions, settings)) is not None:
        return centres
    return patch_centres(randoms, settings.patches, settings.seed)


def _centres_by_region(regions: Regions, settings: MeasureSettings) -> Array | None:
    """Return centres that are shared among the regions by their lenses, if each can have one."""
    shares = np.array([region.share for region in regions.regions])
    counts = (shares > 0).astype(int)
    if counts.sum() > settings.patches:
        return None
    while counts.sum() < settings.patches:
        counts[np.argmax(shares / (counts + 0.5))] += 1
    centres = []
    for randoms, count in zip(regions.positions, counts.tolist(), strict=True):
        if len(randoms) < 10 * count:
            return None
        if count > 1:
            centres.append(patch_centres(randoms, count, settings.seed))
        elif count:
            centres.append(unit_vectors(*randoms.T).mean(axis=0))
    vectors = np.vstack(centres)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _with_patches(regions: Regions, centres: Array) -> tuple[Region, ...]:
    """Return the regions that have lenses, each with the patches that lie mostly in it."""
    counts = np.array([_in_patches(randoms, centres) for randoms in regions.positions])
    is_mostly = counts > counts.sum(axis=0) / 2
    return tuple(
        replace(region, patches=tuple(np.flatnonzero(is_mostly[index]).tolist()))
        for index, region in enumerate(regions.regions)
        if region.share
    )


def _in_patches(positions: Array, centres: Array) -> Array:
    """Return how many (ra, dec) rows are nearest to each centre."""
    _, nearest = KDTree(centres).query(unit_vectors(*positions.T))
    return np.bincount(nearest, minlength=len(centres))


def write_centres(centres: Array, path: Path) -> None:
    """Write unit vectors (patches, 3) as a FITS table, with RA in hours as TreeCorr has it."""
    x, y, z = centres.T
    ra, dec = np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))
    columns = {"patch": np.arange(len(x)), "x": x, "y": y, "z": z}
    columns |= {"ra": np.degrees(ra) / 15, "dec": np.degrees(dec)}
    write_bytes(path, primary_hdu({}) + table_hdu(columns, {"CATWFMT": 1}))


def read_centres(settings: MeasureSettings, randoms: Array) -> Array:
    """Return a file's centres as unit vectors, or refuse those that do not suit (ra, dec) rows."""
    key = "[measure] patch_centres"
    with open_catalog(settings.patch_centres, wanted="x") as catalog:
        if not all(map(catalog.has, "xyz")):
            raise InputError(
                f"{catalog.label} has the columns {', '.join(catalog.names[:12])}, but {key} "
                "needs x, y and z, as TreeCorr's write_patch_centers gives them for RA and Dec."
            )
        names = [catalog.find(axis, key) for axis in "xyz"]
        if not 2 <= catalog.rows <= limits.PATCHES:
            raise InputError(
                f"{catalog.label} has {catalog.rows:,} rows. Give {key} from 2 to "
                f"{limits.PATCHES:,}."
            )
        columns = catalog.read(names)
        centres = np.column_stack([catalog.numbers(columns[name], name) for name in names])
    lengths = np.linalg.norm(centres, axis=1, keepdims=True)
    if len(bad := np.flatnonzero(~(np.isfinite(lengths) & (lengths > 0)))):
        raise InputError(
            f"{catalog.label}: the centre in row {bad[0] + 1} is empty, not finite or zero. "
            f"Mend it, or give another file as {key}."
        )
    centres = np.where(abs(lengths - 1) < 1e-12, centres, centres / lengths)
    if settings.patches not in (len(centres), MeasureSettings().patches):
        raise InputError(
            f"{catalog.label} has {len(centres)} centres, but [measure] patches is "
            f"{settings.patches}. Remove that key."
        )
    used = np.count_nonzero(_in_patches(randoms, centres))
    if used < settings.bins + 3:
        raise InputError(
            f"Only {used} of the centres in {catalog.label} have randoms, too few for "
            f"{settings.bins} bins. Give {key} of this footprint."
        )
    return centres


# A bin's ξ is a mean weighted by RR, which falls with π. Most of w_p lies at the smallest π of the
# first bin, where RR is above its mean by half its fall. Further out, ξ is smaller and flatter.
_FIRST_FALL, _LATER_FALL, _GROWTH = 0.02, 0.08, 3.0
_NARROWEST = 1.0
# The least RR at π_max, as a share of that at π = 0.
_FEWEST_PAIRS = 0.15


def pi_edges(survey: Survey, patches: int, bins: int) -> Array:
    """Return edges in Mpc/h from 0 to π_max, as few as keep w_p within about 0.5%.

    They are refused if the sums of these patches and bins in R would then be too large.
    """
    edges = [known(survey.geometry).pi_max]

    def fall(low: float, high: float) -> float:
        near, far = pair_falloff(survey, np.array([low, high]))
        return float(1 - ratio(far, near))

    if fall(0, edges[0]) > 1 - _FEWEST_PAIRS:
        deepest = np.count_nonzero(pair_falloff(survey, np.arange(edges[0])) > _FEWEST_PAIRS)
        raise InputError(
            f"The lenses are too shallow for [measure] pi_max = {edges[0]:g}: hardly any pairs are "
            f"that far apart along the line of sight. Set it below {deepest}, or widen [lenses] "
            "z_edges."
        )
    while fall(0, edges[0]) > _FIRST_FALL and edges[0] > _GROWTH * _NARROWEST:
        low, high = edges[0] / _GROWTH, edges[0]
        parts = max(math.ceil(fall(low, high) / _LATER_FALL), 1)
        edges[:1] = np.linspace(low, high, parts + 1).tolist()
    if patches * survey.slices**2 * bins * len(edges) > limits.JACKKNIFE_CELLS:
        raise InputError(
            f"{patches} patches x {survey.slices}² slices x {bins} bins in R x {len(edges)} bins "
            f"in π is above the limit of {limits.JACKKNIFE_CELLS:,}. Lower [measure] patches, bins "
            "or pi_max, or give fewer [lenses] z_edges."
        )
    return np.array([0, *edges])

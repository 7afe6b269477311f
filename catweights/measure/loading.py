"""Reading the catalogues into patches, and examining them on the way."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.errors import InputError
from catweights.health.duplicates import DuplicateWatch
from catweights.health.findings import Finding
from catweights.health.maps import SkyMaps
from catweights.health.outliers import ShapeWatch, WeightWatch
from catweights.health.shears import scale_findings
from catweights.health.source_bins import BinWatch
from catweights.health.uniformity import Occupation, uniformity_findings
from catweights.measure.centres import read_centres
from catweights.measure.counting.lensing import Sources
from catweights.measure.counting.trees import patch_centres
from catweights.measure.estimators.clustering import Clustering
from catweights.measure.estimators.jackknife import errors, has_pairs
from catweights.measure.lens_samples import LensSample, sort_sample
from catweights.measure.measurement import Content, Measurement, Metadata, Tally
from catweights.measure.patches import Patches, Sorter
from catweights.survey.inputs import Inputs
from catweights.theory.correlations import AngularBins
from catweights.theory.description import Survey
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class Loaded:
    """The catalogues ready for counting."""

    lenses: LensSample
    randoms: LensSample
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
    health = []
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
    loaded = Loaded(lenses, randoms, [], metadata)
    return _with_sources(loaded, inputs, survey, maps, folder) if inputs.source_inputs else loaded


def _with_sources(
    loaded: Loaded, inputs: Inputs, survey: Survey, maps: SkyMaps, folder: Path | None
) -> Loaded:
    config, centres = inputs.config, loaded.randoms.patches.centres
    widest = np.degrees(max(each.patches.radii.max() for each in (loaded.lenses, loaded.randoms)))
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


def examine_sky(measurement: Measurement, randoms: Patches) -> list[Finding]:
    """Return the findings on how the randoms follow the lenses, which need the pair counts."""
    metadata, totals = measurement.metadata, measurement.sums.totals
    seen = Occupation(
        totals["lenses"].by_table[None],
        totals["randoms"].by_table[None],
        randoms.centres,
        randoms.fields(),
        metadata.lenses.inverse_counts + metadata.randoms.inverse_counts,
    )
    projection = Projection(replace(measurement.survey, area=metadata.area))
    model = AngularBins(measurement.theta_edges).correlate(
        projection, slice_observables(projection)
    )
    shares, clustering = (
        metadata.lens_nz.rebinned(projection.survey.z_edges).scaled_to(1).counts,
        Clustering(measurement),
    )
    model = model[: len(shares)]
    amplitudes = (
        _amplitude(shares @ clustering.slices(), shares @ model),
        _amplitude(clustering.unweighted(), shares**2 @ model),
    )
    return uniformity_findings(seen, projection, amplitudes)


def _amplitude(samples: Array, model: Array) -> float:
    """Return a high estimate of w(θ) over the model, whatever constant a fault has added."""
    usable = has_pairs(samples) & (errors(np.nan_to_num(samples)) > 0)
    if usable.sum() < 2:
        return 1.0
    samples, model = samples[:, usable], model[usable]
    precision = errors(samples) ** -2
    slope = precision * (model - np.average(model, weights=precision))
    amplitudes = samples @ slope / (model @ slope)
    return max(float(amplitudes[0] + errors(amplitudes) / 2), 0.3)

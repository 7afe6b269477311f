"""A measurement as a FITS file.

The sums are images with these axes, in numpy's order. A subsample is the galaxies for which one
weight has one sign. "Border" has the pairs within a patch, and then those across its border.

    WIDE_PAIRS     DD, DR, RR; border; patch; clustering subsample; 1; 1; bin
    SLICE_PAIRS    DD, DR, RR; border; patch; unweighted, then each of those; slice; slice; bin
    SHEARSn        lenses, randoms; border; patch; slices, then subsamples; Σγ_t, Σγ_×, Σweight; bin
    SLICE_TOTALS   lenses, randoms; Σw, Σwz; patch; unweighted, then each subsample; slice
    COLUMN_TOTALS  lenses, randoms; patch; subsample

For w_p, the pairs' last axis runs over the bins in π and in R, with R varying fastest. For ΔΣ, the
shear sums are Σww'⟨1/Σ_c⟩e and Σww'⟨1/Σ_c⟩².
"""

from collections.abc import Iterable, Sequence

import numpy as np

from catweights import migrations
from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.output import PathLike
from catweights.base.records import from_record, to_record
from catweights.measure.measurement import Measurement, Metadata
from catweights.measure.sign_split import Subsample, of_source, subsamples_of
from catweights.measure.sums import (
    LENSES_AND_RANDOMS,
    ByPatch,
    ClusteringSums,
    Pairs,
    Shears,
    ShearSums,
    Sums,
    Totals,
    Weighting,
)
from catweights.tables.fits.archive import Archive, read_archive, write_archive
from catweights.weights.table import WeightTable

FORMAT = 5
_KIND = "measurement"


def write_measurement(measurement: Measurement, path: PathLike) -> None:
    """Write the sums and their record."""
    cards = {"CATWID": (measurement.table.fingerprint, "fingerprint of the weight table")}
    record = {**to_record(measurement.metadata), "fingerprint": measurement.table.fingerprint}
    archive = Archive(record, {}, to_images(measurement.sums))
    write_archive(path, archive, _KIND, FORMAT, cards, overwrite=True)


def read_measurement(path: PathLike, table: WeightTable) -> Measurement:
    """Read the sums that were measured with this weight table."""
    archive = read_archive(path, _KIND, FORMAT, "catweights measure")
    if archive.record["fingerprint"] != table.fingerprint:
        raise InputError(
            f"{path} was measured with another weight table than the one beside it. "
            "Run `catweights measure` again."
        )
    metadata = from_record(
        Metadata, migrations.upgrade_measurement(archive.record, table.provenance)
    )
    sums = from_images(archive.images, subsamples_of(table), len(metadata.sources))
    return Measurement(table, sums, metadata)


def to_images(sums: Sums) -> dict[str, Array]:
    """Return each image by its HDU's name."""
    wide = sums.clustering.wide
    images = {"WIDE_PAIRS": _pair_image(wide.values())} if wide else {}
    images["SLICE_PAIRS"] = _pair_image(sums.clustering.slices.values())
    for number, around in enumerate(sums.lensing, 1):
        by_role = [_shear_image(around[each]) for each in LENSES_AND_RANDOMS]
        images[f"SHEARS{number}"] = np.array(by_role)
    totals = [sums.totals[each] for each in LENSES_AND_RANDOMS]
    moments = [[list(each.by_table.values()), list(each.redshifts.values())] for each in totals]
    images["SLICE_TOTALS"] = np.swapaxes(moments, 2, 3)
    images["COLUMN_TOTALS"] = np.swapaxes([list(each.by_column.values()) for each in totals], 1, 2)
    return images


def from_images(
    images: dict[str, Array], subsamples: Sequence[Subsample], source_bins: int
) -> Sums:
    """Invert `to_images`, for the subsamples of the weight table."""
    weightings: list[Weighting] = [None, *subsamples]
    own = of_source(subsamples, None)
    clustering = ClusteringSums(
        dict(zip(own, _pairs_in(images["WIDE_PAIRS"]) if own else [], strict=True)),
        dict(zip([None, *own], _pairs_in(images["SLICE_PAIRS"]), strict=True)),
    )
    lensing = tuple(
        {
            role: _shears_in(image, of_source(subsamples, source))
            for role, image in zip(LENSES_AND_RANDOMS, images[f"SHEARS{source + 1}"], strict=True)
        }
        for source in range(source_bins)
    )
    totals = {
        role: Totals(
            dict(zip(weightings, weights.swapaxes(0, 1), strict=True)),
            dict(zip(weightings, redshifts.swapaxes(0, 1), strict=True)),
            dict(zip(subsamples, columns.T, strict=True)),
        )
        for role, (weights, redshifts), columns in zip(
            LENSES_AND_RANDOMS, images["SLICE_TOTALS"], images["COLUMN_TOTALS"], strict=True
        )
    }
    return Sums(clustering, lensing, totals)


def _regions(*parts: ByPatch) -> Array:
    return np.array([[part.within, part.across] for part in parts])


def _pair_image(weightings: Iterable[Pairs]) -> Array:
    return np.stack([_regions(each.dd, each.dr, each.rr) for each in weightings], axis=3)


def _pairs_in(image: Array) -> list[Pairs]:
    return list(map(Pairs, *(ByPatch(*regions).split() for regions in image)))


def _shear_image(sums: ShearSums) -> Array:
    groups = [
        _regions(each.tangential, each.cross, each.weight)
        for each in (sums.slices, *sums.wide.values())
    ]
    return np.moveaxis(np.concatenate(groups, axis=3), 0, 3)


def _shears_in(image: Array, subsamples: Sequence[Subsample]) -> ShearSums:
    ends = np.arange(image.shape[2] - len(subsamples), image.shape[2])
    slices, *wide = (
        Shears(*(ByPatch(*regions) for regions in np.moveaxis(group, 3, 0)))
        for group in np.split(image, ends, axis=2)
    )
    return ShearSums(dict(zip(subsamples, wide, strict=True)), slices)

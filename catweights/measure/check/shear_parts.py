"""Comparing the lensing of each file of shapes, and of each separate field, with the rest."""

from collections.abc import Sequence

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.health.findings import Finding
from catweights.health.shears import part_findings
from catweights.measure.estimators.jackknife import errors
from catweights.measure.estimators.lensing import Lensing
from catweights.measure.measurement import Measurement
from catweights.measure.patches import Patches, Sources
from catweights.measure.sums import LENSES_AND_RANDOMS, ByPatch
from catweights.theory.observables import slice_observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.projected.rings import bins_of

# A patch stands for the file that has this share of its sources.
_MOST = 0.7


def examine_shear_parts(
    measurement: Measurement, randoms: Patches, sources: Sequence[Sources]
) -> list[Finding]:
    """Return a finding for each source survey in which one part lacks the others' signal."""
    findings, fields = [], randoms.fields()
    names = [source.survey for source in measurement.survey.sources]
    for name in dict.fromkeys(names[source.index] for source in sources):
        bins = [source for source in sources if names[source.index] == name]
        by_file = {file: sum(source.by_file[file] for source in bins) for file in bins[0].by_file}
        total = sum(by_file.values())
        parts = {f"in {file}": np.asarray(rows > _MOST * total) for file, rows in by_file.items()}
        for field in np.unique(fields[randoms.radii >= 0]):
            x, y, z = randoms.centres[fields == field].sum(axis=0)
            ra, dec = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
            parts[f"in the field at RA {ra:.0f}°, Dec {dec:.0f}°"] = fields == field
        if len(parts) > 1:
            findings += part_findings(parts, *_by_patch(measurement, bins))
    return findings


def _by_patch(measurement: Measurement, bins: Sequence[Sources]) -> Array:
    """Return each patch's part in the lensing, and its part in the model: (2, patches).

    Both are summed over the points with the weight model / error².
    """
    survey, projection = measurement.survey, projection_of(measurement.survey)
    models = bins_of(measurement.edges, survey).mean(projection, slice_observables(projection))
    models = models.reshape(-1, survey.slices, models.shape[-1]) * survey.is_paired[..., None]

    def shared(sums: ByPatch) -> Array:
        return sums.within + sums.across / 2

    totals = []
    for source in bins:
        around = (
            measurement.sums.lensing[source.index][role].slices for role in LENSES_AND_RANDOMS
        )
        lenses, randoms = around
        pairs, model = shared(lenses.weight), models[1 + source.index]
        around_randoms = ratio(shared(randoms.tangential), shared(randoms.weight))
        shear = shared(lenses.tangential) - pairs * around_randoms
        error = np.nan_to_num(errors(Lensing(measurement, source.index).slices()))
        template = ratio(model, error**2 * pairs.sum(axis=0))
        totals.append(np.tensordot([shear, pairs * model], template))
    return np.asarray(np.sum(totals, axis=0))

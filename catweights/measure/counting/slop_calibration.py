"""Trial fields: small discs of the sources, on which each slop is tried before counting."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import Array
from catweights.base.streams import stream
from catweights.measure.patches import Patches
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows

# The sources of a patch, and of a trial field's part, are halved this often into their largest
# cells. A part's cells are no smaller than a patch's, so a recount meets the real count's errors.
# Cells of 1/256 of a patch erred a third more than those of 1/512, in a small field's widest bin.
PATCH_LEVELS, PART_LEVELS = 9, 2
# Each part is one more sample of the error, for no more pairs. These 32 samples give a bin's rms
# error to about 10%, with γ_t and γ_× together.
_FIELDS, PARTS = 8, 4
# The fields together hold at least 1/160 of the sources, so a recount is cheap beside the count.
_FIELD_SHARE = 1 / 1280
# With fewer, a part of a sparse survey would have hardly any cells to approximate.
_FEWEST_SOURCES = 150


@dataclass(frozen=True)
class TrialField:
    """The sources within a chord `radius` of a unit vector."""

    rows: Rows
    centre: Array
    radius: float

    def parts(self) -> list[Rows]:
        """Return the rows in `PARTS` compact groups."""
        order = KDTree(unit_vectors(self.rows["ra"], self.rows["dec"]), leafsize=1).indices
        return [
            {name: values[own] for name, values in self.rows.items()}
            for own in np.array_split(order, PARTS)
        ]

    def surroundings(self, samples: Patches, reach: float) -> Rows:
        """Return the lenses or randoms that may lie within a chord `reach` of these sources."""
        reach += self.radius
        near = np.linalg.norm(samples.centres - self.centre, axis=1) <= samples.radii + reach
        parts = [dict.fromkeys(samples.digests, np.zeros(0))]
        for rows in map(samples.load, np.flatnonzero(near).tolist()):
            inside = _chords(rows, self.centre) <= reach
            parts.append({name: values[inside] for name, values in rows.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in samples.digests}


def trial_fields(sources: Patches) -> list[TrialField]:
    """Return a few fields, each around a source drawn at random so that edges have their share."""
    filled, generator = np.flatnonzero(sources.radii >= 0), stream("recounted pieces", 0)
    chosen = filled[np.unique((np.arange(_FIELDS) + 0.5) * len(filled) // _FIELDS).astype(int)]
    share = max(PARTS * 0.5 ** (PATCH_LEVELS - PART_LEVELS), len(filled) * _FIELD_SHARE)
    fields = []
    for rows in map(sources.load, chosen.tolist()):
        (centre,) = unit_vectors(*generator.choice(np.c_[rows["ra"], rows["dec"]], 1).T)
        chords = _chords(rows, centre)
        count = max(int(len(chords) * share), _FEWEST_SOURCES)
        nearest = np.argsort(chords, kind="stable")[:count]
        own = {name: values[nearest] for name, values in rows.items()}
        fields.append(TrialField(own, centre, float(chords[nearest[-1]])))
    return fields


def _chords(rows: Rows, centre: Array) -> Array:
    return np.asarray(np.linalg.norm(unit_vectors(rows["ra"], rows["dec"]) - centre, axis=1))

"""Choosing each lensing term's slop, by recounting a few pieces of the survey exactly.

The rms difference in the worst bin is set against the shape noise. The slices are judged singly
and also summed, since a large cell of sources errs alike for every slice. The shear around the
lenses keeps exact bins. That around the randoms is nearly pure noise and takes most of the time, so
in a large survey it gets whatever share of the tolerance the other terms leave.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from catweights.base import cache
from catweights.base.arrays import Array, ratio, stream
from catweights.base.parallel import Communicator
from catweights.config.values import MeasureChoices
from catweights.measure.counting.treecorr_counter import Counter, Slop
from catweights.measure.measurement import Metadata, Role
from catweights.measure.patches import Patches, Sources
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows

# The ladders below only offer slops: a recount decides. So they set the speed, and not the error.
# They were chosen by timing the benchmark's sparse and dense fields. The rungs are closest, 15-20%
# apart, where those fields end up, so that no term is counted much more exactly than it must be.
_DISTANCES = (0.2, 0.15, 0.1, 0.07, 0.05, 0.042, 0.035, 0.03, 0.025, 0.021, 0.018, 0.012, 0.006)
_ANGLES = (0.1, 0.07, 0.05)
# From the loosest. An angle of six times the distance saved a sixth of the time of randoms ×
# sources on those fields, and added little error.
_ROUGH_RANDOMS = [Slop(each, min(max(round(6 * each, 2), _ANGLES[0]), 0.2)) for each in _DISTANCES]
# A remainder averages to nothing, so its ladder starts far looser.
_ROUGH_REMAINDERS = [
    Slop(each, max(each, 0.3)) for each in (0.45, 0.3, 0.2, 0.1, 0.05, 0.035, 0.025, 0.012, 0.006)
]
# Around lenses there is a signal, which wider angles would smooth.
_IN_EXACT_BINS: dict[Role, list[Slop]] = {
    "lenses": [Slop(0, 0.05), Slop(0, 0.035)],
    "randoms": [Slop(0, each) for each in _ANGLES],
}
# With one remainder for each, these shares of the tolerance add up in quadrature to 1. The randoms
# take most, since their count takes most of the time.
_SHARES: dict[Role, float] = {"lenses": 0.4, "randoms": 0.84}
_REMAINDER_SHARE = 0.25
# Independent errors leave a sum over slices as many σ off as each slice. At √2 times that, half of
# its variance is an error that the slices share.
_SHARED = 1.4
# A slop b in distance adds about 0.3 b² to the randoms' pairs: 0.2 to 0.5 b² by bin at b = 0.035,
# against exact bins for 8,000 × 40,000 even points on 9 deg². That lowers the boost factor, whose
# bias we choose to keep under 1% for each unit of tolerance.
_PAIR_EXCESS, _BOOST_ERROR = 0.3, 0.01
# Fewer pairs of randoms and sources than this take seconds, however they are counted. With the
# whole tolerance, 3 of 29 such surveys had a bin over 0.2σ from exact, to save under a second.
_FEW_PAIRS = 3e8


def are_many(pairs: float) -> bool:
    """Return whether so many pairs take long enough to be worth a rougher count."""
    return pairs >= _FEW_PAIRS


def random_pairs(counter: Counter, metadata: Metadata) -> float:
    """Return roughly how many pairs of randoms lie within the widest bin."""
    return counter.share_within_reach(metadata.area) * metadata.randoms.rows**2 / 2


def sources_per_lens(sources: Sources, counter: Counter, metadata: Metadata) -> float:
    """Return roughly how many sources lie within a lens's widest bin."""
    return counter.share_within_reach(metadata.area) * sources.patches.rows


def worth_spending(settings: MeasureChoices, pairs: float) -> MeasureChoices:
    """Return the settings, with half the tolerance if the random-source pairs are few."""
    share = 1 if are_many(pairs) else 0.5
    return settings.model_copy(update={"tolerance": share * settings.tolerance})


@dataclass(frozen=True)
class Choice:
    """A term's slop, and the error that it is estimated to cause in its worst bin, in σ."""

    slop: Slop
    error: float


class Recount:
    """One term's sums around the pieces of a source bin, at any slop.

    Args:
        count: gives the sums (parts, 3 for γ_t, γ_× and weight, samples, bins) at a slop, with
            zeros for the parts of other ranks.
        identity: everything else that they depend on.
    """

    def __init__(self, count: Callable[[Slop], Array], identity: object, mpi: Communicator) -> None:
        self._count, self._identity, self._team = count, identity, mpi
        self._known: dict[Slop, Array] = {}

    def __call__(self, slop: Slop) -> Array:
        """Return the sums on every rank, from the cache if they are there."""
        if slop not in self._known:
            entry = "recounts/" + cache.cache_key(self._identity, slop.distance, slop.angle)
            stored = self._team.first(lambda: cache.load(entry))
            found = stored or self._team.total(lambda: {"sums": self._count(slop)})
            self._team.first(lambda: None if stored else cache.store(entry, found))
            self._known[slop] = found["sums"]
        return self._known[slop]


class SlopChooser:
    """Finds the loosest slops for the lenses or the randoms, within their shares of the tolerance.

    Errors are set against the shape noise, which the statistical error is never below.

    Args:
        weight, lens_weight: the total weight of this catalogue, and of the lenses, in each slice.
        noise: the shape-noise variance of Σww'γ_t for each unit of lens-source weight, by slice.
    """

    def __init__(
        self,
        role: Role,
        slices: Recount,
        weight: Array,
        lens_weight: Array,
        noise: Array,
        settings: MeasureChoices,
    ) -> None:
        self._role, self._slices, self._settings = role, slices, settings
        self._weight, self._lens_weight, self._noise = weight, lens_weight, noise
        self._tightest = Slop(0, settings.angle_slop)

    def for_slices(self, means: Sequence[Array], spent: float | None = None) -> Choice:
        """Return the unweighted slices' slop, judged singly and summed with each set of means.

        If the error that all other terms have `spent` is known, in σ, this one takes what is left.
        """
        share = _SHARES[self._role]
        if spent is not None:
            share = max(share, np.sqrt(max(1 - (spent / self._settings.tolerance) ** 2, 0)))
        widest = np.sqrt(self._settings.tolerance * _BOOST_ERROR / _PAIR_EXCESS)
        rough = _ROUGH_RANDOMS if self._role == "randoms" else []
        scale = self._lens_weight / self._weight

        def errors(slop: Slop) -> list[float]:
            exact, found = self._slices(self._tightest), self._slices(slop)
            misses = found[:, :2] - exact[:, :2] * ratio(found[:, 2:], exact[:, 2:])
            misses *= scale[:, None]
            summed = [self._in_sigma(each[None] @ misses, each) for each in means]
            return [self._in_sigma(misses, np.ones_like(scale)), *summed]

        rough = [each for each in rough if each.distance <= widest]
        return self._loosest(rough, share, errors)

    def for_remainder(self, remainder: Recount, means: Array, first: Sequence[Slop]) -> Choice:
        """Return the slop of what a column has beyond these means of its slices."""
        scale = ratio(means @ self._lens_weight, means @ self._weight)

        def errors(slop: Slop) -> list[float]:
            misses = (remainder(slop) - remainder(self._tightest))[:, :2]
            return [self._in_sigma(misses * scale, means)]

        return self._loosest([*first, *_ROUGH_REMAINDERS], _REMAINDER_SHARE, errors)

    def _loosest(
        self, rough: Sequence[Slop], share: float, errors_of: Callable[[Slop], list[float]]
    ) -> Choice:
        """Tighten the slop until the errors, of single samples and then of their sums, all pass."""
        own, allowed = self._settings.angle_slop, share * self._settings.tolerance
        ladder = [*rough, *_IN_EXACT_BINS[self._role]] if own else []
        while ladder:
            slop = ladder[0]
            errors = errors_of(slop)
            if max(errors) <= allowed:
                return Choice(slop, max(errors))
            narrower = next((each for each in _ANGLES if each < ladder[0].angle), None)
            if narrower and max(errors) > _SHARED * errors[0]:
                # What the slices share comes from the angles of large source cells.
                ladder = [Slop(each.distance, min(each.angle, narrower)) for each in ladder]
            else:
                ladder = ladder[1:]
        return Choice(self._tightest, 0.0)

    def _in_sigma(self, misses: Array, means: Array) -> float:
        """Return the worst bin's error, for (parts, 2, samples, bins) in the lenses' units."""
        pairs = self._slices(self._tightest)[:, 2].sum(axis=0)
        variance = (means**2 * self._noise * self._lens_weight / self._weight) @ pairs
        if not variance[-1]:
            return np.inf
        by_bin = ratio((misses**2).mean(axis=1).sum(axis=(0, 1)), variance)
        return float(np.sqrt(by_bin.max()))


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

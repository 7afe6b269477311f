"""Choosing each lensing term's slop, by recounting a few pieces of the survey exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from catweights.base import cache
from catweights.base.arrays import Array, ratio
from catweights.config.analysis import USUAL_ANGLE_SLOP, MeasureSettings
from catweights.measure.counter import Slop
from catweights.measure.patches import Patches
from catweights.measure.sums import Tracer
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows

# From the loosest. Around lenses there is a signal, which wider angles would smooth.
_LOOSE = [
    Slop(0.45, 0.5),
    Slop(0.3, 0.5),
    Slop(0.2, 0.3),
    Slop(0.15, 0.3),
    Slop(0.1, 0.3),
    Slop(0.07, 0.3),
    Slop(0.05, 0.3),
    Slop(0.035, 0.3),
    Slop(0.025, 0.3),
    Slop(0.018, 0.3),
    Slop(0.012, 0.3),
    Slop(0.006, 0.3),
]
_LADDERS: dict[Tracer, list[Slop]] = {
    "lenses": [Slop(0, 0.05), Slop(0, 0.035)],
    "randoms": [Slop(0, 0.3), Slop(0, 0.15), Slop(0, 0.08), Slop(0, 0.05)],
}
# These shares of the tolerance add up in quadrature to 1, with one remainder for each tracer.
_SHARES: dict[Tracer, float] = {"lenses": 0.4, "randoms": 0.85}
_REMAINDER_SHARE = 0.24
# A slop b in distance adds up to 0.3 b² to the randoms' pairs. That lowers the boost factor, whose
# bias may be 1% for each unit of tolerance.
_PAIR_EXCESS, _BOOST_ERROR = 0.3, 0.01
_PIECES = 3
_PIECE_SHARE = 1 / 600
_FEWEST_SOURCES = 300


@dataclass(frozen=True)
class Choice:
    """A term's slop, and the error that it is estimated to cause in its worst bin, in σ."""

    slop: Slop
    error: float


def pieces_of(sources: Patches) -> list[tuple[int, Rows]]:
    """Return the sources nearest to the middles of a few patches, with each patch's number."""
    filled = np.flatnonzero(sources.radii >= 0)
    chosen = filled[np.unique((np.arange(_PIECES) + 0.5) * len(filled) // _PIECES).astype(int)]
    pieces = []
    for patch in chosen.tolist():
        rows = sources.load(patch)
        points = unit_vectors(rows["ra"], rows["dec"])
        count = max(int(len(points) * len(filled) * _PIECE_SHARE), _FEWEST_SOURCES)
        nearest = np.argsort(-points @ sources.centres[patch], kind="stable")[:count]
        pieces.append((patch, {name: values[nearest] for name, values in rows.items()}))
    return pieces


class Recount:
    """One term's sums around the pieces of a source bin, at any slop.

    Args:
        count: gives the sums (pieces, 3 for γ_t, γ_× and weight, samples, bins) at a slop.
        identity: everything else that they depend on.
    """

    def __init__(self, count: Callable[[Slop], Array], identity: object) -> None:
        self._count, self._identity = count, identity
        self._known: dict[Slop, Array] = {}

    def __call__(self, slop: Slop) -> Array:
        """Return the sums, from the cache if they are there."""
        if slop not in self._known:
            entry = "recounts/" + cache.cache_key(self._identity, slop.distance, slop.angle)
            if (stored := cache.load(entry)) is None:
                cache.store(entry, stored := {"sums": self._count(slop)})
            self._known[slop] = stored["sums"]
        return self._known[slop]


class Chooser:
    """Finds the loosest slops for one tracer's terms, within their shares of the tolerance.

    Errors are set against the shape noise, which the statistical error is never below.

    Args:
        weight, lens_weight: the total weight of this tracer, and of the lenses, in each slice.
        noise: the shape-noise variance of Σww'γ_t for each unit of lens-source weight, by slice.
    """

    def __init__(
        self,
        tracer: Tracer,
        slices: Recount,
        weight: Array,
        lens_weight: Array,
        noise: Array,
        settings: MeasureSettings,
    ) -> None:
        self._tracer, self._slices, self._settings = tracer, slices, settings
        self._weight, self._lens_weight, self._noise = weight, lens_weight, noise
        self._tightest = Slop(0, settings.angle_slop)

    def for_slices(self) -> Choice:
        """Return the slop of the unweighted slices."""
        widest = np.sqrt(self._settings.tolerance * _BOOST_ERROR / _PAIR_EXCESS)
        rough = [each for each in _LOOSE if self._tracer == "randoms" and each.distance <= widest]
        scale = self._lens_weight / self._weight

        def error(slop: Slop) -> float:
            exact, found = self._slices(self._tightest), self._slices(slop)
            misses = found[:, :2] - exact[:, :2] * ratio(found[:, 2:], exact[:, 2:])
            return self._in_sigma(misses * scale[:, None], np.ones_like(scale))

        return self._loosest(rough, _SHARES[self._tracer], error)

    def for_remainder(self, remainder: Recount, means: Array) -> Choice:
        """Return the slop of what a column has beyond these means of its slices."""
        scale = ratio(means @ self._lens_weight, means @ self._weight)

        def error(slop: Slop) -> float:
            misses = (remainder(slop) - remainder(self._tightest))[:, :2]
            return self._in_sigma(misses * scale, means)

        return self._loosest(_LOOSE, _REMAINDER_SHARE, error)

    def _loosest(
        self, rough: Sequence[Slop], share: float, error_of: Callable[[Slop], float]
    ) -> Choice:
        own = self._settings.angle_slop
        for slop in [*rough, *_LADDERS[self._tracer]] if own else ():
            slop = slop if own == USUAL_ANGLE_SLOP else Slop(slop.distance, own)
            if (error := error_of(slop)) <= share * self._settings.tolerance:
                return Choice(slop, error)
        return Choice(self._tightest, 0.0)

    def _in_sigma(self, misses: Array, means: Array) -> float:
        """Return the worst bin's error, for (pieces, 2, samples, bins) in the lenses' units."""
        pairs = self._slices(self._tightest)[:, 2].sum(axis=0)
        variance = (means**2 * self._noise * self._lens_weight / self._weight) @ pairs
        if not variance[-1]:
            return np.inf
        by_bin = ratio((misses**2).mean(axis=1).sum(axis=(0, 1)), variance)
        # The pieces' own bins are few, so each is averaged with its neighbour.
        smoothed = np.convolve(by_bin, [0.5, 0.5], "valid") if len(by_bin) > 1 else by_bin
        return float(np.sqrt(smoothed.max()))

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
    Slop(0.3, 0.5),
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
    """The error of each slop for one tracer's slices around the pieces of one source bin.

    Args:
        count: gives the sums (pieces, 3 for γ_t, γ_× and weight, slices, bins) at a slop.
        identity: everything else that they depend on.
        scale: the lenses' weight over this tracer's, in each slice.
        noise: the shape-noise variance of Σww'γ_t for each unit of lens-source weight, by slice.
    """

    def __init__(
        self,
        count: Callable[[Slop], Array],
        identity: object,
        scale: Array,
        noise: Array,
        settings: MeasureSettings,
    ) -> None:
        self._count, self._identity, self._settings = count, identity, settings
        self._scale, self._noise = scale[:, None], noise[:, None]
        self._tightest = Slop(0, settings.angle_slop)
        self._known: dict[Slop, Array] = {}

    def for_slices(self, tracer: Tracer) -> Choice:
        """Return the loosest slop within this tracer's share of the tolerance."""
        widest = np.sqrt(self._settings.tolerance * _BOOST_ERROR / _PAIR_EXCESS)
        rough = [each for each in _LOOSE if tracer == "randoms" and each.distance <= widest]
        ladder = [*rough, *_LADDERS[tracer]]
        return self._loosest(ladder, _SHARES[tracer], 1)

    def for_remainder(self, tracer: Tracer, size: float) -> Choice:
        """Return the same for weights that are `size` times as large as the whole ones."""
        return self._loosest([*_LOOSE, *_LADDERS[tracer]], _REMAINDER_SHARE, size)

    def _loosest(self, ladder: Sequence[Slop], share: float, size: float) -> Choice:
        own = self._settings.angle_slop
        for slop in ladder if self._settings.tolerance and own else ():
            slop = slop if own == USUAL_ANGLE_SLOP else Slop(slop.distance, own)
            if (error := size * self._error(slop)) <= share * self._settings.tolerance:
                return Choice(slop, error)
        return Choice(self._tightest, 0.0)

    def _error(self, slop: Slop) -> float:
        """Return the error over the shape noise, which the statistical error is never below."""
        exact, rough = self._sums(self._tightest), self._sums(slop)
        shears, weight = exact[:, :2], exact[:, 2:]
        misses = (rough[:, :2] - shears * ratio(rough[:, 2:], weight)) * self._scale
        squares = (misses**2).mean(axis=1).sum(axis=(0, 1))
        variance = (weight * self._scale * self._noise).sum(axis=(0, 1, 2))
        # The pieces' own bins are few, so each is averaged with its neighbour.
        by_bin = ratio(squares, variance)
        if not variance[-1]:
            return np.inf
        return float(
            np.sqrt(np.max(np.convolve(by_bin, [0.5, 0.5], "valid") if len(by_bin) > 1 else by_bin))
        )

    def _sums(self, slop: Slop) -> Array:
        if slop not in self._known:
            entry = "recounts/" + cache.cache_key(self._identity, slop.distance, slop.angle)
            if (stored := cache.load(entry)) is None:
                cache.store(entry, stored := {"sums": self._count(slop)})
            self._known[slop] = stored["sums"]
        return self._known[slop]

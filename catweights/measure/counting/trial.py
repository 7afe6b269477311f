"""Choosing how roughly the shears are counted, by a trial on the survey's own sources.

Either counter saves time by merging sources that are far from a lens, and its `Slop` says how many.
That moves a bin's sum Σww'γ_t by a random amount, which [measure] tolerance limits. So a few small
pieces of the source catalogue are counted exactly, and again at ever tighter slops, until

    error² = Σ_pieces (rough sum - exact sum)² / Var(exact sum)

is small enough in every bin. The squares of γ_t and γ_× are averaged, since the two err alike. The
variance is the pieces' shape noise, which the statistical error is never below. Both it and the
squared differences grow as the number of pairs, so the pieces' error in σ is that of the survey.

A bin's γ_t is made of several `Term`s, each with a slop of its own. Their errors are independent,
so each term has a share of the tolerance, and the shares add up in quadrature to 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from catweights.base import cache
from catweights.base.arrays import Array, ratio
from catweights.base.parallel import Communicator
from catweights.measure.measurement import Role, Subsample, Totals

# Independent errors leave a sum over slices as many σ off as each slice. At √2 times that, half of
# its variance is an error that the slices share.
_SHARED = 1.4


@dataclass(frozen=True)
class Thresholds:
    """The sizes of survey at which faster and rougher ways of counting start to pay.

    Attributes:
        many_pairs: fewer pairs than this take seconds, however they are counted. Their randoms are
            not split, their shears spend half the tolerance, and "auto" leaves those to TreeCorr.
            With the whole tolerance, 3 of 29 such surveys had a bin over 0.2σ from exact.
        compiled_pairs: from so many pairs of randoms, "auto" compiles the count for w_p. TreeCorr
            is slow at it, since it walks its trees again for each bin in π.
        lattice_lenses, lattice_randoms: with fewer sources within the widest bin of a lens, or of
            a random, the compiled counter's lattices save less time than their trial takes.
    """

    many_pairs: float = 3e8
    compiled_pairs: float = 3e7
    lattice_lenses: float = 2e4
    lattice_randoms: float = 8e3


@dataclass(frozen=True)
class Slop:
    """How far a count may err in a pair's distance and direction, as shares of the distance."""

    distance: float
    angle: float


@dataclass(frozen=True)
class Choice:
    """A term's slop, and the error that it causes in the trial's worst bin, in σ."""

    slop: Slop
    error: float


@dataclass(frozen=True, eq=False)
class Term:
    """Shear sums around the lenses or the randoms that are counted together, with one slop.

    Attributes:
        name: what the results call it.
        identity: what its sums depend on beside the slop, for a cache key.
        samples: how many weightings of the galaxies it holds. Any slices come first.
        ladder: the slops to try, from the loosest. If none passes, it is counted exactly.
        share: of the tolerance.
        remainder_of: if it has no slices, but only what this subsample's column has beyond its
            mean in each slice.
    """

    role: Role
    name: str
    identity: object
    samples: int
    ladder: Sequence[Slop]
    share: float
    remainder_of: Subsample | None = None


@dataclass(frozen=True)
class TrialRules:
    """What a trial must allow for in one counter's pieces.

    Attributes:
        exact: the slop of the count that the others are judged against.
        noise_from: for each role, the one whose pairs with the pieces give the shape noise.
        pools_slices: whether the slices are judged by their rms error, or else by the worst one.
        divides_by_pairs: whether slop changes the number of pairs on average. γ_t is divided by
            that number, so such a change is no error.
        narrower_angles: those to try, from the widest, if all the slices err alike.
    """

    exact: Slop
    noise_from: Mapping[Role, Role]
    pools_slices: bool = False
    divides_by_pairs: bool = False
    narrower_angles: Sequence[float] = ()


class TrialPieces(Protocol):
    """Small pieces of one source bin, and a way to count them.

    Attributes:
        identity: what tells these pieces from others of the same sources, for a cache key.
        shape_variance: Σw'²e² / Σw' of the sources, for one component e of the ellipticity.
    """

    rules: TrialRules
    identity: object
    shape_variance: float

    def count(self, term: Term, slop: Slop) -> Array:
        """Return this rank's part of Σww'γ_t, Σww'γ_× and Σww': (pieces, 3, samples, bins).

        The samples are the term's slices, or its one remainder.
        """


class SlopTrial:
    """The trial of one source bin's terms.

    Args:
        totals: the weights of the lenses and of the randoms.
        subsamples: those whose columns weight this source bin's wide bins.
        inverse_counts: Σw² / (Σw)² of the lenses in each slice.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        pieces: TrialPieces,
        totals: Mapping[Role, Totals],
        subsamples: Sequence[Subsample],
        inverse_counts: Array,
        mpi: Communicator,
    ) -> None:
        self._terms, self._pieces, self._rules, self._mpi = terms, pieces, pieces.rules, mpi
        self._totals, self._subsamples, self._inverse_counts = totals, subsamples, inverse_counts
        self._slices = {term.role: term for term in terms if not term.remainder_of}
        self._weight = {role: totals[role].by_slice for role in totals}
        self._counted: dict[tuple[Term, Slop], Array] = {}

    def choose(self, tolerance: float, spends_all: bool) -> dict[Term, Choice]:
        """Return each term's loosest slop that keeps within its share of a tolerance in σ.

        The slices around the randoms take most of the time. With `spends_all`, they also get
        whatever the other terms have left of their shares.
        """
        costliest = self._slices["randoms"]
        others = [term for term in self._terms if term is not costliest]
        choices = {term: self._loosest(term, term.share * tolerance) for term in others}
        allowed = costliest.share * tolerance
        if spends_all:
            allowed = max(allowed, np.sqrt(max(tolerance**2 - _spent_variance(choices), 0)))
        return choices | {costliest: self._loosest(costliest, allowed)}

    def _loosest(self, term: Term, allowed: float) -> Choice:
        """Go down a term's ladder until its error in σ is allowed."""
        ladder = list(term.ladder)
        while ladder:
            slop = ladder[0]
            if term.remainder_of:
                in_parts = in_sums = self._remainder_error(term, term.remainder_of, slop)
            else:
                in_parts, in_sums = self._slice_errors(term, slop)
            if (error := max(in_parts, in_sums)) <= allowed:
                return Choice(slop, error)
            narrower = [angle for angle in self._rules.narrower_angles if angle < slop.angle]
            if narrower and in_sums > _SHARED * in_parts:
                # A large cell of sources has the same wrong direction from the lenses of every
                # slice. A smaller slop in distance would not mend that.
                ladder = [Slop(rung.distance, min(rung.angle, narrower[0])) for rung in ladder]
            else:
                ladder = ladder[1:]
        return Choice(self._rules.exact, 0.0)

    def _slice_errors(self, term: Term, slop: Slop) -> tuple[float, float]:
        """Return the error in σ of single slices, and that of the wide bins that they add up to."""
        rough, exact = self._sums(term, slop), self._sums(term, self._rules.exact)
        expected = exact[:, :2]
        if self._rules.divides_by_pairs:
            expected = expected * ratio(rough[:, 2:], exact[:, 2:])
        misses = (rough[:, :2] - expected) * self._per_lens(term.role)[:, None]
        noise = self._shape_noise(term.role)
        if self._rules.pools_slices:
            in_slices = _worst_error(_squared(misses).sum(axis=0), noise.sum(axis=0))
        else:
            in_slices = _worst_error(_squared(misses), noise)
        columns = map(self._totals[term.role].means, self._subsamples)
        in_sums = [_worst_error(_squared(means @ misses), means**2 @ noise) for means in columns]
        return in_slices, max(in_sums, default=0.0)

    def _remainder_error(self, term: Term, subsample: Subsample, slop: Slop) -> float:
        """Return the error of a column's remainder, in σ of the wide bin that it is added to."""
        means = self._totals[term.role].means(subsample)
        per_lens = ratio(means @ self._weight["lenses"], means @ self._weight[term.role])
        misses = (self._sums(term, slop) - self._sums(term, self._rules.exact))[:, :2]
        return _worst_error(_squared(misses * per_lens), means**2 @ self._shape_noise(term.role))

    def _per_lens(self, role: Role) -> Array:
        """Return the factors that scale each slice's sums to the weight of its lenses."""
        return ratio(self._weight["lenses"], self._weight[role])

    def _shape_noise(self, role: Role) -> Array:
        """Return the variance of the pieces' Σww'γ_t around the lenses: (slices, bins).

        It is Σ_pairs w²w'²e² ≈ (Σw² / Σw) (Σw'²e² / Σw') Σ_pairs ww', for lenses of weight w and
        sources of weight w'.
        """
        counted = self._rules.noise_from[role]
        pairs = self._sums(self._slices[counted], self._rules.exact)[:, 2].sum(axis=0)
        lens_factor = self._inverse_counts * self._weight["lenses"] * self._per_lens(counted)
        return np.asarray(lens_factor[:, None] * self._pieces.shape_variance * pairs)

    def _sums(self, term: Term, slop: Slop) -> Array:
        """Return the pieces' sums on every rank, from the cache if they are there."""
        if (term, slop) not in self._counted:
            key = cache.cache_key(term.identity, self._pieces.identity, slop.distance, slop.angle)
            stored = self._mpi.first(lambda: cache.load(f"recounts/{key}"))
            found = stored or self._mpi.total(lambda: {"sums": self._pieces.count(term, slop)})
            if not stored:
                self._mpi.first(lambda: cache.store(f"recounts/{key}", found))
            self._counted[term, slop] = found["sums"]
        return self._counted[term, slop]


def _squared(misses: Array) -> Array:
    """Sum the squares of (pieces, 2, ...) over the pieces, and average those of γ_t and γ_×."""
    return np.asarray((misses**2).mean(axis=1).sum(axis=0))


def _worst_error(squares: Array, variance: Array) -> float:
    """Return the largest error in σ, given squared differences and their variance (..., bins).

    Pieces without a pair in even the widest bin show nothing, so then no slop passes.
    """
    if not variance[..., -1].any():
        return np.inf
    return float(np.sqrt(ratio(squares, variance).max()))


def _spent_variance(choices: Mapping[Term, Choice]) -> float:
    """Return the most that some terms add to a bin's variance, in σ².

    A wide bin holds the remainders of one column only, so each role's worst stands for them all.
    """
    worst: dict[tuple[Role, bool], float] = {}
    for term, choice in choices.items():
        kind = term.role, term.remainder_of is None
        worst[kind] = max(worst.get(kind, 0), choice.error**2)
    return sum(worst.values())

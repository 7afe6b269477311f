"""The DD, DR and RR sums of the wide bin and of every pair of slices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np

from catweights.base.arrays import Array, bin_index, ratio
from catweights.base.parallel import Communicator
from catweights.config.values import MeasureChoices
from catweights.measure.counting.schedule import Count, Forest, run_counts
from catweights.measure.counting.treecorr_counter import Counter
from catweights.measure.counting.trial import are_many, random_pairs
from catweights.measure.measurement import (
    LENSES_AND_RANDOMS,
    ByPatch,
    ClusteringSums,
    Metadata,
    Pairs,
    Role,
    Subsample,
    Weighting,
    of_source,
    subsamples_of,
)
from catweights.measure.patches import LensSample, Patches
from catweights.results import PairCounting
from catweights.survey.samples import Rows
from catweights.theory.survey import known
from catweights.weights.table import WeightTable


class Engine(Protocol):
    """What counts the pairs between two trees: TreeCorr's `Counter`, or the compiled one."""

    identity: list[Any]
    most_splits: int
    patches_at_once: int

    def tree(self, rows: Rows, weight: Array, carried: Sequence[Array]) -> Any:
        """Return a tree of the rows with weight > 0, or None if there are none."""

    def pairs(self, first: Any, second: Any, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins)."""


_RECOUNTED_PATCHES, _RECOUNTED_ROWS = 8, 1500
_LARGEST_FACTOR, _FEWEST_PAIRS = 1.1, 100
_Side = tuple[Patches, Forest, Forest]
"""A catalogue with its trees for pairs within a group, and for those between two."""


@dataclass(frozen=True)
class _Pass:
    """One traversal of the trees, carrying up to two subsamples.

    The wide bin takes its weights from the files' columns. The slices take theirs from the table,
    which is what lets the check compare the two.

    Attributes:
        splits: in how many subsets the random pairs within a group, and between two, are counted.
    """

    table: WeightTable
    sliced: bool
    subsamples: Sequence[Subsample]
    splits: tuple[int, int]
    counter: Counter
    engine: Engine

    @property
    def groups(self) -> int:
        return len(self.table.z_edges) - 1 if self.sliced else 1

    def identity(self, patches: Patches) -> list[object]:
        signs = [subsample.sign for subsample in self.subsamples]
        if not self.sliced:
            return [patches.identity(each.weight.column for each in self.subsamples), signs]
        curves = [
            np.r_[each.weight.levels, each.weight.slopes].tolist() for each in self.subsamples
        ]
        curves += [self.table.local.clustering.tolist()] if self.table.local else []
        return [patches.identity(["z"]), self.table.z_edges.tolist(), curves, signs]

    def forest(self, patches: Patches, splits: int) -> Forest:
        return Forest(lambda patch: self._trees(patches.load(patch), splits))

    def _trees(self, rows: Rows, splits: int) -> list[list[tuple[int, Any]]]:
        """Return for each split of a patch (group, tree) for its groups that are not empty."""
        rows = self.counter.lenses(rows)
        if self.sliced:
            group, signed = bin_index(self.table.z_edges, rows["z"]), self.table.counted(rows["z"])
        else:
            group = np.zeros(len(rows["z"]))
            signed = [rows[weight.column] for weight in self.table.weights]
        carried = [subsample.part(signed[subsample.index]) for subsample in self.subsamples]
        split = (rows["lot"] * splits).astype(int)

        def tree(a: int, b: int) -> Any:
            return self.engine.tree(rows, rows["weight"] * ((split == a) & (group == b)), carried)

        return [
            [(b, own) for b in range(self.groups) if (own := tree(a, b))] for a in range(splits)
        ]


def count_clustering(
    table: WeightTable,
    catalogs: Mapping[Role, LensSample],
    counting: Callable[[int], tuple[Counter, Engine]],
    metadata: Metadata,
    mpi: Communicator,
) -> tuple[ClusteringSums, PairCounting]:
    """Return the sums over ordered pairs. Their bins are exact, since slop biases a wide bin.

    `counting` gives what counts so many of the bins, from the smallest separation.
    """
    counter, engine = counting(metadata.settings.bins)
    lenses, randoms = catalogs["lenses"], catalogs["randoms"]
    settings = metadata.settings
    per_lens = (metadata.lenses.inverse_counts / metadata.randoms.inverse_counts).min()
    tolerance = settings.tolerance if are_many(random_pairs(counter, metadata)) else 0
    within, between = (
        max(settings.random_splits, min(each, engine.most_splits))
        for each in counter.splits(tolerance, per_lens)
    )
    error = mpi.first(lambda: _split_error(randoms.patches, counter, engine, between, per_lens))
    subsamples = of_source(subsamples_of(table), None)
    couples = [subsamples[start : start + 2] for start in range(0, len(subsamples), 2)]

    factors: Array | None = None if within > 1 else np.ones(settings.bins)

    def run(sliced: bool, carried: Sequence[Subsample], terms: int = 3) -> list[list[ByPatch]]:
        nonlocal factors
        count = partial(_run_pass, lenses.patches, randoms.patches, settings.low_memory, mpi)
        splits = within, between if sliced else within
        found = count(_Pass(table, sliced, carried, splits, counter, engine), slice(terms))
        if factors is None:
            # The slices come first, and decide for every later pass, so that the parts add up.
            pairs = Pairs(*(term[0] for term in found))
            factors = mpi.first(lambda: _error_factors(pairs, catalogs, metadata, within))
        if terms == 3 and (inner := int(np.count_nonzero(factors == 0))):
            (exact,) = count(_Pass(table, sliced, carried, (1, 1), *counting(inner)), slice(2, 3))
            found[2] = [
                _with_inner(*each, settings.bins) for each in zip(found[2], exact, strict=True)
            ]
        return found

    slices: dict[Weighting, Pairs] = {}
    if table.interpolation == "step" and not table.local:
        # Weights that are constant in each slice need no counts of their own.
        (slices[None],) = map(Pairs, *run(True, []))
        slices |= {
            each: slices[None].weighted(each.part(each.weight.values)) for each in subsamples
        }
    else:
        for couple in couples:
            slices |= zip([None, *couple], map(Pairs, *run(True, couple)), strict=True)
    wide: dict[Subsample, Pairs] = {}
    for couple in couples:
        is_wrong = any(own.wrong_rows[each.index] for own in (lenses, randoms) for each in couple)
        if is_wrong or not settings.tolerance:
            _, *weighted = map(Pairs, *run(False, couple))
            wide |= zip(couple, weighted, strict=True)
            continue
        # Every row's column is the table's, so the pairs with randoms are those already counted.
        ((_, *lens_pairs),) = run(False, couple, terms=1)
        for subsample, dd in zip(couple, lens_pairs, strict=True):
            merged = slices[subsample].merged()
            (lens, random) = (each.totals.scale_of(subsample) for each in (lenses, randoms))
            wide[subsample] = Pairs(dd, merged.dr.times(lens * random), merged.rr.times(random**2))
    error *= float(np.max(known(factors)))
    return ClusteringSums(wide, slices), {"subsets": between, "error": error}


def _error_factors(
    pairs: Pairs, catalogs: Mapping[Role, LensSample], metadata: Metadata, splits: int
) -> Array:
    """Return each bin's error from subsets over that of many unclustered pairs: (bins,).

    It is 0 for the inner bins in which subsets will not do. Their few pairs are cheap to count
    again, all together.

    An error ε in RR moves Landy and Szalay's ξ by (1 - ξ) ε, while the Poisson variance grows only
    as 1 + ξ. And if RR holds few pairs, dividing by it gives errors with long tails.
    """
    # Each is (slices, bins along the line of sight, bins), as a share of all the slice's pairs.
    dd, rr = (
        ratio(
            np.einsum("ssb->sb", sums.total),
            catalogs[role].totals.by_table[None].sum(axis=0)[:, None] ** 2,
        ).reshape(len(sums.total), -1, metadata.settings.bins)
        for sums, role in zip((pairs.dd, pairs.rr), LENSES_AND_RANDOMS, strict=True)
    )
    # A negative ξ is the noise of few lenses, which would have every bin counted again.
    xi = ratio(dd - rr, rr).clip(0)
    # Each bin along the line of sight adds to w_p's variance as its depth, and so as RR.
    factors = np.sqrt(ratio(np.sum(rr * (1 - xi) ** 2, axis=1), np.sum(rr * (1 + xi), axis=1)))
    counted = rr[:, 0] / (2 * splits * metadata.randoms.inverse_counts[:, None] ** 2)
    # Bins that reach beyond the footprint have few pairs too, but no count would give them more.
    is_rising = np.arange(metadata.settings.bins) <= counted.argmax(axis=1)[:, None]
    is_unfit = is_rising & ((factors > _LARGEST_FACTOR) | (counted < _FEWEST_PAIRS))
    is_inner = np.cumsum(is_unfit.any(axis=0)[::-1])[::-1] > 0
    return np.where(is_inner, 0, np.max(factors * is_rising, axis=0).clip(1))


def _with_inner(sums: ByPatch, inner: ByPatch, bins: int) -> ByPatch:
    """Return sums in which each bin along the line of sight has its inner bins from others."""
    whole, exact = (np.array([each.within, each.across]) for each in (sums, inner))
    by_sight = whole.reshape(*whole.shape[:-1], -1, bins)
    exact = exact.reshape(*by_sight.shape[:-1], -1)
    by_sight[..., : exact.shape[-1]] = exact
    return ByPatch(*by_sight.reshape(whole.shape))


def _split_error(
    randoms: Patches, counter: Counter, engine: Engine, splits: int, per_lens: float
) -> float:
    """Return the rms error of RR from subsets, over the Poisson error of DD and DR.

    Some randoms are counted that way, and exactly by TreeCorr. Their number cancels in the ratio.
    """
    pulls: list[float] = []
    for patch in np.flatnonzero(randoms.radii > 0)[: _RECOUNTED_PATCHES * (splits > 1)].tolist():
        rows = randoms.load(patch)
        rows = counter.lenses({key: each[:_RECOUNTED_ROWS] for key, each in rows.items()})
        weight, split = rows["weight"], (rows["lot"] * splits).astype(int)
        if whole := counter.tree(rows, weight, [weight]):
            exact, variance = counter.pairs(whole, whole, 1)
            parts = (engine.tree(rows, weight * (split == n), []) for n in range(splits))
            found = splits * sum(engine.pairs(each, each, 0)[0] for each in parts if each)
            # Bins of few pairs would add more noise than they tell.
            pulls += ratio((found - exact) ** 2, variance)[exact**2 > 20 * variance].tolist()
    return float(np.sqrt(np.mean(pulls or 0) / (per_lens**2 + 2 * per_lens)))


def no_clustering(table: WeightTable, settings: MeasureChoices) -> ClusteringSums:
    """Return the sums of lenses whose pairs are not counted."""
    slices = len(table.z_edges) - 1
    nothing = ByPatch(*np.zeros((2, settings.patches, slices, slices, settings.bins)))
    return ClusteringSums({}, {None: Pairs(nothing, nothing, nothing)})


def _run_pass(
    lenses: Patches,
    randoms: Patches,
    low_memory: bool,
    mpi: Communicator,
    plan: _Pass,
    terms: slice,
) -> list[list[ByPatch]]:
    """Return some of the terms DD, DR and RR: without redshift weights, then by subsample."""
    splits = plan.splits
    data = plan.forest(lenses, 1)
    forests = {each: plan.forest(randoms, each) for each in {1, *splits}}
    own, others = (lenses, data, data), (randoms, forests[1], forests[1])
    split = randoms, forests[splits[0]], forests[splits[1]]
    counts = [
        _count(plan, own, own, (1, 1)),
        _count(plan, own, others, (1, 1)),
        _count(plan, split, split, splits),
    ]
    label = f"lens and random pairs in {'the slices' if plan.sliced else 'the wide bin'}"
    transient = [data, *forests.values()] if low_memory else []
    threads = plan.engine.patches_at_once
    found = run_counts(label, counts[terms], len(lenses.centres), transient, mpi, threads)
    # A pair of randoms falls within one split with probability 1 / splits.
    factors = np.where(np.eye(plan.groups, dtype=bool), *splits)[..., None]
    orderings: list[Callable[[Array], Array]] = [
        _in_both_orders,
        np.asarray,
        lambda sums: factors * _in_both_orders(sums),
    ]
    return [each.map(order).split() for each, order in zip(found, orderings[terms], strict=True)]


def _in_both_orders(sums: Array) -> Array:
    return np.asarray(sums + sums.swapaxes(-2, -3))


def _count(plan: _Pass, first: _Side, second: _Side, splits: tuple[int, int]) -> Count:
    counter, is_auto = plan.counter, first[1] is second[1]
    shape = (1 + len(plan.subsamples), plan.groups, plan.groups, counter.pair_bins)

    def partners(patch: int) -> Array:
        near = first[0].near(second[0], patch, counter.reach)
        # Each two patches meet once. They take turns, so that every patch is about as much work.
        is_own = (near <= patch) == ((near + patch) % 2 == 0)
        return near[is_own] if is_auto else near

    def between(partner: int, patch: int) -> Array:
        sums = np.zeros(shape)
        for left, right, is_within in ((first[1], second[1], True), (first[2], second[2], False)):
            for split in zip(left[partner], right[patch], strict=True):
                for (group, tree), (other_group, other) in product(*split):
                    repeated = is_auto and partner == patch and other_group < group
                    if (group == other_group) == is_within and not repeated:
                        sums[:, group, other_group] += plan.engine.pairs(tree, other, shape[0] - 1)
        return sums

    catalogs = plan.identity(first[0]), plan.identity(second[0])
    identity = [plan.engine.identity, *catalogs, is_auto, splits]
    return Count(identity, shape, partners, between)

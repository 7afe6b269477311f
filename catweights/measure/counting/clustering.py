"""The DD, DR and RR sums of the wide bin and of every pair of slices, by either counter.

The bins are always exact, since slop biases a wide bin. A large survey saves time on RR instead: it
splits the randoms into k subsets, counts the pairs within each, and multiplies them by k.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Protocol

import numpy as np

from catweights.base.arrays import Array, bin_index, ratio
from catweights.base.parallel import Communicator
from catweights.config.values import MeasureChoices
from catweights.measure.counting.schedule import Count, Forest, run_counts
from catweights.measure.counting.treecorr_counter import Counter
from catweights.measure.measurement import (
    ByPatch,
    ClusteringSums,
    Metadata,
    Pairs,
    Role,
    Subsample,
    Weighting,
    is_within_slices,
    of_source,
    subsamples_of,
)
from catweights.measure.patches import LensSample, Patches
from catweights.results import PairCounting
from catweights.survey.samples import Rows
from catweights.weights.table import WeightTable

# How much of the randoms is counted again, to measure the error of the subsets.
_RECOUNTED_PATCHES, _RECOUNTED_ROWS = 8, 1500
# Subsets will not do in a bin where they err by this much more than for unclustered galaxies, or
# where they leave a slice fewer pairs than this.
_LARGEST_FACTOR, _FEWEST_PAIRS = 1.1, 100


class PairEngine(Protocol):
    """What counts the pairs between two trees: TreeCorr's `Counter`, or `CompiledPairs`.

    Attributes:
        identity: what the sums depend on beside the catalogues, for a cache key.
        most_splits: with more subsets of the randoms, the trees are too small to gain from them.
        patches_at_once: how many threads each take a patch.
    """

    identity: list[object]
    most_splits: int
    patches_at_once: int

    def tree(self, rows: Rows, weight: Array, carried: Sequence[Array]) -> Any:
        """Return a tree of the rows with weight > 0, or None if there are none."""

    def pairs(self, first: Any, second: Any, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins)."""


@dataclass(frozen=True)
class _Pass:
    """One walk through the trees, which counts the unweighted pairs and up to two subsamples.

    The galaxies are counted in groups: the slices, or else the one wide bin. The wide bin takes its
    weights from the files' columns, and the slices from the table, so the check can compare them.

    Attributes:
        splits: in how many subsets the random pairs within a group, and between two, are counted.
        is_diagonal: whether the pairs between two groups are left out.
    """

    table: WeightTable
    is_sliced: bool
    subsamples: Sequence[Subsample]
    splits: tuple[int, int]
    counter: Counter
    engine: PairEngine
    is_diagonal: bool

    @property
    def groups(self) -> int:
        return len(self.table.z_edges) - 1 if self.is_sliced else 1

    @property
    def paired_groups(self) -> list[list[int]]:
        """Each two groups whose pairs are counted."""
        if self.is_diagonal or not self.is_sliced:
            return [[group, group] for group in range(self.groups)]
        return list(np.argwhere(self.counter.can_pair(self.table.z_edges)).tolist())

    def identity(self, catalog: Patches) -> list[object]:
        signs = [subsample.sign for subsample in self.subsamples]
        weights = [subsample.weight for subsample in self.subsamples]
        if not self.is_sliced:
            return [catalog.identity(weight.column for weight in weights), signs]
        curves = [np.r_[weight.levels, weight.slopes].tolist() for weight in weights]
        if self.table.local:
            curves.append(self.table.local.clustering.tolist())
        return [catalog.identity(["z"]), self.table.z_edges.tolist(), curves, signs]

    def trees(self, rows: Rows, splits: int) -> list[dict[int, Any]]:
        """Return for each subset of a patch the trees of its groups, less the empty ones."""
        rows = self.counter.lenses(rows)
        if self.is_sliced:
            groups, signed = bin_index(self.table.z_edges, rows["z"]), self.table.counted(rows["z"])
        else:
            groups = np.zeros(len(rows["z"]))
            signed = [rows[weight.column] for weight in self.table.weights]
        carried = [subsample.part(signed[subsample.index]) for subsample in self.subsamples]
        subsets = (rows["lot"] * splits).astype(int)
        trees: list[dict[int, Any]] = [{} for _ in range(splits)]
        for subset, group in product(range(splits), range(self.groups)):
            weight = rows["weight"] * ((subsets == subset) & (groups == group))
            if tree := self.engine.tree(rows, weight, carried):
                trees[subset][group] = tree
        return trees


class ClusteringCount:
    """Counts the pairs of lenses and randoms.

    Args:
        counters: gives the counter and the engine for so many of the bins, from the smallest.
        tolerance: the error in σ that subsets of the randoms may add.
    """

    def __init__(
        self,
        table: WeightTable,
        catalogs: Mapping[Role, LensSample],
        counters: Callable[[int], tuple[Counter, PairEngine]],
        metadata: Metadata,
        tolerance: float,
        mpi: Communicator,
    ) -> None:
        self._table, self._catalogs, self._counters = table, catalogs, counters
        self._metadata, self._settings, self._mpi = metadata, metadata.settings, mpi
        self._counter, self._engine = counters(metadata.settings.bins)
        self._per_lens = (metadata.lenses.inverse_counts / metadata.randoms.inverse_counts).min()
        self._splits_within, self._splits_between = (
            max(metadata.settings.random_splits, min(splits, self._engine.most_splits))
            for splits in self._counter.splits(tolerance, self._per_lens)
        )
        # Each bin's `_error_factors`. The first pass decides them, so that the parts add up.
        self._factors = np.ones(metadata.settings.bins)
        self._has_factors = self._splits_within == 1

    def run(self) -> tuple[ClusteringSums, PairCounting]:
        """Return the sums over ordered pairs, and how exactly RR was counted."""
        table, subsamples = self._table, of_source(subsamples_of(self._table), None)
        couples = [subsamples[start : start + 2] for start in range(0, len(subsamples), 2)]
        slices: dict[Weighting, Pairs] = {}
        if table.interpolation == "step" and not table.local:
            # Weights that are constant in each slice need no counts of their own.
            slices = self._all_pairs([], is_sliced=True)
            for subsample in subsamples:
                slices[subsample] = slices[None].weighted(subsample.part(subsample.weight.values))
        else:
            # A table without weights is for the bias, which needs the unweighted slices.
            for couple in couples or [[]]:
                slices |= self._all_pairs(couple, is_sliced=True)
        wide: dict[Subsample, Pairs] = {}
        for couple in couples:
            wide |= self._wide_bins(couple, slices)
        error = self._mpi.first(self._split_error) * float(self._factors.max())
        return ClusteringSums(wide, slices), {"subsets": self._splits_between, "error": error}

    def _wide_bins(
        self, couple: Sequence[Subsample], slices: Mapping[Weighting, Pairs]
    ) -> dict[Subsample, Pairs]:
        lenses, randoms = self._catalogs["lenses"], self._catalogs["randoms"]
        wrong_rows = np.add(lenses.wrong_rows, randoms.wrong_rows)
        if not self._settings.tolerance or any(wrong_rows[subsample.index] for subsample in couple):
            counted = self._all_pairs(couple, is_sliced=False)
            return {subsample: counted[subsample] for subsample in couple}
        # Every row's column is the table's, so the pairs with randoms are those of the slices.
        (lens_pairs,) = self._count(self._pass(couple, is_sliced=False), [("lenses", "lenses")])
        wide = {}
        for subsample, dd in zip(couple, lens_pairs[1:], strict=True):
            merged = slices[subsample].merged()
            lens, random = lenses.totals.scale_of(subsample), randoms.totals.scale_of(subsample)
            wide[subsample] = Pairs(dd, merged.dr.times(lens * random), merged.rr.times(random**2))
        return wide

    def _pass(self, subsamples: Sequence[Subsample], is_sliced: bool) -> _Pass:
        splits = self._splits_within, self._splits_between if is_sliced else self._splits_within
        table, counters = self._table, (self._counter, self._engine)
        is_diagonal = is_within_slices(table, self._metadata.survey)
        return _Pass(table, is_sliced, subsamples, splits, *counters, is_diagonal)

    def _all_pairs(
        self, subsamples: Sequence[Subsample], is_sliced: bool
    ) -> dict[Weighting, Pairs]:
        """Return DD, DR and RR without redshift weights, and with those of some subsamples."""
        walk, bins = self._pass(subsamples, is_sliced), self._settings.bins
        dd, dr, rr = self._count(
            walk, [("lenses", "lenses"), ("lenses", "randoms"), ("randoms", "randoms")]
        )
        if not self._has_factors:
            self._factors = self._mpi.first(lambda: self._error_factors(dd[0], rr[0]))
            self._has_factors = True
        if inner_bins := int(np.count_nonzero(self._factors == 0)):
            counter, engine = self._counters(inner_bins)
            unsplit = replace(walk, splits=(1, 1), counter=counter, engine=engine)
            (inner,) = self._count(unsplit, [("randoms", "randoms")])
            rr = [_with_inner(split, exact, bins) for split, exact in zip(rr, inner, strict=True)]
        return dict(zip([None, *subsamples], map(Pairs, dd, dr, rr), strict=True))

    def _count(self, walk: _Pass, terms: Sequence[tuple[Role, Role]]) -> list[list[ByPatch]]:
        """Return for each two catalogues their ordered pairs: unweighted, then by subsample."""
        patches = {role: catalog.patches for role, catalog in self._catalogs.items()}

        def forest(role: Role, splits: int) -> Forest:
            return Forest(lambda patch: walk.trees(patches[role].load(patch), splits))

        forests = {key: forest(*key) for key in product(patches, {1, *walk.splits})}
        splits = [walk.splits if roles == ("randoms", "randoms") else (1, 1) for roles in terms]
        counts = [
            _pair_count(walk, patches, forests, roles, subsets)
            for roles, subsets in zip(terms, splits, strict=True)
        ]
        label = f"lens and random pairs in {'the slices' if walk.is_sliced else 'the wide bin'}"
        transient = list(forests.values()) if self._settings.low_memory else []
        centres, threads = patches["lenses"].centres, walk.engine.patches_at_once
        found = run_counts(label, counts, len(centres), transient, self._mpi, threads)
        ordered = []
        for (first, second), subsets, by_patch in zip(terms, splits, found, strict=True):
            sums = by_patch.stacked()
            if first == second:
                # Each pair was counted in one order, and only if both fell in one of k subsets.
                k = np.where(np.eye(walk.groups, dtype=bool), *subsets)[..., None]
                sums = k * (sums + sums.swapaxes(-2, -3))
            ordered.append(ByPatch(*sums).split())
        return ordered

    def _split_error(self) -> float:
        """Return the rms error of RR from subsets, over the Poisson error of DD and DR.

        Some randoms are counted that way, and exactly by TreeCorr. Their number cancels in the
        ratio. With η randoms for each lens, DD and DR have η² + 2η times the variance of RR.
        """
        randoms, splits = self._catalogs["randoms"].patches, self._splits_between
        counter, engine = self._counter, self._engine
        if splits == 1:
            return 0.0
        squared_pulls: list[float] = []
        for patch in np.flatnonzero(randoms.radii > 0)[:_RECOUNTED_PATCHES].tolist():
            rows = randoms.load(patch)
            rows = counter.lenses({name: rows[name][:_RECOUNTED_ROWS] for name in rows})
            weight, subsets = rows["weight"], (rows["lot"] * splits).astype(int)
            if whole := counter.tree(rows, weight, [weight]):
                exact, variance = counter.pairs(whole, whole, 1)
                trees = (engine.tree(rows, weight * (subsets == n), []) for n in range(splits))
                found = splits * sum(engine.pairs(tree, tree, 0)[0] for tree in trees if tree)
                # Bins of few pairs would add more noise than they tell.
                has_many = exact**2 > 20 * variance
                squared_pulls += ratio((found - exact) ** 2, variance)[has_many].tolist()
        eta = self._per_lens
        return float(np.sqrt(np.mean(squared_pulls or 0) / (eta**2 + 2 * eta)))

    def _error_factors(self, lens_pairs: ByPatch, random_pairs: ByPatch) -> Array:
        """Return each bin's error from subsets over that of many unclustered pairs: (bins,).

        It is 0 for the inner bins in which subsets will not do. Their few pairs are cheap to count
        again, all together.

        A relative error ε in RR moves Landy and Szalay's ξ by (1 - ξ) ε, while the Poisson variance
        grows only as 1 + ξ. And if RR holds few pairs, dividing by it gives errors with long tails.
        """
        bins = self._settings.bins

        def share_of_pairs(sums: ByPatch, role: Role) -> Array:
            """Return (slices, bins in π, bins in R), as a share of all the slice's pairs."""
            weight = self._catalogs[role].totals.by_slice
            shares = ratio(np.einsum("ssb->sb", sums.total), weight[:, None] ** 2)
            return shares.reshape(len(weight), -1, bins)

        dd, rr = share_of_pairs(lens_pairs, "lenses"), share_of_pairs(random_pairs, "randoms")
        # A negative ξ is the noise of few lenses, which would have every bin counted again.
        xi = ratio(dd - rr, rr).clip(0)
        # Each bin in π adds to w_p's variance as its depth, and so as RR.
        factors = np.sqrt(ratio(np.sum(rr * (1 - xi) ** 2, axis=1), np.sum(rr * (1 + xi), axis=1)))
        randoms = 1 / self._metadata.randoms.inverse_counts[:, None]
        counted = rr[:, 0] * randoms**2 / (2 * self._splits_within)
        # Bins that reach beyond the footprint have few pairs too, but no count would add any.
        is_rising = np.arange(bins) <= counted.argmax(axis=1)[:, None]
        is_unfit = is_rising & ((factors > _LARGEST_FACTOR) | (counted < _FEWEST_PAIRS))
        is_inner = np.logical_or.accumulate(is_unfit.any(axis=0)[::-1])[::-1]
        return np.where(is_inner, 0, np.max(factors * is_rising, axis=0).clip(1))


def _pair_count(
    walk: _Pass,
    patches: Mapping[Role, Patches],
    forests: Mapping[tuple[Role, int], Forest],
    roles: tuple[Role, Role],
    splits: tuple[int, int],
) -> Count:
    """Return the count between two catalogues. That of one with itself has each pair once.

    `forests` hold each catalogue's trees by their number of subsets.
    """
    first, second = roles
    is_auto, carried, paired_groups = first == second, len(walk.subsamples), walk.paired_groups
    shape = (1 + carried, walk.groups, walk.groups, walk.counter.pair_bins)

    def partners(patch: int) -> Array:
        near = patches[first].near(patches[second], patch, walk.counter.reach)
        # Each two patches meet once. They take turns, so that every patch is about as much work.
        has_turn = (near <= patch) == ((near + patch) % 2 == 0)
        return near[has_turn] if is_auto else near

    def between(partner: int, patch: int) -> Array:
        sums = np.zeros(shape)
        for group, other in paired_groups:
            if is_auto and partner == patch and other < group:
                continue
            subsets = splits[0] if group == other else splits[1]
            sides = forests[first, subsets][partner], forests[second, subsets][patch]
            for left, right in zip(*sides, strict=True):
                if group in left and other in right:
                    sums[:, group, other] += walk.engine.pairs(left[group], right[other], carried)
        return sums

    catalogs = [walk.identity(patches[role]) for role in roles]
    identity = [walk.engine.identity, catalogs, is_auto, splits, walk.is_diagonal]
    return Count(identity, shape, partners, between)


def _with_inner(sums: ByPatch, inner: ByPatch, bins: int) -> ByPatch:
    """Return sums whose first bins in R are replaced by those of `inner`, in every bin in π."""
    whole = sums.stacked()
    by_pi = whole.reshape(*whole.shape[:-1], -1, bins)
    exact = inner.stacked().reshape(*by_pi.shape[:-1], -1)
    by_pi[..., : exact.shape[-1]] = exact
    return ByPatch(*by_pi.reshape(whole.shape))


def no_clustering(table: WeightTable, settings: MeasureChoices) -> ClusteringSums:
    """Return the sums of lenses whose pairs are not counted."""
    slices = len(table.z_edges) - 1
    nothing = ByPatch(*np.zeros((2, settings.patches, slices, slices, settings.bins)))
    return ClusteringSums({}, {None: Pairs(nothing, nothing, nothing)})

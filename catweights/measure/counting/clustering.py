"""The DD, DR and RR sums of the wide bin and of every pair of slices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np

from catweights.base.arrays import Array, bin_index, ratio
from catweights.base.parallel import Communicator
from catweights.config.values import MeasureChoices
from catweights.measure.counting.counter import Counter
from catweights.measure.counting.schedule import Count, Forest, run_counts
from catweights.measure.counting.slop_choice import are_many, random_pairs
from catweights.measure.lens_samples import LensSample
from catweights.measure.measurement import Metadata
from catweights.measure.patches import Patches
from catweights.measure.sign_split import Subsample, of_source, subsamples_of
from catweights.measure.sums import ByPatch, ClusteringSums, Pairs, Role, Weighting
from catweights.results import PairCounting
from catweights.survey.samples import Rows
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
    counter: Counter,
    engine: Engine,
    metadata: Metadata,
    mpi: Communicator,
) -> tuple[ClusteringSums, PairCounting]:
    """Return the sums over ordered pairs. Their bins are exact, since slop biases a wide bin."""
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

    def run(sliced: bool, carried: Sequence[Subsample], terms: int = 3) -> list[list[ByPatch]]:
        plan = _Pass(
            table, sliced, carried, (within, between if sliced else within), counter, engine
        )
        return _run_pass(plan, lenses.patches, randoms.patches, settings.low_memory, mpi, terms)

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
    return ClusteringSums(wide, slices), {"subsets": between, "error": error}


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
    plan: _Pass, lenses: Patches, randoms: Patches, low_memory: bool, mpi: Communicator, terms: int
) -> list[list[ByPatch]]:
    """Return the first terms of DD, DR and RR: without redshift weights, then by subsample."""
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
    found = run_counts(label, counts[:terms], len(lenses.centres), transient, mpi, threads)
    # A pair of randoms falls within one split with probability 1 / splits.
    factors = np.where(np.eye(plan.groups, dtype=bool), *splits)[..., None]
    orderings: list[Callable[[Array], Array]] = [
        _in_both_orders,
        np.asarray,
        lambda sums: factors * _in_both_orders(sums),
    ]
    return [each.map(order).split() for each, order in zip(found, orderings, strict=False)]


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

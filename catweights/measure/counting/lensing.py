"""The shear sums around lenses and randoms, in the wide bin and in each slice.

With a tolerance, the wide bin is the slices times their mean columns, plus a count of what remains
of the columns. That remainder is small and averages to nothing, so it can be counted roughly.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from catweights.base.arrays import Array, bin_index, in_bins
from catweights.base.parallel import Communicator
from catweights.config.values import MeasureChoices
from catweights.measure.counting.schedule import Count, Forest, run_counts
from catweights.measure.counting.treecorr_counter import Counter, Slop, Tree, make_tree, signed_tree
from catweights.measure.counting.trial import (
    PART_LEVELS,
    PARTS,
    PATCH_LEVELS,
    Choice,
    Recount,
    SlopChooser,
    TrialField,
    are_many,
    sources_per_lens,
    trial_fields,
    worth_spending,
)
from catweights.measure.measurement import (
    ByPatch,
    Metadata,
    Role,
    Shears,
    ShearSums,
    Subsample,
    of_source,
    subsamples_of,
)
from catweights.measure.patches import LensSample, Patches, Sources
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows
from catweights.survey.shapes import Calibration
from catweights.weights.table import WeightTable

Counted = tuple[dict[Role, ShearSums], dict[str, Choice]]
"""One source bin's sums around the lenses and the randoms, and each term's slop."""


def count_lensing(
    table: WeightTable,
    catalogs: Mapping[Role, LensSample],
    sources: Sequence[Sources],
    counter: Counter,
    metadata: Metadata,
    mpi: Communicator,
) -> Iterable[Counted]:
    """Count one source bin after another."""
    return (_count_bin(table, catalogs, each, counter, metadata, mpi) for each in sources)


def _count_bin(
    table: WeightTable,
    catalogs: Mapping[Role, LensSample],
    sources: Sources,
    counter: Counter,
    metadata: Metadata,
    mpi: Communicator,
) -> Counted:
    source_trees = Forest(
        lambda patch: shear_tree(counter.sources(sources.patches.load(patch)), sources.calibration)
    )
    pairs = sources_per_lens(sources, counter, metadata) * metadata.randoms.rows
    settings = worth_spending(metadata.settings, pairs)
    plans = {
        name: _Plan(table, each, sources, source_trees, counter, settings)
        for name, each in catalogs.items()
    }
    lens_weight = catalogs["lenses"].totals.by_table[None].sum(axis=0)
    noise = metadata.lenses.inverse_counts * lens_weight * sources.calibration.variance
    fields = mpi.first(lambda: trial_fields(sources.patches) if settings.tolerance else [])
    choices: dict[Role, dict[str, Choice]] = {}
    for role, plan in plans.items():
        # The randoms' slices take most of the time, and so get whatever the lenses have left over.
        earlier = choices.get("lenses") if are_many(pairs) else None
        choices[role] = plan.choose(role, fields, lens_weight, noise, mpi, earlier)
    counts = [plan.counts(choices[name]) for name, plan in plans.items()]
    forests = [source_trees, *(each for plan in plans.values() for each in plan.forests)]
    transient = forests if settings.low_memory else forests[:1]
    every_count, patches = [*itertools.chain(*counts)], len(sources.patches.centres)
    found = iter(run_counts("lens-source pairs", every_count, patches, transient, mpi))
    # A plan and its forests refer to each other, so the trees would outlive this call.
    for forest in forests:
        forest.release_all()
    sums = {
        name: plan.sums([next(found) for _ in own])
        for (name, plan), own in zip(plans.items(), counts, strict=True)
    }
    slops = {f"{name}, {term}": each for name in choices for term, each in choices[name].items()}
    return sums, slops


@dataclass(frozen=True)
class _Term:
    """Some samples of the lenses or randoms, whose trees are each counted around the sources."""

    identity: object
    samples: int
    trees: Callable[[Rows], list[Tree | None]]
    forest: Forest


class _Plan:
    """The counts of lenses or randoms around one source bin: the slices, then each subsample."""

    def __init__(
        self,
        table: WeightTable,
        catalogs: LensSample,
        sources: Sources,
        source_trees: Forest,
        counter: Counter,
        settings: MeasureChoices,
    ) -> None:
        self._edges, self._patches, self._totals = table.z_edges, catalogs.patches, catalogs.totals
        self._sources, self._source_trees = sources, source_trees
        self._counter, self._settings = counter, settings
        self._subsamples = of_source(subsamples_of(table), sources.index)
        self._identity = [
            counter.lensing_identity(sources.index),
            *sources.identity(),
            self._patches.identity(["z"]),
            table.z_edges.tolist(),
        ]
        self._terms = {"slices": self._term("slices", len(self._edges) - 1, self._slice_trees)}
        for subsample in self._subsamples:
            means = self._totals.means(subsample).tolist() if settings.tolerance else None
            identity = [self._patches.identity([subsample.weight.column]), subsample.sign, means]
            trees = partial(self._wide_trees, subsample)
            self._terms[_name(subsample)] = self._term(identity, 1, trees)
        self.forests = [term.forest for term in self._terms.values()]

    def choose(
        self,
        role: Role,
        fields: Sequence[TrialField],
        lens_weight: Array,
        noise: Array,
        mpi: Communicator,
        earlier: Mapping[str, Choice] | None,
    ) -> dict[str, Choice]:
        """Return each term's slop, judged on trial fields of the sources."""
        if not self._settings.tolerance:
            return dict.fromkeys(self._terms, Choice(self._counter.tightest, 0.0))
        weight = self._totals.by_table[None].sum(axis=0)
        slices = self._recount(self._terms["slices"], fields, mpi)
        chooser = SlopChooser(role, slices, weight, lens_weight, noise, self._settings)
        means = {_name(each): self._totals.means(each) for each in self._subsamples}
        remainders = {
            name: chooser.for_remainder(
                self._recount(self._terms[name], fields, mpi), each, self._counter.loosest
            )
            for name, each in means.items()
        }
        spent = None
        if earlier:
            worst = (
                max((own[name].error for name in means), default=0) for own in (earlier, remainders)
            )
            spent = math.hypot(earlier["slices"].error, *worst)
        return {"slices": chooser.for_slices([*means.values()], spent)} | remainders

    def counts(self, choices: Mapping[str, Choice]) -> list[Count]:
        """Return each term's count."""
        return [self._count(term, choices[name].slop) for name, term in self._terms.items()]

    def sums(self, counted: Sequence[ByPatch]) -> ShearSums:
        """Put together what `counts` gave."""
        slices, *others = counted
        wide = dict(zip(self._subsamples, others, strict=True))
        if self._settings.tolerance:
            for subsample, remainder in wide.items():
                means = self._totals.means(subsample)[None]
                wide[subsample] = ByPatch(
                    means @ slices.within + remainder.within,
                    means @ slices.across + remainder.across,
                )
        shears = {subsample: Shears(*each.split()) for subsample, each in wide.items()}
        return ShearSums(shears, Shears(*slices.split()))

    def _slice_trees(self, rows: Rows) -> list[Tree | None]:
        return [make_tree(rows, rows["weight"] * each) for each in in_bins(self._edges, rows["z"])]

    def _wide_trees(self, subsample: Subsample, rows: Rows) -> list[Tree | None]:
        column = subsample.part(rows[subsample.weight.column])
        if not self._settings.tolerance:
            return [make_tree(rows, rows["weight"] * column)]
        means = self._totals.means(subsample)
        remainder = column - means @ in_bins(self._edges, rows["z"])
        remainder[abs(remainder) < 1e-9 * means.max()] = 0
        return [signed_tree(rows, rows["weight"] * remainder)]

    def _term(
        self, identity: object, samples: int, trees: Callable[[Rows], list[Tree | None]]
    ) -> _Term:
        def placed(rows: Rows) -> list[Tree | None]:
            return trees(self._counter.around(rows, self._sources.index))

        forest = Forest(lambda patch: placed(self._patches.load(patch)))
        return _Term([self._identity, identity], samples, placed, forest)

    def _recount(self, term: _Term, fields: Sequence[TrialField], mpi: Communicator) -> Recount:
        def trees_of(index: int) -> tuple[list[Tree | None], list[Tree | None]]:
            around = fields[index].surroundings(self._patches, self._counter.reach)
            shapes = [
                shear_tree(self._counter.sources(rows), self._sources.calibration, PART_LEVELS)
                for rows in fields[index].parts()
            ]
            return term.trees(around), shapes

        forest = Forest(trees_of)

        def count(slop: Slop) -> Array:
            sums = np.zeros((len(fields), PARTS, 3, term.samples, self._counter.bins))
            for index in mpi.share(range(len(fields))):
                around, parts = forest[index]
                sums[index] = [self._around(around, part, slop) for part in parts]
            return np.concatenate(sums)

        return Recount(count, term.identity, mpi)

    def _partners(self, patch: int) -> Array:
        return self._patches.near(self._sources.patches, patch, self._counter.reach)

    def _around(self, trees: Sequence[Tree | None], sources: Tree | None, slop: Slop) -> Array:
        sums = np.zeros((3, len(trees), self._counter.bins))
        for sample, tree in enumerate(trees):
            if tree is not None and sources is not None:
                sums[:, sample] = self._counter.shears(tree, sources, slop)
        return sums

    def _count(self, term: _Term, slop: Slop) -> Count:
        def between(partner: int, patch: int) -> Array:
            return self._around(term.forest[partner], self._source_trees[patch], slop)

        shape = (3, term.samples, self._counter.bins)
        return Count([term.identity, slop.distance, slop.angle], shape, self._partners, between)


def _name(subsample: Subsample) -> str:
    return subsample.weight.column + (" negative" if subsample.sign < 0 else "")


def shear_tree(rows: Rows, calibration: Calibration, levels: int = PATCH_LEVELS) -> Tree | None:
    """Return a tree of calibrated shears, or None for an empty patch."""
    g1, g2 = calibration.shears(rows)
    return make_tree(rows, rows["weight"], levels, g1=g1, g2=g2)


# It only has to tell a signal from none, and this slop smooths one by a few per cent.
_ROUGH = Slop(0.15, 0.15)
# Of the smallest separation. Building the trees of single sources would take most of the time.
_CELL = 0.3
MIRRORED = "a sample in the other sign conventions"


def count_mirrored(
    lenses: Patches,
    z_edges: Array,
    sources: Sources,
    stride: int,
    counter: Counter,
    mpi: Communicator,
) -> Shears:
    """Return the sums around all the lenses in the slices, for every stride-th mirrored source."""

    def lens_tree(patch: int) -> Tree | None:
        rows = counter.around(lenses.load(patch), sources.index)
        return make_tree(rows, rows["weight"] * (bin_index(z_edges, rows["z"]) >= 0))

    def source_tree(patch: int) -> Tree | None:
        rows = {key: each[::stride] for key, each in sources.patches.load(patch).items()}
        cells = _in_cells(rows, _CELL * counter.smallest)
        return shear_tree(counter.sources(cells), sources.calibration, 4)

    around, behind = Forest(lens_tree), Forest(source_tree)

    def between(partner: int, patch: int) -> Array:
        if around[partner] is None or behind[patch] is None:
            return np.zeros((3, counter.bins))
        return counter.shears(around[partner], behind[patch], _ROUGH)

    def partners(patch: int) -> Array:
        return lenses.near(sources.patches, patch, counter.reach)

    catalogs = lenses.identity(["z"]), sources.identity()
    identity = ["mirrored", counter.lensing_identity(sources.index), *catalogs, z_edges.tolist()]
    count = Count([*identity, stride], (3, counter.bins), partners, between)
    (sums,) = run_counts(MIRRORED, [count], len(lenses.centres), [around, behind], mpi)
    return Shears(*sums.split())


def _in_cells(rows: Rows, size: float) -> Rows:
    """Return the weighted mean of the rows in each small cell, whose side is `size` radians."""
    cells = np.round(unit_vectors(rows["ra"], rows["dec"]) / max(size, 4e-6)).astype(np.int64)
    _, index = np.unique(cells @ [1 << 40, 1 << 20, 1], return_inverse=True)
    weight, ra = np.bincount(index, rows["weight"]), np.empty(index.max(initial=-1) + 1)
    # Right ascension is averaged about that of one row, since a cell may straddle 0.
    ra[index] = rows["ra"]
    offsets = rows | {"ra": (rows["ra"] - ra[index] + 180) % 360 - 180}
    means = {
        key: np.bincount(index, rows["weight"] * each) / weight for key, each in offsets.items()
    }
    return means | {"ra": ra + means["ra"], "weight": weight}

"""The shear sums around lenses and randoms, in the wide bin and in each slice.

With a tolerance, the wide bin is the slices times their mean columns, plus a count of what remains
of the columns. That remainder is small, so it can be counted roughly.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from catweights.base.arrays import Array, bin_index, ratio
from catweights.base.parallel import Team
from catweights.config.analysis import MeasureSettings
from catweights.measure.accuracy import Choice, Recount, pieces_of
from catweights.measure.channels import Channel, channels_of
from catweights.measure.counter import Counter, Slop
from catweights.measure.measurement import Facts
from catweights.measure.patches import Patches
from catweights.measure.schedule import Count, run_counts
from catweights.measure.sums import ByPatch, Shears, ShearSums, Tracer
from catweights.measure.tracers import Tracers
from catweights.measure.trees import Forest, Tree, make_tree
from catweights.survey.samples import Rows
from catweights.survey.shapes import Calibration
from catweights.weights.table import WeightTable


@dataclass(frozen=True)
class Sources:
    """One source bin: its index, its shapes and their calibration."""

    index: int
    patches: Patches
    calibration: Calibration


def count_lensing(
    table: WeightTable,
    tracers: Mapping[Tracer, Tracers],
    sources: Sources,
    counter: Counter,
    facts: Facts,
    team: Team,
) -> tuple[dict[Tracer, ShearSums], dict[str, Choice]]:
    """Return one source bin's sums around the lenses and the randoms, and each term's slop."""
    source_trees = Forest(
        lambda patch: shear_tree(sources.patches.load(patch), sources.calibration)
    )
    plans = {
        name: _Plan(table, each, sources, source_trees, counter) for name, each in tracers.items()
    }
    lens_weight = tracers["lenses"].totals.by_table[None].sum(axis=0)
    noise = facts.lenses.inverse_counts * lens_weight * sources.calibration.variance
    choices = team.first(
        lambda: {
            name: plan.choose(name, lens_weight, noise, facts.settings)
            for name, plan in plans.items()
        }
    )
    counts = [
        plan.counts(choices[name], bool(facts.settings.tolerance)) for name, plan in plans.items()
    ]
    transient = [
        source_trees,
        *(each for plan in plans.values() for each in plan.forests if facts.settings.low_memory),
    ]
    found = iter(
        run_counts(
            "lens-source pairs",
            [*itertools.chain(*counts)],
            len(sources.patches.centres),
            transient,
            team,
        )
    )
    # A plan and its forests refer to each other, so the trees would outlive this call.
    for forest in (source_trees, *(each for plan in plans.values() for each in plan.forests)):
        forest.release_all()
    sums = {
        name: plan.sums([next(found) for _ in own], bool(facts.settings.tolerance))
        for (name, plan), own in zip(plans.items(), counts, strict=True)
    }
    return sums, {
        f"{name}, {term}": each for name in choices for term, each in choices[name].items()
    }


class _Plan:
    """The counts of one tracer around one source bin."""

    def __init__(
        self,
        table: WeightTable,
        tracers: Tracers,
        sources: Sources,
        source_trees: Forest,
        counter: Counter,
    ) -> None:
        self._edges, self._patches, self._totals = table.z_edges, tracers.patches, tracers.totals
        self._sources, self._source_trees, self._counter = sources, source_trees, counter
        self._channels = [
            each for each in channels_of(table) if each.weight.source == sources.index
        ]
        calibration = [*sources.calibration.offsets, *sources.calibration.factors]
        self._identity = [
            counter.identity,
            sources.patches.identity(["e1", "e2"]),
            [f"{value:.12e}" for value in calibration],
            self._patches.identity(["z"]),
            table.z_edges.tolist(),
        ]
        self.forests: list[Forest] = []
        self._slices = self._forest(self._in_slices)

    def choose(
        self, tracer: Tracer, lens_weight: Array, noise: Array, settings: MeasureSettings
    ) -> dict[str, Choice]:
        """Return the slop of the "slices", and of each channel by its name."""
        if not settings.tolerance:
            return dict.fromkeys(
                ["slices", *map(_name, self._channels)], Choice(self._counter.tightest, 0.0)
            )
        pieces = [
            (patch, shear_tree(rows, self._sources.calibration))
            for patch, rows in pieces_of(self._sources.patches)
        ]

        def count(slop: Slop) -> Array:
            shape = (len(pieces), 3, len(self._edges) - 1, self._counter.bins)
            sums = np.zeros(shape)
            for total, (patch, tree) in zip(sums, pieces, strict=True):
                for partner in self._partners(patch).tolist():
                    total += self._around(self._slices[partner], tree, slop)
            return sums

        scale = lens_weight / self._totals.by_table[None].sum(axis=0)
        recount = Recount(count, self._identity, scale, noise, settings)
        remainders = {
            _name(each): recount.for_remainder(tracer, self._remainder_size(each))
            for each in self._channels
        }
        return {"slices": recount.for_slices(tracer)} | remainders

    def counts(self, choices: Mapping[str, Choice], by_remainder: bool) -> list[Count]:
        """Return the count of the slices, then one for each channel."""
        counts = [self._count("slices", self._slices, len(self._edges) - 1, choices["slices"].slop)]
        for channel in self._channels:
            weights = partial(self._remainders if by_remainder else self._column, channel)
            identity = [
                self._patches.identity([channel.weight.column]),
                channel.sign,
                by_remainder and self._means(channel).tolist(),
            ]
            counts.append(
                self._count(
                    identity, self._forest(weights), 1 + by_remainder, choices[_name(channel)].slop
                )
            )
        return counts

    def sums(self, counted: Sequence[ByPatch], by_remainder: bool) -> ShearSums:
        """Put together what `counts` gave."""
        slices, *others = counted
        wide = dict(zip(self._channels, others, strict=True))
        for channel, remainders in wide.items() if by_remainder else ():
            factors = np.r_[self._means(channel), 1, -1][None]
            wide[channel] = ByPatch(
                factors @ np.concatenate([slices.within, remainders.within], axis=-2),
                factors @ np.concatenate([slices.across, remainders.across], axis=-2),
            )
        return ShearSums(
            {key: Shears(*each.split()) for key, each in wide.items()}, Shears(*slices.split())
        )

    def _in_slices(self, rows: Rows) -> Array:
        return np.asarray(
            bin_index(self._edges, rows["z"]) == np.arange(len(self._edges) - 1)[:, None]
        )

    def _column(self, channel: Channel, rows: Rows) -> Array:
        return channel.part(rows[channel.weight.column])[None]

    def _means(self, channel: Channel) -> Array:
        """Return the table's mean weight in each slice, at the scale of the files' column."""
        totals = self._totals
        by_table, weight = (totals.by_table[each].sum(axis=0) for each in (channel, None))
        return np.asarray(by_table / weight * totals.scale_of(channel))

    def _remainders(self, channel: Channel, rows: Rows) -> Array:
        """Return what the column has above its slice's mean, and what it lacks: (2, rows)."""
        means = self._means(channel)
        remainder = self._column(channel, rows) - means @ self._in_slices(rows)
        remainder[abs(remainder) < 1e-9 * means.max()] = 0
        return np.asarray(np.maximum(remainder * [[1], [-1]], 0))

    def _remainder_size(self, channel: Channel) -> float:
        squares = np.zeros(2)
        for rows in self._patches:
            parts = self._remainders(channel, rows), rows[channel.weight.column]
            squares += [np.sum((rows["weight"] * each) ** 2) for each in parts]
        return float(np.sqrt(ratio(*squares)))

    def _forest(self, weights: Callable[[Rows], Array]) -> Forest:
        def build(patch: int) -> list[Tree | None]:
            rows = self._patches.load(patch)
            return [make_tree(rows, rows["weight"] * each) for each in weights(rows)]

        self.forests.append(Forest(build))
        return self.forests[-1]

    def _partners(self, patch: int) -> Array:
        return self._patches.near(self._sources.patches, patch, self._counter.reach)

    def _around(self, trees: Sequence[Tree | None], sources: Tree | None, slop: Slop) -> Array:
        sums = np.zeros((3, len(trees), self._counter.bins))
        for sample, tree in enumerate(trees):
            if tree is not None and sources is not None:
                sums[:, sample] = self._counter.shears(tree, sources, slop)
        return sums

    def _count(self, identity: object, forest: Forest, samples: int, slop: Slop) -> Count:
        return Count(
            [self._identity, identity, slop.distance, slop.angle],
            (3, samples, self._counter.bins),
            self._partners,
            lambda partner, patch: self._around(forest[partner], self._source_trees[patch], slop),
        )


def _name(channel: Channel) -> str:
    return channel.weight.column + " negative" * (channel.sign < 0)


def shear_tree(rows: Rows, calibration: Calibration) -> Tree | None:
    """Return a tree of calibrated shears, or None for an empty patch."""
    ellipticities = np.column_stack([rows["e1"], rows["e2"]])
    g1, g2 = ((ellipticities - calibration.offsets) * calibration.factors).T
    return make_tree(rows, rows["weight"], g1=g1, g2=g2)

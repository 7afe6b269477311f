"""The shear sums around lenses and randoms, in the wide bin and in each slice."""

from collections.abc import Callable, Mapping

import numpy as np

from catweights.base.arrays import Array, bin_index
from catweights.base.parallel import Team
from catweights.config.analysis import MeasureSettings
from catweights.measure.channels import Channel, channels_of
from catweights.measure.patches import Patches
from catweights.measure.schedule import Count, run_counts
from catweights.measure.sums import Shears, ShearSums, Tracer
from catweights.measure.trees import Counter, Forest, Tree, make_tree
from catweights.survey.samples import Rows
from catweights.survey.shapes import Calibration
from catweights.weights.table import WeightTable


def count_lensing(
    table: WeightTable,
    tracers: Mapping[Tracer, Patches],
    source: tuple[int, Patches, Calibration],
    counter: Counter,
    settings: MeasureSettings,
    team: Team,
) -> dict[Tracer, ShearSums]:
    """Return one source bin's sums around the lenses and around the randoms."""
    index, shapes, calibration = source
    channels = [channel for channel in channels_of(table) if channel.weight.source == index]
    slices = len(table.z_edges) - 1
    source_trees = Forest(lambda patch: shear_tree(shapes.load(patch), calibration))
    shared = [
        counter.identity,
        counter.angle_slop,
        shapes.identity(["e1", "e2"]),
        [f"{value:.12e}" for value in (*calibration.offsets, *calibration.factors)],
    ]
    transient = [source_trees]

    def count(
        patches: Patches, identity: object, samples: int, weights: Callable[[Rows], Array]
    ) -> Count:
        def build(patch: int) -> list[Tree | None]:
            rows = patches.load(patch)
            return [make_tree(rows, rows["weight"] * each) for each in weights(rows)]

        def between(partner: int, patch: int) -> Array:
            sums = np.zeros((3, samples, counter.bins))
            for sample, tree in enumerate(forest[partner]):
                if tree is not None:
                    sums[:, sample] = counter.shears(tree, source_trees[patch])
            return sums

        forest = Forest(build)
        transient.extend([forest] * settings.low_memory)
        return Count(
            [shared, identity],
            (3, samples, counter.bins),
            lambda patch: patches.near(shapes, patch, counter.reach),
            between,
        )

    def in_slices(rows: Rows) -> Array:
        return np.asarray(bin_index(table.z_edges, rows["z"]) == np.arange(slices)[:, None])

    def in_wide_bin(patches: Patches, channel: Channel) -> Count:
        column = channel.weight.column
        identity = [patches.identity([column]), channel.sign]
        return count(patches, identity, 1, lambda rows: channel.part(rows[column])[None])

    counts = []
    for patches in tracers.values():
        counts.append(
            count(patches, [patches.identity(["z"]), table.z_edges.tolist()], slices, in_slices)
        )
        counts += [in_wide_bin(patches, channel) for channel in channels]
    sums = run_counts("lens-source pairs", counts, len(shapes.centres), transient, team)
    shears = (Shears(*each.split()) for each in sums)
    return {
        tracer: ShearSums(slices=next(shears), wide={channel: next(shears) for channel in channels})
        for tracer in tracers
    }


def shear_tree(rows: Rows, calibration: Calibration) -> Tree | None:
    """Return a tree of calibrated shears, or None for an empty patch."""
    ellipticities = np.column_stack([rows["e1"], rows["e2"]])
    g1, g2 = ((ellipticities - calibration.offsets) * calibration.factors).T
    return make_tree(rows, rows["weight"], g1=g1, g2=g2)

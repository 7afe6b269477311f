"""A rough count of the shear around the lenses, with the shapes' second component reversed."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array, bin_index
from catweights.base.parallel import Communicator
from catweights.measure.counting.counter import Counter, Slop
from catweights.measure.counting.lensing import shear_tree
from catweights.measure.counting.schedule import Count, run_counts
from catweights.measure.counting.trees import Forest, Tree, make_tree
from catweights.measure.patches import Patches, Sources
from catweights.measure.sums import Shears

# It only has to tell a signal from none, and this slop smooths one by about 1%.
_ROUGH = Slop(0.1, 0.1)


def count_mirrored(
    lenses: Patches,
    z_edges: Array,
    sources: Sources,
    stride: int,
    counter: Counter,
    mpi: Communicator,
) -> Shears:
    """Return the sums around all the lenses in the slices, for every stride-th source."""
    mirrored = replace(sources.calibration, factors=sources.calibration.factors * [1, -1])

    def lens_tree(patch: int) -> Tree | None:
        rows = lenses.load(patch)
        return make_tree(rows, rows["weight"] * (bin_index(z_edges, rows["z"]) >= 0))

    def source_tree(patch: int) -> Tree | None:
        rows = {key: each[::stride] for key, each in sources.patches.load(patch).items()}
        return shear_tree(rows, mirrored, 4)

    around, behind = Forest(lens_tree), Forest(source_tree)

    def between(partner: int, patch: int) -> Array:
        if around[partner] is None or behind[patch] is None:
            return np.zeros((3, counter.bins))
        return counter.shears(around[partner], behind[patch], _ROUGH)

    catalogs = lenses.identity(["z"]), sources.patches.identity(["e1", "e2"])
    calibration = [*mirrored.offsets, *mirrored.factors]
    count = Count(
        ["mirrored", counter.identity, catalogs, calibration, z_edges.tolist(), stride],
        (3, counter.bins),
        lambda patch: lenses.near(sources.patches, patch, counter.reach),
        between,
    )
    label = "a sample in the other sign conventions"
    (sums,) = run_counts(label, [count], len(lenses.centres), [around, behind], mpi)
    return Shears(*sums.split())

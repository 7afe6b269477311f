"""Lenses, randoms and sources as the shear kernel takes them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from catweights.base.arrays import Array, in_bins
from catweights.measure.counting.compiled.nodes import halve
from catweights.measure.counting.compiled.shear_kernel import SourceTree, source_tree, sum_shears
from catweights.measure.counting.counter import Counter, Slop
from catweights.measure.counting.schedule import Forest
from catweights.measure.patches import Patches, Sources
from catweights.measure.sign_split import Subsample, of_source
from catweights.measure.sums import ByPatch, Shears, ShearSums
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows

_NEIGHBOURS = 32


class Around:
    """Lenses or randoms. Each one's sums serve all its samples: a slice, and the subsamples."""

    def __init__(
        self, patches: Patches, z_edges: Array, subsamples: Sequence[Subsample], counter: Counter
    ) -> None:
        self.patches, self.counter, self.slices = patches, counter, len(z_edges) - 1
        self._z_edges, self._subsamples = z_edges, subsamples
        self.forest = Forest(self._placed)

    def weights(self, rows: Rows, source: int) -> Array:
        """Return the weights (samples, rows) of rows that `Counter.around` has given."""
        own = of_source(self._subsamples, source)
        columns = [each.part(rows[each.weight.column]) for each in own]
        return np.asarray(np.vstack([in_bins(self._z_edges, rows["z"]), *columns]) * rows["weight"])

    def shape(self, source: int) -> tuple[int, int, int]:
        """Return the shape of the sums with one source bin: (3, samples, bins)."""
        return 3, self.slices + len(of_source(self._subsamples, source)), self.counter.bins

    def _placed(self, patch: int) -> tuple[Array, Array, Forest]:
        rows = self.counter.lenses(self.patches.load(patch))
        directions = unit_vectors(rows["ra"], rows["dec"])
        # Neighbours then follow each other, and find the same sources in the processor's cache.
        order, _ = halve(directions, _NEIGHBOURS)
        chords = self.counter.chords(rows).astype(np.float32)[order]
        return directions, chords, Forest(partial(self._weighted, patch, order))

    def _weighted(self, patch: int, order: Array, source: int) -> tuple[Array, Array]:
        rows = self.counter.around(self.patches.load(patch), source)
        weights = np.ascontiguousarray(self.weights(rows, source).T[order], np.float32)
        return weights, rows.get("k", np.ones(len(weights))).astype(np.float32)[order]

    def sums(self, patch: int, tree: SourceTree, source: int, slop: Slop) -> Array:
        """Return one patch's sums with some sources of one bin."""
        directions, chords, weighted = self.forest[patch]
        limits = float(slop.distance), float(slop.angle)
        weights, factors = weighted[source]
        return sum_shears(tree, directions, chords, weights, factors, limits)

    def partners(self, sources: Sources, patch: int) -> Array:
        """Return the patches that may reach one patch of the sources."""
        return self.patches.near(sources.patches, patch, self.counter.reach)

    def identity(self, sources: Sources) -> list[object]:
        """Return what the sums depend on, beside the slop."""
        own = of_source(self._subsamples, sources.index)
        return [
            "compiled",
            self.counter.lensing_identity(sources.index),
            sources.identity(),
            self.patches.identity(["z", *(each.weight.column for each in own)]),
            [each.sign for each in own],
            self._z_edges.tolist(),
        ]

    def named(self, sums: ByPatch, source: int) -> ShearSums:
        """Tell the slices from the subsamples."""

        def samples(start: int, stop: int) -> Shears:
            return Shears(*sums.map(lambda each: each[:, :, start:stop]).split())

        own = enumerate(of_source(self._subsamples, source), self.slices)
        return ShearSums({each: samples(n, n + 1) for n, each in own}, samples(0, self.slices))


def tree_of(sources: Sources, patch: int, rows: Rows) -> SourceTree:
    """Return the tree of one patch's shapes."""
    return source_tree(
        unit_vectors(rows["ra"], rows["dec"]),
        sources.patches.centres[patch],
        rows["weight"],
        sources.calibration.shears(rows),
    )

"""Pair sums by the compiled kernels.

Choosing the lattices' spacing, by recounting a sample of the sources exactly with TreeCorr.

The sums are linear in the sources. So a few keep their weight while the rest of their patch has
none, and these meet the same lattices and the same lenses as in the real count.
"""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from functools import partial

import numpy as np

from catweights.base.arrays import Array, in_bins, ratio, stream
from catweights.base.parallel import Communicator
from catweights.measure.counting.kernels import (
    GalaxyTree,
    SourceTree,
    galaxy_tree,
    halve,
    source_tree,
    sum_pairs,
    sum_shears,
)
from catweights.measure.counting.lensing import Counted, shear_tree
from catweights.measure.counting.schedule import Count, Forest, run_counts
from catweights.measure.counting.treecorr_counter import Counter, Slop, make_tree
from catweights.measure.counting.trial import Choice, Recount, sources_per_lens
from catweights.measure.measurement import (
    LENSES_AND_RANDOMS,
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
from catweights.survey.samples import Rows, rows_where
from catweights.weights.table import WeightTable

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


class CompiledPairs:
    """Counts the same pairs as a `Counter`, in the same exact bins."""

    most_splits = 100

    def __init__(self, counter: Counter) -> None:
        self.identity = [*counter.identity, "compiled"]
        self.patches_at_once = counter.threads
        self._r_edges, self._pi_edges = counter.pair_edges
        # Compiling now keeps it out of the estimate of the time left.
        one = galaxy_tree(np.eye(3), np.ones(3), np.ones((3, 1)), 1.0)
        sum_pairs(one, one, True, np.ones(1), self._r_edges)

    def tree(self, rows: Rows, weight: Array, carried: Sequence[Array]) -> GalaxyTree | None:
        """Return a tree of the rows with weight > 0, or None if there are none."""
        keep = np.flatnonzero(weight > 0)
        if not len(keep):
            return None
        return galaxy_tree(
            unit_vectors(rows["ra"][keep], rows["dec"][keep]),
            rows["r"][keep] if "r" in rows else np.ones(len(keep)),
            np.column_stack([weight[keep], *(weight[keep] * each[keep] for each in carried)]),
            self._r_edges[-1] / self._pi_edges[-1],
        )

    def pairs(self, first: GalaxyTree, second: GalaxyTree, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins)."""
        sums = sum_pairs(first, second, first is second, self._pi_edges, self._r_edges)
        return sums.reshape(1 + carried, -1)


EXACT = Slop(0, 0)
# With γ_t and γ_×, this many pieces give a bin's rms error to about 10%. Each has enough pairs
# with the lenses for a few to cross the edges of the inner bins.
_PIECES, _PAIRS, _FEWEST_SOURCES = 24, 4e4, 8
# With fewer sources within the widest bin, lattices save less time than their trial takes. The
# randoms gain sooner, since they are many and their lattices are coarse.
_SPARSE: dict[Role, float] = {"lenses": 2e4, "randoms": 8e3}
_SPACINGS = [round(0.08 * 0.75**step, 4) for step in range(-1, 12)]
# A spacing s lowers a signal that falls as 1/R by s²/4, which this keeps under 0.05%. Around the
# randoms there is no signal, and the widest spacings change the boost factor by under 0.1%.
_WIDEST: dict[Role, float] = {"lenses": 0.04, "randoms": 0.12}


def choose_slops(
    catalogs: Mapping[Role, LensSample],
    around: Mapping[Role, Around],
    sources: Sources,
    metadata: Metadata,
    mpi: Communicator,
) -> dict[Role, Choice]:
    """Return the loosest slops whose errors, together, are within the tolerance in every sample.

    Errors are set against the shape noise, which the statistical error is never below.
    """
    choices = dict.fromkeys(LENSES_AND_RANDOMS, Choice(EXACT, 0.0))
    left = metadata.settings.tolerance**2
    within_reach = sources_per_lens(sources, around["lenses"].counter, metadata)
    if not left or within_reach < _SPARSE["randoms"]:
        return choices
    pieces = _Pieces(sources, around["lenses"], metadata, mpi)
    recounts = {
        role: Recount(partial(pieces.count, each), ["slices", each.identity(sources)], mpi)
        for role, each in around.items()
        if within_reach >= _SPARSE[role]
    }
    # Only the slices are recounted. Each sample is a sum of them, with its mean weights.
    totals = catalogs["lenses"].totals
    subsamples = of_source(totals.by_column, sources.index)
    lenses, randoms = (catalogs[role].totals.by_table[None].sum(axis=0) for role in choices)
    mixes = np.vstack([np.eye(len(lenses)), *map(totals.means, subsamples)])
    others = np.vstack([np.eye(len(lenses)), *map(catalogs["randoms"].totals.means, subsamples)])
    sums = {"lenses": mixes, "randoms": others * ratio(mixes @ lenses, others @ randoms)[:, None]}
    pairs = recounts["randoms"](EXACT)[:, 2].sum(axis=0)
    noise = pieces.variance * metadata.lenses.inverse_counts * lenses**2 / randoms
    variance = (mixes**2 * noise) @ pairs
    if not variance[:, -1].any():
        return choices
    for role, recount in recounts.items():
        # The randoms come last, and take whatever the lenses have left.
        allowed = left / 2 if role == "lenses" else left
        for spacing in _SPACINGS:
            slop = Slop(min(spacing, _WIDEST[role]), min(round(4 * spacing, 4), _WIDEST[role]))
            misses = sums[role] @ (recount(slop) - recount(EXACT))[:, :2]
            worst = float(ratio((misses**2).mean(axis=1).sum(axis=0), variance).max())
            if worst <= allowed:
                choices[role], left = Choice(slop, worst**0.5), left - worst
                break
    return choices


class _Pieces:
    """Small discs of one source bin, each around a source that is drawn at random.

    Attributes:
        variance: of their shears, as for `Calibration`.
    """

    def __init__(
        self, sources: Sources, lenses: Around, metadata: Metadata, mpi: Communicator
    ) -> None:
        self._sources, self._mpi, self._low_memory = sources, mpi, metadata.settings.low_memory
        ends = np.cumsum(sum(np.diff(each.starts) for each in sources.patches.pieces))
        self._patches = np.searchsorted(ends, (np.arange(_PIECES) + 0.5) / _PIECES * ends[-1])
        near = lenses.counter.share_within_reach(metadata.area) * metadata.lenses.rows
        size, generator = max(int(_PAIRS / near), _FEWEST_SOURCES), stream("recounted discs", 0)
        self._trees, self._exact, self._discs, moments = [], [], [], np.zeros(2)
        for patch in self._patches.tolist():
            rows = sources.patches.load(patch)
            directions = unit_vectors(rows["ra"], rows["dec"])
            order = np.argsort(-directions @ generator.choice(directions), kind="stable")
            is_kept = np.bincount(order[:size], minlength=len(order)) > 0
            few, centre = rows_where(rows, is_kept), directions[order[0]]
            self._discs.append((centre, np.linalg.norm(directions[is_kept] - centre, axis=1).max()))
            self._trees.append(tree_of(sources, patch, rows | {"weight": rows["weight"] * is_kept}))
            self._exact.append(shear_tree(lenses.counter.sources(few), sources.calibration, 0))
            weighted = few["weight"] * sources.calibration.shears(few)
            moments += [(weighted**2).sum() / 2, few["weight"].sum()]
        self.variance = float(ratio(*moments))

    def _reached(self, numbers: list[int], rows: Rows, widest: Array) -> Array:
        """Return which lenses may pair with each of some pieces, given their widest chords."""
        centres, radii = map(np.array, zip(*(self._discs[each] for each in numbers), strict=True))
        squared_chords = 2 - 2 * centres @ unit_vectors(rows["ra"], rows["dec"]).T
        return np.asarray(squared_chords <= (radii[:, None] + 1.001 * widest) ** 2)

    def count(self, around: Around, slop: Slop) -> Array:
        """Return this rank's sums (pieces, 3, slices, bins). The exact ones are TreeCorr's."""
        source, counter = self._sources.index, around.counter
        partners = [around.partners(self._sources, each) for each in self._patches]
        shape = _PIECES, 3, around.slices, counter.bins

        def sums(patch: int) -> Array:
            found = np.zeros(shape)
            near = [number for number, each in enumerate(partners) if patch in each]
            if slop != EXACT:
                for number in near:
                    samples = around.sums(patch, self._trees[number], source, slop)
                    found[number] = samples[:, : around.slices]
                return found
            rows = counter.around(around.patches.load(patch), source)
            reaches = self._reached(near, rows, counter.chords(rows)[:, -1])
            for sample, weight in enumerate(around.weights(rows, source)[: around.slices]):
                tree = make_tree(rows, weight * reaches.any(axis=0))
                for number, own in zip(near, reaches, strict=True):
                    if tree and weight[own].any() and (behind := self._exact[number]):
                        found[number, :, sample] = counter.shears(tree, behind, EXACT)
            return found

        total = np.zeros(shape)
        share = self._mpi.share(np.unique(np.concatenate(partners)).tolist())
        with ThreadPoolExecutor(counter.threads) as pool:
            for each in (map if slop == EXACT else pool.map)(sums, share):
                total += each
                if self._low_memory:
                    around.forest.release_idle()
        return total


_ROUGH = Slop(0.15, 0.15)
_Term = tuple[Around, Sources, Slop]


def count_compiled_lensing(
    table: WeightTable,
    catalogs: Mapping[Role, LensSample],
    sources: Sequence[Sources],
    counter: Counter,
    metadata: Metadata,
    mpi: Communicator,
) -> Iterable[Counted]:
    """Count every source bin, each with the slops that its own trial allows."""
    if not sources:
        return []
    around = {
        role: Around(each.patches, table.z_edges, subsamples_of(table), counter)
        for role, each in catalogs.items()
    }
    choices = [choose_slops(catalogs, around, each, metadata, mpi) for each in sources]
    terms = [
        (around[role], each, own[role].slop)
        for each, own in zip(sources, choices, strict=True)
        for role in around
    ]
    found = iter(_count_terms("lens-source pairs", terms, metadata.settings.low_memory, mpi))
    return [
        ({role: next(found) for role in around}, {f"{role}, compiled": own[role] for role in own})
        for own in choices
    ]


def count_roughly(
    label: str,
    lenses: Patches,
    z_edges: Array,
    sources: Sources,
    counter: Counter,
    mpi: Communicator,
) -> Shears:
    """Return sums around the slices that are only good enough to tell a signal from none."""
    term = Around(lenses, z_edges, [], counter), sources, _ROUGH
    return _count_terms(label, [term], True, mpi)[0].slices


def _count_terms(
    label: str, terms: Sequence[_Term], low_memory: bool, mpi: Communicator
) -> list[ShearSums]:
    def build(sources: Sources, patch: int) -> SourceTree:
        return tree_of(sources, patch, sources.patches.load(patch))

    trees = {sources.index: Forest(partial(build, sources)) for _, sources, _ in terms}

    def count(around: Around, sources: Sources, slop: Slop) -> Count:
        def between(partner: int, patch: int) -> Array:
            return around.sums(partner, trees[sources.index][patch], sources.index, slop)

        identity, shape = [around.identity(sources), astuple(slop)], around.shape(sources.index)
        return Count(identity, shape, partial(around.partners, sources), between)

    lenses, first = list({around.forest for around, _, _ in terms}), terms[0][0]
    transient = [*trees.values(), *(lenses if low_memory else [])]
    patches, threads = len(first.patches.centres), first.counter.threads
    found = run_counts(label, [count(*each) for each in terms], patches, transient, mpi, threads)
    for forest in lenses:
        forest.release_all()
    return [
        around.named(sums, sources.index)
        for (around, sources, _), sums in zip(terms, found, strict=True)
    ]

"""The compiled counter's engines, for the pairs of galaxies and for the shears.

They hand the kernels of `kernels.py` the distances, edges and weights that a `Counter` defines, so
they count the same pairs as TreeCorr. Importing this module needs Numba.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from catweights.base.arrays import Array, in_bins, ratio, stream
from catweights.base.parallel import Workers
from catweights.measure.counting.kernels import (
    GalaxyTree,
    SourceTree,
    galaxy_tree,
    halve,
    source_tree,
    sum_pairs,
    sum_shears,
)
from catweights.measure.counting.lensing import ShearEngine, ShearTask
from catweights.measure.counting.schedule import Forest
from catweights.measure.counting.treecorr_counter import Counter
from catweights.measure.counting.trial import Slop, Term, TrialPieces, TrialRules
from catweights.measure.measurement import Role
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows


class CompiledPairs:
    """The `PairEngine` that counts the same pairs as a `Counter`, in the same bins.

    Unless it `is_exact`, it works in single precision, which saves a quarter of the time. About one
    pair in a million then falls on the other side of an edge.
    """

    most_splits = 100

    def __init__(self, counter: Counter, is_exact: bool = True) -> None:
        self._precision = np.float64 if is_exact else np.float32
        self.identity = [*counter.identity, "compiled", is_exact]
        self.patches_at_once = counter.threads
        self._r_edges, self._pi_edges = counter.pair_edges
        # Compiling now keeps it out of the estimate of the time left.
        tiny = galaxy_tree(np.eye(3), np.ones(3), np.ones((3, 1)), 1.0, self._precision)
        sum_pairs(tiny, tiny, True, np.ones(1), self._r_edges)

    def tree(self, rows: Rows, weight: Array, carried: Sequence[Array]) -> GalaxyTree | None:
        """Return a tree of the rows with weight > 0, or None if there are none."""
        keep = np.flatnonzero(weight > 0)
        if not len(keep):
            return None
        return galaxy_tree(
            unit_vectors(rows["ra"][keep], rows["dec"][keep]),
            rows["r"][keep] if "r" in rows else np.ones(len(keep)),
            np.column_stack([weight[keep], *(weight[keep] * column[keep] for column in carried)]),
            self._r_edges[-1] / self._pi_edges[-1],
            self._precision,
        )

    def pairs(self, first: GalaxyTree, second: GalaxyTree, carried: int) -> Array:
        """Return Σww', then the same times each carried column's product: (1 + carried, bins)."""
        sums = sum_pairs(first, second, first is second, self._pi_edges, self._r_edges)
        return sums.reshape(1 + carried, -1)


# A slop is here the spacing of the lattices that sources are merged onto: see `sum_shears`.
_EXACT = Slop(0, 0)
_SPACINGS = [round(0.08 * 0.75**step, 4) for step in range(-1, 12)]
# A spacing s lowers a signal that falls as 1/R by s²/4, which this keeps under 0.05%. Around the
# randoms there is no signal, and the widest spacings change the boost factor by about 0.1%.
_WIDEST: dict[Role, float] = {"lenses": 0.04, "randoms": 0.12}
_NEIGHBOURS = 32


class CompiledShears(ShearEngine):
    """The compiled engine. One walk for each lens or random serves all the samples it is in."""

    exact = _EXACT

    def __init__(self, task: ShearTask) -> None:
        self._task, self.patches_at_once = task, task.counter.threads
        self.terms = [self._term(role) for role in task.catalogs]
        self.source_trees = Forest(lambda patch: self.source_tree(patch, task.sources.load(patch)))
        self.lens_trees = {term: Forest(partial(self._lenses, term.role)) for term in self.terms}

    def _term(self, role: Role) -> Term:
        task, widest = self._task, _WIDEST[role]
        ladder = [Slop(min(s, widest), min(round(4 * s, 4), widest)) for s in _SPACINGS]
        limits = task.thresholds
        fewest = limits.lattice_lenses if role == "lenses" else limits.lattice_randoms
        return Term(
            role,
            name="compiled",
            identity=["compiled", task.identity(role, task.subsamples)],
            samples=task.slices + len(task.subsamples),
            ladder=ladder if task.sources_per_lens >= fewest else [],
            share=np.sqrt(0.5),
        )

    def source_tree(self, patch: int, rows: Rows) -> SourceTree:
        """Return the tree of one patch's sources."""
        sources = self._task.sources
        directions, centre = unit_vectors(rows["ra"], rows["dec"]), sources.patches.centres[patch]
        return source_tree(directions, centre, rows["weight"], sources.calibration.shears(rows))

    def _lenses(self, role: Role, patch: int) -> tuple[Array, ...]:
        """Return one patch's directions, bin edges, weights and factors, for `sum_shears`."""
        task = self._task
        rows = task.placed(role, patch)
        directions = unit_vectors(rows["ra"], rows["dec"])
        # Neighbours then follow each other, and find the same sources in the processor's cache.
        order, _ = halve(directions, _NEIGHBOURS)
        columns = [subsample.part(rows[subsample.weight.column]) for subsample in task.subsamples]
        weights = np.vstack([in_bins(task.z_edges, rows["z"]), *columns]) * rows["weight"]
        by_lens = task.counter.chords(rows), weights.T, rows.get("k", np.ones(len(order)))
        singles = (values.astype(np.float32).take(order, 0) for values in by_lens)
        return directions.take(order, 0), *singles

    def around(self, term: Term, slop: Slop, partner: int, sources: SourceTree) -> Array:
        """Return the sums (3, samples, bins) of some sources around one patch of a term."""
        directions, edges, weights, factors = self.lens_trees[term][partner]
        spacings = float(slop.distance), float(slop.angle)
        return sum_shears(sources, directions, edges, weights, factors, spacings)

    def between(self, term: Term, slop: Slop, partner: int, patch: int) -> Array:
        return self.around(term, slop, partner, self.source_trees[patch])

    def trial_pieces(self) -> TrialPieces:
        return _WeightedDiscs(self._task, self)


# With γ_t and γ_×, this many discs give a bin's rms error to about 10%. Each has enough pairs with
# the lenses for a few to cross the edges of the inner bins.
_DISCS, _PAIRS_PER_DISC, _FEWEST_SOURCES = 24, 4e4, 8


class _WeightedDiscs:
    """The compiled counter's trial pieces: small discs, each around a source drawn at random.

    The sums are linear in the sources. So a disc's sources keep their weight while the rest of
    their patch has none, and they meet the same lattices as in the real count.
    """

    # The discs have few pairs with the lenses, so the randoms give a steadier noise.
    rules = TrialRules(_EXACT, noise_from={"lenses": "randoms", "randoms": "randoms"})

    def __init__(self, task: ShearTask, engine: CompiledShears) -> None:
        self._task, self._engine = task, engine
        sources, metadata = task.sources, task.metadata
        # A patch gets discs in proportion to its sources.
        ends = np.cumsum(sources.patches.rows_by_patch())
        self._patches = np.searchsorted(ends, (np.arange(_DISCS) + 0.5) / _DISCS * ends[-1])
        lenses_per_source = task.counter.share_within_reach(metadata.area) * metadata.lenses.rows
        size = max(int(_PAIRS_PER_DISC / lenses_per_source), _FEWEST_SOURCES)
        self.identity: object = ["weighted discs", size]

        def disc(patch: int, lot: float) -> tuple[SourceTree, float, float]:
            """Return its tree, and Σw²e² and Σw of its sources."""
            rows = sources.load(patch)
            directions = unit_vectors(rows["ra"], rows["dec"])
            closeness = directions @ directions[int(lot * len(directions))]
            in_disc = closeness >= np.sort(closeness)[-size:][0]
            weight = rows["weight"] * in_disc
            squares = np.sum((weight * sources.calibration.shears(rows)) ** 2) / 2
            return engine.source_tree(patch, rows | {"weight": weight}), squares, weight.sum()

        self._workers = Workers(threads=task.counter.threads)
        places = zip(self._patches.tolist(), stream("recounted discs").random(_DISCS), strict=True)
        discs = self._workers.results(partial(disc, *place) for place in places)
        self._trees, squares, weights = zip(*discs, strict=True)
        self.shape_variance = float(ratio(sum(squares), sum(weights)))

    def count(self, term: Term, slop: Slop) -> Array:
        task = self._task
        partners = [task.partners(term.role, patch) for patch in self._patches]
        shape = _DISCS, 3, task.slices, task.counter.bins

        def around(partner: int) -> Array:
            sums = np.zeros(shape)
            for disc, tree in enumerate(self._trees):
                if partner in partners[disc]:
                    sums[disc] = self._engine.around(term, slop, partner, tree)[:, : task.slices]
            return sums

        total = np.zeros(shape)
        share = task.mpi.share(np.unique(np.concatenate(partners)).tolist())
        for sums in self._workers.results(partial(around, partner) for partner in share):
            total += sums
            if task.metadata.settings.low_memory:
                self._engine.lens_trees[term].release_idle()
        return total

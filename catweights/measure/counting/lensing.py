"""The shear sums around lenses and randoms, in each slice and in the weighted wide bins.

`count_shears` drives either counter through a `ShearEngine`: it holds the trial, counts the terms
patch by patch, and puts the sums together. TreeCorr's engine follows it here, and the other is in
`compiled_counter.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from catweights.base.arrays import Array, in_bins, stream
from catweights.base.parallel import Communicator
from catweights.measure.counting.schedule import Count, Forest, run_counts
from catweights.measure.counting.treecorr_counter import Counter, Tree, make_tree, signed_tree
from catweights.measure.counting.trial import (
    Choice,
    Slop,
    SlopTrial,
    Term,
    Thresholds,
    TrialPieces,
    TrialRules,
)
from catweights.measure.measurement import ByPatch, Metadata, Role, Shears, ShearSums, Subsample
from catweights.measure.patches import LensSample, Patches, Sources
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows


@dataclass(frozen=True)
class ShearTask:
    """One source bin, and the galaxies to count it around.

    Attributes:
        subsamples: those whose columns weight this source bin's wide bins.
    """

    sources: Sources
    catalogs: Mapping[Role, LensSample]
    z_edges: Array
    subsamples: Sequence[Subsample]
    counter: Counter
    metadata: Metadata
    thresholds: Thresholds
    mpi: Communicator

    @property
    def slices(self) -> int:
        """The number of slices."""
        return len(self.z_edges) - 1

    @property
    def sources_per_lens(self) -> float:
        """Roughly how many sources lie within a lens's widest bin."""
        return self.counter.share_within_reach(self.metadata.area) * self.sources.patches.rows

    @property
    def is_large(self) -> bool:
        """Whether the pairs of randoms and sources take long enough to be worth a rough count."""
        return self.sources_per_lens * self.metadata.randoms.rows >= self.thresholds.many_pairs

    @property
    def tolerance(self) -> float:
        """The error in σ that rough counting may add."""
        return self.metadata.settings.tolerance * (1 if self.is_large else 0.5)

    def placed(self, role: Role, patch: int) -> Rows:
        """Return one patch of the lenses or randoms, as they are counted with these sources."""
        return self.counter.around(self.catalogs[role].patches.load(patch), self.sources.index)

    def partners(self, role: Role, patch: int) -> Array:
        """Return the patches of the lenses or randoms that may reach one patch of the sources."""
        return self.catalogs[role].patches.near(self.sources.patches, patch, self.counter.reach)

    def identity(self, role: Role, subsamples: Sequence[Subsample]) -> list[object]:
        """Return what the sums of some subsamples and the slices depend on, for a cache key."""
        columns = [subsample.weight.column for subsample in subsamples]
        return [
            self.counter.lensing_identity(self.sources.index),
            self.sources.identity(),
            self.catalogs[role].patches.identity(["z", *columns]),
            [subsample.sign for subsample in subsamples],
            self.z_edges.tolist(),
        ]


class ShearEngine(ABC):
    """One counter's way through a task.

    Attributes:
        terms: for each role, they hold the slices and then each subsample, in that order.
        exact: the slop of a count with no tolerance.
        patches_at_once: how many threads each take a patch of the sources.
        source_trees, lens_trees: what `between` counts, by patch. The second has those of each
            term.
    """

    terms: list[Term]
    exact: Slop
    patches_at_once = 1
    source_trees: Forest
    lens_trees: dict[Term, Forest]

    @abstractmethod
    def between(self, term: Term, slop: Slop, partner: int, patch: int) -> Array:
        """Return Σww'γ_t, Σww'γ_× and Σww' as (3, samples, bins), for one patch of the sources."""

    @abstractmethod
    def trial_pieces(self) -> TrialPieces:
        """Return the pieces of the sources on which the slops are tried."""


EngineKind = Callable[[ShearTask], ShearEngine]


def count_shears(
    task: ShearTask, kind: EngineKind
) -> tuple[dict[Role, ShearSums], dict[str, Choice]]:
    """Return the sums around the lenses and the randoms, and each term's slop by its name."""
    engine = kind(task)
    choices = dict.fromkeys(engine.terms, Choice(engine.exact, 0.0))
    if task.tolerance and any(term.ladder for term in engine.terms):
        choices |= _hold_trial(task, engine)
    slops = {term: choice.slop for term, choice in choices.items()}
    bins = task.metadata.survey.sources
    label = "lens-source pairs" + (f" of {bins[task.sources.index].title}" if bins[1:] else "")
    counted = _count_terms(label, task, engine, slops)
    sums = {role: _assemble(task, role, counted) for role in task.catalogs}
    return sums, {f"{term.role}, {term.name}": choice for term, choice in choices.items()}


def _hold_trial(task: ShearTask, engine: ShearEngine) -> dict[Term, Choice]:
    totals = {role: catalog.totals for role, catalog in task.catalogs.items()}
    pieces, inverse_counts = engine.trial_pieces(), task.metadata.lenses.inverse_counts
    trial = SlopTrial(engine.terms, pieces, totals, task.subsamples, inverse_counts, task.mpi)
    return trial.choose(task.tolerance, spends_all=task.is_large)


def _count_terms(
    label: str, task: ShearTask, engine: ShearEngine, slops: Mapping[Term, Slop]
) -> dict[Term, ByPatch]:
    counts = [
        Count(
            identity=[term.identity, slop.distance, slop.angle],
            shape=(3, term.samples, task.counter.bins),
            partners=partial(task.partners, term.role),
            between=partial(engine.between, term, slop),
        )
        for term, slop in slops.items()
    ]
    forests = [engine.source_trees, *engine.lens_trees.values()]
    transient = forests if task.metadata.settings.low_memory else [engine.source_trees]
    patches = len(task.sources.patches.centres)
    found = run_counts(label, counts, patches, transient, task.mpi, engine.patches_at_once)
    # An engine and its forests refer to each other, so the trees would outlive the count.
    for forest in forests:
        forest.release_all()
    return dict(zip(slops, found, strict=True))


def _assemble(task: ShearTask, role: Role, counted: Mapping[Term, ByPatch]) -> ShearSums:
    """Join one role's terms, and add to each remainder the slices times their mean weights."""
    parts: list[Array] = []
    for term, by_patch in counted.items():
        if term.role == role:
            sums = by_patch.stacked()
            if term.remainder_of:
                sums = sums + task.catalogs[role].totals.means(term.remainder_of)[None] @ parts[0]
            parts.append(sums)
    return ShearSums.of(np.concatenate(parts, axis=3), task.subsamples)


# It only has to tell a signal from none, and this slop smooths one by a few per cent.
_MIRRORED_SLOP = Slop(0.15, 0.15)
# As a share of the smallest separation. Trees of single sources would take most of the time.
_MIRRORED_CELL = 0.3


def count_mirrored(task: ShearTask, kind: EngineKind, stride: int) -> Shears:
    """Return rough sums around all the lenses, of every stride-th source with e2 reversed."""
    sources, cell = task.sources, _MIRRORED_CELL * task.counter.smallest
    if sources.patches.rows / stride * cell**2 < task.metadata.area:
        # Most cells would hold one source or none.
        cell = 0
    calibration = replace(sources.calibration, factors=sources.calibration.factors * [1, -1])
    task = replace(
        task,
        sources=_ThinnedSources(sources.index, sources.patches, calibration, {}, stride, cell),
        catalogs={"lenses": task.catalogs["lenses"]},
        z_edges=task.z_edges[[0, -1]],
        subsamples=[],
    )
    engine, label = kind(task), "a sample in the other sign conventions"
    counted = _count_terms(label, task, engine, dict.fromkeys(engine.terms, _MIRRORED_SLOP))
    return _assemble(task, "lenses", counted).slices


@dataclass(frozen=True)
class _ThinnedSources(Sources):
    """Every stride-th source, averaged in cells whose side is `cell` radians, unless that is 0."""

    stride: int
    cell: float

    def identity(self) -> list[object]:
        return [super().identity(), self.stride, self.cell]

    def load(self, patch: int) -> Rows:
        rows = {name: values[:: self.stride] for name, values in super().load(patch).items()}
        if not self.cell:
            return rows
        # At this least size, a cell's three coordinates fit in 20 bits each.
        cells = np.round(unit_vectors(rows["ra"], rows["dec"]) / max(self.cell, 4e-6))
        keys = cells.astype(np.int64) @ [1 << 40, 1 << 20, 1]
        _, firsts, index = np.unique(keys, return_index=True, return_inverse=True)
        # Right ascension is averaged about that of one row, since a cell may straddle 0.
        origins = rows["ra"][firsts]
        rows["ra"] = (rows["ra"] - origins[index] + 180) % 360 - 180
        weight = np.bincount(index, rows["weight"])
        means = {name: np.bincount(index, rows["weight"] * rows[name]) / weight for name in rows}
        return means | {"ra": origins + means["ra"], "weight": weight}


# TreeCorr's ladders only offer slops, and the trial decides. So they set the speed, not the error.
# They were chosen by timing the benchmark's sparse and dense fields. The rungs are closest, 15-20%
# apart, where those fields end up, so that no term is counted much more exactly than it must be.
_DISTANCES = (0.2, 0.15, 0.1, 0.07, 0.05, 0.042, 0.035, 0.03, 0.025, 0.021, 0.018, 0.012, 0.006)
_ANGLES = (0.1, 0.07, 0.05)
# An angle of six times the distance saved a sixth of the time there, and added little error.
_ROUGH_RANDOMS = [Slop(b, min(max(round(6 * b, 2), _ANGLES[0]), 0.2)) for b in _DISTANCES]
# A remainder averages to nothing, so its ladder starts far looser.
_ROUGH_REMAINDERS = [
    Slop(b, max(b, 0.3)) for b in (0.45, 0.3, 0.2, 0.1, 0.05, 0.035, 0.025, 0.012, 0.006)
]
# Every ladder ends in exact bins. Around the lenses, wider angles would smooth the signal.
_IN_EXACT_BINS: dict[Role, list[Slop]] = {
    "lenses": [Slop(0, 0.05), Slop(0, 0.035)],
    "randoms": [Slop(0, angle) for angle in _ANGLES],
}
# 0.4² + 0.84² + 2 × 0.25² ≈ 1. The randoms get most, since their count takes most of the time.
_SLICE_SHARES: dict[Role, float] = {"lenses": 0.4, "randoms": 0.84}
_REMAINDER_SHARE = 0.25
# A slop b in distance adds about 0.3 b² to the randoms' pairs: 0.2 to 0.5 b² by bin at b = 0.035,
# against exact bins for 8,000 × 40,000 even points on 9 deg². That lowers the boost factor, whose
# bias we choose to keep under 1% for each unit of tolerance.
_PAIR_EXCESS, _BOOST_ERROR = 0.3, 0.01
# The sources of a patch, and of a piece, are halved this often into their largest cells. A piece's
# cells are no smaller than a patch's, so the trial meets the real count's errors. Cells of 1/256 of
# a patch erred a third more than those of 1/512, in a small field's widest bin.
PATCH_LEVELS, PIECE_LEVELS = 9, 2


class TreeCorrShears(ShearEngine):
    """TreeCorr's engine. It walks its trees once for every slice and every subsample.

    With a tolerance, a subsample's wide bin is the slices times the column's mean in each, plus a
    count of what remains of the column. That is small and averages to nothing, so it can be rough.
    """

    def __init__(self, task: ShearTask) -> None:
        self._task, self.exact = task, task.counter.tightest
        self._subsamples = {
            self._term(role, subsample): subsample
            for role in task.catalogs
            for subsample in (None, *task.subsamples)
        }
        self.terms = list(self._subsamples)
        self.source_trees = Forest(lambda patch: self.source_tree(task.sources.load(patch)))
        self.lens_trees = {term: Forest(partial(self._patch_trees, term)) for term in self.terms}

    def _term(self, role: Role, subsample: Subsample | None) -> Term:
        task = self._task
        if subsample is None:
            widest = np.sqrt(task.tolerance * _BOOST_ERROR / _PAIR_EXCESS)
            rough = [slop for slop in _ROUGH_RANDOMS if slop.distance <= widest]
            ladder = self._ladder(role, rough if role == "randoms" else [])
            identity = task.identity(role, [])
            return Term(role, "slices", identity, task.slices, ladder, _SLICE_SHARES[role])
        name = subsample.weight.column + (" negative" if subsample.sign < 0 else "")
        identity = task.identity(role, [subsample])
        if not task.tolerance:
            return Term(role, name, identity, 1, ladder=[], share=0)
        identity.append(task.catalogs[role].totals.means(subsample).tolist())
        ladder = self._ladder(role, [*task.counter.loosest, *_ROUGH_REMAINDERS])
        return Term(role, name, identity, 1, ladder, _REMAINDER_SHARE, remainder_of=subsample)

    def _ladder(self, role: Role, rough: Sequence[Slop]) -> list[Slop]:
        """Whoever sets angle_slop = 0 wants every pair counted by itself."""
        return [*rough, *_IN_EXACT_BINS[role]] if self.exact.angle else []

    def source_tree(self, rows: Rows, levels: int = PATCH_LEVELS) -> Tree | None:
        """Return the tree of some of the sources."""
        return self._task.counter.source_tree(rows, self._task.sources.calibration, levels)

    def sample_trees(self, term: Term, rows: Rows) -> list[Tree | None]:
        """Return a tree for each of a term's samples, of rows that `Counter.around` has given."""
        subsample, in_slices = self._subsamples[term], in_bins(self._task.z_edges, rows["z"])
        if subsample is None:
            return [make_tree(rows, rows["weight"] * in_slice) for in_slice in in_slices]
        column = subsample.part(rows[subsample.weight.column])
        if not term.remainder_of:
            return [make_tree(rows, rows["weight"] * column)]
        means = self._task.catalogs[term.role].totals.means(subsample)
        remainder = column - means @ in_slices
        # Step weights leave nothing but rounding, which need not be counted.
        remainder[abs(remainder) < 1e-9 * means.max()] = 0
        return [signed_tree(rows, rows["weight"] * remainder)]

    def _patch_trees(self, term: Term, patch: int) -> list[Tree | None]:
        return self.sample_trees(term, self._task.placed(term.role, patch))

    def between(self, term: Term, slop: Slop, partner: int, patch: int) -> Array:
        samples = self.lens_trees[term][partner]
        return _shears_around(self._task.counter, samples, self.source_trees[patch], slop)

    def trial_pieces(self) -> TrialPieces:
        return _QuarteredDiscs(self._task, self)


def _shears_around(
    counter: Counter, samples: Sequence[Tree | None], sources: Tree | None, slop: Slop
) -> Array:
    sums = np.zeros((3, len(samples), counter.bins))
    for index, lenses in enumerate(samples):
        if lenses and sources:
            sums[:, index] = counter.shears(lenses, sources, slop)
    return sums


# Each piece is one more sample of the error, for no more pairs. These 8 × 4 samples give a bin's
# rms error to about 10%, with γ_t and γ_× together.
_DISCS, _PIECES_PER_DISC = 8, 4
# The discs together hold at least 1/160 of the sources, so a trial is cheap beside the count.
_DISC_SHARE = 1 / 1280
# With fewer in a disc, the pieces of a sparse survey would have hardly any cells to merge.
_FEWEST_SOURCES = 150


class _QuarteredDiscs:
    """TreeCorr's trial pieces: a few discs of sources, each cut into compact parts."""

    def __init__(self, task: ShearTask, engine: TreeCorrShears) -> None:
        self.rules = TrialRules(
            exact=engine.exact,
            noise_from={"lenses": "lenses", "randoms": "randoms"},
            pools_slices=True,
            divides_by_pairs=True,
            narrower_angles=_ANGLES,
        )
        self.identity: object = "quartered discs"
        self.shape_variance = task.sources.calibration.variance
        self._task, self._engine = task, engine
        self._discs = task.mpi.first(lambda: _draw_discs(task.sources.patches))
        self._pieces = Forest(partial(_quartered, engine, self._discs))
        self._around: dict[tuple[Term, int], list[Tree | None]] = {}

    def count(self, term: Term, slop: Slop) -> Array:
        task, counter = self._task, self._task.counter
        sums = np.zeros((len(self._discs), _PIECES_PER_DISC, 3, term.samples, counter.bins))
        for index in task.mpi.share(range(len(self._discs))):
            if (term, index) not in self._around:
                disc, galaxies = self._discs[index], task.catalogs[term.role].patches
                near = galaxies.within(disc.centre, disc.radius + counter.reach)
                placed = counter.around(near, task.sources.index)
                self._around[term, index] = self._engine.sample_trees(term, placed)
            samples, pieces = self._around[term, index], self._pieces[index]
            sums[index] = [_shears_around(counter, samples, piece, slop) for piece in pieces]
        return np.concatenate(sums)


@dataclass(frozen=True)
class _SourceDisc:
    """The sources within a chord `radius` of a unit vector."""

    rows: Rows
    centre: Array
    radius: float


def _draw_discs(sources: Patches) -> list[_SourceDisc]:
    """Return discs around sources drawn at random, so that the survey's edges have their share."""
    filled, generator = np.flatnonzero(sources.radii >= 0), stream("recounted pieces", 0)
    patches = filled[np.unique((np.arange(_DISCS) + 0.5) * len(filled) // _DISCS).astype(int)]
    share_of_patch = max(
        _PIECES_PER_DISC / 2 ** (PATCH_LEVELS - PIECE_LEVELS), len(filled) * _DISC_SHARE
    )
    discs = []
    for rows in map(sources.load, patches.tolist()):
        directions = unit_vectors(rows["ra"], rows["dec"])
        (centre,) = generator.choice(directions, 1)
        chords = np.linalg.norm(directions - centre, axis=1)
        count = max(int(len(chords) * share_of_patch), _FEWEST_SOURCES)
        nearest = np.argsort(chords, kind="stable")[:count]
        discs.append(_SourceDisc(_rows_at(rows, nearest), centre, float(chords[nearest[-1]])))
    return discs


def _quartered(
    engine: TreeCorrShears, discs: Sequence[_SourceDisc], index: int
) -> list[Tree | None]:
    rows = discs[index].rows
    order = KDTree(unit_vectors(rows["ra"], rows["dec"]), leafsize=1).indices
    pieces = np.array_split(order, _PIECES_PER_DISC)
    return [engine.source_tree(_rows_at(rows, piece), PIECE_LEVELS) for piece in pieces]


def _rows_at(rows: Rows, indices: Array) -> Rows:
    return {name: values[indices] for name, values in rows.items()}

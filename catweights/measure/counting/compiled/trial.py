"""Choosing the lattices' spacing, by recounting a sample of the sources exactly with TreeCorr.

The sums are linear in the sources. So a few keep their weight while the rest of their patch has
none, and these meet the same lattices and the same lenses as in the real count.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.base.parallel import Communicator
from catweights.base.streams import stream
from catweights.measure.counting.compiled.around import Around, tree_of
from catweights.measure.counting.counter import Slop
from catweights.measure.counting.lensing import shear_tree
from catweights.measure.counting.slop_choice import Choice, Recount, sources_per_lens
from catweights.measure.counting.trees import make_tree
from catweights.measure.lens_samples import LensSample
from catweights.measure.measurement import Metadata
from catweights.measure.patches import Sources
from catweights.measure.sign_split import of_source
from catweights.measure.sums import LENSES_AND_RANDOMS, Role
from catweights.survey.footprint import unit_vectors
from catweights.survey.samples import Rows, rows_where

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

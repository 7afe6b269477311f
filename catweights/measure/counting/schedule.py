"""Running pair counts patch by patch: cached, resumable, and shared among MPI ranks."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from catweights.base import cache
from catweights.base.arrays import Array
from catweights.base.messages import STEP, log, progress
from catweights.base.parallel import Communicator
from catweights.measure.counting.trees import Forest
from catweights.measure.sums import ByPatch


@dataclass(frozen=True)
class Count:
    """One table of pair sums.

    Attributes:
        identity: everything that the sums depend on.
        shape: of the sums between two patches.
        partners: the patches of the first catalogue to pair with one patch of the second.
        between: the sums between such a partner and that patch.
    """

    identity: object
    shape: tuple[int, ...]
    partners: Callable[[int], Array]
    between: Callable[[int, int], Array]

    @property
    def entry(self) -> str:
        """Its name in the cache."""
        return "counts/" + cache.cache_key(self.identity)

    def part(self, patch: int) -> dict[str, Array]:
        """Return the sums between one patch and each of its partners, from the cache if there."""
        entry = f"{self.entry}.parts/{patch}"
        part = cache.load(entry)
        if part is None:
            partners = self.partners(patch)
            sums = np.array([self.between(int(partner), patch) for partner in partners])
            part = {"partners": partners, "sums": sums.reshape(-1, *self.shape)}
            cache.store(entry, part)
        return part


def run_counts(
    label: str,
    counts: Sequence[Count],
    patches: int,
    transient: Sequence[Forest],
    mpi: Communicator,
) -> list[ByPatch]:
    """Return each count's sums.

    All counts advance together, so that a patch's trees are built once for all of them; those in
    `transient` are dropped as soon as they lie idle.
    """
    done = mpi.first(lambda: [cache.load(count.entry) for count in counts])
    results = {
        count.entry: stored["sums"] for count, stored in zip(counts, done, strict=True) if stored
    }
    pending = {count.entry: count for count in counts if count.entry not in results}
    reused = f" ({len(results)} of {len(results) + len(pending)} counts are cached)"
    log.log(STEP, "Counting %s%s.", label, reused if results else "")

    def count_share() -> dict[str, Array]:
        totals = {entry: np.zeros((2, patches, *count.shape)) for entry, count in pending.items()}
        share = mpi.share(range(patches))
        with progress(f"Counting {label}", len(share)) as advance:
            for patch in share:
                for entry, count in pending.items():
                    _add_part(ByPatch(*totals[entry]), patch, **count.part(patch))
                for forest in transient:
                    forest.release_idle()
                advance(1)
        return totals

    results |= mpi.total(count_share)

    def store() -> None:
        for entry in pending:
            cache.store(entry, {"sums": results[entry]})
            shutil.rmtree(cache.cache_folder() / f"{entry}.parts", ignore_errors=True)

    mpi.first(store)
    return [ByPatch(*results[count.entry]) for count in counts]


def _add_part(totals: ByPatch, patch: int, partners: Array, sums: Array) -> None:
    own = partners == patch
    totals.within[patch] += sums[own].sum(axis=0)
    totals.across[patch] += sums[~own].sum(axis=0)
    totals.across[partners[~own]] += sums[~own]

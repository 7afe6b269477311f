"""Running pair counts patch by patch: cached, resumable, and shared among MPI ranks.

TreeCorr's own `low_mem` and `comm` are not used. This way one tree of sources serves every sample
of lenses, finished patches can be saved, and empty patches do no harm.
"""

import shutil
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from catweights.base import cache
from catweights.base.arrays import Array
from catweights.base.messages import STEP, log, progress
from catweights.base.parallel import Communicator
from catweights.measure.measurement import ByPatch


class Forest:
    """Each patch's trees, built when first needed and kept until released. Threads may share it."""

    def __init__(self, build: Callable[[int], Any]) -> None:
        self._build = build
        self._trees: dict[int, Any] = {}
        self._used: set[int] = set()
        self._locks: dict[int, threading.Lock] = {}

    def __getitem__(self, patch: int) -> Any:
        with self._locks.setdefault(patch, threading.Lock()):
            self._used.add(patch)
            # Another thread may release the trees at any time, so they are looked up only once.
            try:
                return self._trees[patch]
            except KeyError:
                trees = self._trees[patch] = self._build(patch)
                return trees

    def release_idle(self) -> None:
        """Drop the trees that were not used since the last call."""
        used, self._used = self._used, set()
        for patch in set(self._trees) - used:
            del self._trees[patch]

    def release_all(self) -> None:
        """Drop every tree."""
        self._trees, self._used = {}, set()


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

    @cached_property
    def entry(self) -> str:
        """Its name in the cache."""
        return "counts/" + cache.cache_key(self.identity)

    def part_entry(self, patch: int) -> str:
        """Return the name in the cache of one patch's sums."""
        return f"{self.entry}.patches/{patch}"

    def work(self, patch: int) -> int:
        """Return how many pairs of patches are still to be counted for this one."""
        is_done = (cache.cache_folder() / self.part_entry(patch)).exists()
        return 0 if is_done else len(self.partners(patch))

    def part(self, patch: int) -> dict[str, Array]:
        """Return the sums between one patch and each of its partners, from the cache if there."""

        def count() -> dict[str, Array]:
            partners = self.partners(patch)
            sums = np.array([self.between(int(partner), patch) for partner in partners])
            return {"partners": partners, "sums": sums.reshape(-1, *self.shape)}

        return cache.kept(self.part_entry(patch), count)


def run_counts(
    label: str,
    counts: Sequence[Count],
    patches: int,
    transient: Sequence[Forest],
    mpi: Communicator,
    threads: int = 1,
) -> list[ByPatch]:
    """Return each count's sums.

    All counts advance together, so that a patch's trees are built once for all of them; those in
    `transient` are dropped as soon as they lie idle. Each of `threads` takes a patch of its own.
    """
    done = mpi.first(lambda: [cache.load(count.entry) for count in counts])
    results = {
        count.entry: stored["sums"] for count, stored in zip(counts, done, strict=True) if stored
    }
    pending = {count.entry: count for count in counts if count.entry not in results}
    reused = f" ({len(results)} of {len(results) + len(pending)} counts are cached)"
    log.log(STEP, "Counting %s%s.", label, reused if results else "")

    def parts_of(patch: int) -> dict[str, dict[str, Array]]:
        return {entry: count.part(patch) for entry, count in pending.items()}

    def count_share() -> dict[str, Array]:
        totals = {entry: np.zeros((2, patches, *count.shape)) for entry, count in pending.items()}
        share = mpi.share(range(patches))
        work = [sum(count.work(patch) for count in pending.values()) for patch in share]
        with (
            progress(f"Counting {label}", sum(work)) as advance,
            ThreadPoolExecutor(threads) as pool,
        ):
            finished = (pool.map if threads > 1 else map)(parts_of, share)
            for number, (patch, parts) in enumerate(zip(share, finished, strict=True), 1):
                for entry, part in parts.items():
                    _add_part(ByPatch(*totals[entry]), patch, **part)
                # The threads finish at about the same time, so a whole round sets the pace.
                if number % threads == 0:
                    advance(sum(work[number - threads : number]))
                    for forest in transient:
                        forest.release_idle()
        return totals

    results |= mpi.total(count_share)

    def store() -> None:
        for entry in pending:
            cache.store(entry, {"sums": results[entry]})
            shutil.rmtree(cache.cache_folder() / f"{entry}.patches", ignore_errors=True)

    mpi.first(store)
    return [ByPatch(*results[count.entry]) for count in counts]


def _add_part(totals: ByPatch, patch: int, partners: Array, sums: Array) -> None:
    is_across = partners != patch
    totals.within[patch] += sums[~is_across].sum(axis=0)
    totals.across[patch] += sums[is_across].sum(axis=0)
    totals.across[partners[is_across]] += sums[is_across]

"""Sharing a stream of tasks among MPI ranks and their threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Protocol, Self, TypeVar

from catweights.base.parallel import Communicator

# Each thread holds a block of rows, and beyond a few they mostly wait for Python's lock.
_MOST_THREADS = 8


class Mergeable(Protocol):
    """What is known of some rows."""

    def merge(self, other: Self) -> None:
        """Take in what is known of others."""


Total = TypeVar("Total", bound=Mergeable)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """Some ranks, with this many threads on each."""

    mpi: Communicator = field(default_factory=Communicator)
    threads: int = 1

    @classmethod
    def of(cls, mpi: Communicator, threads: int | None) -> Self:
        """By default take $OMP_NUM_THREADS, or else every core unless ranks share them."""
        asked = os.environ.get("OMP_NUM_THREADS", "")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        usual = (asked.isdigit() and int(asked)) or (1 if mpi.size > 1 else cores or 1)
        return cls(mpi, threads or usual)

    def total(self, empty: Total, tasks: Iterable[Callable[[], Total]]) -> Total:
        """Do each rank's own tasks, and give every rank all the results, merged into `empty`."""

        def own_total() -> Total:
            for result in self._results(tasks):
                empty.merge(result)
            return empty

        first, *others = self.mpi.each(own_total)
        for other in others:
            first.merge(other)
        return first

    def _results(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        threads = min(self.threads, _MOST_THREADS)
        if threads == 1:
            yield from (task() for task in tasks)
            return
        # The pool's own `map` would take every task at once, and so read a whole catalogue.
        waiting: deque[Future[Result]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for task in tasks:
                waiting.append(pool.submit(task))
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()

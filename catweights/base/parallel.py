"""Sharing work among MPI ranks and their threads. An error on one rank is raised on all."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar, cast

from catweights.base.messages import InputError, import_extra

Item = TypeVar("Item")
Result = TypeVar("Result")
# Each thread holds a block of rows, and beyond a few they mostly wait for Python's lock.
_MOST_THREADS = 8


class SharedError(InputError):
    """An error that every rank raises alike, so that none is left waiting."""


def launched_communicator() -> Any:
    """Return MPI's world communicator if a launcher started several ranks, else None."""
    names = ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE"]
    if "PMIX_RANK" in os.environ:
        names.append("SLURM_STEP_NUM_TASKS")
    sizes = [os.environ.get(name, "") for name in names]
    expected = max((int(size) for size in sizes if size.isdigit()), default=0)
    if expected == 1 or (expected == 0 and "PMIX_RANK" not in os.environ):
        return None
    world = import_extra("mpi4py.MPI", "mpi", "Running under mpiexec").COMM_WORLD
    if world.size < expected:
        raise InputError(
            f"The launcher started {expected} ranks but mpi4py sees {world.size}. "
            "Use the mpiexec of the MPI library that mpi4py loads."
        )
    return world if world.size > 1 else None


def ranks_with_the_same(request: object, comm: Any) -> Any:
    """Return the communicator of the ranks that were given this request, or None if it is alone."""
    if comm is None:
        return None
    requests = comm.allgather(request)
    group = comm.Split(requests.index(request), comm.rank)
    return group if group.size > 1 else None


class Communicator:
    """The ranks of an mpi4py communicator, or a single process when it is None."""

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        """Return this rank's part of the items."""
        return items[self.rank :: self.size]

    def require_same(self, *request: object) -> None:
        """Raise on every rank unless all were asked for the same work."""
        requests = self.each(lambda: repr(request))
        if odd := [rank for rank, other in enumerate(requests) if other != requests[0]]:
            raise SharedError(
                f"MPI ranks 0 and {odd[0]} were given different work. Ranks that share a "
                "communicator share one job; for separate jobs, pass no communicator."
            )

    def each(self, work: Callable[[], Result]) -> list[Result]:
        """Run `work` on every rank, and return all the results to all of them."""
        if self.size == 1:
            return [work()]
        result, failure = None, None
        try:
            result = work()
        except (InputError, OSError) as error:
            failure = SharedError(f"rank {self.rank}: {error}" if self.rank else str(error))
            failure.exit_status = getattr(error, "exit_status", failure.exit_status)
        outcomes = self._comm.allgather((result, failure))
        for _, shared in outcomes:
            if shared is not None:
                raise shared
        return [cast(Result, result) for result, _ in outcomes]

    def first(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 alone, and return its result to every rank."""
        return cast(Result, self.each(lambda: None if self.rank else work())[0])

    def total(self, work: Callable[[], dict[str, Result]]) -> dict[str, Result]:
        """Run `work` on every rank, and return the sum over ranks of each array that it gives."""
        local: dict[str, Result] = {}
        self.each(lambda: local.update(work()))
        if self.size == 1:
            return local
        return {name: self._comm.allreduce(values) for name, values in local.items()}


class Mergeable(Protocol):
    """Sums or summaries of some rows, which can take in those of other rows."""

    def merge(self, other: Self) -> None:
        """Add another's rows to this one's."""


Total = TypeVar("Total", bound=Mergeable)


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
        if not threads and asked.isdigit():
            threads = int(asked)
        return cls(mpi, threads or (1 if mpi.size > 1 else cores or 1))

    def total(self, empty: Total, tasks: Iterable[Callable[[], Total]]) -> Total:
        """Do each rank's own tasks, and give every rank all the results, merged into `empty`."""

        def local_total() -> Total:
            for result in self.results(tasks):
                empty.merge(result)
            return empty

        first, *others = self.mpi.each(local_total)
        for other in others:
            first.merge(other)
        return first

    def results(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """Do some tasks on this rank's threads, and yield their results in order."""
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

"""Sharing work among MPI ranks so that an error on one is raised on all."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from catweights.base.errors import InputError, import_extra

Item = TypeVar("Item")
Result = TypeVar("Result")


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
        if odd := [rank for rank, each in enumerate(requests) if each != requests[0]]:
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
            failure = f"rank {self.rank}: {error}" if self.rank else str(error)
        outcomes = self._comm.allgather((result, failure))
        for _, message in outcomes:
            if message is not None:
                raise SharedError(message)
        return [cast(Result, result) for result, _ in outcomes]

    def first(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 alone, and return its result to every rank."""
        return cast(Result, self.each(lambda: None if self.rank else work())[0])

    def total(self, work: Callable[[], dict[str, Result]]) -> dict[str, Result]:
        """Run `work` on every rank, and return the sum over ranks of each array that it gives."""
        own: dict[str, Result] = {}
        self.each(lambda: own.update(work()))
        if self.size == 1:
            return own
        return {name: self._comm.allreduce(values) for name, values in own.items()}

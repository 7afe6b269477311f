"""Writing on a second thread, so that building blocks overlaps the disk's work."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

# Blocks are small to stay in the processor's cache, and waking a thread for each costs too much.
_BATCH_BYTES = 2**23
_BATCHES_IN_FLIGHT = 3
_CACHED_BYTES = 2**26


def write_behind(blocks: Iterable[Any], write: Callable[[Any], int], stream: BinaryIO) -> None:
    """Pass each block of bytes to `write`, which ends up in `stream`. No block may be reused."""

    def write_batch(batch: list[Any]) -> None:
        for block in batch:
            write(block)
        # This hint starts the disk now, which leaves little for the final sync to wait for, and
        # frees the pages already written, so that the next blocks reuse them.
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                start = max(stream.tell() - _CACHED_BYTES, 0)
                os.posix_fadvise(stream.fileno(), start, 0, os.POSIX_FADV_DONTNEED)

    # Freeing one large array makes glibc keep freed blocks for reuse. Otherwise it returns each
    # to the system, and faulting the pages back in costs a fifth of the run.
    np.empty(_BATCH_BYTES * _BATCHES_IN_FLIGHT, np.uint8)
    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as writer:
        for batch in _batches(blocks):
            pending.append(writer.submit(write_batch, batch))
            if len(pending) >= _BATCHES_IN_FLIGHT:
                pending.popleft().result()
        for future in pending:
            future.result()


def _batches(blocks: Iterable[Any]) -> Iterator[list[Any]]:
    batch, size = [], 0
    for block in blocks:
        batch.append(block)
        size += len(block)
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch

"""Notes, warnings and progress, all through the "catweights" logger."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

log = logging.getLogger("catweights")
Item = TypeVar("Item")
_SECONDS_BETWEEN_LINES = 10


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """Yield the items, showing a bar on a terminal and an occasional line in a log file."""
    if log.isEnabledFor(logging.INFO) and sys.stdout.isatty():
        from rich.markup import escape
        from rich.progress import track as progress_bar

        yield from progress_bar(items, escape(label), total=total, transient=True)
        return
    shown = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - shown > _SECONDS_BETWEEN_LINES:
            log.info("%s: %d%%", label, 100 * done // total)
            shown = time.monotonic()
        yield item


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the warnings logged inside the block, so that a stored result can repeat them."""
    found: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.getMessage() not in found:
            found.append(record.getMessage())
        return True

    log.addFilter(keep)
    try:
        yield found
    finally:
        log.removeFilter(keep)

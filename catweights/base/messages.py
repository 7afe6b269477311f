"""Errors, notes, warnings and progress: all that is said to a user."""

import difflib
import importlib
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from types import ModuleType
from typing import Any

STEP = logging.INFO + 5
"""The level of progress and conclusions, which a command shows even when it hides the details."""
_SECONDS_BETWEEN_LINES = 10
_LONG = timedelta(minutes=10)
_collections: dict[int, list[str]] = {}


class InputError(ValueError):
    """Input that cannot be used. The message names the cause, and what to do about it.

    Example:
        >>> try:
        ...     catweights.read_weights("missing.fits")
        ... except catweights.InputError as error:
        ...     print(error)
        missing.fits: no such file. Check the path.
    """

    exit_status = 2


class InDoubt(InputError):
    """A result that is withheld, since the check failed or there is a finding.

    The message names each doubt, and the kinds that `accept` takes to go on in spite of them.

    Example:
        >>> issubclass(catweights.InDoubt, catweights.InputError)
        True
    """

    exit_status = 3


def _without_folders(text: str) -> str:
    """Return a message that can be passed on, with each absolute path cut down to its last name."""
    slashes = [index for index, letter in enumerate(text) if letter == os.sep]
    starts = [index for index in slashes if index == 0 or text[index - 1] in " '\"("]
    # A folder's name may hold spaces, so only the disk can tell where a path ends.
    for start in reversed(starts):
        for end in range(len(text) - 1, start, -1):
            # Unlike `Path.is_dir`, this does not raise on text that is too long to be a name.
            if text[end] == os.sep and os.path.isdir(text[start:end]):  # noqa: PTH112
                text = text[:start] + text[end + 1 :]
                break
    return text


class _Log(logging.LoggerAdapter[logging.Logger]):
    def warning(self, msg: object, *args: object, **options: Any) -> None:
        """Collect the warning even if the logger is silenced, since results must still hold it."""
        message = _without_folders(str(msg) % args if args else str(msg))
        for found in list(_collections.values()):
            if message not in found:
                found.append(message)
        super().warning(msg, *args, **options)


log = _Log(logging.getLogger("catweights"))


def warn_each(messages: Iterable[str]) -> None:
    """Log some warnings."""
    for message in messages:
        log.warning("%s", message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the warnings logged inside the block, so that a stored result can repeat them."""
    found: list[str] = []
    _collections[id(found)] = found
    try:
        yield found
    finally:
        del _collections[id(found)]


@contextmanager
def quietly() -> Iterator[None]:
    """Keep back every message inside the block. `collected_warnings` still gathers its own."""

    def is_shown(_record: logging.LogRecord) -> bool:
        return False

    log.logger.addFilter(is_shown)
    try:
        yield
    finally:
        log.logger.removeFilter(is_shown)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each amount of work done.

    A long step shows a bar on a terminal, and otherwise logs an occasional line. One that will
    take over ten minutes says so as soon as its pace is known.
    """
    started = reported = time.monotonic()
    done, is_announced = 0, False
    on_main_thread = threading.current_thread() is threading.main_thread()
    has_bar = log.isEnabledFor(STEP) and sys.stdout.isatty() and on_main_thread

    def advance(amount: int) -> None:
        nonlocal done, reported, is_announced
        done += amount
        if has_bar:
            bar.advance(task, amount)
        if not 0 < done < total or time.monotonic() - reported <= _SECONDS_BETWEEN_LINES:
            return
        reported = time.monotonic()
        left = timedelta(seconds=round((reported - started) * (total - done) / done))
        if left > _LONG and not is_announced:
            is_announced = True
            log.log(STEP, "%s will take about %s more (h:min:s).", label, left)
        elif not has_bar:
            log.log(STEP, "%s: %d%%, about %s left", label, 100 * done // total, left)

    if not has_bar:
        yield advance
        return
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(transient=True) as bar:
        task = bar.add_task(escape(label), total=total)
        yield advance


def listed(words: list[str]) -> str:
    """Return some words as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def did_you_mean(name: str, known: Iterable[str], most: int = 30) -> str:
    """Return a sentence that suggests the nearest known name, or lists them."""
    by_lower = {option.lower(): option for option in known}
    # One letter in common is no likeness: Z is not what was meant by NZ.
    options = [word for word in by_lower if len(word) > 1 or {word} == set(name.lower())]
    close = difflib.get_close_matches(name.lower(), options, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    names = list(by_lower.values())
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"Available: {', '.join(names[:most]) or 'none'}{more}."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which does not import ({error}). "
            f"Install the '{extra}' extra: pip install '.[{extra}]' in the catweights checkout."
        ) from None


def require_format(found: object, newest: int, label: object) -> None:
    """Refuse a stored file whose format version this release does not know."""
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{label} has format {found!r}, and this catweights reads up to format {newest}. "
            "Upgrade catweights."
        )

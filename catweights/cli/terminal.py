"""Sending notes to standard output, and each warning once to standard error."""

import logging
import sys

from catweights.base.messages import STEP, log


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        is_warning = record.levelno >= logging.WARNING
        if not (is_warning and message in self._said):
            self._said.add(message)
            say(f"warning: {message}" if is_warning else message, to_errors=is_warning)


def say(text: str, to_errors: bool = False) -> None:
    """Print text, escaping control characters and whatever the terminal's encoding lacks."""
    stream = sys.stderr if to_errors else sys.stdout
    safe = "".join(c if c >= " " or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    stream.write(safe.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def attach(rank: int) -> None:
    """Show the library's messages. MPI ranks after the first show only warnings."""
    log.logger.handlers[:] = [_Handler()]
    log.setLevel(logging.WARNING if rank else logging.INFO)


def hide_details() -> None:
    """Show only progress, conclusions and warnings from here on."""
    log.setLevel(max(log.getEffectiveLevel(), STEP))

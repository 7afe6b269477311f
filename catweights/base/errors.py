"""The one error that users are meant to see, and help in wording it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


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


def did_you_mean(name: str, known: Iterable[str], most: int = 30) -> str:
    """Return a sentence that suggests the nearest known name, or lists them."""
    by_lower = {option.lower(): option for option in known}
    # One letter in common is no likeness: Z is not what was meant by NZ.
    options = [each for each in by_lower if len(each) > 1 or {each} == set(name.lower())]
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

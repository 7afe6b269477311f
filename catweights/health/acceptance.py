"""No result comes from data that are in doubt, until each doubt is mended or accepted by name."""

from collections.abc import Iterable
from typing import get_args

from catweights.base.errors import InDoubt, InputError, did_you_mean
from catweights.health.findings import Finding, Kind

Accept = Iterable[str] | str
"""Kinds of finding, or "check" for a failed check."""


def known_kinds(accept: Accept) -> list[str]:
    """Return the kinds that a user names, which commas may part, or refuse an unknown one."""
    text = accept if isinstance(accept, str) else ",".join(accept)
    names = text.replace(",", " ").split()
    for name in names:
        if name not in get_args(Kind):
            raise InputError(
                f"--accept: {name!r} is no kind of finding. {did_you_mean(name, get_args(Kind))}"
            )
    return names


def kinds_of(findings: Iterable[Finding]) -> list[str]:
    """Return each kind once."""
    return [*dict.fromkeys(finding.kind for finding in findings)]


def accept_flags(kinds: Iterable[str]) -> str:
    """Return the option that accepts some kinds."""
    return f"--accept {','.join(kinds)}"


def require_accepted(findings: Iterable[Finding], accept: Accept) -> list[str]:
    """Return the kinds of some findings, or refuse unless every one is accepted."""
    findings, names = list(findings), known_kinds(accept)
    if open_ones := [finding for finding in findings if finding.kind not in names]:
        reasons = "".join(f"\n  {finding.kind}: {finding.message}" for finding in open_ones)
        raise InDoubt(
            f"No result is given, since it would be in doubt.{reasons}\nMend the cause. If you "
            f"have shown that it is harmless, add {accept_flags(kinds_of(findings))}."
        )
    return kinds_of(findings)

"""The few lines that end a run: the verdict, the gain, the files and what to do next."""

import shlex
import textwrap
from collections.abc import Sequence
from pathlib import Path

from catweights.base.messages import listed
from catweights.config.blinding import NOTICE
from catweights.health.acceptance import accept_flags, kinds_of
from catweights.inference.results import Results
from catweights.report.tables import gain_in_words

_WIDTH = 100


def conclusion(
    results: Results, folder: Path, catalogs: Sequence[Path] = (), columns: Sequence[str] = ()
) -> str:
    """Return the text for a run's folder, and any catalogues just written with some columns."""
    verdict, report = results.verdict, folder / "report.html"
    # The first finding says what to do, and the report has the evidence.
    advice = [each for each in verdict.findings[:1] if each not in results.warnings]
    lines = [verdict.headline, *advice]
    if results.blinded:
        lines.append(NOTICE)
    if verdict.passed and (gain := gain_in_words(results.errors, results.errors_for)):
        lines.append(f"Gain: {gain[0].lower()}{gain[1:]}")
    if catalogs:
        added = listed([*columns]) if len(columns) <= 3 else f"{len(columns)} columns of weights"
        lines.append(f"Wrote {listed([*map(str, catalogs)])}, with {added}.")
    lines.append(f"Wrote {report} and {folder / 'results.json'}.")
    wrapped = [_wrapped(each) for each in lines]
    kinds, command = kinds_of(results.doubts), f"catweights fit {shlex.quote(str(folder))}"
    if kinds == results.accepted:
        flags = f" {accept_flags(kinds)}" if kinds else ""
        wrapped.append(f"Next: read the report, then run: {command}{flags}")
    else:
        wrapped.append("Next: read the top of the report, and mend the cause before you fit.")
        wrapped.append(f"  If you have shown that it is harmless, add {accept_flags(kinds)}.")
    return "\n".join(wrapped)


def _wrapped(text: str) -> str:
    """Paths stay whole, so that they can be copied."""
    return textwrap.fill(
        text, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )

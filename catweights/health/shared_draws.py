"""Files of randoms that were given the same sequence of redshifts."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from catweights.health.findings import Finding
from catweights.survey.columns import first_values
from catweights.tables.formats import open_catalog

_ROWS = 50


def shared_draw_findings(files: Iterable[Any], column: str, hdu: int | str | None) -> list[Finding]:
    """Return a finding if several files start with the same redshifts in the same order."""
    starts: Counter[bytes] = Counter()
    for file in files:
        with open_catalog(file, hdu, column) as catalog:
            if catalog.has(column):
                z = first_values(catalog, catalog.find(column, ""))[:_ROWS]
                # Files that are sorted by redshift can start alike without sharing any draws.
                if np.any(np.diff(z) < 0) and np.any(np.diff(z) > 0) and len(z) == _ROWS:
                    starts[z.tobytes()] += 1
    if not (count := sum(each for each in starts.values() if each > 1)):
        return []
    message = (
        f"{count} files of randoms have the same sequence of {column}. If they are in sky order, "
        "neighbours then share a redshift, which can raise w(θ) by over half. Draw each file's "
        "redshifts with its own seed. If catweights drew them, `catweights run` draws them anew."
    )
    return [Finding("shared_draws", message)]

"""Whether the shapes hold the bins that the n(z) describes."""

from collections.abc import Iterator, Sequence

import numpy as np

from catweights.base.arrays import ARCMIN
from catweights.health.findings import Finding
from catweights.survey.columns import bin_candidates, bins_among, is_named_as_bin, redshift_column
from catweights.survey.inputs import Inputs
from catweights.survey.samples import Rows
from catweights.survey.shapes import Shapes
from catweights.tables.formats import open_catalog
from catweights.theory.description import SourceBin, known

_STAKE = "γ_t is then compared with the wrong n(z), which can move σ8 by tens of per cent."
_PHOTO_Z = "photo-z"
_MOST_CANDIDATES = 8


class BinWatch:
    """Reads the columns of a shape catalogue that tell of bins, though the config names none.

    Attributes:
        extras: the expressions that it needs in each block.
    """

    def __init__(self, inputs: Inputs, sources: Sequence[SourceBin]) -> None:
        self._settings, self._sources = inputs.config.sources, sources
        self._in_file = inputs.source_bins_in_file
        sample, found = inputs.shapes().sample, []
        for source in sample.inputs:
            with open_catalog(source, sample.settings.hdu, sample.marker) as catalog:
                names = [] if self._settings.bin else bin_candidates(catalog)[:_MOST_CANDIDATES]
                columns = {f"bins in {name}": name for name in names}
                found.append(columns | {_PHOTO_Z: redshift_column(catalog) or ""})
        self._columns = {
            key: name
            for key, name in found[0].items()
            if name and all(each.get(key) == name for each in found)
        }
        self.extras = {
            key: f"where(isfinite(col({name!r})), col({name!r}), -1)"
            for key, name in self._columns.items()
        }
        self._values: dict[str, set[float]] = {key: set() for key in self.extras if key != _PHOTO_Z}
        self._redshifts = np.zeros((len(sources), 2))
        self._weights = np.zeros(2)

    def add(self, index: int, rows: Rows) -> None:
        """Take in a block of the index-th bin."""
        self._weights += rows["weight"].sum(), rows["weight"] @ rows["weight"]
        for key, seen in self._values.items():
            seen.update(np.unique(np.clip(rows[key], -1, 100).round()).tolist())
        if _PHOTO_Z in rows:
            weight = rows["weight"] * (rows[_PHOTO_Z] > 0) * (rows[_PHOTO_Z] < 7)
            self._redshifts[index] += weight @ rows[_PHOTO_Z], weight.sum()

    def findings(self, shapes: Shapes) -> list[Finding]:
        """Return what was found, once the shapes have been read."""
        fault = self._numbering(shapes) if self._settings.bin else self._mixture(shapes)
        faults = [fault] if fault else list(self._redshift_mismatches())
        return [Finding("source_bins", f"{seen} {_STAKE} {mend}") for seen, mend in faults]

    def _numbering(self, shapes: Shapes) -> tuple[str, str] | None:
        settings, run = self._settings, bins_among(shapes.bin_numbers)
        count = len(settings.bin_edges) - 1 if settings.bin_edges else run.stop - 1
        if self._in_file < 2:
            return None
        if not settings.bin_edges and run == range(self._in_file):
            return (
                f"[sources] bin runs from 0 to {count}, but the {self._in_file} bins of the n(z) "
                "are counted from 1.",
                f'Set bin = "{settings.bin} + 1".',
            )
        if count > self._in_file or (settings.bin_edges and count < self._in_file):
            return (
                f"The shapes are split into {count} bins, but the n(z) file has {self._in_file}.",
                "Give the n(z) of these bins, or mend [sources] bin and bin_edges.",
            )
        return None

    def _mixture(self, shapes: Shapes) -> tuple[str, str] | None:
        source = self._sources[0]
        is_one_of_several = self._in_file > 1 or source.number > 1
        columns = [
            self._columns[key]
            for key, seen in self._values.items()
            if len(seen) > 1
            and (is_named_as_bin(self._columns[key]) or len(bins_among(seen)) == self._in_file > 2)
        ]
        if not (columns or is_one_of_several):
            return None
        seen = f"The n(z) is that of bin {source.number} alone, but"
        column = columns[0] if columns else "COLUMN"
        mend = f'Set [sources] bin = "{column}", or select that bin.'
        if columns and is_one_of_several:
            return f"{seen} the shapes in use have several values of {columns[0]}.", mend
        area = shapes.footprint.area() if shapes.footprint.rows > 1000 else np.inf
        density = self._weights[0] ** 2 / self._weights[1] / area * ARCMIN**2
        if density > 1.5 * known(source.density_arcmin2):
            stated = f"density_arcmin2 is {source.density_arcmin2:.3g}"
            return f"{seen} there are {density:.3g} shapes per arcmin², where {stated}.", mend
        return None

    def _redshift_mismatches(self) -> Iterator[tuple[str, str]]:
        for source, (total, weight) in zip(self._sources, self._redshifts, strict=True):
            if weight and abs(total / weight - source.nz.mean) > 0.1 * (1 + source.nz.mean):
                yield (
                    f"The shapes of source bin {source.number} have a mean "
                    f"{self._columns[_PHOTO_Z]} of {total / weight:.2f}, but its n(z) has a mean "
                    f"of {source.nz.mean:.2f}.",
                    "Check [sources] nz, nz_bin and bin.",
                )

"""DES Y3's shapes as released: a metacal, a sompz and an index file, whose rows correspond."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.tables.catalog import BLOCK_ROWS, Catalog, Opener, SeekableCatalog, library_errors
from catweights.tables.formats import file_format
from catweights.tables.hdf5 import open_hdf5, require_filters

SHEAR_STEP = 0.02
"""The difference in shear between the variants ending in p and in m."""
_MARKS = {
    "metacal": "catalog/unsheared/e_1",
    "sompz": "catalog/sompz/unsheared/bhat",
    "index": "index/select",
}
# The selection response is the change in the mean of these, as measured without shearing.
_ALWAYS_UNSHEARED = ("ra", "dec", "e_1", "e_2")


def roles_of(source: object) -> dict[str, bool]:
    """Return which of "metacal", "sompz" and "index" a file has, and if by a link alone."""
    if not isinstance(source, Path) or file_format(source) != "hdf5":
        return {}
    with open_hdf5(source) as file:
        found = {role: file.get(mark) for role, mark in _MARKS.items()}
        return {role: each.file != file for role, each in found.items() if each is not None}


@dataclass(frozen=True)
class Metacal(Opener):
    """The selected rows with their bins. A variant such as "1p" gives that sheared sample."""

    metacal: Path
    sompz: Path
    index: Path
    variant: str = ""

    @classmethod
    def among(cls, inputs: Sequence[Any]) -> Self | None:
        """Return the release that some inputs make up, or None if they are ordinary tables."""
        roles = [roles_of(each) for each in inputs]
        files: dict[str, Path] = {}
        # The index links to the other files, perhaps in older versions than those listed.
        for is_linked in (True, False):
            files |= {
                role: path
                for path, own in zip(inputs, roles, strict=True)
                for role in own
                if own[role] == is_linked
            }
        if (len(inputs) == 1 and len(files) < 3) or not files.keys() - {"metacal"}:
            return None
        for role in _MARKS:
            if sum(own.get(role) is False for own in roles) > 1:
                raise InputError(f"[sources] catalog lists two {role} files of DES Y3. Keep one.")
        if len(files) < 3 or not all(roles) or len(inputs) > 3:
            missing = [f"{role} ({mark})" for role, mark in _MARKS.items() if role not in files]
            raise InputError(
                "DES Y3's shapes need the metacal, sompz and index files, and no others, in "
                f"[sources] catalog. Missing: {', '.join(missing) or 'none'}."
            )
        return cls(files["metacal"], files["sompz"], files["index"])

    def open(self) -> Catalog:
        return _Selected(self)

    def __str__(self) -> str:
        return str(self.metacal)


class _Selected(SeekableCatalog):
    def __init__(self, release: Metacal) -> None:
        self.label = str(release)
        self._files = [open_hdf5(path) for path in (release.metacal, release.sompz, release.index)]
        metacal, sompz, index = self._files
        group = f"sheared_{release.variant}" if release.variant else "unsheared"
        with library_errors(self.label, "as DES Y3's three files"):
            self._columns = dict(metacal["catalog/unsheared"].items())
            own = metacal[f"catalog/{group}"]
            self._columns |= {name: own[name] for name in own if name not in _ALWAYS_UNSHEARED}
            self._columns["bhat"] = sompz[f"catalog/sompz/{group}/bhat"]
            ending = f"_{release.variant}" if release.variant else ""
            numbers = index[f"index/select{ending}"]
            for each in (*self._columns.values(), numbers):
                if hasattr(each, "shape"):
                    require_filters(each, each.name)
        length = len(self._columns["e_1"])
        if len(self._columns["bhat"]) != length:
            raise InputError(
                f"{release.metacal} has {length:,} rows and {release.sompz} has "
                f"{len(self._columns['bhat']):,}. Give the files of one release."
            )
        self._chosen = _as_mask(numbers, length, release.index)
        self.names, self.rows = list(self._columns), int(np.count_nonzero(self._chosen))

    @property
    def part_count(self) -> int:
        return -(-len(self._chosen) // BLOCK_ROWS)

    def stored_rows(self, names: Sequence[str], rows: slice) -> dict[str, Array]:
        """Return those of some rows of the whole release that are selected."""
        with library_errors(self.label, "HDF5"):
            return {name: self._columns[name][rows][self._chosen[rows]] for name in names}

    def close(self) -> None:
        for file in self._files:
            file.close()


def _as_mask(numbers: Any, length: int, path: Path) -> Array:
    chosen = np.zeros(length, bool)
    for start in range(0, len(numbers), 16 * BLOCK_ROWS):
        part = numbers[start : start + 16 * BLOCK_ROWS]
        if part.dtype.kind not in "iu" or part.min() < 0 or part.max() >= length:
            raise InputError(
                f"{path}: {numbers.name} is not a list of row numbers below {length:,}. "
                "Give the index file of this release."
            )
        chosen[part] = True
    return chosen

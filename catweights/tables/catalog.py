"""What every catalogue offers, whatever its format: named columns, read in blocks of rows.

A format implements `stored_blocks`, or `stored_rows` if it can seek. `raw_blocks` then masks the
undefined values, and `blocks` turns those into NaN.
"""

import re
import unicodedata
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.messages import InputError, did_you_mean

BLOCK_ROWS = 2**16
# astropy may save a masked Z as Z and Z.mask, with any value under the mask.
MASK = ".mask"
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})")
_UNREADABLE = (OSError, ValueError, KeyError, IndexError, NotImplementedError)
_BADLY_PACKED = (zipfile.BadZipFile, zlib.error, EOFError)


def spelt_out(text: str) -> str:
    """Return text as it was meant, whichever format held it.

    A FITS copy has escapes for what is not ASCII, and no trailing spaces. An accent may be one
    character or two.
    """
    text = _ESCAPE.sub(lambda match: match[0].encode().decode("unicode_escape"), text)
    return unicodedata.normalize("NFC", text).rstrip(" ")


def matching(name: str, names: Iterable[str]) -> list[str]:
    """Return the names that mean `name`: exact matches, or else those in another letter case."""

    def loosely(text: str) -> str:
        # Python's parser reads a name in this form, in which µ is μ.
        return unicodedata.normalize("NFKC", spelt_out(text)).lower()

    similar = [other for other in names if loosely(other) == loosely(name)]
    return [other for other in similar if spelt_out(other) == spelt_out(name)] or similar


def filled(values: Any) -> Array:
    """Return a plain array, with NaN for masked numbers and text as str."""
    array = np.asarray(values)
    if array.dtype.kind == "S":
        array = np.strings.decode(array, "utf-8", "replace")
    mask = np.asarray(getattr(values, "mask", False))
    if mask.dtype == bool and mask.any():
        return np.where(mask, "" if array.dtype.kind == "U" else np.nan, array)
    return array


def masked(block: Mapping[str, Array], names: Sequence[str]) -> dict[str, Array]:
    """Return some of a block's columns, each masked by its column of flags if it has one."""
    columns = {name: block[name] for name in names}
    for name, values in columns.items():
        flags = block.get(name + MASK)
        if flags is not None and flags.dtype == bool and flags.shape == values.shape:
            columns[name] = np.ma.masked_array(values, np.asarray(flags))
    return columns


def joined(blocks: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """Return successive blocks as one."""
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


class Catalog(ABC):
    """A table that may be larger than memory.

    Attributes:
        label: how messages name it.
        names: its columns.
        rows: its length.
        title: the table's own name within its file, if it has one.
    """

    label: str
    names: list[str]
    rows: int
    title = ""

    @abstractmethod
    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        """Yield successive rows of exactly named columns, each read without regard to others."""

    def with_masks(self, names: Sequence[str]) -> list[str]:
        """Return some exact names, and those of the columns that hold their masks."""
        masks = [name + MASK for name in names if name + MASK in self.names]
        return list(dict.fromkeys([*names, *masks]))

    def raw_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        """Yield successive rows of exactly named columns, masked where undefined."""
        return (masked(block, names) for block in self.stored_blocks(self.with_masks(names)))

    def blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        """Yield successive rows of exactly named columns, with NaN where undefined."""
        for block in self.raw_blocks(list(dict.fromkeys(names))):
            yield {name: filled(values) for name, values in block.items()}

    def counted_blocks(self, names: Sequence[str]) -> Iterator[tuple[dict[str, Array], int]]:
        """Yield what `blocks` does, with the number of rows in each, even for no names."""
        names = names or self.names[:1]
        return ((block, len(block[names[0]])) for block in self.blocks(names))

    @property
    def part_count(self) -> int:
        """How many parts it is read in."""
        return -(-self.rows // BLOCK_ROWS)

    def parts(self, names: Sequence[str], numbers: range) -> Iterator[dict[str, Array]]:
        """Yield some parts of `BLOCK_ROWS` rows, as `blocks` does. They share no buffer."""
        pieces: list[dict[str, Array]] = []
        done = 0
        for block in self.blocks(names) if numbers else ():
            count, start = len(block[names[0]]), 0
            while start < count:
                stop = min(count, start + BLOCK_ROWS - done % BLOCK_ROWS)
                if done // BLOCK_ROWS in numbers:
                    pieces.append({name: values[start:stop] for name, values in block.items()})
                done, start = done + stop - start, stop
                if pieces and (done % BLOCK_ROWS == 0 or done == self.rows):
                    yield joined(pieces)
                    pieces = []

    def read(self, names: Sequence[str]) -> dict[str, Array]:
        """Return exactly named columns whole. The table must have rows."""
        return joined(list(self.blocks(names)))

    def head(self, names: Sequence[str], count: int) -> dict[str, Array]:
        """Return the first rows of exactly named columns, or nothing if there are none."""
        blocks = []
        for block in self.blocks(names) if self.rows else ():
            blocks.append(block)
            if sum(len(earlier[names[0]]) for earlier in blocks) >= count:
                break
        return {name: rows[:count] for name, rows in joined(blocks).items()} if blocks else {}

    def unit(self, name: str) -> str:
        """Return a column's stated unit, or an empty string."""
        return ""

    def remarks(self) -> list[str]:
        """Return the comments and metadata that a FITS copy should keep."""
        return []

    def cards(self) -> Mapping[str, str]:
        """Return the header cards or attributes that an annotation left, which start with CATW."""
        return {}

    def displaced(self) -> list[str]:
        """Return the new names of the columns whose own names `annotate --as` has given to ours."""
        return [name for key, name in self.cards().items() if re.fullmatch(r"CATWO\d+", key)]

    def require_own_meaning(self, names: Sequence[str]) -> None:
        """Refuse some names if one is among those, since it then holds a weight of ours."""
        for kept in self.displaced():
            if matching(kept.rpartition("_")[0], names):
                raise InputError(
                    f"In {self.label}, --as has moved a column to {kept}, so its name no longer "
                    "means what it did. Give the config the file that it was made from."
                )

    def has(self, name: str) -> bool:
        """Return whether there is such a column, in any letter case."""
        return bool(matching(name, self.names))

    def find(self, name: str, key: str) -> str:
        """Return a column's exact name. `key` is the setting that asked for it."""
        found = matching(name, self.names)
        if not found:
            raise InputError(
                f"{self.label} has no column {name!r}. {did_you_mean(name, self.names)} "
                f"Name the right one with {key}."
            )
        if len(found) > 1:
            raise InputError(
                f"{self.label} has several columns that could be {name!r}: {', '.join(found)}. "
                f"Give the exact name with {key}."
            )
        return found[0]

    def numbers(self, values: Array, name: str) -> Array:
        """Return a column's block as float64, or refuse text and vectors."""
        if values.ndim != 1:
            raise InputError(
                f"{self.label}: {name!r} holds several values in a row. Choose a column of numbers."
            )
        if values.dtype.kind not in "biuf" and len(values):
            odd = next((value for value in values if not _is_number(value)), values[0])
            raise InputError(
                f"{self.label}: {name!r} holds text such as {str(odd)!r}. "
                "Choose a column of numbers, or mend those rows."
            )
        return values.astype(float, copy=False)

    def is_text(self, name: str) -> bool:
        """Return whether an exactly named column has words and no number, as remarks do."""
        values = self.read([name])[name].ravel()
        if values.dtype.kind in "biuf":
            return False
        cells = [cell for cell in values if cell]
        return bool(cells) and not any(map(_is_number, cells))

    def require_row_limit(self, row_bytes: int) -> None:
        """Refuse rows that are too wide to be read in blocks."""
        if row_bytes > limits.ROW_BYTES:
            raise InputError(
                f"{self.label}: its rows of {row_bytes:,} bytes are above the limit of "
                f"{limits.ROW_BYTES:,}. Store one galaxy in each row."
            )

    def close(self) -> None:  # noqa: B027
        """Release the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class SeekableCatalog(Catalog):
    """A catalogue in which any rows can be read without those before them."""

    @abstractmethod
    def stored_rows(self, names: Sequence[str], rows: slice) -> dict[str, Array]:
        """Return some rows of exactly named columns, each read without regard to others."""

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        return (self._stored_part(names, number) for number in range(max(self.part_count, 1)))

    def parts(self, names: Sequence[str], numbers: range) -> Iterator[dict[str, Array]]:
        for number in numbers:
            block = masked(self._stored_part(self.with_masks(names), number), names)
            yield {name: filled(values) for name, values in block.items()}

    def _stored_part(self, names: Sequence[str], number: int) -> dict[str, Array]:
        return self.stored_rows(names, slice(number * BLOCK_ROWS, (number + 1) * BLOCK_ROWS))


def _is_number(value: Any) -> bool:
    try:
        float(value or 0)
    except (TypeError, ValueError):
        return False
    return True


class ArrayCatalog(SeekableCatalog):
    """Columns in memory: a dict of arrays, a structured array, a Table or a DataFrame."""

    def __init__(self, table: Any, label: str) -> None:
        self.label = label
        self._table = table
        fields = getattr(getattr(table, "dtype", None), "names", None)
        if not fields and not hasattr(table, "keys"):
            raise InputError(f"{label} must be a path, a dict of columns or a structured array.")
        self._keys = {str(key): key for key in fields or table.keys()}
        self.names = list(self._keys)
        lengths = {len(table[key]) for key in self._keys.values()}
        if len(lengths) != 1:
            raise InputError(f"{label} needs columns of one length, but has {sorted(lengths)}.")
        self.rows = lengths.pop()
        self.title = str(getattr(table, "meta", {}).get("EXTNAME", ""))

    def stored_rows(self, names: Sequence[str], rows: slice) -> dict[str, Array]:
        return {name: _rows_of(self._table[self._keys[name]], rows) for name in names}

    def unit(self, name: str) -> str:
        return str(getattr(self._table[self._keys[name]], "unit", None) or "")

    def remarks(self) -> list[str]:
        return [f"{key}: {value}" for key, value in getattr(self._table, "meta", {}).items()]


def _rows_of(column: Any, rows: slice) -> Any:
    """Return some rows of a column in memory. Empty cells are masked."""
    if hasattr(column, "iloc"):
        column = column.iloc[rows]
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return column.to_numpy()
        column = column.astype(object).where(column.notna(), None).to_numpy()
    else:
        column = getattr(column, "values", column)[rows]
    cells = np.asarray(column)
    if cells.dtype != object or cells.ndim != 1:
        return column
    is_empty = np.ma.getmaskarray(column) | np.array(
        [cell is None or cell is np.nan for cell in cells], bool
    )
    given = cells[~is_empty].tolist()
    if given and not all(map(np.isscalar, given)):
        return column
    present = np.array(given)
    values = np.zeros(len(cells), present.dtype)
    values[~is_empty] = present
    return np.ma.masked_array(values, is_empty)


@contextmanager
def library_errors(label: object, kind: str) -> Iterator[None]:
    """Turn a reading library's complaint about a file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (*_UNREADABLE, *_BADLY_PACKED) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"{label} is truncated or is not valid {kind} ({reason}). Copy or save it again."
        ) from None


class Opener(ABC):
    """A table that is not one file. Its text is how messages name it."""

    @abstractmethod
    def open(self) -> Catalog:
        """Open it."""


_USUAL_REDSHIFTS = ("Z", "REDSHIFT", "Z_SPEC", "ZSPEC", "ZGAMA", "ZSURV", "ZRED", "Z_PHOT", "ZPHOT")
_REDSHIFT = re.compile(
    r"z_?(b|best|spec|sp|phot|ph|photo|mean|mc|obs|cmb|hel|helio|redmagic|not4clus)"
    r"|(spec|phot|photo|dnf)_?z(mean)?(_best)?|redshift\w*|\w*_redshift",
    re.IGNORECASE,
)
_UNCERTAINTY = re.compile(r"err|sig|std|unc|flag|qual|warn", re.IGNORECASE)


def named_as_redshifts(names: Sequence[str]) -> list[str]:
    """Return those of some columns' names that a redshift may have, the likeliest first."""
    usual = [column for name in _USUAL_REDSHIFTS for column in names if column.upper() == name]
    others = [name for name in names if _REDSHIFT.fullmatch(name) and not _UNCERTAINTY.search(name)]
    return list(dict.fromkeys([*usual, *others]))

"""One pass over a whole catalogue, in time that is linear whatever an HDF5 file's chunks."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.tables.catalog import BLOCK_ROWS, Catalog, filled, masked
from catweights.tables.hdf5 import Hdf5Catalog, open_hdf5

_BLOCK_BYTES = 2**23


def require_row_limit(datasets: Sequence[Any], label: str) -> int:
    """Return the bytes in one row of some HDF5 datasets, or refuse them if they are too many."""
    row_bytes = sum(dataset.dtype.itemsize * math.prod(dataset.shape[1:]) for dataset in datasets)
    if row_bytes > limits.ROW_BYTES:
        raise InputError(
            f"{label}: its rows of {row_bytes:,} bytes are above the limit of "
            f"{limits.ROW_BYTES:,}. Store one galaxy in each row."
        )
    return int(row_bytes)


def whole_chunks(datasets: Sequence[Any], rows: int, label: str) -> list[slice]:
    """Return successive ranges of rows in which to read some HDF5 datasets.

    HDF5 unpacks a whole chunk for any row of it, so no range is shorter than a chunk.
    """
    row_bytes = require_row_limit(datasets, label)
    chunk = max((dataset.chunks[0] for dataset in datasets if dataset.chunks), default=1)
    step = chunk * max(min(_BLOCK_BYTES // max(row_bytes, 1), BLOCK_ROWS) // chunk, 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def raw_pass(catalog: Catalog, names: Sequence[str]) -> Iterator[dict[str, Array]]:
    """Yield successive rows of exactly named columns, masked where undefined."""
    if not isinstance(catalog, Hdf5Catalog) or catalog.is_linked or not catalog.rows:
        return catalog.raw_blocks(names)
    stored = catalog.with_masks(names)
    with open_hdf5(Path(catalog.label)) as file:
        table = file[catalog.place]
        datasets = [table] if hasattr(table, "dtype") else [table[name] for name in stored]
        ranges = whole_chunks(datasets, catalog.rows, catalog.label)
    return (masked(catalog.stored_rows(stored, rows), names) for rows in ranges)


def filled_pass(catalog: Catalog, names: Sequence[str]) -> Iterator[tuple[dict[str, Array], int]]:
    """Yield successive rows with NaN where undefined, and how many they are."""
    names = list(dict.fromkeys(names)) or catalog.names[:1]
    for block in raw_pass(catalog, names):
        yield {name: filled(values) for name, values in block.items()}, len(block[names[0]])

"""The random numbers behind the redshifts that are drawn for randoms."""

import zlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from catweights.annotation import stamp
from catweights.base.errors import InputError
from catweights.base.streams import stream
from catweights.tables.catalog import Catalog
from catweights.tables.fits.catalog import FitsCatalog

_KEY_ROWS = 1000


def draws_for(catalog: Catalog, seed: int, is_alone: bool) -> "np.random.Generator":
    """Return a file's generator, which differs from that of any file with other rows.

    Files are often in sky order. With the same draws, neighbours from two of them would get the
    same redshift, and cluster. The file's values pick the stream, and not its name or its place
    in a list, so that separate calls for each file are safe too. A run's only file needs no key.
    """
    name = "drawn redshifts"
    return stream(name if is_alone else f"{name} of {_content_key(catalog)}", seed)


def _content_key(catalog: Catalog) -> list[int]:
    """Return checksums of the first rows' numbers, whatever their order and precision."""
    own, checksums = stamp.Earlier(catalog).columns, []
    for name in _numeric(catalog):
        if name not in own and stamp.EDITED not in name:
            checksum = 0
            with suppress(InputError, KeyError), np.errstate(over="ignore"):
                checksum = zlib.crc32(catalog.head([name], _KEY_ROWS)[name].astype("<f4").tobytes())
            checksums.append(checksum)
    return [catalog.rows, *sorted(checksums)]


def _numeric(catalog: Catalog) -> Iterator[str]:
    if isinstance(catalog, FitsCatalog):
        yield from (each.name for each in catalog.hdu.columns if each.code in "BIJKEDF")
        return
    for name in catalog.names:
        with suppress(InputError, KeyError):
            yield from [name] * (catalog.head([name], 1)[name].dtype.kind in "iuf")

"""Telling whether a file's content has changed."""

import zlib
from pathlib import Path

import numpy as np

from catweights.base import cache
from catweights.base.reading import read_errors

_REMEMBERED_BYTES = 2**26


def file_crc(path: Path) -> int:
    """Return the CRC-32 of a file's bytes, or of those of all the files in a folder.

    A large file is read once for as long as its inode's change time, which no program sets, holds.
    """
    with read_errors(path):
        if path.is_dir():
            parts = [file_crc(each) for each in sorted(path.rglob("[!._]*")) if each.is_file()]
            return zlib.crc32(repr(parts).encode())
        status = path.stat()
        if status.st_size < _REMEMBERED_BYTES:
            return _read_crc(path)
        state = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        entry = "crc/" + cache.cache_key(str(path.resolve()), state)
        if (stored := cache.load(entry)) is None:
            cache.store(entry, stored := {"crc": np.array(_read_crc(path))})
        return int(stored["crc"])


def _read_crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as stream:
        while block := stream.read(2**22):
            crc = zlib.crc32(block, crc)
    return crc

"""A disk cache of arrays, and the checksums that tell whether a file has changed."""

import hashlib
import io
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import atomic_output, read_errors
from catweights.base.messages import InputError

# Reading a smaller file again costs less than a cache entry.
_REMEMBERED_BYTES = 2**26
_is_secret = ContextVar("is_secret", default=False)


@contextmanager
def unstored() -> Iterator[None]:
    """Keep whatever is computed inside the block off the disk."""
    token = _is_secret.set(True)
    try:
        yield
    finally:
        _is_secret.reset(token)


def cache_folder() -> Path:
    """Return $CATWEIGHTS_CACHE, or the catweights folder in the user's cache."""
    if chosen := os.environ.get("CATWEIGHTS_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "catweights"


def cache_key(*inputs: object) -> str:
    """Return a digest of JSON-able inputs."""
    return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:32]


def load(entry: str) -> dict[str, Array] | None:
    """Return a stored entry, or None if it is missing or damaged."""
    try:
        content = (cache_folder() / entry).read_bytes()
    except OSError:
        return None
    if content[:32] != _seal(entry, content[32:]):
        return None
    with np.load(io.BytesIO(content[32:]), allow_pickle=False) as archive:
        return dict(archive)


def store(entry: str, arrays: dict[str, Array]) -> None:
    """Store an entry. A cache that cannot be written costs time and nothing else."""
    if _is_secret.get():
        return
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    # No sync: the seal catches an entry that a crash has cut short.
    writing = atomic_output(cache_folder() / entry, overwrite=True, sync=False)
    with suppress(InputError, OSError), writing as stream:
        stream.write(_seal(entry, buffer.getvalue()) + buffer.getvalue())


def _seal(entry: str, payload: bytes) -> bytes:
    return hashlib.sha256(entry.encode() + payload).digest()


def file_crc(path: Path) -> int:
    """Return the CRC-32 of a file's bytes, or of those of all the files in a folder.

    A large file is read once for as long as its inode's change time, which no program sets, holds.
    """
    with read_errors(path):
        if path.is_dir():
            parts = [file_crc(file) for file in sorted(path.rglob("[!._]*")) if file.is_file()]
            return zlib.crc32(repr(parts).encode())
        status = path.stat()
        if status.st_size < _REMEMBERED_BYTES:
            return _read_crc(path)
        state = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        entry = "crc/" + cache_key(str(path.resolve()), state)
        if (stored := load(entry)) is None:
            store(entry, stored := {"crc": np.array(_read_crc(path))})
        return int(stored["crc"])


def _read_crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as stream:
        while block := stream.read(2**22):
            crc = zlib.crc32(block, crc)
    return crc

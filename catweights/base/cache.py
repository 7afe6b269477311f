"""The disk cache of arrays, and the checksums that tell whether a file has changed."""

import hashlib
import io
import json
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import ParamSpec

import numpy as np

from catweights.base.arrays import Array
from catweights.base.files import read_errors
from catweights.base.records import to_record

Arrays = dict[str, Array]
_Arguments = ParamSpec("_Arguments")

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
    """Return a digest of plain data, arrays, dataclasses and configs."""
    text = json.dumps(inputs, sort_keys=True, default=_as_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _as_plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return to_record(value)


def load(entry: str) -> Arrays | None:
    """Return a stored entry, or None if it is missing or damaged."""
    try:
        content = (cache_folder() / entry).read_bytes()
    except OSError:
        return None
    if content[:32] != _seal(entry, content[32:]):
        return None
    with np.load(io.BytesIO(content[32:]), allow_pickle=False) as archive:
        return dict(archive)


def store(entry: str, arrays: Arrays) -> None:
    """Store an entry. A cache that cannot be written costs time and nothing else."""
    if _is_secret.get():
        return
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    # It is written in place, since the seal catches an entry that is unfinished or cut short.
    path = cache_folder() / entry
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_seal(entry, buffer.getvalue()) + buffer.getvalue())


def _seal(entry: str, payload: bytes) -> bytes:
    return hashlib.sha256(entry.encode() + payload).digest()


def kept(entry: str, compute: Callable[[], Arrays]) -> Arrays:
    """Return an entry, which is computed and stored if it is missing."""
    if (arrays := load(entry)) is None:
        store(entry, arrays := compute())
    return arrays


def on_disk(
    library: str,
) -> Callable[[Callable[_Arguments, Arrays]], Callable[_Arguments, Arrays]]:
    """Keep the results of a function that has no effects, and whose work a `library` does.

    They depend on its positional arguments. Keywords may only say how the work is done, as a number
    of threads does. Any change to catweights' own files starts afresh.
    """

    def decorate(function: Callable[_Arguments, Arrays]) -> Callable[_Arguments, Arrays]:
        @wraps(function)
        def keeping(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Arrays:
            key = cache_key(_code_stamp(library), arguments)
            entry = f"{function.__name__.strip('_')}/{key}"
            return kept(entry, lambda: function(*arguments, **options))

        return keeping

    return decorate


@cache
def _code_stamp(library: str) -> tuple[str, int]:
    code = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
    return version(library), zlib.crc32(code)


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
        return int(kept(entry, lambda: {"crc": np.array(_read_crc(path))})["crc"])


def _read_crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as stream:
        while block := stream.read(2**22):
            crc = zlib.crc32(block, crc)
    return crc

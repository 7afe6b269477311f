"""Reading users' files, and writing so that a reader finds the old file or the whole new one."""

import bz2
import errno
import fcntl
import glob
import gzip
import io
import json
import lzma
import math
import os
import re
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from catweights.base.messages import InputError
from catweights.base.records import to_record

PathLike = str | os.PathLike[str]
FileState = tuple[int, int, int]
"""A file's inode, size and time of change."""

# Reading

COMPRESSIONS = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY&SY", ".xz": rb"\xfd7zXZ\x00"}
"""Each compression's usual ending, and the pattern of its first bytes."""
# Each encoding's rank. Text that is valid UTF-8 is seldom anything else, however odd it looks.
_ENCODINGS = {"utf_8": 0, "utf_32": 1, "utf_16": 1, "cp1252": 2, "utf_16_le": 3, "utf_16_be": 3}
_ENCODING_SAMPLE_BYTES = 2**22


def expand_paths(patterns: Iterable[PathLike]) -> list[Path]:
    """Expand globs in sorted order, dropping repeats. A name that matches nothing is kept."""
    paths: dict[Path, Path] = {}
    for pattern in map(Path, patterns):
        for path in _matches(pattern.expanduser()) or [pattern]:
            paths.setdefault(path.resolve(), path)
    return list(paths.values())


def _matches(pattern: Path) -> list[Path]:
    # The part that exists is literal, so brackets in a folder's name are not a pattern.
    literal = next(path for path in (pattern, *pattern.parents) if path.exists())
    if literal == pattern:
        return [pattern]
    found = glob.glob(str(pattern.relative_to(literal)), root_dir=literal)  # noqa: PTH207
    return [literal / name for name in sorted(found)]


@contextmanager
def read_errors(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def compression_of(path: Path) -> str | None:
    """Return ".gz", ".bz2", ".xz" or None by a file's content, whatever its name."""
    with read_errors(path), path.open("rb") as stream:
        start = stream.read(10)
    return next((name for name, mark in COMPRESSIONS.items() if re.match(mark, start)), None)


def without_compression(name: str) -> str:
    """Return a file's name less any ending such as .gz."""
    ending = Path(name).suffix
    return name.removesuffix(ending) if ending.lower() in COMPRESSIONS else name


def open_bytes(path: Path) -> io.BufferedIOBase:
    """Open a file for reading, and unpack it on the way if it is compressed."""
    with read_errors(path):
        match compression_of(path):
            case ".gz":
                return gzip.open(path)
            case ".bz2":
                return bz2.open(path)
            case ".xz":
                return lzma.open(path)
        return path.open("rb")


def first_bytes(path: Path, count: int) -> bytes:
    """Return the start of a file, unpacked."""
    with open_bytes(path) as stream, read_errors(path):
        return stream.read(count)


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open a text file in UTF-8, UTF-16, UTF-32 or Windows-1252, as its start shows it to be."""
    from charset_normalizer import from_bytes

    # The sample must not end within one of UTF-8's characters.
    sample = first_bytes(path, _ENCODING_SAMPLE_BYTES).rstrip(bytes(range(128, 256)))
    # Tables look chaotic beside prose, so no reading is ruled out for that.
    readings = from_bytes(sample, cp_isolation=[*_ENCODINGS], threshold=math.inf)
    texts = [reading for reading in readings if "\0" not in str(reading)]
    if not texts:
        raise InputError(
            f"{path} is neither text nor FITS, Parquet, HDF5 or numpy. "
            "Check the path, or convert the file."
        )
    found = min(texts, key=lambda text: (_ENCODINGS[text.encoding], text.chaos)).encoding
    encoding = "utf_8_sig" if found == "utf_8" else found
    with read_errors(path), open_bytes(path) as stream:
        try:
            yield io.TextIOWrapper(cast(BinaryIO, stream), encoding)
        except UnicodeError:
            raise InputError(f"{path} is not all {found}. Save it as UTF-8.") from None


# Writing

_SUFFIX = ".catweights-tmp"
# FITS, Parquet, HDF5, NumPy, zip, gzip, bzip2 and xz.
_CATALOG_STARTS = (
    b"SIMPLE ",
    b"PAR1",
    b"\x89HDF",
    b"\x93NUMPY",
    b"PK\3\4",
    b"\x1f\x8b",
    b"BZh",
    b"\xfd7zXZ",
)
_UNLOCKED_LIFETIME_SECONDS = 86_400


class ReplacedError(InputError):
    """Another job has replaced the file that this one was to replace."""


def state_of(path: Path) -> FileState:
    """Return what tells whether a file is later written to or replaced."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def refuse_existing(path: Path) -> None:
    """Raise if writing to `path` would replace something."""
    if path.exists():
        raise InputError(f"{path} already exists. Choose another output, or pass --overwrite.")


def refuse_catalog(path: Path, unless: bytes | None = None) -> None:
    """Raise if another kind of output would replace a catalogue, as a slip in `-o` could make it.

    A file whose first headers hold the bytes `unless` is an earlier output.
    """
    with suppress(OSError), path.open("rb") if path.is_file() else io.BytesIO() as stream:
        start = stream.read(2**16)
        if start.startswith(_CATALOG_STARTS) and not (unless and unless in start):
            raise InputError(
                f"{path} holds data that this command did not write, so it is not replaced. "
                "Choose another output, or move that file."
            )


def make_folder(path: Path) -> None:
    """Create a folder and its parents if they are missing."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {path} as a folder: {error.strerror}. Choose another output."
        ) from None


@contextmanager
def scratch_file(beside: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Yield a hidden file next to `beside`, and remove it afterwards.

    It stays locked while in use. The lock dies with the process, which is how a later run
    tells a killed run's leftovers from a live run's file.
    """
    prefix = f".{beside.name[:40]}.{zlib.crc32(os.fsencode(beside.name)):08x}."
    _remove_leftovers(beside.parent, prefix)
    while True:
        path = beside.with_name(prefix + os.urandom(6).hex() + _SUFFIX)
        try:
            stream = path.open("x+b")
            try:
                with suppress(OSError):
                    fcntl.flock(stream, fcntl.LOCK_EX)
                # Another run may have swept it in the instant before the lock.
                if path.exists():
                    yield path, stream
                    return
            finally:
                # On a full disk, closing fails again, which would hide the first error.
                with suppress(OSError):
                    stream.close()
        finally:
            path.unlink(missing_ok=True)


@contextmanager
def scratch_folder(beside: Path) -> Iterator[Path]:
    """Yield a hidden folder next to `beside`, and remove it afterwards."""
    make_folder(beside.parent)
    # The locked file marks the folder as in use; a folder without one was left by a killed run.
    with scratch_file(beside) as (marker, _):
        for stale in beside.parent.glob(f".{beside.name}.*{_SUFFIX}.d"):
            if not stale.with_suffix("").exists():
                shutil.rmtree(stale, ignore_errors=True)
        folder = marker.with_name(marker.name + ".d")
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic_output(
    path: PathLike, *, overwrite: bool, made_from: FileState | None = None
) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes appear at `path`, synced, once the block ends without error.

    Symbolic links are followed, and a replaced file keeps its permissions. With `made_from`, the
    new file is a changed copy of the old one, which is replaced only if it is still in that state.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not a regular file. Give a file name as the output.")
    if not overwrite:
        refuse_existing(Path(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path} is write-protected. Choose another output, or chmod u+w it.")
    make_folder(target.parent)
    try:
        with scratch_file(target) as (temporary, stream):
            if target.exists():
                _inherit_permissions(target, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            with _turn_to_replace(target) if made_from else nullcontext():
                if made_from and state_of(target) != made_from:
                    raise ReplacedError(f"{path} changed while it was being read. Run again.")
                _publish(temporary, target, overwrite)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. It is unchanged. "
            "Check the free space, quota and permissions there."
        ) from None
    _sync_folder(target.parent)


def write_bytes(path: PathLike, content: bytes, *, overwrite: bool = True) -> None:
    """Write a small file atomically."""
    with atomic_output(path, overwrite=overwrite) as stream:
        stream.write(content)


def write_text(path: PathLike, text: str, *, overwrite: bool = True) -> None:
    """Write UTF-8 text atomically."""
    if overwrite:
        refuse_catalog(Path(path))
    write_bytes(path, text.encode(errors="backslashreplace"), overwrite=overwrite)


def write_json(path: PathLike, record: object) -> None:
    """Write a dataclass or plain data as strict JSON, atomically."""
    write_text(path, json.dumps(to_record(record), indent=1, allow_nan=False) + "\n")


@contextmanager
def _turn_to_replace(target: Path) -> Iterator[None]:
    """Keep other jobs from replacing a file for an instant.

    The lock is on a file of its own, since HDF5's readers hold one on the target.
    """
    path = target.with_name(f".{zlib.crc32(os.fsencode(target.name)):08x}.catweights-lock")
    while True:
        with path.open("ab") as lock:
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                is_held = os.path.samestat(os.fstat(lock.fileno()), path.stat())
            except FileNotFoundError:
                is_held = False  # The job that was waited for has removed it.
            if is_held:
                try:
                    yield
                finally:
                    path.unlink(missing_ok=True)
                return


def _publish(temporary: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            # Unlike a rename, a link fails if another run got there first.
            os.link(temporary, target)
            return
        except OSError:
            refuse_existing(target)  # otherwise this file system has no hard links
    temporary.replace(target)


def _inherit_permissions(original: Path, copy: Path) -> None:
    status = original.stat()
    for owner in (status.st_uid, -1):
        with suppress(OSError):
            os.chown(copy, owner, status.st_gid)
            break
    shutil.copystat(original, copy)
    os.utime(copy)


def _remove_leftovers(folder: Path, prefix: str) -> None:
    for path in folder.iterdir():
        if path.name.startswith(prefix) and path.name.endswith(_SUFFIX):
            with suppress(OSError):
                if _is_abandoned(path):
                    path.unlink()


def _is_abandoned(path: Path) -> bool:
    with path.open("rb") as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return False
            # Some cluster file systems have no locks; only age can tell there.
            return time.time() - path.stat().st_mtime > _UNLOCKED_LIFETIME_SECONDS
    return True


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

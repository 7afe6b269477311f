"""Writing files so that a reader only ever finds the old file or the whole new one."""

import errno
import fcntl
import json
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from catweights.base.errors import InputError
from catweights.base.records import to_record

PathLike = str | os.PathLike[str]
_SUFFIX = ".catweights-tmp"
_UNLOCKED_LIFETIME_SECONDS = 86_400


def refuse_existing(path: Path) -> None:
    """Raise if writing to `path` would replace something."""
    if path.exists():
        raise InputError(f"{path} already exists. Choose another output, or pass --overwrite.")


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
            with path.open("xb") as stream:
                with suppress(OSError):
                    fcntl.flock(stream, fcntl.LOCK_EX)
                # Another run may have swept it in the instant before the lock.
                if path.exists():
                    yield path, stream
                    return
        finally:
            path.unlink(missing_ok=True)


@contextmanager
def atomic_output(path: PathLike, *, overwrite: bool, sync: bool = True) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes appear at `path`, synced, once the block ends without error.

    Symbolic links are followed, and a replaced file keeps its permissions.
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
            if sync:
                os.fsync(stream.fileno())
            _publish(temporary, target, overwrite)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. It is unchanged. "
            "Check the free space, quota and permissions there."
        ) from None
    if sync:
        _sync_folder(target.parent)


def write_bytes(path: PathLike, content: bytes, *, overwrite: bool = True) -> None:
    """Write a small file atomically."""
    with atomic_output(path, overwrite=overwrite) as stream:
        stream.write(content)


def write_text(path: PathLike, text: str, *, overwrite: bool = True) -> None:
    """Write UTF-8 text atomically."""
    write_bytes(path, text.encode(errors="backslashreplace"), overwrite=overwrite)


def write_json(path: PathLike, record: object) -> None:
    """Write a dataclass or plain data as strict JSON, atomically."""
    write_text(path, json.dumps(to_record(record), indent=1, allow_nan=False) + "\n")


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

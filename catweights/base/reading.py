"""Opening users' files: globs, compression and text encodings, with errors that name the file."""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from catweights.base.errors import InputError
from catweights.base.output import PathLike

COMPRESSIONS = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY&SY", ".xz": rb"\xfd7zXZ\x00"}
"""Each compression's usual ending, and the pattern of its first bytes."""
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    """Open a text file in the encoding that it marks, or else as UTF-8 or Windows-1252."""
    encoding = _encoding(path)
    with read_errors(path), open_bytes(path) as stream:
        try:
            yield io.TextIOWrapper(cast(BinaryIO, stream), encoding, errors="catweights-legacy")
        except UnicodeError:
            raise InputError(f"{path} is not valid {encoding}. Save it as UTF-8.") from None


def _encoding(path: Path) -> str:
    start = first_bytes(path, 4096)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return "utf-8"
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and b"\0\0\0" not in start:
            return encoding
    raise InputError(
        f"{path} is neither text nor FITS, Parquet, HDF5 or numpy. "
        "Check the path, or convert the file."
    )


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or not error.encoding.startswith("utf-8"):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error("catweights-legacy", _as_windows_1252)

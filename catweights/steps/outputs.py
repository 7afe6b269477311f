"""Telling the files that a step wrote into a folder from a user's files of the same names."""

import re
from collections.abc import Iterable
from pathlib import Path

from catweights.base.errors import InputError
from catweights.base.output import refuse_catalog
from catweights.base.reading import read_errors
from catweights.tables.fits.header import BLOCK

FIT_FILES = ("fit.json", "fit.html", "fit.png", "compressed.json", "cobaya.yaml")
JOINT_KEY = "joint_export"
"""In the metadata of a joint fit's export, the name that the data vector was written under."""

# What every version has put into each file.
_SIGNS = {
    "run.json": rb'"weight_table"',
    "results.json": rb'"weight_table"',
    "report.html": rb"<title>catweights",
    "measurement.fits": rb"CATWKIND",
    "patch_centres.fits": rb"CATWFMT",
    "fit.json": rb'"analyses"',
    "fit.html": rb"<title>catweights",
    "compressed.json": rb'"datasets"',
    "cobaya.yaml": rb"(?m)^#.*`cobaya-run cobaya.yaml`",
}
_VECTOR_ENDINGS = (".ecsv", "_nz.ecsv", "_kernels.ecsv", ".sacc.fits")


def is_ours(path: Path) -> bool:
    """Return whether a file with one of our fixed names is there, and is one that we wrote."""
    if path.name == "fit.png":
        return path.is_file() and is_ours(path.with_suffix(".json"))
    return _holds(path, _SIGNS[path.name])


def refuse_foreign(paths: Iterable[Path]) -> None:
    """Raise if one of some fixed names is taken by a file that we did not write."""
    for path in paths:
        if path.exists() and not is_ours(path):
            raise _foreign(path)


def require_room_for_fit(folder: Path) -> None:
    """Raise unless all that a fit would replace in a folder comes from an earlier fit."""
    refuse_foreign(folder / name for name in FIT_FILES)
    if _holds(folder / "fit.json", rb'"request"'):
        raise InputError(f"{folder} holds the result of `compress`. Give this fit another folder.")


def require_earlier_mock(folder: Path, names: Iterable[str]) -> None:
    """Raise unless the files of these names in a folder are those of a mock."""
    for path in (folder / name for name in names):
        refuse_catalog(path, unless=b"SIMULATE")
        is_text = path.exists() and path.suffix != ".fits"
        if is_text and not _holds(folder / "sources_nz.txt", b"(?i)simulated"):
            raise _foreign(path)


def earlier_joint_export(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return the files that a joint fit exported to a folder, or refuse others of these names.

    Each vector records the name that it was written under, which a user's copy does not have.
    """
    for path in (folder / name for name in names):
        # Only a joint export has the metadata `runs`. In sacc, they are a column's name.
        if path.exists() and not _holds(path, rb"(?m)^# - \{?runs:|'runs +'"):
            raise _foreign(path)
    paths = []
    for table in folder.glob("*.ecsv"):
        sign = rf"{JOINT_KEY}\W+{re.escape(table.stem)}\b".encode(errors="replace")
        if _holds(table, sign):
            files = (folder / f"{table.stem}{ending}" for ending in _VECTOR_ENDINGS)
            paths += [path for path in files if _holds(path, JOINT_KEY.encode())]
    return paths


def _holds(path: Path, pattern: bytes) -> bool:
    if not path.is_file():
        return False
    with read_errors(path), path.open("rb") as stream:
        # A measurement can be large, and has its sign in its first header.
        content = stream.read(BLOCK if path.name == "measurement.fits" else -1)
    return bool(re.search(pattern, content))


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} was not written by this command, which would replace it. Choose another folder, "
        "or move that file."
    )

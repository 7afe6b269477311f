"""catweights' own FITS files: a kind, a format version, a JSON record and named arrays."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError, require_format
from catweights.base.output import PathLike, write_bytes
from catweights.base.records import Record
from catweights.tables.fits.catalog import FitsCatalog
from catweights.tables.fits.checksum import checksum_of
from catweights.tables.fits.layout import FitsFile, Hdu


@dataclass(frozen=True)
class Archive:
    """A file's content.

    Attributes:
        record: plain data, stored as JSON text in the HDU RECORD.
        tables: float64 columns, by HDU name and column name.
        images: float64 arrays, by HDU name.
    """

    record: Record
    tables: dict[str, dict[str, Array]]
    images: dict[str, Array]


def write_archive(
    path: PathLike,
    archive: Archive,
    kind: str,
    version: int,
    cards: Mapping[str, object],
    *,
    overwrite: bool,
) -> None:
    """Write an archive atomically. `cards` go in the primary header, for people to read."""
    from astropy.io import fits

    primary = fits.PrimaryHDU()
    primary.header.update({"CATWKIND": kind, "CATWFMT": (version, "format version"), **cards})
    hdus = fits.HDUList([primary])
    for name, table in archive.tables.items():
        columns = [fits.Column(key, "D", array=values) for key, values in table.items()]
        hdus.append(fits.BinTableHDU.from_columns(columns, name=name))
    for name, image in archive.images.items():
        hdus.append(fits.ImageHDU(np.asarray(image, float), name=name))
    text = json.dumps(archive.record, allow_nan=False).encode()
    hdus.append(fits.ImageHDU(np.frombuffer(text, np.uint8), name="RECORD"))
    for hdu in hdus:
        hdu.add_checksum("checksum")
    buffer = io.BytesIO()
    hdus.writeto(buffer)
    write_bytes(path, buffer.getvalue(), overwrite=overwrite)


def read_archive(path: PathLike, kind: str, newest: int, made_by: str) -> Archive:
    """Read an archive, refusing one of another kind, a newer format, or with damaged data."""
    with FitsFile(Path(path)) as file:
        header = file.hdus[0].header
        if header.text("CATWKIND") != kind:
            raise InputError(f"{path} is not a catweights {kind}. `{made_by}` writes one.")
        require_format(header.number("CATWFMT", 0), newest, path)
        if file.hdus[-1].name != "RECORD":
            raise InputError(f"{path} is truncated. Make it again with `{made_by}`.")
        tables, images = {}, {}
        for hdu in file.hdus[1:]:
            data = b"".join(file.read(hdu.data_start, hdu.data_start + hdu.data_size))
            if hdu.header.text("DATASUM") not in ("", str(checksum_of(data))):
                raise InputError(
                    f"{path} is damaged: HDU {hdu.name} fails its checksum. "
                    f"Make it again with `{made_by}`."
                )
            if hdu.is_table:
                tables[hdu.name] = FitsCatalog(file, hdu).read(hdu.names)
            elif hdu.name != "RECORD":
                images[hdu.name] = read_image(file, hdu)
        return Archive(json.loads(data), tables, images)


def read_image(file: FitsFile, hdu: Hdu) -> Array:
    """Return an image of floating-point numbers."""
    header, bits = hdu.header, hdu.header.number("BITPIX")
    if hdu.is_table or bits > 0:
        raise InputError(f"{file.path}: {hdu.name} is not an image of real numbers. Mend the file.")
    shape = [header.count(f"NAXIS{axis}") for axis in range(header.count("NAXIS"), 0, -1)]
    data = b"".join(file.read(hdu.data_start, hdu.data_start + hdu.data_size))
    return np.frombuffer(data, f">f{-bits // 8}").reshape(shape or [0]).astype(float)

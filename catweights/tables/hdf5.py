"""HDF5 files as catalogues. A column that HDF5 would silently fill in is refused."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from catweights.base.arrays import Array
from catweights.base.messages import InputError, import_extra
from catweights.tables.catalog import BLOCK_ROWS, SeekableCatalog, library_errors, matching

_BLOCK_BYTES = 2**23


def open_hdf5(path: Path) -> Any:
    """Open a file for reading."""
    with library_errors(path, "HDF5"):
        return import_extra("h5py", "hdf5", f"Reading {path}").File(path, "r")


def require_filters(node: Any, name: str) -> None:
    """Load the plugins, such as Blosc and zstd, that a column is packed with.

    A virtual column is refused unless all its sources can be read too.
    """
    import h5py

    dataset = node[name] if isinstance(node, h5py.Group) else node
    settings, file = dataset.id.get_create_plist(), dataset.file.filename
    for index in range(settings.get_nfilters()):
        code = settings.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            import_extra("hdf5plugin", "hdf5", f"Unpacking {file}")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{file}: {name} is compressed with HDF5 filter {code}, which hdf5plugin does not "
                "have. Set HDF5_PLUGIN_PATH to that filter, or save the file without it."
            )
    if dataset.is_virtual:
        _require_sources(dataset)


def _require_sources(dataset: Any) -> None:
    """Refuse a virtual dataset with a missing source, whose rows would read as the fill value."""
    path, mapped = Path(dataset.file.filename), 0
    place = f"{path}: the virtual dataset {dataset.name}"
    # HDF5 looks in these folders in turn, and there takes only the last name of an absolute path.
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(path.parent))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), path.parent, Path()]
    for source in dataset.virtual_sources():
        given = path.absolute() if source.file_name == "." else Path(source.file_name)
        places = [folder / (given.name if given.is_absolute() else given) for folder in folders]
        places = [given, *places] if given.is_absolute() else places
        found = next(filter(Path.is_file, places), None)
        count, held = source.vspace.get_select_npoints(), 0
        if found:
            with open_hdf5(found) as file:
                if held := getattr(file.get(source.dset_name), "size", 0):
                    require_filters(file, source.dset_name)
        if held < count:
            raise InputError(
                f"{place} takes rows from {source.dset_name} in {given}, which is missing or too "
                "short. Restore that file, or give the files that hold the rows."
            )
        mapped += count
    if mapped < dataset.size:
        raise InputError(f"{place} has rows without a source. Give the files that hold the rows.")


class Hdf5Catalog(SeekableCatalog):
    """A compound dataset, or a group of datasets of one length, in an HDF5 file.

    A dataset of that length elsewhere in the file can be named by its full path.

    Attributes:
        place: the table's path in the file.
        is_linked: whether that is a link to another file.
    """

    def __init__(self, path: Path, choice: int | str | None, wanted: str) -> None:
        self.label = str(path)
        self._h5py, self._file = import_extra("h5py", "hdf5", f"Reading {path}"), open_hdf5(path)
        with library_errors(path, "HDF5"):
            self._node = self._choose(choice, wanted)
        self.names, self._readable = self._columns(self._node), set[str]()
        self._is_group = isinstance(self._node, self._h5py.Group)
        for name in self._node if self._is_group else ():
            if self._node.get(name) is None:
                raise InputError(
                    f"{path}: {name} in {self._node.name} is a link to something that is missing. "
                    "Restore the file that it links to, or remove the link."
                )
        lengths = {len(self._dataset(name)) for name in self.names}
        if len(lengths) != 1:
            raise InputError(
                f"{path}: {self._node.name} does not hold columns of one length. "
                "Name the table's group with --hdu, or the config key hdu."
            )
        self.rows, self.place = lengths.pop(), self._node.name
        self.is_linked = self._node.file != self._file
        last_name = self.place.rpartition("/")[2].removeprefix("__astropy_table__")
        self.title = _as_text(self._node.attrs.get("EXTNAME", last_name))

    def has(self, name: str) -> bool:
        return super().has(name) or self._is_full_path(name)

    def find(self, name: str, key: str) -> str:
        return name if self._is_full_path(name) else super().find(name, key)

    def row_bytes(self, names: Sequence[str]) -> int:
        """Return the bytes that are read for one row of some columns."""
        datasets = self._stored_datasets(names)
        return sum(dataset.dtype.itemsize * math.prod(dataset.shape[1:]) for dataset in datasets)

    def stored_blocks(self, names: Sequence[str]) -> Iterator[dict[str, Array]]:
        # HDF5 unpacks a whole chunk for any row of it, so a block is a whole number of chunks.
        chunks = [dataset.chunks[0] for dataset in self._stored_datasets(names) if dataset.chunks]
        chunk = max(chunks, default=1)
        self.require_row_limit(row_bytes := self.row_bytes(names))
        most = min(_BLOCK_BYTES // max(row_bytes, 1), BLOCK_ROWS)
        step = chunk * max(most // chunk, 1)
        for start in range(0, max(self.rows, 1), step):
            yield self.stored_rows(names, slice(start, start + step))

    def stored_rows(self, names: Sequence[str], rows: slice) -> dict[str, Array]:
        with library_errors(self.label, "HDF5"):
            for name in sorted(set(names) - self._readable):
                require_filters(self._node if name in self.names else self._file, name)
                self._readable.add(name)
            block = {name: self._dataset(name)[rows] for name in names}
            return {
                name: values.astype(bytes) if values.dtype == object else values
                for name, values in block.items()
            }

    def unit(self, name: str) -> str:
        attributes = getattr(self._dataset(name), "attrs", {})
        return _as_text(attributes.get("unit", attributes.get("units", "")))

    def remarks(self) -> list[str]:
        return [f"{key}: {value}" for key, value in self._node.attrs.items()]

    def cards(self) -> Mapping[str, str]:
        attributes = self._node.attrs
        return {key: _as_text(attributes[key]) for key in attributes if key.startswith("CATW")}

    def close(self) -> None:
        self._file.close()

    def _is_full_path(self, name: str) -> bool:
        return "/" in name and getattr(self._file.get(name), "shape", ())[:1] == (self.rows,)

    def _stored_datasets(self, names: Sequence[str]) -> list[Any]:
        return [self._dataset(name) for name in names] if self._is_group else [self._node]

    def _dataset(self, name: str) -> Any:
        if name not in self.names:
            return self._file[name]
        return self._node[name] if self._is_group else self._node.fields(name)

    def _columns(self, node: Any) -> list[str]:
        if not isinstance(node, self._h5py.Group):
            return list(node.dtype.names or ())
        return [
            name
            for name, child in node.items()
            if isinstance(child, self._h5py.Dataset) and child.shape and not child.dtype.names
        ]

    def _choose(self, choice: int | str | None, wanted: str) -> Any:
        paths = ["/"]
        self._file.visit(paths.append)
        tables = [path for path in paths if self._columns(self._file[path])]
        if choice is not None and str(choice) in self._file:
            return self._file[str(choice)]
        suitable = [path for path in tables if matching(wanted, self._columns(self._file[path]))]
        # Shear files hold several variants of one table, and the first is rarely the right one.
        if choice is None and len(suitable or tables) == 1:
            return self._file[(suitable or tables)[0]]
        raise InputError(
            f"{self.label}: choose the table with --hdu, or the config key hdu, from: "
            f"{', '.join(suitable or tables) or 'none'}."
        )


def attribute_by_path(path: Path, key: str) -> dict[str, str]:
    """Return an attribute of every group and dataset in a file, empty where it is not set."""
    with library_errors(path, "HDF5"), open_hdf5(path) as file:
        places: list[str] = []
        file.visit(places.append)
        return {place: _as_text(file[place].attrs.get(key, "")) for place in places}


def _as_text(attribute: object) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)

"""Copying an HDF5 file with more columns in one of its tables.

The file is copied as bytes, which keeps all else in it. A group then gains datasets. A compound
dataset cannot grow wider, so it is made again, with all that was attached or pointed to it.
h5py's own copy cannot change a type, and `create_dataset_like` loses filters and references.
"""

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from catweights.annotation.cards import OUR_KEYWORD
from catweights.annotation.plan import NewValues, Plan, for_astropy
from catweights.base.messages import InputError
from catweights.tables.hdf5 import Hdf5Catalog, attribute_by_path, open_hdf5, require_filters

_BUFFER_BYTES = 2**23
_ASTROPY = "__table_column_meta__"
_BITSHUFFLE = 32008
# Deflate, shuffle, Fletcher-32, bzip2, LZF, Blosc, LZ4, Bitshuffle, zstd and Blosc2.
_LOSSLESS_FILTERS = {1, 2, 3, 307, 32000, 32001, 32004, _BITSHUFFLE, 32015, 32026}


def annotated_table(path: Path) -> str | None:
    """Return where a file's first table with our attributes is, if it has one."""
    with open_hdf5(path) as file:
        places = (place for place, value in attribute_by_path(path, "CATWID").items() if value)
        return "/" if "CATWID" in file.attrs else next(places, None)


class Hdf5Copy:
    """A plan for one HDF5 file. Whatever cannot be kept is refused when it is made."""

    def __init__(self, catalog: Hdf5Catalog, plan: Plan, source: Path, target: Path) -> None:
        import h5py

        self._catalog, self._plan, self._source = catalog, plan, source
        catalog.require_row_limit(catalog.row_bytes(catalog.names))
        with self._errors(), open_hdf5(source) as file:
            self._links: dict[str, h5py.HardLink | h5py.SoftLink | h5py.ExternalLink] = {}
            file.visititems_links(self._links.__setitem__)
            self._hard = [path for path in self._links if self._is(path, h5py.HardLink)]
            self._require_other_files(file, target)
            table = file[catalog.place]
            self._is_group = isinstance(table, h5py.Group)
            if self._is_group:
                self._check_group(file, table)
            else:
                self._check_records(file, table)

    def write(self, values: NewValues, stream: BinaryIO) -> None:
        """Write the annotated file into an empty one."""
        import h5py

        with self._source.open("rb") as original:
            shutil.copyfileobj(original, stream, _BUFFER_BYTES)
        stream.flush()
        disk = _Disk(stream.fileno())

        def while_there_is_room(block: Any, rows: int) -> Any:
            disk.raise_failure()
            return values(block, rows)

        try:
            with self._errors(), h5py.File(disk, "r+") as file:
                extend = self._extend_group if self._is_group else self._extend_records
                extend(file, while_there_is_room)
                attributes = file[self._catalog.place].attrs
                for key in filter(OUR_KEYWORD.fullmatch, map(str, list(attributes))):
                    del attributes[key]
                attributes.update({key: card[0] for key, card in self._plan.cards.items()})
        finally:
            disk.raise_failure()

    def _refusal(self, obstacle: str, mend: str = "Write FITS instead") -> InputError:
        return InputError(f"{self._source}: --keep-format cannot keep {obstacle}. {mend}.")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
            reason = " ".join(str(error).split())[:200]
            raise self._refusal(f"what HDF5 fails to copy ({reason})") from None

    def _is(self, path: str, kind: type) -> bool:
        return isinstance(self._links[path], kind)

    def _virtual_sources(self, file: Any) -> Iterator[tuple[str, str, str]]:
        """Yield each virtual dataset's path, with the file and the path of each of its sources."""
        for path in self._hard:
            if getattr(file[path], "is_virtual", False):
                settings = file[path].id.get_create_plist()
                for index in range(settings.get_virtual_count()):
                    name = settings.get_virtual_filename(index)
                    yield path, name, settings.get_virtual_dsetname(index)

    def _require_other_files(self, file: Any, target: Path) -> None:
        """Refuse a copy that would not find the files which this one draws on."""
        import h5py

        needed = [
            (f"the external link {path}", link.filename)
            for path, link in self._links.items()
            if self._is(path, h5py.ExternalLink)
        ]
        needed += [
            (f"the virtual dataset {path}", name)
            for path, name, _ in self._virtual_sources(file)
            if name != "."
        ]
        home, new_home = self._source.parent.resolve(), target.parent.resolve()
        for user, name in needed:
            # HDF5 also looks beside the file for an absolute name that has gone.
            place = Path(name) if Path(name).is_absolute() and Path(name).exists() else None
            if place is None and home != new_home:
                raise self._refusal(
                    f"{user}, which looks for {name} beside the file",
                    f"Write the copy into {self._source.parent}, or use --in-place, or write FITS",
                )
            if (place or home / name).resolve() == target.resolve() != self._source.resolve():
                raise self._refusal(f"{user}, which is read from {target}", "Choose another output")

    def _require_no_virtual_reader(self, file: Any, moving: list[Any]) -> None:
        for path, name, inner in self._virtual_sources(file):
            if name in (".", self._source.name) and file.get(inner) in moving:
                raise self._refusal(f"the virtual dataset {path}, whose source {inner} changes")

    def _references(self, file: Any, nodes: list[Any]) -> list[tuple[str, str | None, Any]]:
        """Return the path, any attribute and the mask of each array of references to some nodes."""
        import h5py

        found = []
        for path in ["/", *self._hard]:
            node = file[path]
            holders = {key: node.attrs.get_id(key) for key in node.attrs}
            if isinstance(node, h5py.Dataset):
                holders[None] = node.id
            for key, holder in holders.items():
                if not _has_references(holder.get_type()) or holder.shape is None:
                    continue
                if h5py.check_ref_dtype(holder.dtype) is not h5py.Reference:
                    place = f"the attribute {key} of {path}" if key else path
                    raise self._refusal(f"the regions or nested references in {place}")
                references = np.array(node.attrs[key] if key else node[()], object)
                hits = [bool(ref) and file[ref] in nodes for ref in references.flat]
                if any(hits):
                    found.append((path, key, np.reshape(hits, references.shape)))
        return found

    def _check_group(self, file: Any, group: Any) -> None:
        import h5py

        plan = self._plan
        self._moves = {name: plan.new_name(name) for name in group if plan.new_name(name) != name}
        leaving = {*self._moves, *plan.dropped}
        for name in {*plan.added, *self._moves.values()} & {*group} - leaving:
            raise InputError(f"{self._source} already holds something named {name}. Rename it.")
        # A link or a virtual dataset that names a column would silently come to mean another.
        moving = [group[name] for name in leaving]
        self._require_no_virtual_reader(file, moving)
        for path in self._links if moving else ():
            parent, _, name = path.rpartition("/")
            is_column = name in leaving and file[parent or "/"] == group
            if self._is(path, h5py.SoftLink) and not is_column and file.get(path) in moving:
                raise self._refusal(f"the link {path} to a column that is replaced", "Remove it")
        if plan.dropped and (found := self._references(file, [group[n] for n in plan.dropped])):
            raise self._refusal(f"the reference in {found[0][0]} to a replaced column", "Remove it")

    def _extend_group(self, file: Any, values: NewValues) -> None:
        plan, group, start = self._plan, file[self._catalog.place], 0
        for name in plan.dropped:
            del group[name]
        for old, new in self._moves.items():
            group.move(old, new)
        shape = (self._catalog.rows,)
        datasets = [
            group.create_dataset(name, shape, "f8", track_times=False) for name in plan.added
        ]
        for block, rows in self._catalog.counted_blocks(plan.inputs):
            for dataset, column in zip(datasets, values(block, rows), strict=True):
                dataset[start : start + rows] = column
            start += rows

    def _check_records(self, file: Any, table: Any) -> None:
        import h5py

        name, settings = table.name, table.id.get_create_plist()
        filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
        obstacles = {
            "is virtual": table.is_virtual,
            "has its rows in another file": table.external,
            "has several axes": table.ndim != 1,
            "has a type that is stored under a name": table.id.get_type().committed(),
            "holds references": _has_references(table.id.get_type()),
            "has astropy's list of columns as an attribute": _ASTROPY in table.attrs,
            f"has the filters {sorted(filters - _LOSSLESS_FILTERS)}": filters - _LOSSLESS_FILTERS,
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise self._refusal(f"the compound dataset {name}, which {obstacle}")
        require_filters(table, name)
        if self._plan.renamed or self._plan.dropped:
            self._require_no_virtual_reader(file, [table])
        self._paths = [path for path in self._hard if file[path] == table]
        self._pointers = self._references(file, [table])
        soft = [path for path in self._links if self._is(path, h5py.SoftLink)]
        names = [*self._paths, *(path for path in soft if file.get(path) == table)]
        self._lists = {
            path: for_astropy(b"\n".join(file[path][()]), self._plan)
            for path in (f"{name}.{_ASTROPY}" for name in names)
            if path in self._hard
        }

    def _extend_records(self, file: Any, values: NewValues) -> None:
        import h5py

        plan, (first, *others) = self._plan, self._paths
        with open_hdf5(self._source) as original:
            old = original[first]
            kept = [name for name in old.dtype.names if name not in plan.dropped]
            # Deleting first lets the new table reuse the space.
            for path in self._paths:
                del file[path]
            new = file[first] = h5py.Dataset(_wider_dataset(file, old, kept, plan))
            for path in others:
                file[path] = new
            _copy_attributes(old, new)
            # Strings of varying length pass through Python. All else is copied as bytes.
            varying = [name for name in kept if old.dtype[name].hasobject]
            fixed = _members(old, [name for name in kept if name not in varying])
            added = [(name, h5py.h5t.NATIVE_DOUBLE) for name in plan.added]
            renamed = [(plan.new_name(name), kind) for name, kind in fixed]
            before, after = _compound(fixed), _compound([*renamed, *added])
            row = np.dtype([("old", f"V{before.get_size()}"), ("new", float, (len(added),))])
            rows = slice(0, 0)
            for block, count in self._catalog.counted_blocks(plan.inputs):
                rows, columns = slice(rows.stop, rows.stop + count), values(block, count)
                if not count:
                    break
                stored, records = np.empty(count, row["old"]), np.empty(count, row)
                old.id.read(*_spaces(old, rows), stored, before)
                records["old"], records["new"] = stored, np.transpose(columns)
                new.id.write(*_spaces(new, rows), records, after)
                if varying:
                    objects = np.empty(count, [(name, old.dtype[name]) for name in varying])
                    old.id.read(*_spaces(old, rows), objects)
                    objects.dtype.names = tuple(map(plan.new_name, varying))
                    new.id.write(*_spaces(new, rows), objects)
        for path, key, hits in self._pointers:
            node = file[path]
            references = np.array(node.attrs[key] if key else node[()], h5py.ref_dtype)
            references[hits] = new.ref
            if key:
                node.attrs.get_id(key).write(references)
            else:
                node[()] = references
        for path, text in self._lists.items():
            del file[path]
            file.create_dataset(path, data=np.array(text.split(b"\n")), track_times=False)


def _has_references(kind: Any) -> bool:
    import h5py

    return bool(kind.detect_class(h5py.h5t.REFERENCE))


def _members(dataset: Any, names: list[str]) -> list[tuple[str, Any]]:
    """Return some fields of a compound dataset, with their types exactly as they are stored."""
    kind = dataset.id.get_type()
    return [(name, kind.get_member_type(kind.get_member_index(name.encode()))) for name in names]


def _compound(members: list[tuple[str, Any]]) -> Any:
    import h5py

    size, offset = sum(kind.get_size() for _, kind in members), 0
    compound = h5py.h5t.create(h5py.h5t.COMPOUND, size)
    for name, kind in members:
        compound.insert(name.encode(), offset, kind)
        offset += kind.get_size()
    return compound


def _spaces(dataset: Any, rows: slice) -> tuple[Any, Any]:
    """Return HDF5's selections of some rows, in memory and in the file."""
    import h5py

    count, in_file = (rows.stop - rows.start,), dataset.id.get_space()
    in_file.select_hyperslab((rows.start,), count)
    return h5py.h5s.create_simple(count), in_file


def _wider_dataset(file: Any, old: Any, kept: list[str], plan: Plan) -> Any:
    """Return the identifier of an unnamed dataset that is stored as the old one is."""
    import h5py

    members = [(plan.new_name(name), kind) for name, kind in _members(old, kept)]
    kind = _compound([*members, *((name, h5py.h5t.IEEE_F64LE) for name in plan.added)])
    settings = old.id.get_create_plist()
    settings.set_obj_track_times(False)
    if old.chunks:
        # Setting them again makes HDF5 forget the old width of a row.
        settings.set_chunk(old.chunks)
    elif settings.get_layout() == h5py.h5d.COMPACT:
        # Wider rows may no longer fit into the dataset's header.
        settings.set_layout(h5py.h5d.CONTIGUOUS)
    if filters := [settings.get_filter(index)[:3] for index in range(settings.get_nfilters())]:
        settings.remove_filter(h5py.h5z.FILTER_ALL)
    for code, flags, parameters in filters:
        # Bitshuffle puts three values of its own before those that it is given.
        settings.set_filter(code, flags, parameters[3:] if code == _BITSHUFFLE else parameters)
    if settings.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED:
        fill = np.zeros(1, kind.dtype)
        for name in kept:
            fill[plan.new_name(name)] = old.fillvalue[name]
        settings.set_fill_value(fill)
    return h5py.h5d.create(file.id, None, kind, old.id.get_space(), dcpl=settings)


def _copy_attributes(old: Any, new: Any) -> None:
    import h5py

    for key in old.attrs:
        attribute = old.attrs.get_id(key)
        kind = attribute.get_type()
        copy = h5py.h5a.create(new.id, attribute.name, kind.copy(), attribute.get_space())
        if attribute.shape is None:
            continue
        if attribute.dtype.hasobject:
            content = np.empty(attribute.shape, attribute.dtype)
            kind = h5py.h5t.py_create(attribute.dtype)
        else:
            content = np.empty(attribute.shape, f"V{kind.get_size()}")
        attribute.read(content, kind)
        copy.write(content, kind)


class _Disk(io.RawIOBase):
    """A file on which no write fails, because HDF5 crashes when it closes after such a failure.

    Once the disk is full, the few writes that follow are held in memory.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._position = descriptor, 0
        self._failure: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        """Raise the first error that the disk gave."""
        if self._failure:
            raise self._failure from None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        start = self._position if whence == os.SEEK_CUR else 0
        self._position = offset + (
            os.fstat(self._descriptor).st_size if whence == os.SEEK_END else start
        )
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        view[:] = os.pread(self._descriptor, len(view), start).ljust(len(view), b"\0")
        for place, content in self._held:
            low, high = max(place, start), min(place + len(content), start + len(view))
            if low < high:
                view[low - start : high - start] = content[low - place : high - place]
        self._position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        try:
            while done < len(view) and not self._failure:
                done += os.pwrite(self._descriptor, view[done:], self._position + done)
        except OSError as error:
            # Without its traceback, the error holds on to none of HDF5's buffers.
            self._failure = OSError(error.errno, error.strerror)
        if self._failure:
            self._held.append((self._position, bytes(view)))
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        try:
            os.ftruncate(self._descriptor, size)
        except OSError as error:
            self._failure = self._failure or error
        return size

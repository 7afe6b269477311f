"""Generated HDF5 and Parquet files keep all that they held, or are refused with no output.

test_writer.py has the same test for FITS. Each file is described by reading it with h5py or
pyarrow alone, before and after.
"""

import datetime
import decimal
import tempfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import catweights
from catweights import InputError
from catweights.tables import hdf5, parquet
from tests.helpers import contents, with_values

PRODUCT = {"W": "W*WEIGHT_GK_SIGMA8"}
FILTERS = [
    {},
    {"compression": "gzip", "compression_opts": 7, "shuffle": True, "fletcher32": True},
    {"compression": "lzf"},
    dict(hdf5plugin.Bitshuffle(cname="zstd", clevel=5)),
    dict(hdf5plugin.Blosc("zstd")),
    dict(hdf5plugin.Zstd(9)),
]
FIELDS = {
    "big": ">i8",
    "half": "f2",
    "text": "S3",
    "flag": "?",
    "matrix": ("u2", (2, 3)),
    "kind": h5py.enum_dtype({"A": 0, "B": 1}, "u1"),
    "words": h5py.string_dtype(),
}
ATTRIBUTES = {
    "text": "é",
    "latin": b"M\xfcller",
    "fixed": np.bytes_(b"ab"),
    "big": np.arange(3, dtype=">u2"),
    "nothing": h5py.Empty("f4"),
    "list": ["a", "bc"],
}
EXTRAS = ["hard", "soft", "column link", "reference", "references", "region", "virtual", "external"]


def some(draw, choices):
    return draw(st.lists(st.sampled_from(list(choices)), unique=True, max_size=4))


def write_hdf5(draw, path, z):
    """Write a table T among other things, and return whether it may be refused."""
    rows = np.zeros(
        len(z), [("Z", "f8"), ("W", "f4"), *((n, FIELDS[n]) for n in some(draw, FIELDS))]
    )
    rows["Z"], rows["W"] = z, 1 + z
    for name in rows.dtype.names[2:]:
        values = np.arange(rows[name].size).reshape(rows[name].shape)
        rows[name] = [f"é{n}" for n in values] if name == "words" else values % 2
    is_group, order, extras = draw(st.booleans()), draw(st.booleans()), some(draw, EXTRAS)
    storage = draw(st.sampled_from(FILTERS[:1] if "words" in rows.dtype.names else FILTERS))
    with h5py.File(path, "w", libver=draw(st.sampled_from([None, "latest"]))) as file:
        file["before"] = np.arange(3)
        if is_group:
            table = file.create_group("T", track_order=order)
            for name in rows.dtype.names:
                table.create_dataset(name, data=rows[name], dtype=rows.dtype[name].base, **storage)
        else:
            if storage or draw(st.booleans()):
                storage = storage | {"chunks": (draw(st.integers(1, 64)),), "maxshape": (None,)}
            if "words" not in rows.dtype.names and draw(st.booleans()):
                storage = storage | {"fillvalue": rows[-1]}
            table = file.create_dataset("T", data=rows, track_order=order, **storage)
        table.attrs.update({name: ATTRIBUTES[name] for name in some(draw, ATTRIBUTES)})
        with h5py.File(path.with_name("tile.h5"), "w") as tile:
            tile["x"] = np.arange(1, 4)
        layout = h5py.VirtualLayout((3,), int)
        layout[:] = h5py.VirtualSource("tile.h5", "x", (3,))
        makers = {
            "hard": lambda: table,
            "soft": lambda: h5py.SoftLink("/T"),
            "column link": lambda: h5py.SoftLink("/T/W" if is_group else "/before"),
            "references": lambda: np.array([file["before"].ref, table.ref], h5py.ref_dtype),
            "external": lambda: h5py.ExternalLink("tile.h5", "x"),
        }
        for extra in extras:
            if extra == "virtual":
                file.create_virtual_dataset("more/virtual", layout)
            elif extra == "reference":
                file.attrs[extra] = table.ref
            elif extra == "region":
                file.attrs[extra] = (table["Z"] if is_group else table).regionref[:1]
            else:
                file[f"more/{extra}"] = makers[extra]()
    return bool({"column link", "region", "virtual", "external"} & {*extras})


def plain(file, value):
    if isinstance(value, h5py.Reference):
        return [name for name in ("before", "T", "T/Z") if file.get(name) == file[value]]
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return [plain(file, item) for item in value.flat]
    return (value.dtype, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)


def describe_hdf5(path):
    """Return the facts about a file by (column or None, ...), and the table's numbers."""
    facts, links = {}, {"/": None}

    def storage(dataset):
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(n) for n in range(settings.get_nfilters())]
        # Some of a filter's parameters are sizes, which follow from the width of a row.
        chosen = {1: slice(None), 32001: slice(4, None), 32008: slice(3, None), 32015: slice(None)}
        own = [(code, values[chosen.get(code, slice(0))]) for code, _, values, _ in filters]
        return dataset.chunks, dataset.maxshape, own

    with h5py.File(path) as file:
        file.visititems_links(links.__setitem__)
        table = file["T"]
        for name, link in links.items():
            node, column = file[name], name[2:] if name.startswith("T/") else None
            place = None if column else name
            keys = [key for key in node.attrs if not key.startswith("CATW")]
            attributes = [(k, node.attrs.get_id(k).dtype, plain(file, node.attrs[k])) for k in keys]
            facts[column, place] = type(link), node == table, attributes
            if isinstance(node, h5py.Dataset):
                facts[column, place, "storage"] = storage(node)
                if node != table:
                    facts[column, place, "values"] = plain(file, node[()])
        is_group = isinstance(table, h5py.Group)
        columns = {name: table[name][()] for name in (table if is_group else table.dtype.names)}
        for name, values in {} if is_group else columns.items():
            fill = None if table.dtype.hasobject else table.fillvalue[name].tobytes()
            facts[name, "field"] = plain(file, values), table.dtype[name].metadata, fill
    return facts, columns


ARROW = {
    "ragged": lambda n: [list(range(row % 3)) for row in range(n)],
    "nested": lambda n: [{"a": row, "b": {"c": None, "d": [1.5]}} for row in range(n)],
    "é": lambda n: [None if row % 2 else "ü" for row in range(n)],
    "time": lambda n: pa.array([datetime.datetime(9999, 12, 31)] * n, pa.timestamp("us")),
    "price": lambda n: pa.array([decimal.Decimal("1.25")] * n, pa.decimal128(5, 2)),
    "class": lambda n: pa.array(["a"] * n, pa.string()).dictionary_encode(),
    "id": lambda n: pa.array(range(2**63, 2**63 + n), pa.uint64()),
}
OPTIONS = {
    "use_deprecated_int96_timestamps": True,
    "write_page_index": True,
    "write_page_checksum": True,
    "store_schema": False,
    "use_dictionary": False,
    "data_page_version": "2.0",
    "sorting_columns": [pq.SortingColumn(0)],
}


def write_parquet(draw, path, z):
    columns = {name: ARROW[name](len(z)) for name in some(draw, ARROW)} | {"Z": z, "W": 1 + z}
    rows = pa.table(columns, metadata={"survey": "simulated"})
    codecs = st.sampled_from(["none", "snappy", "gzip", "zstd", "lz4", "brotli"])
    compression = draw(codecs) if draw(st.booleans()) else {"Z": draw(codecs), "W": draw(codecs)}
    options = {name: OPTIONS[name] for name in some(draw, OPTIONS)}
    with pq.ParquetWriter(path, rows.schema, compression=compression, **options) as writer:
        writer.write_table(rows, draw(st.integers(3, 50)))
        if draw(st.booleans()):
            writer.write_table(rows[:0])
        writer.add_key_value_metadata({"release": "2"})
    return False


def describe_parquet(path):
    with pq.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        rows, footer = file.read(), file.metadata
    facts = {(None, "writer"): (footer.created_by, footer.format_version)}
    for place, pairs in (("footer", footer.metadata), ("schema", rows.schema.metadata)):
        facts[None, place] = {k: v for k, v in (pairs or {}).items() if k[:4] not in b"CATW ARRO"}
    for field in rows.schema:
        facts[field.name, "values"] = field.type, field.nullable, rows[field.name].to_pylist()
    content = path.read_bytes()
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        facts[None, number] = group.num_rows, group.sorting_columns
        for chunk in map(group.column, range(group.num_columns)):
            name, _, leaf = chunk.path_in_schema.partition(".")
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            pages = content[start : start + chunk.total_compressed_size]
            entry = chunk.to_dict() | {"path_in_schema": None}
            facts[name, leaf, number] = entry, chunk.has_offset_index, pages
    return facts, {name: rows[name].to_pylist() for name in rows.column_names}


def assert_nothing_is_lost(data, table, write, describe, name):
    draw = data.draw
    z = np.random.default_rng(draw(st.integers(0, 99))).uniform(0.1, 0.8, draw(st.integers(1, 40)))
    write_as, place = draw(st.sampled_from([{}, PRODUCT])), draw(st.sampled_from(["", ".", "out"]))
    with tempfile.TemporaryDirectory() as scratch:
        may_refuse = write(draw, source := Path(scratch, name), z)
        (before, own), files = describe(source), contents(Path(scratch))
        options = {"keep_format": True, "hdu": "T"}
        in_place = not (place or write_as)
        target = source if in_place else Path(scratch, place, f"new_{name}")
        try:
            output = {"in_place": True} if in_place else {"output": target}
            catweights.annotate(table, source, write_as=write_as, **output, **options)
        except InputError as error:
            assert may_refuse and "cannot keep" in str(error) and "fails" not in str(error)
            assert contents(Path(scratch)) == files and not Path(scratch, "out").exists()
            return
        after, columns = describe(target)
        expected = table.evaluate(z)
        expected |= {"W": own["W"] * expected["WEIGHT_GK_SIGMA8"]} if write_as else {}
        for column, values in expected.items():
            np.testing.assert_array_equal(columns[column], values)
        assert without(after, expected) == before
        # Another table's columns then take the place of these, and any alias is undone.
        other = with_values(table, [1, 2, 3, 2, 1], [1] * 5)
        try:
            catweights.annotate(other, target, in_place=True, overwrite=True, **options)
        except InputError as error:
            assert may_refuse and "cannot keep" in str(error) and describe(target)[0] == after
            return
        after, columns = describe(target)
        assert without(after, other.columns) == before
        for column, values in other.evaluate(z).items():
            np.testing.assert_array_equal(columns[column], values)
        assert catweights.annotate(other, target, in_place=True, **options)[0].skipped


def without(facts, added):
    return {
        (column and column.removesuffix("_ORIGINAL"), *rest): fact
        for (column, *rest), fact in facts.items()
        if column not in added
    }


@settings(max_examples=60)
@given(st.data())
def test_hdf5(table, monkeypatch, data):
    monkeypatch.setattr(hdf5, "BLOCK_ROWS", data.draw(st.sampled_from([7, 2**16])))
    assert_nothing_is_lost(data, table, write_hdf5, describe_hdf5, "a.h5")


@settings(max_examples=60)
@given(st.data())
def test_parquet(table, monkeypatch, data):
    monkeypatch.setattr(parquet, "BLOCK_ROWS", data.draw(st.sampled_from([7, 2**16])))
    assert_nothing_is_lost(data, table, write_parquet, describe_parquet, "a.parquet")

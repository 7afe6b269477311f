"""The lists of a table's columns that astropy, pandas and Spark keep beside it, brought up to date.

Each of these programs trusts its list, and misreads or cannot open a file that differs from it.
"""

import json
from typing import Any

from catweights.annotation.plan import Plan
from catweights.base.errors import InputError

_YAML = "tag:yaml.org,2002:"


def for_astropy(text: bytes, plan: Plan) -> bytes:
    """Return astropy's YAML. It is edited as nodes, so that no object in it is built or lost."""
    import yaml

    def entry(mapping: Any, key: str) -> Any:
        return next((value for name, value in mapping.value if name.value == key), None)

    def scalar(value: str) -> Any:
        return yaml.ScalarNode(_YAML + "str", value)

    def rename(mapping: Any) -> None:
        # A new node, since YAML may share the old one with another place.
        mapping.value = [
            (key, scalar(plan.new_name(value.value)) if key.value == "name" else value)
            for key, value in mapping.value
        ]

    root = yaml.compose(text.decode(), yaml.SafeLoader)
    columns = entry(root, "datatype")
    columns.value = [
        column for column in columns.value if entry(column, "name").value not in plan.dropped
    ]
    for column in columns.value:
        rename(column)
    for name in plan.added:
        pairs = [(scalar("name"), scalar(name)), (scalar("datatype"), scalar("float64"))]
        columns.value.append(yaml.MappingNode(_YAML + "map", pairs, flow_style=True))
    # Masked columns and quantities are rebuilt from the stored columns that this part names.
    meta = entry(root, "meta")
    for item in meta.value if isinstance(meta, yaml.SequenceNode) else [meta] if meta else []:
        if built := entry(item, "__serialized_columns__"):
            built.value = [
                (scalar(plan.new_name(name.value)), recipe)
                for name, recipe in built.value
                if name.value not in plan.dropped
            ]
            for _, recipe in built.value:
                for _, part in recipe.value:
                    if part.tag == "!astropy.table.SerializedColumn":
                        rename(part)
    return str(yaml.serialize(root, width=130)).rstrip("\n").encode()


def for_pandas(text: bytes, plan: Plan, label: str) -> bytes:
    """Return pandas' JSON. It needs no entry for a plain new column."""
    record = json.loads(text)
    levels = [level.get("pandas_type") for level in record.get("column_indexes", ())]
    if len(levels) > 1 or any(str(kind).startswith(("int", "float", "date")) for kind in levels):
        raise InputError(
            f"{label}: pandas has saved its columns under numbers, dates or several levels of "
            "names, and could not read ours beside them. Give them plain names, or write FITS."
        )
    if not (plan.renamed or plan.dropped):
        return text
    if indexed := {str(index) for index in record["index_columns"]} & plan.dropped:
        raise InputError(f"{label}: {min(indexed)} is pandas' index. Reset that index first.")
    record["columns"] = [
        column for column in record["columns"] if column.get("field_name") not in plan.dropped
    ]
    ranges = [index for index in record["index_columns"] if isinstance(index, dict)]
    for column in [*record["columns"], *ranges]:
        for key in ("name", "field_name"):
            if isinstance(column.get(key), str):
                column[key] = plan.new_name(column[key])
    record["index_columns"] = [
        plan.new_name(index) if isinstance(index, str) else index
        for index in record["index_columns"]
    ]
    return json.dumps(record).encode()


def for_spark(text: bytes, plan: Plan) -> bytes:
    """Return Spark's JSON schema."""
    record = json.loads(text)
    record["fields"] = [
        field | {"name": plan.new_name(field["name"])}
        for field in record["fields"]
        if field["name"] not in plan.dropped
    ] + [{"name": name, "type": "double", "nullable": True, "metadata": {}} for name in plan.added]
    return json.dumps(record).encode()

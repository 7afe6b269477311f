"""The weight table as a FITS file."""

from pathlib import Path

import numpy as np

from catweights import migrations
from catweights.base.errors import InputError
from catweights.base.output import PathLike, refuse_catalog
from catweights.probes import BY_NAME
from catweights.tables.fits.archive import Archive, read_archive, write_archive
from catweights.weights.local import Local
from catweights.weights.table import Weight, WeightTable

FORMAT = 5
_KIND = "weight table"
_ARRAYS = {"values": "GALAXY_WEIGHTS", "slopes": "SLOPES", "slice_weights": "SLICE_WEIGHTS"}
_OF_CELLS = ("nbar", "power", "scale", "clustering")
_SHORTENED = {"nonlinear": "NONLIN", "log_t_agn": "LOGTAGN"}
_SCALARS = ("parameter", "source", "column", "scale", "unused_slices", "shared_column")


def write_weights(table: WeightTable, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a weight table as FITS, with a record of everything that it was made from.

    Args:
        table: The weight table.
        path: The file to write.
        overwrite: Whether to replace that file.

    Returns:
        Nothing.

    Example:
        >>> catweights.write_weights(catweights.compute_weights("survey.toml"), "weights.fits")
    """
    if overwrite:
        refuse_catalog(Path(path), unless=b"CATWKIND= 'weight table'")
    edges = {"Z_LOW": table.z_edges[:-1], "Z_HIGH": table.z_edges[1:]}
    tables = {
        name: edges | {weight.column: getattr(weight, field) for weight in table.weights}
        for field, name in _ARRAYS.items()
    }
    if local := table.local:
        cells = {"Z_LOW": local.edges[:-1], "Z_HIGH": local.edges[1:]}
        tables["LOCAL"] = cells | {name.upper(): getattr(local, name) for name in _OF_CELLS}
    record = {
        "local_nbar": table.local and table.local.formula,
        "interpolation": table.interpolation,
        "z_min": table.z_min,
        "weights": [
            {key: getattr(weight, key) for key in _SCALARS}
            | {
                "statistic": weight.statistic.name,
                "curve": None if weight.curve is None else weight.curve.tolist(),
            }
            for weight in table.weights
        ],
        "provenance": table.provenance,
    }
    versions = table.provenance["versions"]
    cosmology = table.provenance["survey"]["cosmology"]
    cards = {
        "CATWID": (table.fingerprint, "fingerprint, repeated in annotated catalogues"),
        "CATWVER": versions["catweights"],
        "CAMBVER": versions["camb"],
        "ELL": (table.ell, "effective multipole"),
        "RECIPE": table.recipe,
        "PROBES": table.probes,
        "INTERP": table.interpolation,
        **{_SHORTENED.get(key, key.upper()): value for key, value in cosmology.items()},
    }
    write_archive(path, Archive(record, tables, {}), _KIND, FORMAT, cards, overwrite=overwrite)


def read_weights(path: PathLike) -> WeightTable:
    """Read a weight table that this or any earlier version wrote.

    Args:
        path: The FITS file.

    Returns:
        The `WeightTable`.

    Example:
        >>> catweights.read_weights("run/weights.fits").z_edges
        array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
    """
    archive = read_archive(path, _KIND, FORMAT, "catweights weights")
    try:
        record, slices = migrations.upgrade_table(archive.record), archive.tables[_ARRAYS["values"]]
        weights = tuple(
            Weight(
                **entry
                | {"statistic": BY_NAME[entry["statistic"]]}
                | {"curve": np.array(entry["curve"]) if entry.get("curve") else None}
                | {"unused_slices": tuple(entry["unused_slices"])}
                | {key: archive.tables[name][entry["column"]] for key, name in _ARRAYS.items()}
            )
            for entry in record["weights"]
        )
        z_edges = np.append(slices["Z_LOW"], slices["Z_HIGH"][-1])
        local = None
        if formula := record.get("local_nbar"):
            cells = archive.tables["LOCAL"]
            edges = np.append(cells["Z_LOW"], cells["Z_HIGH"][-1])
            local = Local(formula, edges, *(cells[name.upper()] for name in _OF_CELLS))
    except KeyError as error:
        raise InputError(
            f"{path} lacks {error}. Make it again with `catweights weights`."
        ) from None
    return WeightTable(
        z_edges,
        weights,
        record["interpolation"],
        record["provenance"],
        record.get("z_min", 0.0),
        local,
    )


def as_table(weights: WeightTable | PathLike) -> WeightTable:
    """Return a table given as itself or as its file."""
    return weights if isinstance(weights, WeightTable) else read_weights(weights)

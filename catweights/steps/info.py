"""`info`: what the columns of a catalogue, a weight table or a run are for."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from catweights.annotation.stamp import COSMOLOGY_CARDS, stamp
from catweights.annotation.task import stored_cards
from catweights.base.errors import InputError
from catweights.base.output import PathLike
from catweights.weights.table_file import read_weights

_HOW = (
    "Multiply a column into the survey weight of the lenses and of the randoms, in place of any "
    "FKP weight, and keep your own selection of rows. Measure all the lenses in one redshift bin. "
    "Count the rows of each sign apart, if there are negative ones. To model the result, take the "
    "weighted redshifts from `catweights export {table} -o model`."
)


def info(path: PathLike) -> str:
    """Describe the columns, slices, cosmology and cuts of a file or a run, and how to use them.

    Args:
        path: An annotated catalogue, a weight table, or a run's folder.

    Returns:
        The text that `catweights info` prints.

    Example:
        >>> "WEIGHT_GK_SIGMA8  For gamma_t" in catweights.info("run/lenses.fits")
        True
    """
    path = Path(path)
    if (path / "run.json").is_file():
        return _of_table(path / "weights.fits", f"{path} is a run with the weight table")
    cards = stored_cards(path)
    if "CATWC1" in cards:
        opening = f"{path} was annotated by catweights {cards['CATWVER']} with the weight table"
        return _described(cards, opening, "TABLE")
    if cards.get("CATWKIND") == "weight table":
        return _of_table(path, f"{path} is the weight table")
    raise InputError(
        f"{path} has no columns of catweights. Give an annotated catalogue, a weight table or a "
        "run's folder."
    )


def _of_table(path: Path, opening: str) -> str:
    """Describe a table by the cards that it would give a catalogue, and add its values."""
    from catweights.report.tables import weights_table
    from catweights.theory.projected.projection import projection_of
    from catweights.weights.design import column_cuts
    from catweights.weights.provenance import provenance_of

    table = read_weights(path)
    survey = provenance_of(table).survey
    cuts = column_cuts(table, projection_of(survey))
    table = replace(table, provenance=table.provenance | {"scale_cuts": cuts})
    cards = {key: value for key, (value, _) in stamp(table, "", None, ()).items()}
    sources = [
        f"Source {source.title} has mean redshift {source.nz.mean:.3f}."
        + "".join(
            f" Leave out its lenses at {table.z_edges[n]:g}-{table.z_edges[n + 1]:g}."
            for n in source.unused_slices
        )
        for source in survey.sources
    ]
    parts = _described(cards, opening, str(path)), "\n".join(sources), str(weights_table(table))
    return "\n\n".join(parts)


def _described(cards: Mapping[str, object], opening: str, table: str) -> str:
    def text(key: str) -> str:
        return str(cards.get(f"CATW{key}", ""))

    def number(key: str) -> str:
        return f"{float(text(key)):.4g}"

    numbers = [n for n in range(1, len(cards)) if text(f"C{n}")]
    width = max(len(text(f"C{n}")) for n in numbers)
    columns = [
        f"  {text(f'C{n}'):<{width}}  {text(f'U{n}')}".rstrip()
        + (f". Sources: {text(f'B{n}')}" if text(f"B{n}") else "")
        + (f". Fit above {number(f'M{n}')} {text('UNIT')}" if float(text(f"M{n}") or 0) else "")
        for n in numbers
    ]
    notes = [text(f"A{n}").replace("=", " is ") + "." for n in numbers if text(f"A{n}")]
    follow = " and ".join(filter(None, [text("ZCOL") or "the redshift", text("NBAR")]))
    notes += [f"The columns follow {follow}, and are 0 outside {number('ZMIN')}-{number('ZMAX')}."]
    if text("E0"):
        edges = [number(f"E{n}") for n in range(len(cards)) if text(f"E{n}")]
        cosmology = [f"{name} = {number(key)}" for name, key in COSMOLOGY_CARDS.items()]
        cosmology += [f"pi_max = {number('PIMX')} Mpc/h"] if text("PIMX") else []
        notes += [f"The slices' edges are {', '.join(edges)}.", f"Made for {', '.join(cosmology)}."]
    else:
        notes += ["This version's header says no more. Give `catweights info` that weight table."]
    if text("GUES"):
        notes += [f"They were made from placeholders for these keys: {text('GUES')}."]
    how = textwrap.fill(_HOW.format(table=table), 100, break_on_hyphens=False)
    return "\n".join([f"{opening} {text('ID')}.", "", *columns, "", *notes, "", how])

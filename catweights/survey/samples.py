"""Streaming the usable rows of a set of catalogues, checked as they pass."""

import itertools
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from catweights.base.arrays import Array, on_edges
from catweights.base.errors import InputError
from catweights.base.messages import progress
from catweights.base.reading import expand_paths
from catweights.config.samples import SampleSettings
from catweights.tables.catalog import Catalog, Opener
from catweights.tables.expressions import Expression
from catweights.tables.formats import open_catalog
from catweights.tables.sexagesimal import parse_angles

Rows = dict[str, Array]


def as_inputs(given: Any) -> list[Any]:
    """Return files or in-memory tables as a list, with globs expanded."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return list(expand_paths(items))
    return items


class Digest:
    """A checksum of each value of a stream of rows, the same however the stream is cut."""

    def __init__(self) -> None:
        self.crcs: dict[str, int] = {}

    def add(self, rows: Rows) -> None:
        """Take in a block."""
        for key, values in rows.items():
            self.crcs[key] = zlib.crc32(np.ascontiguousarray(values).data, self.crcs.get(key, 0))


@dataclass(frozen=True)
class Sample:
    """How to read the lenses, the randoms or the shapes.

    Attributes:
        section: where its config keys are, and `prefix` how they start.
        marker: a column that tells the right table from others in the same file.
        values: expressions to read beside the positions and the weight, by config key.
        wanted: picks the rows that matter, from all the values. Only those must be valid.
        z_edges: those of the slices, which a redshift may lie on.
    """

    section: str
    prefix: str
    inputs: list[Any]
    settings: SampleSettings
    marker: str
    values: Mapping[str, str]
    wanted: Callable[[Rows], Array]
    z_edges: tuple[float, ...] = ()

    @property
    def label(self) -> str:
        """How messages name the sample."""
        first = self.inputs[0]
        name = str(first) if isinstance(first, os.PathLike | Opener) else "the catalogue in memory"
        return f"{name} and {len(self.inputs) - 1} more" if len(self.inputs) > 1 else name

    def blocks(self) -> Iterator[Rows]:
        """Yield ra and dec in degrees, weight and the values, for wanted rows of weight > 0."""
        like_radians = set()
        for source in self.inputs:
            with open_catalog(source, self.settings.hdu, self.marker) as catalog:
                units = self._units(catalog)
                for rows in self._selected(catalog):
                    if units == "radians":
                        rows["ra"], rows["dec"] = np.degrees([rows["ra"], rows["dec"]])
                    if len(rows["ra"]):
                        self._validate(catalog, rows)
                        widest = max(abs(rows["ra"]).max() / 4, abs(rows["dec"]).max())
                        like_radians.add(units is None and widest < 1.5709)
                        yield rows
        if like_radians == {True}:
            raise InputError(
                f"{self.label}: every {self.settings.ra} is within 2π and every "
                f"{self.settings.dec} within π/2, so the positions look like radians, not degrees. "
                f'Set {self.section} units = "radians", or "degrees" if that is what they are.'
            )

    def _key(self, name: str) -> str:
        return f"{self.section} {self.prefix}{name}"

    def _selected(self, catalog: Catalog) -> Iterator[Rows]:
        formulas = {
            key: Expression(text, catalog, self._key(key)) for key, text in self._texts.items()
        }
        selection = Expression(self.settings.select or "1", catalog, self._key("select"))
        names = [name for each in (*formulas.values(), selection) for name in each.columns]
        with progress(f"Reading {catalog.label}", catalog.rows) as advance:
            for block in catalog.blocks(names or catalog.names[:1]):
                count = len(next(iter(block.values())))
                rows = {
                    key: self._numbers(catalog, key, formula.evaluate(block, count))
                    for key, formula in formulas.items()
                }
                if "z" in rows:
                    rows["z"] = on_edges(rows["z"], np.array(self.z_edges))
                keep = selection.holds(block, count) & (rows["weight"] != 0) & self.wanted(rows)
                advance(count)
                yield {key: values[keep] for key, values in rows.items()}

    def _numbers(self, catalog: Catalog, key: str, values: Array) -> Array:
        if key not in ("ra", "dec") or values.dtype.kind != "U" or values.ndim != 1:
            return catalog.numbers(values, self._texts[key])
        angles, units = self._angles(catalog, key, values)
        in_hours = units == "h"
        if key == "ra" and np.any(units == "") and self._bare_ra_is_in_hours:
            in_hours |= units == ""
        return np.where(in_hours, 15 * angles, angles)

    def _angles(self, catalog: Catalog, key: str, cells: Array) -> tuple[Array, Array]:
        try:
            return parse_angles(cells)
        except ValueError as error:
            raise InputError(
                f"{catalog.label}: {self._texts[key]} holds {str(error)!r}, which is neither a "
                f"number nor an angle such as -00:12:30.5. Mend such rows, or {self._key(key)}."
            ) from None

    @cached_property
    def _bare_ra_is_in_hours(self) -> bool:
        """Whether 10:20:30 is in hours, as it is unless a row's first field is too large for it."""
        for source in self.inputs:
            with open_catalog(source, self.settings.hdu, self.marker) as catalog:
                formula = Expression(self.settings.ra, catalog, self._key("ra"))
                for block in catalog.blocks(formula.columns):
                    cells = formula.evaluate(block, 0)
                    if cells.dtype.kind == "U":
                        bare = cells[np.strings.find(np.strings.replace(cells, " ", ":"), ":") > 0]
                        if np.any(self._angles(catalog, "ra", bare)[1] == "d"):
                            return False
        return True

    @property
    def _texts(self) -> dict[str, str]:
        settings = self.settings
        return {"ra": settings.ra, "dec": settings.dec, "weight": settings.weight, **self.values}

    def _units(self, catalog: Catalog) -> str | None:
        if self.settings.units:
            return self.settings.units
        stated = {
            name: catalog.unit(catalog.find(name, self._key(key))).lower()
            for key, name in (("ra", self.settings.ra), ("dec", self.settings.dec))
            if catalog.has(name)
        }
        for name, unit in stated.items():
            is_other = unit.startswith(("rad", "h", "arc", "pix"))
            if is_other and not _holds_text(catalog, catalog.find(name, "")):
                raise InputError(
                    f"{catalog.label}: {name} is in {unit!r}, not degrees. Set {self.section} "
                    'units = "radians" if that fits, or convert it, as in ra = "RA * 15".'
                )
        return "degrees" if any(unit.startswith("deg") for unit in stated.values()) else None

    def _validate(self, catalog: Catalog, rows: Rows) -> None:
        def refuse(key: str, bad: Array, problem: str) -> None:
            if bad.any():
                raise InputError(
                    f"{catalog.label}: {self._texts[key]} is {rows[key][bad][0]:g} in some rows, "
                    f"{problem}. Mend {self._key(key)}, or leave such rows out with "
                    f"{self._key('select')}."
                )

        for key in rows.keys() - {"z"}:
            refuse(key, ~np.isfinite(rows[key]), "which is not a finite number")
        refuse("dec", abs(rows["dec"]) > 90, "which is not a declination in degrees")
        refuse("ra", abs(rows["ra"] - 90) > 450, "which is not a right ascension in degrees")
        refuse("weight", rows["weight"] < 0, "but survey weights cannot be negative")


def _holds_text(catalog: Catalog, name: str) -> bool:
    return any(
        block[name].dtype.kind == "U" for block in itertools.islice(catalog.blocks([name]), 1)
    )

"""Streaming the usable rows of a set of catalogues, checked as they pass."""

import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, Generic, Self

import numpy as np

from catweights.base.arrays import Array, on_edges
from catweights.base.files import expand_paths
from catweights.base.messages import InputError, progress
from catweights.base.parallel import Communicator, Total, Workers
from catweights.config.samples import SampleSettings
from catweights.survey.columns import correction_columns
from catweights.tables.catalog import Catalog, Opener
from catweights.tables.expressions import Expression, as_text, has_columns
from catweights.tables.formats import open_catalog
from catweights.tables.text import parse_angles
from catweights.weights.table import DRAWN_REDSHIFT, require_densities

Rows = dict[str, Array]
# What a key that is not stated stands for.
_NEUTRAL = {"weight": 1, "response": 1, "m": 0, "c1": 0, "c2": 0}
_Read = Callable[[], tuple[Rows, set[bool]]]


def rows_where(rows: Rows, keep: Array) -> Rows:
    """Return the rows that a mask keeps. A value that all of them share stays one number."""
    count = np.count_nonzero(keep)
    if count == len(keep):
        return dict(rows)
    return {key: each[keep] if each.strides[0] else each[:count] for key, each in rows.items()}


def as_inputs(given: Any) -> list[Any]:
    """Return files or in-memory tables as a list, with globs expanded."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return list(expand_paths(items))
    return items


@dataclass
class _Reading(Generic[Total]):
    """What some parts gave, and for each whether its positions look like radians."""

    total: Total
    like_radians: set[bool]

    def merge(self, other: Self) -> None:
        self.total.merge(other.total)
        self.like_radians |= other.like_radians


@dataclass(frozen=True)
class Sample:
    """How to read the lenses, the randoms or the shapes.

    Attributes:
        section: where its config keys are, and `prefix` how they start.
        marker: a column that tells the right table from others in the same file.
        values: expressions to read beside the positions and the weight, by config key.
        wanted: picks the rows that matter, from all the values. Only those must be valid.
        z_edges: those of the slices, which a redshift may lie on.
        region_names: the text behind each number that has stood for a "region" so far.
    """

    section: str
    prefix: str
    inputs: list[Any]
    settings: SampleSettings
    marker: str
    values: Mapping[str, str]
    wanted: Callable[[Rows], Array]
    z_edges: tuple[float, ...] = ()
    region_names: dict[float, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """How messages name the sample."""
        first = self.inputs[0]
        name = str(first) if isinstance(first, os.PathLike | Opener) else "the catalogue in memory"
        return f"{name} and {len(self.inputs) - 1} more" if len(self.inputs) > 1 else name

    def catalogs(self) -> Iterator[Catalog]:
        """Yield each input's table, which stays open until the next is asked for."""
        for source in self.inputs:
            with open_catalog(source, self.settings.hdu, self.marker) as catalog:
                yield catalog

    def blocks(self) -> Iterator[Rows]:
        """Yield ra and dec in degrees, weight and the values, for wanted rows of weight > 0."""
        like_radians: set[bool] = set()
        for _, read in self._parts(Communicator()):
            rows, look = read()
            like_radians |= look
            if len(rows["ra"]):
                yield rows
        self._refuse_radians(like_radians)

    def total(self, empty: Total, work: Callable[[int, Rows], Total], workers: Workers) -> Total:
        """Share the blocks among workers, and merge what `work` makes of each and of its number.

        The blocks are the same however many workers there are. Some may have no rows.
        """

        def task(number: int, read: _Read) -> _Reading[Total]:
            rows, look = read()
            return _Reading(work(number, rows), look)

        tasks = (partial(task, *each) for each in self._parts(workers.mpi))
        reading = workers.total(_Reading(empty, set()), tasks)
        workers.mpi.first(lambda: self._refuse_radians(reading.like_radians))
        return reading.total

    def _refuse_radians(self, like_radians: set[bool]) -> None:
        if like_radians == {True}:
            raise InputError(
                f"{self.label}: every {self.settings.ra} is within 2π and every "
                f"{self.settings.dec} within π/2, so the positions look like radians, not degrees. "
                f'Set {self.section} units = "radians", or "degrees" if that is what they are.'
            )

    def redshift_column(self, catalog: Catalog) -> str:
        """Return the formula for a file's redshifts, which for some of the randoms may be drawn."""
        z = self.values["z"]
        is_drawn = self.prefix and catalog.has(DRAWN_REDSHIFT) and not has_columns(catalog, z)
        return DRAWN_REDSHIFT if is_drawn else z

    def _key(self, name: str) -> str:
        return f"{self.section} {self.prefix * (name != 'local_nbar')}{name}"

    def _parts(self, mpi: Communicator) -> Iterator[tuple[int, _Read]]:
        """Yield the number of each of this rank's parts, and what turns its columns into rows."""
        first = 0
        for catalog in self.catalogs():
            texts = self._texts | {"select": self.settings.select or "1"}
            if "z" in texts:
                texts["z"] = self.redshift_column(catalog)
            formulas = {key: Expression(texts[key], catalog, self._key(key)) for key in texts}
            names = list(dict.fromkeys(name for each in formulas.values() for name in each.columns))
            catalog.require_own_meaning(names)
            own = range((mpi.rank - first) % mpi.size, catalog.part_count, mpi.size)
            unused = self._unused_corrections(catalog, names)
            read = partial(self._rows, catalog, formulas, self._units(catalog), unused)
            blocks = catalog.parts([*names, *unused] or catalog.names[:1], own)
            with progress(f"Reading {catalog.label}", len(own)) as advance:
                for number, block in zip(own, blocks, strict=True):
                    yield first + number, partial(read, block)
                    advance(1)
            first += catalog.part_count

    def _unused_corrections(self, catalog: Catalog, used: list[str]) -> dict[str, str]:
        """Return the columns that are named for a key which is not stated, each with that key."""
        is_calibrated = "e1" in self.values and not self.settings.preset
        return {
            name: key
            for key in (_NEUTRAL if is_calibrated else ["weight"])
            if self.prefix + key not in self.settings.model_fields_set
            for name in correction_columns(catalog, key)
            if name not in used
        }

    def _refuse_correction(self, catalog: Catalog, name: str, key: str, values: Array) -> None:
        """Refuse to pass over a column, unless it would change nothing."""
        if values.dtype.kind in "iuf" and np.any(values != _NEUTRAL[key]):
            raise InputError(
                f"{catalog.label} has a column {name}, but {self._key(key)} is not set. Give it "
                f'the survey\'s formula, as in {self.prefix}{key} = "{name}", or set '
                f"{self.prefix}{key} = {_NEUTRAL[key]} to do without."
            )

    def _rows(
        self,
        catalog: Catalog,
        formulas: Mapping[str, Expression],
        units: str | None,
        unused: Mapping[str, str],
        block: Rows,
    ) -> tuple[Rows, set[bool]]:
        """Return a block's wanted rows, and if there are any whether they look like radians."""
        count = len(next(iter(block.values())))
        if "bin" in formulas and "where" not in self.values["bin"]:
            self._refuse_logical_bins(catalog, formulas["bin"].columns, block)
        # A formula without columns is kept as one number, since most calibrations are.
        values = {
            key: self._numbers(
                catalog, key, formulas[key].evaluate(block, count if formulas[key].columns else 1)
            )
            for key in self._texts
        }
        if "z" in values:
            values["z"] = on_edges(values["z"], np.array(self.z_edges))
        rows = {key: np.broadcast_to(each, count) for key, each in values.items()}
        keep = formulas["select"].holds(block, count) & (rows["weight"] != 0) & self.wanted(rows)
        rows = rows_where(rows, keep)
        for name, key in unused.items():
            self._refuse_correction(catalog, name, key, block[name][keep])
        if units == "radians":
            rows["ra"], rows["dec"] = np.degrees([rows["ra"], rows["dec"]])
        if not keep.any():
            return rows, set()
        self._validate(catalog, rows)
        widest = max(abs(rows["ra"]).max() / 4, abs(rows["dec"]).max())
        return rows, {bool(units is None and widest < 1.5709)}

    def _refuse_logical_bins(self, catalog: Catalog, names: list[str], block: Rows) -> None:
        for name in names:
            if block[name].dtype == bool:
                raise InputError(
                    f"{catalog.label}: {name} is a logical column, so it cannot number the bins "
                    f"of {self._key('bin')}. astropy writes int8 to FITS like that: save it as "
                    f'int16. If it is a flag, write bin = "where({name}, 2, 1)".'
                )

    def _numbers(self, catalog: Catalog, key: str, values: Array) -> Array:
        if key == "region" and values.dtype.kind == "U" and values.ndim == 1:
            names, index = np.unique(np.strings.strip(as_text(values)), return_inverse=True)
            codes = [_region_code(name) for name in names.tolist()]
            self.region_names.update(zip(codes, names.tolist(), strict=True))
            return np.array(codes)[index]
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
        for catalog in self.catalogs():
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
        if "local_nbar" in rows:
            require_densities(rows["local_nbar"], self._texts["local_nbar"])
        refuse("dec", abs(rows["dec"]) > 90, "which is not a declination in degrees")
        refuse("ra", abs(rows["ra"] - 90) > 450, "which is not a right ascension in degrees")
        refuse("weight", rows["weight"] < 0, "but survey weights cannot be negative")


def _region_code(name: str) -> float:
    """Return a number that stands for a label in every file. No label is NaN.

    Only a number's own shortest spelling is that number, so that 1_12 is not 11_2, nor 1.10 1.1.
    """
    with suppress(ValueError):
        if f"{float(name or 'nan'):.15g}" == (name or "nan"):
            return float(name or "nan")
    return float(2**40 + zlib.crc32(name.encode()))


def _holds_text(catalog: Catalog, name: str) -> bool:
    first = next(catalog.blocks([name]), None)
    return first is not None and first[name].dtype.kind == "U"


# CRC-32's polynomial, with the coefficient of x⁰ in the highest bit.
_POLYNOMIAL = 0xEDB88320
_ONE = 1 << 31


class Digest:
    """The CRC-32 of each value of a stream of rows, however it is cut and in whatever order."""

    def __init__(self) -> None:
        self._parts: dict[int, dict[str, tuple[int, int]]] = {}

    def add(self, rows: Mapping[str, Array], number: int | None = None) -> None:
        """Take in the part with this number, by default the next."""
        self._parts[len(self._parts) if number is None else number] = {
            key: (_crc(values), values.nbytes) for key, values in rows.items()
        }

    def merge(self, other: Self) -> None:
        """Take in other parts."""
        self._parts |= other._parts

    @property
    def crcs(self) -> dict[str, int]:
        """The checksums. That of A then B is crc(A) × x^(bits of B) + crc(B)."""
        crcs: dict[str, int] = {}
        for _, part in sorted(self._parts.items()):
            for key, (crc, length) in part.items():
                crcs[key] = _product(crcs.get(key, 0), _power_of_x(8 * length)) ^ crc
        return crcs


def _crc(values: Array) -> int:
    if len(values) and not values.strides[0]:
        return _crc_of_repeats(values[0].tobytes(), len(values))
    return zlib.crc32(np.ascontiguousarray(values).data)


@lru_cache(maxsize=256)
def _crc_of_repeats(value: bytes, count: int) -> int:
    """Most calibrations are one number for all rows."""
    return zlib.crc32(value * count)


def _product(first: int, second: int) -> int:
    product = 0
    for degree in range(32):
        if first & (_ONE >> degree):
            product ^= second
        second = (second >> 1) ^ (_POLYNOMIAL * (second & 1))
    return product


@lru_cache(maxsize=1024)
def _power_of_x(exponent: int) -> int:
    if exponent < 32:
        return _ONE >> exponent
    half = _power_of_x(exponent // 2)
    return _product(_product(half, half), _ONE >> exponent % 2)

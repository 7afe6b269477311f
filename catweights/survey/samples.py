"""Streaming the usable rows of lenses, randoms or shapes from any number of catalogues.

A `Sample` applies the config's formulas to each block of rows, and refuses values that cannot be
right. A `Digest` is the checksum of what was read, by which a later run knows the same rows.
"""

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
"""Columns of one length, by config key: "ra" and "dec" in degrees, "weight", and any others."""

# The value that each correction has if its key is not stated.
_NEUTRAL = {"weight": 1, "response": 1, "m": 0, "c1": 0, "c2": 0}
# π / 2, rounded up for files in float32.
_RIGHT_ANGLE = 1.5709


def rows_where(rows: Rows, keep: Array) -> Rows:
    """Return the rows that a mask keeps. A value that all of them share stays one number."""
    count = np.count_nonzero(keep)
    if count == len(keep):
        return dict(rows)
    return {
        key: column[:count] if is_constant(column) else column[keep] for key, column in rows.items()
    }


def is_constant(column: Array) -> bool:
    """Return whether a column is one number that was broadcast, as most calibrations are."""
    return len(column) > 0 and column.strides[0] == 0


def as_inputs(given: Any) -> list[Any]:
    """Return files or in-memory tables as a list, with globs expanded."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return list(expand_paths(items))
    return items


@dataclass(frozen=True)
class Sample:
    """How to read the lenses, the randoms or the shapes.

    Attributes:
        section: where its config keys are, such as "[lenses]".
        prefix: how those keys start. It is "random_" for the randoms, and otherwise empty.
        inputs: its files or tables in memory.
        marker: a column that tells the right table from others in the same file.
        values: formulas to read beside the positions and the weight, by config key.
        wanted: picks the rows that matter. Only those must be valid.
        z_edges: those of the slices. A redshift within rounding of one is put on it.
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

    def key(self, name: str) -> str:
        """Return how messages name one of its keys, such as "[lenses] random_weight"."""
        prefix = "" if name == "local_nbar" else self.prefix
        return f"{self.section} {prefix}{name}"

    def catalogs(self) -> Iterator[Catalog]:
        """Yield each input's table, which stays open until the next is asked for."""
        for source in self.inputs:
            with open_catalog(source, self.settings.hdu, self.marker) as catalog:
                yield catalog

    def redshift_column(self, catalog: Catalog) -> str:
        """Return the formula for a file's redshifts, which for some of the randoms may be drawn."""
        z = self.values["z"]
        is_drawn = self.prefix and catalog.has(DRAWN_REDSHIFT) and not has_columns(catalog, z)
        return DRAWN_REDSHIFT if is_drawn else z

    def blocks(self) -> Iterator[Rows]:
        """Yield the wanted rows of weight > 0, in order. No block is empty."""
        like_radians: set[bool] = set()
        for _, reader, block in self._parts(Communicator()):
            rows = reader.rows(block)
            like_radians |= reader.looks_like_radians(rows)
            if len(rows["ra"]):
                yield rows
        self._refuse_radians(like_radians)

    def total(self, empty: Total, work: Callable[[int, Rows], Total], workers: Workers) -> Total:
        """Share the blocks among workers, and merge each `work(number, rows)` into `empty`.

        The blocks and their numbers are the same for any workers. Some may have no rows.
        """

        def task(number: int, reader: _RowReader, block: Rows) -> _Reading[Total]:
            rows = reader.rows(block)
            return _Reading(work(number, rows), reader.looks_like_radians(rows))

        tasks = (partial(task, *part) for part in self._parts(workers.mpi))
        reading = workers.total(_Reading(empty, set()), tasks)
        workers.mpi.first(lambda: self._refuse_radians(reading.like_radians))
        return reading.total

    def _parts(self, mpi: Communicator) -> Iterator[tuple[int, "_RowReader", Rows]]:
        """Yield this rank's blocks of raw columns, each with its number and its file's reader."""
        first = 0
        for catalog in self.catalogs():
            reader = _RowReader(self, catalog)
            numbers = range((mpi.rank - first) % mpi.size, catalog.part_count, mpi.size)
            blocks = catalog.parts(reader.columns, numbers)
            with progress(f"Reading {catalog.label}", len(numbers)) as advance:
                for number, block in zip(numbers, blocks, strict=True):
                    yield first + number, reader, block
                    advance(1)
            first += catalog.part_count

    def _refuse_radians(self, like_radians: set[bool]) -> None:
        if like_radians == {True}:
            raise InputError(
                f"{self.label}: every {self.settings.ra} is within 2π and every "
                f"{self.settings.dec} within π/2, so the positions look like radians, not degrees. "
                f'Set {self.section} units = "radians", or "degrees" if that is what they are.'
            )

    @cached_property
    def bare_ra_is_in_hours(self) -> bool:
        """Whether 10:20:30 is in hours, as it is unless a row's first field is too large for it."""
        for catalog in self.catalogs():
            formula = Expression(self.settings.ra, catalog, self.key("ra"))
            for block in catalog.blocks(formula.columns):
                cells = formula.evaluate(block, 0)
                if cells.dtype.kind == "U":
                    has_fields = np.strings.find(np.strings.replace(cells, " ", ":"), ":") > 0
                    _, units = _angles(cells[has_fields], catalog, self.settings.ra, self.key("ra"))
                    if np.any(units == "d"):
                        return False
        return True


@dataclass
class _Reading(Generic[Total]):
    """What some blocks gave, and the set of their answers to `looks_like_radians`."""

    total: Total
    like_radians: set[bool]

    def merge(self, other: Self) -> None:
        self.total.merge(other.total)
        self.like_radians |= other.like_radians


class _RowReader:
    """Turns the raw columns of one catalogue into a sample's rows, on any thread.

    Attributes:
        columns: the names of those that it needs.
    """

    def __init__(self, sample: Sample, catalog: Catalog) -> None:
        self._sample, self._catalog, settings = sample, catalog, sample.settings
        self._texts = {"ra": settings.ra, "dec": settings.dec, "weight": settings.weight}
        self._texts |= sample.values
        if "z" in self._texts:
            self._texts["z"] = sample.redshift_column(catalog)
        self._formulas = {
            key: Expression(text, catalog, sample.key(key)) for key, text in self._texts.items()
        }
        self._select = Expression(settings.select or "1", catalog, sample.key("select"))
        formulas = [*self._formulas.values(), self._select]
        used = list(dict.fromkeys(name for formula in formulas for name in formula.columns))
        catalog.require_own_meaning(used)
        # A column that is named for a correction must not be passed over in silence.
        needs_calibration = "e1" in sample.values and not settings.preset
        self._unused_corrections = {
            name: key
            for key in (_NEUTRAL if needs_calibration else ["weight"])
            if sample.prefix + key not in settings.model_fields_set
            for name in correction_columns(catalog, key)
            if name not in used
        }
        self._units = settings.units or self._stated_units()
        self.columns = [*used, *self._unused_corrections] or catalog.names[:1]

    def rows(self, block: Rows) -> Rows:
        """Return a block's wanted rows, or refuse them."""
        count = len(block[self.columns[0]])
        self._refuse_logical_bins(block)
        rows = {
            key: np.broadcast_to(self._numbers(key, block, count), count) for key in self._texts
        }
        keep = self._select.holds(block, count) & (rows["weight"] != 0) & self._sample.wanted(rows)
        rows = rows_where(rows, keep)
        self._refuse_unused_corrections(block, keep)
        if self._units == "radians":
            rows["ra"], rows["dec"] = np.degrees([rows["ra"], rows["dec"]])
        if keep.any():
            self._refuse_impossible(rows)
        return rows

    def looks_like_radians(self, rows: Rows) -> set[bool]:
        """Return {True} if positions of no stated unit all fit in radians, {False} if not.

        A block without rows has no say, and gives the empty set.
        """
        if not len(rows["ra"]):
            return set()
        widest = max(abs(rows["ra"]).max() / 4, abs(rows["dec"]).max())
        return {bool(self._units is None and widest < _RIGHT_ANGLE)}

    def _numbers(self, key: str, block: Rows, count: int) -> Array:
        """Evaluate a key as numbers: (count,), or (1,) for a formula without columns."""
        formula, text = self._formulas[key], self._texts[key]
        values = formula.evaluate(block, count if formula.columns else 1)
        is_text = values.dtype.kind == "U" and values.ndim == 1
        if is_text and key == "region":
            names, index = np.unique(np.strings.strip(as_text(values)), return_inverse=True)
            codes = [_region_code(name) for name in names.tolist()]
            self._sample.region_names.update(zip(codes, names.tolist(), strict=True))
            return np.array(codes)[index]
        if is_text and key in ("ra", "dec"):
            angles, units = _angles(values, self._catalog, text, self._sample.key(key))
            in_hours = units == "h"
            if key == "ra" and np.any(units == "") and self._sample.bare_ra_is_in_hours:
                in_hours |= units == ""
            return np.where(in_hours, 15 * angles, angles)
        numbers = self._catalog.numbers(values, text)
        return on_edges(numbers, np.array(self._sample.z_edges)) if key == "z" else numbers

    def _stated_units(self) -> str | None:
        """Return "degrees" if the file says so, and refuse numbers in any other unit."""
        catalog, found = self._catalog, None
        for key in ("ra", "dec"):
            if not catalog.has(self._texts[key]):
                continue
            name = catalog.find(self._texts[key], self._sample.key(key))
            unit = catalog.unit(name).lower()
            if unit.startswith("deg"):
                found = "degrees"
            elif unit.startswith(("rad", "h", "arc", "pix")) and not _holds_text(catalog, name):
                raise self._refusal(
                    f"{self._texts[key]} is in {unit!r}, not degrees. Set {self._sample.section} "
                    'units = "radians" if that fits, or convert it, as in ra = "RA * 15".'
                )
        return found

    def _refuse_logical_bins(self, block: Rows) -> None:
        if "bin" not in self._texts or "where" in self._texts["bin"]:
            return
        for name in self._formulas["bin"].columns:
            if block[name].dtype == bool:
                raise self._refusal(
                    f"{name} is a logical column, so it cannot number the bins of "
                    f"{self._sample.key('bin')}. astropy writes int8 to FITS like that: save it as "
                    f'int16. If it is a flag, write bin = "where({name}, 2, 1)".'
                )

    def _refuse_unused_corrections(self, block: Rows, keep: Array) -> None:
        for name, key in self._unused_corrections.items():
            values, setting = block[name][keep], self._sample.prefix + key
            if values.dtype.kind in "iuf" and np.any(values != _NEUTRAL[key]):
                raise InputError(
                    f"{self._catalog.label} has a column {name}, but {self._sample.key(key)} is "
                    f'not set. Give it the survey\'s formula, as in {setting} = "{name}", or set '
                    f"{setting} = {_NEUTRAL[key]} to do without."
                )

    def _refuse_impossible(self, rows: Rows) -> None:
        def refuse(key: str, is_bad: Array, problem: str) -> None:
            if is_bad.any():
                raise self._refusal(
                    f"{self._texts[key]} is {rows[key][is_bad][0]:g} in some rows, {problem}. Mend "
                    f"{self._sample.key(key)}, or leave such rows out with "
                    f"{self._sample.key('select')}."
                )

        for key in rows.keys() - {"z"}:
            refuse(key, ~np.isfinite(rows[key]), "which is not a finite number")
        if "local_nbar" in rows:
            require_densities(rows["local_nbar"], self._texts["local_nbar"])
        refuse("dec", abs(rows["dec"]) > 90, "which is not a declination in degrees")
        is_far_out = (rows["ra"] < -360) | (rows["ra"] > 540)
        refuse("ra", is_far_out, "which is not a right ascension in degrees")
        refuse("weight", rows["weight"] < 0, "but survey weights cannot be negative")

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{self._catalog.label}: {problem}")


def _angles(cells: Array, catalog: Catalog, formula: str, key: str) -> tuple[Array, Array]:
    """Return the values of sexagesimal text, and each one's unit: "h", "d", or "" if unclear."""
    try:
        return parse_angles(cells)
    except ValueError as error:
        raise InputError(
            f"{catalog.label}: {formula} holds {str(error)!r}, which is neither a number nor an "
            f"angle such as -00:12:30.5. Mend such rows, or {key}."
        ) from None


def _region_code(name: str) -> float:
    """Return a number that stands for a region's label in every file, or NaN for an empty one.

    Only a number's shortest spelling is that number, so that 1_12 is not 11_2, nor 1.10 1.1.
    """
    name = name or "nan"
    with suppress(ValueError):
        if f"{float(name):.15g}" == name:
            return float(name)
    return float(2**40 + zlib.crc32(name.encode()))


def _holds_text(catalog: Catalog, name: str) -> bool:
    first = next(catalog.blocks([name]), None)
    return first is not None and first[name].dtype.kind == "U"


class Digest:
    """The CRC-32 of each column of a stream of rows, however it is cut and in whatever order.

    Measurements store these. A hash would not do, since the ranks' parts could not be combined.
    """

    def __init__(self) -> None:
        self._parts: dict[int, dict[str, tuple[int, int]]] = {}

    def add(self, rows: Mapping[str, Array], number: int | None = None) -> None:
        """Take in the part with this number, by default the next."""
        self._parts[len(self._parts) if number is None else number] = {
            key: (_crc(column), column.nbytes) for key, column in rows.items()
        }

    def merge(self, other: Self) -> None:
        """Take in other parts."""
        self._parts |= other._parts

    @property
    def crcs(self) -> dict[str, int]:
        """The checksums. As polynomials, crc(A then B) = crc(A) x^(bits in B) + crc(B)."""
        crcs: dict[str, int] = {}
        for _, part in sorted(self._parts.items()):
            for key, (crc, size) in part.items():
                crcs[key] = _product(crcs.get(key, 0), _power_of_x(8 * size)) ^ crc
        return crcs


def _crc(column: Array) -> int:
    if is_constant(column):
        return _crc_of_repeats(column[0].tobytes(), len(column))
    return zlib.crc32(np.ascontiguousarray(column).data)


@lru_cache(maxsize=256)
def _crc_of_repeats(value: bytes, count: int) -> int:
    return zlib.crc32(value * count)


# CRC-32's polynomial and the polynomial 1, with the coefficient of x⁰ in the highest bit.
_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31


def _product(first: int, second: int) -> int:
    """Multiply two polynomials of binary coefficients, modulo CRC-32's."""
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

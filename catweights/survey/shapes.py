"""Shape catalogues: splitting them into source bins, and calibrating them into shears."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.messages import InputError, log
from catweights.base.parallel import Workers
from catweights.config.samples import (
    CALIBRATION_KEYS,
    SHEAR_BIAS,
    SMALL_CORRECTIONS,
    SourceSettings,
)
from catweights.survey.footprint import Footprint
from catweights.survey.samples import Digest, Rows, Sample, rows_where
from catweights.tables.catalog import BLOCK_ROWS, Catalog, Opener, SeekableCatalog, library_errors
from catweights.tables.expressions import has_columns
from catweights.tables.formats import file_format
from catweights.tables.hdf5 import open_hdf5, require_filters

SHEAR_STEP = 0.02
"""The difference in shear between the variants ending in p and in m."""
_MARKS = {
    "metacal": "catalog/unsheared/e_1",
    "sompz": "catalog/sompz/unsheared/bhat",
    "index": "index/select",
}
# The selection response is the change in the mean of these, as measured without shearing.
_ALWAYS_UNSHEARED = ("ra", "dec", "e_1", "e_2")


def roles_of(source: object) -> dict[str, bool]:
    """Return which of "metacal", "sompz" and "index" a file has, and if by a link alone."""
    if not isinstance(source, Path) or file_format(source) != "hdf5":
        return {}
    with open_hdf5(source) as file:
        found = {role: file.get(mark) for role, mark in _MARKS.items()}
        return {role: each.file != file for role, each in found.items() if each is not None}


@dataclass(frozen=True)
class Metacal(Opener):
    """The selected rows with their bins. A variant such as "1p" gives that sheared sample."""

    metacal: Path
    sompz: Path
    index: Path
    variant: str = ""

    @classmethod
    def among(cls, inputs: Sequence[Any]) -> Self | None:
        """Return the release that some inputs make up, or None if they are ordinary tables."""
        roles = [roles_of(each) for each in inputs]
        files: dict[str, Path] = {}
        # The index links to the other files, perhaps in older versions than those listed.
        for is_linked in (True, False):
            files |= {
                role: path
                for path, own in zip(inputs, roles, strict=True)
                for role in own
                if own[role] == is_linked
            }
        if (len(inputs) == 1 and len(files) < 3) or not files.keys() - {"metacal"}:
            return None
        for role in _MARKS:
            if sum(own.get(role) is False for own in roles) > 1:
                raise InputError(f"[sources] catalog lists two {role} files of DES Y3. Keep one.")
        if len(files) < 3 or not all(roles) or len(inputs) > 3:
            missing = [f"{role} ({mark})" for role, mark in _MARKS.items() if role not in files]
            raise InputError(
                "DES Y3's shapes need the metacal, sompz and index files, and no others, in "
                f"[sources] catalog. Missing: {', '.join(missing) or 'none'}."
            )
        return cls(files["metacal"], files["sompz"], files["index"])

    def open(self) -> Catalog:
        return _Selected(self)

    def __str__(self) -> str:
        return str(self.metacal)


class _Selected(SeekableCatalog):
    def __init__(self, release: Metacal) -> None:
        self.label = str(release)
        self._files = [open_hdf5(path) for path in (release.metacal, release.sompz, release.index)]
        metacal, sompz, index = self._files
        group = f"sheared_{release.variant}" if release.variant else "unsheared"
        with library_errors(self.label, "as DES Y3's three files"):
            self._columns = dict(metacal["catalog/unsheared"].items())
            own = metacal[f"catalog/{group}"]
            self._columns |= {name: own[name] for name in own if name not in _ALWAYS_UNSHEARED}
            self._columns["bhat"] = sompz[f"catalog/sompz/{group}/bhat"]
            ending = f"_{release.variant}" if release.variant else ""
            numbers = index[f"index/select{ending}"]
            for each in (*self._columns.values(), numbers):
                if hasattr(each, "shape"):
                    require_filters(each, each.name)
        length = len(self._columns["e_1"])
        if len(self._columns["bhat"]) != length:
            raise InputError(
                f"{release.metacal} has {length:,} rows and {release.sompz} has "
                f"{len(self._columns['bhat']):,}. Give the files of one release."
            )
        self._chosen = _as_mask(numbers, length, release.index)
        self.names, self.rows = list(self._columns), int(np.count_nonzero(self._chosen))

    @property
    def part_count(self) -> int:
        return -(-len(self._chosen) // BLOCK_ROWS)

    def stored_rows(self, names: Sequence[str], rows: slice) -> dict[str, Array]:
        """Return those of some rows of the whole release that are selected."""
        with library_errors(self.label, "HDF5"):
            return {name: self._columns[name][rows][self._chosen[rows]] for name in names}

    def close(self) -> None:
        for file in self._files:
            file.close()


def _as_mask(numbers: Any, length: int, path: Path) -> Array:
    chosen = np.zeros(length, bool)
    for start in range(0, len(numbers), 16 * BLOCK_ROWS):
        part = numbers[start : start + 16 * BLOCK_ROWS]
        if part.dtype.kind not in "iu" or part.min() < 0 or part.max() >= length:
            raise InputError(
                f"{path}: {numbers.name} is not a list of row numbers below {length:,}. "
                "Give the index file of this release."
            )
        chosen[part] = True
    return chosen


_AVERAGED = ("response", "selection_response", "m", "selection_bias")
_LARGEST_RMS = 2.0
_MOST_BIN_NUMBERS = 50


@dataclass(frozen=True)
class Calibration:
    """One source bin's shear, γ = factors x (e - c - offsets), with each of shape (2,).

    Attributes:
        variance: Σw²γ² / Σw per component, which over the weighted density is the noise power.
    """

    offsets: Array
    factors: Array
    variance: float

    def shears(self, rows: Rows) -> Array:
        """Return γ₁ and γ₂, (2, rows), from the rows' e1 and e2."""
        ellipticities = np.column_stack([rows["e1"], rows["e2"]])
        return np.asarray(((ellipticities - self.offsets) * self.factors).T)


class _Means:
    """Weighted means of some named terms. Their sums are exact, and so the same in any order."""

    def __init__(self) -> None:
        self._sums: dict[str, list[float]] = defaultdict(list)

    def add(self, weight: Array, terms: Rows) -> None:
        self._sums[""].append(total := weight.sum())
        for name, values in terms.items():
            is_constant = len(values) and not values.strides[0]
            self._sums[name].append(float(total * values[0] if is_constant else weight @ values))

    def merge(self, other: Self) -> None:
        for name, sums in other._sums.items():
            self._sums[name] += sums

    @property
    def weight(self) -> float:
        return math.fsum(self._sums[""])

    def __getitem__(self, name: str) -> float:
        return math.fsum(self._sums[name]) / self.weight


class _Census:
    """What some of the shapes hold, for each source bin."""

    def __init__(self, bins: int) -> None:
        self.means = [_Means() for _ in range(bins)]
        self.footprints = [Footprint(by_position=True) for _ in range(bins)]
        self.weights = np.zeros((bins, 2))
        self.digest = Digest()
        self.bin_numbers: set[float] = set()

    def merge(self, other: Self) -> None:
        for own, more in zip(self.means, other.means, strict=True):
            own.merge(more)
        for footprint, others in zip(self.footprints, other.footprints, strict=True):
            footprint.merge(others)
        self.weights += other.weights
        self.digest.merge(other.digest)
        self.bin_numbers |= other.bin_numbers


def _everywhere(ra: Array, _: Array) -> Array:
    return np.ones(len(ra))


class Shapes:
    """One survey's shapes. They are read once, when anything about them is first asked for.

    Each calibration is a mean over the sources, counted by their `pairing` with the lenses.
    """

    def __init__(
        self,
        settings: SourceSettings,
        inputs: list[Any],
        pairing: Callable[[Array, Array], Array] = _everywhere,
    ) -> None:
        if len(settings.bins) > 1 and not settings.bin:
            raise InputError(
                f"{settings.heading} nz_bin lists several bins, but nothing says which shapes are "
                'in which. Name the column of bin numbers, as in bin = "TOMOBIN".'
            )
        self._settings, self._pairing = settings, pairing
        self._release = Metacal.among(inputs)
        marker = settings.e1 if settings.e1.isidentifier() else settings.ra
        values = {"e1": settings.e1, "e2": settings.e2}
        values |= {"bin": settings.bin} if settings.bin else {}
        tables = [self._release] if self._release else inputs
        self._plain = Sample("[sources]", "", tables, settings, marker, values, self._in_use)
        self._require_corrections()
        calibrating = {
            f"{key}[{index}]": self._text(key, index)
            for index in range(len(settings.bins))
            for key in CALIBRATION_KEYS
        }
        self.sample = replace(self._plain, values=values | calibrating)
        self._bin_numbers: set[float] = set()
        self._census: _Census | None = None
        self._selection = np.zeros(len(settings.bins))
        if settings.preset == "des-y3" and not (settings.selection_response or self._release):
            raise InputError(
                f"{self._plain.label}: DES Y3's selection response cannot be found from one table. "
                f"Give the metacal, sompz and index files as {settings.heading} catalog, or each "
                "bin's value as selection_response."
            )

    def _require_corrections(self) -> None:
        """Refuse a file that lacks the columns of a correction which the preset applies."""
        settings = self._settings
        corrections = SMALL_CORRECTIONS.get(settings.preset or "", {})
        for catalog in self._plain.catalogs() if corrections else ():
            absent = [
                key
                for key, text in corrections.items()
                if getattr(settings, key) == (text,) and not has_columns(catalog, str(text))
            ]
            if absent:
                raise InputError(
                    f"{catalog.label} lacks the columns for {settings.preset}'s "
                    f"{', '.join(absent)}. Add them, or give those keys of {settings.heading} "
                    "each bin's value, which may be 0."
                )

    def _text(self, key: str, index: int) -> str:
        settings = self._settings
        published = SHEAR_BIAS.get(settings.preset or "")
        if key == "m" and not settings.m and published:
            if settings.bins[index] > len(published):
                raise InputError(f"{settings.preset} has {len(published)} bins. Mend nz_bin.")
            return repr(published[settings.bins[index] - 1])
        return str(settings.for_bin(key, index) or 0)

    def _numbers(self, rows: Rows) -> Array:
        if not self._settings.bin:
            return np.full(len(rows["ra"]), self._settings.bins[0])
        if not self._settings.bin_edges:
            return rows["bin"]
        # Photometric redshifts sit on a grid, and in float32 0.3 is a little above 0.3.
        return np.searchsorted(self._settings.bin_edges, np.round(rows["bin"], 6), side="left")

    def _in_use(self, rows: Rows) -> Array:
        numbers = self._numbers(rows)
        if len(self._bin_numbers) < _MOST_BIN_NUMBERS:
            self._bin_numbers.update(np.unique(numbers)[:_MOST_BIN_NUMBERS].tolist())
        return np.isin(numbers, self._settings.bins)

    def by_bin(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        """Yield each source bin's index and its part of a block, with e1 and e2 less c1 and c2."""
        numbers = self._numbers(rows)
        for index, number in enumerate(self._settings.bins):
            keys = [key for key in rows if key.endswith(f"[{index}]") or not key.endswith("]")]
            own = {key.removesuffix(f"[{index}]"): rows[key] for key in keys}
            own = rows_where(own, numbers == number)
            if "c1" in own:
                own["e1"], own["e2"] = own["e1"] - own["c1"], own["e2"] - own["c2"]
            yield index, own

    def read(self, workers: Workers) -> _Census:
        """Read the shapes, unless that has been done. Every rank of the workers must call it."""
        if self._census is None:
            census = self.sample.total(_Census(len(self._selection)), self._census_of, workers)
            if self._release and not self._settings.selection_response:
                self._selection = self._selection_responses(self._release, workers)
            self._census = census
        return self._census

    @property
    def _read(self) -> _Census:
        return self.read(Workers())

    @property
    def footprints(self) -> list[Footprint]:
        """Where each bin lies."""
        return self._read.footprints

    @property
    def crcs(self) -> dict[str, int]:
        """The checksum of each value that varies from row to row."""
        return self._read.digest.crcs

    @property
    def bin_numbers(self) -> set[float]:
        """Those that any row has, in use or not."""
        return self._read.bin_numbers

    def density(self, index: int) -> float:
        """Return a bin's effective number, (Σw)² / Σw², per arcmin² of its own footprint."""
        total, squares = self._read.weights[index]
        return float(total**2 / squares / self.footprints[index].area() * ARCMIN**2)

    def _census_of(self, number: int, rows: Rows) -> _Census:
        census = _Census(len(self._selection))
        census.bin_numbers = self._bin_numbers.copy()
        census.digest.add(rows, number)
        for index, own in self.by_bin(rows | {"pairing": self._pairing(rows["ra"], rows["dec"])}):
            terms = {"e1": own["e1"], "e2": own["e2"], "ee": own["e1"] ** 2 + own["e2"] ** 2}
            terms |= {f"w {name}": own["weight"] * each for name, each in terms.items()}
            terms |= {key: own[key] for key in ("weight", *_AVERAGED)}
            census.means[index].add(own["weight"] * own["pairing"], terms)
            census.footprints[index].add(own)
            census.weights[index] = own["weight"].sum(), np.sum(own["weight"] ** 2)
        return census

    def calibrations(self) -> list[Calibration]:
        """Return each bin's calibration, or refuse shapes that cannot be right."""
        bins = zip(self._settings.bins, self.footprints, self._read.means, strict=True)
        for number, footprint, means in bins:
            if not footprint.rows:
                raise InputError(
                    f"{self.sample.label} has no usable shapes in source bin {number}. "
                    "Check [sources] nz_bin, bin, select and weight."
                )
            if not means.weight:
                raise InputError(
                    f"The sources of bin {number} in {self.sample.label} do not overlap the lenses "
                    "on the sky. Check [sources] catalog, ra and dec, or remove catalog to "
                    "measure w(θ) alone."
                )
        return [self._calibration(index) for index in range(len(self._selection))]

    def mean_m(self, index: int) -> float:
        """Return a bin's mean multiplicative bias."""
        return float(self._read.means[index]["m"])

    def scatter(self, index: int) -> float:
        """Return a bin's rms shear per component, weighted as the shape noise σ_e is."""
        return float(np.sqrt(self._calibration(index).variance / self._read.means[index]["weight"]))

    def _calibration(self, index: int) -> Calibration:
        settings, means = self._settings, self._read.means[index]
        response = means["response"] + means["selection_response"] + self._selection[index]
        divisor = response * (1 + means["m"]) * (1 + means["selection_bias"])
        rms = np.sqrt(means["ee"] / 2)
        if rms > _LARGEST_RMS or divisor <= 0:
            raise InputError(
                f"{self.sample.label}: source bin {settings.bins[index]} has an rms ellipticity of "
                f"{rms:.3g} and a calibration factor of {divisor:.3g}, which cannot be right. "
                'Leave out placeholder rows, as in [sources] select = "abs(E1) < 2", and check m.'
            )
        offsets = np.array([means["e1"], means["e2"]]) * settings.subtract_mean
        squares = means["w ee"] - 2 * offsets @ [means["w e1"], means["w e2"]]
        squares += offsets @ offsets * means["weight"]
        flips = np.where([settings.flip_e1, settings.flip_e2], -1, 1)
        return Calibration(offsets, flips / divisor, float(max(squares, 0) / 2 / divisor**2))

    def _selection_responses(self, release: Metacal, workers: Workers) -> Array:
        """Return each bin's, from the samples that metacalibration has sheared."""
        response = np.zeros(len(self._selection))

        def means_of(_: int, rows: Rows) -> _Census:
            census = _Census(len(response))
            for index, own in self.by_bin(rows):
                weight = own["weight"] * self._pairing(own["ra"], own["dec"])
                census.means[index].add(weight, {"1": own["e1"], "2": own["e2"]})
            return census

        for axis, (ending, sign) in itertools.product("12", (("p", 1), ("m", -1))):
            sheared = replace(self._plain, inputs=[replace(release, variant=axis + ending)])
            means = sheared.total(_Census(len(response)), means_of, workers).means
            if not all(each.weight for each in means):
                raise InputError(f"{sheared.label}: a bin of select_{axis}{ending} is empty.")
            response += sign * np.array([each[axis] for each in means]) / SHEAR_STEP / 2
        log.info("Selection response of each bin: %s.", np.round(response, 4).tolist())
        return response


def source_crcs(surveys: Sequence[Shapes]) -> dict[str, int]:
    """Return the checksums of all the surveys' values."""
    return {
        f"{key} of survey {number}" if number > 1 else key: crc
        for number, each in enumerate(surveys, 1)
        for key, crc in each.crcs.items()
    }

"""Shape catalogues: splitting them into source bins, and calibrating them into shears.

A bin's shear is γ = ± (e - c - ⟨e - c⟩) / [(⟨R⟩ + R_sel) (1 + ⟨m⟩) (1 + ⟨m_sel⟩)]. R is the
response, R_sel the selection response, m the multiplicative bias and m_sel the selection bias. The
mean ellipticity is taken off only with `subtract_mean`, and the sign is that of `flip_e1` or
`flip_e2`. Each mean counts a source by its weight times the number of lenses near it.

DES Y3 comes as three files, which `Metacal` opens as one table.
"""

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
from catweights.survey.samples import Digest, Rows, Sample, is_constant, rows_where
from catweights.tables.catalog import BLOCK_ROWS, Catalog, Opener, SeekableCatalog, library_errors
from catweights.tables.expressions import has_columns
from catweights.tables.formats import file_format
from catweights.tables.hdf5 import open_hdf5, require_filters

# The difference in shear between metacalibration's variants that end in p and in m.
_SHEAR_STEP = 0.02
# DES Y3's three files, each with a dataset that only it has.
_MARKS = {
    "metacal": "catalog/unsheared/e_1",
    "sompz": "catalog/sompz/unsheared/bhat",
    "index": "index/select",
}
# The selection response is the change in the mean of these, as measured without shearing.
_ALWAYS_UNSHEARED = ("ra", "dec", "e_1", "e_2")


def des_roles(source: object) -> dict[str, bool]:
    """Return which of "metacal", "sompz" and "index" a file has, each with whether it is a link."""
    if not isinstance(source, Path) or file_format(source) != "hdf5":
        return {}
    with open_hdf5(source) as file:
        found = {role: file.get(mark) for role, mark in _MARKS.items()}
        return {
            role: dataset.file != file for role, dataset in found.items() if dataset is not None
        }


@dataclass(frozen=True)
class Metacal(Opener):
    """DES Y3's selected rows with their bins. A variant such as "1p" gives that sheared sample."""

    metacal: Path
    sompz: Path
    index: Path
    variant: str = ""

    @classmethod
    def among(cls, inputs: Sequence[Any]) -> Self | None:
        """Return the release that some inputs make up, or None if they are ordinary tables."""
        roles = [des_roles(source) for source in inputs]
        held: dict[str, Path] = {}
        linked: dict[str, Path] = {}
        for path, found in zip(inputs, roles, strict=True):
            for role, is_link in found.items():
                (linked if is_link else held)[role] = path
        # The index links to the other files, perhaps in older versions than those listed.
        files = linked | held
        if (len(inputs) == 1 and len(files) < 3) or not files.keys() - {"metacal"}:
            return None
        for role in _MARKS:
            if sum(found.get(role) is False for found in roles) > 1:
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
            variant = metacal[f"catalog/{group}"]
            self._columns |= {key: variant[key] for key in variant if key not in _ALWAYS_UNSHEARED}
            self._columns["bhat"] = sompz[f"catalog/sompz/{group}/bhat"]
            ending = f"_{release.variant}" if release.variant else ""
            numbers = index[f"index/select{ending}"]
            for node in (*self._columns.values(), numbers):
                if hasattr(node, "shape"):
                    require_filters(node, node.name)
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
    """Return which of `length` rows an HDF5 dataset of row numbers lists."""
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
        ellipticities = np.array([rows["e1"], rows["e2"]])
        return np.asarray((ellipticities - self.offsets[:, None]) * self.factors[:, None])


class _Means:
    """Weighted means of some named terms. Their sums are exact, and so the same in any order."""

    def __init__(self) -> None:
        self._sums: dict[str, list[float]] = defaultdict(list)

    def add(self, weight: Array, terms: Rows) -> None:
        self._sums["total weight"].append(total := weight.sum())
        for name, values in terms.items():
            weighted = total * values[0] if is_constant(values) else weight @ values
            self._sums[name].append(float(weighted))

    def merge(self, other: Self) -> None:
        for name, sums in other._sums.items():
            self._sums[name] += sums

    @property
    def weight(self) -> float:
        return math.fsum(self._sums["total weight"])

    def __getitem__(self, name: str) -> float:
        return math.fsum(self._sums[name]) / self.weight


class _ShapeTally:
    """What some of the shapes hold.

    Attributes:
        means, footprints: of each source bin.
        weights: Σw and Σw² of each bin, whether near lenses or not, (bins, 2).
        bin_numbers: those that any row has, in use or not.
    """

    def __init__(self, bins: int) -> None:
        self.means = [_Means() for _ in range(bins)]
        self.footprints = [Footprint(by_position=True) for _ in range(bins)]
        self.weights = np.zeros((bins, 2))
        self.digest = Digest()
        self.bin_numbers: set[float] = set()

    def merge(self, other: Self) -> None:
        for index in range(len(self.means)):
            self.means[index].merge(other.means[index])
            self.footprints[index].merge(other.footprints[index])
        self.weights += other.weights
        self.digest.merge(other.digest)
        self.bin_numbers |= other.bin_numbers


def _everywhere(ra: Array, _: Array) -> Array:
    return np.ones(len(ra))


class Shapes:
    """One survey's shapes. They are read once, when anything about them is first asked for.

    Args:
        inputs: its files, or tables in memory.
        pairing: how much a source at (ra, dec) in degrees pairs with the lenses.

    Attributes:
        sample: its rows, which have each bin's calibration under keys such as "m[0]".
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
        self._settings, self._pairing, self._bins = settings, pairing, len(settings.bins)
        self._release = Metacal.among(inputs)
        marker = settings.e1 if settings.e1.isidentifier() else settings.ra
        values = {"e1": settings.e1, "e2": settings.e2}
        values |= {"bin": settings.bin} if settings.bin else {}
        tables = [self._release] if self._release else inputs
        self._uncalibrated = Sample("[sources]", "", tables, settings, marker, values, self._in_use)
        self._require_corrections()
        self._calibration_formulas = {
            f"{key}[{index}]": self._formula(key, index)
            for index in range(self._bins)
            for key in CALIBRATION_KEYS
        }
        self.sample = replace(self._uncalibrated, values=values | self._calibration_formulas)
        self._numbers_seen: set[float] = set()
        self._whole: _ShapeTally | None = None
        self._selection_response = np.zeros(self._bins)
        if settings.preset == "des-y3" and not (settings.selection_response or self._release):
            raise InputError(
                f"{self.sample.label}: DES Y3's selection response cannot be found from one table. "
                f"Give the metacal, sompz and index files as {settings.heading} catalog, or each "
                "bin's value as selection_response."
            )

    def _require_corrections(self) -> None:
        """Refuse a file that lacks the columns of a correction which the preset applies."""
        settings = self._settings
        corrections = SMALL_CORRECTIONS.get(settings.preset or "", {})
        for catalog in self._uncalibrated.catalogs() if corrections else ():
            absent = [
                key
                for key, formula in corrections.items()
                if getattr(settings, key) == (formula,) and not has_columns(catalog, str(formula))
            ]
            if absent:
                raise InputError(
                    f"{catalog.label} lacks the columns for {settings.preset}'s "
                    f"{', '.join(absent)}. Add them, or give those keys of {settings.heading} "
                    "each bin's value, which may be 0."
                )

    def _formula(self, key: str, index: int) -> str:
        """Return a bin's formula for a key of the calibration. An unstated m is the preset's."""
        settings = self._settings
        published = SHEAR_BIAS.get(settings.preset or "")
        if key == "m" and not settings.m and published:
            if settings.bins[index] > len(published):
                raise InputError(f"{settings.preset} has {len(published)} bins. Mend nz_bin.")
            return repr(published[settings.bins[index] - 1])
        return str(settings.for_bin(key, index) or 0)

    def _bin_of(self, rows: Rows) -> Array:
        """Return the number of each row's bin in the n(z) file."""
        if not self._settings.bin:
            return np.full(len(rows["ra"]), self._settings.bins[0])
        if not self._settings.bin_edges:
            return rows["bin"]
        # Photometric redshifts sit on a grid, and in float32 0.3 is a little above 0.3.
        return np.searchsorted(self._settings.bin_edges, np.round(rows["bin"], 6), side="left")

    def _in_use(self, rows: Rows) -> Array:
        """Return which rows are of the config's bins. Only here are the other bins' rows seen."""
        numbers = self._bin_of(rows)
        if len(self._numbers_seen) < _MOST_BIN_NUMBERS:
            self._numbers_seen.update(np.unique(numbers)[:_MOST_BIN_NUMBERS].tolist())
        return np.isin(numbers, self._settings.bins)

    def by_bin(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        """Yield each source bin's index and its part of a block, with e1 and e2 less c1 and c2.

        The bin's calibration is under its plain keys, so that "m[0]" becomes "m".
        """
        numbers = self._bin_of(rows)
        common = {key: rows[key] for key in rows if key not in self._calibration_formulas}
        is_calibrated = len(common) < len(rows)
        for index, number in enumerate(self._settings.bins):
            keys = CALIBRATION_KEYS if is_calibrated else ()
            calibration = {key: rows[f"{key}[{index}]"] for key in keys}
            part = rows_where(common | calibration, numbers == number)
            if is_calibrated:
                part["e1"], part["e2"] = part["e1"] - part["c1"], part["e2"] - part["c2"]
            yield index, part

    def read(self, workers: Workers) -> _ShapeTally:
        """Read the shapes, unless that has been done. Every rank of the workers must call it."""
        if self._whole is None:
            tally = self.sample.total(_ShapeTally(self._bins), self._tally_block, workers)
            if self._release and not self._settings.selection_response:
                self._selection_response = self._measure_selection(self._release, workers)
            self._whole = tally
        return self._whole

    def _tally_block(self, number: int, rows: Rows) -> _ShapeTally:
        tally = _ShapeTally(self._bins)
        tally.bin_numbers = self._numbers_seen.copy()
        tally.digest.add(rows, number)
        for index, part in self.by_bin(rows | {"pairing": self._pairing(rows["ra"], rows["dec"])}):
            weight, e1, e2 = part["weight"], part["e1"], part["e2"]
            terms = {"e1": e1, "e2": e2, "e²": e1**2 + e2**2}
            terms |= {f"w {name}": weight * term for name, term in terms.items()}
            terms |= {key: part[key] for key in ("weight", *_AVERAGED)}
            tally.means[index].add(weight * part["pairing"], terms)
            tally.footprints[index].add(part)
            tally.weights[index] = weight.sum(), np.sum(weight**2)
        return tally

    def _measure_selection(self, release: Metacal, workers: Workers) -> Array:
        """Return each bin's selection response, R_sel = ½ Σ_i (⟨e_i⟩₊ - ⟨e_i⟩₋) / Δγ.

        The means are of the unsheared ellipticities, over the samples that are selected once
        metacalibration has sheared component i by ±Δγ / 2.
        """

        def tally_block(_: int, rows: Rows) -> _ShapeTally:
            tally = _ShapeTally(self._bins)
            for index, part in self.by_bin(rows):
                weight = part["weight"] * self._pairing(part["ra"], part["dec"])
                tally.means[index].add(weight, {"e1": part["e1"], "e2": part["e2"]})
            return tally

        response = np.zeros(self._bins)
        for axis, (ending, sign) in itertools.product("12", (("p", 1), ("m", -1))):
            sheared = replace(self._uncalibrated, inputs=[replace(release, variant=axis + ending)])
            by_bin = sheared.total(_ShapeTally(self._bins), tally_block, workers).means
            if not all(means.weight for means in by_bin):
                raise InputError(f"{sheared.label}: a bin of select_{axis}{ending} is empty.")
            response += sign * np.array([means[f"e{axis}"] for means in by_bin]) / _SHEAR_STEP / 2
        log.info("Selection response of each bin: %s.", np.round(response, 4).tolist())
        return response

    @property
    def _tally(self) -> _ShapeTally:
        return self.read(Workers())

    @property
    def footprints(self) -> list[Footprint]:
        """Where each bin lies."""
        return self._tally.footprints

    @property
    def crcs(self) -> dict[str, int]:
        """The checksum of each column of the rows."""
        return self._tally.digest.crcs

    @property
    def bin_numbers(self) -> set[float]:
        """Those that any row has, in use or not."""
        return self._tally.bin_numbers

    def density(self, index: int) -> float:
        """Return a bin's effective number, (Σw)² / Σw², per arcmin² of its own footprint."""
        total, squares = self._tally.weights[index]
        return float(total**2 / squares / self.footprints[index].area() * ARCMIN**2)

    def mean_m(self, index: int) -> float:
        """Return a bin's mean multiplicative bias."""
        return self._tally.means[index]["m"]

    def scatter(self, index: int) -> float:
        """Return a bin's shape noise per component, σ_e = √(Σw²γ² / Σw²)."""
        return math.sqrt(self._calibration(index).variance / self._tally.means[index]["weight"])

    def calibrations(self) -> list[Calibration]:
        """Return each bin's calibration, or refuse shapes that cannot be right."""
        for index, number in enumerate(self._settings.bins):
            if not self.footprints[index].rows:
                raise InputError(
                    f"{self.sample.label} has no usable shapes in source bin {number}. "
                    "Check [sources] nz_bin, bin, select and weight."
                )
            if not self._tally.means[index].weight:
                raise InputError(
                    f"The sources of bin {number} in {self.sample.label} do not overlap the lenses "
                    "on the sky. Check [sources] catalog, ra and dec, or remove catalog to "
                    "measure w(θ) alone."
                )
        return [self._calibration(index) for index in range(self._bins)]

    def _calibration(self, index: int) -> Calibration:
        settings, means = self._settings, self._tally.means[index]
        response = means["response"] + means["selection_response"] + self._selection_response[index]
        divisor = response * (1 + means["m"]) * (1 + means["selection_bias"])
        rms = np.sqrt(means["e²"] / 2)
        if rms > _LARGEST_RMS or divisor <= 0:
            raise InputError(
                f"{self.sample.label}: source bin {settings.bins[index]} has an rms ellipticity of "
                f"{rms:.3g} and a calibration factor of {divisor:.3g}, which cannot be right. "
                'Leave out placeholder rows, as in [sources] select = "abs(E1) < 2", and check m.'
            )
        offsets = np.array([means["e1"], means["e2"]]) * settings.subtract_mean
        # ⟨w |e - offsets|²⟩, multiplied out.
        squares = means["w e²"] - 2 * offsets @ [means["w e1"], means["w e2"]]
        squares += offsets @ offsets * means["weight"]
        flips = np.where([settings.flip_e1, settings.flip_e2], -1, 1)
        return Calibration(offsets, flips / divisor, float(max(squares, 0) / 2 / divisor**2))


def source_crcs(surveys: Sequence[Shapes]) -> dict[str, int]:
    """Return the checksums of all the surveys' columns."""
    return {
        f"{key} of survey {number}" if number > 1 else key: crc
        for number, survey in enumerate(surveys, 1)
        for key, crc in survey.crcs.items()
    }

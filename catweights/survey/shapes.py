"""Shape catalogues: splitting them into source bins, and calibrating them into shears."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config import presets
from catweights.config.samples import CALIBRATION_KEYS, SourceSettings
from catweights.survey.footprint import Footprint
from catweights.survey.metacal import SHEAR_STEP, Metacal
from catweights.survey.samples import Digest, Rows, Sample
from catweights.tables.expressions import has_columns
from catweights.tables.formats import open_catalog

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


class _Means:
    """Weighted means of some named terms, gathered block by block."""

    def __init__(self) -> None:
        self.weight = 0.0
        self._sums: dict[str, float] = defaultdict(float)

    def add(self, weight: Array, terms: Rows) -> None:
        self.weight += weight.sum()
        for name, values in terms.items():
            self._sums[name] += weight @ values

    def __getitem__(self, name: str) -> float:
        return float(self._sums[name] / self.weight)


class Shapes:
    """A source sample. Its calibrations and footprint are known once `blocks` has run out.

    Each calibration is a mean over the sources, counted by their `pairing` with the lenses.

    Attributes:
        bin_numbers: those that any row has, in use or not.
    """

    def __init__(
        self,
        settings: SourceSettings,
        inputs: list[Any],
        pairing: Callable[[Array, Array], Array] = lambda ra, _: np.ones(len(ra)),
        extras: Mapping[str, str] | None = None,
    ) -> None:
        if len(settings.bins) > 1 and not settings.bin:
            raise InputError(
                "[sources] nz_bin lists several bins, but nothing says which shapes are in which. "
                'Name the column of bin numbers, as in bin = "TOMOBIN".'
            )
        self._settings, self._pairing, self._extras = settings, pairing, dict(extras or {})
        self._release = Metacal.among(inputs)
        marker = settings.e1 if settings.e1.isidentifier() else settings.ra
        values = {"e1": settings.e1, "e2": settings.e2}
        values |= {"bin": settings.bin} if settings.bin else {}
        tables = [self._release] if self._release else inputs
        self._plain = Sample("[sources]", "", tables, settings, marker, values, self._in_use)
        absent = self._absent_corrections()
        calibrating = {
            f"{key}[{index}]": "0" if key in absent else self._text(key, index)
            for index in range(len(settings.bins))
            for key in CALIBRATION_KEYS
        }
        self.sample = replace(self._plain, values=values | calibrating | self._extras)
        self.footprint, self.digest = Footprint(), Digest()
        self.bin_numbers: set[float] = set()
        self._means = [_Means() for _ in settings.bins]
        self._rows = np.zeros(len(settings.bins), int)
        if settings.preset == "des-y3" and not (settings.selection_response or self._release):
            log.warning(
                "The DES Y3 selection response cannot be found from one table, and is taken as 0. "
                "Give the metacal, sompz and index files as [sources] catalog, or each bin's value "
                "as selection_response."
            )

    def _absent_corrections(self) -> list[str]:
        """Return the keys of the preset's small corrections whose columns a file lacks."""
        settings, absent = self._settings, set()
        optional = presets.SMALL_CORRECTIONS.get(settings.preset or "", {})
        if optional:
            for source in self._plain.inputs:
                with open_catalog(source, settings.hdu, self._plain.marker) as catalog:
                    for key, text in optional.items():
                        if getattr(settings, key) == (text,) and not has_columns(
                            catalog, str(text)
                        ):
                            absent.add(key)
        if absent:
            log.warning(
                "%s lacks the columns for %s's %s, taken as 0. Add them, or set those keys.",
                self._plain.label,
                settings.preset,
                ", ".join(sorted(absent)),
            )
        return sorted(absent)

    def _text(self, key: str, index: int) -> str:
        settings = self._settings
        published = presets.SHEAR_BIAS.get(settings.preset or "")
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
        if len(self.bin_numbers) < _MOST_BIN_NUMBERS:
            self.bin_numbers.update(np.unique(numbers)[:_MOST_BIN_NUMBERS].tolist())
        return np.isin(numbers, self._settings.bins)

    def _by_bin(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        numbers = self._numbers(rows)
        for index, number in enumerate(self._settings.bins):
            chosen = slice(None) if len(self._settings.bins) == 1 else numbers == number
            own = [key for key in rows if key.endswith(f"[{index}]") or not key.endswith("]")]
            yield index, {key.removesuffix(f"[{index}]"): rows[key][chosen] for key in own}

    def blocks(self) -> Iterator[tuple[int, Rows]]:
        """Yield a source bin's index and rows, whose e1 and e2 are less c1 and c2."""
        for rows in self.sample.blocks():
            self.footprint.add(rows)
            self.digest.add({key: rows[key] for key in rows.keys() - self._extras.keys()})
            rows["pairing"] = self._pairing(rows["ra"], rows["dec"])
            for index, own in self._by_bin(rows):
                own["e1"], own["e2"] = own["e1"] - own["c1"], own["e2"] - own["c2"]
                terms = {"e1": own["e1"], "e2": own["e2"], "ee": own["e1"] ** 2 + own["e2"] ** 2}
                terms |= {f"w {name}": own["weight"] * each for name, each in terms.items()}
                terms |= {key: own[key] for key in ("weight", *_AVERAGED)}
                self._means[index].add(own["weight"] * own["pairing"], terms)
                self._rows[index] += len(own["ra"])
                yield index, own

    def calibrations(self) -> list[Calibration]:
        """Return each bin's calibration, or refuse shapes that cannot be right."""
        for number, rows, means in zip(self._settings.bins, self._rows, self._means, strict=True):
            if not rows:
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
        return [self._calibration(index) for index in range(len(self._means))]

    def scatter(self, index: int) -> float:
        """Return a bin's rms shear per component, weighted as the shape noise σ_e is."""
        return float(np.sqrt(self._calibration(index).variance / self._means[index]["weight"]))

    def _calibration(self, index: int) -> Calibration:
        settings, means = self._settings, self._means[index]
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

    @cached_property
    def _selection(self) -> Array:
        """Each bin's selection response, from the samples that metacalibration has sheared."""
        response = np.zeros(len(self._means))
        if self._release is None or self._settings.selection_response:
            return response
        for axis, (ending, sign) in itertools.product("12", (("p", 1), ("m", -1))):
            sheared = replace(self._plain, inputs=[replace(self._release, variant=axis + ending)])
            means = [_Means() for _ in self._means]
            for rows in sheared.blocks():
                for index, own in self._by_bin(rows):
                    weight = own["weight"] * self._pairing(own["ra"], own["dec"])
                    means[index].add(weight, {"e": own[f"e{axis}"]})
            if not all(each.weight for each in means):
                raise InputError(f"{sheared.label}: a bin of select_{axis}{ending} is empty.")
            response += sign * np.array([each["e"] for each in means]) / SHEAR_STEP / 2
        log.info("Selection response of each bin: %s.", np.round(response, 4).tolist())
        return response

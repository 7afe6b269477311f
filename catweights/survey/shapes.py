"""Shape catalogues: splitting them into source bins, and calibrating them into shears."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config import presets
from catweights.config.samples import SourceSettings
from catweights.survey.footprint import Footprint
from catweights.survey.samples import Rows, Sample

_AVERAGED = ("response", "selection_response", "m")
_LARGEST_RMS = 2.0


@dataclass(frozen=True)
class Calibration:
    """One source bin's shear, γ = factors x (e - c - offsets), with each of shape (2,).

    Attributes:
        variance: Σw²γ² / Σw per component, which over the weighted density is the noise power.
    """

    offsets: Array
    factors: Array
    variance: float


class Shapes:
    """A source sample. Its calibrations and footprint are known once `blocks` has run out."""

    def __init__(self, settings: SourceSettings, inputs: list[Any]) -> None:
        if len(settings.bins) > 1 and not settings.bin:
            raise InputError(
                "[sources] nz_bin lists several bins, but nothing says which shapes are in which. "
                'Name the column of bin numbers, as in bin = "TOMOBIN".'
            )
        self._settings = settings
        values = {"e1": settings.e1, "e2": settings.e2}
        values |= {"bin": settings.bin} if settings.bin else {}
        for index in range(len(settings.bins)):
            values |= {
                f"{key}[{index}]": self._text(key, index) for key in (*_AVERAGED, "c1", "c2")
            }
        marker = settings.e1 if settings.e1.isidentifier() else settings.ra
        self.sample = Sample("[sources]", "", inputs, settings, marker, values, self._in_use)
        self.footprint = Footprint()
        self._sums = np.zeros((len(settings.bins), 4 + len(_AVERAGED) + 4))
        if settings.preset == "des-y3" and not settings.selection_response:
            log.warning(
                "The DES Y3 selection response cannot be found from one table, and is taken as 0. "
                "Give each bin's value as [sources] selection_response."
            )

    def _text(self, key: str, index: int) -> str:
        settings = self._settings
        published = presets.SHEAR_BIAS.get(settings.preset or "")
        if key == "m" and not settings.m and published:
            if settings.bins[index] > len(published):
                raise InputError(f"{settings.preset} has {len(published)} bins. Mend nz_bin.")
            return repr(published[settings.bins[index] - 1])
        return str(settings.for_bin(key, index) or 0)

    def _bin_numbers(self, rows: Rows) -> Array:
        if not self._settings.bin:
            return np.full(len(rows["ra"]), self._settings.bins[0])
        if not self._settings.bin_edges:
            return rows["bin"]
        # Photometric redshifts sit on a grid, and in float32 0.3 is a little above 0.3.
        return np.searchsorted(self._settings.bin_edges, np.round(rows["bin"], 6), side="left")

    def _in_use(self, rows: Rows) -> Array:
        return np.isin(self._bin_numbers(rows), self._settings.bins)

    def blocks(self) -> Iterator[tuple[int, Rows]]:
        """Yield a source bin's index, with ra, dec, weight, and e1 and e2 less c1 and c2."""
        for rows in self.sample.blocks():
            self.footprint.add(rows)
            numbers = self._bin_numbers(rows)
            for index, number in enumerate(self._settings.bins):
                chosen = numbers == number
                own = {key: rows[key][chosen] for key in ("ra", "dec", "weight")}
                for axis in "12":
                    own[f"e{axis}"] = (rows[f"e{axis}"] - rows[f"c{axis}[{index}]"])[chosen]
                weight, e1, e2 = own["weight"], own["e1"], own["e2"]
                averaged = [rows[f"{key}[{index}]"][chosen] for key in _AVERAGED]
                terms = [np.ones_like(e1), e1, e2, e1**2 + e2**2, *averaged]
                terms += [weight * term for term in terms[:4]]
                self._sums[index] += [np.sum(weight * term) for term in terms]
                yield index, own

    def calibrations(self) -> list[Calibration]:
        """Return each bin's calibration, or refuse shapes that cannot be right."""
        return [
            self._calibration(*each) for each in zip(self._settings.bins, self._sums, strict=True)
        ]

    def _calibration(self, number: int, sums: Array) -> Calibration:
        settings, label = self._settings, self.sample.label
        if sums[0] == 0:
            raise InputError(
                f"{label} has no usable shapes in source bin {number}. "
                "Check [sources] nz_bin, bin, select and weight."
            )
        means = sums / sums[0]
        squares, response, selection, m = means[3:7]
        divisor = (response + selection) * (1 + m)
        rms = np.sqrt(squares / 2)
        if rms > _LARGEST_RMS or divisor <= 0:
            raise InputError(
                f"{label}: source bin {number} has an rms ellipticity of {rms:.3g} "
                f"and a calibration factor of {divisor:.3g}, which cannot be right. Leave out "
                'placeholder rows, as in [sources] select = "abs(E1) < 2", and check m.'
            )
        offsets = means[1:3] * settings.subtract_mean
        scatter = means[10] - 2 * offsets @ means[8:10] + offsets @ offsets * means[7]
        flips = np.where([settings.flip_e1, settings.flip_e2], -1, 1)
        return Calibration(offsets, flips / divisor, float(scatter / 2 / divisor**2))

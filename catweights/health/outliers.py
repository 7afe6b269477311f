"""Weights, ellipticities and calibrations that cannot be measurements."""

from typing import Self

import numpy as np

from catweights.base.arrays import Array
from catweights.health.findings import Finding
from catweights.survey.samples import Rows

_STEPS_PER_DECADE = 32
_DECADES = 30
_RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))
_ABSURD_CALIBRATION = {"m": 2.0, "response": 50.0, "selection_response": 50.0}


class _Sizes:
    """A histogram of positive values in logarithmic steps, with the sum of their squares."""

    def __init__(self) -> None:
        steps = np.arange(2 * _DECADES * _STEPS_PER_DECADE + 1)
        self._lows = 10.0 ** (steps / _STEPS_PER_DECADE - _DECADES)
        self._counts, self._squares = np.zeros((2, len(steps)))
        self.largest = 0.0

    def add(self, values: Array) -> None:
        sizes = np.clip(values, self._lows[0], self._lows[-1])
        index = ((np.log10(sizes) + _DECADES) * _STEPS_PER_DECADE).astype(int)
        self._counts += np.bincount(index, minlength=len(self._lows))
        self._squares += np.bincount(index, sizes**2, len(self._lows))
        self.largest = max(self.largest, values.max(initial=0))

    def merge(self, other: Self) -> None:
        self._counts += other._counts
        self._squares += other._squares
        self.largest = max(self.largest, other.largest)

    @property
    def rows(self) -> int:
        return int(self._counts.sum())

    def quantile(self, share: float) -> float:
        return float(self._lows[np.searchsorted(np.cumsum(self._counts), share * self.rows)])

    def beyond(self, limit: float) -> tuple[int, float]:
        """Return how many values exceed a limit, and their share of the sum of squares."""
        tail = self._lows >= limit
        return int(self._counts[tail].sum()), self._squares[tail].sum() / self._squares.sum()


class WeightWatch:
    """Looks at a stream of rows for a few survey weights that outweigh the rest."""

    def __init__(self, name: str, key: str) -> None:
        self._name, self._key, self._weights = name, key, _Sizes()

    def add(self, rows: Rows) -> None:
        """Take in a block."""
        self._weights.add(rows["weight"])

    def merge(self, other: Self) -> None:
        """Take in what another has seen."""
        self._weights.merge(other._weights)

    def findings(self) -> list[Finding]:
        """Return what was found in all the blocks."""
        usual = self._weights.quantile(0.9)
        count, share = self._weights.beyond(20 * usual)
        if share < 0.1:
            return []
        message = (
            f"{count:,} of the {self._name} have weights up to {self._weights.largest:.4g}, where "
            f"nine in ten are below about {usual:.2g}. They hold {share:.0%} of Σw², and so of the "
            f"noise. If they stand for no value, mend {self._key} or leave them out with select."
        )
        return [Finding("outliers", message)]


class ShapeWatch(WeightWatch):
    """Also looks for ellipticities and calibrations that stand for no measurement."""

    def __init__(self, source_bin: str) -> None:
        super().__init__(f"sources in {source_bin}", "[sources] weight")
        self._sizes = _Sizes()
        self._round = dict.fromkeys((-1, 0, 1), 0)
        self._absurd = dict.fromkeys(_ABSURD_CALIBRATION, 0.0)

    def add(self, rows: Rows) -> None:
        super().add(rows)
        self._sizes.add(np.sqrt(rows["e1"] ** 2 + rows["e2"] ** 2))
        e1, e2 = rows["e1"] + rows["c1"], rows["e2"] + rows["c2"]
        equal = e1[abs(e1 - e2) < 1e-12]
        for value in self._round:
            self._round[value] += int(np.count_nonzero(abs(equal - value) < 1e-12))
        for key, limit in _ABSURD_CALIBRATION.items():
            self._absurd[key] += rows[key][abs(rows[key]) >= limit].sum()

    def merge(self, other: Self) -> None:
        super().merge(other)
        self._sizes.merge(other._sizes)
        self._round = {key: each + other._round[key] for key, each in self._round.items()}
        self._absurd = {key: each + other._absurd[key] for key, each in self._absurd.items()}

    def findings(self) -> list[Finding]:
        messages, rows = [], self._sizes.rows
        sigma = self._sizes.quantile(0.5) / _RAYLEIGH_MEDIAN
        # Real shapes reach 2 as distortions, and simulated ones without noise have long tails.
        limit = max(min(10 * sigma, max(2, 7 * sigma)), 0.5)
        count, share = self._sizes.beyond(limit)
        if count:
            messages.append(
                f"{count:,} of the {self._name} have ellipticities from {limit:.2g} up to "
                f"{self._sizes.largest:.4g}, where the rest scatter by {sigma:.2g}. They hold "
                f"{share:.0%} of the variance, and can move γ_t by many σ. Leave them out, as in "
                f'[sources] select = "abs(E1) < {limit:.1g} and abs(E2) < {limit:.1g}".'
            )
        messages += [
            f"{count:,} of the {self._name} ({count / rows:.2%}) have e1 = e2 = {value} exactly. "
            "Such rows carry no shear, and dilute γ_t by their share. Leave them out with "
            "[sources] select."
            for value, count in self._round.items()
            if count >= max(3, 0.01 * rows * (value == 0))
        ]
        messages += [
            f"Some of the {self._name} have a {key} of size {_ABSURD_CALIBRATION[key]:g} or more. "
            f"They move its mean by {total / rows:+.2g}, and γ_t with it. Mend [sources] {key}, "
            "or leave them out with select."
            for key, total in self._absurd.items()
            if abs(total) > 0.005 * rows
        ]
        return super().findings() + [Finding("outliers", each) for each in messages]

"""Findings on the shapes.

- `shear_scale`, `shear_sign`, `shear_varies`: the shears have the wrong size or signs, all or some.
- `outliers`: weights, ellipticities or calibrations hold fillers. Lenses' weights are watched too.
- `source_bins`: the shapes are not those of the n(z).

A watch takes in blocks of rows on any worker, and is merged with the others before it is asked for
its findings. The thresholds give the false-alarm rates in docs/validation.md.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from catweights.base.arrays import Array
from catweights.config.samples import SourceSettings
from catweights.health.findings import HealthFinding
from catweights.survey import columns
from catweights.survey.samples import Rows
from catweights.survey.shapes import Shapes
from catweights.theory.survey import SourceBin, known

_LARGEST_SHAPE_NOISE = 0.37
_LARGEST_M = 0.5
_SCATTER_RANGE = (0.75, 1.3)
_FALSE_ALARM = 0.002
# Neighbouring patches share structures, so this is ten times below the rate that is meant.
_PART_FALSE_ALARM = 1e-5
# Lensing below this share of the model's, or of the other shapes', is low.
_LOW, _SIGNIFICANCE = 0.4, 3

Conventions = dict[str, tuple[float, float]]
"""γ_t over the model and its error, by the change to [sources] that was tried."""


def scale_findings(source: SourceBin, scatter: float, m: float) -> list[HealthFinding]:
    """Compare the calibrated shapes' rms per component and their mean m with what can be."""
    if abs(m) > _LARGEST_M:
        message = (
            f"The multiplicative bias m of source {source.title} is {m:.3g}, far beyond any "
            f"survey's, so its shears are divided by {1 + m:.3g}. If that is 1 + m, give [sources] "
            "m less 1. A response goes into [sources] response."
        )
        return [HealthFinding("shear_scale", message)]
    sigma_e = known(source.sigma_e)
    # Simulated shapes may have so little noise that cosmic shear adds to their scatter.
    with_cosmic_shear = np.hypot(sigma_e, 0.012 * source.nz.mean**0.8)
    if scatter > _LARGEST_SHAPE_NOISE:
        seen, usual = "more than galaxies' shears do (0.24 to 0.32)", min(sigma_e, 0.28)
    elif not _SCATTER_RANGE[0] * sigma_e <= scatter <= _SCATTER_RANGE[1] * with_cosmic_shear:
        seen, usual = f"but sigma_e is {sigma_e:.3g}", sigma_e
    else:
        return []
    message = (
        f"The calibrated shapes of source {source.title} scatter by {scatter:.3g} per "
        f"component, {seen}. If their scale is wrong, γ_t and σ8 are off by a factor of about "
        f"{scatter / usual:.2g}. Distortions need [sources] response = 2 (1 - rms_e²); check also "
        "m, and that sigma_e is per component."
    )
    return [HealthFinding("shear_scale", message)]


def sign_findings(
    statistic: str,
    amplitude: float,
    error: float,
    patches: int,
    others: Conventions | None,
    survey: str,
    is_blinded: bool = False,
) -> list[HealthFinding]:
    """Return a finding if the lensing is low. It names other signs only if those give a signal.

    Args:
        amplitude, error: the lensing over the model's, from a jackknife of so many `patches`.
        others: the same with the other conventions, if they were tried.
        survey: its name, if there are several.
    """
    # One flipped component averages γ_t over the model to zero, and two reverse it.
    if not amplitude <= min(_LOW, 1 + stdtrit(patches - 1, _FALSE_ALARM) * error):
        return []
    size = "far below" if is_blinded else f"{amplitude:.2f} ± {error:.2f} times"
    message = f"{statistic} is {size} the model. "
    if others is None:
        message += "Run `catweights measure` again to have the other sign conventions tried."
        return [HealthFinding("shear_sign", message)]
    # The first change reverses both components, which the full count already shows.
    reversal = next(iter(others))
    if error < others[reversal][1]:
        others = others | {reversal: (-amplitude, error)}
    clear = [change for change, (value, sigma) in others.items() if value > _SIGNIFICANCE * sigma]
    change = max(clear or others, key=lambda change: others[change][0])
    best, its_error = others[change]
    gives = "a clear signal" if is_blinded else f"{best:.2f} ± {its_error:.2f}"
    if best > max(_LOW, _SIGNIFICANCE * its_error, amplitude + np.hypot(error, its_error)):
        section = f"the [[sources]] of {survey}" if survey else "[sources]"
        message += (
            f"e1 and e2 seem to have the wrong signs or order, since a recount with others gives "
            f"{gives}. In {section}, {change}."
        )
    else:
        detail = "" if is_blinded else f"; the best is {gives}"
        message += (
            "The signal is low. In a recount with e1 and e2 flipped or swapped in every way, none "
            f"gives a significant one{detail}. Check the lenses' "
            "bias, the source n(z), the calibration, and that the positions belong to their rows."
        )
    return [HealthFinding("shear_sign", message)]


def part_findings(parts: Mapping[str, Array], signal: Array, model: Array) -> list[HealthFinding]:
    """Return a finding if one part of the shapes lacks the signal that the others have.

    Args:
        parts: which patches each holds, (patches,), by the words that say where it is.
        signal, model: each patch's part in the measured lensing and in the model's, (patches,).
            The variance of the first is taken to be proportional to the second.
    """
    is_used, lowest = model > 0, []
    dof = is_used.sum() - 2
    for place, is_inside in parts.items():
        sides = np.array([is_inside & is_used, ~is_inside & is_used])
        if dof < 3 or not sides.any(axis=1).all():
            continue
        sizes = sides @ model
        inside, outside = amplitudes = sides @ signal / sizes
        squares = (signal - amplitudes @ sides * model) ** 2
        pooled = np.sum(squares[is_used] / model[is_used]) / dof
        # A shallow file is noisier than the rest, so neither side counts for more than it shows.
        error = np.sqrt(np.maximum(pooled / sizes, sides @ squares / sizes**2).sum())
        students_t = -stdtrit(dof, _PART_FALSE_ALARM / len(parts))
        if outside > 0 and inside < _LOW * outside and outside - inside > students_t * error:
            lowest.append(((inside - outside) / error, place, inside / outside))
    if not lowest:
        return []
    # A file and its field can be the same patches, and the file comes first.
    pull, place, share = min(lowest, key=lambda part: part[0])
    message = (
        f"The lensing of the shapes {place} is {share:.1f} times that of the others, which is "
        f"{-pull:.0f}σ from them. Their e1 and e2 may have other signs or another order, which "
        "lowers σ8. Give all the shapes one convention, or give those a [[sources]] of their own."
    )
    return [HealthFinding("shear_varies", message)]


def cross_finding(name: str, p_value: float) -> HealthFinding:
    """Word a failed γ_× null test."""
    message = (
        f"{name}: the null test γ_× fails (p = {p_value:.1g}), so γ_t may be off by as much. Check "
        "that [sources] e1 and e2 are not swapped or rotated, and look for shear systematics."
    )
    return HealthFinding("shear_sign", message)


_STEPS_PER_DECADE = 32
_DECADES = 30
# The median of |e| over the σ of its Gaussian components.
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

    def findings(self) -> list[HealthFinding]:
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
        return [HealthFinding("outliers", message)]


class ShapeWatch(WeightWatch):
    """Also looks for ellipticities and calibrations that stand for no measurement."""

    def __init__(self, source_bin: str) -> None:
        super().__init__(f"sources in {source_bin}", "[sources] weight")
        self._sizes = _Sizes()
        self._fillers = Counter[int]()
        self._absurd_sums = dict.fromkeys(_ABSURD_CALIBRATION, 0.0)

    def add(self, rows: Rows) -> None:
        super().add(rows)
        self._sizes.add(np.sqrt(rows["e1"] ** 2 + rows["e2"] ** 2))
        e1, e2 = rows["e1"] + rows["c1"], rows["e2"] + rows["c2"]
        equal = e1[abs(e1 - e2) < 1e-12]
        for value in (-1, 0, 1):
            self._fillers[value] += int(np.count_nonzero(abs(equal - value) < 1e-12))
        for key, limit in _ABSURD_CALIBRATION.items():
            self._absurd_sums[key] += rows[key][abs(rows[key]) >= limit].sum()

    def merge(self, other: Self) -> None:
        super().merge(other)
        self._sizes.merge(other._sizes)
        self._fillers.update(other._fillers)
        for key, total in other._absurd_sums.items():
            self._absurd_sums[key] += total

    def findings(self) -> list[HealthFinding]:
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
            for value, count in self._fillers.items()
            if count >= 3 and (value != 0 or count >= 0.01 * rows)
        ]
        messages += [
            f"Some of the {self._name} have a {key} of size {_ABSURD_CALIBRATION[key]:g} or more. "
            f"They move its mean by {total / rows:+.2g}, and γ_t with it. Mend [sources] {key}, "
            "or leave them out with select."
            for key, total in self._absurd_sums.items()
            if abs(total) > 0.005 * rows
        ]
        return super().findings() + [HealthFinding("outliers", message) for message in messages]


_STAKE = "γ_t is then compared with the wrong n(z), which can move σ8 by tens of per cent."
_PHOTO_Z = "photo-z"
_MOST_CANDIDATES = 8


@dataclass
class BinTally:
    """What a `BinWatch` has seen: each candidate column's values, and (Σwz, Σw) of each bin."""

    values: dict[str, set[float]]
    redshifts: Array

    def add(self, index: int, rows: Rows) -> None:
        """Take in a block of the index-th bin."""
        for key, numbers in self.values.items():
            numbers |= columns.bin_numbers_in(rows[key])
        if (z := rows.get(_PHOTO_Z)) is not None:
            weight = rows["weight"] * (z > 0) * (z < columns.HIGHEST_REDSHIFT)
            self.redshifts[index] += weight @ z, weight.sum()

    def merge(self, other: Self) -> None:
        """Take in what another has seen."""
        for key, numbers in self.values.items():
            numbers |= other.values[key]
        self.redshifts += other.redshifts


class BinWatch:
    """Reads the columns of a shape catalogue that tell of bins, though the config names none.

    Attributes:
        extras: the expressions that it needs in each block.
    """

    def __init__(
        self,
        settings: SourceSettings,
        bins_in_file: int,
        shapes: Shapes,
        sources: Sequence[SourceBin],
    ) -> None:
        self._settings, self._shapes, self._sources = settings, shapes, sources
        self._nz_bins = bins_in_file
        by_file = []
        for catalog in shapes.sample.catalogs():
            names = [] if settings.bin else columns.bin_candidates(catalog)[:_MOST_CANDIDATES]
            candidates = {f"bins in {name}": name for name in names}
            by_file.append(candidates | {_PHOTO_Z: columns.redshift_column(catalog) or ""})
        # Only a column that every file has can be read.
        self._columns = {
            key: name
            for key, name in by_file[0].items()
            if name and all(found.get(key) == name for found in by_file)
        }
        self.extras = {
            key: f"where(isfinite(col({name!r})), col({name!r}), -1)"
            for key, name in self._columns.items()
        }

    def tally(self) -> BinTally:
        """Return an empty tally."""
        values: dict[str, set[float]] = {key: set() for key in self.extras if key != _PHOTO_Z}
        return BinTally(values, np.zeros((len(self._sources), 2)))

    def findings(self, tally: BinTally) -> list[HealthFinding]:
        """Return what the tally of all the shapes shows."""
        fault = self._numbering() if self._settings.bin else self._mixture(tally)
        faults = [fault] if fault else list(self._redshift_mismatches(tally))
        place = f"For {self._settings.name}: " if self._settings.name else ""
        return [
            HealthFinding("source_bins", f"{place}{seen} {_STAKE} {mend}") for seen, mend in faults
        ]

    def _numbering(self) -> tuple[str, str] | None:
        """Return the fault and its mend, if [sources] bin does not count as the n(z) file does."""
        settings, run = self._settings, columns.bins_among(self._shapes.bin_numbers)
        count = len(settings.bin_edges) - 1 if settings.bin_edges else run.stop - 1
        if self._nz_bins < 2:
            return None
        if not settings.bin_edges and run == range(self._nz_bins):
            return (
                f"[sources] bin runs from 0 to {count}, but the {self._nz_bins} bins of the n(z) "
                "are counted from 1.",
                f'Set bin = "{settings.bin} + 1".',
            )
        if count > self._nz_bins or (settings.bin_edges and count < self._nz_bins):
            return (
                f"The shapes are split into {count} bins, but the n(z) file has {self._nz_bins}.",
                "Give the n(z) of these bins, or mend [sources] bin and bin_edges.",
            )
        return None

    def _mixture(self, tally: BinTally) -> tuple[str, str] | None:
        """Return the fault and its mend, if shapes of several bins are taken for one."""
        source, bin_columns = self._sources[0], []
        for key, numbers in tally.values.items():
            counts_the_bins = len(columns.bins_among(numbers)) == self._nz_bins > 2
            if len(numbers) > 1 and (
                counts_the_bins or columns.is_named_as_bin(self._columns[key])
            ):
                bin_columns.append(self._columns[key])
        is_one_of_several = self._nz_bins > 1 or source.number > 1
        if not (bin_columns or is_one_of_several):
            return None
        seen = f"The n(z) is that of bin {source.number} alone, but"
        column = bin_columns[0] if bin_columns else "COLUMN"
        mend = f'Set [sources] bin = "{column}", or select that bin.'
        if bin_columns and is_one_of_several:
            return f"{seen} the shapes in use have several values of {column}.", mend
        density = self._shapes.density(0) if self._shapes.footprints[0].rows > 1000 else 0
        if density > 1.5 * known(source.density_arcmin2):
            stated = f"density_arcmin2 is {source.density_arcmin2:.3g}"
            return f"{seen} there are {density:.3g} shapes per arcmin², where {stated}.", mend
        return None

    def _redshift_mismatches(self, tally: BinTally) -> Iterator[tuple[str, str]]:
        """Yield the same for each bin whose mean photo-z is 0.1 (1 + z) from that of its n(z)."""
        for source, (total, weight) in zip(self._sources, tally.redshifts, strict=True):
            if weight and abs(total / weight - source.nz.mean) > 0.1 * (1 + source.nz.mean):
                yield (
                    f"The shapes of source bin {source.number} have a mean "
                    f"{self._columns[_PHOTO_Z]} of {total / weight:.2f}, but its n(z) has a mean "
                    f"of {source.nz.mean:.2f}.",
                    "Check [sources] nz, nz_bin and bin.",
                )

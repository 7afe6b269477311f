"""The covariance of a measured vector: by jackknife, from mock runs, or analytic."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from catweights.base.arrays import Array, ratio
from catweights.base.messages import InputError, log
from catweights.health.findings import HealthFinding
from catweights.inference.model import hartlap_factor
from catweights.inference.vectors import Analyses, Vector
from catweights.measure.estimators.angular import covariance, errors, has_pairs
from catweights.measure.measurement import Measurement
from catweights.theory.bins import NARROWEST_PATCH
from catweights.weights.selection import Selection

SPARE_SAMPLES = 5
"""A covariance from patches or mocks needs this many more of them than data points."""
LARGEST_ERROR_FACTOR = 1.05
"""How far the true scatter may exceed the error from a plain inverse of a covariance."""

# A variance that is off by this factor puts the errors off by a tenth.
_LARGEST_FACTOR = 1.2
_SIGNIFICANCE = 4


def require_alike(data: Measurement, mocks: Mapping[str, Measurement]) -> None:
    """Refuse mocks that were measured in another way than the data, or that repeat."""
    seen = {_lens_positions(data): "the run itself"}
    for name, mock in mocks.items():
        differences = {
            "bins": mock.edges.tolist() != data.edges.tolist(),
            "pi_max": mock.settings.pi_max != data.settings.pi_max,
            "source bins": mock.source_bins != data.source_bins,
            "weights": mock.table.fingerprint != data.table.fingerprint,
        }
        if odd := [key for key, differs in differences.items() if differs]:
            raise InputError(
                f"The mock run {name} has other {' and '.join(odd)} than the data. Run "
                "every mock with the data's [measure] keys, and its weights.fits as "
                "[weights] table."
            )
        if (first := seen.setdefault(_lens_positions(mock), name)) != name:
            raise InputError(
                f"The mock run {name} repeats the lenses of {first}, so it is no independent "
                "sample. Leave it out."
            )


def _lens_positions(run: Measurement) -> Hashable:
    """Return what two runs of the same lenses share, whatever their settings and shapes."""
    lenses = run.metadata.contents.get("lens")
    return (lenses.values["ra"], lenses.values["dec"]) if lenses else run.identity


def mock_findings(data: Analyses, mocks: Sequence[Analyses]) -> list[HealthFinding]:
    """Return a finding if the mocks, on average, differ from the data in what sets the errors."""
    if not mocks:
        return []
    of_data, theirs = _sizes(data), [_sizes(mock) for mock in mocks]
    factors = {
        name: np.mean([sizes[name] for sizes in theirs]) / of_data[name]
        for name in of_data
        if of_data[name]
    }
    factors |= _signal_factors(data, mocks)
    odd = [
        f"{factor:.3g} times the data's {name}"
        for name, factor in factors.items()
        if not 1 / _LARGEST_FACTOR < factor < _LARGEST_FACTOR
    ]
    message = (
        f"The mocks have {' and '.join(odd)}, so their covariance is not that of the data, and "
        "the errors can be off by a tenth or more. Match the mocks to the survey, or compare "
        "with --covariance jackknife."
    )
    return [HealthFinding("unlike_mocks", message)] if odd else []


def _sizes(run: Analyses) -> dict[str, float]:
    survey = run.survey
    sizes = {
        "area": survey.area,
        "shot noise of lenses and randoms": float(survey.shares**2 @ survey.shot_noise),
    }
    for index, source in enumerate(survey.sources[: run.measurement.source_bins], 1):
        sizes[f"share of the area with source {source.title}"] = survey.coverage[index, index]
        sizes[f"shape noise σ_e²/n in source {source.title}"] = source.noise
    return sizes


def _signal_factors(data: Analyses, mocks: Sequence[Analyses]) -> dict[str, float]:
    """Return the mocks' signal over the data's, for each probe in which chance cannot part them."""
    names = ["clustering", *(f"lensing of source {s.title}" for s in data.survey.sources)]
    by_probe = np.array([mock.unweighted_wide().samples[0] for mock in mocks]).swapaxes(0, 1)
    measured, factors = data.unweighted_wide().samples.swapaxes(0, 1), {}
    for name, samples, values in zip(names, measured, by_probe, strict=False):
        usable = has_pairs(samples) & has_pairs(values)
        precision = ratio(1, errors(samples[:, usable]) ** 2)
        of_data, theirs = samples[:, usable] @ precision, values[:, usable] @ precision
        if abs(theirs.mean() - of_data[0]) > _SIGNIFICANCE * max(errors(of_data), theirs.std()):
            factors[name] = float(theirs.mean() / of_data[0])
    return factors


# How much the fewer patches of one probe may raise Hartlap's factor on all the variances.
_TOLERATED = 1.15
_CHANCE = 0.01


def well_sampled(patches: Array, everywhere: int, numbers: int) -> Array:
    """Return which points the jackknife serves, given the patches that hold each one's pairs.

    `numbers` is how many are fitted, after any compression.
    """

    def hartlap(samples: int, size: int) -> float:
        return hartlap_factor(samples, size) if samples >= size + SPARE_SAMPLES else np.inf

    fewest, *others = np.unique(patches)[::-1]
    for count in others:
        size = min(int(np.count_nonzero(patches >= count)), numbers)
        is_tolerated = hartlap(count, size) < _TOLERATED * hartlap(everywhere, size)
        # A survey that only misses a corner counts as whole, even with too few patches for a fit.
        if count < 0.9 * everywhere and not is_tolerated:
            break
        fewest = count
    return np.asarray(patches >= fewest)


def completed(
    sampled: Array, analytic: Array, is_sampled: Array, patches: Array
) -> tuple[Array, Array]:
    """Return a jackknife in which some source bins fill few patches, and its part Cov(ε).

    Those few cannot give a covariance, and correcting the whole matrix for their number would
    inflate every error. So their numbers S are modelled given the others, L. With the analytic
    covariance A,

        S = B L + ε,    B = A_SL A_LL⁻¹,    Cov(ε) = A_SS - B A_LS

    and L keeps its jackknife. The likelihood of L is then what it would be alone, so that adding S
    can only add information.
    """
    large, small = np.flatnonzero(is_sampled), np.flatnonzero(~is_sampled)
    scale = np.sqrt(np.diag(analytic))
    correlation = analytic / np.outer(scale, scale)
    slopes = np.linalg.lstsq(correlation[np.ix_(large, large)], correlation[large])[0].T
    slopes *= scale[:, None] / scale[large]
    modelled = np.zeros_like(analytic)
    modelled[np.ix_(small, small)] = (analytic - slopes @ analytic[large])[np.ix_(small, small)]
    # A Gaussian model misses variance on small scales. Few patches can still show a gross lack.
    factors = np.ones(len(analytic))
    for count in np.unique(patches[small]):
        group = small[patches[small] == count]
        # The bins are correlated, and so are counted as half as many.
        freedom = max(len(group) / 2, 1) * max(count - 1, 1)
        excess = np.mean(np.diag(sampled)[group] / scale[group] ** 2) * (1 - 1 / max(count, 1))
        factors[group] = np.sqrt(excess) if excess > chdtri(freedom, _CHANCE) / freedom else 1
    modelled *= np.outer(factors, factors)
    return slopes @ sampled[np.ix_(large, large)] @ slopes.T + modelled, modelled


_FEWEST_PATCHES = 20
_SAMPLES = {"jackknife": ("patches", "Raise [measure] patches"), "mocks": ("mocks", "Give more")}


Make = Callable[[Analyses], Vector]
"""Takes one kind of data vector from a measurement."""


@dataclass(frozen=True)
class Covariance:
    """The covariance that was chosen, with the number of patches or mocks if it was sampled.

    Attributes:
        modelled: the analytic part of a sampled matrix, for the points that have too few patches.
        sampled_points: how many of the other points there then are.
    """

    kind: str
    matrix: Array
    samples: int = 0
    modelled: Array | None = None
    sampled_points: int | None = None

    @property
    def sampled_size(self) -> int:
        """How many of the numbers have a sampled covariance."""
        return min(len(self.matrix), self.sampled_points or len(self.matrix))

    @property
    def hartlap(self) -> float:
        """The factor that makes the inverse of a sampled covariance unbiased."""
        return hartlap_factor(self.samples, self.sampled_size)

    @property
    def error_factor(self) -> float:
        """The true scatter of one fitted parameter, over the error that a plain inverse gives."""
        return float(np.sqrt(self.corrected(1)[1]))

    @property
    def is_ample(self) -> bool:
        """Whether it has enough samples to be inverted as it is."""
        is_enough = self.samples >= self.sampled_size + SPARE_SAMPLES
        return is_enough and self.error_factor <= LARGEST_ERROR_FACTOR

    def corrected(self, free: int) -> tuple[Array, float]:
        """Return the covariance with an unbiased inverse, and the factor on parameter variances.

        The first is the correction of Hartlap et al. (2007), and the second, for the scatter
        that a noisy covariance adds to the best fit, is m₁ of Percival et al. (2014).
        """
        if not self.samples:
            return self.matrix, 1.0
        size, modelled = self.sampled_size, 0 if self.modelled is None else self.modelled
        spare = self.samples - size
        a, b = np.array([2, spare - 2]) / ((spare - 1) * (spare - 4))
        inflation = (1 + b * (size - free)) / (1 + a + b * (free + 1))
        return (self.matrix - modelled) * self.hartlap + modelled, float(inflation)


class Covariances:
    """The covariances of one measurement's vectors."""

    def __init__(self, analyses: Analyses, mocks: Mapping[str, Measurement]) -> None:
        self._analyses = analyses
        require_alike(analyses.measurement, mocks)
        self._mocks = {
            # A hidden shift follows a rough fit, and so would add to the mocks' scatter.
            name: Analyses(mock.opened(), analyses.boost, analyses.shares)
            for name, mock in mocks.items()
        }
        self._unlike = mock_findings(analyses, [*self._mocks.values()])

    @cached_property
    def _unboosted(self) -> Analyses:
        return Analyses(self._analyses.measurement)

    def findings(self, kind: str, largest: float) -> list[HealthFinding]:
        """Return why a kind of covariance would be wrong for clustering up to some separation."""
        if kind != "jackknife":
            return self._unlike
        measurement, bins = self._analyses.measurement, self._analyses.angles
        width = (measurement.metadata.area / measurement.patches) ** 0.5 / bins.unit_angle
        if width >= NARROWEST_PATCH * largest:
            return []
        most = int(measurement.patches * (width / (NARROWEST_PATCH * largest)) ** 2)
        suffix = bins.axis.suffix
        message = (
            f"The {measurement.patches} patches are {width:.0f}{suffix} wide, and the clustering "
            f"reaches {largest:.3g}{suffix}. Its jackknife errors can then be too small by a fifth "
            "or more. Use --covariance analytic"
        )
        message += f", or set [measure] patches to {most}." if most >= _FEWEST_PATCHES else "."
        return [HealthFinding("narrow_patches", message)]

    def choose(
        self,
        kind: str,
        make: Make,
        selection: Selection,
        label: str,
        values: Mapping[str, float] | None = None,
        may_fall_back: bool = False,
    ) -> Covariance:
        """Return a covariance of some kind. An analytic one is computed at the parameter `values`.

        Too few patches or mocks are refused, unless it may fall back on the analytic one. The
        kind "auto" is the jackknife only if its patches are ample and wide.
        """
        if kind != "analytic":
            if kind == "mocks":
                sampled = self.mocks(make, selection)
            else:
                sampled = self.jackknife(make, selection, values)
            size, needed = sampled.sampled_size, sampled.sampled_size + SPARE_SAMPLES
            is_narrow = self.findings("jackknife", self._analyses.angles.highs[-1])
            if kind == "auto" and (is_narrow or not sampled.is_ample):
                return Covariance("analytic", self.analytic(make, selection, values))
            if sampled.samples >= needed:
                return sampled
            unit, mend = _SAMPLES[sampled.kind]
            shortage = f"{sampled.samples} {unit} are too few for the {size} numbers in {label}"
            if not may_fall_back:
                raise InputError(
                    f"{shortage}, which need {needed}. {mend}, or use --covariance analytic."
                )
            log.warning("%s, so its covariance is the analytic Gaussian one.", shortage)
        return Covariance("analytic", self.analytic(make, selection, values))

    def jackknife(
        self, make: Make, selection: Selection, values: Mapping[str, float] | None = None
    ) -> Covariance:
        """Return the covariance over the patches, completed for source bins that fill few."""
        analyses, vector = self._analyses, make(self._analyses)
        everywhere = analyses.measurement.patches
        by_probe = np.array([estimator.patches for estimator in analyses.estimators.values()])
        patches = by_probe[vector.observables.probes][np.nonzero(selection.keep)[0]]
        matrix = covariance(selection.of(vector.samples))
        is_sampled = well_sampled(patches, everywhere, len(matrix))
        if is_sampled.all():
            return Covariance("jackknife", matrix, int(patches.min()))
        points = Selection(selection.keep)
        sampled = covariance(points.of(vector.samples))
        parts = completed(sampled, self.analytic(make, points, values), is_sampled, patches)
        whole, modelled = map(selection.covariance, parts)
        fewest, size = patches[is_sampled].min(), is_sampled.sum()
        return Covariance("jackknife", whole, int(fewest), modelled, int(size))

    def mocks(self, make: Make, selection: Selection) -> Covariance:
        """Return the covariance over the mock runs."""
        values = {name: selection.of(make(mock).samples[0]) for name, mock in self._mocks.items()}
        for name, numbers in values.items():
            if np.isnan(numbers).any():
                raise InputError(
                    f"{name} has no pairs in a bin that the data have. Cut that scale, or "
                    "leave that run out."
                )
        matrix = np.atleast_2d(np.cov(np.transpose([*values.values()])))
        return Covariance("mocks", matrix, len(values))

    def analytic(
        self, make: Make, selection: Selection, values: Mapping[str, float] | None = None
    ) -> Array:
        """Return the Gaussian covariance at some parameter values, with the error of any boost."""
        analyses, points = self._analyses, np.flatnonzero(selection.keep)
        vector = make(analyses)
        matrix = analyses.gaussian_covariance(vector.observables, values)
        matrix = selection.covariance(matrix[np.ix_(points, points)])
        if analyses.boost:
            gained = vector.samples - make(self._unboosted).samples
            matrix += covariance(selection.of(gained))
        return matrix


def require_kind(kind: str, has_mocks: bool) -> None:
    """Refuse an unknown kind of covariance, or one that does not go with the mocks given."""
    if kind not in ("auto", "jackknife", "analytic", "mocks"):
        raise InputError(f"The covariance is auto, jackknife, analytic or mocks, not {kind!r}.")
    if has_mocks != (kind == "mocks"):
        raise InputError("The covariance 'mocks' and mock runs go together. Give --mocks alone.")

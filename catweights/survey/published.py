"""A published vector of w(θ) and γ_t(θ), with its covariance and its n(z)."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.errors import InputError
from catweights.config.modelled import check_parameters
from catweights.config.published import DataSettings, PublishedConfig
from catweights.probes import STATISTICS, Statistic
from catweights.survey.describe import as_configured, bias_of
from catweights.theory.description import SourceBin, Survey
from catweights.theory.distributions import Distribution
from catweights.weights.selection import cut_name

_ARCMINUTES = {"arcsec": 1 / 60, "arcmin": 1.0, "deg": 60.0, "rad": 1 / ARCMIN}
_LABEL_WIDTH = 0.01


@dataclass(frozen=True)
class Point:
    """One measurement between a lens bin and another lens bin or a source bin, counted from 0.

    Attributes:
        row: its place in the file's whole vector.
        theta, low, high: in arcminutes. Without stated edges, all three are the same.
    """

    row: int
    statistic: Statistic
    lens: int
    other: int
    value: float
    theta: float
    low: float
    high: float


@dataclass(frozen=True)
class Published:
    """The points in use.

    Attributes:
        covariance: of the file's whole vector, of `length` numbers.
        left_out: how many of the others there are of each kind.
    """

    path: Path
    points: list[Point]
    length: int
    covariance: Array
    lenses: list[Distribution]
    sources: list[Distribution]
    left_out: dict[str, int]

    def partners(self, statistic: Statistic) -> range:
        """Return the fields that a statistic pairs lenses with. Source bins follow lens bins."""
        count = len(self.lenses)
        return range(count) if statistic.lenses == 2 else range(count, count + len(self.sources))

    def cut(self, settings: DataSettings) -> "Published":
        """Return the points whose angle lies within the scale cuts."""
        cuts = {each: getattr(settings, each.name) for each in STATISTICS}
        for statistic, own in cuts.items():
            if len(own) not in (0, 1, len(self.lenses)):
                raise InputError(
                    f"[data] {statistic.name} needs one [min, max], or one for each of the "
                    f"{len(self.lenses)} lens bins."
                )
        points, left_out = [], Counter(self.left_out)
        for point in self.points:
            own = cuts[point.statistic] or ((0, np.inf),)
            low, high = own[point.lens % len(own)]
            if low <= point.theta <= high:
                points.append(point)
            else:
                left_out[f"{point.statistic.symbol} outside the scale cuts"] += 1
        if not points:
            raise InputError(
                f"The scale cuts leave nothing of {self.path}. Widen [data] w_theta and gamma_t."
            )
        return replace(self, points=points, left_out=dict(left_out))

    def above_scales(self, survey: Survey) -> "Published":
        """Return the points that lie wholly above [scales], in both of their lens bins."""
        smallest = {each: survey.smallest_angles(each) for each in STATISTICS}
        points, left_out = [], Counter(self.left_out)
        for point in self.points:
            bins = [point.lens, point.other][: point.statistic.lenses]
            if point.low >= smallest[point.statistic][bins].max():
                points.append(point)
            else:
                left_out[cut_name(survey, point.statistic)] += 1
        if not points:
            raise InputError(f"[scales] leaves nothing of {self.path}. Lower the cuts.")
        return replace(self, points=points, left_out=dict(left_out))

    def own_covariance(self) -> Array:
        """Return the covariance of the points, or refuse one that cannot be theirs."""
        if self.covariance.shape != (self.length,) * 2:
            size = " x ".join(map(str, self.covariance.shape))
            raise self._refusal(f"is {size}, but the vector has {self.length} numbers")
        rows = [point.row for point in self.points]
        matrix = np.asarray(self.covariance[np.ix_(rows, rows)], float)
        if not np.isfinite(matrix).all() or np.diag(matrix).min() <= 0:
            raise self._refusal(
                "is not positive definite: it has an entry that is undefined, or a "
                "variance of 0 or less"
            )
        correlation = matrix / np.outer(*[np.sqrt(np.diag(matrix))] * 2)
        if abs(correlation - correlation.T).max() > 1e-4:
            raise self._refusal("is not symmetric")
        if (smallest := np.linalg.eigvalsh(correlation)[0]) < 1e-10:
            raise self._refusal(
                f"is not positive definite: its correlation has an eigenvalue of {smallest:.2g}"
            )
        return np.asarray((matrix + matrix.T) / 2)

    def survey(self, config: PublishedConfig) -> Survey:
        """Return the bins in the config's model. The covariance makes area and noise needless."""
        slices, numbers = len(self.lenses), range(1, len(self.sources) + 1)
        try:
            check_parameters(
                config, config.weights, len(config.lenses.biases), slices, map(str, numbers)
            )
        except ValueError as error:
            raise InputError(f"For {self.path}, {str(error).rstrip('.')}.") from None
        # With each bin's true n(z) given, the slices' edges only tell the bins apart.
        edges = _LABEL_WIDTH * np.arange(1, slices + 2)
        bias = bias_of(config.lenses, float(np.mean([each.mean for each in self.lenses])))
        labels = Distribution(edges, np.ones(slices))
        sources = tuple(map(SourceBin, numbers, self.sources))
        survey = Survey(config.cosmology, None, edges, labels, None, bias, sources, config.model)
        survey = replace(survey, true_nz=tuple(self.lenses))
        return as_configured(survey, config.lenses, config)

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The covariance in {self.path} {reason}. Give the file with this vector's own."
        )


def to_arcminutes(stated: str, settings: DataSettings, place: str) -> float:
    """Return the factor from a file's angles to arcminutes, by its own unit or the config's."""
    word = stated.strip().lower().replace(" ", "").replace("-", "")
    known = next((unit for unit in _ARCMINUTES if word.startswith(unit)), None)
    if known and settings.theta_unit not in (None, known):
        raise InputError(
            f"{place} gives its angles in {stated}, unlike [data] theta_unit. Remove that key."
        )
    if not (unit := known or settings.theta_unit):
        raise InputError(
            f"{place} has angles in {stated or 'no stated unit'!r}. Set [data] theta_unit."
        )
    return _ARCMINUTES[unit]


def checked(published: Published) -> Published:
    """Return a vector as read from a file, or refuse one that cannot be used."""
    path, points = published.path, published.points
    if not points:
        kinds = ", ".join(published.left_out) or "no data"
        raise InputError(
            f"{path} holds neither w(θ) nor γ_t(θ), only {kinds}. Give [data] file one that does."
        )
    for point in points:
        if not (np.isfinite(point.value) and 0 < point.low <= point.theta <= point.high <= 3600):
            raise InputError(
                f"{path}: number {point.row + 1} of the vector is {point.value:g} at "
                f"{point.theta:g}′. Mend it, or [data] theta_unit."
            )
        if not (
            0 <= point.lens < len(published.lenses)
            and 0 <= point.other < len(published.partners(point.statistic))
        ):
            raise InputError(
                f"{path}: number {point.row + 1} of the vector is of a bin that has no "
                "n(z). Mend the file."
            )
    return published

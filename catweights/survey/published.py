"""A published vector of clustering and lensing, with its covariance and its n(z)."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.messages import InputError
from catweights.config.priors import unknowns_of
from catweights.config.sections import (
    ARCMINUTES,
    DataSettings,
    Distances,
    PublishedConfig,
    check_parameters,
)
from catweights.probes import ANGULAR, PROJECTED, THETA, Statistic, Statistics
from catweights.survey.describe import as_configured, bias_of
from catweights.theory.bins import NOT_FLAT, WIDEST_FLAT_ANGLE
from catweights.theory.cosmology import universe
from catweights.theory.distributions import Distribution
from catweights.theory.radial_bins import with_distances
from catweights.theory.survey import SourceBin, Survey
from catweights.weights.selection import cut_name

_LABEL_WIDTH = 0.01
_STAND_IN = Distribution(np.array([0.4, 0.5, 0.6]), np.full(2, 0.5))


@dataclass(frozen=True)
class Point:
    """One measurement between a lens bin and another lens bin or a source bin, counted from 0.

    Attributes:
        row: its place in the file's whole vector.
        separation, low, high: in arcminutes or Mpc/h. Without stated edges, they are the same.
    """

    row: int
    statistic: Statistic
    lens: int
    other: int
    value: float
    separation: float
    low: float
    high: float

    @property
    def lens_bins(self) -> list[int]:
        """Its one or two lens bins."""
        return [self.lens, self.other][: self.statistic.lenses]


@dataclass(frozen=True)
class Bin:
    """A lens or source bin under its name in the file, with its n(z) or the reason for none."""

    name: str
    nz: Distribution | InputError


@dataclass(frozen=True)
class Published:
    """The points in use.

    Attributes:
        covariance: of the file's whole vector, of `length` numbers.
        left_out: how many of the others there are of each kind.
        samples: from how many mocks or patches the covariance was estimated, or 0.
        pi_max, distances_from: what defines w_p and ΔΣ. The first is in Mpc/h, and 0 for angular
            statistics. Without the second, the distances are those of [cosmology].
    """

    path: Path
    points: list[Point]
    length: int
    covariance: Array
    lenses: list[Bin]
    sources: list[Bin]
    left_out: dict[str, int]
    samples: int = 0
    blinded: bool = False
    pi_max: float = 0.0
    distances_from: Distances | None = None

    def __post_init__(self) -> None:
        if self.covariance.shape != (self.length,) * 2:
            size = " x ".join(map(str, self.covariance.shape))
            raise self._refusal(f"is {size}, but the vector has {self.length} numbers")

    @property
    def statistics(self) -> Statistics:
        """Its clustering and its lensing statistic."""
        return PROJECTED if self.pi_max else ANGULAR

    @property
    def names(self) -> dict[str, list[str]]:
        """The file's name for each bin, in the order in which they are counted."""
        kinds = {"lenses": self.lenses, "sources": self.sources}
        return {kind: [each.name for each in bins] for kind, bins in kinds.items()}

    def partners(self, statistic: Statistic) -> range:
        """Return the fields that a statistic pairs lenses with. Source bins follow lens bins."""
        count = len(self.lenses)
        return range(count) if statistic.lenses == 2 else range(count, count + len(self.sources))

    def cut(self, settings: DataSettings) -> "Published":
        """Return the points that lie within the scale cuts of each of their lens bins."""
        cuts = {each: getattr(settings, each.name) for each in self.statistics}
        for statistic, own in cuts.items():
            if len(own) not in (0, 1, len(self.lenses)):
                raise InputError(
                    f"[data] {statistic.name} needs one [min, max], or one for each of the "
                    f"{len(self.lenses)} lens bins."
                )
        points, left_out = [], Counter(self.left_out)
        # The model of w_p has only the pairs within a shell of one sample.
        has_cross = settings.cross_correlations and self.statistics == ANGULAR
        for point in self.points:
            own = cuts[point.statistic] or ((-np.inf, np.inf),)
            ranges = [own[each % len(own)] for each in point.lens_bins]
            if len(set(point.lens_bins)) > 1 and not has_cross:
                left_out[f"{point.statistic.symbol} between two lens bins"] += 1
            elif any(point.separation < low or point.separation > high for low, high in ranges):
                left_out[f"{point.statistic.symbol} outside the scale cuts"] += 1
            else:
                points.append(point)
        if not points:
            keys = " and ".join(statistic.name for statistic in cuts)
            raise InputError(f"The scale cuts leave nothing of {self.path}. Widen [data] {keys}.")
        return replace(self, points=points, left_out=dict(left_out))

    def above_scales(self, survey: Survey) -> "Published":
        """Return the points that lie wholly above [scales], and that the model has a signal for."""
        to_mpc_h = ARCMIN * universe(survey.cosmology).distance(survey.slice_redshifts)
        if survey.geometry:
            to_mpc_h = np.ones(survey.slices)
        points, left_out, is_paired = [], Counter(self.left_out), survey.is_paired
        for point in self.points:
            cut = survey.cut_of(point.statistic)
            if cut and point.low * to_mpc_h[point.lens_bins].min() < cut:
                left_out[cut_name(survey, point.statistic)] += 1
            elif point.statistic.lenses == 1 and not is_paired[1 + point.other, point.lens]:
                left_out[f"{point.statistic.symbol} with no sources behind its lenses"] += 1
            else:
                points.append(point)
        if not points:
            raise InputError(f"[scales] leaves nothing of {self.path}. Lower the cuts.")
        return replace(self, points=points, left_out=dict(left_out))

    def own_covariance(self) -> Array:
        """Return the covariance of the points, or refuse one that cannot be theirs."""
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
        biases = len(config.lenses.biases)
        try:
            check_parameters(config, biases, slices, map(str, numbers))
            model = config.angular_model() if self.statistics == ANGULAR else config.model
        except ValueError as error:
            raise InputError(f"For {self.path}, {str(error).rstrip('.')}.") from None
        # With each bin's true n(z) given, the slices' edges only tell the bins apart.
        edges = _LABEL_WIDTH * np.arange(1, slices + 2)
        lenses = _distributions(self.lenses, {n for each in self.points for n in each.lens_bins})
        lensed = {each.other for each in self.points if each.statistic.lenses == 1}
        bias = bias_of(config.lenses, float(np.mean([each.mean for each in lenses])))
        labels = Distribution(edges, np.ones(slices))
        sources = tuple(map(SourceBin, numbers, _distributions(self.sources, lensed)))
        survey = Survey(config.cosmology, None, edges, labels, None, bias, sources, model)
        presets = dict.fromkeys(map(str, numbers))
        survey = replace(survey, true_nz=tuple(lenses))
        if self.pi_max:
            changes = self.distances_from.model_dump(exclude={"h"}) if self.distances_from else {}
            survey = with_distances(
                survey, config.cosmology.model_copy(update=changes), self.pi_max
            )
        may_shift = survey.is_photometric and survey.has_uncertain_tails
        unknowns = unknowns_of(config, slices, presets, may_shift)
        survey = as_configured(survey, config.lenses, config.scales, unknowns)
        names = (*config.weights.parameters, *survey.marginalised, *survey.by_bin)
        if survey.geometry and any(name.startswith("lens_shift") for name in names):
            raise InputError(
                f"The lenses of {self.path} are taken as spectroscopic. Remove lens_shift from "
                "[priors] and [weights]."
            )
        return survey

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The covariance in {self.path} {reason}. Give the file with this vector's own."
        )


def _distributions(bins: list[Bin], used: set[int]) -> list[Distribution]:
    """Return each bin's n(z). One that no point uses keeps its number, with any n(z)."""
    for index, each in enumerate(bins):
        if index in used and isinstance(each.nz, InputError):
            raise each.nz
    return [each.nz if isinstance(each.nz, Distribution) else _STAND_IN for each in bins]


def to_arcminutes(stated: str, settings: DataSettings, place: str) -> float:
    """Return the factor from a file's angles to arcminutes, by its own unit or the config's."""
    word = stated.strip().lower().replace(" ", "").replace("-", "")
    known = next((unit for unit in ARCMINUTES if word.startswith(unit)), None)
    if known and settings.theta_unit not in (None, known):
        raise InputError(
            f"{place} gives its angles in {stated}, unlike [data] theta_unit. Remove that key."
        )
    if not (unit := known or settings.theta_unit):
        raise InputError(
            f"{place} has angles in {stated or 'no stated unit'!r}. Set [data] theta_unit."
        )
    return ARCMINUTES[unit]


def within_cuts(published: Published, settings: DataSettings) -> Published:
    """Return the points of a file that [data] keeps, or refuse one of a bin that it lacks."""
    if not published.points:
        kinds = ", ".join(published.left_out) or "no data"
        raise InputError(
            f"{published.path} holds none of w(θ), γ_t, w_p and ΔΣ, only {kinds}. Give [data] file "
            "one that does."
        )
    published = published.cut(settings)
    for point in published.points:
        partners = published.partners(point.statistic)
        if not (0 <= point.lens < len(published.lenses) and 0 <= point.other < len(partners)):
            raise InputError(
                f"{published.path}: number {point.row + 1} of the vector is of a bin that has no "
                "n(z). Mend the file."
            )
    return replace(published, samples=settings.covariance_samples or published.samples)


def require_usable(published: Published) -> None:
    """Refuse a point that is undefined, or that the model cannot describe."""
    for point in published.points:
        place = f"{published.path}: number {point.row + 1} of the vector"
        axis = point.statistic.axis
        if not (np.isfinite(point.value) and 0 < point.low <= point.separation <= point.high):
            raise InputError(
                f"{place} is {point.value:g} at {point.separation:g}{axis.suffix}. Mend it or its "
                f"{axis.name}, check [data] {axis.name}_unit, or cut it."
            )
        if axis == THETA and point.high > WIDEST_FLAT_ANGLE:
            raise InputError(
                f"{place} reaches {point.high:g}′. {NOT_FLAT} Cut it with [data] "
                f"{point.statistic.name}, or check [data] theta_unit."
            )

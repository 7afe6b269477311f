"""A published data vector of clustering and lensing, with its covariance and its n(z).

`published_files` reads one. Here it is cut to the points in use, checked, and given a model.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from catweights.base.arrays import ARCMIN, Array
from catweights.base.messages import InputError
from catweights.config.priors import unknowns_of
from catweights.config.sections import DataSettings, Distances, PublishedConfig, check_parameters
from catweights.probes import ANGULAR, PROJECTED, THETA, Statistic, Statistics
from catweights.survey.describe import as_configured, bias_of
from catweights.theory.bins import NOT_FLAT, WIDEST_FLAT_ANGLE
from catweights.theory.cosmology import universe
from catweights.theory.distributions import Distribution
from catweights.theory.radial_bins import with_distances
from catweights.theory.survey import SourceBin, Survey
from catweights.weights.selection import cut_name

# The n(z) of a bin that has none, and that no point uses.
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
            raise bad_covariance(self.path, f"is {size}, but the vector has {self.length} numbers")

    @property
    def statistics(self) -> Statistics:
        """Its clustering and its lensing statistic."""
        return PROJECTED if self.pi_max else ANGULAR

    @property
    def names(self) -> dict[str, list[str]]:
        """The file's name for each bin, in the order in which they are counted."""
        kinds = {"lenses": self.lenses, "sources": self.sources}
        return {kind: [tracer.name for tracer in tracers] for kind, tracers in kinds.items()}

    def partners(self, statistic: Statistic) -> range:
        """Return the fields that a statistic pairs lenses with. Source bins follow lens bins."""
        count = len(self.lenses)
        return range(count) if statistic.lenses == 2 else range(count, count + len(self.sources))

    def cut(self, settings: DataSettings) -> "Published":
        """Return the points that lie within [data]'s scale cuts for each of their lens bins."""
        if not self.points:
            raise InputError(
                f"{self.path} holds none of w(θ), γ_t, w_p and ΔΣ, only "
                f"{', '.join(self.left_out) or 'no data'}. Give [data] file one that does."
            )
        keys = [statistic.name for statistic in self.statistics]
        for key in keys:
            if len(getattr(settings, key)) not in (0, 1, len(self.lenses)):
                raise InputError(
                    f"[data] {key} needs one [min, max], or one for each of the "
                    f"{len(self.lenses)} lens bins."
                )
        # The model of w_p has only the pairs within a shell of one sample.
        has_cross = settings.cross_correlations and self.statistics == ANGULAR

        def reason_to_cut(point: Point) -> str | None:
            if len(set(point.lens_bins)) > 1 and not has_cross:
                return f"{point.statistic.symbol} between two lens bins"
            cuts = getattr(settings, point.statistic.name) or [(-np.inf, np.inf)]
            ranges = [cuts[lens % len(cuts)] for lens in point.lens_bins]
            if any(point.separation < low or point.separation > high for low, high in ranges):
                return f"{point.statistic.symbol} outside the scale cuts"
            return None

        kept = self._without(reason_to_cut)
        if not kept.points:
            raise InputError(
                f"The scale cuts leave nothing of {self.path}. Widen [data] {' and '.join(keys)}."
            )
        for point in kept.points:
            partners = self.partners(point.statistic)
            if not (0 <= point.lens < len(self.lenses) and 0 <= point.other < len(partners)):
                raise InputError(
                    f"{self.path}: number {point.row + 1} of the vector is of a bin that has no "
                    "n(z). Mend the file."
                )
        return replace(kept, samples=settings.covariance_samples or self.samples)

    def above_scales(self, survey: Survey) -> "Published":
        """Return the points that lie wholly above [scales], and that the model has a signal for."""
        distances = universe(survey.cosmology).distance(survey.slice_redshifts)
        to_mpc_h = np.ones(survey.slices) if survey.geometry else ARCMIN * distances
        is_paired = survey.is_paired

        def reason_to_cut(point: Point) -> str | None:
            smallest = survey.cut_of(point.statistic)
            if smallest and point.low * to_mpc_h[point.lens_bins].min() < smallest:
                return cut_name(survey, point.statistic)
            if point.statistic.lenses == 1 and not is_paired[1 + point.other, point.lens]:
                return f"{point.statistic.symbol} with no sources behind its lenses"
            return None

        kept = self._without(reason_to_cut)
        if not kept.points:
            raise InputError(f"[scales] leaves nothing of {self.path}. Lower the cuts.")
        return kept

    def _without(self, reason_to_cut: Callable[[Point], str | None]) -> "Published":
        """Return the points that have no reason to go, and count the others by their reasons."""
        left_out = Counter(self.left_out)
        left_out.update(filter(None, map(reason_to_cut, self.points)))
        points = [point for point in self.points if not reason_to_cut(point)]
        return replace(self, points=points, left_out=dict(left_out))

    def own_covariance(self) -> Array:
        """Return the covariance of the points in use, or refuse one that cannot be theirs."""
        rows = [point.row for point in self.points]
        matrix = np.asarray(self.covariance[np.ix_(rows, rows)], float)
        if not np.isfinite(matrix).all() or np.diag(matrix).min() <= 0:
            found = "it has an entry that is undefined, or a variance of 0 or less"
            raise bad_covariance(self.path, f"is not positive definite: {found}")
        errors = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(errors, errors)
        if abs(correlation - correlation.T).max() > 1e-4:
            raise bad_covariance(self.path, "is not symmetric")
        if (smallest := np.linalg.eigvalsh(correlation)[0]) < 1e-10:
            found = f"its correlation has an eigenvalue of {smallest:.2g}"
            raise bad_covariance(self.path, f"is not positive definite: {found}")
        return np.asarray((matrix + matrix.T) / 2)

    def survey(self, config: PublishedConfig) -> Survey:
        """Return the bins in the config's model. The covariance makes area and noise needless."""
        slices, numbers = len(self.lenses), range(1, len(self.sources) + 1)
        try:
            check_parameters(config, len(config.lenses.biases), slices, map(str, numbers))
            model = config.angular_model() if self.statistics == ANGULAR else config.model
        except ValueError as error:
            raise InputError(f"For {self.path}, {str(error).rstrip('.')}.") from None
        used_lenses = {lens for point in self.points for lens in point.lens_bins}
        used_sources = {point.other for point in self.points if point.statistic.lenses == 1}
        lens_nz = _distributions(self.lenses, used_lenses)
        bias = bias_of(config.lenses, float(np.mean([nz.mean for nz in lens_nz])))
        sources = tuple(map(SourceBin, numbers, _distributions(self.sources, used_sources)))
        # With each bin's true n(z) given, the slices' edges only tell the bins apart.
        edges = 0.01 * np.arange(1, slices + 2)
        labels = Distribution(edges, np.ones(slices))
        survey = Survey(config.cosmology, None, edges, labels, None, bias, sources, model)
        survey = replace(survey, true_nz=tuple(lens_nz))
        if self.pi_max:
            changes = self.distances_from.model_dump(exclude={"h"}) if self.distances_from else {}
            measured_in = config.cosmology.model_copy(update=changes)
            survey = with_distances(survey, measured_in, self.pi_max)
        presets = dict.fromkeys(map(str, numbers))
        may_shift = survey.is_photometric and survey.has_uncertain_tails
        unknowns = unknowns_of(config, slices, presets, may_shift)
        survey = as_configured(survey, config.lenses, config.scales, unknowns)
        shifts = {"lens_shift", *(f"lens_shift{number}" for number in range(1, slices + 1))}
        named = {*config.weights.parameters, *survey.marginalised, *survey.by_bin}
        if survey.geometry and shifts & named:
            raise InputError(
                f"The lenses of {self.path} are taken as spectroscopic. Remove lens_shift from "
                "[priors] and [weights]."
            )
        return survey


def _distributions(tracers: list[Bin], used: set[int]) -> list[Distribution]:
    """Return each bin's n(z). One that no point uses keeps its number, with any n(z)."""
    for index, tracer in enumerate(tracers):
        if index in used and isinstance(tracer.nz, InputError):
            raise tracer.nz
    return [tracer.nz if isinstance(tracer.nz, Distribution) else _STAND_IN for tracer in tracers]


def bad_covariance(path: Path, fault: str) -> InputError:
    """Return the refusal of a file's covariance, for a fault such as "is not symmetric"."""
    return InputError(f"The covariance in {path} {fault}. Give the file with this vector's own.")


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

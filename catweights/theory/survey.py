"""A survey in a fiducial model: its tracers, their noise, and the values of its parameters.

A `Survey` is stored in weight tables and measurements, so its fields are part of those formats.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np
from numpy.polynomial.polynomial import polyval

from catweights.base.arrays import ARCMIN, Array, midpoints
from catweights.base.records import IF_GIVEN
from catweights.config.model import (
    COSMOLOGICAL_PARAMETERS,
    SLOPE,
    TAYLOR_PARAMETERS,
    Parameter,
    Priors,
    parameter_names,
    per_slice,
    source_label,
)
from catweights.config.values import NO_CUTS, NO_EFFECTS, Cosmology, Cuts, Effects
from catweights.probes import ANGULAR, CLUSTERING, PROJECTED, Probe, Statistic, Statistics
from catweights.theory.cosmology import Background, universe
from catweights.theory.distributions import Distribution

_BIAS_COEFFICIENTS = ("bias", *TAYLOR_PARAMETERS)
_SKY_PARTS = 3
_Value = TypeVar("_Value")


def known(value: _Value | None) -> _Value:
    """Return what only some surveys have. A published vector, say, has no area or noise."""
    if value is None:
        raise TypeError("This survey has no such area, noise or geometry.")
    return value


@dataclass(frozen=True)
class Bias:
    """b(z) = c₀ s(z) + Σ cₙ (z - pivot)ⁿ, where the shape s(z) is 1 at the pivot.

    c₀ is the parameter `bias` and cₙ is `bias_n`. The shape is D(pivot) / D(z) for the model
    "growth", follows the (z, b) rows for "table", and is flat otherwise. The first is eq. 6 of
    Ruggeri & Blake.
    """

    model: str
    pivot: float
    coefficients: tuple[float, ...]
    table: tuple[tuple[float, float], ...] = ()

    def basis(self, z: Array, universe: Background) -> Array:
        """Return the function that each coefficient multiplies: (coefficients, len(z))."""
        shape = np.ones_like(z)
        if self.model == "growth":
            shape = universe.growth(self.pivot) / universe.growth(z)
        elif self.model == "table":
            nodes, values = np.transpose(self.table)
            shape = np.interp(z, nodes, values) / np.interp(self.pivot, nodes, values)
        powers = [(z - self.pivot) ** order for order in range(1, len(self.coefficients))]
        return np.array([shape, *powers])

    def at(self, z: Array, universe: Background) -> Array:
        """Return b(z)."""
        return np.asarray(np.array(self.coefficients) @ self.basis(z, universe))

    @classmethod
    def tabulated(cls, rows: tuple[tuple[float, float], ...], pivot: float) -> "Bias":
        """Return the bias that passes linearly through the (z, b) rows."""
        nodes, values = np.transpose(rows)
        return cls("table", pivot, (float(np.interp(pivot, nodes, values)),), rows)


@dataclass(frozen=True)
class Sky:
    """A footprint of uneven density, as parts that are much larger than any measured separation.

    A part's lenses are its density times the mean number, and have the usual survey weights. A
    column may then weigh them by 1 / (1 + n̄P × density), as FKP's does.

    Attributes:
        shares, density: each part's share of the area, and its density over the mean, (parts,).
        z, nbar_p: some redshifts (n,), and there n̄P of the clustering and of the lensing column,
            (2, n). It is 0 for a column that does not follow the density.
    """

    shares: Array
    density: Array
    z: Array
    nbar_p: Array = field(metadata={"alias": "crowding"})

    @classmethod
    def of(cls, densities: Array, areas: Array) -> Self:
        """Return three parts that have the first five moments of the densities in some areas.

        That is Gauss's quadrature. Its nodes are the eigenvalues of the density, taken as a matrix
        between the orthonormal polynomials of up to second degree.
        """
        areas = areas / areas.sum()
        densities = densities / (areas @ densities)
        powers = np.vander(densities - 1, _SKY_PARTS, increasing=True) * np.sqrt(areas)[:, None]
        basis, sizes, _ = np.linalg.svd(powers, full_matrices=False)
        basis = basis[:, sizes > 1e-6]
        nodes, vectors = np.linalg.eigh(basis.T * densities @ basis)
        return cls((np.sqrt(areas) @ basis @ vectors) ** 2, nodes, np.zeros(1), np.zeros((2, 1)))

    def following(self, z: Array, clustering: Array | float, lensing: Array | float) -> Self:
        """Return it for columns that have these values of n̄P at some redshifts."""
        return replace(self, z=z, nbar_p=np.array([clustering + 0 * z, lensing + 0 * z]))

    def weighted(self, z: Array) -> Array:
        """Return each part's density as each column weighs it, with a mean of 1: (2, parts, z)."""
        nbar_p = np.array([np.interp(z, self.z, of_column) for of_column in self.nbar_p])
        density = self.density[:, None] / (1 + nbar_p[:, None] * self.density[:, None])
        return np.asarray(density / (self.shares @ density)[:, None])

    def pair_excess(self, z: Array) -> Array:
        """Return the close pairs of weighted lenses, over those of an even sky: (2, z)."""
        return np.asarray(self.shares @ self.weighted(z) ** 2)


@dataclass(frozen=True)
class SourceBin:
    """One source bin: its number from 1, its n(z) with a total of 1, and its shape noise.

    Attributes:
        survey: the name of its survey, if that has one.
        unused_slices: the indices of the lens slices that it is not paired with.
        tracer: the kind of field that it gives, which decides its kernel and its statistic.
    """

    number: int
    nz: Distribution
    density_arcmin2: float | None = None
    sigma_e: float | None = None
    survey: str = ""
    unused_slices: tuple[int, ...] = ()
    tracer: str = "shear"

    @property
    def label(self) -> str:
        """How the names of its parameters end."""
        return source_label(self.number, self.survey)

    @property
    def title(self) -> str:
        """How text names it."""
        return f"{self.survey} bin {self.number}".strip()

    @property
    def noise(self) -> float:
        """The shape noise power σ_e² / n in steradians, with σ_e per component."""
        return known(self.sigma_e) ** 2 * ARCMIN**2 / known(self.density_arcmin2)


@dataclass(frozen=True)
class PhotoZ:
    """Photometric redshifts that scatter by `z_error` (1 + z) about the true ones of `parent`."""

    z_error: float
    parent: Distribution


@dataclass(frozen=True)
class Geometry:
    """What w_p and ΔΣ are defined by. It stays as it is when a fit varies the cosmology.

    Attributes:
        cosmology: the one that turns redshifts into distances.
        pi_max: the largest separation along the line of sight, in Mpc/h.
        distance: that of the lenses' mean redshift, χ̄. [weights] ell stands for the wavenumber
            (ℓ + ½) / χ̄.
    """

    cosmology: Cosmology
    pi_max: float
    distance: float


@dataclass(frozen=True)
class Survey:
    """A survey in a fiducial model.

    Attributes:
        area_sr, shot_noise_sr: see `area` and `shot_noise`. None for a published vector.
        z_edges: the edges of the lens slices, (slices + 1,).
        lenses: the survey-weighted lenses per steradian.
        photo_z, true_nz: how true redshifts follow from the catalogue's, if they are not the same:
            by a scatter, or as one distribution for each slice.
        by_bin: the values that have been set of parameters such as m1 and lens_shift2, and of
            sigma8_slope.
        marginalised: the parameters that are free with no prior.
        overlaps: the share of the area that each two source bins both cover, (bins, bins), or None
            if all cover the whole.
        geometry: None for angular statistics.
        sky: None if the weighted density is even over the footprint.
        default_priors: the parameters whose priors the config did not give.
        slope_pivot: the redshift at which `sigma8_slope` has no effect, once that is chosen.
    """

    cosmology: Cosmology
    area_sr: float | None
    z_edges: Array
    lenses: Distribution = field(metadata={"alias": "lenses_per_sr"})
    shot_noise_sr: Array | None
    bias: Bias
    sources: tuple[SourceBin, ...]
    model: Effects = NO_EFFECTS
    priors: Priors = field(default_factory=dict)
    photo_z: PhotoZ | None = None
    true_nz: tuple[Distribution, ...] = ()
    by_bin: dict[str, float] = field(default_factory=dict)
    scales: Cuts = NO_CUTS
    marginalised: tuple[str, ...] = ()
    overlaps: Array | None = None
    geometry: Geometry | None = None
    sky: Sky | None = None
    default_priors: tuple[str, ...] = ()
    slope_pivot: float | None = field(default=None, metadata=IF_GIVEN)

    @property
    def area(self) -> float:
        """The area Ω in steradians."""
        return known(self.area_sr)

    @property
    def shot_noise(self) -> Array:
        """Ω Σw² / (Σw)² of each slice in steradians, (slices,)."""
        return known(self.shot_noise_sr)

    @property
    def slices(self) -> int:
        """The number of lens slices."""
        return len(self.z_edges) - 1

    @property
    def shares(self) -> Array:
        """The fraction of the survey-weighted lenses in each slice."""
        return self.lenses.rebinned(self.z_edges).scaled_to(1).counts

    @property
    def slice_redshifts(self) -> Array:
        """The redshift at which each slice's parameter bias_bin is its bias."""
        if self.true_nz:
            return np.array([nz.mean for nz in self.true_nz])
        return midpoints(self.z_edges)

    @property
    def z_range(self) -> Array:
        """The redshifts that the slices span. A published vector's edges are only labels."""
        if self.area_sr is not None:
            return self.z_edges[[0, -1]]
        z = self.slice_redshifts
        width = max(np.ptp(z) / max(len(z) - 1, 1), 0.1)
        return np.array([z.min() - width / 2, z.max() + width / 2])

    @property
    def is_photometric(self) -> bool:
        """Whether the lenses' redshifts have errors."""
        return bool(self.photo_z or self.true_nz) and not self.has_published_shells

    @property
    def has_published_shells(self) -> bool:
        """Whether it is a published w_p and ΔΣ, whose `true_nz` are the measured redshifts."""
        return bool(self.geometry) and self.area_sr is None

    @property
    def sharp_edges(self) -> Array:
        """The true redshifts at which any `true_nz` is cut."""
        return np.unique(np.round([z for nz in self.true_nz for z in nz.sharp_edges], 6))

    @property
    def has_uncertain_tails(self) -> bool:
        """Whether some of a slice's lenses may lie elsewhere than its n(z) says."""
        return bool(self.photo_z) or not all(nz.sharp_edges.size for nz in self.true_nz)

    @property
    def has_pi(self) -> bool:
        """Whether pairs are counted in bins of their separation along the line of sight."""
        return bool(self.geometry) and not self.is_photometric

    # What is measured.

    @property
    def statistics(self) -> Statistics:
        """Its two-point statistics."""
        return PROJECTED if self.geometry else ANGULAR

    @property
    def probes(self) -> list[Probe]:
        """The blocks of its data vector: the lenses with themselves, and with each source bin."""
        with_sources = [
            Probe(self.statistics.with_tracer(source.tracer), index)
            for index, source in enumerate(self.sources)
        ]
        return [Probe(self.statistics.clustering), *with_sources]

    def probes_of(self, statistic: Statistic) -> Array:
        """Return which probes measure a statistic: (probes,)."""
        return np.array([probe.statistic.name == statistic.name for probe in self.probes])

    @property
    def coverage(self) -> Array:
        """The share of the area that each two probes both cover: (probes, probes)."""
        shares = np.ones((len(self.probes),) * 2)
        if self.overlaps is not None:
            shares[1:, 1:] = self.overlaps
            shares[0, 1:] = shares[1:, 0] = np.diag(self.overlaps)
        return shares

    @property
    def is_paired(self) -> Array:
        """Which slices each probe uses: (probes, slices)."""
        is_paired = np.ones((len(self.probes), self.slices), bool)
        for probe in self.probes:
            if probe.source is not None:
                is_paired[probe.index, list(self.sources[probe.source].unused_slices)] = False
            elif self.geometry:
                # w_p needs distances along the line of sight, which photometric redshifts lack.
                is_paired[probe.index] = self.has_pi
        return is_paired

    @property
    def has_clustering(self) -> bool:
        """Whether the lenses' clustering is measured, as it is but for w_p of photometric ones."""
        return bool(self.is_paired[CLUSTERING].any())

    @property
    def has_cuts(self) -> bool:
        """Whether [scales] cuts any probe."""
        return any(dict(self.scales).values())

    def scale_of(self, statistic: Statistic) -> float:
        """Return the smallest separation in Mpc/h that [scales] gives a statistic."""
        return float(getattr(self.scales, statistic.scale_cut))

    def cut_of(self, statistic: Statistic) -> float:
        """Return that scale less any rounding, so that a bin which starts there is kept."""
        return self.scale_of(statistic) * (1 - 1e-12)

    # The values of the parameters.

    @property
    def parameters(self) -> list[str]:
        """The names of all its parameters."""
        labels = [source.label for source in self.sources]
        return parameter_names(self.cosmology, self.model, self.slices, labels)

    def value(self, name: str) -> float:
        """Return a parameter's fiducial value."""
        if name in self.by_bin:
            return self.by_bin[name]
        parameter = Parameter.named(name)
        index = parameter.number - 1
        match parameter.stem:
            case "magnification":
                return self.model.magnification[index % len(self.model.magnification)]
            case "b2_bin":
                return self.model.b2[index % len(self.model.b2)]
            case "b2":
                return float(np.mean(self.model.b2))
            case "bias_bin":
                return float(self.bias.at(self.slice_redshifts, universe(self.cosmology))[index])
        if parameter.role == "bias":
            return dict(zip(_BIAS_COEFFICIENTS, self.bias.coefficients, strict=False)).get(
                name, 0.0
            )
        if parameter.number or name == SLOPE:
            return 0.0
        return float(getattr(self.model if parameter.role == "sources" else self.cosmology, name))

    def of_slices(self, stem: str) -> Array:
        """Return the value of a parameter such as "lens_shift" in every slice."""
        return np.array([self.value(name) for name in per_slice(stem, self.slices)])

    def sets(self, stem: str) -> bool:
        """Return whether any bin has had a parameter such as "lens_shift" set, if only to 0."""
        return any(Parameter.named(name).stem == stem for name in self.by_bin)

    def with_values(self, values: Mapping[str, float]) -> "Survey":
        """Return the survey with some parameters changed and the observed n(z) as it was."""
        survey = self
        if values.keys() & _BIAS_COEFFICIENTS:
            survey = survey._with_bias_coefficients(values)
        if "b2" in values:
            survey = survey._with_b2_raised(values["b2"] - self.value("b2"))
        by_bin, cosmology, model = dict(survey.by_bin), {}, {}
        for name, value in values.items():
            parameter = Parameter.named(name)
            if parameter.number or name == SLOPE:
                by_bin[name] = float(value)
            elif parameter.role == "matter":
                cosmology[name] = float(value)
            elif parameter.role == "sources":
                model[name] = float(value)
        return replace(
            survey,
            cosmology=self.cosmology.model_copy(update=cosmology) if cosmology else self.cosmology,
            model=survey.model.model_copy(update=model) if model else survey.model,
            by_bin=by_bin,
        )

    def _with_bias_coefficients(self, values: Mapping[str, float]) -> "Survey":
        """Return it with another b(z). Any biases that single slices have been given follow."""
        highest = max(order for order, name in enumerate(_BIAS_COEFFICIENTS) if name in values)
        names = _BIAS_COEFFICIENTS[: max(len(self.bias.coefficients), highest + 1)]
        before = [self.value(name) for name in names]
        after = [float(values.get(name, self.value(name))) for name in names]
        # Scaling and adding needs no growth factor, and so no run of CAMB.
        steps = [0, *np.subtract(after, before)[1:]]
        added = polyval(self.slice_redshifts - self.bias.pivot, steps)
        by_bin = self._with_slices_changed("bias_bin", after[0] / before[0], added)
        return replace(self, bias=replace(self.bias, coefficients=tuple(after)), by_bin=by_bin)

    def _with_b2_raised(self, step: float) -> "Survey":
        model = self.model.model_copy(update={"b2": tuple(b2 + step for b2 in self.model.b2)})
        return replace(self, model=model, by_bin=self._with_slices_changed("b2_bin", 1, step))

    def _with_slices_changed(
        self, stem: str, factor: Array | float, added: Array | float
    ) -> dict[str, float]:
        """Return `by_bin`, with factor × value + added for the slices that have a parameter set."""
        names, by_bin = per_slice(stem, self.slices), dict(self.by_bin)
        changed = np.array([by_bin.get(name, np.nan) for name in names]) * factor + added
        pairs = zip(names, changed.tolist(), strict=True)
        return by_bin | {name: value for name, value in pairs if name in by_bin}

    def with_value(self, name: str, value: float) -> "Survey":
        """Return the survey with one parameter changed."""
        return self.with_values({name: value})

    def moved(self, names: Iterable[str], step: float) -> "Survey":
        """Return the survey with the same step added to some parameters."""
        return self.with_values({name: self.value(name) + step for name in names})

    def with_nodes_for(self, names: Iterable[str]) -> "Survey":
        """Return the survey with room beyond its slices for any parameter that reaches there.

        Setting a magnification or a shift, even to its own value, gives a projection those nodes.
        """
        return self.moved([name for name in names if Parameter.named(name).role == "lenses"], 0)

    def with_effects(self, **keys: object) -> "Survey":
        """Return the survey with some keys of [model] changed."""
        return replace(self, model=Effects.model_validate(dict(self.model) | keys))

    def with_bias(self, bias: Bias, slice_factors: Array) -> "Survey":
        """Return it with another b(z), and with a factor on any bias that each slice was given."""
        by_bin = self._with_slices_changed("bias_bin", slice_factors, 0)
        return replace(self, bias=bias, by_bin=by_bin)

    def drift_at(self, z: Array) -> Array:
        """Return a line that is 0 at the bias's pivot, and rises by 1 across the slices."""
        return np.asarray((z - self.bias.pivot) / np.ptp(self.z_range))

    def with_drift(self, span: float) -> "Survey":
        """Return the survey with ln b raised linearly in redshift, by `span` across the slices."""
        z = np.linspace(0, 2 * self.z_range[1], 400)
        shape = self.bias.basis(z, universe(self.cosmology))[0] * np.exp(span * self.drift_at(z))
        rows = tuple(zip(z.tolist(), shape.tolist(), strict=True))
        bias = replace(self.bias, model="table", table=rows)
        return self.with_bias(bias, np.exp(span * self.drift_at(self.slice_redshifts)))

    @property
    def growth_pivot(self) -> float:
        """`slope_pivot`, or until that is chosen the lenses' mean redshift."""
        if self.slope_pivot is None:
            return float(self.shares @ self.slice_redshifts)
        return self.slope_pivot

    def extra_growth(self, z: Array) -> Array:
        """Return the factor on the growth of structure, ((1 + z) / (1 + pivot))^sigma8_slope."""
        return np.asarray(((1 + z) / (1 + self.growth_pivot)) ** self.value(SLOPE))

    # Which parameters a fit frees.

    def usual_parameters(self, statistics: int) -> list[str]:
        """Return what a fit to so many statistics frees by default.

        One statistic alone cannot tell the bias from σ8, so that then stays fixed.
        """
        free = ["sigma8", "bias", *self.marginalised]
        if statistics < 2:
            free = [name for name in free if not Parameter.named(name).is_bias_amplitude]
        return self.without_redundant([*free, *self.priors])

    @property
    def has_free_evolution(self) -> bool:
        """Whether [weights] marginalise frees the bias in slices."""
        return any(Parameter.named(name).stem == "bias_bin" for name in self.marginalised)

    def has_unknown_bias(self, names: Iterable[str]) -> bool:
        """Return whether some free parameters leave the bias's amplitude open in every slice."""
        free = {*names} - {*self.priors}
        return "bias" in free or free.issuperset(per_slice("bias_bin", self.slices))

    def without_redundant(self, names: Iterable[str]) -> list[str]:
        """Return some free parameters, less a common bias or b2 where every slice has a free one.

        Parameters with a prior always stay.
        """
        names = list(dict.fromkeys(names))
        free, redundant = {*names} - {*self.priors}, set()
        for stem, common in (("bias_bin", _BIAS_COEFFICIENTS), ("b2_bin", ("b2",))):
            if free.issuperset(per_slice(stem, self.slices)):
                redundant |= free.intersection(common)
        return [name for name in names if name not in redundant]

    def slice_biases(self, names: Iterable[str]) -> list[str]:
        """Return those of some free parameters that are one slice's bias or b2, with no prior."""
        return [
            name
            for name in names
            if Parameter.named(name).is_slice_bias and name not in self.priors
        ]

    def in_wide_bin(self, names: Sequence[str]) -> list[str]:
        """Return some free parameters with one bias, and one b2, in place of the slices'."""
        common: dict[str, str] = {
            name: Parameter.named(name).role for name in self.slice_biases(names)
        }
        tied = [common.get(name, name) for name in names]
        # The clustering would otherwise take the evolution of the bias for that of the growth.
        if SLOPE in names and "bias" in common.values():
            tied.append(TAYLOR_PARAMETERS[0])
        return list(dict.fromkeys(tied))

    def with_numbers(self, free: Sequence[str], wanted: Collection[str]) -> list[str]:
        """Return those of a fit's parameters that get a compressed number, as any `wanted` do.

        One with a prior needs none, as long as the model is linear over that prior. A prior that a
        user gives to the cosmology may be too wide for that.
        """
        cosmological = {*COSMOLOGICAL_PARAMETERS} - {*self.default_priors}
        always = {free[0], "sigma8", *wanted, *cosmological}
        return [name for name in free if name in always or name not in self.priors]

    def precision_of(self, names: Iterable[str]) -> Array:
        """Return 1 / σ² of each parameter's prior, or 0 where it has none."""
        return np.array([self.priors.get(name, (0, np.inf))[1] ** -2 for name in names])

    def measuring(self, names: Collection[str]) -> "Survey":
        """Return the survey without the default priors of parameters that a user asks to fit."""
        dropped = {*self.default_priors} & {*names}
        return replace(
            self,
            priors={name: prior for name, prior in self.priors.items() if name not in dropped},
            default_priors=tuple(name for name in self.default_priors if name not in dropped),
        )


# The non-linear spectrum is not proportional to σ8², so each leaves a tenth of the correlation.
_PIVOT_ROUNDS = 2


def uncorrelated_pivot(start: float, fit_at: Callable[[float], tuple[float, Array]]) -> float:
    """Return the pivot redshift at which σ8 and the slope s of its growth are uncorrelated.

    `fit_at` takes a pivot, and gives the fitted σ8 and the covariance of σ8 and s, (2, 2). Raising
    ln(1 + pivot) by x adds s x to ln σ8, so x = -Cov(ln σ8, s) / Var(s) parts the two.
    """
    pivot = start
    for _ in range(_PIVOT_ROUNDS):
        sigma8, covariance = fit_at(pivot)
        step = -covariance[0, 1] / sigma8 / (covariance[1, 1] or np.inf)
        pivot = round(float(max((1 + pivot) * np.exp(np.clip(step, -1, 1)) - 1, 0)), 3)
    return pivot


# A fit interpolates the spectrum over a range around the fiducial cosmology. That spans a factor
# each way in some parameters, and a difference in the others.
FACTORS = {"sigma8": 1.6, "omega_m": 1.65}
_HALF_WIDTHS = {"h": 0.12, "n_s": 0.15, "w0": 0.4, "wa": 0.55, "log_t_agn": 0.6, "omega_b": 0.02}
# How far below 0 the ranges keep w0 + wa, beyond which dark energy would rule the early universe.
_LEAST_NEGATIVE = 0.03


def range_of(survey: Survey, name: str) -> tuple[float, float]:
    """Return the values that a parameter can take in a model of the survey."""
    if name in FACTORS or name in _HALF_WIDTHS:
        return value_at(survey.cosmology, name, -1), value_at(survey.cosmology, name, 1)
    return Parameter.named(name).limits


def value_at(cosmology: Cosmology, name: str, place: float) -> float:
    """Return a cosmological parameter at a place from -1 to 1 in its range."""
    middle = getattr(cosmology, name)
    if name in FACTORS:
        factor = FACTORS[name]
        if name == "omega_m":
            # CAMB needs some dark matter, and some dark energy.
            factor = max(min(factor, 0.8 * middle / cosmology.omega_b, 0.99 / middle), 1.01)
        return float(middle * factor**place)
    half_width = _HALF_WIDTHS[name]
    if name == "omega_b":
        half_width = min(half_width, middle / 2)
    elif name in ("w0", "wa"):
        early = -(cosmology.w0 + cosmology.wa)
        room = max(early - _LEAST_NEGATIVE, early / 2)
        half_width *= min(room / (_HALF_WIDTHS["w0"] + _HALF_WIDTHS["wa"]), 1)
    return float(middle + place * half_width)

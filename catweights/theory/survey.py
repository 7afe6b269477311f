"""Everything that the theory needs to know about a survey."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np
from numpy.polynomial.polynomial import polyval

from catweights.base.arrays import ARCMIN, Array, midpoints
from catweights.base.records import IF_GIVEN
from catweights.config.model import (
    ALIGNMENT_PARAMETERS,
    COSMOLOGICAL_PARAMETERS,
    RANGES,
    SLOPE,
    TAYLOR_PARAMETERS,
    Priors,
    is_amplitude_of_bias,
    parameter_names,
    source_label,
    split_parameter,
)
from catweights.config.values import NO_CUTS, NO_EFFECTS, Cosmology, Cuts, Effects
from catweights.probes import ANGULAR, PROJECTED, Probe, Statistic, Statistics
from catweights.theory.cosmology import Background, universe
from catweights.theory.distributions import Distribution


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


_PARTS = 3


@dataclass(frozen=True)
class Sky:
    """Parts of a footprint, each much larger than the separations that are measured.

    A part's lenses are its density times the mean number, and have the usual survey weights. A
    column may then weigh them by 1 / (1 + n̄P × density), as FKP's does.

    Attributes:
        shares, density: of the area, and over the mean, each (parts,).
        z, crowding: n̄P of the clustering and of the lensing column at some redshifts, (2, n). It
            is 0 for a column that does not follow the density.
    """

    shares: Array
    density: Array
    z: Array
    crowding: Array

    @classmethod
    def of(cls, densities: Array, areas: Array) -> Self:
        """Return the parts with the first five moments of some densities: Gauss's quadrature."""
        areas = areas / areas.sum()
        densities = densities / (areas @ densities)
        powers = np.vander(densities - 1, _PARTS, increasing=True) * np.sqrt(areas)[:, None]
        basis, sizes, _ = np.linalg.svd(powers, full_matrices=False)
        basis = basis[:, sizes > 1e-6]
        nodes, vectors = np.linalg.eigh(basis.T * densities @ basis)
        return cls((np.sqrt(areas) @ basis @ vectors) ** 2, nodes, np.zeros(1), np.zeros((2, 1)))

    def following(self, z: Array, clustering: Array | float, lensing: Array | float) -> Self:
        """Return it for columns with these values of n̄P."""
        return replace(self, z=z, crowding=np.array([clustering + 0 * z, lensing + 0 * z]))

    def weighted(self, z: Array) -> Array:
        """Return each part's weighted density, with a mean of 1 at each z: (2, parts, n)."""
        crowding = np.array([np.interp(z, self.z, each) for each in self.crowding])
        density = self.density[:, None] / (1 + crowding[:, None] * self.density[:, None])
        return np.asarray(density / (self.shares @ density)[:, None])

    def pair_excess(self, z: Array) -> Array:
        """Return the close pairs of weighted lenses, over those of an even sky: (2, n)."""
        return np.asarray(self.shares @ self.weighted(z) ** 2)


_BIAS_PARAMETERS = ("bias", *TAYLOR_PARAMETERS)
_COMMON = {"bias_bin": "bias", "b2_bin": "b2"}
_Value = TypeVar("_Value")


def known(value: _Value | None) -> _Value:
    """Return what only some surveys have. A published vector, say, has no area or noise."""
    if value is None:
        raise TypeError("This survey has no such area, noise or geometry.")
    return value


@dataclass(frozen=True)
class SourceBin:
    """One source bin: its number from 1, its n(z) with a total of 1, and its shape noise.

    Attributes:
        survey: the name of its survey, if that has one.
        unused_slices: the indices of the lens slices that it is not paired with.
    """

    number: int
    nz: Distribution
    density_arcmin2: float | None = None
    sigma_e: float | None = None
    survey: str = ""
    unused_slices: tuple[int, ...] = ()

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
    def statistics(self) -> Statistics:
        """Its clustering and its lensing statistic."""
        return PROJECTED if self.geometry else ANGULAR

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
        return np.unique(np.round([z for each in self.true_nz for z in each.sharp_edges], 6))

    @property
    def has_uncertain_tails(self) -> bool:
        """Whether some of a slice's lenses may lie elsewhere than its n(z) says."""
        return bool(self.photo_z) or not all(each.sharp_edges.size for each in self.true_nz)

    @property
    def has_pi(self) -> bool:
        """Whether pairs are counted in bins of their separation along the line of sight."""
        return bool(self.geometry) and not self.is_photometric

    @property
    def probes(self) -> list[Probe]:
        """The blocks of its data vector."""
        return self.statistics.probes(len(self.sources))

    @property
    def shares(self) -> Array:
        """The fraction of the survey-weighted lenses in each slice."""
        return self.lenses.rebinned(self.z_edges).scaled_to(1).counts

    @property
    def slice_redshifts(self) -> Array:
        """Where each slice's own bias holds."""
        return (
            np.array([each.mean for each in self.true_nz])
            if self.true_nz
            else midpoints(self.z_edges)
        )

    @property
    def parameters(self) -> list[str]:
        """The names of all its parameters."""
        labels = [source.label for source in self.sources]
        return parameter_names(self.cosmology, self.model, self.slices, labels)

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
        # w_p needs distances along the line of sight, which photometric redshifts do not give.
        clustering = range(self.slices if self.geometry and self.is_photometric else 0)
        unused = [clustering, *(source.unused_slices for source in self.sources)]
        return np.array([~np.isin(np.arange(self.slices), each) for each in unused])

    @property
    def has_cuts(self) -> bool:
        """Whether [scales] cuts either probe."""
        return any(dict(self.scales).values())

    def usual_parameters(self, statistics: int) -> list[str]:
        """Return what a fit to one or two statistics frees by default.

        One statistic alone cannot tell the bias from σ8, so that then stays fixed.
        """
        others = list(self.marginalised)
        if statistics < 2:
            others = [name for name in others if not is_amplitude_of_bias(name)]
        else:
            others.insert(0, "bias")
        return self.without_redundant(["sigma8", *others, *self.priors])

    def has_unknown_bias(self, parameters: Iterable[str]) -> bool:
        """Return whether some free parameters leave the bias's amplitude open in every slice."""
        free = {*parameters} - {*self.priors}
        return "bias" in free or all(f"bias_bin{n + 1}" in free for n in range(self.slices))

    def without_redundant(self, names: Iterable[str]) -> list[str]:
        """Return some parameters, less any without a prior that those of every slice include."""
        names, included = list(dict.fromkeys(names)), set()
        for stem, common in (("bias_bin", _BIAS_PARAMETERS), ("b2_bin", ("b2",))):
            if all(f"{stem}{n + 1}" in {*names} - {*self.priors} for n in range(self.slices)):
                included |= {*common} - {*self.priors}
        return [name for name in names if name not in included]

    def of_each_slice(self, names: Iterable[str]) -> list[str]:
        """Return the free parameters that are one slice's own bias or b2, with no prior."""
        return [
            name
            for name in names
            if split_parameter(name)[0] in _COMMON and name not in self.priors
        ]

    def with_numbers(self, free: Sequence[str], wanted: Collection[str]) -> list[str]:
        """Return those of a fit's parameters that get a compressed number, as any `wanted` do.

        One with a prior needs none, as long as the model is linear over that prior. A prior that a
        user gives to the cosmology may be too wide for that.
        """
        wanted = {free[0], "sigma8", *wanted, *{*COSMOLOGICAL_PARAMETERS} - {*self.default_priors}}
        return [name for name in free if name in wanted or name not in self.priors]

    def in_wide_bin(self, names: Sequence[str]) -> list[str]:
        """Return some free parameters with one bias, and one b2, in place of the slices' own."""
        own = self.of_each_slice(names)
        tied = [_COMMON[split_parameter(name)[0]] if name in own else name for name in names]
        # The clustering would otherwise take the evolution of the bias for that of the growth.
        if SLOPE in names and any(map(is_amplitude_of_bias, own)):
            tied.append(TAYLOR_PARAMETERS[0])
        return list(dict.fromkeys(tied))

    @property
    def has_free_evolution(self) -> bool:
        """Whether [weights] marginalise frees the bias in slices."""
        return any(name.startswith("bias_bin") for name in self.marginalised)

    def cut_of(self, statistic: Statistic) -> float:
        """Return the smallest separation in Mpc/h that [scales] keeps, less any rounding."""
        return float(getattr(self.scales, statistic.scale_cut)) * (1 - 1e-12)

    def precision_of(self, parameters: Iterable[str]) -> Array:
        """Return 1 / σ² of each parameter's prior, or 0 where it has none."""
        return np.array([self.priors.get(name, (0, np.inf))[1] ** -2 for name in parameters])

    def sets(self, stem: str) -> bool:
        """Return whether any bin has had a parameter such as "lens_shift" set, if only to 0."""
        return any(name.startswith(stem) for name in self.by_bin)

    def of_slices(self, stem: str) -> Array:
        """Return a parameter such as "lens_shift" for every slice."""
        return np.array([self.value(f"{stem}{index + 1}") for index in range(self.slices)])

    def value(self, parameter: str) -> float:
        """Return a parameter's fiducial value."""
        if parameter in self.by_bin:
            return self.by_bin[parameter]
        stem, number = split_parameter(parameter)
        if stem == "magnification":
            return self.model.magnification[(number - 1) % len(self.model.magnification)]
        if stem == "b2_bin":
            return self.model.b2[(number - 1) % len(self.model.b2)]
        if stem == "b2":
            return float(np.mean(self.model.b2))
        if stem == "bias_bin":
            return float(self.bias.at(self.slice_redshifts, universe(self.cosmology))[number - 1])
        if parameter in _BIAS_PARAMETERS:
            return dict(zip(_BIAS_PARAMETERS, self.bias.coefficients, strict=False)).get(stem, 0.0)
        section = self.model if parameter in ALIGNMENT_PARAMETERS else self.cosmology
        return 0.0 if number or parameter == SLOPE else float(getattr(section, parameter))

    def with_values(self, values: Mapping[str, float]) -> "Survey":
        """Return the survey with some parameters changed and the observed n(z) as it was."""
        by_bin, bias = dict(self.by_bin), self.bias
        if orders := [order for order, name in enumerate(_BIAS_PARAMETERS) if name in values]:
            names = _BIAS_PARAMETERS[: max(len(bias.coefficients), orders[-1] + 1)]
            bias = replace(
                bias, coefficients=tuple(float(values.get(n, self.value(n))) for n in names)
            )
            # The slices' own biases follow. This needs no growth, and so no run of CAMB.
            growth = bias.coefficients[0] / self.bias.coefficients[0]
            steps = [0, *(values.get(n, self.value(n)) - self.value(n) for n in names[1:])]
            for number, added in enumerate(polyval(self.slice_redshifts - bias.pivot, steps), 1):
                if (name := f"bias_bin{number}") in by_bin:
                    by_bin[name] = growth * by_bin[name] + float(added)

        model = self.model
        if "b2" in values:
            # Slices that have their own b2 all move by the same amount.
            step = values["b2"] - self.value("b2")
            model = model.model_copy(update={"b2": tuple(each + step for each in model.b2)})
            by_bin |= {name: b2 + step for name, b2 in by_bin.items() if name.startswith("b2_bin")}

        def among(names: Iterable[str]) -> dict[str, float]:
            return {name: float(values[name]) for name in names if name in values}

        cosmology = among(["sigma8", *COSMOLOGICAL_PARAMETERS])
        alignments = among(ALIGNMENT_PARAMETERS)
        return replace(
            self,
            cosmology=self.cosmology.model_copy(update=cosmology) if cosmology else self.cosmology,
            model=model.model_copy(update=alignments) if alignments else model,
            bias=bias,
            by_bin=by_bin
            | among(name for name in values if split_parameter(name)[1] or name == SLOPE),
        )

    def with_value(self, parameter: str, value: float) -> "Survey":
        """Return the survey with one parameter changed."""
        return self.with_values({parameter: value})

    def with_nodes_for(self, parameters: Iterable[str]) -> "Survey":
        """Return the survey with room beyond its slices for any parameter that reaches there.

        Setting such a parameter, if only to its own value, gives a projection those nodes.
        """
        wide = [name for name in parameters if name.startswith(("lens_shift", "magnification"))]
        return self.with_values({name: self.value(name) for name in wide})

    def with_drift(self, span: float) -> "Survey":
        """Return the survey with ln b raised linearly in redshift, by `span` across the slices."""
        z, background = np.linspace(0, 2 * self.z_range[1], 400), universe(self.cosmology)
        shape = self.bias.basis(z, background)[0] * np.exp(span * self.drift_at(z))
        rows = tuple(zip(z.tolist(), shape.tolist(), strict=True))
        by_slice = np.exp(span * self.drift_at(self.slice_redshifts))
        own = {f"bias_bin{index + 1}": factor for index, factor in enumerate(by_slice)}
        by_bin = {name: value * own.get(name, 1) for name, value in self.by_bin.items()}
        return replace(self, bias=replace(self.bias, model="table", table=rows), by_bin=by_bin)

    @property
    def growth_pivot(self) -> float:
        """`slope_pivot`, or until that is chosen the lenses' mean redshift."""
        if self.slope_pivot is None:
            return float(self.shares @ self.slice_redshifts)
        return self.slope_pivot

    def extra_growth(self, z: Array) -> Array:
        """Return the factor on the growth of structure, ((1 + z) / (1 + pivot))^sigma8_slope."""
        return np.asarray(((1 + z) / (1 + self.growth_pivot)) ** self.value(SLOPE))

    def drift_at(self, z: Array) -> Array:
        """Return a line that is 0 at the bias's pivot, and rises by 1 across the slices."""
        return np.asarray((z - self.bias.pivot) / np.ptp(self.z_range))

    @property
    def z_range(self) -> Array:
        """The redshifts that the slices span. A published vector's edges are only labels."""
        if self.area_sr is not None:
            return self.z_edges[[0, -1]]
        z = self.slice_redshifts
        width = max(np.ptp(z) / max(len(z) - 1, 1), 0.1)
        return np.array([z.min() - width / 2, z.max() + width / 2])

    def measuring(self, parameters: Collection[str]) -> "Survey":
        """Return the survey without the default priors of parameters that a user asks to fit."""
        defaults = tuple(name for name in self.default_priors if name not in parameters)
        dropped = {*self.default_priors} - {*defaults}
        priors = {name: prior for name, prior in self.priors.items() if name not in dropped}
        return replace(self, priors=priors, default_priors=defaults)

    def with_effects(self, **keys: object) -> "Survey":
        """Return the survey with some keys of [model] changed."""
        return replace(self, model=Effects.model_validate(dict(self.model) | keys))


PIVOT_ROUNDS = 2
"""The non-linear spectrum is not proportional to σ8², so each leaves a tenth of the correlation."""


def with_uncorrelated_slope(survey: Survey, covariance: Array, sigma8: float = 0.0) -> Survey:
    """Return the survey with its pivot moved, given the covariance of σ8 and the slope s.

    Raising ln(1 + pivot) by x adds s x to ln σ8, so x = -Cov(ln σ8, s) / Var(s) parts the two.
    `sigma8` is the value that the covariance is for, by default the fiducial one.
    """
    step = -covariance[0, 1] / (sigma8 or survey.cosmology.sigma8) / (covariance[1, 1] or np.inf)
    pivot = max((1 + survey.growth_pivot) * np.exp(np.clip(step, -1, 1)) - 1, 0)
    return replace(survey, slope_pivot=round(float(pivot), 3))


FACTORS = {"sigma8": 1.6, "omega_m": 1.65}
_HALF_WIDTHS = {"h": 0.12, "n_s": 0.15, "w0": 0.4, "wa": 0.55, "log_t_agn": 0.6, "omega_b": 0.02}
# How far below 0 the ranges keep w0 + wa, beyond which dark energy would rule the early universe.
_LEAST_NEGATIVE = 0.03


def range_of(survey: Survey, parameter: str) -> tuple[float, float]:
    """Return the values that a parameter can take in a model of the survey."""
    if parameter in ("sigma8", *COSMOLOGICAL_PARAMETERS):
        return emulated_range(survey.cosmology, parameter)
    return RANGES[split_parameter(parameter)[0]]


def emulated_range(cosmology: Cosmology, name: str) -> tuple[float, float]:
    """Return the values of a cosmological parameter that can be interpolated around a model."""
    return value_at(cosmology, name, -1), value_at(cosmology, name, 1)


def value_at(cosmology: Cosmology, name: str, place: float) -> float:
    """Return a cosmological parameter at a place from -1 to 1 in its range."""
    middle = getattr(cosmology, name)
    if name not in FACTORS:
        return float(middle + place * _half_width(cosmology, name))
    # CAMB needs some dark matter, and some dark energy.
    room = min(0.8 * middle / cosmology.omega_b, 0.99 / middle) if name == "omega_m" else np.inf
    return float(middle * max(min(FACTORS[name], room), 1.01) ** place)


def _half_width(cosmology: Cosmology, name: str) -> float:
    if name in ("w0", "wa"):
        early = -(cosmology.w0 + cosmology.wa)
        room = max(early - _LEAST_NEGATIVE, early / 2)
        return _HALF_WIDTHS[name] * min(room / (_HALF_WIDTHS["w0"] + _HALF_WIDTHS["wa"]), 1)
    if name == "omega_b":
        return min(_HALF_WIDTHS[name], cosmology.omega_b / 2)
    return _HALF_WIDTHS[name]

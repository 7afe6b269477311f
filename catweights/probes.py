"""The two-point functions that can be measured.

Each correlates a sample of lenses with a second tracer: the lenses again, or one source bin. A
`Statistic` says what holds for all the tracers of one kind, such as the order of its Hankel
transform. A `Probe` is that statistic with one particular tracer, and a data vector is a list of
probes with a block of rows for each.

The theory, the weights and the fits loop over a survey's probes, and do not know how many
statistics there are. docs/architecture.md lists what another kind of tracer needs.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from catweights.base.arrays import Array


@dataclass(frozen=True)
class Axis:
    """The separation that a statistic is binned in.

    Attributes:
        suffix: how text writes its unit after a number.
    """

    name: str
    symbol: str
    unit: str
    suffix: str

    def span(self, low: float, high: float) -> str:
        """Return a range of separations as text."""
        return f"{low:.3g}-{high:.3g}{self.suffix}"


@dataclass(frozen=True)
class Statistic:
    """A two-point statistic.

    Attributes:
        name: its key in results, configs and exports.
        symbol, label, plain: how text, figures and FITS headers write it.
        spectrum: the subscript of the spectrum that it transforms, as in C_gg.
        bessel_order: n of that transform, ∫ ℓ dℓ / 2π C(ℓ) Jₙ(ℓθ).
        tracer: the kind of field that it correlates the lenses with, such as "lenses" or "shear".
        column: the start of its weight columns' names.
        estimator: its entry in `ESTIMATORS`.
        has_integral_constraint: whether it measures density against the survey's own mean.
        scale_cut: its key in [scales].
        scale_rule: how a column and its scale give back the weight of a pair.
    """

    name: str
    symbol: str
    label: str
    plain: str
    axis: Axis
    unit: str
    spectrum: str
    bessel_order: int
    tracer: str
    column: str
    estimator: Literal["Landy-Szalay", "projected Landy-Szalay", "tangential shear", "ΔΣ"]
    has_integral_constraint: bool
    scale_cut: str
    scale_rule: str
    sacc_type: str

    @property
    def lenses(self) -> int:
        """How many of a pair's two members are lenses, and so carry a weight column."""
        return 2 if self.tracer == "lenses" else 1

    def galaxy_weights(self, pair_weights: Array) -> Array:
        """Return ±√|w_gg| or w_gκ, as in section 3.4 of Ruggeri & Blake."""
        return np.asarray(np.sign(pair_weights) * np.abs(pair_weights) ** (1 / self.lenses))

    def pair_weights(self, galaxy_weights: Array | float) -> Array:
        """Invert `galaxy_weights`."""
        return np.asarray(galaxy_weights * np.abs(galaxy_weights) ** (self.lenses - 1))


THETA = Axis("theta", "θ", "arcmin", "′")
W_THETA = Statistic(
    name="w_theta",
    symbol="w(θ)",
    label="w(θ)",
    plain="w(theta)",
    axis=THETA,
    unit="",
    spectrum="gg",
    bessel_order=0,
    tracer="lenses",
    column="WEIGHT_GG",
    estimator="Landy-Szalay",
    has_integral_constraint=True,
    scale_cut="clustering",
    scale_rule="w_gg = scale * sign * column**2",
    sacc_type="galaxy_density_xi",
)
GAMMA_T = Statistic(
    name="gamma_t",
    symbol="γ_t",
    label="γₜ(θ)",
    plain="gamma_t",
    axis=THETA,
    unit="",
    spectrum="gk",
    bessel_order=2,
    tracer="shear",
    column="WEIGHT_GK",
    estimator="tangential shear",
    has_integral_constraint=False,
    scale_cut="lensing",
    scale_rule="w_gk = scale * column",
    sacc_type="galaxy_shearDensity_xi_t",
)

RADIUS = Axis("r", "R", "Mpc/h", " Mpc/h")
W_P = replace(
    W_THETA,
    name="w_p",
    symbol="w_p",
    label="wₚ(R)",
    plain="w_p",
    axis=RADIUS,
    unit="Mpc/h",
    column="WEIGHT_WP",
    estimator="projected Landy-Szalay",
    scale_rule="w_p weight = scale * sign * column**2",
    sacc_type="galaxy_density_wp",
)
DELTA_SIGMA = replace(
    GAMMA_T,
    name="delta_sigma",
    symbol="ΔΣ",
    label="ΔΣ(R)",
    plain="DeltaSigma",
    axis=RADIUS,
    unit="h M☉/pc²",
    column="WEIGHT_DS",
    estimator="ΔΣ",
    scale_rule="delta_sigma weight = scale * column",
    sacc_type="galaxy_shearDensity_deltaSigma",
)


CLUSTERING = 0
"""The place of the lenses' correlation with themselves, among statistics and among probes."""


@dataclass(frozen=True)
class Probe:
    """A statistic of the lenses with one tracer: the source bin of an index, or else themselves."""

    statistic: Statistic
    source: int | None = None

    @property
    def index(self) -> int:
        """Its place among a survey's probes."""
        return CLUSTERING if self.source is None else 1 + self.source

    def partner(self, lens: int, lens_samples: int) -> int:
        """Return the tracer that it pairs a lens sample with.

        Tracers are counted through the lens samples, and then on through the source bins.
        """
        return lens if self.source is None else lens_samples + self.source


def probe_indices(pairs: Array, lens_samples: int) -> Array:
    """Return the `Probe.index` of some pairs (n, 2) of a lens sample and its `Probe.partner`."""
    source = pairs[:, 1] - lens_samples
    return np.where(source < 0, CLUSTERING, 1 + source)


@dataclass(frozen=True)
class Statistics:
    """Statistics that are measured together, in the same bins.

    Attributes:
        name: the value of [measure] statistics.
        members: one for each kind of tracer, with the clustering first.
        range_key: the key of [measure] that gives the range of their bins.
        standard: how the usual lensing weights differ from FKP's.
        has_cosmosis: whether CosmoSIS's standard library models them.
        projection: how the model projects them, unless [model] projection says so.
        nearest: the redshift below which a lens is of no use to them.
        unused_keys: those of [measure] that have no effect on them.
    """

    name: str
    members: tuple[Statistic, ...]
    range_key: str
    standard: str
    has_cosmosis: bool = False
    projection: str = ""
    nearest: float = 0.0
    unused_keys: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Statistic]:
        return iter(self.members)

    def with_tracer(self, tracer: str) -> Statistic:
        """Return the one that correlates the lenses with a kind of tracer."""
        return next(statistic for statistic in self if statistic.tracer == tracer)

    @property
    def clustering(self) -> Statistic:
        """That of the lenses with themselves."""
        return self.with_tracer("lenses")

    @property
    def lensing(self) -> Statistic:
        """That of the lenses with the sources' shear."""
        return self.with_tracer("shear")

    @property
    def axis(self) -> Axis:
        """The separation that they are binned in."""
        return self.clustering.axis


ANGULAR = Statistics(
    "angular",
    (W_THETA, GAMMA_T),
    range_key="theta_arcmin",
    standard="With it, lensing has ⟨1/Σ_c⟩.",
    has_cosmosis=True,
    unused_keys=("r_mpc_h", "pi_max"),
)
PROJECTED = Statistics(
    "projected",
    (W_P, DELTA_SIGMA),
    range_key="r_mpc_h",
    standard="In every row, ΔΣ has its usual 1/Σ_c² weights.",
    projection="a finite π_max",
    # Below this a redshift is a star's, or mostly a velocity. A shell there has almost no volume,
    # so a few rows would hold most of the pairs of w_p.
    nearest=0.01,
)
KINDS = {kind.name: kind for kind in (ANGULAR, PROJECTED)}
BY_NAME = {statistic.name: statistic for kind in KINDS.values() for statistic in kind}


def title_of(name: str) -> str:
    """Return how text calls a measurement that results store under a key like gamma_t_kids_s4."""
    stem = next(known for known in BY_NAME if name.startswith(known))
    source = re.sub(r"_s(\d+)$", r" bin \1", name.removeprefix(stem)).strip("_ ")
    return BY_NAME[stem].symbol + (f" of {source}" if source else "")

"""The statistics that can be measured, as types.

Callers loop over a survey's probes, and ask its `Statistics`, `Projection` and `Bins` for what
differs. So a new statistic changes neither the weight table nor the compression, forecast and fits.
As w_p and ΔΣ show, it needs:

- here, its `Statistic`, and a `Statistics` in `KINDS` that holds it;
- the keys of its bins and cuts, in config/sections.py;
- its `Bins` from `bins_of`, unless it is a Hankel transform of order 0 or 2, and its `Projection`
  from `projection_of`, with its pairs' weights, its response to a point mass and today's weights;
- its `Counter`, listed in measure/counting/interface.py;
- unless they are pair counts or shears, its sums in measure/measurement.py, its estimator in
  measure/estimators/projected.py, and its check in measure/check.py;
- its key and its cut in steps/weights.py, steps/fit.py and cli.py, and its names in
  survey/published_files.py.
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
        symbol, latex, plain: how text, figures and FITS headers write it.
        spectrum: the subscript of the spectrum that it transforms, as in C_gg.
        bessel_order: n of that transform, ∫ ℓ dℓ / 2π C(ℓ) Jₙ(ℓθ).
        lenses: how many of a pair's two galaxies are lenses. Any other is a source.
        column: the start of its weight columns' names.
        estimator: its entry in `ESTIMATORS`.
        has_integral_constraint: whether it measures density against the survey's own mean.
        scale_cut: its key in [scales].
        scale_rule: how a column and its scale give back the weight of a pair.
    """

    name: str
    symbol: str
    latex: str
    plain: str
    axis: Axis
    unit: str
    spectrum: str
    bessel_order: int
    lenses: int
    column: str
    estimator: Literal["Landy-Szalay", "projected Landy-Szalay", "tangential shear", "ΔΣ"]
    has_integral_constraint: bool
    scale_cut: str
    scale_rule: str
    sacc_type: str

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
    latex="w(θ)",
    plain="w(theta)",
    axis=THETA,
    unit="",
    spectrum="gg",
    bessel_order=0,
    lenses=2,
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
    latex=r"$\gamma_t(\theta)$",
    plain="gamma_t",
    axis=THETA,
    unit="",
    spectrum="gk",
    bessel_order=2,
    lenses=1,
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
    latex="$w_p(R)$",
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
    latex="ΔΣ(R)",
    plain="DeltaSigma",
    axis=RADIUS,
    unit="h M☉/pc²",
    column="WEIGHT_DS",
    estimator="ΔΣ",
    scale_rule="delta_sigma weight = scale * column",
    sacc_type="galaxy_shearDensity_deltaSigma",
)


@dataclass(frozen=True)
class Probe:
    """A statistic, with the index of its source bin if it has one."""

    statistic: Statistic
    source: int | None = None

    def partner(self, lens: int, lens_samples: int) -> int:
        """Return the field that a lens sample pairs with. The source bins follow those samples."""
        return lens if self.source is None else lens_samples + self.source


@dataclass(frozen=True)
class Statistics:
    """A clustering and a lensing statistic that are measured together.

    Attributes:
        name: the value of [measure] statistics.
        range_key: the key of [measure] that gives the range of their bins.
        standard: how the usual lensing weights differ from FKP's.
        has_cosmosis: whether CosmoSIS's standard library models them.
        projection: how the model projects them, unless [model] projection says so.
        nearest: the redshift below which a lens is of no use to them.
        unused_keys: those of [measure] that have no effect on them.
    """

    name: str
    clustering: Statistic
    lensing: Statistic
    range_key: str
    standard: str
    has_cosmosis: bool = False
    projection: str = ""
    nearest: float = 0.0
    unused_keys: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Statistic]:
        return iter((self.clustering, self.lensing))

    @property
    def axis(self) -> Axis:
        """The separation that both are binned in."""
        return self.clustering.axis

    def probes(self, source_bins: int) -> list[Probe]:
        """Return the blocks of a data vector in their order: clustering, then each source bin."""
        return [Probe(self.clustering), *(Probe(self.lensing, n) for n in range(source_bins))]


ANGULAR = Statistics(
    "angular",
    W_THETA,
    GAMMA_T,
    range_key="theta_arcmin",
    standard="With it, lensing has ⟨1/Σ_c⟩.",
    has_cosmosis=True,
    unused_keys=("r_mpc_h", "pi_max"),
)
"""Their `spectrum`, `lenses` and `bessel_order` are those of any pair of statistics."""
PROJECTED = Statistics(
    "projected",
    W_P,
    DELTA_SIGMA,
    range_key="r_mpc_h",
    standard="In every row, ΔΣ has its usual 1/Σ_c² weights.",
    projection="a finite π_max",
    # Below this a redshift is a star's, or mostly a velocity. A shell there has almost no volume,
    # so a few rows would hold most of the pairs of w_p.
    nearest=0.01,
)
KINDS = {each.name: each for each in (ANGULAR, PROJECTED)}
BY_NAME = {each.name: each for kind in KINDS.values() for each in kind}


def title_of(name: str) -> str:
    """Return how text calls a measurement of the results, such as gamma_t_kids_s4."""
    stem = next(each for each in BY_NAME if name.startswith(each))
    source = re.sub(r"_s(\d+)$", r" bin \1", name.removeprefix(stem)).strip("_ ")
    return BY_NAME[stem].symbol + (f" of {source}" if source else "")

"""The outcome of the check, as results.json holds it. Arrays have one entry for each bin."""

from dataclasses import dataclass
from typing import ClassVar

from catweights.base.arrays import Array, ratio


@dataclass(frozen=True)
class Expectation:
    """The fiducial model of a wide bin, and its parts from pairs within and between slices.

    Attributes:
        covariance: the analytic one, where too few patches hold pairs for the jackknife's.
        uncertainties: what each prior on the galaxies adds to `wide` at its width, (bins,) each.
    """

    wide: Array
    within: Array
    between: Array
    covariance: Array | None = None
    uncertainties: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Comparison:
    """One weighted wide bin against its slices. Bins without pairs hold zeros."""

    column: str
    wide: Array
    wide_error: Array
    wide_covariance: Array
    tomographic: Array
    tomographic_error: Array
    tomographic_covariance: Array
    between_slices: Array
    expected_difference: Array
    difference_error: Array
    model: Array
    has_pairs: Array
    chi2: float
    p_value: float
    weights_applied: bool
    consistent: bool
    mismatch: ClassVar[str] = "the signal between slices is not what the model expects"

    @property
    def pulls(self) -> Array:
        """The difference between the two in each bin, less the expected one, in its errors."""
        return ratio(self.wide - self.tomographic - self.expected_difference, self.difference_error)


@dataclass(frozen=True)
class SlicePair:
    """The correlation between two slices, and the scale where it is strongest."""

    z_ranges: Array
    p_value: float
    peak_arcmin: Array
    peak_sigma: float


@dataclass(frozen=True)
class ClusteringComparison(Comparison):
    """w(θ), with every pair of slices, the most significant first."""

    slice_pairs: list[SlicePair]


@dataclass(frozen=True)
class ProjectedComparison(ClusteringComparison):
    """w_p. Its slices hold the pairs across their edges, so it lists no pairs of slices."""

    mismatch = "w_p differs from its slices"


@dataclass(frozen=True)
class LensingComparison(Comparison):
    """γ_t or ΔΣ, with its null test, its boost, and its amplitude over the model's."""

    gamma_x: Array
    gamma_x_error: Array
    gamma_x_p_value: float
    boost: Array
    boost_error: Array
    amplitude: float | None
    amplitude_error: float | None
    mismatch = "the lensing differs from its slices"


Entry = ClusteringComparison | LensingComparison
Checks = dict[str, dict[str, Entry]]
"""The comparisons by parameter and statistic."""


@dataclass(frozen=True)
class Verdict:
    """Whether every comparison passed, with a sentence or two on each failure."""

    passed: bool
    headline: str
    findings: list[str]
    p_threshold: float

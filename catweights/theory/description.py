"""Everything that the theory needs to know about a survey."""

from dataclasses import dataclass, field, replace

from catweights.base.arrays import ARCMIN, Array
from catweights.config.model import TAYLOR_PARAMETERS, Cosmology
from catweights.theory.bias import Bias
from catweights.theory.distributions import Distribution

_BIAS_PARAMETERS = ("bias", *TAYLOR_PARAMETERS)


@dataclass(frozen=True)
class SourceBin:
    """One source bin: its number from 1, its n(z) with a total of 1, and its shape noise."""

    number: int
    nz: Distribution
    density_arcmin2: float
    sigma_e: float

    @property
    def noise(self) -> float:
        """The shape noise power σ_e² / n in steradians, with σ_e per component."""
        return self.sigma_e**2 * ARCMIN**2 / self.density_arcmin2


@dataclass(frozen=True)
class Survey:
    """A survey in a fiducial model.

    Attributes:
        area: in steradians.
        z_edges: the edges of the lens slices, (slices + 1,).
        lenses: the survey-weighted lenses per steradian.
        shot_noise: Ω Σw² / (Σw)² of each slice in steradians, (slices,).
    """

    cosmology: Cosmology
    area: float = field(metadata={"alias": "area_sr"})
    z_edges: Array
    lenses: Distribution = field(metadata={"alias": "lenses_per_sr"})
    shot_noise: Array = field(metadata={"alias": "shot_noise_sr"})
    bias: Bias
    sources: tuple[SourceBin, ...]

    @property
    def slices(self) -> int:
        """The number of lens slices."""
        return len(self.z_edges) - 1

    @property
    def shares(self) -> Array:
        """The fraction of the survey-weighted lenses in each slice."""
        return self.lenses.rebinned(self.z_edges).scaled_to(1).counts

    def value(self, parameter: str) -> float:
        """Return a parameter's fiducial value."""
        if parameter not in _BIAS_PARAMETERS:
            return float(getattr(self.cosmology, parameter))
        coefficients = dict(zip(_BIAS_PARAMETERS, self.bias.coefficients, strict=False))
        return coefficients.get(parameter, 0.0)

    def with_value(self, parameter: str, value: float) -> "Survey":
        """Return the survey with one parameter changed and the observed n(z) as it was."""
        if parameter not in _BIAS_PARAMETERS:
            return replace(self, cosmology=self.cosmology.model_copy(update={parameter: value}))
        count = max(len(self.bias.coefficients), _BIAS_PARAMETERS.index(parameter) + 1)
        coefficients = tuple(
            value if name == parameter else self.value(name) for name in _BIAS_PARAMETERS[:count]
        )
        return replace(self, bias=replace(self.bias, coefficients=coefficients))

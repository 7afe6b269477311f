"""The config of `compress`: a published data vector in place of catalogues."""

from math import pi
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from catweights.config.fields import File, ListOfLists, Number, Section
from catweights.config.modelled import ModelledConfig, Names, ParameterSettings
from catweights.config.samples import BiasSettings

_Separation = Annotated[Number, Field(ge=0)]
ScaleCuts = Annotated[tuple[tuple[_Separation, _Separation], ...], ListOfLists]
"""[min, max] in arcminutes or in Mpc/h, for all lens bins or for each."""

ARCMINUTES = {"arcsec": 1 / 60, "arcmin": 1.0, "deg": 60.0, "rad": 10800 / pi}
R_UNITS = {"Mpc/h": (1.0, 0), "Mpc": (1.0, 1)}
DELTA_SIGMA_UNITS = {
    "h Msun/pc^2": (1.0, 0),
    "Msun/pc^2": (1.0, -1),
    "h Msun/Mpc^2": (1e-12, 0),
    "Msun/Mpc^2": (1e-12, -1),
}
"""Each unit is a size times a power of h, in Mpc/h or in h M☉/pc²."""
KEYS_OF = {
    "angular": ("w_theta", "gamma_t", "theta_unit"),
    "projected": (
        *("w_p", "delta_sigma", "comoving", "r_unit", "delta_sigma_unit"),
        *("pi_max", "distances_from"),
    ),
}
"""The keys of [data] that only one kind of statistics has."""


class Distances(Section):
    """The flat cosmology in which a measurement turned redshifts into R, π and Σ_c."""

    omega_m: Number = Field(ge=0.1, le=0.98)
    w0: Number = Field(default=-1.0, ge=-3, le=-0.3)
    wa: Number = Field(default=0.0, ge=-3, le=3)
    h: Number | None = Field(default=None, ge=0.3, le=1.2)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.w0 + self.wa >= 0:
            raise ValueError("w0 + wa must be negative")
        return self


class DataSettings(Section):
    """The file with the vector, its covariance and every n(z), and the scales to keep."""

    file: File
    statistics: Literal["angular", "projected"] | None = None
    w_theta: ScaleCuts = ()
    gamma_t: ScaleCuts = ()
    w_p: ScaleCuts = ()
    delta_sigma: ScaleCuts = ()
    cross_correlations: bool = True
    covariance_samples: int | None = Field(default=None, strict=True, ge=0)
    theta_unit: Literal["arcsec", "arcmin", "deg", "rad"] | None = None
    comoving: bool | None = None
    r_unit: Literal["Mpc/h", "Mpc"] | None = None
    delta_sigma_unit: Literal["h Msun/pc^2", "Msun/pc^2", "h Msun/Mpc^2", "Msun/Mpc^2"] | None = (
        None
    )
    pi_max: Number | None = Field(default=None, ge=10, le=300)
    distances_from: Distances | None = None


class CompressionSettings(ParameterSettings):
    """The parameters that the vector is compressed for. Each gets one number, and is fitted."""

    parameters: Names = Field(default=("sigma8", "bias"), min_length=1)


class PublishedConfig(ModelledConfig):
    """A whole config for `compress`."""

    data: DataSettings
    lenses: BiasSettings
    weights: CompressionSettings = CompressionSettings()

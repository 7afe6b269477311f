"""The fiducial model: [cosmology], and the names of its parameters."""

from typing import Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from catweights.base import limits
from catweights.base.errors import did_you_mean
from catweights.config.fields import Number, Section

COSMOLOGICAL_PARAMETERS = ("omega_m", "w0", "wa", "n_s", "h")
TAYLOR_PARAMETERS = tuple(f"bias_{order + 1}" for order in range(limits.TAYLOR_ORDER))
PARAMETERS = ("sigma8", "bias", *TAYLOR_PARAMETERS, *COSMOLOGICAL_PARAMETERS)


def known_parameter(name: str) -> str:
    if name not in PARAMETERS:
        raise ValueError(f"{name!r} is not a parameter. {did_you_mean(name, PARAMETERS)}")
    return name


class Cosmology(Section):
    """A flat cosmology. omega_m includes baryons and neutrinos; m_nu is in eV."""

    omega_m: Number = Field(default=0.3, ge=0.05, le=0.98)
    omega_b: Number = Field(default=0.044, ge=0.005, le=0.2)
    h: Number = Field(default=0.7, ge=0.3, le=1.2)
    sigma8: Number = Field(default=0.8, ge=0.3, le=1.6)
    n_s: Number = Field(default=0.95, ge=0.5, le=1.5)
    m_nu: Number = Field(default=0.0, ge=0, le=3)
    w0: Number = Field(default=-1.0, ge=-3, le=-0.3)
    wa: Number = Field(default=0.0, ge=-3, le=3)
    nonlinear: Literal["takahashi", "mead2016", "mead2020", "mead2020_feedback", "linear"] = (
        "takahashi"
    )

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.omega_b + self.m_nu / 93.14 / self.h**2 >= self.omega_m:
            raise ValueError(
                "omega_b and m_nu leave no room for dark matter in omega_m. Lower them or raise it"
            )
        if self.w0 + self.wa >= 0:
            raise ValueError("w0 + wa must be negative, or dark energy rules the early universe")
        return self

"""The fiducial model and its priors. What a config does not state is unknown, and gets a prior."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import groupby
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from catweights.base import limits
from catweights.base.messages import did_you_mean, listed
from catweights.config.values import (
    Cosmology,
    Cuts,
    Effects,
    Listed,
    Number,
    Redshift,
    Section,
    Spectrum,
)

AMPLITUDES = ("sigma8", "bias")
NEUTRINO_EV = 93.14
"""The neutrino mass in eV that gives Ω_ν h² = 1."""
COSMOLOGICAL_PARAMETERS = ("omega_m", "w0", "wa", "n_s", "h", "log_t_agn", "omega_b")
SLOPE = "sigma8_slope"
"""The power of 1 + z that the growth of structure has beyond that of the cosmology."""
SPECTRUM_PARAMETERS = ("sigma8", SLOPE, *COSMOLOGICAL_PARAMETERS)
"""Those of the matter. All others are of the galaxies' kernels."""
TAYLOR_PARAMETERS = tuple(f"bias_{order + 1}" for order in range(limits.TAYLOR_ORDER))
ALIGNMENT_PARAMETERS = ("ia_amplitude", "ia_slope")
SLICE_PARAMETERS = ("bias_bin", "b2_bin", "magnification", "lens_shift")
SOURCE_PARAMETERS = ("source_shift", "m")
"""These and the last are followed by a bin's number."""
_OF_A_BIN = re.compile(rf"({'|'.join(SLICE_PARAMETERS + SOURCE_PARAMETERS)})(\d+)(?:_\w+)?")
USUAL_LOG_T_AGN = 7.8
ANY_BIAS = "bias_evolution"
"""In [weights] marginalise, it stands for a bias that is any function of redshift."""
_NEEDS = {
    "log_t_agn": '[cosmology] nonlinear = "mead2020_feedback"',
    "b2": '[model] bias_expansion = "one-loop"',
    "b2_bin": '[model] bias_expansion = "one-loop"',
}


@cache
def split_parameter(name: str) -> tuple[str, int]:
    """Return a bin's parameter as its stem and the bin's number, and any other with 0."""
    match = _OF_A_BIN.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, 0)


def is_amplitude_of_bias(name: str) -> bool:
    """Return whether a parameter is the linear bias of all the slices, or of one."""
    return split_parameter(name)[0] in ("bias", "bias_bin")


def with_slice_biases(names: Iterable[str], slices: int) -> tuple[str, ...]:
    """Return some free parameters, with a bias in each slice in place of `ANY_BIAS`."""
    each = [f"bias_bin{index + 1}" for index in range(slices)]
    return tuple(
        dict.fromkeys(own for name in names for own in (each if name == ANY_BIAS else [name]))
    )


def source_label(number: int, survey: str | None) -> str:
    """Return how the names of a source bin's parameters end, as in m4 or m4_kids."""
    return f"{number}_{survey}" if survey else str(number)


def require_parameters(names: Iterable[str], known: Sequence[str], place: str) -> None:
    """Raise ValueError for a name that is not one of the survey's parameters."""
    for name in names:
        if name not in known:
            stem, number = split_parameter(name)
            if name == "point_mass":
                raise ValueError(f"{place}: the point mass is freed by [model] point_mass = true.")
            if name == ANY_BIAS:
                raise ValueError(f"{place}: {name!r} belongs in [weights] marginalise alone.")
            if stem in _NEEDS and not any(split_parameter(each)[0] == stem for each in known):
                raise ValueError(f"{place}: {name!r} needs {_NEEDS[stem]}.")
            known = [each for each in known if number and split_parameter(each)[0] == stem] or known
            reason = "names a bin that is not in use" if number else "is not a parameter"
            raise ValueError(f"{place}: {name!r} {reason}. {did_you_mean(name, known)}")


class CosmologySettings(Section, Cosmology):
    """[cosmology]. The defaults are rounded values from the cosmic microwave background."""

    omega_m: Number = Field(default=0.31, ge=0.05, le=0.98)
    omega_b: Number = Field(default=0.049, ge=0.005, le=0.2)
    h: Number = Field(default=0.675, ge=0.3, le=1.2)
    sigma8: Number = Field(default=0.8, ge=0.3, le=1.6)
    n_s: Number = Field(default=0.965, ge=0.5, le=1.5)
    m_nu: Number = Field(default=0.06, ge=0, le=3)
    w0: Number = Field(default=-1.0, ge=-3, le=-0.3)
    wa: Number = Field(default=0.0, ge=-3, le=3)
    nonlinear: Spectrum = "mead2020_feedback"
    log_t_agn: Number = Field(default=USUAL_LOG_T_AGN, ge=7, le=8.6)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.omega_b + self.m_nu / NEUTRINO_EV / self.h**2 >= self.omega_m:
            raise ValueError(
                "omega_b and m_nu leave no room for dark matter in omega_m. Lower them or raise it"
            )
        if self.w0 + self.wa >= 0:
            raise ValueError("w0 + wa must be negative, or dark energy rules the early universe")
        if self.log_t_agn != USUAL_LOG_T_AGN and not self.has_baryons:
            raise ValueError('log_t_agn has no effect. Set nonlinear = "mead2020_feedback"')
        return self


class ModelSettings(Section, Effects):
    """[model]. By default it has every effect that moves σ8 in real galaxies."""

    projection: Literal["limber", "exact"] = "exact"
    rsd: bool = True
    magnification: Annotated[tuple[Annotated[Number, Field(ge=-10, le=20)], ...], Listed] = Field(
        default=(2.5,), min_length=1
    )
    ia_amplitude: Number = Field(default=0.5, ge=-20, le=20)
    ia_slope: Number = Field(default=0.0, ge=-10, le=10)
    ia_z_pivot: Redshift = 0.62
    point_mass: bool = True
    bias_expansion: Literal["linear", "one-loop"] = "one-loop"
    b2: Annotated[tuple[Annotated[Number, Field(ge=-20, le=20)], ...], Listed] = Field(
        default=(0.0,), min_length=1
    )

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if any(self.b2) and not self.has_loops:
            raise ValueError('b2 has no effect with linear bias. Set bias_expansion = "one-loop"')
        return self


class ScaleSettings(Section, Cuts):
    """[scales], in Mpc/h. The defaults are the cuts of DES Y3, which also has a point mass."""

    clustering: Number = Field(default=8.0, ge=0, le=200)
    lensing: Number = Field(default=6.0, ge=0, le=200)


Priors = dict[str, tuple[Number, Annotated[Number, Field(ge=0)]]]
"""The mean and the width of each Gaussian prior."""

RANGES = {
    "sigma8": (0.3, 1.6),
    SLOPE: (-10.0, 10.0),
    "omega_m": (0.05, 0.98),
    "omega_b": (0.005, 0.2),
    "h": (0.3, 1.2),
    "n_s": (0.5, 1.5),
    "w0": (-3.0, -0.3),
    "wa": (-3.0, 3.0),
    "log_t_agn": (7.0, 8.6),
    "bias": (0.01, 50.0),
    "bias_bin": (0.01, 50.0),
    "b2": (-20.0, 20.0),
    "b2_bin": (-20.0, 20.0),
    "magnification": (-10.0, 20.0),
    "ia_amplitude": (-20.0, 20.0),
    "ia_slope": (-10.0, 10.0),
    "lens_shift": (-0.1, 0.1),
    "source_shift": (-0.5, 0.5),
    "m": (-0.9, 0.9),
    **dict.fromkeys(TAYLOR_PARAMETERS, (-1e3, 1e3)),
}
"""The values that each parameter, or each of a stem, can take."""


def in_words(names: Iterable[str]) -> str:
    """Return some parameters as a list in a sentence, with a run of numbered ones shortened."""
    parts, names = [], list(names)
    stems = [name.rstrip("0123456789") for name in names]
    names.sort(key=lambda name: stems.index(name.rstrip("0123456789")))
    for _, group in groupby(enumerate(names), _place_in_run):
        run = [name for _, name in group]
        parts += run if len(run) < 3 else [f"{run[0]} to {run[-1]}"]
    return listed(parts)


def _place_in_run(item: tuple[int, str]) -> tuple[str, int]:
    stem = item[1].rstrip("0123456789")
    return stem, int(item[1][len(stem) :] or 0) - item[0]


def parameter_names(
    cosmology: Cosmology, model: Effects, slices: int, source_bins: Iterable[str]
) -> list[str]:
    """Return every parameter of a model with these slices and source bins of these labels."""
    names = [
        *("sigma8", SLOPE, "bias", "b2", *TAYLOR_PARAMETERS, *COSMOLOGICAL_PARAMETERS),
        *ALIGNMENT_PARAMETERS,
        *(f"{stem}{number}" for number in range(1, slices + 1) for stem in SLICE_PARAMETERS),
        *(f"{stem}{label}" for label in source_bins for stem in SOURCE_PARAMETERS),
    ]
    is_on = {"log_t_agn": cosmology.has_baryons, "b2": model.has_loops, "b2_bin": model.has_loops}
    return [name for name in names if is_on.get(split_parameter(name)[0], True)]

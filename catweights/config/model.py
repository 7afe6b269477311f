"""The fiducial model: its parameters, and the sections [cosmology], [model] and [scales].

Configs, results and samplers know a parameter by its name. `Parameter.named` is the one place that
reads a name, and all other code asks the `Parameter` that it returns.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import Annotated, Any, Literal, Self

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
COSMOLOGICAL_PARAMETERS = ("omega_m", "w0", "wa", "n_s", "h", "log_t_agn", "omega_b")
"""Those beside σ8 that are inputs to CAMB."""
TAYLOR_PARAMETERS = tuple(f"bias_{order + 1}" for order in range(limits.TAYLOR_ORDER))
"""The coefficients of (z - pivot)ⁿ in b(z)."""
SLOPE = "sigma8_slope"
"""The power of 1 + z that the growth of structure has beyond that of the cosmology."""
ANY_BIAS = "bias_evolution"
"""In [weights] marginalise, it stands for a bias that is any function of redshift."""
NEUTRINO_EV = 93.14
"""The neutrino mass in eV that gives Ω_ν h² = 1."""
USUAL_LOG_T_AGN = 7.8

Priors = dict[str, tuple[Number, Annotated[Number, Field(ge=0)]]]
"""The mean and the width of each Gaussian prior."""


@dataclass(frozen=True)
class Parameter:
    """One parameter of the model.

    Attributes:
        stem: its name without any bin, such as "m" for m4_kids.
        role: what it changes. That is the "matter" spectrum, the linear "bias", the quadratic bias
            "b2", the rest of the kernels of the "lenses", or those of the "sources". The amplitude
            of a template, such as a point mass, adds straight to the "data".
        limits: the values that it can take.
        step: that of its numerical derivative. Where the kernels are linear in it, any will do.
            Halving another changes the derivative by under 0.5%, which the tests check.
        per: whether every lens "slice" or every "source" bin has one.
        is_linear: whether the kernels are linear in it, so that a one-sided difference is exact.
        needs: the setting without which the model lacks it.
        number, label: its bin from 1, and that with any survey's name, as in 4 and "4_kids".
    """

    stem: str
    role: Literal["matter", "bias", "b2", "lenses", "sources", "data"]
    limits: tuple[float, float] = (-math.inf, math.inf)
    step: float = 0.1
    per: Literal["slice", "source"] | None = None
    is_linear: bool = True
    needs: str = ""
    number: int = 0
    label: str = ""

    @staticmethod
    @cache
    def named(name: str) -> "Parameter":
        """Return the parameter of a name, which in a joint fit may end in that of a run."""
        if name in PARAMETERS:
            return PARAMETERS[name]
        if match := _OF_A_BIN.fullmatch(name):
            return replace(PARAMETERS[match["stem"]], number=int(match["n"]), label=match["label"])
        if match := _OF_A_RUN.fullmatch(name):
            return PARAMETERS[match["stem"]]
        return Parameter(name, "data")

    @property
    def is_bias_amplitude(self) -> bool:
        """Whether it is the linear bias of all the slices or of one, and not a Taylor term."""
        return self.stem in ("bias", "bias_bin")

    @property
    def is_slice_bias(self) -> bool:
        """Whether it is one slice's linear bias or b2. Its `role` then names that of all slices."""
        return self.per == "slice" and self.role in ("bias", "b2")


_ONE_LOOP = '[model] bias_expansion = "one-loop"'
_FEEDBACK = '[cosmology] nonlinear = "mead2020_feedback"'
PARAMETERS = {
    parameter.stem: parameter
    for parameter in (
        Parameter("sigma8", "matter", (0.3, 1.6), step=0.02),
        Parameter(SLOPE, "matter", (-10.0, 10.0), step=0.05),
        Parameter("bias", "bias", (0.01, 50.0)),
        Parameter("b2", "b2", (-20.0, 20.0), needs=_ONE_LOOP),
        *(Parameter(stem, "bias", (-1e3, 1e3), is_linear=False) for stem in TAYLOR_PARAMETERS),
        Parameter("omega_m", "matter", (0.05, 0.98), step=0.015),
        Parameter("w0", "matter", (-3.0, -0.3), step=0.04),
        Parameter("wa", "matter", (-3.0, 3.0), step=0.1),
        Parameter("n_s", "matter", (0.5, 1.5), step=0.02),
        Parameter("h", "matter", (0.3, 1.2), step=0.008),
        Parameter("log_t_agn", "matter", (7.0, 8.6), step=0.05, needs=_FEEDBACK),
        Parameter("omega_b", "matter", (0.005, 0.2), step=0.002),
        Parameter("ia_amplitude", "sources", (-20.0, 20.0)),
        Parameter("ia_slope", "sources", (-10.0, 10.0), is_linear=False),
        Parameter("bias_bin", "bias", (0.01, 50.0), per="slice"),
        Parameter("b2_bin", "b2", (-20.0, 20.0), per="slice", needs=_ONE_LOOP),
        Parameter("magnification", "lenses", (-10.0, 20.0), per="slice"),
        Parameter("lens_shift", "lenses", (-0.1, 0.1), step=0.0025, per="slice", is_linear=False),
        Parameter(
            "source_shift", "sources", (-0.5, 0.5), step=0.005, per="source", is_linear=False
        ),
        Parameter("m", "sources", (-0.9, 0.9), per="source"),
    )
}
"""Every kind of parameter, by its stem."""

_BINNED_STEMS = "|".join(stem for stem, parameter in PARAMETERS.items() if parameter.per)
_OF_A_BIN = re.compile(rf"(?P<stem>{_BINNED_STEMS})(?P<label>(?P<n>\d+)(_.+)?)")
_OF_A_RUN = re.compile(rf"(?P<stem>{'|'.join(TAYLOR_PARAMETERS)}|bias|b2)_.+")


def per_slice(stem: str, slices: int) -> list[str]:
    """Return the names that a parameter has in so many slices, such as bias_bin1 and bias_bin2."""
    return [f"{stem}{index + 1}" for index in range(slices)]


def source_label(number: int, survey: str | None) -> str:
    """Return how the names of a source bin's parameters end, as in m4 or m4_kids."""
    return f"{number}_{survey}" if survey else str(number)


def parameter_names(
    cosmology: Cosmology, model: Effects, slices: int, source_bins: Iterable[str]
) -> list[str]:
    """Return every parameter of a model with these slices and source bins of these labels."""
    is_met = {"": True, _ONE_LOOP: model.has_loops, _FEEDBACK: cosmology.has_baryons}
    kinds = [parameter for parameter in PARAMETERS.values() if is_met[parameter.needs]]
    labels = {None: [""], "slice": per_slice("", slices), "source": list(source_bins)}
    return [
        kind.stem + label
        for per in labels
        for label in labels[per]
        for kind in kinds
        if kind.per == per
    ]


def with_slice_biases(names: Iterable[str], slices: int) -> tuple[str, ...]:
    """Return some free parameters, with a bias in each slice in place of `ANY_BIAS`."""
    expanded: list[str] = []
    for name in names:
        expanded += per_slice("bias_bin", slices) if name == ANY_BIAS else [name]
    return tuple(dict.fromkeys(expanded))


def require_parameters(names: Iterable[str], known: Sequence[str], place: str) -> None:
    """Raise ValueError for a name that is not one of the survey's parameters."""
    for name in names:
        if name in known:
            continue
        if name == "point_mass":
            raise ValueError(f"{place}: the point mass is freed by [model] point_mass = true.")
        if name == ANY_BIAS:
            raise ValueError(f"{place}: {name!r} belongs in [weights] marginalise alone.")
        parameter = Parameter.named(name)
        alike = [other for other in known if Parameter.named(other).stem == parameter.stem]
        if parameter.needs and not alike:
            raise ValueError(f"{place}: {name!r} needs {parameter.needs}.")
        if parameter.number:
            hint = did_you_mean(name, alike or known)
            raise ValueError(f"{place}: {name!r} names a bin that is not in use. {hint}")
        raise ValueError(f"{place}: {name!r} is not a parameter. {did_you_mean(name, known)}")


def in_words(names: Iterable[str]) -> str:
    """Return some parameters as a list in a sentence, with a run of numbered ones shortened."""
    numbered: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        text = name.rstrip("0123456789")
        numbered.setdefault(text, []).append((int(name[len(text) :] or 0), name))
    parts = []
    for entries in numbered.values():
        # Within a run of consecutive numbers, the number less its place in the list is constant.
        for _, group in groupby(enumerate(entries), lambda entry: entry[1][0] - entry[0]):
            run = [name for _, (_, name) in group]
            parts += run if len(run) < 3 else [f"{run[0]} to {run[-1]}"]
    return listed(parts)


def _within_limits(stem: str, **default: Any) -> Any:
    """Return the field of a key that holds a parameter's fiducial value."""
    low, high = PARAMETERS[stem].limits
    return Field(ge=low, le=high, **default)


_Magnification = Annotated[Number, _within_limits("magnification")]
_B2 = Annotated[Number, _within_limits("b2")]


class CosmologySettings(Section, Cosmology):
    """[cosmology]. The defaults are rounded values from the cosmic microwave background."""

    omega_m: Number = _within_limits("omega_m", default=0.31)
    omega_b: Number = _within_limits("omega_b", default=0.049)
    h: Number = _within_limits("h", default=0.675)
    sigma8: Number = _within_limits("sigma8", default=0.8)
    n_s: Number = _within_limits("n_s", default=0.965)
    m_nu: Number = Field(default=0.06, ge=0, le=3)
    w0: Number = _within_limits("w0", default=-1.0)
    wa: Number = _within_limits("wa", default=0.0)
    nonlinear: Spectrum = "mead2020_feedback"
    log_t_agn: Number = _within_limits("log_t_agn", default=USUAL_LOG_T_AGN)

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
    magnification: Annotated[tuple[_Magnification, ...], Listed] = Field(
        default=(2.5,), min_length=1
    )
    ia_amplitude: Number = _within_limits("ia_amplitude", default=0.5)
    ia_slope: Number = _within_limits("ia_slope", default=0.0)
    ia_z_pivot: Redshift = 0.62
    point_mass: bool = True
    bias_expansion: Literal["linear", "one-loop"] = "one-loop"
    b2: Annotated[tuple[_B2, ...], Listed] = Field(default=(0.0,), min_length=1)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if any(self.b2) and not self.has_loops:
            raise ValueError('b2 has no effect with linear bias. Set bias_expansion = "one-loop"')
        return self


class ScaleSettings(Section, Cuts):
    """[scales], in Mpc/h. The defaults are the cuts of DES Y3, which also has a point mass."""

    clustering: Number = Field(default=8.0, ge=0, le=200)
    lensing: Number = Field(default=6.0, ge=0, le=200)

"""The kinds of value that keys take, and the settings as results store them.

The config's sections extend these types with their defaults. A stored record is read as the plain
type, so that a later default can never change what it means.
"""

import itertools
import os
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from catweights.base import limits
from catweights.base.arrays import Array
from catweights.probes import KINDS, Statistics

Spectrum = Literal["takahashi", "mead2016", "mead2020", "mead2020_feedback", "linear"]
# Where bands of ℓ are needed and [weights] ell_range is not given. It is the paper's range.
_USUAL_ELL_RANGE = (0.0, 1000.0)


class Values(BaseModel):
    """Some settings. A section of a config equals the stored settings with the same values."""

    model_config = ConfigDict(frozen=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Values) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))


class Cosmology(Values):
    """A flat cosmology. omega_m includes baryons and neutrinos; m_nu is in eV.

    log_t_agn is the strength of HMcode-2020's baryonic feedback, log₁₀(T_AGN / K).
    """

    omega_m: float
    omega_b: float
    h: float
    sigma8: float
    n_s: float
    m_nu: float
    w0: float
    wa: float
    nonlinear: Spectrum
    log_t_agn: float

    @property
    def has_baryons(self) -> bool:
        """Whether the spectrum includes baryonic feedback."""
        return self.nonlinear == "mead2020_feedback"


class Effects(Values):
    """What the model includes: the keys of [model]."""

    projection: Literal["limber", "exact"]
    rsd: bool
    magnification: tuple[float, ...]
    ia_amplitude: float
    ia_slope: float
    ia_z_pivot: float
    point_mass: bool
    bias_expansion: Literal["linear", "one-loop"]
    b2: tuple[float, ...]

    @property
    def has_loops(self) -> bool:
        """Whether the bias is expanded to one loop."""
        return self.bias_expansion == "one-loop"


NO_EFFECTS = Effects(
    projection="limber",
    rsd=False,
    magnification=(1.0,),
    ia_amplitude=0,
    ia_slope=0,
    ia_z_pivot=0,
    point_mass=False,
    bias_expansion="linear",
    b2=(0.0,),
)
"""Linearly biased galaxies in the Limber approximation."""


class Cuts(Values):
    """The smallest comoving separation in Mpc/h that each probe is used at. 0 is no cut."""

    clustering: float
    lensing: float


NO_CUTS = Cuts(clustering=0, lensing=0)


class WeightChoices(Values):
    """What the weights are optimal for, and how they become galaxy weights: [weights]."""

    parameters: tuple[str, ...]
    marginalise: tuple[str, ...]
    probes: Literal["joint", "separate"]
    ell: float | Literal["auto"]
    ell_range: tuple[float, float] | None
    recipe: Literal["equivalent", "literal"]
    interpolation: Literal["smooth", "step"]
    route: Literal["matrix", "moped"]
    sigma8_response: Literal["scaling", "camb"]
    table: Path | None
    fkp_p0: float | None
    lensing_columns: Literal["each", "one"]

    @property
    def multipoles(self) -> tuple[float, float]:
        """The range of any bands of ℓ."""
        return self.ell_range or _USUAL_ELL_RANGE


class MeasureChoices(Values):
    """The statistics and their bins, the patches and the accuracy of the counts: [measure]."""

    theta_arcmin: tuple[float, float]
    statistics: Literal["angular", "projected"]
    r_mpc_h: tuple[float, float]
    pi_max: float
    bins: int
    patches: int
    seed: int
    angle_slop: float
    tolerance: float
    counter: Literal["auto", "treecorr", "compiled"]
    patch_centres: Path | None
    random_splits: int
    low_memory: bool
    threads: int | None
    false_alarm: float

    @property
    def kind(self) -> Statistics:
        """The statistics that are measured."""
        return KINDS[self.statistics]

    @property
    def edges(self) -> Array:
        """The edges of the logarithmic bins, in Mpc/h or as chords in arcminutes."""
        low, high = getattr(self, self.kind.range_key)
        return np.geomspace(low, high, self.bins + 1)


class BlindingKey(Values):
    """The file with the secret text, and the largest hidden shifts: [blinding]."""

    key_file: Path | None
    sigma8_range: float
    omega_m_range: float


def _as_list(value: object) -> object:
    """Let one value stand for a list of one."""
    return [value] if isinstance(value, str | int | float | os.PathLike) else value


def _as_lists(value: object) -> object:
    """Let one list stand for a list of one list."""
    if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple):
        return [value]
    return value


def _as_expression(value: object) -> object:
    """Let a number stand for a formula."""
    return repr(value) if type(value) in (int, float) else value


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    if any(low >= high for low, high in itertools.pairwise(values)):
        raise ValueError(f"must increase from left to right, but is {list(values)}. Reorder it")
    return values


def _distinct(values: tuple[object, ...]) -> tuple[object, ...]:
    if len(set(values)) < len(values):
        raise ValueError("names an entry twice. Remove the repeat")
    return values


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    """Start a relative path from the config's folder."""
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, Field(strict=True, ge=1)]
Seed = Annotated[int, Field(strict=True, ge=0)]
Redshift = Annotated[Number, Field(ge=0, le=limits.REDSHIFT)]
File = Annotated[Path, AfterValidator(_beside_config)]
Files = Annotated[tuple[File, ...], BeforeValidator(_as_list)]
Formula = Annotated[
    str,
    Field(min_length=1, max_length=limits.EXPRESSION_CHARACTERS),
    BeforeValidator(_as_expression),
]
Listed = BeforeValidator(_as_list)
ListOfLists = BeforeValidator(_as_lists)
Increasing = AfterValidator(_increasing)
Distinct = AfterValidator(_distinct)


class Section(Values):
    """An immutable block of the config that accepts no unknown key."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _none_is_not_stated(cls, given: object) -> object:
        """Take None, as a dump has it, for a key that is not given."""
        if not isinstance(given, dict):
            return given
        return {
            key: value
            for key, value in given.items()
            if value is not None or key not in cls.model_fields
        }

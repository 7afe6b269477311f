"""The config's sections and keys, with their defaults and ranges. docs/config.md explains each."""

import itertools
import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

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
from catweights.base.arrays import Record
from catweights.base.errors import did_you_mean
from catweights.config import presets

COSMOLOGICAL_PARAMETERS = ("omega_m", "w0", "wa", "n_s", "h")
TAYLOR_PARAMETERS = tuple(f"bias_{order + 1}" for order in range(limits.TAYLOR_ORDER))
PARAMETERS = ("sigma8", "bias", *TAYLOR_PARAMETERS, *COSMOLOGICAL_PARAMETERS)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float | os.PathLike) else value


def _as_expression(value: Any) -> Any:
    return repr(value) if type(value) in (int, float) else value


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    if any(low >= high for low, high in itertools.pairwise(values)):
        raise ValueError(f"must increase from left to right, but is {list(values)}. Reorder it")
    return values


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(set(values)) < len(values):
        raise ValueError("names an entry twice. Remove the repeat")
    return values


def _known_parameter(name: str) -> str:
    if name not in PARAMETERS:
        raise ValueError(f"{name!r} is not a parameter. {did_you_mean(name, PARAMETERS)}")
    return name


def _beside_config(path: Path, info: ValidationInfo) -> Path:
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
Increasing = AfterValidator(_increasing)


class Section(BaseModel):
    """An immutable block of the config that accepts no unknown key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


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


class SurveySettings(Section):
    """The footprint."""

    area_deg2: Positive | None = Field(default=None, le=41253)


class SampleSettings(Section):
    """The keys that lenses and sources share: their catalogues and their n(z) file."""

    presets: ClassVar[dict[str, Record]]

    preset: str | None = None
    catalog: Files = ()
    hdu: Seed | str | None = None
    ra: str = "RA"
    dec: str = "DEC"
    units: Literal["degrees", "radians"] | None = None
    weight: Formula = "1"
    select: Formula | None = None
    nz: File | None = None
    nz_hdu: Seed | str | None = None
    nz_bin: Annotated[tuple[Count, ...], Listed, AfterValidator(_distinct)] = Field(
        default=(), max_length=limits.SOURCE_BINS
    )
    nz_z: Literal["lower", "centre"] | None = None
    nz_values: Literal["counts", "density", "nbar"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not isinstance(given.get("preset"), str):
            return given
        name = given["preset"].lower().replace("_", "-")
        if name not in cls.presets:
            raise ValueError(f"there is no preset {name!r}. {did_you_mean(name, cls.presets)}")
        return {**cls.presets[name], **given, "preset": name}


class LensSettings(SampleSettings):
    """The lenses, their randoms, their slices and their bias."""

    presets: ClassVar[dict[str, Record]] = presets.LENSES

    z: str = "Z"
    z_edges: Annotated[tuple[Redshift, ...], Increasing] = Field(
        min_length=2, max_length=limits.SLICES + 1
    )
    randoms: Files = ()
    random_hdu: Seed | str | None = None
    random_ra: str | None = None
    random_dec: str | None = None
    random_z: str | None = None
    random_weight: Formula = "1"
    random_select: Formula | None = None
    nbar: Positive | None = Field(default=None, le=10)
    density_deg2: Positive | None = None
    bias: Positive | None = Field(default=None, le=50)
    bias_model: Literal["growth", "constant", "polynomial", "table"] = "growth"
    bias_z_pivot: Redshift | None = None
    bias_coefficients: tuple[Number, ...] = Field(default=(), max_length=limits.TAYLOR_ORDER)
    bias_table: tuple[tuple[Redshift, Positive], ...] = ()

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.nbar is not None and self.nz is not None:
            raise ValueError("nbar and nz both give the lens n(z). Keep one")
        if len(self.nz_bin) > 1:
            raise ValueError("nz_bin must be a single bin for lenses")
        if bool(self.bias_coefficients) != (self.bias_model == "polynomial"):
            raise ValueError('bias_coefficients and bias_model = "polynomial" go together')
        if bool(self.bias_table) != (self.bias_model == "table"):
            raise ValueError('bias_table and bias_model = "table" go together')
        if self.bias_table:
            self._check_bias_table()
        elif self.bias is None:
            raise ValueError("bias is missing. Give the lenses' linear bias, as in bias = 2.0")
        return self

    def _check_bias_table(self) -> None:
        z = tuple(row[0] for row in self.bias_table)
        if self.bias is not None:
            raise ValueError("bias and bias_table both give the amplitude. Remove bias")
        if sorted(set(z)) != list(z) or z[0] > self.z_edges[0] or z[-1] < self.z_edges[-1]:
            raise ValueError("bias_table must hold [z, b] pairs in rising z that span z_edges")


class SourceSettings(SampleSettings):
    """The source bins and, if γ_t is to be measured, their shapes."""

    presets: ClassVar[dict[str, Record]] = presets.SOURCES

    z0: Positive | None = Field(default=None, ge=0.01, le=5)
    z_range: Annotated[tuple[Redshift, Redshift], Increasing] | None = None
    density_arcmin2: Annotated[tuple[Positive, ...], Listed] = ()
    sigma_e: Annotated[tuple[Annotated[Positive, Field(le=1)], ...], Listed] = ()
    e1: Formula = "E1"
    e2: Formula = "E2"
    flip_e1: bool = False
    flip_e2: bool = False
    bin: Formula | None = None
    bin_edges: Annotated[tuple[Number, ...], Increasing] = ()
    c1: Annotated[tuple[Formula, ...], Listed] = ("0",)
    c2: Annotated[tuple[Formula, ...], Listed] = ("0",)
    m: Annotated[tuple[Formula, ...], Listed] = ()
    response: Annotated[tuple[Formula, ...], Listed] = ("1",)
    selection_response: Annotated[tuple[Formula, ...], Listed] = ()
    subtract_mean: bool = False

    @property
    def bins(self) -> tuple[int, ...]:
        """The numbers of the source bins in use, counted from 1."""
        return self.nz_bin or (1,)

    def for_bin(self, key: str, index: int) -> Any:
        """Return a per-bin key's value for the index-th bin in use, or None if it is not set."""
        values = getattr(self, key)
        return values[index % len(values)] if values else None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.nz is None) == (self.z0 is None):
            raise ValueError("give the source n(z) once: either nz = FILE, or z0 with z_range")
        if (self.z0 is None) != (self.z_range is None):
            raise ValueError("z0 and z_range go together, as in z0 = 0.33, z_range = [0.1, 3.5]")
        if self.nz is None and len(self.bins) > 1:
            raise ValueError("several source bins need nz = FILE")
        if self.bin and not self.nz_bin:
            raise ValueError("the shapes are split into bins. Name those to use with nz_bin")
        for key in (
            "density_arcmin2",
            "sigma_e",
            "c1",
            "c2",
            "m",
            "response",
            "selection_response",
        ):
            if len(getattr(self, key)) not in (0, 1, len(self.bins)):
                raise ValueError(f"{key} needs one value, or one for each entry of nz_bin")
        if len(self.bins) > 1 and len(self.density_arcmin2) == 1:
            raise ValueError("density_arcmin2 needs one value for each entry of nz_bin")
        return self


class WeightSettings(Section):
    """What the weights are optimal for, and how they become galaxy weights."""

    parameters: Annotated[
        tuple[Annotated[str, AfterValidator(_known_parameter)], ...],
        Listed,
        AfterValidator(_distinct),
    ] = Field(default=("sigma8",), min_length=1)
    probes: Literal["joint", "separate"] = "joint"
    ell: Annotated[Number, Field(ge=2, le=1e5)] | Literal["auto"] = 200.0
    ell_range: Annotated[
        tuple[Annotated[Number, Field(ge=0)], Annotated[Number, Field(ge=10, le=1e5)]], Increasing
    ] = (0.0, 1000.0)
    recipe: Literal["equivalent", "literal"] = "equivalent"
    interpolation: Literal["smooth", "step"] = "smooth"
    route: Literal["matrix", "moped"] = "matrix"
    sigma8_response: Literal["scaling", "camb"] = "scaling"
    table: File | None = None


class MeasureSettings(Section):
    """Angular bins, jackknife patches and the accuracy of the pair counts."""

    theta_arcmin: Annotated[tuple[Positive, Annotated[Positive, Field(le=3600)]], Increasing] = (
        5.0,
        100.0,
    )
    bins: Count = Field(default=6, le=limits.ANGULAR_BINS)
    patches: Count = Field(default=40, le=limits.PATCHES)
    seed: Seed = 0
    angle_slop: Number = Field(default=0.025, ge=0, le=0.1)
    random_splits: Count = Field(default=1, le=100)
    low_memory: bool = False
    threads: Count | None = None
    false_alarm: Positive = Field(default=0.01, lt=1)

    @model_validator(mode="after")
    def _enough_patches(self) -> Self:
        if self.patches < self.bins + 3:
            raise ValueError(
                f"{self.patches} patches cannot give a covariance for {self.bins} bins. "
                f"Set patches to {self.bins + 3} at least, and better {4 * self.bins + 8}"
            )
        return self


class Config(Section):
    """A whole config. Build one with `load_config`."""

    cosmology: Cosmology = Cosmology()
    survey: SurveySettings = SurveySettings()
    lenses: LensSettings
    sources: SourceSettings
    weights: WeightSettings = WeightSettings()
    measure: MeasureSettings = MeasureSettings()

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        slices = len(self.lenses.z_edges) - 1
        if slices * (1 + len(self.sources.bins)) > limits.SPECTRA:
            raise ValueError(
                f"slices x (1 + source bins) is above the limit of {limits.SPECTRA}. Use fewer"
            )
        if self.measure.patches * slices**2 * self.measure.bins > limits.JACKKNIFE_CELLS:
            raise ValueError(
                f"patches x slices² x bins is above the limit of {limits.JACKKNIFE_CELLS:,}. "
                "Use fewer of one of them"
            )
        return self

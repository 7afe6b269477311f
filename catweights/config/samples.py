"""The sections that describe the data: [survey], [lenses] and [sources].

docs/config.md explains each key. A section may start from the preset of a public survey, whose
columns, calibration and published priors are in presets.toml.
"""

import re
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from catweights.base import limits
from catweights.base.messages import did_you_mean
from catweights.config.model import source_label
from catweights.config.values import (
    Count,
    Distinct,
    File,
    Files,
    Formula,
    Increasing,
    Listed,
    ListOfLists,
    Number,
    Positive,
    Redshift,
    Section,
    Seed,
)

Preset = dict[str, str | bool | list[float]]
"""Config keys and their values."""

_PRESETS = tomllib.loads(Path(__file__).with_name("presets.toml").read_text("utf-8"))
_SOURCE_SURVEYS = _PRESETS["sources"]

LENSES: dict[str, Preset] = _PRESETS["lenses"]
SMALL_CORRECTIONS: dict[str, Preset] = {
    name: survey.get("small_corrections", {}) for name, survey in _SOURCE_SURVEYS.items()
}
"""The keys of a preset whose columns are often missing from a user's own copy of the survey."""
SOURCES: dict[str, Preset] = {
    name: survey["keys"] | SMALL_CORRECTIONS[name] for name, survey in _SOURCE_SURVEYS.items()
}
SHEAR_BIAS: dict[str, tuple[float, ...]] = {
    name: tuple(survey["shear_bias"])
    for name, survey in _SOURCE_SURVEYS.items()
    if "shear_bias" in survey
}
"""The multiplicative bias m of each of a survey's source bins."""


def published_priors(preset: str | None) -> dict[str, dict[int, tuple[float, float]]]:
    """Return a source survey's priors on "m" and "source_shift", as {bin from 1: (mean, sigma)}.

    The model's lensing is multiplied by 1 + m, so m is what is left once the preset has calibrated
    the shapes. A shift turns the released n(z) into n(z - shift). The correlations between bins
    are left out, as is a parameter for which no published prior is known.
    """
    return {
        name: {number: (float(mean), sigma) for number, (mean, sigma) in enumerate(bins, 1)}
        for name, bins in _SOURCE_SURVEYS.get(preset, {}).get("priors", {}).items()
    }


CALIBRATION_KEYS = ("response", "selection_response", "m", "selection_bias", "c1", "c2")
_Slices = Annotated[tuple[Count, ...], Field(min_length=1), Distinct]
_Bias = Annotated[Positive, Field(le=50)]
_SliceBiases = Annotated[tuple[_Bias, ...], Field(min_length=1)]
# Where measuring the bias starts from, and what it falls back on if there is no clustering.
_TYPICAL_BIAS = 2.0


def _as_tuple(value: object) -> tuple[object, ...]:
    return tuple(value) if isinstance(value, list) else (value,)


def _as_name(text: str) -> str:
    """Return a source survey's name as it goes into those of columns and parameters."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,15}", text):
        raise ValueError(
            "must start with a letter and have up to 16 letters, digits, - or _, since it goes "
            "into the names of columns"
        )
    return text.lower().replace("-", "_")


class SurveySettings(Section):
    """The footprint."""

    area_deg2: Positive | None = Field(default=None, le=41253)


class SampleSettings(Section):
    """The keys that lenses and sources share: their catalogues and their n(z) file."""

    presets: ClassVar[dict[str, Preset]]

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
    nz_bin: Annotated[tuple[Count, ...], Listed, Distinct] = Field(
        default=(), max_length=limits.SOURCE_BINS
    )
    nz_z: Literal["lower", "centre"] | None = None
    nz_values: Literal["counts", "density", "nbar"] | None = None
    placeholders: Annotated[tuple[str, ...], Listed] = ()

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not isinstance(given.get("preset"), str):
            return given
        name = given["preset"].lower().replace("_", "-")
        if name not in cls.presets:
            raise ValueError(f"there is no preset {name!r}. {did_you_mean(name, cls.presets)}")
        return {**cls.presets[name], **given, "preset": name}

    @model_validator(mode="after")
    def _readable_placeholders(self) -> Self:
        self.invented()
        return self

    def invented(self) -> list[str]:
        """Return the entries of `placeholders` whose key still has the value that they name."""
        return list(self._invented_keys())

    def _invented_keys(self) -> dict[str, str]:
        """Return the key of each such entry, as in {"z0 = 0.33": "z0"}."""
        values, keys = self.model_dump(mode="json"), {}
        for entry in self.placeholders:
            try:
                ((key, value),) = tomllib.loads(entry).items()
                if _as_tuple(values[key]) == _as_tuple(value):
                    keys[entry] = key
            except (ValueError, KeyError):
                raise ValueError(
                    f'placeholders holds {entry!r}. Write each as "key = value"'
                ) from None
        return keys


class BiasSettings(Section):
    """The lenses' linear bias: one value at the pivot, or one for each slice."""

    has_catalogs: ClassVar[bool] = False

    bias: _Bias | _SliceBiases | Literal["measure"] | None = None
    bias_model: Literal["growth", "constant", "polynomial", "table"] = "growth"
    bias_z_pivot: Redshift | None = None
    bias_coefficients: tuple[Number, ...] = Field(default=(), max_length=limits.TAYLOR_ORDER)
    bias_table: tuple[tuple[Redshift, Positive], ...] = ()

    @field_validator("bias", mode="before")
    @classmethod
    def _known_word(cls, given: object) -> object:
        if isinstance(given, str) and given != "measure":
            raise ValueError(f'it cannot be {given[:60]!r}. Give a number, or "measure"')
        return given

    @property
    def is_measured(self) -> bool:
        """Whether b(z) is to come from the slices' own clustering."""
        return self.bias == "measure"

    @property
    def biases(self) -> tuple[float, ...]:
        """The value or values of `bias`, or a first guess if it is to be measured."""
        if isinstance(self.bias, str):
            return (_TYPICAL_BIAS,)
        return self.bias if isinstance(self.bias, tuple) else (self.bias or 1.0,)

    @model_validator(mode="after")
    def _one_bias(self) -> Self:
        if self.is_measured and not self.has_catalogs:
            raise ValueError(
                'bias = "measure" needs catalogues. Give a number, which the fit frees'
            )
        if self.is_measured and self.bias_model not in ("growth", "constant"):
            raise ValueError(
                f'bias = "measure" and bias_model = "{self.bias_model}" both give b(z). Keep one'
            )
        if bool(self.bias_coefficients) != (self.bias_model == "polynomial"):
            raise ValueError('bias_coefficients and bias_model = "polynomial" go together')
        if bool(self.bias_table) != (self.bias_model == "table"):
            raise ValueError('bias_table and bias_model = "table" go together')
        if self.bias_table and self.bias is not None:
            raise ValueError("bias and bias_table both give the amplitude. Remove bias")
        if not self.bias_table and self.bias is None:
            raise ValueError("bias is missing. Give the lenses' linear bias, as in bias = 2.0")
        if any(low >= high for (low, _), (high, _) in pairwise(self.bias_table)):
            raise ValueError("bias_table must hold [z, b] pairs in rising z")
        return self


class MaskSettings(Section):
    """A HEALPix map to draw randoms from, and what its header does not say."""

    mask: File | None = None
    mask_hdu: Seed | str | None = None
    mask_pixel: str | None = None
    mask_coverage: Formula | None = None
    mask_nside: Count | None = None
    mask_ordering: Literal["ring", "nested"] | None = None
    mask_frame: Literal["equatorial", "galactic"] | None = None
    random_count: Count | None = None


class LensSettings(MaskSettings, SampleSettings, BiasSettings):
    """The lenses, their randoms, their slices and their bias."""

    presets: ClassVar[dict[str, Preset]] = LENSES
    has_catalogs: ClassVar[bool] = True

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
    region: Formula | None = None
    random_region: Formula | None = None
    region_by_field: bool = False
    nbar: Positive | None = Field(default=None, le=limits.NBAR)
    local_nbar: Formula | None = None
    density_deg2: Positive | None = None
    z_error: Positive | None = Field(default=None, le=0.3)
    true_nz: File | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if self.nbar is not None and self.nz is not None:
            raise ValueError("nbar and nz both give the lens n(z). Keep one")
        if self.region and self.region_by_field:
            raise ValueError("region and region_by_field both give the regions. Keep one")
        if self.random_region and not self.region:
            raise ValueError("random_region needs region, which gives the lenses' own")
        if len(self.nz_bin) > 1:
            raise ValueError("nz_bin must be a single bin for lenses")
        if self.z_error and self.true_nz:
            raise ValueError("z_error and true_nz both give the true redshifts. Keep one")
        redshifts = [z for z, _ in self.bias_table]
        if redshifts and (redshifts[0] > self.z_edges[0] or redshifts[-1] < self.z_edges[-1]):
            raise ValueError("bias_table must hold [z, b] pairs in rising z that span z_edges")
        return self

    @model_validator(mode="after")
    def _mask_or_randoms(self) -> Self:
        given = [key for key, value in vars(self).items() if value is not None]
        if not self.mask:
            for key in MaskSettings.model_fields:
                if key in given:
                    raise ValueError(f"{key} needs mask. Give that, or remove the key")
            return self
        if self.randoms:
            raise ValueError("mask and randoms both give the footprint. Keep one")
        for key in ("random_hdu", "random_ra", "random_dec", "random_z", "local_nbar"):
            if key in given:
                raise ValueError(f"{key} needs a file of randoms, and not a mask. Remove it")
        # The lenses' formula would silently mean something else for the randoms.
        if self.units == "radians" or (self.ra.upper(), self.dec.upper()) != ("RA", "DEC"):
            for key in ("select", "region"):
                if key in given and f"random_{key}" not in given:
                    raise ValueError(
                        f"a mask's randoms have RA and DEC in degrees, unlike the lenses, so {key} "
                        f'needs random_{key} in those. "1" takes the whole mask'
                    )
        return self

    def invented(self) -> list[str]:
        """As for any sample. A photometric `z` is in doubt only until its errors are given."""
        is_settled = self.z_error or self.true_nz
        return [
            entry for entry, key in self._invented_keys().items() if key != "z" or not is_settled
        ]


class SourceSettings(SampleSettings):
    """The source bins and, if γ_t is to be measured, their shapes."""

    presets: ClassVar[dict[str, Preset]] = SOURCES
    tracer: ClassVar[str] = "shear"

    name: Annotated[str, AfterValidator(_as_name)] | None = None
    overlap_deg2: Annotated[tuple[Positive, ...], Listed] = ()
    slices: Annotated[tuple[_Slices, ...], Field(min_length=1), ListOfLists] | None = None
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
    selection_bias: Annotated[tuple[Formula, ...], Listed] = ()
    subtract_mean: bool = False

    @property
    def bins(self) -> tuple[int, ...]:
        """The numbers of the source bins in use, counted from 1."""
        return self.nz_bin or (1,)

    @property
    def labels(self) -> list[str]:
        """How the names of its bins' parameters end."""
        return [source_label(number, self.name) for number in self.bins]

    @property
    def heading(self) -> str:
        """How messages name its section."""
        return f"[sources {self.name}]" if self.name else "[sources]"

    def for_bin(self, key: str, index: int) -> Any:
        """Return a per-bin key's value for the index-th bin in use, or None if it is not set."""
        values = getattr(self, key)
        # A single value serves every bin.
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
        for key in ("density_arcmin2", "sigma_e", "overlap_deg2", "slices", *CALIBRATION_KEYS):
            if len(getattr(self, key) or ()) not in (0, 1, len(self.bins)):
                raise ValueError(f"{key} needs one value, or one for each entry of nz_bin")
        return self

"""The sections that describe the data: [survey], [lenses] and [sources].

The presets of public surveys come first: their columns, their calibration and their published
priors. docs/surveys.md describes them, and docs/config.md each key.
"""

import re
import tomllib
from itertools import pairwise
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

_EBOSS_WEIGHT = "WEIGHT_SYSTOT * WEIGHT_CP * WEIGHT_NOZ"
_HSC = "i_hsmshaperegauss_"

LENSES: dict[str, Preset] = {
    "boss": {"weight": "WEIGHT_SYSTOT * (WEIGHT_CP + WEIGHT_NOZ - 1)", "random_weight": "1"},
    "eboss": {"weight": _EBOSS_WEIGHT, "random_weight": _EBOSS_WEIGHT},
    "desi": {"weight": "WEIGHT", "random_weight": "WEIGHT"},
}

_HSC_RESPONSE = f"2 * (1 - {_HSC}derived_rms_e ** 2)"

SMALL_CORRECTIONS: dict[str, Preset] = {
    "hsc-y3": {
        # HSC gives these in units of shear, and they are subtracted from distortions.
        "c1": f"{_HSC_RESPONSE} * {_HSC}derived_shear_bias_c1",
        "c2": f"{_HSC_RESPONSE} * {_HSC}derived_shear_bias_c2",
        # arXiv:2304.00703, eq. 18: from the density of galaxies at each of the two cuts.
        "selection_bias": (
            f"0.01919 / 0.01 * ({_HSC}resolution < 0.31)"
            " - 0.05854 / 0.025 * (i_apertureflux_10_mag > 25.475)"
        ),
    }
}
"""The keys of a preset whose columns are often missing from a user's own copy of the survey."""

SOURCES: dict[str, Preset] = {
    "kids-1000": {
        "ra": "ALPHA_J2000",
        "dec": "DELTA_J2000",
        "weight": "weight",
        "bin": "Z_B",
        "bin_edges": [0.1, 0.3, 0.5, 0.7, 0.9, 1.2],
        "subtract_mean": True,
    },
    "kids-legacy": {"ra": "RAJ2000", "dec": "DECJ2000", "weight": "weight", "bin": "TOMOBIN"},
    "des-y3": {
        "e1": "e_1",
        "e2": "e_2",
        "weight": "weight",
        "bin": "bhat + 1",
        "response": "(R11 + R22) / 2",
    },
    "hsc-y3": {
        "ra": "i_ra",
        "dec": "i_dec",
        "e1": _HSC + "e1",
        "e2": _HSC + "e2",
        "weight": _HSC + "derived_weight",
        "flip_e2": True,
        "bin": "hsc_y3_zbin",
        "select": "b_mode_mask == 1",
        "response": _HSC_RESPONSE,
        "m": _HSC + "derived_shear_bias_m",
        **SMALL_CORRECTIONS["hsc-y3"],
    },
}

SHEAR_BIAS: dict[str, tuple[float, ...]] = {
    "kids-1000": (-0.009, -0.011, -0.015, 0.002, 0.007),
    "kids-legacy": (-0.023, -0.016, -0.011, 0.020, 0.030, 0.045),
    "des-y3": (-0.0063, -0.0198, -0.0241, -0.0369),
}
"""The multiplicative bias m of each of a survey's source bins."""

# HSC gives its two distant bins a flat prior on [-1, 1], which has this standard deviation.
_UNCALIBRATED = 0.577

# The files named below are those of the CosmoSIS standard library, unless another repository is
# given. Its `photoz_bias` module makes n(z - shift) from the released n(z), as we do.
_PRIORS: dict[str, dict[str, tuple[tuple[float, float], ...]]] = {
    "kids-1000": {
        # KiDS-WL/Cat_to_Obs_K1000_P1, data/kids/multiplicative_bias/make_m_cov.py.
        "m": ((0, 0.019), (0, 0.020), (0, 0.017), (0, 0.012), (0, 0.010)),
        # The same repository's data/kids/nofz: deltaz.asc, which is true less estimated z, and
        # the diagonal of SOM_cov_multiplied.asc.
        "source_shift": (
            (0, 0.0106),
            (-0.002, 0.0113),
            (-0.013, 0.0118),
            (-0.011, 0.0087),
            (0.006, 0.0097),
        ),
    },
    "kids-legacy": {
        # Minus NZBIAS in AngusWright/CosmoPipe, config/defaults.sh, which is estimated less true
        # z. The widths are from the diagonal of likelihood/KiDS-Legacy/Nz_covariance.txt in
        # martin-millon/cosmosis-standard-library.
        "source_shift": (
            (0.026, 0.0102),
            (-0.013, 0.0101),
            (0.001, 0.0101),
            (-0.008, 0.0101),
            (0.011, 0.0102),
            (0.054, 0.0109),
        ),
    },
    "des-y3": {
        # examples/des-y3-priors.ini. Its means of m are SHEAR_BIAS, which the shapes get.
        "m": ((0, 0.0091), (0, 0.0078), (0, 0.0076), (0, 0.0076)),
        "source_shift": ((0, 0.018), (0, 0.015), (0, 0.011), (0, 0.017)),
    },
    "hsc-y3": {
        # examples/hsc-y3-shear-priors.ini. The last two shifts are centred where
        # hsc-y3-shear-values.ini starts them.
        "m": ((0, 0.01), (0, 0.01), (0, 0.01), (0, 0.01)),
        "source_shift": ((0, 0.024), (0, 0.022), (0.07, _UNCALIBRATED), (0.15, _UNCALIBRATED)),
    },
}


def published_priors(preset: str | None) -> dict[str, dict[int, tuple[float, float]]]:
    """Return a source survey's priors on "m" and "source_shift", as {bin from 1: (mean, sigma)}.

    The model's lensing is multiplied by 1 + m, so m is what is left once the preset has calibrated
    the shapes. A shift turns the released n(z) into n(z - shift). The correlations between bins
    are left out, as is a parameter for which no published prior is known.
    """
    return {
        name: {number: (float(mean), sigma) for number, (mean, sigma) in enumerate(bins, 1)}
        for name, bins in _PRIORS.get(preset or "", {}).items()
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

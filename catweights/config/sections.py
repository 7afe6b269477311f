"""The whole config of a run, `Config`, and that of a published vector, `PublishedConfig`.

Both have the sections of the model. This module also holds [weights], [measure] and [data], and
the checks that span several sections. docs/config.md and docs/published.md explain each key.
"""

import re
from collections.abc import Iterable
from math import pi
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Discriminator,
    Field,
    SerializerFunctionWrapHandler,
    Tag,
    model_serializer,
    model_validator,
)

from catweights.base import limits
from catweights.config.blinding import BlindingSettings
from catweights.config.model import (
    ANY_BIAS,
    CosmologySettings,
    ModelSettings,
    Parameter,
    Priors,
    ScaleSettings,
    parameter_names,
    require_parameters,
    with_slice_biases,
)
from catweights.config.samples import BiasSettings, LensSettings, SourceSettings, SurveySettings
from catweights.config.values import (
    Count,
    Distinct,
    Effects,
    File,
    Increasing,
    Listed,
    ListOfLists,
    MeasureChoices,
    Number,
    Positive,
    Section,
    Seed,
    WeightChoices,
)
from catweights.probes import ANGULAR, PROJECTED

Names = Annotated[tuple[str, ...], Listed, Distinct]
_LowEll = Annotated[Number, Field(ge=0)]
_HighEll = Annotated[Number, Field(ge=10, le=1e5)]
_Arcminutes = Annotated[Positive, Field(le=3600)]
_LowRadius = Annotated[Number, Field(ge=0.01)]
_HighRadius = Annotated[Positive, Field(le=200)]

RESOURCE_KEYS = {"threads", "low_memory"}
"""The keys of [measure] that change no result."""
# Leaving one of these out means more than its default value: see priors.py.
_OPEN_KEYS = {
    "cosmology": ("omega_m",),
    "model": ("rsd", "magnification", "ia_amplitude", "b2"),
    "weights": ("marginalise",),
}


class ParameterSettings(Section):
    """The parameters that get weights, and those that are free with no prior."""

    parameters: Names
    marginalise: Names = (ANY_BIAS,)


class ModelledConfig(Section):
    """The sections that describe the model."""

    cosmology: CosmologySettings = CosmologySettings()
    model: ModelSettings = ModelSettings()
    scales: ScaleSettings = ScaleSettings()
    priors: Priors = Field(default_factory=dict)
    weights: ParameterSettings

    def states(self, section: str, key: str) -> bool:
        """Return whether a key was given, and not left to its default."""
        return key in getattr(self, section).model_fields_set

    @model_serializer(mode="wrap")
    def _keep_open(self, dump: SerializerFunctionWrapHandler) -> dict[str, object]:
        """Dump a key that was left open as None, so that loading the dump does not fix it."""
        record: dict[str, dict[str, object]] = dump(self)
        for section, keys in _OPEN_KEYS.items():
            for key in keys:
                if key in record.get(section, ()) and not self.states(section, key):
                    record[section][key] = None
        return dict(record)

    def angular_model(self) -> Effects:
        """Return [model] for w(θ), which has no distortions in the Limber approximation."""
        if self.model.projection == "exact":
            return self.model
        if self.model.rsd and self.states("model", "rsd"):
            raise ValueError(
                '[model]: rsd has no effect in the Limber approximation. Set projection = "exact"'
            )
        return self.model.model_copy(update={"rsd": False})


def check_parameters(
    config: ModelledConfig, biases: int, slices: int, source_bins: Iterable[str]
) -> None:
    """Raise ValueError unless the parameters, and the lengths of some lists, suit the bins.

    `biases` is the number of values of [lenses] bias, and `source_bins` are the bins' labels.
    """
    model, priors, weights = config.model, config.priors, config.weights
    known = parameter_names(config.cosmology, model, slices, source_bins)
    require_parameters(weights.parameters, known, "[weights] parameters")
    require_parameters(weights.marginalise, [*known, ANY_BIAS], "[weights] marginalise")
    free = with_slice_biases(weights.marginalise, slices)
    twice = [name for name in free if name in priors]
    if twice and config.states("weights", "marginalise"):
        raise ValueError(
            f"{twice[0]} is in [priors], so it is marginalised over already. Remove it from "
            f"there, or remove {twice[0] if twice[0] in weights.marginalise else ANY_BIAS} from "
            "[weights] marginalise"
        )
    stems = dict.fromkeys(Parameter.named(name).stem for name in known)
    require_parameters(priors, [*known, *stems], "[priors]")
    for name, (mean, width) in priors.items():
        if not width and name in weights.parameters:
            raise ValueError(f"[priors] holds {name} fixed. Remove it from [weights] parameters")
        low, high = Parameter.named(name).limits
        if not low <= mean <= high:
            raise ValueError(f"[priors] {name} is [mean, sigma], with a mean from {low} to {high}")
    by_slice = {
        "[lenses] bias": biases,
        "[model] magnification": len(model.magnification),
        "[model] b2": len(model.b2),
    }
    for key, length in by_slice.items():
        if length not in (1, slices):
            raise ValueError(f"{key} needs one value, or one for each of the {slices} lens bins")


class WeightSettings(ParameterSettings, WeightChoices):
    """[weights]."""

    parameters: Names = Field(default=("sigma8",), min_length=1)
    probes: Literal["joint", "separate"] = "joint"
    ell: Annotated[Number, Field(ge=2, le=1e5)] | Literal["auto"] = "auto"
    ell_range: Annotated[tuple[_LowEll, _HighEll], Increasing] | None = None
    recipe: Literal["equivalent", "literal"] = "equivalent"
    interpolation: Literal["smooth", "step"] = "smooth"
    route: Literal["matrix", "moped"] = "matrix"
    sigma8_response: Literal["scaling", "camb"] = "scaling"
    table: File | None = None
    fkp_p0: Positive | None = Field(default=None, le=1e6)
    lensing_columns: Literal["each", "one"] = "each"


class MeasureSettings(Section, MeasureChoices):
    """[measure]."""

    theta_arcmin: Annotated[tuple[Positive, _Arcminutes], Increasing] = (5.0, 100.0)
    statistics: Literal["angular", "projected"] = "angular"
    r_mpc_h: Annotated[tuple[_LowRadius, _HighRadius], Increasing] = (2.0, 60.0)
    pi_max: Number = Field(default=100.0, ge=10, le=200)
    bins: Count = Field(default=6, le=limits.ANGULAR_BINS)
    patches: Count = Field(default=40, le=limits.PATCHES)
    seed: Seed = 0
    angle_slop: Number = Field(default=0.025, ge=0, le=0.1)
    tolerance: Number = Field(default=0.1, ge=0, le=1)
    counter: Literal["auto", "treecorr", "compiled"] = "auto"
    patch_centres: File | None = None
    random_splits: Count = Field(default=1, le=100)
    low_memory: bool = False
    threads: Count | None = None
    false_alarm: Positive = Field(default=0.01, lt=1)

    @model_validator(mode="before")
    @classmethod
    def _slop_replaces_tolerance(cls, given: Any) -> Any:
        """Whoever sets `angle_slop` has chosen the accuracy themselves, unless they say more."""
        has_slop = isinstance(given, dict) and given.get("angle_slop") is not None
        return {"tolerance": 0.0} | given if has_slop else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in self.kind.unused_keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f'{key} has no effect on angular statistics. Set statistics = "projected"'
                )
        if self.patches < self.bins + 3:
            raise ValueError(
                f"{self.patches} patches cannot give a covariance for {self.bins} bins. "
                f"Set patches to {self.bins + 3} at least, and better {4 * self.bins + 8}"
            )
        return self


_Sources = Annotated[
    Annotated[SourceSettings, Tag("")]
    | Annotated[tuple[SourceSettings, ...], Field(min_length=1), Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list | tuple) else ""),
]


class Config(ModelledConfig):
    """A whole config. Build one with `load_config`."""

    survey: SurveySettings = SurveySettings()
    lenses: LensSettings
    sources: _Sources
    weights: WeightSettings = WeightSettings()
    measure: MeasureSettings = MeasureSettings()
    blinding: BlindingSettings = BlindingSettings()

    @property
    def source_surveys(self) -> tuple[SourceSettings, ...]:
        """The one [sources], or each [[sources]]."""
        return self.sources if isinstance(self.sources, tuple) else (self.sources,)

    @property
    def source_labels(self) -> list[str]:
        """How the names of each source bin's parameters end, as in "4_kids"."""
        return [label for survey in self.source_surveys for label in survey.labels]

    def essentials(self) -> dict[str, object]:
        """Return the values that affect a result, as run.json and forecast.json store them."""
        return self.model_dump(mode="json", exclude={"measure": RESOURCE_KEYS})

    def effects(self) -> Effects:
        """Return [model] as it applies to the statistics that are measured."""
        return self.angular_model() if self.measure.kind == ANGULAR else self.model

    @property
    def z_min(self) -> float:
        """Lenses below this redshift are left out, though the first slice may hold them."""
        (first, second, *_), nearest = self.lenses.z_edges, self.measure.kind.nearest
        return nearest if first < nearest < second / 2 else 0.0

    @property
    def invented(self) -> tuple[str, ...]:
        """The values that are still `init`'s placeholders, as in "[sources] z0 = 0.33"."""
        entries = [f"[lenses] {entry}" for entry in self.lenses.invented()]
        for survey in self.source_surveys:
            entries += [f"[sources] {entry}" for entry in survey.invented()]
        return tuple(entries)

    @model_validator(mode="after")
    def _distinct_surveys(self) -> Self:
        if len(self.source_surveys) == 1:
            return self
        names = [survey.name or "" for survey in self.source_surveys]
        if not all(names) or len(set(names)) < len(names):
            raise ValueError('each [[sources]] needs a name of its own, as in name = "kids"')
        for name in names:
            # The column of bin 4 of "kids" ends as that of a survey "kids_s4" would.
            if (match := re.fullmatch(r"(.+)_s\d+", name)) and match[1] in names:
                raise ValueError(f"the name {name!r} reads as a bin of another survey. Change it")
        shapes = [
            (survey.catalog, survey.select, survey.hdu, number)
            for survey in self.source_surveys
            if survey.catalog
            for number in (survey.bins if survey.bin else [0])
        ]
        if len(set(shapes)) < len(shapes):
            raise ValueError(
                "two [[sources]] name the same shapes, which would count twice. Mend catalog"
            )
        return self

    @model_validator(mode="after")
    def _measurable_bias(self) -> Self:
        lenses = self.lenses
        if not lenses.is_measured:
            return self
        if self.measure.kind == PROJECTED and (lenses.z_error or lenses.true_nz):
            raise ValueError(
                '[lenses] bias = "measure" needs clustering, and photometric lenses have no w_p. '
                'Give the bias as a number, or set [measure] statistics = "angular"'
            )
        for name in self.priors:
            if Parameter.named(name).role == "bias":
                raise ValueError(
                    f'[priors] {name} and [lenses] bias = "measure" both give the bias, and a '
                    "prior from this clustering would only return the fiducial σ8. Remove the "
                    "prior, or if it is from other data, give the bias as a number"
                )
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        slices = len(self.lenses.z_edges) - 1
        for survey in self.source_surveys:
            if any(max(paired) > slices for paired in survey.slices or ()):
                raise ValueError(
                    f"{survey.heading} slices are counted from 1 to {slices}. Mend them"
                )
        if len(self.source_labels) > limits.SOURCE_BINS:
            raise ValueError(f"there are over {limits.SOURCE_BINS} source bins in all. Use fewer")
        self.effects()  # This raises if [model] does not suit the statistics.
        check_parameters(self, len(self.lenses.biases), slices, self.source_labels)
        if slices * (1 + len(self.source_labels)) > limits.SPECTRA:
            raise ValueError(
                f"slices x (1 + source bins) is above the limit of {limits.SPECTRA}. Use fewer"
            )
        if self.measure.patches * slices**2 * self.measure.bins > limits.JACKKNIFE_CELLS:
            raise ValueError(
                f"patches x slices² x bins is above the limit of {limits.JACKKNIFE_CELLS:,}. "
                "Use fewer of one of them"
            )
        return self


_Separation = Annotated[Number, Field(ge=0)]
ScaleCuts = Annotated[tuple[tuple[_Separation, _Separation], ...], ListOfLists]
"""[min, max] in arcminutes or in Mpc/h, for all lens bins or for each."""

ARCMINUTES = {"arcsec": 1 / 60, "arcmin": 1.0, "deg": 60.0, "rad": 10800 / pi}
"""Each unit of angle, in arcminutes."""
R_UNITS = {"Mpc/h": (1.0, 0), "Mpc": (1.0, 1)}
DELTA_SIGMA_UNITS = {
    "h Msun/pc^2": (1.0, 0),
    "Msun/pc^2": (1.0, -1),
    "h Msun/Mpc^2": (1e-12, 0),
    "Msun/Mpc^2": (1e-12, -1),
}
"""Each unit is a size times a power of h, in Mpc/h or in h M☉/pc²."""
_DeltaSigmaUnit = Literal["h Msun/pc^2", "Msun/pc^2", "h Msun/Mpc^2", "Msun/Mpc^2"]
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
    delta_sigma_unit: _DeltaSigmaUnit | None = None
    pi_max: Number | None = Field(default=None, ge=10, le=300)
    distances_from: Distances | None = None


class CompressionSettings(ParameterSettings):
    """The parameters that the vector is compressed for. Each gets one number, and is fitted."""

    parameters: Names = Field(default=("sigma8", "bias"), min_length=1)


class PublishedConfig(ModelledConfig):
    """A whole config for `compress`."""

    data: DataSettings
    # Without this section, the message then names the key that it needs.
    lenses: BiasSettings = Field(default={}, validate_default=True)
    weights: CompressionSettings = CompressionSettings()

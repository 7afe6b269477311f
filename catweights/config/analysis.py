"""What is done with the survey: [weights] and [measure]."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from catweights.base import limits
from catweights.config.fields import Count, File, Increasing, Number, Positive, Section, Seed
from catweights.config.modelled import Names, ParameterSettings
from catweights.config.values import MeasureChoices, WeightChoices

RESOURCE_KEYS = {"threads", "low_memory"}
"""The keys of [measure] that change no result."""
_LowEll = Annotated[Number, Field(ge=0)]
_HighEll = Annotated[Number, Field(ge=10, le=1e5)]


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

    theta_arcmin: Annotated[tuple[Positive, Annotated[Positive, Field(le=3600)]], Increasing] = (
        5.0,
        100.0,
    )
    statistics: Literal["angular", "projected"] = "angular"
    r_mpc_h: Annotated[
        tuple[Annotated[Number, Field(ge=0.01)], Annotated[Positive, Field(le=200)]], Increasing
    ] = (2.0, 60.0)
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
    def _own_slop_alone(cls, given: Any) -> Any:
        """Whoever sets `angle_slop` has chosen the accuracy themselves, unless they say more."""
        has_slop = isinstance(given, dict) and given.get("angle_slop") is not None
        return {"tolerance": 0.0} | given if has_slop else given

    @model_validator(mode="after")
    def _keys_have_effect(self) -> Self:
        for key in self.kind.unused_keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f'{key} has no effect on angular statistics. Set statistics = "projected"'
                )
        return self

    @model_validator(mode="after")
    def _enough_patches(self) -> Self:
        if self.patches < self.bins + 3:
            raise ValueError(
                f"{self.patches} patches cannot give a covariance for {self.bins} bins. "
                f"Set patches to {self.bins + 3} at least, and better {4 * self.bins + 8}"
            )
        return self

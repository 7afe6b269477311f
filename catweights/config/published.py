"""The config of `compress`: a published data vector in place of catalogues."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from catweights.config.fields import Count, File, ListOfLists, Number, Section
from catweights.config.modelled import ModelledConfig, Names, ParameterSettings
from catweights.config.samples import BiasSettings

_Angle = Annotated[Number, Field(ge=0)]
ScaleCuts = Annotated[tuple[tuple[_Angle, _Angle], ...], ListOfLists]
"""[min, max] in arcminutes, for all lens bins or for each."""


class DataSettings(Section):
    """The file with the vector, its covariance and every n(z), and the scales to keep."""

    file: File
    w_theta: ScaleCuts = ()
    gamma_t: ScaleCuts = ()
    cross_correlations: bool = True
    covariance_samples: Count | None = None
    theta_unit: Literal["arcsec", "arcmin", "deg", "rad"] | None = None


class CompressionSettings(ParameterSettings):
    """The parameters that the vector is compressed for. Each gets one number, and is fitted."""

    parameters: Names = Field(default=("sigma8", "bias"), min_length=1)


class PublishedConfig(ModelledConfig):
    """A whole config for `compress`."""

    data: DataSettings
    lenses: BiasSettings
    weights: CompressionSettings = CompressionSettings()

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.angular_model()
        return self

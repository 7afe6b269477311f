"""The whole config, and the limits that span its sections."""

from typing import Self

from pydantic import model_validator

from catweights.base import limits
from catweights.config.analysis import MeasureSettings, WeightSettings
from catweights.config.modelled import ModelledConfig, check_parameters
from catweights.config.samples import LensSettings, SourceSettings, SurveySettings


class Config(ModelledConfig):
    """A whole config. Build one with `load_config`."""

    survey: SurveySettings = SurveySettings()
    lenses: LensSettings
    sources: SourceSettings
    weights: WeightSettings = WeightSettings()
    measure: MeasureSettings = MeasureSettings()

    @property
    def invented(self) -> tuple[str, ...]:
        """The values that are still `init`'s placeholders, as in "[sources] z0 = 0.33"."""
        sections = {"lenses": self.lenses, "sources": self.sources}
        return tuple(f"[{name}] {each}" for name in sections for each in sections[name].invented())

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        slices = len(self.lenses.z_edges) - 1
        check_parameters(self, self.weights, len(self.lenses.biases), slices, self.sources.bins)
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

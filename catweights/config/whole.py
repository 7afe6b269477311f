"""The whole config, and the limits that span its sections."""

import re
from typing import Annotated, Self

from pydantic import Discriminator, Field, Tag, model_validator

from catweights.base import limits
from catweights.config.analysis import MeasureSettings, WeightSettings
from catweights.config.blinding import BlindingSettings
from catweights.config.model import ANY_BIAS
from catweights.config.modelled import ModelledConfig, check_parameters
from catweights.config.samples import LensSettings, SourceSettings, SurveySettings
from catweights.config.values import Effects
from catweights.probes import ANGULAR, PROJECTED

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
        """Those of all the source bins."""
        return [label for each in self.source_surveys for label in each.labels]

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
        sections = [("lenses", self.lenses), *(("sources", each) for each in self.source_surveys)]
        return tuple(
            f"[{name}] {each}" for name, section in sections for each in section.invented()
        )

    @model_validator(mode="after")
    def _distinct_surveys(self) -> Self:
        names = [each.name for each in self.source_surveys]
        if len(names) > 1 and (None in names or len(set(names)) < len(names)):
            raise ValueError('each [[sources]] needs a name of its own, as in name = "kids"')
        for name in names:
            if re.sub(r"_s\d+$", "", name or "") in {*names} - {name}:
                raise ValueError(f"the name {name!r} reads as a bin of another survey. Change it")
        rows = [
            (each.catalog, each.select, each.hdu, n)
            for each in self.source_surveys
            if each.catalog
            for n in (each.bins if each.bin else [0])
        ]
        if len(names) > 1 and len(set(rows)) < len(rows):
            raise ValueError(
                "two [[sources]] name the same shapes, which would count twice. Mend catalog"
            )
        slices = len(self.lenses.z_edges) - 1
        for survey in self.source_surveys:
            if max(map(max, survey.slices or ()), default=0) > slices:
                raise ValueError(
                    f"{survey.heading} slices are counted from 1 to {slices}. Mend them"
                )
        if len(self.source_labels) > limits.SOURCE_BINS:
            raise ValueError(f"there are over {limits.SOURCE_BINS} source bins in all. Use fewer")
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
        if names := [name for name in self.priors if name.startswith("bias") and name != ANY_BIAS]:
            raise ValueError(
                f'[priors] {names[0]} and [lenses] bias = "measure" both give the bias, and a '
                "prior from this clustering would only return the fiducial σ8. Remove the prior, "
                "or if it is from other data, give the bias as a number"
            )
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        slices = len(self.lenses.z_edges) - 1
        self.effects()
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

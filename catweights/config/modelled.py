"""What the configs of a run and of a published vector share."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from catweights.base.records import Record
from catweights.config.fields import Distinct, Listed, Section
from catweights.config.model import (
    ANY_BIAS,
    RANGES,
    CosmologySettings,
    ModelSettings,
    Priors,
    ScaleSettings,
    parameter_names,
    require_parameters,
    split_parameter,
    with_slice_biases,
)
from catweights.config.values import Effects

Names = Annotated[tuple[str, ...], Listed, Distinct]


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
    def _keep_open(self, dump: SerializerFunctionWrapHandler) -> Record:
        """Dump a key that was left open as None, so that loading the dump does not fix it."""
        record: Record = dump(self)
        for section, keys in _OPEN_KEYS.items():
            for key in keys:
                if key in record.get(section, ()) and not self.states(section, key):
                    record[section][key] = None
        return record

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
    """Raise ValueError unless the parameters, and the lengths of some lists, suit the bins."""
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
    stems = dict.fromkeys(split_parameter(name)[0] for name in known)
    require_parameters(priors, [*known, *stems], "[priors]")
    for name, (mean, width) in priors.items():
        if not width and name in weights.parameters:
            raise ValueError(f"[priors] holds {name} fixed. Remove it from [weights] parameters")
        low, high = RANGES[split_parameter(name)[0]]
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

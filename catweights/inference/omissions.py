"""What each effect that the model leaves out would do to σ8."""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import log
from catweights.config.model import COSMOLOGICAL_PARAMETERS
from catweights.theory.description import Survey
from catweights.theory.observables import Observables
from catweights.theory.spectra import Power, Projection

_WORTH_A_WARNING = 0.3


@dataclass(frozen=True)
class Effect:
    """An effect at a typical size, as the keys of [model] that switch it on."""

    words: str
    keys: Mapping[str, object]


EFFECTS = {
    "magnification": Effect("Lens magnification with α = 2.5", {"magnification": 2.5}),
    "ia_amplitude": Effect("Intrinsic alignments with A = 0.5", {"ia_amplitude": 0.5}),
    "projection": Effect(
        "The exact projection with redshift-space distortions", {"projection": "exact", "rsd": True}
    ),
    "rsd": Effect("Redshift-space distortions", {"rsd": True}),
}


def omitted_effects(survey: Survey, free: Collection[str]) -> dict[str, Effect]:
    """Return the effects that are neither switched on nor free, by their keys in [model]."""
    model = survey.model
    is_off = {
        "magnification": set(model.magnification) == {1} and not survey.sets("magnification"),
        "ia_amplitude": not model.ia_amplitude and "ia_amplitude" not in free,
        # In real space alone the exact projection moves w(θ) away from the truth.
        "projection": model.projection == "limber",
        "rsd": model.projection == "exact" and not model.rsd,
    }
    return {key: effect for key, effect in EFFECTS.items() if is_off[key]}


def change_by(
    effect: Effect,
    survey: Survey,
    observables: Observables,
    power_of: Callable[[Projection], Power],
) -> Callable[[Mapping[str, float]], Array]:
    """Return what an effect adds to some observables, as a function of the fitted values.

    It has the fiducial spectrum scaled as σ8², which is enough for a small correction.
    """
    sides = [Projection(each) for each in (survey.with_effects(**effect.keys), survey)]
    powers = [power_of(each) for each in sides]

    def change(values: Mapping[str, float]) -> Array:
        own = {name: values[name] for name in values.keys() - {"sigma8", *COSMOLOGICAL_PARAMETERS}}
        amplitude = (values["sigma8"] / survey.cosmology.sigma8) ** 2
        with_it, without = (
            observables.of(
                each.varied(each.survey.with_values(own), each.universe), power.scaled(amplitude)
            )
            for each, power in zip(sides, powers, strict=True)
        )
        return np.asarray(with_it - without)

    return change


def warn_of(omitted: Mapping[str, float]) -> None:
    """Warn of each omission that matters, and name the keys to set."""
    for key, shift in omitted.items():
        if abs(shift) > _WORTH_A_WARNING:
            effect = EFFECTS[key]
            log.warning(
                "%s would move σ8 by %+.1fσ, and the model leaves that out. Set "
                "[model] %s, and run again.",
                effect.words,
                shift,
                " and ".join(
                    f"{name} to your sample's value"
                    if isinstance(value, float)
                    else f"{name} = {json.dumps(value)}"
                    for name, value in effect.keys.items()
                ),
            )

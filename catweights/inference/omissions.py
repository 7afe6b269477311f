"""What each effect that the model leaves out would do to σ8."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import listed, log
from catweights.config.model import ANY_BIAS, COSMOLOGICAL_PARAMETERS, Parameter
from catweights.theory.bins import Bins
from catweights.theory.derivatives import point_masses
from catweights.theory.observables import Observables
from catweights.theory.projected import projection_of
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey
from catweights.weights.matching import DRIFT

_WORTH_A_WARNING = 0.3
_ON_SMALL_SCALES = ("point_mass", "bias_expansion", "b2", "baryons")


@dataclass(frozen=True)
class Effect:
    """An effect at a typical size.

    Attributes:
        keys: those of [model] that switch it on.
        mend: what a user sets to model it.
        spectra: the matter spectra with it and without it, if those are what it changes.
    """

    words: str
    keys: Mapping[str, object]
    mend: str = ""
    spectra: tuple[str, ...] = ()


EFFECTS = {
    "magnification": Effect(
        "lens magnification with α = 2.5",
        {"magnification": [2.5]},
        "[model] magnification to your sample's value",
    ),
    "ia_amplitude": Effect(
        "intrinsic alignments with A = 0.5",
        {"ia_amplitude": 0.5},
        "[model] ia_amplitude to your sample's value",
    ),
    "projection": Effect(
        "the exact projection with redshift-space distortions",
        {"projection": "exact", "rsd": True},
        '[model] projection = "exact" with rsd = true',
    ),
    "rsd": Effect("redshift-space distortions", {"rsd": True}, "[model] rsd = true"),
    "point_mass": Effect(
        "a point mass of 10¹³ M☉/h", {"point_mass": True}, "[model] point_mass = true"
    ),
    "bias_expansion": Effect(
        "one-loop bias with b2 = 0.5",
        {"bias_expansion": "one-loop", "b2": [0.5]},
        '[model] bias_expansion = "one-loop"',
    ),
    "b2": Effect("a b2 that is 0.5 above its fixed value", {}, "a prior on b2 in [priors]"),
    "baryons": Effect(
        "baryonic feedback with log T_AGN = 7.8",
        {},
        '[cosmology] nonlinear = "mead2020_feedback"',
        ("mead2020_feedback", "mead2020"),
    ),
    ANY_BIAS: Effect(
        f"a bias that rises by {DRIFT:.0%} more than assumed",
        {},
        f'[weights] marginalise = ["{ANY_BIAS}"]',
    ),
}


def omitted_effects(projection: Projection, free: Collection[str]) -> dict[str, Effect]:
    """Return the effects that are neither switched on nor free."""
    survey, model = projection.survey, projection.survey.model
    is_off = {
        "magnification": set(model.magnification) == {1} and not survey.sets("magnification"),
        "ia_amplitude": not model.ia_amplitude and "ia_amplitude" not in free,
        # In real space alone the exact projection moves w(θ) away from the truth.
        "projection": projection.is_limber,
        "rsd": projection.feels_distortions and not model.rsd,
        "point_mass": not model.point_mass,
        "bias_expansion": not model.has_loops,
        "b2": model.has_loops and not any(Parameter.named(name).role == "b2" for name in free),
        "baryons": not survey.cosmology.has_baryons,
        # A free bias in each slice still leaves its drift within them.
        ANY_BIAS: True,
    }
    higher = replace(EFFECTS["b2"], keys={"b2": [b2 + 0.5 for b2 in model.b2]})
    return {key: effect for key, effect in (EFFECTS | {"b2": higher}).items() if is_off[key]}


def change_by(
    effect: Effect,
    survey: Survey,
    observables: Observables,
    bins: Bins,
) -> Callable[[Mapping[str, float]], Array]:
    """Return what an effect adds to some observables, as a function of the fitted values.

    It has the fiducial spectrum scaled as σ8², which is enough for a small correction.
    """
    if "point_mass" in effect.keys:
        masses = point_masses(projection_of(survey), observables, bins).sum(axis=0)
        return lambda _: np.asarray(masses)
    surveys = [
        replace(survey, cosmology=survey.cosmology.model_copy(update={"nonlinear": spectrum}))
        for spectrum in effect.spectra
    ]
    if effect == EFFECTS[ANY_BIAS]:
        surveys = [survey.with_drift(DRIFT), survey]
    sides = [
        projection_of(side) for side in surveys or (survey.with_effects(**effect.keys), survey)
    ]
    powers = [bins.power(side) for side in sides]

    def change(values: Mapping[str, float]) -> Array:
        of_tracers = {
            name: values[name] for name in values.keys() - {"sigma8", *COSMOLOGICAL_PARAMETERS}
        }
        amplitude = (values["sigma8"] / survey.cosmology.sigma8) ** 2
        with_it, without = (
            observables.of(
                side.varied(side.survey.with_values(of_tracers), side.universe),
                power.scaled(amplitude),
            )
            for side, power in zip(sides, powers, strict=True)
        )
        return np.asarray(with_it - without)

    return change


def warn_of(omitted: Mapping[str, float], survey: Survey) -> None:
    """Give one warning for all the omissions that matter, which names the keys that mend them."""
    large = {key: shift for key, shift in omitted.items() if abs(shift) > _WORTH_A_WARNING}
    if not large:
        return
    shifts = [f"{shift:+.1f}σ from {EFFECTS[key].words}" for key, shift in large.items()]
    mends = {key: EFFECTS[key].mend for key in large}
    if ANY_BIAS in large and survey.has_free_evolution:
        mends[ANY_BIAS] = f"--parameters sigma8,{ANY_BIAS}, with thin slices in [lenses] z_edges"
    message = (
        f"What the model leaves out would move σ8 by {listed(shifts)}. "
        f"Set {'; '.join(mends.values())}."
    )
    if large.keys() & _ON_SMALL_SCALES:
        cuts = (
            "Higher cuts in [scales]"
            if survey.has_cuts
            else "Cuts such as [scales] clustering = 8 and lensing = 6"
        )
        message += f" {cuts} would also shrink the effects of small scales."
    log.warning("%s", message)

"""The priors of a fit. What a config does not state is unknown, and so gets one."""

from collections.abc import Mapping
from dataclasses import dataclass

from catweights.config.model import (
    ANY_BIAS,
    SLICE_PARAMETERS,
    SLOPE,
    SOURCE_PARAMETERS,
    Priors,
    parameter_names,
    split_parameter,
    with_slice_biases,
)
from catweights.config.samples import published_priors
from catweights.config.sections import ModelledConfig

# Each is centred on its key's default. Ω_m's covers the values from the CMB and from BAO. The
# others span the galaxies that lensing surveys use, from bright to luminous red ones.
_WIDTHS = {
    "omega_m": ("cosmology", 0.015),
    "magnification": ("model", 1.0),
    "ia_amplitude": ("model", 1.0),
    "b2": ("model", 1.0),
}
# Of m, and of a photometric sample's mean redshift. It is the widest that DES and KiDS publish.
_CALIBRATION = (0.0, 0.02)


@dataclass(frozen=True)
class Unknowns:
    """The parameters that a fit marginalises over, beside σ8 and the bias.

    Attributes:
        priors: the mean and the width of each that has a prior.
        defaults: those of them that [priors] does not give.
        free: those that have no prior.
        fixed: the values of those that [priors] gives a width of 0.
    """

    priors: Priors
    defaults: tuple[str, ...]
    free: tuple[str, ...]
    fixed: dict[str, float]


def unknowns_of(
    config: ModelledConfig, slices: int, presets: Mapping[str, str | None], is_photometric: bool
) -> Unknowns:
    """Return those of a config. `presets` holds each source bin's preset, by the bin's label."""
    names = parameter_names(config.cosmology, config.model, slices, presets)
    weights, given = config.weights, dict(config.priors)
    free = with_slice_biases(weights.marginalise, slices)
    if not config.states("weights", "marginalise"):
        # A prior on the bias says how well it is known, so it is not free as well.
        # Whoever asks for the weights of one bias for all slices takes its evolution as known.
        asked = weights.parameters if config.states("weights", "parameters") else ()
        stems = {split_parameter(name)[0] for name in (*given, *asked)}
        is_known = any(stem.startswith("bias") and stem != "bias_bin" for stem in stems)
        unknown = () if is_known or "bias_bin" in given else with_slice_biases([ANY_BIAS], slices)
        free = tuple(name for name in unknown if name not in given)

    for stem in (*SLICE_PARAMETERS, *SOURCE_PARAMETERS):
        if prior := given.pop(stem, None):
            of_stem = [name for name in names if split_parameter(name)[0] == stem]
            given |= {name: prior for name in of_stem if name not in {*given, *free}}

    defaults = {}
    has_own_b2 = any(name.startswith("b2_bin") for name in (*given, *free, *weights.parameters))
    for name in names:
        stem, number = split_parameter(name)
        if name in {*given, *free} or (name == "b2" and has_own_b2):
            continue
        if stem in _WIDTHS and not config.states(section := _WIDTHS[stem][0], stem):
            value = getattr(getattr(config, section), stem)
            defaults[name] = (value[0] if isinstance(value, tuple) else value, _WIDTHS[stem][1])
        elif stem in SOURCE_PARAMETERS:
            published = published_priors(presets[name.removeprefix(stem)])
            defaults[name] = published.get(stem, {}).get(number, _CALIBRATION)
        elif stem == "lens_shift" and is_photometric:
            defaults[name] = _CALIBRATION

    # Whoever asks for a parameter's weights means to measure it, and a prior would do that instead.
    measured = [name for name in weights.parameters if defaults.pop(name, None)]
    if SLOPE in weights.parameters and SLOPE not in {*given, *free}:
        measured.append(SLOPE)
    return Unknowns(
        {name: prior for name, prior in (given | defaults).items() if prior[1]},
        tuple(defaults),
        (*free, *measured),
        {name: mean for name, (mean, width) in given.items() if not width},
    )

"""The priors of a fit. What a config does not state is unknown, and so gets one."""

from collections.abc import Mapping
from dataclasses import dataclass

from catweights.config.model import (
    PARAMETERS,
    SLOPE,
    Parameter,
    Priors,
    parameter_names,
    per_slice,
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
    free, wanted = _free_parameters(config, slices), config.weights.parameters

    # A prior on a stem, such as `m`, is that of every bin which has none of its own.
    stems = [stem for stem, kind in PARAMETERS.items() if kind.per and stem in config.priors]
    given = {name: prior for name, prior in config.priors.items() if name not in stems}
    for stem in stems:
        for name in names:
            if Parameter.named(name).stem == stem and name not in free:
                given.setdefault(name, config.priors[stem])

    stated = {*given, *free}
    if any(Parameter.named(name).stem == "b2_bin" for name in (*stated, *wanted)):
        stated.add("b2")
    defaults = {
        name: prior
        for name in names
        if name not in stated
        and (prior := _default_prior(Parameter.named(name), config, presets, is_photometric))
    }

    # Whoever asks for a parameter's weights means to measure it, and a prior would do that instead.
    measured = [name for name in wanted if defaults.pop(name, None)]
    if SLOPE in wanted and SLOPE not in stated:
        measured.append(SLOPE)
    return Unknowns(
        priors={name: (mean, width) for name, (mean, width) in (given | defaults).items() if width},
        defaults=tuple(defaults),
        free=(*free, *measured),
        fixed={name: mean for name, (mean, width) in given.items() if not width},
    )


def _free_parameters(config: ModelledConfig, slices: int) -> tuple[str, ...]:
    """Return [weights] marginalise, which by default is the bias of every slice."""
    if config.states("weights", "marginalise"):
        return with_slice_biases(config.weights.marginalise, slices)
    # A prior on the bias says how well it is known, so it is not free as well. And whoever asks
    # for the weights of one bias for all slices takes its evolution as known.
    asked = config.weights.parameters if config.states("weights", "parameters") else ()
    named = map(Parameter.named, (*config.priors, *asked))
    if any(parameter.role == "bias" and not parameter.number for parameter in named):
        return ()
    return tuple(name for name in per_slice("bias_bin", slices) if name not in config.priors)


def _default_prior(
    parameter: Parameter,
    config: ModelledConfig,
    presets: Mapping[str, str | None],
    is_photometric: bool,
) -> tuple[float, float] | None:
    """Return the mean and the width for a parameter that [priors] leaves out, if it gets any."""
    if parameter.stem in ("m", "source_shift"):
        published = published_priors(presets[parameter.label]).get(parameter.stem, {})
        return published.get(parameter.number, _CALIBRATION)
    if parameter.stem == "lens_shift" and is_photometric:
        return _CALIBRATION
    if parameter.stem not in _WIDTHS:
        return None
    section, width = _WIDTHS[parameter.stem]
    if config.states(section, parameter.stem):
        return None
    default = getattr(getattr(config, section), parameter.stem)
    return default[0] if isinstance(default, tuple) else default, width

"""How a data vector responds to the model's parameters, to point masses and to systematics."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.config.model import SLOPE, Parameter
from catweights.config.values import Cosmology
from catweights.probes import probe_indices
from catweights.theory.bins import Bins
from catweights.theory.cosmology import NearCosmology
from catweights.theory.observables import Observables
from catweights.theory.projected import projection_of
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import Survey

TYPICAL_MASS = 10.0
"""The unit of a point mass, in 10¹² M☉/h."""
PATTERN = 1e-4
"""The prior on each part of an angular pattern's w(0). It is that of a pattern of 1% rms."""
LEAK = 0.05
"""The prior on the share of a photometric slice that lies in another, beyond its stated n(z)."""
_PATTERN_ANGLES = np.radians([0.3, 1.0, 3.0])
_NUDGE = 1e-3


def _nudged(cosmology: Cosmology, name: str) -> Cosmology:
    """Return a cosmology that has moved a small share of a parameter's step, along its slope.

    CAMB's noise needs a wide central difference, but only in its own tables. So a derivative takes
    one more model and not two.
    """
    value, step = getattr(cosmology, name), Parameter.named(name).step
    before, after = (cosmology.model_copy(update={name: value + by}) for by in (-step, step))
    values = dict(cosmology) | {name: value + 2 * _NUDGE * step}
    return NearCosmology(**values, anchor=cosmology, ends=(before, after), share=_NUDGE)


class Response:
    """Derivatives around a survey's fiducial model, at fixed σ8, Ω_b and observed n(z).

    With sigma8_response "scaling" the spectra go as σ8². With "camb" they are computed anew.

    Attributes:
        parameters: those that were asked for.
        names: those, and then the survey's other free parameters, with or without a prior.
        fiducial: the projection of the fiducial model.
    """

    def __init__(
        self, survey: Survey, parameters: Sequence[str], sigma8_response: str = "scaling"
    ) -> None:
        self.parameters = tuple(parameters)
        self.names = list(dict.fromkeys([*parameters, *survey.priors, *survey.marginalised]))
        survey = survey.with_nodes_for(self.names)
        self.fiducial = projection_of(survey)
        # A slightly changed model, for each parameter that needs a new matter spectrum.
        self._nudged = {}
        for name in self.names:
            parameter = Parameter.named(name)
            if name == SLOPE:
                moved = survey.moved([name], 2 * _NUDGE * parameter.step)
            elif parameter.role == "matter" and (name, sigma8_response) != ("sigma8", "scaling"):
                moved = replace(survey, cosmology=_nudged(survey.cosmology, name))
            else:
                continue
            self._nudged[name] = projection_of(moved)

    def derivatives(
        self,
        observables: Observables,
        power_of: Callable[[Projection], Power],
        names: Sequence[str] | None = None,
    ) -> Array:
        """Return ∂μ/∂θ, by default for all of `names`: (names, rows, points)."""
        names = self.names if names is None else names
        power = power_of(self.fiducial)
        of_kernels = [name for name in names if Parameter.named(name).role != "matter"]
        found = observables.derivatives(self.fiducial, power, of_kernels)
        for name in names:
            if at := self._nudged.get(name):
                change = observables.of(at, power_of(at)) - observables.of(self.fiducial, power)
                found[name] = change / (2 * _NUDGE * Parameter.named(name).step)
            elif name == "sigma8":
                # The loop terms go as σ8⁴, and so respond twice as much as the rest.
                doubled = observables.of(self.fiducial, replace(power, loops=2 * power.loops))
                found[name] = 2 * doubled / self.fiducial.survey.cosmology.sigma8
        return np.array([found[name] for name in names])


def point_masses(projection: Projection, observables: Observables, bins: Bins) -> Array:
    """Return what `TYPICAL_MASS` at every lens of one slice adds: (slices, rows, points).

    γ_t at any angle feels the mass close to the lenses, which linear bias misses. A mass M adds
    M / (π χ² θ² Σ_c), which is the transform of the constant spectrum C_gκ = M / (χ² Σ_c). All the
    source bins see the same M.
    """
    survey, profiles = projection.survey, observables.profiles
    probes = probe_indices(observables.pairs, len(profiles))
    is_lensing = survey.probes_of(survey.statistics.lensing)[probes]
    spectra = np.zeros((len(observables.pairs), survey.slices))
    if is_lensing.any():
        pairs = observables.pairs[is_lensing]
        calibration = np.array([1 + survey.value(f"m{source.label}") for source in survey.sources])
        at_nodes = projection.point_mass_spectra(profiles, pairs)
        at_nodes *= TYPICAL_MASS * calibration[pairs[:, 1] - len(profiles), None]
        spectra[is_lensing] = at_nodes @ projection.top_hats.T
    return np.multiply.outer((observables.mixing @ spectra).T, bins.point_mass)


def pair_faults(
    projection: Projection, observables: Observables, bins: Bins, power: Power
) -> Array:
    """Return the systematics that w(θ) between slices is exposed to: (faults, rows, points).

    Each has the size of its prior. A pattern on the sky adds A exp(-θ² / θ₀²) to every w(θ), and
    its spectrum is π A θ₀² exp(-ℓ²θ₀² / 4). A share f of slice i that truly lies in slice j adds
    f w_jj to w_ij. A vector without pairs between slices is the usual one, and gets none of these.
    """
    pairs, samples = observables.pairs, len(observables.profiles)
    between = np.flatnonzero(observables.is_between_slices)
    if not between.size:
        return np.zeros((0, len(observables.mixing), len(bins.point_mass)))

    def spectra(ell: Array) -> Array:
        angles = _PATTERN_ANGLES[:, None]
        return np.asarray(np.pi * angles**2 * np.exp(-(((ell + 0.5) * angles / 2) ** 2)))

    faults = [np.outer(~observables.has_source, PATTERN * w) for w in bins.clustering_of(spectra)]
    if projection.survey.has_uncertain_tails:
        within = projection.values(observables.profiles, np.c_[:samples, :samples], power)
        rows = np.eye(len(pairs))
        faults += [np.outer(rows[n], LEAK * within[host]) for n in between for host in pairs[n]]
    return np.asarray(observables.mixing @ faults)

"""How a data vector responds to each parameter, to point masses and to angular systematics.

The lensing by mass close to the lenses, which linear bias misses and γ_t feels at any angle.

A mass M at each lens adds M / (π χ² θ² Σ_c) to γ_t. That is the transform of a constant spectrum,
C_gκ = M / (χ² Σ_c). Each slice has one M, which its source bins share.

w(θ) between two slices, and the faults that it is more exposed to than a slice's own.

Much of the noise in one slice's γ_t is the shear of other slices' structures that happen to lie
along the same lines of sight. The pairs between two slices have almost no signal, but measure that
chance alignment: by eq. 4 of Ruggeri & Blake, C(g_i, g_j) covaries with C(g_i, κ) by
(C(g_i, g_i) + noise) C(g_j, κ). So fitting them takes that noise out of the lensing.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from catweights.base.arrays import Array
from catweights.config.model import SPECTRUM_PARAMETERS
from catweights.theory.bins import Bins
from catweights.theory.observables import Observables
from catweights.theory.projected import projection_of
from catweights.theory.spectra import Power, Projection, moved, step_of
from catweights.theory.survey import Survey


class Response:
    """Derivatives around a survey's fiducial model, at fixed σ8, Ω_b and observed n(z).

    With sigma8_response "scaling" the spectra go as σ8²; with "camb" they are computed anew.

    Attributes:
        nuisances: the other parameters that are marginalised over, with or without a prior.
    """

    def __init__(
        self,
        survey: Survey,
        parameters: Sequence[str],
        sigma8_response: str = "scaling",
        step_factor: float = 1.0,
    ) -> None:
        self.parameters, self._step_factor = tuple(parameters), step_factor
        self.nuisances = tuple(
            name for name in (*survey.priors, *survey.marginalised) if name not in parameters
        )
        names = [*parameters, *self.nuisances]
        self.fiducial = projection_of(survey.with_nodes_for(names))
        of_spectrum = {*SPECTRUM_PARAMETERS} - {"sigma8" if sigma8_response == "scaling" else ""}
        self._sides = {
            name: [
                projection_of(moved(self.fiducial.survey, [name], sign * self._step(name)))
                for sign in (-1, 1)
            ]
            for name in names
            if name in of_spectrum
        }

    def _step(self, name: str) -> float:
        return self._step_factor * step_of(name)

    def slopes(
        self,
        observables: Observables,
        power_of: Callable[[Projection], Power],
        names: Sequence[str] | None = None,
    ) -> Array:
        """Return ∂μ/∂θ, by default of parameters and nuisances: (names, observables, points)."""
        names = [*self.parameters, *self.nuisances] if names is None else names
        power = power_of(self.fiducial)
        of_kernels = [name for name in names if name not in SPECTRUM_PARAMETERS]
        slopes = observables.slopes(self.fiducial, power, of_kernels, self._step_factor)
        for name in names:
            if name in self._sides:
                below, above = (observables.of(side, power_of(side)) for side in self._sides[name])
                slopes[name] = (above - below) / (2 * self._step(name))
            elif name == "sigma8":
                # The loop terms go as σ8⁴, and so respond twice as much as the rest.
                doubled = observables.of(self.fiducial, replace(power, loops=2 * power.loops))
                slopes[name] = 2 * doubled / self.fiducial.survey.cosmology.sigma8
        return np.array([slopes[name] for name in names])


TYPICAL_MASS = 10.0
"""In 10¹² M☉/h."""


def point_masses(projection: Projection, observables: Observables, bins: Bins) -> Array:
    """Return what the typical mass in each slice adds: (slices, observables, points)."""
    survey, samples = projection.survey, len(observables.profiles)
    spectra = np.zeros((len(observables.pairs), survey.slices))
    if survey.sources:
        calibration = np.array([1 + survey.value(f"m{source.label}") for source in survey.sources])
        is_lensing = observables.pairs[:, 1] >= samples
        lens, source = (observables.pairs[is_lensing] - [0, samples]).T
        at_nodes = projection.mass_weights(observables.profiles[lens], source)
        at_nodes *= TYPICAL_MASS * calibration[source, None]
        spectra[is_lensing] = at_nodes @ np.eye(survey.slices)[projection.slice_of]
    return np.multiply.outer((observables.mixing @ spectra).T, bins.point_mass)


PATTERN = 1e-4
"""The prior on each part of an angular pattern's w(0). It is that of a pattern of 1% rms."""
LEAK = 0.05
"""The prior on the share of a photometric slice that lies in another, beyond its stated n(z)."""
_PATTERN_ANGLES = np.radians([0.3, 1.0, 3.0])
# The covariance takes memory as the fourth power of the slices.
_MOST_SLICES, _MOST_POINTS = 16, 4000


def has_slice_pairs(survey: Survey, points: int = 1) -> bool:
    """Return whether a survey has such pairs, and few enough to fit at so many points each."""
    slices = survey.slices
    size = slices * ((slices + 1) / 2 + len(survey.sources)) * points
    return not survey.geometry and 1 < slices <= _MOST_SLICES and size <= _MOST_POINTS


def with_slice_pairs(slices: Observables) -> Observables:
    """Return a tomographic vector followed by the clustering of each two slices, in their order."""
    between = [*combinations(range(len(slices.profiles)), 2)]
    pairs = np.vstack([slices.pairs[: len(slices.mixing)], between])
    return Observables(slices.profiles, pairs, np.eye(len(pairs)))


def are_between_slices(observables: Observables) -> Array:
    """Return which spectra are of two different lens samples."""
    first, second = observables.pairs.T
    return np.asarray((first != second) & (second < len(observables.profiles)))


def pair_faults(
    projection: Projection, observables: Observables, bins: Bins, power: Power
) -> Array:
    """Return what each fault adds, at the width of its prior: (faults, observables, points).

    A pattern on the sky adds A exp(-θ² / θ₀²) to every w(θ), and its spectrum is
    π A θ₀² exp(-ℓ²θ₀² / 4). A share f of slice i that truly lies in slice j adds f w_jj to w_ij.
    A vector without pairs between slices is the usual one, and gets none of these.
    """
    pairs, samples = observables.pairs, len(observables.profiles)
    between = np.flatnonzero(are_between_slices(observables))
    if not between.size:
        return np.zeros((0, len(observables.mixing), len(bins.point_mass)))

    def spectra(ell: Array) -> Array:
        angles = _PATTERN_ANGLES[:, None]
        return np.asarray(np.pi * angles**2 * np.exp(-(((ell + 0.5) * angles / 2) ** 2)))

    faults = [np.outer(pairs[:, 1] < samples, PATTERN * w) for w in bins.clustering_of(spectra)]
    if projection.survey.has_uncertain_tails:
        within = projection.values(observables.profiles, np.c_[:samples, :samples], power)
        rows = np.eye(len(pairs))
        faults += [np.outer(rows[n], LEAK * within[host]) for n in between for host in pairs[n]]
    return np.asarray(observables.mixing @ faults)

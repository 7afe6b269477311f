"""w(θ) between two slices, and the faults that it is more exposed to than a slice's own.

Much of the noise in one slice's γ_t is the shear of other slices' structures that happen to lie
along the same lines of sight. The pairs between two slices have almost no signal, but measure that
chance alignment: by eq. 4 of Ruggeri & Blake, C(g_i, g_j) covaries with C(g_i, κ) by
(C(g_i, g_i) + noise) C(g_j, κ). So fitting them takes that noise out of the lensing.
"""

from itertools import combinations

import numpy as np

from catweights.base.arrays import Array
from catweights.theory.bins import Bins
from catweights.theory.description import Survey
from catweights.theory.observables import Observables
from catweights.theory.spectra import Power, Projection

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

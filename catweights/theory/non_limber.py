"""What the exact projection of galaxy density adds to the Limber approximation.

Two points at distances χ₁ and χ₂ and a chord θ apart have r² = (χ₁ - χ₂)² + χ₁χ₂θ² exactly. So the
Hankel transform of their correlation is the cosine transform of P along the line of sight, at
k⊥ = (ℓ + ½) / √(χ₁χ₂). That is integrated in closed form over each pair of top-hat cells.

With χ̄ = √(χ₁χ₂) at the middle of two cells [a₁, a₂] and [b₁, b₂], their spectrum is Limber's plus

    D(a) D(b) / (χ̄² (a₂ - a₁)(b₂ - b₁)) × [G(a₂ - b₁) + G(a₁ - b₂) - G(a₁ - b₁) - G(a₂ - b₂)],
    G(Δ) = -∫ dk∥ / π cos(k∥Δ) [P(√(k∥² + k⊥²)) - P(k⊥)] / k∥²,

with P for unit growth D. To derive it, take Δ = χ₁ - χ₂ and χ̄θ as the sides of r in cylindrical
coordinates, so that ξ(r) = ∫ dk∥ / π cos(k∥Δ) ∫ k⊥ dk⊥ / 2π J₀(k⊥χ̄θ) P(k). Beside the
Hankel transform of w(θ), that gives

    C(ℓ) = ∬ dχ₁ dχ₂ q(χ₁) q(χ₂) / χ̄² ∫ dk∥ / π cos(k∥Δ) P(k).

With P(k⊥) in place of P(k), the last integral is P(k⊥) δ(Δ), which is Limber's formula.

G is tabulated once. Its integrand is taken as linear between its values of k∥, so that the
oscillating cosine is integrated exactly. Redshift-space distortions vanish at k∥ = 0, and so have
no Limber part.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array, diags_array, hstack

from catweights.base.arrays import Array, midpoints, remembered
from catweights.theory.cosmology import Universe

_LOG_STEP = 0.06
WAVENUMBERS = 0.3 * np.exp(_LOG_STEP * np.arange(214))
"""The values of ℓ + ½ that the corrections are given at."""
_RADIAL = np.r_[0, np.geomspace(1e-5, 1e5, 460)]
_SEPARATIONS = 500
_EPOCHS = 4


def beyond_limber(universe: Universe, cells: Array, rsd: bool) -> Array:
    """Return the corrections to the spectra between cells: (terms, cells, cells, WAVENUMBERS).

    The terms are density with density, and with `rsd` density with velocity and velocity with
    velocity. The first has the non-linear power, and the others the linear one.
    """
    edges, z = universe.distance(cells), midpoints(cells)
    near, far = np.triu_indices(len(z))
    distance = np.sqrt(midpoints(edges)[near] * midpoints(edges)[far])
    # One table in k⊥ serves all pairs of cells. A nearer pair reads it some steps further on.
    shift = np.log(distance.max() / distance) / _LOG_STEP
    steps = np.arange(len(WAVENUMBERS) + int(shift.max()) + 1)
    transverse = WAVENUMBERS[0] / distance.max() * np.exp(_LOG_STEP * steps)
    # The separations Δ are evenly spaced below 20 Mpc/h, and logarithmically beyond.
    reach = np.arcsinh(np.ptp(edges) / 20 * 1.001)
    separations = np.sinh(np.linspace(0, 1, _SEPARATIONS) * reach) * 20
    epochs = np.linspace(z[0], z[-1] + 1e-6, _EPOCHS)
    tables = _cosine_transform(separations) @ _integrands(universe, transverse, epochs, rsd)

    # The double integral over two cells is a second difference of the table, at their four corners.
    corners = [(1, 0, 1), (0, 1, 1), (0, 0, -1), (1, 1, -1)]
    difference = sum(
        sign * _interpolation(separations, abs(edges[near + a] - edges[far + b]))
        for a, b, sign in corners
    )
    at_epochs = _interpolation(epochs, (z[near] + z[far]) / 2).toarray()
    by_epoch = hstack([diags_array(shares) @ difference for shares in at_epochs.T])
    terms = [by_epoch @ np.concatenate(tables[:_EPOCHS])]
    terms += [difference @ table for table in tables[_EPOCHS:]]

    starts, fraction = (np.arange(len(shift)), shift.astype(int)), shift[:, None] % 1
    scale = universe.growth(z) / np.diff(edges)
    factor = (scale[near] * scale[far] / distance**2)[:, None]
    result = np.empty((len(terms), len(z), len(z), len(WAVENUMBERS)))
    for square, term in zip(result, terms, strict=True):
        read = sliding_window_view(term, len(WAVENUMBERS) + 1, axis=1)[starts]
        values = np.diff(read)
        values *= fraction
        values += read[:, :-1]
        values *= factor
        square[near, far] = square[far, near] = values
    return result


def _integrands(universe: Universe, transverse: Array, epochs: Array, rsd: bool) -> Array:
    """Return (P - Limber's P) / k∥² for unit growth: (epochs + velocity terms, k∥, k⊥)."""
    radial = np.maximum(_RADIAL, _RADIAL[1] / 2)[:, None]
    squared = radial**2 + transverse**2
    # The grid holds each k⊥, so that P there is exact and smooth in k∥.
    log_span = np.log(2 * max(_RADIAL[-1], transverse[-1]) / transverse[0]) + 1
    k = transverse[0] * np.exp(np.arange(0, log_span, _LOG_STEP / 4))
    powers = (universe.power(k[:, None], epochs) / universe.growth(epochs) ** 2).T
    place = (np.log(squared) / 2 - np.log(transverse[0])) / (_LOG_STEP / 4)
    index = place.astype(int)

    def interpolated(power: Array) -> Array:
        return np.asarray(power[index] + (place - index) * np.diff(power)[index])

    integrands = []
    for power in powers:
        at_transverse = power[::4][: len(transverse)]
        integrands.append((interpolated(power) - at_transverse) / radial**2)
    if rsd:
        linear = interpolated(universe.linear_power(k)) / squared
        integrands += [linear, linear * radial**2 / squared]
    return np.array(integrands)


@remembered
def _cosine_transform(separations: Array) -> Array:
    """Return the matrix of -∫ dk cos(kΔ) / π, exact for a function linear between the k∥."""
    twice_integrated = (_RADIAL * np.sinc(np.outer(separations, _RADIAL) / (2 * np.pi))) ** 2 / 2
    slopes = np.diff(twice_integrated) / np.diff(_RADIAL)
    return np.asarray(-np.diff(slopes, prepend=0, append=slopes[:, -1:]) / np.pi)


def _interpolation(grid: Array, points: Array) -> csr_array:
    """Return the matrix of linear interpolation from a grid to some points."""
    place = np.interp(points, grid, np.arange(len(grid)))
    index, rows = np.minimum(place.astype(int), len(grid) - 2), np.arange(len(points))
    entries = np.r_[index + 1 - place, place - index], (np.r_[rows, rows], np.r_[index, index + 1])
    return csr_array(entries, (len(points), len(grid)))

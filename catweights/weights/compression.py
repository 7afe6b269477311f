"""Linear compression of a Gaussian data vector, and the information that it keeps.

Leading axes, such as one over multipoles, are carried through every function.

Gaussian data that are linear in their parameters: errors, shifts, weights and realisations.

The design of the weights, every forecast and the errors of every fit are this one problem.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth

from catweights.base.arrays import Array, ratio
from catweights.base.messages import InputError

_DEGENERATE_EIGENVALUE, _LEAST_PIVOT = 1e-10, 1e-4


def transposed(matrices: Array) -> Array:
    """Swap the last two axes."""
    return np.swapaxes(matrices, -1, -2)


def cholesky(covariance: Array) -> Array:
    """Return L with L Lᵀ = C, or refuse a covariance that is not positive definite."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            "The covariance is not positive definite. Remove repeated entries from the data "
            "vector, or estimate it from more samples."
        ) from None


def whitening(covariance: Array) -> Array:
    """Return weights (..., n, n) that give independent numbers of unit variance.

    Where the data repeat or vanish, so that the covariance is singular, some of them are zero.
    """
    scale = ratio(1, np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1).clip(0)))[..., None]
    correlation = covariance * scale * transposed(scale)
    # Cholesky's factor takes a tenth of the time of the eigenvectors.
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(correlation + (scale == 0) * np.eye(scale.shape[-2]))
        if np.all(np.diagonal(root, axis1=-2, axis2=-1) > _LEAST_PIVOT):
            return np.asarray(scale * transposed(np.linalg.inv(root)))
    values, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.where(values > _DEGENERATE_EIGENVALUE, values, 0))
    return ratio(scale * vectors, roots[..., None, :])


def degenerate_parameters(fisher: Array, names: Sequence[str]) -> list[str]:
    """Return the parameters in combinations that a Fisher matrix leaves unconstrained."""
    scale = np.sqrt(np.diagonal(fisher, axis1=-2, axis2=-1))
    values, vectors = np.linalg.eigh(ratio(fisher, scale[..., :, None] * scale[..., None, :]))
    involved = (np.abs(vectors) > 0.01) & (values < _DEGENERATE_EIGENVALUE)[..., None, :]
    flags = involved.any(axis=-1).reshape(-1, len(names)).any(axis=0)
    return [name for name, flag in zip(names, flags, strict=True) if flag]


def explain_degeneracy(names: Sequence[str]) -> str:
    """Return a sentence on why these parameters cannot be measured together."""
    text = f"{' and '.join(names)} are degenerate: the data respond to them in the same way."
    if {"sigma8", "bias"} <= set(names):
        text += " Clustering alone measures only b σ8, and lensing alone only b σ8²."
    return text


def marginal_errors(fisher: Array, names: Sequence[str]) -> Array:
    """Return the marginalised errors, or refuse a degenerate set of parameters."""
    _refuse_degenerate(fisher, names)
    return np.asarray(np.sqrt(np.diag(np.linalg.inv(fisher))))


def optimal_weights(
    derivatives: Array, covariance: Array, route: str, names: Sequence[str]
) -> Array:
    """Return lossless weights (..., data, parameters) for derivatives of the same shape.

    The route "matrix" gives C⁻¹D, eqs. 9 and 15 of Ruggeri & Blake. "moped" orthonormalises those
    vectors in the order given, which is their eq. 13.
    """
    root = cholesky(covariance)
    whitened = np.linalg.solve(root, derivatives)
    if route == "moped":
        _refuse_degenerate(transposed(whitened) @ whitened, names)
        basis, triangle = np.linalg.qr(whitened)
        whitened = basis * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]
    return np.asarray(np.linalg.solve(transposed(root), whitened))


@dataclass(frozen=True)
class Compression:
    """A data vector of n numbers, compressed for p parameters.

    Attributes:
        weights: The weights, (..., n, p). Compress a model in the same way, as model @ weights.
        data: The compressed data, (..., p).
        covariance: Their covariance, (..., p, p).
        fisher: The Fisher matrix, which equals that of the uncompressed data, (..., p, p).
    """

    weights: Array
    data: Array
    covariance: Array
    fisher: Array


def compress(
    data: ArrayLike, covariance: ArrayLike, derivatives: ArrayLike, *, route: str = "matrix"
) -> Compression:
    """Compress a data vector to one number for each parameter, losing no Fisher information.

    There are n data and p parameters, in any units. Leading axes, such as one over multipoles,
    are carried through.

    Args:
        data: The data vector, (..., n).
        covariance: Its covariance, (..., n, n).
        derivatives: The model's ∂μ/∂θ as (..., n, p), or as (n,) for one parameter.
        route: "matrix" for the weights C⁻¹ ∂μ/∂θ, or "moped" for their orthonormal form, which
            gives uncorrelated numbers of unit variance.

    Returns:
        A `~catweights.weights.compression.Compression`, with the weights and the compressed data.

    Raises:
        InputError: If the covariance is not positive definite, or parameters are degenerate.

    Example:
        Of two measurements of one amplitude, the noisier gets the lower weight:

        >>> result = catweights.compress([1.0, 3.0], [[1, 0], [0, 4]], [1, 1])
        >>> result.weights.ravel(), result.data
        (array([1.  , 0.25]), array([1.75]))
    """
    values, matrix, slopes = (np.asarray(each, float) for each in (data, covariance, derivatives))
    slopes = slopes[:, None] if slopes.ndim == 1 else slopes
    if route not in ("matrix", "moped"):
        raise InputError(f"route must be 'matrix' or 'moped', not {route!r}.")
    size = values.shape[-1:]
    if not size or matrix.shape[-2:] != size * 2 or slopes.shape[-2:-1] != size:
        raise InputError(
            f"The shapes {values.shape}, {matrix.shape} and {slopes.shape} do not fit together. "
            "Give data (..., n), covariance (..., n, n) and derivatives (..., n, parameters)."
        )
    if not all(np.isfinite(each).all() for each in (values, matrix, slopes)):
        raise InputError("The data, covariance or derivatives hold NaN or infinity. Mask them.")
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    if np.any(np.abs(matrix - transposed(matrix)) > 1e-6 * scale[..., None] * scale[..., None, :]):
        raise InputError("The covariance is not symmetric. Give the whole matrix.")
    names = [f"parameter {index + 1}" for index in range(slopes.shape[-1])]
    fisher = transposed(slopes) @ optimal_weights(slopes, matrix, "matrix", names)
    _refuse_degenerate(fisher, names)
    weights = optimal_weights(slopes, matrix, route, names)
    compressed = (values[..., None, :] @ weights)[..., 0, :]
    return Compression(weights, compressed, transposed(weights) @ matrix @ weights, fisher)


def _refuse_degenerate(fisher: Array, names: Sequence[str]) -> None:
    if degenerate := degenerate_parameters(fisher, names):
        raise InputError(
            f"{explain_degeneracy(degenerate)} Drop one of them, or use both probes together."
        )


Couplings = Mapping[str, Array]
"""For each nuisance, how much of it mimics one unit of each wanted parameter."""

# Free nuisances may be degenerate among themselves, or unseen, and this makes that harmless.
_RIDGE = 1e-10
# Of a parameter's information with all others fixed. Less than this is what the ridge leaves.
_LEAST_INFORMATION = 1e-7
_ROUNDING = 1e-10


@dataclass(frozen=True)
class LinearProblem:
    """Numbers in independent blocks of n each. One without variance counts for nothing.

    Attributes:
        slopes: ∂μ/∂θ, (parameters, blocks, n).
        covariance: (blocks, n, n).
        precision: 1 / σ² of each parameter's prior, or 0.
        take: gives the numbers (..., blocks, n) of any data, as those were before compression.
    """

    parameters: tuple[str, ...]
    slopes: Array
    covariance: Array
    precision: Array
    take: Callable[[Array], Array] = np.asarray

    def fixing(self, names: Collection[str]) -> "LinearProblem":
        """Return the problem with some parameters held at their fiducial values."""
        if len(free := self._others(names)) == len(self.parameters):
            return self
        left = tuple(self.parameters[index] for index in free)
        return replace(
            self, parameters=left, slopes=self.slopes[free], precision=self.precision[free]
        )

    def cut(self, keep: Array) -> "LinearProblem":
        """Return the problem with only some of the data, before any compression."""
        kept = self.take(keep)
        covariance = self.covariance * (kept[..., :, None] & kept[..., None, :])
        return replace(self, slopes=self.slopes * kept, covariance=covariance)

    def compressed(self, weights: Array) -> "LinearProblem":
        """Return m numbers for each block, by weights (blocks, n, m), or (n, m) for all alike."""
        weights = weights * self._is_used[..., None]
        return self._mapped(
            lambda values: (values[..., None, :] @ weights)[..., 0, :],
            transposed(weights) @ self.covariance @ weights,
        )

    def summed(self, weights: Array) -> "LinearProblem":
        """Return one block of m sums over all the data, by weights (m, ...) in their shape."""
        blocks = np.moveaxis(self.take(weights), 0, -1) * self._is_used[..., None]
        covariance = np.tensordot(blocks, self.covariance @ blocks, ((0, 1), (0, 1)))
        problem = self._mapped(
            lambda each: np.tensordot(each, blocks)[..., None, :], covariance[None]
        )
        # What the sums cancel, such as a point mass, must not live on as rounding.
        sizes = np.tensordot(abs(self.slopes), abs(blocks))[:, None]
        return replace(problem, slopes=problem.slopes * (abs(problem.slopes) > _ROUNDING * sizes))

    @cached_property
    def fisher(self) -> Array:
        """The second term of eq. 8 of Ruggeri & Blake, with the priors: (parameters,) twice."""
        return np.asarray(self._design @ self._design.T)

    def couplings(self, names: Sequence[str]) -> Couplings:
        """Return what the other parameters can mimic of these."""
        own, others = self._indices(names), self._others(names)
        block = self.fisher[np.ix_(others, others)]
        ridge = (self.precision[others] == 0) * (_RIDGE * np.diag(block) + (np.diag(block) == 0))
        found = np.linalg.solve(block + np.diag(ridge), self.fisher[np.ix_(others, own)])
        return dict(zip([self.parameters[index] for index in others], found, strict=True))

    def marginalised(self, names: Sequence[str]) -> Array:
        """Return the Fisher matrix of some parameters, with the others free."""
        return np.asarray(self._less_mimicked(self.fisher, names)[:, self._indices(names)])

    def error(self, name: str) -> float | None:
        """Return a parameter's error with all others free, or None if it is not constrained."""
        (index,), left = self._indices([name]), self.marginalised([name]).item()
        return left**-0.5 if left > _LEAST_INFORMATION * self.fisher[index, index] else None

    def covariance_of(self, names: Sequence[str]) -> Array:
        """Return that of some parameters, with the others free."""
        return np.asarray(np.linalg.pinv(self.marginalised(names), hermitian=True))

    def shift(self, change: Array) -> Array:
        """Return how far each parameter's best fit moves if the data change."""
        scale = ratio(1, np.sqrt(np.diag(self.fisher)))
        residuals = self.whitened(self.take(change), self.parameters)
        return np.asarray(scale * np.linalg.lstsq(self._design.T * scale, residuals, 1e-7)[0])

    def weights(
        self, names: Sequence[str], route: str = "matrix", couplings: Couplings | None = None
    ) -> Array:
        """Return the weights that lose nothing on some parameters: (blocks, n, names).

        Taking off what the others mimic is the same as adding their covariance to that of the
        data. By default the couplings are this problem's own.
        """
        slopes = np.moveaxis(self._less_mimicked(self.slopes, names, couplings), 0, -1)
        if route == "matrix":
            return np.asarray(self._whitening @ (transposed(self._whitening) @ slopes))
        unused = ~self._is_used[..., None] * np.eye(slopes.shape[1])
        return optimal_weights(slopes, self.covariance + unused, route, names)

    def blind_in_each_block(
        self, names: Sequence[str], couplings: Couplings, to: Sequence[str]
    ) -> "LinearProblem":
        """Return the problem of some parameters, less what the others mimic.

        Those in `to` then mimic all that they can in each block by itself, so that no block's
        weights respond to them.
        """
        slopes, free = (
            self._less_mimicked(self.slopes, names, couplings),
            self.slopes[self._indices(to)],
        )
        if len(free):
            own, others = (np.moveaxis(each, 0, 1) @ self._whitening for each in (slopes, free))
            scale = ratio(1, np.linalg.norm(others, axis=-1))[:, None]
            amounts = own @ np.linalg.pinv(others * transposed(scale), 1e-7) * scale
            slopes = slopes - np.einsum("bpq,qbn->pbn", amounts, free)
        return replace(self, parameters=tuple(names), slopes=slopes, precision=np.zeros(len(names)))

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Return the noise of some realisations, L v in eq. 31 of Ruggeri & Blake.

        They are (count, blocks, n). Each parameter that has a prior is drawn from it.
        """
        normal = generator.standard_normal((*self.slopes.shape[1:], count))
        noise = np.moveaxis(self.covariance @ self._whitening @ normal, -1, 0)
        values = ratio(generator.standard_normal((count, len(self.slopes))), self.precision**0.5)
        return np.asarray(noise + np.tensordot(values, self.slopes, 1))

    def whitened(self, numbers: Array, fitted: Collection[str]) -> Array:
        """Return residuals whose square is χ², marginalised over all but the fitted parameters."""
        flat = self._white(numbers)
        flat = np.concatenate([flat, np.zeros((*flat.shape[:-1], len(self.slopes)))], axis=-1)
        others = self._design[self._others(fitted)].T
        if not others.size:
            return flat
        span = orth(ratio(others, np.linalg.norm(others, axis=0)), 1e-7)
        return np.asarray(flat - flat @ span @ span.T)

    @property
    def _is_used(self) -> Array:
        return np.asarray(np.diagonal(self.covariance, axis1=-2, axis2=-1) > 0)

    @cached_property
    def _whitening(self) -> Array:
        return whitening(self.covariance)

    @cached_property
    def _design(self) -> Array:
        """The whitened slopes, with each prior as one more measurement."""
        return np.hstack([self._white(self.slopes), np.diag(np.sqrt(self.precision))])

    def _white(self, numbers: Array) -> Array:
        stacked = numbers.reshape(-1, *numbers.shape[-2:]).swapaxes(0, 1)
        return np.asarray(stacked @ self._whitening).swapaxes(0, 1).reshape(*numbers.shape[:-2], -1)

    def _mapped(self, linear: Callable[[Array], Array], covariance: Array) -> "LinearProblem":
        return replace(
            self,
            slopes=linear(self.slopes),
            covariance=covariance,
            take=lambda values: linear(self.take(values)),
        )

    def _less_mimicked(
        self, rows: Array, names: Sequence[str], couplings: Couplings | None = None
    ) -> Array:
        couplings = self.couplings(names) if couplings is None else couplings
        amounts = [couplings.get(name, np.zeros(len(names))) for name in self.parameters]
        return np.asarray(rows[self._indices(names)] - np.tensordot(np.transpose(amounts), rows, 1))

    def _indices(self, names: Sequence[str]) -> list[int]:
        return [self.parameters.index(name) for name in names]

    def _others(self, names: Collection[str]) -> list[int]:
        return [index for index, name in enumerate(self.parameters) if name not in names]

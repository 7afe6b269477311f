"""Gaussian data that are linear in their parameters: errors, shifts, weights and realisations.

`compress` is the plain method, for a user's own data vector. `LinearProblem` adds priors, nuisance
parameters and cuts. The design of the weights, every forecast and the errors of every fit are built
on it. Leading axes, such as one over multipoles, are carried through every function.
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


def lossless_weights(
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
    values, matrix = np.asarray(data, float), np.asarray(covariance, float)
    derivatives = np.asarray(derivatives, float)
    if derivatives.ndim == 1:
        derivatives = derivatives[:, None]
    if route not in ("matrix", "moped"):
        raise InputError(f"route must be 'matrix' or 'moped', not {route!r}.")
    size = values.shape[-1:]
    if not size or matrix.shape[-2:] != size * 2 or derivatives.shape[-2:-1] != size:
        raise InputError(
            f"The shapes {values.shape}, {matrix.shape} and {derivatives.shape} do not fit "
            "together. Give data (..., n), covariance (..., n, n) and derivatives "
            "(..., n, parameters)."
        )
    if not all(np.isfinite(array).all() for array in (values, matrix, derivatives)):
        raise InputError("The data, covariance or derivatives hold NaN or infinity. Mask them.")
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    if np.any(np.abs(matrix - transposed(matrix)) > 1e-6 * scale[..., None] * scale[..., None, :]):
        raise InputError("The covariance is not symmetric. Give the whole matrix.")
    names = [f"parameter {index + 1}" for index in range(derivatives.shape[-1])]
    weights = lossless_weights(derivatives, matrix, "matrix", names)
    fisher = transposed(derivatives) @ weights
    _refuse_degenerate(fisher, names)
    if route != "matrix":
        weights = lossless_weights(derivatives, matrix, route, names)
    compressed = (values[..., None, :] @ weights)[..., 0, :]
    return Compression(weights, compressed, transposed(weights) @ matrix @ weights, fisher)


def _refuse_degenerate(fisher: Array, names: Sequence[str]) -> None:
    if degenerate := degenerate_parameters(fisher, names):
        raise InputError(
            f"{explain_degeneracy(degenerate)} Drop one of them, or use both probes together."
        )


Couplings = Mapping[str, Array]
"""For each nuisance ν, its row of F_νν⁻¹ F_νθ: how much of it looks like a unit of each θ."""

# Free nuisances may be degenerate among themselves, or unseen, and this makes that harmless.
_RIDGE = 1e-10
# Of a parameter's information with all others fixed. Less than this is what the ridge leaves.
_LEAST_INFORMATION = 1e-7
# Of the largest singular value of derivatives that are scaled to one size. Less is a degeneracy.
_LEAST_SINGULAR_VALUE = 1e-7


@dataclass(frozen=True)
class LinearProblem:
    """A data vector in independent blocks of n numbers. One with no variance counts for nothing.

    Attributes:
        derivatives: ∂μ/∂θ, (parameters, blocks, n).
        covariance: (blocks, n, n).
        precision: 1 / σ² of each parameter's prior, or 0.
        take: arranges and compresses any data as these were, to give (..., blocks, n).
    """

    parameters: tuple[str, ...]
    derivatives: Array
    covariance: Array
    precision: Array
    take: Callable[[Array], Array] = np.asarray

    def fixing(self, names: Collection[str]) -> "LinearProblem":
        """Return the problem with some parameters held at their fiducial values."""
        free = self._others(names)
        if len(free) == len(self.parameters):
            return self
        return replace(
            self,
            parameters=tuple(self.parameters[index] for index in free),
            derivatives=self.derivatives[free],
            precision=self.precision[free],
        )

    def without_priors(self, names: Collection[str]) -> "LinearProblem":
        """Return the problem with some parameters wholly free."""
        return replace(self, precision=self.precision * ~np.isin(self.parameters, [*names]))

    def cut(self, keep: Array) -> "LinearProblem":
        """Return the problem with only some of the data, before any compression."""
        kept = self.take(keep)
        covariance = self.covariance * (kept[..., :, None] & kept[..., None, :])
        return replace(self, derivatives=self.derivatives * kept, covariance=covariance)

    def compressed(self, weights: Array) -> "LinearProblem":
        """Return m numbers for each block, by weights (blocks, n, m), or (n, m) for all alike."""
        weights = weights * self.is_used[..., None]

        def weighted(values: Array) -> Array:
            return np.asarray((values[..., None, :] @ weights)[..., 0, :])

        return replace(
            self,
            derivatives=weighted(self.derivatives),
            covariance=transposed(weights) @ self.covariance @ weights,
            take=lambda values: weighted(self.take(values)),
        )

    @property
    def is_used(self) -> Array:
        """Which numbers have not been cut: (blocks, n)."""
        return np.asarray(np.diagonal(self.covariance, axis1=-2, axis2=-1) > 0)

    # Errors and shifts.

    @cached_property
    def fisher(self) -> Array:
        """F = Dᵀ C⁻¹ D plus the priors' precision: the second term of eq. 8 of Ruggeri & Blake."""
        return np.asarray(self._design @ self._design.T)

    def couplings(self, names: Sequence[str]) -> Couplings:
        """Return those of all other parameters to these."""
        wanted, others = self._indices(names), self._others(names)
        block = self.fisher[np.ix_(others, others)]
        ridge = np.where(np.diag(block) == 0, 1, _RIDGE * np.diag(block))
        block = block + np.diag(ridge * (self.precision[others] == 0))
        rows = np.linalg.solve(block, self.fisher[np.ix_(others, wanted)])
        return dict(zip([self.parameters[index] for index in others], rows, strict=True))

    def marginalised(self, names: Sequence[str]) -> Array:
        """Return F_θθ - F_θν F_νν⁻¹ F_νθ: the Fisher matrix of some θ, with all others ν free."""
        return np.asarray(self._marginalise(self.fisher, names)[:, self._indices(names)])

    def error(self, name: str) -> float | None:
        """Return a parameter's error with all others free, or None if it is not constrained."""
        index, information = self.parameters.index(name), self.marginalised([name]).item()
        is_constrained = information > _LEAST_INFORMATION * self.fisher[index, index]
        return information**-0.5 if is_constrained else None

    def covariance_of(self, names: Sequence[str]) -> Array:
        """Return the covariance of some parameters, with the others free."""
        return np.asarray(np.linalg.pinv(self.marginalised(names), hermitian=True))

    def shift(self, change: Array) -> Array:
        """Return F⁻¹ Dᵀ C⁻¹ δ: how far each parameter's best fit moves if the data change by δ."""
        scale = ratio(1, np.sqrt(np.diag(self.fisher)))
        residuals = self.whitened(self.take(change), self.parameters)
        scaled = np.linalg.lstsq(self._design.T * scale, residuals, _LEAST_SINGULAR_VALUE)[0]
        return np.asarray(scale * scaled)

    # Weights.

    def weights(
        self, names: Sequence[str], route: str = "matrix", couplings: Couplings | None = None
    ) -> Array:
        """Return C⁻¹ (D_θ - D_ν F_νν⁻¹ F_νθ), which loses nothing on some θ: (blocks, n, names).

        The second term is the same as adding the covariance of the other parameters ν to that of
        the data. By default the couplings are those of this problem.
        """
        derivatives = np.moveaxis(self._marginalise(self.derivatives, names, couplings), 0, -1)
        if route == "matrix":
            return np.asarray(self._whitening @ (transposed(self._whitening) @ derivatives))
        unused = ~self.is_used[..., None] * np.eye(derivatives.shape[1])
        return lossless_weights(derivatives, self.covariance + unused, route, names)

    def reduced_to(
        self, names: Sequence[str], couplings: Couplings, free_in_blocks: Sequence[str]
    ) -> "LinearProblem":
        """Return the problem of some parameters alone, with derivatives D_θ - D_ν F_νν⁻¹ F_νθ.

        The nuisances `free_in_blocks` are then marginalised over in each block by itself, so that
        no block's weights respond to them.
        """
        derivatives = self._marginalise(self.derivatives, names, couplings)
        if free_in_blocks:
            free = self.derivatives[self._indices(free_in_blocks)]
            white = np.moveaxis(derivatives, 0, 1) @ self._whitening
            white_free = np.moveaxis(free, 0, 1) @ self._whitening
            scale = ratio(1, np.linalg.norm(white_free, axis=-1))[:, None]
            inverse = np.linalg.pinv(white_free * transposed(scale), _LEAST_SINGULAR_VALUE)
            derivatives = derivatives - np.einsum("bpq,qbn->pbn", white @ inverse * scale, free)
        return replace(
            self, parameters=tuple(names), derivatives=derivatives, precision=np.zeros(len(names))
        )

    # Realisations.

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Return the noise of some realisations, L v in eq. 31 of Ruggeri & Blake.

        They are (count, blocks, n). Each parameter that has a prior is drawn from it.
        """
        normal = generator.standard_normal((*self.derivatives.shape[1:], count))
        noise = np.moveaxis(self.covariance @ self._whitening @ normal, -1, 0)
        normal = generator.standard_normal((count, len(self.parameters)))
        values = ratio(normal, np.sqrt(self.precision))
        return np.asarray(noise + np.tensordot(values, self.derivatives, 1))

    def whitened(self, numbers: Array, fitted: Collection[str]) -> Array:
        """Return residuals whose square is χ², marginalised over all but the fitted parameters."""
        white = self._white(numbers)
        of_priors = np.zeros((*white.shape[:-1], len(self.parameters)))
        residuals = np.concatenate([white, of_priors], axis=-1)
        others = self._design[self._others(fitted)].T
        if not others.size:
            return residuals
        span = orth(ratio(others, np.linalg.norm(others, axis=0)), _LEAST_SINGULAR_VALUE)
        return np.asarray(residuals - residuals @ span @ span.T)

    @cached_property
    def _whitening(self) -> Array:
        return whitening(self.covariance)

    @cached_property
    def _design(self) -> Array:
        """The whitened derivatives, with each prior as one more measurement."""
        return np.hstack([self._white(self.derivatives), np.diag(np.sqrt(self.precision))])

    def _white(self, numbers: Array) -> Array:
        """Return numbers (..., blocks, n) as one row of independent ones of unit variance."""
        by_block = numbers.reshape(-1, *numbers.shape[-2:]).swapaxes(0, 1)
        white = np.asarray(by_block @ self._whitening).swapaxes(0, 1)
        return white.reshape(*numbers.shape[:-2], -1)

    def _marginalise(
        self, rows: Array, names: Sequence[str], couplings: Couplings | None = None
    ) -> Array:
        """Return X_θ - F_θν F_νν⁻¹ X_ν, for an X that has a row for each parameter."""
        couplings = self.couplings(names) if couplings is None else couplings
        matrix = [couplings.get(name, np.zeros(len(names))) for name in self.parameters]
        return np.asarray(rows[self._indices(names)] - np.tensordot(np.transpose(matrix), rows, 1))

    def _indices(self, names: Sequence[str]) -> list[int]:
        return [self.parameters.index(name) for name in names]

    def _others(self, names: Collection[str]) -> list[int]:
        return [index for index, name in enumerate(self.parameters) if name not in names]

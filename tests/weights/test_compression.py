import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import catweights
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response
from catweights.weights.compression import LinearProblem
from catweights.weights.selection import moments_of
from tests.helpers import paper_config


@st.composite
def problems(draw):
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(3, 12))
    root = generator.normal(size=(size, 2 * size)) * 10 ** generator.uniform(-4, 4, (size, 1))
    derivatives = root[:, :size] @ generator.normal(size=(size, draw(st.integers(1, 3))))
    return derivatives, root @ root.T, generator


def linear(derivatives, covariance, precision=0):
    names = tuple("abc"[: derivatives.shape[1]])
    return LinearProblem(
        names, derivatives.T[:, None], covariance[None], np.full(len(names), precision)
    )


def fisher_matrix(derivatives, covariance, weights):
    return linear(derivatives, covariance).compressed(weights).fisher


@given(problems(), st.sampled_from([0.0, 4.0]))
def test_errors_shifts_and_realisations_are_those_of_least_squares(problem, precision):
    derivatives, covariance, generator = problem
    found, weighted = (
        linear(derivatives, covariance, precision),
        np.linalg.solve(covariance, derivatives),
    )
    inverse = np.linalg.inv(derivatives.T @ weighted + precision * np.eye(weighted.shape[1]))
    assert found.error("a") == pytest.approx(inverse[0, 0] ** 0.5, 1e-4)
    noise = found.draw(4000, generator)
    np.testing.assert_allclose(
        found.shift(noise[0]), inverse @ (noise[0, 0] @ weighted), 1e-4, 1e-8
    )
    spread = np.diag(covariance) + (precision and np.sum(derivatives**2, axis=1) / precision)
    np.testing.assert_allclose(noise[:, 0].var(axis=0), spread, 6 * np.sqrt(2 / 4000))


@given(problems(), st.integers(1, 4))
def test_no_weights_beat_the_uncompressed_information(problem, count):
    derivatives, covariance, generator = problem
    weights = (
        generator.normal(size=(len(covariance), count)) / np.sqrt(np.diag(covariance))[:, None]
    )
    full = derivatives.T @ np.linalg.solve(covariance, derivatives)
    lost = full - fisher_matrix(derivatives, covariance, weights)
    assert np.linalg.eigvalsh(lost).min() > -1e-8 * np.trace(full)


@given(problems(), st.floats(1e-6, 1e6), st.sampled_from([-1, 1]))
def test_rescaling_the_weights_keeps_their_information(problem, size, sign):
    derivatives, covariance, generator = problem
    weights = generator.normal(size=(len(covariance), 2))
    np.testing.assert_allclose(
        fisher_matrix(derivatives, covariance, weights * [sign * size, 1]),
        fisher_matrix(derivatives, covariance, weights),
        rtol=1e-6,
        atol=1e-9,
    )


@given(problems(), st.sampled_from(["matrix", "moped"]))
def test_compress_keeps_the_best_fit(problem, route):
    derivatives, covariance, generator = problem
    data = np.linalg.cholesky(covariance) @ generator.normal(size=len(covariance))
    result = catweights.compress(data, covariance, derivatives, route=route)

    def best_fit(slopes, matrix, values):
        weighted = np.linalg.solve(matrix, slopes).T
        return np.linalg.solve(weighted @ slopes, weighted @ values)

    np.testing.assert_allclose(
        best_fit(result.weights.T @ derivatives, result.covariance, result.data),
        best_fit(derivatives, covariance, data),
        rtol=1e-5,
        atol=1e-7,
    )


@pytest.mark.parametrize("route", ["matrix", "moped"])
@pytest.mark.parametrize("names", [["sigma8"], ["sigma8", "bias"], ["sigma8", "bias", "bias_1"]])
def test_weights_per_ell_keep_the_fisher_matrix(route, names):
    config = paper_config(weights={"parameters": names, "route": route})
    found = catweights.weights_per_ell(config, np.arange(5, 1000, 10))
    transposed = found.weights.swapaxes(1, 2)
    slopes, covariance = (
        transposed @ found.derivatives,
        transposed @ found.covariance @ found.weights,
    )
    np.testing.assert_allclose(
        slopes.swapaxes(1, 2) @ np.linalg.solve(covariance, slopes),
        found.derivatives.swapaxes(1, 2) @ np.linalg.solve(found.covariance, found.derivatives),
        rtol=1e-8,
    )
    if route == "moped":
        np.testing.assert_allclose(covariance - np.eye(len(names)), 0, atol=1e-10)


@pytest.mark.parametrize("probe", ["gg", "gk"])
def test_one_probe_cannot_separate_sigma8_from_the_bias(survey, probe):
    moments = moments_of(Response(survey, ["sigma8", "bias"]), Bands.at(np.array([200.0])))
    rows, whole = moments.rows(probe), moments.whole
    with pytest.raises(catweights.InputError, match="sigma8 and bias are degenerate"):
        moments.problem(probe).weights(["sigma8", "bias"], "moped")
    with pytest.raises(catweights.InputError, match="degenerate"):
        catweights.compress(
            np.ones(5), whole.covariance[0, rows][:, rows], whole.derivatives[:, 0, rows].T
        )


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.eye(3), "do not fit together"),
        (np.ones((2, 2)), "positive definite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 0], [0, np.nan]], "NaN"),
    ],
)
def test_compress_refuses_a_bad_covariance(covariance, message):
    with pytest.raises(catweights.InputError, match=message):
        catweights.compress([1, 2], covariance, [1, 1])

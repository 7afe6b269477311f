"""The corrections of a sampled covariance, against simulated experiments."""

import numpy as np
import pytest

from catweights.inference.covariances import Covariance


@pytest.mark.parametrize(
    ("samples", "size", "free", "excess"), [(200, 30, 2, 0.01), (40, 20, 2, 0.1), (25, 10, 1, 0.1)]
)
def test_the_quoted_variance_is_the_scatter_of_fits_with_a_noisy_covariance(
    samples, size, free, excess
):
    """The data are unit noise, and each parameter is the mean of one entry.

    Percival's factor is an expansion in 1 / samples. With few, it errs on the large side.
    """
    generator, quoted, uncorrected, scatter, precision = np.random.default_rng(0), [], [], [], []
    for _ in range(4000):
        estimate = np.cov(generator.standard_normal((size, samples)))
        matrix, inflation = Covariance("mocks", estimate, samples).corrected(free)
        inverse = np.linalg.inv(matrix)
        curvature = np.linalg.inv(inverse[:free, :free])
        gains = curvature @ inverse[:free]
        scatter.append(np.sum(gains[0] ** 2))
        quoted.append(inflation * curvature[0, 0])
        uncorrected.append(curvature[0, 0])
        precision.append(np.trace(inverse) / size)
    assert np.mean(precision) == pytest.approx(1, abs=0.01)
    assert -0.01 < np.mean(quoted) / np.mean(scatter) - 1 < excess
    assert np.mean(uncorrected) < 0.9 * np.mean(scatter)


def test_an_analytic_covariance_is_not_corrected():
    matrix, inflation = Covariance("analytic", np.eye(3)).corrected(2)
    assert inflation == 1 and np.all(matrix == np.eye(3))

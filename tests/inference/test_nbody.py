"""With nothing stated but the survey, the fit finds the true σ8 of N-body galaxies."""

import pytest

from scripts.validation.nbody import GALAXIES, SIGMA8, fit_angular, fit_projected


@pytest.mark.parametrize(("name", "largest_error"), [("red", 0.055), ("massive", 0.07)])
def test_compress_needs_only_a_file_and_a_rough_bias(name, largest_error):
    sigma8, error = fit_angular(name)
    assert abs(sigma8 - SIGMA8) < 0.3 * error
    assert error <= largest_error


@pytest.mark.parametrize("name", GALAXIES["samples"])
def test_the_default_projected_model_holds_for_each_sample(name):
    sigma8, error = fit_projected(name)
    assert abs(sigma8 - SIGMA8) < 0.3 * error

import numpy as np
import pytest
from scipy.linalg import block_diag

import catweights
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response
from catweights.weights.selection import moments_of
from tests.helpers import paper_config, survey_of

PRIORS = {"source_shift1": [0, 0.05], "ia_amplitude": [0.5, 1], "magnification5": [2, 1]}


def test_the_weights_are_those_of_a_covariance_that_holds_the_priors():
    config = paper_config(priors=PRIORS, weights={"ell_range": [100, 200]})
    survey = survey_of(config)
    bands = Bands.linear((100, 200), survey.area)
    problem = moments_of(Response(survey, ["sigma8"]), bands).whole
    slopes, *others = problem.derivatives.reshape(4, -1)
    nuisances = np.transpose(others) * [0.05, 1, 1]
    expected = np.linalg.solve(block_diag(*problem.covariance) + nuisances @ nuisances.T, slopes)
    found = catweights.weights_per_ell(config, bands.ell).weights[..., 0] * bands.modes[:, None]
    np.testing.assert_allclose(found.ravel(), expected, 1e-6)
    forecast = catweights.compute_weights(config).provenance["forecast"]["marginalised"]
    assert forecast["tomographic"][0] == pytest.approx((expected @ slopes) ** -0.5)


@pytest.mark.parametrize(
    "name", ["m1", "source_shift1", "ia_amplitude", "magnification4", "lens_shift2", "bias_bin3"]
)
def test_any_nuisance_can_have_weights_of_its_own(name):
    table = catweights.compute_weights(paper_config(weights={"parameters": ["sigma8", name]}))
    assert f"WEIGHT_GK_{name.upper()}" in table.columns
    assert table.provenance["forecast"]["share_kept"] > 0.75

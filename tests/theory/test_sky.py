"""An uneven sky, against Gaussian fields that are sampled and weighted by brute force."""

from dataclasses import replace

import numpy as np
import pytest

from catweights.mock.settings import Field, MockSettings, with_passes
from catweights.survey.footprint import uneven_sky
from catweights.theory.observables import slice_observables
from catweights.theory.projected import projection_of
from catweights.theory.survey import Sky
from tests.helpers import SEED, paper_config, survey_of

LEVELS = np.array([0.4, 0.7, 0.9])
THIRDS = Sky.of(LEVELS, np.ones(3))


def test_three_parts_keep_five_moments():
    densities = np.random.default_rng(0).lognormal(0, 0.3, 1000)
    sky = Sky.of(densities, np.ones(1000))
    for power in range(6):
        expected = np.mean((densities / densities.mean()) ** power)
        assert sky.shares @ sky.density**power == pytest.approx(expected)


@pytest.mark.parametrize("statistics", ["angular", "projected"])
@pytest.mark.parametrize("nbar_p", [(0, 0), (1e6, 0), (1e6, 1e6)])
def test_a_dense_sample_loses_the_moments_of_its_density_unless_weighted(statistics, nbar_p):
    even = survey_of(paper_config(lenses={"nbar": 1.0}, measure={"statistics": statistics}))
    uneven = replace(even, sky=THIRDS.following(np.zeros(1), *nbar_p))
    variances = [
        np.diag(slice_observables(each).covariance(each, np.array([100.0]))[0])
        for each in map(projection_of, (uneven, even))
    ]
    mean = {power: np.mean(LEVELS**power) for power in (1, 2, 4)}
    losses = np.where(nbar_p, 1, [mean[4] / mean[2] ** 2, mean[2] / mean[1] ** 2])
    np.testing.assert_allclose(np.divide(*variances), np.repeat(losses, 5), 2e-3)


def test_the_variance_with_shot_noise_is_that_of_simulated_modes():
    survey = survey_of(paper_config(lenses={"z_edges": [0.3, 0.4], "nbar": 2e-4}))
    projection = projection_of(replace(survey, sky=THIRDS.following(np.zeros(1), 2, 2)))
    ell, density = np.array([200.0]), LEVELS / LEVELS.mean()
    signal, noise = (
        projection.signal(ell, projection.top_hats)[0],
        projection.noise(projection.top_hats),
    )
    generator, weighted = np.random.default_rng(0), density / (1 + 2 * density)
    spectra = np.zeros((2, 200_000))
    for own, weight in zip(density, weighted, strict=True):
        covariance = signal + noise * [1 / own, 1]
        galaxies, shear = generator.multivariate_normal([0, 0], covariance, spectra.shape[1]).T
        spectra[0] += weight**2 / (weighted**2).sum() * galaxies**2
        spectra[1] += weight / weighted.sum() * galaxies * shear
    expected = slice_observables(projection).covariance(projection, ell)[0]
    np.testing.assert_allclose(3 * np.cov(spectra), expected, 0.03)


@pytest.mark.statistical
@pytest.mark.parametrize("levels", [(1.0,), tuple(LEVELS)])
def test_the_randoms_show_how_uneven_the_sky_is(levels):
    field = Field(0.2)
    ra, dec = field.uniform(100_000, np.random.default_rng(SEED))
    rows = {"RA": ra, "DEC": dec, "Z": np.full(len(ra), 0.3)}
    _, rows = with_passes(rows, rows, MockSettings(completeness=levels), SEED)
    sky = uneven_sky(np.c_[rows["RA"], rows["DEC"]], rows["WEIGHT"], field.area, 0.01)
    if len(levels) == 1:
        assert sky is None
    else:
        assert sky.shares @ sky.density**2 == pytest.approx(THIRDS.shares @ THIRDS.density**2, 0.03)

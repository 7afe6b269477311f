"""The flat sky's error, against the shear summed along a slanted ray."""

import re

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from catweights.theory.cosmology import universe
from catweights.theory.radial_bins import flat_sky_error
from tests.helpers import paper_config, survey_of


def survey_at(z_edges, largest):
    measure = {"statistics": "projected", "r_mpc_h": [2, largest]}
    return survey_of(paper_config(lenses={"z_edges": z_edges}, measure=measure))


@pytest.mark.parametrize("z", [0.04, 0.08])
def test_the_error_is_that_of_a_brute_force_integral(z):
    survey, radius, source = survey_at([z - 0.001, z + 0.001, 0.2], 40), 40.0, 2200.0
    matter, k, r = universe(survey.cosmology), np.linspace(1e-4, 6, 30000), np.arange(0.5, 900)
    power = matter.linear_power(k) * np.exp(-(k**2))
    xi = np.trapezoid(k**2 * power * np.sinc(np.outer(r, k) / np.pi), k) / (2 * np.pi**2)
    tide = 3 * cumulative_trapezoid(xi * r**2, r, initial=0) / r**3 - xi

    def along(offsets):
        apart = np.hypot(radius, offsets)
        return (radius / apart) ** 2 * np.interp(apart, r, tide, right=0)

    lens, ray = matter.distance(np.array(z)), np.arange(source)
    kernel = ray * (source - ray) / (lens * (source - lens))
    true = kernel @ along(ray - np.sqrt(lens**2 - radius**2)) / along(ray - source / 2).sum()
    assert flat_sky_error(survey, np.array([radius])) == pytest.approx(1 - true, 0.1)


def test_the_warning_looks_at_the_nearest_lenses_and_goes_with_its_advice(caplog):
    survey_at([0.1, 0.2, 0.3], 40)
    assert "wide angle" not in caplog.text
    survey_at([0.01, 0.1, 0.3], 40)
    (advised,) = re.findall(r"Lower \[measure\] r_mpc_h to (\d+)", caplog.text)
    caplog.clear()
    survey_at([0.01, 0.1, 0.3], int(advised))
    assert "wide angle" not in caplog.text

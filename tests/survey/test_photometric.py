"""True redshifts from scattered ones."""

import numpy as np
import pytest

import catweights
from catweights import InputError
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from tests.helpers import Z_EDGES, paper_config

EDGES = np.arange(0, 1.205, 0.01)


def scattered(low, high, count=200_000):
    generator = np.random.default_rng(0)
    true = generator.uniform(low**3, high**3, count) ** (1 / 3)
    seen = true + 0.03 * (1 + true) * generator.standard_normal(count)
    return true, {"RA": generator.uniform(10, 40, count), "DEC": np.zeros(count), "Z": seen}


def spectra(rows, **keys):
    config = catweights.load_config(paper_config(lenses={"nbar": None, **keys}))
    projection = Projection(describe_survey(Inputs(config, rows)))
    return slice_observables(projection).mean(projection, np.array([200.0]))


def write_true_nz(path, true, rows):
    np.savetxt(
        path, np.c_[EDGES[:-1], EDGES[1:], np.histogram2d(true, rows["Z"], [EDGES, Z_EDGES])[0]]
    )
    return path


@pytest.mark.parametrize(
    ("span", "is_cut"), [((0.05, 1.0), False), ((0.05, 1.0), True), ((0.2, 0.7), False)]
)
def test_z_error_finds_the_true_nz_whatever_lies_beyond_the_slices(tmp_path, span, is_cut):
    true, rows = scattered(*span)
    expected = spectra(rows, true_nz=write_true_nz(tmp_path / "true.txt", true, rows))
    if is_cut:
        rows = {name: each[(rows["Z"] > 0.2) & (rows["Z"] < 0.7)] for name, each in rows.items()}
    np.testing.assert_allclose(spectra(rows, z_error=0.03), expected, 0.04)
    assert np.all(spectra(rows)[0, 1:4] > 1.5 * expected[0, 1:4])


def test_a_true_nz_of_other_slices_is_refused(tmp_path):
    true, rows = scattered(0.05, 1.0, 20_000)
    path = write_true_nz(tmp_path / "true.txt", true, rows)
    with pytest.raises(InputError, match=r"holds 5 n\(z\), but there are 2 slices"):
        spectra(rows, true_nz=path, z_edges=[0.2, 0.4, 0.7])
    with pytest.raises(InputError, match="a mean redshift of"):
        spectra(rows, true_nz=path, z_edges=np.add(Z_EDGES, 0.3).tolist())


def test_the_forecast_says_that_the_wide_bin_gains_on_the_slices():
    def loss(**keys):
        errors = catweights.compute_weights(paper_config(lenses=keys)).provenance["forecast"][
            "errors"
        ]["sigma8"]
        return errors["all_pairs"]["equivalent"] / errors["within_slices"]["equivalent"]

    assert loss(z_error=0.03) < 0.7 * loss()

"""The model of w_p and ΔΣ, and their weights."""

import numpy as np
import pytest

import catweights
from catweights import InputError
from catweights.theory.cosmology import universe
from tests.helpers import paper_config, paper_cosmology, reference

PROJECTED = {"statistics": "projected", "r_mpc_h": [2, 60], "bins": 7}
ONE_LOOP = {"rsd": True, "bias_expansion": "one-loop", "b2": 0.5}
DESIGN = {"marginalise": ["bias"], "ell": "auto"}


@pytest.mark.parametrize(
    ("model", "w_p", "delta_sigma"),
    [
        ({}, "w_p_real_space", "delta_sigma"),
        ({"rsd": True}, "w_p", "delta_sigma"),
        (ONE_LOOP, "w_p_one_loop", "delta_sigma_one_loop"),
    ],
)
def test_a_thin_slice_matches_direct_bessel_sums(model, w_p, delta_sigma):
    expected = reference("paper_survey_projected")
    config = paper_config(lenses={"z_edges": [0.44, 0.46]}, model=model, measure=PROJECTED)
    found = catweights.predict(config)
    np.testing.assert_allclose(found["r_edges_mpc_h"], expected["r_edges_mpc_h"], 1e-4)
    np.testing.assert_allclose(found["w_p"][0], expected[w_p], 0.005)
    np.testing.assert_allclose(found["delta_sigma"][0][0], expected[delta_sigma], 0.005)


def falling_density(folder, wiggle=0.0):
    edges = np.arange(0.1, 0.501, 0.01)
    nbar = 1e-5 * np.exp((0.45 - edges[:-1]) / 0.06) * (1 + wiggle * np.sin(edges[:-1] * 150))
    np.savetxt(folder / "nbar.txt", np.c_[edges[:-1], edges[1:], nbar], header="z_low z_high nbar")
    lenses = {
        "nbar": None,
        "nz": folder / "nbar.txt",
        "z_edges": [0.1, 0.18, 0.26, 0.34, 0.42, 0.5],
    }
    return paper_config(lenses=lenses, measure=PROJECTED | {"r_mpc_h": [6, 40]}, weights=DESIGN)


def test_one_wide_bin_has_the_tomographic_error_and_beats_fkp(tmp_path):
    table = catweights.compute_weights(falling_density(tmp_path))
    errors = table.provenance["forecast"]["fit_errors"]["sigma8"]
    assert table.columns == ["WEIGHT_WP_SIGMA8", "WEIGHT_DS_SIGMA8"]
    assert errors["wide"] < 1.05 * errors["tomographic"]
    assert errors["wide"] < min(errors["standard"], errors["unweighted"])


def test_the_weights_do_not_trace_structures_in_the_density(tmp_path):
    z = np.linspace(0.1, 0.499, 50)
    smooth, wiggly = (
        catweights.compute_weights(falling_density(tmp_path, each)).evaluate(z) for each in (0, 0.2)
    )
    for name, values in smooth.items():
        np.testing.assert_allclose(wiggly[name], values, 0.05)


def test_the_forecasts_realisations_scatter_as_its_errors_say(tmp_path):
    found = catweights.forecast(falling_density(tmp_path), tmp_path / "out", realisations=400)
    weighted, uncompressed, _ = found["measurement_fits"][-3:]
    assert weighted["std"] == pytest.approx(weighted["fisher"], 0.12)
    assert weighted["noiseless"] == pytest.approx([0.8, 2.0], 1e-3)
    assert weighted["fisher"][0] < 1.05 * uncompressed["fisher"][0]
    assert "w_p" in (tmp_path / "out/forecast.html").read_text()


def test_wide_angles_are_warned_of_only_where_they_are_wide(caplog):
    nearest = universe(paper_cosmology()).distance(np.array(0.04))
    for share, is_warned in ((0.15, False), (0.3, True)):
        measure = PROJECTED | {"r_mpc_h": [2, float(share * nearest)]}
        catweights.predict(paper_config(lenses={"z_edges": [0.02, 0.06]}, measure=measure))
        assert ("flat-sky" in caplog.text) == is_warned


def test_projected_keys_are_refused_with_angular_statistics():
    with pytest.raises(InputError, match=r'pi_max has no effect.*statistics = "projected"'):
        catweights.load_config(paper_config(measure={"pi_max": 60}))

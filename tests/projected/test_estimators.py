"""w_p and ΔΣ against every pair counted in numpy, and in each way that a run can be made."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.measure.estimators.projected import clustering_of
from catweights.survey.footprint import unit_vectors
from tests.helpers import (
    changed,
    clustered_survey,
    command,
    paper_config,
    reference,
    small_config,
    with_columns,
    write_survey,
)
from tests.oracles import away_from

pytestmark = pytest.mark.usefixtures("without_figures")

MEASURE = {"statistics": "projected", "r_mpc_h": [3, 20], "pi_max": 60, "theta_arcmin": None}
EXACT = MEASURE | {"angle_slop": 0}
COSMOLOGY = FlatLambdaCDM(100, 0.3)


def distances(z):
    return COSMOLOGY.comoving_distance(z).value


def measured(config, catalogs):
    table = catweights.compute_weights(config)
    catalogs = with_columns(catalogs, table)
    return catalogs, catweights.measure_catalogs(config, table, **catalogs)


def projected_pairs(first, second, r_edges, pi_edges):
    a, b = (
        unit_vectors(each["RA"], each["DEC"]) * distances(each["Z"])[:, None]
        for each in (first, second)
    )
    apart, sight = a[:, None] - b, a[:, None] + b
    pi = abs((apart * sight).sum(axis=-1)) / np.linalg.norm(sight, axis=-1)
    r = np.sqrt(np.maximum((apart**2).sum(axis=-1) - pi**2, 0))
    weights = [each["W"] * each["WEIGHT_WP_SIGMA8"] for each in (first, second)]
    products = np.outer(*(each / each.sum() for each in weights))
    return np.histogram2d(pi.ravel(), r.ravel(), [pi_edges, r_edges], weights=products.ravel())[0]


def surface_density(lenses, sources, edges):
    z = np.arange(0.1005, 3.5, 0.001)
    nz, chi = z**2 * np.exp(-3 * z), distances(lenses["Z"])
    efficiency = np.maximum(1 - chi[:, None] / distances(z), 0) @ nz / nz.sum()
    inverse = (efficiency * chi * (1 + lenses["Z"]) / 1.6629e6)[:, None]
    cosine = (
        unit_vectors(lenses["RA"], lenses["DEC"]) @ unit_vectors(sources["RA"], sources["DEC"]).T
    )
    r = chi[:, None] * np.sqrt(1 - cosine**2)
    e_t = -((sources["E1"] + 1j * sources["E2"]) * np.exp(-2j * away_from(lenses, sources))).real
    weights = np.outer(lenses["W"] * lenses["WEIGHT_DS_SIGMA8"], sources["W"]) * inverse
    top, bottom = (np.histogram(r, edges, weights=weights * each)[0] for each in (e_t, inverse))
    return top / bottom


@pytest.fixture(scope="module")
def exact():
    catalogs, measurement = measured(small_config(measure=EXACT), clustered_survey())
    return catalogs, measurement, catweights.check_measurement(measurement)


def test_w_p_is_that_of_every_pair(exact):
    (lenses, randoms, _), results = exact[0].values(), exact[2]
    dd, dr, rr = (
        projected_pairs(*pair, results["r_edges_mpc_h"], results["pi_edges_mpc_h"])
        for pair in ((lenses, lenses), (lenses, randoms), (randoms, randoms))
    )
    expected = 2 * np.diff(results["pi_edges_mpc_h"]) @ ((dd - 2 * dr + rr) / rr)
    entry = results["checks"]["sigma8"]["w_p"]
    # Astropy's distances leave out radiation, which moves a few pairs across an edge.
    assert np.all(abs(entry["wide"] - expected) < 0.05 * np.array(entry["wide_error"]))
    assert entry["weights_applied"] and entry["consistent"]


def test_delta_sigma_is_that_of_every_pair(exact):
    (lenses, randoms, sources), results = exact[0].values(), exact[2]
    around = [
        surface_density(each, sources, results["r_edges_mpc_h"]) for each in (lenses, randoms)
    ]
    entry = results["checks"]["sigma8"]["delta_sigma"]
    assert np.all(abs(entry["wide"] - np.subtract(*around)) < 0.05 * np.array(entry["wide_error"]))


def test_with_step_weights_the_slices_add_up_to_the_wide_bin():
    config = small_config(measure=EXACT, weights={"interpolation": "step"})
    checks = catweights.check_measurement(measured(config, clustered_survey())[1])["checks"]
    # Only the few pairs across an edge get another weight: the mean of two, and not their product.
    for entry in checks["sigma8"].values():
        difference = np.subtract(entry["wide"], entry["tomographic"])
        assert np.all(abs(difference) < 0.1 * np.array(entry["wide_error"]))


def test_a_wrong_column_fails_the_check(exact):
    catalogs, measurement, _ = exact
    lenses = catalogs["lenses"] | {"WEIGHT_WP_SIGMA8": catalogs["lenses"]["WEIGHT_WP_SIGMA8"] ** 2}
    wrong = catweights.measure_catalogs(
        small_config(measure=EXACT), measurement.table, **catalogs | {"lenses": lenses}
    )
    assert not catweights.check_measurement(wrong)["checks"]["sigma8"]["w_p"]["weights_applied"]


def test_ranks_and_low_memory_give_the_serial_numbers(tmp_path, monkeypatch):
    config = write_survey(tmp_path, clustered_survey(), measure=MEASURE)
    serial = catweights.run(config, tmp_path / "serial")["checks"]["sigma8"]
    monkeypatch.setenv("CATWEIGHTS_CACHE", str(tmp_path / "cache"))
    write_survey(tmp_path, clustered_survey(), measure=MEASURE | {"low_memory": True})
    launcher = Path(sys.executable).with_name("mpiexec"), "-n", 2
    assert command("run", config, "-o", tmp_path / "run", launcher=launcher).returncode == 0
    found = json.loads((tmp_path / "run/results.json").read_text())["checks"]["sigma8"]
    for name, entry in serial.items():
        np.testing.assert_allclose(found[name]["wide"], entry["wide"], 1e-6)


def test_photometric_lenses_get_delta_sigma_and_a_reason_for_no_w_p(tmp_path, caplog):
    config = write_survey(tmp_path, measure=MEASURE, lenses={"z_error": 0.02})
    assert list(catweights.run(config, tmp_path / "run")["checks"]["sigma8"]) == ["delta_sigma"]
    assert "photometric redshifts blur" in caplog.text
    assert "b σ8² from lensing, and no σ8" in " ".join(caplog.text.split())
    assert catweights.predict(config)["w_p"] is None
    without = changed(catweights.load_config(config).model_dump(), sources={"catalog": None})
    with pytest.raises(InputError, match="nothing to measure: w_p needs"):
        catweights.run(without, tmp_path / "other")


def test_lenses_too_shallow_for_pi_max_are_refused(tmp_path):
    config = write_survey(
        tmp_path, measure=MEASURE | {"pi_max": 200}, lenses={"z_edges": [0.3, 0.36]}
    )
    with pytest.raises(InputError, match=r"too shallow for .* pi_max = 200"):
        catweights.run(config, tmp_path / "run")


def test_mr19_gives_corrfuncs_w_p(public):
    expected = reference("mr19_w_p")
    config = paper_config(
        survey={"area_deg2": 7300},
        lenses={"z_edges": [0.02, 0.067], "nbar": 1e-2, "bias": 1.0, "bias_z_pivot": 0.05},
        measure=MEASURE | {"r_mpc_h": [0.5, 15], "pi_max": 40, "patches": 9, "random_splits": 5},
        weights={"interpolation": "step"},
    )
    catalogs = {
        role: dict(Table.read(public / f"data/lenses/mr19_{name}.fits").columns)
        for role, name in (("lenses", "galaxies"), ("randoms", "randoms"))
    }
    found = clustering_of(measured(config, catalogs)[1]).unweighted()[0]
    np.testing.assert_allclose(found, expected["w_p"], 0.01)

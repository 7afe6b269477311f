"""What a weight table alone gives a team that models its own wide bin."""

from dataclasses import replace

import fitsio
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import catweights
from catweights import InDoubt, InputError
from catweights.weights.provenance import provenance_of
from tests.helpers import (
    ANY_FINDING,
    ROOT,
    changed,
    in_process,
    paper_config,
)
from tests.manual.pages import pyccl_model
from tests.weights.surveys import DEFAULTS, flux_limited

PROJECTED = {"statistics": "projected", "theta_arcmin": None, "r_mpc_h": [6, 40], "bins": 4}


@pytest.mark.parametrize("z_error", [0, 0.03])
def test_each_nz_has_the_mean_of_the_annotated_galaxies(tmp_path, z_error):
    true, config = flux_limited(tmp_path, z_error)
    table = catweights.compute_weights(config)
    catweights.write_weights(table, tmp_path / "weights.fits")
    catweights.annotate(table, tmp_path / "lenses.fits", tmp_path / "weighted.fits")
    (tmp_path / "lenses.fits").unlink()
    assert in_process("export", tmp_path / "weights.fits", "-o", tmp_path / "model").returncode == 0
    rows = fitsio.read(tmp_path / "weighted.fits")
    nz = Table.read(tmp_path / "model/wide_sigma8_nz.ecsv")
    for column in ("WEIGHT_GG_SIGMA8", "WEIGHT_GK_SIGMA8"):
        tracer = nz[nz["tracer"] == column.lower()]
        exported = np.trapezoid(tracer["z"] * tracer["nz"], tracer["z"])
        assert exported == pytest.approx(
            np.average(true, weights=rows["W"] * rows[column]), abs=1e-3
        )
        assert abs(exported - np.average(true, weights=rows["W"])) > 0.005
    assert nz.meta["warnings"] == []
    smooth = catweights.wide_bin_model(replace(table, interpolation="smooth"))
    assert len(smooth.nz.meta["warnings"]) == (z_error > 0)


@pytest.mark.parametrize(
    ("model", "measure"), [("angular_model", {}), ("projected_model", PROJECTED)]
)
def test_the_manuals_models_hold_for_photometric_lenses(tmp_path, monkeypatch, model, measure):
    """Each slice has its own parameters here, and the shears are miscalibrated."""
    _, config = flux_limited(tmp_path, 0.03)
    config = changed(
        config,
        lenses={"bias": [1.3, 1.5, 1.6, 1.9, 2.2]},
        model={"magnification": [1.5, 2, 2.5, 3, 3], "b2": 0.4, "ia_slope": 1},
        priors={"m": [0.05, 0.01], "source_shift": [0.03, 0.01]},
        measure=measure,
    )
    catweights.export(catweights.compute_weights(config), tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    module = pyccl_model(tmp_path)
    found = getattr(module, model)(*module.cosmology(0.8), 1)
    np.testing.assert_allclose(found, module.ours["model"], 0.005)


@pytest.mark.parametrize("weights", [{}, {"marginalise": ["bias"]}, {"probes": "separate"}])
def test_delta_sigma_alone_gets_the_columns_of_a_known_bias(tmp_path, weights):
    """Columns that cancelled the bias would cancel σ8 too, and leave rounding noise."""
    config = changed(flux_limited(tmp_path, 0.03)[1], measure=PROJECTED)
    table = catweights.compute_weights(changed(config, weights=weights))
    known = catweights.compute_weights(changed(config, weights={"marginalise": []}))
    np.testing.assert_allclose(table.weights[0].values, known.weights[0].values, 0.01)
    errors = provenance_of(table).forecast.fit_errors["sigma8"]
    assert errors["wide"] < min(1.01 * errors["tomographic"], errors["unweighted"])


def test_the_cut_is_that_of_the_nearest_slice_with_a_weight():
    table = catweights.compute_weights(changed(DEFAULTS, lenses={"nbar": 3e-4, "weight": None}))
    prediction = catweights.wide_bin_model(table).prediction
    middles = np.array([0.25, 0.35, 0.45, 0.55, 0.65])
    for (column, values), cut in zip(table.evaluate(middles).items(), (8, 6), strict=True):
        distance = FlatLambdaCDM(100, 0.31).comoving_distance(middles[values != 0][0]).value
        rows = prediction[prediction["tracer_2"] == column.lower()]
        np.testing.assert_allclose(rows["scale_cut"], 60 * np.degrees(cut / distance), 1e-3)
        assert 0 < rows["above_cut"].sum() == sum(rows["theta_min"] > rows["scale_cut"])
    assert prediction["scale_cut"].unit == "arcmin" and "value" not in prediction.colnames


@pytest.mark.parametrize("name", ["format_5", "format_5_projected"])
def test_a_table_gives_what_its_run_exports(tmp_path, name):
    run = ROOT / "tests/stored" / name
    catweights.export(run, tmp_path, covariance="analytic", sacc=False, accept=ANY_FINDING)
    found = catweights.wide_bin_model(run / "weights.fits")
    measured = Table.read(tmp_path / "wide_sigma8.ecsv")
    assert found.prediction.colnames == [
        n for n in measured.colnames if n not in ("value", "jackknife")
    ]
    np.testing.assert_allclose(found.prediction["scale_cut"], measured["scale_cut"])
    np.testing.assert_allclose(
        found.nz["nz"], Table.read(tmp_path / "wide_sigma8_nz.ecsv")["nz"], atol=1e-6
    )
    assert (found.kernels is not None) == (tmp_path / "wide_sigma8_kernels.ecsv").exists()


@pytest.mark.parametrize(
    "path",
    sorted((ROOT / "tests/stored").glob("format_*/weights.fits")),
    ids=lambda p: p.parent.name,
)
def test_every_stored_table_can_be_modelled(path):
    table, found = catweights.read_weights(path), catweights.wide_bin_model(path)
    assert found.prediction["model"][0] > 0 and np.isfinite(found.prediction["covariance"]).all()
    assert table.columns[0].lower() in found.nz["tracer"]
    assert all(column in catweights.info(path) for column in table.columns)


def test_what_a_table_cannot_give_is_refused(table, tmp_path):
    with pytest.raises(InputError, match="-o model"):
        catweights.export(table)
    with pytest.raises(InputError, match="holds no measurement"):
        catweights.export(table, tmp_path, covariance="jackknife")
    with pytest.raises(InputError, match="only for sigma8"):
        catweights.wide_bin_model(table, "omega_m")
    invented = catweights.compute_weights(
        paper_config(sources={"z0": 0.33, "placeholders": ["z0 = 0.33"]})
    )
    with pytest.raises(InDoubt, match="z0"):
        catweights.export(invented, tmp_path)
    assert not list(tmp_path.iterdir())
    assert catweights.wide_bin_model(invented, accept="placeholder").nz.meta["accepted"]

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

import catweights
from catweights.probes import GAMMA_T, Probe
from catweights.report.tables import forecast_tables
from catweights.theory.spectra import Projection
from catweights.weights.provenance import provenance_of
from catweights.weights.recipes import make_weight
from tests.helpers import ROOT, paper_config

CENTRES = np.linspace(0.25, 0.65, 5)


def weights_for(**settings):
    return catweights.compute_weights(paper_config(weights=settings))


def test_the_forecast_table_has_the_independently_computed_errors(table):
    expected = {
        "lensing": [0.01133, 0.01197, 0.01240, 0.01134],
        "within_slices": [0.00866, 0.00906, 0.00998, 0.00871],
        "all_pairs": [0.00866, 0.01787, 0.01694, 0.01907],
    }
    errors = table.provenance["forecast"]["errors"]["sigma8"]
    for row, values in expected.items():
        np.testing.assert_allclose(list(errors[row].values()), values, 0.002)
    assert errors["joint"]["equivalent"] == pytest.approx(0.007454, 0.002)
    assert "Weights do not help clustering, all pairs" in str(forecast_tables(table)[0])


@pytest.mark.parametrize(("recipe", "power"), [("equivalent", 1), ("literal", 0)])
def test_columns_and_scales_give_back_the_slice_weights(survey, recipe, power):
    table = weights_for(recipe=recipe, interpolation="step", parameters=["sigma8", "bias_1"])
    columns, shares = table.evaluate(CENTRES + 0.03), survey.shares**power
    assert "SIGN_GG_BIAS_1" in columns and "SIGN_GG_SIGMA8" not in columns
    for weight in table.weights:
        effective = columns[weight.column] * shares
        if weight.source is None:
            assert np.all(effective > 0)
            effective = effective**2 * columns.get(weight.sign_column, 1)
        np.testing.assert_allclose(weight.scale * effective, weight.slice_weights)


@given(st.lists(st.floats(-100, 100).map(lambda value: round(value, 3)), min_size=5, max_size=5))
def test_smooth_weights_are_a_monotone_cubic_without_overshoot(survey, table, values):
    weight = make_weight(
        Projection(survey), "sigma8", Probe(GAMMA_T, 0), np.array(values), "literal"
    )
    z = np.linspace(0.2, 0.6999, 300)
    (curve,) = type(table)(table.z_edges, (weight,), "smooth", {}).signed(z)
    expected = PchipInterpolator(CENTRES, weight.values)(np.clip(z, 0.25, 0.65))
    np.testing.assert_allclose(curve, expected, atol=1e-9)
    assert weight.values.min() - 1e-9 <= curve.min() <= curve.max() <= weight.values.max() + 1e-9


def test_unusable_redshifts_get_weight_zero(table):
    z = np.ma.masked_equal([0.2, 0.699, 0.1999, 0.7, np.nan, np.inf, -np.inf, -1, 0.5], 0.5)
    for values in table.evaluate(z).values():
        assert np.all(values[:2] > 0) and np.all(values[2:] == 0)
    assert table.evaluate(0.45)["WEIGHT_GG_SIGMA8"] == pytest.approx(table.weights[0].values[2])


def test_a_curve_is_straight_between_its_points_and_jumps_at_the_edges(table):
    generator = np.random.default_rng(0)
    curve, edges = generator.uniform(1, 2, (5, 17)), table.z_edges
    weight = replace(table.weights[0], curve=curve, unused_slices=(3,))
    table = replace(table, weights=(weight,), z_min=0.2345)
    z = generator.uniform(0.15, 0.75, (300, 400))
    expected = np.zeros(z.shape)
    for index in (0, 1, 2, 4):
        inside = (z >= max(edges[index], 0.2345)) & (z < edges[index + 1])
        points = np.linspace(*edges[index : index + 2], 17)
        expected[inside] = np.interp(z[inside], points, curve[index])
    np.testing.assert_allclose(table.evaluate(z)[weight.column], expected, 1e-12)
    # In float32, 0.7 lies below the last edge, and stands for it all the same.
    at_edges = table.evaluate(np.float32([0.3, 0.4, 0.5, 0.6, 0.7]))[weight.column]
    np.testing.assert_allclose(at_edges, curve[[1, 2, 3, 4, 4], 0] * [1, 1, 0, 1, 0], 1e-4)


def test_new_and_stored_tables_say_whether_their_forecast_is_in_multipoles(table):
    assert table.provenance["forecast"]["is_in_multipoles"] is True
    stored = catweights.read_weights(ROOT / "tests/stored/format_5/weights.fits")
    assert provenance_of(stored).forecast.is_in_multipoles is False


def test_auto_finds_an_ell_whose_wide_bin_beats_its_neighbours():
    def wide(ell):
        provenance = weights_for(ell=ell, ell_range=[20, 3000]).provenance
        return provenance["ell"], provenance["forecast"]["fit_errors"]["sigma8"]["wide"]

    best, error = wide("auto")
    assert wide(best / 2)[1] > error < wide(best * 2)[1]


def test_separate_probes_explain_their_degeneracy(caplog):
    weights_for(parameters=["sigma8", "bias"], probes="separate")
    assert "Clustering alone measures only b σ8" in caplog.text
    with pytest.raises(catweights.InputError, match='probes = "joint"'):
        weights_for(parameters=["sigma8", "bias"], probes="separate", route="moped")


def test_thin_slices_are_warned_of(caplog):
    catweights.compute_weights(paper_config(lenses={"z_edges": [0.4, 0.42, 0.5]}))
    assert "thinnest slice is 48 Mpc/h" in caplog.text


def test_the_file_holds_the_whole_table(table, table_file):
    again = catweights.read_weights(table_file)
    assert again.fingerprint == table.fingerprint == fits.getval(table_file, "CATWID")
    assert again.provenance["inputs"] == table.provenance["inputs"]
    np.testing.assert_array_equal(again.weights[1].slice_weights, table.weights[1].slice_weights)
    assert fits.getval(table_file, "NONLIN") == "takahashi"


def test_a_damaged_or_newer_table_is_refused(table_file, tmp_path):
    content, path = table_file.read_bytes(), tmp_path / "weights.fits"
    for damaged, message in (
        (content[:5790] + b"\x01\x02" + content[5792:], "fails its checksum"),
        (content[:8640], "truncated"),
        (content.replace(b"CATWFMT =" + b"5".rjust(21), b"CATWFMT =" + b"6".rjust(21)), "Upgrade"),
        (content.replace(b"CATWKIND", b"ANYTHING"), "not a catweights weight table"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(catweights.InputError, match=message):
            catweights.read_weights(path)

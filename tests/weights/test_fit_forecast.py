"""Columns for the fit that is made, and their forecast beside today's weights."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import catweights
from catweights import InputError
from catweights.report.tables import weight_summary
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response
from catweights.weights.gains import BASELINES as USUAL
from catweights.weights.gains import columns_of, usual_fkp_p0, usual_weights
from catweights.weights.selection import moments_of
from tests.helpers import POOR_ERRORS, paper_config, survey_of
from tests.weights.surveys import BASELINES, FOR_THE_FIT, baseline_config

SMALL_SCALES = {"scales": {"clustering": 8, "lensing": 6}, "model": {"point_mass": True}}


def designed(config):
    """Return a table, its errors on σ8, and its warning of a loss."""
    table = catweights.compute_weights(config)
    warnings = [
        each for each in table.provenance["inputs"]["warnings"] if each.startswith(POOR_ERRORS)
    ]
    return table, table.provenance["forecast"]["fit_errors"]["sigma8"], " ".join(warnings)


def within_slices(config, table):
    """The errors from one sum over the slices for each probe and multipole, as in the reference."""
    survey = survey_of(config)
    response = Response(survey, ["sigma8", "bias"])
    problem, projection = (
        moments_of(response, Bands.linear((0, 1000), survey.area)).whole,
        response.fiducial,
    )
    p0 = config["weights"].get("fkp_p0") or usual_fkp_p0(projection)
    kinds = usual_weights(projection, p0, survey.shot_noise) | {
        "ours": columns_of(table, projection)
    }
    errors = {}
    for kind in ("standard", "unweighted", "ours"):
        sums = [
            probe.statistic.pair_weights(projection.top_hats @ (weight * projection.lenses))
            for weight, probe in kinds[kind]
        ]
        errors[kind] = problem.compressed(block_diag(*sums).T).error("sigma8")
    return errors


@pytest.mark.parametrize("name", BASELINES)
def test_the_errors_match_the_reference(tmp_path, name):
    expected = BASELINES[name]["errors"]
    designs = {
        "joint_for_a_fixed_bias": {},
        "separate": {"probes": "separate"},
        "joint_for_a_free_bias": {"marginalise": ["bias"]},
    }
    for design, keys in designs.items():
        config = baseline_config(name, tmp_path, weights=keys | {"interpolation": "step"})
        table, errors, warning = designed(config)
        found = within_slices(config, table) | {"tomographic": errors["tomographic"]}
        assert found == pytest.approx({n: expected.get(n, expected[design]) for n in found}, 0.02)
        loses = errors["wide"] > 1.01 * min(errors[kind] for kind in USUAL)
        assert bool(warning) == loses
        assert ('marginalise = ["bias_evolution"]' in warning) == (loses and "free" not in design)


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize(("interpolation", "limit"), [("step", 1.02), ("smooth", 1.05)])
def test_the_columns_reach_the_limit_and_beat_both_baselines(tmp_path, name, interpolation, limit):
    keys = FOR_THE_FIT | {"interpolation": interpolation}
    table, errors, warning = designed(baseline_config(name, tmp_path, weights=keys))
    assert max(errors["weighted"], errors["wide"] / limit) < errors["tomographic"]
    # A very dense sample's own structure cancels so much noise that plain counts do as well.
    is_best = errors["wide"] < min(errors["unweighted"], errors["standard"])
    assert is_best == (not warning) == (name != "dense_and_deep")
    assert table.columns == ["WEIGHT_GG_SIGMA8", "WEIGHT_GK_SIGMA8"]
    assert min(each.values.min() for each in table.weights) >= 0


@pytest.mark.parametrize("name", BASELINES)
def test_they_still_win_with_cuts_and_a_point_mass(tmp_path, name):
    keys = FOR_THE_FIT | {"interpolation": "step"}
    table, errors, warning = designed(baseline_config(name, tmp_path, weights=keys, **SMALL_SCALES))
    # The best wide bins of all_pairs.json lose up to 15% to their one cut.
    assert errors["weighted"] < errors["tomographic"] > errors["wide"] / 1.15
    is_best = errors["wide"] < 1.01 * min(errors[kind] for kind in USUAL)
    assert is_best == (not warning) == (name != "dense_and_deep")
    assert errors["tomographic"] > 2 * BASELINES[name]["errors"]["tomographic"]
    assert "points of w(θ) below 8 Mpc/h" in weight_summary(table)


def test_the_weights_are_a_column_of_the_inverse_fisher_matrix():
    survey = survey_of(paper_config())
    response = Response(survey, ["sigma8", "bias"])
    inverse = np.linalg.inv(moments_of(response, Bands.linear((0, 1000), survey.area)).whole.fisher)
    (weights,) = moments_of(response, Bands.at(np.array([200.0]))).weights(response.parameters)
    expected = weights @ inverse[0] / inverse[0, 0]
    table = catweights.compute_weights(paper_config(weights={"marginalise": ["bias"]}))
    np.testing.assert_allclose(
        np.ravel([each.slice_weights for each in table.weights]), expected, 1e-5
    )


def test_one_sign_costs_under_a_hundredth(tmp_path):
    keys = {"marginalise": ["bias"], "interpolation": "step"}
    config = baseline_config("dense_and_deep", tmp_path, weights=keys)
    optimal = catweights.weights_per_ell(config, 200).weights[0, :5, 0]
    table, errors, _ = designed(config)
    assert optimal.min() < 0 < optimal.max() and not table.weights[0].sign_column
    assert errors["wide"] < 1.01 * BASELINES["dense_and_deep"]["errors"]["joint_for_a_free_bias"]


def test_the_summary_leads_with_the_error_beside_the_slices(table):
    errors = table.provenance["forecast"]["fit_errors"]["sigma8"]
    text = " ".join(weight_summary(table).split())
    assert text.startswith("Forecast errors of a fit of sigma8 and bias")
    times = {kind: f"{each / errors['tomographic']:.2f} times" for kind, each in errors.items()}
    assert f"`fit` gives {times['weighted']} the tomographic error" in text
    assert f"one wide bin with these columns gives {times['wide']}" in text
    assert f"The best usual choice, no weights, gives {times['unweighted']}" in text


def test_a_multipole_beyond_the_cuts_is_lowered():
    table = catweights.compute_weights(paper_config(weights={"ell": 900}, **SMALL_SCALES))
    # The farthest slice is 1650 Mpc/h away, where 8 Mpc/h is ℓ = 648.
    assert 630 < table.ell < 650


def test_a_free_b2_costs_more_than_a_known_one():
    model = {"bias_expansion": "one-loop", "b2": 0.5}
    known, free = (
        designed(
            paper_config(
                model=model,
                scales={"clustering": 4, "lensing": 4},
                weights=FOR_THE_FIT | {"marginalise": names},
            )
        )[1]
        for names in (["bias"], ["bias", "b2"])
    )
    assert known["tomographic"] < free["tomographic"] / 1.05
    assert free["weighted"] < free["tomographic"]


def test_a_parameter_with_columns_of_its_own_stays_free():
    names = [f"bias_bin{number}" for number in range(1, 6)]
    plain, more = (
        designed(paper_config(weights={"marginalise": names, "parameters": ["sigma8", *own]}))
        for own in ([], names[:2])
    )
    assert more[1]["tomographic"] == pytest.approx(plain[1]["tomographic"])
    assert plain[1]["wide"] < 1.01 * plain[1]["tomographic"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weights": {"marginalise": ["point_mass"]}}, "point_mass = true"),
        ({"weights": {"marginalise": ["bais"]}}, "Did you mean 'bias'"),
        ({"weights": {"marginalise": ["m1"]}, "priors": {"m1": [0, 1]}}, "already"),
        ({"weights": {"marginalise": ["bias", "m1"]}}, "sigma8 cannot be measured with bias, m1"),
        (
            {"weights": {"ell_range": [900, 1000]}, "scales": {"clustering": 8, "lensing": 8}},
            "leaves nothing",
        ),
    ],
)
def test_impossible_designs_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        catweights.compute_weights(paper_config(**keys))

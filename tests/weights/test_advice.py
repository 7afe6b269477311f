"""Following the advice in the forecast's warning makes that warning go."""

import re
import tomllib

import numpy as np
import pytest

import catweights
from catweights.config.model import in_words
from catweights.report.tables import weight_summary
from tests.helpers import POOR_ERRORS, changed, paper_config
from tests.weights.surveys import FOR_THE_FIT, MATCHED, baseline_config, evolution_config


def warning_in(table):
    warnings = table.provenance["inputs"]["warnings"]
    return " ".join(each for each in warnings if each.startswith(POOR_ERRORS))


def warning_of(config):
    return warning_in(catweights.compute_weights(config))


def followed(config, warning):
    keys = re.findall(r'\w+ = (?:"\w+"|\[.*?\])', warning.partition("Set [weights]")[2])
    return changed(config, weights=tomllib.loads("\n".join(keys)))


@pytest.mark.parametrize(
    ("name", "keys", "advice"),
    [
        ("flux_limited", {}, 'marginalise = ["bias_evolution"]'),
        ("paper", FOR_THE_FIT | {"ell": 10}, 'ell = "auto"'),
    ],
)
def test_the_keys_that_it_names_mend_a_loss(tmp_path, name, keys, advice):
    config = baseline_config(name, tmp_path, weights=keys)
    assert advice in (warning := warning_of(config))
    assert not warning_of(followed(config, warning))


def test_joint_probes_mend_most_of_the_loss_of_a_dense_sample(tmp_path):
    keys = FOR_THE_FIT | {"probes": "separate", "ell": 200}
    config = baseline_config("dense_and_deep", tmp_path, weights=keys)
    before = warning_of(config)
    assert 'probes = "joint"' in before
    after = warning_of(followed(config, before))
    losses = [int(re.findall(r"(\d+)% larger", f"{each} 0% larger")[0]) for each in (before, after)]
    assert losses[1] < losses[0] / 2 and "Set [weights]" not in after


def test_a_column_for_each_source_bin_mends_the_loss_from_one(tmp_path):
    config = evolution_config("deep", tmp_path, weights={"lensing_columns": "one"})
    table = catweights.compute_weights(config)
    assert "A lensing column for each source bin would give 1.0" in " ".join(
        weight_summary(table).split()
    )
    assert 'lensing_columns = "each"' in (warning := warning_in(table))
    assert not warning_of(followed(config, warning))


def test_the_equivalent_recipe_mends_the_loss_from_unequal_slices():
    keys = FOR_THE_FIT | {"recipe": "literal"}
    config = paper_config(lenses={"z_edges": [0.2, 0.3, 0.4, 0.5, 0.55, 0.9]}, weights=keys)
    assert 'recipe = "equivalent"' in (warning := warning_of(config))
    assert not warning_of(followed(config, warning))


def test_steps_mend_the_loss_from_a_density_that_jumps(tmp_path):
    edges, path = np.arange(0.2, 0.71, 0.1), tmp_path / "nbar.txt"
    nbar = [3e-3, 3e-6, 3e-3, 3e-6, 3e-3]
    np.savetxt(path, np.c_[edges[:-1], edges[1:], nbar], header="z_low z_high nbar")
    lenses = {"nbar": None, "nz": path, "nz_values": "nbar"}
    config = paper_config(lenses=lenses, weights=FOR_THE_FIT)
    assert 'interpolation = "step"' in (warning := warning_of(config))
    assert not warning_of(followed(config, warning))


def test_more_slices_mend_the_loss_from_too_few(tmp_path):
    few, more = (evolution_config("flux_limited", tmp_path, n, weights=FOR_THE_FIT) for n in (1, 3))
    assert "more slices" in warning_of(few)
    assert not warning_of(more)


def test_a_fit_that_means_nothing_has_no_gain_until_its_cuts_are_lowered():
    sections = {"survey": {"area_deg2": 100}, "weights": MATCHED}
    config = paper_config(scales={"clustering": 8, "lensing": 100}, **sections)
    table = catweights.compute_weights(config)
    assert "sigma8" in table.provenance["forecast"]["fit"]["loose"]
    assert "times the error" not in weight_summary(table)
    assert "Lower [scales]" in warning_in(table)
    assert not warning_of(changed(config, scales={"lensing": 6}))
    assert not warning_of(changed(config, priors={"sigma8": [0.8, 0.1]}))


def test_the_gain_is_said_once_for_several_parameters():
    keys = FOR_THE_FIT | {"parameters": ["sigma8", "omega_m"]}
    text = " ".join(weight_summary(catweights.compute_weights(paper_config(weights=keys))).split())
    assert text.count("times the tomographic error") == 1


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ("sigma8 bias_bin1 bias_bin2 bias_bin3", "sigma8 and bias_bin1 to bias_bin3"),
        ("sigma8 bias_bin1 bias_bin2", "sigma8, bias_bin1 and bias_bin2"),
        ("m1 m3 m4 bias_bin5", "m1, m3, m4 and bias_bin5"),
    ],
)
def test_only_a_run_of_numbered_parameters_is_shortened(names, words):
    assert in_words(names.split()) == words


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"weights": {"parameters": ["sigma8", "bias_evolution"]}}, "marginalise alone"),
        ({"priors": {"bias_evolution": [0, 1]}}, "marginalise alone"),
        ({"priors": {"bias_bin1": [2, 1]}, "weights": MATCHED}, "remove bias_evolution from"),
    ],
)
def test_a_misplaced_bias_evolution_is_told_where_it_belongs(sections, message):
    with pytest.raises(catweights.InputError, match=message):
        catweights.load_config(paper_config(**sections))

"""What the fit's page draws is what was fitted."""

from dataclasses import replace

import numpy as np
import pytest

import catweights
from catweights.inference.fitter import poor_fit_findings
from catweights.inference.runs import RunFit, slices_of
from catweights.inference.vectors import Analyses
from catweights.report import figures as fit_figures
from catweights.report.result_tables import fit_table
from catweights.theory.derivatives import point_masses
from tests.helpers import clustered_survey, small_config, with_columns
from tests.inference.skies import noiseless


@pytest.fixture(scope="module")
def analyses():
    config = small_config(
        scales={"clustering": 2, "lensing": 2},
        model={"point_mass": True},
        measure={"theta_arcmin": [4, 60], "bins": 5},
    )
    table = catweights.compute_weights(config)
    analyses = Analyses(
        catweights.measure_catalogs(config, table, **with_columns(clustered_survey(), table))
    )

    # The data are the model, with a large mass in each lens.
    def masses(observables):
        return 20 * point_masses(analyses.projection, observables, analyses.angles).sum(axis=0)

    return noiseless(analyses.measurement, added=masses)


@pytest.fixture(scope="module")
def run(analyses):
    return RunFit(analyses, ["sigma8"], "analytic", {}, "scaling", {})


def test_the_true_model_leaves_no_residual_even_in_the_bins_that_are_cut(run):
    slices = slices_of(run, {"sigma8": 0.8}, True)
    assert 0 < slices.is_kept.mean() < 1 and np.nanmax(abs(slices.pulls)) < 0.01
    assert np.nanmax(abs(slices_of(run, {"sigma8": 1.2}, True).pulls[0])) > 0.3


def test_every_axis_has_numbers(run, monkeypatch):
    monkeypatch.setattr(fit_figures, "png", lambda figure: figure)
    slices, survey = slices_of(run, {}, False), run.analyses.survey
    edges = run.analyses.measurement.edges
    figure = fit_figures.slices_figure(slices, range(1, 2), edges, survey, True)
    figure.draw_without_rendering()
    assert len(figure.axes) == 2 * survey.slices
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            labels = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
            assert sum(low <= at <= high and bool(label.get_text()) for at, label in labels) >= 2


def test_a_poor_fit_is_flagged_in_the_analysis_that_has_it(run, caplog):
    fits = run.fitter.fit_all()
    good = fits.fitted["compressed"]
    both = {"compressed": good, "uncompressed": replace(good, p_value=1e-4)}
    caplog.clear()
    assert not poor_fit_findings(fits.whole_vector, {"tomographic": both["uncompressed"]})
    assert "poorly in the tomographic analysis (p = 0.0001), so" in caplog.text
    rows = fit_table(
        replace(fits, analyses=both, numbers=fits.numbers | dict.fromkeys(both, 1))
    ).rows
    assert [row[-1].endswith("poor") for row in rows] == [False, True]


def test_an_open_interval_is_not_given_an_end(run):
    fits = replace(run.fitter.fit_all(), sigma8_interval={"68": (0.7, 1.4), "95": (0.6, 10.0)})
    assert "quote 0.70 to 1.40 (68%) and above 0.60 (95%)." in fit_table(fits).notes[0]

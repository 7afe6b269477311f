"""[scales] and the point mass in the fits of a run and of a published vector."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy import constants, units
from astropy.cosmology import FlatLambdaCDM

import catweights
from catweights.inference.results import results_of, with_forecast
from catweights.inference.vectors import Analyses
from catweights.theory.bins import Bands
from catweights.theory.derivatives import point_masses
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from catweights.weights.selection import blind_to
from tests.helpers import ANY_FINDING, changed, in_paper_model, paper_config, survey_of
from tests.inference.published_vector import CONFIG, GAMMA, NZ, THETA, Z, write_sacc
from tests.inference.skies import fit_of, noiseless

pytestmark = pytest.mark.usefixtures("without_figures")

# With H0 = 100, astropy's distances are in Mpc/h and its masses in M☉/h.
COSMOS = FlatLambdaCDM(100, 0.3)
FOUR_PI_G_OVER_C2 = (4 * np.pi * constants.G / constants.c**2).to_value(units.Mpc / units.Msun)


def shear_of_mass(lenses, sources):
    """πθ² γ_t of 1 M☉/h, for n(z) as (z, counts)."""
    near, far = (COSMOS.comoving_distance(z).value for z, _ in (lenses, sources))
    efficiency = np.maximum(1 - near[:, None] / far, 0) @ sources[1] / sources[1].sum()
    return FOUR_PI_G_OVER_C2 * np.average((1 + lenses[0]) / near * efficiency, weights=lenses[1])


def shears_of_slices(survey):
    """The same for each source bin and slice of a survey."""
    z = np.linspace(survey.z_edges[:-1], survey.z_edges[1:], 101).T
    return np.array(
        [
            shear_of_mass(
                ((own[1:] + own[:-1]) / 2, survey.lenses.rebinned(own).counts),
                ((source.nz.fine.edges[1:] + source.nz.fine.edges[:-1]) / 2, source.nz.fine.counts),
            )
            for source in survey.sources
            for own in z
        ]
    )


def test_the_point_mass_has_newtons_amplitude(survey):
    projection = Projection(survey)
    spectra = point_masses(projection, slice_observables(projection), Bands.at(np.ones(1))).T[0]
    assert not spectra[:5].any()
    np.testing.assert_allclose(spectra[5:], np.diag(1e13 * shears_of_slices(survey)), 1e-3)


def test_blind_combinations_are_the_limit_of_a_wide_prior():
    generator = np.random.default_rng(0)
    templates, root = generator.normal(size=(9, 2)), generator.normal(size=(9, 9))
    covariance = root @ root.T
    weights = blind_to(np.c_[templates, templates[:, 0], np.zeros(9)])
    found = weights @ np.linalg.inv(weights.T @ covariance @ weights) @ weights.T
    assert weights.shape == (9, 7)
    np.testing.assert_allclose(
        found, np.linalg.inv(covariance + 1e8 * templates @ templates.T), atol=1e-5
    )


def compress(folder, vector, mass=0.0, **keys):
    points, values, covariance = vector
    added = [
        mass
        * (1 + (lens == "lens1"))
        * shear_of_mass((Z, NZ[lens]), (Z, NZ[other]))
        / (np.pi * np.radians(theta / 60) ** 2)
        if kind == GAMMA
        else 0
        for kind, lens, other, theta in points
    ]
    (folder / "vector.fits").unlink(missing_ok=True)
    path = write_sacc(folder / "vector.fits", points, values + added, covariance)
    config = changed(CONFIG, data={"file": path}, **keys)
    return catweights.compress_published(config, folder / "out", overwrite=True)


def test_no_point_mass_moves_a_published_s8(tmp_path, vector):
    clean, *loaded = (
        compress(tmp_path, vector, mass, model={"point_mass": True})
        for mass in (0, 1e13, -1e14, 1e16)
    )
    for fit in loaded:
        for name, each in fit["analyses"].items():
            best, error = clean["analyses"][name]["derived"]["S8"]
            assert abs(each["derived"]["S8"][0] - best) < 0.1 * error
    unprotected = compress(tmp_path, vector, 1e13)
    assert abs(unprotected["derived"]["S8"][0] - best) > 0.3 * error
    assert clean["dof"] == unprotected["dof"] - 2


def test_scales_cut_each_published_bin_at_its_own_angle(tmp_path, vector):
    fit = compress(tmp_path, vector, scales={"clustering": 12, "lensing": 6})
    radii = np.outer(COSMOS.comoving_distance([0.3, 0.55]).value, np.radians(THETA / 60))
    counts = (radii < 12).sum(), 2 * (radii < 6).sum()
    assert fit["left_out"]["w(θ) below 12 Mpc/h"] == counts[0] == 3
    assert fit["left_out"]["γ_t below 6 Mpc/h"] == counts[1] == 2
    assert fit["numbers"]["uncompressed"] == 25
    assert "3 points of w(θ) below 12 Mpc/h" in (tmp_path / "out/report.html").read_text()
    with pytest.raises(catweights.InputError, match=r"\[scales\] leaves nothing"):
        compress(tmp_path, vector, scales={"clustering": 150, "lensing": 150})


@pytest.mark.statistical
def test_omitted_predicts_the_shift_of_each_small_scale_effect(measurement):
    analyses = Analyses(measurement)
    observables, survey = analyses.all_pairs().observables, analyses.survey

    def model(own):
        return analyses.angles.mean(Projection(own), observables)

    def with_spectrum(name):
        return model(
            replace(survey, cosmology=survey.cosmology.model_copy(update={"nonlinear": name}))
        )

    added = {
        "point_mass": true_masses(measurement, 1e13),
        "bias_expansion": model(survey.with_effects(bias_expansion="one-loop", b2=[0.5]))
        - model(survey),
        "baryons": with_spectrum("mead2020_feedback") - with_spectrum("mead2020"),
    }
    clean = fit_with(measurement, 0, {}, False)
    for key, change in added.items():
        fit = fit_with(measurement, change, {}, False)
        shift = (fit["best"][0] - clean["best"][0]) / clean["error"][0]
        assert clean["omitted"][key] == pytest.approx(shift, 0.3) and abs(shift) > 0.003


def test_the_omissions_are_one_warning_whose_keys_end_it():
    def warnings(**keys):
        found = catweights.forecast(paper_config(**keys), realisations=2)
        return found["omitted"], [each for each in found["warnings"] if "leaves out" in each]

    omitted, (warning,) = warnings()
    assert omitted["point_mass"] > 1 and omitted["bias_expansion"] > 1
    assert "point_mass = true" in warning and "[scales] clustering = 8" in warning
    model = {"magnification": 2.5, "ia_amplitude": 0.5, "projection": "exact", "rsd": True}
    model |= {"point_mass": True, "bias_expansion": "one-loop"}
    omitted, left = warnings(
        model=model,
        priors={"b2": [0, 1]},
        cosmology={"nonlinear": "mead2020_feedback"},
        weights={"marginalise": ["bias_evolution"]},
    )
    assert (list(omitted), left) == (["bias_evolution"], [])


def true_masses(measurement, masses):
    """What a mass in each slice adds to a run's slices."""
    edges = np.radians(measurement.edges / 60)
    shape = 2 * np.diff(np.log(edges)) / (np.pi * np.diff(edges**2))
    return np.outer(
        np.r_[np.zeros(5), masses * shears_of_slices(Analyses(measurement).survey)], shape
    )


def restricted(measurement, scales, point_mass):
    own = survey_of(paper_config(scales=scales)).scales
    survey = replace(measurement.survey.with_effects(point_mass=point_mass), scales=own)
    return replace(measurement, metadata=replace(measurement.metadata, survey=survey))


def fit_with(measurement, added, scales, point_mass):
    """Fit a run's noiseless slices, to which something has been added."""

    def change(observables):
        # The pairs between slices come last.
        values = np.zeros((len(observables.mixing), len(measurement.edges) - 1))
        rows = len(added) if np.ndim(added) else None
        values[:rows] = added[: len(values)] if rows else added
        return values

    run = restricted(measurement, scales, point_mass)
    return fit_of(noiseless(run, measurement.survey, change))


@pytest.mark.parametrize("scales", [{}, {"clustering": 10, "lensing": 8}])
def test_no_point_mass_moves_a_runs_sigma8(measurement, scales):
    added = true_masses(measurement, np.tile([1e16, -3e15, 0, 2e16, 5e15], 2))
    fit = fit_with(measurement, added, scales, True)
    assert abs(fit["best"][0] - 0.8) < 0.01 * fit["error"][0]


def test_what_lies_below_a_slices_cut_has_no_effect(measurement):
    middles = COSMOS.comoving_distance([0.25, 0.35, 0.45, 0.55, 0.65]).value
    radii = np.outer(middles, np.radians(measurement.edges[:-1] / 60))
    is_cut = np.vstack([radii < 12, radii < 9, radii < 9])
    fit = fit_with(measurement, 1.0 * is_cut, {"clustering": 12, "lensing": 9}, False)
    np.testing.assert_allclose(fit["best"], [0.8, 2], 1e-3)
    assert fit["left_out"] == {
        "w(θ) below 12 Mpc/h": is_cut[:5].sum(),
        "γ_t below 9 Mpc/h": is_cut[5:].sum(),
    }
    assert 0 < is_cut[:5].sum() < is_cut[:5].size


def test_the_papers_experiment_has_the_cuts_and_the_point_mass(tmp_path):
    def errors(output=None, **keys):
        fits = catweights.forecast(paper_config(**keys), output, realisations=400)["fits"]
        weighted, uncompressed = fits[-3:-1]
        np.testing.assert_allclose(weighted["fisher"], uncompressed["fisher"], 1e-4)
        np.testing.assert_allclose(weighted["std"], weighted["fisher"], 0.15)
        return weighted["fisher"][0]

    scales = {"clustering": 8, "lensing": 6}
    both = errors(tmp_path, scales=scales, model={"point_mass": True})
    assert 1.2 * errors() < errors(scales=scales) < both / 1.05
    stored = json.loads((tmp_path / "forecast.json").read_text())
    assert stored["config"]["scales"] == scales


@pytest.mark.parametrize("scales", [{}, {"clustering": 10, "lensing": 8}])
@pytest.mark.statistical
def test_the_forecast_is_the_error_of_the_fit(measurement, scales):
    fit = fit_with(measurement, 0, scales, bool(scales))
    run = restricted(
        replace(measurement, table=replace(measurement.table, interpolation="step")),
        scales,
        bool(scales),
    )
    errors = with_forecast(results_of(Analyses(measurement)), Analyses(run)).errors
    for index, name in enumerate(fit["parameters"]):
        assert errors[name]["weighted"] == pytest.approx(fit["error"][index], 0.01)
        assert errors[name]["tomographic"] == pytest.approx(
            fit["analyses"]["uncompressed"]["error"][index], 0.01
        )


def test_a_second_solution_in_b2_is_named_and_a_fixed_b2_is_questioned(tmp_path, vector):
    points, values, _ = vector
    # w(θ) is quadratic in b2, so one point of each statistic has two exact solutions.
    points, values = [points[0], points[15]], values[[0, 15]]
    path = write_sacc(tmp_path / "v.fits", points, values, np.diag(values / 300) ** 2)
    config = {
        "data": {"file": path},
        "cosmology": CONFIG["cosmology"],
        "lenses": {"bias": 1.2, "bias_model": "constant"},
        "model": {"bias_expansion": "one-loop"},
    }

    def fitted(*names, **priors):
        own = in_paper_model(config, weights={"parameters": names}, priors=priors)
        return catweights.compress_published(own, accept="poor_fit")

    with pytest.raises(catweights.InDoubt, match="second solution"):
        fitted("sigma8", "b2")
    assert "two_solutions" not in fitted("sigma8", "b2", b2=[0, 0.3])["accepted"]
    fixed = in_paper_model(config, weights={"parameters": ["sigma8"]}, model={"b2": 0})
    assert catweights.compress_published(fixed, accept=ANY_FINDING)["omitted"]["b2"] > 1

"""No result comes from data that are in doubt, and none claims more than the data can give."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import catweights
from catweights import InDoubt, InputError
from catweights.inference.model import Dataset
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.report.figures import ellipse_figure
from catweights.steps.folder import RunFolder
from tests.helpers import ROOT, changed, in_process, write_toml

pytestmark = pytest.mark.usefixtures("without_figures")
SAMPLES = ROOT / "data_samples"


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """The demo's survey, thinned for speed, with the default priors on the calibration."""
    folder = tmp_path_factory.mktemp("doubts")
    for name, step in (("randoms", 4), ("shapes", 10)):
        Table.read(SAMPLES / f"{name}.fits")[::step].write(folder / f"{name}.fits")
    config = catweights.load_config(SAMPLES / "survey.toml").model_dump(exclude_unset=True)
    return changed(
        config | {"priors": {}},
        lenses={"randoms": folder / "randoms.fits", "z_edges": [0.2, 0.45, 0.7]},
        sources={"catalog": folder / "shapes.fits", "density_arcmin2": 0.0034722},
        measure={"theta_arcmin": [15, 60], "bins": 3, "patches": 40},
    )


@pytest.fixture(scope="module")
def sound(config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    results = catweights.run(config, folder)
    assert results["verdict"]["passed"] and not results["health"]
    return RunFolder(folder).read_measurement()


def test_a_finding_stops_every_result_until_it_is_accepted(config, tmp_path):
    path = write_toml(tmp_path / "my.toml", changed(config, sources={"m": 1.01}))
    run = tmp_path / "run"
    done = in_process("run", path, "-o", run)
    assert done.returncode == 3 and "--accept shear_scale" in done.stdout
    done = in_process("fit", run, "--accept", "fields")
    assert done.returncode == 3 and "shear_scale: " in done.stderr
    with pytest.raises(InDoubt, match="shear_scale"):
        catweights.export(run)
    assert not [*run.glob("fit.*"), *run.glob("export/*"), *run.glob("cobaya.*")]

    kinds = ["shear_scale", "shear_sign"]
    assert in_process("check", run, "--accept", ",".join(kinds)).returncode == 0
    catweights.fit(run, accept=kinds)
    catweights.export(run, accept=kinds, sacc=False)
    records = [json.loads((run / name).read_text()) for name in ("results.json", "fit.json")]
    for record in (*records, Table.read(run / "export/slices.ecsv").meta):
        assert "shear_scale" in record["accepted"]
    assert "--accept shear_scale" in (run / "fit.html").read_text()


def test_a_failed_check_stops_the_fit(sound):
    wrong = replace(sound.metadata.lenses, wrong_rows=[5, 0])
    failed = replace(sound, metadata=replace(sound.metadata, lenses=wrong))
    with pytest.raises(InDoubt, match="check: Failed"):
        catweights.fit(failed)
    assert catweights.fit(failed, accept="check")["accepted"] == ["check"]


def test_an_unknown_kind_is_refused(sound):
    with pytest.raises(InputError, match="Did you mean 'fields'"):
        catweights.fit(sound, accept="feilds")


def test_a_priors_part_of_the_error_is_what_fixing_the_priors_takes_away(sound):
    free = catweights.fit(sound, sigma8_response="scaling")
    assert free["default_priors"] == ["source_shift1", "m1"] and free["fixed_omega_m"] == 0.3
    # m scales the lensing, and so σ8, by its own width.
    assert free["error_from_priors"]["m1"] == pytest.approx(0.02 * free["best"][0], rel=0.15)
    survey = sound.survey.measuring(free["default_priors"])
    known = replace(sound, metadata=replace(sound.metadata, survey=survey))
    fixed = catweights.fit(known, sigma8_response="scaling")
    rest = np.sqrt(free["error"][0] ** 2 - np.sum(np.square([*free["error_from_priors"].values()])))
    assert fixed["error"][0] == pytest.approx(rest, rel=0.01)


def test_one_statistic_gives_its_product_and_no_sigma8(sound):
    both = catweights.fit(sound)
    for cut, name, product in (
        ("gamma_t", "bias_bin2_sigma8", both["best"][2] * both["best"][0]),
        ("w_theta", "bias_sigma8_squared", 2 * 0.8**2),
    ):
        alone = catweights.fit(sound, **{cut: (0, 1)})
        assert "sigma8" not in alone["parameters"] and "S8" not in alone["derived"]
        best, error = alone["derived"][name]
        assert abs(best - product) < 2 * error < product
        with pytest.raises(InputError, match="degenerate"):
            catweights.fit(sound, parameters=["sigma8", "bias"], **{cut: (0, 1)})


def test_the_ellipses_of_clustering_alone_are_drawn(sound):
    cuts = {"gamma_t": (0, 1)}
    fits = RunFit(Analyses(sound), None, "analytic", cuts, "camb", {}).fit_all(())
    assert "weighted_wide" in fits.fitted and ellipse_figure(fits).startswith(b"\x89PNG")


def test_narrow_patches_get_the_analytic_covariance(config, sound, tmp_path):
    assert catweights.fit(sound)["data_covariance"] == "jackknife"
    wide = changed(config, measure={"theta_arcmin": [30, 160]}, sources={"catalog": None})
    catweights.run(wide, tmp_path)
    assert catweights.fit(tmp_path)["data_covariance"] == "analytic"
    with pytest.raises(InDoubt, match="narrow_patches: The 40 patches are 190′ wide"):
        catweights.fit(tmp_path, covariance="jackknife")


def test_the_p_value_of_a_sampled_covariance_is_uniform():
    size, samples, generator = 15, 30, np.random.default_rng(0)
    dataset = Dataset(None, np.zeros(0), None, np.zeros(size), np.eye(size), samples=samples)
    hartlap, p_values = (samples - 1) / (samples - size - 2), []
    for data, *others in generator.standard_normal((4000, samples + 1, size)):
        chi2 = data @ np.linalg.solve(np.cov(np.transpose(others)) * hartlap, data)
        p_values.append(dataset.p_value(chi2, size))
    for level in (0.005, 0.05, 0.5):
        assert abs(np.mean(np.less(p_values, level)) - level) < 4 * np.sqrt(level / 4000)

import json
import pkgutil
import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import catweights
from tests.helpers import (
    ANY_FINDING,
    clustered_survey,
    command,
    in_process,
    leftovers,
    small_survey,
    write_survey,
)

pytestmark = pytest.mark.usefixtures("without_figures")


def results_in(folder):
    return json.loads((folder / "results.json").read_text())


def test_the_steps_one_by_one_give_the_result_of_run(tmp_path):
    config, steps = write_survey(tmp_path), tmp_path / "steps"
    expected = catweights.run(config, tmp_path / "whole")
    assert in_process("weights", config, "-o", steps / "weights.fits").returncode == 0
    for name in ("lenses", "randoms"):
        done = in_process(
            "annotate",
            steps / "weights.fits",
            tmp_path / f"{name}_in.fits",
            "-o",
            steps / f"{name}.fits",
        )
        assert "outside the redshift range" in done.stdout
    assert in_process("measure", config, "-o", steps).returncode == 0
    assert "χ² / bins" in in_process("check", steps, "--verbose").stdout
    assert results_in(steps)["checks"] == expected["checks"]

    with fits.open(steps / "randoms.fits", mode="update") as hdus:
        hdus[1].data["WEIGHT_GG_SIGMA8"] = 1
    assert "changed since it was measured" in in_process("check", steps).stderr
    assert in_process("measure", steps).returncode == 0 and not (steps / "results.json").exists()
    failed = in_process("check", steps)
    assert failed.returncode == 3 and "catweights fit" not in failed.stdout
    assert failed.stdout.split()[0] == "Failed:" and "Annotate lenses and" in failed.stdout
    assert "not applied correctly" in (steps / "report.html").read_text()


def test_a_rerun_resumes_and_another_run_needs_overwrite(tmp_path, caplog):
    first = catweights.run(write_survey(tmp_path), tmp_path / "out")
    assert catweights.run(tmp_path / "survey.toml", tmp_path / "out") == first
    assert caplog.text.count("skipped") == 2
    for changes in ({"weights": {"ell": 100}}, {"catalogs": small_survey(seed=1)}):
        with pytest.raises(catweights.InputError, match="--overwrite"):
            catweights.run(write_survey(tmp_path, **changes), tmp_path / "out")
        assert results_in(tmp_path / "out") == first
    assert catweights.run(tmp_path / "survey.toml", tmp_path / "out", overwrite=True) != first


def test_a_rerun_on_moved_galaxies_needs_overwrite(tmp_path):
    catalogs = small_survey()
    first = catweights.run(write_survey(tmp_path, catalogs), tmp_path / "out")
    catalogs["lenses"]["DEC"] += 0.01
    with pytest.raises(catweights.InputError, match=r"lenses\.fits already exists"):
        catweights.run(write_survey(tmp_path, catalogs), tmp_path / "out")
    assert results_in(tmp_path / "out") == first


def test_a_run_never_replaces_its_own_input(tmp_path):
    config = write_survey(tmp_path, lenses={"catalog": "lenses.fits"})
    (tmp_path / "lenses_in.fits").rename(tmp_path / "lenses.fits")
    with pytest.raises(catweights.InputError, match="also an input"):
        catweights.run(config, tmp_path, overwrite=True)


def test_several_files_in_several_formats_give_the_result_of_one(tmp_path):
    catalogs = small_survey()
    expected = catweights.run(write_survey(tmp_path, catalogs), tmp_path / "one")["checks"][
        "sigma8"
    ]
    for name, rows in catalogs.items():
        Table(rows)[:300].write(tmp_path / f"{name}_part_a.csv")
        Table(rows)[300:].write(tmp_path / f"{name}_part_b.fits.gz")
    lenses = {"catalog": "lenses_part_*", "randoms": ["randoms_part_a.csv", "randoms_part_b*"]}
    config = write_survey(tmp_path, lenses=lenses, sources={"catalog": "sources_part_?.*"})
    found = catweights.run(config, tmp_path / "many", jobs=2)["checks"]["sigma8"]
    assert (tmp_path / "many/lenses/lenses_part_a.fits").exists()
    for statistic in expected:
        for key in ("wide", "tomographic", "wide_error"):
            np.testing.assert_allclose(found[statistic][key], expected[statistic][key], 1e-6)


def test_randoms_without_redshifts_and_no_area(tmp_path, caplog):
    catalogs = small_survey(randoms=4000)
    del catalogs["randoms"]["Z"], catalogs["sources"]
    results = catweights.run(
        write_survey(tmp_path, catalogs, survey={"area_deg2": None}), tmp_path / "out"
    )
    assert results["verdict"]["passed"] and list(results["checks"]["sigma8"]) == ["w_theta"]
    assert "redshifts are drawn" in results["warnings"][0]
    assert any(f"Area: {area}" in caplog.text for area in (35, 36))


def test_a_table_is_reused_for_another_catalogue(tmp_path):
    first = catweights.run(write_survey(tmp_path), tmp_path / "a")
    config = write_survey(tmp_path, small_survey(seed=3), weights={"table": "a/weights.fits"})
    assert catweights.run(config, tmp_path / "b")["weight_table"] == first["weight_table"]


def test_users_names_stay_text_in_the_page(tmp_path):
    name = "<img src=x> & {{7 * 7}} é.fits"
    config = write_survey(tmp_path, lenses={"catalog": name})
    (tmp_path / "lenses_in.fits").rename(tmp_path / name)
    catweights.run(config, tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;img src=x&gt; &amp; {{7 * 7}} é.fits" in page and "<img src=x" not in page
    assert "the result of <code>fit</code>" in page


def test_annotate_and_help_import_nothing_heavy(table_file, tmp_path):
    Table({"Z": [0.3]}).write(tmp_path / "a.fits")
    for arguments in (["--help"], ["annotate", table_file, tmp_path / "a.fits", "--in-place"]):
        line = [sys.executable, "-X", "importtime", "-m", "catweights", *arguments]
        imports = subprocess.run(line, capture_output=True, text=True, check=True).stderr
        packages = {
            row.rpartition("|")[2].strip().partition(".")[0] for row in imports.splitlines()
        }
        assert "click" in packages
        assert not packages & {"camb", "treecorr", "matplotlib", "scipy", "astropy", "pydantic"}
        assert "--help" not in arguments or "numpy" not in packages


def test_run_does_not_start_by_importing_astropy():
    program = "import sys, catweights.steps.run; sys.exit('astropy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_bad_input_is_one_message_and_status_2(tmp_path):
    done = command("run", write_survey(tmp_path, lenses={"z": "ZED"}), "-o", tmp_path / "out")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert "lenses_in.fits has no column 'ZED'" in done.stderr and "[lenses] z" in done.stderr
    assert not (tmp_path / "out").exists() and leftovers(tmp_path) == []


def test_every_public_name_exists():
    assert all(hasattr(catweights, name) for name in catweights.__all__)


def test_no_package_shadows_a_public_function():
    packages = {each.name for each in pkgutil.iter_modules(catweights.__path__)}
    assert not packages & set(catweights.__all__)


def test_a_brief_run_names_both_columns_and_the_rows_without_a_redshift(tmp_path):
    catalogs = small_survey()
    del catalogs["sources"]
    catalogs["lenses"]["Z"][:7] = np.nan
    said = " ".join(
        in_process(
            "run", write_survey(tmp_path, catalogs), "-o", "out", cwd=tmp_path
        ).stdout.split()
    )
    assert "out/randoms.fits, with WEIGHT_GG_SIGMA8 and WEIGHT_GK_SIGMA8." in said
    assert said.count("with no valid redshift") == said.count("7 with no valid redshift") == 1


def test_a_formula_for_the_redshift_gives_what_its_column_does(tmp_path):
    catalogs, results = small_survey(), []
    for name, keys in (("plain", {}), ("cz", {"z": "CZ / 299792.458"})):
        (folder := tmp_path / name).mkdir()
        for rows in (catalogs["lenses"], catalogs["randoms"]) if keys else ():
            rows["CZ"] = 299792.458 * rows.pop("Z")
        results.append(catweights.run(write_survey(folder, catalogs, lenses=keys), folder / "run"))
    for name in ("w_theta", "gamma_t"):
        plain, cz = (each["checks"]["sigma8"][name] for each in results)
        np.testing.assert_allclose(cz["wide"], plain["wide"], 1e-6)
        assert cz["weights_applied"]


@pytest.mark.parametrize("scales", [{}, {"clustering": 2, "lensing": 1}], ids=["whole", "cut"])
def test_run_says_before_counting_how_many_patches_each_fit_will_need(tmp_path, caplog, scales):
    def said(patches):
        caplog.clear()
        config = write_survey(
            tmp_path, clustered_survey(), measure={"patches": patches}, scales=scales
        )
        catweights.run(config, tmp_path / "run", overwrite=True)
        before_counting = caplog.text[: caplog.text.index("Counting lens")]
        found = re.findall(r"A jackknife (\w+) .*need about (\d+) patches", before_counting)
        return {analysis: int(needed) for analysis, needed in found}

    def fits(parameters=("sigma8",)):
        options = {"parameters": parameters, "covariance": "jackknife", "accept": ANY_FINDING}
        return catweights.fit(tmp_path / "run", **options)["analyses"]

    for_fit = said(6)["fit"]
    with pytest.raises(catweights.InputError, match=f"the compressed fit, which need {for_fit}"):
        fits(None)
    for_comparison = said(for_fit)["comparison"]
    analyses = fits()
    assert "best" in analyses["compressed"]
    assert f"which need {for_comparison}." in analyses["uncompressed"]["refused"]
    assert not said(for_comparison)
    assert "best" in fits()["uncompressed"]

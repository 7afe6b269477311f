"""Annotated files say what their columns are for, and their names depend on nothing else."""

import shutil
from dataclasses import replace

import pytest
from astropy.io import fits
from astropy.table import Table

import catweights
from catweights import InputError
from tests.helpers import ROOT, command, paper_config, with_values

ROWS = Table({"Z": [0.3, 0.5], "WEIGHT": [1.0, 2.0]})


def test_each_columns_card_names_its_statistic_and_its_use(table, tmp_path):
    ROWS.write(tmp_path / "in.fits")
    products = {"BOTH": "WEIGHT*WEIGHT_GK_SIGMA8"}
    catweights.annotate(table, tmp_path / "in.fits", tmp_path / "out.fits", write_as=products)
    header = fits.getheader(tmp_path / "out.fits", 1)
    assert [header.comments[f"TTYPE{n}"] for n in (3, 4, 5)] == [
        "w(theta): multiplies weight, lenses & randoms",
        "gamma_t: multiplies weight, lenses & randoms",
        "gamma_t: product of weights, lenses & randoms",
    ]
    assert header["CATWU2"] == "For gamma_t: multiplies the survey weight of lenses and randoms"
    assert "BOTH is WEIGHT*WEIGHT_GK_SIGMA8" in catweights.info(tmp_path / "out.fits")


@pytest.mark.parametrize("name", ["in.fits", "in.parquet", "in.hdf5"])
def test_info_needs_only_the_catalogue(tmp_path, name):
    sources = [
        {
            "name": survey,
            "z0": z0,
            "overlap_deg2": 500,
            "z_range": [0.1, 3.5],
            "density_arcmin2": 5,
            "sigma_e": 0.28,
        }
        for survey, z0 in (("near", 0.25), ("far", 0.4))
    ]
    config = paper_config(measure={"statistics": "projected"}, scales={"lensing": 6})
    table = catweights.compute_weights(config | {"sources": sources})
    ROWS.write(tmp_path / name, **({"path": "deep/table"} if "hdf5" in name else {}))
    catweights.annotate(table, tmp_path / name, in_place=True, keep_format=True)
    printed = command("info", tmp_path / name)
    assert printed.returncode == 0
    for words in (
        "WEIGHT_DS_SIGMA8_FAR   For DeltaSigma: multiplies the survey weight of lenses and "
        "randoms. Sources: far bin 1, at mean z = 1.1",
        "Fit above 6 Mpc/h",
        "0.2, 0.3, 0.4, 0.5, 0.6, 0.7",
        "omega_m = 0.3, ",
        "pi_max = 100",
        table.fingerprint,
    ):
        assert words in printed.stdout


def test_info_names_a_negative_column_and_the_slices_without_weight(table, tmp_path):
    signed = with_values(table, [0, 1, 1, 1, 1], [0, 1, 1, -1, -1])
    weights = tuple(replace(weight, unused_slices=(0,)) for weight in signed.weights)
    Table({"Z": [0.25, 0.5]}).write(tmp_path / "in.fits")
    (done,) = catweights.annotate(
        replace(signed, weights=weights), tmp_path / "in.fits", in_place=True
    )
    text = catweights.info(done.target)
    assert done.outside == 1 and "are 0 outside 0.3-0.7" in text
    (line,) = (line for line in text.splitlines() if "are negative" in line)
    assert "WEIGHT_GK_SIGMA8" in line


def test_info_on_an_older_run_and_its_catalogue():
    run = ROOT / "tests/stored/format_4"
    assert "For w(theta): multiplies" in catweights.info(run)
    assert "Give `catweights info` that weight table" in catweights.info(run / "lenses.fits")
    for other in (run / "measurement.fits", ROOT / "data_samples/lenses.fits", ROOT / "README.md"):
        with pytest.raises(InputError, match="has no columns of catweights"):
            catweights.info(other)


def test_an_output_without_the_description_is_still_finished(table, tmp_path):
    ROWS.write(tmp_path / "in.fits")
    (done,) = catweights.annotate(table, tmp_path / "in.fits", tmp_path / "out")
    with fits.open(done.target, "update") as file:
        file[1].header.comments["TTYPE3"] = ""
        del file[1].header["CATWU1"], file[1].header["CATWE0"]
    assert catweights.annotate(table, tmp_path / "in.fits", tmp_path / "out")[0].skipped


@pytest.mark.parametrize(("with_folder", "name"), [(False, "data.fits"), (True, "NGC_data.fits")])
def test_an_outputs_name_does_not_depend_on_the_other_files(table, tmp_path, with_folder, name):
    paths = [tmp_path / "NGC/data.fits", tmp_path / "SGC/more.fits", tmp_path / "SGC/data.fits"]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        ROWS.write(path)
    for count in (1, 2, 3) if with_folder else (1, 2):
        done = catweights.annotate(table, paths[:count], tmp_path / "out", with_folder=with_folder)
        assert done[0].target == tmp_path / "out" / name
        shutil.rmtree(tmp_path / "out")
    with pytest.raises(InputError, match=r"would both become.*--with-folder"):
        catweights.annotate(table, paths, tmp_path / "out")
    assert not (tmp_path / "out").exists()

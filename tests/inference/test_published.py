"""`compress`, on DES Y1 where it is present, and on a small vector from pyccl."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import sacc
from astropy.io import fits
from astropy.table import Table
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file

import catweights
from catweights import InputError
from catweights.config.sections import DataSettings
from catweights.survey.published_files import read_published
from tests import helpers
from tests.helpers import changed, in_process, write_toml
from tests.inference.published_vector import (
    CONFIG,
    GAMMA,
    NZ,
    S8,
    W,
    Z,
    by_pyccl,
    write_sacc,
)
from tests.manual.pages import shell


def write_two_point(
    path, points, values, covariance, reverse=False, unit="arcmin", factor=1, start=10
):
    matrix = fits.ImageHDU(covariance, name="COVMAT")
    matrix.header.update(NAME_0="wtheta", STRT_0=0, NAME_1="gammat", STRT_1=start)
    hdus = [fits.PrimaryHDU(), matrix]
    for name, rows, second in (
        ("gammat", slice(10, None), ("G+R", "nz_src")),
        ("wtheta", slice(10), ("GPR", "nz_lens")),
    ):
        step = -1 if reverse else 1
        bins = np.array(
            [[int(each[-1]) + 1 for each in point[1:3]][::step] for point in points[rows]]
        )
        columns = {"BIN1": bins[:, 0], "BIN2": bins[:, 1], "VALUE": values[rows]}
        table = Table(
            columns | {"ANG": [factor * point[3] for point in points[rows]]}, units={"ANG": unit}
        )
        hdus.append(fits.BinTableHDU(table, name=name))
        for side, (quantity, kernel) in enumerate([("GPR", "nz_lens"), second][::step], 1):
            hdus[-1].header.update(
                {"2PTDATA": True, f"QUANT{side}": quantity, f"KERNEL_{side}": kernel}
            )
    for stem in ("lens", "src"):
        table = Table({"Z_MID": Z, "BIN1": NZ[f"{stem}0"], "BIN2": NZ[f"{stem}1"]})
        hdus.append(fits.BinTableHDU(table, name=f"nz_{stem}"))
    fits.HDUList(hdus).writeto(path)
    return path


def contents(path, **keys):
    found = read_published(DataSettings(file=path, **keys))
    numbers = [
        [each.statistic.lenses, each.lens, each.other, each.value, each.separation]
        for each in found.points
    ]
    return (
        np.array(numbers),
        found.own_covariance(),
        [each.nz.mean for each in found.lenses + found.sources],
    )


@pytest.mark.parametrize(
    ("write", "name", "options"),
    [
        (write_sacc, "a.hdf5", {}),
        (write_sacc, "a.fits", {"reverse": True, "factor": 1 / 60, "theta_unit": "degrees"}),
        (write_two_point, "a.fits", {}),
        (write_two_point, "a.fits", {"reverse": True, "unit": "arcsec", "factor": 60}),
        (write_two_point, "a.fits", {"unit": "rad", "factor": np.radians(1 / 60)}),
    ],
)
def test_every_container_order_and_unit_gives_the_same_vector(
    tmp_path, vector, write, name, options
):
    clean = contents(write_sacc(tmp_path / "clean.fits", *vector))
    np.testing.assert_array_equal(clean[1], vector[2])
    for found, expected in zip(
        contents(write(tmp_path / name, *vector, **options)), clean, strict=True
    ):
        np.testing.assert_allclose(found, expected)


def test_scale_cuts_for_each_bin_say_what_they_leave_out(tmp_path, vector):
    path = write_sacc(tmp_path / "a.fits", *vector)
    found = read_published(DataSettings(file=path, w_theta=[[30, 300], [0, 300]], gamma_t=[0, 150]))
    assert list(found.left_out.values()) == [1, 1, 4] and len(found.own_covariance()) == 25


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c[1:, 1:], {}, "is 29 x 29, but the vector has 30"),
        (lambda c: c, {"start": 12}, "does not match the vector"),
        (lambda c: c - 0.9 * np.diag(np.diag(c)), {}, "not positive definite"),
        (np.triu, {}, "not symmetric"),
        (lambda c: c, {"unit": None}, r"no stated unit.*theta_unit"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, vector, change, options, message):
    path = write_two_point(tmp_path / "a.fits", *vector[:2], change(vector[2]), **options)
    with pytest.raises(InputError, match=rf"a\.fits.*{message}"):
        catweights.compress_published(CONFIG | {"data": {"file": path}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_degrees_do_not_pass_for_saccs_arcminutes(tmp_path, vector):
    path = write_sacc(tmp_path / "a.fits", *vector, factor=1 / 60)
    with pytest.raises(InputError, match="theta_unit"):
        contents(path)
    assert contents(path, theta_unit="deg")[0][0, -1] == pytest.approx(20)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, vector):
    home = tmp_path_factory.mktemp("published")
    write_sacc(home / "a.fits", *vector)
    config = write_toml(home / "a.toml", CONFIG | {"data": {"file": "a.fits"}})
    done = in_process("compress", config, "-o", home / "out")
    assert done.returncode == 0 and "1 point of galaxy_shear_xi_plus" in " ".join(
        done.stdout.split()
    )
    return home / "out"


def test_another_universe_is_recovered_without_loss(folder):
    record = json.loads((folder / "fit.json").read_text())
    (best, error), whole = record["derived"]["S8"], record["analyses"]["uncompressed"]
    assert abs(best - S8) < 0.2 * error and abs(record["best"][0] - 0.34) < 0.2 * record["error"][0]
    assert error == pytest.approx(whole["derived"]["S8"][1], 0.03)
    assert (record["chi2"], record["dof"]) == (pytest.approx(whole["chi2"]), 26) and record[
        "chi2"
    ] < 0.5
    assert len(Table.read(folder / "compressed.ecsv")) == 4
    assert (folder / "report.html").read_text().count("<img") == 3


def test_an_unconstrained_parameter_is_named(folder):
    config = changed(CONFIG, data={"file": folder.parent / "a.fits", "gamma_t": [0, 0]})
    with pytest.raises(InputError, match="sigma8 and bias are degenerate"):
        catweights.compress_published(config)
    config["priors"]["m3"] = [0, 0.1]
    with pytest.raises(InputError, match="'m3' names a bin that is not in use"):
        catweights.compress_published(config)


def test_cobaya_finds_the_fits_chi2_and_refuses_points_out_of_range(folder):
    record, info = (
        json.loads((folder / "fit.json").read_text()),
        yaml_load_file(str(folder / "cobaya.yaml")),
    )
    model = get_model({key: info[key] for key in ("likelihood", "params")})
    best = dict(zip(record["parameters"], record["best"], strict=True))
    peak, (s8,) = model.loglike(best)
    assert s8 == pytest.approx(record["derived"]["S8"][0]) and peak > -0.01
    step = np.array(record["covariance"])[1] / record["error"][1]
    moved = dict(zip(best, record["best"] + step / 5, strict=True))
    assert model.logpost(best) - model.logpost(moved) == pytest.approx(0.02, 0.15)
    assert model.loglike(best | {"omega_m": 0.6})[0] == -np.inf


def test_the_yaml_runs_a_short_chain(folder, tmp_path):
    text = (folder / "cobaya.yaml").read_text()
    (tmp_path / "compressed.json").write_bytes((folder / "compressed.json").read_bytes())
    (tmp_path / "short.yaml").write_text(
        text.replace("  mcmc:\n", "  mcmc:\n    max_samples: 800\n    seed: 0\n")
    )
    line = [Path(sys.executable).with_name("cobaya-run"), "short.yaml", "--no-mpi"]
    subprocess.run(line, cwd=tmp_path, check=True, capture_output=True, timeout=300)
    chain = Table.read(tmp_path / "chains/chain.1.txt", format="ascii.commented_header")
    error = json.loads((folder / "fit.json").read_text())["derived"]["S8"][1]
    assert abs(np.average(chain["S8"], weights=chain["weight"]) - S8) < error


@pytest.fixture(scope="module")
def des(public):
    config = tomllib.loads(helpers.blocks(helpers.ROOT / "docs/published.md", "toml")[0])
    config["data"]["file"] = public / "data/nz" / config["data"]["file"]
    return config


def test_des_y1_gives_the_reference(des):
    reference, record = helpers.reference("des_y1")["whole"], catweights.compress_published(des)
    (best, error), (compressed, its_error) = (
        each["derived"]["S8"] for each in (record["analyses"]["uncompressed"], record)
    )
    assert record["numbers"] == {"compressed": 8, "uncompressed": 230}
    assert (
        abs(best - reference["best"]["S8"]) < 0.2 * error
        and abs(record["chi2"] - reference["chi2"]) < 4
    )
    assert error == pytest.approx(reference["error"]["S8"], 0.1)
    assert abs(compressed - best) < 0.2 * error and its_error < 1.03 * error


@pytest.mark.filterwarnings("ignore")
def test_another_universe_in_the_des_y1_file(des, tmp_path):
    content = sacc.Sacc.load_fits(str(des["data"]["file"]))
    used = [each for each in content.data if each.data_type in (W, GAMMA)]
    points = [(each.data_type, *each.tracers, each["theta"]) for each in used]
    nz = {name: (each.z, each.nz) for name, each in content.tracers.items()}
    for each, value in zip(
        used, by_pyccl(nz, points, {f"lens{n}": 1.6 + n / 10 for n in range(5)}, 0.8), strict=True
    ):
        each.value = value
    content.save_fits(str(tmp_path / "a.fits"))
    priors = {name: [0, width] for name, (_, width) in des["priors"].items()}
    record = catweights.compress_published(
        des | {"data": {"file": tmp_path / "a.fits"}, "priors": priors}
    )
    for best, error in (each["derived"]["S8"] for each in record["analyses"].values()):
        assert abs(best - S8) < 0.2 * error


def test_a_published_vector_claims_no_area_or_noise(folder):
    survey = json.loads((folder / "compressed.json").read_text())["survey"]
    assert survey["area_sr"] is survey["shot_noise_sr"] is survey["sources"][0]["sigma_e"] is None


def test_the_published_page_gives_its_s8_and_a_chains_input(public, tmp_path):
    page, name = helpers.ROOT / "docs/published.md", "des_y1_3x2pt_sacc_data.fits"
    (config, _), (compress, chain) = helpers.blocks(page, "toml"), helpers.blocks(page, "sh")
    (tmp_path / "des_y1.toml").write_text(config)
    (tmp_path / name).symlink_to(public / "data/nz" / name)
    shell(f"{compress}{chain.strip()} --test", tmp_path)
    best, error = json.loads((tmp_path / "des/fit.json").read_text())["derived"]["S8"]
    stated = re.search(r"\| compressed \| 8 \| (\S+) ± (\S+)", page.read_text()).groups()
    assert [best, error] == pytest.approx([*map(float, stated)], abs=0.001)

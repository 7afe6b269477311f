"""`compress` on a published w_p and ΔΣ."""

import json
import shutil

import numpy as np
import pytest
import sacc
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table

import catweights
from catweights import InDoubt, InputError
from catweights.config.loading import load_as
from catweights.config.sections import DataSettings, PublishedConfig
from catweights.inference.chains import read_numbers
from catweights.inference.fitter import Compressor
from catweights.survey.published_files import read_published
from tests.helpers import ROOT, changed, in_paper_model, reference
from tests.inference.test_published_reading import write as write_angular

pytestmark = pytest.mark.usefixtures("without_figures")

Z = np.arange(0.0025, 1.2, 0.005)
LENSES, SOURCES = 1.0 * (abs(Z - 0.45) < 0.015), 1.0 * (abs(Z - 1) < 0.01)
SACC_TYPES = "galaxy_density_wp", "galaxy_shearDensity_deltaSigma"
ANGULAR_TYPES = "galaxy_density_xi", "galaxy_shearDensity_xi_t"


def as_measured():
    """Return π_max, and rows of (low, high, value) for w_p and for ΔΣ in wider rings.

    They are the direct Bessel sums for Ω_m = 0.3, as a team would find them with Ω_m = 0.2.
    """
    sums = reference("paper_survey_projected")
    true, assumed = FlatLambdaCDM(100, 0.3), FlatLambdaCDM(100, 0.2)
    (lens, source), (true_lens, true_source) = (
        each.comoving_distance([0.45, 1]).value for each in (assumed, true)
    )
    along = true.efunc(0.45) / assumed.efunc(0.45)
    critical = true_lens * (1 - true_lens / true_source) / (lens * (1 - lens / source))
    edges = np.array(sums["r_edges_mpc_h"]) * lens / true_lens
    areas = np.diff(edges**2)[1:].reshape(3, 2)
    merged = np.average(np.reshape(sums["delta_sigma"][1:], (3, 2)), 1, areas)
    w_p = np.c_[edges[:-1], edges[1:], along * np.array(sums["w_p"])]
    return 100 * along, w_p, np.c_[edges[1:-1:2], edges[3::2], critical * merged]


PI_MAX, W_P, DELTA_SIGMA = as_measured()
KEYS = {
    "statistics": "projected",
    "comoving": True,
    "r_unit": "Mpc/h",
    "delta_sigma_unit": "h Msun/pc^2",
    "pi_max": PI_MAX,
    "distances_from": {"omega_m": 0.2},
    "covariance_samples": 0,
}


def write_two_point(
    path, names=("wp", "ds"), units=("rad", ""), factors=(1, 1), lenses=LENSES, **cards
):
    """`units` and `factors` are those of R and of ΔΣ."""
    w_p, delta_sigma = W_P * factors[0], DELTA_SIGMA * np.array(factors)[[0, 0, 1]]
    errors = 0.03 * np.r_[w_p[:, 2], delta_sigma[:, 2]]
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(np.diag(errors**2), name="COVMAT")]
    hdus[1].header.update(NAME_0=names[0], STRT_0=0, NAME_1=names[1], STRT_1=len(w_p), **cards)
    others = ("GPR", "nz_lens", ""), ("G+R", "nz_source", units[1])
    for name, rows, (quantity, kernel, unit) in zip(names, (w_p, delta_sigma), others, strict=True):
        low, high, values = rows.T
        table = Table({"VALUE": values, "ANG": np.sqrt(low * high)})
        table["ANGLEMIN"], table["ANGLEMAX"], table["BIN1"], table["BIN2"] = low, high, 1, 1
        hdus.append(fits.BinTableHDU(table, name=name))
        hdus[-1].header.update({"2PTDATA": True}, TUNIT1=unit, TUNIT2=units[0])
        hdus[-1].header.update(QUANT1="GPR", QUANT2=quantity, KERNEL_1="nz_lens", KERNEL_2=kernel)
    for name, nz in (("nz_lens", lenses), ("nz_source", SOURCES)):
        hdus.append(fits.BinTableHDU(Table({"Z_MID": Z, "BIN1": nz}), name=name))
    fits.HDUList(hdus).writeto(path)
    return path


def write_sacc(path, types=SACC_TYPES, tag="r", lenses=LENSES, change=None, **metadata):
    content = sacc.Sacc()
    content.metadata.update(metadata)
    content.add_tracer("NZ", "lens", Z, lenses)
    content.add_tracer("NZ", "source", Z, SOURCES)
    for kind, other, rows in zip(types, ("lens", "source"), (W_P, DELTA_SIGMA), strict=True):
        for low, high, value in rows if kind else ():
            tags = {tag: np.sqrt(low * high), "window": sacc.TopHatWindow(low, high)}
            content.add_data_point(kind, (other, "lens"), value, **tags)
    if change:
        change(content)
    content.add_covariance(np.diag((0.03 * content.mean) ** 2))
    content.save_fits(str(path))
    return path


def config_of(path, **keys):
    lenses = {"bias": 1.7, "bias_z_pivot": 0.45}
    config = {"data": {"file": path} | KEYS | keys, "lenses": lenses}
    return in_paper_model(config, model={"rsd": True})


def contents(path, **keys):
    found = read_published(DataSettings(file=path, **KEYS | keys))
    rows = [(point.low, point.high, point.value) for point in found.points]
    return np.r_[np.ravel(rows), np.diag(found.own_covariance()), found.pi_max]


def test_bins_that_differ_and_another_cosmology_give_the_direct_sums_truth(tmp_path):
    config = config_of(write_two_point(tmp_path / "a.fits"))
    fit = catweights.compress_published(config, tmp_path / "out")
    assert fit["statistics"] == "projected" and fit["numbers"]["uncompressed"] == 10
    # The sums are held to 0.5%, and σ8 goes as ΔΣ / √w_p.
    assert fit["best"] == pytest.approx([0.8, 2.0], 0.0075) and fit["chi2"] < 10 * (0.5 / 3) ** 2
    assert "distances for Ω_m = 0.2, and π_max = 10" in (tmp_path / "out/report.html").read_text()
    numbers = read_numbers(json.loads((tmp_path / "out/compressed.json").read_text()))
    assert numbers.posterior("uncompressed").chi2(np.array(fit["best"])) == pytest.approx(
        fit["chi2"], abs=0.01
    )


@pytest.mark.parametrize(
    ("write", "options", "keys"),
    [
        (write_sacc, {}, {"statistics": None}),
        (write_sacc, {"types": ANGULAR_TYPES, "tag": "theta"}, {}),
        (
            write_sacc,
            {"tag": "rp", "rp_unit": "comoving Mpc/h"},
            {"r_unit": None, "comoving": None},
        ),
        (write_sacc, {"pi_max": PI_MAX}, {"pi_max": None}),
        (write_two_point, {"names": ("wtheta", "gammat"), "units": ("arcmin", "")}, {}),
        (
            write_two_point,
            {"units": ("h^-1 Mpc", "h solMass Mpc-2"), "factors": (1, 1e12), "PIMAX": PI_MAX},
            dict.fromkeys(["statistics", "r_unit", "delta_sigma_unit", "pi_max"]),
        ),
        (
            write_two_point,
            {"factors": (1 / 0.7, 0.7)},
            {"r_unit": "Mpc", "delta_sigma_unit": "Msun/pc^2", "pi_max": PI_MAX / 0.7}
            | {"distances_from": {"omega_m": 0.2, "h": 0.7}},
        ),
    ],
)
def test_every_container_and_unit_gives_the_same_vector(tmp_path, write, options, keys):
    rows = np.r_[W_P, DELTA_SIGMA]
    expected = np.r_[rows.ravel(), (0.03 * rows[:, 2]) ** 2, PI_MAX]
    np.testing.assert_allclose(contents(write(tmp_path / "a.fits", **options), **keys), expected)


ASKS = 'Set .data. statistics = "projected"'
RUNS = json.dumps({"north": {"pi_max": 100}, "south": {"pi_max": 80}})


@pytest.mark.parametrize(
    ("write", "options", "keys", "message"),
    [
        (write_two_point, {}, {"statistics": None}, ASKS),
        *(
            (write_sacc, {}, {"statistics": None, key: None}, rf"\[data\] {key} ")
            for key in [*KEYS][1:]
        ),
        (
            write_two_point,
            {"names": ("a", "b"), "units": ("arcmin", "")},
            {"statistics": None},
            ASKS,
        ),
        (write_sacc, {"types": ANGULAR_TYPES, "tag": "theta"}, {"statistics": None}, ASKS),
        (write_sacc, {}, {"statistics": "angular"}, "no angular statistics"),
        (write_two_point, {}, {"statistics": "angular"}, "no angular statistics"),
        (write_angular, {}, {}, "no projected statistics"),
        (write_angular, {}, {"statistics": None}, "comoving has no effect"),
        (write_sacc, {}, {"gamma_t": [5, 50]}, "gamma_t has no effect"),
        (write_sacc, {}, {"comoving": False}, "only comoving"),
        (write_sacc, {"r_unit": "physical Mpc/h"}, {"comoving": None}, "only comoving"),
        (write_sacc, {"r_unit": "physical Mpc/h"}, {}, "gives comoving as False"),
        (write_sacc, {"r_unit": "kpc/h"}, {}, "has the unit 'kpc/h'"),
        (write_sacc, {"r_unit": "Mpc"}, {"r_unit": None}, r"Give \[data\] r_unit"),
        (write_sacc, {}, {"r_unit": "Mpc"}, "Add the h"),
        (write_sacc, {"pi_max": 60}, {}, "gives pi_max as 60"),
        (write_sacc, {"runs": RUNS}, {"pi_max": None}, "gives pi_max as 80"),
        (write_sacc, {"distances_from": '{"omega_m": 0.3}'}, {}, "gives distances_from"),
        (write_two_point, {"NREAL": 500}, {}, "gives covariance_samples as 500"),
        (write_sacc, {}, {"covariance_samples": 12}, "too few for 10"),
        (
            write_sacc,
            {"types": ("", SACC_TYPES[1]), "lenses": np.exp(-(((Z - 0.45) / 0.05) ** 2))},
            {},
            "photometric",
        ),
    ],
)
def test_what_is_unsaid_or_contradicted_is_refused(tmp_path, write, options, keys, message):
    with pytest.raises(InputError, match=message):
        catweights.compress_published(config_of(write(tmp_path / "a.fits", **options), **keys))


def test_spectroscopic_lenses_have_no_shift(tmp_path):
    config = changed(config_of(write_sacc(tmp_path / "a.fits")), priors={"lens_shift": [0, 0.01]})
    with pytest.raises(InputError, match="Remove lens_shift"):
        catweights.compress_published(config)


def test_what_the_model_lacks_or_the_cuts_remove_is_listed(tmp_path):
    def add_others(content):
        content.add_tracer("NZ", "lens2", Z, LENSES)
        content.add_tracer("NZ", "source2", Z, 1.0 * (abs(Z - 0.2) < 0.05))
        content.add_data_point(SACC_TYPES[0], ("lens", "lens2"), 20.0, r=10.0)
        content.add_data_point(SACC_TYPES[1], ("source2", "lens"), 1.0, r=10.0)
        content.add_data_point(ANGULAR_TYPES[0], ("lens", "lens"), 0.1, theta=10.0)

    path = write_sacc(tmp_path / "a.fits", change=add_others)
    config = changed(config_of(path, w_p=[0, 40]), scales={"lensing": 6})
    config = load_as(PublishedConfig, changed(config, weights={"parameters": ["sigma8", "bias"]}))
    assert Compressor(read_published(config.data), config).published.left_out == {
        ANGULAR_TYPES[0]: 1,
        "w_p between two lens bins": 1,
        "w_p outside the scale cuts": 1,
        "ΔΣ below 6 Mpc/h": 1,
        "ΔΣ with no sources behind its lenses": 1,
    }


def test_wide_angles_are_a_finding_and_blinding_is_kept(tmp_path):
    path = write_sacc(tmp_path / "a.fits", lenses=1.0 * (abs(Z - 0.06) < 0.015), blinded=True)
    with pytest.raises(InDoubt, match=r"wide angle.*\[data\] delta_sigma"):
        catweights.compress_published(config_of(path), accept="poor_fit")
    config = config_of(path, delta_sigma=[0, 20])
    assert catweights.compress_published(config, accept="poor_fit")["blinded"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    stored = ROOT / "tests/stored/format_5_projected"
    folder = shutil.copytree(stored, tmp_path_factory.mktemp("stored") / "run")
    catweights.export(folder)
    return folder


def export_config(run, name):
    file = run / f"export/{name}.sacc.fits"
    return {"data": {"file": file}, "lenses": {"bias": 2.5, "bias_z_pivot": 0.45}}


def test_an_export_gives_its_runs_fit(run):
    found = catweights.compress_published(export_config(run, "slices"))
    expected = json.loads((run / "fit.json").read_text())
    assert found["parameters"] == expected["parameters"]
    assert found["default_priors"] == expected["default_priors"]
    assert np.all(
        abs(np.subtract(found["best"], expected["best"])) < 0.1 * np.array(expected["error"])
    )
    assert (found["chi2"], found["dof"]) == (pytest.approx(expected["chi2"], 0.01), expected["dof"])


@pytest.mark.parametrize("name", ["slices", "wide_sigma8"])
def test_an_exports_model_is_found_again_even_if_its_samples_overlap(run, name):
    config = export_config(run, name) | {"weights": {"parameters": ["sigma8", "bias"]}}
    config = load_as(PublishedConfig, config)
    compressor = Compressor(read_published(config.data), config)
    model = compressor.model.predict(compressor.points, compressor.model.fiducial)
    np.testing.assert_allclose(model, Table.read(run / f"export/{name}.ecsv")["model"], 0.005)

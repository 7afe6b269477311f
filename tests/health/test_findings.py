"""Each kind of finding is raised on its fault, and not on the same data without it."""

import json

import numpy as np
import pytest
import sacc
from astropy.table import Table

import catweights
from catweights.base.arrays import SQUARE_DEGREE
from catweights.health.positions import DuplicateWatch, grid_findings
from catweights.health.shapes import part_findings, sign_findings
from catweights.measure.measuring import write_centres
from catweights.survey.footprint import Footprint, unit_vectors
from tests.helpers import (
    ANY_FINDING,
    POOR_ERRORS,
    SEED,
    changed,
    clustered_survey,
    command,
    scatter,
    small_config,
    small_survey,
    with_columns,
    write_survey,
)

pytestmark = pytest.mark.usefixtures("without_figures")

CONFIG = small_config(
    sources={"sigma_e": 0.25, "density_arcmin2": 0.01}, measure={"theta_arcmin": [4, 12]}
)


@pytest.fixture(scope="module")
def table():
    return catweights.compute_weights(CONFIG)


def health(table, catalogs, **changes):
    measurement = catweights.measure_catalogs(
        changed(CONFIG, **changes), table, **with_columns(catalogs, table)
    )
    results = catweights.check_measurement(measurement)
    # Whatever the findings are, the check fails by chance once in a hundred.
    allowed = "In doubt" if results["health"] else "Passed", "Failed"
    assert results["verdict"]["headline"].startswith(allowed)
    return {each["kind"]: each["message"] for each in results["health"]}


def rows_of(catalog, chosen):
    return {name: values[chosen] for name, values in catalog.items()}


@pytest.mark.statistical
def test_sound_catalogues_have_no_findings(table):
    assert health(table, small_survey()) == {}


@pytest.mark.parametrize(
    ("name", "columns", "value", "rows", "words"),
    [
        ("sources", ["E1", "E2"], -9.99, 2, "2 of the sources in bin 1 have ellipticities"),
        ("sources", ["E2"], 9, 1, "up to 9"),
        ("sources", ["E1", "E2"], -1, 5, "e1 = e2 = -1 exactly"),
        ("sources", ["E1", "E2"], 0, 60, "(5.00%) have e1 = e2 = 0"),
        ("sources", ["M"], -99, 1, "move its mean by -0.083"),
        ("sources", ["W"], 999, 1, "weights up to 999"),
        ("lenses", ["W"], 99, 9, "of the lenses have weights"),
        ("randoms", ["W"], 99, 9, "random_weight"),
    ],
)
def test_values_that_stand_for_no_measurement(table, name, columns, value, rows, words):
    catalogs = small_survey()
    catalogs["sources"]["M"] = np.zeros(1200)
    for column in columns:
        catalogs[name][column][:rows] = value
    assert words in health(table, catalogs, sources={"m": "M"})["outliers"]


@pytest.mark.parametrize(
    ("factor", "keys"), [(2, {}), (0.5, {}), (1.7, {"sigma_e": 0.425}), (1, {"m": 0.98})]
)
@pytest.mark.statistical
def test_shapes_of_the_wrong_size(table, factor, keys):
    catalogs = small_survey()
    for axis in ("E1", "E2"):
        catalogs["sources"][axis] *= factor
    assert set(health(table, catalogs, sources=keys)) == {"shear_scale"}


@pytest.mark.statistical
def test_calibrated_distortions_are_sound(table):
    keys = {"e1": "1.7 * E1", "e2": "1.7 * E2", "response": 1.7}
    assert health(table, small_survey(), sources=keys) == {}


@pytest.mark.parametrize("name", ["lenses", "randoms", "sources"])
def test_objects_measured_twice(table, name):
    catalogs = small_survey()
    again = rows_of(catalogs[name], slice(40))
    again["DEC"] = again["DEC"] + 0.1 / 3600
    catalogs[name] = {key: np.r_[values, again[key]] for key, values in catalogs[name].items()}
    assert f" {name} (" in health(table, catalogs)["duplicates"]


@pytest.mark.parametrize("decimals", [2, 3, 4, 9])
def test_a_dense_catalogue_with_rounded_positions_has_duplicates_only_if_it_does(decimals):
    ra, dec = (
        np.random.default_rng(SEED + 0)
        .uniform(40, 41, (2, 20_000 if decimals > 2 else 500))
        .round(decimals)
    )
    for repeats in (0, len(ra) // 4):
        watch = DuplicateWatch("sources")
        watch.add({"ra": np.r_[ra, ra[:repeats]], "dec": np.r_[dec, dec[:repeats]]})
        assert bool(watch.findings()) == bool(repeats)


@pytest.fixture
def dense():
    catalogs = small_survey(lenses=9000, randoms=20_000)
    del catalogs["sources"]
    return catalogs


def thinned(catalog, where, loss):
    return rows_of(catalog, ~where | (np.random.default_rng(SEED + 9).random(len(where)) > loss))


@pytest.mark.parametrize("region", [lambda rows: rows["DEC"] > -30, lambda rows: rows["RA"] < 2])
@pytest.mark.statistical
def test_fields_with_other_numbers_of_randoms(table, dense, region):
    dense["randoms"] = thinned(dense["randoms"], region(dense["randoms"]), 0.5)
    assert set(health(table, dense)) == {"fields"}
    dense["lenses"] = thinned(dense["lenses"], region(dense["lenses"]), 0.5)
    assert health(table, dense) == {}


@pytest.mark.statistical
def test_fields_with_other_redshifts(table, dense):
    def lost(rows):
        return (rows["DEC"] > -30) == (rows["Z"] < 0.45)

    dense["lenses"] = thinned(dense["lenses"], lost(dense["lenses"]), 0.5)
    assert set(health(table, dense)) == {"nz_varies"}
    dense["randoms"] = thinned(dense["randoms"], lost(dense["randoms"]), 0.5)
    assert health(table, dense) == {}


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({"tomo": [1, 2, 3]}, {}, "several values of tomo"),
        ({"K": [0, 1, 2]}, {}, "several values of K"),
        ({"K": [0, 1, 2]}, {"bin": "K"}, '"K + 1"'),
        ({"K": [1, 2, 3, 4]}, {"bin": "K"}, "split into 4 bins"),
        ({"Z_B": [0.3, 0.5]}, {}, "mean Z_B of 0.40"),
        ({}, {"density_arcmin2": 0.003}, "shapes per arcmin²"),
        ({"K": [0, 1, 2]}, {"bin": "K + 1"}, None),
        ({"tomo": [1, 2, 3], "FLAG": [0, 1]}, {"select": "tomo == 2"}, None),
        ({"Z_B": [0.8, 1.1], "z": [22.0]}, {}, None),
    ],
)
def test_shapes_of_other_bins_than_the_nz(tmp_path, columns, keys, words):
    z = np.arange(0.025, 2, 0.05)
    np.savetxt(tmp_path / "nz.txt", np.c_[z, z < 0.6, abs(z - 1) < 0.2, z > 1.3])
    keys = keys | {"z0": None, "z_range": None, "nz": tmp_path / "nz.txt", "nz_bin": 2}
    keys["nz_z"] = "centre"
    catalogs = small_survey()
    catalogs["sources"] |= {name: np.resize(values, 1200) for name, values in columns.items()}
    table = catweights.compute_weights(changed(CONFIG, sources=keys))
    found = health(table, catalogs, sources=keys)
    assert words in found["source_bins"] if words else found == {}


@pytest.mark.statistical
def test_findings_and_warnings_reach_every_later_output(tmp_path):
    catalogs, out = clustered_survey(), tmp_path / "out"
    catalogs["sources"]["E1"][0], catalogs["sources"]["W"][0] = 20, 1
    catalogs["randoms"] = scatter(np.random.default_rng(SEED + 4), 1500)
    config = write_survey(tmp_path, catalogs, lenses={"placeholders": "bias = 2.0"})
    done = command("run", config, "-o", out)
    assert done.returncode == 3 and "ellipticities" in done.stderr and "Passed" not in done.stdout
    catweights.measure_run(out)
    results = catweights.check_run(out)
    fit = catweights.fit(out, gamma_t=(0, 0), sigma8_response="scaling", accept=ANY_FINDING)
    catweights.export(out, accept=ANY_FINDING)
    assert fit["accepted"][:3] == ["outliers", "shear_scale", "placeholder"]
    assert fit["health"][:2] == results["health"] and "Z_DRAWN" in results["warnings"][0]
    # The fit's own errors take the place of the forecast's.
    results["warnings"] = [each for each in results["warnings"] if not each.startswith(POOR_ERRORS)]
    assert set(results["warnings"]) < set(fit["warnings"])
    assert Table.read(out / "export/slices.ecsv").meta["warnings"] == results["warnings"]
    metadata = sacc.Sacc.load_fits(str(out / "export/slices.sacc.fits")).metadata
    assert json.loads(metadata["health"]) == results["health"]
    for page in ("report.html", "fit.html"):
        text = (out / page).read_text()
        assert (
            text.index("ellipticities") < text.index("<table") and text.count("ellipticities") == 1
        )


def test_a_reversed_signal_is_named_even_if_the_recount_is_noisy():
    others = {
        "set flip_e1 = false and flip_e2 = false": (1.2, 0.8),
        "set flip_e2 = false": (1.4, 0.8),
    }
    (finding,) = sign_findings("gamma_t", -1.02, 0.17, 24, others, "")
    assert "1.02 ± 0.17. In [sources], set flip_e1 = false and flip_e2" in finding.message


def on_a_grid(side, spread):
    """Randoms at the centres of some pixels, or spread over them."""
    generator = np.random.default_rng(SEED)
    offsets = generator.random((2, side**2)) if spread else 0.5
    x, y = (np.indices((side, side)).reshape(2, -1) + offsets) / side
    low, high = np.sin(np.radians([-33, -27]))
    rows = {"RA": (6.92 * x - 3.46) % 360, "DEC": np.degrees(np.arcsin(low + y * (high - low)))}
    return rows | {"W": np.ones(side**2), "Z": generator.uniform(0.2, 0.7, side**2)}


@pytest.mark.statistical
@pytest.mark.parametrize("spread", [False, True])
def test_randoms_on_a_grid_are_found_unless_they_are_spread_over_it(table, spread):
    catalogs = small_survey(lenses=3000) | {"randoms": on_a_grid(90, spread)}
    found = health(table, catalogs).get("random_grid", "")
    assert ("on a grid, about 3.9′ apart" in found) != spread and bool(found) != spread


def test_a_grid_that_the_clustering_does_not_feel_is_no_finding():
    assert not grid_findings(1e-5, np.array([0.4, 2]), np.array([0.01, 1]), "w(θ)")


@pytest.mark.statistical
@pytest.mark.parametrize("fault", [None, "scaled", "shuffled", "constant"])
def test_the_randoms_must_have_the_local_density_of_the_lenses(fault):
    catalogs = small_survey(lenses=4000, randoms=8000)
    del catalogs["sources"]
    for name, rows in catalogs.items():
        completeness = np.where(rows["DEC"] // 2 % 2, 1, 0.4)
        is_seen = np.random.default_rng([SEED, len(name)]).random(len(completeness)) < completeness
        catalogs[name] = rows_of(rows | {"NX": 6e-4 * completeness}, is_seen)
    config = changed(CONFIG, lenses={"local_nbar": "NX", "nbar": None})
    table = catweights.compute_weights(config, **catalogs)
    density = catalogs["randoms"]["NX"]
    wrong = {"scaled": 2 * density, "shuffled": density[::-1], "constant": 0 * density + 5e-4}
    catalogs["randoms"]["NX"] = wrong.get(fault, density)
    weighted = {
        name: rows | table.evaluate(rows["Z"], rows["NX"]) for name, rows in catalogs.items()
    }
    found = catweights.measure_catalogs(config, table, **weighted).metadata.health
    assert ("local_nbar" in [each.kind for each in found]) == bool(fault)


@pytest.mark.statistical
@pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (1, -1)])
def test_a_file_of_shapes_with_other_signs_is_named(table, tmp_path, signs):
    catalogs = small_survey(lenses=300, sources=12_000)
    lenses, sources = catalogs["lenses"], catalogs["sources"]
    # Every lens shears the sources within 12′ of it tangentially. West is +x.
    x = -((sources["RA"][:, None] - lenses["RA"] + 180) % 360 - 180) * np.cos(np.radians(30))
    offsets = x + 1j * (sources["DEC"][:, None] - lenses["DEC"])
    shear = -0.02 * np.sum((offsets / abs(offsets)) ** 2 * (abs(offsets) < 0.2), axis=1)
    is_north = sources["DEC"] > -29
    for name, values, sign in zip(("E1", "E2"), (shear.real, shear.imag), signs, strict=True):
        sources[name] = (sources[name] / 25 + values) * np.where(is_north, sign, 1)
    files = [tmp_path / "south.fits", tmp_path / "north.fits"]
    for path, chosen in zip(files, (~is_north, is_north), strict=True):
        Table(rows_of(sources, chosen)).write(path)
    found = health(table, catalogs | {"sources": files}, measure={"patches": 40})
    assert ("file 2, north.fits" in found.get("shear_varies", "")) == (signs != (1, 1))
    assert ("shear_varies" in found) == (signs != (1, 1))


@pytest.mark.statistical
def test_parts_that_differ_only_by_noise_are_no_finding():
    generator, is_first = np.random.default_rng(SEED), np.arange(30) < 6
    parts, found = {"one": is_first, "other": ~is_first}, []
    for _ in range(2000):
        model = generator.uniform(0.5, 1.5, 30)
        # The first part is the noisier, and the whole has a signal of about 5σ.
        noise = generator.normal(0, np.sqrt(model)) * np.where(is_first, 1.5, 1)
        found += part_findings(parts, model + noise, model)
    assert len(found) <= 1


def test_randoms_of_another_nz_are_a_finding_for_angular_statistics(table):
    catalogs = small_survey(lenses=3000)
    catalogs["randoms"]["Z"] = 0.2 + 0.5 * np.random.default_rng(SEED).random(1500) ** 4
    assert "random_z" in health(table, catalogs)["random_redshifts"]


def test_uneven_patches_are_a_finding(table, tmp_path):
    ra = np.r_[np.linspace(2.5, 3.4, 11), -1]
    write_centres(unit_vectors(ra, np.full(12, -30)), tmp_path / "centres.fits")
    found = health(table, small_survey(), measure={"patch_centres": tmp_path / "centres.fits"})
    assert "so uneven" in found["uneven_patches"]


def test_one_plus_m_given_as_m_is_found_whatever_sigma_e_says(table):
    found = health(table, small_survey(), sources={"m": 1.01, "sigma_e": 0.125})
    assert "give [sources] m less 1" in found["shear_scale"]


@pytest.mark.parametrize("spread", [False, True])
def test_randoms_on_a_grid_give_their_area(spread):
    footprint, rows = Footprint(), on_a_grid(90, spread)
    footprint.add({"ra": rows["RA"], "dec": rows["DEC"]})
    assert footprint.area() / SQUARE_DEGREE == pytest.approx(36, 0.12)

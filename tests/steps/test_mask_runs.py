"""Measuring with a mask in place of randoms."""

import shutil

import fitsio
import healpy
import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import t as student

import catweights
from catweights import InputError
from catweights.measure.estimators.angular import Clustering, Lensing
from tests.chance import CHANCE
from tests.cli.test_mpi import TWO_RANKS
from tests.helpers import (
    ANY_FINDING,
    COMPILED,
    SEED,
    changed,
    command,
    contents,
    leftovers,
    small_config,
    write_toml,
)

pytestmark = pytest.mark.usefixtures("without_figures")

NSIDE, FINE = 1024, 4096
RANDOMS, REPEATS = 8000, 8


class Sky:
    """A field with holes that are 16 to a pixel of its mask, and crowd in stripes 1° apart.

    The shapes have a false shear that follows the stripes, which only the right randoms take off.
    """

    def __init__(self, folder):
        generator = np.random.default_rng(SEED)
        pixels = healpy.query_disc(NSIDE, healpy.ang2vec(0, -30, lonlat=True), 0.04, nest=True)
        stripes = np.sin(2 * np.pi * healpy.pix2ang(NSIDE, pixels, nest=True, lonlat=True)[1])
        is_open = generator.random((len(pixels), 16)) < 0.55 + 0.45 * stripes[:, None]
        self.open = (16 * pixels[:, None] + np.arange(16))[is_open]
        header = {"NSIDE": NSIDE, "ORDERING": "NESTED", "COORDSYS": "C"}
        mask = Table({"PIXEL": pixels, "FRACDET": is_open.mean(axis=1)}, meta=header)
        mask.write(folder / "fracdet.fits")

        # With few haloes, their own structure could cancel the stripes.
        haloes = self.box(generator, 2000)
        members = np.repeat(haloes, 6, axis=1) + generator.normal(0, 0.1, (2, 12_000))
        z = np.repeat(generator.uniform(0.2, 0.7, 2000), 6)
        self.lenses = self.seen(members, Z=z)
        sources = self.seen(self.box(generator, 12_000))
        e1, e2 = generator.normal(0, 0.02, (2, len(sources)))
        sources.update({"E1": e1 + 0.05 * np.sin(2 * np.pi * sources["DEC"]), "E2": e2})
        self.lenses.write(folder / "galaxies.fits")
        sources.write(folder / "shapes.fits")

    @staticmethod
    def box(generator, count):
        sines = generator.uniform(*np.sin(np.radians([-33, -27])), count)
        return np.array([generator.uniform(-3.3, 3.3, count), np.degrees(np.arcsin(sines))])

    def seen(self, positions, **columns):
        is_open = np.isin(healpy.ang2pix(FINE, *positions, nest=True, lonlat=True), self.open)
        return Table({"RA": positions[0] % 360, "DEC": positions[1], **columns})[is_open]


def config_of(folder, **changes):
    files = {"catalog": folder / "galaxies.fits", "mask": folder / "fracdet.fits"}
    config = small_config(
        survey={"area_deg2": None},
        lenses=files
        | {"nbar": None, "weight": None, "random_weight": None, "random_count": RANDOMS},
        sources={"catalog": folder / "shapes.fits", "weight": None, "sigma_e": 0.03},
        measure={"theta_arcmin": [8, 40]},
    )
    return changed(config, **changes)


@pytest.mark.statistical
def test_a_mask_gives_the_statistics_of_true_randoms(tmp_path):
    # One slice, few patches and no tuning of the counts make the many repeats quick.
    sky, quick = Sky(tmp_path), {"patches": 6, "tolerance": 0, "angle_slop": 0.1} | COMPILED
    config = config_of(tmp_path, lenses={"z_edges": [0.2, 0.7]}, measure=quick)
    table = catweights.compute_weights(config)
    lenses = Table({**sky.lenses.columns, **table.evaluate(sky.lenses["Z"])})

    def measured(seed, randoms=None, **keys):
        own = changed(config, lenses=keys, measure={"seed": SEED + seed})
        found = catweights.measure_catalogs(own, table, lenses=lenses, randoms=randoms)
        clustering, lensing = found.weights
        return [Clustering(found).wide(clustering)[0], Lensing(found, 0).wide(lensing)[0]]

    def with_true_randoms(seed):
        generator = np.random.default_rng([SEED, seed, 1])
        randoms = sky.seen(sky.box(generator, 5 * RANDOMS))[:RANDOMS]
        randoms["Z"] = generator.choice(sky.lenses["Z"], RANDOMS)
        randoms.update(table.evaluate(randoms["Z"]))
        return measured(seed, randoms, mask=None, random_count=None)

    true = np.array([with_true_randoms(seed) for seed in range(REPEATS)])
    masked = np.array([measured(seed) for seed in range(REPEATS)])
    control = measured(0, mask_coverage="FRACDET > 0")
    # Student's t of two samples with the same scatter, in each of (statistics, bins).
    scatter = np.sqrt((true.var(axis=0, ddof=1) + masked.var(axis=0, ddof=1)) / 2)
    bound = student.isf(CHANCE / 2 / scatter.size, 2 * REPEATS - 2)
    miss = (masked.mean(axis=0) - true.mean(axis=0)) / (scatter * np.sqrt(2 / REPEATS))
    control_miss = (control - true.mean(axis=0)) / (scatter * np.sqrt(1 + 1 / REPEATS))
    assert np.all(abs(miss) < bound)
    assert np.all(abs(control_miss).max(axis=1) > bound)


@pytest.fixture(scope="module")
def finished(tmp_path_factory, without_figures, private_cache):
    folder = tmp_path_factory.mktemp("mask")
    Sky(folder)
    catweights.run(
        write_toml(folder / "survey.toml", config_of(folder.relative_to(folder))), folder / "run"
    )
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_a_run_holds_the_randoms_with_their_columns(folder):
    randoms, table = (
        Table.read(folder / "run/randoms.fits"),
        catweights.read_weights(folder / "run/weights.fits"),
    )
    assert randoms.colnames == ["RA", "DEC", "Z_DRAWN", *table.columns] and len(randoms) == RANDOMS
    for name, values in table.evaluate(randoms["Z_DRAWN"]).items():
        np.testing.assert_allclose(randoms[name], values, 1e-6)
    before = (folder / "run/randoms.fits").read_bytes()
    results = catweights.run(folder / "survey.toml", folder / "run")
    assert "coarse_mask" not in str(results["health"]) and "no redshift" not in str(
        results["warnings"]
    )
    assert (folder / "run/randoms.fits").read_bytes() == before and leftovers(folder) == []


def test_annotate_draws_the_randoms_without_counting(folder):
    table = catweights.compute_weights(config_of(folder))
    (done,) = catweights.annotate(table, folder / "fracdet.fits", folder / "drawn.fits")
    assert done.rows == RANDOMS
    assert fitsio.read(done.target).tobytes() == fitsio.read(folder / "run/randoms.fits").tobytes()
    with pytest.raises(InputError, match="is a mask"):
        catweights.annotate(table, folder / "fracdet.fits", in_place=True)


def test_a_changed_mask_is_noticed(folder):
    mask = Table.read(folder / "fracdet.fits")
    mask.meta["ORIGIN"] = "a note changes no random"
    mask.write(folder / "fracdet.fits", overwrite=True)
    catweights.check_run(folder / "run")
    mask["FRACDET"] **= 0.9
    mask.write(folder / "fracdet.fits", overwrite=True)
    before = contents(folder)
    with pytest.raises(InputError, match=r"fracdet\.fits has changed"):
        catweights.fit(folder / "run", accept=ANY_FINDING)
    with pytest.raises(InputError, match=r"does not hold the rows that .*fracdet\.fits"):
        catweights.measure_run(folder / "run")
    with pytest.raises(InputError, match="--overwrite"):
        catweights.run(folder / "survey.toml", folder / "run")
    assert contents(folder) == before
    catweights.run(folder / "survey.toml", folder / "run", overwrite=True)
    assert contents(folder)[folder / "run/randoms.fits"] != before[folder / "run/randoms.fits"]


def test_a_run_replaces_neither_the_mask_nor_a_users_randoms(folder):
    shutil.copy(folder / "fracdet.fits", folder / "randoms.fits")
    before = contents(folder)
    with pytest.raises(InputError, match="also an input"):
        catweights.run(
            config_of(folder, lenses={"mask": folder / "randoms.fits"}), folder, overwrite=True
        )
    with pytest.raises(InputError, match="did not write"):
        catweights.run(config_of(folder), folder, overwrite=True)
    assert (folder / "randoms.fits").read_bytes() == before[folder / "randoms.fits"]


@pytest.mark.parametrize("in_place", [False, True])
def test_the_steps_one_by_one_give_the_runs_randoms(folder, in_place):
    steps = folder / "steps"
    steps.mkdir()
    weights = shutil.copy(folder / "run/weights.fits", steps)
    output = None if in_place else steps / "lenses.fits"
    catweights.annotate(weights, folder / "galaxies.fits", output, in_place=in_place)
    catweights.measure_run(steps, folder / "survey.toml")
    assert (steps / "randoms.fits").read_bytes() == (folder / "run/randoms.fits").read_bytes()
    catweights.check_run(steps)


def test_a_run_is_measured_again_without_the_original_lenses(folder):
    (folder / "galaxies.fits").unlink()
    catweights.measure_run(folder / "run")


def test_ranks_draw_the_same_randoms(folder):
    done = command(
        "run", "survey.toml", "-o", "ranks", launcher=TWO_RANKS, figures=False, cwd=folder
    )
    assert done.returncode in (0, 3), done.stderr
    assert (folder / "ranks/randoms.fits").read_bytes() == (
        folder / "run/randoms.fits"
    ).read_bytes()


def test_projected_statistics_with_a_measured_bias_and_a_coarse_mask(folder):
    lenses = Table.read(folder / "galaxies.fits")
    lenses.rename_columns(["RA", "DEC"], ["ALPHA", "DELTA"])
    for name in ("ALPHA", "DELTA"):
        lenses[name] = np.radians(lenses[name])
    lenses["Z"] += np.random.default_rng(SEED).normal(0, 0.002, len(lenses))
    lenses.write(folder / "galaxies.fits", overwrite=True)
    config = config_of(
        folder,
        lenses={"ra": "ALPHA", "dec": "DELTA", "units": "radians", "bias": "measure"},
        # A pixel is 1.7 Mpc/h wide at the farthest lenses.
        measure={"statistics": "projected", "r_mpc_h": [1, 10], "pi_max": 40},
        weights={"ell_range": None},
    )
    results = catweights.run(config, folder / "projected")
    assert "coarse_mask" in str(results["health"]) and "random_redshifts" not in str(
        results["health"]
    )
    assert all(entry["weights_applied"] for entry in results["checks"]["sigma8"].values())

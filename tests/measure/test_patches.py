"""Jackknife patches that are shared with other measurements."""

import numpy as np
import pytest
import treecorr
from astropy.table import Table

import catweights
from catweights import InputError
from catweights.measure.counting.treecorr_counter import make_tree, patch_centres, restored_threads
from catweights.measure.estimators.angular import effective_patches
from tests import oracles
from tests.helpers import scatter, small_survey, write_survey

pytestmark = pytest.mark.usefixtures("without_figures")


def test_treecorr_reproduces_the_errors_from_the_written_centres(tmp_path):
    catalogs, centres = small_survey(), str(tmp_path / "out/patch_centres.fits")
    found = catweights.run(
        write_survey(tmp_path, catalogs, measure={"tolerance": 0}), tmp_path / "out"
    )
    binning = oracles.exact_binning(
        found["theta_edges_arcmin"], var_method="jackknife", cross_patch_weight="match"
    )
    annotated = [Table.read(tmp_path / f"out/{name}.fits") for name in ("lenses", "randoms")]
    weighted = [
        oracles.treecorr_catalog(rows, rows["W"] * rows["WEIGHT_GG_SIGMA8"], patch_centers=centres)
        for rows in annotated
    ]
    expected = np.sqrt(np.diag(oracles.treecorr_w(*weighted, binning).cov))
    np.testing.assert_allclose(found["checks"]["sigma8"]["w_theta"]["wide_error"], expected, 1e-3)
    theirs = treecorr.Catalog(
        ra=catalogs["lenses"]["RA"],
        dec=catalogs["lenses"]["DEC"],
        ra_units="deg",
        dec_units="deg",
        npatch=9,
        rng=np.random.default_rng(0),
    )
    for name in ("theirs.dat", "theirs.fits"):
        theirs.write_patch_centers(str(tmp_path / name))
        config = write_survey(tmp_path, measure={"patches": None, "patch_centres": name})
        assert catweights.run(config, tmp_path / "other", overwrite=True)["patches"] == 9
        again = theirs.read_patch_centers(str(tmp_path / "other/patch_centres.fits"))
        np.testing.assert_allclose(again, theirs.patch_centers, atol=1e-6)
    with pytest.raises(InputError, match="has 9 centres"):
        catweights.run(write_survey(tmp_path, measure={"patch_centres": name}), tmp_path / "third")


def test_the_centres_are_the_same_on_any_number_of_cores(monkeypatch):
    rows, found = scatter(np.random.default_rng(0), 5000), []
    for cores in (1, 2, 64):
        monkeypatch.setattr("multiprocessing.cpu_count", lambda cores=cores: cores)
        found.append(patch_centres(np.column_stack([rows["RA"], rows["DEC"]]), 40, 0).tobytes())
    assert len(set(found)) == 1


@pytest.mark.parametrize("limit", [None, 3])
def test_a_patch_is_loaded_on_one_thread_and_the_users_limit_stays(monkeypatch, limit):
    monkeypatch.setattr("multiprocessing.cpu_count", lambda: 64)
    with restored_threads():
        treecorr.set_omp_threads(1)
        monkeypatch.setattr("treecorr.util.max_omp_threads", limit)
        make_tree({"ra": np.arange(9.0), "dec": np.zeros(9)}, np.ones(9))
        assert treecorr.get_omp_threads() == 1
    assert treecorr.util.max_omp_threads == limit


@pytest.mark.parametrize(("sizes", "expected"), [([3] * 8, 8), ([3] * 5 + [0] * 3, 5), ([1, 0], 1)])
def test_only_the_filled_patches_count(sizes, expected):
    assert effective_patches(np.array(sizes, float)) == pytest.approx(expected)


@pytest.mark.parametrize(("ra", "dec", "is_uneven"), [(360, 0, False), (180, -31, True)])
def test_centres_made_for_a_corner_of_the_footprint_get_a_warning(tmp_path, ra, dec, is_uneven):
    catalogs = small_survey()
    part = (catalogs["randoms"]["RA"] < ra) & (catalogs["randoms"]["DEC"] < dec)
    treecorr.Catalog(
        ra=catalogs["randoms"]["RA"][part],
        dec=catalogs["randoms"]["DEC"][part],
        ra_units="deg",
        dec_units="deg",
        npatch=12,
        rng=np.random.default_rng(0),
    ).write_patch_centers(str(tmp_path / "centres.fits"))
    config = write_survey(tmp_path, catalogs, measure={"patch_centres": "centres.fits"})
    warnings = catweights.run(config, tmp_path / "out")["warnings"]
    assert any("uneven" in each for each in warnings) == is_uneven


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec\n0,-30\n1,-30\n", "needs x, y and z"),
        ("x,y,z\n1,0,0\n1,,0\n", "row 2 is empty"),
        ("x,y,z\n0,0,0\n1,0,0\n", "row 1 is empty, not finite or zero"),
        ("x,y,z\n" + "".join(f"-1,0,{n / 99}\n" for n in range(12)), "Only 1 of the centres"),
    ],
)
def test_unusable_centres_are_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "centres.csv").write_text(text)
    config = write_survey(tmp_path, measure={"patch_centres": "centres.csv"})
    with pytest.raises(InputError, match=message):
        catweights.run(config, tmp_path / "out")

"""The order, edges, cuts and covariance of a published vector."""

from itertools import pairwise

import numpy as np
import pytest
import sacc
from scipy.special import eval_legendre, lpmv

import catweights
from catweights import InputError
from catweights.base.arrays import ARCMIN
from catweights.config.sections import DataSettings
from catweights.survey.published_files import read_published
from catweights.theory.bins import MULTIPOLES, WIDEST_FLAT_ANGLE, hankel_matrices
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection
from tests.helpers import in_paper_model
from tests.inference.published_vector import GAMMA, NZ, W, Z

pytestmark = pytest.mark.usefixtures("without_figures")

EDGES = np.geomspace(10, 160, 5)


def write(path, lenses=("lens0", "lens1"), window=None, cross=False, change=None, **metadata):
    """A rough vector of 16 points, or 20 with the cross-correlation."""
    content = sacc.Sacc()
    content.metadata.update(metadata)
    for index, name in enumerate(lenses):
        content.add_tracer("NZ", name, Z, NZ[f"lens{index % 2}"].copy(), quantity="galaxy_density")
    content.add_tracer("NZ", "src", Z, NZ["src1"], quantity="galaxy_shear")
    pairs = [(W, name, name) for name in lenses] + [(GAMMA, "src", name) for name in lenses]
    for kind, *tracers in pairs + [(W, *lenses[::-1])] * cross:
        for low, high in pairwise(EDGES):
            tags = {"window": getattr(sacc, window)(low, high)} if window else {}
            value = (1.5 if kind == W else 5e-3) / low
            content.add_data_point(kind, tuple(tracers), value, theta=np.sqrt(low * high), **tags)
    content.add_covariance(np.diag((0.2 * content.mean) ** 2))
    if change:
        change(content)
    getattr(content, f"save_{path.suffix[1:]}")(str(path))
    return path


def compress(path, output=None, **data):
    config = {"data": {"file": path, **data}, "lenses": {"bias": 2.0}}
    return catweights.compress_published(in_paper_model(config), output, accept="poor_fit")


@pytest.mark.parametrize("ending", ["fits", "hdf5"])
@pytest.mark.parametrize(
    ("written", "counted"),
    [
        (["lowz", "cmass"], ["lowz", "cmass"]),
        (["cmass", "lowz"], ["cmass", "lowz"]),
        (["lens_10", "lens_2"], ["lens_2", "lens_10"]),
        (["z2_gc", "z1_gc", "bgs"], ["z1_gc", "z2_gc", "bgs"]),
        (["lens2d", "lens_0"], ["lens_0", "lens2d"]),
    ],
)
def test_bins_keep_the_files_order_unless_numbered(tmp_path, ending, written, counted):
    found = read_published(DataSettings(file=write(tmp_path / f"v.{ending}", written)))
    assert found.names["lenses"] == counted


def test_every_output_says_which_name_is_which_bin(tmp_path):
    found = compress(write(tmp_path / "v.fits", ["lowz", "cmass"]), tmp_path / "out")
    assert found["bin_names"] == {"lenses": ["lowz", "cmass"], "sources": ["src"]}
    for name in ("report.html", "compressed.ecsv", "compressed.json", "cobaya.yaml"):
        assert "cmass" in (tmp_path / "out" / name).read_text(), name


@pytest.mark.parametrize("window", ["TopHatWindow", "LogTopHatWindow"])
def test_windows_are_edges(tmp_path, window):
    points = read_published(DataSettings(file=write(tmp_path / "v.fits", window=window))).points
    np.testing.assert_allclose([(p.low, p.high) for p in points[:4]], np.c_[EDGES[:-1], EDGES[1:]])


@pytest.mark.parametrize(
    ("keys", "kept"),
    [
        ({}, 20),
        ({"w_theta": [[5, 200], [999, 1000]]}, 12),
        ({"w_theta": [[999, 1000], [5, 200]]}, 12),
        ({"cross_correlations": False}, 16),
    ],
)
def test_a_cut_holds_for_every_pair_with_its_bin(tmp_path, keys, kept):
    settings = DataSettings(file=write(tmp_path / "v.fits", cross=True), **keys)
    assert len(read_published(settings).points) == kept


def undefined(content):
    content.data[4].value = content.covariance.covmat[4, 4] = np.nan


def too_wide(content):
    content.data[4].tags["theta"] = 900.0


def empty_bin(content):
    content.tracers["lens1"].nz[:] = 0


@pytest.mark.parametrize(
    ("change", "message"), [(undefined, "is nan"), (too_wide, "flat-sky"), (empty_bin, "is empty")]
)
def test_a_fault_stops_a_run_only_if_the_cuts_keep_it(tmp_path, change, message):
    path, cuts = write(tmp_path / "v.fits", change=change), [[5, 200], [998, 999]]
    with pytest.raises(InputError, match=message):
        compress(path)
    assert compress(path, w_theta=cuts, gamma_t=cuts)["numbers"]["uncompressed"] == 8


def test_a_sampled_covariance_gets_its_correction(tmp_path):
    plain = compress(write(tmp_path / "a.fits"))
    sampled = compress(write(tmp_path / "b.fits", covariance_realizations=40))
    assert sampled["chi2"] == pytest.approx(plain["chi2"] * (40 - 16 - 2) / 39, 1e-3)
    assert sampled["error"][0] > 1.4 * plain["error"][0]
    with pytest.raises(InputError, match="from 18 samples, too few for 16"):
        compress(tmp_path / "a.fits", covariance_samples=18)


def test_the_flat_sky_holds_as_far_as_it_is_allowed(survey):
    projection, theta = Projection(survey), np.array([WIDEST_FLAT_ANGLE / 2, WIDEST_FLAT_ANGLE])
    spectra = slice_observables(projection).mean(projection, MULTIPOLES)[:, [0, 5]].T
    spectra = spectra * np.exp(-((MULTIPOLES / 1000) ** 2))
    ell, x = np.arange(4000), np.cos(theta * ARCMIN)[:, None]
    curved = eval_legendre(ell, x), lpmv(2, ell, x) / np.maximum(ell * (ell + 1), 1)
    matrices = hankel_matrices(theta, theta).values()
    for spectrum, flat, kernel in zip(spectra, matrices, curved, strict=True):
        exact = kernel @ ((2 * ell + 1) / (4 * np.pi) * np.interp(ell, MULTIPOLES, spectrum))
        np.testing.assert_allclose(spectrum @ flat, exact, 0.01)

import numpy as np
import pytest

import catweights
from catweights.steps.folder import RunFolder
from tests.chance import assert_consistent
from tests.helpers import COMPILED, SEED, in_process, with_known_sky
from tests.inference.published_vector import NZ, PAIRS, THETA, W, Z, by_pyccl


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A mock with σ8 = 0.9 and b = 1.7 in two source bins, weighted for the usual model."""
    folder = tmp_path_factory.mktemp("mock")
    options = ["--sigma8", 0.9, "--bias", 1.7, "--source-bins", 2, "--sources", 20_000]
    options += ["--sigma-e", 0.005, "--area-deg2", 500, "--randoms-per-lens", 2, "--seed", SEED + 1]
    options += ["--magnification", 1, "--ia-amplitude", 0, "--nside", 256]
    assert in_process("mock", "-o", folder, *options).returncode == 0
    config = with_known_sky(
        folder / "survey.toml",
        cosmology={"sigma8": 0.8, "nonlinear": "takahashi", "m_nu": 0},
        model={"projection": "limber"},
        lenses={"bias": 2.0},
        weights={"parameters": ["sigma8", "bias"]},
        measure={"patches": 40, "bins": 3, "theta_arcmin": [30, 100]} | COMPILED,
    )
    assert_consistent(catweights.run(config, folder / "run"))
    return folder / "run"


@pytest.fixture(scope="session")
def measurement(run):
    return RunFolder(run).read_measurement()


@pytest.fixture(scope="session")
def vector():
    points = [(*pair, theta) for pair in PAIRS for theta in THETA]
    values = by_pyccl(
        {name: (Z, each) for name, each in NZ.items()}, points, {"lens0": 1.5, "lens1": 2.0}
    )
    errors = np.array(
        [(1.5e-3 if kind == W else 1.2e-5) * (20 / theta) ** 0.5 for kind, *_, theta in points]
    )
    return (
        points,
        values,
        np.outer(errors, errors) * 0.4 ** abs(np.subtract.outer(*[np.arange(30)] * 2)),
    )

import os

# Test workers share the cores, and spinning OpenMP threads would slow them all.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gc
import logging
from collections import defaultdict

import pytest
from hypothesis import HealthCheck, settings

import catweights
from catweights.report import figures, pages
from tests.helpers import PUBLIC, paper_config, survey_of

# As in the command: searching the libraries' objects for garbage so often is slow.
gc.set_threshold(20_000)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["CATWEIGHTS_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def notes_are_captured(caplog):
    caplog.set_level(logging.INFO, "catweights")


@pytest.fixture(scope="session")
def public():
    """The folder of public survey files, which is no part of the repository."""
    if not (PUBLIC / "data").is_dir():
        pytest.skip("the public test data are not here")
    return PUBLIC


@pytest.fixture(scope="session")
def survey(private_cache):
    return survey_of(paper_config())


@pytest.fixture(scope="session")
def table(private_cache):
    return catweights.compute_weights(paper_config())


@pytest.fixture(scope="session")
def table_file(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "weights.fits"
    catweights.write_weights(table, path)
    return path


@pytest.fixture(scope="module")
def without_figures():
    """For modules that make many runs and look at no picture. Drawing takes most of a small run."""
    with pytest.MonkeyPatch.context() as patch:
        # These pictures are not to reach the cache.
        patch.setattr(pages, "run_figures", pages.run_figures.__wrapped__)
        patch.setattr(figures, "forecast_figures", lambda *_: defaultdict(bytes))
        for name in dir(figures):
            if name.endswith("_figure"):
                patch.setattr(figures, name, lambda *_: b"")
        yield

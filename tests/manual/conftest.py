import shutil

import pytest
from astropy.table import Table

from tests.helpers import ROOT


@pytest.fixture(scope="session")
def sample_copy(tmp_path_factory):
    """A function that makes a new folder with the demo's survey, thinned for speed."""
    folder = shutil.copytree(ROOT / "data_samples", tmp_path_factory.mktemp("manual") / "sample")
    for name, step in (("lenses", 2), ("randoms", 6), ("shapes", 10)):
        Table.read(folder / f"{name}.fits")[::step].write(folder / f"{name}.fits", overwrite=True)
    config = folder / "survey.toml"
    config.write_text(config.read_text().replace("patches = 64", "patches = 24"))
    (folder / "docs").symlink_to(ROOT / "docs")
    return lambda: shutil.copytree(folder, tmp_path_factory.mktemp("work") / "own", symlinks=True)

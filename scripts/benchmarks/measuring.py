"""`measure` beside a plain TreeCorr script, and its memory with many sources."""

import json
import logging
import os
import sys
from pathlib import Path

import fitsio
import numpy as np

import catweights
from catweights.base.arrays import SQUARE_DEGREE
from catweights.mock.field import Field
from catweights.report.tables import Table
from scripts.benchmarks.timing import CATWEIGHTS, timed

_CONFIG = """
[survey]
area_deg2 = {area}
[lenses]
catalog = "lenses.fits"
randoms = "randoms.fits"
nbar = 1e-4
z_edges = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
bias = 2.0
[sources]
catalog = "shapes.fits"
z0 = 0.33
z_range = [0.1, 3.5]
density_arcmin2 = 17
sigma_e = 0.28
[measure]
theta_arcmin = [5, 100]
bins = 6
patches = 40
low_memory = {low_memory}
"""


class _Survey:
    """Annotated, unclustered catalogues over `scale` x 1000 deg², with an empty cache."""

    def __init__(self, folder: Path, scale: float, sources: float, low_memory: bool) -> None:
        folder.mkdir()
        os.environ["CATWEIGHTS_CACHE"] = str(folder / "cache")
        self.folder, self._scale = folder, scale
        self._field, self._generator = Field(scale * 1000 * SQUARE_DEGREE), np.random.default_rng(0)
        config = folder / "survey.toml"
        config.write_text(_CONFIG.format(area=scale * 1000, low_memory=json.dumps(low_memory)))
        self._table = catweights.compute_weights(config)
        catweights.write_weights(self._table, folder / "weights.fits")
        self.write("lenses", 50_000)
        self.write("randoms", 500_000)
        self.write("shapes", sources)
        self.measure = (*CATWEIGHTS, "measure", config, "-o", folder)

    def write(self, name: str, rows: float) -> None:
        """Write a new catalogue of that name."""
        count = int(rows * self._scale)
        columns = dict(zip(("RA", "DEC"), self._field.uniform(count, self._generator), strict=True))
        if name == "shapes":
            columns["E1"], columns["E2"] = self._generator.normal(0, 0.28, (2, count))
        else:
            columns["Z"] = self._table.lens_redshifts(self._generator.random(count))
            columns |= self._table.evaluate(columns["Z"])
        fitsio.write(self.folder / f"{name}.fits", columns, clobber=True)


def compare(folder: Path, scale: float) -> Table:
    """Return the costs of the same measurements by catweights and by the plain script."""
    survey = _Survey(folder / "measure", scale, 1e6, low_memory=False)
    script = Path(__file__).with_name("plain_treecorr.py")
    costs = {"plain TreeCorr script": timed(sys.executable, script, survey.folder)}
    costs["catweights measure"] = timed(*survey.measure)
    # The shapes are pure noise, which the check would warn of.
    logging.getLogger("catweights").setLevel(logging.ERROR)
    ours = catweights.check_run(survey.folder)["checks"]["sigma8"]
    offsets = {
        name: np.max(abs(np.subtract(values, ours[name]["wide"])) / ours[name]["wide_error"])
        for name, values in json.loads((survey.folder / "plain.json").read_text()).items()
    }
    survey.write("lenses", 50_000)
    costs["again, with other lenses"] = timed(*survey.measure)
    return Table(
        f"{scale * 5e4:,.0f} lenses, {scale * 5e5:,.0f} randoms and {scale * 1e6:,.0f} sources",
        ["", "seconds", "× plain", "peak MB"],
        [[name, *each.cells(costs["plain TreeCorr script"])] for name, each in costs.items()],
        tuple(f"{name}: the two differ by at most {each:.3f}σ." for name, each in offsets.items()),
    )


def low_memory(folder: Path, scale: float) -> str:
    """Return the cost of measuring ten times the sources in low-memory mode."""
    cost = timed(*_Survey(folder / "large", scale, 1e7, low_memory=True).measure)
    return f"{scale * 1e7:,.0f} sources, low_memory: {cost.seconds:.0f} s, {cost.megabytes:.0f} MB"

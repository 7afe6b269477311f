"""A simulated survey as a folder: catalogues, the source n(z), a config and the truth."""

import io
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from pydantic import Field as Range
from scipy.special import ndtr

from catweights.base.arrays import ARCMIN, SQUARE_DEGREE, midpoints, subdivide
from catweights.base.output import write_bytes, write_json, write_text
from catweights.config.fields import Section
from catweights.config.model import Cosmology
from catweights.mock.galaxies import Columns
from catweights.mock.sky import smallest_reliable_arcmin
from catweights.tables.fits.layout import FitsFile
from catweights.theory.bias import Bias
from catweights.theory.cosmology import universe
from catweights.theory.description import SourceBin, Survey
from catweights.theory.distributions import Distribution, analytic_sources, from_volume_density

FORMAT = 1
CONFIG_NAME = "survey.toml"
FILE_NAMES = (
    "lenses.fits",
    "randoms.fits",
    "shapes.fits",
    "sources_nz.txt",
    "truth.json",
    CONFIG_NAME,
)
_Z_EDGES = np.array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
_PIVOT = 0.45


class MockSettings(Section):
    """The survey to simulate. `make_mock` explains each value."""

    seed: int = Range(default=1, ge=0)
    area_deg2: float = Range(default=600.0, ge=10, le=10_000)
    sigma8: float = Range(default=0.8, ge=0.3, le=1.6)
    bias: float = Range(default=2.0, gt=0, le=5)
    nbar: float = Range(default=1e-4, ge=1e-6, le=1e-2)
    randoms_per_lens: float = Range(default=4.0, ge=1, le=100)
    sources: int = Range(default=60_000, ge=1000, le=10**8)
    source_bins: int = Range(default=1, ge=1, le=5)
    sigma_e: float = Range(default=0.02, gt=0, le=1)
    nside: int = Range(default=512, ge=128, le=4096, multiple_of=128)

    def survey(self) -> Survey:
        """Return the true model: the paper's slices, bias and source n(z)."""
        cosmology, area = Cosmology(sigma8=self.sigma8), self.area_deg2 * SQUARE_DEGREE
        lenses = from_volume_density(_Z_EDGES, np.full(5, self.nbar), universe(cosmology))
        density = self.sources / self.source_bins / area * ARCMIN**2
        sources = tuple(
            SourceBin(number, nz, density, self.sigma_e)
            for number, nz in enumerate(_photometric_bins(self.source_bins), 1)
        )
        noise, bias = 1 / lenses.rebinned(_Z_EDGES).counts, Bias("growth", _PIVOT, (self.bias,))
        return Survey(cosmology, area, _Z_EDGES, lenses, noise, bias, sources)


def _photometric_bins(count: int) -> list[Distribution]:
    nz = analytic_sources(1 / 3, (0.1, 3.5)).rebinned(subdivide(np.array([0.1, 3.5]), 0.02))
    z = midpoints(nz.edges)
    cuts = np.interp(np.arange(1, count) / count, np.cumsum(nz.counts), nz.edges[1:])
    below = ndtr((np.r_[-np.inf, cuts, np.inf][:, None] - z) / (0.05 * (1 + z)))
    return [
        Distribution(nz.edges, nz.counts * each).scaled_to(1) for each in np.diff(below, axis=0)
    ]


def write_mock(folder: Path, settings: MockSettings, catalogs: dict[str, Columns]) -> Path:
    """Write observed catalogues with their n(z), truth and config."""
    survey = settings.survey()
    for name, columns in catalogs.items():
        hdu = fits.table_to_hdu(Table(columns, units={"RA": "deg", "DEC": "deg"}))
        hdu.header["EXTNAME"] = name.upper()
        hdu.header["SIMULATE"] = (True, "simulated by catweights mock; not real galaxies")
        hdu.header["SEED"] = settings.seed
        buffer = io.BytesIO()
        hdu.writeto(buffer)
        write_bytes(folder / f"{name}.fits", buffer.getvalue())
    edges, text = survey.sources[0].nz.edges, io.StringIO()
    rows = np.column_stack([edges[:-1], edges[1:], *(each.nz.density for each in survey.sources)])
    names = " ".join(f"bin{each.number}" for each in survey.sources)
    np.savetxt(text, rows, "%.8g", header=f"Simulated source dN/dz\nz_low z_high {names}")
    write_text(folder / "sources_nz.txt", text.getvalue())
    truth = {"format": FORMAT, "simulated": True, **settings.model_dump(), "bias_z_pivot": _PIVOT}
    write_json(folder / "truth.json", truth)
    write_text(folder / CONFIG_NAME, _config_text(settings, survey))
    return folder / CONFIG_NAME


def _config_text(settings: MockSettings, survey: Survey) -> str:
    smallest = smallest_reliable_arcmin(settings.nside)
    return f"""\
# A simulated survey from `catweights mock`. truth.json holds its true parameters.
[cosmology]
sigma8 = {settings.sigma8}

[survey]
area_deg2 = {settings.area_deg2}

[lenses]
catalog = "lenses.fits"
randoms = "randoms.fits"
weight = "WEIGHT"
z_edges = {_Z_EDGES.tolist()}
bias = {settings.bias}
bias_z_pivot = {_PIVOT}

[sources]
nz = "sources_nz.txt"
nz_bin = {[source.number for source in survey.sources]}
density_arcmin2 = {[float(f"{source.density_arcmin2:.5g}") for source in survey.sources]}
sigma_e = {settings.sigma_e}
catalog = "shapes.fits"
weight = "WEIGHT"
bin = "BIN"

[weights]
parameters = ["sigma8"]

[measure]
theta_arcmin = [{smallest:g}, {max(100, 3 * smallest):g}]  # the maps resolve no smaller angles
bins = 5
patches = 64
"""


def is_simulated(path: Path) -> bool:
    """Return whether a FITS file came from a mock."""
    with FitsFile(path) as file:
        return any("SIMULATE" in hdu.header for hdu in file.hdus)

"""A simulated survey as a folder: catalogues, the source n(z), a config and the truth."""

import io
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from catweights.base.output import write_bytes, write_json, write_text
from catweights.mock.box import CELL
from catweights.mock.galaxies import Columns
from catweights.mock.matter import smallest_reliable_arcmin
from catweights.mock.settings import SURVEY_SHARES, TYPICAL, MockSettings
from catweights.theory.description import SourceBin, Survey
from catweights.theory.distributions import Distribution

FORMAT = 1
_BINS = 5
CONFIG_NAME = "survey.toml"
FILE_NAMES = (
    "lenses.fits",
    "randoms.fits",
    "shapes.fits",
    "sources_nz.txt",
    "truth.json",
    CONFIG_NAME,
    *(f"shapes_{name}.fits" for name in SURVEY_SHARES),
)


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
    # The sources truly lie further away than this file says, by the shift.
    stated = [
        Distribution((source.nz.edges - shift).round(6), source.nz.counts)
        for source, shift in zip(survey.sources, cycle(settings.source_shift))
    ]
    edges, text = np.unique([nz.edges for nz in stated]), io.StringIO()
    rows = np.column_stack([edges[:-1], edges[1:], *(nz.rebinned(edges).density for nz in stated)])
    names = " ".join(f"bin{each.number}" for each in survey.sources)
    np.savetxt(text, rows, "%.8g", header=f"Simulated source dN/dz\nz_low z_high {names}")
    write_text(folder / "sources_nz.txt", text.getvalue())
    truth = {
        "format": FORMAT,
        "simulated": True,
        **settings.model_dump(exclude={"bias_rise", "bias_table", "completeness"}),
        "bias_z_pivot": survey.bias.pivot,
    }
    for key in ("magnification", "shear_bias", "source_shift"):
        values = getattr(settings, key)
        truth[key] = values if len(values) > 1 else values[0]
    if settings.completeness:
        truth["completeness"] = settings.completeness
    if survey.bias.table:
        truth |= {"bias_rise": settings.bias_rise, "bias_table": survey.bias.table}
    write_json(folder / "truth.json", truth)
    write_text(folder / CONFIG_NAME, _config_text(settings, survey))
    return folder / CONFIG_NAME


def _source_text(heading: str, catalog: str, bins: Sequence[SourceBin]) -> str:
    return f"""\
{heading}
nz = "sources_nz.txt"
nz_bin = {[source.number for source in bins]}
density_arcmin2 = {[float(f"{source.density_arcmin2:.5g}") for source in bins]}
sigma_e = {bins[0].sigma_e}
catalog = "{catalog}.fits"
weight = "WEIGHT"
bin = "BIN"

"""


def _model_text(settings: MockSettings) -> str:
    """Return what the sky lacks, and any true value that the defaults would not expect."""
    lines = ["[model]", 'bias_expansion = "linear"  # the simulated lenses have no other bias']
    if settings.magnification != (TYPICAL["magnification"],):
        lines.append(f"magnification = {list(settings.magnification)}")
    if settings.ia_amplitude != TYPICAL["ia_amplitude"]:
        lines.append(f"ia_amplitude = {settings.ia_amplitude}")
    if settings.sigma8 != TYPICAL["sigma8"]:
        lines += ["", "[cosmology]", f"sigma8 = {settings.sigma8}"]
    return "\n".join(lines)


def _config_text(settings: MockSettings, survey: Survey) -> str:
    smallest = smallest_reliable_arcmin(settings.nside)
    # The nearest slice needs a few bins beyond the default scale cuts.
    largest = max(160 if settings.flux_limited else 100, 3 * smallest)
    bins = f"theta_arcmin = [{smallest:g}, {largest:g}]"
    bins += "  # the maps resolve no smaller angles"
    if settings.projected:
        bins = f'statistics = "projected"\nr_mpc_h = [{2 * CELL:g}, 40]'
        bins += "  # the grid resolves no smaller separations"
    scatter = f"z_error = {settings.z_error}\n" if settings.z_error else ""
    # A jackknife needs three patches for each number that the default fit compresses to.
    numbers = _BINS * (1 + len(survey.sources)) + survey.slices + 2
    region = 'region = "CAP"\n' if settings.two_caps else ""
    passes = 'random_weight = "WEIGHT"\nlocal_nbar = "NX"\n' if settings.completeness else ""
    sections = [_source_text("[sources]", "shapes", survey.sources)]
    if settings.two_caps:
        sections = [
            _source_text(f'[[sources]]\nname = "{each.survey}"', f"shapes_{each.survey}", [each])
            for each in survey.sources
        ]
    return f"""\
# A simulated survey from `catweights mock`. truth.json holds its true parameters.
[survey]
area_deg2 = {round(settings.area_deg2 * (1 - settings.mask), 3)}

[lenses]
catalog = "lenses.fits"
randoms = "randoms.fits"
weight = "WEIGHT"
z_edges = {survey.z_edges.tolist()}
bias = {settings.bias}
bias_z_pivot = {survey.bias.pivot}
{scatter}{region}{passes}
{"".join(sections)}\
{_model_text(settings)}

[measure]
{bins}
bins = {_BINS}
patches = {max(64, 4 + 3 * numbers)}
"""

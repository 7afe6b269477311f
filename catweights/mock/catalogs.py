"""Lenses, randoms and shapes from a simulated sky, with their config and the truth."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.special import ndtri

from catweights.base.arrays import ARCMIN, Array, stream
from catweights.base.files import write_bytes, write_json, write_text
from catweights.mock.cone import CELL, Cone, Cones
from catweights.mock.settings import (
    SURVEY_SHARES,
    TYPICAL,
    Field,
    LensSelection,
    MockSettings,
    with_passes,
)
from catweights.mock.sky import SimulatedSky, lens_redshifts, simulate_sky, smallest_reliable_arcmin
from catweights.tables.catalog import joined
from catweights.theory.distributions import Distribution
from catweights.theory.survey import SourceBin, Survey, known

Columns = dict[str, Array]
_LOWEST_COMPLETENESS = 0.8


def simulate(settings: MockSettings, seed: int) -> SimulatedSky | Cones:
    """Return the matter: in boxes for projected statistics, and else in shells over the sky."""
    survey, generator = settings.survey(), stream("mock sky", seed)
    if settings.projected:
        return Cones(survey, generator)
    return simulate_sky(survey, settings.nside, generator)


def observe(
    matter: SimulatedSky | Cones,
    field: Field,
    settings: MockSettings,
    seed: int,
    covered: Mapping[int, Field] | None = None,
) -> dict[str, Columns]:
    """Return the "lenses", "randoms" and "shapes" of a field.

    With one seed, settings that differ by an effect give the same galaxies but for that effect.
    `covered` gives the source bins to observe, by index, and where. By default all fill the field.
    """
    sky = matter.view(field)
    selection = LensSelection(field, settings.mask, settings.depth, stream("mock selection", seed))
    lenses = _lenses(sky, field, selection, stream("mock lenses", seed))
    wanted = round(settings.randoms_per_lens * len(lenses["Z"]))
    enough = round(1.1 * wanted / (1 - settings.mask) / (1 - settings.depth)) + 100
    ra, dec = field.uniform(enough, stream("mock random positions", seed))
    quantile, lot, error = stream("mock random redshifts", seed).random((enough, 3)).T
    randoms = _seen(sky, selection, ra, dec, lens_redshifts(sky.survey, quantile), lot, error)
    randoms = {name: values[:wanted] for name, values in randoms.items()}
    if settings.completeness:
        lenses, randoms = with_passes(lenses, randoms, settings, seed)
    covered = covered or dict.fromkeys(range(len(sky.survey.sources)), field)
    shapes = _shapes(sky, covered, selection, settings.shear_bias, stream("mock shapes", seed))
    return {"lenses": lenses, "randoms": randoms, "shapes": shapes}


def _seen(
    sky: SimulatedSky | Cone,
    selection: LensSelection,
    ra: Array,
    dec: Array,
    z: Array,
    lot: Array,
    error: Array,
    **more: Array,
) -> Columns:
    """Return the rows whose lot is below their chance. `error` is a quantile of the scatter."""
    columns = {"RA": ra, "DEC": dec, "Z": z, **more}
    if photo_z := sky.survey.photo_z:
        columns |= {"Z": z + photo_z.z_error * (1 + z) * ndtri(error), "Z_TRUE": z}
    seen = lot < selection.chance(ra, dec, z / sky.survey.lenses.edges[-1])
    return {name: values[seen] for name, values in columns.items()}


def _lenses(
    sky: SimulatedSky | Cone, field: Field, selection: LensSelection, generator: np.random.Generator
) -> Columns:
    ra, dec, z, magnified, lot, error = sky.candidates(field, generator)
    # Completeness falls across the field, and WEIGHT makes up for it, as in a real survey.
    completeness = np.interp(field.across(ra), [-1, 1], [1, _LOWEST_COMPLETENESS])
    lot /= np.maximum(field.contains(ra, dec) * completeness * magnified, 1e-300)
    return _seen(sky, selection, ra, dec, z, lot, error, WEIGHT=1 / completeness)


def _shapes(
    sky: SimulatedSky | Cone,
    covered: Mapping[int, Field],
    selection: LensSelection,
    shear_bias: tuple[float, ...],
    generator: np.random.Generator,
) -> Columns:
    parts = []
    for index, field in covered.items():
        source = sky.survey.sources[index]
        count = round(known(source.density_arcmin2) * field.area / ARCMIN**2)
        ra, dec = field.uniform(count, generator)
        lensed = (1 + shear_bias[index % len(shear_bias)]) * sky.shear_at(index, ra, dec)
        e1, e2 = lensed + generator.normal(0, known(source.sigma_e), (2, count))
        rows = np.array(
            [ra, dec, e1, e2, generator.uniform(0.8, 1.2, count), np.full(count, source.number)]
        )
        parts.append(rows[:, generator.random(count) < selection.chance(ra, dec)])
    *values, numbers = np.hstack(parts).astype(np.float32)
    columns = dict(zip(("RA", "DEC", "E1", "E2", "WEIGHT"), values, strict=True))
    return columns | {"BIN": numbers.astype(np.int16)}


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
    names = " ".join(f"bin{source.number}" for source in survey.sources)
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
            _source_text(
                f'[[sources]]\nname = "{source.survey}"', f"shapes_{source.survey}", [source]
            )
            for source in survey.sources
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


CENTRES = ((180.0, 30.0), (0.0, -10.0))
# Each cap's share of the area, its randoms over the usual number, and its loss of distant lenses.
_CAPS = {"N": (0.72, 1.0, 0.0), "S": (0.28, 1.5, 0.3)}


def observe_caps(
    sky: SimulatedSky | Cones,
    settings: MockSettings,
    seed: int,
    centres: Sequence[tuple[float, float]] = CENTRES,
) -> dict[str, Columns]:
    """Return the "lenses" and "randoms" of both caps, and the shapes of each source survey."""
    caps, generator, shapes = [], stream("mock caps", seed), {}
    for index, (name, (share, more, loss)) in enumerate(_CAPS.items()):
        field = Field(share * sky.survey.area, *centres[index])
        survey = sky.survey.sources[index].survey
        of_cap = settings.model_copy(update={"randoms_per_lens": more * settings.randoms_per_lens})
        covered = {index: replace(field, area=SURVEY_SHARES[survey] * sky.survey.area)}
        lenses, randoms, shapes[f"shapes_{survey}"] = observe(
            sky, field, of_cap, 2 * seed + index, covered
        ).values()
        lost = np.interp(lenses["Z"], sky.survey.lenses.edges[[0, -1]], [0, loss])
        is_kept = generator.random(len(lost)) > lost
        lenses = {key: column[is_kept] for key, column in lenses.items()}
        # As in BOSS and DESI, each random takes the redshift of a lens in its own cap.
        donors = generator.choice(
            is_kept.sum(), len(randoms["Z"]), p=lenses["WEIGHT"] / lenses["WEIGHT"].sum()
        )
        randoms |= {key: lenses[key][donors] for key in randoms.keys() - {"RA", "DEC"}}
        caps.append(
            [catalog | {"CAP": np.full(len(catalog["Z"]), name)} for catalog in (lenses, randoms)]
        )
    lenses, randoms = (joined(parts) for parts in zip(*caps, strict=True))
    return {"lenses": lenses, "randoms": randoms, **shapes}

"""Describing a survey for the theory, from a config and the files that it names."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, Array, subdivide
from catweights.base.errors import InputError
from catweights.base.limits import REDSHIFT
from catweights.base.messages import log
from catweights.config.samples import LensSettings, SourceSettings
from catweights.config.whole import Config
from catweights.survey.inputs import Inputs
from catweights.survey.nz_files import NzTable, read_nz
from catweights.theory.bias import Bias
from catweights.theory.cosmology import universe
from catweights.theory.description import SourceBin, Survey
from catweights.theory.distributions import Distribution, analytic_sources, from_volume_density


def describe_survey(inputs: Inputs) -> Survey:
    """Return the survey. Whatever is measured or assumed rather than given is logged."""
    config = inputs.config
    settings = config.lenses
    z_edges = np.array(settings.z_edges)
    sources = _source_bins(config.sources, inputs.source_tables)
    table = read_nz(settings, "lenses")[0] if settings.nz else None
    if table is None and settings.nbar is None:
        if not inputs.lens_inputs:
            raise InputError("The lens n(z) is missing. Give [lenses] catalog, nz or nbar.")
        census = inputs.lens_census
        area = _area(inputs, table)
        log.info("Lens n(z) from %s galaxies in the slices.", f"{census.footprint.rows:,}")
        lenses = census.nz.scaled_to(census.nz.total / area)
        shot_noise = area * census.inverse_counts
    else:
        area = _area(inputs, table)
        if table is None:
            nbar = np.full(len(z_edges) - 1, settings.nbar)
            lenses = from_volume_density(z_edges, nbar, universe(config.cosmology))
        else:
            lenses = _within(_tabulated_lenses(table, config, area), z_edges, settings)
        shot_noise = 1 / lenses.rebinned(z_edges).counts
    return Survey(config.cosmology, area, z_edges, lenses, shot_noise, _bias(settings), sources)


def _area(inputs: Inputs, table: NzTable | None) -> float:
    if given := inputs.config.survey.area_deg2:
        return given * SQUARE_DEGREE
    if inputs.random_inputs:
        area, origin = inputs.area / SQUARE_DEGREE, "estimated from the randoms"
    elif table and "area_deg2" in table.stated:
        area, origin = table.stated["area_deg2"], "stated in the lens n(z) file"
    else:
        raise InputError(
            "The survey's area is missing. Give [survey] area_deg2, or [lenses] randoms to "
            "estimate it from."
        )
    log.info("Area: %.5g deg², %s; [survey] area_deg2 sets another.", area, origin)
    return area * SQUARE_DEGREE


def _bias(settings: LensSettings) -> Bias:
    pivot = settings.bias_z_pivot
    if pivot is None:
        pivot = (settings.z_edges[0] + settings.z_edges[-1]) / 2
        log.info(
            "The bias holds at z = %.3g, mid-range; [lenses] bias_z_pivot sets another.", pivot
        )
    if settings.bias is None:
        return Bias.tabulated(settings.bias_table, pivot)
    return Bias(settings.bias_model, pivot, (settings.bias, *settings.bias_coefficients))


def _distribution(table: NzTable, meaning: str, config: Config | None = None) -> Distribution:
    edges = np.minimum(table.edges, REDSHIFT)
    filled = np.diff(edges) > 0
    edges, values = np.unique(edges), table.values[filled]
    if meaning == "nbar" and config is not None:
        return from_volume_density(edges, values, universe(config.cosmology))
    return Distribution(edges, values * np.diff(edges) if meaning == "density" else values)


def _tabulated_lenses(table: NzTable, config: Config, area: float) -> Distribution:
    """Return a file's lenses per steradian."""
    settings = config.lenses
    density = settings.density_deg2 or 3600 * table.stated.get("density_arcmin2", 0)
    meaning = table.meaning
    if meaning is None and density:
        meaning = _assume_density(table, settings.nz, "lenses")
    elif meaning is None:
        meaning = "nbar" if table.values.max() < 0.05 and not _is_normalised(table) else "counts"
    if not density and meaning != "nbar" and _is_normalised(table):
        raise InputError(
            f"{settings.nz} is normalised to 1, so it does not give the number of lenses. "
            "Add [lenses] density_deg2, the lenses per square degree in the whole table."
        )
    if table.meaning is None and not density:
        log.warning(
            "%s does not say what its values are. Assuming %s; [lenses] nz_values = "
            '"counts", "density" or "nbar" settles it.',
            settings.nz,
            "nbar in h³/Mpc³" if meaning == "nbar" else "counts in each bin over the whole survey",
        )
    nz = _distribution(replace(table, values=np.maximum(table.values, 0)), meaning, config)
    if density:
        nz = nz.scaled_to(density / SQUARE_DEGREE)
    elif meaning != "nbar":
        nz = nz.scaled_to(nz.total / (table.stated.get("area_deg2", 0) * SQUARE_DEGREE or area))
    log.info("%s holds %.5g lenses per deg².", settings.nz, nz.total * SQUARE_DEGREE)
    return nz


def _is_normalised(table: NzTable) -> bool:
    totals = np.array([table.values.sum(), table.values @ np.diff(table.edges)])
    return bool(np.any(abs(totals - 1) < 0.01))


def _assume_density(table: NzTable, path: object, section: str) -> str:
    """Only the shape is needed, and on an even grid counts and density have the same one."""
    widths = np.diff(table.edges)[1:]
    if widths.max() > 1.01 * widths.min():
        log.warning(
            "%s has bins of unequal width and does not say what its values are. Assuming dN/dz; "
            '[%s] nz_values = "counts" or "density" settles it.',
            path,
            section,
        )
    return "density"


def _within(nz: Distribution, z_edges: Array, settings: LensSettings) -> Distribution:
    for index in np.flatnonzero(nz.rebinned(z_edges).counts <= 1e-12 * nz.total):
        raise InputError(
            f"{settings.nz}: the slice {z_edges[index]:g} ≤ z < {z_edges[index + 1]:g} is empty. "
            "Change [lenses] z_edges."
        )
    inner = nz.edges[(nz.edges > z_edges[0] + 1e-9) & (nz.edges < z_edges[-1] - 1e-9)]
    if len(inner) > 1000:
        return nz.rebinned(subdivide(z_edges, (z_edges[-1] - z_edges[0]) / 1000))
    return nz.rebinned(np.r_[z_edges[0], inner, z_edges[-1]])


def _source_bins(settings: SourceSettings, tables: list[NzTable]) -> tuple[SourceBin, ...]:
    if settings.z0 is not None and settings.z_range is not None:
        return (_source_bin(settings, 0, analytic_sources(settings.z0, settings.z_range), {}),)
    bins = []
    for index, table in enumerate(tables):
        if table.meaning == "nbar":
            raise InputError(
                f"{settings.nz} is a density per volume, as for lenses. Give [sources] nz as "
                "counts or dN/dz."
            )
        nz = _distribution(table, table.meaning or _assume_density(table, settings.nz, "sources"))
        bins.append(_source_bin(settings, index, nz.scaled_to(1), table.stated))
    return tuple(bins)


def _source_bin(
    settings: SourceSettings, index: int, nz: Distribution, stated: dict[str, float]
) -> SourceBin:
    number = settings.bins[index]
    noise: dict[str, float] = {}
    for key in ("density_arcmin2", "sigma_e"):
        noise[key] = settings.for_bin(key, index) or stated.get(key, 0)
        if not noise[key]:
            raise InputError(
                f"[sources] {key} is missing. Give the sources per square arcminute as "
                "density_arcmin2, and the shape noise per component as sigma_e."
            )
        if not getattr(settings, key):
            log.info("Source bin %d: %s = %.4g, from %s.", number, key, noise[key], settings.nz)
    log.info("Source bin %d has mean redshift %.3f.", number, nz.mean)
    return SourceBin(number, nz, **noise)

"""Describing a survey for the theory, from a config and the files that it names."""

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, Array, subdivide
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.samples import LensSettings, SourceSettings
from catweights.survey.inputs import Inputs
from catweights.survey.nz_files import NzTable, read_nz
from catweights.survey.nz_meaning import as_distribution, assume_density, tabulated_lenses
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
            lenses = _within(tabulated_lenses(table, inputs, area), z_edges, settings)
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
        nz = as_distribution(table, table.meaning or assume_density(table, settings.nz, "sources"))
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

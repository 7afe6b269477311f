"""Describing a survey for the theory, from a config and the files that it names."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, Array, subdivide
from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.priors import Unknowns, unknowns_of
from catweights.config.samples import BiasSettings, LensSettings
from catweights.config.values import Cuts
from catweights.probes import PROJECTED
from catweights.survey.describe_sources import source_bins
from catweights.survey.inputs import Inputs
from catweights.survey.lenses import histogram_of, lens_sample
from catweights.survey.nz.files import NzTable, read_nz
from catweights.survey.nz.meaning import lens_shape, tabulated_lenses, unit_distribution
from catweights.survey.tracers import warn_of_several_tracers
from catweights.theory.bias import Bias
from catweights.theory.cosmology import universe
from catweights.theory.description import PhotoZ, Survey
from catweights.theory.distributions import Distribution, from_volume_density
from catweights.theory.projected.fiducial import with_geometry
from catweights.theory.projected.rings import bins_of
from catweights.theory.redshifts import CELL, SCATTER_REACH, deconvolved
from catweights.theory.sky import Sky
from catweights.weights.fit_forecast import Planned


def describe_survey(inputs: Inputs) -> Survey:
    """Return the survey. Whatever is measured or assumed rather than given is logged.

    With bias = "measure" its b(z) is only a first guess, which `steps/bias.py` replaces.
    """
    config = inputs.config
    settings = config.lenses
    z_edges = np.array(settings.z_edges)
    sources = tuple(
        each for survey in inputs.source_surveys for each in source_bins(survey, len(z_edges) - 1)
    )
    _name_the_nearest(inputs)
    # The weights can do without a mask that is on another machine, but one that is here must fit.
    if inputs.mask and inputs.mask.exists():
        _ = inputs.randoms
    if len(inputs.lens_inputs) > 1 and not (settings.nz or settings.nbar):
        warn_of_several_tracers(inputs.lenses)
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
    bias = bias_of(settings, (z_edges[0] + z_edges[-1]) / 2)
    survey = Survey(
        config.cosmology,
        area,
        z_edges,
        lenses,
        shot_noise,
        bias,
        sources,
        config.effects(),
    )
    if settings.z_error:
        parent = deconvolved(_with_outer_redshifts(inputs, table, lenses), settings.z_error)
        survey = replace(survey, photo_z=PhotoZ(settings.z_error, parent))
    elif settings.true_nz:
        survey = replace(survey, true_nz=_true_nz(settings))
    presets = {label: each.preset for each in config.source_surveys for label in each.labels}
    unknowns = unknowns_of(config, survey.slices, presets, survey.is_photometric)
    survey = as_configured(survey, settings, config.scales, unknowns)
    return with_geometry(survey, config.measure) if config.measure.kind == PROJECTED else survey


def _name_the_nearest(inputs: Inputs) -> None:
    settings, z_min = inputs.config.lenses, inputs.config.z_min
    if z_min and inputs.lens_inputs:
        below = settings.model_copy(update={"z_edges": (settings.z_edges[0], z_min)})
        blocks = lens_sample(below, inputs.lens_inputs, inputs.marker).blocks()
        if count := sum(len(rows["z"]) for rows in blocks):
            log.warning(
                "%d lenses at z < %g are stars, or too near for their redshifts to give distances. "
                "They get weight 0. A first edge of %g in [lenses] z_edges does the same.",
                count,
                z_min,
                z_min,
            )


def planned_measurement(inputs: Inputs, survey: Survey) -> Planned | None:
    """Return what `measure` will count, or None if the forecast is in bands of ℓ.

    It is, for a survey of angular statistics that has no lens catalogue and states an ell_range.
    """
    config = inputs.config
    if config.weights.ell_range and not inputs.lens_inputs and config.measure.kind != PROJECTED:
        return None
    angles = bins_of(config.measure.edges, survey, survey.area)
    angles = replace(angles, completeness=angles.completeness_in_square(survey.area))
    return Planned(angles, inputs.lenses_per_random, _sky_of(inputs))


def _sky_of(inputs: Inputs) -> Sky | None:
    """The weights need no randoms, which may be on another machine."""
    with suppress(InputError):
        return inputs.sky
    return None


def as_configured(survey: Survey, settings: BiasSettings, cuts: Cuts, unknowns: Unknowns) -> Survey:
    """Return the survey with its scale cuts and any slice's own bias, at its priors' means."""
    biases = settings.biases if len(settings.biases) > 1 else ()
    survey = survey.with_values({f"bias_bin{n}": value for n, value in enumerate(biases, 1)})
    survey = replace(
        survey,
        scales=cuts,
        priors=unknowns.priors,
        default_priors=unknowns.defaults,
        marginalised=unknowns.free,
    )
    # Setting a shift, if only to 0, would cost the model its nodes beyond the slices.
    fixed = {name: value for name, value in unknowns.fixed.items() if value != survey.value(name)}
    return survey.with_values(fixed | {name: mean for name, (mean, _) in unknowns.priors.items()})


def _with_outer_redshifts(
    inputs: Inputs, table: NzTable | None, inner: Distribution
) -> Distribution:
    """Return the n(z) in the catalogue's redshift, as far beyond the slices as it is known."""
    settings, (low, high) = inputs.config.lenses, inner.edges[[0, -1]]
    reach = SCATTER_REACH * (settings.z_error or 0)
    outer = np.array([max(low - reach * (1 + low), 0), low, high, high + reach * (1 + high)])
    edges = subdivide(np.unique(outer), CELL)
    if inputs.lens_inputs:
        nz = histogram_of(settings, inputs.lens_inputs, edges, inputs.marker)
    elif table:
        nz = lens_shape(table, inputs.config).rebinned(edges)
    else:
        return from_volume_density(
            edges, np.ones(len(edges) - 1), universe(inputs.config.cosmology)
        )
    # Scatter leaves no sharp edge. One that is there is a cut, and says nothing of what
    # lies beyond.
    first, last = np.flatnonzero(nz.counts > 0)[[0, -1]]
    ends = np.array(
        [nz.counts[first : first + 2].max(), nz.counts[max(last - 1, 0) : last + 1].max()]
    )
    is_cut = ends > 0.05 * nz.counts.max()
    start = min(first + 1, np.searchsorted(edges, low)) if is_cut[0] else 0
    stop = max(last, np.searchsorted(edges, high)) if is_cut[1] else len(nz.counts)
    return Distribution(edges[start : stop + 1], nz.counts[start:stop])


def _true_nz(settings: LensSettings) -> tuple[Distribution, ...]:
    slices = len(settings.z_edges) - 1
    keys = {"nz": settings.true_nz, "nz_bin": tuple(range(1, slices + 1))}
    tables = read_nz(settings.model_copy(update=keys), "lenses")
    if tables[0].siblings != slices:
        raise InputError(
            f"{settings.true_nz} holds {tables[0].siblings} n(z), but there are {slices} slices. "
            "Give [lenses] true_nz one for each."
        )
    found = tuple(unit_distribution(each, settings.true_nz, "lenses") for each in tables)
    for nz, (low, high) in zip(found, pairwise(settings.z_edges), strict=True):
        if not low - 0.1 * (1 + low) < nz.mean < high + 0.1 * (1 + high):
            raise InputError(
                f"{settings.true_nz} gives the slice {low:g} ≤ z < {high:g} a mean redshift of "
                f"{nz.mean:.2f}. Check that [lenses] true_nz has these slices, in rising order."
            )
    return found


def _area(inputs: Inputs, table: NzTable | None) -> float:
    if given := inputs.config.survey.area_deg2:
        return given * SQUARE_DEGREE
    if inputs.random_inputs:
        area, origin = inputs.area / SQUARE_DEGREE, "estimated from the randoms"
    elif table and "area_deg2" in table.stated:
        area, origin = table.stated["area_deg2"], "stated in the lens n(z) file"
    else:
        raise InputError(
            "The survey's area is missing. Give [survey] area_deg2, or [lenses] randoms or mask "
            "to estimate it from."
        )
    log.info("Area: %.5g deg², %s; [survey] area_deg2 sets another.", area, origin)
    return area * SQUARE_DEGREE


def bias_of(settings: BiasSettings, middle: float) -> Bias:
    """Return b(z), for lenses whose range has this middle."""
    pivot = settings.bias_z_pivot
    if pivot is None:
        pivot = float(middle)
        log.info(
            "The bias holds at z = %.3g, mid-range; [lenses] bias_z_pivot sets another.", pivot
        )
    if settings.bias is None:
        return Bias.tabulated(settings.bias_table, pivot)
    return Bias(
        settings.bias_model, pivot, (float(np.mean(settings.biases)), *settings.bias_coefficients)
    )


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

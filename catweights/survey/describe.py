"""Describing a survey for the theory, from a config and the files that it names."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, Array, subdivide
from catweights.base.limits import REDSHIFT
from catweights.base.messages import InputError, log
from catweights.config.priors import Unknowns, unknowns_of
from catweights.config.samples import BiasSettings, LensSettings, SourceSettings
from catweights.config.sections import Config
from catweights.config.values import Cuts
from catweights.probes import PROJECTED
from catweights.survey.footprint import measured_overlaps, stated_overlaps
from catweights.survey.inputs import Inputs, SourceSurvey
from catweights.survey.lenses import histogram_of, lens_sample, warn_of_several_tracers
from catweights.survey.nz import NzTable, read_nz
from catweights.theory.cosmology import universe
from catweights.theory.distributions import Distribution, analytic_sources, from_volume_density
from catweights.theory.radial_bins import bins_of, with_geometry
from catweights.theory.survey import Bias, PhotoZ, Sky, SourceBin, Survey
from catweights.theory.tracers import CELL, SCATTER_REACH, deconvolved
from catweights.weights.forecast import Planned

_FEWEST_LENSES = 100
# In h³/Mpc³. Smaller values may be a density per volume.
_LARGEST_NBAR = 0.05
# No lens sample is denser than this per deg², so a larger total is a count over the survey.
_CLEARLY_A_TOTAL = 2e4


def _as_distribution(table: NzTable, meaning: str, config: Config | None = None) -> Distribution:
    """Return the galaxies in each bin, for values of this meaning."""
    edges = np.minimum(table.edges, REDSHIFT)
    filled = np.diff(edges) > 0
    edges, values = np.unique(edges), table.values[filled]
    if meaning == "nbar" and config is not None:
        return from_volume_density(edges, values, universe(config.cosmology))
    return Distribution(edges, values * np.diff(edges) if meaning == "density" else values)


def _is_normalised(table: NzTable) -> bool:
    totals = np.array([table.values.sum(), table.values @ np.diff(table.edges)])
    return bool(np.any(abs(totals - 1) < 0.01))


def _as_density(table: NzTable, path: object, section: str) -> str:
    """Only the shape is needed, and on an even grid counts and density have the same one."""
    widths = np.diff(table.edges)[1:]
    if widths.max() > 1.01 * widths.min():
        raise InputError(
            f"{path} has bins of unequal width and does not say what its values are. Set "
            f'[{section}] nz_values = "counts" in each bin, or "density" per unit redshift.'
        )
    return "density"


def unit_distribution(table: NzTable, path: object, section: str) -> Distribution:
    """Return a table's n(z) with a total of 1."""
    meaning = table.meaning or _as_density(table, path, section)
    return _as_distribution(table, meaning).scaled_to(1)


def tabulated_lenses(table: NzTable, inputs: Inputs, area: float) -> Distribution:
    """Return a file's lenses per steradian, or refuse a table whose normalisation is in doubt."""
    config, settings = inputs.config, inputs.config.lenses
    table = replace(table, values=np.maximum(table.values, 0))
    density = settings.density_deg2 or 3600 * table.stated.get("density_arcmin2", 0)
    if not density:
        try:
            nz = _normalised_by_itself(table, config, area)
        except _Doubt as doubt:
            nz = lens_shape(table, config)
            if not inputs.lens_inputs:
                raise InputError(
                    f"{settings.nz} {doubt}, and the number of lenses sets the shot noise. Add "
                    "[lenses] density_deg2, the lenses per square degree in the whole table; or "
                    'say what the values are with nz_values = "counts" or "density".'
                ) from None
            log.info("%s %s, so the catalogue gives the number of lenses.", settings.nz, doubt)
            inside = nz.rebinned(np.array(settings.z_edges)).total or 1
            nz = nz.scaled_to(nz.total / inside * inputs.lens_summary.effective_number / area)
    else:
        nz = lens_shape(table, config).scaled_to(density / SQUARE_DEGREE)
    log.info("%s holds %.5g lenses per deg².", settings.nz, nz.total * SQUARE_DEGREE)
    return nz


class _Doubt(Exception):
    pass


def lens_shape(table: NzTable, config: Config) -> Distribution:
    """Return a lens table's n(z), with any normalisation."""
    path = config.lenses.nz
    meaning = table.meaning or table.wording.meaning
    may_be_nbar = table.values.max() < _LARGEST_NBAR and not table.wording.per_area
    if not meaning and may_be_nbar and not _is_normalised(table):
        raise InputError(
            f"{path} does not say whether its values are per volume or per redshift, which gives "
            'another shape. Set [lenses] nz_values = "nbar", "counts" or "density".'
        )
    return _as_distribution(table, meaning or _as_density(table, path, "lenses"), config)


def _normalised_by_itself(table: NzTable, config: Config, area: float) -> Distribution:
    given, wording = config.lenses.nz_values, table.wording
    meaning = given or table.meaning or wording.meaning
    if meaning != "nbar" and _is_normalised(table):
        raise _Doubt("is normalised to 1")
    if not given and meaning != "nbar" and wording.meaning in {"counts", "density"} - {meaning}:
        raise _Doubt(f"is named as {meaning} but described as {wording.meaning}")
    if meaning != "nbar" and wording.per_area:
        # Tables headed dN/dz often hold the number in each bin.
        if not (given or wording.meaning or meaning == "counts"):
            raise _Doubt("is per unit area, but does not say whether per bin or per unit redshift")
        nz = _as_distribution(table, meaning or "counts")
        return nz.scaled_to(nz.total / wording.per_area)
    if meaning is None:
        raise _Doubt("does not say what its values are")
    nz = _as_distribution(table, meaning, config)
    if meaning == "nbar":
        return nz
    _require_a_total(nz.total, table, area, is_declared=bool(given or table.stated))
    return nz.scaled_to(nz.total / (table.stated.get("area_deg2", 0) * SQUARE_DEGREE or area))


def _require_a_total(total: float, table: NzTable, area: float, is_declared: bool) -> None:
    per_deg2 = total / area * SQUARE_DEGREE
    are_counts = table.meaning != "density" and np.all(table.values % 1 == 0) and per_deg2 >= 1
    if total < _FEWEST_LENSES or not (is_declared or are_counts or total >= _CLEARLY_A_TOTAL):
        raise _Doubt(f"adds up to {total:.4g}, which could be per deg², per survey or a bare shape")


def source_bins(survey: SourceSurvey, slices: int) -> list[SourceBin]:
    """Return a survey's bins, for lenses in so many slices."""
    settings = survey.settings
    if settings.z0 is not None and settings.z_range is not None:
        nz = analytic_sources(settings.z0, settings.z_range)
        return [_source_bin(settings, 0, nz, {}, slices)]
    bins = []
    for index, table in enumerate(survey.tables):
        if table.meaning == "nbar":
            raise InputError(
                f"{settings.nz} is a density per volume, as for lenses. Give {settings.heading} nz "
                "as counts or dN/dz."
            )
        nz = unit_distribution(table, settings.nz, "sources")
        bins.append(_source_bin(settings, index, nz, table.stated, slices))
    return bins


def _source_bin(
    settings: SourceSettings, index: int, nz: Distribution, stated: dict[str, float], slices: int
) -> SourceBin:
    used = settings.for_bin("slices", index) or range(1, slices + 1)
    unused = tuple(each for each in range(slices) if each + 1 not in used)
    source = SourceBin(settings.bins[index], nz, survey=settings.name or "", unused_slices=unused)
    noise: dict[str, float] = {}
    for key in ("density_arcmin2", "sigma_e"):
        noise[key] = settings.for_bin(key, index) or stated.get(key, 0)
        if not noise[key]:
            raise InputError(
                f"{settings.heading} {key} is missing. Give the sources per square arcminute as "
                "density_arcmin2, and the shape noise per component as sigma_e."
            )
        if not getattr(settings, key):
            log.info("Source %s: %s = %.4g, from %s.", source.title, key, noise[key], settings.nz)
    log.info("Source %s has mean redshift %.3f.", source.title, nz.mean)
    return replace(source, density_arcmin2=noise["density_arcmin2"], sigma_e=noise["sigma_e"])


def with_overlaps(survey: Survey, inputs: Inputs) -> Survey:
    """Return the survey with its sources' overlaps, as the config gives them or as measured."""
    sections = inputs.config.source_surveys
    stated = [stated_shares(each, survey.area) for each in sections]
    overlaps = None if all(each is not None for each in stated) else _measured(inputs)
    if overlaps is None or any(each is not None for each in stated):
        shares = np.ones(len(survey.sources)) if overlaps is None else np.diag(overlaps)
        found = np.split(shares, np.cumsum([len(each.bins) for each in sections[:-1]], dtype=int))
        for section, own in zip(sections, stated, strict=True):
            if own is None and overlaps is None and len(sections) > 1:
                raise InputError(
                    f"{section.heading} has no catalog to show how much of the lenses it covers. "
                    "Give the shared area as overlap_deg2."
                )
        by_survey = [b if a is None else a for a, b in zip(stated, found, strict=True)]
        overlaps = stated_overlaps(by_survey)
    for source, share in zip(survey.sources, np.diag(overlaps), strict=True):
        if share < 0.995:
            log.info("Source %s covers %.0f%% of the lenses.", source.title, 100 * share)
    return survey if np.allclose(overlaps, 1) else replace(survey, overlaps=overlaps)


def stated_shares(settings: SourceSettings, area: float) -> Array | None:
    """Return the share of the lenses' area in steradians that overlap_deg2 gives each bin."""
    if not settings.overlap_deg2:
        return None
    shares = np.resize(settings.overlap_deg2, len(settings.bins)) * SQUARE_DEGREE / area
    # An area that was estimated from the randoms may be a little short.
    if shares.max() > 1.1:
        raise InputError(
            f"{settings.heading} overlap_deg2 is above the lenses' {area / SQUARE_DEGREE:.4g} "
            "deg². Give only the area that the two share."
        )
    return np.asarray(np.minimum(shares, 1))


def _measured(inputs: Inputs) -> Array | None:
    if not (inputs.source_inputs and (inputs.random_inputs or inputs.lens_inputs)):
        return None
    for survey in inputs.source_surveys:
        for path in survey.inputs:
            if isinstance(path, Path) and not path.exists():
                raise InputError(
                    f"{path} does not exist, so its overlap with the lenses is not known. Mend "
                    f"{survey.settings.heading} catalog, or give overlap_deg2."
                )
    inputs.check_overlap()
    return measured_overlaps(inputs.covered)


def describe_survey(inputs: Inputs) -> Survey:
    """Return the survey. Whatever is measured or assumed rather than given is logged.

    With bias = "measure" its b(z) is only a first guess, which `steps/weights.py` replaces.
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
        census = inputs.lens_summary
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

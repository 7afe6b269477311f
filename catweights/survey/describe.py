"""Describing a survey for the theory, from a config and the files that it names.

`describe_survey` gathers the area, the lenses' n(z) and shot noise, the bias and the source bins.
`with_overlaps` adds the area that the sources share with the lenses, and `planned_measurement` the
bins in which pairs will be counted. Areas are in steradians, and a lens n(z) is per steradian.
"""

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
from catweights.survey.nz import Meaning, NzTable, read_nz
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


def describe_survey(inputs: Inputs) -> Survey:
    """Return the survey. Whatever is measured or assumed rather than given is logged.

    With bias = "measure" its b(z) is only a first guess, which `steps/weights.py` replaces.
    """
    config, settings = inputs.config, inputs.config.lenses
    z_edges = np.array(settings.z_edges)
    sources: list[SourceBin] = []
    for source_survey in inputs.source_surveys:
        sources += _source_bins(source_survey, slices=len(z_edges) - 1)
    _warn_of_nearest_lenses(inputs)
    # The weights can do without a mask that is on another machine, but one that is here must fit.
    if inputs.mask and inputs.mask.exists():
        _ = inputs.randoms
    table = read_nz(settings, "lenses")[0] if settings.nz else None
    area, lenses, shot_noise = _lens_density(inputs, table)
    bias = bias_of(settings, (z_edges[0] + z_edges[-1]) / 2)
    survey = Survey(
        config.cosmology, area, z_edges, lenses, shot_noise, bias, tuple(sources), config.effects()
    )
    if settings.z_error:
        parent = deconvolved(_with_outer_redshifts(inputs, table, lenses), settings.z_error)
        survey = replace(survey, photo_z=PhotoZ(settings.z_error, parent))
    elif settings.true_nz:
        survey = replace(survey, true_nz=_true_nz(settings))
    presets = {
        label: section.preset for section in config.source_surveys for label in section.labels
    }
    unknowns = unknowns_of(config, survey.slices, presets, survey.is_photometric)
    survey = as_configured(survey, settings, config.scales, unknowns)
    return with_geometry(survey, config.measure) if config.measure.kind == PROJECTED else survey


def planned_measurement(inputs: Inputs, survey: Survey) -> Planned | None:
    """Return what `measure` will count, or None if the forecast is in bands of ℓ.

    That is so for a survey of angular statistics with an ell_range and no lens catalogue.
    """
    config = inputs.config
    if config.weights.ell_range and not inputs.lens_inputs and config.measure.kind != PROJECTED:
        return None
    angles = bins_of(config.measure.edges, survey, survey.area).in_square(survey.area)
    return Planned(angles, inputs.lenses_per_random, _sky_of(inputs))


def _sky_of(inputs: Inputs) -> Sky | None:
    """Return the footprint, or None if the randoms cannot be read, as on another machine."""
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


# The lenses


def _lens_density(inputs: Inputs, table: NzTable | None) -> tuple[float, Distribution, Array]:
    """Return the area, the lenses' n(z) within the slices, and each slice's shot noise.

    The shot noise is 1/n in steradians, (slices,). For weighted lenses it is area × Σw² / (Σw)².
    """
    settings, z_edges = inputs.config.lenses, np.array(inputs.config.lenses.z_edges)
    if table is None and settings.nbar is None:
        if not inputs.lens_inputs:
            raise InputError("The lens n(z) is missing. Give [lenses] catalog, nz or nbar.")
        if len(inputs.lens_inputs) > 1:
            warn_of_several_tracers(inputs.lenses)
        summary, area = inputs.lens_summary, _area(inputs, table)
        log.info("Lens n(z) from %s galaxies in the slices.", f"{summary.footprint.rows:,}")
        return area, summary.nz.scaled_to(summary.nz.total / area), area * summary.inverse_counts
    area = _area(inputs, table)
    if table is None:
        nbar = np.full(len(z_edges) - 1, settings.nbar)
        lenses = from_volume_density(z_edges, nbar, universe(inputs.config.cosmology))
    else:
        lenses = _within(_tabulated_lenses(table, inputs, area), z_edges, settings)
    return area, lenses, 1 / lenses.rebinned(z_edges).counts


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


def _warn_of_nearest_lenses(inputs: Inputs) -> None:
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


def _tabulated_lenses(table: NzTable, inputs: Inputs, area: float) -> Distribution:
    """Return a file's lenses per steradian, or refuse a table whose normalisation is in doubt."""
    settings = inputs.config.lenses
    table = replace(table, values=np.maximum(table.values, 0))
    nz = _lens_shape(table, inputs.config)
    table_area = table.stated.get("area_deg2", 0) * SQUARE_DEGREE or area
    if density_deg2 := settings.density_deg2 or 3600 * table.stated.get("density_arcmin2", 0):
        total = density_deg2 / SQUARE_DEGREE
    elif table.meaning == "nbar":
        total = nz.total
    elif not (doubt := _doubt_of_total(table, nz.total, table_area, settings)):
        total = nz.total / table_area
    elif inputs.lens_inputs:
        log.info("%s %s, so the catalogue gives the number of lenses.", settings.nz, doubt)
        in_slices = nz.rebinned(np.array(settings.z_edges)).total or 1
        total = nz.total / in_slices * inputs.lens_summary.effective_number / area
    else:
        raise InputError(
            f"{settings.nz} {doubt}, and the number of lenses sets the shot noise. Add "
            "[lenses] density_deg2, the lenses per square degree in the whole table; or if its "
            'values are for the whole survey, say so with nz_values = "counts" or "density".'
        )
    log.info("%s holds %.5g lenses per deg².", settings.nz, total * SQUARE_DEGREE)
    return nz.scaled_to(total)


def _doubt_of_total(table: NzTable, total: float, area: float, settings: LensSettings) -> str:
    """Return any reason to doubt that a table's total is the number of lenses in this area."""
    if _is_normalised(table):
        return "is normalised to 1"
    if table.meaning is None:
        return "does not say what its values are"
    if table.has_unit:
        return "gives its values a unit, so they may not be numbers of lenses"
    is_declared = settings.nz_values or table.stated
    # A number per deg² that is mistaken for the whole survey's gives hardly any lenses.
    is_enough = total >= max(_FEWEST_LENSES, area / SQUARE_DEGREE)
    if total >= _CLEARLY_A_TOTAL or (is_declared and is_enough):
        return ""
    return f"adds up to {total:.4g}, which could be per deg², per survey or a bare shape"


def _lens_shape(table: NzTable, config: Config) -> Distribution:
    """Return a lens table's n(z), with the table's own normalisation."""
    path = config.lenses.nz
    if not table.meaning and table.values.max() < _LARGEST_NBAR and not _is_normalised(table):
        raise InputError(
            f"{path} does not say whether its values are per volume or per redshift, which gives "
            'another shape. Set [lenses] nz_values = "nbar", "counts" or "density".'
        )
    return _as_distribution(table, _meaning(table, path, "lenses"), config)


def _within(nz: Distribution, z_edges: Array, settings: LensSettings) -> Distribution:
    """Return the part of an n(z) within the slices, in at most about 1,000 bins."""
    for index in np.flatnonzero(nz.rebinned(z_edges).counts <= 1e-12 * nz.total):
        raise InputError(
            f"{settings.nz}: the slice {z_edges[index]:g} ≤ z < {z_edges[index + 1]:g} is empty. "
            "Change [lenses] z_edges."
        )
    inner = nz.edges[(nz.edges > z_edges[0] + 1e-9) & (nz.edges < z_edges[-1] - 1e-9)]
    if len(inner) > 1000:
        return nz.rebinned(subdivide(z_edges, (z_edges[-1] - z_edges[0]) / 1000))
    return nz.rebinned(np.r_[z_edges[0], inner, z_edges[-1]])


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
        nz = _lens_shape(table, inputs.config).rebinned(edges)
    else:
        return from_volume_density(
            edges, np.ones(len(edges) - 1), universe(inputs.config.cosmology)
        )
    # Scatter leaves no sharp edge. One that is there is a cut, and says nothing of what
    # lies beyond.
    first, last = np.flatnonzero(nz.counts > 0)[[0, -1]]
    sharp = 0.05 * nz.counts.max()
    is_cut_below = nz.counts[first : first + 2].max() > sharp
    is_cut_above = nz.counts[max(last - 1, 0) : last + 1].max() > sharp
    start = min(first + 1, np.searchsorted(edges, low)) if is_cut_below else 0
    stop = max(last, np.searchsorted(edges, high)) if is_cut_above else len(nz.counts)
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
    found = tuple(unit_distribution(table, settings.true_nz, "lenses") for table in tables)
    for nz, (low, high) in zip(found, pairwise(settings.z_edges), strict=True):
        if not low - 0.1 * (1 + low) < nz.mean < high + 0.1 * (1 + high):
            raise InputError(
                f"{settings.true_nz} gives the slice {low:g} ≤ z < {high:g} a mean redshift of "
                f"{nz.mean:.2f}. Check that [lenses] true_nz has these slices, in rising order."
            )
    return found


# Tables of n(z)


def _as_distribution(
    table: NzTable, meaning: Meaning, config: Config | None = None
) -> Distribution:
    """Return the galaxies in each bin, for values of this meaning."""
    edges = np.minimum(table.edges, REDSHIFT)
    values, edges = table.values[np.diff(edges) > 0], np.unique(edges)
    if meaning == "nbar" and config is not None:
        return from_volume_density(edges, values, universe(config.cosmology))
    return Distribution(edges, values * np.diff(edges) if meaning == "density" else values)


def _is_normalised(table: NzTable) -> bool:
    totals = np.array([table.values.sum(), table.values @ np.diff(table.edges)])
    return bool(np.any(abs(totals - 1) < 0.01))


def _meaning(table: NzTable, path: object, section: str) -> Meaning:
    """Return what the values are. On an even grid, counts and density have the same shape."""
    if table.meaning:
        return table.meaning
    widths = np.diff(table.edges)[1:]
    if widths.max() > 1.01 * widths.min():
        raise InputError(
            f"{path} has bins of unequal width and does not say what its values are. Set "
            f'[{section}] nz_values = "counts" in each bin, or "density" per unit redshift.'
        )
    return "density"


def unit_distribution(table: NzTable, path: object, section: str) -> Distribution:
    """Return a table's n(z) with a total of 1."""
    return _as_distribution(table, _meaning(table, path, section)).scaled_to(1)


# The sources


def _source_bins(survey: SourceSurvey, slices: int) -> list[SourceBin]:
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
    unused = tuple(number for number in range(slices) if number + 1 not in used)
    number, name = settings.bins[index], settings.name or ""
    source = SourceBin(number, nz, survey=name, unused_slices=unused, tracer=settings.tracer)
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
    stated = [_stated_shares(section, survey.area) for section in sections]
    unstated = [number for number, shares in enumerate(stated) if shares is None]
    overlaps = _measured_overlaps(inputs) if unstated else None
    if overlaps is None and unstated and len(sections) > 1:
        raise InputError(
            f"{sections[unstated[0]].heading} has no catalog to show how much of the lenses it "
            "covers. Give the shared area as overlap_deg2."
        )
    if overlaps is None or len(unstated) < len(sections):
        # Each survey's bins take their stated share, or else the measured one, or else 1.
        diagonal = np.ones(len(survey.sources)) if overlaps is None else np.diag(overlaps)
        starts = np.cumsum([len(section.bins) for section in sections[:-1]], dtype=int)
        pairs = zip(stated, np.split(diagonal, starts), strict=True)
        overlaps = stated_overlaps([found if given is None else given for given, found in pairs])
    for source, share in zip(survey.sources, np.diag(overlaps), strict=True):
        if share < 0.995:
            log.info("Source %s covers %.0f%% of the lenses.", source.title, 100 * share)
    return survey if np.allclose(overlaps, 1) else replace(survey, overlaps=overlaps)


def _stated_shares(settings: SourceSettings, area: float) -> Array | None:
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


def _measured_overlaps(inputs: Inputs) -> Array | None:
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

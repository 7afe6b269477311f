"""Designing the weight table of a survey."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import log, warn_each
from catweights.base.records import to_record
from catweights.config.values import WeightChoices
from catweights.theory.bins import Bands
from catweights.theory.correlations import Angles
from catweights.theory.cosmology import camb_version
from catweights.theory.derivatives import Response
from catweights.theory.description import Survey
from catweights.theory.kernels import shear
from catweights.theory.observables import wide_observables
from catweights.theory.projected.fiducial import with_smooth_density
from catweights.theory.projected.projection import projection_of
from catweights.theory.projected.rings import bins_of
from catweights.theory.spectra import Projection
from catweights.version import __version__
from catweights.weights.baselines import lens_density, usual_fkp_p0
from catweights.weights.choice import Chooser
from catweights.weights.compression import explain_degeneracy
from catweights.weights.fit_forecast import FitForecast, Planned, bands_for, bins_for
from catweights.weights.gains import angular_errors, errors_with, gains_of
from catweights.weights.information import Information
from catweights.weights.local_design import LocalDensity, weighted_sky
from catweights.weights.matching import matched
from catweights.weights.provenance import Origin, Provenance, Versions
from catweights.weights.recipes import in_one_column, make_weight
from catweights.weights.selection import scale_cuts
from catweights.weights.table import Weight, WeightTable

THINNEST_SLICE = 100.0
"""The depth in Mpc/h below which the Limber approximation misleads."""
_SMALLEST_EFFICIENCY = 1e-12
_SEARCH_BANDS = 40


def design_table(
    survey: Survey,
    settings: WeightChoices,
    planned: Planned | None,
    density: LocalDensity | None = None,
) -> tuple[WeightTable, FitForecast]:
    """Return the weight table, and the forecast of any planned measurement that judged it."""
    check_model(projection := projection_of(survey))
    if survey.true_nz and settings.interpolation != "step":
        log.info("Each slice gets one weight, since [lenses] true_nz describes whole slices.")
        settings = settings.model_copy(update={"interpolation": "step"})
    sky, local = planned.sky if planned else None, None
    # Columns of redshift alone cannot follow the sky, so they are those of an even one.
    if density:
        density.check(lens_density(projection, survey.shot_noise), projection.z)
        # The usual power serves until the effective multipole is known.
        sky, local = sky or density.sky, density.local(usual_fkp_p0(projection) + 0 * density.mean)
        survey = replace(survey, sky=weighted_sky(sky, local))
    measured = planned.with_randoms(survey) if planned else survey
    bins = bins_for(measured, settings, planned.angles if planned else None)
    forecast = FitForecast(measured, bins, settings.parameters, survey.probes)
    pivoted = replace(survey, slope_pivot=forecast.projection.survey.slope_pivot)
    response = Response(with_smooth_density(pivoted), settings.parameters, bins.sigma8_response)
    ell_range = settings.ell_range or (planned.ell_range if planned else settings.multipoles)
    information = Information(response, settings, ell_range)
    if settings.probes == "separate" and (degenerate := information.degenerate_in_one_probe()):
        if settings.route == "moped":
            raise InputError(
                f"In one probe, {explain_degeneracy(degenerate)} MOPED has no second vector to "
                'find. Set [weights] probes = "joint", or drop one of the parameters.'
            )
        log.warning(
            "In one probe, %s Their columns are redundant; fit w(θ) and γ_t together.",
            explain_degeneracy(degenerate),
        )
    ell, blocks = _slice_weights(information, forecast, settings)
    if density:
        local = density.local(density.power_at(projection, ell))
        survey, measured = (
            replace(each, sky=weighted_sky(sky, local)) for each in (survey, measured)
        )
        forecast = forecast.on(survey.sky)
    versions, gain = Versions(__version__, camb_version()), information.gain(ell)
    provenance = Provenance(versions, settings, ell, survey, gain, Origin(), ell_range)
    weights = _table_entries(response.fiducial, settings, blocks)
    table = WeightTable(
        survey.z_edges, weights, settings.interpolation, to_record(provenance), local=local
    )
    if survey.has_free_evolution:
        smooth = with_smooth_density(measured)
        table = matched(
            table,
            forecast
            if smooth is measured
            else FitForecast(smooth, bins, ["sigma8"], survey.probes),
        )
    forecast = forecast.on(survey.sky or sky)
    gains = gains_of(forecast, table, settings, survey.shot_noise)
    warn_each(gains.warnings)
    if information.has_one_column:
        each = settings.model_copy(update={"lensing_columns": "each"})
        (blocks,) = Information(response, each, ell_range).blocks_at(np.array([ell]))
        other = replace(table, weights=_table_entries(response.fiducial, each, blocks))
        for own, error in zip(gains.errors.values(), errors_with(forecast, other), strict=True):
            own["weighted_each"] = error
    if survey.has_pi and isinstance(bins, Angles):
        angular = angular_errors(measured, bins, settings.parameters)
        for own, error in zip(gains.errors.values(), angular, strict=True):
            own["angular"] = error
    provenance = replace(
        provenance,
        forecast=replace(gain, fit_errors=gains.errors, fit=gains.fit),
        lenses_per_random=planned.lenses_per_random if planned else None,
        sky=survey.sky or sky,
        scale_cuts=column_cuts(table, projection),
    )
    return replace(table, provenance=to_record(provenance)), forecast


def column_cuts(table: WeightTable, projection: Projection) -> dict[str, float]:
    """Return the smallest separation to fit with each catalogue column, in arcminutes or Mpc/h."""
    columns = zip(table.signed(projection.z), (w.probe for w in table.weights), strict=True)
    observables = wide_observables(projection, list(columns))
    cuts = scale_cuts(projection, observables, bins_of(np.array([1.0, 2.0]), projection.survey))
    names = np.array([weight.catalog_column for weight in table.weights])
    return {str(name): float(cuts[names == name].max()) for name in names}


def _table_entries(
    projection: Projection, settings: WeightChoices, blocks: Array
) -> tuple[Weight, ...]:
    survey, entries = projection.survey, []
    for parameter, own in zip(settings.parameters, blocks, strict=True):
        clustering, *lensing = (
            make_weight(projection, parameter, probe, block, settings.recipe)
            for probe, block in zip(survey.probes, own, strict=True)
        )
        if settings.lensing_columns == "one":
            lensing = in_one_column(projection, lensing, settings.recipe)
        entries += [clustering, *lensing] if survey.is_paired[0].any() else lensing
    return tuple(entries)


def _slice_weights(
    information: Information, forecast: FitForecast, settings: WeightChoices
) -> tuple[float, Array]:
    """Return the effective multipole, and its weights as (parameters, probes, slices)."""
    survey = forecast.projection.survey
    candidates = information.candidates()
    if settings.ell != "auto":
        candidates = np.array([min(settings.ell, information.highest_ell)])
        if candidates[0] < settings.ell:
            log.info(
                "[scales] cuts ℓ = %g, so the weights are for ℓ = %g.", settings.ell, candidates[0]
            )
    # The paper's weights for a known bias stay as its equations give them, with either sign.
    prefers_one_sign = bool(survey.marginalised)
    if len(candidates) == 1 and not prefers_one_sign:
        return float(candidates[0]), information.blocks_at(candidates)[0]
    if isinstance(forecast.bins, Bands):
        coarse = bands_for(survey, settings, _SEARCH_BANDS)
        forecast = FitForecast(survey, coarse, settings.parameters, survey.probes)
    return Chooser(information, forecast, settings.recipe).choose(candidates, prefers_one_sign)


def check_model(projection: Projection) -> None:
    """Refuse a survey without a signal, and warn where the model cannot describe it."""
    survey = projection.survey
    if np.any(projection.bias <= 0):
        raise InputError(
            f"The bias is not positive at z = {projection.z[projection.bias.argmin()]:.2f}. "
            "Mend [lenses] bias_coefficients."
        )
    shears = [shear(projection, source, projection.nodes) for source in survey.sources]
    lensed = shears @ (projection.lenses @ projection.scattering) / projection.lenses.sum()
    if lensed.max() < _SMALLEST_EFFICIENCY:
        raise InputError(
            f"No sources lie behind the lenses, which start at z = {survey.z_edges[0]:g}. "
            "Check the [sources] n(z), or choose a deeper nz_bin."
        )
    for source, efficiency in zip(survey.sources, lensed, strict=True):
        if efficiency < _SMALLEST_EFFICIENCY:
            log.warning(
                "Source %s lies wholly in front of the lenses. It has no lensing signal, and "
                "its column only cancels noise in the other bins.",
                source.title,
            )
    if survey.has_free_evolution and "bias" in survey.priors:
        log.warning(
            "[priors] bias does not narrow σ8, since [weights] marginalise frees each slice's own. "
            "Remove one of the two."
        )
    warn_of_thin_slices(projection)


def warn_of_thin_slices(projection: Projection) -> None:
    """Warn if a slice is too thin for the Limber approximation."""
    thinnest = np.diff(projection.universe.distance(projection.survey.z_edges)).min()
    if thinnest < THINNEST_SLICE and projection.is_limber:
        log.warning(
            "The thinnest slice is %.0f Mpc/h deep. Below %.0f Mpc/h, the Limber model without "
            "redshift-space distortions fails at low ℓ and promises gains that are not there. "
            'Widen [lenses] z_edges, or set [model] projection = "exact" and rsd = true.',
            thinnest,
            THINNEST_SLICE,
        )

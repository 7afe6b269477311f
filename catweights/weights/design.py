"""Designing the weight table of a survey."""

from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import InputError, log, warn_each
from catweights.base.records import to_record
from catweights.config.values import WeightChoices
from catweights.theory.bins import AngularBins, Bands
from catweights.theory.cosmology import camb_version
from catweights.theory.derivatives import Response
from catweights.theory.observables import wide_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of, with_smooth_density
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey
from catweights.theory.tracers import shear
from catweights.version import __version__
from catweights.weights.compression import explain_degeneracy
from catweights.weights.forecast import FitForecast, Planned, bands_for, bins_for
from catweights.weights.gains import (
    angular_errors,
    errors_with,
    gains_of,
    lens_density,
    usual_fkp_p0,
)
from catweights.weights.information import Information
from catweights.weights.matching import matched, matched_steps
from catweights.weights.provenance import Origin, Provenance, Versions
from catweights.weights.recipes import (
    LocalDensity,
    galaxy_weights,
    in_one_column,
    make_weight,
    weighted_sky,
)
from catweights.weights.selection import scale_cuts
from catweights.weights.table import Weight, WeightTable

# Most pair counters take no signed weights, so avoiding them is worth 1% in the error.
_COST_OF_ONE_SIGN = 1.01
# Lenses get no weight at all only if that gains more than this.
_WORTH_A_SLICE = 1.01
_MOST_STARTS, _STRIDE = 3, 3


class DesignSearch:
    """Judges slice weights, given as (parameters, probes, slices), by the forecast."""

    def __init__(self, information: Information, forecast: FitForecast, recipe: str) -> None:
        self._information, self._forecast, self._recipe = information, forecast, recipe

    def choose(self, candidates: Array, prefers_one_sign: bool) -> tuple[float, Array]:
        """Return the best of some multipoles, and its slice weights."""
        at_each = self._information.blocks_at(candidates)
        # The error changes slowly with ℓ, so a few of them find the slices and the neighbourhood.
        tried = [*range(len(candidates))][::-_STRIDE]
        by_range = [
            (is_used, {index: self._error(at_each[index] * is_used) for index in tried})
            for is_used in self._ranges()
        ]
        least = min(min(own.values()) for _, own in by_range)
        is_used, found = next(
            each for each in by_range if min(each[1].values()) <= _WORTH_A_SLICE * least
        )
        middle = min(found, key=found.__getitem__)
        for index in {middle - 1, middle + 1} & {*range(len(candidates))}:
            found[index] = self._error(at_each[index] * is_used)
        options = {float(candidates[index]): at_each[index] * is_used for index in found}
        errors = dict(zip(options, found.values(), strict=True))
        ranked = sorted(errors, key=errors.__getitem__)
        best = ranked[0]
        if not prefers_one_sign:
            return best, options[best]
        limit = _COST_OF_ONE_SIGN * errors[best]
        for ell in ranked:
            if errors[ell] <= limit and not _changes_sign(options[ell]).any():
                return ell, options[ell]
        (separate,) = self._information.blocks_at(np.array([best]), "separate", "matrix")
        return best, self._with_one_sign(options[best], separate * is_used, limit)

    def _ranges(self) -> Array:
        """Return the sets of slices to try, all of them first. A bin has its nearest one's cut."""
        projection = self._forecast.projection
        count = projection.survey.slices
        is_costly = projection.survey.has_cuts and np.ptp(projection.slice_distances)
        starts = np.unique(np.linspace(0, 0.4 * count if is_costly else 0, _MOST_STARTS).round())
        return np.asarray(np.arange(count) >= starts[:, None])

    def _with_one_sign(self, blocks: Array, separate: Array, limit: float) -> Array:
        """Replace each column that changes sign, while the error stays within the limit."""
        # Clustering comes first: its sign needs a column of its own, and two counts of the pairs.
        for probe, parameter in np.argwhere(_changes_sign(blocks).T):
            own, alone = blocks[parameter, probe], separate[parameter, probe]
            trials = []
            for shape in (np.maximum(own, 0), np.minimum(own, 0), abs(own), abs(alone)):
                trials.append(blocks.copy())
                trials[-1][parameter, probe] = shape
            errors = [self._error(each) for each in trials]
            if min(errors) <= limit:
                blocks = trials[np.argmin(errors)]
        return blocks

    def _error(self, blocks: Array) -> float:
        """Return the geometric mean of the errors, with each slice's weight held over the slice."""
        projection = self._forecast.projection
        survey = projection.survey
        shares, slices = self._information.projection.slice_shares, projection.slice_of
        columns = [
            (galaxy_weights(own, shares(probe), self._recipe, probe.statistic)[slices], probe)
            for of_parameter in blocks
            for own, probe in zip(of_parameter, survey.probes, strict=True)
        ]
        forecast = self._forecast
        is_matched = survey.has_free_evolution and [*forecast.parameters] == ["sigma8"]
        wide, shift = (
            matched_steps(forecast, columns) if is_matched else (forecast.wide(columns), 0)
        )
        errors = [each or np.inf for each in forecast.errors(wide)]
        # A match that is slow to settle goes on raising the error, by about the shift that is left.
        return float(np.exp(np.log(errors).mean()) * (1 + abs(shift)))


def _changes_sign(blocks: Array) -> Array:
    return np.asarray((blocks.min(axis=-1) < 0) & (blocks.max(axis=-1) > 0))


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
    if survey.has_pi and isinstance(bins, AngularBins):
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
    return DesignSearch(information, forecast, settings.recipe).choose(candidates, prefers_one_sign)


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

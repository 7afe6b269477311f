"""Designing a survey's weight table.

The optimal weights depend on scale, and a galaxy can carry only one. So `best_ell` picks the
multipole whose weights give a wide bin the smallest error. `optimal_weights` turns those from
weights on slices into columns. `match_kernels` then makes the result blind to b(z).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import InputError, log, warn_each
from catweights.base.records import to_record
from catweights.config.values import WeightChoices
from catweights.probes import CLUSTERING
from catweights.theory.bins import AngularBins, Bands
from catweights.theory.cosmology import camb_version
from catweights.theory.derivatives import Response
from catweights.theory.observables import wide_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of, with_smooth_density
from catweights.theory.spectra import Projection
from catweights.theory.survey import Sky, Survey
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
from catweights.weights.information import Information, recipe_errors
from catweights.weights.matching import matched, matched_steps
from catweights.weights.provenance import Gain, Origin, Provenance, Versions
from catweights.weights.recipes import (
    LocalDensity,
    galaxy_weights,
    in_one_column,
    make_weight,
    weighted_sky,
)
from catweights.weights.selection import scale_cuts
from catweights.weights.table import Weight, WeightTable

THINNEST_SLICE = 100.0
"""The depth in Mpc/h below which the Limber approximation misleads."""
# Most pair counters take no signed weights, so avoiding them is worth 1% in the error.
_COST_OF_ONE_SIGN = 1.01
# Lenses get no weight at all only if that gains more than this.
_WORTH_A_SLICE = 1.01
_MOST_STARTS, _STRIDE = 3, 3
_SEARCH_BANDS = 40
_SMALLEST_EFFICIENCY = 1e-12


def design_table(
    survey: Survey,
    settings: WeightChoices,
    planned: Planned | None,
    density: LocalDensity | None = None,
) -> tuple[WeightTable, FitForecast]:
    """Return the weight table, and the forecast of any planned measurement that judged it."""
    design = Design(survey, settings, planned, density)
    ell = best_ell(design)
    table = optimal_weights(design, ell)
    table = match_kernels(table, design)
    return _with_provenance(table, design)


class Design:
    """All that a table is designed from.

    Attributes:
        sky: how uneven the lenses' density is, before any column weighs it.
        survey: the one that the table stores. Its sky is even unless the columns follow a local
            density, since columns of redshift alone cannot follow the sky.
        measured: that survey, with the shot noise that the randoms add.
        forecast: of the fit that will be made. It judges a wide bin with any columns.
        information: gives the optimal weights of the slices at each multipole.
    """

    def __init__(
        self,
        survey: Survey,
        settings: WeightChoices,
        planned: Planned | None,
        density: LocalDensity | None,
    ) -> None:
        self.projection, self.planned, self.density = projection_of(survey), planned, density
        check_model(self.projection)
        if survey.true_nz and settings.interpolation != "step":
            log.info("Each slice gets one weight, since [lenses] true_nz describes whole slices.")
            settings = settings.model_copy(update={"interpolation": "step"})
        self.settings, self.sky = settings, planned.sky if planned else None
        if density:
            density.check(lens_density(self.projection, survey.shot_noise), self.projection.z)
            self.sky = self.sky or density.sky
            # The usual power serves until the effective multipole is known.
            local = density.local(np.full_like(density.mean, usual_fkp_p0(self.projection)))
            survey = replace(survey, sky=weighted_sky(self.sky, local))
        self.survey, self.measured = survey, planned.with_randoms(survey) if planned else survey

        bins = bins_for(self.measured, settings, planned.angles if planned else None)
        self.forecast = FitForecast(self.measured, bins, settings.parameters, survey.probes)
        pivoted = replace(survey, slope_pivot=self.forecast.projection.survey.slope_pivot)
        response = Response(with_smooth_density(pivoted), settings.parameters, bins.sigma8_response)
        ell_range = settings.ell_range or (planned.ell_range if planned else settings.multipoles)
        self.information = Information(response, settings, ell_range)
        if settings.probes == "separate":
            _check_separate_probes(self.information)

    @cached_property
    def candidates(self) -> dict[float, Array]:
        """The multipoles to choose among, each with its weights (parameters, probes, slices)."""
        asked, ell = self.settings.ell, self.information.candidates()
        if asked != "auto":
            ell = np.array([min(asked, self.information.highest_ell)])
            if ell[0] < asked:
                log.info("[scales] cuts ℓ = %g, so the weights are for ℓ = %g.", asked, ell[0])
        weights, parameters = self.information.slice_weights(ell), self.settings.parameters
        if self.survey.has_free_evolution and "sigma8" in parameters:
            # The match only starts from this column. With both signs its w(θ) can be negative, and
            # the match would then run the wrong way.
            start = weights[:, parameters.index("sigma8"), CLUSTERING]
            np.abs(start, out=start)
        return dict(zip(ell.tolist(), weights, strict=True))

    @cached_property
    def _quick_forecast(self) -> FitForecast:
        """The forecast in few enough bands of ℓ to be run for every trial."""
        if not isinstance(self.forecast.bins, Bands):
            return self.forecast
        survey = self.forecast.projection.survey
        bands = bands_for(survey, self.settings, _SEARCH_BANDS)
        return FitForecast(survey, bands, self.settings.parameters, survey.probes)

    def wide_error(self, slice_weights: Array) -> float:
        """Return a wide bin's error with stepped columns, as the parameters' geometric mean."""
        forecast, survey, columns = self._quick_forecast, self.survey, []
        for of_parameter in slice_weights:
            for weights, probe in zip(of_parameter, survey.probes, strict=True):
                shares = self.information.projection.slice_shares(probe)
                steps = galaxy_weights(weights, shares, self.settings.recipe, probe.statistic)
                columns.append((steps[forecast.projection.slice_of], probe))
        if survey.has_free_evolution and [*forecast.parameters] == ["sigma8"]:
            wide, shift = matched_steps(forecast, columns)
        else:
            wide, shift = forecast.wide(columns), 0
        errors = [error or np.inf for error in forecast.errors(wide)]
        # A match that is slow to settle goes on raising the error, by about the shift that is left.
        return float(np.exp(np.log(errors).mean()) * (1 + abs(shift)))

    def sky_under(self, table: WeightTable) -> Sky | None:
        """Return the survey's sky as a table's columns weigh it."""
        return weighted_sky(self.sky, table.local) if table.local else self.survey.sky


@dataclass(frozen=True)
class EffectiveScale:
    """The multipole that the columns are for.

    Attributes:
        is_used: which slices get a weight, (slices,).
        error_limit: the `wide_error` up to which a column may be changed to have one sign, if any.
    """

    ell: float
    is_used: Array
    error_limit: float | None = None


def best_ell(design: Design) -> EffectiveScale:
    """Return the multipole, and the slices to use, that give a wide bin the smallest error."""
    candidates = design.candidates
    multipoles = list(candidates)
    # The paper's weights for a known bias stay as its equations give them, with either sign.
    prefers_one_sign = bool(design.survey.marginalised)
    if len(multipoles) == 1 and not prefers_one_sign:
        return EffectiveScale(multipoles[0], np.ones(design.survey.slices, bool))

    # The error changes slowly with ℓ, so a few multipoles find the slices and the neighbourhood.
    ranges = _slice_ranges(design.forecast.projection)
    trials = [
        {ell: design.wide_error(candidates[ell] * is_used) for ell in multipoles[::-_STRIDE]}
        for is_used in ranges
    ]
    least = np.array([min(errors.values()) for errors in trials])
    # The ranges go from all the slices to the fewest, so this keeps as many as cost nothing.
    chosen = np.flatnonzero(least <= _WORTH_A_SLICE * least.min())[0]
    is_used, errors = ranges[chosen], trials[chosen]

    # Those trials skipped some multipoles, so try the neighbours of their best.
    middle = multipoles.index(min(errors, key=errors.__getitem__))
    for ell in multipoles[max(middle - 1, 0) : middle + 2]:
        if ell not in errors:
            errors[ell] = design.wide_error(candidates[ell] * is_used)

    best, *others = sorted(errors, key=errors.__getitem__)
    if not prefers_one_sign:
        return EffectiveScale(best, is_used)
    # Take the best multipole whose weights keep one sign, if it costs little enough.
    limit = _COST_OF_ONE_SIGN * errors[best]
    for ell in (best, *others):
        if errors[ell] <= limit and not _changes_sign(candidates[ell] * is_used).any():
            return EffectiveScale(ell, is_used)
    return EffectiveScale(best, is_used, limit)


def _slice_ranges(projection: Projection) -> Array:
    """Return the sets of slices to try, from all of them to the fewest: (sets, slices).

    A wide bin takes the cut of its nearest slice, so it may gain by leaving out the nearest ones.
    """
    count = projection.survey.slices
    is_costly = projection.survey.has_cuts and np.ptp(projection.slice_distances)
    starts = np.unique(np.linspace(0, 0.4 * count if is_costly else 0, _MOST_STARTS).round())
    return np.asarray(np.arange(count) >= starts[:, None])


def optimal_weights(design: Design, scale: EffectiveScale) -> WeightTable:
    """Return the columns of one multipole. Of its provenance, the table has only that ℓ."""
    slice_weights = design.candidates[scale.ell] * scale.is_used
    if scale.error_limit is not None:
        (separate,) = design.information.slice_weights(np.array([scale.ell]), "separate", "matrix")
        separate = separate * scale.is_used
        slice_weights = _with_one_sign(design, slice_weights, separate, scale.error_limit)
    local = None
    if density := design.density:
        local = density.local(density.power_at(design.projection, scale.ell))
    weights = _table_entries(design.information, slice_weights)
    edges, interpolation = design.survey.z_edges, design.settings.interpolation
    return WeightTable(edges, weights, interpolation, {"ell": scale.ell}, local=local)


def _with_one_sign(design: Design, slice_weights: Array, separate: Array, limit: float) -> Array:
    """Replace each column that changes sign, as long as the error stays within a limit.

    The trials are its positive part, its negative part, its size, and the size of the weight that
    its probe would have by itself.
    """
    # Clustering comes first: its sign needs a column of its own, and two counts of the pairs.
    for probe, parameter in np.argwhere(_changes_sign(slice_weights).T):
        signed, alone = slice_weights[parameter, probe], separate[parameter, probe]
        trials = np.array([slice_weights] * 4)
        trials[:, parameter, probe] = signed.clip(0), signed.clip(None, 0), abs(signed), abs(alone)
        errors = [design.wide_error(trial) for trial in trials]
        if min(errors) <= limit:
            slice_weights = trials[np.argmin(errors)]
    return slice_weights


def _changes_sign(slice_weights: Array) -> Array:
    return np.asarray((slice_weights.min(axis=-1) < 0) & (slice_weights.max(axis=-1) > 0))


def _table_entries(information: Information, slice_weights: Array) -> tuple[Weight, ...]:
    projection, survey, settings = information.projection, information.survey, information.settings
    entries = []
    for parameter, by_probe in zip(settings.parameters, slice_weights, strict=True):
        clustering, *lensing = (
            make_weight(projection, parameter, probe, weights, settings.recipe)
            for probe, weights in zip(survey.probes, by_probe, strict=True)
        )
        if settings.lensing_columns == "one":
            lensing = in_one_column(projection, lensing, settings.recipe)
        entries += [clustering, *lensing] if survey.has_clustering else lensing
    return tuple(entries)


def match_kernels(table: WeightTable, design: Design) -> WeightTable:
    """Return the table with σ8's columns matched in redshift, if the bias may evolve freely."""
    if not design.survey.has_free_evolution:
        return table
    measured = replace(design.measured, sky=design.sky_under(table))
    smooth = with_smooth_density(measured)
    if smooth is measured:
        return matched(table, design.forecast.on(measured.sky))
    return matched(table, FitForecast(smooth, design.forecast.bins, ["sigma8"], smooth.probes))


def _with_provenance(table: WeightTable, design: Design) -> tuple[WeightTable, FitForecast]:
    """Note what the table was made from and what it gains, and warn if that is poor."""
    settings, information, bins = design.settings, design.information, design.forecast.bins
    survey = replace(design.survey, sky=design.sky_under(table))
    sky, ell_range = survey.sky or design.sky, information.bands.ell_range
    forecast, in_bands = design.forecast.on(sky), recipe_errors(information, table.ell)
    gains = gains_of(forecast, table, settings, survey.shot_noise)
    warn_each(gains.warnings)

    alternatives = {}
    if information.has_one_column:
        unshared = settings.model_copy(update={"lensing_columns": "each"})
        other = Information(information.response, unshared, ell_range)
        weights = _table_entries(other, other.slice_weights(np.array([table.ell]))[0])
        alternatives["weighted_each"] = errors_with(forecast, replace(table, weights=weights))
    if survey.has_pi and isinstance(bins, AngularBins):
        measured = replace(design.measured, sky=survey.sky)
        alternatives["angular"] = angular_errors(measured, bins, settings.parameters)
    for kind, errors in alternatives.items():
        for name, error in zip(settings.parameters, errors, strict=True):
            gains.errors[name][kind] = error

    gain = Gain(
        **vars(in_bands),
        fit_errors=gains.errors,
        fit=gains.fit,
        is_in_multipoles=isinstance(bins, Bands),
    )
    provenance = Provenance(
        Versions(__version__, camb_version()),
        settings,
        table.ell,
        survey,
        gain,
        Origin(),
        ell_range,
        lenses_per_random=design.planned.lenses_per_random if design.planned else None,
        sky=sky,
        scale_cuts=column_cuts(table, design.projection),
    )
    return replace(table, provenance=to_record(provenance)), forecast


def column_cuts(table: WeightTable, projection: Projection) -> dict[str, float]:
    """Return the smallest separation to fit with each catalogue column, in arcminutes or Mpc/h."""
    observables = wide_observables(projection, table.at_nodes(projection.z))
    cuts = scale_cuts(projection, observables, bins_of(np.array([1.0, 2.0]), projection.survey))
    names = np.array([weight.catalog_column for weight in table.weights])
    return {str(name): float(cuts[names == name].max()) for name in names}


def _check_separate_probes(information: Information) -> None:
    if not (degenerate := information.degenerate_in_one_probe()):
        return
    reason = f"In one probe, {explain_degeneracy(degenerate)}"
    if information.settings.route == "moped":
        raise InputError(
            f'{reason} MOPED has no second vector to find. Set [weights] probes = "joint", or '
            "drop one of the parameters."
        )
    log.warning("%s Their columns are redundant; fit w(θ) and γ_t together.", reason)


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

"""The forecast for a planned measurement, and the paper's experiment on simulated spectra.

Both fit many realisations of σ8 and the bias, with the fit's own `Emulator` and `minimise`. A fit's
`Model` projects its spectra anew at each step, which is too slow for that. So they are projected
once, into a `TemplateModel`.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio, stream
from catweights.base.messages import InputError, log
from catweights.config.model import AMPLITUDES, TAYLOR_PARAMETERS, Parameter
from catweights.config.values import WeightChoices
from catweights.health.findings import HealthFinding
from catweights.inference.fitter import RESULT, Fitter
from catweights.inference.model import Dataset, Emulator, Model
from catweights.inference.omissions import change_by, omitted_effects
from catweights.inference.posterior import WIDEST_SIGMA8, minimise
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response
from catweights.theory.observables import Observables, slice_observables, unweighted_observables
from catweights.theory.projected import projection_of
from catweights.theory.spectra import Power, Projection
from catweights.theory.survey import Bias, Survey
from catweights.theory.tracers import Kernel
from catweights.weights.compression import LinearProblem, marginal_errors
from catweights.weights.forecast import FitForecast
from catweights.weights.gains import columns_of, with_better_range
from catweights.weights.provenance import Errors, PlannedFit, RecipeErrors
from catweights.weights.selection import PROBE_SETS, Moments, moments_of, select_points
from catweights.weights.table import WeightTable

# Of the parameters, for the templates' central differences.
_STEP = 1e-5


@dataclass(frozen=True)
class TemplateModel:
    """A model of θ = (σ8, c₀, c₁, ...), where b(z) = Σ cₙ basisₙ(z).

    It is a sum of fixed templates, so any linear map of the data applies to those just once.

    Attributes:
        emulator: of σ8 alone. Each template is made from one of its components.
        terms: the two coefficients that multiply each template, with -1 for none, (terms, 2).
        templates: (components, terms, ...).
    """

    emulator: Emulator
    terms: Array
    templates: Array

    def mapped(self, linear: Callable[[Array], Array]) -> "TemplateModel":
        """Return the model of linearly transformed data. The map acts on the trailing axes."""
        return replace(self, templates=linear(self.templates))

    def features(self, theta: Array) -> Array:
        """Return each template's factor for parameters (..., 1 + coefficients)."""
        padded = np.concatenate([theta[..., 1:], np.ones_like(theta[..., :1])], axis=-1)
        bias, matter = padded[..., self.terms].prod(axis=-1), self.emulator.factors(theta[..., 0])
        return np.asarray(matter[..., :, None] * bias[..., None, :]).reshape(*theta.shape[:-1], -1)

    def predict(self, theta: Array) -> Array:
        """Return the model for parameters (..., 1 + coefficients)."""
        stacked = self.templates.reshape(-1, *self.templates.shape[2:])
        return np.tensordot(self.features(theta), stacked, 1)


def template_model(
    projection: Projection,
    observables: Observables,
    emulator: Emulator,
    basis: Array | None = None,
) -> TemplateModel:
    """Return the model of some observables, with data axes (statistics, the power's points).

    `basis` (coefficients, nodes in the catalogue's redshift) replaces the survey's bias model.
    """
    shares, scattering = projection.shares(observables.profiles), projection.scattering
    if basis is None:
        shapes = projection.survey.bias.basis(projection.nodes.z, projection.universe)
        densities = (shares * projection.bias_factors) @ scattering * shapes[:, None]
    else:
        densities = (shares * basis[:, None]) @ scattering
    parts = {
        index: projection.without_sources(Kernel.of(density=density))
        for index, density in enumerate(densities)
    }
    parts[-1] = projection.unbiased_fields(observables.profiles)

    def template(term: tuple[int, int], power: Power) -> Array:
        orders = dict.fromkeys([term, term[::-1]])
        spectra = [
            projection.between(parts[a], parts[b], observables.pairs, power) for a, b in orders
        ]
        return np.asarray(observables.mixing @ np.sum(spectra, axis=0))

    powers = emulator.components()
    fiducial = emulator(projection.survey.cosmology)[1]
    pairs = list(itertools.combinations_with_replacement(parts, 2))
    # Sources in front of every lens have no signal at all, and still need a template of zeros.
    terms = [term for term in pairs if template(term, fiducial).any()] or pairs[:1]
    templates = [[template(term, power) for term in terms] for power in powers]
    return TemplateModel(emulator, np.array(terms), np.array(templates))


@dataclass(frozen=True)
class Solution:
    """Best fits to r data vectors.

    Attributes:
        best: the free parameters, (r, free).
        converged: whether each fit found a minimum, (r,).
        fisher: the Fisher matrix at the first fit, (free, free).
    """

    best: Array
    converged: Array
    fisher: Array


TRIALS = (*((probe, AMPLITUDES[:1]) for probe in PROBE_SETS), ("joint", AMPLITUDES))
"""σ8 alone from each probe and from both, then σ8 with the bias."""


@dataclass(frozen=True)
class Scatter:
    """The mean and scatter of fits to realisations, Fisher's error and the noiseless fit."""

    mean: Array
    std: Array
    fisher: Array
    noiseless: Array
    truth: Array


@dataclass(frozen=True)
class SimulatedFit(Scatter):
    """The fits of some parameters to some probes in one analysis."""

    parameters: list[str]
    probes: str
    analysis: str


@dataclass(frozen=True)
class Realisations:
    """A problem's numbers without noise and then with it, (1 + count, blocks, n), and their model.

    The model holds σ8 and the bias as they are, and the problem its other parameters linearly.
    """

    model: TemplateModel
    data: Array
    problem: LinearProblem

    @classmethod
    def drawn(
        cls,
        model: TemplateModel,
        mean: Array,
        problem: LinearProblem,
        count: int,
        generator: np.random.Generator,
    ) -> "Realisations":
        """Return them for a model and a mean that are still (observables, points)."""
        noise = problem.draw(count, generator)
        data = problem.take(mean) + np.concatenate([0 * noise[:1], noise])
        return cls(model.mapped(problem.take), data, problem)

    def compressed(self, weights: Array) -> "Realisations":
        """Return the same realisations after compression by weights (blocks, n, m)."""
        problem = replace(self.problem, take=np.asarray).compressed(weights)
        return Realisations(self.model.mapped(problem.take), problem.take(self.data), problem)

    def fit(self, start: Array, free: int) -> Solution:
        """Fit so many leading parameters to each realisation. The others stay at their start."""
        white = partial(self.problem.whitened, fitted=AMPLITUDES)
        templates = white(self.model.templates)
        # Only the part of the data that the templates span depends on the parameters.
        span, reduced = np.linalg.qr(templates.reshape(-1, templates.shape[-1]).T)
        data = white(self.data) @ span
        precision = dict(zip(self.problem.parameters, self.problem.precision, strict=True))
        of_amplitudes = [precision.get(name, 0) for name in AMPLITUDES]
        prior = np.diag(np.sqrt(np.r_[of_amplitudes, np.zeros(free)][:free]))

        def predict(theta: Array) -> Array:
            fixed = np.broadcast_to(start[free:], (*theta.shape[:-1], len(start) - free))
            return np.asarray(self.model.features(np.concatenate([theta, fixed], -1)) @ reduced.T)

        def residuals(theta: Array, rows: Array) -> Array:
            return np.hstack([predict(theta) - data[rows], (theta - start[:free]) @ prior])

        def jacobian(theta: Array) -> Array:
            around, steps = theta[:, None], _STEP * np.eye(free)
            of_data = (predict(around + steps) - predict(around - steps)) / (2 * _STEP)
            of_priors = np.broadcast_to(prior, (len(theta), free, free))
            return np.concatenate([of_data.swapaxes(1, 2), of_priors], axis=1)

        best, converged = minimise(residuals, jacobian, np.tile(start[:free], (len(data), 1)))
        # The model is even in σ8.
        best[:, 0] = abs(best[:, 0])
        # `fit` would refuse a σ8 beyond its range, which has run away along the degeneracy with b.
        converged &= (best[:, 0] > WIDEST_SIGMA8[0]) & (best[:, 0] < WIDEST_SIGMA8[1])
        (derivatives,) = jacobian(best[:1])
        return Solution(best, converged, derivatives.T @ derivatives)

    def trial(self, start: Array, names: Sequence[str], probes: str, analysis: str) -> SimulatedFit:
        """Return the summary of the fits of the leading parameters."""
        scatter = vars(summarise_fits(self, start, list(names)))
        return SimulatedFit(**scatter, parameters=list(names), probes=probes, analysis=analysis)


def summarise_fits(realisations: Realisations, start: Array, names: list[str]) -> Scatter:
    """Fit the leading parameters, and return the fits' mean and scatter beside Fisher's error."""
    solution = realisations.fit(start, len(names))
    best = solution.best[1:][solution.converged[1:]]
    if failed := len(solution.best) - 1 - len(best):
        log.warning(
            "%d fits of %s found no minimum and are left out: the signal is too weak for "
            "Gaussian errors.",
            failed,
            " and ".join(names),
        )
    if len(best) < 2:
        best = solution.best[1:]
    return Scatter(
        mean=best.mean(axis=0),
        std=best.std(axis=0, ddof=1),
        fisher=marginal_errors(solution.fisher, names),
        noiseless=solution.best[0],
        truth=start[: len(names)],
    )


def planned_fits(
    forecast: FitForecast, table: WeightTable, count: int, seed: int
) -> list[SimulatedFit]:
    """Return fits to realisations of the numbers that the forecast errors are for."""
    projection, bins = forecast.projection, forecast.bins
    emulator = Emulator(projection, bins.power, ["sigma8"], bins.sigma8_response)
    truth, trials = np.array([projection.survey.value(name) for name in AMPLITUDES]), []
    ones = [(np.ones_like(projection.z), probe) for probe in forecast.probes]
    plain = with_better_range(forecast, ones, columns_of(table, projection))
    analyses = {"weighted": forecast.all_pairs, "uncompressed": forecast.tomographic, "wide": plain}
    models = {
        analysis: _templates(projection, numbers.moments.observables, emulator)
        for analysis, numbers in analyses.items()
        if numbers is not None
    }
    measured = {probe.statistic.spectrum for probe in forecast.probes}
    for probes, names in TRIALS:
        wanted = {"gg", "gk"} if probes == "joint" else {probes}
        if not wanted <= measured:
            continue
        for analysis, numbers in analyses.items():
            if numbers is None:
                continue
            problem = forecast.as_fitted(numbers.of_rows(numbers.moments.rows(probes)))
            if len(names) == 1:
                problem = problem.fixing(
                    [name for name in problem.parameters if Parameter.named(name).is_bias_amplitude]
                )
            if problem.error("sigma8"):
                model = models[analysis]
                generator = stream(f"{analysis} bins", seed)
                drawn = Realisations.drawn(
                    model,
                    model.predict(truth),
                    _with_one_bias(problem, projection.survey),
                    count,
                    generator,
                )
                trials.append(drawn.trial(truth, names, probes, analysis))
    return trials


def _with_one_bias(problem: LinearProblem, survey: Survey) -> LinearProblem:
    """The templates' own bias stands for the slices' mean, and theirs for departures from it.

    Those enter linearly, so the mean is the best measured one: each slice counts by its precision.
    """
    of_slices = [
        index
        for index, name in enumerate(problem.parameters)
        if Parameter.named(name).is_bias_amplitude and not problem.precision[index]
    ]
    if "bias" in problem.parameters or not of_slices:
        return problem
    pulls = np.diag(problem.fisher)[of_slices] * [
        survey.value(problem.parameters[n]) for n in of_slices
    ]
    best, slopes = of_slices[pulls.argmax()], problem.derivatives.copy()
    slopes[of_slices] -= np.multiply.outer(ratio(pulls, pulls.max()), slopes[best])
    return replace(problem, derivatives=slopes).fixing([problem.parameters[best]])


def _templates(
    projection: Projection, observables: Observables, emulator: Emulator
) -> TemplateModel:
    """Return the model as terms in b², b and 1, which three values of the bias determine."""
    biases = projection.survey.value("bias") * np.array([0.5, 1, 1.5])
    varied = [
        projection.varied(projection.survey.with_value("bias", bias), projection.universe)
        for bias in biases
    ]
    values = [
        [observables.of(biased, power) for biased in varied] for power in emulator.components()
    ]
    templates = np.einsum("tb,sb...->st...", np.linalg.inv(np.vander(biases)), values)
    return TemplateModel(emulator, np.array([[0, 0], [0, -1], [-1, -1]]), templates)


def planned_omissions(forecast: FitForecast) -> dict[str, float]:
    """Return what `fit` would give as `omitted` for noiseless data, unless it would refuse them."""
    projection, bins = forecast.projection, forecast.bins
    if isinstance(bins, Bands):
        return _omissions_in_bands(forecast)
    moments = forecast.all_pairs.moments
    if not moments.keep.any():
        return {}
    model = Model(projection.survey, bins, forecast.free, bins.sigma8_response)
    observables, points = moments.observables, np.flatnonzero(moments.keep)
    selection = select_points(projection, observables, bins, moments.keep)
    covariance = selection.covariance(moments.whole.covariance[0][np.ix_(points, points)])
    whole = Dataset(observables, points, selection.weights, np.zeros(0), covariance)
    whole = replace(whole, data=model.predict(whole, model.fiducial))
    whole = whole.with_faults(model.faults(observables, {}))
    try:
        names = model.survey.with_numbers(forecast.free, forecast.parameters)
        dataset = model.compressed(whole, names, model.fiducial)
        fitter = Fitter(model, {RESULT: lambda _: dataset}, lambda: whole, "analytic")
        fitter.fit(RESULT)
    except InputError:
        return {}
    return fitter.omitted()


def _omissions_in_bands(forecast: FitForecast) -> dict[str, float]:
    """No fit is made in bands of ℓ, so these are the first-order shifts of the slices."""
    numbers, survey = forecast.tomographic, forecast.projection.survey
    problem = forecast.as_fitted(numbers)
    # Setting a parameter, if only to its own value, counts it as modelled.
    survey = survey.moved(survey.marginalised, 0)
    omitted, values = {}, {"sigma8": survey.cosmology.sigma8}
    if error := problem.error("sigma8"):
        for key, effect in omitted_effects(projection_of(survey), forecast.free).items():
            change = change_by(effect, survey, numbers.moments.observables, forecast.bins)(values)
            omitted[key] = float(problem.shift(change)[0] / error)
    return omitted


class GaussianForecast:
    """A survey's realisations, in slices and in one wide bin.

    Attributes:
        moments, wide_moments: of the slices, and of one wide bin without weights.
        slices, wide: their realisations.
        truth: σ8 and the bias coefficients.
        middle: the redshift at which a plain wide-bin model is evaluated.
    """

    def __init__(self, survey: Survey, settings: WeightChoices, count: int, seed: int) -> None:
        # The realisations are fitted for amplitudes alone, with any nuisance at its prior's mean.
        survey = replace(survey, priors={}, marginalised=())
        self.survey, self.settings = survey, settings
        self.response = Response(survey, AMPLITUDES, settings.sigma8_response)
        self.projection = self.response.fiducial
        self.bands = Bands.linear(settings.multipoles, survey.area)
        self.truth = np.array([survey.cosmology.sigma8, *survey.bias.coefficients])
        self.middle = float(survey.z_edges[[0, -1]].mean())
        self._emulator = self._emulator_at(None)

        def realise(name: str, observables: Observables) -> tuple[Moments, Realisations]:
            moments = moments_of(self.response, self.bands, observables)
            mean, generator = self.mean(moments), stream(f"{name} spectra", seed)
            model = self.model(observables)
            drawn = Realisations.drawn(model, mean, moments.whole, count, generator)
            return moments, replace(drawn, problem=moments.problem())

        self.moments, self.slices = realise("sliced", slice_observables(self.projection))
        self.wide_moments, self.wide = realise("wide", unweighted_observables(self.projection))

    def mean(self, moments: Moments) -> Array:
        """Return the true spectra: (observables, ℓ)."""
        return self.bands.mean(self.projection, moments.observables)

    def weights_of(self, moments: Moments, names: Sequence[str], probe: str = "joint") -> Array:
        """Return the lossless weights in each band, which allow for any point masses."""
        # MOPED's vectors span the same numbers, but do not exist in a band that is cut.
        route = self.settings.route if moments.keep.all() else "matrix"
        return moments.problem(probe).fixing({*AMPLITUDES} - {*names}).weights(names, route)

    def _emulator_at(self, frozen_z: float | None) -> Emulator:
        """Return the power in these bands, which may be held at that of one redshift."""

        def power_of(projection: Projection) -> Power:
            return projection.power(self.bands.ell, frozen_z)

        return Emulator(self.projection, power_of, ["sigma8"], self.settings.sigma8_response)

    def model(self, observables: Observables, basis: Array | None = None) -> TemplateModel:
        """Return the model of some statistics in these bands."""
        return template_model(self.projection, observables, self._emulator, basis)

    @cached_property
    def frozen_wide(self) -> tuple[Realisations, Array]:
        """The wide bin with a model that ignores evolution, and that model's truth."""
        observables = unweighted_observables(self.projection)
        flat = np.ones((1, len(self.projection.z)))
        model = template_model(self.projection, observables, self._emulator_at(self.middle), flat)
        bias = self.survey.bias.at(np.array([self.middle]), self.projection.universe)
        wide = replace(self.wide, model=model.mapped(self.bands.in_blocks))
        return wide, np.append(self.truth[0], bias)

    def fits(self) -> list[SimulatedFit]:
        """Return each of `TRIALS` in each analysis."""
        trials = []
        for probe, names in TRIALS:
            slices = replace(self.slices, problem=self.moments.problem(probe))
            weighted = slices.compressed(self.weights_of(self.moments, names, probe))
            wide, start = replace(self.wide, problem=self.wide_moments.problem(probe)), self.truth
            if len(names) > 1:
                wide, start = self.frozen_wide
            trials.append(weighted.trial(self.truth, names, probe, "weighted"))
            trials.append(slices.trial(self.truth, names, probe, "uncompressed"))
            trials.append(wide.trial(start, names, probe, "wide"))
        return trials


_MOST_ITERATIONS = 20
_SETTLED_SIGMA = 1e-3


@dataclass(frozen=True)
class EffectiveBias:
    """The bias at `z` that each probe of a wide bin implies, and so σ8, at each multipole."""

    z: float
    ell: Array
    b_gg: Array
    b_gk: Array
    sigma8_implied: Array


@dataclass(frozen=True)
class BiasCurve:
    """b(z) at some redshifts."""

    z: Array
    bias: Array


@dataclass(frozen=True)
class NarrowSlices(BiasCurve):
    """The bias fitted in each slice, and the fits that assume it."""

    bias_error: Array
    fit: Scatter


@dataclass(frozen=True)
class Iteration:
    """σ8 and the Taylor coefficients of b(z) in each round, (rounds, parameters)."""

    parameters: list[str]
    pivot: float
    history: Array
    converged: bool
    fit: Scatter


@dataclass(frozen=True)
class BiasEvolution:
    """The effective biases, the true b(z), and the outcome of both remedies."""

    effective_bias: EffectiveBias
    true_bias: BiasCurve
    narrow_slices: NarrowSlices
    iteration: Iteration


def effective_biases(gaussian: GaussianForecast) -> EffectiveBias:
    """Return the constant bias that a wide bin's C_gg, and its C_gκ, imply at each multipole.

    They are eqs. 36 and 37 of Ruggeri & Blake. Fitting one bias to both multiplies σ8 by
    b_gκ / b_gg.
    """
    bands, start = gaussian.frozen_wide
    truth = gaussian.mean(gaussian.wide_moments).T
    unbiased = bands.model.predict(np.array([start[0], 1.0]))
    b_gg = np.sqrt(truth[:, 0] / unbiased[:, 0])
    b_gk = truth[:, 1:].sum(axis=1) / unbiased[:, 1:].sum(axis=1)
    return EffectiveBias(gaussian.middle, gaussian.bands.ell, b_gg, b_gk, start[0] * b_gk / b_gg)


def weighted_with(
    gaussian: GaussianForecast, bias: Bias, parameters: tuple[str, ...]
) -> Realisations:
    """Return the realisations as compressed and modelled by one who assumes this bias."""
    survey = gaussian.survey
    others = {
        name: value for name, value in survey.by_bin.items() if Parameter.named(name).role != "bias"
    }
    assumed = replace(survey, bias=bias, by_bin=others)
    response = Response(assumed, parameters, gaussian.settings.sigma8_response)
    projection = gaussian.projection
    basis = bias.basis(projection.z, projection.universe)
    weights = gaussian.weights_of(moments_of(response, gaussian.bands), parameters)
    return _with_basis(gaussian, basis).compressed(weights)


def _with_basis(gaussian: GaussianForecast, basis: Array) -> Realisations:
    model = gaussian.model(gaussian.moments.observables, basis)
    return replace(gaussian.slices, model=model.mapped(gaussian.bands.in_blocks))


def _one_realisation(bands: Realisations, index: int) -> Realisations:
    """Realisation 0 is noiseless."""
    return replace(bands, data=bands.data[index : index + 1])


def narrow_slices(gaussian: GaussianForecast) -> NarrowSlices:
    """Fit a bias in each slice of the noiseless data, then weight and fit with that b(z)."""
    projection, edges = gaussian.projection, gaussian.survey.z_edges
    observables = slice_observables(projection)
    bands = _with_basis(gaussian, observables.profiles)
    start = np.r_[gaussian.truth[0], np.full(len(edges) - 1, gaussian.truth[1])]
    solution = _one_realisation(bands, 0).fit(start, len(start))
    fitted = solution.best[0, 1:]
    # Continue the trend into the outer half-slices, where a flat b(z) would shift the amplitude.
    centres = observables.profiles @ (projection.lenses * projection.z)
    centres /= observables.profiles @ projection.lenses
    slopes = np.gradient(fitted, centres) if len(fitted) > 1 else np.zeros(1)
    ends = fitted[[0, -1]] + slopes[[0, -1]] * (edges[[0, -1]] - centres[[0, -1]])
    rows = zip(np.r_[edges[0], centres, edges[-1]], np.r_[ends[0], fitted, ends[1]], strict=True)
    bias = Bias.tabulated(tuple(rows), gaussian.survey.bias.pivot)
    weighted = weighted_with(gaussian, bias, AMPLITUDES)
    errors = np.sqrt(np.diag(np.linalg.inv(solution.fisher)))[1:]
    fit = summarise_fits(weighted, np.r_[start[0], bias.coefficients], list(AMPLITUDES))
    return NarrowSlices(centres, fitted, errors, fit)


def iterate_taylor(gaussian: GaussianForecast, order: int = 2, realisation: int = 0) -> Iteration:
    """From a constant bias, alternate weights and a fit of σ8 and Taylor coefficients."""
    order = min(order, gaussian.survey.slices - 1)
    names = (*AMPLITUDES, *TAYLOR_PARAMETERS[:order])
    theta: Array = np.r_[gaussian.truth[:2], np.zeros(order)]
    history, settled = [theta.tolist()], False
    while not settled and len(history) <= _MOST_ITERATIONS:
        bias = Bias("polynomial", gaussian.survey.bias.pivot, tuple(theta[1:]))
        bands = weighted_with(gaussian, bias, names)
        solution = _one_realisation(bands, realisation).fit(theta, len(names))
        change = solution.best[0] - theta
        settled = bool(change @ solution.fisher @ change < _SETTLED_SIGMA**2)
        theta = solution.best[0]
        history.append(theta.tolist())
    fit = replace(summarise_fits(bands, theta, list(names)), truth=_true_taylor(gaussian, order))
    return Iteration(list(names), bias.pivot, np.array(history), settled, fit)


def _true_taylor(gaussian: GaussianForecast, order: int) -> Array:
    """Return the true σ8, and the coefficients of the polynomial nearest to the true b(z)."""
    projection = gaussian.projection
    offsets = projection.z - gaussian.survey.bias.pivot
    coefficients = np.polynomial.polynomial.polyfit(offsets, projection.bias, order)
    return np.append(gaussian.truth[0], coefficients)


def bias_evolution(gaussian: GaussianForecast) -> BiasEvolution:
    """Return the effective biases, the true b(z), and the outcome of both remedies."""
    z = midpoints(np.linspace(gaussian.survey.z_edges[0], gaussian.survey.z_edges[-1], 51))
    true_bias = gaussian.survey.bias.at(z, gaussian.projection.universe)
    remedies = narrow_slices(gaussian), iterate_taylor(gaussian)
    return BiasEvolution(effective_biases(gaussian), BiasCurve(z, true_bias), *remedies)


FORMAT = 4


@dataclass(frozen=True)
class Forecast:
    """The planned measurement, and the paper's experiment. results.py explains each key."""

    format: int
    errors: Errors
    errors_for: PlannedFit | None
    fits: list[SimulatedFit]
    systematics: BiasEvolution | None
    weights: RecipeErrors
    omitted: dict[str, float]
    health: list[HealthFinding]
    warnings: list[str]
    config: dict[str, object]
    realisations: int
    seed: int
    measurement_fits: list[SimulatedFit] = field(default_factory=list)

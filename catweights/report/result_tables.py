"""The tables of a check, a forecast and a fit, and the lines that end a run."""

import math
import shlex
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from catweights.base.messages import listed
from catweights.config.blinding import NOTICE
from catweights.config.loading import load_config
from catweights.config.model import Parameter
from catweights.health.findings import accept_flags, in_brief, kinds_of
from catweights.inference.fitter import RESULT
from catweights.inference.forecast import Forecast, SimulatedFit
from catweights.inference.model import parameters_of_run
from catweights.inference.omissions import EFFECTS
from catweights.inference.posterior import (
    WIDEST_SIGMA8,
    FitRecord,
    Refusal,
    analysis_names,
    headline,
)
from catweights.inference.results import Results
from catweights.measure.check import LensingComparison, WideBinComparison
from catweights.probes import BY_NAME, KINDS, title_of
from catweights.report.tables import (
    Table,
    as_text,
    gain_in_words,
    gain_table,
    left_out_notes,
    model_note,
    pivot_notes,
)
from catweights.theory.survey import known

_PROBES = {"gg": "clustering", "gk": "lensing", "joint": "both"}
_TRIALS = {"weighted": "compressed", "uncompressed": "tomographic", "wide": "unweighted wide bin"}


def omission_table(omitted: Mapping[str, float]) -> Table:
    """Return the shift of σ8 from each effect that is left out."""
    rows = [[EFFECTS[key].words, f"{shift:+.2f}"] for key, shift in omitted.items()]
    return Table(
        "What the model leaves out",
        ["effect, at a typical size", "shift of σ8, in σ"],
        rows,
        ("A positive shift means that the fitted σ8 is too high, if the sky has that effect.",),
    )


def check_table(results: Results) -> Table:
    """Return one row for each comparison."""
    rows = [
        [
            f"{title_of(statistic)} for {parameter}",
            "yes" if entry.weights_applied else "NO",
            f"{entry.chi2:.1f} / {entry.has_pairs.sum()}",
            f"{entry.p_value:.2g}",
            "yes" if entry.consistent else "NO",
            *_lensing_cells(entry),
        ]
        for parameter, group in results.checks.items()
        for statistic, entry in group.items()
    ]
    header = ["", "columns right", "χ² / bins", "p", "passes", "signal / model", "p of γ_×"]
    notes = [
        '"Columns right" means that every lens and random has the weight table\'s value. χ² and p '
        f"test the wide bin against the summed slices, which fails below p = "
        f"{results.verdict.p_threshold:.2g}. The errors come from a jackknife of {results.patches} "
        "patches. Where few of them hold pairs the errors are noisy, so a large χ² can pass.",
        '"Signal / model" is the lensing signal over that of the config\'s cosmology and bias. γ_× '
        "is the shear at 45°, which should be zero.",
    ]
    if not any(row[-1] for row in rows):
        header, rows, notes = header[:-2], [row[:-2] for row in rows], notes[:1]
    return Table("The check: the wide bin against the summed slices", header, rows, tuple(notes))


def counting_note(results: Results) -> str:
    """Return what approximate counting was measured to add to the errors."""
    if not results.tolerance:
        return "Nothing was merged or split in counting, since the tolerance is 0."
    # With several columns this is an upper limit, since a bin has only one column's terms.
    shears = [
        math.hypot(*(cast(float, term["error"]) for term in source.values()))
        for source in results.counting
    ]
    errors = [f"at most {max(shears):.2f}σ to the lensing"] if shears else []
    if results.pair_counting:
        errors.insert(0, f"{results.pair_counting['error']:.2f}σ to the clustering")
    allowed = f"Approximate counting may add {results.tolerance:g}σ rms to a bin."
    return allowed + (f" In trials on your data, it adds {listed(errors)}." if errors else "")


def region_table(results: Results) -> Table:
    """Return each region's share of the lenses, and its signal over the model."""
    statistics = [
        statistic
        for statistic in BY_NAME.values()
        if any(statistic.name in region.signal for region in results.regions)
    ]
    rows = [
        [
            region.name,
            f"{region.area_deg2:.4g}",
            f"{region.share:.1%}",
            str(region.patches),
            *(
                _with_error(*region.signal.get(statistic.name, (None, None)))
                for statistic in statistics
            ),
        ]
        for region in results.regions
    ]
    header = [
        "",
        "deg²",
        "share of the lenses",
        "patches",
        *(f"{statistic.symbol} / model" for statistic in statistics),
    ]
    note = (
        "The signal is that of the slices in a region's own patches, over the fiducial model. It "
        "has no error if under ten patches hold its pairs, and no value without pairs."
    )
    return Table("Regions", header, rows, (note,))


def _lensing_cells(entry: WideBinComparison) -> list[str]:
    if not isinstance(entry, LensingComparison):
        return ["", ""]
    return [_with_error(entry.amplitude, entry.amplitude_error, 2), f"{entry.gamma_x_p_value:.2g}"]


def check_details(results: Results) -> str:
    """Return the comparisons as text, with the evidence for any failure."""
    evidence = [textwrap.fill(finding, 100) for finding in results.verdict.findings[1:]]
    return "\n".join([str(check_table(results)), *evidence])


def _with_error(value: float | None, error: float | None, digits: int = 2) -> str:
    return " ± ".join(f"{number:.{digits}f}" for number in (value, error) if number is not None)


def measurement_table(forecast: Forecast) -> Table:
    """Return the fits to realisations of the planned measurement."""
    symbols = [statistic.symbol for statistic in load_config(forecast.config).measure.kind]
    title = f"Fits to {forecast.realisations:,} Gaussian realisations of {listed(symbols)}"
    note = 'Any other parameter of the fit is free too, but a fit of σ8 "alone" fixes the bias.'
    if any(
        Parameter.named(name).stem == "bias_bin" for name in known(forecast.errors_for).parameters
    ):
        note += " The bias that is shown is the slices' mean."
    return _trial_table(title, forecast.measurement_fits, note)


def experiment_table(forecast: Forecast) -> Table:
    """Return the fits of the paper's experiment, if there is one."""
    span = "{:g} < ℓ < {:g}".format(*load_config(forecast.config).weights.multipoles)
    title = f"The paper's experiment: {forecast.realisations:,} Gaussian spectra over {span}"
    note = "The weights are those of each ℓ, and not the columns. No other parameter is free."
    return _trial_table(title, forecast.fits, note)


def forecast_summary(forecast: Forecast) -> str:
    """Return the forecast as text. It has the paper's experiment only if that is planned."""
    config = load_config(forecast.config)
    model, statistics = config.effects(), config.measure.kind
    planned, papers = (
        [fit.fisher[0] for fit in fits if fit.analysis == "uncompressed"]
        for fits in (forecast.measurement_fits, forecast.fits)
    )
    fits = [measurement_table(forecast)]
    if forecast.systematics and len(planned) == len(papers) and np.allclose(planned, papers, 1e-4):
        fits = [experiment_table(forecast), remedy_table(forecast)]
    gains = gain_table(forecast.errors, forecast.errors_for, model, statistics)
    return as_text(gains, *fits, omission_table(forecast.omitted))


def _trial_table(title: str, fits: list[SimulatedFit], note: str) -> Table:
    rows = [
        [
            name + (f", with {fit.parameters[1 - index]}" if len(fit.mean) > 1 else " alone"),
            _PROBES.get(fit.probes, fit.probes),
            _TRIALS[fit.analysis],
            *(f"{values[index]:.4f}" for values in (fit.truth, fit.mean, fit.std, fit.fisher)),
        ]
        for fit in fits
        for index, name in enumerate(fit.parameters)
    ]
    header = ["parameter", "probes", "analysis", "truth", "mean", "scatter", "Fisher error"]
    return Table(title, header, rows, (note,))


def remedy_table(forecast: Forecast) -> Table:
    """Return σ8 from a plain wide bin, and after each remedy."""
    if (found := forecast.systematics) is None:
        return Table("", [], [])
    iteration = found.iteration
    outcome = "converged" if iteration.converged else "not converged"
    fits = {
        "wide bin, evolution ignored": forecast.fits[-1],
        "weights from b(z) fitted in narrow slices": found.narrow_slices.fit,
        f"Taylor b(z), {outcome} in {len(iteration.history) - 1} rounds": iteration.fit,
    }
    rows = [
        [name, *(_with_error(fit.mean[index], fit.std[index], 3) for index in (0, 1))]
        for name, fit in fits.items()
    ]
    title = f"The bias systematic and its remedies (true σ8 = {forecast.fits[0].truth[0]:g})"
    return Table(title, ["", "sigma8", "bias"], rows)


def fit_table(fits: FitRecord, without: str = "") -> Table:
    """Return each analysis's best fit, but for one that is left out unless it is the result."""
    names = fits.parameters
    # The default priors' parameters mostly return their priors, and have a table of their own.
    shown = [name for name in names if name not in fits.default_priors]
    if "sigma8" in names and "omega_m" in names:
        shown.insert(1, "S8")
    elif "sigma8" not in names and fits.derived:
        shown = [
            *fits.derived,
            *(name for name in shown if not Parameter.named(name).is_bias_amplitude),
        ]
    titles = analysis_names(fits.data_covariance)
    cells = [["", *shown, "numbers", "χ² / dof"]]
    analyses = {
        n: outcome for n, outcome in fits.analyses.items() if n != without or n == fits.result
    }
    fitted = {name: outcome for name, outcome in fits.fitted.items() if name in analyses}
    for analysis, fit in fitted.items():
        found = dict(zip(fits.parameters, np.c_[fit.best, fit.error], strict=True)) | fit.derived
        values = [_with_error(found[name][0], found[name][1], 3) for name in shown]
        tested = fits.whole_vector if analysis == RESULT else fit
        goodness = f"{tested.chi2:.1f} / {tested.dof}" + ", poor" * tested.is_poor
        heading = titles[analysis] + " (analytic)" * (analysis in fits.analytic_comparisons)
        cells.append([heading, *values, str(fits.numbers[analysis]), goodness])
    header, *rows = cells if len(shown) <= 4 else map(list, zip(*cells, strict=True))
    refusals = [outcome.refused for outcome in analyses.values() if isinstance(outcome, Refusal)]
    joint = f" of {listed([*fits.runs])} together," if fits.runs else ""
    title = f"Fit{joint} with the {fits.data_covariance} covariance"
    if fits.health:
        title += f": in doubt, since {in_brief(fits.health)}"
    if fits.partly_analytic:
        refusals.append("Source bins that fill only a few patches have the analytic covariance.")
    if fits.blinded:
        refusals.insert(0, NOTICE)
    kind = KINDS[fits.statistics]
    models = [
        f"{run}: " + model_note(effects, parameters_of_run(names, run), kind)
        for run, effects in fits.runs.items()
    ] or [model_note(fits.model, fits.parameters, kind)]
    result = f"The result is the {titles[fits.result]} fit."
    if fits.result == RESULT:
        whole = fits.numbers.get("whole_vector") or fits.numbers["uncompressed"]
        result += f" Its χ² is that of all {whole} numbers, before they were compressed."
    if (
        any(Parameter.named(name).stem == "bias_bin" for name in names)
        and "weighted_wide" in fitted
    ):
        result += " A wide bin has one bias, which is shown for each slice."
    if fits.result == RESULT and "weighted_wide" in fitted:
        result += " Each error depends on its own best fit, so judge the gains by the forecast."
    if fits.fixed_omega_m is not None:
        result += f" It is for a fixed Ω_m = {fits.fixed_omega_m:g}."
    if fits.accepted:
        result += f" It was made with {accept_flags(fits.accepted)}."
    if fits.sigma8_interval:
        spans = (f"{_span(*ends)} ({key}%)" for key, ends in fits.sigma8_interval.items())
        result += f" σ8 is too uncertain for a symmetric error, so quote {listed([*spans])}."
    notes = (
        result,
        *fits.notes,
        *pivot_notes(fits.slope_pivot),
        *refusals,
        *fits.bin_key,
        *left_out_notes(fits.left_out),
        *models,
    )
    return Table(title, header, rows, notes)


def prior_table(fits: FitRecord) -> Table:
    """Return each prior, what all the data make of it, and how much of the error it causes."""
    whole = fits.whole_vector
    fitted = dict(zip(fits.parameters, np.c_[whole.best, whole.error], strict=True))
    rows = [
        [
            name,
            "{:g} ± {:g}".format(*fits.priors[name]),
            "default" if name in fits.default_priors else "config",
            _with_error(fitted[name][0], fitted[name][1], 3),
            f"{part:.4f}",
        ]
        for name, part in fits.error_from_priors.items()
    ]
    place = headline(fits.parameters)
    first, error = fits.parameters[place], fits.error[place]
    total, of = math.hypot(*fits.error_from_priors.values()), first
    if Parameter.named(first).role == "bias":
        of += " at the fiducial σ8"
    note = (
        f"The parts add in quadrature. Of the error of {error:.4f} on {of}, {total:.4f} comes "
        f"from the priors and {math.sqrt(max(error**2 - total**2, 0)):.4f} from the data's noise. "
        "Where you know your survey better, give [priors] its values."
    )
    return Table("The priors", ["", "prior", "from", "fit", f"error on {first}"], rows, (note,))


def _span(low: float, high: float) -> str:
    """An interval that reaches the end of the range is open on that side."""
    if high >= WIDEST_SIGMA8[1]:
        return f"above {low:.2f}" if low > WIDEST_SIGMA8[0] else "unconstrained"
    return f"{low:.2f} to {high:.2f}" if low > WIDEST_SIGMA8[0] else f"below {high:.2f}"


def fit_summary(fits: FitRecord) -> str:
    """Return the fits, their priors, and the shifts from what they leave out, as text."""
    return as_text(
        fit_table(fits, "unweighted_wide"), prior_table(fits), omission_table(fits.omitted)
    )


_WIDTH = 100


def conclusion(
    results: Results, folder: Path, catalogs: Sequence[Path] = (), columns: Sequence[str] = ()
) -> str:
    """Return the text for a run's folder, and any catalogues just written with some columns."""
    verdict, report = results.verdict, folder / "report.html"
    # The first finding says what to do, and the report has the evidence.
    advice = [finding for finding in verdict.findings[:1] if finding not in results.warnings]
    lines = [verdict.headline, *advice]
    if results.blinded:
        lines.append(NOTICE)
    if verdict.passed and (gain := gain_in_words(results.errors, results.errors_for)):
        lines.append(f"Gain: {gain[0].lower()}{gain[1:]}")
    if catalogs:
        added = listed([*columns]) if len(columns) <= 3 else f"{len(columns)} columns of weights"
        lines.append(f"Wrote {listed([*map(str, catalogs)])}, with {added}.")
    lines.append(f"Wrote {report} and {folder / 'results.json'}.")
    wrapped = [_wrapped(line) for line in lines]
    kinds, command = kinds_of(results.doubts), f"catweights fit {shlex.quote(str(folder))}"
    if kinds == results.accepted:
        flags = f" {accept_flags(kinds)}" if kinds else ""
        wrapped.append(f"Next: read the report, then run: {command}{flags}")
    else:
        wrapped.append("Next: read the top of the report, and mend the cause before you fit.")
        wrapped.append(f"  If you have shown that it is harmless, add {accept_flags(kinds)}.")
    return "\n".join(wrapped)


def _wrapped(text: str) -> str:
    """Paths stay whole, so that they can be copied."""
    return textwrap.fill(
        text, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )

"""The tables that the terminal and the pages both show."""

import textwrap
from dataclasses import dataclass
from itertools import pairwise

from catweights.base.arrays import SQUARE_DEGREE
from catweights.inference.fitting import Fits, Refusal
from catweights.inference.forecast import Forecast
from catweights.inference.results import Results
from catweights.measure.comparison import Comparison, LensingComparison
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable

ANALYSIS_NAMES = {
    "compressed": "compressed slices",
    "uncompressed": "uncompressed slices",
    "weighted_wide": "weighted wide bin",
    "unweighted_wide": "unweighted wide bin",
}
MODEL_LIMITS = (
    "The model has linear bias, the Limber approximation and spectroscopic-quality lens "
    "redshifts, and no redshift-space distortions, magnification or intrinsic alignments."
)
_FORECAST_ROWS = {
    "lensing": "lensing, one wide bin",
    "within_slices": "clustering, pairs within a slice",
    "all_pairs": "clustering, all pairs of one wide bin",
    "joint": "lensing and pairs within a slice, together",
}


@dataclass(frozen=True)
class Table:
    """Cells of text, with a title above and notes below."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        cells = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
            for first, *rest in cells
        ]
        notes = [line for note in self.notes for line in textwrap.wrap(note, 98)]
        return "\n  ".join([self.title, *lines, *notes])


def weights_table(table: WeightTable) -> Table:
    """Return each column's value in the middle of each slice."""
    survey, edges = provenance_of(table).survey, table.z_edges
    rows = [["share of the lenses", *(f"{share:.3f}" for share in survey.shares)]]
    rows += [[each.column, *(f"{value:.3f}" for value in each.values)] for each in table.weights]
    return Table(
        f"Galaxy weights at ℓ = {table.ell:g} ({table.recipe} recipe, "
        f"{table.probes} probes, {table.interpolation} in redshift, "
        f"{survey.area / SQUARE_DEGREE:.5g} deg²)",
        ["z", *(f"{low:g}-{high:g}" for low, high in pairwise(edges))],
        rows,
        tuple(
            f"w_gg changes sign: {each.column} holds √|w_gg|, and {each.sign_column} the sign."
            for each in table.weights
            if each.sign_column
        ),
    )


def forecast_tables(table: WeightTable) -> list[Table]:
    """Return the Fisher errors with and without weights, and what they imply."""
    provenance = provenance_of(table)
    forecast, settings = provenance.forecast, provenance.settings
    low, high = settings.ell_range
    tables = [
        Table(
            f"Forecast error on {name} alone, from {low:g} < ℓ < {high:g}",
            ["", *rows["lensing"]],
            [[_FORECAST_ROWS[row], *(f"{e:#.4g}" for e in rows[row].values())] for row in rows],
            _where_weights_help(rows, settings.recipe),
        )
        for name, rows in forecast.errors.items()
    ]
    share = (
        f"Weights at ℓ = {table.ell:g} keep {forecast.share_kept:.1%} of the "
        "information over this range."
    )
    rows = [[key, *(f"{e:#.4g}" for e in each)] for key, each in forecast.marginalised.items()]
    header = ["", *settings.parameters]
    return [*tables, Table("Both probes, all parameters free", header, rows, (share, MODEL_LIMITS))]


def _where_weights_help(rows: dict[str, dict[str, float]], recipe: str) -> tuple[str, ...]:
    notes = []
    for row in ("lensing", "within_slices", "all_pairs"):
        gain = 1 - rows[row][recipe] / rows[row]["unweighted"]
        if gain < 0.01:
            change = f"the error is {abs(gain):.1%} {'larger' if gain < 0 else 'smaller'}"
            notes.append(f"Weights do not help {_FORECAST_ROWS[row]}: {change} than without.")
    loss = rows["all_pairs"][recipe] / rows["all_pairs"]["tomographic"]
    if loss > 1.05:
        notes.append(
            f"Only pairs within slices are lossless; all pairs give {loss:.1f} times the error."
        )
    return tuple(notes)


def weight_summary(table: WeightTable) -> str:
    """Return the weights and the forecast as text."""
    return "\n\n".join(map(str, [weights_table(table), *forecast_tables(table)]))


def check_table(results: Results) -> Table:
    """Return one row for each comparison."""
    rows = [
        [
            f"{statistic}, {parameter}",
            "yes" if entry.weights_applied else "NO",
            f"{entry.chi2:.1f} / {entry.has_pairs.sum()}",
            f"{entry.p_value:.2g}",
            "yes" if entry.consistent else "NO",
            *_lensing_cells(entry),
        ]
        for parameter, group in results.checks.items()
        for statistic, entry in group.items()
    ]
    header = ["", "weights applied", "χ² / bins", "p", "consistent", "signal / model", "p of γ_×"]
    if not any(row[-1] for row in rows):
        header, rows = header[:-2], [row[:-2] for row in rows]
    note = (
        f"A comparison fails below p = {results.verdict.p_threshold:.2g}, by the jackknife "
        f"covariance of the difference over {results.patches} patches."
    )
    return Table("Wide bin against tomographic", header, rows, (note,))


def _lensing_cells(entry: Comparison) -> list[str]:
    if not isinstance(entry, LensingComparison):
        return ["", ""]
    return [_with_error(entry.amplitude, entry.amplitude_error, 2), f"{entry.gamma_x_p_value:.2g}"]


def verdict_summary(results: Results) -> str:
    """Return the comparisons and the verdict as text."""
    verdict = results.verdict
    findings = [textwrap.fill(finding, 100) for finding in verdict.findings]
    return "\n".join([str(check_table(results)), "", verdict.headline, *findings])


def _with_error(value: float | None, error: float | None, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}f} ± {error:.{digits}f}"


def realisation_table(forecast: Forecast) -> Table:
    """Return the fits to the realisations beside the Fisher errors."""
    rows = [
        [
            name + (f", with {fit.parameters[1 - index]}" if len(fit.mean) > 1 else " alone"),
            fit.probes,
            fit.analysis,
            *(f"{each[index]:.4f}" for each in (fit.truth, fit.mean, fit.std, fit.fisher)),
        ]
        for fit in forecast.fits
        for index, name in enumerate(fit.parameters)
    ]
    header = ["parameter", "probes", "analysis", "truth", "mean", "scatter", "Fisher"]
    return Table(f"Fits to {forecast.realisations:,} Gaussian realisations", header, rows)


def remedy_table(forecast: Forecast) -> Table:
    """Return σ8 from a plain wide bin, and after each remedy."""
    found = forecast.systematics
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


def fit_table(fits: Fits) -> Table:
    """Return each analysis's best fit."""
    rows = [
        [
            ANALYSIS_NAMES[name],
            *(_with_error(*pair, 3) for pair in zip(fit.best, fit.error, strict=True)),
            f"{fit.chi2:.1f} / {fit.dof}",
        ]
        for name, fit in fits.fitted.items()
    ]
    refusals = [each.refused for each in fits.analyses.values() if isinstance(each, Refusal)]
    kinds = ", ".join(dict.fromkeys(each.kind for each in fits.health))
    status = (
        f"in doubt, since the data have findings ({kinds})"
        if kinds
        else "the first row is the result"
    )
    return Table(
        f"Fit with the {fits.data_covariance} covariance; {status}",
        ["", *fits.parameters, "χ² / dof"],
        rows,
        (*refusals, MODEL_LIMITS),
    )

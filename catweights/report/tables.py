"""The tables that the terminal and the pages both show."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE
from catweights.config.model import ModelSettings, split_parameter
from catweights.inference.fits import Fits, Refusal
from catweights.inference.forecast import Forecast
from catweights.inference.omissions import EFFECTS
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


def model_note(model: ModelSettings, free: Iterable[str] = ()) -> str:
    """Return a sentence on what the model includes, with any parameters that are free."""
    stems = {split_parameter(name)[0] for name in free}
    effects = {
        "redshift-space distortions": model.rsd,
        "magnification": set(model.magnification) != {1} or "magnification" in stems,
        "intrinsic alignments": bool(model.ia_amplitude) or "ia_amplitude" in stems,
    }
    projection = (
        "the exact projection" if model.projection == "exact" else "the Limber approximation"
    )
    has = ["linear bias", projection, *(name for name, is_on in effects.items() if is_on)]
    lacks = [name for name, is_on in effects.items() if not is_on]
    return f"The model has {_listed(has)}." + (f" It leaves out {_listed(lacks)}." if lacks else "")


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def omission_table(omitted: Mapping[str, float]) -> Table:
    """Return the price of each effect that is left out."""
    rows = [[EFFECTS[key].words, key, f"{shift:+.2f}"] for key, shift in omitted.items()]
    return Table("What the model leaves out", ["", "key in [model]", "shift of σ8 / error"], rows)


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
            [
                [_FORECAST_ROWS[row], *(f"{e:#.4g}" if e else "-" for e in rows[row].values())]
                for row in rows
            ],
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
    return [
        *tables,
        Table(
            "Both probes, all parameters free",
            header,
            rows,
            (share, model_note(provenance.survey.model, provenance.survey.priors)),
        ),
    ]


def _where_weights_help(errors: dict[str, dict[str, float | None]], recipe: str) -> tuple[str, ...]:
    rows = {row: {key: each or np.nan for key, each in own.items()} for row, own in errors.items()}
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
    names = [*fits.parameters, *["S8"] * ("omega_m" in fits.parameters)]
    columns = {
        ANALYSIS_NAMES[name]: [
            *(_with_error(*pair, 3) for pair in zip(fit.best, fit.error, strict=True)),
            *[_with_error(fit.derived["S8"][0], fit.derived["S8"][1], 3)] * ("S8" in names),
            f"{fit.chi2:.1f} / {fit.dof}",
        ]
        for name, fit in fits.fitted.items()
    }
    cells = [["", *names, "χ² / dof"], *([title, *own] for title, own in columns.items())]
    header, *rows = cells if len(names) <= 4 else map(list, zip(*cells, strict=True))
    refusals = [each.refused for each in fits.analyses.values() if isinstance(each, Refusal)]
    kinds = ", ".join(dict.fromkeys(each.kind for each in fits.health))
    status = (
        f"in doubt, since the data have findings ({kinds})"
        if kinds
        else "the compressed fit is the result"
    )
    return Table(
        f"Fit with the {fits.data_covariance} covariance; {status}",
        header,
        rows,
        (*refusals, model_note(fits.model, fits.parameters)),
    )


def fit_summary(fits: Fits) -> str:
    """Return the fits, and the price of what they leave out, as text."""
    return "\n\n".join(
        map(str, [fit_table(fits), *[omission_table(fits.omitted)] * bool(fits.omitted)])
    )

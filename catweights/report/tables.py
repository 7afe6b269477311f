"""A table for the terminal and the pages, and those that describe the weights."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from catweights.base.arrays import SQUARE_DEGREE, midpoints
from catweights.base.messages import listed
from catweights.config.model import Parameter, in_words
from catweights.config.values import Effects
from catweights.probes import Statistics
from catweights.theory.projected import projection_of
from catweights.weights.gains import BASELINES
from catweights.weights.matching import DRIFT
from catweights.weights.provenance import Errors, PlannedFit, provenance_of
from catweights.weights.table import WeightTable

_ANALYSES = {
    "tomographic": "tomographic: slices kept apart",
    "weighted": "compressed: the result of `fit`",
    "angular": "compressed w(θ) and γ_t",
    "wide": "wide bin, these columns",
    "weighted_each": "wide bin, a column for each source bin",
    **{kind: f"wide bin, {words}" for kind, words in BASELINES.items()},
}
# The other statistics are named only if they gain this much.
_WORTH_NAMING = 0.95
_RECIPES = {
    "tomographic": "tomographic",
    "unweighted": "no weights",
    "literal": "literal recipe",
    "equivalent": "equivalent recipe",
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


def as_text(*tables: Table) -> str:
    """Return the tables that have rows, for the terminal."""
    return "\n\n".join(str(table) for table in tables if table.rows)


def left_out_notes(left_out: Mapping[str, int]) -> list[str]:
    """Return a sentence on the points that are not used, if there are any."""
    parts = [
        f"{count} point{'' if count == 1 else 's'} of {kind}"
        for kind, count in left_out.items()
        if count
    ]
    return [f"The fit leaves out {listed(parts)}."] if parts else []


def model_note(model: Effects, free: Iterable[str], statistics: Statistics) -> str:
    """Return a sentence on what the model includes, with any parameters that are free."""
    stems = {Parameter.named(name).stem for name in free}
    effects = {
        "redshift-space distortions": model.rsd,
        "magnification": set(model.magnification) != {1} or "magnification" in stems,
        "intrinsic alignments": bool(model.ia_amplitude) or "ia_amplitude" in stems,
        "a point mass": model.point_mass,
    }
    projection = (
        "the exact projection" if model.projection == "exact" else "the Limber approximation"
    )
    has = [
        f"{model.bias_expansion} bias",
        statistics.projection or projection,
        *(name for name, is_on in effects.items() if is_on),
    ]
    lacks = [name for name, is_on in effects.items() if not is_on]
    return f"The model has {listed(has)}." + (f" It leaves out {listed(lacks)}." if lacks else "")


def weights_table(table: WeightTable) -> Table:
    """Return each column's value in the middle of each slice."""
    survey, edges = provenance_of(table).survey, table.z_edges
    rows = [["share of the lenses", *(f"{share:.3f}" for share in survey.shares)]]
    columns = replace(table, local=None).evaluate(midpoints(edges))
    rows += [[name, *(f"{value:z.3f}" for value in column)] for name, column in columns.items()]
    scale = projection_of(survey).scale_words(table.ell)
    settings = (
        f'They are for {survey.area / SQUARE_DEGREE:.5g} deg², with recipe = "{table.recipe}", '
        f'probes = "{table.probes}" and interpolation = "{table.interpolation}".'
    )
    signs = [
        f"The clustering weight changes sign. {weight.column} holds the root of its size, and "
        f"{weight.sign_column} its sign."
        for weight in table.weights
        if weight.sign_column
    ]
    signs += unweighted_notes(table)
    if table.local:
        signs.append(
            f"That is their mean over the sky, where they also follow {table.local.formula}."
        )
    return Table(
        f"Each column's value in the middle of each slice, optimal at {scale}",
        ["redshift", *(f"{low:g}-{high:g}" for low, high in pairwise(edges))],
        rows,
        (settings, *signs),
    )


def unweighted_notes(table: WeightTable) -> list[str]:
    """Return a sentence on the nearest slices, if the columns leave them out."""
    survey = provenance_of(table).survey
    first = min(int(np.argmax(weight.values != 0)) for weight in table.weights)
    if not (first and survey.has_cuts):
        return []
    return [
        f"Lenses below z = {table.z_edges[first]:g} have no weight, since their cut in angle would "
        f"cost a wide bin more than they add. They are {survey.shares[:first].sum():.0%} of all, "
        "and `fit` still uses them."
    ]


def gain_table(
    errors: Errors, fit: PlannedFit | None, model: Effects, statistics: Statistics
) -> Table:
    """Return the errors of tomography, of `fit`, and of a wide bin with each kind of weights."""
    # A table from before 0.5.0 holds the errors of another fit.
    if fit is None or "wide" not in next(iter(errors.values())):
        return Table("", [], [])
    shifts = {kind: f"{shift:+z.2f}" for kind, shift in _drifts(fit).items()}
    rows = [
        [
            words,
            *(f"{error:#.4g}" if (error := by_kind[kind]) else "-" for by_kind in errors.values()),
            str(fit.numbers.get(kind, "-")),
            shifts.get(kind, "-"),
        ]
        for kind, words in _ANALYSES.items()
        if kind in next(iter(errors.values()))
    ]
    meaning = (
        "`fit` compresses the slices, and for w(θ) the pairs between them. A wide bin takes all "
        "its pairs at once, with one cut and one bias. The drift is the first-order shift of its "
        f"σ8, in its errors, if the bias rises by {DRIFT:.0%} more than assumed. The FKP weight "
        f"has P₀ = {fit.fkp_p0:.0f} (Mpc/h)³. {statistics.standard}"
    )
    notes = (
        *filter(None, [gain_in_words(errors, fit) or _one_statistic_note(fit)]),
        meaning,
        *pivot_notes(fit.slope_pivot),
        *left_out_notes(fit.left_out),
        model_note(model, fit.parameters, statistics),
    )
    title = f"Forecast errors of a fit of {in_words(fit.parameters)}, from {fit.bins}"
    return Table(title, ["", *errors, "numbers", "drift"], rows, notes)


def _one_statistic_note(fit: PlannedFit) -> str:
    """Return what a forecast with no free bias assumes."""
    if any(Parameter.named(name).is_bias_amplitude for name in fit.parameters):
        return ""
    return (
        "There is one statistic, so the errors are for a known bias. With a free one, `fit` gives "
        "b σ8 from clustering or b σ8² from lensing, and no σ8."
    )


def _drifts(fit: PlannedFit) -> dict[str, float]:
    """Return the wide bins' shifts, under the keys of their errors."""
    return {
        "wide" if kind == "weighted" else kind: shift
        for kind, shift in fit.bias_evolution.items()
        if shift is not None
    }


def pivot_notes(pivot: float | None) -> list[str]:
    """Return a sentence on what σ8 means beside a free slope, if there is one."""
    if pivot is None:
        return []
    return [
        f"The growth is multiplied by ((1 + z) / {1 + pivot:g})^sigma8_slope. So σ8 is measured at "
        f"z = {pivot:g}, where the two are uncorrelated, and taken to today by the usual growth."
    ]


def gain_in_words(errors: Errors, fit: PlannedFit | None) -> str:
    """Return the gains on σ8, or else on the first parameter. A loose fit gains nothing."""
    if fit is None or fit.loose:
        return ""
    name = "sigma8" if "sigma8" in errors else next(iter(errors))
    known = {kind: error for kind, error in errors[name].items() if error}
    if not {"weighted", "tomographic"} <= known.keys() or "wide" not in errors[name]:
        return ""
    times = {kind: f"{error / known['tomographic']:.2f} times" for kind, error in known.items()}
    wide = f"gives {times['wide']}" if "wide" in known else "does not constrain it"
    sentences = [
        f"For {name}, `fit` gives {times['weighted']} the tomographic error, and one wide bin "
        f"with these columns {wide}.",
        *filter(None, [_one_statistic_note(fit)]),
    ]
    if "weighted_each" in known:
        sentences.append(
            f"A lensing column for each source bin would give {times['weighted_each']}."
        )
    if usual := [kind for kind in BASELINES if kind in known]:
        # Of those that are equal but for rounding, the simplest is named.
        best = min(reversed(usual), key=lambda kind: round(known[kind] / known["tomographic"], 3))
        sentences.append(f"The best usual choice, {BASELINES[best]}, gives {times[best]}.")
    if known.get("wide", np.inf) < 0.98 * known["weighted"]:
        sentences.append("A smooth weight can beat thick slices, since it varies within them.")
    shifts = {kind: abs(shift) for kind, shift in _drifts(fit).items()}
    if "wide" in shifts and (others := [shifts[kind] for kind in BASELINES if kind in shifts]):
        sentences.append(
            f"A {DRIFT:.0%} drift of the bias moves σ8 by {shifts['wide']:.2f}σ, where the usual "
            f"weights allow {min(others):.2f}σ or more."
        )
    if known.get("angular", np.inf) < _WORTH_NAMING * known["weighted"]:
        sentences.append(
            f"`fit` would give {times['angular']} from w(θ) and γ_t, whose pairs between slices "
            'take noise out of the lensing. For those, set [measure] statistics = "angular".'
        )
    return " ".join(sentences)


def forecast_tables(table: WeightTable) -> list[Table]:
    """Return the errors that each probe gives on each parameter, with the others fixed."""
    provenance = provenance_of(table)
    forecast, settings = provenance.forecast, provenance.settings
    low, high = provenance.ell_range
    purpose = []
    if settings.marginalise:
        purpose.append(
            f"Your columns are made for a fit that frees {listed(list(settings.marginalise))}, so "
            "they need not help here. The first table is the one for that fit."
        )
    return [
        Table(
            f"Errors on {name} with every other parameter fixed, from {low:g} < ℓ < {high:g}",
            ["", *(_RECIPES.get(recipe, recipe) for recipe in rows["lensing"])],
            [
                [_FORECAST_ROWS[row], *(f"{e:#.4g}" if e else "-" for e in rows[row].values())]
                for row in rows
            ],
            (*purpose, *_where_weights_help(rows, settings.recipe)),
        )
        for name, rows in forecast.errors.items()
    ]


def _where_weights_help(errors: dict[str, dict[str, float | None]], recipe: str) -> tuple[str, ...]:
    rows = {
        row: {key: error or np.nan for key, error in by_recipe.items()}
        for row, by_recipe in errors.items()
    }
    notes = []
    for row in ("lensing", "within_slices", "all_pairs"):
        gain = 1 - rows[row][recipe] / rows[row]["unweighted"]
        if gain < 0.01:
            change = f"the error is {abs(gain):.1%} {'larger' if gain < 0 else 'smaller'}"
            notes.append(f"Weights do not help {_FORECAST_ROWS[row]}: {change} than without.")
    loss = rows["all_pairs"][recipe] / rows["all_pairs"]["tomographic"]
    if loss > 1.05:
        notes.append(
            f"If the bias is known, count w(θ) within slices: all pairs give {loss:.1f} times the "
            "error."
        )
    return tuple(notes)


def weight_summary(table: WeightTable) -> str:
    """Return the forecast and the weights as text."""
    provenance = provenance_of(table)
    forecast, survey = provenance.forecast, provenance.survey
    gain = gain_table(forecast.fit_errors, forecast.fit, survey.model, survey.statistics)
    return as_text(gain, weights_table(table))

"""Many mocks: offsets, errors, false alarms and false findings."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from catweights.inference.covariances import Covariances, mock_findings
from catweights.inference.fitter import RESULT
from catweights.inference.posterior import ANALYSIS_NAMES
from catweights.inference.vectors import Analyses
from catweights.mock.settings import MockSettings
from catweights.report.tables import Table
from catweights.weights.selection import Selection
from scripts.comparing import distances
from scripts.validation.mocks import Outcome, analyse, fields_of

COVARIANCES = ("jackknife", "analytic")


def analyse_sky(
    settings: MockSettings, keys: dict[str, Any], also_exactly: bool, sky_number: int, fields: int
) -> list[list[Outcome]]:
    """Return each field's outcome with some config keys, and if asked for that of exact counts."""
    outcomes = []
    for number, catalogs in enumerate(fields_of(settings, sky_number, fields), 1):
        own = [analyse(settings, catalogs, COVARIANCES, **keys)]
        if also_exactly:
            own.append(
                analyse(settings, catalogs, COVARIANCES[:1], measure={"tolerance": 0}, **keys)
            )
        print(
            f"sky {sky_number + 1}, field {number}:",
            np.round(own[0].sigma8(), 3),
            own[0].results["verdict"]["headline"],
            flush=True,
        )
        outcomes.append(own)
    return outcomes


def summary(settings: MockSettings, outcomes: Sequence[Outcome]) -> Table:
    """Return the fits' offsets and scatter in units of the quoted error, for σ8 / bias."""
    truth, rows = np.array([settings.sigma8, settings.bias]), []
    for kind, (name, title) in itertools.product(COVARIANCES, ANALYSIS_NAMES.items()):
        fits = [fit for each in outcomes if "best" in (fit := each.fits[kind]["analyses"][name])]
        if len(fits) < 2:
            continue
        best, error = (np.array([fit[key] for fit in fits]) for key in ("best", "error"))
        mean, quoted = best.mean(axis=0), error.mean(axis=0)
        columns = (
            (mean, ".3f"),
            (quoted, ".4f"),
            ((mean - truth) / quoted, "+.2f"),
            (quoted / best.std(axis=0, ddof=1), ".2f"),
        )
        if name == RESULT:
            fits = [each.fits[kind] for each in outcomes]
        cells = [" / ".join(format(value, form) for value in pair) for pair, form in columns]
        reduced = np.mean([fit["chi2"] / fit["dof"] for fit in fits])
        rows.append([f"{kind}, {title}", str(len(fits)), *cells, f"{reduced:.2f}"])
    header = ["", "fits", "mean", "quoted error", "offset / error", "error / scatter", "χ² / dof"]
    return Table("σ8 / bias", header, rows, tuple(_alarms(outcomes)))


def _alarms(outcomes: Sequence[Outcome]) -> Iterator[str]:
    results = [each.results for each in outcomes]
    failed = sum(not each["verdict"]["passed"] for each in results)
    below = Counter(
        name
        for each in results
        for name, entry in each["checks"]["sigma8"].items()
        if entry["p_value"] < 0.1
    )
    yield f"False alarms: {failed} of {len(results)}. Mocks with p < 0.1: {dict(below)}."
    poor = {
        kind: sum("fits poorly" in str(each.fits[kind]["warnings"]) for each in outcomes)
        for kind in COVARIANCES
    }
    yield f"Warnings of a poor fit: {poor}."
    forecast = np.mean([each["errors"]["sigma8"]["weighted"] for each in results])
    yield f"The mean forecast error on σ8 is {forecast:.4f}."
    kinds = Counter(finding["kind"] for each in results for finding in each["health"])
    yield f"Mocks with a finding: {sum(bool(each['health']) for each in results)}, {dict(kinds)}."
    warnings = Counter(
        text[:40] for each in outcomes for text in each.fits["jackknife"]["warnings"]
    )
    yield f"Warnings: {dict(warnings)}."


def against_exact(pairs: Sequence[Sequence[Outcome]]) -> str:
    """Return what the default tolerance changes."""
    pulls = np.array([distances(rough.results, exact.results) for rough, exact in pairs])
    moved = np.mean(
        [(rough.sigma8()[0] - exact.sigma8()[0]) / exact.sigma8()[1] for rough, exact in pairs]
    )
    alarms = np.sum(
        [[not each.results["verdict"]["passed"] for each in pair] for pair in pairs], axis=0
    )
    return (
        f"Against tolerance = 0: w(θ) within {abs(pulls[:, 0]).max():.3f}σ; γ_t "
        f"{np.sqrt(np.mean(pulls[:, 1] ** 2)):.3f}σ rms and "
        f"{abs(pulls[:, 1]).max():.3f}σ at worst; "
        f"mean σ8 moves by {moved:+.3f}σ; {alarms[0]} false alarms against {alarms[1]}."
    )


def unlike_mocks(outcomes: Sequence[Outcome]) -> str:
    """Return how often a mock, taken for the data, is called unlike the others."""
    runs = [Analyses(each.measurement) for each in outcomes]
    doubts = [
        finding.message
        for data in runs
        for finding in mock_findings(data, [each for each in runs if each is not data])
    ]
    return "\n".join([f"Mocks called unlike the others: {len(doubts)} of {len(runs)}.", *doubts])


def against_analytic(outcomes: Sequence[Outcome]) -> str:
    """Return the compressed errors from the mocks' scatter over the analytic ones."""
    first, *others = (each.measurement for each in outcomes)
    analyses = Analyses(first)
    covariances = Covariances(analyses, {str(n): each for n, each in enumerate(others)})
    keep = Selection(analyses.compressed().has_pairs)
    sampled, analytic = (
        covariances.mocks(Analyses.compressed, keep),
        covariances.analytic(Analyses.compressed, keep),
    )
    ratios = np.sqrt(np.diag(sampled.matrix) / np.diag(analytic))
    noise = (2 * len(others)) ** -0.5
    return f"Errors from the mocks over analytic ones, each ± {noise:.2f}: {ratios.round(2)}"

"""The figures of a run's report and of its fit."""

from typing import Any

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio
from catweights.base.records import Record
from catweights.inference.fitting import Fitter
from catweights.report.plotting import BLUE, COLOURS, GREEN, GREY, RED, canvas, plain_log_x, png
from catweights.report.tables import ANALYSIS_NAMES
from catweights.weights.table import WeightTable

_ONE_AND_TWO_SIGMA = (2.30, 6.18)


def weight_figure(table: WeightTable) -> bytes:
    """Draw every column against redshift."""
    figure, ((clustering, lensing),) = canvas(columns=2)
    z = np.linspace(table.z_edges[0], table.z_edges[-1], 400, endpoint=False)
    for weight, curve in zip(table.weights, table.signed(z), strict=True):
        axes = clustering if weight.source is None else lensing
        (line,) = axes.plot(z, curve, label=weight.column)
        axes.plot(midpoints(table.z_edges), weight.values, "o", ms=4, color=line.get_color())
    for axes, label in ((clustering, r"$\pm\sqrt{|w_{gg}|}$"), (lensing, r"$w_{g\kappa}$")):
        axes.axhline(0, color=GREY, lw=0.5)
        axes.set(xlabel="lens redshift", ylabel=label)
        axes.legend(frameon=False, fontsize=8)
    return png(figure)


def comparison_figure(edges: Array, checks: Record) -> bytes:
    """Draw one parameter's wide and tomographic measurements, with their residuals below."""
    columns = min(len(checks), 2)
    rows = -(-len(checks) // columns)
    figure, grid = canvas(2 * rows, columns, 4.6 * rows, sharex=True, height_ratios=[2.2, 1] * rows)
    panels = [
        (grid[2 * row, column], grid[2 * row + 1, column])
        for row, column in np.ndindex(rows, columns)
    ]
    theta = np.sqrt(edges[1:] * edges[:-1])
    for (upper, lower), (statistic, entry) in zip(panels, checks.items(), strict=False):
        _draw_comparison(
            upper, lower, theta, {key: np.array(value) for key, value in entry.items()}
        )
        name = "w(θ)" if statistic == "w_theta" else r"$\gamma_t(\theta)$"
        upper.set(ylabel=f"θ × {name}  [arcmin]", title=str(entry["column"]))
        lower.set(
            xlim=edges[[0, -1]],
            xlabel="θ [arcmin]",
            ylabel="wide − tomographic\n[σ of the difference]",
        )
        plain_log_x(lower)
    for axes in np.ravel(panels[len(checks) :]):
        axes.set_visible(False)
    return png(figure)


def _draw_comparison(upper: Any, lower: Any, theta: Array, entry: dict[str, Array]) -> None:
    step = (theta[1] / theta[0]) ** 0.09 if len(theta) > 1 else 1.02
    series = [("wide", "wide bin", BLUE, "o", -1), ("tomographic", "tomographic", RED, "s", 0)]
    series += [("gamma_x", r"$\gamma_\times$ (null test)", GREY, "x", 1)] * ("gamma_x" in entry)
    upper.plot(theta, theta * entry["model"], color="black", lw=1, label="fiducial model")
    for key, label, colour, marker, shift in series:
        values, errors = theta * entry[key], theta * entry[f"{key}_error"]
        upper.errorbar(
            theta * step**shift, values, errors, fmt=marker, ms=4, color=colour, label=label
        )
    upper.axhline(0, color=GREY, lw=0.5)
    upper.legend(frameon=False, fontsize=8)
    pulls = ratio(entry["wide"] - entry["tomographic"], entry["difference_error"])
    lower.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
    lower.axhline(0, color=GREY, lw=0.5)
    lower.plot(theta, pulls, "o", ms=4, color=BLUE)
    if "gamma_x" not in entry:
        between = ratio(entry["between_slices"], entry["difference_error"])
        lower.plot(theta, between, color=GREEN, lw=1, label="pairs between slices")
        lower.legend(frameon=False, fontsize=8)
    reach = max(3.5, 1.2 * abs(pulls).max())
    lower.set_ylim(-reach, reach)


def contour_figure(fitter: Fitter, record: Record) -> bytes:
    """Draw each analysis's 68% and 95% contours, or its likelihood if σ8 is fitted alone."""
    figure, ((axes,),) = canvas(height=5)
    fits = [record["analyses"][name] for name in fitter.likelihoods]
    best, errors = (np.array([fit[key] for fit in fits]) for key in ("best", "error"))
    lows = np.maximum((best - 3 * errors).min(axis=0), 0.05 * best[0])
    ranges = np.linspace(lows, (best + 4 * errors).max(axis=0), 240).T
    grid = np.meshgrid(*ranges)
    theta = np.tile(fitter.fiducial, (*grid[0].shape, 1))
    theta[..., : len(grid)] = np.stack(grid, axis=-1)
    styles = zip(fitter.likelihoods.items(), fits, COLOURS, ("-", "--", "-", ":"), strict=False)
    for (name, (likelihood, factor)), fit, colour, style in styles:
        excess = factor * (likelihood.chi2(theta[..., None, :])[..., 0] - fit["chi2"])
        look = {"color": colour, "ls": style, "label": ANALYSIS_NAMES[name]}
        if len(grid) == 1:
            axes.plot(grid[0], np.exp(-excess / 2), **look)
            continue
        axes.contour(*grid, excess, _ONE_AND_TWO_SIGMA, colors=colour, linestyles=style)
        axes.plot(*fit["best"], marker="o", ms=3, **look)
        if name == "compressed":
            axes.contourf(
                *grid, excess, (-1, *_ONE_AND_TWO_SIGMA), colors=[colour + "55", colour + "22"]
            )
    if len(grid) == 1:
        axes.axvline(fitter.fiducial[0], color="black", lw=0.8, label="fiducial")
    else:
        axes.plot(*fitter.fiducial[:2], "k+", ms=10, label="fiducial")
    vertical = f"bias at z = {record['bias_z_pivot']:g}" if len(grid) > 1 else "relative likelihood"
    axes.set(xlabel=r"$\sigma_8$", ylabel=vertical)
    axes.legend(frameon=False)
    return png(figure)

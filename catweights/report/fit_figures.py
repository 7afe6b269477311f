"""A run's data beside the best fit, with the residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from catweights.base.arrays import Array
from catweights.config.model import SLOPE
from catweights.inference.fitting.residuals import Compared
from catweights.inference.fitting.result import FitResults
from catweights.report.plotting import (
    BLUE,
    GREY,
    blank,
    canvas,
    colour_of,
    mark_blinded,
    plain_log_x,
    png,
    styled,
)
from catweights.theory.cosmology import universe
from catweights.theory.description import Survey

_PANELS_ACROSS = _LEGEND_ACROSS = 4
_ROW_INCHES, _MARGIN_INCHES = 3.3, 0.3
_CUT = "#bbbbbb"


def _labels(survey: Survey) -> list[str]:
    clustering, lensing = (each.symbol for each in survey.statistics)
    return [clustering, *(f"{lensing} of {each.title}" for each in survey.sources)]


def _residual_panel(axes: Any, pulls: Array) -> None:
    axes.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
    axes.axhline(0, color=GREY, lw=0.5)
    reach = max(3.5, 1.15 * abs(np.nan_to_num(pulls)).max(initial=0))
    axes.set_ylim(-reach, reach)


def _finished(figure: Any, is_blinded: bool) -> bytes:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    place = "outside upper center" if figure.get_layout_engine() else "upper center"
    figure.legend(entries.values(), entries, loc=place, ncols=_LEGEND_ACROSS, frameon=False)
    if is_blinded:
        mark_blinded(figure)
    return png(figure)


def growth_figure(fits: FitResults, by_slice: Sequence[tuple[Survey, Array]]) -> bytes:
    """Draw the result's σ8(z) beside the own value and error of each run's slices."""
    figure, ((axes,),) = canvas(height=3.4)
    best, first = dict(zip(fits.parameters, fits.best, strict=True)), by_slice[0][0]
    growth, sigma8 = universe(first.cosmology).growth, best["sigma8"]
    ends = [z for survey, _ in by_slice for z in survey.z_range]
    z = np.linspace(min(ends), max(ends))
    factor = growth(z) * first.with_value(SLOPE, best.get(SLOPE, first.value(SLOPE))).extra_growth(
        z
    )
    slopes = {"sigma8": 1 + 0 * z, SLOPE: sigma8 * np.log((1 + z) / (1 + first.growth_pivot))}
    gradient = factor * np.array([slopes.get(name, 0 * z) for name in fits.parameters])
    curve, spread = sigma8 * factor, np.sum(gradient * (fits.covariance @ gradient), 0) ** 0.5
    axes.fill_between(z, curve - spread, curve + spread, color=BLUE, alpha=0.2, lw=0)
    axes.plot(z, curve, color=BLUE, label="the result")
    if fits.slope_pivot is not None:
        axes.plot(z, sigma8 * growth(z), color=GREY, ls="--", label="without a slope")
        axes.axvline(fits.slope_pivot, color=GREY, ls=":", label="pivot")
    for survey, own in by_slice:
        middles = survey.slice_redshifts
        look = {"fmt": "o", "ms": 4, "color": "black", "label": "each slice"}
        axes.errorbar(middles, *(own * growth(middles)), **look)
    axes.set(xlabel="redshift", ylabel=r"$\sigma_8(z)$", xlim=z[[0, -1]])
    # A slice with almost no lensing must not flatten the others.
    axes.set_ylim(np.clip(axes.get_ylim(), 0, 2 * curve.max()))
    return _finished(figure, fits.blinded)


def _panels(rows: int, across: int, legend_rows: int) -> tuple[Figure, Any]:
    """Return a figure, and a tall and a short panel for each slice: (2 × rows, across).

    They are placed by hand, since matplotlib's own layout of so many takes longer than the fit.
    """
    height = _ROW_INCHES * rows + (1 + legend_rows) * _MARGIN_INCHES
    figure, grid = blank(height), np.empty((2 * rows, across), object)
    step = 0.94 / across
    for row, column in np.ndindex(grid.shape):
        inches, tall = (0.45, 0.7) if row % 2 else (1.45, 1.5)
        bottom = _MARGIN_INCHES + _ROW_INCHES * (rows - 1 - row // 2) + inches
        place = 0.1 + step * column, bottom / height, step - 0.06, tall / height
        grid[row, column] = styled(figure.add_axes(place))
    return figure, grid


def slices_figure(
    slices: Compared, probes: range, edges: Array, survey: Survey, is_blinded: bool
) -> bytes:
    """Draw one statistic in each slice, for some of the probes of `slices`."""
    statistic, labels = survey.probes[probes[0]].statistic, _labels(survey)
    rows = -(-survey.slices // _PANELS_ACROSS)
    across = -(-survey.slices // rows)
    figure, grid = _panels(rows, across, legend_rows=-(-(len(probes) + 1) // _LEGEND_ACROSS))
    axis, middles = statistic.axis, np.sqrt(edges[1:] * edges[:-1])
    step = (edges[1] / edges[0]) ** (0.5 / len(probes))
    for index, (upper, lower) in enumerate(zip(grid[::2].flat, grid[1::2].flat, strict=True)):
        if index >= survey.slices:
            upper.set_visible(False)
            lower.set_visible(False)
            continue
        for place, probe in enumerate(probes):
            data, error, model, is_kept = (each[probe, index] for each in vars(slices).values())
            colour = colour_of(survey.probes[probe].source)
            x, has_data = middles * step ** (place - (len(probes) - 1) / 2), np.isfinite(data)
            for own, shade, label in ((is_kept, colour, labels[probe]), (~is_kept, _CUT, "cut")):
                if (shown := own & has_data).any():
                    look = {"marker": "o", "ms": 3, "ls": "", "color": shade}
                    values, bars = (middles * data)[shown], (middles * error)[shown]
                    upper.errorbar(x[shown], values, bars, elinewidth=1, label=label, **look)
                    lower.plot(x[shown], slices.pulls[probe, index, shown], **look)
            if has_data.any():
                upper.plot(middles, middles * model, color=colour, lw=1)
        upper.axhline(0, color=GREY, lw=0.5)
        upper.set_title(
            "{:g} < z < {:g}".format(*survey.z_edges[index : index + 2]), fontsize=10, y=1
        )
        _residual_panel(lower, (slices.pulls * slices.is_kept)[probes])
        lower.set_xlabel(f"{axis.symbol} [{axis.unit}]")
        for axes in (upper, lower):
            axes.set_xlim(edges[[0, -1]])
            axes.tick_params(labelsize=8)
            plain_log_x(axes, is_narrow=True)
            axes.minorticks_off()
            axes.locator_params(axis="y", nbins=4)
    unit = " × ".join(filter(None, [axis.unit, statistic.unit]))
    for upper, lower in zip(grid[::2, 0], grid[1::2, 0], strict=True):
        upper.set_ylabel(f"{axis.symbol} × {statistic.latex}\n[{unit}]", fontsize=9)
        lower.set_ylabel("data − fit\n[σ]", fontsize=9)
    return _finished(figure, is_blinded)

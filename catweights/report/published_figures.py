"""The figures of a published vector."""

import numpy as np

from catweights.base.arrays import Array
from catweights.inference.fitting.published import Compressor
from catweights.probes import Statistic
from catweights.report.plotting import BLUE, GREY, canvas, colour_of, plain_log_x, png

_PANELS_ACROSS = 5
_MOST_PARAMETERS = 4


def data_figure(compressor: Compressor, best: Array) -> bytes:
    """Draw each lens bin's clustering and lensing, with the model of the best fit."""
    points, whole = compressor.published.points, compressor.points
    model, errors = compressor.best_model(best), np.sqrt(np.diag(whole.covariance))
    statistics, bins = compressor.published.statistics, len(compressor.published.lenses)
    axis, separations = statistics.axis, np.array([point.separation for point in points])
    across = min(bins, _PANELS_ACROSS)
    shown = [each for each in statistics if any(point.statistic == each for point in points)]
    rows = -(-bins // across) * len(shown)
    figure, grid = canvas(rows, across, 2.5 * rows + 0.4, sharey="row")
    panels = dict(zip(shown, grid.reshape(len(shown), -1), strict=True))
    series: dict[tuple[Statistic, int, int], list[int]] = {}
    for row in np.argsort(separations):
        point = points[row]
        series.setdefault((point.statistic, point.lens, point.other), []).append(row)
    handles = {}
    for (statistic, lens, other), own in series.items():
        axes = panels[statistic][lens]
        source = compressor.published.partners(statistic)[other] - bins
        colour = colour_of(source) if source >= 0 else BLUE if other == lens else GREY
        look = {"fmt": "o", "ms": 2.5, "lw": 0.8, "color": colour}
        nudged = separations[own] * 1.03 ** max(source, 0)
        drawn = axes.errorbar(
            nudged, (separations * whole.data)[own], (separations * errors)[own], **look
        )
        axes.plot(separations[own], (separations * model)[own], color=colour, lw=1)
        axes.set_title(f"lens bin {lens + 1}", fontsize=10)
        if source >= 0:
            handles[f"source bin {source + 1}"] = drawn
    for statistic, (axes, *_) in panels.items():
        unit = " × ".join(filter(None, [axis.unit, statistic.unit]))
        axes.set_ylabel(
            f"{axis.symbol} × {statistic.latex}" + ("\n" if statistic.unit else "  ") + f"[{unit}]"
        )
    handles = dict(sorted(handles.items()))
    for axes in grid.flat:
        axes.set(xlim=(separations.min() / 1.2, separations.max() * 1.3), visible=axes.has_data())
        plain_log_x(axes, is_narrow=True)
    figure.supxlabel(f"{axis.symbol} [{axis.unit}]", fontsize="medium")
    if handles:
        figure.legend(
            handles.values(), handles.keys(), frameon=False, ncols=6, loc="outside upper center"
        )
    return png(figure)


def weights_figure(compressor: Compressor) -> bytes:
    """Draw what each lens bin gives to the first parameters' numbers, in the fiducial model."""
    published, model = compressor.published, compressor.model
    signal = model.predict(compressor.points, model.fiducial)
    parts = signal[:, None] * np.asarray(compressor.datasets["compressed"].weights)
    z, lens = model.survey.slice_redshifts, np.array([each.lens for each in published.points])
    figure, (row,) = canvas(columns=2, height=3.2, sharey=True)
    for name, part in zip(compressor.weighted[:_MOST_PARAMETERS], parts.T, strict=False):
        rows = [
            [point.statistic == each for point in published.points] for each in published.statistics
        ]
        sums = np.array([np.bincount(lens, part * own, len(z)) for own in rows])
        for axes, own in zip(row, sums / abs(sums).sum(), strict=True):
            axes.plot(z, own, "o-", ms=4, label=name)
    for axes, statistic in zip(row, published.statistics, strict=True):
        axes.axhline(0, color=GREY, lw=0.5)
        axes.set(title=statistic.latex, xlabel="mean redshift of the lens bin")
    row[0].set_ylabel("share of the compressed number")
    figure.legend(
        *row[0].get_legend_handles_labels(), frameon=False, ncols=4, loc="outside upper center"
    )
    return png(figure)

"""The figures of a published vector."""

from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.inference.fitting.published import Compressor
from catweights.report.plotting import COLOURS, GREY, canvas, plain_log_x, png

_PANELS_ACROSS = 5
_MOST_PARAMETERS = 4


def data_figure(compressor: Compressor, best: Array) -> bytes:
    """Draw each lens bin's w(θ) and γ_t(θ), with the model of the best fit."""
    points, whole = compressor.published.points, compressor.datasets["uncompressed"]
    model, errors = compressor.model.predict(whole, best), np.sqrt(np.diag(whole.covariance))
    theta, bins = np.array([each.theta for each in points]), len(compressor.published.lenses)
    across, probes = min(bins, _PANELS_ACROSS), sorted({each.is_lensing for each in points})
    rows = -(-bins // across)
    figure, grid = canvas(
        rows * len(probes), across, 2.5 * rows * len(probes) + 0.4, sharex=True, sharey="row"
    )
    panels = grid.reshape(len(probes), -1)
    handles: dict[str, Any] = {}
    for is_lensing, lens, other in sorted(
        {(each.is_lensing, each.lens, each.other) for each in points}
    ):
        own = np.flatnonzero(
            [(p.is_lensing, p.lens, p.other) == (is_lensing, lens, other) for p in points]
        )
        own, axes = own[np.argsort(theta[own])], panels[probes.index(is_lensing), lens]
        colour = COLOURS[other % len(COLOURS)] if is_lensing else "black" if other == lens else GREY
        nudged = theta[own] * 1.03 ** (other * is_lensing)
        drawn = axes.errorbar(
            nudged,
            (theta * whole.data)[own],
            (theta * errors)[own],
            fmt="o",
            ms=2.5,
            lw=0.8,
            color=colour,
        )
        axes.plot(theta[own], (theta * model)[own], color=colour, lw=1)
        axes.set_title(f"lens bin {lens + 1}", fontsize=10)
        handles |= {f"source bin {other + 1}": drawn} if is_lensing else {}
    for axes, is_lensing in zip(panels[:, 0], probes, strict=True):
        axes.set_ylabel(r"θ × $\gamma_t$  [arcmin]" if is_lensing else "θ × w  [arcmin]")
    plain_log_x(grid[0, 0])
    figure.supxlabel("θ [arcmin]", fontsize="medium")
    if handles:
        figure.legend(
            handles.values(), handles.keys(), frameon=False, ncols=6, loc="outside upper center"
        )
    return png(figure)


def weights_figure(compressor: Compressor) -> bytes:
    """Draw what each lens bin gives to the first parameters' numbers, in the fiducial model."""
    published, model = compressor.published, compressor.model
    signal = model.predict(compressor.datasets["uncompressed"], model.fiducial)
    parts = signal[:, None] * np.asarray(compressor.datasets["compressed"].weights)
    z, lens = model.survey.slice_redshifts, np.array([each.lens for each in published.points])
    figure, (row,) = canvas(columns=2, height=3.2, sharey=True)
    for name, part in zip(compressor.weighted[:_MOST_PARAMETERS], parts.T, strict=False):
        probes = np.array([each.is_lensing for each in published.points])
        sums = np.array(
            [np.bincount(lens, part * (probes == each), len(z)) for each in (False, True)]
        )
        for axes, own in zip(row, sums / abs(sums).sum(), strict=True):
            axes.plot(z, own, "o-", ms=4, label=name)
    for axes, title in zip(row, ("w(θ)", r"$\gamma_t(\theta)$"), strict=True):
        axes.axhline(0, color=GREY, lw=0.5)
        axes.set(title=title, xlabel="mean redshift of the lens bin")
    row[0].set_ylabel("share of the compressed number")
    figure.legend(
        *row[0].get_legend_handles_labels(), frameon=False, ncols=4, loc="outside upper center"
    )
    return png(figure)

"""The contours of fits."""

import numpy as np
from scipy.interpolate import CubicSpline

from catweights.base.arrays import Array, ratio
from catweights.config.model import AMPLITUDES
from catweights.inference.fitting.driver import Fitter
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import FitResults, headline
from catweights.report.plotting import COLOURS, canvas, mark_blinded, png
from catweights.report.tables import analysis_names

_ONE_AND_TWO_SIGMA = (2.30, 6.18)
_STYLES = ("-", "--", "-", ":")
_LABELS = {"sigma8": r"$\sigma_8$", "omega_m": r"$\Omega_m$"}


def contour_figure(fitter: Fitter, result: FitResults) -> bytes:
    """Draw each analysis's 68% and 95% contours, or its likelihood if σ8 is fitted alone."""
    if tuple(result.parameters) not in (AMPLITUDES[:1], AMPLITUDES):
        return ellipse_figure(result)
    figure, ((axes,),) = canvas(height=5)
    fits = list(result.fitted.values())
    best, errors = np.array([fit.best for fit in fits]), np.array([fit.error for fit in fits])
    lows = np.maximum((best - 3 * errors).min(axis=0), 0.05 * best[0])
    ranges = np.linspace(lows, (best + 4 * errors).max(axis=0), 160).T
    grid = np.meshgrid(*ranges)
    styles = zip(result.fitted.items(), COLOURS, _STYLES, strict=False)
    for (name, fit), colour, style in styles:
        excess = _chi2_above(fit.best, fitter.posteriors[name], ranges).T
        look = {"color": colour, "ls": style, "label": analysis_names(result)[name]}
        if len(grid) == 1:
            axes.plot(grid[0], np.exp(-excess / 2), **look)
            continue
        axes.contour(*grid, excess, _ONE_AND_TWO_SIGMA, colors=colour, linestyles=style)
        axes.plot(*fit.best, marker="o", ms=3, **look)
        if name == "compressed":
            shades = [colour + "55", colour + "22"]
            axes.contourf(*grid, excess, (-1, *_ONE_AND_TWO_SIGMA), colors=shades)
    if len(grid) == 1:
        axes.axvline(fitter.model.fiducial[0], color="black", lw=0.8, label="fiducial")
    else:
        axes.plot(*fitter.model.fiducial, "k+", ms=10, label="fiducial")
    vertical = f"bias at z = {result.bias_z_pivot:g}" if len(grid) > 1 else "relative likelihood"
    axes.set(xlabel=r"$\sigma_8$", ylabel=vertical)
    axes.legend(frameon=False)
    if result.blinded:
        mark_blinded(figure)
    return png(figure)


def _chi2_above(best: Array, posterior: Posterior, ranges: Array) -> Array:
    """Return Δχ² on a grid, from residuals interpolated between a few of its points."""
    # The model is quadratic in the bias, so three of its values are enough.
    nodes = [
        np.linspace(each[0], each[-1], count) for each, count in zip(ranges, (6, 3), strict=False)
    ]
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
    residuals = np.apply_along_axis(posterior.residuals, -1, points)
    for axis, (own, fine) in enumerate(zip(nodes, ranges, strict=True)):
        residuals = CubicSpline(own, residuals, axis)(fine)
    return np.asarray(np.sum(residuals**2, axis=-1) - np.sum(posterior.residuals(best) ** 2))


def ellipse_figure(result: FitResults) -> bytes:
    """Draw each analysis's 68% and 95% ellipses, for σ8 or S8 against up to three others."""
    names = result.parameters
    main = headline(names)
    order = sorted(range(len(names)), key=lambda index: names[index] != "omega_m")
    others = [index for index in order if index != main][:3]
    figure, (row,) = canvas(columns=max(len(others), 1), height=3.6, sharey=bool(others))
    is_s8 = {"sigma8", "omega_m"} <= set(names)
    label = "$S_8$" if is_s8 else _LABELS.get(names[main], names[main])
    angle = np.linspace(0, 2 * np.pi, 200)
    circle = np.array([np.cos(angle), np.sin(angle)])
    for (name, fit), colour, style in zip(result.fitted.items(), COLOURS, _STYLES, strict=False):
        look = {"color": colour, "ls": style}
        best, change = fit.best.copy(), np.eye(len(names))
        if is_s8:
            best[main] = fit.derived["S8"][0]
            powers = np.array([{"sigma8": 1, "omega_m": 0.5}.get(each, 0) for each in names])
            change[main] = best[main] * ratio(powers, fit.best)
        covariance = change @ fit.covariance @ change.T
        for axes, other in zip(row, others, strict=False):
            pair = [other, main]
            # A wide bin's slices share one bias, so their ellipse is a line.
            variances, directions = np.linalg.eigh(covariance[np.ix_(pair, pair)])
            ellipse = directions * np.sqrt(variances.clip(0)) @ circle
            for level in _ONE_AND_TWO_SIGMA:
                axes.plot(*(best[pair, None] + np.sqrt(level) * ellipse), **look)
            axes.plot(*best[pair], marker="o", ms=3, label=analysis_names(result)[name], **look)
            axes.set_xlabel(_LABELS.get(names[other], names[other]))
        if not others:
            pulls = np.linspace(-4, 4, 200)
            values = best[0] + pulls * fit.error[0]
            row[0].plot(values, np.exp(-(pulls**2) / 2), label=analysis_names(result)[name], **look)
            row[0].set_xlabel(label)
    for axes in row:
        axes.locator_params(nbins=5)
    row[0].set_ylabel(label if others else "relative likelihood")
    handles, labels = row[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, ncols=4, loc="outside upper center")
    if result.blinded:
        mark_blinded(figure)
    return png(figure)

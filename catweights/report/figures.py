"""The figures of a run, a fit, a published vector and a forecast."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from scipy.interpolate import CubicSpline

from catweights.base.arrays import Array, midpoints, ratio
from catweights.config.model import AMPLITUDES, SLOPE
from catweights.health.positions import SkyMaps
from catweights.inference.fitter import Compressor, Fitter
from catweights.inference.forecast import BiasEvolution, Forecast, GaussianForecast, SimulatedFit
from catweights.inference.posterior import FitRecord, Posterior, analysis_names, headline
from catweights.inference.results import MeasuredBias
from catweights.inference.runs import Compared
from catweights.measure.check import LensingComparison, WideBinComparison
from catweights.probes import Statistic, title_of
from catweights.theory.bins import Bands
from catweights.theory.cosmology import universe
from catweights.theory.survey import Survey
from catweights.weights.compression import Couplings
from catweights.weights.provenance import provenance_of
from catweights.weights.selection import PROBE_SETS, moments_of
from catweights.weights.table import Weight, WeightTable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
BLUE, RED, GREEN = COLOURS[:3]
GREY = "#777777"
_SOURCE_COLOURS = (*COLOURS[1:], *(to_hex(colormaps["tab20b"](n * 7 % 20)) for n in range(15)))


def colour_of(source: int | None) -> str:
    """Return the colour that a source bin has in every figure. The lenses themselves are blue."""
    return BLUE if source is None else _SOURCE_COLOURS[source % len(_SOURCE_COLOURS)]


def _mark_blinded(figure: Figure) -> None:
    """Say so in a strip of its own, so that a figure that is copied out still does."""
    figure.supxlabel("Blinded: these values carry a hidden shift", color=GREY, fontsize="medium")


def canvas(
    rows: int = 1, columns: int = 1, height: float = 3.4, **layout: Any
) -> tuple[Figure, Any]:
    """Return a figure as wide as the page, and its axes as a (rows, columns) array."""
    figure = _blank(height)
    figure.set_layout_engine("constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **layout)
    for panel in axes.flat:
        _styled(panel)
    return figure, axes


def _blank(height: float) -> Figure:
    """Return an empty figure as wide as the page, with a height in inches."""
    return Figure(figsize=(9, height), dpi=110)


def _styled(axes: Any) -> Any:
    """Give some axes the reports' frame and colours."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_prop_cycle(color=COLOURS)
    return axes


# The labelled multiples of each power of ten, for an axis that spans less than some factor.
_WIDE_TICKS = {8.0: (1, 2, 3, 5, 7), 500.0: (1, 2, 5)}
_NARROW_TICKS = {5.5: (1, 1.5, 2, 3, 5, 7), 15.0: (1, 2, 5), 150.0: (1, 3)}


def _plain_log_x(axes: Any, is_narrow: bool = False) -> None:
    """Make the x axis logarithmic, labelled 10, 20, 50 rather than in powers."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    choices = _NARROW_TICKS if is_narrow else _WIDE_TICKS
    steps = next((steps for span, steps in choices.items() if high < span * low), (1,))
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_locator(NullLocator())


def _legend_entries(panels: Sequence[Any]) -> dict[str, Any]:
    """Return one handle for each label in some panels."""
    return {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }


def _unit_of(statistic: Statistic) -> str:
    """Return the unit of a statistic times its separation."""
    return " × ".join(filter(None, [statistic.axis.unit, statistic.unit]))


def png(figure: Figure) -> bytes:
    """Render a figure."""
    buffer = io.BytesIO()
    # `savefig` would draw it twice.
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})  # type: ignore[no-untyped-call]
    return buffer.getvalue()


def distribution_figure(survey: Survey) -> bytes:
    """Draw the lens and source n(z), and the slices' edges."""
    figure, ((axes,),) = canvas(height=3)
    lenses = survey.lenses.scaled_to(1)
    axes.stairs(lenses.density, lenses.edges, fill=True, alpha=0.45, color=BLUE, label="lenses")
    reach = survey.z_edges[-1]
    for index, source in enumerate(survey.sources):
        nz, colour = source.nz, colour_of(index)
        axes.stairs(nz.density, nz.edges, lw=1.6, color=colour, label=f"source {source.title}")
        reach = max(reach, nz.edges[1:][np.argmax(np.cumsum(nz.counts) > 0.99)])
    for edge in survey.z_edges:
        axes.axvline(edge, color=GREY, lw=0.5, ls=":")
    axes.set(xlabel="redshift", ylabel="n(z), normalised", xlim=(0, 1.05 * reach), ylim=(0, None))
    axes.legend(frameon=False)
    return png(figure)


_STYLES = ("-", "--", ":", "-.")


def weight_figure(table: WeightTable) -> bytes:
    """Draw every column against redshift."""
    statistics = [*provenance_of(table).survey.statistics]
    figure, (row,) = canvas(columns=len(statistics))
    z = np.linspace(table.z_edges[0], table.z_edges[-1], 400, endpoint=False)
    drawn = dict(
        zip([weight.catalog_column for weight in table.weights], table.weights, strict=True)
    )
    columns, middles = replace(table, local=None).evaluate(z), midpoints(table.z_edges)
    parameters = list(dict.fromkeys(weight.parameter for weight in table.weights))
    for name, weight in drawn.items():
        curve = columns[name] * (columns[weight.sign_column] if weight.sign_column else 1)
        style = _STYLES[parameters.index(weight.parameter) % len(_STYLES)]
        axes = row[statistics.index(weight.statistic)]
        (line,) = axes.plot(z, curve, label=name, color=colour_of(weight.source), ls=style)
        axes.plot(middles, np.interp(middles, z, curve), "o", ms=4, color=line.get_color())
    for axes, statistic in zip(row, statistics, strict=True):
        axes.axhline(0, color=GREY, lw=0.5)
        axes.set(xlabel="lens redshift", ylabel=f"galaxy weight for {statistic.label}")
        if len(axes.lines) > 1:
            axes.legend(frameon=False, fontsize=8)
        else:
            axes.set_visible(False)
    return png(figure)


def bias_figure(found: MeasuredBias) -> bytes:
    """Draw each slice's bias, as assumed and as measured."""
    figure, ((axes,),) = canvas(height=2.6)
    axes.plot(found.z, found.assumed, ".-", color="black", lw=1, label="assumed")
    measured, error = np.array([found.measured, found.error], float)
    axes.errorbar(found.z, measured, error, fmt="o", ms=4, color=BLUE, label="measured")
    axes.set(xlabel="lens redshift", ylabel="bias")
    figure.legend(frameon=False, ncols=2, loc="outside upper center")
    return png(figure)


def comparison_figure(
    edges: Array, checks: Mapping[str, WideBinComparison], weights: Sequence[Weight]
) -> bytes:
    """Draw one parameter's wide bins and summed slices, with their residuals below."""
    columns = min(len(checks), 2)
    rows = -(-len(checks) // columns)
    figure, grid = canvas(2 * rows, columns, 4.8 * rows + 0.3, height_ratios=[2.2, 1] * rows)
    panels = [
        (grid[2 * row, column], grid[2 * row + 1, column])
        for row, column in np.ndindex(rows, columns)
    ]
    theta = np.sqrt(edges[1:] * edges[:-1])
    for (upper, lower), entry, weight in zip(panels, checks.values(), weights, strict=False):
        _draw_comparison(upper, lower, theta, entry, colour_of(weight.source))
        statistic = weight.statistic
        axis, unit = statistic.axis, _unit_of(statistic)
        title = f"{title_of(weight.name)}, with {entry.column}"
        upper.set(ylabel=f"{axis.symbol} × {statistic.label}  [{unit}]")
        upper.set_title(title, fontsize=10)
        lower.set(
            xlabel=f"{axis.symbol} [{axis.unit}]",
            ylabel="wide − summed\n− expected  [σ]",
        )
        for axes in (upper, lower):
            axes.set_xlim(edges[[0, -1]])
            _plain_log_x(axes)
    for axes in np.ravel(panels[len(checks) :]):
        axes.set_visible(False)
    # One legend below the panels, where it hides no point.
    entries = _legend_entries(figure.axes[::-1])
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    return png(figure)


def _draw_comparison(
    upper: Any, lower: Any, theta: Array, entry: WideBinComparison, wide_colour: str
) -> None:
    step = (theta[1] / theta[0]) ** 0.09 if len(theta) > 1 else 1.02
    series = [
        (entry.wide, entry.wide_error, "wide bin (in colour)", wide_colour, "o"),
        (entry.tomographic, entry.tomographic_error, "summed slices", "black", "s"),
    ]
    if isinstance(entry, LensingComparison):
        label = "γₓ (null test)"
        series.append((entry.gamma_x, entry.gamma_x_error, label, GREY, "x"))
    upper.plot(theta, theta * entry.model, color="black", lw=1, label="fiducial model")
    theta = np.where(entry.has_pairs, theta, np.nan)
    for shift, (values, errors, label, colour, marker) in enumerate(series, -1):
        look = {"fmt": marker, "ms": 4, "color": colour, "label": label}
        upper.errorbar(theta * step**shift, theta * values, theta * errors, **look)
    upper.axhline(0, color=GREY, lw=0.5)
    pulls = entry.pulls
    _residual_panel(lower, pulls)
    lower.plot(theta, pulls, "o", ms=4, color=wide_colour)
    if entry.between_slices.any():
        between = ratio(entry.between_slices - entry.expected_difference, entry.difference_error)
        lower.plot(theta, between, color=wide_colour, lw=1, ls="--", label="pairs between slices")


_ONE_AND_TWO_SIGMA = (2.30, 6.18)
_CONTOUR_STYLES = ("-", "--", "-", ":")
_LABELS = {"sigma8": r"$\sigma_8$", "omega_m": r"$\Omega_m$"}


def contour_figure(fitter: Fitter, result: FitRecord) -> bytes:
    """Draw each analysis's 68% and 95% contours, or its likelihood if σ8 is fitted alone."""
    if tuple(result.parameters) not in (AMPLITUDES[:1], AMPLITUDES):
        return ellipse_figure(result)
    figure, ((axes,),) = canvas(height=5)
    fits = list(result.fitted.values())
    best, errors = np.array([fit.best for fit in fits]), np.array([fit.error for fit in fits])
    lows = np.maximum((best - 3 * errors).min(axis=0), 0.05 * best[0])
    ranges = np.linspace(lows, (best + 4 * errors).max(axis=0), 160).T
    grid = np.meshgrid(*ranges)
    styles = zip(result.fitted.items(), COLOURS, _CONTOUR_STYLES, strict=False)
    for (name, fit), colour, style in styles:
        excess = _chi2_above(fit.best, fitter.posteriors[name], ranges).T
        look = {"color": colour, "ls": style, "label": analysis_names(result.data_covariance)[name]}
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
        _mark_blinded(figure)
    return png(figure)


def _chi2_above(best: Array, posterior: Posterior, ranges: Array) -> Array:
    """Return Δχ² on a grid, from residuals interpolated between a few of its points."""
    # The model is quadratic in the bias, so three of its values are enough.
    nodes = [
        np.linspace(fine[0], fine[-1], count) for fine, count in zip(ranges, (6, 3), strict=False)
    ]
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
    residuals = np.apply_along_axis(posterior.residuals, -1, points)
    for axis, (coarse, fine) in enumerate(zip(nodes, ranges, strict=True)):
        residuals = CubicSpline(coarse, residuals, axis)(fine)
    return np.asarray(np.sum(residuals**2, axis=-1) - np.sum(posterior.residuals(best) ** 2))


def ellipse_figure(result: FitRecord) -> bytes:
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
    for (name, fit), colour, style in zip(
        result.fitted.items(), COLOURS, _CONTOUR_STYLES, strict=False
    ):
        look, title = {"color": colour, "ls": style}, analysis_names(result.data_covariance)[name]
        best, change = fit.best.copy(), np.eye(len(names))
        if is_s8:
            best[main] = fit.derived["S8"][0]
            powers = np.array(
                [{"sigma8": 1, "omega_m": 0.5}.get(parameter, 0) for parameter in names]
            )
            change[main] = best[main] * ratio(powers, fit.best)
        covariance = change @ fit.covariance @ change.T
        for axes, other in zip(row, others, strict=False):
            pair = [other, main]
            # A wide bin's slices share one bias, so their ellipse is a line.
            variances, directions = np.linalg.eigh(covariance[np.ix_(pair, pair)])
            ellipse = directions * np.sqrt(variances.clip(0)) @ circle
            for level in _ONE_AND_TWO_SIGMA:
                axes.plot(*(best[pair, None] + np.sqrt(level) * ellipse), **look)
            axes.plot(
                *best[pair],
                marker="o",
                ms=3,
                label=title,
                **look,
            )
            axes.set_xlabel(_LABELS.get(names[other], names[other]))
        if not others:
            pulls = np.linspace(-4, 4, 200)
            values = best[0] + pulls * fit.error[0]
            row[0].plot(
                values,
                np.exp(-(pulls**2) / 2),
                label=title,
                **look,
            )
            row[0].set_xlabel(label)
    for axes in row:
        axes.locator_params(nbins=5)
    row[0].set_ylabel(label if others else "relative likelihood")
    handles, labels = row[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, ncols=4, loc="outside upper center")
    if result.blinded:
        _mark_blinded(figure)
    return png(figure)


_PANELS_ACROSS = _LEGEND_ACROSS = 4
_ROW_INCHES, _MARGIN_INCHES = 3.3, 0.3
_CUT = "#bbbbbb"


def _labels(survey: Survey) -> list[str]:
    titles = ["", *(f" of {source.title}" for source in survey.sources)]
    return [probe.statistic.symbol + titles[probe.index] for probe in survey.probes]


def _residual_panel(axes: Any, pulls: Array) -> None:
    axes.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
    axes.axhline(0, color=GREY, lw=0.5)
    reach = max(3.5, 1.15 * abs(np.nan_to_num(pulls)).max(initial=0))
    axes.set_ylim(-reach, reach)


def _finished(figure: Any, is_blinded: bool) -> bytes:
    entries = _legend_entries(figure.axes)
    place = "outside upper center" if figure.get_layout_engine() else "upper center"
    figure.legend(entries.values(), entries, loc=place, ncols=_LEGEND_ACROSS, frameon=False)
    if is_blinded:
        _mark_blinded(figure)
    return png(figure)


def growth_figure(fits: FitRecord, by_slice: Sequence[tuple[Survey, Array]]) -> bytes:
    """Draw the result's σ8(z) beside the own value and error of each run's slices."""
    figure, ((axes,),) = canvas(height=3.4)
    best, first = dict(zip(fits.parameters, fits.best, strict=True)), by_slice[0][0]
    growth, sigma8 = universe(first.cosmology).growth, best["sigma8"]
    ends = [z for survey, _ in by_slice for z in survey.z_range]
    z = np.linspace(min(ends), max(ends))
    fitted = first.with_value(SLOPE, best.get(SLOPE, first.value(SLOPE)))
    factor = growth(z) * fitted.extra_growth(z)
    slopes = {"sigma8": 1 + 0 * z, SLOPE: sigma8 * np.log((1 + z) / (1 + first.growth_pivot))}
    gradient = factor * np.array([slopes.get(name, 0 * z) for name in fits.parameters])
    curve, spread = sigma8 * factor, np.sum(gradient * (fits.covariance @ gradient), 0) ** 0.5
    axes.fill_between(z, curve - spread, curve + spread, color=BLUE, alpha=0.2, lw=0)
    axes.plot(z, curve, color=BLUE, label="the result")
    if fits.slope_pivot is not None:
        axes.plot(z, sigma8 * growth(z), color=GREY, ls="--", label="without a slope")
        axes.axvline(fits.slope_pivot, color=GREY, ls=":", label="pivot")
    for survey, sigma8_and_error in by_slice:
        middles = survey.slice_redshifts
        look = {"fmt": "o", "ms": 4, "color": "black", "label": "each slice"}
        axes.errorbar(middles, *(sigma8_and_error * growth(middles)), **look)
    axes.set(xlabel="redshift", ylabel=r"$\sigma_8(z)$", xlim=z[[0, -1]])
    # A slice with almost no lensing must not flatten the others.
    axes.set_ylim(np.clip(axes.get_ylim(), 0, 2 * curve.max()))
    return _finished(figure, fits.blinded)


def _panels(rows: int, across: int, legend_rows: int) -> tuple[Figure, Any]:
    """Return a figure, and a tall and a short panel for each slice: (2 × rows, across).

    They are placed by hand, since matplotlib's own layout of so many takes longer than the fit.
    """
    height = _ROW_INCHES * rows + (1 + legend_rows) * _MARGIN_INCHES
    figure, grid = _blank(height), np.empty((2 * rows, across), object)
    step = 0.94 / across
    for row, column in np.ndindex(grid.shape):
        inches, tall = (0.45, 0.7) if row % 2 else (1.45, 1.5)
        bottom = _MARGIN_INCHES + _ROW_INCHES * (rows - 1 - row // 2) + inches
        place = 0.1 + step * column, bottom / height, step - 0.06, tall / height
        grid[row, column] = _styled(figure.add_axes(place))
    return figure, grid


def slices_figure(
    slices: Compared, probes: Sequence[int], edges: Array, survey: Survey, is_blinded: bool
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
            data, error, model, is_kept = (array[probe, index] for array in vars(slices).values())
            colour = colour_of(survey.probes[probe].source)
            x, has_data = middles * step ** (place - (len(probes) - 1) / 2), np.isfinite(data)
            for is_drawn, shade, label in (
                (is_kept, colour, labels[probe]),
                (~is_kept, _CUT, "cut"),
            ):
                if (shown := is_drawn & has_data).any():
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
            _plain_log_x(axes, is_narrow=True)
            axes.minorticks_off()
            axes.locator_params(axis="y", nbins=4)
    unit = _unit_of(statistic)
    for upper, lower in zip(grid[::2, 0], grid[1::2, 0], strict=True):
        upper.set_ylabel(f"{axis.symbol} × {statistic.label}\n[{unit}]", fontsize=9)
        lower.set_ylabel("data − fit\n[σ]", fontsize=9)
    return _finished(figure, is_blinded)


def footprint_figure(maps: SkyMaps) -> bytes:
    """Draw the lenses, the randoms, their ratio and any sources."""
    lenses, randoms = (
        maps.weights[name] / maps.weights[name].sum() for name in ("lenses", "randoms")
    )
    # A cell at the edge holds too few randoms for a ratio.
    is_filled = randoms > 0.3 * np.median(randoms[randoms > 0])
    panels = {name: _over_typical(values) for name, values in maps.weights.items()}
    panels["lenses per random"] = np.where(is_filled, ratio(lenses, randoms), np.nan)
    narrowing = max(np.cos(np.radians(maps.dec_edges.mean())), 0.1)
    shape = np.ptp(maps.dec_edges) / (np.ptp(maps.ra_edges) * narrowing)
    columns = 1 if shape < 0.3 else 2
    rows = -(-len(panels) // columns)
    height = rows * (np.clip(7.2 / columns * shape, 0.6, 3.2) + 0.6)
    figure, grid = canvas(rows, columns, height, sharey=True)
    for index, (name, values) in enumerate(panels.items()):
        axes, colours = grid.flat[index], "RdBu_r" if name == "lenses per random" else "viridis"
        image = axes.pcolormesh(maps.ra_edges, maps.dec_edges, values, vmin=0, vmax=2, cmap=colours)
        # The densities share one scale, and the ratio has another.
        if name in ("randoms", "lenses per random"):
            figure.colorbar(image, ax=axes, aspect=12, pad=0.02, ticks=[0, 1, 2])
        axes.set(title=name, xlim=maps.ra_edges[[-1, 0]], facecolor="#e8e8e8")
        axes.locator_params(nbins=4)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda ra, _: f"{ra % 360:g}"))
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    figure.supxlabel("right ascension [deg]", fontsize="medium")
    figure.supylabel("declination [deg]", fontsize="medium")
    return png(figure)


def _over_typical(values: Array) -> Array:
    typical = np.median(values[values > 0]) if values.any() else 1
    return np.where(values > 0, values / typical, np.nan)


_PUBLISHED_PANELS = 5
_MOST_PARAMETERS = 4


def data_figure(compressor: Compressor, best: Array) -> bytes:
    """Draw each lens bin's clustering and lensing, with the model of the best fit."""
    points, whole = compressor.published.points, compressor.points
    model, errors = compressor.best_model(best), np.sqrt(np.diag(whole.covariance))
    statistics, bins = compressor.published.statistics, len(compressor.published.lenses)
    axis, separations = statistics.axis, np.array([point.separation for point in points])
    across = min(bins, _PUBLISHED_PANELS)
    shown = [
        statistic
        for statistic in statistics
        if any(point.statistic == statistic for point in points)
    ]
    rows = -(-bins // across) * len(shown)
    figure, grid = canvas(rows, across, 2.5 * rows + 0.4, sharey="row")
    panels = dict(zip(shown, grid.reshape(len(shown), -1), strict=True))
    series: dict[tuple[Statistic, int, int], list[int]] = {}
    for row in np.argsort(separations):
        point = points[row]
        series.setdefault((point.statistic, point.lens, point.other), []).append(row)
    handles = {}
    for (statistic, lens, other), indices in series.items():
        axes = panels[statistic][lens]
        source = compressor.published.partners(statistic)[other] - bins
        colour = colour_of(source) if source >= 0 else BLUE if other == lens else GREY
        look = {"fmt": "o", "ms": 2.5, "lw": 0.8, "color": colour}
        nudged = separations[indices] * 1.03 ** max(source, 0)
        drawn = axes.errorbar(
            nudged, (separations * whole.data)[indices], (separations * errors)[indices], **look
        )
        axes.plot(separations[indices], (separations * model)[indices], color=colour, lw=1)
        axes.set_title(f"lens bin {lens + 1}", fontsize=10)
        if source >= 0:
            handles[f"source bin {source + 1}"] = drawn
    for statistic, (axes, *_) in panels.items():
        unit = _unit_of(statistic)
        axes.set_ylabel(
            f"{axis.symbol} × {statistic.label}" + ("\n" if statistic.unit else "  ") + f"[{unit}]"
        )
    handles = dict(sorted(handles.items()))
    for axes in grid.flat:
        axes.set(xlim=(separations.min() / 1.2, separations.max() * 1.3), visible=axes.has_data())
        _plain_log_x(axes, is_narrow=True)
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
    z, lens = model.survey.slice_redshifts, np.array([point.lens for point in published.points])
    figure, (row,) = canvas(columns=2, height=3.2, sharey=True)
    for name, part in zip(compressor.weighted[:_MOST_PARAMETERS], parts.T, strict=False):
        rows = [
            [point.statistic == kind for point in published.points] for kind in published.statistics
        ]
        sums = np.array([np.bincount(lens, part * is_statistic, len(z)) for is_statistic in rows])
        for axes, shares in zip(row, sums / abs(sums).sum(), strict=True):
            axes.plot(z, shares, "o-", ms=4, label=name)
    for axes, statistic in zip(row, published.statistics, strict=True):
        axes.axhline(0, color=GREY, lw=0.5)
        axes.set(title=statistic.label, xlabel="mean redshift of the lens bin")
    row[0].set_ylabel("share of the compressed number")
    figure.legend(
        *row[0].get_legend_handles_labels(), frameon=False, ncols=4, loc="outside upper center"
    )
    return png(figure)


_ANALYSES = {"weighted": BLUE, "uncompressed": GREEN, "wide": RED}
_ANALYSIS_TICKS = {"weighted": "compressed", "uncompressed": "tomographic", "wide": "wide bin"}
_SPECTRA = {"gg": r"$C_{gg}$", "gk": r"$C_{g\kappa}$", "joint": r"$C_{gg} + C_{g\kappa}$"}


def forecast_figures(
    gaussian: GaussianForecast | None, table: WeightTable, forecast: Forecast
) -> dict[str, bytes]:
    """Return the figures by name, in the paper's order. Without its experiment there are fewer."""
    if gaussian is None or forecast.systematics is None:
        survey = provenance_of(table).survey
        return {"distributions": distribution_figure(survey), "weights": weight_figure(table)}
    return {
        "distributions": distribution_figure(gaussian.survey),
        "spectra": _spectra(gaussian),
        "weights": _slice_weights(gaussian, table.ell),
        "sigma8": _single_fits(forecast.fits),
        "two_parameter_spectra": _two_parameter_spectra(gaussian),
        "two_parameter_fits": _joint_fits(forecast.fits),
        "systematics": _bias_evolution(forecast.systematics),
    }


def _weighted_sum(gaussian: GaussianForecast, probe: str, parameter: int) -> Array:
    """Return the compressed spectrum, with each probe's absolute weights summing to 1."""
    moments = gaussian.moments
    weights = moments.problem(probe).weights(AMPLITUDES, couplings={})[..., parameter]
    for rows in map(moments.rows, PROBE_SETS[:2]):
        weights[:, rows] = ratio(weights[:, rows], abs(weights[:, rows]).sum(axis=1, keepdims=True))
    return np.where(weights.any(axis=1), (weights * gaussian.mean(moments).T).sum(axis=1), np.nan)


def _wide_sum(gaussian: GaussianForecast, probe: str) -> Array:
    wide = gaussian.wide_moments
    shares = sum(rows / rows.sum() for rows in map(wide.rows, PROBE_SETS[:2]))
    return np.asarray(shares * wide.rows(probe) @ gaussian.mean(wide))


def _spectra(gaussian: GaussianForecast) -> bytes:
    figure, (row,) = canvas(columns=3, height=3.2)
    ell = gaussian.bands.ell
    for axes, probe in zip(row, PROBE_SETS, strict=True):
        if probe != "joint":
            slices = gaussian.mean(gaussian.moments)[gaussian.moments.rows(probe)].T
            axes.plot(ell, slices, ":", color=GREY, lw=0.9)[0].set_label("slices")
        axes.loglog(ell, _weighted_sum(gaussian, probe, 0), color=BLUE, label="weighted")
        axes.loglog(ell, _wide_sum(gaussian, probe), color=RED, label="wide bin")
        axes.set(xlabel="ℓ", title=_SPECTRA[probe])
    row[0].legend(frameon=False)
    return png(figure)


def _slice_weights(gaussian: GaussianForecast, ell: float) -> bytes:
    figure, (row,) = canvas(columns=2, height=3.2)
    moments, survey = moments_of(gaussian.response, Bands.at(np.array([ell]))), gaussian.survey
    moments = replace(moments, keep=np.ones_like(moments.keep))
    fixed: dict[str, Couplings] = {name: {} for name in PROBE_SETS}
    for probes, colour, style in (("joint", RED, "o-"), ("separate", GREEN, "s--")):
        for_sigma8 = moments.weights(["sigma8"], probes, couplings=fixed)[0, :, 0]
        blocks = for_sigma8.reshape(-1, survey.slices)
        for axes, weights in zip(row, (blocks[:1], blocks[1:]), strict=True):
            shown = (weights / abs(weights).sum()).T
            lines = axes.plot(midpoints(survey.z_edges), shown, style, ms=4, color=colour)
            lines[0].set_label(probes)
    for axes, name in zip(row, (r"$w_{gg}$", r"$w_{g\kappa}$"), strict=True):
        axes.set(xlabel="lens redshift", ylabel=f"{name} of each slice at ℓ = {ell:g}")
        axes.axhline(0, color=GREY, lw=0.5)
    row[0].legend(frameon=False)
    return png(figure)


def _draw_fits(axes: Any, fits: list[SimulatedFit], index: int) -> None:
    for position, fit in enumerate(fits):
        mean, colour = fit.mean[index], _ANALYSES[fit.analysis]
        fisher = fit.fisher[index]
        axes.bar(position, 2 * fisher, 0.35, mean - fisher, color=colour, alpha=0.2)
        axes.errorbar(position, mean, fit.std[index], fmt="o", capsize=4, color=colour)
    axes.axhline(fits[0].truth[index], color="black", lw=0.8, ls="--")
    axes.set_xticks(range(len(fits)), [_ANALYSIS_TICKS[fit.analysis] for fit in fits], fontsize=9)
    axes.use_sticky_edges = False
    axes.margins(0.15)


def _single_fits(fits: list[SimulatedFit]) -> bytes:
    figure, (row,) = canvas(columns=3, height=3, sharey=True)
    for axes, probe in zip(row, PROBE_SETS, strict=True):
        _draw_fits(axes, [f for f in fits if f.probes == probe and len(f.mean) == 1], 0)
        axes.set_title(_SPECTRA[probe])
    row[0].set_ylabel(r"$\sigma_8$")
    return png(figure)


def _two_parameter_spectra(gaussian: GaussianForecast) -> bytes:
    figure, ((axes,),) = canvas(height=3)
    for index, name, colour, style in ((0, r"$\sigma_8$", BLUE, "-"), (1, "the bias", GREEN, "--")):
        values = _weighted_sum(gaussian, "joint", index)
        axes.loglog(gaussian.bands.ell, values, style, color=colour, label=f"weighted for {name}")
    axes.loglog(gaussian.bands.ell, _wide_sum(gaussian, "joint"), color=RED, label="wide bin")
    axes.set(xlabel="ℓ", ylabel=_SPECTRA["joint"])
    axes.legend(frameon=False)
    return png(figure)


def _joint_fits(fits: list[SimulatedFit]) -> bytes:
    figure, (row,) = canvas(columns=2, height=3)
    for index, (axes, name) in enumerate(zip(row, (r"$\sigma_8$", "bias"), strict=True)):
        _draw_fits(axes, [fit for fit in fits if len(fit.mean) == 2], index)
        axes.set_ylabel(name)
    return png(figure)


def _bias_evolution(found: BiasEvolution) -> bytes:
    figure, ((left, right),) = canvas(columns=2)
    effective, slices, iteration = found.effective_bias, found.narrow_slices, found.iteration
    left.semilogx(effective.ell, effective.b_gg, label=r"from $C_{gg}$")
    left.semilogx(effective.ell, effective.b_gk, label=r"from $C_{g\kappa}$")
    left.set(xlabel="ℓ", ylabel=f"effective bias of a wide bin at z = {effective.z:.3g}")
    z = found.true_bias.z
    right.plot(z, found.true_bias.bias, color="black", lw=1, label="truth")
    right.errorbar(slices.z, slices.bias, slices.bias_error, fmt="o", ms=4, label="narrow slices")
    for label, index, style in (("start", 0, ":"), ("end", -1, "--")):
        curve = np.polynomial.polynomial.polyval(z - iteration.pivot, iteration.history[index, 1:])
        right.plot(z, curve, style, color=RED, label=f"iteration, {label}")
    right.set(xlabel="redshift", ylabel="b(z)")
    for axes in (left, right):
        axes.legend(frameon=False, fontsize=9)
    return png(figure)

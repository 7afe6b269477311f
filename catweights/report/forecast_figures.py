"""The counterparts of the paper's figures, for any survey."""

from dataclasses import replace
from typing import Any

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio
from catweights.config.model import AMPLITUDES
from catweights.inference.forecast import BiasEvolution, Forecast, GaussianForecast, SimulatedFit
from catweights.report.figures import (
    BLUE,
    GREEN,
    GREY,
    RED,
    canvas,
    distribution_figure,
    png,
    weight_figure,
)
from catweights.theory.bins import Bands
from catweights.weights.compression import Couplings
from catweights.weights.provenance import provenance_of
from catweights.weights.selection import PROBE_SETS, moments_of
from catweights.weights.table import WeightTable

_ANALYSES = {"weighted": BLUE, "uncompressed": GREEN, "wide": RED}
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
    axes.set_xticks(range(len(fits)), [fit.analysis for fit in fits], fontsize=9)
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

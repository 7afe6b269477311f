"""`fit`: parameters from a measurement, with their page."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import cast

from catweights.base.output import PathLike, write_bytes, write_json, write_text
from catweights.base.records import to_record
from catweights.inference.exports.sampling import write_for_sampler
from catweights.inference.fitting.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.report.contours import contour_figure
from catweights.report.pages import fit_page
from catweights.results import FitResults
from catweights.steps.folder import as_measurement, mock_measurements


def fit(
    run: PathLike | Measurement,
    *,
    parameters: Sequence[str] | None = None,
    covariance: str = "jackknife",
    w_theta: tuple[float, float] | None = None,
    gamma_t: tuple[float, float] | None = None,
    w_p: tuple[float, float] | None = None,
    delta_sigma: tuple[float, float] | None = None,
    sigma8_response: str = "camb",
    mocks: Iterable[PathLike | Measurement] | PathLike | None = None,
    boost: bool = False,
) -> FitResults:
    """Fit the compressed w(θ) and γ_t(θ) together, and return what fit.json holds.

    Args:
        run: a finished run's folder, which gets the fit's files and cobaya.yaml; or a measurement.
        parameters: any that weights can be made for; by default σ8, and the bias if both probes
            are there. Those in [priors] are always free too.
        covariance: "jackknife" or "analytic".
        w_theta, gamma_t: scale cuts in arcminutes. The bins wholly inside are kept.
        w_p, delta_sigma: the same for projected statistics, in Mpc/h.
        sigma8_response: "camb" recomputes the non-linear spectrum, "scaling" scales it as σ8².
        mocks: runs of mock catalogues with the same bins and weights, to take the covariance from.
        boost: multiply γ_t by the boost factor, whose error then enters the covariance.
    """
    runs = mock_measurements(mocks)
    covariance = "mocks" if runs and covariance == "jackknife" else covariance
    analyses = Analyses(as_measurement(run), boost)
    ranges = {"w_theta": w_theta, "gamma_t": gamma_t, "w_p": w_p, "delta_sigma": delta_sigma}
    run_fit = RunFit(analyses, parameters, covariance, ranges, sigma8_response, runs)
    fits, fitter = run_fit.fit_all(), run_fit.fitter
    if not isinstance(run, Measurement):
        picture = contour_figure(fitter, fits)
        write_json(Path(run) / "fit.json", fits)
        write_text(Path(run) / "fit.html", fit_page(fits, picture))
        write_bytes(Path(run) / "fit.png", picture)
        datasets = {name: each.dataset for name, each in fitter.posteriors.items()}
        write_for_sampler(Path(run), fitter.model, datasets, fits)
    return cast(FitResults, to_record(fits))

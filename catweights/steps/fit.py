"""`fit`: parameters from a measurement, with their page."""

import importlib.util
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.base.output import PathLike, write_bytes, write_json, write_text
from catweights.base.records import to_record
from catweights.health.acceptance import Accept, known_kinds
from catweights.inference.exports.sampling import write_for_sampler
from catweights.inference.fitting.joint import JointFit
from catweights.inference.fitting.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.report.contours import contour_figure
from catweights.report.pages import fit_page
from catweights.results import FitResults
from catweights.steps.folder import RunFolder, as_measurement, mock_measurements, require_unmixed
from catweights.steps.outputs import JOINT_KEY, earlier_joint_export, require_room_for_fit


def fit(
    run: PathLike | Measurement | Sequence[PathLike | Measurement],
    *,
    parameters: Sequence[str] | None = None,
    covariance: str = "auto",
    w_theta: tuple[float, float] | None = None,
    gamma_t: tuple[float, float] | None = None,
    w_p: tuple[float, float] | None = None,
    delta_sigma: tuple[float, float] | None = None,
    sigma8_response: str = "camb",
    mocks: Iterable[PathLike | Measurement] | PathLike | None = None,
    boost: bool = False,
    output: PathLike | None = None,
    accept: Accept = (),
) -> FitResults:
    """Fit σ8, the bias or other parameters to a run's clustering and lensing together.

    Args:
        run: A finished run's folder, which gets fit.json, fit.html and cobaya.yaml. Or a
            measurement, for which nothing is written. Or a list of either, to fit them together.
        parameters: The names of the free parameters. By default they are σ8, the bias and those
            in [weights] marginalise. Those with a prior are always free, and one that is named
            here loses its default prior. "bias_evolution" stands for a bias in each slice.
        covariance: "jackknife", "analytic", or "auto", which is the jackknife unless the patches
            are too few or too narrow for it.
        w_theta: A scale cut (min, max) on w(θ), in arcminutes. The bins wholly inside are kept.
        gamma_t: The same for γ_t.
        w_p: The same for w_p, in Mpc/h.
        delta_sigma: The same for ΔΣ, in Mpc/h.
        sigma8_response: "camb" computes the non-linear spectrum for each σ8, and "scaling" scales
            it as σ8².
        mocks: Runs of mock catalogues to take the covariance from: folders, globs or
            measurements. They must have the data's bins and weight table.
        boost: Whether to multiply the lensing signal by the boost factor, whose error then enters
            the covariance.
        output: Another folder for the fit's files. Several runs also get an export there.
        accept: Kinds of finding, or "check", to go on in spite of. The outputs record them.

    Returns:
        What fit.json holds, as `catweights.results.FitResults`. Errors are 1σ, marginalised over
        the other parameters.

    Raises:
        InDoubt: If the check failed or there is a finding, and that is not accepted.
        InputError: If the data cannot constrain the parameters, or there are too few patches or
            mocks for the covariance.

    Example:
        >>> result = catweights.fit("run", covariance="analytic")
        >>> sigma8, error = result["best"][0], result["error"][0]
        >>> abs(sigma8 - 0.8) < 3 * error
        True
    """
    given = [run] if isinstance(run, str | os.PathLike | Measurement) else list(run)
    samples = mock_measurements(mocks)
    if not given or (samples and len(given) > 1):
        raise InputError("Give one or more runs. --mocks gives the covariance of one run alone.")
    covariance = "mocks" if samples and covariance in ("auto", "jackknife") else covariance
    accept, named = known_kinds(accept), [parameters] if isinstance(parameters, str) else parameters
    runs = {
        name: Analyses(as_measurement(each).measuring(named or ()), boost)
        for name, each in _by_name(given).items()
    }
    first, *others = runs.values()
    folder = _folder(given, output, bool(first.measurement.metadata.blinding))
    if folder:
        require_room_for_fit(folder)
    ranges = {"w_theta": w_theta, "gamma_t": gamma_t, "w_p": w_p, "delta_sigma": delta_sigma}

    def fit_of(analyses: Analyses, free: Sequence[str] | None) -> RunFit:
        return RunFit(analyses, free, covariance, ranges, sigma8_response, samples)

    whole = JointFit(runs, parameters, fit_of) if others else fit_of(first, parameters)
    fits, fitter = whole.fit_all(accept), whole.fitter
    if folder:
        picture = contour_figure(fitter, fits)
        parts = whole.runs if isinstance(whole, JointFit) else {"": whole}
        if others:
            _export_together(runs, folder / "export", accept)
        write_json(folder / "fit.json", fits)
        write_text(folder / "fit.html", fit_page(fits, picture, fitter, parts))
        write_bytes(folder / "fit.png", picture)
        datasets = {name: each.dataset for name, each in fitter.posteriors.items()}
        write_for_sampler(folder, fitter.model, datasets, fits)
    return cast(FitResults, to_record(fits))


def _by_name(runs: Sequence[PathLike | Measurement]) -> dict[str, PathLike | Measurement]:
    """Name the runs after their folders, or after those above if that tells them apart."""
    for level in (-1, -2):
        names = [
            f"run{number}"
            if isinstance(each, Measurement)
            else re.sub(r"\W", "_", ["", *Path(each).resolve().parts][level], flags=re.ASCII)
            for number, each in enumerate(runs, 1)
        ]
        if len({*names}) == len(runs):
            return dict(zip(names, runs, strict=True))
    return {f"run{number}": each for number, each in enumerate(runs, 1)}


def _folder(
    runs: Sequence[PathLike | Measurement], output: PathLike | None, is_blinded: bool
) -> Path | None:
    """Return where the files go, if anywhere."""
    own = runs[0] if len(runs) == 1 and not isinstance(runs[0], Measurement) else None
    if output is None or (own and Path(own).resolve() == Path(output).resolve()):
        return Path(own) if own else None
    if RunFolder(Path(output)).manifest.exists():
        raise InputError(f"{output} holds a run of its own. Give this fit a new folder.")
    require_unmixed(Path(output), is_blinded)
    return Path(output)


def _export_together(runs: Mapping[str, Analyses], folder: Path, accept: Accept) -> None:
    # These load astropy's tables, which a fit of one run need not wait for.
    from catweights.inference.exports.content import joined
    from catweights.inference.exports.exporter import Exporter
    from catweights.inference.exports.files import files_of, write_files

    contents = {}
    for name, each in runs.items():
        log.info("Exporting %s.", name)
        contents[name] = Exporter(each, "auto", {}, False, accept).contents()
    with_sacc, files = importlib.util.find_spec("sacc") is not None, dict[str, bytes]()
    for name in dict.fromkeys(name for each in contents.values() for name in each):
        parts = {run: each[name] for run, each in contents.items() if name in each}
        content = joined(parts)
        files |= files_of(name, replace(content, meta=content.meta | {JOINT_KEY: name}), with_sacc)
    for stale in earlier_joint_export(folder, files):
        if stale.name not in files:
            stale.unlink()
    write_files(folder, files, overwrite=True)

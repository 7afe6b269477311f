"""What a sampler needs: the compressed numbers with their model, and Cobaya's input for them."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catweights.base.errors import InputError, did_you_mean
from catweights.base.output import write_json, write_text
from catweights.config.model import COSMOLOGICAL_PARAMETERS
from catweights.inference.fitting.model import Dataset, Model, range_of
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import FitResults
from catweights.theory.correlations import Angles
from catweights.theory.description import Survey
from catweights.theory.projected.rings import Rings

FORMAT = 2
NUMBERS_FILE, COBAYA_FILE = "compressed.json", "cobaya.yaml"
_LONGEST_STORED = 1000
_LATEX = {"sigma8": r"\sigma_8", "omega_m": r"\Omega_\mathrm{m}"}


@dataclass(frozen=True)
class Numbers:
    """What compressed.json holds: the "compressed" and any "uncompressed" data, and their model."""

    format: int
    survey: Survey
    angles: Rings | Angles
    parameters: list[str]
    sigma8_response: str
    datasets: dict[str, Dataset]
    warnings: list[str]

    def posterior(self, analysis: str) -> Posterior:
        """Return one analysis's χ²."""
        if analysis not in self.datasets:
            raise InputError(
                f"There is no analysis {analysis!r}. {did_you_mean(analysis, self.datasets)}"
            )
        model = Model(self.survey, self.angles, self.parameters, self.sigma8_response)
        return Posterior(model, self.datasets[analysis])


def write_for_sampler(
    folder: Path, model: Model, datasets: dict[str, Dataset], fits: FitResults
) -> None:
    """Write compressed.json, and the Cobaya input that samples it."""
    kept = {
        name: each
        for name, each in datasets.items()
        if name == "compressed" or (name == "uncompressed" and len(each.data) <= _LONGEST_STORED)
    }
    numbers = Numbers(
        FORMAT,
        model.survey,
        model.angles,
        fits.parameters,
        fits.sigma8_response,
        kept,
        fits.warnings,
    )
    write_json(folder / NUMBERS_FILE, numbers)
    write_text(folder / COBAYA_FILE, _cobaya_input(folder.resolve(), model.survey, fits))


def _cobaya_input(folder: Path, survey: Survey, fits: FitResults) -> str:
    lines = [
        "# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.",
        "likelihood:",
        "  catweights.likelihood.Compressed:",
        f"    folder: {json.dumps(str(folder), ensure_ascii=False)}",
        "    analysis: compressed  # or uncompressed",
        "params:",
    ]
    for name, best, error in zip(fits.parameters, fits.best, fits.error, strict=True):
        low, high = range_of(survey, name)
        prior = f"min: {low:.6e}, max: {high:.6e}"
        if name in survey.priors:
            prior = "dist: norm, loc: {:.6e}, scale: {:.6e}".format(*survey.priors[name])
        start = f"dist: norm, loc: {np.clip(best, low, high):.6e}, scale: {error / 20:.6e}"
        lines += [f"  {name}:", f"    prior: {{{prior}}}", f"    ref: {{{start}}}"]
        if name in _LATEX:
            lines.append(f"    latex: '{_LATEX[name]}'")
    lines += ["  S8:", "    latex: S_8", "sampler:", "  mcmc:", "    Rminus1_stop: 0.03"]
    slow = [name for name in fits.parameters if name in ("sigma8", *COSMOLOGICAL_PARAMETERS)]
    if slow and (fast := [name for name in fits.parameters if name not in slow]):
        lines += [
            "    blocking:  # steps in the second block keep the spectra; list all that are sampled"
        ]
        lines += [f"      - [1, [{', '.join(block)}]]" for block in (slow, fast)]
    lines += [f"    covmat_params: [{', '.join(fits.parameters)}]", "    covmat:"]
    symmetric = (fits.covariance + fits.covariance.T) / 2
    lines += [f"      - [{', '.join(f'{each:.9e}' for each in row)}]" for row in symmetric]
    return "\n".join(
        [*lines, f"output: {json.dumps(str(folder / 'chains/chain'), ensure_ascii=False)}", ""]
    )

"""What a sampler needs: the compressed numbers with their model, and Cobaya's input for them."""

import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import numpy as np

from catweights import migrations
from catweights.base.arrays import ARCMIN
from catweights.base.errors import InputError, did_you_mean
from catweights.base.fingerprints import file_crc
from catweights.base.output import write_json, write_text
from catweights.base.records import Record, from_record, to_record
from catweights.config.blinding import NOTICE
from catweights.config.model import COSMOLOGICAL_PARAMETERS
from catweights.inference.fitting.joint_model import JointDataset, JointModel
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import FitResults
from catweights.tables.fits.header import printable
from catweights.theory.correlations import Angles
from catweights.theory.description import Survey
from catweights.theory.projected.rings import Rings

FORMAT = 4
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
    bin_names: dict[str, list[str]] = field(default_factory=dict)
    blinded: bool = False

    def posterior(self, analysis: str) -> Posterior:
        """Return one analysis's χ²."""
        if analysis not in self.datasets:
            raise InputError(
                f"There is no analysis {analysis!r}. {did_you_mean(analysis, self.datasets)}"
            )
        # A chain may replace a default prior, so its model must hold over each whole range.
        nuisances = {*self.survey.default_priors} - {*COSMOLOGICAL_PARAMETERS}
        survey = replace(self.survey, default_priors=(*sorted(nuisances),))
        model = Model(
            survey, _in_arcminutes(self.angles, -1), self.parameters, self.sigma8_response
        )
        return Posterior(model, self.datasets[analysis])


@dataclass(frozen=True)
class JointNumbers:
    """What compressed.json holds for several runs: each one's own, by name."""

    format: int
    runs: dict[str, Numbers]
    warnings: list[str]
    blinded: bool

    def posterior(self, analysis: str) -> Posterior:
        """Return one analysis's χ²."""
        parts = {name: each.posterior(analysis) for name, each in self.runs.items()}
        model = JointModel({name: each.model for name, each in parts.items()})
        return Posterior(model, JointDataset.of([each.dataset for each in parts.values()]))


def read_numbers(record: Record) -> Numbers | JointNumbers:
    """Return what a compressed.json holds."""
    record = migrations.upgrade_chain_input(record)
    return from_record(JointNumbers, record) if "runs" in record else from_record(Numbers, record)


def _in_arcminutes(bins: Angles, power: int = 1) -> Angles:
    """The file gives the edges of all bins as angles. A power of -1 takes them back."""
    factor = (bins.unit_angle / ARCMIN) ** power
    return replace(bins, lows=bins.lows * factor, highs=bins.highs * factor)


def write_for_sampler(
    folder: Path, model: Model, datasets: dict[str, Dataset], fits: FitResults
) -> None:
    """Write compressed.json, and the Cobaya input that samples it."""
    kept = {
        name: each
        for name, each in datasets.items()
        if name == fits.result or (name == "uncompressed" and len(each.data) <= _LONGEST_STORED)
    }
    parts = zip(*(model.parts(each) for each in kept.values()), strict=True)
    records = [
        _record(own[0][0], dict(zip(kept, (each for _, each in own), strict=True)), fits)
        for own in parts
    ]
    joint = JointNumbers(FORMAT, {}, fits.warnings, fits.blinded)
    runs = dict(zip(fits.runs, records, strict=False))
    write_json(folder / NUMBERS_FILE, to_record(joint) | {"runs": runs} if runs else records[0])
    write_text(folder / COBAYA_FILE, _cobaya_input(folder, model, fits))


def _record(model: Model, datasets: dict[str, Dataset], fits: FitResults) -> Record:
    numbers = Numbers(
        FORMAT,
        model.survey,
        _in_arcminutes(cast(Angles, model.bins)),
        model.parameters,
        fits.sigma8_response,
        datasets,
        fits.warnings,
        fits.bin_names,
        fits.blinded,
    )
    return to_record(numbers)


def checksum_of(path: Path) -> str:
    """Return a file's checksum, with a prefix that keeps YAML from reading it as a number."""
    return f"crc-{file_crc(path):08x}"


def _cobaya_input(folder: Path, model: Model, fits: FitResults) -> str:
    lines = [
        "# Run this with `cobaya-run cobaya.yaml`. The flat priors are the ranges of the model.",
        *(f"# {printable(line)}" for line in fits.bin_key),
        *([f"# {NOTICE}"] if fits.blinded else []),
        "likelihood:",
        "  catweights.likelihood.Compressed:",
        # The file is passed on with the numbers, so it does not say where the user keeps them.
        f"    folder: {json.dumps(os.path.relpath(folder), ensure_ascii=False)}",
        f"    checksum: {checksum_of(folder / NUMBERS_FILE)}",
        f"    analysis: {fits.result}" + "  # or uncompressed" * (fits.result == "compressed"),
        "params:",
    ]
    survey, ranges = model.survey, np.c_[fits.best, fits.error, model.lows, model.highs]
    for name, (best, error, low, high) in zip(fits.parameters, ranges, strict=True):
        prior = f"min: {low:.6e}, max: {high:.6e}"
        if name in survey.priors:
            prior = "dist: norm, loc: {:.6e}, scale: {:.6e}".format(*survey.priors[name])
        start = f"dist: norm, loc: {np.clip(best, low, high):.6e}, scale: {error / 20:.6e}"
        lines += [f"  {name}:", f"    prior: {{{prior}}}", f"    ref: {{{start}}}"]
        if name in _LATEX:
            lines.append(f"    latex: '{_LATEX[name]}'")
    lines += ["  S8:", "    latex: S_8"] * ("S8" in fits.derived)
    lines += ["sampler:", "  mcmc:", "    Rminus1_stop: 0.03"]
    lines += ["    blocking: null  # automatic, so that parameters can be added"]
    lines += [f"    covmat_params: [{', '.join(fits.parameters)}]", "    covmat:"]
    symmetric = (fits.covariance + fits.covariance.T) / 2
    lines += [f"      - [{', '.join(f'{each:.9e}' for each in row)}]" for row in symmetric]
    # Cobaya makes this folder before it loads a likelihood, so the path must survive a move.
    return "\n".join([*lines, "output: chains/chain  # in the working folder", ""])

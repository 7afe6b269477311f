"""What a sampler needs: the compressed numbers with their model, and Cobaya's input for them."""

import json
import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import numpy as np

from catweights import migrations
from catweights.base.arrays import ARCMIN
from catweights.base.cache import file_crc
from catweights.base.files import write_json, write_text
from catweights.base.messages import InputError, did_you_mean
from catweights.base.records import Record, from_record, to_record
from catweights.config.blinding import NOTICE
from catweights.config.model import COSMOLOGICAL_PARAMETERS, NEUTRINO_EV
from catweights.config.values import Cosmology
from catweights.inference.model import Dataset, JointDataset, JointModel, Model
from catweights.inference.posterior import FitRecord, Posterior
from catweights.tables.fits_file import printable
from catweights.theory.bins import AngularBins
from catweights.theory.radial_bins import RadialBins
from catweights.theory.survey import Survey

FORMAT = 4
NUMBERS_FILE, COBAYA_FILE = "compressed.json", "cobaya.yaml"
_LONGEST_STORED = 1000
_LATEX = {"sigma8": r"\sigma_8", "omega_m": r"\Omega_\mathrm{m}"}


@dataclass(frozen=True)
class ChainInput:
    """What compressed.json holds: the "compressed" and any "uncompressed" data, and their model."""

    format: int
    survey: Survey
    angles: RadialBins | AngularBins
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
class JointChainInput:
    """What compressed.json holds for several runs: each one's own, by name."""

    format: int
    runs: dict[str, ChainInput]
    warnings: list[str]
    blinded: bool

    def posterior(self, analysis: str) -> Posterior:
        """Return one analysis's χ²."""
        parts = {name: run.posterior(analysis) for name, run in self.runs.items()}
        model = JointModel({name: part.model for name, part in parts.items()})
        return Posterior(model, JointDataset.of([part.dataset for part in parts.values()]))


def read_numbers(record: Record) -> ChainInput | JointChainInput:
    """Return what a compressed.json holds."""
    migrations.upgrade_chain_input(record)
    if "runs" in record:
        return from_record(JointChainInput, record)
    return from_record(ChainInput, record)


def _in_arcminutes(bins: AngularBins, power: int = 1) -> AngularBins:
    """The file gives the edges of all bins as angles. A power of -1 takes them back."""
    factor = (bins.unit_angle / ARCMIN) ** power
    return replace(bins, lows=bins.lows * factor, highs=bins.highs * factor)


def write_for_sampler(
    folder: Path, model: Model, datasets: dict[str, Dataset], fits: FitRecord
) -> None:
    """Write compressed.json, and the Cobaya input that samples it."""
    kept = {
        name: dataset
        for name, dataset in datasets.items()
        if name == fits.result or (name == "uncompressed" and len(dataset.data) <= _LONGEST_STORED)
    }
    parts = {name: model.parts(dataset) for name, dataset in kept.items()}
    inputs = [
        _chain_input(of_run, {name: parts[name][index][1] for name in kept}, fits)
        for index, (of_run, _) in enumerate(parts[fits.result])
    ]
    content: ChainInput | JointChainInput = inputs[0]
    if fits.runs:
        runs = dict(zip(fits.runs, inputs, strict=True))
        content = JointChainInput(FORMAT, runs, fits.warnings, fits.blinded)
    write_json(folder / NUMBERS_FILE, to_record(content))
    write_text(folder / COBAYA_FILE, _cobaya_input(folder, model, fits))


def _chain_input(model: Model, datasets: dict[str, Dataset], fits: FitRecord) -> ChainInput:
    return ChainInput(
        FORMAT,
        model.survey,
        _in_arcminutes(cast(AngularBins, model.bins)),
        model.parameters,
        fits.sigma8_response,
        datasets,
        fits.warnings,
        fits.bin_names,
        fits.blinded,
    )


def checksum_of(path: Path) -> str:
    """Return a file's checksum, with a prefix that keeps YAML from reading it as a number."""
    return f"crc-{file_crc(path):08x}"


def _cobaya_input(folder: Path, model: Model, fits: FitRecord) -> str:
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
    lines += [f"      - [{', '.join(f'{entry:.9e}' for entry in row)}]" for row in symmetric]
    # Cobaya makes this folder before it loads a likelihood, so the path must survive a move.
    return "\n".join([*lines, "output: chains/chain  # in the working folder", ""])


NAMES = {
    "sigma8": ("sigma8", "sigma_8"),
    "omega_m": ("omegam", "omega_m", "Omega_m"),
    "omega_b": ("omegab", "omega_b", "Omega_b"),
    "h": ("H0", "h"),
    "n_s": ("ns", "n_s"),
    "w0": ("w", "w0", "w0_fld"),
    "wa": ("wa", "wa_fld"),
    "log_t_agn": ("HMCode_logT_AGN", "log_t_agn"),
    "m_nu": ("mnu", "m_nu", "m_ncdm"),
}
"""The usual names of each of our parameters. The first is CAMB's."""

_AMPLITUDES = ("As", "logA", "A_s", "ln_A_s_1e10", "ln10^{10}A_s")
_SOUND_HORIZONS = ("cosmomc_theta", "thetastar", "theta_s_100", "100*theta_s")
# CLASS writes Ωh² in lower case. A chain with any of these is CLASS's.
_PHYSICAL = {"omega_cdm": "omch2", "omega_b": "ombh2", "omega_m": "ommh2"}
_OF_CLASS = {"omega_cdm", *_AMPLITUDES[2:], *_SOUND_HORIZONS[2:]}
_NOT_MODELLED = {"omk": 0.0, "Omega_k": 0.0, "nnu": 3.044, "nrun": 0.0, "alpha_s": 0.0}
KNOWN = (
    *(name for names in NAMES.values() for name in names),
    *("ombh2", "omch2", "omega_cdm", "Omega_cdm", *_AMPLITUDES, *_SOUND_HORIZONS, *_NOT_MODELLED),
)
SHARED = {*KNOWN} - {"sigma_8", *NAMES["log_t_agn"]}
"""Those that are meant for CLASS too. A chain hides σ8 from its theory code as `sigma_8`."""
# Codes count the neutrinos' density a little differently.
_AGREEMENT = 2e-3


def _differ(first: float, second: float) -> bool:
    return not math.isclose(first, second, rel_tol=_AGREEMENT, abs_tol=1e-5)


def in_camb_words(names: Collection[str], has_class: bool) -> dict[str, str]:
    """Return what each of a chain's names means, given whether its theory code is CLASS."""
    is_class = has_class or bool(_OF_CLASS & {*names})
    return {name: _PHYSICAL.get(name, name) if is_class else name for name in names}


def _cosmology_in(values: Mapping[str, float], fiducial: Cosmology) -> dict[str, tuple[float, str]]:
    """Return each of our parameters that a chain sets, and by what, or refuse two that disagree."""
    found: dict[str, tuple[float, str]] = {}

    def add(ours: str, value: float, name: str) -> None:
        first_value, first_name = found.setdefault(ours, (value, name))
        if _differ(first_value, value):
            raise InputError(
                f"The chain sets {ours} twice, by {first_name} and by {name}. Remove one "
                "from its params, or define it from the other."
            )

    for ours, names in NAMES.items():
        for name in (alias for alias in names if alias in values):
            add(ours, values[name] / (100 if name == "H0" else 1), name)
    now = dict(fiducial) | {ours: value for ours, (value, _) in found.items()}
    if "ombh2" in values:
        now["omega_b"] = values["ombh2"] / now["h"] ** 2
        add("omega_b", now["omega_b"], "ombh2 and H0")
    others = now["omega_b"] + now["m_nu"] / NEUTRINO_EV / now["h"] ** 2
    for name, power, rest in (("omch2", 2, others), ("Omega_cdm", 0, others), ("ommh2", 2, 0)):
        if name in values:
            add("omega_m", values[name] / now["h"] ** power + rest, name)
    return found


def from_theory(inputs: Collection[str], free: Collection[str]) -> list[str]:
    """Return the names that a theory code must derive, since the chain's inputs do not set them."""
    inputs = in_camb_words(inputs, False).values()
    is_set = {ours for ours, names in NAMES.items() if any(alias in inputs for alias in names)}
    is_set |= {"omega_m"} if {"omch2", "Omega_cdm", "ommh2"} & {*inputs} else set()
    is_set |= {"omega_b"} if "ombh2" in inputs else set()
    wanted = {name for name in free if name in NAMES}
    if amplitudes := [name for name in _AMPLITUDES if name in inputs]:
        if "sigma8" in is_set:
            raise InputError(
                f"The chain sets the amplitude twice, by sigma8 and by {amplitudes[0]}. Remove one."
            )
        wanted.add("sigma8")
    if any(name in inputs for name in _SOUND_HORIZONS):
        wanted.add("h")
    return sorted(NAMES[name][0] for name in wanted - is_set)


def followed_cosmology(
    values: Mapping[str, float], free: Collection[str], fiducial: Cosmology, has_class: bool = False
) -> dict[str, float]:
    """Return the free cosmological parameters, or refuse a chain that changes any other."""
    words = in_camb_words(values, has_class)
    values = {words[name]: value for name, value in values.items()}
    for name, usual in _NOT_MODELLED.items():
        if _differ(values.get(name, usual), usual):
            raise InputError(f"The model holds only for {name} = {usual:g}. Fix it at that.")
    found = _cosmology_in(values, fiducial)
    for ours, (value, name) in found.items():
        if ours not in free and _differ(value, built := getattr(fiducial, ours)):
            mend = f"If it is fixed, set [cosmology] {ours} to the chain's value"
            if ours != "m_nu":
                mend += f". If it varies, add {ours} to [weights] parameters, or to [priors]"
            raise InputError(
                f"The chain gives {ours} = {value:.4g} by {name}, but this likelihood "
                f"was built for {built:g} alone. {mend}. Then run `catweights run` and `fit`, or "
                "`compress`, again."
            )
    return {ours: value for ours, (value, _) in found.items() if ours in free}

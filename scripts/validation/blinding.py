"""Fits of the simulated sample with many keys, beside the open fit."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import catweights
from catweights.config.blinding import Blinding, BlindingSettings
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.steps.folder import RunFolder

_NAMES = ["sigma8", "omega_m"]


def over_keys(count: int) -> str:
    """Return how far the blinded fits are from the open fit plus the hidden shift."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        catweights.demo(scratch)
        measurement = RunFolder(Path(scratch)).read_measurement()
        fiducial, path, lines = measurement.survey.cosmology, Path(scratch) / "key.txt", []
        for names, omega_m_range in ((_NAMES[:1], 0), (_NAMES, 0.05)):

            def fit(run: Measurement, names: list[str] = names) -> np.ndarray:
                own = RunFit(Analyses(run), [*names, "bias"], "jackknife", {}, "camb", {})
                found = own.fitter.fit("compressed")
                return np.array([found.best, found.error])[:, : len(names)]

            (best, error), misses = fit(measurement), []
            for number in range(count):
                path.write_text(f"key {number}")
                blinding = Blinding.of(BlindingSettings(key_file=path, omega_m_range=omega_m_range))
                shift = [blinding.shifts(fiducial)[name] for name in names]
                metadata = replace(measurement.metadata, blinding=blinding)
                misses.append(
                    (fit(replace(measurement, metadata=metadata))[0] - best - shift) / error
                )
            worst = np.abs(misses).max(axis=0).round(3)
            lines.append(
                f"{names} = {best.round(3)} ± {error.round(3)}: the worst key is {worst}σ off"
            )
    return "\n".join(lines)

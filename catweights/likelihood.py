"""A Cobaya likelihood of the compressed numbers. YAML files name it by this module's path."""

from pathlib import Path

import numpy as np
from cobaya.likelihood import Likelihood

from catweights.base.records import from_record
from catweights.inference.exports.sampling import FORMAT, NUMBERS_FILE, Numbers
from catweights.inference.fitting.result import s8_of
from catweights.steps.folder import read_record

_REFUSAL = "Refusing %s = %g, and every other point outside the model's ranges, here %g to %g."


class Compressed(Likelihood):  # type: ignore[misc]
    """The Gaussian likelihood of what `catweights fit` or `catweights compress` has written.

    It computes its own model, and so needs no theory code. Priors are left to Cobaya.

    Attributes:
        folder: which holds compressed.json. If it has been moved, the working folder is tried.
        analysis: "compressed", or "uncompressed" for the whole vector.
    """

    folder: str = "."
    analysis: str = "compressed"

    def initialize(self) -> None:
        """Read the numbers, and compute the spectra to interpolate."""
        path = Path(self.folder if Path(self.folder).exists() else ".") / NUMBERS_FILE
        numbers = from_record(Numbers, read_record(path, FORMAT))
        for warning in numbers.warnings:
            self.log.warning("%s", warning)
        self._posterior = numbers.posterior(self.analysis)
        self._has_refused = False

    def get_requirements(self) -> list[str]:
        """Every parameter of the fit must be sampled or fixed."""
        return self._posterior.model.parameters

    def get_can_provide_params(self) -> list[str]:
        """S8 = σ8 √(Ω_m / 0.3)."""
        return ["S8"]

    def logp(self, _derived: dict[str, float] | None = None, **values: float) -> float:
        """Return -χ² / 2, or -∞ outside the ranges in which the model is interpolated."""
        model = self._posterior.model
        theta = np.array([values[name] for name in model.parameters], float)
        # Cobaya asks for derived values even at a refused point.
        if _derived is not None:
            cosmology = dict(model.survey.cosmology) | values
            _derived["S8"] = s8_of(cosmology["sigma8"], cosmology["omega_m"])
        for name, value, low, high in zip(
            model.parameters, theta, model.lows, model.highs, strict=True
        ):
            if not low <= value <= high:
                if not self._has_refused:
                    self.log.warning(_REFUSAL, name, value, low, high)
                self._has_refused = True
                return -np.inf
        residuals = self._posterior.residuals(theta)
        return float(-residuals @ residuals / 2)

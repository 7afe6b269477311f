"""The content of fit.json."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from catweights.base.arrays import Array
from catweights.config.model import Priors, is_amplitude_of_bias
from catweights.config.values import Effects
from catweights.health.findings import Finding
from catweights.probes import Statistic
from catweights.theory.description import Survey
from catweights.weights.compression import marginal_errors

FORMAT = 2


@dataclass(frozen=True)
class Fit:
    """One analysis's best parameters, their errors and covariance, and the goodness of fit."""

    best: Array
    error: Array
    covariance: Array
    chi2: float
    dof: int
    p_value: float
    derived: dict[str, Array]

    @property
    def is_poor(self) -> bool:
        """Whether a sound model gives so large a χ² less than once in 1,000."""
        return self.p_value < 0.001


def s8_of(sigma8: float, omega_m: float) -> float:
    """Return S8 = σ8 √(Ω_m / 0.3)."""
    return float(sigma8 * (omega_m / 0.3) ** 0.5)


def summarised(
    survey: Survey,
    parameters: Sequence[str],
    best: Array,
    fisher: Array,
    chi2: float,
    dof: int,
    p_value: float,
) -> Fit:
    """Return a fit with its errors, and with S8 if σ8 is free."""
    errors, covariance = marginal_errors(fisher, parameters), np.linalg.inv(fisher)
    derived = {}
    if "sigma8" in parameters:
        cosmology = survey.with_values(dict(zip(parameters, best, strict=True))).cosmology
        s8 = s8_of(cosmology.sigma8, cosmology.omega_m)
        slopes = {"sigma8": s8 / cosmology.sigma8, "omega_m": s8 / cosmology.omega_m / 2}
        gradient = np.array([slopes.get(name, 0) for name in parameters])
        derived["S8"] = np.array([s8, np.sqrt(gradient @ covariance @ gradient)])
    return Fit(best, errors, covariance, chi2, dof, p_value, derived)


def with_products(fit: Fit, parameters: Sequence[str], sigma8: float, statistic: Statistic) -> Fit:
    """Add what one statistic measures: bσ8 from clustering, or bσ8² from lensing.

    The fit is of the biases, at the fiducial σ8.
    """
    factor, ending = (sigma8, "sigma8") if statistic.lenses == 2 else (sigma8**2, "sigma8_squared")
    products = {
        f"{name}_{ending}": factor * np.array([best, error])
        for name, best, error in zip(parameters, fit.best, fit.error, strict=True)
        if is_amplitude_of_bias(name)
    }
    return replace(fit, derived=fit.derived | products)


def headline(parameters: Sequence[str]) -> int:
    """Return the place of the parameter that a fit is for: σ8, or else the first."""
    return parameters.index("sigma8") if "sigma8" in parameters else 0


def errors_from_priors(fit: Fit, parameters: Sequence[str], priors: Priors) -> dict[str, float]:
    """Return the part of the headline parameter's error that each prior's width causes.

    With the priors' precision P, the covariance is C = C (F_data + P) C. So a prior of width s on
    parameter k adds (C₀ₖ / s)² to the variance, and the rest is the noise of the data.
    """
    return {
        name: float(abs(covariance) / priors[name][1])
        for name, covariance in zip(parameters, fit.covariance[headline(parameters)], strict=True)
        if name in priors
    }


@dataclass(frozen=True)
class Refusal:
    """Why an analysis could not be fitted."""

    refused: str


@dataclass(frozen=True)
class FitResults(Fit):
    """What fit.json holds: the compressed fit, beside the other analyses and the options.

    With one number for each parameter, the compressed χ² says nothing. So the goodness of fit at
    the top is that of `whole_vector`, the fit of all that was compressed.
    """

    format: int
    parameters: list[str]
    data_covariance: str
    sigma8_response: str
    bias_z_pivot: float
    analyses: dict[str, Fit | Refusal]
    omitted: dict[str, float]
    model: Effects
    priors: Priors
    default_priors: list[str]
    error_from_priors: dict[str, float]
    fixed_omega_m: float | None
    whole_vector: Fit
    numbers: dict[str, int]
    slope_pivot: float | None
    slice_pairs: bool = False
    notes: list[str] = field(default_factory=list)
    accepted: list[str] = field(default_factory=list)
    bins_kept: dict[str, Array] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    partly_analytic: bool = False
    boost: bool = False
    blinded: bool = False
    bin_names: dict[str, list[str]] = field(default_factory=dict)
    health: list[Finding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    statistics: str = "angular"
    result: str = "compressed"
    sigma8_interval: dict[str, Array] | None = None
    runs: dict[str, Effects] = field(default_factory=dict)

    @property
    def bin_key(self) -> list[str]:
        """A sentence each on which of a published file's lens and source bins has which number."""
        return [
            f"The bins of the {kind} are "
            + ", ".join(f"{number} = {name}" for number, name in enumerate(names, 1))
            + "."
            for kind, names in self.bin_names.items()
            if names
        ]

    @property
    def fitted(self) -> dict[str, Fit]:
        """The analyses that were not refused."""
        return {name: each for name, each in self.analyses.items() if isinstance(each, Fit)}

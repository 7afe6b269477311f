"""Fitting σ8 and the bias to measured w(θ) and γ_t(θ)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2 as chi2_distribution

from catweights.base.arrays import ARCMIN, Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, log
from catweights.health.findings import Finding
from catweights.health.placeholders import placeholder_findings
from catweights.inference.amplitudes import CAMB_SIGMA8_FACTORS, Likelihood
from catweights.inference.experiment import AMPLITUDES
from catweights.inference.results import results_of
from catweights.inference.vectors import Analyses, Vector
from catweights.measure import jackknife
from catweights.measure.comparison import Verdict
from catweights.weights.compression import cholesky, explain_degeneracy, marginal_errors
from catweights.weights.design import warn_of_thin_slices

FORMAT = 1
SPARE_PATCHES = 5
"""A jackknife covariance needs this many more patches than data points."""
_LINEAR_BIAS_SCALE = 4.0
_COVARIANCE_ROUNDS = 3

Range = tuple[float, float] | None


@dataclass(frozen=True)
class FitSettings:
    """What to fit and how. The ranges are in arcminutes, and keep the bins wholly inside."""

    parameters: Sequence[str] | None = None
    covariance: str = "jackknife"
    w_theta_range: Range = None
    gamma_t_range: Range = None
    sigma8_response: str = "camb"


@dataclass(frozen=True)
class Fit:
    """One analysis's best parameters, their errors and covariance, and the goodness of fit."""

    best: Array
    error: Array
    covariance: Array
    chi2: float
    dof: int
    p_value: float


@dataclass(frozen=True)
class Refusal:
    """Why an analysis could not be fitted."""

    refused: str


@dataclass(frozen=True)
class Fits(Fit):
    """What fit.json holds: the compressed fit, beside the other analyses and the options."""

    format: int
    parameters: list[str]
    data_covariance: str
    sigma8_response: str
    bias_z_pivot: float
    bins_kept: dict[str, Array]
    analyses: dict[str, Fit | Refusal]
    health: list[Finding]
    warnings: list[str]

    @property
    def fitted(self) -> dict[str, Fit]:
        """The analyses that were not refused."""
        return {name: each for name, each in self.analyses.items() if isinstance(each, Fit)}


class Fitter:
    """The fits of one measurement.

    Attributes:
        likelihoods: of each analysis that was fitted, with the factor on its Δχ².
    """

    def __init__(self, analyses: Analyses, settings: FitSettings) -> None:
        if settings.covariance not in ("jackknife", "analytic"):
            raise InputError(
                f"The covariance is jackknife or analytic, not {settings.covariance!r}."
            )
        if settings.sigma8_response not in ("camb", "scaling"):
            raise InputError(
                f"The σ8 response is camb or scaling, not {settings.sigma8_response!r}."
            )
        self._analyses, self._settings = analyses, settings
        self.fiducial = analyses.fiducial
        self._kept = [
            self._within(each) for each in (settings.w_theta_range, settings.gamma_t_range)
        ]
        compressed = analyses.compressed()
        for kept, is_lensing in zip(self._kept, (False, True), strict=True):
            kept &= compressed.has_pairs[compressed.statistics.is_lensing == is_lensing].any(axis=0)
        self.parameters = self._choose_parameters()
        self.likelihoods: dict[str, tuple[Likelihood, float]] = {}

    def fit_all(self) -> Fits:
        """Fit every analysis. The compressed analysis is the result."""
        analyses = self._analyses
        results = results_of(analyses)
        invented = analyses.measurement.facts.placeholders
        fixed = placeholder_findings(invented, with_bias="bias" not in self.parameters)
        health = list(dict.fromkeys([*fixed, *results.health]))
        with collected_warnings() as warnings:
            for message in [*(each.message for each in health), *results.warnings]:
                log.warning("%s", message)
            result = self._fit("compressed", analyses.compressed())
            fits: dict[str, Fit | Refusal] = {"compressed": result}
            others = {
                "uncompressed": analyses.uncompressed(),
                "weighted_wide": analyses.weighted_wide(),
                "unweighted_wide": analyses.unweighted_wide(),
            }
            for name, vector in others.items():
                try:
                    fits[name] = self._fit(name, vector)
                except InputError as error:
                    fits[name] = Refusal(str(error))
            self._warn(result, results.verdict)
        return Fits(
            **vars(result),
            format=FORMAT,
            parameters=self.parameters,
            data_covariance=self._settings.covariance,
            sigma8_response=self._settings.sigma8_response,
            bias_z_pivot=analyses.survey.bias.pivot,
            bins_kept=dict(zip(("w_theta", "gamma_t"), self._kept, strict=True)),
            analyses=fits,
            health=health,
            warnings=warnings,
        )

    def _within(self, limits: Range) -> Array:
        edges = self._analyses.measurement.theta_edges
        low, high = limits or (0, np.inf)
        return np.asarray((edges[:-1] >= low * (1 - 1e-6)) & (edges[1:] <= high * (1 + 1e-6)))

    def _choose_parameters(self) -> list[str]:
        probes = sum(bool(kept.any()) for kept in self._kept)
        if not probes:
            edges = np.round(self._analyses.measurement.theta_edges, 2).tolist()
            raise InputError(
                f"The scale cuts leave no bins with pairs. Widen them; the edges are {edges}′."
            )
        asked = self._settings.parameters
        if asked is None:
            if probes == 1:
                log.info(
                    "%s Fitting σ8 alone, at the fiducial bias.", explain_degeneracy(AMPLITUDES)
                )
            return list(AMPLITUDES[:probes])
        if set(asked) not in ({"sigma8"}, set(AMPLITUDES)):
            raise InputError(f"Fit sigma8, or sigma8 and bias; {list(asked)} cannot be fitted.")
        if len(set(asked)) > probes:
            raise InputError(
                f"{explain_degeneracy(AMPLITUDES)} Fit sigma8 alone, or use both probes."
            )
        return list(AMPLITUDES[: len(set(asked))])

    def _fit(self, name: str, vector: Vector) -> Fit:
        analyses, statistics = self._analyses, vector.statistics
        keep = np.where(statistics.is_lensing[:, None], self._kept[1], self._kept[0])
        keep = keep & vector.has_pairs
        if len(np.unique(statistics.is_lensing[keep.any(axis=1)])) < len(self.parameters):
            raise InputError(
                f"Too few bins have pairs in every slice for the {name} fit. Use larger angles, "
                "wider bins or thicker slices."
            )
        data = (vector.samples[0] - analyses.self_pair_offset(statistics))[keep]
        model = analyses.model(statistics, self._settings.sigma8_response)
        free, theta, inflation = range(len(self.parameters)), analyses.fiducial, 1.0
        is_analytic = self._settings.covariance == "analytic"
        # An analytic covariance depends on the parameters, so it follows the fit.
        for _ in range(_COVARIANCE_ROUNDS if is_analytic else 1):
            if is_analytic:
                whole = analyses.gaussian_covariance(statistics, theta)
                covariance = whole[np.ix_(keep.ravel(), keep.ravel())]
            else:
                covariance, inflation = self._jackknife(name, vector.samples[:, keep])
            whitening = np.linalg.inv(cholesky(covariance)).T
            white = model.mapped(lambda values, matrix=whitening: values[..., keep] @ matrix)  # type: ignore[misc]
            likelihood = Likelihood(white, data[None] @ whitening)
            solution = likelihood.minimise(theta, free)
            theta = solution.best[0]
            if not solution.converged[0] or not 0.02 < theta[0] < 10 or theta[1] <= 0:
                raise InputError(
                    f"The {name} fit finds no minimum at positive σ8 and bias: the signal is "
                    "too weak or has the wrong sign. Look at report.html, and check "
                    "[sources] flip_e1 and flip_e2."
                )
        self.likelihoods[name] = likelihood, 1 / inflation
        fisher, dof = solution.fisher[0] / inflation, len(data) - len(free)
        return Fit(
            best=theta[free],
            error=marginal_errors(fisher, self.parameters),
            covariance=np.linalg.inv(fisher),
            chi2=float(solution.chi2[0]),
            dof=dof,
            p_value=float(chi2_distribution.sf(solution.chi2[0], dof)) if dof else 1.0,
        )

    def _jackknife(self, name: str, samples: Array) -> tuple[Array, float]:
        """Return the covariance with an unbiased inverse, and the factor on parameter variances.

        The first is the correction of Hartlap et al. (2007), and the second, for the scatter
        that a noisy covariance adds to the best fit, that of Percival et al. (2014).
        """
        size, free = samples.shape[1], len(self.parameters)
        patches = len(samples) - 1
        if self._kept[1].any():
            patches = min(patches, *(each.patches for each in self._analyses.lensing))
        if patches < size + SPARE_PATCHES:
            raise InputError(
                f"{patches} patches are too few for a jackknife covariance of the {size} numbers "
                f"in the {name} fit, which needs {size + SPARE_PATCHES}. Raise [measure] patches, "
                "cut scales, or use --covariance analytic."
            )
        spare = patches - size
        a, b = np.array([2, spare - 2]) / ((spare - 1) * (spare - 4))
        inflation = (1 + b * (size - free)) / (1 + a + b * (free + 1))
        return jackknife.covariance(samples) * (patches - 1) / (spare - 2), float(inflation)

    def _warn(self, result: Fit, verdict: Verdict) -> None:
        analyses = self._analyses
        projection, kept = analyses.projection, self._kept[0] | self._kept[1]
        edges = analyses.measurement.theta_edges * ARCMIN
        z = analyses.survey.z_edges
        depths = np.diff(projection.universe.distance(z))
        distances = projection.universe.distance((z[1:] + z[:-1]) / 2)
        low, high = analyses.fiducial[0] * np.array(CAMB_SIGMA8_FACTORS)[[0, -1]]
        smallest = edges[:-1][kept].min() * distances[0]
        doubts = {
            f"The check did not pass, so the wide-bin fits are unreliable. {verdict.headline}": (
                not verdict.passed
            ),
            f"The fit reaches down to {smallest:.2g} Mpc/h in the nearest slice. Linear bias is "
            f"unreliable below about {_LINEAR_BIAS_SCALE:g} Mpc/h: cut scales with --w-theta and "
            "--gamma-t.": smallest < _LINEAR_BIAS_SCALE,
            "The widest bin spans over a quarter of a slice's depth, where the Limber "
            "approximation and the neglect of redshift-space distortions bias w(θ). Cut large "
            "scales with --w-theta.": self._kept[0].any()
            and np.any(edges[1:][self._kept[0]].max() * distances > depths / 4),
            "The lenses reach beyond z = 0.8, where their magnification, which the model lacks, "
            "can be several percent of γ_t.": self._kept[1].any() and z[-1] > 0.8,
            f"The model fits poorly (p = {result.p_value:.1g}), so the errors are too small.": (
                result.p_value < 0.005
            ),
            f"σ8 is outside {low:.2f}-{high:.2f}, the range in which the spectrum was computed. "
            "Make the weights again with [cosmology] sigma8 nearer the fit.": (
                not low <= result.best[0] <= high
            ),
        }
        for message in (message for message, applies in doubts.items() if applies):
            log.warning("%s", message)
        warn_of_thin_slices(projection)

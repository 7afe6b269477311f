"""The paper's experiment: weighted, uncompressed and wide-bin fits to Gaussian realisations."""

from dataclasses import dataclass, replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.messages import log
from catweights.base.streams import stream
from catweights.config.analysis import WeightSettings
from catweights.config.model import AMPLITUDES
from catweights.inference.forecast.realisations import Bands, draw_realisations
from catweights.inference.forecast.template_fit import (
    TemplateModel,
    powers_by_sigma8,
    template_model,
)
from catweights.theory.derivatives import Response
from catweights.theory.description import Survey
from catweights.theory.observables import (
    Observables,
    multipole_bands,
    slice_observables,
    unweighted_observables,
)
from catweights.weights.compression import marginal_errors, transposed
from catweights.weights.tomography import PROBE_SETS, Spectra, spectra_of


@dataclass(frozen=True)
class Scatter:
    """The mean and scatter of fits to realisations, Fisher's error and the noiseless fit."""

    mean: Array
    std: Array
    fisher: Array
    noiseless: Array
    truth: Array


@dataclass(frozen=True)
class Trial(Scatter):
    """The fits of some parameters to some probes in one analysis."""

    parameters: list[str]
    probes: str
    analysis: str


class GaussianForecast:
    """A survey's realisations, in slices and in one wide bin.

    Attributes:
        spectra, wide_spectra: the truth, with derivatives in σ8 and the bias.
        slices, wide: the realisations and their models. The first is the truth without noise.
        truth: σ8 and the bias coefficients.
        middle: the redshift at which a plain wide-bin model is evaluated.
    """

    def __init__(self, survey: Survey, settings: WeightSettings, count: int, seed: int) -> None:
        # The realisations are fitted for amplitudes alone, with any nuisance at its prior's mean.
        survey = replace(survey, priors={}, marginalised=())
        self.survey, self.settings = survey, settings
        self.response = Response(survey, AMPLITUDES, settings.sigma8_response)
        self.projection = self.response.fiducial
        self.ell, self.modes = multipole_bands(settings.ell_range, survey.area)
        self.truth = np.array([survey.cosmology.sigma8, *survey.bias.coefficients])
        self.middle = float(survey.z_edges[[0, -1]].mean())

        def realise(name: str, observables: Observables) -> tuple[Spectra, Bands]:
            spectra = spectra_of(self.response, self.ell, observables)
            covariance = self.band_covariance(spectra)
            noisy = draw_realisations(
                spectra.mean, covariance, count, stream(f"{name} spectra", seed)
            )
            data = np.concatenate([spectra.mean[None], noisy])
            masses = np.moveaxis(spectra.nuisances, -1, 0)
            return spectra, Bands(self.model(observables), data, covariance, spectra.kept, masses)

        self.spectra, self.slices = realise("sliced", slice_observables(self.projection))
        self.wide_spectra, self.wide = realise("wide", unweighted_observables(self.projection))

    def band_covariance(self, spectra: Spectra) -> Array:
        """Return the covariance of each band: (ℓ, n, n)."""
        return np.asarray(spectra.covariance / self.modes[:, None, None])

    def weights_of(self, spectra: Spectra) -> Array:
        """Return the lossless weights in each band, which allow for any point masses."""
        spectra = replace(spectra, couplings=spectra.couplings_over(self.modes))
        # MOPED's vectors span the same numbers, but do not exist in a band that is cut.
        return spectra.weights(route=self.settings.route if spectra.kept.all() else "matrix")

    def model(
        self, observables: Observables, basis: Array | None = None, frozen_z: float | None = None
    ) -> TemplateModel:
        """Return the model of some statistics in these bands."""
        response = self.settings.sigma8_response
        powers = powers_by_sigma8(
            self.projection, lambda each: each.power(self.ell, frozen_z), response
        )
        return template_model(self.projection, observables, powers, basis).mapped(transposed)

    def frozen_wide(self) -> tuple[Bands, Array]:
        """Return the wide bin with a model that ignores evolution, and that model's truth."""
        observables = unweighted_observables(self.projection)
        flat = np.ones((1, len(self.projection.z)))
        bias = self.survey.bias.at(np.array([self.middle]), self.projection.universe)
        model = self.model(observables, flat, self.middle)
        return replace(self.wide, model=model), np.append(self.truth[0], bias)

    def fits(self) -> list[Trial]:
        """Return σ8 alone from each probe, then σ8 with the bias from both, in each analysis."""
        trials = []
        for probe, count in [*((probe, 1) for probe in PROBE_SETS), ("joint", 2)]:
            slices = self.slices.entries(self.spectra.entries(probe))
            part = self.spectra.of_probe(probe)
            part = replace(
                part,
                parameters=AMPLITUDES[:count],
                derivatives=part.derivatives[..., :count],
                precision=part.precision[2 - count :],
            )
            wide = self.wide.entries(self.wide_spectra.entries(probe)), self.truth
            weighted = slices.compressed(self.weights_of(part))
            analyses = {
                "weighted": (weighted, self.truth),
                "uncompressed": (slices, self.truth),
                "wide": wide if count == 1 else self.frozen_wide(),
            }
            for analysis, (bands, start) in analyses.items():
                names = list(AMPLITUDES[:count])
                scatter = vars(summarise_fits(bands, start, names))
                trials.append(Trial(**scatter, parameters=names, probes=probe, analysis=analysis))
        return trials


def summarise_fits(bands: Bands, start: Array, names: list[str]) -> Scatter:
    """Fit the leading parameters, and return the fits' mean and scatter beside Fisher's error."""
    solution = bands.fit(start, range(len(names)))
    best = solution.best[1:][solution.converged[1:], : len(names)]
    if failed := len(solution.best) - 1 - len(best):
        log.warning(
            "%d fits of %s found no minimum and are left out: the signal is too weak for "
            "Gaussian errors.",
            failed,
            " and ".join(names),
        )
    if len(best) < 2:
        best = solution.best[1:, : len(names)]
    return Scatter(
        mean=best.mean(axis=0),
        std=best.std(axis=0, ddof=1),
        fisher=marginal_errors(solution.fisher[0], names),
        noiseless=solution.best[0, : len(names)],
        truth=start[: len(names)],
    )

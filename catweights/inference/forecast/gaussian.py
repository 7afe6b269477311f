"""The paper's experiment in ℓ: weighted, uncompressed and wide-bin fits to Gaussian spectra."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.streams import stream
from catweights.config.model import AMPLITUDES
from catweights.config.values import WeightChoices
from catweights.inference.forecast.realisations import TRIALS, Realisations, Trial
from catweights.inference.forecast.template_fit import (
    TemplateModel,
    powers_by_sigma8,
    template_model,
)
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response
from catweights.theory.description import Survey
from catweights.theory.observables import Observables, slice_observables, unweighted_observables
from catweights.weights.tomography import Moments, moments_of


class GaussianForecast:
    """A survey's realisations, in slices and in one wide bin.

    Attributes:
        moments, wide_moments: of the slices, and of one wide bin without weights.
        slices, wide: their realisations.
        truth: σ8 and the bias coefficients.
        middle: the redshift at which a plain wide-bin model is evaluated.
    """

    def __init__(self, survey: Survey, settings: WeightChoices, count: int, seed: int) -> None:
        # The realisations are fitted for amplitudes alone, with any nuisance at its prior's mean.
        survey = replace(survey, priors={}, marginalised=())
        self.survey, self.settings = survey, settings
        self.response = Response(survey, AMPLITUDES, settings.sigma8_response)
        self.projection = self.response.fiducial
        self.bands = Bands.linear(settings.multipoles, survey.area)
        self.truth = np.array([survey.cosmology.sigma8, *survey.bias.coefficients])
        self.middle = float(survey.z_edges[[0, -1]].mean())

        def realise(name: str, observables: Observables) -> tuple[Moments, Realisations]:
            moments = moments_of(self.response, self.bands, observables)
            mean, generator = self.mean(moments), stream(f"{name} spectra", seed)
            model = self.model(observables)
            drawn = Realisations.drawn(model, mean, moments.whole, count, generator)
            return moments, replace(drawn, problem=moments.problem())

        self.moments, self.slices = realise("sliced", slice_observables(self.projection))
        self.wide_moments, self.wide = realise("wide", unweighted_observables(self.projection))

    def mean(self, moments: Moments) -> Array:
        """Return the true spectra: (observables, ℓ)."""
        return self.bands.mean(self.projection, moments.observables)

    def weights_of(self, moments: Moments, names: Sequence[str], probe: str = "joint") -> Array:
        """Return the lossless weights in each band, which allow for any point masses."""
        # MOPED's vectors span the same numbers, but do not exist in a band that is cut.
        route = self.settings.route if moments.keep.all() else "matrix"
        return moments.problem(probe).fixing({*AMPLITUDES} - {*names}).weights(names, route)

    def model(
        self, observables: Observables, basis: Array | None = None, frozen_z: float | None = None
    ) -> TemplateModel:
        """Return the model of some statistics in these bands."""
        ell, response = self.bands.ell, self.settings.sigma8_response
        powers = powers_by_sigma8(self.projection, lambda each: each.power(ell, frozen_z), response)
        return template_model(self.projection, observables, powers, basis)

    def frozen_wide(self) -> tuple[Realisations, Array]:
        """Return the wide bin with a model that ignores evolution, and that model's truth."""
        observables = unweighted_observables(self.projection)
        flat = np.ones((1, len(self.projection.z)))
        bias = self.survey.bias.at(np.array([self.middle]), self.projection.universe)
        model = self.model(observables, flat, self.middle).mapped(self.bands.in_blocks)
        return replace(self.wide, model=model), np.append(self.truth[0], bias)

    def fits(self) -> list[Trial]:
        """Return each of `TRIALS` in each analysis."""
        trials = []
        for probe, names in TRIALS:
            slices = replace(self.slices, problem=self.moments.problem(probe))
            weighted = slices.compressed(self.weights_of(self.moments, names, probe))
            wide, start = replace(self.wide, problem=self.wide_moments.problem(probe)), self.truth
            if len(names) > 1:
                wide, start = self.frozen_wide()
            trials.append(weighted.trial(self.truth, names, probe, "weighted"))
            trials.append(slices.trial(self.truth, names, probe, "uncompressed"))
            trials.append(wide.trial(start, names, probe, "wide"))
        return trials

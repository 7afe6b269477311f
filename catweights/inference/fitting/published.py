"""Compressing a published vector, and fitting it both ways."""

from dataclasses import dataclass, replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings
from catweights.config.published import PublishedConfig
from catweights.inference.fitting.driver import Fitter
from catweights.inference.fitting.fit_warnings import warn_of_small_scales
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import FitResults
from catweights.survey.published import Published
from catweights.theory.correlations import Angles
from catweights.theory.observables import Observables, slice_observables
from catweights.weights.compression import (
    degenerate_parameters,
    explain_degeneracy,
    fisher_matrix,
    optimal_weights,
)


@dataclass(frozen=True, kw_only=True)
class PublishedResults(FitResults):
    """What the fit.json of a published vector holds.

    With one number for each parameter, the compressed χ² says nothing. So the goodness of fit at
    the top is the whole vector's.
    """

    numbers: dict[str, int]
    left_out: dict[str, int]


class Compressor:
    """A published vector beside its model.

    Attributes:
        weighted: the parameters that have a number each. The model's others have priors.
        datasets: the "compressed" numbers, and the whole vector as "uncompressed".
    """

    def __init__(self, published: Published, config: PublishedConfig) -> None:
        self.published, self.weighted = published, list(config.weights.parameters)
        survey = published.survey(config)
        points = published.points
        covariance = published.own_covariance()
        annuli, column = np.unique(
            [(each.low, each.high) for each in points], axis=0, return_inverse=True
        )
        fields = [(each.lens, published.partners(each.statistic)[each.other]) for each in points]
        pairs, row = np.unique(fields, axis=0, return_inverse=True)
        self.model = Model(
            survey, Angles(*annuli.T), list(dict.fromkeys([*self.weighted, *survey.priors]))
        )
        observables = Observables(
            slice_observables(self.model.projection).profiles, pairs, np.eye(len(pairs))
        )
        data = np.array([each.value for each in points])
        whole = Dataset(
            observables, row.ravel() * len(annuli) + column.ravel(), None, data, covariance
        )
        Posterior(self.model, whole).require_constrained("uncompressed", self.model.fiducial)
        self.datasets = {
            "compressed": whole.compressed(self._weights(whole)),
            "uncompressed": whole,
        }

    def _weights(self, whole: Dataset) -> Array:
        """Return C⁻¹D, with the covariance that the priors' parameters add, for unit variances."""
        model, count = self.model, len(self.weighted)
        derivatives, nuisances = np.split(model.jacobian(whole, model.fiducial), [count], axis=1)
        widths = model.survey.precision_of(model.parameters[count:]) ** -0.5
        covariance = whole.covariance + (nuisances * widths) @ (nuisances * widths).T
        if unseen := degenerate_parameters(fisher_matrix(derivatives, covariance), self.weighted):
            raise InputError(f"{explain_degeneracy(unseen)} Remove one from [weights] parameters.")
        weights = optimal_weights(derivatives, covariance, "matrix", self.weighted)
        return np.asarray(weights / np.sqrt(np.diag(weights.T @ whole.covariance @ weights)))

    def fit_both(self) -> PublishedResults:
        """Fit the whole vector, then the compressed numbers, which are the result."""
        model, points = self.model, self.published.points
        analyses = {
            "uncompressed": lambda _: self.datasets["uncompressed"],
            "compressed": lambda _: self.datasets["compressed"],
        }
        with collected_warnings() as warnings:
            fits = Fitter(model, analyses, "published").fit_all()
            smallest = np.full(model.survey.slices, np.inf)
            np.minimum.at(smallest, [each.lens for each in points], [each.low for each in points])
            warn_of_small_scales(model.projection, smallest, "[data] w_theta and gamma_t")
        numbers = {name: len(each.data) for name, each in self.datasets.items()}
        return PublishedResults(
            **vars(replace(fits, warnings=warnings)),
            numbers=numbers,
            left_out=self.published.left_out,
        )

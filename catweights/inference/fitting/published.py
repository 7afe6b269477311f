"""Compressing a published vector, and fitting it both ways."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, log
from catweights.config.published import PublishedConfig
from catweights.health.acceptance import Accept
from catweights.health.findings import Finding
from catweights.inference.covariances import SPARE_SAMPLES, Covariance
from catweights.inference.fitting.driver import Fitter, released
from catweights.inference.fitting.model import Dataset, Model
from catweights.inference.fitting.one_statistic import require_sigma8_measurable, without_sigma8
from catweights.inference.fitting.posterior import Posterior
from catweights.inference.fitting.result import FitResults
from catweights.inference.slice_pairs import pairs_in_words
from catweights.probes import DELTA_SIGMA
from catweights.survey.published import Published, require_usable
from catweights.theory.correlations import Angles
from catweights.theory.observables import Observables
from catweights.theory.point_mass import point_masses
from catweights.theory.projected.rings import Rings
from catweights.theory.slice_pairs import are_between_slices, pair_faults
from catweights.weights.compression import degenerate_parameters, explain_degeneracy
from catweights.weights.linear import LinearProblem
from catweights.weights.selection import blind_to


class Compressor:
    """A published vector beside its model.

    Attributes:
        weighted: the parameters that have a number each. The model's others have priors.
        datasets: the "compressed" numbers, and the whole vector as "uncompressed". Both are
            blind to any point mass.
        points: the vector as it is, within the scale cuts.
        point_masses: what each lens bin's typical mass adds to it, (points, lens bins or none).
    """

    def __init__(self, published: Published, config: PublishedConfig) -> None:
        survey = published.survey(config)
        # The compressed numbers could not constrain a free parameter that had none of its own.
        self.weighted = survey.without_redundant([*config.weights.parameters, *survey.marginalised])
        self.published = published = published.above_scales(survey)
        require_usable(published)
        points = published.points
        statistics = {point.statistic for point in points}
        self._alone = next(iter(statistics)) if len(statistics) == 1 else None
        is_usual = not config.states("weights", "parameters")
        if self._alone and is_usual and survey.has_unknown_bias(self.weighted):
            self.weighted = without_sigma8(survey, self.weighted, self._alone)
        require_sigma8_measurable(survey, self.weighted, statistics)
        covariance = published.own_covariance()
        edges = [(each.low, each.high) for each in points]
        annuli, column = np.unique(edges, axis=0, return_inverse=True)
        fields = [(each.lens, published.partners(each.statistic)[each.other]) for each in points]
        pairs, row = np.unique(fields, axis=0, return_inverse=True)
        free = list(dict.fromkeys([*self.weighted, *survey.priors]))
        bins = Angles(*annuli.T)
        if survey.geometry:
            bins = Rings(*annuli.T, distance=survey.geometry.distance, radial=0.0)
        self.model = Model(survey, bins, free)
        observables = Observables(self.model.projection.top_hats, pairs, np.eye(len(pairs)))
        data = np.array([each.value for each in points])
        places = row.ravel() * len(annuli) + column.ravel()
        whole = self.points = Dataset(observables, places, None, data, covariance)
        self.point_masses = np.zeros((len(points), 0))
        if survey.model.point_mass:
            masses = point_masses(self.model.projection, observables, self.model.bins)
            self.point_masses = np.transpose([whole.take(each) for each in masses])
            whole = whole.compressed(blind_to(self.point_masses))
        if samples := published.samples:
            whole = self._corrected(whole, samples)
        model = self.model
        power = model.bins.power(model.projection)
        whole = whole.with_faults(pair_faults(model.projection, observables, model.bins, power))
        Posterior(model, whole).require_constrained("uncompressed", model.fiducial)
        problem = model.for_compression(whole, self.weighted, model.fiducial)
        if unseen := degenerate_parameters(problem.marginalised(self.weighted), self.weighted):
            raise InputError(f"{explain_degeneracy(unseen)} Remove one from [weights] parameters.")
        self.datasets = {
            "compressed": model.compressed(whole, self.weighted, model.fiducial),
            "uncompressed": whole,
        }

    def _corrected(self, whole: Dataset, samples: int) -> Dataset:
        """Return the numbers with the corrections that a sampled covariance needs."""
        if samples < len(whole.data) + SPARE_SAMPLES:
            raise InputError(
                f"The covariance in {self.published.path} is from {samples} samples, too few for "
                f"{len(whole.data)} numbers. Cut the vector, or give another covariance."
            )
        log.info("The covariance is from %d samples, and is corrected for that.", samples)
        sampled = Covariance("mocks", whole.covariance, samples)
        covariance, inflation = sampled.corrected(len(self.weighted))
        return replace(whole, covariance=covariance, inflation=inflation, samples=samples)

    def fit_both(
        self, earlier_warnings: Sequence[str], accept: Accept, doubts: Sequence[Finding] = ()
    ) -> FitResults:
        """Fit the whole vector, then the compressed numbers, which are the result."""
        model, points = self.model, self.published.points
        analyses = {
            "uncompressed": lambda _: self.datasets["uncompressed"],
            "compressed": lambda _: self.datasets["compressed"],
        }
        fitter = Fitter(model, analyses, lambda: self.datasets["uncompressed"], "published")
        with collected_warnings() as warnings:
            fits = fitter.fit_all(self._alone)
        has_pairs = bool(are_between_slices(self.points.observables).any())
        notes = [pairs_in_words(model.survey)] * has_pairs
        if geometry := model.survey.geometry:
            reach = f", and π_max = {geometry.pi_max:g} Mpc/h" * (self._alone != DELTA_SIGMA)
            notes.append(
                "The data are taken as comoving, with distances for "
                f"Ω_m = {geometry.cosmology.omega_m:g}{reach}."
            )
        return replace(
            released(fits, doubts, accept, [*earlier_warnings, *warnings]),
            numbers={"compressed": len(self.weighted), "uncompressed": len(points)},
            slice_pairs=has_pairs,
            notes=notes,
            left_out=self.published.left_out,
            blinded=self.published.blinded,
            bin_names=self.published.names,
        )

    def best_model(self, theta: Array) -> Array:
        """Return the model of each point, with the point masses that then fit best."""
        model, masses = self.model.predict(self.points, theta), self.point_masses.T
        if not len(masses):
            return model
        names = tuple(f"point_mass{index + 1}" for index in range(len(masses)))
        covariance = self.points.covariance[None]
        problem = LinearProblem(names, masses[:, None], covariance, np.zeros(len(masses)))
        return np.asarray(model + problem.shift((self.points.data - model)[None]) @ masses)

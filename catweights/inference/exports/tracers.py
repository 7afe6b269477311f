"""What another code needs to model a measurement: its tracers, kernels and fiducial settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio, subdivide
from catweights.inference.exports.content import Shell, Tracer
from catweights.probes import Probe
from catweights.theory.description import Survey
from catweights.theory.distributions import Distribution
from catweights.theory.observables import Observables
from catweights.theory.projected.projection import ShellProjection
from catweights.theory.spectra import Projection
from catweights.weights.table import Weight, WeightTable

INEXACT_NZ = (
    "These columns vary within a slice, but [lenses] true_nz gives only each whole slice's true "
    "redshifts. So a column's n(z) can be off by 0.01 in its mean, and its lensing by 7%. Make the "
    "weight table again, which gives each slice one weight."
)
_STEP = 0.001
_SMALLEST_SHARE = 1e-9


class Tracers:
    """A survey's lens samples and source bins in true redshift.

    Attributes:
        z: the catalogue's redshifts at which a lens sample's weight must be given.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection, survey = projection, projection.survey
        self._is_displaced = survey.is_photometric or survey.sets("lens_shift")
        self.z, self._lenses = _sampled(survey.lenses, survey.z_edges)
        if self._is_displaced:
            self.z, self._lenses = projection.z, projection.lenses
        self._sources = {
            "_".join(filter(None, ["source", source.survey, str(source.number)])): source
            for source in survey.sources
        }

    def names(self, lens: str, probe: Probe) -> tuple[str, str]:
        """Return a statistic's two tracers: the source bin or the lens sample, then that sample."""
        return [lens, *self._sources][probe.partner(0, 1)], lens

    def weighted(
        self, table: WeightTable, weights: Sequence[Weight]
    ) -> dict[str, tuple[Weight, int, Array]]:
        """Return the lens samples of some weights by name, each with its sign and its size at `z`.

        A tracer's n(z) cannot be negative, so each sign of a weight is a sample of its own.
        """
        signed = dict(zip(table.weights, table.signed(self.z), strict=True))
        return {
            weight.column.lower() + ("_negative" if sign < 0 else ""): (
                weight,
                sign,
                np.maximum(sign * signed[weight], 0),
            )
            for weight in weights
            for sign in weight.signs
        }

    def of(self, profiles: Mapping[str, Array], with_sources: bool) -> dict[str, Tracer]:
        """Return the lens samples that have some weights at `z`, and then the source bins."""
        survey = self._projection.survey
        tracers = {name: self._lens_sample(profile) for name, profile in profiles.items()}
        for name, source in self._sources.items() if with_sources else ():
            edges = source.nz.edges + survey.value(f"source_shift{source.label}")
            shifted = Distribution(edges, source.nz.counts).rebinned(np.unique(edges.clip(0)))
            tracers[name] = Tracer(*_sampled(shifted), m=survey.value(f"m{source.label}"))
        return {
            name: replace(tracer, nz=tracer.nz / np.trapezoid(tracer.nz, tracer.z))
            for name, tracer in tracers.items()
        }

    def _lens_sample(self, profile: Array) -> Tracer:
        projection, survey = self._projection, self._projection.survey
        counts = self._lenses * profile
        z, nz = self._in_true_redshift(counts)

        def mean_of(by_slice: Array) -> Array:
            """Return the mean over the sample's lenses at each true redshift."""
            values = by_slice[np.searchsorted(survey.z_edges[1:-1], self.z, "right")]
            means, has_lenses = ratio(self._in_true_redshift(counts * values)[1], nz), nz > 0
            return np.asarray(np.interp(z, z[has_lenses], means[has_lenses]))

        bias_factors = ratio(
            projection.top_hats @ projection.bias_factors, projection.top_hats.sum(1)
        )
        return Tracer(
            z,
            nz,
            bias=survey.bias.at(z, projection.universe) * mean_of(bias_factors),
            b2=mean_of(survey.of_slices("b2_bin")),
            magnification=mean_of(survey.of_slices("magnification")),
        )

    def _in_true_redshift(self, counts: Array) -> tuple[Array, Array]:
        if not self._is_displaced:
            return self.z, counts
        projection = self._projection
        return _sampled(Distribution(projection.nodes.edges, counts @ projection.scattering))

    def shells(self, observables: Observables, samples: Sequence[tuple[str, Probe]]) -> list[Shell]:
        """Return the kernels of w_p and ΔΣ, for observables of some named lens samples."""
        if not isinstance(projection := self._projection, ShellProjection):
            return []
        weights, _ = projection.shell_weights(observables.profiles, observables.pairs)
        shells = []
        for (lens, probe), shares in zip(samples, observables.mixing @ weights, strict=False):
            # Photometric lenses of one shell have many true redshifts.
            spread = shares[:, None] * projection.scattering
            critical = np.full(len(shares), np.nan)
            if probe.source is not None:
                critical = ratio(1, projection.inverse_critical[probe.source])
            shells += [
                Shell(
                    probe.statistic.name,
                    *self.names(lens, probe),
                    projection.nodes.z[true],
                    spread[seen, true],
                    projection.distance[seen],
                    critical[seen],
                )
                for seen, true in np.argwhere(abs(spread) > _SMALLEST_SHARE)
            ]
        return shells


def fiducial_settings(survey: Survey) -> dict[str, object]:
    """Return what an export's `model` assumes, and the priors that a fit should add."""
    return {
        "cosmology": survey.cosmology,
        "effects": survey.model,
        "scales": survey.scales,
        "priors": survey.priors,
        "z_edges": survey.z_edges,
    }


def has_inexact_nz(table: WeightTable, survey: Survey) -> bool:
    """Return whether `INEXACT_NZ` applies, which it can only to a table of an earlier version."""
    return bool(survey.true_nz) and table.interpolation != "step"


def _sampled(nz: Distribution, breaks: Array | None = None) -> tuple[Array, Array]:
    """Return z and dN/dz on a fine grid, with zeros at both ends, as pyccl's FKEM needs."""
    outer = nz.edges[[0, -1]] if breaks is None else breaks
    step = max(_STEP, (outer[-1] - outer[0]) / 2000)
    padded = np.unique(np.r_[max(outer[0] - 2 * step, 0), outer, outer[-1] + 2 * step])
    fine = nz.rebinned(subdivide(padded, step))
    return midpoints(fine.edges), fine.density

"""What another code needs to model a wide bin: its tracers, kernels and our prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from catweights.base.arrays import Array, midpoints, ratio, subdivide
from catweights.base.messages import warn_each
from catweights.base.records import from_record, to_record
from catweights.config.values import MeasureChoices
from catweights.health.findings import Accept, placeholder_findings, require_accepted
from catweights.inference.export_files import FORMAT, ExportedVector, LensShell, Tracer, points_of
from catweights.probes import Probe
from catweights.theory.distributions import Distribution
from catweights.theory.observables import Observables, wide_observables
from catweights.theory.projected import ShellProjection, projection_of
from catweights.theory.radial_bins import bins_of
from catweights.theory.spectra import Projection
from catweights.theory.survey import Survey
from catweights.version import __version__
from catweights.weights.forecast import Planned
from catweights.weights.provenance import provenance_of
from catweights.weights.selection import scale_cuts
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
        return [lens, *self._sources][probe.index], lens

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

    def shells(
        self, observables: Observables, samples: Sequence[tuple[str, Probe]]
    ) -> list[LensShell]:
        """Return the kernels of w_p and ΔΣ, for observables of some named lens samples."""
        if not isinstance(projection := self._projection, ShellProjection):
            return []
        weights = projection.shell_weights(observables.profiles, observables.pairs)
        survey, shells = projection.survey, []
        bias = np.outer(
            projection.bias_factors, survey.bias.at(projection.nodes.z, projection.universe)
        )
        b2, alpha = (survey.of_slices(s)[projection.slice_of] for s in ("b2_bin", "magnification"))
        for (lens, probe), shares in zip(samples, observables.mixing @ weights, strict=False):
            # Photometric lenses of one shell have many true redshifts.
            spread = shares[:, None] * projection.scattering
            critical = np.full(len(shares), np.nan)
            if probe.source is not None:
                critical = ratio(1, projection.inverse_critical[probe.source])
            shells += [
                LensShell(
                    probe.statistic.name,
                    *self.names(lens, probe),
                    projection.nodes.z[true],
                    spread[seen, true],
                    projection.distance[seen],
                    critical[seen],
                    bias[seen, true],
                    b2[seen],
                    alpha[seen],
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


def planned_contents(table: WeightTable, accept: Accept) -> dict[str, ExportedVector]:
    """Return each parameter's wide bin, with its prediction in the bins of [measure]."""
    provenance = provenance_of(table)
    survey, config = provenance.survey, provenance.inputs.config
    findings = placeholder_findings(provenance.inputs.placeholders)
    warnings = [INEXACT_NZ] * has_inexact_nz(table, survey)
    meta = {
        "format": FORMAT,
        "catweights": __version__,
        "weight_table": table.fingerprint,
        "covariance": "analytic Gaussian",
        "health": findings,
        "accepted": require_accepted(findings, accept),
        "warnings": warnings,
    }
    warn_each(warnings)
    edges = from_record(MeasureChoices, config["measure"]).edges
    # Most surveys' randoms copy the lenses' redshifts, as those that we draw do.
    bins = bins_of(edges, survey, survey.area, radial=1.0).in_square(survey.area)
    planned = Planned(bins, provenance.lenses_per_random or 0.0)
    sky = provenance.sky or survey.sky
    projection = projection_of(replace(planned.with_randoms(survey), sky=sky))
    meta |= fiducial_settings(survey) | bins.metadata(survey)
    tracers, contents = Tracers(projection), {}
    at_nodes = dict(zip(table.weights, table.signed(projection.z), strict=True))
    for parameter in dict.fromkeys(weight.parameter for weight in table.weights):
        lenses = tracers.weighted(table, [w for w in table.weights if w.parameter == parameter])
        samples = [(name, weight.probe) for name, (weight, _, _) in lenses.items()]
        observables = wide_observables(
            projection,
            [(np.maximum(sign * at_nodes[w], 0), w.probe) for w, sign, _ in lenses.values()],
        )
        model = bins_of(edges, survey).mean(projection, observables)
        self_pairs = projection.self_pairs(observables.profiles, observables.pairs)
        expected = bins.mean(projection, observables) - (observables.mixing @ self_pairs)[:, None]
        contents[parameter] = ExportedVector(
            points_of(
                [(probe.statistic, tracers.names(name, probe)) for name, probe in samples],
                edges,
                np.array([np.full_like(model, np.nan), model, model - expected]),
                scale_cuts(projection, observables, bins),
                np.ones(model.shape, bool),
            ),
            bins.block_covariance(projection, observables)[0],
            tracers.of({name: sample[2] for name, sample in lenses.items()}, with_sources=True),
            to_record(meta),
            kernels=tracers.shells(observables, samples),
        )
    return contents

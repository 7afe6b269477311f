"""The wide bin that a weight table is made for, before anything is counted."""

from dataclasses import replace

import numpy as np

from catweights.base.messages import warn_each
from catweights.base.records import from_record, to_record
from catweights.config.values import MeasureChoices
from catweights.health.acceptance import Accept, require_accepted
from catweights.health.placeholders import placeholder_findings
from catweights.inference.exports.content import FORMAT, Content, points_of
from catweights.inference.exports.tracers import (
    INEXACT_NZ,
    Tracers,
    fiducial_settings,
    has_inexact_nz,
)
from catweights.theory.observables import wide_observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.projected.rings import bins_of
from catweights.version import __version__
from catweights.weights.fit_forecast import Planned
from catweights.weights.provenance import provenance_of
from catweights.weights.selection import scale_cuts
from catweights.weights.table import WeightTable


def planned_contents(table: WeightTable, accept: Accept) -> dict[str, Content]:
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
    bins = bins_of(edges, survey, survey.area, radial=1.0)
    bins = replace(bins, completeness=bins.completeness_in_square(survey.area))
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
        contents[parameter] = Content(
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

"""`predict`: the model of w(θ) and γ_t(θ), with no catalogue needed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catweights.base import records
from catweights.base.arrays import Array
from catweights.base.messages import warn_each
from catweights.base.output import PathLike, refuse_existing, write_json
from catweights.config.loading import ConfigLike, load_config
from catweights.health.findings import Finding
from catweights.health.placeholders import placeholder_findings
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs
from catweights.theory.correlations import Angles
from catweights.theory.observables import slice_observables
from catweights.theory.spectra import Projection

FORMAT = 1


@dataclass(frozen=True)
class Prediction:
    """What model.json holds: w_theta (slices, slices, bins), gamma_t (sources, slices, bins)."""

    format: int
    theta_edges_arcmin: Array
    w_theta: Array
    gamma_t: Array
    health: list[Finding]


def predict(
    config: ConfigLike, output: PathLike | None = None, *, overwrite: bool = False
) -> records.Record:
    """Return the model averaged over each angular bin, with no integral constraint.

    Args:
        config: a TOML file, nested dicts with the same keys, or a loaded config.
        output: a JSON file to write it to.
        overwrite: replace that file.
    """
    inputs = Inputs(load_config(config))
    if output is not None and not overwrite:
        refuse_existing(Path(output))
    health = placeholder_findings(inputs.config.invented, with_bias=True)
    warn_each(finding.message for finding in health)
    projection, edges = Projection(describe_survey(inputs)), inputs.config.measure.theta_edges
    slices, sources = projection.survey.slices, len(projection.survey.sources)
    fields = projection.fields(slice_observables(projection).profiles)
    pairs = np.array([(lens, other) for other in range(slices + sources) for lens in range(slices)])
    values = projection.between(fields, fields, pairs, Angles.between(edges).power(projection))
    values = values.reshape(slices + sources, slices, -1)
    prediction = Prediction(FORMAT, edges, values[:slices], values[slices:], health)
    if output is not None:
        write_json(output, prediction)
    return records.to_record(prediction)

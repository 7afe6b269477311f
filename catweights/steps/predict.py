"""`predict`: the model of the statistics, with no catalogue needed."""

from pathlib import Path
from typing import cast

import numpy as np

from catweights.base import records
from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import warn_each
from catweights.base.output import PathLike, refuse_existing, write_json
from catweights.config.loading import ConfigLike, load_config
from catweights.health.placeholders import placeholder_findings
from catweights.probes import ANGULAR, PROJECTED
from catweights.results import Prediction
from catweights.steps.bias import with_measured_bias
from catweights.survey.describe import describe_survey
from catweights.survey.inputs import Inputs
from catweights.theory.correlations import NOT_FLAT, WIDEST_FLAT_ANGLE
from catweights.theory.description import known
from catweights.theory.observables import slice_observables
from catweights.theory.projected.projection import projection_of
from catweights.theory.projected.rings import bins_of
from catweights.theory.spectra import Projection

FORMAT = 2


def predict(
    config: ConfigLike, output: PathLike | None = None, *, overwrite: bool = False
) -> Prediction:
    """Compute the model's clustering and lensing for every slice and source bin.

    The model is averaged over each bin of separation, and has no integral constraint.

    Args:
        config: A TOML file, nested dicts with the same keys, or the result of `load_config`.
        output: A JSON file to write the result to, if any.
        overwrite: Whether to replace that file.

    Returns:
        What model.json holds, as `catweights.results.Prediction`. Angles are in arcminutes, R and
        w_p in Mpc/h, and ΔΣ in h M☉/pc².

    Example:
        >>> (by_slice,) = catweights.predict("survey.toml")["gamma_t"]
        >>> len(by_slice), by_slice[0][0] > by_slice[0][-1] > 0
        (5, True)
    """
    inputs = Inputs(load_config(config))
    if output is not None and not overwrite:
        refuse_existing(Path(output))
    health = placeholder_findings(inputs.config.invented, with_bias=True)
    warn_each(finding.message for finding in health)
    survey = with_measured_bias(describe_survey(inputs), inputs)
    projection, edges = projection_of(survey), inputs.config.measure.edges
    statistics = projection.survey.statistics
    content = {ANGULAR: _angular, PROJECTED: _projected}[statistics](projection, edges)
    prediction = records.to_record({"format": FORMAT, **content, "health": health})
    if output is not None:
        write_json(output, prediction)
    return cast(Prediction, prediction)


def _angular(projection: Projection, edges: Array) -> dict[str, object]:
    if edges[-1] > WIDEST_FLAT_ANGLE:
        raise InputError(f"{NOT_FLAT} Lower [measure] theta_arcmin.")
    slices, sources = projection.survey.slices, len(projection.survey.sources)
    pairs = np.array([(lens, other) for other in range(slices + sources) for lens in range(slices)])
    power = bins_of(edges, projection.survey).power(projection)
    values = projection.values(projection.top_hats, pairs, power)
    values = values.reshape(slices + sources, slices, -1)
    return {"theta_edges_arcmin": edges, "w_theta": values[:slices], "gamma_t": values[slices:]}


def _projected(projection: Projection, edges: Array) -> dict[str, object]:
    survey = projection.survey
    values = bins_of(edges, survey).mean(projection, slice_observables(projection))
    w_p, *lensing = values.reshape(len(survey.probes), survey.slices, -1)
    return {
        "r_edges_mpc_h": edges,
        "pi_max": known(survey.geometry).pi_max,
        "w_p": w_p if survey.has_pi else None,
        "delta_sigma": lensing,
    }

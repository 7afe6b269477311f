"""[lenses] bias = "measure": counting the slices' clustering before there are any weights."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from catweights.base.errors import InputError
from catweights.base.messages import STEP, log
from catweights.base.parallel import Communicator
from catweights.base.records import to_record
from catweights.inference.slice_bias import SliceSignals, with_factor
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.measure.measuring import measure_inputs
from catweights.survey.inputs import Inputs
from catweights.theory.bias import Bias
from catweights.theory.cosmology import universe
from catweights.theory.description import Survey
from catweights.weights.provenance import Gain, Origin, Provenance, Versions
from catweights.weights.table import WeightTable

# In ln b. A blinded amplitude is rounded, since the run's own hidden shift differs a little from
# the one that it is found with, and that difference must tell nothing.
_BLINDED_STEP = 0.1
# Sums differ in their last digits with the number of threads or ranks, and the weights must not.
_DECIMALS = 5


def with_measured_bias(
    survey: Survey, inputs: Inputs, scratch: Path | None = None, mpi: Communicator | None = None
) -> Survey:
    """Return the survey with the b(z) of its lenses, if the config asks for that and it has none.

    Every rank must call it. With low_memory or MPI, patches wait in files under `scratch`.
    """
    # No such config can give a table, so one that is there has been measured.
    if not inputs.config.lenses.is_measured or survey.bias.table:
        return survey
    if scratch is None:
        with tempfile.TemporaryDirectory() as folder:
            return with_measured_bias(survey, inputs, Path(folder), mpi)
    mpi = mpi or Communicator()
    if not (inputs.lens_inputs and inputs.random_inputs):
        raise InputError(
            '[lenses] bias = "measure" counts pairs, so it needs [lenses] catalog and randoms. '
            "Name both, or give the bias as a number."
        )
    mpi.first(inputs.check_randoms)
    log.log(STEP, "Measuring b(z) from the slices' clustering.")
    # With no columns, these are the very counts that stepped columns will ask the cache for.
    provenance = Provenance(
        Versions("", ""), inputs.config.weights, 0, survey, Gain(0, {}, {}), Origin(), (0, 0)
    )
    table = WeightTable(survey.z_edges, (), "step", to_record(provenance))
    measurement = measure_inputs(inputs.for_clustering(table), table, survey, scratch, mpi)
    return replace(survey, bias=mpi.first(lambda: smooth_bias(measurement)))


def smooth_bias(measurement: Measurement) -> Bias:
    """Return b(z) as a table: the measurement's own model, times a curve through its slices."""
    survey, metadata = measurement.survey, measurement.metadata
    bias, factor, cosmos = survey.bias, 1.0, universe(survey.cosmology)
    # The second round has errors, and any hidden shift, that suit the bias which the first found.
    for blinding in (None, metadata.blinding):
        own = replace(metadata, survey=replace(survey, bias=bias), blinding=blinding)
        analyses = Analyses(replace(measurement, metadata=own))
        if not (signals := SliceSignals.of(analyses)):
            raise InputError(
                '[lenses] bias = "measure" needs clustering, but no bin with pairs passes [scales] '
                "clustering. Lower that, or reach larger separations in [measure]."
            )
        start = np.log(bias.at(signals.z, cosmos) / survey.bias.at(signals.z, cosmos))
        base = analyses.projection.varied(replace(analyses.survey, bias=survey.bias), cosmos)
        if not (smooth := signals.smoothed(start)):
            log.warning(
                "The slices show too little clustering to measure the bias, so it is taken as %g "
                "at the pivot. Check the randoms, or give [lenses] bias as a number.",
                survey.value("bias"),
            )
            return with_factor(base, np.zeros_like).survey.bias
        bias = with_factor(base, smooth).survey.bias
        if blinding:
            (amplitude,) = bias.coefficients
            steps = round(np.log(amplitude * signals.blinding_factor()) / _BLINDED_STEP)
            factor = np.exp(steps * _BLINDED_STEP) / amplitude
    rows = np.round(np.multiply(bias.table, [1, factor]), _DECIMALS).tolist()
    bias = Bias.tabulated(tuple(map(tuple, rows)), bias.pivot)
    values = ", ".join(f"{each:.2f}" for each in bias.at(survey.slice_redshifts, cosmos))
    log.log(STEP, "The slices' smoothed bias is %s%s.", values, ", blinded" if blinding else "")
    return bias

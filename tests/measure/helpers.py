"""Counting a small survey in the ways that are meant for large ones, and counting afresh."""

import tempfile
from pathlib import Path

import catweights
from catweights.base.parallel import Communicator
from catweights.measure.counting.interface import Thresholds
from catweights.measure.measuring import measure_inputs
from catweights.survey.inputs import Inputs
from catweights.weights.provenance import provenance_of

USUAL, AS_IF_LARGE = Thresholds(), Thresholds(many_pairs=0)


def measure_with(thresholds, config, table, catalogs):
    """Return the measurement of the survey that the table was made for."""
    inputs = Inputs(catweights.load_config(config), **catalogs)
    with tempfile.TemporaryDirectory() as scratch:
        survey = provenance_of(table).survey
        return measure_inputs(inputs, table, survey, Path(scratch), Communicator(), thresholds)

"""Measurements whose values are those of a model."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from catweights.inference.vectors import Analyses, Vector


def with_survey(measurement, survey):
    return replace(measurement, metadata=replace(measurement.metadata, survey=survey))


@contextmanager
def noiseless(measurement, truth=None, added=None):
    """Give every vector the model of a true survey, with the measurement's own jackknife scatter.

    `added` gives a change of the slices' observables. It leaves the wide bins alone.
    """
    sky = Analyses(with_survey(measurement, truth or measurement.survey))

    def shown(_, observables, samples):
        observables = observables.first(samples.shape[1])
        values = sky.prediction(observables)
        if added and np.array_equal(observables.profiles, sky.projection.top_hats):
            values = values + added(observables)
        return Vector(observables, samples - samples[0] + values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Analyses, "_shown", shown)
        yield

"""Data vectors whose values are those of a model, and their fits."""

from dataclasses import replace

import numpy as np

from catweights.base.records import to_record
from catweights.inference.export_files import write_files
from catweights.inference.exporter import Exporter
from catweights.inference.runs import RunFit
from catweights.inference.vectors import Analyses, MeasuredModel


def with_survey(measurement, survey):
    return replace(measurement, metadata=replace(measurement.metadata, survey=survey))


def noiseless(measurement, truth=None, added=None):
    """Return vectors that are the model of a true survey, with the measurement's own jackknife.

    `added` gives a change of the slices' observables. It leaves the wide bins alone.
    """
    sky = MeasuredModel(with_survey(measurement, truth or measurement.survey))

    def signal(observables):
        values = sky.prediction(observables)
        if added and np.array_equal(observables.profiles, sky.projection.top_hats):
            values = values + added(observables)
        return values

    return Analyses(measurement, signal=signal)


def fit_of(analyses, parameters=None, covariance="analytic", sigma8_response="camb", accept=()):
    """Return the record that `catweights.fit` gives for some vectors."""
    return to_record(
        RunFit(analyses, parameters, covariance, {}, sigma8_response, {}).fit_all(accept)
    )


def export_to(folder, analyses):
    write_files(folder, Exporter(analyses, "analytic", {}).files(with_sacc=True), overwrite=False)

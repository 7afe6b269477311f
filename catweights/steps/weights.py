"""`weights`: from a config to the table for catalogues, or to weights at each multipole."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, log, warn_each
from catweights.base.records import to_record
from catweights.config.loading import ConfigLike, load_config
from catweights.health.placeholders import placeholder_findings
from catweights.survey.describe import describe_survey, planned_measurement
from catweights.survey.describe_sources import with_overlaps
from catweights.survey.inputs import Inputs
from catweights.theory.derivatives import Response
from catweights.theory.projected.fiducial import with_smooth_density
from catweights.weights.design import check_model, design_table
from catweights.weights.information import Information
from catweights.weights.provenance import Origin
from catweights.weights.table import WeightTable
from catweights.weights.table_file import read_weights
from catweights.weights.tomography import spectra_of


def compute_weights(config: ConfigLike, *, lenses: Any = None, randoms: Any = None) -> WeightTable:
    """Return a survey's weight table.

    Args:
        config: a TOML file, nested dicts with the same keys, or a loaded config.
        lenses, randoms: files, or columns in memory, in place of the config's catalogues.
    """
    return table_for(Inputs(load_config(config), lenses, randoms))


def table_for(inputs: Inputs) -> WeightTable:
    """Design the table for some inputs, or read the one that their config names."""
    config = inputs.config
    if config.weights.table:
        log.info(
            "Using the weight table %s as it is, with the forecast that it was made with.",
            config.weights.table,
        )
        return read_weights(config.weights.table)
    tables = config.lenses.nz, config.lenses.true_nz, *(each.nz for each in config.source_surveys)
    named = [
        each
        for each in (*inputs.lens_inputs, *inputs.random_inputs, *tables)
        if isinstance(each, Path)
    ]
    sizes = {str(path): path.stat().st_size for path in named if path.is_file()}
    with collected_warnings() as warnings:
        warn_each(finding.message for finding in placeholder_findings(config.invented))
        survey = with_overlaps(describe_survey(inputs), inputs)
        planned = planned_measurement(inputs, survey)
        table = design_table(survey, config.weights, planned, config.ignores_overlaps)
    origin = Origin(to_record(config), sizes, config.invented, tuple(warnings))
    return replace(table, provenance=table.provenance | {"inputs": to_record(origin)})


@dataclass(frozen=True)
class SpectrumWeights:
    """The tomographic spectra and their lossless weights, for n spectra and p parameters.

    The spectra are C_gg of each slice, then C_gκ of each slice for each source bin in turn.

    Attributes:
        ell: (ℓ,).
        mean: (ℓ, n).
        covariance: for one mode, (ℓ, n, n). A band holds (2ℓ + 1) Δℓ f_sky modes.
        derivatives, weights: (ℓ, n, p).
    """

    parameters: tuple[str, ...]
    ell: Array
    mean: Array
    covariance: Array
    derivatives: Array
    weights: Array


def weights_per_ell(
    config: ConfigLike, ell: ArrayLike, *, lenses: Any = None, randoms: Any = None
) -> SpectrumWeights:
    """Return a survey's spectra and slice weights at each multipole. See `compute_weights`."""
    multipoles = np.atleast_1d(np.asarray(ell, float))
    if multipoles.ndim != 1 or not np.all((multipoles >= 1) & (multipoles <= 1e6)):
        raise InputError("ell must be a list of multipoles from 1 to a million.")
    inputs = Inputs(load_config(config), lenses, randoms)
    survey, settings = describe_survey(inputs), inputs.config.weights
    if not inputs.config.ignores_overlaps:
        survey = with_overlaps(survey, inputs)
    if survey.geometry:
        survey = with_smooth_density(survey)
    response = Response(survey, settings.parameters, settings.sigma8_response)
    check_model(response.fiducial)
    spectra = spectra_of(response, multipoles)
    if spectra.nuisances.size:
        spectra = Information(response, settings).spectra_at(multipoles)
    weights = spectra.weights(settings.probes, settings.route)
    moments = spectra.mean, spectra.covariance, spectra.derivatives
    return SpectrumWeights(settings.parameters, multipoles, *moments, weights)

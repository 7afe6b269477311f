"""`weights`: from a config to the table for catalogues, or to weights at each multipole."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from catweights.base.arrays import Array
from catweights.base.errors import InputError
from catweights.base.messages import collected_warnings, log, warn_each
from catweights.base.parallel import Communicator
from catweights.base.records import to_record
from catweights.config.loading import ConfigLike, load_config
from catweights.health.placeholders import placeholder_findings
from catweights.steps.bias import with_measured_bias
from catweights.survey.describe import describe_survey, planned_measurement
from catweights.survey.describe_sources import with_overlaps
from catweights.survey.inputs import Inputs
from catweights.theory.bins import Bands
from catweights.theory.derivatives import Response
from catweights.theory.projected.fiducial import with_smooth_density
from catweights.weights.design import check_model, design_table
from catweights.weights.information import Information
from catweights.weights.provenance import Origin
from catweights.weights.table import WeightTable
from catweights.weights.table_file import read_weights
from catweights.weights.tomography import moments_of


def compute_weights(config: ConfigLike, *, lenses: Any = None, randoms: Any = None) -> WeightTable:
    """Compute a survey's weights as functions of redshift.

    Args:
        config: A TOML file, nested dicts with the same keys, or the result of `load_config`.
        lenses: The lenses, in place of the config's: a path, a list of paths, a dict of arrays,
            a structured array, a Table or a DataFrame. The config names their columns.
        randoms: The randoms, in the same forms.

    Returns:
        The `WeightTable`. The weights have no unit, and a mean size of about 1 over the lenses.

    Example:
        >>> catweights.compute_weights("survey.toml").columns
        ['WEIGHT_GG_SIGMA8', 'WEIGHT_GK_SIGMA8']
    """
    return table_for(Inputs(load_config(config), lenses, randoms))


def table_for(
    inputs: Inputs, scratch: Path | None = None, mpi: Communicator | None = None
) -> WeightTable:
    """Design the table for some inputs, or read the one that their config names.

    Every rank must call it, since the bias may have to be measured.
    """
    config, mpi = inputs.config, mpi or Communicator()
    if config.weights.table:
        log.info(
            "Using the weight table %s as it is, with the forecast that it was made with.",
            config.weights.table,
        )
        return mpi.first(partial(read_weights, config.weights.table))
    tables = config.lenses.nz, config.lenses.true_nz, *(each.nz for each in config.source_surveys)
    named = [
        each
        for each in (*inputs.lens_inputs, *inputs.random_inputs, *tables)
        if isinstance(each, Path)
    ]
    sizes = {path.name: path.stat().st_size for path in named if path.is_file()}
    with collected_warnings() as warnings:
        mpi.first(lambda: warn_each(each.message for each in placeholder_findings(config.invented)))
        survey = mpi.first(lambda: with_overlaps(describe_survey(inputs), inputs))
        survey = with_measured_bias(survey, inputs, scratch, mpi)
        planned = mpi.first(lambda: planned_measurement(inputs, survey))
        table = mpi.first(lambda: design_table(survey, config.weights, planned, inputs.density)[0])
    origin = Origin(to_record(config), sizes, config.invented, mpi.first(lambda: tuple(warnings)))
    return replace(
        table, provenance=table.provenance | {"inputs": to_record(origin)}, z_min=config.z_min
    )


@dataclass(frozen=True)
class SpectrumWeights:
    """The slices' n spectra, and their weights for p parameters, at each multipole.

    The spectra are C_gg of each slice, then C_gκ of each slice for each source bin in turn.

    Attributes:
        parameters: The parameters' names.
        ell: The multipoles, (ℓ,).
        mean: The spectra in steradians, (ℓ, n).
        covariance: That of one mode, (ℓ, n, n). A band holds (2ℓ + 1) Δℓ f_sky modes.
        derivatives: Those of the spectra by each parameter, (ℓ, n, p).
        weights: The weights that keep all the information on those parameters, (ℓ, n, p).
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
    """Compute the slices' angular spectra, and the weights that compress them at each multipole.

    Args:
        config: A TOML file, nested dicts with the same keys, or the result of `load_config`.
        ell: One or more multipoles ℓ.
        lenses: The lenses, in place of the config's: a path, a list of paths, a dict of arrays,
            a structured array, a Table or a DataFrame. The config names their columns.
        randoms: The randoms, in the same forms.

    Returns:
        A `~catweights.steps.weights.SpectrumWeights`, with the spectra C_ℓ in steradians.

    Example:
        Five slices and one source bin have ten spectra, and there is one parameter:

        >>> catweights.weights_per_ell("survey.toml", [100, 200, 400]).weights.shape
        (3, 10, 1)
    """
    multipoles = np.atleast_1d(np.asarray(ell, float))
    if multipoles.ndim != 1 or not np.all((multipoles >= 1) & (multipoles <= 1e6)):
        raise InputError("ell must be a list of multipoles from 1 to a million.")
    inputs = Inputs(load_config(config), lenses, randoms)
    survey, settings = with_measured_bias(describe_survey(inputs), inputs), inputs.config.weights
    survey = with_overlaps(survey, inputs)
    response = Response(with_smooth_density(survey), settings.parameters, settings.sigma8_response)
    check_model(response.fiducial)
    bands, names = Bands.at(multipoles), settings.parameters
    moments = moments_of(response, bands)
    whole = moments.whole
    couplings = None
    if whole.parameters != names:
        couplings = Information(response, settings, settings.multipoles).couplings
    return SpectrumWeights(
        names,
        multipoles,
        bands.mean(response.fiducial, moments.observables).T,
        whole.covariance,
        np.moveaxis(whole.slopes[: len(names)], 0, -1),
        moments.weights(names, settings.probes, settings.route, couplings),
    )

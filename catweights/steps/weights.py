"""`weights` and `predict`: from a config to the weights and the model, with any measured bias."""

import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from catweights.base import records
from catweights.base.arrays import Array
from catweights.base.files import PathLike, refuse_existing, write_json
from catweights.base.messages import STEP, InputError, collected_warnings, log, warn_each
from catweights.base.parallel import Communicator
from catweights.base.records import to_record
from catweights.config.loading import ConfigLike, load_config
from catweights.health.findings import placeholder_findings
from catweights.inference.results import SliceSignals, with_factor
from catweights.inference.vectors import Analyses
from catweights.measure.measurement import Measurement
from catweights.measure.measuring import measure_inputs
from catweights.probes import ANGULAR, PROJECTED
from catweights.results import Prediction
from catweights.survey.describe import describe_survey, planned_measurement, with_overlaps
from catweights.survey.inputs import Inputs
from catweights.theory.bins import NOT_FLAT, WIDEST_FLAT_ANGLE, Bands
from catweights.theory.cosmology import universe
from catweights.theory.derivatives import Response
from catweights.theory.observables import slice_observables
from catweights.theory.projected import projection_of
from catweights.theory.radial_bins import bins_of, with_smooth_density
from catweights.theory.spectra import Projection
from catweights.theory.survey import Bias, Survey, known
from catweights.weights.design import check_model, design_table
from catweights.weights.information import Information
from catweights.weights.provenance import Gain, Origin, Provenance, Versions
from catweights.weights.selection import moments_of
from catweights.weights.table import WeightTable, read_weights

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

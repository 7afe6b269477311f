"""`weights` and `predict`: from a config to the weights and the model, with any measured bias."""

import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
from catweights.results import Finding, Prediction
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

FORMAT = 2
"""The version of model.json."""
# In ln b. A blinded amplitude is rounded, since the run's own hidden shift differs a little from
# the one that it is found with, and that difference must tell nothing.
_BLINDED_STEP = 0.1
# Sums differ in their last digits with the number of threads or ranks, and the weights must not.
_DECIMALS = 5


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
    nz_files = [config.lenses.nz, config.lenses.true_nz]
    nz_files += [survey.nz for survey in config.source_surveys]
    file_bytes = {
        path.name: path.stat().st_size
        for path in (*inputs.lens_inputs, *inputs.random_inputs, *nz_files)
        if isinstance(path, Path) and path.is_file()
    }
    findings = placeholder_findings(config.invented)
    with collected_warnings() as warnings:
        mpi.first(lambda: warn_each(finding.message for finding in findings))
        survey = complete_survey(inputs, scratch, mpi)
        planned = mpi.first(lambda: planned_measurement(inputs, survey))
        table = mpi.first(lambda: design_table(survey, config.weights, planned, inputs.density)[0])
    origin = Origin(
        to_record(config), file_bytes, config.invented, mpi.first(lambda: tuple(warnings))
    )
    provenance = table.provenance | {"inputs": to_record(origin)}
    return replace(table, provenance=provenance, z_min=config.z_min)


def complete_survey(
    inputs: Inputs, scratch: Path | None = None, mpi: Communicator | None = None
) -> Survey:
    """Return the config's survey, with the overlaps of its sources and any measured b(z)."""
    survey = (mpi or Communicator()).first(lambda: with_overlaps(describe_survey(inputs), inputs))
    return with_measured_bias(survey, inputs, scratch, mpi)


def with_measured_bias(
    survey: Survey, inputs: Inputs, scratch: Path | None = None, mpi: Communicator | None = None
) -> Survey:
    """Return the survey with the b(z) of its lenses, if the config asks for that and it has none.

    Every rank must call it. With low_memory or MPI, patches wait in files under `scratch`.
    """
    # With "measure" the config gives no table of b(z), so one that is there has been measured.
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
    # Stepped columns will ask the cache for these very counts. Smooth ones need their own.
    is_stepped = inputs.config.weights.interpolation == "step" or survey.true_nz
    provenance = Provenance(
        Versions("", ""), inputs.config.weights, 0, survey, Gain(0, {}, {}), Origin(), (0, 0)
    )
    table = WeightTable(
        survey.z_edges, (), "step" if is_stepped else "smooth", to_record(provenance)
    )
    measurement = measure_inputs(inputs.for_clustering(table), table, survey, scratch, mpi)
    return replace(survey, bias=mpi.first(lambda: _smooth_bias(measurement)))


def _smooth_bias(measurement: Measurement) -> Bias:
    """Return b(z) as a table: the assumed bias, times a smooth curve through the slices' own."""
    survey, metadata = measurement.survey, measurement.metadata
    assumed = bias = survey.bias
    background, rounding = universe(survey.cosmology), 1.0
    # The second round has errors, and any hidden shift, that suit the bias which the first found.
    for blinding in (None, metadata.blinding):
        current = replace(metadata, survey=replace(survey, bias=bias), blinding=blinding)
        analyses = Analyses(replace(measurement, metadata=current))
        if not (signals := SliceSignals.of(analyses)):
            raise InputError(
                '[lenses] bias = "measure" needs clustering, but no bin with pairs passes [scales] '
                "clustering. Lower that, or reach larger separations in [measure]."
            )
        log_ratio = np.log(bias.at(signals.z, background) / assumed.at(signals.z, background))
        projection = analyses.projection.varied(replace(analyses.survey, bias=assumed), background)
        if not (curve := signals.smoothed(log_ratio)):
            log.warning(
                "The slices show too little clustering to measure the bias, so it is taken as %g "
                "at the pivot. Check the randoms, or give [lenses] bias as a number.",
                survey.value("bias"),
            )
            return with_factor(projection, np.zeros_like).survey.bias
        bias = with_factor(projection, curve).survey.bias
        if blinding:
            (amplitude,) = bias.coefficients
            steps = round(np.log(amplitude * signals.blinding_factor()) / _BLINDED_STEP)
            rounding = np.exp(steps * _BLINDED_STEP) / amplitude
    rows = np.round(np.multiply(bias.table, [1, rounding]), _DECIMALS).tolist()
    bias = Bias.tabulated(tuple(map(tuple, rows)), bias.pivot)
    values = ", ".join(f"{value:.2f}" for value in bias.at(survey.slice_redshifts, background))
    log.log(STEP, "The slices' smoothed bias is %s%s.", values, ", blinded" if blinding else "")
    return bias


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
    survey, settings = complete_survey(inputs), inputs.config.weights
    response = Response(with_smooth_density(survey), settings.parameters, settings.sigma8_response)
    check_model(response.fiducial)
    bands, names = Bands.at(multipoles), settings.parameters
    moments = moments_of(response, bands)
    problem, couplings = moments.whole, None
    if problem.parameters != names:
        # The other free parameters are marginalised over all the multipoles, and not at each.
        couplings = Information(response, settings, settings.multipoles).couplings
    return SpectrumWeights(
        names,
        multipoles,
        bands.mean(response.fiducial, moments.observables).T,
        problem.covariance,
        np.moveaxis(problem.derivatives[: len(names)], 0, -1),
        moments.weights(names, settings.probes, settings.route, couplings),
    )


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
    findings = placeholder_findings(inputs.config.invented, with_bias=True)
    warn_each(finding.message for finding in findings)
    health = [Finding(kind=finding.kind, message=finding.message) for finding in findings]
    survey = with_measured_bias(describe_survey(inputs), inputs)
    model = _projected_model if survey.geometry else _angular_model
    prediction = model(projection_of(survey), inputs.config.measure.edges, health)
    if output is not None:
        write_json(output, prediction)
    return prediction


def _angular_model(projection: Projection, edges: Array, health: list[Finding]) -> Prediction:
    if edges[-1] > WIDEST_FLAT_ANGLE:
        raise InputError(f"{NOT_FLAT} Lower [measure] theta_arcmin.")
    # The tracers are the slices and then the source bins, and each is paired with every slice.
    slices = projection.survey.slices
    tracers = slices + len(projection.survey.sources)
    pairs = np.array([(lens, tracer) for tracer in range(tracers) for lens in range(slices)])
    power = bins_of(edges, projection.survey).power(projection)
    values = projection.values(projection.top_hats, pairs, power).reshape(tracers, slices, -1)
    return Prediction(
        format=FORMAT,
        theta_edges_arcmin=edges.tolist(),
        w_theta=values[:slices].tolist(),
        gamma_t=values[slices:].tolist(),
        health=health,
    )


def _projected_model(projection: Projection, edges: Array, health: list[Finding]) -> Prediction:
    survey = projection.survey
    values = bins_of(edges, survey).mean(projection, slice_observables(projection))
    w_p, *delta_sigma = values.reshape(len(survey.probes), survey.slices, -1).tolist()
    return Prediction(
        format=FORMAT,
        r_edges_mpc_h=edges.tolist(),
        pi_max=known(survey.geometry).pi_max,
        w_p=w_p if survey.has_pi else None,
        delta_sigma=delta_sigma,
        health=health,
    )

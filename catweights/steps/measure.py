"""`measure`: counting the pairs of annotated catalogues."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from catweights.base.errors import InputError
from catweights.base.fingerprints import file_crc
from catweights.base.messages import collected_warnings
from catweights.base.output import PathLike
from catweights.base.parallel import Communicator
from catweights.config.loading import ConfigLike, load_config
from catweights.measure.centres import write_centres
from catweights.measure.measurement import Measurement, Metadata
from catweights.measure.measurement_file import write_measurement
from catweights.measure.measuring import measure_inputs
from catweights.steps.folder import RunFolder
from catweights.steps.freshness import require_annotated_from, survey_for, with_files
from catweights.survey.inputs import Inputs
from catweights.tables.fits.layout import FitsFile
from catweights.theory.description import Survey
from catweights.weights.provenance import provenance_of
from catweights.weights.table import WeightTable
from catweights.weights.table_file import as_table, read_weights, write_weights


@dataclass(frozen=True)
class Plan:
    """What to measure.

    Attributes:
        inputs, annotated: the config's catalogues, and the same with the weight columns.
        annotation_warnings: which hold for as long as the annotated files do.
    """

    inputs: Inputs
    annotated: Inputs
    table: WeightTable
    survey: Survey
    annotation_warnings: list[str]


def measure_run(
    folder: PathLike, config: ConfigLike | None = None, *, comm: Any = None
) -> Measurement:
    """Count the pairs of a folder's annotated catalogues, and write its measurement.fits.

    The folder holds weights.fits, lenses.fits and randoms.fits. Without the last two, the
    config's own catalogues must have the columns. The config defaults to that of the run.
    """
    place, mpi = RunFolder(Path(folder)), Communicator(comm)
    inputs = Inputs(place.read_config() if config is None else load_config(config))
    mpi.require_same(inputs.config, place.path.resolve())
    mpi.first(lambda: place.require_same_blinding(inputs.config))
    named = inputs.config.weights.table
    table = read_weights(named if named and not place.weights.exists() else place.weights)
    annotated = annotated_inputs(inputs, table, place)

    def current_survey() -> Survey:
        if named and named.exists() and read_weights(named).fingerprint != table.fingerprint:
            raise InputError(
                f"{place.weights} is not the table {named} that the config names. "
                "Run `catweights run` with --overwrite."
            )
        require_annotated_from(inputs, annotated)
        return survey_for(annotated, table, is_chosen=named is not None)

    with collected_warnings() as warnings:
        survey = mpi.first(current_survey)
    plan = Plan(inputs, annotated, table, survey, place.earlier_warnings(table.fingerprint))
    return measure_into(place, plan, mpi, warnings)


def measure_catalogs(
    config: ConfigLike,
    weights: WeightTable | PathLike,
    *,
    lenses: Any = None,
    randoms: Any = None,
    sources: Any = None,
) -> Measurement:
    """Count the pairs of annotated catalogues without a run's folder.

    Each catalogue is a path, a list of paths, or columns in memory such as a dict of arrays.
    One that is not given is read from where the config says.
    """
    inputs, table = Inputs(load_config(config), lenses, randoms, sources), as_table(weights)
    with tempfile.TemporaryDirectory() as scratch, collected_warnings() as warnings:
        survey = survey_for(inputs, table, is_chosen=True)
        measurement = measure_inputs(inputs, table, survey, Path(scratch), Communicator())
    said = tuple(dict.fromkeys([*provenance_of(table).inputs.warnings, *warnings]))
    return replace(measurement, metadata=replace(measurement.metadata, warnings=said))


def annotated_inputs(inputs: Inputs, table: WeightTable, folder: RunFolder) -> Inputs:
    """Return the folder's annotated catalogues if it has any, and else the config's own."""
    lenses = folder.annotated("lenses", inputs.lens_inputs)
    randoms = folder.annotated("randoms", inputs.random_inputs)
    is_here = any(path.exists() for path in (*lenses, *randoms))
    return inputs.annotated(lenses, randoms, table.columns[0]) if is_here else inputs


def measure_into(
    folder: RunFolder, plan: Plan, mpi: Communicator, earlier: list[str]
) -> Measurement:
    """Count the pairs, and store them in the folder with every warning so far."""
    inputs, annotated, table = plan.inputs, plan.annotated, plan.table
    with collected_warnings() as warnings:
        counted = measure_inputs(annotated, table, plan.survey, folder.path, mpi)
    said = [*plan.annotation_warnings, *provenance_of(table).inputs.warnings, *earlier, *warnings]
    here = [] if annotated is inputs else [*annotated.lens_inputs, *annotated.random_inputs]

    def save() -> Metadata:
        metadata = replace(
            counted.metadata,
            warnings=tuple(dict.fromkeys(said)),
            files={
                kind: [str(path) for path in getattr(inputs, f"{kind}_inputs")]
                for kind in ("lens", "random", "source")
            },
            simulated=bool(here) and _is_simulated(here[0]),
            annotated_crc={str(path.relative_to(folder.path)): file_crc(path) for path in here},
            contents=with_files(counted.metadata.contents, inputs),
        )
        measurement = replace(counted, metadata=metadata)
        folder.remove_results(measurement.identity)
        folder.set_aside_export(measurement.identity)
        folder.write_manifest(inputs.config, table.fingerprint, plan.annotation_warnings)
        if not folder.weights.exists():
            write_weights(table, folder.weights)
        given = inputs.config.measure.patch_centres
        if metadata.centres is not None and not (
            given and given.resolve() == folder.centres.resolve()
        ):
            write_centres(metadata.centres, folder.centres)
        write_measurement(measurement, folder.measurement)
        return metadata

    return replace(counted, metadata=mpi.first(save))


def _is_simulated(path: Path) -> bool:
    """Return whether a FITS file has the card that `catweights mock` writes."""
    with FitsFile(path) as file:
        return any("SIMULATE" in hdu.header for hdu in file.hdus)

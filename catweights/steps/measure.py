"""`measure`: counting the pairs of annotated catalogues."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from catweights.base.messages import collected_warnings
from catweights.base.output import PathLike
from catweights.base.parallel import Team
from catweights.base.reading import file_crc
from catweights.config.loading import ConfigLike, load_config
from catweights.measure.counting import measure_inputs
from catweights.measure.measurement import Facts, Measurement, write_measurement
from catweights.mock.files import is_simulated
from catweights.steps.folder import RunFolder
from catweights.survey.inputs import Inputs
from catweights.weights.table import WeightTable
from catweights.weights.table_file import as_table, read_weights, write_weights


def measure_run(
    folder: PathLike, config: ConfigLike | None = None, *, comm: Any = None
) -> Measurement:
    """Count the pairs of a folder's annotated catalogues, and write its measurement.fits.

    The folder holds weights.fits, lenses.fits and randoms.fits. Without the last two, the
    config's own catalogues must have the columns. The config defaults to that of the run.
    """
    place, team = RunFolder(Path(folder)), Team(comm)
    with collected_warnings() as warnings:
        inputs = Inputs(place.read_config() if config is None else load_config(config))
        team.require_same(inputs.config, place.path.resolve())
        named = inputs.config.weights.table
        table = read_weights(named if named and not place.weights.exists() else place.weights)
        return measure_into(inputs, table, place, team, warnings)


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
    inputs = Inputs(load_config(config), lenses, randoms, sources)
    with tempfile.TemporaryDirectory() as scratch:
        return measure_inputs(inputs, as_table(weights), Path(scratch), Team())


def measure_into(
    inputs: Inputs, table: WeightTable, folder: RunFolder, team: Team, warnings: list[str]
) -> Measurement:
    """Count the pairs, and store them in the folder with the warnings so far."""
    lenses = folder.annotated("lenses", inputs.lens_inputs)
    randoms = folder.annotated("randoms", inputs.random_inputs)
    here = [*lenses, *randoms] if any(path.exists() for path in (*lenses, *randoms)) else []
    annotated = inputs.annotated(lenses, randoms, table.columns[0]) if here else inputs
    measurement = measure_inputs(annotated, table, folder.path, team)

    def save() -> Facts:
        facts = replace(
            measurement.facts,
            warnings=tuple(warnings),
            files={
                kind: [str(path) for path in getattr(inputs, f"{kind}_inputs")]
                for kind in ("lens", "random", "source")
            },
            simulated=bool(here) and is_simulated(here[0]),
            annotated_crc={str(path.relative_to(folder.path)): file_crc(path) for path in here},
        )
        folder.write_manifest(inputs.config, table.fingerprint)
        folder.remove_results()
        if not folder.weights.exists():
            write_weights(table, folder.weights)
        write_measurement(replace(measurement, facts=facts), folder.measurement)
        return facts

    return replace(measurement, facts=team.first(save))

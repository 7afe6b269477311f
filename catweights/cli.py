"""The terminal: each command is a thin call of a public function, with an exit status.

`--help` and `annotate` must start quickly, so each command imports what it needs for itself.
"""

import atexit
import gc
import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TextIO

import click
from click import argument, option

import catweights
from catweights.base.files import refuse_existing
from catweights.base.messages import STEP, InDoubt, InputError, listed, log
from catweights.base.parallel import (
    Communicator,
    SharedError,
    launched_communicator,
    ranks_with_the_same,
)
from catweights.base.records import from_record
from catweights.results import FitResults, RunResults

PATH = click.Path(path_type=Path, readable=False)


class _TerminalHandler(logging.Handler):
    """Prints the library's notes, and each of its warnings once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            _say(message, sys.stdout)
        elif message not in self._warned:
            self._warned.add(message)
            _say(f"warning: {message}", sys.stderr)


def _say(text: str, stream: TextIO) -> None:
    """Print text, escaping control characters and whatever the terminal's encoding lacks."""
    safe = "".join(char if char >= " " or char == "\n" else repr(char)[1:-1] for char in text)
    encoding = stream.encoding or "utf-8"
    stream.write(safe.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def _set_verbosity(_context: click.Context, _option: click.Parameter, is_verbose: bool) -> None:
    """Without --verbose, show only progress, conclusions and warnings."""
    if not is_verbose:
        log.setLevel(max(log.getEffectiveLevel(), STEP))


def _output(metavar: str, text: str, **settings: Any) -> Callable[[Any], Any]:
    return option("--output", "-o", metavar=metavar, help=text, **{"type": PATH, **settings})


_config = argument("config", type=PATH)
_run = argument("folder", metavar="DIR", type=PATH)
_run_or_config = argument("first", metavar="DIR | CONFIG -o DIR", type=PATH)
_run_option = _output("DIR", "The run's folder, after a config.")
_overwrite = option("--overwrite", is_flag=True, help="Replace earlier output.")
_jobs = option("--jobs", "-j", type=click.IntRange(1), default=1, help="Files to annotate at once.")
_mocks = option(
    "--mocks",
    metavar="DIR",
    multiple=True,
    callback=lambda _context, _option, given: given or None,
    help="Take the covariance from the output of measure-mocks, or a quoted glob of runs.",
)
_covariance = option(
    "--covariance", type=click.Choice(["auto", "jackknife", "analytic", "mocks"]), default="auto"
)
_boost = option("--boost", is_flag=True, help="Multiply gamma_t by the boost factor.")
_seed = option("--seed", type=click.IntRange(0), default=0, help="The random seed.")
_accept = option(
    "--accept",
    metavar="KIND",
    multiple=True,
    help="Go on in spite of a kind of finding, or `check`.",
)
_verbose = option(
    "--verbose",
    "-v",
    is_flag=True,
    expose_value=False,
    callback=_set_verbosity,
    help="Also print what is read from the files, the forecast, the weights and each comparison.",
)


def _communicator() -> Any:
    """Return the MPI communicator of the ranks that share this command, or None."""
    return click.get_current_context().obj


def _once(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Do work that does not divide among MPI ranks on the first alone."""
    return Communicator(_communicator()).first(lambda: function(*arguments, **options))


def _conclude(record: RunResults, folder: Path, has_annotated: bool = False) -> None:
    """Print a check's verdict, what was written and the next step, and exit if it is in doubt."""
    from catweights.inference.results import Results
    from catweights.report.result_tables import check_details, conclusion

    results = from_record(Results, record)
    written = _once(_added_columns, folder) if has_annotated else ()
    log.info("\n%s", check_details(results))
    log.log(STEP, "\n%s", conclusion(results, folder, *written))
    _exit_in_doubt_if(any(doubt.kind not in results.accepted for doubt in results.doubts))


def _added_columns(folder: Path) -> tuple[list[Path], list[str]]:
    """Return a run's annotated files, or the folders that hold several, and the new columns."""
    from catweights.steps.folder import RunFolder

    measurement = RunFolder(folder).stored_measurement()
    names = dict.fromkeys(Path(name).parts[0] for name in measurement.metadata.annotated_crc)
    return [folder / name for name in names], measurement.table.columns


def _summarise_fit(record: FitResults, written: list[Path]) -> None:
    from catweights.inference.posterior import FitRecord
    from catweights.report.result_tables import fit_summary

    summary = fit_summary(from_record(FitRecord, record))
    log.info("%s\n\nWrote %s.", summary, listed(list(map(str, written))))


def _exit_in_doubt_if(is_in_doubt: object) -> None:
    if is_in_doubt:
        raise click.exceptions.Exit(InDoubt.exit_status)


def _folder_and_config(first: Path, output: Path | None) -> tuple[Path, Path | None]:
    """Tell `DIR` from `CONFIG -o DIR`."""
    if output is None and first.is_file():
        raise InputError(f"{first} is not a run's folder. After a config, add -o DIR.")
    return (first, None) if output is None else (output, first)


@click.group(
    epilog="Exit status: 0 done, 2 bad input, 3 in doubt. Start with `catweights demo`.",
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(catweights.__version__, message="catweights %(version)s")
def app() -> None:
    """Optimal redshift weights for galaxy clustering and galaxy-galaxy lensing catalogues."""


@app.command()
@_output("DIR", "The folder to write.", default="catweights-demo")
@_overwrite
@_verbose
def demo(output: Path, overwrite: bool) -> None:
    """Try the whole job on a bundled simulated survey."""
    _conclude(_once(catweights.demo, output, overwrite=overwrite), output, has_annotated=True)


@app.command()
@argument("files", nargs=-1, required=True, type=PATH)
@_output("FILE", "The config to write.", default="catweights.toml")
@_overwrite
def init(files: tuple[Path, ...], output: Path, overwrite: bool) -> None:
    """Write a commented config from what the files hold.

    FILES are the lenses, and any randoms, shapes and source n(z).
    """
    _once(catweights.suggest_config, files, output, overwrite=overwrite)


@app.command()
@_config
@_output("DIR", "The run's folder.", required=True)
@_overwrite
@_jobs
@_accept
@_verbose
def run(config: Path, output: Path, **options: Any) -> None:
    """Add the weight columns to your catalogues, and check them.

    This does `weights`, `annotate`, `measure` and `check` in turn.
    """
    results = catweights.run(config, output, comm=_communicator(), **options)
    _conclude(results, output, has_annotated=True)


@app.command()
@_config
@_output("FILE", "The weight table to write.", required=True)
@_overwrite
def weights(config: Path, output: Path, overwrite: bool) -> None:
    """Write the weight table, and print a forecast."""
    from catweights.health.findings import placeholder_findings
    from catweights.report.tables import weight_summary

    loaded = catweights.load_config(config)
    if not overwrite:
        _once(refuse_existing, output)
    table = _once(catweights.compute_weights, loaded)
    _once(catweights.write_weights, table, output, overwrite=overwrite)
    log.info("\n%s\n\nWrote %s.", weight_summary(table), output)
    _exit_in_doubt_if(placeholder_findings(loaded.invented))


@app.command()
@argument("weights", type=PATH)
@argument("catalogs", metavar="CATALOG...", nargs=-1, required=True, type=PATH)
@_output("OUT", "A file for one catalogue, or a folder.", type=str)
@option(
    "--z-col", metavar="NAME", help="The redshift's column or formula, if not the weights' own."
)
@option("--hdu", metavar="N", help="The table's HDU number or name, or its HDF5 path.")
@option("--overwrite", is_flag=True, help="Replace outputs, and earlier catweights columns.")
@option("--in-place", is_flag=True, help="Replace each catalogue, safely.")
@option("--keep-format", is_flag=True, help="Write HDF5 as HDF5 and Parquet as Parquet.")
@option("--with-folder", is_flag=True, help="Write NGC/data.fits as NGC_data.fits.")
@option("--draw-z", is_flag=True, help="Draw redshifts from the lens n(z), for randoms with none.")
@option(
    "--as",
    "aliases",
    metavar="NAME=COLUMN",
    multiple=True,
    help="Also write a column, or a product such as WEIGHT*COLUMN, under this name.",
)
@_seed
@_jobs
def annotate(draw_z: bool, seed: int, aliases: tuple[str, ...], **options: Any) -> None:
    """Append the weight columns to catalogues.

    WEIGHTS is a weight table, and each CATALOG a file or a quoted glob.
    """
    options["write_as"] = dict(alias.partition("=")[::2] for alias in aliases)
    if len(options["write_as"]) < len(aliases):
        raise InputError("--as gives one name twice. Give each once.")
    catweights.annotate(draw_z_seed=seed if draw_z else None, comm=_communicator(), **options)


@app.command()
@argument("path", type=PATH)
def info(path: Path) -> None:
    """Say what the columns of an annotated catalogue, a weight table or a run are for."""
    if text := _once(catweights.info, path):
        click.echo(text)


@app.command()
@_run_or_config
@_run_option
def measure(first: Path, output: Path | None) -> None:
    """Count the pairs of a folder's annotated catalogues."""
    folder, config = _folder_and_config(first, output)
    catweights.measure_run(folder, config, comm=_communicator())
    log.info("Wrote %s. Next: catweights check %s", folder / "measurement.fits", folder)


@app.command("measure-mocks")
@_run
@_config
@_output("DIR", "A folder for the mocks' pair sums.", required=True)
@_overwrite
def measure_mocks(folder: Path, config: Path, output: Path, overwrite: bool) -> None:
    """Count the pairs of many mocks with a run's weights, for its covariance.

    CONFIG is a copy of the run's, with {mock} for each mock's name in its paths.
    """
    catweights.measure_mocks(folder, config, output, overwrite=overwrite, comm=_communicator())
    log.info("Wrote %s. Next: catweights fit %s --mocks %s", output, folder, output)


@app.command()
@_run_or_config
@_run_option
@_accept
@_verbose
def check(first: Path, output: Path | None, accept: tuple[str, ...]) -> None:
    """Compare the wide bin with the slices, and write the report."""
    folder, config = _folder_and_config(first, output)
    _conclude(_once(catweights.check_run, folder, config, accept=accept), folder)


@app.command()
@_run
@_output("DIR", "A new folder for the open results.", required=True)
@_accept
@_verbose
def unblind(folder: Path, output: Path, accept: tuple[str, ...]) -> None:
    """Write a blinded run's open results, without counting again."""
    _conclude(_once(catweights.unblind, folder, output, accept=accept), output)


@app.command()
@argument("folders", metavar="DIR...", nargs=-1, required=True, type=PATH)
@_output("DIR", "Where to write a fit of several runs.")
@option(
    "--parameters",
    metavar="NAMES",
    help="As in sigma8,bias,omega_m or sigma8,bias_evolution. By default they follow the config.",
)
@_covariance
@option("--w-theta", nargs=2, type=float, metavar="MIN MAX", help="A scale cut in arcminutes.")
@option("--gamma-t", nargs=2, type=float, metavar="MIN MAX", help="A scale cut in arcminutes.")
@option("--w-p", nargs=2, type=float, metavar="MIN MAX", help="A scale cut in Mpc/h.")
@option("--delta-sigma", nargs=2, type=float, metavar="MIN MAX", help="A scale cut in Mpc/h.")
@option(
    "--sigma8-response",
    type=click.Choice(["camb", "scaling"]),
    default="camb",
    help="Recompute the non-linear spectrum, or scale it as sigma8 squared.",
)
@_mocks
@_boost
@_accept
def fit(
    folders: tuple[Path, ...], output: Path | None, parameters: str | None, **options: Any
) -> None:
    """Fit sigma8, the bias or other parameters to a finished run, or to several together."""
    if len(folders) > 1 and output is None:
        raise InputError("A fit of several runs needs a folder of its own, as in -o joint.")
    names = None if parameters is None else parameters.replace(",", " ").split()
    record = _once(catweights.fit, folders, parameters=names, output=output, **options)
    written = ["fit.html", "fit.json", "export"] if len(folders) > 1 else ["fit.html", "fit.json"]
    _summarise_fit(record, [(output or folders[0]) / name for name in written])


@app.command()
@argument("folder", metavar="DIR | WEIGHTS", type=PATH)
@_output("DIR", "The folder to write; by default `export` in the run's.")
@_covariance
@_mocks
@_boost
@_accept
@_overwrite
def export(folder: Path, **options: Any) -> None:
    """Write a finished run as sacc files, ECSV tables and a CosmoSIS pipeline.

    For a weight table, write what your own model of the wide bin needs.
    """
    for path in _once(catweights.export, folder, **options):
        log.info("Wrote %s", path)


@app.command()
@_config
@_output("DIR", "The folder to write.", required=True)
@option("--realisations", default=1000, help="Gaussian realisations to fit.")
@_seed
@_overwrite
def forecast(config: Path, output: Path, **options: Any) -> None:
    """Forecast the errors, and fit simulated spectra of a survey."""
    from catweights.inference.forecast import Forecast
    from catweights.report.result_tables import forecast_summary

    result = from_record(Forecast, _once(catweights.forecast, config, output, **options))
    summary = forecast_summary(result)
    log.info("\n%s\n\nWrote %s, with the figures.", summary, output / "forecast.html")
    _exit_in_doubt_if(result.health)


@app.command()
@_config
@_output("DIR", "The folder to write.", required=True)
@_overwrite
@_accept
def compress(config: Path, output: Path, **options: Any) -> None:
    """Compress a published data vector, and fit it."""
    record = _once(catweights.compress_published, config, output, **options)
    log.info("")
    _summarise_fit(record, [output / "report.html"])


@app.command()
@_config
@_output("FILE", "The JSON file to write.", required=True)
@_overwrite
def predict(config: Path, output: Path, overwrite: bool) -> None:
    """Write the model's clustering and lensing for every slice and source bin."""
    prediction = _once(catweights.predict, config, output, overwrite=overwrite)
    log.info("Wrote %s.", output)
    _exit_in_doubt_if(prediction["health"])


@app.command()
@_output("DIR", "The folder to write.", default="catweights-mock")
@option("--seed", default=1, help="The random seed.")
@option("--area-deg2", default=600.0, help="The field's area.")
@option("--sigma8", default=0.8, help="The true sigma8.")
@option("--bias", default=2.0, help="The true bias at z = 0.45.")
@option("--bias-rise", default=0.0, help="The true bias's rise over the config's: 0.6 is 60%.")
@option("--nbar", default=1e-4, help="Lenses per (Mpc/h)^3.")
@option("--randoms-per-lens", default=4.0, help="Randoms for each lens.")
@option("--sources", default=60_000, help="The number of sources.")
@option("--source-bins", default=1, help="The number of source bins.")
@option("--sigma-e", default=0.02, help="Shape noise: low, so few sources stand for a deep survey.")
@option("--nside", default=512, help="The maps' HEALPix resolution.")
@option("--magnification", default=2.5, help="The lenses' alpha; 1 is no magnification.")
@option("--ia-amplitude", default=0.5, help="The amplitude of intrinsic alignments.")
@option("--shear-bias", default=0.0, help="An m that the config does not know.")
@option("--source-shift", default=0.0, help="True source redshifts less those of the written n(z).")
@option("--z-error", default=0.0, help="The scatter of lens redshifts, over 1 + z.")
@option("--mask", default=0.0, help="The share of the area lost to holes.")
@option("--depth", default=0.0, help="The largest share of galaxies lost in a shallow tile.")
@option("--completeness", type=float, multiple=True, help="Of some tiles. Give it several times.")
@option("--flux-limited", is_flag=True, help="Near lenses, which thin out to --nbar at z = 0.45.")
@option("--projected", is_flag=True, help="3-D structure and velocities, for w_p and Delta Sigma.")
@option("--two-caps", is_flag=True, help="Two caps with their own randoms, and two source surveys.")
@_overwrite
def mock(**options: Any) -> None:
    """Simulate lenses, randoms and shapes with known truth."""
    config = _once(catweights.make_mock, **options)
    log.info("Wrote a simulated survey. Next: catweights run %s -o DIR", config)


def main() -> None:
    """Run the command line."""
    # The matrices here are small, and idle BLAS threads would take cores from TreeCorr and I/O.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # TreeCorr's threads meet after each of its many small counts. If they spin for as long as is
    # usual, a run on a busy machine takes six times as long.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    # Searching the libraries' objects for garbage, on import and on exit, costs half a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # A batch system's time limit then unwinds like an error, which removes temporary files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    execute(sys.argv[1:])


def execute(arguments: Sequence[str]) -> None:
    """Carry out one command, showing the library's messages, and exit with its status."""
    world = comm = None
    try:
        world = launched_communicator()
        # In a task farm each rank has its own command, and must not leave it to rank 0.
        comm = ranks_with_the_same((arguments, os.path.realpath(os.curdir)), world)
        log.logger.handlers[:] = [_TerminalHandler()]
        log.setLevel(logging.WARNING if comm and comm.rank else logging.INFO)
        app(arguments, obj=comm, prog_name="catweights")
    except (InputError, OSError) as error:
        status = getattr(error, "exit_status", InputError.exit_status)
        # Every rank has a shared error, so the first alone reports it, and none is left waiting.
        is_shared = isinstance(error, SharedError)
        if not (is_shared and comm and comm.rank):
            _say(f"error: {error}", sys.stderr)
        if world and comm and not is_shared:
            world.Abort(status)
        sys.exit(status)
    except Exception:
        if not world:
            raise
        # The other ranks would wait for this one for ever.
        _say(f"error on rank {world.rank}:\n{traceback.format_exc()}", sys.stderr)
        world.Abort(1)

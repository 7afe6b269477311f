"""Each command's arguments. The work is done by the public function that it calls."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Context, Option

import catweights
from catweights.errors import InputError
from catweights.messages import log
from catweights.output import refuse_existing
from catweights.parallel import Team

CHECK_FAILED = 3

app = typer.Typer(
    help="Optimal redshift weights for galaxy clustering and galaxy-galaxy lensing catalogues.",
    epilog="Exit status: 0 done, 2 bad input, 3 the check failed. Start with `catweights demo`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="A TOML config.")]
Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")]
File = Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")]
Run = Annotated[Path, Argument(metavar="DIR", help="A run's folder.")]
RunOrConfig = Annotated[Path, Argument(metavar="DIR|CONFIG", help="A run's folder, or a config.")]
RunOption = Annotated[
    Path | None, Option("--output", "-o", metavar="DIR", help="The run's folder, after a config.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
Jobs = Annotated[int, Option("--jobs", "-j", min=1, help="Files to annotate at once.")]
Seed = Annotated[int, Option(min=0, help="The random seed.")]
Cut = Annotated[
    tuple[float, float] | None,
    Option(metavar="MIN MAX", help="Keep the bins in this range (arcmin)."),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"catweights {catweights.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _once(context: Context, work: Callable[[], Any]) -> Any:
    """Do work that does not divide among MPI ranks on the first alone."""
    return Team(context.obj).first(work)


def _conclude(results: dict[str, Any], folder: Path) -> None:
    from catweights.report.tables import check_table

    verdict = results["verdict"]
    lines = ["", str(check_table(results)), "", verdict["headline"], *verdict["findings"]]
    log.info("%s\nReport: %s", "\n".join(lines), folder / "report.html")
    if not verdict["passed"]:
        raise typer.Exit(CHECK_FAILED)


def _folder_and_config(first: Path, output: Path | None) -> tuple[Path, Path | None]:
    if output is None and first.is_file():
        raise InputError(f"{first} is not a run's folder. After a config, add -o DIR.")
    return (first, None) if output is None else (output, first)


@app.command()
def demo(
    context: Context, output: Folder = Path("catweights-demo"), overwrite: Overwrite = False
) -> None:
    """Do `run` on a bundled simulated survey."""
    _conclude(_once(context, lambda: catweights.demo(output, overwrite=overwrite)), output)


@app.command()
def init(
    context: Context,
    files: Annotated[list[Path], Argument(help="Lenses, and any randoms, shapes and source n(z).")],
    output: File = Path("catweights.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented config from what the files hold."""
    text = _once(context, lambda: catweights.suggest_config(files, output, overwrite=overwrite))
    log.info("\n%s\nWrote %s. Check the lines marked GUESS.", text, output)


@app.command()
def run(
    context: Context,
    config: ConfigFile,
    output: Folder,
    overwrite: Overwrite = False,
    jobs: Jobs = 1,
) -> None:
    """Compute weights, annotate, measure, check and report."""
    _conclude(
        catweights.run(config, output, overwrite=overwrite, jobs=jobs, comm=context.obj), output
    )


@app.command()
def weights(
    context: Context, config: ConfigFile, output: File, overwrite: Overwrite = False
) -> None:
    """Write the weight table, and print the weights and a forecast."""
    from catweights.report.tables import weight_summary

    def work() -> None:
        loaded = catweights.load_config(config)
        if not overwrite:
            refuse_existing(output)
        table = catweights.compute_weights(loaded)
        catweights.write_weights(table, output, overwrite=overwrite)
        log.info("\n%s\n\nWrote %s.", weight_summary(table), output)

    _once(context, work)


@app.command()
def annotate(
    context: Context,
    table: Annotated[Path, Argument(metavar="WEIGHTS", help="A weight table.")],
    catalogs: Annotated[list[Path], Argument(metavar="CATALOG...", help="Files or quoted globs.")],
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="OUT", help="A file for one catalogue, or a folder."),
    ] = None,
    z_col: Annotated[str, Option(metavar="NAME", help="The redshift column.")] = "Z",
    hdu: Annotated[
        str | None, Option(metavar="N", help="The table's HDU number or name, or HDF5 path.")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace outputs, and earlier catweights columns.")
    ] = False,
    in_place: Annotated[bool, Option("--in-place", help="Replace each catalogue safely.")] = False,
    draw_z: Annotated[
        bool,
        Option("--draw-z", help="For randoms without redshifts: draw them from the lens n(z)."),
    ] = False,
    seed: Seed = 0,
    jobs: Jobs = 1,
) -> None:
    """Append the weight columns to catalogues."""
    catweights.annotate(
        table,
        catalogs,
        output,
        z_col=z_col,
        hdu=hdu,
        overwrite=overwrite,
        in_place=in_place,
        draw_z_seed=seed if draw_z else None,
        jobs=jobs,
        comm=context.obj,
    )


@app.command()
def measure(context: Context, first: RunOrConfig, output: RunOption = None) -> None:
    """Count the pairs of a folder's annotated catalogues."""
    folder, config = _folder_and_config(first, output)
    catweights.measure_run(folder, config, comm=context.obj)
    log.info("Wrote %s. `catweights check` judges it.", folder / "measurement.fits")


@app.command()
def check(context: Context, first: RunOrConfig, output: RunOption = None) -> None:
    """Compare the wide bin with the slices, and write the report."""
    folder, _ = _folder_and_config(first, output)
    _conclude(_once(context, lambda: catweights.check_run(folder)), folder)


@app.command()
def fit(
    context: Context,
    folder: Run,
    parameters: Annotated[
        str | None,
        Option(metavar="NAMES", help="sigma8, or sigma8,bias (the default with shapes)."),
    ] = None,
    covariance: Annotated[str, Option(metavar="jackknife|analytic")] = "jackknife",
    w_theta: Cut = None,
    gamma_t: Cut = None,
    sigma8_response: Annotated[
        str, Option(metavar="camb|scaling", help="Recompute the spectrum, or scale it as sigma8^2.")
    ] = "camb",
) -> None:
    """Fit sigma8 and the bias to a finished run."""
    from catweights.report.tables import fit_table

    record = _once(
        context,
        lambda: catweights.fit(
            folder,
            parameters=None if parameters is None else parameters.replace(",", " ").split(),
            covariance=covariance,
            w_theta=w_theta,
            gamma_t=gamma_t,
            sigma8_response=sigma8_response,
        ),
    )
    log.info("%s\nContours: %s", fit_table(record), folder / "fit.html")


@app.command()
def export(
    context: Context,
    folder: Run,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="By default, DIR/export.")
    ] = None,
    covariance: Annotated[str, Option(metavar="auto|jackknife|analytic")] = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Write a finished run as sacc files and ECSV tables."""
    paths = _once(
        context,
        lambda: catweights.export(folder, output, covariance=covariance, overwrite=overwrite),
    )
    log.info("%s", "\n".join(f"Wrote {path}" for path in paths))


@app.command()
def forecast(
    context: Context,
    config: ConfigFile,
    output: Folder,
    realisations: Annotated[int, Option(help="Gaussian realisations to fit.")] = 1000,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Do the paper's experiment for a survey."""
    from catweights.report.tables import realisation_table, remedy_table

    options: dict[str, Any] = {"realisations": realisations, "seed": seed, "overwrite": overwrite}
    record = _once(context, lambda: catweights.forecast(config, output, **options))
    page = output / "forecast.html"
    log.info("\n%s\n\n%s\n\nFigures: %s", realisation_table(record), remedy_table(record), page)


@app.command()
def mock(
    context: Context,
    output: Folder = Path("catweights-mock"),
    seed: Seed = 1,
    area_deg2: Annotated[float, Option(help="The field's area.")] = 600,
    sigma8: Annotated[float, Option(help="The true sigma8.")] = 0.8,
    bias: Annotated[float, Option(help="The true bias at z = 0.45.")] = 2.0,
    nbar: Annotated[float, Option(help="Lenses per (Mpc/h)^3.")] = 1e-4,
    randoms_per_lens: Annotated[float, Option(help="Randoms for each lens.")] = 4,
    sources: Annotated[int, Option(help="The number of sources.")] = 60_000,
    source_bins: Annotated[int, Option(help="The number of source bins.")] = 1,
    sigma_e: Annotated[float, Option(help="Shape noise; low, to stand for a deep survey.")] = 0.02,
    nside: Annotated[int, Option(help="The maps' HEALPix resolution.")] = 512,
    overwrite: Overwrite = False,
) -> None:
    """Simulate lenses, randoms and shapes with known truth."""
    config = _once(context, lambda: catweights.make_mock(**context.params))
    log.info("Wrote a simulated survey. Next: catweights run %s -o DIR", config)

"""`demo`: a run on the bundled simulated survey."""

from pathlib import Path

from catweights.base.output import PathLike
from catweights.results import RunResults
from catweights.steps.run import run


def demo(output: PathLike = "catweights-demo", *, overwrite: bool = False) -> RunResults:
    """Do `run` on the simulated survey that comes with catweights.

    Args:
        output: The run's folder.
        overwrite: Whether to replace the files of a different run in that folder.

    Returns:
        What results.json holds, as for `run`.

    Example:
        >>> catweights.demo("demo")["verdict"]["headline"]
        'Passed: the weighted wide bin agrees with the tomographic result.'
    """
    package = Path(__file__).parents[1]
    # A wheel holds the sample inside the package, and a checkout beside it.
    home = package if (package / "data_samples").is_dir() else package.parent
    return run(home / "data_samples/survey.toml", output, overwrite=overwrite)

"""Optimal redshift weights for galaxy clustering and galaxy-galaxy lensing.

The method is that of Ruggeri & Blake, arXiv:2006.11297. The names in `__all__` are the public
interface, and everything in the submodules may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from catweights.base.errors import InputError
from catweights.version import __version__

if TYPE_CHECKING:
    from catweights.annotation.batch import annotate
    from catweights.config.loading import load_config
    from catweights.inference.results import check_measurement
    from catweights.mock.files import make_mock
    from catweights.steps.fit import export, fit, forecast
    from catweights.steps.run import check_run, demo, measure_catalogs, measure_run, run
    from catweights.steps.weights import compute_weights, weights_per_ell
    from catweights.survey.suggest import suggest_config
    from catweights.weights.compression import compress
    from catweights.weights.table import WeightTable
    from catweights.weights.table_file import read_weights, write_weights

__all__ = [
    "InputError",
    "WeightTable",
    "__version__",
    "annotate",
    "check_measurement",
    "check_run",
    "compress",
    "compute_weights",
    "demo",
    "export",
    "fit",
    "forecast",
    "load_config",
    "make_mock",
    "measure_catalogs",
    "measure_run",
    "read_weights",
    "run",
    "suggest_config",
    "weights_per_ell",
    "write_weights",
]

# Each name loads on first use, so that annotating never waits for CAMB or TreeCorr.
_MODULES = {
    "steps.fit": ("export", "fit", "forecast"),
    "annotation.batch": ("annotate",),
    "survey.suggest": ("suggest_config",),
    "weights.table_file": ("read_weights", "write_weights"),
    "config.loading": ("load_config",),
    "inference.results": ("check_measurement",),
    "mock.files": ("make_mock",),
    "steps.run": ("check_run", "demo", "measure_catalogs", "measure_run", "run"),
    "steps.weights": ("compute_weights", "weights_per_ell"),
    "weights.compression": ("compress",),
    "weights.table": ("WeightTable",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"catweights.{module}"), name)
    raise AttributeError(f"module 'catweights' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

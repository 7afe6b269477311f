"""Fit σ8 to an export with CosmoSIS's and with firecrown's own theory.

Run it with the Python of an existing installation, in which catweights need not be:

    CSL_DIR=/path/to/cosmosis-standard-library python scripts/try_exports.py cosmosis run/export
    python scripts/try_exports.py firecrown run/export

CosmoSIS runs the exported pipeline on catweights' own model, so any shift of σ8 is a difference
between the two programs. Compare its error with that of the uncompressed analysis of `fit`.

firecrown fits the data, with linear bias and the Limber approximation. Each slice has its fiducial
bias times one common factor. Compare that with `catweights compress` for the same model.
"""

import argparse
import configparser
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

Theory = tuple[Any, Any, Any, Callable[[float], Any]]
"""The data, their covariance, the power of the bias in each, and the model for any σ8."""


def by_cosmosis() -> None:
    from cosmosis.runtime.config import Inifile
    from cosmosis.runtime.pipeline import LikelihoodPipeline

    os.environ["PWD"] = str(Path.cwd())
    override = {("2pt_like", "data_file"): "cosmosis_model.fits"}
    pipeline = LikelihoodPipeline(Inifile("cosmosis.ini", override=override))
    start, step = pipeline.start_vector(), 0.005
    block = pipeline.run_parameters(start)
    data, theory, inverse = (
        block["data_vector", f"2pt_{name}"] for name in ("data", "theory", "inverse_covariance")
    )
    moved = (pipeline.run_parameters(start + each) for each in step * np.eye(len(start)))
    slopes = np.array([each["data_vector", "2pt_theory"] - theory for each in moved]) / step
    widths = np.array([getattr(each.prior, "sigma", np.inf) for each in pipeline.varied_params])
    covariance = np.linalg.inv(slopes @ inverse @ slopes.T + np.diag(widths**-2))
    shift = covariance @ slopes @ inverse @ (data - theory)
    print(
        f"σ8 = {start[0] + shift[0]:.4f} ± {np.sqrt(covariance[0, 0]):.4f} for {start[0]:.4f}, "
        f"and the two models differ by χ² = {block['data_vector', '2pt_chi2']:.3f}"
    )


def firecrown_theory() -> Theory:
    import sacc
    from firecrown.likelihood import ConstGaussian, TwoPoint
    from firecrown.likelihood.number_counts import NumberCounts
    from firecrown.likelihood.weak_lensing import WeakLensing
    from firecrown.modeling_tools import CCLFactory, ModelingTools
    from firecrown.updatable import ParamsMap, get_default_params

    data = sacc.Sacc.load_fits("slices.sacc.fits")
    tracers = {
        name: (NumberCounts if name.startswith("lens") else WeakLensing)(sacc_tracer=name)
        for name in data.tracers
    }
    statistics = [
        TwoPoint(kind, *(tracers[name] for name in pair))
        for kind in data.get_data_types()
        for pair in data.get_tracer_combinations(kind)
    ]
    likelihood = ConstGaussian(statistics)
    likelihood.read(data)
    tools = ModelingTools(ccl_factory=CCLFactory(require_nonlinear_pk=True))
    values = configparser.ConfigParser()
    values.read("cosmosis_values.ini")
    own = {
        key: np.median(np.array(text.split(), float))
        for key, text in values["cosmological_parameters"].items()
    }
    fiducial = get_default_params(tools, likelihood) | {
        "Omega_c": own["omega_m"] - own["omega_b"],
        "Omega_b": own["omega_b"],
        "h": own["h0"],
        "n_s": own["n_s"],
    }
    lenses = [tracer for name, tracer in data.tracers.items() if name.startswith("lens")]
    biases = [np.average(each.extra_columns["bias"], weights=each.nz) for each in lenses]

    def model(sigma8: float, factor: float = 1.0) -> Any:
        free = {f"lens_{n}_bias": factor * each for n, each in enumerate(biases, 1)}
        parameters = ParamsMap(fiducial | free | {"sigma8": sigma8})
        for each in (tools, likelihood):
            each.reset()
            each.update(parameters)
        tools.prepare()
        return likelihood.compute_theory_vector(tools)

    powers = np.log2(model(0.8, 2) / model(0.8)).round()
    return likelihood.get_data_vector(), likelihood.get_cov(), powers, model


def by_firecrown() -> None:
    data, covariance, powers, model = firecrown_theory()
    nodes = np.array([0.6, 0.8, 1.0])
    shape = CubicSpline(nodes, [model(each) / each**2 for each in nodes])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    def residuals(theta: Any) -> Any:
        return whitening @ (shape(theta[0]) * theta[0] ** 2 * theta[1] ** powers - data)

    fit = least_squares(residuals, [0.8, 1.0])
    error = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])
    print(f"σ8 = {fit.x[0]:.4f} ± {error:.4f}, χ² = {2 * fit.cost:.2f} for {len(data) - 2}")


def main() -> None:
    """Print the best fit."""
    programs = {"cosmosis": by_cosmosis, "firecrown": by_firecrown}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", choices=programs)
    parser.add_argument("export", help="the folder that `catweights export` wrote")
    arguments = parser.parse_args()
    os.chdir(arguments.export)
    programs[arguments.program]()


if __name__ == "__main__":
    main()

"""Fit σ8 and the bias to an export with CosmoSIS's and with firecrown's own theory.

Run it with the Python of an existing installation, in which catweights need not be:

    CSL_DIR=/path/to/cosmosis-standard-library python scripts/try_exports.py cosmosis run/export
    python scripts/try_exports.py firecrown run/export

Each slice has its fiducial bias times one common factor. Compare the result with `catweights
compress` on slices.sacc.fits.
"""

import argparse
import configparser
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

Theory = tuple[Any, Any, Any, Callable[[float], Any]]
"""The data, their covariance, the power of the bias in each, and the model for any σ8."""


def by_cosmosis(_: configparser.ConfigParser) -> Theory:
    from cosmosis.runtime.pipeline import LikelihoodPipeline

    pipeline = LikelihoodPipeline("cosmosis.ini")

    def run(sigma8: float, factor: float = 1.0) -> Any:
        return pipeline.run_parameters(np.r_[sigma8, factor * pipeline.start_vector()[1:]])

    def model(sigma8: float, factor: float = 1.0) -> Any:
        return run(sigma8, factor)["data_vector", "2pt_theory"]

    block = run(0.8)
    powers = np.log2(model(0.8, 2) / block["data_vector", "2pt_theory"]).round()
    return block["data_vector", "2pt_data"], block["data_vector", "2pt_covariance"], powers, model


def by_firecrown(values: configparser.ConfigParser) -> Theory:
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
    own = {key: float(each.split()[-1]) for key, each in values["cosmological_parameters"].items()}
    fiducial = get_default_params(tools, likelihood) | {
        "Omega_c": own["omega_m"] - own["omega_b"],
        "Omega_b": own["omega_b"],
        "h": own["h0"],
        "n_s": own["n_s"],
    }
    biases = [float(each.split()[1]) for each in values["bias_lens"].values()]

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


def main() -> None:
    """Print the best fit."""
    programs = {"cosmosis": by_cosmosis, "firecrown": by_firecrown}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", choices=programs)
    parser.add_argument("export", help="the folder that `catweights export` wrote")
    arguments, values = parser.parse_args(), configparser.ConfigParser()
    os.chdir(arguments.export)
    values.read("cosmosis_values.ini")
    data, covariance, powers, model = programs[arguments.program](values)
    nodes = np.array([0.6, 0.8, 1.0])
    shape = CubicSpline(nodes, [model(each) / each**2 for each in nodes])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    def residuals(theta: Any) -> Any:
        return whitening @ (shape(theta[0]) * theta[0] ** 2 * theta[1] ** powers - data)

    fit = least_squares(residuals, [0.8, 1.0])
    error = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[0, 0])
    print(f"σ8 = {fit.x[0]:.4f} ± {error:.4f}, χ² = {2 * fit.cost:.2f} for {len(data) - 2}")


if __name__ == "__main__":
    main()

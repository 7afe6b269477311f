"""Forecasts for many plausible surveys: how near their wide bin comes to tomography."""

import logging
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import catweights
from catweights.base.arrays import midpoints, stream
from catweights.report.tables import Table
from catweights.weights.gains import has_poor_errors
from catweights.weights.provenance import provenance_of
from scripts.validation.mocks import nbar_table

_UNCUT = {"scales": {"clustering": 0, "lensing": 0}, "model": {"point_mass": False}}
_VARIANTS = {
    "step, without cuts or a point mass": _UNCUT | {"weights": {"interpolation": "step"}},
    "smooth, without them": _UNCUT,
    "the defaults": {},
}


def _survey(generator: np.random.Generator, folder: Path) -> dict[str, Any]:
    """Return a config whose lens density is flat, peaked or falling."""
    low, slices = generator.uniform(0.1, 0.5), int(generator.integers(3, 7))
    edges = low + generator.uniform(0.08, 0.14) * np.arange(slices + 1)
    fine = np.linspace(edges[0], edges[-1], 41)
    depth = (midpoints(fine) - low) / np.ptp(edges)
    shapes = [
        np.ones(len(depth)),
        np.exp(-(((depth - generator.uniform(0.2, 0.8)) / generator.uniform(0.3, 0.6)) ** 2)),
        10 * np.exp(-generator.uniform(2, 6) * depth),
    ]
    nbar = 10 ** generator.uniform(-4.3, -2.7) * shapes[generator.integers(3)]
    return {
        "survey": {"area_deg2": 1000},
        "measure": {"theta_arcmin": [10, 240], "bins": 9},
        "lenses": nbar_table(folder, fine, nbar)
        | {"z_edges": edges.tolist(), "bias": generator.uniform(1.1, 2.4)},
        "sources": {
            "z0": generator.uniform(0.22, 0.4),
            "z_range": [0.1, 3.5],
            "density_arcmin2": generator.uniform(3, 25),
            "sigma_e": generator.uniform(0.24, 0.3),
        },
    }


def _outcome(config: Mapping[str, Any], changes: Mapping[str, Any]) -> list[float]:
    """Return the error over the limit and its shift from a drift, any warning, and any sign."""
    merged = {name: config.get(name, {}) | changes.get(name, {}) for name in {*config, *changes}}
    table = catweights.compute_weights(merged)
    forecast, stored = table.provenance["forecast"], provenance_of(table)
    errors = forecast["fit_errors"]["sigma8"]
    return [
        (errors["wide"] or np.inf) / errors["tomographic"],
        abs(forecast["fit"]["bias_evolution"]["weighted"]),
        has_poor_errors(stored.forecast, stored.survey),
        any(each.levels.min() < 0 for each in table.weights),
    ]


def sweep(surveys: int, seed: int) -> Table:
    """Return how often the columns fall short, and how often that is said."""
    logging.getLogger("catweights").setLevel(logging.ERROR)
    generator, outcomes = stream("plausible surveys", seed), []
    for _ in range(surveys):
        with tempfile.TemporaryDirectory() as scratch:
            config = _survey(generator, Path(scratch))
            outcomes.append([_outcome(config, each) for each in _VARIANTS.values()])
    rows = []
    for name, (limit, shift, warned, signed) in zip(
        _VARIANTS, np.transpose(outcomes, (1, 2, 0)), strict=True
    ):
        is_poor = limit > 1.25
        counts = (is_poor, is_poor * warned, ~is_poor * warned, signed)
        ratios = (f"{each:.3f}" for each in (np.median(limit), limit.max(), shift.max()))
        rows.append([name, *ratios, *(f"{each.sum():.0f}" for each in counts)])
    header = [
        "",
        "median",
        "worst",
        "worst drift",
        "poor",
        "of those, warned",
        "false alarms",
        "two signs",
    ]
    return Table(f"The error on σ8 over the tomographic one, in {surveys} surveys", header, rows)

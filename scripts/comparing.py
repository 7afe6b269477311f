"""The distance between two counts of the same survey."""

from typing import Any

import numpy as np

from catweights.base.arrays import Array
from catweights.inference.vectors import Analyses
from catweights.measure.estimators.angular import errors


def distances(rough: Any, exact: Any) -> Array:
    """Return how far each bin is from the exact one, in σ: (checks, wide and tomographic, bins)."""
    return np.array(
        [
            [
                np.subtract(rough["checks"][parameter][name][key], entry[key])
                / entry[f"{key}_error"]
                for key in ("wide", "tomographic")
            ]
            for parameter, group in exact["checks"].items()
            for name, entry in group.items()
        ]
    )


def counting_errors(rough: Analyses, exact: Analyses) -> Array:
    """Return the same for two measurements: (statistics, slices and then the wide bin, bins)."""

    def samples(analyses: Analyses) -> Array:
        wide = analyses.weighted_wide().samples[:, :, None]
        slices = analyses.uncompressed().samples.reshape(*wide.shape[:2], -1, wide.shape[3])
        return np.concatenate([slices, wide], 2)

    return (samples(rough)[0] - samples(exact)[0]) / errors(samples(exact))

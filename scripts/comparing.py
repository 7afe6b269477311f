"""The distance between two results.json files."""

from typing import Any

import numpy as np

from catweights.base.arrays import Array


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

"""The covariance of a measured vector: by jackknife, from mock runs, or analytic."""

from dataclasses import dataclass

import numpy as np

from catweights.base.arrays import Array
from catweights.inference.vectors import Analyses, Vector
from catweights.measure import jackknife

SPARE_SAMPLES = 5
"""A covariance from patches or mocks needs this many more of them than data points."""


@dataclass(frozen=True)
class Sampled:
    """A covariance (n, n) estimated from a number of jackknife patches or mock runs."""

    matrix: Array
    samples: int

    @property
    def is_enough(self) -> bool:
        """Whether there are enough samples to invert it."""
        return self.samples >= len(self.matrix) + SPARE_SAMPLES

    def corrected(self, free: int) -> tuple[Array, float]:
        """Return the covariance with an unbiased inverse, and the factor on parameter variances.

        The first is the correction of Hartlap et al. (2007), and the second, for the scatter
        that a noisy covariance adds to the best fit, that of Percival et al. (2014).
        """
        size = len(self.matrix)
        spare = self.samples - size
        a, b = np.array([2, spare - 2]) / ((spare - 1) * (spare - 4))
        inflation = (1 + b * (size - free)) / (1 + a + b * (free + 1))
        return self.matrix * (self.samples - 1) / (spare - 2), float(inflation)


def by_jackknife(analyses: Analyses, vector: Vector, keep: Array) -> Sampled:
    """Return the covariance of the entries (statistics, bins) that are kept."""
    patches = len(vector.samples) - 1
    if keep[vector.statistics.is_lensing].any():
        patches = min(patches, *(each.patches for each in analyses.lensing))
    return Sampled(jackknife.covariance(vector.samples[:, keep]), patches)

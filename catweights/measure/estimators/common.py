"""What the estimators share.

Every estimate is resampled, (1 + patches, ..., bins), and is NaN in a bin without pairs.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from catweights.base.arrays import Array, ratio
from catweights.measure.sign_split import Subsample
from catweights.weights.table import Weight


def per_pair(sums: Array, pairs: Array) -> Array:
    """Divide, and mark the bins that have no pairs in the survey or in a jackknife sample."""
    values = ratio(sums, pairs)
    # With nothing but random pairs, w(θ) is 1 in every sample.
    is_stuck = (np.ptp(values, axis=0) < 1e-12) & (abs(abs(values[0]) - 1) < 1e-12)
    return np.where(np.all(pairs > 0, axis=0) & ~is_stuck, values, np.nan)


def all_groups(values: Array) -> Array:
    """Sum (1 + patches, ..., bins) over the groups in between."""
    return np.asarray(values.reshape(len(values), -1, values.shape[-1]).sum(axis=1))


def signs_of(
    subsamples: Iterable[Subsample], weight: Weight, only: int | None
) -> dict[Subsample, int]:
    """Return a weight's subsamples with their signs, or the only one asked for with 1."""
    own = [subsample for subsample in subsamples if subsample.weight.column == weight.column]
    return {each: 1 if only else each.sign for each in own if only in (None, each.sign)}


def combine(
    signs: Mapping[Subsample, int], parts: Callable[[Subsample], tuple[Array, Array]]
) -> Array:
    """Return the signed sum of the subsamples' numerators over the sum of their denominators."""
    tops, bottoms = zip(*(map(all_groups, parts(subsample)) for subsample in signs), strict=True)
    return per_pair(np.tensordot(list(signs.values()), tops, 1), np.sum(bottoms, axis=0))

"""The share of the lenses' sky that each source bin covers, and each pair of them."""

from collections.abc import Sequence

import numpy as np

from catweights.base.arrays import Array
from catweights.survey.footprint import Footprint

# Two samples of one footprint fall short of each other by less than this.
_WHOLE = 0.97
_FEWEST_FOR_AREA = 1000


def covered_points(lenses: Footprint, area: float, sources: Footprint) -> Array:
    """Return which of a sample of the lenses' points have sources, for an area in steradians."""
    distances = lenses.distances_from(sources)
    share = float(np.mean(distances <= 1))
    if share > _WHOLE:
        return np.ones(len(distances), bool)
    if share and sources.rows >= _FEWEST_FOR_AREA:
        # Nearness counts a margin around sparse sources as covered, which their area does not.
        share = min(share, sources.area() * sources.share_covered_by(lenses) / area)
    return np.asarray(distances <= min(np.quantile(distances, share), 1))


def measured_overlaps(covered: Array) -> Array:
    """Return the overlaps (bins, bins) of bins that cover some points, (bins, points)."""
    return np.asarray(covered.astype(float) @ covered.T / covered.shape[1])


def stated_overlaps(surveys: Sequence[Array]) -> Array:
    """Return the overlaps (bins, bins), given each survey's bins' own shares.

    The bins of a survey lie within each other. The surveys follow each other around a circle, so
    that they are apart if there is room.
    """
    starts = np.cumsum([0, *(each.max() for each in surveys[:-1])]) % 1
    lows = np.repeat(starts, [len(each) for each in surveys])
    highs = lows + np.concatenate(surveys)
    turns = (
        np.minimum.outer(highs, highs + turn) - np.maximum.outer(lows, lows + turn)
        for turn in (-1, 0, 1)
    )
    return np.asarray(sum(np.maximum(each, 0) for each in turns))

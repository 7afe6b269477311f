"""What is fitted when only the clustering, or only the lensing, is there."""

from collections.abc import Collection, Sequence

from catweights.base.errors import InputError
from catweights.base.messages import log
from catweights.config.model import AMPLITUDES
from catweights.probes import Statistic
from catweights.theory.description import Survey
from catweights.weights.compression import explain_degeneracy


def without_sigma8(survey: Survey, parameters: Sequence[str], alone: Statistic) -> list[str]:
    """Return the parameters of a fit of bσ8 or bσ8², which holds σ8 at its fiducial value."""
    is_clustering = alone.lenses == 2
    log.info(
        "%s alone measures %s, and not σ8. For σ8, fit clustering and lensing together.",
        alone.symbol,
        "b σ8" if is_clustering else "b σ8²",
    )
    # A slice with few sources behind it has too little lensing for a bias of its own.
    names = parameters if is_clustering else survey.in_wide_bin(parameters)
    return [name for name in names if name != "sigma8"]


def require_sigma8_measurable(
    survey: Survey, parameters: Sequence[str], statistics: Collection[Statistic]
) -> None:
    """Refuse to free both σ8 and the bias with one statistic, which only non-linear terms part."""
    is_free = "sigma8" in {*parameters} - {*survey.priors}
    if len({*statistics}) == 1 and is_free and survey.has_unknown_bias(parameters):
        raise InputError(
            f"{explain_degeneracy(AMPLITUDES)} Use both probes, or leave out sigma8 to fit that "
            "product."
        )

"""The likeliest cause of a failed check, from the pattern of what differs."""

from collections.abc import Sequence
from dataclasses import dataclass

from catweights.health.findings import Finding
from catweights.measure.check.comparison import ClusteringComparison, Comparison
from catweights.measure.check.redshift_scatter import slice_correlations
from catweights.measure.estimators.jackknife import errors
from catweights.measure.measurement import Measurement

_ABOUT_THE_RANDOMS = {"fields", "nz_varies", "matched_randoms", "shared_draws"}
_ABOUT_THE_REDSHIFTS = {"random_redshifts", "coarse_redshifts"}
_SIGNIFICANCE = 2.0


@dataclass(frozen=True)
class Cause:
    """A clause that follows "because", and some sentences on what to do."""

    clause: str
    advice: str


_SCATTER = "the lenses' redshifts have larger errors than the config says"
_UNRESOLVED = Cause(
    "the signal changes within a slice by more than the slices resolve",
    'Give [lenses] z_edges more slices, or set [weights] interpolation = "step".',
)
_MISMATCHED_RANDOMS = Cause(
    "the randoms do not match the lenses in some parts of the sky",
    "Mend the findings about the data first. If each Galactic cap or imaging region has randoms of "
    "its own, name the regions with [lenses] region or region_by_field.",
)
_UNFIT_REDSHIFTS = Cause(
    "the redshifts of the lenses or the randoms are at fault",
    "Mend the findings about the redshifts first.",
)
_COPYING_RANDOMS = Cause(
    "the randoms follow the lenses' own density on the sky",
    "The slices anti-correlate, as they do when randoms are drawn from a list of targets, or are "
    "matched to the lenses in many small regions. That also lowers each slice's w(θ). Name any "
    "such regions with [lenses] region, or use randoms that follow only the survey's mask.",
)
_ANGULAR_SYSTEMATICS = Cause(
    "a pattern on the sky is shared by lenses at different redshifts",
    "Even distant slices correlate. Look for depth, extinction or stars that [lenses] weight does "
    "not correct, and for a mask that the randoms lack; the report's map of lenses per random may "
    "show it. In a large survey, [model] magnification also correlates distant slices.",
)
_OVERSTATED_SCATTER = Cause(
    "the lenses' redshifts have smaller errors than the config says",
    "The slices correlate less than the model expects. Check [lenses] z_error or true_nz.",
)
_UNDERSTATED_SCATTER = Cause(
    _SCATTER,
    "Neighbouring slices correlate more than the model expects. Check [lenses] z_error or true_nz.",
)
_ACROSS_EDGES = Cause(
    "neighbouring slices cluster across their common edge, which the model leaves out",
    'Set [model] projection = "exact" and rsd = true. If the check still fails, the redshifts may '
    "have small errors, which [lenses] z_error describes.",
)


def likeliest_cause(
    measurement: Measurement,
    failed: Sequence[Comparison],
    health: Sequence[Finding],
) -> Cause:
    """Return why some comparisons failed, although their columns are right."""
    survey = measurement.survey
    clustering = [each for each in failed if type(each) is ClusteringComparison]
    if any(each.kind in _ABOUT_THE_REDSHIFTS for each in health):
        return _UNFIT_REDSHIFTS
    if not clustering:
        return _UNRESOLVED
    if scatter := [each.message for each in health if each.kind == "redshift_scatter"]:
        return Cause(_SCATTER, scatter[0])
    if any(each.kind in _ABOUT_THE_RANDOMS for each in health):
        return _MISMATCHED_RANDOMS
    _, neighbours, distant = slice_correlations(measurement)
    # Redshift errors correlate neighbours most, and a pattern on the sky all slices alike.
    falls_off = neighbours[0] - distant[0] > _SIGNIFICANCE * errors(neighbours - distant)
    if distant[0] > _SIGNIFICANCE * errors(distant) and not falls_off:
        return _ANGULAR_SYSTEMATICS
    # The slices' own correlations are used for the sign, since signed columns can reverse it.
    if not survey.is_photometric and neighbours[0] + distant[0] < 0:
        return _COPYING_RANDOMS
    if survey.is_photometric and clustering[0].pulls.sum() < 0:
        return _OVERSTATED_SCATTER
    is_limber = survey.model.projection == "limber"
    return _ACROSS_EDGES if is_limber and not survey.is_photometric else _UNDERSTATED_SCATTER

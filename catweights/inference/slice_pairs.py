"""Whether a measurement's pairs between slices may be used, and the sentence that says so."""

from collections.abc import Iterable

from catweights.health.findings import Finding, Kind, in_brief
from catweights.theory.description import Survey
from catweights.theory.slice_pairs import LEAK, has_slice_pairs

# Each of these may correlate the slices, which a fit would take for noise in the lensing.
_DOUBTS: tuple[Kind, ...] = (
    "check",
    "poor_fit",
    "duplicates",
    "shared_draws",
    "fields",
    "nz_varies",
    "matched_randoms",
    "random_redshifts",
    "random_grid",
    "local_nbar",
    "redshift_scatter",
)


def obstacle_to_pairs(survey: Survey, bins: int, findings: Iterable[Finding]) -> str | None:
    """Return None if they may be used. Else return why not, which is "" if there are none."""
    if survey.geometry or survey.slices < 2:
        return ""
    if not has_slice_pairs(survey, bins):
        reason = f"{survey.slices} slices in {bins} bins make too many of them"
    elif not (reason := in_brief(each for each in findings if each.kind in _DOUBTS)):
        return None
    return pairs_left_out(reason)


def pairs_left_out(reason: str) -> str:
    """Return the sentence that they are not used."""
    return f"The pairs between slices are not used, since {reason}."


def pairs_in_words(survey: Survey) -> str:
    """Return how a fit uses them."""
    words = "The result uses the pairs between slices, and allows for a pattern on the sky."
    if survey.has_uncertain_tails:
        words += (
            " The lenses are photometric, so it uses only what is left of those pairs if about "
            f"{LEAK:.0%} of any slice may lie in any other."
        )
    return words

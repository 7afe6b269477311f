"""The kinds of finding about the data's health, and the refusal of a result that has one.

No result is given until the user accepts each finding by its kind. The other modules here look
for them in the catalogues. This one has the findings on the placeholders that `init` left.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

from catweights.base.messages import InDoubt, InputError, did_you_mean

Kind = Literal[
    "check",
    "poor_fit",
    "two_solutions",
    "interpolation",
    "small_scales",
    "wide_angles",
    "narrow_patches",
    "unlike_mocks",
    "placeholder",
    "source_bins",
    "outliers",
    "duplicates",
    "shared_draws",
    "fields",
    "nz_varies",
    "matched_randoms",
    "random_redshifts",
    "random_grid",
    "coarse_mask",
    "local_nbar",
    "coarse_redshifts",
    "redshift_scatter",
    "shear_sign",
    "shear_varies",
    "shear_scale",
    "uneven_patches",
]


@dataclass(frozen=True)
class HealthFinding:
    """A message says what was seen, how much it can matter, and how to mend it."""

    kind: Kind
    message: str

    @property
    def heading(self) -> str:
        """Its kind, as a sentence."""
        subject = _SUBJECTS[self.kind]
        return f"{subject[0].upper()}{subject[1:]}."


_SUBJECTS: dict[Kind, str] = {
    "check": "the check failed",
    "poor_fit": "the model fits poorly",
    "two_solutions": "the fit has two solutions",
    "interpolation": "the fit is far from the fiducial cosmology",
    "small_scales": "the fit reaches scales at which one-loop bias fails",
    "wide_angles": "the fit reaches angles at which the sky is not flat",
    "narrow_patches": "the patches are too narrow for a jackknife",
    "unlike_mocks": "the mocks are unlike the data",
    "placeholder": "the config still has invented values",
    "source_bins": "the shapes do not match their source bins",
    "outliers": "the shapes have outliers",
    "duplicates": "a catalogue has repeated rows",
    "shared_draws": "files of randoms repeat the same redshifts",
    "fields": "the lenses per random vary over the sky",
    "nz_varies": "the lenses' n(z) varies over the sky",
    "matched_randoms": "the randoms were matched to the lenses in regions",
    "random_redshifts": "the randoms' n(z) is not the lenses'",
    "random_grid": "the randoms lie on a grid",
    "coarse_mask": "the mask's pixels are too large for the scales in use",
    "local_nbar": "the randoms' local density is not the lenses'",
    "coarse_redshifts": "the redshifts are too coarse for w_p",
    "redshift_scatter": "the lenses' redshifts scatter, which the model leaves out",
    "shear_sign": "the lensing signal is too low, or is not tangential",
    "shear_varies": "a part of the shapes lacks the lensing signal of the rest",
    "shear_scale": "the shapes' calibration or scatter is not what it should be",
    "uneven_patches": "the patches are too uneven for the jackknife",
}


def in_brief(findings: Iterable[HealthFinding]) -> str:
    """Return a clause for each kind of finding."""
    return "; ".join(dict.fromkeys(_SUBJECTS[finding.kind] for finding in findings))


Accept = Iterable[str] | str
"""Kinds of finding, or "check" for a failed check."""


def known_kinds(accept: Accept) -> list[str]:
    """Return the kinds that a user names, which commas may part, or refuse an unknown one."""
    text = accept if isinstance(accept, str) else ",".join(accept)
    names = text.replace(",", " ").split()
    for name in names:
        if name not in get_args(Kind):
            raise InputError(
                f"--accept: {name!r} is no kind of finding. {did_you_mean(name, get_args(Kind))}"
            )
    return names


def kinds_of(findings: Iterable[HealthFinding]) -> list[str]:
    """Return each kind once."""
    return [*dict.fromkeys(finding.kind for finding in findings)]


def accept_flags(kinds: Iterable[str]) -> str:
    """Return the option that accepts some kinds."""
    return f"--accept {','.join(kinds)}"


def require_accepted(findings: Iterable[HealthFinding], accept: Accept) -> list[str]:
    """Return the kinds of some findings, or refuse unless every one is accepted."""
    findings, names = list(findings), known_kinds(accept)
    if unaccepted := [finding for finding in findings if finding.kind not in names]:
        reasons = "".join(f"\n  {finding.kind}: {finding.message}" for finding in unaccepted)
        raise InDoubt(
            f"No result is given, since it would be in doubt.{reasons}\nMend the cause. If you "
            f"have shown that it is harmless, add {accept_flags(kinds_of(findings))}."
        )
    return kinds_of(findings)


_BIAS = "[lenses] bias"
# What is at stake if a placeholder is wrong, by its key.
_STAKES = {
    _BIAS: "σ8 fitted at a fixed bias is wrong by the same factor",
    "[lenses] weight": "Without the survey's completeness weights, w(θ) can be off by several σ",
    "[lenses] z": "It is named like a photometric redshift. Taken as exact, it can raise σ8 by 20%",
    "[sources] z0": "σ8 is only as good as the source n(z), and can be off by tens of per cent",
    "[sources] nz_bin": "With another bin's n(z), σ8 can be off by tens of per cent",
    "[sources] preset": "Another release's calibration moves σ8 by a few per cent",
    "[sources] response": "Distortions taken for shears raise σ8 by over half",
}
_MENDS = {"[sources] z0": "nz = FILE in its place", "[lenses] z": "z_error or true_nz"}


def placeholder_findings(entries: Iterable[str], with_bias: bool = False) -> list[HealthFinding]:
    """Return a finding for each entry such as "[sources] z0 = 0.33".

    The bias is left out unless asked for, since it matters only to a fit that holds it fixed.
    """
    findings = []
    for entry in entries:
        key = entry.partition(" = ")[0]
        stake = _STAKES.get(key, "The weights and the forecast depend on it")
        mend = _MENDS.get(key, "the survey's own value")
        if with_bias or key != _BIAS:
            message = (
                f"{entry} is still a placeholder from `catweights init`. {stake}. Give {mend}, "
                "or if it is right, remove it from that section's `placeholders`."
            )
            findings.append(HealthFinding("placeholder", message))
    return findings

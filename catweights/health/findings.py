"""What is said about the data's health."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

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
class Finding:
    """A message says what was seen, how much it can matter, and how to mend it."""

    kind: Kind
    message: str

    @property
    def heading(self) -> str:
        """Its kind, as a sentence."""
        return f"{_SUBJECTS[self.kind][0].upper()}{_SUBJECTS[self.kind][1:]}."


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


def in_brief(findings: Iterable[Finding]) -> str:
    """Return a clause for each kind of finding."""
    kinds = dict.fromkeys(each.kind for each in findings)
    return "; ".join(_SUBJECTS[kind] for kind in kinds)

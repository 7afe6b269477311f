"""What is said about the data's health."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal[
    "placeholder",
    "source_bins",
    "outliers",
    "duplicates",
    "shared_draws",
    "fields",
    "nz_varies",
    "matched_randoms",
    "shear_sign",
    "shear_scale",
]


@dataclass(frozen=True)
class Finding:
    """A message says what was seen, how much it can matter, and how to mend it."""

    kind: Kind
    message: str

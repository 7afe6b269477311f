"""[blinding], and the hidden shifts that its key stands for.

Every secret number is the SHA-256 of the key and of a text that names its purpose. So the numbers
are the same on every machine, and none tells anything of another.
"""

import hashlib
from dataclasses import dataclass
from typing import Self

from pydantic import Field, model_validator

from catweights.base.files import read_errors
from catweights.base.messages import InputError
from catweights.config.values import BlindingKey, Cosmology, File, Number, Section

NOTICE = "These results are blinded: every measured value carries a hidden shift."
_USUAL_RANGES = {"sigma8": 0.12, "omega_m": 0.05}


class BlindingSettings(Section, BlindingKey):
    """[blinding]."""

    key_file: File | None = None
    sigma8_range: Number = Field(default=_USUAL_RANGES["sigma8"], gt=0, le=0.25)
    omega_m_range: Number = Field(default=_USUAL_RANGES["omega_m"], ge=0, le=0.1)

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        defaults = type(self).model_fields
        if not self.key_file and any(value != defaults[key].default for key, value in self):
            raise ValueError("nothing is blinded without key_file. Give it")
        return self


def _digest(settings: BlindingKey, purpose: str) -> bytes:
    """Return bytes that follow from the key, and tell nothing of those for another purpose."""
    path = settings.key_file
    assert path is not None
    if not path.exists():
        raise InputError(f"The blinding key {path} is missing. Restore it.")
    with read_errors(path):
        # A byte-order mark or other line ends must not make another key.
        key = b" ".join(path.read_bytes().removeprefix(b"\xef\xbb\xbf").split())
    if not key:
        raise InputError(f"[blinding] key_file {path} is empty. Put any text in it.")
    return hashlib.sha256(purpose.encode() + b"\0" + key).digest()


def _salts(settings: BlindingKey) -> dict[str, dict[str, str]]:
    """Return the text that is added to the purpose of each shift, for each tag that a run may have.

    From the key alone, two ranges would give the open result by extrapolation. So any range but
    the usual one enters the draw, as a salt. Version 0.3.0 had no salts, and its runs keep their
    shifts: the first tag is theirs, and the last is that of a new run.
    """
    ranges = {"sigma8": settings.sigma8_range, "omega_m": settings.omega_m_range}
    salts = {
        name: f" {reach}" for name, reach in ranges.items() if reach not in (0, _USUAL_RANGES[name])
    }

    def tag(salted_names: str) -> str:
        purpose = f"tag {settings.sigma8_range} {settings.omega_m_range}{salted_names}"
        return _digest(settings, purpose)[:3].hex()

    return {tag(""): {}, tag("".join(salts)): salts}


@dataclass(frozen=True)
class Blinding:
    """How a measurement is blinded. `tag` tells keys apart, and holds nothing of their shifts."""

    settings: BlindingKey
    tag: str

    @classmethod
    def of(cls, settings: BlindingKey, tag: str | None = None) -> "Blinding | None":
        """Return that of a config, or None if it is open. A stored tag is kept if it fits."""
        if not settings.key_file:
            return None
        tags = list(_salts(settings))
        return cls(settings, tag if tag and tag in tags else tags[-1])

    def offset(self, name: str) -> float:
        """Return a secret number within ±10, with which to hide a stored amplitude."""
        return 10 * self._draw(f"offset {name}")

    def _draw(self, name: str) -> float:
        """Return the secret number of this name, which is uniform between -1 and 1."""
        if (salts := _salts(self.settings).get(self.tag)) is None:
            raise InputError(
                f"{self.settings.key_file} is not the key that this run was blinded with. "
                "Restore that key."
            )
        return int.from_bytes(_digest(self.settings, name + salts.get(name, ""))) / 2**255 - 1

    def shifts(self, fiducial: Cosmology) -> dict[str, float]:
        """Return the hidden shifts of σ8 and Ω_m, each drawn evenly within its range."""
        # CAMB needs some dark matter, and some dark energy.
        room = min(fiducial.omega_m - fiducial.omega_b, 1 - fiducial.omega_m) / 2
        ranges = {
            "sigma8": self.settings.sigma8_range,
            "omega_m": min(self.settings.omega_m_range, room),
        }
        return {name: reach * self._draw(name) for name, reach in ranges.items()}

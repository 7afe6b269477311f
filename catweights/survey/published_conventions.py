"""Which statistics a published file holds, and how its w_p and ΔΣ are defined.

Neither format has a standard for w_p and ΔΣ, so teams store them as if they were angular.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catweights.base.errors import InputError
from catweights.base.messages import listed, log
from catweights.config.loading import load_as
from catweights.config.published import (
    ARCMINUTES,
    DELTA_SIGMA_UNITS,
    KEYS_OF,
    R_UNITS,
    DataSettings,
    Distances,
)
from catweights.probes import ANGULAR, DELTA_SIGMA, KINDS, PROJECTED, W_P, Statistic, Statistics
from catweights.survey.published import Published
from catweights.theory.distributions import Distribution

_ANGULAR_NAMES = ("wtheta", "gammat", "xi", "xit")
_PROJECTED_NAMES = ("wp", "wrp", "ds", "dsigma", "deltasigma", "esd")
# By the number of lenses in a pair. Galaxies' γ_t and w(θ) are far below these in most bins, and
# their ΔΣ in h M☉/pc² and w_p in Mpc/h are above them out to about 40 Mpc/h.
_LARGEST_ANGULAR = {1: 0.05, 2: 2.0}
_NEEDED = {
    "comoving": "true, if R, w_p and ΔΣ are",
    "r_unit": " or ".join(f'"{unit}"' for unit in R_UNITS),
    "delta_sigma_unit": 'such as "h Msun/pc^2"',
    "pi_max": "how far along the line of sight w_p reaches",
    "distances_from": "the cosmology of the measurement, as in { omega_m = 0.3 }",
    "covariance_samples": "the number of mocks or patches, or 0 if it needs no correction",
}
# What `statistics = "projected"` means in a run, each with its words.
_OURS = {
    "comoving": (True, "true"),
    "r_unit": ("Mpc/h", '"Mpc/h"'),
    "delta_sigma_unit": ("h Msun/pc^2", '"h Msun/pc^2"'),
    "pi_max": (100.0, "100"),
    "distances_from": (None, "[cosmology]"),
    "covariance_samples": (0, "0"),
}


@dataclass(frozen=True)
class Block:
    """A table of a two-point file, or a data type of a sacc file.

    Attributes:
        lenses: how many of a pair's two galaxies are lenses.
        unit, value_unit: as the file writes those of the separations and the values, or "".
    """

    name: str
    lenses: int
    values: Sequence[float]
    unit: str
    value_unit: str = ""

    @property
    def kinds(self) -> set[Statistics]:
        """Those that its name, its unit and the size of its values allow."""
        if self._is_called_projected:
            return {PROJECTED}
        sizes = [abs(value) for value in self.values if np.isfinite(value)] or [0]
        is_large = np.median(sizes) > _LARGEST_ANGULAR[self.lenses]
        return {ANGULAR} if self._is_called_angular and not is_large else {ANGULAR, PROJECTED}

    @property
    def is_plain(self) -> bool:
        """Whether it says what it holds, and nothing in it disagrees."""
        return len(self.kinds) == 1 and self._is_called_angular != self._is_called_projected

    @property
    def _is_called_angular(self) -> bool:
        return _stem(self.name) in _ANGULAR_NAMES or _spelt(self.unit).startswith((*ARCMINUTES,))

    @property
    def _is_called_projected(self) -> bool:
        return _stem(self.name) in _PROJECTED_NAMES or "pc" in (self.unit + self.value_unit).lower()


def _stem(name: str) -> str:
    return re.sub(r"^galaxy_(shear)?density|_", "", name.lower())


def _spelt(unit: str) -> str:
    """Return a unit in one spelling, with any negative power as a divisor."""
    bare = re.sub(r"comoving|[\s,^*_{}()]", "", unit.lower()).replace("solmass", "msun")
    bare = re.sub(r"(m?pc)-2", r"/\g<1>2", re.sub(r"^h-1(.+)|(.+)h-1$", r"\1\2/h", bare))
    return bare.replace("-", "")


def sacc_lenses(data_type: str) -> int:
    """Return how many lenses a pair of a sacc type has, or 0 if it is none of our statistics."""
    lenses = {"galaxy_density": 2, "galaxy_shearDensity": 1}.get("_".join(data_type.split("_")[:2]))
    return lenses if lenses and _stem(data_type) in (*_ANGULAR_NAMES, *_PROJECTED_NAMES) else 0


def statistics_of(blocks: Sequence[Block], settings: DataSettings) -> dict[str, Statistic]:
    """Return the statistic of each block that is of the file's kind, or the config's, by name."""
    if not blocks:
        return {}
    found = listed([f"{block.name} ({block.unit or 'no unit'})" for block in blocks])
    kinds = set.union(*(block.kinds for block in blocks))
    if settings.statistics:
        kind = KINDS[settings.statistics]
    elif len(kinds) == 1 and all(block.is_plain for block in blocks):
        (kind,) = kinds
    elif settings.theta_unit and ANGULAR in kinds:
        kind = ANGULAR
    else:
        raise InputError(
            f"{settings.file} holds {found}, whose names, units and sizes do not say which "
            'statistics to fit. Set [data] statistics = "projected" for w_p and ΔΣ, or "angular" '
            "for w(θ) and γ_t."
        )
    if kind not in kinds:
        raise InputError(
            f"{settings.file} holds {found}, and so no {kind.name} statistics. Mend [data] "
            "statistics."
        )
    for other in {*KINDS} - {kind.name}:
        if keys := [key for key in KEYS_OF[other] if getattr(settings, key) not in (None, ())]:
            raise InputError(
                f"{settings.file} holds {kind.name} statistics, on which [data] {keys[0]} has no "
                f"effect. Remove it. Their keys are {listed([*KEYS_OF[kind.name]])}."
            )
    by_lenses = {statistic.lenses: statistic for statistic in kind}
    return {block.name: by_lenses[block.lenses] for block in blocks if kind in block.kinds}


def with_conventions(
    published: Published,
    blocks: Sequence[Block],
    metadata: Mapping[str, Any],
    settings: DataSettings,
) -> Published:
    """Return any w_p and ΔΣ in Mpc/h and h M☉/pc², with what defines them."""
    present = {point.statistic for point in published.points}
    if not present & {*PROJECTED}:
        return published
    path = published.path
    spreads = (lens.nz for lens in published.lenses if isinstance(lens.nz, Distribution))
    if W_P not in present and not all(nz.sharp_edges.size for nz in spreads):
        raise InputError(
            f"{path} has no w_p, and a lens n(z) with no sharp edge. If those lenses are "
            "photometric, the file lacks the redshifts that gave R and Σ_c. Use their γ_t."
        )
    stated = _stated(blocks, metadata, settings)
    if published.samples or "catweights" in metadata:
        stated.append(("covariance_samples", published.samples))
    settings = _completed(settings, stated)
    if settings.comoving is False:
        raise InputError(
            f"{path} is in physical units, and only comoving ones are modelled. The factors of "
            "1 + z differ for each lens, so measure it again in comoving units."
        )
    unused = {"pi_max": W_P, "delta_sigma_unit": DELTA_SIGMA}
    needed = [key for key in _NEEDED if key not in unused or unused[key] in present]
    unsaid = [key for key in needed if getattr(settings, key) is None]
    # A unit without h may be meant as it stands, or may have lost its h.
    is_in_doubt = {
        "r_unit": any("pc" in block.unit.lower() for block in blocks),
        "delta_sigma_unit": any("pc" in b.value_unit.lower() for b in blocks if b.lenses == 1),
    }
    if missing := [key for key in unsaid if not settings.statistics or is_in_doubt.get(key)]:
        keys = listed([f"{key} ({_NEEDED[key]})" for key in missing])
        raise InputError(f"{path} does not say how it was measured. Give [data] {keys}.")
    if unsaid:
        log.warning(
            "%s does not say how it was measured, so it is taken to be like a projected run's: %s. "
            "Check each against its paper, and state it in [data].",
            path,
            listed([f"{key} = {_OURS[key][1]}" for key in unsaid]),
        )
        settings = settings.model_copy(update={key: _OURS[key][0] for key in unsaid})
    assert settings.r_unit
    length = _in_h_units(R_UNITS[settings.r_unit], settings)
    factors = {W_P: length, DELTA_SIGMA: 1.0}
    if settings.delta_sigma_unit:
        factors[DELTA_SIGMA] = _in_h_units(DELTA_SIGMA_UNITS[settings.delta_sigma_unit], settings)
    points, of_rows = [], np.ones(published.length)
    for point in published.points:
        of_rows[point.row] = factor = factors[point.statistic]
        radii = {name: length * getattr(point, name) for name in ("separation", "low", "high")}
        points.append(replace(point, value=factor * point.value, **radii))
    return replace(
        published,
        points=points,
        covariance=published.covariance * np.outer(of_rows, of_rows),
        # Without w_p, it has no effect.
        pi_max=length * (settings.pi_max or 100.0),
        distances_from=settings.distances_from,
    )


def _stated(
    blocks: Sequence[Block], metadata: Mapping[str, Any], settings: DataSettings
) -> list[tuple[str, object]]:
    """Return what a file says of the keys of [data]. It may say one in several places."""

    def table(key: str) -> dict[str, Any]:
        try:
            return dict(json.loads(metadata.get(key, "{}")))
        except (TypeError, ValueError):
            return {}

    stated: list[tuple[str, object]] = []
    # A joint export keeps each run's metadata, and the runs must then agree.
    for run in [*table("runs").values(), {**metadata, "distances_from": table("distances_from")}]:
        stated += [("pi_max", run[key]) for key in ("pi_max", "pimax") if key in run]
        if cosmology := run.get("distances_from"):
            keys = cosmology.keys() & Distances.model_fields
            stated.append(("distances_from", {key: cosmology[key] for key in keys}))
    lengths = [table("units").get("r", ""), *(block.unit for block in blocks)]
    densities = [table("units").get("delta_sigma", "")]
    densities += [block.value_unit for block in blocks if block.lenses == 1]
    for key, units, known in (
        ("r_unit", lengths, R_UNITS),
        ("delta_sigma_unit", densities, DELTA_SIGMA_UNITS),
    ):
        spellings = {_spelt(unit): unit for unit in known}
        for unit in (unit for unit in units if "pc" in unit.lower()):
            if frame := re.search("comoving|physical|proper", unit.lower()):
                stated.append(("comoving", frame[0] == "comoving"))
            name = spellings.get(_spelt(re.sub("physical|proper", "", unit.lower())))
            if name is None:
                raise InputError(
                    f"{settings.file} has the unit {unit!r}. Convert it to one of "
                    f"{listed([*known])}."
                )
            # FITS units have no h, so a unit without it may only have lost it.
            if "h" in name:
                stated.append((key, name))
    return stated


def _completed(settings: DataSettings, stated: Sequence[tuple[str, object]]) -> DataSettings:
    """Return the settings with what the file states, unless any two of them disagree."""
    for key, value in stated:
        try:
            from_file = getattr(load_as(DataSettings, {"file": settings.file, key: value}), key)
        except InputError:
            raise InputError(f"{settings.file} gives {key} as {value!r}. Mend it.") from None
        given = getattr(settings, key)
        if isinstance(given, Distances):
            # Each may give a key that the other leaves out.
            given = from_file.model_copy(update=given.model_dump(exclude_unset=True))
            from_file = given.model_copy(update=from_file.model_dump(exclude_unset=True))
        if given not in (None, from_file):
            raise InputError(
                f"{settings.file} gives {key} as {value}, but [data] or another part of the file "
                f"gives {given}. Remove [data] {key}, or fit those parts singly."
            )
        settings = settings.model_copy(update={key: from_file})
    return settings


def _in_h_units(unit: tuple[float, int], settings: DataSettings) -> float:
    """Return the factor for a unit that is a size times a power of h."""
    size, power = unit
    h = settings.distances_from and settings.distances_from.h
    if power and not h:
        raise InputError(
            f"{settings.file} has a unit without h. Add the h of its measurement to [data] "
            "distances_from."
        )
    return float(size * (h or 1) ** power)

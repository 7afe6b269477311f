"""Reading a published vector from a sacc or two-point FITS file, with its conventions.

Which statistics a published file holds, and how its w_p and ΔΣ are defined.

Neither format has a standard for w_p and ΔΣ, so teams store them as if they were angular.
"""

import contextlib
import io
import itertools
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from catweights import migrations
from catweights.base.arrays import midpoints
from catweights.base.messages import InputError, import_extra, listed, log
from catweights.config.loading import load_as
from catweights.config.samples import SampleSettings
from catweights.config.sections import (
    ARCMINUTES,
    DELTA_SIGMA_UNITS,
    KEYS_OF,
    R_UNITS,
    DataSettings,
    Distances,
)
from catweights.probes import (
    ANGULAR,
    DELTA_SIGMA,
    KINDS,
    PROJECTED,
    THETA,
    W_P,
    Statistic,
    Statistics,
)
from catweights.survey.describe import unit_distribution
from catweights.survey.nz import TRACER_NAMES, NzTable, in_tracer_order, read_nz
from catweights.survey.published import Bin, Point, Published, to_arcminutes, within_cuts
from catweights.tables.catalog import library_errors
from catweights.tables.fits_file import FitsFile, Hdu
from catweights.tables.fits_tables import FitsCatalog, read_image
from catweights.tables.formats import file_format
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


TWO_POINT_CARDS = {
    "CATWBLND": "blinded",
    "CATWSAMP": "covariance_samples",
    "CATWFACT": "covariance_factor",
}
"""The cards beside the covariance of our own exports, with their keys in sacc's metadata."""

_LENSES_IN_PAIR = {("GPR", "GPR"): 2, ("G+R", "GPR"): 1}
_SEPARATION_TAGS = ("theta", "r", "rp", "r_p", "radius")
_LARGEST_NON_ARCMINUTES = 6.0
_SAMPLE_KEYS = ("covariance_samples", "covariance_realizations", "nreal")


def read_published(settings: DataSettings) -> Published:
    """Return the points within the scale cuts."""
    kind = file_format(settings.file)
    if kind not in ("fits", "hdf5"):
        raise InputError(
            f"{settings.file} is neither sacc nor two-point FITS. Give one as [data] file."
        )
    if kind == "fits":
        with FitsFile(settings.file) as file:
            if any("2PTDATA" in hdu.header for hdu in file.hdus):
                return within_cuts(_from_two_point(file, settings), settings)
    return within_cuts(_from_sacc(settings, kind), settings)


def _from_sacc(settings: DataSettings, kind: str) -> Published:
    path, sacc = settings.file, import_extra("sacc", "sacc", f"Reading {settings.file}")
    # sacc prints and warns of its own older layouts, which it reads correctly.
    with (
        library_errors(path, "sacc"),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        content = getattr(sacc.Sacc, f"load_{kind}")(str(path))
    if content.covariance is None:
        raise InputError(f"{path} holds no covariance. Give [data] file one that does.")
    blocks = _sacc_blocks(content)
    statistics = statistics_of(blocks, settings)
    lenses, sources = _sacc_bins(content, statistics, path, kind)
    points = []
    for row, each in enumerate(content.data):
        if statistic := statistics.get(each.data_type):
            lens, other = sorted(each.tracers, key=lambda name: name not in lenses)
            places = lenses.index(lens), (sources if other in sources else lenses).index(other)
            separations = _sacc_separations(content, each, statistic, settings)
            # The model of a published vector has no integral constraint, so the data get it back.
            constraint = each.tags.get("integral_constraint") or 0
            value = float(np.ma.filled(each.value, np.nan)) + constraint
            points.append(Point(row, statistic, *places, value, *separations))
    samples, applied = _sampling_of(content.metadata)
    published = Published(
        path,
        points,
        len(content.data),
        np.asarray(content.covariance.dense) / applied,
        [_bin(name, partial(_sacc_nz, content, name, path)) for name in lenses],
        [_bin(name, partial(_sacc_nz, content, name, path)) for name in sources],
        Counter(each.data_type for each in content.data if each.data_type not in statistics),
        samples,
        bool(content.metadata.get("blinded")),
    )
    metadata = {key.lower(): value for key, value in content.metadata.items()}
    used = [block for block in blocks if block.name in statistics]
    return with_conventions(published, used, metadata, settings)


def _sacc_blocks(content: Any) -> list[Block]:
    values: dict[tuple[str, str], list[float]] = {}
    for point in content.data:
        if sacc_lenses(point.data_type):
            place = point.data_type, _sacc_unit(content, point)
            values.setdefault(place, []).append(float(np.ma.filled(point.value, np.nan)))
    return [Block(name, sacc_lenses(name), own, unit) for (name, unit), own in values.items()]


def _sacc_tag(point: Any) -> str:
    """Return the name under which a point has its separation."""
    tags = {tag.removesuffix("_min") for tag, value in point.tags.items() if value is not None}
    return next((name for name in _SEPARATION_TAGS if name in tags), THETA.name)


def _sacc_unit(content: Any, point: Any) -> str:
    key = f"{_sacc_tag(point)}_unit"
    return str(point.tags.get(key) or content.metadata.get(key) or "")


def _bin(name: str, read: Callable[[], Distribution]) -> Bin:
    """A bad n(z) matters only if the cuts leave a point of its bin."""
    try:
        return Bin(name, read())
    except InputError as error:
        return Bin(name, error)


def _sampling_of(metadata: Mapping[str, str | float]) -> tuple[int, float]:
    """Return the samples behind a sacc covariance or 0, and any factor that it already holds."""
    for key, value in metadata.items():
        if key.lower() in _SAMPLE_KEYS and str(value).isdigit():
            return int(value), float(metadata.get("covariance_factor", 1))
    return migrations.jackknife_patches(str(metadata.get("covariance", ""))), 1.0


def _sacc_bins(
    content: Any, statistics: Mapping[str, Statistic], path: Path, file_kind: str
) -> tuple[list[str], list[str]]:
    """Return the lens and source tracers in order, with any of their families that have no data."""
    pairs = {(each.data_type, each.tracers) for each in content.data}
    in_pair = {kind: statistic.lenses for kind, statistic in statistics.items()}
    lenses = {name for kind, names in pairs if in_pair.get(kind) == 2 for name in names}
    sources = {name for kind, names in pairs if kind.startswith("galaxy_shear_") for name in names}

    def lens_score(name: str) -> int:
        quantity = getattr(content.tracers.get(name), "quantity", "")
        is_lens = name in lenses or quantity == "galaxy_density"
        is_source = name in sources or quantity == "galaxy_shear"
        if is_lens != is_source:
            return 2 if is_lens else -2
        if re.search(TRACER_NAMES["sources"], name, re.IGNORECASE):
            return -1
        return 1 if re.search(TRACER_NAMES["lenses"], name, re.IGNORECASE) else 0

    for names in sorted(names for kind, names in pairs if in_pair.get(kind) == 1):
        source, lens = sorted(names, key=lens_score)
        if lens_score(source) == lens_score(lens):
            raise InputError(
                f"{path}: nothing says which of {source} and {lens} is the lens. Give "
                "its tracers their quantity."
            )
        lenses.add(lens)
        sources.add(source)

    def family(own: set[str], others: set[str]) -> list[str]:
        stems = {name.rstrip("0123456789") for name in own}
        names = own | {
            name for name in content.tracers.keys() - others if name.rstrip("0123456789") in stems
        }
        return in_tracer_order([name for name in in_file if name in names])

    # HDF5 keeps no order of its tracers, so there the data give it.
    in_data = [name for each in content.data for name in each.tracers]
    both = [*in_data, *content.tracers] if file_kind == "hdf5" else [*content.tracers, *in_data]
    in_file = list(dict.fromkeys(both))
    return family(lenses, sources), family(sources, lenses)


def _sacc_separations(
    content: Any, point: Any, statistic: Statistic, settings: DataSettings
) -> list[float]:
    """Return a point's separation and its edges. Angles are in arcminutes, and R as in the file."""
    tags, name, factor = point.tags, _sacc_tag(point), 1.0
    if statistic.axis == THETA:
        stated = _sacc_unit(content, point)
        # sacc's convention is arcminutes, unless the angles are too small for that to be believed.
        if not (stated or settings.theta_unit):
            angles = (each.tags.get("theta") or 0 for each in content.data)
            stated = "arcmin" if any(angle > _LARGEST_NON_ARCMINUTES for angle in angles) else ""
        factor = to_arcminutes(stated, settings, str(settings.file))
    window, middle = tags.get("window"), tags.get(name)
    low, high = (tags.get(f"{name}_{end}") or getattr(window, end, 0) for end in ("min", "max"))
    if middle is None:
        middle = np.sqrt(low * high) or np.nan
    return [factor * (each or middle) for each in (middle, low, high)]


def _sacc_nz(content: Any, name: str, path: Path) -> Distribution:
    if not hasattr(content.tracers.get(name), "nz"):
        raise InputError(f"{path} has no n(z) for the tracer {name}. Add it.")
    tracer = content.tracers[name]
    z, values = np.asarray(tracer.z, float), np.asarray(tracer.nz, float)
    if len(z) < 2 or np.any(np.diff(z) <= 0) or not np.isfinite(values).all() or values.sum() <= 0:
        raise InputError(
            f"{path}: the n(z) of {tracer.name} is empty, undefined or out of order. Mend it."
        )
    edges = midpoints(np.r_[2 * z[0] - z[1], z, 2 * z[-1] - z[-2]]).clip(0)
    return unit_distribution(NzTable(edges, values, "density"), path, "data")


def _from_two_point(file: FitsFile, settings: DataSettings) -> Published:
    path = settings.file
    tables = {hdu.name.lower(): hdu for hdu in file.hdus if "2PTDATA" in hdu.header}
    covariance = next(
        (hdu for hdu in file.hdus if hdu.name.upper() == "COVMAT" or "COVDATA" in hdu.header), None
    )
    if covariance is None:
        raise InputError(f"{path} holds no covariance. Give [data] file one that does.")
    header, points, left_out, length = covariance.header, [], {}, 0
    kernels: dict[str, set[str]] = {"GPR": set(), "G+R": set()}
    blocks = [block for hdu in tables.values() if (block := _two_point_block(file, hdu))]
    statistics = statistics_of(blocks, settings)
    for number in itertools.takewhile(lambda n: f"NAME_{n}" in header, itertools.count()):
        name = header.text(f"NAME_{number}")
        hdu = tables.pop(name.lower(), None)
        start = header.text(f"STRT_{number}")
        if hdu is None or start != str(length):
            raise InputError(
                f"The covariance in {path} does not match the vector: it has {name} "
                f"from row {start}, after {length} numbers. Give the file with this vector's own."
            )
        if statistic := statistics.get(hdu.name):
            for side, quantity in enumerate(_quantities(hdu), 1):
                kernels[quantity].add(hdu.header.text(f"KERNEL_{side}"))
            points += _two_point_rows(FitsCatalog(file, hdu), statistic, length, settings)
        else:
            left_out[name] = hdu.rows
        length += hdu.rows
    for name, hdu in tables.items():
        if "GPR" in _quantities(hdu):
            raise InputError(
                f"The covariance in {path} does not match the vector: it lacks {name}. "
                "Give the file with this vector's own."
            )
        left_out[name] = hdu.rows
    lenses, sources = (_two_point_nz(path, names) for names in kernels.values())
    metadata = {key: header.text(card) for card, key in TWO_POINT_CARDS.items() if card in header}
    samples, applied = _sampling_of(metadata | {"nreal": header.text("NREAL")})
    matrix, is_blinded = read_image(file, covariance) / applied, bool(metadata.get("blinded"))
    published = Published(
        path, points, length, matrix, lenses, sources, left_out, samples, is_blinded
    )
    cards = {
        card.lower(): hdu.header.number(card)
        for hdu in file.hdus
        for card in ("PI_MAX", "PIMAX")
        if re.fullmatch(r"[\d.]+", hdu.header.text(card))
    }
    used = [block for block in blocks if block.name in statistics]
    return with_conventions(published, used, cards, settings)


def _quantities(hdu: Hdu) -> list[str]:
    return [hdu.header.text(f"QUANT{side}") for side in (1, 2)]


def _two_point_block(file: FitsFile, hdu: Hdu) -> Block | None:
    quantities = _quantities(hdu)
    if not (lenses := _LENSES_IN_PAIR.get((min(quantities), max(quantities)))):
        return None
    table = FitsCatalog(file, hdu)
    value, separation = (table.find(name, "another [data] file") for name in ("VALUE", "ANG"))
    values = table.read([value])[value].tolist() if table.rows else []
    return Block(hdu.name, lenses, values, table.unit(separation), table.unit(value))


def _two_point_rows(
    table: FitsCatalog, statistic: Statistic, start: int, settings: DataSettings
) -> list[Point]:
    has_edges = table.has("ANGLEMIN") and table.has("ANGLEMAX")
    angles = ["ANG", "ANGLEMIN", "ANGLEMAX"] if has_edges else ["ANG"] * 3
    bins = ["BIN1", "BIN2"] if _quantities(table.hdu)[0] == "GPR" else ["BIN2", "BIN1"]
    names = [table.find(name, "another [data] file") for name in (*bins, "VALUE", *angles)]
    columns = table.read(names) if table.rows else dict.fromkeys(names, np.zeros(0))
    place = f"{table.hdu.name} in {table.label}"
    factors = [
        to_arcminutes(table.unit(name) or table.unit(names[3]), settings, place)
        if statistic.axis == THETA
        else 1.0
        for name in names[3:]
    ]
    rows = zip(*(columns[name].tolist() for name in names), strict=True)
    return [
        Point(row, statistic, int(lens) - 1, int(other) - 1, value, *np.multiply(theta, factors))
        for row, (lens, other, value, *theta) in enumerate(rows, start)
    ]


def _two_point_nz(path: Path, kernels: set[str]) -> list[Bin]:
    if len(kernels) > 1:
        raise InputError(
            f"{path} mixes the samples {' and '.join(sorted(kernels))}. Give a file "
            "with one of each kind."
        )
    if not kernels:
        return []
    settings = SampleSettings(nz=path, nz_hdu=kernels.pop(), nz_bin=(1,))
    numbers = tuple(range(1, read_nz(settings, "data")[0].siblings + 1))
    tables = read_nz(settings.model_copy(update={"nz_bin": numbers}), "data")
    return [
        _bin(f"{settings.nz_hdu} BIN{number}", partial(unit_distribution, each, path, "data"))
        for number, each in enumerate(tables, 1)
    ]

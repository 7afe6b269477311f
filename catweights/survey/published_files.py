"""Reading a published data vector from a sacc or two-point FITS file.

Neither format has a standard for w_p and ΔΣ, so teams store them as if they were angular. Each
reader therefore first lists the file's blocks, whose names, units and sizes tell which statistics
they hold. Angles end up in arcminutes, R and w_p in Mpc/h, and ΔΣ in h M☉/pc².
"""

import contextlib
import io
import itertools
import json
import re
import warnings
from collections import Counter, defaultdict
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
from catweights.probes import ANGULAR, DELTA_SIGMA, KINDS, PROJECTED, THETA, W_P, Statistic
from catweights.survey.describe import unit_distribution
from catweights.survey.nz import TRACER_NAMES, NzTable, in_tracer_order, read_nz
from catweights.survey.published import Bin, Point, Published, bad_covariance
from catweights.tables.catalog import library_errors
from catweights.tables.fits_file import FitsFile, Hdu
from catweights.tables.fits_tables import FitsCatalog, read_image
from catweights.tables.formats import file_format
from catweights.theory.distributions import Distribution

TWO_POINT_CARDS = {
    "CATWBLND": "blinded",
    "CATWSAMP": "covariance_samples",
    "CATWFACT": "covariance_factor",
}
"""The cards beside the covariance of our own exports, with their keys in sacc's metadata."""

_Metadata = Mapping[str, str | float]
_NO_COVARIANCE = "holds no covariance. Give [data] file one that does."


def read_published(settings: DataSettings) -> Published:
    """Return the points of [data] file that lie within its scale cuts."""
    form = file_format(settings.file)
    if form not in ("fits", "hdf5"):
        raise InputError(
            f"{settings.file} is neither sacc nor two-point FITS. Give one as [data] file."
        )
    if form == "fits":
        with FitsFile(settings.file) as file:
            if any("2PTDATA" in hdu.header for hdu in file.hdus):
                return _from_two_point(file, settings).cut(settings)
    return _SaccFile(settings, form).read().cut(settings)


# Which statistics a file holds

_ANGULAR_NAMES = ("wtheta", "gammat", "xi", "xit")
_PROJECTED_NAMES = ("wp", "wrp", "ds", "dsigma", "deltasigma", "esd")
# By the number of lenses in a pair. Galaxies' γ_t and w(θ) are far below these in most bins, and
# their ΔΣ in h M☉/pc² and w_p in Mpc/h are above them out to about 40 Mpc/h.
_LARGEST_ANGULAR = {1: 0.05, 2: 2.0}


@dataclass(frozen=True)
class _DataBlock:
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
    def is_called_angular(self) -> bool:
        return _stem(self.name) in _ANGULAR_NAMES or _spelt(self.unit).startswith((*ARCMINUTES,))

    @property
    def is_called_projected(self) -> bool:
        return _stem(self.name) in _PROJECTED_NAMES or _has_parsecs(self.unit + self.value_unit)

    @property
    def kinds(self) -> set[str]:
        """The kinds of statistics that its name, its unit and the size of its values allow."""
        if self.is_called_projected:
            return {PROJECTED.name}
        sizes = [abs(value) for value in self.values if np.isfinite(value)] or [0]
        is_small = np.median(sizes) <= _LARGEST_ANGULAR[self.lenses]
        return {ANGULAR.name} if self.is_called_angular and is_small else {*KINDS}


def _stem(name: str) -> str:
    return re.sub(r"^galaxy_(shear)?density|_", "", name.lower())


def _has_parsecs(unit: str) -> bool:
    return "pc" in unit.lower()


def _spelt(unit: str) -> str:
    """Return a unit in one spelling, with any negative power as a divisor: h^-1 Mpc is mpc/h."""
    bare = re.sub(r"comoving|[\s,^*_{}()]", "", unit.lower()).replace("solmass", "msun")
    bare = re.sub(r"^h-1(.+)|(.+)h-1$", r"\1\2/h", bare)
    return re.sub(r"(m?pc)-2", r"/\g<1>2", bare).replace("-", "")


def _statistics_of(blocks: Sequence[_DataBlock], settings: DataSettings) -> dict[str, Statistic]:
    """Return the statistic of each block that is of the file's kind, or the config's, by name."""
    if not blocks:
        return {}
    found = listed([f"{block.name} ({block.unit or 'no unit'})" for block in blocks])
    kinds = set.union(*(block.kinds for block in blocks))
    is_plain = all(block.is_called_angular != block.is_called_projected for block in blocks)
    if settings.statistics:
        kind: str = settings.statistics
    elif len(kinds) == 1 and is_plain:
        (kind,) = kinds
    elif settings.theta_unit and ANGULAR.name in kinds:
        kind = ANGULAR.name
    else:
        raise InputError(
            f"{settings.file} holds {found}, whose names, units and sizes do not say which "
            'statistics to fit. Set [data] statistics = "projected" for w_p and ΔΣ, or "angular" '
            "for w(θ) and γ_t."
        )
    if kind not in kinds:
        raise InputError(
            f"{settings.file} holds {found}, and so no {kind} statistics. Mend [data] statistics."
        )
    (other,) = {*KINDS} - {kind}
    if keys := [key for key in KEYS_OF[other] if getattr(settings, key) not in (None, ())]:
        raise InputError(
            f"{settings.file} holds {kind} statistics, on which [data] {keys[0]} has no effect. "
            f"Remove it. Their keys are {listed([*KEYS_OF[kind]])}."
        )
    by_lenses = {statistic.lenses: statistic for statistic in KINDS[kind]}
    return {block.name: by_lenses[block.lenses] for block in blocks if kind in block.kinds}


def _to_arcminutes(stated: str, settings: DataSettings, place: object) -> float:
    """Return the factor from a file's angles to arcminutes, by its own unit or the config's."""
    word = stated.strip().lower().replace(" ", "").replace("-", "")
    known = next((unit for unit in ARCMINUTES if word.startswith(unit)), None)
    if known and settings.theta_unit not in (None, known):
        raise InputError(
            f"{place} gives its angles in {stated}, unlike [data] theta_unit. Remove that key."
        )
    if not (unit := known or settings.theta_unit):
        raise InputError(
            f"{place} has angles in {stated or 'no stated unit'!r}. Set [data] theta_unit."
        )
    return ARCMINUTES[unit]


def _sampling_of(metadata: _Metadata) -> tuple[int, float]:
    """Return the samples behind a covariance or 0, and any factor that it already holds."""
    for key, value in metadata.items():
        is_count = key.lower() in ("covariance_samples", "covariance_realizations", "nreal")
        if is_count and str(value).isdigit():
            return int(value), float(metadata.get("covariance_factor", 1))
    return migrations.jackknife_patches(str(metadata.get("covariance", ""))), 1.0


def _bin(name: str, read_distribution: Callable[[], Distribution]) -> Bin:
    """A bad n(z) matters only if the cuts leave a point of its bin, so its error is kept."""
    try:
        return Bin(name, read_distribution())
    except InputError as error:
        return Bin(name, error)


# How w_p and ΔΣ were measured

# The keys of [data] that say so, each with its value in a projected run and a hint for the user.
_PI_MAX = 100
_CONVENTIONS = {
    "comoving": (True, "true, if R, w_p and ΔΣ are"),
    "r_unit": ("Mpc/h", " or ".join(f'"{unit}"' for unit in R_UNITS)),
    "delta_sigma_unit": ("h Msun/pc^2", 'such as "h Msun/pc^2"'),
    "pi_max": (_PI_MAX, "how far along the line of sight w_p reaches"),
    "distances_from": (None, "the cosmology of the measurement, as in { omega_m = 0.3 }"),
    "covariance_samples": (0, "the number of mocks or patches, or 0 if it needs no correction"),
}


def _in_our_units(
    published: Published, blocks: Sequence[_DataBlock], metadata: _Metadata, settings: DataSettings
) -> Published:
    """Return any w_p and ΔΣ in Mpc/h and h M☉/pc², with the π_max and distances behind them."""
    present = {point.statistic for point in published.points}
    if not present & {*PROJECTED}:
        return published
    lens_nz = (lens.nz for lens in published.lenses if isinstance(lens.nz, Distribution))
    if W_P not in present and not all(nz.sharp_edges.size for nz in lens_nz):
        raise InputError(
            f"{published.path} has no w_p, and a lens n(z) with no sharp edge. If those lenses are "
            "photometric, the file lacks the redshifts that gave R and Σ_c. Use their γ_t."
        )
    units = {
        "r_unit": [block.unit for block in blocks],
        "delta_sigma_unit": [block.value_unit for block in blocks if block.lenses == 1],
    }
    settings = _with_stated_geometry(settings, metadata)
    settings = _with_stated_units(settings, units, metadata)
    if published.samples or "catweights" in metadata:
        settings = _with_stated(settings, "covariance_samples", published.samples)
    if settings.comoving is False:
        raise InputError(
            f"{published.path} is in physical units, and only comoving ones are modelled. The "
            "factors of 1 + z differ for each lens, so measure it again in comoving units."
        )
    settings = _with_assumed(settings, present, units)

    assert settings.r_unit
    length = _to_h_units(R_UNITS[settings.r_unit], settings)
    factors = {W_P: length, DELTA_SIGMA: 1.0}
    if settings.delta_sigma_unit:
        factors[DELTA_SIGMA] = _to_h_units(DELTA_SIGMA_UNITS[settings.delta_sigma_unit], settings)
    points, row_factors = [], np.ones(published.length)
    for point in published.points:
        row_factors[point.row] = factor = factors[point.statistic]
        radii = {name: length * getattr(point, name) for name in ("separation", "low", "high")}
        points.append(replace(point, value=factor * point.value, **radii))
    return replace(
        published,
        points=points,
        covariance=published.covariance * np.outer(row_factors, row_factors),
        # Without w_p, it has no effect.
        pi_max=length * (settings.pi_max or _PI_MAX),
        distances_from=settings.distances_from,
    )


def _json_table(metadata: _Metadata, key: str) -> dict[str, Any]:
    """Return a table that our exports store as JSON, or an empty one."""
    text: Any = metadata.get(key, "{}")
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError):
        return {}


def _with_stated_geometry(settings: DataSettings, metadata: _Metadata) -> DataSettings:
    """Add the file's π_max and cosmology. A joint export has each run's, and they must agree."""
    runs = list(_json_table(metadata, "runs").values())
    runs.append({**metadata, "distances_from": _json_table(metadata, "distances_from")})
    for run in runs:
        for key in ("pi_max", "pimax"):
            if key in run:
                settings = _with_stated(settings, "pi_max", run[key])
        if cosmology := run.get("distances_from"):
            distances = {key: cosmology[key] for key in cosmology.keys() & Distances.model_fields}
            settings = _with_stated(settings, "distances_from", distances)
    return settings


def _with_stated_units(
    settings: DataSettings, units: Mapping[str, list[str]], metadata: _Metadata
) -> DataSettings:
    """Add what the blocks' `units`, by key, and the metadata say of the units and the frame."""
    exported = _json_table(metadata, "units")
    for key, in_metadata, known in (
        ("r_unit", exported.get("r", ""), R_UNITS),
        ("delta_sigma_unit", exported.get("delta_sigma", ""), DELTA_SIGMA_UNITS),
    ):
        spellings = {_spelt(name): name for name in known}
        for unit in filter(_has_parsecs, [in_metadata, *units[key]]):
            if frame := re.search("comoving|physical|proper", unit.lower()):
                settings = _with_stated(settings, "comoving", frame[0] == "comoving")
            name = spellings.get(_spelt(re.sub("physical|proper", "", unit.lower())))
            if name is None:
                raise InputError(
                    f"{settings.file} has the unit {unit!r}. Convert it to one of "
                    f"{listed([*known])}."
                )
            # FITS units have no h, so a unit without it may only have lost it.
            if "h" in name:
                settings = _with_stated(settings, key, name)
    return settings


def _with_stated(settings: DataSettings, key: str, value: object) -> DataSettings:
    """Return the settings with a value that the file states, unless they hold another."""
    try:
        stated = getattr(load_as(DataSettings, {"file": settings.file, key: value}), key)
    except InputError:
        raise InputError(f"{settings.file} gives {key} as {value!r}. Mend it.") from None
    given = getattr(settings, key)
    if isinstance(given, Distances):
        # Each may give a key that the other leaves out.
        given = stated.model_copy(update=given.model_dump(exclude_unset=True))
        stated = given.model_copy(update=stated.model_dump(exclude_unset=True))
    if given not in (None, stated):
        raise InputError(
            f"{settings.file} gives {key} as {value}, but [data] or another part of the file "
            f"gives {given}. Remove [data] {key}, or fit those parts singly."
        )
    return settings.model_copy(update={key: stated})


def _with_assumed(
    settings: DataSettings, present: set[Statistic], units: Mapping[str, list[str]]
) -> DataSettings:
    """Take a run's conventions for the unstated ones if [data] statistics is set, or refuse."""
    is_needed = {"pi_max": W_P in present, "delta_sigma_unit": DELTA_SIGMA in present}
    unsaid = [
        key for key in _CONVENTIONS if is_needed.get(key, True) and getattr(settings, key) is None
    ]
    # A unit without h may be meant as it stands, or may have lost its h.
    in_doubt = [key for key in unsaid if any(map(_has_parsecs, units.get(key, ())))]
    if missing := in_doubt if settings.statistics else unsaid:
        keys = listed([f"{key} ({_CONVENTIONS[key][1]})" for key in missing])
        raise InputError(f"{settings.file} does not say how it was measured. Give [data] {keys}.")
    if assumed := {key: _CONVENTIONS[key][0] for key in unsaid}:
        lines = [
            f"{key} = {'[cosmology]' if value is None else json.dumps(value)}"
            for key, value in assumed.items()
        ]
        log.warning(
            "%s does not say how it was measured, so it is taken to be like a projected run's: %s. "
            "Check each against its paper, and state it in [data].",
            settings.file,
            listed(lines),
        )
    return settings.model_copy(update=assumed)


def _to_h_units(unit: tuple[float, int], settings: DataSettings) -> float:
    """Return the factor for a unit that is a size times a power of h."""
    size, power = unit
    h = settings.distances_from and settings.distances_from.h
    if power and not h:
        raise InputError(
            f"{settings.file} has a unit without h. Add the h of its measurement to [data] "
            "distances_from."
        )
    return float(size * (h or 1) ** power)


# sacc

_SACC_LENSES_IN_PAIR = {("galaxy", "density"): 2, ("galaxy", "shearDensity"): 1}
_SEPARATION_TAGS = ("theta", "r", "rp", "r_p", "radius")
# sacc's convention is arcminutes, unless all angles are below this, as degrees or radians would be.
_CLEARLY_ARCMINUTES = 6.0


class _SaccFile:
    """A sacc file in the form "fits" or "hdf5". A `point` is one of sacc's own data points."""

    def __init__(self, settings: DataSettings, form: str) -> None:
        self._settings, self._path, self._form = settings, settings.file, form
        sacc = import_extra("sacc", "sacc", f"Reading {self._path}")
        # sacc prints and warns of its own older layouts, which it reads correctly.
        with (
            library_errors(self._path, "sacc"),
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            content = getattr(sacc.Sacc, f"load_{form}")(str(self._path))
        if content.covariance is None:
            raise InputError(f"{self._path} {_NO_COVARIANCE}")
        self._data, self._tracers, self._metadata = content.data, content.tracers, content.metadata
        self._covariance = np.asarray(content.covariance.dense)

    def read(self) -> Published:
        blocks = self._blocks()
        statistics = _statistics_of(blocks, self._settings)
        lenses, sources = self._lenses_and_sources(statistics)
        points, left_out = [], Counter[str]()
        for row, point in enumerate(self._data):
            if not (statistic := statistics.get(point.data_type)):
                left_out[point.data_type] += 1
                continue
            lens, other = sorted(point.tracers, key=lambda name: name not in lenses)
            bins = lenses.index(lens), (sources if other in sources else lenses).index(other)
            # The model of a published vector has no integral constraint, so the data get it back.
            value = _sacc_value(point) + (point.tags.get("integral_constraint") or 0)
            points.append(Point(row, statistic, *bins, value, *self._separations(point, statistic)))
        samples, factor = _sampling_of(self._metadata)
        published = Published(
            self._path,
            points,
            len(self._data),
            self._covariance / factor,
            [_bin(name, partial(self._nz, name)) for name in lenses],
            [_bin(name, partial(self._nz, name)) for name in sources],
            left_out,
            samples,
            bool(self._metadata.get("blinded")),
        )
        metadata = {key.lower(): value for key, value in self._metadata.items()}
        used = [block for block in blocks if block.name in statistics]
        return _in_our_units(published, used, metadata, self._settings)

    def _blocks(self) -> list[_DataBlock]:
        """Return a block for each unit of each data type that may be one of our statistics."""
        values = defaultdict(list)
        for point in self._data:
            lenses = _SACC_LENSES_IN_PAIR.get(tuple(point.data_type.split("_")[:2]))
            if lenses and _stem(point.data_type) in (*_ANGULAR_NAMES, *_PROJECTED_NAMES):
                values[point.data_type, lenses, self._unit(point)].append(_sacc_value(point))
        return [
            _DataBlock(name, lenses, numbers, unit)
            for (name, lenses, unit), numbers in values.items()
        ]

    def _unit(self, point: Any) -> str:
        key = f"{_separation_tag(point)}_unit"
        return str(point.tags.get(key) or self._metadata.get(key) or "")

    def _separations(self, point: Any, statistic: Statistic) -> list[float]:
        """Return a point's separation and edges. Angles are in arcminutes, and R as in the file."""
        tags, tag, factor = point.tags, _separation_tag(point), 1.0
        if statistic.axis == THETA:
            unit = self._unit(point)
            if not (unit or self._settings.theta_unit):
                angles = (other.tags.get("theta") or 0 for other in self._data)
                unit = "arcmin" if any(angle > _CLEARLY_ARCMINUTES for angle in angles) else ""
            factor = _to_arcminutes(unit, self._settings, self._path)
        low = tags.get(f"{tag}_min") or getattr(tags.get("window"), "min", 0)
        high = tags.get(f"{tag}_max") or getattr(tags.get("window"), "max", 0)
        if (middle := tags.get(tag)) is None:
            middle = np.sqrt(low * high) or np.nan
        return [factor * middle, factor * (low or middle), factor * (high or middle)]

    def _lenses_and_sources(self, statistics: Mapping[str, Statistic]) -> list[list[str]]:
        """Return the names of the lens tracers and of the source tracers, each in order."""
        lenses, sources, lensing_pairs = set[str](), set[str](), set[tuple[str, ...]]()
        for point in self._data:
            if point.data_type.split("_")[:2] == ["galaxy", "shear"]:
                sources.update(point.tracers)
            elif (statistic := statistics.get(point.data_type)) and statistic.lenses == 2:
                lenses.update(point.tracers)
            elif statistic:
                lensing_pairs.add(point.tracers)

        def lens_score(name: str) -> int:
            """A tracer's quantity and its other data count for more than its name."""
            quantity = getattr(self._tracers.get(name), "quantity", "")
            is_lens = name in lenses or quantity == "galaxy_density"
            is_source = name in sources or quantity == "galaxy_shear"
            if is_lens != is_source:
                return 2 if is_lens else -2
            if re.search(TRACER_NAMES["sources"], name, re.IGNORECASE):
                return -1
            return 1 if re.search(TRACER_NAMES["lenses"], name, re.IGNORECASE) else 0

        for pair in sorted(lensing_pairs):
            source, lens = sorted(pair, key=lens_score)
            if lens_score(source) == lens_score(lens):
                raise InputError(
                    f"{self._path}: nothing says which of {source} and {lens} is the lens. Give "
                    "its tracers their quantity."
                )
            lenses.add(lens)
            sources.add(source)
        return [self._family(lenses, sources), self._family(sources, lenses)]

    def _family(self, members: set[str], others: set[str]) -> list[str]:
        """Return some tracers in order, with any that has no data but is named like them."""
        stems = {name.rstrip("0123456789") for name in members}
        alike = {name for name in self._tracers if name.rstrip("0123456789") in stems}
        family = members | (alike - others)
        # HDF5 keeps no order of its tracers, so there the data give it.
        in_data = [name for point in self._data for name in point.tracers]
        order = [*in_data, *self._tracers] if self._form == "hdf5" else [*self._tracers, *in_data]
        return in_tracer_order([name for name in dict.fromkeys(order) if name in family])

    def _nz(self, name: str) -> Distribution:
        if not hasattr(tracer := self._tracers.get(name), "nz"):
            raise InputError(f"{self._path} has no n(z) for the tracer {name}. Add it.")
        z, nz = np.asarray(tracer.z, float), np.asarray(tracer.nz, float)
        if len(z) < 2 or np.any(np.diff(z) <= 0) or not np.isfinite(nz).all() or nz.sum() <= 0:
            raise InputError(
                f"{self._path}: the n(z) of {name} is empty, undefined or out of order. Mend it."
            )
        edges = midpoints(np.r_[2 * z[0] - z[1], z, 2 * z[-1] - z[-2]]).clip(0)
        return unit_distribution(NzTable(edges, nz, "density"), self._path, "data")


def _sacc_value(point: Any) -> float:
    return float(np.ma.filled(point.value, np.nan))


def _separation_tag(point: Any) -> str:
    """Return the name under which a sacc point has its separation, or its bin's edges."""
    tags = {tag.removesuffix("_min") for tag, value in point.tags.items() if value is not None}
    return next((name for name in _SEPARATION_TAGS if name in tags), THETA.name)


# Two-point FITS

# The format's codes for galaxies' positions and for their shears, in real space.
_POSITION, _SHEAR = "GPR", "G+R"
_LENSES_IN_PAIR = {(_POSITION, _POSITION): 2, (_POSITION, _SHEAR): 1, (_SHEAR, _POSITION): 1}


def _from_two_point(file: FitsFile, settings: DataSettings) -> Published:
    """Read the tables in the order in which the covariance's header lists them."""
    path = settings.file
    tables = {hdu.name.lower(): hdu for hdu in file.hdus if "2PTDATA" in hdu.header}
    matrices = [hdu for hdu in file.hdus if hdu.name.upper() == "COVMAT" or "COVDATA" in hdu.header]
    if not matrices:
        raise InputError(f"{path} {_NO_COVARIANCE}")
    ours = [hdu for hdu in tables.values() if _quantities(hdu) in _LENSES_IN_PAIR]
    blocks = [_two_point_block(FitsCatalog(file, hdu)) for hdu in ours]
    statistics = _statistics_of(blocks, settings)

    header, points, left_out, length = matrices[0].header, [], {}, 0
    kernels: dict[str, set[str]] = {_POSITION: set(), _SHEAR: set()}
    for number in itertools.takewhile(lambda n: f"NAME_{n}" in header, itertools.count()):
        name, start = header.text(f"NAME_{number}"), header.text(f"STRT_{number}")
        hdu = tables.pop(name.lower(), None)
        if hdu is None or start != str(length):
            found = f"it has {name} from row {start}, after {length} numbers"
            raise bad_covariance(path, f"does not match the vector: {found}")
        if statistic := statistics.get(hdu.name):
            for side, quantity in enumerate(_quantities(hdu), 1):
                kernels[quantity].add(hdu.header.text(f"KERNEL_{side}"))
            points += _two_point_rows(FitsCatalog(file, hdu), statistic, length, settings)
        else:
            left_out[name] = hdu.rows
        length += hdu.rows
    for name, hdu in tables.items():
        if _POSITION in _quantities(hdu):
            raise bad_covariance(path, f"does not match the vector: it lacks {name}")
        left_out[name] = hdu.rows

    lenses, sources = _two_point_nz(path, kernels[_POSITION]), _two_point_nz(path, kernels[_SHEAR])
    cards = {key: header.text(card) for card, key in TWO_POINT_CARDS.items() if card in header}
    samples, factor = _sampling_of(cards | {"nreal": header.text("NREAL")})
    covariance, is_blinded = read_image(file, matrices[0]) / factor, bool(cards.get("blinded"))
    published = Published(
        path, points, length, covariance, lenses, sources, left_out, samples, is_blinded
    )
    metadata = {
        card.lower(): hdu.header.number(card)
        for hdu in file.hdus
        for card in ("PI_MAX", "PIMAX")
        if re.fullmatch(r"[\d.]+", hdu.header.text(card))
    }
    used = [block for block in blocks if block.name in statistics]
    return _in_our_units(published, used, metadata, settings)


def _quantities(hdu: Hdu) -> tuple[str, str]:
    return hdu.header.text("QUANT1"), hdu.header.text("QUANT2")


def _column(table: FitsCatalog, name: str) -> tuple[list[float], str]:
    """Return a column's values and its unit."""
    name = table.find(name, "another [data] file")
    return table.read([name])[name].tolist() if table.rows else [], table.unit(name)


def _two_point_block(table: FitsCatalog) -> _DataBlock:
    (values, value_unit), (_, unit) = _column(table, "VALUE"), _column(table, "ANG")
    lenses = _LENSES_IN_PAIR[_quantities(table.hdu)]
    return _DataBlock(table.hdu.name, lenses, values, unit, value_unit)


def _two_point_rows(
    table: FitsCatalog, statistic: Statistic, first_row: int, settings: DataSettings
) -> list[Point]:
    has_edges = table.has("ANGLEMIN") and table.has("ANGLEMAX")
    separations, (_, usual_unit) = [], _column(table, "ANG")
    for name in ("ANG", "ANGLEMIN", "ANGLEMAX") if has_edges else ("ANG",) * 3:
        (values, unit), factor = _column(table, name), 1.0
        if statistic.axis == THETA:
            place = f"{table.hdu.name} in {table.label}"
            factor = _to_arcminutes(unit or usual_unit, settings, place)
        separations.append([factor * value for value in values])
    bins = ("BIN1", "BIN2") if _quantities(table.hdu)[0] == _POSITION else ("BIN2", "BIN1")
    columns = [_column(table, name)[0] for name in (*bins, "VALUE")] + separations
    return [
        Point(row, statistic, int(lens) - 1, int(other) - 1, *numbers)
        for row, (lens, other, *numbers) in enumerate(zip(*columns, strict=True), first_row)
    ]


def _two_point_nz(path: Path, kernels: set[str]) -> list[Bin]:
    """Return the bins of the one n(z) table that the lenses' data name, or the sources'."""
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
        _bin(f"{settings.nz_hdu} BIN{number}", partial(unit_distribution, table, path, "data"))
        for number, table in enumerate(tables, 1)
    ]

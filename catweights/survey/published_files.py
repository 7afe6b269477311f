"""Reading a published vector from a sacc file or a two-point FITS file."""

import contextlib
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from catweights import migrations
from catweights.base.arrays import midpoints
from catweights.base.errors import InputError, import_extra
from catweights.config.published import DataSettings
from catweights.config.samples import SampleSettings
from catweights.probes import THETA, Statistic
from catweights.survey.nz.columns import in_tracer_order
from catweights.survey.nz.files import TRACER_NAMES, NzTable, read_nz
from catweights.survey.nz.meaning import unit_distribution
from catweights.survey.published import Bin, Point, Published, to_arcminutes, within_cuts
from catweights.survey.published_conventions import (
    Block,
    sacc_lenses,
    statistics_of,
    with_conventions,
)
from catweights.tables.catalog import library_errors
from catweights.tables.fits.archive import read_image
from catweights.tables.fits.catalog import FitsCatalog
from catweights.tables.fits.layout import FitsFile, Hdu
from catweights.tables.formats import file_format
from catweights.theory.distributions import Distribution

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
        return in_tracer_order([name for name in listed if name in names])

    # HDF5 keeps no order of its tracers, so there the data give it.
    in_data = [name for each in content.data for name in each.tracers]
    both = [*in_data, *content.tracers] if file_kind == "hdf5" else [*content.tracers, *in_data]
    listed = list(dict.fromkeys(both))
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

"""Reading n(z) from two-point FITS files, sacc files, qp ensembles and plain tables.

The columns' names and the config's keys say what the numbers mean. Comments do not, except for the
line in which BOSS and DESI give their effective area.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import filterfalse, islice
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.optimize import nnls

from catweights.base import limits
from catweights.base.arrays import Array, midpoints
from catweights.base.messages import InputError, log
from catweights.config.samples import SampleSettings
from catweights.tables.catalog import ArrayCatalog, Catalog, library_errors
from catweights.tables.fits_file import FitsFile, Hdu
from catweights.tables.fits_tables import FitsCatalog, choose_table, list_hdus
from catweights.tables.formats import file_format, open_catalog
from catweights.tables.hdf5 import attribute_by_path, open_hdf5, require_filters
from catweights.tables.text import TextCatalog

Meaning = Literal["counts", "density", "nbar"]
"""Whether values are the galaxies in each bin, per unit redshift, or per (Mpc/h)³."""

TRACER_NAMES = {"lenses": r"lens|gc|clust|gal", "sources": r"s(ou)?rc|wl|shear"}
_SACC_TRACER = re.compile(r"tracer:nz:(.*)", re.IGNORECASE)
_NUMBER = r"\d+\.?\d*(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class NzTable:
    """One sample's n(z) as a file gives it.

    Attributes:
        edges: of the redshift bins, (n + 1,).
        values: (n,).
        meaning: None if neither the file nor the config says it.
        stated: any of area_deg2, density_arcmin2 and sigma_e that the file gives.
        has_unit: whether the file gives the values a unit, so that they are no plain numbers.
        siblings: how many tomographic bins the file holds.
    """

    edges: Array
    values: Array
    meaning: Meaning | None
    stated: dict[str, float] = field(default_factory=dict)
    has_unit: bool = False
    siblings: int = 1


class UnclearRedshifts(InputError):
    """A table that does not say what its z stands for. `likely` is what its first value hints."""

    likely: str


def read_nz(settings: SampleSettings, section: str) -> list[NzTable]:
    """Return the n(z) of each bin that a config's [lenses] or [sources] section asks for."""
    assert settings.nz is not None
    return _NzReader(settings.nz, settings, section).read()


def count_nz(path: Path) -> tuple[str | None, int]:
    """Return an HDU to name, if the file needs one, and the number of source bins in it."""
    hdu = None
    if file_format(path) == "fits" and not names_its_sources(path):
        with FitsFile(path) as file:
            tables = _nz_hdus(file)
        hdu = tables[0].name if len(tables) > 1 else None
    settings = SampleSettings(nz=path, nz_hdu=hdu, nz_z="centre", nz_bin=(1,))
    return hdu, read_nz(settings, "sources")[0].siblings


def names_its_sources(path: Path) -> bool:
    """Return whether a file is two-point FITS or sacc, which tell their sources from lenses."""
    if file_format(path) != "fits":
        return False
    with FitsFile(path) as file:
        return any(hdu.name == "NZ_SOURCE" or _SACC_TRACER.match(hdu.name) for hdu in file.hdus)


def sacc_tracers_in_hdf5(path: Path) -> dict[str, str]:
    """Return where each n(z) tracer of a sacc file is, by its name."""
    names = attribute_by_path(path, "EXTNAME")
    return {
        match[1]: place for place, name in names.items() if (match := _SACC_TRACER.fullmatch(name))
    }


def _nz_hdus(file: FitsFile) -> list[Hdu]:
    return [hdu for hdu in file.hdus if hdu.is_table and assign_roles(hdu.names).redshifts]


@dataclass(frozen=True)
class _NzReader:
    """One file, and the config's section that names it."""

    path: Path
    settings: SampleSettings
    section: str

    def read(self) -> list[NzTable]:
        kind = file_format(self.path)
        with ExitStack() as stack:
            if kind == "fits":
                file = stack.enter_context(FitsFile(self.path))
                hdus = {
                    tracer[1]: hdu for hdu in file.hdus if (tracer := _SACC_TRACER.match(hdu.name))
                }
                if hdus:
                    return self._from_sacc([*hdus], lambda name: FitsCatalog(file, hdus[name]))
                return self._from_table(FitsCatalog(file, self._choose_hdu(file)))
            if kind == "hdf5" and (places := sacc_tracers_in_hdf5(self.path)):
                return self._from_sacc(
                    [*places],
                    lambda name: stack.enter_context(open_catalog(self.path, places[name])),
                )
            if groups := ensembles_in(self.path):
                return self._from_table(_read_ensemble(self.path, self._choose_ensemble(groups)))
            with open_catalog(self.path, self.settings.nz_hdu, "z") as catalog:
                return self._from_table(catalog)

    def _choose_hdu(self, file: FitsFile) -> Hdu:
        if self.settings.nz_hdu is not None:
            return choose_table(file, self.settings.nz_hdu, "z")
        tables = _nz_hdus(file)
        usual = "NZ_LENS" if self.section == "lenses" else "NZ_SOURCE"
        candidates = [hdu for hdu in tables if hdu.name.upper() == usual] or tables
        if not candidates:
            raise InputError(
                f"{self.path} holds no n(z): no table has a redshift column. "
                f"Give another file as [{self.section}] nz."
            )
        is_of_other_sample = candidates[0].name.upper() in {"NZ_LENS", "NZ_SOURCE"} - {usual}
        if len(candidates) > 1 or is_of_other_sample:
            raise InputError(
                f"{self.path} has no {usual}. Choose the n(z) with [{self.section}] nz_hdu, "
                f"from: {list_hdus(candidates)}."
            )
        return candidates[0]

    def _choose_ensemble(self, groups: list[str]) -> str:
        wanted = self.settings.nz_hdu
        chosen = [group for group in groups if wanted is None or group == str(wanted).strip("/")]
        if len(chosen) != 1:
            raise InputError(
                f"{self.path}: name the qp ensemble with [{self.section}] nz_hdu, from: "
                f"{', '.join(group or '/' for group in groups)}."
            )
        return chosen[0]

    def _choose_bins(self, available: Sequence[str]) -> list[str]:
        """Return the columns or tracers that nz_bin asks for."""
        wanted = self.settings.nz_bin or ((1,) if len(available) == 1 else ())
        if not wanted or max(wanted) > len(available):
            raise InputError(
                f"{self.path} holds {len(available)} n(z) ({', '.join(available[:12])}). Set "
                f"[{self.section}] nz_bin to a number from 1 to {len(available)}."
            )
        return [available[number - 1] for number in wanted]

    def _from_sacc(self, tracers: list[str], table_of: Callable[[str], Catalog]) -> list[NzTable]:
        """Read sacc's tracers, each of which is a table of dN/dz sampled at some z."""
        roles, prefix = Roles({"centre": "z"}, ["nz"], "density"), self.settings.nz_hdu
        if prefix in tracers and len(self.settings.nz_bin) <= 1:
            return [self._one_bin(table_of(str(prefix)), roles, "nz", siblings=1)]
        pattern = TRACER_NAMES[self.section] if prefix is None else f"^{re.escape(str(prefix))}"
        names = in_tracer_order([name for name in tracers if re.search(pattern, name, re.I)])
        tables = {name: table_of(name) for name in names}
        curves = {name: table.read(["z", "nz"]) for name, table in tables.items() if table.rows}
        grid = np.unique(np.concatenate([[], *(curve["z"] for curve in curves.values())]))
        on_grid = {
            name: np.interp(grid, curve["z"], curve["nz"], 0, 0) for name, curve in curves.items()
        }
        names = self._without_total(names, on_grid)
        # HDF5 keeps no order of its tracers, so only numbers in their names can give one.
        is_unordered = file_format(self.path) == "hdf5" and names[1:] and not _bin_numbers(names)
        if not names or is_unordered:
            raise InputError(
                f"{self.path}: name the tracer, or the start that numbered ones share, with "
                f"[{self.section}] nz_hdu, from: {', '.join(tracers)}."
            )
        chosen = self._choose_bins(names)
        log.info("%s: using the tracers %s for the %s.", self.path, ", ".join(chosen), self.section)
        return [self._one_bin(tables[name], roles, "nz", len(names)) for name in chosen]

    def _from_table(self, catalog: Catalog) -> list[NzTable]:
        """Read a table of one to three redshift columns, and a column for each tomographic bin."""
        self._require_size(catalog)
        columns = catalog.read(catalog.names)
        roles = self._roles(catalog, columns)
        # Among several bins, text keeps its place, so that their numbers are their columns'.
        numeric = list(islice(filterfalse(catalog.is_text, roles.values), 2))
        bins = numeric if len(numeric) == 1 else roles.values
        distributions = {
            name: columns[name].astype(float)
            for name in bins
            if columns[name].dtype.kind in "iuf" and columns[name].ndim == 1
        }
        bins = self._in_order(self._without_total(bins, distributions))
        # A file of one bin may still be, say, a survey's bin 5.
        chosen = bins if len(bins) == len(self.settings.nz_bin) == 1 else self._choose_bins(bins)
        for name in chosen:
            if set(roles.errors) & set(catalog.names[: catalog.names.index(name)]):
                number = bins.index(name) + 1
                log.info("%s: bin %d is %r, since errors are no bins.", self.path, number, name)
        return [self._one_bin(catalog, roles, name, len(bins)) for name in chosen]

    def _roles(self, catalog: Catalog, columns: Mapping[str, Array]) -> "Roles":
        redshifts = assign_roles(catalog.names).redshifts.values()
        names = []
        for name, values in columns.items():
            if name not in redshifts and _numbers_the_rows(name, values):
                log.info("%s: the column %r numbers the rows, and is left out.", self.path, name)
            else:
                names.append(name)
        if not names:
            raise self._not_nz("its columns only number the rows")
        roles = assign_roles(names, None if redshifts else self._finite(catalog, names[:3]))
        if not redshifts:
            taken = ", ".join(roles.redshifts.values())
            log.info("%s does not name its columns: taking %s as redshift.", self.path, taken)
        if not roles.values:
            raise self._not_nz("it has no column beside the redshifts")
        return roles

    def _without_total(self, names: list[str], distributions: Mapping[str, Array]) -> list[str]:
        # A published vector refers to its bins by their places.
        total = None if self.section == "data" else _total_among(distributions)
        if total:
            log.info("%s: %s is all the bins together, and is no bin.", self.path, total)
        return [name for name in names if name != total]

    def _in_order(self, names: list[str]) -> list[str]:
        """Return the bins' columns in the order of any numbers in their names."""
        numbers = _bin_numbers(names)
        # Without a header, the columns' names are their places in the file.
        if not numbers or re.fullmatch(r"col\d+", names[0]):
            return names
        found = list(numbers.values())
        # nz_bin = 2 is the second of bin2, bin3 and bin4, which few would expect.
        for number in self.settings.nz_bin if found != list(range(len(names))) else ():
            if number in found and found.index(number) != number - 1:
                raise InputError(
                    f"{self.path}: [{self.section}] nz_bin counts the columns "
                    f"{', '.join([*numbers][:12])} from 1, so {number} is not the one of that "
                    "name. Number the columns from 1 without a gap."
                )
        return list(numbers)

    def _one_bin(self, catalog: Catalog, roles: "Roles", name: str, siblings: int) -> NzTable:
        """Return the n(z) in one column, in rising z."""
        self._require_size(catalog)
        meaning, stated = self.settings.nz_values or roles.meaning, _stated(catalog, name)
        volume = roles.volume if meaning == "nbar" and "area_deg2" in stated else None
        names = [*roles.redshifts.values(), name, *([volume] if volume else [])]
        columns = self._finite(catalog, names)
        if columns[names[0]][1] < columns[names[0]][0]:
            columns = {key: column[::-1] for key, column in columns.items()}
        edges = self._edges({role: columns[key] for role, key in roles.redshifts.items()})
        values = columns[name]
        if volume:
            # The survey's own volumes turn nbar back into counts, whatever its cosmology.
            values, meaning = values * columns[volume], "counts"
        if values.max() <= 0 or -values[values < 0].sum() > 0.1 * values.sum():
            raise self._not_nz(f"its column {name!r} is zero or largely negative")
        return NzTable(
            edges, values, meaning, stated, bool(catalog.unit(name)) and not volume, siblings
        )

    def _edges(self, redshifts: dict[str, Array]) -> Array:
        """Return the bins' edges (n + 1,), from the redshift columns (n,) by their roles."""
        for z in redshifts.values():
            if np.any(np.diff(z) <= 0) or z[0] < -0.1 or z[-1] > 100:
                raise self._not_nz("its redshifts are not a rising grid, so it may be a catalogue")
        if "lower" in redshifts and "upper" in redshifts:
            lower, upper = redshifts["lower"], redshifts["upper"]
            gaps, rounding = lower[1:] - upper[:-1], 0.05 * (upper - lower)[1:]
            if np.all(abs(gaps) < rounding):
                return np.append(lower, upper[-1]).clip(0)
            if np.any(gaps > rounding):
                raise self._not_nz("its bins have gaps; add the missing rows with zeros")
            # Some files give overlapping bins; only their centres are usable.
            redshifts = {"centre": redshifts.get("centre", (lower + upper) / 2)}
        role = min(redshifts, key=["centre", "lower", "upper", "unknown"].index)
        z = redshifts[role]
        if len(redshifts) == 1:
            role = self.settings.nz_z or role
        if role == "unknown":
            error = UnclearRedshifts(
                f"{self.path} does not say whether z is a bin's lower edge or its centre, which "
                f'differ by {(z[1] - z[0]) / 2:.2g}. Set [{self.section}] nz_z = "lower", or '
                '"centre", which also serves values that were sampled at each z.'
            )
            error.likely = "lower" if z[0] == 0 else "centre"
            raise error
        extended = np.r_[2 * z[0] - z[1], z, 2 * z[-1] - z[-2]]
        edges = {"lower": extended[1:], "upper": extended[:-1], "centre": midpoints(extended)}
        return np.asarray(edges[role]).clip(0)

    def _require_size(self, catalog: Catalog) -> None:
        if not 2 <= catalog.rows <= limits.NZ_ROWS or len(catalog.names) < 2:
            raise self._not_nz(f"it has {catalog.rows:,} rows of {len(catalog.names)} columns")

    def _finite(self, catalog: Catalog, names: Sequence[str]) -> dict[str, Array]:
        """Return some columns as float64, or refuse one with an undefined row."""
        columns = {
            name: catalog.numbers(cells, name) for name, cells in catalog.read(names).items()
        }
        for name, values in columns.items():
            for row in np.flatnonzero(~np.isfinite(values)):
                raise self._not_nz(f"row {row + 1} of {name!r} is empty or not finite")
        return columns

    def _not_nz(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} is not a usable n(z): {reason}. Mend it, or give another file as "
            f"[{self.section}] nz."
        )


def _stated(catalog: Catalog, column: str) -> dict[str, float]:
    """Return the normalisation that a two-point header, or a BOSS or DESI table of n̄, gives."""
    texts = {}
    if isinstance(catalog, FitsCatalog) and (match := re.fullmatch(r"BIN(\d+)", column.upper())):
        keys = {"density_arcmin2": f"NGAL_{match[1]}", "sigma_e": f"SIG_E_{match[1]}"}
        texts = {name: catalog.hdu.header.text(key) for name, key in keys.items()}
    elif isinstance(catalog, TextCatalog):
        comments = "\n".join(catalog.remarks()).lower()
        areas = (re.search(pattern, comments) for pattern in _AREA_LINES)
        texts = {"area_deg2": next((area[1] for area in areas if area), "")}
    numbers = {name: float(text) for name, text in texts.items() if re.fullmatch(_NUMBER, text)}
    return {name: number for name, number in numbers.items() if number > 0}


# BOSS's line, and DESI's two. An effective area comes first.
_AREA_LINES = (
    rf"effective area \(deg\^2\).*?:\s*({_NUMBER})",
    rf"effective area is\s*({_NUMBER})\s*square degrees",
    rf"area is\s*({_NUMBER})\s*square degrees",
)


# What a table's columns are

# These patterns match a name in lower case and without punctuation.
_REDSHIFT_NAMES = {
    "lower": r"z(low|lo|lower|min|left|start)|bin(start|low|min)",
    "upper": r"z(high|hi|upper|max|right|end)|bin(end|high|max)",
    "centre": r"z(mid|cen|cent|centre|center|c|mean)|bin(centre|center|mid)",
    "unknown": r"z|redshift",
}
_VOLUME = r"shellvol|volbin|vol|volume"
_COUNTS = r"n|nbin|ngal|counts?|number|totalweightedgals"
_DENSITY = r"dndz|density|pz|pofz|pdf|bin\d+"
# What pandas calls its index. A column that the header leaves unnamed is called col1.
_INDEX = r"index|indexlevel\d|level\d|unnamed\d|id|row|col1"

_ERRORS = re.compile(
    r"err|sigma|std|uncert|varian|(^|[\W_])(e|sig|var|unc)([\W_\d]|$)", re.IGNORECASE
)
_TOTAL = re.compile(r"(?<![a-z])(all|tot|total|sum|combined|non_?tomo)$|2d$", re.IGNORECASE)
# The sum of all bins may be estimated apart from them, and then has noise of its own.
_SUM_TOLERANCE, _SMALLEST_SHARE = 0.05, 0.01


@dataclass(frozen=True)
class Roles:
    """The columns of an n(z) table.

    Attributes:
        redshifts: column names by role: lower, upper, centre or unknown.
        values: one column for each tomographic bin.
        volume: the column of shell volumes in an nbar table.
        errors: the columns of uncertainties, which are no bins.
    """

    redshifts: dict[str, str]
    values: list[str]
    meaning: Meaning | None
    volume: str | None = None
    errors: tuple[str, ...] = ()


def assign_roles(names: Sequence[str], leading: Mapping[str, Array] | None = None) -> Roles:
    """Return the roles that the names imply. Given the first columns, their values pick the z."""
    redshifts = {
        role: found[0]
        for role, pattern in _REDSHIFT_NAMES.items()
        if (found := _named(pattern, names))
    }
    if leading:
        redshifts = _redshifts_by_value(leading)
    values = [name for name in names if name not in redshifts.values()]
    # A name such as dn or dnz beside n or nz is an uncertainty too.
    errors = tuple(
        name
        for name in values[1:]
        if _ERRORS.search(name) or name.lower() == f"d{values[0]}".lower()
    )
    values = [name for name in values if name not in errors]
    volume = next(iter(_named(_VOLUME, values)), None)
    if nbar := _named(r"nbar\w*|nz" if volume else r"nbar\w*", values):
        return Roles(redshifts, nbar, "nbar", volume, errors)
    if counts := _named(_COUNTS, values):
        return Roles(redshifts, counts, "counts", errors=errors)
    if densities := _named(_DENSITY, values):
        return Roles(redshifts, densities, "density", errors=errors)
    return Roles(redshifts, values, None, errors=errors)


def _named(pattern: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower()))]


def _redshifts_by_value(leading: Mapping[str, Array]) -> dict[str, str]:
    """Find two columns that are the edges of adjoining bins. Failing that, the first is z."""
    names = list(leading)
    for lower, upper in ((0, 2), (1, 2), (0, 1)):
        if upper >= len(names):
            continue
        low, high = leading[names[lower]], leading[names[upper]]
        if np.all(high > low) and np.allclose(low[1:], high[:-1], rtol=1e-4):
            roles = {"lower": names[lower], "upper": names[upper]}
            return roles | ({"centre": names[1 - lower]} if upper == 2 else {})
    return {"unknown": names[0]}


def _numbers_the_rows(name: str, values: Array) -> bool:
    if values.ndim != 1 or values.dtype.kind not in "iuf" or np.any(values % 1 != 0):
        return False
    steps = set(np.diff(values.astype(float)).tolist())
    return bool(_named(_INDEX, [name])) or (len(values) > 3 and steps in ({1}, {-1}))


def _total_among(distributions: Mapping[str, Array]) -> str | None:
    """Return the name of the n(z) that is the sum of all the others, if there is one.

    Each may have its own normalisation. Only the first and the last are judged by their values,
    since a broad bin can look like the sum of its two neighbours.
    """
    names = list(distributions)
    totals = [name for name in names if _TOTAL.search(name)]
    bins = [name for name in names if name not in totals]
    if len(totals) == 1 and (len(bins) > 1 or re.search(r"\d", "".join(bins))):
        return totals[0]
    # One that is empty or undefined is refused when it is asked for.
    if len(names) < 3 or not all(0 < values.sum() < np.inf for values in distributions.values()):
        return None
    shapes = {name: values / values.sum() for name, values in distributions.items()}
    for name in (names[-1], names[0]):
        others = np.column_stack([shapes[other] for other in names if other != name])
        shares, _ = nnls(others, shapes[name])
        misfit = abs(others @ shares - shapes[name]).sum()
        if misfit < _SUM_TOLERANCE and shares.min() > _SMALLEST_SHARE:
            return name
    return None


def in_tracer_order(names: Sequence[str]) -> list[str]:
    """Return a sacc file's tracers in the order in which every command counts them.

    They stay as they come, except that those which differ only in a number go by it, and that
    one of all the bins together goes last.
    """
    stems = [re.sub(r"\d+", "#", name) for name in names]
    keys = {
        name: (bool(_TOTAL.search(name)), stems.index(stem), [*map(int, re.findall(r"\d+", name))])
        for name, stem in zip(names, stems, strict=True)
    }
    return sorted(names, key=keys.__getitem__)


def _bin_numbers(names: Sequence[str]) -> dict[str, int]:
    """Return each name's number in rising order, if they differ in that alone, as bin1 and bin2."""
    if len({re.sub(r"\d+", "#", name.lower()) for name in names}) != 1:
        return {}
    by_place = zip(*(re.findall(r"\d+", name) for name in names), strict=True)
    varying = [numbers for numbers in by_place if len(set(numbers)) > 1]
    if len(varying) != 1:
        return {}
    return dict(sorted(zip(names, map(int, varying[0]), strict=True), key=lambda pair: pair[1]))


# qp ensembles

_QP_KIND = "meta/pdf_name"
# Where each kind keeps its redshifts, and its values of dN/dz.
_QP_PLACES = {"hist": ("meta/bins", "data/pdfs"), "interp": ("meta/xvals", "data/yvals")}
# Any more are the redshifts of single galaxies, or samples of an n(z).
_MOST_DISTRIBUTIONS = 1000


def ensembles_in(path: Path) -> list[str]:
    """Return the groups of a file that each hold a qp ensemble."""
    if file_format(path) != "hdf5":
        return []
    with library_errors(path, "HDF5"), open_hdf5(path) as file:
        places: list[str] = []
        file.visit(places.append)
    return [place.removesuffix(_QP_KIND).strip("/") for place in places if place.endswith(_QP_KIND)]


def _read_ensemble(path: Path, group: str) -> Catalog:
    """Return an ensemble as a table, with a column for each of its distributions in order."""
    with library_errors(path, "qp ensemble"), open_hdf5(path) as file:
        node = file[group or "/"]
        kind = np.ravel(node[_QP_KIND])[0].decode()
        if kind not in _QP_PLACES:
            raise InputError(
                f"{path} is a qp ensemble of the kind {kind[:30]!r}. Convert it to hist or interp."
            )
        grid, values = (node[place] for place in _QP_PLACES[kind])
        if len(values) > _MOST_DISTRIBUTIONS:
            raise InputError(
                f"{path} holds {len(values):,} distributions, so they are not those of source "
                "bins. Give the ensemble that sums them in each bin."
            )
        require_filters(values, "data")
        z, rows = np.ravel(grid), np.atleast_2d(values)
    columns = {"z_low": z[:-1], "z_high": z[1:]} if kind == "hist" else {"z_mid": z}
    return ArrayCatalog(columns | {f"bin{n}": row for n, row in enumerate(rows, 1)}, str(path))
